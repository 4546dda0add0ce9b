//! Two other accounts of ΔTP, the processor time that contention adds to a request.
//!
//! Both correct the independent model, and take ρ = λ TC / NC from it. Their ceiling is the λ at
//! which λ = NP / (TP + ΔTP), or NC / TC if that is lower.

use super::contention::Contention;
use super::tree::Tree;
use super::{Configuration, Measurement};

/// Halvings that leave an interval far narrower than any measurement's error.
const BISECTIONS: usize = 48;

/// ΔTP = βρ ρ + βr Rr + βw Rw. Only the sums TPr + βr and TPw + βw can be measured, so they are
/// `base`'s processor times.
pub(super) fn linear_ceiling(base: &Contention, beta_seconds: f64, at: &Configuration) -> f64 {
    let one = base.demand_of_one(at);
    let slope = beta_seconds / f64::from(at.processors) * one.path;
    let seconds = (one.processor + (one.processor * one.processor + 4.0 * slope).sqrt()) / 2.0;
    seconds.max(one.path).recip()
}

/// ΔTP from a regression tree on ρ and Rr. The third input, Rw = 1 − Rr, offers no other split.
pub(super) struct TreeModel {
    base: Contention,
    added_seconds: Tree<2>,
}

impl TreeModel {
    pub fn fit(base: Contention, measurements: &[Measurement]) -> Self {
        let sample =
            |&Measurement { configuration: at, requests_per_second: rate }: &Measurement| {
                let one = base.demand_of_one(&at);
                let added = f64::from(at.processors) * (rate.recip() - one.processor);
                ([rate * one.path, at.read_share], added)
            };
        let added_seconds = Tree::grow(&mut Vec::from_iter(measurements.iter().map(sample)));
        Self { base, added_seconds }
    }

    pub fn ceiling(&self, at: &Configuration) -> f64 {
        let one = self.base.demand_of_one(at);
        let (mut low, mut high) = (0.0f64, one.path.recip());
        for _ in 0..BISECTIONS {
            let rate = low.midpoint(high);
            let added = self.added_seconds.value([rate * one.path, at.read_share]);
            if rate * (one.processor + added / f64::from(at.processors)) < 1.0 {
                low = rate;
            } else {
                high = rate;
            }
        }
        high
    }
}
