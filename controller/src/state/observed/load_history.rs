//! The cluster's host traffic in each second of the last day, in at most 4 MiB.
//!
//! Nodes report about once a second, each at its own moment. A report is spread over the seconds
//! that it covers, or a second with two reports would look twice as busy as its neighbour.

use std::collections::VecDeque;
use std::time::Duration;

use super::traffic::Traffic;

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
    seconds: VecDeque<Traffic>,
}

#[derive(Debug)]
pub(crate) struct Sample {
    /// How long ago it ended.
    pub age: Duration,
    pub length_seconds: u64,
    pub per_second: Traffic,
}

impl LoadHistory {
    /// Adds traffic that took place in the `seconds` before `now`.
    pub fn record(&mut self, now: Duration, seconds: f64, traffic: Traffic) {
        while self.first + self.seconds.len() as u64 <= now.as_secs() {
            if self.seconds.len() as u64 == MAX_SECONDS {
                self.seconds.pop_front();
                self.first += 1;
            }
            self.seconds.push_back(Traffic::default());
        }
        let (end, seconds) = (now.as_secs_f64(), seconds.clamp(1e-3, MAX_REPORT_SECONDS));
        let start = end - seconds;
        for second in (start as u64).max(self.first)..=now.as_secs() {
            let overlap = end.min(second as f64 + 1.0) - start.max(second as f64);
            let total = &mut self.seconds[(second - self.first) as usize];
            *total = *total + traffic * (overlap / seconds);
        }
    }

    /// Oldest first. Samples begin at multiples of their length, so they stay put between calls.
    pub fn samples(&self, now: Duration, span_seconds: u64) -> Vec<Sample> {
        let end = (now.as_secs_f64() - SETTLE_SECONDS) as u64;
        let start = end.saturating_sub(span_seconds.min(MAX_SECONDS)).max(self.first);
        let length = end.saturating_sub(start).div_ceil(MAX_SAMPLES).max(1);
        let sample = |from: u64| {
            let to = end.min(from + length);
            let known = (from..to).filter_map(|at| self.seconds.get((at - self.first) as usize));
            let total = known.fold(Traffic::default(), |sum, &traffic| sum + traffic);
            Sample {
                age: now - Duration::from_secs(to),
                length_seconds: to - from,
                per_second: total * ((to - from) as f64).recip(),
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
        for Sample { per_second, .. } in samples {
            assert!((per_second.load.reads - 200.0).abs() < 1e-6, "{per_second:?}");
            assert!((per_second.mean_response_seconds().unwrap() - 0.01).abs() < 1e-9);
        }
    }

    #[test]
    fn memory_and_samples_are_bounded_and_silence_reads_as_no_load() {
        let mut history = LoadHistory::default();
        let now = Duration::from_secs(3 * MAX_SECONDS);
        history.record(now - Duration::from_secs(100), 1.0, reads(7.0));
        assert_eq!(history.seconds.len() as u64, MAX_SECONDS);
        for span in [200, 600, 601, 3_600, u64::MAX] {
            let samples = history.samples(now, span);
            assert!((200..=600).contains(&samples.len()), "{span}: {}", samples.len());
            let total =
                samples.iter().map(|it| it.per_second.load.reads * it.length_seconds as f64);
            assert!((total.sum::<f64>() - 7.0).abs() < 1e-9);
        }
        let idle = history.samples(now + now, 60);
        assert_eq!(Vec::from_iter(idle.iter().map(|it| it.per_second.load.reads)), [0.0; 60]);
    }
}
