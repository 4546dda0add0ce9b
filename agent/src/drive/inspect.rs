//! Shows what a running drive's slots hold, and verifies its label table against that.

use ballast_model::ids::{ReplicaId, SlotIndex};
use ballast_nbd::buffer::Buffer;

use super::device::Action;
use super::error::DriveError;
use super::format::{LABEL_BYTES, LABELS_PER_BLOCK, LABELS_PER_CHUNK, Record, Slot};
use super::handle::Drive;
use super::queue::{Class, LockKey, Precondition, Request};
use super::slots::Content;

/// A walk over the slots lets requests through after each stretch of this many.
const SLOTS_PER_STRETCH: u32 = 16_384;

impl Drive {
    /// What some slots hold. Requests wait meanwhile, so ask for some thousands at a time.
    pub(crate) fn contents(&self, slots: impl Iterator<Item = u32>) -> Vec<(SlotIndex, Content)> {
        let state = self.shared().state.lock();
        slots.map(SlotIndex).map(|index| (index, state.slots.content(index))).collect()
    }

    /// Whether a volume has any slot here.
    pub(crate) fn holds(&self, volume: ReplicaId) -> bool {
        self.shared().state.lock().slots.holds(volume)
    }

    /// Those of `slots` whose labels supersede their pages' earlier ones.
    pub(crate) fn superseding(&self, slots: &[(SlotIndex, Content)]) -> Vec<SlotIndex> {
        let table = &self.shared().state.lock().slots;
        let supersedes = |&&(index, content): &&(SlotIndex, Content)| {
            table.ranges.marks(index).supersedes && table.content(index) == content
        };
        slots.iter().filter(supersedes).map(|&(index, _)| index).collect()
    }

    /// A volume's slots, looked up a stretch at a time, as the caller comes to them.
    pub(crate) fn walk_slots_of(&self, volume: ReplicaId) -> impl Iterator<Item = Vec<Slot>> {
        let stretch = move |first| {
            self.shared().state.lock().slots.slots_of(volume, first, SLOTS_PER_STRETCH)
        };
        (0..self.total_slots()).step_by(SLOTS_PER_STRETCH as usize).map(stretch)
    }

    /// Where slot 0 begins on the device.
    pub(crate) fn slots_offset_bytes(&self) -> u64 {
        self.shared().layout.slots_offset
    }

    /// Reads the label table from the device. Returns the first `most` of the `wanted` slots
    /// whose label there is damaged, each with what it should say.
    pub(crate) async fn damaged_labels(
        &self,
        wanted: impl Fn(Content) -> bool,
        most: usize,
    ) -> Result<Vec<(SlotIndex, Content)>, DriveError> {
        let mut damaged = Vec::new();
        for first in (0..self.total_slots()).step_by(LABELS_PER_CHUNK as usize) {
            let count = LABELS_PER_CHUNK.min(self.total_slots() - first);
            // This read may overlap a change, so it only finds suspects.
            for (index, content) in self.mismatches(first, count).await? {
                if damaged.len() == most {
                    return Ok(damaged);
                }
                if wanted(content) {
                    let locks = &self.shared().locks;
                    let _slot = locks.lock(LockKey::Slot(index)).await;
                    let _block = locks.lock(LockKey::LabelBlock(index.0 / LABELS_PER_BLOCK)).await;
                    damaged.extend(self.mismatches(index.0, 1).await?);
                }
            }
        }
        Ok(damaged)
    }

    /// Only a slot that is free or sealed must match its label. Both states begin under the
    /// slot's lock, and the label is written before the lock is released.
    async fn mismatches(
        &self,
        first: u32,
        count: u32,
    ) -> Result<Vec<(SlotIndex, Content)>, DriveError> {
        let offset = self.shared().layout.label_offset(first);
        let buffer = Buffer::for_range(offset, count * LABEL_BYTES as u32);
        let (action, class) = (Action::Read, Class::UrgentCopy);
        let request = Request { action, class, slot: None, offset, buffer };
        let stored = self.shared().perform(Precondition::DriveOpen, request).await?;
        let slots = &self.shared().state.lock().slots;
        let labels = stored.as_chunks::<LABEL_BYTES>().0.iter().zip((first..).map(SlotIndex));
        let mismatch = |(bytes, index): (&[u8; LABEL_BYTES], _)| {
            let content = slots.content(index);
            let wrong = match content {
                Content::Damaged => true,
                Content::Free => *bytes != slots.stored_label(index),
                // The marks on the device may lag behind those in memory.
                Content::Sealed(label) => !matches!(
                    Record::decode(bytes, self.id(), index),
                    Some(Record::Sealed(stored, _)) if stored == label
                ),
                Content::Unsealed(_) | Content::Releasing(_) => false,
            };
            wrong.then_some((index, content))
        };
        Ok(labels.filter_map(mismatch).collect())
    }
}
