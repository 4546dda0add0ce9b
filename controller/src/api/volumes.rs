//! Creates, lists, changes and moves volumes.

use ballast_model::ids::VolumeId;
use ballast_model::name::{DriveName, Name};
use ballast_model::snapshot::{Locality, MAX_STRIPES};
use ballast_proto::v1;
use ballast_proto::v1::volume_service_server::VolumeService;
use tonic::{Request, Response, Status};

use super::error::bad_field;
use super::replicas::{self, Rule};
use super::volume_view::{Filter, list, show};
use super::{
    Answer, AnyOf, Api, ask_after_reports, bind_volume, heat, holds, jobs, open, parse, parse_all,
    parse_optional, parse_token, plans,
};
use crate::leader::replicas::{Counts, Forcing};
use crate::leader::{Event, Handle, MAX_ALLOWED_IDENTITIES, Move, NewVolume, Refusal, VolumeEdit};

const MAX_ALLOWED_TIERS: usize = 32;
const MAX_PROTECTED_NAMES: usize = 1_000;

#[tonic::async_trait]
impl VolumeService for Api {
    async fn attach_volume(
        &self,
        request: Request<v1::AttachVolumeRequest>,
    ) -> Answer<v1::AttachVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let (volume, node) = (name.clone(), parse("node", &request.node)?);
        leader.ask(|reply| Event::AttachVolume { volume, node, reply }).await?;
        replicas::await_in_force(&leader, &name, Rule::Attachment).await?;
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
            locality: parse_locality(request.locality)?.unwrap_or(Locality::Cluster),
            allowed_tiers: parse_tiers(&request.allowed_tiers)?,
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
            counts: Counts {
                replicas: Some(request.replica_count).filter(|&count| count > 0),
                min_replicas: Some(request.min_replicas).filter(|&count| count > 0),
            },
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
        replicas::await_built(&leader, id).await?;
        Ok(Response::new(v1::CreateVolumeResponse { volume: get(&leader, new.name).await? }))
    }

    async fn get_volume(
        &self,
        request: Request<v1::GetVolumeRequest>,
    ) -> Answer<v1::GetVolumeResponse> {
        let (leader, request) = open(request)?;
        if request.name.is_empty() && !request.id.is_empty() {
            let id: VolumeId = parse("id", &request.id)?;
            let volume = leader.read(move |state| {
                state.require_known_volumes(true)?;
                let why = format!("there is no volume with the ID {id}");
                let missing = Refusal::NotFound { kind: "volume", name: id.to_string(), why };
                state.intent.has_volume(id).then(|| show(state, id)).ok_or(missing)
            });
            return Ok(Response::new(v1::GetVolumeResponse { volume: Some(volume.await?) }));
        }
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
            healths: AnyOf::new(&request.healths),
            owner: parse_optional("owner", &request.owner)?,
            drive: None,
            attached_node: parse_optional("attached_node", &request.attached_node)?,
            name_prefix: request.name_prefix,
        };
        let listed = leader.read(move |state| {
            state.require_known_volumes(false)?;
            for node in filter.owner.iter().chain(&filter.attached_node) {
                state.intent.find_node(node)?;
            }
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
        holds::delete(&leader, name, request.force).await?;
        Ok(Response::new(v1::DeleteVolumeResponse {}))
    }

    async fn find_volume_clients(
        &self,
        request: Request<v1::FindVolumeClientsRequest>,
    ) -> Answer<v1::FindVolumeClientsResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let nodes = holds::find_clients(&leader, &name).await?;
        Ok(Response::new(v1::FindVolumeClientsResponse { nodes }))
    }

    async fn update_volume(
        &self,
        request: Request<v1::UpdateVolumeRequest>,
    ) -> Answer<v1::UpdateVolumeResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let tiers = request.allowed_tiers.map(|it| parse_tiers(&it.tiers)).transpose()?;
        let edit = VolumeEdit {
            name: name.clone(),
            counts: Counts { replicas: request.replica_count, min_replicas: request.min_replicas },
            locality: parse_locality(request.locality)?,
            allowed_tiers: tiers.map(FromIterator::from_iter),
        };
        let event =
            |on_missing, reply| Event::UpdateVolume { edit: edit.clone(), on_missing, reply };
        ask_after_reports(&leader, event).await?;
        Ok(Response::new(v1::UpdateVolumeResponse { volume: get(&leader, name).await? }))
    }

    async fn rename_volume(
        &self,
        request: Request<v1::RenameVolumeRequest>,
    ) -> Answer<v1::RenameVolumeResponse> {
        let (leader, request) = open(request)?;
        let (bound, name) = bind_volume(leader.clone(), &request.name, &request.id)?;
        let new_name: Name = parse("new_name", &request.new_name)?;
        let (wanted, id) = (new_name.clone(), parse_optional("id", &request.id)?);
        let holder = leader.read(move |state| Ok(state.intent.find_volume(&wanted).ok())).await?;
        let id = match holder.filter(|&holder| Some(holder) == id) {
            // An earlier try has renamed it.
            Some(id) => id,
            None => holds::rename(&bound, &name, &new_name, request.force).await?,
        };
        leader.ask(|reply| Event::AwaitVolume { id, reply }).await?;
        let leader = leader.bound_to_volume(new_name.clone(), Some(id));
        Ok(Response::new(v1::RenameVolumeResponse { volume: get(&leader, new_name).await? }))
    }

    async fn protect_volumes(
        &self,
        request: Request<v1::ProtectVolumesRequest>,
    ) -> Answer<v1::ProtectVolumesResponse> {
        let (leader, _) = open(request)?;
        let (names, replica_count) = leader.ask(|reply| Event::ProtectVolumes { reply }).await?;
        Ok(Response::new(v1::ProtectVolumesResponse {
            volume_count: names.len() as u32,
            names: names.into_iter().take(MAX_PROTECTED_NAMES).map(Into::into).collect(),
            replica_count,
        }))
    }

    async fn force_primary(
        &self,
        request: Request<v1::ForcePrimaryRequest>,
    ) -> Answer<v1::ForcePrimaryResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_volume(leader, &request.name, &request.id)?;
        let trial = &Forcing { name, node: parse("node", &request.node)?, confirm: false };
        let ask_to_force = |confirm| {
            ask_after_reports(&leader, move |on_missing, reply| Event::ForcePrimary {
                request: Forcing { confirm, ..trial.clone() },
                on_missing,
                reply,
            })
        };
        let (mut forced, mut loss) = ask_to_force(false).await?;
        let volumes = Vec::from_iter((!forced).then(|| trial.name.clone()));
        let clients = super::clients::affected_now(&leader, Default::default(), volumes).await?;
        if request.confirm {
            super::clients::require_none(&clients, request.force)?;
            (forced, loss) = ask_to_force(true).await?;
        }
        Ok(Response::new(v1::ForcePrimaryResponse { forced, loss, clients: Some(clients) }))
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
            replicas::await_in_force(&leader, &name, Rule::Access).await?;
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
        let replica_node = parse_optional("replica_node", &request.replica_node)?;
        let request = Move { name, replica_node, to };
        let event =
            |on_missing, reply| Event::MoveVolume { request: request.clone(), on_missing, reply };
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

fn parse_locality(locality: i32) -> Result<Option<Locality>, Status> {
    match v1::Locality::try_from(locality) {
        Ok(v1::Locality::Unspecified) => Ok(None),
        Ok(v1::Locality::Cluster) => Ok(Some(Locality::Cluster)),
        Ok(v1::Locality::Node) => Ok(Some(Locality::Node)),
        Err(_) => Err(bad_field("locality", "the locality must be cluster or node")),
    }
}

fn parse_tiers(tiers: &[String]) -> Result<Vec<Name>, Status> {
    parse_all("allowed_tiers", "tiers", tiers, MAX_ALLOWED_TIERS)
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
