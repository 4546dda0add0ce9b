//! Drives in sparse files that are larger than their file systems have room for.

use ballast_model::units::Bytes;

use crate::state::intent::Intent;
use crate::state::observed::Observations;

/// The problem of each such drive.
pub fn problems(intent: &Intent, observations: &Observations) -> impl Iterator<Item = String> {
    let bytes = |slots: u32| Bytes(u64::from(slots) * intent.cluster().page_size.bytes());
    let drives = intent.drives().iter().filter(|(_, drive)| drive.retired.is_none());
    drives.filter_map(move |(&id, drive)| {
        let seen = observations.drive(intent, id).filter(|seen| seen.unbacked_slots > 0)?;
        Some(format!(
            "drive {} is a sparse file of {}, and its file system has room for only {} of that; \
             free or add {} there, or replace the drive with a smaller one",
            drive.full_name(),
            bytes(drive.total_slots),
            bytes(drive.total_slots.saturating_sub(seen.unbacked_slots)),
            bytes(seen.unbacked_slots),
        ))
    })
}
