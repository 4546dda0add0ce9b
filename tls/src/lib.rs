//! Who is at the other end of a connection, and how much of a server they may take up.
//!
//! A certificate gives its holder an [`Identity`]. [`Credentials`] are one holder's certificate,
//! key and trusted CAs, and follow their files as they are rotated. [`grpc`] listens and dials
//! with or without them, and [`http`] serves pages. A [`Lobby`] and [`Seats`] bound what clients
//! hold on any listener. Without certificates, [`LocalUsers`] says who may be at the other end.
//! [`Authority`] is the starter CA.

mod accept;
mod authority;
mod credentials;
mod explain;
#[cfg(test)]
mod file_tests;
mod files;
pub mod grpc;
pub mod http;
mod identity;
mod lobby;
mod local;
mod outsider;
mod own_certificate;
mod rotation;
mod seats;
#[cfg(test)]
mod tests;
mod trial;
mod verifier;

pub use accept::{Socket, TLS_START, next_connection, peek_first_byte};
pub use authority::{Applicant, Authority, AuthorityError, Issued, Validity, is_valid_at};
pub use credentials::{Credentials, Expected, Protocol, TlsStream};
pub use files::{CredentialsError, Files};
pub use identity::{Identity, IdentityError, Role};
pub use lobby::{Lobby, Place};
pub use local::{GroupAccess, LocalUsers, make_private, private_data_dir, refuse_foreign_owner};
pub use outsider::outsider_config;
pub use seats::{NoSeat, Seat, Seats};
