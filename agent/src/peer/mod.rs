//! I/O between agents, over gRPC streams that carry requests in batches.

mod budget;
pub(crate) mod codec;
mod link;
mod service;
mod session;

pub(crate) use ballast_proto::peer::Lane;
pub(crate) use budget::LinkBudget;
pub(crate) use link::{LinkError, Links};
pub(crate) use service::serve;

/// A batch is closed once it holds this much. With one more chunk it is still well under
/// gRPC's limit of 4 MiB.
const BATCH_BYTES: usize = 1 << 20;

/// HTTP/2's default windows would allow only 64 KiB per round trip.
const WINDOW_BYTES: u32 = 16 << 20;

/// Larger HTTP/2 frames mean fewer system calls per chunk.
const FRAME_BYTES: u32 = 1 << 20;
