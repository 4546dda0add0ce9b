//! Creates, shows, changes and moves volumes.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::name::{DriveName, Name};
use ballast_model::snapshot::{Locality, MAX_STRIPES};
use ballast_proto::v1;
use ballast_proto::v1::volume_service_server::VolumeService;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};

use super::error::bad_field;
use super::{
    Answer, AnyOf, Api, REPORT_POLL, ask_after_reports, bind_volume, deletion, heat, jobs, open,
    page, parse, parse_all, parse_optional, parse_token, plans, show_load,
};
use crate::leader::{Event, Handle, MAX_ALLOWED_IDENTITIES, NewVolume, Refusal, State};
use crate::state::intent::{NodeRecord, Phase, Server, VolumeRecord};

const MAX_ALLOWED_TIERS: usize = 32;
/// How long a volume's owner has to bring a new access list into force.
const ACCESS_TIMEOUT: Duration = Duration::from_secs(15);

#[tonic::async_trait]
impl VolumeService for Api {
    async fn update_volume(
        &self,
        _: Request<v1::UpdateVolumeRequest>,
    ) -> Result<tonic::Response<v1::UpdateVolumeResponse>, tonic::Status> {
        Err(tonic::Status::unimplemented("there are no replicas here"))
    }

    async fn protect_volumes(
        &self,
        _: Request<v1::ProtectVolumesRequest>,
    ) -> Result<tonic::Response<v1::ProtectVolumesResponse>, tonic::Status> {
        Err(tonic::Status::unimplemented("there are no replicas here"))
    }

    async fn force_primary(
        &self,
        _: Request<v1::ForcePrimaryRequest>,
    ) -> Result<tonic::Response<v1::ForcePrimaryResponse>, tonic::Status> {
        Err(tonic::Status::unimplemented("there are no replicas here"))
    }

    async fn attach_volume(
        &self,
        request: Request<v1::AttachVolumeRequest>,
    ) -> Answer<v1::AttachVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let (volume, node) = (name.clone(), parse("node", &request.node)?);
        leader.ask(|reply| Event::AttachVolume { volume, node, reply }).await?;
        let volume = get(&leader, name.clone()).await?;
        // The caller acts on the revision that it is shown, which must be of its own attachment.
        if volume.as_ref().is_none_or(|volume| volume.attached_node != request.node) {
            return Err(Refusal::Conflict(format!("{name} was detached meanwhile")).into());
        }
        Ok(Response::new(v1::AttachVolumeResponse { volume }))
    }

    async fn detach_volume(
        &self,
        request: Request<v1::DetachVolumeRequest>,
    ) -> Answer<v1::DetachVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let (volume, node) = (name.clone(), parse_optional("node", &request.node)?);
        leader
            .ask(|reply| Event::DetachVolume { volume, node, share: request.share, reply })
            .await?;
        Ok(Response::new(v1::DetachVolumeResponse { volume: get(&leader, name).await? }))
    }

    async fn get_volume_heat(
        &self,
        request: Request<v1::GetVolumeHeatRequest>,
    ) -> Answer<v1::GetVolumeHeatResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let pages = leader.read(move |state| heat::Pages::of(state, &name)).await?;
        Ok(Response::new(pages.in_ranges(request.max_ranges)))
    }

    async fn create_volume(
        &self,
        request: Request<v1::CreateVolumeRequest>,
    ) -> Answer<v1::CreateVolumeResponse> {
        let (leader, request) = open(request)?;
        let new = NewVolume {
            name: parse("name", &request.name)?,
            size_bytes: request.size_bytes,
            drives: parse_all("drives", "drives", &request.drives, MAX_STRIPES)?,
            locality: match v1::Locality::try_from(request.locality) {
                Ok(v1::Locality::Unspecified | v1::Locality::Cluster) => Locality::Cluster,
                Ok(v1::Locality::Node) => Locality::Node,
                Err(_) => {
                    return Err(bad_field("locality", "the locality must be cluster or node"));
                }
            },
            allowed_tiers: parse_all(
                "allowed_tiers",
                "tiers",
                &request.allowed_tiers,
                MAX_ALLOWED_TIERS,
            )?,
            allowed_identities: parse_all(
                "allowed_identities",
                "identities",
                &request.allowed_identities,
                MAX_ALLOWED_IDENTITIES,
            )?,
            stripes: parse_stripes(&request)?,
            preferred_node: parse_optional("preferred_node", &request.preferred_node)?,
            pinned: request.pinned,
            request: parse_optional("request_id", &request.request_id)?,
        };
        let leader = match parse_optional("id", &request.id)? {
            Some(id) => leader.bound_to_volume(new.name.clone(), Some(id)),
            None => leader,
        };
        let event =
            |on_missing, reply| Event::CreateVolume { volume: new.clone(), on_missing, reply };
        let id = ask_after_reports(&leader, event).await?;
        leader.ask(|reply| Event::AwaitVolume { id, reply }).await?;
        let leader = leader.bound_to_volume(new.name.clone(), Some(id));
        Ok(Response::new(v1::CreateVolumeResponse { volume: get(&leader, new.name).await? }))
    }

    async fn get_volume(
        &self,
        request: Request<v1::GetVolumeRequest>,
    ) -> Answer<v1::GetVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let volume = leader.read(move |state| {
            state.require_known_volumes(false)?;
            Ok(show(state, state.intent.find_volume(&name)?))
        });
        Ok(Response::new(v1::GetVolumeResponse { volume: Some(volume.await?) }))
    }

    async fn list_volumes(
        &self,
        request: Request<v1::ListVolumesRequest>,
    ) -> Answer<v1::ListVolumesResponse> {
        let (leader, request) = open(request)?;
        let after = parse_token(&request.page_token)?;
        let drive: Option<DriveName> = parse_optional("drive", &request.drive)?;
        let mut filter = Filter {
            states: AnyOf::new(&request.states),
            owner: parse_optional("owner", &request.owner)?,
            drive: None,
            attached_node: parse_optional("attached_node", &request.attached_node)?,
            name_prefix: request.name_prefix,
        };
        let listed = leader.read(move |state| {
            state.require_known_volumes(false)?;
            filter.drive = drive.map(|name| state.intent.find_drive(&name)).transpose()?;
            Ok(list(state, &filter, after, request.page_size))
        });
        let (volumes, next_page_token) = listed.await?;
        Ok(Response::new(v1::ListVolumesResponse { volumes, next_page_token }))
    }

    async fn resize_volume(
        &self,
        request: Request<v1::ResizeVolumeRequest>,
    ) -> Answer<v1::ResizeVolumeResponse> {
        let (leader, v1::ResizeVolumeRequest { name, size_bytes, id }) = open(request)?;
        let (leader, name) = bind_volume(leader, &name, &id)?;
        let volume = name.clone();
        leader.ask(|reply| Event::ResizeVolume { volume, size_bytes, reply }).await?;
        Ok(Response::new(v1::ResizeVolumeResponse { volume: get(&leader, name).await? }))
    }

    async fn delete_volume(
        &self,
        request: Request<v1::DeleteVolumeRequest>,
    ) -> Answer<v1::DeleteVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        deletion::delete(&leader, name, request.force).await?;
        Ok(Response::new(v1::DeleteVolumeResponse {}))
    }

    async fn find_volume_clients(
        &self,
        request: Request<v1::FindVolumeClientsRequest>,
    ) -> Answer<v1::FindVolumeClientsResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let nodes = deletion::find_clients(&leader, &name).await?;
        Ok(Response::new(v1::FindVolumeClientsResponse { nodes }))
    }

    async fn pin_volume(
        &self,
        request: Request<v1::PinVolumeRequest>,
    ) -> Answer<v1::PinVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let volume = set_pinned(&leader, name, true).await?;
        Ok(Response::new(v1::PinVolumeResponse { volume }))
    }

    async fn unpin_volume(
        &self,
        request: Request<v1::UnpinVolumeRequest>,
    ) -> Answer<v1::UnpinVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let volume = set_pinned(&leader, name, false).await?;
        Ok(Response::new(v1::UnpinVolumeResponse { volume }))
    }

    async fn update_volume_access(
        &self,
        request: Request<v1::UpdateVolumeAccessRequest>,
    ) -> Answer<v1::UpdateVolumeAccessResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let allow = parse_all("allow", "identities", &request.allow, MAX_ALLOWED_IDENTITIES)?;
        let disallow =
            parse_all("disallow", "identities", &request.disallow, MAX_ALLOWED_IDENTITIES)?;
        leader
            .ask(|reply| Event::UpdateAccess { name: name.clone(), allow, disallow, reply })
            .await?;
        if !request.disallow.is_empty() {
            await_access_in_force(&leader, &name).await?;
        }
        Ok(Response::new(v1::UpdateVolumeAccessResponse { volume: get(&leader, name).await? }))
    }

    async fn move_volume(
        &self,
        request: Request<v1::MoveVolumeRequest>,
    ) -> Answer<v1::MoveVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let to = parse_all("drives", "drives", &request.drives, MAX_STRIPES)?;
        let event = |on_missing, reply| Event::MoveVolume {
            name: name.clone(),
            to: to.clone(),
            on_missing,
            reply,
        };
        let id = ask_after_reports(&leader, event).await?;
        let response = leader.read(move |state| {
            let job = state.intent.find_job(id)?;
            Ok(v1::MoveVolumeResponse {
                plan: Some(plans::show(state, job.plan, state.intent.find_plan(job.plan)?)),
                job: Some(jobs::show(state, id, job)),
            })
        });
        Ok(Response::new(response.await?))
    }
}

/// How many drives the controller is to choose, if more than one.
fn parse_stripes(request: &v1::CreateVolumeRequest) -> Result<Option<usize>, Status> {
    match (request.stripe_count as usize, request.drives.len()) {
        (stripes, _) if stripes > MAX_STRIPES => {
            Err(bad_field("stripe_count", format!("a home has at most {MAX_STRIPES} drives")))
        }
        (stripes, 0) => Ok(Some(stripes).filter(|&stripes| stripes > 1)),
        (stripes, named) if stripes == 0 || stripes == named => Ok(None),
        (stripes, named) => {
            Err(bad_field("stripe_count", format!("{named} drives cannot make {stripes} stripes")))
        }
    }
}

/// Waits until the volume's owner enforces its present access list, which shuts out the clients of
/// agents that have not heard of it too.
async fn await_access_in_force(leader: &Handle, name: &Name) -> Result<(), Refusal> {
    let deadline = Instant::now() + ACCESS_TIMEOUT;
    loop {
        let volume = name.clone();
        let awaited = leader.read(move |state| {
            let id = state.intent.find_volume(&volume)?;
            let record = &state.intent.volumes()[&id];
            let in_force = state.observations.volume(id).is_some_and(|seen| {
                seen.access_revision.is_none_or(|revision| revision >= record.access_revision)
            });
            Ok((!in_force && !state.intent.is_lost(id)).then(|| record.owner.clone()))
        });
        match awaited.await? {
            None => return Ok(()),
            Some(_) if Instant::now() < deadline => sleep(REPORT_POLL).await,
            Some(owner) => {
                return Err(Refusal::Unavailable(format!(
                    "the new access list of {name} is recorded, but its owner {owner} has not \
                     confirmed it within {ACCESS_TIMEOUT:?}, so the old one may still apply; try \
                     again once {owner} is online"
                )));
            }
        }
    }
}

async fn set_pinned(
    leader: &Handle,
    name: Name,
    pinned: bool,
) -> Result<Option<v1::Volume>, Status> {
    leader.ask(|reply| Event::PinVolume { name: name.clone(), pinned, reply }).await?;
    get(leader, name).await
}

async fn get(leader: &Handle, name: Name) -> Result<Option<v1::Volume>, Status> {
    Ok(Some(leader.read(move |state| Ok(show(state, state.intent.find_volume(&name)?))).await?))
}

#[derive(Default)]
pub(super) struct Filter {
    name_prefix: String,
    states: AnyOf,
    owner: Option<Name>,
    drive: Option<DriveId>,
    attached_node: Option<Name>,
}

impl Filter {
    fn allows(&self, state: &State, id: ReplicaId) -> bool {
        let record = &state.intent.volumes()[&id];
        self.owner.as_ref().is_none_or(|owner| *owner == record.owner)
            && self.attached_node.as_ref().is_none_or(|node| record.attached_node() == Some(node))
            && self.drive.is_none_or(|wanted| drives_of(state, id).any(|drive| drive == wanted))
            && self.states.allows(condition(state, id))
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

/// The drives of its home, and those that it was last heard to have pages on.
pub(super) fn drives_of(state: &State, id: ReplicaId) -> impl Iterator<Item = DriveId> {
    let held = state.observations.volume(id).into_iter().flat_map(|seen| seen.drives());
    state.intent.volumes()[&id].home.iter().copied().chain(held)
}

fn condition(state: &State, id: ReplicaId) -> v1::VolumeState {
    let is_online = |drive| state.observations.drive(&state.intent, drive).is_some();
    if state.intent.volumes()[&id].phase == Phase::Creating {
        v1::VolumeState::Creating
    } else if state.observations.served_volume(id).is_none() {
        v1::VolumeState::Offline
    } else if drives_of(state, id).all(is_online) {
        v1::VolumeState::Online
    } else {
        v1::VolumeState::Partial
    }
}

fn show(state: &State, id: ReplicaId) -> v1::Volume {
    let (intent, seen) = (&state.intent, state.observations.volume(id));
    let page_bytes = intent.cluster().page_size.bytes();
    let held = seen.iter().flat_map(|seen| &seen.allocation).filter(|&&(_, pages)| pages > 0);
    let mut allocation: Vec<_> = held
        .map(|&(drive, pages)| v1::DrivePages {
            drive: intent.drive_name(drive),
            tier: intent.drives().get(&drive).map(|drive| drive.tier.clone()).unwrap_or_default(),
            pages: pages.into(),
            bytes: u64::from(pages) * page_bytes,
        })
        .collect();
    allocation.sort_by(|a, b| a.drive.cmp(&b.drive));
    let allocated_pages = seen.map_or(0, |seen| seen.allocated_pages());
    let served = state.observations.served_volume(id);
    v1::Volume {
        allocated_pages,
        allocated_bytes: allocated_pages.saturating_mul(page_bytes),
        allocation,
        load: served.map(|served| show_load(served.traffic.per_second())),
        cache: served.and_then(|served| served.cache.clone()).map(Into::into),
        ..outline(state, id)
    }
}

/// A volume without the figures that change with every report.
pub(super) fn outline(state: &State, id: ReplicaId) -> v1::Volume {
    let (intent, record) = (&state.intent, &state.intent.volumes()[&id]);
    let locality = match record.spec.locality {
        Locality::Cluster => v1::Locality::Cluster,
        Locality::Node => v1::Locality::Node,
    };
    let holders = state.observations.volume(id).into_iter().flat_map(|seen| seen.drives());
    let drives =
        record.home.iter().copied().chain(holders).filter_map(|it| intent.drives().get(&it));
    let nodes = drives.filter(|drive| drive.retired.is_none()).map(|drive| &drive.node);
    let nodes: BTreeSet<_> = nodes.chain([&record.owner]).collect();
    v1::Volume {
        depends_on: nodes.into_iter().map(Name::to_string).collect(),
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
        job_ids: intent.active_jobs_of(id).map(|(job, _)| job.0).collect(),
        exclusive: *record.server() != Server::Any,
        attached_node: record.attached_node().map(Name::to_string).unwrap_or_default(),
        attachment_revision: record.attachment_revision(),
        ..v1::Volume::default()
    }
}

/// The volume at its owner or, if that has no NBD listener, at any node that has one.
fn uri(state: &State, id: ReplicaId, volume: &VolumeRecord) -> String {
    let nodes = state.intent.nodes();
    let mut candidates = nodes.get(&volume.owner).into_iter().chain(nodes.values());
    let listens = |node: &&NodeRecord| !node.nbd_address.is_empty() || !node.nbd_socket.is_empty();
    let Some(node) = candidates.find(listens) else { return String::new() };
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
