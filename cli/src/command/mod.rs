//! The commands that operate a cluster: what each takes, calls and prints.

pub mod certs;
pub mod drive;
pub mod job;
pub mod plan;
pub mod policy;
mod progress;
pub mod snapshot;
pub mod trace;
pub mod volume;
