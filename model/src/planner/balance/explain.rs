//! Finds the best exchanges that a plan does not make, and names what stopped each.

use super::exchange::Exchange;
use super::scan::{Scan, Sift, ways};
use crate::plan::{Rejected, Rejection};
use crate::planner::draft::Draft;
use crate::policy::Strategy;

/// How many alternatives a step lists.
const PER_STEP: usize = 3;
/// How many candidates a plan lists.
const PER_PLAN: usize = 5;

/// Adds an exchange to the draft, with the best other places for the same part.
pub(super) fn take(draft: &mut Draft, scan: &Scan, exchange: Exchange) -> Result<(), Rejection> {
    let cluster = &draft.cluster;
    let mut others = Vec::new();
    for to in scan.targets(cluster, exchange.part.drive(cluster), Sift::All) {
        others.extend(ways(exchange.part, to, &scan.parts(cluster, to, Sift::All)));
    }
    others.retain(|&other| other != exchange);
    let rejected = best(draft, others, PER_STEP, Rejection::Outdone);
    let step = draft.push(exchange.proposal(&draft.cluster))?;
    step.rejected = rejected;
    if step.payback_seconds.is_none() {
        step.reason += " It gains nothing by itself, and makes way for later steps.";
    }
    Ok(())
}

/// The best exchanges that could follow the draft's last step.
pub(super) fn left_out(draft: &mut Draft) -> Vec<Rejected> {
    let (cluster, scan) = (&draft.cluster, Scan::new(&draft.cluster));
    let pairs = scan.pairs(cluster, Sift::All).into_iter();
    let all = pairs.flat_map(|pair| scan.exchanges(cluster, pair, Sift::All)).collect();
    best(draft, all, PER_PLAN, Rejection::Strategy)
}

/// The `count` exchanges that gain most, each with what stops it or else with `otherwise`.
fn best(
    draft: &mut Draft,
    exchanges: Vec<Exchange>,
    count: usize,
    otherwise: Rejection,
) -> Vec<Rejected> {
    let facts = draft.cluster.facts;
    let mut gains: Vec<_> = exchanges.into_iter().map(|e| (e.gain(&draft.cluster), e)).collect();
    gains.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = draft.cluster.objective() * crate::planner::cluster::ROUNDING;
    let explained = gains.into_iter().take(count).map(|(gain, exchange)| {
        let one_way = exchange.partner.is_none() && facts.policy.strategy != Strategy::Default;
        let reason = (gain <= least)
            .then_some(Rejection::NoGain)
            .or_else(|| exchange.obstacle(&draft.cluster))
            .or(one_way.then_some(Rejection::Strategy))
            .or_else(|| draft.appraise(&exchange.proposal(&draft.cluster)).err());
        Rejected {
            candidate: exchange.describe(&draft.cluster),
            gain_ms: facts.milliseconds(gain),
            reason: reason.unwrap_or(otherwise),
            wait_seconds: None,
        }
    });
    explained.collect()
}
