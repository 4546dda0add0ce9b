//! Replicas stay on different nodes and zones, and a write waits for the slowest of them.

use ballast_model::checker::{Violation, check};
use ballast_model::clients::Clients;
use ballast_model::plan::{Aim, Plan, Rejection, StepKind, Task, Work};
use ballast_model::planner::{PlanError, plan_drain, plan_move, predict_ms};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Link, Page, Replica, Snapshot, Volume};
use ballast_model::units::MIB;
use ballast_model::what_if::{SupposedSpeed, Supposition, suppose};

use crate::clusters::*;

type Edit = fn(&mut Snapshot);

/// A replica of 1 GiB, of which only the rates are known.
fn loaded(name: &str, drive: &str, reads: f64, writes: f64) -> Volume {
    let load = vec![small_reads(reads) + small_writes(writes)];
    replica(Volume { load, ..plain_volume(name, drive, 1, &[]) })
}

/// A replica of eight pages, each of which is written nine times a second.
fn written(name: &str, home: &str) -> Volume {
    let mut volume = replica(volume(name, home, &[0.0; 8]));
    volume.pages[0].pages.iter_mut().for_each(|it| *it = Page::new(it.index, small_writes(9.0)));
    volume
}

fn state(snapshot: &mut Snapshot, at: usize) -> &mut Replica {
    snapshot.volumes[at].replica.as_mut().unwrap()
}

fn start(snapshot: &mut Snapshot, volume: &str, work: Work) {
    snapshot.in_flight.push(Task { volume: volume.into(), work });
}

fn move_to(snapshot: &Snapshot, volume: &str, drive: &str) -> Result<Plan, PlanError> {
    plan_move(snapshot, &Policy::default(), volume, &[drive.into()])
}

fn refusal<T>(result: Result<T, PlanError>) -> Option<Rejection> {
    if let Err(PlanError::Refused { reason, .. }) = result { Some(reason) } else { None }
}

fn complaint(snapshot: &Snapshot, plan: &Plan) -> Option<Rejection> {
    match check(snapshot, &Policy::default(), plan) {
        Ok(()) => None,
        Err(Violation::Constraint { constraint, .. }) => Some(constraint),
        Err(other) => panic!("{other}"),
    }
}

#[track_caller]
fn assert_ms(snapshot: &Snapshot, expected: f64) {
    let ms = predict_ms(snapshot, &Policy::default()).unwrap();
    assert!((ms / expected - 1.0).abs() < 1e-3, "{ms} is not {expected}");
}

/// A volume that is only read, on the nodes `a` and `b`. Only the node `c` has flash.
fn beside_flash() -> Snapshot {
    let drives = [hdd("a/hdd", 99), hdd("b/hdd", 99), ssd("c/ssd", 99)];
    let volumes = [volume("v", "a/hdd", &[9.0; 8]), volume("v/2", "b/hdd", &[0.0; 8])];
    cluster(drives, volumes.map(replica))
}

#[test]
fn nothing_goes_to_a_node_or_zone_that_a_sibling_claims() {
    let claims: [Edit; 6] = [
        |it| it.drives[2].node = "b".into(),
        |it| it.drives[1..].iter_mut().for_each(|drive| drive.zone = "east".into()),
        |it| state(it, 1).nodes = vec!["c".into(), "without-drives".into()],
        |it| it.volumes[1] = with_pages_on(it.volumes[1].clone(), "c/ssd", 0..1),
        |it| {
            start(
                it,
                "v/2",
                Work::MoveHome { from: vec!["b/hdd".into()], to: vec!["c/ssd".into()] },
            )
        },
        // The sibling is leaving, and has not left.
        |it| {
            it.volumes[1] = with_pages_on(it.volumes[1].clone(), "c/ssd", 0..1);
            start(it, "v/2", Work::Vacate { drive: "c/ssd".into() });
        },
    ];
    let promotion = default_plan(&beside_flash());
    assert_eq!(outline(&promotion), ["promote 8 pages of v to c/ssd"]);
    let requested = move_to(&beside_flash(), "v", "c/ssd").unwrap();
    for (case, claim) in claims.into_iter().enumerate() {
        let mut snapshot = beside_flash();
        claim(&mut snapshot);
        let plan = default_plan(&snapshot);
        assert!(plan.steps.iter().all(|step| step.tasks[0].volume != "v"), "{case}");
        let is_named = |reason, candidate: &str| {
            reason == Rejection::SharesNode && candidate.starts_with("promote")
        };
        assert!(plan.rejected.iter().any(|it| is_named(it.reason, &it.candidate)), "{case}");
        for reason in [
            refusal(move_to(&snapshot, "v", "c/ssd")),
            complaint(&snapshot, &promotion),
            complaint(&snapshot, &requested),
        ] {
            assert_eq!(reason, Some(Rejection::SharesNode), "{case}");
        }
    }
}

#[test]
fn a_node_that_a_sibling_leaves_is_free_only_for_a_later_plan() {
    let mut snapshot = beside_flash();
    snapshot.volumes[1] = with_pages_on(snapshot.volumes[1].clone(), "c/ssd", 0..1);
    let before = snapshot.clone();
    let mut both = run_round(&mut snapshot, &Policy::default());
    assert_eq!(outline(&both), ["demote 1 page of v/2 to its home"]);
    let mut second = default_plan(&snapshot);
    assert_eq!(outline(&second), ["promote 8 pages of v to c/ssd"]);

    second.steps[0].waits_for = vec![0];
    both.steps.append(&mut second.steps);
    assert_eq!(complaint(&before, &both), Some(Rejection::SharesNode));
}

#[test]
fn two_steps_of_one_plan_never_take_siblings_to_one_node() {
    let snapshot = beside_flash();
    let [mut both, second] = ["v", "v/2"].map(|it| move_to(&snapshot, it, "c/ssd").unwrap());
    both.steps.extend(second.steps);
    assert_eq!(complaint(&snapshot, &both), Some(Rejection::SharesNode));
}

#[test]
fn replicas_that_share_a_node_go_on_using_their_own_and_are_never_swapped() {
    let mut snapshot = beside_flash();
    snapshot.drives.iter_mut().for_each(|drive| drive.node = "a".into());
    assert_eq!(planned(&snapshot), ["promote 8 pages of v to c/ssd"]);

    let drives = [("slow", 50.0), ("fast", 500.0)].map(|(name, iops)| plain_drive(name, 1, iops));
    let mut snapshot =
        cluster(drives, [loaded("v", "slow", 40.0, 0.0), loaded("v/2", "fast", 0.0, 0.0)]);
    snapshot.drives[1].node = "slow".into();
    let plan = default_plan(&snapshot);
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::SharesNode));
    let mut unrelated = snapshot.clone();
    unrelated.volumes.iter_mut().for_each(|volume| volume.replica = None);
    let swap = default_plan(&unrelated);
    assert_eq!(swap.steps[0].kind, StepKind::Swap);
    assert_eq!(complaint(&snapshot, &swap), Some(Rejection::SharesNode));
}

#[test]
fn hot_pages_leave_a_node_that_a_sibling_has_too() {
    let mut snapshot = beside_flash();
    snapshot.volumes[0] = with_pages_on(snapshot.volumes[0].clone(), "c/ssd", 0..8);
    assert_eq!(planned(&snapshot), [""; 0]);
    snapshot.drives[2].node = "b".into();
    let plan = run_round(&mut snapshot, &Policy::default());
    assert_eq!(outline(&plan), ["demote 8 pages of v to its home"]);
    assert_eq!(plan.steps[0].aim, Aim::Safety);
    assert!(plan.steps[0].reason.starts_with("Another replica has their node"));
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_stale_replica_moves_only_on_request_and_a_drain_says_what_stops_it() {
    let mut snapshot = beside_flash();
    let promotion = default_plan(&snapshot);
    *state(&mut snapshot, 0) = Replica { of: "v".into(), stale: true, ..Replica::default() };
    assert_eq!(planned(&snapshot), [""; 0]);
    assert_eq!(complaint(&snapshot, &promotion), Some(Rejection::Stale));

    let drain = |snapshot: &Snapshot| plan_drain(snapshot, &Policy::default(), "a/hdd");
    let plan = drain(&snapshot).unwrap();
    assert_eq!(outline(&plan), ["drain v from a/hdd to c/ssd"]);
    assert_eq!(complaint(&snapshot, &plan), None);
    snapshot.drives.pop();
    assert_eq!(refusal(drain(&snapshot)), Some(Rejection::SharesNode));
}

#[test]
fn a_rebuild_in_flight_takes_the_room_of_the_whole_replica_and_is_in_no_automatic_plan() {
    let mut snapshot = beside_flash();
    snapshot.volumes.push(volume("other", "a/hdd", &[0.0; 4]));
    (snapshot.drives[1].capacity_bytes, snapshot.drives[1].used_bytes) = (10 * MIB, Some(MIB));
    (snapshot.volumes[1].allocated_bytes, state(&mut snapshot, 1).stale) = (Some(MIB), true);
    let (moved, mut automatic) =
        (move_to(&snapshot, "other", "b/hdd").unwrap(), default_plan(&snapshot));

    let rebuild = Work::Rebuild { to: vec!["b/hdd".into()] };
    automatic.steps[0].kind = StepKind::Rebuild;
    automatic.steps[0].tasks = vec![Task { volume: "v/2".into(), work: rebuild.clone() }];
    let verdict = check(&snapshot, &Policy::default(), &automatic);
    assert!(matches!(verdict, Err(Violation::Malformed { .. })), "{verdict:?}");

    start(&mut snapshot, "v/2", rebuild);
    assert_eq!(refusal(move_to(&snapshot, "other", "b/hdd")), Some(Rejection::NoRoom));
    assert_eq!(complaint(&snapshot, &moved), Some(Rejection::NoRoom));
    snapshot.apply(&snapshot.in_flight[0].clone());
    assert_eq!(snapshot.drives[1].used_bytes, Some(8 * MIB));
}

#[test]
fn replicas_that_contradict_each_other_are_refused_with_the_cause() {
    let cases: [(&str, Edit); 6] = [
        (r#""v" is already the primary"#, |it| state(it, 1).primary = true),
        ("a primary cannot be stale", |it| state(it, 0).stale = true),
        ("its sizeBytes is 1, and must be 8388608", |it| it.volumes[1].size_bytes = 1),
        ("its replica.of is empty", |it| state(it, 1).of.clear()),
        (r#""v/2" is a replica of it"#, |it| it.volumes[0].replica = None),
        (r#"its zone must be "east", as for "c/ssd""#, |it| {
            (it.drives[2].node, it.drives[2].zone) = ("a".into(), "east".into());
        }),
    ];
    for (cause, edit) in cases {
        let mut snapshot = beside_flash();
        edit(&mut snapshot);
        let error = snapshot.validate().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

/// The primary's drive answers in 1 / (200 − 100) s, and the secondary's in 1 / (65 − 40) s.
fn uneven() -> Snapshot {
    let drives = [plain_drive("a", 9, 200.0), plain_drive("b", 9, 65.0)];
    cluster(drives, [loaded("v", "a", 60.0, 40.0), loaded("v/2", "b", 0.0, 40.0)])
}

#[test]
fn a_write_counts_once_and_takes_as_long_as_on_its_slowest_in_sync_replica() {
    let mut snapshot = uneven();
    assert_ms(&snapshot, 0.6 * 10.0 + 0.4 * 40.0);
    snapshot.links.push(Link { from: "a".into(), to: "b".into(), round_trip_seconds: 0.005 });
    assert_ms(&snapshot, 0.6 * 10.0 + 0.4 * 45.0);
    state(&mut snapshot, 1).stale = true;
    assert_ms(&snapshot, 10.0);
}

#[test]
fn one_client_that_waits_for_its_writes_sees_the_slower_drive() {
    let mut snapshot = uneven();
    snapshot.volumes[0] = loaded("v", "a", 0.0, 40.0);
    for volume in &mut snapshot.volumes {
        volume.clients = Some(Clients { depth: 1.0, think_seconds: 0.01, ..Clients::default() });
    }
    assert_ms(&snapshot, 1e3 / 65.0);
}

/// Each replica of a volume that is only written has a faster drive on its node.
fn with_faster_drives() -> Snapshot {
    let drives = ["a", "b"].into_iter().flat_map(|node| {
        [("slow", 50.0), ("fast", 500.0)].map(|(name, iops)| {
            let mut drive = plain_drive(&format!("{node}/{name}"), 9, iops);
            drive.node = node.into();
            drive
        })
    });
    let volumes = [loaded("v", "a/slow", 0.0, 40.0), loaded("v/2", "b/slow", 0.0, 40.0)];
    cluster(Vec::from_iter(drives), volumes)
}

#[test]
fn two_moves_that_gain_only_together_are_both_made() {
    let mut snapshot = with_faster_drives();
    let plan = default_plan(&snapshot);
    assert_eq!(outline(&plan), ["move v from a/slow to a/fast", "move v/2 from b/slow to b/fast"]);
    assert_eq!(plan.steps[0].predicted.saved_share(), 0.0);
    assert!((plan.predicted.after_ms - 1e3 / 460.0).abs() < 1e-6);

    // The first move alone slows a neighbour down.
    let mut crowded = snapshot.clone();
    crowded.volumes.push(Volume { pinned: true, ..plain_volume("other", "a/fast", 1, &[50.0]) });
    crowded.volumes.push(Volume { pinned: true, ..plain_volume("another", "b/fast", 1, &[50.0]) });
    let plan = default_plan(&crowded);
    assert!(plan.steps.len() == 2 && plan.steps[0].predicted.saved_share() < 0.0, "{plan:?}");

    let one_at_a_time = Policy { max_steps: 1, ..Policy::default() };
    let steps = [(); 3].map(|()| run_round(&mut snapshot, &one_at_a_time).steps.len());
    assert_eq!(steps, [1, 1, 0]);
}

#[test]
fn a_replica_does_not_move_for_writes_that_would_still_wait_for_its_sibling() {
    let mut snapshot = with_faster_drives();
    snapshot.volumes[1].pinned = true;
    let plan = default_plan(&snapshot);
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::NoGain), "{plan:?}");

    // That holds no other volume up.
    snapshot.drives.push(plain_drive("c", 9, 50.0));
    snapshot.volumes.push(plain_volume("other", "c", 1, &[40.0]));
    let plan = default_plan(&snapshot);
    assert!(plan.steps.len() == 1 && plan.steps[0].tasks[0].volume == "other", "{plan:?}");
}

#[test]
fn written_pages_are_promoted_on_every_replica_or_on_none() {
    let drives = [hdd("a/hdd", 99), hdd("b/hdd", 99), ssd("a/ssd", 99), ssd("b/ssd", 99)];
    let mut snapshot = cluster(drives, [written("v", "a/hdd"), written("v/2", "b/hdd")]);
    let mut steps = planned(&snapshot);
    steps.sort();
    assert_eq!(steps, ["promote 8 pages of v to a/ssd", "promote 8 pages of v/2 to b/ssd"]);
    snapshot.drives.pop();
    let plan = default_plan(&snapshot);
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::NoGain), "{plan:?}");
}

#[test]
fn a_lost_node_loses_no_data_of_a_replicated_volume() {
    let supposing = |snapshot: &Snapshot, all: &[Supposition]| {
        suppose(snapshot, &Policy::default(), all).unwrap()
    };
    let lose = |node: &str| Supposition::LoseNode(node.into());
    let mut snapshot = uneven();
    snapshot.drives[1].service_rate_iops = Some(150.0);

    // The secondary takes the reads over, since no node is free for a rebuild.
    let degraded = supposing(&snapshot, &[lose("a")]);
    assert!(degraded.affected.is_empty());
    assert_eq!(Vec::from_iter(&degraded.unplaced), ["v"]);
    assert_ms(&degraded.snapshot, 1e3 / (150.0 - 100.0));

    let speed = SupposedSpeed::Like("a".into());
    let add =
        Supposition::AddDrive { name: "c/new".into(), capacity_bytes: None, tier: None, speed };
    let rebuilt = supposing(&snapshot, &[lose("a"), add]);
    assert!(rebuilt.affected.is_empty() && rebuilt.unplaced.is_empty());
    assert_eq!(rebuilt.snapshot.volumes[0].home, ["c/new"]);

    assert_eq!(Vec::from_iter(supposing(&snapshot, &[lose("a"), lose("b")]).affected), ["v"]);
    state(&mut snapshot, 1).stale = true;
    assert_eq!(Vec::from_iter(supposing(&snapshot, &[lose("a")]).affected), ["v"]);

    let halved = Supposition::ScaleLoad { volume: Some("v".into()), factor: 0.5 };
    assert_eq!(supposing(&snapshot, &[halved]).snapshot.volumes[1].load[0].writes, 20.0);
}
