//! The kernel's `blk_io_trace` (version 7) and `blk_io_trace2` (version 8) events, in the byte
//! order of the machine that was traced. Each is followed by a payload, whose length it gives.

use super::{CUT_SHORT, Entry, Record, SECTOR_BYTES, Stage, scale_time};
use crate::trace::input::Input;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

/// The action's low byte. The next one holds flags, such as that for a cgroup in the payload.
const QUEUE: u8 = 1;
const ISSUE: u8 = 7;
const COMPLETE: u8 = 8;

/// Categories, in the action from bit 16 up.
const WRITE: u64 = 1 << 17;
const SCSI_COMMAND: u64 = 1 << 25;
const NOTIFY: u64 = 1 << 26;
const DISCARD: u64 = 1 << 29;
/// Version 8 has zone operations and writes of zeros up here.
const NEWER_OPERATIONS: u64 = !0 << 32;

/// Where an event's fields are. Time, sector and length are at 8, 16 and 24 in both versions.
struct Layout {
    len: usize,
    action_at: usize,
    action_len: usize,
    device_at: usize,
    payload_len_at: usize,
}

const VERSION_7: Layout =
    Layout { len: 48, action_at: 28, action_len: 4, device_at: 36, payload_len_at: 46 };
const VERSION_8: Layout =
    Layout { len: 64, action_at: 32, action_len: 8, device_at: 40, payload_len_at: 50 };

/// The version, and whether the event is big-endian.
fn magic(bytes: &[u8]) -> Option<(u8, bool)> {
    match *bytes {
        [version, 0x74, 0x61, 0x65, ..] => Some((version, false)),
        [0x65, 0x61, 0x74, version, ..] => Some((version, true)),
        _ => None,
    }
}

pub fn recognizes(sample: &[u8]) -> bool {
    // The magic's other bytes are letters, so only the version tells it from text.
    magic(sample).is_some_and(|(version, _)| version.is_ascii_control())
}

#[inline]
pub fn parse(input: &mut Input, tick_ns: u64) -> Result<Entry<'static>, Problem> {
    let start = input.peek(4)?;
    let (layout, big_endian) = match magic(start) {
        Some((7, big_endian)) => (VERSION_7, big_endian),
        Some((8, big_endian)) => (VERSION_8, big_endian),
        Some(_) => return Err(Problem::Expected("a blktrace event of version 7 or 8")),
        None if start.len() < 4 => (VERSION_7, false),
        None => return Err(Problem::Expected("the magic number that starts a blktrace event")),
    };
    let number = |event: &[u8], at: usize, len: usize| {
        let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        let bytes = event[at..at + len].iter();
        if big_endian { bytes.fold(0, push) } else { bytes.rev().fold(0, push) }
    };
    let mut len = layout.len;
    let header = input.peek(len)?;
    if header.len() == len {
        len += number(header, layout.payload_len_at, 2) as usize;
    }
    let event = input.take_bytes(len)?;
    if event.len() < len {
        return Ok(CUT_SHORT);
    }
    let action = number(event, layout.action_at, layout.action_len);
    let stage = match action as u8 {
        _ if action & NOTIFY != 0 => return Ok(Entry::OtherEvent),
        QUEUE => Stage::Queued,
        ISSUE => Stage::Issued,
        COMPLETE => Stage::Completed,
        _ => return Ok(Entry::OtherEvent),
    };
    let bytes = number(event, 24, 4);
    // A flush is a write of no bytes.
    if bytes == 0 || action & (SCSI_COMMAND | DISCARD | NEWER_OPERATIONS) != 0 {
        return Ok(Entry::Skip(Some(stage), SkipCause::NotReadOrWrite));
    }
    Ok(Entry::Request(Record {
        time_ns: scale_time(number(event, 8, 8), tick_ns)?,
        volume: VolumeName { text: &[], number: number(event, layout.device_at, 4) },
        offset: number(event, 16, 8).saturating_mul(SECTOR_BYTES),
        bytes,
        write: action & WRITE != 0,
        stage,
    }))
}
