//! Drives: labelled slots on a file or a block device, behind a host-first queue.
//!
//! [`claim_all`] locks the drives that [`DriveSpec`]s name, and [`ClaimedDrive::start`] turns each
//! into a [`Drive`]. A request then goes from `handle` into the `queue`, which the drive's one task
//! empties into a `device`. `lifecycle` reserves, seals and releases slots, and `discard` gives
//! their space back. `written` handles the ranges of a slot that have yet to be written. `backing`
//! and `growth` follow the file or device under a running drive.
//!
//! The folders use only those after them: `discovery`, `queue`, `stats`, `format`, `device`.
//!
//! What a drive guarantees:
//!
//! - Nothing is written to a path unless it is a Ballast drive or formatting was asked for.
//! - A request reaches a slot only under the label that the slot has, and a slot is reused only
//!   after every such request has finished.
//! - Even after power loss, a sealed label never stands for bytes of the slot's earlier use.
//! - Once a flush has failed, every later one fails, because the kernel reports a loss only once.

mod backing;
mod device;
mod discard;
mod discovery;
mod erasure;
mod error;
mod format;
mod growth;
mod handle;
mod inspect;
mod journal;
mod lifecycle;
mod list;
mod queue;
mod ranges;
mod recording;
#[cfg(test)]
pub(crate) mod simulated;
mod slots;
mod start;
mod stats;
mod survey;
#[cfg(test)]
mod tests;
mod written;

pub use ballast_model::throttle::CopyLimits;

pub(crate) use self::backing::share_file_system;
#[cfg(test)]
pub(crate) use self::device::Fault;
pub use self::discovery::{ClaimedDrive, DriveSpec, SpecError, claim_all};
pub(crate) use self::discovery::{
    DriveDirs, Examined, Formatting, Unformatted, check_creation, claim_present, examine,
    is_volatile,
};
pub(crate) use self::erasure::EraseError;
pub(crate) use self::error::AddError;
pub use self::error::{DriveError, OpenError};
pub(crate) use self::format::{Binding, Layout, Stamp};
pub use self::format::{Digest, Label, Slot, format, format_with_progress};
pub use self::handle::Drive;
pub(crate) use self::journal::Journal;
pub use self::lifecycle::Fill;
pub(crate) use self::list::{DriveList, MAX_ADDED_DRIVES};
pub use self::queue::Class;
pub(crate) use self::ranges::RANGES_PER_SLOT;
pub(crate) use self::slots::Content;
pub use self::stats::DriveSample;
pub(crate) use self::stats::{RESPONSE_BOUNDS, Totals};
pub(crate) use self::written::is_zero;
