//! I/O between agents, over streams that carry requests in batches.

mod budget;
pub(crate) mod codec;
mod grpc;
mod link;
mod network;
mod service;
mod session;
#[cfg(test)]
mod tests;

use ballast_model::ids::VolumeId;

pub(crate) use budget::LinkBudget;
pub(crate) use grpc::{Grpc, serve};
pub(crate) use link::{LinkError, Links};
pub(crate) use network::{Messages, Network, Received};
pub(crate) use service::Service;

/// A batch is closed once it holds this much. With one more chunk it is still well under
/// gRPC's limit of 4 MiB.
const BATCH_BYTES: usize = 1 << 20;

/// Each lane to a peer has its own connection, so that what waits in one holds up no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Lane {
    /// An owner's requests for slots, when a host may be waiting.
    Host,
    /// An owner's copy traffic.
    Copy,
    /// The collector's and the copier's questions to owners.
    Inquiry,
    /// Clients' requests on their way to this volume's owner.
    Clients(VolumeId),
}
