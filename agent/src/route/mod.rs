//! Takes requests to a replica's owner, wherever that is now.
//!
//! An owner that has handed a replica over names its successor, so routes heal without the
//! controller. Every request carries the owner epoch that it is meant for; one that was given up
//! cannot land in a later owner epoch.

use std::sync::Arc;

use ballast_model::ids::{OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use parking_lot::RwLock;
use tokio::time::{Instant, timeout_at};

use crate::cluster_map::{ClusterView, Phase};
use crate::ownership::Volumes;
use crate::peer::{Lane, Links, codec};
use crate::types::{IoError, Owner, Via};
use crate::volume::{Query, Volume};

/// Makes routes.
#[derive(Clone)]
pub(crate) struct Router {
    pub volumes: Arc<Volumes>,
    pub links: Arc<Links>,
    pub cluster: Arc<ClusterView>,
}

pub(crate) struct Route {
    router: Router,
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
            self.router.links.close(self.lane);
        }
    }
}

impl Router {
    /// The one route that this node's clients of the replica share.
    pub fn for_clients(&self, id: ReplicaId) -> Route {
        self.route(id, Lane::Clients(id))
    }

    /// The route of a primary to a secondary.
    pub fn for_primary(&self, id: ReplicaId) -> Route {
        self.route(id, Lane::Replica(id))
    }

    /// A route for questions about where the replica's pages are.
    pub fn for_inquiries(&self, id: ReplicaId) -> Route {
        self.route(id, Lane::Inquiry)
    }

    fn route(&self, id: ReplicaId, lane: Lane) -> Route {
        let route =
            Route { router: self.clone(), id, lane, destination: Destination::Unknown.into() };
        route.refresh(None);
        route
    }
}

impl Route {
    pub fn id(&self) -> ReplicaId {
        self.id
    }

    /// The replica, if this node owned it when the route last looked.
    pub fn here(&self) -> Option<Arc<Volume>> {
        match &*self.destination.read() {
            Destination::Here(volume) => Some(Arc::clone(volume)),
            _ => None,
        }
    }

    /// The owner, if that is another node.
    pub fn remote_owner(&self) -> Option<Arc<Owner>> {
        match &*self.destination.read() {
            Destination::Named(owner) if owner.node != self.router.cluster.node => {
                Some(Arc::clone(owner))
            }
            _ => None,
        }
    }

    /// The owner, if it has been retired.
    pub fn retired_owner(&self) -> Option<Name> {
        let owner = self.remote_owner()?;
        self.router.cluster.map.read().is_retired(&owner.node).then(|| owner.node.clone())
    }

    /// Sends a request to an owner on another node, and follows it to its successors. The error is
    /// [`IoError::NotNow`] if no owner has answered. The request may then have taken effect.
    pub async fn send(
        &self,
        mut request: impl FnMut(OwnerEpoch) -> Kind,
        deadline: Instant,
    ) -> Result<wire::Reply, IoError> {
        let lacks_map = |node: &Name| format!("its owner {node} lacks its page map");
        loop {
            let Some(owner) = self.remote_owner() else {
                self.refresh(None);
                return Err(IoError::NotNow(lacks_map(&self.router.cluster.node)));
            };
            let request = request(owner.owner_epoch);
            let reply = self.router.links.call(&owner.node, self.lane, request, deadline);
            let (cause, hint) = match reply.await.map(codec::check_failure) {
                Ok(Err(IoError::NotOwner(hint))) => (lacks_map(&owner.node), hint),
                Ok(reply) => return reply,
                Err(error) => (error.to_string(), None),
            };
            if !self.refresh(hint) {
                return Err(IoError::NotNow(cause));
            }
        }
    }

    /// Has the owner answer one of the node's own questions.
    pub async fn call<Q: Query>(&self, query: Q) -> Result<Q::Reply, IoError> {
        let (message, Router { links, cluster, .. }) = (query.encode(), &self.router);
        let mut retry = links.retry_until(links.deadline());
        loop {
            let cause = match self.try_query::<Q>(&message).await {
                Err(IoError::NotNow(cause)) => cause,
                outcome => return outcome,
            };
            let is_gone = matches!(cluster.phase_of(self.id), None | Some(Phase::Deleting))
                || self.retired_owner().is_some();
            if is_gone || !retry.again().await {
                return Err(IoError::Failed(format!("the volume is unavailable: {cause}")));
            }
        }
    }

    /// Like [`Self::call`], and abandons the query at an earlier `deadline`. The session with the
    /// owner stays open, because other questions share it.
    pub async fn query<Q: Query>(&self, query: Q, deadline: Instant) -> Result<Q::Reply, IoError> {
        let silent =
            |_| IoError::Failed(format!("the owner of volume {} does not answer", self.id));
        timeout_at(deadline, self.call(query)).await.map_err(silent)?
    }

    async fn try_query<Q: Query>(
        &self,
        message: &wire::VolumeRequest,
    ) -> Result<Q::Reply, IoError> {
        if let Some(volume) = self.here()
            && let Some(serving) = volume.enter().await
        {
            let via = Via::of(&self.router.cluster.node);
            return serving.answer(&mut Q::decode(message.clone())?, via).await;
        }
        Q::decode_reply(self.send_for_volume(message).await?, message)
    }

    /// Like [`Self::send`]. An owner may itself wait for a node, and its error says more than ours,
    /// so it gets twice the time to reply.
    pub async fn send_for_volume(
        &self,
        message: &wire::VolumeRequest,
    ) -> Result<wire::Reply, IoError> {
        let volume = codec::id(self.id.as_u128());
        let request = |OwnerEpoch(owner_epoch)| {
            Kind::Volume(wire::VolumeRequest { volume, owner_epoch, ..message.clone() })
        };
        let links = &self.router.links;
        self.send(request, links.deadline() + links.unreachable_timeout).await
    }

    /// Heads for the latest owner known. Returns whether that is a later owner epoch than before.
    pub fn refresh(&self, hint: Option<Owner>) -> bool {
        let volumes = &self.router.volumes;
        let latest = volumes.owner_of(self.id).into_iter().chain(hint);
        let Some(latest) = latest.max_by_key(|owner| owner.owner_epoch) else { return false };
        let here =
            volumes.owned(self.id).filter(|volume| volume.owner_epoch() == latest.owner_epoch);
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
