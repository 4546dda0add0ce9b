//! The `adaptive` policy: a page moves when the response time that it is likely to save exceeds
//! what its copy costs hosts.
//!
//! - A page's worth is the time that its requests save on the faster drive, network included.
//!   Sequential requests save little.
//! - Heat from n sightings is doubted by 1 / √n of itself, against a newcomer and in favour of a
//!   resident. So a scan displaces nothing, and neither does the luck of a uniform load.
//! - The bar rises as a drive spends its daily write budget, which keeps the rest of the budget
//!   for the pages that deserve it most, and as promotions miss their predictions.
//! - A page whose heat is foreseen is judged by that: see `visits`.

use rustc_hash::FxHashMap;

use super::prices::Prices;
use super::relocation::{self, Scorer};
use super::round::{Round, Stage};
use super::{Candidate, PageOrder, visits};
use crate::ids::PageIndex;
use crate::planner::facts::Facts;
use crate::planner::index::{DriveIndex, IndexVec, TierIndex, VolumeIndex};
use crate::snapshot::Page;

/// The copying in one round.
pub(super) const ROUND_SECONDS: f64 = 4.0;
/// A page displaces another only if it is worth this many times as much. Readings that jitter
/// by 20% can flatter one page over another by half, once when they are placed and once later.
const DISPLACEMENT_RATIO: f32 = 1.5 * 1.5;
/// Heat that has been seen for n seconds is expected to last about as long again. Where copies are
/// slow, a page yields to steadier ones until it has been seen for this many exchanges of pages.
const LASTING_EXCHANGES: f32 = 2.0;
/// A page that is wholly doubted keeps this much of its score, so that a plan can say why it stays.
const LEAST_TRUST: f32 = 1e-3;

/// For how long a volume's heat is trusted to last: no longer than it has been measured.
pub(super) fn horizon_seconds(facts: &Facts, volume: VolumeIndex) -> f64 {
    let watched = facts.snapshot.volumes[volume].watched_seconds.unwrap_or(f64::INFINITY);
    watched.min(facts.policy.heat_window_seconds).min(facts.policy.payback_horizon_seconds)
}

/// The fraction of itself by which a page's heat is doubted.
pub(super) fn doubt(page: &Page, window_seconds: f32) -> f32 {
    let given = page.sightings;
    let sightings = if given > 0.0 { given } else { (page.reads + page.writes) * window_seconds };
    sightings.max(1.0).sqrt().recip()
}

/// What pages are worth on one tier.
struct Worth {
    tier: TierIndex,
    window_seconds: f32,
    /// Zero in a hypothetical plan, which takes load to be exact.
    caution: f32,
    /// What a resident's worth is multiplied by.
    ratio: f32,
    /// For each volume, what the tier saves against its home.
    savings: IndexVec<VolumeIndex, Prices>,
    /// For each volume, the worth of a page that a watch of its length could have missed.
    unseen: IndexVec<VolumeIndex, f32>,
    /// For each volume, the sightings at which a page's heat is as likely as not to outlast its copy.
    lasting: IndexVec<VolumeIndex, f32>,
    /// The score and the eviction score of each page that has a visit.
    visited: FxHashMap<(VolumeIndex, PageIndex), (f32, f32)>,
}

impl Worth {
    fn new(round: &Round, tier: TierIndex) -> Self {
        let facts = round.facts;
        let mut best_by_node = FxHashMap::default();
        let savings = round.cluster.layouts.iter().map(|layout| {
            let prices = |drive: DriveIndex| Prices::of(facts, layout.owner(), drive);
            let by_read = |a: &Prices, b: &Prices| a.read.total_cmp(&b.read);
            let there = *best_by_node.entry(facts.node_of(layout.owner())).or_insert_with(|| {
                facts.tiers[tier].iter().map(|&drive| prices(drive)).min_by(by_read)
            });
            // A volume whose home is this fast can still have pages on slower drives.
            let is_slower = facts.tier_of(layout.owner()) > tier;
            let here =
                prices(if is_slower { layout.owner() } else { facts.tiers[tier.slower()][0] });
            here.less(there.unwrap_or(here))
        });
        let savings: IndexVec<VolumeIndex, Prices> = savings.collect();
        let unseen = savings.indexed().map(|(volume, saving)| {
            saving.read.max(0.0) / horizon_seconds(facts, volume).max(1.0) as f32
        });
        let spent = facts.tiers[tier].iter().map(|&d| round.budget_spent(d)).fold(1.0, f64::min);
        let (caution, ratio) = match facts.counts_cost() {
            true => {
                (1.0, DISPLACEMENT_RATIO / ((1.0 - spent).max(0.01) * facts.trust().pages) as f32)
            }
            false => (0.0, 1.0),
        };
        let window_seconds = facts.policy.heat_window_seconds as f32;
        let visited = facts.volumes.indexed().flat_map(|(volume, it)| {
            let saving = savings[volume];
            it.visits.iter().map(move |(&index, visit)| {
                let trust = 1.0 - caution * doubt(&visit.page, window_seconds);
                let worth = saving.charge(&visit.page).max(0.0);
                let score = worth * trust * visits::duty_if_promoted(round, volume, visit) as f32;
                ((volume, index), (score, worth * visits::duty(visit) as f32))
            })
        });
        let lasting = facts.volumes.map_indices(|volume| {
            match facts.snapshot.volumes[volume].pages.is_empty() {
                true => 0.0,
                false => caution * LASTING_EXCHANGES * round.exchange_seconds(volume) as f32,
            }
        });
        let (visited, unseen) = (visited.collect(), unseen.collect());
        Self { tier, window_seconds, caution, ratio, unseen, savings, lasting, visited }
    }

    #[inline]
    fn visited(&self, page: &Candidate) -> Option<(f32, f32)> {
        self.visited.get(&(page.volume, page.page.index)).copied()
    }
}

impl Scorer for Worth {
    fn score(&self, page: &Candidate) -> f32 {
        if let Some((score, _)) = self.visited(page) {
            return score;
        }
        let trust = 1.0 - self.caution * doubt(&page.page, self.window_seconds);
        self.max_score(page) * trust.max(LEAST_TRUST)
    }

    fn priority(&self, page: &Candidate) -> f32 {
        let youth = match page.page.sightings {
            sightings if sightings > 0.0 && self.visited(page).is_none() => {
                self.lasting[page.volume] / sightings
            }
            _ => 0.0,
        };
        self.score(page) * (1.0 + youth.powi(4)).recip().max(LEAST_TRUST)
    }

    #[inline]
    fn max_score(&self, page: &Candidate) -> f32 {
        self.visited(page).map_or_else(|| self.savings[page.volume].charge(&page.page), |it| it.0)
    }

    fn eviction_score(&self, resident: &Candidate) -> f32 {
        let worth = self.savings[resident.volume].charge(&resident.page).max(0.0);
        let doubted =
            worth * doubt(&resident.page, self.window_seconds) + self.unseen[resident.volume];
        let foreseen = self.visited(resident).map_or(0.0, |(_, eviction_score)| eviction_score);
        (worth + self.caution * doubted).max(foreseen) * self.ratio
    }

    /// A page skips this tier if the network makes a slower one, which has room, quicker for it.
    fn still_wants(&self, round: &Round, page: &Candidate) -> bool {
        let (facts, owner) = (round.facts, round.cluster.layouts[page.volume].owner());
        let charge = |drive: DriveIndex| Prices::of(facts, owner, drive).charge(&page.page);
        let mut between = self.tier.between(facts.tier_of(page.drive)).peekable();
        if between.peek().is_none() {
            return true;
        }
        let here = facts.tiers[self.tier].iter().map(|&d| charge(d)).fold(f32::INFINITY, f32::min);
        !between.flat_map(|tier| &facts.tiers[tier]).any(|&drive| {
            charge(drive) < here
                && round.refusal(page, drive).is_none()
                && round.has_room(page, drive, Stage::Promote)
                && round.has_budget(drive)
        })
    }
}

pub(super) fn propose(round: &mut Round) {
    for tier in round.facts.fast_tiers() {
        relocation::shed(round, tier);
        let worth = Worth::new(round, tier);
        relocation::fill(round, tier, &worth, PageOrder::Heat);
    }
}
