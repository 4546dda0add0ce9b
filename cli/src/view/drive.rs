//! Drives.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::given;
use super::load::Load;
use crate::output::{Row, View, count, fields, milliseconds, or_unknown, percent};

api_enum! {
    /// How a drain stands.
    DrainState: Running, Blocked, Empty
}

/// A block device or file that holds pages. While it is offline, its use and load are unknown.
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
    pub used_slots: Option<u64>,
    pub total_bytes: u64,
    pub used_bytes: Option<u64>,
    pub unbacked_bytes: Option<u64>,
    pub load: Load,
    pub host_utilization: Option<f64>,
    pub copy_utilization: Option<f64>,
    pub foreign_utilization: Option<f64>,
    pub copy_bytes_per_second: Option<f64>,
    pub saturated: bool,
    pub read_cost: Option<RequestCost>,
    pub write_cost: Option<RequestCost>,
    pub flush_ms: Option<f64>,
    pub io_errors: Option<u64>,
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
    pub remaining_pages: Option<u64>,
    pub remaining_bytes: Option<u64>,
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
            used_slots: drive.online.then_some(drive.used_slots),
            total_bytes: drive.total_bytes,
            used_bytes: drive.online.then_some(drive.used_bytes),
            unbacked_bytes: drive.online.then_some(drive.unbacked_bytes),
            load: drive.load.into(),
            host_utilization: drive.online.then_some(drive.host_utilization),
            copy_utilization: drive.online.then_some(drive.copy_utilization),
            foreign_utilization: drive.online.then_some(drive.foreign_utilization),
            copy_bytes_per_second: drive.online.then_some(drive.copy_bytes_per_second),
            saturated: drive.saturated,
            read_cost: speed.read.map(Into::into),
            write_cost: speed.write.map(Into::into),
            flush_ms: (speed.flush_seconds > 0.0).then_some(speed.flush_seconds * 1e3),
            io_errors: drive.online.then_some(drive.io_errors),
            failing: given(drive.failing),
            drain: drive.drain.map(|drain| Drain::new(drain, drive.online)),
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

impl Drain {
    pub(super) fn new(drain: v1::Drain, is_online: bool) -> Self {
        let is_known = is_online || drain.state() == v1::DrainState::Empty;
        Self {
            state: drain.state().into(),
            reason: given(drain.reason),
            remaining_volumes: drain.remaining_volumes,
            remaining_pages: is_known.then_some(drain.remaining_pages),
            remaining_bytes: is_known.then_some(drain.remaining_bytes),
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
            (self.io_errors > Some(0)).then_some("io-errors"),
            self.emulation.as_ref().map(|_| "emulated"),
            self.volatile.then_some("volatile"),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(",")
    }

    /// The fraction of its capacity that hosts, copies and other programs take together.
    pub fn utilization(&self) -> Option<f64> {
        Some(self.host_utilization? + self.copy_utilization? + self.foreign_utilization?)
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
        let left = match self.remaining_bytes {
            Some(bytes) => format!("{} of {volumes} left", Bytes(bytes)),
            None => format!("{volumes} left"),
        };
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
            or_unknown(self.used_bytes, Bytes),
            self.load.iops(),
            self.host_utilization.map_or_else(|| "-".to_owned(), percent),
            self.load.response(),
        ]
    }

    fn note(&self) -> Option<String> {
        Some(format!("{} is failing: {}.", self.name, self.failing.as_ref()?))
    }
}

impl View for Drive {
    fn text(&self) -> String {
        let space = |(bytes, slots)| format!("{} in {}", Bytes(bytes), count(slots, "slot"));
        let shares = self.host_utilization.zip(self.copy_utilization).zip(self.foreign_utilization);
        let utilization = or_unknown(shares, |((host, copy), foreign)| {
            let [host, copy, foreign] = [host, copy, foreign].map(percent);
            format!("{host} by hosts, {copy} by copies, {foreign} by other programs")
        });
        let unbacked = self.unbacked_bytes.filter(|&bytes| bytes > 0);
        let unbacked = unbacked
            .map(|bytes| format!("{}, for which its file system has no room", Bytes(bytes)));
        fields([
            ("Drive", self.name.clone()),
            ("ID", self.id.clone()),
            ("State", self.condition()),
            ("Tier", self.tier.clone()),
            ("Path", self.path.clone().unwrap_or_default()),
            ("Emulates", self.emulation.clone().unwrap_or_default()),
            ("Size", space((self.total_bytes, self.total_slots))),
            ("Used", or_unknown(self.used_bytes.zip(self.used_slots), space)),
            ("Unbacked", unbacked.unwrap_or_default()),
            ("Load", self.load.summary()),
            ("Utilization", utilization),
            ("Reads take", self.read_cost.map(RequestCost::summary).unwrap_or_default()),
            ("Writes take", self.write_cost.map(RequestCost::summary).unwrap_or_default()),
            ("Flushes take", self.flush_ms.map(milliseconds).unwrap_or_default()),
            ("I/O errors", or_unknown(self.io_errors, |errors| errors)),
            ("Failing", self.failing.clone().unwrap_or_default()),
            ("Drain", self.drain.as_ref().map(Drain::summary).unwrap_or_default()),
        ])
    }
}
