//! Drives in memory and emulated drives, beside real ones and by themselves.

use ballast_model::checker::{Violation, check};
use ballast_model::plan::Rejection;
use ballast_model::planner::{NewVolume, PlanError, choose_home, plan_drain, plan_move};
use ballast_model::policy::{Policy, Tiering};
use ballast_model::snapshot::{Drive, Snapshot};
use ballast_model::units::MIB;

use crate::clusters::*;

fn in_memory(drive: Drive) -> Drive {
    Drive { volatile: true, ..drive }
}

fn emulated(drive: Drive) -> Drive {
    Drive { emulated: true, ..drive }
}

/// Clusters that call for a promotion, a move and a swap onto their second drive.
fn tempting_clusters() -> [Snapshot; 3] {
    let busy = |name, drive, iops| plain_volume(name, drive, 1, &[iops]);
    let pair = |gib| [plain_drive("a", gib, 100.0), plain_drive("b", gib, 100.0)];
    let crowd = [("v", "a", 45.0), ("w", "a", 45.0), ("x", "b", 1.0), ("y", "b", 1.0)];
    let crowd = crowd.map(|(name, drive, iops)| busy(name, drive, iops));
    [
        cluster([hdd("a/hdd", 99), ssd("a/ssd", 9)], [volume("v", "a/hdd", &[50.0, 20.0])]),
        cluster(pair(9), &crowd[..2]),
        cluster(pair(2), crowd),
    ]
}

#[test]
fn no_plan_leaves_a_real_drive_for_memory_or_an_emulated_one_and_the_checker_agrees() {
    let kinds =
        [(in_memory as fn(Drive) -> Drive, Rejection::Volatile), (emulated, Rejection::Emulated)];
    for (mark, reason) in kinds {
        for mut snapshot in tempting_clusters() {
            let policy = Policy::default();
            let tempting = plan_under(&snapshot, &policy);
            assert!(!tempting.steps.is_empty());

            snapshot.drives[1] = mark(snapshot.drives[1].clone());
            let verdict = check(&snapshot, &policy, &tempting);
            let is_refused = matches!(verdict, Err(Violation::Constraint { constraint, .. }) if constraint == reason);
            assert!(is_refused, "{verdict:?}");
            for tiering in [Tiering::Adaptive, Tiering::Cycle, Tiering::Watermark] {
                let plan = checked(&snapshot, &Policy { tiering, ..policy.clone() }, FREE_MOVES);
                assert_eq!(outline(&plan), [""; 0]);
            }

            // With only such drives, nothing has changed.
            snapshot.drives[0] = mark(snapshot.drives[0].clone());
            assert_eq!(plan_under(&snapshot, &policy), tempting);
        }
    }
}

#[test]
fn an_emulated_home_promotes_to_a_real_drive_and_takes_its_pages_back() {
    let drives = [emulated(hdd("a/hdd", 99)), ssd("a/ssd", 2)];
    let cold = with_pages_on(volume("cold", "a/hdd", &[0.0; 2]), "a/ssd", 0..1);
    let snapshot = cluster(drives, [cold, volume("hot", "a/hdd", &[50.0])]);
    let steps = ["demote 1 page of cold to its home", "promote 1 page of hot to a/ssd"];
    assert_eq!(planned(&snapshot), steps);
}

#[test]
fn a_drain_takes_a_real_drive_then_an_emulated_one_and_only_an_operator_takes_memory() {
    let drives = [
        hdd("a/old", 99),
        in_memory(hdd("b/ram", 99)),
        emulated(drive("c/trial", "hdd", 99, 2.0, 1.0)),
        hdd("d/real", 99),
    ];
    let (mut snapshot, policy) =
        (cluster(drives, [volume("v", "a/old", &[9.0])]), Policy::default());
    for target in ["d/real", "c/trial"] {
        let plan = plan_drain(&snapshot, &policy, "a/old").unwrap();
        assert_eq!(outline(&plan), [format!("drain v from a/old to {target}")]);
        assert_eq!(check(&snapshot, &policy, &plan), Ok(()));
        snapshot.drives.pop();
    }
    let refusal = plan_drain(&snapshot, &policy, "a/old").unwrap_err();
    assert!(matches!(refusal, PlanError::Refused { reason: Rejection::Volatile, .. }), "{refusal}");

    let mut plan = plan_move(&snapshot, &policy, "v", &["b/ram".into()]).unwrap();
    assert_eq!(check(&snapshot, &policy, &plan), Ok(()));
    plan.steps[0].kind = ballast_model::plan::StepKind::Drain;
    assert!(check(&snapshot, &policy, &plan).unwrap_err().to_string().contains("in memory"));

    // Dropping the durable stripe would put its pages in memory too.
    snapshot.volumes = vec![volume("v", "a/old,b/ram", &[9.0; 4])];
    plan_drain(&snapshot, &policy, "a/old").unwrap_err();
}

#[test]
fn a_new_volume_goes_to_memory_only_where_its_tiers_have_nothing_else() {
    let ram = in_memory(drive("a/ram", "ram", 999, 8.0, 1.0));
    let mut snapshot = cluster([ram, emulated(hdd("a/hdd", 999)), ssd("b/ssd", 2)], []);
    let volume = NewVolume {
        size_bytes: 99 * MIB,
        preferred_node: Some("a".into()),
        ..NewVolume::default()
    };
    let home = |snapshot: &_, volume: &_| choose_home(snapshot, &Policy::default(), volume);
    for (drive, name) in [(2, "b/ssd"), (1, "a/hdd")] {
        assert_eq!(home(&snapshot, &volume).unwrap(), [name]);
        snapshot.drives[drive].online = false;
    }
    assert!(home(&snapshot, &volume).unwrap_err().to_string().contains("offline"));
    let in_ram = NewVolume { allowed_tiers: vec!["ram".into()], ..volume.clone() };
    assert_eq!(home(&snapshot, &in_ram).unwrap(), ["a/ram"]);
    snapshot.drives.truncate(1);
    assert_eq!(home(&snapshot, &volume).unwrap(), ["a/ram"]);
}
