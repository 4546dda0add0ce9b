//! Whole controllers with scripted agents.
//!
//! Tests of the leader's decisions run a simulated controller on the paused clock. Tests of access,
//! elections and stores use real sockets, files and etcd. `events` gives the leader single events.

mod access;
mod added_drives;
mod agents;
mod attachments;
mod connections;
mod crowds;
mod election;
mod eligibility;
pub(crate) mod etcd_server;
mod evacuation;
mod events;
mod fake_agent;
mod fake_replicas;
mod figures;
mod forks;
mod harness;
mod jobs;
mod lists;
mod maintenance;
mod members;
mod names;
mod old_copies;
mod orphans;
mod planning;
mod problems;
mod process;
mod promotions;
mod rebuilds;
mod records;
mod recovery;
mod reference;
mod relocation;
mod renames;
mod replica_repairs;
mod replica_safety;
mod replicas;
mod retirement;
mod salvage;
mod space;
mod swaps;
mod unbacked;
mod volumes;
mod watches;

use std::time::Duration;

use tokio::time::{Instant, sleep};

/// How long anything may take on a busy machine.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
pub(crate) async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(Duration::from_millis(25)).await;
    }
}
