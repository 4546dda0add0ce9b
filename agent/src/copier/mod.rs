//! Runs the tasks that the leader assigns.
//!
//! Nothing about a task is stored: the page map says what is left of it, so a task that is
//! tried again, or sent again after a restart, resumes where it was.

mod batch;
mod change_home;
mod run;
mod swap;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ballast_model::ids::{DriveId, JobId, PageIndex, ReplicaId};
use ballast_telemetry::context;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::DropGuard;

use crate::route::Router;
use crate::slot::Drives;
use crate::tasks::Tasks;
use crate::trace::{self, Purpose};

/// A node's tasks share this many permits for their moves.
const MAX_PAGE_MOVES: usize = 8;

/// How many of the permits a move takes.
#[derive(Debug, Clone, Copy)]
enum Speed {
    Fast = 1,
    /// Or not known yet.
    Slow = 2,
}

/// In bytes per second. It is more than a move reaches on an HDD, or under the default throttle.
pub(crate) const FAST_COPY_RATE: f64 = (200 << 20) as f64;

/// One volume's part of a job.
#[derive(Debug, Clone)]
pub(crate) struct Task {
    pub job: JobId,
    pub volume: ReplicaId,
    pub work: Work,
    /// Empty if the job is not traced.
    pub trace_parent: String,
}

#[derive(Debug, Clone)]
pub(crate) enum Work {
    /// Each page to a drive, or to its home.
    MovePages(Vec<(PageIndex, Option<DriveId>)>),
    /// `home` is not empty. In a swap, `partner` goes the other way.
    ChangeHome { home: Vec<DriveId>, partner: Option<ReplicaId> },
    /// Sends the pages on a drive home.
    Vacate(DriveId),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TaskState {
    #[default]
    Running,
    Done,
    Failed,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Progress {
    pub state: TaskState,
    pub moved_pages: u64,
    pub remaining_pages: u64,
    pub retries: u32,
    /// What the task waits for, the cause of the last failed attempt, or what a task that is done
    /// has left elsewhere.
    pub error: String,
}

struct Assigned {
    progress: Arc<Mutex<Progress>>,
    _cancel_on_drop: DropGuard,
}

pub(crate) struct Copier {
    /// How many pages this run of the agent has moved.
    pub pages_moved: AtomicU64,
    router: Router,
    drives: Arc<Drives>,
    tasks: Arc<Tasks>,
    /// From this many bytes per second on, a task moves several pages at once.
    fast_copy_rate: f64,
    page_moves: Semaphore,
    assigned: Mutex<BTreeMap<(JobId, ReplicaId), Assigned>>,
}

impl Copier {
    pub fn new(
        router: Router,
        drives: Arc<Drives>,
        tasks: Arc<Tasks>,
        fast_copy_rate: f64,
    ) -> Self {
        let (page_moves, (pages_moved, assigned)) =
            (Semaphore::new(MAX_PAGE_MOVES), Default::default());
        Self { pages_moved, router, drives, tasks, fast_copy_rate, page_moves, assigned }
    }

    /// Starts the tasks that are new, and cancels those that are no longer listed.
    pub fn assign(self: &Arc<Self>, tasks: Vec<Task>) {
        let mut assigned = self.assigned.lock();
        let mut before = std::mem::take(&mut *assigned);
        for task in tasks {
            let key = (task.job, task.volume);
            assigned
                .entry(key)
                .or_insert_with(|| before.remove(&key).unwrap_or_else(|| self.start(task)));
        }
    }

    pub fn progress(&self) -> Vec<(JobId, ReplicaId, Progress)> {
        let assigned = self.assigned.lock();
        assigned.iter().map(|(&(job, id), task)| (job, id, task.progress.lock().clone())).collect()
    }

    fn start(self: &Arc<Self>, task: Task) -> Assigned {
        let Router { volumes, cluster, .. } = self.router.clone();
        let span = tracing::info_span!(
            parent: None,
            "task",
            node = %cluster.node,
            job.id = task.job.0 as i64,
            volume = cluster.volume_name(task.volume),
            moved_pages = tracing::field::Empty,
            otel.status_code = tracing::field::Empty,
        );
        context::set_parent(&span, &task.trace_parent);
        let run = run::Run {
            copier: Arc::clone(self),
            volumes,
            cluster,
            progress: Arc::default(),
            traced_pages: Default::default(),
            remark: Mutex::default(),
            cancel: self.tasks.stopping.child_token(),
        };
        let assigned = Assigned {
            progress: Arc::clone(&run.progress),
            _cancel_on_drop: run.cancel.clone().drop_guard(),
        };
        self.tasks.spawn_to_end(trace::follow(span, Purpose::Copy, run.until_ended(task)));
        assigned
    }
}
