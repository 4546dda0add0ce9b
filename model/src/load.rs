//! Host load: what was asked of drives, and how that varies over a day or a week.

use std::ops::{Add, AddAssign, Mul};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Lets a struct be added and scaled field by field.
macro_rules! linear {
    ($name:ident: $($field:ident),+) => {
        impl std::ops::Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self { $($field: self.$field + other.$field),+ }
            }
        }

        impl std::ops::Mul<f64> for $name {
            type Output = Self;

            fn mul(self, factor: f64) -> Self {
                Self { $($field: self.$field * factor),+ }
            }
        }
    };
}
pub(crate) use linear;

/// Host requests that reached drives. Whether these are totals or rates per second is for the
/// holder to say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Load {
    /// Read requests.
    pub reads: f64,
    /// Write requests.
    pub writes: f64,
    /// Bytes read.
    pub read_bytes: f64,
    /// Bytes written.
    pub write_bytes: f64,
    /// The reads and writes that began where the one before them ended.
    pub sequential: f64,
    /// The flushes of drives that the writes needed. They are not requests: a flush's time counts
    /// as part of the response of the writes that it makes durable.
    #[serde(skip_serializing_if = "is_zero")]
    pub flushes: f64,
}

fn is_zero(amount: &f64) -> bool {
    *amount == 0.0
}

impl Load {
    /// The load with `n` in every field.
    pub(crate) fn splat(n: f64) -> Self {
        Self { reads: n, writes: n, read_bytes: n, write_bytes: n, sequential: n, flushes: n }
    }

    /// Combines two loads field by field.
    #[inline]
    pub(crate) fn zip_with(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            reads: combine(self.reads, other.reads),
            writes: combine(self.writes, other.writes),
            read_bytes: combine(self.read_bytes, other.read_bytes),
            write_bytes: combine(self.write_bytes, other.write_bytes),
            sequential: combine(self.sequential, other.sequential),
            flushes: combine(self.flushes, other.flushes),
        }
    }

    /// Reads and writes together.
    pub fn requests(&self) -> f64 {
        self.reads + self.writes
    }

    /// Whether any drive could do this much in a second. Only a faulty agent reports more.
    pub fn is_plausible(&self) -> bool {
        self.requests() + self.sequential + self.flushes < 1e9
            && self.read_bytes + self.write_bytes < 1e13
    }
}

linear!(Load: reads, writes, read_bytes, write_bytes, sequential, flushes);

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// The most intervals in a period: a week by the quarter hour.
pub const MAX_INTERVALS: u32 = 672;

/// A period that cannot be cut into such intervals.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a load period of {period_seconds} s is not 1 to {MAX_INTERVALS} whole intervals \
     of {interval_seconds} s"
)]
pub struct ShapeError {
    period_seconds: u32,
    interval_seconds: u32,
}

/// How a [`LoadProfile`] cuts up time. Periods count from the Unix epoch, so the intervals of
/// a daily profile are hours of UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProfileShape {
    period_seconds: u32,
    interval_seconds: u32,
}

impl ProfileShape {
    /// A period cut into equal intervals.
    pub fn new(period_seconds: u32, interval_seconds: u32) -> Result<Self, ShapeError> {
        match period_seconds.checked_div(interval_seconds) {
            Some(1..=MAX_INTERVALS) if period_seconds.is_multiple_of(interval_seconds) => {
                Ok(Self { period_seconds, interval_seconds })
            }
            _ => Err(ShapeError { period_seconds, interval_seconds }),
        }
    }

    /// The time after which load is expected to repeat.
    pub fn period_seconds(self) -> u32 {
        self.period_seconds
    }

    /// The length of each interval.
    pub fn interval_seconds(self) -> u32 {
        self.interval_seconds
    }

    /// How many intervals make the period.
    pub fn intervals(self) -> usize {
        (self.period_seconds / self.interval_seconds) as usize
    }

    /// The interval in which a moment falls.
    pub fn interval_at(self, unix_seconds: u64) -> usize {
        (unix_seconds % u64::from(self.period_seconds) / u64::from(self.interval_seconds)) as usize
    }
}

impl Default for ProfileShape {
    /// A day by the hour.
    fn default() -> Self {
        Self { period_seconds: 86_400, interval_seconds: 3_600 }
    }
}

/// A volume's load over some time, as totals.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Observed {
    /// How long the volume was watched.
    pub seconds: f64,
    /// What reached any drive.
    pub total: Load,
    /// The part of `total` that reached the volume's home.
    pub home: Load,
}

linear!(Observed: seconds, total, home);

/// The part of an [`Observed`] that forecasts need.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Span {
    /// How long the volume was watched.
    pub seconds: f64,
    /// What reached any drive.
    pub total: Load,
}

impl From<Observed> for Span {
    fn from(observed: Observed) -> Self {
        Self { seconds: observed.seconds, total: observed.total }
    }
}

linear!(Span: seconds, total);

/// A volume's load in each interval of the period, blended over past periods.
#[derive(Debug, Clone, PartialEq)]
pub struct LoadProfile<T = Observed> {
    shape: ProfileShape,
    intervals: Vec<T>,
    updated_unix_seconds: u64,
}

impl From<&LoadProfile> for LoadProfile<Span> {
    fn from(profile: &LoadProfile) -> Self {
        let intervals = profile.intervals.iter().copied().map(Span::from).collect();
        Self::restore(profile.shape, intervals, profile.updated_unix_seconds)
    }
}

impl<T: Copy + Default + Add<Output = T> + Mul<f64, Output = T>> LoadProfile<T> {
    /// What each period weighs against the one after it.
    const PAST_WEIGHT: f64 = 0.5;

    /// A profile that has seen nothing.
    pub fn new(shape: ProfileShape) -> Self {
        Self::restore(shape, Vec::new(), 0)
    }

    /// A profile from its stored parts. Missing intervals count as never seen.
    pub fn restore(shape: ProfileShape, mut intervals: Vec<T>, updated_unix_seconds: u64) -> Self {
        intervals.resize(shape.intervals(), T::default());
        Self { shape, intervals, updated_unix_seconds }
    }

    /// How the profile cuts up time.
    pub fn shape(&self) -> ProfileShape {
        self.shape
    }

    /// Weighted totals for each interval. `seconds` is zero in one that was never seen.
    pub fn intervals(&self) -> &[T] {
        &self.intervals
    }

    /// When load was last recorded.
    pub fn updated_unix_seconds(&self) -> u64 {
        self.updated_unix_seconds
    }

    /// Adds load that was seen up to `since_epoch`.
    pub fn record(&mut self, since_epoch: Duration, observed: T) {
        let now = since_epoch.as_secs();
        let length = u64::from(self.shape.interval_seconds);
        let interval = &mut self.intervals[self.shape.interval_at(now)];
        if now / length != self.updated_unix_seconds / length {
            *interval = *interval * Self::PAST_WEIGHT;
        }
        *interval = *interval + observed;
        self.updated_unix_seconds = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second_of(reads: f64) -> Observed {
        Observed { seconds: 1.0, total: Load { reads, ..Load::default() }, ..Observed::default() }
    }

    #[test]
    fn the_latest_period_weighs_twice_the_one_before() {
        let mut profile = LoadProfile::new(ProfileShape::default());
        profile.record(Duration::from_secs(7_200), second_of(10.0));
        profile.record(Duration::from_secs(7_200 + 86_400), second_of(40.0));
        let hour = profile.intervals()[2];
        assert_eq!(hour.total.reads / hour.seconds, 30.0);
        assert_eq!(profile.intervals()[3].seconds, 0.0);
    }

    #[test]
    fn a_period_is_a_bounded_number_of_whole_intervals() {
        assert_eq!(ProfileShape::new(604_800, 3_600).unwrap().intervals(), 168);
        for (period, interval) in [(100, 0), (0, 10), (100, 30), (86_400, 60)] {
            assert!(ProfileShape::new(period, interval).is_err());
        }
    }
}
