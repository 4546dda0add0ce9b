//! What foreseen heat is worth to the `adaptive` policy.
//!
//! A visit is served only from when its page has been copied, and takes a slot from now until it
//! ends. So a log gets the few pages ahead of its head, and never the one that it is about to leave.

use super::adaptive::ROUND_SECONDS;
use super::round::Round;
use crate::heat::Pace;
use crate::planner::index::VolumeIndex;
use crate::policy::Mode;
use crate::snapshot::Visit;

/// The fraction of the time from now to the end of a visit for which its page is hot, or the
/// fraction of each lap if that is more.
pub(super) fn duty(visit: &Visit) -> f64 {
    (visit.lasts_seconds / (visit.due_seconds + visit.lasts_seconds)).max(visit.lap_share)
}

/// [`duty`] for a page that is still to be promoted. A visit counts only if the copy would be in
/// time for half of it, and if it cannot be left to a later round.
pub(super) fn duty_if_promoted(round: &Round, volume: VolumeIndex, visit: &Visit) -> f64 {
    if is_timely(round, volume, visit) { duty(visit) } else { visit.lap_share }
}

/// For how long a page that is promoted now is hot on its new drive, within `horizon_seconds`.
pub(super) fn served_seconds(
    round: &Round,
    volume: VolumeIndex,
    visit: &Visit,
    horizon_seconds: f64,
) -> f64 {
    let once = if is_timely(round, volume, visit) { in_time(round, volume, visit) } else { 0.0 };
    once.max(visit.lap_share * horizon_seconds)
}

/// The time until a page that is promoted now has arrived.
fn ready_seconds(round: &Round, volume: VolumeIndex) -> f64 {
    let policy = round.facts.policy;
    // A proposal waits for an operator.
    let approval = if policy.mode == Mode::Auto { 0.0 } else { policy.heat_window_seconds / 2.0 };
    approval + round.exchange_seconds(volume)
}

fn in_time(round: &Round, volume: VolumeIndex, visit: &Visit) -> f64 {
    visit.lasts_seconds - (ready_seconds(round, volume) - visit.due_seconds).max(0.0)
}

fn is_timely(round: &Round, volume: VolumeIndex, visit: &Visit) -> bool {
    // A whole number of pages, so that a slot which the head leaves goes straight to the next.
    let lead = ready_seconds(round, volume) + ROUND_SECONDS + Pace::TICK.as_secs_f64();
    let pages_ahead = (lead / visit.lasts_seconds).ceil();
    in_time(round, volume, visit) >= visit.lasts_seconds / 2.0
        && visit.due_seconds <= pages_ahead * visit.lasts_seconds
}
