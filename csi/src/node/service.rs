//! The node service's calls: each is checked here, and carried out on a thread that may block.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::devices::Fault;
use super::records::Target;
use super::{Node, paths};
use crate::calls::{Calls, blocking};
use crate::capability::Capability;
use crate::error::{Action, Error, Result, required};
use crate::identity::Answer;
use crate::names::{Attachment, Handle, NODE_SEGMENT, node_segment};
use crate::spec;
use crate::spec::node_service_capability::{Rpc, Type, rpc};
use crate::spec::volume_health::VolumeHealthEntry;
use crate::spec::volume_usage::Unit;

pub(super) struct Service {
    pub node: Arc<Node>,
    pub calls: Calls,
}

impl Service {
    async fn change<T: Send + 'static>(
        &self,
        call: &'static str,
        volume_id: &str,
        work: impl FnOnce(&Node, Handle) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (node, volume) = (Arc::clone(&self.node), Handle::parse(volume_id)?);
        let name = volume.name.clone();
        self.calls.run(call, name.as_str(), blocking(move || work(&node, volume))).await
    }

    /// Does not lock the volume: callers poll, and a poll must not cause a change to be aborted.
    async fn query<T: Send + 'static>(
        &self,
        volume_id: &str,
        work: impl FnOnce(&Node, Handle) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (node, volume) = (Arc::clone(&self.node), Handle::parse(volume_id)?);
        blocking(move || work(&node, volume)).await
    }
}

fn usage(node: &Node, volume: &Handle, path: &Path) -> Result<Vec<spec::VolumeUsage>> {
    let count = |unit: Unit, total: u64, used: u64, available: u64| spec::VolumeUsage {
        unit: unit.into(),
        total: total as i64,
        used: used as i64,
        available: available as i64,
    };
    let staged = node.staged_at(volume, path)?;
    if staged.record.file_system.is_none() {
        return Ok(vec![count(Unit::Bytes, staged.device.size_bytes()?, 0, 0)]);
    }
    let found = rustix::fs::statvfs(path).action(format!("measure {}", path.display()))?;
    let bytes = |blocks: u64| blocks * found.f_frsize;
    let used_blocks = found.f_blocks.saturating_sub(found.f_bfree);
    let used_inodes = found.f_files.saturating_sub(found.f_ffree);
    Ok(vec![
        count(Unit::Bytes, bytes(found.f_blocks), bytes(used_blocks), bytes(found.f_bavail)),
        count(Unit::Inodes, found.f_files, used_inodes, found.f_ffree),
    ])
}

fn health(node: &Node, volume: &Handle) -> Result<Option<VolumeHealthEntry>> {
    let missing = || Error::NotFound(format!("the volume {volume} is not staged here"));
    let fault = node.fault(&node.staged(volume)?.ok_or_else(missing)?)?;
    Ok(fault.map(|fault| VolumeHealthEntry {
        status: spec::VolumeHealthErrorType::Inaccessible.into(),
        reason: match fault {
            Fault::AgentUnreachable(_) => "AgentUnreachable",
            Fault::Detached => "Detached",
            Fault::BridgeStopped => "BridgeStopped",
            Fault::ShutDown => "ShutDown",
        }
        .to_owned(),
        message: fault.to_string(),
    }))
}

#[tonic::async_trait]
impl spec::node_server::Node for Service {
    async fn node_stage_volume(
        &self,
        request: Request<spec::NodeStageVolumeRequest>,
    ) -> Answer<spec::NodeStageVolumeResponse> {
        let request = request.into_inner();
        let path = paths::parse("staging_target_path", &request.staging_target_path)?;
        let capability = Capability::parse(request.volume_capability.as_ref())?;
        let context = request.publish_context;
        self.change("stage", &request.volume_id, move |node, volume| {
            node.stage(Attachment::from_publish_context(volume, &context)?, &path, capability)
        })
        .await?;
        Ok(Response::new(spec::NodeStageVolumeResponse {}))
    }

    async fn node_unstage_volume(
        &self,
        request: Request<spec::NodeUnstageVolumeRequest>,
    ) -> Answer<spec::NodeUnstageVolumeResponse> {
        let request = request.into_inner();
        let path = paths::parse("staging_target_path", &request.staging_target_path)?;
        let unstage = move |node: &Node, volume| node.unstage(&volume, &path);
        self.change("unstage", &request.volume_id, unstage).await?;
        Ok(Response::new(spec::NodeUnstageVolumeResponse {}))
    }

    async fn node_publish_volume(
        &self,
        request: Request<spec::NodePublishVolumeRequest>,
    ) -> Answer<spec::NodePublishVolumeResponse> {
        let request = request.into_inner();
        let path = paths::parse("target_path", &request.target_path)?;
        let capability = Capability::parse(request.volume_capability.as_ref())?;
        if request.staging_target_path.is_empty() {
            return Err(Status::failed_precondition("staging_target_path is missing"));
        }
        let staging_path = paths::parse("staging_target_path", &request.staging_target_path)?;
        let target = Target { capability, read_only: request.readonly };
        let publish = move |node: &Node, volume| {
            let attachment = Attachment::from_publish_context(volume, &request.publish_context)?;
            node.publish(attachment, &staging_path, &path, target)
        };
        self.change("publish", &request.volume_id, publish).await?;
        Ok(Response::new(spec::NodePublishVolumeResponse {}))
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<spec::NodeUnpublishVolumeRequest>,
    ) -> Answer<spec::NodeUnpublishVolumeResponse> {
        let request = request.into_inner();
        let path = paths::parse("target_path", &request.target_path)?;
        let unpublish = move |node: &Node, volume| node.unpublish(&volume, &path);
        self.change("unpublish", &request.volume_id, unpublish).await?;
        Ok(Response::new(spec::NodeUnpublishVolumeResponse {}))
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<spec::NodeGetVolumeStatsRequest>,
    ) -> Answer<spec::NodeGetVolumeStatsResponse> {
        let request = request.into_inner();
        let path = PathBuf::from(required("volume_path", &request.volume_path)?);
        let measure = move |node: &Node, volume| usage(node, &volume, &path);
        let usage = self.query(&request.volume_id, measure).await?;
        Ok(Response::new(spec::NodeGetVolumeStatsResponse { usage }))
    }

    async fn node_get_volume_health(
        &self,
        request: Request<spec::NodeGetVolumeHealthRequest>,
    ) -> Answer<spec::NodeGetVolumeHealthResponse> {
        let volume_id = request.into_inner().volume_id;
        let entry = self.query(&volume_id, |node, volume| health(node, &volume)).await?;
        let health = spec::VolumeHealth { volume_id, health_statuses: Vec::from_iter(entry) };
        Ok(Response::new(spec::NodeGetVolumeHealthResponse { volume_health: Some(health) }))
    }

    async fn node_expand_volume(
        &self,
        request: Request<spec::NodeExpandVolumeRequest>,
    ) -> Answer<spec::NodeExpandVolumeResponse> {
        let request = request.into_inner();
        let path = PathBuf::from(required("volume_path", &request.volume_path)?);
        let least_bytes = u64::try_from(request.capacity_range.unwrap_or_default().required_bytes)
            .map_err(|_| Status::invalid_argument("a size cannot be negative"))?;
        let staging_path = PathBuf::from(request.staging_target_path);
        let expand = move |node: &Node, volume| {
            // For a raw volume, a kubelet can name the path of a pod that has gone.
            let staged = node.staged_at(&volume, &path);
            let staged =
                staged.or_else(|error| node.staged_at(&volume, &staging_path).or(Err(error)));
            node.expand(&staged?, least_bytes)
        };
        let size_bytes = self.change("expand", &request.volume_id, expand).await?;
        Ok(Response::new(spec::NodeExpandVolumeResponse { capacity_bytes: size_bytes as i64 }))
    }

    async fn node_get_capabilities(
        &self,
        _: Request<spec::NodeGetCapabilitiesRequest>,
    ) -> Answer<spec::NodeGetCapabilitiesResponse> {
        let capabilities = [
            rpc::Type::StageUnstageVolume,
            rpc::Type::GetVolumeStats,
            rpc::Type::ExpandVolume,
            rpc::Type::SingleNodeMultiWriter,
            rpc::Type::GetVolumeHealth,
        ];
        let capabilities = capabilities.map(|kind| spec::NodeServiceCapability {
            r#type: Some(Type::Rpc(Rpc { r#type: kind.into() })),
        });
        Ok(Response::new(spec::NodeGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn node_get_info(
        &self,
        _: Request<spec::NodeGetInfoRequest>,
    ) -> Answer<spec::NodeGetInfoResponse> {
        let node_id = self.node.name.to_string();
        let segments = [(NODE_SEGMENT.to_owned(), node_segment(&node_id))].into();
        let accessible_topology = Some(spec::Topology { segments });
        Ok(Response::new(spec::NodeGetInfoResponse { node_id, accessible_topology }))
    }
}
