//! What a slot holds, and how that is written in a drive's label table.

use std::mem::offset_of;

use ballast_model::ids::{DriveId, Generation, PageIndex, ReplicaId, SlotIndex};
use zerocopy::byteorder::{big_endian as be, little_endian as le};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

/// The size of a label on the drive.
pub const LABEL_BYTES: usize = 64;

/// A [`Record`] as it is on the drive.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    volume: be::U128,
    generation: le::U64,
    page: le::U32,
    slot: le::U32,
    drive: be::U128,
    state: u8,
    unwritten: le::U64,
    supersedes: u8,
    reserved: [u8; 2],
    /// Of all the bytes before it.
    checksum: le::U32,
}

/// One use of one slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label {
    /// The volume whose page the slot holds.
    pub volume: ReplicaId,
    /// The page.
    pub page: PageIndex,
    /// The volume's number for this reservation.
    pub generation: Generation,
}

/// A slot, and what its user believes it to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot {
    /// The slot's position on its drive.
    pub index: SlotIndex,
    /// The label that the slot must have for a request to reach it.
    pub label: Label,
}

/// Sums up a set of generations, in whatever order they came and went.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Digest {
    /// How many there are.
    pub slots: u32,
    /// The wrapping sum of their hashes.
    pub sum: u64,
}

impl Digest {
    /// Puts a generation into the set.
    pub fn add(&mut self, generation: Generation) {
        self.slots = self.slots.wrapping_add(1);
        self.sum = self.sum.wrapping_add(hash(generation));
    }

    /// Takes a generation out of the set.
    pub fn remove(&mut self, generation: Generation) {
        self.slots = self.slots.wrapping_sub(1);
        self.sum = self.sum.wrapping_sub(hash(generation));
    }
}

/// SplitMix64. Agents compare digests with each other, so it must never change.
fn hash(generation: Generation) -> u64 {
    let bits = generation.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// What a sealed label says about its slot's bytes. The default is what format 1 means.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Marks {
    /// A bit for each 64th of the slot, set while that range reads as zeros.
    pub unwritten: u64,
    /// The page was emptied in this slot, so its labels of lower generations are out of date.
    pub supersedes: bool,
}

/// An entry of the label table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Record {
    Free,
    /// A copy is on its way, so the slot's bytes mean nothing yet.
    Filling(Label),
    /// The slot held the whole page when this was written.
    Sealed(Label, Marks),
}

impl Record {
    /// The record also names its drive and slot, so that a misdirected write is found out.
    pub fn encode(self, drive: DriveId, index: SlotIndex) -> [u8; LABEL_BYTES] {
        let (state, label, marks) = match self {
            Self::Free => return [0; LABEL_BYTES],
            Self::Filling(label) => (1, label, Marks::default()),
            Self::Sealed(label, marks) => (2, label, marks),
        };
        let mut stored = Stored {
            volume: label.volume.as_u128().into(),
            generation: label.generation.0.into(),
            page: label.page.0.into(),
            slot: index.0.into(),
            drive: drive.as_u128().into(),
            state,
            unwritten: marks.unwritten.into(),
            supersedes: marks.supersedes.into(),
            reserved: [0; _],
            checksum: 0.into(),
        };
        stored.checksum.set(crc32c::crc32c(&stored.as_bytes()[..offset_of!(Stored, checksum)]));
        transmute!(stored)
    }

    /// `None` if the bytes are damaged or belong elsewhere.
    pub fn decode(bytes: &[u8; LABEL_BYTES], drive: DriveId, index: SlotIndex) -> Option<Self> {
        if *bytes == [0; LABEL_BYTES] {
            return Some(Self::Free);
        }
        let stored: Stored = transmute!(*bytes);
        let label = Label {
            volume: ReplicaId::from_u128(stored.volume.get()),
            generation: Generation(stored.generation.get()),
            page: PageIndex(stored.page.get()),
        };
        let marks = Marks { unwritten: stored.unwritten.get(), supersedes: stored.supersedes == 1 };
        let record =
            if stored.state == 1 { Self::Filling(label) } else { Self::Sealed(label, marks) };
        (record.encode(drive, index) == *bytes).then_some(record)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRIVE: DriveId = DriveId::from_u128(9);
    const LABEL: Label =
        Label { volume: ReplicaId::from_u128(1), page: PageIndex(2), generation: Generation(3) };
    const MARKS: Marks = Marks { unwritten: 0xf00d << 40, supersedes: true };

    #[test]
    fn a_record_reads_back_only_in_its_own_place() {
        for record in [Record::Filling(LABEL), Record::Sealed(LABEL, MARKS)] {
            let bytes = record.encode(DRIVE, SlotIndex(5));
            assert_eq!(Record::decode(&bytes, DRIVE, SlotIndex(5)), Some(record));
            assert_eq!(Record::decode(&bytes, DRIVE, SlotIndex(6)), None);
            assert_eq!(Record::decode(&bytes, DriveId::from_u128(8), SlotIndex(5)), None);
        }
    }

    #[test]
    fn a_record_has_the_bytes_of_released_drives() {
        let mut bytes = [0; LABEL_BYTES];
        (bytes[15], bytes[16], bytes[24], bytes[28], bytes[47]) = (1, 3, 2, 5, 9);
        for (record, state, checksum) in [
            (Record::Filling(LABEL), 1, [210, 240, 18, 186]),
            (Record::Sealed(LABEL, Marks::default()), 2, [130, 140, 128, 233]),
        ] {
            bytes[48] = state;
            bytes[60..].copy_from_slice(&checksum);
            assert_eq!(record.encode(DRIVE, SlotIndex(5)), bytes);
        }
    }

    #[test]
    fn every_flipped_bit_is_detected() {
        for record in [Record::Free, Record::Sealed(LABEL, MARKS)] {
            for bit in 0..LABEL_BYTES * 8 {
                let mut bytes = record.encode(DRIVE, SlotIndex(5));
                bytes[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(Record::decode(&bytes, DRIVE, SlotIndex(5)), None, "bit {bit}");
            }
        }
    }

    #[test]
    fn a_digest_depends_on_the_set_and_not_on_its_history() {
        let digest = |generations: &[u64]| {
            let mut digest = Digest::default();
            generations.iter().for_each(|&generation| digest.add(Generation(generation)));
            digest
        };
        let mut changed = digest(&[4, 9, 1]);
        changed.remove(Generation(9));
        assert_eq!(changed, digest(&[1, 4]));
        assert_ne!(changed, digest(&[2, 3]));
        assert_eq!(digest(&[0]), Digest { slots: 1, sum: 0xe220_a839_7b1d_cdaf });
    }
}
