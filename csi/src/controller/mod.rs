//! CSI's controller service.
//!
//! It keeps nothing. The cluster records which node has a volume, and its agents enforce that.

mod capacity;
mod cluster;
mod parameters;

use std::sync::Arc;

use ballast_client::{Client, MAX_PAGE_SIZE};
use ballast_model::name::Name;
use ballast_proto::v1;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use self::cluster::Cluster;
use self::parameters::{Parameters, Sizes};
use crate::calls::Calls;
use crate::capability::Capability;
use crate::error::{Error, Result, required};
use crate::identity::Answer;
use crate::names::{self, Attachment, Handle, MAX_SEGMENT_BYTES, NODE_SEGMENT};
use crate::spec::controller_server::{Controller, ControllerServer};
use crate::spec::controller_service_capability::{Rpc, Type, rpc};
use crate::spec::volume_health::VolumeHealthEntry;
use crate::spec::{
    VolumeHealthErrorType, list_volumes_response, validate_volume_capabilities_response,
};
use crate::{Endpoint, spec};

/// Begins the tokens of lists, so that other text is known not to be one.
const TOKEN_PREFIX: &str = "after:";

/// Serves until `stop`. `client` needs an operator's rights, and should try each controller once.
pub async fn serve(endpoint: Endpoint, client: Client, stop: CancellationToken) -> Result<()> {
    let service = Service { cluster: Arc::new(Cluster::new(client)), calls: Calls::default() };
    endpoint.serve(Routes::new(ControllerServer::new(service)), stop).await
}

struct Service {
    cluster: Arc<Cluster>,
    calls: Calls,
}

struct NewVolume {
    name: String,
    sizes: Sizes,
    needed_bytes: u64,
    parameters: Parameters,
    /// The segment of the node that is to use it first, or nothing.
    near: String,
}

impl NewVolume {
    fn parse(request: spec::CreateVolumeRequest) -> Result<Self> {
        let name = names::volume_name(required("name", &request.name)?);
        let capabilities = Capability::parse_all(&request.volume_capabilities)?;
        let needed_bytes = capabilities.iter().map(Capability::min_bytes).max();
        if request.volume_content_source.is_some() {
            return Err(Error::Invalid("a volume cannot start as a snapshot or a clone".into()));
        } else if !request.mutable_parameters.is_empty() {
            return Err(Error::Invalid("there are no mutable parameters".into()));
        }
        let preferred = request.accessibility_requirements.unwrap_or_default().preferred;
        let near = preferred.into_iter().find_map(|mut place| place.segments.remove(NODE_SEGMENT));
        Ok(Self {
            name,
            sizes: Sizes::parse(request.capacity_range.unwrap_or_default())?,
            needed_bytes: needed_bytes.ok_or_else(no_capabilities)?,
            parameters: Parameters::parse(&request.parameters)?,
            near: near.unwrap_or_default(),
        })
    }

    async fn create(self, cluster: Arc<Cluster>) -> Result<v1::Volume> {
        // A controller of the last release would ignore the count, and make one replica.
        if self.parameters.replicas > Some(1) && cluster.default_replicas().await?.is_none() {
            return Err(Status::unavailable("replicas need the controllers to be upgraded").into());
        }
        let request = v1::CreateVolumeRequest {
            name: self.name.clone(),
            size_bytes: self.sizes.choose(self.needed_bytes)?,
            drives: Vec::new(),
            locality: self.parameters.locality.into(),
            allowed_tiers: self.parameters.tiers.iter().cloned().collect(),
            allowed_identities: Vec::new(),
            stripe_count: self.parameters.stripes,
            preferred_node: self.preferred_node(&cluster).await?,
            pinned: self.parameters.pinned,
            replica_count: self.parameters.replicas.unwrap_or(0),
            min_replicas: self.parameters.min_replicas.unwrap_or(0),
            // In CSI the name itself identifies the request, so it needs no other ID.
            ..Default::default()
        };
        let fits = |volume: &v1::Volume| {
            self.sizes.contains(volume.size_bytes) && volume.size_bytes >= self.needed_bytes
        };
        match cluster.create(request).await {
            Ok(volume) if fits(&volume) => Ok(volume),
            Ok(_) => Err(Error::Exists(format!("the volume {} exists and is larger", self.name))),
            // The cluster wants the very same size again, and CSI any that is in range.
            Err(Error::Exists(why)) => {
                let volume = cluster.named(self.name.clone()).await?;
                let serves = fits(&volume) && self.parameters.describe(&volume);
                if serves { Ok(volume) } else { Err(Error::Exists(why)) }
            }
            Err(error) => Err(error),
        }
    }

    async fn preferred_node(&self, cluster: &Cluster) -> Result<String> {
        if self.near.len() < MAX_SEGMENT_BYTES {
            return Ok(self.near.clone());
        }
        let mut nodes = cluster.status().await?.nodes.into_iter().map(|node| node.name);
        Ok(nodes.find(|node| names::node_segment(node) == self.near).unwrap_or_default())
    }
}

fn no_capabilities() -> Error {
    Error::Invalid("volume_capabilities is missing".to_owned())
}

/// `None` for a volume whose name is too long for CSI, which the driver cannot have made.
fn show(volume: &v1::Volume) -> Option<spec::Volume> {
    let volume_id = Handle::new(&volume.name, &volume.id)?.to_string();
    Some(spec::Volume { capacity_bytes: volume.size_bytes as i64, volume_id })
}

/// `None` for a volume that [`show`] leaves out.
fn health(volume: &v1::Volume) -> Option<spec::VolumeHealth> {
    let fault = match volume.health() {
        v1::VolumeHealth::Degraded => Some((VolumeHealthErrorType::Degraded, "Degraded")),
        v1::VolumeHealth::Unavailable => Some((VolumeHealthErrorType::Inaccessible, "Unavailable")),
        v1::VolumeHealth::Healthy | v1::VolumeHealth::Unspecified => None,
    };
    let entry = fault.map(|(status, reason)| VolumeHealthEntry {
        status: status.into(),
        reason: reason.to_owned(),
        message: volume.health_detail.clone(),
    });
    Some(spec::VolumeHealth {
        volume_id: show(volume)?.volume_id,
        health_statuses: Vec::from_iter(entry),
    })
}

/// A volume that does not exist is as deleted, and as detached, as can be.
fn unless_gone(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(Error::NotFound(_)) => Ok(()),
        outcome => outcome,
    }
}

/// Why a volume cannot be used as a request asks.
fn check(volume: &v1::Volume, request: &spec::ValidateVolumeCapabilitiesRequest) -> Result<()> {
    let capabilities = Capability::parse_all(&request.volume_capabilities)?;
    if capabilities.iter().any(|capability| capability.min_bytes() > volume.size_bytes) {
        Err(Error::Invalid("the volume is too small for the file system".to_owned()))
    } else if !request.parameters.is_empty()
        && !Parameters::parse(&request.parameters)?.describe(volume)
    {
        Err(Error::Invalid("the volume has other parameters".to_owned()))
    } else {
        Ok(())
    }
}

impl Service {
    /// A page of the volumes of these healths, or of any, and the token of the next page.
    async fn page(
        &self,
        max_entries: i32,
        starting_token: &str,
        healths: &[v1::VolumeHealth],
    ) -> Result<(Vec<v1::Volume>, String)> {
        let page_size = match u32::try_from(max_entries) {
            Ok(0) => MAX_PAGE_SIZE,
            Ok(most) => most.min(MAX_PAGE_SIZE),
            Err(_) => return Err(Error::Invalid("max_entries cannot be negative".to_owned())),
        };
        let token = match starting_token.strip_prefix(TOKEN_PREFIX) {
            Some(token) if token.parse::<Name>().is_ok() => token,
            None if starting_token.is_empty() => "",
            _ => return Err(Error::Aborted("starting_token did not come from a list".to_owned())),
        };
        let page = self.cluster.volumes(page_size, token.to_owned(), healths).await?;
        let next_token = match page.next_page_token.as_str() {
            "" => String::new(),
            token => format!("{TOKEN_PREFIX}{token}"),
        };
        Ok((page.volumes, next_token))
    }

    /// Runs a call that changes a volume.
    async fn change<T, F>(
        &self,
        call: &'static str,
        volume_id: &str,
        work: impl FnOnce(Arc<Cluster>, Handle) -> F,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let handle = Handle::parse(volume_id)?;
        let work = work(Arc::clone(&self.cluster), handle.clone());
        self.calls.run(call, handle.name.as_str(), work).await
    }
}

#[tonic::async_trait]
impl Controller for Service {
    async fn create_volume(
        &self,
        request: Request<spec::CreateVolumeRequest>,
    ) -> Answer<spec::CreateVolumeResponse> {
        let new = NewVolume::parse(request.into_inner())?;
        let name = new.name.clone();
        let volume = self.calls.run("create", &name, new.create(Arc::clone(&self.cluster))).await?;
        Ok(Response::new(spec::CreateVolumeResponse { volume: show(&volume) }))
    }

    async fn delete_volume(
        &self,
        request: Request<spec::DeleteVolumeRequest>,
    ) -> Answer<spec::DeleteVolumeResponse> {
        // The cluster refuses this for a volume that is attached, or that a client is connected to.
        let delete = |cluster: Arc<Cluster>, handle| async move { cluster.delete(&handle).await };
        unless_gone(self.change("delete", &request.get_ref().volume_id, delete).await)?;
        Ok(Response::new(spec::DeleteVolumeResponse {}))
    }

    async fn controller_publish_volume(
        &self,
        request: Request<spec::ControllerPublishVolumeRequest>,
    ) -> Answer<spec::ControllerPublishVolumeResponse> {
        let request = request.into_inner();
        let node = required("node_id", &request.node_id)?.to_owned();
        Capability::parse(request.volume_capability.as_ref())?;
        let attach = |cluster: Arc<Cluster>, handle| async move {
            let volume = cluster.attach(&handle, node.clone()).await?;
            // The answer shows the volume a moment after the change.
            if volume.attached_node != node {
                return Err(Error::Aborted("the volume was detached again at once".to_owned()));
            }
            Ok(Attachment::publish_context(volume.attachment_revision))
        };
        let publish_context = self.change("attach", &request.volume_id, attach).await?;
        Ok(Response::new(spec::ControllerPublishVolumeResponse { publish_context }))
    }

    async fn controller_unpublish_volume(
        &self,
        request: Request<spec::ControllerUnpublishVolumeRequest>,
    ) -> Answer<spec::ControllerUnpublishVolumeResponse> {
        let spec::ControllerUnpublishVolumeRequest { volume_id, node_id } = request.into_inner();
        let detach =
            |cluster: Arc<Cluster>, handle| async move { cluster.detach(&handle, node_id).await };
        unless_gone(self.change("detach", &volume_id, detach).await)?;
        Ok(Response::new(spec::ControllerUnpublishVolumeResponse {}))
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<spec::ValidateVolumeCapabilitiesRequest>,
    ) -> Answer<spec::ValidateVolumeCapabilitiesResponse> {
        let request = request.into_inner();
        if request.volume_capabilities.is_empty() {
            return Err(no_capabilities().into());
        }
        let volume = self.cluster.volume(&Handle::parse(&request.volume_id)?).await?;
        let refusal = check(&volume, &request).err();
        let confirmed = validate_volume_capabilities_response::Confirmed {
            volume_capabilities: request.volume_capabilities,
            parameters: request.parameters,
        };
        Ok(Response::new(spec::ValidateVolumeCapabilitiesResponse {
            confirmed: refusal.is_none().then_some(confirmed),
            message: refusal.map(|why| why.to_string()).unwrap_or_default(),
        }))
    }

    async fn list_volumes(
        &self,
        request: Request<spec::ListVolumesRequest>,
    ) -> Answer<spec::ListVolumesResponse> {
        let spec::ListVolumesRequest { max_entries, starting_token } = request.into_inner();
        let (volumes, next_token) = self.page(max_entries, &starting_token, &[]).await?;
        let entry = |volume: v1::Volume| {
            let shown = show(&volume)?;
            let node = Some(volume.attached_node).filter(|node| !node.is_empty());
            let status =
                list_volumes_response::VolumeStatus { published_node_ids: Vec::from_iter(node) };
            Some(list_volumes_response::Entry { volume: Some(shown), status: Some(status) })
        };
        let entries = volumes.into_iter().filter_map(entry).collect();
        Ok(Response::new(spec::ListVolumesResponse { entries, next_token }))
    }

    async fn controller_list_volume_health(
        &self,
        request: Request<spec::ControllerListVolumeHealthRequest>,
    ) -> Answer<spec::ControllerListVolumeHealthResponse> {
        let spec::ControllerListVolumeHealthRequest { max_entries, starting_token } =
            request.into_inner();
        let unhealthy = [v1::VolumeHealth::Degraded, v1::VolumeHealth::Unavailable];
        let (volumes, next_token) = self.page(max_entries, &starting_token, &unhealthy).await?;
        let entries = volumes.iter().filter_map(health).collect();
        Ok(Response::new(spec::ControllerListVolumeHealthResponse { entries, next_token }))
    }

    async fn controller_get_volume_health(
        &self,
        request: Request<spec::ControllerGetVolumeHealthRequest>,
    ) -> Answer<spec::ControllerGetVolumeHealthResponse> {
        let volume = self.cluster.volume(&Handle::parse(&request.get_ref().volume_id)?).await?;
        Ok(Response::new(spec::ControllerGetVolumeHealthResponse {
            volume_health: health(&volume),
        }))
    }

    async fn get_capacity(
        &self,
        request: Request<spec::GetCapacityRequest>,
    ) -> Answer<spec::GetCapacityResponse> {
        let mut request = request.into_inner();
        let parameters = Parameters::parse(&request.parameters)?;
        // Kubernetes asks with a capability that names no mode, to mean any.
        request.volume_capabilities.retain(|it| it.access_mode.is_some_and(|mode| mode.mode != 0));
        let bytes = match Capability::parse_all(&request.volume_capabilities) {
            Ok(_) => {
                let (drives, status) = (self.cluster.drives().await?, self.cluster.status().await?);
                let default_replicas = self.cluster.default_replicas().await?.unwrap_or(1);
                let left = status.space.as_ref().and_then(capacity::unprovisioned_bytes);
                capacity::room_bytes(&drives, &status.nodes, &parameters, default_replicas, left)
            }
            Err(_) => 0,
        };
        let available_capacity = bytes.try_into().unwrap_or(i64::MAX);
        Ok(Response::new(spec::GetCapacityResponse { available_capacity }))
    }

    async fn controller_get_capabilities(
        &self,
        _: Request<spec::ControllerGetCapabilitiesRequest>,
    ) -> Answer<spec::ControllerGetCapabilitiesResponse> {
        let capabilities = [
            rpc::Type::CreateDeleteVolume,
            rpc::Type::PublishUnpublishVolume,
            rpc::Type::ListVolumes,
            rpc::Type::GetCapacity,
            rpc::Type::ExpandVolume,
            rpc::Type::ListVolumesPublishedNodes,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::GetVolumeHealth,
            rpc::Type::ListVolumeHealth,
        ];
        let capabilities = capabilities.map(|kind| spec::ControllerServiceCapability {
            r#type: Some(Type::Rpc(Rpc { r#type: kind.into() })),
        });
        let capabilities = capabilities.into();
        Ok(Response::new(spec::ControllerGetCapabilitiesResponse { capabilities }))
    }

    async fn controller_expand_volume(
        &self,
        request: Request<spec::ControllerExpandVolumeRequest>,
    ) -> Answer<spec::ControllerExpandVolumeResponse> {
        let request = request.into_inner();
        let range = request.capacity_range.filter(|range| *range != Default::default());
        let range = range.ok_or_else(|| Status::invalid_argument("capacity_range is missing"))?;
        let sizes = Sizes::parse(range)?;
        Capability::parse_all(request.volume_capability.as_slice())?;
        let expand = |cluster: Arc<Cluster>, handle| async move {
            let present_bytes = cluster.volume(&handle).await?.size_bytes;
            let bytes = match present_bytes {
                bytes if sizes.contains(bytes) => bytes,
                bytes => sizes.choose(bytes)?,
            };
            // Even at the present size, since an earlier call may not have waited for the agents.
            cluster.resize(&handle, bytes).await
        };
        let volume = self.change("expand", &request.volume_id, expand).await?;
        Ok(Response::new(spec::ControllerExpandVolumeResponse {
            capacity_bytes: volume.size_bytes as i64,
            // A raw block device has to be told its size too.
            node_expansion_required: true,
        }))
    }
}
