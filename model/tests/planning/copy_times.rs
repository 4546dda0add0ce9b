//! How long plans say that their copies take. `make bench-live-tiering` times real ones.

use ballast_model::planner::{plan_drain, plan_move};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use ballast_model::units::{MIB, PageSize};

use crate::clusters::*;

fn idle(volumes: &[&str]) -> (Snapshot, Policy) {
    let volumes = Vec::from_iter(volumes.iter().map(|name| volume(name, "a/old", &[0.0; 32])));
    let snapshot = cluster([ssd("a/old", 999), ssd("a/new", 999)], volumes);
    let policy = Policy { drive_copy_bytes_per_second: 4 * MIB, ..Policy::default() };
    (Snapshot { page_bytes: PageSize::default(), ..snapshot }, policy)
}

fn move_seconds(snapshot: &Snapshot, policy: &Policy) -> f64 {
    plan_move(snapshot, policy, "x", &["a/new".into()]).unwrap().steps[0].copy_seconds.round()
}

#[test]
fn a_throttled_move_pays_for_reading_its_target_back() {
    let (mut snapshot, policy) = idle(&["x"]);
    assert_eq!(move_seconds(&snapshot, &policy), 16.0);
    snapshot.drives[1].copy_bytes_per_second = Some(2 * MIB);
    assert_eq!(move_seconds(&snapshot, &policy), 32.0);
}

#[test]
fn copies_that_share_a_drive_slow_each_other_down() {
    let (mut snapshot, policy) = idle(&["x", "y", "z"]);
    snapshot.drives[0].draining = true;
    let plan = plan_drain(&snapshot, &policy, "a/old").unwrap();
    assert_eq!(Vec::from_iter(plan.steps.iter().map(|step| step.copy_seconds.round())), [48.0; 3]);

    let tasks = plan.steps.iter().flat_map(|step| &step.tasks);
    snapshot.in_flight.extend(tasks.filter(|task| task.volume == "y").cloned());
    assert_eq!(move_seconds(&snapshot, &policy), 32.0);
}

#[test]
fn a_short_copy_meets_the_present_load_and_a_long_one_the_forecast() {
    let slowed_by_forecast = |pages: usize| {
        let busy = volume("busy", "a/old", &[100.0]);
        let mut snapshot = cluster(
            [hdd("a/old", 1 << 20), ssd("a/new", 1 << 20)],
            [busy, volume("x", "a/old", &vec![0.0; pages])],
        );
        let forecast = move_seconds(&snapshot, &Policy::default());
        snapshot.drives[0].present_load = Some(Default::default());
        forecast / move_seconds(&snapshot, &Policy::default())
    };
    assert!(slowed_by_forecast(100) > 3.0 && slowed_by_forecast(200_000) < 1.1);
}
