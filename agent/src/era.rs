//! Eras, by which a flush can tell that earlier writes were lost.
//!
//! A drive whose machine restarts forgets its unflushed writes and would then flush happily. So
//! each write comes back with the holder's era, and a flush that meets another era has found a loss.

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

/// Says that a drive took a write, or a flush, in an era.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub drive: DriveId,
    pub era: Era,
}

/// How often a volume has lost unflushed writes. Both counts only grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Losses {
    pub found: u64,
    /// Those for which a client's flush is known to have failed.
    pub reported: u64,
}
