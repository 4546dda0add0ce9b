//! Peers' messages with seeded damage. Whatever the codec lets through must keep the promises
//! that drives and NBD clients rely on.

use ballast_model::ids::{DriveId, Generation, PageIndex, ReplicaId, SlotIndex};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;
use ballast_proto::peer::{self as wire, SlotVerb, VolumeVerb, request::Kind};
use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::drive::{Class, Fill, Label, Slot};
use crate::peer::codec;
use crate::slot::{Checksum, Command, Read, Reply, Reserve, SlotRange, SlotRequest, Write};
use crate::tests::damage;
use crate::types::IoError;
use crate::volume::VolumeRequest;
use crate::volume::request::{self, Extents, Mutation, Orphans};

const SEEDS: u64 = 20_000;

/// Close to a chunk's end, so that small damage crosses it.
const OFFSET: u32 = CHUNK_BYTES - 8;

fn slot() -> Slot {
    let label =
        Label { volume: ReplicaId::from_u128(1), page: PageIndex(2), generation: Generation(3) };
    Slot { index: SlotIndex(4), label }
}

fn range() -> SlotRange {
    SlotRange { slot: slot(), offset: OFFSET, len: 8, class: Class::Host }
}

fn data() -> Buffer {
    Buffer::zeroed(OFFSET.into(), 8)
}

/// The bytes that a decoded request reads or writes. The verbs choose the types as the server does.
fn decode(kind: Kind, seed: u64) -> Result<Option<(u64, usize)>, IoError> {
    let bytes = |range: SlotRange| Some((range.offset.into(), range.len as usize));
    Ok(match kind {
        Kind::Slot(message) => match message.verb() {
            SlotVerb::Read => bytes(Read::decode(message)?.0),
            SlotVerb::Checksum => bytes(Checksum::decode(message)?.0),
            SlotVerb::Write => {
                let Write { range, data, .. } = Write::decode(message)?;
                assert_eq!(data.len(), range.len as usize, "seed {seed}");
                bytes(range)
            }
            SlotVerb::ReserveZeroed | SlotVerb::ReserveForCopy => {
                Reserve::decode(message).map(|_| None)?
            }
            _ => Command::decode(message).map(|_| None)?,
        },
        Kind::Volume(message) => match message.verb() {
            VolumeVerb::Read => {
                request::Read::decode(message).map(|it| Some((it.offset, it.len as usize)))?
            }
            VolumeVerb::Flush => request::Flush::decode(message).map(|_| None)?,
            VolumeVerb::Extents => Extents::decode(message).map(|_| None)?,
            VolumeVerb::Tally => request::Tally::decode(message).map(|_| None)?,
            VolumeVerb::Orphans => Orphans::decode(message).map(|_| None)?,
            _ => match Mutation::decode(message)? {
                Mutation::Write { offset, data, .. } => Some((offset, data.len())),
                _ => None,
            },
        },
        _ => None,
    })
}

/// One of `samples` after damage, if it still is a message.
fn damaged<M: Message + Default>(samples: &[M], seed: u64) -> Option<M> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut bytes = samples[rng.random_range(0..samples.len())].encode_to_vec();
    for _ in 0..rng.random_range(1..=3) {
        damage(&mut bytes, &mut rng);
    }
    M::decode(&bytes[..]).ok()
}

#[track_caller]
fn assert_within_a_chunk(offset: u64, len: usize, seed: u64) {
    let end = (offset % u64::from(CHUNK_BYTES)) as usize + len;
    assert!(len > 0 && end <= CHUNK_BYTES as usize, "seed {seed}");
}

#[test]
fn damaged_requests_are_refused_or_stay_within_a_chunk() {
    let (drive, offset) = (DriveId::from_u128(5), OFFSET.into());
    let for_slots = [
        Read(range()).encode(),
        Write { range: range(), data: data(), fua: true }.encode(),
        Reserve(slot().label, Fill::Zeros).encode(),
    ];
    let for_volumes = [
        request::Read { offset, len: 8 }.encode(),
        Mutation::Write { offset, data: data(), fua: false }.encode(),
        Orphans(drive, vec![slot()]).encode(),
    ];
    let kinds = for_slots.map(Kind::Slot).into_iter().chain(for_volumes.map(Kind::Volume));
    let samples: Vec<_> =
        kinds.map(|kind| wire::Request { id: 1, kind: Some(kind), trace: None }).collect();
    let (mut refused, mut with_data) = (0, 0);
    for seed in 0..crate::tests::cases(SEEDS) {
        let Some(request) = damaged(&samples, seed) else { continue };
        let counted_bytes = codec::data_bytes(&request);
        match request.kind.map_or(Ok(None), |kind| decode(kind, seed)) {
            Ok(Some((offset, len))) => {
                assert_within_a_chunk(offset, len, seed);
                assert_eq!(counted_bytes, len, "seed {seed}");
                with_data += 1;
            }
            Ok(None) => {}
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100 && with_data > 100, "{refused} refused, {with_data} with data");
}

#[test]
fn damaged_replies_are_refused_or_cover_what_was_asked() {
    let extents = [3, 5].map(|bytes| Extent { bytes, allocated: bytes == 3 }).to_vec();
    let mut whole = Extents::encode_reply((extents, None));
    (whole.data, whole.orphans) = (codec::payload(data()), vec![codec::slot(slot())]);
    let samples = [whole, codec::failure(IoError::NoSpace("full".into()))];
    let read = request::Read { offset: OFFSET.into(), len: 8 }.encode();
    let status = Extents { offset: OFFSET.into(), len: 8 }.encode();
    let mut accepted = [0; 3];
    for seed in 0..crate::tests::cases(SEEDS) {
        let Some(reply) = damaged(&samples, seed) else { continue };
        let Ok(reply) = codec::check_failure(reply) else { continue };
        let _ = (
            Orphans::decode_reply(reply.clone(), &read),
            Mutation::decode_reply(reply.clone(), &read),
        );
        if let Ok(reply) = Reply::<(Buffer, _)>::decode(reply.clone(), &Read(range()).encode()) {
            assert_eq!(reply.output.0.len(), 8, "seed {seed}");
            accepted[0] += 1;
        }
        if let Ok(data) = request::Read::decode_reply(reply.clone(), &read) {
            assert_eq!(data.len(), 8, "seed {seed}");
            accepted[1] += 1;
        }
        if let Ok((extents, _)) = Extents::decode_reply(reply, &status) {
            assert!(extents.iter().all(|extent| extent.bytes > 0), "seed {seed}");
            assert_eq!(extents.iter().map(|extent| extent.bytes).sum::<u32>(), 8, "seed {seed}");
            accepted[2] += 1;
        }
    }
    assert!(accepted.iter().all(|&count| count > 100), "{accepted:?}");
}
