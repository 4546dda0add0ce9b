//! Write verifiers, by which a flush can tell that earlier writes were lost, as in NFS.
//!
//! A drive whose machine restarts forgets its unflushed writes, and its next flush succeeds all the
//! same. So each write's reply carries the holder's verifier, and a flush whose reply carries
//! another verifier has found a loss.

use ballast_model::ids::DriveId;
use serde::{Deserialize, Serialize};

/// A random number that a node changes whenever it may have lost an acknowledged write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WriteVerifier(pub u64);

impl WriteVerifier {
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// The verifier of one of the node's drives, which also changes when only that drive may have
    /// lost a write.
    pub fn of_drive(self, epoch: DriveEpoch, has_failed_flush: bool) -> Self {
        Self(self.0.wrapping_add(epoch.number() << 1 | u64::from(has_failed_flush)))
    }
}

/// A stretch of a drive's life in which it keeps its unflushed writes, unless the machine restarts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct DriveEpoch {
    /// The controller's grant. It grows when the drive changes nodes, or is replaced by a copy.
    pub grant: u32,
    /// How often this node has stored that the drive may have lost writes.
    pub losses: u32,
}

impl DriveEpoch {
    pub fn number(self) -> u64 {
        u64::from(self.grant) << 32 | u64::from(self.losses)
    }
}

/// Says that a drive took a write, or a flush, under a write verifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub drive: DriveId,
    pub verifier: WriteVerifier,
}

/// How often a volume has lost unflushed writes. Both counts only grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Losses {
    pub found: u64,
    /// Those for which a client's flush is known to have failed.
    pub reported: u64,
}

impl Losses {
    /// The higher of each count.
    pub fn or_later(self, other: Self) -> Self {
        Self { found: self.found.max(other.found), reported: self.reported.max(other.reported) }
    }
}
