//! The response that a plan states: the objective, corrected for clients that wait for answers.
//!
//! The objective holds request rates fixed, so on a saturated drive it grows without bound. A
//! volume with N such clients never has more than N requests outstanding. It asks for less when a
//! drive is slow, and for more once the drive is relieved: X = N / (think time + response).
//!
//! Each drive has one unknown in each interval, the time W that a request waits for it. W is the
//! queueing formula's, without the load of the arriving client itself, or else as long as it must
//! be to keep the drive within its capacity. A change is solved for the drives that it touches,
//! and for the other drives of their closed-loop volumes.

use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::cluster::{Applied, Cluster};
use super::facts::Facts;
use super::index::{DriveIndex, VolumeIndex};
use super::layout::scaled;
use crate::load::Load;
use crate::queueing::Demand;

/// What closed-loop volumes are taken to get of a drive that other load fills.
const LEAST_SHARE: f64 = 0.02;
/// Waits are solved to this fraction of themselves.
const PRECISION: f64 = 1e-4;
const MAX_SWEEPS: usize = 40;

/// What closed loops change about a cluster's objective. It is empty if there are none.
#[derive(Debug, Clone, Default)]
pub(super) struct Forecast {
    drives: FxHashMap<DriveIndex, DriveForecast>,
    /// For each closed-loop volume.
    volumes: FxHashMap<VolumeIndex, Flow>,
}

/// Averages over the period.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Flow {
    pub outstanding: f64,
    pub requests: f64,
}

impl Flow {
    /// The mean response, with the time that agents add.
    pub fn response_ms(self, facts: &Facts) -> f64 {
        if self.requests <= 1e-9 {
            return 0.0;
        }
        1e3 * (self.outstanding.max(0.0) / self.requests + facts.snapshot.handling_seconds)
    }

    pub fn add(&mut self, weight: f64, outstanding: f64, requests: f64) {
        self.outstanding += weight * outstanding;
        self.requests += weight * requests;
    }
}

#[derive(Debug, Clone, Default)]
struct DriveForecast {
    /// In each interval.
    wait_seconds: Vec<f64>,
    /// The requests of volumes that are no closed loop.
    open: Flow,
    all: Flow,
}

/// What loops ask of drives, each with the position of the other party.
type Visits = Vec<(usize, Demand)>;

/// A closed-loop volume in one interval. Its load counts as that at a pace of 1.
#[derive(Debug, Clone, PartialEq)]
struct Loop {
    depth: f64,
    requests: f64,
    /// The clients that think at that pace, or whose request an agent is handling.
    away: f64,
    /// The requests on the network, and on the drives that are not being solved.
    elsewhere: f64,
    /// Positions among the drives being solved, and what it asks of each.
    visits: Visits,
}

impl Loop {
    /// Its outstanding requests at a pace of 1.
    fn outstanding(&self, waits: &[f64]) -> f64 {
        let on = |&(at, demand): &(usize, Demand)| demand.service + demand.requests * waits[at];
        self.elsewhere + self.visits.iter().map(on).sum::<f64>()
    }

    fn pace(&self, waits: &[f64]) -> f64 {
        self.depth / (self.away + self.outstanding(waits)).max(1e-12)
    }
}

/// Some drives in one interval.
#[derive(Debug, Clone, Default, PartialEq)]
struct Network {
    /// For each drive: its open load, its foreign utilization, and the loops that visit it.
    drives: Vec<(Demand, f64, Visits)>,
    loops: Vec<Loop>,
}

impl Network {
    /// The wait that the formula gives a drive's load at these waits, and whether that load fits.
    fn consequence(&self, at: usize, waits: &[f64]) -> (f64, bool) {
        let (open, foreign, visitors) = &self.drives[at];
        let (mut all, mut own) = (*open, 0.0);
        for &(position, demand) in visitors {
            let demand = demand * self.loops[position].pace(waits);
            own += demand.utilization.powi(2) / self.loops[position].depth.max(1.0);
            all = all + demand;
        }
        if all.requests <= 0.0 || all.utilization <= 0.0 {
            return (0.0, true);
        }
        let found = all * (1.0 - own / all.utilization.powi(2)).max(1e-6);
        let wait = (found.in_system(*foreign) - found.service).max(0.0) / found.requests;
        let spare = (1.0 - open.utilization - foreign).max(LEAST_SHARE);
        (wait, all.utilization - open.utilization <= spare)
    }

    /// Solves one drive's wait with the others fixed. A longer wait means less load, so it bisects.
    fn settle(&self, at: usize, waits: &mut [f64]) {
        let mut is_enough = |wait: f64| {
            waits[at] = wait;
            let (needed, fits) = self.consequence(at, waits);
            fits && needed <= wait
        };
        let (mut low, mut high) = (1e-9_f64, 1e7);
        while high > low * (1.0 + PRECISION) {
            let middle = (low * high).sqrt();
            *if is_enough(middle) { &mut high } else { &mut low } = middle;
        }
        waits[at] = high;
    }

    fn solve(&self, waits: &mut [f64]) {
        let is_coupled = self.loops.iter().any(|it| it.visits.len() > 1);
        for _ in 0..if is_coupled { MAX_SWEEPS } else { 1 } {
            let mut has_moved = false;
            for at in 0..waits.len() {
                let was = waits[at];
                self.settle(at, waits);
                has_moved |= (waits[at] - was).abs() > 4.0 * PRECISION * was + 1e-8;
            }
            if !has_moved {
                return;
            }
        }
    }
}

impl Forecast {
    pub fn new(cluster: &Cluster) -> Self {
        let volumes = cluster.layouts.indices().filter(|&v| is_closed(cluster, v));
        let pieces = volumes.flat_map(|volume| &cluster.layouts[volume].pieces);
        Self::default().solve(cluster, pieces.map(|piece| piece.drive).collect())
    }

    /// The part of the forecast that the cluster's last change renews.
    pub fn revision(&self, cluster: &Cluster, applied: &Applied) -> Self {
        let mut drives = Vec::new();
        for &(drive, _) in &applied.touched {
            drives.extend(self.drives.contains_key(&drive).then_some(drive));
            for volume in closed_volumes(cluster, drive) {
                drives.extend(cluster.layouts[volume].pieces.iter().map(|piece| piece.drive));
            }
        }
        self.solve(cluster, drives)
    }

    pub fn adopt(&mut self, revision: Self) {
        self.drives.extend(revision.drives);
        self.volumes.extend(revision.volumes);
    }

    /// Whether no closed loop bears on it.
    pub fn is_empty(&self) -> bool {
        self.volumes.is_empty()
    }

    /// The drives that it has solved.
    pub fn drives(&self) -> impl Iterator<Item = DriveIndex> {
        self.drives.keys().copied()
    }

    /// How long a request waits for a solved drive, in each interval.
    pub fn wait_seconds(&self, drive: DriveIndex) -> Option<&[f64]> {
        Some(&self.drives.get(&drive)?.wait_seconds)
    }

    /// The requests of a closed-loop volume.
    pub fn flow(&self, volume: VolumeIndex) -> Option<Flow> {
        self.volumes.get(&volume).copied()
    }

    /// The whole cluster's requests, with a revision that has not been adopted.
    pub fn total(&self, cluster: &Cluster, revision: &Self) -> Flow {
        let facts = cluster.facts;
        let mut sum = Flow { outstanding: cluster.objective(), requests: facts.requests };
        for (&drive, forecast) in revised(&self.drives, &revision.drives) {
            let open = forecast.open.outstanding;
            sum.add(1.0, open - cluster.drives[drive].stats.outstanding, 0.0);
        }
        for (&volume, flow) in revised(&self.volumes, &revision.volumes) {
            let fixed = &facts.volumes[volume];
            sum.add(1.0, flow.outstanding, flow.requests);
            let on_network = cluster.layouts[volume].on_network(facts, volume);
            sum.add(-1.0, on_network, fixed.mean.requests() * fixed.hidden);
        }
        sum
    }

    /// The mean response of a drive's own requests, if a closed loop has used the drive.
    pub fn drive_ms(&self, drive: DriveIndex) -> Option<f64> {
        let Flow { outstanding, requests } = self.drives.get(&drive)?.all;
        Some(if requests > 1e-9 { 1e3 * outstanding / requests } else { 0.0 })
    }

    /// Solves these drives, and takes every other drive's wait from `self`.
    fn solve(&self, cluster: &Cluster, mut drives: Vec<DriveIndex>) -> Self {
        drives.sort_unstable();
        drives.dedup();
        let mut volumes: Vec<_> = drives.iter().flat_map(|&d| closed_volumes(cluster, d)).collect();
        volumes.sort_unstable();
        volumes.dedup();

        let weight = (cluster.facts.intervals as f64).recip();
        let mut solved = vec![DriveForecast::default(); drives.len()];
        let mut flows = vec![Flow::default(); volumes.len()];
        let (mut last, mut waits) = (Network::default(), vec![0.0; drives.len()]);
        for interval in 0..cluster.facts.intervals {
            let network = self.network(cluster, &drives, &volumes, interval);
            if network != last {
                network.solve(&mut waits);
            }
            for (at, (forecast, (open, ..))) in solved.iter_mut().zip(&network.drives).enumerate() {
                forecast.wait_seconds.push(waits[at]);
                for flow in [&mut forecast.open, &mut forecast.all] {
                    flow.add(weight, open.service + open.requests * waits[at], open.requests);
                }
            }
            for (flow, it) in flows.iter_mut().zip(&network.loops) {
                let weight = weight * it.pace(&waits);
                flow.add(weight, it.outstanding(&waits), it.requests);
                for &(at, Demand { service, requests, .. }) in &it.visits {
                    solved[at].all.add(weight, service + requests * waits[at], requests);
                }
            }
            last = network;
        }
        Self {
            drives: drives.into_iter().zip(solved).collect(),
            volumes: volumes.into_iter().zip(flows).collect(),
        }
    }

    fn network(
        &self,
        cluster: &Cluster,
        drives: &[DriveIndex],
        volumes: &[VolumeIndex],
        interval: usize,
    ) -> Network {
        let facts = cluster.facts;
        let station = |&drive: &DriveIndex| {
            (cluster.drives[drive].demand[interval], facts.drives[drive].foreign, Vec::new())
        };
        let mut network =
            Network { drives: drives.iter().map(station).collect(), loops: Vec::new() };
        for (position, &volume) in volumes.iter().enumerate() {
            let (fixed, layout) = (&facts.volumes[volume], &cluster.layouts[volume]);
            let Some(clients) = fixed.clients else { continue };
            // Quieter intervals have fewer clients, in proportion.
            let [then, now] = [interval, facts.now].map(|at| fixed.load[at].requests());
            let presence = if then < now { then / now } else { 1.0 };
            let load = client_load(cluster, volume) * presence;
            let mut it = Loop {
                depth: clients.depth * presence,
                requests: load.requests(),
                away: load.requests() * (clients.think_seconds + facts.snapshot.handling_seconds),
                elsewhere: 0.0,
                visits: Vec::new(),
            };
            for piece in &layout.pieces {
                let speed = &facts.drives[piece.drive].speed;
                let demand = speed.demand(&match fixed.present.is_empty() {
                    true => scaled(&load, &piece.share),
                    false => piece.present.of(&load),
                });
                it.elsewhere +=
                    demand.requests * facts.round_trip_seconds(layout.owner(), piece.drive);
                if let Ok(at) = drives.binary_search(&piece.drive) {
                    let (open, _, visitors) = &mut network.drives[at];
                    let share = piece.share * fixed.hidden;
                    *open = *open - speed.demand(&scaled(&fixed.load[interval], &share));
                    visitors.push((position, demand));
                    it.visits.push((at, demand));
                } else {
                    let wait =
                        self.drives.get(&piece.drive).map_or(0.0, |it| it.wait_seconds[interval]);
                    it.elsewhere += demand.service + demand.requests * wait;
                }
            }
            network.loops.push(it);
        }
        for (open, ..) in network.drives.iter_mut().filter(|(open, ..)| open.requests < 1e-9) {
            *open = Demand::default();
        }
        network
    }
}

/// The entries of `new`, and those of `old` that it does not replace.
fn revised<'a, K: Eq + Hash, T>(
    old: &'a FxHashMap<K, T>,
    new: &'a FxHashMap<K, T>,
) -> impl Iterator<Item = (&'a K, &'a T)> {
    old.iter().filter(|(key, _)| !new.contains_key(key)).chain(new)
}

/// What a volume's clients ask for now. Nothing, unless they are a closed loop.
fn client_load(cluster: &Cluster, volume: VolumeIndex) -> Load {
    let facts = cluster.facts;
    match facts.volumes[volume].clients {
        Some(clients) if clients.load.requests() > 0.0 => clients.load,
        Some(_) => facts.volumes[volume].load[facts.now],
        None => Load::default(),
    }
}

fn is_closed(cluster: &Cluster, volume: VolumeIndex) -> bool {
    client_load(cluster, volume).requests() > 0.0
}

fn closed_volumes<'a>(
    cluster: &'a Cluster,
    drive: DriveIndex,
) -> impl Iterator<Item = VolumeIndex> + 'a {
    cluster.drives[drive].volumes.iter().copied().filter(|&volume| is_closed(cluster, volume))
}
