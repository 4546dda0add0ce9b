//! The `cycle` policy, as published by Akutsu, Yamamoto, Ohira and Eguchi (Hitachi, 2013).
//!
//! Heat is the count of the last whole cycle, and a page displaces any that is colder.

use super::relocation::{self, Scorer};
use super::round::Round;
use super::{Candidate, PageOrder};

/// The copying in one round: long beside the pause between rounds, and short beside a cycle.
pub(super) const ROUND_SECONDS: f64 = 30.0;

struct ByCount;

impl Scorer for ByCount {
    fn score(&self, page: &Candidate) -> f32 {
        page.heat()
    }

    fn eviction_score(&self, resident: &Candidate) -> f32 {
        resident.heat()
    }
}

pub(super) fn propose(round: &mut Round, order: PageOrder) {
    for tier in round.facts.fast_tiers() {
        relocation::shed(round, tier);
        relocation::fill(round, tier, &ByCount, order);
    }
}
