//! The agent's copy of the cluster map: the cluster's settings, nodes, drives and volumes.
//!
//! It is all that an agent needs from the controller to serve any volume. It may be stale, so
//! nothing is deleted because the cluster map lacks it.

mod leader;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::history::Mark;
use ballast_model::ids::{AgentId, ClusterId, DriveId, OwnerEpoch, ReplicaId, VolumeId};
use ballast_model::io_scheduler::Discipline;
use ballast_model::load::ProfileShape;
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use ballast_model::snapshot::Backing;
use ballast_model::throttle::CopyLimits;
use ballast_model::units::PageSize;
use ballast_proto::node as wire;

pub(crate) use view::ClusterView;

use crate::types::{Attachment, Owner};

/// A value in a command that makes no sense.
pub(crate) type Malformed = Box<dyn Error + Send + Sync>;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub cluster: ClusterId,
    pub page_size: PageSize,
    pub drive_copy_limits: CopyLimits,
    pub discipline: Discipline,
    pub link_copy_bytes_per_second: u64,
    pub profile_shape: ProfileShape,
    pub revision: u64,
    /// With `revision`, the mark of the controller's store.
    pub run: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct NodeEntry {
    pub peer_address: String,
    pub agent: Option<AgentId>,
    pub retired: bool,
    /// The data directory of `agent` has passed through this mark.
    pub mark: Mark,
}

#[derive(Debug, Clone)]
pub(crate) struct DriveEntry {
    pub node: Name,
    pub name: Name,
    pub tier: String,
    pub backing: Backing,
    pub draining: bool,
    /// Why the controller has it down as failing.
    pub failing: Option<String>,
    pub clearances: u32,
    pub retired: bool,
    /// It may have held pages when it was retired.
    pub lost_pages: bool,
    /// The drive has passed through this mark.
    pub mark: Mark,
    /// Grows whenever the drive is given to another node, or a copy of it is accepted.
    pub grant: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Creating,
    Active,
    Deleting,
}

#[derive(Debug, Clone)]
pub(crate) struct VolumeEntry {
    pub name: Name,
    pub size_bytes: u64,
    pub phase: Phase,
    pub owner: Owner,
    pub first_home: Vec<DriveId>,
    pub home_revision: u64,
    pub node_local: bool,
    pub allowed_tiers: Vec<String>,
    pub attachment: Attachment,
    /// How often its deletion was taken back.
    pub revivals: u32,
    /// Present if the entry is one replica of a volume that has had several.
    pub replication: Option<Arc<ReplicationEntry>>,
}

#[derive(Debug)]
pub(crate) struct ReplicationEntry {
    pub volume: VolumeId,
    pub membership: Membership,
    /// The nodes that may take this replica's pages. Empty allows any.
    pub nodes: Vec<Name>,
    /// Writes wait while fewer replicas are in sync.
    pub min_replicas: usize,
    pub preferred_primary: Option<ReplicaId>,
    pub resync_paused: bool,
}

impl VolumeEntry {
    /// The volume of which the entry `id` is a replica.
    pub fn volume(&self, id: ReplicaId) -> VolumeId {
        self.replication.as_ref().map_or(VolumeId::created_with(id), |it| it.volume)
    }
}

/// A change to the cluster map that has been checked, so that it applies whole or not at all.
pub(crate) struct Update {
    reset: bool,
    pub settings: Option<Settings>,
    nodes: Vec<(Name, Option<NodeEntry>)>,
    first_write_tier: Option<String>,
    drives: Vec<(DriveId, Option<DriveEntry>)>,
    pub volumes: Vec<(ReplicaId, Option<VolumeEntry>)>,
}

pub(crate) struct ClusterMap {
    pub settings: Settings,
    pub nodes: BTreeMap<Name, NodeEntry>,
    /// Where new pages go while it has room. Empty for their homes.
    pub first_write_tier: String,
    pub drives: BTreeMap<DriveId, DriveEntry>,
    /// One entry for each replica.
    pub volumes: BTreeMap<ReplicaId, VolumeEntry>,
    /// The entries that have `replication`, by their volume.
    replicas: BTreeSet<(VolumeId, ReplicaId)>,
}

impl ClusterMap {
    /// The cluster map that a whole update describes.
    pub fn new(whole: Update) -> Result<Self, Malformed> {
        let mut cluster_map = Self {
            settings: whole.settings.ok_or("the cluster map lacks the cluster's settings")?,
            nodes: BTreeMap::new(),
            first_write_tier: String::new(),
            drives: BTreeMap::new(),
            volumes: BTreeMap::new(),
            replicas: BTreeSet::new(),
        };
        cluster_map.apply(whole);
        Ok(cluster_map)
    }

    pub fn apply(&mut self, update: Update) {
        if update.reset {
            self.nodes.clear();
            self.drives.clear();
            self.volumes.clear();
            self.replicas.clear();
        }
        self.settings = update.settings.unwrap_or(self.settings);
        set_or_remove(&mut self.nodes, update.nodes);
        if let Some(tier) = update.first_write_tier {
            self.first_write_tier = tier;
        }
        set_or_remove(&mut self.drives, update.drives);
        for (id, entry) in update.volumes {
            if let Some(old) = self.volumes.remove(&id) {
                self.replicas.remove(&(old.volume(id), id));
            }
            let Some(entry) = entry else { continue };
            self.replicas.extend(entry.replication.as_ref().map(|it| (it.volume, id)));
            self.volumes.insert(id, entry);
        }
    }

    /// The entries of a volume's replicas, in any phase.
    pub fn replicas_of(&self, volume: VolumeId) -> impl Iterator<Item = (ReplicaId, &VolumeEntry)> {
        let (lowest, highest) = (ReplicaId::from_u128(0), ReplicaId::from_u128(u128::MAX));
        let several = self.replicas.range((volume, lowest)..=(volume, highest));
        let only = self.volumes.get_key_value(&volume.first_replica());
        let only = only.filter(|(_, entry)| entry.replication.is_none());
        several.map(|&(_, id)| (id, &self.volumes[&id])).chain(only.map(|(&id, entry)| (id, entry)))
    }

    /// The volumes in one phase of their life.
    pub fn volumes_in(&self, phase: Phase) -> impl Iterator<Item = (ReplicaId, &VolumeEntry)> {
        let volumes = self.volumes.iter().map(|(&id, entry)| (id, entry));
        volumes.filter(move |(_, entry)| entry.phase == phase)
    }

    /// A node's drives, apart from those that are retired.
    pub fn drives_of(&self, node: &Name) -> impl Iterator<Item = (DriveId, &DriveEntry)> {
        let drives = self.drives.iter().map(|(&id, entry)| (id, entry));
        drives.filter(move |(_, entry)| entry.node == *node && !entry.retired)
    }

    pub fn phase_of(&self, volume: ReplicaId) -> Option<Phase> {
        self.volumes.get(&volume).map(|entry| entry.phase)
    }

    pub fn is_retired(&self, node: &Name) -> bool {
        self.nodes.get(node).is_some_and(|entry| entry.retired)
    }

    /// Why an agent may not act as the node that it says it is, if it may not.
    pub fn objection_to(&self, node: &Name, agent: Option<AgentId>) -> Option<String> {
        let entry = self.nodes.get(node)?;
        if entry.retired {
            return Some(format!("node {node} has been retired"));
        }
        let replaced = entry.agent.is_some() && entry.agent != agent;
        replaced.then(|| format!("it knows another agent as node {node}"))
    }

    /// A drive's name for messages.
    pub fn drive_name(&self, drive: DriveId) -> String {
        match self.drives.get(&drive) {
            Some(entry) => format!("{}/{}", entry.node, entry.name),
            None => drive.to_string(),
        }
    }
}

fn set_or_remove<K: Ord, V>(map: &mut BTreeMap<K, V>, changes: Vec<(K, Option<V>)>) {
    for (key, value) in changes {
        match value {
            Some(value) => map.insert(key, value),
            None => map.remove(&key),
        };
    }
}

impl TryFrom<&wire::ClusterMapUpdate> for Update {
    type Error = Malformed;

    fn try_from(update: &wire::ClusterMapUpdate) -> Result<Self, Malformed> {
        let mut checked = Self {
            reset: update.reset,
            settings: update.settings.as_ref().map(settings).transpose()?,
            first_write_tier: update.settings.as_ref().map(|given| given.first_write_tier.clone()),
            nodes: removals(&update.removed_nodes)?,
            drives: removals(&update.removed_drive_ids)?,
            volumes: removals(&update.removed_volume_ids)?,
        };
        for node in &update.nodes {
            let entry = NodeEntry {
                peer_address: node.peer_address.clone(),
                agent: (!node.agent_id.is_empty()).then(|| node.agent_id.parse()).transpose()?,
                retired: node.retired,
                mark: node.mark.unwrap_or_default().into(),
            };
            checked.nodes.push((node.name.parse()?, Some(entry)));
        }
        for drive in &update.drives {
            let entry = DriveEntry {
                node: drive.node.parse()?,
                name: drive.name.parse()?,
                tier: drive.tier.clone(),
                backing: Backing::of(drive.volatile, !drive.emulation.is_empty()),
                draining: drive.draining,
                failing: Some(drive.failing.clone()).filter(|cause| !cause.is_empty()),
                clearances: drive.clearances,
                retired: drive.retired,
                lost_pages: drive.lost_pages,
                mark: drive.mark.unwrap_or_default().into(),
                grant: drive.grant,
            };
            checked.drives.push((drive.id.parse()?, Some(entry)));
        }
        for volume in &update.volumes {
            checked.volumes.push((volume.id.parse()?, Some(volume_entry(volume)?)));
        }
        Ok(checked)
    }
}

fn removals<K, V>(keys: &[String]) -> Result<Vec<(K, Option<V>)>, K::Err>
where
    K: std::str::FromStr,
{
    keys.iter().map(|key| Ok((key.parse()?, None))).collect()
}

fn settings(settings: &wire::ClusterSettings) -> Result<Settings, Malformed> {
    Ok(Settings {
        cluster: settings.cluster_id.parse()?,
        page_size: settings.page_bytes.try_into()?,
        drive_copy_limits: CopyLimits {
            bytes_per_second: settings.drive_copy_bytes_per_second,
            host_latency_limit: Duration::try_from_secs_f64(settings.host_latency_limit_seconds)?,
        },
        discipline: match settings.first_come_first_served {
            true => Discipline::Fcfs,
            false => Discipline::HostFirst,
        },
        link_copy_bytes_per_second: settings.link_copy_bytes_per_second,
        profile_shape: ProfileShape::new(
            settings.profile_period_seconds,
            settings.profile_interval_seconds,
        )?,
        revision: settings.revision,
        run: settings.run,
    })
}

fn volume_entry(volume: &wire::VolumeEntry) -> Result<VolumeEntry, Malformed> {
    let phase = match volume.phase() {
        wire::VolumePhase::Creating if volume.home_drive_ids.is_empty() => {
            return Err(format!("new volume {} has no home", volume.name).into());
        }
        wire::VolumePhase::Creating => Phase::Creating,
        wire::VolumePhase::Active => Phase::Active,
        wire::VolumePhase::Deleting => Phase::Deleting,
        wire::VolumePhase::Unspecified => {
            return Err(format!("volume {} is in an unknown phase", volume.name).into());
        }
    };
    Ok(VolumeEntry {
        name: volume.name.parse()?,
        size_bytes: volume.size_bytes,
        phase,
        owner: Owner { node: volume.owner.parse()?, owner_epoch: OwnerEpoch(volume.owner_epoch) },
        first_home: volume.home_drive_ids.iter().map(|id| id.parse()).collect::<Result<_, _>>()?,
        home_revision: volume.home_revision,
        node_local: volume.node_local,
        allowed_tiers: volume.allowed_tiers.clone(),
        attachment: Attachment::from_leader(volume)?,
        revivals: volume.revivals,
        replication: volume.replication.as_ref().map(replication_entry).transpose()?,
    })
}

fn replication_entry(message: &wire::Replication) -> Result<Arc<ReplicationEntry>, Malformed> {
    let preferred = Some(&message.preferred_primary).filter(|id| !id.is_empty());
    Ok(Arc::new(ReplicationEntry {
        volume: message.volume_id.parse()?,
        membership: message.membership.as_ref().ok_or("a replica has no membership")?.try_into()?,
        nodes: message.nodes.iter().map(|node| node.parse()).collect::<Result<_, _>>()?,
        min_replicas: message.min_replicas as usize,
        preferred_primary: preferred.map(|id| id.parse()).transpose()?,
        resync_paused: message.resync_paused,
    }))
}
