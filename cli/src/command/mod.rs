//! The commands that operate a cluster: what each takes, calls and prints.

pub mod certs;
pub mod check;
pub mod drive;
pub mod job;
pub mod node;
pub mod plan;
pub mod policy;
mod progress;
pub mod recover;
pub mod snapshot;
pub mod trace;
pub mod volume;
mod what_if;
