//! Settles a page for which several slots are sealed.
//!
//! A move seals its target before it commits, and releases the loser afterwards. In between, and
//! for as long as a release is delayed, labels cannot say which slot the lost map named. If the
//! bytes are equal it does not matter. Otherwise only the operator may choose.

use ballast_model::ids::DriveId;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;

use crate::drive::{Class, Slot};
use crate::slot::{Read, SlotRange, Slots};
use crate::types::IoError;

/// One of a page's sealed slots.
pub(super) struct Candidate {
    pub drive: DriveId,
    pub slot: Slot,
    pub zeros: bool,
    pub error: Option<IoError>,
}

impl Candidate {
    pub fn new(drive: DriveId, slot: Slot) -> Self {
        Self { drive, slot, zeros: true, error: None }
    }

    async fn read(&mut self, slots: &Slots, chunk: u32) -> Option<Buffer> {
        if self.error.is_some() {
            return None;
        }
        let (offset, len) = (chunk * CHUNK_BYTES, CHUNK_BYTES);
        let range = SlotRange { slot: self.slot, offset, len, class: Class::Host };
        let reply = slots.call(self.drive, Read(range), slots.deadline()).await;
        let data = reply.map(|reply| reply.output.0);
        self.zeros &= data.as_ref().is_ok_and(|data| data.iter().all(|&byte| byte == 0));
        data.map_err(|error| self.error = Some(error)).ok()
    }
}

/// Whether every byte of the slots could be read and is the same in all.
pub(super) async fn are_equal(slots: &Slots, chunks: u32, candidates: &mut [Candidate]) -> bool {
    let Some((first, others)) = candidates.split_first_mut() else { return true };
    let mut equal = true;
    for chunk in 0..chunks {
        let expected = first.read(slots, chunk).await;
        for other in &mut *others {
            let found = other.read(slots, chunk).await;
            equal &= found.is_some() && found.as_deref() == expected.as_deref();
        }
    }
    equal
}
