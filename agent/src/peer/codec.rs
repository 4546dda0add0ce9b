//! Requests and replies to and from their messages. Everything that is read is checked first.

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, PageIndex, SlotIndex, VolumeId};
use ballast_model::units::CHUNK_BYTES;
use ballast_proto::peer::request::Kind;
use ballast_proto::peer::{self as wire, FailureKind, SlotVerb, VolumeVerb};
use bytes::Bytes;

use crate::attachment::Attachment;
use crate::cluster_map::Owner;
use crate::drive::{Class, Digest, Fill, Label, Slot};
use crate::error::IoError;
use crate::slots::{SlotRange, SlotReply, SlotRequest};
use crate::volume::{Stamp, VolumeReply, VolumeRequest};
use crate::write_verifier::{Losses, WriteVerifier};
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;

pub(crate) fn id(bits: u128) -> Option<wire::Id> {
    Some(wire::Id { high: (bits >> 64) as u64, low: bits as u64 })
}

pub(crate) fn read_id(id: Option<wire::Id>) -> Result<u128, IoError> {
    let id = id.ok_or_else(|| malformed("lacks an ID"))?;
    Ok(u128::from(id.high) << 64 | u128::from(id.low))
}

pub(crate) fn malformed(what: &str) -> IoError {
    IoError::Failed(format!("a peer's message {what}"))
}

pub(crate) fn slot(slot: Slot) -> wire::Slot {
    let Label { volume, page, generation } = slot.label;
    wire::Slot {
        index: slot.index.0,
        volume: id(volume.as_u128()),
        page: page.0,
        generation: generation.0,
    }
}

pub(crate) fn read_slot(slot: wire::Slot) -> Result<Slot, IoError> {
    let label = Label {
        volume: VolumeId::from_u128(read_id(slot.volume)?),
        page: PageIndex(slot.page),
        generation: Generation(slot.generation),
    };
    Ok(Slot { index: SlotIndex(slot.index), label })
}

pub(crate) fn losses(Losses { found, reported }: Losses) -> Option<wire::Losses> {
    Some(wire::Losses { found, reported })
}

pub(crate) fn read_losses(losses: Option<wire::Losses>) -> Losses {
    let wire::Losses { found, reported } = losses.unwrap_or_default();
    Losses { found, reported: reported.min(found) }
}

pub(crate) fn stamp(Stamp { run, changes }: Stamp) -> wire::Stamp {
    wire::Stamp { run, changes }
}

pub(crate) fn read_stamp(wire::Stamp { run, changes }: wire::Stamp) -> Stamp {
    Stamp { run, changes }
}

pub(crate) fn read_attachment(
    attachment: Option<&wire::Attachment>,
) -> Result<Attachment, IoError> {
    Attachment::from_peer(attachment).map_err(|_| malformed("has a bad name"))
}

fn payload(data: Buffer) -> Bytes {
    if data.is_empty() { Bytes::new() } else { Bytes::from_owner(data) }
}

fn check_within_chunk(offset: u64, len: u32) -> Result<(), IoError> {
    let room = u64::from(CHUNK_BYTES) - offset % u64::from(CHUNK_BYTES);
    if (1..=room).contains(&len.into()) {
        Ok(())
    } else {
        Err(malformed("is not within one chunk"))
    }
}

fn read_payload(data: &[u8], offset: u64, len: u32) -> Result<Buffer, IoError> {
    check_within_chunk(offset, len)?;
    if data.len() != len as usize {
        return Err(malformed("holds the wrong number of bytes"));
    }
    Ok(Buffer::copy_of(offset, data))
}

/// The data that a request or its reply holds. It is at most a chunk, since more is refused.
pub(crate) fn data_bytes(request: &wire::Request) -> usize {
    let len = match &request.kind {
        Some(Kind::Slot(message)) => message.length,
        Some(Kind::Volume(message))
            if matches!(message.verb(), VolumeVerb::Read | VolumeVerb::Write) =>
        {
            message.length
        }
        Some(Kind::Labels(_) | Kind::Claims(_) | Kind::Deletions(_)) => CHUNK_BYTES,
        _ => 0,
    };
    len.min(CHUNK_BYTES) as usize
}

pub(crate) fn slot_request(drive: DriveId, request: SlotRequest) -> Kind {
    let mut message = wire::SlotRequest { drive: id(drive.as_u128()), ..Default::default() };
    let mut ranged = |range: SlotRange| {
        (message.offset, message.length) = (range.offset, range.len);
        message.set_class(write_class(range.class));
        Some(range.slot)
    };
    let unplaced = |label| Some(Slot { index: SlotIndex(0), label });
    let (verb, subject) = match request {
        SlotRequest::Read(range) => (SlotVerb::Read, ranged(range)),
        SlotRequest::Checksum(range) => (SlotVerb::Checksum, ranged(range)),
        SlotRequest::Write { range, data, fua } => {
            let subject = ranged(range);
            (message.data, message.fua) = (payload(data), fua);
            (SlotVerb::Write, subject)
        }
        SlotRequest::Reserve(label, Fill::Zeros) => (SlotVerb::ReserveZeroed, unplaced(label)),
        SlotRequest::Reserve(label, Fill::Copy) => (SlotVerb::ReserveForCopy, unplaced(label)),
        SlotRequest::Seal(slot) => (SlotVerb::Seal, Some(slot)),
        SlotRequest::Release(slot) => (SlotVerb::Release, Some(slot)),
        SlotRequest::Flush(class) => {
            message.set_class(write_class(class));
            (SlotVerb::Flush, None)
        }
    };
    message.set_verb(verb);
    message.slot = subject.map(slot);
    Kind::Slot(message)
}

fn write_class(class: Class) -> wire::Class {
    match class {
        Class::Host => wire::Class::Host,
        Class::Copy => wire::Class::Copy,
        Class::UrgentCopy => wire::Class::UrgentCopy,
    }
}

fn read_class(class: wire::Class) -> Option<Class> {
    [Class::Host, Class::Copy, Class::UrgentCopy].into_iter().find(|&it| write_class(it) == class)
}

pub(crate) fn read_slot_request(
    message: wire::SlotRequest,
) -> Result<(DriveId, SlotRequest), IoError> {
    let slot = || read_slot(message.slot.ok_or_else(|| malformed("names no slot"))?);
    let range = || {
        check_within_chunk(message.offset.into(), message.length)?;
        let class = read_class(message.class()).ok_or_else(|| malformed("has an unknown class"))?;
        Ok::<_, IoError>(SlotRange {
            slot: slot()?,
            offset: message.offset,
            len: message.length,
            class,
        })
    };
    let request = match message.verb() {
        SlotVerb::Read => SlotRequest::Read(range()?),
        SlotVerb::Checksum => SlotRequest::Checksum(range()?),
        SlotVerb::Write => SlotRequest::Write {
            range: range()?,
            data: read_payload(&message.data, message.offset.into(), message.length)?,
            fua: message.fua,
        },
        SlotVerb::ReserveZeroed => SlotRequest::Reserve(slot()?.label, Fill::Zeros),
        SlotVerb::ReserveForCopy => SlotRequest::Reserve(slot()?.label, Fill::Copy),
        SlotVerb::Seal => SlotRequest::Seal(slot()?),
        SlotVerb::Release => SlotRequest::Release(slot()?),
        SlotVerb::Flush => SlotRequest::Flush(read_class(message.class()).unwrap_or(Class::Host)),
        SlotVerb::Unspecified => return Err(malformed("has an unknown verb")),
    };
    Ok((DriveId::from_u128(read_id(message.drive)?), request))
}

pub(crate) fn slot_reply(reply: SlotReply) -> wire::Reply {
    let SlotReply { verifier, data, number } = reply;
    wire::Reply { verifier: verifier.0, data: payload(data), number, ..Default::default() }
}

/// `read` is the range whose bytes the reply must hold.
pub(crate) fn read_slot_reply(
    reply: wire::Reply,
    read: Option<SlotRange>,
) -> Result<SlotReply, IoError> {
    check_failure(reply.failure)?;
    let data = read.map(|range| read_payload(&reply.data, range.offset.into(), range.len));
    let data = data.transpose()?.unwrap_or_default();
    Ok(SlotReply { verifier: WriteVerifier(reply.verifier), data, number: reply.number })
}

/// The caller sets the owner epoch, which may differ from one try to the next.
pub(crate) fn volume_request(volume: VolumeId, request: VolumeRequest) -> wire::VolumeRequest {
    let mut message = wire::VolumeRequest { volume: id(volume.as_u128()), ..Default::default() };
    (message.offset, message.length) = request.range().unwrap_or_default();
    let verb = match request {
        VolumeRequest::Read { .. } => VolumeVerb::Read,
        VolumeRequest::Write { data, fua, .. } => {
            (message.data, message.fua) = (payload(data), fua);
            VolumeVerb::Write
        }
        VolumeRequest::Flush { reported } => {
            message.reported_losses = reported;
            VolumeVerb::Flush
        }
        VolumeRequest::Trim { .. } => VolumeVerb::Trim,
        VolumeRequest::Zero { allocate: false, .. } => VolumeVerb::Zero,
        VolumeRequest::Zero { allocate: true, .. } => VolumeVerb::ZeroAllocated,
        VolumeRequest::Extents { .. } => VolumeVerb::Extents,
        VolumeRequest::Tally(drive) => {
            message.drive = id(drive.as_u128());
            VolumeVerb::Tally
        }
        VolumeRequest::Orphans(drive, slots) => {
            message.drive = id(drive.as_u128());
            message.slots = slots.into_iter().map(slot).collect();
            VolumeVerb::Orphans
        }
    };
    message.set_verb(verb);
    message
}

pub(crate) fn read_volume_request(message: wire::VolumeRequest) -> Result<VolumeRequest, IoError> {
    let (offset, len, verb) = (message.offset, message.length, message.verb());
    let drive = || read_id(message.drive).map(DriveId::from_u128);
    Ok(match verb {
        VolumeVerb::Read => {
            check_within_chunk(offset, len)?;
            VolumeRequest::Read { offset, len }
        }
        VolumeVerb::Write => {
            let data = read_payload(&message.data, offset, len)?;
            VolumeRequest::Write { offset, data, fua: message.fua }
        }
        VolumeVerb::Flush => VolumeRequest::Flush { reported: message.reported_losses },
        VolumeVerb::Trim => VolumeRequest::Trim { offset, len },
        VolumeVerb::Zero => VolumeRequest::Zero { offset, len, allocate: false },
        VolumeVerb::ZeroAllocated => VolumeRequest::Zero { offset, len, allocate: true },
        VolumeVerb::Extents => VolumeRequest::Extents { offset, len },
        VolumeVerb::Tally => VolumeRequest::Tally(drive()?),
        VolumeVerb::Orphans => {
            let slots = message.slots.iter().copied().map(read_slot);
            VolumeRequest::Orphans(drive()?, slots.collect::<Result<_, _>>()?)
        }
        VolumeVerb::Unspecified => return Err(malformed("has an unknown verb")),
    })
}

pub(crate) fn volume_reply(reply: VolumeReply) -> wire::Reply {
    let extent =
        |extent: Extent| wire::Extent { length: extent.bytes, allocated: extent.allocated };
    wire::Reply {
        data: payload(reply.data),
        losses: losses(reply.losses),
        stamp: reply.stamp.map(stamp),
        extents: reply.extents.into_iter().map(extent).collect(),
        number: reply.digest.sum,
        slot_count: reply.digest.slots,
        orphans: reply.orphans.into_iter().map(slot).collect(),
        ..Default::default()
    }
}

pub(crate) fn read_volume_reply(
    reply: wire::Reply,
    request: &wire::VolumeRequest,
) -> Result<VolumeReply, IoError> {
    check_failure(reply.failure)?;
    // These go to an NBD client, which is promised extents that are not empty and do not overrun.
    let mut lengths = reply.extents.iter().map(|extent| u64::from(extent.length));
    if request.verb() == VolumeVerb::Extents
        && (lengths.clone().sum::<u64>() != u64::from(request.length)
            || lengths.any(|len| len == 0))
    {
        return Err(malformed("has extents that do not cover the range"));
    }
    let extent =
        |extent: wire::Extent| Extent { bytes: extent.length, allocated: extent.allocated };
    Ok(VolumeReply {
        data: match request.verb() {
            VolumeVerb::Read => read_payload(&reply.data, request.offset, request.length)?,
            _ => Buffer::default(),
        },
        losses: read_losses(reply.losses),
        stamp: reply.stamp.map(read_stamp),
        extents: reply.extents.into_iter().map(extent).collect(),
        digest: Digest { slots: reply.slot_count, sum: reply.number },
        orphans: reply.orphans.into_iter().map(read_slot).collect::<Result<_, _>>()?,
    })
}

pub(crate) fn failure(error: IoError) -> wire::Reply {
    let mut failure = wire::Failure { message: error.to_string(), ..Default::default() };
    let kind = match error {
        IoError::NoSpace(_) => FailureKind::NoSpace,
        IoError::DriveSought(_) => FailureKind::DriveSought,
        IoError::StaleSlot(_) => FailureKind::StaleSlot,
        IoError::Excluded(attachment) => {
            failure.attachment = Some(attachment.for_peer());
            FailureKind::Excluded
        }
        IoError::Overtaken(latest) => {
            failure.stamp = Some(stamp(latest));
            FailureKind::Overtaken
        }
        IoError::NotOwner(owner) => {
            if let Some(owner) = owner {
                (failure.owner, failure.owner_epoch) = (owner.node.into(), owner.owner_epoch.0);
            }
            FailureKind::NotOwner
        }
        IoError::Failed(_) => FailureKind::Unspecified,
    };
    failure.set_kind(kind);
    wire::Reply { failure: Some(failure), ..Default::default() }
}

fn check_failure(failure: Option<wire::Failure>) -> Result<(), IoError> {
    let Some(failure) = failure else { return Ok(()) };
    Err(match failure.kind() {
        FailureKind::NoSpace => IoError::NoSpace(failure.message),
        FailureKind::DriveSought => IoError::DriveSought(failure.message),
        FailureKind::StaleSlot => IoError::StaleSlot(failure.message),
        FailureKind::Excluded => {
            IoError::Excluded(Box::new(read_attachment(failure.attachment.as_ref())?))
        }
        FailureKind::Overtaken => IoError::Overtaken(read_stamp(failure.stamp.unwrap_or_default())),
        FailureKind::NotOwner => {
            let owner_epoch = OwnerEpoch(failure.owner_epoch);
            IoError::NotOwner(failure.owner.parse().ok().map(|node| Owner { node, owner_epoch }))
        }
        FailureKind::Unspecified => IoError::Failed(failure.message),
    })
}
