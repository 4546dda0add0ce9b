//! What this node does when a peer calls: it checks the caller, and keeps its sessions apart.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ballast_model::ids::{AgentId, VolumeId};
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use ballast_telemetry::context;
use ballast_tls::{Identity, Role};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Lane, Received, codec, session};
use crate::node::Node;
use crate::safeguard::Safeguard;
use crate::trace::{self, Purpose};
use crate::volumes::Volumes;
use crate::{handover, old_copies};
use ballast_nbd::allowance::Pool;

pub(crate) struct Service {
    volumes: Arc<Volumes>,
    fences: Mutex<HashMap<(Name, Lane), Fence>>,
    pool: Pool,
}

/// Keeps the sessions of one peer's lane from overlapping.
#[derive(Clone, Default)]
struct Fence {
    /// Ends the newest session.
    ended: CancellationToken,
    /// Held by a session until its last request has finished.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// The agent that calls.
struct Caller {
    node: Name,
    agent: Option<AgentId>,
}

impl Caller {
    fn objection(&self, node: &Node) -> Option<String> {
        node.cluster_map.read().objection_to(&self.node, self.agent)
    }

    /// Cancels `ended` when the caller is retired or replaced.
    async fn watch(&self, node: &Node, ended: &CancellationToken) -> std::convert::Infallible {
        let mut changes = node.cluster_map_changes.subscribe();
        while self.objection(node).is_none() && changes.changed().await.is_ok() {}
        ended.cancel();
        std::future::pending().await
    }
}

impl Service {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, fences: Mutex::default(), pool: Pool::default() }
    }

    pub async fn open_session(
        &self,
        mut inbound: Received<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        let greeting = inbound.try_next().await?.unwrap_or_default();
        let lane = match (greeting.lane(), codec::read_id(greeting.volume)) {
            (wire::Lane::Host, _) => Lane::Host,
            (wire::Lane::Copy, _) => Lane::Copy,
            (wire::Lane::Inquiry, _) => Lane::Inquiry,
            (wire::Lane::Clients, Ok(volume)) => Lane::Clients(VolumeId::from_u128(volume)),
            _ => return Err(Status::invalid_argument("the lane is unknown")),
        };
        let caller = self.check(greeting.caller, lane != Lane::Inquiry)?;
        let allowance =
            self.pool.allowance(Some(&Identity { role: Role::Agent, name: caller.node.clone() }));
        let Fence { ended, turn } = self.supersede(caller.node.clone(), lane);
        let (outbound, responses) = mpsc::channel(2);
        let volumes = Arc::clone(&self.volumes);
        self.volumes.node().tasks.spawn(async move {
            // Behind a hung drive, waiting sessions would pile up with their sockets.
            let Some(_turn) = ended.run_until_cancelled(turn.lock()).await else { return };
            if !ended.is_cancelled() && outbound.send(Ok(Default::default())).await.is_ok() {
                let answer_all = session::answer_all(
                    &volumes,
                    &caller.node,
                    inbound,
                    outbound,
                    allowance,
                    &ended,
                );
                tokio::select! {
                    biased;
                    () = answer_all => {}
                    never = caller.watch(volumes.node(), &ended) => match never {},
                }
            }
        });
        Ok(ReceiverStream::new(responses).boxed())
    }

    pub async fn take_over(&self, mut inbound: Received<wire::AdoptRequest>) -> Result<(), Status> {
        let first = inbound.try_next().await?.unwrap_or_default();
        let caller = self.check(first.caller, true)?;
        let header = first.volume.ok_or_else(|| Status::invalid_argument("no volume is named"))?;
        let owned_volume = handover::receive(header, inbound).await?;
        // This future is dropped when the caller goes away, and adoption must not stop half-way.
        let volumes = Arc::clone(&self.volumes);
        let span = tracing::info_span!(
            parent: None,
            "adopt",
            otel.kind = "server",
            node = %volumes.node().name,
            volume = volumes.node().cluster_map.read().volume_name(owned_volume.id),
            owner_epoch = %owned_volume.record.owner_epoch,
        );
        context::set_parent(&span, &first.trace_parent);
        let adopt =
            async move { volumes.adopt(owned_volume, || caller.objection(volumes.node())).await };
        let adoption = self.volumes.node().tasks.spawn(trace::follow(span, Purpose::Other, adopt));
        let adopted = adoption.await.map_err(|error| Status::internal(error.to_string()))?;
        adopted.map_err(|error| Status::unavailable(error.to_string()))
    }

    /// The calling node, if the call is meant for this one.
    fn check(&self, caller: Option<wire::Caller>, for_data: bool) -> Result<Caller, Status> {
        let node = self.volumes.node();
        let caller = caller.ok_or_else(|| Status::invalid_argument("the caller is not named"))?;
        if node.stopping.is_cancelled() {
            return Err(Status::unavailable("it is stopping"));
        }
        if caller.cluster != codec::id(node.cluster.as_u128()) {
            return Err(Status::failed_precondition("its address serves another cluster"));
        }
        if caller.to_node != node.name.as_str() {
            return Err(Status::failed_precondition(format!("its address serves {}", node.name)));
        }
        let name = caller.from_node.parse();
        let name = name.map_err(|error| Status::invalid_argument(format!("{error}")))?;
        old_copies::peers::check(node, &name, &caller)?;
        if for_data && node.is_in_doubt.load(Ordering::Relaxed) {
            return Err(Status::unavailable("it is starting"));
        }
        Ok(Caller { node: name, agent: codec::read_id(caller.agent).ok().map(AgentId::from_u128) })
    }

    /// Ends the lane's present session, and returns the fence for the next.
    fn supersede(&self, peer: Name, lane: Lane) -> Fence {
        let mut fences = self.fences.lock();
        fences.retain(|_, fence| {
            Arc::strong_count(&fence.turn) > 1 && Safeguard::SessionFence.stands()
        });
        let fence = fences.entry((peer, lane)).or_default();
        std::mem::replace(&mut fence.ended, self.volumes.node().stopping.child_token()).cancel();
        fence.clone()
    }
}
