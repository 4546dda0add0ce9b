//! Notes what may have changed, so that nobody has to compare the whole cluster with its past.
//!
//! It errs toward naming too much. Its size is bounded by that of the cluster.

use std::collections::HashSet;

use ballast_model::ids::{DriveId, JobId, PlanId, VolumeId};
use ballast_model::name::Name;

use super::Leader;
use crate::intent::{Change, Intent};
use crate::observation::Presence;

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

pub(crate) type News = HashSet<Subject>;

pub(super) fn everything(intent: &Intent) -> News {
    let mut news = News::from([Subject::Policy]);
    news.extend(intent.nodes().keys().cloned().map(Subject::Node));
    news.extend(intent.drives().keys().copied().map(Subject::Drive));
    news.extend(intent.volumes().keys().copied().map(Subject::Volume));
    news.extend(intent.plans().keys().copied().map(Subject::Plan));
    news.extend(intent.jobs().keys().copied().map(Subject::Job));
    news
}

/// Notes a change that is about to be applied.
pub(super) fn note(news: &mut News, before: &Intent, change: &Change) {
    news.extend(change.cluster.iter().map(|_| Subject::Policy));
    news.extend(change.nodes.keys().cloned().map(Subject::Node));
    for &id in change.drives.keys() {
        news.insert(Subject::Drive(id));
        // Volumes show their drives' names.
        news.extend(before.drives().get(&id).map(|drive| Subject::Node(drive.node.clone())));
    }
    for &id in change.volumes.keys() {
        news.insert(Subject::Volume(id));
        news.extend(before.active_jobs_of(id).map(|(job, _)| Subject::Job(job)));
    }
    news.extend(change.plans.keys().copied().map(Subject::Plan));
    news.extend(change.jobs.keys().copied().map(Subject::Job));
    let volumes = change.jobs.values().flatten().flat_map(|job| &job.volumes);
    news.extend(volumes.copied().map(Subject::Volume));
}

impl Leader {
    pub(super) fn take_news(&mut self) -> News {
        let observations = &self.state.observations;
        // No event says that a new leader has given up on the nodes that it has not heard.
        if self.awaits_nodes && !observations.is_in_grace() {
            self.awaits_nodes = false;
            let nodes = self.state.intent.nodes().keys();
            let offline = nodes.filter(|node| observations.presence(node) == Presence::Offline);
            self.news.extend(offline.cloned().map(Subject::Node));
        }
        std::mem::take(&mut self.news)
    }
}
