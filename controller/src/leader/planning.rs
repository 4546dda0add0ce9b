//! The leader's steps around planners: it takes a snapshot, has another thread plan and check, and
//! records the result. The calls that approve and cancel plans and jobs are here too.

use std::sync::Arc;

use ballast_model::ids::{DriveId, JobId, PlanId, VolumeId};
use ballast_model::name::{DriveName, Name};
use ballast_model::planner;
use ballast_model::policy::{Mode, Policy};
use ballast_model::snapshot::{Locality, Snapshot};
use tokio::task::JoinError;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::plans::{self, Checked, recheck};
use super::problems::Kind;
use super::replicas::placement::{self, Placement, Request};
use super::replicas::{Wait, growth, nodes};
use super::rounds::{self, Outcome, Round, Verdict};
use super::{
    Leader, Move, Obstacle, OnMissingReports, Refusal, State, Subject, VolumeEdit, relocation,
    volumes,
};
use crate::host;
use crate::metrics::RoundKind;
use crate::state::intent::{Change, JobState, Origin, PlanRecord, PlanState, VolumeSpec};

impl Leader {
    pub(super) async fn start_round(&mut self) {
        let survey = self.state.rounds.begin_survey();
        if survey {
            // Copy windows open, and the store recovers, with no event to say so.
            self.may_start_jobs = true;
            self.survey_drains();
        }
        if self.inbox.is_planning() {
            return;
        }
        let State { intent, observations, ages, drains, rounds, degraded, .. } = &mut self.state;
        let store_error = degraded.as_ref().map(|it| &it.0);
        let (origin, planning) = match survey.then(|| drains.due(intent)).flatten() {
            Some(drive) => (
                Origin::Drain(drive),
                rounds::begin_drain(intent, observations, store_error, drive),
            ),
            None => (Origin::Planner, rounds.begin(intent, observations, ages, store_error)),
        };
        let Some(planning) = planning else { return };
        let (span, began) = (tracing::debug_span!("planning", ?origin), Instant::now());
        let snapshot =
            self.state.snapshot(&mut self.inbox, &Change::default()).instrument(span.clone()).await;
        let (policy, revision) = (self.state.policy().clone(), self.revision);
        self.inbox.plan(move || {
            let verdict = span.in_scope(|| planning(&snapshot, &policy));
            Outcome { origin, began, revision, verdict }
        });
    }

    pub(super) async fn finish_round(&mut self, outcome: Result<Outcome, JoinError>) {
        let Outcome { origin, began, revision, verdict } = match outcome {
            Ok(outcome) => outcome,
            Err(error) => {
                let message = format!("planning failed: {error}");
                return self.state.problems.note_own(Kind::PlanningFailed, &message);
            }
        };
        let kind = match (origin, &verdict) {
            (Origin::Drain(_), _) => RoundKind::Drain,
            (_, Verdict::Pages(_)) => RoundKind::Pages,
            _ => RoundKind::Planner,
        };
        let verdict = match verdict {
            Verdict::Keep(id) => Verdict::Keep(id),
            Verdict::New(checked) => Verdict::New(self.if_still_good(checked, revision).await),
            Verdict::Pages(checked) => {
                let has_steps = checked.as_ref().is_ok_and(|it| !it.plan.steps.is_empty());
                self.state.observations.note_page_round(has_steps);
                Verdict::Pages(self.if_still_good(checked, revision).await)
            }
        };
        let took = began.elapsed();
        self.metrics.count_round(kind, took);
        if kind == RoundKind::Pages {
            self.state.rounds.note_page_round(took, Instant::now());
        }
        // Most rounds come to nothing, so only one that has a plan gets a span, and only now.
        let span = match &verdict {
            Verdict::New(Ok(checked)) | Verdict::Pages(Ok(checked))
                if !checked.plan.steps.is_empty() =>
            {
                let trust = self.state.trust();
                tracing::info_span!(
                    parent: None,
                    "round",
                    round.kind = kind.word(),
                    round.planning_ms = 1e3 * took.as_secs_f64(),
                    predicted.before_ms = checked.plan.predicted.before_ms,
                    predicted.after_ms = checked.plan.predicted.after_ms,
                    trust.pages = trust.pages,
                    trust.homes = trust.homes,
                )
            }
            _ => Span::none(),
        };
        self.record_round(origin, verdict).instrument(span).await;
    }

    async fn record_round(&mut self, origin: Origin, verdict: Verdict) {
        let checked = match verdict {
            Verdict::Keep(id) => {
                let round = Round { ended: Some(host::now()), plan: Some(id), ..Round::default() };
                return self.state.rounds.note_round(round);
            }
            // The last full round explains better why nothing moves.
            Verdict::Pages(Ok(checked)) if checked.plan.steps.is_empty() => return,
            Verdict::Pages(checked) | Verdict::New(checked) => checked,
        };
        if let Err(Refusal::Internal(fault)) = &checked {
            self.state.problems.note_own(Kind::PlanningFailed, fault);
        }
        match origin {
            Origin::Drain(drive) => self.finish_drain_round(drive, checked).await,
            _ if self.state.policy().mode == Mode::Paused => {}
            _ => self.finish_planner_round(checked).await,
        }
    }

    async fn if_still_good(
        &mut self,
        checked: Result<Checked, Refusal>,
        revision: u64,
    ) -> Result<Checked, Refusal> {
        let checked = checked?;
        if revision == self.revision || checked.plan.steps.is_empty() {
            return Ok(checked);
        }
        let check =
            move |snapshot: &mut _, policy: &_| match recheck(snapshot, policy, &checked.plan) {
                Ok(()) => Ok(checked),
                Err(why) => {
                    Err(Refusal::Unavailable(format!("the cluster changed meanwhile: {why}")))
                }
            };
        self.on_snapshot(&Change::default(), check).await?
    }

    async fn finish_planner_round(&mut self, checked: Result<Checked, Refusal>) {
        let mut round = Round { ended: Some(host::now()), ..Round::default() };
        let mut change = Change::default();
        if let Some(id) = rounds::proposal(&self.state.intent) {
            let why = "a later round came to another plan, or to none".to_owned();
            let superseded = self.state.intent.plans()[&id].ended_as(PlanState::Superseded, why);
            change.plans.insert(id, Some(superseded));
        }
        let recorded = checked.and_then(|checked| {
            round.rejected = checked.plan.rejected.clone();
            if checked.plan.steps.is_empty() {
                round.empty_reason = checked.plan.summary;
                return Ok(None);
            }
            let id = plans::record(&self.state.intent, &mut change, checked, Origin::Planner)?;
            if self.state.policy().mode == Mode::Auto {
                self.start_plan(&mut change, id);
            }
            Ok(Some(id))
        });
        match self.commit(change).await.and(recorded) {
            Ok(plan) => round.plan = plan,
            Err(refusal) => round.empty_reason = format!("Nothing moves, because {refusal}."),
        }
        let State { intent, observations, .. } = &mut self.state;
        let recorded = round.plan.and_then(|id| intent.plans().get(&id));
        if let Some(record) = recorded.filter(|record| record.state == PlanState::Running) {
            observations.note_plan(intent, record);
        }
        self.state.rounds.note_round(round);
    }

    async fn finish_drain_round(&mut self, drive: DriveId, checked: Result<Checked, Refusal>) {
        if self.state.drains.get(drive).is_none() {
            return;
        }
        let outcome = match checked {
            Ok(checked) if checked.plan.steps.is_empty() => Ok(false),
            Ok(checked) => {
                let started = self.run_plan(Change::default(), checked, Origin::Drain(drive)).await;
                started.map(|_| true)
            }
            Err(refusal) => Err(refusal),
        };
        self.state.drains.note_round(&self.state.intent, drive, outcome);
    }

    /// Records and starts a plan, together with `change`.
    pub(super) async fn run_plan(
        &mut self,
        mut change: Change,
        checked: Checked,
        origin: Origin,
    ) -> Result<PlanId, Refusal> {
        let id = plans::record(&self.state.intent, &mut change, checked, origin)?;
        self.start_plan(&mut change, id);
        self.commit(change).await?;
        Ok(id)
    }

    fn start_plan(&self, change: &mut Change, id: PlanId) {
        let State { intent, observations, measurements, .. } = &self.state;
        plans::start(intent, change, id, measurements.present_response_seconds(observations));
    }

    /// Works on a snapshot on another thread. Nothing changes before this returns.
    pub(super) async fn on_snapshot<T: Send + 'static>(
        &mut self,
        pending: &Change,
        work: impl FnOnce(&mut Snapshot, &Policy) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let mut snapshot = self.state.snapshot(&mut self.inbox, pending).await;
        let (policy, span) = (self.state.policy().clone(), Span::current());
        let working = host::compute(move || span.in_scope(|| work(&mut snapshot, &policy)));
        let outcome = self.inbox.serve_reads_during(&self.state, working).await;
        outcome
            .map_err(|error| Refusal::Internal(format!("the work on a snapshot failed: {error}")))
    }

    /// What the next round would plan from, once every node has been heard or given up on.
    pub(super) async fn whole_snapshot(&mut self) -> Result<(Snapshot, Policy), Refusal> {
        self.state.require_known_volumes(false)?;
        if let Some(node) = self.state.observations.unheard(&self.state.intent) {
            return Err(Refusal::Unavailable(format!("node {node} has not reported yet")));
        }
        let snapshot = self.state.snapshot(&mut self.inbox, &Change::default()).await;
        Ok((snapshot, self.state.policy().clone()))
    }

    /// Chooses the home of a new volume.
    pub(super) async fn place(
        &mut self,
        spec: &VolumeSpec,
        preferred_node: Option<&Name>,
    ) -> Result<Vec<DriveId>, Refusal> {
        let volume = planner::NewVolume {
            size_bytes: spec.size_bytes,
            allowed_tiers: spec.allowed_tiers.iter().map(Name::to_string).collect(),
            stripes: spec.stripes.unwrap_or(1),
            locality: spec.locality,
            preferred_node: preferred_node.map(Name::to_string),
        };
        let choose =
            move |snapshot: &mut _, policy: &_| planner::choose_home(snapshot, policy, &volume);
        match self.on_snapshot(&Change::default(), choose).await?.map_err(Refusal::from) {
            Ok(home) => home.iter().map(|drive| self.state.intent.planned_drive(drive)).collect(),
            Err(Refusal::Conflict(why)) => Err(Refusal::Blocked(Obstacle::TooFewDrives, why)),
            Err(refusal) => Err(refusal),
        }
    }

    pub(super) async fn move_volume(
        &mut self,
        request: &Move,
        on_missing: OnMissingReports,
    ) -> Result<JobId, Refusal> {
        let State { intent, observations, .. } = &self.state;
        let (id, to) = (plans::replica_to_move(intent, request)?, &request.to);
        let name = intent.replicas()[&id].replica_name();
        on_missing.require(intent, observations)?;
        intent.find_home(to)?;
        let home: Vec<_> = to.iter().map(DriveName::to_string).collect();
        if let Some(job) = plans::check_move(intent, id, &home)? {
            return Ok(job);
        }

        nodes::check_move(intent, observations, id, to.iter().map(|drive| &drive.node))?;
        let mut cancellations = Change::default();
        let detail = format!("an operator moved {name}");
        intent.cancel(&mut cancellations, intent.active_jobs_of(id), &detail);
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

    /// The change that gives a volume the locality and the tiers of `edit`, if every replica can
    /// follow, and the nodes that the replicas' homes will then be on.
    pub(super) async fn check_relocation(
        &mut self,
        volume: VolumeId,
        edit: &VolumeEdit,
        on_missing: OnMissingReports,
    ) -> Result<(Change, nodes::Nodes), Refusal> {
        let State { intent, observations, .. } = &self.state;
        let (change, trial) = relocation::begin(intent, observations, volume, edit, on_missing)?;
        let homes = match trial.needs_homes() {
            true => self.on_snapshot(&change, |it, policy| trial.run(it, policy)).await??,
            false => trial.staying,
        };
        Ok((change, homes))
    }

    /// Takes one relocation a step further, if one is due.
    pub(super) async fn relocate(&mut self) {
        let State { intent, observations, relocations, .. } = &mut self.state;
        let (ended, due) = relocations.survey(intent, observations, &self.agents);
        self.try_commit(ended).await;
        let is_ready = self.may_write() && self.state.require_current_store().is_ok();
        let Some(id) = due.filter(|_| is_ready) else { return };
        let started = async {
            let planning = relocation::plan(&self.state.intent, &self.state.observations, id)?;
            let checked = self.on_snapshot(&Change::default(), planning).await??;
            self.run_plan(Change::default(), checked, Origin::Operator).await
        };
        let obstacle = started.await.err();
        self.state.relocations.note_attempt(id, obstacle);
        self.changes.note([Subject::Volume(self.state.intent.volume_of(id))]);
    }

    /// Why a proposal must not start now, if it must not.
    async fn staleness(&mut self, record: &PlanRecord) -> Result<Option<String>, Refusal> {
        if let Some(name) = plans::replaced_name(&self.state.intent, record) {
            return Ok(Some(format!("{name} is gone or has been replaced")));
        }
        let plan = Arc::clone(&record.plan);
        let check = move |snapshot: &mut _, policy: &_| recheck(snapshot, policy, &plan).err();
        Ok(self.on_snapshot(&Change::default(), check).await?.map(|it| it.to_string()))
    }

    pub(super) async fn approve_plan(
        &mut self,
        id: PlanId,
        on_missing: OnMissingReports,
    ) -> Result<(), Refusal> {
        let record = self.state.intent.find_plan(id)?.clone();
        match record.state {
            PlanState::Proposed => {
                on_missing.require(&self.state.intent, &self.state.observations)?
            }
            PlanState::Running | PlanState::Done => return Ok(()),
            PlanState::Failed | PlanState::Cancelled | PlanState::Superseded => {
                let detail = &record.detail;
                return Err(Refusal::Conflict(format!("plan {id} has ended: {detail}")));
            }
        }

        if let Some(why) = self.staleness(&record).await? {
            self.commit(Change::of_plan(id, record.ended_as(PlanState::Superseded, why.clone())))
                .await?;
            self.state.rounds.plan_soon();
            let why = format!("plan {id} no longer fits the cluster: {why}");
            return Err(Refusal::Blocked(Obstacle::PlanOutdated, why));
        }
        let mut change = Change::of_plan(id, record);
        self.start_plan(&mut change, id);
        self.commit(change).await.map(drop)
    }

    pub(super) async fn cancel_plan(&mut self, id: PlanId) -> Result<(), Refusal> {
        let record = self.state.intent.find_plan(id)?.clone();
        match record.state {
            PlanState::Proposed => {
                let why = "an operator declined it".to_owned();
                self.commit(Change::of_plan(id, record.ended_as(PlanState::Cancelled, why)))
                    .await?;
                self.state.rounds.rest(record.volume_ids.into_values());
                Ok(())
            }
            PlanState::Running => self.cancel_for_operator(&record.jobs).await,
            PlanState::Cancelled => Ok(()),
            PlanState::Done | PlanState::Failed | PlanState::Superseded => {
                Err(Refusal::Conflict(format!("plan {id} has already ended")))
            }
        }
    }

    pub(super) async fn cancel_job(&mut self, id: JobId) -> Result<(), Refusal> {
        match self.state.intent.find_job(id)?.state {
            JobState::Done => Err(Refusal::Conflict(format!("job {id} is already done"))),
            JobState::Failed => Err(Refusal::Conflict(format!("job {id} has already failed"))),
            _ => self.cancel_for_operator(&[id]).await,
        }
    }

    async fn cancel_for_operator(&mut self, jobs: &[JobId]) -> Result<(), Refusal> {
        let mut change = Change::default();
        for &id in jobs {
            let detail = "an operator cancelled it";
            self.state.intent.transition(&mut change, id, JobState::Cancelled, detail);
        }
        let cancelled: Vec<_> = change.jobs.iter().map(|(&id, job)| (id, job.clone())).collect();
        self.commit(change).await?;
        for (id, job) in cancelled {
            job.inspect(|job| self.hold_off(id, job));
        }
        Ok(())
    }

    pub(super) async fn place_replicas(&mut self, request: Request) -> Result<Placement, Refusal> {
        self.on_snapshot(&Change::default(), move |snapshot, policy| {
            request.choose(snapshot, policy)
        })
        .await
    }

    /// Begins to build one more replica, or to clear the way for it.
    pub(super) async fn rebuild_replica(
        &mut self,
        volume: VolumeId,
        request: Request,
    ) -> Result<Option<Wait>, Refusal> {
        let placement = self.place_replicas(request).await?;
        let State { intent, observations, replicas, .. } = &self.state;
        volumes::require_room_for(intent, 1)?;
        let home = placement.homes(intent, 1)?.swap_remove(0);
        let (change, plan, wait) = growth::towards(intent, observations, replicas, volume, home);
        match plan {
            Some(plan) => _ = self.run_plan(change, plan, Origin::Rebuild).await?,
            None => _ = self.commit(change).await?,
        }
        Ok(wait)
    }

    /// The homes of a new volume's replicas, beginning with the primary's.
    pub(super) async fn place_new_volume(
        &mut self,
        spec: &VolumeSpec,
        preferred_node: Option<Name>,
    ) -> Result<Vec<Vec<DriveId>>, Refusal> {
        let intent = &self.state.intent;
        let wanted = volumes::replica_count(intent, spec);
        let needed = spec.replica_count.or(spec.min_replicas).unwrap_or(1);
        let possible = match placement::require_upgraded(intent) {
            Err(refusal) if needed > 1 => return Err(refusal),
            Err(_) => 1,
            Ok(()) => wanted.min(intent.members().count() as u32).max(needed),
        };
        let mut first = spec.drives.clone();
        if first.is_empty() {
            // Stripes over several nodes would leave fewer for the other replicas.
            if possible > 1 && spec.stripes.is_some() {
                let on_one_node = VolumeSpec { locality: Locality::Node, ..spec.clone() };
                first = self.place(&on_one_node, preferred_node.as_ref()).await.unwrap_or_default();
            }
            if first.is_empty() {
                first = self.place(spec, preferred_node.as_ref()).await?;
            }
        }
        let State { intent, observations, .. } = &self.state;
        volumes::check_new_home(intent, observations, spec, &first)?;
        if possible == 1 {
            return Ok(vec![first]);
        }
        let request = Request::beside_new(intent, spec, &first, possible - 1);
        let others = self.place_replicas(request).await?.homes(&self.state.intent, needed - 1)?;
        Ok([first].into_iter().chain(others).collect())
    }
}
