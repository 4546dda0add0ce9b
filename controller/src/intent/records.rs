//! The records of the cluster, its nodes, its drives and its volumes. These are a stored format.

use std::collections::BTreeSet;
use std::time::SystemTime;

use ballast_model::ids::{AgentId, ClusterId, DriveId, JobId, PlanId, Tenure};
use ballast_model::name::{DriveName, Name};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Locality;
use ballast_model::units::PageSize;
use ballast_tls::Identity;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ClusterRecord {
    pub id: ClusterId,
    pub page_size: PageSize,
    pub policy: Policy,
    /// An operator has set the mode through the API, so controllers' own settings no longer do.
    pub mode_set_by_operator: bool,
    /// The last IDs given out. They outlive pruned history, so none is used twice.
    pub last_plan: PlanId,
    pub last_job: JobId,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NodeRecord {
    /// The only agent that may use the node's name.
    pub agent: AgentId,
    pub peer_address: String,
    pub nbd_address: String,
    pub nbd_socket: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub nbd_tls: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DriveRecord {
    pub node: Name,
    pub name: Name,
    pub tier: String,
    pub emulation: String,
    pub total_slots: u32,
    pub draining: bool,
    /// When a volume's home last left it.
    pub relieved: Option<SystemTime>,
}

impl DriveRecord {
    pub fn full_name(&self) -> DriveName {
        DriveName { node: self.node.clone(), drive: self.name.clone() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Phase {
    Creating,
    Active,
    Deleting,
}

/// A volume as it was asked for. A repeated request is recognized by it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct VolumeSpec {
    pub size_bytes: u64,
    /// Empty if the choice was left to the controller.
    pub drives: Vec<DriveId>,
    pub locality: Locality,
    pub allowed_tiers: BTreeSet<Name>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub allowed_identities: BTreeSet<Identity>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct VolumeRecord {
    pub name: Name,
    pub spec: VolumeSpec,
    pub size_bytes: u64,
    pub phase: Phase,
    pub pinned: bool,
    /// Who may now open it over NBD with TLS.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub allowed_identities: BTreeSet<Identity>,
    /// This and the next three follow owners' reports.
    pub owner: Name,
    pub tenure: Tenure,
    pub home: Vec<DriveId>,
    pub home_revision: u64,
    pub created: SystemTime,
    /// When its home last changed.
    pub moved: Option<SystemTime>,
}
