//! The values that several layers share. Nothing here does I/O.

mod attachment;
mod error;
mod fence;
mod range_lock;
mod write_verifier;

pub(crate) use attachment::{Admitted, Attachment, Revision, Via, client_name};
pub(crate) use error::{IoError, Owner};
pub(crate) use fence::{ALL_BYTES, ByteRanges, Fence, covers, widen};
pub(crate) use range_lock::{RangeGuard, RangeLocks, overlap};
pub(crate) use write_verifier::{DriveEpoch, Losses, Receipt, WriteVerifier};

/// A point in the order of a volume's changes; see `volume/order.rs`.
///
/// The default is earlier than any that an owner gives out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChangeStamp {
    /// Differs for each run of each owner.
    pub run: u64,
    pub changes: u64,
}

impl ChangeStamp {
    /// Replies come in any order, so within a run the later stamp stays.
    pub fn advance_to(&mut self, other: Self) {
        if other.run != self.run || other.changes > self.changes {
            *self = other;
        }
    }
}
