//! Limits how many handshakes run at once. It suits any other work that a client can hold up.
//!
//! Permits are given in order of arrival. When none is free, the client that has kept the server
//! waiting longest is evicted, so stuck clients delay a healthy one but cannot shut it out.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// No client is evicted sooner than this, so a burst of healthy clients only queues.
const EVICTION_GRACE: Duration = Duration::from_secs(2);

/// How often a queued client looks again for a client to evict.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A fixed number of permits. Clones share them.
#[derive(Clone)]
pub struct HandshakeLimiter(Arc<Shared>);

struct Shared {
    free: Semaphore,
    waiting: Mutex<Waiting>,
}

/// The permits whose holders wait for their clients, the longest wait first.
#[derive(Default)]
struct Waiting {
    by_ticket: BTreeMap<u64, (Instant, CancellationToken)>,
    last_ticket: u64,
}

/// The right to run one handshake. It is given back when dropped.
pub struct HandshakePermit {
    limiter: Arc<Shared>,
    evict: CancellationToken,
    ticket: Option<u64>,
}

impl HandshakeLimiter {
    /// A limiter with this many permits.
    pub fn new(permits: usize) -> Self {
        Self(Arc::new(Shared { free: Semaphore::new(permits), waiting: Mutex::default() }))
    }

    /// Takes a permit, which starts as waiting for its client. If `evict` is cancelled, the holder
    /// must drop the client and the permit.
    pub async fn enter(&self, evict: CancellationToken) -> HandshakePermit {
        let mut acquire = pin!(self.0.free.acquire());
        let permit = loop {
            if self.0.free.available_permits() == 0 {
                self.evict_the_slowest();
            }
            if let Ok(permit) = timeout(RECHECK_INTERVAL, &mut acquire).await {
                break permit;
            }
        };
        // The semaphore is never closed, and dropping the `HandshakePermit` returns the permit.
        permit.into_iter().for_each(|permit| permit.forget());
        let mut permit = HandshakePermit { limiter: Arc::clone(&self.0), evict, ticket: None };
        permit.wait_for_client();
        permit
    }

    fn evict_the_slowest(&self) {
        let mut waiting = self.0.waiting.lock();
        if let Some(slowest) = waiting.by_ticket.first_entry()
            && slowest.get().0.elapsed() >= EVICTION_GRACE
        {
            slowest.remove().1.cancel();
        }
    }
}

impl HandshakePermit {
    /// From now on any delay is the client's.
    pub fn wait_for_client(&mut self) {
        self.work();
        let mut waiting = self.limiter.waiting.lock();
        waiting.last_ticket += 1;
        let ticket = waiting.last_ticket;
        waiting.by_ticket.insert(ticket, (Instant::now(), self.evict.clone()));
        self.ticket = Some(ticket);
    }

    /// From now on any delay is the server's, so the holder is not evicted.
    pub fn work(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.limiter.waiting.lock().by_ticket.remove(&ticket);
        }
    }
}

impl Drop for HandshakePermit {
    fn drop(&mut self) {
        self.work();
        self.limiter.free.add_permits(1);
    }
}
