//! What can be asked of a volume's owner.

use ballast_model::ids::DriveId;

use super::{Serving, Stamp};
use crate::attachment::Via;
use crate::drive::{Digest, Slot};
use crate::error::IoError;
use crate::write_verifier::Losses;
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;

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
    /// The owner's latest, with extents and while several gateways change the volume.
    pub stamp: Option<Stamp>,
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
    /// Must run to its end, unless the request only reads or flushes. A request that is
    /// overtaken is left whole, to be sent again.
    pub async fn answer(
        self,
        request: &mut VolumeRequest,
        via: Via<'_>,
    ) -> Result<VolumeReply, IoError> {
        if let Some(attachment) = self.objection(request, via) {
            return Err(IoError::Excluded(Box::new(attachment)));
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
            let state = volume.state.lock();
            (reply.losses, reply.stamp) = (state.writes.losses(), state.order.latest_if_shared());
        }
        // The rarer requests are boxed to keep this future small for reads and writes.
        match *request {
            VolumeRequest::Read { offset, len } => reply.data = volume.read(offset, len).await?,
            VolumeRequest::Write { offset, ref mut data, fua } => {
                volume.write(offset, data, fua, via).await?
            }
            VolumeRequest::Flush { reported } => {
                reply.losses = Box::pin(volume.flush(reported)).await?
            }
            VolumeRequest::Trim { offset, len } => Box::pin(volume.trim(offset, len, via)).await?,
            VolumeRequest::Zero { offset, len, allocate } => {
                Box::pin(volume.zero(offset, len, allocate, via)).await?;
            }
            VolumeRequest::Extents { offset, len } => {
                reply.extents = volume.extents(offset, len);
                reply.stamp = Some(volume.state.lock().order.latest());
            }
            VolumeRequest::Tally(drive) => reply.digest = volume.state.lock().map.digest(drive),
            VolumeRequest::Orphans(drive, ref mut slots) => {
                reply.orphans = volume.orphans(drive, std::mem::take(slots))
            }
        }
        Ok(reply)
    }
}
