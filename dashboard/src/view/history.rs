//! The cluster's load over time, with the moves that began in that time.

use std::collections::BTreeMap;

use ballast_proto::v1;
use serde::{Deserialize, Serialize};

use super::job::{Action, Job};
use super::{Load, milliseconds, unix_ms};

/// Time is cut into about this many slots, and the jobs of a kind in one slot share a mark.
const SLOTS: f64 = 60.0;

/// How far back the chart can look. There are few choices, so that browsers share them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
pub enum Span {
    #[serde(rename = "1m")]
    Minute,
    #[serde(rename = "5m")]
    FiveMinutes,
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "6h")]
    SixHours,
    #[serde(rename = "24h")]
    Day,
}

impl Span {
    pub fn seconds(self) -> u32 {
        match self {
            Self::Minute => 60,
            Self::FiveMinutes => 300,
            Self::Hour => 3_600,
            Self::SixHours => 6 * 3_600,
            Self::Day => 24 * 3_600,
        }
    }
}

/// The host load over a short time.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    start_ms: f64,
    end_ms: f64,
    /// Absent where no report covers the time.
    requests_per_second: Option<f64>,
    mean_ms: Option<f64>,
}

impl From<v1::LoadSample> for Sample {
    fn from(sample: v1::LoadSample) -> Self {
        let load = sample.load.map(Load::from);
        let requests_per_second = load.map(|load| load.requests_per_second);
        let mean_ms = load.and_then(|load| load.mean_ms);
        let end_ms = unix_ms(sample.time).unwrap_or_default();
        let start_ms = end_ms - milliseconds(sample.length_seconds).round();
        Self { start_ms, end_ms, requests_per_second, mean_ms }
    }
}

/// Jobs of one kind that began at about the same time, shown by the first of them.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Mark<'a> {
    time_ms: f64,
    jobs: usize,
    plan_id: u64,
    action: &'a Action,
}

/// What the chart draws.
#[derive(Debug, Serialize)]
pub struct History<'a> {
    samples: &'a [Sample],
    marks: Vec<Mark<'a>>,
}

impl<'a> History<'a> {
    pub fn new(samples: &'a [Sample], jobs: &'a [Job]) -> Self {
        let (Some(first), Some(last)) = (samples.first(), samples.last()) else {
            return Self { samples, marks: Vec::new() };
        };
        // Slots of a power of two, counted from a fixed time, keep marks still as the chart moves on.
        let slot_ms = ((last.end_ms - first.start_ms) / SLOTS).max(1.0).log2().round().exp2();
        let mut marks = BTreeMap::new();
        for job in jobs {
            let shown = |time_ms: &f64| (first.start_ms..=last.end_ms).contains(time_ms);
            let Some(time_ms) = job.start_ms.filter(shown) else { continue };
            let new = |jobs| Mark { time_ms, jobs, plan_id: job.plan_id, action: &job.action };
            let mark =
                marks.entry(((time_ms / slot_ms) as u64, &job.action.kind)).or_insert(new(0));
            mark.jobs += 1;
            if time_ms < mark.time_ms {
                *mark = new(mark.jobs);
            }
        }
        Self { samples, marks: marks.into_values().collect() }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn jobs_of_a_kind_that_begin_together_share_the_mark_of_the_first() {
        let job = |plan_id, kind: v1::JobKind, started_ms: Option<u64>| {
            let start_time = started_ms.map(|ms| (UNIX_EPOCH + Duration::from_millis(ms)).into());
            Job::from(v1::Job { plan_id, kind: kind.into(), start_time, ..Default::default() })
        };
        let jobs = [
            job(6, v1::JobKind::Promote, None),
            job(5, v1::JobKind::Promote, Some(50_000)),
            job(4, v1::JobKind::Swap, Some(20_700)),
            job(3, v1::JobKind::Promote, Some(20_600)),
            job(2, v1::JobKind::Promote, Some(20_500)),
            job(1, v1::JobKind::Promote, Some(9_000)),
        ];
        let minute =
            [Sample { start_ms: 10e3, end_ms: 70e3, requests_per_second: None, mean_ms: None }];
        let marks = History::new(&minute, &jobs).marks;
        let marks = Vec::from_iter(marks.iter().map(|mark| (mark.plan_id, mark.jobs)));
        assert_eq!(marks, [(2, 2), (4, 1), (5, 1)]);
    }
}
