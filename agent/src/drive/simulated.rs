//! A drive on a device that a test supplies.

use std::path::PathBuf;
use std::sync::Weak;

use ballast_model::emulation::Profile;
use ballast_model::ids::{ClusterId, DriveId, SlotIndex};
use ballast_model::units::PageSize;
use ballast_nbd::buffer::MAX_BLOCK_BYTES;

pub use super::device::{Action, Clock, Command, Completion, Device};
use super::format::{
    BACKUP_OFFSET, Binding, Label, Layout, Marks, PRIMARY_OFFSET, Record, STAMP_OFFSET, Stamp,
    Superblock,
};
use super::handle::{Description, Drive};
use super::start::{load_labels, migrate};

/// Where a drive's slots begin. Everything before is zero on a new drive.
pub fn slots_offset(size_bytes: u64, page_size: PageSize) -> u64 {
    Layout::new(size_bytes, page_size).unwrap().slots_offset
}

/// The stamp among a drive's bytes.
pub fn stamp(bytes: &[u8], id: DriveId) -> Option<Stamp> {
    Stamp::decode(&bytes[STAMP_OFFSET as usize..][..MAX_BLOCK_BYTES], id)
}

/// The sealed labels among a drive's bytes.
pub fn sealed_labels(bytes: &[u8], id: DriveId, page_size: PageSize) -> Vec<(Label, Marks)> {
    let layout = Layout::new(bytes.len() as u64, page_size).unwrap();
    let sealed = |slot| {
        let stored = bytes[layout.label_offset(slot) as usize..].first_chunk().unwrap();
        match Record::decode(stored, id, SlotIndex(slot))? {
            Record::Sealed(label, marks) => Some((label, marks)),
            _ => None,
        }
    };
    (0..layout.slots_in(bytes.len() as u64)).filter_map(sealed).collect()
}

/// The formats that the two superblocks among a drive's bytes name.
pub fn formats(bytes: &[u8]) -> [u32; 2] {
    [PRIMARY_OFFSET, BACKUP_OFFSET]
        .map(|at| u32::from_le_bytes(*bytes[at as usize + 8..].first_chunk().unwrap()))
}

/// Takes out of a drive's bytes whatever format 1 lacks.
pub fn rewrite_in_format_1(bytes: &mut [u8]) {
    let superblock = Superblock::decode(&bytes[..MAX_BLOCK_BYTES]).unwrap();
    let block = Superblock { format: 1, ..superblock }.encode();
    for at in [PRIMARY_OFFSET, BACKUP_OFFSET] {
        bytes[at as usize..][..MAX_BLOCK_BYTES].copy_from_slice(&block);
    }
    bytes[STAMP_OFFSET as usize..][..MAX_BLOCK_BYTES].fill(0);
}

/// Whether a drive's bytes have a superblock from which a start can go on.
pub fn has_superblock(bytes: &[u8]) -> bool {
    let is_sound = |at: u64| Superblock::decode(&bytes[at as usize..][..MAX_BLOCK_BYTES]).is_ok();
    is_sound(PRIMARY_OFFSET) || is_sound(BACKUP_OFFSET)
}

/// `None` if the device fails while the superblock is written or the labels are read.
pub async fn start(
    id: DriveId,
    size_bytes: u64,
    page_size: PageSize,
    clock: Clock,
    mut device: Box<dyn Device>,
) -> Option<Drive> {
    let description = Description {
        id,
        name: "simulated".parse().unwrap(),
        tier: "ssd".parse().unwrap(),
        path: PathBuf::new(),
        emulate: None,
        volatile: false,
        layout: Layout::new(size_bytes, page_size).unwrap(),
        limit_bytes: None,
        disk: None,
        file: Weak::new(),
    };
    let binding = Some(Binding { cluster: ClusterId::from_u128(1), page_size });
    let superblock = Superblock { id, binding, ..Superblock::blank(size_bytes, None) };
    migrate(device.as_mut(), superblock).await.ok()?;
    let slots = load_labels(device.as_mut(), &description, size_bytes).await.ok()?;
    Some(Drive::launch(description, clock, slots, Profile::SSD.model(), device))
}
