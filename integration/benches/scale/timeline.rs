//! The controller's processor time and its own metrics, sampled each second.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::Process;

const INTERVAL: Duration = Duration::from_secs(1);

/// Watches one controller.
pub struct Probe<'a> {
    pub process: &'a Process,
    pub metrics_address: &'a str,
}

pub struct Sample {
    at: Instant,
    cpu_seconds: f64,
    /// The series that are not about single drives or calls.
    series: Vec<(String, f64)>,
}

pub struct Timeline(Vec<Sample>);

impl Probe<'_> {
    pub fn sample(&self) -> Sample {
        let mut stream = TcpStream::connect(self.metrics_address).expect("the metrics' address");
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").expect("a request for metrics");
        let mut text = String::new();
        stream.read_to_string(&mut text).expect("the metrics");
        let lines = text.lines().filter_map(|line| line.strip_prefix("ballast_")?.rsplit_once(' '));
        let series = lines
            .filter(|(name, _)| !name.starts_with("drive_") && !name.starts_with("rpcs"))
            .map(|(name, value)| (name.to_owned(), value.parse().expect("a metric's value")));
        let series = series.collect();
        Sample { at: Instant::now(), cpu_seconds: self.process.cpu_seconds(), series }
    }

    /// Samples until `rounds` more of the planner's full rounds have ended, and `rest` longer.
    pub fn follow(&self, rounds: usize, rest: Duration) -> Timeline {
        let mut timeline = Timeline(vec![self.sample()]);
        let mut end = None;
        while end.is_none_or(|end| Instant::now() < end) {
            sleep(INTERVAL);
            timeline.0.push(self.sample());
            if timeline.growth(r#"rounds_total{kind="planner"}"#) >= rounds as f64 {
                end.get_or_insert(Instant::now() + rest);
            }
            assert!(timeline.seconds() < 120.0 * rounds as f64, "the planner makes no rounds");
        }
        timeline
    }
}

impl Sample {
    /// The sum of the series whose names hold all of `parts`.
    pub fn sum(&self, parts: &[&str]) -> Option<f64> {
        let named = self.series.iter().filter(|(name, _)| parts.iter().all(|it| name.contains(it)));
        named.map(|(_, value)| *value).reduce(|sum, value| sum + value)
    }

    fn since(&self, earlier: &Self, parts: &[&str]) -> f64 {
        let value = |sample: &Self| sample.sum(parts).unwrap_or_else(|| panic!("no {parts:?}"));
        value(self) - value(earlier)
    }
}

impl Timeline {
    fn ends(&self) -> (&Sample, &Sample) {
        (&self.0[0], &self.0[self.0.len() - 1])
    }

    pub fn seconds(&self) -> f64 {
        let (first, last) = self.ends();
        (last.at - first.at).as_secs_f64()
    }

    fn growth(&self, series: &str) -> f64 {
        let (first, last) = self.ends();
        last.since(first, &[series])
    }

    /// How many jobs of these kinds ended in a state.
    pub fn jobs(&self, kinds: &[&str], state: &str) -> f64 {
        let (first, last) = self.ends();
        kinds.iter().map(|kind| last.since(first, &["jobs_ended_total", kind, state])).sum()
    }

    /// For each second in which rounds of a kind ended: its sample, and their summed durations.
    fn rounds(&self, kind: &str) -> impl Iterator<Item = (usize, f64)> {
        let took = move |at: usize| {
            (at, self.0[at].since(&self.0[at - 1], &["round_duration_seconds_sum", kind]))
        };
        (1..self.0.len()).map(took).filter(|&(_, seconds)| seconds > 0.0)
    }

    pub fn round_seconds(&self, kind: &str) -> Vec<f64> {
        self.rounds(kind).map(|(_, seconds)| seconds).collect()
    }

    /// The processors in use over the seconds that no round of these kinds may have touched.
    pub fn cores_outside(&self, kinds: &[&str]) -> Option<f64> {
        let rounds = Vec::from_iter(kinds.iter().flat_map(|kind| self.rounds(kind)));
        let (mut cpu_seconds, mut seconds) = (0.0, 0.0);
        for at in 1..self.0.len() {
            let touches = |&(ended, took): &(usize, f64)| {
                let before_end = self.0[ended - 1].at.saturating_duration_since(self.0[at].at);
                at <= ended && before_end.as_secs_f64() < took
            };
            if !rounds.iter().any(touches) {
                cpu_seconds += self.0[at].cpu_seconds - self.0[at - 1].cpu_seconds;
                seconds += (self.0[at].at - self.0[at - 1].at).as_secs_f64();
            }
        }
        (seconds > 0.0).then(|| cpu_seconds / seconds)
    }
}
