//! Records plans, and starts them.
//!
//! Only a [`Checked`] plan can be recorded, and a plan is stored together with all of its jobs.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ballast_model::checker::{self, Violation};
use ballast_model::ids::{JobId, PlanId, ReplicaId};
use ballast_model::plan::{Plan, Work};
use ballast_model::planner::PlanError;
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;

use super::replicas::nodes;
use super::snapshot::{named_drives, outlines};
use super::{Move, Refusal};
use crate::host;
use crate::state::intent::{
    Change, Intent, JobRecord, JobState, Origin, Outline, Phase, PlanRecord, PlanState,
    ReplicaRecord,
};

/// A plan that the checker has passed, or one for a rebuild, which has checks of its own.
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

/// Adds a plan to `change` as a proposal.
pub fn record(
    intent: &Intent,
    change: &mut Change,
    Checked { plan, outlines }: Checked,
    origin: Origin,
) -> Result<PlanId, Refusal> {
    let (mut volume_ids, mut drive_ids) = (BTreeMap::new(), BTreeMap::new());
    for task in plan.steps.iter().flat_map(|step| &step.tasks) {
        let id = intent.replica_named(&task.volume).or_else(|| {
            let mut added = change.replicas.iter().filter_map(|(&id, it)| Some((id, it.as_ref()?)));
            added.find(|(_, it)| it.replica_name() == task.volume).map(|(id, _)| id)
        });
        let missing = || Refusal::missing("volume", &task.volume);
        volume_ids.insert(task.volume.clone(), id.ok_or_else(missing)?);
        for name in named_drives(task) {
            drive_ids.insert(name.clone(), intent.planned_drive(name)?);
        }
    }
    let cluster = change.cluster.get_or_insert_with(|| intent.cluster().clone());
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
        shared_with: Vec::new(),
        created: host::now(),
        ended: None,
        trace_parent: None,
    };
    change.plans.insert(cluster.last_plan, Some(record));
    Ok(cluster.last_plan)
}

/// Queues a job for each step of a proposal that `change` holds.
pub fn start(intent: &Intent, change: &mut Change, id: PlanId, response_seconds: Option<f64>) {
    let Some(Some(record)) = change.plans.get_mut(&id) else { return };
    let cluster = change.cluster.get_or_insert_with(|| intent.cluster().clone());
    record.state = PlanState::Running;
    record.measured_before_seconds = response_seconds;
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
pub fn replaced_name<'a>(intent: &Intent, record: &'a PlanRecord) -> Option<&'a String> {
    let volumes = record.volume_ids.iter();
    let volumes = volumes.filter(|&(name, &id)| intent.replica_named(name) != Some(id));
    let drives = record.drive_ids.iter().filter(|&(name, &id)| intent.drive_name(id) != *name);
    volumes.map(|(name, _)| name).chain(drives.map(|(name, _)| name)).next()
}

/// The replica that an operator's move is about.
pub fn replica_to_move(intent: &Intent, request: &Move) -> Result<ReplicaId, Refusal> {
    let volume = intent.find_volume(&request.name)?;
    if let Some(node) = &request.replica_node {
        return intent.find_replica(volume, node);
    }
    let is_there =
        |id| request.to.first().is_some_and(|to| nodes::held(intent, id).contains(&to.node));
    let there = intent.replicas_of(volume).map(|(id, _)| id).find(|&id| is_there(id));
    Ok(there.unwrap_or(intent.primary(volume)))
}

/// Refuses the move of a volume that cannot move. Returns the job that already takes the volume to
/// `home` for an operator, if there is one.
pub fn check_move(
    intent: &Intent,
    id: ReplicaId,
    home: &[String],
) -> Result<Option<JobId>, Refusal> {
    let ReplicaRecord { name, phase, .. } = &intent.replicas()[&id];
    if *phase == Phase::Creating {
        return Err(Refusal::Conflict(format!("{name} is still being created")));
    }
    if !intent.replicas()[&id].was_built() {
        return Err(Refusal::Conflict(format!("that replica of {name} is still being built")));
    }
    if intent.is_lost(id) {
        return Err(Refusal::Conflict(format!("{name} was lost with its owner")));
    }
    let goes_home = |work: &Work| matches!(work, Work::MoveHome { to, .. } if to == home);
    let same_move = intent.active_jobs_of(id).last().filter(|(_, job)| {
        intent.origin(job) == Origin::Operator
            && intent.tasks(job).all(|(_, task)| goes_home(&task.work))
    });
    Ok(same_move.map(|(job, _)| job))
}
