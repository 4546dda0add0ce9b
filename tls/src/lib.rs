//! Who is at the other end of a connection, and how much of a server they may take up.
//!
//! A certificate gives its holder an [`Identity`]. [`Credentials`] are one holder's certificate,
//! key and trusted CAs, and follow their files as they are rotated. [`grpc`] listens and dials
//! with or without them, and [`http`] serves pages. A [`HandshakeLimiter`] and a
//! [`ConnectionLimiter`] bound what clients hold on any listener. Without certificates,
//! [`LocalUsers`] says who may be at the other end. [`Authority`] is the starter CA.

mod accept;
mod authority;
mod connection_limiter;
mod credentials;
mod explain;
mod external;
#[cfg(test)]
mod file_tests;
mod files;
pub mod grpc;
mod handshake_limiter;
pub mod http;
mod identity;
mod local;
mod own_certificate;
mod probe;
mod rotation;
#[cfg(test)]
mod tests;
mod verifier;

pub use accept::{Socket, TLS_START, linger, next_connection, peek_first_byte};
pub use authority::{Applicant, Authority, AuthorityError, Issued, Validity, is_valid_at};
pub use connection_limiter::{ConnectionLimiter, ConnectionPermit, LimitError};
pub use credentials::{Credentials, Expected, Protocol, TlsStream};
pub use external::external_config;
pub use files::{CredentialsError, Files};
pub use handshake_limiter::{HandshakeLimiter, HandshakePermit};
pub use identity::{Identity, IdentityError, Role};
pub use local::{GroupAccess, LocalUsers, make_private, private_data_dir, refuse_foreign_owner};
