//! Volumes, and their pages by heat and tier.

use std::collections::BTreeMap;

use ballast_proto::v1;
use serde::Serialize;

use super::{Load, by_requests, by_response, unix_ms, word, words};
use crate::listing::{Column, Row, Scope};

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
    allocated_bytes: Option<u64>,
    /// Present while its owner no longer reports it.
    allocation_age_seconds: Option<f64>,
    allocation: Vec<DrivePages>,
    load: Option<Load>,
    health_detail: String,
    replica_count: u32,
    min_replicas: u32,
    replicas: Vec<Replica>,
    /// The first of `client_count`.
    clients: Vec<Client>,
    client_count: u32,
}

/// An open connection to a volume.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Client {
    node: String,
    address: String,
    process_id: u32,
    identity: String,
    open_ms: Option<f64>,
}

/// One copy of a volume.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Replica {
    name: String,
    conditions: Vec<String>,
    /// It is in sync and online.
    can_serve: bool,
    owner: String,
    nodes: Vec<String>,
    home: Vec<String>,
    online: bool,
    allocation: Vec<DrivePages>,
    compared_bytes: u64,
    copied_bytes: u64,
    remaining_bytes: u64,
    detail: String,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct DrivePages {
    drive: String,
    tier: String,
    pages: u64,
    bytes: u64,
    requests_per_second: Option<f64>,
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

impl From<v1::DrivePages> for DrivePages {
    fn from(on: v1::DrivePages) -> Self {
        let v1::DrivePages { drive, tier, pages, bytes, requests_per_second } = on;
        Self { drive, tier, pages, bytes, requests_per_second }
    }
}

impl From<v1::ClientConnection> for Client {
    fn from(client: v1::ClientConnection) -> Self {
        let v1::ClientConnection { node, address, process_id, identity, open_time, .. } = client;
        Self { node, address, process_id, identity, open_ms: unix_ms(open_time) }
    }
}

impl From<v1::Replica> for Replica {
    fn from(replica: v1::Replica) -> Self {
        let state = match replica.state() {
            v1::ReplicaState::InSync => "in sync",
            v1::ReplicaState::Stale => "stale",
            v1::ReplicaState::Rebuilding => "rebuilding",
            v1::ReplicaState::Unspecified => "unknown",
        };
        Self {
            conditions: words([
                (replica.primary, "primary"),
                (true, state),
                (!replica.online, "offline"),
            ]),
            can_serve: replica.online && replica.state() == v1::ReplicaState::InSync,
            name: replica.name,
            owner: replica.owner,
            nodes: replica.nodes,
            home: replica.home_drives,
            online: replica.online,
            allocation: replica.allocation.into_iter().map(Into::into).collect(),
            compared_bytes: replica.compared_bytes,
            copied_bytes: replica.copied_bytes,
            remaining_bytes: replica.remaining_bytes,
            detail: replica.detail,
        }
    }
}

impl From<v1::Volume> for Volume {
    fn from(volume: v1::Volume) -> Self {
        let is_rebuilding =
            volume.replicas.iter().any(|it| it.state() == v1::ReplicaState::Rebuilding);
        // The state already names what a volume with pages out of reach lacks.
        let is_online = volume.state() == v1::VolumeState::Online;
        // A new leader has not had time to hear from the owner.
        let is_awaited =
            volume.allocation_unknown && volume.health() == v1::VolumeHealth::Unspecified;
        let conditions = words([
            (is_awaited, "unknown"),
            (!is_awaited, &word(volume.state().as_str_name())),
            (is_online && volume.health() == v1::VolumeHealth::Unavailable, "unavailable"),
            (volume.health() == v1::VolumeHealth::Degraded, "degraded"),
            (volume.unprotected, "unprotected"),
            (is_rebuilding, "rebuilding"),
            (!is_rebuilding && !volume.job_ids.is_empty(), "moving"),
            (volume.pinned, "pinned"),
            (volume.locality() == v1::Locality::Node, "node-local"),
        ]);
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
            allocated_bytes: (!volume.allocation_unknown).then_some(volume.allocated_bytes),
            allocation_age_seconds: volume.allocation_age_seconds,
            allocation: volume.allocation.into_iter().map(Into::into).collect(),
            load: volume.load.map(Into::into),
            health_detail: volume.health_detail,
            replica_count: volume.replica_count,
            min_replicas: volume.min_replicas,
            replicas: volume.replicas.into_iter().map(Into::into).collect(),
            clients: volume.clients.into_iter().map(Into::into).collect(),
            client_count: volume.client_count,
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

impl Volume {
    /// The drives of every replica's home and pages. A drive may come more than once.
    fn drives(&self) -> impl Iterator<Item = &String> {
        let homes = self.home.iter().chain(self.replicas.iter().flat_map(|it| &it.home));
        homes.chain(self.places().map(|on| &on.drive))
    }

    /// Where the pages of all replicas are. The primary's come twice.
    fn places(&self) -> impl Iterator<Item = &DrivePages> {
        self.allocation.iter().chain(self.replicas.iter().flat_map(|it| &it.allocation))
    }
}

impl Row for Volume {
    const COLUMNS: &'static [Column<Self>] = &[
        ("name", |a, b| a.name.cmp(&b.name)),
        ("home", |a, b| a.home.cmp(&b.home)),
        ("written", |a, b| a.allocated_bytes.cmp(&b.allocated_bytes)),
        ("requests", |a, b| by_requests(a.load, b.load)),
        ("response", |a, b| by_response(a.load, b.load)),
    ];

    fn text(&self) -> String {
        let tiers = self.allocation.iter().map(|on| &on.tier);
        let all = [&self.name].into_iter().chain(self.drives()).chain(tiers);
        all.map(String::as_str).collect::<Vec<_>>().join(" ")
    }

    fn conditions(&self) -> &[String] {
        &self.conditions
    }

    fn is_in(&self, scope: Scope<'_>) -> bool {
        self.drives().any(|drive| scope == Scope::Drive(drive))
    }

    fn requests_to(&self, drive: &str) -> Option<f64> {
        self.places().find(|on| on.drive == drive)?.requests_per_second
    }
}
