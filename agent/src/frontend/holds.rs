//! This node's clients, by the volume that they have open.
//!
//! Before the leader deletes a volume, it has each node put a *hold* on it. A node with a client
//! refuses, and a node without one lets no client open the volume while the hold lasts. A rename
//! has a hold too, which only clients that opened the volume by its bare name prevent.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_nbd::SocketState;
use ballast_proto::node::{HoldVolume, OpenConnections};
use ballast_proto::peer::{self as wire, request::Kind};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use crate::cluster_map::{ClusterView, Malformed};
use crate::peer::{Lane, Links, codec};
use crate::types::IoError;

/// How long a hold lasts if the leader says nothing more.
const HOLD: Duration = Duration::from_secs(5);

/// How long a client has to finish leaving, so that it does not stop a deletion that follows at once.
const TIME_TO_LEAVE: Duration = Duration::from_millis(300);

/// How long a hold that is passed on to another node waits for that node.
const RELAY_TIMEOUT: Duration = Duration::from_secs(2);

const POLL: Duration = Duration::from_millis(2);

pub(crate) struct Holds {
    users: Mutex<BTreeMap<VolumeId, Users>>,
    cluster: Arc<ClusterView>,
    links: Arc<Links>,
}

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

impl Holds {
    pub fn new(cluster: Arc<ClusterView>, links: Arc<Links>) -> Self {
        Self { users: Mutex::default(), cluster, links }
    }

    /// Counts a connection for as long as it lives. `None` while the volume is held.
    pub fn admit(&self, volume: VolumeId, connection: Connection) -> Option<Arc<Connection>> {
        let mut all = self.users.lock();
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

    /// The open connections. The NBD server's limit on connections bounds their number.
    pub fn connections(&self) -> OpenConnections {
        let mut open = Vec::new();
        for (&volume, users) in self.users.lock().iter() {
            open.extend(users.connections.iter().filter_map(|it| Some((volume, it.upgrade()?))));
        }
        // Each socket is asked, so this is done without the lock.
        let connections = open.iter().filter_map(|(volume, it)| it.report(*volume)).collect();
        OpenConnections { connections }
    }

    pub fn has_holds(&self) -> bool {
        self.users.lock().values().any(|users| users.hold_end().is_some())
    }

    /// When the hold on a volume lapses, if there is one.
    pub fn hold_end(&self, volume: VolumeId) -> Option<Instant> {
        self.users.lock().get(&volume)?.hold_end()
    }

    /// Puts a hold on a volume, unless it has a client. Returns whether it did.
    fn try_hold(&self, volume: VolumeId, for_rename: bool) -> bool {
        let mut all = self.users.lock();
        all.retain(|_, users| !users.connections.is_empty() || users.hold_end().is_some());
        let users = all.entry(volume).or_default();
        // A connection outlives its client while requests wait for a dead node.
        let is_free = (users.connections.iter().filter_map(Weak::upgrade))
            .filter(|connection| connection.is_by_name || !for_rename)
            .all(|connection| connection.state() == SocketState::HungUp);
        users.hold_end = is_free.then(|| Instant::now() + HOLD);
        is_free
    }

    /// Puts a hold on a volume or releases it. Returns whether a client is in the way.
    async fn hold(&self, volume: VolumeId, release: bool, for_rename: bool) -> bool {
        if release {
            if let Some(users) = self.users.lock().get_mut(&volume) {
                users.hold_end = None;
            }
            self.cluster.changes.send_replace(());
            return false;
        }
        let deadline = Instant::now() + TIME_TO_LEAVE;
        while !self.try_hold(volume, for_rename) {
            if Instant::now() >= deadline {
                return true;
            }
            sleep(POLL).await;
        }
        false
    }

    /// Returns the nodes that have a client of the volume.
    pub async fn answer_leader(
        &self,
        HoldVolume { volume_id, release, relay_to, for_rename }: HoldVolume,
    ) -> Result<Vec<String>, Malformed> {
        let volume: VolumeId = volume_id.parse()?;
        let peers = relay_to.iter().map(|peer| peer.parse()).collect::<Result<Vec<Name>, _>>()?;
        let request =
            Kind::Hold(wire::HoldRequest { volume: codec::id(volume.as_u128()), release });
        let deadline = Instant::now() + RELAY_TIMEOUT;
        let relay = |peer| self.links.call(peer, Lane::Inquiry, request.clone(), deadline);
        let (has_clients, replies) =
            tokio::join!(self.hold(volume, release, for_rename), join_all(peers.iter().map(relay)));
        let others = relay_to.into_iter().zip(replies);
        let others =
            others.filter(|(_, reply)| reply.as_ref().is_ok_and(|it| it.has_clients || for_rename));
        Ok(others
            .map(|(peer, _)| peer)
            .chain(has_clients.then(|| self.cluster.node.to_string()))
            .collect())
    }

    pub async fn answer_peer(&self, request: wire::HoldRequest) -> Result<wire::Reply, IoError> {
        let volume = VolumeId::from_u128(codec::read_id(request.volume)?);
        Ok(wire::Reply {
            has_clients: self.hold(volume, request.release, false).await,
            ..Default::default()
        })
    }
}
