//! The values that peers' messages share, to and from the wire. Everything that is read is checked.

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, PageIndex, ReplicaId, SlotIndex};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use ballast_proto::peer::request::Kind;
use ballast_proto::peer::{self as wire, FailureKind, VolumeVerb};
use bytes::Bytes;

use crate::drive::{Label, Slot};
use crate::types::{Attachment, ChangeStamp, IoError, Losses, Owner};

pub(crate) fn id(bits: u128) -> Option<wire::Id> {
    Some(wire::Id { high: (bits >> 64) as u64, low: bits as u64 })
}

pub(crate) fn read_id(id: Option<wire::Id>) -> Result<u128, IoError> {
    let id = id.ok_or_else(|| malformed("lacks an ID"))?;
    Ok(u128::from(id.high) << 64 | u128::from(id.low))
}

pub(crate) fn read_drive(id: Option<wire::Id>) -> Result<DriveId, IoError> {
    read_id(id).map(DriveId::from_u128)
}

pub(crate) fn read_volume(id: Option<wire::Id>) -> Result<ReplicaId, IoError> {
    read_id(id).map(ReplicaId::from_u128)
}

pub(crate) fn volume_ids(volumes: &[ReplicaId]) -> Vec<wire::Id> {
    volumes.iter().filter_map(|volume| id(volume.as_u128())).collect()
}

pub(crate) fn read_volume_ids(ids: &[wire::Id]) -> Result<Vec<ReplicaId>, IoError> {
    ids.iter().map(|&id| read_volume(Some(id))).collect()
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
        volume: read_volume(slot.volume)?,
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

pub(crate) fn stamp(ChangeStamp { run, changes }: ChangeStamp) -> wire::Stamp {
    wire::Stamp { run, changes }
}

pub(crate) fn read_stamp(wire::Stamp { run, changes }: wire::Stamp) -> ChangeStamp {
    ChangeStamp { run, changes }
}

pub(crate) fn read_attachment(
    attachment: Option<&wire::Attachment>,
) -> Result<Attachment, IoError> {
    Attachment::from_peer(attachment).map_err(|_| malformed("has a bad name"))
}

pub(crate) fn payload(data: Buffer) -> Bytes {
    if data.is_empty() { Bytes::new() } else { Bytes::from_owner(data) }
}

pub(crate) fn check_within_chunk(offset: u64, len: u32) -> Result<(), IoError> {
    let room = u64::from(CHUNK_BYTES) - offset % u64::from(CHUNK_BYTES);
    if (1..=room).contains(&len.into()) {
        Ok(())
    } else {
        Err(malformed("is not within one chunk"))
    }
}

pub(crate) fn check_payload(data: &[u8], offset: u64, len: u32) -> Result<(), IoError> {
    check_within_chunk(offset, len)?;
    if data.len() != len as usize {
        return Err(malformed("holds the wrong number of bytes"));
    }
    Ok(())
}

pub(crate) fn read_payload(data: &[u8], offset: u64, len: u32) -> Result<Buffer, IoError> {
    check_payload(data, offset, len).map(|()| Buffer::copy_of(offset, data))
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
        Some(Kind::Replica(message)) => message.data.len() as u32,
        Some(Kind::Labels(_) | Kind::Claims(_) | Kind::Deletions(_)) => CHUNK_BYTES,
        _ => 0,
    };
    len.min(CHUNK_BYTES) as usize
}

/// The message that accepts a session. Its one reply says that the callee keeps the sessions of
/// different drives apart. A callee of format 1 sends none, and a caller of format 1 ignores it.
pub(crate) fn acceptance() -> wire::ExchangeResponse {
    wire::ExchangeResponse { replies: vec![wire::Reply::default()] }
}

pub(crate) fn is_from_format_1(acceptance: &wire::ExchangeResponse) -> bool {
    acceptance.replies.is_empty()
}

pub(crate) fn failure(error: IoError) -> wire::Reply {
    let mut failure = wire::Failure { message: error.to_string(), ..Default::default() };
    let kind = match error {
        IoError::NoSpace(_) => FailureKind::NoSpace,
        IoError::NoSpaceDuringCopy(_) => {
            failure.copy_under_way = true;
            FailureKind::NoSpace
        }
        IoError::DriveSought(_) => FailureKind::DriveSought,
        IoError::NotNow(_) => FailureKind::NotNow,
        IoError::Fenced(_) => FailureKind::Fenced,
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

pub(crate) fn check_failure(mut reply: wire::Reply) -> Result<wire::Reply, IoError> {
    let Some(failure) = reply.failure.take() else { return Ok(reply) };
    Err(match failure.kind() {
        FailureKind::NoSpace if failure.copy_under_way => {
            IoError::NoSpaceDuringCopy(failure.message)
        }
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
        FailureKind::NotNow => IoError::NotNow(failure.message),
        FailureKind::Fenced => IoError::Fenced(failure.message),
        FailureKind::Unspecified => IoError::Failed(failure.message),
    })
}
