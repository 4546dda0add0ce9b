//! Turns a goal into steps, each of which is allowed when its turn comes.

use std::collections::BTreeMap;

use super::anneal::Goal;
use super::exchange::{Exchange, Part};
use super::explain;
use super::scan::{Filter, Scan, exchanges_to};
use crate::planner::cluster::{Cluster, Space};
use crate::planner::draft::Draft;
use crate::planner::index::DriveIndex;

/// The longest chain of steps that may be spent on getting one more part to its goal.
const MAX_DETOUR_STEPS: usize = 5;
/// The most exchanges that one route tries in looking for detours.
const MAX_DETOUR_TRIALS: usize = 100_000;

/// Adds steps that lead to the goal, or as near to it as the limits allow, and gives them.
pub(super) fn follow(draft: &mut Draft, goal: &Goal) -> Vec<Exchange> {
    let scan = Scan::new(&draft.cluster);
    let (mut taken, mut trials) = (Vec::new(), MAX_DETOUR_TRIALS);
    while misplaced(&draft.cluster, goal) > 0 && draft.left.steps > 0 {
        let mut direct = direct_steps(&draft.cluster, goal).into_iter().map(|step| step.exchange);
        if let Some(exchange) = direct.find(|&e| explain::take(draft, &scan, e).is_ok()) {
            taken.push(exchange);
            continue;
        }
        let mut search = Detour {
            goal,
            scan: &scan,
            stuck_at: misplaced(&draft.cluster, goal),
            trials: &mut trials,
        };
        let mut cluster = draft.cluster.clone();
        let Some(detour) =
            (2..=MAX_DETOUR_STEPS).find_map(|depth| search.find(&mut cluster, depth))
        else {
            break;
        };
        for exchange in detour.into_iter().rev() {
            if explain::take(draft, &scan, exchange).is_err() {
                return taken;
            }
            taken.push(exchange);
        }
    }
    taken
}

pub(super) fn misplaced(cluster: &Cluster, goal: &Goal) -> usize {
    goal.iter().filter(|(part, drive)| part.drive(cluster) != *drive).count()
}

/// An exchange that brings a part to its goal and takes none from theirs.
pub(super) struct DirectStep {
    pub exchange: Exchange,
    /// It has no partner, or brings that to its goal too, so it leaves nothing to be copied twice.
    pub is_final: bool,
}

/// The allowed direct steps. Those that gain come first, and among them those that are final.
pub(super) fn direct_steps(cluster: &Cluster, goal: &Goal) -> Vec<DirectStep> {
    let pending = || goal.iter().copied().filter(|(part, to)| part.drive(cluster) != *to);
    let goals: BTreeMap<Part, DriveIndex> = pending().collect();
    let mut leaving = BTreeMap::<DriveIndex, Vec<Part>>::new();
    pending().for_each(|(part, _)| leaving.entry(part.drive(cluster)).or_default().push(part));
    let mut ranked = Vec::new();
    for (part, to) in pending() {
        let partners = leaving.get(&to).map_or(&[][..], Vec::as_slice);
        for exchange in exchanges_to(part, to, partners).filter(|e| e.obstacle(cluster).is_none()) {
            let is_final = exchange.partner.is_none_or(|p| goals[&p] == part.drive(cluster));
            let gain = exchange.gain(cluster);
            ranked.push(((gain > 0.0, is_final), gain, DirectStep { exchange, is_final }));
        }
    }
    ranked.sort_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
    ranked.into_iter().map(|(_, _, step)| step).collect()
}

/// A search for steps that make room when every misplaced part is blocked.
struct Detour<'d> {
    goal: &'d Goal,
    scan: &'d Scan,
    stuck_at: usize,
    trials: &'d mut usize,
}

impl Detour<'_> {
    /// At most `depth` exchanges, last first, after which fewer parts are misplaced.
    fn find(&mut self, cluster: &mut Cluster, depth: usize) -> Option<Vec<Exchange>> {
        let misplaced = misplaced(cluster, self.goal);
        if misplaced < self.stuck_at {
            return Some(Vec::new());
        }
        // An exchange places two parts at most.
        if misplaced >= self.stuck_at + 2 * depth {
            return None;
        }
        let exchanges: Vec<Exchange> = if depth == 1 {
            direct_steps(cluster, self.goal).into_iter().map(|step| step.exchange).collect()
        } else {
            let pairs = self.scan.pairs(cluster, Filter::Allowed).into_iter();
            let all = pairs.flat_map(|pair| self.scan.exchanges(cluster, pair, Filter::Allowed));
            // Hosts live through every step of a detour, so the least harmful are tried first.
            let mut gains: Vec<_> =
                all.map(|exchange| (exchange.gain(cluster), exchange)).collect();
            *self.trials = self.trials.saturating_sub(gains.len());
            gains.sort_by(|a, b| b.0.total_cmp(&a.0));
            gains.into_iter().map(|(_, exchange)| exchange).collect()
        };
        for exchange in exchanges {
            *self.trials = self.trials.checked_sub(1)?;
            let Ok(applied) = cluster.attempt(exchange.change(cluster), Space::Unreserved) else {
                continue;
            };
            let found = self.find(cluster, depth - 1);
            cluster.undo(applied);
            if let Some(mut steps) = found {
                steps.push(exchange);
                return Some(steps);
            }
        }
        None
    }
}
