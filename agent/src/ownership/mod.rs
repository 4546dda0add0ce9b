//! The volumes that this node owns or has owned, and the steps between those states.
//!
//! At most one node serves a volume at any time: an owner stops for good, durably, before its
//! successor hears of the handover.

mod attachment;
mod claims;
mod deleting;
pub(crate) mod handover;
mod succession;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tracing::Instrument;

use crate::cluster_map::{ClusterView, Phase};
use crate::page_map::PageMap;
use crate::peer::Links;
use crate::store::{Change, OwnedVolume, OwnershipState, Store, VolumeRecord, WritesRecord};
use crate::tasks::in_rounds;
use crate::types::{Attachment, IoError, Owner};
use crate::volume::{Frozen, Volume, VolumeEnv};

/// Writes that no client flushes are flushed this often, which bounds what a crash can lose.
const BACKGROUND_FLUSH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) enum Held {
    Owned(Arc<Volume>),
    /// Handed over. The record's ownership state says whether the successor has confirmed.
    Passed(VolumeRecord),
}

pub(crate) struct Volumes {
    env: Arc<VolumeEnv>,
    cluster: Arc<ClusterView>,
    store: Arc<Store>,
    links: Arc<Links>,
    held: RwLock<BTreeMap<ReplicaId, Held>>,
    /// Held from the check of a volume's state until the step is committed and visible.
    step: tokio::sync::Mutex<()>,
    /// What owners have said that the cluster map does not say yet.
    heard_attachments: Mutex<BTreeMap<ReplicaId, Attachment>>,
    deleting: Mutex<deleting::Deleting>,
}

impl Volumes {
    pub fn new(env: Arc<VolumeEnv>, links: Arc<Links>) -> Self {
        let (cluster, store) = (Arc::clone(&env.cluster), Arc::clone(&env.store));
        let (held, step, heard_attachments, deleting) = Default::default();
        Self { env, cluster, store, links, held, step, heard_attachments, deleting }
    }

    /// Serves the store's volumes, and takes up the handovers that a stop interrupted.
    pub async fn start(self: &Arc<Self>, stored: Vec<OwnedVolume>) {
        let (owned, passed): (Vec<_>, Vec<_>) =
            stored.into_iter().partition(|it| it.record.ownership == OwnershipState::Owned);
        self.take_ownership(owned, Vec::new()).await;
        passed.into_iter().for_each(|owned_volume| self.pass_on(owned_volume));
        let volumes = Arc::clone(self);
        self.env.tasks.spawn(async move {
            let pause = || tokio::time::sleep(BACKGROUND_FLUSH_INTERVAL);
            let owned = || Vec::from_iter(volumes.all_owned().into_iter().map(|it| (it.id(), it)));
            let flush = |_, volume: Arc<Volume>| async move {
                volume.sweep_in_background();
                volume.flush_in_background(false).await;
            };
            pause().await;
            in_rounds(owned, flush, pause).await;
        });
    }

    /// See [`Volume::flush_in_background`].
    pub async fn flush_all(&self, stopping: bool) {
        let owned = self.all_owned();
        join_all(owned.iter().map(|volume| volume.flush_in_background(stopping))).await;
    }

    pub fn held(&self, id: ReplicaId) -> Option<Held> {
        self.held.read().get(&id).cloned()
    }

    pub fn owned(&self, id: ReplicaId) -> Option<Arc<Volume>> {
        match self.held.read().get(&id)? {
            Held::Owned(volume) => Some(Arc::clone(volume)),
            Held::Passed(_) => None,
        }
    }

    pub fn all_owned(&self) -> Vec<Arc<Volume>> {
        let owned = |held: &Held| match held {
            Held::Owned(volume) => Some(Arc::clone(volume)),
            Held::Passed(_) => None,
        };
        self.held.read().values().filter_map(owned).collect()
    }

    /// The latest owner that this node knows of.
    pub fn owner_of(&self, id: ReplicaId) -> Option<Owner> {
        let listed = self.cluster.map.read().volumes.get(&id).map(|entry| entry.owner.clone());
        listed.into_iter().chain(self.own_claim(id)).max_by_key(|owner| owner.owner_epoch)
    }

    /// The owner according to this node's own records.
    fn own_claim(&self, id: ReplicaId) -> Option<Owner> {
        Some(match self.held.read().get(&id)? {
            Held::Passed(VolumeRecord {
                ownership: OwnershipState::Leaving(node) | OwnershipState::Left(node),
                owner_epoch,
                ..
            }) => Owner { node: node.clone(), owner_epoch: *owner_epoch },
            Held::Passed(record) => {
                Owner { node: self.cluster.node.clone(), owner_epoch: record.owner_epoch }
            }
            Held::Owned(volume) => {
                Owner { node: self.cluster.node.clone(), owner_epoch: volume.owner_epoch() }
            }
        })
    }

    /// Creates those of these volumes that the node has never held. Must run to its end.
    pub async fn create(&self, new: Vec<(ReplicaId, OwnerEpoch, Vec<DriveId>)>) {
        if new.is_empty() {
            return;
        }
        let _step = self.step.lock().await;
        let owned_volume = |(id, owner_epoch, home)| OwnedVolume {
            id,
            record: VolumeRecord::new(owner_epoch, home),
            map: PageMap::default(),
            profile: None,
            writes: WritesRecord::default(),
        };
        let unknown = new.into_iter().filter(|(id, ..)| self.held(*id).is_none());
        self.take_ownership(unknown.map(owned_volume).collect(), Vec::new()).await;
    }

    /// Takes a volume over from its last owner. Must run to its end.
    ///
    /// `objection` to the sender is asked last of all, because an agent that has replaced the
    /// sender may have heard from this node meanwhile that it has no claim to the volume.
    pub async fn adopt(
        &self,
        owned_volume: OwnedVolume,
        objection: impl FnOnce() -> Option<String>,
    ) -> Result<(), IoError> {
        // Before the step, since it may wait for other nodes.
        let was_served = self.was_served_since(&owned_volume).await;
        let _step = self.step.lock().await;
        objection().map_or(Ok(()), |why| Err(IoError::Failed(why)))?;
        let id = owned_volume.id;
        let phase = self.cluster.phase_of(id);
        if self
            .owner_of(id)
            .is_some_and(|known| known.owner_epoch >= owned_volume.record.owner_epoch)
            || phase == Some(Phase::Deleting)
        {
            return Ok(());
        }
        if phase.is_none() || self.owned(id).is_some() {
            let name = &self.cluster.node;
            return Err(IoError::Failed(format!(
                "{name} does not expect to be handed volume {id}"
            )));
        }
        if was_served? {
            tracing::error!("the page map that arrived is out of date; run `ballast recover node`");
            let ownership = OwnershipState::Left(self.cluster.node.clone());
            self.note_passed(id, VolumeRecord { ownership, ..owned_volume.record }).await;
            return Ok(());
        }
        self.install(owned_volume).await;
        // Its attachment may be news to this node's own clients.
        self.cluster.changes.send_replace(());
        tracing::info!("adopted a volume");
        Ok(())
    }

    /// Commits a whole owned volume in place of whatever the store had, and starts to serve it.
    async fn install(&self, owned_volume: OwnedVolume) {
        let id = owned_volume.id;
        let pages =
            owned_volume.map.iter().map(|(page, place)| Change::Page(id, page, Some(place)));
        let profile = owned_volume.profile.clone().map(|profile| Change::Profile(id, profile));
        let first = [Change::ClearPages(id), Change::Writes(id, owned_volume.writes.clone())];
        let changes = first.into_iter().chain(pages).chain(profile).collect();
        self.take_ownership(vec![owned_volume], changes).await;
    }

    /// Commits the owned volumes' records with `changes`, and starts to serve them.
    async fn take_ownership(&self, owned_volumes: Vec<OwnedVolume>, mut changes: Vec<Change>) {
        let mut volumes = Vec::new();
        for mut owned_volume in owned_volumes {
            assert!(
                self.owned(owned_volume.id).is_none(),
                "a node serves one page map for a volume"
            );
            owned_volume.record.attachment.advance_to(&self.attachment_of(owned_volume.id));
            let first_generation = owned_volume.record.claim_generations();
            changes.push(Change::Volume(owned_volume.id, Some(owned_volume.record.clone())));
            volumes.push(Volume::new(Arc::clone(&self.env), owned_volume, first_generation));
        }
        self.store.commit(changes).await;
        let held = |volume: Volume| (volume.id(), Held::Owned(Arc::new(volume)));
        let ids = Vec::from_iter(volumes.iter().map(Volume::id));
        self.held.write().extend(volumes.into_iter().map(held));
        // The cluster map may have changed during the commit.
        ids.into_iter().filter_map(|id| self.owned(id)).for_each(|it| it.follow_cluster_map());
        self.cluster.leader.request_report();
    }

    /// Gives a flushed volume a new home and makes `successor` its owner. Must run to its end.
    pub async fn hand_over(
        self: &Arc<Self>,
        id: ReplicaId,
        frozen: Frozen<'_>,
        home: Vec<DriveId>,
        successor: Name,
    ) {
        let _step = self.step.lock().await;
        assert_ne!(successor, self.cluster.node, "a handover goes to another node");
        let mut record = frozen.record_with_home(home);
        record.ownership = OwnershipState::Leaving(successor);
        record.owner_epoch.0 += 1;
        let changes =
            vec![Change::Volume(id, Some(record.clone())), Change::Writes(id, frozen.writes())];
        self.store.commit(changes).await;
        self.pass_on(OwnedVolume { record, ..frozen.close() });
    }

    /// Redirects requests to the successor, and delivers the owned volume if it has not confirmed.
    fn pass_on(self: &Arc<Self>, owned_volume: OwnedVolume) {
        assert_ne!(
            owned_volume.record.ownership,
            OwnershipState::Owned,
            "the owner has left first"
        );
        self.held.write().insert(owned_volume.id, Held::Passed(owned_volume.record.clone()));
        if let OwnershipState::Leaving(successor) = owned_volume.record.ownership.clone() {
            let volumes = Arc::clone(self);
            let volume = self.cluster.volume_name(owned_volume.id);
            let span =
                tracing::info_span!("handover", node = %self.cluster.node, volume, %successor);
            let delivery = async move { volumes.finish_handover(owned_volume, successor).await };
            self.env.tasks.spawn_to_end(delivery.instrument(span));
        }
    }

    async fn finish_handover(&self, owned_volume: OwnedVolume, successor: Name) {
        let (id, leaving) = (owned_volume.id, owned_volume.record.clone());
        // The volume may be deleted, or come back, before the confirmation arrives.
        let still_leaving = || matches!(self.held(id), Some(Held::Passed(now)) if now == leaving);
        let is_latest =
            || self.owner_of(id).is_none_or(|owner| owner.owner_epoch <= leaving.owner_epoch);
        let is_wanted = || still_leaving() && is_latest();
        let delivery = handover::deliver(&self.links, owned_volume, &successor, is_wanted);
        if self.env.tasks.stopping.run_until_cancelled(delivery).await.is_none() {
            return;
        }
        let _step = self.step.lock().await;
        if still_leaving() {
            let left =
                VolumeRecord { ownership: OwnershipState::Left(successor), ..leaving.clone() };
            let changes = vec![Change::Volume(id, Some(left.clone())), Change::ClearPages(id)];
            self.store.commit(changes).await;
            self.held.write().insert(id, Held::Passed(left));
        }
    }

    /// Forgets a volume that the controller has deleted, once [`Self::may_free`] allows that. Must
    /// run to its end.
    #[tracing::instrument(skip(self))]
    pub async fn delete(&self, id: ReplicaId) {
        let _step = self.step.lock().await;
        self.store.commit(vec![Change::Volume(id, None), Change::ClearPages(id)]).await;
        self.held.write().remove(&id);
    }
}
