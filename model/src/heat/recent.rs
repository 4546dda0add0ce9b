//! A volume's expected load in each interval, from its history and its latest reports.
//!
//! The history knows the shape of the day but is slow to learn. The latest reports know the
//! present, so they speak for the current interval, and what has been seen speaks for the
//! intervals that have not.

use std::collections::VecDeque;
use std::hint::black_box;

use crate::load::{Load, LoadProfile, Observed, Span};

/// The window is kept as this many spans.
const SPANS: usize = 12;
/// A span is a burst if its rate is this many times that of the upper quartile.
const BURST_RATIO: f64 = 2.0;

/// A volume's load over the last heat window.
#[derive(Debug, Clone, Default)]
pub struct RecentLoad {
    spans: VecDeque<Span>,
    /// The length of all spans but the last, so that a report need not visit them.
    closed_seconds: f64,
}

impl RecentLoad {
    /// Adds a report, and drops what is older than `window_seconds`.
    pub fn record(&mut self, window_seconds: f64, observed: Observed) {
        let span = Span::from(observed);
        match self.spans.back_mut() {
            Some(last) if last.seconds < window_seconds / SPANS as f64 => *last = *last + span,
            _ => {
                self.closed_seconds = self.watched_seconds();
                self.spans.push_back(span);
            }
        }
        while self.spans.len() > 1
            && self.watched_seconds() - self.spans[0].seconds >= window_seconds
        {
            self.spans.pop_front();
            self.closed_seconds =
                self.spans.range(..self.spans.len() - 1).map(|span| span.seconds).sum();
        }
    }

    /// Brings what [`Self::record`] needs into the processor's cache.
    pub fn prefetch(&self) {
        black_box((self.spans.front().map(|first| first.seconds), self.spans.back().copied()));
    }

    /// How much time the reports cover, up to about the window.
    pub fn watched_seconds(&self) -> f64 {
        self.closed_seconds + self.spans.back().map_or(0.0, |last| last.seconds)
    }

    /// The load per second to expect in each of the profile's intervals.
    ///
    /// A change in the current interval shows in full after one window. A burst of up to an
    /// eighth of the window does not show there at all.
    pub fn forecast(&self, profile: &LoadProfile<Span>, unix_seconds: u64) -> Vec<Load> {
        let interval_seconds = u64::from(profile.shape().interval_seconds());
        // An interval that was watched for half its length is taken at its word.
        let trust = |seconds: f64| (2.0 * seconds / interval_seconds as f64).clamp(0.0, 1.0);
        let mut seen: Vec<(Load, f64)> =
            profile.intervals().iter().map(|past| (rate(past), trust(past.seconds))).collect();

        if let Some(level) = self.level() {
            // Early in an interval the reports mostly describe the one before, and must not hide
            // a peak that past periods have shown to come now.
            let now = profile.shape().interval_at(unix_seconds);
            let elapsed = (unix_seconds % interval_seconds) as f64;
            let known = trust(profile.intervals()[now].seconds - elapsed);
            let weight = (elapsed / self.watched_seconds()).clamp(1.0 - known, 1.0);
            seen[now] = (level * weight + seen[now].0 * (1.0 - weight), 1.0);
        }

        let (sum, weight) =
            seen.iter().fold((Load::default(), 0.0), |(sum, all), &(load, trust)| {
                (sum + load * trust, all + trust)
            });
        let typical = if weight > 0.0 { sum * weight.recip() } else { sum };
        // Collecting in place would keep the larger allocation.
        seen.iter().map(|&(load, trust)| load * trust + typical * (1.0 - trust)).collect()
    }

    /// The mean rate over the window, bursts left out.
    fn level(&self) -> Option<Load> {
        let requests = |span: &Span| rate(span).requests();
        let mut rates: Vec<f64> = self.spans.iter().map(requests).collect();
        rates.sort_by(|a, b| b.total_cmp(a));
        let limit = BURST_RATIO * rates.get(rates.len() / 4)?;
        let calm = self.spans.iter().filter(|span| requests(span) <= limit);
        let sum = calm.fold(Span::default(), |sum, &span| sum + span);
        (sum.seconds > 0.0).then(|| rate(&sum))
    }
}

fn rate(span: &Span) -> Load {
    if span.seconds > 0.0 { span.total * span.seconds.recip() } else { Load::default() }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::load::ProfileShape;

    struct Watch {
        profile: LoadProfile<Span>,
        recent: RecentLoad,
        now: u64,
    }

    impl Watch {
        fn new() -> Self {
            let profile = LoadProfile::new(ProfileShape::default());
            Self { profile, recent: RecentLoad::default(), now: 86_400 }
        }

        /// Reports `iops` for `seconds`, and gives the forecast for each hour.
        fn run(&mut self, seconds: u64, iops: f64) -> Vec<f64> {
            let total = Load { reads: 5.0 * iops, ..Load::default() };
            let observed = Observed { seconds: 5.0, total, home: total };
            for _ in 0..seconds / 5 {
                self.profile.record(Duration::from_secs(self.now), observed.into());
                self.recent.record(1_800.0, observed);
                self.now += 5;
            }
            self.recent.forecast(&self.profile, self.now).iter().map(|l| l.reads.round()).collect()
        }
    }

    #[test]
    fn the_first_report_speaks_for_the_whole_day() {
        let mut watch = Watch::new();
        assert_eq!(watch.run(0, 0.0), [0.0; 24]);
        assert_eq!(watch.run(5, 80.0), [80.0; 24]);
    }

    #[test]
    fn a_short_burst_is_ignored_and_a_lasting_change_is_followed() {
        let mut watch = Watch::new();
        watch.run(1_200, 100.0);
        assert_eq!(watch.run(200, 5_000.0), [100.0; 24]);
        assert_eq!(watch.run(100, 100.0), [100.0; 24]);
        assert_eq!(watch.run(2_000, 400.0), [400.0; 24]);
    }

    #[test]
    fn a_quiet_hour_does_not_hide_the_peak_that_follows_it_daily() {
        let mut watch = Watch::new();
        watch.run(9 * 3_600, 10.0);
        watch.run(3_600, 900.0);
        let day = watch.run(23 * 3_600, 10.0);
        assert_eq!(day[8..11], [10.0, 900.0, 10.0]);
    }

    #[test]
    fn a_new_leader_starts_from_the_history() {
        let mut watch = Watch::new();
        watch.run(3_600, 10.0);
        watch.run(3_600, 30.0);
        watch.recent = RecentLoad::default();
        assert_eq!(watch.run(0, 0.0)[..3], [10.0, 30.0, 20.0]);
    }
}
