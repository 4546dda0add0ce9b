//! Peers' messages with seeded damage. Whatever the codec lets through must keep the promises
//! that drives and NBD clients rely on.

use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex, VolumeId};
use ballast_model::units::CHUNK_BYTES;
use ballast_proto::peer::{self as wire, request::Kind};
use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::codec;
use crate::drive::{Class, Fill, Label, Slot};
use crate::error::IoError;
use crate::slots::{SlotRange, SlotRequest};
use crate::tests::damage;
use crate::volume::{VolumeReply, VolumeRequest};
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;

const SEEDS: u64 = 20_000;

/// Close to a chunk's end, so that small damage crosses it.
const OFFSET: u32 = CHUNK_BYTES - 8;

fn slot() -> Slot {
    let label =
        Label { volume: VolumeId::from_u128(1), page: PageIndex(2), generation: Generation(3) };
    Slot { index: SlotIndex(4), label }
}

fn range() -> SlotRange {
    SlotRange { slot: slot(), offset: OFFSET, len: 8, class: Class::Host }
}

fn data() -> Buffer {
    Buffer::zeroed(OFFSET.into(), 8)
}

fn for_volume(request: VolumeRequest) -> wire::VolumeRequest {
    codec::volume_request(VolumeId::from_u128(1), request)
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
        SlotRequest::Read(range()),
        SlotRequest::Write { range: range(), data: data(), fua: true },
        SlotRequest::Reserve(slot().label, Fill::Zeros),
    ];
    let for_volumes = [
        VolumeRequest::Read { offset, len: 8 },
        VolumeRequest::Write { offset, data: data(), fua: false },
        VolumeRequest::Orphans(drive, vec![slot()]),
    ];
    let kinds = for_slots.map(|request| codec::slot_request(drive, request)).into_iter();
    let kinds = kinds.chain(for_volumes.map(for_volume).map(Kind::Volume));
    let samples: Vec<_> =
        kinds.map(|kind| wire::Request { id: 1, kind: Some(kind), trace: None }).collect();
    let (mut refused, mut with_data) = (0, 0);
    for seed in 0..crate::tests::cases(SEEDS) {
        let Some(request) = damaged(&samples, seed) else { continue };
        let counted_bytes = codec::data_bytes(&request);
        let extent = match request.kind {
            None | Some(Kind::Labels(_) | Kind::Claims(_) | Kind::Hold(_) | Kind::Deletions(_)) => {
                continue;
            }
            Some(Kind::Slot(message)) => {
                codec::read_slot_request(message).map(|read| match read.1 {
                    SlotRequest::Write { range, data, .. } => {
                        assert_eq!(data.len(), range.len as usize, "seed {seed}");
                        Some((range.offset.into(), data.len()))
                    }
                    SlotRequest::Read(range) | SlotRequest::Checksum(range) => {
                        Some((range.offset.into(), range.len as usize))
                    }
                    _ => None,
                })
            }
            Some(Kind::Volume(message)) => {
                codec::read_volume_request(message).map(|read| match read {
                    VolumeRequest::Write { offset, data, .. } => Some((offset, data.len())),
                    VolumeRequest::Read { offset, len } => Some((offset, len as usize)),
                    _ => None,
                })
            }
        };
        match extent {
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
    let whole = VolumeReply { data: data(), extents, orphans: vec![slot()], ..Default::default() };
    let samples = [codec::volume_reply(whole), codec::failure(IoError::NoSpace("full".into()))];
    let read = for_volume(VolumeRequest::Read { offset: OFFSET.into(), len: 8 });
    let status = for_volume(VolumeRequest::Extents { offset: OFFSET.into(), len: 8 });
    let mut accepted = [0; 3];
    for seed in 0..crate::tests::cases(SEEDS) {
        let Some(reply) = damaged(&samples, seed) else { continue };
        if let Ok(reply) = codec::read_slot_reply(reply.clone(), Some(range())) {
            assert_eq!(reply.data.len(), 8, "seed {seed}");
            accepted[0] += 1;
        }
        if let Ok(reply) = codec::read_volume_reply(reply.clone(), &read) {
            assert_eq!(reply.data.len(), 8, "seed {seed}");
            accepted[1] += 1;
        }
        if let Ok(VolumeReply { extents, .. }) = codec::read_volume_reply(reply, &status) {
            assert!(extents.iter().all(|extent| extent.bytes > 0), "seed {seed}");
            assert_eq!(extents.iter().map(|extent| extent.bytes).sum::<u32>(), 8, "seed {seed}");
            accepted[2] += 1;
        }
    }
    assert!(accepted.iter().all(|&count| count > 100), "{accepted:?}");
}
