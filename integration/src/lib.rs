//! A harness for tests that start real Ballast processes.
//!
//! It runs the `ballast` that `BALLAST_BIN` names, or else the one that Cargo built beside the
//! test, so run `cargo build` first. Anything unexpected panics, a missing tool included, and a
//! failing test prints the log of every process that it started.

mod cluster;
mod disk;
pub mod etcd;
pub mod kubernetes;
mod lab;
pub mod peer_call;
mod process;
mod sandbox;
mod steady;
mod targets;
mod tools;
mod wait;
mod workload;

pub use cluster::{Cluster, PAGE_BYTES, number};
pub use disk::{Disk, assert_same, noise};
pub use lab::{HOSTS, Lab};
pub use process::{Output, Process};
pub use sandbox::{Sandbox, ballast_binary};
pub use steady::{Answered, Requests, SteadyLoad};
pub use targets::{Targets, median};
pub use tools::{go_tool, in_checkout};
pub use wait::{eventually, eventually_eq};
pub use workload::{Outcome, Workload};
