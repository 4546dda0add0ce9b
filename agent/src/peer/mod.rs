//! Calls to other agents, over streams that carry requests in batches. `frontend` answers them.

pub(crate) mod codec;
mod link;
mod network;
mod old_copies;
mod probes;
pub(crate) mod tcp;

use ballast_model::ids::{DriveId, ReplicaId};

pub(crate) use link::{LinkError, Links};
pub(crate) use network::{Messages, Network, Received};

/// A batch is closed once it holds this much, so that the peer works on one while the next is made.
pub(crate) const BATCH_BYTES: usize = 32 << 10;

/// Each lane to a peer has its own connection, so that what waits in one holds up no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Lane {
    /// An owner's requests for slots, when a host may be waiting. They are for one drive, so that a
    /// drive that hangs holds up no other. To or from an agent of format 1, they are for any.
    Host(Option<DriveId>),
    /// An owner's copy traffic, for one drive or any in the same way.
    Copy(Option<DriveId>),
    /// The collector's and the copier's questions to owners.
    Inquiry,
    /// Clients' requests on their way to this volume's owner.
    Clients(ReplicaId),
    /// A primary's requests to this replica's owner.
    Replica(ReplicaId),
    /// Leases and questions about memberships, which never wait for a drive.
    Leases,
}

impl Lane {
    pub fn drive(self) -> Option<DriveId> {
        if let Self::Host(drive) | Self::Copy(drive) = self { drive } else { None }
    }

    /// The lane as an agent of format 1 knows it.
    pub fn for_any_drive(self) -> Self {
        match self {
            Self::Host(_) => Self::Host(None),
            Self::Copy(_) => Self::Copy(None),
            other => other,
        }
    }
}
