//! What a copy costs: its bytes, its time, and the response time that it adds for hosts.
//!
//! An owner moves one page at a time. It labels a slot on the target, reads and writes chunk after
//! chunk, flushes the target and reads it back, seals the label, and clears the source's. So the
//! target works twice for each byte, and its copy budget is charged twice.

use super::cluster::{Applied, Cluster, DriveStats};
use super::facts::Facts;
use super::index::{DriveIndex, NodeIndex};
use crate::drive_model::{DriveModel, RequestCost};
use crate::io_scheduler::GUARANTEED_SHARE;
use crate::queueing::{Demand, Speed, seek_variance};
use crate::throttle::TokenBucket;
use crate::units::CHUNK_BYTES;

/// The bandwidth of a drive of which only a request rate is known.
const ASSUMED_BYTES_PER_SECOND: f64 = 200e6;
/// The commit of a page map, which is on none of the drives.
const COMMIT_SECONDS: f64 = 0.002;
/// A copy that takes this long is as likely to meet the forecast load as the present one.
const PRESENT_SECONDS: f64 = 300.0;
/// An agent moves this many pages at once.
const MOVES_PER_NODE: f64 = 4.0;
const CHUNK: f64 = CHUNK_BYTES as f64;

#[derive(Debug, Clone, Default)]
pub(super) struct CopyCost {
    pub bytes: u64,
    /// The time that the copy takes if nothing else is copied meanwhile.
    pub seconds: f64,
    /// The response time that the copy adds, summed over host requests.
    pub penalty_seconds: f64,
    /// One for each volume.
    pub tasks: Vec<TaskCost>,
}

/// Something that copies share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Shared {
    /// The time that hosts leave of a drive.
    Drive(DriveIndex),
    Budget(DriveIndex),
    /// A node's budget for copies over the network.
    Link(NodeIndex),
    /// A node's limit on concurrent page moves.
    Mover(NodeIndex),
}

/// One volume's copy.
#[derive(Debug, Clone, Default)]
pub(super) struct TaskCost {
    /// The time that the task takes if it runs alone.
    pub seconds: f64,
    /// For each shared resource, how long the task would need all of that resource.
    pub needs: Vec<(Shared, f64)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Out,
    In,
}

/// The cost to one drive of copying a page out of it, or into it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct PageCopy {
    /// The time until its chunks are read or written.
    transfer_seconds: f64,
    verify_seconds: f64,
    /// The time for labels and flushes.
    upkeep_seconds: f64,
    /// How long it takes of the time that hosts leave, beside other copies. Every chunk then seeks.
    crowded_seconds: f64,
    pub penalty_seconds: f64,
}

impl PageCopy {
    /// At the load of `stats`.
    pub fn of(facts: &Facts, drive: DriveIndex, stats: &DriveStats, direction: Direction) -> Self {
        let model = model(facts.drives[drive].speed);
        let hosts = stats.now.requests.max(0.0);
        let spare = match facts.is_saturated(drive) {
            true => GUARANTEED_SHARE,
            false => 1.0 - stats.now.utilization - facts.drives[drive].foreign,
        }
        .clamp(GUARANTEED_SHARE, 1.0);
        let chunks = f64::from(facts.snapshot.page_bytes.chunks());
        // A request takes `seconds` of one of the drive's `parallelism` places. By the HOL formula,
        // it adds λ S² / 2 (1 − ρ) to the response of the hosts that arrive meanwhile.
        let mut copy = Self::default();
        let mut add = |count: f64, seconds: f64, variance: f64, crowded: f64, parallelism: f64| {
            let square = (seconds * seconds + variance) / (parallelism * parallelism);
            copy.penalty_seconds += count * hosts * square / (2.0 * spare);
            copy.crowded_seconds += count * crowded / parallelism / spare;
            count * seconds.max(seconds / parallelism / spare)
        };
        let mut pass = |cost: RequestCost| {
            // A chunk seeks if it is the first, or a host came since the one before it began.
            let mut sequential = 1.0;
            for _ in 0..3 {
                let gap = cost.seconds(1.0, CHUNK, sequential).max(CHUNK / budget(facts, drive));
                let undisturbed = (-hosts * gap).exp().min((spare - GUARANTEED_SHARE) * 2.0);
                sequential = undisturbed * (1.0 - chunks.recip());
            }
            let [seconds, crowded] = [sequential, 0.0].map(|share| cost.seconds(1.0, CHUNK, share));
            add(chunks, seconds, seek_variance(&cost, sequential), crowded, cost.parallelism)
        };
        let (transfer_seconds, verify_seconds, labels) = match direction {
            Direction::Out => (pass(model.read), 0.0, 1.0),
            Direction::In => (pass(model.write), pass(model.read), 2.0),
        };
        let (label, flush) = (model.write.seconds(1.0, 4_096.0, 0.0), model.flush_seconds);
        let labelling =
            add(labels, label, seek_variance(&model.write, 0.0), label, model.write.parallelism);
        // A flush follows its label at once, so hosts wait for the two as for one long command.
        add(labels, flush, 2.0 * flush * label / model.write.parallelism, flush, 1.0);
        // Labels queue with the hosts' requests, and flushes pass the queue.
        let upkeep_seconds = labelling.min(labels * label * 4.0) + labels * flush * (2.0 - spare);
        Self { transfer_seconds, verify_seconds, upkeep_seconds, ..copy }
    }

    /// How long the page spends with this drive.
    pub fn seconds(&self, facts: &Facts, drive: DriveIndex) -> f64 {
        let least = facts.page_bytes as f64 / budget(facts, drive);
        let verify = if self.verify_seconds > 0.0 { self.verify_seconds.max(least) } else { 0.0 };
        self.transfer_seconds.max(least) + verify + self.upkeep_seconds
    }
}

fn model(speed: Speed) -> DriveModel {
    match speed {
        Speed::Learned(model) => model,
        Speed::Exponential { seconds } => {
            let cost = RequestCost {
                overhead_seconds: seconds,
                sequential_overhead_seconds: seconds,
                bytes_per_second: ASSUMED_BYTES_PER_SECOND,
                parallelism: 1.0,
            };
            DriveModel { read: cost, write: cost, flush_seconds: 0.0 }
        }
    }
}

/// The bytes that copies may read and write on a drive in a second.
fn budget(facts: &Facts, drive: DriveIndex) -> f64 {
    let slowed = facts.snapshot.drives[drive].copy_bytes_per_second.unwrap_or(u64::MAX);
    slowed.min(facts.policy.drive_copy_bytes_per_second) as f64
}

/// The time that a page's chunks wait for a budget, which lets a burst through after a pause.
fn throttled_seconds(facts: &Facts, bytes_per_second: f64) -> f64 {
    let burst = (bytes_per_second * TokenBucket::BURST_SECONDS).max(CHUNK);
    (facts.page_bytes as f64 - burst).max(0.0) / bytes_per_second
}

/// The cost of the last change. The shorter the copy, the more it meets the present load.
pub(super) fn of(cluster: &Cluster, applied: &Applied) -> CopyCost {
    let facts = cluster.facts;
    let mut loads: Loads = (applied.touched.iter())
        .map(|(drive, before)| (*drive, *before, cluster.drives[*drive].stats.now - before.now))
        .collect();
    let forecast = under(cluster, applied, &loads);
    if loads.iter().all(|(drive, ..)| facts.snapshot.drives[*drive].present_load.is_none()) {
        return forecast;
    }
    let weight = PRESENT_SECONDS / (PRESENT_SECONDS + forecast.seconds);
    let requests = |loads: &Loads| loads.iter().map(|it| it.1.now.requests).sum::<f64>();
    let expected = requests(&loads);
    for (drive, stats, _) in &mut loads {
        if let Some(present) = &facts.snapshot.drives[*drive].present_load {
            stats.now =
                facts.drives[*drive].speed.demand(present) * weight + stats.now * (1.0 - weight);
        }
    }
    let share = (requests(&loads) / expected).min(1.0);
    loads.iter_mut().for_each(|(.., change)| *change = *change * share);
    under(cluster, applied, &loads)
}

/// Drives as they are before a copy, and how their load changes by its end.
type Loads = Vec<(DriveIndex, DriveStats, Demand)>;

/// Load follows the pages as they move, so each drive is taken a quarter and three quarters of
/// the way.
fn under(cluster: &Cluster, applied: &Applied, loads: &Loads) -> CopyCost {
    let mut cost = CopyCost::default();
    for (volume, old) in &applied.old {
        let new = &cluster.layouts[*volume];
        let sides = [(old, new, Direction::Out), (new, old, Direction::In)].into_iter();
        let legs = sides.flat_map(|(side, other, direction)| {
            side.bytes_beyond(other).map(move |(drive, bytes)| (drive, bytes, direction))
        });
        add_task(cluster.facts, loads, old.owner(), legs, &mut cost);
    }
    // The two tasks of a swap share their drives.
    let all_need = |shared: Shared| -> f64 {
        let needs = cost.tasks.iter().flat_map(|task| &task.needs);
        needs.filter(|need| need.0 == shared).map(|need| need.1).sum()
    };
    let together = cost.tasks.iter().skip(1).flat_map(|task| &task.needs).map(|it| all_need(it.0));
    cost.seconds = cost.tasks.iter().map(|task| task.seconds).chain(together).fold(0.0, f64::max);
    cost
}

fn add_task(
    facts: &Facts,
    loads: &Loads,
    owner: DriveIndex,
    legs: impl Iterator<Item = (DriveIndex, i128, Direction)>,
    cost: &mut CopyCost,
) {
    let (mut task, link) = (TaskCost::default(), facts.policy.link_copy_bytes_per_second as f64);
    // Reads and writes take turns, while the waits for the budgets of both sides overlap.
    let (mut transfer, mut throttled, mut rest, mut remote_bytes) = (0.0, [0.0; 3], 0.0, 0.0);
    for (drive, bytes, direction) in legs {
        let Some((_, before, change)) = loads.iter().find(|load| load.0 == drive) else { continue };
        let pages = bytes as f64 / facts.page_bytes as f64;
        let waiting = throttled_seconds(facts, budget(facts, drive));
        let is_target = direction == Direction::In;
        let round_trip = facts.round_trip_seconds(owner, drive);
        let round_trips = round_trip * f64::from(facts.snapshot.page_bytes.chunks());
        let mut crowded = 0.0;
        for done in [0.25, 0.75] {
            let now = before.now + *change * done;
            let copy = PageCopy::of(facts, drive, &DriveStats { now, ..*before }, direction);
            let verify = (copy.verify_seconds + round_trips).max(waiting) + COMMIT_SECONDS;
            transfer += pages / 2.0 * (copy.transfer_seconds + round_trips);
            rest += pages / 2.0 * (copy.upkeep_seconds + if is_target { verify } else { 0.0 });
            crowded += pages / 2.0 * copy.crowded_seconds;
            cost.penalty_seconds += pages / 2.0 * copy.penalty_seconds;
        }
        throttled[usize::from(is_target)] += pages * waiting;
        let charged = bytes as f64 * if is_target { 2.0 } else { 1.0 };
        task.needs.push((Shared::Drive(drive), crowded));
        task.needs.push((Shared::Budget(drive), charged / budget(facts, drive)));
        task.seconds = task.seconds.max(charged / budget(facts, drive));
        if facts.node_of(drive) != facts.node_of(owner) {
            remote_bytes += bytes as f64;
            throttled[2] += pages * throttled_seconds(facts, link);
        }
        if is_target {
            cost.bytes = cost.bytes.saturating_add(bytes.try_into().unwrap_or(u64::MAX));
        }
    }
    let in_turn = throttled.into_iter().fold(transfer, f64::max) + rest;
    task.seconds = task.seconds.max(in_turn).max(remote_bytes / link);
    let node = facts.node_of(owner);
    task.needs.push((Shared::Link(node), remote_bytes / link));
    task.needs.push((Shared::Mover(node), task.seconds / MOVES_PER_NODE));
    cost.tasks.push(task);
}
