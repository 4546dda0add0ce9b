//! The `cycle` policy: relocation in heat order, after Akutsu, Yamamoto, Ohira and Eguchi.
//!
//! Tiers are filled fastest first. While a tier has room it takes the hottest slower page. When it
//! is full, its coldest page makes way for a hotter one. No promotion passes the utilization cap.

use std::collections::{BTreeMap, VecDeque};

use super::Candidate;
use super::table::{Stage, Table};
use super::threshold::{End, select};
use crate::plan::Rejection;

/// A page displaces another only if it is this many times as hot. Loads that jitter by 20% can
/// differ by half, so two pages never trade places back and forth.
const DISPLACEMENT_RATIO: f32 = 2.0;
/// How many more pages are looked at than a round can move, since some will be refused.
const EXTRA_CANDIDATES: usize = 1_024;

/// The pages that could leave each drive of a tier, coldest first.
type Residents = BTreeMap<usize, VecDeque<Candidate>>;

pub(super) fn deal(table: &mut Table) {
    let facts = table.cluster.facts;
    let movable: Vec<bool> = facts.volumes.iter().map(|volume| volume.held.is_none()).collect();
    for tier in 0..facts.tiers.len() - 1 {
        shed(table, tier, &movable);
        fill(table, tier, &movable);
    }
}

/// Demotes pages of drives that are past the cap, where that lowers the objective. The hottest
/// go first, because they bring the most relief for the fewest bytes.
fn shed(table: &mut Table, tier: usize, movable: &[bool]) {
    let facts = table.cluster.facts;
    let is_past_cap = |table: &Table, drive: usize| {
        facts.drives[drive].tier == tier
            && table.cluster.drives[drive].reading.peak_utilization > facts.policy.utilization_cap
    };
    if !facts.tiers[tier].iter().any(|&drive| is_past_cap(table, drive)) {
        return;
    }
    let pages =
        || table.pages(movable, true).filter(|p| is_past_cap(table, p.drive) && p.heat() > 0.0);
    for page in select(pages, End::Hottest, table.pages_left + EXTRA_CANDIDATES) {
        if is_past_cap(table, page.drive) && !table.has_moved(&page) {
            // A page that is better off where it is stays.
            let _ = offer_any(table, refuges(table, &page), |to| vec![(page, to, Stage::MakeRoom)]);
        }
    }
}

fn fill(table: &mut Table, tier: usize, movable: &[bool]) {
    let facts = table.cluster.facts;
    let count = table.pages_left + EXTRA_CANDIDATES;
    let tier_of = |page: &Candidate| facts.drives[page.drive].tier;
    let mut wanted: Vec<bool> = (movable.iter().enumerate())
        .map(|(volume, &movable)| {
            movable && facts.tiers[tier].iter().any(|&d| table.volume_refusal(volume, d).is_none())
        })
        .collect();
    let slower = || table.pages(&wanted, false).filter(|p| tier_of(p) > tier && p.heat() > 0.0);
    let hot = select(slower, End::Hottest, count);
    let mut residents = Residents::new();
    for page in
        select(|| table.pages(movable, true).filter(|p| tier_of(p) == tier), End::Coldest, count)
    {
        if !table.has_moved(&page) {
            residents.entry(page.drive).or_default().push_back(page);
        }
    }

    for page in hot {
        if !wanted[page.volume] || table.has_moved(&page) {
            continue;
        }
        let open: Vec<usize> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| table.refusal(&page, d).is_none())
            .collect();
        let Some(&any) = open.first() else { continue };
        let outcome = match quickest(table, &page, &open, Stage::Promote) {
            Some(to) => table.offer(&[(page, to, Stage::Promote)]).map_err(|why| (to, why)),
            None => Err((any, Rejection::NoRoom)),
        };
        let outcome = match outcome {
            // The drives with room cannot take it, but a full one may.
            Err(
                first @ (_, Rejection::NoRoom | Rejection::UtilizationCap | Rejection::NodeCeiling),
            ) => displace(table, page, &open, &mut residents, first),
            outcome => outcome,
        };
        if let Err((to, why)) = outcome {
            table.note(page, to, why);
            match why {
                Rejection::ByteLimit => return,
                // The volume's other pages are colder, and would fare no better.
                Rejection::NotHotter | Rejection::StepLimit => wanted[page.volume] = false,
                _ => {}
            }
        }
    }
}

/// A drive that would not take a page, and why.
type Refusal = (usize, Rejection);

/// Promotes a page in place of the coldest that any full drive of `open` holds.
/// `first` is why the page did not simply go into free room.
fn displace(
    table: &mut Table,
    page: Candidate,
    open: &[usize],
    residents: &mut Residents,
    first: Refusal,
) -> Result<(), Refusal> {
    let cap = table.cluster.facts.policy.utilization_cap;
    let full = open.iter().filter(|&&drive| !table.has_room(&page, drive, Stage::Promote));
    let capped =
        |victim: &Candidate| table.cluster.drives[victim.drive].reading.peak_utilization > cap;
    let coldest = (full.filter_map(|drive| residents.get(drive)?.front().copied()))
        .min_by(|a, b| capped(a).cmp(&capped(b)).then(a.heat().total_cmp(&b.heat())));
    let Some(victim) = coldest else { return Err(first) };
    let to = victim.drive;
    let ratio = if table.cluster.facts.counts_cost() { DISPLACEMENT_RATIO } else { 1.0 };
    if page.heat() <= victim.heat() * ratio {
        return Err(if first.1 == Rejection::NoRoom { (to, Rejection::NotHotter) } else { first });
    }

    let promotion = (page, to, Stage::Promote);
    let refuges = refuges(table, &victim);
    let is_stranded = refuges.is_empty();
    let outcome = if is_stranded {
        // Every slower drive is full, so the page borrows the headroom and leaves its own slot.
        table.offer(&[promotion, (victim, page.drive, Stage::Refill)])
    } else {
        offer_any(table, refuges, |refuge| vec![(victim, refuge, Stage::MakeRoom), promotion])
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
    drives: Vec<usize>,
    deal: impl Fn(usize) -> Vec<(Candidate, usize, Stage)>,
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

/// The drive with room on which a page would be served soonest.
fn quickest(table: &Table, page: &Candidate, drives: &[usize], stage: Stage) -> Option<usize> {
    let cap = table.cluster.facts.policy.utilization_cap;
    let ranked = drives.iter().filter(|&&drive| table.has_room(page, drive, stage)).map(|&drive| {
        // A drive that is about to reach the cap comes after any that is not.
        let added = f64::from(page.heat()) * table.cluster.facts.drives[drive].request_seconds;
        let capped = table.cluster.drives[drive].reading.peak_utilization + added > cap;
        (capped, table.delay_seconds(page, drive, stage), drive)
    });
    ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(_, _, drive)| drive)
}

/// Where a demoted page could go, best first: a tier between this one and its home's if it is
/// still warm, then its home, and if its home cannot take it, any slower drive.
fn refuges(table: &Table, page: &Candidate) -> Vec<usize> {
    let facts = table.cluster.facts;
    let home = table.cluster.layouts[page.volume].home_of(page.page.index);
    let best_of = |tier: usize| {
        let open: Vec<usize> = facts.tiers[tier]
            .iter()
            .copied()
            .filter(|&d| table.refusal(page, d).is_none())
            .collect();
        quickest(table, page, &open, Stage::MakeRoom)
    };
    let next = facts.drives[page.drive].tier + 1;
    let mut refuges = Vec::new();
    if page.heat() > 0.0 {
        refuges.extend((next..facts.drives[home].tier).filter_map(best_of));
    }
    if table.refusal(page, home).is_none() && table.has_room(page, home, Stage::MakeRoom) {
        refuges.push(home);
    } else {
        refuges.extend((next..facts.tiers.len()).rev().filter_map(best_of));
    }
    refuges
}
