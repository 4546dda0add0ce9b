//! The control loop's planning: snapshot here, plan and check on another thread, record here.
//!
//! One round runs at a time, either for the planner or for one drain. If intent changed while it
//! ran, its plan is checked again before it is recorded.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::heat::Pace;
use ballast_model::ids::{DriveId, PlanId, VolumeId};
use ballast_model::plan::{Plan, Rejected};
use ballast_model::planner::{self, Options, PageOrder};
use ballast_model::policy::{Mode, Policy};
use ballast_model::snapshot::Snapshot;
use tokio::task::JoinError;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::plans::{Checked, recheck};
use super::{Leader, Refusal, State};
use crate::host;
use crate::metrics::RoundKind;
use crate::state::intent::{Change, Origin, PlanState};

/// A proposal that still passes the checker is not replaced before this age, so that an operator
/// has time to read and approve it.
const PROPOSAL_LIFE: Duration = Duration::from_secs(600);
/// The planner waits while this many jobs are unfinished.
const MAX_ACTIVE_JOBS: usize = 10_000;
const SURVEY_INTERVAL: Duration = Duration::from_millis(500);
/// A page round is followed by a rest this many times as long, so such rounds take at most a tenth
/// of the time. That matters only if one takes more than a ninth of [`Pace::TICK`].
const REST_PER_PAGE_ROUND: u32 = 9;

/// The planner's latest round.
#[derive(Debug, Clone, Default)]
pub(crate) struct Round {
    pub ended: Option<SystemTime>,
    pub plan: Option<PlanId>,
    pub empty_reason: String,
    pub rejected: Vec<Rejected>,
}

#[derive(Default)]
pub(super) struct Schedule {
    last_planned: Option<Instant>,
    last_surveyed: Option<Instant>,
    last_paced: Option<Instant>,
    pages_rest_until: Option<Instant>,
}

impl Schedule {
    pub fn plan_soon(&mut self) {
        self.last_planned = None;
    }

    fn note_page_round(&mut self, took: Duration, now: Instant) {
        self.pages_rest_until = Some(now + took * REST_PER_PAGE_ROUND);
    }

    fn may_plan_pages(&self, now: Instant) -> bool {
        self.last_paced.is_none_or(|last| now >= last + Pace::TICK)
            && self.pages_rest_until.is_none_or(|until| now >= until)
    }
}

pub(super) struct Outcome {
    origin: Origin,
    began: Instant,
    /// The leader's revision when the snapshot was taken.
    revision: u64,
    verdict: Verdict,
}

enum Verdict {
    /// The proposal that waits is still good.
    Keep(PlanId),
    New(Result<Checked, Refusal>),
    /// A round between the planner's, which only moves pages.
    Pages(Result<Checked, Refusal>),
}

struct Proposal {
    id: PlanId,
    plan: Arc<Plan>,
    is_old: bool,
}

fn is_due(last: Option<Instant>, interval: Duration) -> bool {
    last.is_none_or(|last| last.elapsed() >= interval)
}

fn think(snapshot: &Snapshot, policy: &Policy, proposal: Option<Proposal>) -> Verdict {
    let proposal = proposal.filter(|proposal| recheck(snapshot, policy, &proposal.plan).is_ok());
    if let Some(proposal) = proposal.as_ref().filter(|proposal| !proposal.is_old) {
        return Verdict::Keep(proposal.id);
    }
    let plan = planner::plan(snapshot, policy, Options::default());
    let same_work = |proposal: &Proposal| {
        let old = proposal.plan.steps.iter().map(|step| &step.tasks);
        plan.as_ref().is_ok_and(|new| new.steps.iter().map(|step| &step.tasks).eq(old))
    };
    match proposal.filter(same_work) {
        Some(proposal) => Verdict::Keep(proposal.id),
        None => Verdict::New(Checked::new(snapshot, policy, plan)),
    }
}

impl State {
    /// Why the planner makes no rounds now.
    pub fn planning_halted(&self) -> Option<String> {
        if self.policy().mode == Mode::Paused {
            Some("Planning is paused.".to_owned())
        } else if self.intent.active_jobs().len() >= MAX_ACTIVE_JOBS {
            Some(format!("Planning waits, because {MAX_ACTIVE_JOBS} jobs are unfinished."))
        } else {
            self.rounds_halted()
        }
    }

    /// Why there are no rounds now, not even for drains.
    fn rounds_halted(&self) -> Option<String> {
        if let Some((error, _)) = &self.degraded {
            return Some(format!("Planning waits, because {error}."));
        }
        let node = self.observations.unheard(&self.intent)?;
        Some(format!("Planning waits for a report from node {node}."))
    }

    /// Keeps the planner off some volumes for the policy's settling time.
    pub(super) fn rest(&mut self, volumes: impl IntoIterator<Item = VolumeId>) {
        self.resting_since.extend(volumes.into_iter().map(|id| (id, Instant::now())));
    }

    pub(super) fn is_resting(&self, id: VolumeId) -> bool {
        let since = self.resting_since.get(&id);
        since.is_some_and(|since| since.elapsed().as_secs_f64() < self.policy().settle_seconds)
    }

    /// The plan that waits for approval. There is at most one.
    fn proposal(&self) -> Option<Proposal> {
        let mut plans = self.intent.plans().iter();
        let (&id, record) = plans.rfind(|(_, plan)| plan.state == PlanState::Proposed)?;
        let is_old = self.ages.of(record.created) >= PROPOSAL_LIFE;
        Some(Proposal { id, plan: record.plan.clone(), is_old })
    }
}

impl Leader {
    pub(super) async fn start_round(&mut self) {
        let survey = is_due(self.rounds.last_surveyed, SURVEY_INTERVAL);
        if survey {
            self.rounds.last_surveyed = Some(Instant::now());
            // Copy windows open, and the store recovers, with no event to say so.
            self.may_start_jobs = true;
            self.survey_drains();
        }
        if self.inbox.is_planning() {
            return;
        }
        let interval = Duration::from_secs_f64(self.state.policy().planning_interval_seconds);
        if let Some(drive) = survey.then(|| self.due_drain()).flatten() {
            self.start_drain_round(drive).await;
        } else if is_due(self.rounds.last_planned, interval) {
            self.start_planner_round().await;
        } else if self.rounds.may_plan_pages(Instant::now()) {
            self.start_page_round().await;
        }
    }

    async fn start_page_round(&mut self) {
        self.rounds.last_paced = Some(Instant::now());
        let may_plan =
            self.state.policy().mode == Mode::Auto && self.state.planning_halted().is_none();
        let state = &mut self.state;
        if may_plan && state.observations.wants_page_round(&state.intent) {
            self.spawn_round(Origin::Planner, |snapshot, policy| {
                let plan = planner::plan_pages(snapshot, policy, PageOrder::Heat);
                Verdict::Pages(Checked::new(snapshot, policy, plan))
            })
            .await;
        }
    }

    async fn start_planner_round(&mut self) {
        let halted = self.state.planning_halted().is_some();
        // A leader that waits for reports plans as soon as they come.
        if halted && self.state.policy().mode != Mode::Paused {
            return;
        }
        self.rounds.last_planned = Some(Instant::now());
        self.state.observations.forget_cold_pages();
        let settle_seconds = self.state.policy().settle_seconds;
        self.state.resting_since.retain(|_, since| since.elapsed().as_secs_f64() < settle_seconds);
        if !halted {
            let proposal =
                self.state.proposal().filter(|_| self.state.policy().mode == Mode::Advise);
            self.spawn_round(Origin::Planner, |snapshot, policy| think(snapshot, policy, proposal))
                .await;
        }
    }

    async fn start_drain_round(&mut self, drive: DriveId) {
        if self.state.rounds_halted().is_none() {
            let name = self.state.intent.drive_name(drive);
            self.spawn_round(Origin::Drain(drive), move |snapshot, policy| {
                let plan = planner::plan_drain(snapshot, policy, &name);
                Verdict::New(Checked::new(snapshot, policy, plan))
            })
            .await;
        }
    }

    async fn spawn_round(
        &mut self,
        origin: Origin,
        think: impl FnOnce(&Snapshot, &Policy) -> Verdict + Send + 'static,
    ) {
        let (span, began) = (tracing::debug_span!("planning", ?origin), Instant::now());
        let snapshot = self.snapshot(&Change::default()).instrument(span.clone()).await;
        let (policy, revision) = (self.state.policy().clone(), self.revision);
        self.inbox.plan(move || {
            let verdict = span.in_scope(|| think(&snapshot, &policy));
            Outcome { origin, began, revision, verdict }
        });
    }

    pub(super) async fn finish_round(&mut self, outcome: Result<Outcome, JoinError>) {
        let Outcome { origin, began, revision, verdict } = match outcome {
            Ok(outcome) => outcome,
            Err(error) => return self.state.problems.note(&format!("planning failed: {error}")),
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
            self.rounds.note_page_round(took, Instant::now());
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
        let ended = Some(host::now());
        let checked = match verdict {
            Verdict::Keep(id) => {
                self.state.last_round = Round { ended, plan: Some(id), ..Round::default() };
                return;
            }
            // The last full round explains better why nothing moves.
            Verdict::Pages(Ok(checked)) if checked.plan.steps.is_empty() => return,
            Verdict::Pages(checked) | Verdict::New(checked) => checked,
        };
        if let Err(Refusal::Internal(fault)) = &checked {
            self.state.problems.note(fault);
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
        let check = move |snapshot: &_, policy: &_| match recheck(snapshot, policy, &checked.plan) {
            Ok(()) => Ok(checked),
            Err(why) => Err(Refusal::Unavailable(format!("the cluster changed meanwhile: {why}"))),
        };
        self.on_snapshot(&Change::default(), check).await?
    }

    async fn finish_planner_round(&mut self, checked: Result<Checked, Refusal>) {
        let mut round = Round { ended: Some(host::now()), ..Round::default() };
        let mut change = Change::default();
        if let Some(Proposal { id, .. }) = self.state.proposal() {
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
            let id = self.state.record_plan(&mut change, checked, Origin::Planner)?;
            if self.state.policy().mode == Mode::Auto {
                self.state.start_plan(&mut change, id);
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
        self.state.last_round = round;
    }

    async fn finish_drain_round(&mut self, drive: DriveId, checked: Result<Checked, Refusal>) {
        if !self.state.drains.contains_key(&drive) {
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
        self.note_drain_round(drive, outcome);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_rounds_rest_in_proportion_to_their_cost_and_cheap_ones_are_not_slowed() {
        for (took_ms, next_ms) in [(5, 1_000), (100, 1_000), (2_000, 20_000)] {
            let began = Instant::now();
            let at = |millis| began + Duration::from_millis(millis);
            let mut schedule = Schedule { last_paced: Some(began), ..Schedule::default() };
            schedule.note_page_round(Duration::from_millis(took_ms), at(took_ms));
            assert!(!schedule.may_plan_pages(at(next_ms - 1)), "{took_ms} ms");
            assert!(schedule.may_plan_pages(at(next_ms)), "{took_ms} ms");
        }
    }
}
