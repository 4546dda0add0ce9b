//! What holds for every plan, on random clusters that use every feature of a snapshot.

use ballast_model::checker::check;
use ballast_model::load::Load;
use ballast_model::plan::{Aim, Plan, Task, Work};
use ballast_model::planner::{
    self, NewVolume, Options, PlanError, plan_drain, plan_move, predict_ms,
};
use ballast_model::policy::{Policy, Strategy};
use ballast_model::snapshot::{Ceiling, Drive, Link, Locality, Page, Snapshot, Volume};
use ballast_model::units::MIB;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::clusters::*;

fn random_drive(rng: &mut Rng, position: usize) -> Drive {
    let name = format!("n{}/d{position}", rng.random_range(0..3));
    let kinds = [
        ("hdd", 8.0, 1.0),
        ("hdd", 4.0, 1.0),
        ("hdd", 12.0, 1.0),
        ("ssd", 0.9, 1.0),
        ("nvme", 0.2, 8.0),
    ];
    let &(tier, overhead_ms, parallelism) = kinds.choose(rng).unwrap();
    let drive = drive(&name, tier, rng.random_range(0..24), overhead_ms, parallelism);
    Drive {
        online: !rng.random_bool(0.05),
        draining: rng.random_bool(0.05),
        saturated: rng.random_bool(0.03),
        foreign_utilization: if rng.random_bool(0.2) { rng.random_range(0.0..0.7) } else { 0.0 },
        service_rate_iops: Some(1e3 / overhead_ms),
        model: drive.model.filter(|_| rng.random_bool(0.8)),
        ..drive
    }
}

pub fn random_home(rng: &mut Rng, drives: &[Drive]) -> Vec<String> {
    let stripes = *[1, 1, 1, 2, 3].choose(rng).unwrap();
    drives.sample(rng, stripes).map(|drive| drive.name.clone()).collect()
}

fn random_load(rng: &mut Rng, most: f64) -> Load {
    let [reads, writes] = [(); 2].map(|()| most * rng.random_range(-0.2f64..1.0).max(0.0).powi(3));
    let sequential = (reads + writes) * rng.random_range(0.0..0.5);
    Load {
        reads,
        writes,
        read_bytes: reads * 8e3,
        write_bytes: writes * rng.random_range(4e3..1e5),
        sequential,
        flushes: writes * sequential / (reads + writes).max(1.0),
    }
}

fn random_volume(rng: &mut Rng, position: usize, drives: &[Drive], intervals: usize) -> Volume {
    let pages = rng.random_range(1..12);
    let mut volume =
        volume(&format!("v{position}"), &random_home(rng, drives).join(","), &vec![0.0; pages]);
    for page in &mut volume.pages[0].pages {
        *page = Page::new(page.index, random_load(rng, 20.0));
    }
    if rng.random_bool(0.5) {
        volume =
            with_pages_on(volume, &drives.choose(rng).unwrap().name, 0..rng.random_range(0..5));
    } else if rng.random_bool(0.3) {
        volume.pages.clear();
    }
    Volume {
        allocated_bytes: Some(volume.size_bytes),
        size_bytes: volume.size_bytes * rng.random_range(1..3),
        load: (0..intervals).map(|_| random_load(rng, 100.0)).collect(),
        pinned: rng.random_bool(0.1),
        busy: rng.random_bool(0.05),
        moved_unix_seconds: rng.random_bool(0.1).then_some(0),
        locality: if rng.random_bool(0.2) { Locality::Node } else { Locality::Cluster },
        allowed_tiers: if rng.random_bool(0.2) {
            vec!["hdd".into(), "ssd".into()]
        } else {
            Vec::new()
        },
        ..volume
    }
}

pub fn random_case(rng: &mut Rng) -> (Snapshot, Policy) {
    let mut drives: Vec<_> = (0..rng.random_range(2..7)).map(|d| random_drive(rng, d)).collect();
    let intervals = rng.random_range(1..4);
    let volumes: Vec<_> =
        (0..rng.random_range(1..10)).map(|v| random_volume(rng, v, &drives, intervals)).collect();
    for drive in &mut drives {
        let homed = volumes.iter().filter(|volume| volume.home.contains(&drive.name));
        let homed: u64 =
            homed.map(|v| v.allocated_bytes.unwrap().div_ceil(v.home.len() as u64)).sum();
        let groups =
            volumes.iter().flat_map(|v| &v.pages).filter(|g| g.drive.as_ref() == Some(&drive.name));
        let used = homed + groups.map(|group| group.pages.len() as u64 * MIB).sum::<u64>();
        drive.capacity_bytes += used;
        drive.used_bytes = rng.random_bool(0.7).then_some(used);
    }
    let mut snapshot = cluster(drives, volumes);
    snapshot.links.push(Link {
        from: "n0".into(),
        to: "n1".into(),
        round_trip_seconds: rng.random_range(0.0..2e-3),
    });
    if rng.random_bool(0.4) {
        let (reads, bytes) =
            (Some(rng.random_range(20.0..300.0)), Some(rng.random_range(1e6..2e7)));
        let node = "n1".into();
        snapshot.ceilings.push(Ceiling {
            node,
            reads_per_second: reads,
            write_bytes_per_second: bytes,
            ..Ceiling::default()
        });
    }
    if rng.random_bool(0.3) {
        let work = Work::MoveHome {
            from: snapshot.volumes[0].home.clone(),
            to: random_home(rng, &snapshot.drives),
        };
        snapshot.in_flight.push(Task { volume: "v0".into(), work });
    }
    let policy = Policy {
        strategy: *[
            Strategy::Default,
            Strategy::Default,
            Strategy::GreedySwap,
            Strategy::EqualUtilization,
        ]
        .choose(rng)
        .unwrap(),
        max_steps: *[1, 3, 100, 100].choose(rng).unwrap(),
        max_plan_bytes: *[4, 16, 999, 999].choose(rng).unwrap() * MIB,
        utilization_cap: rng.random_range(0.05..0.9),
        ..Policy::default()
    };
    (snapshot, policy)
}

/// Runs the steps in a random order that their waits allow, and sees that no drive overflows and
/// that the cluster ends as the plan predicts.
pub fn run_shuffled(rng: &mut Rng, snapshot: &Snapshot, policy: &Policy, plan: &Plan, seed: u64) {
    let mut state = snapshot.clone();
    let mut pending: Vec<usize> = (0..plan.steps.len()).collect();
    pending.shuffle(rng);
    // The allowance for a saturated drive's hidden demand does not follow a volume off the drive.
    let comparable = snapshot.drives.iter().all(|drive| !drive.saturated);
    for task in std::mem::take(&mut state.in_flight) {
        state.apply(&task);
    }
    while !pending.is_empty() {
        let ready = pending
            .iter()
            .position(|&s| plan.steps[s].waits_for.iter().all(|w| !pending.contains(w)));
        let before = state.drives.clone();
        plan.steps[pending.remove(ready.unwrap())].tasks.iter().for_each(|task| state.apply(task));
        for (was, is) in before.iter().zip(&state.drives) {
            assert!(is.used_bytes <= was.used_bytes.max(Some(is.capacity_bytes)), "seed {seed}");
        }
    }
    let after_ms = predict_ms(&state, policy).unwrap();
    // Requests of several kinds add up only nearly as their parts do.
    let close = (after_ms - plan.predicted.after_ms).abs() <= 1e-3 * after_ms;
    assert!(close || !comparable, "seed {seed}: {after_ms} against {plan:#?}");
}

#[test]
fn plans_keep_every_constraint_lower_the_objective_and_repeat_exactly() {
    let mut kinds = std::collections::BTreeSet::new();
    for seed in 0..cases(300) {
        let mut rng = rng(seed);
        let (snapshot, policy) = random_case(&mut rng);
        let options = Options { ignore_move_cost: seed % 8 == 0, max_steps: None };
        let plan = planner::plan(&snapshot, &policy, options).unwrap();
        assert_eq!(check(&snapshot, &policy, &plan), Ok(()), "seed {seed}");
        // Only a step that takes pages off a further node, or that makes room, may lose speed.
        let (for_safety, for_speed): (Vec<_>, Vec<_>) =
            plan.steps.iter().partition(|it| it.aim == Aim::Safety);
        assert!(for_safety.iter().all(|step| step.added_nodes.is_empty()), "seed {seed}");
        let (for_space, for_speed): (Vec<_>, Vec<_>) =
            for_speed.into_iter().partition(|it| it.aim == Aim::Space);
        let allowed: f64 = for_safety
            .iter()
            .chain(&for_space)
            .map(|it| (it.predicted.after_ms - it.predicted.before_ms).max(0.0))
            .sum();
        assert!(
            for_speed.is_empty() || plan.predicted.after_ms - allowed < plan.predicted.before_ms,
            "seed {seed}"
        );
        run_shuffled(&mut rng, &snapshot, &policy, &plan, seed);

        let reread = serde_json::from_str(&serde_json::to_string(&snapshot).unwrap()).unwrap();
        assert_eq!(planner::plan(&reread, &policy, options).unwrap(), plan, "seed {seed}");
        kinds.extend(plan.steps.iter().map(|step| step.kind));
    }
    assert_eq!(kinds.len(), 4);
}

#[test]
fn plans_and_drains_pass_the_checker_among_drives_in_memory_and_emulated_ones() {
    let mut steps = 0;
    for seed in 0..cases(300) {
        let mut rng = rng(seed);
        let (mut snapshot, policy) = random_case(&mut rng);
        for drive in &mut snapshot.drives {
            (drive.volatile, drive.emulated) = (rng.random_bool(0.4), rng.random_bool(0.3));
        }
        let options = Options { ignore_move_cost: seed % 8 == 0, max_steps: None };
        let drain = plan_drain(&snapshot, &policy, &snapshot.drives[0].name);
        for plan in drain.into_iter().chain([planner::plan(&snapshot, &policy, options).unwrap()]) {
            assert_eq!(check(&snapshot, &policy, &plan), Ok(()), "seed {seed}");
            steps += plan.steps.len() as u64;
        }
    }
    assert!(steps > cases(300), "only {steps} steps were checked");
}

#[test]
fn requested_plans_keep_every_constraint_and_do_what_was_asked() {
    let mut done = 0;
    for seed in 0..cases(300) {
        let mut rng = rng(seed);
        let (snapshot, policy) = random_case(&mut rng);
        let (home, drive) = (random_home(&mut rng, &snapshot.drives), &snapshot.drives[0].name);
        let is_drain = seed % 2 == 0;
        let plan = if is_drain {
            plan_drain(&snapshot, &policy, drive)
        } else {
            plan_move(&snapshot, &policy, "v0", &home)
        };
        let plan = match plan {
            Err(PlanError::Refused { .. }) => continue,
            plan => plan.unwrap(),
        };
        assert_eq!(check(&snapshot, &policy, &plan), Ok(()), "seed {seed}");
        run_shuffled(&mut rng, &snapshot, &policy, &plan, seed);

        let mut state = snapshot.clone();
        snapshot
            .in_flight
            .iter()
            .chain(plan.steps.iter().flat_map(|s| &s.tasks))
            .for_each(|task| state.apply(task));
        let uses_drive = |volume: &Volume| {
            volume.home.contains(drive)
                || volume
                    .pages
                    .iter()
                    .any(|g| g.drive.as_ref() == Some(drive) && !g.pages.is_empty())
        };
        let is_listed_as_stuck = |volume: &Volume| {
            let candidate = format!("move {} off {drive}", volume.name);
            plan.rejected.iter().any(|rejected| rejected.candidate == candidate)
        };
        assert!(
            if is_drain {
                state.volumes.iter().all(|volume| uses_drive(volume) == is_listed_as_stuck(volume))
            } else {
                state.volumes[0].home == home
            },
            "seed {seed}"
        );
        done += 1;
    }
    assert!(done > cases(300) / 3);
}

#[test]
fn repeated_rounds_on_steady_load_come_to_rest() {
    for seed in 0..cases(100) {
        let (mut snapshot, policy) = random_case(&mut rng(seed));
        snapshot.drives.iter_mut().for_each(|drive| drive.saturated = false);
        assert!((0..60).any(|_| run_round(&mut snapshot, &policy).steps.is_empty()), "seed {seed}");
    }
}

#[test]
fn extreme_numbers_give_a_storable_plan_or_an_error() {
    let mut planned = 0;
    for seed in 0..cases(300) {
        let mut rng = rng(seed);
        let (mut snapshot, policy) = random_case(&mut rng);
        for _ in 0..3 {
            let real = *[0.0, 0.0, 1e-300, 1e-3, 1e15, 1e15, f64::NAN].choose(&mut rng).unwrap();
            let whole = *[0, 1, u64::MAX].choose(&mut rng).unwrap();
            let (d, v) = (
                rng.random_range(0..snapshot.drives.len()),
                rng.random_range(0..snapshot.volumes.len()),
            );
            let (drive, volume) = (&mut snapshot.drives[d], &mut snapshot.volumes[v]);
            match rng.random_range(0..10) {
                0 => (drive.model, drive.service_rate_iops) = (None, Some(real)),
                1 => drive.model.iter_mut().for_each(|model| model.read.bytes_per_second = real),
                2 => drive.capacity_bytes = whole,
                3 => drive.used_bytes = Some(whole),
                4 => volume.size_bytes = whole,
                5 => volume.allocated_bytes = Some(whole),
                6 => volume.load.iter_mut().for_each(|load| load.reads = real),
                7 => volume.load.iter_mut().for_each(|load| load.write_bytes = real),
                8 => volume
                    .pages
                    .iter_mut()
                    .flat_map(|g| &mut g.pages)
                    .for_each(|page| page.reads = real as f32),
                _ => snapshot.unix_seconds = whole,
            }
        }
        let options = Options { ignore_move_cost: seed % 8 == 0, max_steps: None };
        let home = planner::choose_home(
            &snapshot,
            &policy,
            &NewVolume { size_bytes: u64::MAX, ..NewVolume::default() },
        );
        assert_eq!(matches!(home, Err(PlanError::Snapshot(_))), snapshot.validate().is_err());
        for plan in [
            planner::plan(&snapshot, &policy, options),
            plan_drain(&snapshot, &policy, &snapshot.drives[0].name),
        ] {
            let Ok(plan) = plan else { continue };
            let stored = serde_json::to_string(&plan).unwrap();
            assert_eq!(
                serde_json::from_str::<Plan>(&stored).ok().as_ref(),
                Some(&plan),
                "seed {seed}"
            );
            assert_eq!(check(&snapshot, &policy, &plan), Ok(()), "seed {seed}");
            planned += 1;
        }
    }
    assert!(planned > cases(300) / 2);
}
