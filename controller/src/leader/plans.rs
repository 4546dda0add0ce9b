//! Records plans, and starts them.
//!
//! Only a [`Checked`] plan can be recorded, and a plan is stored together with all of its jobs.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ballast_model::checker::{self, Violation};
use ballast_model::ids::{JobId, PlanId};
use ballast_model::name::{DriveName, Name};
use ballast_model::plan::{Plan, Work};
use ballast_model::planner::{self, PlanError};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;

use super::snapshot::{named_drives, outlines};
use super::{Leader, Obstacle, OnMissingReports, Refusal, State};
use crate::host;
use crate::state::intent::{
    Change, JobRecord, JobState, Origin, Outline, Phase, PlanRecord, PlanState,
};

/// A plan that the checker has passed.
pub(crate) struct Checked {
    pub plan: Plan,
    pub outlines: Vec<Outline>,
}

impl Checked {
    pub fn new(
        snapshot: &Snapshot,
        policy: &Policy,
        plan: Result<Plan, PlanError>,
    ) -> Result<Self, Refusal> {
        let plan = plan?;
        checker::check(snapshot, policy, &plan).map_err(|violation| {
            Refusal::Internal(format!("the checker refused the planner's plan: {violation}"))
        })?;
        Ok(Self { outlines: outlines(snapshot, &plan), plan })
    }
}

/// Checks a plan against a later snapshot than the one that it was made for.
///
/// Thin volumes grow meanwhile, which is no reason to refuse their move. So each move is taken to
/// copy all that its volumes now hold, and must fit the limits at that size.
pub(super) fn recheck(snapshot: &Snapshot, policy: &Policy, plan: &Plan) -> Result<(), Violation> {
    let held: HashMap<_, _> = (snapshot.volumes.iter())
        .map(|volume| (&volume.name, volume.allocated_bytes.unwrap_or(volume.size_bytes)))
        .collect();
    let mut plan = plan.clone();
    for step in &mut plan.steps {
        let moves = step.tasks.iter().filter(|task| matches!(task.work, Work::MoveHome { .. }));
        let bytes = moves.filter_map(|task| held.get(&task.volume));
        step.bytes = step.bytes.max(bytes.fold(0, |sum, &bytes| bytes.saturating_add(sum)));
    }
    checker::check(snapshot, policy, &plan)
}

impl State {
    /// Adds a plan to `change` as a proposal.
    pub(super) fn record_plan(
        &self,
        change: &mut Change,
        Checked { plan, outlines }: Checked,
        origin: Origin,
    ) -> Result<PlanId, Refusal> {
        let (mut volume_ids, mut drive_ids) = (BTreeMap::new(), BTreeMap::new());
        for task in plan.steps.iter().flat_map(|step| &step.tasks) {
            let id = self.intent.volume_names().get(task.volume.as_str());
            let missing = || Refusal::missing("volume", &task.volume);
            volume_ids.insert(task.volume.clone(), *id.ok_or_else(missing)?);
            for name in named_drives(task) {
                drive_ids.insert(name.clone(), self.planned_drive(name)?);
            }
        }
        let cluster = change.cluster.get_or_insert_with(|| self.intent.cluster().clone());
        cluster.last_plan.0 += 1;
        let record = PlanRecord {
            plan: Arc::new(plan),
            volume_ids,
            drive_ids,
            outlines,
            jobs: Vec::new(),
            origin,
            state: PlanState::Proposed,
            detail: String::new(),
            measured_before_seconds: None,
            measured_after_seconds: None,
            created: host::now(),
            ended: None,
            trace_parent: None,
        };
        change.plans.insert(cluster.last_plan, Some(record));
        Ok(cluster.last_plan)
    }

    /// Queues a job for each step of a proposal that `change` holds.
    pub(super) fn start_plan(&self, change: &mut Change, id: PlanId) {
        let Some(Some(record)) = change.plans.get_mut(&id) else { return };
        let cluster = change.cluster.get_or_insert_with(|| self.intent.cluster().clone());
        record.state = PlanState::Running;
        record.measured_before_seconds = self.present_response_seconds();
        for (position, step) in record.plan.steps.iter().enumerate() {
            let job = JobRecord {
                plan: id,
                step: position,
                volumes: step.tasks.iter().map(|task| record.volume_ids[&task.volume]).collect(),
                waits_for: step.waits_for.iter().map(|&earlier| record.jobs[earlier]).collect(),
                state: JobState::Queued,
                detail: String::new(),
                moved_pages: 0,
                retries: 0,
                created: host::now(),
                started: None,
                ended: None,
                trace_parent: None,
            };
            cluster.last_job.0 += 1;
            record.jobs.push(cluster.last_job);
            change.jobs.insert(cluster.last_job, Some(job));
        }
    }

    /// A name in a plan that no longer stands for the same volume or drive.
    fn replaced_name<'a>(&self, record: &'a PlanRecord) -> Option<&'a String> {
        let volumes = record.volume_ids.iter();
        let volumes =
            volumes.filter(|&(name, id)| self.intent.volume_names().get(&**name) != Some(id));
        let drives =
            record.drive_ids.iter().filter(|&(name, &id)| self.intent.drive_name(id) != *name);
        volumes.map(|(name, _)| name).chain(drives.map(|(name, _)| name)).next()
    }
}

impl Leader {
    /// Why a proposal must not start now, if it must not.
    async fn staleness(&mut self, record: &PlanRecord) -> Result<Option<String>, Refusal> {
        if let Some(name) = self.state.replaced_name(record) {
            return Ok(Some(format!("{name} is gone or has been replaced")));
        }
        let plan = Arc::clone(&record.plan);
        let check = move |snapshot: &_, policy: &_| recheck(snapshot, policy, &plan).err();
        Ok(self.on_snapshot(&Change::default(), check).await?.map(|it| it.to_string()))
    }

    /// Records and starts a plan, together with `change`.
    pub(super) async fn run_plan(
        &mut self,
        mut change: Change,
        checked: Checked,
        origin: Origin,
    ) -> Result<PlanId, Refusal> {
        let id = self.state.record_plan(&mut change, checked, origin)?;
        self.state.start_plan(&mut change, id);
        self.commit(change).await?;
        Ok(id)
    }

    pub(super) async fn move_volume(
        &mut self,
        name: &Name,
        to: &[DriveName],
        on_missing: OnMissingReports,
    ) -> Result<JobId, Refusal> {
        let (state, intent) = (&self.state, &self.state.intent);
        let id = state.find_volume(name)?;
        state.require_reports(on_missing)?;
        state.find_home(to)?;
        if intent.volumes()[&id].phase == Phase::Creating {
            return Err(Refusal::Conflict(format!("{name} is still being created")));
        }
        if intent.is_lost(id) {
            return Err(Refusal::Conflict(format!("{name} was lost with its owner")));
        }
        let home: Vec<_> = to.iter().map(DriveName::to_string).collect();
        if let Some((job, record)) = intent.active_jobs_of(id).last()
            && intent.plans()[&record.plan].origin == Origin::Operator
            && intent.tasks(record).all(|(_, task)| named_home(&task.work) == Some(&home))
        {
            return Ok(job);
        }

        let mut cancellations = Change::default();
        for (job, _) in intent.active_jobs_of(id) {
            let detail = format!("an operator moved {name}");
            intent.transition(&mut cancellations, job, JobState::Cancelled, &detail);
        }
        intent.conclude(&mut cancellations);
        // If the volume is on its way out of the very home that is asked for, cancelling would
        // strand the pages that have left. So that move is queued behind the other instead.
        let queue_behind = (!cancellations.is_empty()).then(Change::default);
        let mut summary = String::new();
        for change in [cancellations].into_iter().chain(queue_behind) {
            let (name, home) = (name.clone(), home.clone());
            let planning = self.on_snapshot(&change, move |snapshot, policy| {
                let plan = planner::plan_move(snapshot, policy, name.as_str(), &home);
                Checked::new(snapshot, policy, plan)
            });
            let checked = planning.await??;
            if !checked.plan.steps.is_empty() {
                self.run_plan(change, checked, Origin::Operator).await?;
                return Ok(self.state.intent.cluster().last_job);
            }
            summary = checked.plan.summary;
        }
        Err(Refusal::Conflict(summary))
    }

    pub(super) async fn approve_plan(
        &mut self,
        id: PlanId,
        on_missing: OnMissingReports,
    ) -> Result<(), Refusal> {
        let record = self.state.find_plan(id)?.clone();
        match record.state {
            PlanState::Proposed => self.state.require_reports(on_missing)?,
            PlanState::Running | PlanState::Done => return Ok(()),
            PlanState::Failed | PlanState::Cancelled | PlanState::Superseded => {
                let detail = &record.detail;
                return Err(Refusal::Conflict(format!("plan {id} has ended: {detail}")));
            }
        }
        let mut change = Change::default();
        if let Some(why) = self.staleness(&record).await? {
            change.plans.insert(id, Some(record.ended_as(PlanState::Superseded, why.clone())));
            self.commit(change).await?;
            self.rounds.plan_soon();
            let why = format!("plan {id} no longer fits the cluster: {why}");
            return Err(Refusal::Blocked(Obstacle::PlanOutdated, why));
        }
        change.plans.insert(id, Some(record));
        self.state.start_plan(&mut change, id);
        self.commit(change).await
    }

    pub(super) async fn cancel_plan(&mut self, id: PlanId) -> Result<(), Refusal> {
        let record = self.state.find_plan(id)?.clone();
        match record.state {
            PlanState::Proposed => {
                let why = "an operator declined it".to_owned();
                let declined = record.ended_as(PlanState::Cancelled, why);
                self.commit(Change { plans: [(id, Some(declined))].into(), ..Change::default() })
                    .await?;
                self.state.rest(record.volume_ids.into_values());
                Ok(())
            }
            PlanState::Running => self.cancel_for_operator(&record.jobs).await,
            PlanState::Cancelled => Ok(()),
            PlanState::Done | PlanState::Failed | PlanState::Superseded => {
                Err(Refusal::Conflict(format!("plan {id} has already ended")))
            }
        }
    }
}

fn named_home(work: &Work) -> Option<&Vec<String>> {
    match work {
        Work::MoveHome { to, .. } => Some(to),
        Work::MovePages { .. } | Work::Vacate { .. } => None,
    }
}
