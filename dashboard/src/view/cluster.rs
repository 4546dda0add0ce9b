//! The cluster at one moment, with its drives added up by node and by tier.

use std::collections::{BTreeMap, HashSet};

use ballast_proto::v1;
use serde::Serialize;

use super::drive::Drive;
use super::plan::Round;
use super::problem::Problem;
use super::space::Space;
use super::{Load, by_requests, by_response, word};
use crate::listing::{Column, Listing, Row, Scope};

/// What one status says.
pub struct Cluster {
    pub summary: Summary,
    pub nodes: Listing<Node>,
    pub drives: Listing<Drive>,
}

/// What every page shows. Its size does not grow with the cluster's.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    id: String,
    leader: String,
    mode: String,
    page_bytes: u64,
    problems: Vec<Problem>,
    load: Option<Load>,
    node_count: usize,
    online_node_count: usize,
    drive_count: usize,
    emulated_drive_count: usize,
    volume_count: u32,
    active_job_count: u32,
    /// The fastest first.
    tiers: Vec<Tier>,
    space: Option<Space>,
    round: Option<Round>,
}

#[derive(Debug, Serialize)]
struct Tier {
    name: String,
    #[serde(flatten)]
    sum: Sum,
}

/// A machine with an agent.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Node {
    name: String,
    conditions: Vec<String>,
    zone: String,
    peer_address: String,
    nbd_address: String,
    #[serde(flatten)]
    sum: Sum,
}

/// Several drives together.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Sum {
    drive_count: usize,
    /// The figures below are of these drives alone: nobody knows how full or busy the others are.
    online_drive_count: usize,
    total_bytes: u64,
    used_bytes: u64,
    load: Option<Load>,
    peak_utilization: f64,
}

/// A drive as a square of the map: its name, its utilization in percent, and its first condition.
#[derive(Debug, Serialize)]
pub struct Square<'a>(&'a str, u16, Option<&'a String>);

impl Cluster {
    pub fn new(status: v1::GetStatusResponse, mut drives: Vec<Drive>) -> Self {
        let unheard = status.nodes.iter().filter(|node| node.state() == v1::NodeState::Unknown);
        let unheard: HashSet<_> = unheard.map(|node| &node.name).collect();
        drives.iter_mut().filter(|it| unheard.contains(&it.node)).for_each(Drive::await_report);
        let by_node = group(&drives, |drive| &drive.node);
        let node = |node: &v1::Node| Node {
            name: node.name.clone(),
            conditions: vec![word(node.state().as_str_name())],
            zone: node.zone.clone(),
            peer_address: node.peer_address.clone(),
            nbd_address: node.nbd_address.clone(),
            sum: by_node.get(&node.name).map(|drives| Sum::of(drives)).unwrap_or_default(),
        };
        let nodes = Listing::new(status.nodes.iter().map(node).collect());
        let mut tiers = Vec::from_iter(group(&drives, |drive| &drive.tier));
        tiers.sort_by(|a, b| mean_overhead_ms(&a.1).total_cmp(&mean_overhead_ms(&b.1)));
        let tiers =
            tiers.iter().map(|(name, all)| Tier { name: (*name).clone(), sum: Sum::of(all) });
        let summary = Summary {
            mode: word(status.mode().as_str_name()),
            id: status.cluster_id,
            leader: status.leader,
            page_bytes: status.page_bytes,
            problems: Problem::list(status.problem_details, status.problems),
            load: status.load.map(Into::into),
            node_count: status.nodes.len(),
            online_node_count: status.nodes.iter().filter(|node| node.online).count(),
            drive_count: drives.len(),
            emulated_drive_count: drives.iter().filter(|it| !it.emulation.is_empty()).count(),
            volume_count: status.volume_count,
            active_job_count: status.active_job_count,
            tiers: tiers.collect(),
            space: status.space.map(Into::into),
            round: status.last_round.map(Into::into),
        };
        Self { summary, nodes, drives: Listing::new(drives) }
    }

    /// Every drive in a few bytes, by node.
    pub fn map(&self) -> Vec<(&String, Vec<Square<'_>>)> {
        let by_node = group(self.drives.rows(), |drive| &drive.node).into_iter();
        by_node.map(|(node, drives)| (node, drives.into_iter().map(square).collect())).collect()
    }
}

fn square(drive: &Drive) -> Square<'_> {
    Square(&drive.name, (drive.utilization() * 100.0).round() as u16, drive.conditions.first())
}

fn group(drives: &[Drive], key: fn(&Drive) -> &String) -> BTreeMap<&String, Vec<&Drive>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for drive in drives {
        groups.entry(key(drive)).or_default().push(drive);
    }
    groups
}

/// A tier with no drive online counts as the slowest.
fn mean_overhead_ms(drives: &[&Drive]) -> f64 {
    let known: Vec<_> = drives.iter().filter_map(|it| Some(it.read_cost?.overhead_ms)).collect();
    if known.is_empty() { f64::INFINITY } else { known.iter().sum::<f64>() / known.len() as f64 }
}

impl Sum {
    fn of(drives: &[&Drive]) -> Self {
        let mut sum = Self { drive_count: drives.len(), ..Self::default() };
        for drive in drives.iter().filter(|drive| drive.online) {
            sum.total_bytes = sum.total_bytes.saturating_add(drive.total_bytes);
            sum.used_bytes = sum.used_bytes.saturating_add(drive.used_bytes);
            sum.online_drive_count += 1;
            sum.load = Some(sum.load.unwrap_or_default().plus(drive.load.unwrap_or_default()));
            sum.peak_utilization = sum.peak_utilization.max(drive.utilization());
        }
        sum
    }

    fn fullness(&self) -> f64 {
        self.used_bytes as f64 / self.total_bytes.max(1) as f64
    }
}

impl Row for Node {
    const COLUMNS: &'static [Column<Self>] = &[
        ("name", |a, b| a.name.cmp(&b.name)),
        ("drives", |a, b| a.sum.drive_count.cmp(&b.sum.drive_count)),
        ("utilization", |a, b| a.sum.peak_utilization.total_cmp(&b.sum.peak_utilization)),
        ("requests", |a, b| by_requests(a.sum.load, b.sum.load)),
        ("response", |a, b| by_response(a.sum.load, b.sum.load)),
        ("space", |a, b| a.sum.fullness().total_cmp(&b.sum.fullness())),
    ];

    fn text(&self) -> String {
        format!("{} {} {}", self.name, self.zone, self.peer_address)
    }

    fn conditions(&self) -> &[String] {
        &self.conditions
    }

    fn is_in(&self, scope: Scope<'_>) -> bool {
        scope == Scope::Node(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drive(tier: &str, overhead_seconds: f64, reads_per_second: f64, online: bool) -> Drive {
        let read = Some(v1::RequestCost { overhead_seconds, ..Default::default() });
        let mean_response_seconds = Some(overhead_seconds);
        Drive::from(v1::Drive {
            tier: tier.to_owned(),
            online,
            total_bytes: 100,
            speed: online.then_some(v1::DriveSpeed { read, ..Default::default() }),
            load: Some(v1::Load { reads_per_second, mean_response_seconds, ..Default::default() }),
            ..Default::default()
        })
    }

    #[test]
    fn tiers_go_by_speed_and_weigh_their_online_drives_by_requests() {
        let drives = vec![
            drive("archive", 0.0, 0.0, false),
            drive("hdd", 0.004, 30.0, true),
            drive("hdd", 0.012, 10.0, true),
            drive("hdd", 0.0, 0.0, false),
            drive("ssd", 0.001, 0.0, true),
        ];
        let tiers = Cluster::new(v1::GetStatusResponse::default(), drives).summary.tiers;
        assert_eq!(Vec::from_iter(tiers.iter().map(|it| &it.name)), ["ssd", "hdd", "archive"]);
        assert_eq!(tiers[0].sum.load.unwrap().mean_ms, None);
        assert!(tiers[2].sum.load.is_none());
        let Sum { drive_count, total_bytes, load, .. } = tiers[1].sum;
        assert_eq!((drive_count, total_bytes, load.unwrap().mean_ms), (3, 200, Some(6.0)));
    }
}
