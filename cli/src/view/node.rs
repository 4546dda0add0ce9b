//! Nodes with what they hold and serve, and whether they can stop.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::client::AffectedClients;
use super::drive::Drain;
use super::status::Node;
use crate::output::{Row, View};

/// A node with what it holds and serves.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeUsage {
    #[serde(flatten)]
    pub node: Node,
    pub drive_count: u32,
    pub total_bytes: u64,
    pub used_bytes: Option<u64>,
    pub replica_count: u32,
    pub primary_count: u32,
    pub client_count: Option<u32>,
    pub drain: Option<Drain>,
}

impl From<v1::Node> for NodeUsage {
    fn from(mut node: v1::Node) -> Self {
        let usage = node.usage.take().unwrap_or_default();
        Self {
            node: node.into(),
            drive_count: usage.drive_count,
            total_bytes: usage.total_bytes,
            used_bytes: usage.used_bytes,
            replica_count: usage.replica_count,
            primary_count: usage.primary_count,
            client_count: usage.client_count,
            drain: usage.drain.map(|drain| Drain::new(drain, usage.used_bytes.is_some())),
        }
    }
}

impl Row for NodeUsage {
    const NONE: &str = Node::NONE;
    const HEADER: &[&str] = &[
        "NODE",
        "STATE",
        "ZONE",
        "DRIVES",
        "USED",
        "SIZE",
        "REPLICAS",
        "PRIMARIES",
        "CLIENTS",
        "ADDRESS",
    ];

    fn cells(&self) -> Vec<String> {
        let unknown = || "unknown".to_owned();
        vec![
            self.node.name.clone(),
            self.node.condition(self.drain.as_ref().map_or("draining", Drain::condition)),
            self.node.zone.as_deref().unwrap_or("-").to_owned(),
            self.drive_count.to_string(),
            self.used_bytes.map_or_else(unknown, |bytes| Bytes(bytes).to_string()),
            Bytes(self.total_bytes).to_string(),
            self.replica_count.to_string(),
            self.primary_count.to_string(),
            self.client_count.map_or_else(unknown, |count| count.to_string()),
            self.node.peer_address.clone(),
        ]
    }

    fn note(&self) -> Option<String> {
        let drain = self.drain.as_ref().filter(|drain| drain.condition() != "drained");
        let drain = drain.map(|drain| format!("its drain is {}", drain.summary()));
        let hold = self.node.hold_end_time.as_ref().map(|end| format!("it is held until {end}"));
        let notes = Vec::from_iter(hold.into_iter().chain(drain));
        (!notes.is_empty()).then(|| format!("{}: {}", self.node.name, notes.join("; ")))
    }
}

/// What stopping some nodes would do.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StopCheck {
    pub safe: bool,
    pub reason: String,
    pub volumes: Vec<StoppedVolume>,
    pub volume_count: u32,
    pub degraded_volume_count: u32,
    #[serde(flatten)]
    pub clients: AffectedClients,
}

/// A volume that would stop serving.
#[derive(Debug, Clone, Serialize)]
pub struct StoppedVolume {
    pub name: String,
    pub reason: String,
}

impl From<v1::CheckStopResponse> for StopCheck {
    fn from(check: v1::CheckStopResponse) -> Self {
        let volume = |v1::StoppedVolume { name, reason }| StoppedVolume { name, reason };
        Self {
            safe: check.safe,
            reason: check.reason,
            volumes: check.volumes.into_iter().map(volume).collect(),
            volume_count: check.volume_count,
            degraded_volume_count: check.degraded_volume_count,
            clients: check.clients.into(),
        }
    }
}

impl Row for StoppedVolume {
    const NONE: &str = "Every volume would go on serving.";
    const HEADER: &[&str] = &["VOLUME", "WOULD STOP SERVING, BECAUSE"];

    fn cells(&self) -> Vec<String> {
        vec![self.name.clone(), self.reason.clone()]
    }
}

impl View for StopCheck {
    fn text(&self) -> String {
        let mut text = self.volumes.text() + "\n";
        let omitted = (self.volume_count as usize).saturating_sub(self.volumes.len());
        if omitted > 0 {
            text += &format!("{omitted} more are not listed.\n");
        }
        text += &self.clients.text();
        if self.safe {
            text += &format!("It is safe to stop: {}.", self.reason);
        }
        text.trim_end().to_owned()
    }
}
