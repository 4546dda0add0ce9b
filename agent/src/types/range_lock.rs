//! Shared and exclusive locks on byte ranges of a volume, granted in the order in which they were asked for.
//!
//! Ranges are widened to whole blocks, because a drive rewrites a whole block to change part of
//! it. Taking a lock allocates nothing once the list has grown to the volume's usual depth.

use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};

use ballast_nbd::buffer::MAX_BLOCK_BYTES;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct RangeLocks {
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    /// Held and waiting locks, by ticket. One is held when no earlier one overlaps it.
    claims: Vec<Claim>,
}

struct Claim {
    ticket: u64,
    blocks: Range<u64>,
    is_shared: bool,
    waker: Option<Waker>,
}

pub(crate) struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    ticket: u64,
    waited: bool,
}

impl RangeGuard<'_> {
    /// Whether an earlier lock was in the way.
    pub fn waited(&self) -> bool {
        self.waited
    }
}

impl RangeLocks {
    pub fn lock(&self, offset: u64, len: u64) -> impl Future<Output = RangeGuard<'_>> {
        self.take(offset, len, false)
    }

    pub fn share(&self, offset: u64, len: u64) -> impl Future<Output = RangeGuard<'_>> {
        self.take(offset, len, true)
    }

    /// The bytes of the exclusive locks that are held or wanted.
    pub fn exclusive_ranges(&self) -> Vec<Range<u64>> {
        let (queue, block) = (self.queue.lock(), MAX_BLOCK_BYTES as u64);
        let exclusive = queue.claims.iter().filter(|it| !it.is_shared && !it.blocks.is_empty());
        exclusive.map(|claim| claim.blocks.start * block..claim.blocks.end * block).collect()
    }

    /// A number that stands for the oldest shared lock that is held.
    pub fn oldest_shared(&self) -> Option<u64> {
        let queue = self.queue.lock();
        let held =
            (0..queue.claims.len()).find(|&at| queue.claims[at].is_shared && queue.is_held(at));
        held.map(|at| queue.claims[at].ticket)
    }

    async fn take(&self, offset: u64, len: u64, is_shared: bool) -> RangeGuard<'_> {
        let block = MAX_BLOCK_BYTES as u64;
        let blocks = offset / block..(offset + len).div_ceil(block);
        let (ticket, held) = self.queue.lock().join(blocks, is_shared);
        let guard = RangeGuard { locks: self, ticket, waited: !held };
        if !held {
            poll_fn(|context| self.queue.lock().poll(ticket, context.waker())).await;
        }
        guard
    }
}

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Queue {
    fn join(&mut self, blocks: Range<u64>, is_shared: bool) -> (u64, bool) {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.claims.push(Claim { ticket, blocks, is_shared, waker: None });
        (ticket, self.is_held(self.claims.len() - 1))
    }

    fn position(&self, ticket: u64) -> usize {
        self.claims.partition_point(|claim| claim.ticket < ticket)
    }

    fn is_held(&self, position: usize) -> bool {
        let Claim { blocks, is_shared, .. } = &self.claims[position];
        let is_in_the_way = |earlier: &Claim| {
            overlap(&earlier.blocks, blocks) && !(earlier.is_shared && *is_shared)
        };
        !self.claims[..position].iter().any(is_in_the_way)
    }

    fn poll(&mut self, ticket: u64, waker: &Waker) -> Poll<()> {
        let position = self.position(ticket);
        if self.is_held(position) {
            return Poll::Ready(());
        }
        self.claims[position].waker = Some(waker.clone());
        Poll::Pending
    }

    fn leave(&mut self, ticket: u64) {
        let position = self.position(ticket);
        let left = self.claims.remove(position);
        for later in position..self.claims.len() {
            if overlap(&self.claims[later].blocks, &left.blocks)
                && self.is_held(later)
                && let Some(waker) = self.claims[later].waker.take()
            {
                waker.wake();
            }
        }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        self.locks.queue.lock().leave(self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn writes_to_one_block_exclude_each_other_and_others_do_not() {
        let locks = RangeLocks::default();
        let _first = locks.lock(10, 5).await;
        assert!(locks.lock(4000, 200).now_or_never().is_none());
        assert!(locks.lock(4096, 1).now_or_never().is_some());
    }

    #[tokio::test]
    async fn shared_locks_exclude_only_exclusive_ones() {
        let locks = RangeLocks::default();
        let first = locks.share(0, 4096).await;
        assert!(locks.share(0, 4096).now_or_never().is_some());
        let mut write = Box::pin(locks.lock(0, 8192));
        assert!(poll!(&mut write).is_pending());
        assert!(locks.share(4096, 1).now_or_never().is_none());
        assert_eq!(
            (locks.oldest_shared(), locks.exclusive_ranges().pop()),
            (Some(0), Some(0..8192))
        );
        drop(first);
        assert!(poll!(&mut write).is_ready());
    }

    #[tokio::test]
    async fn a_wide_lock_is_not_overtaken() {
        let locks = RangeLocks::default();
        let first = locks.lock(0, 1).await;
        let mut wide = Box::pin(locks.lock(0, 1 << 20));
        assert!(poll!(&mut wide).is_pending());
        let mut later = Box::pin(locks.lock(8192, 1));
        assert!(poll!(&mut later).is_pending());
        drop(first);
        let wide = wide.await;
        assert!(poll!(&mut later).is_pending());
        drop(wide);
        assert!(poll!(&mut later).is_ready());
    }
}
