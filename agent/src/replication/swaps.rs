//! Asks controllers to change memberships.
//!
//! The swaps that wait while a call is under way share the next, so a node that takes over from a
//! dead one makes few calls. Each call that fails moves on to the next controller.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::history::Mark;
use ballast_model::ids::{AgentId, ReplicaId, VolumeId};
use ballast_model::membership::{Membership, Transition};
use ballast_proto::node::{self as wire, swap};
use ballast_telemetry::context;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tonic::Status;

use crate::cluster_map::{ClusterView, Malformed};
use crate::types::Attachment;

const SWAPS_PER_CALL: usize = 128;

/// How long a controller has to answer. It grows after each round in which none has.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// A way to one controller's store of memberships.
#[tonic::async_trait]
pub(crate) trait Arbiter: Send + Sync {
    async fn swap(
        &self,
        request: wire::SwapMembershipsRequest,
    ) -> Result<wire::SwapMembershipsResponse, Status>;
}

/// What the store holds, whether or not the swap was made. After an error it may still be made.
pub(super) type Outcome = Result<(Membership, Attachment), String>;

pub(super) struct Swaps {
    arbiters: Vec<Arc<dyn Arbiter>>,
    agent: AgentId,
    waiting: Mutex<Vec<(wire::Swap, oneshot::Sender<Outcome>)>>,
    has_work: Notify,
}

impl Swaps {
    pub fn new(arbiters: Vec<Arc<dyn Arbiter>>, agent: AgentId) -> Self {
        assert!(!arbiters.is_empty(), "an agent has a controller");
        Self { arbiters, agent, waiting: Mutex::default(), has_work: Notify::new() }
    }

    /// Tries one controller once.
    pub async fn swap(
        &self,
        volume: VolumeId,
        by: ReplicaId,
        expected: &Membership,
        transition: Transition,
    ) -> Outcome {
        let (caller, outcome) = oneshot::channel();
        let swap = wire::Swap {
            volume_id: volume.to_string(),
            replica_id: by.to_string(),
            expected: Some(expected.into()),
            transition: swap::Transition::of(transition),
            trace_parent: context::trace_parent(&tracing::Span::current()).unwrap_or_default(),
        };
        self.waiting.lock().push((swap, caller));
        self.has_work.notify_one();
        outcome.await.unwrap_or_else(|_| Err("the controller left a swap unanswered".into()))
    }

    /// Never returns.
    pub async fn run(&self, cluster: &ClusterView) {
        let (mut next, mut failures) = (0, 0);
        loop {
            let (swaps, callers): (Vec<_>, Vec<_>) = self.next_batch().into_iter().unzip();
            if swaps.is_empty() {
                self.has_work.notified().await;
                continue;
            }
            let settings = cluster.map.read().settings;
            let request = wire::SwapMembershipsRequest {
                node: cluster.node.to_string(),
                agent_id: self.agent.to_string(),
                cluster_id: cluster.id.to_string(),
                store_mark: Some(Mark { run: settings.run, step: settings.revision }.into()),
                swaps,
            };
            let rounds = (failures / self.arbiters.len()) as u32;
            let limit = CALL_TIMEOUT.saturating_mul(1 + rounds).min(LONGEST_CALL_TIMEOUT);
            let cause = match timeout(limit, self.arbiters[next].swap(request)).await {
                Ok(Ok(response)) => {
                    for (caller, result) in callers.into_iter().zip(response.results) {
                        let _ = caller.send(read_result(result).map_err(|it| it.to_string()));
                    }
                    failures = 0;
                    continue;
                }
                Ok(Err(status)) => ballast_telemetry::explain(&status),
                Err(_) => {
                    failures += 1;
                    "it does not answer".to_owned()
                }
            };
            next = (next + 1) % self.arbiters.len();
            for caller in callers {
                let _ =
                    caller.send(Err(format!("no controller can change the membership ({cause})")));
            }
        }
    }

    fn next_batch(&self) -> Vec<(wire::Swap, oneshot::Sender<Outcome>)> {
        let (mut waiting, mut volumes) = (self.waiting.lock(), Vec::new());
        waiting.retain(|(_, caller)| !caller.is_closed());
        let fits = |(swap, _): &mut (wire::Swap, _)| {
            let fits = volumes.len() < SWAPS_PER_CALL && !volumes.contains(&swap.volume_id);
            volumes.extend(fits.then(|| swap.volume_id.clone()));
            fits
        };
        waiting.extract_if(.., fits).collect()
    }
}

fn read_result(result: wire::SwapResult) -> Result<(Membership, Attachment), Malformed> {
    let wire::SwapResult { refusal, membership, attachment, allowed_identities, access_revision } =
        result;
    if !refusal.is_empty() {
        return Err(refusal.into());
    }
    let entry =
        wire::VolumeEntry { attachment, allowed_identities, access_revision, ..Default::default() };
    let membership = membership.as_ref().ok_or("a swap's result has no membership")?;
    Ok((membership.try_into()?, Attachment::from_leader(&entry)?))
}
