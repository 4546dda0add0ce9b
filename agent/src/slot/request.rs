//! What can be asked of a drive's holder. Each request has its own type of reply, and a request or
//! a reply that comes from a peer is checked as it is decoded.

use std::ops::Range;

use ballast_model::ids::{ReplicaId, SlotIndex};
use ballast_nbd::buffer::Buffer;
use ballast_proto::peer::{self as wire, SlotVerb};

use super::Drives;
use crate::drive::{Class, Drive, DriveError, Fill, Label, Slot};
use crate::peer::codec;
use crate::types::{IoError, WriteVerifier};

pub(crate) trait SlotRequest: Sized + Send {
    type Output: Output;

    fn perform(
        self,
        drives: &Drives,
        drive: &Drive,
    ) -> impl Future<Output = Result<Self::Output, DriveError>> + Send;

    /// The caller names the drive.
    fn encode(self) -> wire::SlotRequest;

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError>;

    /// The bytes that cross the network when the drive is a peer's.
    fn payload(&self) -> Option<SlotRange> {
        None
    }

    /// Whether it waits for the copy budgets.
    fn is_throttled(&self) -> bool {
        self.payload().is_some_and(|range| range.class == Class::Copy)
    }

    /// The volume that gets a new slot.
    fn reserves_for(&self) -> Option<ReplicaId> {
        None
    }

    /// Whether it helps to put a new page on the drive.
    fn adds_page(&self) -> bool {
        self.reserves_for().is_some()
    }
}

/// What a request yields.
pub(crate) trait Output: Sized + Send {
    fn encode(self) -> wire::Reply;

    fn decode(reply: wire::Reply, request: &wire::SlotRequest) -> Result<Self, IoError>;
}

pub(crate) struct Reply<T> {
    /// The write verifier under which the holder did the work.
    pub verifier: WriteVerifier,
    pub output: T,
}

impl<T: Output> Reply<T> {
    pub fn encode(self) -> wire::Reply {
        wire::Reply { verifier: self.verifier.0, ..self.output.encode() }
    }

    pub fn decode(reply: wire::Reply, request: &wire::SlotRequest) -> Result<Self, IoError> {
        Ok(Self { verifier: WriteVerifier(reply.verifier), output: T::decode(reply, request)? })
    }
}

/// Part of a slot, within one chunk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SlotRange {
    pub slot: Slot,
    pub offset: u32,
    pub len: u32,
    pub class: Class,
}

impl SlotRange {
    fn encode(self, verb: SlotVerb) -> wire::SlotRequest {
        let Self { slot, offset, len: length, class } = self;
        wire::SlotRequest { offset, length, class: encode_class(class), ..about(slot, verb) }
    }

    fn decode(message: &wire::SlotRequest) -> Result<Self, IoError> {
        codec::check_within_chunk(message.offset.into(), message.length)?;
        let class =
            decode_class(message).ok_or_else(|| codec::malformed("has an unknown class"))?;
        Ok(Self { slot: decode_slot(message)?, offset: message.offset, len: message.length, class })
    }
}

fn about(slot: Slot, verb: SlotVerb) -> wire::SlotRequest {
    wire::SlotRequest { verb: verb.into(), slot: Some(codec::slot(slot)), ..Default::default() }
}

fn decode_slot(message: &wire::SlotRequest) -> Result<Slot, IoError> {
    codec::read_slot(message.slot.ok_or_else(|| codec::malformed("names no slot"))?)
}

/// An agent of format 1 answers with the same words, by which its peers know it.
pub(super) fn unknown_verb() -> IoError {
    codec::malformed("has an unknown verb")
}

fn encode_class(class: Class) -> i32 {
    match class {
        Class::Host => wire::Class::Host.into(),
        Class::Copy => wire::Class::Copy.into(),
        Class::UrgentCopy => wire::Class::UrgentCopy.into(),
    }
}

fn decode_class(message: &wire::SlotRequest) -> Option<Class> {
    [Class::Host, Class::Copy, Class::UrgentCopy]
        .into_iter()
        .find(|&it| encode_class(it) == message.class)
}

pub(crate) struct Read(pub SlotRange);

pub(crate) struct Write {
    pub range: SlotRange,
    pub data: Buffer,
    pub fua: bool,
}

/// Reads, and yields the [`checksum`] of the bytes.
pub(crate) struct Checksum(pub SlotRange);

pub(crate) struct Reserve(pub Label, pub Fill);

/// See [`Drive::zero`].
pub(crate) struct Zero {
    pub slot: Slot,
    pub bytes: Range<u32>,
    pub discard: bool,
}

/// The requests that yield nothing.
pub(crate) enum Command {
    Seal(Slot),
    Release(Slot),
    Flush(Class),
    /// See [`Drive::probe`].
    Probe(ReplicaId),
}

/// Whether the drive came to a host's request from another volume's. It then had to seek, even if
/// the request follows its own volume's last.
pub(crate) struct BrokeRun(pub bool);

impl BrokeRun {
    fn by(range: SlotRange, drive: &Drive) -> Self {
        Self(range.class == Class::Host && drive.changes_volume(range.slot))
    }
}

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}

impl SlotRequest for Read {
    type Output = (Buffer, BrokeRun);

    async fn perform(self, _: &Drives, drive: &Drive) -> Result<Self::Output, DriveError> {
        let (at, broke_run) = (self.0, BrokeRun::by(self.0, drive));
        Ok((drive.read(at.slot, at.offset, at.len, at.class).await?, broke_run))
    }

    fn encode(self) -> wire::SlotRequest {
        self.0.encode(SlotVerb::Read)
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        SlotRange::decode(&message).map(Self)
    }

    fn payload(&self) -> Option<SlotRange> {
        Some(self.0)
    }
}

impl SlotRequest for Write {
    type Output = BrokeRun;

    async fn perform(self, drives: &Drives, drive: &Drive) -> Result<BrokeRun, DriveError> {
        let (at, broke_run) = (self.range, BrokeRun::by(self.range, drive));
        drive.write(at.slot, at.offset, self.data, at.class).await?;
        if self.fua {
            drives.flush(drive, at.class).await?;
        }
        Ok(broke_run)
    }

    fn encode(self) -> wire::SlotRequest {
        let (data, fua) = (codec::payload(self.data), self.fua);
        wire::SlotRequest { data, fua, ..self.range.encode(SlotVerb::Write) }
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        let range = SlotRange::decode(&message)?;
        let data = codec::read_payload(&message.data, range.offset.into(), range.len)?;
        Ok(Self { range, data, fua: message.fua })
    }

    fn payload(&self) -> Option<SlotRange> {
        Some(self.range)
    }
}

impl SlotRequest for Checksum {
    type Output = u64;

    async fn perform(self, _: &Drives, drive: &Drive) -> Result<u64, DriveError> {
        Ok(checksum(&drive.read(self.0.slot, self.0.offset, self.0.len, self.0.class).await?))
    }

    fn encode(self) -> wire::SlotRequest {
        self.0.encode(SlotVerb::Checksum)
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        SlotRange::decode(&message).map(Self)
    }

    fn is_throttled(&self) -> bool {
        self.0.class == Class::Copy
    }
}

impl SlotRequest for Reserve {
    type Output = SlotIndex;

    async fn perform(self, drives: &Drives, drive: &Drive) -> Result<SlotIndex, DriveError> {
        Box::pin(drives.last_slots.reserve(drive, self.0, self.1)).await
    }

    fn encode(self) -> wire::SlotRequest {
        let (verb, offset, length) = match self.1 {
            Fill::Zeros => (SlotVerb::ReserveZeroed, 0, 0),
            Fill::ZerosForWriteAt(offset) => (SlotVerb::ReserveZeroed, offset, 1),
            Fill::Copy => (SlotVerb::ReserveForCopy, 0, 0),
        };
        let slot = Slot { index: SlotIndex(0), label: self.0 };
        wire::SlotRequest { offset, length, ..about(slot, verb) }
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        let fill = match (message.verb(), message.length) {
            (SlotVerb::ReserveForCopy, _) => Fill::Copy,
            (_, 0) => Fill::Zeros,
            _ => Fill::ZerosForWriteAt(message.offset),
        };
        Ok(Self(decode_slot(&message)?.label, fill))
    }

    fn reserves_for(&self) -> Option<ReplicaId> {
        Some(self.0.volume)
    }
}

impl SlotRequest for Zero {
    type Output = bool;

    async fn perform(self, drives: &Drives, drive: &Drive) -> Result<bool, DriveError> {
        let emptied = Box::pin(drive.zero(self.slot, self.bytes, self.discard)).await?;
        if emptied {
            drives.stamps.follow_change(drive);
        }
        Ok(emptied)
    }

    fn encode(self) -> wire::SlotRequest {
        let verb = if self.discard { SlotVerb::Discard } else { SlotVerb::Zero };
        let (offset, length) = (self.bytes.start, self.bytes.len() as u32);
        wire::SlotRequest { offset, length, ..about(self.slot, verb) }
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        let end = message.offset.checked_add(message.length);
        let bytes =
            message.offset..end.ok_or_else(|| codec::malformed("is not within one page"))?;
        Ok(Self {
            slot: decode_slot(&message)?,
            bytes,
            discard: message.verb() == SlotVerb::Discard,
        })
    }
}

impl SlotRequest for Command {
    type Output = ();

    async fn perform(self, drives: &Drives, drive: &Drive) -> Result<(), DriveError> {
        match self {
            Self::Seal(slot) => Box::pin(drive.seal(slot)).await,
            Self::Release(slot) => Box::pin(drive.release(slot)).await,
            Self::Flush(class) => drives.flush(drive, class).await,
            Self::Probe(volume) => Box::pin(drive.probe(volume)).await,
        }
    }

    fn encode(self) -> wire::SlotRequest {
        match self {
            Self::Seal(slot) => about(slot, SlotVerb::Seal),
            Self::Release(slot) => about(slot, SlotVerb::Release),
            Self::Probe(volume) => {
                let slot = wire::Slot { volume: codec::id(volume.as_u128()), ..Default::default() };
                let flush = Self::Flush(Class::UrgentCopy).encode();
                wire::SlotRequest { slot: Some(slot), fua: true, ..flush }
            }
            Self::Flush(class) => {
                let (verb, class) = (SlotVerb::Flush.into(), encode_class(class));
                wire::SlotRequest { verb, class, ..Default::default() }
            }
        }
    }

    fn decode(message: wire::SlotRequest) -> Result<Self, IoError> {
        match message.verb() {
            SlotVerb::Seal => decode_slot(&message).map(Self::Seal),
            SlotVerb::Release => decode_slot(&message).map(Self::Release),
            SlotVerb::Flush if message.fua => {
                decode_slot(&message).map(|slot| Self::Probe(slot.label.volume))
            }
            SlotVerb::Flush => Ok(Self::Flush(decode_class(&message).unwrap_or(Class::Host))),
            _ => Err(unknown_verb()),
        }
    }

    fn adds_page(&self) -> bool {
        matches!(self, Self::Seal(_))
    }
}

impl Output for (Buffer, BrokeRun) {
    fn encode(self) -> wire::Reply {
        wire::Reply { data: codec::payload(self.0), ..self.1.encode() }
    }

    fn decode(reply: wire::Reply, request: &wire::SlotRequest) -> Result<Self, IoError> {
        let data = codec::read_payload(&reply.data, request.offset.into(), request.length)?;
        Ok((data, BrokeRun::decode(reply, request)?))
    }
}

impl Output for BrokeRun {
    fn encode(self) -> wire::Reply {
        self.0.encode()
    }

    fn decode(reply: wire::Reply, request: &wire::SlotRequest) -> Result<Self, IoError> {
        bool::decode(reply, request).map(Self)
    }
}

impl Output for bool {
    fn encode(self) -> wire::Reply {
        u64::from(self).encode()
    }

    fn decode(reply: wire::Reply, _: &wire::SlotRequest) -> Result<Self, IoError> {
        Ok(reply.number == 1)
    }
}

impl Output for SlotIndex {
    fn encode(self) -> wire::Reply {
        u64::from(self.0).encode()
    }

    fn decode(reply: wire::Reply, _: &wire::SlotRequest) -> Result<Self, IoError> {
        Ok(Self(reply.number as u32))
    }
}

impl Output for u64 {
    fn encode(self) -> wire::Reply {
        wire::Reply { number: self, ..Default::default() }
    }

    fn decode(reply: wire::Reply, _: &wire::SlotRequest) -> Result<Self, IoError> {
        Ok(reply.number)
    }
}

impl Output for () {
    fn encode(self) -> wire::Reply {
        wire::Reply::default()
    }

    fn decode(_: wire::Reply, _: &wire::SlotRequest) -> Result<Self, IoError> {
        Ok(())
    }
}
