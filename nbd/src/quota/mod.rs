//! Bounds the data that all of a server's connections hold, and shares it out fairly.
//!
//! - A connection may always hold one chunk. So small requests never wait for another connection,
//!   and connections that depend on each other cannot deadlock.
//! - It borrows the rest from a [`Pool`], of which one identity gets at most half. Those that must
//!   wait are served in order of arrival, one request each.
//! - It keeps its loan from one request to the next, and gives back what it does not use at each
//!   review, or at once while others wait. Until the pool runs out, a request takes no lock and
//!   makes no allocation here.
//! - One that holds a loan while others wait, and whose client has stalled, is told to close.
//!
//! Requests that wait for a dead node or a hung drive cannot give their memory back. Three rules
//! keep them from holding up other volumes:
//!
//! - The loans of a volume that is stuck (see `progress`) are *parked*: they move to a second
//!   budget as large as the pool, so the pool is free again even if all of it was stuck at once.
//!   Such a volume borrows only from the first half of that budget.
//! - While much is parked, the pool is *cautious*, since the next volume may get stuck too. Beyond
//!   one request, it lends a connection only as much as that connection has just finished.
//! - While the pool is cautious, a connection that holds nothing needs no loan for a request of up
//!   to [`LONE_REQUEST_BYTES`]. So such requests are served however many volumes are stuck.

mod progress;

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::Context;
use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;
use ballast_tls::Identity;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, Sleep, sleep};

use self::progress::Progress;
pub use self::progress::Round;

/// What a connection may hold without borrowing, and the unit of loans.
const UNIT_BYTES: usize = CHUNK_BYTES as usize;

/// What a pool lends.
pub const POOL_BYTES: usize = 256 << 20;

/// The pool is cautious while more than this is parked.
const CAUTION_BYTES: usize = POOL_BYTES / 8;

/// It covers the largest requests that Linux and QEMU usually make.
pub const LONE_REQUEST_BYTES: usize = 2 << 20;

const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// A client has stalled if the server waits this long for it to move [`STALL_BYTES`].
pub const STALL_TIME: Duration = Duration::from_secs(5);
const STALL_BYTES: u64 = 4 << 20;

/// What the connections of one server borrow from.
pub struct Pool {
    all: Arc<Lender>,
    shares: Mutex<BTreeMap<Identity, Weak<Lender>>>,
    /// How many connections to each volume are stuck.
    volumes: Mutex<BTreeMap<String, Weak<AtomicUsize>>>,
}

struct Lender {
    units: Semaphore,
    waiting: AtomicUsize,
    /// The room for parked loans. Nobody queues for it.
    parking: Semaphore,
    /// How many units each of the two semaphores has in all.
    capacity: usize,
}

impl Lender {
    fn new(bytes: usize) -> Arc<Self> {
        let capacity = bytes / UNIT_BYTES;
        let (units, parking) = (Semaphore::new(capacity), Semaphore::new(capacity));
        Arc::new(Self { units, waiting: 0.into(), parking, capacity })
    }

    fn parked(&self) -> usize {
        self.capacity - self.parking.available_permits()
    }
}

/// Counts as waiting for a lender until dropped.
struct Waiting<'a>(&'a Lender);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}

impl Default for Pool {
    fn default() -> Self {
        Self { all: Lender::new(POOL_BYTES), shares: Mutex::default(), volumes: Mutex::default() }
    }
}

impl Pool {
    /// A new connection's quota. Clients without an identity cannot be told apart, so they have
    /// no share of their own.
    pub fn quota(&self, client: Option<&Identity>) -> Quota {
        let share =
            client.map(|client| shared(&self.shares, client, || Lender::new(POOL_BYTES / 2)));
        Quota {
            lenders: share.into_iter().chain([Arc::clone(&self.all)]).collect(),
            borrowed: 0,
            parked: 0,
            progress: Progress::default(),
            asking: None,
            is_held_back: false,
            review: Box::pin(sleep(REVIEW_INTERVAL)),
            waiting_since: None,
        }
    }

    /// The same for one of a volume's connections, which all count as stuck while any of them is.
    pub(crate) fn quota_for(&self, volume: &str, client: Option<&Identity>) -> Quota {
        let mut quota = self.quota(client);
        quota.progress = Progress::new(shared(&self.volumes, &volume.to_owned(), Arc::default));
        quota
    }

    pub(crate) fn is_stuck(&self, volume: &str) -> bool {
        let stuck_connections = self.volumes.lock().get(volume).and_then(Weak::upgrade);
        stuck_connections.is_some_and(|count| count.load(Relaxed) > 0)
    }
}

/// The value that the connections with this key share, for as long as there are any.
fn shared<K: Ord + Clone, V>(
    values: &Mutex<BTreeMap<K, Weak<V>>>,
    key: &K,
    new: impl FnOnce() -> Arc<V>,
) -> Arc<V> {
    let mut values = values.lock();
    values.retain(|_, value| value.strong_count() > 0);
    let value = values.get(key).and_then(Weak::upgrade).unwrap_or_else(new);
    values.insert(key.clone(), Arc::downgrade(&value));
    value
}

/// What one connection may hold. Dropping it returns its loan.
pub struct Quota {
    /// Every unit is borrowed from each of these.
    lenders: Arc<[Arc<Lender>]>,
    /// The units of the loan that are not parked, and those that are.
    borrowed: usize,
    parked: usize,
    progress: Progress,
    /// The wait for a further loan, which gives its units.
    asking: Option<BoxFuture<'static, usize>>,
    /// A request has found no room, so each review wakes the connection to ask again.
    is_held_back: bool,
    review: Pin<Box<Sleep>>,
    /// Since when the client has kept the server waiting, and what it had moved by then.
    waiting_since: Option<(Instant, u64)>,
}

/// A connection's state, as far as its quota depends on it.
pub struct Usage {
    /// The memory that its requests and replies hold.
    pub held_bytes: usize,
    /// The client owes the rest of a request, or has replies to take.
    pub waits_for_client: bool,
    /// All that the client has sent and taken so far.
    pub moved_bytes: u64,
}

impl Quota {
    /// Whether a connection that holds `held_bytes` may take on `more_bytes` now. If not, it may
    /// have joined the queue: ask again when woken, or call [`Self::withdraw`].
    pub fn poll_acquire(
        &mut self,
        cx: &mut Context<'_>,
        held_bytes: usize,
        more_bytes: usize,
    ) -> bool {
        let needed = units_to_borrow(held_bytes + more_bytes);
        if needed > units_to_borrow(held_bytes) && self.is_contended() {
            // What is left over from earlier requests is no way past the queue.
            self.repay_all_but(held_bytes);
        }
        if needed <= self.loan() || self.poll_borrow(cx, held_bytes, more_bytes) {
            self.withdraw();
            return true;
        }
        self.is_held_back = true;
        if self.review.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        false
    }

    fn poll_borrow(&mut self, cx: &mut Context<'_>, held_bytes: usize, more_bytes: usize) -> bool {
        let missing = units_to_borrow(held_bytes + more_bytes) - self.loan();
        let is_cautious = self.lenders.iter().any(|it| it.parked() * UNIT_BYTES > CAUTION_BYTES);
        if is_cautious && held_bytes == 0 && more_bytes <= LONE_REQUEST_BYTES {
            return true;
        }
        if self.progress.is_volume_stuck() {
            self.asking = None;
            let has_room = self.lenders.iter().all(|it| it.parked() + missing <= it.capacity / 2);
            return has_room && self.try_park(missing);
        }
        if is_cautious && held_bytes > 0 && held_bytes + more_bytes > self.progress.proven_bytes() {
            self.asking = None;
            return false;
        }
        if self.asking.is_none() && self.try_borrow(missing) {
            return true;
        }
        // The whole request is asked for, since the present loan shrinks during the wait.
        let units = more_bytes.div_ceil(UNIT_BYTES);
        let asking = self.asking.get_or_insert_with(|| borrow(self.lenders.clone(), units).boxed());
        let std::task::Poll::Ready(units) = asking.poll_unpin(cx) else { return false };
        self.borrowed += units;
        true
    }

    /// Leaves the queue.
    pub fn withdraw(&mut self) {
        (self.asking, self.is_held_back) = (None, false);
    }

    /// Notes that a request, with or without data, no longer waits for the client and has started.
    pub fn start(&mut self) -> Round {
        self.progress.start()
    }

    /// Notes that a request with `bytes` of data has finished, although its reply may be unsent.
    pub fn finish(&mut self, round: Round, bytes: usize) {
        self.progress.finish(round, bytes);
    }

    /// Whether the connection has no request, and has moved no data since the last review but one.
    pub fn is_idle(&self) -> bool {
        self.loan() == 0 && !self.is_held_back && self.progress.is_idle()
    }

    /// To be called before the connection's task sleeps. An error means that it must close.
    pub fn settle(&mut self, cx: &mut Context<'_>, usage: Usage) -> io::Result<()> {
        if self.loan() == 0 {
            self.waiting_since = None;
        }
        if self.is_idle() {
            return Ok(());
        }
        let is_contended = self.loan() > 0 && self.is_contended();
        let mut is_review = false;
        while self.review.poll_unpin(cx).is_ready() {
            self.review.as_mut().reset(Instant::now() + REVIEW_INTERVAL);
            is_review = true;
        }
        if is_review || is_contended {
            self.repay_all_but(usage.held_bytes);
        }
        if !is_review {
            return Ok(());
        }
        self.progress.review();
        self.park_or_unpark();
        if self.has_stalled(&usage) && is_contended && self.loan() > 0 {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!(
                    "the client has stalled for {STALL_TIME:?} with {} bytes in flight, while \
                     others wait for room",
                    usage.held_bytes
                ),
            ));
        }
        Ok(())
    }

    fn has_stalled(&mut self, usage: &Usage) -> bool {
        self.waiting_since.take_if(|&mut (_, moved_bytes)| {
            !usage.waits_for_client || usage.moved_bytes - moved_bytes >= STALL_BYTES
        });
        usage.waits_for_client && {
            let (since, _) = self.waiting_since.get_or_insert((Instant::now(), usage.moved_bytes));
            since.elapsed() >= STALL_TIME
        }
    }

    fn is_contended(&self) -> bool {
        self.lenders.iter().any(|lender| lender.waiting.load(Relaxed) > 0)
    }

    fn loan(&self) -> usize {
        self.borrowed + self.parked
    }

    /// Moves as much of the loan as fits to where it belongs.
    fn park_or_unpark(&mut self) {
        if self.progress.is_volume_stuck() {
            let units = self.borrowed.min(self.room(|lender| &lender.parking));
            if self.try_park(units) {
                self.repay(units, 0);
            }
        } else {
            let units = self.parked.min(self.room(|lender| &lender.units));
            if self.try_borrow(units) {
                self.repay(0, units);
            }
        }
    }

    fn room(&self, budget: fn(&Lender) -> &Semaphore) -> usize {
        self.lenders.iter().map(|lender| budget(lender).available_permits()).min().unwrap_or(0)
    }

    fn try_borrow(&mut self, units: usize) -> bool {
        self.try_take(|lender| &lender.units, units).map(|()| self.borrowed += units).is_some()
    }

    fn try_park(&mut self, units: usize) -> bool {
        self.try_take(|lender| &lender.parking, units).map(|()| self.parked += units).is_some()
    }

    /// Takes `units` from every lender, or from none.
    fn try_take(&self, budget: fn(&Lender) -> &Semaphore, units: usize) -> Option<()> {
        let permits = self.lenders.iter().map(|it| budget(it).try_acquire_many(units as u32).ok());
        let permits: smallvec::SmallVec<[_; 2]> = permits.collect::<Option<_>>()?;
        permits.into_iter().for_each(|permit| permit.forget());
        Some(())
    }

    /// Repays first the part of the loan that is not where it belongs.
    fn repay_all_but(&mut self, held_bytes: usize) {
        let spare = self.loan().saturating_sub(units_to_borrow(held_bytes));
        let parked = match self.progress.is_volume_stuck() {
            true => spare.saturating_sub(self.borrowed),
            false => spare.min(self.parked),
        };
        self.repay(spare - parked, parked);
    }

    fn repay(&mut self, borrowed: usize, parked: usize) {
        for lender in self.lenders.iter() {
            lender.units.add_permits(borrowed);
            lender.parking.add_permits(parked);
        }
        self.borrowed -= borrowed;
        self.parked -= parked;
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        self.repay_all_but(0);
    }
}

fn units_to_borrow(bytes: usize) -> usize {
    bytes.saturating_sub(UNIT_BYTES).div_ceil(UNIT_BYTES)
}

/// Dropped before its end, it has taken nothing.
async fn borrow(lenders: Arc<[Arc<Lender>]>, units: usize) -> usize {
    let mut permits = Vec::new();
    for lender in lenders.iter() {
        lender.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(lender);
        // The semaphore is never closed.
        permits.extend(lender.units.acquire_many(units as u32).await);
    }
    permits.into_iter().for_each(|permit| permit.forget());
    units
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    const MIB: usize = 1 << 20;

    fn cover(quota: &mut Quota, held_bytes: usize, more_bytes: usize) -> bool {
        quota.poll_acquire(&mut Context::from_waker(Waker::noop()), held_bytes, more_bytes)
    }

    fn settle(quota: &mut Quota, held_bytes: usize, moved_bytes: u64) -> bool {
        let usage = Usage { held_bytes, waits_for_client: true, moved_bytes };
        quota.settle(&mut Context::from_waker(Waker::noop()), usage).is_ok()
    }

    #[tokio::test]
    async fn waiters_are_served_in_order_and_small_requests_never_wait() {
        let pool = Pool::default();
        let [mut hog, mut first, mut second, mut small] = [(); 4].map(|()| pool.quota(None));
        assert!(cover(&mut hog, 0, POOL_BYTES + UNIT_BYTES));
        assert!(!cover(&mut first, 0, 32 * MIB) && !cover(&mut second, 0, MIB));
        assert!(cover(&mut small, 0, UNIT_BYTES));

        // The hog's next request queues behind the others, although its loan would cover it.
        assert!(!cover(&mut hog, POOL_BYTES + UNIT_BYTES - 32 * MIB, MIB));
        assert!(!cover(&mut second, 0, MIB) && cover(&mut first, 0, 32 * MIB));
        drop((hog, first, second, small));
        assert_eq!(pool.all.units.available_permits(), POOL_BYTES / UNIT_BYTES);
    }

    #[tokio::test]
    async fn one_identity_gets_half_of_the_pool() {
        let pool = Pool::default();
        let [a, b] = ["client/a", "client/b"].map(|text| text.parse::<Identity>().unwrap());
        let [mut a1, mut a2, mut b] = [&a, &a, &b].map(|who| pool.quota(Some(who)));
        assert!(cover(&mut a1, 0, POOL_BYTES / 2));
        assert!(!cover(&mut a2, 0, 32 * MIB) && cover(&mut b, 0, POOL_BYTES / 2));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_stalled_borrower_that_others_wait_for_must_close() {
        let pool = Pool::default();
        let [mut stalled, mut slow, mut waiter] = [(); 3].map(|()| pool.quota(None));
        let half = POOL_BYTES / 2;
        assert!(cover(&mut stalled, 0, half) && cover(&mut slow, 0, half));
        for second in 0..20 {
            sleep(Duration::from_secs(1)).await;
            assert!(settle(&mut stalled, half, second) && settle(&mut slow, half, second << 20));
        }
        assert!(!cover(&mut waiter, 0, 32 * MIB));
        sleep(REVIEW_INTERVAL * 2).await;
        assert!(!settle(&mut stalled, half, 20) && settle(&mut slow, half, 20 << 20));
    }
}
