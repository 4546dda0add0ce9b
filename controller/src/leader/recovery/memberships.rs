//! Chooses each volume's membership when the store is rebuilt, and makes its replicas agree.
//!
//! The highest membership that anyone knows counts. A later one can be known only to a replica that
//! it lists as in sync, because only those become the primary. So while the owner of such a replica
//! has not been heard, the membership is `unconfirmed`, and nobody may swap it.
//!
//! A store from the past may have removed a replica that the highest membership lists. That replica
//! comes back only if it is whole. If it is the primary and is not whole, its memberships are left
//! out, and the writes that it took are lost.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{DriveId, ReplicaId, Term, VolumeId};
use ballast_model::membership::{MAX_REPLICAS, Membership, Transition};
use ballast_model::name::Name;

use crate::host;
use crate::leader::Refusal;
use crate::state::intent::{DriveRecord, Phase, ReplicaRecord, Replication};
use crate::wire::{Listing, StateDump};

pub(super) struct Sources<'a> {
    /// With the latest first.
    pub listings: &'a [&'a Listing],
    pub stored: &'a Listing,
    pub dumps: &'a [&'a StateDump],
    pub heard: &'a BTreeSet<Name>,
    /// As they were merged.
    pub drives: &'a BTreeMap<DriveId, DriveRecord>,
}

/// A primary that a rebuild gives up only if the operator does without its owner.
pub(super) struct LostPrimary {
    pub owner: Name,
    pub refusal: String,
}

type Replicas<'a> = Vec<(ReplicaId, &'a mut ReplicaRecord)>;

impl Sources<'_> {
    pub fn settle(
        &self,
        replicas: &mut BTreeMap<ReplicaId, ReplicaRecord>,
        notes: &mut Vec<String>,
        lost_primaries: &mut Vec<LostPrimary>,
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

        let stored = BTreeMap::from_iter(self.stored.memberships.iter().map(|(of, it)| (of, it)));

        let mut settled = BTreeMap::new();
        for (volume, mut replicas) in volumes {
            let name = replicas[0].1.name.clone();
            let (Some(known), stored) = (known.get(&volume), stored.get(&volume).copied()) else {
                continue;
            };
            let is_deleted = self.is_deleted(volume, &replicas);
            keep_revived(&mut replicas, known, stored);
            let lost = match is_deleted {
                true => BTreeMap::new(),
                false => self.lost_primaries(known, stored, &replicas),
            };
            let Some((mut membership, has_forked)) = highest(known, &lost) else { continue };
            for (replica, why) in
                lost.iter().filter_map(|(&id, it)| Some((find(&replicas, id)?, it)))
            {
                let owner = replica.owner.clone();
                notes.push(format!(
                    "The latest primary of volume {name}, on node {owner}, is given up, and the \
                     writes that it took are lost. The volume stays as the old store had it."
                ));
                let refusal = format!(
                    "the old store removed the latest primary of volume {name}, and {why}; to give \
                     up the writes that it took, add `--without {owner}`"
                );
                if !self.is_retired(replica) {
                    lost_primaries.push(LostPrimary { owner, refusal });
                }
            }
            let is_revived = !is_deleted && self.revive(&mut replicas, &mut membership);
            if has_forked || is_revived {
                notes.push(format!(
                    "The replicas of volume {name} went different ways under the old store. The \
                     latest primary counts, and what only another replica has is lost."
                ));
            }
            for (id, replica) in &mut replicas {
                if is_deleted || !membership.replicas.contains_key(id) {
                    replica.phase = Phase::Deleting;
                }
            }
            let living = replicas.iter().filter(|(_, replica)| replica.phase != Phase::Deleting);
            let living = BTreeSet::from_iter(living.map(|(id, _)| *id));
            if !living.is_empty() {
                if !living.contains(&membership.primary) {
                    return Err(Refusal::Conflict(format!(
                        "no cluster map lists the primary of volume {name}; start the agents that \
                         are missing, and try again"
                    )));
                }
                let is_heard =
                    |id| find(&replicas, id).is_some_and(|it| self.heard.contains(&it.owner));
                let unconfirmed = !membership.in_sync().all(is_heard);
                if membership.replicas.len() > living.len() {
                    membership.replicas.retain(|id, _| living.contains(id));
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

    /// The primaries whose memberships would count if their replicas could be had, and why those
    /// cannot. It is empty if no membership would be left.
    fn lost_primaries(
        &self,
        known: &[&Membership],
        stored: Option<&Membership>,
        replicas: &Replicas,
    ) -> BTreeMap<ReplicaId, String> {
        let damage_of = |id| self.damage(id, find(replicas, id)?);
        let mut lost = BTreeMap::new();
        while let Some((best, _)) = highest(known, &lost) {
            // The store drops a removed replica's record without waiting for a retired node.
            let was_dropped = |primary: &ReplicaRecord| {
                stored.is_some_and(|it| !it.replicas.contains_key(&best.primary))
                    && self.was_retired_by_store(primary)
                    && best.in_sync().all(|id| damage_of(id).is_some())
            };
            let is_removed = find(replicas, best.primary)
                .is_some_and(|it| it.phase == Phase::Deleting || was_dropped(it));
            let Some(why) = is_removed.then(|| damage_of(best.primary)).flatten() else {
                return lost;
            };
            lost.insert(best.primary, why);
        }
        BTreeMap::new()
    }

    /// Brings back the members that only the losing side has removed. Returns whether the primary is
    /// one of them.
    ///
    /// Replicas that went on without a removed one have cleared their marks without it, so marks no
    /// longer show where they differ from it. A stale replica notices that of its primary, and is
    /// compared in full. A primary does not notice it of a secondary, which therefore stays removed.
    fn revive(&self, replicas: &mut Replicas, membership: &mut Membership) -> bool {
        let Some(primary) = find(replicas, membership.primary) else { return false };
        let (is_revived, node) = (primary.phase == Phase::Deleting, primary.owner.clone());
        for (id, replica) in replicas.iter_mut().filter(|(_, it)| it.phase == Phase::Deleting) {
            let may_follow = || {
                membership.replicas.contains_key(id)
                    && self.damage(*id, replica).is_none()
                    && (is_revived || !self.has_heard_of_removal(&node, *id))
            };
            if *id == membership.primary || may_follow() {
                replica.phase = Phase::Active;
            }
        }
        for id in Vec::from_iter(membership.in_sync().filter(|_| is_revived)) {
            if let Ok(next) = membership.after(Transition::Drop(id)) {
                *membership = next;
            }
        }
        is_revived
    }

    /// Why a replica may not be whole. A node frees its pages of a replica as soon as it hears that
    /// the replica was removed, unless it is the owner and knows better.
    fn damage(&self, id: ReplicaId, replica: &ReplicaRecord) -> Option<String> {
        let owner = &replica.owner;
        if self.is_retired(replica) {
            return Some("its drive has been retired".into());
        }
        let mut owned = self.dump_of(owner).into_iter().flat_map(|dump| &dump.owned);
        let Some(report) = owned.find(|report| report.id == id) else {
            return Some(format!(
                "node {owner} does not report that replica; start its agent with its data \
                 directory, and try again"
            ));
        };
        let holders = report.allocation.iter().filter_map(|(drive, _)| self.drives.get(drive));
        holders.map(|drive| &drive.node).filter(|&node| node != owner).find_map(|node| {
            if !self.heard.contains(node) {
                return Some(format!(
                    "node {node}, which may have freed some of its pages, was not heard; start its \
                     agent, and try again"
                ));
            }
            let has_freed = self.has_heard_of_removal(node, id);
            has_freed.then(|| format!("node {node} has freed some of its pages"))
        })
    }

    fn dump_of(&self, node: &Name) -> Option<&StateDump> {
        self.dumps.iter().copied().find(|dump| dump.hello.node == *node)
    }

    fn has_heard_of_removal(&self, node: &Name, id: ReplicaId) -> bool {
        let entry = self.dump_of(node).and_then(|dump| dump.listing.volumes.get(&id));
        entry.is_some_and(|entry| entry.phase == Phase::Deleting)
    }

    fn is_retired(&self, replica: &ReplicaRecord) -> bool {
        replica.home.iter().any(|id| self.drives.get(id).is_some_and(|it| it.retired.is_some()))
    }

    fn was_retired_by_store(&self, replica: &ReplicaRecord) -> bool {
        let mut drives = replica.home.iter().filter_map(|id| self.stored.drives.get(id));
        drives.any(|drive| drive.retired.is_some()) && self.is_retired(replica)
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

fn find<'a>(replicas: &'a Replicas, id: ReplicaId) -> Option<&'a ReplicaRecord> {
    replicas.iter().find(|(other, _)| *other == id).map(|(_, replica)| &**replica)
}

/// Ignores a removal that an earlier rebuild took back, and that an absent node still lists.
fn keep_revived(replicas: &mut Replicas, known: &[&Membership], stored: Option<&Membership>) {
    let Some(stored) = stored else { return };
    for (id, replica) in replicas.iter_mut().filter(|(id, _)| stored.replicas.contains_key(id)) {
        if known.iter().all(|it| it.replicas.contains_key(id) || it.version < stored.version) {
            replica.phase = Phase::Active;
        }
    }
}

/// The membership with the latest primary that is not `lost`, and whether a store from the past has
/// let another go a different way. If so, the result has a version that passes both.
fn highest(
    known: &[&Membership],
    lost: &BTreeMap<ReplicaId, String>,
) -> Option<(Membership, bool)> {
    let left = known.iter().copied().filter(|it| !lost.contains_key(&it.primary));
    let best = left.clone().max_by_key(|it| (it.term, it.version))?;
    let has_forked = left.clone().any(|other| other != best && other.version >= best.version);
    let mut best = best.clone();
    if has_forked || !lost.is_empty() {
        best.version = known.iter().map(|it| it.version.saturating_add(1)).max()?;
    }
    // A replica that has followed a lost primary refuses any lower term.
    if !lost.is_empty() {
        best.term = known.iter().map(|it| Term(it.term.0.saturating_add(1))).max()?;
    }
    Some((best, has_forked))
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
