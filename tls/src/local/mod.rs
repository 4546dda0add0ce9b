//! Keeps the machine's other users out, where there is no certificate to do it.
//!
//! Any user can connect to a loopback port, and can listen on one that a stopped daemon has left.
//! So both ends ask the kernel who owns the other end, once for each connection. A connection whose
//! owner cannot be learned is refused. [`private_data_dir`] and [`make_private`] close files to the
//! same users.

mod accounts;
mod files;
mod sockets;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;

use tokio::net::TcpStream;
use tokio::sync::Semaphore;

pub use self::files::{GroupAccess, make_private, private_data_dir, refuse_foreign_owner};
use self::sockets::Owner;
use crate::explain;

/// Looking up a user's groups blocks, so at most this many threads do it at once.
static LOOKUPS: Semaphore = Semaphore::const_new(4);

/// The users of this machine that a process deals with over TCP without TLS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LocalUsers {
    /// Everyone, also on other machines.
    Any,
    /// Root, the process's user, and the members of the process's group.
    OwnGroup,
    /// Root and the process's user. This is for a listener that acts with the user's certificate.
    OwnUser,
}

impl LocalUsers {
    /// Checks the user who made an accepted connection.
    ///
    /// An error of the kind `InvalidData` is a refusal, whose text is meant for the client too.
    pub async fn admit(self, stream: &TcpStream) -> io::Result<()> {
        if self == Self::Any {
            return Ok(());
        }
        let owner = other_end(stream, sockets::client)?;
        decide(owner, move || {
            let admitted = match self {
                Self::OwnGroup if accounts::is_in_own_group(owner) => return None,
                Self::OwnGroup => format!(
                    "without TLS this server admits only root, the user {} and the members of the \
                     group {}; use sudo, or join that group",
                    accounts::own_user_name(),
                    accounts::own_group_name()
                ),
                _ => format!(
                    "this server acts with the certificate of the user {}, so it admits only root \
                     and that user",
                    accounts::own_user_name()
                ),
            };
            Some(format!("the user {} is refused: {admitted}", accounts::user_name(owner.uid)))
        })
        .await
    }

    /// Checks the user who answered a connection to loopback, before anything is sent.
    pub async fn trust_server(self, stream: &TcpStream) -> io::Result<()> {
        let server = stream.peer_addr()?;
        if self == Self::Any || !server.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        let owner = other_end(stream, sockets::server)?;
        decide(owner, move || {
            (!accounts::is_trusted(owner.uid, Some(owner.inode))).then(|| {
                format!(
                    "the user {} listens at {server}, and is not trusted without TLS; if that is \
                     the cluster's daemon, run both daemons as one user or with one group",
                    accounts::user_name(owner.uid)
                )
            })
        })
        .await
    }
}

fn other_end(
    stream: &TcpStream,
    find: fn(SocketAddr, SocketAddr) -> io::Result<Option<Owner>>,
) -> io::Result<Owner> {
    let found = find(stream.peer_addr()?, stream.local_addr()?).map_err(|error| {
        explain::refusal(format!(
            "the kernel's socket diagnostics cannot say which user is at the other end of the \
             connection ({error}); where they are forbidden, the daemon needs --tls-dir or --insecure"
        ))
    })?;
    // This fails after a reset, when the same two ports may belong to someone else's connection.
    stream.peer_addr()?;
    found.ok_or_else(|| {
        let cause = "no process of this machine has the other end of the connection open, so its \
                     user is unknown; across machines or address translation, use --tls-dir";
        explain::refusal(cause.to_owned())
    })
}

/// Passes root and the process's own user at once. For any other, `objection` decides, and may block.
async fn decide(
    owner: Owner,
    objection: impl FnOnce() -> Option<String> + Send + 'static,
) -> io::Result<()> {
    if accounts::is_root_or_own(owner.uid) {
        return Ok(());
    }
    let permit = LOOKUPS.acquire().await.map_err(io::Error::other)?;
    let (objection, _permit) = tokio::task::spawn_blocking(move || (objection(), permit)).await?;
    objection.map_or(Ok(()), |why| Err(explain::refusal(why)))
}
