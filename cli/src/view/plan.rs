//! Plans, and the planning rounds that make them.

use std::time::Duration;

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::job::{JobKind, JobState, action};
use super::{given, given_id, time};
use crate::output::{Row, View, fields, milliseconds, percent, predicted_response};
use crate::period::Period;

api_enum! {
    /// Where a plan is in its life.
    PlanState: Proposed, Running, Done, Failed, Cancelled, Superseded
}

api_enum! {
    /// Who wanted a plan.
    PlanOrigin: Planner, Operator, Drain, Rebuild
}

api_enum! {
    /// What a step is to gain.
    StepAim: Speed, Readiness, Safety, Space
}

/// A plan as a list shows it.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PlanSummary {
    pub id: u64,
    pub state: PlanState,
    pub origin: PlanOrigin,
    pub summary: String,
    pub detail: Option<String>,
    pub predicted: Effect,
    pub measured: Effect,
    /// The other plans that moved data between the two measured figures.
    pub shared_with_plan_ids: Vec<u64>,
    pub step_count: u32,
    pub bytes: u64,
    pub create_time: Option<String>,
    pub end_time: Option<String>,
    pub trace_id: Option<String>,
}

/// Ordered steps with their reasons, and the candidates that were not taken.
#[derive(Debug, Clone, Serialize)]
pub struct Plan {
    #[serde(flatten)]
    pub summary: PlanSummary,
    pub steps: Vec<Step>,
    pub rejected: Vec<Rejected>,
}

/// A mean response without a change and with it.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Effect {
    pub before_ms: Option<f64>,
    pub after_ms: Option<f64>,
}

/// One change of a plan.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Step {
    pub kind: JobKind,
    pub aim: StepAim,
    pub volumes: Vec<String>,
    pub source_drives: Vec<String>,
    pub target_drives: Vec<String>,
    pub crosses_nodes: bool,
    pub added_nodes: Vec<String>,
    pub pages: u64,
    pub bytes: u64,
    pub reason: String,
    pub predicted: Effect,
    pub job_id: Option<u64>,
    pub job_state: Option<JobState>,
    /// The positions in the plan, from 0, of the steps that must be done first.
    pub waits_for: Vec<u32>,
    pub copy_seconds: f64,
    pub penalty_seconds: f64,
    pub payback_seconds: Option<f64>,
    pub drives: Vec<DriveEffect>,
    pub rejected: Vec<Rejected>,
}

/// What a step is predicted to do to one drive.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DriveEffect {
    pub drive: String,
    pub utilization_before: f64,
    pub utilization_after: f64,
    pub response: Effect,
}

/// A change that the planner considered and did not take.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rejected {
    pub candidate: String,
    pub reason: String,
    pub reason_code: String,
    pub gain_ms: f64,
    pub wait_seconds: Option<f64>,
}

/// The latest planning round.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Round {
    pub time: Option<String>,
    pub plan_id: Option<u64>,
    pub empty_reason: Option<String>,
    pub page_trust: f64,
    pub home_trust: f64,
    pub rejected: Vec<Rejected>,
}

impl From<v1::Plan> for PlanSummary {
    fn from(plan: v1::Plan) -> Self {
        let measured = plan.measured.unwrap_or_default();
        Self {
            id: plan.id,
            state: plan.state().into(),
            origin: plan.origin().into(),
            summary: plan.summary,
            detail: given(plan.detail),
            predicted: plan.predicted.into(),
            measured: Effect::from_seconds(measured.before_seconds, measured.after_seconds),
            shared_with_plan_ids: plan.shared_with_plan_ids,
            step_count: plan.step_count,
            bytes: plan.bytes,
            create_time: time(plan.create_time),
            end_time: time(plan.end_time),
            trace_id: given(plan.trace_id),
        }
    }
}

impl From<v1::Plan> for Plan {
    fn from(mut plan: v1::Plan) -> Self {
        Self {
            steps: plan.steps.drain(..).map(Into::into).collect(),
            rejected: plan.rejected.drain(..).map(Into::into).collect(),
            summary: plan.into(),
        }
    }
}

impl From<Option<v1::Prediction>> for Effect {
    fn from(prediction: Option<v1::Prediction>) -> Self {
        Self::from_seconds(
            prediction.map(|p| p.before_seconds),
            prediction.map(|p| p.after_seconds),
        )
    }
}

impl From<v1::Step> for Step {
    fn from(step: v1::Step) -> Self {
        Self {
            kind: step.kind().into(),
            aim: step.aim().into(),
            job_id: given_id(step.job_id),
            job_state: given_id(step.job_id).map(|_| step.job_state().into()),
            volumes: step.volumes,
            source_drives: step.source_drives,
            target_drives: step.target_drives,
            crosses_nodes: step.crosses_nodes,
            added_nodes: step.added_nodes,
            pages: step.pages,
            bytes: step.bytes,
            reason: step.reason,
            predicted: step.predicted.into(),
            waits_for: step.waits_for,
            copy_seconds: step.copy_seconds,
            penalty_seconds: step.penalty_seconds,
            payback_seconds: step.payback_seconds,
            drives: step.drives.into_iter().map(Into::into).collect(),
            rejected: step.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<v1::DriveEffect> for DriveEffect {
    fn from(effect: v1::DriveEffect) -> Self {
        Self {
            drive: effect.drive,
            utilization_before: effect.utilization_before,
            utilization_after: effect.utilization_after,
            response: effect.response.into(),
        }
    }
}

impl From<v1::RejectedCandidate> for Rejected {
    fn from(rejected: v1::RejectedCandidate) -> Self {
        Self {
            candidate: rejected.candidate,
            reason: rejected.reason,
            reason_code: rejected.reason_code,
            gain_ms: rejected.gain_seconds * 1e3,
            wait_seconds: rejected.wait_seconds,
        }
    }
}

impl From<v1::Round> for Round {
    fn from(round: v1::Round) -> Self {
        Self {
            time: time(round.time),
            plan_id: given_id(round.plan_id),
            empty_reason: given(round.empty_reason),
            page_trust: round.page_trust,
            home_trust: round.home_trust,
            rejected: round.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl Effect {
    fn from_seconds(before: Option<f64>, after: Option<f64>) -> Self {
        Self { before_ms: before.map(|s| s * 1e3), after_ms: after.map(|s| s * 1e3) }
    }

    /// Such as `31.0 ms -> 12.5 ms`, or a dash without figures.
    pub fn summary(&self) -> String {
        let show = |ms: Option<f64>| ms.map_or_else(|| "?".to_owned(), predicted_response);
        match (self.before_ms, self.after_ms) {
            (None, None) | (Some(0.0), Some(0.0)) => "-".to_owned(),
            (before, after) => format!("{} -> {}", show(before), show(after)),
        }
    }
}

impl Step {
    /// What it does, in words.
    pub fn action(&self) -> String {
        action(self.kind, &self.volumes, &self.source_drives, &self.target_drives, self.pages)
    }

    /// Its reason, cost, effects and alternatives, a line each.
    fn details(&self) -> Vec<String> {
        let time = |seconds: f64| Period(Duration::from_secs(seconds.ceil() as u64));
        let payback = self.payback_seconds.map(|s| format!(", which pays back in {}", time(s)));
        let why = format!("Why: {}", self.reason);
        // A rebuild is not weighed against its cost, so nothing is predicted for it.
        let mut lines = if self.kind == JobKind::Rebuild {
            vec![why, format!("Copies {} in about {}", Bytes(self.bytes), time(self.copy_seconds))]
        } else {
            vec![
                why,
                format!(
                    "Copies {} in about {}, adding {:.1} s to hosts' waiting{}",
                    Bytes(self.bytes),
                    time(self.copy_seconds),
                    self.penalty_seconds,
                    payback.unwrap_or_default()
                ),
                format!("Cluster: response {}", self.predicted.summary()),
            ]
        };
        lines.extend(self.drives.iter().map(|effect| {
            let (before, after) =
                (percent(effect.utilization_before), percent(effect.utilization_after));
            format!(
                "{}: response {}, utilization {before} -> {after}",
                effect.drive,
                effect.response.summary()
            )
        }));
        lines.extend(
            self.waits_for.iter().map(|&step| format!("Waits for step {}", u64::from(step) + 1)),
        );
        lines.extend(
            self.job_id.zip(self.job_state).map(|(id, state)| format!("Job {id}: {state}")),
        );
        lines.extend(self.rejected.iter().map(|r| format!("Rejected: {}", r.summary())));
        lines
    }
}

impl Rejected {
    /// The candidate, what it would have saved if anything, and why it was not taken.
    fn summary(&self) -> String {
        let worth_reading = self.gain_ms >= 0.005;
        let gain = worth_reading.then(|| format!(" (would save {})", milliseconds(self.gain_ms)));
        format!("{}{}: {}", self.candidate, gain.unwrap_or_default(), self.reason)
    }
}

impl Round {
    /// What came of it, in a line.
    pub fn summary(&self) -> String {
        match self.plan_id {
            Some(id) => format!("made plan {id}"),
            None => self.empty_reason.clone().unwrap_or_default(),
        }
    }
}

impl PlanSummary {
    /// What was measured, marked if other plans have a part in it.
    pub fn measured_briefly(&self) -> String {
        self.measured.summary()
            + if self.shared_with_plan_ids.is_empty() { "" } else { " (shared)" }
    }

    fn measured_in_full(&self) -> String {
        let (measured, others) = (self.measured.summary(), super::join(&self.shared_with_plan_ids));
        match self.shared_with_plan_ids.len() {
            0 => measured,
            1 => format!("{measured}, shared with plan {others}, which ran meanwhile"),
            _ => format!("{measured}, shared with plans {others}, which ran meanwhile"),
        }
    }
}

impl Row for PlanSummary {
    const NONE: &str = "No plans. `ballast status` shows what the planner last concluded.";
    const HEADER: &[&str] =
        &["PLAN", "STATE", "ORIGIN", "STEPS", "COPIES", "PREDICTED", "MEASURED", "CREATED"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.id.to_string(),
            self.state.to_string(),
            self.origin.to_string(),
            self.step_count.to_string(),
            Bytes(self.bytes).to_string(),
            self.predicted.summary(),
            self.measured_briefly(),
            self.create_time.clone().unwrap_or_default(),
        ]
    }
}

impl View for Plan {
    fn text(&self) -> String {
        let plan = &self.summary;
        let mut lines = vec![fields([
            ("Plan", plan.id.to_string()),
            ("Summary", plan.summary.clone()),
            ("State", plan.state.to_string()),
            ("Detail", plan.detail.clone().unwrap_or_default()),
            ("Origin", plan.origin.to_string()),
            ("Copies", Bytes(plan.bytes).to_string()),
            ("Predicted response", plan.predicted.summary()),
            ("Measured response", plan.measured_in_full()),
            ("Created", plan.create_time.clone().unwrap_or_default()),
            ("Ended", plan.end_time.clone().unwrap_or_default()),
            ("Trace", plan.trace_id.clone().unwrap_or_default()),
        ])];
        lines.extend(explain(&self.steps, &self.rejected));
        lines.join("\n")
    }
}

impl View for Round {
    fn text(&self) -> String {
        let conclusion = self.empty_reason.clone();
        let mut lines = vec![fields([
            ("Last round", self.time.clone().unwrap_or_default()),
            ("No plan", conclusion.unwrap_or_else(|| "No round has ended yet.".to_owned())),
        ])];
        lines.extend(explain(&[], &self.rejected));
        lines.join("\n")
    }
}

/// The lines that follow a plan's heading.
pub fn explain(steps: &[Step], rejected: &[Rejected]) -> Vec<String> {
    let mut lines = Vec::new();
    for (number, step) in (1..).zip(steps) {
        lines.push(format!("\nStep {number}: {}", step.action()));
        lines.extend(step.details().iter().map(|line| format!("  {line}")));
    }
    if !rejected.is_empty() {
        lines.push("\nConsidered and not taken:".to_owned());
        lines.extend(rejected.iter().map(|candidate| format!("  {}", candidate.summary())));
    }
    lines
}
