//! An agent's part in bringing back a volume whose owner was retired, and in giving up lost pages.
//!
//! The leader first has any agent count the volume's surviving pages. It then records a new owner
//! under a later owner epoch, and asks that owner to rebuild the page map.

use std::collections::BTreeMap;
use std::sync::Arc;

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_proto::node as wire;
use futures::StreamExt;

use super::Recovery;
use super::rebuild::{self, Choices, Orphans};
use crate::cluster_map::Malformed;
use crate::drive::{Content, Label};

/// Lost pages are given up this many at a time, so that the store commits them together.
const PAGES_AT_ONCE: usize = 1_024;

/// Counts the volumes' sealed slots on every drive. Fails unless every drive answers.
#[tracing::instrument(skip_all)]
pub(crate) async fn find_pages(
    recovery: &Recovery,
    request: wire::FindPages,
) -> Result<Vec<wire::FoundPages>, Malformed> {
    let sought = request.volumes.iter().map(|it| Ok((it.id.parse()?, it.settled_generation)));
    let settled: BTreeMap<ReplicaId, u64> = sought.collect::<Result<_, Malformed>>()?;
    let ids = &Vec::from_iter(settled.keys().copied());
    let mut searches = recovery.slots.search_each(recovery.slots.all_drives(), ids);
    let mut sealed = Vec::<(Label, DriveId)>::new();
    while let Some((drive, found)) = searches.next().await {
        let found = found.map_err(|error| {
            let name = recovery.cluster.drive_name(drive);
            format!("drive {name} cannot be searched ({error}); bring it back, or retire it")
        })?;
        sealed.extend(found.slots.into_iter().filter_map(|(_, content)| match content {
            Content::Sealed(label) => Some((label, drive)),
            _ => None,
        }));
    }

    let page = |(label, _): &(Label, DriveId)| (label.volume, label.page);
    sealed.sort_unstable_by_key(page);
    let mut counts = BTreeMap::<(ReplicaId, DriveId), (u64, u64)>::new();
    for slots in sealed.chunk_by(|a, b| page(a) == page(b)) {
        for &(label, drive) in slots {
            let is_settled = settled.get(&label.volume).is_some_and(|&it| label.generation.0 < it);
            let (pages, settled_pages) = counts.entry((label.volume, drive)).or_default();
            *pages += 1;
            // A page with several slots is left to the rebuild, which compares their bytes.
            *settled_pages += u64::from(is_settled && slots.len() == 1);
        }
    }
    let show = |((volume, drive), (pages, settled_pages)): ((ReplicaId, DriveId), _)| {
        let (volume_id, drive_id) = (volume.to_string(), drive.to_string());
        wire::FoundPages { volume_id, drive_id, pages, settled_pages }
    };
    Ok(counts.into_iter().map(show).collect())
}

/// Rebuilds the volumes that have a former owner, and gives up lost pages if the request says so.
/// It can be dropped at any await.
pub(crate) async fn recover(
    recovery: &Recovery,
    request: wire::RecoverVolumes,
) -> Result<ballast_proto::v1::RecoverVolumeResponse, Malformed> {
    let (mut ids, mut former_owners) = (Vec::<ReplicaId>::new(), BTreeMap::new());
    for volume in &request.volumes {
        let id = volume.id.parse()?;
        ids.push(id);
        if !volume.former_owner.is_empty() {
            former_owners.insert(id, volume.former_owner.parse()?);
        }
    }
    let mut response = ballast_proto::v1::RecoverVolumeResponse::default();
    if !former_owners.is_empty() {
        let keep = request.keep.into_iter().map(|slot| (slot.drive, slot.slot)).collect();
        let choices = Choices { accept_missing: Vec::new(), keep };
        let orphans = Orphans { former_owners, accepts_missing: request.accept_missing };
        response.rebuild = Some(rebuild::orphans(recovery, &choices, &orphans).await);
    }
    for id in ids {
        let Some(volume) = recovery.volumes.owned(id) else {
            if response.rebuild.is_none() {
                return Err(
                    "it has no page map for the volume; unless the volume is being handed \
                            over, run `ballast recover node`"
                        .into(),
                );
            }
            continue;
        };
        let lost = if request.accept_missing { volume.lost_pages() } else { Vec::new() };
        for pages in lost.chunks(PAGES_AT_ONCE) {
            let (volume, pages) = (Arc::clone(&volume), pages.to_vec());
            let work = async move { volume.give_up_lost(&pages).await };
            let given_up = recovery.tasks.spawn_to_end(work).await?;
            response.zeroed_pages += given_up.ok_or("the volume has left the node; try again")?;
        }
        let held = volume.allocation().into_iter();
        let lost = held.filter(|&(drive, _)| recovery.drives.has_lost(drive));
        response.lost_pages += lost.map(|(_, pages)| u64::from(pages)).sum::<u64>();
    }
    Ok(response)
}
