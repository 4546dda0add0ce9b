//! One direction of a connection, as frames: a kind, a big-endian `u32` length, and that many bytes.
//!
//! | Kind | Holds |
//! |---|---|
//! | 1, message | One protobuf message |
//! | 2, end | A gRPC status code in one byte, and then its text. Nothing follows |
//! | 3, heartbeat | Nothing. It tells a quiet peer from one that is frozen or cut off |
//! | 4, message in two parts | A `u32` length, a message of that length without its [`Framed::tail`], and the tail |
//!
//! Only an end with the code 0 ends the messages in good order, so a connection that breaks is
//! never taken for a complete one.

use std::marker::PhantomData;
use std::time::Duration;
use std::{io, mem};

use ballast_proto::peer::{self as wire, request::Kind};
use ballast_tls::Credentials;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::{Stream, StreamExt, stream};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};
use tonic::{Code, Status};

use crate::peer::{BATCH_BYTES, Received};

const MESSAGE: u8 = 1;
const END: u8 = 2;
const HEARTBEAT: u8 = 3;
const SPLIT_MESSAGE: u8 = 4;

const HEADER_BYTES: usize = 5;
pub(super) const MAX_FRAME_BYTES: usize = 4 << 20;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// A peer is given up when this many intervals pass without a byte from it. They are counted and
/// not timed, so that a pause of this process is not held against the peer.
const MAX_SILENT_INTERVALS: u32 = 5;

/// The least room for a read from the socket.
const READ_BYTES: usize = 64 << 10;

/// A message whose bulk can go to the socket without being copied.
pub(crate) trait Framed: Message + Default + 'static {
    /// Its last payload. A batch closes with its first large one.
    fn tail(&mut self) -> Option<&mut Bytes> {
        None
    }
}

impl Framed for wire::ExchangeRequest {
    fn tail(&mut self) -> Option<&mut Bytes> {
        match self.requests.last_mut()?.kind.as_mut()? {
            Kind::Slot(request) => Some(&mut request.data),
            Kind::Volume(request) => Some(&mut request.data),
            Kind::Replica(request) => Some(&mut request.data),
            _ => None,
        }
    }
}

impl Framed for wire::ExchangeResponse {
    fn tail(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.replies.last_mut()?.data)
    }
}

impl Framed for wire::AdoptRequest {}
impl Framed for wire::AdoptResponse {}

fn heartbeats() -> Interval {
    let mut heartbeats = interval_at(Instant::now() + HEARTBEAT_INTERVAL, HEARTBEAT_INTERVAL);
    heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    heartbeats
}

fn begin_frame(frame: &mut Vec<u8>, kind: u8, bytes: usize) {
    frame.clear();
    frame.put_u8(kind);
    frame.put_u32(bytes as u32);
}

/// Puts the start of a message's frame into `frame`, and returns the rest.
fn encode(mut message: impl Framed, frame: &mut Vec<u8>) -> io::Result<Bytes> {
    let tail = message.tail().filter(|tail| tail.len() >= BATCH_BYTES).map(mem::take);
    let bytes = message.encoded_len();
    if let Some(tail) = &tail {
        begin_frame(frame, SPLIT_MESSAGE, size_of::<u32>() + bytes + tail.len());
        frame.put_u32(bytes as u32);
    } else {
        begin_frame(frame, MESSAGE, bytes);
    }
    frame.reserve(bytes);
    message.encode(frame)?;
    Ok(tail.unwrap_or_default())
}

fn decode_split<M: Framed>(mut frame: Bytes) -> Option<M> {
    let bytes = Some(frame.try_get_u32().ok()? as usize).filter(|&bytes| bytes <= frame.len())?;
    let mut message = M::decode(frame.split_to(bytes)).ok()?;
    *message.tail()? = frame;
    Some(message)
}

/// Sends messages until they end or fail, and then says which. One is taken only when the one
/// before it has been written.
pub(crate) async fn send<M: Framed>(
    writer: &mut (impl AsyncWrite + Unpin),
    mut messages: impl Stream<Item = Result<M, Status>> + Unpin,
) -> io::Result<()> {
    let (mut frame, mut heartbeats, mut is_idle) = (Vec::new(), heartbeats(), false);
    loop {
        let mut tail = Bytes::new();
        tokio::select! {
            biased;
            next = messages.next() => match next {
                Some(Ok(message)) => (tail, is_idle) = (encode(message, &mut frame)?, false),
                Some(Err(status)) => return end(writer, &status).await,
                None => return end(writer, &Status::ok("")).await,
            },
            _ = heartbeats.tick() => {
                if mem::replace(&mut is_idle, true) {
                    frame = Vec::new();
                }
                begin_frame(&mut frame, HEARTBEAT, 0);
            }
        }
        writer.write_all_buf(&mut Buf::chain(&frame[..], tail)).await?;
        writer.flush().await?;
    }
}

pub(crate) async fn end(writer: &mut (impl AsyncWrite + Unpin), status: &Status) -> io::Result<()> {
    let mut frame = Vec::new();
    begin_frame(&mut frame, END, 1 + status.message().len());
    frame.put_u8(status.code() as u8);
    frame.put_slice(status.message().as_bytes());
    writer.write_all(&frame).await?;
    writer.flush().await
}

/// Reads messages. Their payloads are views of its memory, which it uses again once they are gone.
pub(crate) struct Reader<R, M> {
    socket: R,
    unread: BytesMut,
    /// Takes turns with `unread`, whose last messages may still be in use when it is full.
    spare: BytesMut,
    heartbeats: Interval,
    /// Whether nothing but a heartbeat has come since the one before it.
    is_idle: bool,
    messages: PhantomData<fn() -> M>,
}

impl<R, M> Reader<R, M>
where
    R: AsyncRead + Unpin + Send + 'static,
    M: Framed,
{
    pub fn new(socket: R) -> Self {
        let (unread, spare, messages) = Default::default();
        Self { socket, unread, spare, heartbeats: heartbeats(), is_idle: false, messages }
    }

    pub fn into_socket(self) -> R {
        self.socket
    }

    /// The rest of the messages. Nothing follows an error.
    pub fn into_stream(self) -> Received<M> {
        let next = async |mut reader: Box<Self>| {
            Ok(reader.next(MAX_FRAME_BYTES).await?.map(|message| (message, reader)))
        };
        stream::try_unfold(Box::new(self), next).boxed()
    }

    /// `None` at an end in good order.
    pub async fn next(&mut self, max_bytes: usize) -> Result<Option<M>, Status> {
        loop {
            match self.next_frame(max_bytes).await? {
                (kind @ (MESSAGE | SPLIT_MESSAGE), bytes) => {
                    self.is_idle = false;
                    let message =
                        if kind == MESSAGE { M::decode(bytes).ok() } else { decode_split(bytes) };
                    return message.map(Some).ok_or_else(foreign);
                }
                (HEARTBEAT, _) => {
                    if mem::replace(&mut self.is_idle, true) {
                        (self.unread, self.spare) = (self.unread[..].into(), BytesMut::new());
                    }
                }
                (_, bytes) => {
                    let (&code, text) = bytes.split_first().ok_or_else(foreign)?;
                    return match Code::from_i32(code.into()) {
                        Code::Ok => Ok(None),
                        code => Err(Status::new(code, String::from_utf8_lossy(text))),
                    };
                }
            }
        }
    }

    async fn next_frame(&mut self, max_bytes: usize) -> Result<(u8, Bytes), Status> {
        self.fill(HEADER_BYTES).await?;
        let (kind, bytes) = (self.unread.get_u8(), self.unread.get_u32() as usize);
        if !matches!(kind, MESSAGE | END | HEARTBEAT | SPLIT_MESSAGE) {
            return Err(foreign());
        } else if bytes > max_bytes {
            let why = format!("a message of {bytes} bytes is past the limit of {max_bytes}");
            return Err(Status::out_of_range(why));
        }
        self.fill(bytes).await?;
        Ok((kind, self.unread.split_to(bytes).freeze()))
    }

    /// Reads until `bytes` are unread.
    async fn fill(&mut self, bytes: usize) -> Result<(), Status> {
        if self.unread.len() < bytes && self.unread.capacity() < bytes.max(READ_BYTES) {
            self.spare.clear();
            self.spare.reserve(bytes + READ_BYTES);
            self.spare.extend_from_slice(&self.unread);
            mem::swap(&mut self.unread, &mut self.spare);
        }
        let mut silent_intervals = 0;
        while self.unread.len() < bytes {
            // What is read past a large frame would have to be copied to the other buffer.
            let wanted_bytes = bytes - self.unread.len() + READ_BYTES;
            let mut room = (&mut self.unread).limit(wanted_bytes);
            tokio::select! {
                biased;
                read = self.socket.read_buf(&mut room) => match read {
                    Ok(0) => return Err(Status::unavailable("the connection was closed")),
                    Ok(_) => silent_intervals = 0,
                    Err(error) => {
                        let error = Credentials::explain_late_refusal(error);
                        return Err(Status::unavailable(error.to_string()));
                    }
                },
                _ = self.heartbeats.tick() => silent_intervals += 1,
            }
            if silent_intervals >= MAX_SILENT_INTERVALS {
                return Err(Status::unavailable("it has fallen silent"));
            }
        }
        Ok(())
    }
}

fn foreign() -> Status {
    Status::invalid_argument("it does not speak the agents' protocol")
}
