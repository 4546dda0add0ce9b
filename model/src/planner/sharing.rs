//! How long steps take when they run at the same time, and share drives, budgets and nodes.
//!
//! Copies are taken to be a fluid. Where several need more of something than there is, each slows
//! down in that proportion, until the next of them ends.

use rustc_hash::FxHashMap;

use super::cost::{Shared, TaskCost};

/// Steps that end within this fraction of the time so far end together, which bounds the work.
const GRAIN: f64 = 0.01;

/// A step, or a task that is in flight.
pub(super) struct Copy<'a> {
    pub tasks: &'a [TaskCost],
    /// Positions among the copies.
    pub waits_for: Vec<usize>,
}

/// The time from each copy's start to its end.
pub(super) fn durations(copies: &[Copy]) -> Vec<f64> {
    let (mut seconds, mut is_done) = (vec![0.0; copies.len()], vec![false; copies.len()]);
    let mut waiting: Vec<usize> = (0..copies.len()).collect();
    // Each task under way: its copy, and the time that the rest of it would take alone.
    let mut running: Vec<(usize, &TaskCost, f64)> = Vec::new();
    let mut now = 0.0;
    loop {
        let is_ready = |copy: &mut usize| copies[*copy].waits_for.iter().all(|&it| is_done[it]);
        for copy in waiting.extract_if(.., is_ready) {
            running.extend(copies[copy].tasks.iter().map(|task| (copy, task, task.seconds)));
        }
        if running.is_empty() {
            return seconds;
        }
        let mut loads = FxHashMap::<Shared, (usize, f64)>::default();
        for (_, task, _) in running.iter().filter(|(.., left)| *left > 0.0) {
            for &(shared, needed) in task.needs.iter().filter(|(_, needed)| *needed > 0.0) {
                let load = loads.entry(shared).or_default();
                *load = (load.0 + 1, load.1 + needed / task.seconds);
            }
        }
        let slowness = |task: &TaskCost| {
            let needed = task.needs.iter().filter(|(_, needed)| *needed > 0.0);
            let shared = needed.filter_map(|(it, _)| loads.get(it)).filter(|load| load.0 > 1);
            shared.map(|load| load.1).fold(1.0, f64::max)
        };
        let ends = running.iter().map(|(_, task, left)| left * slowness(task));
        let span = ends.fold(f64::INFINITY, f64::min).max(GRAIN * now);
        let mut spent = FxHashMap::<usize, (f64, bool)>::default();
        running.retain_mut(|(copy, task, left)| {
            let needed = *left * slowness(task);
            let (longest, goes_on) = spent.entry(*copy).or_default();
            (*longest, *goes_on) = (longest.max(needed.min(span)), *goes_on || needed > span);
            *left -= span / slowness(task);
            needed > span
        });
        for (copy, (longest, goes_on)) in spent {
            seconds[copy] += longest;
            is_done[copy] = !goes_on;
        }
        now += span;
    }
}
