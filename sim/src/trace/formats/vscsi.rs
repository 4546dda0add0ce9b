//! VMware's `vscsiStats` records, little-endian, for one virtual disk.
//!
//! | Version | Fields |
//! |---|---|
//! | 1 | u32 serial, u32 bytes, u32 segments, u16 opcode, u16 version, u64 sector, u64 time |
//! | 2 | u16 opcode, u16 version, u32 serial, u32 bytes, u32 segments, u64 sector, u64 time, u64 response |

use super::{CUT_SHORT, Entry, Record, SECTOR_BYTES, Stage, scale_time};
use crate::trace::input::Input;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

/// The records that must agree on a version. The format has no other mark.
const PROBED_RECORDS: usize = 8;

/// SCSI's READ (6), (10), (12) and (16).
const READS: [u8; 4] = [0x08, 0x28, 0xa8, 0x88];
/// WRITE in the same four lengths, and WRITE AND VERIFY (10), (12) and (16).
const WRITES: [u8; 7] = [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e];

#[derive(Clone, Copy)]
struct Layout {
    version: u8,
    len: usize,
    opcode_at: usize,
    bytes_at: usize,
}

const VERSION_1: Layout = Layout { version: 1, len: 32, opcode_at: 12, bytes_at: 4 };
const VERSION_2: Layout = Layout { version: 2, len: 40, opcode_at: 0, bytes_at: 8 };

impl Layout {
    fn of(sample: &[u8]) -> Option<Self> {
        [VERSION_1, VERSION_2].into_iter().find(|layout| {
            let mut records = sample.chunks_exact(layout.len).take(PROBED_RECORDS);
            sample.len() >= layout.len && records.all(|record| layout.fits(record))
        })
    }

    /// An opcode has one byte, and the major version is the high byte of its field.
    fn fits(self, record: &[u8]) -> bool {
        record[self.opcode_at + 1] == 0 && record[self.opcode_at + 3] == self.version
    }
}

pub fn recognizes(sample: &[u8]) -> bool {
    Layout::of(sample).is_some()
}

#[derive(Default)]
pub struct Vscsi {
    layout: Option<Layout>,
}

impl Vscsi {
    #[inline]
    pub fn parse(&mut self, input: &mut Input, tick_ns: u64) -> Result<Entry<'static>, Problem> {
        if self.layout.is_none() {
            self.layout = Layout::of(input.peek(PROBED_RECORDS * VERSION_2.len)?);
        }
        let layout = self.layout.unwrap_or(VERSION_1);
        let record = input.take_bytes(layout.len)?;
        if record.len() < layout.len {
            return Ok(CUT_SHORT);
        } else if !layout.fits(record) {
            return Err(Problem::Expected("a vscsi record of the file's version, 1 or 2"));
        }
        let opcode = record[layout.opcode_at];
        let write = WRITES.contains(&opcode);
        if !write && !READS.contains(&opcode) {
            return Ok(Entry::Skip(Some(Stage::Queued), SkipCause::NotReadOrWrite));
        }
        let (words, long_words) = (record.as_chunks().0, record.as_chunks().0);
        Ok(Entry::Request(Record {
            time_ns: scale_time(u64::from_le_bytes(long_words[3]), tick_ns)?,
            volume: VolumeName::default(),
            offset: u64::from_le_bytes(long_words[2]).saturating_mul(SECTOR_BYTES),
            bytes: u32::from_le_bytes(words[layout.bytes_at / 4]).into(),
            write,
            stage: Stage::Queued,
        }))
    }
}
