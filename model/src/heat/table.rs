//! The heat and the place of pages, fed from agents' reports.
//!
//! Heat is a request rate in which the past fades exponentially. The table holds a page only
//! while it is warm or off its home, so its memory follows the pages that hosts touch.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::ids::{DriveId, PageIndex, VolumeId};
use crate::load::Load;
use crate::snapshot::{Page, PageGroup};

/// A page at home is forgotten below this many requests: three windows after a single one.
const COLD_REQUESTS: f64 = 0.05;

/// Every volume's warm and displaced pages. Times are from any fixed moment.
#[derive(Debug, Clone)]
pub struct HeatTable {
    window_seconds: f64,
    volumes: FxHashMap<VolumeId, VolumeHeat>,
}

#[derive(Debug, Clone)]
struct VolumeHeat {
    since: Duration,
    /// The moment at which `counts` are true. Later requests are scaled up to it rather than
    /// every page down, so that a report costs only the pages that it names.
    faded_at: Duration,
    home: Vec<DriveId>,
    counts: FxHashMap<PageIndex, Page>,
    away: FxHashMap<PageIndex, DriveId>,
}

impl VolumeHeat {
    fn new(now: Duration) -> Self {
        Self {
            since: now,
            faded_at: now,
            home: Vec::new(),
            counts: FxHashMap::default(),
            away: FxHashMap::default(),
        }
    }

    /// What is left at `now` of a count that was 1 at `faded_at`.
    fn remaining(&self, now: Duration, window_seconds: f64) -> f64 {
        (-now.saturating_sub(self.faded_at).as_secs_f64() / window_seconds).exp()
    }

    fn fade(&mut self, now: Duration, window_seconds: f64) {
        let remaining = self.remaining(now, window_seconds);
        self.counts.retain(|&index, count| {
            *count = Page::new(index, count.load() * remaining);
            count.load().requests() >= COLD_REQUESTS
        });
        self.counts.shrink_to(2 * self.counts.len());
        self.faded_at = self.faded_at.max(now);
    }
}

impl HeatTable {
    /// An empty table in which heat falls to 1/e in `window_seconds`.
    pub fn new(window_seconds: f64) -> Self {
        Self { window_seconds, volumes: FxHashMap::default() }
    }

    /// Follows a change of the policy's heat window.
    pub fn set_window(&mut self, window_seconds: f64) {
        self.window_seconds = window_seconds;
    }

    /// Takes every page of a volume to be on `home` until a report says otherwise. Heat is kept.
    /// Call it for a report with `places_reset`, before recording that report's pages.
    pub fn reset_places(&mut self, now: Duration, volume: VolumeId, home: &[DriveId]) {
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(now));
        heat.home = home.to_vec();
        heat.away = FxHashMap::default();
    }

    /// Records pages that are now on `drive`, each with its requests since the last report.
    /// With no drive, the pages were trimmed.
    pub fn record(
        &mut self,
        now: Duration,
        volume: VolumeId,
        drive: Option<DriveId>,
        pages: impl IntoIterator<Item = (PageIndex, Load)>,
    ) {
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(now));
        if heat.remaining(now, self.window_seconds) < 0.5 {
            heat.fade(now, self.window_seconds);
        }
        let scale = heat.remaining(now, self.window_seconds).recip();
        for (index, load) in pages {
            let Some(drive) = drive else {
                heat.counts.remove(&index);
                heat.away.remove(&index);
                continue;
            };
            if heat.home.contains(&drive) {
                heat.away.remove(&index);
            } else {
                heat.away.insert(index, drive);
            }
            if load.requests() > 0.0 {
                let count = heat.counts.entry(index).or_default();
                *count = Page::new(index, count.load() + load * scale);
            }
        }
    }

    /// Frees the pages that have gone cold. Recording does so for its own volume; call this now
    /// and then for the volumes that have fallen silent.
    pub fn forget_cold(&mut self, now: Duration) {
        for heat in self.volumes.values_mut() {
            if heat.remaining(now, self.window_seconds) < 0.5 {
                heat.fade(now, self.window_seconds);
            }
        }
    }

    /// Forgets a volume.
    pub fn remove(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
    }

    /// A volume's pages as a snapshot holds them, in a fixed order. Pages on a drive that
    /// `drive_name` does not know are left out.
    pub fn pages(
        &self,
        now: Duration,
        volume: VolumeId,
        drive_name: impl Fn(DriveId) -> Option<String>,
    ) -> Vec<PageGroup> {
        let Some(heat) = self.volumes.get(&volume) else { return Vec::new() };
        // A steady rate r builds a count of r × window × (1 − e^(−watched / window)).
        let watched_seconds = now.saturating_sub(heat.since).as_secs_f64().max(1.0);
        let seconds = -self.window_seconds * (-watched_seconds / self.window_seconds).exp_m1();
        let per_second = heat.remaining(now, self.window_seconds) / seconds;

        let mut places = BTreeMap::<Option<DriveId>, Vec<Page>>::new();
        for (&index, count) in &heat.counts {
            let page = Page::new(index, count.load() * per_second);
            places.entry(heat.away.get(&index).copied()).or_default().push(page);
        }
        for (&index, &drive) in &heat.away {
            if !heat.counts.contains_key(&index) {
                places.entry(Some(drive)).or_default().push(Page { index, ..Page::default() });
            }
        }
        let group = |(place, mut pages): (Option<DriveId>, Vec<Page>)| {
            pages.sort_unstable_by_key(|page| page.index);
            let drive = match place {
                Some(drive) => Some(drive_name(drive)?),
                None => None,
            };
            Some(PageGroup { drive, pages })
        };
        places.into_iter().filter_map(group).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VOLUME: VolumeId = VolumeId::from_u128(1);
    const HDD: DriveId = DriveId::from_u128(2);
    const SSD: DriveId = DriveId::from_u128(3);

    fn table() -> HeatTable {
        let mut table = HeatTable::new(60.0);
        table.reset_places(Duration::ZERO, VOLUME, &[HDD]);
        table
    }

    fn touch(table: &mut HeatTable, second: u64, drive: Option<DriveId>, page: u32, reads: f64) {
        let pages = [(PageIndex(page), Load { reads, ..Load::default() })];
        table.record(Duration::from_secs(second), VOLUME, drive, pages);
    }

    /// Whether each page is away, its index and its reads per second.
    fn listed(table: &HeatTable, second: u64) -> Vec<(bool, u32, f32)> {
        let groups = table.pages(Duration::from_secs(second), VOLUME, |id| Some(id.to_string()));
        groups
            .iter()
            .flat_map(|g| g.pages.iter().map(|p| (g.drive.is_some(), p.index.0, p.reads.round())))
            .collect()
    }

    #[test]
    fn a_steady_rate_reads_true_from_the_first_seconds_and_then_fades() {
        let mut table = table();
        for second in 1..=600 {
            touch(&mut table, second, Some(HDD), 7, 30.0);
            assert_eq!(listed(&table, second), [(false, 7, 30.0)], "at {second} s");
        }
        assert_eq!(listed(&table, 660), [(false, 7, 11.0)]);
    }

    #[test]
    fn cold_pages_are_forgotten_unless_they_are_off_their_home() {
        let mut table = table();
        touch(&mut table, 1, Some(HDD), 1, 5.0);
        touch(&mut table, 1, Some(SSD), 2, 5.0);
        table.forget_cold(Duration::from_secs(1_000_000));
        assert_eq!(listed(&table, 1_000_000), [(true, 2, 0.0)]);
    }

    #[test]
    fn heat_follows_a_page_until_it_is_trimmed() {
        let mut table = table();
        touch(&mut table, 1, Some(HDD), 1, 5.0);
        touch(&mut table, 1, Some(SSD), 1, 0.0);
        assert_eq!(listed(&table, 1), [(true, 1, 5.0)]);
        table.reset_places(Duration::from_secs(1), VOLUME, &[SSD]);
        assert_eq!(listed(&table, 1), [(false, 1, 5.0)]);
        touch(&mut table, 1, None, 1, 0.0);
        assert_eq!(listed(&table, 1), []);
    }
}
