//! Where a tiering policy makes its deals: a scratch copy of the cluster that takes a page move
//! only if it keeps every constraint, and a deal only if it pays.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Candidate, MAX_STEP_PAGES};
use crate::ids::PageIndex;
use crate::plan::{Rejected, Rejection};
use crate::planner::cluster::{Applied, Cluster, ROUNDING, Space};
use crate::planner::cost::{self, Direction};
use crate::planner::facts::Facts;
use crate::planner::layout::{Layout, share_of};
use crate::snapshot::Locality;

/// A drive keeps one slot in this many free of other volumes' pages, so that pages can still be
/// exchanged when the slower tiers are full.
const SLOTS_PER_HEADROOM_SLOT: i128 = 100;

/// When a page moves. All the moves of a stage can run before any of the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Stage {
    /// A demotion into space that is free now.
    MakeRoom,
    Promote,
    /// A demotion into a slot that a promotion has left.
    Refill,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct PageMove {
    pub page: Candidate,
    pub to: usize,
    pub stage: Stage,
    goes_home: bool,
}

/// The moves that share a step: their stage, their volume, and their target unless it is home.
type Batch = (Stage, usize, Option<usize>);

impl PageMove {
    pub fn batch(&self) -> Batch {
        (self.stage, self.page.volume, (!self.goes_home).then_some(self.to))
    }

    pub fn apply(&self, facts: &Facts, layout: &mut Layout) {
        let share = share_of(&self.page.page.load(), &facts.volumes[self.page.volume].heat);
        layout.move_page(self.page.drive, self.to, share, facts.page_bytes);
    }
}

/// Page moves that are worth making together.
pub(super) type Deal = Vec<PageMove>;

pub(super) struct Table<'a> {
    pub cluster: Cluster<'a>,
    pub deals: Vec<Deal>,
    /// The first deal that was refused for each reason.
    pub rejected: Vec<Rejected>,
    /// A limit of the round, rather than a lack of gain, kept a deal out.
    pub has_more: bool,
    pub pages_left: usize,
    steps_left: usize,
    batches: FxHashMap<Batch, usize>,
    moved: FxHashSet<(usize, PageIndex)>,
    /// For each drive, the bytes that each stage frees on it.
    freed_bytes: Vec<[i128; 3]>,
}

impl<'a> Table<'a> {
    pub fn new(cluster: Cluster<'a>, steps: usize, pages: usize) -> Self {
        Self {
            freed_bytes: vec![[0; 3]; cluster.drives.len()],
            cluster,
            deals: Vec::new(),
            rejected: Vec::new(),
            has_more: false,
            pages_left: pages,
            steps_left: steps,
            batches: FxHashMap::default(),
            moved: FxHashSet::default(),
        }
    }

    /// The snapshot's pages on online drives, of the volumes that `wanted` picks.
    /// With `away_only`, just those that are off their homes.
    pub fn pages<'t>(
        &'t self,
        wanted: &'t [bool],
        away_only: bool,
    ) -> impl Iterator<Item = Candidate> + use<'t, 'a> {
        let facts = self.cluster.facts;
        let volumes = facts.snapshot.volumes.iter().enumerate().filter(|(v, _)| wanted[*v]);
        volumes.flat_map(move |(position, volume)| {
            let layout = &self.cluster.layouts[position];
            let groups =
                volume.pages.iter().map(|g| (volume.away_drive(g).map(|d| facts.drive(d)), g));
            let groups = groups.filter(move |(away, _)| {
                away.map_or(!away_only, |drive| facts.snapshot.drives[drive].online)
            });
            groups.flat_map(move |(away, group)| {
                group.pages.iter().map(move |&page| Candidate {
                    volume: position,
                    drive: away.unwrap_or_else(|| layout.home_of(page.index)),
                    page,
                })
            })
        })
    }

    /// Whether a deal has moved the page already.
    pub fn has_moved(&self, page: &Candidate) -> bool {
        self.moved.contains(&(page.volume, page.page.index))
    }

    /// Why a drive may hold none of a volume's pages.
    pub fn volume_refusal(&self, volume: usize, drive: usize) -> Option<Rejection> {
        let (facts, layout) = (self.cluster.facts, &self.cluster.layouts[volume]);
        let volume = &facts.snapshot.volumes[volume];
        let tiers = if layout.is_home(drive) { &[] } else { volume.allowed_tiers.as_slice() };
        let remote = facts.drives[drive].node != facts.drives[layout.owner()].node;
        facts
            .refusal(drive, tiers)
            .or((remote && volume.locality == Locality::Node).then_some(Rejection::Locality))
    }

    /// Why a drive may not hold a page, whatever its room.
    pub fn refusal(&self, page: &Candidate, drive: usize) -> Option<Rejection> {
        let layout = &self.cluster.layouts[page.volume];
        let other_stripe = layout.is_home(drive) && layout.home_of(page.page.index) != drive;
        (self.volume_refusal(page.volume, drive))
            .or(other_stripe.then_some(Rejection::SameStripe))
            .or(self.cluster.facts.snapshot.drives[drive].saturated.then_some(Rejection::Saturated))
    }

    /// Whether a drive has a slot for a page by the time of a stage.
    fn has_slot(&self, drive: usize, stage: Stage) -> bool {
        let later: i128 = self.freed_bytes[drive][stage as usize + 1..].iter().sum();
        self.cluster.drives[drive].reading.free_bytes - later >= self.cluster.facts.page_bytes
    }

    /// Whether a drive can keep a page: its home needs only a slot beside the spare one, and any
    /// other drive must also have its headroom and its own volumes' growth left.
    pub fn has_room(&self, page: &Candidate, drive: usize, stage: Stage) -> bool {
        let (facts, reading) = (self.cluster.facts, &self.cluster.drives[drive].reading);
        let left = if self.cluster.layouts[page.volume].is_home(drive) {
            reading.free_bytes - facts.drives[drive].spare_bytes
        } else {
            let capacity = i128::from(facts.snapshot.drives[drive].capacity_bytes);
            reading.room_bytes - (capacity / SLOTS_PER_HEADROOM_SLOT).max(facts.page_bytes)
        };
        left >= facts.page_bytes && self.has_slot(drive, stage)
    }

    /// About what a page's requests would take on a drive. A drive that is already getting pages
    /// of the volume counts as faster, which keeps the steps few.
    pub fn delay_seconds(&self, page: &Candidate, drive: usize, stage: Stage) -> f64 {
        let facts = self.cluster.facts;
        let idle = (1.0 - self.cluster.drives[drive].reading.peak_utilization).max(0.01);
        let network = facts.round_trip_seconds(self.cluster.layouts[page.volume].owner(), drive);
        let batched = self.batches.contains_key(&(stage, page.volume, Some(drive)));
        (facts.drives[drive].request_seconds / (idle * idle) + network)
            * if batched { 0.7 } else { 1.0 }
    }

    /// Makes the moves, in order, if together they are allowed and pay.
    pub fn offer(&mut self, moves: &[(Candidate, usize, Stage)]) -> Result<(), Rejection> {
        let deal: Deal = (moves.iter())
            .map(|&(page, to, stage)| {
                let goes_home = self.cluster.layouts[page.volume].is_home(to);
                PageMove { page, to, stage, goes_home }
            })
            .collect();
        let mut made = Vec::new();
        let verdict = deal.iter().try_for_each(|page_move| {
            made.push(self.make(page_move)?);
            Ok(())
        });
        let verdict = verdict.and_then(|()| self.pays(&deal, &made)).and_then(|()| self.book(deal));
        if verdict.is_err() {
            made.into_iter().rev().for_each(|applied| self.cluster.undo(applied));
        }
        verdict
    }

    fn make(&mut self, page_move: &PageMove) -> Result<Applied, Rejection> {
        let (facts, PageMove { page, to, stage, .. }) = (self.cluster.facts, *page_move);
        facts.volumes[page.volume].held.or_else(|| self.refusal(&page, to)).map_or(Ok(()), Err)?;
        if !self.has_slot(to, stage) {
            return Err(Rejection::NoRoom);
        }
        let mut layout = self.cluster.layouts[page.volume].clone();
        page_move.apply(facts, &mut layout);
        let is_fast =
            stage == Stage::Promote || facts.drives[to].tier < facts.drives[layout.owner()].tier;
        let applied = self.cluster.attempt(vec![(page.volume, layout)], Space::Free)?;
        if is_fast
            && self.cluster.drives[to].reading.peak_utilization > facts.policy.utilization_cap
        {
            self.cluster.undo(applied);
            return Err(Rejection::UtilizationCap);
        }
        Ok(applied)
    }

    fn pays(&self, deal: &Deal, made: &[Applied]) -> Result<(), Rejection> {
        let facts = self.cluster.facts;
        let gain: f64 = made.iter().map(|applied| applied.gain).sum();
        if gain <= made.iter().map(Applied::stake).sum::<f64>() * ROUNDING * ROUNDING.sqrt() {
            return Err(Rejection::NoGain);
        }
        let (mut saved_seconds, mut penalty_seconds) = (0.0, 0.0);
        for (page_move, applied) in deal.iter().zip(made) {
            // Heat is trusted to last for as long as it was measured. A few requests in a quiet
            // hour are no evidence of where the volume's busy hours go.
            let volume = &facts.volumes[page_move.page.volume];
            let watched = facts.snapshot.volumes[page_move.page.volume].watched_seconds;
            let seconds = (facts.policy.heat_window_seconds)
                .min(facts.policy.payback_horizon_seconds)
                .min(watched.unwrap_or(f64::INFINITY));
            let evidence = (volume.heat.requests() / volume.mean.requests()).min(1.0);
            saved_seconds +=
                applied.gain * seconds * if applied.gain > 0.0 { evidence } else { 1.0 };
            for (drive, before) in &applied.touched {
                let direction = if *drive == page_move.to { Direction::In } else { Direction::Out };
                penalty_seconds +=
                    cost::per_byte(facts, *drive, before, direction).1 * facts.page_bytes as f64;
            }
        }
        if facts.counts_cost() && saved_seconds <= penalty_seconds {
            Err(Rejection::NoPayback)
        } else {
            Ok(())
        }
    }

    fn book(&mut self, deal: Deal) -> Result<(), Rejection> {
        let opens_step = |page_move: &&PageMove| {
            self.batches
                .get(&page_move.batch())
                .is_none_or(|pages| pages.is_multiple_of(MAX_STEP_PAGES))
        };
        let steps = deal.iter().filter(opens_step).count();
        if steps > self.steps_left || deal.len() > self.pages_left {
            self.has_more = true;
            return Err(if steps > self.steps_left {
                Rejection::StepLimit
            } else {
                Rejection::ByteLimit
            });
        }
        self.steps_left -= steps;
        self.pages_left -= deal.len();
        self.has_more |= self.pages_left == 0;
        for page_move in &deal {
            *self.batches.entry(page_move.batch()).or_default() += 1;
            self.moved.insert((page_move.page.volume, page_move.page.page.index));
            self.freed_bytes[page_move.page.drive][page_move.stage as usize] +=
                self.cluster.facts.page_bytes;
            self.has_more |= page_move.stage == Stage::Refill;
        }
        self.deals.push(deal);
        Ok(())
    }

    /// Notes why a page was not moved to a drive, unless that reason has an example already.
    pub fn note(&mut self, page: Candidate, to: usize, reason: Rejection) {
        if self.rejected.iter().any(|rejected| rejected.reason == reason) {
            return;
        }
        let facts = self.cluster.facts;
        let mut layout = self.cluster.layouts[page.volume].clone();
        PageMove { page, to, stage: Stage::Promote, goes_home: false }.apply(facts, &mut layout);
        let applied = self.cluster.apply(vec![(page.volume, layout)]);
        let (index, volume) = (page.page.index, facts.volume_name(page.volume));
        let candidate = format!("promote page {index} of {volume} to {}", facts.drive_name(to));
        self.rejected.push(Rejected {
            candidate,
            gain_ms: facts.milliseconds(applied.gain),
            reason,
        });
        self.cluster.undo(applied);
    }
}
