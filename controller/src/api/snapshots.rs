//! Exports snapshots and computes plans. Nothing here changes the cluster.
//!
//! The leader's task only takes the snapshot. Writing it out and planning run on other threads,
//! and only a few at once, so that callers cannot starve the control loop.

use std::sync::Arc;

use ballast_model::planner::{self, Options};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use ballast_proto::v1;
use ballast_proto::v1::snapshot_service_server::SnapshotService;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status};

use super::error;
use super::plans::{describe_step, show_prediction, show_rejected};
use super::{Answer, MAX_PAGE_BYTES, export, open, parse, what_if};
use crate::leader::{Checked, Event, Handle, Refusal};

/// Each holds a copy of the cluster until its caller has read it.
const MAX_EXPORTS: usize = 4;
/// Each takes a processor.
const MAX_COMPUTATIONS: usize = 2;

pub(super) struct Snapshots {
    exports: Arc<Semaphore>,
    computations: Arc<Semaphore>,
}

impl Default for Snapshots {
    fn default() -> Self {
        Self {
            exports: Semaphore::new(MAX_EXPORTS).into(),
            computations: Semaphore::new(MAX_COMPUTATIONS).into(),
        }
    }
}

#[tonic::async_trait]
impl SnapshotService for Snapshots {
    type ExportSnapshotStream = BoxStream<'static, Result<v1::ExportSnapshotResponse, Status>>;

    async fn export_snapshot(
        &self,
        request: Request<v1::ExportSnapshotRequest>,
    ) -> Answer<Self::ExportSnapshotStream> {
        let (leader, _) = open(request)?;
        let (json, turn) = on_snapshot(&leader, &self.exports, |snapshot, policy| {
            export::to_json(snapshot, &policy).map_err(|error| Status::internal(error.to_string()))
        })
        .await?;
        let pieces = (0..json.len()).step_by(MAX_PAGE_BYTES).map(move |start| {
            let _held_until_the_stream_ends = &turn;
            let piece = &json[start..json.len().min(start + MAX_PAGE_BYTES)];
            Ok(v1::ExportSnapshotResponse { json: piece.to_vec() })
        });
        Ok(Response::new(futures::stream::iter(pieces).boxed()))
    }

    async fn compute_plan(
        &self,
        request: Request<v1::ComputePlanRequest>,
    ) -> Answer<v1::ComputePlanResponse> {
        let (leader, request) = open(request)?;
        let compute = move |snapshot: &Snapshot, policy| compute_plan(snapshot, policy, &request);
        Ok(Response::new(on_snapshot(&leader, &self.computations, compute).await?.0))
    }

    async fn what_if(&self, request: Request<v1::WhatIfRequest>) -> Answer<v1::WhatIfResponse> {
        let (leader, request) = open(request)?;
        let compute = move |snapshot: &Snapshot, policy| what_if(snapshot, policy, &request);
        Ok(Response::new(on_snapshot(&leader, &self.computations, compute).await?.0))
    }
}

/// The work keeps its turn to its end, even if the caller has stopped waiting.
async fn on_snapshot<T: Send + 'static>(
    leader: &Handle,
    turns: &Arc<Semaphore>,
    work: impl FnOnce(&Snapshot, Policy) -> Result<T, Status> + Send + 'static,
) -> Result<(T, OwnedSemaphorePermit), Status> {
    let busy =
        |_| error::unavailable(v1::ErrorReason::Busy, "the leader is busy with other snapshots");
    let turn = Arc::clone(turns).try_acquire_owned().map_err(busy)?;
    let (snapshot, policy) = leader.ask_in_turn(|reply| Event::Snapshot { reply }).await?;
    tokio::task::spawn_blocking(move || Ok((work(&snapshot, policy)?, turn)))
        .await
        .map_err(|error| Refusal::Internal(format!("the work on a snapshot failed: {error}")))?
}

/// What `ComputePlan` answers in a cluster that has this snapshot and policy. It needs no cluster.
#[tracing::instrument(level = "debug", skip(snapshot, policy))]
pub fn compute_plan(
    snapshot: &Snapshot,
    mut policy: Policy,
    request: &v1::ComputePlanRequest,
) -> Result<v1::ComputePlanResponse, Status> {
    if !request.strategy.is_empty() {
        policy.strategy = parse("strategy", &request.strategy)?;
    }
    let options = Options {
        ignore_move_cost: request.ignore_move_cost,
        max_steps: request.max_steps.map(|steps| steps as usize),
    };
    let Checked { plan, outlines } =
        Checked::new(snapshot, &policy, planner::plan(snapshot, &policy, options))?;
    let steps = plan.steps.iter().zip(&outlines);
    Ok(v1::ComputePlanResponse {
        placement: plan.placement(snapshot).into_iter().collect(),
        steps: steps.map(|(step, route)| describe_step(step, route, snapshot.page_bytes)).collect(),
        predicted: Some(show_prediction(plan.predicted)),
        rejected: plan.rejected.iter().map(show_rejected).collect(),
        summary: plan.summary,
        strategy: policy.strategy.to_string(),
    })
}
