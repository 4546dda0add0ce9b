//! Both ends of a gRPC connection, in plain text or with mutual TLS.
//!
//! TLS runs beneath tonic, so that each new connection takes the newest certificates, and URLs
//! keep the scheme `http`.

mod connection;
mod dial;
mod listen;
mod refuse;

pub use connection::{Caller, Connection};
pub use dial::Dialer;
pub use listen::{Limits, incoming, server};
