//! Times the cluster's response around each plan, and trusts gains as far as they have come true.

use std::collections::VecDeque;
use std::time::Duration;

use ballast_model::ids::PlanId;
use ballast_model::plan::Prediction;
use ballast_model::trust::{Outcome, Trust};
use tokio::time::Instant;

use super::traces;
use crate::state::ages::Ages;
use crate::state::intent::{Change, Intent, JobRecord, Origin, PlanRecord, PlanState};
use crate::state::observed::Observations;
use crate::state::observed::traffic::Traffic;

/// A finished plan's effect is measured for one planning interval, within these bounds.
const MEASURE_SECONDS: (f64, f64) = (2.0, 10.0);
/// The response before a plan is that of the reports of this long, as plans often follow a change.
const BEFORE: Duration = Duration::from_secs(2);
/// The most plans that one plan's record names as sharing its measurement.
const MAX_SHARERS: usize = 20;

/// The reports that bear on the response around plans.
#[derive(Default)]
pub(super) struct Measurements {
    after_plans: Vec<Measurement>,
    /// Those of the last [`BEFORE`], and since the last plan was done.
    latest: VecDeque<(Instant, Traffic)>,
}

/// The host traffic since a plan was done.
struct Measurement {
    plan: PlanId,
    since: Instant,
    traffic: Traffic,
    /// Another plan has started.
    is_overtaken: bool,
}

/// The trust follows from the stored plans, so a new leader knows it too.
pub fn trust(intent: &Intent, ages: &Ages) -> Trust {
    let planned = intent.plans().values().filter(|record| record.origin == Origin::Planner);
    let outcomes = planned.filter_map(|record| {
        let measured = Prediction {
            before_ms: 1e3 * record.measured_before_seconds?,
            after_ms: 1e3 * record.measured_after_seconds?,
        };
        let age_seconds = ages.of(record.ended?).as_secs_f64();
        Some(Outcome { plan: &record.plan, measured, age_seconds })
    });
    Trust::from_outcomes(outcomes, intent.policy().heat_window_seconds)
}

/// The other plans that had a job running at some time since `plan` started, and so have a part in
/// what has been measured for it.
fn sharers(intent: &Intent, id: PlanId, plan: &PlanRecord) -> Vec<PlanId> {
    let Some(start) = plan.jobs.first().map(|job| intent.jobs()[job].created) else {
        return Vec::new();
    };
    let has_run = |job| {
        let job: &JobRecord = &intent.jobs()[job];
        job.started.is_some() && job.ended.is_none_or(|end| end > start)
    };
    let others = intent.plans().iter().filter(|&(&other, record)| {
        other != id && record.ended.is_none_or(|end| end > start) && record.jobs.iter().any(has_run)
    });
    others.map(|(&other, _)| other).take(MAX_SHARERS).collect()
}

impl Measurements {
    /// Adds a report's traffic to the measurements that are under way.
    pub fn measure(&mut self, traffic: Traffic) {
        let (Self { after_plans, latest }, now) = (self, Instant::now());
        latest.push_back((now, traffic));
        while latest.pop_front_if(|(then, _)| now - *then > BEFORE).is_some() {}
        for measurement in after_plans {
            measurement.traffic = measurement.traffic + traffic;
        }
    }

    /// The mean response of the last few seconds, without the time before a plan that has just ended.
    pub fn present_response_seconds(&self, observations: &Observations) -> Option<f64> {
        let latest = self.latest.iter().fold(Traffic::default(), |sum, it| sum + it.1);
        latest.mean_response_seconds().or(observations.cluster_traffic().mean_response_seconds())
    }

    /// Begins to measure after the plans that a stored change completes. A plan that it starts cuts
    /// earlier measurements short.
    pub fn note_change(&mut self, intent: &Intent, change: &Change) {
        let Self { after_plans, latest } = self;
        for (&plan, record) in &change.plans {
            let before = intent.plans().get(&plan).map(|record| record.state);
            match record.as_ref().map(|record| record.state).filter(|&state| Some(state) != before)
            {
                Some(PlanState::Running) => {
                    after_plans.iter_mut().for_each(|it| it.is_overtaken = true)
                }
                Some(PlanState::Done) => {
                    let (since, traffic) = (Instant::now(), Traffic::default());
                    after_plans.push(Measurement { plan, since, traffic, is_overtaken: false });
                    latest.clear();
                }
                _ => {}
            }
        }
    }

    /// Ends the measurements that have lasted long enough, and returns their results.
    pub fn finish(&mut self, intent: &Intent) -> Change {
        let (least, most) = MEASURE_SECONDS;
        let seconds = intent.policy().planning_interval_seconds.clamp(least, most);
        let is_over = |it: &mut Measurement| {
            it.since.elapsed()
                >= Duration::from_secs_f64(if it.is_overtaken { least } else { seconds })
        };
        let mut change = Change::default();

        for Measurement { plan: id, traffic, .. } in self.after_plans.extract_if(.., is_over) {
            let Some(plan) = intent.plans().get(&id) else { continue };
            let measured_after_seconds = traffic.mean_response_seconds();
            let shared_with = sharers(intent, id, plan);
            let measured = PlanRecord { measured_after_seconds, shared_with, ..plan.clone() };
            traces::measure(id, &measured);
            if measured_after_seconds.is_some() {
                change.plans.insert(id, Some(measured));
            }
        }
        change
    }
}
