//! Finds a file's format, separator and unit of time from its first bytes.
//!
//! Binary formats have marks. For text, every parser tries the sample and the one that reads the
//! most records wins, so detection and parsing cannot disagree about what a record is. A tie is refused.

use std::io::Cursor;

use super::error::quote;
use super::formats::{DIRECTION_FIELD, Entry, Parser, Separator, blktrace, vscsi};
use super::input::Input;
use super::{Format, Problem, TimeUnit};

const SAMPLE_BYTES: usize = 64 << 10;

/// The lines that each candidate tries.
const TRIAL_LINES: usize = 100;

/// Under this mean distance between time stamps, nanoseconds would mean over ten million requests
/// a second.
const MIN_STEP_OF_NANOSECONDS: u64 = 100;

/// From this mean distance on, milliseconds would mean under one request in 100 seconds.
const MAX_STEP_OF_MILLISECONDS: u64 = 100_000;

pub struct Detected {
    pub format: Format,
    pub time_unit: TimeUnit,
    pub parser: Parser,
}

/// Fills in what the user left open. Nothing of `input` is consumed.
pub fn detect(
    input: &mut Input,
    format: Option<Format>,
    time_unit: Option<TimeUnit>,
) -> Result<Detected, Problem> {
    let sample = input.peek(SAMPLE_BYTES)?;
    let (format, separator) = match format {
        None if blktrace::recognizes(sample) => (Format::Blktrace, Separator::Blanks),
        None if vscsi::recognizes(sample) => (Format::Vscsi, Separator::Blanks),
        _ if !matches!(format, Some(Format::Blktrace | Format::Vscsi))
            && matches!(sample, [0, ..] | [_, 0, ..]) =>
        {
            return Err(Problem::NotText);
        }
        None => best_text_format(sample, Format::ALL)?.ok_or_else(|| {
            let mut lines = sample.trim_ascii_start().split(|&byte| byte == b'\n');
            Problem::UnknownFormat(quote(lines.next().unwrap_or_default()))
        })?,
        // If nothing fits, the parser is to say why.
        Some(format) => best_text_format(sample, &[format])?
            .unwrap_or_else(|| (format, Separator::commonest_in(sample))),
    };
    let time_unit = match time_unit.or(format.time_unit()) {
        Some(unit) => unit,
        None => guess_disksim_unit(sample, separator)?,
    };
    Ok(Detected {
        format,
        time_unit,
        parser: Parser::new(format, separator, time_unit.nanoseconds()),
    })
}

/// How well a parser does on the sample. The fields are in order of importance.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    records: usize,
    /// Lines of the right shape with a bad value. Choosing their parser gets the user the cause.
    near_misses: usize,
    /// A header row that suits one format is an error in another that could read the same rows.
    accepted_headings: usize,
}

fn best_text_format(
    sample: &[u8],
    formats: &[Format],
) -> Result<Option<(Format, Separator)>, Problem> {
    let (mut best, mut rival) = (None, None);
    let mut best_fit = Fit::default();
    for &format in formats {
        for &separator in Separator::choices_for(format) {
            let fit = try_parser(Parser::new(format, separator, 1), sample);
            if fit.records + fit.near_misses > 0 && fit > best_fit {
                (best, best_fit, rival) = (Some((format, separator)), fit, None);
            } else if fit.records > 0 && fit == best_fit {
                rival = rival.or(best.is_some_and(|(best, _)| best != format).then_some(format));
            }
        }
    }
    match best.zip(rival) {
        Some(((format, _), rival)) => Err(Problem::AmbiguousFormat(format, rival)),
        None => Ok(best),
    }
}

fn try_parser(mut parser: Parser, sample: &[u8]) -> Fit {
    let mut input = Input::new(Cursor::new(sample.to_vec()));
    let (mut fit, mut misses) = (Fit::default(), 0);
    while fit.records + fit.near_misses + misses < TRIAL_LINES {
        match parser.next(&mut input) {
            Ok(None) | Err(Problem::LongLine) => break,
            Ok(Some(Entry::Blank)) => {}
            Ok(Some(Entry::Skip(None, _))) => fit.accepted_headings += 1,
            Ok(Some(_)) => fit.records += 1,
            Err(Problem::Field { name, .. }) if name != DIRECTION_FIELD => fit.near_misses += 1,
            Err(_) => misses += 1,
        }
    }
    fit
}

/// DiskSim writes milliseconds with a fraction; MQSim and SSDsim write whole nanoseconds. Whole
/// numbers that would make a believable trace in either unit are not guessed at.
fn guess_disksim_unit(sample: &[u8], separator: Separator) -> Result<TimeUnit, Problem> {
    // Reading in thousandths shows a fraction and still has room for nanoseconds since boot.
    const SCALE: u64 = 1000;
    let mut parser = Parser::new(Format::Disksim, separator, SCALE);
    let mut input = Input::new(Cursor::new(sample.to_vec()));
    let mut times = Vec::new();
    loop {
        match parser.next(&mut input) {
            Ok(Some(Entry::Request(record))) => times.push(record.time_ns),
            Ok(None) | Err(Problem::LongLine) => break,
            _ => {}
        }
    }
    times.sort_unstable();
    let (Some(first), Some(last)) = (times.first(), times.last()) else {
        // Either no line parses, which the parser will report, or the numbers are too large to be
        // anything else.
        return Ok(TimeUnit::Nanoseconds);
    };
    let step = (last - first) / SCALE / (times.len() as u64 - 1).max(1);
    let fractional = times.iter().any(|time| !time.is_multiple_of(SCALE));
    match (fractional, step) {
        (true, ..MAX_STEP_OF_MILLISECONDS) | (false, ..MIN_STEP_OF_NANOSECONDS) => {
            Ok(TimeUnit::Milliseconds)
        }
        (false, MAX_STEP_OF_MILLISECONDS..) => Ok(TimeUnit::Nanoseconds),
        _ => Err(Problem::AmbiguousTimeUnit),
    }
}
