//! Offers every volume of the cluster to this node's NBD clients.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::units::MIB;
use futures::future::join_all;
use parking_lot::Mutex;

use crate::buffer::Buffer;
use crate::directory::Phase;
use crate::error::IoError;
use crate::nbd::{Export, ExportError, Exports, Extent};
use crate::route::Route;
use crate::unflushed::Unflushed;
use crate::volume::{VolumeReply, VolumeRequest, pieces};
use crate::volumes::Volumes;

/// Long trims and zeroings reach the owner in stretches of this size, or of one page, so that
/// none holds up a handover for long.
const STRETCH_BYTES: u64 = 32 * MIB;

/// Writes that no client flushes are flushed this often. That bounds what a restarted machine
/// can lose, and a drive that has been emptied stops mattering to later flushes.
const BACKGROUND_FLUSH_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Gateway {
    volumes: Arc<Volumes>,
    open: Mutex<HashMap<VolumeId, Weak<OpenVolume>>>,
}

/// A volume, as all of this node's connections to it share it.
pub(crate) struct OpenVolume {
    route: Route,
    size_bytes: AtomicU64,
    stretch_bytes: u64,
    unflushed: Mutex<Unflushed>,
}

impl Gateway {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, open: Mutex::default() }
    }

    /// Lets open connections use the sizes that the directory now gives.
    pub fn follow_sizes(&self) {
        let directory = self.volumes.node().directory.read();
        for (id, open) in self.open_volumes() {
            if let Some(entry) = directory.volumes.get(&id) {
                open.size_bytes.fetch_max(entry.size_bytes, Ordering::Relaxed);
            }
        }
    }

    /// Never returns.
    pub async fn flush_in_background(&self) {
        loop {
            tokio::time::sleep(BACKGROUND_FLUSH_INTERVAL).await;
            // What fails here stays unflushed, and the next flush of a client reports it.
            let open = self.open_volumes().into_iter().map(|(_, open)| open);
            let written = open.filter(|open| !open.unflushed.lock().is_empty());
            join_all(written.map(async |open| open.flush_writes(true).await).collect::<Vec<_>>())
                .await;
            let owned = self.volumes.all_owned();
            join_all(owned.iter().map(|volume| volume.flush_drives(&[]))).await;
        }
    }

    fn open_volumes(&self) -> Vec<(VolumeId, Arc<OpenVolume>)> {
        let mut open = self.open.lock();
        open.retain(|_, volume| volume.strong_count() > 0);
        open.iter().filter_map(|(&id, volume)| Some((id, volume.upgrade()?))).collect()
    }
}

impl Exports for Gateway {
    type Export = Arc<OpenVolume>;

    fn names(&self) -> Vec<String> {
        let directory = self.volumes.node().directory.read();
        let active = directory.volumes_in(Phase::Active);
        let mut names: Vec<String> = active.map(|(_, entry)| entry.name.to_string()).collect();
        names.sort_unstable();
        names
    }

    fn open(&self, name: &str) -> Option<Arc<OpenVolume>> {
        let node = self.volumes.node();
        let named = |(id, entry): (VolumeId, &crate::directory::VolumeEntry)| {
            (entry.name.as_str() == name).then_some(id)
        };
        let id = node.directory.read().volumes_in(Phase::Active).find_map(named)?;
        let new = Arc::new(OpenVolume {
            route: Route::new(Arc::clone(&self.volumes), id),
            size_bytes: AtomicU64::new(0),
            stretch_bytes: STRETCH_BYTES.max(node.page_size.bytes()),
            unflushed: Mutex::default(),
        });
        let volume = {
            let mut open = self.open.lock();
            let volume = open.get(&id).and_then(Weak::upgrade).unwrap_or(new);
            open.insert(id, Arc::downgrade(&volume));
            volume
        };
        // Read after the volume is listed as open, so that no resize falls in between.
        let size_bytes = node.directory.read().volumes.get(&id)?.size_bytes;
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        Some(volume)
    }
}

impl OpenVolume {
    fn keep_receipts(&self, reply: VolumeReply) {
        for receipt in reply.receipts {
            self.unflushed.lock().add(receipt);
        }
    }

    async fn flush_writes(&self, background: bool) -> Result<(), IoError> {
        let (receipts, mark) = self.unflushed.lock().pending();
        let result = self.route.call(VolumeRequest::Flush { receipts, background }).await;
        let reported_loss = !background && matches!(result, Err(IoError::LostWrites(_)));
        if result.is_ok() || reported_loss {
            self.unflushed.lock().settle(mark);
        }
        result.map(drop)
    }
}

impl Export for Arc<OpenVolume> {
    fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Ordering::Relaxed)
    }

    async fn read(&self, offset: u64, len: u32) -> Result<Buffer, ExportError> {
        Ok(self.route.call(VolumeRequest::Read { offset, len }).await?.data)
    }

    async fn write(&self, offset: u64, data: Buffer, fua: bool) -> Result<(), ExportError> {
        self.keep_receipts(self.route.call(VolumeRequest::Write { offset, data, fua }).await?);
        Ok(())
    }

    async fn flush(&self) -> Result<(), ExportError> {
        Ok(self.flush_writes(false).await?)
    }

    async fn trim(&self, offset: u64, len: u32) -> Result<(), ExportError> {
        for (offset, len) in pieces(offset, len, self.stretch_bytes) {
            self.route.call(VolumeRequest::Trim { offset, len }).await?;
        }
        Ok(())
    }

    async fn write_zeroes(&self, offset: u64, len: u32, allocate: bool) -> Result<(), ExportError> {
        for (offset, len) in pieces(offset, len, self.stretch_bytes) {
            self.keep_receipts(
                self.route.call(VolumeRequest::Zero { offset, len, allocate }).await?,
            );
        }
        Ok(())
    }

    async fn extents(&self, offset: u64, len: u32) -> Result<Vec<Extent>, ExportError> {
        Ok(self.route.call(VolumeRequest::Extents { offset, len }).await?.extents)
    }
}
