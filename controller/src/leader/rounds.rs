//! Decides which planning round is due, and what that round computes on another thread.
//!
//! One round runs at a time, either for the planner or for one drain. If intent changed while it
//! ran, its plan is checked again before it is recorded.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::heat::Pace;
use ballast_model::ids::{DriveId, PlanId, ReplicaId};
use ballast_model::plan::{Plan, Rejected};
use ballast_model::planner::{self, Options, PageOrder};
use ballast_model::policy::{Mode, Policy};
use ballast_model::snapshot::Snapshot;
use tokio::time::Instant;

use super::Refusal;
use super::plans::{Checked, recheck};
use crate::state::ages::Ages;
use crate::state::intent::{Intent, Origin, PlanState};
use crate::state::observed::Observations;
use crate::store::StoreError;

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

pub(super) struct Outcome {
    pub origin: Origin,
    pub began: Instant,
    /// The leader's revision when the snapshot was taken.
    pub revision: u64,
    pub verdict: Verdict,
}

pub(super) enum Verdict {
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

/// The part of a round that runs on another thread.
pub(super) type Planning = Box<dyn FnOnce(&Snapshot, &Policy) -> Verdict + Send>;

/// When each kind of round is due, and what the planner's last round came to.
#[derive(Default)]
pub(super) struct Rounds {
    last: Round,
    last_planned: Option<Instant>,
    last_surveyed: Option<Instant>,
    last_paced: Option<Instant>,
    pages_rest_until: Option<Instant>,
    /// Volumes that the planner leaves alone, because their last job failed or was unwanted.
    resting_since: HashMap<ReplicaId, Instant>,
}

impl Rounds {
    pub fn last(&self) -> &Round {
        &self.last
    }

    pub fn note_round(&mut self, round: Round) {
        self.last = round;
    }

    pub fn plan_soon(&mut self) {
        self.last_planned = None;
    }

    pub fn note_page_round(&mut self, took: Duration, now: Instant) {
        self.pages_rest_until = Some(now + took * REST_PER_PAGE_ROUND);
    }

    fn may_plan_pages(&self, now: Instant) -> bool {
        self.last_paced.is_none_or(|last| now >= last + Pace::TICK)
            && self.pages_rest_until.is_none_or(|until| now >= until)
    }

    /// Keeps the planner off some volumes for the policy's settling time.
    pub fn rest(&mut self, volumes: impl IntoIterator<Item = ReplicaId>) {
        self.resting_since.extend(volumes.into_iter().map(|id| (id, Instant::now())));
    }

    pub fn is_resting(&self, policy: &Policy, id: ReplicaId) -> bool {
        let since = self.resting_since.get(&id);
        since.is_some_and(|since| since.elapsed().as_secs_f64() < policy.settle_seconds)
    }

    /// Whether the drains are to be surveyed now.
    pub fn begin_survey(&mut self) -> bool {
        let is_due = is_due(self.last_surveyed, SURVEY_INTERVAL);
        if is_due {
            self.last_surveyed = Some(Instant::now());
        }
        is_due
    }

    /// Begins the planner's full round or page round, if one is due.
    pub fn begin(
        &mut self,
        intent: &Intent,
        observations: &mut Observations,
        ages: &Ages,
        store_error: Option<&StoreError>,
    ) -> Option<Planning> {
        let (policy, now) = (intent.policy(), Instant::now());
        if is_due(self.last_planned, Duration::from_secs_f64(policy.planning_interval_seconds)) {
            let halted = planning_halted(intent, observations, store_error).is_some();
            // A leader that waits for reports plans as soon as they come.
            if halted && policy.mode != Mode::Paused {
                return None;
            }
            self.last_planned = Some(now);
            observations.forget_cold_pages();
            self.resting_since
                .retain(|_, since| since.elapsed().as_secs_f64() < policy.settle_seconds);
            if !halted {
                let proposal = proposal(intent).filter(|_| policy.mode == Mode::Advise).map(|id| {
                    let record = &intent.plans()[&id];
                    Proposal {
                        id,
                        plan: record.plan.clone(),
                        is_old: ages.of(record.created) >= PROPOSAL_LIFE,
                    }
                });
                return Some(Box::new(|snapshot, policy| think(snapshot, policy, proposal)));
            }
        } else if self.may_plan_pages(now) {
            self.last_paced = Some(now);
            if policy.mode == Mode::Auto
                && planning_halted(intent, observations, store_error).is_none()
                && observations.wants_page_round(intent)
            {
                return Some(Box::new(|snapshot, policy| {
                    let plan = planner::plan_pages(snapshot, policy, PageOrder::Heat);
                    Verdict::Pages(Checked::new(snapshot, policy, plan))
                }));
            }
        }
        None
    }
}

/// Begins a round for a drain, unless rounds are halted.
pub fn begin_drain(
    intent: &Intent,
    observations: &Observations,
    store_error: Option<&StoreError>,
    drive: DriveId,
) -> Option<Planning> {
    if rounds_halted(intent, observations, store_error).is_some() {
        return None;
    }
    let name = intent.drive_name(drive);
    Some(Box::new(move |snapshot, policy| {
        Verdict::New(Checked::new(snapshot, policy, planner::plan_drain(snapshot, policy, &name)))
    }))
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

/// Why the planner makes no rounds now.
pub fn planning_halted(
    intent: &Intent,
    observations: &Observations,
    store_error: Option<&StoreError>,
) -> Option<String> {
    if intent.policy().mode == Mode::Paused {
        Some("Planning is paused.".to_owned())
    } else if intent.active_jobs().len() >= MAX_ACTIVE_JOBS {
        Some(format!("Planning waits, because {MAX_ACTIVE_JOBS} jobs are unfinished."))
    } else {
        rounds_halted(intent, observations, store_error)
    }
}

/// Why there are no rounds now, not even for drains.
fn rounds_halted(
    intent: &Intent,
    observations: &Observations,
    store_error: Option<&StoreError>,
) -> Option<String> {
    if let Some(error) = store_error {
        return Some(format!("Planning waits, because {error}."));
    }
    let node = observations.unheard(intent)?;
    Some(format!("Planning waits for a report from node {node}."))
}

/// The plan that waits for approval. There is at most one.
pub fn proposal(intent: &Intent) -> Option<PlanId> {
    intent.plans().iter().rfind(|(_, plan)| plan.state == PlanState::Proposed).map(|(&id, _)| id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_rounds_rest_in_proportion_to_their_cost_and_cheap_ones_are_not_slowed() {
        for (took_ms, next_ms) in [(5, 1_000), (100, 1_000), (2_000, 20_000)] {
            let began = Instant::now();
            let at = |millis| began + Duration::from_millis(millis);
            let mut rounds = Rounds { last_paced: Some(began), ..Rounds::default() };
            rounds.note_page_round(Duration::from_millis(took_ms), at(took_ms));
            assert!(!rounds.may_plan_pages(at(next_ms - 1)), "{took_ms} ms");
            assert!(rounds.may_plan_pages(at(next_ms)), "{took_ms} ms");
        }
    }
}
