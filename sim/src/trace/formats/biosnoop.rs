//! The output of BCC's `biosnoop`: `1.774198 postgres 5270 nvme0n1 W 520198144 8192 0.48`, which
//! is the seconds, command, process, disk, kind, sector, bytes and milliseconds of latency. With
//! `-Q`, the milliseconds in the kernel's queue come before the latency.
//!
//! A line is stamped when its request completes, so the request arrived that much earlier.

use super::fields::{self, MAX_FIELDS, digits};
use super::{CUT_SHORT, Entry, NOT_A_RECORD, Record, SECTOR_BYTES, Stage};
use crate::trace::input::Line;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

const SHAPE: &str = "the fields time, command, process, disk, kind, sector, bytes and latency";

/// The longest time from arrival to completion. It is added to every time, because the first
/// requests arrived before zero.
const MAX_RESPONSE_NS: u64 = 3_600 * 1_000_000_000;

const MILLISECOND_NS: u64 = 1_000_000;

pub fn parse(line: Line<'_>, tick_ns: u64) -> Result<Entry<'_>, Problem> {
    let (mut words, mut count) = ([&[][..]; MAX_FIELDS], 0);
    for (place, word) in words.iter_mut().zip(fields::words(line.text)) {
        (*place, count) = (word, count + 1);
    }
    let (time, words) = (words[0], &words[..count]);
    if time.eq_ignore_ascii_case(b"TIME(s)") {
        return Ok(Entry::NewPart);
    } else if decimals(time).is_none() {
        return Ok(if line.ended { NOT_A_RECORD } else { CUT_SHORT });
    }
    // From the right, since a command's name may have spaces.
    let is_kind_sector_bytes = |three: &[&[u8]]| {
        three[0].iter().all(u8::is_ascii_alphabetic)
            && three[1..].iter().all(|word| digits(word).is_some())
    };
    let at = words.windows(3).rposition(is_kind_sector_bytes).ok_or(Problem::Expected(SHAPE))?;
    let ([_, _, .., disk], [kind, sector, bytes, delays @ ..]) = words.split_at(at) else {
        return Err(Problem::Expected(SHAPE));
    };
    match delays.last().and_then(|latency| decimals(latency)) {
        None => return Err(Problem::Expected(SHAPE)),
        Some(..2) if !line.ended => return Ok(CUT_SHORT),
        Some(_) => {}
    }
    let has = |letter: u8| kind.iter().any(|byte| byte.eq_ignore_ascii_case(&letter));
    let bytes = fields::whole("size", bytes)?;
    // A command to the device itself has no disk, which leaves the process in that place.
    if has(b'D') || !(has(b'R') || has(b'W')) || bytes == 0 || digits(disk).is_some() {
        return Ok(Entry::Skip(Some(Stage::Queued), SkipCause::NotReadOrWrite));
    }
    // The filter leaves out the letter that `-P` adds, and the -1 of an unknown time in the queue.
    let mut response_ns = 0u64;
    for delay in delays.iter().filter(|delay| decimals(delay).is_some()) {
        response_ns = response_ns.saturating_add(fields::time_ns(delay, b'.', MILLISECOND_NS)?);
    }
    let lead_ns = (MAX_RESPONSE_NS.checked_sub(response_ns))
        .ok_or(Problem::Expected("a latency of less than an hour"))?;
    Ok(Entry::Request(Record {
        time_ns: fields::time_ns(time, b'.', tick_ns)?.saturating_add(lead_ns),
        volume: VolumeName { text: disk, number: 0 },
        offset: fields::whole("sector", sector)?.saturating_mul(SECTOR_BYTES),
        bytes,
        write: has(b'W'),
        stage: Stage::Queued,
    }))
}

/// How many digits follow the point, if the word is a number that has one.
fn decimals(word: &[u8]) -> Option<usize> {
    let point = word.iter().position(|&byte| byte == b'.')?;
    let fraction = &word[point + 1..];
    digits(&word[..point]).and(digits(fraction)).map(|_| fraction.len())
}
