//! Volumes that were deleted while their owner was out of touch, and went on taking writes.
//!
//! The owner frees nothing of such a volume, and says so in its reports. The deletion is then taken
//! back under another name, because the old one may belong to a later volume.

use ballast_model::ids::ReplicaId;
use ballast_model::membership::Transition;
use ballast_model::name::Name;

use super::problems::{About, Kind, Problem, Severity};
use super::reports::displaced_name;
use crate::host;
use crate::state::intent::{Change, Intent, Phase};
use crate::store::MAX_SWAPS_PER_COMMIT;
use crate::wire::VolumeReport;

/// Adds the return of a deleted volume, with only the replica that `owner` reports as kept. Returns
/// whether that replica is the one to keep. One that does not hold a whole volume is taken off the
/// membership instead, upon which its owner frees it.
pub fn revive(intent: &Intent, owner: &Name, report: &VolumeReport, change: &mut Change) -> bool {
    let (id, volume) = (report.id, intent.volume_of(report.id));
    if let Some(membership) = intent.membership(volume) {
        let is_in_sync = membership.is_in_sync(id);
        let has_better =
            !is_in_sync && membership.in_sync().any(|it| intent.replicas().contains_key(&it));
        let is_full = change.memberships.len() >= MAX_SWAPS_PER_COMMIT;
        if !membership.replicas.contains_key(&id) || is_full {
            return false;
        }
        let is_mixed = report.replication.as_ref().map(|it| it.mixed);
        if !is_in_sync && (!intent.replicas()[&id].was_built() || is_mixed == Some(true)) {
            intent.swap(change, volume, Transition::Remove(id));
            return false;
        }
        if has_better || (!is_in_sync && is_mixed.is_none()) {
            return false;
        }
        if membership.primary != id {
            let take_over = Transition::TakeOver { by: id, keeps_primary: false };
            intent.swap(change, volume, if is_in_sync { take_over } else { Transition::Force(id) });
        }
        for &other in membership.replicas.keys().filter(|&&other| other != id) {
            intent.swap(change, volume, Transition::Remove(other));
        }
    }
    let name = free_name_like(intent, &intent.replicas()[&id].name, id);
    intent.edit_volume(change, volume, |replica| {
        replica.name = name.clone();
        // Other nodes have freed their pages of it, so no plan could move it.
        (replica.pinned, replica.replica_count, replica.min_replicas) = (true, 1, 1);
    });
    intent.edit_replica(change, id, |replica| {
        (replica.phase, replica.revivals) = (Phase::Active, replica.revivals.saturating_add(1));
        (replica.owner, replica.owner_epoch) = (owner.clone(), report.owner_epoch);
    });
    true
}

fn free_name_like(intent: &Intent, old: &Name, id: ReplicaId) -> Name {
    let mut name = displaced_name(old, &id.to_string());
    while intent.volume_names().contains_key(&name) {
        name = displaced_name(old, &ReplicaId::from_u128(host::random()).to_string());
    }
    name
}

pub fn problems(intent: &Intent) -> impl Iterator<Item = Problem> {
    intent.revived_volumes().map(|volume| {
        let name = &volume.name;
        let summary = format!(
            "a deleted volume is kept as {name}, because its owner acknowledged writes to it \
             while it could not hear of the deletion"
        );
        let remedy = format!("copy what you need, and then run `ballast volume delete {name}`");
        let about = About::Volume(name.clone());
        Problem::new(Kind::VolumeKept, Severity::Warning, about, summary, remedy)
            .helped_by(format!("ballast volume show {name}"))
    })
}
