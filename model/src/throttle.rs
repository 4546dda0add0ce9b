//! Byte budgets for copies, and the feedback that tightens them while hosts suffer.
//!
//! Times are durations since any fixed start.

use std::time::Duration;

use crate::units::{CHUNK_BYTES, MIB};

/// Lets bytes through at a steady rate, with a small burst after a pause.
#[derive(Debug, Clone)]
pub struct TokenBucket {
    bytes_per_second: u64,
    /// Negative while in debt.
    balance_bytes: f64,
    updated: Duration,
}

impl TokenBucket {
    /// How much unused time is saved up. It covers late timers, so that they cost no throughput.
    pub(crate) const BURST_SECONDS: f64 = 0.05;
    /// Debt past this is forgiven, so that a storm of debits cannot stop copies for long.
    const MAX_DEBT_SECONDS: f64 = 2.0;
    /// The longest wait that is ever advised, so that a sleeper notices a new rate.
    const MAX_WAIT: Duration = Duration::from_secs(1);

    /// A full bucket. At a rate of zero nothing passes.
    pub fn new(bytes_per_second: u64) -> Self {
        let mut bucket = Self { bytes_per_second, balance_bytes: 0.0, updated: Duration::ZERO };
        bucket.balance_bytes = bucket.burst_bytes();
        bucket
    }

    /// Changes the rate from `now` on. Savings and debt shrink to what the new rate allows.
    pub fn set_rate(&mut self, now: Duration, bytes_per_second: u64) {
        self.refill(now);
        self.bytes_per_second = bytes_per_second;
        self.add(0.0);
    }

    /// Takes `bytes` from the budget, or says how long to wait before trying again.
    ///
    /// A request larger than the burst passes when the bucket is full, and leaves a debt.
    pub fn try_take(&mut self, now: Duration, bytes: u64) -> Result<(), Duration> {
        if self.bytes_per_second == 0 {
            return Err(Self::MAX_WAIT);
        }
        self.refill(now);
        let missing_bytes = (bytes as f64).min(self.burst_bytes()) - self.balance_bytes;
        if missing_bytes <= 0.0 {
            self.add(-(bytes as f64));
            return Ok(());
        }
        // Rounded up, so that a caller who waits exactly this long succeeds.
        let micros = (missing_bytes / self.bytes_per_second as f64 * 1e6) as u64;
        Err(Duration::from_micros(micros.saturating_add(1)).min(Self::MAX_WAIT))
    }

    /// Takes `bytes` that cannot wait. Later requests pay off the debt.
    pub fn debit(&mut self, now: Duration, bytes: u64) {
        self.refill(now);
        self.add(-(bytes as f64));
    }

    fn burst_bytes(&self) -> f64 {
        (self.bytes_per_second as f64 * Self::BURST_SECONDS).max(CHUNK_BYTES.into())
    }

    fn refill(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(self.updated);
        self.updated += elapsed;
        self.add(elapsed.as_secs_f64() * self.bytes_per_second as f64);
    }

    fn add(&mut self, bytes: f64) {
        let max_debt_bytes = self.bytes_per_second as f64 * Self::MAX_DEBT_SECONDS;
        self.balance_bytes =
            (self.balance_bytes + bytes).clamp(-max_debt_bytes, self.burst_bytes());
    }
}

/// Allows a few events at once after a quiet time, and otherwise one in each interval.
#[derive(Debug, Clone, Default)]
pub struct EventBudget {
    /// When every event so far will have been paid for.
    paid_at: Duration,
}

impl EventBudget {
    const BURST: u32 = 8;

    /// Counts an event, unless there is no room for one at `now`.
    pub fn try_take(&mut self, now: Duration, interval: Duration) -> bool {
        let paid_at = self.paid_at.max(now) + interval;
        let has_room = paid_at <= now + interval * Self::BURST;
        if has_room {
            self.paid_at = paid_at;
        }
        has_room
    }
}

/// What the operator allows copies on one drive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CopyLimits {
    /// The budget for bytes read and written. Zero stops copies.
    pub bytes_per_second: u64,
    /// The mean host response above which copies slow down.
    pub host_latency_limit: Duration,
}

impl CopyLimits {
    /// No budget and no feedback.
    pub const NONE: Self = Self { bytes_per_second: u64::MAX, host_latency_limit: Duration::MAX };
}

/// A drive's copy budget under feedback from host latency.
///
/// The rate halves after each window whose mean host response passed the limit, and grows by a
/// quarter after every other window. It stays between a floor and the budget.
#[derive(Debug, Clone)]
pub struct CopyThrottle {
    limits: CopyLimits,
    bucket: TokenBucket,
    window: Window,
}

#[derive(Debug, Clone, Default)]
struct Window {
    began: Duration,
    host_requests: u64,
    host_response: Duration,
    copy_bytes: u64,
}

impl CopyThrottle {
    /// Feedback goes no lower, or it would stop the very copy that relieves a saturated drive.
    const FLOOR_BYTES_PER_SECOND: u64 = 2 * MIB;
    /// Long enough to average dozens of requests on a busy HDD.
    const WINDOW: Duration = Duration::from_millis(500);
    const RECOVERY_PER_WINDOW: f64 = 1.25;

    /// A throttle that starts at the full budget.
    pub fn new(limits: CopyLimits) -> Self {
        let bucket = TokenBucket::new(limits.bytes_per_second);
        Self { limits, bucket, window: Window::default() }
    }

    /// The rate now in force.
    pub fn bytes_per_second(&self) -> u64 {
        self.bucket.bytes_per_second
    }

    /// The rate now in force, if hosts' response holds it below the budget.
    pub fn slowed_to(&mut self, now: Duration) -> Option<u64> {
        self.adjust(now);
        Some(self.bytes_per_second()).filter(|&rate| rate < self.limits.bytes_per_second)
    }

    /// Applies new limits at once. Repeating the current ones does not undo the feedback.
    pub fn set_limits(&mut self, now: Duration, limits: CopyLimits) {
        if limits != self.limits {
            self.limits = limits;
            self.bucket.set_rate(now, limits.bytes_per_second);
            self.window = Window { began: now, ..Window::default() };
        }
    }

    /// Notes a host request that completed at `now` after `response`, queueing included.
    pub fn record_host(&mut self, now: Duration, response: Duration) {
        self.adjust(now);
        self.window.host_requests += 1;
        self.window.host_response += response;
    }

    /// As [`TokenBucket::try_take`].
    pub fn try_take(&mut self, now: Duration, bytes: u64) -> Result<(), Duration> {
        self.adjust(now);
        self.bucket.try_take(now, bytes)?;
        self.window.copy_bytes += bytes;
        Ok(())
    }

    /// As [`TokenBucket::debit`].
    pub fn debit(&mut self, now: Duration, bytes: u64) {
        self.adjust(now);
        self.bucket.debit(now, bytes);
        self.window.copy_bytes += bytes;
    }

    fn adjust(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(self.window.began);
        if elapsed < Self::WINDOW {
            return;
        }
        let window = std::mem::replace(&mut self.window, Window { began: now, ..<_>::default() });
        let mut rate = self.bytes_per_second() as f64;
        let mut calm_windows = elapsed.div_duration_f64(Self::WINDOW).floor();
        let allowed = self.limits.host_latency_limit.as_secs_f64() * window.host_requests as f64;
        if window.host_response.as_secs_f64() > allowed {
            // Halving a budget far above what the drive can do would change nothing for long.
            if window.copy_bytes > 0 {
                rate = rate.min(window.copy_bytes as f64 / Self::WINDOW.as_secs_f64());
            }
            rate /= 2.0;
            calm_windows -= 1.0;
        }
        rate = rate.max(Self::FLOOR_BYTES_PER_SECOND as f64);
        rate *= Self::RECOVERY_PER_WINDOW.powf(calm_windows);
        self.bucket.set_rate(now, (rate as u64).min(self.limits.bytes_per_second));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: u64 = CHUNK_BYTES as u64;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn throttle(bytes_per_second: u64) -> CopyThrottle {
        CopyThrottle::new(CopyLimits { bytes_per_second, host_latency_limit: ms(20) })
    }

    /// The rate, in MiB/s, after each of some windows in which hosts saw `response`.
    fn rates(throttle: &mut CopyThrottle, windows: u64, response: Duration) -> Vec<u64> {
        let rate_after_window = |_| {
            let began = throttle.window.began;
            throttle.record_host(began, response);
            throttle.adjust(began + CopyThrottle::WINDOW);
            throttle.bytes_per_second() / MIB
        };
        (0..windows).map(rate_after_window).collect()
    }

    #[test]
    fn a_caller_who_waits_as_advised_gets_the_rate() {
        let (mut bucket, mut now) = (TokenBucket::new(7 * MIB), Duration::ZERO);
        for _ in 0..141 {
            if let Err(wait) = bucket.try_take(now, CHUNK) {
                now += wait;
                assert_eq!(bucket.try_take(now, CHUNK), Ok(()));
            }
        }
        assert!((now.as_secs_f64() - 10.0).abs() < 0.001, "{now:?}");
    }

    #[test]
    fn a_pause_saves_up_only_a_small_burst() {
        let mut bucket = TokenBucket::new(100 * MIB);
        let passed = (0..1000).filter(|_| bucket.try_take(ms(3_600_000), CHUNK).is_ok());
        assert_eq!(passed.count(), 10);
    }

    #[test]
    fn a_lower_rate_cancels_savings_at_once() {
        let mut bucket = TokenBucket::new(u64::MAX);
        bucket.set_rate(ms(10), MIB);
        assert_eq!(bucket.try_take(ms(10), CHUNK), Ok(()));
        assert_eq!(bucket.try_take(ms(10), CHUNK).unwrap_err().as_millis(), 500);
    }

    #[test]
    fn debt_delays_later_requests_for_a_bounded_time() {
        let mut bucket = TokenBucket::new(MIB);
        bucket.debit(ms(0), 1000 * MIB);
        assert!(bucket.try_take(ms(2400), CHUNK).is_err());
        assert_eq!(bucket.try_take(ms(2501), CHUNK), Ok(()));
    }

    #[test]
    fn a_request_larger_than_the_burst_passes_and_is_paid_for() {
        let mut bucket = TokenBucket::new(4 * MIB);
        assert_eq!(bucket.try_take(ms(0), 4 * MIB), Ok(()));
        assert!(bucket.try_take(ms(990), 4 * MIB).is_err());
    }

    #[test]
    fn a_budget_of_zero_lets_nothing_through() {
        assert_eq!(throttle(0).try_take(ms(9000), 1), Err(TokenBucket::MAX_WAIT));
    }

    #[test]
    fn slow_hosts_halve_the_rate_to_the_floor_and_it_recovers_gradually() {
        let mut throttle = throttle(32 * MIB);
        assert_eq!(rates(&mut throttle, 6, ms(21)), [16, 8, 4, 2, 2, 2]);
        let recovery = rates(&mut throttle, 14, ms(19));
        assert_eq!((recovery[0], recovery[5], recovery[13]), (2, 7, 32));
    }

    #[test]
    fn the_floor_never_passes_the_budget() {
        assert_eq!(rates(&mut throttle(MIB), 2, ms(500)), [1, 1]);
    }

    #[test]
    fn feedback_halves_what_copies_reached_under_a_huge_budget() {
        let mut throttle = throttle(u64::MAX);
        throttle.debit(ms(0), 40 * MIB);
        assert_eq!(rates(&mut throttle, 1, ms(21)), [40]);
    }

    #[test]
    fn an_idle_drive_regains_its_budget() {
        let mut throttle = throttle(32 * MIB);
        rates(&mut throttle, 6, ms(21));
        assert_eq!(throttle.try_take(ms(86_400_000), CHUNK), Ok(()));
        assert_eq!(throttle.bytes_per_second(), 32 * MIB);
    }

    #[test]
    fn only_changed_limits_reset_the_feedback() {
        let mut throttle = throttle(32 * MIB);
        rates(&mut throttle, 1, ms(21));
        throttle.set_limits(ms(500), throttle.limits);
        assert_eq!(throttle.bytes_per_second(), 16 * MIB);
        throttle.set_limits(ms(500), CopyLimits { bytes_per_second: 64 * MIB, ..throttle.limits });
        assert_eq!(throttle.bytes_per_second(), 64 * MIB);
    }

    #[test]
    fn events_pass_in_a_burst_and_then_once_in_each_interval() {
        let mut budget = EventBudget::default();
        let mut passed_at = |seconds| {
            let (now, interval) = (Duration::from_secs(seconds), Duration::from_secs(10));
            (0..100).filter(|_| budget.try_take(now, interval)).count()
        };
        assert_eq!([0, 9, 10, 35, 1_000].map(&mut passed_at), [8, 0, 1, 2, 8]);
    }
}
