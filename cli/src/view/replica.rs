//! A volume's replicas, and what the commands that change them report.

use ballast_model::name::Name;
use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::volume::DrivePages;
use super::{given, join};
use crate::output::{Row, View, count, percent};

api_enum! {
    /// Whether a replica has every acknowledged write.
    ReplicaState: InSync, Stale, Rebuilding
}

/// One copy of a volume.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Replica {
    pub name: String,
    pub id: String,
    pub owner: String,
    pub nodes: Vec<String>,
    pub primary: bool,
    pub state: ReplicaState,
    pub online: bool,
    pub home: Vec<String>,
    pub allocation: Vec<DrivePages>,
    pub compared_bytes: u64,
    pub copied_bytes: u64,
    pub remaining_bytes: u64,
    pub detail: Option<String>,
}

impl From<v1::Replica> for Replica {
    fn from(replica: v1::Replica) -> Self {
        Self {
            state: replica.state().into(),
            name: replica.name,
            id: replica.id,
            owner: replica.owner,
            nodes: replica.nodes,
            primary: replica.primary,
            online: replica.online,
            home: replica.home_drives,
            allocation: replica.allocation.into_iter().map(Into::into).collect(),
            compared_bytes: replica.compared_bytes,
            copied_bytes: replica.copied_bytes,
            remaining_bytes: replica.remaining_bytes,
            detail: given(replica.detail),
        }
    }
}

impl Replica {
    /// Whether the volume could go on with this replica alone.
    pub fn can_serve(&self) -> bool {
        self.state == ReplicaState::InSync && self.online
    }

    pub fn is_rebuilding(&self) -> bool {
        self.state == ReplicaState::Rebuilding
    }

    /// Its state, such as `in-sync`, `stale,offline` or `rebuilding 40%`.
    pub fn condition(&self) -> String {
        let state = format!("{}{}", self.state, if self.online { "" } else { ",offline" });
        match self.is_rebuilding() {
            true => {
                let compared = self.compared_bytes as f64 / self.bytes_to_compare().max(1) as f64;
                format!("{state} {}", percent(compared))
            }
            false => state,
        }
    }

    fn bytes_to_compare(&self) -> u64 {
        self.compared_bytes.saturating_add(self.remaining_bytes)
    }
}

impl Row for Replica {
    const NONE: &str = "";
    const HEADER: &[&str] = &["REPLICA", "OWNER", "ROLE", "STATE", "HOME", "NODES"];

    fn cells(&self) -> Vec<String> {
        let role = if self.primary { "primary" } else { "secondary" }.to_owned();
        let (name, owner) = (self.name.clone(), self.owner.clone());
        vec![name, owner, role, self.condition(), join(&self.home), join(&self.nodes)]
    }

    fn note(&self) -> Option<String> {
        let progress = self.is_rebuilding().then(|| {
            let [compared, total, copied] =
                [self.compared_bytes, self.bytes_to_compare(), self.copied_bytes].map(Bytes);
            format!("compared {compared} of {total}, and copied {copied}")
        });
        let parts: Vec<_> = progress.into_iter().chain(self.detail.clone()).collect();
        given(parts.join("; ")).map(|text| format!("{}: {text}", self.name))
    }
}

/// What to tell an operator who has this many unprotected volumes.
pub fn protection_advice(unprotected: usize) -> Option<String> {
    (unprotected > 0).then(|| {
        let volumes = count(unprotected as u64, "volume");
        format!("{volumes} with one replica; `ballast volume protect` adds more")
    })
}

/// The volumes that were unprotected, and are to get replicas.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Protection {
    pub volumes: Vec<String>,
    pub volume_count: u32,
    pub replica_count: u32,
}

impl From<v1::ProtectVolumesResponse> for Protection {
    fn from(response: v1::ProtectVolumesResponse) -> Self {
        let v1::ProtectVolumesResponse { names, volume_count, replica_count } = response;
        Self { volumes: names, volume_count, replica_count }
    }
}

impl View for Protection {
    fn text(&self) -> String {
        match self.volume_count {
            0 => "No volume is unprotected.".to_owned(),
            volumes => format!(
                "{} will have {} replicas. `ballast volume list` shows the progress.",
                count(volumes.into(), "volume"),
                self.replica_count
            ),
        }
    }
}

/// The cost of forcing a primary, done or not.
#[derive(Debug, Clone, Serialize)]
pub struct ForcedPrimary {
    pub forced: bool,
    pub loss: String,
    #[serde(flatten)]
    pub clients: super::client::AffectedClients,
}

impl From<v1::ForcePrimaryResponse> for ForcedPrimary {
    fn from(v1::ForcePrimaryResponse { forced, loss, clients }: v1::ForcePrimaryResponse) -> Self {
        Self { forced, loss, clients: clients.into() }
    }
}

impl ForcedPrimary {
    /// The loss, and what comes next.
    pub fn text(&self, volume: &str, node: &Name) -> String {
        let next = match self.forced {
            true => format!("The replica on {node} is now the primary of {volume}."),
            false => format!(
                "Nothing has changed. To accept the loss, stop the volume's clients and run \
                 `ballast volume force-primary {volume} --node {node} --confirm`.{}",
                self.clients.caveat()
            ),
        };
        format!("{}\n{}{next}", self.loss, self.clients.text())
    }
}
