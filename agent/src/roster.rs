//! The few volumes of the cluster map that an agent looks at for every report: those that are listed
//! as its own, and those that are deleted. Finding them anew would cost each agent a pass over the
//! whole cluster's volumes at every change.

use std::collections::BTreeSet;
use std::sync::Arc;

use ballast_model::ids::VolumeId;
use parking_lot::Mutex;

use crate::cluster_map::{Phase, VolumeEntry};
use crate::node::Node;

pub(crate) struct Roster {
    node: Arc<Node>,
    /// Locked after the cluster map. It only says where to look, and the cluster map has the last word.
    noted: Mutex<BTreeSet<VolumeId>>,
}

impl Roster {
    pub fn new(node: Arc<Node>) -> Self {
        let all = Vec::from_iter(node.cluster_map.read().volumes.keys().copied());
        let roster = Self { node, noted: Mutex::default() };
        roster.follow(&all);
        roster
    }

    /// Call it with the volumes that an update has listed, once the cluster map has that update.
    pub fn follow(&self, listed: &[VolumeId]) {
        let cluster_map = self.node.cluster_map.read();
        let matters = |id: &VolumeId| {
            cluster_map.volumes.get(id).is_some_and(|entry| self.is_own(entry) || is_deleted(entry))
        };
        let mut noted = self.noted.lock();
        noted.retain(matters);
        noted.extend(listed.iter().copied().filter(matters));
    }

    /// The active volumes that the cluster map gives to this node.
    pub fn own(&self) -> Vec<VolumeId> {
        self.select(|entry| self.is_own(entry))
    }

    pub fn deleted(&self) -> Vec<VolumeId> {
        self.select(is_deleted)
    }

    fn is_own(&self, entry: &VolumeEntry) -> bool {
        entry.phase == Phase::Active && entry.owner.node == self.node.name
    }

    fn select(&self, wanted: impl Fn(&VolumeEntry) -> bool) -> Vec<VolumeId> {
        let cluster_map = self.node.cluster_map.read();
        let is_wanted = |id: &VolumeId| cluster_map.volumes.get(id).is_some_and(&wanted);
        self.noted.lock().iter().copied().filter(is_wanted).collect()
    }
}

fn is_deleted(entry: &VolumeEntry) -> bool {
    entry.phase == Phase::Deleting
}
