//! What a copy costs: its bytes, its time, and the response time that it adds for hosts.

use super::cluster::{Applied, Cluster, Reading};
use super::facts::Facts;
use crate::queueing::{Speed, hol_response_seconds};
use crate::units::CHUNK_BYTES;

/// The fraction of a drive that copies are taken to get however busy it is.
const LEAST_COPY_UTILIZATION: f64 = 0.1;
/// The bandwidth of a drive of which only a request rate is known.
const ASSUMED_BYTES_PER_SECOND: f64 = 200e6;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct CopyCost {
    pub bytes: u64,
    pub seconds: f64,
    /// Summed over host requests.
    pub penalty_seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Out,
    In,
}

/// The time that a drive spends on a byte of a copy, and the penalty that hosts pay for it.
pub(super) fn per_byte(
    facts: &Facts,
    drive: usize,
    reading: &Reading,
    direction: Direction,
) -> (f64, f64) {
    let chunk = f64::from(CHUNK_BYTES);
    // A drive that serves c requests at once counts as one server that is c times as fast.
    let chunk_seconds = match facts.drives[drive].speed {
        Speed::Exponential { seconds } => seconds + chunk / ASSUMED_BYTES_PER_SECOND,
        Speed::Learned(model) => {
            let cost = if direction == Direction::Out { model.read } else { model.write };
            cost.seconds(1.0, chunk, 0.0) / cost.parallelism
        }
    };
    let host = (reading.now.utilization + facts.drives[drive].foreign)
        .clamp(0.0, 1.0 - LEAST_COPY_UTILIZATION);
    let copy = 1.0 - host;
    // The host's own service time adds the same with and without the copy, so it is left out.
    let delay_seconds = hol_response_seconds(0.0, host, chunk_seconds, copy);
    let seconds = chunk_seconds / copy / chunk;
    (seconds, seconds * reading.now.requests.max(0.0) * delay_seconds)
}

/// The cost of the last change, at the load that the drives had before it.
pub(super) fn of(cluster: &Cluster, applied: &Applied) -> CopyCost {
    let facts = cluster.facts;
    let mut cost = CopyCost::default();
    // For each touched drive: its own time, and the bytes that pass through it.
    let mut work = vec![(0.0, 0.0); applied.touched.len()];
    for (volume, old) in &applied.old {
        let new = &cluster.layouts[*volume];
        for (side, other, direction) in [(old, new, Direction::Out), (new, old, Direction::In)] {
            for (drive, bytes) in side.bytes_beyond(other) {
                let Some(at) = applied.touched.iter().position(|(d, _)| *d == drive) else {
                    continue;
                };
                let (seconds, penalty) = per_byte(facts, drive, &applied.touched[at].1, direction);
                work[at] = (work[at].0 + seconds * bytes as f64, work[at].1 + bytes as f64);
                cost.penalty_seconds += penalty * bytes as f64;
                if direction == Direction::In {
                    cost.bytes = cost.bytes.saturating_add(bytes.try_into().unwrap_or(u64::MAX));
                }
            }
        }
    }
    for (seconds, bytes) in work {
        let throttled = bytes / facts.policy.drive_copy_bytes_per_second as f64;
        cost.seconds = cost.seconds.max(seconds).max(throttled);
    }
    let node = |(drive, _): &(usize, Reading)| facts.drives[*drive].node;
    if applied.touched.windows(2).any(|pair| node(&pair[0]) != node(&pair[1])) {
        let throttled = cost.bytes as f64 / facts.policy.link_copy_bytes_per_second as f64;
        cost.seconds = cost.seconds.max(throttled);
    }
    cost
}
