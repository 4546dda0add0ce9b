//! Where everything is on a drive: the superblocks, the stamp, the label table and the slots.

use std::path::Path;

use ballast_model::ids::SlotIndex;
use ballast_model::units::{Bytes, MIB, PageSize};
use ballast_nbd::buffer::MAX_BLOCK_BYTES;

use super::label::LABEL_BYTES;
use crate::drive::error::OpenError;

/// The smallest drive. It has room for one page of the default size.
pub const MIN_DRIVE_BYTES: u64 = 8 * MIB;

/// A drive uses no more slots than this: 1 PiB of default pages.
const MAX_SLOTS: u32 = 1 << 28;

pub const PRIMARY_OFFSET: u64 = 0;
pub const STAMP_OFFSET: u64 = MIB / 4;
pub const BACKUP_OFFSET: u64 = MIB / 2;
pub const TABLE_OFFSET: u64 = MIB;

/// Labels are written a block at a time.
pub const LABELS_PER_BLOCK: u32 = (MAX_BLOCK_BYTES / LABEL_BYTES) as u32;

pub fn label_offset(slot: u32) -> u64 {
    TABLE_OFFSET + u64::from(slot) * LABEL_BYTES as u64
}

/// Where a bound drive keeps its labels and its slots.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    pub page_size: PageSize,
    pub slots: u32,
    /// The end of the label table, and the start of slot 0.
    pub slots_offset: u64,
}

impl Layout {
    /// `None` if not even one slot fits.
    pub fn new(size_bytes: u64, page_size: PageSize) -> Option<Self> {
        let pages_in = |bytes: u64| (bytes / page_size.bytes()).min(MAX_SLOTS.into());
        let table_bytes = (pages_in(size_bytes) * LABEL_BYTES as u64).next_multiple_of(MIB);
        let slots_offset = TABLE_OFFSET + table_bytes;
        let slots = pages_in(size_bytes.checked_sub(slots_offset)?) as u32;
        (slots > 0).then_some(Self { page_size, slots, slots_offset })
    }

    /// The same, with an error for the drive at `path`.
    pub fn for_drive(path: &Path, size_bytes: u64, page_size: PageSize) -> Result<Self, OpenError> {
        Self::new(size_bytes, page_size).ok_or_else(|| OpenError::TooSmall {
            path: path.to_owned(),
            size: Bytes(size_bytes),
            needed: Bytes(TABLE_OFFSET + MIB + page_size.bytes()),
        })
    }

    pub fn offset_of(&self, slot: SlotIndex) -> u64 {
        self.slots_offset + u64::from(slot.0) * self.page_size.bytes()
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::{GIB, TIB};

    use super::*;

    #[test]
    fn labels_and_slots_fit_the_drive_without_overlapping() {
        for size_bytes in [MIN_DRIVE_BYTES, 16 * GIB + 4 * MIB + 1, 20 * TIB, u64::MAX] {
            for page_bytes in [MIB, 4 * MIB] {
                let layout = Layout::new(size_bytes, page_bytes.try_into().unwrap()).unwrap();
                let table_bytes = u64::from(layout.slots) * LABEL_BYTES as u64;
                assert!(TABLE_OFFSET + table_bytes <= layout.slots_offset);
                assert!(layout.offset_of(SlotIndex(layout.slots)) <= size_bytes);
            }
        }
        assert_eq!(Layout::new(64 * MIB, PageSize::default()).unwrap().slots, 15);
        assert_eq!(Layout::new(GIB, GIB.try_into().unwrap()), None);
    }
}
