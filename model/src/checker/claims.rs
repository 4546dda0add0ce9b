//! The checker's own account of which replica of a volume has which nodes and zones.
//!
//! A claim never ends within a plan, because the step that would end it may run late or fail.

use rustc_hash::FxHashMap;

use crate::snapshot::{Drive, Snapshot, Volume};

/// What fails as one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Domain<'a> {
    Node(&'a str),
    Zone(&'a str),
}

#[derive(Default)]
pub(super) struct Claims<'a> {
    /// The zone of each node that names one.
    zones: FxHashMap<&'a str, &'a str>,
    /// For a replicated volume and a domain, the replicas that claim the domain.
    claimants: FxHashMap<(&'a str, Domain<'a>), Vec<&'a str>>,
}

impl<'a> Claims<'a> {
    /// What replicas use, have set aside, and are moving to.
    pub fn open(snapshot: &'a Snapshot, drives: &FxHashMap<&'a str, &'a Drive>) -> Self {
        let zoned = snapshot.drives.iter().filter(|drive| !drive.zone.is_empty());
        let zones = zoned.map(|drive| (&*drive.node, &*drive.zone)).collect();
        let (mut claims, mut replicas) = (Self { zones, ..Self::default() }, FxHashMap::default());
        for volume in &snapshot.volumes {
            let Some(replica) = &volume.replica else { continue };
            let groups = volume.pages.iter().filter(|group| !group.pages.is_empty());
            for drive in volume.home.iter().chain(groups.filter_map(|group| group.drive.as_ref())) {
                claims.add(volume, &drives[&**drive].node);
            }
            replica.nodes.iter().for_each(|node| claims.add(volume, node));
            replicas.insert(&volume.name, volume);
        }
        for task in &snapshot.in_flight {
            if let Some(volume) = replicas.get(&task.volume) {
                task.work.targets().iter().for_each(|to| claims.add(volume, &drives[&**to].node));
            }
        }
        claims
    }

    pub fn add(&mut self, volume: &'a Volume, node: &'a str) {
        if let Some(replica) = &volume.replica {
            self.claimants.entry((&replica.of, self.domain(node))).or_default().push(&volume.name);
        }
    }

    /// Whether another replica of the volume claims a node or its zone.
    pub fn is_taken(&self, volume: &'a Volume, node: &'a str) -> bool {
        let key = volume.replica.as_ref().map(|replica| (&*replica.of, self.domain(node)));
        let claimants = key.and_then(|key| self.claimants.get(&key));
        claimants.is_some_and(|names| names.iter().any(|&name| name != volume.name))
    }

    fn domain(&self, node: &'a str) -> Domain<'a> {
        self.zones.get(node).map_or(Domain::Node(node), |&zone| Domain::Zone(zone))
    }
}
