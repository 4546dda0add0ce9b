//! The messages between agents and the leader, turned into and made from the controller's types.

mod account;
mod down;
mod up;

pub(crate) use account::{Account, Listing};
pub(crate) use down::{Assignments, Directory, Outbound};
pub(crate) use up::{
    DriveReport, Hello, PageReports, Report, TaskReport, TaskState, VolumeReport, bounded,
};
