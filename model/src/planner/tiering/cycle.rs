//! The `cycle` policy, as published by Akutsu, Yamamoto, Ohira and Eguchi (Hitachi, 2013).
//!
//! Heat is the count of the last whole cycle, and a page displaces any that is colder.

use super::relocation::{self, Judge};
use super::table::Table;
use super::{Candidate, PageOrder};

/// The copying in one round: long beside the pause between rounds, and short beside a cycle.
pub(super) const ROUND_SECONDS: f64 = 30.0;

struct ByCount;

impl Judge for ByCount {
    fn claim(&self, page: &Candidate) -> f32 {
        page.heat()
    }

    fn hold(&self, resident: &Candidate) -> f32 {
        resident.heat()
    }
}

pub(super) fn deal(table: &mut Table, order: PageOrder) {
    for tier in table.cluster.facts.fast_tiers() {
        relocation::shed(table, tier);
        relocation::fill(table, tier, &ByCount, order);
    }
}
