//! Supposed clusters, against the M/M/1 formula.

use ballast_model::emulation::Profile;
use ballast_model::planner::{PlanError, predict_ms};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use ballast_model::units::MIB;
use ballast_model::what_if::{Supposed, SupposedSpeed, Supposition, WhatIfError, suppose};

use crate::clusters::*;

/// Drives that serve 100 requests a second, with 60 on `a` and 20 on `b`.
fn two_drives() -> Snapshot {
    let volumes = [("u", "a", 30.0), ("v", "a", 30.0), ("w", "b", 20.0)];
    cluster(
        [plain_drive("a", 100, 100.0), plain_drive("b", 100, 100.0)],
        volumes.map(|(name, drive, iops)| plain_volume(name, drive, 10, &[iops])),
    )
}

fn supposing(snapshot: &Snapshot, suppositions: &[Supposition]) -> Result<Supposed, WhatIfError> {
    suppose(snapshot, &Policy::default(), suppositions)
}

fn add(name: &str, capacity_bytes: Option<u64>, speed: SupposedSpeed) -> Supposition {
    Supposition::AddDrive { name: name.into(), capacity_bytes, tier: None, speed }
}

fn scale(volume: Option<&str>, factor: f64) -> Supposition {
    Supposition::ScaleLoad { volume: volume.map(String::from), factor }
}

/// The mean response of drives with these request rates.
#[track_caller]
fn assert_response(ms: f64, rates: &[f64]) {
    let queued: f64 = rates.iter().map(|rate| q(rate / 100.0)).sum();
    let expected = 1e3 * queued / rates.iter().sum::<f64>();
    assert!((ms - expected).abs() < 1e-6, "{ms} is not {expected}");
}

fn response_ms(supposed: &Supposed) -> f64 {
    predict_ms(&supposed.snapshot, &Policy::default()).unwrap()
}

#[test]
fn a_node_or_a_tier_that_only_an_added_drive_has_is_named() {
    let snapshot = cluster([hdd("n1/a", 10)], []);
    let warnings = |name: &str, tier: &str| {
        let (name, tier, speed) =
            (name.into(), Some(tier.into()), SupposedSpeed::Like("n1/a".into()));
        let added = Supposition::AddDrive { name, capacity_bytes: None, tier, speed };
        suppose(&snapshot, &Policy::default(), &[added]).unwrap().warnings
    };
    assert_eq!(warnings("n1/b", "hdd"), [""; 0]);
    let both = warnings("n11/b", "hhd");
    assert!(both[0].contains(r#"the node "n11""#) && both[0].ends_with(r#"have "n1""#), "{both:?}");
    assert!(both[1].contains(r#"the tier "hhd""#), "{both:?}");
}

#[test]
fn scaled_load_gives_the_response_of_that_load() {
    let after = |it| response_ms(&supposing(&two_drives(), &[it]).unwrap());
    assert_response(after(scale(None, 1.5)), &[90.0, 30.0]);
    assert_response(after(scale(Some("w"), 2.0)), &[60.0, 40.0]);
    assert_response(after(scale(Some("u"), 0.0)), &[30.0, 20.0]);

    let paged =
        |factor: f64| cluster([hdd("a/d", 9)], [volume("v", "a/d", &[8.0 * factor, factor])]);
    assert_eq!(supposing(&paged(1.0), &[scale(None, 2.0)]).unwrap().snapshot, paged(2.0));
}

#[test]
fn an_added_drive_helps_only_through_a_plan() {
    let like = add("c/new", None, SupposedSpeed::Like("a".into()));
    let supposed = supposing(&two_drives(), &[like]).unwrap();
    let plan = checked(&supposed.snapshot, &Policy::default(), FREE_MOVES);
    assert_response(plan.predicted.before_ms, &[60.0, 20.0]);
    assert_response(plan.predicted.after_ms, &[30.0, 30.0, 20.0]);

    let hot = cluster([hdd("a/hdd", 99)], [volume("v", "a/hdd", &[60.0, 0.0, 0.0])]);
    let flash = add("a/ssd", Some(9 * MIB), SupposedSpeed::Profile(Profile::SSD));
    let steps = planned(&supposing(&hot, &[flash]).unwrap().snapshot);
    assert_eq!(steps, ["promote 1 page of v to a/ssd"]);
}

#[test]
fn what_a_lost_drive_holds_goes_to_the_others_even_if_it_is_offline() {
    let mut snapshot = two_drives();
    for is_known in [true, false] {
        snapshot.drives[0].online = is_known;
        snapshot.drives[0].service_rate_iops.take_if(|_| !is_known);
        let supposed = supposing(&snapshot, &[Supposition::LoseDrive("a".into())]).unwrap();
        assert_response(response_ms(&supposed), &[80.0]);
        assert_eq!(Vec::from_iter(&supposed.affected), ["u", "v"]);
        assert_eq!((supposed.unplaced.len(), supposed.drained_bytes), (0, 20 << 30));
    }
}

#[test]
fn a_lost_node_takes_promoted_pages_too_and_what_finds_no_room_is_named() {
    let drives = [hdd("a/hdd", 99), ssd("a/ssd", 99), hdd("b/hdd", 9)];
    let volumes = [
        volume("big", "a/hdd", &[1.0; 20]),
        with_pages_on(volume("guest", "b/hdd", &[1.0; 4]), "a/ssd", 0..2),
        volume("apart", "b/hdd", &[1.0]),
    ];
    let (snapshot, lose) = (cluster(drives, volumes), Supposition::LoseNode("a".into()));
    let supposed = supposing(&snapshot, std::slice::from_ref(&lose)).unwrap();
    assert_eq!(Vec::from_iter(&supposed.affected), ["big", "guest"]);
    assert_eq!(Vec::from_iter(&supposed.unplaced), ["big"]);
    assert_eq!((supposed.snapshot.volumes.len(), supposed.snapshot.validate()), (2, Ok(())));

    let spare = add("c/hdd", None, SupposedSpeed::Like("a/hdd".into()));
    let supposed = supposing(&snapshot, &[lose, spare]).unwrap();
    assert!(supposed.unplaced.is_empty() && supposed.snapshot.volumes[0].home == ["c/hdd"]);

    let all = [Supposition::LoseNode("a".into()), Supposition::LoseNode("b".into())];
    let nothing = supposing(&snapshot, &all).unwrap();
    assert_eq!(nothing.unplaced.len(), 3);
    assert!(planned(&nothing.snapshot).is_empty());
}

#[test]
fn a_supposition_that_makes_no_sense_is_refused_with_its_cause() {
    let rate = SupposedSpeed::RequestsPerSecond;
    for (supposition, cause) in [
        (add("new", Some(1), rate(1.0)), "NODE/DRIVE"),
        (add("c/new", None, rate(1.0)), "needs a capacity"),
        (add("c/new", Some(1), rate(f64::NAN)), "NaN"),
        (add("c/new", None, SupposedSpeed::Like("z".into())), "no drive \"z\""),
        (Supposition::LoseNode("z".into()), "no node \"z\""),
        (scale(None, -1.0), "from 0 to 1000"),
        (scale(None, f64::NAN), "from 0 to 1000"),
    ] {
        let error = supposing(&two_drives(), &[supposition]).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let missing = supposing(&two_drives(), &[scale(Some("z"), 2.0)]);
    assert_eq!(missing, Err(PlanError::NoVolume("z".into()).into()));
    for (count, cause) in [(65, "at most 64"), (64, "iops is")] {
        let error = supposing(&two_drives(), &vec![scale(None, 1e3); count]).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
