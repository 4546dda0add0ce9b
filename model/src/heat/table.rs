//! The heat and the place of pages, fed from agents' reports.
//!
//! Heat is the request rate that the tiering policy expects of a page. The table holds a page only
//! while it is warm or off its home, so its memory follows the pages that hosts touch.

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::memory::{Kind, Memory, Tallies};
use super::records::{Place, Records};
use crate::ids::{DriveId, PageIndex, VolumeId};
use crate::load::Load;
use crate::policy::Tiering;
use crate::snapshot::{Page, PageGroup};

const HOUR_SECONDS: u64 = 3_600;
const DAY_HOURS: u64 = 24;

/// Every volume's warm and displaced pages. Times are from any fixed moment.
#[derive(Debug, Clone)]
pub struct HeatTable {
    tiering: Tiering,
    window_seconds: f64,
    volumes: FxHashMap<VolumeId, VolumeHeat>,
    has_news: bool,
}

#[derive(Debug, Clone)]
struct VolumeHeat {
    memory: Memory,
    home: SmallVec<[DriveId; 1]>,
    /// The drives off the home that have held its pages.
    refuges: SmallVec<[Refuge; 1]>,
    records: Records,
}

#[derive(Debug, Clone)]
struct Refuge {
    drive: DriveId,
    /// The pages that arrived in each hour, oldest first.
    arrivals: VecDeque<(u64, u32)>,
}

impl Refuge {
    fn note_arrival(&mut self, now: Duration) {
        let hour = now.as_secs() / HOUR_SECONDS;
        match self.arrivals.back_mut() {
            Some((last, pages)) if *last >= hour => *pages = pages.saturating_add(1),
            _ => self.arrivals.push_back((hour, 1)),
        }
        self.arrivals.retain(|(then, _)| then + DAY_HOURS >= hour);
    }

    /// Counts whole hours, so it covers the last day and at most an hour more.
    fn arrived_in_day(&self, now: Duration) -> u32 {
        let hour = now.as_secs() / HOUR_SECONDS;
        let recent = self.arrivals.iter().filter(|(then, _)| then + DAY_HOURS >= hour);
        recent.fold(0, |sum, (_, pages)| sum.saturating_add(*pages))
    }
}

impl VolumeHeat {
    fn new(kind: Kind, now: Duration) -> Self {
        let (home, refuges, records) = Default::default();
        Self { memory: Memory::new(kind, now.as_secs_f64()), home, refuges, records }
    }

    /// Ages the tallies if that is due, and says whether it ended a sample.
    fn catch_up(&mut self, kind: Kind, now: Duration) -> bool {
        let seconds = now.as_secs_f64();
        if kind != self.memory.kind {
            self.memory = Memory::new(kind, seconds);
            self.records.iter_mut().for_each(|record| record.tallies = Tallies::EMPTY);
        }
        if !self.memory.is_behind(seconds) {
            return false;
        }
        self.memory.age(seconds, self.records.iter_mut().map(|record| &mut record.tallies));
        self.records.retain(|r| matches!(r.place, Place::Away(_)) || !r.tallies.is_cold());
        matches!(kind, Kind::Sampled { .. })
    }

    fn place(&mut self, drive: Option<DriveId>) -> Place {
        let Some(drive) = drive else { return Place::Trimmed };
        if self.home.contains(&drive) {
            return Place::Home;
        }
        let known = self.refuges.iter().position(|refuge| refuge.drive == drive);
        Place::Away(known.unwrap_or_else(|| {
            self.refuges.push(Refuge { drive, arrivals: VecDeque::new() });
            self.refuges.len() - 1
        }) as u32)
    }
}

impl HeatTable {
    /// An empty table for the default tiering policy, with the policy's heat window.
    pub fn new(window_seconds: f64) -> Self {
        let (tiering, volumes) = Default::default();
        Self { tiering, window_seconds, volumes, has_news: false }
    }

    /// Follows the policy's heat window. A change starts heat afresh, and keeps pages' places.
    pub fn set_window(&mut self, window_seconds: f64) {
        self.window_seconds = window_seconds;
    }

    /// Follows the tiering policy. A change starts heat afresh, and keeps pages' places.
    pub fn set_tiering(&mut self, tiering: Tiering) {
        self.tiering = tiering;
    }

    /// Takes every page of a volume to be on `home` until a report says otherwise. Heat is kept.
    /// Call it for a report with `places_reset`, before recording that report's pages.
    pub fn reset_places(&mut self, now: Duration, volume: VolumeId, home: &[DriveId]) {
        let kind = Kind::of(self.tiering, self.window_seconds);
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(kind, now));
        heat.home = home.into();
        for record in heat.records.iter_mut().filter(|r| matches!(r.place, Place::Away(_))) {
            record.place = Place::Reset;
        }
    }

    /// Brings what [`Self::record`] needs for these pages into the processor's cache. Calling this
    /// for a whole report first lets its waits for memory overlap.
    pub fn prefetch(&self, volume: VolumeId, pages: impl IntoIterator<Item = PageIndex>) {
        let Some(heat) = self.volumes.get(&volume) else { return };
        black_box((heat.memory.kind, heat.home.first().copied(), heat.refuges.len()));
        for record in pages.into_iter().filter_map(|index| heat.records.get(index)) {
            black_box(*record);
        }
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
        let kind = Kind::of(self.tiering, self.window_seconds);
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(kind, now));
        self.has_news |= heat.catch_up(kind, now);
        let (place, count) = (heat.place(drive), heat.memory.counter(now.as_secs_f64()));
        for (index, load) in pages {
            let record = heat.records.get_or_add(index, place);
            let was = std::mem::replace(&mut record.place, place);
            if let (Place::Home | Place::Away(_), Place::Away(refuge)) = (was, place)
                && was != place
            {
                heat.refuges[refuge as usize].note_arrival(now);
            }
            if place == Place::Trimmed {
                record.tallies = Tallies::EMPTY;
            } else if load.requests() > 0.0 {
                self.has_news |= count(&mut record.tallies, load) && place == Place::Home;
            }
        }
    }

    /// Ends the samples that are over, and frees the pages that have gone cold. Recording does so
    /// for its own volume; call this before each round for the volumes that have fallen silent.
    pub fn forget_cold(&mut self, now: Duration) {
        let kind = Kind::of(self.tiering, self.window_seconds);
        for heat in self.volumes.values_mut() {
            self.has_news |= heat.catch_up(kind, now);
        }
    }

    /// Whether a sample has ended, or a page on its home has surged, since the last call.
    pub(super) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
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
        let reader = heat.memory.reader(now.as_secs_f64());
        let mut counts = vec![0; heat.refuges.len()];
        for record in heat.records.iter() {
            if let Place::Away(refuge) = record.place {
                counts[refuge as usize] += 1;
            }
        }
        let mut at_home = Vec::with_capacity(heat.records.len() - counts.iter().sum::<usize>());
        let mut away: Vec<Vec<Page>> = counts.into_iter().map(Vec::with_capacity).collect();
        for record in heat.records.iter() {
            let page = reader.heat(record.index(), &record.tallies);
            match record.place {
                Place::Away(refuge) => away[refuge as usize].push(page),
                _ if page.reads + page.writes > 0.0 => at_home.push(page),
                _ => {}
            }
        }
        let mut groups = Vec::with_capacity(1 + away.len());
        groups.push(PageGroup { pages: at_home, ..PageGroup::default() });
        groups.extend(heat.refuges.iter().zip(away).filter_map(|(refuge, pages)| {
            let arrived_in_day = refuge.arrived_in_day(now);
            Some(PageGroup { drive: Some(drive_name(refuge.drive)?), pages, arrived_in_day })
        }));
        groups.retain(|group| !group.pages.is_empty() || group.arrived_in_day > 0);
        groups.iter_mut().for_each(|group| group.pages.sort_by_key(|page| page.index));
        groups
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
        assert!((20.0..30.0).contains(&page(&table, 602).reads));
        assert!((3.0..6.0).contains(&page(&table, 606).reads));
        assert!((0.1..3.0).contains(&page(&table, 4_000).reads));
    }

    fn page(table: &HeatTable, second: u64) -> Page {
        table.pages(Duration::from_secs(second), VOLUME, |id| Some(id.to_string()))[0].pages[0]
    }

    #[test]
    fn cycle_sees_only_the_last_whole_cycle() {
        let mut table = table();
        table.set_tiering(Tiering::Cycle);
        touch(&mut table, 0, Some(HDD), 7, 600.0);
        assert_eq!(listed(&table, 59), []);
        touch(&mut table, 61, Some(HDD), 8, 120.0);
        assert_eq!(listed(&table, 61), [(false, 7, 10.0)]);
        table.forget_cold(Duration::from_secs(120));
        assert_eq!(listed(&table, 120), [(false, 8, 2.0)]);
    }

    #[test]
    fn watermark_averages_two_samples_and_counts_those_in_a_row() {
        let mut table = HeatTable::new(1_800.0);
        table.set_tiering(Tiering::Watermark);
        table.reset_places(Duration::ZERO, VOLUME, &[HDD]);
        for (minute, reads) in [(0, 60.0), (2, 60.0), (3, 120.0), (4, 360.0), (5, 6_000.0)] {
            touch(&mut table, 60 * minute, Some(HDD), 7, reads);
        }
        let page = page(&table, 300);
        assert_eq!((page.reads.round(), page.sightings), (4.0, 3.0));
    }

    #[test]
    fn a_slow_scan_through_a_page_is_one_sighting() {
        let mut table = table();
        for second in 1..=8 {
            let load = Load { reads: 8.0, sequential: 8.0, ..Load::default() };
            table.record(Duration::from_secs(second), VOLUME, Some(HDD), [(PageIndex(1), load)]);
        }
        assert!((page(&table, 8).sightings - 1.0).abs() < 1e-3);
        assert!(!table.take_news());
    }

    #[test]
    fn arrivals_count_for_a_day_and_not_again_after_a_reset() {
        let mut table = table();
        for (second, drive) in [(1, HDD), (2, SSD), (3, SSD), (4, HDD), (5, SSD)] {
            touch(&mut table, second, Some(drive), 1, 5.0);
        }
        table.reset_places(Duration::from_secs(6), VOLUME, &[HDD]);
        touch(&mut table, 6, Some(SSD), 1, 0.0);
        let arrived = |hours: u64| {
            let now = Duration::from_secs(hours * HOUR_SECONDS);
            table.pages(now, VOLUME, |id| Some(id.to_string()))[0].arrived_in_day
        };
        assert_eq!([1, 24, 25].map(arrived), [2, 2, 0]);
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
