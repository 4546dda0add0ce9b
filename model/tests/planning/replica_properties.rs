//! What holds for every plan and prediction, on random clusters with replicas.

use std::collections::BTreeSet;

use ballast_model::checker::check;
use ballast_model::clients::Clients;
use ballast_model::load::Load;
use ballast_model::plan::{Aim, Plan, Rejection, Task, Work};
use ballast_model::planner::{Options, PlanError, plan, plan_drain, plan_move, predict_ms};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Page, Snapshot, Volume};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::clusters::*;
use crate::properties::{random_case, random_home, run_shuffled};

fn writes_only(load: Load) -> Load {
    Load { reads: 0.0, read_bytes: 0.0, sequential: load.sequential.min(load.writes), ..load }
}

/// A random cluster of up to six nodes in which most volumes have secondaries. Some of those share
/// a node with a sibling from the start.
fn replicated_case(rng: &mut Rng) -> (Snapshot, Policy) {
    let (mut snapshot, policy) = random_case(rng);
    let zones = [(); 6].map(|()| *["", "", "", "east", "west"].choose(rng).unwrap());
    for drive in &mut snapshot.drives {
        let node = rng.random_range(0..6);
        (drive.node, drive.zone) = (format!("n{node}"), zones[node].into());
    }
    for at in 0..snapshot.volumes.len().min(5) {
        snapshot.volumes[at] = replica(snapshot.volumes[at].clone());
        for serial in 2..=rng.random_range(2..4) {
            let mut new = snapshot.volumes[at].clone();
            new.name += &format!("/{serial}");
            let drive = rng.random_range(0..snapshot.drives.len());
            let Drive { name, capacity_bytes, used_bytes, .. } = &mut snapshot.drives[drive];
            new.home = vec![name.clone()];
            *capacity_bytes += new.allocated_bytes.unwrap();
            used_bytes.iter_mut().for_each(|used| *used += new.allocated_bytes.unwrap());
            new.load.iter_mut().for_each(|load| *load = writes_only(*load));
            for group in &mut new.pages {
                group.drive = None;
                group
                    .pages
                    .iter_mut()
                    .for_each(|it| *it = Page::new(it.index, writes_only(it.load())));
            }
            let state = new.replica.as_mut().unwrap();
            (state.primary, state.stale) = (false, rng.random_bool(0.15));
            state
                .nodes
                .extend(rng.random_bool(0.1).then(|| format!("n{}", rng.random_range(0..6))));
            if state.stale && rng.random_bool(0.5) {
                let work = Work::Rebuild { to: new.home.clone() };
                snapshot.in_flight.push(Task { volume: new.name.clone(), work });
            }
            snapshot.volumes.push(new);
        }
    }
    (snapshot, policy)
}

/// The zones, or the nodes without one, that hold any of a volume.
fn domains(snapshot: &Snapshot, volume: &Volume) -> BTreeSet<String> {
    let held = volume.pages.iter().filter(|it| !it.pages.is_empty()).flat_map(|it| &it.drive);
    let names = BTreeSet::from_iter(volume.home.iter().chain(held));
    snapshot.drives.iter().filter(|it| names.contains(&it.name)).map(domain).collect()
}

fn domain(drive: &Drive) -> String {
    if drive.zone.is_empty() { drive.node.clone() } else { drive.zone.clone() }
}

/// Every domain that two replicas of one volume each hold, at any time while the tasks run, or
/// that one holds and the other has set aside.
fn overlaps<'a>(
    snapshot: &Snapshot,
    tasks: impl Iterator<Item = &'a Task>,
) -> BTreeSet<(usize, usize, String)> {
    let mut ever = Vec::from_iter(snapshot.volumes.iter().map(|volume| {
        let nodes = Vec::from_iter(volume.replica.iter().flat_map(|it| &it.nodes));
        let set_aside = snapshot.drives.iter().filter(|it| nodes.contains(&&it.node)).map(domain);
        BTreeSet::from_iter(set_aside.chain(domains(snapshot, volume)))
    }));
    let mut state = snapshot.clone();
    for task in tasks {
        state.apply(task);
        ever.iter_mut().zip(&state.volumes).for_each(|(ever, it)| ever.extend(domains(&state, it)));
    }
    let pairs = (0..ever.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    let name = |at: usize| snapshot.volumes[at].client_name();
    let shared =
        |(a, b): (usize, usize)| ever[a].intersection(&ever[b]).map(move |it| (a, b, it.clone()));
    pairs.filter(|&(a, b)| name(a) == name(b)).flat_map(shared).collect()
}

pub fn brings_siblings_together(snapshot: &Snapshot, plan: &Plan) -> bool {
    let planned = plan.steps.iter().flat_map(|step| &step.tasks);
    overlaps(snapshot, snapshot.in_flight.iter().chain(planned))
        != overlaps(snapshot, snapshot.in_flight.iter())
}

/// An automatic plan, a drain and a move, of which the last two may be refused.
fn plans(rng: &mut Rng, snapshot: &Snapshot, policy: &Policy) -> Vec<Plan> {
    let options = Options { ignore_move_cost: rng.random_bool(0.1), max_steps: None };
    let (volume, home) =
        (snapshot.volumes.choose(rng).unwrap(), random_home(rng, &snapshot.drives));
    let results = [
        plan(snapshot, policy, options),
        plan_drain(snapshot, policy, &snapshot.drives[0].name),
        plan_move(snapshot, policy, &volume.name, &home),
    ];
    let made = results.into_iter().filter(|it| !matches!(it, Err(PlanError::Refused { .. })));
    made.map(Result::unwrap).collect()
}

#[test]
fn no_plan_brings_siblings_together_and_each_ends_as_it_predicts() {
    let (mut moved, mut named) = (0, 0);
    for seed in 0..cases(300) {
        let mut rng = rng(seed);
        let (snapshot, policy) = replicated_case(&mut rng);
        for plan in plans(&mut rng, &snapshot, &policy) {
            assert_eq!(check(&snapshot, &policy, &plan), Ok(()), "seed {seed}");
            assert!(!brings_siblings_together(&snapshot, &plan), "seed {seed}");
            run_shuffled(&mut rng, &snapshot, &policy, &plan, seed);
            let tasks = plan.steps.iter().flat_map(|step| &step.tasks);
            moved += tasks.filter(|task| task.volume.contains('/')).count() as u64;
            named += u64::from(was_rejected(&plan, Rejection::SharesNode));
        }
    }
    assert!(moved > cases(300) / 2 && named > cases(300) / 4, "{moved} moved, {named} named");
}

#[test]
fn the_checker_refuses_what_a_planner_that_ignores_replicas_would_bring_together() {
    let mut refused = 0;
    for seed in 0..cases(200) {
        let mut rng = rng(seed);
        let (snapshot, policy) = replicated_case(&mut rng);
        let mut blind = snapshot.clone();
        blind.volumes.iter_mut().for_each(|volume| volume.replica = None);
        for plan in plans(&mut rng, &blind, &policy) {
            if brings_siblings_together(&snapshot, &plan) {
                assert!(check(&snapshot, &policy, &plan).is_err(), "seed {seed}");
                refused += 1;
            }
        }
    }
    assert!(refused > cases(200) / 2, "only {refused} plans were wrong");
}

#[test]
fn rounds_with_replicas_slow_clients_only_for_safety_or_space_and_come_to_rest() {
    // In seed 828 a volume is striped over tiers of different speed, and has pages on another node.
    for seed in (0..cases(100)).chain([828]) {
        let (mut snapshot, policy) = replicated_case(&mut rng(seed));
        snapshot.drives.iter_mut().for_each(|drive| drive.saturated = false);
        for volume in snapshot.volumes.iter_mut().filter(|_| seed % 3 == 0) {
            volume.clients =
                Some(Clients { depth: 4.0, think_seconds: 0.05, ..Clients::default() });
        }
        let comes_to_rest = (0..60).any(|_| {
            let Plan { steps, predicted, .. } = run_round(&mut snapshot, &policy);
            let is_for_safety = steps.iter().any(|step| step.aim == Aim::Safety);
            let most_ms = predicted.before_ms * allowed_slowdown(&steps);
            assert!(is_for_safety || predicted.after_ms <= most_ms, "seed {seed}");
            steps.is_empty()
        });
        assert!(comes_to_rest, "seed {seed}");
    }
}

#[test]
fn predictions_for_plain_drives_follow_the_formula_in_each_interval() {
    for seed in 0..cases(200) {
        let mut rng = rng(seed);
        let rates = [(); 4].map(|()| rng.random_range(50.0..300.0));
        let drives = [0, 1, 2, 3].map(|at| plain_drive(&at.to_string(), 99, rates[at]));
        let (mut volumes, mut clients, mut arrivals) = (Vec::new(), Vec::new(), [[0.0; 2]; 4]);
        for name in 0..rng.random_range(1..5) {
            let mut homes = vec![0, 1, 2, 3];
            homes.shuffle(&mut rng);
            homes.truncate(rng.random_range(1..4));
            let load = [(); 2].map(|()| {
                small_reads(rng.random_range(0.0..40.0)) + small_writes(rng.random_range(0.0..40.0))
            });
            for (serial, &home) in homes.iter().enumerate() {
                let (name, load) = match serial {
                    0 => (format!("v{name}"), load),
                    _ => (format!("v{name}/{serial}"), load.map(writes_only)),
                };
                (0..2).for_each(|at| arrivals[home][at] += load[at].requests());
                let volume = plain_volume(&name, &home.to_string(), 1, &[]);
                volumes.push(replica(Volume { load: load.into(), ..volume }));
            }
            clients.push((homes, load));
        }
        let (mut outstanding, mut requests) = (0.0, 0.0);
        for (homes, load) in &clients {
            for (at, load) in load.iter().enumerate() {
                let seconds =
                    |&home: &usize| q(arrivals[home][at] / rates[home]) / arrivals[home][at];
                let slowest = homes.iter().map(seconds).fold(0.0, f64::max);
                outstanding += load.reads * seconds(&homes[0]) + load.writes * slowest;
                requests += load.requests();
            }
        }
        let predicted_ms = predict_ms(&cluster(drives, volumes), &Policy::default()).unwrap();
        assert!((predicted_ms * requests / outstanding / 1e3 - 1.0).abs() < 1e-9, "seed {seed}");
    }
}
