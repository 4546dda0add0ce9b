//! Volumes that were deleted while their owner was out of touch, and went on taking writes.
//!
//! The owner frees nothing of such a volume, and says so in its reports. The deletion is then taken
//! back under another name, because the old one may belong to a later volume.

use ballast_model::ids::ReplicaId;
use ballast_model::name::Name;

use super::recovery::MAX_PROBLEMS_OF_A_KIND;
use super::reports::displaced_name;
use crate::host;
use crate::state::intent::{Intent, Phase, VolumeRecord};
use crate::wire::VolumeReport;

/// The record of a deleted volume that `owner` reports as kept.
pub fn revived(intent: &Intent, owner: &Name, report: &VolumeReport) -> VolumeRecord {
    let deleted = &intent.volumes()[&report.id];
    VolumeRecord {
        name: free_name_like(intent, &deleted.name, report.id),
        phase: Phase::Active,
        // Other nodes have freed their pages of it, so no plan could move it.
        pinned: true,
        owner: owner.clone(),
        owner_epoch: report.owner_epoch,
        revivals: deleted.revivals.saturating_add(1),
        ..deleted.clone()
    }
}

fn free_name_like(intent: &Intent, old: &Name, id: ReplicaId) -> Name {
    let mut name = displaced_name(old, &id.to_string());
    while intent.volume_names().contains_key(&name) {
        name = displaced_name(old, &ReplicaId::from_u128(host::random()).to_string());
    }
    name
}

pub fn problems(intent: &Intent) -> impl Iterator<Item = String> {
    intent.revived_volumes().take(MAX_PROBLEMS_OF_A_KIND).map(|volume| {
        let name = &volume.name;
        format!(
            "a deleted volume is kept as {name}, because its owner acknowledged writes to it \
                 while it could not hear of the deletion; copy what you need, and then run \
                 `ballast volume delete {name}`"
        )
    })
}
