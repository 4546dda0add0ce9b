//! What agents have reported to this leader. None of it is stored: a new leader starts out
//! knowing nothing, and says so.

mod load_history;
pub(crate) mod traffic;

use std::hint::black_box;
use std::time::{Duration, SystemTime};

use ballast_model::cache::VolumeFigures;
use ballast_model::clients::{Bottleneck, Clients, Concurrency};
use ballast_model::drive_model::DriveModel;
use ballast_model::heat::{HeatTable, Pace, RecentLoad};
use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::load::{Load, LoadProfile, Span};
use ballast_model::name::Name;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Ceiling, PageGroup, Visit};
use ballast_model::units::PageSize;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::time::Instant;

use self::load_history::{LoadHistory, ReportTimes};
use self::traffic::{Rate, RequestsByDrive, Traffic};
use crate::host;
use crate::state::intent::{Intent, PlanRecord};
use crate::wire::{Allocation, DriveReport, PageReports, ReplicationReport, Report, VolumeReport};

pub(crate) fn since_unix_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    /// It has not reported to this leader, and has not had long to.
    Unknown,
    Online,
    Offline,
}

#[derive(Debug, Default)]
pub(crate) struct DriveObservation {
    pub path: String,
    pub used_slots: u32,
    /// Free slots for which the file system under the drive has no room.
    pub unbacked_slots: u32,
    pub model: Option<DriveModel>,
    pub traffic: Rate<Traffic>,
    handling_seconds: Rate<f64>,
    pub copy_bytes: Rate<f64>,
    pub host_utilization: Rate<f64>,
    pub copy_utilization: Rate<f64>,
    pub foreign_utilization: Rate<f64>,
    pub saturated: bool,
    pub slowed_copy_bytes_per_second: Option<u64>,
    pub io_errors: u64,
    pub failed_flush: bool,
}

impl DriveObservation {
    fn record(&mut self, seconds: f64, report: DriveReport) {
        self.path = report.path;
        self.used_slots = report.used_slots;
        self.unbacked_slots = report.unbacked_slots;
        self.model = report.model.or(self.model);
        let traffic = Traffic { load: report.host, response_seconds: report.host_response_seconds };
        self.traffic.record(seconds, traffic);
        self.handling_seconds.record(seconds, report.host_handling_seconds);
        self.copy_bytes.record(seconds, report.copy_bytes as f64);
        self.host_utilization.record(seconds, report.host_utilization * seconds);
        self.copy_utilization.record(seconds, report.copy_utilization * seconds);
        self.foreign_utilization.record(seconds, report.foreign_utilization * seconds);
        self.saturated = report.saturated;
        self.slowed_copy_bytes_per_second = report.slowed_copy_bytes_per_second;
        self.io_errors = report.io_errors;
        self.failed_flush = report.failed_flush;
    }
}

#[derive(Debug)]
pub(crate) struct VolumeObservation {
    reporter: Name,
    /// The reporter's count of reports when it last listed the volume.
    report: u64,
    pub heard: Instant,
    /// Of the attachment in force.
    pub attachment_revision: u64,
    /// Of the access list in force. `None` from an owner that is too old to enforce one.
    pub access_revision: Option<u64>,
    pub allocation: Allocation,
    /// A slot of a lower generation is counted in `allocation`, or else will never hold a page.
    pub settled_generation: u64,
    pub traffic: Rate<Traffic>,
    pub requests_by_drive: RequestsByDrive,
    concurrency: Concurrency,
    pub recent: RecentLoad,
    pub profile: LoadProfile<Span>,
    pub cache: Option<VolumeFigures>,
    pub replication: Option<Box<ReplicationReport>>,
}

impl VolumeObservation {
    pub fn allocated_pages(&self) -> u64 {
        self.allocation.iter().map(|&(_, pages)| u64::from(pages)).sum()
    }

    pub fn drives(&self) -> impl Iterator<Item = DriveId> {
        self.allocation.iter().filter(|&&(_, pages)| pages > 0).map(|&(drive, _)| drive)
    }
}

#[derive(Debug)]
struct NodeObservation {
    presence: Presence,
    reports: u64,
    /// Empty unless the node is online.
    drives: FxHashMap<DriveId, DriveObservation>,
    round_trip_seconds: Vec<(Name, f64)>,
    listed: Listed,
    times: ReportTimes,
}

/// Counts of a node's volumes, which show that it has dropped one without a search for it.
#[derive(Debug, Default)]
struct Listed {
    /// In the report before the latest.
    before: usize,
    /// In the latest.
    now: usize,
    /// In both.
    kept: usize,
}

pub(crate) struct Observations {
    began: Instant,
    nodes: FxHashMap<Name, NodeObservation>,
    /// When each node's agent last had to wait for its turn to attach, if that is recent.
    waited: FxHashMap<Name, Instant>,
    volumes: FxHashMap<ReplicaId, VolumeObservation>,
    heat: HeatTable,
    ceilings: FxHashMap<Name, Option<Ceiling>>,
    pace: Pace,
    history: LoadHistory,
}

impl Observations {
    /// How long a new leader waits for a node before it counts as offline.
    const GRACE: Duration = Duration::from_secs(10);

    pub fn new(policy: &Policy, page_size: PageSize) -> Self {
        Self {
            began: Instant::now(),
            nodes: FxHashMap::default(),
            waited: FxHashMap::default(),
            volumes: FxHashMap::default(),
            ceilings: FxHashMap::default(),
            heat: HeatTable::new(policy, page_size),
            pace: Pace::default(),
            history: LoadHistory::default(),
        }
    }

    /// How long this leader has been listening.
    pub fn age(&self) -> Duration {
        self.began.elapsed()
    }

    /// Whether nodes that have not been heard still count as unknown.
    pub fn is_in_grace(&self) -> bool {
        self.began.elapsed() < Self::GRACE
    }

    pub fn presence(&self, node: &Name) -> Presence {
        match self.nodes.get(node).map(|node| node.presence) {
            None | Some(Presence::Offline) if self.waited.contains_key(node) => Presence::Unknown,
            Some(presence) => presence,
            None if self.is_in_grace() => Presence::Unknown,
            None => Presence::Offline,
        }
    }

    /// Keeps a node from counting as offline for a while. Returns whether that is new.
    pub fn note_wait(&mut self, node: &Name, now: Instant) -> bool {
        self.waited.insert(node.clone(), now).is_none()
    }

    /// Gives the nodes whose last wait no longer counts.
    pub fn end_waits(&mut self, now: Instant) -> impl Iterator<Item = Name> {
        self.waited.extract_if(move |_, at| now >= *at + Self::GRACE).map(|(node, _)| node)
    }

    /// A node whose presence is unknown, if there is one.
    pub fn unheard<'a>(&self, intent: &'a Intent) -> Option<&'a Name> {
        intent.members().map(|(name, _)| name).find(|node| self.presence(node) == Presence::Unknown)
    }

    /// Forgets what a node said on an earlier stream.
    pub fn reset(&mut self, node: &Name, presence: Presence) {
        // Skipping a report's number makes every volume of the earlier stream count as unlisted.
        let reports = self.nodes.get(node).map_or(0, |node| node.reports + 1);
        let (drives, round_trip_seconds, listed, times) = Default::default();
        let observation =
            NodeObservation { presence, reports, drives, round_trip_seconds, listed, times };
        self.nodes.insert(node.clone(), observation);
    }

    /// Notes what a node says that it can sustain. That holds until it attaches again.
    pub fn set_ceiling(&mut self, node: &Name, ceiling: Option<Ceiling>) {
        self.ceilings.insert(node.clone(), ceiling);
    }

    pub fn ceiling(&self, node: &Name) -> Option<Ceiling> {
        self.ceilings.get(node)?.clone()
    }

    /// Takes in the part of a report that is no supplement. Returns whether the node, or any of
    /// its drives, has come or gone, or it has stopped serving a volume.
    pub fn record_node(
        &mut self,
        node: &Name,
        seconds: f64,
        drives: Vec<DriveReport>,
        round_trip_seconds: Vec<(Name, f64)>,
    ) -> bool {
        let Some(node) = self.nodes.get_mut(node) else { return false };
        let has_changed = node.presence != Presence::Online
            || node.listed.kept < node.listed.before
            || drives.len() != node.drives.len()
            || drives.iter().any(|drive| !node.drives.contains_key(&drive.id));
        node.listed = Listed { before: node.listed.now, now: 0, kept: 0 };
        node.presence = Presence::Online;
        node.reports += 1;
        node.times.note_arrival(self.began.elapsed(), seconds);
        node.round_trip_seconds = round_trip_seconds;
        if has_changed {
            let listed: FxHashSet<DriveId> = drives.iter().map(|drive| drive.id).collect();
            node.drives.retain(|id, _| listed.contains(id));
        }
        for report in drives {
            node.drives.entry(report.id).or_default().record(seconds, report);
        }
        has_changed
    }

    /// Brings what a report touches into the processor's cache. In a large cluster hardly any of it
    /// is there, and these short loops wait for many places in memory at once.
    pub fn prefetch(&self, report: &Report) {
        let now = since_unix_epoch(host::now()).as_secs();
        for volume in report.volumes.iter().filter_map(|volume| self.volumes.get(&volume.id)) {
            let VolumeObservation { report, allocation, traffic, recent, profile, .. } = volume;
            let interval = profile.intervals()[profile.shape().interval_at(now)];
            black_box((*report, allocation.last().copied(), *traffic, interval));
            recent.prefetch();
        }
        for list in &report.pages {
            let pages = report.page_loads[list.loads.clone()].iter().map(|&(page, _)| page);
            self.heat.prefetch(list.volume, pages);
        }
    }

    /// Returns whether the volume is newly served by the node, its pages are on other drives, or
    /// its replication has changed.
    pub fn record_volume(&mut self, node: &Name, policy: &Policy, report: VolumeReport) -> bool {
        let shape = policy.profile_shape().unwrap_or_default();
        let volume = self.volumes.entry(report.id).or_insert_with(|| VolumeObservation {
            reporter: node.clone(),
            report: 0,
            heard: Instant::now(),
            attachment_revision: 0,
            access_revision: None,
            allocation: Allocation::new(),
            settled_generation: 0,
            traffic: Rate::default(),
            requests_by_drive: RequestsByDrive::default(),
            concurrency: Concurrency::default(),
            recent: RecentLoad::default(),
            profile: LoadProfile::new(shape),
            cache: None,
            replication: None,
        });
        if volume.reporter != *node {
            (volume.reporter, volume.report) = (node.clone(), 0);
        }
        let mut is_kept = false;
        if let Some(node) = self.nodes.get_mut(node) {
            is_kept = volume.report > 0 && volume.report + 1 == node.reports;
            node.listed.now += 1;
            node.listed.kept += usize::from(is_kept);
            volume.report = node.reports;
        }
        let held = report.allocation.iter().filter(|&&(_, pages)| pages > 0);
        let has_changed = !is_kept
            || !held.map(|&(drive, _)| drive).eq(volume.drives())
            || volume.replication != report.replication;
        volume.heard = Instant::now();
        volume.traffic.record(report.load.seconds, Traffic::of(&report));
        volume.requests_by_drive.begin_report(report.load.seconds);
        let (seconds, found) = (report.load.seconds, report.found_outstanding.map(|it| it as f64));
        volume.concurrency.record(seconds, report.load.total, report.response_seconds, found);
        // Keeping the report's own memory would scatter long-lived blocks among short-lived ones.
        volume.allocation.clear();
        volume.allocation.extend_from_slice(&report.allocation);
        volume.settled_generation = report.settled_generation;
        volume.cache = report.cache;
        volume.replication = report.replication;
        volume.attachment_revision = report.attachment_revision;
        volume.access_revision = report.access_revision;
        volume.recent.record(policy.heat_window_seconds, report.load);
        match report.profile.filter(|profile| profile.shape() == shape) {
            Some(profile) => volume.profile = (&profile).into(),
            None => volume.profile.record(since_unix_epoch(host::now()), report.load.into()),
        }
        if report.places_reset {
            self.heat.reset_places(self.began.elapsed(), report.id, &report.home);
        }
        has_changed
    }

    /// Pages count only from the node whose report of the volume was last accepted.
    pub fn record_pages(
        &mut self,
        node: &Name,
        lists: Vec<PageReports>,
        loads: &[(PageIndex, Load)],
    ) {
        let now = self.began.elapsed();
        for list in lists {
            let volume = self.volumes.get_mut(&list.volume).filter(|it| it.reporter == *node);
            let (Some(volume), loads) = (volume, &loads[list.loads]) else { continue };
            if let Some(drive) = list.drive {
                volume.requests_by_drive.add(drive, loads.iter().map(|it| it.1.requests()).sum());
            }
            self.heat.record(now, list.volume, list.drive, loads.iter().copied());
        }
    }

    pub fn follow_policy(&mut self, policy: &Policy) {
        self.heat.follow(policy);
        let shape = policy.profile_shape().unwrap_or_default();
        for volume in self.volumes.values_mut().filter(|volume| volume.profile.shape() != shape) {
            volume.profile = LoadProfile::new(shape);
        }
    }

    pub fn forget_volume(&mut self, id: ReplicaId) {
        self.volumes.remove(&id);
        self.heat.remove(id);
    }

    pub fn forget_cold_pages(&mut self) {
        self.heat.forget_cold(self.began.elapsed());
    }

    /// Whether heat calls for a round that only moves pages.
    pub fn wants_page_round(&mut self, intent: &Intent) -> bool {
        let is_idle = |&id: &ReplicaId| intent.active_jobs_of(id).next().is_none();
        self.pace.is_due(
            self.began.elapsed(),
            &intent.cluster().policy,
            &mut self.heat,
            intent.active_jobs().len() > 0,
            intent.replicas().keys().any(is_idle),
        )
    }

    pub fn note_page_round(&mut self, has_steps: bool) {
        self.pace.note_round(self.began.elapsed(), has_steps);
    }

    /// Notes a plan that the planner has started.
    pub fn note_plan(&mut self, intent: &Intent, record: &PlanRecord) {
        if record.volume_ids.values().any(|&id| self.clients(intent, id).is_some()) {
            self.pace.note_closed_loop_plan(record.plan.predicted, &intent.cluster().policy);
        }
    }

    /// The drive, if the node that is recorded as holding it is online and reports it.
    pub fn drive(&self, intent: &Intent, id: DriveId) -> Option<&DriveObservation> {
        self.nodes.get(&intent.drives().get(&id)?.node)?.drives.get(&id)
    }

    /// The volume as it was last heard of, however long ago.
    pub fn volume(&self, id: ReplicaId) -> Option<&VolumeObservation> {
        self.volumes.get(&id)
    }

    /// The pages that the volume had on the `wanted` drives when it was last heard of.
    pub fn pages_on(&self, id: ReplicaId, wanted: impl Fn(DriveId) -> bool) -> Option<u64> {
        let held = self.volume(id)?.allocation.iter();
        Some(held.filter(|(drive, _)| wanted(*drive)).map(|&(_, pages)| u64::from(pages)).sum())
    }

    /// The volume, if an online node reports it. The latest report's supplements may still be on
    /// their way, so the one before counts too.
    pub fn served_volume(&self, id: ReplicaId) -> Option<&VolumeObservation> {
        self.volumes.get(&id).filter(|volume| {
            self.nodes.get(&volume.reporter).is_some_and(|node| {
                node.presence == Presence::Online && volume.report + 1 >= node.reports
            })
        })
    }

    /// What an online owner says of a replica's replication.
    pub fn replication(&self, id: ReplicaId) -> Option<&ReplicationReport> {
        self.served_volume(id)?.replication.as_deref()
    }

    /// Whether the node's very latest report says that it owns the volume.
    pub fn just_listed(&self, node: &Name, id: ReplicaId) -> bool {
        self.volumes.get(&id).zip(self.nodes.get(node)).is_some_and(|(volume, observed)| {
            volume.reporter == *node && volume.report == observed.reports
        })
    }

    /// The revision of the volume's attachment that an owner last said was in force.
    pub fn attachment_in_force(&self, id: ReplicaId) -> Option<u64> {
        self.volumes.get(&id).map(|volume| volume.attachment_revision)
    }

    pub fn round_trip_seconds(&self, from: &Name) -> &[(Name, f64)] {
        self.nodes.get(from).map_or(&[], |node| &node.round_trip_seconds)
    }

    pub fn pages(&self, intent: &Intent, id: ReplicaId) -> Vec<PageGroup> {
        let name = |drive| {
            let drive = intent.drives().get(&drive).filter(|drive| drive.retired.is_none())?;
            Some(drive.full_name().to_string())
        };
        self.heat.pages(self.began.elapsed(), id, name)
    }

    pub fn visits(&self, id: ReplicaId) -> Vec<Visit> {
        self.heat.visits(self.began.elapsed(), id)
    }

    /// A volume's clients, if they wait for their answers.
    pub fn clients(&self, intent: &Intent, id: ReplicaId) -> Option<Clients> {
        let volume = self.served_volume(id)?;
        let drives = volume.drives().filter_map(|drive| self.drive(intent, drive));
        let loads = drives.map(|drive| Bottleneck {
            utilization: if drive.saturated { 1.0 } else { drive.host_utilization.per_second() },
            queue: drive.traffic.per_second().response_seconds,
        });
        let busiest = loads.max_by(|a, b| a.utilization.total_cmp(&b.utilization));
        let clients = volume.concurrency.clients(busiest.unwrap_or_default())?;
        Some(clients.on_pages(self.heat.latest_requests(id)))
    }

    /// The pages that owners say they have on each drive.
    pub fn mapped_pages(&self) -> FxHashMap<DriveId, u32> {
        let mut mapped = FxHashMap::<DriveId, u32>::default();
        for &(drive, pages) in self.volumes.values().flat_map(|volume| &volume.allocation) {
            let sum = mapped.entry(drive).or_default();
            *sum = sum.saturating_add(pages);
        }
        mapped
    }

    /// The mean time from a drive's end of a request until its agent has taken note, up to 1 s.
    pub fn handling_seconds(&self, intent: &Intent) -> f64 {
        let drives = intent.drives().keys().filter_map(|&id| self.drive(intent, id));
        let handled = drives.fold(Traffic::default(), |sum, drive| {
            let (load, response_seconds) =
                (drive.traffic.per_second().load, drive.handling_seconds.per_second());
            sum + Traffic { load, response_seconds }
        });
        handled.mean_response_seconds().unwrap_or(0.0).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_unknown_until_its_last_wait_is_long_past() {
        let mut seen = Observations::new(&Policy::default(), PageSize::default());
        let (node, began): (Name, _) = ("a".parse().unwrap(), Instant::now());
        seen.reset(&node, Presence::Offline);
        assert!(seen.note_wait(&node, began));
        assert!(!seen.note_wait(&node, began + Duration::from_secs(1)));
        assert_eq!(seen.end_waits(began + Observations::GRACE).count(), 0);
        assert_eq!(seen.presence(&node), Presence::Unknown);
        assert_eq!(seen.end_waits(began + 2 * Observations::GRACE).count(), 1);
        assert_eq!(seen.presence(&node), Presence::Offline);
    }
}
