//! A small NBD client, for the demo, trace replay and tests.
//!
//! Calls from any number of clones share one connection and overlap on it. Dropping a call leaves
//! the connection sound, though the request may still take effect. The client does not reconnect:
//! once the connection is lost, every call fails with the cause.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ballast_tls::{Credentials, Expected, Protocol, Role, TlsStream};
use bytes::{Buf, BufMut};
use parking_lot::Mutex;
use slab::Slab;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Address;
use super::wire::{self, Header, MAX_PAYLOAD_BYTES, MAX_STRING_BYTES, REPLY_FLAG_DONE};
use super::wire::{cmd, errno, handshake_flag, info, magic, opt, rep, reply_type};

/// How long a server has to accept the connection and finish the handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// The calls that wait for the socket. Further ones wait to join them.
const MAX_QUEUED_CALLS: usize = 128;

/// The buffer in each direction, which gathers small requests and replies.
const SOCKET_BUFFER_BYTES: usize = 64 << 10;

/// The most that a reply holds besides data: a string and a few numbers.
const MAX_NOTE_BYTES: usize = 2 * MAX_STRING_BYTES;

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
        let outcome = tokio::time::timeout(CONNECT_TIMEOUT, connect).await;
        outcome
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
            .map_err(|error| ClientError::Connect(address.clone(), error.to_string()))?
    }

    async fn start<S>(mut stream: S, export: &str) -> io::Result<Result<Self, ClientError>>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        Ok(negotiate(&mut stream, export).await?.map(|size_bytes| {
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

fn payload_len(bytes: usize) -> Result<u32, ClientError> {
    let len = u32::try_from(bytes).ok().filter(|&len| len <= MAX_PAYLOAD_BYTES);
    len.ok_or(ClientError::TooLarge(bytes))
}

async fn greet<S: AsyncRead + AsyncWrite + Unpin>(mut stream: S) -> io::Result<S> {
    if stream.read_u64().await? != magic::GREETING
        || stream.read_u64().await? != magic::OPTION
        || stream.read_u16().await? & handshake_flag::FIXED_NEWSTYLE == 0
    {
        return Err(wire::violation("the greeting is not that of fixed newstyle NBD"));
    }
    stream.write_u32(handshake_flag::FIXED_NEWSTYLE.into()).await?;
    Ok(stream)
}

/// A server that declines is left, since its answer may be forged to get plain text.
async fn start_tls(mut stream: TcpStream, tls: &Credentials) -> io::Result<TlsStream<TcpStream>> {
    match ask(&mut stream, opt::STARTTLS, &[]).await? {
        Ok(_) => tls.connect(stream, Protocol::Nbd, &Expected::Role(Role::Agent)).await,
        Err(cause) => Err(wire::violation(format!("it declines TLS: {cause}"))),
    }
}

/// Returns the export's size, or the server's refusal.
async fn negotiate<S>(stream: &mut S, export: &str) -> io::Result<Result<u64, ClientError>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let go = [&(export.len() as u32).to_be_bytes(), export.as_bytes(), &[0, 0]].concat();
    let mut size_bytes = None;
    for (option, data) in [(opt::STRUCTURED_REPLY, &[][..]), (opt::GO, &go)] {
        match ask(stream, option, data).await? {
            Ok(given) => size_bytes = given,
            Err(cause) => return Ok(Err(ClientError::Refused(cause))),
        }
    }
    size_bytes.map(Ok).ok_or_else(|| wire::violation("the server did not give the export's size"))
}

/// Sends an option. Returns any size that the replies give, or ends the handshake at a refusal.
async fn ask<S>(stream: &mut S, option: u32, data: &[u8]) -> io::Result<Result<Option<u64>, String>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    send_option(stream, option, data).await?;
    let mut size_bytes = None;
    loop {
        if stream.read_u64().await? != magic::OPTION_REPLY || stream.read_u32().await? != option {
            return Err(wire::violation("a reply is not to the option that was sent"));
        }
        let (kind, len) = (stream.read_u32().await?, stream.read_u32().await?);
        let note = read_note(stream, len).await?;
        if kind == rep::ACK {
            return Ok(Ok(size_bytes));
        } else if kind & rep::ERROR_BIT != 0 {
            // The refusal is the news, whether or not the server hears the goodbye.
            let _ = send_option(stream, opt::ABORT, &[]).await;
            let _ = stream.shutdown().await;
            return Ok(Err(String::from_utf8_lossy(&note).into()));
        } else if kind == rep::INFO
            && let Some(mut fields) = note.strip_prefix(&info::EXPORT.to_be_bytes())
        {
            size_bytes = Some(fields.try_get_u64()?);
        }
    }
}

async fn send_option<S>(stream: &mut S, option: u32, data: &[u8]) -> io::Result<()>
where
    S: AsyncWrite + Unpin,
{
    let mut message = Vec::new();
    message.put_u64(magic::OPTION);
    message.put_u32(option);
    message.put_u32(data.len() as u32);
    message.put_slice(data);
    stream.write_all(&message).await?;
    stream.flush().await
}

async fn read_note<S: AsyncRead + Unpin>(stream: &mut S, len: u32) -> io::Result<Vec<u8>> {
    if len as usize > MAX_NOTE_BYTES {
        return Err(wire::violation(format!("a reply without data has {len} bytes")));
    }
    let mut note = vec![0; len as usize];
    stream.read_exact(&mut note).await?;
    Ok(note)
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
async fn exchange<S>(stream: S, mut queue: mpsc::Receiver<Call>, lost: Arc<OnceLock<String>>)
where
    S: AsyncRead + AsyncWrite,
{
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
    let goodbye = Header { flags: 0, command: cmd::DISC, cookie: 0, offset: 0, len: 0 };
    writer.write_all(&goodbye.encode()).await?;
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
            let content = read_chunk(reader, kind, header.offset, &mut data).await?;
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
        let Sent { answer, data, failure, .. } = sent.remove(key);
        // The caller may have stopped waiting.
        let _ = answer.send(failure.map_or(Ok(data), Err));
    }
    Ok(errno)
}

/// Reads a chunk from its length on. Returns how much of `data`, which belongs at `offset`, the
/// chunk covers, or the error that it reports.
async fn read_chunk(
    reader: &mut (impl AsyncRead + Unpin),
    kind: u16,
    offset: u64,
    data: &mut [u8],
) -> io::Result<Result<usize, ClientError>> {
    let len = reader.read_u32().await?;
    let data_bytes = data.len();
    let range = |at: u64, bytes: u32| {
        let start = at.checked_sub(offset).and_then(|start| usize::try_from(start).ok());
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
        _ if kind & reply_type::ERROR_BIT != 0 => {
            let note = read_note(reader, len).await?;
            let mut fields = &note[..];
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
