//! Drives in sparse files that are larger than their file systems have room for.

use ballast_model::units::Bytes;

use super::problems::{About, Kind, Problem, Severity};
use crate::state::intent::Intent;
use crate::state::observed::Observations;

/// The problem of each such drive.
pub fn problems(intent: &Intent, observations: &Observations) -> impl Iterator<Item = Problem> {
    let bytes = |slots: u32| Bytes(u64::from(slots) * intent.cluster().page_size.bytes());
    let drives = intent.drives().iter().filter(|(_, drive)| drive.retired.is_none());
    drives.filter_map(move |(&id, drive)| {
        let seen = observations.drive(intent, id).filter(|seen| seen.unbacked_slots > 0)?;
        let name = drive.full_name();
        let summary = format!(
            "drive {name} is a sparse file of {}, and its file system has room for only {} of that",
            bytes(drive.total_slots),
            bytes(drive.total_slots.saturating_sub(seen.unbacked_slots)),
        );
        let lacking = bytes(seen.unbacked_slots);
        let remedy =
            format!("free or add {lacking} there, or replace the drive with a smaller one");
        let (command, about) = (format!("ballast drive show {name}"), About::Drive(name));
        let problem = Problem::new(Kind::DriveUnbacked, Severity::Warning, about, summary, remedy);
        Some(problem.helped_by(command))
    })
}
