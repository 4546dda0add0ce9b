//! A plan reaches its placement without copying a volume twice, wherever that can be done.

use std::collections::HashSet;

use ballast_model::plan::Plan;
use ballast_model::policy::{Policy, Strategy};
use ballast_model::snapshot::Snapshot;
use ballast_model::units::GIB;
use rand::RngExt;

use crate::balancing::small_case;
use crate::clusters::*;

fn copies_a_volume_twice(plan: &Plan) -> bool {
    let mut moved = HashSet::new();
    !plan.steps.iter().flat_map(|step| &step.tasks).all(|task| moved.insert(&task.volume))
}

#[test]
fn a_volume_goes_straight_to_where_a_move_and_a_swap_would_take_it() {
    // The best first step takes `hot` to `spare`, and the best second one swaps it with `warm`.
    let drives = [("slow", 100.0), ("fast", 200.0), ("spare", 140.0)];
    let volumes = [("hot", "slow", 90.0), ("warm", "fast", 60.0)];
    let snapshot = cluster(
        drives.map(|(name, iops)| plain_drive(name, 9, iops)),
        volumes.map(|(name, home, iops)| plain_volume(name, home, 1, &[iops])),
    );
    let mut steps = planned(&snapshot);
    steps.sort();
    assert_eq!(steps, ["move hot from slow to fast", "move warm from fast to spare"]);
}

/// Whether some order of moves and swaps, each of which ends where `goal` says, gets there without
/// overfilling a drive or taking it past 90% and past what it bears at either end.
fn has_direct_route(snapshot: &Snapshot, start: &[usize], goal: &[usize]) -> bool {
    let on = |homes: &[usize], drive: usize| {
        let here = snapshot.volumes.iter().zip(homes).filter(|(_, home)| **home == drive);
        let bytes: u64 = here.clone().map(|(volume, _)| volume.size_bytes).sum();
        let rate = |interval: usize| here.clone().map(|(v, _)| v.iops[interval]).sum::<f64>();
        let peak = (0..snapshot.intervals()).map(rate).fold(0.0, f64::max);
        (bytes, peak / snapshot.drives[drive].service_rate_iops.unwrap())
    };
    let is_allowed = |homes: &[usize]| {
        snapshot.drives.iter().enumerate().all(|(position, drive)| {
            let [(bytes, peak), first, last] = [homes, start, goal].map(|h| on(h, position));
            bytes <= drive.capacity_bytes && peak <= first.1.max(last.1).max(0.9)
        })
    };
    let (mut seen, mut open) = (HashSet::from([start.to_vec()]), vec![start.to_vec()]);
    while let Some(homes) = open.pop() {
        for (a, b) in (0..homes.len()).flat_map(|a| (0..=a).map(move |b| (a, b))) {
            let mut next = homes.clone();
            (next[a], next[b]) = (goal[a], goal[b]);
            let is_step = a == b || (homes[a], homes[b]) == (goal[b], goal[a]);
            if is_step && is_allowed(&next) && seen.insert(next.clone()) {
                open.push(next);
            }
        }
    }
    seen.contains(goal)
}

#[test]
fn no_plan_copies_a_volume_twice_where_direct_steps_reach_its_placement() {
    let mut long_plans = 0;
    for seed in 0..cases(600) {
        let (mut snapshot, mut rng) = (small_case(seed), rng(!seed));
        for drive in &mut snapshot.drives {
            drive.capacity_bytes += rng.random_range(0..6) * GIB;
        }
        let policy = Policy {
            strategy: if seed % 4 == 0 { Strategy::GreedySwap } else { Strategy::Default },
            max_steps: [2, 3, 100][rng.random_range(0..3)],
            ..Policy::default()
        };
        let plan = plan_under(&snapshot, &policy);
        let start = homes_after(&snapshot, &Plan { steps: Vec::new(), ..plan.clone() });
        let is_wasteful = copies_a_volume_twice(&plan)
            && has_direct_route(&snapshot, &start, &homes_after(&snapshot, &plan));
        assert!(!is_wasteful, "seed {seed}: {:#?}", outline(&plan));
        long_plans += u64::from(plan.steps.len() > 1);
    }
    assert!(long_plans > cases(600) / 4, "only {long_plans} plans had several steps");
}
