//! A volume's life: creating, active, deleting, gone.
//!
//! The leader sees a creation through or undoes it, whether or not its caller is still waiting,
//! and also when an earlier leader began it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_model::snapshot::{Locality, MAX_VOLUMES};
use ballast_model::units::Bytes;
use ballast_tls::Identity;
use tokio::time::Instant;

use super::agents::{Agents, ClusterMapVersion};
use super::event::answer;
use super::{NewVolume, OnMissingReports, Refusal, Reply, attachment};
use crate::host;
use crate::state::intent::{Change, Intent, Origin, Phase, VolumeRecord, VolumeSpec};
use crate::state::observed::{Observations, Presence};

pub(crate) const MAX_ALLOWED_IDENTITIES: usize = 64;
const SECTOR_BYTES: u64 = 512;
/// How long an owner has to confirm a new volume.
pub const CREATE_TIMEOUT: Duration = Duration::from_secs(15);

/// A caller who waits until every agent can serve a volume as it now is.
struct Waiter {
    volume: ReplicaId,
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
            intent.volumes().iter().filter(|(_, volume)| volume.phase == Phase::Creating);
        Self {
            inherited: creating.clone().map(|(&id, _)| id).collect(),
            creating_since: creating.map(|(&id, _)| (id, Instant::now())).collect(),
            purged_by: HashMap::new(),
            waiters: Vec::new(),
        }
    }

    pub fn note_creation(&mut self, id: ReplicaId) {
        self.creating_since.insert(id, Instant::now());
    }

    /// An earlier deletion of the volume may have been taken back, so its purges no longer count.
    pub fn note_deletion(&mut self, id: ReplicaId) {
        self.purged_by.remove(&id);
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
            if intent.volumes().get(&id).is_some_and(|volume| volume.phase == Phase::Deleting) {
                let nodes = self.purged_by.entry(id).or_default();
                nodes.insert(node.clone());
                if intent.members().all(|(name, _)| nodes.contains(name)) {
                    self.purged_by.remove(&id);
                    change.volumes.insert(id, None);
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
        let volumes = intent.volumes();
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

    pub fn refuse_waiters(&mut self, id: ReplicaId, why: &str) {
        for waiter in self.waiters.extract_if(.., |waiter| waiter.volume == id) {
            answer(waiter.reply, Err(Refusal::Unavailable(why.to_owned())));
        }
    }

    pub fn answer_once_served(&mut self, reply: Reply<()>, volume: Result<ReplicaId, Refusal>) {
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
            match intent.volumes().get(&waiter.volume).map(|volume| volume.phase) {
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

fn check_new_home(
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
    })
}

/// The volume that an earlier try of the request has created. `None` if one may be created now.
pub fn existing(
    intent: &Intent,
    new: &NewVolume,
    spec: &VolumeSpec,
) -> Result<Option<ReplicaId>, Refusal> {
    let Ok(id) = intent.find_volume(&new.name) else {
        if intent.volumes().len() >= MAX_VOLUMES {
            return Err(Refusal::Conflict(format!("a cluster has at most {MAX_VOLUMES} volumes")));
        }
        return Ok(None);
    };
    let (existing, name) = (&intent.volumes()[&id], &new.name);
    let why = if new.request.is_some() && new.request != existing.request {
        format!("another request has created a volume {name}, as {id}")
    } else if existing.spec == *spec {
        return Ok(Some(id));
    } else {
        format!(
            "the volume {name} already exists, and was created with another size, drives, \
             stripes, locality, tiers, pin or allowed identities; its size is {}",
            Bytes(existing.size_bytes)
        )
    };
    Err(Refusal::Exists { volume: name.clone(), why })
}

pub fn create(
    intent: &Intent,
    observations: &Observations,
    new: NewVolume,
    spec: VolumeSpec,
    home: Vec<DriveId>,
) -> Result<VolumeRecord, Refusal> {
    check_new_home(intent, observations, &spec, &home)?;
    Ok(VolumeRecord {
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
        succession: None,
    })
}

pub fn resize(
    intent: &Intent,
    name: &Name,
    size_bytes: u64,
) -> Result<(ReplicaId, Change), Refusal> {
    let size_bytes = volume_size(intent, size_bytes)?;
    let id = intent.find_volume(name)?;
    let volume = &intent.volumes()[&id];
    if size_bytes < volume.size_bytes {
        let why = format!(
            "a volume cannot shrink: {name} has {}, and {} is less",
            Bytes(volume.size_bytes),
            Bytes(size_bytes)
        );
        return Err(Refusal::BadField { field: "size_bytes", why });
    }
    if size_bytes == volume.size_bytes {
        return Ok((id, Change::default()));
    }
    Ok((id, Change::of_volume(id, VolumeRecord { size_bytes, ..volume.clone() })))
}

pub fn update_access(
    intent: &Intent,
    name: &Name,
    allow: Vec<Identity>,
    disallow: &[Identity],
) -> Result<(ReplicaId, Change), Refusal> {
    if let Some(both) = allow.iter().find(|identity| disallow.contains(identity)) {
        return Err(Refusal::Invalid(format!("{both} is both allowed and disallowed")));
    }
    let id = intent.find_volume(name)?;
    let volume = &intent.volumes()[&id];
    require_tls_for(intent, &allow)?;
    let kept = volume.allowed_identities.iter().filter(|identity| !disallow.contains(identity));
    let allowed_identities: BTreeSet<_> = kept.cloned().chain(allow).collect();
    if allowed_identities.len() > MAX_ALLOWED_IDENTITIES {
        return Err(Refusal::Conflict(format!(
            "a volume allows at most {MAX_ALLOWED_IDENTITIES} identities"
        )));
    }
    // The owner enforces only a list that has a revision, so the first call gives it one.
    if allowed_identities != volume.allowed_identities || volume.access_revision == 0 {
        // As for an attachment, this passes any revision that only an absent node knows.
        let latest = volume.access_revision.max(intent.cluster().cluster_map_revision);
        let access_revision = latest.saturating_add(1);
        let volume = VolumeRecord { allowed_identities, access_revision, ..volume.clone() };
        return Ok((id, Change::of_volume(id, volume)));
    }
    Ok((id, Change::default()))
}

pub fn pin(intent: &Intent, name: &Name, pinned: bool) -> Result<Change, Refusal> {
    let id = intent.find_volume(name)?;
    let volume = &intent.volumes()[&id];
    if volume.pinned == pinned {
        return Ok(Change::default());
    }
    let mut change = Change::of_volume(id, VolumeRecord { pinned, ..volume.clone() });
    let jobs = intent
        .active_jobs_of(id)
        .filter(|(_, job)| pinned && intent.origin(job) == Origin::Planner);
    intent.cancel(&mut change, jobs, &format!("{name} was pinned"));
    Ok(change)
}

pub fn find_deletable(intent: &Intent, name: &Name) -> Result<ReplicaId, Refusal> {
    let id = intent.find_volume(name)?;
    let volume = &intent.volumes()[&id];
    volume.attached_node().map_or(Ok(id), |node| Err(attachment::attached(volume, node)))
}

pub fn delete(intent: &Intent, id: ReplicaId) -> Change {
    let volume = VolumeRecord { phase: Phase::Deleting, ..intent.volumes()[&id].clone() };
    let detail = format!("{} was deleted", volume.name);
    let mut change = Change::of_volume(id, volume);
    intent.cancel(&mut change, intent.active_jobs_of(id), &detail);
    change
}
