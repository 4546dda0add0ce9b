//! The cluster at one moment.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::drive::Drive;
use super::load::Load;
use super::plan::Round;
use super::policy::Mode;
use super::problem::Problems;
use super::replica::protection_advice;
use super::space::Space;
use super::volume::Volume;
use super::{given, join, time};
use crate::output::{Row, View, count, fields};

api_enum! {
    /// What the leader knows of a node. It knows nothing until the node's first report.
    NodeState: Online, Offline
}

/// The cluster's nodes, drives and volumes.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub cluster_id: String,
    pub leader: String,
    pub epoch: u64,
    pub mode: Mode,
    pub page_bytes: u64,
    pub problems: Vec<String>,
    pub problem_details: Problems,
    pub load: Load,
    pub active_job_count: u32,
    pub degraded_volume_count: u32,
    pub unavailable_volume_count: u32,
    pub unprotected_volume_count: u32,
    pub last_round: Option<Round>,
    pub space: Option<Space>,
    pub nodes: Vec<Node>,
    pub drives: Vec<Drive>,
    pub volumes: Vec<Volume>,
}

/// A machine with an agent.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Node {
    pub name: String,
    pub online: bool,
    pub state: NodeState,
    pub zone: Option<String>,
    pub peer_address: String,
    pub nbd_address: Option<String>,
    pub nbd_socket: Option<String>,
    pub format: Option<u32>,
    pub draining: bool,
    pub hold_end_time: Option<String>,
}

impl From<v1::GetStatusResponse> for Status {
    fn from(status: v1::GetStatusResponse) -> Self {
        Self {
            mode: status.mode().into(),
            problem_details: Problems::from(&status),
            cluster_id: status.cluster_id,
            leader: status.leader,
            epoch: status.epoch,
            page_bytes: status.page_bytes,
            problems: status.problems,
            load: status.load.into(),
            active_job_count: status.active_job_count,
            degraded_volume_count: status.degraded_volume_count,
            unavailable_volume_count: status.unavailable_volume_count,
            unprotected_volume_count: status.unprotected_volume_count,
            last_round: status.last_round.map(Into::into),
            space: status.space.map(Into::into),
            nodes: status.nodes.into_iter().map(Into::into).collect(),
            drives: status.drives.into_iter().map(Into::into).collect(),
            volumes: status.volumes.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<v1::Node> for Node {
    fn from(node: v1::Node) -> Self {
        Self {
            state: node.state().into(),
            name: node.name,
            online: node.online,
            zone: given(node.zone),
            peer_address: node.peer_address,
            nbd_address: given(node.nbd_address),
            nbd_socket: given(node.nbd_socket),
            format: Some(node.format).filter(|&format| format > 0),
            draining: node.draining,
            hold_end_time: time(node.hold_end_time),
        }
    }
}

impl Node {
    /// Its state, such as `online,held`. `drain` is the word for its drain, if it has one.
    pub fn condition(&self, drain: &str) -> String {
        let mut words = vec![self.state.to_string()];
        words.extend(self.draining.then(|| drain.to_owned()));
        words.extend(self.hold_end_time.as_ref().map(|_| "held".to_owned()));
        join(&words) + if self.format == Some(1) { " (not upgraded)" } else { "" }
    }
}

impl Row for Node {
    const NONE: &str = "No nodes. Start one with `ballast agent`.";
    const HEADER: &[&str] = &["NODE", "STATE", "ZONE", "ADDRESS", "NBD"];

    fn cells(&self) -> Vec<String> {
        let nbd: Vec<_> = self.nbd_address.iter().chain(&self.nbd_socket).collect();
        let state = self.condition("draining");
        let zone = self.zone.as_deref().unwrap_or("-").to_owned();
        vec![self.name.clone(), state, zone, self.peer_address.clone(), join(&nbd)]
    }
}

impl Status {
    /// How many volumes are not healthy, unless all are.
    pub fn ill_health(&self) -> Option<String> {
        let counts = [
            (self.unavailable_volume_count, "unavailable"),
            (self.degraded_volume_count, "degraded"),
        ];
        let counts = counts.into_iter().filter(|&(volumes, _)| volumes > 0);
        let texts =
            counts.map(|(volumes, health)| format!("{} {health}", count(volumes.into(), "volume")));
        given(texts.collect::<Vec<_>>().join(", "))
    }

    pub fn protection_advice(&self) -> Option<String> {
        protection_advice(self.unprotected_volume_count as usize)
    }
}

impl View for Status {
    fn text(&self) -> String {
        let summary = [
            ("Cluster", self.cluster_id.clone()),
            ("Leader", format!("{} (epoch {})", self.leader, self.epoch)),
            ("Mode", self.mode.to_string()),
            ("Page size", Bytes(self.page_bytes).to_string()),
            ("Load", self.load.summary()),
            ("Health", self.ill_health().unwrap_or_default()),
            ("Unprotected", self.protection_advice().unwrap_or_default()),
            ("Space", self.space.as_ref().map(Space::summary).unwrap_or_default()),
            ("Active jobs", self.active_job_count.to_string()),
            ("Planner", self.last_round.as_ref().map(Round::summary).unwrap_or_default()),
        ];
        let (problems, summary) = (self.problem_details.text(), fields(summary));
        let tiers = self.space.as_ref().map(|space| space.tiers.text()).unwrap_or_default();
        let parts =
            [problems, summary, self.nodes.text(), tiers, self.drives.text(), self.volumes.text()];
        Vec::from_iter(parts.into_iter().filter_map(given)).join("\n\n")
    }
}
