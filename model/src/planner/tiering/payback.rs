//! Whether a move set of the `adaptive` policy saves more than its copies cost hosts.

use super::adaptive::{doubt, horizon_seconds};
use super::prices::Prices;
use super::round::{MoveSet, PageMove, Round, Stage};
use super::visits;
use crate::plan::Rejection;
use crate::planner::cluster::Applied;
use crate::planner::cost::{Direction, PageCopy};
use crate::planner::facts::Facts;
use crate::snapshot::Page;

/// A saturated drive reports requests that arrived long ago, and those in its queue gain nothing
/// from a move. Until a long watch shows that the load lasts, a move must pay this many times over.
const BACKLOG_MARGIN: f64 = 4.0;
/// The utilization above which queueing is taken to grow no further.
const MAX_UTILIZATION: f64 = 0.9;
/// A drive's free slots are scarce below this number, which a saturated HDD fills in two minutes.
const SCARCE_SLOTS: f64 = 64.0;
/// The sightings that a page needs to take the last free slot, if its home is overloaded.
const LAST_SLOT_SIGHTINGS: f64 = 20.0;

/// The requests of one pass over a page on a busy drive: a label, and a seek for every chunk.
fn one_pass(facts: &Facts) -> Page {
    let (reads, read_bytes) = (facts.snapshot.page_bytes.chunks() as f32, facts.page_bytes as f32);
    Page { reads, writes: 1.0, read_bytes, flushes: 1.0, ..Page::default() }
}

/// The sightings that a page needs for the free slot that `promotion` has just taken.
///
/// A saturated home takes three times as long to exchange a page as to fill a free slot. So a page
/// needs more evidence the fewer slots are left, and the nearer its home would be to overload if
/// no page were promoted.
fn sightings_for_free_slot(round: &Round, promotion: &PageMove) -> f64 {
    let (facts, home) = (round.facts, promotion.page.drive);
    let slots = facts.snapshot.drives[promotion.to].capacity_bytes as f64 / facts.page_bytes as f64;
    // The vacancies leave out this page's slot, and the slot that always stays free.
    let free = round.vacancies_on(promotion.to) as f64 + 2.0;
    let scarcity = 1.0 - free / slots.min(SCARCE_SLOTS);
    if scarcity <= 0.0 {
        return 0.0;
    }
    let untiered = round.cluster.drives[home].volumes.iter().map(|&volume| {
        let demand = facts.drives[home].speed.demand(&facts.volumes[volume].heat);
        demand.utilization / round.cluster.layouts[volume].stripes as f64
    });
    let utilization = if facts.is_saturated(home) { 1.0 } else { untiered.sum::<f64>().min(1.0) };
    LAST_SLOT_SIGHTINGS * scarcity * utilization
}

/// Response time, summed over host requests.
#[derive(Default)]
struct Balance {
    /// What promotions are likely to save.
    likely: f64,
    /// What they would save if their heat were sure to last for a heat window.
    at_best: f64,
    /// What demotions lose, and what the copies cost.
    cost: f64,
}

/// Judges a move set that has been `made`. A refusal comes with the time until it may end.
pub(super) fn pays(
    round: &Round,
    move_set: &MoveSet,
    made: &[Applied],
) -> Result<(), (Rejection, Option<f64>)> {
    // Relief for a drive past the cap is judged by the objective alone, which sees its overload.
    let Some(promotion) = move_set.iter().find(|page_move| page_move.stage == Stage::Promote)
    else {
        return Ok(());
    };
    let (facts, mut balance) = (round.facts, Balance::default());
    let window = facts.policy.heat_window_seconds;
    let longest = window.min(facts.policy.payback_horizon_seconds);
    let promoted = &promotion.page;
    let watched = horizon_seconds(facts, promoted.volume);
    let visit = facts.visit(promoted.volume, promoted.page.index);
    // The time until the volume has been watched for long enough to know its usual load.
    let young_seconds =
        window / 4.0 - facts.snapshot.volumes[promoted.volume].watched_seconds.unwrap_or(window);
    let is_backlog = watched < window / 2.0 && facts.is_saturated(promoted.drive);
    for (page_move, applied) in move_set.iter().zip(made) {
        let page = &page_move.page;
        let owner = round.cluster.layouts[page.volume].owner();
        let own_visit = visit.filter(|_| page_move.stage == Stage::Promote);
        let heat = own_visit.map_or(page.page, |visit| visit.page);
        let mut saving = 0.0;
        for (drive, before) in &applied.touched {
            let is_target = *drive == page_move.to;
            let (prices, is_saturated) =
                (Prices::of(facts, owner, *drive), facts.is_saturated(*drive));
            // A request also delays those behind it, by about 1 / (1 − ρ) of its own time.
            let busy = if is_saturated { 1.0 } else { before.now.utilization };
            let idle = 1.0 - busy.clamp(0.0, MAX_UTILIZATION);
            let charge = f64::from(prices.charge(&heat)) / idle;
            saving += if is_target { -charge } else { charge };
            balance.cost += if is_saturated {
                // There is no idle time to copy in, so the copy delays hosts as a request does.
                // The target is written, and then read to verify it.
                (1.0 + f64::from(is_target)) * f64::from(prices.charge(&one_pass(facts))) / idle
            } else {
                let direction = if is_target { Direction::In } else { Direction::Out };
                PageCopy::of(facts, *drive, before, direction).penalty_seconds
            };
        }
        let horizon = horizon_seconds(facts, page.volume);
        let seconds = match (own_visit, visit) {
            (Some(visit), _) => visits::served_seconds(round, page.volume, visit, horizon),
            // A page that makes way for a visit is missed for as long as that goes on.
            (None, Some(visit)) => horizon.min(visit.due_seconds + visit.lasts_seconds),
            (None, None) if saving > 0.0 && is_backlog => horizon / BACKLOG_MARGIN,
            (None, None) => horizon,
        };
        if saving > 0.0 {
            balance.likely += saving * (1.0 - f64::from(doubt(&heat, window as f32))) * seconds;
            balance.at_best += saving * if own_visit.is_some() { seconds } else { longest };
        } else {
            balance.cost -= saving * seconds;
        }
    }

    let Balance { likely, at_best, cost } = balance;
    Err(if likely * facts.trust().pages > cost {
        let is_guess = young_seconds > 0.0 && move_set.len() == 1 && visit.is_none();
        let needed = if is_guess { sightings_for_free_slot(round, promotion) } else { 0.0 };
        let shortfall = needed * f64::from(doubt(&promoted.page, window as f32)).powi(2) - 1.0;
        if shortfall <= 0.0 {
            return Ok(());
        }
        (Rejection::Unproven, Some(young_seconds.min(watched * shortfall)))
    } else if likely > cost {
        (Rejection::Distrusted, None)
    } else if visit.is_some() {
        (Rejection::Passing, None)
    } else if at_best <= cost {
        (if longest < window { Rejection::NoPayback } else { Rejection::TooCool }, None)
    } else {
        let mut needed = watched * cost / likely;
        if is_backlog {
            needed = needed.min((needed / BACKLOG_MARGIN).max(window / 2.0));
        }
        (Rejection::Unproven, (needed <= longest).then_some(needed - watched))
    })
}
