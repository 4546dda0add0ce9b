//! A file's bytes behind a buffer of fixed size, to be looked at, taken as records or cut into
//! lines without copying.

use std::io::{self, Read};

use super::Problem;

/// The longest line. It leaves room for a path of the greatest length in an fio log.
pub const MAX_LINE_BYTES: usize = 8 << 10;

/// Holds the largest blktrace event and the sample that detection reads.
const BUFFER_BYTES: usize = 128 << 10;

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// One line, without its ending or a byte-order mark.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub text: &'a [u8],
    /// False for a last line without an ending, which may be whole or cut short.
    pub ended: bool,
}

pub struct Input {
    bytes: Box<dyn Read + Send>,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    exhausted: bool,
    consumed_bytes: u64,
}

impl Input {
    pub fn new(bytes: impl Read + Send + 'static) -> Self {
        let buffer = vec![0; BUFFER_BYTES].into();
        Self {
            bytes: Box::new(bytes),
            buffer,
            start: 0,
            end: 0,
            exhausted: false,
            consumed_bytes: 0,
        }
    }

    pub fn consumed_bytes(&self) -> u64 {
        self.consumed_bytes
    }

    /// The next `len` bytes, or all that are left.
    #[inline]
    pub fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.end - self.start < len && !self.exhausted {
            self.refill(len)?;
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + len)])
    }

    /// Like [`Self::peek`], and moves past the bytes.
    #[inline]
    pub fn take_bytes(&mut self, len: usize) -> io::Result<&[u8]> {
        let len = self.peek(len)?.len();
        Ok(self.advance(len))
    }

    /// The next line, which ends in LF, CRLF or CR.
    #[inline]
    pub fn line(&mut self) -> Result<Line<'_>, Problem> {
        let ahead = self.peek(MAX_LINE_BYTES + 2)?;
        let ending = memchr::memchr2(b'\n', b'\r', ahead);
        let len = ending.unwrap_or(ahead.len());
        if len > MAX_LINE_BYTES {
            return Err(Problem::LongLine);
        }
        let ending_len = match ahead[len..] {
            [] => 0,
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        let text = &self.advance(len + ending_len)[..len];
        // Joining files leaves their marks at the start of later lines too.
        let text = text.strip_prefix(UTF8_BOM).unwrap_or(text);
        Ok(Line { text, ended: ending.is_some() })
    }

    #[inline]
    fn advance(&mut self, len: usize) -> &[u8] {
        self.start += len;
        self.consumed_bytes += len as u64;
        &self.buffer[self.start - len..self.start]
    }

    fn refill(&mut self, len: usize) -> io::Result<()> {
        assert!(len <= BUFFER_BYTES);
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < len && !self.exhausted {
            match self.bytes.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.exhausted = true,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Lets a decoder sit on top of an input that has been looked at.
impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let bytes = self.take_bytes(out.len().min(BUFFER_BYTES))?;
        out[..bytes.len()].copy_from_slice(bytes);
        Ok(bytes.len())
    }
}
