//! Tells peers which volumes this node owns or has handed over, and asks them the same.

use ballast_model::ids::{Generation, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_proto::peer::{self as wire, request::Kind};

use super::Volumes;
use crate::peer::codec;
use crate::store::{OwnershipState, VolumeRecord};
use crate::types::IoError;

/// This keeps a message under a frame's limit of 4 MiB.
const CLAIMS_PER_REQUEST: usize = 256;

impl Volumes {
    /// A peer's records of these volumes.
    pub async fn claims_of(
        &self,
        peer: &Name,
        volumes: &[ReplicaId],
    ) -> Result<Vec<(ReplicaId, VolumeRecord)>, IoError> {
        let mut claims = Vec::new();
        for volumes in volumes.chunks(CLAIMS_PER_REQUEST) {
            let request = Kind::Claims(wire::ClaimsRequest { volumes: codec::volume_ids(volumes) });
            for claim in self.links.inquire(peer, request).await?.claims {
                claims.push(decode_claim(claim)?);
            }
        }
        Ok(claims)
    }

    pub async fn answer_for_claims(
        &self,
        request: wire::ClaimsRequest,
    ) -> Result<wire::Reply, IoError> {
        if request.volumes.len() > CLAIMS_PER_REQUEST {
            return Err(codec::malformed("asks for too many claims"));
        }
        let records = self.records(&codec::read_volume_ids(&request.volumes)?).await;
        let claims = records.into_iter().map(encode_claim).collect();
        Ok(wire::Reply { claims, ..Default::default() })
    }
}

fn encode_claim((id, record): (ReplicaId, VolumeRecord)) -> wire::Claim {
    let volume = Some(encode_record(id, &record));
    let (successor, undelivered) = match record.ownership {
        OwnershipState::Owned => (String::new(), false),
        OwnershipState::Leaving(successor) => (successor.into(), true),
        OwnershipState::Left(successor) => (successor.into(), false),
    };
    wire::Claim { volume, successor, undelivered }
}

fn decode_claim(claim: wire::Claim) -> Result<(ReplicaId, VolumeRecord), IoError> {
    let successor = || claim.successor.parse().map_err(|_| codec::malformed("has a bad name"));
    let ownership = match (claim.successor.is_empty(), claim.undelivered) {
        (true, _) => OwnershipState::Owned,
        (false, true) => OwnershipState::Leaving(successor()?),
        (false, false) => OwnershipState::Left(successor()?),
    };
    decode_record(&claim.volume.ok_or_else(|| codec::malformed("names no volume"))?, ownership)
}

/// The fields that a claim and a handover share.
pub(super) fn encode_record(id: ReplicaId, record: &VolumeRecord) -> wire::Handover {
    wire::Handover {
        id: codec::id(id.as_u128()),
        owner_epoch: record.owner_epoch.0,
        home: record.home.iter().filter_map(|drive| codec::id(drive.as_u128())).collect(),
        home_revision: record.home_revision,
        unused_generation: record.unused_generation.0,
        attachment: Some(record.attachment.for_peer()),
        ..Default::default()
    }
}

pub(super) fn decode_record(
    volume: &wire::Handover,
    ownership: OwnershipState,
) -> Result<(ReplicaId, VolumeRecord), IoError> {
    let record = VolumeRecord {
        ownership,
        owner_epoch: OwnerEpoch(volume.owner_epoch),
        home: volume
            .home
            .iter()
            .map(|&id| codec::read_drive(Some(id)))
            .collect::<Result<_, _>>()?,
        home_revision: volume.home_revision,
        unused_generation: Generation(volume.unused_generation),
        attachment: codec::read_attachment(volume.attachment.as_ref())?,
    };
    Ok((codec::read_volume(volume.id)?, record))
}
