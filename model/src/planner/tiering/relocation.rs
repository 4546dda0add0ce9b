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
use super::table::{Stage, Table};
use super::threshold::{End, select, select_noting};
use super::{Candidate, PageOrder};
use crate::plan::Rejection;
use crate::planner::index::{DriveIndex, TierIndex, VolumeIndex};
use crate::policy::Tiering;

/// How many more pages are looked at than a round can move, since some will be refused.
const EXTRA_CANDIDATES: usize = 256;
/// How many pages are looked at that would need a step when none is left.
const MAX_TRIES_WITHOUT_STEPS: usize = 256;

/// What a policy thinks of pages, for one tier.
pub(super) trait Judge {
    /// A slower page's claim to the tier. A page without a positive one stays.
    fn claim(&self, page: &Candidate) -> f32;

    /// What slower pages take their turns by. It is no more than the claim.
    fn urgency(&self, page: &Candidate) -> f32 {
        self.claim(page)
    }

    /// A quick bound that [`Self::claim`] never passes.
    fn most_claim(&self, page: &Candidate) -> f32 {
        page.heat()
    }

    /// The claim that another page must exceed to take this one's slot.
    fn hold(&self, resident: &Candidate) -> f32;

    /// Whether a page's claim stands after the deals made so far.
    fn still_wants(&self, _table: &Table, _page: &Candidate) -> bool {
        true
    }
}

/// The pages that could leave each drive of a tier, worst first.
type Residents = BTreeMap<DriveIndex, VecDeque<Candidate>>;

/// Demotes pages of drives that are past the cap, where that lowers the objective. The hottest
/// go first, because they bring the most relief for the fewest bytes.
pub(super) fn shed(table: &mut Table, tier: TierIndex) {
    let (facts, movable) = (table.cluster.facts, table.movable());
    let is_past_cap = |table: &Table, drive: DriveIndex| {
        facts.drives[drive].tier == tier
            && table.cluster.drives[drive].reading.peak_utilization > facts.policy.utilization_cap
    };
    if !facts.tiers[tier].iter().any(|&drive| is_past_cap(table, drive)) {
        return;
    }
    let pages =
        table.pages(&movable, true).filter(|p| is_past_cap(table, p.drive) && p.heat() > 0.0);
    for page in select(pages, End::Hottest, table.pages_left + EXTRA_CANDIDATES) {
        if is_past_cap(table, page.drive) && !table.has_moved(&page) {
            // A page that is better off where it is stays.
            let mut refuges = refuges(table, &page);
            refuges.retain(|&drive| !facts.snapshot.drives[drive].saturated);
            let _ = offer_any(table, refuges, |to| vec![(page, to, Stage::MakeRoom)]);
        }
    }
}

/// Promotes to a tier the pages that have a claim to it.
pub(super) fn fill(table: &mut Table, tier: TierIndex, judge: &impl Judge, order: PageOrder) {
    let (facts, movable) = (table.cluster.facts, table.movable());
    let count = match order {
        PageOrder::Heat => table.reach() + EXTRA_CANDIDATES,
        PageOrder::Address => usize::MAX,
    };
    let tier_of = |page: &Candidate| facts.drives[page.drive].tier;
    let mut wanted = movable.map_indices(|volume| {
        movable[volume]
            && facts.tiers[tier].iter().any(|&d| table.volume_refusal(volume, d).is_none())
    });
    let least = Cell::new(0.0);
    let slower = (table.pages(&wanted, false).chain(table.unlisted_pages(&wanted)))
        .filter(|p| judge.most_claim(p) >= least.get() && tier_of(p) > tier)
        .map(|p| Candidate { rank: judge.urgency(&p), ..p });
    let mut hot = select_noting(slower.filter(|p| p.rank > 0.0), End::Hottest, count, &least);
    if hot.is_empty() {
        return;
    }
    hot.iter_mut().for_each(|page| page.rank = judge.claim(page));
    let present = {
        let pages = table.pages(&movable, true).filter(|p| tier_of(p) == tier);
        pages.map(|p| Candidate { rank: judge.hold(&p), ..p })
    };
    let mut cold = select(present, End::Coldest, count);
    cold.retain(|page| !table.has_moved(page));
    if order == PageOrder::Address {
        sort_by_address(table.vacancies(tier), &mut hot, &mut cold);
    }
    let mut residents = Residents::new();
    cold.into_iter().for_each(|page| residents.entry(page.drive).or_default().push_back(page));

    // The volumes and drives whose remaining pages are worse than one that did not pay.
    let mut spent = FxHashSet::default();
    // For each volume, the highest claim that was too low to displace a page.
    let mut outbid = wanted.map_indices(|_| 0.0);
    let is_visited = |page: &Candidate| facts.visit(page.volume, page.page.index).is_some();
    let (mut tries_without_steps, mut verdicts) = (0, FxHashMap::default());
    for page in hot {
        if !wanted[page.volume]
            || page.rank <= outbid[page.volume]
            || table.has_moved(&page)
            || spent.contains(&(page.volume, page.drive, is_visited(&page)))
        {
            continue;
        }
        // Such a page cannot move, and is tried only for the reasons that the plan gives. Each try
        // looks at every drive of the tier.
        if !table.can_have_step(page.volume) {
            tries_without_steps += 1;
            if tries_without_steps > MAX_TRIES_WITHOUT_STEPS {
                continue;
            }
        }
        if !judge.still_wants(table, &page) {
            continue;
        }
        let open: Vec<DriveIndex> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| table.refusal(&page, d).is_none() && !facts.snapshot.drives[d].saturated)
            .collect();
        let Some(&any) = open.first() else { continue };
        let open: Vec<DriveIndex> =
            open.into_iter().filter(|&drive| table.has_budget(drive)).collect();
        let (far, near): (Vec<_>, Vec<_>) = open
            .iter()
            .partition(|&&it| nodes::distance(table, page.volume, it) == Distance::Further);
        let mut outcome = match near.first() {
            Some(_) => promote(table, page, &near, &mut residents),
            None => Err((any, Rejection::WriteBudget)),
        };
        if let Err((_, why)) = outcome
            && !far.is_empty()
            && (near.is_empty() || is_full(why))
        {
            outcome = match further_drives(table, &page, &far, &residents, &mut verdicts) {
                Ok(far) => promote(table, page, &far, &mut residents),
                Err(refusal) => Err(refusal),
            };
        }
        if let Err((to, why)) = outcome {
            table.note(page, to, why);
            match why {
                Rejection::ByteLimit => return,
                Rejection::NotHotter | Rejection::Distrusted => outbid[page.volume] = page.rank,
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
        wanted[page.volume] &= !table.is_sated(page.volume);
    }
}

/// Whether other drives might take a page that some have refused for this reason.
fn is_full(reason: Rejection) -> bool {
    use Rejection::{Distrusted, NoRoom, NodeCeiling, NotHotter, UtilizationCap};
    matches!(reason, NoRoom | NotHotter | Distrusted | UtilizationCap | NodeCeiling)
}

/// Promotes a page to one of some drives: into free room, or else in place of a colder page.
fn promote(
    table: &mut Table,
    page: Candidate,
    drives: &[DriveIndex],
    residents: &mut Residents,
) -> Result<(), Refusal> {
    let outcome = match quickest(table, &page, drives, Stage::Promote) {
        Some(to) => table.offer(&[(page, to, Stage::Promote)]).map_err(|why| (to, why)),
        None => Err((drives[0], Rejection::NoRoom)),
    };
    match outcome {
        // The drives with room cannot take it, but a full one may.
        Err(
            first @ (_, Rejection::NoRoom | Rejection::UtilizationCap | Rejection::NodeCeiling),
        ) => displace(table, page, drives, residents, first),
        outcome => outcome,
    }
}

/// Of the quickest of some drives on further nodes and the one with the most slots to offer, those
/// that are worth the dependence. `verdicts` remembers that for each volume and drive.
fn further_drives(
    table: &Table,
    page: &Candidate,
    drives: &[DriveIndex],
    residents: &Residents,
    verdicts: &mut FxHashMap<(VolumeIndex, DriveIndex), bool>,
) -> Result<Vec<DriveIndex>, Refusal> {
    let slots = |drive: DriveIndex| {
        let colder = |pages: &VecDeque<Candidate>| pages.partition_point(|it| it.rank < page.rank);
        table.vacancies_on(drive) + residents.get(&drive).map_or(0, colder)
    };
    let roomiest = drives.iter().copied().max_by_key(|&drive| slots(drive)).unwrap_or_default();
    if slots(roomiest) == 0 {
        // Trying them gives the reason.
        return Ok(drives.to_vec());
    }
    let mut worthy = Vec::from_iter(quickest(table, page, drives, Stage::Promote));
    worthy.push(roomiest);
    worthy.retain(|&drive| {
        let judge = || nodes::is_worth_a_node(table, page.volume, drive, slots(drive));
        *verdicts.entry((page.volume, drive)).or_insert_with(judge)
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
    table: &mut Table,
    page: Candidate,
    open: &[DriveIndex],
    residents: &mut Residents,
    first: Refusal,
) -> Result<(), Refusal> {
    let cap = table.cluster.facts.policy.utilization_cap;
    let full = open.iter().filter(|&&drive| !table.has_room(&page, drive, Stage::Promote));
    let capped =
        |victim: &Candidate| table.cluster.drives[victim.drive].reading.peak_utilization > cap;
    let coldest = (full.filter_map(|drive| residents.get(drive)?.front().copied()))
        .min_by(|a, b| capped(a).cmp(&capped(b)).then(a.rank.total_cmp(&b.rank)));
    let Some(victim) = coldest else { return Err(first) };
    let to = victim.drive;
    if page.rank <= victim.rank {
        let facts = table.cluster.facts;
        let is_distrusted = facts.policy.tiering == Tiering::Adaptive
            && page.rank > victim.rank * facts.trust().pages as f32;
        let why = if is_distrusted { Rejection::Distrusted } else { Rejection::NotHotter };
        return Err(if first.1 == Rejection::NoRoom { (to, why) } else { first });
    }

    let promotion = (page, to, Stage::Promote);
    let refuges = refuges(table, &victim);
    let is_stranded = refuges.is_empty();
    let outcome = if is_stranded {
        // Every slower drive is full, so the page borrows the headroom and leaves its own slot.
        table.offer(&[promotion, (victim, page.drive, Stage::Refill)])
    } else {
        // A saturated drive is slow to take a page, so its relief borrows the headroom too. Once
        // that is spent, a demotion would go ahead of the whole round's promotions.
        let is_saturated = table.cluster.facts.snapshot.drives[page.drive].saturated;
        let is_urgent = is_saturated && (table.has_slot(to, Stage::Promote) || table.has_lent(to));
        offer_any(table, refuges, |refuge| match is_urgent {
            true => vec![promotion, (victim, refuge, Stage::Refill)],
            false => vec![(victim, refuge, Stage::MakeRoom), promotion],
        })
    };
    // A page that has nowhere to go must not shield the warmer ones behind it.
    if outcome.is_ok() || (is_stranded && table.refusal(&victim, page.drive).is_some()) {
        residents.entry(to).or_default().pop_front();
    }
    outcome.map_err(|why| (to, why))
}

/// Offers the deal for each drive in turn, until one is made.
fn offer_any(
    table: &mut Table,
    drives: Vec<DriveIndex>,
    deal: impl Fn(DriveIndex) -> Vec<(Candidate, DriveIndex, Stage)>,
) -> Result<(), Rejection> {
    let mut why = Rejection::NoRoom;
    for drive in drives {
        match table.offer(&deal(drive)) {
            Ok(()) => return Ok(()),
            Err(reason) => why = reason,
        }
    }
    Err(why)
}

/// The nearest drive with room, and of those the one on which a page would be served soonest.
fn quickest(
    table: &Table,
    page: &Candidate,
    drives: &[DriveIndex],
    stage: Stage,
) -> Option<DriveIndex> {
    let cap = table.cluster.facts.policy.utilization_cap;
    let ranked = drives.iter().filter(|&&drive| table.has_room(page, drive, stage)).map(|&drive| {
        // A drive that is about to reach the cap comes after any that is not.
        let added = f64::from(page.heat()) * table.cluster.facts.drives[drive].request_seconds;
        let capped = table.cluster.drives[drive].reading.peak_utilization + added > cap;
        (
            (capped, nodes::distance(table, page.volume, drive)),
            table.delay_seconds(page, drive, stage),
            drive,
        )
    });
    ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(_, _, drive)| drive)
}

/// Where a demoted page could go, best first: a tier between this one and its home's if it is
/// still warm, then its home, and if its home cannot take it, any slower drive.
fn refuges(table: &Table, page: &Candidate) -> Vec<DriveIndex> {
    let facts = table.cluster.facts;
    let home = table.cluster.layouts[page.volume].home_of(page.page.index);
    let best_of = |tier: TierIndex| {
        let open: Vec<DriveIndex> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| table.refusal(page, d).is_none())
            .filter(|&d| tier >= facts.drives[home].tier || table.has_budget(d))
            .collect();
        quickest(table, page, &open, Stage::MakeRoom)
    };
    let tier = facts.drives[page.drive].tier;
    let mut refuges = Vec::new();
    if page.heat() > 0.0 {
        let is_near =
            |&drive: &DriveIndex| nodes::distance(table, page.volume, drive) < Distance::Further;
        refuges.extend(tier.between(facts.drives[home].tier).filter_map(best_of).filter(is_near));
    }
    if table.refusal(page, home).is_none() && table.has_room(page, home, Stage::MakeRoom) {
        refuges.push(home);
    } else {
        refuges.extend(facts.tiers.indices().rev().filter(|&it| it > tier).filter_map(best_of));
    }
    refuges
}
