//! Volumes.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::cache::Cache;
use super::load::Load;
use super::{given, join, time};
use crate::output::{Row, View, count, fields, table};

api_enum! {
    /// Whether a volume can be used.
    VolumeState: Creating, Online, Partial, Offline
}

api_enum! {
    /// Where a volume's pages may be.
    Locality: Cluster, Node
}

/// A block device.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    pub name: String,
    pub id: String,
    pub uri: String,
    pub state: VolumeState,
    pub size_bytes: u64,
    pub owner: String,
    pub home: Vec<String>,
    pub depends_on: Vec<String>,
    pub locality: Locality,
    pub allowed_tiers: Vec<String>,
    pub allowed_identities: Vec<String>,
    pub pinned: bool,
    pub exclusive: bool,
    pub attached_node: Option<String>,
    pub allocated_pages: u64,
    pub allocated_bytes: u64,
    pub allocation: Vec<DrivePages>,
    pub load: Load,
    pub cache: Option<Cache>,
    pub job_ids: Vec<u64>,
    pub create_time: Option<String>,
}

/// A volume's pages on one drive.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DrivePages {
    pub drive: String,
    pub tier: String,
    pub pages: u64,
    pub bytes: u64,
}

impl Volume {
    /// `NAME@ID`, which never reaches a later volume of the same name.
    pub fn export_name(&self) -> String {
        format!("{}@{}", self.name, self.id)
    }
}

impl From<v1::Volume> for Volume {
    fn from(volume: v1::Volume) -> Self {
        let pages =
            |v1::DrivePages { drive, tier, pages, bytes }| DrivePages { drive, tier, pages, bytes };
        Self {
            state: volume.state().into(),
            locality: volume.locality().into(),
            name: volume.name,
            id: volume.id,
            uri: volume.uri,
            size_bytes: volume.size_bytes,
            owner: volume.owner,
            home: volume.home_drives,
            depends_on: volume.depends_on,
            allowed_tiers: volume.allowed_tiers,
            allowed_identities: volume.allowed_identities,
            pinned: volume.pinned,
            exclusive: volume.exclusive,
            attached_node: given(volume.attached_node),
            allocated_pages: volume.allocated_pages,
            allocated_bytes: volume.allocated_bytes,
            allocation: volume.allocation.into_iter().map(pages).collect(),
            load: volume.load.into(),
            cache: volume.cache.map(Into::into),
            job_ids: volume.job_ids,
            create_time: time(volume.create_time),
        }
    }
}

impl Volume {
    fn attachment(&self) -> String {
        let without_node = if self.exclusive { "no node, so none serves it" } else { "" };
        self.attached_node.as_deref().unwrap_or(without_node).to_owned()
    }

    fn condition(&self) -> String {
        format!("{}{}", self.state, if self.pinned { ",pinned" } else { "" })
    }
}

impl Row for Volume {
    const NONE: &str = "No volumes. Make one with `ballast volume create NAME --size SIZE`.";
    const HEADER: &[&str] = &["VOLUME", "STATE", "SIZE", "ALLOCATED", "HOME", "IOPS", "RESPONSE"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.condition(),
            Bytes(self.size_bytes).to_string(),
            Bytes(self.allocated_bytes).to_string(),
            join(&self.home),
            self.load.iops(),
            self.load.response(),
        ]
    }
}

impl View for Volume {
    fn text(&self) -> String {
        let pages = count(self.allocated_pages, "page");
        let summary = fields([
            ("Volume", self.name.clone()),
            ("URI", self.uri.clone()),
            ("State", self.condition()),
            ("Size", Bytes(self.size_bytes).to_string()),
            ("Allocated", format!("{} in {pages}", Bytes(self.allocated_bytes))),
            ("Owner", self.owner.clone()),
            ("Attached to", self.attachment()),
            ("Home", join(&self.home)),
            ("Depends on", join(&self.depends_on)),
            ("Locality", self.locality.to_string()),
            ("Allowed tiers", join(&self.allowed_tiers)),
            ("Allowed over TLS", join(&self.allowed_identities)),
            ("Load", self.load.summary()),
            ("Cache", self.cache.as_ref().map(Cache::summary).unwrap_or_default()),
            ("Jobs", join(&self.job_ids)),
            ("Created", self.create_time.clone().unwrap_or_default()),
        ]);
        if self.allocation.is_empty() {
            return summary;
        }
        let places = self.allocation.iter().map(|place| {
            let size = Bytes(place.bytes).to_string();
            vec![place.drive.clone(), place.tier.clone(), place.pages.to_string(), size]
        });
        let mut parts = vec![summary, table(&["DRIVE", "TIER", "PAGES", "SIZE"], places)];
        parts.extend(self.cache.as_ref().and_then(Cache::histogram));
        parts.join("\n\n")
    }
}
