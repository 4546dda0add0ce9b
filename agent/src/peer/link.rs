//! The calling side of sessions with peers.
//!
//! A request that times out ends its session. The peer greets the next session only when that
//! request can no longer land, so whatever is written afterwards stays written.
//!
//! A peer of format 1 ends a lane's session when another begins, even one for another drive. Its
//! acceptance of a session shows what it is, and all its drives then share one session.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ballast_model::ids::AgentId;
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::probes::Probes;
use super::{BATCH_BYTES, Lane, Network, Received, codec};
use crate::cluster_map::ClusterView;
use crate::store::Store;
use crate::tasks::Tasks;
use crate::trace;
use crate::types::IoError;

/// After a failure to connect, callers share its error for this long instead of dialling.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// The pauses between tries of a request that waits for another node.
const RETRY_PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(2))
    .with_max_delay(Duration::from_millis(200))
    .without_max_times();

const INQUIRY_TIMEOUT: Duration = Duration::from_secs(10);

/// The weight of each new round trip in the running mean.
const ROUND_TRIP_WEIGHT: f64 = 0.02;

/// A request got no answer. It may or may not have taken effect.
#[derive(Debug, Clone, thiserror::Error)]
#[error("node {peer} does not answer ({cause})")]
pub(crate) struct LinkError {
    peer: Name,
    cause: String,
}

impl LinkError {
    pub fn new(peer: &Name, cause: impl ToString) -> Self {
        Self { peer: peer.clone(), cause: cause.to_string() }
    }
}

/// This node's links to all its peers.
pub(crate) struct Links {
    pub network: Box<dyn Network>,
    /// How long a request waits for a node that does not answer.
    pub unreachable_timeout: Duration,
    pub(super) agent: AgentId,
    pub(super) cluster: Arc<ClusterView>,
    pub(super) store: Arc<Store>,
    pub(super) tasks: Arc<Tasks>,
    pub probes: Probes,
    peers: RwLock<BTreeMap<Name, Arc<Peer>>>,
}

#[derive(Default)]
struct Peer {
    links: RwLock<BTreeMap<Lane, Arc<Link>>>,
    round_trip_seconds: Mutex<Option<f64>>,
    /// As of the last session that the peer accepted.
    is_of_format_1: AtomicBool,
}

#[derive(Default)]
struct Link {
    session: RwLock<Option<Arc<Session>>>,
    /// Held while dialling. Holds the last failure and its time.
    dialling: tokio::sync::Mutex<Option<(Instant, LinkError)>>,
}

struct Session {
    /// Bounded by the requests that callers have in flight.
    outbound: mpsc::UnboundedSender<wire::Request>,
    waiting: Mutex<Waiting>,
    ended: CancellationToken,
}

#[derive(Default)]
struct Waiting {
    next_id: u64,
    callers: FxHashMap<u64, oneshot::Sender<wire::Reply>>,
}

impl Links {
    pub fn new(
        network: Box<dyn Network>,
        unreachable_timeout: Duration,
        agent: AgentId,
        cluster: Arc<ClusterView>,
        store: Arc<Store>,
        tasks: Arc<Tasks>,
    ) -> Self {
        Self {
            network,
            unreachable_timeout,
            agent,
            cluster,
            store,
            tasks,
            probes: Probes::default(),
            peers: RwLock::default(),
        }
    }

    /// When a request that begins now stops waiting for a node that does not answer.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.unreachable_timeout
    }

    /// Paces the tries of one request.
    pub fn retry_until(&self, deadline: Instant) -> Retry<'_> {
        Retry { pauses: RETRY_PAUSES.build(), deadline, stopping: &self.tasks.stopping }
    }

    /// Ends the sessions of a lane that is no longer needed.
    pub fn close(&self, lane: Lane) {
        for peer in self.peers.read().values() {
            if let Some(session) =
                peer.links.write().remove(&lane).and_then(|link| link.live_session())
            {
                session.end();
            }
        }
    }

    /// Opens a session if there is none, which has the peer check this node.
    pub async fn greet(&self, name: &Name, lane: Lane) -> Result<(), LinkError> {
        get_or_add(&self.peers, name).dial(self, name, lane).await.map(drop)
    }

    /// Sends one request once. If no reply has come by `deadline`, the peer counts as unreachable
    /// and the session ends for all of its requests. Dropping the call leaves the session alone.
    pub async fn call(
        &self,
        name: &Name,
        lane: Lane,
        request: Kind,
        deadline: Instant,
    ) -> Result<wire::Reply, LinkError> {
        let peer = get_or_add(&self.peers, name);
        let session = match get_or_add(&peer.links, &peer.lane_for(lane)).live_session() {
            Some(session) => session,
            None => timeout_at(deadline, Box::pin(peer.dial(self, name, lane)))
                .await
                .map_err(|_| LinkError::new(name, "timed out connecting"))??,
        };
        let sent = Instant::now();
        match timeout_at(deadline, session.send(request)).await {
            Ok(Ok(reply)) => {
                if matches!(lane, Lane::Host(_)) {
                    let held = Duration::from_nanos(reply.held_nanos);
                    peer.note_round_trip(sent.elapsed().saturating_sub(held));
                }
                Ok(reply)
            }
            Ok(Err(_)) => Err(LinkError::new(name, "the connection broke")),
            Err(_) => {
                session.end();
                Err(LinkError::new(name, "timed out"))
            }
        }
    }

    /// Repeats a request that changes nothing, until the peer answers or has been silent for long.
    pub async fn inquire(&self, peer: &Name, request: Kind) -> Result<wire::Reply, IoError> {
        let deadline = Instant::now() + INQUIRY_TIMEOUT.min(self.unreachable_timeout);
        let mut retry = self.retry_until(deadline);
        loop {
            match self.call(peer, Lane::Inquiry, request.clone(), deadline).await {
                Ok(reply) => return codec::check_failure(reply),
                Err(_) if retry.again().await => {}
                Err(error) => return Err(IoError::Failed(error.to_string())),
            }
        }
    }

    /// The time that the network adds to a host request, for each peer that has served one.
    pub fn round_trips_seconds(&self) -> Vec<(Name, f64)> {
        let measured = |(name, peer): (&Name, &Arc<Peer>)| {
            Some((name.clone(), (*peer.round_trip_seconds.lock())?))
        };
        self.peers.read().iter().filter_map(measured).collect()
    }

    /// A peer's address, and the header that it expects.
    pub fn address(&self, peer: &Name) -> Result<(String, wire::Caller), LinkError> {
        let cluster_map = self.cluster.map.read();
        let entry = match cluster_map.nodes.get(peer) {
            Some(entry) if entry.retired => Err("it has been retired"),
            Some(entry) => Ok(entry),
            None => Err("its address is unknown"),
        };
        let entry = entry.map_err(|cause| LinkError::new(peer, cause))?;
        let caller = wire::Caller {
            cluster: codec::id(self.cluster.id.as_u128()),
            from_node: self.cluster.node.to_string(),
            to_node: peer.to_string(),
            agent: codec::id(self.agent.as_u128()),
            history: self.store.history().encode().into(),
            cluster_map_revision: cluster_map.settings.revision,
            to_agent: entry.agent.and_then(|agent| codec::id(agent.as_u128())),
            to_mark: Some(entry.mark.into()),
        };
        Ok((entry.peer_address.clone(), caller))
    }
}

pub(crate) struct Retry<'a> {
    pauses: backon::ExponentialBackoff,
    deadline: Instant,
    stopping: &'a CancellationToken,
}

impl Retry<'_> {
    /// Pauses, and says whether to try again.
    pub async fn again(&mut self) -> bool {
        let next = self.pauses.next().map_or(self.deadline, |pause| Instant::now() + pause);
        next < self.deadline && self.stopping.run_until_cancelled(sleep_until(next)).await.is_some()
    }
}

fn get_or_add<K: Ord + Clone, V: Default>(map: &RwLock<BTreeMap<K, Arc<V>>>, key: &K) -> Arc<V> {
    let known = map.read().get(key).cloned();
    known.unwrap_or_else(|| Arc::clone(map.write().entry(key.clone()).or_default()))
}

impl Peer {
    /// The lane that carries the requests of `wanted` to this peer.
    fn lane_for(&self, wanted: Lane) -> Lane {
        if self.is_of_format_1.load(Ordering::Relaxed) { wanted.for_any_drive() } else { wanted }
    }

    async fn dial(
        &self,
        links: &Links,
        name: &Name,
        wanted: Lane,
    ) -> Result<Arc<Session>, LinkError> {
        loop {
            let lane = self.lane_for(wanted);
            let link = get_or_add(&self.links, &lane);
            let mut last_failure = link.dialling.lock().await;
            if self.lane_for(wanted) != lane {
                continue;
            }
            if let Some(session) = link.live_session() {
                return Ok(session);
            }
            if let Some((when, error)) = &*last_failure
                && when.elapsed() < REDIAL_PAUSE
            {
                return Err(error.clone());
            }
            let opened = Session::open(links, name, lane).await;
            *last_failure = opened.as_ref().err().map(|error| (Instant::now(), error.clone()));
            let (session, is_of_format_1) = opened.inspect_err(|_| links.probes.suspect(name))?;
            self.is_of_format_1.store(is_of_format_1, Ordering::Relaxed);
            if self.lane_for(wanted) == lane {
                *link.session.write() = Some(Arc::clone(&session));
                return Ok(session);
            }
            session.end();
        }
    }

    fn note_round_trip(&self, round_trip: Duration) {
        let (seconds, mut mean) = (round_trip.as_secs_f64(), self.round_trip_seconds.lock());
        *mean = Some(mean.map_or(seconds, |mean| mean + (seconds - mean) * ROUND_TRIP_WEIGHT));
    }
}

impl Link {
    fn live_session(&self) -> Option<Arc<Session>> {
        self.session.read().clone().filter(|session| !session.ended.is_cancelled())
    }
}

impl Session {
    /// Also returns whether the peer is of format 1.
    #[tracing::instrument(level = "debug", name = "open_session", skip(links))]
    async fn open(links: &Links, peer: &Name, lane: Lane) -> Result<(Arc<Self>, bool), LinkError> {
        let (address, caller) = links.address(peer)?;
        let (outbound, queue) = mpsc::unbounded_channel();
        let ended = links.tasks.stopping.child_token();
        let drive = lane.drive().and_then(|drive| codec::id(drive.as_u128()));
        let (lane, volume) = match lane {
            Lane::Host(_) => (wire::Lane::Host, None),
            Lane::Copy(_) => (wire::Lane::Copy, None),
            Lane::Inquiry => (wire::Lane::Inquiry, None),
            Lane::Leases => (wire::Lane::Leases, None),
            Lane::Replica(replica) => (wire::Lane::Replica, codec::id(replica.as_u128())),
            Lane::Clients(volume) => (wire::Lane::Clients, codec::id(volume.as_u128())),
        };
        let greeting = wire::ExchangeRequest {
            caller: Some(caller),
            lane: lane.into(),
            volume,
            drive,
            requests: Vec::new(),
        };
        let messages = stream::iter([greeting])
            .chain(batches(queue))
            .take_until(ended.clone().cancelled_owned());
        let refused = |status: tonic::Status| {
            links.heed_refusal(peer, &status);
            LinkError::new(peer, status.message())
        };
        let mut inbound =
            links.network.exchange(&address, messages.boxed()).await.map_err(refused)?;
        let acceptance = inbound.try_next().await.map_err(refused)?;
        let acceptance = acceptance.ok_or_else(|| LinkError::new(peer, "it is stopping"))?;
        let session = Arc::new(Self { outbound, waiting: Mutex::default(), ended });
        links.tasks.spawn_to_end(Arc::clone(&session).deliver_replies(inbound));
        Ok((session, codec::is_from_format_1(&acceptance)))
    }

    fn send(&self, request: Kind) -> oneshot::Receiver<wire::Reply> {
        let (caller, reply) = oneshot::channel();
        let trace = trace::for_request(&request);
        let mut waiting = self.waiting.lock();
        // `end` cancels before it takes this lock, so no caller is left waiting.
        if !self.ended.is_cancelled() {
            let id = waiting.next_id;
            waiting.next_id += 1;
            if self.outbound.send(wire::Request { id, kind: Some(request), trace }).is_ok() {
                waiting.callers.insert(id, caller);
            }
        }
        reply
    }

    async fn deliver_replies(self: Arc<Self>, mut inbound: Received<wire::ExchangeResponse>) {
        let deliver = async {
            while let Ok(Some(batch)) = inbound.try_next().await {
                let mut waiting = self.waiting.lock();
                for reply in batch.replies {
                    if let Some(caller) = waiting.callers.remove(&reply.id) {
                        let _ = caller.send(reply);
                    }
                }
            }
        };
        self.ended.run_until_cancelled(deliver).await;
        self.end();
    }

    fn end(&self) {
        self.ended.cancel();
        self.waiting.lock().callers.clear();
    }
}

/// Puts whatever has queued up since the last message into the next.
fn batches(
    queue: mpsc::UnboundedReceiver<wire::Request>,
) -> impl Stream<Item = wire::ExchangeRequest> {
    stream::unfold(queue, |mut queue| async {
        let first = queue.recv().await?;
        let mut bytes = first.encoded_len();
        let mut requests = vec![first];
        while bytes < BATCH_BYTES
            && let Ok(next) = queue.try_recv()
        {
            bytes += next.encoded_len();
            requests.push(next);
        }
        Some((wire::ExchangeRequest { requests, ..Default::default() }, queue))
    })
}
