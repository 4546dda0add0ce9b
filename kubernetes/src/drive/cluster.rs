//! Ballast's nodes and drives at one moment, as far as BallastDrives depend on them.

use std::collections::HashMap;

use ballast_proto::v1;

use crate::Error;
use crate::ballast::{Ballast, may_change};

#[derive(Debug, Clone, Default)]
pub(super) struct Cluster {
    pub nodes: HashMap<String, Presence>,
    /// Those that are neither retired nor removed.
    pub drives: Vec<Drive>,
    /// See [`may_change`].
    pub may_change: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Online,
    Offline,
    /// The leader is new, or the agent has only just connected.
    Unknown,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Drive {
    pub id: String,
    /// NODE/DRIVE.
    pub name: String,
    pub node: String,
    pub tier: String,
    pub volatile: bool,
    pub total_bytes: u64,
    /// Absent while it is offline.
    pub seen: Option<Seen>,
    pub failing: Option<String>,
    pub drain: Option<Drain>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Seen {
    pub path: String,
    pub used_bytes: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Drain {
    Running { volumes: u32, bytes: u64 },
    Blocked(String),
    Empty,
}

impl Cluster {
    pub async fn read(ballast: &Ballast) -> Result<Self, Error> {
        let status = ballast.status().await?;
        let may_change = may_change(&status);
        let is_whole = status.drives.len() >= status.drive_count as usize;
        let drives = if is_whole { status.drives } else { ballast.drives().await? };
        let nodes = status.nodes.into_iter().map(|node| {
            let presence = match node.state() {
                v1::NodeState::Online => Presence::Online,
                v1::NodeState::Offline => Presence::Offline,
                _ => Presence::Unknown,
            };
            (node.name, presence)
        });
        let drives = drives.into_iter().map(Drive::from).collect();
        Ok(Self { nodes: nodes.collect(), drives, may_change })
    }
}

impl From<v1::Drive> for Drive {
    fn from(drive: v1::Drive) -> Self {
        let drain = drive.drain.map(|drain| match drain.state() {
            v1::DrainState::Empty => Drain::Empty,
            v1::DrainState::Blocked => Drain::Blocked(drain.reason),
            _ => Drain::Running { volumes: drain.remaining_volumes, bytes: drain.remaining_bytes },
        });
        Self {
            id: drive.id,
            name: drive.name,
            node: drive.node,
            tier: drive.tier,
            volatile: drive.volatile,
            total_bytes: drive.total_bytes,
            seen: drive.online.then_some(Seen { path: drive.path, used_bytes: drive.used_bytes }),
            failing: Some(drive.failing).filter(|why| !why.is_empty()),
            drain,
        }
    }
}
