//! `blkparse`'s default output: `8,16 3 5 0.000026421 3645 D R 4938888 + 256 [java]`, which is the
//! device, CPU, sequence number, seconds, process, action, kind, sector, sectors and command.

use super::fields::{self, digits};
use super::{CUT_SHORT, Entry, NOT_A_RECORD, Record, SECTOR_BYTES, Stage};
use crate::trace::input::Line;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

const SHAPE: &str =
    "the fields device, CPU, sequence, time, process, action, kind and sector + count";

/// How the lines start that `blkparse` prints around its events.
const SUMMARIES: [&str; 11] =
    ["CPU", "Total", "All", "Read", "Write", "PC", "IO", "Throughput", "Events", "Skips", "Input"];

/// `blkparse` subtracts the capture's start from unsigned nanoseconds, so an earlier event prints
/// as just under 2⁶⁴ ns: this many seconds, or their low 32 bits.
const WRAP_SECONDS: u64 = u64::MAX / 1_000_000_000;

/// How long before the start an event can be and still be known as wrapped.
const MAX_EARLY_SECONDS: u64 = 86_400;

pub fn parse(line: Line<'_>, tick_ns: u64) -> Result<Entry<'static>, Problem> {
    let mut words = fields::words(line.text);
    let first = words.next().unwrap_or_default();
    let Some(device) = device_number(first) else {
        let starts_with = |start: &&str| {
            first.get(..start.len()).is_some_and(|word| word.eq_ignore_ascii_case(start.as_bytes()))
        };
        let other = if line.ended { NOT_A_RECORD } else { CUT_SHORT };
        return Ok(if SUMMARIES.iter().any(starts_with) { Entry::Blank } else { other });
    };
    let mut next = || words.next().ok_or(Problem::Expected(SHAPE));
    let (cpu, _sequence, time, _process, action) = (next()?, next()?, next()?, next()?, next()?);
    fields::whole("CPU", cpu)?;
    let stage = match action {
        b"Q" | b"q" => Stage::Queued,
        b"D" | b"d" => Stage::Issued,
        b"C" | b"c" => Stage::Completed,
        _ if action.len() <= 2 && action.iter().all(u8::is_ascii_alphabetic) => {
            return Ok(Entry::OtherEvent);
        }
        _ => return Err(Problem::field("action", action, "a letter such as Q or D")),
    };
    let (kind, sector) = (next()?, next()?);
    let has = |letter: u8| kind.iter().any(|byte| byte.eq_ignore_ascii_case(&letter));
    let no_transfer = Ok(Entry::Skip(Some(stage), SkipCause::NotReadOrWrite));
    // A flush has no sector, and a SCSI command has its bytes in place of one.
    if has(b'D') || !(has(b'R') || has(b'W')) || matches!(sector, [b'[' | b'(', ..]) {
        return no_transfer;
    }
    match next()? {
        b"+" => {}
        [b'[' | b'(', ..] => return no_transfer,
        _ => return Err(Problem::Expected(SHAPE)),
    }
    let sectors = next()?;
    if !line.ended && next().is_err() {
        return Ok(CUT_SHORT);
    } else if is_wrapped(time) {
        return Ok(Entry::Skip(Some(stage), SkipCause::WrappedTime));
    }
    Ok(Entry::Request(Record {
        time_ns: fields::time_ns(time, b'.', tick_ns)?,
        volume: VolumeName { text: &[], number: device },
        offset: fields::whole("sector", sector)?.saturating_mul(SECTOR_BYTES),
        bytes: fields::whole("sector count", sectors)?.saturating_mul(SECTOR_BYTES),
        write: has(b'W'),
        stage,
    }))
}

/// One number for `major,minor`.
fn device_number(word: &[u8]) -> Option<u64> {
    let comma = word.iter().position(|&byte| byte == b',')?;
    let half = |text| u32::try_from(digits(text)?).ok().map(u64::from);
    Some(half(&word[..comma])? << 32 | half(&word[comma + 1..])?)
}

fn is_wrapped(time: &[u8]) -> bool {
    let seconds = time.split(|&byte| byte == b'.').next().and_then(digits).unwrap_or(0);
    [WRAP_SECONDS, WRAP_SECONDS & u64::from(u32::MAX)]
        .into_iter()
        .any(|wrap| (wrap - MAX_EARLY_SECONDS..=wrap).contains(&seconds))
}
