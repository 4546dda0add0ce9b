//! Carries a volume's record and page map from its last owner to its next.
//!
//! The last owner has already recorded that it is leaving, so there is no way back: it repeats
//! the delivery, across restarts, until the successor confirms. Requests wait in between.

use std::sync::Arc;
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use ballast_model::ids::{Generation, PageIndex, SlotIndex};
use ballast_model::name::Name;
use ballast_proto::{node, peer as wire};
use ballast_telemetry::context;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::Status;

use super::claims::{decode_record, encode_record};
use crate::page_map::{PageLocation, PageMap};
use crate::peer::{LinkError, Links, Received, codec};
use crate::safeguard::Safeguard;
use crate::store::{OwnedVolume, OwnershipState, ReplicaRecord, WritesRecord};
use crate::types::IoError;

/// About 600 KiB.
const LOCATIONS_PER_MESSAGE: usize = 16_384;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Returns once `successor` has the owned volume durably, or `wanted` turns false.
pub(crate) async fn deliver(
    links: &Links,
    owned_volume: OwnedVolume,
    successor: &Name,
    wanted: impl Fn() -> bool,
) {
    let locations: Arc<[(PageIndex, PageLocation)]> = owned_volume.map.iter().collect();
    let pauses =
        ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_max_delay(LONGEST_PAUSE);
    let outcome = (|| send(links, header(&owned_volume), Arc::clone(&locations), successor))
        .retry(pauses.without_max_times())
        .when(|_| wanted())
        .notify(|error, _| tracing::warn!(%error, "the volume waits for its next owner"))
        .await;
    if outcome.is_ok() {
        tracing::info!("handed a volume over");
    }
}

async fn send(
    links: &Links,
    header: wire::Handover,
    locations: Arc<[(PageIndex, PageLocation)]>,
    successor: &Name,
) -> Result<(), LinkError> {
    let (address, caller) = links.address(successor)?;
    let first = wire::AdoptRequest {
        caller: Some(caller),
        volume: Some(header),
        locations: Vec::new(),
        trace_parent: context::trace_parent(&tracing::Span::current()).unwrap_or_default(),
    };
    let rest =
        stream::iter((0..locations.len()).step_by(LOCATIONS_PER_MESSAGE)).map(move |start| {
            let batch = locations[start..].iter().take(LOCATIONS_PER_MESSAGE);
            let locations = batch.map(|&(page, location)| wire::PageLocation {
                page: page.0,
                drive: codec::id(location.drive.as_u128()),
                slot: location.slot.0,
                generation: location.generation.0,
            });
            wire::AdoptRequest { locations: locations.collect(), ..Default::default() }
        });
    let response = links.network.adopt(&address, stream::iter([first]).chain(rest).boxed()).await;
    response.map_err(|status| LinkError::new(successor, status.message()))
}

fn header(owned_volume: &OwnedVolume) -> wire::Handover {
    let profile = owned_volume.profile.as_ref().map(node::LoadProfile::from).unwrap_or_default();
    let mut record = encode_record(owned_volume.id, &owned_volume.record);
    let stray_drives = owned_volume.writes.stray_drives.iter();
    wire::Handover {
        pages: owned_volume.map.allocated_pages(),
        losses: codec::losses(owned_volume.writes.losses),
        unconfirmed_writes: owned_volume.writes.unconfirmed,
        stray_drives: stray_drives.filter_map(|drive| codec::id(drive.as_u128())).collect(),
        profile: profile.encode_to_vec().into(),
        replica_record: serde_json::to_vec(&owned_volume.writes.replica)
            .expect("it has only plain fields")
            .into(),
        attachment: record.attachment.take().filter(|_| Safeguard::AttachmentHandover.is_enabled()),
        ..record
    }
}

/// Reads a whole owned volume, or fails.
pub(crate) async fn receive(
    header: wire::Handover,
    mut inbound: Received<wire::AdoptRequest>,
) -> Result<OwnedVolume, Status> {
    let invalid = |error: IoError| Status::invalid_argument(error.to_string());
    let mut map = PageMap::default();
    while let Some(batch) = inbound.try_next().await? {
        for entry in batch.locations {
            let (slot, generation) = (SlotIndex(entry.slot), Generation(entry.generation));
            map.set(
                PageIndex(entry.page),
                Some(PageLocation {
                    drive: codec::read_drive(entry.drive).map_err(invalid)?,
                    slot,
                    generation,
                }),
            );
        }
    }
    if map.allocated_pages() != header.pages || header.home.is_empty() {
        return Err(invalid(codec::malformed("holds only part of a volume")));
    }
    let (id, record) = decode_record(&header, OwnershipState::Owned).map_err(invalid)?;
    let stray_drives = header.stray_drives.iter().map(|&id| codec::read_drive(Some(id)));
    let stray_drives = stray_drives.collect::<Result<_, _>>().map_err(invalid)?;
    let replica = match &header.replica_record[..] {
        [] => ReplicaRecord::default(),
        json => serde_json::from_slice(json)
            .map_err(|_| invalid(codec::malformed("has a bad record of a replica")))?,
    };
    let profile = node::LoadProfile::decode(header.profile).ok();
    Ok(OwnedVolume {
        id,
        record,
        map,
        profile: profile.and_then(|profile| profile.try_into().ok()),
        // The last owner flushed everything before it left.
        writes: WritesRecord {
            receipts: Vec::new(),
            losses: codec::read_losses(header.losses),
            unconfirmed: header.unconfirmed_writes,
            stray_drives,
            replica,
        },
    })
}
