//! The parsers. Each turns one line or binary record into an [`Entry`], and knows nothing of
//! order, limits or other files.

mod biosnoop;
mod blkparse;
pub mod blktrace;
mod columns;
mod fields;
mod fio;
mod table;
pub mod vscsi;

pub use fields::Separator;
pub use table::DIRECTION_FIELD;

use super::input::{Input, Line};
use super::volumes::VolumeName;
use super::{Format, Problem, SkipCause};

const SECTOR_BYTES: u64 = 512;

/// Where on its way a request was seen. Only the kernel's events have the later stages.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// As the application made it: a Q event.
    Queued,
    /// As the driver got it, after merging: a D event.
    Issued,
    /// As the device finished it: a C event.
    Completed,
}

/// A read or write as its file gives it.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub time_ns: u64,
    pub volume: VolumeName<'a>,
    pub offset: u64,
    pub bytes: u64,
    pub write: bool,
    pub stage: Stage,
}

pub enum Entry<'a> {
    Request(Record<'a>),
    /// Something left out that the user should hear of, with its stage if it is a sound record.
    Skip(Option<Stage>, SkipCause),
    /// A sound record that is no request, such as a merge or the opening of a file.
    OtherEvent,
    /// The line with which a tool begins its output, and its clock.
    NewPart,
    /// An empty line or a summary.
    Blank,
}

const CUT_SHORT: Entry<'static> = Entry::Skip(None, SkipCause::CutShort);
const NOT_A_RECORD: Entry<'static> = Entry::Skip(None, SkipCause::NotARecord);

pub struct Parser {
    kind: Kind,
    /// The length of the time stamps' unit.
    tick_ns: u64,
    position: u64,
}

enum Kind {
    Blktrace,
    Vscsi(vscsi::Vscsi),
    Blkparse,
    Biosnoop,
    Fio(fio::Fio),
    Table(table::Table),
}

impl Parser {
    pub fn new(format: Format, separator: Separator, tick_ns: u64) -> Self {
        let table = |schema| Kind::Table(table::Table::new(schema, separator));
        let kind = match format {
            Format::Blktrace => Kind::Blktrace,
            Format::Vscsi => Kind::Vscsi(Default::default()),
            Format::Blkparse => Kind::Blkparse,
            Format::Biosnoop => Kind::Biosnoop,
            Format::Fio => Kind::Fio(Default::default()),
            Format::Msr => table(&columns::MSR),
            Format::Spc => table(&columns::SPC),
            Format::Alibaba => table(&columns::ALIBABA),
            Format::Systor => table(&columns::SYSTOR),
            Format::Tencent => table(&columns::TENCENT),
            Format::Disksim => table(&columns::DISKSIM),
        };
        Self { kind, tick_ns, position: 0 }
    }

    pub fn is_binary(&self) -> bool {
        matches!(self.kind, Kind::Blktrace | Kind::Vscsi(_))
    }

    /// The latest entry's byte offset or line number.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Returns `None` at the end of the file.
    #[inline]
    pub fn next<'a>(&'a mut self, input: &'a mut Input) -> Result<Option<Entry<'a>>, Problem> {
        if input.peek(1)?.is_empty() {
            return Ok(None);
        }
        self.position = if self.is_binary() { input.consumed_bytes() } else { self.position + 1 };
        let tick_ns = self.tick_ns;
        let entry = match &mut self.kind {
            Kind::Blktrace => blktrace::parse(input, tick_ns),
            Kind::Vscsi(vscsi) => vscsi.parse(input, tick_ns),
            Kind::Blkparse => parse_line(input.line()?, |line| blkparse::parse(line, tick_ns)),
            Kind::Biosnoop => parse_line(input.line()?, |line| biosnoop::parse(line, tick_ns)),
            Kind::Fio(fio) => parse_line(input.line()?, |line| fio.parse(line, tick_ns)),
            Kind::Table(table) => parse_line(input.line()?, |line| table.parse(line, tick_ns)),
        };
        entry.map(Some)
    }
}

/// Applies the rules that all text formats share.
#[inline]
fn parse_line<'a>(
    line: Line<'a>,
    parse: impl FnOnce(Line<'a>) -> Result<Entry<'a>, Problem>,
) -> Result<Entry<'a>, Problem> {
    match line.text.trim_ascii_start() {
        [] => Ok(Entry::Blank),
        // A comment is counted, since a spreadsheet's `#VALUE!` looks like one.
        [b'#', ..] => Ok(NOT_A_RECORD),
        _ if line.ended => parse(line),
        _ => parse(line).or(Ok(CUT_SHORT)),
    }
}

/// A binary record's time stamp in nanoseconds.
#[inline]
fn scale_time(ticks: u64, tick_ns: u64) -> Result<u64, Problem> {
    ticks.checked_mul(tick_ns).ok_or(Problem::Expected("a time stamp of less than 584 years"))
}
