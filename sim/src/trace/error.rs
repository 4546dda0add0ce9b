//! Why a trace cannot be read, and where.

use std::{fmt, io};

use ballast_model::units::Bytes;

use super::input::MAX_LINE_BYTES;
use super::{Format, MAX_FILES, MAX_REQUEST_BYTES, MAX_VOLUME_BYTES, MAX_VOLUMES};

/// The most of a file's text that a message repeats.
const MAX_QUOTED_CHARS: usize = 60;

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    /// Something is wrong with a file as a whole.
    #[error("{file}: {problem}")]
    File {
        /// The file's path, or "standard input".
        file: String,
        /// What is wrong.
        problem: Problem,
    },
    /// Something is wrong with one record.
    #[error("{location}: {problem}")]
    Record {
        /// Where the record is.
        location: Location,
        /// What is wrong.
        problem: Problem,
    },
    /// The source names this many files.
    #[error("a trace has 1 to {MAX_FILES} files, and this one has {0}")]
    FileCount(usize),
}

/// A record's location in a file, after decompression.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    pub(super) file: String,
    pub(super) binary: bool,
    /// A byte offset if `binary`, and otherwise a line number.
    pub(super) position: u64,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} {}", self.file, if self.binary { "byte" } else { "line" }, self.position)
    }
}

/// What is wrong with a file or a record.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// Opening, reading or decompressing failed.
    #[error("cannot read it: {0}")]
    Read(io::Error),
    /// A pipe could not be saved for a second pass.
    #[error("cannot copy it to a temporary file (TMPDIR chooses the folder): {0}")]
    Spool(io::Error),
    /// The file is packed in another way than gzip or zstd.
    #[error("this is {kind} data; unpack it with `{command}`, into a file or a pipe")]
    Packed {
        /// The kind of packing.
        kind: &'static str,
        /// A command that undoes it.
        command: &'static str,
    },
    /// No format fits the file, which starts with this text.
    #[error("no known trace format starts with {0}; name one with --format to see what is amiss")]
    UnknownFormat(String),
    /// The file has a zero byte at its start, and is in no binary format.
    #[error(
        "it is an unknown binary format, or UTF-16 without a byte-order mark; save text as UTF-8"
    )]
    NotText,
    /// The file differs in format from the files before it.
    #[error("its format is {0}, but the files before it are {1}; a trace has one format")]
    MixedFormats(Format, Format),
    /// The file's first lines suit two formats equally well.
    #[error("it reads as both {0} and {1}; give --format {0} or --format {1}")]
    AmbiguousFormat(Format, Format),
    /// Another file has a device of the same name, which may or may not be the same device.
    #[error(
        "another file also has this device, and nothing says whether the two are one; \
         give --devices same or --devices separate"
    )]
    AmbiguousDevices,
    /// The time stamps do not say when the file ran, relative to the others.
    #[error(
        "nothing says whether it ran at the same time as the other files; give --timing \
         side-by-side, --timing consecutive (in the order named) or --timing one-clock (the time \
         stamps compare as they are)"
    )]
    AmbiguousTiming,
    /// A second part begins within the file.
    #[error(
        "the clock starts again, and nothing says whether the file's parts ran at the same time; \
         give --timing side-by-side or --timing consecutive, or --timing one-clock if the file \
         is only out of order"
    )]
    ClockRestarts,
    /// The time stamps could be in more than one unit.
    #[error("the unit of its time stamps is ambiguous; give --time-unit ms, us, ns or s")]
    AmbiguousTimeUnit,
    /// There is not one request.
    #[error("it holds no reads or writes")]
    NoRequests,
    /// A line is too long to be a record.
    #[error("the line is longer than {MAX_LINE_BYTES} bytes")]
    LongLine,
    /// A record does not have its format's shape.
    #[error("expected {0}")]
    Expected(&'static str),
    /// A field holds something else than it should.
    #[error("the {name} is {text}, which is not {wanted}")]
    Field {
        /// What the field stands for.
        name: &'static str,
        /// What it holds, quoted.
        text: String,
        /// What it should hold.
        wanted: &'static str,
    },
    /// A request is too long.
    #[error("the request is longer than {}", Bytes(MAX_REQUEST_BYTES.into()))]
    LongRequest,
    /// A request is too far into its volume.
    #[error("the request ends beyond {}", Bytes(MAX_VOLUME_BYTES))]
    FarRequest,
    /// There are too many volumes.
    #[error("the trace has more than {MAX_VOLUMES} volumes")]
    TooManyVolumes,
    /// A request belongs before more than this many of those that precede it.
    #[error(
        "the request is more than {0} requests out of time order; \
         sort the file by time, or split it into its parts"
    )]
    Disorder(usize),
    /// A request is this many days after the one before it in time.
    #[error(
        "the request is {0} days after the one before it in time; \
         one of their time stamps is damaged, or --time-unit is wrong"
    )]
    TimeJump(u64),
}

impl Problem {
    pub(super) fn field(name: &'static str, text: &[u8], wanted: &'static str) -> Self {
        Self::Field { name, text: quote(text), wanted }
    }

    pub(super) fn in_file(self, file: &str) -> TraceError {
        TraceError::File { file: file.to_owned(), problem: self }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Read(error)
    }
}

/// The start of `text`, escaped so that a terminal shows it and does not obey it.
pub(super) fn quote(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
