//! What does not change while a plan is made: the snapshot and the policy, indexed.

use std::borrow::Cow;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::PlanError;
use super::index::{
    DriveIndex, IndexVec, NodeIndex, ReplicaSetIndex, TierIndex, TypedIndex, VolumeIndex,
    ZoneIndex, indexed,
};
use super::layout::scaled;
use super::portion::Portion;
use super::siblings::ReplicaSet;
use crate::clients::Clients;
use crate::ids::PageIndex;
use crate::load::Load;
use crate::plan::{Purpose, Rejection, Work};
use crate::policy::{Policy, Tiering};
use crate::queueing::{Demand, Speed};
use crate::snapshot::{Ceiling, Drive, Snapshot, Visit};
use crate::trust::Trust;

/// A saturated drive completes all that it can, so it hides the rest of its volumes' demand.
/// They are planned with this many times the load that it shows.
const HIDDEN_DEMAND: f64 = 1.25;
/// The most volumes that are forecast as closed loops, which bounds the time that a forecast takes.
/// The others, whose queues are shallower, count as open load.
const MAX_CLOSED_LOOPS: usize = 512;
/// A tier this many times faster than another is for hot pages rather than for homes.
const FAST_TIER_RATIO: f64 = 2.0;

pub(super) struct Facts<'a> {
    pub snapshot: &'a Snapshot,
    pub policy: &'a Policy,
    pub purpose: Purpose,
    pub intervals: usize,
    /// The current interval.
    pub now: usize,
    pub page_bytes: i128,
    pub drives: IndexVec<DriveIndex, DriveFacts>,
    pub volumes: IndexVec<VolumeIndex, VolumeFacts<'a>>,
    /// The drives of each tier.
    pub tiers: IndexVec<TierIndex, Vec<DriveIndex>>,
    /// The drives of each node.
    pub nodes: IndexVec<NodeIndex, Vec<DriveIndex>>,
    pub ceilings: IndexVec<NodeIndex, Option<&'a Ceiling>>,
    pub zones: IndexVec<NodeIndex, ZoneIndex>,
    pub replica_sets: IndexVec<ReplicaSetIndex, ReplicaSet>,
    /// All requests per second, averaged over the period. A write counts on each replica.
    pub requests: f64,
    tier_seconds: IndexVec<TierIndex, f64>,
    drive_positions: FxHashMap<&'a str, DriveIndex>,
    node_positions: FxHashMap<&'a str, NodeIndex>,
    round_trips: FxHashMap<(NodeIndex, NodeIndex), f64>,
    usual_round_trip: f64,
}

pub(super) struct DriveFacts {
    pub speed: Speed,
    pub node: NodeIndex,
    pub tier: TierIndex,
    pub foreign: f64,
    /// The service time of a small random request.
    pub request_seconds: f64,
    /// Room that homes leave free, so that two volumes can always be swapped page by page.
    pub spare_bytes: i128,
}

pub(super) struct VolumeFacts<'a> {
    /// Per second, in each interval.
    pub load: Cow<'a, [Load]>,
    /// The mean of `load`.
    pub mean: Load,
    /// The summed heat of its pages.
    pub heat: Load,
    /// The ratio of its true demand to its measured load. See [`HIDDEN_DEMAND`].
    pub hidden: f64,
    /// The reason, if any, why automatic plans may not move the volume.
    pub held: Option<Rejection>,
    /// Making it faster would make no client faster: see `futility`.
    pub is_futile: bool,
    pub replica_set: Option<ReplicaSetIndex>,
    /// The snapshot's figure or, for a replica that is being built, what it will come to.
    pub allocated_bytes: Option<u64>,
    /// Its home changed too recently to change again.
    pub settling: bool,
    /// Its unfinished work, in order.
    pub in_flight: Vec<&'a Work>,
    /// The first visit of each page that the policy foresees one for.
    pub visits: BTreeMap<PageIndex, &'a Visit>,
    /// Its clients, if they are forecast as a closed loop.
    pub clients: Option<&'a Clients>,
    /// The part of its clients' present load that each page takes, if that is known.
    pub present: FxHashMap<PageIndex, Portion>,
}

impl<'a> Facts<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        policy: &'a Policy,
        purpose: Purpose,
    ) -> Result<Self, PlanError> {
        policy.validate()?;
        snapshot.validate()?;
        let intervals = snapshot.intervals();
        let mut nodes = FxHashMap::<&str, NodeIndex>::default();
        let drives = snapshot.drives.iter().map(|drive| {
            let next = NodeIndex::new(nodes.len());
            DriveFacts::new(drive, *nodes.entry(&drive.node).or_insert(next), snapshot)
        });
        let mut facts = Self {
            snapshot,
            policy,
            purpose,
            intervals,
            now: (snapshot.unix_seconds / u64::from(snapshot.interval_seconds) % intervals as u64)
                as usize,
            page_bytes: snapshot.page_bytes.bytes().into(),
            drives: drives.collect(),
            volumes: IndexVec::new(),
            tiers: IndexVec::new(),
            nodes: nodes.iter().map(|_| Vec::new()).collect(),
            ceilings: nodes.iter().map(|_| None).collect(),
            zones: IndexVec::new(),
            replica_sets: IndexVec::new(),
            requests: 0.0,
            tier_seconds: IndexVec::new(),
            drive_positions: indexed(&snapshot.drives).map(|(at, it)| (&*it.name, at)).collect(),
            node_positions: nodes,
            round_trips: FxHashMap::default(),
            usual_round_trip: 0.0,
        };
        facts.rank_tiers();
        facts.read_nodes();
        facts.read_zones();
        facts.read_volumes();
        facts.read_replicas();
        facts.read_clients();
        Ok(facts)
    }

    fn rank_tiers(&mut self) {
        let mut members = FxHashMap::<&str, Vec<DriveIndex>>::default();
        for (position, drive) in indexed(&self.snapshot.drives) {
            members.entry(&drive.tier).or_default().push(position);
        }
        let mut tiers: Vec<_> = members
            .into_iter()
            .map(|(name, drives)| {
                let times = drives.iter().map(|&d| self.drives[d].request_seconds);
                (median(times.filter(|&s| s > 0.0).collect()), name, drives)
            })
            .collect();
        tiers.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(b.1)));
        for (rank, (seconds, _, drives)) in indexed(tiers) {
            drives.iter().for_each(|&drive| self.drives[drive].tier = rank);
            self.tiers.push(drives);
            self.tier_seconds.push(seconds);
        }
    }

    fn read_nodes(&mut self) {
        let nodes = &self.node_positions;
        for (position, drive) in self.drives.indexed() {
            self.nodes[drive.node].push(position);
        }
        let links = &self.snapshot.links;
        self.usual_round_trip = median(links.iter().map(|l| l.round_trip_seconds).collect());
        for link in links {
            if let (Some(&a), Some(&b)) = (nodes.get(&*link.from), nodes.get(&*link.to)) {
                self.round_trips.insert((a, b), link.round_trip_seconds);
                self.round_trips.entry((b, a)).or_insert(link.round_trip_seconds);
            }
        }
        for ceiling in &self.snapshot.ceilings {
            if let Some(&node) = nodes.get(&*ceiling.node) {
                self.ceilings[node] = Some(ceiling);
            }
        }
    }

    fn read_volumes(&mut self) {
        let snapshot = self.snapshot;
        let mut in_flight = FxHashMap::<&str, Vec<&Work>>::default();
        for task in &snapshot.in_flight {
            in_flight.entry(&task.volume).or_default().push(&task.work);
        }
        for volume in &snapshot.volumes {
            let load = match volume.load.as_slice() {
                [] => Cow::Owned(volume.load_per_interval(self.intervals)),
                given => Cow::Borrowed(given),
            };
            let sum = load.iter().fold(Load::default(), |sum, &load| sum + load);
            let mean = sum * (self.intervals as f64).recip();
            let home = || volume.home.iter().map(|name| &snapshot.drives[self.drive(name)]);
            let in_flight = in_flight.remove(&*volume.name).unwrap_or_default();
            let young = |seconds| seconds < self.policy.heat_window_seconds / 4.0;
            let held = [
                (volume.pinned, Rejection::Pinned),
                (home().any(|drive| !drive.online), Rejection::Offline),
                (volume.replica.as_ref().is_some_and(|it| it.stale), Rejection::Stale),
                (volume.busy || !in_flight.is_empty(), Rejection::Busy),
                (volume.watched_seconds.is_some_and(young), Rejection::Unmeasured),
            ];
            let visits = volume.visits.iter().rev().filter(|visit| {
                self.policy.tiering == Tiering::Adaptive
                    && u64::from(visit.page.index.0) * snapshot.page_bytes.bytes()
                        < volume.size_bytes
            });
            let facts = VolumeFacts {
                is_futile: false,
                replica_set: None,
                allocated_bytes: volume.allocated_bytes,
                clients: None,
                present: FxHashMap::default(),
                visits: visits.map(|visit| (visit.page.index, visit)).collect(),
                load,
                mean,
                heat: volume.page_load(),
                hidden: if home().any(|drive| drive.saturated) { HIDDEN_DEMAND } else { 1.0 },
                held: held.into_iter().find_map(|(holds, why)| holds.then_some(why)),
                settling: self.is_recent(volume.moved_unix_seconds),
                in_flight,
            };
            self.requests += mean.requests() * facts.hidden;
            self.volumes.push(facts);
        }
    }

    /// Picks the closed loops with the most requests outstanding.
    fn read_clients(&mut self) {
        let volumes = indexed::<VolumeIndex, _>(&self.snapshot.volumes);
        let mut loops =
            Vec::from_iter(volumes.filter_map(|(at, it)| Some((at, it.clients.as_ref()?))));
        let outstanding = |it: &Clients| it.depth - it.think_seconds * it.load.requests();
        loops.sort_by(|a, b| outstanding(b.1).total_cmp(&outstanding(a.1)));
        for (at, clients) in loops.into_iter().take(MAX_CLOSED_LOOPS) {
            let volume = &mut self.volumes[at];
            (volume.clients, volume.present) = (Some(clients), Portion::by_page(clients));
        }
    }

    /// Takes each volume's present load to be at least its heat. Forecasts leave bursts out,
    /// which suits homes, but pages move quickly enough to serve one.
    ///
    /// Under `adaptive`, heat also shares the cluster's load out among the volumes. By their
    /// forecasts, one that has fallen silent would keep the fast tier from one that has become hot.
    pub fn follow_heat(&mut self) {
        let total = |of: &dyn Fn(&VolumeFacts) -> Load| -> f64 {
            self.volumes.iter().map(|volume| of(volume).requests()).sum()
        };
        let scale =
            (total(&|volume| volume.load[self.now]) / total(&|volume| volume.heat)).max(1.0);
        for volume in self.volumes.iter_mut() {
            let forecast = volume.load[self.now];
            if self.policy.tiering == Tiering::Adaptive && volume.heat.requests() > 0.0 {
                let load = volume.heat * scale;
                self.requests += (load.requests() - volume.mean.requests()) * volume.hidden;
                volume.load.to_mut().fill(load);
                volume.mean = load;
            } else if volume.heat.requests() > forecast.requests() {
                volume.load.to_mut()[self.now] = volume.heat;
                let added = (volume.heat + forecast * -1.0) * (self.intervals as f64).recip();
                volume.mean += added;
                self.requests += added.requests() * volume.hidden;
            }
        }
    }

    /// Whether a move at that moment has yet to settle.
    pub fn is_recent(&self, unix_seconds: Option<u64>) -> bool {
        unix_seconds.is_some_and(|then| {
            (self.snapshot.unix_seconds.saturating_sub(then) as f64) < self.policy.settle_seconds
        })
    }

    /// Whether steps must pay for their copies.
    pub fn counts_cost(&self) -> bool {
        self.purpose == Purpose::Automatic
    }

    /// How far gains are believed.
    pub fn trust(&self) -> Trust {
        if self.counts_cost() { self.snapshot.trust } else { Trust::default() }
    }

    #[inline]
    pub fn visit(&self, volume: VolumeIndex, page: PageIndex) -> Option<&'a Visit> {
        self.volumes[volume].visits.get(&page).copied()
    }

    /// Every tier but the slowest, fastest first.
    pub fn fast_tiers(&self) -> impl Iterator<Item = TierIndex> {
        self.tiers.indices().take(self.tiers.len().saturating_sub(1))
    }

    /// The index of a drive that validation has shown to exist.
    pub fn drive(&self, name: &str) -> DriveIndex {
        self.drive_positions[name]
    }

    pub fn find_drive(&self, name: &str) -> Result<DriveIndex, PlanError> {
        self.drive_positions.get(name).copied().ok_or_else(|| PlanError::NoDrive(name.to_owned()))
    }

    /// `None` for a node without a drive.
    pub fn find_node(&self, name: &str) -> Option<NodeIndex> {
        self.node_positions.get(name).copied()
    }

    pub fn node_of(&self, drive: DriveIndex) -> NodeIndex {
        self.drives[drive].node
    }

    pub fn tier_of(&self, drive: DriveIndex) -> TierIndex {
        self.drives[drive].tier
    }

    pub fn is_saturated(&self, drive: DriveIndex) -> bool {
        self.snapshot.drives[drive].saturated
    }

    pub fn drive_name(&self, drive: DriveIndex) -> &'a str {
        &self.snapshot.drives[drive].name
    }

    pub fn volume_name(&self, volume: VolumeIndex) -> &'a str {
        &self.snapshot.volumes[volume].name
    }

    /// What the network adds to a request between the nodes of two drives.
    pub fn round_trip_seconds(&self, from: DriveIndex, to: DriveIndex) -> f64 {
        match (self.drives[from].node, self.drives[to].node) {
            (a, b) if a == b => 0.0,
            pair => self.round_trips.get(&pair).copied().unwrap_or(self.usual_round_trip),
        }
    }

    /// Whether `drive` is better spent on the hot pages of volumes that live on `slower`.
    pub fn is_for_hot_pages(&self, drive: DriveIndex, slower: DriveIndex) -> bool {
        let seconds = |drive: DriveIndex| self.tier_seconds[self.drives[drive].tier];
        self.policy.tiering != Tiering::None && seconds(drive) * FAST_TIER_RATIO < seconds(slower)
    }

    /// Why a drive can take nothing of a volume with these allowed tiers.
    pub fn refusal(&self, drive: DriveIndex, allowed_tiers: &[String]) -> Option<Rejection> {
        let drive = &self.snapshot.drives[drive];
        if !drive.online {
            Some(Rejection::Offline)
        } else if drive.draining {
            Some(Rejection::Draining)
        } else if !allowed_tiers.is_empty() && !allowed_tiers.contains(&drive.tier) {
            Some(Rejection::TierNotAllowed)
        } else {
            None
        }
    }

    /// What a share of a volume's load asks of a drive in each interval.
    pub fn demands(
        &self,
        volume: VolumeIndex,
        share: &Load,
        drive: DriveIndex,
    ) -> impl Iterator<Item = Demand> {
        let (volume, speed) = (&self.volumes[volume], &self.drives[drive].speed);
        let share = *share * volume.hidden;
        volume.load.iter().map(move |load| speed.demand(&scaled(load, &share)))
    }
}

impl DriveFacts {
    fn new(drive: &Drive, node: NodeIndex, snapshot: &Snapshot) -> Self {
        let small = Load {
            reads: 0.5,
            writes: 0.5,
            read_bytes: 2_048.0,
            write_bytes: 2_048.0,
            ..Load::default()
        };
        let (speed, request_seconds) = match drive.model {
            Some(model) => (Speed::Learned(model), model.service_seconds(&small)),
            None => {
                let seconds = drive.service_rate_iops.map_or(0.0, f64::recip);
                (Speed::Exponential { seconds }, seconds)
            }
        };
        let spare_bytes = drive.used_bytes.map_or(0, |_| snapshot.page_bytes.bytes().into());
        Self {
            speed,
            node,
            tier: TierIndex::default(),
            foreign: drive.foreign_utilization,
            request_seconds,
            spare_bytes,
        }
    }
}

/// The upper median, or zero of nothing.
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}
