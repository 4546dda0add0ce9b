//! A volume's life: creating, active, deleting, gone.
//!
//! The leader sees a creation through or undoes it, whether or not its caller is still waiting,
//! and also when an earlier leader began it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, VolumeId};
use ballast_model::name::{DriveName, Name};
use ballast_model::snapshot::{Locality, MAX_VOLUMES};
use ballast_model::units::Bytes;
use ballast_tls::Identity;
use tokio::time::Instant;

use super::agents::ClusterMapVersion;
use super::event::answer;
use super::{Leader, NewVolume, OnMissingReports, Refusal, Reply, State, attachment};
use crate::host;
use crate::state::intent::{Change, Intent, JobState, Origin, Phase, VolumeRecord, VolumeSpec};
use crate::state::observed::Presence;

pub(crate) const MAX_ALLOWED_IDENTITIES: usize = 64;
const SECTOR_BYTES: u64 = 512;
/// How long an owner has to confirm a new volume.
const CREATE_TIMEOUT: Duration = Duration::from_secs(15);

/// A caller who waits until every agent can serve a volume as it now is.
struct Waiter {
    volume: VolumeId,
    /// The cluster map in which the volume is active, once it is.
    version: Option<ClusterMapVersion>,
    reply: Reply<()>,
}

/// The creations and deletions under way.
pub(super) struct Pending {
    creating_since: BTreeMap<VolumeId, Instant>,
    /// Creations of an earlier leadership whose owner has not reported in this one. The store may be a
    /// backup, and the volume long since in use.
    inherited: HashSet<VolumeId>,
    purged_by: HashMap<VolumeId, HashSet<Name>>,
    waiters: Vec<Waiter>,
}

impl Pending {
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

    /// Adds the removal of the volumes of which this node was the last to hold something.
    pub fn note_purged(
        &mut self,
        intent: &Intent,
        node: &Name,
        purged: &[VolumeId],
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
}

impl State {
    fn volume_size(&self, asked_bytes: u64) -> Result<u64, Refusal> {
        let page_size = self.intent.cluster().page_size;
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
    fn require_tls_for(&self, allowed: &[Identity]) -> Result<(), Refusal> {
        match allowed.first() {
            Some(identity) if !self.intent.members().any(|(_, node)| node.nbd_tls) => {
                Err(Refusal::Conflict(format!(
                    "cannot allow {identity}, because no agent has TLS, and so none can tell \
                     clients apart; start the daemons with certificates from `ballast certs`"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The drives of a home that a caller has named.
    pub(super) fn find_home(&self, names: &[DriveName]) -> Result<Vec<DriveId>, Refusal> {
        let mut seen = BTreeSet::new();
        match names.iter().find(|&name| !seen.insert(name)) {
            Some(name) => Err(Refusal::Invalid(format!("the drive {name} is named twice"))),
            None => names.iter().map(|name| self.find_drive(name)).collect(),
        }
    }

    fn check_new_home(&self, spec: &VolumeSpec, home: &[DriveId]) -> Result<(), Refusal> {
        let drives = self.intent.drives();
        for &id in home {
            let (drive, name) = (&drives[&id], self.intent.drive_name(id));
            if !spec.allowed_tiers.is_empty() && !spec.allowed_tiers.contains(drive.tier.as_str()) {
                return Err(Refusal::Invalid(format!(
                    "the drive {name} is in the tier {:?}, which the volume does not allow",
                    drive.tier
                )));
            } else if spec.locality == Locality::Node && drive.node != drives[&home[0]].node {
                return Err(Refusal::Invalid(format!(
                    "the volume must stay on one node, and {name} is not on the node of {}",
                    self.intent.drive_name(home[0])
                )));
            } else if drive.retired.is_some() {
                return Err(Refusal::Conflict(format!("the drive {name} has been retired")));
            } else if let Some(cause) = &drive.failing {
                return Err(Refusal::Conflict(format!("the drive {name} is failing: {cause}")));
            } else if drive.draining {
                return Err(Refusal::Conflict(format!("the drive {name} is draining")));
            } else if self.observations.drive(&self.intent, id).is_none() {
                return Err(Refusal::Conflict(format!("the drive {name} is offline")));
            }
        }
        Ok(())
    }
}

impl Leader {
    #[tracing::instrument(skip_all, fields(volume = %new.name))]
    pub(super) async fn create_volume(
        &mut self,
        new: NewVolume,
        on_missing: OnMissingReports,
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        let state = &self.state;
        let size_bytes = state.volume_size(new.size_bytes)?;
        state.require_reports(on_missing)?;
        state.require_tls_for(&new.allowed_identities)?;
        let spec = VolumeSpec {
            size_bytes,
            drives: state.find_home(&new.drives)?,
            locality: new.locality,
            allowed_tiers: new.allowed_tiers.into_iter().collect(),
            allowed_identities: new.allowed_identities.into_iter().collect(),
            stripes: new.stripes,
            pinned: new.pinned,
        };
        if let Ok(id) = state.find_volume(&new.name) {
            let existing = &state.intent.volumes()[&id];
            return if new.request.is_some() && new.request != existing.request {
                let why = format!("another request has created a volume {}, as {id}", new.name);
                Err(Refusal::Exists { volume: new.name, why })
            } else if existing.spec == spec {
                Ok(id)
            } else {
                let why = format!(
                    "the volume {} already exists, and was created with another size, drives, \
                     stripes, locality, tiers, pin or allowed identities; its size is {}",
                    new.name,
                    Bytes(existing.size_bytes)
                );
                Err(Refusal::Exists { volume: new.name, why })
            };
        }
        if state.intent.volumes().len() >= MAX_VOLUMES {
            return Err(Refusal::Conflict(format!("a cluster has at most {MAX_VOLUMES} volumes")));
        }
        let home = match spec.drives.as_slice() {
            [] => self.place(&spec, new.preferred_node.as_ref()).await?,
            named => named.to_vec(),
        };
        let state = &self.state;
        state.check_new_home(&spec, &home)?;
        let volume = VolumeRecord {
            name: new.name,
            allowed_identities: spec.allowed_identities.clone(),
            spec,
            size_bytes,
            phase: Phase::Creating,
            pinned: new.pinned,
            owner: state.intent.drives()[&home[0]].node.clone(),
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
        };
        let id = VolumeId::from_u128(host::random());
        self.commit(Change::of_volume(id, volume)).await?;
        self.volumes.creating_since.insert(id, Instant::now());
        tracing::info!(%id, size_bytes, "creating a volume");
        Ok(id)
    }

    pub(super) async fn resize_volume(
        &mut self,
        name: &Name,
        size_bytes: u64,
    ) -> Result<VolumeId, Refusal> {
        let size_bytes = self.state.volume_size(size_bytes)?;
        let id = self.state.find_volume(name)?;
        let volume = &self.state.intent.volumes()[&id];
        if size_bytes < volume.size_bytes {
            let why = format!(
                "a volume cannot shrink: {name} has {}, and {} is less",
                Bytes(volume.size_bytes),
                Bytes(size_bytes)
            );
            return Err(Refusal::BadField { field: "size_bytes", why });
        }
        if size_bytes > volume.size_bytes {
            self.commit(Change::of_volume(id, VolumeRecord { size_bytes, ..volume.clone() }))
                .await?;
            tracing::info!(volume = %name, size_bytes, "resized a volume");
        }
        Ok(id)
    }

    pub(super) async fn update_access(
        &mut self,
        name: &Name,
        allow: Vec<Identity>,
        disallow: &[Identity],
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        if let Some(both) = allow.iter().find(|identity| disallow.contains(identity)) {
            return Err(Refusal::Invalid(format!("{both} is both allowed and disallowed")));
        }
        let id = self.state.find_volume(name)?;
        let volume = &self.state.intent.volumes()[&id];
        self.state.require_tls_for(&allow)?;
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
            let latest =
                volume.access_revision.max(self.state.intent.cluster().cluster_map_revision);
            let access_revision = latest.saturating_add(1);
            let volume = VolumeRecord { allowed_identities, access_revision, ..volume.clone() };
            self.commit(Change::of_volume(id, volume)).await?;
        }
        Ok(id)
    }

    pub(super) async fn pin_volume(&mut self, name: &Name, pinned: bool) -> Result<(), Refusal> {
        let id = self.state.find_volume(name)?;
        let intent = &self.state.intent;
        let volume = &intent.volumes()[&id];
        if volume.pinned == pinned {
            return Ok(());
        }
        let mut change = Change::of_volume(id, VolumeRecord { pinned, ..volume.clone() });
        for (job, record) in intent.active_jobs_of(id) {
            if pinned && intent.plans()[&record.plan].origin == Origin::Planner {
                let detail = format!("{name} was pinned");
                intent.transition(&mut change, job, JobState::Cancelled, &detail);
            }
        }
        self.commit(change).await
    }

    pub(super) async fn delete_volume(&mut self, name: &Name) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        let id = self.state.find_volume(name)?;
        let volume = &self.state.intent.volumes()[&id];
        if let Some(node) = volume.attached_node() {
            return Err(attachment::attached(volume, node));
        }
        self.begin_deletion(id).await
    }

    async fn begin_deletion(&mut self, id: VolumeId) -> Result<(), Refusal> {
        let intent = &self.state.intent;
        let volume = VolumeRecord { phase: Phase::Deleting, ..intent.volumes()[&id].clone() };
        let detail = format!("{} was deleted", volume.name);
        let mut change = Change::of_volume(id, volume);
        for (job, _) in intent.active_jobs_of(id) {
            intent.transition(&mut change, job, JobState::Cancelled, &detail);
        }
        self.commit(change).await?;
        self.state.observations.forget_volume(id);
        // An earlier deletion of it may have been taken back.
        self.volumes.purged_by.remove(&id);
        tracing::info!(%id, "{detail}");
        Ok(())
    }

    pub(super) async fn abandon_stalled_creations(&mut self) {
        let volumes = self.state.intent.volumes();
        let Pending { creating_since: creating, inherited, .. } = &mut self.volumes;
        creating.retain(|id, _| volumes.get(id).is_some_and(|v| v.phase == Phase::Creating));
        inherited.retain(|id| {
            let Some(since) = creating.get_mut(id) else { return false };
            let owner = &volumes[id].owner;
            let is_settled = self.state.observations.presence(owner) == Presence::Online
                || self.state.intent.nodes().get(owner).is_some_and(|node| node.retired);
            if is_settled {
                *since = Instant::now();
            }
            !is_settled
        });
        let stalled = creating.iter().filter(|(_, since)| since.elapsed() >= CREATE_TIMEOUT);
        let stalled: Vec<_> = stalled.map(|(&id, _)| (id, volumes[&id].owner.clone())).collect();
        for (id, owner) in stalled {
            let held = self.state.require_current_store().err().map(|it| it.to_string());
            let is_inherited = self.volumes.inherited.contains(&id);
            let held = held.or_else(|| is_inherited.then(|| format!("node {owner} is offline")));
            let undone =
                held.is_none() && self.may_write() && self.begin_deletion(id).await.is_ok();
            let obstacle = held.or_else(|| self.state.degraded.as_ref().map(|it| it.0.to_string()));
            let why = match obstacle {
                _ if undone => format!(
                    "node {owner} did not confirm the volume within {CREATE_TIMEOUT:?}, \
                     so it was not created"
                ),
                Some(error) => {
                    format!("the volume cannot be confirmed or undone yet: {error}")
                }
                None => return,
            };
            for waiter in self.volumes.waiters.extract_if(.., |waiter| waiter.volume == id) {
                answer(waiter.reply, Err(Refusal::Unavailable(why.clone())));
            }
        }
    }

    pub(super) fn answer_once_served(
        &mut self,
        reply: Reply<()>,
        volume: Result<VolumeId, Refusal>,
    ) {
        match volume {
            Ok(volume) => self.volumes.waiters.push(Waiter { volume, version: None, reply }),
            Err(refusal) => answer(reply, Err(refusal)),
        }
    }

    /// No wait is endless: a creation is abandoned, and an agent that does not confirm is dropped.
    pub(super) fn answer_waiters(&mut self) {
        if self.volumes.waiters.is_empty() {
            return;
        }
        let unconfirmed = self.agents.oldest_unconfirmed();
        for mut waiter in std::mem::take(&mut self.volumes.waiters) {
            match self.state.intent.volumes().get(&waiter.volume).map(|volume| volume.phase) {
                Some(Phase::Creating) => self.volumes.waiters.push(waiter),
                Some(Phase::Active) => {
                    let version = *waiter.version.get_or_insert(self.agents.version());
                    if unconfirmed.is_none_or(|oldest| oldest > version) {
                        answer(waiter.reply, Ok(()));
                    } else {
                        self.volumes.waiters.push(waiter);
                    }
                }
                Some(Phase::Deleting) | None => {
                    answer(waiter.reply, Err(Refusal::deleted_meanwhile(waiter.volume)));
                }
            }
        }
    }
}
