//! What the cluster says, in the form that the page reads. `assets/types.d.ts` mirrors these types.
//!
//! The API's generated types go no further than these and `api`. A figure that nobody has reported
//! is `None`, and never zero.

mod cluster;
mod drive;
mod history;
mod job;
mod plan;
mod problem;
mod space;
mod volume;

use std::cmp::Ordering;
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

impl From<v1::Load> for Load {
    fn from(load: v1::Load) -> Self {
        Self {
            requests_per_second: load.reads_per_second + load.writes_per_second,
            reads_per_second: load.reads_per_second,
            bytes_per_second: load.read_bytes_per_second + load.write_bytes_per_second,
            mean_ms: load.mean_response_seconds.map(milliseconds),
        }
    }
}

impl Load {
    /// Both together. Each mean counts by its requests.
    fn plus(self, other: Self) -> Self {
        let requests_per_second = self.requests_per_second + other.requests_per_second;
        let spent_ms = |load: Self| load.mean_ms.unwrap_or(0.0) * load.requests_per_second;
        Self {
            requests_per_second,
            reads_per_second: self.reads_per_second + other.reads_per_second,
            bytes_per_second: self.bytes_per_second + other.bytes_per_second,
            mean_ms: (requests_per_second > 0.0)
                .then(|| (spent_ms(self) + spent_ms(other)) / requests_per_second),
        }
    }
}

/// The order of two loads by their requests. An unknown load comes before an idle one.
fn by_requests(a: Option<Load>, b: Option<Load>) -> Ordering {
    let key = |load: Option<Load>| load.map_or(-1.0, |load| load.requests_per_second);
    key(a).total_cmp(&key(b))
}

/// The order of two loads by their response. What has none sorts as fastest.
fn by_response(a: Option<Load>, b: Option<Load>) -> Ordering {
    let key = |load: Option<Load>| load.and_then(|load| load.mean_ms).unwrap_or(0.0);
    key(a).total_cmp(&key(b))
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
