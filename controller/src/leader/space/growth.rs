//! How fast the volumes of each tier take new pages, net of what trims and deletions free.
//!
//! Growth is counted for each replica, and not from the drives' use. So a move, a promotion, a
//! rebuild or a node that comes back is not taken for growth.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::state::intent::{Intent, Phase};
use crate::state::observed::Observations;

/// The rate is the mean over this long, or over the leadership if that is shorter.
const WINDOW: Duration = Duration::from_secs(6 * 3_600);
const LEAST_WINDOW: Duration = Duration::from_secs(30);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Growth {
    replicas: FxHashMap<ReplicaId, Counted>,
    tiers: BTreeMap<String, Series>,
}

/// A replica when it was last looked at.
struct Counted {
    volume: VolumeId,
    drive: DriveId,
    pages: i64,
}

#[derive(Default)]
struct Series {
    /// The pages that were added since the leadership began.
    added_pages: i64,
    /// Earlier values of `added_pages`, oldest first.
    samples: VecDeque<(Instant, i64)>,
    pages_per_second: Option<f64>,
}

impl Growth {
    pub fn record(&mut self, intent: &Intent, observations: &Observations, now: Instant) {
        let mut added = FxHashMap::<DriveId, i64>::default();
        let living = |id| intent.replicas().get(&id).filter(|it| it.phase != Phase::Deleting);
        for (_, gone) in self.replicas.extract_if(|&id, _| living(id).is_none()) {
            // A replica that was replaced frees only what its successor took uncounted.
            if !intent.has_volume(gone.volume) {
                *added.entry(gone.drive).or_default() -= gone.pages;
            }
        }
        for (&id, replica) in intent.replicas() {
            let is_counted = replica.phase != Phase::Deleting && replica.was_built();
            let Some(seen) = observations.volume(id).filter(|_| is_counted) else { continue };
            let (drive, pages) = (replica.home[0], seen.allocated_pages() as i64);
            let counted = Counted { volume: replica.volume(id), drive, pages };
            if let Some(before) = self.replicas.insert(id, counted) {
                *added.entry(drive).or_default() += pages - before.pages;
            }
        }
        for (id, drive) in intent.drives() {
            let series = self.tiers.entry(drive.tier.clone()).or_default();
            series.added_pages += added.get(id).copied().unwrap_or(0);
        }
        self.tiers.values_mut().for_each(|series| series.sample(now));
    }

    pub fn pages_per_second(&self, tier: &str) -> Option<f64> {
        self.tiers.get(tier)?.pages_per_second
    }
}

impl Series {
    fn sample(&mut self, now: Instant) {
        if self.samples.back().is_none_or(|&(then, _)| now - then >= SAMPLE_INTERVAL) {
            self.samples.push_back((now, self.added_pages));
        }
        while self.samples.pop_front_if(|(then, _)| now - *then > WINDOW).is_some() {}
        let oldest = self.samples.front().filter(|&&(then, _)| now - then >= LEAST_WINDOW);
        self.pages_per_second = oldest
            .map(|&(then, pages)| (self.added_pages - pages) as f64 / (now - then).as_secs_f64());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_counts_for_one_window_and_the_samples_stay_few() {
        let (mut series, began) = (Series::default(), Instant::now());
        let mut rate_at = |second: u64, added_pages| {
            series.added_pages = added_pages;
            series.sample(began + Duration::from_secs(second));
            assert!(series.samples.len() <= 361);
            series.pages_per_second
        };
        assert_eq!([rate_at(0, 0), rate_at(10, 100), rate_at(50, 100)], [None, None, Some(2.0)]);
        let rates = Vec::from_iter((6..2_200).map(|tens| rate_at(10 * tens, 100)));
        assert_eq!([rates[1_994], rates[2_193]], [Some(0.005), Some(0.0)]);
    }
}
