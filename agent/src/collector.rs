//! Frees the slots on this node's drives that no page map names.
//!
//! A slot is freed on its owner's word, or because the controller has deleted its volume, and
//! never because of silence. To keep the regular question cheap, holder and owner first compare
//! digests; slots are listed only when those differ.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::VolumeId;
use futures::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::directory::Phase;
use crate::drive::{Digest, Drive, Slot};
use crate::error::IoError;
use crate::route::Route;
use crate::volume::VolumeRequest;
use crate::volumes::Volumes;

const INTERVAL: Duration = Duration::from_secs(3);

/// An owner that takes longer is asked again in the next round.
const OWNER_TIMEOUT: Duration = Duration::from_secs(2);

const SLOTS_PER_QUESTION: usize = 8192;
const VOLUMES_AT_ONCE: usize = 16;
const RELEASES_AT_ONCE: usize = 32;

pub(crate) struct Collector {
    volumes: Arc<Volumes>,
    /// Starts the removal of deleted volumes without waiting for the next round.
    pub wake: Notify,
}

impl Collector {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, wake: Notify::new() }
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
    pub fn purged(&self) -> Vec<VolumeId> {
        let node = self.volumes.node();
        let drive_missing =
            node.directory.read().drives_of(&node.name).any(|(id, _)| node.drive(id).is_none());
        // A drive that is away may hold their slots, and must still find them listed as deleted.
        if drive_missing {
            return Vec::new();
        }
        self.deleted().into_iter().filter(|&id| !self.holds_any_of(id)).collect()
    }

    fn deleted(&self) -> Vec<VolumeId> {
        let directory = self.volumes.node().directory.read();
        directory.volumes_in(Phase::Deleting).map(|(id, _)| id).collect()
    }

    fn holds_any_of(&self, id: VolumeId) -> bool {
        let holds = |drive: &Drive| drive.holdings().iter().any(|(volume, _)| *volume == id);
        self.volumes.held(id).is_some() || self.volumes.node().drives.iter().any(holds)
    }

    async fn purge_deleted(&self) {
        let node = self.volumes.node();
        for id in self.deleted().into_iter().filter(|&id| self.holds_any_of(id)) {
            if self.volumes.held(id).is_some() {
                self.volumes.delete(id).await;
            }
            for drive in node.drives.iter() {
                release_all(drive, drive.slots_of(id)).await;
            }
            node.report_now.notify_one();
        }
    }

    async fn collect_orphans(&self) {
        let node = self.volumes.node();
        let mut audits = Vec::new();
        for drive in node.drives.iter() {
            for (id, digest) in drive.holdings() {
                if node.directory.read().phase_of(id) == Some(Phase::Active) {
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

    async fn audit(&self, drive: &Drive, id: VolumeId, digest: Digest) -> Result<(), IoError> {
        let route = Route::for_inquiries(Arc::clone(&self.volumes), id);
        let ask = async |request| {
            let silent = || IoError::Failed(format!("the owner of volume {id} does not answer"));
            timeout(OWNER_TIMEOUT, route.call(request, None)).await.map_err(|_| silent())?
        };
        if ask(VolumeRequest::Tally(drive.id())).await?.digest == digest {
            return Ok(());
        }
        for slots in drive.slots_of(id).chunks(SLOTS_PER_QUESTION) {
            let orphans = ask(VolumeRequest::Orphans(drive.id(), slots.to_vec())).await?.orphans;
            if !orphans.is_empty() {
                tracing::debug!(volume = %id, drive = %drive.name(), slots = orphans.len(), "collecting");
                release_all(drive, orphans).await;
            }
        }
        Ok(())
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
