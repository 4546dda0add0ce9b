//! The replies that wait for the socket, sent many to a vectored write and without copying data.
//!
//! A reply is queued only when its request has finished, so it is always a single chunk: an
//! error never follows data, and "don't fragment" holds for every read.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use super::request::{Failure, Payload};
use super::wire::{self, Header, REPLY_FLAG_DONE, allocation, cmd_flag, magic, reply_type};
use super::{Counts, Extent};
use crate::buffer::Buffer;

/// The most slices in one vectored write.
const MAX_SLICES: usize = 128;

/// Room for the header of a structured read, the longest on the path that must be fast.
type Head = SmallVec<[u8; 28]>;

/// Protocol bytes and then data. Either may be empty, but not both.
struct Segment {
    head: Head,
    data: Buffer,
}

impl Segment {
    fn bytes(&self) -> usize {
        self.head.len() + self.data.len()
    }
}

#[derive(Default)]
pub struct Outbox {
    structured: bool,
    counts: Arc<Counts>,
    segments: VecDeque<Segment>,
    /// The size of all the segments.
    bytes: usize,
    /// How much of the first segment has been sent.
    sent_bytes: usize,
    needs_flush: bool,
    /// All that the client has taken so far.
    pub taken_bytes: u64,
}

impl Outbox {
    pub fn new(structured: bool, counts: Arc<Counts>) -> Self {
        Self { structured, counts, ..Self::default() }
    }

    /// The waiting replies, with a read counted once for each of its pieces.
    pub fn pieces(&self) -> usize {
        self.segments.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether everything has been sent.
    pub fn is_idle(&self) -> bool {
        self.segments.is_empty() && !self.needs_flush
    }

    /// Forgets the waiting replies.
    pub fn clear(&mut self) {
        self.segments.clear();
        (self.bytes, self.sent_bytes, self.needs_flush) = (0, 0, false);
    }

    /// Success with nothing to carry. The simple form is allowed under either terms.
    pub fn push_done(&mut self, request: &Header) {
        self.push(simple_head(request, 0), Buffer::default());
    }

    pub fn push_data(&mut self, request: &Header, payload: Payload) {
        let mut head;
        if self.structured {
            head = chunk_head(request, reply_type::OFFSET_DATA, 8 + request.len as usize);
            head.extend_from_slice(&request.offset.to_be_bytes());
        } else {
            head = simple_head(request, 0);
        }
        for data in payload {
            self.push(std::mem::take(&mut head), data);
        }
    }

    pub fn push_extents(&mut self, request: &Header, mut extents: Vec<Extent>) {
        extents.dedup_by(|next, run| {
            let alike = next.allocated == run.allocated;
            if alike {
                run.bytes += next.bytes;
            }
            alike
        });
        if request.has(cmd_flag::REQ_ONE) {
            extents.truncate(1);
        }
        let mut head = chunk_head(request, reply_type::BLOCK_STATUS, 4 + 8 * extents.len());
        head.extend_from_slice(&allocation::CONTEXT_ID.to_be_bytes());
        for Extent { bytes, allocated } in extents {
            let state = if allocated { 0 } else { allocation::STATE_HOLE | allocation::STATE_ZERO };
            head.extend_from_slice(&bytes.to_be_bytes());
            head.extend_from_slice(&state.to_be_bytes());
        }
        self.push(head, Buffer::default());
    }

    pub fn push_failure(&mut self, request: &Header, failure: &Failure) {
        tracing::debug!(?request, failure.errno, failure.message, "a request failed");
        self.counts.note_error();
        if !self.structured {
            return self.push(simple_head(request, failure.errno), Buffer::default());
        }
        let message = wire::string(&failure.message);
        let mut head = chunk_head(request, reply_type::ERROR, 6 + message.len());
        head.extend_from_slice(&failure.errno.to_be_bytes());
        head.extend_from_slice(&(message.len() as u16).to_be_bytes());
        head.extend_from_slice(message.as_bytes());
        self.push(head, Buffer::default());
    }

    fn push(&mut self, head: Head, data: Buffer) {
        let segment = Segment { head, data };
        self.bytes += segment.bytes();
        self.segments.push_back(segment);
    }

    /// Sends until nothing waits or the socket is full.
    pub fn poll_send<S: AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
    ) -> Poll<io::Result<()>> {
        while !self.segments.is_empty() {
            match ready!(self.poll_write(cx, stream))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                bytes => self.advance(bytes),
            }
        }
        // A plain socket needs no flush, but a stream that encrypts does.
        if self.needs_flush {
            ready!(Pin::new(stream).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write<S: AsyncWrite + Unpin>(
        &self,
        cx: &mut Context<'_>,
        stream: &mut S,
    ) -> Poll<io::Result<usize>> {
        let parts = self.segments.iter().flat_map(|segment| [&segment.head[..], &segment.data[..]]);
        let mut slices: SmallVec<[IoSlice<'_>; MAX_SLICES]> = SmallVec::new();
        slices.extend(parts.filter(|part| !part.is_empty()).take(MAX_SLICES).map(IoSlice::new));
        let mut unsent = &mut slices[..];
        IoSlice::advance_slices(&mut unsent, self.sent_bytes);
        Pin::new(stream).poll_write_vectored(cx, unsent)
    }

    fn advance(&mut self, bytes: usize) {
        self.needs_flush = true;
        self.taken_bytes += bytes as u64;
        self.sent_bytes += bytes;
        while let Some(sent) = self.segments.pop_front_if(|first| first.bytes() <= self.sent_bytes)
        {
            self.sent_bytes -= sent.bytes();
            self.bytes -= sent.bytes();
        }
    }
}

fn simple_head(request: &Header, errno: u32) -> Head {
    let mut head = Head::new();
    head.extend_from_slice(&magic::SIMPLE_REPLY.to_be_bytes());
    head.extend_from_slice(&errno.to_be_bytes());
    head.extend_from_slice(&request.cookie.to_be_bytes());
    head
}

fn chunk_head(request: &Header, kind: u16, payload_bytes: usize) -> Head {
    let mut head = Head::new();
    head.extend_from_slice(&magic::STRUCTURED_REPLY.to_be_bytes());
    head.extend_from_slice(&REPLY_FLAG_DONE.to_be_bytes());
    head.extend_from_slice(&kind.to_be_bytes());
    head.extend_from_slice(&request.cookie.to_be_bytes());
    head.extend_from_slice(&(payload_bytes as u32).to_be_bytes());
    head
}
