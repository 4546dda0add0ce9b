//! The whole of planning against a simulated cluster: random requests feed the heat table and the
//! load history each second, and steps take as long as their plan says.

use std::time::Duration;

use ballast_model::heat::{HeatTable, RecentLoad};
use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::load::{LoadProfile, Observed, Span};
use ballast_model::plan::{Step, StepKind};
use ballast_model::planner::predict_ms;
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use ballast_model::units::MIB;
use rand::RngExt;

use crate::clusters::*;

/// Three nearly full HDDs of unequal speed with the busiest volumes on the slowest, and one SSD
/// that holds a fraction of the hot pages.
fn small_cluster() -> Snapshot {
    let hdds = [("a/hdd", 12.0), ("b/hdd", 8.0), ("c/hdd", 4.0)];
    let mut drives =
        hdds.map(|(name, overhead_ms)| drive(name, "hdd", 56, overhead_ms, 1.0)).to_vec();
    drives.iter_mut().for_each(|drive| drive.used_bytes = Some(48 * MIB));
    drives.push(ssd("c/ssd", 9));
    drives[3].used_bytes = Some(0);
    let loads = [
        ("a/hdd", 45.0),
        ("a/hdd", 28.0),
        ("b/hdd", 15.0),
        ("b/hdd", 10.0),
        ("c/hdd", 4.0),
        ("c/hdd", 2.0),
    ];
    let volumes = (0..).zip(loads).map(|(v, (home, iops))| {
        let zipf = (1..=24).map(|rank| iops / 3.776 / f64::from(rank));
        volume(&format!("v{v}"), home, &zipf.collect::<Vec<_>>())
    });
    cluster(drives, volumes.collect::<Vec<_>>())
}

struct Leader {
    policy: Policy,
    heat: HeatTable,
    history: Vec<(LoadProfile<Span>, RecentLoad)>,
}

impl Leader {
    /// Draws a second of requests, and records them as agents would report them.
    fn observe(&mut self, truth: &Snapshot, rng: &mut Rng) {
        let now = Duration::from_secs(truth.unix_seconds);
        let id = |name: &String| {
            DriveId::from_u128(truth.drives.iter().position(|d| d.name == *name).unwrap() as u128)
        };
        for ((v, volume), (profile, recent)) in (0..).zip(&truth.volumes).zip(&mut self.history) {
            let mut observed = Observed { seconds: 1.0, ..Observed::default() };
            self.heat.reset_places(now, ReplicaId::from_u128(v), &[id(&volume.home[0])]);
            for group in &volume.pages {
                let drawn = group.pages.iter().map(|page| {
                    let requests =
                        (0..100).filter(|_| rng.random::<f32>() * 100.0 < page.reads).count();
                    (page.index, small_reads(requests as f64))
                });
                let drawn: Vec<(PageIndex, _)> = drawn.collect();
                drawn.iter().for_each(|(_, load)| observed.total += *load);
                let drive = id(group.drive.as_ref().unwrap_or(&volume.home[0]));
                self.heat.record(now, ReplicaId::from_u128(v), Some(drive), drawn);
            }
            profile.record(now, observed.into());
            recent.record(self.policy.heat_window_seconds, observed);
        }
    }

    /// The cluster with measured load in place of the true one.
    fn snapshot(&self, truth: &Snapshot) -> Snapshot {
        let (mut snapshot, now) = (truth.clone(), Duration::from_secs(truth.unix_seconds));
        for ((v, volume), (profile, recent)) in (0..).zip(&mut snapshot.volumes).zip(&self.history)
        {
            let name = |id: DriveId| Some(truth.drives[id.as_u128() as usize].name.clone());
            volume.pages = self.heat.pages(now, ReplicaId::from_u128(v), name);
            volume.load = recent.forecast(profile, truth.unix_seconds);
            volume.watched_seconds = Some(recent.watched_seconds());
        }
        snapshot
    }
}

/// Runs the cluster, and gives each step with the second at which it ended.
fn run(truth: &mut Snapshot, seed: u64, seconds: u64) -> Vec<(u64, Step)> {
    let policy = Policy {
        heat_window_seconds: 15.0,
        settle_seconds: 15.0,
        payback_horizon_seconds: 120.0,
        ..Policy::default()
    };
    let history = vec![
        (LoadProfile::new(policy.profile_shape().unwrap()), RecentLoad::default());
        truth.volumes.len()
    ];
    let mut leader = Leader { heat: HeatTable::new(&policy, Default::default()), history, policy };
    let (mut rng, mut steps) = (rng(seed), Vec::<(u64, Step)>::new());
    for now in 1..=seconds {
        truth.unix_seconds = now;
        leader.observe(truth, &mut rng);
        let ended = steps.iter().filter(|(end, _)| *end == now);
        ended.flat_map(|(_, step)| &step.tasks).for_each(|task| truth.apply(task));
        if now % 2 == 0 {
            let mut snapshot = leader.snapshot(truth);
            let running = steps.iter().filter(|(end, _)| *end > now);
            snapshot.in_flight = running.flat_map(|(_, step)| step.tasks.clone()).collect();
            let first = steps.len();
            for step in plan_under(&snapshot, &leader.policy).steps {
                let start = step
                    .waits_for
                    .iter()
                    .map(|&earlier| steps[first + earlier].0)
                    .fold(now, u64::max);
                steps.push((start + step.copy_seconds.ceil() as u64, step));
            }
        }
    }
    steps
}

#[test]
fn a_small_cluster_promotes_and_swaps_from_measurement_alone_and_then_rests() {
    for seed in 0..cases(4) {
        let mut truth = small_cluster();
        let before_ms = predict_ms(&truth, &Policy::default()).unwrap();
        let steps = run(&mut truth, seed, 180);
        let early = |kind| steps.iter().any(|(end, step)| *end <= 30 && step.kind == kind);
        assert!(early(StepKind::Promote) && early(StepKind::Swap), "seed {seed}");
        // A page's heat over 15 s is a handful of requests, so one at the margin may yet be displaced.
        let late: Vec<_> =
            steps.iter().filter(|(end, _)| *end > 60).map(|(_, step)| step.kind).collect();
        assert!(
            late.len() <= 6 && late.iter().all(|&kind| kind < StepKind::Move),
            "seed {seed}: {late:?}"
        );
        assert!(predict_ms(&truth, &Policy::default()).unwrap() < before_ms / 5.0, "seed {seed}");
    }
}
