//! The page store: a volume on its owner. If the volume has several replicas, this is one of them.
//!
//! - A read returns the last acknowledged write, or zeros.
//! - The page map in memory changes only after the same change is durable.
//! - A page's slot reads as zeros, or is filled and verified, durably, before the map names it.
//! - Once a page has been trimmed, a rebuild from labels does not bring its bytes back.
//!
//! Requests pass a gate, which a handover or a deletion closes, and at which an attachment turns
//! some away. Writes lock their byte range, and reads lock nothing.

mod allocate;
mod attachment;
mod flush;
mod heat;
mod io;
mod lost;
mod order;
mod page_move;
mod replica;
pub(crate) mod request;
mod strays;
mod unconfirmed;
mod zero;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, PageIndex, ReplicaId};
use ballast_model::units::PageSize;
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

pub(crate) use heat::{PageCounts, VolumeSample};
pub(crate) use io::pieces;
pub(crate) use order::Order;
pub(crate) use page_move::MoveError;
pub(crate) use request::{Query, VolumeRequest};

use crate::cluster_map::ClusterView;
use crate::drive::{Label, Slot};
use crate::memory_cache::{Cache, VolumeCache};
use crate::page_map::{PageLocation, PageMap};
use crate::slot::{Drives, Slots};
use crate::store::{Change, OwnedVolume, OwnershipState, Store, VolumeRecord, WritesRecord};
use crate::tasks::Tasks;
use crate::types::{Attachment, RangeLocks};

/// What all of a node's volumes work with.
pub(crate) struct VolumeEnv {
    pub slots: Arc<Slots>,
    pub drives: Arc<Drives>,
    pub store: Arc<Store>,
    pub cluster: Arc<ClusterView>,
    pub tasks: Arc<Tasks>,
    pub cache: Option<Arc<Cache>>,
    /// Whether to count the requests of each page.
    pub tracks_heat: bool,
}

pub(crate) struct Volume {
    id: ReplicaId,
    owner_epoch: OwnerEpoch,
    page_size: PageSize,
    env: Arc<VolumeEnv>,
    /// Each request holds it for reading.
    gate: RwLock<Gate>,
    /// The version of the record's attachment, so that a request needs no lock to see a change.
    attachment_noted: AtomicU64,
    /// The revision of the gate's, for reports, which must not wait at the gate.
    attachment_in_force: AtomicU64,
    /// The same for its access list.
    access_in_force: AtomicU64,
    unconfirmed: unconfirmed::Flags,
    replica_flags: replica::Flags,
    first_generation: Generation,
    locks: RangeLocks,
    depth: heat::Depth,
    cache: Option<VolumeCache>,
    state: Mutex<State>,
    /// Held while a drive is searched for strays.
    search_turn: tokio::sync::Mutex<()>,
    /// Held by the task that is moving this volume's pages.
    pub task_turn: tokio::sync::Mutex<()>,
}

struct Gate {
    /// Whether the volume is still served here.
    open: bool,
    /// No request that this rules out is left. That of the record may be later.
    attachment: Attachment,
}

struct State {
    record: VolumeRecord,
    map: PageMap,
    next_generation: Generation,
    /// Reservations that the map does not name yet and still may.
    reserved: HashSet<Generation>,
    /// Where new pages go in the last phase of a change of home, so that it comes to an end.
    next_home: Option<Vec<DriveId>>,
    moves: Vec<Arc<page_move::PageMove>>,
    writes: flush::Writes,
    order: order::Order,
    heat: heat::Heat,
    rewrites: lost::Rewrites,
    strays: strays::Strays,
    replica: replica::Replica,
    /// The gate is closed and `map` has been taken away.
    closed: bool,
}

/// Leave to make requests. The volume stays on this node while it is held.
pub(crate) struct Serving<'a> {
    volume: &'a Volume,
    gate: RwLockReadGuard<'a, Gate>,
}

/// A volume with no request in flight. New ones wait until this is dropped.
pub(crate) struct Frozen<'a> {
    volume: &'a Volume,
    gate: RwLockWriteGuard<'a, Gate>,
}

/// The drive that a page belongs on in a home of one drive or a stripe.
pub(crate) fn home_of(home: &[DriveId], page: PageIndex) -> DriveId {
    home[page.0 as usize % home.len()]
}

impl Volume {
    /// Serves an owned volume whose record is durable, with generations from `first_generation` on.
    pub fn new(
        env: Arc<VolumeEnv>,
        owned_volume: OwnedVolume,
        first_generation: Generation,
    ) -> Self {
        let OwnedVolume { id, record, map, profile, writes } = owned_volume;
        assert_eq!(record.ownership, OwnershipState::Owned, "only its owner serves a volume");
        let (owner_epoch, attachment) = (record.owner_epoch, record.attachment.clone());
        let state = State {
            strays: strays::Strays::new(&writes.stray_drives),
            replica: replica::Replica::new(&writes.replica),
            writes: flush::Writes::new(writes),
            order: order::Order::new(first_generation.0),
            heat: heat::Heat::new(profile),
            record,
            map,
            next_generation: first_generation,
            reserved: HashSet::new(),
            next_home: None,
            moves: Vec::new(),
            rewrites: lost::Rewrites::default(),
            closed: false,
        };
        let volume = Self {
            id,
            owner_epoch,
            page_size: env.cluster.page_size,
            cache: env.cache.clone().map(VolumeCache::new),
            env,
            attachment_noted: attachment.version().into(),
            access_in_force: attachment.access.revision.into(),
            unconfirmed: unconfirmed::Flags::default(),
            replica_flags: replica::Flags::default(),
            first_generation,
            attachment_in_force: attachment.revision.0.into(),
            gate: RwLock::new(Gate { open: true, attachment }),
            locks: RangeLocks::default(),
            depth: heat::Depth::default(),
            state: Mutex::new(state),
            search_turn: tokio::sync::Mutex::default(),
            task_turn: tokio::sync::Mutex::default(),
        };
        volume.follow_cluster_map();
        volume
    }

    pub fn id(&self) -> ReplicaId {
        self.id
    }

    pub fn owner_epoch(&self) -> OwnerEpoch {
        self.owner_epoch
    }

    /// `None` if the node has no read cache.
    pub fn cache(&self) -> Option<&VolumeCache> {
        self.cache.as_ref()
    }

    pub fn home(&self) -> Vec<DriveId> {
        self.state.lock().record.home.clone()
    }

    pub fn record(&self) -> VolumeRecord {
        self.state.lock().record.clone()
    }

    /// The page map as it is now.
    pub fn map(&self) -> PageMap {
        self.state.lock().map.clone()
    }

    /// Whether the page map names a slot, or still may.
    pub fn needs(&self, drive: DriveId, Slot { index, label }: Slot) -> bool {
        let location = PageLocation { drive, slot: index, generation: label.generation };
        let state = self.state.lock();
        state.map.get(label.page) == Some(location) || state.reserved.contains(&label.generation)
    }

    /// The allocated pages whose drive meets `wanted`, in order.
    pub fn pages_where(&self, wanted: impl Fn(PageIndex, DriveId) -> bool) -> Vec<PageIndex> {
        let state = self.state.lock();
        let pages = state.map.iter().filter(|(page, location)| wanted(*page, location.drive));
        pages.map(|(page, _)| page).collect()
    }

    /// How many pages each drive holds.
    pub fn allocation(&self) -> Vec<(DriveId, u32)> {
        self.state.lock().map.drives().map(|(drive, digest)| (drive, digest.slots)).collect()
    }

    /// Sends new pages to `home`, when it takes them, instead of the volume's own.
    pub fn set_next_home(&self, home: Option<Vec<DriveId>>) {
        self.state.lock().next_home = home;
    }

    /// Passes the gate. `None` if the volume is no longer served here.
    pub async fn enter(&self) -> Option<Serving<'_>> {
        let gate = self.gate.read().await;
        gate.open.then(|| Serving { volume: self, gate })
    }

    /// Holds new requests back and waits for the others. `None` if the volume is no longer
    /// served here.
    pub async fn freeze(&self) -> Option<Frozen<'_>> {
        let gate = self.gate.write().await;
        gate.open.then(|| Frozen { volume: self, gate })
    }

    pub fn location_of(&self, page: PageIndex) -> Option<PageLocation> {
        self.state.lock().map.get(page)
    }

    fn slot_of(&self, page: PageIndex, location: PageLocation) -> Slot {
        let label = Label { volume: self.id, page, generation: location.generation };
        Slot { index: location.slot, label }
    }

    /// Changes where a page is: durably, and then for requests. Must run to its end.
    async fn commit_location(&self, page: PageIndex, location: Option<PageLocation>) {
        {
            let state = self.state.lock();
            assert!(!state.closed, "a page map does not change after it has left");
            let is_reserved = location.is_none_or(|it| state.reserved.contains(&it.generation));
            assert!(is_reserved, "the collector may have freed a slot that was not reserved");
        }
        self.env.store.commit(vec![Change::Page(self.id, page, location)]).await;
        let mut state = self.state.lock();
        let old = state.map.get(page);
        state.strays.note_new_location(page, old, location);
        state.map.set(page, location);
        state.heat.note_new_location(page);
        if let Some(cache) = &self.cache {
            let bytes = self.page_size.bytes();
            let start = u64::from(page.0) * bytes;
            cache.note_new_location(start..start + bytes, location.is_none());
        }
        if let Some(location) = location {
            state.reserved.remove(&location.generation);
        }
        state.moves.retain(|page_move| !page_move.end_if_for(page));
    }
}

impl Frozen<'_> {
    /// The record that the volume would have with a new home.
    pub fn record_with_home(&self, home: Vec<DriveId>) -> VolumeRecord {
        let record = self.volume.state.lock().record.clone();
        VolumeRecord { home, home_revision: record.home_revision + 1, ..record }
    }

    pub fn is_flushed(&self) -> bool {
        self.volume.state.lock().writes.unflushed().is_empty()
    }

    pub fn writes(&self) -> WritesRecord {
        self.volume.state.lock().writes.record()
    }

    /// Gives the volume a new home and keeps it on this node. Must run to its end.
    pub async fn commit_home(self, home: Vec<DriveId>) {
        let (volume, record) = (self.volume, self.record_with_home(home));
        volume.env.store.commit(vec![Change::Volume(volume.id, Some(record.clone()))]).await;
        // The rest of the record may have moved on meanwhile.
        let now = &mut volume.state.lock().record;
        (now.home, now.home_revision) = (record.home, record.home_revision);
    }

    /// Closes the gate for good, and returns what a next owner needs.
    pub fn close(mut self) -> OwnedVolume {
        self.gate.open = false;
        self.volume.cache.iter().for_each(VolumeCache::clear);
        let mut state = self.volume.state.lock();
        state.closed = true;
        OwnedVolume {
            id: self.volume.id,
            record: state.record.clone(),
            map: std::mem::take(&mut state.map),
            profile: state.heat.profile().cloned(),
            writes: WritesRecord { stray_drives: state.strays.drives(), ..state.writes.record() },
        }
    }
}
