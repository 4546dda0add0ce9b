//! Volumes, which have no record of their own: a volume is its replicas and its membership.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{JobId, ReplicaId, VolumeId};
use ballast_model::membership::{Membership, Transition};

use super::{Change, Intent, JobRecord, Phase, ReplicaRecord, Replication};

impl Change {
    /// The volumes whose replicas, memberships or jobs it changes. Some may come more than once.
    pub fn volumes(&self, before: &Intent) -> impl Iterator<Item = VolumeId> {
        let of_jobs = self.jobs.values().flatten().flat_map(|job| &job.volumes);
        let volume = |&id| match self.replicas.get(&id) {
            Some(Some(new)) => new.volume(id),
            _ => before.volume_of(id),
        };
        self.replicas.keys().chain(of_jobs).map(volume).chain(self.memberships.keys().copied())
    }
}

impl Intent {
    pub(super) fn apply_to_volumes(
        &mut self,
        replicas: BTreeMap<ReplicaId, Option<ReplicaRecord>>,
        memberships: BTreeMap<VolumeId, Option<Membership>>,
    ) {
        let mut changed = BTreeSet::from_iter(memberships.keys().copied());
        // Old names go first, because one change can pass a name from one volume to another.
        for (&id, old) in replicas.keys().filter_map(|id| Some((id, self.replicas.remove(id)?))) {
            changed.insert(old.volume(id));
            self.replicas_by_volume.remove(&(old.volume(id), id));
            self.active_volumes.remove(&id);
            self.revived_volumes.remove(&id);
            if old.phase != Phase::Deleting {
                self.volume_names.remove(&old.name);
            }
        }
        for (id, replica) in replicas.into_iter().filter_map(|(id, new)| Some((id, new?))) {
            if replica.phase == Phase::Active {
                let ownership = (replica.owner.clone(), replica.owner_epoch, replica.home_revision);
                self.active_volumes.insert(id, ownership);
                self.revived_volumes.extend((replica.revivals > 0).then_some(id));
            }
            changed.insert(replica.volume(id));
            self.replicas_by_volume.insert((replica.volume(id), id));
            self.replicas.insert(id, replica);
        }
        for (volume, membership) in memberships {
            match membership {
                Some(membership) => self.memberships.insert(volume, membership),
                None => self.memberships.remove(&volume),
            };
        }
        for volume in changed {
            let name = self.replicas_of(volume).next().map(|(_, replica)| replica.name.clone());
            self.volume_names.extend(name.map(|name| (name, volume)));
            match self.memberships.contains_key(&volume) && self.records_of(volume).count() == 0 {
                true => self.spent_memberships.insert(volume),
                false => self.spent_memberships.remove(&volume),
            };
        }
    }

    /// The volume of a replica. One whose record is gone is taken to have been the first.
    pub fn volume_of(&self, id: ReplicaId) -> VolumeId {
        self.replicas.get(&id).map_or(VolumeId::created_with(id), |replica| replica.volume(id))
    }

    /// A volume's replicas, with those that are being deleted.
    pub fn records_of(
        &self,
        volume: VolumeId,
    ) -> impl Iterator<Item = (ReplicaId, &ReplicaRecord)> + Clone {
        let [first, last] = [0, u128::MAX].map(|bits| (volume, ReplicaId::from_u128(bits)));
        self.replicas_by_volume.range(first..=last).map(|&(_, id)| (id, &self.replicas[&id]))
    }

    /// A volume's replicas. There are none once it has been deleted.
    pub fn replicas_of(
        &self,
        volume: VolumeId,
    ) -> impl Iterator<Item = (ReplicaId, &ReplicaRecord)> + Clone {
        self.records_of(volume).filter(|(_, replica)| replica.phase != Phase::Deleting)
    }

    /// The other replicas of a replica's volume.
    pub fn siblings(
        &self,
        id: ReplicaId,
    ) -> impl Iterator<Item = (ReplicaId, &ReplicaRecord)> + Clone {
        self.replicas_of(self.volume_of(id)).filter(move |&(other, _)| other != id)
    }

    /// The replicas of all volumes, in the order of the volumes' names.
    pub fn living_replicas(&self) -> impl Iterator<Item = ReplicaId> {
        self.volume_names.values().flat_map(|&volume| self.replicas_of(volume).map(|(id, _)| id))
    }

    /// The replica that plans and snapshots call `name`.
    pub fn replica_named(&self, name: &str) -> Option<ReplicaId> {
        let volume = *self.volume_names.get(name.split('/').next()?)?;
        self.replicas_of(volume).find(|(_, it)| it.replica_name() == name).map(|(id, _)| id)
    }

    /// Whether a volume exists, and has not been deleted.
    pub fn has_volume(&self, volume: VolumeId) -> bool {
        self.replicas_of(volume).next().is_some()
    }

    /// The record of an existing volume's primary, which has the settings of the whole volume.
    pub fn volume(&self, volume: VolumeId) -> &ReplicaRecord {
        &self.replicas[&self.primary(volume)]
    }

    pub fn primary(&self, volume: VolumeId) -> ReplicaId {
        self.membership(volume).map_or(volume.first_replica(), |membership| membership.primary)
    }

    /// `None` for a volume that has only ever had one replica.
    pub fn membership(&self, volume: VolumeId) -> Option<&Membership> {
        self.memberships.get(&volume)
    }

    pub fn memberships(&self) -> &BTreeMap<VolumeId, Membership> {
        &self.memberships
    }

    /// The volumes of which only a membership is left.
    pub fn spent_memberships(&self) -> impl Iterator<Item = VolumeId> {
        self.spent_memberships.iter().copied()
    }

    /// The queued and running jobs of all of a volume's replicas.
    pub fn active_jobs_of_volume(
        &self,
        volume: VolumeId,
    ) -> impl Iterator<Item = (JobId, &JobRecord)> {
        self.records_of(volume).flat_map(|(id, _)| self.active_jobs_of(id))
    }

    pub fn is_in_sync(&self, id: ReplicaId) -> bool {
        self.membership(self.volume_of(id)).is_none_or(|membership| membership.is_in_sync(id))
    }

    /// A replica as it will be after `change`.
    pub fn replica_after<'a>(
        &'a self,
        change: &'a Change,
        id: ReplicaId,
    ) -> Option<&'a ReplicaRecord> {
        change.replicas.get(&id).map_or_else(|| self.replicas.get(&id), Option::as_ref)
    }

    /// A volume's membership as it will be after `change`.
    pub fn membership_after<'a>(
        &'a self,
        change: &'a Change,
        volume: VolumeId,
    ) -> Option<&'a Membership> {
        change.memberships.get(&volume).map_or_else(|| self.membership(volume), Option::as_ref)
    }

    /// Adds an edit of one replica to `change`, unless the edit changes nothing.
    pub fn edit_replica(
        &self,
        change: &mut Change,
        id: ReplicaId,
        edit: impl FnOnce(&mut ReplicaRecord),
    ) {
        let Some(old) = self.replica_after(change, id) else { return };
        let mut new = old.clone();
        edit(&mut new);
        if new != *old {
            change.replicas.insert(id, Some(new));
        }
    }

    /// The same for what only a replica of a volume with a membership has.
    pub fn edit_replication(
        &self,
        change: &mut Change,
        id: ReplicaId,
        edit: impl FnOnce(&mut Replication),
    ) {
        self.edit_replica(change, id, |replica| _ = replica.replication.as_mut().map(edit));
    }

    /// Adds an edit of every replica of a volume to `change`.
    pub fn edit_volume(
        &self,
        change: &mut Change,
        volume: VolumeId,
        edit: impl Fn(&mut ReplicaRecord),
    ) {
        self.records_of(volume).for_each(|(id, _)| self.edit_replica(change, id, &edit));
    }

    /// The same for the part of [`Replication`] that is the volume's.
    pub fn edit_replications(
        &self,
        change: &mut Change,
        volume: VolumeId,
        edit: impl Fn(&mut Replication),
    ) {
        self.records_of(volume).for_each(|(id, _)| self.edit_replication(change, id, &edit));
    }

    /// Adds a transition of a volume's membership to `change`. The caller knows that it is allowed.
    pub fn swap(&self, change: &mut Change, volume: VolumeId, transition: Transition) {
        let next = self.membership_after(change, volume).map(|it| it.after(transition));
        let Some(Ok(next)) = next else {
            panic!("volume {volume} cannot {transition:?}: {next:?}")
        };
        change.memberships.insert(volume, Some(next));
    }

    /// Adds that a secondary leaves its volume, and is deleted.
    pub fn remove_replica(&self, change: &mut Change, id: ReplicaId, why: &str) {
        self.swap(change, self.volume_of(id), Transition::Remove(id));
        self.edit_replica(change, id, |replica| replica.phase = Phase::Deleting);
        let detail = format!("{} was removed, because {why}", self.replicas[&id].replica_name());
        self.cancel(change, self.active_jobs_of(id), &detail);
    }

    /// Adds that a replica becomes the primary, and that every other is removed.
    pub fn keep_only(&self, change: &mut Change, id: ReplicaId, why: &str) {
        let volume = self.volume_of(id);
        let Some(membership) = self.membership(volume) else { return };
        if membership.primary != id {
            self.swap(change, volume, Transition::Force(id));
        }
        for &other in membership.replicas.keys().filter(|&&other| other != id) {
            self.remove_replica(change, other, why);
        }
    }
}
