//! Takes nodes and drives out of the cluster for good.
//!
//! Only what is offline, or drained and empty, can be retired, so nothing that can still be read
//! is given up. The records stay, marked, so that the node is refused if it comes back.

use std::collections::BTreeSet;

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::name::{DriveName, Name};

use crate::leader::drains::Drains;
use crate::leader::replicas::health;
use crate::leader::snapshot::named_drives;
use crate::leader::{Obstacle, OnMissingReports, Refusal};
use crate::state::intent::{
    Change, DriveRecord, Intent, NodeRecord, ReplicaRecord, Retired, Succession,
};
use crate::state::observed::{Observations, Presence};

#[derive(Debug, Clone)]
pub(crate) enum Retiree {
    Node(Name),
    Drive(DriveName),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Its owner goes, with all of its pages.
    Lost,
    /// It loses nothing: another replica is in sync, or its owner goes and held none of its pages.
    Rebuilt,
    /// It loses pages, or a drive of its home.
    Partial,
    /// Its owner does not report it.
    Uncertain,
}

pub(crate) struct Affected {
    pub name: Name,
    pub effect: Effect,
    /// On the drives that go, as last reported.
    pub pages: Option<u64>,
}

pub(crate) struct Retirement {
    pub retired: bool,
    pub drives: Vec<String>,
    pub volumes: Vec<Affected>,
}

impl Retiree {
    pub fn node(&self) -> Option<&Name> {
        if let Self::Node(node) = self { Some(node) } else { None }
    }
}

/// Checks that a retirement gives up nothing that can be read. Returns the drives that it takes
/// out, and what a preview shows.
pub fn check(
    intent: &Intent,
    observations: &Observations,
    drains: &Drains,
    retiree: &Retiree,
    on_missing: OnMissingReports,
    check_not_offered: impl Fn(DriveId) -> Result<(), Refusal>,
) -> Result<(BTreeSet<DriveId>, Retirement), Refusal> {
    let mut drives: BTreeSet<_> = match retiree {
        Retiree::Node(node) => {
            intent.find_node(node)?;
            let drives = intent.drives().iter().filter(|(_, drive)| drive.node == *node);
            drives.map(|(&id, _)| id).collect()
        }
        Retiree::Drive(name) => [intent.find_drive(name)?].into(),
    };
    drives.retain(|&drive| !intent.is_retired(drive));
    // A node that has not reported to a new leader yet is not known to be dead.
    if let Some(unheard) = observations.unheard(intent) {
        let why = format!("node {unheard} has not reported yet");
        return Err(match on_missing {
            OnMissingReports::Wait => Refusal::TooEarly(why),
            OnMissingReports::Decide => Refusal::Unavailable(why),
        });
    }
    for &drive in &drives {
        check_not_offered(drive)?;
        check_given_up(intent, observations, drains, drive)?;
    }
    let node = retiree.node();
    let volumes = affected(intent, observations, node, &drives);
    let mut replicas = intent.living_replicas().map(|id| &intent.replicas()[&id]);
    if let Some(node) = node.filter(|it| observations.presence(it) == Presence::Online)
        && let Some(owned) = replicas.find(|replica| replica.owner == *node)
    {
        let name = &owned.name;
        return Err(Refusal::Conflict(format!(
            "node {node} is online and owns volume {name}; move or delete it first"
        )));
    }
    let names = drives.iter().map(|&drive| intent.drive_name(drive)).collect();
    let retired = drives.is_empty() && node.is_none_or(|node| intent.nodes()[node].retired);
    Ok((drives, Retirement { retired, drives: names, volumes }))
}

/// Refuses to give up a drive that is online, unless it is drained: otherwise it holds pages,
/// or may get one at any moment.
fn check_given_up(
    intent: &Intent,
    observations: &Observations,
    drains: &Drains,
    drive: DriveId,
) -> Result<(), Refusal> {
    if observations.drive(intent, drive).is_none() || drains.is_drained(drive) {
        return Ok(());
    }
    let name = intent.drive_name(drive);
    Err(Refusal::Blocked(
        Obstacle::DriveNotEmpty,
        format!(
            "the drive {name} is online and not drained; empty it first with \
             `ballast drive drain {name} --wait`"
        ),
    ))
}

pub fn affected(
    intent: &Intent,
    observations: &Observations,
    node: Option<&Name>,
    drives: &BTreeSet<DriveId>,
) -> Vec<Affected> {
    // An online drive that uses no slot has no page of anyone's, reported or not.
    let used = |&id| observations.drive(intent, id).map(|seen| seen.used_slots);
    let may_hold_pages = drives.iter().any(|id| used(id) != Some(0));
    let affected = |id: ReplicaId| {
        let record = &intent.replicas()[&id];
        let pages = observations.pages_on(id, |drive| drives.contains(&drive));
        let effect = if node == Some(&record.owner) {
            let survives = |drive| !drives.contains(&drive) && !intent.is_retired(drive);
            match (pages, observations.pages_on(id, survives)) {
                (None, _) => Effect::Uncertain,
                (Some(0), _) => Effect::Rebuilt,
                (_, Some(0)) => Effect::Lost,
                _ => Effect::Partial,
            }
        } else if intent.is_lost(id) {
            return None;
        } else if pages > Some(0) || record.home.iter().any(|drive| drives.contains(drive)) {
            Effect::Partial
        } else if may_hold_pages && observations.served_volume(id).is_none() {
            Effect::Uncertain
        } else {
            return None;
        };
        Some(Affected { name: record.name.clone(), effect, pages })
    };
    let of_volume = |(_, &volume)| {
        let replicas = || intent.replicas_of(volume).map(|(id, _)| id);
        let hit = replicas().filter_map(|id| Some((id, affected(id)?)));
        let (_, worst) =
            hit.max_by_key(|&(id, _)| (intent.is_in_sync(id), id == intent.primary(volume)))?;
        let mut spared = replicas()
            .filter(|&id| health::is_sound(intent, observations, id) && affected(id).is_none());
        Some(match spared.next() {
            Some(_) => Affected { effect: Effect::Rebuilt, ..worst },
            None => worst,
        })
    };
    intent.volume_names().iter().filter_map(of_volume).collect()
}

/// Marks a node and drives as retired, and ends the jobs that need them.
pub fn change(
    intent: &Intent,
    observations: &Observations,
    drains: &Drains,
    node: Option<&Name>,
    drives: &BTreeSet<DriveId>,
) -> Change {
    let mut change = Change::default();
    if let Some(node) = node {
        let record = intent.nodes()[node].clone();
        change
            .nodes
            .insert(node.clone(), NodeRecord { retired: true, replaceable: false, ..record });
    }
    for &id in drives {
        let is_unsure = |volume: ReplicaId| {
            observations.served_volume(volume).is_none()
                || observations.pages_on(volume, |drive| drive == id) != Some(0)
        };
        let empty = drains.is_drained(id) || !intent.living_replicas().any(is_unsure);
        let retired = Some(if empty { Retired::Empty } else { Retired::WithPages });
        change.drives.insert(id, DriveRecord { retired, ..intent.drives()[&id].clone() });
    }
    for (id, job) in intent.active_jobs() {
        let drive_ids = &intent.plans()[&job.plan].drive_ids;
        let names = |drive| {
            let mut named = intent.tasks(job).flat_map(|(_, task)| named_drives(task));
            named.any(|name| drive_ids[name] == drive)
        };
        let mut owners = job.volumes.iter().map(|volume| &intent.replicas()[volume].owner);
        let needed = match owners.find(|&owner| Some(owner) == node) {
            Some(owner) => Some(format!("node {owner}")),
            None => (drives.iter())
                .find(|&&drive| names(drive) || intent.fills(job, drive))
                .map(|&drive| intent.drive_name(drive)),
        };
        if let Some(needed) = needed {
            intent.give_up(&mut change, id, &format!("{needed} was retired"));
        }
    }
    change
}

pub fn lost_pages(intent: &Intent, observations: &Observations, id: ReplicaId) -> Option<String> {
    let ReplicaRecord { name, succession, .. } = &intent.replicas()[&id];
    let pages = observations.pages_on(id, |drive| intent.is_retired(drive)).filter(|&n| n > 0)?;
    let lost = match succession {
        None => format!("volume {name} lost {pages} of its pages with a retired drive"),
        Some(Succession { former_owner, .. }) => format!(
            "volume {name} is back without {pages} of its pages, which were lost with node \
                 {former_owner} or never written"
        ),
    };
    Some(format!(
        "{lost}; they fail every read, `ballast check {name}` lists them, and \
             `ballast recover volume {name} --accept-missing` makes them read as zeros"
    ))
}
