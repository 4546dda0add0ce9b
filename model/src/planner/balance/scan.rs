//! Lists the exchanges that are worth evaluating: all of them in a small cluster, and in a large
//! one a bounded number between the most troubled drives and their likeliest relief.

use super::exchange::{Exchange, Part};
use crate::planner::cluster::Cluster;
use crate::planner::index::{DriveIndex, IndexVec};

/// A scan tries every exchange while that comes to at most this many intervals to evaluate.
const FULL_SCAN_INTERVALS: usize = 1_000_000;
/// Otherwise it takes this many source drives,
const SOURCES: usize = 4;
/// this many targets for each,
const TARGETS: usize = 6;
/// and this many stripes on each drive.
const PARTS: usize = 16;

/// Which exchanges a scan lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Filter {
    /// Those that no constraint is known to forbid.
    Allowed,
    /// The forbidden ones too, to explain them.
    All,
}

pub(super) struct Scan {
    /// Every exchange is listed, so a scan that finds nothing is the last.
    pub is_full: bool,
    /// Sources in which a partial scan has found nothing since they last changed.
    pub spent: IndexVec<DriveIndex, bool>,
}

impl Scan {
    pub fn new(cluster: &Cluster) -> Self {
        let parts: usize = cluster.layouts.iter().map(|layout| layout.stripes).sum();
        let exchanges = parts * (parts / 2 + cluster.drives.len()) + cluster.drives.len().pow(2);
        // Each exchange also has a fixed cost, of about four intervals.
        let is_full = exchanges * (cluster.facts.intervals + 4) <= FULL_SCAN_INTERVALS;
        Self { is_full, spent: cluster.drives.map_indices(|_| false) }
    }

    /// The pairs of drives to look at. The first of each is the source.
    pub fn pairs(&self, cluster: &Cluster, filter: Filter) -> Vec<(DriveIndex, DriveIndex)> {
        let drives = || cluster.drives.indices();
        if self.is_full {
            return drives()
                .flat_map(|a| drives().filter(move |&b| a < b).map(move |b| (a, b)))
                .collect();
        }
        let trouble = |drive: DriveIndex| (-cluster.drives[drive].stats.outstanding, drive);
        let sources = in_order(drives().filter(|&d| !self.spent[d]).map(trouble).collect());
        let sources = sources.filter(|&drive| !self.parts(cluster, drive, filter).is_empty());
        let pairs =
            |source| self.targets(cluster, source, filter).into_iter().map(move |to| (source, to));
        sources.take(SOURCES).flat_map(pairs).collect()
    }

    /// The drives on which a request costs least at the times when `source` is in most trouble.
    pub fn targets(
        &self,
        cluster: &Cluster,
        source: DriveIndex,
        filter: Filter,
    ) -> Vec<DriveIndex> {
        let facts = cluster.facts;
        let others = cluster.drives.indices().filter(|&drive| drive != source);
        if self.is_full {
            return others.collect();
        }
        let trouble: Vec<f64> =
            cluster.drives[source].demand.iter().map(|d| d.in_system(0.0)).collect();
        let price = |drive: DriveIndex| {
            let idle = 1.0 - facts.drives[drive].foreign;
            let weighted = cluster.drives[drive].demand.iter().zip(&trouble);
            let slope: f64 =
                weighted.map(|(d, weight)| weight / (idle - d.utilization).max(0.02).powi(2)).sum();
            (slope * facts.drives[drive].request_seconds, drive)
        };
        let parts = self.parts(cluster, source, filter);
        let open = |&to: &DriveIndex| {
            filter == Filter::All || parts.iter().any(|p| p.refusal(cluster, to).is_none())
        };
        // The cheapest drives are often full, and a swap may not fit; so some must have room.
        let smallest = parts.iter().map(|part| part.piece(cluster).bytes()).min().unwrap_or(0);
        let mut targets = Vec::new();
        for to in in_order(others.map(price).collect()).filter(open) {
            if targets.len() < TARGETS - 2 || cluster.drives[to].stats.room_bytes > smallest {
                targets.push(to);
            }
            if targets.len() == TARGETS {
                break;
            }
        }
        targets
    }

    /// The stripes of a drive to try. Of too many: the busiest, and a spread of the rest.
    pub fn parts(&self, cluster: &Cluster, drive: DriveIndex, filter: Filter) -> Vec<Part> {
        let listed = |part: &Part| filter == Filter::All || part.hold(cluster).is_none();
        let mut parts: Vec<Part> = Part::all_on(cluster, drive).filter(listed).collect();
        if self.is_full || parts.len() <= PARTS {
            parts.sort_by_key(|part| part.volume);
            return parts;
        }
        parts.sort_by(|a, b| b.requests(cluster).total_cmp(&a.requests(cluster)));
        let (half, rest) = (PARTS / 2, parts.len() - PARTS / 2);
        (0..half).chain((1..=half).map(|i| half + i * rest / half - 1)).map(|i| parts[i]).collect()
    }

    /// The moves and swaps between two drives.
    pub fn exchanges(
        &self,
        cluster: &Cluster,
        (a, b): (DriveIndex, DriveIndex),
        filter: Filter,
    ) -> Vec<Exchange> {
        let (on_a, on_b) = (self.parts(cluster, a, filter), self.parts(cluster, b, filter));
        let back = on_b.iter().map(|&part| Exchange { part, to: a, partner: None });
        let all = on_a.iter().flat_map(|&part| exchanges_to(part, b, &on_b)).chain(back);
        all.filter(|exchange| filter == Filter::All || exchange.obstacle(cluster).is_none())
            .collect()
    }
}

/// The ways in which a part can get to a drive: alone, or in trade for one of `partners`.
pub(super) fn exchanges_to(
    part: Part,
    to: DriveIndex,
    partners: &[Part],
) -> impl Iterator<Item = Exchange> {
    let partners = partners.iter().filter(move |partner| partner.volume != part.volume);
    [None].into_iter().chain(partners.copied().map(Some)).map(move |partner| Exchange {
        part,
        to,
        partner,
    })
}

/// Drives by rising score. Callers seldom want more than the first few, so the rest are sorted
/// only when they are reached.
fn in_order(mut scored: Vec<(f64, DriveIndex)>) -> impl Iterator<Item = DriveIndex> {
    const FIRST: usize = 64;
    let order =
        |a: &(f64, DriveIndex), b: &(f64, DriveIndex)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
    if scored.len() > FIRST {
        scored.select_nth_unstable_by(FIRST, order);
    }
    let rest = scored.split_off(FIRST.min(scored.len()));
    [scored, rest].into_iter().flat_map(move |mut run| {
        run.sort_unstable_by(order);
        run.into_iter().map(|(_, drive)| drive)
    })
}
