//! One round of tiering: a scratch copy of the cluster, to which a policy offers move sets.
//!
//! A round accepts a move set only if each move keeps every constraint and the set pays by the
//! policy's measure. It never moves a page twice.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Candidate, MAX_STEP_PAGES, payback};
use crate::ids::PageIndex;
use crate::plan::{Aim, Rejection, Work};
use crate::planner::cluster::{Applied, Cluster, ROUNDING, Space};
use crate::planner::cost::{Direction, PageCopy};
use crate::planner::facts::Facts;
use crate::planner::index::{DriveIndex, IndexVec, NodeIndex, VolumeIndex};
use crate::planner::layout::Layout;
use crate::policy::Tiering;
use crate::snapshot::{Locality, Page};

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
    pub to: DriveIndex,
    pub stage: Stage,
    pub aim: Aim,
    goes_home: bool,
}

/// The moves that share a step: their stage, their volume, and their target unless it is home.
type Batch = (Stage, VolumeIndex, Option<DriveIndex>);

impl PageMove {
    pub fn batch(&self) -> Batch {
        (self.stage, self.page.volume, (!self.goes_home).then_some(self.to))
    }

    pub fn apply(&self, facts: &Facts, layout: &mut Layout) {
        self.page.move_in(facts, layout, self.to);
    }
}

/// A promotion that was refused.
#[derive(Debug, Clone, Copy)]
pub(super) struct RefusedMove {
    pub page: Candidate,
    pub to: DriveIndex,
    pub reason: Rejection,
    pub wait_seconds: Option<f64>,
}

/// Page moves that are worth making together.
pub(super) type MoveSet = Vec<PageMove>;

/// For each volume, whether it is in the set.
type VolumeSet = IndexVec<VolumeIndex, bool>;

pub(super) struct Round<'a> {
    pub facts: &'a Facts<'a>,
    pub cluster: Cluster<'a>,
    pub move_sets: Vec<MoveSet>,
    /// The first promotion that was refused for each reason.
    pub refused_moves: Vec<RefusedMove>,
    /// How much longer the reason for refusing the last move set holds, if it passes by itself.
    wait_seconds: Option<f64>,
    pub pages_left: usize,
    /// The pairs of a volume and a node that the volume's pages are leaving.
    pub leaving: FxHashSet<(VolumeIndex, NodeIndex)>,
    /// For each volume, how many more of its pages this round may move.
    allowances: IndexVec<VolumeIndex, usize>,
    /// For each drive, the bytes that tiering has copied to it within a day, or is about to.
    written_bytes: IndexVec<DriveIndex, u64>,
    steps_left: usize,
    batches: FxHashMap<Batch, usize>,
    moved: FxHashSet<(VolumeIndex, PageIndex)>,
    /// For each drive, the bytes that each stage frees on it.
    freed_bytes: IndexVec<DriveIndex, [i128; 3]>,
}

impl<'a> Round<'a> {
    pub fn new(
        cluster: Cluster<'a>,
        steps: usize,
        pages: usize,
        allowances: IndexVec<VolumeIndex, usize>,
    ) -> Self {
        Self {
            facts: cluster.facts,
            allowances,
            written_bytes: written_bytes(cluster.facts),
            freed_bytes: cluster.drives.map_indices(|_| [0; 3]),
            cluster,
            move_sets: Vec::new(),
            refused_moves: Vec::new(),
            wait_seconds: None,
            pages_left: pages,
            leaving: FxHashSet::default(),
            steps_left: steps,
            batches: FxHashMap::default(),
            moved: FxHashSet::default(),
        }
    }

    /// The snapshot's pages on online drives, of the volumes that `wanted` picks.
    /// With `away_only`, just those that are off their homes.
    pub fn pages<'t>(
        &'t self,
        wanted: &'t VolumeSet,
        away_only: bool,
    ) -> impl Iterator<Item = Candidate> + use<'t, 'a> {
        let volumes = wanted.indices().filter(|&volume| wanted[volume]);
        volumes.flat_map(move |volume| self.pages_of(volume, away_only))
    }

    /// [`Self::pages`] for one volume.
    pub fn pages_of(&self, index: VolumeIndex, away_only: bool) -> impl Iterator<Item = Candidate> {
        let (facts, layout) = (self.facts, &self.cluster.layouts[index]);
        let volume = &facts.snapshot.volumes[index];
        let groups = volume.pages.iter().map(|g| (volume.away_drive(g).map(|d| facts.drive(d)), g));
        let groups = groups.filter(move |(away, _)| {
            away.map_or(!away_only, |drive| facts.snapshot.drives[drive].online)
        });
        groups.flat_map(move |(away, group)| {
            group.pages.iter().map(move |&page| Candidate {
                volume: index,
                drive: away.unwrap_or_else(|| layout.home_of(page.index)),
                page,
                rank: page.reads + page.writes,
            })
        })
    }

    /// The pages that have a visit and that the snapshot does not list, for they are cold and at home.
    pub fn unlisted_pages(&self, wanted: &VolumeSet) -> Vec<Candidate> {
        let (facts, mut unlisted) = (self.facts, Vec::new());
        for volume in wanted.indices().filter(|&v| wanted[v] && !facts.volumes[v].visits.is_empty())
        {
            let mut visits = facts.volumes[volume].visits.clone();
            for page in facts.snapshot.volumes[volume].pages.iter().flat_map(|group| &group.pages) {
                visits.remove(&page.index);
            }
            unlisted.extend(visits.into_keys().map(|index| Candidate {
                volume,
                drive: self.cluster.layouts[volume].home_of(index),
                page: Page { index, ..Page::default() },
                rank: 0.0,
            }));
        }
        unlisted
    }

    /// How long it takes to bring one page home to a volume, and to take another from there.
    pub fn exchange_seconds(&self, volume: VolumeIndex) -> f64 {
        let (facts, home) = (self.facts, self.cluster.layouts[volume].owner());
        let stats = &self.cluster.drives[home].stats;
        let seconds = |direction| PageCopy::of(facts, home, stats, direction).seconds(facts, home);
        seconds(Direction::In) + seconds(Direction::Out)
    }

    /// The volumes whose pages may move. A volume that has not been watched for long keeps its
    /// home but may move pages, because each page's sightings say how sure its heat is.
    pub fn movable(&self) -> VolumeSet {
        self.facts.volumes.iter().map(|volume| blocker(volume.held).is_none()).collect()
    }

    /// The most pages that the round can still move.
    pub fn max_moves(&self) -> usize {
        let allowed = self.allowances.iter().fold(0usize, |sum, &more| sum.saturating_add(more));
        allowed.min(self.pages_left)
    }

    /// Whether a volume has all the moves that one round gives it.
    pub fn is_at_allowance(&self, volume: VolumeIndex) -> bool {
        self.allowances[volume] == 0
    }

    /// Whether a step is left, or the volume has one that a page might join.
    pub fn can_have_step(&self, volume: VolumeIndex) -> bool {
        self.steps_left > 0 || self.batches.keys().any(|&(_, of, _)| of == volume)
    }

    /// The fraction of its daily write budget that a drive would have spent with one more page.
    pub fn budget_spent(&self, drive: DriveIndex) -> f64 {
        let facts = self.facts;
        let bytes = self.written_bytes[drive] as f64 + facts.page_bytes as f64;
        if facts.counts_cost() { bytes / facts.policy.daily_write_budget_bytes as f64 } else { 0.0 }
    }

    pub fn has_budget(&self, drive: DriveIndex) -> bool {
        self.budget_spent(drive) <= 1.0
    }

    /// Whether this round has moved the page already.
    pub fn has_moved(&self, page: &Candidate) -> bool {
        self.moved.contains(&(page.volume, page.page.index))
    }

    /// The drive of its volume's home on which a page belongs.
    pub fn home_of(&self, page: &Candidate) -> DriveIndex {
        self.cluster.layouts[page.volume].home_of(page.page.index)
    }

    /// Why a drive may hold none of a volume's pages.
    pub fn volume_refusal(&self, volume: VolumeIndex, drive: DriveIndex) -> Option<Rejection> {
        let (facts, layout) = (self.facts, &self.cluster.layouts[volume]);
        let shared = self.cluster.sibling_refusal(volume, drive);
        let volume = &facts.snapshot.volumes[volume];
        let tiers = if layout.is_home(drive) { &[] } else { volume.allowed_tiers.as_slice() };
        let remote = facts.node_of(drive) != facts.node_of(layout.owner());
        facts
            .refusal(drive, tiers)
            .or_else(|| facts.backing_refusal(layout, drive))
            .or((remote && volume.locality == Locality::Node).then_some(Rejection::Locality))
            .or(shared)
    }

    /// Why a drive may not hold a page, whatever its room.
    pub fn refusal(&self, page: &Candidate, drive: DriveIndex) -> Option<Rejection> {
        let layout = &self.cluster.layouts[page.volume];
        let other_stripe = layout.is_home(drive) && layout.home_of(page.page.index) != drive;
        (self.volume_refusal(page.volume, drive)).or(other_stripe.then_some(Rejection::SameStripe))
    }

    /// Whether a drive has a slot for a page by the time of a stage.
    pub fn has_slot(&self, drive: DriveIndex, stage: Stage) -> bool {
        let later: i128 = self.freed_bytes[drive][stage as usize + 1..].iter().sum();
        self.cluster.drives[drive].stats.free_bytes - later >= self.facts.page_bytes
    }

    /// Whether a promotion to a drive goes ahead of the demotion that makes its room.
    pub fn has_borrowed_headroom(&self, drive: DriveIndex) -> bool {
        self.freed_bytes[drive][Stage::Refill as usize] > 0
    }

    /// Whether a drive can keep a page: its home needs only a slot beside the spare one, and any
    /// other drive must also have its headroom and its own volumes' growth left.
    pub fn has_room(&self, page: &Candidate, drive: DriveIndex, stage: Stage) -> bool {
        let (facts, stats) = (self.facts, &self.cluster.drives[drive].stats);
        let left = if self.cluster.layouts[page.volume].is_home(drive) {
            stats.free_bytes - facts.drives[drive].spare_bytes
        } else {
            self.promotable_bytes(drive)
        };
        left >= facts.page_bytes && self.has_slot(drive, stage)
    }

    /// How many more pages a drive can take from volumes whose home is elsewhere.
    pub fn vacancies_on(&self, drive: DriveIndex) -> usize {
        (self.promotable_bytes(drive).max(0) / self.facts.page_bytes) as usize
    }

    fn promotable_bytes(&self, drive: DriveIndex) -> i128 {
        let facts = self.facts;
        let capacity = i128::from(facts.snapshot.drives[drive].capacity_bytes);
        let headroom = (capacity / SLOTS_PER_HEADROOM_SLOT).max(facts.page_bytes);
        self.cluster.drives[drive].stats.room_bytes - headroom
    }

    /// About what a page's requests would take on a drive. A drive that is already getting pages
    /// of the volume counts as faster, which keeps the steps few.
    pub fn delay_seconds(&self, page: &Candidate, drive: DriveIndex, stage: Stage) -> f64 {
        let facts = self.facts;
        let idle = (1.0 - self.cluster.peak_utilization(drive)).max(0.01);
        let network = facts.round_trip_seconds(self.cluster.layouts[page.volume].owner(), drive);
        let batched = self.batches.contains_key(&(stage, page.volume, Some(drive)));
        (facts.drives[drive].request_seconds / (idle * idle) + network)
            * if batched { 0.7 } else { 1.0 }
    }

    /// Makes the moves, in order, if together they are allowed and pay.
    pub fn offer(&mut self, moves: &[(Candidate, DriveIndex, Stage)]) -> Result<(), Rejection> {
        let is_foreseen = moves.iter().any(|(page, _, stage)| {
            *stage == Stage::Promote && self.facts.visit(page.volume, page.page.index).is_some()
        });
        self.offer_for(if is_foreseen { Aim::Readiness } else { Aim::Speed }, moves)
    }

    /// [`Self::offer`], where `aim` decides whether the moves must pay.
    pub fn offer_for(
        &mut self,
        aim: Aim,
        moves: &[(Candidate, DriveIndex, Stage)],
    ) -> Result<(), Rejection> {
        let move_set: MoveSet = (moves.iter())
            .map(|&(page, to, stage)| {
                let goes_home = self.cluster.layouts[page.volume].is_home(to);
                PageMove { page, to, stage, aim, goes_home }
            })
            .collect();
        let mut made = Vec::new();
        let verdict = move_set.iter().try_for_each(|page_move| {
            made.push(self.make(page_move)?);
            Ok(())
        });
        let verdict = verdict
            .and_then(|()| self.pays(aim, &move_set, &made))
            .and_then(|()| self.commit(move_set));
        if verdict.is_err() {
            made.into_iter().rev().for_each(|applied| self.cluster.undo(applied));
        }
        verdict
    }

    fn make(&mut self, page_move: &PageMove) -> Result<Applied, Rejection> {
        let (facts, PageMove { page, to, stage, .. }) = (self.facts, *page_move);
        blocker(facts.volumes[page.volume].held)
            .or_else(|| self.refusal(&page, to))
            .map_or(Ok(()), Err)?;
        if !self.has_slot(to, stage) {
            return Err(Rejection::NoRoom);
        }
        let mut layout = self.cluster.layouts[page.volume].clone();
        page_move.apply(facts, &mut layout);
        let is_fast = stage == Stage::Promote || facts.tier_of(to) < facts.tier_of(layout.owner());
        let applied = self.cluster.attempt(vec![(page.volume, layout)], Space::Free)?;
        if is_fast && self.cluster.peak_utilization(to) > facts.policy.utilization_cap {
            self.cluster.undo(applied);
            return Err(Rejection::UtilizationCap);
        }
        Ok(applied)
    }

    fn pays(&mut self, aim: Aim, move_set: &MoveSet, made: &[Applied]) -> Result<(), Rejection> {
        let facts = self.facts;
        let gain: f64 = made.iter().map(|applied| applied.gain).sum();
        let noise = made.iter().map(Applied::stake).sum::<f64>() * ROUNDING * ROUNDING.sqrt();
        match facts.policy.tiering {
            Tiering::Watermark => Ok(()),
            _ if aim == Aim::Safety => Ok(()),
            _ if aim == Aim::Speed && gain <= noise => Err(Rejection::NoGain),
            Tiering::Adaptive if facts.counts_cost() => payback::pays(self, move_set, made)
                .map_err(|(reason, wait_seconds)| {
                    self.wait_seconds = wait_seconds;
                    reason
                }),
            _ => Ok(()),
        }
    }

    fn commit(&mut self, move_set: MoveSet) -> Result<(), Rejection> {
        let opens_step = |page_move: &&PageMove| {
            self.batches
                .get(&page_move.batch())
                .is_none_or(|pages| pages.is_multiple_of(MAX_STEP_PAGES))
        };
        let steps = move_set.iter().filter(opens_step).count();
        if steps > self.steps_left {
            return Err(Rejection::StepLimit);
        } else if move_set.len() > self.pages_left {
            return Err(Rejection::ByteLimit);
        }
        self.steps_left -= steps;
        self.pages_left -= move_set.len();
        for page_move in &move_set {
            *self.batches.entry(page_move.batch()).or_default() += 1;
            let is_first = self.moved.insert((page_move.page.volume, page_move.page.page.index));
            assert!(is_first, "a round moves a page twice: {page_move:?}");
            assert_ne!(page_move.page.drive, page_move.to, "a page moves to its own drive");
            self.freed_bytes[page_move.page.drive][page_move.stage as usize] +=
                self.facts.page_bytes;
            let allowance = &mut self.allowances[page_move.page.volume];
            *allowance = allowance.saturating_sub(1);
            if !page_move.goes_home {
                let written = &mut self.written_bytes[page_move.to];
                *written = written.saturating_add(self.facts.page_bytes as u64);
            }
        }
        self.move_sets.push(move_set);
        Ok(())
    }

    /// Notes why a page was not moved to a drive, unless that reason has an example already.
    pub fn note_refusal(&mut self, page: Candidate, to: DriveIndex, reason: Rejection) {
        if self.refused_moves.iter().all(|note| note.reason != reason) {
            let wait_seconds = self.wait_seconds.filter(|_| reason == Rejection::Unproven);
            self.refused_moves.push(RefusedMove { page, to, reason, wait_seconds });
        }
    }
}

fn blocker(held: Option<Rejection>) -> Option<Rejection> {
    held.filter(|&why| why != Rejection::Unmeasured)
}

fn written_bytes(facts: &Facts) -> IndexVec<DriveIndex, u64> {
    let mut pages = facts.drives.map_indices(|_| 0u64);
    for group in facts.snapshot.volumes.iter().flat_map(|volume| &volume.pages) {
        if let Some(drive) = &group.drive {
            pages[facts.drive(drive)] += u64::from(group.arrived_in_day);
        }
    }
    for task in &facts.snapshot.in_flight {
        if let Work::MovePages { pages: moving, to: Some(drive) } = &task.work {
            pages[facts.drive(drive)] += moving.len() as u64;
        }
    }
    let bytes = pages.iter().map(|pages| pages.saturating_mul(facts.page_bytes as u64));
    let earlier = facts.snapshot.drives.iter().map(|drive| drive.promoted_bytes_in_day);
    bytes.zip(earlier).map(|(bytes, earlier)| bytes.saturating_add(earlier)).collect()
}
