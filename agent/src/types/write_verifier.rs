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
