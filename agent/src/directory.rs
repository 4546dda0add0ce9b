//! The agent's copy of the directory: the cluster's settings, nodes, drives and volumes.
//!
//! It is all that an agent needs from the controller to serve any volume. It may be stale, so
//! nothing is deleted because the directory lacks it.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::time::Duration;

use ballast_model::ids::{ClusterId, DriveId, Tenure, VolumeId};
use ballast_model::load::ProfileShape;
use ballast_model::name::Name;
use ballast_model::throttle::CopyLimits;
use ballast_model::units::PageSize;
use ballast_proto::node as wire;
use ballast_tls::Identity;

/// A value in a command that makes no sense.
pub(crate) type Malformed = Box<dyn Error + Send + Sync>;

/// A claim about who owns a volume.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Owner {
    pub node: Name,
    pub tenure: Tenure,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub cluster: ClusterId,
    pub page_size: PageSize,
    pub drive_copy_limits: CopyLimits,
    pub link_copy_bytes_per_second: u64,
    pub profile_shape: ProfileShape,
}

#[derive(Debug, Clone)]
pub(crate) struct DriveEntry {
    pub node: Name,
    pub name: Name,
    pub tier: String,
    pub draining: bool,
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
    pub node_local: bool,
    pub allowed_tiers: Vec<String>,
    /// Who may open it over NBD with TLS.
    pub allowed_identities: Vec<Identity>,
}

impl VolumeEntry {
    /// A client has no identity only where the listener itself is what keeps others out.
    pub fn allows(&self, client: Option<&Identity>) -> bool {
        client.is_none_or(|client| self.allowed_identities.contains(client))
    }
}

/// A change to the directory that has been checked, so that it applies whole or not at all.
pub(crate) struct Update {
    reset: bool,
    pub settings: Option<Settings>,
    nodes: Vec<(Name, Option<String>)>,
    drives: Vec<(DriveId, Option<DriveEntry>)>,
    pub volumes: Vec<(VolumeId, Option<VolumeEntry>)>,
}

pub(crate) struct Directory {
    pub settings: Settings,
    pub peer_addresses: HashMap<Name, String>,
    pub drives: BTreeMap<DriveId, DriveEntry>,
    pub volumes: BTreeMap<VolumeId, VolumeEntry>,
}

impl Directory {
    /// The directory that a whole update describes.
    pub fn new(whole: Update) -> Result<Self, Malformed> {
        let mut directory = Self {
            settings: whole.settings.ok_or("the directory lacks the cluster's settings")?,
            peer_addresses: HashMap::new(),
            drives: BTreeMap::new(),
            volumes: BTreeMap::new(),
        };
        directory.apply(whole);
        Ok(directory)
    }

    pub fn apply(&mut self, update: Update) {
        if update.reset {
            self.peer_addresses.clear();
            self.drives.clear();
            self.volumes.clear();
        }
        self.settings = update.settings.unwrap_or(self.settings);
        for (name, address) in update.nodes {
            match address {
                Some(address) => self.peer_addresses.insert(name, address),
                None => self.peer_addresses.remove(&name),
            };
        }
        set_or_remove(&mut self.drives, update.drives);
        set_or_remove(&mut self.volumes, update.volumes);
    }

    /// The volumes in one phase of their life.
    pub fn volumes_in(&self, phase: Phase) -> impl Iterator<Item = (VolumeId, &VolumeEntry)> {
        let volumes = self.volumes.iter().map(|(&id, entry)| (id, entry));
        volumes.filter(move |(_, entry)| entry.phase == phase)
    }

    pub fn phase_of(&self, volume: VolumeId) -> Option<Phase> {
        self.volumes.get(&volume).map(|entry| entry.phase)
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

impl TryFrom<&wire::DirectoryUpdate> for Update {
    type Error = Malformed;

    fn try_from(update: &wire::DirectoryUpdate) -> Result<Self, Malformed> {
        let mut checked = Self {
            reset: update.reset,
            settings: update.settings.as_ref().map(settings).transpose()?,
            nodes: removals(&update.removed_nodes)?,
            drives: removals(&update.removed_drive_ids)?,
            volumes: removals(&update.removed_volume_ids)?,
        };
        for node in &update.nodes {
            checked.nodes.push((node.name.parse()?, Some(node.peer_address.clone())));
        }
        for drive in &update.drives {
            let entry = DriveEntry {
                node: drive.node.parse()?,
                name: drive.name.parse()?,
                tier: drive.tier.clone(),
                draining: drive.draining,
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
        link_copy_bytes_per_second: settings.link_copy_bytes_per_second,
        profile_shape: ProfileShape::new(
            settings.profile_period_seconds,
            settings.profile_interval_seconds,
        )?,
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
        owner: Owner { node: volume.owner.parse()?, tenure: Tenure(volume.tenure) },
        first_home: volume.home_drive_ids.iter().map(|id| id.parse()).collect::<Result<_, _>>()?,
        node_local: volume.node_local,
        allowed_tiers: volume.allowed_tiers.clone(),
        // A role that this version does not know is one that no client of it can have.
        allowed_identities: volume
            .allowed_identities
            .iter()
            .flat_map(|text| text.parse())
            .collect(),
    })
}
