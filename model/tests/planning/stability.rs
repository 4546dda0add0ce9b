//! Situations in which planners are known to thrash, or to misread a drive.

use std::collections::HashSet;

use ballast_model::plan::{Rejection, Step, StepKind, Work};
use ballast_model::planner::Options;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Link, Page, Snapshot, Volume};
use rand::RngExt;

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

/// Plans `rounds` times on fresh readings. Gives every step with its round, and the final response
/// over the best that free moves could reach.
fn settle(seed: u64, jitter: f64, rounds: usize) -> (Vec<(usize, Step)>, f64) {
    let mut rng = rng(seed);
    let mut truth = unbalanced(&mut rng, seed.is_multiple_of(2));
    let mut steps = Vec::new();
    for round in 0..rounds {
        let plan =
            checked(&jittered(&truth, &mut rng, jitter), &Policy::default(), Options::default());
        plan.steps.iter().flat_map(|step| &step.tasks).for_each(|task| truth.apply(task));
        truth.unix_seconds += 3_600;
        steps.extend(plan.steps.into_iter().map(|step| (round, step)));
    }
    let rest = checked(&truth, &Policy::default(), FREE_MOVES).predicted;
    (steps, rest.before_ms / rest.after_ms)
}

#[test]
fn steady_load_causes_no_moves_after_settling() {
    for seed in 0..cases(10) {
        let (steps, excess) = settle(seed, 0.0, 6);
        assert!(
            steps.iter().all(|(round, _)| *round < 3) && excess < 1.15,
            "seed {seed}: {excess}"
        );
    }
}

#[test]
fn under_load_that_jitters_by_a_fifth_nothing_moves_after_settling() {
    let (mut late_homes, mut late_pages, mut returns, mut excesses) = (0, 0, 0, Vec::new());
    for seed in 0..cases(10) {
        let (steps, excess) = settle(seed, 0.2, 60);
        let mut demoted = HashSet::new();
        // A cluster on the brink of its first move can take any number of rounds to make it.
        let first = steps.iter().find(|(_, step)| step.kind >= StepKind::Move).map_or(0, |s| s.0);
        let homes_before = late_homes;
        for (_, step) in steps.iter().filter(|(round, _)| *round >= first + 10) {
            let Work::MovePages { pages, .. } = &step.tasks[0].work else {
                late_homes += 1;
                continue;
            };
            let pages = pages.iter().map(|page| (&step.tasks[0].volume, page));
            late_pages += pages.len();
            match step.kind {
                StepKind::Demote => demoted.extend(pages),
                _ => returns += pages.filter(|page| demoted.contains(page)).count(),
            }
        }
        if late_homes > homes_before {
            println!("seed {seed}: {} late steps", late_homes - homes_before);
        }
        excesses.push(excess);
    }
    let worst = excesses.iter().copied().fold(1.0, f64::max);
    let mean = excesses.iter().sum::<f64>() / excesses.len() as f64;
    println!("late: {late_homes} homes, {late_pages} pages, {returns} returns");
    println!("over the best: mean {mean:.3}, worst {worst:.3}");
    assert!(late_homes == 0 && late_pages == 0 && worst < 1.15);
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
    let plan = checked(&snapshot, &Policy::default(), Options::default());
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
    let plan = checked(
        &cluster(drives, [tenant, volume("v", "a/hdd", &[100.0, 0.0])]),
        &Policy::default(),
        Options::default(),
    );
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
