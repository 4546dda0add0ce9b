//! What the page store offers to `replication`, for a volume that is one replica of several.
//!
//! A replica *marks* a region durably before it first changes a byte there, in the record that also
//! holds its flush receipts. So two replicas differ only where one of them has a mark, whatever has
//! crashed. Marks clear when the primary says that all replicas agree.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use ballast_model::ids::{DriveId, Generation, PageIndex};
use ballast_model::name::Name;
use ballast_model::units::{CHUNK_BYTES, MIB};
use ballast_nbd::buffer::Buffer;
use futures::future::join_all;

use super::flush::Writes;
use super::request::{Mutation, VolumeRequest};
use super::{Serving, State, Volume};
use crate::drive::{Class, Fill};
use crate::safeguard::Safeguard;
use crate::slot::{Command, Read, SlotRange};
use crate::store::ReplicaRecord;
use crate::types::{ByteRanges, IoError, Losses, Receipt, Via, covers, widen};

/// The size of a mark. A small volume has smaller ones, and a huge one larger.
const REGION_BYTES: u64 = 64 * MIB;
const FEWEST_REGIONS: u64 = 16;
const MOST_REGIONS: u64 = 4_096;

/// What requests look at, so that they take no lock for it.
#[derive(Default)]
pub(super) struct Flags {
    is_replicated: AtomicBool,
    /// A drive has shown that it lost writes, or a flush has found that.
    suspects_loss: AtomicBool,
    region_bytes: AtomicU64,
}

/// The part of a volume's state that only a replica uses.
#[derive(Default)]
pub(super) struct Replica {
    /// The marks of the record that are known to be stored.
    stored_marks: ByteRanges,
    /// The regions that have changed since marks were last cleared.
    recent: ByteRanges,
    /// The nodes that may take pages. Empty allows any.
    nodes: Vec<Name>,
    /// Reservations from this generation on have kept to `nodes`.
    nodes_since: Generation,
}

impl Replica {
    pub fn new(record: &ReplicaRecord) -> Self {
        Self { stored_marks: record.marks.clone(), recent: record.marks.clone(), ..Self::default() }
    }

    pub fn allows(&self, node: Option<&Name>) -> bool {
        self.nodes.is_empty() || node.is_some_and(|node| self.nodes.contains(node))
    }
}

impl Volume {
    /// Whether clients' requests must go through a primary. It never turns false.
    pub fn is_replicated(&self) -> bool {
        self.replica_flags.is_replicated.load(Relaxed)
    }

    /// Takes in what the cluster map now says of this replica.
    pub fn follow_cluster_map(&self) {
        let entry =
            self.env.cluster.map.read().volumes.get(&self.id).map(|entry| {
                (entry.size_bytes, entry.replication.as_ref().map(|it| it.nodes.clone()))
            });
        let (size_bytes, nodes) = entry.unwrap_or((FEWEST_REGIONS * REGION_BYTES, None));
        let region_bytes = (size_bytes / FEWEST_REGIONS).clamp(CHUNK_BYTES.into(), REGION_BYTES);
        let region_bytes = region_bytes.max(size_bytes / MOST_REGIONS).next_power_of_two();
        self.replica_flags.region_bytes.store(region_bytes, Relaxed);
        let state = &mut *self.state.lock();
        let is_replicated = nodes.is_some() || state.writes.replica.group.is_some();
        self.replica_flags.is_replicated.fetch_or(is_replicated, Relaxed);
        if let Some(nodes) = nodes.filter(|nodes| *nodes != state.replica.nodes) {
            (state.replica.nodes, state.replica.nodes_since) = (nodes, state.next_generation);
        }
    }

    pub fn region_bytes(&self) -> u64 {
        self.replica_flags.region_bytes.load(Relaxed)
    }

    /// The nodes on which the replica has pages or may put some. Empty while that could be any.
    pub fn claimed_nodes(&self) -> Vec<Name> {
        let (mut nodes, drives): (_, Vec<DriveId>) = {
            let State { replica, reserved, map, .. } = &*self.state.lock();
            if replica.nodes.is_empty() || reserved.iter().any(|&it| it < replica.nodes_since) {
                return Vec::new();
            }
            (replica.nodes.clone(), map.drives().map(|(drive, _)| drive).collect())
        };
        let holders = drives.into_iter().filter(|&drive| !self.env.drives.has_lost(drive));
        nodes.extend(holders.filter_map(|drive| self.env.drives.holder_of(drive)));
        nodes.push(self.env.cluster.node.clone());
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }

    /// Whether the volume has left this node, or has been deleted.
    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// It is higher in each run of each owner.
    pub fn first_generation(&self) -> Generation {
        self.first_generation
    }

    pub fn with_replica_record<T>(&self, look: impl FnOnce(&ReplicaRecord) -> T) -> T {
        look(&self.state.lock().writes.replica)
    }

    /// Changes the replica's record, and returns once that is durable. The first `absolved` of this
    /// replica's own losses no longer count against it.
    ///
    /// The change reaches the next owner for sure only if the caller holds the gate.
    pub async fn edit_replica_record(&self, absolved: u64, edit: impl FnOnce(&mut ReplicaRecord)) {
        {
            let writes = &mut self.state.lock().writes;
            edit(&mut writes.replica);
            if absolved > 0 {
                writes.report(absolved);
                self.follow_own_losses(writes);
            }
        }
        self.store_writes().await;
    }

    /// This replica's own losses, as far as flushes have found them.
    pub fn own_losses(&self) -> Losses {
        self.state.lock().writes.losses()
    }

    /// Whether this replica may lack a write that it has acknowledged.
    pub fn suspects_loss(&self) -> bool {
        self.replica_flags.suspects_loss.load(Relaxed) && Safeguard::LossCheck.is_enabled()
    }

    fn follow_own_losses(&self, writes: &Writes) {
        let Losses { found, reported } = writes.losses();
        self.replica_flags.suspects_loss.store(found > reported, Relaxed);
    }

    pub(super) fn note_loss(&self) {
        self.replica_flags.suspects_loss.store(true, Relaxed);
    }

    /// Compares the verifier of a drive's answer with those of its unflushed writes.
    pub(super) fn check_verifier(&self, answer: Receipt) {
        if self.is_replicated() && self.state.lock().writes.is_contradicted_by(answer) {
            self.note_loss();
        }
    }

    /// Flushes and probes every drive that holds a page, which finds any loss and any dead drive.
    /// No abandoned write lands afterwards. It can be dropped at any await.
    pub async fn flush_everything(&self) -> Result<(), IoError> {
        let drives = self.allocation().into_iter().map(|(drive, _)| drive);
        let drives: Vec<_> = drives.filter(|&drive| !self.env.drives.has_lost(drive)).collect();
        self.flush_drives(&drives, Class::UrgentCopy).await?;
        self.follow_own_losses(&self.state.lock().writes);
        let probe =
            |&drive| self.env.slots.call(drive, Command::Probe(self.id), self.env.slots.deadline());
        join_all(drives.iter().map(probe)).await.into_iter().try_for_each(|reply| reply.map(drop))
    }

    pub fn has_lost_pages(&self) -> bool {
        self.allocation().into_iter().any(|(drive, _)| self.env.drives.has_lost(drive))
    }

    pub fn bytes_of(&self, page: PageIndex) -> Range<u64> {
        let bytes = self.page_size.bytes();
        u64::from(page.0) * bytes..(u64::from(page.0) + 1) * bytes
    }

    /// The first runs of allocated pages from a byte on. There are more if it returns `most`.
    pub fn allocated_ranges(&self, from: u64, most: usize) -> Vec<Range<u64>> {
        let (state, mut runs) = (self.state.lock(), Vec::<Range<u64>>::new());
        let Ok(first) = u32::try_from(from / self.page_size.bytes()) else { return runs };
        for page in state.map.iter_from(PageIndex(first)).map(|(page, _)| self.bytes_of(page)) {
            if let Some(run) = runs.last_mut().filter(|run| run.end == page.start) {
                run.end = page.end;
            } else if runs.len() == most {
                break;
            } else {
                runs.push(page);
            }
        }
        runs
    }

    /// Whether every page of a range has a slot.
    pub fn is_allocated(&self, offset: u64, len: u32) -> bool {
        let state = self.state.lock();
        self.page_pieces(offset, len).all(|piece| state.map.get(piece.page).is_some())
    }

    /// Reads a chunk as a copy does, and not as a host does. `None` if its page has no slot.
    ///
    /// It may wait for a throttle, so it does not hold the gate. It can be dropped at any await.
    pub async fn read_chunk(&self, offset: u64, class: Class) -> Result<Option<Buffer>, IoError> {
        let (page, within) = self.page_size.locate(offset);
        let locate = || match &*self.state.lock() {
            State { closed: true, .. } => Err(IoError::NotOwner(None)),
            State { map, .. } => Ok(map.get(page)),
        };
        while let Some(location) = locate()? {
            let slot = self.slot_of(page, location);
            let range = SlotRange { slot, offset: within, len: CHUNK_BYTES, class };
            let deadline = self.env.slots.deadline();
            match self.env.slots.call(location.drive, Read(range), deadline).await {
                Ok(reply) => {
                    self.check_verifier(Receipt {
                        drive: location.drive,
                        verifier: reply.verifier,
                    });
                    return Ok(Some(reply.output.0));
                }
                Err(IoError::StaleSlot(_)) if locate()? != Some(location) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Returns once the regions of these bytes are marked durably.
    async fn mark(&self, offset: u64, len: u32) {
        let regions = widen(&(offset..offset + u64::from(len.max(1))), self.region_bytes());
        {
            let State { replica, writes, .. } = &mut *self.state.lock();
            if !covers(&replica.recent, &regions) {
                replica.recent.insert(regions.clone());
            }
            if covers(&replica.stored_marks, &regions) || !Safeguard::Marks.is_enabled() {
                return;
            }
            writes.replica.marks.insert(regions.clone());
        }
        Box::pin(self.store_writes()).await;
        let State { replica, writes, .. } = &mut *self.state.lock();
        if covers(&writes.replica.marks, &regions) {
            replica.stored_marks.insert(regions);
        }
    }
}

/// Each of these must run to its end.
impl Serving<'_> {
    pub async fn change(&self, mut mutation: Mutation) -> Result<(), IoError> {
        let (offset, len) = mutation.range().unwrap_or_default();
        self.volume.mark(offset, len).await;
        mutation.perform(self.volume, Via::of(&self.volume.env.cluster.node)).await.map(drop)
    }

    /// Writes bytes of the primary's, as a copy that a host may be waiting for.
    pub async fn repair(&self, offset: u64, mut data: Buffer) -> Result<(), IoError> {
        self.volume.mark(offset, data.len() as u32).await;
        let via = Via::of(&self.volume.env.cluster.node);
        self.volume.write_as(Class::UrgentCopy, offset, &mut data, false, via).await
    }

    /// Gives the pages of a range slots, for a write that is to follow. A home that takes no pages
    /// because it is failing or retired is this replica's fault, and no lack of space in the volume.
    pub async fn allocate(&self, offset: u64, len: u32) -> Result<(), IoError> {
        let volume = self.volume;
        volume.mark(offset, len).await;
        let deadline = volume.env.slots.deadline();
        let pages = volume.page_pieces(offset, len).map(|piece| piece.page);
        let missing = pages.filter(|&page| volume.location_of(page).is_none());
        let work: Vec<_> = missing.map(|it| volume.allocate(it, Fill::Zeros, deadline)).collect();
        let is_closed = |&drive: &DriveId| volume.env.drives.why_closed(drive).is_some();
        match join_all(work).await.into_iter().collect() {
            Err(IoError::NoSpace(why)) if volume.home().iter().any(is_closed) => {
                Err(IoError::Failed(why))
            }
            outcome => outcome,
        }
    }

    /// Clears the marks outside `busy` that have seen no change since the last call. The caller knows
    /// that all replicas agreed durably on the other bytes, at some moment after that call.
    pub async fn clear_marks(&self, busy: &ByteRanges) {
        {
            let State { replica, writes, .. } = &mut *self.volume.state.lock();
            let mut kept = std::mem::take(&mut replica.recent);
            kept.extend(busy.iter().map(|bytes| widen(bytes, self.volume.region_bytes())));
            let marks = &writes.replica.marks & &kept;
            if marks == writes.replica.marks {
                return;
            }
            replica.stored_marks = &replica.stored_marks & &marks;
            writes.replica.marks = marks;
        }
        self.volume.store_writes().await;
    }
}
