//! The formats with one request a row: MSR, SPC, Alibaba, SYSTOR, Tencent and DiskSim.
//!
//! Text above the first row is skipped, and so is its repetition further down, which joining files
//! leaves. Any other line that is not a request is an error.

use super::columns::{Column, Layout, Notation, Schema};
use super::fields::{self, MAX_FIELDS, Separator};
use super::{CUT_SHORT, Entry, NOT_A_RECORD, Record, SECTOR_BYTES, Stage};
use crate::trace::input::Line;
use crate::trace::volumes::VolumeName;
use crate::trace::{Problem, SkipCause};

/// The most lines of text above the first row.
const MAX_HEADINGS: usize = 32;

/// What errors call the field that tells reads from writes.
pub const DIRECTION_FIELD: &str = "direction";

pub struct Table {
    schema: &'static Schema,
    separator: Separator,
    layout: Layout,
    headings: Vec<Vec<u8>>,
    previous: Option<Row>,
    /// The fewest digits in a device's number so far.
    shortest_device: usize,
    /// The latest host's name in lower case, since Windows ignores its case.
    host: Vec<u8>,
}

/// Enough of a row to tell whether the next one is cut short.
#[derive(Clone, Copy)]
struct Row {
    fields: usize,
    last_field_len: usize,
    time_ns: u64,
}

impl Table {
    pub fn new(schema: &'static Schema, separator: Separator) -> Self {
        let layout = Layout::usual(schema);
        Self {
            schema,
            separator,
            layout,
            headings: Vec::new(),
            previous: None,
            shortest_device: usize::MAX,
            host: Vec::new(),
        }
    }

    #[inline]
    pub fn parse(&mut self, line: Line<'_>, tick_ns: u64) -> Result<Entry<'_>, Problem> {
        let mut fields = [&[][..]; MAX_FIELDS];
        let fields = self.separator.split(line.text, &mut fields);
        let Some(last_field) = fields.last() else { return Ok(Entry::Blank) };
        let record = match self.record(fields, tick_ns) {
            Ok(record) => record,
            Err(problem) => return self.heading(line.text, fields, problem),
        };
        let row =
            Row { fields: fields.len(), last_field_len: last_field.len(), time_ns: record.time_ns };
        let previous = self.previous.replace(row);
        let device_len = self.layout.get(Column::Device, fields).len();
        if !line.ended
            && let Some(previous) = previous
        {
            let ends_with = |column| self.layout.is_last(column, fields);
            // A size that has lost digits is hardly ever a whole number of sectors.
            if row.looks_cut_after(previous)
                || (ends_with(Column::Size) && !record.bytes.is_multiple_of(SECTOR_BYTES))
                || (ends_with(Column::Device) && device_len < self.shortest_device)
            {
                return Ok(CUT_SHORT);
            }
        }
        self.shortest_device = self.shortest_device.min(device_len);
        if self.layout.get(Column::Direction, fields).is_empty() {
            return Ok(Entry::Skip(Some(Stage::Queued), SkipCause::NotReadOrWrite));
        }
        self.host.clear();
        self.host.extend(record.volume.text.iter().map(u8::to_ascii_lowercase));
        let Record { time_ns, volume, offset, bytes, write, stage } = record;
        let volume = VolumeName { text: &self.host, number: volume.number };
        Ok(Entry::Request(Record { time_ns, volume, offset, bytes, write, stage }))
    }

    #[inline]
    fn record<'a>(&self, fields: &[&'a [u8]], tick_ns: u64) -> Result<Record<'a>, Problem> {
        let schema = self.schema;
        if !self.layout.fits(fields) {
            return Err(Problem::Expected(schema.shape));
        }
        let get = |column| self.layout.get(column, fields);
        // Spreadsheets use semicolons where the comma is the decimal mark.
        let point = if self.separator == Separator::Byte(b';') { b',' } else { b'.' };
        // First, so that an error in another field shows that the row is of this format.
        let direction = get(Column::Direction);
        let write = match schema.notation {
            // `parse` skips the row once its other fields have proved sound.
            Notation::WordOrBlank if direction.is_empty() => Ok(false),
            Notation::Word | Notation::WordOrBlank => word_means_write(direction),
            Notation::Digit => digit_means_write(direction),
            Notation::Flags => flags_mean_write(direction),
        }?;
        Ok(Record {
            time_ns: fields::time_ns(get(Column::Time), point, tick_ns)?,
            volume: VolumeName {
                text: get(Column::Host),
                number: fields::whole("device", get(Column::Device))?,
            },
            write,
            offset: fields::whole("offset", get(Column::Offset))?
                .saturating_mul(schema.offset_unit_bytes),
            bytes: fields::whole("size", get(Column::Size))?.saturating_mul(schema.size_unit_bytes),
            stage: Stage::Queued,
        })
    }

    /// Skips a line that is not a row if it is a heading, and otherwise reports `problem`.
    #[cold]
    fn heading(
        &mut self,
        text: &[u8],
        fields: &[&[u8]],
        problem: Problem,
    ) -> Result<Entry<'static>, Problem> {
        if self.headings.iter().any(|heading| heading == text) {
            return Ok(NOT_A_RECORD);
        }
        // A first row that is damaged still consists mostly of numbers.
        let numbers = fields.iter().filter(|field| field.first().is_some_and(u8::is_ascii_digit));
        let is_text = numbers.count() * 2 < fields.len().max(self.layout.min_fields());
        if self.previous.is_some() || !is_text || self.headings.len() == MAX_HEADINGS {
            return Err(problem);
        }
        self.layout = Layout::from_header(self.schema, fields)?.unwrap_or(self.layout);
        self.headings.push(text.to_vec());
        Ok(NOT_A_RECORD)
    }
}

impl Row {
    /// What is left of a cut row can still parse: it has lost fields, or digits of a time stamp.
    fn looks_cut_after(self, previous: Self) -> bool {
        self.fields < previous.fields
            || (self.last_field_len < previous.last_field_len && self.time_ns < previous.time_ns)
    }
}

#[inline]
fn word_means_write(word: &[u8]) -> Result<bool, Problem> {
    match word {
        [b'r' | b'R'] => Ok(false),
        [b'w' | b'W'] => Ok(true),
        _ if word.eq_ignore_ascii_case(b"read") => Ok(false),
        _ if word.eq_ignore_ascii_case(b"write") => Ok(true),
        _ => Err(Problem::field(DIRECTION_FIELD, word, "Read, Write, R or W")),
    }
}

#[inline]
fn digit_means_write(text: &[u8]) -> Result<bool, Problem> {
    match fields::whole(DIRECTION_FIELD, text) {
        Ok(digit @ (0 | 1)) => Ok(digit == 1),
        _ => Err(Problem::field(DIRECTION_FIELD, text, "0 for a read or 1 for a write")),
    }
}

/// DiskSim's flags are hexadecimal, with bit 0 set for a read. Allowing only two digits keeps
/// other tables of five numbers from passing for DiskSim.
#[inline]
fn flags_mean_write(text: &[u8]) -> Result<bool, Problem> {
    let flags = match text {
        b"0" | b"0.0" => Some(0),
        b"1" | b"1.0" => Some(1),
        _ => str::from_utf8(text)
            .ok()
            .and_then(|text| u8::from_str_radix(text.trim_start_matches("0x"), 16).ok()),
    };
    let flags =
        flags.ok_or_else(|| Problem::field(DIRECTION_FIELD, text, "hexadecimal flags up to ff"))?;
    Ok(flags & 1 == 0)
}
