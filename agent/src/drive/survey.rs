//! Reads from a claimed drive which volumes it holds, for a cluster that has no other record left.

use std::collections::BTreeMap;

use ballast_model::ids::{PageIndex, ReplicaId, SlotIndex};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;

use super::discovery::{ClaimedDrive, is_volatile};
use super::error::{During, OpenError};
use super::format::{Binding, LABELS_PER_CHUNK, Record};

/// What a drive's superblock and labels say.
pub(crate) struct Survey {
    pub binding: Binding,
    pub volatile: bool,
    /// For each volume, how many sealed slots it has, and the highest page among them.
    pub volumes: BTreeMap<ReplicaId, (u32, PageIndex)>,
}

impl ClaimedDrive {
    /// Writes nothing. `None` if the drive has never joined a cluster. Blocks.
    pub(crate) fn survey(&self) -> Result<Option<Survey>, OpenError> {
        let Some(binding) = self.superblock.binding else { return Ok(None) };
        let layout = self.superblock.layout(self.path(), binding.page_size)?;
        let (slots, mut volumes) = (layout.slots_in(self.superblock.size_bytes), BTreeMap::new());
        let mut labels = Buffer::zeroed(0, CHUNK_BYTES);
        for first in (0..slots).step_by(LABELS_PER_CHUNK as usize) {
            let offset = layout.label_offset(first);
            self.file.read_at(&mut labels, offset).during("read the labels of", self.path())?;
            for (bytes, index) in labels.as_chunks().0.iter().zip(first..slots) {
                // The rebuild of the page maps reports the labels that are damaged.
                if let Some(Record::Sealed(label, ..)) =
                    Record::decode(bytes, self.id(), SlotIndex(index))
                {
                    let (pages, last) = volumes.entry(label.volume).or_insert((0, label.page));
                    (*pages, *last) = (*pages + 1, label.page.max(*last));
                }
            }
        }
        Ok(Some(Survey { binding, volatile: is_volatile(self.path()), volumes }))
    }
}
