//! When pages are worth another look.
//!
//! A round costs time in proportion to the pages that are warm, so it runs only on news: a page
//! has surged, a sample has ended, or the last round left work behind.

use std::time::Duration;

use super::HeatTable;
use crate::policy::{Policy, Tiering};

/// Times the rounds of [`crate::planner::plan_pages`]. Times are those of the heat table.
#[derive(Debug, Clone, Default)]
pub struct Pace {
    last_round: Duration,
    resting_until: Duration,
    is_wanted: bool,
    is_moving: bool,
}

impl Pace {
    /// How often to ask [`Self::is_due`]: as often as agents report.
    pub const TICK: Duration = Duration::from_secs(1);
    /// The least time between rounds, so that a trickle of moves makes few plans. With the few
    /// reports that show a surge, a new hot set still starts to move within ten seconds.
    const REST: Duration = Duration::from_secs(1);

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
        self.is_wanted |= heat.take_news();
        // Volumes that were busy at the last round have yet to be looked at.
        self.is_wanted |= std::mem::replace(&mut self.is_moving, is_copying);
        // Blended heat also drifts without news.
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
}
