//! What can be asked of a volume's owner. Each request has its own type of reply, and a request or
//! a reply that comes from a peer is checked as it is decoded.

use ballast_model::ids::DriveId;
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;
use ballast_proto::peer::{self as wire, VolumeVerb};

use super::zero::Zeroing;
use super::{Serving, Volume};
use crate::drive::{Digest, Slot};
use crate::peer::codec;
use crate::types::{ChangeStamp, IoError, Losses, Via};

pub(crate) trait VolumeRequest: Sized + Send {
    type Reply: Send;

    /// Whether the volume's attachment applies to the request.
    const IS_FROM_CLIENT: bool = true;

    /// The offset and length of the bytes concerned.
    fn range(&self) -> Option<(u64, u32)> {
        None
    }

    /// A request that is overtaken is left whole, to be sent again.
    fn perform(
        &mut self,
        volume: &Volume,
        via: Via<'_>,
    ) -> impl Future<Output = Result<Self::Reply, IoError>> + Send;

    /// The caller names the volume, its owner epoch and the client.
    fn encode(self) -> wire::VolumeRequest;

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError>;

    fn encode_reply(reply: Self::Reply) -> wire::Reply;

    fn decode_reply(
        reply: wire::Reply,
        request: &wire::VolumeRequest,
    ) -> Result<Self::Reply, IoError>;
}

/// A request that changes nothing, so that it may be abandoned at any moment.
pub(crate) trait Query: VolumeRequest {}

impl Query for Tally {}
impl Query for Orphans {}

/// Within one chunk.
pub(crate) struct Read {
    pub offset: u64,
    pub len: u32,
}

/// Changes the volume's bytes. A write lies within one chunk.
pub(crate) enum Mutation {
    Write { offset: u64, data: Buffer, fua: bool },
    Trim { offset: u64, len: u32 },
    Zero { offset: u64, len: u32, allocate: bool },
}

/// The volume's state before a [`Mutation`].
pub(crate) struct Mutated {
    pub losses: Losses,
    /// The owner's latest, while several gateways change the volume.
    pub stamp: Option<ChangeStamp>,
}

pub(crate) struct Flush {
    /// The gateway has failed a client's flush for this many losses.
    pub reported: u64,
}

/// Asks which bytes have space, and for the owner's latest stamp.
pub(crate) struct Extents {
    pub offset: u64,
    pub len: u32,
}

/// Asks for the digest of the slots that the page map names on a drive.
pub(crate) struct Tally(pub DriveId);

/// Asks which of these slots on a drive the page map does not name, and never will.
pub(crate) struct Orphans(pub DriveId, pub Vec<Slot>);

impl Volume {
    pub fn check_range(&self, offset: u64, len: u32) -> Result<(), IoError> {
        match offset.saturating_add(len.into()) <= self.page_size.max_volume_bytes() {
            true => Ok(()),
            false => Err(IoError::Failed(format!("offset {offset} is past the end of any volume"))),
        }
    }
}

impl Serving<'_> {
    /// A [`Mutation`] must run to its end.
    pub async fn answer<R: VolumeRequest>(
        self,
        request: &mut R,
        via: Via<'_>,
    ) -> Result<R::Reply, IoError> {
        if R::IS_FROM_CLIENT && self.volume.is_replicated() {
            return Err(IoError::NotNow("the volume has just gained a replica".into()));
        }
        if R::IS_FROM_CLIENT
            && let Some(attachment) = self.objection(via)
        {
            return Err(IoError::Excluded(Box::new(attachment)));
        }
        // The volume's size is the gateway's to check: it may hear of a resize before the owner.
        request.range().map_or(Ok(()), |(offset, len)| self.volume.check_range(offset, len))?;
        request.perform(self.volume, via).await
    }

    /// Answers a peer's request. Must run to its end.
    pub async fn answer_peer(
        self,
        message: wire::VolumeRequest,
        via: Via<'_>,
    ) -> Result<wire::Reply, IoError> {
        match message.verb() {
            VolumeVerb::Read => self.answer_as::<Read>(message, via).await,
            VolumeVerb::Flush => self.answer_as::<Flush>(message, via).await,
            VolumeVerb::Extents => self.answer_as::<Extents>(message, via).await,
            VolumeVerb::Tally => self.answer_as::<Tally>(message, via).await,
            VolumeVerb::Orphans => self.answer_as::<Orphans>(message, via).await,
            _ => self.answer_as::<Mutation>(message, via).await,
        }
    }

    async fn answer_as<R: VolumeRequest>(
        self,
        message: wire::VolumeRequest,
        via: Via<'_>,
    ) -> Result<wire::Reply, IoError> {
        self.answer(&mut R::decode(message)?, via).await.map(R::encode_reply)
    }
}

fn for_range(verb: VolumeVerb, offset: u64, length: u32) -> wire::VolumeRequest {
    wire::VolumeRequest { verb: verb.into(), offset, length, ..Default::default() }
}

fn for_drive(verb: VolumeVerb, drive: DriveId) -> wire::VolumeRequest {
    wire::VolumeRequest { drive: codec::id(drive.as_u128()), ..for_range(verb, 0, 0) }
}

impl VolumeRequest for Read {
    type Reply = Buffer;

    fn range(&self) -> Option<(u64, u32)> {
        Some((self.offset, self.len))
    }

    async fn perform(&mut self, volume: &Volume, _: Via<'_>) -> Result<Self::Reply, IoError> {
        volume.read(self.offset, self.len).await
    }

    fn encode(self) -> wire::VolumeRequest {
        for_range(VolumeVerb::Read, self.offset, self.len)
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        codec::check_within_chunk(message.offset, message.length)?;
        Ok(Self { offset: message.offset, len: message.length })
    }

    fn encode_reply(data: Self::Reply) -> wire::Reply {
        wire::Reply { data: codec::payload(data), ..Default::default() }
    }

    fn decode_reply(
        reply: wire::Reply,
        request: &wire::VolumeRequest,
    ) -> Result<Self::Reply, IoError> {
        codec::read_payload(&reply.data, request.offset, request.length)
    }
}

impl VolumeRequest for Mutation {
    type Reply = Mutated;

    fn range(&self) -> Option<(u64, u32)> {
        Some(match *self {
            Self::Write { offset, ref data, .. } => (offset, data.len() as u32),
            Self::Trim { offset, len } | Self::Zero { offset, len, .. } => (offset, len),
        })
    }

    async fn perform(&mut self, volume: &Volume, via: Via<'_>) -> Result<Self::Reply, IoError> {
        let before = {
            let state = volume.state.lock();
            Mutated { losses: state.writes.losses(), stamp: state.order.latest_if_shared() }
        };
        // The rarer requests are boxed to keep this future small for writes.
        match *self {
            Self::Write { offset, ref mut data, fua } => {
                volume.write(offset, data, fua, via).await?
            }
            Self::Trim { offset, len } => {
                Box::pin(volume.zero(offset, len, Zeroing::Trim, via)).await?
            }
            Self::Zero { offset, len, allocate } => {
                let kind = if allocate { Zeroing::Allocated } else { Zeroing::Sparse };
                Box::pin(volume.zero(offset, len, kind, via)).await?
            }
        }
        Ok(before)
    }

    fn encode(self) -> wire::VolumeRequest {
        let (offset, len) = self.range().unwrap_or_default();
        let message = |verb| for_range(verb, offset, len);
        match self {
            Self::Write { data, fua, .. } => wire::VolumeRequest {
                data: codec::payload(data),
                fua,
                ..message(VolumeVerb::Write)
            },
            Self::Trim { .. } => message(VolumeVerb::Trim),
            Self::Zero { allocate: false, .. } => message(VolumeVerb::Zero),
            Self::Zero { allocate: true, .. } => message(VolumeVerb::ZeroAllocated),
        }
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        let (offset, len, fua) = (message.offset, message.length, message.fua);
        Ok(match message.verb() {
            VolumeVerb::Write => {
                Self::Write { offset, data: codec::read_payload(&message.data, offset, len)?, fua }
            }
            VolumeVerb::Trim => Self::Trim { offset, len },
            VolumeVerb::Zero => Self::Zero { offset, len, allocate: false },
            VolumeVerb::ZeroAllocated => Self::Zero { offset, len, allocate: true },
            _ => return Err(codec::malformed("has an unknown verb")),
        })
    }

    fn encode_reply(Mutated { losses, stamp }: Self::Reply) -> wire::Reply {
        wire::Reply { stamp: stamp.map(codec::stamp), ..Flush::encode_reply(losses) }
    }

    fn decode_reply(reply: wire::Reply, _: &wire::VolumeRequest) -> Result<Self::Reply, IoError> {
        let stamp = reply.stamp.map(codec::read_stamp);
        Ok(Mutated { losses: codec::read_losses(reply.losses), stamp })
    }
}

impl VolumeRequest for Flush {
    type Reply = Losses;

    async fn perform(&mut self, volume: &Volume, _: Via<'_>) -> Result<Self::Reply, IoError> {
        Box::pin(volume.flush(self.reported)).await
    }

    fn encode(self) -> wire::VolumeRequest {
        wire::VolumeRequest { reported_losses: self.reported, ..for_range(VolumeVerb::Flush, 0, 0) }
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        Ok(Self { reported: message.reported_losses })
    }

    fn encode_reply(losses: Self::Reply) -> wire::Reply {
        wire::Reply { losses: codec::losses(losses), ..Default::default() }
    }

    fn decode_reply(reply: wire::Reply, _: &wire::VolumeRequest) -> Result<Self::Reply, IoError> {
        Ok(codec::read_losses(reply.losses))
    }
}

impl VolumeRequest for Extents {
    type Reply = (Vec<Extent>, Option<ChangeStamp>);

    fn range(&self) -> Option<(u64, u32)> {
        Some((self.offset, self.len))
    }

    async fn perform(&mut self, volume: &Volume, _: Via<'_>) -> Result<Self::Reply, IoError> {
        let extents = volume.extents(self.offset, self.len);
        Ok((extents, Some(volume.state.lock().order.latest())))
    }

    fn encode(self) -> wire::VolumeRequest {
        for_range(VolumeVerb::Extents, self.offset, self.len)
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        Ok(Self { offset: message.offset, len: message.length })
    }

    fn encode_reply((extents, stamp): Self::Reply) -> wire::Reply {
        let extent = |it: Extent| wire::Extent { length: it.bytes, allocated: it.allocated };
        let extents = extents.into_iter().map(extent).collect();
        wire::Reply { extents, stamp: stamp.map(codec::stamp), ..Default::default() }
    }

    fn decode_reply(
        reply: wire::Reply,
        request: &wire::VolumeRequest,
    ) -> Result<Self::Reply, IoError> {
        // These go to an NBD client, which is promised extents that are not empty and do not overrun.
        let mut lengths = reply.extents.iter().map(|extent| u64::from(extent.length));
        if lengths.clone().sum::<u64>() != u64::from(request.length) || lengths.any(|len| len == 0)
        {
            return Err(codec::malformed("has extents that do not cover the range"));
        }
        let extent = |it: wire::Extent| Extent { bytes: it.length, allocated: it.allocated };
        Ok((reply.extents.into_iter().map(extent).collect(), reply.stamp.map(codec::read_stamp)))
    }
}

impl VolumeRequest for Tally {
    type Reply = Digest;
    const IS_FROM_CLIENT: bool = false;

    async fn perform(&mut self, volume: &Volume, _: Via<'_>) -> Result<Self::Reply, IoError> {
        Ok(volume.state.lock().map.digest(self.0))
    }

    fn encode(self) -> wire::VolumeRequest {
        for_drive(VolumeVerb::Tally, self.0)
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        codec::read_drive(message.drive).map(Self)
    }

    fn encode_reply(digest: Self::Reply) -> wire::Reply {
        wire::Reply { number: digest.sum, slot_count: digest.slots, ..Default::default() }
    }

    fn decode_reply(reply: wire::Reply, _: &wire::VolumeRequest) -> Result<Self::Reply, IoError> {
        Ok(Digest { slots: reply.slot_count, sum: reply.number })
    }
}

impl VolumeRequest for Orphans {
    type Reply = Vec<Slot>;
    const IS_FROM_CLIENT: bool = false;

    async fn perform(&mut self, volume: &Volume, _: Via<'_>) -> Result<Self::Reply, IoError> {
        Ok(volume.orphans(self.0, std::mem::take(&mut self.1)))
    }

    fn encode(self) -> wire::VolumeRequest {
        let slots = self.1.into_iter().map(codec::slot).collect();
        wire::VolumeRequest { slots, ..for_drive(VolumeVerb::Orphans, self.0) }
    }

    fn decode(message: wire::VolumeRequest) -> Result<Self, IoError> {
        let slots = message.slots.into_iter().map(codec::read_slot);
        Ok(Self(codec::read_drive(message.drive)?, slots.collect::<Result<_, _>>()?))
    }

    fn encode_reply(slots: Self::Reply) -> wire::Reply {
        wire::Reply { orphans: slots.into_iter().map(codec::slot).collect(), ..Default::default() }
    }

    fn decode_reply(reply: wire::Reply, _: &wire::VolumeRequest) -> Result<Self::Reply, IoError> {
        reply.orphans.into_iter().map(codec::read_slot).collect()
    }
}
