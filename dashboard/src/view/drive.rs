//! Drives.

use ballast_proto::v1;
use serde::Serialize;

use super::{Load, by_requests, by_response, milliseconds, words};
use crate::listing::{Column, Row, Scope};

/// A block device or file that holds pages.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Drive {
    pub name: String,
    id: String,
    pub(super) node: String,
    pub(super) tier: String,
    path: String,
    pub(super) emulation: String,
    pub(super) online: bool,
    pub(super) conditions: Vec<String>,
    pub(super) total_bytes: u64,
    pub(super) used_bytes: u64,
    unbacked_bytes: u64,
    pub(super) load: Option<Load>,
    host_utilization: f64,
    copy_utilization: f64,
    foreign_utilization: f64,
    copy_bytes_per_second: f64,
    pub(super) read_cost: Option<Cost>,
    write_cost: Option<Cost>,
    flush_ms: Option<f64>,
    io_errors: u64,
    failing: String,
    drain: Option<Drain>,
}

/// What an agent has learned that reads, or writes, cost.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Cost {
    pub(super) overhead_ms: f64,
    bytes_per_second: f64,
    parallelism: f64,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Drain {
    reason: String,
    remaining_volumes: u32,
    remaining_bytes: Option<u64>,
}

impl From<v1::Drive> for Drive {
    fn from(drive: v1::Drive) -> Self {
        let drain = drive.drain.as_ref().map(v1::Drain::state);
        let conditions = words([
            (!drive.online, "offline"),
            (!drive.failing.is_empty(), "failing"),
            (drain == Some(v1::DrainState::Blocked), "drain blocked"),
            (drive.saturated, "saturated"),
            (drive.io_errors > 0, "I/O errors"),
            (drain == Some(v1::DrainState::Running), "draining"),
            (drain == Some(v1::DrainState::Empty), "drained"),
            (drive.online, "online"),
            (!drive.emulation.is_empty(), "emulated"),
            (drive.volatile, "volatile"),
        ]);
        let speed = drive.speed.unwrap_or_default();
        let cost = |cost: v1::RequestCost| Cost {
            overhead_ms: milliseconds(cost.overhead_seconds),
            bytes_per_second: cost.bytes_per_second,
            parallelism: cost.parallelism,
        };
        Self {
            name: drive.name,
            id: drive.id,
            node: drive.node,
            tier: drive.tier,
            path: drive.path,
            emulation: drive.emulation,
            online: drive.online,
            conditions,
            total_bytes: drive.total_bytes,
            used_bytes: drive.used_bytes,
            unbacked_bytes: drive.unbacked_bytes,
            load: drive.load.map(Into::into),
            host_utilization: drive.host_utilization,
            copy_utilization: drive.copy_utilization,
            foreign_utilization: drive.foreign_utilization,
            copy_bytes_per_second: drive.copy_bytes_per_second,
            read_cost: speed.read.map(cost),
            write_cost: speed.write.map(cost),
            flush_ms: (speed.flush_seconds > 0.0).then(|| milliseconds(speed.flush_seconds)),
            io_errors: drive.io_errors,
            failing: drive.failing,
            drain: drive.drain.map(|drain| Drain {
                reason: drain.reason,
                remaining_volumes: drain.remaining_volumes,
                remaining_bytes: drive.online.then_some(drain.remaining_bytes),
            }),
        }
    }
}

impl Drive {
    /// Takes back that it is offline, because the leader has not had time to hear from its node.
    pub(super) fn await_report(&mut self) {
        for condition in self.conditions.iter_mut().filter(|it| *it == "offline") {
            "unknown".clone_into(condition);
        }
    }

    /// The fraction of its capacity that hosts, copies and other programs take together.
    pub(super) fn utilization(&self) -> f64 {
        self.host_utilization + self.copy_utilization + self.foreign_utilization
    }

    fn fullness(&self) -> f64 {
        self.used_bytes as f64 / self.total_bytes.max(1) as f64
    }
}

impl Row for Drive {
    const COLUMNS: &'static [Column<Self>] = &[
        ("name", |a, b| a.name.cmp(&b.name)),
        ("tier", |a, b| a.tier.cmp(&b.tier)),
        ("utilization", |a, b| a.utilization().total_cmp(&b.utilization())),
        ("requests", |a, b| by_requests(a.load, b.load)),
        ("response", |a, b| by_response(a.load, b.load)),
        ("space", |a, b| a.fullness().total_cmp(&b.fullness())),
    ];

    fn text(&self) -> String {
        format!("{} {} {}", self.name, self.tier, self.path)
    }

    fn conditions(&self) -> &[String] {
        &self.conditions
    }

    fn is_in(&self, scope: Scope<'_>) -> bool {
        scope == Scope::Node(&self.node)
    }
}
