//! Offers every volume of the cluster to this node's NBD clients.
//!
//! A client names a volume as `NAME`, `NAME@ID` or `NAME@ID@REVISION`. With an ID it reaches only
//! the volume with that ID, and with a revision only while its attachment has that revision.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::units::MIB;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use crate::attachment::{Revision, Via, client_name};
use crate::cluster_map::{Phase, VolumeEntry};
use crate::connections::Connection;
use crate::deletions::Deletions;
use crate::error::IoError;
use crate::node::Node;
use crate::range_lock::RangeLocks;
use crate::route::Route;
use crate::trace::{self, Purpose};
use crate::volume::{VolumeReply, VolumeRequest, pieces};
use crate::volumes::Volumes;
use ballast_nbd::buffer::Buffer;
use ballast_nbd::{Denial, Export, ExportError, Exports, Extent, Principal, Probe};

/// Long trims and zeroings reach the owner in stretches of this size, or of one page, so that
/// none holds up a handover for long.
const STRETCH_BYTES: u64 = 32 * MIB;

/// How long a handshake waits for the owner's stamp.
const FIRST_STAMP_TIMEOUT: Duration = Duration::from_millis(500);

const LISTED_WITHOUT_TLS: &str = "the volume has an access list, and this listener has no TLS to \
                                  tell who you are; use TLS or the agent's Unix socket, or empty \
                                  the list with `ballast volume disallow`";

pub(crate) struct Gateway {
    volumes: Arc<Volumes>,
    deletions: Deletions,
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
    connection: Arc<Connection>,
}

impl Gateway {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        let deletions = Deletions::new(Arc::clone(volumes.node()));
        Self { volumes, deletions, open: Mutex::default() }
    }

    /// Lets open connections use the sizes that the cluster map now gives.
    pub fn follow_cluster_map(&self) {
        self.deletions.expect_cluster_map(false);
        let open: Vec<_> = {
            let mut open = self.open.lock();
            open.retain(|_, volume| volume.strong_count() > 0);
            open.iter().filter_map(|(&id, volume)| Some((id, volume.upgrade()?))).collect()
        };
        let cluster_map = self.volumes.node().cluster_map.read();
        for (id, volume) in &open {
            if let Some(entry) = cluster_map.volumes.get(id) {
                volume.size_bytes.fetch_max(entry.size_bytes, Ordering::Relaxed);
            }
        }
    }

    /// If the starting agent `has_leader`, clients wait for the cluster map that it has been sent.
    pub fn start(&self, has_leader: bool) {
        self.deletions.expect_cluster_map(has_leader);
        self.volumes.keep_current();
    }

    fn exists(&self, id: VolumeId, entry: &VolumeEntry) -> bool {
        entry.phase == Phase::Active && !self.deletions.includes(id, entry)
    }

    fn find(&self, export: &str) -> Option<(VolumeId, Option<Revision>)> {
        let cluster_map = self.volumes.node().cluster_map.read();
        let mut parts = export.splitn(3, '@').skip(1);
        let Some(id) = parts.next() else {
            let mut named = cluster_map.volumes.iter().filter(|(_, it)| it.name.as_str() == export);
            return named.find(|&(&id, entry)| self.exists(id, entry)).map(|(&id, _)| (id, None));
        };
        let id = id.parse().ok()?;
        let pinned = parts.next().map(str::parse).transpose().ok()?.map(Revision);
        self.exists(id, cluster_map.volumes.get(&id)?).then_some((id, pinned))
    }
}

/// Whether a volume's access list has a client, as far as this node knows. A volume that is missing
/// from the cluster map bars nobody, because a whole cluster map arrives in parts.
fn allows(volumes: &Volumes, id: VolumeId, client: &[u8]) -> bool {
    let latest = volumes.attachment_of(id).access;
    if latest.revision > 0 {
        return latest.allows(client);
    }
    let cluster_map = volumes.node().cluster_map.read();
    cluster_map.volumes.get(&id).is_none_or(|entry| entry.attachment.access.allows(client))
}

/// Why this node's clients may not use a volume, as far as it knows.
fn check_attachment(
    volumes: &Volumes,
    id: VolumeId,
    pinned: Option<Revision>,
) -> Result<(), Denial> {
    let attachment = volumes.attachment_of(id);
    let why = || format!("the volume is {attachment}");
    match pinned {
        _ if attachment.admits_node(Via { pinned, ..Via::of(&volumes.node().name) }) => Ok(()),
        Some(pinned) if pinned < attachment.revision => Err(Denial::Superseded(why())),
        Some(pinned) if pinned > attachment.revision => Err(Denial::Unknown),
        _ => Err(Denial::Excluded(why())),
    }
}

impl Exports for Gateway {
    type Export = Handle;

    async fn until_ready(&self, name: &str) {
        let node = self.volumes.node();
        let mut changes = node.cluster_map_changes.subscribe();
        // Finding a name takes a pass over the cluster map, and holds are rare.
        while node.connections.has_holds()
            && let Some(end) = self.find(name).and_then(|(id, _)| node.connections.hold_end(id))
        {
            let _ = timeout_at(end, changes.changed()).await;
        }
        self.deletions.catch_up().await;
    }

    fn names(&self, client: &Principal) -> Vec<String> {
        let existing: Vec<_> = {
            let cluster_map = self.volumes.node().cluster_map.read();
            let existing =
                cluster_map.volumes.iter().filter(|&(&id, entry)| self.exists(id, entry));
            existing.map(|(&id, entry)| (id, entry.name.to_string())).collect()
        };
        let (volumes, client) = (&self.volumes, client_name(client));
        let is_open =
            |id| allows(volumes, id, &client) && check_attachment(volumes, id, None).is_ok();
        let open = existing.into_iter().filter(|&(id, _)| is_open(id));
        let mut names: Vec<String> = open.map(|(_, name)| name).collect();
        names.sort_unstable();
        names
    }

    fn open(&self, name: &str, client: &Principal) -> Result<Handle, Denial> {
        let node = self.volumes.node();
        let (id, pinned) = self.find(name).ok_or(Denial::Unknown)?;
        let connection = Connection::new(pinned, client_name(client));
        if !allows(&self.volumes, id, &connection.client) {
            return Err(match client {
                Principal::Anonymous => Denial::Excluded(LISTED_WITHOUT_TLS.into()),
                _ => Denial::Unknown,
            });
        }
        check_attachment(&self.volumes, id, pinned)?;
        let connection = node.connections.admit(id, connection);
        let connection =
            connection.ok_or_else(|| Denial::Excluded("the volume is being deleted".into()))?;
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
        let size_bytes =
            node.cluster_map.read().volumes.get(&id).ok_or(Denial::Unknown)?.size_bytes;
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        Ok(Handle { volume, connection })
    }

    /// A deleted volume's connections stay open and fail, because a client that reconnected by name
    /// could reach a later volume.
    fn until_barred(&self, handle: &Handle, client: &Principal) -> BoxFuture<'static, String> {
        let (volumes, id) = (Arc::clone(&self.volumes), handle.volume.id);
        let (pinned, client) = (handle.connection.pinned, client_name(client));
        let mut changes = volumes.node().cluster_map_changes.subscribe();
        let objection = move || {
            if !allows(&volumes, id, &client) {
                return Some("the volume no longer allows the client".to_owned());
            }
            match check_attachment(&volumes, id, pinned) {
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
        self.volume.route.call(request, Some(&self.connection)).await
    }

    async fn call_traced(&self, request: VolumeRequest) -> Result<VolumeReply, IoError> {
        let OpenVolume { id, node, route, .. } = &*self.volume;
        let (offset, bytes) = request.range().unwrap_or_default();
        let span = tracing::info_span!(
            parent: None,
            "host_request",
            node = %node.name,
            volume = node.cluster_map.read().volume_name(*id),
            op = request.name(),
            offset = offset as i64,
            bytes = i64::from(bytes),
            otel.status_code = tracing::field::Empty,
        );
        let reply = route.call(request, Some(&self.connection));
        let reply = trace::follow(span.clone(), Purpose::Other, reply);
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
            let VolumeReply { losses, stamp, .. } = self.call(request).await?;
            if let Some(stamp) = stamp {
                self.connection.keep_up_with(stamp);
            }
            self.volume.known_losses.lock().get_or_insert(losses.reported);
        }
        Ok(())
    }

    fn stretches(&self, offset: u64, len: u32) -> impl Iterator<Item = (u64, u32)> + use<> {
        pieces(offset, len, STRETCH_BYTES.max(self.volume.node.page_size.bytes()))
    }
}

impl Export for Handle {
    /// Fetches a first stamp. Without one, the writes of a client that sends them and hangs up at
    /// once would be dropped as overtaken.
    async fn begin(&self, probe: Probe) {
        let request = VolumeRequest::Extents { offset: 0, len: 1 };
        let reply = self.volume.route.call(request, Some(&self.connection));
        if let Ok(Ok(VolumeReply { stamp: Some(stamp), .. })) =
            timeout(FIRST_STAMP_TIMEOUT, reply).await
        {
            self.connection.keep_up_with(stamp);
        }
        self.connection.watch(probe);
    }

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

    fn read_ahead(&self) -> Option<&ballast_nbd::ReadAhead> {
        Some(&self.connection.read_ahead)
    }

    fn client_resends(&self) -> bool {
        self.connection.pinned.is_some()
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
