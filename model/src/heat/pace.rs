//! When pages are worth another look.
//!
//! A round costs time in proportion to the pages that are warm, so it runs only after a change: a page
//! has surged, a sample has ended, or the last round left work behind.

use std::time::Duration;

use super::HeatTable;
use crate::plan::Prediction;
use crate::policy::{Policy, Tiering};

/// Times the rounds of [`crate::planner::plan_pages`]. Times are those of the heat table.
#[derive(Debug, Clone, Default)]
pub struct Pace {
    last_round: Duration,
    resting_until: Duration,
    is_wanted: bool,
    is_moving: bool,
    /// The plan under way predicts a gain that is large enough to check.
    awaits_result: bool,
}

impl Pace {
    /// How often to ask [`Self::is_due`]: as often as agents report.
    pub const TICK: Duration = Duration::from_secs(1);
    /// The least time between rounds, so that a trickle of moves makes few plans. With the few
    /// reports that show a surge, a new hot set still starts to move within ten seconds.
    const REST: Duration = Duration::from_secs(1);

    /// How long the response is watched after a plan, before another may change it again.
    const WATCH: Duration = Duration::from_secs(3);
    /// A smaller share of the response than this is lost in the noise of so short a watch.
    const WATCHED_GAIN: f64 = 0.1;

    /// Whether to plan pages now. `is_copying` says whether any page step is unfinished, and
    /// `has_idle_volume` whether any volume is free to take one.
    pub fn is_due(
        &mut self,
        now: Duration,
        policy: &Policy,
        heat: &mut HeatTable,
        is_copying: bool,
        has_idle_volume: bool,
    ) -> bool {
        heat.forget_cold(now);
        self.is_wanted |= heat.take_changes();
        // Volumes that were busy at the last round have yet to be looked at.
        self.is_wanted |= std::mem::replace(&mut self.is_moving, is_copying);
        if !is_copying && std::mem::take(&mut self.awaits_result) {
            self.resting_until = now + Self::WATCH;
        }
        // Blended heat also drifts when no page surges.
        self.is_wanted |= policy.tiering == Tiering::Adaptive
            && now.saturating_sub(self.last_round).as_secs_f64()
                >= policy.planning_interval_seconds;
        self.is_wanted
            && now >= self.resting_until
            && has_idle_volume
            && policy.tiering != Tiering::None
    }

    /// Notes a round, and whether it had any steps.
    pub fn note_round(&mut self, now: Duration, has_steps: bool) {
        (self.last_round, self.is_wanted) = (now, false);
        self.is_moving |= has_steps;
        self.resting_until = now + Self::REST;
    }

    /// Notes a plan for clients that wait for their answers. Their load grows with the plan's gain,
    /// so a large gain is measured before the next round, unless hosts are in distress.
    pub fn note_closed_loop_plan(&mut self, predicted: Prediction, policy: &Policy) {
        self.awaits_result = predicted.saved_share() >= Self::WATCHED_GAIN
            && predicted.before_ms / 1e3 < policy.host_latency_limit_seconds;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_gain_for_a_closed_loop_is_watched_unless_hosts_are_in_distress() {
        let policy = Policy::default();
        let mut heat = HeatTable::new(&policy, Default::default());
        for (before_ms, after_ms, next_second) in
            [(20.0, 10.0, 8), (20.0, 19.5, 5), (900.0, 9.0, 5)]
        {
            let mut pace = Pace::default();
            pace.note_round(Duration::ZERO, true);
            pace.note_closed_loop_plan(Prediction { before_ms, after_ms }, &policy);
            let is_due = |second: &u64| {
                let is_copying = *second < 5;
                pace.is_due(
                    Duration::from_secs(*second),
                    &policy,
                    &mut heat,
                    is_copying,
                    !is_copying,
                )
            };
            assert_eq!((1..20).find(is_due), Some(next_second));
        }
    }
}
