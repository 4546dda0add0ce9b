//! Everything that a planner knows about a cluster at one moment.
//!
//! The least that a snapshot holds is drives with a capacity and a service rate, and volumes
//! with a drive, a size and requests per second. A live one adds the rest. Drives and volumes
//! go by name; a live drive's name is `NODE/DRIVE`.

mod apply;
mod pages;
mod validate;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use pages::{Page, PageGroup, Visit};
pub use validate::{MAX_DRIVES, MAX_STRIPES, MAX_VOLUMES, SnapshotError};

use crate::clients::Clients;
use crate::drive_model::DriveModel;
use crate::load::{Load, ProfileShape};
use crate::plan::Task;
use crate::trust::Trust;
use crate::units::PageSize;

/// The newest snapshot format that this build reads, and the one that it writes.
pub const SNAPSHOT_VERSION: u32 = 1;

/// The size of a request of which only the rate is known.
const PLAIN_REQUEST_BYTES: f64 = 4_096.0;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A cluster at one moment.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Snapshot {
    /// The format's version.
    #[serde(default = "first_version")]
    pub version: u32,
    /// The moment. It gives the time of day and the current interval.
    #[serde(default)]
    pub unix_seconds: u64,
    /// The length of each interval of the volumes' load. Periods count from the Unix epoch.
    #[serde(default = "default_interval_seconds")]
    pub interval_seconds: u32,
    /// The cluster's page size.
    #[serde(default)]
    pub page_bytes: PageSize,
    /// Every drive.
    pub drives: Vec<Drive>,
    /// Every volume.
    pub volumes: Vec<Volume>,
    /// The unfinished tasks of dispatched plans, in order, including those that still wait.
    /// Planners count them as done and leave their volumes alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub in_flight: Vec<Task>,
    /// Measured round trips. A pair of nodes that is not listed takes the median.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<Link>,
    /// What nodes can sustain. A node that is not listed has no limit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ceilings: Vec<Ceiling>,
    /// The mean time that agents add to a request, apart from drives and the network.
    #[serde(default)]
    pub handling_seconds: f64,
    /// How far predicted gains are to be believed, going by recent plans.
    #[serde(default, skip_serializing_if = "is_default")]
    pub trust: Trust,
}

fn first_version() -> u32 {
    1
}

fn default_interval_seconds() -> u32 {
    ProfileShape::default().interval_seconds()
}

impl Default for Snapshot {
    fn default() -> Self {
        Self {
            version: SNAPSHOT_VERSION,
            unix_seconds: 0,
            interval_seconds: default_interval_seconds(),
            page_bytes: PageSize::default(),
            drives: Vec::new(),
            volumes: Vec::new(),
            in_flight: Vec::new(),
            links: Vec::new(),
            ceilings: Vec::new(),
            handling_seconds: 0.0,
            trust: Trust::default(),
        }
    }
}

impl Snapshot {
    /// How many intervals make the period. At least 1.
    pub fn intervals(&self) -> usize {
        self.volumes.iter().map(|v| v.load.len().max(v.iops.len())).max().unwrap_or(0).max(1)
    }
}

/// A drive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Drive {
    /// Unique in the snapshot.
    pub name: String,
    /// The node that holds it.
    pub node: String,
    /// Its node's zone. A node that names none is a zone of its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub zone: String,
    /// The bytes of all its slots.
    pub capacity_bytes: u64,
    /// The bytes of its slots in use. Without it, the drive holds just the volumes' bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used_bytes: Option<u64>,
    /// The rate at which it serves requests as an M/M/1 queue. Used when there is no `model`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_rate_iops: Option<f64>,
    /// Its learned speed. Only an offline drive may lack both this and a service rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<DriveModel>,
    /// Its tier. Drives that name none form one tier.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tier: String,
    /// Its bytes are only in memory. Nothing moves by itself from a durable drive to it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub volatile: bool,
    /// Its timing is emulated. A volume whose home is real goes there only if nowhere else will do.
    #[serde(default, skip_serializing_if = "is_default")]
    pub emulated: bool,
    /// Whether its agent is reporting. Nothing moves to or from an offline drive.
    #[serde(default = "yes")]
    pub online: bool,
    /// Nothing moves to a draining drive.
    #[serde(default, skip_serializing_if = "is_default")]
    pub draining: bool,
    /// Requests have been waiting without a break, so its volumes' load is a lower bound.
    #[serde(default, skip_serializing_if = "is_default")]
    pub saturated: bool,
    /// The fraction of its capacity that other programs take.
    #[serde(default, skip_serializing_if = "is_default")]
    pub foreign_utilization: f64,
    /// When a volume's home last left it. A saturated drive gives up no other until that settles.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relieved_unix_seconds: Option<u64>,
    /// What tiering has copied onto it in the last day.
    #[serde(default, skip_serializing_if = "is_default")]
    pub promoted_bytes_in_day: u64,
    /// Its hosts' load in the last few seconds, which is what a short copy will meet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub present_load: Option<Load>,
    /// Its copy rate, while hosts' response holds that below the policy's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy_bytes_per_second: Option<u64>,
}

/// What is behind a drive, from the most trusted to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backing {
    /// Durable storage at its own speed.
    Real,
    /// Durable storage that is slowed to the timing of another kind of drive.
    Emulated,
    /// Memory, whether or not its timing is emulated.
    Memory,
}

impl Backing {
    /// The backing of a drive with these properties.
    pub fn of(volatile: bool, emulated: bool) -> Self {
        match (volatile, emulated) {
            (true, _) => Self::Memory,
            (false, true) => Self::Emulated,
            (false, false) => Self::Real,
        }
    }
}

impl Drive {
    /// What is behind it.
    pub fn backing(&self) -> Backing {
        Backing::of(self.volatile, self.emulated)
    }
}

fn yes() -> bool {
    true
}

impl Default for Drive {
    fn default() -> Self {
        Self {
            name: String::new(),
            node: String::new(),
            zone: String::new(),
            capacity_bytes: 0,
            used_bytes: None,
            service_rate_iops: None,
            model: None,
            tier: String::new(),
            volatile: false,
            emulated: false,
            online: true,
            draining: false,
            saturated: false,
            foreign_utilization: 0.0,
            relieved_unix_seconds: None,
            promoted_bytes_in_day: 0,
            present_load: None,
            copy_bytes_per_second: None,
        }
    }
}

/// How far a volume's pages may spread.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Locality {
    /// To any node.
    #[default]
    Cluster,
    /// They stay on the node of its home.
    Node,
}

/// A volume.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    /// Unique in the snapshot.
    pub name: String,
    /// The drives of its home. The first one's node owns it. In JSON this is `drive`: a name,
    /// or a list of names.
    #[serde(rename = "drive", serialize_with = "write_home", deserialize_with = "read_home")]
    pub home: Vec<String>,
    /// Its size as clients see it.
    pub size_bytes: u64,
    /// The bytes of its allocated pages on all drives. Without it, the whole size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allocated_bytes: Option<u64>,
    /// Requests per second in each interval, taken as random 4 KiB reads. Instead of `load`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub iops: Vec<f64>,
    /// Its load on all drives in each interval, per second: see [`crate::heat::RecentLoad`].
    /// With neither this nor `iops`, its load is that of its pages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub load: Vec<Load>,
    /// For how long its recent load and heat have been watched. Without it, long enough.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watched_seconds: Option<f64>,
    /// Automatic plans move none of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pinned: bool,
    /// The tiers to which its home and its pages may move. Empty allows any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allowed_tiers: Vec<String>,
    /// How far its pages may spread.
    #[serde(default, skip_serializing_if = "is_default")]
    pub locality: Locality,
    /// It cannot take a task now. A volume with a task in flight is busy without this.
    #[serde(default, skip_serializing_if = "is_default")]
    pub busy: bool,
    /// When its home last changed. Promotions and demotions do not count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_unix_seconds: Option<u64>,
    /// Its warm pages, and all that are off its home: see [`crate::heat::HeatTable`].
    /// They say how its load divides among drives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pages: Vec<PageGroup>,
    /// The heat that is foreseen for its pages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub visits: Vec<Visit>,
    /// Its clients, if they wait for answers before they ask for more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clients: Option<Clients>,
    /// Present if this is one replica of a volume that has several. Each is listed like a volume,
    /// with the load that reaches it: writes reach all, and reads only the primary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica: Option<Replica>,
}

/// What ties a replica to the others of its volume. No two of them share a node or a zone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Replica {
    /// The volume's name.
    pub of: String,
    /// Whether it serves the volume's reads.
    #[serde(default, skip_serializing_if = "is_default")]
    pub primary: bool,
    /// It is being built, or has missed writes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stale: bool,
    /// The nodes that are set aside for it, beside those of its home and its listed pages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<String>,
}

impl Volume {
    /// The name that clients know, which for a replica is its volume's.
    pub fn client_name(&self) -> &str {
        self.replica.as_ref().map_or(&self.name, |replica| &replica.of)
    }

    /// The bytes of its allocated pages, however they were given.
    pub(crate) fn written_bytes(&self) -> u64 {
        self.allocated_bytes.unwrap_or(self.size_bytes)
    }

    /// Its load in each of the snapshot's `intervals`, per second, however it was given.
    pub fn load_per_interval(&self, intervals: usize) -> Vec<Load> {
        if !self.load.is_empty() {
            self.load.clone()
        } else if !self.iops.is_empty() {
            let random_reads =
                |&reads| Load { reads, read_bytes: reads * PLAIN_REQUEST_BYTES, ..Load::default() };
            self.iops.iter().map(random_reads).collect()
        } else {
            vec![self.page_load(); intervals]
        }
    }

    /// The summed heat of its pages, per second.
    pub fn page_load(&self) -> Load {
        let pages = self.pages.iter().flat_map(|group| &group.pages);
        pages.fold(Load::default(), |sum, page| sum + page.load())
    }
}

fn write_home<S: Serializer>(home: &[String], serializer: S) -> Result<S::Ok, S::Error> {
    match home {
        [drive] => drive.serialize(serializer),
        drives => drives.serialize(serializer),
    }
}

fn read_home<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a volume's drive must be a name or a list of names")]
    enum Home {
        One(String),
        Striped(Vec<String>),
    }
    Ok(match Home::deserialize(deserializer)? {
        Home::One(drive) => vec![drive],
        Home::Striped(drives) => drives,
    })
}

/// The way between two nodes, in either direction.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    /// One node.
    pub from: String,
    /// The other.
    pub to: String,
    /// The time that the network adds to a request.
    pub round_trip_seconds: f64,
}

/// What a node can sustain, whatever its drives could.
///
/// Each rate is what the node would reach if nothing else cost it anything. A load takes the
/// sum of its fractions of the rates that are given. A node bears the requests on its drives,
/// and those that it sends to other nodes for the volumes that it owns.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ceiling {
    /// The node.
    pub node: String,
    /// Read requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads_per_second: Option<f64>,
    /// Write requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writes_per_second: Option<f64>,
    /// Bytes read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_bytes_per_second: Option<f64>,
    /// Bytes written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_bytes_per_second: Option<f64>,
}

impl Ceiling {
    /// The fraction of the ceiling that a load, given per second, takes.
    pub fn utilization(&self, load: &Load) -> f64 {
        let part = |amount: f64, limit: Option<f64>| limit.map_or(0.0, |limit| amount / limit);
        part(load.reads, self.reads_per_second)
            + part(load.writes, self.writes_per_second)
            + part(load.read_bytes, self.read_bytes_per_second)
            + part(load.write_bytes, self.write_bytes_per_second)
    }
}
