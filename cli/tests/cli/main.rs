//! Runs the `ballast` binary as a user would.

#![allow(clippy::unwrap_used)]

mod capacity;
mod cluster;
mod daemons;
mod demo;
mod manual;
mod process;
mod replicas;
mod saved_output;
mod simulate;
mod snapshots;
