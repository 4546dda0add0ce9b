//! The checker refuses plans that have gone wrong, or that the cluster has outgrown.

use ballast_model::checker::check;
use ballast_model::plan::{Plan, Rejection, StepKind, Work};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Ceiling, Locality, Snapshot};
use ballast_model::units::MIB;

use crate::clusters::*;

type Edit = fn(&mut Snapshot, &mut Policy, &mut Plan);

/// What the checker says of a demotion, a promotion and a move once they have been edited.
fn complaint(edit: Edit) -> String {
    let drives = [hdd("a/hdd", 99), hdd("b/hdd", 99), ssd("c/ssd", 2)];
    let cold = with_pages_on(volume("cold", "b/hdd", &[0.0; 2]), "c/ssd", 0..1);
    let mut volumes =
        [cold, volume("hot", "a/hdd", &[50.0, 20.0, 20.0]), volume("warm", "a/hdd", &[15.0; 3])];
    volumes[2].pinned = true;
    let (mut snapshot, mut policy) = (cluster(drives, volumes), Policy::default());
    let mut plan = plan_under(&snapshot, &policy);
    assert_eq!(
        outline(&plan),
        [
            "demote 1 page of cold to its home",
            "promote 1 page of hot to c/ssd",
            "move hot from a/hdd to b/hdd"
        ]
    );
    edit(&mut snapshot, &mut policy, &mut plan);
    check(&snapshot, &policy, &plan).unwrap_err().to_string()
}

#[test]
fn a_broken_constraint_is_named_with_its_step() {
    let cases: [(usize, Rejection, &str, Edit); 12] = [
        (1, Rejection::Pinned, "cold", |s, _, _| s.volumes[0].pinned = true),
        (2, Rejection::Busy, "hot", |s, _, _| s.volumes[1].busy = true),
        (3, Rejection::Settling, "hot", |s, _, _| s.volumes[1].moved_unix_seconds = Some(0)),
        (1, Rejection::Offline, "c/ssd", |s, _, _| s.drives[2].online = false),
        (2, Rejection::Draining, "c/ssd", |s, _, _| s.drives[2].draining = true),
        (2, Rejection::TierNotAllowed, "c/ssd", |s, _, _| {
            s.volumes[1].allowed_tiers = vec!["hdd".into()]
        }),
        (2, Rejection::Locality, "hot", |s, _, _| s.volumes[1].locality = Locality::Node),
        (2, Rejection::UtilizationCap, "c/ssd", |s, _, _| s.drives[2].foreign_utilization = 0.6),
        (3, Rejection::NoRoom, "b/hdd", |s, _, _| s.drives[1].used_bytes = Some(97 * MIB)),
        (3, Rejection::NoRoom, "b/hdd", |s, _, _| {
            (s.volumes[1].allocated_bytes, s.volumes[1].size_bytes) = (Some(3 * MIB), 999 * MIB);
        }),
        // The promotion fits only if it waits for the demotion.
        (2, Rejection::NoRoom, "c/ssd", |s, _, plan| {
            s.drives[2].capacity_bytes = MIB;
            plan.steps[1].waits_for.clear();
        }),
        // The new owner also bears the requests that it sends to the SSD.
        (3, Rejection::NodeCeiling, "b", |s, _, _| {
            s.ceilings.push(Ceiling {
                node: "b".into(),
                reads_per_second: Some(80.0),
                ..Ceiling::default()
            });
        }),
    ];
    for (step, constraint, subject, edit) in cases {
        assert_eq!(complaint(edit), format!("step {step} cannot run: {constraint} ({subject})"));
    }
}

#[test]
fn a_plan_past_a_limit_is_refused() {
    let cases: [(Rejection, Edit); 4] = [
        (Rejection::StepLimit, |_, policy, _| policy.max_steps = 2),
        (Rejection::ByteLimit, |_, policy, _| policy.max_plan_bytes = 3 * MIB),
        (Rejection::CopyWindow, |_, policy, _| {
            policy.copy_windows = vec!["01:00-02:00".parse().unwrap()]
        }),
        (Rejection::NoGain, |_, _, plan| plan.predicted.after_ms = f64::NAN),
    ];
    for (limit, edit) in cases {
        assert_eq!(complaint(edit), format!("the plan cannot run: {limit}"));
    }
}

#[test]
fn a_malformed_or_stale_step_is_refused() {
    let cases: [(&str, Edit); 8] = [
        ("step 1 waits for a step that is not before it", |_, _, plan| {
            plan.steps[0].waits_for = vec![2]
        }),
        ("step 3 does not wait for step 2, which also moves hot", |_, _, plan| {
            plan.steps[2].waits_for.clear()
        }),
        ("step 3 has tasks that do not make a swap", |_, _, plan| {
            plan.steps[2].kind = StepKind::Swap
        }),
        ("step 3 copies 2097152 bytes and states 1", |_, _, plan| plan.steps[2].bytes = 1),
        (r#"step 1 moves "cold", which does not exist"#, |s, _, _| drop(s.volumes.remove(0))),
        ("step 3 moves hot from a/hdd, but its home is b/hdd", |s, _, _| {
            s.volumes[1].home = vec!["b/hdd".into()]
        }),
        (r#"step 3 uses "x", which does not exist"#, |_, _, plan| {
            plan.steps[2].tasks[0].work =
                Work::MoveHome { from: vec!["a/hdd".into()], to: vec!["x".into()] };
        }),
        ("step 3 does not give hot a new home of different drives", |_, _, plan| {
            plan.steps[2].tasks[0].work =
                Work::MoveHome { from: vec!["a/hdd".into()], to: Vec::new() };
        }),
    ];
    for (expected, edit) in cases {
        assert_eq!(complaint(edit), expected);
    }
}
