//! Moves and drains that an operator asks for, and homes for new volumes.

use ballast_model::checker::check;
use ballast_model::plan::{Plan, Rejection};
use ballast_model::planner::{NewVolume, PlanError, choose_home, plan_drain, plan_move};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Locality, Page, Snapshot, Volume};
use ballast_model::units::MIB;
use rand::RngExt;

use crate::clusters::*;

fn passed(snapshot: &Snapshot, plan: Result<Plan, PlanError>) -> Result<Vec<String>, String> {
    let plan = plan.map_err(|error| error.to_string())?;
    assert_eq!(check(snapshot, &Policy::default(), &plan), Ok(()));
    Ok(outline(&plan))
}

fn moved(snapshot: &Snapshot, volume: &str, home: &str) -> Result<Vec<String>, String> {
    let home: Vec<String> = home.split(',').map(String::from).collect();
    passed(snapshot, plan_move(snapshot, &Policy::default(), volume, &home))
}

fn drained(snapshot: &Snapshot, drive: &str) -> Result<Vec<String>, String> {
    passed(snapshot, plan_drain(snapshot, &Policy::default(), drive))
}

#[test]
fn an_operator_moves_even_a_pinned_idle_volume_to_one_drive_or_several() {
    let pinned = Volume { pinned: true, ..volume("v", "a/hdd", &[0.0; 8]) };
    let snapshot = cluster([hdd("a/hdd", 8), hdd("b/hdd", 8), hdd("c/hdd", 4)], [pinned]);
    assert_eq!(moved(&snapshot, "v", "b/hdd").unwrap(), ["move v from a/hdd to b/hdd"]);
    assert_eq!(moved(&snapshot, "v", "c/hdd,a/hdd").unwrap(), ["move v from a/hdd to c/hdd,a/hdd"]);
    assert_eq!(moved(&snapshot, "v", "a/hdd"), Ok(Vec::new()));
}

#[test]
fn a_move_that_cannot_be_made_says_why() {
    let fussy = Volume {
        allowed_tiers: vec!["hdd".into()],
        locality: Locality::Node,
        ..volume("v", "a/hdd", &[1.0; 8])
    };
    let drives = [
        hdd("a/hdd", 99),
        hdd("b/small", 7),
        ssd("b/ssd", 99),
        Drive { online: false, ..hdd("c/off", 99) },
        Drive { draining: true, ..hdd("d/old", 99) },
    ];
    let snapshot = cluster(drives, [fussy]);
    for (home, reason) in [
        ("b/small", Rejection::NoRoom),
        ("b/ssd", Rejection::TierNotAllowed),
        ("c/off", Rejection::Offline),
        ("d/old", Rejection::Draining),
        ("a/hdd,b/small", Rejection::Locality),
    ] {
        assert_eq!(moved(&snapshot, "v", home), Err(format!("cannot move v to {home}: {reason}")));
    }
    assert_eq!(moved(&snapshot, "w", "a/hdd").unwrap_err(), r#"there is no volume "w""#);
    assert_eq!(moved(&snapshot, "v", "a/x").unwrap_err(), r#"there is no drive "a/x""#);
    assert_eq!(moved(&snapshot, "v", "a/hdd,a/hdd").unwrap_err(), PlanError::BadHome.to_string());
}

#[test]
fn a_drain_spreads_volumes_by_load_and_spares_the_fast_tier() {
    let drives = [hdd("a/hdd", 99), hdd("b/hdd", 99), hdd("c/hdd", 99), ssd("c/ssd", 99)];
    let snapshot =
        cluster(drives, [volume("v", "a/hdd", &[9.0; 6]), volume("w", "a/hdd", &[9.0; 5])]);
    assert_eq!(
        drained(&snapshot, "a/hdd").unwrap(),
        ["drain v from a/hdd to b/hdd", "drain w from a/hdd to c/hdd"]
    );
    assert_eq!(drained(&snapshot, "b/hdd"), Ok(Vec::new()));
}

#[test]
fn drained_pages_go_home_or_elsewhere_if_the_home_is_full() {
    let promoted = with_pages_on(volume("v", "a/hdd", &[1.0; 8]), "b/ssd", 0..4);
    let mut snapshot = cluster([hdd("a/hdd", 8), ssd("b/ssd", 8), hdd("c/hdd", 3)], [promoted]);
    assert_eq!(drained(&snapshot, "b/ssd").unwrap(), ["drain the pages of v on b/ssd to its home"]);
    snapshot.drives[0].capacity_bytes = 5 * MIB;
    assert_eq!(
        drained(&snapshot, "b/ssd").unwrap(),
        ["drain 3 pages of v to c/hdd", "drain 1 page of v to its home"]
    );
    snapshot.drives[0].capacity_bytes = 4 * MIB;
    assert_eq!(drained(&snapshot, "b/ssd").unwrap(), ["drain 3 pages of v to c/hdd"]);
    snapshot.drives[2].capacity_bytes = 0;
    assert_eq!(
        drained(&snapshot, "b/ssd").unwrap_err(),
        "cannot move v off b/ssd: the target lacks room"
    );
}

#[test]
fn a_drained_stripe_is_replaced_or_else_dropped() {
    let mut snapshot =
        cluster([hdd("a/hdd", 9), hdd("b/hdd", 9)], [volume("v", "a/hdd,b/hdd", &[1.0; 8])]);
    assert_eq!(drained(&snapshot, "a/hdd").unwrap(), ["drain v from a/hdd,b/hdd to b/hdd"]);
    snapshot.drives.push(hdd("c/hdd", 9));
    assert_eq!(drained(&snapshot, "a/hdd").unwrap(), ["drain v from a/hdd,b/hdd to c/hdd,b/hdd"]);
}

#[test]
fn a_volume_that_fits_no_one_drive_is_drained_onto_the_fewest_and_nearest_of_one_tier() {
    let drives = [
        hdd("a/old", 12),
        hdd("b/0", 7),
        hdd("c/0", 6),
        hdd("c/1", 6),
        hdd("d/0", 5),
        ssd("d/1", 11),
    ];
    let mut snapshot = cluster(drives, [volume("v", "a/old", &[1.0; 12])]);
    assert_eq!(drained(&snapshot, "a/old").unwrap(), ["drain v from a/old to c/0,c/1"]);
    snapshot.drives[3].draining = true;
    assert_eq!(drained(&snapshot, "a/old").unwrap(), ["drain v from a/old to b/0,c/0"]);
    // An emulated drive that could take it all is still the last resort.
    snapshot.drives.push(Drive { emulated: true, ..hdd("e/trial", 99) });
    assert_eq!(drained(&snapshot, "a/old").unwrap(), ["drain v from a/old to b/0,c/0"]);
    snapshot.drives[6].volatile = true;

    // A third stripe leaves room for what is not yet written.
    (snapshot.volumes[0].allocated_bytes, snapshot.volumes[0].size_bytes) =
        (Some(12 * MIB), 15 * MIB);
    assert_eq!(drained(&snapshot, "a/old").unwrap(), ["drain v from a/old to b/0,c/0,d/0"]);
    snapshot.volumes[0].locality = Locality::Node;
    assert_eq!(
        drained(&snapshot, "a/old").unwrap_err(),
        "cannot move v off a/old: the target lacks room"
    );
}

#[test]
fn a_drained_stripe_that_fits_no_one_drive_widens_its_home() {
    let drives = [hdd("a/old", 6), hdd("a/0", 6), hdd("a/1", 5), hdd("a/2", 4)];
    let snapshot = cluster(drives, [volume("v", "a/old,a/0", &[1.0; 12])]);
    assert_eq!(drained(&snapshot, "a/old").unwrap(), ["drain v from a/old,a/0 to a/0,a/1,a/2"]);
}

#[test]
fn a_drain_onto_drives_too_unequal_for_stripes_puts_the_excess_pages_beside_the_home() {
    let drives = [hdd("a/old", 12), hdd("a/0", 2), hdd("a/1", 9), ssd("a/2", 2)];
    let mut snapshot = cluster(drives, [volume("v", "a/old", &[1.0; 12])]);
    let steps =
        ["drain 2 pages of v to a/0", "drain 1 page of v to a/2", "drain v from a/old to a/1"];
    assert_eq!(drained(&snapshot, "a/old").unwrap(), steps);

    // Any page that is sent ahead may be the unwritten one, and free nothing.
    (snapshot.volumes[0].allocated_bytes, snapshot.volumes[0].size_bytes) =
        (Some(12 * MIB), 13 * MIB);
    assert_eq!(drained(&snapshot, "a/old").unwrap()[1], "drain 2 pages of v to a/2");
    // Nothing is copied for a volume that cannot leave in the end.
    snapshot.volumes[0].allowed_tiers = vec!["hdd".into()];
    drained(&snapshot, "a/old").unwrap_err();
}

#[test]
fn a_drain_finishes_whenever_the_other_drives_together_have_room() {
    for seed in 0..cases(200) {
        let mut rng = rng(seed);
        let sizes: Vec<usize> =
            (0..rng.random_range(1..4)).map(|_| rng.random_range(1..30)).collect();
        let volumes = sizes.iter().enumerate();
        let volumes =
            volumes.map(|(v, &pages)| volume(&format!("v{v}"), "n0/old", &vec![1.0; pages]));
        let mut snapshot = cluster([hdd("n0/old", 99)], volumes.collect::<Vec<_>>());
        let mut needed: u64 = sizes.iter().sum::<usize>() as u64;
        while needed > 0 {
            let (slots, d) = (rng.random_range(1..15), snapshot.drives.len());
            snapshot.drives.push(hdd(&format!("n{}/{d}", d % 3), slots));
            needed = needed.saturating_sub(slots);
        }
        // The leader plans a drain again while the drive holds anything.
        for _ in &sizes {
            let plan = plan_drain(&snapshot, &Policy::default(), "n0/old").unwrap();
            assert_eq!(check(&snapshot, &Policy::default(), &plan), Ok(()), "seed {seed}");
            plan.steps.iter().flat_map(|step| &step.tasks).for_each(|task| snapshot.apply(task));
            count_whole_pages(&mut snapshot);
            let fits = |drive: &Drive| drive.used_bytes <= Some(drive.capacity_bytes);
            assert!(snapshot.drives.iter().all(fits), "seed {seed}: {:#?}", outline(&plan));
        }
        assert_eq!(snapshot.drives[0].used_bytes, Some(0), "seed {seed}");
    }
}

/// Sets each drive's used bytes as its agent would report them.
fn count_whole_pages(snapshot: &mut Snapshot) {
    let places = snapshot.volumes.iter().flat_map(|volume| {
        volume.pages.iter().flat_map(|group| {
            let home = |page: &Page| &volume.home[page.index.0 as usize % volume.home.len()];
            group.pages.iter().map(move |page| group.drive.as_ref().unwrap_or(home(page)))
        })
    });
    for drive in &mut snapshot.drives {
        let pages = places.clone().filter(|name| **name == drive.name).count();
        drive.used_bytes = Some(pages as u64 * MIB);
    }
}

#[test]
fn new_volumes_avoid_load_each_other_and_the_fast_tier() {
    let drives = [hdd("a/hdd", 999), hdd("b/hdd", 999), hdd("c/hdd", 999), ssd("c/ssd", 999)];
    let mut snapshot =
        cluster(drives, [volume("busy", "a/hdd", &[9.0; 5]), volume("calm", "a/hdd", &[1.0])]);
    let mut wanted = NewVolume { size_bytes: 8 * MIB, ..NewVolume::default() };
    let choose = |snapshot: &Snapshot, wanted: &NewVolume| {
        choose_home(snapshot, &Policy::default(), wanted).map(|home| home.join(","))
    };
    for (name, expected) in [("v", "b/hdd"), ("w", "c/hdd"), ("x", "b/hdd")] {
        assert_eq!(choose(&snapshot, &wanted).unwrap(), expected);
        snapshot.volumes.push(volume(name, expected, &[0.0; 8]));
    }
    wanted.allowed_tiers = vec!["ssd".into()];
    assert_eq!(choose(&snapshot, &wanted).unwrap(), "c/ssd");
    snapshot.drives[3].draining = true;
    assert!(matches!(
        choose(&snapshot, &wanted),
        Err(PlanError::Refused { reason: Rejection::Draining, .. })
    ));
    assert_eq!(choose(&Snapshot::default(), &wanted), Err(PlanError::NoDrives));
}

#[test]
fn a_striped_home_keeps_to_one_tier_and_starts_on_the_preferred_node() {
    let drives = [hdd("a/1", 99), hdd("b/1", 99), hdd("b/2", 99), ssd("c/1", 99), hdd("d/1", 0)];
    let snapshot = cluster(drives, []);
    let choose = |stripes, locality, node: &str| {
        let preferred_node = Some(node.to_owned());
        let wanted = NewVolume {
            size_bytes: MIB,
            stripes,
            locality,
            preferred_node,
            ..NewVolume::default()
        };
        choose_home(&snapshot, &Policy::default(), &wanted).map(|home| home.join(","))
    };
    assert_eq!(choose(3, Locality::Cluster, "b").unwrap(), "b/1,b/2,a/1");
    assert_eq!(choose(1, Locality::Cluster, "c").unwrap(), "c/1");
    // The hint yields to a node that is full, unknown, or short of drives.
    assert_eq!(choose(1, Locality::Cluster, "d").unwrap(), "a/1");
    assert_eq!(choose(2, Locality::Cluster, "z").unwrap(), "a/1,b/1");
    assert_eq!(choose(2, Locality::Node, "a").unwrap(), "b/1,b/2");
    let too_few = |stripes, most| Err(PlanError::TooFewDrives { stripes, most });
    assert_eq!(choose(3, Locality::Node, "b"), too_few(3, 2));
    assert_eq!(choose(5, Locality::Cluster, "b"), too_few(5, 4));
    let full = choose(4, Locality::Cluster, "b");
    assert!(matches!(full, Err(PlanError::Refused { reason: Rejection::NoRoom, .. })), "{full:?}");
}
