//! The Unix socket on which a part of the driver listens.

use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use tokio::net::{UnixListener, UnixSocket};
use tokio_stream::wrappers::UnixListenerStream;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;

use crate::error::{Action, Result};
use crate::identity::Identity;
use crate::spec::identity_server::IdentityServer;

/// Whoever can connect can mount and delete volumes, so only the owner and group may.
const SOCKET_MODE: u32 = 0o660;
const PRIVATE_SOCKET_MODE: u32 = 0o600;
const BACKLOG: u32 = 128;

/// How long callers have to take their answers when the process stops.
const STOP_GRACE: Duration = Duration::from_secs(10);

/// A socket that callers can connect to.
#[derive(Debug)]
pub struct Endpoint(pub(crate) UnixListener);

impl Endpoint {
    /// Listens at `path`, in place of a socket that nothing listens on. Any other file is refused.
    pub fn bind(path: &Path) -> Result<Self> {
        Self::bind_with_mode(path, SOCKET_MODE)
    }

    /// The same for a service that acts with a certificate, which its group is not to borrow.
    pub fn bind_private(path: &Path) -> Result<Self> {
        Self::bind_with_mode(path, PRIVATE_SOCKET_MODE)
    }

    fn bind_with_mode(path: &Path, mode: u32) -> Result<Self> {
        let bind = || {
            if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
                && std::os::unix::net::UnixStream::connect(path)
                    .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
            {
                fs::remove_file(path)?;
            }
            let socket = UnixSocket::new_stream()?;
            socket.bind(path)?;
            fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
            socket.listen(BACKLOG)
        };
        bind().map(Self).action(format!("listen on {}", path.display()))
    }

    /// Serves `routes` and the identity service until `stop`.
    pub(crate) async fn serve(self, routes: Routes, stop: CancellationToken) -> Result<()> {
        let router =
            Server::builder().add_routes(routes.add_service(IdentityServer::new(Identity)));
        let incoming = UnixListenerStream::new(self.0);
        let overdue = async {
            stop.cancelled().await;
            tokio::time::sleep(STOP_GRACE).await;
        };
        tokio::select! {
            served = router.serve_with_incoming_shutdown(incoming, stop.cancelled()) => {
                served.map_err(io::Error::other).action("serve CSI")
            }
            () = overdue => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_dead_socket_is_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let (socket, notes) = (dir.path().join("csi.sock"), dir.path().join("notes"));
        let first = Endpoint::bind(&socket).unwrap();
        assert!(Endpoint::bind(&socket).unwrap_err().to_string().contains("in use"));
        drop(first);
        Endpoint::bind(&socket).unwrap();

        fs::write(&notes, "kept").unwrap();
        Endpoint::bind(&notes).unwrap_err();
        assert_eq!(fs::read(&notes).unwrap(), b"kept");
    }
}
