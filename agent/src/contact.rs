//! Whether this node's cluster map is current, which means that no volume can be deleted without
//! the node's hearing of it.
//!
//! A stream with the leader is not proof enough. A process that was frozen wakes up with a stream
//! that the leader has long given up, so being current is a lease that only a running process renews.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::node::Node;

const TICK: Duration = Duration::from_secs(1);

/// The leader gives up on an agent after 10 s of silence, and the lease must end well before.
const LEASE: Duration = Duration::from_secs(5);

/// After a pause, a stream counts again once it has outlasted the agent's timeout for a silent leader.
const TICKS_OF_DOUBT: u32 = 7;

pub(crate) struct Contact {
    origin: Instant,
    /// In seconds from `origin`.
    lease_end: AtomicU64,
    renewed: Notify,
}

impl Default for Contact {
    fn default() -> Self {
        Self { origin: Instant::now(), lease_end: AtomicU64::new(0), renewed: Notify::new() }
    }
}

impl Contact {
    fn seconds_at(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_secs()
    }

    /// Call it when a whole cluster map has taken effect.
    pub fn renew(&self) {
        self.lease_end.store(self.seconds_at(Instant::now() + LEASE), Ordering::Relaxed);
        self.renewed.notify_waiters();
    }
}

impl Node {
    /// The caller gives the time, because a write has already read the clock.
    pub fn is_current(&self, now: Instant) -> bool {
        self.attached.load(Ordering::Relaxed)
            && self.contact.seconds_at(now) < self.contact.lease_end.load(Ordering::Relaxed)
    }

    pub async fn until_current(&self) {
        loop {
            let renewed = self.contact.renewed.notified();
            if self.is_current(Instant::now()) {
                return;
            }
            renewed.await;
        }
    }

    /// Renews the lease while it can, and calls `renewed` each time. Never returns.
    pub async fn keep_contact(&self, renewed: impl Fn()) {
        let mut doubtful_ticks = 0;
        loop {
            let before = Instant::now();
            sleep(TICK).await;
            if !self.attached.load(Ordering::Relaxed) || before.elapsed() >= LEASE {
                doubtful_ticks = 0;
                self.contact.lease_end.store(0, Ordering::Relaxed);
            } else if self.is_current(Instant::now()) || doubtful_ticks >= TICKS_OF_DOUBT {
                doubtful_ticks = 0;
                self.contact.renew();
                renewed();
            } else {
                doubtful_ticks += 1;
            }
        }
    }
}
