//! Plans, and the planning rounds that make them.

use std::collections::HashMap;
use std::slice;

use ballast_proto::v1;
use serde::Serialize;

use super::job::{Action, Job};
use super::{milliseconds, unix_ms, word};
use crate::listing::{Column, Row};

const STEPS_PER_PAGE: usize = 25;

/// Ordered steps with their reasons. In a list it has no steps or rejected candidates.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    id: u64,
    state: String,
    origin: String,
    summary: String,
    detail: String,
    trace_id: String,
    predicted: Effect,
    measured: Effect,
    shared_with_plan_ids: Vec<u64>,
    pub step_count: u32,
    bytes: u64,
    create_ms: Option<f64>,
    end_ms: Option<f64>,
    #[serde(skip)]
    steps: Vec<Step>,
    rejected: Vec<Rejected>,
}

/// A plan with one page of its steps, of which a drain can have thousands.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PagedPlan<'a> {
    #[serde(flatten)]
    plan: &'a Plan,
    steps: Vec<StepWithProgress<'a>>,
    page: usize,
    size: usize,
    /// Of all steps. Absent until the plan starts.
    progress: Option<Progress>,
    done_step_count: usize,
}

#[derive(Debug, Serialize)]
struct StepWithProgress<'a> {
    #[serde(flatten)]
    step: &'a Step,
    progress: Option<Progress>,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct Progress {
    moved_bytes: u64,
    total_bytes: u64,
}

/// A mean response without a change and with it.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct Effect {
    before_ms: Option<f64>,
    after_ms: Option<f64>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Step {
    action: Action,
    reason: String,
    predicted: Effect,
    job_id: u64,
    /// Absent until the plan starts.
    job_state: Option<String>,
    waits_for: Vec<u32>,
    copy_seconds: f64,
    payback_seconds: Option<f64>,
    drives: Vec<DriveEffect>,
    rejected: Vec<Rejected>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct DriveEffect {
    drive: String,
    utilization_before: f64,
    utilization_after: f64,
    response: Effect,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Rejected {
    candidate: String,
    reason: String,
    gain_ms: f64,
}

/// The latest planning round.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Round {
    time_ms: Option<f64>,
    /// Zero if it came to no plan.
    plan_id: u64,
    empty_reason: String,
    rejected: Vec<Rejected>,
}

impl From<v1::Plan> for Plan {
    fn from(plan: v1::Plan) -> Self {
        let measured = plan.measured.unwrap_or_default();
        Self {
            id: plan.id,
            state: word(plan.state().as_str_name()),
            origin: word(plan.origin().as_str_name()),
            summary: plan.summary,
            detail: plan.detail,
            trace_id: plan.trace_id,
            predicted: plan.predicted.into(),
            shared_with_plan_ids: plan.shared_with_plan_ids,
            measured: Effect {
                before_ms: measured.before_seconds.map(milliseconds),
                after_ms: measured.after_seconds.map(milliseconds),
            },
            step_count: plan.step_count,
            bytes: plan.bytes,
            create_ms: unix_ms(plan.create_time),
            end_ms: unix_ms(plan.end_time),
            steps: plan.steps.into_iter().map(Into::into).collect(),
            rejected: plan.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl Plan {
    /// Pages count from 1, and one past the end gives the last. `jobs` has all that have not ended.
    pub fn paged(&self, page: usize, jobs: &[Job]) -> PagedPlan<'_> {
        let jobs = jobs.iter().filter(|job| job.plan_id == self.id);
        let jobs: HashMap<_, _> = jobs.map(|job| (job.id, job)).collect();
        let progress = |step: &Step| step.progress(jobs.get(&step.job_id).copied());
        let page = page.clamp(1, self.steps.len().div_ceil(STEPS_PER_PAGE).max(1));
        let steps = self.steps.chunks(STEPS_PER_PAGE).nth(page - 1).unwrap_or_default();
        let steps = steps.iter().map(|step| StepWithProgress { step, progress: progress(step) });
        PagedPlan {
            plan: self,
            steps: steps.collect(),
            page,
            size: STEPS_PER_PAGE,
            progress: self.steps.iter().filter_map(progress).reduce(|sum, next| Progress {
                moved_bytes: sum.moved_bytes.saturating_add(next.moved_bytes),
                total_bytes: sum.total_bytes.saturating_add(next.total_bytes),
            }),
            done_step_count: self.steps.iter().filter(|step| step.is_done()).count(),
        }
    }
}

impl Step {
    fn is_done(&self) -> bool {
        self.job_state.as_deref() == Some("done")
    }

    /// The step's own estimate stands in for a job that has no total yet, or is too old for the
    /// list of jobs.
    fn progress(&self, job: Option<&Job>) -> Option<Progress> {
        self.job_state.as_ref()?;
        let job = job.filter(|job| job.action.bytes > 0);
        let total_bytes = job.map_or(self.action.bytes, |job| job.action.bytes);
        let moved_bytes =
            if self.is_done() { total_bytes } else { job.map_or(0, |job| job.moved_bytes) };
        Some(Progress { moved_bytes, total_bytes })
    }
}

impl From<Option<v1::Prediction>> for Effect {
    fn from(prediction: Option<v1::Prediction>) -> Self {
        Self {
            before_ms: prediction.map(|it| milliseconds(it.before_seconds)),
            after_ms: prediction.map(|it| milliseconds(it.after_seconds)),
        }
    }
}

impl From<v1::Step> for Step {
    fn from(step: v1::Step) -> Self {
        let kind = word(step.kind().as_str_name());
        let effect = |effect: v1::DriveEffect| DriveEffect {
            drive: effect.drive,
            utilization_before: effect.utilization_before,
            utilization_after: effect.utilization_after,
            response: effect.response.into(),
        };
        Self {
            job_id: step.job_id,
            job_state: (step.job_id != 0).then(|| word(step.job_state().as_str_name())),
            action: Action {
                kind,
                volumes: step.volumes,
                sources: step.source_drives,
                targets: step.target_drives,
                pages: step.pages,
                bytes: step.bytes,
            },
            reason: step.reason,
            predicted: step.predicted.into(),
            waits_for: step.waits_for,
            copy_seconds: step.copy_seconds,
            payback_seconds: step.payback_seconds,
            drives: step.drives.into_iter().map(effect).collect(),
            rejected: step.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<v1::RejectedCandidate> for Rejected {
    fn from(rejected: v1::RejectedCandidate) -> Self {
        let gain_ms = milliseconds(rejected.gain_seconds);
        Self { candidate: rejected.candidate, reason: rejected.reason, gain_ms }
    }
}

impl From<v1::Round> for Round {
    fn from(round: v1::Round) -> Self {
        Self {
            time_ms: unix_ms(round.time),
            plan_id: round.plan_id,
            empty_reason: round.empty_reason,
            rejected: round.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl Row for Plan {
    const COLUMNS: &'static [Column<Self>] =
        &[("id", |a, b| a.id.cmp(&b.id)), ("size", |a, b| a.bytes.cmp(&b.bytes))];

    fn text(&self) -> String {
        format!("{} {} {} {} {}", self.id, self.origin, self.summary, self.detail, self.trace_id)
    }

    fn conditions(&self) -> &[String] {
        slice::from_ref(&self.state)
    }
}
