//! Finds what is wrong with a snapshot. One that passes has unique names, no reference to
//! anything that is missing, and only numbers on which the planners' arithmetic stays finite.

use std::ops::RangeInclusive;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Drive, Page, Replica, SNAPSHOT_VERSION, Snapshot, Volume};
use crate::load::{Load, MAX_INTERVALS};
use crate::name::MAX_NAME_BYTES;
use crate::plan::{Task, Work};

/// The most drives in a snapshot.
pub const MAX_DRIVES: usize = 100_000;
/// The most volumes in a snapshot.
pub const MAX_VOLUMES: usize = 1_000_000;
/// The most drives in one home.
pub const MAX_STRIPES: usize = 256;

/// Bounds the planners' memory, which follows drives and volumes times intervals.
const MAX_CELLS: usize = 32 << 20;
const AMOUNT: RangeInclusive<f64> = 0.0..=1e15;
const RATE: RangeInclusive<f64> = 1e-3..=1e18;
const SECONDS: RangeInclusive<f64> = 0.0..=3_600.0;

/// What is wrong with a snapshot, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{subject}: {problem}")]
pub struct SnapshotError {
    subject: String,
    problem: String,
    item: Option<Item>,
}

/// The JSON key of one of a snapshot's lists, and a position in it.
type Item = (&'static str, usize);

impl SnapshotError {
    /// The JSON key of the list that holds what is wrong, and its position there, from 0.
    pub fn item(&self) -> Option<(&'static str, usize)> {
        self.item
    }
}

type Checked = Result<(), String>;
type Names<'a> = FxHashSet<&'a str>;

fn about(item: Item, kind: &str, name: &str, checked: Checked) -> Result<(), SnapshotError> {
    checked.map_err(|problem| {
        let name: String = name.chars().take(2 * MAX_NAME_BYTES).collect();
        SnapshotError { subject: format!("{kind} {name:?}"), problem, item: Some(item) }
    })
}

fn require(holds: bool, problem: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(problem()) }
}

fn within(key: &str, value: f64, range: RangeInclusive<f64>) -> Checked {
    require(range.contains(&value), || {
        format!("{key} is {value:?}, and must be from {:?} to {:?}", range.start(), range.end())
    })
}

fn printable(key: &str, text: &str) -> Checked {
    require(text.len() <= 2 * MAX_NAME_BYTES + 1, || format!("its {key} is too long"))?;
    require(!text.contains(char::is_control), || format!("its {key} holds a control character"))
}

fn new_name<'a>(name: &'a str, seen: &mut Names<'a>) -> Checked {
    require(!name.is_empty(), || "its name is empty".into())?;
    printable("name", name)?;
    require(seen.insert(name), || "the name appears twice".into())
}

fn known(drive: &str, drives: &Names) -> Checked {
    require(drives.contains(drive), || format!("there is no drive {drive:?}"))
}

impl Snapshot {
    /// Finds the first thing that is wrong. Every planner and the checker call this first.
    pub fn validate(&self) -> Result<(), SnapshotError> {
        let intervals = self.intervals();
        self.check_size(intervals).map_err(|problem| SnapshotError {
            subject: "the snapshot".into(),
            problem,
            item: None,
        })?;
        let (mut drives, mut volumes, mut limited) = Default::default();
        for (at, drive) in self.drives.iter().enumerate() {
            let checked = new_name(&drive.name, &mut drives).and_then(|()| check_drive(drive));
            about(("drives", at), "drive", &drive.name, checked)?;
        }
        for (at, volume) in self.volumes.iter().enumerate() {
            let checked = new_name(&volume.name, &mut volumes)
                .and_then(|()| check_home(&volume.home, &drives))
                .and_then(|()| check_load(volume, intervals))
                .and_then(|()| check_outlook(volume))
                .and_then(|()| check_pages(volume, &drives));
            about(("volumes", at), "volume", &volume.name, checked)?;
        }
        self.check_zones()?;
        self.check_replicas()?;
        for (at, task) in self.in_flight.iter().enumerate() {
            about(
                ("inFlight", at),
                "the task in flight on",
                &task.volume,
                check_task(task, &volumes, &drives),
            )?;
        }
        for (at, link) in self.links.iter().enumerate() {
            let checked = within("roundTripSeconds", link.round_trip_seconds, SECONDS);
            about(("links", at), "the link from", &link.from, checked)?;
        }
        for (at, ceiling) in self.ceilings.iter().enumerate() {
            let rates = [
                ("readsPerSecond", ceiling.reads_per_second),
                ("writesPerSecond", ceiling.writes_per_second),
                ("readBytesPerSecond", ceiling.read_bytes_per_second),
                ("writeBytesPerSecond", ceiling.write_bytes_per_second),
            ];
            let checked = new_name(&ceiling.node, &mut limited).and_then(|()| {
                rates
                    .iter()
                    .try_for_each(|(key, rate)| rate.map_or(Ok(()), |r| within(key, r, RATE)))
            });
            about(("ceilings", at), "the ceiling of", &ceiling.node, checked)?;
        }
        Ok(())
    }

    /// A zone belongs to a node, so all of a node's drives name the same one.
    fn check_zones(&self) -> Result<(), SnapshotError> {
        let zoned = self.drives.iter().filter(|drive| !drive.zone.is_empty());
        let zoned: FxHashMap<&str, &Drive> = zoned.rev().map(|it| (&*it.node, it)).collect();
        for (at, drive) in self.drives.iter().enumerate() {
            let Some(first) = zoned.get(&*drive.node) else { continue };
            let checked = require(drive.zone == first.zone, || {
                let Drive { name, node, zone, .. } = first;
                format!(
                    "its zone must be {zone:?}, as for {name:?}, which is also on node {node:?}"
                )
            });
            about(("drives", at), "drive", &drive.name, checked)?;
        }
        Ok(())
    }

    /// A volume may lack its primary, and its replicas may share nodes. A cluster can come to
    /// either, and must still be planned for.
    fn check_replicas(&self) -> Result<(), SnapshotError> {
        let (mut firsts, mut primaries) = (FxHashMap::default(), FxHashMap::default());
        for (at, volume) in self.volumes.iter().enumerate() {
            let Some(replica) = &volume.replica else { continue };
            let first: &Volume = firsts.entry(&*replica.of).or_insert(volume);
            let rival = replica.primary.then(|| primaries.insert(&replica.of, &volume.name));
            let checked = check_replica(volume, replica, first, rival.flatten());
            about(("volumes", at), "volume", &volume.name, checked)?;
        }
        for (at, volume) in self.volumes.iter().enumerate() {
            let Some(other) = firsts.get(&*volume.name) else { continue };
            let checked =
                require(volume.replica.as_ref().is_some_and(|it| it.of == volume.name), || {
                    format!(
                        "{:?} is a replica of it, so it needs replica.of with its own name",
                        other.name
                    )
                });
            about(("volumes", at), "volume", &volume.name, checked)?;
        }
        Ok(())
    }

    fn check_size(&self, intervals: usize) -> Checked {
        require(self.version <= SNAPSHOT_VERSION, || {
            format!(
                "it has format {}, and this Ballast reads up to {SNAPSHOT_VERSION}; upgrade it",
                self.version
            )
        })?;
        require(self.interval_seconds > 0, || "intervalSeconds is 0".into())?;
        within("handlingSeconds", self.handling_seconds, SECONDS)?;
        within("trust.pages", self.trust.pages, 1e-3..=1.0)?;
        within("trust.homes", self.trust.homes, 1e-3..=1.0)?;
        let cells = (self.drives.len() + self.volumes.len()).saturating_mul(intervals);
        [
            ("drives", self.drives.len(), MAX_DRIVES),
            ("volumes", self.volumes.len(), MAX_VOLUMES),
            ("intervals", intervals, MAX_INTERVALS as usize),
            ("intervals over all drives and volumes", cells, MAX_CELLS),
        ]
        .into_iter()
        .try_for_each(|(what, count, most)| {
            require(count <= most, || format!("it has {count} {what}, and the limit is {most}"))
        })
    }
}

fn check_drive(drive: &Drive) -> Checked {
    require(!drive.node.is_empty(), || "its node is empty".into())?;
    printable("node", &drive.node)?;
    printable("zone", &drive.zone)?;
    printable("tier", &drive.tier)?;
    within("foreignUtilization", drive.foreign_utilization, 0.0..=1e3)?;
    within("flushSeconds", drive.model.map_or(0.0, |model| model.flush_seconds), SECONDS)?;
    drive.present_load.iter().try_for_each(check_amounts)?;
    require(drive.copy_bytes_per_second != Some(0), || "copyBytesPerSecond is 0".into())?;
    match (&drive.model, drive.service_rate_iops) {
        (Some(model), _) => [model.read, model.write].iter().try_for_each(|cost| {
            within("overheadSeconds", cost.overhead_seconds, SECONDS)?;
            within("sequentialOverheadSeconds", cost.sequential_overhead_seconds, SECONDS)?;
            within("bytesPerSecond", cost.bytes_per_second, RATE)?;
            within("parallelism", cost.parallelism, 1.0..=1e6)
        }),
        (None, Some(rate)) => within("serviceRateIops", rate, RATE),
        (None, None) => require(!drive.online, || "it needs serviceRateIops or a model".into()),
    }
}

/// `first` is the volume's first replica in the snapshot, and `rival` an earlier primary.
fn check_replica(
    volume: &Volume,
    replica: &Replica,
    first: &Volume,
    rival: Option<&String>,
) -> Checked {
    require(!replica.of.is_empty(), || "its replica.of is empty".into())?;
    printable("replica.of", &replica.of)?;
    require(!(replica.primary && replica.stale), || "a primary cannot be stale".into())?;
    if let Some(rival) = rival {
        return Err(format!("{rival:?} is already the primary of {:?}", replica.of));
    }
    require(volume.size_bytes == first.size_bytes, || {
        format!(
            "its sizeBytes is {}, and must be {}, as for the replica {:?}",
            volume.size_bytes, first.size_bytes, first.name
        )
    })
}

fn check_home(home: &[String], drives: &Names) -> Checked {
    require((1..=MAX_STRIPES).contains(&home.len()), || {
        format!("a home has 1 to {MAX_STRIPES} drives, and this one has {}", home.len())
    })?;
    home.iter().enumerate().try_for_each(|(position, drive)| {
        known(drive, drives)?;
        require(!home[..position].contains(drive), || format!("its home lists {drive:?} twice"))
    })
}

fn check_amounts(load: &Load) -> Checked {
    within("reads", load.reads, AMOUNT)?;
    within("writes", load.writes, AMOUNT)?;
    within("readBytes", load.read_bytes, AMOUNT)?;
    within("writeBytes", load.write_bytes, AMOUNT)?;
    within("sequential", load.sequential, AMOUNT)?;
    within("flushes", load.flushes, AMOUNT)
}

fn check_outlook(volume: &Volume) -> Checked {
    if let Some(clients) = &volume.clients {
        within("depth", clients.depth, 0.0..=1e9)?;
        within("thinkSeconds", clients.think_seconds, SECONDS)?;
        check_amounts(&clients.load)?;
        let mut counts = clients.pages.iter().flat_map(|it| [it.reads, it.writes, it.flushes]);
        counts
            .try_for_each(|count| within("a count of its clients' pages", count.into(), AMOUNT))?;
    }
    volume.visits.iter().try_for_each(|visit| {
        within("dueSeconds", visit.due_seconds, AMOUNT)?;
        within("lastsSeconds", visit.lasts_seconds, RATE)?;
        within("lapShare", visit.lap_share, 0.0..=1.0)?;
        check_amounts(&visit.page.load())
    })
}

fn check_load(volume: &Volume, intervals: usize) -> Checked {
    require(volume.iops.is_empty() || volume.load.is_empty(), || {
        "it has both iops and load; give one".into()
    })?;
    let given = volume.iops.len().max(volume.load.len());
    require(given == 0 || given == intervals, || {
        format!("its load has {given} intervals, and another volume's has {intervals}")
    })?;
    within("watchedSeconds", volume.watched_seconds.unwrap_or(0.0), AMOUNT)?;
    volume.iops.iter().try_for_each(|&iops| within("iops", iops, AMOUNT))?;
    volume.load.iter().try_for_each(check_amounts)
}

fn check_pages(volume: &Volume, drives: &Names) -> Checked {
    // Indexes that are dense get a bit each, and the rest are sorted.
    let count: usize = volume.pages.iter().map(|group| group.pages.len()).sum();
    let (mut seen, mut sparse) = (vec![0u64; count.div_ceil(4)], Vec::new());
    for group in &volume.pages {
        group.drive.iter().try_for_each(|drive| known(drive, drives))?;
        for page in &group.pages {
            let Page { index, reads, writes, read_bytes, write_bytes, sequential, flushes, .. } =
                *page;
            // The bits of non-negative numbers sort as they do, and below those of any other.
            let bits =
                [reads, writes, read_bytes, write_bytes, sequential, flushes].map(f32::to_bits);
            if bits.into_iter().fold(0, u32::max) >= (*AMOUNT.end() as f32).to_bits() {
                check_amounts(&page.load())
                    .map_err(|problem| format!("page {index}: {problem}"))?;
            }
            match (seen.get_mut(index.0 as usize / 64), 1 << (index.0 % 64)) {
                (Some(word), bit) if *word & bit == 0 => *word |= bit,
                (Some(_), _) => return Err(format!("page {index} appears twice")),
                (None, _) => sparse.push(index),
            }
        }
    }
    // Groups usually come sorted, and this sort merges sorted runs in linear time.
    sparse.sort();
    match sparse.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(format!("page {} appears twice", pair[0])),
        None => Ok(()),
    }
}

fn check_task(task: &Task, volumes: &Names, drives: &Names) -> Checked {
    require(volumes.contains(task.volume.as_str()), || "there is no such volume".into())?;
    match &task.work {
        Work::MovePages { to, .. } => to.iter().try_for_each(|drive| known(drive, drives)),
        Work::MoveHome { to, .. } | Work::Rebuild { to } => check_home(to, drives),
        Work::Vacate { drive } => known(drive, drives),
    }
}
