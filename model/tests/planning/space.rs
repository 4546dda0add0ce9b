//! Homes leave a drive that is filling up, and reach a new one, when load gives no reason to.

use std::collections::BTreeSet;

use ballast_model::checker::{Violation, check};
use ballast_model::plan::{Aim, Plan, Rejection, Work};
use ballast_model::planner::predict_ms;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Locality, Snapshot, Volume};
use ballast_model::units::MIB;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::chance::assert_rare;
use crate::clusters::*;
use crate::replica_properties::brings_siblings_together;

fn written(name: &str, home: &str, mib: u64, iops: f64) -> Volume {
    Volume { size_bytes: mib * MIB, iops: vec![iops], ..volume(name, home, &[]) }
}

/// The drive `a/hdd` of 100 MiB with `count` volumes of 10 MiB, beside another drive.
fn beside(other: Drive, count: usize, iops: f64) -> Snapshot {
    let volumes = (0..count).map(|at| written(&format!("v{at}"), "a/hdd", 10, iops));
    cluster([hdd("a/hdd", 100), other], Vec::from_iter(volumes))
}

fn mib_on(snapshot: &Snapshot, drive: &str) -> u64 {
    let homed = snapshot.volumes.iter().filter(|volume| volume.home == [drive]);
    homed.map(|volume| volume.size_bytes / MIB).sum()
}

fn for_space(plan: &Plan) -> usize {
    plan.steps.iter().filter(|step| step.aim == Aim::Space).count()
}

#[test]
fn an_idle_drive_that_is_filling_up_is_evened_out_with_a_new_one_and_each_step_says_why() {
    let mut snapshot = beside(hdd("b/hdd", 100), 9, 0.0);
    let plan = run_round(&mut snapshot, &Policy::default());
    assert_eq!((plan.steps.len(), for_space(&plan)), (4, 4));
    let reason = "a/hdd is filling up. It goes from 90% to 80% full, and b/hdd from 0% to 10%.";
    assert!(plan.steps[0].reason.starts_with(reason), "{}", plan.steps[0].reason);
    assert_eq!([mib_on(&snapshot, "a/hdd"), mib_on(&snapshot, "b/hdd")], [50, 40]);
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_new_drive_takes_homes_only_from_one_that_is_over_half_full_and_much_fuller() {
    assert_eq!(for_space(&default_plan(&beside(hdd("b/hdd", 100), 6, 0.1))), 3);
    assert_eq!(planned(&beside(hdd("b/hdd", 100), 5, 0.1)), [""; 0]);
    let mut even_enough = beside(hdd("b/hdd", 100), 8, 0.1);
    even_enough.volumes.push(written("w", "b/hdd", 56, 0.1));
    assert_eq!(planned(&even_enough), [""; 0]);
}

#[test]
fn promoted_pages_do_not_make_a_drive_count_as_filling_up() {
    let hot = with_pages_on(volume("hot", "a/hdd", &[1.0; 85]), "a/ssd", 0..85);
    let drives = [hdd("a/hdd", 1_000), ssd("a/ssd", 100), ssd("a/new", 100)];
    let snapshot = cluster(drives, [hot, written("small", "a/ssd", 10, 0.0)]);
    assert_eq!(for_space(&default_plan(&snapshot)), 0);
}

#[test]
fn a_move_for_space_keeps_to_its_tier_and_the_plan_names_what_stops_one() {
    assert_eq!(planned(&beside(drive("b/hdd", "archive", 100, 8.0, 1.0), 9, 0.0)), [""; 0]);

    let stopped_by = |change: &dyn Fn(&mut Snapshot)| {
        let mut snapshot = beside(hdd("b/hdd", 100), 9, 0.0);
        change(&mut snapshot);
        let plan = default_plan(&snapshot);
        let last = plan.rejected.last().unwrap();
        assert!(plan.steps.is_empty() && last.candidate.ends_with("90% full"), "{plan:#?}");
        assert!(plan.summary.contains(&last.why()), "{}", plan.summary);
        last.reason
    };
    let each = |change: fn(&mut Volume)| stopped_by(&|it| it.volumes.iter_mut().for_each(change));
    assert_eq!(each(|it| it.pinned = true), Rejection::Pinned);
    assert_eq!(each(|it| it.watched_seconds = Some(1.0)), Rejection::Unmeasured);
    assert_eq!(each(|it| it.moved_unix_seconds = Some(0)), Rejection::Settling);
    assert_eq!(stopped_by(&|it| it.drives[1].volatile = true), Rejection::Volatile);
    assert_eq!(stopped_by(&|it| it.drives[1].capacity_bytes = 11 * MIB), Rejection::NoRelief);
    let slow = drive("b/hdd", "hdd", 100, 20.0, 1.0);
    assert_eq!(stopped_by(&|it| it.drives[1] = slow.clone()), Rejection::Slows);
    let with_siblings = |snapshot: &mut Snapshot| {
        snapshot.drives[1].capacity_bytes = 1_000 * MIB;
        let second = |it: &Volume| written(&format!("{}/2", it.name), "b/hdd", 10, 0.0);
        let seconds = Vec::from_iter(snapshot.volumes.iter().map(second));
        snapshot.volumes = snapshot.volumes.drain(..).chain(seconds).map(replica).collect();
    };
    assert_eq!(stopped_by(&with_siblings), Rejection::SharesNode);
}

#[test]
fn a_volume_that_must_stay_on_one_node_is_not_parted_from_its_pages() {
    let local = |name| Volume {
        locality: Locality::Node,
        ..with_pages_on(volume(name, "a/hdd", &[0.0; 46]), "a/ssd", 0..1)
    };
    let drives = [hdd("a/hdd", 100), ssd("a/ssd", 100), hdd("b/hdd", 100)];
    let mut snapshot = cluster(drives, [local("v"), local("w")]);
    assert!(was_rejected(&default_plan(&snapshot), Rejection::Locality));
    snapshot.drives.push(hdd("a/new", 100));
    assert_eq!(planned(&snapshot), ["move v from a/hdd to a/new"]);
}

#[test]
fn the_quietest_volumes_go_to_a_slower_drive() {
    let mut snapshot = beside(drive("b/hdd", "hdd", 100, 14.0, 1.0), 9, 0.01);
    snapshot.volumes[..5].iter_mut().for_each(|volume| volume.iops = vec![2.0]);
    let plan = default_plan(&snapshot);
    let moved = BTreeSet::from_iter(plan.steps.iter().map(|step| &*step.tasks[0].volume));
    assert_eq!(moved, ["v5", "v6", "v7", "v8"].into());
}

#[test]
fn no_more_is_planned_for_a_drive_while_homes_are_leaving_it() {
    let mut snapshot = beside(hdd("b/hdd", 100), 10, 0.0);
    snapshot.in_flight = default_plan(&snapshot).steps[0].tasks.clone();
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn the_checker_refuses_a_step_for_space_that_makes_none_or_costs_too_much() {
    let (snapshot, policy) = (beside(hdd("b/hdd", 100), 9, 0.1), Policy::default());
    let plan = default_plan(&snapshot);
    let constraint = |change: fn(&mut Drive)| {
        let mut snapshot = snapshot.clone();
        change(&mut snapshot.drives[1]);
        match check(&snapshot, &policy, &plan) {
            Err(Violation::Constraint { constraint, .. }) => constraint,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(constraint(|it| it.tier = "archive".into()), Rejection::TierNotAllowed);
    assert_eq!(constraint(|it| it.used_bytes = Some(85 * MIB)), Rejection::NoRelief);
    let mut slow = plan.clone();
    slow.predicted.after_ms = 1.11 * slow.predicted.before_ms;
    assert_eq!(check(&snapshot, &policy, &slow), Err(Violation::Plan(Rejection::Slows)));
}

/// Drives of one tier that differ in size and speed. Some are new, and the others 40% to 100% full.
fn uneven_cluster(rng: &mut Rng) -> Snapshot {
    let drives = (0..rng.random_range(2..6)).map(|at| {
        let name = format!("n{}/d{at}", rng.random_range(0..4));
        drive(&name, "hdd", rng.random_range(60..200), rng.random_range(6.0..12.0), 1.0)
    });
    let mut snapshot = cluster(Vec::from_iter(drives), []);
    let mut rooms = Vec::from_iter(snapshot.drives.iter().enumerate().map(|(at, drive)| {
        let fill = if at > 0 && rng.random_bool(0.4) { 0 } else { rng.random_range(40..=100) };
        (drive.clone(), drive.capacity_bytes / MIB * fill / 100)
    }));
    let most_iops = *[0.0, 1.0, 10.0, 40.0].choose(rng).unwrap();
    for serial in 0..24 {
        let (mib, iops) = (rng.random_range(5..40), most_iops * rng.random::<f64>().powi(3));
        let (mut nodes, replicas) = (BTreeSet::new(), rng.random_range(1..=2));
        rooms.shuffle(rng);
        for (drive, room) in rooms.iter_mut().filter(|(_, room)| *room >= mib) {
            if nodes.len() < replicas && nodes.insert(drive.node.clone()) {
                *room -= mib;
                let name = format!("v{serial}{}", if nodes.len() == 1 { "" } else { "/2" });
                let (iops, load) = (Vec::new(), vec![small_writes(iops)]);
                let volume = Volume { iops, load, ..written(&name, &drive.name, mib, 0.0) };
                snapshot.volumes.push(replica(volume));
            }
        }
    }
    snapshot
}

/// The planner looks one round ahead, so a later round may in rare cases take one move back.
#[test]
fn rounds_for_space_come_to_rest_slow_clients_little_and_move_nothing_back_and_forth() {
    let (policy, mut relieved, mut taken_back) = (Policy::default(), 0, BTreeSet::new());
    for seed in 0..cases(150) {
        let mut snapshot = uneven_cluster(&mut rng(seed));
        // The drives that each volume has left for space, and the response before the first left.
        let (mut left, mut first_ms) = (BTreeSet::new(), None);
        let comes_to_rest = (0..12).any(|_| {
            let before = snapshot.clone();
            let plan = run_round(&mut snapshot, &policy);
            assert!(!brings_siblings_together(&before, &plan), "seed {seed}");
            for step in &plan.steps {
                for task in &step.tasks {
                    let Work::MoveHome { from, to } = &task.work else { continue };
                    if left.contains(&(task.volume.clone(), to.clone())) {
                        taken_back.insert(seed);
                    }
                    if step.aim == Aim::Space {
                        let is_first = left.insert((task.volume.clone(), from.clone()));
                        assert!(is_first, "seed {seed}: {task} is made for the second time");
                        first_ms.get_or_insert(step.predicted.before_ms);
                    }
                }
            }
            plan.steps.is_empty()
        });
        assert!(comes_to_rest, "seed {seed}");
        if let Some(first_ms) = first_ms {
            let last_ms = predict_ms(&snapshot, &policy).unwrap();
            assert!(last_ms <= 1.2 * first_ms, "seed {seed}: from {first_ms} ms to {last_ms} ms");
            relieved += 1;
        }
    }
    assert_rare(&Vec::from_iter(taken_back), cases(150), 0.001);
    assert!(relieved > cases(150) / 2, "only {relieved} clusters had moves for space");
}
