//! The calls that check, recover and retire.

use anyhow::Result;
use ballast_model::ids::ClusterId;
use ballast_model::name::{DriveName, Name};
use ballast_proto::v1;

use super::{Api, Consent, VolumeName, present, texts, until_done};
use crate::view::acceptance::Acceptance;
use crate::view::check::Check;
use crate::view::drive::Drive;
use crate::view::recovery::{ControllerRecovery, Rebuild, SlotName, VolumeRecovery};
use crate::view::retirement::Retirement;

impl Api {
    pub async fn check(&self, volume: Option<&VolumeName>) -> Result<Check> {
        let (volume, volume_id) = match volume {
            Some(volume) => self.identify(volume).await?,
            None => Default::default(),
        };
        Ok(self.client.check(v1::CheckRequest { volume, volume_id }).await?.into())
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
        Ok(self.client.recover_node(request).await?.rebuild.map(Into::into))
    }

    pub async fn recover_volume(
        &self,
        volume: &VolumeName,
        choices: v1::RecoverVolumeRequest,
    ) -> Result<VolumeRecovery> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::RecoverVolumeRequest { name, id, ..choices };
        Ok(self.client.recover_volume(request).await?.into())
    }

    pub async fn recover_controller(
        &self,
        without: &[Name],
        cluster: Option<ClusterId>,
    ) -> Result<ControllerRecovery> {
        let cluster_id = cluster.map(|id| id.to_string()).unwrap_or_default();
        let request = v1::RecoverControllerRequest { without: texts(without), cluster_id };
        Ok(self.client.recover_controller(request).await?.into())
    }

    pub async fn retire_node(&self, name: &Name, consent: Consent) -> Result<Retirement> {
        let Consent { confirm, force } = consent;
        let request = v1::RetireNodeRequest { name: name.to_string(), confirm, force };
        present(until_done(|| self.client.retire_node(request.clone())).await?.retirement)
    }

    pub async fn retire_drive(&self, name: &DriveName, consent: Consent) -> Result<Retirement> {
        let Consent { confirm, force } = consent;
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::RetireDriveRequest { name, confirm, force, id };
        present(until_done(|| self.client.retire_drive(request.clone())).await?.retirement)
    }

    pub async fn accept_drive(&self, name: &DriveName, consent: Consent) -> Result<Acceptance> {
        let Consent { confirm, force } = consent;
        let request = v1::AcceptDriveRequest { name: name.to_string(), confirm, force };
        Ok(self.client.accept_drive(request).await?.into())
    }

    pub async fn clear_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::ClearDriveRequest { name, id };
        present(self.client.clear_drive(request).await?.drive)
    }
}
