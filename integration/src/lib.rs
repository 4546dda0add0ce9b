//! A harness for tests that start real Ballast processes.
//!
//! It runs the `ballast` that `BALLAST_BIN` names, or else the one that Cargo built beside the
//! test, so run `cargo build` first. Anything unexpected panics, a missing tool included, and a
//! failing test prints the log of every process that it started.

mod cluster;
mod disk;
pub mod etcd;
mod json;
pub mod kubernetes;
mod lab;
mod loop_device;
pub mod peer_call;
mod process;
mod sandbox;
mod steady;
mod targets;
mod tools;
mod wait;
mod workload;

pub use cluster::{Cluster, PAGE_BYTES};
pub use disk::{Disk, assert_same, noise};
pub use json::{items, number, replica_owners, text};
pub use lab::{HOSTS, HUB, Lab};
pub use loop_device::LoopDevice;
pub use process::{Output, Process};
pub use sandbox::{Sandbox, ballast_binary};
pub use steady::{Answered, Requests, SteadyLoad};
pub use targets::{Targets, median};
pub use tools::{go_tool, in_checkout, released_binary};
pub use wait::{block_on, eventually, eventually_eq, eventually_succeeds, runtime};
pub use workload::{Outcome, Workload};
