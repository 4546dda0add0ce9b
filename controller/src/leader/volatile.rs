//! Drives in memory. Planners and agents keep durable volumes off them. This deals with what was
//! put there, or was on its way, before a drive was known to be in memory.

use ballast_model::ids::ReplicaId;

use crate::state::intent::{Change, Intent, Origin};
use crate::state::observed::Observations;

/// Adds the end of the jobs that put pages on a drive which `change` finds to be in memory.
/// Only an operator's move goes on. The others are planned again if they are still allowed.
pub fn stop_filling(intent: &Intent, change: &mut Change) {
    let was_durable = |id| intent.drives().get(id).is_some_and(|old| !old.volatile);
    let found = change.drives.iter().filter(|&(id, drive)| drive.volatile && was_durable(id));
    for drive in found.map(|(&id, _)| id).collect::<Vec<_>>() {
        let detail = format!("{} is in memory", intent.drive_name(drive));
        let jobs = intent.active_jobs().filter(|(_, job)| intent.origin(job) != Origin::Operator);
        intent.cancel(change, jobs.filter(|(_, job)| intent.fills(job, drive)), &detail);
    }
}

/// The problem of a volume whose home is durable, and that has pages in memory.
pub fn pages_in_memory(
    intent: &Intent,
    observations: &Observations,
    id: ReplicaId,
) -> Option<String> {
    let volume = &intent.replicas()[&id];
    let is_volatile = |drive| intent.drives().get(&drive).is_some_and(|it| it.volatile);
    let mut held = observations.volume(id)?.drives();
    let drive = held.find(|&drive| is_volatile(drive) && !intent.is_retired(drive))?;
    if volume.home.iter().any(|&drive| is_volatile(drive))
        || intent.active_jobs_of(id).any(|(_, job)| intent.fills(job, drive))
    {
        return None;
    }
    let home: Vec<_> = volume.home.iter().map(|&drive| intent.drive_name(drive)).collect();
    let (name, drive, home) = (&volume.name, intent.drive_name(drive), home.join(","));
    Some(format!(
        "volume {name} has pages on {drive}, which is in memory and loses them when its \
             machine restarts; bring them home with `ballast volume move {name} --to {home}`"
    ))
}
