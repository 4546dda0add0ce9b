//! Takes typed requests to a volume's owner, wherever that is now.
//!
//! An owner that has handed a volume over names its successor, so routes heal without the
//! controller. Every request carries the owner epoch that it is meant for; one that was given up
//! cannot land in a later owner epoch.

mod connection;

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep, timeout_at};

pub(crate) use connection::Connection;

use crate::cluster_map::{ClusterView, Phase};
use crate::ownership::Volumes;
use crate::peer::{Lane, Links, codec};
use crate::types::{Attachment, IoError, Owner, Via};
use crate::volume::{Query, Volume, VolumeRequest};

/// A change that has been overtaken this often asks the owner to hold other agents' changes back.
const REFUSALS_UNTIL_URGENT: u32 = 2;
/// The pause between its tries, since it may itself be held back for another.
const URGENT_PAUSE: Duration = Duration::from_millis(1);

/// Makes routes.
#[derive(Clone)]
pub(crate) struct Router {
    pub volumes: Arc<Volumes>,
    pub links: Arc<Links>,
    pub cluster: Arc<ClusterView>,
}

pub(crate) struct Route {
    volumes: Arc<Volumes>,
    links: Arc<Links>,
    cluster: Arc<ClusterView>,
    id: ReplicaId,
    lane: Lane,
    destination: RwLock<Destination>,
}

#[derive(Clone)]
enum Destination {
    Unknown,
    Here(Arc<Volume>),
    /// Another node, or this one before the owned volume has arrived.
    Named(Arc<Owner>),
}

impl Drop for Route {
    fn drop(&mut self) {
        if self.lane != Lane::Inquiry {
            self.links.close(self.lane);
        }
    }
}

impl Router {
    /// The one route that this node's clients of the volume share.
    pub fn for_clients(&self, id: ReplicaId) -> Route {
        self.route(id, Lane::Clients(id))
    }

    /// A route for questions about where the volume's pages are.
    pub fn for_inquiries(&self, id: ReplicaId) -> Route {
        self.route(id, Lane::Inquiry)
    }

    fn route(&self, id: ReplicaId, lane: Lane) -> Route {
        let (Self { volumes, links, cluster }, destination) =
            (self.clone(), Destination::Unknown.into());
        let route = Route { volumes, links, cluster, id, lane, destination };
        route.refresh(None);
        route
    }
}

impl Route {
    /// When a request that begins now stops looking for an owner.
    pub fn deadline(&self) -> Instant {
        self.links.deadline()
    }

    /// Has the owner answer a request, which is the node's own if it has no `connection`. Must run
    /// to its end if the request changes the volume.
    ///
    /// The request looks for an owner until [`Self::deadline`]. An owner that has taken the request
    /// gets twice as long to reply.
    pub async fn call<R: VolumeRequest>(
        &self,
        mut request: R,
        connection: Option<&Connection>,
    ) -> Result<R::Reply, IoError> {
        let destination = self.destination.read().clone();
        if let Destination::Here(volume) = destination
            && let Some(serving) = volume.enter().await
        {
            match serving.answer(&mut request, self.via(connection)).await {
                Err(IoError::Overtaken(_) | IoError::Excluded(_)) => {}
                result => return result,
            }
        }
        Box::pin(self.forward_in_order(request, connection)).await
    }

    /// Like [`Self::call`], and abandons the query at an earlier `deadline`. The session with the
    /// owner stays open, because other requests share it.
    pub async fn query<Q: Query>(
        &self,
        query: Q,
        connection: Option<&Connection>,
        deadline: Instant,
    ) -> Result<Q::Reply, IoError> {
        let silent =
            |_| IoError::Failed(format!("the owner of volume {} does not answer", self.id));
        timeout_at(deadline, self.call(query, connection)).await.map_err(silent)?
    }

    fn via<'a>(&'a self, connection: Option<&'a Connection>) -> Via<'a> {
        let gateway = &self.cluster.node;
        connection.map_or(Via::of(gateway), |connection| connection.via(gateway))
    }

    /// Sends a change that another agent's has overtaken again, while its client is still there.
    async fn forward_in_order<R: VolumeRequest>(
        &self,
        request: R,
        connection: Option<&Connection>,
    ) -> Result<R::Reply, IoError> {
        let mut message = request.encode();
        message.volume = codec::id(self.id.as_u128());
        message.client = connection.map(|it| it.client.clone()).unwrap_or_default();
        let (mut refusals, mut deadline) = (0, None);
        loop {
            let via = Via { urgent: refusals >= REFUSALS_UNTIL_URGENT, ..self.via(connection) };
            let result = self.forward::<R>(&mut message, via).await;
            let (Err(IoError::Overtaken(latest)), Some(connection)) = (&result, connection) else {
                return result;
            };
            let deadline = *deadline.get_or_insert_with(|| self.deadline());
            if via.urgent {
                if Instant::now() >= deadline {
                    return result;
                }
                sleep(URGENT_PAUSE).await;
            }
            connection.catch_up_with(*latest).await?;
            refusals += 1;
        }
    }

    async fn forward<R: VolumeRequest>(
        &self,
        message: &mut wire::VolumeRequest,
        via: Via<'_>,
    ) -> Result<R::Reply, IoError> {
        message.pinned_revision = via.pinned.map(|revision| revision.0);
        (message.seen, message.urgent) = (via.seen.map(codec::stamp), via.urgent);
        let mut retry = self.links.retry_until(self.deadline());
        loop {
            let destination = self.destination.read().clone();
            let (cause, hint) = match destination {
                Destination::Here(volume) => match volume.enter().await {
                    Some(serving) => {
                        match serving.answer(&mut R::decode(message.clone())?, via).await {
                            Err(IoError::Excluded(theirs)) => (self.weigh(&theirs, via)?, None),
                            result => return result,
                        }
                    }
                    None => (format!("it is leaving {}", self.cluster.node), None),
                },
                Destination::Named(owner) if self.cluster.map.read().is_retired(&owner.node) => {
                    if self.refresh(None) {
                        continue;
                    }
                    let lost = format!("the volume was lost with its owner, {}", owner.node);
                    return Err(IoError::Failed(lost));
                }
                Destination::Named(owner) if owner.node != self.cluster.node => {
                    message.owner_epoch = owner.owner_epoch.0;
                    // The owner may itself wait for a node, and its error says more than ours.
                    let deadline = self.deadline() + self.links.unreachable_timeout;
                    let request = Kind::Volume(message.clone());
                    let reply = self.links.call(&owner.node, self.lane, request, deadline);
                    match reply.await.map(codec::check_failure) {
                        Ok(Err(IoError::NotOwner(hint))) => {
                            (format!("its owner {} lacks its page map", owner.node), hint)
                        }
                        Ok(Err(IoError::Excluded(theirs))) => (self.weigh(&theirs, via)?, None),
                        Ok(reply) => return R::decode_reply(reply?, message),
                        Err(error) => (error.to_string(), None),
                    }
                }
                _ => (format!("its owner {} lacks its page map", self.cluster.node), None),
            };
            if matches!(self.cluster.phase_of(self.id), None | Some(Phase::Deleting)) {
                return Err(IoError::Failed("the volume has been deleted".into()));
            }
            if !self.refresh(hint) && !retry.again().await {
                return Err(IoError::Failed(format!("the volume is unavailable: {cause}")));
            }
        }
    }

    /// Fails a request that the owner has refused, unless it is the owner that is behind.
    /// Returns why the request then waits.
    fn weigh(&self, theirs: &Attachment, via: Via<'_>) -> Result<String, IoError> {
        self.volumes.hear_of_attachment(self.id, theirs);
        match self.volumes.attachment_of(self.id) {
            latest if latest.admits(via) && theirs.admits_node(via) => {
                Ok("its owner has yet to hear that it allows the client".to_owned())
            }
            latest if latest.admits(via) => Ok(format!("its owner still has it as {theirs}")),
            latest if latest.admits_node(via) => {
                Err(IoError::Failed("the volume no longer allows the client".into()))
            }
            latest => Err(IoError::Excluded(Box::new(latest))),
        }
    }

    /// Heads for the latest owner known. Returns whether that is a later owner epoch than before.
    fn refresh(&self, hint: Option<Owner>) -> bool {
        let latest = self.volumes.owner_of(self.id).into_iter().chain(hint);
        let Some(latest) = latest.max_by_key(|owner| owner.owner_epoch) else { return false };
        let here =
            self.volumes.owned(self.id).filter(|volume| volume.owner_epoch() == latest.owner_epoch);
        let mut destination = self.destination.write();
        let before = match &*destination {
            Destination::Unknown => None,
            Destination::Here(volume) => Some(volume.owner_epoch()),
            Destination::Named(owner) => Some(owner.owner_epoch),
        };
        let owner_epoch = Some(latest.owner_epoch);
        if owner_epoch >= before {
            *destination =
                here.map_or_else(|| Destination::Named(Arc::new(latest)), Destination::Here);
        }
        owner_epoch > before
    }
}
