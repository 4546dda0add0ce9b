//! The heat and the place of pages, fed from agents' reports.
//!
//! Heat is the request rate that the tiering policy expects of a page. The table holds a page only
//! while it is warm or off its home, so its memory follows the pages that hosts touch.

use std::hint::black_box;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::decay::{Decay, Kind, Reader, Tallies};
use super::latest::LatestRequests;
use super::logs::{Logs, Step};
use super::peaks::{Calendar, Peaks};
use super::records::{Location, Records};
use crate::clients::PageRequests;
use crate::ids::{DriveId, PageIndex, ReplicaId};
use crate::load::Load;
use crate::policy::Policy;
use crate::snapshot::{Page, PageGroup, Visit};
use crate::units::PageSize;

/// Every volume's warm and displaced pages. Times are from any fixed moment.
#[derive(Debug, Clone)]
pub struct HeatTable {
    kind: Kind,
    calendar: Calendar,
    page_size: PageSize,
    volumes: FxHashMap<ReplicaId, VolumeHeat>,
    has_changes: bool,
}

#[derive(Debug, Clone)]
struct VolumeHeat {
    decay: Decay,
    home: SmallVec<[DriveId; 1]>,
    /// The drives off the home that have held its pages.
    away_drives: SmallVec<[DriveId; 1]>,
    records: Records,
    latest: LatestRequests,
    logs: Logs,
    peaks: Peaks,
}

impl VolumeHeat {
    fn new(kind: Kind, now: Duration) -> Self {
        let (home, away_drives, records, latest, logs, peaks) = Default::default();
        Self {
            decay: Decay::new(kind, now.as_secs_f64()),
            home,
            away_drives,
            records,
            latest,
            logs,
            peaks,
        }
    }

    /// Forgets the heat of a page that a log's head has left.
    fn follow(&mut self, (left, head): Step) {
        self.latest.pass_on(left, head);
        if let Some(record) = self.records.get_mut(left) {
            record.tallies = Tallies::EMPTY;
        }
    }

    /// Ages the tallies if that is due, and says whether it ended a sample or foresees a peak.
    fn catch_up(&mut self, kind: Kind, calendar: Calendar, now: Duration) -> bool {
        let seconds = now.as_secs_f64();
        self.latest.forget_old(seconds);
        if kind != self.decay.kind {
            self.decay = Decay::new(kind, seconds);
            self.records.iter_mut().for_each(|record| record.tallies = Tallies::EMPTY);
            (self.logs, self.peaks) = Default::default();
        }
        let mut foresees = false;
        if self.peaks.is_due(seconds, calendar)
            && let Reader::Fading(blend) = self.decay.reader(seconds)
        {
            self.peaks.check(seconds, calendar, &blend, &mut self.records);
            foresees = self.peaks.visits(seconds, calendar).next().is_some();
        }
        if !self.decay.is_behind(seconds) {
            return foresees;
        }
        self.decay.age(seconds, self.records.iter_mut().map(|record| &mut record.tallies));
        self.records.retain(|r| matches!(r.location, Location::Away(_)) || !r.tallies.is_cold());
        foresees || matches!(kind, Kind::Sampled { .. })
    }

    fn location(&mut self, drive: Option<DriveId>) -> Location {
        let Some(drive) = drive else { return Location::Trimmed };
        if self.home.contains(&drive) {
            return Location::Home;
        }
        let known = self.away_drives.iter().position(|&known| known == drive);
        Location::Away(known.unwrap_or_else(|| {
            self.away_drives.push(drive);
            self.away_drives.len() - 1
        }) as u32)
    }
}

impl HeatTable {
    /// An empty table.
    pub fn new(policy: &Policy, page_size: PageSize) -> Self {
        let calendar = Calendar {
            check_seconds: policy.heat_window_seconds / 2.0,
            period_seconds: policy.profile_period_seconds.into(),
        };
        let kind = Kind::of(policy.tiering, policy.heat_window_seconds);
        Self { kind, calendar, page_size, volumes: FxHashMap::default(), has_changes: false }
    }

    /// Follows the policy. A new tiering policy or heat window starts heat afresh, and keeps
    /// pages' places.
    pub fn follow(&mut self, policy: &Policy) {
        let Self { kind, calendar, .. } = Self::new(policy, self.page_size);
        if calendar.period_seconds != self.calendar.period_seconds {
            self.volumes.values_mut().for_each(|heat| heat.peaks = Peaks::default());
        }
        (self.kind, self.calendar) = (kind, calendar);
    }

    /// Takes every page of a volume to be on `home` until a report says otherwise. Heat is kept.
    /// Call it for a report with `places_reset`, before recording that report's pages.
    pub fn reset_places(&mut self, now: Duration, volume: ReplicaId, home: &[DriveId]) {
        let kind = self.kind;
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(kind, now));
        heat.home = home.into();
        for record in heat.records.iter_mut().filter(|r| matches!(r.location, Location::Away(_))) {
            record.location = Location::Reset;
        }
    }

    /// Brings what [`Self::record`] needs for these pages into the processor's cache. Calling this
    /// for a whole report first lets its waits for memory overlap.
    pub fn prefetch(&self, volume: ReplicaId, pages: impl IntoIterator<Item = PageIndex>) {
        let Some(heat) = self.volumes.get(&volume) else { return };
        black_box((heat.decay.kind, heat.home.first().copied(), heat.away_drives.len()));
        for record in pages.into_iter().filter_map(|index| heat.records.get(index)) {
            black_box(*record);
        }
    }

    /// Records pages that are now on `drive`, each with its requests since the last report.
    /// With no drive, the pages were trimmed.
    pub fn record(
        &mut self,
        now: Duration,
        volume: ReplicaId,
        drive: Option<DriveId>,
        pages: impl IntoIterator<Item = (PageIndex, Load)>,
    ) {
        let kind = self.kind;
        let heat = self.volumes.entry(volume).or_insert_with(|| VolumeHeat::new(kind, now));
        self.has_changes |= heat.catch_up(kind, self.calendar, now);
        let seconds = now.as_secs_f64();
        let (location, count) = (heat.location(drive), heat.decay.counter(seconds));
        // The published policies know nothing of logs.
        let follows_logs = matches!(kind, Kind::Fading { .. });
        let mut steps = SmallVec::<[Step; 2]>::new();
        for (index, load) in pages {
            let record = heat.records.get_or_add(index, location);
            record.location = location;
            if location == Location::Trimmed {
                record.tallies = Tallies::EMPTY;
            } else if load.requests() + load.flushes > 0.0 {
                self.has_changes |= count(&mut record.tallies, load) && location == Location::Home;
                heat.latest.count(seconds, index, &load);
                if follows_logs {
                    steps.extend(heat.logs.count(seconds, index, load));
                }
            }
        }
        if let Some((step, since)) = heat.logs.follow(seconds) {
            // On a slower drive, commits are grouped and need fewer flushes.
            heat.latest.begin_at(since);
            steps.push(step);
        }
        self.has_changes |= !steps.is_empty();
        steps.into_iter().for_each(|step| heat.follow(step));
    }

    /// Ends the samples that are over, and frees the pages that have gone cold. Recording does so
    /// for its own volume; call this before each round for the volumes that have fallen silent.
    pub fn forget_cold(&mut self, now: Duration) {
        let kind = self.kind;
        for heat in self.volumes.values_mut() {
            self.has_changes |= heat.catch_up(kind, self.calendar, now);
        }
    }

    /// Whether a sample has ended, a page on its home has surged, a log's head has moved, or a
    /// peak has come near, since the last call.
    pub(super) fn take_changes(&mut self) -> bool {
        std::mem::take(&mut self.has_changes)
    }

    /// Forgets a volume.
    pub fn remove(&mut self, volume: ReplicaId) {
        self.volumes.remove(&volume);
    }

    /// A volume's pages as a snapshot holds them, in a fixed order. Pages on a drive that
    /// `drive_name` does not know are left out.
    pub fn pages(
        &self,
        now: Duration,
        volume: ReplicaId,
        drive_name: impl Fn(DriveId) -> Option<String>,
    ) -> Vec<PageGroup> {
        let Some(heat) = self.volumes.get(&volume) else { return Vec::new() };
        let reader = heat.decay.reader(now.as_secs_f64());
        let mut counts = vec![0; heat.away_drives.len()];
        for record in heat.records.iter() {
            if let Location::Away(at) = record.location {
                counts[at as usize] += 1;
            }
        }
        let mut at_home = Vec::with_capacity(heat.records.len() - counts.iter().sum::<usize>());
        let mut away: Vec<Vec<Page>> = counts.into_iter().map(Vec::with_capacity).collect();
        // A head's heat is known from its log before the page itself has shown it.
        let heads: Vec<Page> = self.logs(now, heat).map(|log| log[0].page).collect();
        for record in heat.records.iter() {
            let mut page = reader.heat(record.index(), &record.tallies);
            if let Some(&head) = heads.iter().find(|head| head.index == page.index) {
                page = Page { reads: page.reads, read_bytes: page.read_bytes, ..head };
            }
            match record.location {
                Location::Away(at) => away[at as usize].push(page),
                _ if page.reads + page.writes > 0.0 => at_home.push(page),
                _ => {}
            }
        }
        let mut groups = Vec::with_capacity(1 + away.len());
        groups.push(PageGroup { pages: at_home, ..PageGroup::default() });
        groups.extend(heat.away_drives.iter().zip(away).filter_map(|(&drive, pages)| {
            Some(PageGroup { drive: Some(drive_name(drive)?), pages, ..PageGroup::default() })
        }));
        groups.retain(|group| !group.pages.is_empty());
        groups.iter_mut().for_each(|group| group.pages.sort_by_key(|page| page.index));
        groups
    }

    fn logs<'a>(
        &self,
        now: Duration,
        heat: &'a VolumeHeat,
    ) -> impl Iterator<Item = Vec<Visit>> + use<'a> {
        heat.logs.visits(now.as_secs_f64(), self.page_size.bytes() as f64)
    }

    /// How a volume's requests of the last few seconds divide among its pages.
    pub fn latest_requests(&self, volume: ReplicaId) -> Vec<PageRequests> {
        self.volumes.get(&volume).map(|heat| heat.latest.pages()).unwrap_or_default()
    }

    /// The heat that is foreseen for a volume's pages.
    pub fn visits(&self, now: Duration, volume: ReplicaId) -> Vec<Visit> {
        let Some(heat) = self.volumes.get(&volume) else { return Vec::new() };
        let seconds = now.as_secs_f64();
        let reader = heat.decay.reader(seconds);
        let is_hotter = |visit: &Visit| {
            let present =
                heat.records.get(visit.page.index).map(|it| reader.heat(it.index(), &it.tallies));
            present.is_none_or(|page| page.load().requests() < visit.page.load().requests())
        };
        let peaks = heat.peaks.visits(seconds, self.calendar).filter(is_hotter);
        let has_slot = |visit: &Visit| {
            heat.records
                .get(visit.page.index)
                .is_none_or(|record| record.location != Location::Trimmed)
        };
        self.logs(now, heat).flatten().chain(peaks).filter(has_slot).collect()
    }
}

#[cfg(test)]
mod tests;
