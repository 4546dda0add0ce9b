//! Turns a model into the [`Ceiling`] that planners keep to.
//!
//! A planner adds up what each volume takes of a node, so it needs a cost that is linear in
//! requests and bytes, which the contention model's is not. The linear cost here is never lower
//! than the model's, for any mix of reads and writes of any size.

use super::MAX_REQUEST_BYTES;
use crate::load::Load;
use crate::snapshot::Ceiling;

/// The read shares that are tried have odds from 2 to the minus this up to 2 to this, for a few
/// large requests among many small ones can be most of the bytes.
const MAX_ODDS_EXPONENT: i32 = 26;
/// Covers the mixes that lie between those that are tried.
const MARGIN: f64 = 1.02;
/// The rates that a snapshot takes.
const RATES: (f64, f64) = (1e-3, 1e18);

/// `seconds` gives the least time in which a node serves a load.
pub(super) fn covering(node: &str, seconds: impl Fn(&Load) -> f64) -> Ceiling {
    let read = |bytes| Load { reads: 1.0, read_bytes: bytes, ..Load::default() };
    let write = |bytes| Load { writes: 1.0, write_bytes: bytes, ..Load::default() };
    let largest = MAX_REQUEST_BYTES as f64;
    // For each kind, the line from the smallest request's cost to the largest's.
    let chord = |one: &dyn Fn(f64) -> Load| {
        let fixed = seconds(&one(0.0));
        (fixed, (seconds(&one(largest)) - fixed) / largest)
    };
    let ((per_read, per_read_byte), (per_write, per_write_byte)) = (chord(&read), chord(&write));
    let scaled = |factor: f64| {
        let rate =
            |cost: f64| (cost > 0.0).then(|| (cost * factor).recip().clamp(RATES.0, RATES.1));
        Ceiling {
            node: node.to_owned(),
            reads_per_second: rate(per_read),
            writes_per_second: rate(per_write),
            read_bytes_per_second: rate(per_read_byte),
            write_bytes_per_second: rate(per_write_byte),
        }
    };

    // Contention can bulge above the chords, so they are raised to clear it everywhere.
    let (chords, mut bulge) = (scaled(1.0), 1.0f64);
    let sizes = || (0..=MAX_REQUEST_BYTES.ilog2()).map(|power| f64::from(1u32 << power));
    for (read_bytes, write_bytes) in sizes().flat_map(|a| sizes().map(move |b| (a, b))) {
        for exponent in -MAX_ODDS_EXPONENT..=MAX_ODDS_EXPONENT {
            let mix = read(read_bytes) * 2f64.powi(exponent) + write(write_bytes);
            bulge = bulge.max(seconds(&mix) / chords.utilization(&mix));
        }
    }
    scaled(bulge * MARGIN)
}
