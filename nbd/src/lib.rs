//! The NBD server, and a small client for Ballast's own tools.
//!
//! A connection is one task. It goes through `starttls` if it must, `handshake` and then
//! `transmission`, which takes requests from an `inbox`, checks them in `request`, runs them on an
//! [`Export`] and puts the replies in an `outbox`.
//! The protocol is that of `doc/proto.md` in the NBD project.
//!
//! The agent's other data paths share the server's [`buffer`]s, [`quota`]s and [`polling`].

mod address;
pub mod buffer;
pub mod client;
mod export;
mod handshake;
mod inbox;
mod listener;
mod outbox;
pub mod polling;
pub mod quota;
mod read_ahead;
mod refuse;
mod request;
mod server;
mod starttls;
#[cfg(test)]
mod tests;
mod transmission;
mod wire;

pub use address::{Address, AddressError};
pub use export::{
    Denial, Export, ExportError, Exports, Extent, Principal, Probe, Remote, SocketState,
};
pub use listener::{BindError, Listener};
pub use read_ahead::ReadAhead;
pub use server::{Counts, Server};

/// The target of spans that last as long as an agent or a connection. They give log lines their
/// context. Only spans of Ballast's own targets are exported, so these are in no trace.
pub const LOG_CONTEXT: &str = "context";
