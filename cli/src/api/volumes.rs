//! The calls that name one volume.
//!
//! Any call may be sent again, to another controller and much later. So a command first finds the
//! volume's ID, and each call carries that.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use ballast_model::ids::{RequestId, VolumeId};
use ballast_model::name::{DriveName, Name};
use ballast_model::units::Bytes;
use ballast_proto::v1;
use ballast_tls::Identity;
use tonic::Code;

use super::{Api, NewVolume, PlacementChange, VolumeSettings, present, text_or_empty, texts};
use crate::view::job::Job;
use crate::view::replica::{ForcedPrimary, Protection};
use crate::view::status::Node;
use crate::view::volume::{Creation, Volume};

/// `NAME`, or `NAME@ID` for just that one of the volumes that have had the name.
#[derive(Debug, Clone)]
pub struct VolumeName {
    pub name: Name,
    pub id: Option<VolumeId>,
}

impl FromStr for VolumeName {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, id) = text.split_once('@').map_or((text, None), |(name, id)| (name, Some(id)));
        Ok(Self { name: name.parse()?, id: id.map(str::parse).transpose()? })
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl Api {
    /// Unlike `GetVolume`, a list answers at once while the store awaits recovery, and leaves it to
    /// the call that follows to say so.
    async fn id_of(&self, name: &Name) -> Result<Option<String>> {
        let name_prefix = name.to_string();
        let request = v1::ListVolumesRequest { name_prefix, page_size: 1, ..Default::default() };
        let mut first = self.client.list_volumes(request).await?.volumes.into_iter();
        Ok(first.find(|volume| volume.name == name.as_str()).map(|volume| volume.id))
    }

    /// The name and the ID that every call for the volume is to carry.
    pub(super) async fn identify(&self, volume: &VolumeName) -> Result<(String, String)> {
        let id = match volume.id {
            Some(id) => id.to_string(),
            None => match self.id_of(&volume.name).await? {
                Some(id) => id,
                None => self.volume(volume).await?.id,
            },
        };
        Ok((volume.name.to_string(), id))
    }

    /// Returns the volume that had the name when the command began, or else the one that it made.
    pub async fn create_volume(&self, volume: &NewVolume) -> Result<Creation> {
        // A controller of the last release would ignore the count, and make one replica.
        if volume.settings.replicas > Some(1) {
            let policy = self.client.get_policy(v1::GetPolicyRequest {}).await?.policy;
            let knows_replicas = policy.is_some_and(|policy| policy.default_replicas.is_some());
            ensure!(knows_replicas, "replicas need the controllers to be upgraded");
        }
        let mut request = v1::CreateVolumeRequest {
            name: volume.name.to_string(),
            size_bytes: volume.size.0,
            drives: texts(&volume.drives),
            locality: v1::Locality::from(volume.locality).into(),
            allowed_tiers: texts(&volume.tiers),
            allowed_identities: texts(&volume.allowed),
            stripe_count: volume.stripes.unwrap_or(0),
            preferred_node: text_or_empty(volume.near.as_ref()),
            pinned: volume.pinned,
            replica_count: volume.settings.replicas.unwrap_or(0),
            min_replicas: volume.settings.min_replicas.unwrap_or(0),
            ..Default::default()
        };
        loop {
            (request.id, request.request_id) = match self.id_of(&volume.name).await? {
                Some(id) => (id, String::new()),
                None => (String::new(), RequestId::random().to_string()),
            };
            let is_new = request.id.is_empty();
            match self.client.create_volume(request.clone()).await {
                // Another command came first, and this one has made nothing.
                Err(error)
                    if error.code() == Code::AlreadyExists && is_new && !error.is_repeat() => {}
                outcome => {
                    return Ok(Creation { volume: present(outcome?.volume)?, created: is_new });
                }
            }
        }
    }

    pub async fn volume(&self, volume: &VolumeName) -> Result<Volume> {
        let (name, id) = (volume.name.to_string(), text_or_empty(volume.id.as_ref()));
        present(self.client.get_volume(v1::GetVolumeRequest { name, id }).await?.volume)
    }

    /// The volume with this ID, whatever it is now called. `None` if it has been deleted.
    pub async fn volume_with_id(&self, id: VolumeId) -> Result<Option<Volume>> {
        let request = v1::GetVolumeRequest { name: String::new(), id: id.to_string() };
        match self.client.get_volume(request).await {
            Err(error) if error.code() == Code::NotFound => Ok(None),
            Err(error) if error.code() == Code::InvalidArgument => {
                Err(anyhow!("this needs the controllers to be upgraded"))
            }
            outcome => present(outcome?.volume).map(Some),
        }
    }

    /// Like an NBD export name, `NAME@ID` here finds a volume that has been renamed.
    pub async fn find_volume(&self, volume: &VolumeName) -> Result<Volume> {
        let Some(id) = volume.id else { return self.volume(volume).await };
        self.volume_with_id(id).await?.with_context(|| format!("there is no volume {volume}@{id}"))
    }

    /// The nodes without their figures.
    pub async fn node_addresses(&self) -> Result<Vec<Node>> {
        let nodes = self.client.get_status(v1::GetStatusRequest {}).await?.nodes;
        Ok(nodes.into_iter().map(Node::from).collect())
    }

    pub async fn rename_volume(
        &self,
        volume: &VolumeName,
        new_name: &Name,
        force: bool,
    ) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::RenameVolumeRequest { name, id, new_name: new_name.to_string(), force };
        match self.client.rename_volume(request).await {
            Err(error) if error.code() == Code::Unimplemented => {
                Err(anyhow!("a rename needs the controllers to be upgraded"))
            }
            outcome => present(outcome?.volume),
        }
    }

    pub async fn resize_volume(&self, volume: &VolumeName, size: Bytes) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::ResizeVolumeRequest { name, id, size_bytes: size.0 };
        present(self.client.resize_volume(request).await?.volume)
    }

    pub async fn update_volume(
        &self,
        volume: &VolumeName,
        settings: &VolumeSettings,
        placement: &PlacementChange,
    ) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let VolumeSettings { replicas: replica_count, min_replicas } = *settings;
        let tiers = texts(&placement.tiers);
        let request = v1::UpdateVolumeRequest {
            name,
            id,
            replica_count,
            min_replicas,
            allowed_tiers: (placement.any_tier || !tiers.is_empty())
                .then_some(v1::AllowedTiers { tiers }),
            locality: placement.locality.map(v1::Locality::from).unwrap_or_default().into(),
        };
        present(self.client.update_volume(request).await?.volume)
    }

    pub async fn protect_volumes(&self) -> Result<Protection> {
        Ok(self.client.protect_volumes(v1::ProtectVolumesRequest {}).await?.into())
    }

    pub async fn force_primary(
        &self,
        volume: &VolumeName,
        node: &Name,
        super::Consent { confirm, force }: super::Consent,
    ) -> Result<ForcedPrimary> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::ForcePrimaryRequest { name, id, node: node.to_string(), confirm, force };
        Ok(self.client.force_primary(request).await?.into())
    }

    pub async fn delete_volume(&self, volume: &VolumeName, force: bool) -> Result<()> {
        // With a mistyped ID, a second try would otherwise pass for the repeat of a deletion.
        if volume.id.is_some() {
            self.volume(volume).await?;
        }
        let (name, id) = self.identify(volume).await?;
        let wanted = id.parse()?;
        match self.client.delete_volume(v1::DeleteVolumeRequest { name, id, force }).await {
            // An earlier try has deleted it and its answer was lost, unless it was renamed meanwhile.
            Err(error) if error.code() == Code::NotFound && error.is_repeat() => {
                match self.volume_with_id(wanted).await {
                    Ok(Some(_)) => Err(error.into()),
                    _ => Ok(()),
                }
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// The nodes through which a client is connected to a volume.
    pub async fn nodes_with_clients(&self, volume: &VolumeName) -> Result<Vec<String>> {
        let (name, id) = self.identify(volume).await?;
        Ok(self.client.find_volume_clients(v1::FindVolumeClientsRequest { name, id }).await?.nodes)
    }

    pub async fn pin_volume(&self, volume: &VolumeName) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        present(self.client.pin_volume(v1::PinVolumeRequest { name, id }).await?.volume)
    }

    pub async fn unpin_volume(&self, volume: &VolumeName) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        present(self.client.unpin_volume(v1::UnpinVolumeRequest { name, id }).await?.volume)
    }

    pub async fn update_access(
        &self,
        volume: &VolumeName,
        allow: &[Identity],
        disallow: &[Identity],
    ) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let (allow, disallow) = (texts(allow), texts(disallow));
        let request = v1::UpdateVolumeAccessRequest { name, id, allow, disallow };
        present(self.client.update_volume_access(request).await?.volume)
    }

    pub async fn attach_volume(&self, volume: &VolumeName, node: &Name) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::AttachVolumeRequest { name, id, node: node.to_string() };
        present(self.client.attach_volume(request).await?.volume)
    }

    /// With a `node`, a volume that is not attached to that node is unchanged.
    pub async fn detach_volume(
        &self,
        volume: &VolumeName,
        node: Option<&Name>,
        share: bool,
    ) -> Result<Volume> {
        let (name, id) = self.identify(volume).await?;
        let request = v1::DetachVolumeRequest { name, id, node: text_or_empty(node), share };
        present(self.client.detach_volume(request).await?.volume)
    }

    pub async fn move_volume(
        &self,
        volume: &VolumeName,
        replica: Option<&Name>,
        home: &[DriveName],
    ) -> Result<Job> {
        let (name, id) = self.identify(volume).await?;
        let replica_node = text_or_empty(replica);
        let request = v1::MoveVolumeRequest { name, id, drives: texts(home), replica_node };
        present(self.client.move_volume(request).await?.job)
    }
}
