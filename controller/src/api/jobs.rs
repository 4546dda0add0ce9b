//! Shows and cancels jobs.

use ballast_model::ids::JobId;
use ballast_model::name::Name;
use ballast_model::plan::StepKind;
use ballast_proto::v1;
use ballast_proto::v1::job_service_server::JobService;
use tonic::{Request, Response, Status};

use super::{Answer, AnyOf, Api, open, page, parse_optional, parse_token};
use crate::leader::{Event, Handle, State};
use crate::state::intent::{JobRecord, JobState};

#[tonic::async_trait]
impl JobService for Api {
    async fn list_jobs(
        &self,
        request: Request<v1::ListJobsRequest>,
    ) -> Answer<v1::ListJobsResponse> {
        let (leader, request) = open(request)?;
        let before = JobId(parse_token(&request.page_token)?.unwrap_or(u64::MAX));
        let (states, kinds) = (AnyOf::new(&request.states), AnyOf::new(&request.kinds));
        let volume: Option<Name> = parse_optional("volume", &request.volume)?;
        let volume_id = parse_optional("volume_id", &request.volume_id)?;
        let listed = leader.read(move |state| {
            let jobs = state.intent.jobs().range(..before).rev().filter(|(_, job)| {
                let step = || &state.intent.plans()[&job.plan].plan.steps[job.step];
                let names = |name: &Name| replica_names(state, job).any(|it| is_of(&it, name));
                states.allows(show_state(job.state))
                    && [0, job.plan.0].contains(&request.plan_id)
                    && kinds.allows(show_kind(step().kind))
                    && volume.as_ref().is_none_or(names)
                    && volume_id.is_none_or(|id| {
                        job.volumes.iter().any(|&it| state.intent.volume_of(it) == id)
                    })
            });
            Ok(page(jobs, request.page_size, |&&id, job| Some(show(state, id, job))))
        });
        let (jobs, next_page_token) = listed.await?;
        Ok(Response::new(v1::ListJobsResponse { jobs, next_page_token }))
    }

    async fn get_job(&self, request: Request<v1::GetJobRequest>) -> Answer<v1::GetJobResponse> {
        let (leader, request) = open(request)?;
        Ok(Response::new(v1::GetJobResponse { job: get(&leader, JobId(request.id)).await? }))
    }

    async fn cancel_job(
        &self,
        request: Request<v1::CancelJobRequest>,
    ) -> Answer<v1::CancelJobResponse> {
        let (leader, request) = open(request)?;
        let id = JobId(request.id);
        leader.ask(|reply| Event::CancelJob { id, reply }).await?;
        Ok(Response::new(v1::CancelJobResponse { job: get(&leader, id).await? }))
    }
}

/// Whether a plan's name for a replica is that of one of `volume`.
pub(super) fn is_of(replica: &str, volume: &Name) -> bool {
    replica.split('/').next() == Some(volume.as_str())
}

/// What a job's replicas are called. One that was renamed has its present name, unless it is gone.
fn replica_names<'a>(state: &'a State, job: &'a JobRecord) -> impl Iterator<Item = String> {
    state.intent.tasks(job).map(|(id, task)| {
        state.intent.replicas().get(&id).map_or_else(|| task.volume.clone(), |it| it.replica_name())
    })
}

async fn get(leader: &Handle, id: JobId) -> Result<Option<v1::Job>, Status> {
    Ok(Some(leader.read(move |state| Ok(show(state, id, state.intent.find_job(id)?))).await?))
}

pub(super) fn show(state: &State, id: JobId, job: &JobRecord) -> v1::Job {
    let plan = &state.intent.plans()[&job.plan];
    let (step, outline) = (&plan.plan.steps[job.step], &plan.outlines[job.step]);
    let progress = state.progress(id, job);
    let bytes = |pages: u64| pages.saturating_mul(state.intent.cluster().page_size.bytes());
    v1::Job {
        id: id.0,
        plan_id: job.plan.0,
        kind: show_kind(step.kind).into(),
        state: show_state(job.state).into(),
        volumes: replica_names(state, job).collect(),
        source_drives: outline.sources.clone(),
        target_drives: outline.targets.clone(),
        crosses_nodes: outline.crosses_nodes,
        progress: Some(v1::Progress {
            moved_pages: progress.moved_pages,
            total_pages: progress.total_pages,
            moved_bytes: bytes(progress.moved_pages),
            total_bytes: bytes(progress.total_pages),
        }),
        detail: state.job_detail(id, job),
        retries: progress.retries,
        create_time: Some(job.created.into()),
        start_time: job.started.map(Into::into),
        end_time: job.ended.map(Into::into),
    }
}

pub(super) fn show_kind(kind: StepKind) -> v1::JobKind {
    match kind {
        StepKind::Promote => v1::JobKind::Promote,
        StepKind::Demote => v1::JobKind::Demote,
        StepKind::Move => v1::JobKind::Move,
        StepKind::Swap => v1::JobKind::Swap,
        StepKind::Drain => v1::JobKind::Drain,
        StepKind::Rebuild => v1::JobKind::Rebuild,
    }
}

pub(super) fn show_state(state: JobState) -> v1::JobState {
    match state {
        JobState::Queued => v1::JobState::Queued,
        JobState::Running => v1::JobState::Running,
        JobState::Done => v1::JobState::Done,
        JobState::Failed => v1::JobState::Failed,
        JobState::Cancelled => v1::JobState::Cancelled,
    }
}
