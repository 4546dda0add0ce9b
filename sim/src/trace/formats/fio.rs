//! fio's I/O logs. After the line `fio version N iolog` come `FILE ACTION [OFFSET LENGTH]` lines.
//! Version 3 starts each with a time stamp; in version 2 only `wait` actions let time pass.

use super::fields;
use super::{CUT_SHORT, Entry, NOT_A_RECORD, Record, SECTOR_BYTES, Stage};
use crate::trace::input::Line;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

/// fio ignores shorter waits.
const MIN_WAIT_TICKS: u64 = 100;

/// The most lines of text above the version line.
const MAX_HEADINGS: usize = 32;

#[derive(Default)]
pub struct Fio {
    /// Whether lines have time stamps. `None` before the version line.
    stamped: Option<bool>,
    headings: usize,
    /// The sum of the `wait` actions since the version line.
    waited_ns: u64,
}

impl Fio {
    pub fn parse<'a>(&mut self, line: Line<'a>, tick_ns: u64) -> Result<Entry<'a>, Problem> {
        let mut text = line.text.trim_ascii();
        if let Some(version) = version(text) {
            self.stamped = Some(match version {
                b"2" => false,
                b"3" => true,
                _ => return Err(Problem::field("log's version", version, "2 or 3")),
            });
            // fio appends to an existing log, for a later run or for another job of the same run.
            self.waited_ns = 0;
            return Ok(Entry::NewPart);
        }
        let Some(stamped) = self.stamped else {
            self.headings += 1;
            if self.headings > MAX_HEADINGS || fields::digits(split_last_word(text).1).is_some() {
                return Err(Problem::Expected(
                    "\"fio version 2 iolog\" or \"fio version 3 iolog\"",
                ));
            }
            return Ok(NOT_A_RECORD);
        };
        let mut time_ns = self.waited_ns;
        if stamped {
            let stamp = fields::words(text).next().unwrap_or_default();
            time_ns = fields::time_ns(stamp, b'.', tick_ns)?;
            text = text[stamp.len()..].trim_ascii_start();
        }
        // From the right, since a file's name may have spaces.
        let (rest, length) = split_last_word(text);
        if is_any(length, &["add", "open", "close", "unlink"]) {
            return Ok(Entry::OtherEvent);
        }
        let (rest, offset) = split_last_word(rest);
        let (file, action) = split_last_word(rest);
        if file.is_empty() {
            return Err(Problem::Expected("the fields file, action, offset and length"));
        }
        let (offset, bytes) = (fields::whole("offset", offset)?, fields::whole("length", length)?);
        let write = is_any(action, &["write"]);
        if write || is_any(action, &["read"]) {
            // A length that has lost digits is hardly ever a whole number of sectors.
            if !line.ended && !bytes.is_multiple_of(SECTOR_BYTES) {
                return Ok(CUT_SHORT);
            }
            let volume = VolumeName { text: file, number: 0 };
            Ok(Entry::Request(Record {
                time_ns,
                volume,
                offset,
                bytes,
                write,
                stage: Stage::Queued,
            }))
        } else if is_any(action, &["trim", "sync", "datasync", "sync_file_range"]) {
            Ok(Entry::Skip(Some(Stage::Queued), SkipCause::NotReadOrWrite))
        } else if !stamped && is_any(action, &["wait"]) {
            if offset >= MIN_WAIT_TICKS {
                self.waited_ns = self.waited_ns.saturating_add(offset.saturating_mul(tick_ns));
            }
            Ok(Entry::OtherEvent)
        } else {
            Err(Problem::field("action", action, "one that this version of the log has"))
        }
    }
}

fn version(text: &[u8]) -> Option<&[u8]> {
    let mut words = fields::words(text);
    let version = (is_any(words.next()?, &["fio"]) && is_any(words.next()?, &["version"]))
        .then(|| words.next())??;
    is_any(words.next()?, &["iolog"]).then_some(version)
}

fn split_last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let start = text.iter().rposition(u8::is_ascii_whitespace).map_or(0, |blank| blank + 1);
    (text[..start].trim_ascii_end(), &text[start..])
}

fn is_any(word: &[u8], choices: &[&str]) -> bool {
    choices.iter().any(|choice| word.eq_ignore_ascii_case(choice.as_bytes()))
}
