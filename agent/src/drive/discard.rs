//! Gives the space of free slots back: to the file system under a file, or to a device's own pool.
//!
//! No page is ever discarded. A slot is free only once its cleared label is durable. A step holds
//! the locks of its slots, for which a new reservation waits, and it leaves out each slot that is
//! not free in memory or has a label on the device.
//!
//! Nothing depends on what a free slot holds, so a discard needs no flush and no record. What an
//! earlier run has left undone is found by one sweep over the drive.

use std::collections::BTreeSet;
use std::ops::Range;

use ballast_model::ids::SlotIndex;
use ballast_model::units::MIB;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use rustix::io::Errno;
use tokio::sync::OwnedMutexGuard;

use super::device::DriveFile;
use super::error::DriveError;
use super::format::{LABEL_BYTES, LABELS_PER_BLOCK, LABELS_PER_CHUNK, Layout};
use super::handle::Drive;
use super::queue::LockKey;
use super::slots::Content;

/// How much one step discards or erases, unless a page is larger. An HDD takes half a second to
/// write that many zeros.
const STEP_BYTES: u64 = 64 * MIB;

/// The step that has `slot`. Its slots are adjacent, and their labels share a block.
pub(super) fn step_of(layout: &Layout, slot: u32) -> Range<u32> {
    let slots = (STEP_BYTES / layout.page_size.bytes()).clamp(1, LABELS_PER_BLOCK.into()) as u32;
    let first = slot - slot % slots;
    first..first + slots
}

/// The free slots that may still take space.
#[derive(Debug, Default)]
pub struct Discards {
    /// The first slot of each step in which a slot has been freed.
    freed: BTreeSet<u32>,
    /// How many slots, from the first on, the sweep has passed.
    swept: u32,
}

impl Discards {
    pub fn note_freed(&mut self, layout: &Layout, slot: SlotIndex) {
        self.freed.insert(step_of(layout, slot.0).start);
    }
}

impl Drive {
    /// Takes one step, and returns false if there was none to take. A step that fails is not
    /// repeated. Only one task at a time may call this.
    pub(crate) async fn discard_some(&self) -> Result<bool, DriveError> {
        let freed = self.shared().state.lock().discards.freed.pop_first();
        match freed {
            Some(slot) => self.discard_step_of(slot).await.map(|()| true),
            None => self.sweep().await,
        }
    }

    async fn sweep(&self) -> Result<bool, DriveError> {
        let (shared, layout, total) = (self.shared(), self.shared().layout, self.total_slots());
        let sweep_to = |slot: u32| shared.state.lock().discards.swept = slot.min(total);
        let swept = shared.state.lock().discards.swept;
        if swept == total {
            return Ok(false);
        }
        let stretch = swept..total.min(swept + LABELS_PER_CHUNK);
        let Some(&free) = self.free_among(stretch.clone()).first() else {
            sweep_to(stretch.end);
            return Ok(true);
        };
        let offset = layout.offset_of(SlotIndex(free));
        let data = self.on_file("find its data", move |file| Ok(file.skip_hole(offset))).await?;
        let slot = layout.slots_in(data);
        sweep_to(step_of(&layout, slot).end);
        self.discard_step_of(slot).await.map(|()| true)
    }

    async fn discard_step_of(&self, slot: u32) -> Result<(), DriveError> {
        let layout = self.shared().layout;
        let candidates = self.free_among(step_of(&layout, slot));
        let locks = self.lock_slots(candidates.clone()).await;
        let mut slots = self.free_among(candidates);
        if slots.is_empty() {
            return Ok(());
        }
        // The thread keeps the locks, because it goes on if this future is dropped.
        let discard = move |file: &DriveFile| {
            let _locks = locks;
            // On a disk that two machines reach, the other may have taken the drive over.
            let labelled = labelled_in_step(file, &layout, slot)?;
            slots.retain(|slot| !labelled.contains(slot));
            slots.chunk_by(|slot, next| slot + 1 == *next).try_for_each(|run| {
                let bytes = run.len() as u64 * layout.page_size.bytes();
                file.discard(layout.offset_of(SlotIndex(run[0])), bytes)
            })
        };
        self.on_file("discard free slots", discard).await
    }

    fn free_among(&self, slots: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let table = &self.shared().state.lock().slots;
        let is_free = |&slot: &u32| {
            slot < table.total_slots() && table.content(SlotIndex(slot)) == Content::Free
        };
        slots.into_iter().filter(is_free).collect()
    }

    /// `slots` ascend, so that no two callers wait for each other.
    pub(super) async fn lock_slots(
        &self,
        slots: impl IntoIterator<Item = u32>,
    ) -> Vec<OwnedMutexGuard<()>> {
        let mut locks = Vec::new();
        for slot in slots {
            locks.push(self.shared().locks.lock(LockKey::Slot(SlotIndex(slot))).await);
        }
        locks
    }
}

/// The slots in the step of `slot` whose labels on the device are not clear. Blocks.
pub(super) fn labelled_in_step(
    file: &DriveFile,
    layout: &Layout,
    slot: u32,
) -> Result<Vec<u32>, Errno> {
    let (step, first) = (step_of(layout, slot), slot - slot % LABELS_PER_BLOCK);
    let mut block = Buffer::zeroed(0, MAX_BLOCK_BYTES as u32);
    file.read_at(&mut block, layout.label_offset(first))?;
    let labels = block.chunks(LABEL_BYTES).zip(first..);
    let labelled = labels.filter(|(label, slot)| step.contains(slot) && *label != [0; LABEL_BYTES]);
    Ok(labelled.map(|(_, slot)| slot).collect())
}
