//! The stamp: the block that records which agent used a drive last, and how recent the drive is.
//!
//! The block holds the record twice, each within one sector. So a torn write leaves an old or a new
//! record, and one damaged sector loses nothing.

use std::fs::File;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ballast_model::history::{History, Mark};
use ballast_model::ids::{AgentId, DriveId};
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use zerocopy::byteorder::{big_endian as be, little_endian as le};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::layout::STAMP_OFFSET;
use super::superblock::read_block;
use crate::drive::device::DriveFile;

const RECORD_BYTES: usize = 512;
const RECORDS_AT: [usize; 2] = [0, MAX_BLOCK_BYTES - RECORD_BYTES];
const HISTORY_BYTES: usize = 432;

const _: () = assert!(size_of::<Stored>() == RECORD_BYTES && History::MAX_BYTES <= HISTORY_BYTES);

/// A [`Stamp`] as it is on the drive.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    drive: be::U128,
    agent: be::U128,
    node_hash: le::U64,
    store_run: le::U64,
    store_step: le::U64,
    cluster_map_revision: le::U64,
    grant: le::U32,
    closed: u8,
    reserved: u8,
    history_len: le::U16,
    history: [u8; HISTORY_BYTES],
    /// One more than the slot's index, or 0.
    first_lost_slot: le::U32,
    checksum: le::U32,
}

impl Stored {
    fn expected_checksum(&self) -> u32 {
        crc32c::crc32c(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}

/// What the agent that last used a drive has written on it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stamp {
    pub agent: AgentId,
    /// The hash of the name of that agent's node.
    pub node_hash: u64,
    /// The agent's data directory had passed through this mark.
    pub store_mark: Mark,
    /// The revision of the agent's cluster map.
    pub cluster_map_revision: u64,
    /// The controller's grant under which the agent had the drive.
    pub grant: u32,
    /// The agent wrote nothing after this stamp.
    pub closed: bool,
    /// The drive's own history, with a step for each stamp.
    pub history: History,
    /// The slots from this one on were cut off the drive's file.
    pub first_lost_slot: Option<u32>,
}

impl Stamp {
    /// `None` if the drive has no sound stamp.
    pub fn load(file: &DriveFile, drive: DriveId) -> Option<Self> {
        Self::decode(&read_block(file, STAMP_OFFSET).ok()?, drive)
    }

    /// Like [`Self::load`], without taking the drive's lock. Blocks.
    pub fn peek(path: &Path, drive: DriveId) -> Option<Self> {
        let mut block = [0; MAX_BLOCK_BYTES];
        File::open(path).ok()?.read_exact_at(&mut block, STAMP_OFFSET).ok()?;
        Self::decode(&block, drive)
    }

    pub fn encode(&self, drive: DriveId) -> Buffer {
        let history = self.history.encode();
        let mut stored = Stored {
            drive: drive.as_u128().into(),
            agent: self.agent.as_u128().into(),
            node_hash: self.node_hash.into(),
            store_run: self.store_mark.run.into(),
            store_step: self.store_mark.step.into(),
            cluster_map_revision: self.cluster_map_revision.into(),
            grant: self.grant.into(),
            closed: self.closed.into(),
            history_len: (history.len() as u16).into(),
            first_lost_slot: self.first_lost_slot.map_or(0, |slot| slot + 1).into(),
            ..Stored::new_zeroed()
        };
        stored.history[..history.len()].copy_from_slice(&history);
        stored.checksum.set(stored.expected_checksum());
        let mut block = Buffer::zeroed(0, MAX_BLOCK_BYTES as u32);
        for at in RECORDS_AT {
            block[at..][..RECORD_BYTES].copy_from_slice(stored.as_bytes());
        }
        block
    }

    /// The later of the block's sound records.
    pub fn decode(block: &[u8], drive: DriveId) -> Option<Self> {
        let records = RECORDS_AT.map(|at| Self::decode_record(&block[at..][..RECORD_BYTES], drive));
        records.into_iter().flatten().max_by_key(|stamp| stamp.history.head().step)
    }

    fn decode_record(record: &[u8], drive: DriveId) -> Option<Self> {
        let stored = Stored::read_from_bytes(record).ok()?;
        if stored.checksum != stored.expected_checksum() || stored.drive != drive.as_u128() {
            return None;
        }
        Some(Self {
            agent: AgentId::from_u128(stored.agent.get()),
            node_hash: stored.node_hash.get(),
            store_mark: Mark { run: stored.store_run.get(), step: stored.store_step.get() },
            cluster_map_revision: stored.cluster_map_revision.get(),
            grant: stored.grant.get(),
            closed: stored.closed != 0,
            history: History::decode(stored.history.get(..stored.history_len.get().into())?)?,
            first_lost_slot: stored.first_lost_slot.get().checked_sub(1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRIVE: DriveId = DriveId::from_u128(9);

    fn stamp(runs: u64) -> Stamp {
        let mut history = History::default();
        (1..=runs).for_each(|run| history.advance(Mark { run, step: run }));
        Stamp {
            agent: AgentId::from_u128(1),
            node_hash: 2,
            store_mark: Mark { run: 3, step: 4 },
            cluster_map_revision: 5,
            grant: 6,
            closed: true,
            history,
            first_lost_slot: (runs > 1).then_some(0),
        }
    }

    #[test]
    fn a_stamp_reads_back_only_on_its_drive_and_survives_any_flipped_bit() {
        let mut block = stamp(100).encode(DRIVE);
        assert_eq!(Stamp::decode(&block, DriveId::from_u128(8)), None);
        for bit in 0..RECORD_BYTES * 8 {
            block[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Stamp::decode_record(&block[..RECORD_BYTES], DRIVE), None, "bit {bit}");
            assert_eq!(Stamp::decode(&block, DRIVE), Some(stamp(100)), "bit {bit}");
            block[bit / 8] ^= 1 << (bit % 8);
        }
    }

    #[test]
    fn a_stamp_has_the_bytes_of_released_drives() {
        let mut record = [0; 512];
        let bytes = [9, 1, 2, 3, 4, 5, 6, 1, 24, 1, 1, 148, 206, 69, 69];
        let offsets = [15, 31, 32, 40, 48, 56, 64, 68, 70, 80, 88, 508, 509, 510, 511];
        offsets.into_iter().zip(bytes).for_each(|(at, byte)| record[at] = byte);
        assert_eq!(*stamp(1).encode(DRIVE), [&record[..], &[0; 3072], &record].concat());
    }

    #[test]
    fn a_torn_stamp_is_the_later_of_its_halves() {
        for (first, second) in [(1, 2), (2, 1)] {
            let mut block = stamp(first).encode(DRIVE);
            block[RECORD_BYTES..].copy_from_slice(&stamp(second).encode(DRIVE)[RECORD_BYTES..]);
            assert_eq!(Stamp::decode(&block, DRIVE), Some(stamp(2)));
        }
    }
}
