//! Chooses the home of a volume that has no load yet.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::PlanError;
use super::cluster::Cluster;
use super::facts::{DriveFacts, Facts};
use super::index::{DriveIndex, NodeIndex};
use crate::load::Load;
use crate::plan::{Purpose, Rejection};
use crate::policy::Policy;
use crate::snapshot::{Backing, Locality, Snapshot};

/// The load expected of a volume when no other gives an example.
const NOMINAL_LOAD: Load = Load {
    reads: 10.0,
    writes: 0.0,
    read_bytes: 40_960.0,
    write_bytes: 0.0,
    sequential: 0.0,
    flushes: 0.0,
};

/// Drives on which a new volume costs within this ratio of the least count as equal. Drives of
/// one make measure a tenth apart by chance, and a new volume's load is only a guess.
const EQUAL_COST_RATIO: f64 = 1.25;

/// A volume that needs a home.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NewVolume {
    /// Its size.
    pub size_bytes: u64,
    /// The tiers that it may use. Empty allows any.
    pub allowed_tiers: Vec<String>,
    /// How many drives its home has. Zero means one.
    pub stripes: usize,
    /// Whether those drives may be on several nodes.
    pub locality: Locality,
    /// The node that is to own it, if that node has room.
    pub preferred_node: Option<String>,
}

/// What counts against a drive before its speed does, the weightiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    backing: Backing,
    /// The volumes of its node, with the new one, could not all be written in full on that node.
    overcommits_node: bool,
    /// How far it is short of the volume's growth reserve.
    lack_bytes: i128,
    /// It is not on the preferred node.
    is_elsewhere: bool,
    is_for_hot_pages: bool,
    /// Its own volumes, with the new one, could not all be written in full on it.
    overcommits_drive: bool,
    is_saturated: bool,
}

/// The drives, all of one tier, on which a volume of typical load adds least to the response time.
///
/// Real drives come before emulated ones. Then come drives where it can be written in full, beside
/// all that is provisioned there, and, while tiering is on, drives of the slow tiers. Of drives that
/// are about as good, the least provisioned is chosen. Volumes are thin, so one gets a home even
/// if none can hold it in full. A drive in memory is chosen only if its tiers have no other kind.
pub fn choose_home(
    snapshot: &Snapshot,
    policy: &Policy,
    volume: &NewVolume,
) -> Result<Vec<String>, PlanError> {
    let facts = Facts::new(snapshot, policy, Purpose::Requested)?;
    let cluster = Cluster::new(&facts);
    // Durable drives that are full or offline count too, or a node's restart would put new
    // volumes in memory.
    let has_durable = snapshot.drives.iter().any(|drive| {
        let tiers = &volume.allowed_tiers;
        !drive.volatile && (tiers.is_empty() || tiers.contains(&drive.tier))
    });
    let refusal = |drive: DriveIndex| {
        let volatile = has_durable && facts.backing(drive) == Backing::Memory;
        let full = cluster.drives[drive].stats.free_bytes < facts.page_bytes;
        let loaded = cluster.is_past_ceiling(facts.node_of(drive));
        (facts.refusal(drive, &volume.allowed_tiers))
            .or(volatile.then_some(Rejection::Volatile))
            .or(full.then_some(Rejection::NoRoom))
            .or(loaded.then_some(Rejection::NodeCeiling))
    };
    let open: Vec<DriveIndex> = facts.drives.indices().filter(|&d| refusal(d).is_none()).collect();
    let by_slowness = |&&drive: &&DriveIndex| (Reverse(facts.backing(drive)), facts.tier_of(drive));
    let Some(&slowest) = open.iter().max_by_key(by_slowness) else {
        // A drive of an allowed tier has the more telling reason, and a full one the most.
        let reasons = facts.drives.indices().filter_map(refusal);
        let reason = reasons.min_by_key(|&why| {
            (why == Rejection::TierNotAllowed, why == Rejection::Volatile, why != Rejection::NoRoom)
        });
        let place = match volume.allowed_tiers.as_slice() {
            [] => "on any drive".to_owned(),
            tiers => format!("in the tier {}", tiers.join(" or ")),
        };
        return Err(reason.map_or(PlanError::NoDrives, |reason| PlanError::Refused {
            what: format!("find a home for the volume {place}"),
            reason,
        }));
    };

    let (typical, stripes) = (typical_load(&facts), volume.stripes.max(1));
    let reserve_bytes =
        (volume.size_bytes as f64 * policy.growth_reserve) as i128 / stripes as i128;
    let unprovisioned = facts.drives.map_indices(|drive| cluster.unprovisioned_bytes(drive));
    // A full home overflows to the other drives of its node, so their room is pooled.
    let mut node_bytes = BTreeMap::<NodeIndex, i128>::new();
    for drive in
        facts.drives.indices().filter(|&d| matches!(refusal(d), None | Some(Rejection::NoRoom)))
    {
        *node_bytes.entry(facts.node_of(drive)).or_default() += unprovisioned[drive];
    }
    let share_bytes = facts.share_bytes(volume.size_bytes.into(), stripes);
    let node_share_bytes =
        share_bytes * if volume.locality == Locality::Node { stripes as i128 } else { 1 };
    let class = |drive: DriveIndex| Class {
        backing: facts.backing(drive),
        overcommits_node: node_bytes[&facts.node_of(drive)] < node_share_bytes,
        lack_bytes: (reserve_bytes - cluster.drives[drive].stats.room_bytes).max(0),
        is_elsewhere: volume.preferred_node.as_ref() != Some(&snapshot.drives[drive].node),
        is_for_hot_pages: facts.is_for_hot_pages(drive, slowest),
        overcommits_drive: unprovisioned[drive] < share_bytes,
        is_saturated: snapshot.drives[drive].saturated,
    };
    // The fraction of a drive that would be left unprovisioned.
    let left = |drive: DriveIndex| {
        (unprovisioned[drive] - share_bytes) as f64 / snapshot.drives[drive].capacity_bytes as f64
    };
    let rank = |drive| (class(drive), added_outstanding(&cluster, drive, &typical), drive);
    let mut ranked: Vec<_> = open.into_iter().map(rank).collect();
    ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    for peers in ranked.chunk_by_mut(|a, b| a.0 == b.0) {
        let equals = peers.partition_point(|peer| peer.1 <= peers[0].1 * EQUAL_COST_RATIO);
        peers[..equals].sort_by(|a, b| left(b.2).total_cmp(&left(a.2)));
    }

    // Each tier, or each tier of each node, offers its best drives.
    let group = |drive: DriveIndex| {
        let DriveFacts { tier, node, .. } = facts.drives[drive];
        (tier, (volume.locality == Locality::Node).then_some(node))
    };
    let (mut gathered, mut offers) = (BTreeMap::<_, Vec<DriveIndex>>::new(), Vec::new());
    for (worst, _, drive) in ranked {
        let home = gathered.entry(group(drive)).or_default();
        home.push(drive);
        if home.len() == stripes {
            // The preference is for the first drive only. Ties go to the first offer.
            let is_elsewhere = class(home[0]).is_elsewhere;
            let rank = (worst.backing, worst.overcommits_node, worst.lack_bytes, is_elsewhere);
            offers.push((rank, home.clone()));
        }
    }
    if let Some((_, home)) = offers.into_iter().min_by_key(|(rank, _)| *rank) {
        return Ok(home.into_iter().map(|drive| facts.drive_name(drive).to_owned()).collect());
    }
    for full in facts.drives.indices().filter(|&d| refusal(d) == Some(Rejection::NoRoom)) {
        gathered.entry(group(full)).or_default().push(full);
    }
    Err(match gathered.values().map(Vec::len).max().unwrap_or(0) {
        most if most < stripes => PlanError::TooFewDrives { stripes, most },
        _ => PlanError::Refused {
            what: format!("find a home of {stripes} drives for the volume"),
            reason: Rejection::NoRoom,
        },
    })
}

/// The mean load of the volumes that have any, in each interval.
fn typical_load(facts: &Facts) -> Vec<Load> {
    let loaded = || facts.volumes.iter().filter(|volume| volume.mean.requests() > 0.0);
    let count = loaded().count();
    let mean = |i: usize| match count {
        0 => NOMINAL_LOAD,
        _ => loaded().fold(Load::default(), |sum, v| sum + v.load[i]) * (count as f64).recip(),
    };
    (0..facts.intervals).map(mean).collect()
}

fn added_outstanding(cluster: &Cluster, drive: DriveIndex, typical: &[Load]) -> f64 {
    let (facts, state) = (cluster.facts, &cluster.drives[drive]);
    // Volumes that are still silent count as typical too, or a batch would land on one drive.
    let silent = state.volumes.iter().filter(|&&v| facts.volumes[v].mean.requests() == 0.0).count();
    let added = state.demand.iter().zip(typical).map(|(&demand, load)| {
        let one = facts.drives[drive].speed.demand(load);
        let with =
            |volumes: usize| (demand + one * volumes as f64).in_system(facts.drives[drive].foreign);
        with(silent + 1) - with(silent)
    });
    added.sum()
}
