//! Host load on a drive or a volume.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use crate::output::milliseconds;

/// Host requests that reached drives in the last few seconds.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Load {
    pub reads_per_second: f64,
    pub writes_per_second: f64,
    pub read_bytes_per_second: f64,
    pub write_bytes_per_second: f64,
    pub flushes_per_second: f64,
    pub mean_ms: Option<f64>,
}

impl From<Option<v1::Load>> for Load {
    fn from(load: Option<v1::Load>) -> Self {
        let load = load.unwrap_or_default();
        Self {
            reads_per_second: load.reads_per_second,
            writes_per_second: load.writes_per_second,
            read_bytes_per_second: load.read_bytes_per_second,
            write_bytes_per_second: load.write_bytes_per_second,
            flushes_per_second: load.flushes_per_second,
            mean_ms: load.mean_response_seconds.map(|seconds| seconds * 1e3),
        }
    }
}

impl Load {
    /// Reads and writes per second.
    pub fn iops(&self) -> String {
        format!("{:.0}", self.reads_per_second + self.writes_per_second)
    }

    /// The mean response, or a dash where nothing was asked.
    pub fn response(&self) -> String {
        self.mean_ms.map_or_else(|| "-".to_owned(), milliseconds)
    }

    /// All of it in a line.
    pub fn summary(&self) -> String {
        let Some(mean_ms) = self.mean_ms else { return "idle".to_owned() };
        let bytes = Bytes((self.read_bytes_per_second + self.write_bytes_per_second) as u64);
        format!(
            "{:.0} reads/s, {:.0} writes/s, {:.0} flushes/s, {bytes}/s, mean response {}",
            self.reads_per_second,
            self.writes_per_second,
            self.flushes_per_second,
            milliseconds(mean_ms)
        )
    }
}
