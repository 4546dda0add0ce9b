//! Starts jobs, follows their tasks, and ends them.
//!
//! A job's tasks are assigned exactly while its record says that it runs. So both halves of a swap
//! start and stop together, and a new leader resumes a job by sending the same tasks again.
//! Progress stays in memory until the job ends.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use ballast_model::ids::{JobId, ReplicaId};
use ballast_model::name::Name;
use ballast_model::plan::{Task, Work};
use tokio::time::Instant;

use super::Subject;
use super::changes::ChangeLog;
use super::replicas::nodes::{self, Clash};
use crate::host;
use crate::state::ages::Ages;
use crate::state::intent::{Change, Intent, JobRecord, JobState, Origin, listed_pages};
use crate::state::observed::{Observations, Presence, since_unix_epoch};
use crate::wire::{Resync, TaskReport, TaskState};

/// These two keep an agent's assignments within one gRPC message.
const MAX_TASKS_PER_NODE: usize = 64;
const MAX_LISTED_PAGES_PER_NODE: usize = 65_536;
/// A node that has just handed a volume over fails its task before the new owner is heard from.
/// So a failure from a node that does not list the volume counts only after this long.
const HANDOVER_GRACE: Duration = Duration::from_secs(15);

/// One task, as the agents that ran it in this leadership have reported it.
struct TaskProgress {
    reporter: Name,
    latest: TaskReport,
    /// When `latest.state` was first reported.
    since: Instant,
    /// Pages that earlier owners, or the agent before it restarted, moved.
    earlier_pages: u64,
    done: bool,
}

/// How far a job has come.
pub(crate) struct Progress {
    pub moved_pages: u64,
    pub total_pages: u64,
    pub retries: u32,
}

/// The progress of the jobs that run.
#[derive(Default)]
pub(super) struct Jobs {
    progress: HashMap<(JobId, ReplicaId), TaskProgress>,
    /// The nodes between which rebuilds were copying when jobs were last started.
    rebuilding: BTreeSet<Name>,
}

impl Jobs {
    fn reported_tasks(&self, id: JobId, job: &JobRecord) -> impl Iterator<Item = &TaskProgress> {
        job.volumes.iter().filter_map(move |&volume| self.progress.get(&(id, volume)))
    }

    pub fn progress(&self, intent: &Intent, id: JobId, job: &JobRecord) -> Progress {
        let (mut moved_pages, mut retries) = (job.moved_pages, job.retries);
        let (mut remaining_pages, mut reported) = (0, 0);
        for task in self.reported_tasks(id, job) {
            moved_pages += task.earlier_pages + u64::from(task.latest.moved_pages);
            remaining_pages += u64::from(task.latest.remaining_pages);
            retries = retries.saturating_add(task.latest.retries);
            // An agent reports a task before it has counted the pages.
            let has_counted = task.latest.moved_pages > 0 || task.latest.remaining_pages > 0;
            reported += usize::from(has_counted || task.done);
        }
        let step = &intent.plans()[&job.plan].plan.steps[job.step];
        let total_pages = if job.state == JobState::Done || reported == job.volumes.len() {
            moved_pages + remaining_pages
        } else {
            moved_pages.max(step.bytes / intent.cluster().page_size.bytes())
        };
        Progress { moved_pages, total_pages, retries }
    }

    /// Why a job ended, what it waits for, or why its last attempt failed.
    pub fn detail(
        &self,
        intent: &Intent,
        observations: &Observations,
        id: JobId,
        job: &JobRecord,
    ) -> String {
        let detail = match job.state {
            JobState::Queued => self.obstacle(intent, observations, id, job),
            JobState::Running => absent_owner(intent, observations, job).or_else(|| {
                let mut errors = self.reported_tasks(id, job).map(|task| &task.latest.error);
                errors.find(|error| !error.is_empty()).cloned()
            }),
            JobState::Done | JobState::Failed | JobState::Cancelled => Some(job.detail.clone()),
        };
        detail.unwrap_or_default()
    }

    /// Takes in what a node reports of its tasks.
    pub fn note_progress(
        &mut self,
        node: &Name,
        tasks: impl Iterator<Item = TaskReport>,
        changes: &mut ChangeLog,
    ) {
        for latest in tasks {
            let key = (latest.job, latest.volume);
            if self.progress.get(&key).is_none_or(|old| old.latest != latest) {
                changes.note([Subject::Job(latest.job)]);
            }
            let mut task = TaskProgress {
                reporter: node.clone(),
                since: Instant::now(),
                earlier_pages: 0,
                done: latest.state == TaskState::Done,
                latest,
            };
            if let Some(old) = self.progress.remove(&key) {
                let (moved, remaining) = (old.latest.moved_pages, old.latest.remaining_pages);
                task.done |= old.done;
                task.earlier_pages = old.earlier_pages;
                if old.reporter != *node {
                    let unreported = remaining.saturating_sub(task.latest.remaining_pages);
                    let unreported = unreported.saturating_sub(task.latest.moved_pages);
                    task.earlier_pages += u64::from(moved) + u64::from(unreported);
                } else if task.latest.moved_pages < moved {
                    task.earlier_pages += u64::from(moved);
                } else if task.latest.state == old.latest.state {
                    task.since = old.since;
                }
            }
            self.progress.insert(key, task);
        }
    }

    /// Takes in what a primary reports of the replicas that it makes equal to its own.
    pub fn note_resyncs(
        &mut self,
        intent: &Intent,
        node: &Name,
        resyncs: &[Resync],
        changes: &mut ChangeLog,
    ) {
        let page_bytes = intent.cluster().page_size.bytes();
        let pages = |bytes: u64| bytes.div_ceil(page_bytes).try_into().unwrap_or(u32::MAX);
        let tasks = resyncs.iter().filter_map(|resync| {
            let mut jobs = intent.active_jobs_of(resync.replica);
            Some(TaskReport {
                job: jobs.find(|(_, job)| intent.is_rebuild(job))?.0,
                volume: resync.replica,
                state: TaskState::Running,
                moved_pages: pages(resync.compared_bytes),
                remaining_pages: pages(resync.remaining_bytes),
                retries: resync.retries,
                error: resync.error.clone(),
            })
        });
        self.note_progress(node, tasks, changes);
    }

    /// Ends the jobs of a node's tasks that are now done or have failed.
    pub fn end(
        &self,
        intent: &Intent,
        observations: &Observations,
        node: &Name,
        assigned: &[(JobId, ReplicaId)],
    ) -> Change {
        let mut change = Change::default();
        for &(id, volume) in assigned {
            let job = &intent.jobs()[&id];
            if intent
                .tasks(job)
                .all(|(volume, task)| self.has_arrived(intent, id, job, volume, task))
            {
                // A task that is done says what it has left on other drives.
                let remarks = self.reported_tasks(id, job).map(|task| task.latest.error.as_str());
                let remarks = Vec::from_iter(remarks.filter(|remark| !remark.is_empty()));
                intent.transition(&mut change, id, JobState::Done, &remarks.join("; "));
            } else if let Some(why) = self.failure(intent, observations, id, volume, node) {
                intent.transition(&mut change, id, JobState::Failed, &why);
            }
        }
        change
    }

    /// Whether a task is done, and its result is recorded.
    fn has_arrived(
        &self,
        intent: &Intent,
        id: JobId,
        job: &JobRecord,
        volume: ReplicaId,
        task: &Task,
    ) -> bool {
        let record = &intent.replicas()[&volume];
        let drive_ids = &intent.plans()[&job.plan].drive_ids;
        self.progress.get(&(id, volume)).is_some_and(|progress| progress.done)
            && match &task.work {
                Work::MoveHome { to, .. } => {
                    to.iter().map(|name| &drive_ids[name]).eq(&record.home)
                        && intent.drives()[&record.home[0]].node == record.owner
                }
                Work::MovePages { .. } | Work::Vacate { .. } | Work::Rebuild { .. } => true,
            }
    }

    /// Why the volume's owner has given up on a task, if it has.
    fn failure(
        &self,
        intent: &Intent,
        observations: &Observations,
        id: JobId,
        volume: ReplicaId,
        node: &Name,
    ) -> Option<String> {
        let task = self.progress.get(&(id, volume))?;
        let failed = task.latest.state == TaskState::Failed
            && task.reporter == *node
            && (observations.just_listed(node, volume) || task.since.elapsed() >= HANDOVER_GRACE);
        let name = &intent.replicas()[&volume].name;
        failed.then(|| format!("node {node} gave up on {name}: {}", task.latest.error))
    }

    /// Keeps the last progress of the jobs that a change ends.
    pub fn write_down_progress(&self, intent: &Intent, change: &mut Change) {
        for (&id, job) in &mut change.jobs {
            if let Some(job) = job.as_mut().filter(|job| !job.state.is_active()) {
                let Progress { mut moved_pages, total_pages, retries } =
                    self.progress(intent, id, job);
                // A primary reports no last figure, since it forgets a resynchronisation at its end.
                if job.state == JobState::Done && intent.is_rebuild(job) {
                    let planned = intent.plans()[&job.plan].plan.steps[job.step].bytes;
                    moved_pages = total_pages.max(planned / intent.cluster().page_size.bytes());
                }
                (job.moved_pages, job.retries) = (moved_pages, retries);
            }
        }
    }

    /// Forgets the progress of a job whose end is stored.
    pub fn forget(&mut self, id: JobId, job: &JobRecord) {
        for &volume in &job.volumes {
            self.progress.remove(&(id, volume));
        }
    }

    /// Starts the queued jobs that wait for nothing, as far as their owners have room.
    pub fn start(&mut self, intent: &Intent, observations: &Observations) -> Change {
        let rebuilds = intent.active_jobs().filter(|(_, job)| intent.is_rebuild(job));
        let ends = rebuilds
            .map(|(_, job)| [job.volumes[0], intent.primary(intent.volume_of(job.volumes[0]))]);
        let ends =
            ends.filter(|ends| ends.iter().all(|&id| observations.served_volume(id).is_some()));
        self.rebuilding = ends.flatten().map(|id| intent.replicas()[&id].owner.clone()).collect();

        let mut held = HashMap::<&Name, (usize, usize)>::new();
        let mut change = Change::default();
        // Running jobs go first, to take up their owners' room.
        for state in [JobState::Running, JobState::Queued] {
            for (id, job) in intent.active_jobs().filter(|(_, job)| job.state == state) {
                let needs = || {
                    let owner = |volume| &intent.replicas()[&volume].owner;
                    intent.tasks(job).map(move |(volume, task)| (owner(volume), listed_pages(task)))
                };
                let fits = needs().all(|(owner, more_pages)| {
                    let (tasks, pages) = held.get(owner).copied().unwrap_or_default();
                    tasks < MAX_TASKS_PER_NODE && pages + more_pages <= MAX_LISTED_PAGES_PER_NODE
                });
                if state == JobState::Queued {
                    if !(fits || intent.is_rebuild(job))
                        || self.obstacle(intent, observations, id, job).is_some()
                    {
                        continue;
                    }
                    match nodes::claim(intent, observations, &mut change, job) {
                        Ok(()) => intent.transition(&mut change, id, JobState::Running, ""),
                        Err(Clash::Lasting(why)) => {
                            intent.transition(&mut change, id, JobState::Cancelled, &why);
                            continue;
                        }
                        Err(Clash::Passing(_)) => continue,
                    };
                }
                for (owner, more_pages) in needs() {
                    let (tasks, pages) = held.entry(owner).or_default();
                    (*tasks, *pages) = (*tasks + 1, *pages + more_pages);
                }
            }
        }
        change
    }

    /// What keeps a queued job from starting, apart from its owners' limits.
    fn obstacle(
        &self,
        intent: &Intent,
        observations: &Observations,
        id: JobId,
        job: &JobRecord,
    ) -> Option<String> {
        let needed = job.waits_for.iter().copied();
        let needed = needed.filter(|earlier| intent.jobs()[earlier].state != JobState::Done);
        let ahead = job.volumes.iter().filter_map(|&volume| intent.active_jobs_of(volume).next());
        let mut earlier = needed.chain(ahead.map(|(first, _)| first).filter(|&first| first != id));
        if let Some(earlier) = earlier.next() {
            return Some(format!("waiting for job {earlier}"));
        }
        let (windows, now) = (&intent.policy().copy_windows, since_unix_epoch(host::now()));
        if intent.origin(job) == Origin::Planner
            && !windows.is_empty()
            && windows.iter().all(|window| window.seconds_left(now.as_secs()).is_none())
        {
            return Some("waiting for a copy window".to_owned());
        }
        if intent.origin(job) == Origin::Planner && !self.rebuilding.is_empty() {
            let owners = job.volumes.iter().map(|volume| &intent.replicas()[volume].owner);
            let targets =
                job.volumes.iter().flat_map(|&volume| nodes::targets(intent, job, volume));
            if let Some(node) = owners.chain(targets).find(|&node| self.rebuilding.contains(node)) {
                return Some(format!("waiting for a rebuild on node {node}"));
            }
        }
        match nodes::claim(intent, observations, &mut Change::default(), job) {
            Err(Clash::Passing(why)) => Some(why),
            _ => absent_owner(intent, observations, job),
        }
    }
}

fn absent_owner(intent: &Intent, observations: &Observations, job: &JobRecord) -> Option<String> {
    let mut owners = job.volumes.iter().map(|volume| &intent.replicas()[volume].owner);
    let absent = owners.find(|owner| observations.presence(owner) != Presence::Online)?;
    Some(format!("waiting for node {absent}"))
}

/// Counts the pages that the jobs which a change ends have promoted. Those of a job that
/// still runs count as in flight.
pub fn charge_write_budgets(intent: &Intent, ages: &Ages, change: &mut Change) {
    for (id, job) in &change.jobs {
        let was_active = intent.jobs().get(id).is_some_and(|old| old.state.is_active());
        let ended = job.as_ref().filter(|job| was_active && !job.state.is_active());
        if let Some(job) = ended.filter(|job| job.moved_pages > 0)
            && let Some((_, Task { work: Work::MovePages { to: Some(to), .. }, .. })) =
                intent.tasks(job).next()
            && let Some((&id, stored)) =
                intent.drives().get_key_value(&intent.plans()[&job.plan].drive_ids[to])
        {
            let bytes = job.moved_pages.saturating_mul(intent.cluster().page_size.bytes());
            let (now, drive) =
                (host::now(), change.drives.entry(id).or_insert_with(|| stored.clone()));
            // An hour that this very change has begun is not stored yet.
            let last_stored = stored.promoted.last_hour();
            let is_new = drive.promoted.last_hour().filter(|&it| Some(it) != last_stored);
            let age = |it| if Some(it) == is_new { Duration::ZERO } else { ages.of(it) };
            drive.promoted.add(now, bytes, age);
        }
    }
}
