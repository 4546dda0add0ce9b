//! What a primary and a replica tell each other: whose requests count, and which bytes may differ.

use std::ops::Range;

use ballast_model::ids::Term;
use serde::{Deserialize, Serialize};

/// Names one primary's hold on one replica. A replica follows only the highest that it has seen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Fence {
    pub term: Term,
    /// Grows with each start of the primary within its term, also across handovers.
    pub run: u64,
    /// Grows each time that this run begins anew with a replica.
    pub session: u64,
}

/// Some of a volume's bytes.
pub(crate) type ByteRanges = rangemap::RangeSet<u64>;

/// Every byte of any volume.
pub(crate) const ALL_BYTES: Range<u64> = 0..1 << 62;

pub(crate) fn covers(ranges: &ByteRanges, bytes: &Range<u64>) -> bool {
    ranges.get(&bytes.start).is_some_and(|range| range.end >= bytes.end)
}

/// The range from the multiple of `unit` below `bytes` to the one above.
pub(crate) fn widen(bytes: &Range<u64>, unit: u64) -> Range<u64> {
    bytes.start / unit * unit..bytes.end.next_multiple_of(unit)
}
