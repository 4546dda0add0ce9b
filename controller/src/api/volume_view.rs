//! Volumes and their replicas as the API shows them.

use std::ops::Bound;

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_model::snapshot::Locality;
use ballast_proto::v1;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

use super::{AnyOf, page, show_load};
use crate::leader::State;
use crate::leader::replicas::{Health, health, nodes};
use crate::state::intent::{NodeRecord, Phase, ReplicaRecord, Server};
use crate::state::observed::Presence;

#[derive(Default)]
pub(super) struct Filter {
    pub name_prefix: String,
    pub states: AnyOf,
    pub healths: AnyOf,
    pub owner: Option<Name>,
    pub drive: Option<DriveId>,
    pub attached_node: Option<Name>,
}

impl Filter {
    fn allows(&self, state: &State, id: VolumeId) -> bool {
        let record = state.intent.volume(id);
        self.owner.as_ref().is_none_or(|owner| *owner == record.owner)
            && self.attached_node.as_ref().is_none_or(|node| record.attached_node() == Some(node))
            && self.drive.is_none_or(|wanted| drives_of(state, id).any(|drive| drive == wanted))
            && self.states.allows(condition(state, id))
            && (self.healths.0.is_empty() || self.healths.allows(show_health(state.health(id).0)))
    }
}

pub(super) fn list(
    state: &State,
    filter: &Filter,
    after: Option<Name>,
    page_size: u32,
) -> (Vec<v1::Volume>, String) {
    let prefix = filter.name_prefix.as_str();
    let after = after.as_ref().map(Name::as_str).filter(|&after| after >= prefix);
    let range = (after.map_or(Bound::Included(prefix), Bound::Excluded), Bound::Unbounded);
    let volumes = state.intent.volume_names().range::<str, _>(range);
    let volumes = volumes.take_while(|(name, _)| name.as_str().starts_with(prefix));
    page(volumes, page_size, |_, &id| filter.allows(state, id).then(|| show(state, id)))
}

/// The drives of its replicas' homes, and those that they were last heard to have pages on.
pub(super) fn drives_of(state: &State, id: VolumeId) -> impl Iterator<Item = DriveId> {
    let State { intent, observations, .. } = state;
    intent.replicas_of(id).flat_map(|(replica, _)| health::drives(intent, observations, replica))
}

fn condition(state: &State, id: VolumeId) -> v1::VolumeState {
    let primary = state.intent.primary(id);
    if state.intent.volume(id).phase == Phase::Creating {
        v1::VolumeState::Creating
    } else if state.observations.served_volume(primary).is_none() {
        v1::VolumeState::Offline
    } else if health::is_online(&state.intent, &state.observations, primary) {
        v1::VolumeState::Online
    } else {
        v1::VolumeState::Partial
    }
}

fn show_health(health: Health) -> v1::VolumeHealth {
    match health {
        Health::Unknown => v1::VolumeHealth::Unspecified,
        Health::Healthy => v1::VolumeHealth::Healthy,
        Health::Degraded => v1::VolumeHealth::Degraded,
        Health::Unavailable => v1::VolumeHealth::Unavailable,
    }
}

/// A volume's replicas, with the primary first.
fn replicas(state: &State, id: VolumeId) -> Vec<ReplicaId> {
    let mut replicas = Vec::from_iter(state.intent.replicas_of(id));
    replicas.sort_by_key(|&(it, record)| (it != state.intent.primary(id), record.serial()));
    replicas.into_iter().map(|(id, _)| id).collect()
}

fn outline_replica(state: &State, id: ReplicaId) -> v1::Replica {
    let State { intent, observations, .. } = state;
    let (record, resync) = (&intent.replicas()[&id], health::resync(intent, observations, id));
    let condition = match resync {
        _ if intent.is_in_sync(id) => v1::ReplicaState::InSync,
        Some(resync) if resync.running => v1::ReplicaState::Rebuilding,
        _ => v1::ReplicaState::Stale,
    };
    v1::Replica {
        id: id.to_string(),
        name: record.replica_name(),
        owner: record.owner.to_string(),
        nodes: nodes::in_use(intent, observations, id).iter().map(Name::to_string).collect(),
        primary: intent.primary(record.volume(id)) == id,
        state: condition.into(),
        home_drives: record.home.iter().map(|&drive| intent.drive_name(drive)).collect(),
        allocation: Vec::new(),
        online: health::is_online(intent, observations, id),
        compared_bytes: resync.map_or(0, |resync| resync.compared_bytes),
        copied_bytes: resync.map_or(0, |resync| resync.copied_bytes),
        remaining_bytes: resync.map_or(0, |resync| resync.remaining_bytes),
        detail: health::fault(intent, observations, id).unwrap_or_default(),
    }
}

fn allocation(state: &State, id: ReplicaId) -> Vec<v1::DrivePages> {
    let (intent, seen) = (&state.intent, state.observations.volume(id));
    let page_bytes = intent.cluster().page_size.bytes();
    let served = state.observations.served_volume(id);
    let held = seen.iter().flat_map(|seen| &seen.allocation).filter(|&&(_, pages)| pages > 0);
    let mut allocation: Vec<_> = held
        .map(|&(drive, pages)| v1::DrivePages {
            drive: intent.drive_name(drive),
            tier: intent.drives().get(&drive).map(|drive| drive.tier.clone()).unwrap_or_default(),
            pages: pages.into(),
            bytes: u64::from(pages) * page_bytes,
            requests_per_second: served.map(|served| served.requests_by_drive.per_second(drive)),
        })
        .collect();
    allocation.sort_by(|a, b| a.drive.cmp(&b.drive));
    allocation
}

pub(super) fn show(state: &State, id: VolumeId) -> v1::Volume {
    let (primary, mut volume) = (state.intent.primary(id), outline(state, id));
    for (shown, replica) in volume.replicas.iter_mut().zip(replicas(state, id)) {
        shown.allocation = allocation(state, replica);
    }
    let seen = state.observations.volume(primary);
    let allocated_pages = seen.map_or(0, |seen| seen.allocated_pages());
    let served = state.observations.served_volume(primary);
    (volume.clients, volume.client_count) = super::clients::of_volume(state, id);
    v1::Volume {
        allocated_pages,
        allocated_bytes: allocated_pages.saturating_mul(state.intent.cluster().page_size.bytes()),
        allocation: allocation(state, primary),
        // No client can write to a volume that is still being created.
        allocation_unknown: seen.is_none() && volume.state() != v1::VolumeState::Creating,
        allocation_age_seconds: seen
            .filter(|_| served.is_none())
            .map(|seen| seen.heard.elapsed().as_secs_f64()),
        load: served.map(|served| show_load(served.traffic.per_second())),
        cache: served.and_then(|served| served.cache.clone()).map(Into::into),
        ..volume
    }
}

/// A volume without the figures that change with every report, but for a rebuild's progress.
pub(super) fn outline(state: &State, id: VolumeId) -> v1::Volume {
    let (intent, record) = (&state.intent, state.intent.volume(id));
    let locality = match record.spec.locality {
        Locality::Cluster => v1::Locality::Cluster,
        Locality::Node => v1::Locality::Node,
    };
    let replicas =
        Vec::from_iter(replicas(state, id).into_iter().map(|it| outline_replica(state, it)));
    let in_sync = replicas.iter().filter(|replica| replica.state() == v1::ReplicaState::InSync);
    let needed =
        replicas[0].nodes.iter().filter(|node| in_sync.clone().all(|it| it.nodes.contains(node)));
    let (health, health_detail) = state.health(id);
    v1::Volume {
        depends_on: needed.cloned().collect(),
        health: show_health(health).into(),
        health_detail,
        replicas,
        replica_count: record.replica_count,
        min_replicas: record.min_replicas,
        unprotected: record.replica_count == 1,
        relocating: intent.replicas_of(id).any(|(_, replica)| replica.relocating),
        relocation_detail: state.relocations.obstacle(intent, id).unwrap_or_default().to_owned(),
        name: record.name.to_string(),
        id: id.to_string(),
        size_bytes: record.size_bytes,
        state: condition(state, id).into(),
        uri: uri(state, id, record),
        owner: record.owner.to_string(),
        home_drives: record.home.iter().map(|&drive| intent.drive_name(drive)).collect(),
        locality: locality.into(),
        allowed_tiers: record.spec.allowed_tiers.iter().map(Name::to_string).collect(),
        allowed_identities: record.allowed_identities.iter().map(ToString::to_string).collect(),
        pinned: record.pinned,
        create_time: Some(record.created.into()),
        job_ids: intent.active_jobs_of_volume(id).map(|(job, _)| job.0).collect(),
        exclusive: *record.server() != Server::Any,
        attached_node: record.attached_node().map(Name::to_string).unwrap_or_default(),
        attachment_revision: record.attachment_revision(),
        ..v1::Volume::default()
    }
}

/// The volume at a node that serves it: the attached node, or else the owner, or else any other.
/// A node that is offline comes last.
fn uri(state: &State, id: VolumeId, volume: &ReplicaRecord) -> String {
    let nodes = state.intent.nodes();
    let serves = |&(name, node): &(&Name, &NodeRecord)| {
        let listens = !node.nbd_address.is_empty() || !node.nbd_socket.is_empty();
        listens && !node.retired && volume.attached_node().is_none_or(|it| it == name)
    };
    let first = nodes.get_key_value(volume.attached_node().unwrap_or(&volume.owner));
    let mut candidates = first.into_iter().chain(nodes).filter(serves);
    let is_up = |(name, _): &(&Name, _)| state.observations.presence(name) != Presence::Offline;
    let chosen = candidates.clone().find(is_up).or_else(|| candidates.next());
    let Some((_, node)) = chosen else { return String::new() };
    let export = match node.format {
        // Until it is upgraded, an agent takes an ID only together with a revision.
        0 | 1 => format!("{}@{id}@{}", volume.name, volume.attachment_revision()),
        _ => format!("{}@{id}", volume.name),
    };
    match (node.nbd_address.as_str(), node.nbd_tls) {
        ("", _) => format!("nbd+unix:///{export}?socket={}", escape(&node.nbd_socket)),
        (address, true) => format!("nbds://{address}/{export}"),
        (address, false) => format!("nbd://{address}/{export}"),
    }
}

/// Percent-encodes a path for a URI's query.
fn escape(path: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(path, ESCAPED)
}
