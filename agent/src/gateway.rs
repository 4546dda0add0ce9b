//! Offers every volume of the cluster to this node's NBD clients.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use ballast_model::ids::VolumeId;
use ballast_model::units::MIB;
use ballast_tls::Identity;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::buffer::Buffer;
use crate::directory::{Phase, VolumeEntry};
use crate::error::IoError;
use crate::nbd::{Export, ExportError, Exports, Extent};
use crate::node::Node;
use crate::range_lock::RangeLocks;
use crate::route::Route;
use crate::volume::{VolumeRequest, pieces};
use crate::volumes::Volumes;

/// Long trims and zeroings reach the owner in stretches of this size, or of one page, so that
/// none holds up a handover for long.
const STRETCH_BYTES: u64 = 32 * MIB;

pub(crate) struct Gateway {
    volumes: Arc<Volumes>,
    open: Mutex<BTreeMap<VolumeId, Weak<OpenVolume>>>,
    directory_changed: watch::Sender<()>,
}

/// A volume, as all of this node's connections to it share it.
pub(crate) struct OpenVolume {
    id: VolumeId,
    node: Arc<Node>,
    route: Route,
    size_bytes: AtomicU64,
    /// Keeps changes to the same bytes in their order of arrival while they wait for an owner.
    /// Otherwise a write from a connection that its client gave up could follow a newer one.
    order: RangeLocks,
    /// The losses that do not concern these connections, or that they have been told of.
    /// `None` until they first write or flush.
    known_losses: Mutex<Option<u64>>,
    /// The losses for which a flush has failed, whether or not its client was still there.
    found_losses: AtomicU64,
}

impl Gateway {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, open: Mutex::default(), directory_changed: watch::Sender::default() }
    }

    /// Lets open connections use the sizes that the directory now gives, and ends those of clients
    /// that it no longer allows.
    pub fn follow_directory(&self) {
        self.directory_changed.send_replace(());
        let open: Vec<_> = {
            let mut open = self.open.lock();
            open.retain(|_, volume| volume.strong_count() > 0);
            open.iter().filter_map(|(&id, volume)| Some((id, volume.upgrade()?))).collect()
        };
        let directory = self.volumes.node().directory.read();
        for (id, volume) in &open {
            if let Some(entry) = directory.volumes.get(id) {
                volume.size_bytes.fetch_max(entry.size_bytes, Ordering::Relaxed);
            }
        }
    }
}

impl Exports for Gateway {
    type Export = Arc<OpenVolume>;

    fn names(&self, client: Option<&Identity>) -> Vec<String> {
        let directory = self.volumes.node().directory.read();
        let active = directory.volumes_in(Phase::Active).filter(|(_, entry)| entry.allows(client));
        let mut names: Vec<String> = active.map(|(_, entry)| entry.name.to_string()).collect();
        names.sort_unstable();
        names
    }

    fn open(&self, name: &str, client: Option<&Identity>) -> Option<Arc<OpenVolume>> {
        let node = self.volumes.node();
        let named = |(id, entry): (VolumeId, &VolumeEntry)| {
            (entry.name.as_str() == name && entry.allows(client)).then_some(id)
        };
        let id = node.directory.read().volumes_in(Phase::Active).find_map(named)?;
        let volume = {
            let mut open = self.open.lock();
            let volume = open.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
                Arc::new(OpenVolume {
                    id,
                    node: Arc::clone(node),
                    route: Route::for_clients(Arc::clone(&self.volumes), id),
                    size_bytes: AtomicU64::new(0),
                    order: RangeLocks::default(),
                    known_losses: Mutex::default(),
                    found_losses: AtomicU64::new(0),
                })
            });
            open.insert(id, Arc::downgrade(&volume));
            volume
        };
        // Read after the volume is listed as open, so that no resize falls in between.
        let size_bytes = node.directory.read().volumes.get(&id)?.size_bytes;
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        Some(volume)
    }

    fn until_barred(&self, volume: &Arc<OpenVolume>, client: Identity) -> BoxFuture<'static, ()> {
        let (node, id) = (Arc::clone(&volume.node), volume.id);
        let mut changes = self.directory_changed.subscribe();
        // A volume can be missing while a whole directory arrives in parts, so that bars nobody.
        let is_barred = move |(): &()| {
            node.directory.read().volumes.get(&id).is_some_and(|entry| !entry.allows(Some(&client)))
        };
        async move { drop(changes.wait_for(is_barred).await) }.boxed()
    }
}

impl OpenVolume {
    /// Has the owner carry out requests that change the `len` bytes at `offset`.
    async fn change(
        &self,
        offset: u64,
        len: u32,
        requests: impl IntoIterator<Item = VolumeRequest>,
    ) -> Result<(), ExportError> {
        let deadline = self.node.deadline();
        let turn = self.order.lock(offset, len.into()).await;
        if turn.waited() && Instant::now() >= deadline {
            return Err(ExportError::Io("earlier writes to the same blocks timed out".into()));
        }
        for request in requests {
            let losses = self.route.call(request).await?.losses;
            self.known_losses.lock().get_or_insert(losses.reported);
        }
        Ok(())
    }

    fn stretches(&self, offset: u64, len: u32) -> impl Iterator<Item = (u64, u32)> + use<> {
        pieces(offset, len, STRETCH_BYTES.max(self.node.page_size.bytes()))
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
        self.change(offset, data.len() as u32, [VolumeRequest::Write { offset, data, fua }]).await
    }

    /// A loss fails every flush until one such failure has reached a client, so neither a reply
    /// that goes missing nor a connection that was given up hides it.
    async fn flush(&self) -> Result<(), ExportError> {
        let known_before = *self.known_losses.lock();
        let request = VolumeRequest::Flush { reported: known_before.unwrap_or(0) };
        let losses = self.route.call(request).await?.losses;
        let known_now = *self.known_losses.lock().get_or_insert(losses.reported);
        if losses.found <= known_before.unwrap_or(known_now) {
            return Ok(());
        }
        self.found_losses.fetch_max(losses.found, Ordering::Relaxed);
        let cause = "unflushed writes may be lost: a machine restarted, or a drive failed";
        Err(IoError::Failed(cause.into()).into())
    }

    fn client_hears_of_failed_flush(&self) {
        let reported = self.found_losses.load(Ordering::Relaxed);
        match &mut *self.known_losses.lock() {
            Some(known) if *known < reported => *known = reported,
            _ => return,
        }
        let volume = Arc::clone(self);
        self.node.spawn(async move {
            // If this fails, the next flush says the same.
            let _ = volume.route.call(VolumeRequest::Flush { reported }).await;
        });
    }

    async fn trim(&self, offset: u64, len: u32) -> Result<(), ExportError> {
        let trim = |(offset, len)| VolumeRequest::Trim { offset, len };
        self.change(offset, len, self.stretches(offset, len).map(trim)).await
    }

    async fn write_zeroes(&self, offset: u64, len: u32, allocate: bool) -> Result<(), ExportError> {
        let zero = |(offset, len)| VolumeRequest::Zero { offset, len, allocate };
        self.change(offset, len, self.stretches(offset, len).map(zero)).await
    }

    async fn extents(&self, offset: u64, len: u32) -> Result<Vec<Extent>, ExportError> {
        Ok(self.route.call(VolumeRequest::Extents { offset, len }).await?.extents)
    }
}
