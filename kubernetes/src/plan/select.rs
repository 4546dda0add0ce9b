//! Which plans have a mirror, as pure logic.
//!
//! A proposal comes first, then running plans, then those that ended last. A mirror is made only if
//! it would not be pruned at once, so the set comes to rest.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use ballast_proto::v1::{self, PlanOrigin, PlanState};

use super::resource::{BallastPlan, PlanKey, created};

pub(super) const MAX_MIRRORS: usize = 50;

#[derive(Debug, Default)]
pub(super) struct Selection<'a> {
    pub keep: Vec<&'a BallastPlan>,
    pub create: Vec<(&'a PlanKey, &'a v1::Plan)>,
    pub prune: Vec<&'a BallastPlan>,
}

enum Candidate<'a> {
    Mirror(&'a BallastPlan),
    Plan(&'a PlanKey, &'a v1::Plan),
}

/// Whether the control loop ran a plan by itself, as it may every second.
pub(super) fn is_automatic(plan: &v1::Plan) -> bool {
    plan.origin() == PlanOrigin::Planner && plan.state() != PlanState::Proposed
}

/// Chooses among the mirrors and the plans that lack one. At most `automatic` of the new mirrors
/// are of automatic plans.
pub(super) fn select<'a>(
    mirrors: &[&'a BallastPlan],
    plans: &'a HashMap<PlanKey, v1::Plan>,
    mut automatic: usize,
) -> Selection<'a> {
    let names: HashSet<_> = mirrors.iter().filter_map(|it| it.metadata.name.as_ref()).collect();
    let newest = plans.values().max_by_key(|plan| plan.id).map(created).unwrap_or_default();
    let rank = |plan| rank(plan, newest);
    let mut candidates = Vec::new();
    for &mirror in mirrors {
        let made = mirror.metadata.creation_timestamp.as_ref().map_or(0, |it| it.0.as_second());
        let rank = plans.get(&mirror.spec.plan).map_or((0, made, 0), rank);
        candidates.push((rank, Candidate::Mirror(mirror)));
    }
    for (key, plan) in plans.iter().filter(|(key, _)| !names.contains(&key.name())) {
        candidates.push((rank(plan), Candidate::Plan(key, plan)));
    }
    candidates.sort_by_key(|&(rank, _)| Reverse(rank));

    let mut selection = Selection::default();
    for (position, (_, candidate)) in candidates.into_iter().enumerate() {
        let is_full = selection.keep.len() + selection.create.len() == MAX_MIRRORS;
        match candidate {
            Candidate::Mirror(mirror) if is_full => selection.prune.push(mirror),
            Candidate::Mirror(mirror) => selection.keep.push(mirror),
            Candidate::Plan(..) if position >= MAX_MIRRORS => {}
            Candidate::Plan(_, plan) if is_automatic(plan) && automatic == 0 => {}
            Candidate::Plan(key, plan) => {
                automatic -= usize::from(is_automatic(plan));
                selection.create.push((key, plan));
            }
        }
    }
    selection
}

/// The higher, the more a plan deserves a mirror. A plan that seems to be younger than the
/// `newest` is from before a clock was set back.
fn rank(plan: &v1::Plan, newest: Duration) -> (u8, i64, u64) {
    let urgency = match plan.state() {
        PlanState::Proposed => 2,
        PlanState::Running => 1,
        _ => 0,
    };
    let second = plan.end_time.map_or(created(plan).as_secs().cast_signed(), |end| end.seconds);
    (urgency, if created(plan) > newest { 0 } else { second }, plan.id)
}
