//! Volumes, and their pages by heat and tier.

use std::collections::BTreeMap;

use ballast_proto::v1;
use serde::Serialize;

use super::{Load, word, words};
use crate::listing::{Column, Row};

/// A block device.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    pub name: String,
    conditions: Vec<String>,
    uri: String,
    owner: String,
    attached_node: String,
    home: Vec<String>,
    depends_on: Vec<String>,
    allowed_tiers: Vec<String>,
    size_bytes: u64,
    allocated_bytes: u64,
    allocation: Vec<DrivePages>,
    load: Load,
}

#[derive(Debug, Clone, Serialize)]
struct DrivePages {
    drive: String,
    tier: String,
    pages: u64,
    bytes: u64,
}

/// A whole volume in ranges of pages.
#[derive(Debug, Serialize)]
pub struct Heat(Vec<Range>);

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Range {
    pages: u32,
    requests_per_second: f64,
    /// The pages that have left the home, by tier.
    away: BTreeMap<String, u32>,
}

impl From<v1::Volume> for Volume {
    fn from(volume: v1::Volume) -> Self {
        let conditions = words([
            (true, &word(volume.state().as_str_name())),
            (!volume.job_ids.is_empty(), "moving"),
            (volume.pinned, "pinned"),
            (volume.locality() == v1::Locality::Node, "node-local"),
        ]);
        let pages = |on: v1::DrivePages| DrivePages {
            drive: on.drive,
            tier: on.tier,
            pages: on.pages,
            bytes: on.bytes,
        };
        Self {
            name: volume.name,
            conditions,
            uri: volume.uri,
            owner: volume.owner,
            attached_node: volume.attached_node,
            home: volume.home_drives,
            depends_on: volume.depends_on,
            allowed_tiers: volume.allowed_tiers,
            size_bytes: volume.size_bytes,
            allocated_bytes: volume.allocated_bytes,
            allocation: volume.allocation.into_iter().map(pages).collect(),
            load: volume.load.into(),
        }
    }
}

impl From<v1::GetVolumeHeatResponse> for Heat {
    fn from(heat: v1::GetVolumeHeatResponse) -> Self {
        let range = |range: v1::PageRange| Range {
            pages: range.page_count,
            requests_per_second: range.requests_per_second,
            away: range.away_pages.into_iter().collect(),
        };
        Self(heat.ranges.into_iter().map(range).collect())
    }
}

impl Row for Volume {
    const COLUMNS: &'static [Column<Self>] = &[
        ("name", |a, b| a.name.cmp(&b.name)),
        ("home", |a, b| a.home.cmp(&b.home)),
        ("written", |a, b| a.allocated_bytes.cmp(&b.allocated_bytes)),
        ("requests", |a, b| a.load.requests_per_second.total_cmp(&b.load.requests_per_second)),
        ("response", |a, b| a.load.response_ms().total_cmp(&b.load.response_ms())),
    ];

    fn text(&self) -> String {
        let places = self.allocation.iter().flat_map(|on| [&on.drive, &on.tier]);
        let all = [&self.name].into_iter().chain(&self.home).chain(places);
        all.map(String::as_str).collect::<Vec<_>>().join(" ")
    }

    fn conditions(&self) -> &[String] {
        &self.conditions
    }

    fn is_on(&self, drive: &str) -> bool {
        self.home.iter().chain(self.allocation.iter().map(|on| &on.drive)).any(|it| it == drive)
    }
}
