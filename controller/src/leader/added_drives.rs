//! The leader's part in adding drives to running agents, and removing them.
//!
//! An added drive joins like any other, by being reported. A removed one is retired as empty, under
//! another name. It comes back only while an operator is adding it, never by turning up.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};

use super::event::answer;
use super::links::displaced_name;
use super::{Leader, Obstacle, Refusal, Reply};
use crate::state::intent::Retired;

pub(crate) enum Request {
    Expect {
        name: DriveName,
        reply: Reply<Expectation>,
    },
    /// Answers with the drive if it may be removed, and whether its agent must close it first.
    CheckRemoval {
        name: DriveName,
        reply: Reply<(DriveId, bool)>,
    },
    Remove {
        id: DriveId,
        reply: Reply<()>,
    },
}

/// While this lives, a drive that was removed may be reported under the name.
pub(crate) struct Expectation {
    /// The drive that the cluster has under the name.
    pub known: Option<DriveId>,
    _alive: Arc<()>,
}

/// The names under which drives are being added.
#[derive(Default)]
pub(super) struct Expected(HashMap<DriveName, Weak<()>>);

impl Expected {
    pub fn contains(&self, node: &Name, drive: &Name) -> bool {
        let name = DriveName { node: node.clone(), drive: drive.clone() };
        self.0.get(&name).is_some_and(|alive| alive.strong_count() > 0)
    }
}

impl Leader {
    pub(super) async fn change_drives(&mut self, request: Request) {
        match request {
            Request::Expect { name, reply } => answer(reply, self.expect_drive(name)),
            Request::CheckRemoval { name, reply } => answer(reply, self.check_removal(&name)),
            Request::Remove { id, reply } => answer(reply, self.remove_drive(id).await),
        }
    }

    fn expect_drive(&mut self, name: DriveName) -> Result<Expectation, Refusal> {
        // Until it is recovered, the store cannot say whether the drive has been added.
        self.state.require_known_volumes(false)?;
        self.state.require_current_store()?;
        if self.state.find_node(&name.node)?.retired {
            return Err(Refusal::Conflict(format!("node {} has been retired", name.node)));
        }
        let known =
            self.state.find_drive(&name).ok().filter(|&id| !self.state.intent.is_retired(id));
        let Expected(expected) = &mut self.expected_drives;
        expected.retain(|_, alive| alive.strong_count() > 0);
        let alive = expected.get(&name).and_then(Weak::upgrade).unwrap_or_default();
        expected.insert(name, Arc::downgrade(&alive));
        Ok(Expectation { known, _alive: alive })
    }

    fn check_removal(&mut self, name: &DriveName) -> Result<(DriveId, bool), Refusal> {
        self.state.require_current_store()?;
        let id = self.state.find_drive(name)?;
        if self.state.intent.is_retired(id) {
            return Ok((id, false));
        }
        self.survey_drains();
        match self.state.drains.get(&id) {
            Some(drain) if drain.empty => Ok((id, true)),
            _ => Err(not_empty(name)),
        }
    }

    /// Its agent has closed the drive with no slot in use, so only a home can still need it.
    async fn remove_drive(&mut self, id: DriveId) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        self.survey_drains();
        let mut record = self.state.intent.drives()[&id].clone();
        let name = record.full_name();
        let is_unused = self.state.drains.get(&id).is_some_and(|it| it.remaining_volumes == 0);
        if record.retired.is_none() && !is_unused {
            return Err(not_empty(&name));
        }
        record.retired = record.retired.or(Some(Retired::Empty));
        if !record.name.as_str().ends_with(&format!(".{:.8}", id.to_string())) {
            record.name = displaced_name(&record.name, &id.to_string());
        }
        let mut change = self.state.retirement(None, &[id].into());
        change.drives.insert(id, record);
        self.commit(change).await?;
        self.state.drains.remove(&id);
        tracing::info!(drive = %name, "removed a drive");
        Ok(())
    }
}

fn not_empty(name: &DriveName) -> Refusal {
    let why = format!(
        "the drive {name} is not drained; empty it first with `ballast drive drain {name} --wait`"
    );
    Refusal::Blocked(Obstacle::DriveNotEmpty, why)
}
