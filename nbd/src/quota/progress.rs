//! Tells a connection whose requests finish from one that is stuck, without a clock or a list.
//!
//! Requests are counted in *rounds*. A round ends when all of its requests have finished, and those
//! that started meanwhile form the next. So one request that never finishes is noticed, however
//! many others overtake it.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A connection is stuck once a round has lasted this many reviews. They are counted and not timed,
/// so that a pause of this process makes no connection stuck.
const REVIEWS_UNTIL_STUCK: u32 = 5;

/// The round that a request belongs to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Round(bool);

#[derive(Default)]
pub(super) struct Progress {
    round: Round,
    /// The unfinished requests of this round and of the next.
    in_round: usize,
    in_next_round: usize,
    /// How many reviews this round has lasted.
    reviews: u32,
    /// The data of the requests that have finished during this round.
    finished_bytes: usize,
    /// The same for the rounds that ended since the last review, and in the interval before it.
    proven_bytes: [usize; 2],
    /// How many of the volume's connections are stuck.
    stuck_connections: Arc<AtomicUsize>,
}

impl Progress {
    pub fn new(stuck_connections: Arc<AtomicUsize>) -> Self {
        let mut progress = Self::default();
        progress.stuck_connections = stuck_connections;
        progress
    }

    pub fn start(&mut self) -> Round {
        if self.in_round == 0 {
            self.in_round = 1;
            return self.round;
        }
        self.in_next_round += 1;
        Round(!self.round.0)
    }

    pub fn finish(&mut self, round: Round, bytes: usize) {
        self.finished_bytes += bytes;
        if round != self.round {
            self.in_next_round -= 1;
            return;
        }
        self.in_round -= 1;
        if self.in_round == 0 {
            self.end_round();
        }
    }

    fn end_round(&mut self) {
        let bytes = take(&mut self.finished_bytes);
        if take(&mut self.reviews) < REVIEWS_UNTIL_STUCK {
            self.proven_bytes[0] += bytes;
        } else {
            self.stuck_connections.fetch_sub(1, Relaxed);
        }
        (self.round, self.in_round) = (Round(!self.round.0), take(&mut self.in_next_round));
    }

    pub fn review(&mut self) {
        self.proven_bytes = [0, self.proven_bytes[0]];
        if self.in_round > 0 && self.reviews < REVIEWS_UNTIL_STUCK {
            self.reviews += 1;
            if self.reviews == REVIEWS_UNTIL_STUCK {
                self.stuck_connections.fetch_add(1, Relaxed);
            }
        }
    }

    /// The data that the connection has lately finished without leaving any request behind.
    pub fn proven_bytes(&self) -> usize {
        self.proven_bytes[0] + self.proven_bytes[1]
    }

    /// Whether a review would change nothing.
    pub fn is_idle(&self) -> bool {
        self.in_round == 0 && self.proven_bytes() == 0
    }

    pub fn is_volume_stuck(&self) -> bool {
        self.stuck_connections.load(Relaxed) > 0
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.end_round();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_request_that_is_left_behind_makes_the_volume_stuck_and_proves_nothing() {
        let volume = Arc::<AtomicUsize>::default();
        let [mut progress, sibling] = [(); 2].map(|()| Progress::new(Arc::clone(&volume)));
        // Requests that always overlap still end their rounds.
        let mut last = progress.start();
        for _ in 0..20 {
            let next = progress.start();
            progress.finish(std::mem::replace(&mut last, next), 10);
            progress.review();
            assert_eq!((progress.proven_bytes(), sibling.is_volume_stuck()), (10, false));
        }
        for _ in 0..20 {
            let overtaking = progress.start();
            progress.finish(overtaking, 10);
            progress.review();
            assert_eq!(progress.proven_bytes(), 0);
        }
        assert!(sibling.is_volume_stuck());
        progress.finish(last, 10);
        assert!(progress.is_idle() && !sibling.is_volume_stuck());
    }
}
