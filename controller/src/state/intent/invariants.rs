//! What no change may do to the records, because agents would then lose or mix up data.

use super::{Change, Intent, Phase, ReplicaRecord, Retired, Route};

impl Intent {
    /// Panics if `change` breaks an invariant. The leader calls this before it stores the change, so
    /// neither the store nor an agent sees the result of the bug.
    pub fn assert_invariants(&self, change: &Change) {
        // Counters saturate, and an agent can report the highest value.
        let passes = |new: u64, old: u64| new >= old.saturating_add(1);
        // A rebuild sets the revision itself, and follows the agents where the store is out of date.
        let revision = self.cluster.cluster_map_revision;
        let is_rebuild =
            change.cluster.as_ref().is_some_and(|it| passes(it.cluster_map_revision, revision));
        let counters = |it: &ReplicaRecord| {
            [
                it.size_bytes,
                it.owner_epoch.0,
                it.home_revision,
                it.attachment_revision(),
                it.access_revision,
            ]
        };
        for (id, new) in &change.replicas {
            let Some(old) = self.replicas.get(id) else { continue };
            let Some(new) = new else {
                assert!(
                    is_rebuild || old.phase == Phase::Deleting,
                    "volume {id} is dropped while in use"
                );
                continue;
            };
            let is_forward =
                counters(old).into_iter().zip(counters(new)).all(|(old, new)| old <= new);
            assert!(is_forward, "volume {id} goes back from {old:?} to {new:?}");
            assert!(
                is_rebuild
                    || new.owner == old.owner
                    || passes(new.owner_epoch.0, old.owner_epoch.0),
                "volume {id} gets a second owner in one owner epoch"
            );
        }
        assert!(change.route != Route::Overwrite || self.is_outrun, "a swap could be overwritten");
        for (&volume, new) in &change.memberships {
            let is_forward = match (self.membership(volume), new) {
                (Some(old), Some(new)) => new.version > old.version && new.term >= old.term,
                (_, None) => is_rebuild || self.records_of(volume).count() == 0,
                (None, Some(_)) => true,
            };
            assert!(
                is_forward,
                "the membership of volume {volume} goes back, or is dropped in use"
            );
        }
        for (&id, new) in change.replicas.iter().filter_map(|(id, new)| Some((id, new.as_ref()?))) {
            let Some(membership) = self.membership_after(change, new.volume(id)) else { continue };
            let lives =
                |id| self.replica_after(change, id).is_some_and(|it| it.phase != Phase::Deleting);
            assert_eq!(
                lives(id),
                membership.replicas.contains_key(&id) && lives(membership.primary),
                "replica {id} disagrees with {membership:?}"
            );
        }
        for drive in change.replicas.values().flatten().flat_map(|volume| &volume.home) {
            let is_known = self.drives.contains_key(drive) || change.drives.contains_key(drive);
            assert!(is_known, "drive {drive} is in a home, and has no record");
        }
        for (id, new) in change.drives.iter().filter(|_| !is_rebuild) {
            let Some(old) = self.drives.get(id) else { continue };
            assert!(new.grant >= old.grant, "drive {id} goes back to an earlier grant");
            assert!(
                old.retired != Some(Retired::WithPages) || new.retired == old.retired,
                "drive {id} comes back with pages that were given up"
            );
        }
    }
}
