//! Chooses each volume's membership when the store is rebuilt, and makes its replicas agree.
//!
//! The highest membership that anyone knows counts. A later one can be known only to a replica that
//! it lists as in sync, because only those become the primary. So while the owner of such a replica
//! has not been heard, the membership is `unconfirmed`, and nobody may swap it.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::membership::{MAX_REPLICAS, Membership};
use ballast_model::name::Name;

use crate::host;
use crate::leader::Refusal;
use crate::state::intent::{Phase, ReplicaRecord, Replication};
use crate::wire::{Listing, StateDump};

pub(super) struct Sources<'a> {
    /// With the latest first.
    pub listings: &'a [&'a Listing],
    pub stored: &'a Listing,
    pub dumps: &'a [&'a StateDump],
    pub heard: &'a BTreeSet<Name>,
}

type Replicas<'a> = Vec<(ReplicaId, &'a mut ReplicaRecord)>;

impl Sources<'_> {
    pub fn settle(
        &self,
        replicas: &mut BTreeMap<ReplicaId, ReplicaRecord>,
        notes: &mut Vec<String>,
    ) -> Result<BTreeMap<VolumeId, Membership>, Refusal> {
        let mut known = BTreeMap::<VolumeId, Vec<&Membership>>::new();
        for (volume, membership) in self.listings.iter().flat_map(|listing| &listing.memberships) {
            known.entry(*volume).or_default().push(membership);
        }
        let mut volumes = BTreeMap::<VolumeId, Replicas>::new();
        for (&id, replica) in replicas.iter_mut().filter(|(_, it)| it.replication.is_some()) {
            volumes.entry(replica.volume(id)).or_default().push((id, replica));
        }
        let owned = self.dumps.iter().flat_map(|dump| &dump.owned);
        let empty = owned.filter(|it| it.allocation.iter().all(|&(_, pages)| pages == 0));
        let empty = BTreeSet::from_iter(empty.map(|report| report.id));

        let mut settled = BTreeMap::new();
        for (volume, mut replicas) in volumes {
            let name = replicas[0].1.name.clone();
            let Some((mut membership, has_forked)) = known.get(&volume).and_then(|it| highest(it))
            else {
                continue;
            };
            if has_forked {
                notes.push(format!(
                    "The replicas of volume {name} went different ways under the old store. The \
                     latest primary counts, and what only another replica has is lost."
                ));
            }
            let is_deleted = self.is_deleted(volume, &replicas);
            for (id, replica) in &mut replicas {
                if is_deleted || !membership.replicas.contains_key(id) {
                    replica.phase = Phase::Deleting;
                } else if replica.phase == Phase::Deleting {
                    // Only the side that lost has removed it.
                    if self.is_reported(*id, &replica.owner) {
                        replica.phase = Phase::Active;
                    } else if *id == membership.primary {
                        return Err(Refusal::Conflict(format!(
                            "the old store removed the latest primary of volume {name}, and node \
                             {} does not report that replica; start its agent with its data \
                             directory, and try again",
                            replica.owner
                        )));
                    }
                }
            }
            let living = replicas.iter().filter(|(_, replica)| replica.phase != Phase::Deleting);
            let living = BTreeMap::from_iter(living.map(|(id, it)| (*id, it.owner.clone())));
            if !living.is_empty() {
                if !living.contains_key(&membership.primary) {
                    return Err(Refusal::Conflict(format!(
                        "no cluster map lists the primary of volume {name}; start the agents that \
                         are missing, and try again"
                    )));
                }
                let is_heard = |id| living.get(&id).is_some_and(|node| self.heard.contains(node));
                let unconfirmed = !membership.in_sync().all(is_heard);
                if membership.replicas.len() > living.len() {
                    membership.replicas.retain(|id, _| living.contains_key(id));
                    membership.version += 1;
                }
                if unconfirmed {
                    notes.push(format!(
                        "An in-sync replica of volume {name} was not heard. The volume's replicas \
                         keep their roles until it is, or until you force a primary."
                    ));
                }
                share_settings(&mut replicas, &membership);
                self.describe(&mut replicas, &membership, &empty, unconfirmed);
            }
            settled.insert(volume, membership);
        }
        Ok(settled)
    }

    /// Whether some listing has the whole volume deleted, and that was not taken back. Each is read by
    /// its own membership, because another may still list a replica that was merely removed.
    fn is_deleted(&self, volume: VolumeId, replicas: &Replicas) -> bool {
        let revivals = replicas.iter().map(|(_, replica)| replica.revivals).max();
        self.listings.iter().any(|listing| {
            let entries =
                || replicas.iter().filter_map(|(id, _)| Some((id, listing.volumes.get(id)?)));
            let is_member = |id| {
                let mut memberships = listing.memberships.iter().filter(|(of, _)| *of == volume);
                memberships.all(|(_, membership)| membership.replicas.contains_key(id))
            };
            entries().all(|(_, entry)| entry.phase == Phase::Deleting)
                && entries().any(|(id, _)| is_member(id))
                && entries().map(|(_, entry)| entry.revivals).max() >= revivals
        })
    }

    fn is_reported(&self, id: ReplicaId, owner: &Name) -> bool {
        let dumps = self.dumps.iter().filter(|dump| dump.hello.node == *owner);
        dumps.flat_map(|dump| &dump.owned).any(|report| report.id == id)
    }

    /// Fills in what no cluster map says of replication.
    fn describe(
        &self,
        replicas: &mut Replicas,
        membership: &Membership,
        empty: &BTreeSet<ReplicaId>,
        unconfirmed: bool,
    ) {
        let stored = |id| self.stored.volumes.get(&id).and_then(|it| it.replication.as_ref());
        let last = replicas.iter().filter_map(|&(id, _)| stored(id)).map(|it| it.last_serial).max();
        let mut last_serial = last.unwrap_or(1);
        for (id, replica) in replicas.iter_mut() {
            let (id, Some(it)) = (*id, &mut replica.replication) else { continue };
            let mut lists = self
                .listings
                .iter()
                .filter_map(|listing| Some(&listing.volumes.get(&id)?.replication.as_ref()?.nodes));
            let nodes = lists.next().filter(|nodes| !nodes.is_empty()).cloned();
            let nodes = nodes.unwrap_or_else(|| [replica.owner.clone()].into());
            // An absent owner may still go by an earlier list.
            let earlier = lists.flatten().chain(&it.leaving).filter(|node| !nodes.contains(*node));
            let is_heard = self.heard.contains(&replica.owner);
            // This passes a half-built replica too, but its owner reports that one as mixed, so it is
            // never forced.
            let was_built = membership.is_in_sync(id)
                || stored(id).is_some_and(|it| it.last_in_sync.is_some())
                || !empty.contains(&id);
            *it = Replication {
                serial: match stored(id) {
                    Some(stored) => stored.serial,
                    None if id == it.volume.first_replica() => 1,
                    None => {
                        last_serial += 1;
                        last_serial
                    }
                },
                leaving: earlier.filter(|_| !is_heard).cloned().collect(),
                last_in_sync: was_built.then(host::now),
                unconfirmed,
                ..Replication::first(it.volume, nodes, host::now())
            };
        }
        let replications = replicas.iter_mut().filter_map(|(_, it)| it.replication.as_mut());
        replications.for_each(|replication| replication.last_serial = last_serial);
    }
}

/// The membership with the latest primary, and whether a store from the past has let another go a
/// different way. If so, the result has a version that passes both.
fn highest(known: &[&Membership]) -> Option<(Membership, bool)> {
    let best = *known.iter().max_by_key(|it| (it.term, it.version))?;
    let rivals = known.iter().filter(|&&other| other != best && other.version >= best.version);
    let passed = rivals.map(|rival| rival.version + 1).max();
    Some((Membership { version: passed.unwrap_or(best.version), ..best.clone() }, passed.is_some()))
}

/// Gives every replica the latest of the volume's settings that any of them has.
fn share_settings(replicas: &mut Replicas, membership: &Membership) {
    // Only a record from the store has more than a cluster map says, and it is the oldest.
    let Some(mut all) = replicas.iter().map(|(_, it)| (**it).clone()).min_by_key(|it| it.created)
    else {
        return;
    };
    for (_, replica) in replicas.iter() {
        all.size_bytes = all.size_bytes.max(replica.size_bytes);
        if replica.access_revision > all.access_revision {
            all.allowed_identities = replica.allowed_identities.clone();
            all.access_revision = replica.access_revision;
        }
        if replica.attachment_revision() > all.attachment_revision() {
            all.attachment = replica.attachment.clone();
        }
    }
    let listed = (membership.replicas.len() as u32).min(MAX_REPLICAS);
    all.replica_count = all.replica_count.max(all.min_replicas).max(listed);
    for (_, replica) in replicas {
        let ReplicaRecord { phase, owner_epoch, home_revision, moved, revivals, .. } = **replica;
        **replica = ReplicaRecord {
            phase,
            owner: replica.owner.clone(),
            owner_epoch,
            home: replica.home.clone(),
            home_revision,
            moved,
            revivals,
            succession: replica.succession.take(),
            replication: replica.replication.take(),
            ..all.clone()
        };
    }
}
