//! Decides about the drives that agents withhold, because they may be copies or another node's.
//!
//! A drive follows to another node by itself only if it has everything that is known to have been
//! written to it, and its last node cannot still be writing. Anything else takes an operator.

use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};

use super::retirement::Affected;
use crate::leader::links::displace_drive;
use crate::leader::{Leader, Refusal, State};
use crate::state::intent::{Change, DriveRecord};
use crate::state::observed::Presence;
use crate::wire::WithheldDrive;

/// What accepting a withheld drive means.
pub(crate) struct Acceptance {
    pub accepted: bool,
    pub cause: String,
    pub volumes: Vec<Affected>,
}

/// What becomes of a withheld drive.
enum Verdict {
    /// The cluster map allows it, or may once a missing report is in.
    Wait,
    Grant,
    /// An operator may accept it. The text completes "because".
    Ask(String),
    /// Nobody may. The text is the whole problem.
    Refuse(String),
}

pub(in crate::leader) fn retired_drive_problem(node: &Name, drive: &Name) -> String {
    format!(
        "drive {node}/{drive} has been retired and is not used; start its agent without it, or \
         erase it with `ballast drive format --force`"
    )
}

pub(in crate::leader) fn duplicate_drive_problem(
    node: &Name,
    drive: &Name,
    online: &DriveRecord,
) -> String {
    format!(
        "drive {node}/{drive} is refused, because it has the ID of {}, which is online; one is a \
         copy of the other, or both nodes reach the same device. Start the agent of {node} without \
         it. If this is the one to keep, stop the agent of {} and run `ballast drive accept \
         {node}/{drive}`",
        online.full_name(),
        online.node
    )
}

impl State {
    fn judge(&self, node: &Name, drive: &WithheldDrive) -> Verdict {
        let may_be_in_use = || {
            Verdict::Ask("its last agent did not close it, and may still be writing to it".into())
        };
        let Some(record) = self.intent.drives().get(&drive.id) else {
            return if drive.closed { Verdict::Grant } else { may_be_in_use() };
        };
        if record.retired.is_some() {
            return Verdict::Refuse(retired_drive_problem(node, &drive.name));
        }
        let has_moved = record.node != *node;
        if has_moved && self.observations.drive(&self.intent, drive.id).is_some() {
            return Verdict::Refuse(duplicate_drive_problem(node, &drive.name, record));
        }
        let known = self.drive_mark(drive.id, record);
        if !drive.history.contains(known.mark) {
            return Verdict::Ask(format!(
                "it is an older copy of drive {}, and lacks later writes",
                record.full_name()
            ));
        }
        match self.observations.presence(&record.node) {
            _ if !has_moved && known.grant > drive.grant => Verdict::Wait,
            _ if !has_moved => Verdict::Ask(drive.cause.clone()),
            Presence::Unknown => Verdict::Wait,
            // Its old node may be waiting for an operator to decide about its own copy.
            Presence::Online if self.withheld_by(&record.node).any(|it| it.id == drive.id) => {
                Verdict::Ask(format!("node {} has it too", record.node))
            }
            Presence::Online => Verdict::Grant,
            Presence::Offline if !drive.closed => may_be_in_use(),
            // A copy of a closed drive says so too, whatever the original has been through since.
            Presence::Offline if self.recovery.marks.has_watched(&record.node) => Verdict::Grant,
            Presence::Offline => Verdict::Ask(format!(
                "node {} has not reported to this leader, and may have written to the original since",
                record.node
            )),
        }
    }

    fn withheld_by(&self, node: &Name) -> impl Iterator<Item = &WithheldDrive> {
        let is_online = self.observations.presence(node) == Presence::Online;
        self.recovery.withheld.get(node).filter(|_| is_online).into_iter().flatten()
    }

    /// Refuses to give up a drive while a node has it, or a copy of it, on offer.
    pub(super) fn check_not_withheld(&self, id: DriveId) -> Result<(), Refusal> {
        for node in self.recovery.withheld.keys() {
            let waits = |it: &&WithheldDrive| {
                it.id == id && matches!(self.judge(node, it), Verdict::Ask(_))
            };
            if let Some(WithheldDrive { name, .. }) = self.withheld_by(node).find(waits) {
                return Err(Refusal::Conflict(format!(
                    "node {node} has found drive {}, or a copy of it; keep its pages with `ballast \
                     drive accept {node}/{name}`, or start that agent without it",
                    self.intent.drive_name(id)
                )));
            }
        }
        Ok(())
    }

    /// A problem for each withheld drive that waits for an operator.
    pub(super) fn withheld_drives(&self) -> impl Iterator<Item = String> {
        let nodes = self.recovery.withheld.keys();
        let drives = nodes.flat_map(|node| self.withheld_by(node).map(move |drive| (node, drive)));
        drives.filter_map(|(node, drive)| match self.judge(node, drive) {
            Verdict::Wait | Verdict::Grant => None,
            Verdict::Refuse(problem) => Some(problem),
            Verdict::Ask(cause) => Some(format!(
                "drive {node}/{name} is not used, because {cause}; start the agent of {node} with \
                 the right drive or without this one, or see what using it would cost with \
                 `ballast drive accept {node}/{name}`",
                name = drive.name
            )),
        })
    }
}

impl Leader {
    /// Takes in the withheld drives of a node's report, and grants those that have simply moved.
    pub(in crate::leader) async fn follow_withheld_drives(
        &mut self,
        node: &Name,
        drives: Vec<WithheldDrive>,
    ) {
        for drive in &drives {
            if matches!(self.state.judge(node, drive), Verdict::Grant) && self.may_write() {
                // If the store refuses it, the next report says the same.
                let _ = self.grant(node, drive).await;
            }
        }
        match drives.is_empty() {
            true => self.state.recovery.withheld.remove(node),
            false => self.state.recovery.withheld.insert(node.clone(), drives),
        };
    }

    #[tracing::instrument(skip(self))]
    pub(super) async fn accept_drive(
        &mut self,
        name: &DriveName,
        confirm: bool,
    ) -> Result<Acceptance, Refusal> {
        let (state, node) = (&self.state, &name.node);
        state.require_current_store()?;
        state.find_node(node)?;
        let needless = Acceptance { accepted: true, cause: String::new(), volumes: Vec::new() };
        let Some(drive) = state.withheld_by(node).find(|it| it.name == name.drive).cloned() else {
            let id = state.find_drive(name)?;
            return state.observations.drive(&state.intent, id).map(|_| needless).ok_or_else(|| {
                Refusal::Conflict(format!(
                    "node {node} has not found a drive {}; start its agent with the drive first",
                    name.drive
                ))
            });
        };
        let cause = match state.judge(node, &drive) {
            Verdict::Wait | Verdict::Grant => return Ok(needless),
            Verdict::Refuse(problem) => return Err(Refusal::Conflict(problem)),
            Verdict::Ask(cause) => cause,
        };
        let volumes = state.affected(None, &[drive.id].into());
        if confirm {
            self.grant(node, &drive).await?;
            tracing::warn!(drive = %name, "an operator accepted a drive, although {cause}");
        }
        Ok(Acceptance { accepted: confirm, cause, volumes })
    }

    /// Makes the drive, as `node` has found it, the one that counts.
    async fn grant(&mut self, node: &Name, drive: &WithheldDrive) -> Result<(), Refusal> {
        let intent = &self.state.intent;
        let known = intent.drives().get(&drive.id);
        let last_grant = known.map_or(0, |known| self.state.drive_mark(drive.id, known).grant);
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
        self.commit(change).await?;
        self.state.recovery.marks.forget_drive(drive.id);
        tracing::info!(%node, drive = %drive.name, "granted a withheld drive");
        Ok(())
    }
}
