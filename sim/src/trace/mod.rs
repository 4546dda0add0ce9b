//! Block traces as one stream of requests in time order, whatever their format.
//!
//! A [`Source`] names the files and opens a [`Reader`]. Each file's bytes are decompressed
//! (`decode`), recognized (`detect`), parsed (`formats`) and sorted within a window (`stream`); the
//! reader merges the files as `parts` relates them. A record becomes a request, is counted in
//! [`Skipped`], or ends the trace with an error that names its location. Memory does not depend on
//! a trace's length.

mod decode;
mod detect;
mod error;
mod format;
mod formats;
mod input;
mod parts;
mod reader;
mod skipped;
mod source;
pub mod stats;
mod stream;
#[cfg(test)]
mod tests;
mod volumes;
mod window;

use std::ops::RangeInclusive;
use std::time::Duration;

use ballast_model::units::PageSize;

pub use decode::text_as_utf8;
pub use error::{Location, Problem, TraceError};
pub use format::{Format, TimeUnit, UnknownName};
pub use parts::{Devices, Timing};
pub use reader::Reader;
pub use skipped::{Skip, SkipCause, Skipped};
pub use source::Source;

/// The most files in one trace.
pub const MAX_FILES: usize = 1024;

/// The most volumes in one trace.
pub const MAX_VOLUMES: u32 = 1 << 16;

/// The longest request.
pub const MAX_REQUEST_BYTES: u32 = 1 << 30;

/// Every request ends below this offset, so that its pages have 32-bit numbers at any page size.
pub const MAX_VOLUME_BYTES: u64 = 1 << 51;

/// One read or write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// The time since the trace's first request. It never decreases.
    pub time: Duration,
    /// The volume, numbered from 0 in the order of first requests.
    pub volume: u32,
    /// The first byte in the volume.
    pub offset: u64,
    /// The length, from 1 to [`MAX_REQUEST_BYTES`].
    pub bytes: u32,
    /// Whether it is a write.
    pub write: bool,
}

impl Request {
    /// The numbers of the pages that it touches in its volume.
    pub fn pages(&self, size: PageSize) -> RangeInclusive<u32> {
        let last_byte = self.offset + u64::from(self.bytes.max(1)) - 1;
        size.locate(self.offset).0.0..=size.locate(last_byte).0.0
    }
}
