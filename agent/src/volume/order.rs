//! Keeps a change that its client gave up from landing after a later one through another agent.
//!
//! The owner counts a volume's changes, and a [`ChangeStamp`] is a point in that count. Each change
//! carries the last stamp that its gateway had while the client was known to be connected. Whatever
//! the client sends elsewhere after hanging up, or after the change has failed, comes after that
//! stamp. So the owner refuses a change if another gateway has changed any of its bytes since its
//! stamp, and the gateway sends it again, with a later stamp, only if the client is still there.
//!
//! While one gateway makes all changes, the check is two comparisons and nothing is logged. Changes
//! through one gateway are kept in order by that gateway.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use ballast_model::name::Name;
use tokio::time::Instant;

use crate::safeguard::Safeguard;
use crate::types::{ChangeStamp, IoError, Via, overlap};

/// How many changes are logged, and for how many after the last sign of a second gateway. A change
/// whose stamp is older than the log is refused.
const LOGGED_CHANGES: u64 = 2_048;

/// How long other gateways wait for an urgent change to come again. Without that wait, a nearer
/// gateway that keeps writing the same bytes would overtake it for ever.
const PRIORITY_LASTS: Duration = Duration::from_secs(1);

pub(crate) struct Order {
    latest: ChangeStamp,
    /// Every gateway that has sent a change in this run. The other fields hold positions in it.
    gateways: Vec<Name>,
    /// The gateway of the latest change.
    writer: usize,
    /// The count at the latest change through any other.
    writer_since: u64,
    /// The latest changes, without a gap: each one's gateway and bytes.
    log: VecDeque<(usize, Range<u64>)>,
    /// The count at which logging ends.
    log_until: u64,
    /// The gateway that the others wait for, and until when.
    priority: Option<(usize, Instant)>,
    /// Long changes that are under way, and that no other gateway has touched since their stamp.
    /// They are admitted piece by piece, and may outlast the log.
    untouched: Vec<LongChange>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct LongChange {
    gateway: usize,
    seen: Option<ChangeStamp>,
    bytes: Range<u64>,
}

impl Order {
    pub fn new(run: u64) -> Self {
        Self {
            latest: ChangeStamp { run, changes: 0 },
            gateways: Vec::new(),
            writer: 0,
            writer_since: 0,
            log: VecDeque::new(),
            log_until: 0,
            priority: None,
            untouched: Vec::new(),
        }
    }

    pub fn latest(&self) -> ChangeStamp {
        self.latest
    }

    /// The latest stamp, while gateways need to keep up with it.
    pub fn latest_if_shared(&self) -> Option<ChangeStamp> {
        (self.latest.changes < self.log_until).then_some(self.latest)
    }

    /// Counts a change or refuses it. A change that touches a slot must do so under the lock that it
    /// holds now, so that changes land in the order in which they are counted.
    pub fn admit(&mut self, via: Via<'_>, offset: u64, len: u64) -> Result<(), IoError> {
        let (gateway, bytes) = (self.position_of(via.gateway), offset..offset + len);
        // An agent from before stamps sends none.
        if let Some(seen) = via.seen.filter(|_| Safeguard::ChangeOrder.is_enabled()) {
            self.priority.take_if(|(_, end)| *end <= Instant::now());
            let must_wait = self.priority.is_some_and(|(first, _)| first != gateway);
            if must_wait || self.may_be_overtaken(seen, gateway, &bytes) {
                return Err(self.refuse(seen, gateway, via.urgent));
            }
            self.priority.take_if(|_| via.urgent);
        }
        self.untouched.retain(|long| long.gateway == gateway || !overlap(&long.bytes, &bytes));
        if gateway != self.writer {
            (self.writer, self.writer_since) = (gateway, self.latest.changes);
            self.log_until = self.latest.changes + LOGGED_CHANGES;
        }
        if self.latest.changes < self.log_until {
            if self.log.len() as u64 == LOGGED_CHANGES {
                self.log.pop_front();
            }
            self.log.push_back((gateway, bytes));
        } else if !self.log.is_empty() {
            self.log = VecDeque::new();
        }
        self.latest.changes += 1;
        Ok(())
    }

    /// Admits a change whose pieces are admitted again as they land, until [`Self::end_long`].
    pub fn begin_long(
        &mut self,
        via: Via<'_>,
        offset: u64,
        len: u64,
    ) -> Result<LongChange, IoError> {
        self.admit(via, offset, len)?;
        let long = LongChange { gateway: self.writer, seen: via.seen, bytes: offset..offset + len };
        self.untouched.push(long.clone());
        Ok(long)
    }

    pub fn end_long(&mut self, long: &LongChange) {
        if let Some(at) = self.untouched.iter().position(|other| other == long) {
            self.untouched.swap_remove(at);
        }
    }

    fn position_of(&mut self, gateway: &Name) -> usize {
        if self.gateways.get(self.writer) == Some(gateway) {
            return self.writer;
        }
        self.gateways.iter().position(|known| known == gateway).unwrap_or_else(|| {
            self.gateways.push(gateway.clone());
            self.gateways.len() - 1
        })
    }

    fn may_be_overtaken(&self, seen: ChangeStamp, gateway: usize, bytes: &Range<u64>) -> bool {
        if seen.run != self.latest.run {
            return true;
        } else if gateway == self.writer && seen.changes >= self.writer_since {
            return false;
        }
        let covers = |long: &LongChange| {
            (long.gateway, long.seen) == (gateway, Some(seen))
                && long.bytes.start <= bytes.start
                && bytes.end <= long.bytes.end
        };
        if self.untouched.iter().any(covers) {
            return false;
        }
        let unseen = self.latest.changes.wrapping_sub(seen.changes);
        let overtakes =
            |(other, changed): &(usize, Range<u64>)| *other != gateway && overlap(changed, bytes);
        unseen > self.log.len() as u64 || self.log.iter().rev().take(unseen as usize).any(overtakes)
    }

    fn refuse(&mut self, seen: ChangeStamp, gateway: usize, urgent: bool) -> IoError {
        if seen.run == self.latest.run {
            self.log_until = self.latest.changes + LOGGED_CHANGES;
        }
        if urgent {
            self.priority.get_or_insert_with(|| (gateway, Instant::now() + PRIORITY_LASTS));
        }
        IoError::Overtaken(self.latest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a change of one block. Returns whether it is admitted.
    fn send(order: &mut Order, gateway: &str, seen: ChangeStamp, block: u64, urgent: bool) -> bool {
        let gateway = gateway.parse().unwrap();
        let via = Via { seen: Some(seen), urgent, ..Via::of(&gateway) };
        order.admit(via, block * 4096, 4096).is_ok()
    }

    #[test]
    fn a_lone_gateway_is_never_refused_and_nothing_is_logged() {
        let mut order = Order::new(7);
        let first = order.latest();
        assert!((0..3 * LOGGED_CHANGES).all(|_| send(&mut order, "a", first, 0, false)));
        assert_eq!((order.latest_if_shared(), order.log.capacity()), (None, 0));
        assert!(!send(&mut order, "a", ChangeStamp { run: 6, ..first }, 0, false));
    }

    #[test]
    fn only_another_gateways_change_of_the_same_bytes_overtakes() {
        let mut order = Order::new(7);
        let start = order.latest();
        assert!(send(&mut order, "a", start, 0, false));
        let seen = order.latest();
        assert!(send(&mut order, "b", seen, 1, false));
        assert!(send(&mut order, "a", seen, 0, false) && send(&mut order, "a", seen, 2, false));
        assert!(!send(&mut order, "a", seen, 1, false));

        // The log is dropped once one gateway has been alone for long, and the refusal stands.
        let later = order.latest();
        assert!((0..2 * LOGGED_CHANGES).all(|_| send(&mut order, "a", later, 2, false)));
        assert!(order.log.is_empty() && !send(&mut order, "a", seen, 1, false));
    }

    #[test]
    fn a_long_change_outlasts_the_log_unless_another_gateway_touches_its_bytes() {
        let (mut order, slow) = (Order::new(7), "slow".parse().unwrap());
        let start = order.latest();
        order.begin_long(Via { seen: Some(start), ..Via::of(&slow) }, 0, 2 * 4096).unwrap();
        for (block, goes_on) in [(2, true), (1, false)] {
            for _ in 0..2 * LOGGED_CHANGES {
                let latest = order.latest();
                assert!(send(&mut order, "busy", latest, block, false));
            }
            assert_eq!(send(&mut order, "slow", start, 1, false), goes_on);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_urgent_change_is_waited_for_until_it_comes_or_its_time_is_up() {
        for comes in [true, false] {
            let mut order = Order::new(7);
            let start = order.latest();
            assert!(send(&mut order, "near", start, 0, false));
            assert!(!send(&mut order, "far", start, 0, true));
            let refused_at = order.latest();
            assert!(!send(&mut order, "near", refused_at, 0, true));
            match comes {
                true => assert!(send(&mut order, "far", refused_at, 0, true)),
                false => tokio::time::advance(PRIORITY_LASTS).await,
            }
            let latest = order.latest();
            assert!(send(&mut order, "near", latest, 0, false));
        }
    }
}
