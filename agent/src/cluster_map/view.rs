//! The cluster as this node sees it, which is the handle through which parts read the cluster map.

use std::collections::BTreeSet;
use std::sync::Arc;

use ballast_model::ids::{ClusterId, DriveId, ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_model::units::PageSize;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::leader::LeaderStatus;
use super::{ClusterMap, Phase, ReplicationEntry, Update, VolumeEntry};

pub(crate) struct ClusterView {
    /// This node's name.
    pub node: Name,
    pub id: ClusterId,
    pub page_size: PageSize,
    pub map: RwLock<ClusterMap>,
    /// Signalled after each change of `map`, and when an owner knows a later attachment.
    pub changes: watch::Sender<()>,
    pub leader: LeaderStatus,
    /// The volumes that are this node's or are deleted. Every report needs them, and this index
    /// spares it a pass over the whole cluster's volumes. It is locked after `map`.
    index: Mutex<BTreeSet<ReplicaId>>,
}

impl ClusterView {
    pub fn new(node: Name, map: ClusterMap) -> Self {
        let all = Vec::from_iter(map.volumes.keys().copied());
        let view = Self {
            node,
            id: map.settings.cluster,
            page_size: map.settings.page_size,
            map: RwLock::new(map),
            changes: watch::Sender::new(()),
            leader: LeaderStatus::new(),
            index: Mutex::default(),
        };
        view.reindex(all);
        view
    }

    /// The caller signals `changes` once the drives have followed.
    pub fn apply(&self, update: Update) {
        let listed = update.volumes.iter().map(|(id, _)| *id).collect();
        self.map.write().apply(update);
        self.reindex(listed);
    }

    fn reindex(&self, listed: Vec<ReplicaId>) {
        let map = self.map.read();
        let matters = |id: &ReplicaId| {
            map.volumes.get(id).is_some_and(|it| self.is_own(it) || it.phase == Phase::Deleting)
        };
        let mut index = self.index.lock();
        index.retain(matters);
        index.extend(listed.into_iter().filter(matters));
    }

    /// The active volumes that the cluster map gives to this node.
    pub fn own_volumes(&self) -> Vec<ReplicaId> {
        self.select(|entry| self.is_own(entry))
    }

    pub fn deleted_volumes(&self) -> Vec<ReplicaId> {
        self.select(|entry| entry.phase == Phase::Deleting)
    }

    fn is_own(&self, entry: &VolumeEntry) -> bool {
        entry.phase == Phase::Active && entry.owner.node == self.node
    }

    fn select(&self, wanted: impl Fn(&VolumeEntry) -> bool) -> Vec<ReplicaId> {
        let map = self.map.read();
        let is_wanted = |id: &ReplicaId| map.volumes.get(id).is_some_and(&wanted);
        self.index.lock().iter().copied().filter(is_wanted).collect()
    }

    /// Every other node, retired or not.
    pub fn peers(&self) -> Vec<Name> {
        self.map.read().nodes.keys().filter(|&name| *name != self.node).cloned().collect()
    }

    pub fn phase_of(&self, volume: ReplicaId) -> Option<Phase> {
        self.map.read().phase_of(volume)
    }

    /// A volume's replicas that are not being deleted.
    pub fn live_replicas(&self, volume: VolumeId) -> Vec<ReplicaId> {
        let map = self.map.read();
        let live = map.replicas_of(volume).filter(|(_, entry)| entry.phase != Phase::Deleting);
        live.map(|(id, _)| id).collect()
    }

    pub fn replication_of(&self, replica: ReplicaId) -> Option<Arc<ReplicationEntry>> {
        self.map.read().volumes.get(&replica)?.replication.clone()
    }

    /// A volume's name for messages.
    pub fn volume_name(&self, id: ReplicaId) -> String {
        self.map.read().volumes.get(&id).map_or_else(|| id.to_string(), |it| it.name.to_string())
    }

    pub fn drive_name(&self, drive: DriveId) -> String {
        self.map.read().drive_name(drive)
    }
}
