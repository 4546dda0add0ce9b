//! One task, from its first attempt to its outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::{Span, debug_span, field, info_span};

use super::{Copier, Progress, Speed, Task, TaskState, Work};
use crate::cluster_map::ClusterView;
use crate::ownership::{Held, Volumes};
use crate::store::OwnershipState;
use crate::tasks::holding;
use crate::trace::{self, Purpose};
use crate::types::IoError;
use crate::volume::{MoveError, Volume, home_of};

/// A task fails after this many attempts in a row that moved no page.
const MAX_ATTEMPTS: u32 = 6;

/// The pause after a first failed attempt. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// How often a task looks whether the next owner has confirmed a handover.
const HANDOVER_POLL: Duration = Duration::from_millis(20);

/// A move that takes longer may be waiting for a dead node or a hung drive, and no longer counts
/// among the node's moves.
const LONGEST_TURN: Duration = Duration::from_secs(30);

/// A task's later moves have no exported span, so that its trace stays bounded.
const MAX_TRACED_PAGES: u64 = 32;

#[derive(Debug, thiserror::Error)]
pub(super) enum TaskError {
    #[error("the task was cancelled")]
    Cancelled,
    #[error("page {page} did not move to {target}: {cause}")]
    Page { page: PageIndex, target: String, cause: MoveError },
    #[error("the volume is not on this node")]
    NotOwner,
    #[error("drive {0} is not in the cluster map")]
    UnknownDrive(DriveId),
    #[error("the volume's requests did not pause in time for its change of home")]
    Busy,
    #[error(transparent)]
    Io(#[from] IoError),
}

impl TaskError {
    pub fn is_target_full(&self) -> bool {
        let Self::Page { cause: MoveError::Io(error), .. } = self else { return false };
        matches!(error, IoError::NoSpace(_) | IoError::NoSpaceDuringCopy(_))
    }
}

pub(super) struct Run {
    pub volumes: Arc<Volumes>,
    pub cluster: Arc<ClusterView>,
    pub copier: Arc<Copier>,
    pub progress: Arc<Mutex<Progress>>,
    pub traced_pages: AtomicU64,
    /// What the task says if it ends well.
    pub remark: Mutex<String>,
    pub cancel: CancellationToken,
}

impl Run {
    pub async fn until_ended(self, task: Task) {
        tracing::info!("the task started");
        let mut failures = 0;
        let state = loop {
            let moved_before = self.progress.lock().moved_pages;
            let error = match self.attempt(&task).await {
                Ok(()) => break TaskState::Done,
                // A stopping agent fails its requests, which is no failure of the task.
                Err(_) if self.cancel.is_cancelled() => return,
                Err(error) => error,
            };
            tracing::warn!(%error, "an attempt failed");
            {
                let mut progress = self.progress.lock();
                progress.retries += 1;
                progress.error = error.to_string();
                failures = if progress.moved_pages > moved_before { 1 } else { failures + 1 };
            }
            if failures == MAX_ATTEMPTS {
                break TaskState::Failed;
            }
            self.cluster.leader.request_report();
            if self.pause(FIRST_PAUSE * (1 << (failures - 1))).await.is_err() {
                return;
            }
        };
        let mut progress = self.progress.lock();
        progress.state = state;
        if state == TaskState::Done {
            progress.error = self.remark.lock().clone();
        }
        Span::current().record("moved_pages", progress.moved_pages as i64);
        if state == TaskState::Failed {
            trace::note_failure(&Span::current());
        }
        tracing::info!(?state, moved_pages = progress.moved_pages, "the task ended");
        self.cluster.leader.request_report();
    }

    async fn attempt(&self, task: &Task) -> Result<(), TaskError> {
        let Some(volume) = self.volumes.owned(task.volume) else {
            return self.await_handover(task).await;
        };
        // A cancelled task may still be committing its last step.
        let _turn = self.unless_cancelled(volume.task_turn.lock()).await?;
        if self.unless_cancelled(volume.enter()).await?.is_none() {
            return self.await_handover(task).await;
        }
        let home = volume.home();
        let moves: Vec<(PageIndex, DriveId)> = match &task.work {
            Work::MovePages(pages) => {
                pages.iter().map(|&(page, to)| (page, to.unwrap_or(home_of(&home, page)))).collect()
            }
            Work::Vacate(drive) => {
                let pages = volume.pages_where(|_, on| on == *drive).into_iter();
                pages.map(|page| (page, home_of(&home, page))).collect()
            }
            Work::ChangeHome { home, partner } => {
                self.change_home(&volume, home, *partner).await?;
                return match self.volumes.owned(task.volume) {
                    Some(_) => Ok(()),
                    None => self.await_handover(task).await,
                };
            }
        };
        self.progress.lock().remaining_pages = moves.len() as u64;
        self.move_pages(&volume, moves).await
    }

    /// For a volume that is not served here: the task is done if it was to hand the volume over
    /// and the successor has confirmed.
    async fn await_handover(&self, task: &Task) -> Result<(), TaskError> {
        loop {
            match (self.volumes.held(task.volume), &task.work) {
                (Some(Held::Passed(record)), Work::ChangeHome { home, .. })
                    if record.home == *home =>
                {
                    if matches!(record.ownership, OwnershipState::Left(_)) {
                        return Ok(());
                    }
                }
                // The leader will take the task to the successor once that has reported.
                (Some(Held::Passed(_)), _) => {}
                _ => return Err(TaskError::NotOwner),
            }
            self.pause(HANDOVER_POLL).await?;
        }
    }

    /// Returns whether there was anything to move.
    pub async fn move_page(
        &self,
        volume: &Volume,
        page: PageIndex,
        target: DriveId,
        speed: Speed,
    ) -> Result<bool, TaskError> {
        let permits =
            self.unless_cancelled(self.copier.page_moves.acquire_many(speed as u32)).await?;
        let target_name = || self.cluster.drive_name(target);
        let source =
            volume.location_of(page).map(|location| location.drive).filter(|&on| on != target);
        let span = match source {
            Some(source)
                if self.traced_pages.fetch_add(1, Ordering::Relaxed) < MAX_TRACED_PAGES =>
            {
                let from = self.cluster.drive_name(source);
                info_span!(
                    "move_page",
                    page = i64::from(page.0),
                    from,
                    to = target_name(),
                    otel.status_code = field::Empty
                )
            }
            _ => debug_span!("move_page", %page, %target),
        };
        let moving = holding(permits, LONGEST_TURN, volume.move_page(page, target, &self.cancel));
        let moved = trace::follow(span.clone(), Purpose::Copy, moving).await.map_err(|cause| {
            trace::note_failure(&span);
            TaskError::Page { page, target: target_name(), cause }
        })?;
        if !moved {
            // A page that is promoted ahead of its load may have no slot yet.
            volume.report_location(page);
        }
        self.copier.pages_moved.fetch_add(moved.into(), Ordering::Relaxed);
        let mut progress = self.progress.lock();
        progress.moved_pages += u64::from(moved);
        progress.remaining_pages = progress.remaining_pages.saturating_sub(1);
        Ok(moved)
    }

    /// Runs work that can be dropped at any await.
    pub async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Result<T, TaskError> {
        self.cancel.run_until_cancelled(work).await.ok_or(TaskError::Cancelled)
    }

    pub async fn pause(&self, time: Duration) -> Result<(), TaskError> {
        self.unless_cancelled(tokio::time::sleep(time)).await
    }
}
