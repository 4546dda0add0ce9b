//! The demo's hardware, volumes and load.
//!
//! Nothing here says what should move. Six equal volumes lie two to a hard drive, as placement by
//! free space leaves them: it knows neither which drive is fast nor which volume will be busy.
//! The slow drive is about two thirds busy, which is uncomfortable and stable.

use std::time::Duration;

use ballast_model::policy::{Mode, Policy};
use ballast_model::units::MIB;

/// The cluster's page size.
pub const PAGE_BYTES: u64 = MIB;
/// The size of every volume.
pub const VOLUME_BYTES: u64 = 24 * MIB;
/// The fraction of requests that are writes.
pub const WRITE_SHARE: f64 = 0.3;
/// A volume's n-th hottest page gets requests in proportion to 1 / n to this power (Zipf's law).
pub const PAGE_SKEW: f64 = 0.9;

/// The nodes on which the planner is measured.
pub const NODES: [&str; 3] = ["node1", "node2", "node3"];
/// The nodes that join afterwards, and bring the room for replicas.
pub const LATER_NODES: [&str; 2] = ["node4", "node5"];

/// How long a replica may be absent before it is replaced.
pub const REBUILD_AFTER: Duration = Duration::from_secs(5);

/// An emulated drive.
pub struct Drive {
    pub node: &'static str,
    /// Also its tier and its emulated profile.
    pub name: &'static str,
    /// Its speed as a multiple of the profile's.
    pub speed: f64,
    pub size_bytes: u64,
    pub description: &'static str,
}

/// The SSD is smaller than any volume, and of the first hard drives only the slow one has room for a
/// third. Each later node has room for a replica of every volume.
pub const DRIVES: [Drive; 6] = [
    Drive {
        node: "node1",
        name: "ssd",
        speed: 1.0,
        size_bytes: 14 * MIB,
        description: "small SSD",
    },
    Drive { node: "node1", name: "hdd", speed: 1.0, size_bytes: 56 * MIB, description: "mid HDD" },
    Drive { node: "node2", name: "hdd", speed: 2.0, size_bytes: 56 * MIB, description: "fast HDD" },
    Drive { node: "node3", name: "hdd", speed: 0.6, size_bytes: 80 * MIB, description: "slow HDD" },
    Drive { node: "node4", name: "hdd", speed: 2.0, size_bytes: 160 * MIB, description: "big HDD" },
    Drive { node: "node5", name: "hdd", speed: 2.0, size_bytes: 160 * MIB, description: "big HDD" },
];

/// A volume and the load on it.
pub struct Volume {
    pub name: &'static str,
    /// The node on whose hard drive it starts. Its client is connected to that node while the
    /// planner is measured.
    pub node: &'static str,
    pub requests_per_second: f64,
}

/// In the order in which they are created. The first is the busiest.
pub const VOLUMES: [Volume; 6] = [
    Volume { name: "orders", node: "node3", requests_per_second: 40.0 },
    Volume { name: "web", node: "node1", requests_per_second: 25.0 },
    Volume { name: "backup", node: "node2", requests_per_second: 1.0 },
    Volume { name: "mail", node: "node3", requests_per_second: 8.0 },
    Volume { name: "wiki", node: "node1", requests_per_second: 6.0 },
    Volume { name: "logs", node: "node2", requests_per_second: 10.0 },
];

impl Drive {
    /// `NODE/DRIVE`.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.node, self.name)
    }
}

/// The load on all volumes together.
pub fn requests_per_second() -> f64 {
    VOLUMES.iter().map(|volume| volume.requests_per_second).sum()
}

/// The default policy, paused, with the times that are minutes there cut to seconds. Volumes start
/// with one replica, because the first nodes have no room for more.
pub fn policy() -> Policy {
    Policy {
        mode: Mode::Paused,
        default_replicas: 1,
        rebuild_after_seconds: REBUILD_AFTER.as_secs_f64(),
        planning_interval_seconds: 2.0,
        heat_window_seconds: 15.0,
        settle_seconds: 15.0,
        payback_horizon_seconds: 600.0,
        ..Policy::default()
    }
}

/// How a run's time is divided. The first quarter is measured with the planner paused, and the
/// last quarter is measured again with it running.
#[derive(Debug, Clone, Copy)]
pub struct Schedule {
    pub duration: Duration,
}

/// A part of a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Before,
    Moving,
    After,
}

impl Schedule {
    /// The length of each of the two measurements.
    pub fn window(self) -> Duration {
        self.duration / 4
    }

    /// The phase at a time since the load began.
    pub fn phase(self, elapsed: Duration) -> Phase {
        if elapsed < self.window() {
            Phase::Before
        } else if elapsed < self.duration - self.window() {
            Phase::Moving
        } else {
            Phase::After
        }
    }
}
