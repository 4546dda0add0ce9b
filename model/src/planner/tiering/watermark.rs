//! The `watermark` policy, as published by Oe, Ogihara, Noguchi and Ozawa (Fujitsu, 2012).
//!
//! Heat is the mean of the last two samples. A drive above the high mark gives up its hottest
//! pages, and one below the low mark takes back the coldest, each until it is at the middle mark.
//! A page that is busy in sample after sample is promoted whatever its drive's load.
//!
//! The paper's SSD never fills. Here a page may displace a much colder one, and a page with a
//! long run is not demoted only to be promoted again.

use super::relocation::{self, Scorer};
use super::round::{Round, Stage};
use super::threshold::{End, select};
use super::{Candidate, PageOrder};
use crate::planner::index::{DriveIndex, IndexVec};
use crate::planner::layout::scaled;

const HIGH_MARK: f64 = 0.7;
const MIDDLE_MARK: f64 = 0.5;
const LOW_MARK: f64 = 0.1;
/// A page that saw I/O in this many samples in a row is promoted.
const LONG_RUN: f32 = 8.0;
/// Two samples are noisy, so a page displaces another only if it is this many times as hot.
const DISPLACEMENT_RATIO: f32 = 2.0;

/// A drive's utilization and requests per second in the samples, after the round's moves.
fn sampled(round: &Round, drive: DriveIndex) -> (f64, f64) {
    let (cluster, facts) = (&round.cluster, round.facts);
    let (mut utilization, mut requests) = (facts.drives[drive].foreign, 0.0);
    for &volume in &cluster.drives[drive].volumes {
        for piece in cluster.layouts[volume].pieces.iter().filter(|piece| piece.drive == drive) {
            let load = scaled(&facts.volumes[volume].heat, &piece.share);
            utilization += facts.drives[drive].speed.demand(&load).utilization;
            requests += load.requests();
        }
    }
    (utilization, requests)
}

struct OverloadRelief {
    /// For each drive above the high mark, the requests per second that make the middle mark.
    target_requests: IndexVec<DriveIndex, Option<f64>>,
}

impl Scorer for OverloadRelief {
    fn score(&self, page: &Candidate) -> f32 {
        let is_wanted =
            self.target_requests[page.drive].is_some() || page.page.sightings >= LONG_RUN;
        if is_wanted { page.heat() } else { 0.0 }
    }

    fn eviction_score(&self, resident: &Candidate) -> f32 {
        resident.heat() * DISPLACEMENT_RATIO
    }

    fn still_wants(&self, round: &Round, page: &Candidate) -> bool {
        page.page.sightings >= LONG_RUN
            || self.target_requests[page.drive].is_some_and(|at| sampled(round, page.drive).1 >= at)
    }
}

pub(super) fn propose(round: &mut Round) {
    let facts = round.facts;
    let before = facts.drives.map_indices(|drive| sampled(round, drive));
    let target = |&(utilization, requests): &(f64, f64)| {
        (utilization > HIGH_MARK).then(|| MIDDLE_MARK * requests / utilization)
    };
    let relief = OverloadRelief { target_requests: before.iter().map(target).collect() };
    for tier in facts.fast_tiers() {
        relocation::fill(round, tier, &relief, PageOrder::Heat);
    }
    let idle = (before.iter().zip(&facts.snapshot.drives))
        .map(|((utilization, _), drive)| *utilization < LOW_MARK && !drive.saturated);
    hand_back(round, idle.collect());
}

/// Sends the coldest promoted pages to those of their homes that are `idle`.
fn hand_back(round: &mut Round, mut idle: IndexVec<DriveIndex, bool>) {
    let (facts, movable) = (round.facts, round.movable());

    let promoted = round.pages(&movable, true).filter(|page| {
        let home = round.home_of(page);
        idle[home]
            && facts.tier_of(page.drive) < facts.tier_of(home)
            && page.page.sightings < LONG_RUN
    });
    for page in select(promoted, End::Coldest, round.max_moves()) {
        let home = round.home_of(&page);
        let added = facts.drives[home].speed.demand(&page.page.load()).utilization;
        idle[home] &= sampled(round, home).0 + added <= MIDDLE_MARK;
        if idle[home] && !round.has_moved(&page) && round.has_room(&page, home, Stage::MakeRoom) {
            // A page that may not go home stays.
            let _ = round.offer(&[(page, home, Stage::MakeRoom)]);
        }
    }
}
