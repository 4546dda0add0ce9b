//! What a primary asks of a replica, and the answers. Both are checked as they are decoded.

use std::ops::Range;

use ballast_model::ids::Term;
use ballast_model::membership::Membership;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use ballast_proto::node;
use ballast_proto::peer::{self as wire, ReplicaVerb, VolumeVerb};
use bytes::Bytes;
use prost::Message;

use crate::peer::codec;
use crate::slot::checksum;
use crate::types::{ALL_BYTES, ByteRanges, Fence, IoError, Losses};
use crate::volume::request::Mutation;

/// The most ranges in the answer to a [`Request::Survey`].
pub(super) const RANGES_PER_SURVEY: usize = 16_384;

/// Each can be repeated.
#[derive(Clone)]
pub(super) enum Request {
    /// Makes the replica follow this fence and no other, once older requests have ended. The answer
    /// has its fitness, its losses, and the bytes in which it may differ. Those leave out its marks
    /// if the primary `knows_changes`, because the replica has been in sync in this run.
    Begin {
        membership: Membership,
        knows_changes: bool,
    },
    Change(Change),
    /// Gives the pages of a range slots.
    Allocate {
        offset: u64,
        len: u32,
    },
    /// Fails if the replica has lost writes. It stores the volume's `losses` too.
    Flush {
        losses: Losses,
        is_for_host: bool,
    },
    /// Asks for the runs of allocated pages from a byte on.
    Survey {
        from: u64,
    },
    /// Asks for the [`digest`] of a chunk. The answer has none if the chunk cannot be read.
    Checksum {
        offset: u64,
        is_throttled: bool,
    },
    /// Overwrites a chunk with the primary's bytes.
    Repair {
        offset: u64,
        data: Bytes,
    },
    /// Flushes, and records that the replica differs from the primary's only where either has a mark.
    /// Fails if it has lost writes more often than `absolved` times.
    Agree {
        marks: ByteRanges,
        losses: Losses,
        absolved: u64,
    },
    /// Clears the marks of idle regions, on which all replicas of `membership` agree. A replica obeys
    /// each round once.
    Settle {
        round: u64,
        membership: Membership,
        busy: ByteRanges,
    },
    /// The primary has stopped serving, and asks the replica to take over at once.
    Yield {
        stays_in_sync: bool,
    },
}

/// A client's change, in a form that every replica can share.
#[derive(Clone)]
pub(super) enum Change {
    Write {
        offset: u64,
        data: Bytes,
        fua: bool,
    },
    /// A trim is one too, because it must read the same on every replica.
    Zero {
        offset: u64,
        len: u32,
        allocate: bool,
    },
}

/// How far a replica can be relied on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fitness {
    /// Some of its pages cannot be reached, or its page map was rebuilt from labels.
    #[default]
    Broken,
    /// It has every flushed write, and may lack others.
    LostWrites,
    Fit,
}

/// The fields that a request does not ask for are empty.
#[derive(Default)]
pub(super) struct Answer {
    pub fitness: Fitness,
    /// Why the replica is not fit.
    pub cause: String,
    pub ranges: ByteRanges,
    /// The volume's.
    pub losses: Losses,
    /// A digest, or how often the replica itself has lost writes.
    pub number: Option<u64>,
    /// The latest that the replica knows, in answer to `Begin` and `Yield`.
    pub membership: Option<Membership>,
}

/// Tells chunks apart. A hole differs from zeros that have space.
pub(super) fn digest(chunk: Option<&Buffer>) -> u64 {
    chunk.map_or(0, |bytes| checksum(bytes))
}

impl Change {
    pub fn of_client(message: &wire::VolumeRequest) -> Result<Self, IoError> {
        let (offset, len) = (message.offset, message.length);
        Ok(match message.verb() {
            VolumeVerb::Write => {
                Self::Write { offset, data: payload(&message.data, offset, len)?, fua: message.fua }
            }
            VolumeVerb::Trim | VolumeVerb::Zero => Self::Zero { offset, len, allocate: false },
            VolumeVerb::ZeroAllocated => Self::Zero { offset, len, allocate: true },
            _ => return Err(codec::malformed("has an unknown verb")),
        })
    }

    pub fn range(&self) -> (u64, u32) {
        match *self {
            Self::Write { offset, ref data, .. } => (offset, data.len() as u32),
            Self::Zero { offset, len, .. } => (offset, len),
        }
    }

    pub fn needs_space(&self) -> bool {
        !matches!(self, Self::Zero { allocate: false, .. })
    }

    pub fn to_mutation(&self) -> Mutation {
        match *self {
            Self::Write { offset, ref data, fua } => {
                Mutation::Write { offset, data: Buffer::copy_of(offset, data), fua }
            }
            Self::Zero { offset, len, allocate } => Mutation::Zero { offset, len, allocate },
        }
    }
}

fn payload(data: &Bytes, offset: u64, len: u32) -> Result<Bytes, IoError> {
    codec::check_payload(data, offset, len).map(|()| data.clone())
}

impl Request {
    /// The caller names the replica, its owner epoch and the fence.
    pub fn encode(&self) -> wire::ReplicaRequest {
        let mut message = wire::ReplicaRequest::default();
        let wire::ReplicaRequest { offset: at, length, data: bytes, flag, number, .. } =
            &mut message;
        let verb = match self {
            Self::Change(Change::Write { offset, data, fua }) => {
                (*at, *length, *bytes, *flag) = (*offset, data.len() as u32, data.clone(), *fua);
                ReplicaVerb::Write
            }
            Self::Change(Change::Zero { offset, len, allocate }) => {
                (*at, *length) = (*offset, *len);
                if *allocate { ReplicaVerb::ZeroAllocated } else { ReplicaVerb::Zero }
            }
            Self::Allocate { offset, len } => {
                (*at, *length) = (*offset, *len);
                ReplicaVerb::Allocate
            }
            Self::Survey { from } => {
                *number = *from;
                ReplicaVerb::Survey
            }
            Self::Checksum { offset, is_throttled } => {
                (*at, *length, *flag) = (*offset, CHUNK_BYTES, *is_throttled);
                ReplicaVerb::Checksum
            }
            Self::Repair { offset, data } => {
                (*at, *length, *bytes) = (*offset, data.len() as u32, data.clone());
                ReplicaVerb::Repair
            }
            Self::Begin { membership, knows_changes } => {
                (*flag, message.membership) = (*knows_changes, encode_membership(membership));
                ReplicaVerb::Begin
            }
            Self::Flush { losses, is_for_host } => {
                (*flag, message.losses) = (*is_for_host, codec::losses(*losses));
                ReplicaVerb::Flush
            }
            Self::Agree { marks, losses, absolved } => {
                (*number, message.ranges) = (*absolved, encode_ranges(marks));
                message.losses = codec::losses(*losses);
                ReplicaVerb::Agree
            }
            Self::Settle { round, membership, busy } => {
                (*number, message.ranges) = (*round, encode_ranges(busy));
                message.membership = encode_membership(membership);
                ReplicaVerb::Settle
            }
            Self::Yield { stays_in_sync } => {
                *flag = *stays_in_sync;
                ReplicaVerb::Yield
            }
        };
        wire::ReplicaRequest { verb: verb.into(), ..message }
    }

    pub fn decode(message: &wire::ReplicaRequest) -> Result<Self, IoError> {
        let &wire::ReplicaRequest { offset, length: len, flag, number, .. } = message;
        let losses = codec::read_losses(message.losses);
        let membership = || {
            read_membership(&message.membership)?
                .ok_or_else(|| codec::malformed("has no membership"))
        };
        Ok(match message.verb() {
            ReplicaVerb::Write => {
                let data = payload(&message.data, offset, len)?;
                Self::Change(Change::Write { offset, data, fua: flag })
            }
            verb @ (ReplicaVerb::Zero | ReplicaVerb::ZeroAllocated) => {
                let allocate = verb == ReplicaVerb::ZeroAllocated;
                Self::Change(Change::Zero { offset, len, allocate })
            }
            ReplicaVerb::Allocate => Self::Allocate { offset, len },
            ReplicaVerb::Survey => Self::Survey { from: number },
            ReplicaVerb::Checksum => {
                codec::check_within_chunk(offset, CHUNK_BYTES)?;
                Self::Checksum { offset, is_throttled: flag }
            }
            ReplicaVerb::Repair => {
                Self::Repair { offset, data: payload(&message.data, offset, len)? }
            }
            ReplicaVerb::Begin => Self::Begin { membership: membership()?, knows_changes: flag },
            ReplicaVerb::Flush => Self::Flush { losses, is_for_host: flag },
            ReplicaVerb::Agree => {
                Self::Agree { marks: read_ranges(&message.ranges)?, losses, absolved: number }
            }
            ReplicaVerb::Settle => {
                let busy = read_ranges(&message.ranges)?;
                Self::Settle { round: number, membership: membership()?, busy }
            }
            ReplicaVerb::Yield => Self::Yield { stays_in_sync: flag },
            ReplicaVerb::Unspecified => return Err(codec::malformed("has an unknown verb")),
        })
    }
}

impl Answer {
    pub fn encode(self) -> wire::Reply {
        let fitness = match self.fitness {
            Fitness::Broken => wire::Fitness::Unspecified,
            Fitness::LostWrites => wire::Fitness::LostWrites,
            Fitness::Fit => wire::Fitness::Fit,
        };
        let replica = wire::ReplicaReply {
            fitness: fitness.into(),
            cause: self.cause,
            ranges: encode_ranges(&self.ranges),
            losses: codec::losses(self.losses).filter(|_| self.losses.found > 0),
            number: self.number,
        };
        let membership = self.membership.as_ref().map(encode_membership).unwrap_or_default();
        wire::Reply { replica: Some(replica), membership, ..Default::default() }
    }

    pub fn decode(reply: wire::Reply) -> Result<Self, IoError> {
        let replica = reply.replica.ok_or_else(|| codec::malformed("is not a replica's"))?;
        Ok(Self {
            fitness: match replica.fitness() {
                wire::Fitness::Unspecified => Fitness::Broken,
                wire::Fitness::LostWrites => Fitness::LostWrites,
                wire::Fitness::Fit => Fitness::Fit,
            },
            ranges: read_ranges(&replica.ranges)?,
            losses: codec::read_losses(replica.losses),
            number: replica.number,
            membership: read_membership(&reply.membership)?,
            cause: replica.cause,
        })
    }
}

pub(super) fn encode_fence(Fence { term, run, session }: Fence) -> Option<wire::Fence> {
    Some(wire::Fence { term: term.0, run, session })
}

pub(super) fn read_fence(fence: Option<wire::Fence>) -> Fence {
    let wire::Fence { term, run, session } = fence.unwrap_or_default();
    Fence { term: Term(term), run, session }
}

pub(super) fn encode_membership(membership: &Membership) -> Bytes {
    node::Membership::from(membership).encode_to_vec().into()
}

/// `None` for no bytes.
pub(super) fn read_membership(bytes: &[u8]) -> Result<Option<Membership>, IoError> {
    let read = || Membership::try_from(&node::Membership::decode(bytes).ok()?).ok();
    let read = || read().ok_or_else(|| codec::malformed("has a bad membership"));
    (!bytes.is_empty()).then(read).transpose()
}

fn encode_ranges(ranges: &ByteRanges) -> Vec<wire::ByteRange> {
    ranges.iter().map(|&Range { start, end }| wire::ByteRange { start, end }).collect()
}

fn read_ranges(ranges: &[wire::ByteRange]) -> Result<ByteRanges, IoError> {
    let read = |&wire::ByteRange { start, end }| match start < end && end <= ALL_BYTES.end {
        true => Ok(start..end),
        false => Err(codec::malformed("has a bad range")),
    };
    ranges.iter().map(read).collect()
}
