//! Where everything is on a drive: the superblocks, the stamp, the label tables and the slots.
//!
//! The first label table is sized when the drive is bound, and the slots follow it. Once a drive has
//! grown past the slots that this table can label, each further run of slots has a table of its own
//! in front of it. So growing moves nothing.

use std::path::Path;

use ballast_model::ids::SlotIndex;
use ballast_model::units::{Bytes, CHUNK_BYTES, MIB, PageSize};
use ballast_nbd::buffer::MAX_BLOCK_BYTES;

use super::label::LABEL_BYTES;
use crate::drive::error::OpenError;

/// The smallest drive. It has room for one page of the default size.
pub const MIN_DRIVE_BYTES: u64 = 8 * MIB;

/// A drive uses no more slots than this: 1 PiB of default pages.
const MAX_SLOTS: u64 = 1 << 28;

pub const PRIMARY_OFFSET: u64 = 0;
pub const STAMP_OFFSET: u64 = MIB / 4;
pub const BACKUP_OFFSET: u64 = MIB / 2;
pub const TABLE_OFFSET: u64 = MIB;

/// The size of each further table. The size of the first table is a multiple of it.
pub const TABLE_BYTES: u64 = MIB;
const LABELS_PER_TABLE: u64 = TABLE_BYTES / LABEL_BYTES as u64;

/// Labels are written a block at a time.
pub const LABELS_PER_BLOCK: u32 = (MAX_BLOCK_BYTES / LABEL_BYTES) as u32;

/// Labels are read a chunk at a time. From a multiple of this number on, that many are adjacent.
pub const LABELS_PER_CHUNK: u32 = CHUNK_BYTES / LABEL_BYTES as u32;

/// Where a bound drive keeps each label and each slot, however large the drive becomes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    pub page_size: PageSize,
    /// The end of the first label table, and the start of slot 0.
    pub slots_offset: u64,
}

impl Layout {
    /// The layout of a drive that is bound at this size. `None` if not even one slot fits.
    pub fn new(size_bytes: u64, page_size: PageSize) -> Option<Self> {
        let pages = (size_bytes / page_size.bytes()).min(MAX_SLOTS);
        let slots_offset = TABLE_OFFSET + pages.div_ceil(LABELS_PER_TABLE) * TABLE_BYTES;
        Some(Self { page_size, slots_offset }).filter(|layout| layout.slots_in(size_bytes) > 0)
    }

    /// The same, with an error for the drive at `path`.
    pub fn for_drive(path: &Path, size_bytes: u64, page_size: PageSize) -> Result<Self, OpenError> {
        Self::new(size_bytes, page_size).ok_or_else(|| OpenError::TooSmall {
            path: path.to_owned(),
            size: Bytes(size_bytes),
            needed: Bytes(TABLE_OFFSET + TABLE_BYTES + page_size.bytes()),
        })
    }

    /// How many slots lie wholly within the drive's first `size_bytes`.
    pub fn slots_in(&self, size_bytes: u64) -> u32 {
        let (page_bytes, first) = (self.page_size.bytes(), self.first_table_labels());
        let bytes = size_bytes.saturating_sub(self.slots_offset);
        let further_bytes = bytes.saturating_sub(first * page_bytes);
        let run_bytes = TABLE_BYTES + LABELS_PER_TABLE * page_bytes;
        let slots = first.min(bytes / page_bytes)
            + further_bytes / run_bytes * LABELS_PER_TABLE
            + (further_bytes % run_bytes).saturating_sub(TABLE_BYTES) / page_bytes;
        slots.min(MAX_SLOTS) as u32
    }

    pub fn offset_of(&self, slot: SlotIndex) -> u64 {
        let further = u64::from(slot.0).checked_sub(self.first_table_labels());
        let tables = further.map_or(0, |further| further / LABELS_PER_TABLE + 1);
        self.slots_offset + tables * TABLE_BYTES + u64::from(slot.0) * self.page_size.bytes()
    }

    pub fn label_offset(&self, slot: u32) -> u64 {
        if u64::from(slot) < self.first_table_labels() {
            return TABLE_OFFSET + u64::from(slot) * LABEL_BYTES as u64;
        }
        let in_table = slot % LABELS_PER_TABLE as u32;
        let table = self.offset_of(SlotIndex(slot - in_table)) - TABLE_BYTES;
        table + u64::from(in_table) * LABEL_BYTES as u64
    }

    /// The offsets of the tables that a drive gains as it grows from `old` slots to `new`.
    pub fn tables_between(self, old: u32, new: u32) -> impl Iterator<Item = u64> {
        let first =
            u64::from(old).next_multiple_of(LABELS_PER_TABLE).max(self.first_table_labels());
        let firsts = (first..new.into()).step_by(LABELS_PER_TABLE as usize);
        firsts.map(move |slot| self.label_offset(slot as u32))
    }

    fn first_table_labels(&self) -> u64 {
        self.slots_offset.saturating_sub(TABLE_OFFSET) / LABEL_BYTES as u64
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::{GIB, TIB};

    use super::*;

    #[test]
    fn a_drive_that_has_not_grown_has_one_table_and_then_only_slots() {
        for size_bytes in [MIN_DRIVE_BYTES, 16 * GIB + 4 * MIB + 1, 64 * GIB, 20 * TIB, u64::MAX] {
            for page_bytes in [MIB, 4 * MIB] {
                let layout = Layout::new(size_bytes, page_bytes.try_into().unwrap()).unwrap();
                let slots = layout.slots_in(size_bytes);
                let fitting = (size_bytes - layout.slots_offset) / page_bytes;
                assert_eq!(u64::from(slots), fitting.min(MAX_SLOTS));
                assert!(layout.label_offset(slots - 1) < layout.slots_offset);
                let last = layout.slots_offset + u64::from(slots - 1) * page_bytes;
                assert_eq!(layout.offset_of(SlotIndex(slots - 1)), last);
            }
        }
        assert_eq!(Layout::new(64 * MIB, PageSize::default()).unwrap().slots_in(64 * MIB), 15);
        assert_eq!(Layout::new(GIB, GIB.try_into().unwrap()), None);
    }

    #[test]
    fn the_tables_and_slots_of_a_grown_drive_follow_each_other_without_a_gap() {
        for (bound_bytes, page_bytes) in [(8 * MIB, MIB), (100 * GIB, 4 * MIB), (2 * GIB, GIB)] {
            let layout = Layout::new(bound_bytes, page_bytes.try_into().unwrap()).unwrap();
            let (mut end, mut label) = (layout.slots_offset, TABLE_OFFSET);
            let mut table_end = end;
            for slot in 0..70_000 {
                let new_table = (label == table_end).then_some(end);
                assert!(layout.tables_between(slot, slot + 1).eq(new_table));
                if new_table.is_some() {
                    (label, table_end, end) = (end, end + MIB, end + MIB);
                }
                assert_eq!(layout.label_offset(slot), label);
                assert_eq!(layout.offset_of(SlotIndex(slot)), end);
                (label, end) = (label + LABEL_BYTES as u64, end + page_bytes);
                assert_eq!([end - 1, end].map(|size| layout.slots_in(size)), [slot, slot + 1]);
            }
        }
    }
}
