//! The volumes that this node owns or has owned, and the steps between those states.
//!
//! At most one node serves a volume at any time: an owner stops for good, durably, before its
//! successor hears of the handover.

mod deleting;
mod excluding;
mod succession;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, Tenure, VolumeId};
use ballast_model::name::Name;
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tracing::Instrument;

use crate::directory::{Owner, Phase};
use crate::error::IoError;
use crate::exclusion::Exclusion;
use crate::handover;
use crate::node::Node;
use crate::store::{Change, Standing, VolumeRecord, WritesRecord};
use crate::volume::{Estate, Frozen, PageMap, Volume};

/// Writes that no client flushes are flushed this often, which bounds what a crash can lose.
const BACKGROUND_FLUSH_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) enum Held {
    Owned(Arc<Volume>),
    /// Handed over. The record's standing says whether the successor has confirmed.
    Passed(VolumeRecord),
}

pub(crate) struct Volumes {
    node: Arc<Node>,
    held: RwLock<BTreeMap<VolumeId, Held>>,
    /// Held from the check of a volume's state until the step is committed and visible.
    step: tokio::sync::Mutex<()>,
    /// What owners have said that the directory does not say yet.
    heard_exclusions: Mutex<BTreeMap<VolumeId, Exclusion>>,
    deleting: Mutex<deleting::Deleting>,
}

impl Volumes {
    /// Serves the store's volumes, and takes up the handovers that a stop interrupted.
    pub async fn start(node: Arc<Node>, estates: Vec<Estate>) -> Arc<Self> {
        let (owned, passed): (Vec<_>, Vec<_>) =
            estates.into_iter().partition(|estate| estate.record.standing == Standing::Owned);
        let volumes = Arc::new(Self {
            node,
            held: RwLock::default(),
            step: Default::default(),
            heard_exclusions: Mutex::default(),
            deleting: Mutex::default(),
        });
        volumes.take_ownership(owned, Vec::new()).await;
        passed.into_iter().for_each(|estate| volumes.pass_on(estate));
        let flushing = Arc::clone(&volumes);
        volumes.node.spawn(async move {
            loop {
                tokio::time::sleep(BACKGROUND_FLUSH_INTERVAL).await;
                flushing.flush_all(false).await;
            }
        });
        volumes
    }

    /// See [`Volume::flush_in_background`].
    pub async fn flush_all(&self, stopping: bool) {
        let owned = self.all_owned();
        join_all(owned.iter().map(|volume| volume.flush_in_background(stopping))).await;
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    pub fn held(&self, id: VolumeId) -> Option<Held> {
        self.held.read().get(&id).cloned()
    }

    pub fn owned(&self, id: VolumeId) -> Option<Arc<Volume>> {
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
    pub fn owner_of(&self, id: VolumeId) -> Option<Owner> {
        let listed = self.node.directory.read().volumes.get(&id).map(|entry| entry.owner.clone());
        listed.into_iter().chain(self.own_claim(id)).max_by_key(|owner| owner.tenure)
    }

    /// The owner according to this node's own records.
    fn own_claim(&self, id: VolumeId) -> Option<Owner> {
        Some(match self.held.read().get(&id)? {
            Held::Passed(VolumeRecord {
                standing: Standing::Leaving(node) | Standing::Left(node),
                tenure,
                ..
            }) => Owner { node: node.clone(), tenure: *tenure },
            Held::Passed(record) => Owner { node: self.node.name.clone(), tenure: record.tenure },
            Held::Owned(volume) => Owner { node: self.node.name.clone(), tenure: volume.tenure() },
        })
    }

    /// Creates those of these volumes that the node has never held. Must run to its end.
    pub async fn create(&self, new: Vec<(VolumeId, Tenure, Vec<DriveId>)>) {
        if new.is_empty() {
            return;
        }
        let _step = self.step.lock().await;
        let estate = |(id, tenure, home)| Estate {
            id,
            record: VolumeRecord::new(tenure, home),
            map: PageMap::default(),
            profile: None,
            writes: WritesRecord::default(),
        };
        let unknown = new.into_iter().filter(|(id, ..)| self.held(*id).is_none());
        self.take_ownership(unknown.map(estate).collect(), Vec::new()).await;
    }

    /// Takes a volume over from its last owner. Must run to its end.
    ///
    /// `objection` to the sender is asked last of all, because an agent that has replaced the
    /// sender may have heard from this node meanwhile that it has no claim to the volume.
    pub async fn adopt(
        &self,
        estate: Estate,
        objection: impl FnOnce() -> Option<String>,
    ) -> Result<(), IoError> {
        // Before the step, since it may wait for other nodes.
        let was_served = self.was_served_since(&estate).await;
        let _step = self.step.lock().await;
        objection().map_or(Ok(()), |why| Err(IoError::Failed(why)))?;
        let id = estate.id;
        let phase = self.node.directory.read().phase_of(id);
        if self.owner_of(id).is_some_and(|known| known.tenure >= estate.record.tenure)
            || phase == Some(Phase::Deleting)
        {
            return Ok(());
        }
        if phase.is_none() || self.owned(id).is_some() {
            let name = &self.node.name;
            return Err(IoError::Failed(format!(
                "{name} does not expect to be handed volume {id}"
            )));
        }
        if was_served? {
            tracing::error!("the page map that arrived is out of date; run `ballast recover node`");
            let standing = Standing::Left(self.node.name.clone());
            self.note_passed(id, VolumeRecord { standing, ..estate.record }).await;
            return Ok(());
        }
        self.install(estate).await;
        // Its exclusion may be news to this node's own clients.
        self.node.directory_changes.send_replace(());
        tracing::info!("adopted a volume");
        Ok(())
    }

    /// Commits a whole estate in place of whatever the store had, and starts to serve it.
    async fn install(&self, estate: Estate) {
        let id = estate.id;
        let pages = estate.map.iter().map(|(page, place)| Change::Page(id, page, Some(place)));
        let profile = estate.profile.clone().map(|profile| Change::Profile(id, profile));
        let first = [Change::ClearPages(id), Change::Writes(id, estate.writes.clone())];
        let changes = first.into_iter().chain(pages).chain(profile).collect();
        self.take_ownership(vec![estate], changes).await;
    }

    /// Commits the estates' records with `changes`, and starts to serve them.
    async fn take_ownership(&self, estates: Vec<Estate>, mut changes: Vec<Change>) {
        let mut volumes = Vec::new();
        for mut estate in estates {
            estate.record.exclusion.advance_to(&self.exclusion_of(estate.id));
            let first_generation = estate.record.claim_generations();
            changes.push(Change::Volume(estate.id, Some(estate.record.clone())));
            volumes.push(Arc::new(Volume::new(Arc::clone(&self.node), estate, first_generation)));
        }
        self.node.store.commit(changes).await;
        self.held
            .write()
            .extend(volumes.into_iter().map(|volume| (volume.id(), Held::Owned(volume))));
        self.node.report_now.notify_one();
    }

    /// Gives a flushed volume a new home and makes `successor` its owner. Must run to its end.
    pub async fn hand_over(
        self: &Arc<Self>,
        id: VolumeId,
        frozen: Frozen<'_>,
        home: Vec<DriveId>,
        successor: Name,
    ) {
        let _step = self.step.lock().await;
        let mut record = frozen.record_with_home(home);
        record.standing = Standing::Leaving(successor);
        record.tenure.0 += 1;
        let changes =
            vec![Change::Volume(id, Some(record.clone())), Change::Writes(id, frozen.writes())];
        self.node.store.commit(changes).await;
        self.pass_on(Estate { record, ..frozen.close() });
    }

    /// Redirects requests to the successor, and delivers the estate if it has not confirmed.
    fn pass_on(self: &Arc<Self>, estate: Estate) {
        self.held.write().insert(estate.id, Held::Passed(estate.record.clone()));
        if let Standing::Leaving(successor) = estate.record.standing.clone() {
            let volumes = Arc::clone(self);
            let volume = self.node.directory.read().volume_name(estate.id);
            let span = tracing::info_span!("handover", node = %self.node.name, volume, %successor);
            let delivery = async move { volumes.deliver(estate, successor).await };
            self.node.tasks.spawn(delivery.instrument(span));
        }
    }

    async fn deliver(&self, estate: Estate, successor: Name) {
        let (id, leaving) = (estate.id, estate.record.clone());
        // The volume may be deleted, or come back, before the confirmation arrives.
        let still_leaving = || matches!(self.held(id), Some(Held::Passed(now)) if now == leaving);
        let is_latest = || self.owner_of(id).is_none_or(|owner| owner.tenure <= leaving.tenure);
        let is_wanted = || still_leaving() && is_latest();
        let delivery = handover::deliver(&self.node, estate, &successor, is_wanted);
        if self.node.stopping.run_until_cancelled(delivery).await.is_none() {
            return;
        }
        let _step = self.step.lock().await;
        if still_leaving() {
            let left = VolumeRecord { standing: Standing::Left(successor), ..leaving.clone() };
            let changes = vec![Change::Volume(id, Some(left.clone())), Change::ClearPages(id)];
            self.node.store.commit(changes).await;
            self.held.write().insert(id, Held::Passed(left));
        }
    }

    /// Forgets a volume that the controller has deleted, once [`Self::may_free`] allows that. Must
    /// run to its end.
    #[tracing::instrument(skip(self))]
    pub async fn delete(&self, id: VolumeId) {
        let _step = self.step.lock().await;
        self.node.store.commit(vec![Change::Volume(id, None), Change::ClearPages(id)]).await;
        self.held.write().remove(&id);
    }
}
