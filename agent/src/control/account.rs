//! Tells a controller that has lost its state what this agent has stored, or what its drives hold.

use std::collections::HashMap;
use std::sync::Arc;

use ballast_proto::node::{self as wire, attach_request};

use super::link::{Detached, Uplink};
use crate::blocking;
use crate::drive::{ClaimedDrive, OpenError};
use crate::store::{OwnershipState, Store, StoreError};

/// Entries with the longest homes and tier lists still keep a part under gRPC's limit of 4 MiB.
const ENTRIES_PER_PART: usize = 128;

const SURVEYED_VOLUMES_PER_PART: usize = 16_384;

/// What an agent that has no cluster map can tell of its cluster. Blocks.
pub(crate) fn survey(drives: &[ClaimedDrive]) -> Result<Vec<wire::Account>, OpenError> {
    let mut parts = Vec::new();
    for drive in drives {
        let Some(survey) = drive.survey()? else { continue };
        let stamp = drive.stamp();
        let mut volumes = survey.volumes.iter().map(|(id, &(pages, last_page))| {
            wire::SurveyedVolume { id: id.to_string(), pages, last_page: last_page.0 }
        });
        for _ in 0..volumes.len().div_ceil(SURVEYED_VOLUMES_PER_PART).max(1) {
            let surveyed_drives = vec![wire::SurveyedDrive {
                id: drive.id().to_string(),
                name: drive.name().to_string(),
                cluster_id: survey.binding.cluster.to_string(),
                page_bytes: survey.binding.page_size.bytes(),
                volatile: survey.volatile,
                mark: stamp.map(|stamp| stamp.history.head().into()),
                grant: stamp.map_or(0, |stamp| stamp.grant),
                cluster_map_revision: stamp.map_or(0, |stamp| stamp.cluster_map_revision),
                volumes: volumes.by_ref().take(SURVEYED_VOLUMES_PER_PART).collect(),
            }];
            parts.push(wire::Account { surveyed_drives, ..Default::default() });
        }
    }
    Ok(parts)
}

pub(super) async fn give(
    store: &Arc<Store>,
    survey: &[wire::Account],
    uplink: &Uplink,
) -> Result<(), Detached> {
    let store = Arc::clone(store);
    let parts = blocking(move || parts(&store)).await;
    let parts = parts.map_err(|error| Detached::Lost(error.to_string()))?;
    for part in parts.into_iter().chain(survey.to_vec()) {
        uplink
            .tell(attach_request::Kind::Account(wire::Account { continued: true, ..part }))
            .await?;
    }
    tracing::warn!("told the controller what this agent knows, for it to rebuild its state");
    uplink.tell(attach_request::Kind::Account(wire::Account::default())).await
}

fn parts(store: &Store) -> Result<Vec<wire::Account>, StoreError> {
    let contents = store.contents()?;
    let mut parts = Vec::new();
    let mut volumes = contents.volumes()?;
    let mut entries = contents.cluster_map_entries()?;
    // A handover may have brought a later attachment than the cluster map has.
    let recorded: HashMap<_, _> =
        volumes.iter().map(|(id, record)| (id.to_string(), &record.attachment)).collect();
    for entry in entries.iter_mut().flat_map(|update| &mut update.volumes) {
        let listed = entry.attachment.as_ref().map_or(0, |listed| listed.revision);
        if let Some(later) = recorded.get(&entry.id).filter(|own| own.revision.0 > listed) {
            entry.attachment = Some(later.for_leader());
        }
        let access = recorded.get(&entry.id).map(|own| &own.access);
        if let Some(later) = access.filter(|own| own.revision > entry.access_revision) {
            entry.access_revision = later.revision;
            entry.allowed_identities = later.identities.clone();
        }
    }
    // A replica may have acted on a later membership than the cluster map has. A store from the past
    // soon passes the version of a failover that it has missed, but not its term.
    let mut memberships = HashMap::new();
    for &(id, _) in &volumes {
        let group = contents.writes(id)?.replica.group;
        memberships.extend(group.map(|(_, membership)| (id.to_string(), membership)));
    }
    for entry in entries.iter_mut().flat_map(|update| &mut update.volumes) {
        if let Some(listed) = entry.replication.as_mut().and_then(|it| it.membership.as_mut())
            && let Some(own) = memberships.get(&entry.id)
            && (own.version > listed.version || own.term.0 > listed.term)
        {
            *listed = own.into();
        }
    }
    for entries in entries.chunks(ENTRIES_PER_PART) {
        let cluster_map = entries
            .iter()
            .cloned()
            .fold(None, |begun, entry| Some(super::link::join(begun, entry)));
        parts.push(wire::Account { cluster_map, ..Default::default() });
    }
    volumes.retain(|(_, record)| record.ownership == OwnershipState::Owned);
    for volumes in volumes.chunks(ENTRIES_PER_PART) {
        let mut owned = Vec::new();
        for (id, record) in volumes {
            let mut report = wire::VolumeReport {
                id: id.to_string(),
                owner_epoch: record.owner_epoch.0,
                home_drive_ids: record.home.iter().map(ToString::to_string).collect(),
                home_revision: record.home_revision,
                ..Default::default()
            };
            // A replica's pages show whether it was built, and which nodes may have freed a part of it.
            if memberships.contains_key(&report.id) {
                let map = contents.page_map(*id)?;
                report.allocation.extend(map.drives().map(|(drive, digest)| wire::DrivePages {
                    drive_id: drive.to_string(),
                    pages: digest.slots,
                }));
            }
            owned.push(report);
        }
        parts.push(wire::Account { owned, ..Default::default() });
    }
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::{
        DriveId, Generation, OwnerEpoch, PageIndex, ReplicaId, SlotIndex, VolumeId,
    };
    use ballast_model::membership::Membership;
    use ballast_model::membership::Transition::*;

    use super::*;
    use crate::page_map::PageLocation;
    use crate::store::{Change, VolumeRecord, WritesRecord};

    #[tokio::test]
    async fn a_replica_tells_of_its_pages_and_of_a_takeover_that_the_cluster_map_has_missed() {
        let [a, b] = [1, 2].map(ReplicaId::from_u128);
        let [home, remote] = [3, 4].map(DriveId::from_u128);
        let backup = Membership::of(a).after(Add(b)).unwrap().after(Join(b)).unwrap();
        let own = backup.after(TakeOver { by: b, keeps_primary: false }).unwrap();
        let listed = backup.after(Drop(b)).unwrap().after(Remove(b)).unwrap();

        let replication =
            Some(wire::Replication { membership: Some((&listed).into()), ..Default::default() });
        let volumes =
            vec![wire::VolumeEntry { id: b.to_string(), replication, ..Default::default() }];
        let mut writes = WritesRecord::default();
        writes.replica.group = Some((VolumeId::created_with(a), own.clone()));
        let page = PageLocation { drive: remote, slot: SlotIndex(0), generation: Generation(1) };
        let changes = vec![
            Change::ClusterMap(Box::new(wire::ClusterMapUpdate { volumes, ..Default::default() })),
            Change::Volume(b, Some(VolumeRecord::new(OwnerEpoch(1), vec![home]))),
            Change::Writes(b, writes),
            Change::Page(b, PageIndex(0), Some(page)),
        ];
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path()).unwrap();
        store.commit(changes).await;

        let [entries, owned] = parts(&store).unwrap().try_into().unwrap();
        let replication = entries.cluster_map.unwrap().volumes.remove(0).replication.unwrap();
        assert_eq!(replication.membership, Some((&own).into()));
        let pages = wire::DrivePages { drive_id: remote.to_string(), pages: 1 };
        assert_eq!(owned.owned[0].allocation, [pages]);
    }
}
