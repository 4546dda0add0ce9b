//! Remembers which drives hold writes that no flush has covered.
//!
//! A drive whose machine restarts forgets those writes and would then flush happily. So each
//! write comes back with a receipt that names the holder's era, and a flush that finds another
//! era fails. Both the volume's owner and the agent that the client talks to keep receipts:
//! either may restart while the other stays up.

use ballast_model::ids::DriveId;
use serde::{Deserialize, Serialize};

/// A stretch of a node's life in which it has lost no acknowledged write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Era(pub u64);

impl Era {
    pub fn random() -> Self {
        Self(rand::random())
    }
}

/// Says that a drive took a write which is not yet flushed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Receipt {
    pub drive: DriveId,
    /// `None` for writes that an earlier run of the owner may have made.
    pub era: Option<Era>,
}

/// A point in a series of writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark(u64);

#[derive(Default)]
pub(crate) struct Unflushed {
    /// Each distinct receipt, with the last write that brought it.
    receipts: Vec<(Receipt, Mark)>,
    latest: Mark,
}

impl Unflushed {
    pub fn add(&mut self, receipt: Receipt) {
        self.latest.0 += 1;
        match self.receipts.iter_mut().find(|(known, _)| *known == receipt) {
            Some((_, mark)) => *mark = self.latest,
            None => self.receipts.push((receipt, self.latest)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.receipts.is_empty()
    }

    /// What a flush that begins now must cover, and the mark to settle when it has.
    pub fn pending(&self) -> (Vec<Receipt>, Mark) {
        (self.receipts.iter().map(|&(receipt, _)| receipt).collect(), self.latest)
    }

    /// Forgets the writes up to `mark`.
    pub fn settle(&mut self, mark: Mark) {
        self.receipts.retain(|&(_, written)| written > mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_during_a_flush_stays_unflushed() {
        let receipt = |drive| Receipt { drive: DriveId::from_u128(drive), era: Some(Era(1)) };
        let mut unflushed = Unflushed::default();
        unflushed.add(receipt(1));
        unflushed.add(receipt(2));
        let (covered, mark) = unflushed.pending();
        unflushed.add(receipt(2));
        unflushed.settle(mark);
        assert_eq!(covered, [receipt(1), receipt(2)]);
        assert_eq!(unflushed.pending().0, [receipt(2)]);
    }
}
