//! Compares page maps with labels, and labels with what is on the devices.
//!
//! Nothing is locked, so a first comparison only finds suspects. A page is damaged if its slot is
//! wrong at a second look and the map names that slot both before and after it: a generation is
//! used once, so the map named it throughout.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex, ReplicaId, SlotIndex};
use ballast_proto::v1::{self, FindingKind};
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::{MAX_LISTED, Recovery};
use crate::drive::{Content, Drive, Label, Slot};
use crate::page_map::{PageLocation, PageMap};
use crate::slot::VOLUMES_PER_SEARCH;
use crate::types::IoError;
use crate::volume::Volume;

const DRIVES_AT_ONCE: usize = 16;

/// Every move and trim leaves a slot that no map names, for a moment. One that outlasts this is
/// a stray.
const STRAY_TIMEOUT: Duration = Duration::from_secs(5);
const STRAY_POLL: Duration = Duration::from_millis(100);

/// A volume, and its page map when the check began.
type Subjects = BTreeMap<ReplicaId, (Arc<Volume>, PageMap)>;

struct Finding {
    kind: FindingKind,
    volume: Option<ReplicaId>,
    page: Option<PageIndex>,
    drive: DriveId,
    slot: Option<SlotIndex>,
    detail: String,
}

impl Finding {
    fn of_slot(kind: FindingKind, drive: DriveId, slot: Slot, detail: impl Into<String>) -> Self {
        let (volume, page) = (Some(slot.label.volume), Some(slot.label.page));
        Self { kind, volume, page, drive, slot: Some(slot.index), detail: detail.into() }
    }

    fn of_drive(kind: FindingKind, drive: DriveId, detail: impl ToString) -> Self {
        Self { kind, volume: None, page: None, drive, slot: None, detail: detail.to_string() }
    }
}

/// Checks those of the volumes that this node owns. Returns the ones that it owned throughout.
#[tracing::instrument(skip_all, fields(volumes = ids.len()))]
pub(crate) async fn maps(
    recovery: &Recovery,
    ids: &[ReplicaId],
) -> (Vec<ReplicaId>, v1::CheckResponse) {
    let owned = ids.iter().filter_map(|&id| recovery.volumes.owned(id)).take(VOLUMES_PER_SEARCH);
    let subject = |volume: Arc<Volume>| (volume.id(), (Arc::clone(&volume), volume.map()));
    let subjects: Subjects = owned.map(subject).collect();
    let mut drives = recovery.slots.all_drives();
    drives.extend(subjects.values().flat_map(|(_, map)| map.drives()).map(|(drive, _)| drive));
    drives.sort_unstable();
    drives.dedup();
    let checks: Vec<_> =
        drives.into_iter().map(|drive| on_drive(recovery, drive, &subjects)).collect();
    let mut findings = stream::iter(checks).buffer_unordered(DRIVES_AT_ONCE).concat().await;

    let (mut checked, mut pages) = (Vec::new(), 0);
    for (&id, (volume, map)) in &subjects {
        if volume.enter().await.is_some() {
            checked.push(id);
            pages += map.allocated_pages();
        }
    }
    findings.retain(|finding| finding.volume.is_some_and(|id| checked.binary_search(&id).is_ok()));
    let result =
        v1::CheckResponse { volumes: checked.len() as u64, pages, ..listed(recovery, findings) };
    (checked, result)
}

async fn on_drive(recovery: &Recovery, drive: DriveId, subjects: &Subjects) -> Vec<Finding> {
    let mut mapped = Vec::new();
    let present = || subjects.iter().filter(|(_, (_, map))| map.digest(drive).slots > 0);
    for (&volume, (_, map)) in present() {
        mapped.extend(map.iter().filter(|(_, location)| location.drive == drive).map(
            |(page, location)| Slot {
                index: location.slot,
                label: Label { volume, page, generation: location.generation },
            },
        ));
    }
    if recovery.drives.has_lost(drive) {
        let lost = |slot| Finding::of_slot(FindingKind::Lost, drive, slot, "the drive is retired");
        return mapped.into_iter().map(lost).collect();
    }
    compare(recovery, drive, subjects, mapped).await.unwrap_or_else(|error| {
        let unchecked = |(&id, (_, map)): (_, &(_, PageMap))| {
            let detail = format!("{} of its pages are there, and {error}", map.digest(drive).slots);
            Finding { volume: Some(id), ..Finding::of_drive(FindingKind::Unchecked, drive, detail) }
        };
        present().map(unchecked).collect()
    })
}

async fn compare(
    recovery: &Recovery,
    drive: DriveId,
    subjects: &Subjects,
    mut mapped: Vec<Slot>,
) -> Result<Vec<Finding>, IoError> {
    let ids: Vec<_> = subjects.keys().copied().collect();
    let mut found: HashMap<_, _> =
        recovery.slots.search(drive, &ids).await?.slots.into_iter().collect();
    mapped.retain(|slot| {
        let sound = found.get(&slot.index) == Some(&Content::Sealed(slot.label));
        if sound {
            found.remove(&slot.index);
        }
        !sound
    });

    let mut findings = Vec::new();
    for (&slot, content) in mapped.iter().zip(look(recovery, drive, &mapped).await?) {
        let Slot { index, label } = slot;
        let location = PageLocation { drive, slot: index, generation: label.generation };
        if subjects[&label.volume].0.location_of(label.page) == Some(location)
            && let Some((kind, detail)) = fault(label, content)
        {
            findings.push(Finding::of_slot(kind, drive, slot, detail));
        }
    }

    let unmapped = |(index, content): (_, Content)| Some(Slot { index, label: content.label()? });
    let mut strays: Vec<Slot> = found.into_iter().filter_map(unmapped).collect();
    let began = Instant::now();
    loop {
        let mut contents = look(recovery, drive, &strays).await?.into_iter();
        strays.retain(|&slot| {
            let held = contents.next().filter(|content| !matches!(content, Content::Releasing(_)));
            let unneeded = |(volume, _): &(Arc<Volume>, _)| !volume.needs(drive, slot);
            held.and_then(Content::label) == Some(slot.label)
                && subjects.get(&slot.label.volume).is_some_and(unneeded)
        });
        if strays.is_empty() || began.elapsed() >= STRAY_TIMEOUT {
            break;
        }
        tokio::time::sleep(STRAY_POLL).await;
    }
    let detail = "the volume's page map does not name the slot";
    let stray = |slot| Finding::of_slot(FindingKind::Stray, drive, slot, detail);
    Ok(findings.into_iter().chain(strays.into_iter().map(stray)).collect())
}

async fn look(
    recovery: &Recovery,
    drive: DriveId,
    slots: &[Slot],
) -> Result<Vec<Content>, IoError> {
    let indexes: Vec<_> = slots.iter().map(|slot| slot.index).collect();
    recovery.slots.look(drive, &indexes).await
}

/// What is wrong with a slot that should be sealed under `label`.
fn fault(label: Label, content: Content) -> Option<(FindingKind, String)> {
    Some(match content {
        Content::Sealed(found) if found == label => return None,
        Content::Unsealed(found) if found == label => {
            (FindingKind::Unsealed, "the slot's label says that it is not filled".into())
        }
        Content::Free | Content::Releasing(_) => (FindingKind::Missing, "the slot is free".into()),
        Content::Damaged => (FindingKind::Mislabelled, "the slot's label is damaged".into()),
        Content::Sealed(other) | Content::Unsealed(other) => (
            FindingKind::Mislabelled,
            format!(
                "the slot holds page {} of volume {}, generation {}, and not generation {}",
                other.page, other.volume, other.generation, label.generation
            ),
        ),
    })
}

/// Checks the labels on this node's drives: all of them, or `only` one volume's.
#[tracing::instrument(skip(recovery))]
pub(crate) async fn labels(recovery: &Recovery, only: Option<ReplicaId>) -> v1::CheckResponse {
    let checks: Vec<_> =
        recovery.drives.iter().map(|drive| own_labels(recovery, drive, only)).collect();
    let findings = stream::iter(checks).buffer_unordered(DRIVES_AT_ONCE).concat().await;
    let labels = recovery.drives.iter().map(|drive| u64::from(drive.total_slots())).sum();
    v1::CheckResponse { labels, ..listed(recovery, findings) }
}

async fn own_labels(recovery: &Recovery, drive: &Drive, only: Option<ReplicaId>) -> Vec<Finding> {
    let id = drive.id();
    let wanted = |content: Content| only.is_none() || content.label().map(|it| it.volume) == only;
    let damaged = |(index, content): (SlotIndex, Content)| {
        let detail = match content {
            Content::Damaged => "it was damaged when the agent started; the slot is not used",
            Content::Free => "the slot is free, and its label on the device says otherwise",
            _ => "the page is still served; move it off the drive before the agent restarts",
        };
        let finding = Finding::of_drive(FindingKind::Damaged, id, detail);
        let (volume, page) = content.label().map(|label| (label.volume, label.page)).unzip();
        Finding { volume, page, slot: Some(index), ..finding }
    };
    let mut findings = match drive.damaged_labels(wanted, MAX_LISTED + 1).await {
        Ok(slots) => slots.into_iter().map(damaged).collect(),
        Err(error) => vec![Finding::of_drive(FindingKind::Unchecked, id, error)],
    };
    for (volume, _) in drive.holdings() {
        if only.is_none() && recovery.cluster.phase_of(volume).is_none() {
            let detail = "the cluster has no such volume, so the slot is left alone";
            let stray = |slot| Finding::of_slot(FindingKind::Stray, id, slot, detail);
            findings.extend(drive.slots_of(volume).into_iter().map(stray));
        }
    }
    findings
}

/// The first findings, with damage ahead of strays.
fn listed(recovery: &Recovery, mut findings: Vec<Finding>) -> v1::CheckResponse {
    findings.sort_by_key(|it| (it.kind == FindingKind::Stray, it.volume, it.page, it.slot));
    let omitted_findings = findings.len().saturating_sub(MAX_LISTED) as u64;
    let cluster_map = recovery.cluster.map.read();
    let name = |id| Some(cluster_map.volumes.get(&id)?.name.to_string());
    let show = |finding: Finding| v1::Finding {
        kind: finding.kind.into(),
        volume: finding.volume.and_then(name).unwrap_or_default(),
        volume_id: finding.volume.map(|id| id.to_string()).unwrap_or_default(),
        page: finding.page.map(|page| page.0),
        drive: cluster_map.drive_name(finding.drive),
        slot: finding.slot.map(|slot| slot.0),
        detail: finding.detail,
    };
    let findings = findings.into_iter().take(MAX_LISTED).map(show).collect();
    v1::CheckResponse { findings, omitted_findings, ..Default::default() }
}
