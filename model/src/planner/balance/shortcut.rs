//! Finds a route to a plan's placement that copies fewer stripes a second time.
//!
//! A descent looks one step ahead, so a later step may move on what an earlier one has placed.
//! Once the end is known, most stripes can go straight there.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::anneal::Goal;
use super::exchange::Exchange;
use super::scan::Scan;
use super::{explain, route};
use crate::plan::Rejection;
use crate::planner::cluster::{Cluster, Space};
use crate::planner::draft::Draft;
use crate::planner::index::DriveIndex;

/// A shortcut takes no drive past this utilization, unless the plan starts or ends with the drive
/// as busy. A second copy harms hosts less than an overload for as long as a copy lasts.
const PASSING_UTILIZATION: f64 = 0.9;
/// Figures within this ratio differ only by the order in which they were summed.
const SAME: f64 = 1.000_001;
/// The parts that a search may consider in backtracking, beyond those of its first attempt.
const SPARE_TRIALS: usize = 50_000;
/// The most that it considers in all. A first attempt for 2,000 parts takes about this many.
const MAX_TRIALS: usize = 2_000_000;

/// Replaces the exchanges `taken`, which led from `start` to `draft`, with a shorter route if
/// there is one. If that route passes a limit of an automatic plan, the last exchanges are left
/// to the next plan.
pub(super) fn take<'a>(draft: &mut Draft<'a>, start: &Draft<'a>, taken: &[Exchange]) {
    let Some(mut route) = find(&start.cluster, taken) else { return };
    let mut kept = taken.len();
    loop {
        match replay(start, &route) {
            Ok(mut short) => {
                std::mem::swap(&mut short.rearranged, &mut draft.rearranged);
                *draft = short;
                return;
            }
            Err((Rejection::StepLimit | Rejection::CopyWindow, unmade))
                if start.cluster.facts.counts_cost() && kept > unmade.div_ceil(2) =>
            {
                kept -= unmade.div_ceil(2);
                let taken = &taken[..kept];
                route = find(&start.cluster, taken).unwrap_or_else(|| taken.to_vec());
            }
            Err(_) => return,
        }
    }
}

/// `start` with a route added, or else what stops the route and how many of its steps are unmade.
fn replay<'a>(start: &Draft<'a>, route: &[Exchange]) -> Result<Draft<'a>, (Rejection, usize)> {
    if route.len() > start.left.steps {
        return Err((Rejection::StepLimit, route.len() - start.left.steps));
    }
    let (mut draft, scan) = (start.clone(), Scan::new(&start.cluster));
    for (made, &exchange) in route.iter().enumerate() {
        let obstacle = exchange.obstacle(&draft.cluster).map_or(Ok(()), Err);
        obstacle
            .and_then(|()| explain::take(&mut draft, &scan, exchange))
            .map_err(|reason| (reason, route.len() - made))?;
    }
    Ok(draft)
}

/// A route from `start` that ends where `taken` does, with fewer copies.
fn find(start: &Cluster, taken: &[Exchange]) -> Option<Vec<Exchange>> {
    let (mut places, mut copies) = (BTreeMap::new(), 0);
    for exchange in taken {
        let from = places.insert(exchange.part, exchange.to);
        let from = from.unwrap_or_else(|| exchange.part.drive(start));
        places.extend(exchange.partner.map(|partner| (partner, from)));
        copies += 1 + usize::from(exchange.partner.is_some());
    }
    let goal: Goal = places.into_iter().filter(|(part, to)| part.drive(start) != *to).collect();
    if copies == goal.len() {
        return None;
    }
    let mut end = start.clone();
    for exchange in taken {
        end.apply(exchange.change(&end));
    }
    let mut search = Search {
        ends: [start, &end],
        goal: &goal,
        route: Vec::new(),
        best: None,
        best_recopies: copies - goal.len(),
        seen: FxHashMap::default(),
        trials: (goal.len().pow(2) + SPARE_TRIALS).min(MAX_TRIALS),
    };
    search.extend(&mut start.clone(), 0);
    search.best
}

/// A depth-first search among the steps that each bring a part to its goal.
struct Search<'s, 'a> {
    /// The cluster before and after the plan.
    ends: [&'s Cluster<'a>; 2],
    goal: &'s Goal,
    /// The steps that lead to the state being searched.
    route: Vec<Exchange>,
    best: Option<Vec<Exchange>>,
    /// How many copies the best route makes beyond one for each part. At first, the plan's own.
    best_recopies: usize,
    /// The fewest such copies with which each placement of the goal's parts has been reached.
    seen: FxHashMap<Vec<DriveIndex>, usize>,
    trials: usize,
}

impl Search<'_, '_> {
    fn extend(&mut self, cluster: &mut Cluster, recopies: usize) {
        let misplaced = route::misplaced(cluster, self.goal);
        if misplaced == 0 {
            // A home that passes through a drive picks up its promoted pages there, so the same
            // homes can give another response.
            if cluster.objective() <= self.ends[1].objective() * SAME {
                (self.best, self.best_recopies) = (Some(self.route.clone()), recopies);
            }
            return;
        }
        self.trials = self.trials.saturating_sub(misplaced);
        let places = self.goal.iter().map(|(part, _)| part.drive(cluster)).collect();
        let fewest = self.seen.entry(places).or_insert(usize::MAX);
        if *fewest <= recopies {
            return;
        }
        *fewest = recopies;

        let mut steps = route::direct_steps(cluster, self.goal);
        steps.sort_by_key(|step| !step.is_final);
        for step in steps {
            let recopies = recopies + usize::from(!step.is_final);
            if recopies >= self.best_recopies || self.trials == 0 {
                return;
            }
            let change = step.exchange.change(cluster);
            let Ok(applied) = cluster.attempt(change, Space::Unreserved) else { continue };
            if applied.touched.iter().all(|(drive, _)| self.may_bear(cluster, *drive)) {
                self.route.push(step.exchange);
                self.extend(cluster, recopies);
                self.route.pop();
            }
            cluster.undo(applied);
        }
    }

    fn may_bear(&self, cluster: &Cluster, drive: DriveIndex) -> bool {
        let peak = |cluster: &Cluster| cluster.peak_utilization(drive);
        let most = self.ends.into_iter().map(peak).fold(PASSING_UTILIZATION, f64::max);
        peak(cluster) <= most * SAME
    }
}
