//! Finds out which volumes have been deleted, before a node that is not current opens one.
//!
//! A node that was away may still list a deleted volume under a name that now belongs to another.
//! So it first gives the leader a moment, and then asks the peers that it can reach. If nobody
//! answers it serves from its cluster map, and `volume/unconfirmed.rs` keeps what it acknowledges.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use crate::cluster_map::{ClusterView, Phase, VolumeEntry};
use crate::peer::{Lane, Links, codec};

/// How long a starting agent may take to store the cluster map that the leader has sent it.
const FIRST_CLUSTER_MAP_TIMEOUT: Duration = Duration::from_secs(10);

/// How long to wait for the leader on a stream that is new, or that has been through a pause.
const LEADER_TIMEOUT: Duration = Duration::from_secs(1);

const PEERS_TIMEOUT: Duration = Duration::from_secs(2);

/// This many peers are asked at once, and this many answers are enough.
const PEERS: usize = 32;

/// A handshake asks several times, and clients connect in bursts.
const ANSWERS_LAST: Duration = Duration::from_millis(500);

/// It keeps a reply under a frame's limit of 4 MiB.
const MAX_DELETIONS: usize = 100_000;

pub(super) struct Deletions {
    cluster: Arc<ClusterView>,
    links: Arc<Links>,
    /// Until when a starting agent waits for its first cluster map to take effect.
    start: Mutex<Option<Instant>>,
    /// Held while asking. Holds the time when the last round ended.
    asked: tokio::sync::Mutex<Option<Instant>>,
    /// How often each volume has been deleted, as peers say.
    heard: Mutex<BTreeMap<ReplicaId, u32>>,
}

impl Deletions {
    pub fn new(cluster: Arc<ClusterView>, links: Arc<Links>) -> Self {
        let (start, asked, heard) = Default::default();
        Self { cluster, links, start, asked, heard }
    }

    /// Says whether the leader has sent a starting agent a cluster map that is yet to take effect.
    pub fn expect_cluster_map(&self, is_expected: bool) {
        *self.start.lock() = is_expected.then(|| Instant::now() + FIRST_CLUSTER_MAP_TIMEOUT);
    }

    /// Whether a peer knows of a deletion that this node's cluster map lacks.
    pub fn includes(&self, id: ReplicaId, entry: &VolumeEntry) -> bool {
        self.heard.lock().get(&id).is_some_and(|&count| count > entry.revivals)
    }

    /// Returns at once while the node is current.
    pub async fn catch_up(&self) {
        tokio::select! {
            biased;
            () = self.cluster.leader.until_current() => self.heard.lock().clear(),
            () = self.do_without_leader() => {}
        }
    }

    async fn do_without_leader(&self) {
        let mut asked = self.asked.lock().await;
        if asked.is_some_and(|when| when.elapsed() < ANSWERS_LAST) {
            return;
        }
        let start = *self.start.lock();
        if let Some(deadline) = start {
            sleep_until(deadline).await;
        }
        if self.cluster.leader.is_connected() {
            let _ = timeout(LEADER_TIMEOUT, self.cluster.leader.until_current()).await;
        }
        self.ask_peers().await;
        *asked = Some(Instant::now());
    }

    async fn ask_peers(&self) {
        let deadline = Instant::now() + PEERS_TIMEOUT;
        let ask = |peer| async move {
            let request = Kind::Deletions(wire::DeletionsRequest {});
            self.links.call(&peer, Lane::Inquiry, request, deadline).await.ok()
        };
        let questions = Vec::from_iter(self.cluster.peers().into_iter().map(ask));
        let replies = stream::iter(questions).buffer_unordered(PEERS);
        let mut replies = replies.filter_map(std::future::ready).take(PEERS);
        while let Some(reply) = replies.next().await {
            let mut heard = self.heard.lock();
            for wire::Deletion { volume, count } in reply.deletions {
                let Ok(id) = codec::read_volume(volume) else { continue };
                let known = heard.entry(id).or_default();
                *known = count.max(*known);
            }
            if reply.is_current {
                return;
            }
        }
    }
}

/// A deleted volume stays in every cluster map until each node has freed it, the caller included.
pub(super) fn answer_peer(cluster: &ClusterView) -> wire::Reply {
    let is_current = cluster.leader.is_current(Instant::now());
    let cluster_map = cluster.map.read();
    let deletions = cluster_map.volumes.iter().filter_map(|(id, entry)| {
        let count = entry.revivals.saturating_add((entry.phase == Phase::Deleting).into());
        (count > 0).then(|| wire::Deletion { volume: codec::id(id.as_u128()), count })
    });
    let deletions = deletions.take(MAX_DELETIONS).collect();
    wire::Reply { deletions, is_current, ..Default::default() }
}
