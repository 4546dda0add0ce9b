//! Drives: labelled slots on a file or a block device, behind a host-first queue.
//!
//! [`claim_all`] locks the drives that [`DriveSpec`]s name, and [`ClaimedDrive::start`] turns each
//! into a [`Drive`]. A request then goes from `handle` into the `dispatcher`, which the drive's
//! one task (`worker`) empties into a `device`. `lifecycle` reserves, seals and releases slots.
//!
//! What a drive guarantees:
//!
//! - Nothing is written to a path unless it is a Ballast drive or formatting was asked for.
//! - A request reaches a slot only under the label that the slot has, and a slot is reused only
//!   after every such request has finished.
//! - Even after power loss, a sealed label never stands for bytes of the slot's earlier use.
//! - Once a flush has failed, every later one fails, for the kernel reports a loss only once.

mod claim;
mod device;
mod dirs;
mod diskstats;
mod dispatcher;
mod edges;
mod erasure;
mod error;
mod examine;
mod file;
mod format;
mod handle;
mod health;
mod inspect;
mod label;
mod lifecycle;
mod list;
mod meter;
mod probe;
mod sharing;
#[cfg(test)]
pub(crate) mod simulated;
mod slots;
mod spec;
mod stamp;
mod start;
mod superblock;
mod sysfs;
#[cfg(test)]
mod tests;
mod volatile;
mod worker;

pub use ballast_model::throttle::CopyLimits;

pub use self::claim::{ClaimedDrive, claim_all};
#[cfg(test)]
pub(crate) use self::device::faulty::Fault;
pub(crate) use self::dirs::DriveDirs;
pub use self::dispatcher::Class;
pub(crate) use self::erasure::EraseError;
pub(crate) use self::error::AddError;
pub use self::error::{DriveError, OpenError};
pub(crate) use self::examine::{Examined, Formatting, Unformatted, examine};
pub use self::format::{format, format_with_progress};
pub use self::handle::Drive;
pub(crate) use self::health::Condition;
pub(crate) use self::inspect::Content;
pub use self::label::{Digest, Label, Slot};
pub use self::lifecycle::Fill;
pub(crate) use self::list::{DriveList, MAX_ADDED_DRIVES};
pub use self::meter::DriveSample;
pub(crate) use self::meter::{RESPONSE_BOUNDS, Totals};
pub use self::spec::{DriveSpec, SpecError};
pub(crate) use self::stamp::Stamp;
pub(crate) use self::superblock::Binding;
