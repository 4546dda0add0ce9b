//! Failing drives. The agent decides that a drive is failing, and the store remembers it until an
//! operator says otherwise, so that a restart does not put the drive back in use. `drains` empties
//! such a drive.

use ballast_model::name::DriveName;

use crate::leader::drains::Drains;
use crate::leader::problems::{About, Kind, Problem, Severity};
use crate::leader::{Drain, Refusal};
use crate::state::intent::{Change, DriveRecord, Intent};
use crate::state::observed::Observations;

/// Adds the end of the jobs that put pages on a drive which `change` finds to be failing.
pub fn stop_filling(intent: &Intent, change: &mut Change) {
    let was_sound = |id| intent.drives().get(id).is_some_and(|old| old.failing.is_none());
    let failing = change.drives.iter().filter(|&(id, _)| was_sound(id));
    let failing = failing.filter_map(|(&id, drive)| {
        Some((id, format!("{} is failing: {}", drive.full_name(), drive.failing.as_ref()?)))
    });
    for (drive, detail) in failing.collect::<Vec<_>>() {
        tracing::error!("{detail}");
        for (job, _) in intent.active_jobs().filter(|(_, job)| intent.fills(job, drive)) {
            intent.give_up(change, job, &detail);
        }
    }
}

pub fn problems(intent: &Intent, drains: &Drains) -> impl Iterator<Item = Problem> {
    let drives = intent.drives().iter().filter(|(_, drive)| drive.retired.is_none());
    drives.filter_map(|(id, drive)| {
        let (cause, name) = (drive.failing.as_ref()?, drive.full_name());
        let by_hand = format!("empty it with `ballast drive drain {name}`");
        let next = match drains.get(*id) {
            Some(drain) if drain.empty => {
                format!("it is empty, so replace it after `ballast drive retire {name}`")
            }
            Some(Drain { blocked: Some(why), .. }) => {
                format!("its drain is blocked ({why}); remove that obstacle")
            }
            Some(_) => "it is being drained, so wait and then replace it".to_owned(),
            None if drive.drain_declined => format!("an operator ended its drain; {by_hand}"),
            None => format!("it is not drained while planning is paused; {by_hand}"),
        };
        let summary = format!("drive {name} is failing and takes no new pages ({cause})");
        // While it is being drained, the only command in the remedy is one that would stop that.
        let command = next.split('`').nth(1).map(str::to_owned);
        let command = command.unwrap_or_else(|| format!("ballast drive show {name}"));
        let remedy = format!("{next}, or trust it again with `ballast drive clear {name}`");
        let severity = Severity::critical_if(!drains.get(*id).is_some_and(|drain| drain.empty));
        let problem =
            Problem::new(Kind::DriveFailing, severity, About::Drive(name), summary, remedy);
        Some(problem.helped_by(command))
    })
}

pub fn clear(
    intent: &Intent,
    observations: &Observations,
    name: &DriveName,
) -> Result<Change, Refusal> {
    let id = intent.find_drive(name)?;
    let record = &intent.drives()[&id];
    if observations.drive(intent, id).is_some_and(|seen| seen.failed_flush) {
        return Err(Refusal::Conflict(format!(
            "{name} has failed a flush, and fails every other until its agent restarts; \
                 restart the agent of node {} first",
            name.node
        )));
    }
    if record.failing.is_none() {
        return Ok(Change::default());
    }
    let clearances = record.clearances.wrapping_add(1);
    let cleared =
        DriveRecord { failing: None, drain_declined: false, clearances, ..record.clone() };
    Ok(Change::of_drive(id, cleared))
}
