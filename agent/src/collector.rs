//! Frees the slots on this node's drives that no page map names.
//!
//! A slot is freed on its owner's word, or because the controller has deleted its volume, and
//! never because of silence. To keep the regular question cheap, holder and owner first compare
//! digests; slots are listed only when those differ.
//!
//! Each volume and drive is a job of its own, so a silent owner or a hung drive holds up no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId};
use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use crate::cluster_map::{ClusterView, Phase};
use crate::drive::{Digest, Drive, Slot};
use crate::ownership::Volumes;
use crate::route::Router;
use crate::slot::Drives;
use crate::tasks::{holding, in_rounds};
use crate::types::IoError;
use crate::volume::request::{Orphans, Tally};

const INTERVAL: Duration = Duration::from_secs(3);

/// An owner that takes longer is asked again in the next round.
const OWNER_TIMEOUT: Duration = Duration::from_secs(2);

/// A job that takes longer no longer counts among those that run at once.
const TURN: Duration = Duration::from_millis(250);

const SLOTS_PER_QUESTION: usize = 1024;
const VOLUMES_AT_ONCE: usize = 16;

/// On each drive.
const RELEASES_AT_ONCE: usize = 32;

pub(crate) struct Collector {
    router: Router,
    volumes: Arc<Volumes>,
    cluster: Arc<ClusterView>,
    drives: Arc<Drives>,
    /// Each is held while slots of its drive are released.
    release_turns: Mutex<BTreeMap<DriveId, Arc<tokio::sync::Mutex<()>>>>,
    /// Starts the removal of deleted volumes without waiting for the next round.
    pub wake: Notify,
}

impl Collector {
    pub fn new(router: Router, drives: Arc<Drives>) -> Self {
        let Router { volumes, cluster, .. } = router.clone();
        Self {
            router,
            volumes,
            cluster,
            drives,
            release_turns: Mutex::default(),
            wake: Notify::new(),
        }
    }

    /// Never returns. It is dropped only when the agent stops.
    pub async fn run(&self) {
        let (purges, audits) = (&Semaphore::new(1), &Semaphore::new(VOLUMES_AT_ONCE));
        let deleted = in_rounds(
            || Vec::from_iter(self.cluster.deleted_volumes().into_iter().map(|id| (id, ()))),
            |id, ()| async move { holding(purges.acquire().await, TURN, self.purge(id)).await },
            || timeout(INTERVAL, self.wake.notified()),
        );
        let orphans = in_rounds(
            || self.holdings(),
            |(drive, id), digest| async move {
                let Some(drive) = self.drives.get(drive) else { return };
                let permit = audits.acquire().await;
                // Boxed, because a node may have many thousands of these jobs waiting.
                let audit = Box::pin(holding(permit, TURN, self.audit(drive, id, digest)));
                if let Err(error) = audit.await {
                    tracing::debug!(%error, "could not ask an owner about its slots");
                }
            },
            || sleep(INTERVAL),
        );
        tokio::join!(deleted, orphans);
    }

    /// The deleted volumes of which this node holds nothing.
    pub fn purged(&self) -> Vec<ReplicaId> {
        let deleted = self.cluster.deleted_volumes();
        let drive_missing = || {
            self.cluster
                .map
                .read()
                .drives_of(&self.cluster.node)
                .any(|(id, _)| self.drives.get(id).is_none())
        };
        // A drive that is away may hold their slots, and must still find them listed as deleted.
        if deleted.is_empty() || drive_missing() {
            return Vec::new();
        }
        deleted.into_iter().filter(|&id| !self.holds_any_of(id)).collect()
    }

    fn holds_any_of(&self, id: ReplicaId) -> bool {
        let mut drives = self.drives.iter();
        self.volumes.held(id).is_some() || drives.any(|drive| drive.holds(id))
    }

    async fn purge(&self, id: ReplicaId) {
        if !self.holds_any_of(id) || !self.volumes.may_free(id).await {
            return;
        }
        if self.volumes.held(id).is_some() {
            self.volumes.delete(id).await;
        }
        let free = |drive| async move {
            let mut slots = Search::new(drive, id);
            while let Some(some) = slots.next().await {
                self.release_all(drive, some).await;
            }
        };
        join_all(self.drives.iter().map(free)).await;
        self.cluster.leader.request_report();
    }

    /// The digest of each active volume's slots on each drive.
    fn holdings(&self) -> Vec<((DriveId, ReplicaId), Digest)> {
        let mut holdings = Vec::new();
        for drive in self.drives.iter() {
            for (id, digest) in drive.holdings() {
                if self.cluster.phase_of(id) == Some(Phase::Active) {
                    holdings.push(((drive.id(), id), digest));
                }
            }
        }
        holdings
    }

    async fn audit(&self, drive: &Drive, id: ReplicaId, digest: Digest) -> Result<(), IoError> {
        let (route, deadline) = (self.router.for_inquiries(id), || Instant::now() + OWNER_TIMEOUT);
        if route.query(Tally(drive.id()), deadline()).await? == digest {
            return Ok(());
        }
        let mut slots = Search::new(drive, id);
        while let Some(some) = slots.next().await {
            let orphans = route.query(Orphans(drive.id(), some), deadline()).await?;
            if !orphans.is_empty() {
                tracing::debug!(volume = %id, drive = %drive.name(), slots = orphans.len(), "collecting");
                self.release_all(drive, orphans).await;
            }
        }
        Ok(())
    }

    async fn release_all(&self, drive: &Drive, slots: Vec<Slot>) {
        let turn = Arc::clone(self.release_turns.lock().entry(drive.id()).or_default());
        let _turn = turn.lock().await;
        let release = |slot| async move {
            if let Err(error) = drive.release(slot).await {
                tracing::warn!(%error, "could not release a slot");
            }
        };
        stream::iter(slots).for_each_concurrent(RELEASES_AT_ONCE, release).await;
    }
}

/// Finds a volume's slots on a drive some at a time. All at once they would take more memory than
/// its page map does, and finding them would hold a thread up.
struct Search<'a> {
    stretches: Box<dyn Iterator<Item = Vec<Slot>> + Send + 'a>,
    found: Vec<Slot>,
}

impl<'a> Search<'a> {
    fn new(drive: &'a Drive, id: ReplicaId) -> Self {
        Self { stretches: Box::new(drive.walk_slots_of(id)), found: Vec::new() }
    }

    async fn next(&mut self) -> Option<Vec<Slot>> {
        while self.found.len() < SLOTS_PER_QUESTION
            && let Some(stretch) = self.stretches.next()
        {
            self.found.extend(stretch);
            tokio::task::yield_now().await;
        }
        let rest = self.found.split_off(self.found.len().min(SLOTS_PER_QUESTION));
        Some(std::mem::replace(&mut self.found, rest)).filter(|some| !some.is_empty())
    }
}
