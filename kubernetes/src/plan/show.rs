//! A plan as its mirror's status shows it, in a bounded size, and what the mirror asks for.

use ballast_model::units::Bytes;
use ballast_proto::v1::{self, PlanState};

use super::resource::{BallastPlan, PlanSpec, PlanStatus, Rejected, Response, Step};
use crate::conditions::Verdict::{Holds, Lacks, Warns};
use crate::conditions::{self, Finding, clip};

const DONE: &str = "Done";
const ACCEPTED: &str = "Accepted";

pub(super) const MAX_STEPS: u32 = 100;
const MAX_REJECTED: usize = 5;
const MAX_SENTENCE_BYTES: usize = 512;
const MAX_NAMES_BYTES: usize = 256;

/// What a mirror's spec asks of the controller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wish {
    Approve,
    Cancel,
}

/// What the spec asks for that can still be done.
pub(super) fn wish(spec: &PlanSpec, plan: &v1::Plan) -> Option<Wish> {
    match plan.state() {
        PlanState::Proposed | PlanState::Running if spec.cancelled => Some(Wish::Cancel),
        PlanState::Proposed if spec.approved => Some(Wish::Approve),
        _ => None,
    }
}

/// The status of a mirror and the findings in it. `refusal` is why its wish was not granted.
pub(super) fn show(
    mirror: &BallastPlan,
    plan: &v1::Plan,
    refusal: Option<&str>,
) -> (PlanStatus, Vec<Finding>) {
    let rejected = plan.rejected.iter().take(MAX_REJECTED).map(|it| Rejected {
        candidate: clip(&it.candidate, MAX_SENTENCE_BYTES),
        reason: clip(&it.reason, MAX_SENTENCE_BYTES),
    });
    let sharers = Vec::from_iter(plan.shared_with_plan_ids.iter().map(u64::to_string));
    let status = PlanStatus {
        origin: Some(format!("{:?}", plan.origin())),
        summary: Some(clip(&plan.summary, MAX_SENTENCE_BYTES)),
        size: Some(Bytes(plan.bytes).to_string()),
        predicted: plan.predicted.and_then(prediction),
        measured: plan.measured.and_then(|it| response(it.before_seconds, it.after_seconds)),
        shared_with: (!sharers.is_empty()).then(|| sharers.join(", ")),
        trace_id: Some(plan.trace_id.clone()).filter(|id| !id.is_empty()),
        step_count: Some(plan.step_count.into()),
        steps: plan.steps.iter().take(MAX_STEPS as usize).map(step).collect(),
        rejected: rejected.collect(),
        ..PlanStatus::default()
    };
    conclude(mirror, status, done(plan), accepted(mirror, plan, refusal))
}

/// The same for a mirror whose plan the controller does not have, unless the mirror saw the plan
/// end and has been asked nothing since.
pub(super) fn show_forgotten(mirror: &BallastPlan) -> Option<(PlanStatus, Vec<Finding>)> {
    let old = mirror.status.clone().unwrap_or_default();
    let has_ended = !matches!(old.state.as_deref(), None | Some("Proposed" | "Running"));
    if has_ended && old.observed_generation == mirror.metadata.generation {
        return None;
    }
    let why = "the controller does not know this plan, which is from another store or long past";
    let accepted = (mirror.spec.approved || mirror.spec.cancelled)
        .then(|| Finding::new(ACCEPTED, Warns, "Stale", format!("nothing is changed: {why}")));
    Some(conclude(mirror, old, Finding::new(DONE, Warns, "Stale", why), accepted))
}

fn conclude(
    mirror: &BallastPlan,
    status: PlanStatus,
    done: Finding,
    accepted: Option<Finding>,
) -> (PlanStatus, Vec<Finding>) {
    let state = Some(done.reason.to_owned());
    let findings: Vec<_> = accepted.into_iter().chain([done]).collect();
    let observed_generation = mirror.metadata.generation;
    let old = mirror.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let conditions = conditions::renew(old, &findings, observed_generation);
    (PlanStatus { observed_generation, conditions, state, ..status }, findings)
}

fn done(plan: &v1::Plan) -> Finding {
    let (verdict, reason, message) = match plan.state() {
        PlanState::Proposed => (Lacks, "Proposed", &plan.summary),
        PlanState::Running => (Lacks, "Running", &plan.summary),
        PlanState::Done => (Holds, "Done", &plan.summary),
        PlanState::Failed => (Warns, "Failed", &plan.detail),
        PlanState::Cancelled => (Lacks, "Cancelled", &plan.detail),
        PlanState::Superseded => (Lacks, "Superseded", &plan.detail),
        PlanState::Unspecified => (Lacks, "Unknown", &plan.detail),
    };
    Finding::new(DONE, verdict, reason, message)
}

fn accepted(mirror: &BallastPlan, plan: &v1::Plan, refusal: Option<&str>) -> Option<Finding> {
    let spec = &mirror.spec;
    let old = mirror.status.as_ref().and_then(|it| conditions::find(&it.conditions, ACCEPTED));
    let had_started = old.is_some_and(|old| old.reason == "Approved");
    let (verdict, reason, message) = match plan.state() {
        _ if !spec.approved && !spec.cancelled => return None,
        _ if wish(spec, plan).is_some() => {
            (Warns, "Waiting", refusal.unwrap_or("the controller has yet to answer").to_owned())
        }
        PlanState::Superseded => {
            (Warns, "Stale", format!("the plan is out of date and moves nothing: {}", plan.detail))
        }
        PlanState::Cancelled if spec.cancelled => (Holds, "Stopped", "no more is moved".to_owned()),
        PlanState::Cancelled if !had_started => {
            (Warns, "TooLate", format!("the plan has been cancelled: {}", plan.detail))
        }
        _ if spec.cancelled => (Warns, "TooLate", "the plan had already ended".to_owned()),
        _ => (Holds, "Approved", "the plan has been started".to_owned()),
    };
    Some(Finding::new(ACCEPTED, verdict, reason, message))
}

fn step(step: &v1::Step) -> Step {
    let names = |names: &[String]| clip(&names.join(", "), MAX_NAMES_BYTES);
    Step {
        kind: format!("{:?}", step.kind()),
        volumes: names(&step.volumes),
        from: names(&step.source_drives),
        to: names(&step.target_drives),
        size: Bytes(step.bytes).to_string(),
        reason: clip(&step.reason, MAX_SENTENCE_BYTES),
        predicted: step.predicted.and_then(prediction),
        state: (step.job_id != 0).then(|| format!("{:?}", step.job_state())),
    }
}

/// `None` if nothing was predicted, as for a rebuild.
fn prediction(predicted: v1::Prediction) -> Option<Response> {
    let predicted = Some(predicted).filter(|it| *it != v1::Prediction::default())?;
    response(Some(predicted.before_seconds), Some(predicted.after_seconds))
}

fn response(before_seconds: Option<f64>, after_seconds: Option<f64>) -> Option<Response> {
    let show = |seconds: f64| format!("{:.2} ms", seconds * 1e3);
    Some(Response { before: before_seconds.map(show), after: after_seconds.map(show) })
        .filter(|response| *response != Response::default())
}
