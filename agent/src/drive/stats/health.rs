//! Decides when a drive counts as failing.

use rustix::io::Errno;

use crate::drive::device::Action;

/// A drive is failing once its device has failed this many reads and writes. One bad block that
/// a host tries a few times stays below it.
const MAX_ERRORS: u32 = 8;

/// Whether a drive is failing.
pub struct Condition {
    /// Why it is failing.
    pub failing: Option<String>,
    /// How often an operator had cleared the drive's errors when `failing` was decided.
    pub clearances: u32,
}

/// A drive's errors since it started or was last cleared.
#[derive(Debug, Default)]
pub struct Health {
    errors: u32,
    latest: Option<(&'static str, Errno)>,
    /// No clearance undoes this, since every later flush fails too.
    failed_flush: Option<Errno>,
    /// What is wrong with the file or device itself. No clearance undoes this either.
    backing_fault: Option<String>,
    clearances: u32,
}

impl Health {
    /// Returns the fault that was set before.
    pub fn set_backing_fault(&mut self, fault: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.backing_fault, fault)
    }

    /// `words` complete "failed to".
    pub fn note(&mut self, action: Action, words: &'static str, cause: Errno) {
        if action == Action::Flush {
            self.failed_flush = Some(cause);
        }
        self.errors = self.errors.saturating_add(1);
        self.latest = Some((words, cause));
    }

    pub fn follow_clearances(&mut self, clearances: u32) {
        if std::mem::replace(&mut self.clearances, clearances) != clearances {
            self.errors = 0;
        }
    }

    pub fn condition(&self) -> Condition {
        let failing = match (self.failed_flush, self.latest) {
            (Some(cause), _) => Some(format!("it failed to flush: {cause}")),
            (None, Some((words, cause))) if self.errors >= MAX_ERRORS => {
                Some(format!("{MAX_ERRORS} or more I/O errors; it last failed to {words}: {cause}"))
            }
            _ => None,
        };
        Condition { failing: self.backing_fault.clone().or(failing), clearances: self.clearances }
    }
}
