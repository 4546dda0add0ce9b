//! The calls that check, recover and retire.

use anyhow::Result;
use ballast_model::ids::ClusterId;
use ballast_model::name::{DriveName, Name};
use ballast_proto::v1;
use ballast_proto::v1::recovery_service_client::RecoveryServiceClient as Recovery;

use super::{Client, MAX_RESPONSE_BYTES, VolumeName, present, texts};
use crate::view::acceptance::Acceptance;
use crate::view::check::Check;
use crate::view::drive::Drive;
use crate::view::recovery::{ControllerRecovery, Rebuild, SlotName, VolumeRecovery};
use crate::view::retirement::Retirement;

impl Client {
    pub async fn check(&self, volume: Option<&VolumeName>) -> Result<Check> {
        let (volume, volume_id) = match volume {
            Some(volume) => self.identify(volume).await?,
            None => Default::default(),
        };
        Ok(call!(self, Recovery.check(v1::CheckRequest { volume, volume_id })).into())
    }

    /// `None` while the node has no agent.
    pub async fn recover_node(
        &self,
        name: &Name,
        accept_missing: &[String],
        keep: &[SlotName],
    ) -> Result<Option<Rebuild>> {
        let request = v1::RecoverNodeRequest {
            name: name.to_string(),
            accept_missing: accept_missing.to_vec(),
            keep: keep.iter().cloned().map(Into::into).collect(),
        };
        Ok(call!(self, Recovery.recover_node(request)).rebuild.map(Into::into))
    }

    pub async fn recover_volume(
        &self,
        volume: &VolumeName,
        choices: v1::RecoverVolumeRequest,
    ) -> Result<VolumeRecovery> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::RecoverVolumeRequest { name, id, ..choices };
        Ok(call!(self, Recovery.recover_volume(request)).into())
    }

    pub async fn recover_controller(
        &self,
        without: &[Name],
        cluster: Option<ClusterId>,
    ) -> Result<ControllerRecovery> {
        let cluster_id = cluster.map(|id| id.to_string()).unwrap_or_default();
        let request = v1::RecoverControllerRequest { without: texts(without), cluster_id };
        Ok(call!(self, Recovery.recover_controller(request)).into())
    }

    pub async fn retire_node(&self, name: &Name, confirm: bool) -> Result<Retirement> {
        let request = v1::RetireNodeRequest { name: name.to_string(), confirm };
        present(long_call!(self, Recovery.retire_node(request)).retirement)
    }

    pub async fn retire_drive(&self, name: &DriveName, confirm: bool) -> Result<Retirement> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::RetireDriveRequest { name, confirm, id };
        present(long_call!(self, Recovery.retire_drive(request)).retirement)
    }

    pub async fn accept_drive(&self, name: &DriveName, confirm: bool) -> Result<Acceptance> {
        let request = v1::AcceptDriveRequest { name: name.to_string(), confirm };
        Ok(call!(self, Recovery.accept_drive(request)).into())
    }

    pub async fn clear_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::ClearDriveRequest { name, id };
        present(call!(self, Recovery.clear_drive(request)).drive)
    }
}
