//! Promotes and demotes pages.
//!
//! A tiering policy says which pages it wants where, most urgent first, by offering move sets to
//! a `Round`. The round checks each set against the constraints and the objective, and this module
//! batches the accepted sets into steps. A new policy is a variant of `Tiering`, a module beside
//! `cycle` with a `Scorer` for the `relocation` order, and an arm in `extend`.

mod adaptive;
mod cycle;
mod nodes;
mod payback;
mod prices;
mod relocation;
mod round;
#[cfg(test)]
mod tests;
mod threshold;
mod visits;
mod watermark;

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use self::round::{MoveSet, PageMove, RefusedMove, Round, Stage};
use super::cluster::{Cluster, Space};
use super::cost::{Direction, PageCopy};
use super::draft::{Draft, Proposal};
use super::facts::Facts;
use super::index::{DriveIndex, IndexVec, VolumeIndex};
use super::layout::{Layout, share_of};
use crate::plan::{Aim, Rejected, Rejection, StepKind, Work};
use crate::policy::{Mode, Tiering};
use crate::snapshot::Page;

/// The most pages in one step.
pub(super) const MAX_STEP_PAGES: usize = 4_096;
/// The most pages that one round moves. It bounds the round's time and the stored plan's size.
const MAX_ROUND_PAGES: usize = 32_768;

/// The order in which `cycle` moves the pages that it has chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum PageOrder {
    /// The hottest page is promoted first, and the coldest demoted first.
    #[default]
    Heat,
    /// By volume and address: the baseline against which heat order was published.
    Address,
}

/// A page and where it is.
#[derive(Debug, Clone, Copy)]
struct Candidate {
    volume: VolumeIndex,
    drive: DriveIndex,
    page: Page,
    /// The sort key: the page's heat, or the score that a policy has given it.
    rank: f32,
}

impl Candidate {
    /// Its requests per second.
    fn heat(&self) -> f32 {
        self.page.reads + self.page.writes
    }

    /// Moves it to a drive in its volume's layout.
    fn move_in(&self, facts: &Facts, layout: &mut Layout, to: DriveIndex) {
        let share = share_of(&self.page.load(), &facts.volumes[self.volume].heat);
        let present = facts.volumes[self.volume].present.get(&self.page.index).copied();
        layout.move_page(self.drive, to, share, present.unwrap_or_default(), facts.page_bytes);
    }
}

/// Adds promotions and demotions to a draft, and gives the best that were left out.
pub(super) fn extend(draft: &mut Draft, order: PageOrder) -> Vec<Rejected> {
    let facts = draft.cluster.facts;
    if facts.policy.tiering == Tiering::None
        || facts.tiers.len() < 2
        || facts.snapshot.volumes.iter().all(|v| v.pages.is_empty())
    {
        return Vec::new();
    }
    // Half of the step and byte limits is kept for moves of homes, which page moves would otherwise
    // starve. Pages get at least two steps and two pages, which is enough for one exchange.
    let half = |all: u64| all.div_ceil(2).max(all.min(2));
    let pages = half(draft.left.bytes / facts.page_bytes as u64).min(MAX_ROUND_PAGES as u64);
    let (steps, allowances) = (half(draft.left.steps as u64) as usize, allowances(&draft.cluster));
    let mut round = Round::new(draft.cluster.clone(), steps, pages as usize, allowances);
    round.leaving = nodes::to_give_up(&round);
    match facts.policy.tiering {
        Tiering::None => {}
        Tiering::Cycle => cycle::propose(&mut round, order),
        Tiering::Watermark => watermark::propose(&mut round),
        Tiering::Adaptive => adaptive::propose(&mut round),
    }
    nodes::bring_back(&mut round);

    let mut failure = None;
    let mut count = round.move_sets.len();
    // Every prefix of the move sets pays by itself, so a round that does not fit shrinks.
    while count > 0 {
        match batched(draft.clone(), &round.move_sets[..count]) {
            Ok(extended) => {
                *draft = extended;
                break;
            }
            Err(why) => (failure, count) = (Some(why), count / 2),
        }
    }
    let (made, left) = round.move_sets.split_at(count);
    let mut rejected: Vec<_> =
        round.refused_moves.iter().map(|&note| explain(draft, made, note)).collect();
    if let Some(reason) = failure {
        let pages: usize = left.iter().map(Vec::len).sum();
        let volumes: BTreeSet<VolumeIndex> =
            left.iter().flatten().map(|it| it.page.volume).collect();
        let change = volumes.into_iter().map(|it| (it, round.cluster.layouts[it].clone()));
        let candidate = format!(
            "move {pages} more {} between tiers",
            if pages == 1 { "page" } else { "pages" }
        );
        let gain_ms = draft.gain_ms(change.collect());
        rejected.push(Rejected { candidate, gain_ms, reason, wait_seconds: None });
    }
    rejected
}

/// A refused promotion, with what it would gain after the move sets that were `made`.
fn explain(draft: &mut Draft, made: &[MoveSet], note: RefusedMove) -> Rejected {
    let (facts, RefusedMove { mut page, to, reason, wait_seconds }) = (draft.cluster.facts, note);
    let (volume, index) = (page.volume, page.page.index);
    let moved =
        made.iter().flatten().find(|it| (it.page.volume, it.page.page.index) == (volume, index));
    page.drive = moved.map_or(page.drive, |moved| moved.to);
    let mut layout = draft.cluster.layouts[volume].clone();
    page.move_in(facts, &mut layout, to);
    let (name, to) = (facts.volume_name(volume), facts.drive_name(to));
    let candidate = format!("promote page {index} of {name} to {to}");
    Rejected { candidate, gain_ms: draft.gain_ms(vec![(volume, layout)]), reason, wait_seconds }
}

/// For each volume, how many pages one round may move.
///
/// A volume takes no new step until its steps have ended, and its demotions run as one batch. So
/// rounds that follow each other by themselves are kept short: decisions stay fresh, and no page
/// leaves long before its slot is needed.
fn allowances(cluster: &Cluster) -> IndexVec<VolumeIndex, usize> {
    let facts = cluster.facts;
    let round_seconds = match facts.policy.tiering {
        _ if facts.policy.mode != Mode::Auto || !facts.counts_cost() => f64::INFINITY,
        Tiering::Cycle => cycle::ROUND_SECONDS,
        Tiering::Adaptive => adaptive::ROUND_SECONDS,
        // A relief that was cut short would not resume, for the drive is then under its mark.
        Tiering::None | Tiering::Watermark => f64::INFINITY,
    };
    let pages = cluster.layouts.iter().map(|layout| {
        let seconds = layout.home().iter().map(|stripe| {
            let stats = &cluster.drives[stripe.drive].stats;
            PageCopy::of(facts, stripe.drive, stats, Direction::Out).seconds(facts, stripe.drive)
        });
        let page_seconds = seconds.fold(0.0, f64::max);
        ((round_seconds / page_seconds) as usize).max(2)
    });
    pages.collect()
}

/// The draft with one step for each volume, target and stage of the move sets.
fn batched<'a>(mut draft: Draft<'a>, move_sets: &[MoveSet]) -> Result<Draft<'a>, Rejection> {
    let facts = draft.cluster.facts;
    let (start_ms, mut positions) = (draft.response.replica_ms, FxHashMap::default());
    let mut batches: Vec<Vec<&PageMove>> = Vec::new();
    for page_move in move_sets.iter().flatten() {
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
        let is_shared = draft.cluster.sibling_refusal(volume, batch[0].page.drive).is_some();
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
        step.aim = batch.iter().map(|page_move| page_move.aim).max().unwrap_or_default();
        let why = match stage {
            _ if batch[0].aim == Aim::Safety && is_shared => {
                "Another replica has their node or zone"
            }
            _ if batch[0].aim == Aim::Safety => "Pages on other nodes are a risk that does not pay",
            Stage::Promote if batch[0].aim == Aim::Readiness => {
                "A log's head or a daily peak is reaching these pages"
            }
            Stage::Promote => "Hot pages are on a slow tier",
            _ if step.payback_seconds.is_some() => "The faster tier is too busy",
            _ if facts.policy.tiering == Tiering::Watermark => "The slower tier has time to spare",
            _ => "Hotter pages need the room",
        };
        step.reason.insert_str(0, &format!("{why}; these take {heat:.1} requests a second. "));
    }
    // Clients that wait for their answers can turn a gain in the objective into none.
    let is_for_speed = facts.policy.tiering != Tiering::Watermark
        && move_sets.iter().flatten().all(|page_move| page_move.aim == Aim::Speed);
    if is_for_speed && draft.response.replica_ms > start_ms {
        Err(Rejection::NoGain)
    } else {
        Ok(draft)
    }
}
