//! The spans of plans and jobs, and the log lines and counts that go with them.
//!
//! A span is exported when it ends, and a leader can be killed. So each span here marks one stored
//! change and ends with it. Later ones hang from the contexts that the records keep, which is how
//! another leader continues the trace.

use std::collections::BTreeMap;

use ballast_model::ids::{JobId, PlanId};
use ballast_telemetry::context;
use tracing::field::Empty;
use tracing::{Span, info_span};

use super::Refusal;
use crate::metrics::Metrics;
use crate::state::intent::{Change, Intent, JobRecord, JobState, PlanRecord, PlanState};

/// A span of a plan, with its prediction and as much as has been measured.
macro_rules! plan_span {
    ($name:literal, $parent:expr, $id:expr, $record:expr) => {
        info_span!(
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
        )
    };
}

/// A span of a job, with its step's prediction.
macro_rules! job_span {
    ($name:literal, $id:expr, $job:expr, $plan:expr) => {{
        let step = &$plan.plan.steps[$job.step];
        let volumes: Vec<_> = step.tasks.iter().map(|task| task.volume.as_str()).collect();
        info_span!(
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
        )
    }};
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
