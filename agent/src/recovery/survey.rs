//! Asks any node, this one included, what its slots hold and which volumes it claims.

use std::collections::HashSet;
use std::time::Duration;

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, SlotIndex, VolumeId};
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use crate::drive::{Content, Slot};
use crate::error::IoError;
use crate::node::{Node, Retry};
use crate::peer::{Lane, codec};
use crate::slots::missing_drive;
use crate::store::{OwnershipState, VolumeRecord};
use crate::volumes::Volumes;

/// These keep a message under a frame's limit of 4 MiB, and a drive's lock briefly held.
const SLOTS_PER_REQUEST: usize = 16_384;
const CLAIMS_PER_REQUEST: usize = 256;

/// The most volumes that one search of a drive looks for.
pub(super) const VOLUMES_PER_SEARCH: usize = 4_096;

pub(super) const DRIVES_AT_ONCE: usize = 16;

/// A node that cannot be reached for this long is left out, and named.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a search of one drive found.
#[derive(Default)]
pub(super) struct Found {
    /// In order.
    pub slots: Vec<(SlotIndex, Content)>,
    pub slots_offset_bytes: u64,
}

/// Every drive that is not retired, with those of this node that the cluster map lacks as yet.
pub(super) fn drives(node: &Node) -> Vec<DriveId> {
    let cluster_map = node.cluster_map.read();
    let listed = cluster_map.drives.iter().filter(|(_, drive)| !drive.retired).map(|(&id, _)| id);
    let own = node.drives.iter().map(|drive| drive.id());
    listed.chain(own.filter(|id| !cluster_map.drives.contains_key(id))).collect()
}

/// A drive's slots that belong to these volumes or have a damaged label.
pub(super) async fn search(
    node: &Node,
    drive: DriveId,
    volumes: &[VolumeId],
) -> Result<Found, IoError> {
    let (mut found, mut next) = (Found::default(), Some(0));
    while let Some(first_slot) = next {
        let request =
            wire::LabelsRequest { first_slot, volumes: ids(volumes), ..Default::default() };
        let labels = ask_holder(node, drive, request).await?;
        if labels.next_slot.is_some_and(|next| next <= first_slot) {
            return Err(codec::malformed("goes back over a drive"));
        }
        (next, found.slots_offset_bytes) = (labels.next_slot, labels.slots_offset_bytes);
        for labelled in labels.slots {
            found.slots.push(read_labelled(labelled)?);
        }
        tokio::task::yield_now().await;
    }
    Ok(found)
}

/// Whether any drive has a label of the volume from `first` on. Fails if a silent drive may.
pub(crate) async fn has_generations_from(
    node: &Node,
    volume: VolumeId,
    first: Generation,
) -> Result<bool, IoError> {
    let ask = |drive| async move { (drive, search(node, drive, &[volume]).await) };
    let searches: Vec<_> = drives(node).into_iter().map(ask).collect();
    let mut searches = stream::iter(searches).buffer_unordered(DRIVES_AT_ONCE);
    let mut outcome = Ok(false);
    while let Some((drive, found)) = searches.next().await {
        match found {
            Ok(found) => {
                let mut labels = found.slots.into_iter().filter_map(|(_, content)| content.label());
                if labels.any(|label| label.generation >= first) {
                    return Ok(true);
                }
            }
            Err(error) => {
                let drive = node.cluster_map.read().drive_name(drive);
                outcome = Err(IoError::Failed(format!(
                    "drive {drive} must be searched for later pages of volume {volume}: {error}"
                )));
            }
        }
    }
    outcome
}

/// What each of these slots holds.
pub(super) async fn look(
    node: &Node,
    drive: DriveId,
    slots: &[SlotIndex],
) -> Result<Vec<Content>, IoError> {
    let mut contents = Vec::new();
    for slots in slots.chunks(SLOTS_PER_REQUEST) {
        let slots = slots.iter().map(|slot| slot.0).collect();
        let request = wire::LabelsRequest { slots, ..Default::default() };
        for labelled in ask_holder(node, drive, request).await?.slots {
            contents.push(read_labelled(labelled)?.1);
        }
    }
    if contents.len() == slots.len() { Ok(contents) } else { Err(codec::malformed("lacks slots")) }
}

/// A peer's records of these volumes.
pub(super) async fn claims(
    node: &Node,
    peer: &Name,
    volumes: &[VolumeId],
) -> Result<Vec<(VolumeId, VolumeRecord)>, IoError> {
    let mut claims = Vec::new();
    for volumes in volumes.chunks(CLAIMS_PER_REQUEST) {
        let request = Kind::Claims(wire::ClaimsRequest { volumes: ids(volumes) });
        for claim in ask(node, peer, request).await?.claims {
            claims.push(read_claim(claim)?);
        }
    }
    Ok(claims)
}

async fn ask_holder(
    node: &Node,
    drive: DriveId,
    mut request: wire::LabelsRequest,
) -> Result<wire::Labels, IoError> {
    request.drive = codec::id(drive.as_u128());
    let reply = match node.holder_of(drive) {
        Some(holder) if holder != node.name => ask(node, &holder, Kind::Labels(request)).await?,
        _ => answer_for_labels(node, request)?,
    };
    reply.labels.ok_or_else(|| codec::malformed("lacks labels"))
}

async fn ask(node: &Node, peer: &Name, request: Kind) -> Result<wire::Reply, IoError> {
    let deadline = Instant::now() + PATIENCE.min(node.unreachable_timeout);
    let mut retry = Retry::until(deadline);
    loop {
        match node.links.call(node, peer, Lane::Inquiry, request.clone(), deadline).await {
            Ok(wire::Reply { failure: Some(failure), .. }) => {
                return Err(IoError::Failed(failure.message));
            }
            Ok(reply) => return Ok(reply),
            Err(_) if retry.again(node).await => {}
            Err(error) => return Err(IoError::Failed(error.to_string())),
        }
    }
}

pub(crate) fn answer_for_labels(
    node: &Node,
    request: wire::LabelsRequest,
) -> Result<wire::Reply, IoError> {
    if request.slots.len() > SLOTS_PER_REQUEST || request.volumes.len() > VOLUMES_PER_SEARCH {
        return Err(codec::malformed("asks for too many labels"));
    }
    let id = DriveId::from_u128(codec::read_id(request.drive)?);
    let drive = node.drive(id).ok_or_else(|| missing_drive(node, id))?;
    let (mut found, mut next_slot) = (drive.contents(request.slots.iter().copied()), None);
    if request.slots.is_empty() {
        let volumes: HashSet<_> = read_ids(&request.volumes)?.into_iter().collect();
        let end = request.first_slot.saturating_add(SLOTS_PER_REQUEST as u32);
        found = drive.contents(request.first_slot..end.min(drive.total_slots()));
        found.retain(|(_, content)| match content.label() {
            Some(label) => volumes.contains(&label.volume),
            None => *content == Content::Damaged,
        });
        next_slot = (end < drive.total_slots()).then_some(end);
    }
    let slots = found.into_iter().map(labelled).collect();
    let labels = wire::Labels { slots, next_slot, slots_offset_bytes: drive.slots_offset_bytes() };
    Ok(wire::Reply { labels: Some(labels), ..Default::default() })
}

pub(crate) async fn answer_for_claims(
    volumes: &Volumes,
    request: wire::ClaimsRequest,
) -> Result<wire::Reply, IoError> {
    if request.volumes.len() > CLAIMS_PER_REQUEST {
        return Err(codec::malformed("asks for too many claims"));
    }
    let records = volumes.records(&read_ids(&request.volumes)?).await;
    Ok(wire::Reply { claims: records.into_iter().map(claim).collect(), ..Default::default() })
}

fn ids(volumes: &[VolumeId]) -> Vec<wire::Id> {
    volumes.iter().filter_map(|volume| codec::id(volume.as_u128())).collect()
}

fn read_ids(ids: &[wire::Id]) -> Result<Vec<VolumeId>, IoError> {
    ids.iter().map(|&id| codec::read_id(Some(id)).map(VolumeId::from_u128)).collect()
}

fn labelled((index, content): (SlotIndex, Content)) -> wire::Labelled {
    let slot = match content.label() {
        Some(label) => codec::slot(Slot { index, label }),
        None => wire::Slot { index: index.0, ..Default::default() },
    };
    let content = match content {
        Content::Free => wire::Content::Free,
        Content::Damaged => wire::Content::Damaged,
        Content::Unsealed(_) => wire::Content::Unsealed,
        Content::Sealed(_) => wire::Content::Sealed,
        Content::Releasing(_) => wire::Content::Releasing,
    };
    wire::Labelled { content: content.into(), slot: Some(slot) }
}

fn read_labelled(labelled: wire::Labelled) -> Result<(SlotIndex, Content), IoError> {
    let slot = labelled.slot.ok_or_else(|| codec::malformed("names no slot"))?;
    let label = || codec::read_slot(slot).map(|slot| slot.label);
    let content = match labelled.content() {
        wire::Content::Free => Content::Free,
        wire::Content::Damaged => Content::Damaged,
        wire::Content::Unsealed => Content::Unsealed(label()?),
        wire::Content::Sealed => Content::Sealed(label()?),
        wire::Content::Releasing => Content::Releasing(label()?),
        wire::Content::Unspecified => return Err(codec::malformed("has an unknown kind of slot")),
    };
    Ok((SlotIndex(slot.index), content))
}

fn claim((id, record): (VolumeId, VolumeRecord)) -> wire::Claim {
    let volume = wire::Handover {
        id: codec::id(id.as_u128()),
        owner_epoch: record.owner_epoch.0,
        home: record.home.iter().filter_map(|drive| codec::id(drive.as_u128())).collect(),
        home_revision: record.home_revision,
        unused_generation: record.unused_generation.0,
        attachment: Some(record.attachment.for_peer()),
        ..Default::default()
    };
    let (successor, undelivered) = match record.ownership {
        OwnershipState::Owned => (String::new(), false),
        OwnershipState::Leaving(successor) => (successor.into(), true),
        OwnershipState::Left(successor) => (successor.into(), false),
    };
    wire::Claim { volume: Some(volume), successor, undelivered }
}

fn read_claim(claim: wire::Claim) -> Result<(VolumeId, VolumeRecord), IoError> {
    let volume = claim.volume.ok_or_else(|| codec::malformed("names no volume"))?;
    let successor = || claim.successor.parse().map_err(|_| codec::malformed("has a bad name"));
    let drive = |&id| codec::read_id(Some(id)).map(DriveId::from_u128);
    let record = VolumeRecord {
        ownership: match (claim.successor.is_empty(), claim.undelivered) {
            (true, _) => OwnershipState::Owned,
            (false, true) => OwnershipState::Leaving(successor()?),
            (false, false) => OwnershipState::Left(successor()?),
        },
        owner_epoch: OwnerEpoch(volume.owner_epoch),
        home: volume.home.iter().map(drive).collect::<Result<_, _>>()?,
        home_revision: volume.home_revision,
        unused_generation: Generation(volume.unused_generation),
        attachment: codec::read_attachment(volume.attachment.as_ref())?,
    };
    Ok((VolumeId::from_u128(codec::read_id(volume.id)?), record))
}
