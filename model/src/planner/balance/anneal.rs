//! Simulated annealing over homes, to find placements that no chain of improving steps reaches.
//!
//! It walks only through allowed exchanges. Its effort is counted in trials and its seed is
//! fixed, so the result depends on the snapshot alone.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::exchange::{Exchange, Part};
use crate::planner::cluster::{Cluster, Space};
use crate::planner::index::{DriveIndex, TypedIndex};
use crate::planner::noise::PREDICTION_ERROR;

/// With more movable stripes than this, the trials would be spread too thin to beat a descent.
pub(super) const MAX_PARTS: usize = 1_000;

/// Trials for each exchange that there is, over all rounds.
const TRIALS_PER_EXCHANGE: usize = 600;
/// The fewest trials. In a tightly packed cluster few exchanges are allowed, and those are cheap.
const LEAST_TRIALS: usize = 100_000;
/// The most intervals that all trials together evaluate.
const MAX_TRIAL_INTERVALS: usize = 60_000_000;
/// The live loop plans again and again and acts only on large gains, so it divides its trials by this.
const LIVE_TRIALS_DIVISOR: usize = 25;
/// A round's temperature is the loss that it accepts readily, as a fraction of one part's share
/// of the objective. Rounds start from these in turn: hot ones cross the walls between tightly
/// packed placements, and cool ones refine.
const START_TEMPERATURES: [f64; 4] = [0.5, 5.0, 0.1, 200.0];
const END_TEMPERATURE: f64 = 0.002;
/// The least that a part must gain to be worth moving when copies are free, in the same unit.
const LEAST_MOVE_COST: f64 = 0.001;

/// The drive that each movable part should end on.
pub(super) type Goal = Vec<(Part, DriveIndex)>;

/// The best placement found from `from`, counting the cost of getting there from `origin`.
pub(super) fn search(origin: &Cluster, from: &Cluster) -> Option<Goal> {
    let facts = origin.facts;
    let drives = origin.drives.len();
    let parts: Vec<Part> = origin
        .drives
        .indices()
        .flat_map(|d| Part::all_on(origin, d))
        .filter(|p| p.hold(origin).is_none())
        .collect();
    if parts.is_empty() || parts.len() > MAX_PARTS || drives < 2 || from.objective() <= 0.0 {
        return None;
    }
    let exchanges = parts.len() * (parts.len() / 2 + drives);
    let most = MAX_TRIAL_INTERVALS / (facts.intervals + 4);
    let divisor = if facts.counts_cost() { LIVE_TRIALS_DIVISOR } else { 1 };
    let trials = (exchanges * TRIALS_PER_EXCHANGE).max(LEAST_TRIALS).min(most) / divisor;
    // Small problems gain from many short rounds, and large ones from a few long ones.
    let rounds = (trials / (exchanges * 20)).clamp(4, 64).min(400 / parts.len()).max(1);

    // A real copy must gain more than the prediction's error on a typical drive. Otherwise moves
    // of negligible gain would be accepted along with one that gains much.
    let move_cost = match facts.counts_cost() {
        true => PREDICTION_ERROR / drives.min(parts.len()) as f64,
        false => LEAST_MOVE_COST / parts.len() as f64,
    };
    let least_move_cost = move_cost * from.objective();
    let mut best = Walk { origin, parts: &parts, least_move_cost, cluster: from.clone() };
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    for &temperature in START_TEMPERATURES.iter().cycle().take(rounds) {
        let mut walk = best.clone();
        walk.cool(&mut rng, temperature, trials / rounds);
        if walk.score() < best.score() {
            best = walk;
        }
    }
    Some(parts.iter().map(|&part| (part, part.drive(&best.cluster))).collect())
}

#[derive(Clone)]
struct Walk<'w, 'a> {
    origin: &'w Cluster<'a>,
    parts: &'w [Part],
    least_move_cost: f64,
    cluster: Cluster<'a>,
}

impl Walk<'_, '_> {
    /// What it costs for a part to end on a drive, in the objective's unit.
    fn move_cost(&self, part: Part, drive: DriveIndex) -> f64 {
        let facts = self.origin.facts;
        if drive == part.drive(self.origin) {
            0.0
        } else if facts.counts_cost() {
            self.least_move_cost
                + part.penalty_seconds(self.origin, drive) / facts.policy.payback_horizon_seconds
        } else {
            self.least_move_cost
        }
    }

    fn score(&self) -> f64 {
        let move_costs =
            self.parts.iter().map(|&part| self.move_cost(part, part.drive(&self.cluster)));
        self.cluster.objective() + move_costs.sum::<f64>()
    }

    fn cool(&mut self, rng: &mut Xoshiro256PlusPlus, start: f64, trials: usize) {
        // The last tenth accepts no loss, so that the round ends in a local minimum.
        let warm_trials = trials - trials / 10;
        let cooling = (END_TEMPERATURE / start).powf((warm_trials as f64).recip());
        let mut temperature = start / self.parts.len() as f64;
        let mut score = self.score();
        for trial in 0..trials {
            temperature = if trial < warm_trials { temperature * cooling } else { 0.0 };
            let Some(exchange) = self.draw(rng) else { continue };
            let move_costs = exchange.legs(&self.cluster).map(|(part, to)| {
                self.move_cost(part, to) - self.move_cost(part, part.drive(&self.cluster))
            });
            let move_cost: f64 = move_costs.sum();
            let loss = move_cost - exchange.gain(&self.cluster);
            // The objective spans orders of magnitude, so losses count by their ratio to it.
            let mut tolerated = || -temperature * (1.0 - rng.random::<f64>()).ln();
            if (loss < 0.0 || (loss / score).ln_1p() < tolerated())
                && let Ok(applied) =
                    self.cluster.attempt(exchange.change(&self.cluster), Space::Unreserved)
            {
                score += move_cost - applied.gain;
            }
        }
    }

    /// A random exchange, if it is allowed.
    fn draw(&self, rng: &mut Xoshiro256PlusPlus) -> Option<Exchange> {
        let part = self.parts[rng.random_range(0..self.parts.len())];
        let exchange = if rng.random_ratio(1, 3) {
            let to = DriveIndex::new(rng.random_range(0..self.cluster.drives.len()));
            Exchange { part, to, partner: None }
        } else {
            let partner = self.parts[rng.random_range(0..self.parts.len())];
            Exchange { part, to: partner.drive(&self.cluster), partner: Some(partner) }
        };
        (exchange.to != part.drive(&self.cluster) && exchange.obstacle(&self.cluster).is_none())
            .then_some(exchange)
    }
}
