//! Requests for slots, on this node's drives or a peer's.
//!
//! Every request can be repeated. A reservation that is repeated may label a second slot, which
//! the collector frees.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ballast_model::ids::DriveId;
use ballast_proto::peer::request::Kind;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use crate::drive::{Class, Drive, Fill, Label, Slot};
use crate::error::IoError;
use crate::node::{Node, Retry};
use crate::peer::{Lane, codec};
use crate::write_verifier::WriteVerifier;
use ballast_nbd::buffer::Buffer;

/// How long a live peer may hold a copy request, which waits for budgets and an idle drive.
const THROTTLED_REPLY_TIMEOUT: Duration = Duration::from_secs(600);

/// Part of a slot, within one chunk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SlotRange {
    pub slot: Slot,
    pub offset: u32,
    pub len: u32,
    pub class: Class,
}

#[derive(Debug)]
pub(crate) enum SlotRequest {
    Read(SlotRange),
    Write { range: SlotRange, data: Buffer, fua: bool },
    Checksum(SlotRange),
    Reserve(Label, Fill),
    Seal(Slot),
    Release(Slot),
    Flush(Class),
}

#[derive(Debug)]
pub(crate) struct SlotReply {
    /// The write verifier in which the holder did the work.
    pub verifier: WriteVerifier,
    /// What was read.
    pub data: Buffer,
    /// A checksum, a reserved slot's index, or what [`Self::broke_run`] reads.
    pub number: u64,
}

impl SlotReply {
    /// Whether the drive came to this host read or write from another volume's. It then had to
    /// seek, even if the request follows its own volume's last.
    pub fn broke_run(&self) -> bool {
        self.number == 1
    }
}

impl SlotRequest {
    fn range(&self) -> Option<SlotRange> {
        match self {
            Self::Read(range) | Self::Write { range, .. } | Self::Checksum(range) => Some(*range),
            _ => None,
        }
    }

    pub fn class(&self) -> Option<Class> {
        self.range().map(|range| range.class)
    }

    /// The part of the request whose bytes cross the network when the drive is a peer's.
    pub fn payload(&self) -> Option<SlotRange> {
        self.range().filter(|_| !matches!(self, Self::Checksum(_)))
    }
}

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    xxh3_64(bytes)
}

/// Runs a request on whichever node holds `drive`, waiting until `deadline` for that node.
pub(crate) async fn call(
    node: &Node,
    drive: DriveId,
    request: SlotRequest,
    deadline: Instant,
) -> Result<SlotReply, IoError> {
    match node.drive(drive) {
        Some(local) => call_local(node, local, request).await,
        None => Box::pin(call_peer(node, drive, request, deadline)).await,
    }
}

pub(crate) async fn call_local(
    node: &Node,
    drive: &Drive,
    request: SlotRequest,
) -> Result<SlotReply, IoError> {
    // A drive that takes no new pages is as good as full, so callers look for another.
    let adds_page = matches!(request, SlotRequest::Reserve(..) | SlotRequest::Seal(_));
    let refusal = || adds_page.then(|| node.why_closed(drive.id())).flatten().map(IoError::NoSpace);
    if let Some(refusal) = refusal() {
        return Err(refusal);
    }
    let result = perform(node, drive, request).await;
    if adds_page {
        node.stamps.follow_change(drive);
    }
    if result.is_err() && drive.has_failed_flush() {
        Box::pin(node.change_verifier_at_next_start()).await;
    }
    result.map_err(|error| refusal().unwrap_or(error))
}

async fn perform(node: &Node, drive: &Drive, request: SlotRequest) -> Result<SlotReply, IoError> {
    let mut reply =
        SlotReply { verifier: node.identity.verifier, data: Buffer::default(), number: 0 };
    if let Some(range) = request.payload().filter(|range| range.class == Class::Host) {
        reply.number = drive.changes_volume(range.slot).into();
    }
    match request {
        SlotRequest::Read(at) => {
            reply.data = drive.read(at.slot, at.offset, at.len, at.class).await?
        }
        SlotRequest::Write { range, data, fua } => {
            drive.write(range.slot, range.offset, data, range.class).await?;
            if fua {
                node.flush_drive(drive, range.class).await?;
            }
        }
        SlotRequest::Checksum(at) => {
            reply.number = checksum(&drive.read(at.slot, at.offset, at.len, at.class).await?);
        }
        SlotRequest::Reserve(label, fill) => {
            reply.number = Box::pin(drive.reserve(label, fill)).await?.0.into();
        }
        SlotRequest::Seal(slot) => Box::pin(drive.seal(slot)).await?,
        SlotRequest::Release(slot) => Box::pin(drive.release(slot)).await?,
        SlotRequest::Flush(class) => node.flush_drive(drive, class).await?,
    }
    Ok(reply)
}

async fn call_peer(
    node: &Node,
    drive: DriveId,
    request: SlotRequest,
    deadline: Instant,
) -> Result<SlotReply, IoError> {
    node.link_budget.spend(request.payload()).await;
    let (lane, reply_deadline) = match request.class() {
        Some(Class::Copy) => (Lane::Copy, deadline + THROTTLED_REPLY_TIMEOUT),
        _ => (Lane::Host, deadline),
    };
    let read = match request {
        SlotRequest::Read(range) => Some(range),
        _ => None,
    };
    if matches!(request, SlotRequest::Reserve(..))
        && let Some(why) = node.why_closed(drive)
    {
        return Err(IoError::NoSpace(why));
    }
    let flushes = matches!(request, SlotRequest::Flush(_));
    let message = codec::slot_request(drive, request);
    let mut retry = Retry::until(deadline);
    loop {
        // The holder of a drive that left empty can still vouch for its write verifier, but is not waited for.
        let retired = node.has_lost(drive);
        if retired && !(flushes && left_empty(node, drive)) {
            let name = node.cluster_map.read().drive_name(drive);
            return Err(IoError::Failed(format!("drive {name} has been retired")));
        }
        let outcome = match (node.holder_of(drive), message.clone()) {
            (Some(holder), Kind::Slot(message)) if holder == node.name => {
                let (_, request) = codec::read_slot_request(message)?;
                Ok(match node.drive(drive) {
                    Some(found) => call_local(node, found, request).await,
                    None => call_absent(node, drive, &request),
                })
            }
            (Some(holder), message) => {
                let reply = node.links.call(node, &holder, lane, message, reply_deadline).await;
                reply.map(|reply| codec::read_slot_reply(reply, read)).map_err(|it| it.to_string())
            }
            (None, _) => Err("the controller has not named its node".to_owned()),
        };
        let cause = match outcome {
            Ok(Err(IoError::DriveSought(cause))) | Err(cause) => cause,
            Ok(result) => return result,
        };
        if retired || !retry.again(node).await {
            let name = node.cluster_map.read().drive_name(drive);
            return Err(IoError::Failed(format!("drive {name} is unavailable: {cause}")));
        }
    }
}

fn left_empty(node: &Node, drive: DriveId) -> bool {
    node.cluster_map.read().drives.get(&drive).is_some_and(|it| it.retired && !it.lost_pages)
}

/// Answers a request for a drive of this node that is not open.
pub(crate) fn call_absent(
    node: &Node,
    drive: DriveId,
    request: &SlotRequest,
) -> Result<SlotReply, IoError> {
    if node.withheld.lock().contains_key(&drive) && !left_empty(node, drive) {
        return Err(IoError::DriveSought(missing_drive(node, drive).to_string()));
    }
    // Its pages are durable elsewhere. They were copied with every write if the write verifier is the same.
    let was_emptied = match node.drives.removed(drive) {
        Some(closed) => !closed.has_failed_flush(),
        None => left_empty(node, drive),
    };
    if was_emptied && matches!(request, SlotRequest::Flush(_)) {
        return Ok(SlotReply {
            verifier: node.identity.verifier,
            data: Buffer::default(),
            number: 0,
        });
    }
    let missing = missing_drive(node, drive);
    if node.added_drives.lock().contains(&drive) {
        node.drive_wanted.store(true, Ordering::Relaxed);
        return Err(IoError::DriveSought(missing.to_string()));
    }
    Err(missing)
}

pub(crate) fn missing_drive(node: &Node, drive: DriveId) -> IoError {
    let name = node.cluster_map.read().drive_name(drive);
    IoError::Failed(match node.withheld.lock().get(&drive) {
        Some(it) => {
            format!("node {} does not use drive {name}, because {}", node.name, it.objection)
        }
        None => format!("node {} was started without drive {name}", node.name),
    })
}
