//! What agents say, checked. Text is bounded and numbers are finite from here on, so that one
//! agent's bad reading cannot corrupt the snapshot of the whole cluster.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::Range;
use std::str::FromStr;

use ballast_model::cache::VolumeFigures;
use ballast_model::drive_model::DriveModel;
use ballast_model::history::{History, Mark};
use ballast_model::ids::{
    ClusterId, DriveId, Epoch, JobId, OwnerEpoch, PageIndex, ReplicaId, Term,
};
use ballast_model::load::{Load, LoadProfile, Observed};
use ballast_model::membership::{MAX_MEMBERS, Membership};
use ballast_model::name::Name;
use ballast_model::snapshot::{Ceiling, MAX_STRIPES};
use ballast_proto::node;
use prost::Message;
use smallvec::SmallVec;
use tonic::Status;

use super::Condition;
use super::codec::{OuterReport, undecodable};
use super::connections::{self, Connection};
use crate::state::intent::NodeRecord;

/// The most characters kept of a path, an address or an error.
const MAX_TEXT_CHARS: usize = 1_024;
const MAX_DRIVES_PER_NODE: usize = 1_024;
/// More than any count of requests, bytes or seconds in a report.
const MAX_AMOUNT: f64 = 1e14;
/// About what a page adds to a report.
const USUAL_BYTES_PER_PAGE: usize = 16;
const MAX_UTILIZATION: f64 = 100.0;
const MAX_ROUND_TRIP_SECONDS: f64 = 60.0;

#[derive(Debug, Clone)]
pub(crate) struct Hello {
    pub node: Name,
    pub record: NodeRecord,
    pub cluster: Option<ClusterId>,
    pub highest_epoch: Epoch,
    /// The mark of the controller's store from which the agent has its cluster map.
    pub cluster_map: Mark,
    /// That of the agent's data directory.
    pub history: History,
    pub ceiling: Option<Ceiling>,
}

#[derive(Debug)]
pub(crate) struct Report {
    pub cluster_map_sequence: u64,
    pub elapsed_seconds: f64,
    pub drives: Vec<DriveReport>,
    pub volumes: Vec<VolumeReport>,
    pub tasks: Vec<TaskReport>,
    pub purged: Vec<ReplicaId>,
    pub round_trip_seconds: Vec<(Name, f64)>,
    pub pages: Vec<PageReports>,
    /// What all of `pages` list.
    pub page_loads: Vec<(PageIndex, Load)>,
    pub supplement: bool,
    pub unmapped_volumes: u32,
    pub stranded: Vec<StrandedVolume>,
    /// `None` if they have not changed, or the agent is too old to say.
    pub connections: Option<Vec<Connection>>,
    pub mark: Mark,
    pub drive_marks: Vec<(DriveId, DriveMark)>,
    pub withheld_drives: Vec<WithheldDrive>,
    pub condition: Condition,
}

/// How far a drive has got. Of two, the one with the later grant and then the later step counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DriveMark {
    pub grant: u32,
    pub mark: Mark,
}

/// A drive that an agent has found and leaves alone.
#[derive(Debug, Clone)]
pub(crate) struct WithheldDrive {
    pub id: DriveId,
    pub name: Name,
    pub cause: String,
    pub history: History,
    pub grant: u32,
    pub closed: bool,
}

/// A volume that was handed to a node which has since been retired.
#[derive(Debug)]
pub(crate) struct StrandedVolume {
    pub id: ReplicaId,
    pub owner: Name,
    pub owner_epoch: OwnerEpoch,
}

#[derive(Debug)]
pub(crate) struct DriveReport {
    pub id: DriveId,
    pub name: Name,
    pub tier: String,
    pub path: String,
    pub emulation: String,
    pub volatile: bool,
    pub total_slots: u32,
    pub used_slots: u32,
    pub unbacked_slots: u32,
    pub model: Option<DriveModel>,
    pub host: Load,
    pub host_response_seconds: f64,
    pub host_handling_seconds: f64,
    pub copy_bytes: u64,
    pub host_utilization: f64,
    pub copy_utilization: f64,
    pub foreign_utilization: f64,
    pub saturated: bool,
    pub slowed_copy_bytes_per_second: Option<u64>,
    pub io_errors: u64,
    pub failing: Option<String>,
    pub clearances: u32,
    pub failed_flush: bool,
    /// An operator has added it again since it was retired.
    pub returning: bool,
}

/// How many of a volume's pages each drive holds.
pub(crate) type Allocation = SmallVec<[(DriveId, u32); 3]>;

#[derive(Debug)]
pub(crate) struct VolumeReport {
    pub id: ReplicaId,
    pub owner_epoch: OwnerEpoch,
    pub home: SmallVec<[DriveId; 1]>,
    pub home_revision: u64,
    pub allocation: Allocation,
    pub settled_generation: u64,
    pub load: Observed,
    pub response_seconds: f64,
    pub found_outstanding: Option<u64>,
    pub profile: Option<LoadProfile>,
    pub places_reset: bool,
    pub attachment_revision: u64,
    pub access_revision: Option<u64>,
    /// The volume is being deleted, and its owner acknowledged writes before it heard of that.
    pub written_after_deletion: bool,
    pub cache: Option<VolumeFigures>,
    pub replication: Option<Box<ReplicationReport>>,
    /// The term of the last membership that the replica has acted on, or else zero.
    pub stored_term: Term,
}

/// What a replica's owner knows of replication.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ReplicationReport {
    pub membership_version: u64,
    /// It serves clients as the primary.
    pub serving: bool,
    /// The nodes that it uses or may use. Empty until its owner has a list of nodes for it.
    pub claimed_nodes: BTreeSet<Name>,
    /// A resynchronisation has left it a mix of old and new.
    pub mixed: bool,
    pub resyncs: Vec<Resync>,
    /// Why it cannot be the primary, or does not serve as that. It may be empty.
    pub obstacle: String,
}

/// How far the primary has come in making a replica equal to its own.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Resync {
    pub replica: ReplicaId,
    pub running: bool,
    pub compared_bytes: u64,
    pub copied_bytes: u64,
    pub remaining_bytes: u64,
    pub retries: u32,
    pub error: String,
}

#[derive(Debug)]
pub(crate) struct PageReports {
    pub volume: ReplicaId,
    /// `None` for pages that were trimmed.
    pub drive: Option<DriveId>,
    /// Positions in the report's `page_loads`.
    pub loads: Range<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TaskState {
    Running,
    Done,
    Failed,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TaskReport {
    pub job: JobId,
    pub volume: ReplicaId,
    pub state: TaskState,
    pub moved_pages: u32,
    pub remaining_pages: u32,
    pub retries: u32,
    pub error: String,
}

pub(super) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Status> {
    text.parse().map_err(|error: T::Err| Status::invalid_argument(bounded(&error.to_string())))
}

pub(super) fn parse_unless_empty<T: FromStr<Err: Display>>(
    text: &str,
) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| parse(text)).transpose()
}

fn all<A, B>(items: Vec<A>, each: impl Fn(A) -> Result<B, Status>) -> Result<Vec<B>, Status> {
    items.into_iter().map(each).collect()
}

pub(crate) fn bounded(text: &str) -> String {
    text.chars().take(MAX_TEXT_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// A reading from 0 to `most`. One that is no number counts as 0.
fn reading(value: f64, most: f64) -> f64 {
    if value.is_finite() { value.clamp(0.0, most) } else { 0.0 }
}

fn load(load: Load) -> Load {
    Load {
        reads: reading(load.reads, MAX_AMOUNT),
        writes: reading(load.writes, MAX_AMOUNT),
        read_bytes: reading(load.read_bytes, MAX_AMOUNT),
        write_bytes: reading(load.write_bytes, MAX_AMOUNT),
        sequential: reading(load.sequential, MAX_AMOUNT),
        flushes: reading(load.flushes, MAX_AMOUNT),
    }
}

fn observed(Observed { seconds, total, home }: Observed) -> Observed {
    Observed { seconds: reading(seconds, MAX_AMOUNT), total: load(total), home: load(home) }
}

fn distinct<T: Ord>(items: impl ExactSizeIterator<Item = T>) -> bool {
    items.len() <= 1 || items.len() == items.collect::<BTreeSet<_>>().len()
}

impl TryFrom<node::Hello> for Hello {
    type Error = Status;

    fn try_from(hello: node::Hello) -> Result<Self, Status> {
        let node = parse(&hello.node)?;
        let ceiling = hello.ceiling.map(|ceiling| ceiling.checked(&node)).transpose();
        Ok(Self {
            node,
            ceiling: ceiling.map_err(|error| Status::invalid_argument(error.to_string()))?,
            record: NodeRecord {
                agent: parse(&hello.agent_id)?,
                peer_address: bounded(&hello.peer_address),
                nbd_address: bounded(&hello.nbd_address),
                nbd_socket: bounded(&hello.nbd_socket),
                nbd_tls: hello.nbd_tls,
                retired: false,
                replaceable: false,
                maintenance: Default::default(),
                unheard_past_revision: None,
                format: hello.format.max(1),
                zone: parse_unless_empty(&hello.zone)?,
                mark: Mark::default(),
            },
            cluster: parse_unless_empty(&hello.cluster_id)?,
            highest_epoch: Epoch(hello.highest_epoch),
            cluster_map: Mark { run: hello.cluster_map_run, step: hello.cluster_map_revision },
            history: history(&hello.history)?,
        })
    }
}

impl TryFrom<OuterReport> for Report {
    type Error = Status;

    fn try_from(report: OuterReport) -> Result<Self, Status> {
        let drives = all(report.drives, drive)?;
        if drives.len().max(report.withheld_drives.len()) > MAX_DRIVES_PER_NODE
            || !distinct(drives.iter().map(|drive| drive.id))
            || !distinct(drives.iter().map(|drive| &drive.name))
        {
            return Err(Status::invalid_argument(format!(
                "a node has up to {MAX_DRIVES_PER_NODE} drives, each with its own ID and name"
            )));
        }
        // One message at a time is decoded, and into the same buffers where that is possible.
        // Thousands of small allocations that are all alive at once cost several times as much.
        let mut volumes = Vec::with_capacity(report.volumes.len());
        for encoded in &report.volumes {
            volumes.push(volume(node::VolumeReport::decode(&encoded[..]).map_err(undecodable)?)?);
        }
        let mut list = node::PageReports::default();
        let page_bytes: usize = report.pages.iter().map(|encoded| encoded.len()).sum();
        let mut page_loads = Vec::with_capacity(page_bytes / USUAL_BYTES_PER_PAGE);
        let mut lists = Vec::with_capacity(report.pages.len());
        for encoded in &report.pages {
            list.clear();
            list.merge(&encoded[..]).map_err(undecodable)?;
            lists.push(pages(&list, &mut page_loads)?);
        }
        Ok(Self {
            cluster_map_sequence: report.cluster_map_sequence,
            elapsed_seconds: reading(report.elapsed_seconds, MAX_AMOUNT),
            drives,
            volumes,
            tasks: all(report.tasks, task)?,
            purged: all(report.purged_volume_ids, |id| parse(&id))?,
            round_trip_seconds: all(report.links, |link| {
                Ok((parse(&link.node)?, reading(link.round_trip_seconds, MAX_ROUND_TRIP_SECONDS)))
            })?,
            pages: lists,
            page_loads,
            connections: report.connections.map(connections::checked).transpose()?,
            supplement: report.supplement,
            unmapped_volumes: report.unmapped_volumes,
            mark: report.mark.unwrap_or_default().into(),
            drive_marks: all(report.drive_marks, |node::DriveMark { drive_id, grant, mark }| {
                Ok((parse(&drive_id)?, DriveMark { grant, mark: mark.unwrap_or_default().into() }))
            })?,
            withheld_drives: all(report.withheld_drives, withheld_drive)?,
            condition: report.condition.unwrap_or_default().try_into()?,
            stranded: all(report.stranded_volumes, |it| {
                let owner_epoch = OwnerEpoch(it.owner_epoch);
                Ok(StrandedVolume { id: parse(&it.id)?, owner: parse(&it.owner)?, owner_epoch })
            })?,
        })
    }
}

pub(super) fn checked_membership(given: Option<&node::Membership>) -> Result<Membership, Status> {
    let given = given.ok_or_else(|| Status::invalid_argument("a membership is missing"))?;
    Membership::try_from(given).map_err(|why| Status::invalid_argument(bounded(&why.to_string())))
}

fn history(bytes: &[u8]) -> Result<History, Status> {
    History::decode(bytes).ok_or_else(|| Status::invalid_argument("a history is malformed"))
}

fn withheld_drive(drive: node::WithheldDrive) -> Result<WithheldDrive, Status> {
    Ok(WithheldDrive {
        id: parse(&drive.id)?,
        name: parse(&drive.name)?,
        cause: bounded(&drive.cause),
        history: history(&drive.history)?,
        grant: drive.grant,
        closed: drive.closed,
    })
}

fn drive(drive: node::DriveReport) -> Result<DriveReport, Status> {
    Ok(DriveReport {
        id: parse(&drive.id)?,
        name: parse(&drive.name)?,
        tier: parse_unless_empty::<Name>(&drive.tier)?.map(String::from).unwrap_or_default(),
        path: bounded(&drive.path),
        emulation: bounded(&drive.emulation),
        volatile: drive.volatile,
        total_slots: drive.total_slots,
        used_slots: drive.used_slots.min(drive.total_slots),
        unbacked_slots: drive
            .unbacked_slots
            .min(drive.total_slots.saturating_sub(drive.used_slots)),
        model: drive.model.and_then(node::DriveModel::checked),
        host: load(drive.host.unwrap_or_default().into()),
        host_response_seconds: reading(drive.host_response_seconds, MAX_AMOUNT),
        host_handling_seconds: reading(drive.host_handling_seconds, MAX_AMOUNT),
        copy_bytes: drive.copy_bytes,
        host_utilization: reading(drive.host_utilization, MAX_UTILIZATION),
        copy_utilization: reading(drive.copy_utilization, MAX_UTILIZATION),
        foreign_utilization: reading(drive.foreign_utilization, MAX_UTILIZATION),
        saturated: drive.saturated,
        slowed_copy_bytes_per_second: Some(drive.slowed_copy_bytes_per_second).filter(|&it| it > 0),
        io_errors: drive.io_errors,
        failing: Some(bounded(&drive.failing)).filter(|cause| !cause.is_empty()),
        clearances: drive.clearances,
        failed_flush: drive.failed_flush,
        returning: drive.returning,
    })
}

pub(super) fn volume(volume: node::VolumeReport) -> Result<VolumeReport, Status> {
    let id = parse(&volume.id)?;
    let home = volume.home_drive_ids.iter().map(|id| parse(id));
    let home: SmallVec<[DriveId; 1]> = home.collect::<Result<_, _>>()?;
    if !(1..=MAX_STRIPES).contains(&home.len()) || !distinct(home.iter()) {
        return Err(Status::invalid_argument(format!(
            "the home of volume {id} must be 1 to {MAX_STRIPES} different drives"
        )));
    }
    let held = volume.allocation.iter().map(|held| Ok((parse(&held.drive_id)?, held.pages)));
    let profile = volume.profile.and_then(|profile| LoadProfile::try_from(profile).ok());
    Ok(VolumeReport {
        id,
        owner_epoch: OwnerEpoch(volume.owner_epoch),
        home,
        home_revision: volume.home_revision,
        attachment_revision: volume.attachment_revision,
        access_revision: volume.access_revision,
        written_after_deletion: volume.kept,
        settled_generation: volume.settled_generation,
        allocation: held.collect::<Result<_, Status>>()?,
        load: observed(volume.load.unwrap_or_default().into()),
        response_seconds: reading(volume.response_seconds, MAX_AMOUNT),
        found_outstanding: volume.found_outstanding,
        profile: profile.map(|profile| {
            let intervals = profile.intervals().iter().copied().map(observed).collect();
            LoadProfile::restore(profile.shape(), intervals, profile.updated_unix_seconds())
        }),
        places_reset: volume.places_reset,
        cache: volume.cache.and_then(|cache| cache.checked()),
        replication: volume.replication.map(replication).transpose()?.map(Box::new),
        stored_term: Term(volume.stored_term),
    })
}

fn replication(mut report: node::ReplicationReport) -> Result<ReplicationReport, Status> {
    report.resyncs.truncate(MAX_MEMBERS);
    let resync = |resync: node::Resync| {
        Ok(Resync {
            replica: parse(&resync.replica_id)?,
            running: resync.running,
            compared_bytes: resync.compared_bytes,
            copied_bytes: resync.copied_bytes,
            remaining_bytes: resync.remaining_bytes,
            retries: resync.retries,
            error: bounded(&resync.error),
        })
    };
    Ok(ReplicationReport {
        membership_version: report.membership_version,
        serving: report.serving,
        claimed_nodes: all(report.claimed_nodes, |node| parse(&node))?.into_iter().collect(),
        mixed: report.mixed,
        resyncs: all(report.resyncs, resync)?,
        obstacle: bounded(&report.obstacle),
    })
}

fn pages(
    report: &node::PageReports,
    loads: &mut Vec<(PageIndex, Load)>,
) -> Result<PageReports, Status> {
    let node::PageReports { pages, reads, writes, read_bytes, write_bytes, sequential, .. } =
        report;
    let lengths =
        [reads.len(), writes.len(), read_bytes.len(), write_bytes.len(), sequential.len()];
    if lengths != [pages.len(); 5] || ![0, pages.len()].contains(&report.flushes.len()) {
        return Err(Status::invalid_argument("the lists of a page report differ in length"));
    }
    let page = |at: usize| {
        let requests = Load {
            reads: reads[at].into(),
            writes: writes[at].into(),
            read_bytes: read_bytes[at] as f64,
            write_bytes: write_bytes[at] as f64,
            sequential: sequential[at].into(),
            flushes: report.flushes.get(at).map_or(0.0, |&flushes| flushes.into()),
        };
        (PageIndex(pages[at]), load(requests))
    };
    let first = loads.len();
    loads.extend((0..pages.len()).map(page));
    Ok(PageReports {
        volume: parse(&report.volume_id)?,
        drive: parse_unless_empty(&report.drive_id)?,
        loads: first..loads.len(),
    })
}

fn task(task: node::TaskReport) -> Result<TaskReport, Status> {
    Ok(TaskReport {
        job: JobId(task.job_id),
        volume: parse(&task.volume_id)?,
        state: match task.state() {
            node::TaskState::Unspecified | node::TaskState::Running => TaskState::Running,
            node::TaskState::Done => TaskState::Done,
            node::TaskState::Failed => TaskState::Failed,
        },
        moved_pages: task.moved_pages.try_into().unwrap_or(u32::MAX),
        remaining_pages: task.remaining_pages.try_into().unwrap_or(u32::MAX),
        retries: task.retries,
        error: bounded(&task.error),
    })
}
