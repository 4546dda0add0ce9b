//! Promotion and demotion.

use ballast_model::plan::{Plan, Rejection, Work};
use ballast_model::planner::predict_ms;
use ballast_model::policy::{Policy, Tiering};
use ballast_model::snapshot::{Link, Locality, Volume};

use crate::clusters::*;

/// Each step that moves pages, as its kind, its target and the pages.
fn page_steps(plan: &Plan) -> Vec<String> {
    let steps = plan.steps.iter().filter_map(|step| match &step.tasks[0].work {
        Work::MovePages { pages, to } => {
            let pages: Vec<u32> = pages.iter().map(|page| page.0).collect();
            Some(format!("{} {pages:?} to {}", step.kind, to.as_deref().unwrap_or("home")))
        }
        _ => None,
    });
    steps.collect()
}

#[test]
fn the_hottest_pages_fill_the_fast_tier_in_heat_order() {
    let snapshot = cluster(
        [hdd("a/hdd", 99), ssd("b/ssd", 4)],
        [volume("v", "a/hdd", &[1.0, 30.0, 5.0, 40.0, 20.0, 0.0])],
    );
    assert_eq!(page_steps(&default_plan(&snapshot)), ["promote [3, 1, 4] to b/ssd"]);
    let off = Policy { tiering: Tiering::None, ..Policy::default() };
    assert_eq!(plan_under(&snapshot, &off).steps, []);
}

#[test]
fn a_full_tier_gives_up_its_coldest_page_only_for_a_much_hotter_one() {
    let with_heat = |heat| {
        let volume = with_pages_on(volume("v", "a/hdd", &[9.0, 5.0, heat, 1.0]), "b/ssd", 0..2);
        default_plan(&cluster([hdd("a/hdd", 99), ssd("b/ssd", 3)], [volume]))
    };
    let plan = with_heat(12.0);
    assert_eq!(page_steps(&plan), ["demote [1] to home", "promote [2] to b/ssd"]);
    assert_eq!(plan.steps[1].waits_for, [0]);
    let plan = with_heat(7.0);
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::NotHotter));
}

#[test]
fn promotion_stops_at_the_utilization_cap() {
    let slow_ssd = drive("b/ssd", "ssd", 99, 2.0, 1.0);
    let plan =
        default_plan(&cluster([hdd("a/hdd", 99), slow_ssd], [volume("v", "a/hdd", &[40.0; 10])]));
    assert_eq!(page_steps(&plan), ["promote [0, 1, 2, 3, 4, 5, 6] to b/ssd"]);
    assert!(was_rejected(&plan, Rejection::UtilizationCap));
}

#[test]
fn a_tier_past_its_cap_sheds_pages_only_while_that_helps() {
    let with_heat = |heat| {
        let volume = with_pages_on(volume("v", "a/hdd", &[heat; 20]), "b/ssd", 0..20);
        default_plan(&cluster([hdd("a/hdd", 99), drive("b/ssd", "ssd", 99, 2.0, 1.0)], [volume]))
    };
    assert_eq!(page_steps(&with_heat(15.5)), [""; 0]);
    assert_eq!(page_steps(&with_heat(24.0)), ["demote [0, 1, 2] to home"]);
}

#[test]
fn tiers_are_ordered_by_speed_and_a_displaced_page_drops_one_tier() {
    let drives = [
        drive("a/0", "bronze", 99, 8.0, 1.0),
        drive("a/1", "tin", 2, 0.02, 1.0),
        drive("a/2", "gold", 3, 0.9, 1.0),
    ];
    let mut snapshot = cluster(drives, [volume("v", "a/0", &[40.0, 20.0, 10.0, 5.0])]);
    assert_eq!(
        page_steps(&default_plan(&snapshot)),
        ["promote [0] to a/1", "promote [1, 2] to a/2"]
    );
    snapshot.volumes[0] = with_pages_on(snapshot.volumes[0].clone(), "a/1", 2..3);
    assert_eq!(
        page_steps(&default_plan(&snapshot)),
        ["demote [2] to a/2", "promote [0] to a/1", "promote [1] to a/2"]
    );
}

#[test]
fn pages_are_exchanged_even_when_the_slow_tier_is_full() {
    let cold = with_pages_on(volume("cold", "a/hdd", &[0.0; 4]), "b/ssd", 0..2);
    let mut snapshot = cluster(
        [hdd("a/hdd", 5), ssd("b/ssd", 3)],
        [cold, volume("hot", "a/hdd", &[50.0, 30.0, 1.0])],
    );
    for page in [0, 1] {
        let plan = run_round(&mut snapshot, &Policy::default());
        assert_eq!(
            page_steps(&plan),
            [format!("promote [{page}] to b/ssd"), format!("demote [{page}] to home")]
        );
        assert_eq!(plan.steps[1].waits_for, [0]);
    }
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_remote_page_pays_the_round_trip() {
    let mut snapshot = cluster(
        [hdd("a/hdd", 99), ssd("b/ssd", 9), ssd("c/ssd", 9)],
        [volume("v", "a/hdd", &[10.0])],
    );
    let link =
        |to: &str, round_trip_seconds| Link { from: "a".into(), to: to.into(), round_trip_seconds };
    snapshot.links = vec![link("b", 0.05), link("c", 0.02)];
    assert_eq!(planned(&snapshot), [""; 0]);
    snapshot.links[1] = link("c", 0.001);
    let plan = run_round(&mut snapshot, &Policy::default());
    assert_eq!(page_steps(&plan), ["promote [0] to c/ssd"]);
    assert!((predict_ms(&snapshot, &Policy::default()).unwrap() - 1.108).abs() < 0.001);
}

#[test]
fn pins_tiers_and_locality_keep_pages_where_they_are() {
    let plain = volume("v", "a/hdd", &[50.0, 0.0]);
    let steps = |volume: Volume| planned(&cluster([hdd("a/hdd", 99), ssd("b/ssd", 99)], [volume]));
    assert_eq!(steps(plain.clone()), ["promote 1 page of v to b/ssd"]);
    assert_eq!(steps(Volume { pinned: true, ..plain.clone() }), [""; 0]);
    assert_eq!(steps(Volume { allowed_tiers: vec!["hdd".into()], ..plain.clone() }), [""; 0]);
    assert_eq!(steps(Volume { locality: Locality::Node, ..plain }), [""; 0]);
}

#[test]
fn a_page_that_is_barely_warm_does_not_pay_for_its_copy() {
    let busy = Volume { pinned: true, ..volume("w", "a/hdd", &[80.0]) };
    let plan = default_plan(&cluster(
        [hdd("a/hdd", 99), ssd("b/ssd", 99)],
        [volume("v", "a/hdd", &[1e-4]), busy],
    ));
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::TooCool));
}

#[test]
fn promotions_leave_steps_for_a_swap_that_pays() {
    let drives = [
        drive("a/slow", "hdd", 64, 16.0, 1.0),
        drive("b/fast", "hdd", 8, 4.0, 1.0),
        ssd("c/ssd", 9),
    ];
    let mut heat = [3.0; 8];
    heat[0] = 4.0;
    let mut volumes: Vec<_> = (0..8).map(|v| volume(&format!("v{v}"), "a/slow", &heat)).collect();
    volumes.push(volume("cold", "b/fast", &[0.0; 7]));
    let plan = plan_under(&cluster(drives, volumes), &Policy { max_steps: 4, ..Policy::default() });
    let kinds: Vec<_> = plan.steps.iter().map(|step| step.kind.to_string()).collect();
    assert_eq!(kinds, ["promote", "promote", "swap"]);
}

#[test]
fn once_the_steps_are_spent_pages_still_join_them_past_any_number_of_other_volumes() {
    let others = (0..400).map(|number| volume(&format!("other{number}"), "a/hdd", &[0.1]));
    let volumes = [volume("v", "a/hdd", &[20.0, 0.05])].into_iter().chain(others);
    let snapshot = cluster([hdd("a/hdd", 999), ssd("b/ssd", 999)], Vec::from_iter(volumes));
    let plan = plan_under(&snapshot, &Policy { max_steps: 1, ..Policy::default() });
    assert_eq!(page_steps(&plan), ["promote [0, 1] to b/ssd"]);
    assert!(was_rejected(&plan, Rejection::StepLimit));
}
