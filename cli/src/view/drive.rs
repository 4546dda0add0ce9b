//! Drives.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::given;
use super::load::Load;
use crate::output::{Row, View, count, fields, milliseconds, percent};

api_enum! {
    /// How a drain stands.
    DrainState: Running, Blocked, Empty
}

/// A block device or file that holds pages.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Drive {
    pub name: String,
    pub id: String,
    pub node: String,
    pub tier: String,
    pub path: Option<String>,
    pub emulation: Option<String>,
    pub volatile: bool,
    pub online: bool,
    pub total_slots: u64,
    pub used_slots: u64,
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub unbacked_bytes: u64,
    pub load: Load,
    pub host_utilization: f64,
    pub copy_utilization: f64,
    pub foreign_utilization: f64,
    pub copy_bytes_per_second: f64,
    pub saturated: bool,
    pub read_cost: Option<RequestCost>,
    pub write_cost: Option<RequestCost>,
    pub flush_ms: Option<f64>,
    pub io_errors: u64,
    pub failing: Option<String>,
    pub drain: Option<Drain>,
}

/// What an agent has learned that reads, or writes, cost on a drive.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestCost {
    pub overhead_ms: f64,
    pub sequential_overhead_ms: f64,
    pub bytes_per_second: f64,
    pub parallelism: f64,
}

/// What is left of a drain.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Drain {
    pub state: DrainState,
    pub reason: Option<String>,
    pub remaining_volumes: u32,
    pub remaining_pages: u64,
    pub remaining_bytes: u64,
}

impl From<v1::Drive> for Drive {
    fn from(drive: v1::Drive) -> Self {
        let speed = drive.speed.unwrap_or_default();
        Self {
            name: drive.name,
            id: drive.id,
            node: drive.node,
            tier: drive.tier,
            path: given(drive.path),
            emulation: given(drive.emulation),
            volatile: drive.volatile,
            online: drive.online,
            total_slots: drive.total_slots,
            used_slots: drive.used_slots,
            total_bytes: drive.total_bytes,
            used_bytes: drive.used_bytes,
            unbacked_bytes: drive.unbacked_bytes,
            load: drive.load.into(),
            host_utilization: drive.host_utilization,
            copy_utilization: drive.copy_utilization,
            foreign_utilization: drive.foreign_utilization,
            copy_bytes_per_second: drive.copy_bytes_per_second,
            saturated: drive.saturated,
            read_cost: speed.read.map(Into::into),
            write_cost: speed.write.map(Into::into),
            flush_ms: drive.speed.map(|speed| speed.flush_seconds * 1e3),
            io_errors: drive.io_errors,
            failing: given(drive.failing),
            drain: drive.drain.map(Into::into),
        }
    }
}

impl From<v1::RequestCost> for RequestCost {
    fn from(cost: v1::RequestCost) -> Self {
        Self {
            overhead_ms: cost.overhead_seconds * 1e3,
            sequential_overhead_ms: cost.sequential_overhead_seconds * 1e3,
            bytes_per_second: cost.bytes_per_second,
            parallelism: cost.parallelism,
        }
    }
}

impl From<v1::Drain> for Drain {
    fn from(drain: v1::Drain) -> Self {
        Self {
            state: drain.state().into(),
            reason: given(drain.reason),
            remaining_volumes: drain.remaining_volumes,
            remaining_pages: drain.remaining_pages,
            remaining_bytes: drain.remaining_bytes,
        }
    }
}

impl Drive {
    fn condition(&self) -> String {
        let words = [
            Some(if self.online { "online" } else { "offline" }),
            self.failing.as_ref().map(|_| "failing"),
            self.drain.as_ref().map(Drain::condition),
            self.saturated.then_some("saturated"),
            (self.io_errors > 0).then_some("io-errors"),
            self.emulation.as_ref().map(|_| "emulated"),
            self.volatile.then_some("volatile"),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(",")
    }

    /// A figure that only a drive that is online has.
    fn reported(&self, figure: String) -> String {
        if self.online { figure } else { "-".to_owned() }
    }
}

impl Drain {
    /// How it stands, in a word.
    pub fn condition(&self) -> &'static str {
        match self.state {
            DrainState::Empty => "drained",
            DrainState::Blocked => "drain-blocked",
            DrainState::Running | DrainState::Unknown => "draining",
        }
    }

    /// How it stands, in a line.
    pub fn summary(&self) -> String {
        let volumes = count(self.remaining_volumes.into(), "volume");
        let left = format!("{} of {volumes} left", Bytes(self.remaining_bytes));
        match (self.state, &self.reason) {
            (DrainState::Empty, _) => "the drive is empty".to_owned(),
            (state, Some(reason)) => format!("{state}, {left}: {reason}"),
            (state, None) => format!("{state}, {left}"),
        }
    }
}

impl RequestCost {
    fn summary(self) -> String {
        format!(
            "{} + {}/s, {:.1} at once",
            milliseconds(self.overhead_ms),
            Bytes(self.bytes_per_second as u64),
            self.parallelism
        )
    }
}

impl Row for Drive {
    const NONE: &str = "No drives. Start an agent with `ballast agent --drive ...`.";
    const HEADER: &[&str] =
        &["DRIVE", "TIER", "STATE", "SIZE", "USED", "IOPS", "UTILIZATION", "RESPONSE"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.tier.clone(),
            self.condition(),
            Bytes(self.total_bytes).to_string(),
            self.reported(Bytes(self.used_bytes).to_string()),
            self.reported(self.load.iops()),
            self.reported(percent(self.host_utilization)),
            self.load.response(),
        ]
    }

    fn note(&self) -> Option<String> {
        Some(format!("{} is failing: {}.", self.name, self.failing.as_ref()?))
    }
}

impl View for Drive {
    fn text(&self) -> String {
        let space = |bytes, slots| format!("{} in {}", Bytes(bytes), count(slots, "slot"));
        let utilization = format!(
            "{} by hosts, {} by copies, {} by other programs",
            percent(self.host_utilization),
            percent(self.copy_utilization),
            percent(self.foreign_utilization)
        );
        let unbacked = (self.unbacked_bytes > 0).then(|| {
            format!("{}, for which its file system has no room", Bytes(self.unbacked_bytes))
        });
        fields([
            ("Drive", self.name.clone()),
            ("ID", self.id.clone()),
            ("State", self.condition()),
            ("Tier", self.tier.clone()),
            ("Path", self.path.clone().unwrap_or_default()),
            ("Emulates", self.emulation.clone().unwrap_or_default()),
            ("Size", space(self.total_bytes, self.total_slots)),
            ("Used", self.reported(space(self.used_bytes, self.used_slots))),
            ("Unbacked", unbacked.unwrap_or_default()),
            ("Load", self.reported(self.load.summary())),
            ("Utilization", self.reported(utilization)),
            ("Reads take", self.read_cost.map(RequestCost::summary).unwrap_or_default()),
            ("Writes take", self.write_cost.map(RequestCost::summary).unwrap_or_default()),
            ("Flushes take", self.flush_ms.map(milliseconds).unwrap_or_default()),
            ("I/O errors", self.reported(self.io_errors.to_string())),
            ("Failing", self.failing.clone().unwrap_or_default()),
            ("Drain", self.drain.as_ref().map(Drain::summary).unwrap_or_default()),
        ])
    }
}
