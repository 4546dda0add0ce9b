//! Drives in memory. Planners and agents keep durable volumes off them. This deals with what was
//! put there, or was on its way, before a drive was known to be in memory.

use ballast_model::ids::VolumeId;

use super::State;
use crate::state::intent::{Change, JobState, Origin};

impl State {
    /// Adds the end of the jobs that put pages on a drive which `change` finds to be in memory.
    /// Only an operator's move goes on. The others are planned again if they are still allowed.
    pub(super) fn stop_filling_volatile_drives(&self, change: &mut Change) {
        let intent = &self.intent;
        let was_durable = |id| intent.drives().get(id).is_some_and(|old| !old.volatile);
        let found = change.drives.iter().filter(|&(id, drive)| drive.volatile && was_durable(id));
        for drive in found.map(|(&id, _)| id).collect::<Vec<_>>() {
            let detail = format!("{} is in memory", intent.drive_name(drive));
            for (id, job) in intent.active_jobs().filter(|(_, job)| self.fills(job, drive)) {
                if intent.plans()[&job.plan].origin != Origin::Operator {
                    intent.transition(change, id, JobState::Cancelled, &detail);
                }
            }
        }
    }

    /// The problem of a volume whose home is durable, and that has pages in memory.
    pub(super) fn pages_in_memory(&self, id: VolumeId) -> Option<String> {
        let (intent, volume) = (&self.intent, &self.intent.volumes()[&id]);
        let is_volatile = |drive| intent.drives().get(&drive).is_some_and(|it| it.volatile);
        let mut held = self.observations.volume(id)?.drives();
        let drive = held.find(|&drive| is_volatile(drive) && !intent.is_retired(drive))?;
        if volume.home.iter().any(|&drive| is_volatile(drive))
            || intent.active_jobs_of(id).any(|(_, job)| self.fills(job, drive))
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
}
