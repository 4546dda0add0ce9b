//! Carries out what the leader sends.

use ballast_model::ids::{JobId, PageIndex};
use ballast_proto::node::{self as wire, task};

use super::Parts;
use super::link::Detached;
use crate::cluster_map::{Malformed, Phase, Update};
use crate::copier::{Task, Work};
use crate::store::Change;

impl From<Malformed> for Detached {
    fn from(error: Malformed) -> Self {
        Self::Lost(format!("the controller sent a malformed command: {error}"))
    }
}

/// Stores an update and acts on it. Returns its sequence number. Must run to its end.
#[tracing::instrument(level = "debug", skip_all, fields(sequence = message.sequence))]
pub(super) async fn apply_cluster_map(
    parts: &Parts,
    message: wire::ClusterMapUpdate,
) -> Result<u64, Detached> {
    let (update, sequence) = (Update::try_from(&message)?, message.sequence);
    let is_whole = message.reset;
    if update.settings.is_some_and(|settings| settings.page_size != parts.cluster.page_size) {
        return Err(Malformed::from("the page size has changed").into());
    }
    let entries = update.volumes.iter().filter_map(|(id, entry)| Some((*id, entry.as_ref()?)));
    let listed = Vec::from_iter(entries.clone().map(|(id, _)| id));
    let excluded = entries.clone().filter(|(_, entry)| entry.attachment.version() > 0);
    let excluded = Vec::from_iter(excluded.map(|(id, _)| id));
    let new = entries
        .filter(|(_, entry)| {
            entry.phase == Phase::Creating && entry.owner.node == parts.cluster.node
        })
        .map(|(id, entry)| (id, entry.owner.owner_epoch, entry.first_home.clone()))
        .collect();

    parts.store.commit(vec![Change::ClusterMap(Box::new(message))]).await;
    parts.cluster.apply(update);
    parts.slots.follow_cluster_map();
    parts.volumes.yield_to_later_owners();
    parts.volumes.create(new).await;
    parts.volumes.follow_attachments(&excluded).await;
    parts.replication.follow_cluster_map(&listed);
    parts.gateway.follow_cluster_map();
    parts.volumes.follow_deletions(&listed, is_whole);
    parts.collector.wake.notify_one();
    Ok(sequence)
}

pub(super) fn assign(parts: &Parts, assignments: wire::Assignments) -> Result<(), Detached> {
    let tasks = assignments.tasks.into_iter().map(read_task).collect::<Result<_, _>>()?;
    parts.copier.assign(tasks);
    Ok(())
}

fn read_task(task: wire::Task) -> Result<Task, Malformed> {
    let work = match task.work.ok_or("a task is of an unknown kind")? {
        task::Work::MovePages(work) => {
            let target = |target: wire::PageTarget| {
                Ok((PageIndex(target.page), optional(&target.drive_id)?))
            };
            Work::MovePages(work.pages.into_iter().map(target).collect::<Result<_, Malformed>>()?)
        }
        task::Work::MoveHome(work) if work.home_drive_ids.is_empty() => {
            return Err("a task moves a volume to no drive".into());
        }
        task::Work::MoveHome(work) => Work::ChangeHome {
            home: work.home_drive_ids.iter().map(|id| id.parse()).collect::<Result<_, _>>()?,
            partner: optional(&work.partner_volume_id)?,
        },
        task::Work::Vacate(work) => Work::Vacate(work.drive_id.parse()?),
    };
    Ok(Task {
        job: JobId(task.job_id),
        volume: task.volume_id.parse()?,
        work,
        trace_parent: task.trace_parent,
    })
}

pub(super) fn optional<T: std::str::FromStr>(text: &str) -> Result<Option<T>, T::Err> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}
