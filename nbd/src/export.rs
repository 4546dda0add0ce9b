//! What the NBD server needs from the things that it serves.

use std::future::Future;
use std::net::SocketAddr;

use ballast_tls::Identity;
use futures::future::BoxFuture;

use super::ReadAhead;
use crate::buffer::Buffer;

/// Who a client is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Principal {
    /// A client of a Unix socket. It sees every volume.
    Local,
    /// A client over TCP without TLS. It sees the volumes that have no access list.
    Anonymous,
    /// A client with a certificate. It sees the volumes that allow it.
    Certified(Identity),
}

impl Principal {
    /// The identity in its certificate.
    pub fn identity(&self) -> Option<&Identity> {
        if let Self::Certified(identity) = self { Some(identity) } else { None }
    }
}

/// What a socket shows of its client, without being read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SocketState {
    /// The client is connected.
    Open,
    /// Input is waiting, and the end of the connection may be queued behind it.
    Unread,
    /// The client has closed its side.
    HungUp,
}

/// The other end of a client's socket, as far as the kernel tells.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Remote {
    /// The address of a client over TCP.
    pub address: Option<SocketAddr>,
    /// The process that connected to a Unix socket, unless it is in another PID namespace.
    pub process_id: Option<u32>,
}

/// Looks at one client's socket.
pub type Probe = Box<dyn Fn() -> SocketState + Send + Sync>;

/// The volumes that a server offers.
pub trait Exports: Send + Sync + 'static {
    /// One connection's handle on a volume.
    type Export: Export;

    /// Ends when the next call about `name` can give the right answer. For a list it is empty.
    fn until_ready(&self, _name: &str) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// The names that clients can open.
    fn names(&self, client: &Principal) -> Vec<String>;

    /// Opens the volume of that name.
    fn open(&self, name: &str, client: &Principal) -> Result<Self::Export, Denial>;

    /// Returns the cause as soon as `client` may no longer use an open volume.
    fn until_revoked(
        &self,
        export: &Self::Export,
        client: &Principal,
    ) -> BoxFuture<'static, String>;
}

/// Why a volume is not opened. The text reaches the client.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Denial {
    /// There is none of that name that the client may know of.
    Unknown,
    /// This node may not serve it now.
    Forbidden(String),
    /// The name stands for an attachment that has ended, and will never open it again.
    Superseded(String),
}

/// An open volume.
///
/// The server calls these with ranges that are not empty and lie within [`Self::size_bytes`].
/// It runs every future to its end, even when the client has gone: a write that was dropped
/// half-way could land after a later one.
pub trait Export: Send + Sync + 'static {
    /// Called once the client has chosen this volume, before the reply that lets it send requests.
    fn begin(&self, _probe: Probe, _remote: Remote) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// The volume's present size. It never shrinks.
    fn size_bytes(&self) -> u64;

    /// Reads a range that does not cross a multiple of `CHUNK_BYTES`.
    fn read(
        &self,
        offset: u64,
        len: u32,
    ) -> impl Future<Output = Result<Buffer, ExportError>> + Send;

    /// Writes a range that does not cross a multiple of `CHUNK_BYTES`, from a buffer that was
    /// made for `offset`. With `fua`, the bytes survive power loss once this returns.
    fn write(
        &self,
        offset: u64,
        data: Buffer,
        fua: bool,
    ) -> impl Future<Output = Result<(), ExportError>> + Send;

    /// Makes every write that has returned, on any connection, survive power loss.
    fn flush(&self) -> impl Future<Output = Result<(), ExportError>> + Send;

    /// Whether the client is known to send unanswered requests again on another connection. Any
    /// that it leaves waiting when it hangs up is then dropped.
    fn client_resends(&self) -> bool {
        false
    }

    /// Lets the export see past the input that the connection's limits hold back.
    fn read_ahead(&self) -> Option<&ReadAhead> {
        None
    }

    /// Called when the failure of a flush has been written to a client that was still there.
    fn failed_flush_delivered(&self) {}

    /// Gives up the bytes of a range. Whole pages are freed durably, and the rest needs a flush.
    fn trim(&self, offset: u64, len: u32) -> impl Future<Output = Result<(), ExportError>> + Send;

    /// Makes a range read as zeros. With `allocate`, it also has space afterwards.
    /// Like a write without `fua`, it needs a flush to survive power loss.
    fn write_zeroes(
        &self,
        offset: u64,
        len: u32,
        allocate: bool,
    ) -> impl Future<Output = Result<(), ExportError>> + Send;

    /// Consecutive extents that cover a range exactly.
    fn extents(
        &self,
        offset: u64,
        len: u32,
    ) -> impl Future<Output = Result<Vec<Extent>, ExportError>> + Send;
}

/// A run of bytes that either all have space or all have none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    /// The length of the run.
    pub bytes: u32,
    /// Whether it has space. A run without space reads as zeros.
    pub allocated: bool,
}

/// Why a request failed. The text reaches clients that use structured replies.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ExportError {
    /// `ENOSPC`.
    #[error("{0}")]
    NoSpace(String),
    /// `EIO`.
    #[error("{0}")]
    Io(String),
}
