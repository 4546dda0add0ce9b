//! Commits, the heads of logs, and how far a gain is believed.

use ballast_model::emulation::Profile;
use ballast_model::ids::PageIndex;
use ballast_model::load::Load;
use ballast_model::plan::{Aim, Plan, Rejected, Rejection, Work};
use ballast_model::policy::{Mode, Policy, Tiering};
use ballast_model::snapshot::{Drive, Page, Snapshot, Visit, Volume};
use ballast_model::trust::Trust;

use crate::clusters::*;

const COMMITS: Load = Load {
    reads: 0.0,
    writes: 60.0,
    read_bytes: 0.0,
    write_bytes: 60.0 * 8_192.0,
    sequential: 60.0,
    flushes: 60.0,
};

fn disk(name: &str) -> Drive {
    Drive { model: Some(Profile::HDD.model()), ..hdd(name, 999) }
}

fn promoted(plan: &Plan) -> Vec<u32> {
    let work = plan.steps.iter().map(|step| &step.tasks[0].work);
    let pages = work.flat_map(|work| match work {
        Work::MovePages { pages, to: Some(_) } => pages.as_slice(),
        _ => &[],
    });
    pages.map(|page| page.0).collect()
}

fn rejected_promotion(plan: &Plan) -> &Rejected {
    plan.rejected.iter().find(|it| it.candidate.starts_with("promote")).unwrap()
}

#[test]
fn sequential_commits_move_for_their_flushes_alone() {
    let with = |load| {
        let volume = |name| Volume { load: vec![load], ..volume(name, "a/one", &[0.0; 9]) };
        let snapshot = cluster([disk("a/one"), disk("a/two")], [volume("x"), volume("y")]);
        plan_under(&snapshot, &Policy { tiering: Tiering::None, ..Policy::default() })
    };
    assert_eq!(with(Load { flushes: 0.0, ..COMMITS }).steps, []);
    let plan = with(COMMITS * 0.8);
    assert!(plan.steps.len() == 1 && plan.steps[0].drives[0].utilization_before > 0.8, "{plan:?}");
}

/// A log whose head is on page 10 for another `left` seconds, and then on each page for `pass`.
fn log(left: f64, pass: f64, lap_share: f64) -> Snapshot {
    let mut volume = volume("v", "a/hdd", &[0.0; 40]);
    volume.pages[0].pages = vec![Page::new(PageIndex(10), COMMITS)];
    let visit = |ahead: u32| Visit {
        page: Page::new(PageIndex(10 + ahead), COMMITS),
        due_seconds: if ahead == 0 { 0.0 } else { left + f64::from(ahead - 1) * pass },
        lasts_seconds: if ahead == 0 { left } else { pass },
        lap_share,
    };
    volume.visits = (0..8).map(visit).collect();
    cluster([disk("a/hdd"), ssd("a/ssd", 20)], [volume])
}

#[test]
fn a_log_is_promoted_ahead_of_its_head_and_not_where_the_head_is_about_to_leave() {
    let plan = default_plan(&log(0.1, 10.0, 0.0));
    assert_eq!((promoted(&plan), plan.steps[0].aim), (vec![11], Aim::Readiness));
    assert_eq!(promoted(&default_plan(&log(9.0, 10.0, 0.0))), [10, 11]);
    // By the time that an operator has approved, the head is elsewhere.
    let advise = Policy { mode: Mode::Advise, ..Policy::default() };
    assert_eq!(plan_under(&log(9.0, 10.0, 0.0), &advise).steps, []);
}

#[test]
fn a_log_that_outruns_the_copies_is_left_alone_unless_it_comes_round() {
    assert_eq!(default_plan(&log(0.01, 0.01, 0.0)).steps, []);
    assert_eq!(promoted(&default_plan(&log(0.01, 0.01, 0.125))).len(), 8);
}

#[test]
fn a_gain_is_believed_less_after_plans_of_its_kind_have_missed() {
    let volume = with_pages_on(volume("v", "a/hdd", &[5.0, 20.0]), "a/ssd", 0..1);
    let pages = cluster([hdd("a/hdd", 99), ssd("a/ssd", 2)], [volume]);
    let volumes = ["x", "y"].map(|name| plain_volume(name, "a", 1, &[30.0]));
    let homes = cluster([plain_drive("a", 9, 100.0), plain_drive("b", 9, 100.0)], volumes);
    let low = [Trust { pages: 0.1, homes: 1.0 }, Trust { pages: 1.0, homes: 0.1 }];
    for (snapshot, [own, other]) in [(pages, low), (homes, [low[1], low[0]])] {
        assert_ne!(default_plan(&Snapshot { trust: other, ..snapshot.clone() }).steps, []);
        let plan = default_plan(&Snapshot { trust: own, ..snapshot });
        assert!(plan.steps.is_empty() && plan.summary.contains("gains count at 10%"), "{plan:?}");
        assert!(was_rejected(&plan, Rejection::Distrusted), "{plan:?}");
    }
}

#[test]
fn a_promotion_that_lacks_only_evidence_says_so_and_is_made_after_the_wait_that_it_names() {
    let after = |watched_seconds, reads| {
        let mut snapshot =
            cluster([disk("a/hdd"), ssd("a/ssd", 9)], [volume("v", "a/hdd", &[reads; 900])]);
        snapshot.drives[0].saturated = true;
        snapshot.volumes[0].watched_seconds = Some(watched_seconds);
        default_plan(&snapshot)
    };
    let young = after(10.0, 0.14);
    let rejected = rejected_promotion(&young);
    assert!(young.steps.is_empty() && rejected.reason == Rejection::Unproven, "{young:?}");
    let wait = rejected.wait_seconds.unwrap();
    assert!(rejected.why().ends_with(" to go"));
    assert_eq!(after(10.0 + 0.9 * wait, 0.14).steps, []);
    assert_ne!(after(10.0 + 1.01 * wait, 0.14).steps, []);
    assert_eq!(rejected_promotion(&after(10.0, 0.001)).reason, Rejection::TooCool);
}

#[test]
fn a_drive_that_has_spent_its_write_budget_takes_no_page() {
    let mut snapshot =
        cluster([hdd("a/hdd", 99), ssd("a/ssd", 3)], [volume("v", "a/hdd", &[9.0; 9])]);
    snapshot.drives[1].promoted_bytes_in_day = Policy::default().daily_write_budget_bytes;
    let plan = default_plan(&snapshot);
    assert!(plan.steps.is_empty() && rejected_promotion(&plan).reason == Rejection::WriteBudget);
}

#[test]
fn where_copies_are_slow_steady_heat_goes_before_a_surge() {
    let mut snapshot =
        cluster([disk("a/hdd"), ssd("a/ssd", 2)], [volume("v", "a/hdd", &[20.0, 4.0])]);
    for (page, sightings) in snapshot.volumes[0].pages[0].pages.iter_mut().zip([3.0, 50.0]) {
        page.sightings = sightings;
    }
    assert_eq!(promoted(&default_plan(&snapshot)), [0]);
    snapshot.drives[0].copy_bytes_per_second = Some(1 << 19);
    assert_eq!(promoted(&default_plan(&snapshot)), [1]);
}

#[test]
fn while_a_busy_home_is_new_to_the_planner_only_steady_heat_takes_the_last_free_slots() {
    let plan = |slots, reads, sightings, watched_seconds| {
        let mut volume = volume("v", "a/hdd", &[reads; 100]);
        volume.pages[0].pages.iter_mut().for_each(|page| page.sightings = sightings);
        volume.watched_seconds = Some(watched_seconds);
        let mut snapshot = cluster([disk("a/hdd"), ssd("a/ssd", slots)], [volume]);
        let plans = Vec::from_iter((0..9).map(|_| run_round(&mut snapshot, &Policy::default())));
        (plans.iter().flat_map(promoted).count(), plans[8].clone())
    };
    // Five sightings are a quarter of what the last slot needs.
    let (pages, last) = plan(41, 1.5, 5.0, 30.0);
    assert_eq!((pages, rejected_promotion(&last).reason), (11, Rejection::Unproven));
    assert_eq!(plan(41, 1.5, 20.0, 30.0).0, 40, "steady heat");
    assert_eq!(plan(41, 1.5, 5.0, 450.0).0, 40, "a long watch");
    assert_eq!(plan(41, 0.2, 5.0, 30.0).0, 40, "a quiet home");
    assert_eq!(plan(200, 1.5, 5.0, 30.0).0, 100, "plenty of room");
}
