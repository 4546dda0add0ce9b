//! The simulated cluster, from flags or a file.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ballast_model::cache::CachePolicy;
use ballast_model::emulation::Profile;
use ballast_model::io_scheduler::MAX_DEPTH;
use ballast_model::name::Name;
use ballast_model::policy::{FirstWrite, Queueing};
use ballast_model::units::{Bytes, PageSize};
use ballast_sim::{Capacity, DriveGroup, Setup};

use crate::period::Period;

const DEFAULT_SSD_SIZE: Capacity = Capacity::Percent(20.0);
const KEYS: &str =
    "profile, tier, node, count, size, speed, overhead, seek, rpm, bandwidth or channels";

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The simulated cluster")]
pub struct Cluster {
    /// A TOML file whose keys are the flags of this group
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// How many HDDs the volumes are striped over [default: 1]
    #[arg(long, value_name = "N", conflicts_with = "drive")]
    hdds: Option<usize>,

    /// The size of the fastest tier, in bytes or as a percentage of the pages that the trace
    /// touches [default: 20%]
    #[arg(long, value_name = "SIZE")]
    ssd_size: Option<Capacity>,

    /// Drives in place of the HDDs and the SSD; repeat it for each kind. Give profile=hdd, ssd or
    /// nvme, or else tier and bandwidth with any of overhead, seek, rpm and channels. Either takes
    /// tier, node, count, size and speed
    #[arg(long, value_name = "KEY=VALUE,...")]
    drive: Option<Vec<Drives>>,

    /// How many replicas each volume has. Without --drive, each gets a node of its own with the
    /// HDDs and an SSD [default: 1]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,

    /// The network's round trip between nodes [default: 200us]
    #[arg(long, value_name = "TIME")]
    round_trip: Option<Period>,

    /// The bytes that a node sends in a second [default: 1.25GB]
    #[arg(long, value_name = "SIZE", value_parser = Bytes::parse_rate)]
    network_bandwidth: Option<Bytes>,

    /// The size of a page [default: 4MiB]
    #[arg(long, value_name = "SIZE")]
    page_size: Option<PageSize>,

    /// hol, in which copies yield to requests, or fcfs [default: hol]
    #[arg(long, value_name = "RULE")]
    queueing: Option<Queueing>,

    /// Where a page goes if its first request is a write: home or fastest [default: home]
    #[arg(long, value_name = "PLACE")]
    first_write: Option<FirstWrite>,

    /// The most that tiering copies onto one fast drive in a day [default: 1TiB]
    #[arg(long, value_name = "SIZE")]
    daily_write_budget: Option<Bytes>,

    /// The length of a cycle, from which the policies' other times follow [default: 30m]
    #[arg(long, value_name = "TIME")]
    heat_window: Option<Period>,

    /// The most requests that hosts have under way [default: 65536]
    #[arg(long, value_name = "N")]
    queue_depth: Option<usize>,

    /// The size of the hosts' own LRU cache [default: 0]
    #[arg(long, value_name = "SIZE")]
    client_cache: Option<Bytes>,

    /// The size of the agent's read cache [default: 0]
    #[arg(long, value_name = "SIZE")]
    server_cache: Option<Bytes>,

    /// What the agent's read cache keeps: lru, pinned or auto [default: auto]
    #[arg(long, value_name = "POLICY")]
    cache_policy: Option<CachePolicy>,
}

impl Cluster {
    /// What a user types before the number of slow drives.
    pub fn count_flag(&self) -> &'static str {
        if self.drive.is_some() { "count=" } else { "--hdds " }
    }

    /// The cluster and its page size.
    pub fn resolve(self) -> Result<(Setup, PageSize)> {
        let replicas = self.replicas.unwrap_or(1);
        let mut setup = match (self.hdds, self.drive) {
            (Some(_), Some(_)) => bail!("the file has both hdds and drive; keep one"),
            (_, Some(drives)) => Setup {
                replicas,
                ..Setup::new(drives.into_iter().map(|drives| drives.0).collect())
            },
            (hdds, None) => {
                Setup::hdds_and_ssd(hdds.unwrap_or(1), DEFAULT_SSD_SIZE).on_each_node(replicas)
            }
        };
        if let Some(size) = self.ssd_size {
            setup =
                setup.with_fastest_size(size).context("--ssd-size needs drives of two tiers")?;
        }
        let (network, policy) = (&mut setup.network, &mut setup.policy);
        let bytes = |bytes: Option<Bytes>, usual| bytes.map_or(usual, |bytes| bytes.0);
        network.round_trip = self.round_trip.map_or(network.round_trip, |time| time.0);
        network.bytes_per_second = bytes(self.network_bandwidth, network.bytes_per_second);
        policy.queueing = self.queueing.unwrap_or_default();
        policy.first_write = self.first_write.unwrap_or_default();
        policy.daily_write_budget_bytes =
            bytes(self.daily_write_budget, policy.daily_write_budget_bytes);
        if let Some(window) = self.heat_window {
            policy.heat_window_seconds = window.0.as_secs_f64();
        }
        setup.queue_depth = self.queue_depth.unwrap_or(setup.queue_depth);
        setup.client_cache_bytes = bytes(self.client_cache, 0);
        setup.server_cache_bytes = bytes(self.server_cache, 0);
        setup.cache_policy = self.cache_policy.unwrap_or_default();
        setup.validate()?;
        Ok((setup, self.page_size.unwrap_or_default()))
    }
}

/// The value of one `--drive`.
#[derive(Debug, Clone)]
struct Drives(DriveGroup);

impl FromStr for Drives {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut pairs = Pairs(Vec::new());
        for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
            let (key, value) =
                pair.split_once('=').with_context(|| format!("{pair:?} is not KEY=VALUE"))?;
            pairs.0.push((key.trim().to_ascii_lowercase(), value.trim()));
        }
        let (tier, node) = (pairs.take::<Name>("tier")?, pairs.take::<Name>("node")?);
        let (count, size) = (pairs.take("count")?.unwrap_or(1), pairs.take("size")?);
        let speed = pairs.take("speed")?.unwrap_or(1.0);
        let (named, custom) = (pairs.take::<Profile>("profile")?, pairs.custom_profile());
        if let Some((key, _)) = pairs.0.first().filter(|_| custom.is_ok()) {
            bail!("{key:?} is repeated or is no key; use {KEYS}");
        }
        let profile = match (named, custom?) {
            (Some(profile), None) => profile,
            (None, Some(profile)) if tier.is_some() => profile,
            (Some(_), Some(_)) => {
                bail!("a profile has its own service times; scale them with speed")
            }
            _ => bail!("give profile=hdd, ssd or nvme, or else a tier and a bandwidth"),
        };
        let mut group = DriveGroup::new(profile.at_speed(speed)?, count, size);
        group.tier = tier.map_or(group.tier, |name| name.to_string());
        group.node = node.map_or(group.node, |name| name.to_string());
        Ok(Self(group))
    }
}

/// The keys that have not been read yet, with their values.
struct Pairs<'a>(Vec<(String, &'a str)>);

impl Pairs<'_> {
    fn take<T: FromStr<Err: std::fmt::Display>>(&mut self, key: &str) -> Result<Option<T>> {
        let Some(at) = self.0.iter().position(|(each, _)| each == key) else { return Ok(None) };
        let (_, value) = self.0.remove(at);
        value.parse().map(Some).map_err(|cause| anyhow!("bad {key} {value:?}: {cause}"))
    }

    fn custom_profile(&mut self) -> Result<Option<Profile>> {
        let (overhead, seek) = (self.take::<Period>("overhead")?, self.take::<Period>("seek")?);
        let (rpm, channels) = (self.take::<u32>("rpm")?, self.take::<usize>("channels")?);
        let bandwidth = self.take::<String>("bandwidth")?.map(|text| Bytes::parse_rate(&text));
        let Some(Bytes(bandwidth)) = bandwidth.transpose().context("bad bandwidth")? else {
            let has_none = overhead.or(seek).is_none() && rpm.is_none() && channels.is_none();
            ensure!(has_none, "overhead, seek, rpm and channels need a bandwidth, and no profile");
            return Ok(None);
        };
        let channels = channels.unwrap_or(1);
        ensure!((1..=MAX_DEPTH).contains(&channels), "channels must be from 1 to {MAX_DEPTH}");
        let revolution =
            rpm.and_then(|rpm| Duration::from_secs(60).checked_div(rpm)).unwrap_or_default();
        let [overhead, seek] =
            [overhead, seek].map(|time| time.map_or(Duration::ZERO, |time| time.0));
        Ok(Some(Profile::custom(overhead, seek, revolution, bandwidth, channels)))
    }
}
