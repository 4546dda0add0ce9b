//! Frees the slots on this node's drives that no page map names.
//!
//! A slot is freed on its owner's word, or because the controller has deleted its volume, and
//! never because of silence. To keep the regular question cheap, holder and owner first compare
//! digests; slots are listed only when those differ.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use futures::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::cluster_map::{ClusterView, Phase};
use crate::drive::{Digest, Drive, Slot};
use crate::ownership::Volumes;
use crate::route::Router;
use crate::slot::Drives;
use crate::types::IoError;
use crate::volume::request::{Orphans, Tally};

const INTERVAL: Duration = Duration::from_secs(3);

/// An owner that takes longer is asked again in the next round.
const OWNER_TIMEOUT: Duration = Duration::from_secs(2);

const SLOTS_PER_QUESTION: usize = 1024;
const VOLUMES_AT_ONCE: usize = 16;
const RELEASES_AT_ONCE: usize = 32;

pub(crate) struct Collector {
    router: Router,
    volumes: Arc<Volumes>,
    cluster: Arc<ClusterView>,
    drives: Arc<Drives>,
    /// Starts the removal of deleted volumes without waiting for the next round.
    pub wake: Notify,
}

impl Collector {
    pub fn new(router: Router, drives: Arc<Drives>) -> Self {
        let Router { volumes, cluster, .. } = router.clone();
        Self { router, volumes, cluster, drives, wake: Notify::new() }
    }

    /// Never returns. It is dropped only when the agent stops.
    pub async fn run(&self) {
        let deleted = async {
            loop {
                self.purge_deleted().await;
                let _ = timeout(INTERVAL, self.wake.notified()).await;
            }
        };
        let orphans = async {
            loop {
                self.collect_orphans().await;
                tokio::time::sleep(INTERVAL).await;
            }
        };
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

    async fn purge_deleted(&self) {
        for id in self.cluster.deleted_volumes().into_iter().filter(|&id| self.holds_any_of(id)) {
            if !self.volumes.may_free(id).await {
                continue;
            }
            if self.volumes.held(id).is_some() {
                self.volumes.delete(id).await;
            }
            for drive in self.drives.iter() {
                let mut slots = Search::new(drive, id);
                while let Some(some) = slots.next().await {
                    release_all(drive, some).await;
                }
            }
            self.cluster.leader.request_report();
        }
    }

    async fn collect_orphans(&self) {
        let mut audits = Vec::new();
        for drive in self.drives.iter() {
            for (id, digest) in drive.holdings() {
                if self.cluster.phase_of(id) == Some(Phase::Active) {
                    audits.push(self.audit(drive, id, digest));
                }
            }
        }
        let mut results = stream::iter(audits).buffer_unordered(VOLUMES_AT_ONCE);
        while let Some(result) = results.next().await {
            if let Err(error) = result {
                tracing::debug!(%error, "could not ask an owner about its slots");
            }
        }
    }

    async fn audit(&self, drive: &Drive, id: ReplicaId, digest: Digest) -> Result<(), IoError> {
        let (route, deadline) = (self.router.for_inquiries(id), || Instant::now() + OWNER_TIMEOUT);
        if route.query(Tally(drive.id()), None, deadline()).await? == digest {
            return Ok(());
        }
        let mut slots = Search::new(drive, id);
        while let Some(some) = slots.next().await {
            let orphans = route.query(Orphans(drive.id(), some), None, deadline()).await?;
            if !orphans.is_empty() {
                tracing::debug!(volume = %id, drive = %drive.name(), slots = orphans.len(), "collecting");
                release_all(drive, orphans).await;
            }
        }
        Ok(())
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

async fn release_all(drive: &Drive, slots: Vec<Slot>) {
    let release = |slot| async move {
        if let Err(error) = drive.release(slot).await {
            tracing::warn!(%error, "could not release a slot");
        }
    };
    stream::iter(slots).for_each_concurrent(RELEASES_AT_ONCE, release).await;
}
