//! The cluster's policy, and changes to it.

use std::str::FromStr;
use std::time::Duration;

use ballast_model::membership::MAX_REPLICAS;
use ballast_model::policy::{
    CopyWindow, FirstWrite, OvercommitLimit, PolicyError, Queueing, Strategy, Tiering,
};
use ballast_model::units::{Bytes, parse_fraction};
use ballast_proto::v1;
use serde::Serialize;

use super::{given, join};
use crate::output::{View, table};
use crate::period::Period;

api_enum! {
    /// What the controller does with plans.
    Mode: Auto, Advise, Paused
}

impl From<Mode> for ballast_model::policy::Mode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Auto => Self::Auto,
            Mode::Advise => Self::Advise,
            Mode::Paused | Mode::Unknown => Self::Paused,
        }
    }
}

/// The settings in force.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    mode: Mode,
    drive_copy_bytes_per_second: u64,
    link_copy_bytes_per_second: u64,
    host_latency_limit_seconds: f64,
    profile_period_seconds: u32,
    profile_interval_seconds: u32,
    strategy: String,
    tiering: String,
    queueing: String,
    first_write: String,
    daily_write_budget_bytes: u64,
    utilization_cap: f64,
    growth_reserve: f64,
    planning_interval_seconds: f64,
    heat_window_seconds: f64,
    settle_seconds: f64,
    payback_horizon_seconds: f64,
    max_steps: u32,
    max_plan_bytes: u64,
    copy_windows: Vec<String>,
    default_replicas: u32,
    rebuild_after_seconds: f64,
    overcommit_limit: Option<f64>,
}

/// The settings to change.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub struct PolicyChange {
    /// Whether plans run by themselves, wait for approval, or are not made
    #[arg(long)]
    pub mode: Option<Mode>,
    /// The most copy traffic on one drive, per second
    #[arg(long, value_name = "SIZE", value_parser = Bytes::parse_rate)]
    pub drive_copy_rate: Option<Bytes>,
    /// The most copy traffic into and out of one node, per second
    #[arg(long, value_name = "SIZE", value_parser = Bytes::parse_rate)]
    pub link_copy_rate: Option<Bytes>,
    /// The mean host response past which a drive halves its copy rate
    #[arg(long, value_name = "TIME")]
    pub host_latency_limit: Option<Period>,
    /// The time after which load is expected to repeat
    #[arg(long, value_name = "TIME", value_parser = parse_whole_seconds)]
    pub profile_period: Option<u32>,
    /// The length of each interval of that period
    #[arg(long, value_name = "TIME", value_parser = parse_whole_seconds)]
    pub profile_interval: Option<u32>,
    /// How volumes' homes are chosen: default, greedy-swap or equal-utilization
    #[arg(long)]
    pub strategy: Option<Strategy>,
    /// How pages change tiers: adaptive, cycle, watermark or none
    #[arg(long)]
    pub tiering: Option<Tiering>,
    /// The order on a drive: hol, in which copies yield to host requests, or fcfs
    #[arg(long, value_name = "RULE")]
    pub queueing: Option<Queueing>,
    /// Where a page goes when it is first written: home or fastest
    #[arg(long, value_name = "PLACE")]
    pub first_write: Option<FirstWrite>,
    /// The most that tiering copies onto one fast drive in a day
    #[arg(long, value_name = "SIZE")]
    pub daily_write_budget: Option<Bytes>,
    /// The utilization past which no promotion takes a drive, such as 60% or 0.6
    #[arg(long, value_name = "FRACTION", value_parser = parse_fraction)]
    pub utilization_cap: Option<f64>,
    /// The part of a volume's unwritten size for which its home keeps room
    #[arg(long, value_name = "FRACTION", value_parser = parse_fraction)]
    pub growth_reserve: Option<f64>,
    /// The time between planning rounds
    #[arg(long, value_name = "TIME")]
    pub planning_interval: Option<Period>,
    /// How far back page heat and recent load look
    #[arg(long, value_name = "TIME")]
    pub heat_window: Option<Period>,
    /// How long a volume keeps a new home before it may get another
    #[arg(long, value_name = "TIME")]
    pub settle: Option<Period>,
    /// The time within which a move must save what its copy costs
    #[arg(long, value_name = "TIME")]
    pub payback_horizon: Option<Period>,
    /// The most steps in an automatic plan
    #[arg(long, value_name = "N")]
    pub max_steps: Option<u32>,
    /// The most that an automatic plan copies
    #[arg(long, value_name = "SIZE")]
    pub max_plan_size: Option<Bytes>,
    /// When automatic plans may copy: times in UTC, such as 22:00-06:00,12:00-13:00, or `any`
    #[arg(long, value_name = "WINDOWS")]
    pub copy_windows: Option<CopyWindows>,
    /// How many replicas a new volume gets if its creator names no number
    #[arg(long, value_name = "N", value_parser = parse_replicas)]
    pub default_replicas: Option<u32>,
    /// How long a replica may be absent before another is built in its place
    #[arg(long, value_name = "TIME")]
    pub rebuild_after: Option<Period>,
    /// The most that may be provisioned, as a share of the drives' capacity such as 200%, or `none`
    #[arg(long, value_name = "SHARE")]
    pub overcommit_limit: Option<OvercommitLimit>,
}

/// The times of day at which automatic plans may copy. None at all allows any time.
#[derive(Debug, Clone, PartialEq)]
pub struct CopyWindows(Vec<CopyWindow>);

pub const ANY_TIME: &str = "any";

impl FromStr for CopyWindows {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        match text {
            ANY_TIME => Ok(Self(Vec::new())),
            _ => text.split(',').map(str::parse).collect::<Result<_, _>>().map(Self),
        }
    }
}

/// Reads a flag that counts replicas.
pub fn parse_replicas(text: &str) -> Result<u32, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=MAX_REPLICAS).contains(count));
    count.ok_or_else(|| format!("a volume has from 1 to {MAX_REPLICAS} replicas"))
}

fn parse_whole_seconds(text: &str) -> Result<u32, String> {
    let Period(period) = text.parse()?;
    let seconds = u32::try_from(period.as_secs()).ok().filter(|_| period.subsec_nanos() == 0);
    seconds.ok_or_else(|| format!("{text:?} is not a whole number of seconds"))
}

impl From<v1::Policy> for Policy {
    fn from(policy: v1::Policy) -> Self {
        Self {
            mode: policy.mode().into(),
            drive_copy_bytes_per_second: policy.drive_copy_bytes_per_second(),
            link_copy_bytes_per_second: policy.link_copy_bytes_per_second(),
            host_latency_limit_seconds: policy.host_latency_limit_seconds(),
            profile_period_seconds: policy.profile_period_seconds(),
            profile_interval_seconds: policy.profile_interval_seconds(),
            strategy: policy.strategy().to_owned(),
            tiering: policy.tiering().to_owned(),
            queueing: policy.queueing().to_owned(),
            first_write: policy.first_write().to_owned(),
            daily_write_budget_bytes: policy.daily_write_budget_bytes(),
            utilization_cap: policy.utilization_cap(),
            growth_reserve: policy.growth_reserve(),
            planning_interval_seconds: policy.planning_interval_seconds(),
            heat_window_seconds: policy.heat_window_seconds(),
            settle_seconds: policy.settle_seconds(),
            payback_horizon_seconds: policy.payback_horizon_seconds(),
            max_steps: policy.max_steps(),
            max_plan_bytes: policy.max_plan_bytes(),
            default_replicas: policy.default_replicas(),
            rebuild_after_seconds: policy.rebuild_after_seconds(),
            overcommit_limit: OvercommitLimit::from_api(policy.overcommit_limit()).0,
            copy_windows: policy.copy_windows.unwrap_or_default().windows,
        }
    }
}

impl From<PolicyChange> for v1::Policy {
    fn from(change: PolicyChange) -> Self {
        let seconds = |period: Option<Period>| period.map(|Period(period)| period.as_secs_f64());
        let bytes = |size: Option<Bytes>| size.map(|Bytes(bytes)| bytes);
        Self {
            mode: change.mode.map(|mode| v1::Mode::from(mode).into()),
            drive_copy_bytes_per_second: bytes(change.drive_copy_rate),
            link_copy_bytes_per_second: bytes(change.link_copy_rate),
            host_latency_limit_seconds: seconds(change.host_latency_limit),
            profile_period_seconds: change.profile_period,
            profile_interval_seconds: change.profile_interval,
            strategy: change.strategy.map(|strategy| strategy.to_string()),
            tiering: change.tiering.map(|tiering| tiering.to_string()),
            queueing: change.queueing.map(|rule| rule.to_string()),
            first_write: change.first_write.map(|place| place.to_string()),
            daily_write_budget_bytes: bytes(change.daily_write_budget),
            utilization_cap: change.utilization_cap,
            growth_reserve: change.growth_reserve,
            planning_interval_seconds: seconds(change.planning_interval),
            heat_window_seconds: seconds(change.heat_window),
            settle_seconds: seconds(change.settle),
            payback_horizon_seconds: seconds(change.payback_horizon),
            max_steps: change.max_steps,
            max_plan_bytes: bytes(change.max_plan_size),
            default_replicas: change.default_replicas,
            rebuild_after_seconds: seconds(change.rebuild_after),
            overcommit_limit: change.overcommit_limit.map(OvercommitLimit::to_api),
            copy_windows: change.copy_windows.map(|CopyWindows(windows)| v1::CopyWindows {
                windows: windows.into_iter().map(Into::into).collect(),
            }),
        }
    }
}

impl View for Policy {
    /// Each setting under the name of its flag, in a form that the flag takes.
    fn text(&self) -> String {
        let rate = |bytes| format!("{}/s", Bytes(bytes));
        let time = |seconds: f64| {
            Period(Duration::from_micros((seconds * 1e6).round() as u64)).to_string()
        };
        let settings = [
            ("mode", self.mode.to_string()),
            ("drive-copy-rate", rate(self.drive_copy_bytes_per_second)),
            ("link-copy-rate", rate(self.link_copy_bytes_per_second)),
            ("host-latency-limit", time(self.host_latency_limit_seconds)),
            ("profile-period", time(self.profile_period_seconds.into())),
            ("profile-interval", time(self.profile_interval_seconds.into())),
            ("strategy", self.strategy.clone()),
            ("tiering", self.tiering.clone()),
            ("queueing", self.queueing.clone()),
            ("first-write", self.first_write.clone()),
            ("daily-write-budget", Bytes(self.daily_write_budget_bytes).to_string()),
            ("utilization-cap", self.utilization_cap.to_string()),
            ("growth-reserve", self.growth_reserve.to_string()),
            ("planning-interval", time(self.planning_interval_seconds)),
            ("heat-window", time(self.heat_window_seconds)),
            ("settle", time(self.settle_seconds)),
            ("payback-horizon", time(self.payback_horizon_seconds)),
            ("max-steps", self.max_steps.to_string()),
            ("max-plan-size", Bytes(self.max_plan_bytes).to_string()),
            ("copy-windows", given(join(&self.copy_windows)).unwrap_or(ANY_TIME.to_owned())),
            ("default-replicas", self.default_replicas.to_string()),
            ("rebuild-after", time(self.rebuild_after_seconds)),
            ("overcommit-limit", OvercommitLimit(self.overcommit_limit).to_string()),
        ];
        table(&["SETTING", "VALUE"], settings.map(|(name, value)| vec![name.to_owned(), value]))
    }
}
