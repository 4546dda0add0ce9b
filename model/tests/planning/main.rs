//! The planners and the checker, through their public interface.

#![allow(clippy::unwrap_used, reason = "a helper that cannot go on should fail its test")]

mod backing;
mod balancing;
mod chance;
mod checking;
mod closed_loops;
mod clusters;
mod control_loop;
mod copy_times;
mod foresight;
mod input;
mod nodes;
mod properties;
mod provisioning;
mod reference;
mod replica_properties;
mod replicas;
mod requested;
mod routes;
mod space;
mod stability;
mod tiering;
mod what_if;
