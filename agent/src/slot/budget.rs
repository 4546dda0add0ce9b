//! The byte budget for copy traffic into and out of this node.

use std::time::Duration;

use ballast_model::throttle::TokenBucket;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::SlotRange;
use crate::drive::Class;

/// A waiting copy looks at the budget at least this often, so that a new rate applies at once.
const RECHECK: Duration = Duration::from_millis(50);

pub(super) struct LinkBudget {
    start: Instant,
    bucket: Mutex<TokenBucket>,
    /// Makes copies wait in the order of their arrival.
    turn: tokio::sync::Mutex<()>,
}

impl LinkBudget {
    pub fn new(bytes_per_second: u64) -> Self {
        let bucket = Mutex::new(TokenBucket::new(bytes_per_second));
        Self { start: Instant::now(), bucket, turn: tokio::sync::Mutex::default() }
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.bucket.lock().set_rate(self.start.elapsed(), bytes_per_second);
    }

    /// Charges a request's payload. Host I/O is free, and a copy that a host is waiting for
    /// runs into debt rather than wait.
    pub async fn spend(&self, payload: Option<SlotRange>) {
        let Some(SlotRange { len, class, .. }) = payload else { return };
        self.spend_bytes(len, class).await;
    }

    pub async fn spend_bytes(&self, len: u32, class: Class) {
        match class {
            Class::Host => {}
            Class::UrgentCopy => self.bucket.lock().debit(self.start.elapsed(), len.into()),
            Class::Copy => {
                let _turn = self.turn.lock().await;
                while let Err(wait) = self.try_take(len.into()) {
                    tokio::time::sleep(wait.min(RECHECK)).await;
                }
            }
        }
    }

    fn try_take(&self, bytes: u64) -> Result<(), Duration> {
        self.bucket.lock().try_take(self.start.elapsed(), bytes)
    }
}
