//! The bytes that a client sends.
//!
//! One socket read brings in many small requests. A large payload goes around the inbox's own
//! memory, straight to the buffer that the drive will write from.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::read_ahead::MAX_READ_AHEAD_BYTES;
use super::wire::{self, Header};

/// Room for the 4 KiB writes of a deep queue.
const CAPACITY_BYTES: usize = 256 << 10;

/// From this size on, copying a payload costs more than a socket read of its own.
const DIRECT_BYTES: usize = 32 << 10;

/// How far to read ahead after a large payload, since another is likely to follow.
const CAUTIOUS_READ_BYTES: usize = 512;

/// Bytes that were read from the socket and not yet taken.
pub struct Inbox {
    memory: Vec<u8>,
    start: usize,
    end: usize,
    after_large_payload: bool,
    /// All that has been read so far.
    pub received_bytes: u64,
}

impl Inbox {
    pub fn new() -> Self {
        let memory = vec![0; CAPACITY_BYTES];
        Self { memory, start: 0, end: 0, after_large_payload: false, received_bytes: 0 }
    }

    /// Takes the next header, if all of it is here.
    pub fn take_header(&mut self) -> io::Result<Option<Header>> {
        let Some(bytes) = self.memory[self.start..self.end].first_chunk() else { return Ok(None) };
        let header = Header::decode(bytes)
            .ok_or_else(|| wire::violation("a request does not start with the request magic"))?;
        self.start += Header::BYTES;
        Ok(Some(header))
    }

    /// Takes up to `max_bytes`.
    pub fn take(&mut self, max_bytes: usize) -> &[u8] {
        let start = self.start;
        self.start += max_bytes.min(self.end - start);
        &self.memory[start..self.start]
    }

    /// Reads from the socket once, when everything that can be taken has been.
    ///
    /// `wanted` is where the next bytes belong, if they are payload. Returns how many went there
    /// and not to the inbox. The end of the stream is an error.
    pub fn poll_read<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
        wanted: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if wanted.len() >= DIRECT_BYTES {
            self.after_large_payload = true;
            let bytes = ready!(poll_read_some(cx, stream, wanted))?;
            self.received_bytes += bytes as u64;
            return Poll::Ready(Ok(bytes));
        }
        // What is left is less than a header.
        self.memory.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.memory.len() > CAPACITY_BYTES {
            self.memory.truncate(CAPACITY_BYTES);
            self.memory.shrink_to_fit();
        }
        let limit = match self.after_large_payload {
            true => wanted.len() + CAUTIOUS_READ_BYTES,
            false => CAPACITY_BYTES,
        };
        let bytes = ready!(poll_read_some(cx, stream, &mut self.memory[self.end..limit]))?;
        self.end += bytes;
        self.received_bytes += bytes as u64;
        // The tail of the payload may come alone, and the next header only after it.
        self.after_large_payload &= self.end <= wanted.len();
        Poll::Ready(Ok(0))
    }

    /// Reads on behind what has not been taken yet. Returns how many bytes it got. The end of the
    /// stream, or its failure, is left for [`Self::poll_read`] to meet.
    pub fn read_ahead<S: AsyncRead + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut S,
    ) -> usize {
        if self.start > 0 {
            self.memory.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let before = self.end;
        while self.end < MAX_READ_AHEAD_BYTES {
            if self.end == self.memory.len() {
                self.memory.resize(MAX_READ_AHEAD_BYTES.min(2 * self.end), 0);
            }
            match poll_read_some(cx, stream, &mut self.memory[self.end..]) {
                Poll::Ready(Ok(bytes)) => self.end += bytes,
                _ => break,
            }
        }
        self.received_bytes += (self.end - before) as u64;
        self.end - before
    }
}

fn poll_read_some<S: AsyncRead + Unpin>(
    cx: &mut Context<'_>,
    stream: &mut S,
    into: &mut [u8],
) -> Poll<io::Result<usize>> {
    let mut into = ReadBuf::new(into);
    ready!(Pin::new(stream).poll_read(cx, &mut into))?;
    Poll::Ready(match into.filled().len() {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        bytes => Ok(bytes),
    })
}
