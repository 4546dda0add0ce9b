//! Finds the volumes whose next first write may find no slot.
//!
//! One full drive is no problem: fast drives are meant to be full, and a page for which its home has
//! no room goes to any other drive that its replica may use. So this looks at those drives together.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{DriveId, VolumeId};
use ballast_model::name::Name;
use ballast_model::snapshot::Locality;
use ballast_model::units::Bytes;
use rustc_hash::FxHashSet;

use super::{About, Kind, Problem, Severity, VolumeSample};
use crate::state::intent::{Intent, ReplicaRecord};
use crate::state::observed::Observations;

const WARNING_PERCENT: u64 = 85;
const CRITICAL_PERCENT: u64 = 95;

#[derive(Debug, Clone, Copy, Default)]
struct Room {
    used_bytes: u64,
    /// This leaves out what the file system under a sparse file has no room for.
    usable_bytes: u64,
}

impl Room {
    fn percent_used(self) -> u64 {
        let percent = (100 * u128::from(self.used_bytes)).checked_div(self.usable_bytes.into());
        percent.map_or(100, |percent| percent as u64)
    }
}

/// A drive that takes new pages.
struct OpenDrive {
    tier: String,
    is_volatile: bool,
    room: Room,
}

/// The drives that may take a replica's pages. An empty set allows any.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Pool {
    nodes: BTreeSet<Name>,
    tiers: BTreeSet<Name>,
    allows_volatile: bool,
}

#[derive(Default)]
pub(super) struct Space {
    open: BTreeMap<Name, Vec<OpenDrive>>,
    nearly_full: FxHashSet<DriveId>,
    /// The pools of the replicas whose homes are nearly full, and their volumes.
    pools: BTreeMap<Pool, (Room, VolumeSample)>,
}

impl Space {
    pub fn new(intent: &Intent, observations: &Observations) -> Self {
        let bytes = |slots: u32| u64::from(slots) * intent.cluster().page_size.bytes();
        let mut space = Self::default();
        for (&id, drive) in intent.drives().iter().filter(|(_, drive)| drive.retired.is_none()) {
            let Some(seen) = observations.drive(intent, id) else { continue };
            let usable_bytes = bytes(drive.total_slots.saturating_sub(seen.unbacked_slots));
            let room = Room { used_bytes: bytes(seen.used_slots), usable_bytes };
            if room.percent_used() >= WARNING_PERCENT {
                space.nearly_full.insert(id);
            }
            if !drive.draining && drive.failing.is_none() {
                let open =
                    OpenDrive { tier: drive.tier.clone(), is_volatile: drive.volatile, room };
                space.open.entry(drive.node.clone()).or_default().push(open);
            }
        }
        space
    }

    pub fn count(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        name: &Name,
        volume: VolumeId,
    ) {
        if self.nearly_full.is_empty() {
            return;
        }
        for (id, replica) in intent.replicas_of(volume) {
            let pages = replica.size_bytes.div_ceil(intent.cluster().page_size.bytes());
            if replica.home.iter().any(|drive| self.nearly_full.contains(drive))
                && observations.volume(id).is_some_and(|seen| seen.allocated_pages() < pages)
            {
                let pool = self.pools.entry(Pool::of(intent, replica));
                let measure = |pool: &Pool| (pool.room(&self.open), VolumeSample::default());
                pool.or_insert_with_key(measure).1.add(name);
            }
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let pools =
            self.pools.iter().filter(|(_, (room, _))| room.percent_used() >= WARNING_PERCENT);
        pools.map(|(pool, (room, volumes))| {
            let (drives, percent) = (pool.describe(), room.percent_used());
            let summary = format!(
                "the {drives} are {percent}% full, with {} free, and a first write to a page \
                 fails once they have no room",
                Bytes(room.usable_bytes.saturating_sub(room.used_bytes))
            );
            let remedy = "add a drive with `ballast drive add`, or move, trim or delete volumes";
            let severity = Severity::critical_if(percent >= CRITICAL_PERCENT);
            Problem::new(Kind::SpaceLow, severity, About::Other(drives), summary, remedy)
                .affecting(volumes.clone())
                .helped_by("ballast drive list")
        })
    }
}

impl Pool {
    fn of(intent: &Intent, replica: &ReplicaRecord) -> Self {
        let nodes = match (replica.spec.locality, &replica.replication) {
            (Locality::Node, _) => BTreeSet::from([replica.owner.clone()]),
            (Locality::Cluster, Some(replication)) => replication.nodes.clone(),
            (Locality::Cluster, None) => BTreeSet::new(),
        };
        let allows_volatile = replica.home.iter().all(|drive| intent.drives()[drive].volatile);
        Self { nodes, tiers: replica.spec.allowed_tiers.clone(), allows_volatile }
    }

    fn room(&self, open: &BTreeMap<Name, Vec<OpenDrive>>) -> Room {
        let anywhere = open.values().filter(|_| self.nodes.is_empty());
        let drives = anywhere.chain(self.nodes.iter().filter_map(|node| open.get(node))).flatten();
        let allowed = drives.filter(|drive| {
            (self.allows_volatile || !drive.is_volatile)
                && (self.tiers.is_empty() || self.tiers.contains(drive.tier.as_str()))
        });
        allowed.fold(Room::default(), |sum, drive| Room {
            used_bytes: sum.used_bytes + drive.room.used_bytes,
            usable_bytes: sum.usable_bytes + drive.room.usable_bytes,
        })
    }

    /// Such as "ssd drives of node n1".
    fn describe(&self) -> String {
        let join =
            |names: &BTreeSet<Name>| Vec::from_iter(names.iter().map(Name::as_str)).join(" and ");
        let place = match self.nodes.len() {
            0 => "the cluster".to_owned(),
            1 => format!("node {}", join(&self.nodes)),
            _ => format!("nodes {}", join(&self.nodes)),
        };
        format!("{} drives of {place}", join(&self.tiers)).trim_start().to_owned()
    }
}
