//! Listening sockets. Nothing is ever removed but a dead socket file, or the listener's own.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use ballast_tls::TlsStream;
use rustix::event::{PollFd, PollFlags, Timespec};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixSocket, UnixStream};

use super::{Address, Principal, Probe, Remote, SocketState};
use crate::polling;

/// How many connections the kernel holds until they are accepted.
const BACKLOG: u32 = 1024;

/// Whoever can write to a Unix socket can open every volume, so only its owner and group may.
const SOCKET_MODE: u32 = 0o660;

/// A Unix socket's buffer does not grow by itself, and the default holds a fifth of a large reply.
const SEND_BYTES: usize = 1 << 20;

/// A connection of either kind.
pub(super) enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// What a connection runs over.
pub(super) trait Transport: ballast_tls::Socket {
    /// The kernel's socket. A test's pipe in memory has none.
    fn socket(&self) -> Option<BorrowedFd<'_>>;

    /// Whether the client has closed its side, even if there is still input to read.
    fn has_hung_up(&self) -> bool {
        self.socket().is_some_and(|socket| state_of(&socket) == SocketState::HungUp)
    }

    /// Looks at the socket from elsewhere, while the connection reads and writes it.
    fn probe(&self) -> io::Result<Probe> {
        let socket = self.socket().map(|socket| socket.try_clone_to_owned()).transpose()?;
        Ok(Box::new(move || socket.as_ref().map_or(SocketState::Open, state_of)))
    }

    /// Where the client is.
    fn remote(&self) -> Remote {
        Remote::default()
    }

    /// Whether the client is on another machine.
    fn is_remote(&self) -> bool {
        false
    }

    /// Who a client without a certificate is.
    fn plain_principal(&self) -> Principal {
        Principal::Anonymous
    }
}

impl Transport for TcpStream {
    fn socket(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }

    fn remote(&self) -> Remote {
        Remote { address: self.peer_addr().ok(), process_id: None }
    }

    fn is_remote(&self) -> bool {
        let (own, peer) = (self.local_addr().map(|it| it.ip()), self.peer_addr().map(|it| it.ip()));
        !peer
            .is_ok_and(|peer| peer.to_canonical().is_loopback() || own.is_ok_and(|own| own == peer))
    }
}

impl Transport for TlsStream<TcpStream> {
    fn socket(&self) -> Option<BorrowedFd<'_>> {
        Some(self.get_ref().0.as_fd())
    }

    fn remote(&self) -> Remote {
        self.get_ref().0.remote()
    }

    fn is_remote(&self) -> bool {
        self.get_ref().0.is_remote()
    }
}

impl Transport for UnixStream {
    fn socket(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }

    fn remote(&self) -> Remote {
        let id = self.peer_cred().ok().and_then(|peer| u32::try_from(peer.pid()?).ok());
        Remote { address: None, process_id: id.filter(|&id| id != 0) }
    }

    fn plain_principal(&self) -> Principal {
        Principal::Local
    }
}

fn state_of(socket: &impl AsFd) -> SocketState {
    let mut polled = [PollFd::new(socket, PollFlags::RDHUP | PollFlags::IN)];
    match rustix::event::poll(&mut polled, Some(&Timespec::default())) {
        Ok(0) => SocketState::Open,
        Ok(_) if polled[0].revents() != PollFlags::IN => SocketState::HungUp,
        Ok(_) | Err(_) => SocketState::Unread,
    }
}

/// Why an address cannot be listened on.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// Something else listens there.
    #[error("cannot listen for NBD on {0}: the address is already in use")]
    InUse(Address),
    /// The path holds a file of another kind.
    #[error("cannot listen for NBD on {}: it exists and is not a socket", .0.display())]
    NotASocket(PathBuf),
    /// The system refused.
    #[error("cannot listen for NBD on {0}: {1}")]
    Io(Address, io::Error),
}

/// A socket that NBD clients can connect to. Dropping it removes its socket file, if it has one.
#[derive(Debug)]
pub struct Listener {
    address: Address,
    socket: Socket,
}

impl Listener {
    /// Listens on `address`, in place of a socket file that a dead process left there.
    pub async fn bind(address: &Address) -> Result<Self, BindError> {
        let bound = match address {
            Address::Tcp(address) => Self::bind_tcp(*address),
            Address::Unix(path) => match fs::symlink_metadata(path) {
                Ok(found) if !found.file_type().is_socket() => {
                    return Err(BindError::NotASocket(path.clone()));
                }
                _ => Self::bind_unix(path).await,
            },
        };
        bound.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => BindError::InUse(address.clone()),
            _ => BindError::Io(address.clone(), error),
        })
    }

    /// The address, with the port that the system chose if port 0 was asked for.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    fn bind_tcp(address: std::net::SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // A restarted agent must not wait for its old connections to time out.
        socket.set_reuseaddr(true)?;
        // Connections inherit this, so one whose machine died does not count for ever.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: Address::Tcp(socket.local_addr()?), socket: Socket::Tcp(socket) })
    }

    async fn bind_unix(path: &Path) -> io::Result<Self> {
        let probe = UnixStream::connect(path).await;
        if probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            fs::remove_file(path)?;
        }
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        // Before it listens, so that nobody connects under the looser mode of the umask.
        fs::set_permissions(path, fs::Permissions::from_mode(SOCKET_MODE))?;
        let socket = socket.listen(BACKLOG)?;
        let file = SocketFile { socket, path: path.to_owned(), identity: identity(path)? };
        Ok(Self { address: Address::Unix(path.to_owned()), socket: Socket::Unix(file) })
    }

    /// The next connection, and who made it, for the log.
    pub(super) async fn accept(&self) -> io::Result<(Stream, String)> {
        match &self.socket {
            Socket::Tcp(socket) => {
                let (stream, peer) = socket.accept().await?;
                stream.set_nodelay(true)?;
                polling::watch(&stream);
                Ok((Stream::Tcp(stream), peer.to_string()))
            }
            Socket::Unix(file) => {
                let (stream, _) = file.socket.accept().await?;
                // The kernel grants what `net.core.wmem_max` allows, and any size works.
                let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BYTES);
                polling::watch(&stream);
                Ok((Stream::Unix(stream), self.address.to_string()))
            }
        }
    }
}

#[derive(Debug)]
enum Socket {
    Tcp(TcpListener),
    Unix(SocketFile),
}

#[derive(Debug)]
struct SocketFile {
    socket: UnixListener,
    path: PathBuf,
    identity: (u64, u64),
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|found| (found.dev(), found.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Someone may have removed the file and put their own at the path since.
        if identity(&self.path).is_ok_and(|found| found == self.identity)
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!(path = %self.path.display(), %error, "cannot remove the NBD socket");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_stale_socket_is_replaced_and_removed_at_the_end() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nbd.sock");
        drop(UnixListener::bind(&path).unwrap());
        assert!(path.exists());
        let listener = Listener::bind(&Address::Unix(path.clone())).await.unwrap();
        UnixStream::connect(&path).await.unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o660);
        drop(listener);
        assert!(!path.exists());
    }

    #[tokio::test]
    async fn an_address_in_use_is_refused_and_keeps_working() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nbd.sock");
        let mut listeners = Vec::new();
        for address in [Address::Unix(path.clone()), "127.0.0.1:0".parse().unwrap()] {
            let first = Listener::bind(&address).await.unwrap();
            assert!(matches!(Listener::bind(&first.address()).await, Err(BindError::InUse(_))));
            listeners.push(first);
        }
        UnixStream::connect(&path).await.unwrap();
    }

    #[tokio::test]
    async fn a_file_that_is_not_our_socket_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nbd.sock");
        let address = Address::Unix(path.clone());
        let listener = Listener::bind(&address).await.unwrap();
        fs::remove_file(&path).unwrap();
        fs::write(&path, "notes").unwrap();
        drop(listener);
        assert!(matches!(Listener::bind(&address).await, Err(BindError::NotASocket(_))));
        assert_eq!(fs::read(&path).unwrap(), b"notes");
    }
}
