//! The cluster's host traffic: now, and in each second of the last day, in about 5 MiB.
//!
//! Nodes report about once a second, each at its own moment. A report is spread over the seconds
//! that it covers, or a second with two reports would look twice as busy as its neighbour. A
//! second that no report covers is unknown, which is not the same as idle.

use std::collections::VecDeque;
use std::time::Duration;

use ballast_model::name::Name;

use super::traffic::Traffic;
use super::{Observations, Presence};
use crate::state::intent::Intent;

const MAX_SECONDS: u64 = 86_400;
const MAX_SAMPLES: u64 = 600;
/// Reports are still to come for a second that ended less long ago.
const SETTLE_SECONDS: f64 = 1.5;
/// A report that claims to cover more is spread over this long.
const MAX_REPORT_SECONDS: f64 = 60.0;

/// Times are from the start of the leadership.
#[derive(Debug, Default)]
pub(crate) struct LoadHistory {
    /// The second that `seconds` begins with.
    first: u64,
    seconds: VecDeque<Option<Traffic>>,
}

#[derive(Debug)]
pub(crate) struct Sample {
    /// How long ago it ended.
    pub age: Duration,
    pub length_seconds: u64,
    /// The average over the seconds that are known, if any is.
    pub per_second: Option<Traffic>,
}

/// When a node's latest report arrived, and when the time that it covers ended.
#[derive(Debug, Default)]
pub(super) struct ReportTimes {
    arrived: Option<Duration>,
    end: Duration,
}

impl ReportTimes {
    /// A report that arrives on time ends now. Reports that queued up while the leader was stalled
    /// arrive late and then all at once, and each of those follows on from the report before it.
    pub fn note_arrival(&mut self, now: Duration, seconds: f64) {
        let seconds = seconds.clamp(0.0, MAX_REPORT_SECONDS);
        let gap = self.arrived.replace(now).map(|before| (now - before).as_secs_f64());
        self.end = match gap.is_none_or(|gap| (gap - seconds).abs() <= seconds / 2.0) {
            true => now,
            false => now.min(self.end + Duration::from_secs_f64(seconds)),
        };
    }
}

impl Observations {
    /// Adds the traffic of the volumes in a node's latest report to the cluster's history.
    pub fn record_traffic(&mut self, node: &Name, seconds: f64, traffic: Traffic) {
        if let Some(node) = self.nodes.get(node) {
            self.history.record(node.times.end, seconds, traffic);
        }
    }

    pub fn load_history(&self, span_seconds: u64) -> Vec<Sample> {
        self.history.samples(self.began.elapsed(), span_seconds)
    }

    /// The traffic of all volumes, per second. What secondaries get is counted at their primaries.
    pub fn cluster_traffic(&self) -> Traffic {
        let served = self.volumes.keys().filter_map(|&id| self.served_volume(id));
        let served = served.filter(|it| it.replication.as_ref().is_none_or(|it| it.serving));
        served.fold(Traffic::default(), |sum, volume| sum + volume.traffic.per_second())
    }

    /// Whether the cluster has nodes, and none of them reports.
    pub fn is_silent(&self, intent: &Intent) -> bool {
        let mut presences = intent.members().map(|(name, _)| self.presence(name)).peekable();
        presences.peek().is_some() && presences.all(|presence| presence != Presence::Online)
    }
}

impl LoadHistory {
    /// Adds traffic that took place in the `seconds` before `now`.
    pub fn record(&mut self, now: Duration, seconds: f64, traffic: Traffic) {
        while self.first + self.seconds.len() as u64 <= now.as_secs() {
            if self.seconds.len() as u64 == MAX_SECONDS {
                self.seconds.pop_front();
                self.first += 1;
            }
            self.seconds.push_back(None);
        }
        let (end, seconds) = (now.as_secs_f64(), seconds.clamp(1e-3, MAX_REPORT_SECONDS));
        let start = end - seconds;
        for second in (start as u64).max(self.first)..=now.as_secs() {
            let overlap = end.min(second as f64 + 1.0) - start.max(second as f64);
            let total = &mut self.seconds[(second - self.first) as usize];
            *total = Some(total.unwrap_or_default() + traffic * (overlap / seconds));
        }
    }

    /// Reports cover only a part of a second next to a silence, so that second is unknown too.
    fn known(&self, second: u64) -> Option<Traffic> {
        let heard = |at: u64| *self.seconds.get(at.checked_sub(self.first)? as usize)?;
        heard(second.checked_sub(1)?).and(heard(second + 1)).and(heard(second))
    }

    /// Oldest first. Samples begin at multiples of their length, so they stay put between calls.
    pub fn samples(&self, now: Duration, span_seconds: u64) -> Vec<Sample> {
        let end = (now.as_secs_f64() - SETTLE_SECONDS) as u64;
        let start = end.saturating_sub(span_seconds.min(MAX_SECONDS)).max(self.first);
        let length = end.saturating_sub(start).div_ceil(MAX_SAMPLES).max(1);
        let sample = |from: u64| {
            let to = end.min(from + length);
            let known = (from..to).filter_map(|at| Some((self.known(at)?, 1.0_f64)));
            let total = known.reduce(|sum, next| (sum.0 + next.0, sum.1 + next.1));
            Sample {
                age: now - Duration::from_secs(to),
                length_seconds: to - from,
                per_second: total.map(|(traffic, seconds)| traffic * seconds.recip()),
            }
        };
        (start.next_multiple_of(length)..end).step_by(length as usize).map(sample).collect()
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::load::Load;

    use super::*;

    fn reads(reads: f64) -> Traffic {
        Traffic { load: Load { reads, ..Load::default() }, response_seconds: reads * 0.01 }
    }

    #[test]
    fn steady_load_stays_level_however_reports_are_timed() {
        let (mut history, mut now) = (LoadHistory::default(), Duration::ZERO);
        for millis in [1_300, 100, 950, 1_050, 400].into_iter().cycle().take(50) {
            let gap = Duration::from_millis(millis);
            now += gap;
            history.record(now, gap.as_secs_f64(), reads(200.0 * gap.as_secs_f64()));
        }
        let samples = history.samples(now, 3_600);
        assert_eq!(samples.len(), 36);
        for sample in &samples[1..] {
            let per_second = sample.per_second.unwrap();
            assert!((per_second.load.reads - 200.0).abs() < 1e-6, "{per_second:?}");
            assert!((per_second.mean_response_seconds().unwrap() - 0.01).abs() < 1e-9);
        }
    }

    #[test]
    fn memory_and_samples_are_bounded_and_silence_is_unknown() {
        let mut history = LoadHistory::default();
        let now = Duration::from_secs(3 * MAX_SECONDS);
        history.record(now - Duration::from_millis(100_500), 10.0, reads(70.0));
        assert_eq!(history.seconds.len() as u64, MAX_SECONDS);
        for span in [200, 600, 601, 3_600, u64::MAX] {
            let samples = history.samples(now, span);
            assert!((200..=600).contains(&samples.len()), "{span}: {}", samples.len());
            let known = Vec::from_iter(samples.iter().filter_map(|it| it.per_second));
            assert!((1..10).contains(&known.len()), "{span}: {known:?}");
            assert!(known.iter().all(|it| (it.load.reads - 7.0).abs() < 1e-6), "{span}: {known:?}");
        }
        let silent = history.samples(now + now, 60);
        assert_eq!(Vec::from_iter(silent.iter().map(|it| it.per_second.is_some())), [false; 60]);
    }

    #[test]
    fn reports_that_queued_behind_a_stalled_leader_keep_their_own_seconds() {
        let (mut history, mut times) = (LoadHistory::default(), ReportTimes::default());
        for sent in (1..=30).map(|second| Duration::from_millis(second * 1_000 + 300)) {
            let arrives =
                if sent.as_secs() < 10 { sent } else { sent.max(Duration::from_secs(20)) };
            times.note_arrival(arrives, 1.0);
            history.record(times.end, 1.0, reads(50.0));
        }
        let samples = history.samples(Duration::from_secs(31), 25);
        let rates = samples.iter().map(|it| it.per_second.map(|it| it.load.reads.round()));
        assert_eq!(Vec::from_iter(rates), [Some(50.0); 25]);
    }
}
