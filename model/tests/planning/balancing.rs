//! Moves and swaps: what is chosen, what stops it, and how that is explained.

use ballast_model::plan::{Plan, Rejection, StepKind, Task, Work};
use ballast_model::planner::{Options, predict_ms};
use ballast_model::policy::{Policy, Strategy};
use ballast_model::snapshot::{Ceiling, Locality, Snapshot, Volume};
use ballast_model::units::GIB;
use rand::RngExt;

use crate::chance::assert_rare;
use crate::clusters::*;

type Edit = fn(&mut Snapshot, &mut Policy);

fn each(snapshot: &mut Snapshot, edit: fn(&mut Volume)) {
    snapshot.volumes.iter_mut().for_each(edit);
}

/// Two busy volumes share a drive, and another drive is empty.
fn crowded() -> Snapshot {
    let drives = [plain_drive("a", 100, 100.0), plain_drive("b", 100, 100.0)];
    cluster(drives, [plain_volume("v", "a", 10, &[45.0]), plain_volume("w", "a", 10, &[40.0])])
}

#[test]
fn a_step_states_its_effect_cost_and_alternatives() {
    let mut snapshot = crowded();
    snapshot.drives.push(plain_drive("fast", 1, 1_000.0));
    snapshot.volumes[1].pinned = true;
    let plan = default_plan(&snapshot);
    assert_eq!(
        plan.summary,
        "1 step copies 10 GiB, and the predicted mean response goes from 66.67 ms to 17.47 ms."
    );
    let step = &plan.steps[0];
    assert_eq!(
        step.reason,
        "Moving v from a to b takes peak utilization from 85% to 40% on a and from 0% to 45% on b."
    );
    assert_eq!(
        (&*step.rejected[0].candidate, step.rejected[0].reason),
        ("move v from a to fast", Rejection::NoRoom)
    );

    // Each of 10,240 pages takes 2 chunks and a label on a, and twice that on b, in the time that
    // hosts leave. Their load is taken a quarter and three quarters of the way from a to b.
    let [chunk, label] = [524_288.0, 4_096.0].map(|bytes| 0.01 + bytes / 200e6);
    let (mut seconds, mut penalty) = (10_240.0 * 0.002, 0.0);
    for (hosts, times) in [(73.75, 1.0), (51.25, 1.0), (11.25, 2.0), (33.75, 2.0)] {
        let (pages, spare) = (5_120.0 * times, 1.0 - hosts / 100.0);
        seconds += pages * (2.0 * chunk + label) / spare;
        penalty += pages * hosts * (2.0 * chunk * chunk + label * label) / (2.0 * spare);
    }
    let gain = 0.85 / 0.15 - 0.4 / 0.6 - 0.45 / 0.55;
    let stated = [step.copy_seconds, step.penalty_seconds, step.payback_seconds.unwrap()];
    for (stated, expected) in stated.into_iter().zip([seconds, penalty, penalty / gain]) {
        assert!((stated / expected - 1.0).abs() < 1e-9, "{stated} against {expected}");
    }
    assert_eq!(serde_json::from_str::<Plan>(&serde_json::to_string(&plan).unwrap()).unwrap(), plan);
}

#[test]
fn each_constraint_stops_the_move_and_is_named() {
    let cases: [(Rejection, Edit); 15] = [
        (Rejection::Pinned, |s, _| each(s, |v| v.pinned = true)),
        (Rejection::Busy, |s, _| each(s, |v| v.busy = true)),
        (Rejection::Settling, |s, _| each(s, |v| v.moved_unix_seconds = Some(0))),
        (Rejection::Unmeasured, |s, _| each(s, |v| v.watched_seconds = Some(5.0))),
        (Rejection::TierNotAllowed, |s, _| each(s, |v| v.allowed_tiers = vec!["ssd".into()])),
        (Rejection::NoRoom, |s, _| s.drives[1].used_bytes = Some(95 * GIB)),
        (Rejection::NoRoom, |s, _| {
            each(s, |v| (v.allocated_bytes, v.size_bytes) = (Some(GIB), 500 * GIB))
        }),
        (Rejection::Offline, |s, _| s.drives[1].online = false),
        (Rejection::Draining, |s, _| s.drives[1].draining = true),
        (Rejection::Saturated, |s, _| s.drives[1].saturated = true),
        (Rejection::NodeCeiling, |s, _| {
            s.ceilings.push(Ceiling {
                node: "b".into(),
                reads_per_second: Some(39.0),
                ..Ceiling::default()
            });
        }),
        (Rejection::NoPayback, |_, p| p.payback_horizon_seconds = 60.0),
        (Rejection::ByteLimit, |_, p| p.max_plan_bytes = 9 * GIB),
        (Rejection::CopyWindow, |_, p| p.copy_windows = vec!["01:00-06:00".parse().unwrap()]),
        (Rejection::CopyWindow, |_, p| p.copy_windows = vec!["22:00-00:10".parse().unwrap()]),
    ];
    assert_eq!(planned(&crowded()).len(), 1);
    for (reason, edit) in cases {
        let (mut snapshot, mut policy) = (crowded(), Policy::default());
        edit(&mut snapshot, &mut policy);
        let plan = plan_under(&snapshot, &policy);
        assert_eq!((outline(&plan), plan.rejected[0].reason), (Vec::new(), reason));
        assert!(plan.rejected[0].gain_ms > 40.0 && plan.summary.starts_with("Nothing moves"));
    }
}

/// The reason and the wait of the best candidate in `crowded`, once that has been edited.
fn obstacle(edit: impl Fn(&mut Snapshot, &mut Policy)) -> (Rejection, Option<f64>) {
    let (mut snapshot, mut policy) = (crowded(), Policy::default());
    snapshot.unix_seconds = 1_000;
    edit(&mut snapshot, &mut policy);
    let plan = plan_under(&snapshot, &policy);
    (plan.rejected[0].reason, plan.rejected[0].wait_seconds)
}

fn windows(policy: &mut Policy, windows: &[&str]) {
    policy.copy_windows = windows.iter().map(|text| text.parse().unwrap()).collect();
}

/// Each way to make `crowded` wait, with the seconds that are left, the shortest first.
const WAITS: [(Rejection, Option<f64>, Edit); 5] = [
    (Rejection::Busy, None, |s, _| each(s, |v| v.busy = true)),
    (Rejection::Unmeasured, Some(445.0), |s, _| each(s, |v| v.watched_seconds = Some(5.0))),
    (Rejection::Settling, Some(900.0), |s, _| each(s, |v| v.moved_unix_seconds = Some(100))),
    (Rejection::Settling, Some(1_700.0), |s, _| {
        (s.drives[0].saturated, s.drives[0].relieved_unix_seconds) = (true, Some(900));
    }),
    // The copy is too long for the window that is open, and for the next.
    (Rejection::CopyWindow, Some(6_200.0), |_, p| {
        windows(p, &["00:00-00:20", "01:00-01:10", "02:00-06:00"]);
    }),
];

#[test]
fn the_longest_wait_is_named_with_the_time_that_is_left() {
    for (position, (reason, seconds, wait)) in WAITS.into_iter().enumerate() {
        assert_eq!(obstacle(wait), (reason, seconds));
        // A busy volume may not be served at all, and then is not being watched either.
        for (.., shorter) in WAITS[..position].iter().filter(|_| reason != Rejection::Unmeasured) {
            let both = obstacle(|s, p| [shorter, &wait].iter().for_each(|edit| edit(s, p)));
            assert_eq!(both, (reason, seconds));
        }
    }
}

#[test]
fn an_obstacle_that_lasts_is_named_before_any_wait() {
    let lasting: [(Rejection, Edit); 7] = [
        (Rejection::NoRoom, |s, _| s.drives[1].capacity_bytes = GIB),
        (Rejection::TierNotAllowed, |s, _| each(s, |v| v.allowed_tiers = vec!["ssd".into()])),
        (Rejection::Pinned, |s, _| each(s, |v| v.pinned = true)),
        (Rejection::NodeCeiling, |s, _| {
            let (node, reads_per_second) = ("b".into(), Some(39.0));
            s.ceilings.push(Ceiling { node, reads_per_second, ..Ceiling::default() });
        }),
        (Rejection::NoPayback, |_, p| p.payback_horizon_seconds = 0.1),
        (Rejection::WithinError, |s, _| s.handling_seconds = 1_000.0),
        // No window is long enough, so waiting for one would not help.
        (Rejection::CopyWindow, |_, p| windows(p, &["01:00-01:10"])),
    ];
    for (reason, edit) in lasting {
        for (passing, _, wait) in WAITS {
            let named = obstacle(|s, p| [wait, edit].iter().for_each(|edit| edit(s, p)));
            assert_eq!(named, (reason, None), "beside {passing:?}");
        }
    }
}

#[test]
fn a_new_volume_that_is_larger_than_the_fast_drive_is_told_so() {
    let young = Volume { watched_seconds: Some(1.0), ..volume("v", "a/hdd", &[5.0; 16]) };
    let snapshot = cluster([hdd("a/hdd", 99), ssd("a/ssd", 1)], [young]);
    let plan = default_plan(&snapshot);
    let whole = plan.rejected.iter().find(|r| r.candidate == "move v from a/hdd to a/ssd").unwrap();
    assert_eq!(whole.why(), "the target lacks room");
}

#[test]
fn a_move_that_only_waits_is_listed_beside_many_better_ones_that_cannot_be_made() {
    let mut snapshot = crowded();
    snapshot.drives.extend((0..4).map(|d| plain_drive(&format!("fast{d}"), 1, 1_000.0)));
    each(&mut snapshot, |v| v.watched_seconds = Some(400.0));
    let plan = default_plan(&snapshot);
    let whys: Vec<String> = plan.rejected.iter().map(|rejected| rejected.why()).collect();
    assert_eq!(whys[..4], ["the target lacks room"; 4]);
    assert_eq!(whys[4], "the volume has not been watched for long enough; 50 s to go");
}

#[test]
fn a_copy_may_run_on_into_an_adjoining_window() {
    let copy_windows = ["22:00-00:10", "00:10-06:00"].map(|text| text.parse().unwrap()).to_vec();
    let policy = Policy { copy_windows, ..Policy::default() };
    assert_eq!(plan_under(&crowded(), &policy).steps.len(), 1);
}

#[test]
fn foreign_load_makes_a_drive_a_poor_target() {
    let mut snapshot = crowded();
    snapshot.drives[1].foreign_utilization = 0.7;
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_move_in_flight_counts_as_made_but_its_old_space_is_not_yet_free() {
    let mut snapshot = crowded();
    let work = Work::MoveHome { from: vec!["a".into()], to: vec!["b".into()] };
    snapshot.in_flight.push(Task { volume: "v".into(), work });
    assert_eq!(planned(&snapshot), [""; 0]);
    assert!((predict_ms(&snapshot, &Policy::default()).unwrap() - 17.47).abs() < 0.01);

    snapshot.drives[0].capacity_bytes = 20 * GIB;
    snapshot.volumes[1].iops = vec![0.0];
    snapshot.volumes[1].pinned = true;
    snapshot.volumes.push(plain_volume("x", "b", 10, &[45.0]));
    let plan = default_plan(&snapshot);
    let blocked = plan.rejected.iter().find(|r| r.candidate == "move x from b to a").unwrap();
    assert_eq!((plan.steps.len(), blocked.reason), (0, Rejection::NoRoom));
}

#[test]
fn volumes_that_peak_together_are_parted_though_their_means_are_even() {
    let drives = [plain_drive("a", 2, 100.0), plain_drive("b", 2, 100.0)];
    let (day, night) = ([45.0, 1.0], [1.0, 45.0]);
    let volumes = [("d1", "a", day), ("d2", "a", day), ("n1", "b", night), ("n2", "b", night)];
    let snapshot =
        cluster(drives, volumes.map(|(name, home, iops)| plain_volume(name, home, 1, &iops)));
    let steps = |strategy| plan_under(&snapshot, &Policy { strategy, ..Policy::default() }).steps;
    assert_eq!(steps(Strategy::EqualUtilization).len(), 0);
    for strategy in [Strategy::GreedySwap, Strategy::Default] {
        assert_eq!(
            steps(strategy).iter().map(|step| step.kind).collect::<Vec<_>>(),
            [StepKind::Swap]
        );
    }
}

#[test]
fn one_stripe_leaves_a_busy_drive_but_a_node_local_volume_stays_together() {
    let drives = [hdd("a/0", 99), hdd("a/1", 99), hdd("b/0", 99)];
    let neighbour = Volume { pinned: true, ..volume("w", "a/1", &[60.0]) };
    let mut snapshot = cluster(drives, [volume("v", "a/0,a/1", &[20.0; 4]), neighbour]);
    assert_eq!(planned(&snapshot), ["move v from a/0,a/1 to a/0,b/0"]);
    snapshot.volumes[0].locality = Locality::Node;
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn steps_wait_only_for_those_that_they_rely_on() {
    let drives =
        [("a", 2, 100.0), ("b", 1, 100.0), ("c", 1, 900.0), ("d", 9, 100.0), ("e", 9, 100.0)];
    let mut drives = drives.map(|(name, gib, iops)| plain_drive(name, gib, iops));
    let mut volumes = [("v", "a", 90.0), ("w", "c", 0.0), ("x", "d", 45.0), ("y", "d", 44.0)]
        .map(|(name, home, iops)| plain_volume(name, home, 1, &[iops]));
    drives[3..].iter_mut().for_each(|drive| drive.tier = "other".into());
    volumes[2..].iter_mut().for_each(|volume| volume.allowed_tiers = vec!["other".into()]);
    let plan = default_plan(&cluster(drives, volumes));
    assert_eq!(plan.steps.len(), 2);
    assert!(plan.steps.iter().all(|step| step.waits_for.is_empty()));
}

#[test]
fn the_live_strategy_takes_a_loss_to_reach_a_large_gain() {
    // The hot volume needs all of the fast drive, which two idle ones must leave first.
    let drives = [
        plain_drive("slow", 2, 100.0),
        plain_drive("fast", 2, 1_000.0),
        plain_drive("spare", 2, 50.0),
    ];
    let volumes = [("hot", "slow", 2, 80.0), ("x", "fast", 1, 1.0), ("y", "fast", 1, 1.0)];
    let snapshot = cluster(
        drives,
        volumes.map(|(name, home, gib, iops)| plain_volume(name, home, gib, &[iops])),
    );
    let plan = default_plan(&snapshot);
    assert_eq!(plan.placement(&snapshot)["hot"], "fast");
    assert!(plan.steps[0].reason.ends_with("makes way for later steps."));
    let arrival =
        plan.steps.iter().find(|step| step.tasks.iter().any(|t| t.volume == "hot")).unwrap();
    assert!(arrival.waits_for.contains(&0));

    // Half a detour would only do harm.
    let short = checked(
        &snapshot,
        &Policy::default(),
        Options { max_steps: Some(1), ..Options::default() },
    );
    assert_eq!(outline(&short), [""; 0]);
}

#[test]
fn a_large_cluster_relieves_every_overloaded_drive_past_those_that_cannot_be_helped() {
    let drives = (0..300).map(|d| plain_drive(&format!("d{d}"), 12, 100.0));
    let volumes = (0..3_000).map(|v| {
        let iops = match v % 300 {
            0..20 => 30.0,
            20..30 => 11.0,
            _ => 2.0,
        };
        Volume {
            pinned: v % 300 < 20,
            ..plain_volume(&format!("v{v}"), &format!("d{}", v % 300), 1, &[iops])
        }
    });
    let snapshot = cluster(drives.collect::<Vec<_>>(), volumes.collect::<Vec<_>>());
    let homes = homes_after(&snapshot, &default_plan(&snapshot));
    for drive in 20..300 {
        let here = snapshot.volumes.iter().zip(&homes).filter(|(_, home)| **home == drive);
        assert!(here.map(|(volume, _)| volume.iops[0]).sum::<f64>() < 60.0, "d{drive}");
    }
}

/// Up to 4 drives of unequal speed and 8 volumes of unequal size, with little room to spare.
pub fn small_case(seed: u64) -> Snapshot {
    let mut rng = rng(seed);
    let (drives, volumes, intervals) =
        (rng.random_range(2..=4), rng.random_range(4..=8), rng.random_range(1..=4));
    let mut snapshot = Snapshot::default();
    for d in 0..drives {
        let iops = [100.0, 200.0, 500.0, 1_000.0][rng.random_range(0..4)];
        snapshot.drives.push(plain_drive(&format!("d{d}"), rng.random_range(0..=4), iops));
    }
    let speed: f64 = snapshot.drives.iter().filter_map(|drive| drive.service_rate_iops).sum();
    let peak = speed * rng.random_range(0.5..2.0) / f64::from(volumes);
    for v in 0..volumes {
        let (home, gib) = (rng.random_range(0..drives), rng.random_range(1..=4));
        let iops: Vec<f64> = (0..intervals).map(|_| peak * rng.random::<f64>().powi(2)).collect();
        snapshot.drives[home].capacity_bytes += gib * GIB;
        snapshot.volumes.push(plain_volume(&format!("v{v}"), &format!("d{home}"), gib, &iops));
    }
    snapshot
}

/// The placements that one move or swap leads to without overfilling a drive.
fn neighbours(snapshot: &Snapshot, homes: &[usize]) -> Vec<Vec<usize>> {
    let mut all = Vec::new();
    let mut visit = |edit: &dyn Fn(&mut Vec<usize>)| {
        let (mut next, mut used) = (homes.to_vec(), [0; 4]);
        edit(&mut next);
        snapshot.volumes.iter().zip(&next).for_each(|(v, &home)| used[home] += v.size_bytes);
        if snapshot.drives.iter().zip(used).all(|(drive, used)| used <= drive.capacity_bytes) {
            all.push(next);
        }
    };
    for volume in 0..homes.len() {
        (0..snapshot.drives.len()).for_each(|drive| visit(&|next| next[volume] = drive));
        (0..volume).for_each(|other| visit(&|next| next.swap(volume, other)));
    }
    all
}

/// The best response of all placements that moves and swaps can reach.
fn exhaustive_ms(snapshot: &Snapshot, start: Vec<usize>) -> f64 {
    let mut seen = std::collections::HashSet::from([start.clone()]);
    let (mut open, mut best) = (vec![start], f64::INFINITY);
    while let Some(homes) = open.pop() {
        best = best.min(mm1_ms(snapshot, &homes));
        open.extend(neighbours(snapshot, &homes).into_iter().filter(|n| seen.insert(n.clone())));
    }
    best
}

/// Every plan ends with a descent, so no single step can improve it. Annealing is a random search
/// and can miss the best placement, so how often it does is a rate.
#[test]
fn the_default_is_within_a_hundredth_of_exhaustive_search_in_all_but_one_case_in_300() {
    let mut misses = Vec::new();
    for seed in 0..cases(120) {
        let snapshot = small_case(seed);
        let homes = homes_after(&snapshot, &checked(&snapshot, &Policy::default(), FREE_MOVES));
        let ms = mm1_ms(&snapshot, &homes);
        let is_no_better = |next: &Vec<usize>| mm1_ms(&snapshot, next) > ms * (1.0 - 1e-6);
        assert!(neighbours(&snapshot, &homes).iter().all(is_no_better), "seed {seed}");
        let ratio = ms / exhaustive_ms(&snapshot, homes);
        misses.extend((ratio > 1.01).then_some((seed, ratio)));
    }
    println!("{} of {} missed: {misses:.3?}", misses.len(), cases(120));
    assert_rare(&misses, cases(120), 1.0 / 300.0);
}
