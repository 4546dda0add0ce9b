//! What is simulated: the drives, the network between their nodes, and the way of tiering.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use ballast_model::cache::{BLOCK_BYTES, CachePolicy, MAX_BLOCKS};
use ballast_model::emulation::Profile;
use ballast_model::membership::MAX_REPLICAS;
use ballast_model::policy::{Policy, Tiering};
use ballast_model::units::Bytes;

use crate::{Recording, SimError};

/// A way of using the fast drives.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Method {
    /// Pages stay where they are.
    None,
    /// The pages that `cycle` chooses, moved in address order through one shared queue.
    AddressFcfs,
    /// [`Tiering::Cycle`].
    Cycle,
    /// [`Tiering::Watermark`].
    Watermark,
    /// The fastest tier is a write-back LRU cache of 4 KiB blocks.
    Cache,
    /// The most requested pages of the whole trace start on the fast tiers, at no cost.
    Oracle,
    /// [`Tiering::Adaptive`].
    Adaptive,
}

impl Method {
    /// Every method, in the order of a comparison.
    pub const ALL: &[Self] = &[
        Self::None,
        Self::AddressFcfs,
        Self::Cycle,
        Self::Watermark,
        Self::Cache,
        Self::Oracle,
        Self::Adaptive,
    ];

    /// Its name in flags and results.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::AddressFcfs => "address-fcfs",
            Self::Cycle => "cycle",
            Self::Watermark => "watermark",
            Self::Cache => "cache",
            Self::Oracle => "oracle",
            Self::Adaptive => "adaptive",
        }
    }

    pub(crate) fn tiering(self) -> Tiering {
        match self {
            Self::None | Self::Cache | Self::Oracle => Tiering::None,
            Self::AddressFcfs | Self::Cycle => Tiering::Cycle,
            Self::Watermark => Tiering::Watermark,
            Self::Adaptive => Tiering::Adaptive,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Method {
    type Err = SimError;

    fn from_str(text: &str) -> Result<Self, SimError> {
        let known = Self::ALL.iter().find(|method| method.name().eq_ignore_ascii_case(text.trim()));
        known.copied().ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|method| method.name()).collect();
            SimError::Setup(format!("{text:?} is not a policy; use {}", names.join(", ")))
        })
    }
}

/// The size of some drives together, written `20%` or `100GiB`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Capacity {
    /// A percentage of the pages that the trace touches.
    Percent(f64),
    /// A fixed size.
    Bytes(u64),
}

impl Capacity {
    const MAX_PERCENT: f64 = 10_000.0;

    /// The bytes of the whole pages that it comes to for a recording.
    pub fn bytes(self, recording: &Recording) -> u64 {
        let page_bytes = recording.page_size().bytes();
        let pages = match self {
            Self::Percent(percent) => {
                (recording.pages.len() as f64 * percent / 100.0).round() as u64
            }
            Self::Bytes(bytes) => bytes / page_bytes,
        };
        pages.saturating_mul(page_bytes)
    }
}

impl FromStr for Capacity {
    type Err = SimError;

    fn from_str(text: &str) -> Result<Self, SimError> {
        let Some(number) = text.trim().strip_suffix('%') else {
            let bytes =
                text.parse::<Bytes>().map_err(|cause| SimError::Setup(cause.to_string()))?;
            return Ok(Self::Bytes(bytes.0));
        };
        let percent = number.trim().parse().ok().filter(|p| (0.0..=Self::MAX_PERCENT).contains(p));
        percent.map(Self::Percent).ok_or_else(|| {
            SimError::Setup(format!(
                "{text:?} is not a percentage from 0% to {}%",
                Self::MAX_PERCENT
            ))
        })
    }
}

/// Equal drives on one node.
#[derive(Debug, Clone, PartialEq)]
pub struct DriveGroup {
    /// Their tier. Tiers are ordered by speed, and volumes are striped over the slowest.
    pub tier: String,
    /// Their node.
    pub node: String,
    /// Their service times.
    pub profile: Profile,
    /// How many there are.
    pub count: usize,
    /// Their size together. Without one, each could hold the whole trace.
    pub size: Option<Capacity>,
}

impl DriveGroup {
    /// Drives on `node1`, in the tier that is named after their profile.
    pub fn new(profile: Profile, count: usize, size: Option<Capacity>) -> Self {
        Self { tier: profile.name().into(), node: "node1".into(), profile, count, size }
    }

    /// The mean time of a small random request.
    pub(crate) fn request_seconds(&self) -> f64 {
        self.profile.model().read.seconds(1.0, 4_096.0, 0.0)
    }
}

/// What lies between any two nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network {
    /// What it adds to a request, besides the transfer of its bytes.
    pub round_trip: Duration,
    /// The speed at which each node sends.
    pub bytes_per_second: u64,
}

impl Default for Network {
    /// 10 Gbit/s Ethernet.
    fn default() -> Self {
        Self { round_trip: Duration::from_micros(200), bytes_per_second: 1_250_000_000 }
    }
}

/// A cluster to simulate.
#[derive(Debug, Clone, PartialEq)]
pub struct Setup {
    /// Its drives.
    pub drives: Vec<DriveGroup>,
    /// How many replicas each volume has. The nodes are divided among them.
    pub replicas: u32,
    /// Its network.
    pub network: Network,
    /// Its settings. A run's [`Method`] replaces `tiering`.
    pub policy: Policy,
    /// The most requests that hosts have under way. Later ones wait, and the wait counts towards
    /// their response.
    pub queue_depth: usize,
    /// The size of the hosts' own LRU cache. Zero for none.
    pub client_cache_bytes: u64,
    /// The size of the owner's read cache. Zero for none.
    pub server_cache_bytes: u64,
    /// What the owner's read cache keeps.
    pub cache_policy: CachePolicy,
}

impl Setup {
    /// The greatest and the default [`Self::queue_depth`]. It bounds memory under overload.
    pub const MAX_QUEUE_DEPTH: usize = 65_536;
    const MAX_DRIVES: usize = 1_024;
    const MAX_REQUEST_SECONDS: f64 = 10.0;
    const LEAST_BYTES_PER_SECOND: f64 = 1e5;

    /// A cluster of these drives, with the default network and policy.
    pub fn new(drives: Vec<DriveGroup>) -> Self {
        let (network, policy) = Default::default();
        Self {
            drives,
            replicas: 1,
            network,
            policy,
            queue_depth: Self::MAX_QUEUE_DEPTH,
            client_cache_bytes: 0,
            server_cache_bytes: 0,
            cache_policy: CachePolicy::default(),
        }
    }

    /// One node with some HDDs and one SSD.
    pub fn hdds_and_ssd(hdds: usize, ssd_size: Capacity) -> Self {
        Self::new(vec![
            DriveGroup::new(Profile::HDD, hdds, None),
            DriveGroup::new(Profile::SSD, 1, Some(ssd_size)),
        ])
    }

    /// The same drives on each of `replicas` nodes, with that many replicas.
    pub fn on_each_node(self, replicas: u32) -> Self {
        let nodes = (1..=replicas.clamp(1, MAX_REPLICAS)).map(|node| format!("node{node}"));
        let drives = nodes.flat_map(|node| {
            self.drives.iter().map(move |group| DriveGroup { node: node.clone(), ..group.clone() })
        });
        Self { drives: drives.collect(), replicas, ..self }
    }

    /// The tiers' names, fastest first. As in the planner, a tier is as fast as its median drive.
    pub fn tiers(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.drives.iter().map(|group| group.tier.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        let seconds = |name: &str| {
            let groups = self.drives.iter().filter(|group| group.tier == name);
            let mut times: Vec<f64> = groups
                .flat_map(|g| {
                    std::iter::repeat_n(g.request_seconds(), g.count.min(Self::MAX_DRIVES))
                })
                .collect();
            times.sort_by(f64::total_cmp);
            times.get(times.len() / 2).copied().unwrap_or(0.0)
        };
        names.sort_by(|a, b| seconds(a).total_cmp(&seconds(b)));
        names
    }

    /// The size of the fastest tier. `None` if it has no limit, or is the only tier.
    pub fn fastest_bytes(&self, recording: &Recording) -> Option<u64> {
        let [fastest, _, ..] = self.tiers()[..] else { return None };
        let mut groups = self.drives.iter().filter(|group| group.tier == fastest);
        groups.try_fold(0u64, |sum, group| Some(sum.saturating_add(group.size?.bytes(recording))))
    }

    /// The same cluster with `size` shared among the drives of its fastest tier, if it has two.
    pub fn with_fastest_size(&self, size: Capacity) -> Option<Self> {
        let [fastest, _, ..] = self.tiers()[..] else { return None };
        let mut setup = self.clone();
        let groups: Vec<_> =
            setup.drives.iter_mut().filter(|group| group.tier == fastest).collect();
        let drives: f64 = groups.iter().map(|group| group.count as f64).sum();
        for group in groups {
            let share = group.count as f64 / drives;
            group.size = Some(match size {
                Capacity::Percent(percent) => Capacity::Percent(percent * share),
                Capacity::Bytes(bytes) => Capacity::Bytes((bytes as f64 * share) as u64),
            });
        }
        Some(setup)
    }

    /// The drives and read caches in words, such as `8 hdd, 1 ssd of 1 GiB`.
    pub fn describe(&self, recording: &Recording) -> String {
        let has_nodes = self.drives.windows(2).any(|pair| pair[0].node != pair[1].node);
        let groups = self.drives.iter().map(|group| {
            let mut text = format!("{} {}", group.count, group.tier);
            if let Some(size) = group.size {
                let each = if group.count == 1 { "" } else { " in all" };
                text += &format!(" of {}{each}", Bytes(size.bytes(recording)));
            }
            if has_nodes { format!("{text} on {}", group.node) } else { text }
        });
        let server = format!("a server cache ({})", self.cache_policy);
        let caches =
            [("a client cache", self.client_cache_bytes), (&server, self.server_cache_bytes)];
        let caches = caches.into_iter().filter(|&(_, bytes)| bytes > 0);
        let caches = caches.map(|(name, bytes)| format!("{name} of {}", Bytes(bytes)));
        let replicas = (self.replicas > 1).then(|| format!("{} replicas", self.replicas));
        groups.chain(caches).chain(replicas).collect::<Vec<_>>().join(", ")
    }

    /// Finds the first thing that cannot be simulated.
    pub fn validate(&self) -> Result<(), SimError> {
        let require =
            |holds: bool, problem: String| holds.then_some(()).ok_or(SimError::Setup(problem));
        let drives = self.drives.iter().fold(0usize, |sum, group| sum.saturating_add(group.count));
        let (most_drives, most_depth) = (Self::MAX_DRIVES, Self::MAX_QUEUE_DEPTH);
        require(
            (1..=most_drives).contains(&drives),
            format!("there are {drives} drives, and there must be 1 to {most_drives}"),
        )?;
        for group in &self.drives {
            let tier = &group.tier;
            require(group.count > 0, format!("the tier {tier:?} needs at least one drive"))?;
            require(
                group.request_seconds() <= Self::MAX_REQUEST_SECONDS
                    && group.profile.model().read.bytes_per_second >= Self::LEAST_BYTES_PER_SECOND,
                format!(
                    "a drive of the tier {tier:?} takes over 10 s a request, or moves under 100 kB/s"
                ),
            )?;
        }
        let slowest = self.tiers().pop();
        let homes = self.drives.iter().filter(|group| Some(&*group.tier) == slowest);
        let (replicas, nodes) =
            (self.replicas, BTreeSet::from_iter(homes.clone().map(|it| &it.node)).len());
        require(
            (1..=MAX_REPLICAS).contains(&replicas),
            format!("a volume has 1 to {MAX_REPLICAS} replicas, not {replicas}"),
        )?;
        require(
            nodes >= replicas as usize,
            format!(
                "{replicas} replicas need as many nodes with a drive of the slowest tier, and the cluster has {nodes}"
            ),
        )?;
        let (stripes, most) =
            (homes.map(|group| group.count).sum::<usize>(), ballast_model::snapshot::MAX_STRIPES);
        require(
            stripes <= most,
            format!("volumes are striped over {most} drives at most, not {stripes}"),
        )?;
        require(
            self.network.round_trip.as_secs_f64() <= Self::MAX_REQUEST_SECONDS
                && self.network.bytes_per_second as f64 >= Self::LEAST_BYTES_PER_SECOND,
            "the network's round trip is over 10 s, or it moves under 100 kB/s".into(),
        )?;
        require(
            (1..=most_depth).contains(&self.queue_depth),
            format!("the queue depth is {}, and must be from 1 to {most_depth}", self.queue_depth),
        )?;
        let cache_sizes = u64::from(BLOCK_BYTES)..=MAX_BLOCKS as u64 * u64::from(BLOCK_BYTES);
        for bytes in [self.client_cache_bytes, self.server_cache_bytes] {
            let [size, least, most] = [bytes, *cache_sizes.start(), *cache_sizes.end()].map(Bytes);
            require(
                bytes == 0 || cache_sizes.contains(&bytes),
                format!("a cache's size is {size}, and must be 0 or from {least} to {most}"),
            )?;
        }
        self.policy.validate().map_err(|cause| SimError::Setup(cause.to_string()))
    }
}
