//! What the cluster should be, and what has been done to it: everything that the store holds.
//!
//! [`Intent`] changes only by a [`Change`] that the store has committed, so a new leader loads
//! exactly what the old one acted on. Heat, load and progress are observations and are not here.

mod codec;
mod history;
mod invariants;
mod records;
pub(crate) mod tls;
mod volumes;

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{DriveId, JobId, OwnerEpoch, PlanId, ReplicaId, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::name::{DriveName, Name};
use ballast_model::plan::Task;
use ballast_model::policy::Policy;
use rustc_hash::FxHashMap;

pub use codec::RecordError;
pub(crate) use codec::{Excerpt, FORMAT, keys, membership_swap, outrun_swap};
pub(crate) use history::{
    JobRecord, JobState, Origin, Outline, PlanRecord, PlanState, listed_pages,
};
pub(crate) use records::{
    Attachment, ClusterRecord, ClusterTls, DriveRecord, NodeRecord, Phase, ReplicaRecord,
    Replication, Retired, Server, Succession, VolumeSpec,
};

/// Records to store together. `None` removes one.
#[derive(Debug, Default)]
pub(crate) struct Change {
    pub cluster: Option<ClusterRecord>,
    pub nodes: BTreeMap<Name, NodeRecord>,
    pub drives: BTreeMap<DriveId, DriveRecord>,
    pub replicas: BTreeMap<ReplicaId, Option<ReplicaRecord>>,
    pub plans: BTreeMap<PlanId, Option<PlanRecord>>,
    pub jobs: BTreeMap<JobId, Option<JobRecord>>,
    pub memberships: BTreeMap<VolumeId, Option<Membership>>,
    pub is_outrun: Option<bool>,
    /// How those two reach the store.
    pub route: Route,
}

/// How a change stores what any controller may swap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Route {
    /// It is swapped for what the leader has, so the change fails if that is outdated.
    #[default]
    Swap,
    /// The store has it already, and the leader only catches up.
    Follow,
    /// Any number of memberships are replaced. The store must be marked as outrun meanwhile.
    Overwrite,
}

impl Change {
    pub fn is_empty(&self) -> bool {
        self.cluster.is_none()
            && self.nodes.is_empty()
            && self.drives.is_empty()
            && self.replicas.is_empty()
            && self.plans.is_empty()
            && self.jobs.is_empty()
            && self.memberships.is_empty()
            && self.is_outrun.is_none()
    }

    pub fn of_cluster(cluster: ClusterRecord) -> Self {
        Self { cluster: Some(cluster), ..Self::default() }
    }

    pub fn of_outrun(is_outrun: bool) -> Self {
        Self { is_outrun: Some(is_outrun), ..Self::default() }
    }

    pub fn of_node(name: &Name, node: NodeRecord) -> Self {
        Self { nodes: [(name.clone(), node)].into(), ..Self::default() }
    }

    pub fn of_drive(id: DriveId, drive: DriveRecord) -> Self {
        Self { drives: [(id, drive)].into(), ..Self::default() }
    }

    pub fn of_plan(id: PlanId, plan: PlanRecord) -> Self {
        Self { plans: [(id, Some(plan))].into(), ..Self::default() }
    }

    pub fn of_replica(id: ReplicaId, replica: ReplicaRecord) -> Self {
        Self { replicas: [(id, Some(replica))].into(), ..Self::default() }
    }
}

/// The stored records, and indexes over them.
///
/// Every drive that a volume or a plan names has a record, and so does every job's plan. Until a
/// volume is deleted, its membership lists exactly those of its replicas that are not being deleted.
#[derive(Debug)]
pub(crate) struct Intent {
    cluster: ClusterRecord,
    nodes: BTreeMap<Name, NodeRecord>,
    drives: BTreeMap<DriveId, DriveRecord>,
    replicas: BTreeMap<ReplicaId, ReplicaRecord>,
    /// As the leader last read them. The store may have later ones.
    memberships: BTreeMap<VolumeId, Membership>,
    /// An agent has shown some controller that the store is from the past.
    is_outrun: bool,
    plans: BTreeMap<PlanId, PlanRecord>,
    jobs: BTreeMap<JobId, JobRecord>,
    drive_names: BTreeMap<DriveName, DriveId>,
    volume_names: BTreeMap<Name, VolumeId>,
    replicas_by_volume: BTreeSet<(VolumeId, ReplicaId)>,
    /// The memberships of volumes that have no record left.
    spent_memberships: BTreeSet<VolumeId>,
    /// Each active volume's owner, owner epoch and home revision. Every volume is looked up every
    /// second, and the search of `replicas` misses the processor's cache at each level.
    active_volumes: FxHashMap<ReplicaId, (Name, OwnerEpoch, u64)>,
    revived_volumes: BTreeSet<ReplicaId>,
    active_jobs: BTreeSet<JobId>,
    active_jobs_by_volume: BTreeSet<(ReplicaId, JobId)>,
}

impl Intent {
    pub fn new(cluster: ClusterRecord) -> Self {
        Self {
            cluster,
            nodes: BTreeMap::new(),
            drives: BTreeMap::new(),
            replicas: BTreeMap::new(),
            memberships: BTreeMap::new(),
            is_outrun: false,
            replicas_by_volume: BTreeSet::new(),
            spent_memberships: BTreeSet::new(),
            plans: BTreeMap::new(),
            jobs: BTreeMap::new(),
            drive_names: BTreeMap::new(),
            volume_names: BTreeMap::new(),
            active_volumes: FxHashMap::default(),
            revived_volumes: BTreeSet::new(),
            active_jobs: BTreeSet::new(),
            active_jobs_by_volume: BTreeSet::new(),
        }
    }

    pub fn apply(&mut self, change: Change) {
        if let Some(cluster) = change.cluster {
            self.cluster = cluster;
        }
        self.nodes.extend(change.nodes);

        // Old names go first, because one change can pass a name from one record to another.
        for old in change.drives.keys().filter_map(|id| self.drives.get(id)) {
            self.drive_names.remove(&old.full_name());
        }
        self.drive_names.extend(change.drives.iter().map(|(&id, drive)| (drive.full_name(), id)));
        self.drives.extend(change.drives);

        self.apply_to_volumes(change.replicas, change.memberships);
        self.is_outrun = change.is_outrun.unwrap_or(self.is_outrun);

        for (id, plan) in change.plans {
            match plan {
                Some(plan) => self.plans.insert(id, plan),
                None => self.plans.remove(&id),
            };
        }
        for (id, job) in change.jobs {
            self.active_jobs.remove(&id);
            for volume in self.jobs.remove(&id).into_iter().flat_map(|old| old.volumes) {
                self.active_jobs_by_volume.remove(&(volume, id));
            }
            let Some(job) = job else { continue };
            if job.state.is_active() {
                self.active_jobs.insert(id);
                self.active_jobs_by_volume.extend(job.volumes.iter().map(|&volume| (volume, id)));
            }
            self.jobs.insert(id, job);
        }
    }

    pub fn cluster(&self) -> &ClusterRecord {
        &self.cluster
    }

    pub fn policy(&self) -> &Policy {
        &self.cluster.policy
    }

    pub fn nodes(&self) -> &BTreeMap<Name, NodeRecord> {
        &self.nodes
    }

    pub fn zone(&self, node: &Name) -> Option<&Name> {
        self.nodes.get(node)?.zone.as_ref()
    }

    /// Whether two nodes can fail together: they are the same, or are in one zone.
    pub fn share_fate(&self, a: &Name, b: &Name) -> bool {
        a == b || self.zone(a).is_some_and(|zone| Some(zone) == self.zone(b))
    }

    /// Whether it has never had a drive, so that another cluster's records would overwrite nothing.
    pub fn is_vacant(&self) -> bool {
        self.drives.is_empty() && self.replicas.is_empty()
    }

    /// The nodes that are not retired.
    pub fn members(&self) -> impl Iterator<Item = (&Name, &NodeRecord)> {
        self.nodes.iter().filter(|(_, node)| !node.retired)
    }

    /// Whether a volume's owner is retired, and its page map gone with it.
    pub fn is_lost(&self, volume: ReplicaId) -> bool {
        self.nodes.get(&self.replicas[&volume].owner).is_some_and(|node| node.retired)
    }

    /// Whether a volume is active, with just this owner, owner epoch and revision of its home.
    pub fn is_active_as(
        &self,
        id: ReplicaId,
        owner: &Name,
        owner_epoch: OwnerEpoch,
        home: u64,
    ) -> bool {
        self.active_volumes
            .get(&id)
            .is_some_and(|it| (&it.0, it.1, it.2) == (owner, owner_epoch, home))
    }

    pub fn is_retired(&self, drive: DriveId) -> bool {
        self.drives.get(&drive).is_some_and(|drive| drive.retired.is_some())
    }

    pub fn drives(&self) -> &BTreeMap<DriveId, DriveRecord> {
        &self.drives
    }

    pub fn is_outrun(&self) -> bool {
        self.is_outrun
    }

    /// The replicas of all volumes, with those that are being deleted.
    pub fn replicas(&self) -> &BTreeMap<ReplicaId, ReplicaRecord> {
        &self.replicas
    }

    pub fn plans(&self) -> &BTreeMap<PlanId, PlanRecord> {
        &self.plans
    }

    pub fn jobs(&self) -> &BTreeMap<JobId, JobRecord> {
        &self.jobs
    }

    pub fn drive_names(&self) -> &BTreeMap<DriveName, DriveId> {
        &self.drive_names
    }

    /// The volumes that are not being deleted.
    pub fn volume_names(&self) -> &BTreeMap<Name, VolumeId> {
        &self.volume_names
    }

    /// The active volumes whose deletion was taken back.
    pub fn revived_volumes(&self) -> impl Iterator<Item = &ReplicaRecord> {
        self.revived_volumes.iter().map(|id| &self.replicas[id])
    }

    /// `NODE/DRIVE`, or the ID of a drive that has no record.
    pub fn drive_name(&self, id: DriveId) -> String {
        self.drives.get(&id).map_or_else(|| id.to_string(), |drive| drive.full_name().to_string())
    }

    /// Queued and running jobs, oldest first.
    pub fn active_jobs(&self) -> impl ExactSizeIterator<Item = (JobId, &JobRecord)> {
        self.active_jobs.iter().map(|&id| (id, &self.jobs[&id]))
    }

    /// A volume's queued and running jobs, oldest first.
    pub fn active_jobs_of(&self, volume: ReplicaId) -> impl Iterator<Item = (JobId, &JobRecord)> {
        let jobs = self.active_jobs_by_volume.range((volume, JobId(0))..=(volume, JobId(u64::MAX)));
        jobs.map(|&(_, id)| (id, &self.jobs[&id]))
    }

    /// A job's tasks, each with its volume.
    pub fn tasks<'a>(&'a self, job: &'a JobRecord) -> impl Iterator<Item = (ReplicaId, &'a Task)> {
        job.volumes.iter().copied().zip(&self.plans[&job.plan].plan.steps[job.step].tasks)
    }
}
