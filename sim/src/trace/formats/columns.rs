//! Which column holds what in the formats that are tables, by the format or by a header row.

use super::SECTOR_BYTES;
use crate::trace::Problem;

/// What a column holds.
#[derive(Clone, Copy)]
pub enum Column {
    Time,
    Host,
    Device,
    Direction,
    Offset,
    Size,
}

const COLUMNS: usize = Column::Size as usize + 1;

/// One format.
pub struct Schema {
    /// What an error says is expected.
    pub shape: &'static str,
    /// By [`Column`]: its place, and its names in header rows in lower case without punctuation.
    columns: [Option<(usize, &'static [&'static str])>; COLUMNS],
    /// The most fields in a row. More are two rows that lost the line ending between them.
    max_fields: usize,
    pub offset_unit_bytes: u64,
    pub size_unit_bytes: u64,
    pub notation: Notation,
}

/// How a format writes the direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    /// `Read` or `Write`, or their first letters.
    Word,
    /// The same, or nothing for a request that the capture saw no answer to.
    WordOrBlank,
    /// 0 for a read and 1 for a write.
    Digit,
    /// Hexadecimal flags, with bit 0 set for a read.
    Flags,
}

const TIME: &[&str] = &["time", "timestamp", "ts", "arrivaltime"];
const DIRECTION: &[&str] = &["type", "opcode", "op", "rw", "iotype", "operation"];
const BYTES: &[&str] = &["size", "length", "bytes"];

pub const MSR: Schema = Schema {
    shape: "the fields time, host, disk, Read or Write, offset, size and response time",
    columns: [
        Some((0, TIME)),
        Some((1, &["host", "hostname"])),
        Some((2, &["disk", "disknumber"])),
        Some((3, DIRECTION)),
        Some((4, &["offset"])),
        Some((5, BYTES)),
    ],
    max_fields: 7,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    notation: Notation::Word,
};

pub const SPC: Schema = Schema {
    shape: "the fields ASU, LBA, size, r or w, and time",
    columns: [
        Some((4, TIME)),
        None,
        Some((0, &["asu"])),
        Some((3, DIRECTION)),
        Some((1, &["lba"])),
        Some((2, BYTES)),
    ],
    max_fields: usize::MAX,
    offset_unit_bytes: SECTOR_BYTES,
    size_unit_bytes: 1,
    notation: Notation::Word,
};

pub const ALIBABA: Schema = Schema {
    shape: "the fields device, R or W, offset, size and time",
    columns: [
        Some((4, TIME)),
        None,
        Some((0, &["device", "deviceid"])),
        Some((1, DIRECTION)),
        Some((2, &["offset"])),
        Some((3, BYTES)),
    ],
    max_fields: 5,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    notation: Notation::Word,
};

pub const SYSTOR: Schema = Schema {
    shape: "the fields time, response time, R or W, LUN, offset and size",
    columns: [
        Some((0, TIME)),
        None,
        Some((3, &["lun"])),
        Some((2, DIRECTION)),
        Some((4, &["offset"])),
        Some((5, BYTES)),
    ],
    max_fields: 6,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    notation: Notation::WordOrBlank,
};

pub const TENCENT: Schema = Schema {
    shape: "the fields time, sector, sectors, 0 or 1, and volume",
    columns: [
        Some((0, TIME)),
        None,
        Some((4, &["volume", "volumeid"])),
        Some((3, DIRECTION)),
        Some((1, &["offset"])),
        Some((2, &["size"])),
    ],
    max_fields: 5,
    offset_unit_bytes: SECTOR_BYTES,
    size_unit_bytes: SECTOR_BYTES,
    notation: Notation::Digit,
};

pub const DISKSIM: Schema = Schema {
    shape: "the fields time, device, sector, sectors and flags",
    columns: [
        Some((0, TIME)),
        None,
        Some((1, &["device", "devno"])),
        Some((4, &["flags", "flag"])),
        Some((2, &["sector", "blkno", "lba"])),
        Some((3, &["sectors", "bcount", "size"])),
    ],
    max_fields: 5,
    offset_unit_bytes: SECTOR_BYTES,
    size_unit_bytes: SECTOR_BYTES,
    notation: Notation::Flags,
};

/// Where the columns are in one file.
#[derive(Clone, Copy)]
pub struct Layout {
    places: [Option<usize>; COLUMNS],
    min_fields: usize,
    max_fields: usize,
}

impl Layout {
    pub fn usual(schema: &Schema) -> Self {
        Self::new(schema.columns.map(|column| column.map(|(place, _)| place)), schema.max_fields)
    }

    fn new(places: [Option<usize>; COLUMNS], max_fields: usize) -> Self {
        let min_fields = places.iter().flatten().max().map_or(0, |last| last + 1);
        Self { places, min_fields, max_fields }
    }

    /// The layout that a header row gives, or `None` for other text. A header that moves some
    /// columns and leaves others unnamed is refused, since the usual order would misread the file.
    pub fn from_header(schema: &Schema, fields: &[&[u8]]) -> Result<Option<Self>, Problem> {
        let names: Vec<String> = fields.iter().map(|field| plain_name(field)).collect();
        let places = schema.columns.map(|column| {
            let (_, known) = column?;
            names.iter().position(|name| known.contains(&name.as_str()))
        });
        let usual = Self::usual(schema);
        let pairs = || places.iter().zip(&usual.places);
        if pairs().all(|(found, usual)| found.is_some() == usual.is_some()) {
            Ok(Some(Self::new(places, schema.max_fields.max(fields.len()))))
        } else if places.iter().flatten().count() > 1
            && fields.len() >= usual.min_fields
            && pairs().any(|(found, usual)| found.is_some() && found != usual)
        {
            Err(Problem::Expected(schema.shape))
        } else {
            Ok(None)
        }
    }

    pub fn min_fields(&self) -> usize {
        self.min_fields
    }

    #[inline]
    pub fn fits(&self, fields: &[&[u8]]) -> bool {
        (self.min_fields..=self.max_fields).contains(&fields.len())
    }

    pub fn is_last(&self, column: Column, fields: &[&[u8]]) -> bool {
        self.places[column as usize].is_some_and(|place| place + 1 == fields.len())
    }

    /// A column of a row that fits. It is empty if the format lacks it.
    #[inline]
    pub fn get<'a>(&self, column: Column, fields: &[&'a [u8]]) -> &'a [u8] {
        self.places[column as usize].map_or(&[], |place| fields[place])
    }
}

fn plain_name(field: &[u8]) -> String {
    let letters = field.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
}
