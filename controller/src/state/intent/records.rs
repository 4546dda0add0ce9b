//! The records of the cluster, its nodes, its drives and its volumes. These are a stored format.

use std::collections::BTreeSet;
use std::time::SystemTime;

use ballast_model::history::{History, Mark};
use ballast_model::ids::{
    AgentId, ClusterId, DriveId, JobId, OwnerEpoch, PlanId, ReplicaId, RequestId, VolumeId,
};
use ballast_model::name::{DriveName, Name};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Backing, Locality};
use ballast_model::units::PageSize;
use ballast_model::wear::DailyWrites;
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
    /// Added to the store's epochs, which start over when the store is lost.
    #[serde(default)]
    pub epoch_base: u64,
    /// Grows with every change of the cluster map.
    #[serde(default)]
    pub cluster_map_revision: u64,
    /// Each leader's last revision. An agent whose cluster map is not on it shows that the store is
    /// from the past.
    #[serde(default)]
    pub history: History,
    /// The fastest tier, while the policy sends first writes there.
    #[serde(default)]
    pub first_write_tier: Option<String>,
    /// Which controllers may lead. Format 1 did not record it.
    #[serde(default)]
    pub tls: Option<ClusterTls>,
    /// The CAs that rotations have ended. A controller that still trusts one cannot bring it back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_authorities: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum ClusterTls {
    Off,
    /// The cluster uses TLS, and no agent has yet shown which CAs are its own.
    Unconfirmed,
    /// The fingerprints of the cluster's CAs, with the one that was added latest at the end.
    Authorities(Vec<String>),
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
    /// Its agent is refused, and nothing waits for it.
    #[serde(default)]
    pub retired: bool,
    /// An operator lets the next agent with the name take it over.
    #[serde(default)]
    pub replaceable: bool,
    /// If the node's cluster map is past this revision, it holds what the store never had.
    #[serde(default)]
    pub unheard_past_revision: Option<u64>,
    /// The format that its agent writes. 0 until the agent has attached to a store of format 2.
    #[serde(default)]
    pub format: u32,
    /// Nodes that can fail together name the same zone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<Name>,
    /// The agent's data directory has passed through this mark.
    #[serde(default)]
    pub mark: Mark,
    #[serde(flatten)]
    pub maintenance: Maintenance,
}

/// What an operator has asked for a node. It outlasts the node's agent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Maintenance {
    /// Every drive that the node has or gets is drained.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
    /// While it is draining, the drives whose own drains go on when the node's ends.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub separate_drains: BTreeSet<DriveId>,
    /// Its replicas are not replaced. The leader clears this once the time has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_until: Option<SystemTime>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DriveRecord {
    pub node: Name,
    pub name: Name,
    pub tier: String,
    pub emulation: String,
    /// Its bytes are only in memory.
    #[serde(default)]
    pub volatile: bool,
    pub total_slots: u32,
    pub draining: bool,
    /// When a volume's home last left it.
    pub relieved: Option<SystemTime>,
    /// What the jobs of tiering that have ended copied onto it.
    #[serde(default, skip_serializing_if = "DailyWrites::is_empty")]
    pub promoted: DailyWrites<SystemTime>,
    /// Why it takes no new pages, as its agent first reported.
    #[serde(default)]
    pub failing: Option<String>,
    /// An operator has ended its drain while it was failing, so none starts by itself.
    #[serde(default)]
    pub drain_declined: bool,
    /// How often an operator has cleared `failing`, or added the drive again after it left.
    #[serde(default)]
    pub clearances: u32,
    /// A retired drive keeps its record, since homes, page maps and old plans may name it.
    #[serde(default)]
    pub retired: Option<Retired>,
    /// The drive has passed through this mark.
    #[serde(default)]
    pub mark: Mark,
    /// Grows whenever the drive is given to another node, or an operator accepts a copy of it.
    #[serde(default)]
    pub grant: u32,
}

/// What a drive held when it was retired.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Retired {
    Empty,
    WithPages,
}

impl DriveRecord {
    /// The record of a drive that has not been reported yet.
    pub fn new(node: &Name, name: &Name) -> Self {
        Self {
            node: node.clone(),
            name: name.clone(),
            tier: String::new(),
            emulation: String::new(),
            volatile: false,
            total_slots: 0,
            draining: false,
            relieved: None,
            promoted: DailyWrites::default(),
            failing: None,
            drain_declined: false,
            clearances: 0,
            retired: None,
            mark: Mark::default(),
            grant: 0,
        }
    }

    pub fn backing(&self) -> Backing {
        Backing::of(self.volatile, !self.emulation.is_empty())
    }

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

/// A volume as it was asked for, with the locality and the tiers that were last set. A repeated
/// request is recognized by it.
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
    /// How many drives the controller was to stripe it over, if more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stripes: Option<usize>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pinned: bool,
    /// `None` if the count was left to the policy, whatever that said at the time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica_count: Option<u32>,
    /// How many replicas a write was to need, if more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_replicas: Option<u32>,
}

/// Which agents may serve a volume to clients.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Server {
    Any,
    None,
    Node(Name),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Attachment {
    /// Of two claims, the higher revision is right.
    pub revision: u64,
    pub server: Server,
}

/// One replica of a volume, which may be its only one.
///
/// The fields down to `min_replicas` are the volume's, and are the same in all of its replicas.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ReplicaRecord {
    pub name: Name,
    pub spec: VolumeSpec,
    pub size_bytes: u64,
    pub pinned: bool,
    /// Who may now open it over NBD with TLS.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub allowed_identities: BTreeSet<Identity>,
    /// Grows with each change of `allowed_identities`. Of two lists, the higher revision is right.
    #[serde(default)]
    pub access_revision: u64,
    /// `None` until it is first attached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attachment: Option<Attachment>,
    pub created: SystemTime,
    /// The request that created it, if that had an ID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestId>,
    /// How many replicas it should have.
    #[serde(default = "one")]
    pub replica_count: u32,
    /// Writes wait while fewer replicas are in sync.
    #[serde(default = "one")]
    pub min_replicas: u32,

    pub phase: Phase,
    /// This and the next three follow owners' reports.
    pub owner: Name,
    pub owner_epoch: OwnerEpoch,
    pub home: Vec<DriveId>,
    pub home_revision: u64,
    /// When its home last changed.
    pub moved: Option<SystemTime>,
    /// How often its deletion was taken back, because its owner had acknowledged writes meanwhile.
    #[serde(default)]
    pub revivals: u32,
    /// The volume's locality or tiers have been set, and this replica's data has yet to follow.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub relocating: bool,
    /// When the leader last gave it a new owner, because the old one was retired.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub succession: Option<Succession>,
    /// Present, and the volume has a membership, once it has been about to get a second replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
}

fn one() -> u32 {
    1
}

/// What ties a replica to the others of its volume.
///
/// The fields down to `unconfirmed` are the volume's, and are the same in all of its replicas.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Replication {
    pub volume: VolumeId,
    /// The last `serial` given out.
    pub last_serial: u32,
    /// The replica to which the primary is to pass its role.
    pub preferred_primary: Option<ReplicaId>,
    /// The store was rebuilt without a node that may know a later membership, so none is swapped.
    pub unconfirmed: bool,

    /// Numbers the volume's replicas from 1, for their names.
    pub serial: u32,
    /// The nodes that may take its pages. It is never empty.
    pub nodes: BTreeSet<Name>,
    /// The nodes that are off that list, and that its owner may still use.
    pub leaving: BTreeSet<Name>,
    /// It is stale, and its drive is too full to take what it lacks.
    pub resync_paused: bool,
    /// When the leader last saw it join or fall behind. `None` until it has been built.
    pub last_in_sync: Option<SystemTime>,
}

impl Replication {
    /// That of a volume's first replica.
    pub fn first(volume: VolumeId, nodes: BTreeSet<Name>, now: SystemTime) -> Self {
        Self {
            volume,
            last_serial: 1,
            preferred_primary: None,
            resync_paused: false,
            unconfirmed: false,
            serial: 1,
            nodes,
            leaving: BTreeSet::new(),
            last_in_sync: Some(now),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Succession {
    pub former_owner: Name,
    /// The volume has this owner epoch until the new owner has rebuilt its page map.
    pub owner_epoch: OwnerEpoch,
}

impl ReplicaRecord {
    /// The volume of this replica, whose ID is `id`.
    pub fn volume(&self, id: ReplicaId) -> VolumeId {
        self.replication.as_ref().map_or(VolumeId::created_with(id), |it| it.volume)
    }

    /// What plans and snapshots call it.
    pub fn replica_name(&self) -> String {
        match self.serial() {
            1 => self.name.to_string(),
            serial => format!("{}/{serial}", self.name),
        }
    }

    pub fn serial(&self) -> u32 {
        self.replication.as_ref().map_or(1, |it| it.serial)
    }

    /// Whether it has ever had all of the volume's bytes.
    pub fn was_built(&self) -> bool {
        self.replication.as_ref().is_none_or(|it| it.last_in_sync.is_some())
    }

    pub fn is_unconfirmed(&self) -> bool {
        self.replication.as_ref().is_some_and(|it| it.unconfirmed)
    }

    pub fn server(&self) -> &Server {
        self.attachment.as_ref().map_or(&Server::Any, |attachment| &attachment.server)
    }

    pub fn attached_node(&self) -> Option<&Name> {
        if let Server::Node(node) = self.server() { Some(node) } else { None }
    }

    pub fn attachment_revision(&self) -> u64 {
        self.attachment.as_ref().map_or(0, |attachment| attachment.revision)
    }
}
