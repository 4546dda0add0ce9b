//! A small NBD client, for the demo, trace replay, the CSI node service and tests.
//!
//! Calls from any number of clones share one connection and overlap on it. Dropping a call leaves
//! the connection sound, though the request may still take effect. The client does not reconnect:
//! once the connection is lost, every call fails with the cause.

mod handshake;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ballast_tls::{Credentials, Socket};
use bytes::Buf;
use parking_lot::Mutex;
use slab::Slab;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::handshake::{greet, negotiate, start_tls};
use super::wire::{self, Header, MAX_PAYLOAD_BYTES, MAX_STRING_BYTES, REPLY_FLAG_DONE};
use super::wire::{allocation, cmd, errno, magic, reply_type};
use super::{Address, Extent};

/// How long a server has to accept the connection and finish the handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// The calls that wait for the socket. Further ones wait to join them.
const MAX_QUEUED_CALLS: usize = 128;

/// The buffer in each direction, which gathers small requests and replies.
const SOCKET_BUFFER_BYTES: usize = 64 << 10;

/// The most that a reply holds besides data: a string and a few numbers.
const MAX_METADATA_BYTES: usize = 2 * MAX_STRING_BYTES;

/// The protocol's limit of 2²⁰ extents in one reply, each of two words, behind a context's ID.
const MAX_STATUS_BYTES: u32 = 4 + (8 << 20);

/// Why a call failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// No connection was made.
    #[error("cannot connect to the NBD server at {0}: {1}")]
    Connect(Address, String),
    /// The server would not open the export. It may not know of the volume yet.
    #[error("the NBD server refused the export: {0}")]
    Refused(String),
    /// The export's name stands for an attachment that has ended, so no later try can succeed.
    #[error("the NBD server refused the export for good: {0}")]
    Superseded(String),
    /// The server answered with an error. The connection still works.
    #[error("the NBD request failed with error {errno}: {message}")]
    Request {
        /// The protocol's error number, which is also Linux's.
        errno: u32,
        /// The server's explanation.
        message: String,
    },
    /// A read or write has this many bytes, and was not sent.
    #[error("an NBD request carries at most {MAX_PAYLOAD_BYTES} bytes, and this one has {0}")]
    TooLarge(usize),
    /// The connection has ended. The request may or may not have taken effect.
    #[error("the NBD connection was lost: {0}")]
    Disconnected(String),
}

/// A connection to one export. It closes when the last clone is dropped.
#[derive(Debug, Clone)]
pub struct Client {
    size_bytes: u64,
    calls: mpsc::Sender<Call>,
    lost: Arc<OnceLock<String>>,
}

type Answer = Result<Vec<u8>, ClientError>;

struct Call {
    header: Header,
    payload: Vec<u8>,
    answer: oneshot::Sender<Answer>,
}

impl Client {
    /// Opens `export` on a server that has structured replies, without TLS.
    pub async fn connect(address: &Address, export: &str) -> Result<Self, ClientError> {
        Self::connect_with(address, export, None).await
    }

    /// The same, but with `tls` a TCP server must start TLS and prove that it is an agent.
    pub async fn connect_with(
        address: &Address,
        export: &str,
        tls: Option<&Credentials>,
    ) -> Result<Self, ClientError> {
        let connect = async {
            match address {
                Address::Tcp(address) => {
                    let stream = TcpStream::connect(address).await?;
                    stream.set_nodelay(true)?;
                    let stream = greet(stream).await?;
                    let Some(tls) = tls else { return Self::start(stream, export).await };
                    let stream = start_tls(stream, tls).await?;
                    Self::start(stream, export).await.map_err(Credentials::explain_late_refusal)
                }
                Address::Unix(path) => {
                    Self::start(greet(UnixStream::connect(path).await?).await?, export).await
                }
            }
        };
        in_time(address, connect).await
    }

    async fn start<S: Socket + 'static>(
        mut stream: S,
        export: &str,
    ) -> io::Result<Result<Self, ClientError>> {
        Ok(negotiate(&mut stream, export).await?.map(|handshake::Opened { size_bytes, .. }| {
            let (calls, queue) = mpsc::channel(MAX_QUEUED_CALLS);
            let lost = Arc::new(OnceLock::new());
            tokio::spawn(exchange(stream, queue, lost.clone()));
            Self { size_bytes, calls, lost }
        }))
    }

    /// The export's size when it was opened.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// Reads up to 32 MiB.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Vec<u8>, ClientError> {
        self.call(cmd::READ, offset, payload_len(len as usize)?, Vec::new()).await
    }

    /// Writes up to 32 MiB.
    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<(), ClientError> {
        self.call(cmd::WRITE, offset, payload_len(data.len())?, data.to_vec()).await.map(drop)
    }

    /// Makes every write that has returned survive power loss.
    pub async fn flush(&self) -> Result<(), ClientError> {
        self.call(cmd::FLUSH, 0, 0, Vec::new()).await.map(drop)
    }

    /// Lets the server free a range.
    pub async fn trim(&self, offset: u64, len: u32) -> Result<(), ClientError> {
        self.call(cmd::TRIM, offset, len, Vec::new()).await.map(drop)
    }

    /// Makes a range read as zeros.
    pub async fn write_zeroes(&self, offset: u64, len: u32) -> Result<(), ClientError> {
        self.call(cmd::WRITE_ZEROES, offset, len, Vec::new()).await.map(drop)
    }

    /// Consecutive extents from `offset` on: at least one, and perhaps less than `len` in all.
    /// A run counts as allocated unless the server says that it is a hole and reads as zeros.
    pub async fn extents(&self, offset: u64, len: u32) -> Result<Vec<Extent>, ClientError> {
        const UNALLOCATED: u32 = allocation::STATE_HOLE | allocation::STATE_ZERO;
        let descriptors = self.call(cmd::BLOCK_STATUS, offset, len, Vec::new()).await?;
        let extent = |mut fields: &[u8]| Extent {
            bytes: fields.get_u32(),
            allocated: fields.get_u32() & UNALLOCATED != UNALLOCATED,
        };
        Ok(descriptors.as_chunks::<8>().0.iter().map(|fields| extent(fields)).collect())
    }

    async fn call(&self, command: u16, offset: u64, len: u32, payload: Vec<u8>) -> Answer {
        let lost = || {
            let cause = self.lost.get().map_or("its runtime has stopped", String::as_str);
            ClientError::Disconnected(cause.to_owned())
        };
        let header = Header { flags: 0, command, cookie: 0, offset, len };
        let (answer, answered) = oneshot::channel();
        self.calls.send(Call { header, payload, answer }).await.map_err(|_| lost())?;
        answered.await.map_err(|_| lost())?
    }
}

/// A connection that is ready for requests, for the kernel's NBD driver to take over.
#[derive(Debug)]
#[non_exhaustive]
pub struct KernelSocket {
    /// In blocking mode. Its replies are simple ones, since the kernel knows no others.
    pub socket: std::os::unix::net::UnixStream,
    /// The export's size.
    pub size_bytes: u64,
    /// The export's transmission flags.
    pub flags: u16,
}

/// Opens `export` on the server at the Unix socket `path`, and sends no request.
pub async fn open_for_kernel(path: &Path, export: &str) -> Result<KernelSocket, ClientError> {
    let open = async {
        let mut stream = greet(UnixStream::connect(path).await?).await?;
        let opened = handshake::go(&mut stream, export).await?;
        let socket = stream.into_std()?;
        socket.set_nonblocking(false)?;
        Ok(opened.map(|it| KernelSocket { socket, size_bytes: it.size_bytes, flags: it.flags }))
    };
    in_time(&Address::Unix(path.to_owned()), open).await
}

/// The present size of an export on a server without TLS. The export is not opened.
pub async fn export_size_bytes(address: &Address, export: &str) -> Result<u64, ClientError> {
    let inquire = async {
        match address {
            Address::Tcp(address) => {
                handshake::inquire(greet(TcpStream::connect(address).await?).await?, export).await
            }
            Address::Unix(path) => {
                handshake::inquire(greet(UnixStream::connect(path).await?).await?, export).await
            }
        }
    };
    Ok(in_time(address, inquire).await?.size_bytes)
}

async fn in_time<T>(
    address: &Address,
    connect: impl Future<Output = io::Result<Result<T, ClientError>>>,
) -> Result<T, ClientError> {
    let outcome = tokio::time::timeout(CONNECT_TIMEOUT, connect).await;
    outcome
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
        .map_err(|error| ClientError::Connect(address.clone(), error.to_string()))?
}

fn payload_len(bytes: usize) -> Result<u32, ClientError> {
    let len = u32::try_from(bytes).ok().filter(|&len| len <= MAX_PAYLOAD_BYTES);
    len.ok_or(ClientError::TooLarge(bytes))
}

async fn read_metadata<S: AsyncRead + Unpin>(stream: &mut S, len: u32) -> io::Result<Vec<u8>> {
    if len as usize > MAX_METADATA_BYTES {
        return Err(wire::violation(format!("a reply without data has {len} bytes")));
    }
    let mut metadata = vec![0; len as usize];
    stream.read_exact(&mut metadata).await?;
    Ok(metadata)
}

/// A request that was sent, and its reply so far. Its key is its cookie.
struct Sent {
    header: Header,
    answer: oneshot::Sender<Answer>,
    data: Vec<u8>,
    received_bytes: usize,
    failure: Option<ClientError>,
}

/// The task that owns the socket.
async fn exchange<S: Socket>(
    stream: S,
    mut queue: mpsc::Receiver<Call>,
    lost: Arc<OnceLock<String>>,
) {
    let (reader, writer) = tokio::io::split(stream);
    let mut reader = BufReader::with_capacity(SOCKET_BUFFER_BYTES, reader);
    let writer = BufWriter::with_capacity(SOCKET_BUFFER_BYTES, writer);
    let sent = Mutex::new(Slab::new());
    let leave = CancellationToken::new();
    let receive = async {
        loop {
            match receive_reply(&mut reader, &sent).await {
                Err(error) => break error,
                // The protocol has a client disconnect when it hears this.
                Ok(errno::ESHUTDOWN) => {
                    lost.get_or_init(|| "the server is stopping".to_owned());
                    leave.cancel();
                }
                Ok(_) => {}
            }
        }
    };
    tokio::select! {
        // After a failed send, replies that are already on their way are still delivered.
        Ok(()) = send_calls(writer, &mut queue, &sent, &leave) => {}
        error = receive => {
            lost.get_or_init(|| match error.kind() {
                io::ErrorKind::UnexpectedEof => "the server closed it".to_owned(),
                _ => error.to_string(),
            });
        }
    }
}

async fn send_calls(
    mut writer: impl AsyncWrite + Unpin,
    queue: &mut mpsc::Receiver<Call>,
    sent: &Mutex<Slab<Sent>>,
    leave: &CancellationToken,
) -> io::Result<()> {
    while let Some(Some(Call { header, payload, answer })) =
        leave.run_until_cancelled(queue.recv()).await
    {
        let entry = Sent { header, answer, data: Vec::new(), received_bytes: 0, failure: None };
        let cookie = sent.lock().insert(entry) as u64;
        writer.write_all(&Header { cookie, ..header }.encode()).await?;
        writer.write_all(&payload).await?;
        if queue.is_empty() {
            writer.flush().await?;
        }
    }
    let disconnect = Header { flags: 0, command: cmd::DISC, cookie: 0, offset: 0, len: 0 };
    writer.write_all(&disconnect.encode()).await?;
    writer.shutdown().await
}

/// Reads one simple reply, or one chunk of a structured one. Returns its error number, or zero.
async fn receive_reply(
    reader: &mut (impl AsyncRead + Unpin),
    sent: &Mutex<Slab<Sent>>,
) -> io::Result<u32> {
    let (reply_magic, word) = (reader.read_u32().await?, reader.read_u32().await?);
    let key = reader.read_u64().await? as usize;
    let unknown = || wire::violation("a reply matches no request");
    let (header, mut data) = {
        let mut sent = sent.lock();
        let entry = sent.get_mut(key).ok_or_else(unknown)?;
        (entry.header, std::mem::take(&mut entry.data))
    };
    if header.command == cmd::READ && data.is_empty() {
        data = vec![0; header.len as usize];
    }
    let (is_last, content) = match reply_magic {
        magic::SIMPLE_REPLY if word == 0 => (true, Ok(0)),
        magic::SIMPLE_REPLY => (true, Err(request_error(word, &[]))),
        magic::STRUCTURED_REPLY => {
            let (flags, kind) = ((word >> 16) as u16, word as u16);
            let content = read_chunk(reader, kind, &header, &mut data).await?;
            (flags & REPLY_FLAG_DONE != 0, content)
        }
        _ => return Err(wire::violation("a reply does not start with a reply magic")),
    };
    let errno = if let Err(ClientError::Request { errno, .. }) = content { errno } else { 0 };
    let mut sent = sent.lock();
    let entry = &mut sent[key];
    entry.data = data;
    match content {
        Ok(bytes) => entry.received_bytes += bytes,
        Err(failure) => entry.failure = Some(failure),
    }
    if is_last {
        if entry.failure.is_none() && entry.received_bytes != entry.data.len() {
            return Err(wire::violation("the reply to a read does not cover its range"));
        }
        if entry.failure.is_none() && header.command == cmd::BLOCK_STATUS && entry.data.is_empty() {
            return Err(wire::violation("the reply to block status has no extent"));
        }
        let Sent { answer, data, failure, .. } = sent.remove(key);
        // The caller may have stopped waiting.
        let _ = answer.send(failure.map_or(Ok(data), Err));
    }
    Ok(errno)
}

/// Reads a chunk from its length on. Returns how much of `data`, which is for `request`, the
/// chunk covers, or the error that it reports. Block status puts its extents there.
async fn read_chunk(
    reader: &mut (impl AsyncRead + Unpin),
    kind: u16,
    request: &Header,
    data: &mut Vec<u8>,
) -> io::Result<Result<usize, ClientError>> {
    let len = reader.read_u32().await?;
    let data_bytes = data.len();
    let range = |at: u64, bytes: u32| {
        let start = at.checked_sub(request.offset).and_then(|start| usize::try_from(start).ok());
        start
            .map(|start| start..start.saturating_add(bytes as usize))
            .filter(|range| range.end <= data_bytes)
            .ok_or_else(|| wire::violation("a chunk lies outside its request"))
    };
    match (kind, len) {
        (reply_type::NONE, 0) => Ok(Ok(0)),
        (reply_type::OFFSET_DATA, 9..) => {
            let range = range(reader.read_u64().await?, len - 8)?;
            Ok(Ok(reader.read_exact(&mut data[range]).await?))
        }
        (reply_type::OFFSET_HOLE, 12) => {
            Ok(Ok(range(reader.read_u64().await?, reader.read_u32().await?)?.len()))
        }
        (reply_type::BLOCK_STATUS, 12..=MAX_STATUS_BYTES)
            if request.command == cmd::BLOCK_STATUS && data.is_empty() && len % 8 == 4 =>
        {
            let _context = reader.read_u32().await?;
            data.resize(len as usize - 4, 0);
            Ok(Ok(reader.read_exact(data).await?))
        }
        _ if kind & reply_type::ERROR_BIT != 0 => {
            let metadata = read_metadata(reader, len).await?;
            let mut fields = &metadata[..];
            let (errno, message_bytes) = (fields.try_get_u32()?, fields.try_get_u16()?);
            let message = fields.get(..message_bytes.into()).unwrap_or(fields);
            Ok(Err(request_error(errno, message)))
        }
        _ => Err(wire::violation(format!("a chunk has type {kind} and {len} bytes"))),
    }
}

fn request_error(errno: u32, message: &[u8]) -> ClientError {
    let message = match message {
        [] => io::Error::from_raw_os_error(errno as i32).kind().to_string(),
        _ => String::from_utf8_lossy(message).into(),
    };
    ClientError::Request { errno, message }
}
