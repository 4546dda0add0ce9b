//! The records of plans and jobs, the rules by which they end, and the pruning of old ones.
//! The records are a stored format.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::ids::{DriveId, JobId, PlanId, ReplicaId};
use ballast_model::plan::{Plan, Task, Work};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Change, Intent};
use crate::host;

/// The most ended plans that are kept, and the most steps and listed pages among them.
const MAX_ENDED_PLANS: usize = 500;
const MAX_ENDED_STEPS: usize = 10_000;
const MAX_ENDED_PAGES: usize = 4_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum JobState {
    Queued,
    Running,
    Done,
    Failed,
    Cancelled,
}

/// Every legal change of a job's state. Nothing leaves an end, so a job ends exactly once.
const JOB_TRANSITIONS: [(JobState, JobState); 5] = [
    (JobState::Queued, JobState::Running),
    (JobState::Queued, JobState::Cancelled),
    (JobState::Running, JobState::Done),
    (JobState::Running, JobState::Failed),
    (JobState::Running, JobState::Cancelled),
];

impl JobState {
    pub fn is_active(self) -> bool {
        matches!(self, Self::Queued | Self::Running)
    }
}

/// A dispatched step. Its work is in its plan, so that a change of state writes little.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct JobRecord {
    pub plan: PlanId,
    pub step: usize,
    /// The volume of each of the step's tasks.
    pub volumes: Vec<ReplicaId>,
    pub waits_for: Vec<JobId>,
    pub state: JobState,
    /// Why it failed or was cancelled.
    pub detail: String,
    /// This and `retries` are filled in when the job ends.
    pub moved_pages: u64,
    pub retries: u32,
    pub created: SystemTime,
    pub started: Option<SystemTime>,
    pub ended: Option<SystemTime>,
    /// The W3C context of its span, once it runs and if it is traced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace_parent: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum PlanState {
    Proposed,
    Running,
    Done,
    Failed,
    Cancelled,
    Superseded,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Origin {
    Planner,
    Operator,
    Drain(DriveId),
    /// The leader, to give a volume a replica that it lacks.
    Rebuild,
}

impl Origin {
    pub fn word(self) -> &'static str {
        match self {
            Self::Planner => "planner",
            Self::Operator => "operator",
            Self::Drain(_) => "drain",
            Self::Rebuild => "rebuild",
        }
    }
}

/// Where a step takes pages from and to, as it stood when the plan was made.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Outline {
    pub sources: Vec<String>,
    pub targets: Vec<String>,
    pub crosses_nodes: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PlanRecord {
    /// Shared, because a change of state copies the record.
    #[serde(serialize_with = "write_shared", deserialize_with = "read_shared")]
    pub plan: Arc<Plan>,
    /// What each name in the plan stood for. A name can later pass to something else.
    pub volume_ids: BTreeMap<String, ReplicaId>,
    pub drive_ids: BTreeMap<String, DriveId>,
    /// One for each step.
    pub outlines: Vec<Outline>,
    /// One for each step, once the plan has started.
    pub jobs: Vec<JobId>,
    pub origin: Origin,
    pub state: PlanState,
    /// Why it failed, was cancelled or was superseded.
    pub detail: String,
    pub measured_before_seconds: Option<f64>,
    pub measured_after_seconds: Option<f64>,
    /// The other plans that moved data between those two measurements.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared_with: Vec<PlanId>,
    pub created: SystemTime,
    pub ended: Option<SystemTime>,
    /// The W3C context of its span, if it is traced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace_parent: Option<String>,
}

fn write_shared<S: Serializer>(plan: &Arc<Plan>, serializer: S) -> Result<S::Ok, S::Error> {
    Plan::serialize(plan, serializer)
}

fn read_shared<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<Plan>, D::Error> {
    Plan::deserialize(deserializer).map(Arc::new)
}

impl PlanRecord {
    /// This plan, ended.
    pub fn ended_as(&self, state: PlanState, detail: String) -> Self {
        Self { state, detail, ended: Some(host::now()), ..self.clone() }
    }

    fn listed_pages(&self) -> usize {
        self.plan.steps.iter().flat_map(|step| &step.tasks).map(listed_pages).sum()
    }
}

/// How many pages a task names one by one, which is what makes a task large.
pub(crate) fn listed_pages(task: &Task) -> usize {
    match &task.work {
        Work::MovePages { pages, .. } => pages.len(),
        Work::MoveHome { .. } | Work::Vacate { .. } | Work::Rebuild { .. } => 0,
    }
}

impl Intent {
    /// A job as it will be after `change`.
    pub fn job_after<'a>(&'a self, change: &'a Change, id: JobId) -> Option<&'a JobRecord> {
        change.jobs.get(&id).map_or_else(|| self.jobs.get(&id), Option::as_ref)
    }

    /// Adds a change of a job's state to `change`, and returns whether it is legal.
    pub fn transition(&self, change: &mut Change, id: JobId, to: JobState, detail: &str) -> bool {
        let job = self.job_after(change, id);
        let Some(job) = job.filter(|job| JOB_TRANSITIONS.contains(&(job.state, to))) else {
            return false;
        };
        let mut job = JobRecord { state: to, detail: detail.to_owned(), ..job.clone() };
        *if to.is_active() { &mut job.started } else { &mut job.ended } = Some(host::now());
        change.jobs.insert(id, Some(job));
        true
    }

    /// Adds the cancellation of those of `jobs` that have not ended.
    pub fn cancel<'a>(
        &self,
        change: &mut Change,
        jobs: impl Iterator<Item = (JobId, &'a JobRecord)>,
        detail: &str,
    ) {
        for (id, _) in jobs {
            self.transition(change, id, JobState::Cancelled, detail);
        }
    }

    /// Adds that a job fails, or is cancelled if it has not started.
    pub fn give_up(&self, change: &mut Change, job: JobId, why: &str) {
        if !self.transition(change, job, JobState::Failed, why) {
            self.transition(change, job, JobState::Cancelled, why);
        }
    }

    pub fn origin(&self, job: &JobRecord) -> Origin {
        self.plans[&job.plan].origin
    }

    /// Whether a job builds a replica. The primary does that unasked, so no agent has a task for it.
    pub fn is_rebuild(&self, job: &JobRecord) -> bool {
        self.tasks(job).any(|(_, task)| matches!(task.work, Work::Rebuild { .. }))
    }

    /// Whether a job puts pages on a drive.
    pub fn fills(&self, job: &JobRecord, drive: DriveId) -> bool {
        let drive_ids = &self.plans()[&job.plan].drive_ids;
        self.tasks(job).any(|(volume, task)| match &task.work {
            Work::MoveHome { to, .. } | Work::Rebuild { to } => {
                to.iter().any(|name| drive_ids[name] == drive)
            }
            Work::MovePages { to: Some(name), .. } => drive_ids[name] == drive,
            Work::MovePages { to: None, .. } | Work::Vacate { .. } => {
                self.replicas()[&volume].home.contains(&drive)
            }
        })
    }

    /// Adds what follows from the jobs that `change` ends: those that wait for one that is not
    /// done are cancelled, and a plan ends with its last job.
    pub fn conclude(&self, change: &mut Change) {
        let ended = change.jobs.values().flatten().filter(|job| !job.state.is_active());
        for id in ended.map(|job| job.plan).collect::<BTreeSet<_>>() {
            let plan = &self.plans[&id];
            // A job waits only for earlier ones, so one pass reaches every dependant.
            for &job in &plan.jobs {
                let undone = self.jobs[&job].waits_for.iter().find(|&&earlier| {
                    let state = self.job_after(change, earlier).map(|earlier| earlier.state);
                    matches!(state, Some(JobState::Failed | JobState::Cancelled))
                });
                if let Some(earlier) = undone {
                    let detail = format!("it needs job {earlier}, which did not finish");
                    self.transition(change, job, JobState::Cancelled, &detail);
                }
            }
            if let Some((state, detail)) = self.outcome(change, plan) {
                change.plans.insert(id, Some(plan.ended_as(state, detail)));
            }
        }
    }

    fn outcome(&self, change: &Change, plan: &PlanRecord) -> Option<(PlanState, String)> {
        let jobs = || plan.jobs.iter().filter_map(|&id| Some((id, self.job_after(change, id)?)));
        let first = |state| jobs().find(|(_, job)| job.state == state);
        if jobs().any(|(_, job)| job.state.is_active()) {
            None
        } else if let Some((id, job)) = first(JobState::Failed) {
            Some((PlanState::Failed, format!("job {id} failed: {}", job.detail)))
        } else if let Some((id, job)) = first(JobState::Cancelled) {
            Some((PlanState::Cancelled, format!("job {id} was cancelled: {}", job.detail)))
        } else {
            Some((PlanState::Done, String::new()))
        }
    }

    /// Adds the removal of the plans that ended longest ago, and of their jobs.
    pub fn prune(&self, change: &mut Change, age: impl Fn(SystemTime) -> Duration) {
        let mut ended: Vec<_> =
            self.plans.iter().filter(|(_, plan)| plan.ended.is_some()).collect();
        // To the second, since ages grow while they are being read.
        ended.sort_by_cached_key(|&(&id, plan)| {
            (plan.ended.map(|ended| age(ended).as_secs()), std::cmp::Reverse(id))
        });
        let (mut steps, mut pages) = (0, 0);
        for (newer, (&id, plan)) in ended.into_iter().enumerate() {
            if newer >= MAX_ENDED_PLANS || steps >= MAX_ENDED_STEPS || pages >= MAX_ENDED_PAGES {
                change.plans.insert(id, None);
                change.jobs.extend(plan.jobs.iter().map(|&job| (job, None)));
            }
            steps += plan.plan.steps.len();
            pages += plan.listed_pages();
        }
    }
}
