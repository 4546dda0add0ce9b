//! Who makes a call, and whether they may.
//!
//! With TLS, a call that [`CALLS`] does not list is refused to everyone. Without it there are no
//! identities, and whoever reaches the listener may do anything.

use std::fmt;
use std::net::SocketAddr;

use ballast_model::name::Name;
use ballast_tls::grpc::Caller;
use ballast_tls::{Identity, Role};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::codegen::http::{HeaderMap, HeaderValue};

/// Names the caller of a call that a follower passes on.
pub(crate) const ON_BEHALF_OF: &str = "ballast-on-behalf-of";

/// What a call does, which decides who may make it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It changes nothing.
    Read,
    /// It changes nothing, and lasts as long as its caller likes.
    Watch,
    /// It changes the cluster, and is logged.
    Change,
    /// It is an agent's stream.
    Attach,
    /// It is an agent's change of memberships, which needs no leader.
    Swap,
}

/// Every call that a controller serves.
pub(crate) const CALLS: &[(&str, Kind)] = &[
    ("/ballast.node.v1.NodeService/Attach", Kind::Attach),
    ("/ballast.node.v1.NodeService/SwapMemberships", Kind::Swap),
    ("/ballast.v1.ClusterService/GetLoadHistory", Kind::Read),
    ("/ballast.v1.ClusterService/GetPolicy", Kind::Read),
    ("/ballast.v1.ClusterService/GetStatus", Kind::Read),
    ("/ballast.v1.ClusterService/ListNodes", Kind::Read),
    ("/ballast.v1.ClusterService/UpdatePolicy", Kind::Change),
    ("/ballast.v1.DriveService/AddDrive", Kind::Change),
    ("/ballast.v1.DriveService/DrainDrive", Kind::Change),
    ("/ballast.v1.DriveService/GetDrive", Kind::Read),
    ("/ballast.v1.DriveService/ListDrives", Kind::Read),
    ("/ballast.v1.DriveService/RemoveDrive", Kind::Change),
    ("/ballast.v1.DriveService/UndrainDrive", Kind::Change),
    ("/ballast.v1.JobService/CancelJob", Kind::Change),
    ("/ballast.v1.JobService/GetJob", Kind::Read),
    ("/ballast.v1.JobService/ListJobs", Kind::Read),
    ("/ballast.v1.MaintenanceService/CheckStop", Kind::Read),
    ("/ballast.v1.MaintenanceService/DrainNode", Kind::Change),
    ("/ballast.v1.MaintenanceService/GetNode", Kind::Read),
    ("/ballast.v1.MaintenanceService/HoldNode", Kind::Change),
    ("/ballast.v1.MaintenanceService/UndrainNode", Kind::Change),
    ("/ballast.v1.PlanService/ApprovePlan", Kind::Change),
    ("/ballast.v1.PlanService/CancelPlan", Kind::Change),
    ("/ballast.v1.PlanService/GetPlan", Kind::Read),
    ("/ballast.v1.PlanService/ListPlanSteps", Kind::Read),
    ("/ballast.v1.PlanService/ListPlans", Kind::Read),
    ("/ballast.v1.RecoveryService/AcceptDrive", Kind::Change),
    ("/ballast.v1.RecoveryService/Check", Kind::Read),
    ("/ballast.v1.RecoveryService/ClearDrive", Kind::Change),
    ("/ballast.v1.RecoveryService/RecoverController", Kind::Change),
    ("/ballast.v1.RecoveryService/RecoverNode", Kind::Change),
    ("/ballast.v1.RecoveryService/RecoverVolume", Kind::Change),
    ("/ballast.v1.RecoveryService/RetireDrive", Kind::Change),
    ("/ballast.v1.RecoveryService/RetireNode", Kind::Change),
    ("/ballast.v1.SnapshotService/ComputePlan", Kind::Read),
    ("/ballast.v1.SnapshotService/ExportSnapshot", Kind::Read),
    ("/ballast.v1.SnapshotService/WhatIf", Kind::Read),
    ("/ballast.v1.VolumeService/AttachVolume", Kind::Change),
    ("/ballast.v1.VolumeService/CreateVolume", Kind::Change),
    ("/ballast.v1.VolumeService/DeleteVolume", Kind::Change),
    ("/ballast.v1.VolumeService/DetachVolume", Kind::Change),
    ("/ballast.v1.VolumeService/FindVolumeClients", Kind::Change),
    ("/ballast.v1.VolumeService/ForcePrimary", Kind::Change),
    ("/ballast.v1.VolumeService/GetVolume", Kind::Read),
    ("/ballast.v1.VolumeService/GetVolumeHeat", Kind::Read),
    ("/ballast.v1.VolumeService/ListVolumes", Kind::Read),
    ("/ballast.v1.VolumeService/MoveVolume", Kind::Change),
    ("/ballast.v1.VolumeService/PinVolume", Kind::Change),
    ("/ballast.v1.VolumeService/ProtectVolumes", Kind::Change),
    ("/ballast.v1.VolumeService/RenameVolume", Kind::Change),
    ("/ballast.v1.VolumeService/ResizeVolume", Kind::Change),
    ("/ballast.v1.VolumeService/UnpinVolume", Kind::Change),
    ("/ballast.v1.VolumeService/UpdateVolume", Kind::Change),
    ("/ballast.v1.VolumeService/UpdateVolumeAccess", Kind::Change),
    ("/ballast.v1.WatchService/Watch", Kind::Watch),
    ("/grpc.health.v1.Health/Check", Kind::Read),
    ("/grpc.health.v1.Health/Watch", Kind::Watch),
    ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", Kind::Watch),
    ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", Kind::Watch),
];

impl Kind {
    pub fn of(path: &str) -> Option<Self> {
        CALLS.iter().find(|(listed, _)| *listed == path).map(|&(_, kind)| kind)
    }

    fn roles(self) -> &'static [Role] {
        match self {
            Self::Read | Self::Watch => &[Role::Viewer, Role::Operator],
            Self::Change => &[Role::Operator],
            Self::Attach | Self::Swap => &[Role::Agent],
        }
    }
}

/// The other end of a call's connection.
#[derive(Debug, Clone)]
pub(crate) struct Peer {
    /// `None` within this process.
    pub address: Option<SocketAddr>,
    pub identity: Option<Identity>,
    /// Cancelling this closes the connection.
    pub hang_up: CancellationToken,
}

impl From<Caller> for Peer {
    fn from(Caller { address, identity, hang_up, .. }: Caller) -> Self {
        Self { address: Some(address), identity, hang_up }
    }
}

/// A call and who makes it. It is among the extensions of each request that is let through.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub path: String,
    pub kind: Option<Kind>,
    pub by: Author,
}

#[derive(Debug, Clone)]
pub(crate) struct Author {
    pub identity: Option<Identity>,
    /// The follower that vouches for the identity.
    through: Option<Identity>,
    address: Option<SocketAddr>,
}

impl Call {
    /// Checks a call, and names its author in `headers` for the leader.
    pub fn admit(caller: &Peer, path: &str, headers: &mut HeaderMap) -> Result<Self, Status> {
        let by = Author::of(caller, headers.remove(ON_BEHALF_OF))?;
        let call = Self { path: path.to_owned(), kind: Kind::of(path), by };
        let Some(identity) = &call.by.identity else { return Ok(call) };
        let roles = call.kind.map_or(&[][..], Kind::roles);
        if !roles.contains(&identity.role) {
            let needs = match roles {
                [] => "no role may".to_owned(),
                [first, rest @ ..] => {
                    rest.iter().fold(format!("that takes the role {first}"), |text, role| {
                        format!("{text} or {role}")
                    })
                }
            };
            let name = call.name();
            return Err(Status::permission_denied(format!(
                "{identity} may not call {name}; {needs}"
            )));
        }
        let header = identity.to_string().try_into();
        headers.insert(ON_BEHALF_OF, header.map_err(|_| Status::internal("a bad identity"))?);
        Ok(call)
    }

    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

impl Author {
    fn of(caller: &Peer, claim: Option<HeaderValue>) -> Result<Self, Status> {
        let (identity, address) = (caller.identity.clone(), caller.address);
        match (identity, claim) {
            (Some(follower), Some(claim)) if follower.role == Role::Controller => {
                let identity = claim.to_str().ok().and_then(|text| text.parse().ok());
                let bad = || Status::invalid_argument(format!("{ON_BEHALF_OF} is not ROLE/NAME"));
                let identity = Some(identity.ok_or_else(bad)?);
                Ok(Self { identity, through: Some(follower), address })
            }
            (Some(identity), Some(_)) => Err(Status::permission_denied(format!(
                "{identity} is not a controller, and cannot call on behalf of another"
            ))),
            (identity, _) => Ok(Self { identity, through: None, address }),
        }
    }

    /// An agent speaks only for the node that its certificate names.
    pub fn check_node(&self, node: &Name) -> Result<(), Status> {
        match &self.identity {
            Some(identity) if identity.name != *node => {
                tracing::warn!(target: "audit", by = %self, %node, "refused another node's name");
                Err(Status::permission_denied(format!("{identity} cannot speak for node {node}")))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Author {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.identity {
            Some(identity) => write!(f, "{identity}")?,
            None => f.write_str("anonymous")?,
        }
        match (&self.through, self.address) {
            (Some(follower), _) => write!(f, " through {follower}"),
            (None, Some(address)) => write!(f, " at {address}"),
            (None, None) => f.write_str(" in this process"),
        }
    }
}
