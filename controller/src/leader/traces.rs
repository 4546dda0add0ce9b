//! The spans of plans and jobs, and the log lines and counts that go with them.
//!
//! A span is exported when it ends, and a leader can be killed. So each span here marks one stored
//! change and ends with it. Later ones hang from the contexts that the records keep, which is how
//! another leader continues the trace.

use std::collections::BTreeMap;

use ballast_model::ids::{JobId, PlanId};
use ballast_model::plan::{Aim, DriveEffect, Rejected};
use ballast_telemetry::{Attributes, context};
use tracing::field::Empty;
use tracing::{Span, info_span};

use super::Refusal;
use crate::metrics::Metrics;
use crate::state::intent::{Change, Intent, JobRecord, JobState, PlanRecord, PlanState};

/// The most rejected candidates on one span. The planner lists the best first.
const MAX_REJECTED: usize = 5;

/// A span of a plan, with its prediction and as much as has been measured.
macro_rules! plan_span {
    ($name:literal, $parent:expr, $id:expr, $record:expr) => {{
        let span = info_span!(
            parent: $parent,
            $name,
            plan.id = $id.0 as i64,
            plan.origin = $record.origin.word(),
            plan.state = ?$record.state,
            plan.steps = $record.plan.steps.len() as i64,
            predicted.before_ms = $record.plan.predicted.before_ms,
            predicted.after_ms = $record.plan.predicted.after_ms,
            measured.before_ms = $record.measured_before_seconds.map(|seconds| 1e3 * seconds),
            measured.after_ms = $record.measured_after_seconds.map(|seconds| 1e3 * seconds),
            otel.status_code = Empty,
        );
        explain_plan(&span, $record);
        span
    }};
}

/// A span of a job, with its step's prediction.
macro_rules! job_span {
    ($name:literal, $id:expr, $job:expr, $plan:expr) => {{
        let step = &$plan.plan.steps[$job.step];
        let volumes: Vec<_> = step.tasks.iter().map(|task| task.volume.as_str()).collect();
        let span = info_span!(
            parent: None,
            $name,
            plan.id = $job.plan.0 as i64,
            job.id = $id.0 as i64,
            job.kind = %step.kind,
            job.state = ?$job.state,
            volume = volumes.join(","),
            predicted.before_ms = step.predicted.before_ms,
            predicted.after_ms = step.predicted.after_ms,
            otel.status_code = Empty,
        );
        explain_step(&span, $plan, $job.step);
        if !$job.detail.is_empty() {
            span.set("job.detail", $job.detail.clone());
        }
        span
    }};
}

fn explain_plan(span: &Span, record: &PlanRecord) {
    span.set("plan.summary", record.plan.summary.clone());
    span.set("plan.bytes", record.plan.bytes() as i64);
    span.set_list("plan.rejected", describe_rejected(&record.plan.rejected));
    if !record.detail.is_empty() {
        span.set("plan.detail", record.detail.clone());
    }
    if record.measured_after_seconds.is_some() {
        span.set("measured.shared", !record.shared_with.is_empty());
        span.set_list("measured.shared_with", record.shared_with.iter().map(PlanId::to_string));
    }
}

/// Adds why a step is taken, its figures, and the best candidates that were not.
fn explain_step(span: &Span, record: &PlanRecord, position: usize) {
    let (step, outline) = (&record.plan.steps[position], &record.outlines[position]);
    let aim = match step.aim {
        Aim::Speed => "speed",
        Aim::Readiness => "readiness",
        Aim::Safety => "safety",
        Aim::Space => "space",
    };
    span.set("step.number", position as i64 + 1);
    span.set("step.reason", step.reason.clone());
    span.set("step.aim", aim);
    span.set("step.bytes", step.bytes as i64);
    span.set("step.copy_seconds", step.copy_seconds);
    span.set("step.penalty_seconds", step.penalty_seconds);
    if let Some(seconds) = step.payback_seconds {
        span.set("step.payback_seconds", seconds);
    }
    span.set_list("step.source_drives", outline.sources.iter().cloned());
    span.set_list("step.target_drives", outline.targets.iter().cloned());
    span.set_list("step.drives", step.drives.iter().map(describe_effect));
    span.set_list("step.rejected", describe_rejected(&step.rejected));
    // Tiering weighs its candidates for the whole plan, and not step by step.
    if step.rejected.is_empty() {
        span.set_list("plan.rejected", describe_rejected(&record.plan.rejected));
    }
}

fn describe_effect(effect: &DriveEffect) -> String {
    format!(
        "{}: utilization from {:.0}% to {:.0}%, response from {:.2} ms to {:.2} ms",
        effect.drive,
        100.0 * effect.utilization_before,
        100.0 * effect.utilization_after,
        effect.response.before_ms,
        effect.response.after_ms
    )
}

fn describe_rejected(rejected: &[Rejected]) -> impl Iterator<Item = String> {
    let best = rejected.iter().take(MAX_REJECTED);
    best.map(|it| format!("{} (gain {:.2} ms): {}", it.candidate, it.gain_ms, it.why()))
}

/// A proposal has no jobs, and may never get any, so its steps have spans of their own.
fn propose_steps(id: PlanId, record: &PlanRecord) {
    for (position, step) in record.plan.steps.iter().enumerate() {
        let volumes = Vec::from_iter(step.tasks.iter().map(|task| task.volume.as_str()));
        let span = under(record.trace_parent.as_ref(), || {
            info_span!(
                parent: None,
                "step",
                plan.id = id.0 as i64,
                job.kind = %step.kind,
                volume = volumes.join(","),
                predicted.before_ms = step.predicted.before_ms,
                predicted.after_ms = step.predicted.after_ms,
            )
        });
        explain_step(&span, record, position);
    }
}

/// What was not traced from its start gets no span, which would be a trace by itself.
fn under(trace_parent: Option<&String>, span: impl FnOnce() -> Span) -> Span {
    trace_parent.map_or_else(Span::none, |trace_parent| {
        let span = span();
        context::set_parent(&span, trace_parent);
        span
    })
}

/// The spans of the plans and jobs whose states a change alters.
#[derive(Default)]
pub(super) struct Spans {
    plans: BTreeMap<PlanId, Span>,
    jobs: BTreeMap<JobId, Span>,
}

impl Spans {
    /// Begins them, and puts the contexts of new plans and of jobs that start into `change`.
    pub fn open(before: &Intent, change: &mut Change) -> Self {
        let mut spans = Self::default();
        for (&id, record) in &mut change.plans {
            let Some(record) = record else { continue };
            let parent = record.trace_parent.as_ref();
            let span = match before.plans().get(&id) {
                None => {
                    let span = plan_span!("plan", Span::current().id(), id, record);
                    record.trace_parent = context::trace_parent(&span);
                    span
                }
                Some(old) if old.state == record.state => continue,
                Some(_) if record.state == PlanState::Running => {
                    linked(under(parent, || plan_span!("approve", None, id, record)))
                }
                Some(_) => linked(under(parent, || plan_span!("plan_end", None, id, record))),
            };
            spans.plans.insert(id, span);
        }
        for (&id, job) in &mut change.jobs {
            let Some(job) = job else { continue };
            let Some(plan) = before.plans().get(&job.plan) else { continue };
            let parent = job.trace_parent.as_ref().or(plan.trace_parent.as_ref());
            let span = match job.state {
                JobState::Queued => continue,
                JobState::Running => {
                    let span = under(parent, || job_span!("job", id, job, plan));
                    job.trace_parent = context::trace_parent(&span);
                    span
                }
                _ => linked(under(parent, || job_span!("job_end", id, job, plan))),
            };
            spans.jobs.insert(id, span);
        }
        spans
    }

    /// Ends them for a change that the store did not take.
    pub fn fail(&self, refusal: &Refusal) {
        for span in self.plans.values().chain(self.jobs.values()).filter(|it| !it.is_disabled()) {
            span.record("otel.status_code", "error");
            tracing::debug!(parent: span, %refusal, "not stored");
        }
    }

    /// Ends them for a change that is stored, and is about to be applied.
    pub fn succeed(self, before: &Intent, change: &Change, metrics: &Metrics) {
        for (id, span) in self.jobs {
            let Some(Some(job @ JobRecord { plan, state, detail, .. })) = change.jobs.get(&id)
            else {
                continue;
            };
            metrics.count_job(before.plans()[plan].plan.steps[job.step].kind, *state);
            if *state == JobState::Failed {
                span.record("otel.status_code", "error");
            }
            span.in_scope(
                || tracing::info!(job = %id, %plan, ?state, detail, "a job changed state"),
            );
        }
        for (id, span) in self.plans {
            let Some(Some(record)) = change.plans.get(&id) else { continue };
            if !before.plans().contains_key(&id) {
                metrics.count_plan(record.origin);
                if record.state == PlanState::Proposed {
                    propose_steps(id, record);
                }
            }
            let summary = &record.plan.summary;
            span.in_scope(|| tracing::info!(plan = %id, state = ?record.state, "{summary}"));
        }
    }
}

/// Relates a span in a plan's trace to the call or round that caused it, which has its own.
fn linked(span: Span) -> Span {
    if let Some(cause) = context::trace_parent(&Span::current()) {
        context::add_link(&span, &cause);
    }
    span
}

/// Marks in the trace of each running job that another leader has taken it over.
pub(super) fn resume(intent: &Intent) {
    for (id, job) in intent.active_jobs() {
        let plan = &intent.plans()[&job.plan];
        drop(under(job.trace_parent.as_ref(), || job_span!("resume", id, job, plan)));
    }
}

pub(super) fn measure(id: PlanId, record: &PlanRecord) {
    drop(under(record.trace_parent.as_ref(), || plan_span!("measure", None, id, record)));
}
