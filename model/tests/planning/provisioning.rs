//! Thin volumes count with their whole size, when they are created, balanced and drained.

use ballast_model::plan::Rejection;
use ballast_model::planner::{NewVolume, choose_home, plan_drain};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Locality, Snapshot, Volume};
use ballast_model::units::MIB;

use crate::clusters::*;

/// A volume of which nothing is written.
fn thin(name: &str, home: &str, mib: u64) -> Volume {
    Volume { size_bytes: mib * MIB, allocated_bytes: Some(0), ..volume(name, home, &[]) }
}

/// Four SSDs on two nodes. The first is `speed` times as fast as the others.
fn pool(slots: u64, speed: f64) -> Snapshot {
    let first = drive("a/0", "ssd", slots, 0.1 / speed, 1.0);
    cluster([first, ssd("a/1", slots), ssd("b/0", slots), ssd("b/1", slots)], [])
}

/// Creates `count` volumes, and gives the MiB that are provisioned on each drive.
fn create(mut snapshot: Snapshot, count: usize, wanted: &NewVolume) -> Vec<u64> {
    for v in 0..count {
        let home = choose_home(&snapshot, &Policy::default(), wanted).unwrap().join(",");
        snapshot.volumes.push(thin(&format!("new{v}"), &home, wanted.size_bytes / MIB));
    }
    let provisioned = |drive: &Drive| {
        let homed = snapshot.volumes.iter().filter(|volume| volume.home.contains(&drive.name));
        homed.map(|volume| volume.size_bytes / MIB / volume.home.len() as u64).sum()
    };
    snapshot.drives.iter().map(provisioned).collect()
}

fn sized(mib: u64) -> NewVolume {
    NewVolume { size_bytes: mib * MIB, locality: Locality::Node, ..NewVolume::default() }
}

#[test]
fn new_volumes_spread_over_drives_that_differ_only_by_chance() {
    for slots in [40, 100, 1_000_000] {
        assert_eq!(create(pool(slots, 1.1), 12, &sized(20)), [60; 4], "{slots} slots");
        let striped = NewVolume { stripes: 2, ..sized(20) };
        assert_eq!(create(pool(slots, 1.1), 12, &striped), [60; 4], "{slots} slots");
    }
}

#[test]
fn a_faster_drive_takes_new_volumes_only_while_it_can_hold_them_in_full() {
    assert_eq!(create(pool(100, 1.8), 11, &sized(20)), [100, 40, 40, 40]);
}

#[test]
fn a_preferred_node_takes_new_volumes_until_it_is_provisioned_and_again_once_all_are() {
    let wanted = NewVolume { preferred_node: Some("b".into()), ..sized(50) };
    assert_eq!(create(pool(100, 1.0), 6, &wanted), [50, 50, 100, 100]);
    assert_eq!(create(pool(100, 1.0), 10, &wanted), [100, 100, 150, 150]);
}

#[test]
fn a_volume_that_no_drive_can_hold_in_full_goes_to_a_node_that_can() {
    let on_drives = create(pool(100, 1.8), 6, &sized(60));
    assert_eq!([on_drives[0] + on_drives[1], on_drives[2] + on_drives[3]], [180, 180]);
}

#[test]
fn balancing_overcommits_a_drive_only_to_relieve_one_that_is_overcommitted() {
    let busy = |name| Volume { iops: vec![50.0], ..thin(name, "a/hdd", 40) };
    let drives = [hdd("a/hdd", 80), hdd("b/hdd", 80)];
    let idle = Volume { pinned: true, ..thin("idle", "b/hdd", 41) };
    let mut snapshot = cluster(drives, [busy("v"), busy("w"), idle]);
    let plan = default_plan(&snapshot);
    assert_eq!((plan.steps.len(), plan.rejected[0].reason), (0, Rejection::Overcommit));

    let no_reserve = Policy { growth_reserve: 0.0, ..Policy::default() };
    assert_eq!(plan_under(&snapshot, &no_reserve).steps.len(), 1);
    for slots in [[80, 81], [79, 80]] {
        snapshot.drives = vec![hdd("a/hdd", slots[0]), hdd("b/hdd", slots[1])];
        assert_eq!(planned(&snapshot).len(), 1, "{slots:?}");
    }
}

#[test]
fn a_drain_spreads_thin_volumes_so_that_each_can_be_written_in_full() {
    let mut snapshot = pool(100, 1.8);
    snapshot.volumes = ["u", "v", "w"].map(|name| thin(name, "b/1", 60)).to_vec();
    let plan = plan_drain(&snapshot, &Policy::default(), "b/1").unwrap();
    let mut homes: Vec<String> = plan.placement(&snapshot).into_values().collect();
    homes.sort();
    assert_eq!(homes, ["a/0", "a/1", "b/0"]);
}
