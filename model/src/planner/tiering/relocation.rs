//! The relocation order of Akutsu, Yamamoto, Ohira and Eguchi, which every policy follows with
//! its own idea of a page's merit.
//!
//! Tiers are filled fastest first. While a tier has room it takes the best slower page. When it
//! is full, its worst page makes way for a better one. No promotion passes the utilization cap,
//! and no page moves twice in a round. A page goes to a further node only if the nodes that its
//! volume uses already cannot take it.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::nodes::{self, Distance};
use super::round::{Round, Stage};
use super::threshold::{End, select, select_noting};
use super::{Candidate, PageOrder};
use crate::plan::Rejection;
use crate::planner::index::{DriveIndex, TierIndex, VolumeIndex};
use crate::policy::Tiering;

/// How many more pages are looked at than a round can move, since some will be refused.
const EXTRA_CANDIDATES: usize = 256;
/// How many pages are looked at that would need a step when none is left.
const MAX_TRIES_WITHOUT_STEPS: usize = 256;

/// How a policy scores pages for one tier.
pub(super) trait Scorer {
    /// What a slower page would gain on the tier. Only a page with a positive score is promoted.
    fn score(&self, page: &Candidate) -> f32;

    /// The key by which slower pages are tried, highest first. It is at most the score.
    fn priority(&self, page: &Candidate) -> f32 {
        self.score(page)
    }

    /// An upper bound on [`Self::score`] that is quick to compute.
    fn max_score(&self, page: &Candidate) -> f32 {
        page.heat()
    }

    /// The score that another page must exceed to take this resident's slot.
    fn eviction_score(&self, resident: &Candidate) -> f32;

    /// Whether the policy still wants to promote a page, after the round's moves so far.
    fn still_wants(&self, _round: &Round, _page: &Candidate) -> bool {
        true
    }
}

/// The pages that could leave each drive of a tier, worst first.
type Residents = BTreeMap<DriveIndex, VecDeque<Candidate>>;

/// Demotes pages of drives that are past the cap, where that lowers the objective. The hottest
/// go first, because they bring the most relief for the fewest bytes.
pub(super) fn shed(round: &mut Round, tier: TierIndex) {
    let (facts, movable) = (round.facts, round.movable());
    let is_past_cap = |round: &Round, drive: DriveIndex| {
        facts.tier_of(drive) == tier
            && round.cluster.peak_utilization(drive) > facts.policy.utilization_cap
    };
    if !facts.tiers[tier].iter().any(|&drive| is_past_cap(round, drive)) {
        return;
    }
    let pages =
        round.pages(&movable, true).filter(|p| is_past_cap(round, p.drive) && p.heat() > 0.0);
    for page in select(pages, End::Hottest, round.pages_left + EXTRA_CANDIDATES) {
        if is_past_cap(round, page.drive) && !round.has_moved(&page) {
            // A page that is better off where it is stays.
            let mut targets = demotion_targets(round, &page);
            targets.retain(|&drive| !facts.is_saturated(drive));
            let _ = offer_any(round, targets, |to| vec![(page, to, Stage::MakeRoom)]);
        }
    }
}

/// Promotes to a tier the pages that have a positive score.
pub(super) fn fill(round: &mut Round, tier: TierIndex, scorer: &impl Scorer, order: PageOrder) {
    let (facts, movable) = (round.facts, round.movable());
    let count = match order {
        PageOrder::Heat => round.max_moves() + EXTRA_CANDIDATES,
        PageOrder::Address => usize::MAX,
    };
    let tier_of = |page: &Candidate| facts.tier_of(page.drive);
    let mut wanted = movable.map_indices(|volume| {
        // A replica that only its siblings keep off the tier is tried, so that the plan says so.
        let is_open =
            |&to| matches!(round.volume_refusal(volume, to), None | Some(Rejection::SharesNode));
        movable[volume] && !facts.volumes[volume].is_futile && facts.tiers[tier].iter().any(is_open)
    });
    let least = Cell::new(0.0);
    let slower = (round.pages(&wanted, false).chain(round.unlisted_pages(&wanted)))
        .filter(|p| scorer.max_score(p) >= least.get() && tier_of(p) > tier)
        .map(|p| Candidate { rank: scorer.priority(&p), ..p });
    let mut hot = select_noting(slower.filter(|p| p.rank > 0.0), End::Hottest, count, &least);
    if hot.is_empty() {
        return;
    }
    hot.iter_mut().for_each(|page| page.rank = scorer.score(page));
    let present = {
        let pages = round.pages(&movable, true).filter(|p| tier_of(p) == tier);
        pages.map(|p| Candidate { rank: scorer.eviction_score(&p), ..p })
    };
    let mut cold = select(present, End::Coldest, count);
    cold.retain(|page| !round.has_moved(page));
    if order == PageOrder::Address {
        let vacancies = facts.tiers[tier].iter().map(|&drive| round.vacancies_on(drive)).sum();
        sort_by_address(vacancies, &mut hot, &mut cold);
    }
    let mut residents = Residents::new();
    cold.into_iter().for_each(|page| residents.entry(page.drive).or_default().push_back(page));

    // The volumes and drives whose remaining pages are worse than one that did not pay.
    let mut spent = FxHashSet::default();
    // For each volume, the highest score that was too low to displace a page.
    let mut too_low = wanted.map_indices(|_| 0.0);
    let is_visited = |page: &Candidate| facts.visit(page.volume, page.page.index).is_some();
    let (mut tries_without_steps, mut verdicts) = (0, FxHashMap::default());
    for page in hot {
        if !wanted[page.volume]
            || page.rank <= too_low[page.volume]
            || round.has_moved(&page)
            || spent.contains(&(page.volume, page.drive, is_visited(&page)))
        {
            continue;
        }
        // Such a page cannot move, and is tried only for the reasons that the plan gives. Each try
        // looks at every drive of the tier.
        if !round.can_have_step(page.volume) {
            tries_without_steps += 1;
            if tries_without_steps > MAX_TRIES_WITHOUT_STEPS {
                continue;
            }
        }
        if !scorer.still_wants(round, &page) {
            continue;
        }
        let open: Vec<DriveIndex> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| round.refusal(&page, d).is_none() && !facts.is_saturated(d))
            .collect();
        let Some(&any) = open.first() else {
            let is_shared = |&&to: &&_| round.refusal(&page, to) == Some(Rejection::SharesNode);
            if let Some(&to) = facts.tiers[tier].iter().find(is_shared) {
                round.note_refusal(page, to, Rejection::SharesNode);
                wanted[page.volume] = false;
            }
            continue;
        };
        let open: Vec<DriveIndex> =
            open.into_iter().filter(|&drive| round.has_budget(drive)).collect();
        let (far, near): (Vec<_>, Vec<_>) = open
            .iter()
            .partition(|&&it| nodes::distance(round, page.volume, it) == Distance::Further);
        let mut outcome = match near.first() {
            Some(_) => promote(round, page, &near, &mut residents),
            None => Err((any, Rejection::WriteBudget)),
        };
        if let Err((_, why)) = outcome
            && !far.is_empty()
            && (near.is_empty() || is_full(why))
        {
            outcome = match further_drives(round, &page, &far, &residents, &mut verdicts) {
                Ok(far) => promote(round, page, &far, &mut residents),
                Err(refusal) => Err(refusal),
            };
        }
        if let Err((to, why)) = outcome {
            round.note_refusal(page, to, why);
            match why {
                Rejection::ByteLimit => return,
                Rejection::NotHotter | Rejection::Distrusted => too_low[page.volume] = page.rank,
                // The volume's other pages would fare no better.
                Rejection::AddsNode | Rejection::StepLimit | Rejection::WriteBudget => {
                    wanted[page.volume] = false;
                }
                Rejection::NoPayback
                | Rejection::TooCool
                | Rejection::Unproven
                | Rejection::Passing => {
                    spent.insert((page.volume, page.drive, is_visited(&page)));
                }
                _ => {}
            }
        }
        wanted[page.volume] &= !round.is_at_allowance(page.volume);
    }
}

/// Whether other drives might take a page that some have refused for this reason.
fn is_full(reason: Rejection) -> bool {
    use Rejection::{Distrusted, NoRoom, NodeCeiling, NotHotter, UtilizationCap};
    matches!(reason, NoRoom | NotHotter | Distrusted | UtilizationCap | NodeCeiling)
}

/// Promotes a page to one of some drives: into free room, or else in place of a colder page.
fn promote(
    round: &mut Round,
    page: Candidate,
    drives: &[DriveIndex],
    residents: &mut Residents,
) -> Result<(), Refusal> {
    let outcome = match quickest(round, &page, drives, Stage::Promote) {
        Some(to) => round.offer(&[(page, to, Stage::Promote)]).map_err(|why| (to, why)),
        None => Err((drives[0], Rejection::NoRoom)),
    };
    match outcome {
        // The drives with room cannot take it, but a full one may.
        Err(
            first @ (_, Rejection::NoRoom | Rejection::UtilizationCap | Rejection::NodeCeiling),
        ) => displace(round, page, drives, residents, first),
        outcome => outcome,
    }
}

/// Of the quickest of some drives on further nodes and the one with the most slots to offer, those
/// that are worth the dependence. `verdicts` remembers that for each volume and drive.
fn further_drives(
    round: &Round,
    page: &Candidate,
    drives: &[DriveIndex],
    residents: &Residents,
    verdicts: &mut FxHashMap<(VolumeIndex, DriveIndex), bool>,
) -> Result<Vec<DriveIndex>, Refusal> {
    let slots = |drive: DriveIndex| {
        let colder = |pages: &VecDeque<Candidate>| pages.partition_point(|it| it.rank < page.rank);
        round.vacancies_on(drive) + residents.get(&drive).map_or(0, colder)
    };
    let roomiest = drives.iter().copied().max_by_key(|&drive| slots(drive)).unwrap_or_default();
    if slots(roomiest) == 0 {
        // Trying them gives the reason.
        return Ok(drives.to_vec());
    }
    let mut worthy = Vec::from_iter(quickest(round, page, drives, Stage::Promote));
    worthy.push(roomiest);
    worthy.retain(|&drive| {
        let decide = || nodes::is_worth_a_node(round, page.volume, drive, slots(drive));
        *verdicts.entry((page.volume, drive)).or_insert_with(decide)
    });
    if worthy.is_empty() { Err((roomiest, Rejection::AddsNode)) } else { Ok(worthy) }
}

/// Keeps the pages that heat order would move in the end, and sorts them by address.
fn sort_by_address(vacancies: usize, hot: &mut Vec<Candidate>, cold: &mut Vec<Candidate>) {
    let pairs = hot.iter().skip(vacancies).zip(&*cold);
    let exchanges = pairs.take_while(|(page, resident)| page.rank > resident.rank).count();
    hot.truncate(vacancies + exchanges);
    cold.truncate(exchanges);
    for pages in [hot, cold] {
        pages.sort_by_key(|page| (page.volume, page.page.index));
    }
}

/// A drive that would not take a page, and why.
type Refusal = (DriveIndex, Rejection);

/// Promotes a page in place of the coldest that any full drive of `open` holds.
/// `first` is why the page did not simply go into free room.
fn displace(
    round: &mut Round,
    page: Candidate,
    open: &[DriveIndex],
    residents: &mut Residents,
    first: Refusal,
) -> Result<(), Refusal> {
    let cap = round.facts.policy.utilization_cap;
    let full = open.iter().filter(|&&drive| !round.has_room(&page, drive, Stage::Promote));
    let capped = |victim: &Candidate| round.cluster.peak_utilization(victim.drive) > cap;
    let coldest = (full.filter_map(|drive| residents.get(drive)?.front().copied()))
        .min_by(|a, b| capped(a).cmp(&capped(b)).then(a.rank.total_cmp(&b.rank)));
    let Some(victim) = coldest else { return Err(first) };
    let to = victim.drive;
    if page.rank <= victim.rank {
        let facts = round.facts;
        let is_distrusted = facts.policy.tiering == Tiering::Adaptive
            && page.rank > victim.rank * facts.trust().pages as f32;
        let why = if is_distrusted { Rejection::Distrusted } else { Rejection::NotHotter };
        return Err(if first.1 == Rejection::NoRoom { (to, why) } else { first });
    }

    let promotion = (page, to, Stage::Promote);
    let targets = demotion_targets(round, &victim);
    let is_stranded = targets.is_empty();
    let outcome = if is_stranded {
        // Every slower drive is full, so the page borrows the headroom and leaves its own slot.
        round.offer(&[promotion, (victim, page.drive, Stage::Refill)])
    } else {
        // A saturated drive is slow to take a page, so its relief borrows the headroom too. Once
        // that is spent, a demotion would go ahead of the whole round's promotions.
        let is_saturated = round.facts.is_saturated(page.drive);
        let is_urgent =
            is_saturated && (round.has_slot(to, Stage::Promote) || round.has_borrowed_headroom(to));
        offer_any(round, targets, |target| match is_urgent {
            true => vec![promotion, (victim, target, Stage::Refill)],
            false => vec![(victim, target, Stage::MakeRoom), promotion],
        })
    };
    // A page that has nowhere to go must not shield the warmer ones behind it.
    if outcome.is_ok() || (is_stranded && round.refusal(&victim, page.drive).is_some()) {
        residents.entry(to).or_default().pop_front();
    }
    outcome.map_err(|why| (to, why))
}

/// Offers the move set for each drive in turn, until one is made.
fn offer_any(
    round: &mut Round,
    drives: Vec<DriveIndex>,
    move_set: impl Fn(DriveIndex) -> Vec<(Candidate, DriveIndex, Stage)>,
) -> Result<(), Rejection> {
    let mut why = Rejection::NoRoom;
    for drive in drives {
        match round.offer(&move_set(drive)) {
            Ok(()) => return Ok(()),
            Err(reason) => why = reason,
        }
    }
    Err(why)
}

/// The nearest drive with room, and of those the one on which a page would be served soonest.
fn quickest(
    round: &Round,
    page: &Candidate,
    drives: &[DriveIndex],
    stage: Stage,
) -> Option<DriveIndex> {
    let cap = round.facts.policy.utilization_cap;
    let ranked = drives.iter().filter(|&&drive| round.has_room(page, drive, stage)).map(|&drive| {
        // A drive that is about to reach the cap comes after any that is not.
        let added = f64::from(page.heat()) * round.facts.drives[drive].request_seconds;
        let capped = round.cluster.peak_utilization(drive) + added > cap;
        (
            (capped, nodes::distance(round, page.volume, drive)),
            round.delay_seconds(page, drive, stage),
            drive,
        )
    });
    ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(_, _, drive)| drive)
}

/// Where a demoted page could go, best first: a tier between this one and its home's if it is
/// still warm, then its home, and if its home cannot take it, any slower drive.
fn demotion_targets(round: &Round, page: &Candidate) -> Vec<DriveIndex> {
    let facts = round.facts;
    let home = round.home_of(page);
    let best_of = |tier: TierIndex| {
        let open: Vec<DriveIndex> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| round.refusal(page, d).is_none())
            .filter(|&d| tier >= facts.tier_of(home) || round.has_budget(d))
            .collect();
        quickest(round, page, &open, Stage::MakeRoom)
    };
    let tier = facts.tier_of(page.drive);
    let mut targets = Vec::new();
    if page.heat() > 0.0 {
        let is_near =
            |&drive: &DriveIndex| nodes::distance(round, page.volume, drive) < Distance::Further;
        targets.extend(tier.between(facts.tier_of(home)).filter_map(best_of).filter(is_near));
    }
    if round.refusal(page, home).is_none() && round.has_room(page, home, Stage::MakeRoom) {
        targets.push(home);
    } else {
        targets.extend(facts.tiers.indices().rev().filter(|&it| it > tier).filter_map(best_of));
    }
    targets
}
