//! Turns the response of replicas' requests into the response that clients see.
//!
//! The objective and the forecast count a write once on each replica. A client's write counts
//! once, and lasts as long as it does on the slowest in-sync replica, the trip there included.

use rustc_hash::FxHashMap;

use super::cluster::{Applied, Cluster};
use super::forecast::{Flow, Forecast};
use super::index::{DriveIndex, IndexVec, ReplicaSetIndex, VolumeIndex};
use super::layout::scaled;
use crate::load::Load;

/// What each replica set adds to the forecast's sums. It is empty if there are no replicas.
#[derive(Clone)]
pub(super) struct FanOut(IndexVec<ReplicaSetIndex, Flow>);

/// The entries of a [`FanOut`] that a change renews.
pub(super) type Revision = Vec<(ReplicaSetIndex, Flow)>;

impl FanOut {
    pub fn new(cluster: &Cluster, forecast: &Forecast) -> Self {
        let unrevised = Forecast::default();
        let mut view = View { cluster, forecasts: [&unrevised, forecast], waits: Waits::default() };
        Self(cluster.facts.replica_sets.map_indices(|set| view.correction(set)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries that the cluster's last change renews. The revised forecast comes first.
    pub fn revision(cluster: &Cluster, applied: &Applied, forecasts: [&Forecast; 2]) -> Revision {
        let drives = applied.touched.iter().map(|(drive, _)| *drive).chain(forecasts[0].drives());
        let volumes = drives.flat_map(|drive| &cluster.drives[drive].volumes);
        let mut sets =
            Vec::from_iter(volumes.filter_map(|&it| cluster.facts.volumes[it].replica_set));
        sets.sort_unstable();
        sets.dedup();
        let mut view = View { cluster, forecasts, waits: Waits::default() };
        sets.into_iter().map(|set| (set, view.correction(set))).collect()
    }

    pub fn adopt(&mut self, revision: Revision) {
        revision.into_iter().for_each(|(set, flow)| self.0[set] = flow);
    }

    /// Clients' requests, from those of all replicas and a revision that has not been adopted.
    pub fn for_clients(&self, replicas: Flow, revision: &Revision) -> Flow {
        let mut sum = replicas;
        self.0.iter().for_each(|flow| sum.add(1.0, flow.outstanding, flow.requests));
        for &(set, Flow { outstanding, requests }) in revision {
            sum.add(1.0, outstanding - self.0[set].outstanding, requests - self.0[set].requests);
        }
        sum
    }
}

/// For some drives, how long a request waits in each interval.
type Waits = FxHashMap<DriveIndex, Vec<f64>>;

struct View<'v, 'a> {
    cluster: &'v Cluster<'a>,
    /// The first that covers a drive or a volume is right about it.
    forecasts: [&'v Forecast; 2],
    waits: Waits,
}

impl View<'_, '_> {
    /// Takes away the secondaries' requests, and adds the primary's wait for the slowest of them.
    fn correction(&mut self, set: ReplicaSetIndex) -> Flow {
        let (facts, layouts) = (self.cluster.facts, &self.cluster.layouts);
        let (set, mut correction) = (&facts.replica_sets[set], Flow::default());
        let writes = Vec::from_iter(facts.volumes[set.primary].load.iter().map(writes_of));
        let own = self.outstanding(set.primary, &writes);
        let mut slowest = own.clone();
        for &secondary in set.members.iter().filter(|&&member| member != set.primary) {
            let flow = self.closed_flow(secondary).unwrap_or_else(|| {
                let fixed = &facts.volumes[secondary];
                let outstanding = mean(self.outstanding(secondary, &fixed.load).into_iter());
                let requests = fixed.mean.requests();
                Flow { outstanding: outstanding * fixed.hidden, requests: requests * fixed.hidden }
            });
            correction.add(-1.0, flow.outstanding, flow.requests);
            if !facts.is_stale(secondary) {
                let trip = facts
                    .round_trip_seconds(layouts[set.primary].owner(), layouts[secondary].owner());
                let there = self.outstanding(secondary, &writes);
                for ((most, there), load) in slowest.iter_mut().zip(there).zip(&writes) {
                    *most = most.max(there + load.writes * trip);
                }
            }
        }
        let fixed = &facts.volumes[set.primary];
        let pace = match self.closed_flow(set.primary) {
            Some(flow) => flow.requests / fixed.mean.requests().max(1e-9),
            None => fixed.hidden,
        };
        correction.add(pace, mean(slowest.iter().zip(&own).map(|(most, own)| most - own)), 0.0);
        correction
    }

    fn closed_flow(&self, volume: VolumeIndex) -> Option<Flow> {
        self.forecasts.iter().find_map(|forecast| forecast.flow(volume))
    }

    /// For a load in each interval, how many of its requests a replica would have outstanding.
    fn outstanding(&mut self, replica: VolumeIndex, loads: &[Load]) -> Vec<f64> {
        let (cluster, facts) = (self.cluster, self.cluster.facts);
        let (layout, mut sums) = (&cluster.layouts[replica], vec![0.0; loads.len()]);
        for piece in &layout.pieces {
            let drive = &facts.drives[piece.drive];
            let waits = self.waits.entry(piece.drive).or_insert_with(|| {
                let solved = self.forecasts.iter().find_map(|it| it.wait_seconds(piece.drive));
                let open = cluster.drives[piece.drive].demand.iter().map(|all| {
                    (all.in_system(drive.foreign) - all.service).max(0.0) / all.requests.max(1e-9)
                });
                solved.map_or_else(|| open.collect(), <[f64]>::to_vec)
            });
            let trip = facts.round_trip_seconds(layout.owner(), piece.drive);
            for ((sum, load), wait) in sums.iter_mut().zip(loads).zip(waits) {
                let demand = drive.speed.demand(&scaled(load, &piece.share));
                *sum += demand.service + demand.requests * (*wait + trip);
            }
        }
        sums
    }
}

fn writes_of(load: &Load) -> Load {
    let sequential = load.sequential * load.writes / load.requests().max(f64::MIN_POSITIVE);
    Load { reads: 0.0, read_bytes: 0.0, sequential, ..*load }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}
