//! The protocol's numbers, named as in its document without the `NBD_` prefix, and the request
//! header. Everything on the wire is big-endian.

use std::io;

use bytes::{Buf, BufMut};

/// The most that one read or write carries.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;

/// The longest name or message that the protocol allows.
pub const MAX_STRING_BYTES: usize = 4096;

pub mod magic {
    pub const GREETING: u64 = u64::from_be_bytes(*b"NBDMAGIC");
    pub const OPTION: u64 = u64::from_be_bytes(*b"IHAVEOPT");
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const SIMPLE_REPLY: u32 = 0x6744_6698;
    pub const STRUCTURED_REPLY: u32 = 0x668e_33ef;
}

/// The server's handshake flags. The client answers with the same bits.
pub mod handshake_flag {
    pub const FIXED_NEWSTYLE: u16 = 1 << 0;
    pub const NO_ZEROES: u16 = 1 << 1;
}

pub mod opt {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

pub mod rep {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const ERROR_BIT: u32 = 1 << 31;
    pub const ERR_UNSUP: u32 = ERROR_BIT + 1;
    pub const ERR_POLICY: u32 = ERROR_BIT + 2;
    pub const ERR_INVALID: u32 = ERROR_BIT + 3;
    /// The protocol's `ERR_PLATFORM`, for which this server has no other use.
    pub const ERR_SUPERSEDED: u32 = ERROR_BIT + 4;
    pub const ERR_TLS_REQD: u32 = ERROR_BIT + 5;
    pub const ERR_UNKNOWN: u32 = ERROR_BIT + 6;
    pub const ERR_SHUTDOWN: u32 = ERROR_BIT + 7;
    pub const ERR_TOO_BIG: u32 = ERROR_BIT + 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod transmission_flag {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const SEND_FLUSH: u16 = 1 << 2;
    pub const SEND_FUA: u16 = 1 << 3;
    pub const SEND_TRIM: u16 = 1 << 5;
    pub const SEND_WRITE_ZEROES: u16 = 1 << 6;
    pub const SEND_DF: u16 = 1 << 7;
    pub const CAN_MULTI_CONN: u16 = 1 << 8;
}

pub mod cmd {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISC: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod cmd_flag {
    pub const FUA: u16 = 1 << 0;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const DF: u16 = 1 << 2;
    pub const REQ_ONE: u16 = 1 << 3;
}

pub const REPLY_FLAG_DONE: u16 = 1 << 0;

pub mod reply_type {
    pub const NONE: u16 = 0;
    pub const OFFSET_DATA: u16 = 1;
    pub const OFFSET_HOLE: u16 = 2;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR_BIT: u16 = 1 << 15;
    pub const ERROR: u16 = ERROR_BIT + 1;
}

/// The one metadata context that the protocol itself defines.
pub mod allocation {
    pub const NAME: &[u8] = b"base:allocation";
    pub const NAMESPACE: &[u8] = b"base:";
    /// The server chooses this number.
    pub const CONTEXT_ID: u32 = 1;
    pub const STATE_HOLE: u32 = 1 << 0;
    pub const STATE_ZERO: u32 = 1 << 1;
}

pub mod errno {
    pub const EIO: u32 = 5;
    pub const EINVAL: u32 = 22;
    pub const ENOSPC: u32 = 28;
    pub const ESHUTDOWN: u32 = 108;
}

/// A request as the client sent it, unchecked.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub flags: u16,
    pub command: u16,
    /// The client's tag, which the reply repeats.
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Header {
    pub const BYTES: usize = 28;

    /// `None` if the bytes do not start with the request magic.
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let mut bytes = &bytes[..];
        (bytes.get_u32() == magic::REQUEST).then(|| Self {
            flags: bytes.get_u16(),
            command: bytes.get_u16(),
            cookie: bytes.get_u64(),
            offset: bytes.get_u64(),
            len: bytes.get_u32(),
        })
    }

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let mut rest = &mut bytes[..];
        rest.put_u32(magic::REQUEST);
        rest.put_u16(self.flags);
        rest.put_u16(self.command);
        rest.put_u64(self.cookie);
        rest.put_u64(self.offset);
        rest.put_u32(self.len);
        bytes
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// `text` as the protocol allows a string: without NUL, and cut to the longest length.
pub fn string(text: &str) -> String {
    let mut text = text.replace('\0', "\\0");
    text.truncate(text.floor_char_boundary(MAX_STRING_BYTES));
    text
}

/// The other side broke the protocol or a limit, in a way that ends the connection.
pub fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}
