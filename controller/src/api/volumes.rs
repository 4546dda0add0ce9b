//! Creates, shows, changes and moves volumes.

use std::ops::Bound;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_model::snapshot::{Locality, MAX_STRIPES};
use ballast_proto::v1;
use ballast_proto::v1::volume_service_server::VolumeService;
use tonic::{Request, Response, Status};

use super::{
    Answer, Api, ask_patiently, jobs, open, page, parse, parse_all, parse_token, plans, show_load,
};
use crate::intent::{Phase, VolumeRecord};
use crate::leader::{Event, Handle, MAX_ALLOWED_IDENTITIES, NewVolume, State};

const MAX_ALLOWED_TIERS: usize = 32;

#[tonic::async_trait]
impl VolumeService for Api {
    async fn attach_volume(
        &self,
        _: Request<v1::AttachVolumeRequest>,
    ) -> Answer<v1::AttachVolumeResponse> {
        Err(tonic::Status::unimplemented("not built yet"))
    }

    async fn detach_volume(
        &self,
        _: Request<v1::DetachVolumeRequest>,
    ) -> Answer<v1::DetachVolumeResponse> {
        Err(tonic::Status::unimplemented("not built yet"))
    }

    async fn get_volume_heat(
        &self,
        _: Request<v1::GetVolumeHeatRequest>,
    ) -> Answer<v1::GetVolumeHeatResponse> {
        Err(tonic::Status::unimplemented("not built yet"))
    }

    async fn create_volume(
        &self,
        request: Request<v1::CreateVolumeRequest>,
    ) -> Answer<v1::CreateVolumeResponse> {
        let (leader, request) = open(request)?;
        let new = NewVolume {
            name: parse(&request.name)?,
            size_bytes: request.size_bytes,
            drives: parse_all("drives", &request.drives, MAX_STRIPES)?,
            locality: match v1::Locality::try_from(request.locality) {
                Ok(v1::Locality::Unspecified | v1::Locality::Cluster) => Locality::Cluster,
                Ok(v1::Locality::Node) => Locality::Node,
                Err(_) => {
                    return Err(Status::invalid_argument("the locality must be cluster or node"));
                }
            },
            allowed_tiers: parse_all("tiers", &request.allowed_tiers, MAX_ALLOWED_TIERS)?,
            allowed_identities: parse_all(
                "identities",
                &request.allowed_identities,
                MAX_ALLOWED_IDENTITIES,
            )?,
        };
        let event = |patience, reply| Event::CreateVolume { volume: new.clone(), patience, reply };
        ask_patiently(&leader, event).await?;
        Ok(Response::new(v1::CreateVolumeResponse { volume: get(&leader, new.name).await? }))
    }

    async fn get_volume(
        &self,
        request: Request<v1::GetVolumeRequest>,
    ) -> Answer<v1::GetVolumeResponse> {
        let (leader, request) = open(request)?;
        let volume = get(&leader, parse(&request.name)?).await?;
        Ok(Response::new(v1::GetVolumeResponse { volume }))
    }

    async fn list_volumes(
        &self,
        request: Request<v1::ListVolumesRequest>,
    ) -> Answer<v1::ListVolumesResponse> {
        let (leader, request) = open(request)?;
        let after = parse_token(&request.page_token)?;
        let (volumes, next_page_token) =
            leader.read(move |state| Ok(list(state, after, request.page_size))).await?;
        Ok(Response::new(v1::ListVolumesResponse { volumes, next_page_token }))
    }

    async fn resize_volume(
        &self,
        request: Request<v1::ResizeVolumeRequest>,
    ) -> Answer<v1::ResizeVolumeResponse> {
        let (leader, v1::ResizeVolumeRequest { name, size_bytes }) = open(request)?;
        let name: Name = parse(&name)?;
        leader.ask(|reply| Event::ResizeVolume { name: name.clone(), size_bytes, reply }).await?;
        Ok(Response::new(v1::ResizeVolumeResponse { volume: get(&leader, name).await? }))
    }

    async fn delete_volume(
        &self,
        request: Request<v1::DeleteVolumeRequest>,
    ) -> Answer<v1::DeleteVolumeResponse> {
        let (leader, request) = open(request)?;
        let name = parse(&request.name)?;
        leader.ask(|reply| Event::DeleteVolume { name, reply }).await?;
        Ok(Response::new(v1::DeleteVolumeResponse {}))
    }

    async fn pin_volume(
        &self,
        request: Request<v1::PinVolumeRequest>,
    ) -> Answer<v1::PinVolumeResponse> {
        let (leader, request) = open(request)?;
        let volume = set_pinned(&leader, parse(&request.name)?, true).await?;
        Ok(Response::new(v1::PinVolumeResponse { volume }))
    }

    async fn unpin_volume(
        &self,
        request: Request<v1::UnpinVolumeRequest>,
    ) -> Answer<v1::UnpinVolumeResponse> {
        let (leader, request) = open(request)?;
        let volume = set_pinned(&leader, parse(&request.name)?, false).await?;
        Ok(Response::new(v1::UnpinVolumeResponse { volume }))
    }

    async fn update_volume_access(
        &self,
        request: Request<v1::UpdateVolumeAccessRequest>,
    ) -> Answer<v1::UpdateVolumeAccessResponse> {
        let (leader, request) = open(request)?;
        let name: Name = parse(&request.name)?;
        let allow = parse_all("identities", &request.allow, MAX_ALLOWED_IDENTITIES)?;
        let disallow = parse_all("identities", &request.disallow, MAX_ALLOWED_IDENTITIES)?;
        leader
            .ask(|reply| Event::UpdateAccess { name: name.clone(), allow, disallow, reply })
            .await?;
        Ok(Response::new(v1::UpdateVolumeAccessResponse { volume: get(&leader, name).await? }))
    }

    async fn move_volume(
        &self,
        request: Request<v1::MoveVolumeRequest>,
    ) -> Answer<v1::MoveVolumeResponse> {
        let (leader, request) = open(request)?;
        let name: Name = parse(&request.name)?;
        let to = parse_all("drives", &request.drives, MAX_STRIPES)?;
        let event = |patience, reply| Event::MoveVolume {
            name: name.clone(),
            to: to.clone(),
            patience,
            reply,
        };
        let id = ask_patiently(&leader, event).await?;
        let response = leader.read(move |state| {
            let job = state.find_job(id)?;
            Ok(v1::MoveVolumeResponse {
                plan: Some(plans::show(state, job.plan, state.find_plan(job.plan)?)),
                job: Some(jobs::show(state, id, job)),
            })
        });
        Ok(Response::new(response.await?))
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
    Ok(Some(leader.read(move |state| Ok(show(state, state.find_volume(&name)?))).await?))
}

pub(super) fn list(
    state: &State,
    after: Option<Name>,
    page_size: u32,
) -> (Vec<v1::Volume>, String) {
    let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    page(state.intent.volume_names().range(range), page_size, |_, &id| show(state, id))
}

fn show(state: &State, id: VolumeId) -> v1::Volume {
    let (intent, seen) = (&state.intent, state.observations.volume(id));
    let (record, served) = (&intent.volumes()[&id], state.observations.served_volume(id));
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
    let is_online = |drive| state.observations.drive(intent, drive).is_some();
    let condition = match served {
        _ if record.phase == Phase::Creating => v1::VolumeState::Creating,
        None => v1::VolumeState::Offline,
        Some(served) if served.drives().chain(record.home.iter().copied()).all(is_online) => {
            v1::VolumeState::Online
        }
        Some(_) => v1::VolumeState::Partial,
    };
    let locality = match record.spec.locality {
        Locality::Cluster => v1::Locality::Cluster,
        Locality::Node => v1::Locality::Node,
    };
    let allocated_pages = seen.map_or(0, |seen| seen.allocated_pages());
    v1::Volume {
        name: record.name.to_string(),
        id: id.to_string(),
        size_bytes: record.size_bytes,
        state: condition.into(),
        uri: uri(state, record),
        owner: record.owner.to_string(),
        home_drives: record.home.iter().map(|&drive| intent.drive_name(drive)).collect(),
        locality: locality.into(),
        allowed_tiers: record.spec.allowed_tiers.iter().map(Name::to_string).collect(),
        allowed_identities: record.allowed_identities.iter().map(ToString::to_string).collect(),
        pinned: record.pinned,
        allocated_pages,
        allocated_bytes: allocated_pages.saturating_mul(page_bytes),
        allocation,
        load: served.map(|served| show_load(served.traffic.per_second())),
        create_time: Some(record.created.into()),
        job_ids: intent.active_jobs_of(id).map(|(job, _)| job.0).collect(),
        ..Default::default()
    }
}

/// The volume at its owner or, if that has no NBD listener, at any node that has one.
fn uri(state: &State, volume: &VolumeRecord) -> String {
    let nodes = state.intent.nodes();
    let mut candidates = nodes.get(&volume.owner).into_iter().chain(nodes.values());
    match candidates.find(|node| !node.nbd_address.is_empty() || !node.nbd_socket.is_empty()) {
        Some(node) if node.nbd_address.is_empty() => {
            format!("nbd+unix:///{}?socket={}", volume.name, escape(&node.nbd_socket))
        }
        Some(node) if node.nbd_tls => format!("nbds://{}/{}", node.nbd_address, volume.name),
        Some(node) => format!("nbd://{}/{}", node.nbd_address, volume.name),
        None => String::new(),
    }
}

/// Percent-encodes a path for a URI's query.
fn escape(path: &str) -> String {
    let escape_byte = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    path.bytes().map(escape_byte).collect()
}
