//! What a caller asks of a drive's queue.

use ballast_model::ids::SlotIndex;
use ballast_model::io_scheduler::Priority;
use ballast_nbd::buffer::Buffer;

use crate::drive::device::Action;

/// On whose behalf a request is made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// A host's request. It goes first.
    Host,
    /// A chunk of a copy. It waits for the byte budget, and then for host requests.
    Copy,
    /// A chunk that a host write is waiting for. It goes first, and is paid for afterwards.
    UrgentCopy,
}

impl Class {
    pub(super) fn priority(self) -> Priority {
        if self == Self::Copy { Priority::Copy } else { Priority::Host }
    }
}

/// What a caller wants done.
#[derive(Debug)]
pub struct Request {
    pub action: Action,
    pub class: Class,
    /// The slot that is read or written. `None` marks the drive's own metadata I/O, which takes the
    /// drive's time but is neither a host request nor copied bytes.
    pub slot: Option<SlotIndex>,
    pub offset: u64,
    pub buffer: Buffer,
}

impl Request {
    pub(super) fn end(&self) -> u64 {
        match self.action {
            Action::Zero { bytes } | Action::Allocate { bytes, .. } => {
                self.offset + u64::from(bytes)
            }
            Action::Read | Action::Write | Action::Flush => self.offset + self.buffer.len() as u64,
        }
    }

    pub(super) fn changes_bytes(&self) -> bool {
        matches!(self.action, Action::Write | Action::Zero { .. })
    }
}
