//! Moves pages with the operations that an agent uses, one page at a time for each volume.
//!
//! A move writes the target's label, copies chunk by chunk, reads the target back, seals its
//! label, commits the page map, and clears the source's label. A chunk that a host writes while
//! it is under way is copied again at host priority, with its writers locked out. A later write
//! goes to both slots, and its chunk is verified against the source.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;

use super::hardware::{Caller, Class, Hardware, Operation};
use super::placement::{Placement, SlotAddress};
use crate::outcome::Meter;
use crate::recording::Piece;

/// The most pages that a node moves at once, as in the agent.
const MAX_NODE_MOVES: usize = 4;
/// A commit of the page map, which is on none of the simulated drives.
const COMMIT: Duration = Duration::from_millis(2);

/// One dispatched step.
pub(super) struct Job {
    pub volume: u32,
    /// The pages that are still to move, the one under way included.
    pub pages: VecDeque<u32>,
    /// Their new drive, or `None` for their home.
    pub to: Option<u16>,
    /// The numbers of the jobs that must end first.
    pub waits_for: Vec<u64>,
}

/// The operation that a move waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Reserve,
    Read,
    Write,
    Reread,
    Rewrite,
    Verify,
    /// This many of the two reads that compare a rewritten chunk.
    Compare(u8),
    Seal,
    Commit,
    Release,
}

struct Move {
    job: u64,
    page: u32,
    source: SlotAddress,
    target: SlotAddress,
    stage: Stage,
    chunk: u32,
    copied_chunks: u32,
    /// For each chunk, whether a host has written it since its copy began.
    written: Vec<bool>,
    /// Writes to the locked chunk, each with its request.
    locked_out: Vec<(Piece, u32)>,
}

/// Where a host's write goes, given the move under way.
pub(super) enum WriteRoute {
    Direct,
    /// The write also goes to this slot.
    Mirror(SlotAddress),
    /// The copier holds the write until it unlocks the chunk.
    Wait,
}

pub(super) struct Copier {
    /// The unfinished jobs by number.
    pub jobs: BTreeMap<u64, Job>,
    pub next_job: u64,
    /// For each volume.
    moves: Vec<Option<Move>>,
    /// For each node, how many moves it runs.
    running: Vec<usize>,
}

impl Copier {
    pub fn new(placement: &Placement) -> Self {
        Self {
            jobs: BTreeMap::new(),
            next_job: 0,
            moves: placement.owners.iter().map(|_| None).collect(),
            running: vec![0; placement.nodes.len()],
        }
    }

    /// Adds a job, which [`Self::start_moves`] starts.
    pub fn assign(&mut self, job: Job) {
        self.jobs.insert(self.next_job, job);
        self.next_job += 1;
    }

    pub fn note_write(&mut self, volume: u32, piece: Piece, request: u32) -> WriteRoute {
        let Some(under_way) = &mut self.moves[volume as usize] else { return WriteRoute::Direct };
        if under_way.page != piece.page || under_way.stage == Stage::Release {
            return WriteRoute::Direct;
        }
        let chunk = piece.offset_in_page / CHUNK_BYTES;
        let is_locked =
            matches!(under_way.stage, Stage::Reread | Stage::Rewrite | Stage::Compare(_));
        if is_locked && chunk == under_way.chunk {
            under_way.locked_out.push((piece, request));
            return WriteRoute::Wait;
        }
        under_way.written[chunk as usize] = true;
        if chunk < under_way.copied_chunks {
            WriteRoute::Mirror(under_way.target)
        } else {
            WriteRoute::Direct
        }
    }

    /// Starts a move for every job that may run. Jobs take a node's free turns from `first` on,
    /// so that they share them evenly.
    pub fn start_moves(&mut self, first: u64, placement: &mut Placement, hardware: &mut Hardware) {
        loop {
            let is_ready = |job: &Job| {
                self.running[usize::from(placement.owners[job.volume as usize])] < MAX_NODE_MOVES
                    && self.moves[job.volume as usize].is_none()
                    && job.waits_for.iter().all(|earlier| !self.jobs.contains_key(earlier))
            };
            let mut in_turn = self.jobs.range(first..).chain(self.jobs.range(..first));
            let Some((&number, job)) = in_turn.find(|(_, job)| is_ready(job)) else { return };
            let (volume, next) = (job.volume, job.pages.front().copied());
            let reserved = next.and_then(|page| {
                Some((page, placement.reserve(job.to.unwrap_or_else(|| placement.home_of(page)))?))
            });
            // A job also ends if new pages have filled its target.
            let Some((page, target)) = reserved else {
                self.jobs.remove(&number);
                continue;
            };
            hardware.submit(placement.label(volume, target));
            self.running[usize::from(placement.owners[volume as usize])] += 1;
            self.moves[volume as usize] = Some(Move {
                job: number,
                page,
                source: placement.places[page as usize],
                target,
                stage: Stage::Reserve,
                chunk: 0,
                copied_chunks: 0,
                written: vec![false; placement.recording.page_size().chunks() as usize],
                locked_out: Vec::new(),
            });
        }
    }

    /// Takes a volume's move on from the operation or the pause that has just ended.
    pub fn proceed(
        &mut self,
        volume: u32,
        placement: &mut Placement,
        hardware: &mut Hardware,
        meter: &mut Meter,
    ) -> Progress {
        let mut progress = Progress::default();
        let Some(under_way) = &mut self.moves[volume as usize] else { return progress };
        let Move { job, page, source, target, stage, .. } = *under_way;
        if matches!(stage, Stage::Rewrite | Stage::Compare(1)) {
            progress.unlocked = std::mem::take(&mut under_way.locked_out);
        }
        if stage == Stage::Commit {
            let left = std::mem::replace(&mut placement.places[page as usize], target);
            assert_eq!(left, source, "a page changed slot during its move");
            progress.moved = Some(page);
            let is_promotion = placement.tier_of(target.drive) < placement.tier_of(source.drive);
            meter.moved(
                hardware.now_nanos(),
                placement.recording.page_size().bytes(),
                is_promotion,
            );
            self.jobs.entry(job).and_modify(|job| _ = job.pages.pop_front());
        }
        if stage == Stage::Release {
            placement.release(source);
            self.moves[volume as usize] = None;
            self.running[usize::from(placement.owners[volume as usize])] -= 1;
            self.start_moves(job + 1, placement, hardware);
        } else {
            under_way.stage = under_way.next_stage();
            under_way.begin_stage(volume, placement, hardware);
        }
        progress
    }
}

/// What a step of a move means for others.
#[derive(Default)]
pub(super) struct Progress {
    /// The page has changed place.
    pub moved: Option<u32>,
    /// These writes may go ahead.
    pub unlocked: Vec<(Piece, u32)>,
}

impl Move {
    fn next_stage(&mut self) -> Stage {
        let was_written = self.written[self.chunk as usize];
        let is_last = self.chunk as usize + 1 == self.written.len();
        match self.stage {
            Stage::Reserve => Stage::Read,
            Stage::Read | Stage::Write if was_written => Stage::Reread,
            Stage::Read => Stage::Write,
            Stage::Reread => Stage::Rewrite,
            Stage::Write | Stage::Rewrite => {
                self.copied_chunks += 1;
                self.chunk = if is_last { 0 } else { self.chunk + 1 };
                if is_last { Stage::Verify } else { Stage::Read }
            }
            Stage::Verify if was_written => Stage::Compare(2),
            Stage::Compare(2) => Stage::Compare(1),
            Stage::Verify | Stage::Compare(_) if is_last => Stage::Seal,
            Stage::Verify | Stage::Compare(_) => {
                self.chunk += 1;
                Stage::Verify
            }
            Stage::Seal => Stage::Commit,
            Stage::Commit | Stage::Release => Stage::Release,
        }
    }

    fn begin_stage(&mut self, volume: u32, placement: &Placement, hardware: &mut Hardware) {
        if matches!(self.stage, Stage::Read | Stage::Reread) {
            self.written[self.chunk as usize] = false;
        }
        let read = |place, class| Operation {
            class,
            ..placement.read(
                Caller::Copier(volume),
                volume,
                place,
                self.chunk * CHUNK_BYTES,
                CHUNK_BYTES,
            )
        };
        let write = |class| Operation { write: true, ..read(self.target, class) };
        let checksum = |place, class| Operation { has_payload: false, ..read(place, class) };
        match self.stage {
            Stage::Read => hardware.submit(read(self.source, Class::Copy)),
            Stage::Write => hardware.submit(write(Class::Copy)),
            Stage::Reread => hardware.submit(read(self.source, Class::UrgentCopy)),
            Stage::Rewrite => hardware.submit(write(Class::UrgentCopy)),
            Stage::Verify => hardware.submit(checksum(self.target, Class::Copy)),
            Stage::Compare(2) => {
                hardware.submit(checksum(self.source, Class::UrgentCopy));
                hardware.submit(checksum(self.target, Class::UrgentCopy));
            }
            Stage::Compare(_) => {}
            Stage::Reserve | Stage::Seal => hardware.submit(placement.label(volume, self.target)),
            Stage::Commit => hardware.pause(volume, COMMIT),
            Stage::Release => hardware.submit(placement.label(volume, self.source)),
        }
    }
}
