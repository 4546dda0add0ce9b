//! A volume's life: creating, active, deleting, gone.
//!
//! The leader sees a creation through or undoes it, whether or not its caller is still waiting,
//! and also when an earlier leader began it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_model::snapshot::{Locality, MAX_VOLUMES};
use ballast_model::units::Bytes;
use ballast_tls::Identity;
use tokio::time::Instant;

use super::agents::{Agents, ClusterMapVersion};
use super::event::answer;
use super::{NewVolume, OnMissingReports, Refusal, Reply, attachment};
use crate::host;
use crate::state::intent::{Change, Intent, Origin, Phase, ReplicaRecord, VolumeSpec};
use crate::state::observed::{Observations, Presence};

pub(crate) const MAX_ALLOWED_IDENTITIES: usize = 64;
const SECTOR_BYTES: u64 = 512;
/// How long an owner has to confirm a new volume.
pub const CREATE_TIMEOUT: Duration = Duration::from_secs(15);

/// A caller who waits until every agent can serve a volume as it now is.
struct Waiter {
    volume: VolumeId,
    /// The cluster map in which the volume is active, once it is.
    version: Option<ClusterMapVersion>,
    reply: Reply<()>,
}

/// The creations and deletions under way.
pub(super) struct Volumes {
    creating_since: BTreeMap<ReplicaId, Instant>,
    /// Creations of an earlier leadership whose owner has not reported in this one. The store may be a
    /// backup, and the volume long since in use.
    inherited: HashSet<ReplicaId>,
    purged_by: HashMap<ReplicaId, HashSet<Name>>,
    waiters: Vec<Waiter>,
}

impl Volumes {
    pub fn resume(intent: &Intent) -> Self {
        let creating =
            intent.replicas().iter().filter(|(_, volume)| volume.phase == Phase::Creating);
        Self {
            inherited: creating.clone().map(|(&id, _)| id).collect(),
            creating_since: creating.map(|(&id, _)| (id, Instant::now())).collect(),
            purged_by: HashMap::new(),
            waiters: Vec::new(),
        }
    }

    /// Notes the creations and deletions that begin with a change which is about to be applied.
    pub fn note_change(&mut self, before: &Intent, change: &Change) {
        for (&id, new) in &change.replicas {
            let old = before.replicas().get(&id).map(|old| old.phase);
            match new.as_ref().map(|new| new.phase).filter(|&new| Some(new) != old) {
                Some(Phase::Creating) => _ = self.creating_since.insert(id, Instant::now()),
                // An earlier deletion may have been taken back, so its purges no longer count.
                Some(Phase::Deleting) => _ = self.purged_by.remove(&id),
                Some(Phase::Active) | None => {}
            }
        }
    }

    /// Whether a node has said that it holds nothing more of a replica that is being deleted.
    pub fn has_purged(&self, node: &Name, id: ReplicaId) -> bool {
        self.purged_by.get(&id).is_some_and(|nodes| nodes.contains(node))
    }

    /// Adds the removal of the volumes of which this node was the last to hold something.
    pub fn note_purged(
        &mut self,
        intent: &Intent,
        node: &Name,
        purged: &[ReplicaId],
        change: &mut Change,
    ) {
        for &id in purged {
            if intent.replicas().get(&id).is_some_and(|volume| volume.phase == Phase::Deleting) {
                let nodes = self.purged_by.entry(id).or_default();
                nodes.insert(node.clone());
                if intent.members().all(|(name, _)| nodes.contains(name)) {
                    self.purged_by.remove(&id);
                    change.replicas.insert(id, None);
                }
            }
        }
    }

    /// The creations that are overdue, each with whether it is inherited and so must not be undone.
    pub fn stalled(
        &mut self,
        intent: &Intent,
        observations: &Observations,
    ) -> Vec<(ReplicaId, bool)> {
        let volumes = intent.replicas();
        let Self { creating_since: creating, inherited, .. } = self;
        creating.retain(|id, _| volumes.get(id).is_some_and(|v| v.phase == Phase::Creating));
        inherited.retain(|id| {
            let Some(since) = creating.get_mut(id) else { return false };
            let owner = &volumes[id].owner;
            let is_settled = observations.presence(owner) == Presence::Online
                || intent.nodes().get(owner).is_some_and(|node| node.retired);
            if is_settled {
                *since = Instant::now();
            }
            !is_settled
        });
        let stalled = creating.iter().filter(|(_, since)| since.elapsed() >= CREATE_TIMEOUT);
        stalled.map(|(&id, _)| (id, inherited.contains(&id))).collect()
    }

    pub fn refuse_waiters(&mut self, id: VolumeId, why: &str) {
        for waiter in self.waiters.extract_if(.., |waiter| waiter.volume == id) {
            answer(waiter.reply, Err(Refusal::Unavailable(why.to_owned())));
        }
    }

    pub fn answer_once_served(&mut self, reply: Reply<()>, volume: Result<VolumeId, Refusal>) {
        match volume {
            Ok(volume) => self.waiters.push(Waiter { volume, version: None, reply }),
            Err(refusal) => answer(reply, Err(refusal)),
        }
    }

    /// No wait is endless: a creation is abandoned, and an agent that does not confirm is dropped.
    pub fn answer_waiters(&mut self, intent: &Intent, agents: &Agents) {
        if self.waiters.is_empty() {
            return;
        }
        let unconfirmed = agents.oldest_unconfirmed();
        for mut waiter in std::mem::take(&mut self.waiters) {
            match intent.has_volume(waiter.volume).then(|| intent.volume(waiter.volume).phase) {
                Some(Phase::Creating) => self.waiters.push(waiter),
                Some(Phase::Active) => {
                    let version = *waiter.version.get_or_insert(agents.version());
                    if unconfirmed.is_none_or(|oldest| oldest > version) {
                        answer(waiter.reply, Ok(()));
                    } else {
                        self.waiters.push(waiter);
                    }
                }
                Some(Phase::Deleting) | None => {
                    answer(waiter.reply, Err(Refusal::deleted_meanwhile(waiter.volume)));
                }
            }
        }
    }
}

fn volume_size(intent: &Intent, asked_bytes: u64) -> Result<u64, Refusal> {
    let page_size = intent.cluster().page_size;
    let most = page_size.max_volume_bytes();
    if (1..=most).contains(&asked_bytes) {
        return Ok(asked_bytes.next_multiple_of(SECTOR_BYTES));
    }
    let why = format!(
        "a volume's size is from 1 B to {} with pages of {page_size}, and {} is not",
        Bytes(most),
        Bytes(asked_bytes)
    );
    Err(Refusal::BadField { field: "size_bytes", why })
}

/// Only a certificate shows who a client is, so without TLS nobody could be let in.
fn require_tls_for(intent: &Intent, allowed: &[Identity]) -> Result<(), Refusal> {
    match allowed.first() {
        Some(identity) if !intent.members().any(|(_, node)| node.nbd_tls) => {
            Err(Refusal::Conflict(format!(
                "cannot allow {identity}, because no agent has TLS, and so none can tell \
                     clients apart; start the daemons with certificates from `ballast certs`"
            )))
        }
        _ => Ok(()),
    }
}

pub fn check_new_home(
    intent: &Intent,
    observations: &Observations,
    spec: &VolumeSpec,
    home: &[DriveId],
) -> Result<(), Refusal> {
    let drives = intent.drives();
    for &id in home {
        let (drive, name) = (&drives[&id], intent.drive_name(id));
        if !spec.allowed_tiers.is_empty() && !spec.allowed_tiers.contains(drive.tier.as_str()) {
            return Err(Refusal::Invalid(format!(
                "the drive {name} is in the tier {:?}, which the volume does not allow",
                drive.tier
            )));
        } else if spec.locality == Locality::Node && drive.node != drives[&home[0]].node {
            return Err(Refusal::Invalid(format!(
                "the volume must stay on one node, and {name} is not on the node of {}",
                intent.drive_name(home[0])
            )));
        } else if drive.retired.is_some() {
            return Err(Refusal::Conflict(format!("the drive {name} has been retired")));
        } else if let Some(cause) = &drive.failing {
            return Err(Refusal::Conflict(format!("the drive {name} is failing: {cause}")));
        } else if drive.draining {
            return Err(Refusal::Conflict(format!("the drive {name} is draining")));
        } else if observations.drive(intent, id).is_none() {
            return Err(Refusal::Conflict(format!("the drive {name} is offline")));
        }
    }
    Ok(())
}

/// Checks a request for a volume, and returns what it asks for.
pub fn spec(
    intent: &Intent,
    observations: &Observations,
    new: &NewVolume,
    on_missing: OnMissingReports,
) -> Result<VolumeSpec, Refusal> {
    let size_bytes = volume_size(intent, new.size_bytes)?;
    on_missing.require(intent, observations)?;
    require_tls_for(intent, &new.allowed_identities)?;
    Ok(VolumeSpec {
        size_bytes,
        drives: intent.find_home(&new.drives)?,
        locality: new.locality,
        allowed_tiers: new.allowed_tiers.iter().cloned().collect(),
        allowed_identities: new.allowed_identities.iter().cloned().collect(),
        stripes: new.stripes,
        pinned: new.pinned,
        replica_count: new.counts.replicas,
        min_replicas: new.counts.min_replicas.filter(|&least| least > 1),
    })
}

/// Snapshots list each replica as a volume, so each counts against the limit.
pub fn require_room_for(intent: &Intent, replicas: usize) -> Result<(), Refusal> {
    if intent.replicas().len() + replicas > MAX_VOLUMES {
        return Err(Refusal::Conflict(format!(
            "a cluster has at most {MAX_VOLUMES} volumes, counting each replica"
        )));
    }
    Ok(())
}

/// The volume that an earlier try of the request has created. `None` if one may be created now.
pub fn existing(
    intent: &Intent,
    new: &NewVolume,
    spec: &VolumeSpec,
) -> Result<Option<VolumeId>, Refusal> {
    let Ok(id) = intent.find_volume(&new.name) else {
        intent.require_tiers(&spec.allowed_tiers)?;
        let is_unknown = |node: &&Name| intent.nodes().get(*node).is_none_or(|it| it.retired);
        if let Some(node) = new.preferred_node.as_ref().filter(is_unknown) {
            return Err(Refusal::missing("node", node));
        }
        require_room_for(intent, 1)?;
        return Ok(None);
    };
    let (existing, name) = (intent.volume(id), &new.name);
    let why = if new.request.is_some() && new.request != existing.request {
        format!("another request has created a volume {name}, as {id}")
    } else if existing.spec == *spec {
        return Ok(Some(id));
    } else {
        format!(
            "the volume {name} already exists, and was asked for with another size, drives, \
             stripes, replicas, locality, tiers, pin or allowed identities; its size is {}",
            Bytes(existing.size_bytes)
        )
    };
    Err(Refusal::Exists { volume: name.clone(), why })
}

/// The first replica of a new volume.
pub fn create(
    intent: &Intent,
    new: NewVolume,
    spec: VolumeSpec,
    home: Vec<DriveId>,
) -> ReplicaRecord {
    ReplicaRecord {
        replica_count: replica_count(intent, &spec),
        min_replicas: spec.min_replicas.unwrap_or(1),
        replication: None,
        name: new.name,
        allowed_identities: spec.allowed_identities.clone(),
        size_bytes: spec.size_bytes,
        spec,
        phase: Phase::Creating,
        pinned: new.pinned,
        owner: intent.drives()[&home[0]].node.clone(),
        owner_epoch: OwnerEpoch(1),
        home,
        home_revision: 1,
        created: host::now(),
        moved: None,
        attachment: None,
        access_revision: 0,
        request: new.request,
        revivals: 0,
        relocating: false,
        succession: None,
    }
}

/// How many replicas a new volume should have.
pub fn replica_count(intent: &Intent, spec: &VolumeSpec) -> u32 {
    spec.replica_count
        .unwrap_or(intent.policy().default_replicas.max(spec.min_replicas.unwrap_or(1)))
}

pub fn resize(
    intent: &Intent,
    name: &Name,
    size_bytes: u64,
) -> Result<(VolumeId, Change), Refusal> {
    let size_bytes = volume_size(intent, size_bytes)?;
    let id = intent.find_volume(name)?;
    let volume = intent.volume(id);
    if size_bytes < volume.size_bytes {
        let why = format!(
            "a volume cannot shrink: {name} has {}, and {} is less",
            Bytes(volume.size_bytes),
            Bytes(size_bytes)
        );
        return Err(Refusal::BadField { field: "size_bytes", why });
    }
    let mut change = Change::default();
    intent.edit_volume(&mut change, id, |replica| replica.size_bytes = size_bytes);
    Ok((id, change))
}

/// The volume keeps its ID, by which agents, labels and jobs know it.
pub fn rename(intent: &Intent, name: &Name, new: &Name) -> Result<(VolumeId, Change), Refusal> {
    let (id, mut change) = (intent.find_volume(name)?, Change::default());
    if intent.find_volume(new).is_ok_and(|holder| holder != id) {
        let why = format!("cannot rename {name}, because the volume {new} already exists");
        return Err(Refusal::Exists { volume: new.clone(), why });
    } else if intent.volume(id).phase == Phase::Creating {
        return Err(Refusal::Conflict(format!("{name} is still being created")));
    }
    intent.edit_volume(&mut change, id, |replica| replica.name = new.clone());
    Ok((id, change))
}

pub fn update_access(
    intent: &Intent,
    name: &Name,
    allow: Vec<Identity>,
    disallow: &[Identity],
) -> Result<(VolumeId, Change), Refusal> {
    if let Some(both) = allow.iter().find(|identity| disallow.contains(identity)) {
        return Err(Refusal::Invalid(format!("{both} is both allowed and disallowed")));
    }
    let id = intent.find_volume(name)?;
    let volume = intent.volume(id);
    require_tls_for(intent, &allow)?;
    let kept = volume.allowed_identities.iter().filter(|identity| !disallow.contains(identity));
    let allowed_identities: BTreeSet<_> = kept.cloned().chain(allow).collect();
    if allowed_identities.len() > MAX_ALLOWED_IDENTITIES {
        return Err(Refusal::Conflict(format!(
            "a volume allows at most {MAX_ALLOWED_IDENTITIES} identities"
        )));
    }
    let mut change = Change::default();
    // The owner enforces only a list that has a revision, so the first call gives it one.
    if allowed_identities != volume.allowed_identities || volume.access_revision == 0 {
        // As for an attachment, this passes any revision that only an absent node knows.
        let latest = volume.access_revision.max(intent.cluster().cluster_map_revision);
        let access_revision = latest.saturating_add(1);
        intent.edit_volume(&mut change, id, |replica| {
            replica.allowed_identities = allowed_identities.clone();
            replica.access_revision = access_revision;
        });
    }
    Ok((id, change))
}

pub fn pin(intent: &Intent, name: &Name, pinned: bool) -> Result<Change, Refusal> {
    let (id, mut change) = (intent.find_volume(name)?, Change::default());
    if intent.volume(id).pinned == pinned {
        return Ok(change);
    }
    intent.edit_volume(&mut change, id, |replica| replica.pinned = pinned);
    let jobs = intent.active_jobs_of_volume(id);
    let jobs = jobs.filter(|(_, job)| pinned && intent.origin(job) == Origin::Planner);
    intent.cancel(&mut change, jobs, &format!("{name} was pinned"));
    Ok(change)
}

pub fn find_deletable(intent: &Intent, name: &Name) -> Result<VolumeId, Refusal> {
    let id = intent.find_volume(name)?;
    let volume = intent.volume(id);
    volume.attached_node().map_or(Ok(id), |node| Err(attachment::attached(volume, node)))
}

pub fn delete(intent: &Intent, id: VolumeId) -> Change {
    let (detail, mut change) =
        (format!("{} was deleted", intent.volume(id).name), Change::default());
    intent.edit_volume(&mut change, id, |replica| replica.phase = Phase::Deleting);
    intent.cancel(&mut change, intent.active_jobs_of_volume(id), &detail);
    change
}
