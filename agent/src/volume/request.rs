//! What can be asked of a volume's owner.

use ballast_model::ids::DriveId;

use super::Serving;
use crate::buffer::Buffer;
use crate::drive::{Digest, Slot};
use crate::era::Losses;
use crate::error::IoError;
use crate::exclusion::Via;
use crate::nbd::Extent;

#[derive(Debug)]
pub(crate) enum VolumeRequest {
    /// Within one chunk.
    Read {
        offset: u64,
        len: u32,
    },
    /// Within one chunk.
    Write {
        offset: u64,
        data: Buffer,
        fua: bool,
    },
    /// The gateway has failed a client's flush for the first `reported` losses.
    Flush {
        reported: u64,
    },
    Trim {
        offset: u64,
        len: u32,
    },
    Zero {
        offset: u64,
        len: u32,
        allocate: bool,
    },
    Extents {
        offset: u64,
        len: u32,
    },
    /// The digest of the slots that the page map names on a drive.
    Tally(DriveId),
    /// Which of these slots on a drive the page map does not name, and never will.
    Orphans(DriveId, Vec<Slot>),
}

/// An answer. Each request fills the field that concerns it.
#[derive(Debug, Default)]
pub(crate) struct VolumeReply {
    pub data: Buffer,
    /// As they were after a flush, or before a change.
    pub losses: Losses,
    pub extents: Vec<Extent>,
    pub digest: Digest,
    pub orphans: Vec<Slot>,
}

impl VolumeRequest {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read { .. } => "read",
            Self::Write { .. } => "write",
            Self::Flush { .. } => "flush",
            Self::Trim { .. } => "trim",
            Self::Zero { .. } => "zero",
            Self::Extents { .. } => "extents",
            Self::Tally(_) => "tally",
            Self::Orphans(..) => "orphans",
        }
    }

    /// The offset and length of the bytes concerned.
    pub fn range(&self) -> Option<(u64, u32)> {
        match *self {
            Self::Write { offset, ref data, .. } => Some((offset, data.len() as u32)),
            Self::Read { offset, len }
            | Self::Trim { offset, len }
            | Self::Zero { offset, len, .. }
            | Self::Extents { offset, len } => Some((offset, len)),
            Self::Flush { .. } | Self::Tally(_) | Self::Orphans(..) => None,
        }
    }
}

impl Serving<'_> {
    /// Must run to its end, unless the request only reads or flushes.
    pub async fn answer(
        self,
        request: VolumeRequest,
        via: Via<'_>,
    ) -> Result<VolumeReply, IoError> {
        if let Some(exclusion) = self.objection(&request, via) {
            return Err(IoError::Excluded(Box::new(exclusion)));
        }
        let volume = self.volume;
        // The volume's size is the gateway's to check: it may hear of a resize before the owner.
        if let Some((offset, len)) = request.range()
            && offset.saturating_add(len.into()) > volume.node.page_size.max_volume_bytes()
        {
            return Err(IoError::Failed(format!("offset {offset} is past the end of any volume")));
        }
        let mut reply = VolumeReply::default();
        if !matches!(request, VolumeRequest::Read { .. }) {
            reply.losses = volume.state.lock().writes.losses();
        }
        // The rarer requests are boxed to keep this future small for reads and writes.
        match request {
            VolumeRequest::Read { offset, len } => reply.data = volume.read(offset, len).await?,
            VolumeRequest::Write { offset, data, fua } => volume.write(offset, data, fua).await?,
            VolumeRequest::Flush { reported } => {
                reply.losses = Box::pin(volume.flush(reported)).await?
            }
            VolumeRequest::Trim { offset, len } => Box::pin(volume.trim(offset, len)).await,
            VolumeRequest::Zero { offset, len, allocate } => {
                Box::pin(volume.zero(offset, len, allocate)).await?;
            }
            VolumeRequest::Extents { offset, len } => reply.extents = volume.extents(offset, len),
            VolumeRequest::Tally(drive) => reply.digest = volume.state.lock().map.digest(drive),
            VolumeRequest::Orphans(drive, slots) => reply.orphans = volume.orphans(drive, slots),
        }
        Ok(reply)
    }
}
