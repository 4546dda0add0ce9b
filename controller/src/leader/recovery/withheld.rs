//! Decides about the drives that agents withhold, because they may be copies or another node's.
//!
//! A drive follows to another node by itself only if it has everything that is known to have been
//! written to it, and its last node cannot still be writing. Anything else takes an operator.

use std::collections::BTreeMap;

use ballast_model::history::incarnation;
use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};

use super::marks::Marks;
use super::retirement::Affected;
use crate::leader::Refusal;
use crate::leader::problems::{About, Kind, Problem, Severity};
use crate::leader::reports::displace_drive;
use crate::state::intent::{Change, DriveRecord, Intent, Retired};
use crate::state::observed::{Observations, Presence};
use crate::wire::WithheldDrive;

/// What accepting a withheld drive means.
pub(crate) struct Acceptance {
    pub accepted: bool,
    pub cause: String,
    pub volumes: Vec<Affected>,
}

/// What becomes of a withheld drive.
pub enum Verdict {
    /// The cluster map allows it, or may once a missing report is in.
    Wait,
    Grant,
    /// An operator may accept it. The text completes "because".
    Ask(String),
    /// Nobody may. The text is the whole problem.
    Refuse(String),
}

fn retired_drive_problem(node: &Name, drive: &Name, held: Retired) -> String {
    let pages = match held {
        Retired::Empty => "",
        Retired::WithPages => ". It may have the only copy of the pages that were lost with it",
    };
    format!(
        "drive {node}/{drive} has been retired and is not used; start its agent without it{pages}"
    )
}

pub fn duplicate_drive_problem(node: &Name, drive: &Name, online: &DriveRecord) -> String {
    format!(
        "drive {node}/{drive} is refused, because it has the ID of {}, which is online; one is a \
         copy of the other, or both nodes reach the same device. Start the agent of {node} without \
         it. If this is the one to keep, stop the agent of {} and run `ballast drive accept \
         {node}/{drive}`",
        online.full_name(),
        online.node
    )
}

/// The problem of a drive that `node` has found and may not use, for the reason in `message`.
pub fn refused(node: &Name, drive: &Name, message: &str) -> Problem {
    Problem::of_message(Kind::DriveRefused, Severity::Warning, About::drive(node, drive), message)
}

/// The drives that each node last said it leaves alone.
#[derive(Default)]
pub(in crate::leader) struct Withheld {
    drives: BTreeMap<Name, Vec<WithheldDrive>>,
    /// The drives that each node has open, although the leader does not let the node have them.
    unclaimed: BTreeMap<Name, Vec<(DriveId, Name)>>,
}

impl Withheld {
    pub fn note_unclaimed(&mut self, node: &Name, drives: Vec<(DriveId, Name)>) {
        match drives.is_empty() {
            true => self.unclaimed.remove(node),
            false => self.unclaimed.insert(node.clone(), drives),
        };
    }

    /// A problem for each retired drive that an agent has open, for just as long as that is so.
    pub fn open_retired_drives(
        &self,
        intent: &Intent,
        observations: &Observations,
    ) -> impl Iterator<Item = Problem> {
        let nodes = self.unclaimed.iter();
        let nodes = nodes.filter(|(node, _)| observations.presence(node) == Presence::Online);
        nodes.flat_map(move |(node, drives)| {
            drives.iter().filter_map(move |(id, name)| {
                let held = intent.drives().get(id)?.retired?;
                Some(refused(node, name, &retired_drive_problem(node, name, held)))
            })
        })
    }

    pub fn note_report(&mut self, node: &Name, drives: Vec<WithheldDrive>) {
        match drives.is_empty() {
            true => self.drives.remove(node),
            false => self.drives.insert(node.clone(), drives),
        };
    }

    pub fn judge(
        &self,
        intent: &Intent,
        observations: &Observations,
        marks: &Marks,
        node: &Name,
        drive: &WithheldDrive,
    ) -> Verdict {
        let may_be_in_use = || {
            Verdict::Ask("its last agent did not close it, and may still be writing to it".into())
        };
        let Some(record) = intent.drives().get(&drive.id) else {
            return match drive.closed {
                // It may have been left out when the cluster was recovered from its drives.
                _ if incarnation(intent.cluster().cluster_map_revision) > 0 => {
                    Verdict::Ask(drive.cause.clone())
                }
                true => Verdict::Grant,
                false => may_be_in_use(),
            };
        };
        if let Some(held) = record.retired {
            return Verdict::Refuse(retired_drive_problem(node, &drive.name, held));
        }
        let has_moved = record.node != *node;
        if has_moved && observations.drive(intent, drive.id).is_some() {
            return Verdict::Refuse(duplicate_drive_problem(node, &drive.name, record));
        }
        let known = marks.drive_mark(drive.id, record);
        if !drive.history.contains(known.mark) {
            return Verdict::Ask(format!(
                "it is an older copy of drive {}, and lacks later writes",
                record.full_name()
            ));
        }
        match observations.presence(&record.node) {
            _ if !has_moved && known.grant > drive.grant => Verdict::Wait,
            _ if !has_moved => Verdict::Ask(drive.cause.clone()),
            Presence::Unknown => Verdict::Wait,
            // Its old node may be waiting for an operator to decide about its own copy.
            Presence::Online if self.by(observations, &record.node).any(|it| it.id == drive.id) => {
                Verdict::Ask(format!("node {} has it too", record.node))
            }
            Presence::Online => Verdict::Grant,
            Presence::Offline if !drive.closed => may_be_in_use(),
            // A copy of a closed drive says so too, whatever the original has been through since.
            Presence::Offline if marks.has_watched(&record.node) => Verdict::Grant,
            Presence::Offline => Verdict::Ask(format!(
                "node {} has not reported to this leader, and may have written to the original since",
                record.node
            )),
        }
    }

    fn by<'a>(
        &'a self,
        observations: &Observations,
        node: &Name,
    ) -> impl Iterator<Item = &'a WithheldDrive> + use<'a> {
        let is_online = observations.presence(node) == Presence::Online;
        self.drives.get(node).filter(|_| is_online).into_iter().flatten()
    }

    /// Refuses to give up a drive while a node has it, or a copy of it, on offer.
    pub fn check_not_offered(
        &self,
        intent: &Intent,
        observations: &Observations,
        marks: &Marks,
        id: DriveId,
    ) -> Result<(), Refusal> {
        for node in self.drives.keys() {
            let waits = |it: &&WithheldDrive| {
                it.id == id
                    && matches!(self.judge(intent, observations, marks, node, it), Verdict::Ask(_))
            };
            if let Some(WithheldDrive { name, .. }) = self.by(observations, node).find(waits) {
                return Err(Refusal::Conflict(format!(
                    "node {node} has found drive {}, or a copy of it; keep its pages with `ballast \
                     drive accept {node}/{name}`, or start that agent without it",
                    intent.drive_name(id)
                )));
            }
        }
        Ok(())
    }

    /// A problem for each withheld drive that waits for an operator.
    pub fn problems(
        &self,
        intent: &Intent,
        observations: &Observations,
        marks: &Marks,
    ) -> impl Iterator<Item = Problem> {
        let nodes = self.drives.keys();
        let drives =
            nodes.flat_map(|node| self.by(observations, node).map(move |drive| (node, drive)));
        drives.filter_map(|(node, drive)| {
            let name = &drive.name;
            let message = match self.judge(intent, observations, marks, node, drive) {
                Verdict::Wait | Verdict::Grant => return None,
                Verdict::Refuse(message) => message,
                Verdict::Ask(cause) => format!(
                    "drive {node}/{name} is not used, because {cause}; start the agent of {node} \
                     with the right drive or without this one, or see what using it would cost \
                     with `ballast drive accept {node}/{name}`"
                ),
            };
            Some(refused(node, name, &message))
        })
    }

    /// A problem for each drive that its online node lacks, unless some node has found and withholds it.
    pub fn missing(
        &self,
        intent: &Intent,
        observations: &Observations,
    ) -> impl Iterator<Item = Problem> {
        let is_withheld =
            |id| self.drives.keys().any(|node| self.by(observations, node).any(|it| it.id == id));
        let missing = intent.drives().iter().filter(move |&(&id, drive)| {
            drive.retired.is_none()
                && observations.presence(&drive.node) == Presence::Online
                && observations.drive(intent, id).is_none()
                && !is_withheld(id)
        });
        missing.map(|(_, drive)| {
            let name = drive.full_name();
            let summary = format!("drive {name} is missing, though its node is online");
            let remedy = format!(
                "mount or attach its disk, and see the agent's log and flags if it does not \
                 return. If it is gone for good, run `ballast drive retire {name}`"
            );
            Problem::new(Kind::DriveMissing, Severity::Warning, About::Drive(name), summary, remedy)
        })
    }

    /// The drive that an operator may accept, and why it is withheld. `None` if it needs no operator.
    pub fn to_accept(
        &self,
        intent: &Intent,
        observations: &Observations,
        marks: &Marks,
        name: &DriveName,
    ) -> Result<Option<(WithheldDrive, String)>, Refusal> {
        let node = &name.node;
        intent.find_node(node)?;

        let Some(drive) = self.by(observations, node).find(|it| it.name == name.drive).cloned()
        else {
            let id = intent.find_drive(name)?;
            return observations.drive(intent, id).map(|_| None).ok_or_else(|| {
                Refusal::Conflict(format!(
                    "node {node} has not found a drive {}; start its agent with the drive first",
                    name.drive
                ))
            });
        };
        match self.judge(intent, observations, marks, node, &drive) {
            Verdict::Wait | Verdict::Grant => Ok(None),
            Verdict::Refuse(problem) => Err(Refusal::Conflict(problem)),
            Verdict::Ask(cause) => Ok(Some((drive, cause))),
        }
    }
}

/// Makes the drive, as `node` has found it, the one that counts.
pub fn grant(intent: &Intent, marks: &Marks, node: &Name, drive: &WithheldDrive) -> Change {
    let known = intent.drives().get(&drive.id);
    let last_grant = known.map_or(0, |known| marks.drive_mark(drive.id, known).grant);
    // The drive's first report fills in what a new record lacks.
    let mut record = known.cloned().unwrap_or_else(|| DriveRecord::new(node, &drive.name));
    (record.node, record.name) = (node.clone(), drive.name.clone());
    record.grant = last_grant.max(drive.grant).saturating_add(1);
    record.mark = drive.history.head();
    let mut change = Change::default();
    if let Some(&replaced) = intent.drive_names().get(&record.full_name())
        && replaced != drive.id
    {
        displace_drive(intent, replaced, &mut change);
    }
    change.drives.insert(drive.id, record);
    change
}
