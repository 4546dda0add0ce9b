//! The messages between agents and the leader, turned into and made from the controller's types.

mod codec;
mod condition;
mod connections;
mod down;
mod dump;
mod swap;
mod up;

pub(crate) use codec::{Command, StreamCodec, Unread};
pub(crate) use condition::Condition;
pub(crate) use connections::Connection;
pub(crate) use down::{Assignments, ClusterMap, Outbound};
pub(crate) use dump::{Listing, StateDump};
pub(crate) use swap::{AskedSwap, SwapRequest};
pub(crate) use up::{
    Allocation, DriveMark, DriveReport, Hello, PageReports, ReplicationReport, Report, Resync,
    StrandedVolume, TaskReport, TaskState, VolumeReport, WithheldDrive, bounded,
};
