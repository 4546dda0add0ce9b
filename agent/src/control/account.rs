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
    // A replica may have acted on a later membership than the cluster map has.
    let mut memberships = HashMap::new();
    for &(id, _) in &volumes {
        let group = contents.writes(id)?.replica.group;
        memberships.extend(group.map(|(_, membership)| (id.to_string(), membership)));
    }
    for entry in entries.iter_mut().flat_map(|update| &mut update.volumes) {
        if let Some(listed) = entry.replication.as_mut().and_then(|it| it.membership.as_mut())
            && let Some(own) = memberships.get(&entry.id).filter(|own| own.version > listed.version)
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
        let owned = volumes.iter().map(|(id, record)| wire::VolumeReport {
            id: id.to_string(),
            owner_epoch: record.owner_epoch.0,
            home_drive_ids: record.home.iter().map(ToString::to_string).collect(),
            home_revision: record.home_revision,
            ..Default::default()
        });
        parts.push(wire::Account { owned: owned.collect(), ..Default::default() });
    }
    Ok(parts)
}
