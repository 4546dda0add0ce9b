//! The cluster as a planner rearranges it, and the one objective that every planner lowers.
//!
//! The objective is the number of host requests outstanding, on drives and on the network,
//! averaged over the period. By Little's law it is the mean response times the request rate.
//! A write counts on each replica.

use std::borrow::Cow;

use super::cost::{self, TaskCost};
use super::facts::Facts;
use super::index::{DriveIndex, IndexVec, NodeIndex, VolumeIndex, indexed};
use super::layout::{Layout, Piece, scaled};
use super::siblings::Claims;
use crate::plan::Rejection;
use crate::queueing::Demand;

/// Differences smaller than this fraction are rounding.
pub(super) const ROUNDING: f64 = 1e-9;

#[derive(Clone)]
pub(super) struct Cluster<'a> {
    pub facts: &'a Facts<'a>,
    pub drives: IndexVec<DriveIndex, DriveState>,
    pub layouts: IndexVec<VolumeIndex, Layout>,
    pub claims: Claims,
    /// For each node with a ceiling, the fraction of it that is taken in each interval.
    nodes: IndexVec<NodeIndex, Vec<f64>>,
    on_network: f64,
    /// What is left to do of the tasks in flight.
    pub in_flight: Vec<TaskCost>,
}

#[derive(Clone)]
pub(super) struct DriveState {
    /// The demand on the drive in each interval.
    pub demand: Vec<Demand>,
    pub stats: DriveStats,
    /// The volumes with a piece on it.
    pub volumes: Vec<VolumeIndex>,
    /// A home has left it and the effect has not been measured yet.
    pub relieved: bool,
}

/// A drive's state in a few numbers.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DriveStats {
    /// The mean number of requests on the drive, which is its part of the objective.
    pub outstanding: f64,
    /// Requests per second, averaged over the period.
    pub requests: f64,
    /// Averaged over the period, foreign load included.
    pub mean_utilization: f64,
    /// In its busiest interval, foreign load included.
    pub peak_utilization: f64,
    /// The demand in the current interval.
    pub now: Demand,
    pub free_bytes: i128,
    /// What is free once its volumes have grown as expected.
    pub room_bytes: i128,
}

impl DriveStats {
    pub fn response_ms(&self) -> f64 {
        if self.requests > ROUNDING { 1e3 * self.outstanding / self.requests } else { 0.0 }
    }
}

/// The space that a change may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Space {
    /// Only what no volume is expected to grow into.
    Unreserved,
    /// Every free slot.
    Free,
}

/// New layouts for some volumes.
pub(super) type Change = Vec<(VolumeIndex, Layout)>;

/// A change that was made, and what it takes to undo it.
pub(super) struct Applied {
    /// How much the objective fell.
    pub gain: f64,
    /// The layouts before.
    pub old: Change,
    /// The drives that it touched, as they were before.
    pub touched: Vec<(DriveIndex, DriveStats)>,
    /// The nodes with a ceiling that it touched, as they were before.
    pub nodes: Vec<(NodeIndex, Vec<f64>)>,
}

impl Applied {
    /// The part of the objective that was on the touched drives.
    pub fn stake(&self) -> f64 {
        self.touched.iter().map(|(_, before)| before.outstanding).sum()
    }
}

impl<'a> Cluster<'a> {
    /// The snapshot with its moves in flight made. Their sources' space is not counted as free,
    /// because no step can wait for them.
    pub fn new(facts: &'a Facts<'a>) -> Self {
        let snapshot = facts.snapshot;
        let drives = snapshot.drives.iter().map(|drive| {
            let capacity = drive.capacity_bytes.into();
            DriveState {
                demand: vec![Demand::default(); facts.intervals],
                stats: DriveStats {
                    free_bytes: capacity,
                    room_bytes: capacity,
                    ..DriveStats::default()
                },
                volumes: Vec::new(),
                relieved: facts.is_recent(drive.relieved_unix_seconds),
            }
        });
        let nodes = facts.ceilings.iter().map(|c| vec![0.0; c.map_or(0, |_| facts.intervals)]);
        let mut cluster = Self {
            facts,
            drives: drives.collect(),
            layouts: IndexVec::new(),
            claims: facts.claims(),
            nodes: nodes.collect(),
            on_network: 0.0,
            in_flight: Vec::new(),
        };
        for (position, volume) in indexed(&snapshot.volumes) {
            let layout = Layout::of(facts, position, volume);
            for piece in &layout.pieces {
                cluster.add_piece(position, piece, 1);
                cluster.drives[piece.drive].volumes.push(position);
            }
            cluster.add_traffic(position, &layout, 1.0);
            cluster.layouts.push(layout);
        }
        for (position, drive) in indexed(&snapshot.drives) {
            if let Some(used) = drive.used_bytes {
                let free = i128::from(drive.capacity_bytes) - i128::from(used);
                cluster.take_space(position, cluster.drives[position].stats.free_bytes - free);
            }
            cluster.refresh(position);
        }
        for volume in facts.volumes.indices() {
            if !facts.volumes[volume].in_flight.is_empty() {
                cluster.apply_in_flight(volume);
            }
        }
        cluster
    }

    fn apply_in_flight(&mut self, volume: VolumeIndex) {
        let layout = Layout::of(self.facts, volume, &self.after_in_flight(volume));
        for stripe in self.layouts[volume].home() {
            self.drives[stripe.drive].relieved |= !layout.is_home(stripe.drive);
        }
        let applied = self.apply(vec![(volume, layout)]);
        self.in_flight.extend(cost::of(self, &applied).tasks);
        for (drive, before) in applied.touched {
            let freed = self.drives[drive].stats.free_bytes - before.free_bytes;
            self.take_space(drive, freed.max(0));
        }
    }

    /// A volume of the snapshot once its tasks in flight have ended.
    pub fn after_in_flight(&self, volume: VolumeIndex) -> Cow<'a, crate::snapshot::Volume> {
        let mut later = Cow::Borrowed(&self.facts.snapshot.volumes[volume]);
        for work in &self.facts.volumes[volume].in_flight {
            later.to_mut().apply(work, &self.facts.snapshot.drives);
            later.to_mut().allocated_bytes = self.facts.volumes[volume].allocated_bytes;
        }
        later
    }

    pub fn peak_utilization(&self, drive: DriveIndex) -> f64 {
        self.drives[drive].stats.peak_utilization
    }

    pub fn objective(&self) -> f64 {
        let on_drives: f64 = self.drives.iter().map(|drive| drive.stats.outstanding).sum();
        on_drives + self.on_network.max(0.0)
    }

    /// Makes a change without checking any limit.
    pub fn apply(&mut self, mut change: Change) -> Applied {
        let network_before = self.on_network;
        let (mut touched, mut nodes) = (Vec::new(), Vec::new());
        for (volume, layout) in &mut change {
            let old = std::mem::replace(&mut self.layouts[*volume], layout.clone());
            let new = std::mem::replace(layout, old);
            for (side, other, sign) in [(&*layout, &new, -1), (&new, &*layout, 1)] {
                for (position, piece) in side.pieces.iter().enumerate() {
                    let node = self.facts.node_of(piece.drive);
                    if !self.nodes[node].is_empty() && nodes.iter().all(|(n, _)| *n != node) {
                        nodes.push((node, self.nodes[node].clone()));
                    }
                    if other.pieces.get(position) == Some(piece) {
                        continue;
                    }
                    if touched.iter().all(|(drive, _)| *drive != piece.drive) {
                        touched.push((piece.drive, self.drives[piece.drive].stats));
                    }
                    self.add_piece(*volume, piece, sign);
                    if other.position(piece.drive).is_none() {
                        let volumes = &mut self.drives[piece.drive].volumes;
                        if sign > 0 {
                            volumes.push(*volume)
                        } else {
                            volumes.retain(|v| v != volume)
                        }
                    }
                }
                self.add_traffic(*volume, side, sign.into());
            }
        }
        let mut gain = network_before - self.on_network;
        for (drive, before) in &touched {
            self.refresh(*drive);
            gain += before.outstanding - self.drives[*drive].stats.outstanding;
        }
        change.reverse();
        Applied { gain, old: change, touched, nodes }
    }

    pub fn undo(&mut self, applied: Applied) {
        self.apply(applied.old);
    }

    /// Makes a change, unless it overfills a drive or takes a node past its ceiling.
    pub fn attempt(&mut self, change: Change, space: Space) -> Result<Applied, Rejection> {
        let applied = self.apply(change);
        match self.broken_limit(&applied, space) {
            None => Ok(applied),
            Some(why) => {
                self.undo(applied);
                Err(why)
            }
        }
    }

    /// The limit that the last change broke. A limit that was already passed is broken only by
    /// going further.
    pub fn broken_limit(&self, applied: &Applied, space: Space) -> Option<Rejection> {
        let overfull = applied.touched.iter().any(|(drive, before)| {
            let after = &self.drives[*drive].stats;
            let (bytes, reserved) =
                (before.free_bytes - after.free_bytes, before.room_bytes - after.room_bytes);
            !self.fits(*drive, before, bytes, reserved, space)
        });
        let overloaded = applied.nodes.iter().any(|(node, before)| {
            self.nodes[*node].iter().zip(before).any(|(is, was)| *is > was.max(1.0) + ROUNDING)
        });
        overfull.then_some(Rejection::NoRoom).or(overloaded.then_some(Rejection::NodeCeiling))
    }

    /// Whether a drive in the state `stats` can take `bytes` more, which come to `reserved`
    /// with their growth.
    pub fn fits(
        &self,
        drive: DriveIndex,
        stats: &DriveStats,
        bytes: i128,
        reserved: i128,
        space: Space,
    ) -> bool {
        let spare = self.facts.drives[drive].spare_bytes;
        match space {
            Space::Free => bytes <= stats.free_bytes.max(0),
            Space::Unreserved => {
                bytes <= (stats.free_bytes - spare).max(0)
                    && reserved <= (stats.room_bytes - spare).max(0)
            }
        }
    }

    /// Whether a node is past its ceiling in any interval.
    pub fn is_past_ceiling(&self, node: NodeIndex) -> bool {
        self.nodes[node].iter().any(|&taken| taken >= 1.0)
    }

    fn take_space(&mut self, drive: DriveIndex, bytes: i128) {
        self.drives[drive].stats.free_bytes -= bytes;
        self.drives[drive].stats.room_bytes -= bytes;
    }

    fn add_piece(&mut self, volume: VolumeIndex, piece: &Piece, sign: i8) {
        self.take_space(piece.drive, piece.bytes() * i128::from(sign));
        let state = &mut self.drives[piece.drive];
        state.stats.room_bytes -= piece.reserve_bytes * i128::from(sign);
        let demands = self.facts.demands(volume, &piece.share, piece.drive);
        for (sum, demand) in state.demand.iter_mut().zip(demands) {
            *sum = *sum + demand * sign.into();
        }
    }

    fn add_traffic(&mut self, volume: VolumeIndex, layout: &Layout, sign: f64) {
        let facts = self.facts;
        self.on_network += sign * layout.on_network(facts, volume);
        let owner = facts.node_of(layout.owner());
        for piece in &layout.pieces {
            let holder = facts.node_of(piece.drive);
            for node in [Some(holder), (owner != holder).then_some(owner)].into_iter().flatten() {
                let Some(ceiling) = facts.ceilings[node] else { continue };
                for (taken, load) in self.nodes[node].iter_mut().zip(&*facts.volumes[volume].load) {
                    *taken += sign * ceiling.utilization(&scaled(load, &piece.share));
                }
            }
        }
    }

    fn refresh(&mut self, drive: DriveIndex) {
        let (foreign, intervals) = (self.facts.drives[drive].foreign, self.facts.intervals as f64);
        let DriveState { demand, stats, .. } = &mut self.drives[drive];
        let sum = demand.iter().fold(Demand::default(), |sum, &demand| sum + demand);
        stats.outstanding = demand.iter().map(|d| d.in_system(foreign)).sum::<f64>() / intervals;
        stats.requests = sum.requests / intervals;
        stats.mean_utilization = foreign + sum.utilization / intervals;
        stats.peak_utilization = foreign + demand.iter().map(|d| d.utilization).fold(0.0, f64::max);
        stats.now = demand[self.facts.now];
    }
}
