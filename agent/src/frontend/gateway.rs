//! Offers every volume of the cluster to this node's NBD clients.
//!
//! A client names a volume as `NAME`, `NAME@ID` or `NAME@ID@REVISION`. With an ID it reaches only
//! the volume with that ID, and with a revision only while its attachment has that revision.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::units::MIB;
use ballast_nbd::buffer::Buffer;
use ballast_nbd::{Denial, Export, ExportError, Exports, Extent, Principal, Probe, Remote};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::connection::Connection;
use super::deletions::Deletions;
use super::forward::Forwarder;
use super::holds::Holds;
use crate::cluster_map::{ClusterView, Phase, VolumeEntry};
use crate::ownership::Volumes;
use crate::replication::{ClientRequest, Replication};
use crate::route::Router;
use crate::tasks::Tasks;
use crate::trace::{self, Purpose};
use crate::types::{IoError, RangeLocks, Revision, Via, client_name};
use crate::volume::pieces;
use crate::volume::request::{Extents, Flush, Mutated, Mutation, Read};

/// Long trims and zeroings reach the owner in stretches of this size, or of one page, so that
/// none holds up a handover for long. A stretch's pages share their label writes and flushes, and
/// the largest request is 16 stretches, so even a busy disk finishes it within a kernel's timeout.
const STRETCH_BYTES: u64 = 256 * MIB;

/// How long a handshake waits for the owner's stamp.
const FIRST_STAMP_TIMEOUT: Duration = Duration::from_millis(500);

const LISTED_WITHOUT_TLS: &str = "the volume has an access list, and this listener has no TLS to \
                                  tell who you are; use TLS or the agent's Unix socket, or empty \
                                  the list with `ballast volume disallow`";

pub(crate) struct Gateway {
    pub holds: Holds,
    router: Router,
    replication: Arc<Replication>,
    volumes: Arc<Volumes>,
    cluster: Arc<ClusterView>,
    tasks: Arc<Tasks>,
    deletions: Deletions,
    open: Mutex<BTreeMap<VolumeId, Weak<OpenVolume>>>,
}

/// A volume, as all of this node's connections to it share it.
struct OpenVolume {
    id: VolumeId,
    cluster: Arc<ClusterView>,
    tasks: Arc<Tasks>,
    route: Forwarder,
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
    pub fn new(replication: Arc<Replication>, tasks: Arc<Tasks>) -> Self {
        let router = replication.router.clone();
        let Router { volumes, links, cluster } = router.clone();
        let deletions = Deletions::new(Arc::clone(&cluster), Arc::clone(&links));
        let holds = Holds::new(Arc::clone(&cluster), links);
        Self {
            holds,
            router,
            replication,
            volumes,
            cluster,
            tasks,
            deletions,
            open: Mutex::default(),
        }
    }

    /// Lets open connections use the sizes and primaries that the cluster map now gives.
    pub fn follow_cluster_map(&self) {
        self.deletions.expect_cluster_map(false);
        let open: Vec<_> = {
            let mut open = self.open.lock();
            open.retain(|_, volume| volume.strong_count() > 0);
            open.iter().filter_map(|(&id, volume)| Some((id, volume.upgrade()?))).collect()
        };
        for (id, volume) in open {
            volume.size_bytes.fetch_max(self.size_of(id).unwrap_or(0), Ordering::Relaxed);
            volume.route.aim();
        }
    }

    fn size_of(&self, id: VolumeId) -> Option<u64> {
        self.cluster.map.read().replicas_of(id).map(|(_, entry)| entry.size_bytes).max()
    }

    /// If the starting agent `has_leader`, clients wait for the cluster map that it has been sent.
    pub fn start(&self, has_leader: bool) {
        self.deletions.expect_cluster_map(has_leader);
        self.volumes.keep_current();
    }

    fn exists(&self, id: ReplicaId, entry: &VolumeEntry) -> bool {
        entry.phase == Phase::Active && !self.deletions.includes(id, entry)
    }

    fn find(&self, export: &str) -> Option<(VolumeId, Option<Revision>)> {
        let cluster_map = self.cluster.map.read();
        let mut parts = export.splitn(3, '@').skip(1);
        let Some(id) = parts.next() else {
            let mut named = cluster_map.volumes.iter().filter(|(_, it)| it.name.as_str() == export);
            let found = named.find(|&(&id, entry)| self.exists(id, entry));
            return found.map(|(&id, entry)| (entry.volume(id), None));
        };
        let id = id.parse().ok()?;
        let pinned = parts.next().map(str::parse).transpose().ok()?.map(Revision);
        let exists = cluster_map.replicas_of(id).any(|(id, entry)| self.exists(id, entry));
        exists.then_some((id, pinned))
    }
}

/// Whether a volume's access list has a client, as far as this node knows. A volume that is missing
/// from the cluster map bars nobody, because a whole cluster map arrives in parts.
fn allows(Router { volumes, cluster, .. }: &Router, id: VolumeId, client: &[u8]) -> bool {
    let latest = volumes.attachment_of_volume(id).access;
    if latest.revision > 0 {
        return latest.allows(client);
    }
    let cluster_map = cluster.map.read();
    cluster_map.replicas_of(id).all(|(_, entry)| entry.attachment.access.allows(client))
}

/// Why this node's clients may not use a volume, as far as it knows.
fn check_attachment(
    Router { volumes, cluster, .. }: &Router,
    id: VolumeId,
    pinned: Option<Revision>,
) -> Result<(), Denial> {
    let attachment = volumes.attachment_of_volume(id);
    let why = || format!("the volume is {attachment}");
    match pinned {
        _ if attachment.admits_node(Via { pinned, ..Via::of(&cluster.node) }) => Ok(()),
        Some(pinned) if pinned < attachment.revision => Err(Denial::Superseded(why())),
        Some(pinned) if pinned > attachment.revision => Err(Denial::Unknown),
        _ => Err(Denial::Forbidden(why())),
    }
}

impl Exports for Gateway {
    type Export = Handle;

    async fn until_ready(&self, name: &str) {
        let mut changes = self.cluster.changes.subscribe();
        // Finding a name takes a pass over the cluster map, and holds are rare.
        while self.holds.has_holds()
            && let Some(end) = self.find(name).and_then(|(id, _)| self.holds.hold_end(id))
        {
            let _ = timeout_at(end, changes.changed()).await;
        }
        self.deletions.catch_up().await;
    }

    fn names(&self, client: &Principal) -> Vec<String> {
        let existing: BTreeMap<_, _> = {
            let cluster_map = self.cluster.map.read();
            let existing =
                cluster_map.volumes.iter().filter(|&(&id, entry)| self.exists(id, entry));
            existing.map(|(&id, entry)| (entry.volume(id), entry.name.to_string())).collect()
        };
        let (router, client) = (&self.router, client_name(client));
        let is_open =
            |id| allows(router, id, &client) && check_attachment(router, id, None).is_ok();
        let open = existing.into_iter().filter(|&(id, _)| is_open(id));
        let mut names: Vec<String> = open.map(|(_, name)| name).collect();
        names.sort_unstable();
        names
    }

    fn open(&self, name: &str, client: &Principal) -> Result<Handle, Denial> {
        let (id, pinned) = self.find(name).ok_or(Denial::Unknown)?;
        let mut connection = Connection::new(pinned, client_name(client));
        connection.is_by_name = !name.contains('@');
        if !allows(&self.router, id, &connection.client) {
            return Err(match client {
                Principal::Anonymous => Denial::Forbidden(LISTED_WITHOUT_TLS.into()),
                _ => Denial::Unknown,
            });
        }
        check_attachment(&self.router, id, pinned)?;
        let connection = self.holds.admit(id, connection);
        let connection = connection
            .ok_or_else(|| Denial::Forbidden("the volume is being deleted or renamed".into()))?;
        let volume = {
            let mut open = self.open.lock();
            let volume = open.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
                Arc::new(OpenVolume {
                    id,
                    cluster: Arc::clone(&self.cluster),
                    tasks: Arc::clone(&self.tasks),
                    route: Forwarder::new(id, Arc::clone(&self.replication)),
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
        let size_bytes = self.size_of(id).ok_or(Denial::Unknown)?;
        volume.route.aim();
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        Ok(Handle { volume, connection })
    }

    /// A deleted volume's connections stay open and fail, because a client that reconnected by name
    /// could reach a later volume.
    fn until_revoked(&self, handle: &Handle, client: &Principal) -> BoxFuture<'static, String> {
        let (router, id) = (self.router.clone(), handle.volume.id);
        let (pinned, client) = (handle.connection.pinned, client_name(client));
        let mut changes = self.cluster.changes.subscribe();
        let objection = move || {
            if !allows(&router, id, &client) {
                return Some("the volume no longer allows the client".to_owned());
            }
            match check_attachment(&router, id, pinned) {
                Err(Denial::Forbidden(why) | Denial::Superseded(why)) => Some(why),
                Ok(()) | Err(Denial::Unknown) => None,
            }
        };
        let watch = async move {
            loop {
                if let Some(why) = objection() {
                    return why;
                }
                // `objection` keeps the sender alive.
                let _ = changes.changed().await;
            }
        };
        watch.boxed()
    }
}

impl Handle {
    async fn call<R: ClientRequest>(&self, op: &str, request: R) -> Result<R::Reply, IoError> {
        if ballast_telemetry::sample_host_request() {
            return Box::pin(self.call_traced(op, request)).await;
        }
        self.volume.route.call(request, &self.connection).await
    }

    async fn call_traced<R: ClientRequest>(
        &self,
        op: &str,
        request: R,
    ) -> Result<R::Reply, IoError> {
        let OpenVolume { id, cluster, route, .. } = &*self.volume;
        let (offset, bytes) = request.range().unwrap_or_default();
        let replica = cluster.live_replicas(*id).pop().unwrap_or(id.first_replica());
        let span = tracing::info_span!(
            parent: None,
            "host_request",
            node = %cluster.node,
            volume = cluster.volume_name(replica),
            op,
            offset = offset as i64,
            bytes = i64::from(bytes),
            otel.status_code = tracing::field::Empty,
        );
        let reply = route.call(request, &self.connection);
        let reply = trace::follow(span.clone(), Purpose::Other, reply);
        reply.await.inspect_err(|_| trace::note_failure(&span))
    }

    /// Has the owner carry out requests that change the `len` bytes at `offset`.
    async fn change(
        &self,
        op: &str,
        offset: u64,
        len: u32,
        requests: impl IntoIterator<Item = Mutation>,
    ) -> Result<(), ExportError> {
        let deadline = self.volume.route.deadline();
        let turn = self.volume.order.lock(offset, len.into()).await;
        if turn.waited() && Instant::now() >= deadline {
            return Err(ExportError::Io("earlier writes to the same blocks timed out".into()));
        }
        for request in requests {
            let Mutated { losses, stamp } = self.call(op, request).await?;
            if let Some(stamp) = stamp {
                self.connection.keep_up_with(stamp);
            }
            self.volume.known_losses.lock().get_or_insert(losses.reported);
        }
        Ok(())
    }

    fn stretches(&self, offset: u64, len: u32) -> impl Iterator<Item = (u64, u32)> + use<> {
        pieces(offset, len, STRETCH_BYTES.max(self.volume.cluster.page_size.bytes()))
    }
}

impl Export for Handle {
    /// Fetches a first stamp. Without one, the writes of a client that sends them and hangs up at
    /// once would be dropped as overtaken.
    async fn begin(&self, probe: Probe, remote: Remote) {
        let reply = self.volume.route.call(Extents { offset: 0, len: 1 }, &self.connection);
        if let Ok(Ok((_, Some(stamp)))) = timeout(FIRST_STAMP_TIMEOUT, reply).await {
            self.connection.keep_up_with(stamp);
        }
        self.connection.watch(probe, remote);
    }

    fn size_bytes(&self) -> u64 {
        self.volume.size_bytes.load(Ordering::Relaxed)
    }

    async fn read(&self, offset: u64, len: u32) -> Result<Buffer, ExportError> {
        Ok(self.call("read", Read { offset, len }).await?)
    }

    async fn write(&self, offset: u64, data: Buffer, fua: bool) -> Result<(), ExportError> {
        self.change("write", offset, data.len() as u32, [Mutation::Write { offset, data, fua }])
            .await
    }

    /// A loss fails every flush until one such failure has reached a client, so neither a reply
    /// that goes missing nor a connection that was given up hides it.
    async fn flush(&self) -> Result<(), ExportError> {
        let known_before = *self.volume.known_losses.lock();
        let request = Flush { reported: known_before.unwrap_or(0) };
        let losses = self.call("flush", request).await?;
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

    fn failed_flush_delivered(&self) {
        let reported = self.volume.found_losses.load(Ordering::Relaxed);
        match &mut *self.volume.known_losses.lock() {
            Some(known) if *known < reported => *known = reported,
            _ => return,
        }
        let handle = self.clone();
        self.volume.tasks.spawn(async move {
            // If this fails, the next flush says the same.
            let _ = handle.call("flush", Flush { reported }).await;
        });
    }

    async fn trim(&self, offset: u64, len: u32) -> Result<(), ExportError> {
        let trim = |(offset, len)| Mutation::Trim { offset, len };
        self.change("trim", offset, len, self.stretches(offset, len).map(trim)).await
    }

    async fn write_zeroes(&self, offset: u64, len: u32, allocate: bool) -> Result<(), ExportError> {
        let zero = |(offset, len)| Mutation::Zero { offset, len, allocate };
        self.change("zero", offset, len, self.stretches(offset, len).map(zero)).await
    }

    async fn extents(&self, offset: u64, len: u32) -> Result<Vec<Extent>, ExportError> {
        Ok(self.call("extents", Extents { offset, len }).await?.0)
    }
}
