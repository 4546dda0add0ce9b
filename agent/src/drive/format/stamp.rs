//! The stamp: the block that records which agent used a drive last, and how recent the drive is.
//!
//! The block holds the record twice, each within one sector. So a torn write leaves an old or a new
//! record, and one damaged sector loses nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ballast_model::history::{History, Mark};
use ballast_model::ids::{AgentId, DriveId};
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};

use super::layout::STAMP_OFFSET;
use super::superblock::{field, read_block};
use crate::drive::device::DriveFile;

const RECORD_BYTES: usize = 512;
const RECORDS_AT: [usize; 2] = [0, MAX_BLOCK_BYTES - RECORD_BYTES];
const HISTORY_AT: usize = 72;
const CHECKSUM_AT: usize = RECORD_BYTES - 4;

const _: () = assert!(HISTORY_AT + History::MAX_BYTES <= CHECKSUM_AT);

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
        let (mut record, history) = ([0; RECORD_BYTES], self.history.encode());
        record[0..16].copy_from_slice(&drive.as_u128().to_be_bytes());
        record[16..32].copy_from_slice(&self.agent.as_u128().to_be_bytes());
        record[32..40].copy_from_slice(&self.node_hash.to_le_bytes());
        record[40..48].copy_from_slice(&self.store_mark.run.to_le_bytes());
        record[48..56].copy_from_slice(&self.store_mark.step.to_le_bytes());
        record[56..64].copy_from_slice(&self.cluster_map_revision.to_le_bytes());
        record[64..68].copy_from_slice(&self.grant.to_le_bytes());
        record[68] = self.closed.into();
        record[70..72].copy_from_slice(&(history.len() as u16).to_le_bytes());
        record[HISTORY_AT..][..history.len()].copy_from_slice(&history);
        let checksum = crc32c::crc32c(&record[..CHECKSUM_AT]);
        record[CHECKSUM_AT..].copy_from_slice(&checksum.to_le_bytes());
        let mut block = Buffer::zeroed(0, MAX_BLOCK_BYTES as u32);
        for at in RECORDS_AT {
            block[at..][..RECORD_BYTES].copy_from_slice(&record);
        }
        block
    }

    /// The later of the block's sound records.
    pub fn decode(block: &[u8], drive: DriveId) -> Option<Self> {
        let records = RECORDS_AT.map(|at| Self::decode_record(&block[at..][..RECORD_BYTES], drive));
        records.into_iter().flatten().max_by_key(|stamp| stamp.history.head().step)
    }

    fn decode_record(record: &[u8], drive: DriveId) -> Option<Self> {
        let (body, checksum) = record.split_at(CHECKSUM_AT);
        if checksum != crc32c::crc32c(body).to_le_bytes()
            || body[..16] != drive.as_u128().to_be_bytes()
        {
            return None;
        }
        let word = |at| u64::from_le_bytes(field(body, at));
        let history_bytes = u16::from_le_bytes(field(body, 70)).into();
        Some(Self {
            agent: AgentId::from_u128(u128::from_be_bytes(field(body, 16))),
            node_hash: word(32),
            store_mark: Mark { run: word(40), step: word(48) },
            cluster_map_revision: word(56),
            grant: u32::from_le_bytes(field(body, 64)),
            closed: body[68] != 0,
            history: History::decode(body[HISTORY_AT..].get(..history_bytes)?)?,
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
    fn a_torn_stamp_is_the_later_of_its_halves() {
        for (first, second) in [(1, 2), (2, 1)] {
            let mut block = stamp(first).encode(DRIVE);
            block[RECORD_BYTES..].copy_from_slice(&stamp(second).encode(DRIVE)[RECORD_BYTES..]);
            assert_eq!(Stamp::decode(&block, DRIVE), Some(stamp(2)));
        }
    }
}
