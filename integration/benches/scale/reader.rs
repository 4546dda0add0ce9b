//! Reads plans on a fixed schedule. A read is timed from when it was due, and none waits for
//! another, so a stall counts against every read that falls into it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_proto::v1;
use ballast_proto::v1::plan_service_client::PlanServiceClient;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

/// `GetPlan` and `ListPlans` take turns.
const INTERVAL: Duration = Duration::from_millis(25);

/// The seconds that each call took, sorted.
#[derive(Default)]
pub struct Reads {
    pub gets: Vec<f64>,
    pub lists: Vec<f64>,
    /// The fewest steps in any plan that was got.
    pub least_steps: usize,
}

/// Gets the listed plan that has the most steps, starting with the plan `first`.
pub async fn read_until(channel: Channel, first: u64, stop: CancellationToken) -> Reads {
    let (longest, mut calls) = (Arc::new(AtomicU64::new(first)), JoinSet::new());
    let began = Instant::now();
    for turn in (0..).take_while(|_| !stop.is_cancelled()) {
        let due = began + INTERVAL * turn;
        sleep_until(due).await;
        let (mut plans, longest) = (PlanServiceClient::new(channel.clone()), Arc::clone(&longest));
        calls.spawn(async move {
            let steps = if turn % 2 == 0 {
                let request = v1::GetPlanRequest { id: longest.load(Ordering::Relaxed) };
                let got = plans.get_plan(request).await.expect("GetPlan").into_inner();
                Some(got.plan.expect("a plan").steps.len())
            } else {
                let listed = plans.list_plans(v1::ListPlansRequest::default()).await;
                let listed = listed.expect("ListPlans").into_inner().plans;
                let most = listed.iter().max_by_key(|plan| (plan.step_count, plan.id));
                longest.store(most.expect("a plan").id, Ordering::Relaxed);
                None
            };
            (steps, due.elapsed().as_secs_f64())
        });
    }
    let mut reads = Reads { least_steps: usize::MAX, ..Reads::default() };
    for (steps, seconds) in calls.join_all().await {
        reads.least_steps = reads.least_steps.min(steps.unwrap_or(usize::MAX));
        if steps.is_some() { &mut reads.gets } else { &mut reads.lists }.push(seconds);
    }
    reads.gets.sort_by(f64::total_cmp);
    reads.lists.sort_by(f64::total_cmp);
    reads
}
