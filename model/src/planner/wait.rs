//! How much longer an obstacle holds, for those that pass with time.

use super::draft::Limits;
use super::facts::Facts;
use super::index::VolumeIndex;
use crate::plan::Rejection;

/// Copy windows open on whole minutes, and repeat daily.
const DAY_MINUTES: u64 = 24 * 60;

impl Facts<'_> {
    /// How much longer `reason` holds a volume. `None` if it does not hold, or has no known end.
    pub fn wait_seconds(&self, volume: VolumeIndex, reason: Rejection) -> Option<f64> {
        let volume = &self.snapshot.volumes[volume];
        match reason {
            Rejection::Unmeasured => {
                let left = self.policy.heat_window_seconds / 4.0 - volume.watched_seconds?;
                (left > 0.0).then_some(left)
            }
            Rejection::Settling => self.seconds_to_settle(volume.moved_unix_seconds),
            _ => None,
        }
    }

    /// How much longer a move at that moment takes to settle. `None` if it has.
    pub fn seconds_to_settle(&self, moved_unix_seconds: Option<u64>) -> Option<f64> {
        let elapsed = self.snapshot.unix_seconds.saturating_sub(moved_unix_seconds?);
        self.is_recent(moved_unix_seconds).then_some(self.policy.settle_seconds - elapsed as f64)
    }

    /// The time until a copy window next opens for longer than `copy_seconds`. `None` if no
    /// window is that long, so that waiting does not help.
    pub fn seconds_to_window(&self, copy_seconds: f64) -> Option<f64> {
        let now = self.snapshot.unix_seconds % (60 * DAY_MINUTES);
        let open_seconds = |minute: u64| Limits::of(self.policy, 60 * minute).seconds;
        let opening = (now / 60 + 1..=now / 60 + DAY_MINUTES)
            .find(|&minute| open_seconds(minute) > copy_seconds && open_seconds(minute - 1) == 0.0);
        opening.map(|minute| (60 * minute - now) as f64)
    }
}
