//! This node's clients, by the volume that they have open.
//!
//! Before the leader deletes a volume, it has each node put a *hold* on it. A node with a client
//! refuses, and a node without one lets no client open the volume while the hold lasts.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_proto::node::HoldVolume;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::attachment::{Revision, Via};
use crate::cluster_map::Malformed;
use crate::error::IoError;
use crate::node::Node;
use crate::peer::{Lane, codec};
use crate::safeguard::Safeguard;
use crate::volume::Stamp;
use ballast_nbd::{Probe, ReadAhead, SocketState};

/// How long a hold lasts if the leader says nothing more.
const HOLD: Duration = Duration::from_secs(5);

/// How long a client has to finish leaving, so that it does not stop a deletion that follows at once.
const TIME_TO_LEAVE: Duration = Duration::from_millis(300);

/// How long a hold that is passed on to another node waits for that node.
const RELAY_TIMEOUT: Duration = Duration::from_secs(2);

/// A client counts as connected once its input has outlasted all reading ahead by this long.
const TIME_TO_DRAIN: Duration = Duration::from_millis(100);

const POLL: Duration = Duration::from_millis(2);

/// Asking the socket is a system call, so a stamp is replaced only once it is this far behind.
const STAMP_LAG: u64 = 32;

/// One client's connection to a volume.
pub(crate) struct Connection {
    pub pinned: Option<Revision>,
    /// Who the client is, as [`Via::client`] says it.
    pub client: Bytes,
    pub read_ahead: ReadAhead,
    /// Absent until the handshake ends.
    probe: OnceLock<Probe>,
    /// The client was still connected after the volume's owner had given this stamp out.
    seen: Mutex<Stamp>,
}

impl Connection {
    pub fn new(pinned: Option<Revision>, client: Bytes) -> Self {
        let (read_ahead, probe, seen) = Default::default();
        Self { pinned, client, read_ahead, probe, seen }
    }

    pub fn watch(&self, probe: Probe) {
        let _ = self.probe.set(probe);
    }

    pub fn via<'a>(&'a self, gateway: &'a Name) -> Via<'a> {
        let seen = Some(*self.seen.lock());
        Via { gateway, pinned: self.pinned, client: &self.client, seen, urgent: false }
    }

    fn state(&self) -> SocketState {
        self.probe.get().map_or(SocketState::Open, |probe| probe())
    }

    /// Takes the stamp of a reply, if that is worth the while and the client is surely there.
    pub fn keep_up_with(&self, stamp: Stamp) {
        let seen = *self.seen.lock();
        let lags = stamp.run != seen.run || stamp.changes >= seen.changes + STAMP_LAG;
        if lags && !self.read_ahead.backlog_may_be_under_way() && self.state() == SocketState::Open
        {
            self.seen.lock().advance_to(stamp);
        }
    }

    /// Takes the stamp with which the owner has refused a change, so that the change can be sent
    /// again. Fails if the client has hung up: what overtook the change may be its own later write.
    pub async fn catch_up_with(&self, stamp: Stamp) -> Result<(), IoError> {
        self.read_ahead.until(|| self.state() == SocketState::Unread, TIME_TO_DRAIN).await;
        if self.state() == SocketState::HungUp && Safeguard::HangUpCheck.stands() {
            let why = "the client has hung up, and may since have written through another agent";
            return Err(IoError::Failed(why.into()));
        }
        self.seen.lock().advance_to(stamp);
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Connections(Mutex<BTreeMap<VolumeId, Users>>);

#[derive(Default)]
struct Users {
    connections: Vec<Weak<Connection>>,
    hold_end: Option<Instant>,
}

impl Users {
    fn hold_end(&self) -> Option<Instant> {
        self.hold_end.filter(|&end| end > Instant::now())
    }
}

impl Connections {
    /// Counts a connection for as long as it lives. `None` while the volume is held.
    pub fn admit(&self, volume: VolumeId, connection: Connection) -> Option<Arc<Connection>> {
        let mut all = self.0.lock();
        all.retain(|_, users| {
            users.connections.retain(|connection| connection.strong_count() > 0);
            !users.connections.is_empty() || users.hold_end().is_some()
        });
        let (users, connection) = (all.entry(volume).or_default(), Arc::new(connection));
        users.hold_end().is_none().then(|| {
            users.connections.push(Arc::downgrade(&connection));
            connection
        })
    }

    pub fn has_holds(&self) -> bool {
        self.0.lock().values().any(|users| users.hold_end().is_some())
    }

    /// When the hold on a volume lapses, if there is one.
    pub fn hold_end(&self, volume: VolumeId) -> Option<Instant> {
        self.0.lock().get(&volume)?.hold_end()
    }

    /// Puts a hold on a volume, unless it has a client. Returns whether it did.
    fn try_hold(&self, volume: VolumeId) -> bool {
        let mut all = self.0.lock();
        all.retain(|_, users| !users.connections.is_empty() || users.hold_end().is_some());
        let users = all.entry(volume).or_default();
        // A connection outlives its client while requests wait for a dead node.
        let is_free = (users.connections.iter().filter_map(Weak::upgrade))
            .all(|connection| connection.state() == SocketState::HungUp);
        users.hold_end = is_free.then(|| Instant::now() + HOLD);
        is_free
    }
}

/// Puts a hold on a volume or releases it. Returns whether a client is in the way.
async fn hold(node: &Node, volume: VolumeId, release: bool) -> bool {
    if release {
        if let Some(users) = node.connections.0.lock().get_mut(&volume) {
            users.hold_end = None;
        }
        node.cluster_map_changes.send_replace(());
        return false;
    }
    let deadline = Instant::now() + TIME_TO_LEAVE;
    while !node.connections.try_hold(volume) {
        if Instant::now() >= deadline {
            return true;
        }
        sleep(POLL).await;
    }
    false
}

/// Returns the nodes that have a client of the volume.
pub(crate) async fn answer_leader(
    node: &Node,
    HoldVolume { volume_id, release, relay_to }: HoldVolume,
) -> Result<Vec<String>, Malformed> {
    let volume: VolumeId = volume_id.parse()?;
    let peers = relay_to.iter().map(|peer| peer.parse()).collect::<Result<Vec<Name>, _>>()?;
    let request = Kind::Hold(wire::HoldRequest { volume: codec::id(volume.as_u128()), release });
    let deadline = Instant::now() + RELAY_TIMEOUT;
    let relay = |peer| node.links.call(node, peer, Lane::Inquiry, request.clone(), deadline);
    let (has_clients, replies) =
        tokio::join!(hold(node, volume, release), join_all(peers.iter().map(relay)));
    let others = relay_to.into_iter().zip(replies);
    let others = others.filter(|(_, reply)| reply.as_ref().is_ok_and(|reply| reply.has_clients));
    Ok(others.map(|(peer, _)| peer).chain(has_clients.then(|| node.name.to_string())).collect())
}

pub(crate) async fn answer_peer(
    node: &Node,
    request: wire::HoldRequest,
) -> Result<wire::Reply, IoError> {
    let volume = VolumeId::from_u128(codec::read_id(request.volume)?);
    Ok(wire::Reply { has_clients: hold(node, volume, request.release).await, ..Default::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_close_that_is_still_crossing_the_network_behind_a_backlog_is_waited_for() {
        let connection = Connection::new(None, Bytes::new());
        let close = Instant::now() + Duration::from_millis(5_080);
        let state =
            move || if Instant::now() < close { SocketState::Open } else { SocketState::HungUp };
        connection.watch(Box::new(state));
        let stamp = |changes| Stamp { changes, ..Stamp::default() };

        connection.read_ahead.note_remote_input();
        connection.keep_up_with(stamp(100));
        sleep(Duration::from_secs(5)).await;
        connection.read_ahead.note_remote_input();
        connection.keep_up_with(stamp(200));
        assert!(connection.catch_up_with(stamp(300)).await.is_err());
        assert_eq!(connection.seen.lock().changes, 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_remote_client_waits_only_once_after_a_pause() {
        let connection = Connection::new(None, Bytes::new());
        connection.read_ahead.note_remote_input();
        sleep(Duration::from_secs(5)).await;
        let began = Instant::now();
        for changes in 1..=10 {
            connection.read_ahead.note_remote_input();
            connection.catch_up_with(Stamp { changes, ..Stamp::default() }).await.unwrap();
        }
        assert!(began.elapsed() < Duration::from_millis(300));
    }
}
