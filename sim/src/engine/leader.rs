//! The agents' reports and the controller's rounds, with the controller's own code.
//!
//! Each second the pages' counts go into the heat table. When a round is due, a snapshot goes to
//! the planner, its plan to the checker, and the plan's steps to the copier. Homes never change.

use std::time::Duration;

use ballast_model::checker;
use ballast_model::heat::{HeatTable, Pace, RecentLoad};
use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::load::{Load, LoadProfile, Observed, Span};
use ballast_model::plan::{Plan, Task, Work};
use ballast_model::planner::{self, PageOrder, PlanError};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{self, Link, Snapshot};
use ballast_model::wear::DailyWrites;

use super::copier::{Copier, Job};
use super::hardware::{Hardware, Operation};
use super::placement::Placement;
use crate::{Network, SimError};

/// A page's requests since the last report.
#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    is_listed: bool,
    /// Of reads, and of writes.
    requests: [u32; 2],
    sequential: u32,
    bytes: [u64; 2],
}

struct Volume {
    /// The pages that saw requests or changed place since the last report.
    touched: Vec<u32>,
    recent: RecentLoad,
    profile: LoadProfile<Span>,
}

pub(super) struct Leader<'a> {
    policy: &'a Policy,
    order: PageOrder,
    counts: Vec<Counts>,
    volumes: Vec<Volume>,
    /// For each drive, the part of the report under way that concerns it.
    reported: Vec<Vec<(PageIndex, Load)>>,
    promoted: Vec<DailyWrites<Duration>>,
    last_report: Duration,
    heat: HeatTable,
    pace: Pace,
    snapshot: Snapshot,
    pub refused_plans: u64,
}

fn drive_id(drive: u16) -> DriveId {
    DriveId::from_u128(drive.into())
}

fn volume_id(volume: usize) -> ReplicaId {
    ReplicaId::from_u128(volume as u128)
}

impl<'a> Leader<'a> {
    pub fn new(
        placement: &Placement,
        network: Network,
        policy: &'a Policy,
        order: PageOrder,
    ) -> Result<Self, SimError> {
        let shape = policy.profile_shape().map_err(|cause| PlanError::Policy(cause.into()))?;
        let mut heat = HeatTable::new(policy, placement.recording.page_size());
        let volumes = (0..placement.owners.len()).map(|volume| {
            let home: Vec<DriveId> = placement.home(volume as u32).map(drive_id).collect();
            heat.reset_places(Duration::ZERO, volume_id(volume), &home);
            Volume {
                touched: Vec::new(),
                recent: RecentLoad::default(),
                profile: LoadProfile::new(shape),
            }
        });
        Ok(Self {
            policy,
            order,
            counts: vec![Counts::default(); placement.places.len()],
            volumes: volumes.collect(),
            reported: vec![Vec::new(); placement.drives.len()],
            promoted: vec![DailyWrites::default(); placement.drives.len()],
            last_report: Duration::ZERO,
            heat,
            pace: Pace::default(),
            snapshot: fixed_part(placement, network, policy),
            refused_plans: 0,
        })
    }

    /// Notes that a page has changed place.
    pub fn note_move(&mut self, placement: &Placement, page: u32) {
        self.touch(placement, page);
        let (drive, now) = (placement.places[page as usize].drive, self.last_report);
        if placement.is_fast(drive) {
            let bytes = self.snapshot.page_bytes.bytes();
            self.promoted[usize::from(drive)].add(now, bytes, |then| now - then);
        }
    }

    /// Lists a page in the next report.
    fn touch(&mut self, placement: &Placement, page: u32) {
        if !std::mem::replace(&mut self.counts[page as usize].is_listed, true) {
            self.volumes[placement.page(page).volume as usize].touched.push(page);
        }
    }

    /// Counts a piece of a host's request that has completed.
    pub fn count(&mut self, placement: &Placement, page: u32, piece: &Operation, sequential: bool) {
        self.touch(placement, page);
        let counts = &mut self.counts[page as usize];
        counts.requests[usize::from(piece.write)] += 1;
        counts.bytes[usize::from(piece.write)] += u64::from(piece.bytes);
        counts.sequential += u32::from(sequential);
    }

    /// Takes in the reports, and plans if a round is due.
    pub fn tick(
        &mut self,
        placement: &mut Placement,
        hardware: &mut Hardware,
        copier: &mut Copier,
    ) -> Result<(), SimError> {
        let now = hardware.now();
        self.report(now, placement);
        let mut busy: Vec<u32> = copier.jobs.values().map(|job| job.volume).collect();
        busy.sort_unstable();
        busy.dedup();
        let has_idle_volume = busy.len() < self.volumes.len();
        if !self.pace.is_due(now, self.policy, &mut self.heat, !busy.is_empty(), has_idle_volume) {
            return Ok(());
        }
        self.refresh_snapshot(placement, hardware, copier);
        let plan = planner::plan_pages(&self.snapshot, self.policy, self.order)?;
        self.pace.note_round(now, !plan.steps.is_empty());
        if plan.steps.is_empty() {
            return Ok(());
        }
        match checker::check(&self.snapshot, self.policy, &plan) {
            Ok(()) => {
                dispatch(plan, placement, copier);
                copier.start_moves(0, placement, hardware);
            }
            Err(violation) => {
                tracing::warn!(%violation, "the checker refused a plan");
                self.refused_plans += 1;
            }
        }
        Ok(())
    }

    fn report(&mut self, now: Duration, placement: &Placement) {
        let seconds = (now - std::mem::replace(&mut self.last_report, now)).as_secs_f64();
        let mut drives = Vec::new();
        for (position, volume) in self.volumes.iter_mut().enumerate() {
            let mut observed = Observed { seconds, ..Observed::default() };
            for page in volume.touched.drain(..) {
                let Counts { requests, sequential, bytes, .. } =
                    std::mem::take(&mut self.counts[page as usize]);
                let load = Load {
                    reads: requests[0].into(),
                    writes: requests[1].into(),
                    read_bytes: bytes[0] as f64,
                    write_bytes: bytes[1] as f64,
                    sequential: sequential.into(),
                    flushes: 0.0,
                };
                let drive = placement.places[page as usize].drive;
                observed.total += load;
                if !placement.is_fast(drive) {
                    observed.home += load;
                }
                let on_drive = &mut self.reported[usize::from(drive)];
                drives.extend(on_drive.is_empty().then_some(drive));
                on_drive.push((placement.page(page).index, load));
            }
            for drive in drives.drain(..) {
                let pages = self.reported[usize::from(drive)].drain(..);
                self.heat.record(now, volume_id(position), Some(drive_id(drive)), pages);
            }
            volume.recent.record(self.policy.heat_window_seconds, observed);
            volume.profile.record(now, observed.into());
        }
    }

    fn refresh_snapshot(&mut self, placement: &Placement, hardware: &Hardware, copier: &Copier) {
        let (snapshot, now) = (&mut self.snapshot, hardware.now());
        snapshot.unix_seconds = now.as_secs();
        for (position, (shown, drive)) in
            snapshot.drives.iter_mut().zip(&placement.drives).enumerate()
        {
            shown.used_bytes = Some(u64::from(drive.used_slots()) * snapshot.page_bytes.bytes());
            shown.copy_bytes_per_second = hardware.slowed_to(position);
            shown.saturated = hardware.is_saturated(position);
            shown.promoted_bytes_in_day = self.promoted[position].bytes(|then| now - then);
        }
        let name = |drive: usize| placement.drives[drive].name.clone();
        for (position, (shown, volume)) in
            snapshot.volumes.iter_mut().zip(&self.volumes).enumerate()
        {
            shown.load = volume.recent.forecast(&volume.profile, snapshot.unix_seconds);
            shown.watched_seconds = Some(volume.recent.watched_seconds());
            shown.pages =
                self.heat.pages(now, volume_id(position), |id| Some(name(id.as_u128() as usize)));
            shown.visits = self.heat.visits(now, volume_id(position));
        }
        let tasks = copier.jobs.values().map(|job| {
            let pages = job.pages.iter().map(|&page| placement.page(page).index);
            let work = Work::MovePages {
                pages: pages.collect(),
                to: job.to.map(|drive| name(drive.into())),
            };
            Task { volume: job.volume.to_string(), work }
        });
        snapshot.in_flight = tasks.collect();
    }
}

/// What never changes in a snapshot. Volumes are named by their numbers, and do not grow.
fn fixed_part(placement: &Placement, network: Network, policy: &Policy) -> Snapshot {
    let page_bytes = placement.recording.page_size();
    let drives = placement.drives.iter().map(|drive| snapshot::Drive {
        name: drive.name.clone(),
        node: placement.nodes[usize::from(drive.node)].clone(),
        capacity_bytes: u64::from(drive.slots) * page_bytes.bytes(),
        model: Some(drive.profile.model()),
        tier: placement.tiers[drive.tier].0.clone(),
        ..snapshot::Drive::default()
    });
    let replica = |volume: u32| {
        let nodes = placement.nodes.iter().zip(&placement.node_groups);
        let own = nodes.filter(|(_, group)| **group == placement.group_of(volume));
        snapshot::Replica {
            of: placement.primary_of(volume).to_string(),
            primary: placement.primary_of(volume) == volume,
            stale: false,
            nodes: own.map(|(name, _)| name.clone()).collect(),
        }
    };
    let volumes = (0..placement.owners.len() as u32).map(|volume| snapshot::Volume {
        name: volume.to_string(),
        home: placement
            .home(volume)
            .map(|d| placement.drives[usize::from(d)].name.clone())
            .collect(),
        allocated_bytes: Some(0),
        replica: (placement.replicas > 1).then(|| replica(volume)),
        ..snapshot::Volume::default()
    });
    let mut volumes: Vec<_> = volumes.collect();
    for page in (0..placement.places.len() as u32).map(|page| placement.page(page)) {
        let volume = &mut volumes[page.volume as usize];
        volume.size_bytes =
            volume.size_bytes.max((u64::from(page.index.0) + 1) * page_bytes.bytes());
        *volume.allocated_bytes.get_or_insert(0) += page_bytes.bytes();
    }
    // Pairs that are not listed take the median, so one link speaks for all.
    let links = placement.nodes.windows(2).take(1).map(|pair| Link {
        from: pair[0].clone(),
        to: pair[1].clone(),
        round_trip_seconds: network.round_trip.as_secs_f64(),
    });
    Snapshot {
        interval_seconds: policy.profile_interval_seconds,
        page_bytes,
        drives: drives.collect(),
        volumes,
        links: links.collect(),
        ..Snapshot::default()
    }
}

fn dispatch(plan: Plan, placement: &Placement, copier: &mut Copier) {
    let first = copier.next_job;
    for step in plan.steps {
        let [Task { volume, work: Work::MovePages { pages, to } }] = &step.tasks[..] else {
            unreachable!(
                "the checker has seen that a step of a page round moves one volume's pages"
            );
        };
        let volume = volume.parse().expect("volumes are named by their numbers");
        let position = |name: &str| placement.drives.iter().position(|drive| drive.name == name);
        copier.assign(Job {
            volume,
            pages: pages.iter().filter_map(|&index| placement.find_page(volume, index)).collect(),
            to: to.as_ref().and_then(|name| position(name).map(|drive| drive as u16)),
            waits_for: step.waits_for.iter().map(|&earlier| first + earlier as u64).collect(),
        });
    }
}
