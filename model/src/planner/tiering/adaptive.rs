//! The `adaptive` policy: a page moves when the response time that it is likely to save exceeds
//! what its copy costs hosts.
//!
//! - A page's worth is the time that its requests save on the faster drive, network included.
//!   Sequential requests save little.
//! - Heat from n sightings is doubted by 1 / √n of itself, against a newcomer and in favour of a
//!   resident. So a scan displaces nothing, and neither does the luck of a uniform load.
//! - The bar rises as a drive spends its daily write budget, which keeps the rest of the budget
//!   for the pages that deserve it most.

use rustc_hash::FxHashMap;

use super::relocation::{self, Judge};
use super::table::{Deal, Stage, Table};
use super::{Candidate, PageOrder};
use crate::plan::Rejection;
use crate::planner::cluster::Applied;
use crate::planner::cost::{self, Direction};
use crate::planner::facts::Facts;
use crate::queueing::Speed;
use crate::snapshot::Page;

/// The copying in one round.
pub(super) const ROUND_SECONDS: f64 = 4.0;
/// A page displaces another only if it is worth this many times as much. Readings that jitter
/// by 20% can flatter one page over another by half, once when they are placed and once later.
const DISPLACEMENT_RATIO: f32 = 1.5 * 1.5;
/// A page that is wholly doubted keeps this much of a claim, so that a plan can say why it stays.
const LEAST_TRUST: f32 = 1e-3;
/// A saturated drive reports requests that arrived long ago, and those in its queue gain nothing
/// from a move. Until a long watch shows that the load lasts, a move must pay this many times over.
const BACKLOG_MARGIN: f64 = 4.0;
/// The utilization above which queueing is taken to grow no further.
const MAX_UTILIZATION: f64 = 0.9;

/// The seconds that one unit of each field of a page's heat takes on a drive.
#[derive(Clone, Copy)]
struct Prices {
    read: f32,
    write: f32,
    read_byte: f32,
    write_byte: f32,
    /// What a request saves by being sequential.
    sequential: f32,
}

impl Prices {
    /// The prices of `drive` for a volume whose owner holds the drive `owner`.
    fn of(facts: &Facts, owner: usize, drive: usize) -> Self {
        let network = facts.round_trip_seconds(owner, drive);
        let [read, write, read_byte, write_byte, sequential] = match facts.drives[drive].speed {
            Speed::Exponential { seconds } => [seconds + network, seconds + network, 0.0, 0.0, 0.0],
            Speed::Learned(model) => {
                let [read, write] = [model.read, model.write];
                let seeks =
                    [read, write].map(|c| c.overhead_seconds - c.sequential_overhead_seconds);
                [
                    read.overhead_seconds + network,
                    write.overhead_seconds + network,
                    read.bytes_per_second.recip(),
                    write.bytes_per_second.recip(),
                    seeks[0].min(seeks[1]),
                ]
            }
        }
        .map(|seconds| seconds as f32);
        Self { read, write, read_byte, write_byte, sequential }
    }

    fn less(self, other: Self) -> Self {
        Self {
            read: self.read - other.read,
            write: self.write - other.write,
            read_byte: self.read_byte - other.read_byte,
            write_byte: self.write_byte - other.write_byte,
            sequential: self.sequential - other.sequential,
        }
    }

    /// The seconds that a page's requests take in each second.
    #[inline]
    fn charge(&self, page: &Page) -> f32 {
        page.reads * self.read
            + page.writes * self.write
            + page.read_bytes * self.read_byte
            + page.write_bytes * self.write_byte
            - page.sequential * self.sequential
    }
}

/// For how long a volume's heat is trusted to last: no longer than it has been measured.
fn horizon_seconds(facts: &Facts, volume: usize) -> f64 {
    let watched = facts.snapshot.volumes[volume].watched_seconds.unwrap_or(f64::INFINITY);
    watched.min(facts.policy.heat_window_seconds).min(facts.policy.payback_horizon_seconds)
}

/// The fraction of itself by which a page's heat is doubted.
fn doubt(page: &Candidate, window_seconds: f32) -> f32 {
    let given = page.page.sightings;
    let sightings = if given > 0.0 { given } else { page.heat() * window_seconds };
    sightings.max(1.0).sqrt().recip()
}

/// What pages are worth on one tier.
struct Worth {
    tier: usize,
    window_seconds: f32,
    /// Zero in a hypothetical plan, which takes load to be exact.
    caution: f32,
    /// What a resident's worth is multiplied by.
    ratio: f32,
    /// For each volume, what the tier saves against its home.
    savings: Vec<Prices>,
    /// For each volume, the worth of a page that a watch of its length could have missed.
    unseen: Vec<f32>,
}

impl Worth {
    fn new(table: &Table, tier: usize) -> Self {
        let facts = table.cluster.facts;
        let mut best_by_node = FxHashMap::default();
        let savings = table.cluster.layouts.iter().map(|layout| {
            let prices = |drive: usize| Prices::of(facts, layout.owner(), drive);
            let by_read = |a: &Prices, b: &Prices| a.read.total_cmp(&b.read);
            let there =
                *best_by_node.entry(facts.drives[layout.owner()].node).or_insert_with(|| {
                    facts.tiers[tier].iter().map(|&drive| prices(drive)).min_by(by_read)
                });
            // A volume whose home is this fast can still have pages on slower drives.
            let is_slower = facts.drives[layout.owner()].tier > tier;
            let here = prices(if is_slower { layout.owner() } else { facts.tiers[tier + 1][0] });
            here.less(there.unwrap_or(here))
        });
        let savings: Vec<Prices> = savings.collect();
        let unseen = savings.iter().enumerate().map(|(volume, saving)| {
            saving.read.max(0.0) / horizon_seconds(facts, volume).max(1.0) as f32
        });
        let spent = facts.tiers[tier].iter().map(|&d| table.budget_spent(d)).fold(1.0, f64::min);
        let (caution, ratio) = match facts.counts_cost() {
            true => (1.0, DISPLACEMENT_RATIO / (1.0 - spent as f32).max(0.01)),
            false => (0.0, 1.0),
        };
        let window_seconds = facts.policy.heat_window_seconds as f32;
        Self { tier, window_seconds, caution, ratio, unseen: unseen.collect(), savings }
    }
}

impl Judge for Worth {
    fn claim(&self, page: &Candidate) -> f32 {
        let trust = 1.0 - self.caution * doubt(page, self.window_seconds);
        self.most_claim(page) * trust.max(LEAST_TRUST)
    }

    #[inline]
    fn most_claim(&self, page: &Candidate) -> f32 {
        self.savings[page.volume].charge(&page.page)
    }

    fn hold(&self, resident: &Candidate) -> f32 {
        let worth = self.savings[resident.volume].charge(&resident.page).max(0.0);
        let doubted = worth * doubt(resident, self.window_seconds) + self.unseen[resident.volume];
        (worth + self.caution * doubted) * self.ratio
    }

    /// A page skips this tier if the network makes a slower one, which has room, quicker for it.
    fn still_wants(&self, table: &Table, page: &Candidate) -> bool {
        let (facts, owner) = (table.cluster.facts, table.cluster.layouts[page.volume].owner());
        let charge = |drive: usize| Prices::of(facts, owner, drive).charge(&page.page);
        let between = &facts.tiers[self.tier + 1..facts.drives[page.drive].tier];
        if between.is_empty() {
            return true;
        }
        let here = facts.tiers[self.tier].iter().map(|&d| charge(d)).fold(f32::INFINITY, f32::min);
        !between.iter().flatten().any(|&drive| {
            charge(drive) < here
                && table.refusal(page, drive).is_none()
                && table.has_room(page, drive, Stage::Promote)
                && table.has_budget(drive)
        })
    }
}

pub(super) fn deal(table: &mut Table) {
    for tier in 0..table.cluster.facts.tiers.len() - 1 {
        relocation::shed(table, tier);
        let worth = Worth::new(table, tier);
        relocation::fill(table, tier, &worth, PageOrder::Heat);
    }
}

/// The requests of one pass over a page on a busy drive: a label, and a seek for every chunk.
fn one_pass(facts: &Facts) -> Page {
    let reads = facts.snapshot.page_bytes.chunks() as f32;
    Page { reads, writes: 1.0, read_bytes: facts.page_bytes as f32, ..Page::default() }
}

/// Whether a deal, which has been `made`, is likely to save more than its copies cost.
pub(super) fn pays(table: &Table, deal: &Deal, made: &[Applied]) -> Result<(), Rejection> {
    let facts = table.cluster.facts;
    let (mut saved_seconds, mut penalty_seconds) = (0.0, 0.0);
    for (page_move, applied) in deal.iter().zip(made) {
        let page = &page_move.page;
        let owner = table.cluster.layouts[page.volume].owner();
        let mut saving = 0.0;
        for (drive, before) in &applied.touched {
            let is_target = *drive == page_move.to;
            let (prices, is_saturated) =
                (Prices::of(facts, owner, *drive), facts.snapshot.drives[*drive].saturated);
            // A request also delays those behind it, by about 1 / (1 − ρ) of its own time.
            let busy = if is_saturated { 1.0 } else { before.now.utilization };
            let idle = 1.0 - busy.clamp(0.0, MAX_UTILIZATION);
            let charge = f64::from(prices.charge(&page.page)) / idle;
            saving += if is_target { -charge } else { charge };
            // The target is written, and then read to verify it.
            let directions = [Direction::Out, Direction::In];
            for &direction in &directions[..1 + usize::from(is_target)] {
                penalty_seconds += if is_saturated {
                    // There is no idle time to copy in, so the copy delays hosts as a request does.
                    f64::from(prices.charge(&one_pass(facts))) / idle
                } else {
                    cost::per_byte(facts, *drive, before, direction).1 * facts.page_bytes as f64
                };
            }
        }
        let doubt = f64::from(doubt(page, facts.policy.heat_window_seconds as f32));
        let trust = if saving > 0.0 { 1.0 - doubt } else { 1.0 };
        let mut seconds = horizon_seconds(facts, page.volume);
        let is_young = seconds < facts.policy.heat_window_seconds / 2.0;
        if saving > 0.0 && is_young && facts.snapshot.drives[page.drive].saturated {
            seconds /= BACKLOG_MARGIN;
        }
        saved_seconds += saving * trust * seconds;
    }
    // Relief for a drive past the cap is judged by the objective alone, which sees its overload.
    let is_relief = deal.iter().all(|page_move| page_move.stage != Stage::Promote);
    if is_relief || saved_seconds > penalty_seconds { Ok(()) } else { Err(Rejection::NoPayback) }
}
