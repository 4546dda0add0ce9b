//! A client that sends whatever bytes it is told to, over a pipe in memory.

use std::sync::Arc;
use std::time::Duration;

use ballast_tls::HandshakeLimiter;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::memory::Memory;
use crate::server::{Accepted, Server};

/// The big-endian bytes of numbers, one after another.
macro_rules! be {
    ($($number:expr),*) => { [$(&$number.to_be_bytes()[..]),*].concat() };
}
pub(super) use be;

pub const EXPORT_NAME: u32 = 1;
pub const ABORT: u32 = 2;
pub const LIST: u32 = 3;
pub const STARTTLS: u32 = 5;
pub const INFO: u32 = 6;
pub const GO: u32 = 7;
pub const STRUCTURED_REPLY: u32 = 8;
pub const LIST_META_CONTEXT: u32 = 9;
pub const SET_META_CONTEXT: u32 = 10;

pub const ACK: u32 = 1;
pub const UNSUP: u32 = (1 << 31) + 1;
pub const INVALID: u32 = (1 << 31) + 3;
pub const TLS_REQD: u32 = (1 << 31) + 5;
pub const UNKNOWN: u32 = (1 << 31) + 6;
pub const TOO_BIG: u32 = (1 << 31) + 9;

/// An odd size, so that headers and payloads are cut at every kind of place.
const PIPE_BYTES: usize = 100_003;

pub struct Raw {
    pub pipe: DuplexStream,
    pub memory: Arc<Memory>,
    pub shutdown: CancellationToken,
    pub server: JoinHandle<()>,
}

/// A reply in the transmission phase.
#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Simple { errno: u32, cookie: u64 },
    Chunk { kind: u16, cookie: u64, payload: Vec<u8> },
}

/// With the clock paused, returns once every other task has done all that it can.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

pub fn string(text: &str) -> Vec<u8> {
    [be!(text.len() as u32), text.into()].concat()
}

pub fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &be!(number, data.len() as u32)[..], data].concat()
}

pub fn go_data(name: &str) -> Vec<u8> {
    [string(name), be!(0_u16)].concat()
}

pub fn queries(name: &str, queries: &[&str]) -> Vec<u8> {
    let list = queries.iter().flat_map(|query| string(query)).collect();
    [string(name), be!(queries.len() as u32), list].concat()
}

pub fn request(command: u16, flags: u16, cookie: u64, offset: u64, len: u32) -> Vec<u8> {
    be!(0x2560_9513_u32, flags, command, cookie, offset, len)
}

impl Raw {
    /// A connection on which the client has answered the greeting with `flags`.
    pub async fn greeted(flags: u32) -> Self {
        let memory = Memory::new();
        Self::greeted_by(&Arc::new(Server::new(Arc::new(memory.clone()), None)), memory, flags)
            .await
    }

    /// The same, as one of a server's connections.
    pub async fn greeted_by(
        server: &Arc<Server<Arc<Memory>>>,
        memory: Arc<Memory>,
        flags: u32,
    ) -> Self {
        let ((pipe, far_end), shutdown) = (tokio::io::duplex(PIPE_BYTES), CancellationToken::new());
        let accepted = Accepted::begin(&HandshakeLimiter::new(1), &shutdown).await;
        let server = tokio::spawn(Arc::clone(server).serve_plain(far_end, accepted));
        let mut raw = Self { pipe, memory, shutdown, server };
        assert_eq!(raw.take(18).await, b"NBDMAGICIHAVEOPT\x00\x03");
        raw.send(&be!(flags)).await;
        raw
    }

    /// A connection to `a` with simple replies.
    pub async fn simple() -> Self {
        let mut raw = Self::greeted(3).await;
        assert_eq!(raw.verdict(GO, &go_data("a")).await, ACK);
        raw
    }

    /// A connection to `a` with structured replies and block status.
    pub async fn structured() -> Self {
        let mut raw = Self::greeted(3).await;
        assert_eq!(raw.verdict(STRUCTURED_REPLY, &[]).await, ACK);
        assert_eq!(raw.verdict(SET_META_CONTEXT, &queries("a", &["base:allocation"])).await, ACK);
        assert_eq!(raw.verdict(GO, &go_data("a")).await, ACK);
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.pipe.write_all(bytes).await.unwrap();
    }

    pub async fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let read = tokio::time::timeout(Duration::from_secs(60), self.pipe.read_exact(&mut bytes));
        read.await.expect("the server sent too little").unwrap();
        bytes
    }

    async fn take_u32(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).await.try_into().unwrap())
    }

    /// Asserts that the server closes at once, with nothing more to say.
    pub async fn expect_close(&mut self) {
        let mut rest = Vec::new();
        let read = tokio::time::timeout(Duration::from_secs(2), self.pipe.read_to_end(&mut rest));
        assert_eq!(read.await.expect("the connection stays open").unwrap(), 0);
    }

    pub async fn send_option(&mut self, number: u32, data: &[u8]) {
        self.send(&option(number, data)).await;
    }

    /// The type and data of each reply to an option, up to the final one.
    pub async fn option_replies(&mut self, option: u32) -> Vec<(u32, Vec<u8>)> {
        let mut replies = Vec::new();
        loop {
            assert_eq!(self.take(12).await, be!(0x3_e889_0455_65a9_u64, option));
            let (kind, len) = (self.take_u32().await, self.take_u32().await);
            replies.push((kind, self.take(len as usize).await));
            if kind == ACK || kind >= 1 << 31 {
                return replies;
            }
        }
    }

    pub async fn option(&mut self, option: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.send_option(option, data).await;
        self.option_replies(option).await
    }

    /// The type of the final reply to an option.
    pub async fn verdict(&mut self, option: u32, data: &[u8]) -> u32 {
        self.option(option, data).await.pop().unwrap().0
    }

    /// The next reply, without the data that follows a simple one.
    pub async fn reply(&mut self) -> Reply {
        let (magic, word) = (self.take_u32().await, self.take_u32().await);
        let cookie = u64::from_be_bytes(self.take(8).await.try_into().unwrap());
        if magic == 0x6744_6698 {
            return Reply::Simple { errno: word, cookie };
        }
        assert_eq!((magic, word >> 16), (0x668e_33ef, 1), "not the last chunk of a reply");
        let len = self.take_u32().await;
        Reply::Chunk { kind: word as u16, cookie, payload: self.take(len as usize).await }
    }

    /// The number and message of the next reply, which is an error chunk.
    pub async fn error_chunk(&mut self) -> (u32, String) {
        let Reply::Chunk { kind: 32769, payload, .. } = self.reply().await else {
            panic!("not an error chunk");
        };
        assert_eq!(payload[4..6], be!(payload.len() as u16 - 6));
        let errno = u32::from_be_bytes(payload[..4].try_into().unwrap());
        (errno, String::from_utf8(payload[6..].to_vec()).unwrap())
    }
}

impl crate::listener::Transport for tokio::io::DuplexStream {
    fn socket(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        None
    }
}
