//! Keeps a volume on few nodes, since it fails with any node that holds one of its pages.
//!
//! A further node must save [`NODE_CHARGE`] of the time that the volume's requests take, and is
//! given up once it saves less than half of that. Pages come back to the owner's node whenever it
//! has room on as fast a tier.
//!
//! A replica pays the same for a further node, which its siblings and any rebuild then cannot use.
//! It gives up a node at once, whatever that saves, if a sibling has the node or its zone too.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Candidate;
use super::prices::Prices;
use super::round::{Round, Stage};
use super::threshold::{End, select};
use crate::plan::Aim;
use crate::planner::index::{DriveIndex, NodeIndex, VolumeIndex};
use crate::planner::layout::NODE_CHARGE;

/// How far a drive is from a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Distance {
    Owner,
    /// On a node that the volume depends on already, and is not giving up.
    Used,
    Further,
}

pub(super) fn distance(round: &Round, volume: VolumeIndex, drive: DriveIndex) -> Distance {
    let (facts, layout) = (round.facts, &round.cluster.layouts[volume]);
    match facts.node_of(drive) {
        node if node == facts.node_of(layout.owner()) => Distance::Owner,
        node if layout.depends_on(facts, node) && !round.leaving.contains(&(volume, node)) => {
            Distance::Used
        }
        _ => Distance::Further,
    }
}

/// Whether `slots` more slots of a drive are worth depending on its node for.
pub(super) fn is_worth_a_node(
    round: &Round,
    volume: VolumeIndex,
    drive: DriveIndex,
    slots: usize,
) -> bool {
    !round.facts.counts_cost() || saved_share(round, volume, drive, slots) >= NODE_CHARGE
}

/// The drives of the owner's node that can take the volume's pages and are faster than its home,
/// fastest first.
fn local_drives(round: &Round, volume: VolumeIndex) -> Vec<DriveIndex> {
    let (facts, owner) = (round.facts, round.cluster.layouts[volume].owner());
    let mut drives = facts.nodes[facts.node_of(owner)].clone();
    drives.retain(|&drive| {
        facts.tier_of(drive) < facts.tier_of(owner)
            && !facts.is_saturated(drive)
            && round.volume_refusal(volume, drive).is_none()
            && round.vacancies_on(drive) > 0
            && round.has_budget(drive)
    });
    drives.sort_by_key(|&drive| facts.tier_of(drive));
    drives
}

/// The share of a volume's time that a drive saves with the pages that it holds and `slots` more,
/// beyond what the room on the owner's node could save.
fn saved_share(round: &Round, volume: VolumeIndex, drive: DriveIndex, slots: usize) -> f64 {
    let (facts, layout) = (round.facts, &round.cluster.layouts[volume]);
    let prices = |drive: DriveIndex| Prices::of(facts, layout.owner(), drive);
    let (there, at_home) = (prices(drive), prices(layout.owner()).less(prices(drive)));
    let locals = local_drives(round, volume);
    let local_slots: usize = locals.iter().map(|&it| round.vacancies_on(it)).sum();
    let nearby = locals.first().map_or(at_home, |&local| prices(local).less(there));

    let is_slower = |page: &Candidate| facts.tier_of(page.drive) > facts.tier_of(drive);
    let held = layout.position(drive).map_or(0, |at| layout.pieces[at].bytes() / facts.page_bytes);
    let pages = round
        .pages_of(volume, false)
        .filter(|page| page.drive == drive || (is_slower(page) && !round.has_moved(page)));
    let ranked = pages.map(|page| {
        // The stripes of a home may differ in speed, so each page is priced against its own. It
        // then saves as much after its promotion as it was expected to before.
        let otherwise = if page.drive == drive { round.home_of(&page) } else { page.drive };
        Candidate { rank: prices(otherwise).less(there).charge(&page.page), ..page }
    });
    let count = local_slots.saturating_add(held as usize).saturating_add(slots);
    let best = select(ranked.filter(|page| page.rank > 0.0), End::Hottest, count);
    let saved = best.iter().enumerate().map(|(position, page)| match position < local_slots {
        true => nearby.charge(&page.page).clamp(0.0, page.rank),
        false => page.rank,
    });

    let spent = layout.service_seconds(facts, &facts.volumes[volume].heat);
    saved.map(f64::from).sum::<f64>() / spent.max(f64::MIN_POSITIVE)
}

/// The drives that hold a volume's pages on other nodes than its home's.
fn remote_drives(round: &Round, volume: VolumeIndex) -> Vec<DriveIndex> {
    let (facts, layout) = (round.facts, &round.cluster.layouts[volume]);

    let drives = layout.pieces.iter().map(|piece| piece.drive);
    drives
        .filter(|&drive| {
            layout.home().iter().all(|it| facts.node_of(it.drive) != facts.node_of(drive))
        })
        .collect()
}

/// The volumes and nodes that no longer earn their dependence. Find them before any move, so that
/// no page is promoted to a node that is being given up.
pub(super) fn to_give_up(round: &Round) -> FxHashSet<(VolumeIndex, NodeIndex)> {
    let (facts, mut leaving) = (round.facts, FxHashSet::default());
    // For each drive, the heat of the pages that were promoted to it, coldest first.
    let mut promoted_heats = FxHashMap::<DriveIndex, Vec<f32>>::default();
    let movable = round.movable();
    for &volume in facts.replica_sets.iter().flat_map(|set| &set.members) {
        let drives = round.cluster.layouts[volume].pieces.iter().map(|piece| piece.drive);
        let shared = drives.filter(|&drive| round.cluster.sibling_refusal(volume, drive).is_some());
        leaving.extend(shared.map(|drive| (volume, facts.node_of(drive))));
    }
    for volume in movable.indices().filter(|&volume| movable[volume] && facts.counts_cost()) {
        // A new leader has not measured the heat yet, so the pages would look cold.
        let watched = facts.snapshot.volumes[volume].watched_seconds.unwrap_or(f64::INFINITY);
        let fixed = &facts.volumes[volume];
        let is_known = watched >= facts.policy.heat_window_seconds / 2.0
            && (fixed.heat.requests() > 0.0 || fixed.mean.requests() == 0.0);
        let remote = if is_known { remote_drives(round, volume) } else { continue };
        for node in remote.iter().map(|&drive| facts.node_of(drive)) {
            let drives = || remote.iter().copied().filter(|&drive| facts.node_of(drive) == node);
            let is_earned = |slots: &mut dyn FnMut(DriveIndex) -> usize| {
                let shares = drives().map(|drive| saved_share(round, volume, drive, slots(drive)));
                shares.sum::<f64>() >= NODE_CHARGE / 2.0
            };
            if is_earned(&mut |drive| round.vacancies_on(drive)) {
                continue;
            }
            // The volume may still be moving in, by displacing colder pages over several rounds.
            let at_home =
                round.pages_of(volume, false).filter(|page| !remote.contains(&page.drive));
            let hottest = at_home.map(|page| page.heat()).fold(0.0, f32::max);
            let mut with_colder = |drive| {
                let heats =
                    promoted_heats.entry(drive).or_insert_with(|| promoted_heats_on(round, drive));
                round.vacancies_on(drive) + heats.partition_point(|&heat| heat < hottest)
            };
            if !is_earned(&mut with_colder) {
                leaving.insert((volume, node));
            }
        }
    }
    leaving
}

fn promoted_heats_on(round: &Round, drive: DriveIndex) -> Vec<f32> {
    let volumes = round.cluster.drives[drive].volumes.iter();
    let pages = volumes.flat_map(|&volume| round.pages_of(volume, true));
    let mut heats =
        Vec::from_iter(pages.filter(|page| page.drive == drive).map(|page| page.heat()));
    heats.sort_by(f32::total_cmp);
    heats
}

/// Moves pages from other nodes to the owner's, and home from the nodes that are being given up.
pub(super) fn bring_back(round: &mut Round) {
    let (facts, movable) = (round.facts, round.movable());
    for volume in movable.indices().filter(|&volume| movable[volume]) {
        for drive in remote_drives(round, volume) {
            if round.can_have_step(volume) {
                let is_leaving = round.leaving.contains(&(volume, facts.node_of(drive)));
                leave(round, volume, drive, is_leaving);
            }
        }
    }
}

/// Moves a volume's pages off a drive, to drives as fast unless `at_any_speed`.
fn leave(round: &mut Round, volume: VolumeIndex, drive: DriveIndex, at_any_speed: bool) {
    let facts = round.facts;

    let mut locals = local_drives(round, volume);
    locals.retain(|&local| at_any_speed || facts.tier_of(local) <= facts.tier_of(drive));
    if locals.is_empty() && !at_any_speed {
        return;
    }
    let pages = round.pages_of(volume, true).filter(|page| page.drive == drive);
    for page in select(pages, End::Hottest, round.max_moves()) {
        if round.is_at_allowance(volume) {
            return;
        }
        if round.has_moved(&page) {
            continue;
        }
        let home = round.home_of(&page);
        let nearby = locals.iter().copied().filter(|_| page.heat() > 0.0 || !at_any_speed);
        let at_home = (at_any_speed && !facts.is_saturated(home)).then_some(home);
        let has_moved = nearby.chain(at_home).any(|to| {
            let stage = if to == home { Stage::MakeRoom } else { Stage::Promote };
            round.has_room(&page, to, stage)
                && (to == home || round.has_budget(to))
                && round.offer_for(Aim::Safety, &[(page, to, stage)]).is_ok()
        });
        if !has_moved {
            return;
        }
    }
}
