//! Finds the best exchanges that a plan does not make, and names what stopped each.
//!
//! An obstacle that lasts is named before one that passes by itself, so that nobody waits for a
//! move that will never come. Of several waits, the longest is named.

use super::exchange::{Exchange, Part};
use super::scan::{Filter, Scan, exchanges_to};
use crate::plan::{Rejected, Rejection};
use crate::planner::cluster::{Cluster, ROUNDING};
use crate::planner::draft::Draft;
use crate::policy::Strategy;

/// How many alternatives a step lists.
const PER_STEP: usize = 3;
/// How many candidates a plan lists.
const PER_PLAN: usize = 5;

/// A reason and, if it passes at a known time, the seconds until then.
type Obstacle = (Rejection, Option<f64>);

/// Adds an exchange to the draft, with the best other places for the same part.
pub(super) fn take(draft: &mut Draft, scan: &Scan, exchange: Exchange) -> Result<(), Rejection> {
    let cluster = &draft.cluster;
    let mut others = Vec::new();
    for to in scan.targets(cluster, exchange.part.drive(cluster), Filter::All) {
        others.extend(exchanges_to(exchange.part, to, &scan.parts(cluster, to, Filter::All)));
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
    let pairs = scan.pairs(cluster, Filter::All).into_iter();
    let all = pairs.flat_map(|pair| scan.exchanges(cluster, pair, Filter::All)).collect();
    best(draft, all, PER_PLAN, Rejection::Strategy)
}

/// The `count` exchanges that gain most, each with what stops it or else with `otherwise`.
fn best(
    draft: &mut Draft,
    exchanges: Vec<Exchange>,
    count: usize,
    otherwise: Rejection,
) -> Vec<Rejected> {
    let mut gains: Vec<_> = exchanges.into_iter().map(|e| (e.gain(&draft.cluster), e)).collect();
    gains.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = draft.cluster.objective() * ROUNDING;
    // Moves that can never be made, such as those to a small fast drive, would fill the list. So
    // its last place goes to the best that could be made, if no earlier place has one.
    let mut gainful = gains.iter().take_while(|(gain, _)| *gain > least);
    let possible = gainful.position(|(_, exchange)| exchange.refusal(&draft.cluster).is_none());
    if let Some(possible) = possible.filter(|&possible| possible >= count) {
        gains.swap(count - 1, possible);
    }
    let explained = gains.into_iter().take(count).map(|(gain, exchange)| {
        let obstacle =
            if gain > least { obstacle(draft, exchange) } else { Some((Rejection::NoGain, None)) };
        let (reason, wait_seconds) = obstacle.unwrap_or((otherwise, None));
        Rejected {
            candidate: exchange.describe(&draft.cluster),
            gain_ms: draft.gain_ms(exchange.proposal(&draft.cluster).change),
            reason,
            wait_seconds,
        }
    });
    explained.collect()
}

/// What stops an exchange that would gain.
fn obstacle(draft: &mut Draft, exchange: Exchange) -> Option<Obstacle> {
    let (cluster, facts) = (&draft.cluster, draft.cluster.facts);
    let mut holds = exchange.legs(cluster).filter_map(|(part, _)| part.hold(cluster));
    let one_way = exchange.partner.is_none() && facts.policy.strategy != Strategy::Default;
    let is_futile = exchange.legs(cluster).any(|(part, _)| facts.volumes[part.volume].is_futile);
    let lasting = (holds.find(|why| matches!(why, Rejection::Pinned | Rejection::Offline)))
        .or_else(|| exchange.refusal(cluster))
        .or(is_futile.then_some(Rejection::NoGain))
        .or(one_way.then_some(Rejection::Strategy));
    if let Some(reason) = lasting {
        return Some((reason, None));
    }
    let proposal = exchange.proposal(cluster);
    let limit = match draft.appraise(&proposal) {
        Ok(()) => None,
        Err(Rejection::StepLimit) => Some((Rejection::StepLimit, None)),
        Err(Rejection::CopyWindow) => {
            match facts.seconds_to_window(draft.copy_seconds(&proposal)) {
                None => return Some((Rejection::CopyWindow, None)),
                wait_seconds => Some((Rejection::CopyWindow, wait_seconds)),
            }
        }
        Err(lasting) => return Some((lasting, None)),
    };
    let waits = exchange.legs(&draft.cluster).flat_map(|(part, _)| waits(&draft.cluster, part));
    let seconds = |wait: &Obstacle| wait.1.unwrap_or(0.0);
    limit.into_iter().chain(waits).max_by(|a, b| seconds(a).total_cmp(&seconds(b)))
}

/// Everything that a part waits for, given that nothing holds it for good.
fn waits(cluster: &Cluster, part: Part) -> impl Iterator<Item = Obstacle> {
    let (facts, volume) = (cluster.facts, &cluster.facts.volumes[part.volume]);
    let reasons = volume.held.into_iter().chain(volume.settling.then_some(Rejection::Settling));
    let of_drive = part.is_on_settling_drive(cluster).then(|| {
        // A move off the drive that is only planned or running has all of its settling to come.
        let relieved = facts.snapshot.drives[part.drive(cluster)].relieved_unix_seconds;
        let seconds = facts.seconds_to_settle(relieved).unwrap_or(facts.policy.settle_seconds);
        (Rejection::Settling, Some(seconds))
    });
    reasons.map(move |reason| (reason, facts.wait_seconds(part.volume, reason))).chain(of_drive)
}
