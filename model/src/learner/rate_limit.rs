//! Notices a drive that is held to a rate, as by a cgroup or a cloud provider.
//!
//! Such a drive serves a burst at full speed and then stalls until its allowance is renewed. Its
//! typical request says nothing about what it sustains, and under light load the limit does not
//! show at all. So the limit is taken from runs of bursts and stalls, and is kept until the drive
//! is seen to beat it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{OUTLIER, Observation, WINDOW};
use crate::drive_model::RequestCost;

/// The shortest wait that counts as a stall. Linux renews an allowance every 20 or 100 ms.
const LEAST_STALL: Duration = Duration::from_millis(12);
/// How many bursts in a row must end in a stall under live load, where hiccups are common.
const LIVE_CYCLES: u32 = 16;
/// The same in a probe, which is short.
const PROBE_CYCLES: u32 = 4;
/// From this size on, a limit is taken to be on bytes.
const LARGE_BYTES: f64 = 65_536.0;
/// A drive that does this many times its limit for a whole window has none.
const BEATEN: f64 = 1.5;

/// What a drive sustained of requests of some mean size.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pace {
    request_bytes: f64,
    request_seconds: f64,
}

/// What is known of a limit on reads, or on writes. The default is none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct RateLimit {
    small: Option<Pace>,
    large: Option<Pace>,
}

impl RateLimit {
    /// Whether any of a probe's requests stalled, which makes a longer probe worth its time.
    pub fn is_suspected(cost: &RequestCost, requests: &[Observation]) -> bool {
        requests.windows(2).any(|pair| is_stall(wait(pair[0].ended, &pair[1]), &pair[1], cost))
    }

    /// Takes in a probe's unbroken run of requests, in the order in which they completed.
    pub fn probe(&mut self, cost: &RequestCost, requests: &[Observation]) {
        // The longest run gives the best figure, so it is looked for last.
        for cycles in PROBE_CYCLES..=LIVE_CYCLES {
            let mut watch = Watch::default();
            requests.iter().for_each(|request| watch.observe(request, cost, self, cycles));
        }
    }

    /// `cost`, raised so that the drive is full when it reaches the limit.
    pub(super) fn apply(&self, cost: RequestCost) -> RequestCost {
        let (per_request, per_byte) = match (self.small, self.large) {
            (None, None) => return cost,
            (Some(small), None) => (small.request_seconds, 0.0),
            (None, Some(large)) => (0.0, large.request_seconds / large.request_bytes),
            (Some(small), Some(large)) => {
                let slope = (large.request_seconds - small.request_seconds)
                    / (large.request_bytes - small.request_bytes);
                // Two sizes that are nearly the same would give any slope.
                let slope = slope.min(large.request_seconds / large.request_bytes).max(0.0);
                (small.request_seconds - slope * small.request_bytes, slope)
            }
        };
        // An allowance is one queue, however many requests the drive behind it could serve.
        let RequestCost { parallelism, .. } = cost;
        RequestCost {
            overhead_seconds: per_request.max(cost.overhead_seconds / parallelism),
            sequential_overhead_seconds: per_request
                .max(cost.sequential_overhead_seconds / parallelism),
            bytes_per_second: per_byte.recip().min(cost.bytes_per_second * parallelism),
            parallelism: 1.0,
        }
    }
}

/// For how long the drive held a request and completed nothing.
fn wait(last_ended: Duration, request: &Observation) -> Duration {
    request.ended.saturating_sub(last_ended.max(request.began))
}

fn is_stall(wait: Duration, request: &Observation, cost: &RequestCost) -> bool {
    wait >= LEAST_STALL && wait.as_secs_f64() > OUTLIER * request.expected_seconds(cost)
}

/// The requests that have completed since some moment.
#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    since: Duration,
    requests: u64,
    bytes: u64,
}

impl Tally {
    fn since(since: Duration) -> Self {
        Self { since, ..Self::default() }
    }

    fn pace(&self, now: Duration) -> Pace {
        let requests = self.requests as f64;
        Pace {
            request_bytes: self.bytes as f64 / requests,
            request_seconds: now.saturating_sub(self.since).as_secs_f64() / requests,
        }
    }
}

/// Follows a drive's reads, or its writes. A cycle runs from the end of one stall to the next's.
#[derive(Debug, Clone, Default)]
pub(super) struct Watch {
    last_ended: Duration,
    cycle_began: Option<Duration>,
    /// The cycles in a row that were mostly stall, and their requests.
    cycles: u32,
    run: Tally,
    window: Tally,
}

impl Watch {
    pub fn observe_live(
        &mut self,
        request: &Observation,
        cost: &RequestCost,
        limit: &mut RateLimit,
    ) {
        self.observe(request, cost, limit, LIVE_CYCLES);
    }

    fn observe(
        &mut self,
        request: &Observation,
        cost: &RequestCost,
        limit: &mut RateLimit,
        enough: u32,
    ) {
        let now = request.ended.max(self.last_ended);
        let wait = wait(self.last_ended, request);
        self.last_ended = now;
        for tally in [&mut self.run, &mut self.window] {
            tally.requests += 1;
            tally.bytes += u64::from(request.bytes);
        }

        if now - self.window.since >= WINDOW {
            let seen = std::mem::replace(&mut self.window, Tally::since(now)).pace(now);
            // Whether a limit is on requests or on bytes, no size gets more of both.
            let is_beaten = |pace: &mut Pace| {
                let least =
                    pace.request_seconds * (seen.request_bytes / pace.request_bytes).min(1.0);
                seen.request_seconds * BEATEN < least
            };
            limit.small.take_if(is_beaten);
            limit.large.take_if(is_beaten);
        }

        if !is_stall(wait, request, cost) {
            return;
        }
        let mostly_stall =
            self.cycle_began.replace(now).is_some_and(|began| 2 * wait >= now - began);
        self.cycles = if mostly_stall { self.cycles + 1 } else { 0 };
        // Without bursts the drive is merely slow, and its requests show that one by one.
        if self.cycles == enough && self.run.requests >= 2 * u64::from(enough) {
            let pace = self.run.pace(now);
            let place =
                if pace.request_bytes < LARGE_BYTES { &mut limit.small } else { &mut limit.large };
            *place = Some(pace);
        }
        if self.cycles.is_multiple_of(enough) {
            (self.cycles, self.run) = (0, Tally::since(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::emulation::Profile;
    use crate::learner::{Learned, Learner, Work};

    const SLICE: Duration = Duration::from_millis(100);
    const LARGE: u32 = 512 << 10;

    /// An NVMe drive behind an allowance of requests and bytes that is renewed every slice.
    struct Throttled {
        per_second: (f64, f64),
        now: Duration,
        used: (f64, f64),
        learner: Learner,
    }

    impl Throttled {
        fn new(requests_per_second: f64, bytes_per_second: f64) -> Self {
            Self {
                per_second: (requests_per_second, bytes_per_second),
                now: Duration::ZERO,
                used: (0.0, 0.0),
                learner: Learner::new(Profile::NVME.model()),
            }
        }

        fn pass(&mut self, time: Duration) {
            let slice = |time: Duration| time.as_nanos() / SLICE.as_nanos();
            if slice(self.now + time) > slice(self.now) {
                self.used = (0.0, 0.0);
            }
            self.now += time;
        }

        /// Reads one request at a time for `seconds`, with a pause after each.
        fn read(&mut self, seconds: u64, bytes: u32, pause: Duration) -> Vec<Observation> {
            let (end, mut seen) = (self.now + Duration::from_secs(seconds), Vec::new());
            while self.now < end {
                let (began, slice) = (self.now, SLICE.as_secs_f64());
                while self.used.0 >= self.per_second.0 * slice
                    || self.used.1 >= self.per_second.1 * slice
                {
                    self.pass(Duration::from_millis(1));
                }
                self.used = (self.used.0 + 1.0, self.used.1 + f64::from(bytes));
                self.pass(Duration::from_secs_f64(Profile::NVME.model().read.seconds(
                    1.0,
                    bytes.into(),
                    0.0,
                )));
                let request = Observation {
                    work: Work::Read,
                    bytes,
                    sequential: false,
                    began,
                    ended: self.now,
                };
                self.learner.observe(request);
                self.learner.correct();
                seen.push(request);
                self.pass(pause);
            }
            seen
        }

        /// The requests per second at which the model has the drive full.
        fn capacity(&self, bytes: u32) -> f64 {
            let cost = self.learner.model().read;
            cost.parallelism / cost.seconds(1.0, bytes.into(), 0.0)
        }
    }

    #[track_caller]
    fn assert_near(found: f64, expected: f64) {
        assert!((found / expected - 1.0).abs() < 0.05, "{found} is not {expected}");
    }

    #[test]
    fn limits_on_requests_and_bytes_are_learned_and_outlast_light_load_and_a_restart() {
        let mut drive = Throttled::new(300.0, 40.0 * f64::from(LARGE));
        drive.read(3, 4096, Duration::ZERO);
        drive.read(3, LARGE, Duration::ZERO);
        let stored = serde_json::to_string(&drive.learner.learned()).unwrap();
        drive.learner = Learner::new(serde_json::from_str::<Learned>(&stored).unwrap());
        drive.read(600, 4096, Duration::from_millis(10));
        assert_near(drive.capacity(4096), 300.0);
        assert_near(drive.capacity(LARGE), 40.0);
        assert_eq!(drive.learner.learned().limits[1], RateLimit::default());
    }

    #[test]
    fn a_limit_is_followed_when_it_is_lowered_raised_and_lifted() {
        let mut drive = Throttled::new(0.0, f64::INFINITY);
        for requests_per_second in [1_000.0, 200.0, 260.0, 3_000.0] {
            drive.per_second.0 = requests_per_second;
            drive.read(5, 4096, Duration::ZERO);
            assert_near(drive.capacity(4096), requests_per_second);
        }
        drive.per_second.0 = f64::INFINITY;
        drive.read(3, 4096, Duration::ZERO);
        assert_eq!(drive.learner.learned().limits, [RateLimit::default(); 2]);
    }

    #[test]
    fn a_probe_finds_a_limit_in_a_second_and_none_in_a_stall_or_two() {
        let cost = Profile::NVME.model().read;
        let probed = |requests: &[Observation]| {
            let mut limit = RateLimit::default();
            limit.probe(&cost, requests);
            (RateLimit::is_suspected(&cost, requests), limit.small.map(|pace| pace.request_seconds))
        };
        let (suspected, seconds) =
            probed(&Throttled::new(300.0, 1e12).read(1, 4096, Duration::ZERO));
        assert!(suspected);
        assert_near(seconds.unwrap(), 1.0 / 300.0);

        let mut free = Throttled::new(1e12, 1e12).read(1, 4096, Duration::ZERO);
        assert_eq!(probed(&free), (false, None));
        for stalled in [10, 20, 30] {
            free[stalled..].iter_mut().for_each(|later| later.ended += SLICE);
            free[stalled + 1..].iter_mut().for_each(|later| later.began += SLICE);
        }
        assert_eq!(probed(&free), (true, None));
    }

    #[test]
    fn a_model_that_was_stored_without_limits_has_none() {
        let stored = serde_json::to_string(&Profile::HDD.model()).unwrap();
        assert_eq!(serde_json::from_str::<Learned>(&stored).unwrap(), Profile::HDD.model().into());
    }
}
