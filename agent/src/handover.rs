//! Carries a volume's owned volume from its last owner to its next.
//!
//! The last owner has already recorded that it is leaving, so there is no way back: it repeats
//! the delivery, across restarts, until the successor confirms. Requests wait in between.

use std::sync::Arc;
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use ballast_model::ids::{DriveId, Generation, OwnerEpoch, PageIndex, SlotIndex, VolumeId};
use ballast_model::name::Name;
use ballast_proto::{node, peer as wire};
use ballast_telemetry::context;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::Status;

use crate::error::IoError;
use crate::node::Node;
use crate::peer::{LinkError, Links, Received, codec};
use crate::safeguard::Safeguard;
use crate::store::{OwnershipState, VolumeRecord, WritesRecord};
use crate::volume::{OwnedVolume, PageMap, Place};

/// About 600 KiB.
const PLACES_PER_MESSAGE: usize = 16_384;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Returns once `successor` has the owned volume durably, or `wanted` turns false.
pub(crate) async fn deliver(
    node: &Node,
    owned_volume: OwnedVolume,
    successor: &Name,
    wanted: impl Fn() -> bool,
) {
    let places: Arc<[(PageIndex, Place)]> = owned_volume.map.iter().collect();
    let pauses =
        ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_max_delay(LONGEST_PAUSE);
    let outcome = (|| send(node, header(&owned_volume), Arc::clone(&places), successor))
        .retry(pauses.without_max_times())
        .when(|_| wanted())
        .notify(|error, _| tracing::warn!(%error, "the volume waits for its next owner"))
        .await;
    if outcome.is_ok() {
        tracing::info!("handed a volume over");
    }
}

async fn send(
    node: &Node,
    header: wire::Handover,
    places: Arc<[(PageIndex, Place)]>,
    successor: &Name,
) -> Result<(), LinkError> {
    let (address, caller) = Links::address(node, successor)?;
    let first = wire::AdoptRequest {
        caller: Some(caller),
        volume: Some(header),
        places: Vec::new(),
        trace_parent: context::trace_parent(&tracing::Span::current()).unwrap_or_default(),
    };
    let rest = stream::iter((0..places.len()).step_by(PLACES_PER_MESSAGE)).map(move |start| {
        let batch = places[start..].iter().take(PLACES_PER_MESSAGE);
        let places = batch.map(|&(page, place)| wire::Place {
            page: page.0,
            drive: codec::id(place.drive.as_u128()),
            slot: place.slot.0,
            generation: place.generation.0,
        });
        wire::AdoptRequest { places: places.collect(), ..Default::default() }
    });
    let response =
        node.links.network.adopt(&address, stream::iter([first]).chain(rest).boxed()).await;
    response.map_err(|status| LinkError::new(successor, status.message()))
}

fn header(owned_volume: &OwnedVolume) -> wire::Handover {
    let profile = owned_volume.profile.as_ref().map(node::LoadProfile::from).unwrap_or_default();
    wire::Handover {
        id: codec::id(owned_volume.id.as_u128()),
        owner_epoch: owned_volume.record.owner_epoch.0,
        home: owned_volume
            .record
            .home
            .iter()
            .filter_map(|drive| codec::id(drive.as_u128()))
            .collect(),
        home_revision: owned_volume.record.home_revision,
        unused_generation: owned_volume.record.unused_generation.0,
        pages: owned_volume.map.allocated_pages(),
        losses: codec::losses(owned_volume.writes.losses),
        attachment: Safeguard::AttachmentHandover
            .stands()
            .then(|| owned_volume.record.attachment.for_peer()),
        unconfirmed_writes: owned_volume.writes.unconfirmed,
        profile: profile.encode_to_vec().into(),
    }
}

/// Reads a whole owned volume, or fails.
pub(crate) async fn receive(
    header: wire::Handover,
    mut inbound: Received<wire::AdoptRequest>,
) -> Result<OwnedVolume, Status> {
    let invalid = |error: IoError| Status::invalid_argument(error.to_string());
    let drive = |id| codec::read_id(id).map(DriveId::from_u128).map_err(invalid);
    let mut map = PageMap::default();
    while let Some(batch) = inbound.try_next().await? {
        for entry in batch.places {
            let (slot, generation) = (SlotIndex(entry.slot), Generation(entry.generation));
            map.set(
                PageIndex(entry.page),
                Some(Place { drive: drive(entry.drive)?, slot, generation }),
            );
        }
    }
    if map.allocated_pages() != header.pages || header.home.is_empty() {
        return Err(invalid(codec::malformed("holds only part of a volume")));
    }
    let record = VolumeRecord {
        ownership: OwnershipState::Owned,
        owner_epoch: OwnerEpoch(header.owner_epoch),
        home: header.home.into_iter().map(|id| drive(Some(id))).collect::<Result<_, _>>()?,
        home_revision: header.home_revision,
        unused_generation: Generation(header.unused_generation),
        attachment: codec::read_attachment(header.attachment.as_ref()).map_err(invalid)?,
    };
    let profile = node::LoadProfile::decode(header.profile).ok();
    Ok(OwnedVolume {
        id: VolumeId::from_u128(codec::read_id(header.id).map_err(invalid)?),
        record,
        map,
        profile: profile.and_then(|profile| profile.try_into().ok()),
        // The last owner flushed everything before it left.
        writes: WritesRecord {
            receipts: Vec::new(),
            losses: codec::read_losses(header.losses),
            unconfirmed: header.unconfirmed_writes,
        },
    })
}
