//! What an operator can tune. The defaults suit production.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::load::{ProfileShape, ShapeError};
use crate::membership::MAX_REPLICAS;
use crate::units::{MIB, TIB, parse_ratio};

/// The most steps in any plan.
pub const MAX_STEPS: usize = 10_000;
/// The most copy windows in a policy.
pub const MAX_COPY_WINDOWS: usize = 48;

const DAY_SECONDS: u32 = 86_400;
const YEAR_SECONDS: f64 = 365.0 * DAY_SECONDS as f64;

/// Why a policy, or the text of one of its settings, cannot be used.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum PolicyError {
    /// A number is out of its range.
    #[error("{setting} is {value}, and must be from {least} to {most}")]
    Range {
        /// The setting's key.
        setting: &'static str,
        /// What it was given.
        value: f64,
        /// The least that it takes.
        least: f64,
        /// The most that it takes.
        most: f64,
    },
    /// The profile's period and interval do not fit each other.
    #[error(transparent)]
    Shape(#[from] ShapeError),
    /// A word names none of a setting's choices.
    #[error("{text:?} is not a {setting}; use {choices}")]
    Choice {
        /// The setting.
        setting: &'static str,
        /// What it was given.
        text: String,
        /// What it takes.
        choices: String,
    },
    /// The text is not a copy window.
    #[error("{0:?} is not a copy window; write two different times in UTC, such as 22:00-06:00")]
    Window(String),
    /// The text is not an overcommit limit.
    #[error(
        "{0:?} is not an overcommit limit; write a share of the drives' capacity from 1% to \
         5000%, such as 150% or 1.5, or write none"
    )]
    Overcommit(String),
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $setting:literal {
        $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+
    }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)+
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)+
                })
            }
        }

        impl FromStr for $name {
            type Err = PolicyError;

            fn from_str(text: &str) -> Result<Self, PolicyError> {
                match text {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(PolicyError::Choice {
                        setting: $setting,
                        text: text.to_owned(),
                        choices: [$($word),+].join(", "),
                    }),
                }
            }
        }
    };
}

choice!(
    /// What the controller does with plans. Moves and drains that an operator asks for run in
    /// every mode.
    Mode, "mode" {
        /// Plans run as they are made.
        #[default]
        Auto = "auto",
        /// Plans wait for approval.
        Advise = "advise",
        /// No plans are made.
        Paused = "paused",
    }
);

choice!(
    /// How volumes' homes are chosen.
    Strategy, "strategy" {
        /// Swaps and one-way moves, with a search past local minima.
        #[default]
        Default = "default",
        /// Repeats the swap that lowers the predicted response most.
        GreedySwap = "greedy-swap",
        /// Repeats the swap that best evens out the drives' mean utilization.
        EqualUtilization = "equal-utilization",
    }
);

choice!(
    /// How pages are chosen for promotion and demotion.
    Tiering, "tiering policy" {
        /// Pages stay where they are.
        None = "none",
        /// Counts requests for a heat window, then relocates hottest first.
        Cycle = "cycle",
        /// Promotes from a drive that is over 70% busy, and demotes to one under 10%.
        Watermark = "watermark",
        /// Moves a page when the response time that it will save exceeds the cost of its copy.
        #[default]
        Adaptive = "adaptive",
    }
);

choice!(
    /// The order in which a drive serves host requests and copies.
    Queueing, "queueing rule" {
        /// Head of line: copies yield to host requests.
        #[default]
        Hol = "hol",
        /// First come, first served.
        Fcfs = "fcfs",
    }
);

choice!(
    /// Where a page goes when it is first written.
    FirstWrite, "place for first writes" {
        /// To the volume's home.
        #[default]
        Home = "home",
        /// To the fastest tier that has room.
        Fastest = "fastest",
    }
);

/// A daily span of time in UTC, written `22:00-06:00`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct CopyWindow {
    start_second: u32,
    end_second: u32,
}

impl CopyWindow {
    /// How long the window stays open after a moment, or `None` if it is shut then.
    pub fn seconds_left(self, unix_seconds: u64) -> Option<u32> {
        let now = (unix_seconds % u64::from(DAY_SECONDS)) as u32;
        let since_start = |second: u32| (second + DAY_SECONDS - self.start_second) % DAY_SECONDS;
        since_start(self.end_second).checked_sub(since_start(now)).filter(|&left| left > 0)
    }
}

impl FromStr for CopyWindow {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let second = |time: &str| {
            let (hour, minute) = time.trim().split_once(':')?;
            match (hour.parse::<u32>().ok()?, minute.parse::<u32>().ok()?) {
                (24, 0) => Some(0),
                (hour @ 0..24, minute @ 0..60) => Some(hour * 3_600 + minute * 60),
                _ => None,
            }
        };
        text.split_once('-')
            .and_then(|(start, end)| second(start).zip(second(end)))
            .filter(|(start, end)| start != end)
            .map(|(start_second, end_second)| Self { start_second, end_second })
            .ok_or_else(|| PolicyError::Window(text.to_owned()))
    }
}

impl fmt::Display for CopyWindow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (self.start_second / 60, self.end_second / 60);
        write!(f, "{:02}:{:02}-{:02}:{:02}", start / 60, start % 60, end / 60, end % 60)
    }
}

impl TryFrom<String> for CopyWindow {
    type Error = PolicyError;

    fn try_from(text: String) -> Result<Self, PolicyError> {
        text.parse()
    }
}

impl From<CopyWindow> for String {
    fn from(window: CopyWindow) -> Self {
        window.to_string()
    }
}

/// [`Policy::overcommit_limit`] as people write it: `150%`, `1.5` or `none`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct OvercommitLimit(pub Option<f64>);

impl OvercommitLimit {
    const LEAST: f64 = 0.01;
    /// A percentage that lacks its sign, such as `150`, is past this and so is refused.
    const MOST: f64 = 50.0;

    /// The limit that the API's number stands for. Zero there is no limit.
    pub fn from_api(ratio: f64) -> Self {
        Self((ratio != 0.0).then_some(ratio))
    }

    /// The API's number for it.
    pub fn to_api(self) -> f64 {
        self.0.unwrap_or(0.0)
    }
}

impl FromStr for OvercommitLimit {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        if text.trim() == "none" {
            return Ok(Self(None));
        }
        let ratio = parse_ratio(text).filter(|it| (Self::LEAST..=Self::MOST).contains(it));
        ratio.map(|it| Self(Some(it))).ok_or_else(|| PolicyError::Overcommit(text.to_owned()))
    }
}

impl fmt::Display for OvercommitLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(ratio) => write!(f, "{}%", (ratio * 1e8).round() / 1e6),
            None => f.write_str("none"),
        }
    }
}

/// The cluster's settings for planning and copying.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Policy {
    /// What the controller does with plans.
    pub mode: Mode,
    /// How volumes' homes are chosen.
    pub strategy: Strategy,
    /// How pages are chosen.
    pub tiering: Tiering,
    /// The order in which drives serve host requests and copies.
    pub queueing: Queueing,
    /// Where new pages go.
    pub first_write: FirstWrite,
    /// The most bytes that tiering copies onto one fast drive in any 24 hours.
    pub daily_write_budget_bytes: u64,
    /// No promotion takes a drive's utilization past this fraction.
    pub utilization_cap: f64,
    /// The fraction of a volume's unallocated size for which its home keeps room.
    pub growth_reserve: f64,
    /// The time after which load is expected to repeat.
    pub profile_period_seconds: u32,
    /// The length of each interval of that period.
    pub profile_interval_seconds: u32,
    /// The time between planning rounds.
    pub planning_interval_seconds: f64,
    /// How far back page heat and recent load look. A volume is left alone until it has been
    /// watched for a quarter of this.
    pub heat_window_seconds: f64,
    /// How long a volume keeps a new home before it may get another.
    pub settle_seconds: f64,
    /// A move must save, within this time, the response time that its copy costs hosts.
    pub payback_horizon_seconds: f64,
    /// The most steps in an automatic plan.
    pub max_steps: usize,
    /// The most bytes that an automatic plan copies.
    pub max_plan_bytes: u64,
    /// When automatic plans may copy. Empty allows any time.
    pub copy_windows: Vec<CopyWindow>,
    /// The most copy traffic on one drive.
    pub drive_copy_bytes_per_second: u64,
    /// The most copy traffic into and out of one node.
    pub link_copy_bytes_per_second: u64,
    /// A drive whose mean host response passes this halves its copy rate.
    pub host_latency_limit_seconds: f64,
    /// How many replicas a new volume gets if its creator names no number.
    pub default_replicas: u32,
    /// How long a replica may be absent before another is built in its place.
    pub rebuild_after_seconds: f64,
    /// The most that volumes may be provisioned with, over all replicas, as a multiple of the
    /// drives' capacity. `None` allows any amount.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overcommit_limit: Option<f64>,
}

impl Default for Policy {
    fn default() -> Self {
        let shape = ProfileShape::default();
        Self {
            mode: Mode::default(),
            default_replicas: 2,
            rebuild_after_seconds: 1_800.0,
            overcommit_limit: None,
            strategy: Strategy::default(),
            tiering: Tiering::default(),
            queueing: Queueing::default(),
            first_write: FirstWrite::default(),
            daily_write_budget_bytes: TIB,
            utilization_cap: 0.6,
            growth_reserve: 0.25,
            profile_period_seconds: shape.period_seconds(),
            profile_interval_seconds: shape.interval_seconds(),
            planning_interval_seconds: 60.0,
            heat_window_seconds: 1_800.0,
            settle_seconds: 1_800.0,
            payback_horizon_seconds: f64::from(DAY_SECONDS),
            max_steps: 100,
            max_plan_bytes: 4 * TIB,
            copy_windows: Vec::new(),
            drive_copy_bytes_per_second: 200 * MIB,
            link_copy_bytes_per_second: 400 * MIB,
            host_latency_limit_seconds: 0.1,
        }
    }
}

impl Policy {
    /// Finds the first setting that is out of its range.
    pub fn validate(&self) -> Result<(), PolicyError> {
        self.profile_shape()?;
        let (mib, any) = (MIB as f64, u64::MAX as f64);
        for (setting, value, least, most) in [
            ("utilizationCap", self.utilization_cap, 0.01, 1.0),
            ("growthReserve", self.growth_reserve, 0.0, 1.0),
            ("planningIntervalSeconds", self.planning_interval_seconds, 0.01, YEAR_SECONDS),
            ("heatWindowSeconds", self.heat_window_seconds, 0.1, YEAR_SECONDS),
            ("settleSeconds", self.settle_seconds, 0.0, YEAR_SECONDS),
            ("paybackHorizonSeconds", self.payback_horizon_seconds, 0.1, YEAR_SECONDS),
            ("maxSteps", self.max_steps as f64, 1.0, MAX_STEPS as f64),
            ("maxPlanBytes", self.max_plan_bytes as f64, mib, any),
            (
                "the number of copyWindows",
                self.copy_windows.len() as f64,
                0.0,
                MAX_COPY_WINDOWS as f64,
            ),
            ("driveCopyBytesPerSecond", self.drive_copy_bytes_per_second as f64, 1_024.0, any),
            ("linkCopyBytesPerSecond", self.link_copy_bytes_per_second as f64, 1_024.0, any),
            ("hostLatencyLimitSeconds", self.host_latency_limit_seconds, 1e-6, 3_600.0),
            ("defaultReplicas", self.default_replicas.into(), 1.0, MAX_REPLICAS.into()),
            ("rebuildAfterSeconds", self.rebuild_after_seconds, 1.0, YEAR_SECONDS),
            (
                "overcommitLimit",
                self.overcommit_limit.unwrap_or(1.0),
                OvercommitLimit::LEAST,
                OvercommitLimit::MOST,
            ),
        ] {
            if !(least..=most).contains(&value) {
                return Err(PolicyError::Range { setting, value, least, most });
            }
        }
        Ok(())
    }

    /// How volumes' load profiles cut up time.
    pub fn profile_shape(&self) -> Result<ProfileShape, ShapeError> {
        ProfileShape::new(self.profile_period_seconds, self.profile_interval_seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_settings_take_their_defaults_and_unknown_ones_are_refused() {
        let policy: Policy =
            serde_json::from_str(r#"{"strategy":"greedy-swap","copyWindows":["22:00-6:00"]}"#)
                .unwrap();
        assert_eq!((policy.strategy, policy.utilization_cap), (Strategy::GreedySwap, 0.6));
        assert_eq!(policy.copy_windows[0].to_string(), "22:00-06:00");
        assert_eq!(policy.validate(), Ok(()));
        assert!(serde_json::from_str::<Policy>(r#"{"maxStep":1}"#).is_err());
    }

    #[test]
    fn a_bad_setting_is_named() {
        let error = Policy { utilization_cap: f64::NAN, ..Policy::default() }.validate();
        assert_eq!(
            error.unwrap_err().to_string(),
            "utilizationCap is NaN, and must be from 0.01 to 1"
        );
        assert_eq!(
            "fast".parse::<Mode>().unwrap_err().to_string(),
            r#""fast" is not a mode; use auto, advise, paused"#
        );
        for text in ["", "22:00", "25:00-01:00", "01:60-02:00", "03:00-03:00"] {
            assert_eq!(text.parse::<CopyWindow>(), Err(PolicyError::Window(text.into())));
        }
    }

    #[test]
    fn an_overcommit_limit_is_never_a_percentage_without_its_sign_or_a_zero() {
        for (text, shown) in [("150%", "150%"), ("2", "200%"), (" 110 %", "110%"), ("none", "none")]
        {
            assert_eq!(text.parse::<OvercommitLimit>().unwrap().to_string(), shown);
        }
        for text in ["150", "100", "0", "0%", "-1", "NaN", "inf", "1,5", ""] {
            assert_eq!(text.parse::<OvercommitLimit>(), Err(PolicyError::Overcommit(text.into())));
        }
        assert!(Policy { overcommit_limit: Some(150.0), ..Policy::default() }.validate().is_err());
    }

    #[test]
    fn a_window_may_span_midnight() {
        let window: CopyWindow = "22:00-06:00".parse().unwrap();
        let hours_left = |hour: u64| window.seconds_left(hour * 3_600).map(|left| left / 3_600);
        assert_eq!([21, 22, 25, 30].map(hours_left), [None, Some(8), Some(5), None]);
    }
}
