//! What the rest of the agent can ask of a started drive.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::drive_model::DriveModel;
use ballast_model::emulation::Profile;
use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::io_scheduler::Discipline;
use ballast_model::learner::{Learned, Learner};
use ballast_model::load::Load;
use ballast_model::name::Name;
use ballast_model::throttle::CopyLimits;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::device::{Action, Clock, Device, DeviceNumber, DriveFile};
#[cfg(test)]
use super::device::{Fault, FaultyDevice, Switch};
use super::error::DriveError;
use super::format::{Digest, Layout, STAMP_OFFSET, Slot, Stamp};
use super::queue::{Class, Pending, Phase, Precondition, Request, Shared};
use super::slots::SlotTable;
use super::stats::{Condition, Counters, DriveSample, ForeignLoad, Totals};
use crate::types::DriveEpoch;

/// What stays true of a drive while it runs.
pub(super) struct Description {
    pub id: DriveId,
    pub name: Name,
    pub tier: Name,
    pub path: PathBuf,
    pub emulate: Option<Profile>,
    pub volatile: bool,
    pub layout: Layout,
    /// The size past which the drive does not grow with its device.
    pub limit_bytes: Option<u64>,
    /// The disk whose other users to watch.
    pub disk: Option<DeviceNumber>,
    pub file: Weak<DriveFile>,
}

/// A started drive. Clones are cheap, and dropping the last one closes it.
///
/// Any future may be dropped at any time. A dropped write happens before any later request to its
/// slot, or never. A dropped reservation, sealing or release runs to its end.
#[derive(Clone)]
pub struct Drive(Arc<Inner>);

struct Inner {
    description: Description,
    shared: Arc<Shared>,
    foreign: Option<Mutex<ForeignLoad>>,
    /// The low 64 bits of the ID of the volume that the last host request was for.
    last_volume: AtomicU64,
    #[cfg(test)]
    faults: Switch,
}

impl Drive {
    pub(super) fn launch(
        description: Description,
        clock: Clock,
        slots: SlotTable,
        model: impl Into<Learned>,
        device: Box<dyn Device>,
    ) -> Self {
        let (name, layout) = (description.name.clone(), description.layout);
        #[cfg(test)]
        let faults = Switch::default();
        #[cfg(test)]
        let device = Box::new(FaultyDevice::new(device, faults.clone(), layout.slots_offset));
        Self(Arc::new(Inner {
            shared: Shared::spawn(name, layout, clock, slots, Learner::new(model), device),
            foreign: description
                .disk
                .map(|disk| ForeignLoad::new(disk, Counters::read(disk)).into()),
            description,
            last_volume: AtomicU64::default(),
            #[cfg(test)]
            faults,
        }))
    }

    /// The identity in the drive's superblock.
    pub fn id(&self) -> DriveId {
        self.0.description.id
    }

    /// The drive's name on its node.
    pub fn name(&self) -> &Name {
        &self.0.description.name
    }

    /// The drive's tier.
    pub fn tier(&self) -> &Name {
        &self.0.description.tier
    }

    /// Where the drive was found.
    pub fn path(&self) -> &Path {
        &self.0.description.path
    }

    /// The emulated profile, such as `hdd` or `hdd x0.5`.
    pub fn emulation(&self) -> Option<String> {
        self.0.description.emulate.map(|profile| profile.to_string())
    }

    /// Whether its bytes are only in memory.
    pub fn is_volatile(&self) -> bool {
        self.0.description.volatile
    }

    /// How many slots the drive has, free or not.
    pub fn total_slots(&self) -> u32 {
        self.0.shared.state.lock().slots.total_slots()
    }

    pub(super) fn limit_bytes(&self) -> Option<u64> {
        self.0.description.limit_bytes
    }

    /// How many slots can be reserved.
    pub fn free_slots(&self) -> u32 {
        self.0.shared.state.lock().slots.free_slots()
    }

    /// The drive's speed, as learned so far.
    pub fn model(&self) -> DriveModel {
        self.0.shared.state.lock().dispatcher.model()
    }

    /// What the drive's next start should be given.
    pub fn learned(&self) -> Learned {
        self.0.shared.state.lock().learned
    }

    /// Each volume that has slots here, with the digest of [`Self::slots_of`] it.
    pub fn holdings(&self) -> Vec<(ReplicaId, Digest)> {
        self.0.shared.state.lock().slots.holdings()
    }

    /// A volume's slots, those being reserved or released included. It searches the whole drive.
    pub fn slots_of(&self, volume: ReplicaId) -> Vec<Slot> {
        self.walk_slots_of(volume).flatten().collect()
    }

    /// Notes a host request, and says whether the one before it was for another volume.
    pub(crate) fn changes_volume(&self, slot: Slot) -> bool {
        let volume = slot.label.volume.as_u128() as u64;
        self.0.last_volume.swap(volume, Ordering::Relaxed) != volume
    }

    /// A moment between the end of every request that has returned and now. It reads no clock.
    pub(crate) fn last_collected(&self) -> Instant {
        let nanos = self.0.shared.collected_nanos.load(Ordering::Relaxed);
        self.0.shared.clock.instant(Duration::from_nanos(nanos))
    }

    /// Reads `len` bytes at `offset` in the slot. They lie within one chunk, at any alignment.
    pub async fn read(
        &self,
        slot: Slot,
        offset: u32,
        len: u32,
        class: Class,
    ) -> Result<Buffer, DriveError> {
        self.check_range(offset, len as usize)?;
        let written = Precondition::Written(slot, self.geometry().touched(&(offset..offset + len)));
        let buffer = Buffer::for_range(offset.into(), len);
        let mut read = self.transfer(written, Action::Read, slot, offset, buffer, class);
        let outcome = (&mut read).await;
        let Some(buffer) = read.take_refused() else { return outcome };
        Box::pin(self.read_masked(slot, offset, buffer, class)).await
    }

    /// Writes a buffer that was made for `offset` in the slot, within one chunk.
    ///
    /// The caller ensures that no two writes under way touch the same 4 KiB block.
    pub async fn write(
        &self,
        slot: Slot,
        offset: u32,
        data: Buffer,
        class: Class,
    ) -> Result<(), DriveError> {
        self.check_range(offset, data.len())?;
        if data.as_ptr().addr() % MAX_BLOCK_BYTES != offset as usize % MAX_BLOCK_BYTES {
            return Err(DriveError::Misaligned { drive: self.name().clone(), offset });
        }
        let ranges = self.geometry().touched(&(offset..offset + data.len() as u32));
        let written = Precondition::Written(slot, ranges);
        let mut write = self.transfer(written, Action::Write, slot, offset, data, class);
        let outcome = (&mut write).await.map(drop);
        let Some(data) = write.take_refused() else { return outcome };
        Box::pin(self.write_first(slot, offset, data, class)).await
    }

    /// Makes durable everything that completed before the call, in this process or an earlier one.
    pub async fn flush(&self) -> Result<(), DriveError> {
        self.flush_for(Class::UrgentCopy).await
    }

    /// The same. No flush waits for a budget, so `class` only says whose load it counts as.
    pub async fn flush_for(&self, class: Class) -> Result<(), DriveError> {
        if self.0.shared.state.lock().slots.ranges.has_recent() {
            return Box::pin(self.flush_with_labels(class)).await;
        }
        self.0.shared.flush(Precondition::DriveOpen, class).await
    }

    /// Reads the stamp from the device. `None` if it has no sound one.
    pub(crate) async fn read_stamp(&self) -> Result<Option<Stamp>, DriveError> {
        let buffer = Buffer::for_range(STAMP_OFFSET, MAX_BLOCK_BYTES as u32);
        Ok(Stamp::decode(&self.transfer_stamp(Action::Read, buffer).await?, self.id()))
    }

    /// Writes the stamp, which the next flush makes durable. Only one task at a time may.
    pub(crate) async fn write_stamp(&self, stamp: &Stamp) -> Result<(), DriveError> {
        self.transfer_stamp(Action::Write, stamp.encode(self.id())).await.map(drop)
    }

    /// How many commands have changed a label or a slot since the drive started.
    pub(crate) fn changes(&self) -> u64 {
        self.shared().state.lock().dispatcher.changes
    }

    async fn transfer_stamp(&self, action: Action, buffer: Buffer) -> Result<Buffer, DriveError> {
        let class = Class::UrgentCopy;
        let request = Request { action, class, slot: None, offset: STAMP_OFFSET, buffer };
        self.shared().perform(Precondition::DriveOpen, request).await
    }

    /// Whether the drive still takes requests.
    pub(crate) fn is_open(&self) -> bool {
        self.0.shared.state.lock().phase == Phase::Open
    }

    /// Whether a flush has failed, so that writes may be lost and every later flush fails too.
    pub fn has_failed_flush(&self) -> bool {
        self.0.shared.has_failed_flush.load(Ordering::Relaxed)
    }

    pub(crate) async fn until_closed_or_failed(&self) {
        self.0.shared.closed_or_failed.cancelled().await;
    }

    /// The epoch in which the drive got its journal. It takes no lock.
    pub(crate) fn epoch(&self) -> DriveEpoch {
        self.0.shared.journal.get().map(|journal| journal.epoch).unwrap_or_default()
    }

    /// Whether the drive is failing, by what it has done in this run.
    pub(crate) fn condition(&self) -> Condition {
        self.0.shared.state.lock().dispatcher.health.condition()
    }

    /// Forgets past errors if an operator has cleared the drive since the last call.
    pub(crate) fn follow_clearances(&self, clearances: u32) {
        self.0.shared.state.lock().dispatcher.health.follow_clearances(clearances);
    }

    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// `None` once the drive is closed.
    pub(super) fn file(&self) -> Option<Arc<DriveFile>> {
        self.0.description.file.upgrade()
    }

    /// Limits copies, those that wait too. Until the first call there is no limit.
    pub fn set_copy_limits(&self, limits: CopyLimits) {
        let now = self.0.shared.clock.now();
        self.0.shared.update(|state, _| state.dispatcher.set_copy_limits(now, limits));
    }

    /// Chooses the order of host requests and copies. Until the first call hosts go first.
    pub fn set_discipline(&self, discipline: Discipline) {
        self.0.shared.update(|state, _| state.dispatcher.set_discipline(discipline));
    }

    /// What the drive has done since the last call.
    pub fn sample(&self) -> DriveSample {
        let mut watched = self.0.foreign.as_ref().map(Mutex::lock);
        let counters = watched.as_ref().and_then(|foreign| Counters::read(foreign.disk));
        let foreign = |own| {
            watched.as_mut().map_or_else(Load::default, |each| each.since_last(counters, own))
        };
        let mut state = self.0.shared.state.lock();
        state.dispatcher.sample(self.0.shared.clock.now(), foreign)
    }

    /// What the drive has done since it started.
    pub(crate) fn totals(&self) -> Totals {
        self.0.shared.state.lock().dispatcher.totals(self.0.shared.clock.now())
    }

    /// Finishes what is queued or under way, flushes and unlocks. Other requests fail as closed.
    /// It writes no label, so first writes since the last [`Self::flush`] stay in the journal.
    pub async fn close(&self) {
        self.0.begin_closing();
        self.0.shared.closed.cancelled().await;
    }

    /// Starts closing if no slot is in use, so that none will be. [`Self::close`] does the rest.
    /// With `erased`, no slot may have been used since [`Self::erase`] either.
    pub(crate) fn begin_closing_if_empty(&self, erased: bool) -> bool {
        self.0.shared.update(|state, _| {
            let empty = state.slots.used_slots() == 0
                && (!erased || state.slots.erased == state.slots.total_slots());
            if empty && state.phase == Phase::Open {
                state.phase = Phase::Closing;
            }
            empty
        })
    }

    #[cfg(test)]
    pub(crate) fn is_idle(&self) -> bool {
        self.0.shared.state.lock().dispatcher.is_idle()
    }

    /// Makes the drive misbehave from now on.
    #[cfg(test)]
    pub(crate) fn inject(&self, fault: Fault) {
        self.0.faults.set(fault);
    }

    fn check_range(&self, offset: u32, len: usize) -> Result<(), DriveError> {
        let in_page = u64::from(offset) < self.0.description.layout.page_size.bytes();
        if in_page && (1..=(CHUNK_BYTES - offset % CHUNK_BYTES) as usize).contains(&len) {
            Ok(())
        } else {
            Err(DriveError::BadRange { drive: self.name().clone(), offset, len })
        }
    }

    pub(super) fn transfer(
        &self,
        precondition: Precondition,
        action: Action,
        slot: Slot,
        offset: u32,
        buffer: Buffer,
        class: Class,
    ) -> Pending<'_> {
        let offset = self.0.description.layout.offset_of(slot.index) + u64::from(offset);
        let request = Request { action, class, slot: Some(slot.index), offset, buffer };
        self.0.shared.perform(precondition, request)
    }
}

impl Inner {
    /// Returns whether nothing is left to write.
    fn begin_closing(&self) -> bool {
        #[cfg(test)]
        self.faults.set(Fault::None);
        self.shared.update(|state, wakers| {
            if state.phase == Phase::Open {
                state.phase = Phase::Closing;
                state.dispatcher.refuse_unpaid_copies(None, &self.shared.closed_error(), wakers);
            }
            state.is_idle()
        })
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        // The drive's task may not run before someone claims the drive again.
        if self.begin_closing()
            && let Some(file) = self.description.file.upgrade()
        {
            file.unlock();
        }
    }
}

impl fmt::Debug for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Drive({}, {})", self.name(), self.id())
    }
}
