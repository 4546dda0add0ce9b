//! Asks the holder of any drive, this node included, what the drive's slots hold.

use std::collections::HashSet;

use ballast_model::ids::{DriveId, Generation, ReplicaId, SlotIndex};
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use futures::{Stream, StreamExt, stream};

use super::Slots;
use crate::drive::{Content, Slot};
use crate::peer::codec;
use crate::types::IoError;

/// This keeps a message under a frame's limit of 4 MiB, and a drive's lock briefly held.
const SLOTS_PER_REQUEST: usize = 16_384;

/// The most volumes that one search of a drive looks for.
pub(crate) const VOLUMES_PER_SEARCH: usize = 4_096;

const DRIVES_AT_ONCE: usize = 16;

/// What a search of one drive found.
#[derive(Default)]
pub(crate) struct Found {
    /// In order.
    pub slots: Vec<(SlotIndex, Content)>,
    /// Those whose labels supersede their pages' earlier ones, in order.
    pub superseding: Vec<SlotIndex>,
    pub slots_offset_bytes: u64,
}

impl Slots {
    /// Every drive that is not retired, with those of this node that the cluster map lacks as yet.
    pub fn all_drives(&self) -> Vec<DriveId> {
        let cluster_map = self.cluster.map.read();
        let listed =
            cluster_map.drives.iter().filter(|(_, drive)| !drive.retired).map(|(&id, _)| id);
        let own = self.drives.iter().map(|drive| drive.id());
        listed.chain(own.filter(|id| !cluster_map.drives.contains_key(id))).collect()
    }

    /// A drive's slots that belong to these volumes or have a damaged label.
    pub async fn search(&self, drive: DriveId, volumes: &[ReplicaId]) -> Result<Found, IoError> {
        self.search_for(drive, volumes, |_, _| true).await
    }

    /// The same, keeping only the `wanted` slots.
    pub async fn search_for(
        &self,
        drive: DriveId,
        volumes: &[ReplicaId],
        wanted: impl Fn(SlotIndex, Content) -> bool,
    ) -> Result<Found, IoError> {
        let (mut found, mut next) = (Found::default(), Some(0));
        while let Some(first_slot) = next {
            let request = wire::LabelsRequest {
                first_slot,
                volumes: codec::volume_ids(volumes),
                ..Default::default()
            };
            let labels = self.ask_holder(drive, request).await?;
            if labels.next_slot.is_some_and(|next| next <= first_slot) {
                return Err(codec::malformed("goes back over a drive"));
            }
            (next, found.slots_offset_bytes) = (labels.next_slot, labels.slots_offset_bytes);
            for labelled in labels.slots {
                let (index, content) = read_labelled(labelled)?;
                found.slots.extend(wanted(index, content).then_some((index, content)));
            }
            found.superseding.extend(labels.superseding_slots.into_iter().map(SlotIndex));
            tokio::task::yield_now().await;
        }
        Ok(found)
    }

    /// Searches several drives at once, and yields each result as it comes.
    pub fn search_each<'a>(
        &'a self,
        drives: Vec<DriveId>,
        volumes: &'a [ReplicaId],
    ) -> impl Stream<Item = (DriveId, Result<Found, IoError>)> {
        let search = |drive| async move { (drive, self.search(drive, volumes).await) };
        stream::iter(Vec::from_iter(drives.into_iter().map(search)))
            .buffer_unordered(DRIVES_AT_ONCE)
    }

    /// Whether any drive has a label of the volume from `first` on. Fails if a silent drive may.
    pub async fn has_generations_from(
        &self,
        volume: ReplicaId,
        first: Generation,
    ) -> Result<bool, IoError> {
        let mut searches = self.search_each(self.all_drives(), std::slice::from_ref(&volume));
        let mut outcome = Ok(false);
        while let Some((drive, found)) = searches.next().await {
            match found {
                Ok(found) => {
                    let mut labels =
                        found.slots.into_iter().filter_map(|(_, content)| content.label());
                    if labels.any(|label| label.generation >= first) {
                        return Ok(true);
                    }
                }
                Err(error) => {
                    let drive = self.cluster.drive_name(drive);
                    outcome = Err(IoError::Failed(format!(
                        "drive {drive} must be searched for later pages of volume {volume}: {error}"
                    )));
                }
            }
        }
        outcome
    }

    /// What each of these slots holds.
    pub async fn look(&self, drive: DriveId, slots: &[SlotIndex]) -> Result<Vec<Content>, IoError> {
        let mut contents = Vec::new();
        for slots in slots.chunks(SLOTS_PER_REQUEST) {
            let slots = slots.iter().map(|slot| slot.0).collect();
            let request = wire::LabelsRequest { slots, ..Default::default() };
            for labelled in self.ask_holder(drive, request).await?.slots {
                contents.push(read_labelled(labelled)?.1);
            }
        }
        if contents.len() == slots.len() {
            Ok(contents)
        } else {
            Err(codec::malformed("lacks slots"))
        }
    }

    async fn ask_holder(
        &self,
        drive: DriveId,
        mut request: wire::LabelsRequest,
    ) -> Result<wire::Labels, IoError> {
        request.drive = codec::id(drive.as_u128());
        let reply = match self.drives.holder_of(drive) {
            Some(holder) if holder != self.cluster.node => {
                self.links.inquire(&holder, Kind::Labels(request)).await?
            }
            _ => self.answer_for_labels(request)?,
        };
        reply.labels.ok_or_else(|| codec::malformed("lacks labels"))
    }

    pub fn answer_for_labels(&self, request: wire::LabelsRequest) -> Result<wire::Reply, IoError> {
        if request.slots.len() > SLOTS_PER_REQUEST || request.volumes.len() > VOLUMES_PER_SEARCH {
            return Err(codec::malformed("asks for too many labels"));
        }
        let id = codec::read_drive(request.drive)?;
        let drive = self.drives.get(id).ok_or_else(|| self.drives.missing(id))?;
        let (mut found, mut next_slot) = (drive.contents(request.slots.iter().copied()), None);
        if request.slots.is_empty() {
            let volumes: HashSet<_> =
                codec::read_volume_ids(&request.volumes)?.into_iter().collect();
            let end = request.first_slot.saturating_add(SLOTS_PER_REQUEST as u32);
            found = drive.contents(request.first_slot..end.min(drive.total_slots()));
            found.retain(|(_, content)| match content.label() {
                Some(label) => volumes.contains(&label.volume),
                None => *content == Content::Damaged,
            });
            next_slot = (end < drive.total_slots()).then_some(end);
        }
        let labels = wire::Labels {
            superseding_slots: drive.superseding(&found).iter().map(|slot| slot.0).collect(),
            slots: found.into_iter().map(labelled).collect(),
            next_slot,
            slots_offset_bytes: drive.slots_offset_bytes(),
        };
        Ok(wire::Reply { labels: Some(labels), ..Default::default() })
    }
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
