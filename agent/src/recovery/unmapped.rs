//! Finds the volumes that are this node's although it has no page map for them.
//!
//! The cluster map may be behind, so the highest owner epoch that it or any node names decides. A peer
//! answers only once it knows this agent as the node, and from then on it refuses whatever the
//! lost agent still had on its way. So no handover can begin an owner epoch that the answers miss.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_model::ids::{DriveId, Generation, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::Recovery;
use crate::cluster_map::{Phase, VolumeEntry};
use crate::store::{OwnershipState, VolumeRecord};
use crate::types::{Attachment, IoError};

const NODES_AT_ONCE: usize = 64;

/// How long to wait for page maps that peers are still delivering.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);
const DELIVERY_POLL: Duration = Duration::from_millis(250);

/// A volume that lacks its page map, with the latest that anyone knows of it.
pub(super) struct Unmapped {
    pub id: ReplicaId,
    pub name: Name,
    pub size_bytes: u64,
    pub owner_epoch: OwnerEpoch,
    pub home: Vec<DriveId>,
    pub home_revision: u64,
    pub unused_generation: Generation,
    pub attachment: Attachment,
    /// This node's own record, from before any peer was asked.
    pub own: Option<VolumeRecord>,
    /// The peer that has the real page map and has yet to deliver it.
    pub coming_from: Option<Name>,
    /// A peer that serves it under an earlier owner epoch, and has yet to give it up.
    pub served_by: Option<Name>,
}

/// The unmapped volumes, and the peers that did not answer.
pub(super) async fn unmapped(recovery: &Recovery) -> (Vec<Unmapped>, Vec<(Name, IoError)>) {
    let began = Instant::now();
    loop {
        let (found, silent) = ask_everyone(recovery).await;
        let delivered = found.iter().all(|volume| volume.coming_from.is_none());
        if delivered || began.elapsed() >= DELIVERY_TIMEOUT {
            return (found, silent);
        }
        tokio::time::sleep(DELIVERY_POLL).await;
    }
}

async fn ask_everyone(
    Recovery { volumes, cluster, .. }: &Recovery,
) -> (Vec<Unmapped>, Vec<(Name, IoError)>) {
    let (mut entries, peers) = {
        let cluster_map = cluster.map.read();
        let active = cluster_map.volumes_in(Phase::Active).map(|(id, entry)| (id, entry.clone()));
        let peers = cluster_map.nodes.keys();
        let peers = peers.filter(|&name| *name != cluster.node && !cluster_map.is_retired(name));
        (active.collect::<BTreeMap<_, _>>(), peers.cloned().collect::<Vec<_>>())
    };
    entries.retain(|&id, _| volumes.owned(id).is_none());
    let ids: Vec<_> = entries.keys().copied().collect();

    let mut claims = BTreeMap::<ReplicaId, Vec<(Name, VolumeRecord)>>::new();
    let mut note = |from: &Name, records: Vec<(ReplicaId, VolumeRecord)>| {
        for (id, record) in records {
            claims.entry(id).or_default().push((from.clone(), record));
        }
    };
    note(&cluster.node, volumes.records(&ids).await);
    let asked: Vec<_> = (peers.iter())
        .map(|peer| async { (peer.clone(), volumes.claims_of(peer, &ids).await) })
        .collect();
    let (mut answers, mut silent) = (stream::iter(asked).buffered(NODES_AT_ONCE), Vec::new());
    while let Some((peer, answer)) = answers.next().await {
        match answer {
            Ok(records) => note(&peer, records),
            Err(error) => silent.push((peer, error)),
        }
    }
    let judged = entries.into_iter().filter_map(|(id, entry)| {
        judge(&cluster.node, id, entry, &claims.remove(&id).unwrap_or_default())
    });
    (judged.collect(), silent)
}

/// `None` if some node serves the volume, or it is another's to recover.
fn judge(
    here: &Name,
    id: ReplicaId,
    listed: VolumeEntry,
    claims: &[(Name, VolumeRecord)],
) -> Option<Unmapped> {
    let records = || claims.iter().map(|(_, record)| record);
    let owner_epoch =
        records().map(|record| record.owner_epoch).fold(listed.owner.owner_epoch, OwnerEpoch::max);
    let own = claims.iter().find(|(from, _)| from == here).map(|(_, record)| record.clone());
    // The cluster map names an owner only after it has adopted the map, and may have changed it.
    let was_adopted = listed.owner.owner_epoch == owner_epoch
        || own.as_ref().is_some_and(|own| own.owner_epoch == owner_epoch);
    if listed.owner.owner_epoch == owner_epoch && listed.owner.node != *here {
        return None;
    }
    let mut coming_from = None;
    for (from, record) in claims.iter().filter(|(_, record)| record.owner_epoch == owner_epoch) {
        match &record.ownership {
            OwnershipState::Leaving(to) if to == here && !was_adopted => {
                coming_from = Some(from.clone())
            }
            OwnershipState::Leaving(to) | OwnershipState::Left(to) if to == here => {}
            _ => return None,
        }
    }
    let homes = records().map(|record| (record.home_revision, &record.home));
    let (home_revision, home) = homes.chain([(listed.home_revision, &listed.first_home)]).max()?;
    let unused_generation = records().map(|record| record.unused_generation).max();
    let attachments = records().map(|record| &record.attachment).chain([&listed.attachment]);
    let served_by = claims.iter().find(|(_, record)| record.ownership == OwnershipState::Owned);
    Some(Unmapped {
        attachment: attachments.max_by_key(|attachment| attachment.revision)?.clone(),
        id,
        owner_epoch,
        home: home.clone(),
        home_revision,
        name: listed.name,
        size_bytes: listed.size_bytes,
        served_by: served_by.map(|(from, _)| from.clone()),
        unused_generation: unused_generation.unwrap_or_default(),
        own,
        coming_from,
    })
}
