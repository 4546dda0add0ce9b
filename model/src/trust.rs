//! Closes the control loop: where plans keep gaining less than was predicted, the planner
//! believes less of the next gain of that kind.

use serde::{Deserialize, Serialize};

use crate::plan::{Plan, Prediction, StepKind};

/// What the model's own word weighs: as much as two plans that each predicted half the response.
const PRIOR_WEIGHT: f64 = 0.5;
/// Plans that deliver this much of their gain are trusted in full.
const GOOD_ENOUGH: f64 = 0.8;
/// A large enough gain is always worth another try.
const LEAST_TRUST: f64 = 0.05;

/// The fraction of a predicted gain that the planner counts on.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Trust {
    /// For promotions.
    pub pages: f64,
    /// For moves and swaps.
    pub homes: f64,
}

impl Default for Trust {
    fn default() -> Self {
        Self { pages: 1.0, homes: 1.0 }
    }
}

/// A plan that has run.
#[derive(Debug, Clone, Copy)]
pub struct Outcome<'a> {
    /// The plan.
    pub plan: &'a Plan,
    /// The mean response that agents timed around it.
    pub measured: Prediction,
    /// How long ago it ended.
    pub age_seconds: f64,
}

impl Trust {
    /// Fits measured gains to predicted ones by least squares, so a gain that is too small to
    /// measure weighs next to nothing. An outcome fades to 1/e in `fading_seconds`.
    pub fn from_outcomes<'a>(
        outcomes: impl Iterator<Item = Outcome<'a>>,
        fading_seconds: f64,
    ) -> Self {
        let mut sums = [(PRIOR_WEIGHT, PRIOR_WEIGHT); 2];
        for Outcome { plan, measured, age_seconds } in outcomes {
            let (predicted, measured) = (plan.predicted.saved_share(), measured.saved_share());
            if predicted > 0.0 {
                let moves_home = |kind| matches!(kind, StepKind::Move | StepKind::Swap);
                let sum =
                    &mut sums[usize::from(plan.steps.iter().any(|step| moves_home(step.kind)))];
                let weight = predicted * (-age_seconds / fading_seconds).exp();
                // A change of load during one plan must not outweigh several others.
                sum.0 += weight * measured.clamp(-predicted, 2.0 * predicted);
                sum.1 += weight * predicted;
            }
        }
        let [pages, homes] = sums.map(|(measured, predicted)| {
            (measured / predicted / GOOD_ENOUGH).clamp(LEAST_TRUST, 1.0)
        });
        Self { pages, homes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{PLAN_VERSION, Purpose};

    fn trust(plans: usize, predicted_ms: f64, measured_ms: f64, age_seconds: f64) -> Trust {
        let plan = Plan {
            version: PLAN_VERSION,
            purpose: Purpose::Automatic,
            summary: String::new(),
            predicted: Prediction { before_ms: 20.0, after_ms: predicted_ms },
            steps: Vec::new(),
            rejected: Vec::new(),
        };
        let measured = Prediction { before_ms: 20.0, after_ms: measured_ms };
        let outcome = Outcome { plan: &plan, measured, age_seconds };
        Trust::from_outcomes(std::iter::repeat_n(outcome, plans), 1_800.0)
    }

    #[test]
    fn trust_falls_with_repeated_misses_of_one_kind_and_returns_with_time() {
        assert!(trust(1, 10.0, 20.0, 0.0).pages > 0.8);
        let missed = trust(10, 10.0, 20.0, 0.0);
        assert!(missed.pages < 0.25 && missed.homes == 1.0, "{missed:?}");
        assert_eq!(trust(10, 10.0, 20.0, 7_200.0), Trust::default());
    }

    #[test]
    fn plans_that_deliver_or_that_promise_too_little_to_measure_cost_no_trust() {
        assert_eq!(trust(50, 10.0, 11.5, 0.0), Trust::default());
        assert_eq!(trust(50, 19.8, 25.0, 0.0), Trust::default());
    }
}
