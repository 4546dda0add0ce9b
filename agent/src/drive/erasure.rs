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
use rustix::io::Errno;

use super::device::DriveFile;
use super::discard::{labelled_in_step, step_of};
use super::error::DriveError;
use super::handle::Drive;
use super::queue::Shared;
use crate::blocking;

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
        while !self.is_erased() {
            let first = self.erased_slots();
            let slots = first..step_of(&self.shared().layout, first).end.min(self.total_slots());
            let locks = self.lock_slots(slots.clone()).await;
            if self.slot_counts().used > 0 {
                return Err(EraseError::NotEmpty);
            }
            if self.erased_slots() == first && !slots.is_empty() {
                let (in_use, shared) = (self.use_file()?, Arc::clone(self.shared()));
                // The thread keeps the locks, because it goes on if this future is dropped.
                blocking(move || erase_step(in_use.file(), &shared, slots).map(|()| drop(locks)))
                    .await?;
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

/// Blocks.
fn erase_step(file: &DriveFile, shared: &Shared, slots: Range<u32>) -> Result<(), EraseError> {
    let layout = &shared.layout;
    let start = layout.offset_of(SlotIndex(slots.start));
    let bytes = slots.len() as u64 * layout.page_size.bytes();
    let has_data = file.skip_hole(start) < start + bytes;
    if has_data {
        if !labelled_in_step(file, layout, slots.start)?.is_empty() {
            return Err(EraseError::ForeignLabels);
        }
        file.erase(start, bytes)?;
    }
    // Discards, or an earlier run of the agent, may have left holes that are not durable yet.
    let is_last = slots.end == shared.state.lock().slots.total_slots();
    if has_data || is_last {
        file.flush()?;
    }
    // A reservation takes the lowest free slot and then waits for that slot's lock. So during
    // the first step it still holds its slot here, and during a later step it reset `erased`.
    let table = &mut shared.state.lock().slots;
    if table.erased == slots.start && table.used_slots() == 0 {
        table.erased = slots.end;
    }
    Ok(())
}
