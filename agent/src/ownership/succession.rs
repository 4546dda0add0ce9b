//! Ownership that does not pass by a handover, because an owner lost its page maps.

use std::collections::BTreeSet;
use std::sync::Arc;

use ballast_model::ids::ReplicaId;
use ballast_proto::node as wire;

use super::{Held, Volumes};
use crate::cluster_map::Phase;
use crate::drive::Drive;
use crate::store::{Change, OwnedVolume, OwnershipState, VolumeRecord};
use crate::types::{IoError, Owner};

impl Volumes {
    fn record(&self, id: ReplicaId) -> Option<VolumeRecord> {
        Some(match self.held(id)? {
            Held::Owned(volume) => volume.record(),
            Held::Passed(record) => record,
        })
    }

    /// This node's records of some volumes, at a moment when no step is half done.
    pub async fn records(&self, ids: &[ReplicaId]) -> Vec<(ReplicaId, VolumeRecord)> {
        let _step = self.step.lock().await;
        ids.iter().filter_map(|&id| Some((id, self.record(id)?))).collect()
    }

    /// How many volumes are this node's as far as it knows, although it cannot serve them.
    pub fn count_unmapped(&self) -> u32 {
        let name = &self.cluster.node;
        let mut ids: BTreeSet<_> = self.held.read().keys().copied().collect();
        ids.extend(self.cluster.own_volumes());
        let unmapped = |&id: &ReplicaId| {
            self.owned(id).is_none() && self.owner_of(id).is_some_and(|owner| owner.node == *name)
        };
        ids.into_iter().filter(unmapped).count() as u32
    }

    /// The volumes that this node handed to a retired one, under an owner epoch that the cluster map lacks.
    pub fn stranded(&self) -> Vec<wire::StrandedVolume> {
        let passed =
            |(&id, held): (&ReplicaId, &Held)| matches!(held, Held::Passed(_)).then_some(id);
        let passed: Vec<_> = self.held.read().iter().filter_map(passed).collect();
        let stranded = |id| {
            let Owner { node, owner_epoch } = self.own_claim(id)?;
            let cluster_map = self.cluster.map.read();
            let is_newer = cluster_map.volumes.get(&id)?.owner.owner_epoch < owner_epoch;
            (is_newer && cluster_map.is_retired(&node)).then(|| wire::StrandedVolume {
                id: id.to_string(),
                owner: node.into(),
                owner_epoch: owner_epoch.0,
            })
        };
        passed.into_iter().filter_map(stranded).collect()
    }

    /// Serves a rebuilt owned volume, unless this node's record has changed from `surveyed` or the volume
    /// has been deleted. Returns whether it does. Must run to its end.
    pub async fn take_rebuilt(
        &self,
        owned_volume: OwnedVolume,
        surveyed: Option<&VolumeRecord>,
    ) -> bool {
        let _step = self.step.lock().await;
        let active = self.cluster.phase_of(owned_volume.id) == Some(Phase::Active);
        let unchanged = active && self.record(owned_volume.id).as_ref() == surveyed;
        if unchanged {
            self.install(owned_volume).await;
        }
        unchanged
    }

    /// Stops serving the volumes that the cluster map gives a later owner epoch. They were rebuilt while
    /// this node was away.
    pub fn yield_to_later_owners(self: &Arc<Self>) {
        for volume in self.all_owned() {
            let later = |owner: &Owner| owner.owner_epoch > volume.owner_epoch();
            let Some(owner) = self.owner_of(volume.id()).filter(later) else { continue };
            let volumes = Arc::clone(self);
            self.env.tasks.spawn_to_end(async move {
                let Some(frozen) = volume.freeze().await else { return };
                let _step = volumes.step.lock().await;
                tracing::error!(volume = %volume.id(), owner = %owner.node, "a later owner exists");
                let (ownership, owner_epoch) =
                    (OwnershipState::Left(owner.node), owner.owner_epoch);
                let record = VolumeRecord { ownership, owner_epoch, ..frozen.close().record };
                volumes.note_passed(volume.id(), record).await;
            });
        }
    }

    /// Whether an owner has labelled a slot since the owned volume was drawn up. That was this node's
    /// earlier agent, which adopted it, served it, and then lost its data directory before the
    /// sender heard of the adoption. Fails if a drive that could show it does not answer.
    pub(super) async fn was_served_since(
        &self,
        owned_volume: &OwnedVolume,
    ) -> Result<bool, IoError> {
        let (id, unused) = (owned_volume.id, owned_volume.record.unused_generation);
        let has_later =
            |drive: &Drive| drive.slots_of(id).iter().any(|slot| slot.label.generation >= unused);
        if self.record(id).is_some() {
            return Ok(false);
        }
        Ok(self.env.drives.iter().any(has_later)
            || (self.env.drives.identity.took_name_over
                && self.env.slots.has_generations_from(id, unused).await?))
    }

    /// The caller holds `step`.
    pub(super) async fn note_passed(&self, id: ReplicaId, record: VolumeRecord) {
        assert_ne!(record.ownership, OwnershipState::Owned, "a restart would serve the volume");
        self.store.commit(vec![Change::Volume(id, Some(record.clone()))]).await;
        self.held.write().insert(id, Held::Passed(record));
    }
}
