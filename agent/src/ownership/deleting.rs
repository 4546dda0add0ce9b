//! Decides when a deleted volume may be freed on this node.
//!
//! A node that hears of a deletion as it happens frees the volume at once, because the leader has
//! asked for its clients or was told not to. A node that learns of it afterwards may have taken
//! writes meanwhile. If it is the owner, it knows, and then keeps the volume. If not, it waits until
//! the owner has let the volume go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use tokio::time::Instant;

use super::Volumes;
use crate::cluster_map::Phase;
use crate::peer::{Lane, codec};
use crate::volume::Volume;

const OWNER_TIMEOUT: Duration = Duration::from_secs(2);

/// An owner that did not answer is not asked again for this long, so that it holds up no other's
/// volumes.
const SILENT_OWNER_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Deleting {
    /// The volumes of whose deletion this node heard as it happened.
    heard_at_once: BTreeSet<ReplicaId>,
    silent_owners: BTreeMap<Name, Instant>,
}

impl Volumes {
    /// Call it once an update that has `listed` these volumes has taken effect. A `whole` cluster map
    /// is the first on a stream, and so tells of the time when the node was away.
    pub fn follow_deletions(&self, listed: &[ReplicaId], whole: bool) {
        for &id in listed {
            let is_deleted = self.cluster.phase_of(id) == Some(Phase::Deleting);
            // The volume's writes are safe on its other replicas.
            let whole = whole && !self.is_removed(id);
            match self.owned(id) {
                Some(volume) if is_deleted && whole => {
                    self.deleting.lock().heard_at_once.remove(&id);
                    volume.note_deleted_while_away();
                }
                // Either its deletion has been taken back, or that is still to come.
                Some(volume)
                    if volume.was_deleted_while_away() && is_deleted && !self.is_removed(id) => {}
                Some(volume) if whole || is_deleted || volume.was_deleted_while_away() => {
                    volume.confirm_writes();
                    self.deleting.lock().heard_at_once.extend(is_deleted.then_some(id));
                }
                None if is_deleted && !whole => _ = self.deleting.lock().heard_at_once.insert(id),
                _ => {}
            }
        }
        let cluster_map = self.cluster.map.read();
        self.deleting
            .lock()
            .heard_at_once
            .retain(|&id| cluster_map.phase_of(id) == Some(Phase::Deleting));
        if whole {
            self.cluster.leader.renew_lease();
        }
    }

    /// Whether a replica has been taken from a volume that lives on.
    fn is_removed(&self, id: ReplicaId) -> bool {
        self.cluster.replication_of(id).is_some_and(|it| !it.membership.replicas.contains_key(&id))
    }

    /// Whether a replica knows a later membership than the one under which it is being deleted, and
    /// is in sync there. The controller's store is then from the past.
    fn is_still_needed(&self, volume: &Volume) -> bool {
        let listed = self.cluster.replication_of(volume.id());
        volume.with_replica_record(|record| {
            let known = listed.zip(record.group.as_ref());
            known.is_some_and(|(listed, (_, own))| overrules(own, &listed.membership, volume.id()))
        })
    }

    /// Keeps the node current while it has a leader, and confirms the writes from before.
    pub fn keep_current(self: &Arc<Self>) {
        let volumes = Arc::clone(self);
        self.env.tasks.spawn(async move {
            volumes.cluster.leader.keep_lease(|| volumes.confirm_writes()).await
        });
    }

    fn confirm_writes(&self) {
        for volume in self.all_owned().iter().filter(|volume| volume.has_unconfirmed_writes()) {
            if self.cluster.phase_of(volume.id()) == Some(Phase::Active) {
                volume.confirm_writes();
            }
        }
    }

    /// Whether a volume that the cluster map lists as deleted may be freed. If so, this node has
    /// stopped serving it.
    pub async fn may_free(&self, id: ReplicaId) -> bool {
        let is_deleted = || self.cluster.phase_of(id) == Some(Phase::Deleting);
        let heard_at_once = || self.deleting.lock().heard_at_once.contains(&id);
        let Some(volume) = self.owned(id) else {
            return (heard_at_once() || self.owner_has_let_go(id).await) && is_deleted();
        };
        // The clients of a volume that is deleted by force go on writing until it is closed.
        let is_kept = || volume.has_unconfirmed_writes() && !heard_at_once();
        if is_kept() || self.is_still_needed(&volume) {
            return false;
        }
        let frozen = volume.freeze().await;
        let may_free = !is_kept() && is_deleted();
        if let Some(frozen) = frozen.filter(|_| may_free) {
            frozen.close();
        }
        may_free
    }

    async fn owner_has_let_go(&self, id: ReplicaId) -> bool {
        let Some(owner) = self.owner_of(id).map(|owner| owner.node) else { return false };
        if owner == self.cluster.node || self.cluster.map.read().is_retired(&owner) {
            return true;
        }
        let failed = self.deleting.lock().silent_owners.get(&owner).copied();
        if failed.is_some_and(|when| when.elapsed() < SILENT_OWNER_PAUSE) {
            return false;
        }
        let volumes = codec::volume_ids(&[id]);
        let (request, deadline) = (wire::ClaimsRequest { volumes }, Instant::now() + OWNER_TIMEOUT);
        match self.links.call(&owner, Lane::Inquiry, Kind::Claims(request), deadline).await {
            // A claim that was passed on to this node waits for this node in turn.
            Ok(reply) => {
                reply.failure.is_none()
                    && reply.claims.iter().all(|it| it.successor == self.cluster.node.as_str())
            }
            Err(_) => {
                self.deleting.lock().silent_owners.insert(owner, Instant::now());
                false
            }
        }
    }
}

/// Whether a replica's `own` membership speaks against its removal by `listed`. A store from the past
/// soon passes the version of a failover that it has missed, but not its term.
fn overrules(own: &Membership, listed: &Membership, id: ReplicaId) -> bool {
    !listed.replicas.contains_key(&id)
        && own.is_in_sync(id)
        && (own.version >= listed.version || own.term > listed.term)
}

#[cfg(test)]
mod tests {
    use ballast_model::membership::Transition::*;

    use super::*;

    #[test]
    fn a_replica_is_not_freed_by_a_store_that_missed_its_takeover() {
        let [a, b, c] = [1, 2, 3].map(ReplicaId::from_u128);
        let after = |from: &Membership, steps: &[_]| {
            steps.iter().fold(from.clone(), |it, &step| it.after(step).unwrap())
        };
        let backup = after(&Membership::of(a), &[Add(b), Join(b)]);
        let removed = after(&backup, &[Drop(b), Add(c), Join(c), Remove(b)]);
        let taken_over = after(&backup, &[TakeOver { by: b, keeps_primary: false }]);
        assert!(overrules(&taken_over, &removed, b));
        assert!(!overrules(&backup, &removed, b));
        assert!(!overrules(&taken_over, &after(&removed, &[Force(a)]), b));
    }
}
