//! Chooses volumes' homes.
//!
//! Every strategy descends: it takes the best exchange that is worth taking until none is left.
//! With swaps alone, that is the method of Katsurashima, Ishikawa and Kikuchi. The default
//! strategy then anneals, to see past the local minimum, and goes straight to what it finds.
//! Steps that would copy a stripe twice are replaced by direct ones where those fit.
//! Last, `space` relieves the drives that are filling up.

mod anneal;
mod exchange;
mod explain;
mod route;
mod scan;
mod shortcut;
mod space;

pub(super) use exchange::{Exchange, Part};
pub(super) use space::make_room;

use self::scan::{Filter, Scan};
use super::cluster::{Cluster, ROUNDING};
use super::draft::Draft;
use super::index::DriveIndex;
use super::noise::{self, DETOUR_GAIN, STARTING_GAIN};
use crate::plan::{Rejected, Rejection};
use crate::policy::Strategy;

/// How many of the best exchanges between two drives are appraised in full.
const TRIES_PER_PAIR: usize = 3;
/// How many exchanges are appraised in full for one step.
const TRIES_PER_STEP: usize = 96;
/// How many partial scans may find nothing before a large cluster counts as settled.
const MAX_FRUITLESS_SCANS: usize = 64;

/// Adds moves and swaps to a draft, and gives the best that were left out.
pub(super) fn extend(draft: &mut Draft) -> Vec<Rejected> {
    let facts = draft.cluster.facts;
    let may_escape = facts.policy.strategy == Strategy::Default
        && facts.volumes.len() <= anneal::MAX_PARTS
        && facts.snapshot.drives.iter().all(|drive| !drive.saturated);
    let start = draft.clone();
    let taken = descend(draft);
    // A baseline's hypothetical plan shows the steps of the published method.
    if facts.counts_cost() || facts.policy.strategy == Strategy::Default {
        shortcut::take(draft, &start, &taken);
    }
    if may_escape {
        escape(draft, &start);
    } else if facts.policy.strategy == Strategy::EqualUtilization
        && start.cluster.objective() <= draft.cluster.objective()
    {
        // Even utilization is not the objective, and can be worse than what there was.
        *draft = start;
    }
    explain::left_out(draft)
}

/// Adds the best exchange that is worth taking until none is left, and gives those that it added.
fn descend(draft: &mut Draft) -> Vec<Exchange> {
    let mut scan = Scan::new(&draft.cluster);
    let (mut route, mut fruitless) = (Vec::new(), 0);
    while draft.left.steps > 0 && draft.left.seconds > 0.0 && fruitless < MAX_FRUITLESS_SCANS {
        let pairs = scan.pairs(&draft.cluster, Filter::Allowed);
        let taken = best_first(&draft.cluster, &scan, &pairs).into_iter().find_map(|exchange| {
            let from = exchange.part.drive(&draft.cluster);
            let taken =
                verdict(draft, exchange).and_then(|()| explain::take(draft, &scan, exchange));
            taken.ok()?;
            route.push(exchange);
            Some([from, exchange.to])
        });
        match taken {
            // A small cluster is rearranged as a whole, or jitter would soon disturb its other drives.
            Some(_) if scan.is_full => draft.rearranged.fill(true),
            Some(drives) => drives.into_iter().for_each(|drive| scan.spent[drive] = false),
            None if scan.is_full || pairs.is_empty() => break,
            None => {
                pairs.iter().for_each(|&(source, _)| scan.spent[source] = true);
                fruitless += 1;
            }
        }
    }
    route
}

/// The exchanges that the strategy likes, best first.
fn best_first(cluster: &Cluster, scan: &Scan, pairs: &[(DriveIndex, DriveIndex)]) -> Vec<Exchange> {
    let strategy = cluster.facts.policy.strategy;
    let level =
        if strategy == Strategy::EqualUtilization { even_utilization(cluster) } else { 0.0 };
    let by_score = |a: &(f64, Exchange), b: &(f64, Exchange)| b.0.total_cmp(&a.0);
    let mut best = Vec::new();
    for &(a, b) in pairs {
        let stake = cluster.drives[a].stats.outstanding + cluster.drives[b].stats.outstanding;
        let score = |exchange: Exchange| match (strategy, exchange.partner) {
            (Strategy::Default, _) | (Strategy::GreedySwap, Some(_)) => {
                exchange.net_gain(cluster) - stake * ROUNDING
            }
            (Strategy::EqualUtilization, Some(_)) => {
                utilization_gain(cluster, exchange, level) - ROUNDING
            }
            (_, None) => 0.0,
        };
        let exchanges = scan.exchanges(cluster, (a, b), Filter::Allowed).into_iter();
        let mut scored: Vec<_> =
            exchanges.map(|e| (score(e), e)).filter(|(s, _)| *s > 0.0).collect();
        scored.sort_by(by_score);
        best.extend(scored.into_iter().take(TRIES_PER_PAIR));
    }
    best.sort_by(by_score);
    best.into_iter().take(TRIES_PER_STEP).map(|(_, exchange)| exchange).collect()
}

/// Whether an allowed exchange is worth taking.
fn verdict(draft: &mut Draft, exchange: Exchange) -> Result<(), Rejection> {
    let facts = draft.cluster.facts;
    match draft.appraise(&exchange.proposal(&draft.cluster)) {
        // Left to itself, this baseline follows its own measure wherever that leads.
        Err(Rejection::NoGain)
            if facts.policy.strategy == Strategy::EqualUtilization && !facts.counts_cost() =>
        {
            Ok(())
        }
        verdict => verdict,
    }
}

/// The utilization that every drive would have if load were spread in proportion to speed.
fn even_utilization(cluster: &Cluster) -> f64 {
    let drives = cluster.facts.drives.iter().zip(cluster.drives.iter());
    let known = drives.filter(|(facts, _)| facts.request_seconds > 0.0);
    let (work, speed) = known.fold((0.0, 0.0), |(work, speed), (facts, state)| {
        let rate = facts.request_seconds.recip();
        (work + rate * state.stats.mean_utilization, speed + rate)
    });
    if speed > 0.0 { work / speed } else { 0.0 }
}

/// How much an exchange lowers the drives' summed squared distance from an even utilization.
fn utilization_gain(cluster: &Cluster, exchange: Exchange, level: f64) -> f64 {
    let facts = cluster.facts;
    let utilization = |part: Part, drive: DriveIndex| {
        let volume = &facts.volumes[part.volume];
        let load = super::layout::scaled(&volume.mean, &part.piece(cluster).share) * volume.hidden;
        facts.drives[drive].speed.demand(&load).utilization
    };
    let sides = [(exchange.part.drive(cluster), -1.0), (exchange.to, 1.0)];
    let closer = sides.into_iter().map(|(drive, sign)| {
        let net = utilization(exchange.part, drive)
            - exchange.partner.map_or(0.0, |p| utilization(p, drive));
        let distance = cluster.drives[drive].stats.mean_utilization - level;
        distance.powi(2) - (distance + sign * net).powi(2)
    });
    closer.sum()
}

/// Replaces the descent from `start`, which is in `draft`, with a better plan if there is one.
fn escape<'a>(draft: &mut Draft<'a>, start: &Draft<'a>) {
    let facts = draft.cluster.facts;
    if draft.left.steps == 0 || draft.left.seconds == 0.0 {
        return;
    }
    let Some(goal) = anneal::search(&start.cluster, &draft.cluster) else { return };
    let (first, start_objective) = (start.steps.len(), start.cluster.objective());
    let mut other = start.clone();
    let mut taken = route::follow(&mut other, &goal);
    taken.extend(descend(&mut other));
    shortcut::take(&mut other, start, &taken);

    let gain = draft.cluster.objective() - other.cluster.objective();
    let is_better = if facts.counts_cost() {
        // While a detour is under way hosts can be worse off than before, which is a cost too.
        let start_ms = start.response_ms();
        let price = |draft: &Draft| -> f64 {
            let steps = draft.steps[first..].iter().map(|step| {
                let worse = (step.predicted.before_ms / start_ms - 1.0).max(0.0);
                step.penalty_seconds + worse * start_objective * step.copy_seconds
            });
            steps.sum()
        };
        let least = if draft.steps.len() > first { DETOUR_GAIN } else { STARTING_GAIN };
        let (old, new) = (&draft.cluster.layouts, &other.cluster.layouts);
        let charge: f64 = new.indexed().map(|(at, it)| it.node_charge(facts, at, &old[at])).sum();
        let gain = (gain - charge) * facts.trust().homes;
        gain * facts.policy.payback_horizon_seconds > (price(&other) - price(draft)).max(0.0)
            && gain > noise::prediction_error_between(&draft.cluster, &other.cluster)
            && noise::loads_only_calm_drives(&draft.cluster, &other.cluster)
            && noise::is_assured_between(
                &draft.cluster,
                &other.cluster,
                least * other.cluster.objective(),
            )
    } else {
        gain > start_objective * ROUNDING
    };
    if is_better {
        *draft = other;
    }
}
