//! What a request costs on a drive.

use serde::{Deserialize, Serialize};

use crate::load::Load;

/// What one kind of request, reads or writes, costs on a drive.
///
/// A request of `b` bytes takes `overhead + b / bandwidth`, and the drive serves
/// `parallelism` of them at once at that speed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestCost {
    /// The fixed time of a request at a random place.
    pub overhead_seconds: f64,
    /// The fixed time of a request that begins where the last one ended.
    pub sequential_overhead_seconds: f64,
    /// The speed at which one request's bytes move.
    pub bytes_per_second: f64,
    /// How many requests the drive serves at once without slowing any. At least 1.
    pub parallelism: f64,
}

impl RequestCost {
    /// The summed service time of `requests` that carry `bytes` between them, of which the
    /// fraction `sequential_share` is sequential.
    pub fn seconds(&self, requests: f64, bytes: f64, sequential_share: f64) -> f64 {
        let overhead = self.overhead_seconds * (1.0 - sequential_share)
            + self.sequential_overhead_seconds * sequential_share;
        requests * overhead + bytes / self.bytes_per_second
    }
}

/// A drive's learned speed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DriveModel {
    /// The cost of reads.
    pub read: RequestCost,
    /// The cost of writes.
    pub write: RequestCost,
    /// The time of a flush, for which it takes the whole drive.
    #[serde(default)]
    pub flush_seconds: f64,
}

impl DriveModel {
    /// The summed service time of a load's requests.
    pub fn service_seconds(&self, load: &Load) -> f64 {
        let (read, write) = self.read_and_write_seconds(load);
        read + write + load.flushes * self.flush_seconds
    }

    /// The fraction of the drive's capacity that a load, given per second, takes.
    pub fn utilization(&self, load: &Load) -> f64 {
        let (read, write) = self.read_and_write_seconds(load);
        read / self.read.parallelism
            + write / self.write.parallelism
            + load.flushes * self.flush_seconds
    }

    fn read_and_write_seconds(&self, load: &Load) -> (f64, f64) {
        let requests = load.requests();
        let share = if requests > 0.0 { (load.sequential / requests).min(1.0) } else { 0.0 };
        (
            self.read.seconds(load.reads, load.read_bytes, share),
            self.write.seconds(load.writes, load.write_bytes, share),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utilization_counts_seeks_bytes_and_parallelism() {
        let cost = RequestCost {
            overhead_seconds: 0.008,
            sequential_overhead_seconds: 0.0,
            bytes_per_second: 1e8,
            parallelism: 2.0,
        };
        let model = DriveModel { read: cost, write: cost, flush_seconds: 0.01 };
        let load = Load { reads: 100.0, read_bytes: 1e7, sequential: 50.0, ..Load::default() };
        assert!((model.service_seconds(&load) - 0.5).abs() < 1e-12);
        assert!((model.utilization(&load) - 0.25).abs() < 1e-12);
        assert_eq!(model.utilization(&Load::default()), 0.0);
        assert!((model.utilization(&Load { flushes: 50.0, ..load }) - 0.75).abs() < 1e-12);
    }
}
