//! Shows, approves and cancels plans.

use ballast_model::ids::PlanId;
use ballast_model::name::Name;
use ballast_model::plan::{Aim, DriveEffect, Prediction, Rejected, Step};
use ballast_model::trust::Trust;
use ballast_model::units::PageSize;
use ballast_proto::v1;
use ballast_proto::v1::plan_service_server::PlanService;
use ballast_telemetry::context;
use tonic::{Request, Response, Status};

use super::{Answer, AnyOf, Api, ask_after_reports, jobs, open, page, parse_optional, parse_token};
use crate::leader::{Event, Handle, State};
use crate::state::intent::{Origin, Outline, PlanRecord, PlanState};

#[tonic::async_trait]
impl PlanService for Api {
    async fn list_plans(
        &self,
        request: Request<v1::ListPlansRequest>,
    ) -> Answer<v1::ListPlansResponse> {
        let (leader, request) = open(request)?;
        let before = PlanId(parse_token(&request.page_token)?.unwrap_or(u64::MAX));
        let (states, origins) = (AnyOf::new(&request.states), AnyOf::new(&request.origins));
        let volume: Option<Name> = parse_optional("volume", &request.volume)?;
        let volume_id = parse_optional("volume_id", &request.volume_id)?;
        let response = leader.read(move |state| {
            let plans = state.intent.plans().range(..before).rev().filter(|(_, plan)| {
                states.allows(show_state(plan.state))
                    && origins.allows(show_origin(plan.origin))
                    && volume.as_ref().is_none_or(|name| {
                        plan.volume_ids.keys().any(|it| super::jobs::is_of(it, name))
                    })
                    && volume_id.is_none_or(|id| {
                        plan.volume_ids.values().any(|&it| state.intent.volume_of(it) == id)
                    })
            });
            let (plans, next_page_token) =
                page(plans, request.page_size, |&&id, plan| Some(show_briefly(id, plan)));
            Ok(v1::ListPlansResponse {
                plans,
                next_page_token,
                last_round: Some(show_round(state)),
            })
        });
        Ok(Response::new(response.await?))
    }

    async fn get_plan(&self, request: Request<v1::GetPlanRequest>) -> Answer<v1::GetPlanResponse> {
        let (leader, request) = open(request)?;
        Ok(Response::new(v1::GetPlanResponse { plan: get(&leader, PlanId(request.id)).await? }))
    }

    async fn list_plan_steps(
        &self,
        request: Request<v1::ListPlanStepsRequest>,
    ) -> Answer<v1::ListPlanStepsResponse> {
        let (leader, request) = open(request)?;
        let first =
            parse_token(&request.page_token)?.map_or(0, |last: usize| last.saturating_add(1));
        let id = PlanId(request.plan_id);
        let response = leader.read(move |state| {
            let record = state.intent.find_plan(id)?;
            let positions = (first..record.plan.steps.len()).map(|at| (at, ()));
            let (steps, next_page_token) =
                page(positions, request.page_size, |&at, ()| Some(show_step(state, record, at)));
            let plan = Some(show_without_steps(id, record));
            Ok(v1::ListPlanStepsResponse { steps, next_page_token, plan })
        });
        Ok(Response::new(response.await?))
    }

    async fn approve_plan(
        &self,
        request: Request<v1::ApprovePlanRequest>,
    ) -> Answer<v1::ApprovePlanResponse> {
        let (leader, request) = open(request)?;
        let id = PlanId(request.id);
        ask_after_reports(&leader, |on_missing, reply| Event::ApprovePlan {
            id,
            on_missing,
            reply,
        })
        .await?;
        Ok(Response::new(v1::ApprovePlanResponse { plan: get(&leader, id).await? }))
    }

    async fn cancel_plan(
        &self,
        request: Request<v1::CancelPlanRequest>,
    ) -> Answer<v1::CancelPlanResponse> {
        let (leader, request) = open(request)?;
        let id = PlanId(request.id);
        leader.ask(|reply| Event::CancelPlan { id, reply }).await?;
        Ok(Response::new(v1::CancelPlanResponse { plan: get(&leader, id).await? }))
    }
}

async fn get(leader: &Handle, id: PlanId) -> Result<Option<v1::Plan>, Status> {
    Ok(Some(leader.read(move |state| Ok(show(state, id, state.intent.find_plan(id)?))).await?))
}

pub(super) fn show(state: &State, id: PlanId, record: &PlanRecord) -> v1::Plan {
    v1::Plan {
        steps: (0..record.plan.steps.len()).map(|at| show_step(state, record, at)).collect(),
        ..show_without_steps(id, record)
    }
}

fn show_without_steps(id: PlanId, record: &PlanRecord) -> v1::Plan {
    let rejected = record.plan.rejected.iter().map(show_rejected).collect();
    v1::Plan { rejected, ..show_briefly(id, record) }
}

fn show_origin(origin: Origin) -> v1::PlanOrigin {
    match origin {
        Origin::Planner => v1::PlanOrigin::Planner,
        Origin::Rebuild => v1::PlanOrigin::Rebuild,
        Origin::Operator => v1::PlanOrigin::Operator,
        Origin::Drain(_) => v1::PlanOrigin::Drain,
    }
}

pub(super) fn show_briefly(id: PlanId, record: &PlanRecord) -> v1::Plan {
    let trace_id = record.trace_parent.as_deref().and_then(context::trace_id);
    v1::Plan {
        id: id.0,
        state: show_state(record.state).into(),
        origin: show_origin(record.origin).into(),
        detail: record.detail.clone(),
        predicted: Some(show_prediction(record.plan.predicted)),
        measured: Some(v1::Measurement {
            before_seconds: record.measured_before_seconds,
            after_seconds: record.measured_after_seconds,
        }),
        shared_with_plan_ids: record.shared_with.iter().map(|plan| plan.0).collect(),
        step_count: record.plan.steps.len() as u32,
        bytes: record.plan.bytes(),
        steps: Vec::new(),
        rejected: Vec::new(),
        create_time: Some(record.created.into()),
        end_time: record.ended.map(Into::into),
        summary: record.plan.summary.clone(),
        trace_id: trace_id.unwrap_or_default().to_owned(),
    }
}

fn show_step(state: &State, record: &PlanRecord, position: usize) -> v1::Step {
    let (step, outline) = (&record.plan.steps[position], &record.outlines[position]);
    let job = record.jobs.get(position);
    let job_state = job.map(|job| jobs::show_state(state.intent.jobs()[job].state));
    v1::Step {
        job_id: job.map_or(0, |job| job.0),
        job_state: job_state.unwrap_or_default().into(),
        ..describe_step(step, outline, state.intent.cluster().page_size)
    }
}

/// A step without its job.
pub(super) fn describe_step(step: &Step, outline: &Outline, page_size: PageSize) -> v1::Step {
    v1::Step {
        kind: jobs::show_kind(step.kind).into(),
        volumes: step.tasks.iter().map(|task| task.volume.clone()).collect(),
        source_drives: outline.sources.clone(),
        target_drives: outline.targets.clone(),
        crosses_nodes: outline.crosses_nodes,
        pages: step.bytes.div_ceil(page_size.bytes()),
        bytes: step.bytes,
        reason: step.reason.clone(),
        predicted: Some(show_prediction(step.predicted)),
        job_id: 0,
        job_state: v1::JobState::Unspecified.into(),
        waits_for: step.waits_for.iter().map(|&earlier| earlier as u32).collect(),
        copy_seconds: step.copy_seconds,
        penalty_seconds: step.penalty_seconds,
        payback_seconds: step.payback_seconds,
        drives: step.drives.iter().map(show_effect).collect(),
        rejected: step.rejected.iter().map(show_rejected).collect(),
        added_nodes: step.added_nodes.clone(),
        aim: match step.aim {
            Aim::Speed => v1::StepAim::Speed,
            Aim::Readiness => v1::StepAim::Readiness,
            Aim::Safety => v1::StepAim::Safety,
            Aim::Space => v1::StepAim::Space,
        }
        .into(),
    }
}

pub(super) fn show_round(state: &State) -> v1::Round {
    let round = state.last_round();
    let Trust { pages: page_trust, homes: home_trust } = state.trust();
    let shown = v1::Round {
        time: round.ended.map(Into::into),
        page_trust,
        home_trust,
        ..Default::default()
    };
    match state.planning_halted() {
        Some(empty_reason) => v1::Round { empty_reason, ..shown },
        None => v1::Round {
            plan_id: round.plan.map_or(0, |plan| plan.0),
            empty_reason: round.empty_reason.clone(),
            rejected: round.rejected.iter().map(show_rejected).collect(),
            ..shown
        },
    }
}

fn show_state(state: PlanState) -> v1::PlanState {
    match state {
        PlanState::Proposed => v1::PlanState::Proposed,
        PlanState::Running => v1::PlanState::Running,
        PlanState::Done => v1::PlanState::Done,
        PlanState::Failed => v1::PlanState::Failed,
        PlanState::Cancelled => v1::PlanState::Cancelled,
        PlanState::Superseded => v1::PlanState::Superseded,
    }
}

pub(super) fn show_prediction(Prediction { before_ms, after_ms }: Prediction) -> v1::Prediction {
    v1::Prediction { before_seconds: before_ms / 1e3, after_seconds: after_ms / 1e3 }
}

fn show_effect(effect: &DriveEffect) -> v1::DriveEffect {
    v1::DriveEffect {
        drive: effect.drive.clone(),
        utilization_before: effect.utilization_before,
        utilization_after: effect.utilization_after,
        response: Some(show_prediction(effect.response)),
    }
}

pub(super) fn show_rejected(rejected: &Rejected) -> v1::RejectedCandidate {
    let code = serde_json::to_value(rejected.reason).unwrap_or_default();
    v1::RejectedCandidate {
        candidate: rejected.candidate.clone(),
        reason: rejected.why(),
        reason_code: code.as_str().unwrap_or_default().to_owned(),
        gain_seconds: rejected.gain_ms / 1e3,
        wait_seconds: rejected.wait_seconds,
    }
}
