//! Notes what may have changed, so that nobody has to compare the whole cluster with its past.
//!
//! It errs toward naming too much. Its size is bounded by that of the cluster.

use std::collections::HashSet;

use ballast_model::ids::{DriveId, JobId, PlanId, VolumeId};
use ballast_model::name::Name;

use super::Leader;
use crate::state::intent::{Change, Intent};
use crate::state::observed::Presence;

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

pub(super) fn everything(intent: &Intent) -> Changes {
    let mut changes = Changes::from([Subject::Policy]);
    changes.extend(intent.nodes().keys().cloned().map(Subject::Node));
    changes.extend(intent.drives().keys().copied().map(Subject::Drive));
    changes.extend(intent.volumes().keys().copied().map(Subject::Volume));
    changes.extend(intent.plans().keys().copied().map(Subject::Plan));
    changes.extend(intent.jobs().keys().copied().map(Subject::Job));
    changes
}

/// Notes a change that is about to be applied.
pub(super) fn note(changes: &mut Changes, before: &Intent, change: &Change) {
    changes.extend(change.cluster.iter().map(|_| Subject::Policy));
    changes.extend(change.nodes.keys().cloned().map(Subject::Node));
    for &id in change.drives.keys() {
        changes.insert(Subject::Drive(id));
        // Volumes show their drives' names.
        changes.extend(before.drives().get(&id).map(|drive| Subject::Node(drive.node.clone())));
    }
    for &id in change.volumes.keys() {
        changes.insert(Subject::Volume(id));
        changes.extend(before.active_jobs_of(id).map(|(job, _)| Subject::Job(job)));
    }
    changes.extend(change.plans.keys().copied().map(Subject::Plan));
    changes.extend(change.jobs.keys().copied().map(Subject::Job));
    let volumes = change.jobs.values().flatten().flat_map(|job| &job.volumes);
    changes.extend(volumes.copied().map(Subject::Volume));
}

impl Leader {
    pub(super) fn take_changes(&mut self) -> Changes {
        let observations = &self.state.observations;
        // No event says that a new leader has given up on the nodes that it has not heard.
        if self.awaits_nodes && !observations.is_in_grace() {
            self.awaits_nodes = false;
            let nodes = self.state.intent.nodes().keys();
            let offline = nodes.filter(|node| observations.presence(node) == Presence::Offline);
            self.changes.extend(offline.cloned().map(Subject::Node));
        }
        std::mem::take(&mut self.changes)
    }
}
