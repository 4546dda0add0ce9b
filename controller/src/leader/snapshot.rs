//! Joins intent and observation into what a planner reads, and turns its answers back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::load::Load;
use ballast_model::name::Name;
use ballast_model::plan::{Plan, Rejection, Step, Task, Work};
use ballast_model::planner::PlanError;
use ballast_model::snapshot::{Drive, Link, Replica, Snapshot, Volume};

use super::inbox::Inbox;
use super::replicas::nodes;
use super::{Obstacle, Refusal, State};
use crate::host;
use crate::state::intent::{Change, Outline, Phase};
use crate::state::observed::since_unix_epoch;

/// Reads are served after each run of this many volumes, which takes a millisecond or two.
const VOLUMES_BETWEEN_READS: usize = 256;

impl From<PlanError> for Refusal {
    fn from(error: PlanError) -> Self {
        let why = error.to_string();
        match error {
            PlanError::NoVolume(name) => Self::NotFound { kind: "volume", name, why },
            PlanError::NoDrive(name) => Self::NotFound { kind: "drive", name, why },
            PlanError::BadHome => Self::BadField { field: "drives", why },
            PlanError::NoDrives | PlanError::TooFewDrives { .. } => {
                Self::Blocked(Obstacle::TooFewDrives, why)
            }
            PlanError::Refused { reason: Rejection::NoRoom, .. } => {
                Self::Blocked(Obstacle::NoRoom, why)
            }
            PlanError::Refused { .. } => Self::Conflict(why),
            _ => Self::Internal(why),
        }
    }
}

impl State {
    /// The cluster now, without the jobs that `pending` ends. Nothing changes while it is taken.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) async fn snapshot(&self, inbox: &mut Inbox, pending: &Change) -> Snapshot {
        let intent = &self.intent;
        let mut snapshot = self.snapshot_without_volumes(pending);
        snapshot.volumes.reserve_exact(intent.volume_names().len());
        for id in intent.living_replicas().filter(|&id| !intent.is_lost(id)) {
            snapshot.volumes.push(self.volume(id, snapshot.unix_seconds));
            if snapshot.volumes.len().is_multiple_of(VOLUMES_BETWEEN_READS) {
                inbox.serve_reads(self).await;
            }
        }
        snapshot
    }

    fn snapshot_without_volumes(&self, pending: &Change) -> Snapshot {
        let (intent, now) = (&self.intent, since_unix_epoch(host::now()).as_secs());
        let links = intent.nodes().keys().flat_map(|from| {
            self.observations.round_trip_seconds(from).iter().map(|(to, seconds)| Link {
                from: from.to_string(),
                to: to.to_string(),
                round_trip_seconds: *seconds,
            })
        });
        let goes_on = |id| intent.job_after(pending, id).is_some_and(|job| job.state.is_active());
        let in_flight = intent.active_jobs().filter(|&(id, _)| goes_on(id)).flat_map(|(_, job)| {
            let drive_ids = &intent.plans()[&job.plan].drive_ids;
            intent.tasks(job).map(|(id, task)| self.with_present_names(id, task, drive_ids))
        });
        let drives = intent.drive_names().values().filter(|&&id| !intent.is_retired(id));
        let mapped = self.observations.mapped_pages();
        let drive = |id| self.drive(id, now, mapped.get(&id).copied().unwrap_or(0));
        let mut drives: Vec<_> = drives.map(|&id| drive(id)).collect();
        drives.extend(
            self.retired_drives_in_use().map(|id| stand_in(drive(id), &drives)).collect::<Vec<_>>(),
        );
        Snapshot {
            unix_seconds: now,
            interval_seconds: self.policy().profile_interval_seconds,
            page_bytes: intent.cluster().page_size,
            drives,
            in_flight: in_flight.collect(),
            links: links.collect(),
            handling_seconds: self.observations.handling_seconds(intent),
            trust: self.trust(),
            ceilings: intent.nodes().keys().filter_map(|n| self.observations.ceiling(n)).collect(),
            ..Snapshot::default()
        }
    }

    /// An owner reports a page's arrival, and its job's end, before the drive's own node may have.
    /// So the drive uses at least the `mapped_pages` that owners have on it.
    fn drive(&self, id: DriveId, now: u64, mapped_pages: u32) -> Drive {
        let (record, seen) =
            (&self.intent.drives()[&id], self.observations.drive(&self.intent, id));
        let bytes = |slots: u32| u64::from(slots) * self.intent.cluster().page_size.bytes();
        let model = seen.and_then(|seen| seen.model);
        let backed = record.total_slots.saturating_sub(seen.map_or(0, |seen| seen.unbacked_slots));
        let used = seen.map(|seen| seen.used_slots.max(mapped_pages.min(record.total_slots)));
        // The planner divides by a capacity, so a drive without any room counts as one used slot.
        let used = used.map(|used| used.max((backed == 0).into()));
        Drive {
            name: record.full_name().to_string(),
            node: record.node.to_string(),
            zone: self.intent.zone(&record.node).map(Name::to_string).unwrap_or_default(),
            capacity_bytes: bytes(backed.max(used.unwrap_or(0))),
            used_bytes: used.map(bytes),
            model,
            tier: record.tier.clone(),
            volatile: record.volatile,
            emulated: !record.emulation.is_empty(),
            online: model.is_some(),
            draining: record.draining || record.failing.is_some(),
            saturated: seen.is_some_and(|seen| seen.saturated),
            foreign_utilization: seen.map_or(0.0, |seen| seen.foreign_utilization.per_second()),
            relieved_unix_seconds: record.relieved.map(|moment| self.unix_seconds(moment, now)),
            promoted_bytes_in_day: record.promoted.bytes(|moment| self.ages.of(moment)),
            present_load: seen
                .map(|seen| seen.traffic.per_second().load)
                .filter(Load::is_plausible),
            copy_bytes_per_second: seen.and_then(|seen| seen.slowed_copy_bytes_per_second),
            ..Drive::default()
        }
    }

    /// The retired drives that a home or an unfinished job still names.
    fn retired_drives_in_use(&self) -> impl Iterator<Item = DriveId> {
        let intent = &self.intent;
        let retired: BTreeSet<_> =
            intent.drives().keys().filter(|&&id| intent.is_retired(id)).collect();
        let volumes =
            intent.replicas().iter().take_while(|_| !retired.is_empty()).filter(|(id, volume)| {
                volume.home.iter().any(|drive| retired.contains(drive))
                    && volume.phase != Phase::Deleting
                    && !intent.is_lost(**id)
            });
        let homes = volumes.flat_map(|(_, volume)| &volume.home);
        let plans: BTreeSet<_> = intent.active_jobs().map(|(_, job)| job.plan).collect();
        let named = plans.iter().flat_map(|plan| intent.plans()[plan].drive_ids.values());
        let in_use = homes.chain(named).filter(|drive| retired.contains(drive));
        in_use.copied().collect::<BTreeSet<_>>().into_iter()
    }

    /// A stored moment on the clock of a snapshot that is taken at `now`.
    fn unix_seconds(&self, moment: SystemTime, now: u64) -> u64 {
        now.saturating_sub(self.ages.of(moment).as_secs())
    }

    fn volume(&self, id: ReplicaId, now: u64) -> Volume {
        let (record, seen) = (&self.intent.replicas()[&id], self.observations.volume(id));
        let page_bytes = self.intent.cluster().page_size.bytes();
        // Lost pages take no room, and are never copied.
        let pages = self.observations.pages_on(id, |drive| !self.intent.is_retired(drive));
        let allocated_bytes = pages.map(|pages| pages.saturating_mul(page_bytes));
        let volume = record.volume(id);
        let replica = self.intent.membership(volume).map(|membership| Replica {
            of: record.name.to_string(),
            primary: membership.primary == id,
            stale: !membership.is_in_sync(id),
            nodes: nodes::held(&self.intent, id).iter().map(Name::to_string).collect(),
        });
        Volume {
            name: record.replica_name(),
            home: record.home.iter().map(|&drive| self.intent.drive_name(drive)).collect(),
            size_bytes: record.size_bytes,
            allocated_bytes: allocated_bytes.or((record.phase == Phase::Creating).then_some(0)),
            load: seen.map(|seen| seen.recent.forecast(&seen.profile, now)).unwrap_or_default(),
            watched_seconds: Some(seen.map_or(0.0, |seen| seen.recent.watched_seconds())),
            pinned: record.pinned,
            allowed_tiers: record.spec.allowed_tiers.iter().map(Name::to_string).collect(),
            locality: record.spec.locality,
            busy: self.observations.served_volume(id).is_none()
                || !record.was_built()
                || record.relocating
                || self.replicas.is_making_room(volume)
                || self.rounds.is_resting(self.policy(), id),
            moved_unix_seconds: record.moved.map(|moment| self.unix_seconds(moment, now)),
            pages: self.observations.pages(&self.intent, id),
            visits: self.observations.visits(id),
            clients: self.observations.clients(&self.intent, id),
            replica,
            ..Volume::default()
        }
    }

    /// A volume or a drive can be renamed while a job that uses it runs.
    fn with_present_names(
        &self,
        id: ReplicaId,
        task: &Task,
        drive_ids: &BTreeMap<String, DriveId>,
    ) -> Task {
        let name = |old: &String| self.intent.drive_name(drive_ids[old]);
        let work = match &task.work {
            Work::MovePages { pages, to } => {
                Work::MovePages { pages: pages.clone(), to: to.as_ref().map(name) }
            }
            Work::MoveHome { from, to } => Work::MoveHome {
                from: from.iter().map(name).collect(),
                to: to.iter().map(name).collect(),
            },
            Work::Vacate { drive } => Work::Vacate { drive: name(drive) },
            Work::Rebuild { to } => Work::Rebuild { to: to.iter().map(name).collect() },
        };
        Task { volume: self.intent.replicas()[&id].replica_name(), work }
    }
}

/// A retired drive as planners see it. An offline one would hold its volumes in place for
/// ever, so it is a draining one, as fast as a drive that may be taking its new pages.
fn stand_in(drive: Drive, others: &[Drive]) -> Drive {
    let online = others.iter().filter(|other| other.online);
    let Some(like) = online.max_by_key(|other| other.tier == drive.tier) else { return drive };
    Drive { online: true, draining: true, model: like.model, tier: like.tier.clone(), ..drive }
}

/// The drives that a task names.
pub(super) fn named_drives(task: &Task) -> Vec<&String> {
    match &task.work {
        Work::MovePages { to, .. } => to.iter().collect(),
        Work::MoveHome { from, to } => from.iter().chain(to).collect(),
        Work::Vacate { drive } => vec![drive],
        Work::Rebuild { to } => to.iter().collect(),
    }
}

/// Where each step of a checked plan takes pages from and to.
pub(super) fn outlines(snapshot: &Snapshot, plan: &Plan) -> Vec<Outline> {
    let tasks = || plan.steps.iter().flat_map(|step| &step.tasks);
    let involved: BTreeSet<_> = tasks().map(|task| task.volume.as_str()).collect();
    let volumes = snapshot.volumes.iter().filter(|volume| involved.contains(volume.name.as_str()));
    let mut locations: HashMap<_, _> =
        volumes.map(|v| (v.name.as_str(), PageLocations::of(v))).collect();
    for task in &snapshot.in_flight {
        if let Some(locations) = locations.get_mut(task.volume.as_str()) {
            locations.carry_out(&task.work);
        }
    }
    let nodes: HashMap<_, _> = snapshot.drives.iter().map(|d| (d.name.as_str(), &d.node)).collect();
    let node = |drive: &str| nodes.get(drive).copied();
    let outline = |step| {
        let Step { tasks, .. }: &Step = step;
        let mut routes = tasks.iter().filter_map(|task| {
            Some(locations.get_mut(task.volume.as_str())?.carry_out(&task.work))
        });
        let first = routes.next().unwrap_or_default();
        // The second half of a swap takes the same routes the other way.
        routes.for_each(drop);
        let names = |side: BTreeSet<&str>| side.into_iter().map(str::to_owned).collect();
        Outline {
            sources: names(first.iter().map(|route| route.0).collect()),
            targets: names(first.iter().map(|route| route.1).collect()),
            crosses_nodes: first.iter().any(|&(from, to)| node(from) != node(to)),
        }
    };
    plan.steps.iter().map(outline).collect()
}

/// Where a volume's pages are.
struct PageLocations<'a> {
    home: &'a [String],
    away: HashMap<PageIndex, &'a str>,
}

impl<'a> PageLocations<'a> {
    fn of(volume: &'a Volume) -> Self {
        let mut away = HashMap::new();
        for group in &volume.pages {
            if let Some(drive) = &group.drive {
                away.extend(group.pages.iter().map(|page| (page.index, drive.as_str())));
            }
        }
        Self { home: &volume.home, away }
    }

    /// Follows a task, and returns each pair of drives between which it copies.
    fn carry_out(&mut self, work: &'a Work) -> BTreeSet<(&'a str, &'a str)> {
        let stripe = |home: &'a [String], page: usize| home[page % home.len()].as_str();
        let home = self.home;
        let mut routes: BTreeSet<_> = match work {
            Work::MovePages { pages, to } => (pages.iter())
                .map(|&page| {
                    let at_home = stripe(home, page.0 as usize);
                    let from = match to {
                        Some(to) => self.away.insert(page, to),
                        None => self.away.remove(&page),
                    };
                    (from.unwrap_or(at_home), to.as_deref().unwrap_or(at_home))
                })
                .collect(),
            Work::MoveHome { to, .. } | Work::Rebuild { to } => {
                self.home = to;
                let pages = 0..home.len() * to.len();
                pages.map(|page| (stripe(home, page), stripe(to, page))).collect()
            }
            Work::Vacate { drive } => {
                self.away.retain(|_, place| place != drive);
                home.iter().map(|to| (drive.as_str(), to.as_str())).collect()
            }
        };
        routes.retain(|(from, to)| from != to);
        routes
    }
}
