//! What this node does when a peer calls: it checks the caller, and keeps its sessions apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ballast_model::ids::AgentId;
use ballast_model::name::Name;
use ballast_nbd::quota::Pool;
use ballast_proto::peer as wire;
use ballast_telemetry::context;
use ballast_tls::{Identity, Role};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::Gateway;
use super::fence::Fences;
use crate::cluster_map::ClusterView;
use crate::ownership::{Volumes, handover};
use crate::peer::{Lane, Links, Received, codec};
use crate::replication::Replication;
use crate::route::Router;
use crate::slot::Slots;
use crate::tasks::Tasks;
use crate::trace::{self, Purpose};

pub(crate) struct Service {
    /// True while a starting agent asks its peers whether it is an old copy. It then serves no data.
    pub is_in_doubt: AtomicBool,
    pub(super) volumes: Arc<Volumes>,
    pub(super) replication: Arc<Replication>,
    pub(super) slots: Arc<Slots>,
    pub(super) gateway: Arc<Gateway>,
    pub(super) cluster: Arc<ClusterView>,
    pub(super) tasks: Arc<Tasks>,
    links: Arc<Links>,
    fences: Arc<Fences>,
    pool: Pool,
}

/// The agent that calls.
struct Caller {
    node: Name,
    agent: Option<AgentId>,
}

impl Caller {
    fn objection(&self, cluster: &ClusterView) -> Option<String> {
        cluster.map.read().objection_to(&self.node, self.agent)
    }

    /// Cancels `ended` when the caller is retired or replaced.
    async fn watch(
        &self,
        cluster: &ClusterView,
        ended: &CancellationToken,
    ) -> std::convert::Infallible {
        let mut changes = cluster.changes.subscribe();
        while self.objection(cluster).is_none() && changes.changed().await.is_ok() {}
        ended.cancel();
        std::future::pending().await
    }
}

impl Service {
    pub fn new(
        replication: Arc<Replication>,
        slots: Arc<Slots>,
        gateway: Arc<Gateway>,
        tasks: Arc<Tasks>,
    ) -> Self {
        let (Router { volumes, links, cluster }, (is_in_doubt, fences, pool)) =
            (replication.router.clone(), Default::default());
        Self {
            is_in_doubt,
            volumes,
            replication,
            slots,
            gateway,
            cluster,
            tasks,
            links,
            fences,
            pool,
        }
    }

    pub async fn open_session(
        self: &Arc<Self>,
        mut inbound: Received<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        let greeting = inbound.try_next().await?.unwrap_or_default();
        if greeting.lane() == wire::Lane::Probe {
            self.check_address(&greeting.caller.unwrap_or_default())?;
            return Ok(stream::iter([Ok(codec::acceptance())]).boxed());
        }
        let (drive, acceptance) = (codec::read_drive(greeting.drive).ok(), codec::acceptance());
        #[cfg(test)]
        let (drive, acceptance) = match self.slots.acts_as_released.load(Ordering::Relaxed) {
            true => Default::default(),
            false => (drive, acceptance),
        };
        let lane = match (greeting.lane(), codec::read_volume(greeting.volume)) {
            (wire::Lane::Host, _) => Lane::Host(drive),
            (wire::Lane::Copy, _) => Lane::Copy(drive),
            (wire::Lane::Inquiry, _) => Lane::Inquiry,
            (wire::Lane::Leases, _) => Lane::Leases,
            (wire::Lane::Replica, Ok(replica)) => Lane::Replica(replica),
            (wire::Lane::Clients, Ok(volume)) => Lane::Clients(volume),
            _ => return Err(Status::invalid_argument("the lane is unknown")),
        };
        let caller = self.check(greeting.caller, lane != Lane::Inquiry)?;
        let quota =
            self.pool.quota(Some(&Identity { role: Role::Agent, name: caller.node.clone() }));
        let ended = self.tasks.stopping.child_token();
        let mut turn = self.fences.supersede(caller.node.clone(), lane, ended.clone());
        let (outbound, responses) = mpsc::channel(2);
        let service = Arc::clone(self);
        self.tasks.spawn_to_end(async move {
            // Behind a hung drive, waiting sessions would pile up with their sockets.
            ended.run_until_cancelled(turn.wait()).await;
            if !ended.is_cancelled() && outbound.send(Ok(acceptance)).await.is_ok() {
                let answer_all = service.answer_all(&caller.node, inbound, outbound, quota, &ended);
                tokio::select! {
                    biased;
                    () = answer_all => {}
                    never = caller.watch(&service.cluster, &ended) => match never {},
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
        let (volumes, cluster) = (Arc::clone(&self.volumes), Arc::clone(&self.cluster));
        let span = tracing::info_span!(
            parent: None,
            "adopt",
            otel.kind = "server",
            node = %self.cluster.node,
            volume = self.cluster.volume_name(owned_volume.id),
            owner_epoch = %owned_volume.record.owner_epoch,
        );
        context::set_parent(&span, &first.trace_parent);
        let adopt = async move { volumes.adopt(owned_volume, || caller.objection(&cluster)).await };
        let adoption = self.tasks.spawn_to_end(trace::follow(span, Purpose::Other, adopt));
        let adopted = adoption.await.map_err(|error| Status::internal(error.to_string()))?;
        adopted.map_err(|error| Status::unavailable(error.to_string()))
    }

    /// Refuses a call that is not meant for this node.
    fn check_address(&self, caller: &wire::Caller) -> Result<(), Status> {
        if self.tasks.stopping.is_cancelled() {
            return Err(Status::unavailable("it is stopping"));
        }
        if caller.cluster != codec::id(self.cluster.id.as_u128()) {
            return Err(Status::failed_precondition("its address serves another cluster"));
        }
        if caller.to_node != self.cluster.node.as_str() {
            return Err(Status::failed_precondition(format!(
                "its address serves {}",
                self.cluster.node
            )));
        }
        Ok(())
    }

    /// The calling node, if the call is meant for this one.
    fn check(&self, caller: Option<wire::Caller>, for_data: bool) -> Result<Caller, Status> {
        let caller = caller.ok_or_else(|| Status::invalid_argument("the caller is not named"))?;
        self.check_address(&caller)?;
        let name = caller.from_node.parse();
        let name = name.map_err(|error| Status::invalid_argument(format!("{error}")))?;
        self.links.check_caller(&name, &caller)?;
        if for_data && self.is_in_doubt.load(Ordering::Relaxed) {
            return Err(Status::unavailable("it is starting"));
        }
        Ok(Caller { node: name, agent: codec::read_id(caller.agent).ok().map(AgentId::from_u128) })
    }
}
