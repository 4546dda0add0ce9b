//! The count of records that were read and are not requests.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Serialize, Serializer};

use super::Location;

/// Why a record was left out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum SkipCause {
    /// A title, a header row, a comment or other text among the records.
    NotARecord,
    /// A trim, a flush or another command.
    NotReadOrWrite,
    /// A read or write of no bytes.
    ZeroLength,
    /// An event from before the start of the capture, whose negative time wrapped around.
    WrappedTime,
    /// A Q or D event that first appears after later events were chosen to stand for requests.
    LateQueueEvent,
    /// The file ends within the record.
    CutShort,
}

impl fmt::Display for SkipCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NotARecord => "a heading or other text",
            Self::NotReadOrWrite => "neither a read nor a write",
            Self::ZeroLength => "a length of zero",
            Self::WrappedTime => "a wrapped time stamp",
            Self::LateQueueEvent => "a Q or D event in a capture that starts without them",
            Self::CutShort => "cut short by the end of the file",
        })
    }
}

/// The records left out for one cause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Skip {
    /// Why.
    pub cause: SkipCause,
    /// How many.
    pub count: u64,
    /// Where the first is.
    pub first: Location,
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cause, count, first } = self;
        match count {
            1 => write!(f, "skipped 1 record ({cause}) at {first}"),
            _ => write!(f, "skipped {count} records ({cause}), the first at {first}"),
        }
    }
}

/// The records left out, by cause. It serializes as a map from cause to count.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Skipped(BTreeMap<SkipCause, Skip>);

impl Skipped {
    /// How many records were left out for any cause.
    pub fn total(&self) -> u64 {
        self.iter().map(|skip| skip.count).sum()
    }

    /// How many records were left out for `cause`.
    pub fn count(&self, cause: SkipCause) -> u64 {
        self.0.get(&cause).map_or(0, |skip| skip.count)
    }

    /// Each cause that occurred.
    pub fn iter(&self) -> impl Iterator<Item = &Skip> {
        self.0.values()
    }

    pub(super) fn add(&mut self, cause: SkipCause, count: u64, first: impl FnOnce() -> Location) {
        let none_yet = || Skip { cause, count: 0, first: first() };
        self.0.entry(cause).or_insert_with(none_yet).count += count;
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for skip in other.iter() {
            self.add(skip.cause, skip.count, || skip.first.clone());
        }
    }
}

impl Serialize for Skipped {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|skip| (skip.cause, skip.count)))
    }
}
