//! Generated workloads, each of which tests one thing that a tiering policy can get wrong.
//!
//! Arrivals are Poisson. Requests are 4 to 32 KiB at random places within a page of the default
//! size, and three in ten are writes. The same scenario and scale always give the same requests.

use std::time::Duration;

use ballast_model::units::{KIB, MIB};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::trace::Request;

const PAGE_BYTES: u64 = 4 * MIB;
const HOUR: f64 = 3_600.0;
const WRITE_SHARE: f64 = 0.3;
const SCAN_REQUEST_BYTES: u64 = 256 * KIB;
/// For each request per second of the scale's rate.
const SCAN_BYTES_PER_SECOND: f64 = 200e3;

/// A shape of load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    /// For 8 hours, a skewed background, and in every 2 hours a spike of 80 minutes on a new 2%.
    LongSpikes,
    /// For 4 hours, a skewed background, and in every 10 minutes a spike of 3 on a new 1%.
    ShortSpikes,
    /// For 6 hours, nine requests in ten go to a tenth of the pages, which slides by its own
    /// length every hour.
    MovingHotSet,
    /// For 3 days, one hot 15% by day and another, at a third of the rate, by night.
    DailyCycle,
    /// For 4 hours, every page alike.
    Uniform,
    /// For 6 hours, a skewed load. From the middle it drops to a tenth while a backup reads the
    /// whole volume, and then it returns.
    BackupScan,
}

/// The size of a generated workload.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scale {
    /// The volume's pages. At least 100 are used.
    pub pages: u32,
    /// The request rate at its busiest, a backup aside.
    pub requests_per_second: f64,
    /// The seed of all that is random.
    pub seed: u64,
}

impl Scenario {
    /// Every scenario.
    pub const ALL: &[Self] = &[
        Self::LongSpikes,
        Self::ShortSpikes,
        Self::MovingHotSet,
        Self::DailyCycle,
        Self::Uniform,
        Self::BackupScan,
    ];

    /// Its name in results.
    pub fn name(self) -> &'static str {
        match self {
            Self::LongSpikes => "long spikes",
            Self::ShortSpikes => "three-minute spikes",
            Self::MovingHotSet => "moving hot set",
            Self::DailyCycle => "daily cycle",
            Self::Uniform => "uniform",
            Self::BackupScan => "backup scan",
        }
    }

    /// Its requests, in time order.
    pub fn requests(self, scale: Scale) -> impl Iterator<Item = Request> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(scale.seed);
        let mut shuffled: Vec<u32> = (0..scale.pages.max(100)).collect();
        shuffled.shuffle(&mut random);
        let mut generator = Generator { scenario: self, scale, random, shuffled, seconds: 0.0 };
        let mut scan = generator.scan().peekable();
        let mut load = std::iter::from_fn(move || generator.next()).peekable();
        std::iter::from_fn(move || match (load.peek(), scan.peek()) {
            (Some(request), Some(read)) if read.time < request.time => scan.next(),
            (None, _) => None,
            _ => load.next(),
        })
    }

    fn seconds(self) -> f64 {
        HOUR * match self {
            Self::LongSpikes => 8.0,
            Self::ShortSpikes | Self::Uniform => 4.0,
            Self::MovingHotSet | Self::BackupScan => 6.0,
            Self::DailyCycle => 72.0,
        }
    }
}

struct Generator {
    scenario: Scenario,
    scale: Scale,
    random: Xoshiro256PlusPlus,
    /// The pages in a random order, so that heat has nothing to do with address.
    shuffled: Vec<u32>,
    seconds: f64,
}

impl Generator {
    /// Draws arrivals at the full rate, and drops some of them in the quieter times.
    fn next(&mut self) -> Option<Request> {
        loop {
            self.seconds -= (1.0 - self.unit()).ln() / self.scale.requests_per_second;
            if !(0.0..self.scenario.seconds()).contains(&self.seconds) {
                return None;
            }
            if let Some(position) = self.position() {
                let page = self.shuffled[(position.fract() * self.shuffled.len() as f64) as usize];
                let bytes = (4 * KIB) << self.random.random_range(0..4);
                let within = self.random.random_range(0..PAGE_BYTES / bytes) * bytes;
                return Some(Request {
                    time: Duration::from_secs_f64(self.seconds),
                    volume: 0,
                    offset: u64::from(page) * PAGE_BYTES + within,
                    bytes: bytes as u32,
                    write: self.unit() < WRITE_SHARE,
                });
            }
        }
    }

    /// Where among the shuffled pages this arrival goes, as a fraction that wraps around.
    fn position(&mut self) -> Option<f64> {
        let (choice, place, now) = (self.unit(), self.unit(), self.seconds);
        // Four requests in five go to a fifth of the pages, and so on within that fifth.
        let skewed = place.powf(0.2f64.ln() / 0.8f64.ln());
        let spikes = |period: f64, length: f64, width: f64| match choice {
            ..0.25 => Some(skewed),
            _ if now % period < period - length => None,
            _ => Some(0.3 + ((now / period).floor() + place) * width),
        };
        match self.scenario {
            Scenario::LongSpikes => spikes(2.0 * HOUR, 80.0 * 60.0, 0.02),
            Scenario::ShortSpikes => spikes(600.0, 180.0, 0.01),
            Scenario::MovingHotSet => {
                Some(if choice < 0.9 { (now / HOUR + place) * 0.1 } else { place })
            }
            Scenario::DailyCycle => {
                let is_day = (8.0..20.0).contains(&(now / HOUR % 24.0));
                let (share, first) = if is_day { (1.0, 0.0) } else { (1.0 / 3.0, 0.5) };
                (choice < share).then_some(if choice < 0.9 * share {
                    first + 0.15 * place
                } else {
                    place
                })
            }
            Scenario::Uniform => Some(place),
            Scenario::BackupScan => {
                (choice < 0.1 || !self.scan_time().contains(&now)).then_some(skewed)
            }
        }
    }

    fn scan_time(&self) -> std::ops::Range<f64> {
        let (start, bytes) =
            (self.scenario.seconds() / 2.0, self.shuffled.len() as u64 * PAGE_BYTES);
        start..start + bytes as f64 / (SCAN_BYTES_PER_SECOND * self.scale.requests_per_second)
    }

    fn scan(&self) -> impl Iterator<Item = Request> + use<> {
        let reads = self.shuffled.len() as u64 * PAGE_BYTES / SCAN_REQUEST_BYTES;
        let time = self.scan_time();
        let has_scan =
            self.scenario == Scenario::BackupScan && time.end.is_finite() && !time.is_empty();
        (0..if has_scan { reads } else { 0 }).map(move |nth| Request {
            time: Duration::from_secs_f64(
                time.start + (time.end - time.start) * nth as f64 / reads as f64,
            ),
            volume: 0,
            offset: nth * SCAN_REQUEST_BYTES,
            bytes: SCAN_REQUEST_BYTES as u32,
            write: false,
        })
    }

    fn unit(&mut self) -> f64 {
        self.random.random()
    }
}
