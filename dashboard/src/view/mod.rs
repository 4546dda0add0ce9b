//! What the cluster says, in the form that the page reads. `assets/types.d.ts` mirrors these types.
//!
//! The API's generated types go no further than these and `api`.

mod cluster;
mod drive;
mod history;
mod job;
mod plan;
mod space;
mod volume;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ballast_proto::v1;
use serde::Serialize;

pub use self::cluster::Cluster;
pub use self::history::{History, Sample, Span};
pub use self::job::Job;
pub use self::plan::Plan;
pub use self::volume::{Heat, Volume};

/// Host requests that reached drives.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Load {
    requests_per_second: f64,
    reads_per_second: f64,
    bytes_per_second: f64,
    mean_ms: Option<f64>,
}

impl From<Option<v1::Load>> for Load {
    fn from(load: Option<v1::Load>) -> Self {
        let load = load.unwrap_or_default();
        Self {
            requests_per_second: load.reads_per_second + load.writes_per_second,
            reads_per_second: load.reads_per_second,
            bytes_per_second: load.read_bytes_per_second + load.write_bytes_per_second,
            mean_ms: load.mean_response_seconds.map(milliseconds),
        }
    }
}

impl Load {
    /// Zero without requests, so that what is idle sorts as fastest.
    fn response_ms(&self) -> f64 {
        self.mean_ms.unwrap_or(0.0)
    }

    /// Both together. Each mean counts by its requests.
    fn plus(self, other: Self) -> Self {
        let requests_per_second = self.requests_per_second + other.requests_per_second;
        let spent_ms = |load: Self| load.response_ms() * load.requests_per_second;
        Self {
            requests_per_second,
            reads_per_second: self.reads_per_second + other.reads_per_second,
            bytes_per_second: self.bytes_per_second + other.bytes_per_second,
            mean_ms: (requests_per_second > 0.0)
                .then(|| (spent_ms(self) + spent_ms(other)) / requests_per_second),
        }
    }
}

fn milliseconds(seconds: f64) -> f64 {
    seconds * 1e3
}

/// A moment as JavaScript counts it.
fn unix_ms(timestamp: Option<impl TryInto<SystemTime>>) -> Option<f64> {
    let since: Duration = timestamp?.try_into().ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(since.as_millis() as f64)
}

/// The last word of an enum value's name: `running` for `JOB_STATE_RUNNING`.
fn word(name: &str) -> String {
    match name.rsplit('_').next() {
        None | Some("UNSPECIFIED") => "unknown".to_owned(),
        Some(last) => last.to_lowercase(),
    }
}

/// The words whose condition holds.
fn words<const N: usize>(all: [(bool, &str); N]) -> Vec<String> {
    all.into_iter().filter(|(holds, _)| *holds).map(|(_, word)| word.to_owned()).collect()
}
