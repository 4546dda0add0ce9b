//! Host load on a drive or a volume.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use crate::output::{UNKNOWN, milliseconds};

/// Host requests that reached drives in the last few seconds. Without a report, no figure is known.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Load {
    reads_per_second: Option<f64>,
    writes_per_second: Option<f64>,
    read_bytes_per_second: Option<f64>,
    write_bytes_per_second: Option<f64>,
    flushes_per_second: Option<f64>,
    pub mean_ms: Option<f64>,
}

impl From<Option<v1::Load>> for Load {
    fn from(load: Option<v1::Load>) -> Self {
        Self {
            reads_per_second: load.map(|load| load.reads_per_second),
            writes_per_second: load.map(|load| load.writes_per_second),
            read_bytes_per_second: load.map(|load| load.read_bytes_per_second),
            write_bytes_per_second: load.map(|load| load.write_bytes_per_second),
            flushes_per_second: load.map(|load| load.flushes_per_second),
            mean_ms: load.and_then(|load| load.mean_response_seconds).map(|seconds| seconds * 1e3),
        }
    }
}

impl Load {
    /// Reads and writes together.
    pub fn requests_per_second(&self) -> Option<f64> {
        Some(self.reads_per_second? + self.writes_per_second?)
    }

    /// Reads and writes per second, or a dash where they are unknown.
    pub fn iops(&self) -> String {
        self.requests_per_second().map_or_else(|| "-".to_owned(), |rate| format!("{rate:.0}"))
    }

    /// The mean response, or a dash where nothing was asked.
    pub fn response(&self) -> String {
        self.mean_ms.map_or_else(|| "-".to_owned(), milliseconds)
    }

    /// All of it in a line.
    pub fn summary(&self) -> String {
        let figures = || {
            Some(format!(
                "{:.0} reads/s, {:.0} writes/s, {:.0} flushes/s, {}/s, mean response {}",
                self.reads_per_second?,
                self.writes_per_second?,
                self.flushes_per_second?,
                Bytes((self.read_bytes_per_second? + self.write_bytes_per_second?) as u64),
                milliseconds(self.mean_ms?)
            ))
        };
        let without = if self.requests_per_second().is_some() { "idle" } else { UNKNOWN };
        figures().unwrap_or_else(|| without.to_owned())
    }
}
