//! Promotes and demotes pages.
//!
//! A tiering policy says which pages it wants where, most urgent first, by making deals on a
//! `Table`. The table holds each deal to the constraints and the objective, and this module
//! batches the deals into steps. A new policy is a variant of `Tiering`, a module beside `cycle`,
//! and an arm in `extend`.

mod cycle;
mod table;
mod threshold;

use rustc_hash::FxHashMap;

use self::table::{Deal, PageMove, Stage, Table};
use super::cluster::Space;
use super::draft::{Draft, LEAST_GAIN, Proposal};
use super::noise::{self, Doubt};
use crate::plan::{Rejected, Rejection, StepKind, Work};
use crate::policy::Tiering;
use crate::snapshot::Page;

/// The most pages in one step.
pub(super) const MAX_STEP_PAGES: usize = 4_096;
/// The most pages that one round moves. It bounds the round's time and the stored plan's size.
const MAX_ROUND_PAGES: usize = 32_768;

/// A page and where it is.
#[derive(Debug, Clone, Copy)]
struct Candidate {
    volume: usize,
    drive: usize,
    page: Page,
}

impl Candidate {
    /// Its requests per second.
    fn heat(&self) -> f32 {
        self.page.reads + self.page.writes
    }
}

/// Adds promotions and demotions to a draft, and gives the best that were left out.
pub(super) fn extend(draft: &mut Draft) -> Vec<Rejected> {
    let facts = draft.cluster.facts;
    if facts.tiers.len() < 2 || facts.snapshot.volumes.iter().all(|v| v.pages.is_empty()) {
        return Vec::new();
    }
    // Half of each limit is kept for homes, or pages that always have a use for more would
    // starve them. Two of each make one exchange.
    let half = |all: u64| all.div_ceil(2).max(all.min(2));
    let pages = half(draft.left.bytes / facts.page_bytes as u64).min(MAX_ROUND_PAGES as u64);
    let mut table =
        Table::new(draft.cluster.clone(), half(draft.left.steps as u64) as usize, pages as usize);
    match facts.policy.tiering {
        Tiering::None => {}
        Tiering::Cycle => cycle::deal(&mut table),
    }

    let mut failure = None;
    let mut count = table.deals.len();
    if count > 0 && facts.counts_cost() && is_noise(draft, &table) {
        (failure, count) = (Some(Rejection::WithinNoise), 0);
    }
    // Any first few deals are worth making by themselves, so a round that does not fit shrinks.
    while count > 0 {
        match batched(draft.clone(), &table.deals[..count]) {
            Ok(extended) => {
                *draft = extended;
                break;
            }
            Err(why) => (failure, count) = (Some(why), count / 2),
        }
    }
    if let Some(reason) = failure {
        let pages: usize = table.deals[count..].iter().map(Vec::len).sum();
        let gain = draft.cluster.objective() - table.cluster.objective();
        let candidate = format!(
            "move {pages} more {} between tiers",
            if pages == 1 { "page" } else { "pages" }
        );
        table.rejected.push(Rejected { candidate, gain_ms: facts.milliseconds(gain), reason });
    }
    table.rejected
}

/// Whether a round only follows jitter. Pages at the edge of paying, or of the cap, come into
/// reach one by one as load wavers, and are not worth a plan.
fn is_noise(draft: &Draft, table: &Table) -> bool {
    let (before, after) = (&draft.cluster, &table.cluster);
    let stake: f64 =
        noise::changed_drives(before, after).map(|d| before.drives[d].reading.outstanding).sum();
    let is_small = before.objective() - after.objective() < LEAST_GAIN * stake;
    (is_small && !table.has_more) || noise::assured_gain_between(before, after, Doubt::Few) <= 0.0
}

/// The draft with one step for each volume, target and stage of the deals.
fn batched<'a>(mut draft: Draft<'a>, deals: &[Deal]) -> Result<Draft<'a>, Rejection> {
    let facts = draft.cluster.facts;
    let mut positions = FxHashMap::default();
    let mut batches: Vec<Vec<&PageMove>> = Vec::new();
    for page_move in deals.iter().flatten() {
        let position = *positions.entry(page_move.batch()).or_insert(batches.len());
        batches.resize_with(batches.len().max(position + 1), Vec::new);
        batches[position].push(page_move);
    }
    batches.sort_by_key(|batch| batch[0].stage);

    for batch in batches.iter().flat_map(|batch| batch.chunks(MAX_STEP_PAGES)) {
        let (stage, volume, to) = batch[0].batch();
        let mut layout = draft.cluster.layouts[volume].clone();
        batch.iter().for_each(|page_move| page_move.apply(facts, &mut layout));
        let pages = batch.iter().map(|page_move| page_move.page.page.index).collect();
        let step = draft.push(Proposal {
            kind: if stage == Stage::Promote { StepKind::Promote } else { StepKind::Demote },
            change: vec![(volume, layout)],
            work: vec![Work::MovePages {
                pages,
                to: to.map(|drive| facts.drive_name(drive).into()),
            }],
            space: Space::Free,
        })?;
        let heat: f32 = batch.iter().map(|page_move| page_move.page.heat()).sum();
        let why = match stage {
            Stage::Promote => "Hot pages are on a slow tier",
            _ if step.payback_seconds.is_some() => "The faster tier is too busy",
            _ => "Hotter pages need the room",
        };
        step.reason.insert_str(0, &format!("{why}; these take {heat:.1} requests a second. "));
    }
    Ok(draft)
}
