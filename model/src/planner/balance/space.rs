//! Moves homes off drives that are filling up, and onto emptier drives of the same tier.
//!
//! Such a step need not gain any speed, and may lose a little. Two rules keep data from moving back
//! and forth. Every step leaves both of its drives emptier than the fuller one was, so no series of
//! these steps returns to where it began. And the planner tries the next round on the result, and
//! leaves out the steps which that round would undo.

use super::exchange::{Exchange, Part};
use crate::plan::{Aim, MAX_SLOWDOWN_FOR_SPACE, Rejected, Rejection, Work};
use crate::planner::cluster::{Cluster, ROUNDING, Space};
use crate::planner::draft::{Draft, Limits};
use crate::planner::index::{DriveIndex, IndexVec};
use crate::planner::layout::Piece;
use crate::planner::noise::CALM_UTILIZATION;
use crate::policy::Strategy;

/// A drive that is fuller than this is filling up. No step takes its target past it.
const FILLING: f64 = 0.85;
/// A drive is lopsided if it is fuller than this,
const HALF_FULL: f64 = 0.5;
/// and another drive of its tier is emptier by this much.
const LOPSIDED_GAP: f64 = 0.25;
/// A target ends at least this much emptier than its source was. The distance from
/// [`LOPSIDED_GAP`] is the hysteresis.
const LEAST_GAP: f64 = 0.1;
/// A small request may take this many times as long on the target as it did on the source.
const MAX_REQUEST_RATIO: f64 = 2.0;
/// Load has no say in how data is spread over drives that are less busy than this.
const QUIET_UTILIZATION: f64 = 0.2;
/// The share by which a step off a lopsided drive may raise the response on two such drives.
const QUIET_SLOWDOWN: f64 = 0.05;
/// The same on busier drives, which balancing for speed may have filled unevenly on purpose.
const BUSY_SLOWDOWN: f64 = 0.002;

/// A volume's pages stay put while its move is queued, so the queue of each drive is kept short.
const MAX_STEPS_PER_DRIVE: usize = 16;
/// How many of the fullest drives one round looks at.
const MAX_SOURCES: usize = 256;
/// How many of a tier's emptiest drives are tried, beside those of the source's node.
const MAX_TARGETS: usize = 16;
/// How many moves are appraised in full for one step.
const TRIES_PER_STEP: usize = 32;
/// How often other moves are tried in place of one that would be undone. After that, fewer are.
const MAX_RETRIES: usize = 3;
/// How many drives a plan lists as stuck.
const MAX_NOTES: usize = 3;

/// Adds moves for space to a draft, and says why the fullest drives that are filling up get none.
pub(in crate::planner) fn make_room(draft: &mut Draft) -> Vec<Rejected> {
    let facts = draft.cluster.facts;
    // The baselines stay the published methods, and a hypothetical plan shows only what is fastest.
    if !facts.counts_cost() || facts.policy.strategy != Strategy::Default {
        return Vec::new();
    }
    if sources(&draft.cluster).is_empty() {
        return Vec::new();
    }
    let (mut most_moves, mut barred, mut undone) = (usize::MAX, Vec::new(), None);
    loop {
        let mut relief = Relief::of(draft.clone(), most_moves, &barred);
        let Some(position) = relief.first_undone(&draft.cluster) else {
            let notes = Vec::from_iter(undone.into_iter().chain(relief.notes));
            *draft = relief.draft;
            draft.stuck_relief = notes.first().cloned();
            return notes;
        };
        if barred.len() >= MAX_RETRIES {
            most_moves = relief.moves.len() / 2;
        }
        let made = relief.moves.swap_remove(position);
        barred.push(made.part);
        undone.get_or_insert(made.if_undone);
    }
}

/// The drives that may be filling up or lopsided, fullest first.
fn sources(cluster: &Cluster) -> Vec<DriveIndex> {
    let drives = cluster.drives.indices().filter(|&drive| {
        cluster.facts.refusal(drive, &[]).is_none() && used_share(cluster, drive) > HALF_FULL
    });
    let mut sources = Vec::from_iter(drives.map(|drive| (kept_share(cluster, drive), drive)));
    sources.retain(|&(share, _)| share > HALF_FULL);
    sources.sort_by(|a, b| b.0.total_cmp(&a.0));
    sources.into_iter().take(MAX_SOURCES).map(|(_, drive)| drive).collect()
}

fn share(cluster: &Cluster, drive: DriveIndex, bytes: i128) -> f64 {
    bytes as f64 / cluster.facts.snapshot.drives[drive].capacity_bytes.max(1) as f64
}

/// The share of a drive that is in use. This is how full a target is.
fn used_share(cluster: &Cluster, drive: DriveIndex) -> f64 {
    1.0 - share(cluster, drive, cluster.drives[drive].stats.free_bytes)
}

/// The same without promoted pages, which are meant to fill a drive. This is how full a source is.
fn kept_share(cluster: &Cluster, drive: DriveIndex) -> f64 {
    let facts = cluster.facts;
    let kept = cluster.drives[drive].volumes.iter().filter_map(|&volume| {
        let layout = &cluster.layouts[volume];
        let position = layout.position(drive)?;
        let is_promoted =
            position >= layout.stripes && facts.tier_of(drive) < facts.tier_of(layout.owner());
        (!is_promoted).then(|| layout.pieces[position].bytes())
    });
    // A volume whose owner has not reported counts with its whole size, which the drive belies.
    share(cluster, drive, kept.sum()).min(used_share(cluster, drive))
}

/// About what a small request takes on a drive, with its wait.
fn request_seconds(cluster: &Cluster, drive: DriveIndex) -> f64 {
    let idle = (1.0 - cluster.drives[drive].stats.mean_utilization).max(0.02);
    cluster.facts.drives[drive].request_seconds / idle
}

/// A move that might make room.
struct Candidate {
    exchange: Exchange,
    /// What rules it out, as far as that shows without trying it.
    obstacle: Option<Rejection>,
    adds_node: bool,
    /// How much it raises the objective for each byte, or zero if it does not.
    loss_per_byte: f64,
    /// How full it leaves the fuller of its two drives.
    fullest: f64,
}

/// A move that is in the draft.
struct Made {
    part: Part,
    source: DriveIndex,
    loses_speed: bool,
    if_undone: Rejected,
}

/// One try at adding moves to a draft.
struct Relief<'a> {
    draft: Draft<'a>,
    moves: Vec<Made>,
    notes: Vec<Rejected>,
    /// The parts that have moved, or whose move would be undone.
    barred: Vec<Part>,
    /// How many more steps each drive may take part in.
    steps_left: IndexVec<DriveIndex, usize>,
    /// The most that clients' mean response may come to.
    ceiling_ms: f64,
}

impl<'a> Relief<'a> {
    /// Adds up to `most_moves` moves, of other parts than the `barred`. Drives whose homes are
    /// changing already are left until that is over.
    fn of(draft: Draft<'a>, most_moves: usize, barred: &[Part]) -> Self {
        let facts = draft.cluster.facts;
        let mut steps_left = (draft.rearranged)
            .map_indices(|drive| if draft.rearranged[drive] { 0 } else { MAX_STEPS_PER_DRIVE });
        for task in &facts.snapshot.in_flight {
            if let Work::MoveHome { from, to } = &task.work {
                from.iter().chain(to).for_each(|name| steps_left[facts.drive(name)] = 0);
            }
        }
        let ceiling_ms = draft.response_ms() * (1.0 + MAX_SLOWDOWN_FOR_SPACE);
        let (sources, barred) = (sources(&draft.cluster), barred.to_vec());
        let mut relief =
            Self { draft, moves: Vec::new(), notes: Vec::new(), barred, steps_left, ceiling_ms };
        sources.into_iter().for_each(|source| relief.relieve(source, most_moves));
        relief
    }

    /// Moves homes off a drive while that helps, until there are `most_moves` in all.
    fn relieve(&mut self, source: DriveIndex, most_moves: usize) {
        let mut gap = LOPSIDED_GAP;
        while self.moves.len() < most_moves && self.steps_left[source] > 0 {
            let fill = kept_share(&self.draft.cluster, source);
            let is_filling = fill > FILLING;
            if self.draft.left.steps == 0 && self.notes.len() >= MAX_NOTES {
                return;
            }
            let candidates =
                self.candidates(source, fill, if is_filling { LEAST_GAP } else { gap });
            let mut first_refusal = None;
            let has_moved = candidates.iter().take(TRIES_PER_STEP).any(|candidate| {
                let outcome = candidate.obstacle.map_or_else(|| self.take(candidate, fill), Err);
                outcome
                    .map_err(|why| first_refusal.get_or_insert((candidate.exchange, why)))
                    .is_ok()
            });
            if !has_moved {
                if let Some((exchange, reason)) = first_refusal
                    && is_filling
                    && self.notes.len() < MAX_NOTES
                {
                    let note = self.rejected(exchange, reason);
                    self.notes.push(note);
                }
                return;
            }
            gap = LEAST_GAP;
        }
    }

    /// The moves to drives that are emptier than `fill` by `gap`, best first. Those that only have
    /// to wait come next, so that a plan names a wait if there is one.
    fn candidates(&self, source: DriveIndex, fill: f64, gap: f64) -> Vec<Candidate> {
        let (cluster, facts) = (&self.draft.cluster, self.draft.cluster.facts);
        let mut targets = facts.tiers[facts.tier_of(source)].clone();
        targets.retain(|&to| {
            self.steps_left[to] > 0
                && facts.refusal(to, &[]).is_none()
                && used_share(cluster, to) < fill - gap
        });
        targets.sort_by(|&a, &b| used_share(cluster, a).total_cmp(&used_share(cluster, b)));
        let far = targets.split_off(MAX_TARGETS.min(targets.len()));
        targets.extend(far.into_iter().filter(|&to| facts.node_of(to) == facts.node_of(source)));

        let mut parts = Vec::from_iter(Part::all_on(cluster, source));
        parts.retain(|part| part.piece(cluster).bytes() > 0 && !self.barred.contains(part));
        parts.sort_unstable();
        let moves = parts.into_iter().flat_map(|part| targets.iter().map(move |&to| (part, to)));
        let mut candidates = Vec::from_iter(moves.map(|(part, to)| self.candidate(part, to, fill)));
        let rank = |it: &Candidate| {
            let is_wait = |why| matches!(why, Rejection::Unmeasured | Rejection::Settling);
            let class = it.obstacle.map(|why| !is_wait(why));
            (class, it.adds_node, it.loss_per_byte, it.fullest)
        };
        candidates.sort_by(|a, b| {
            let (a, b) = (rank(a), rank(b));
            (a.0, a.1).cmp(&(b.0, b.1)).then(a.2.total_cmp(&b.2)).then(a.3.total_cmp(&b.3))
        });
        candidates
    }

    fn candidate(&self, part: Part, to: DriveIndex, fill: f64) -> Candidate {
        let (cluster, facts) = (&self.draft.cluster, self.draft.cluster.facts);
        let (exchange, from) = (Exchange { part, to, partner: None }, part.drive(cluster));
        let (bytes, volume) = (part.piece(cluster).bytes(), &facts.volumes[part.volume]);
        let target_fill = used_share(cluster, to) + share(cluster, to, bytes);
        let layout = &cluster.layouts[part.volume];
        let stays = |(position, piece): (usize, &Piece)| {
            position != part.position && facts.node_of(piece.drive) == facts.node_of(from)
        };
        let adds_node = !layout.depends_on(facts, facts.node_of(to))
            && layout.pieces.iter().enumerate().any(stays);
        let is_settling = volume.settling || part.is_on_settling_drive(cluster);
        let obstacle = (target_fill > FILLING.min(fill - LEAST_GAP))
            .then_some(Rejection::NoRelief)
            .or_else(|| exchange.refusal(cluster))
            .or((adds_node && fill <= FILLING).then_some(Rejection::AddsNode))
            .or(volume.held)
            .or(is_settling.then_some(Rejection::Settling));
        let stake = cluster.drives[from].stats.outstanding + cluster.drives[to].stats.outstanding;
        let loss =
            if obstacle.is_none() { -exchange.gain(cluster) - stake * ROUNDING } else { 0.0 };
        Candidate {
            exchange,
            obstacle,
            adds_node,
            loss_per_byte: loss.max(0.0) / bytes as f64,
            fullest: target_fill.max(fill - share(cluster, from, bytes)),
        }
    }

    /// Adds a move off a drive that is `fill` full, unless it slows hosts too much or passes a limit.
    fn take(&mut self, candidate: &Candidate, fill: f64) -> Result<(), Rejection> {
        let (exchange, cluster) = (candidate.exchange, &mut self.draft.cluster);
        let (from, to, proposal) =
            (exchange.part.drive(cluster), exchange.to, exchange.proposal(cluster));
        let most_seconds = MAX_REQUEST_RATIO * request_seconds(cluster, from);
        let most_utilization = cluster.peak_utilization(to).max(CALM_UTILIZATION);
        let is_quiet =
            [from, to].iter().all(|&it| cluster.peak_utilization(it) < QUIET_UTILIZATION);
        let (allowance, state) = match fill > FILLING {
            true => (MAX_SLOWDOWN_FOR_SPACE, "is filling up"),
            false => {
                let allowance = if is_quiet { QUIET_SLOWDOWN } else { BUSY_SLOWDOWN };
                (allowance, "is fuller than others of its tier")
            }
        };
        let used = |cluster: &Cluster| [from, to].map(|it| 100.0 * used_share(cluster, it));
        let before = used(cluster);

        let applied = cluster.attempt(proposal.change.clone(), Space::Unreserved)?;
        let after = used(cluster);
        let is_mild = -applied.gain <= allowance * applied.stake()
            && cluster.peak_utilization(to) <= most_utilization
            && request_seconds(cluster, to) <= most_seconds;
        cluster.undo(applied);
        if !is_mild || self.draft.response_with(proposal.change.clone()).client_ms > self.ceiling_ms
        {
            return Err(Rejection::Slows);
        }

        let (facts, if_undone) =
            (self.draft.cluster.facts, self.rejected(exchange, Rejection::Undone));
        let step = self.draft.push(proposal)?;
        let (source, target) = (facts.drive_name(from), facts.drive_name(to));
        step.aim = Aim::Space;
        step.reason = format!(
            "{source} {state}. It goes from {:.0}% to {:.0}% full, and {target} from {:.0}% to \
             {:.0}%. {}",
            before[0], after[0], before[1], after[1], step.reason
        );
        [from, to].into_iter().for_each(|drive| self.steps_left[drive] -= 1);
        self.barred.push(exchange.part);
        let loses_speed = candidate.loss_per_byte > 0.0;
        self.moves.push(Made { part: exchange.part, source: from, loses_speed, if_undone });
        Ok(())
    }

    fn rejected(&mut self, exchange: Exchange, reason: Rejection) -> Rejected {
        let cluster = &self.draft.cluster;
        let percent = 100.0 * used_share(cluster, exchange.part.drive(cluster));
        Rejected {
            candidate: format!(
                "{}, off a drive that is {percent:.0}% full",
                exchange.describe(cluster)
            ),
            wait_seconds: cluster.facts.wait_seconds(exchange.part.volume, reason),
            gain_ms: self.draft.gain_ms(exchange.change(cluster)),
            reason,
        }
    }

    /// The position of the first move that the next round would take back. A move that loses speed
    /// counts as taken back also if its source would be as full again as at the `start`.
    fn first_undone(&self, start: &Cluster) -> Option<usize> {
        if self.moves.is_empty() {
            return None;
        }
        let mut later = self.draft.clone();
        later.rearranged.fill(false);
        later.left = Limits { steps: start.facts.policy.max_steps, ..Limits::NONE };
        super::extend(&mut later);
        let is_refilled = |made: &Made| {
            made.loses_speed
                && kept_share(&later.cluster, made.source) >= kept_share(start, made.source)
        };
        let is_back = |made: &Made, cluster: &Cluster| made.part.drive(cluster) == made.source;
        let for_speed =
            self.moves.iter().position(|it| is_back(it, &later.cluster) || is_refilled(it));
        for_speed.or_else(|| {
            later.rearranged.fill(false);
            let evened = Self::of(later, usize::MAX, &[]).draft.cluster;
            self.moves.iter().position(|made| is_back(made, &evened))
        })
    }
}
