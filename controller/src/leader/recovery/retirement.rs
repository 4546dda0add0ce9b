//! Takes nodes and drives out of the cluster for good.
//!
//! Only what is offline, or drained and empty, can be retired, so nothing that can still be read
//! is given up. The records stay, marked, so that the node is refused if it comes back.

use std::collections::BTreeSet;

use ballast_model::ids::{DriveId, VolumeId};
use ballast_model::name::{DriveName, Name};

use crate::leader::snapshot::named_drives;
use crate::leader::{Leader, Obstacle, OnMissingReports, Refusal, State};
use crate::state::intent::{Change, DriveRecord, NodeRecord, Retired, Succession, VolumeRecord};
use crate::state::observed::Presence;

#[derive(Debug, Clone)]
pub(crate) enum Retiree {
    Node(Name),
    Drive(DriveName),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Its owner goes, with all of its pages.
    Lost,
    /// Its owner goes, and held none of its pages when it last reported.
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

impl State {
    pub(in crate::leader) fn pages_on(
        &self,
        volume: VolumeId,
        wanted: impl Fn(DriveId) -> bool,
    ) -> Option<u64> {
        let held = self.observations.volume(volume)?.allocation.iter();
        Some(held.filter(|(drive, _)| wanted(*drive)).map(|&(_, pages)| u64::from(pages)).sum())
    }

    pub(super) fn affected(
        &self,
        node: Option<&Name>,
        drives: &BTreeSet<DriveId>,
    ) -> Vec<Affected> {
        // An online drive that uses no slot has no page of anyone's, reported or not.
        let used = |&id| self.observations.drive(&self.intent, id).map(|seen| seen.used_slots);
        let may_hold_pages = drives.iter().any(|id| used(id) != Some(0));
        let affected = |(name, &id): (&Name, &VolumeId)| {
            let record = &self.intent.volumes()[&id];
            let pages = self.pages_on(id, |drive| drives.contains(&drive));
            let effect = if node == Some(&record.owner) {
                let survives = |drive| !drives.contains(&drive) && !self.intent.is_retired(drive);
                match (pages, self.pages_on(id, survives)) {
                    (None, _) => Effect::Uncertain,
                    (Some(0), _) => Effect::Rebuilt,
                    (_, Some(0)) => Effect::Lost,
                    _ => Effect::Partial,
                }
            } else if self.intent.is_lost(id) {
                return None;
            } else if pages > Some(0) || record.home.iter().any(|drive| drives.contains(drive)) {
                Effect::Partial
            } else if may_hold_pages && self.observations.served_volume(id).is_none() {
                Effect::Uncertain
            } else {
                return None;
            };
            Some(Affected { name: name.clone(), effect, pages })
        };
        self.intent.volume_names().iter().filter_map(affected).collect()
    }

    /// Refuses to give up a drive that is online, unless it is drained: otherwise it holds pages,
    /// or may get one at any moment.
    fn check_given_up(&self, drive: DriveId) -> Result<(), Refusal> {
        self.check_not_withheld(drive)?;
        if self.observations.drive(&self.intent, drive).is_none()
            || self.drains.get(&drive).is_some_and(|drain| drain.empty)
        {
            return Ok(());
        }
        let name = self.intent.drive_name(drive);
        Err(Refusal::Blocked(
            Obstacle::DriveNotEmpty,
            format!(
                "the drive {name} is online and not drained; empty it first with \
             `ballast drive drain {name} --wait`"
            ),
        ))
    }

    /// What volumes have lost to retirements, or would lose at a restart, for the status.
    pub(in crate::leader) fn losses(&self) -> impl Iterator<Item = String> {
        let intent = &self.intent;
        let is_possible = intent.nodes().values().any(|node| node.retired)
            || intent.drives().values().any(|drive| drive.retired.is_some() || drive.volatile);
        let volumes = is_possible.then(|| intent.volume_names().values());
        volumes.into_iter().flatten().filter_map(|&id| self.loss(id))
    }

    pub fn loss(&self, id: VolumeId) -> Option<String> {
        self.orphan_problem(id).or_else(|| self.lost_pages(id)).or_else(|| self.pages_in_memory(id))
    }

    fn lost_pages(&self, id: VolumeId) -> Option<String> {
        let intent = &self.intent;
        let VolumeRecord { name, succession, .. } = &intent.volumes()[&id];
        let pages = self.pages_on(id, |drive| intent.is_retired(drive)).filter(|&n| n > 0)?;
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
}

impl Leader {
    #[tracing::instrument(skip(self, on_missing))]
    pub(super) async fn retire(
        &mut self,
        retiree: &Retiree,
        confirm: bool,
        on_missing: OnMissingReports,
    ) -> Result<Retirement, Refusal> {
        self.state.require_current_store()?;
        self.survey_drains();
        let (state, intent) = (&self.state, &self.state.intent);
        let (node, mut drives): (_, BTreeSet<_>) = match retiree {
            Retiree::Node(node) => {
                state.find_node(node)?;
                let drives = intent.drives().iter().filter(|(_, drive)| drive.node == *node);
                (Some(node), drives.map(|(&id, _)| id).collect())
            }
            Retiree::Drive(name) => (None, [state.find_drive(name)?].into()),
        };
        drives.retain(|&drive| !intent.is_retired(drive));
        // A node that has not reported to a new leader yet is not known to be dead.
        if let Some(unheard) = state.observations.unheard(intent) {
            let why = format!("node {unheard} has not reported yet");
            return Err(match on_missing {
                OnMissingReports::Wait => Refusal::TooEarly(why),
                OnMissingReports::Decide => Refusal::Unavailable(why),
            });
        }
        drives.iter().try_for_each(|&drive| state.check_given_up(drive))?;
        let volumes = state.affected(node, &drives);
        let owner = |name| &intent.volumes()[&intent.volume_names()[name]].owner;
        if let Some(node) = node.filter(|it| state.observations.presence(it) == Presence::Online)
            && let Some(owned) = volumes.iter().find(|volume| owner(&volume.name) == node)
        {
            let name = &owned.name;
            return Err(Refusal::Conflict(format!(
                "node {node} is online and owns volume {name}; move or delete it first"
            )));
        }
        let names = drives.iter().map(|&drive| intent.drive_name(drive)).collect();
        let done = drives.is_empty() && node.is_none_or(|node| intent.nodes()[node].retired);
        if confirm && !done {
            self.commit(self.state.retirement(node, &drives)).await?;
            if let Some(stream) = node.and_then(|node| self.agents.stream_of(node)) {
                self.detach(stream, "it has been retired");
            }
            tracing::warn!(affected_volumes = volumes.len(), "retired");
        }
        Ok(Retirement { retired: confirm || done, drives: names, volumes })
    }
}

impl State {
    pub(in crate::leader) fn retirement(
        &self,
        node: Option<&Name>,
        drives: &BTreeSet<DriveId>,
    ) -> Change {
        let (intent, mut change) = (&self.intent, Change::default());
        if let Some(node) = node {
            let record = intent.nodes()[node].clone();
            change
                .nodes
                .insert(node.clone(), NodeRecord { retired: true, replaceable: false, ..record });
        }
        for &id in drives {
            let is_unsure = |&volume: &VolumeId| {
                self.observations.served_volume(volume).is_none()
                    || self.pages_on(volume, |drive| drive == id) != Some(0)
            };
            let empty = self.drains.get(&id).is_some_and(|drain| drain.empty)
                || !intent.volume_names().values().any(is_unsure);
            let retired = Some(if empty { Retired::Empty } else { Retired::WithPages });
            change.drives.insert(id, DriveRecord { retired, ..intent.drives()[&id].clone() });
        }
        for (id, job) in intent.active_jobs() {
            let drive_ids = &intent.plans()[&job.plan].drive_ids;
            let names = |drive| {
                let mut named = intent.tasks(job).flat_map(|(_, task)| named_drives(task));
                named.any(|name| drive_ids[name] == drive)
            };
            let mut owners = job.volumes.iter().map(|volume| &intent.volumes()[volume].owner);
            let needed = match owners.find(|&owner| Some(owner) == node) {
                Some(owner) => Some(format!("node {owner}")),
                None => (drives.iter())
                    .find(|&&drive| names(drive) || self.fills(job, drive))
                    .map(|&drive| intent.drive_name(drive)),
            };
            if let Some(needed) = needed {
                self.give_up(&mut change, id, &format!("{needed} was retired"));
            }
        }
        change
    }
}
