//! Service times of imaginary drives, for the demo and for tests.
//!
//! A drive has some channels, each of which serves one request at a time in order of arrival.
//! A request takes `command + bytes / bandwidth`. Unless it begins where the one before it
//! ended, it also takes a seek and a random part of one revolution. A flush takes `command` and a
//! whole revolution, since the sector after a log's last write has just passed the head.
//!
//! Times are durations since any fixed start.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::drive_model::{DriveModel, RequestCost};

/// The factors by which a profile may be scaled.
const SPEEDS: RangeInclusive<f64> = 0.01..=100.0;

/// Why there is no such profile.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ProfileError {
    /// No profile has this name.
    #[error("{0:?} is not an emulated profile; use hdd, ssd or nvme")]
    Unknown(String),
    /// The factor is out of range.
    #[error("a speed is a factor from {least} to {most}, and {0} is not", least = SPEEDS.start(), most = SPEEDS.end())]
    Speed(f64),
}

/// A kind of drive, at some speed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Profile {
    name: &'static str,
    command_seconds: f64,
    seek_seconds: f64,
    revolution_seconds: f64,
    bytes_per_second: f64,
    channels: usize,
    speed: f64,
}

impl Profile {
    /// A 7,200 rpm disk: 8 ms on average to reach a random place, then 150 MB/s.
    pub const HDD: Self = Self {
        name: "hdd",
        command_seconds: 0.0,
        seek_seconds: 0.008 - 30.0 / 7200.0,
        revolution_seconds: 60.0 / 7200.0,
        bytes_per_second: 150e6,
        channels: 1,
        speed: 1.0,
    };
    /// 0.1 ms and 500 MB/s on each of 4 channels.
    pub const SSD: Self = Self::flash("ssd", 100e-6, 500e6, 4);
    /// 0.05 ms and 1 GB/s on each of 16 channels.
    pub const NVME: Self = Self::flash("nvme", 50e-6, 1e9, 16);

    const fn flash(
        name: &'static str,
        command_seconds: f64,
        bytes_per_second: f64,
        channels: usize,
    ) -> Self {
        let (seek_seconds, revolution_seconds, speed) = (0.0, 0.0, 1.0);
        Self {
            name,
            command_seconds,
            seek_seconds,
            revolution_seconds,
            bytes_per_second,
            channels,
            speed,
        }
    }

    /// A drive of one's own. A request at a random place adds `seek` and, on average, half of
    /// `revolution`. There is at least one channel and one byte a second.
    pub fn custom(
        command: Duration,
        seek: Duration,
        revolution: Duration,
        bytes_per_second: u64,
        channels: usize,
    ) -> Self {
        Self {
            name: "custom",
            command_seconds: command.as_secs_f64(),
            seek_seconds: seek.as_secs_f64(),
            revolution_seconds: revolution.as_secs_f64(),
            bytes_per_second: bytes_per_second.max(1) as f64,
            channels: channels.clamp(1, crate::io_scheduler::MAX_DEPTH),
            speed: 1.0,
        }
    }

    /// The same kind of drive with every service time divided by `speed`.
    pub fn at_speed(self, speed: f64) -> Result<Self, ProfileError> {
        if SPEEDS.contains(&speed) {
            Ok(Self { speed, ..self })
        } else {
            Err(ProfileError::Speed(speed))
        }
    }

    /// `hdd`, `ssd`, `nvme` or `custom`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The mean costs, which a perfect learner would find.
    pub fn model(&self) -> DriveModel {
        let positioning_seconds = self.seek_seconds + self.revolution_seconds / 2.0;
        let cost = RequestCost {
            overhead_seconds: (self.command_seconds + positioning_seconds) / self.speed,
            sequential_overhead_seconds: self.command_seconds / self.speed,
            bytes_per_second: self.bytes_per_second * self.speed,
            parallelism: self.channels as f64,
        };
        DriveModel { read: cost, write: cost, flush_seconds: self.flush_seconds() / self.speed }
    }

    fn flush_seconds(&self) -> f64 {
        self.command_seconds + self.revolution_seconds
    }
}

impl FromStr for Profile {
    type Err = ProfileError;

    fn from_str(text: &str) -> Result<Self, ProfileError> {
        [Self::HDD, Self::SSD, Self::NVME]
            .into_iter()
            .find(|profile| profile.name.eq_ignore_ascii_case(text))
            .ok_or_else(|| ProfileError::Unknown(text.to_owned()))
    }
}

impl fmt::Display for Profile {
    /// The name, and the speed if it is scaled: `hdd`, `hdd x0.5`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.speed == 1.0 {
            f.write_str(self.name)
        } else {
            write!(f, "{} x{}", self.name, self.speed)
        }
    }
}

/// One imaginary drive's timeline. The same seed and requests give the same times.
#[derive(Debug, Clone)]
pub struct Emulator {
    profile: Profile,
    channels_free_at: Vec<Duration>,
    head: Option<u64>,
    random: Xoshiro256PlusPlus,
}

impl Emulator {
    /// An idle drive.
    pub fn new(profile: Profile, seed: u64) -> Self {
        Self {
            profile,
            channels_free_at: vec![Duration::ZERO; profile.channels],
            head: None,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// When a request for `bytes` at `offset` completes, if it reaches the drive at `arrival`.
    pub fn serve(&mut self, arrival: Duration, offset: u64, bytes: u64) -> Duration {
        let profile = &self.profile;
        let mut seconds = profile.command_seconds + bytes as f64 / profile.bytes_per_second;
        if self.head.replace(offset + bytes) != Some(offset) {
            seconds +=
                profile.seek_seconds + profile.revolution_seconds * self.random.random::<f64>();
        }
        self.occupy(arrival, seconds)
    }

    /// When a flush completes, if it reaches the drive at `arrival`.
    pub fn flush(&mut self, arrival: Duration) -> Duration {
        self.occupy(arrival, self.profile.flush_seconds())
    }

    fn occupy(&mut self, arrival: Duration, seconds: f64) -> Duration {
        let free_at = self.channels_free_at.iter_mut().min().expect("every profile has a channel");
        *free_at = arrival.max(*free_at) + Duration::from_secs_f64(seconds / self.profile.speed);
        *free_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean time between completions, in milliseconds, of requests that all arrive at once.
    fn interval_ms(profile: Profile, bytes: u64, stride: u64) -> f64 {
        let mut emulator = Emulator::new(profile, 1);
        let last = (0..8000).map(|n| emulator.serve(Duration::ZERO, n * stride, bytes)).max();
        last.unwrap().as_secs_f64() / 8.0
    }

    #[track_caller]
    fn assert_near(actual: f64, expected: f64) {
        assert!((actual / expected - 1.0).abs() < 0.01, "{actual} is not {expected}");
    }

    #[test]
    fn an_hdd_seeks_only_when_requests_are_not_sequential() {
        assert_near(interval_ms(Profile::HDD, 150_000, 1 << 20), 9.0);
        assert_near(interval_ms(Profile::HDD, 150_000, 150_000), 1.0);
    }

    #[test]
    fn a_flush_costs_an_hdd_a_revolution_and_holds_up_the_next_request() {
        let mut emulator = Emulator::new(Profile::HDD, 1);
        let written = emulator.serve(Duration::ZERO, 0, 4096);
        let flushed = emulator.flush(Duration::ZERO);
        assert_near((flushed - written).as_secs_f64(), 0.00833);
        assert_near(Profile::HDD.model().flush_seconds, 0.00833);
        assert!(emulator.serve(Duration::ZERO, 4096, 4096) > flushed);
    }

    #[test]
    fn flash_serves_several_requests_at_once() {
        assert_near(
            Emulator::new(Profile::SSD, 1).serve(Duration::ZERO, 0, 500_000).as_secs_f64(),
            0.0011,
        );
        assert_near(interval_ms(Profile::SSD, 500_000, 1 << 20), 1.1 / 4.0);
        assert_near(interval_ms(Profile::NVME, 50_000, 1 << 20), 0.1 / 16.0);
    }

    #[test]
    fn speed_scales_every_part_of_the_service_time() {
        let slow = Profile::HDD.at_speed(0.5).unwrap();
        assert_near(interval_ms(slow, 150_000, 1 << 20), 18.0);
        assert_near(slow.model().read.seconds(1.0, 150_000.0, 0.0), 0.018);
        assert_eq!((slow.to_string(), Profile::SSD.to_string()), ("hdd x0.5".into(), "ssd".into()));
    }

    #[test]
    fn idle_time_is_not_saved_up() {
        let arrival = Duration::from_secs(60);
        assert!(Emulator::new(Profile::HDD, 1).serve(arrival, 0, 4096) > arrival);
    }

    #[test]
    fn unknown_profiles_and_absurd_speeds_are_refused() {
        assert_eq!("NVMe".parse(), Ok(Profile::NVME));
        assert_eq!("tape".parse::<Profile>(), Err(ProfileError::Unknown("tape".into())));
        for speed in [0.0, -1.0, 1e9, f64::NAN] {
            assert!(Profile::HDD.at_speed(speed).is_err());
        }
    }
}
