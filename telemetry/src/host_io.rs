//! Picks the few host requests that get a span.

use std::sync::atomic::{AtomicU64, Ordering};

/// A request is picked when a random 32-bit number is below this.
static THRESHOLD: AtomicU64 = AtomicU64::new(0);

/// Whether to trace the next host request. It is one relaxed load unless host I/O is sampled.
#[inline]
pub fn sample_host_request() -> bool {
    let threshold = THRESHOLD.load(Ordering::Relaxed);
    threshold != 0 && u64::from(rand::random::<u32>()) < threshold
}

/// Picks this share of requests from now on, from 0 to 1.
pub(crate) fn set_share(share: f64) {
    THRESHOLD.store((share * 2_f64.powi(32)).ceil() as u64, Ordering::Relaxed);
}
