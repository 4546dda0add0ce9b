//! The checker's own account of where every page is and what load every drive and node has.
//! It recounts a volume from its pages after each task, which is slow and hard to get wrong.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::ids::PageIndex;
use crate::load::Load;
use crate::plan::Work;
use crate::policy::Policy;
use crate::snapshot::{Drive, Locality, Snapshot, Volume};

/// What one volume has on one drive.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Holding {
    pub bytes: i128,
    /// With the room that is kept for growth.
    pub reserved_bytes: i128,
    /// The fraction of each field of the volume's load that comes here.
    fractions: Load,
}

/// A volume's holdings, by drive name.
pub(super) type Holdings<'a> = BTreeMap<&'a str, Holding>;

/// Where a volume is.
#[derive(Clone)]
pub(super) struct VolumeState<'a> {
    pub volume: &'a Volume,
    pub home: &'a [String],
    /// The bytes of its pages on all drives.
    allocated_bytes: u64,
    /// The pages that are off the home.
    pub away: FxHashMap<PageIndex, &'a str>,
}

impl<'a> VolumeState<'a> {
    fn new(volume: &'a Volume) -> Self {
        let mut away = FxHashMap::default();
        for group in &volume.pages {
            if let Some(drive) = group.drive.as_ref().filter(|d| !volume.home.contains(d)) {
                away.extend(group.pages.iter().map(|page| (page.index, drive.as_str())));
            }
        }
        Self { volume, home: &volume.home, allocated_bytes: volume.written_bytes(), away }
    }

    pub fn place(&self, page: PageIndex) -> &'a str {
        self.away.get(&page).copied().unwrap_or(&self.home[page.0 as usize % self.home.len()])
    }

    /// Each pair of drives between which a page may pass on the way to a `later` state.
    pub fn routes_to(&self, later: &Self) -> BTreeSet<(&'a str, &'a str)> {
        // A page stays where it is when its drive joins the home.
        let left = self.away.iter().filter(|(_, place)| !later.is_home(place));
        let arrived = later.away.keys().filter(|page| !self.away.contains_key(page));
        let pages = left.map(|(page, _)| page).chain(arrived);
        let mut routes: BTreeSet<_> =
            pages.map(|&page| (self.place(page), later.place(page))).collect();
        let stripe = |home: &'a [String], page: usize| home[page % home.len()].as_str();
        let pages = 0..self.home.len() * later.home.len();
        routes.extend(pages.map(|page| (stripe(self.home, page), stripe(later.home, page))));
        routes.retain(|(from, to)| from != to);
        routes
    }

    pub fn is_home(&self, drive: &str) -> bool {
        self.home.iter().any(|name| name == drive)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub bytes: i128,
    pub reserved_bytes: i128,
}

pub(super) struct Ledger<'a> {
    snapshot: &'a Snapshot,
    policy: &'a Policy,
    intervals: usize,
    pub drives: FxHashMap<&'a str, &'a Drive>,
    pub volumes: FxHashMap<&'a str, VolumeState<'a>>,
    pub usage: FxHashMap<&'a str, Usage>,
    /// For each volume with replicas, the bytes of the fullest, which a rebuild copies.
    fullest_bytes: FxHashMap<&'a str, u64>,
    /// Each drive's host utilization in each interval.
    utilization: FxHashMap<&'a str, Vec<f64>>,
    /// The load in each interval on each node that has a ceiling.
    pub node_load: FxHashMap<&'a str, Vec<Load>>,
}

impl<'a> Ledger<'a> {
    /// The snapshot's state with its tasks in flight done, but their sources' space still taken.
    pub fn open(snapshot: &'a Snapshot, policy: &'a Policy) -> Self {
        let intervals = snapshot.intervals();
        let mut ledger = Self {
            snapshot,
            policy,
            intervals,
            drives: snapshot.drives.iter().map(|drive| (&*drive.name, drive)).collect(),
            volumes: FxHashMap::default(),
            usage: snapshot.drives.iter().map(|drive| (&*drive.name, Usage::default())).collect(),
            fullest_bytes: FxHashMap::default(),
            utilization: FxHashMap::default(),
            node_load: snapshot
                .ceilings
                .iter()
                .map(|c| (&*c.node, vec![Load::default(); intervals]))
                .collect(),
        };
        for volume in &snapshot.volumes {
            let state = VolumeState::new(volume);
            if let Some(replica) = &volume.replica {
                let most = ledger.fullest_bytes.entry(&replica.of).or_default();
                *most = state.allocated_bytes.max(*most);
            }
            ledger.post(&state, 1);
            ledger.volumes.insert(&volume.name, state);
        }
        for drive in &snapshot.drives {
            if let Some(used) = drive.used_bytes {
                ledger.occupy(&drive.name, i128::from(used) - ledger.usage[&*drive.name].bytes);
            }
        }
        let mut flights = BTreeMap::<&str, (Holdings, Holdings)>::new();
        for task in &snapshot.in_flight {
            let (before, after) = ledger.carry_out(&task.volume, &task.work);
            flights.entry(&task.volume).or_insert((before, Holdings::new())).1 = after;
        }
        for (before, after) in flights.into_values() {
            for (drive, held) in before {
                ledger.occupy(drive, (held.bytes - after.get(drive).map_or(0, |h| h.bytes)).max(0));
            }
        }
        ledger
    }

    fn occupy(&mut self, drive: &'a str, bytes: i128) {
        let usage = self.usage.entry(drive).or_default();
        usage.bytes += bytes;
        usage.reserved_bytes += bytes;
    }

    /// A drive's utilization in its busiest interval, foreign load included.
    pub fn peak_utilization(&self, drive: &str) -> f64 {
        let host = self.utilization.get(drive).into_iter().flatten().copied().fold(0.0, f64::max);
        host + self.drives[drive].foreign_utilization
    }

    /// Does a task whose names are known, and gives the volume's holdings before and after.
    pub fn carry_out(&mut self, volume: &'a str, work: &'a Work) -> (Holdings<'a>, Holdings<'a>) {
        let mut state = self.volumes[volume].clone();
        let before = self.post(&state, -1);
        match work {
            Work::Rebuild { .. } => {
                if let Some(replica) = &state.volume.replica {
                    state.allocated_bytes = self.fullest_bytes[&*replica.of];
                }
            }
            Work::Vacate { drive } => state.away.retain(|_, place| place != drive),
            Work::MovePages { pages, to } => {
                for &page in pages {
                    match to.as_deref().filter(|to| !state.is_home(to)) {
                        Some(to) => state.away.insert(page, to),
                        None => state.away.remove(&page),
                    };
                }
            }
            Work::MoveHome { to, .. } => {
                let spreads = state.volume.locality == Locality::Cluster;
                let node = &self.drives[&*to[0]].node;
                state.home = to;
                state.away.retain(|_, place| {
                    to.iter().all(|name| name != place)
                        && (spreads || self.drives[place].node == *node)
                });
            }
        }
        let after = self.post(&state, 1);
        self.volumes.insert(volume, state);
        (before, after)
    }

    /// Adds a volume's holdings to the totals of drives and nodes, or subtracts them if `sign` is −1.
    fn post(&mut self, state: &VolumeState<'a>, sign: i8) -> Holdings<'a> {
        let holdings = self.holdings(state);
        let loads = state.volume.load_per_interval(self.intervals);
        let owner = &*self.drives[&*state.home[0]].node;
        for (&name, holding) in &holdings {
            let usage = self.usage.entry(name).or_default();
            usage.bytes += i128::from(sign) * holding.bytes;
            usage.reserved_bytes += i128::from(sign) * holding.reserved_bytes;

            let drive = self.drives[name];
            let part = |load: &Load| load.zip_with(holding.fractions, |all, part| all * part);
            let sums = self.utilization.entry(name).or_insert_with(|| vec![0.0; self.intervals]);
            for (sum, load) in sums.iter_mut().zip(loads.iter().map(part)) {
                let plain = drive.service_rate_iops.map_or(0.0, |rate| load.requests() / rate);
                *sum += f64::from(sign) * drive.model.map_or(plain, |m| m.utilization(&load));
            }
            let nodes = if drive.node == owner { &[owner][..] } else { &[owner, &drive.node][..] };
            for node in nodes {
                let sums = self.node_load.get_mut(node).into_iter().flatten();
                sums.zip(&loads).for_each(|(sum, load)| *sum += part(load) * sign.into());
            }
        }
        holdings
    }

    fn holdings(&self, state: &VolumeState<'a>) -> Holdings<'a> {
        let VolumeState { volume, home, away, .. } = state;
        let (stripes, page_bytes) = (home.len(), i128::from(self.snapshot.page_bytes.bytes()));
        let allocated = state.allocated_bytes;
        let growth =
            volume.size_bytes.saturating_sub(allocated) as f64 * self.policy.growth_reserve;

        let mut holdings = Holdings::new();
        let mut absent = vec![0; stripes];
        for (page, &drive) in away {
            absent[page.0 as usize % stripes] += page_bytes;
            let holding = holdings.entry(drive).or_default();
            holding.bytes += page_bytes;
            holding.reserved_bytes += page_bytes;
        }
        let heat = volume.page_load();
        for (stripe, drive) in home.iter().enumerate() {
            let even = allocated / stripes as u64
                + u64::from((stripe as u64) < allocated % stripes as u64);
            let bytes = (i128::from(even) - absent[stripe]).max(0);
            let fraction = if heat.requests() > 0.0 { 0.0 } else { 1.0 / stripes as f64 };
            let reserved_bytes = bytes + growth as i128 / stripes as i128;
            holdings
                .insert(drive, Holding { bytes, reserved_bytes, fractions: Load::splat(fraction) });
        }
        if heat.requests() > 0.0 {
            for page in volume.pages.iter().flat_map(|group| &group.pages) {
                let (load, holding) =
                    (page.load(), holdings.entry(state.place(page.index)).or_default());
                let usual = load.requests() / heat.requests();
                holding.fractions +=
                    load.zip_with(heat, |part, all| if all > 0.0 { part / all } else { usual });
            }
        }
        holdings
    }
}
