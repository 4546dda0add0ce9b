//! Whether this node's cluster map is current, which means that no volume can be deleted without
//! the node's hearing of it.
//!
//! A stream with the leader is not proof enough. A process that was frozen wakes up with a stream
//! that the leader has long given up, so being current is a lease that only a running process renews.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

const TICK: Duration = Duration::from_secs(1);

/// The leader gives up on an agent after 10 s of silence, and the lease must end well before.
const LEASE: Duration = Duration::from_secs(5);

/// After a pause, a stream counts again once it has outlasted the agent's timeout for a silent leader.
const TICKS_OF_DOUBT: u32 = 7;

/// What an agent's parts know of its link to the leader.
pub(crate) struct LeaderStatus {
    is_connected: AtomicBool,
    has_connected: AtomicBool,
    origin: Instant,
    /// In seconds from `origin`.
    lease_end: AtomicU64,
    renewed: Notify,
    report_request: Notify,
}

impl LeaderStatus {
    pub(super) fn new() -> Self {
        let (is_connected, has_connected, lease_end, renewed, report_request) = Default::default();
        Self {
            is_connected,
            has_connected,
            origin: Instant::now(),
            lease_end,
            renewed,
            report_request,
        }
    }

    pub fn set_connected(&self, is_connected: bool) {
        self.is_connected.store(is_connected, Ordering::Relaxed);
        self.has_connected.fetch_or(is_connected, Ordering::Relaxed);
    }

    /// Whether the agent has a stream with the leader.
    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Whether a leader has admitted this run of the agent.
    pub fn has_connected(&self) -> bool {
        self.has_connected.load(Ordering::Relaxed)
    }

    /// Asks for a report ahead of the next regular one.
    pub fn request_report(&self) {
        self.report_request.notify_one();
    }

    pub async fn report_requested(&self) {
        self.report_request.notified().await;
    }

    fn seconds_at(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_secs()
    }

    /// Call it when a whole cluster map has taken effect.
    pub fn renew_lease(&self) {
        self.lease_end.store(self.seconds_at(Instant::now() + LEASE), Ordering::Relaxed);
        self.renewed.notify_waiters();
    }

    /// The caller gives the time, because a write has already read the clock.
    pub fn is_current(&self, now: Instant) -> bool {
        self.is_connected() && self.seconds_at(now) < self.lease_end.load(Ordering::Relaxed)
    }

    pub async fn until_current(&self) {
        loop {
            let renewed = self.renewed.notified();
            if self.is_current(Instant::now()) {
                return;
            }
            renewed.await;
        }
    }

    /// Renews the lease while it can, and calls `renewed` each time. Never returns.
    pub async fn keep_lease(&self, renewed: impl Fn()) {
        let mut doubtful_ticks = 0;
        loop {
            let before = Instant::now();
            sleep(TICK).await;
            if !self.is_connected() || before.elapsed() >= LEASE {
                doubtful_ticks = 0;
                self.lease_end.store(0, Ordering::Relaxed);
            } else if self.is_current(Instant::now()) || doubtful_ticks >= TICKS_OF_DOUBT {
                doubtful_ticks = 0;
                self.renew_lease();
                renewed();
            } else {
                doubtful_ticks += 1;
            }
        }
    }
}
