//! Clears marks, so that the next failover has little to compare.
//!
//! A round needs every replica in sync and compared. It flushes them all, which shows that they agree
//! durably on every byte that no change was touching when the round began.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::Primary;
use crate::replication::request::Request;
use crate::types::ByteRanges;

const SETTLE_INTERVAL: Duration = Duration::from_secs(10);

/// A replica keeps a mark for one whole round after its last change.
const ROUNDS_PER_CHANGE: u32 = 2;

impl Primary {
    /// Never returns.
    pub(super) async fn keep_settling(self: &Arc<Self>) {
        for round in 1.. {
            sleep(SETTLE_INTERVAL).await;
            if !self.state.lock().changed.is_empty() {
                self.expect_marks();
            }
            let due = std::mem::take(&mut self.state.lock().rounds_due);
            let left = due - u32::from(due > 0 && self.settle(round).await);
            let rounds_due = &mut self.state.lock().rounds_due;
            *rounds_due = left.max(*rounds_due);
        }
    }

    /// Has the next rounds run, because some replica may have marks.
    pub(super) fn expect_marks(&self) {
        self.state.lock().rounds_due = ROUNDS_PER_CHANGE;
    }

    /// Returns whether the round has succeeded.
    async fn settle(self: &Arc<Self>, round: u64) -> bool {
        let membership = self.member.membership();
        let (secondaries, busy, losses) = {
            let state = &mut *self.state.lock();
            let is_equal = |id| {
                let attached = state.attached.iter().find(|secondary| secondary.id() == id);
                membership.is_in_sync(id) && attached.is_some_and(|it| it.pending.lock().is_empty())
            };
            let mut others = membership.replicas.keys().filter(|&&id| id != membership.primary);
            if !others.all(|&id| is_equal(id)) {
                return false;
            }
            let busy: ByteRanges = self.locks.exclusive_ranges().into_iter().collect();
            state.settling = std::mem::replace(&mut state.changed, busy.clone());
            (state.attached.clone(), busy, state.losses)
        };
        let flush = Request::Flush { losses, is_for_host: false };
        let is_flushed = self.ask_past_attachment(flush, secondaries.clone()).await.is_ok()
            && secondaries.iter().all(|secondary| !secondary.detached.is_cancelled());
        {
            let state = &mut *self.state.lock();
            let settling = std::mem::take(&mut state.settling);
            if !is_flushed {
                state.changed.extend(settling);
                return false;
            }
        }
        let settle = Request::Settle { round, membership: (*membership).clone(), busy };
        self.ask_past_attachment(settle, secondaries).await.is_ok()
    }
}
