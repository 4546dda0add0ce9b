//! Notes what may have changed, so that nobody has to compare the whole cluster with its past.
//!
//! It errs toward naming too much. Its size is bounded by that of the cluster.

use std::collections::HashSet;

use ballast_model::ids::{DriveId, JobId, PlanId, VolumeId};
use ballast_model::name::Name;

use crate::state::intent::{Change, Intent};
use crate::state::observed::{Observations, Presence};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Subject {
    Policy,
    /// It stands also for everything whose state follows from the node's, or from its drives'.
    Node(Name),
    Drive(DriveId),
    Volume(VolumeId),
    Plan(PlanId),
    Job(JobId),
}

pub(crate) type Changes = HashSet<Subject>;

/// What may have changed since watchers were last told.
pub(crate) struct ChangeLog {
    changes: Changes,
    /// True until watchers have been told which nodes missed the start-up deadline.
    awaits_nodes: bool,
}

impl ChangeLog {
    /// To a new leader's watchers, everything has changed.
    pub fn new(intent: &Intent) -> Self {
        let mut changes = Changes::from([Subject::Policy]);
        changes.extend(intent.nodes().keys().cloned().map(Subject::Node));
        changes.extend(intent.drives().keys().copied().map(Subject::Drive));
        changes.extend(intent.volume_names().values().copied().map(Subject::Volume));
        changes.extend(intent.plans().keys().copied().map(Subject::Plan));
        changes.extend(intent.jobs().keys().copied().map(Subject::Job));
        Self { changes, awaits_nodes: true }
    }

    pub fn note(&mut self, subjects: impl IntoIterator<Item = Subject>) {
        self.changes.extend(subjects);
    }

    /// Notes a change that is about to be applied.
    pub fn note_change(&mut self, before: &Intent, change: &Change) {
        let changes = &mut self.changes;
        changes.extend(change.cluster.iter().map(|_| Subject::Policy));
        changes.extend(change.nodes.keys().cloned().map(Subject::Node));
        for &id in change.drives.keys() {
            changes.insert(Subject::Drive(id));
            // Volumes show their drives' names.
            changes.extend(before.drives().get(&id).map(|drive| Subject::Node(drive.node.clone())));
        }
        changes.extend(change.volumes(before).map(Subject::Volume));
        for &id in change.replicas.keys() {
            changes.extend(before.active_jobs_of(id).map(|(job, _)| Subject::Job(job)));
        }
        changes.extend(change.plans.keys().copied().map(Subject::Plan));
        changes.extend(change.jobs.keys().copied().map(Subject::Job));
    }

    pub fn take(&mut self, intent: &Intent, observations: &Observations) -> Changes {
        // No event says that a new leader has given up on the nodes that it has not heard.
        if self.awaits_nodes && !observations.is_in_grace() {
            self.awaits_nodes = false;
            let nodes = intent.nodes().keys();
            let offline = nodes.filter(|node| observations.presence(node) == Presence::Offline);
            self.changes.extend(offline.cloned().map(Subject::Node));
        }
        std::mem::take(&mut self.changes)
    }
}
