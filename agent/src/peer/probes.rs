//! Finds the peers that this node cannot call, before a volume depends on it.
//!
//! An open session outlasts a certificate and a new firewall rule, so each probe makes a connection
//! of its own. A probe opens no session, and so disturbs none. Each round probes the next few peers
//! in turn, and the suspects: the peers to which the last probe, or a real call, has failed. So a
//! node's work does not grow with the cluster.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use ballast_model::name::Name;
use ballast_proto::{node, peer as wire};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Links;

const ROUND_PAUSE: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const PEERS_PER_ROUND: usize = 2;
const SUSPECTS_PER_ROUND: usize = 8;
/// One failure may be a peer's restart, so a peer is reported after this many in a row.
const REPORTED_AFTER: u32 = 2;
const MAX_REPORTED: usize = 64;

/// How an agent of format 1 refuses a probe, once it has let the caller in.
const UNKNOWN_LANE: &str = "the lane is unknown";

/// The suspects.
#[derive(Default)]
pub(crate) struct Probes(Mutex<BTreeMap<Name, Option<Failure>>>);

struct Failure {
    cause: String,
    /// When the last probe began.
    began: Instant,
    in_a_row: u32,
}

impl Probes {
    /// Has a peer probed soon.
    pub(super) fn suspect(&self, peer: &Name) {
        self.0.lock().entry(peer.clone()).or_default();
    }

    /// The peers that probes keep failing to reach, with the latest failure first.
    pub fn unreachable(&self) -> Vec<node::UnreachablePeer> {
        let suspects = self.0.lock();
        let failures = suspects.iter().filter_map(|(peer, it)| Some((peer, it.as_ref()?)));
        let mut failures = Vec::from_iter(failures.filter(|it| it.1.in_a_row >= REPORTED_AFTER));
        failures.sort_by_key(|(_, failure)| Reverse(failure.began));
        let report = |(peer, failure): (&Name, &Failure)| node::UnreachablePeer {
            node: peer.to_string(),
            cause: failure.cause.clone(),
            age_millis: failure.began.elapsed().as_millis() as u64,
        };
        failures.into_iter().take(MAX_REPORTED).map(report).collect()
    }

    /// The suspects that have waited longest for a probe.
    fn due(&self) -> Vec<Name> {
        let suspects = self.0.lock();
        let mut due = Vec::from_iter(suspects.iter());
        due.sort_by_key(|(_, failure)| failure.as_ref().map(|it| it.began));
        due.into_iter().take(SUSPECTS_PER_ROUND).map(|(peer, _)| peer.clone()).collect()
    }

    fn note(&self, peer: &Name, began: Instant, outcome: Result<(), String>) {
        let mut suspects = self.0.lock();
        let before = suspects.remove(peer).flatten().map_or(0, |failure| failure.in_a_row);
        let Err(cause) = outcome else { return };
        let in_a_row = before.saturating_add(1);
        if in_a_row == REPORTED_AFTER {
            tracing::warn!(%peer, cause, "cannot reach a peer");
        }
        suspects.insert(peer.clone(), Some(Failure { cause, began, in_a_row }));
    }
}

impl Links {
    /// Probes peers for ever.
    pub async fn probe_peers(&self) {
        // Each node begins after its own name, so that they do not all call the same peer.
        let mut last = self.cluster.node.clone();
        loop {
            sleep(ROUND_PAUSE).await;
            let in_turn = self.peers_after(&last);
            last = in_turn.last().cloned().unwrap_or(last);
            let peers = BTreeSet::from_iter(in_turn.into_iter().chain(self.probes.due()));
            let probe = async |peer| {
                let began = Instant::now();
                self.probes.note(peer, began, self.probe(peer).await);
            };
            join_all(peers.iter().map(probe)).await;
        }
    }

    fn peers_after(&self, last: &Name) -> Vec<Name> {
        let nodes = &self.cluster.map.read().nodes;
        let ring = nodes.range::<Name, _>((Excluded(last), Unbounded)).chain(nodes);
        let peers = ring.filter(|(name, entry)| !entry.retired && **name != self.cluster.node);
        peers.take(PEERS_PER_ROUND).map(|(name, _)| name.clone()).collect()
    }

    /// A peer that has left the cluster passes, since nothing will call it.
    async fn probe(&self, peer: &Name) -> Result<(), String> {
        let Ok((address, caller)) = self.address(peer) else { return Ok(()) };
        let lane = wire::Lane::Probe.into();
        let greeting = wire::ExchangeRequest { caller: Some(caller), lane, ..Default::default() };
        let call = async {
            let messages = stream::iter([greeting]).boxed();
            self.network.exchange(&address, messages).await?.try_next().await
        };
        match timeout(PROBE_TIMEOUT, call).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(refusal)) if refusal.message() == UNKNOWN_LANE => Ok(()),
            Ok(Err(refusal)) => Err(refusal.message().to_owned()),
            Err(_) => Err(format!("no answer came within {PROBE_TIMEOUT:?}")),
        }
    }
}
