//! Keeps the replicas of a volume, which are each other's siblings, on different nodes and zones.
//!
//! A replica claims every zone in which it has its home or a page, that is set aside for it, or to
//! which a task in flight or a step of the plan takes it. Steps run concurrently and may fail, so
//! no claim ends within a plan. Nothing goes to a zone that a sibling claims.
//!
//! Siblings may share a zone already. A replica may then still use the nodes of its own home, since
//! it fails with them anyway.

use rustc_hash::FxHashMap;

use super::cluster::{Change, Cluster};
use super::facts::Facts;
use super::index::{
    DriveIndex, IndexVec, NodeIndex, ReplicaSetIndex, TypedIndex, VolumeIndex, ZoneIndex, indexed,
};
use super::layout::Layout;
use crate::plan::{Rejection, Work};

/// The replicas of one volume.
pub(super) struct ReplicaSet {
    pub members: Vec<VolumeIndex>,
    /// The replica that serves reads. If the snapshot lacks it, another takes its place.
    pub primary: VolumeIndex,
}

/// For each replica set, the zones that its members claim.
pub(super) type Claims = IndexVec<ReplicaSetIndex, Vec<(VolumeIndex, ZoneIndex)>>;

impl Facts<'_> {
    /// Numbers the zones. A node that names none is a zone of its own.
    pub fn read_zones(&mut self) {
        let mut firsts = FxHashMap::<&str, NodeIndex>::default();
        let zones = self.nodes.indexed().map(|(node, drives)| {
            let first = match &*self.snapshot.drives[drives[0]].zone {
                "" => node,
                zone => *firsts.entry(zone).or_insert(node),
            };
            ZoneIndex::new(first.position())
        });
        self.zones = zones.collect();
    }

    pub fn read_replicas(&mut self) {
        let mut positions = FxHashMap::<&str, ReplicaSetIndex>::default();
        for (at, volume) in indexed(&self.snapshot.volumes) {
            let Some(replica) = &volume.replica else { continue };
            let position = *positions.entry(&replica.of).or_insert_with(|| {
                self.replica_sets.push(ReplicaSet { members: Vec::new(), primary: at });
                ReplicaSetIndex::new(self.replica_sets.len() - 1)
            });
            let rank = |volume: VolumeIndex| {
                let replica = self.snapshot.volumes[volume].replica.as_ref();
                (replica.map(|it| (it.primary, !it.stale)), self.volumes[volume].mean.reads)
            };
            if rank(at) > rank(self.replica_sets[position].primary) {
                self.replica_sets[position].primary = at;
            }
            self.replica_sets[position].members.push(at);
            self.volumes[at].replica_set = Some(position);
        }
        for &volume in self.replica_sets.iter().flat_map(|set| &set.members) {
            let fixed = &mut self.volumes[volume];
            if fixed.in_flight.iter().any(|work| matches!(work, Work::Rebuild { .. })) {
                let members =
                    fixed.replica_set.iter().flat_map(|&it| &self.replica_sets[it].members);
                let written = members.map(|&member| self.snapshot.volumes[member].written_bytes());
                fixed.allocated_bytes = written.max();
            }
        }
    }

    /// The zones that the snapshot shows a volume to claim, some of them more than once.
    pub fn claimed_zones(&self, index: VolumeIndex) -> impl Iterator<Item = ZoneIndex> {
        let volume = &self.snapshot.volumes[index];
        let held = volume.pages.iter().filter(|group| !group.pages.is_empty());
        let targets = self.volumes[index].in_flight.iter().flat_map(|work| work.targets());
        let drives = volume.home.iter().chain(held.flat_map(|it| &it.drive)).chain(targets);
        let set_aside = volume.replica.iter().flat_map(|replica| &replica.nodes);
        let nodes = drives.map(|name| self.node_of(self.drive(name)));
        nodes.chain(set_aside.filter_map(|name| self.find_node(name))).map(|node| self.zones[node])
    }

    /// The claims before a plan's first step.
    pub fn claims(&self) -> Claims {
        let claims = self.replica_sets.iter().map(|set| {
            let of = |&member| self.claimed_zones(member).map(move |zone| (member, zone));
            let mut claims = Vec::from_iter(set.members.iter().flat_map(of));
            claims.sort_unstable();
            claims.dedup();
            claims
        });
        claims.collect()
    }

    pub fn zone_of(&self, drive: DriveIndex) -> ZoneIndex {
        self.zones[self.node_of(drive)]
    }

    /// Whether two entries of the snapshot are replicas of one volume.
    pub fn are_siblings(&self, a: VolumeIndex, b: VolumeIndex) -> bool {
        let set = self.volumes[a].replica_set;
        set.is_some() && set == self.volumes[b].replica_set
    }

    pub fn is_stale(&self, volume: VolumeIndex) -> bool {
        self.snapshot.volumes[volume].replica.as_ref().is_some_and(|replica| replica.stale)
    }
}

impl Cluster<'_> {
    /// Why nothing of a volume may go to a drive, as far as its siblings are concerned.
    #[inline]
    pub fn sibling_refusal(&self, volume: VolumeIndex, to: DriveIndex) -> Option<Rejection> {
        let facts = self.facts;
        let (set, zone) = (facts.volumes[volume].replica_set?, facts.zone_of(to));
        // A search changes layouts without making steps, and so without making claims.
        let is_there = |&other: &VolumeIndex| {
            other != volume
                && self.layouts[other].pieces.iter().any(|it| facts.zone_of(it.drive) == zone)
        };
        let is_taken = self.claims[set].iter().any(|&(by, it)| by != volume && it == zone)
            || facts.replica_sets[set].members.iter().any(is_there);
        let mut home = self.layouts[volume].home().iter();
        (is_taken && !home.any(|it| facts.node_of(it.drive) == facts.node_of(to)))
            .then_some(Rejection::SharesNode)
    }

    /// Why a change that has yet to be made would bring siblings together.
    pub fn keeps_siblings_apart(&self, change: &Change) -> Result<(), Rejection> {
        if let [(a, _), (b, _)] = change[..]
            && self.facts.are_siblings(a, b)
        {
            return Err(Rejection::SharesNode);
        }
        let refusal = change.iter().find_map(|(volume, new): &(VolumeIndex, Layout)| {
            let gaining = new.bytes_beyond(&self.layouts[*volume]).map(|(drive, _)| drive);
            let mut targets = new.home().iter().map(|piece| piece.drive).chain(gaining);
            targets.find_map(|to| self.sibling_refusal(*volume, to))
        });
        refusal.map_or(Ok(()), Err)
    }

    /// Claims the zones in which a step has left a volume, for the rest of the plan.
    pub fn claim(&mut self, volume: VolumeIndex) {
        let Some(set) = self.facts.volumes[volume].replica_set else { return };
        for piece in &self.layouts[volume].pieces {
            let claim = (volume, self.facts.zone_of(piece.drive));
            if !self.claims[set].contains(&claim) {
                self.claims[set].push(claim);
            }
        }
    }
}
