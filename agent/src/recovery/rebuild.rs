//! Rebuilds the page maps that this node lacks from the sealed labels on every drive.
//!
//! A volume is rebuilt whole or not at all, and only when no page of it can be hidden and no page
//! is ambiguous, or the operator has decided each such case. Until then it serves errors, and
//! none of its slots is freed, because nobody can vouch for them.
//!
//! A volume whose owner was retired does not wait for the drives that are gone for good. Each page
//! without a label is mapped to one of them, so it is a lost page and never reads as zeros.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, PageIndex, ReplicaId, SlotIndex};
use ballast_model::name::Name;
use ballast_proto::v1;
use futures::StreamExt;
use futures::future::join_all;

use super::duplicates::{self, Candidate};
use super::unmapped::{self, Unmapped};
use super::{MAX_LISTED, Recovery};
use crate::drive::{Class, Content, Layout, Slot};
use crate::page_map::{PageLocation, PageMap};
use crate::slot::{Command, Found, VOLUMES_PER_SEARCH};
use crate::store::{OwnedVolume, OwnershipState, ReplicaRecord, VolumeRecord, WritesRecord};
use crate::types::{ALL_BYTES, Losses};

/// How far the owner epoch and the home revision skip ahead of any that were seen. Nodes that were out
/// of reach may have gone on handing the volume over.
const SKIPPED_HANDOVERS: u64 = 1 << 10;

/// The same for generations, of which each run of an owner sets 2³⁶ aside.
const SKIPPED_GENERATIONS: u64 = 1 << 48;

const MAX_DOUBTS: usize = 100;

/// The most pages of a volume that are marked as lost. Each takes room in the page map.
const MAX_MARKED_PAGES: u64 = 1 << 22;

/// Volumes that the leader has given to this node because their owner was retired.
pub(super) struct Orphans {
    pub former_owners: BTreeMap<ReplicaId, Name>,
    /// The operator lets the pages that have no label read as zeros.
    pub accepts_missing: bool,
}

/// What the operator has decided.
pub(crate) struct Choices {
    /// Each `NODE` or `NODE/DRIVE` whose pages are given up if they cannot be found.
    pub accept_missing: Vec<String>,
    /// Each `NODE/DRIVE` and slot to keep, where a page has several.
    pub keep: Vec<(String, u32)>,
}

/// The labels of one volume.
#[derive(Default)]
struct Labels {
    sealed: Vec<(DriveId, Slot)>,
    /// For each page that was emptied, the highest generation in which it was.
    emptied_in: BTreeMap<PageIndex, Generation>,
    /// Unsealed labels count too, so that the collector may free their slots afterwards.
    highest_generation: Generation,
}

struct Rebuild<'a> {
    recovery: &'a Recovery,
    choices: &'a Choices,
    /// `None` when the node rebuilds its own volumes.
    orphans: Option<&'a Orphans>,
    /// Why pages may be hidden on each `NODE` or `NODE/DRIVE`.
    doubts: BTreeMap<String, String>,
    slots_offsets_bytes: BTreeMap<DriveId, u64>,
    listed_conflicts: usize,
}

/// It can be dropped at any await.
pub(crate) async fn page_maps(recovery: &Recovery, choices: &Choices) -> v1::Rebuild {
    run(recovery, choices, None).await
}

/// Rebuilds only these volumes. It can be dropped at any await.
pub(super) async fn orphans(
    recovery: &Recovery,
    choices: &Choices,
    orphans: &Orphans,
) -> v1::Rebuild {
    run(recovery, choices, Some(orphans)).await
}

#[tracing::instrument(name = "rebuild", skip_all)]
async fn run(recovery: &Recovery, choices: &Choices, orphans: Option<&Orphans>) -> v1::Rebuild {
    let (mut unmapped, silent) = unmapped::unmapped(recovery).await;
    unmapped.retain(|volume| orphans.is_none_or(|it| it.former_owners.contains_key(&volume.id)));
    let mut rebuild = Rebuild {
        recovery,
        choices,
        orphans,
        doubts: silent.iter().map(|(peer, error)| (peer.to_string(), error.to_string())).collect(),
        slots_offsets_bytes: BTreeMap::new(),
        listed_conflicts: 0,
    };
    let mut outcomes = Vec::new();
    for batch in unmapped.chunks(VOLUMES_PER_SEARCH) {
        let ids: Vec<_> = batch.iter().map(|volume| volume.id).collect();
        let mut labels = rebuild.search(&ids).await;
        for volume in batch {
            let mut outcome =
                v1::RebuiltVolume { name: volume.name.to_string(), ..Default::default() };
            let labels = labels.remove(&volume.id).unwrap_or_default();
            if let Err(refusal) = rebuild.volume(volume, labels, &mut outcome).await {
                tracing::error!(volume = %volume.name, "not rebuilt, because {refusal}");
                outcome.refusal = refusal;
            }
            outcomes.push(outcome);
        }
    }
    rebuild.result(outcomes)
}

impl Rebuild<'_> {
    fn drive_name(&self, drive: DriveId) -> String {
        self.recovery.cluster.drive_name(drive)
    }

    fn is_accepted(&self, subject: &str) -> bool {
        let node = subject.split_once('/').map_or(subject, |(node, _)| node);
        self.choices.accept_missing.iter().any(|accepted| accepted == subject || accepted == node)
    }

    /// Searches every drive, and notes those that may hide pages.
    async fn search(&mut self, ids: &[ReplicaId]) -> BTreeMap<ReplicaId, Labels> {
        let Recovery { slots, drives, cluster, .. } = self.recovery;
        let mut has_lost_drive = false;
        for drive in cluster.map.read().drives.values().filter(|drive| drive.lost_pages) {
            has_lost_drive = true;
            if self.orphans.is_none() {
                let detail = "it was retired while it held pages".to_owned();
                self.doubts.insert(format!("{}/{}", drive.node, drive.name), detail);
            }
        }
        // A page under a damaged label is one more that is marked as lost, or given up.
        let bears_damage = self.orphans.is_some_and(|it| it.accepts_missing || has_lost_drive);
        let mut searched = slots.all_drives();
        // A node that is in doubt as a whole need not be waited for again.
        searched.retain(|&drive| {
            drives.holder_of(drive).is_none_or(|holder| !self.doubts.contains_key(holder.as_str()))
        });
        let mut searches = slots.search_each(searched, ids);

        let mut labels = BTreeMap::<ReplicaId, Labels>::new();
        while let Some((drive, found)) = searches.next().await {
            let found = found.unwrap_or_else(|error| {
                self.doubts.insert(self.drive_name(drive), error.to_string());
                Found::default()
            });
            self.slots_offsets_bytes.insert(drive, found.slots_offset_bytes);
            let mut damaged =
                found.slots.iter().filter(|(_, content)| *content == Content::Damaged);
            if let Some((first, _)) = damaged.next().filter(|_| !bears_damage) {
                let detail = match damaged.count() {
                    0 => format!("the label of slot {first} is damaged"),
                    more => format!("the labels of slot {first} and {more} more are damaged"),
                };
                self.doubts.insert(self.drive_name(drive), detail);
            }
            for (index, content) in found.slots {
                let Some(label) = content.label() else { continue };
                let labels = labels.entry(label.volume).or_default();
                labels.highest_generation = labels.highest_generation.max(label.generation);
                if matches!(content, Content::Sealed(_)) {
                    labels.sealed.push((drive, Slot { index, label }));
                    if found.superseding.binary_search(&index).is_ok() {
                        let emptied_in = labels.emptied_in.entry(label.page).or_default();
                        *emptied_in = label.generation.max(*emptied_in);
                    }
                }
            }
        }
        labels
    }

    async fn volume(
        &mut self,
        volume: &Unmapped,
        mut labels: Labels,
        outcome: &mut v1::RebuiltVolume,
    ) -> Result<(), String> {
        if let Some(peer) = &volume.coming_from {
            return Err(format!("node {peer} has its page map, and is still handing it over"));
        }
        if let Some(peer) = &volume.served_by {
            return Err(format!("node {peer} still serves it, under an earlier owner epoch"));
        }
        let order = |&(drive, slot): &(_, Slot)| (slot.label.page, slot.label.generation, drive);
        labels.sealed.sort_by_key(order);
        let pages = || labels.sealed.chunk_by(|a, b| a.1.label.page == b.1.label.page);
        outcome.pages = pages().count() as u64;
        if let Some(subject) = self.doubts.keys().find(|subject| !self.is_accepted(subject)) {
            return Err(format!("pages of it could be hidden on {subject}"));
        }

        let (mut map, mut conflicts, mut stray_drives) = (PageMap::default(), 0, BTreeSet::new());
        for sealed in pages() {
            let page = sealed[0].1.label.page;
            let emptied_in = labels.emptied_in.get(&page).copied().unwrap_or_default();
            let superseded = sealed.partition_point(|(_, it)| it.label.generation < emptied_in);
            match self.choose(&sealed[superseded..]).await {
                Ok(chosen @ (drive, Slot { index, label })) => {
                    stray_drives.extend(sealed.iter().filter(|&&it| it != chosen).map(|it| it.0));
                    map.set(
                        page,
                        Some(PageLocation { drive, slot: index, generation: label.generation }),
                    );
                }
                Err(candidates) => {
                    conflicts += 1;
                    outcome.conflicts.extend(self.conflict(page, candidates));
                }
            }
        }
        if conflicts > 0 {
            return Err(format!("{conflicts} of its pages are in several slots that differ"));
        }
        self.mark_missing_pages(volume, &mut map)?;
        let mut owned_volume = owned_volume(volume, map, labels.highest_generation)
            .ok_or("it has no home, or its owner epochs or generations are used up")?;
        owned_volume.writes.stray_drives = stray_drives.into_iter().collect();
        self.install(owned_volume, volume.own.clone()).await?;
        tracing::warn!(volume = %volume.name, pages = outcome.pages, "rebuilt a page map");
        Ok(())
    }

    /// Maps each page of an orphan that has no label to a drive that was retired with pages.
    /// Without such a drive, no page can have been lost.
    fn mark_missing_pages(&self, volume: &Unmapped, map: &mut PageMap) -> Result<(), String> {
        let Some(orphans) = self.orphans.filter(|it| !it.accepts_missing) else { return Ok(()) };
        let former_owner = orphans.former_owners.get(&volume.id);
        let drive = {
            let cluster_map = self.recovery.cluster.map.read();
            let lost = cluster_map.drives.iter().filter(|(_, drive)| drive.lost_pages);
            lost.max_by_key(|(_, drive)| Some(&drive.node) == former_owner).map(|(&id, _)| id)
        };
        let Some(drive) = drive else { return Ok(()) };
        let pages = volume.size_bytes.div_ceil(self.recovery.cluster.page_size.bytes());
        let missing = pages.saturating_sub(map.allocated_pages());
        if missing > MAX_MARKED_PAGES {
            return Err(format!(
                "{missing} of its pages were lost or never written, which is too many to keep \
                 track of; `--accept-missing` lets them read as zeros"
            ));
        }
        let location = PageLocation { drive, slot: SlotIndex(0), generation: Generation(0) };
        for page in (0..pages).map(|page| PageIndex(page as u32)) {
            if map.get(page).is_none() {
                map.set(page, Some(location));
            }
        }
        Ok(())
    }

    /// The slot to keep of those that are sealed for one page, in order of generation.
    async fn choose(&self, sealed: &[(DriveId, Slot)]) -> Result<(DriveId, Slot), Vec<Candidate>> {
        if let [only] = sealed {
            return Ok(*only);
        }
        let is_kept = |&&(drive, slot): &&(DriveId, Slot)| {
            self.choices.keep.contains(&(self.drive_name(drive), slot.index.0))
        };
        if let [kept] = sealed.iter().filter(is_kept).collect::<Vec<_>>()[..] {
            return Ok(*kept);
        }
        let mut candidates: Vec<_> =
            sealed.iter().map(|&(drive, slot)| Candidate::new(drive, slot)).collect();
        let chunks = self.recovery.cluster.page_size.chunks();
        // The latest is a move's target, where every write since the seal has been flushed.
        match (
            duplicates::are_equal(&self.recovery.slots, chunks, &mut candidates).await,
            sealed.last(),
        ) {
            (true, Some(latest)) => Ok(*latest),
            _ => Err(candidates),
        }
    }

    fn conflict(&mut self, page: PageIndex, candidates: Vec<Candidate>) -> Option<v1::Conflict> {
        self.listed_conflicts += 1;
        let page_size = self.recovery.cluster.page_size;
        let show = |Candidate { drive, slot, zeros, error }| v1::Candidate {
            slot: Some(v1::SlotName { drive: self.drive_name(drive), slot: slot.index.0 }),
            generation: slot.label.generation.0,
            offset_bytes: Layout { page_size, slots_offset: self.slots_offsets_bytes[&drive] }
                .offset_of(slot.index),
            zeros,
            error: error.map(|error| error.to_string()).unwrap_or_default(),
        };
        let candidates = candidates.into_iter().map(show).collect();
        (self.listed_conflicts <= MAX_LISTED).then_some(v1::Conflict { page: page.0, candidates })
    }

    async fn install(
        &self,
        mut owned_volume: OwnedVolume,
        own: Option<VolumeRecord>,
    ) -> Result<(), String> {
        // The record of unflushed writes was lost with the map, so no later flush would know
        // to cover them.
        let (Recovery { slots, tasks, .. }, deadline) =
            (self.recovery, self.recovery.slots.deadline());
        let flush = |(drive, _)| slots.call(drive, Command::Flush(Class::UrgentCopy), deadline);
        let flushes: Vec<_> = owned_volume.map.drives().map(flush).collect();
        if join_all(flushes).await.iter().any(Result::is_err) {
            owned_volume.writes.losses.found += 1;
        }
        let (volumes, id) = (Arc::clone(&self.recovery.volumes), owned_volume.id);
        let taken = tasks
            .spawn_to_end(async move { volumes.take_rebuilt(owned_volume, own.as_ref()).await });
        match taken.await {
            Ok(true) => Ok(()),
            // Another rebuild, or a handover, has done the work meanwhile.
            Ok(false) if self.recovery.volumes.owned(id).is_some() => Ok(()),
            Ok(false) => Err("it was deleted or handed on meanwhile".to_owned()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn result(&self, mut volumes: Vec<v1::RebuiltVolume>) -> v1::Rebuild {
        volumes.sort_by_cached_key(|volume| (volume.refusal.is_empty(), volume.name.clone()));
        let refused = volumes.partition_point(|volume| !volume.refusal.is_empty());
        let (refused_count, rebuilt_count) = (refused as u64, (volumes.len() - refused) as u64);
        volumes.truncate(MAX_LISTED);
        let doubt = |(subject, detail): (&String, &String)| v1::Doubt {
            subject: subject.clone(),
            detail: detail.clone(),
            accepted: self.is_accepted(subject),
        };
        let mut doubts: Vec<_> = self.doubts.iter().map(doubt).collect();
        doubts.sort_by_key(|doubt| doubt.accepted);
        doubts.truncate(MAX_DOUBTS);
        v1::Rebuild { volumes, rebuilt_count, refused_count, doubts }
    }
}

/// An owned volume whose every counter is past whatever the lost owner can have reached.
fn owned_volume(
    volume: &Unmapped,
    map: PageMap,
    highest_generation: Generation,
) -> Option<OwnedVolume> {
    let owner_epoch = u32::try_from(volume.owner_epoch.0.checked_add(SKIPPED_HANDOVERS)?).ok()?;
    let used = highest_generation.max(volume.unused_generation);
    let unused = used.0.checked_add(SKIPPED_GENERATIONS).filter(|&next| next < u64::MAX / 2)?;
    let record = VolumeRecord {
        ownership: OwnershipState::Owned,
        owner_epoch: OwnerEpoch(owner_epoch.into()),
        home: Some(volume.home.clone()).filter(|home| !home.is_empty())?,
        home_revision: volume.home_revision.checked_add(SKIPPED_HANDOVERS)?,
        unused_generation: Generation(unused),
        attachment: volume.attachment.clone(),
    };
    // A gateway that saw the counts shrink would miss the next loss. One that sees them jump fails
    // its next flush, rightly: nobody knows any more whether its writes were kept.
    // One loss is left unreported for this node's own clients, whose gateway saw no earlier count.
    let count = u64::from(owner_epoch) << 32;
    let losses = Losses { found: count + 1, reported: count };
    // Labels do not say which writes a replica has missed.
    let replica = ReplicaRecord { unknown: [ALL_BYTES].into(), ..Default::default() };
    let writes = WritesRecord { losses, replica, ..Default::default() };
    Some(OwnedVolume { id: volume.id, record, map, profile: None, writes })
}
