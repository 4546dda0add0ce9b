//! Chooses the home of a volume that has no load yet.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::PlanError;
use super::cluster::Cluster;
use super::facts::{DriveFacts, Facts};
use crate::load::Load;
use crate::plan::{Purpose, Rejection};
use crate::policy::Policy;
use crate::snapshot::{Backing, Locality, Snapshot};

/// The load expected of a volume when no other gives an example.
const NOMINAL_LOAD: Load =
    Load { reads: 10.0, writes: 0.0, read_bytes: 40_960.0, write_bytes: 0.0, sequential: 0.0 };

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

/// The drives, all of one tier, on which a volume of typical load adds least to the response time.
///
/// Real drives come before emulated ones. Then come drives with room for its expected growth and,
/// while tiering is on, drives of the slow tiers. Volumes are thin, so failing that the drive with
/// the most room is chosen. A drive in memory is chosen only if its tiers have no other kind.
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
    let refusal = |drive: usize| {
        let volatile = has_durable && facts.backing(drive) == Backing::Memory;
        let full = cluster.drives[drive].reading.free_bytes < facts.page_bytes;
        let loaded = cluster.is_past_ceiling(facts.drives[drive].node);
        (facts.refusal(drive, &volume.allowed_tiers))
            .or(volatile.then_some(Rejection::Volatile))
            .or(full.then_some(Rejection::NoRoom))
            .or(loaded.then_some(Rejection::NodeCeiling))
    };
    let open: Vec<usize> = (0..facts.drives.len()).filter(|&d| refusal(d).is_none()).collect();
    let by_slowness = |&&drive: &&usize| (Reverse(facts.backing(drive)), facts.drives[drive].tier);
    let Some(&slowest) = open.iter().max_by_key(by_slowness) else {
        // A drive of an allowed tier has the more telling reason, and a full one the most.
        let reasons = (0..facts.drives.len()).filter_map(refusal);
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
    let room_bytes = |drive: usize| cluster.drives[drive].reading.room_bytes;
    let lack_bytes = |drive| (reserve_bytes - room_bytes(drive)).max(0);
    let is_elsewhere =
        |drive: usize| volume.preferred_node.as_ref() != Some(&snapshot.drives[drive].node);
    let rank = |drive: usize| {
        let class = (
            facts.backing(drive),
            lack_bytes(drive),
            is_elsewhere(drive),
            facts.is_for_hot_pages(drive, slowest),
            snapshot.drives[drive].saturated,
        );
        (class, added_outstanding(&cluster, drive, &typical), -room_bytes(drive), drive)
    };
    let mut ranked: Vec<_> = open.into_iter().map(rank).collect();
    ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.cmp(&b.2)));

    // Each tier, or each tier of each node, offers its best drives.
    let group = |drive: usize| {
        let DriveFacts { tier, node, .. } = facts.drives[drive];
        (tier, (volume.locality == Locality::Node).then_some(node))
    };
    let (mut gathered, mut offers) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new());
    for (.., drive) in ranked {
        let home = gathered.entry(group(drive)).or_default();
        home.push(drive);
        if home.len() == stripes {
            let rank = (facts.backing(drive), lack_bytes(drive), is_elsewhere(home[0]));
            offers.push((rank, home.clone()));
        }
    }
    if let Some((_, home)) = offers.into_iter().min_by_key(|(rank, _)| *rank) {
        return Ok(home.into_iter().map(|drive| facts.drive_name(drive).to_owned()).collect());
    }
    for full in (0..facts.drives.len()).filter(|&d| refusal(d) == Some(Rejection::NoRoom)) {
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

fn added_outstanding(cluster: &Cluster, drive: usize, typical: &[Load]) -> f64 {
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
