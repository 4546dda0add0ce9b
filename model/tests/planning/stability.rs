//! Situations in which planners are known to thrash, or to misread a drive.

use std::collections::{HashMap, HashSet};

use ballast_model::ids::PageIndex;
use ballast_model::plan::{Rejection, Step, StepKind, Task, Work};
use ballast_model::planner::{Options, predict_ms};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Link, Page, Snapshot, Volume};
use rand::RngExt;

use crate::chance::assert_rare;
use crate::clusters::*;

#[test]
fn when_no_placement_balances_the_load_nothing_moves_and_the_plan_says_why() {
    let drives = ["a", "b", "c"].map(|name| plain_drive(name, 100, 100.0));
    let snapshot = cluster(
        drives,
        [plain_volume("giant", "a", 10, &[130.0]), plain_volume("v", "b", 10, &[5.0])],
    );
    for options in [Options::default(), FREE_MOVES] {
        let plan = checked(&snapshot, &Policy::default(), options);
        assert_eq!(plan.steps, []);
        assert_eq!(
            plan.summary,
            "Nothing moves, because no step would lower the response time. \
             a stays overloaded, at 130% in its busiest interval."
        );
    }
}

/// Volumes with skewed heat, piled on HDDs of unequal speed, and maybe a small SSD.
fn unbalanced(rng: &mut Rng, with_ssd: bool) -> Snapshot {
    let mut snapshot = cluster([], []);
    let hdds = rng.random_range(3..=6);
    let mut speed = 0.0;
    for d in 0..hdds {
        let overhead_ms = [4.0, 8.0, 12.0][rng.random_range(0..3)];
        snapshot.drives.push(drive(&format!("n{d}/hdd"), "hdd", 32 * 12, overhead_ms, 1.0));
        speed += 1e3 / overhead_ms;
    }
    snapshot.drives.extend(with_ssd.then(|| ssd("n0/ssd", 24)));
    let volumes = hdds * rng.random_range(2..=6);
    let mean = speed * rng.random_range(0.3..0.7) / volumes as f64;
    for v in 0..volumes {
        let hottest = mean * 3.0 * rng.random::<f64>().powi(2) / 4.0;
        let heat: Vec<f64> = (1..=32).map(|rank| hottest / f64::from(rank)).collect();
        snapshot.volumes.push(volume(&format!("v{v}"), &format!("n{}/hdd", v % hdds), &heat));
    }
    snapshot
}

/// The snapshot with each volume's load off by up to `jitter`, and each page's heat as well.
fn jittered(snapshot: &Snapshot, rng: &mut Rng, jitter: f64) -> Snapshot {
    let mut snapshot = snapshot.clone();
    let mut factor = || 1.0 + jitter * rng.random_range(-1.0..1.0);
    for volume in &mut snapshot.volumes {
        volume.load = vec![volume.page_load() * factor()];
        for page in volume.pages.iter_mut().flat_map(|group| &mut group.pages) {
            *page = Page::new(page.index, page.load() * factor());
        }
    }
    snapshot
}

/// What became of one cluster that was planned many times.
struct Settled {
    seed: u64,
    /// Every step, with its round.
    steps: Vec<(usize, Step)>,
    /// A plan that changed homes made the response under the true load worse than it may.
    was_harmed: bool,
    /// The final response over the best that free moves could reach.
    excess: f64,
    /// That best placement keeps the drives that it changes under 70%. Above that, an error of a fifth in the
    /// load can turn a large gain into a loss, and the planner holds back by design.
    is_calm: bool,
}

/// Plans `rounds` times on fresh readings.
fn settle(seed: u64, jitter: f64, rounds: usize) -> Settled {
    let (mut rng, policy) = (rng(seed), Policy::default());
    let mut truth = unbalanced(&mut rng, seed.is_multiple_of(2));
    let (mut steps, mut was_harmed) = (Vec::new(), false);
    for round in 0..rounds {
        let plan = plan_under(&jittered(&truth, &mut rng, jitter), &policy);
        let before_ms = predict_ms(&truth, &policy).unwrap();
        plan.steps.iter().flat_map(|step| &step.tasks).for_each(|task| truth.apply(task));
        was_harmed |= plan.steps.iter().any(|step| step.kind >= StepKind::Move)
            && predict_ms(&truth, &policy).unwrap() > before_ms * allowed_slowdown(&plan.steps);
        truth.unix_seconds += 3_600;
        steps.extend(plan.steps.into_iter().map(|step| (round, step)));
    }
    let best = checked(&truth, &policy, FREE_MOVES);
    let effects = best.steps.iter().flat_map(|step| &step.drives);
    let peaks: HashMap<_, _> = effects.map(|e| (&e.drive, e.utilization_after)).collect();
    let excess = best.predicted.before_ms / best.predicted.after_ms;
    Settled { seed, steps, was_harmed, excess, is_calm: peaks.values().all(|&peak| peak < 0.7) }
}

/// Fails if the clusters for which `misses` holds are more than `rate` of them.
#[track_caller]
fn assert_few(runs: &[Settled], what: &str, rate: f64, misses: impl Fn(&Settled) -> bool) {
    let seeds: Vec<u64> = runs.iter().filter(|run| misses(run)).map(|run| run.seed).collect();
    println!("{what}: {} of {}", seeds.len(), runs.len());
    assert_rare(&seeds, runs.len() as u64, rate);
}

fn assert_near_the_best(runs: &[Settled]) {
    let mut excesses: Vec<f64> = runs.iter().map(|run| run.excess).collect();
    excesses.sort_by(f64::total_cmp);
    let mean = excesses.iter().sum::<f64>() / runs.len() as f64;
    let (median, worst) = (excesses[runs.len() / 2], excesses[runs.len() - 1]);
    println!("over the best: median {median:.3}, mean {mean:.3}, worst {worst:.3}");
    assert_few(runs, "twice the best", 0.01, |run| run.excess > 2.0);
    assert_few(runs, "15% over the best", 0.05, |run| run.excess > 1.15);
    assert_few(runs, "the same, though calm", 0.025, |run| run.excess > 1.15 && run.is_calm);
}

#[test]
fn steady_load_causes_no_moves_after_settling() {
    let runs: Vec<Settled> = (0..cases(20)).map(|seed| settle(seed, 0.0, 6)).collect();
    for Settled { seed, steps, was_harmed, .. } in &runs {
        assert!(!was_harmed && steps.iter().all(|(round, _)| *round < 3), "seed {seed}");
    }
    assert_near_the_best(&runs);
}

impl Settled {
    /// The steps from ten rounds after the first change of home. A cluster on the brink of that
    /// change can take any number of rounds to make it.
    fn late_steps(&self) -> impl Iterator<Item = &Step> {
        let first = self.steps.iter().find(|(_, step)| step.kind >= StepKind::Move);
        let late = first.map_or(0, |(round, _)| *round) + 10;
        self.steps.iter().filter(move |(round, _)| *round >= late).map(|(_, step)| step)
    }

    /// The pages of the late steps, in order, each with its volume.
    fn late_pages(&self) -> impl Iterator<Item = (StepKind, (&String, &PageIndex))> {
        self.late_steps().flat_map(|step| {
            let Task { volume, work } = &step.tasks[0];
            let pages = if let Work::MovePages { pages, .. } = work { &pages[..] } else { &[] };
            pages.iter().map(move |page| (step.kind, (volume, page)))
        })
    }
}

/// Whatever a planner's threshold, some cluster lies so near it that only a rare reading carries
/// it over. So late moves cannot be ruled out, and these are their rates.
#[test]
fn under_load_that_jitters_by_a_fifth_few_clusters_move_anything_after_settling() {
    let runs: Vec<Settled> = (0..cases(20)).map(|seed| settle(seed, 0.2, 60)).collect();
    assert_few(&runs, "late homes", 0.05, |run| {
        run.late_steps().any(|step| step.kind >= StepKind::Move)
    });
    assert_few(&runs, "harmed", 0.03, |run| run.was_harmed);
    assert_near_the_best(&runs);

    // Every other cluster has an SSD.
    let runs: Vec<Settled> = runs.into_iter().step_by(2).collect();
    assert_few(&runs, "late pages", 0.45, |run| run.late_pages().count() > 0);
    assert_few(&runs, "over two late trades", 0.02, |run| run.late_pages().count() > 4);
    assert_few(&runs, "demoted and promoted again", 0.01, |run| {
        let mut demoted = HashSet::new();
        run.late_pages().any(|(kind, page)| {
            demoted.extend((kind == StepKind::Demote).then_some(page));
            kind == StepKind::Promote && demoted.contains(&page)
        })
    });
}

/// Three nearly full HDDs and a small SSD, with the busiest volume on the slowest drive.
fn like_the_demo() -> Snapshot {
    let hdds = [("a/mid", 56, 8.0), ("b/fast", 56, 4.0), ("c/slow", 80, 13.3)];
    let hdds = hdds.map(|(name, slots, overhead_ms)| drive(name, "hdd", slots, overhead_ms, 1.0));
    let loads = [
        ("orders", "c/slow", 40.0),
        ("web", "a/mid", 25.0),
        ("backup", "b/fast", 1.0),
        ("mail", "c/slow", 8.0),
        ("wiki", "a/mid", 6.0),
        ("logs", "b/fast", 10.0),
    ];
    let zipf: Vec<f64> = (1..=24).map(|rank| f64::from(rank).powf(-0.9)).collect();
    let sum: f64 = zipf.iter().sum();
    let volumes = loads.map(|(name, home, iops)| {
        volume(name, home, &zipf.iter().map(|share| iops * share / sum).collect::<Vec<_>>())
    });
    let mut snapshot = cluster([&hdds[..], &[ssd("a/ssd", 11)]].concat(), volumes);
    snapshot.handling_seconds = 0.000_25;
    snapshot
}

#[test]
fn a_large_swap_is_not_followed_by_one_within_the_error_of_the_prediction() {
    let (mut trifling, mut refusals) = (Vec::new(), 0);
    for seed in 0..cases(200) {
        let snapshot = jittered(&like_the_demo(), &mut rng(seed), 0.2);
        let plan = default_plan(&snapshot);
        assert_ne!(plan.placement(&snapshot)["orders"], "c/slow", "seed {seed}");
        // A step's two drives bear over half of the response, and 7% of that is over 3% of it all.
        // Only a step that makes way for others may gain less.
        let mut homes = plan.steps.iter().filter(|step| step.kind >= StepKind::Move);
        let is_trifling = |step: &Step| step.predicted.after_ms > 0.97 * step.predicted.before_ms;
        trifling.extend(homes.any(is_trifling).then_some(seed));
        refusals += plan.rejected.iter().filter(|r| r.reason == Rejection::WithinError).count();
    }
    assert_rare(&trifling, cases(200), 0.02);
    assert!(refusals > 0, "no such swap was on offer");
}

/// `count` pairs of drives in tiers of their own. On each pair, moving the one volume
/// shortens its response by `gain`. A crowded drive beside them starts a plan.
fn small_gains(count: usize, gain: f64) -> Snapshot {
    let mut snapshot = cluster(
        ["crowded", "empty"].map(|name| plain_drive(name, 9, 100.0)),
        ["v", "w"].map(|name| plain_volume(name, "crowded", 1, &[40.0])),
    );
    for pair in 0..count {
        let (tier, old) = (format!("t{pair}"), format!("old{pair}"));
        let drives = [(old.clone(), 110.0), (format!("new{pair}"), 10.0 + 100.0 / (1.0 - gain))];
        for (name, iops) in drives {
            snapshot.drives.push(Drive { tier: tier.clone(), ..plain_drive(&name, 1, iops) });
        }
        let volume = plain_volume(&format!("v{pair}"), &old, 1, &[10.0]);
        snapshot.volumes.push(Volume { allowed_tiers: vec![tier], ..volume });
    }
    snapshot
}

#[test]
fn a_gain_is_held_to_the_error_on_its_own_drives_however_large_the_cluster() {
    for pairs in [1, 40] {
        let mut snapshot = small_gains(pairs, 0.06);
        snapshot.volumes[..2].iter_mut().for_each(|v| v.allowed_tiers = vec![String::new()]);
        let plan = default_plan(&snapshot);
        assert_eq!(plan.steps.len(), 1);
        assert!(was_rejected(&plan, Rejection::WithinError) || pairs > 1);
        assert_eq!(checked(&snapshot, &Policy::default(), FREE_MOVES).steps.len(), 1 + pairs);

        // Each of these gains 0.2% of the larger cluster's mean.
        snapshot.drives = small_gains(pairs, 0.09).drives;
        assert_eq!(planned(&snapshot).len(), 1 + pairs);
    }
}

#[test]
fn an_overload_is_ended_though_a_fifth_less_load_would_end_it_too() {
    let drives = [plain_drive("a", 9, 100.0), plain_drive("b", 9, 300.0)];
    let pinned = |name, home, iops| Volume { pinned: true, ..plain_volume(name, home, 1, &[iops]) };
    let volumes =
        [plain_volume("v", "a", 1, &[65.0]), pinned("w", "a", 55.0), pinned("x", "b", 170.0)];
    assert_eq!(planned(&cluster(drives, volumes)), ["move v from a to b"]);
}

#[test]
fn a_volume_that_overloads_any_drive_is_left_alone_on_one() {
    let drives = ["a", "b"].map(|name| plain_drive(name, 100, 100.0));
    let volumes = [plain_volume("giant", "a", 10, &[400.0]), plain_volume("v", "a", 10, &[2.0])];
    assert_eq!(planned(&cluster(drives, volumes)), ["move v from a to b"]);
}

#[test]
fn tiering_and_balancing_do_not_undo_each_other() {
    // By its load, `spiky` belongs on the fast HDD. Once its one hot page is on the SSD, it is the
    // quieter of the two, and belongs where it is.
    let drives = [
        drive("a/slow", "hdd", 9, 12.0, 1.0),
        drive("b/fast", "hdd", 9, 4.0, 1.0),
        ssd("c/ssd", 2),
    ];
    let mut heat = [0.5; 8];
    heat[0] = 70.0;
    let mut snapshot =
        cluster(drives, [volume("spiky", "a/slow", &heat), volume("even", "b/fast", &[4.0; 8])]);
    let mut without_ssd = snapshot.clone();
    without_ssd.drives.pop();
    assert_eq!(
        planned(&without_ssd),
        ["swap spiky from a/slow to b/fast and even from b/fast to a/slow"]
    );

    let rounds: Vec<_> =
        (0..5).flat_map(|_| outline(&run_round(&mut snapshot, &Policy::default()))).collect();
    assert_eq!(rounds, ["promote 1 page of spiky to c/ssd"]);
}

#[test]
fn a_saturated_reading_is_a_lower_bound_and_each_move_settles_before_the_next() {
    let drives = ["a", "b", "c"].map(|name| plain_drive(name, 100, 100.0));
    let mut snapshot =
        cluster(drives, ["v", "w", "x"].map(|name| plain_volume(name, "a", 1, &[32.0])));
    assert_eq!(planned(&snapshot).len(), 2);

    snapshot.drives[0].saturated = true;
    let plan = default_plan(&snapshot);
    assert_eq!((plan.steps.len(), plan.rejected[0].reason), (1, Rejection::Settling));
    assert!(
        plan.steps[0]
            .drives
            .iter()
            .any(|effect| effect.drive != "a" && effect.utilization_after > 0.39)
    );

    snapshot.in_flight = plan.steps[0].tasks.clone();
    assert_eq!(planned(&snapshot), [""; 0]);
    let task = snapshot.in_flight.remove(0);
    snapshot.apply(&task);
    assert_eq!(planned(&snapshot), [""; 0]);
    snapshot.unix_seconds += 1_800;
    assert_eq!(planned(&snapshot).len(), 1);
}

#[test]
fn a_parallel_drive_that_is_always_busy_is_not_full() {
    // Four requests are in service at all times, on a drive that can serve 32.
    let tenant = Volume { pinned: true, ..volume("tenant", "a/nvme", &[40_000.0]) };
    let drives = [drive("a/nvme", "nvme", 99, 0.092, 32.0), hdd("a/hdd", 99)];
    let plan = default_plan(&cluster(drives, [tenant, volume("v", "a/hdd", &[100.0, 0.0])]));
    assert_eq!(plan.steps[0].kind, StepKind::Promote);
    let nvme = plan.steps[0].drives.iter().find(|effect| effect.drive == "a/nvme").unwrap();
    assert!((nvme.utilization_before - 0.125).abs() < 0.001 && nvme.response.after_ms < 0.101);
}

#[test]
fn a_home_follows_its_promoted_pages_only_for_a_round_trip_that_is_clearly_long() {
    let promoted = with_pages_on(volume("v", "a/hdd", &[20.0, 20.0]), "b/ssd", 0..1);
    let mut snapshot = cluster([hdd("a/hdd", 9), hdd("b/hdd", 9), ssd("b/ssd", 2)], [promoted]);
    snapshot.links.push(Link { from: "a".into(), to: "b".into(), round_trip_seconds: 0.0014 });
    assert_eq!(planned(&snapshot), [""; 0]);
    snapshot.links[0].round_trip_seconds = 0.003;
    assert_eq!(planned(&snapshot), ["move v from a/hdd to b/hdd"]);
}
