//! Erases the slots of an empty drive, which still hold the bytes of the pages that have left them.
//!
//! The drive stays open meanwhile, so the work can stop at any step and leaves nothing to undo.
//!
//! No page is ever erased. A step holds the locks of its slots, for which a new reservation waits,
//! and it begins only if the drive is empty in memory and those slots' labels are clear on the
//! device. A reservation also discards the progress so far.

use std::ops::Range;
use std::sync::Arc;

use ballast_model::ids::SlotIndex;
use ballast_model::units::MIB;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use rustix::io::Errno;

use super::device::DriveFile;
use super::error::DriveError;
use super::format::{LABEL_BYTES, LABELS_PER_BLOCK, Layout, label_offset};
use super::handle::Drive;
use super::queue::{LockKey, Precondition, Shared};
use crate::blocking;

/// How much one step erases, unless a page is larger. An HDD takes half a second over it.
const STEP_BYTES: u64 = 64 * MIB;

/// Why a drive was not erased.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EraseError {
    #[error("it still has slots in use")]
    NotEmpty,
    #[error("it has labels that this agent did not write, so another agent may be using it")]
    ForeignLabels,
    #[error("{0}; to give it up as it is, start the agent without it and retire it")]
    Io(#[from] Errno),
    #[error(transparent)]
    Drive(#[from] DriveError),
}

impl Drive {
    /// Makes every slot read as zeros, durably. Calls at the same time share the work, and a later
    /// call goes on where a dropped one has stopped.
    pub(crate) async fn erase(&self) -> Result<(), EraseError> {
        let (shared, layout) = (self.shared(), self.shared().layout);
        let step_slots = (STEP_BYTES / layout.page_size.bytes()).max(1) as u32;
        while !self.is_erased() {
            let first = self.erased_slots();
            let slots = first..layout.slots.min(first + step_slots);
            let mut locks = Vec::new();
            for slot in slots.clone() {
                locks.push(shared.locks.lock(LockKey::Slot(SlotIndex(slot))).await);
            }
            if let Some(step) = Step::begin(shared, slots)? {
                let file = self.file().ok_or_else(|| shared.closed_error())?;
                // The thread keeps the locks, because it goes on if this future is dropped.
                blocking(move || step.run(file).map(|()| drop(locks))).await?;
            }
        }
        Ok(())
    }

    /// How many slots, from the first on, have been erased since the last reservation.
    pub(crate) fn erased_slots(&self) -> u32 {
        self.shared().state.lock().slots.erased
    }

    pub(crate) fn is_erased(&self) -> bool {
        self.erased_slots() == self.total_slots()
    }
}

/// A step that is under way. The drive does not close until it has ended.
struct Step {
    shared: Arc<Shared>,
    slots: Range<u32>,
}

impl Step {
    /// `None` if these slots are no longer the next ones.
    fn begin(shared: &Arc<Shared>, slots: Range<u32>) -> Result<Option<Self>, EraseError> {
        let mut state = shared.state.lock();
        if state.slots.free_slots() != shared.layout.slots {
            return Err(EraseError::NotEmpty);
        }
        if state.slots.erased != slots.start || slots.is_empty() {
            return Ok(None);
        }
        shared.check(&state, Precondition::DriveOpen)?;
        state.changes += 1;
        Ok(Some(Self { shared: Arc::clone(shared), slots }))
    }

    /// Blocks.
    fn run(self, file: Arc<DriveFile>) -> Result<(), EraseError> {
        let layout = &self.shared.layout;
        let erased = erase_slots(&file, layout, &self.slots);
        // Whoever waits for the drive to close expects its file to be closed by then.
        drop(file);
        erased?;
        // A reservation takes the lowest free slot and then waits for that slot's lock. So during
        // the first step it still holds its slot here, and during a later step it reset `erased`.
        let table = &mut self.shared.state.lock().slots;
        if table.erased == self.slots.start && table.free_slots() == layout.slots {
            table.erased = self.slots.end;
        }
        Ok(())
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        self.shared.update(|state, _| state.changes -= 1);
    }
}

fn erase_slots(file: &DriveFile, layout: &Layout, slots: &Range<u32>) -> Result<(), EraseError> {
    let [start, end] = [slots.start, slots.end].map(|slot| layout.offset_of(SlotIndex(slot)));
    let has_data = file.skip_hole(start) < end;
    if has_data {
        if has_labels(file, slots)? {
            return Err(EraseError::ForeignLabels);
        }
        file.discard(start, end - start)?;
    }
    // An earlier run of the agent may have left holes that are not durable yet.
    if has_data || slots.end == layout.slots {
        file.flush()?;
    }
    Ok(())
}

fn has_labels(file: &DriveFile, slots: &Range<u32>) -> Result<bool, Errno> {
    let mut block = Buffer::zeroed(0, MAX_BLOCK_BYTES as u32);
    for number in slots.start / LABELS_PER_BLOCK..slots.end.div_ceil(LABELS_PER_BLOCK) {
        file.read_at(&mut block, label_offset(number * LABELS_PER_BLOCK))?;
        let mut labels = block.chunks(LABEL_BYTES).zip(number * LABELS_PER_BLOCK..);
        if labels.any(|(label, slot)| slots.contains(&slot) && label != [0; LABEL_BYTES]) {
            return Ok(true);
        }
    }
    Ok(false)
}
