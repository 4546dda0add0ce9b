//! Changes a snapshot as an operator supposes, so that a planner can be asked about the result.
//!
//! A loss asks how the cluster does without a drive in the end. What the drive holds goes where a
//! drain or a rebuild would put it, and the volumes that would lose data are named.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use crate::emulation::Profile;
use crate::planner::{PlanError, plan_drain};
use crate::policy::Policy;
use crate::snapshot::{Drive, Page, PageGroup, Snapshot, SnapshotError, Volume};

const MAX_SUPPOSITIONS: usize = 64;
/// Each costs a round of planning.
const MAX_LOST_DRIVES: usize = 256;
/// A drain is planned again while it finds something to move, at most this often.
const MAX_DRAIN_ROUNDS: usize = 16;
const FACTORS: RangeInclusive<f64> = 0.0..=1_000.0;

/// One way in which a cluster could be different.
#[derive(Debug, Clone, PartialEq)]
pub enum Supposition {
    /// It has one more drive, which is empty.
    AddDrive {
        /// `NODE/DRIVE`. The node may be a new one.
        name: String,
        /// Its size. A drive that is like another may leave it out.
        capacity_bytes: Option<u64>,
        /// Without it, the tier follows from the speed.
        tier: Option<String>,
        /// How fast it is.
        speed: SupposedSpeed,
    },
    /// It lacks this drive.
    LoseDrive(String),
    /// It lacks every drive of this node.
    LoseNode(String),
    /// Hosts ask for more, or less.
    ScaleLoad {
        /// `None` for every volume. The load of all of a volume's replicas changes together.
        volume: Option<String>,
        /// What the load is multiplied by.
        factor: f64,
    },
}

/// How fast a supposed drive is.
#[derive(Debug, Clone, PartialEq)]
pub enum SupposedSpeed {
    /// As fast as this drive of the snapshot, and by default as large and in its tier.
    Like(String),
    /// As fast as an emulated drive, and by default in the tier of the profile's name.
    Profile(Profile),
    /// An M/M/1 queue with this service rate, by default in the tier without a name.
    RequestsPerSecond(f64),
}

/// Why a cluster cannot be supposed.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum WhatIfError {
    /// The snapshot or the policy is not valid, or lacks a drive or volume that is named.
    #[error(transparent)]
    Plan(#[from] PlanError),
    /// No drive of the snapshot is on this node.
    #[error("there is no node {0:?} with a drive")]
    NoNode(String),
    /// A supposition makes no sense, or there are too many.
    #[error("{0}")]
    Invalid(String),
}

/// A cluster as it was supposed.
#[derive(Debug, Clone, PartialEq)]
pub struct Supposed {
    /// The cluster. It is valid.
    pub snapshot: Snapshot,
    /// The volumes of which every in-sync replica has pages or its home on a lost drive.
    pub affected: BTreeSet<String>,
    /// The volumes and replicas for which a drain finds no place. `snapshot` lacks them.
    pub unplaced: BTreeSet<String>,
    /// What draining the lost drives copies.
    pub drained_bytes: u64,
    /// Each node and tier that only an added drive has, since its name may be a slip.
    pub warnings: Vec<String>,
}

/// Applies the suppositions. Losses come last, so that added drives can take what they held.
pub fn suppose(
    snapshot: &Snapshot,
    policy: &Policy,
    suppositions: &[Supposition],
) -> Result<Supposed, WhatIfError> {
    if suppositions.len() > MAX_SUPPOSITIONS {
        return Err(WhatIfError::Invalid(format!("give at most {MAX_SUPPOSITIONS} suppositions")));
    }
    snapshot.validate().map_err(PlanError::from)?;
    let (mut snapshot, mut lost) = (snapshot.clone(), BTreeSet::new());
    let mut warnings = Vec::new();
    for supposition in suppositions {
        match supposition {
            Supposition::AddDrive { name, capacity_bytes, tier, speed } => {
                let drive = new_drive(&snapshot, name, *capacity_bytes, tier.as_ref(), speed)?;
                warnings.extend(novelty(&snapshot, &drive, "node", |drive| &drive.node));
                warnings.extend(novelty(&snapshot, &drive, "tier", |drive| &drive.tier));
                snapshot.drives.push(drive);
            }
            Supposition::LoseDrive(name) => drop(lost.insert(find(&snapshot, name)?.name.clone())),
            Supposition::LoseNode(node) => {
                let mut there = snapshot.drives.iter().filter(|it| it.node == *node).peekable();
                there.peek().ok_or_else(|| WhatIfError::NoNode(node.clone()))?;
                lost.extend(there.map(|drive| drive.name.clone()));
            }
            Supposition::ScaleLoad { volume, factor } => {
                scale(&mut snapshot, volume.as_ref(), *factor)?;
            }
        }
    }
    if lost.len() > MAX_LOST_DRIVES {
        return Err(WhatIfError::Invalid(format!("at most {MAX_LOST_DRIVES} drives can be lost")));
    }
    snapshot.validate().map_err(|error: SnapshotError| WhatIfError::Invalid(error.to_string()))?;
    let (affected, unplaced) = (losers(&snapshot, &users(&snapshot, &lost)), BTreeSet::new());
    let mut supposed = Supposed { snapshot, affected, unplaced, drained_bytes: 0, warnings };
    if !lost.is_empty() {
        supposed.drain(policy, &lost)?;
        supposed.remove(&lost);
    }
    Ok(supposed)
}

/// Says so if no drive of the snapshot shares the node, or the tier, of a `new` one.
fn novelty(
    snapshot: &Snapshot,
    new: &Drive,
    kind: &str,
    name_of: fn(&Drive) -> &String,
) -> Option<String> {
    const MAX_NAMES: usize = 10;
    let known = BTreeSet::from_iter(snapshot.drives.iter().map(name_of));
    if known.is_empty() || known.contains(name_of(new)) {
        return None;
    }
    let mut names = Vec::from_iter(known.iter().take(MAX_NAMES).map(|name| format!("{name:?}")));
    names.extend((known.len() > MAX_NAMES).then(|| "and more".to_owned()));
    Some(format!(
        "no other drive has the {kind} {:?}, so {} is supposed to begin a new {kind}; the others have {}",
        name_of(new),
        new.name,
        names.join(", ")
    ))
}

fn find<'a>(snapshot: &'a Snapshot, name: &str) -> Result<&'a Drive, PlanError> {
    // A file that was written by hand may leave the node out of a drive's name.
    let in_two_parts = |drive: &&Drive| name.split_once('/') == Some((&drive.node, &drive.name));
    let named = snapshot.drives.iter().find(|drive| drive.name == name);
    let drive = named.or_else(|| snapshot.drives.iter().find(in_two_parts));
    drive.ok_or_else(|| PlanError::NoDrive(name.to_owned()))
}

fn new_drive(
    snapshot: &Snapshot,
    name: &str,
    capacity_bytes: Option<u64>,
    tier: Option<&String>,
    speed: &SupposedSpeed,
) -> Result<Drive, WhatIfError> {
    let invalid = |problem: &str| WhatIfError::Invalid(format!("the drive {name:?} {problem}"));
    let parts = name.split_once('/').filter(|(_, drive)| !drive.is_empty());
    let (node, _) = parts.ok_or_else(|| invalid("needs a name of the form NODE/DRIVE"))?;
    if find(snapshot, name).is_ok() {
        return Err(invalid("exists already"));
    }
    let example = match speed {
        SupposedSpeed::Like(other) => find(snapshot, other)?.clone(),
        SupposedSpeed::Profile(profile) => {
            Drive { model: Some(profile.model()), tier: profile.name().into(), ..Drive::default() }
        }
        SupposedSpeed::RequestsPerSecond(rate) => {
            Drive { service_rate_iops: Some(*rate), ..Drive::default() }
        }
    };
    if example.model.is_none() && example.service_rate_iops.is_none() {
        return Err(invalid("cannot be like one whose speed is unknown"));
    }
    let capacity_bytes = Some(capacity_bytes.unwrap_or(example.capacity_bytes)).filter(|&n| n > 0);
    let neighbour = snapshot.drives.iter().find(|drive| drive.node == node);
    Ok(Drive {
        name: name.to_owned(),
        node: node.to_owned(),
        zone: neighbour.map(|drive| drive.zone.clone()).unwrap_or_default(),
        capacity_bytes: capacity_bytes.ok_or_else(|| invalid("needs a capacity"))?,
        used_bytes: snapshot.drives.iter().any(|drive| drive.used_bytes.is_some()).then_some(0),
        service_rate_iops: example.service_rate_iops,
        model: example.model,
        tier: tier.cloned().unwrap_or(example.tier),
        ..Drive::default()
    })
}

fn scale(snapshot: &mut Snapshot, only: Option<&String>, factor: f64) -> Result<(), WhatIfError> {
    if !FACTORS.contains(&factor) {
        let (least, most) = FACTORS.into_inner();
        return Err(WhatIfError::Invalid(format!(
            "load is scaled by a factor from {least} to {most}, and {factor} is not"
        )));
    }
    let client_name = |name: &String| {
        let named = snapshot.volumes.iter().find(|it| it.name == *name || it.client_name() == name);
        named.map(|it| it.client_name().to_owned()).ok_or_else(|| PlanError::NoVolume(name.clone()))
    };
    let only = only.map(client_name).transpose()?;
    // Copies then meet the load that is supposed.
    snapshot.drives.iter_mut().for_each(|drive| drive.present_load = None);
    for volume in snapshot
        .volumes
        .iter_mut()
        .filter(|it| only.as_ref().is_none_or(|name| it.client_name() == name))
    {
        volume.iops.iter_mut().for_each(|iops| *iops *= factor);
        volume.load.iter_mut().for_each(|load| *load = *load * factor);
        if let Some(clients) = &mut volume.clients {
            // More load is more clients, each with the same think time.
            (clients.depth, clients.load) = (clients.depth * factor, clients.load * factor);
        }
        let foreseen = volume.visits.iter_mut().map(|visit| &mut visit.page);
        for page in volume.pages.iter_mut().flat_map(|group| &mut group.pages).chain(foreseen) {
            *page =
                Page { sightings: page.sightings, ..Page::new(page.index, page.load() * factor) };
        }
    }
    Ok(())
}

/// The volumes with pages or their home on any of the drives.
fn users(snapshot: &Snapshot, drives: &BTreeSet<String>) -> BTreeSet<String> {
    let uses = |volume: &&Volume| {
        let held = volume.pages.iter().filter(|group| !group.pages.is_empty());
        let away = held.filter_map(|group| group.drive.as_ref());
        volume.home.iter().chain(away).any(|drive| drives.contains(drive))
    };
    snapshot.volumes.iter().filter(uses).map(|volume| volume.name.clone()).collect()
}

/// The volumes, by the names that clients know, that have no in-sync replica beside the `harmed`.
fn losers(snapshot: &Snapshot, harmed: &BTreeSet<String>) -> BTreeSet<String> {
    let (harmed, whole): (Vec<_>, Vec<_>) =
        snapshot.volumes.iter().partition(|volume| harmed.contains(&volume.name));
    let safe: BTreeSet<&str> =
        whole.into_iter().filter(|it| is_in_sync(it)).map(Volume::client_name).collect();
    let names = harmed.into_iter().filter(|it| is_in_sync(it)).map(Volume::client_name);
    names.filter(|name| !safe.contains(name)).map(String::from).collect()
}

fn is_in_sync(volume: &Volume) -> bool {
    volume.replica.as_ref().is_none_or(|replica| !replica.stale)
}

/// Makes a secondary the primary, with the load and the heat of the `old` one.
fn take_over(heir: &mut Volume, old: Volume) {
    let pages = old.pages.into_iter().flat_map(|group| group.pages);
    let mut heat: BTreeMap<_, _> = pages.map(|page| (page.index, page)).collect();
    for page in heir.pages.iter_mut().flat_map(|group| &mut group.pages) {
        *page = heat.remove(&page.index).unwrap_or(*page);
    }
    if !heat.is_empty() {
        heir.pages.push(PageGroup { pages: heat.into_values().collect(), ..PageGroup::default() });
    }
    (heir.iops, heir.load, heir.visits, heir.clients) =
        (old.iops, old.load, old.visits, old.clients);
    heir.replica.iter_mut().for_each(|replica| replica.primary = true);
}

impl Supposed {
    fn drain(&mut self, policy: &Policy, lost: &BTreeSet<String>) -> Result<(), PlanError> {
        let snapshot = &mut self.snapshot;
        let moved: Vec<_> = snapshot.volumes.iter().map(|it| it.moved_unix_seconds).collect();
        // Tasks in flight may name a lost drive, and planners count them as done anyway.
        std::mem::take(&mut snapshot.in_flight).iter().for_each(|task| snapshot.apply(task));
        for drive in snapshot.drives.iter_mut().filter(|drive| lost.contains(&drive.name)) {
            (drive.online, drive.draining) = (true, true);
            // A drive that is gone already has no known speed, and any will do for emptying it.
            let hdd = || drive.service_rate_iops.is_none().then(|| Profile::HDD.model());
            drive.model = drive.model.or_else(hdd);
        }
        for drive in lost {
            for _ in 0..MAX_DRAIN_ROUNDS {
                let plan = match plan_drain(snapshot, policy, drive) {
                    Ok(plan) if !plan.steps.is_empty() => plan,
                    Ok(_) | Err(PlanError::Refused { .. }) => break,
                    Err(error) => return Err(error),
                };
                self.drained_bytes = self.drained_bytes.saturating_add(plan.bytes());
                plan.steps
                    .iter()
                    .flat_map(|step| &step.tasks)
                    .for_each(|task| snapshot.apply(task));
            }
        }
        // The question is about the cluster after these moves have settled.
        for (volume, moved) in snapshot.volumes.iter_mut().zip(moved) {
            volume.moved_unix_seconds = moved;
        }
        Ok(())
    }

    fn remove(&mut self, lost: &BTreeSet<String>) {
        self.unplaced = users(&self.snapshot, lost);
        self.affected.extend(losers(&self.snapshot, &self.unplaced));
        self.snapshot.drives.retain(|drive| !lost.contains(&drive.name));
        let gone = self.snapshot.volumes.extract_if(.., |it| self.unplaced.contains(&it.name));
        let primaries = gone.filter(|it| it.replica.as_ref().is_some_and(|it| it.primary));
        let mut primaries: BTreeMap<_, _> =
            primaries.map(|it| (it.client_name().to_owned(), it)).collect();
        for volume in &mut self.snapshot.volumes {
            if is_in_sync(volume)
                && let Some(old) = primaries.remove(volume.client_name())
            {
                take_over(volume, old);
            }
            volume.pages.retain(|group| group.drive.as_ref().is_none_or(|it| !lost.contains(it)));
        }
    }
}
