//! Takes clients' requests to whoever serves their volume: its owner, or its primary's owner.
//!
//! A request that waits makes the gateway ask the volume's other replicas who the primary is, so
//! clients follow a failover without a leader.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_nbd::SocketState;
use ballast_proto::peer as wire;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use crate::peer::codec;
use crate::replication::{ClientRequest, Primary, Replication};
use crate::route::{Route, Router};
use crate::types::{Attachment, IoError, Via};
use crate::volume::Volume;

/// A change that has been overtaken this often asks the owner to hold other agents' changes back.
const REFUSALS_UNTIL_URGENT: u32 = 2;
/// The pause between its tries, since it may itself be held back for another.
const URGENT_PAUSE: Duration = Duration::from_millis(1);

/// How often a request that has had no reply looks whether another replica has become the primary.
const FAILOVER_POLL: Duration = Duration::from_millis(250);

/// After this many tries, a request whose client has hung up is dropped, and frees its memory.
const TRIES_WITHOUT_CLIENT: u32 = 5;

/// The way that all of this node's clients of one volume share.
pub(super) struct Forwarder {
    id: VolumeId,
    replication: Arc<Replication>,
    target: RwLock<Target>,
}

struct Target {
    route: Arc<Route>,
    is_replicated: bool,
    here: Option<Here>,
}

/// What serves the volume on this node.
#[derive(Clone)]
enum Here {
    Owner(Arc<Volume>),
    Primary(Arc<Primary>),
}

impl Forwarder {
    pub fn new(id: VolumeId, replication: Arc<Replication>) -> Self {
        let route = replication.router.for_clients(replication.serving_replica(id)).into();
        let target = Target { route, is_replicated: false, here: None }.into();
        let forwarder = Self { id, replication, target };
        forwarder.aim();
        forwarder
    }

    fn router(&self) -> &Router {
        &self.replication.router
    }

    /// When a request that begins now stops looking for an owner.
    pub fn deadline(&self) -> Instant {
        self.router().links.deadline()
    }

    /// Heads for the latest primary and owner known.
    pub fn aim(&self) {
        let mut target = self.target.write();
        let membership = self.replication.membership_of(self.id);
        let replica = membership.as_ref().map_or(self.id.first_replica(), |it| it.primary);
        if target.route.id() != replica {
            target.route = self.router().for_clients(replica).into();
        }
        target.route.refresh(None);
        target.is_replicated = membership.is_some();
        target.here = target.route.here().and_then(|volume| match volume.is_replicated() {
            true => self.replication.primary_of(&volume).ok().map(Here::Primary),
            false => Some(Here::Owner(volume)),
        });
    }

    /// Has a client's request answered. Must run to its end if the request changes the volume.
    ///
    /// The request looks for an owner until [`Self::deadline`]. An owner that has taken the request
    /// gets twice as long to reply.
    pub async fn call<R: ClientRequest>(
        &self,
        mut request: R,
        connection: &Connection,
    ) -> Result<R::Reply, IoError> {
        let (here, via) = (self.target.read().here.clone(), self.via(connection));
        let outcome = match here {
            Some(Here::Owner(volume)) => match volume.enter().await {
                Some(serving) => Some(serving.answer(&mut request, via).await),
                None => None,
            },
            Some(Here::Primary(primary)) => request.ask_directly(&primary, via).await,
            None => None,
        };
        match outcome {
            None | Some(Err(IoError::Overtaken(_) | IoError::Excluded(_) | IoError::NotNow(_))) => {
                Box::pin(self.forward_in_order(request, connection)).await
            }
            Some(outcome) => outcome,
        }
    }

    fn via<'a>(&'a self, connection: &'a Connection) -> Via<'a> {
        connection.via(&self.router().cluster.node)
    }

    /// Sends a change that another agent's has overtaken again, while its client is still there.
    async fn forward_in_order<R: ClientRequest>(
        &self,
        request: R,
        connection: &Connection,
    ) -> Result<R::Reply, IoError> {
        let mut message = request.encode();
        message.client = connection.client.clone();
        let (mut refusals, mut deadline) = (0, None);
        loop {
            let via = Via { urgent: refusals >= REFUSALS_UNTIL_URGENT, ..self.via(connection) };
            let result = self.forward::<R>(&mut message, via, connection).await;
            let Err(IoError::Overtaken(latest)) = &result else { return result };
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

    async fn forward<R: ClientRequest>(
        &self,
        message: &mut wire::VolumeRequest,
        via: Via<'_>,
        connection: &Connection,
    ) -> Result<R::Reply, IoError> {
        message.pinned_revision = via.pinned.map(|revision| revision.0);
        (message.seen, message.urgent) = (via.seen.map(codec::stamp), via.urgent);
        let Router { links, cluster, .. } = self.router();
        let mut retry = links.retry_until(self.deadline());
        for tries in 1.. {
            let (route, is_replicated, here) = {
                let target = self.target.read();
                (Arc::clone(&target.route), target.is_replicated, target.here.clone())
            };
            let outcome = match here {
                Some(Here::Primary(primary)) => R::ask(message, &primary, via).await,
                _ => self.try_route::<R>(&route, is_replicated, message, via).await,
            };
            let cause = match outcome {
                Err(IoError::NotNow(cause)) => cause,
                Err(IoError::Excluded(theirs)) => self.weigh(route.id(), &theirs, via)?,
                result => return result,
            };
            if cluster.live_replicas(self.id).is_empty() {
                return Err(IoError::Failed("the volume has been deleted".into()));
            } else if is_replicated {
                self.replication.ask_around(self.id);
            } else if let Some(owner) = route.retired_owner() {
                return Err(IoError::Failed(format!(
                    "the volume was lost with its owner, {owner}"
                )));
            }
            let is_abandoned =
                tries >= TRIES_WITHOUT_CLIENT && connection.state() == SocketState::HungUp;
            if is_abandoned || !retry.again().await {
                return Err(IoError::Failed(format!("the volume is unavailable: {cause}")));
            }
            self.aim();
        }
        unreachable!("the deadline ends the tries")
    }

    async fn try_route<R: ClientRequest>(
        &self,
        route: &Route,
        is_replicated: bool,
        message: &wire::VolumeRequest,
        via: Via<'_>,
    ) -> Result<R::Reply, IoError> {
        if let Some(volume) = route.here() {
            if volume.is_replicated() {
                let primary = self.replication.primary_of(&volume)?;
                self.aim();
                return R::ask(message, &primary, via).await;
            }
            let Some(serving) = volume.enter().await else {
                return Err(IoError::NotNow(format!("it is leaving {}", via.gateway)));
            };
            return serving.answer(&mut R::decode(message.clone())?, via).await;
        }
        // A former primary cannot make an abandoned request land, because its successor fences it.
        tokio::select! {
            biased;
            reply = route.send_for_volume(message) => R::decode_reply(reply?, message),
            () = self.until_deposed(route.id()), if is_replicated => {
                Err(IoError::NotNow("another replica has become the primary".into()))
            }
        }
    }

    async fn until_deposed(&self, primary: ReplicaId) {
        loop {
            sleep(FAILOVER_POLL).await;
            if self.replication.serving_replica(self.id) != primary {
                return;
            }
            self.replication.ask_around(self.id);
        }
    }

    /// Fails a request that the owner has refused, unless it is the owner that is behind.
    /// Returns why the request then waits.
    fn weigh(
        &self,
        replica: ReplicaId,
        theirs: &Attachment,
        via: Via<'_>,
    ) -> Result<String, IoError> {
        let volumes = &self.router().volumes;
        volumes.hear_of_attachment(replica, theirs);
        match volumes.attachment_of_volume(self.id) {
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
}
