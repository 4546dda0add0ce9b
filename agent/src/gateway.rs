//! Offers every volume of the cluster to this node's NBD clients.
//!
//! A client names a volume by its name, or as `NAME@ID@REVISION`. The second form reaches only
//! the volume with that ID, and only while its exclusion has that revision.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use ballast_model::ids::VolumeId;
use ballast_model::units::MIB;
use ballast_tls::Identity;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::buffer::Buffer;
use crate::directory::{Phase, VolumeEntry};
use crate::error::IoError;
use crate::exclusion::{Revision, Via};
use crate::nbd::{Denial, Export, ExportError, Exports, Extent};
use crate::node::Node;
use crate::range_lock::RangeLocks;
use crate::route::Route;
use crate::trace::{self, Purpose};
use crate::volume::{VolumeReply, VolumeRequest, pieces};
use crate::volumes::Volumes;

/// Long trims and zeroings reach the owner in stretches of this size, or of one page, so that
/// none holds up a handover for long.
const STRETCH_BYTES: u64 = 32 * MIB;

pub(crate) struct Gateway {
    volumes: Arc<Volumes>,
    open: Mutex<BTreeMap<VolumeId, Weak<OpenVolume>>>,
}

/// A volume, as all of this node's connections to it share it.
struct OpenVolume {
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

/// One connection's hold on a volume.
#[derive(Clone)]
pub(crate) struct Handle {
    volume: Arc<OpenVolume>,
    pinned: Option<Revision>,
}

impl Gateway {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, open: Mutex::default() }
    }

    /// Lets open connections use the sizes that the directory now gives.
    pub fn follow_directory(&self) {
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

    fn find(
        &self,
        export: &str,
        client: Option<&Identity>,
    ) -> Option<(VolumeId, Option<Revision>)> {
        let directory = self.volumes.node().directory.read();
        let allowed = |entry: &VolumeEntry| entry.phase == Phase::Active && entry.allows(client);
        let Some((_, pin)) = export.split_once('@') else {
            let mut volumes = directory.volumes.iter();
            let named = volumes.find(|(_, entry)| entry.name.as_str() == export && allowed(entry));
            return Some((*named?.0, None));
        };
        let (id, revision) = pin.split_once('@')?;
        let (id, revision) = (id.parse().ok()?, Revision(revision.parse().ok()?));
        allowed(directory.volumes.get(&id)?).then_some((id, Some(revision)))
    }
}

/// Why this node's clients may not use a volume, as far as it knows.
fn check_exclusion(
    volumes: &Volumes,
    id: VolumeId,
    pinned: Option<Revision>,
) -> Result<(), Denial> {
    let exclusion = volumes.exclusion_of(id);
    let why = || format!("the volume is {exclusion}");
    match pinned {
        _ if exclusion.admits(Via { gateway: &volumes.node().name, pinned }) => Ok(()),
        Some(pinned) if pinned < exclusion.revision => Err(Denial::Superseded(why())),
        Some(pinned) if pinned > exclusion.revision => Err(Denial::Unknown),
        _ => Err(Denial::Excluded(why())),
    }
}

impl Exports for Gateway {
    type Export = Handle;

    fn names(&self, client: Option<&Identity>) -> Vec<String> {
        let allowed: Vec<_> = {
            let directory = self.volumes.node().directory.read();
            let active = directory.volumes_in(Phase::Active);
            let allowed = active.filter(|(_, entry)| entry.allows(client));
            allowed.map(|(id, entry)| (id, entry.name.to_string())).collect()
        };
        let admitted = |(id, name)| check_exclusion(&self.volumes, id, None).ok().map(|()| name);
        let mut names: Vec<String> = allowed.into_iter().filter_map(admitted).collect();
        names.sort_unstable();
        names
    }

    fn open(&self, name: &str, client: Option<&Identity>) -> Result<Handle, Denial> {
        let node = self.volumes.node();
        let (id, pinned) = self.find(name, client).ok_or(Denial::Unknown)?;
        check_exclusion(&self.volumes, id, pinned)?;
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
        let size_bytes = node.directory.read().volumes.get(&id).ok_or(Denial::Unknown)?.size_bytes;
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        Ok(Handle { volume, pinned })
    }

    fn until_barred(
        &self,
        handle: &Handle,
        client: Option<Identity>,
    ) -> BoxFuture<'static, String> {
        let (volumes, id, pinned) = (Arc::clone(&self.volumes), handle.volume.id, handle.pinned);
        let mut changes = volumes.node().directory_changes.subscribe();
        // A volume can be missing while a whole directory arrives in parts, so that bars nobody.
        let objection = move || {
            let refuses = |entry: &VolumeEntry| !entry.allows(client.as_ref());
            if volumes.node().directory.read().volumes.get(&id).is_some_and(refuses) {
                return Some("the volume no longer allows the client".to_owned());
            }
            match check_exclusion(&volumes, id, pinned) {
                Err(Denial::Excluded(why) | Denial::Superseded(why)) => Some(why),
                Ok(()) | Err(Denial::Unknown) => None,
            }
        };
        let watch = async move {
            loop {
                if let Some(why) = objection() {
                    return why;
                }
                // The sender is the node's, which `objection` keeps alive.
                let _ = changes.changed().await;
            }
        };
        watch.boxed()
    }
}

impl Handle {
    async fn call(&self, request: VolumeRequest) -> Result<VolumeReply, IoError> {
        if ballast_telemetry::sample_host_request() {
            return Box::pin(self.call_traced(request)).await;
        }
        self.volume.route.call(request, self.pinned).await
    }

    async fn call_traced(&self, request: VolumeRequest) -> Result<VolumeReply, IoError> {
        let OpenVolume { id, node, route, .. } = &*self.volume;
        let (offset, bytes) = request.range().unwrap_or_default();
        let span = tracing::info_span!(
            parent: None,
            "host_request",
            node = %node.name,
            volume = node.directory.read().volume_name(*id),
            op = request.name(),
            offset = offset as i64,
            bytes = i64::from(bytes),
            otel.status_code = tracing::field::Empty,
        );
        let reply = trace::follow(span.clone(), Purpose::Other, route.call(request, self.pinned));
        reply.await.inspect_err(|_| trace::note_failure(&span))
    }

    /// Has the owner carry out requests that change the `len` bytes at `offset`.
    async fn change(
        &self,
        offset: u64,
        len: u32,
        requests: impl IntoIterator<Item = VolumeRequest>,
    ) -> Result<(), ExportError> {
        let deadline = self.volume.node.deadline();
        let turn = self.volume.order.lock(offset, len.into()).await;
        if turn.waited() && Instant::now() >= deadline {
            return Err(ExportError::Io("earlier writes to the same blocks timed out".into()));
        }
        for request in requests {
            let losses = self.call(request).await?.losses;
            self.volume.known_losses.lock().get_or_insert(losses.reported);
        }
        Ok(())
    }

    fn stretches(&self, offset: u64, len: u32) -> impl Iterator<Item = (u64, u32)> + use<> {
        pieces(offset, len, STRETCH_BYTES.max(self.volume.node.page_size.bytes()))
    }
}

impl Export for Handle {
    fn size_bytes(&self) -> u64 {
        self.volume.size_bytes.load(Ordering::Relaxed)
    }

    async fn read(&self, offset: u64, len: u32) -> Result<Buffer, ExportError> {
        Ok(self.call(VolumeRequest::Read { offset, len }).await?.data)
    }

    async fn write(&self, offset: u64, data: Buffer, fua: bool) -> Result<(), ExportError> {
        self.change(offset, data.len() as u32, [VolumeRequest::Write { offset, data, fua }]).await
    }

    /// A loss fails every flush until one such failure has reached a client, so neither a reply
    /// that goes missing nor a connection that was given up hides it.
    async fn flush(&self) -> Result<(), ExportError> {
        let known_before = *self.volume.known_losses.lock();
        let request = VolumeRequest::Flush { reported: known_before.unwrap_or(0) };
        let losses = self.call(request).await?.losses;
        let known_now = *self.volume.known_losses.lock().get_or_insert(losses.reported);
        if losses.found <= known_before.unwrap_or(known_now) {
            return Ok(());
        }
        self.volume.found_losses.fetch_max(losses.found, Ordering::Relaxed);
        let cause = "unflushed writes may be lost: a machine restarted, or a drive failed";
        Err(IoError::Failed(cause.into()).into())
    }

    fn client_resends(&self) -> bool {
        self.pinned.is_some()
    }

    fn client_hears_of_failed_flush(&self) {
        let reported = self.volume.found_losses.load(Ordering::Relaxed);
        match &mut *self.volume.known_losses.lock() {
            Some(known) if *known < reported => *known = reported,
            _ => return,
        }
        let handle = self.clone();
        self.volume.node.spawn(async move {
            // If this fails, the next flush says the same.
            let _ = handle.call(VolumeRequest::Flush { reported }).await;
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
        Ok(self.call(VolumeRequest::Extents { offset, len }).await?.extents)
    }
}
