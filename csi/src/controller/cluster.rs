//! The calls of Ballast's API that the driver makes, at whichever controller answers.
//!
//! A call tries each controller once. CSI's callers repeat what fails, so nothing waits here.

use std::time::Duration;

use ballast_client::Client;
use ballast_proto::v1;
use tonic::{Code, Status};

use crate::error::{Error, Result};
use crate::names::Handle;

/// How long one controller has to answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(45);

pub struct Cluster(Client);

impl Cluster {
    pub fn new(client: Client) -> Self {
        Self(client.with_timeout(CALL_TIMEOUT))
    }

    pub async fn create(&self, request: v1::CreateVolumeRequest) -> Result<v1::Volume> {
        let unhinted = v1::CreateVolumeRequest { preferred_node: String::new(), ..request.clone() };
        let is_hinted = request != unhinted;
        let mut created = self.0.create_volume(request).await;
        // Kubernetes may prefer a node whose agent has not joined, or has been retired.
        let is_unknown = |error: &ballast_client::Error| error.code() == Code::NotFound;
        if is_hinted && created.as_ref().is_err_and(is_unknown) {
            created = self.0.create_volume(unhinted).await;
        }
        match created {
            // To CSI, NOT_FOUND would mean a missing snapshot. Here it is a tier of the class.
            Err(error) if is_unknown(&error) => Err(Error::Invalid(error.to_string())),
            created => present(created?.volume),
        }
    }

    /// The volume that has this name now.
    pub async fn named(&self, name: String) -> Result<v1::Volume> {
        let request = v1::GetVolumeRequest { name, id: String::new() };
        present(self.0.get_volume(request).await?.volume)
    }

    /// Makes a call with a volume's name and ID. A handle never changes, so its name is outdated
    /// once the volume is renamed. The call is then made again, with the present name.
    async fn call<T, F>(&self, handle: &Handle, call: impl Fn(String, String) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, ballast_client::Error>>,
    {
        let (mut name, id) = (handle.name.to_string(), handle.id.to_string());
        loop {
            let missing = match call(name.clone(), id.clone()).await {
                Err(error) if error.code() == Code::NotFound => error,
                outcome => return Ok(outcome?),
            };
            let request = v1::GetVolumeRequest { name: String::new(), id: id.clone() };
            let now = match self.0.get_volume(request).await {
                Ok(found) => present(found.volume)?.name,
                // A controller that has yet to be upgraded wants a name, and renames nothing.
                Err(error) if matches!(error.code(), Code::NotFound | Code::InvalidArgument) => {
                    return Err(missing.into());
                }
                Err(error) => return Err(error.into()),
            };
            if now == name {
                return Err(missing.into());
            }
            name = now;
        }
    }

    pub async fn volume(&self, handle: &Handle) -> Result<v1::Volume> {
        let get = |name, id| self.0.get_volume(v1::GetVolumeRequest { name, id });
        // A controller that has yet to be upgraded ignores the ID.
        match present(self.call(handle, get).await?.volume)? {
            volume if volume.id == handle.id.to_string() => Ok(volume),
            _ => Err(Error::NotFound(format!(
                "the volume {handle} is gone, and another has its name"
            ))),
        }
    }

    pub async fn delete(&self, handle: &Handle) -> Result<()> {
        let request = |name, id| v1::DeleteVolumeRequest { name, id, force: false };
        self.call(handle, |name, id| self.0.delete_volume(request(name, id))).await.map(drop)
    }

    pub async fn resize(&self, handle: &Handle, size_bytes: u64) -> Result<v1::Volume> {
        let request = |name, id| v1::ResizeVolumeRequest { name, id, size_bytes };
        present(self.call(handle, |name, id| self.0.resize_volume(request(name, id))).await?.volume)
    }

    pub async fn attach(&self, handle: &Handle, node: String) -> Result<v1::Volume> {
        let request = |name, id| v1::AttachVolumeRequest { name, id, node: node.clone() };
        present(self.call(handle, |name, id| self.0.attach_volume(request(name, id))).await?.volume)
    }

    pub async fn detach(&self, handle: &Handle, node: String) -> Result<()> {
        let request =
            |name, id| v1::DetachVolumeRequest { name, id, node: node.clone(), share: false };
        self.call(handle, |name, id| self.0.detach_volume(request(name, id))).await.map(drop)
    }

    pub async fn volumes(
        &self,
        page_size: u32,
        page_token: String,
        healths: &[v1::VolumeHealth],
    ) -> Result<v1::ListVolumesResponse> {
        let healths = healths.iter().map(|&health| health.into()).collect();
        let request =
            v1::ListVolumesRequest { page_size, page_token, healths, ..Default::default() };
        Ok(self.0.list_volumes(request).await?)
    }

    pub async fn drives(&self) -> Result<Vec<v1::Drive>> {
        Ok(self.0.all_drives(Default::default(), None).await?)
    }

    /// `None` from a controller that has yet to be upgraded, and knows no replicas.
    pub async fn default_replicas(&self) -> Result<Option<u32>> {
        let policy = self.0.get_policy(v1::GetPolicyRequest {}).await?.policy;
        Ok(policy.and_then(|policy| policy.default_replicas))
    }

    pub async fn status(&self) -> Result<v1::GetStatusResponse> {
        Ok(self.0.get_status(v1::GetStatusRequest {}).await?)
    }
}

impl From<ballast_client::Error> for Error {
    fn from(error: ballast_client::Error) -> Self {
        match error.code() {
            Code::NotFound => Self::NotFound(error.to_string()),
            Code::AlreadyExists => Self::Exists(error.to_string()),
            _ => Self::Cluster(error.into()),
        }
    }
}

fn present(volume: Option<v1::Volume>) -> Result<v1::Volume> {
    volume.ok_or_else(|| Status::internal("the controller's answer lacks the volume").into())
}
