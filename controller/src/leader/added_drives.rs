//! The leader's part in adding drives to running agents, and removing them.
//!
//! An added drive joins like any other, by being reported. A removed one is retired as empty, under
//! another name. It comes back only if an operator adds it, never by turning up. Its agent stores
//! the addition and reports it, so the drive comes back even if the call or the leader is gone.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};

use super::drains::Drains;
use super::recovery::retirement;
use super::reports::displaced_name;
use super::{Obstacle, Refusal};
use crate::state::intent::{Change, Intent, Retired};
use crate::state::observed::Observations;

/// While this lives, a drive that was removed may be reported under the name, also by an agent that
/// is too old to say that the drive is returning.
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

    pub fn expect(&mut self, intent: &Intent, name: DriveName) -> Result<Expectation, Refusal> {
        intent.require_member(&name.node)?;
        let known = intent.find_drive(&name).ok().filter(|&id| !intent.is_retired(id));
        let Self(expected) = self;
        expected.retain(|_, alive| alive.strong_count() > 0);
        let alive = expected.get(&name).and_then(Weak::upgrade).unwrap_or_default();
        expected.insert(name, Arc::downgrade(&alive));
        Ok(Expectation { known, _alive: alive })
    }
}

/// The drive if it may be removed, and whether its agent must close it first.
pub fn check_removal(
    intent: &Intent,
    drains: &Drains,
    name: &DriveName,
) -> Result<(DriveId, bool), Refusal> {
    let id = intent.find_drive(name)?;
    if intent.is_retired(id) {
        return Ok((id, false));
    }
    drains.is_drained(id).then_some((id, true)).ok_or_else(|| not_empty(name))
}

/// Its agent has closed the drive with no slot in use, so only a home can still need it.
pub fn remove(
    intent: &Intent,
    observations: &Observations,
    drains: &Drains,
    id: DriveId,
) -> Result<Change, Refusal> {
    let mut record = intent.drives()[&id].clone();

    let is_unused = drains.get(id).is_some_and(|it| it.remaining_volumes == 0);
    if record.retired.is_none() && !is_unused {
        return Err(not_empty(&record.full_name()));
    }
    record.retired = record.retired.or(Some(Retired::Empty));
    if !record.name.as_str().ends_with(&format!(".{:.8}", id.to_string())) {
        record.name = displaced_name(&record.name, &id.to_string());
    }
    let mut change = retirement::change(intent, observations, drains, None, &[id].into());
    change.drives.insert(id, record);
    Ok(change)
}

fn not_empty(name: &DriveName) -> Refusal {
    let why = format!(
        "the drive {name} is not drained; empty it first with `ballast drive drain {name} --wait`"
    );
    Refusal::Blocked(Obstacle::DriveNotEmpty, why)
}
