//! What a request must satisfy, how it is cut into pieces, and how a piece runs on an export.

use ballast_model::units::CHUNK_BYTES;
use smallvec::SmallVec;

use super::handshake::Terms;
use super::wire::{Header, MAX_PAYLOAD_BYTES, cmd, cmd_flag, errno};
use super::{Export, ExportError, Extent};
use crate::buffer::Buffer;

/// The data of a read or a write, one buffer to a piece. An unaligned 1 MiB has three.
pub type Payload = SmallVec<[Buffer; 3]>;

/// A command that the server runs and answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Flush,
    Trim,
    WriteZeroes,
    BlockStatus,
}

/// A request that passed [`check`].
#[derive(Debug, Clone, Copy)]
pub struct Request {
    pub command: Command,
    pub header: Header,
}

/// An error reply.
#[derive(Debug)]
pub struct Failure {
    pub errno: u32,
    pub message: String,
}

impl From<ExportError> for Failure {
    fn from(error: ExportError) -> Self {
        match error {
            ExportError::NoSpace(message) => Self { errno: errno::ENOSPC, message },
            ExportError::Io(message) => Self { errno: errno::EIO, message },
        }
    }
}

/// Accepts a request, or gives the error that the protocol asks for.
pub fn check(header: Header, terms: Terms, size_bytes: u64) -> Result<Request, Failure> {
    let invalid = |message: String| Err(Failure { errno: errno::EINVAL, message });
    let Header { offset, len, .. } = header;
    let (command, own_flags) = match header.command {
        cmd::READ if terms.structured_replies => (Command::Read, cmd_flag::DF),
        cmd::READ => (Command::Read, 0),
        cmd::WRITE => (Command::Write, 0),
        cmd::FLUSH => (Command::Flush, 0),
        cmd::TRIM => (Command::Trim, 0),
        cmd::WRITE_ZEROES => (Command::WriteZeroes, cmd_flag::NO_HOLE),
        cmd::BLOCK_STATUS if terms.block_status => (Command::BlockStatus, cmd_flag::REQ_ONE),
        cmd::BLOCK_STATUS => return invalid("base:allocation was not selected".to_owned()),
        other => return invalid(format!("command {other} is not supported")),
    };
    let request = Request { command, header };
    // FUA is valid on every command, and known clients set it where it means nothing.
    let stray_flags = header.flags & !(own_flags | cmd_flag::FUA);
    if stray_flags != 0 {
        invalid(format!("flags {stray_flags:#x} do not apply to command {}", header.command))
    } else if command == Command::Flush {
        match (offset, len) {
            (0, 0) => Ok(request),
            _ => invalid("the offset and length of a flush must be zero".to_owned()),
        }
    } else if len == 0 {
        invalid("the length is zero".to_owned())
    } else if len > MAX_PAYLOAD_BYTES && matches!(command, Command::Read | Command::Write) {
        invalid(format!("{len} bytes are more than the {MAX_PAYLOAD_BYTES} of one request"))
    } else if offset.checked_add(len.into()).is_none_or(|end| end > size_bytes) {
        let writes = matches!(command, Command::Write | Command::WriteZeroes);
        Err(Failure {
            errno: if writes { errno::ENOSPC } else { errno::EINVAL },
            message: format!("{len} bytes at {offset} pass the end of the volume at {size_bytes}"),
        })
    } else {
        Ok(request)
    }
}

/// The pieces and the payload bytes that a request takes up if it is accepted.
///
/// Reads and writes are cut at multiples of `CHUNK_BYTES`. Anything else is one piece.
pub fn footprint(header: &Header) -> (usize, usize) {
    match (header.command, header.len) {
        (cmd::READ | cmd::WRITE, len @ 1..=MAX_PAYLOAD_BYTES) => {
            let lead_bytes = (header.offset % u64::from(CHUNK_BYTES)) as u32;
            ((lead_bytes + len).div_ceil(CHUNK_BYTES) as usize, len as usize)
        }
        _ => (1, 0),
    }
}

impl Request {
    pub fn piece_count(&self) -> usize {
        footprint(&self.header).0
    }

    /// The bytes that the request or its reply carries.
    pub fn payload_bytes(&self) -> usize {
        footprint(&self.header).1
    }

    /// The offset and length of one piece.
    pub fn piece(&self, index: usize) -> (u64, u32) {
        let Header { offset, len, .. } = self.header;
        if self.piece_count() == 1 {
            return (offset, len);
        }
        let chunk_bytes = u64::from(CHUNK_BYTES);
        let chunk_start = (offset / chunk_bytes + index as u64) * chunk_bytes;
        let start = chunk_start.max(offset);
        let end = chunk_start.saturating_add(chunk_bytes).min(offset + u64::from(len));
        (start, (end - start) as u32)
    }
}

/// What a piece yields.
pub enum Outcome {
    Done,
    Data(Buffer),
    Extents(Vec<Extent>),
}

/// Runs one piece of a request. Only a write uses `data`.
pub async fn run_piece<X: Export>(
    export: &X,
    request: Request,
    index: usize,
    data: Buffer,
) -> Result<Outcome, ExportError> {
    let (offset, len) = request.piece(index);
    let fua = request.header.has(cmd_flag::FUA);
    match request.command {
        Command::Read => return export.read(offset, len).await.map(Outcome::Data),
        Command::Write => export.write(offset, data, fua).await?,
        Command::Flush => export.flush().await?,
        Command::Trim => {
            export.trim(offset, len).await?;
            if fua {
                export.flush().await?;
            }
        }
        Command::WriteZeroes => {
            export.write_zeroes(offset, len, request.header.has(cmd_flag::NO_HOLE)).await?;
            if fua {
                export.flush().await?;
            }
        }
        Command::BlockStatus => return export.extents(offset, len).await.map(Outcome::Extents),
    }
    Ok(Outcome::Done)
}
