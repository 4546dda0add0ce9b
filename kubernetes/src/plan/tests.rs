//! Which plans are mirrored, what a mirror shows, and what it may ask for.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use ballast_proto::v1::{self, PlanOrigin, PlanState};

use super::resource::{BallastPlan, PlanKey, PlanSpec};
use super::select::{MAX_MIRRORS, select};
use super::show::{Wish, show, show_forgotten, wish};

fn plan(id: u64, state: PlanState, origin: PlanOrigin) -> v1::Plan {
    v1::Plan {
        id,
        state: state.into(),
        origin: origin.into(),
        create_time: Some((SystemTime::UNIX_EPOCH + Duration::from_secs(id)).into()),
        ..v1::Plan::default()
    }
}

fn keyed(plans: impl IntoIterator<Item = v1::Plan>) -> HashMap<PlanKey, v1::Plan> {
    plans.into_iter().map(|plan| (PlanKey::of("cluster", &plan), plan)).collect()
}

fn mirror(plan: &v1::Plan, approved: bool, cancelled: bool) -> BallastPlan {
    let key = PlanKey::of("cluster", plan);
    BallastPlan::new(&key.name(), PlanSpec { plan: key, approved, cancelled })
}

#[test]
fn a_plan_of_the_same_id_in_another_store_has_another_key_and_name() {
    let shown = plan(1, PlanState::Proposed, PlanOrigin::Planner);
    let recovered = v1::Plan { create_time: Some(SystemTime::now().into()), ..shown.clone() };
    let key = PlanKey::of("cluster", &shown);
    for other in [PlanKey::of("another", &shown), PlanKey::of("cluster", &recovered)] {
        assert!(other != key && other.name() != key.name());
    }
}

#[test]
fn a_spec_asks_only_for_what_can_still_be_done() {
    for (state, approved, cancelled, expected_wish, reason) in [
        (PlanState::Proposed, false, false, None, "Proposed"),
        (PlanState::Proposed, true, false, Some(Wish::Approve), "Waiting"),
        (PlanState::Proposed, true, true, Some(Wish::Cancel), "Waiting"),
        (PlanState::Running, true, false, None, "Approved"),
        (PlanState::Running, true, true, Some(Wish::Cancel), "Waiting"),
        (PlanState::Superseded, true, false, None, "Stale"),
        (PlanState::Cancelled, true, false, None, "TooLate"),
        (PlanState::Cancelled, false, true, None, "Stopped"),
        (PlanState::Done, false, true, None, "TooLate"),
    ] {
        let plan = plan(1, state, PlanOrigin::Planner);
        let mirror = mirror(&plan, approved, cancelled);
        assert_eq!(wish(&mirror.spec, &plan), expected_wish, "{state:?}");
        assert_eq!(show(&mirror, &plan, None).1[0].reason, reason, "{state:?}");
    }
}

#[test]
fn a_forgotten_plan_is_stale_unless_its_mirror_saw_it_end() {
    let state_after = |state| {
        let plan = plan(1, state, PlanOrigin::Planner);
        let mut mirror = mirror(&plan, false, false);
        mirror.status = Some(show(&mirror, &plan, None).0);
        show_forgotten(&mirror).and_then(|(status, _)| status.state)
    };
    assert_eq!(state_after(PlanState::Proposed).as_deref(), Some("Stale"));
    assert_eq!(state_after(PlanState::Done), None);
}

#[test]
fn a_mirror_shows_the_trace_and_only_what_was_measured() {
    let plan = v1::Plan {
        trace_id: "4bf92f3577b34da6a3ce929d0e0e4736".into(),
        measured: Some(v1::Measurement { before_seconds: Some(0.0125), after_seconds: None }),
        shared_with_plan_ids: vec![2, 3],
        ..plan(1, PlanState::Running, PlanOrigin::Planner)
    };
    let status = serde_json::json!(show(&mirror(&plan, false, false), &plan, None).0);
    assert_eq!(status["traceId"], plan.trace_id);
    assert_eq!(status["sharedWith"], "2, 3");
    assert_eq!(status["measured"], serde_json::json!({ "before": "12.50 ms" }));
}

#[test]
fn the_largest_plan_has_a_small_mirror() {
    let (long, names) = ("é".repeat(1_000), vec!["n".repeat(253); 4]);
    let step = v1::Step {
        reason: long.clone(),
        volumes: names.clone(),
        source_drives: names.clone(),
        target_drives: names,
        ..v1::Step::default()
    };
    let steps = vec![step; ballast_model::policy::MAX_STEPS];
    let plan = v1::Plan { steps, summary: long, ..plan(1, PlanState::Running, PlanOrigin::Drain) };
    let (status, _) = show(&mirror(&plan, false, false), &plan, None);
    assert!(serde_json::to_vec(&status).unwrap().len() < 150 << 10);
}

#[test]
fn mirrors_are_bounded_keep_what_is_unfinished_and_come_to_rest() {
    let done = |id| plan(id, PlanState::Done, PlanOrigin::Operator);
    let unfinished = [
        plan(1, PlanState::Proposed, PlanOrigin::Planner),
        plan(2, PlanState::Running, PlanOrigin::Drain),
    ];
    let plans = keyed((3..=200).map(done).chain(unfinished));
    let old: Vec<_> = (3..60).map(|id| mirror(&done(id), false, false)).collect();
    let first = select(&old.iter().collect::<Vec<_>>(), &plans, 0);
    assert_eq!((first.keep.len(), first.prune.len()), (0, old.len()));
    let ids: Vec<_> = first.create.iter().map(|(_, plan)| plan.id).collect();
    assert_eq!((ids.len(), &ids[..3]), (MAX_MIRRORS, &[1, 2, 200][..]));

    let new: Vec<_> = first.create.iter().map(|(_, plan)| mirror(plan, false, false)).collect();
    let second = select(&new.iter().collect::<Vec<_>>(), &plans, 1);
    assert!(second.create.is_empty() && second.prune.is_empty());
}

#[test]
fn automatic_plans_are_mirrored_a_few_at_a_time_and_a_proposal_at_once() {
    let automatic = (1..10).map(|id| plan(id, PlanState::Done, PlanOrigin::Planner));
    let plans = keyed(automatic.chain([plan(10, PlanState::Proposed, PlanOrigin::Planner)]));
    let created = |allowed| -> Vec<_> {
        select(&[], &plans, allowed).create.iter().map(|(_, plan)| plan.id).collect()
    };
    assert_eq!((created(0), created(1)), (vec![10], vec![10, 9]));
}
