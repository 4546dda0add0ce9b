//! The calls of Ballast's API that the driver makes, at whichever controller answers.
//!
//! A call tries each controller once. CSI's callers repeat what fails, so nothing waits here.

use std::error::Error as _;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use ballast_proto::v1::drive_service_client::DriveServiceClient;
use ballast_proto::v1::volume_service_client::VolumeServiceClient as Volumes;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::error::{Error, Result};
use crate::names::Handle;

/// How long one controller has to answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(45);
/// The most items that the API returns at once.
pub const MAX_PAGE_SIZE: u32 = 1000;
/// The status of a large cluster passes gRPC's default of 4 MiB.
const MAX_RESPONSE_BYTES: usize = 64 << 20;

/// Makes one call.
macro_rules! call {
    ($cluster:expr, $service:ident.$method:ident($request:expr)) => {{
        let request = $request;
        let attempt = move |channel| {
            let mut service = $service::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
            let request = Clone::clone(&request);
            async move { service.$method(request).await }
        };
        $cluster.call(attempt).await
    }};
}

pub struct Cluster {
    controllers: Vec<Channel>,
    /// The controller that answered last.
    answered: AtomicUsize,
}

impl Cluster {
    pub fn new(controllers: Vec<Channel>) -> Self {
        Self { controllers, answered: AtomicUsize::new(0) }
    }

    async fn call<T, F>(&self, attempt: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = std::result::Result<Response<T>, Status>>,
    {
        let first = self.answered.load(Ordering::Relaxed);
        let mut causes = Vec::new();
        for index in (first..self.controllers.len()).chain(0..first) {
            let outcome =
                tokio::time::timeout(CALL_TIMEOUT, attempt(self.controllers[index].clone()));
            let outcome = outcome.await.unwrap_or_else(|_| Err(Status::unavailable("no answer")));
            match outcome.as_ref().err().and_then(reason_to_try_another) {
                Some(cause) => causes.push(cause),
                None => {
                    self.answered.store(index, Ordering::Relaxed);
                    return outcome.map(Response::into_inner).map_err(|status| {
                        match status.code() {
                            Code::NotFound => Error::NotFound(status.message().to_owned()),
                            Code::AlreadyExists => Error::Exists(status.message().to_owned()),
                            _ => status.into(),
                        }
                    });
                }
            }
        }
        let causes = causes.join("; ");
        Err(Status::unavailable(format!("no controller served the request: {causes}")).into())
    }

    pub async fn create(&self, request: v1::CreateVolumeRequest) -> Result<v1::Volume> {
        present(call!(self, Volumes.create_volume(request))?.volume)
    }

    /// The volume that has this name now.
    pub async fn named(&self, name: String) -> Result<v1::Volume> {
        let request = v1::GetVolumeRequest { name, id: String::new() };
        present(call!(self, Volumes.get_volume(request))?.volume)
    }

    pub async fn volume(&self, handle: &Handle) -> Result<v1::Volume> {
        let (name, id) = (handle.name.to_string(), handle.id.to_string());
        let volume = call!(self, Volumes.get_volume(v1::GetVolumeRequest { name, id }))?.volume;
        // A controller that has yet to be upgraded ignores the ID.
        match present(volume)? {
            volume if volume.id == handle.id.to_string() => Ok(volume),
            _ => Err(Error::NotFound(format!(
                "the volume {handle} is gone, and another has its name"
            ))),
        }
    }

    pub async fn delete(&self, handle: &Handle) -> Result<()> {
        let (name, id) = (handle.name.to_string(), handle.id.to_string());
        let request = v1::DeleteVolumeRequest { name, id, force: false };
        call!(self, Volumes.delete_volume(request)).map(drop)
    }

    pub async fn resize(&self, handle: &Handle, size_bytes: u64) -> Result<v1::Volume> {
        let (name, id) = (handle.name.to_string(), handle.id.to_string());
        let request = v1::ResizeVolumeRequest { name, id, size_bytes };
        present(call!(self, Volumes.resize_volume(request))?.volume)
    }

    pub async fn attach(&self, handle: &Handle, node: String) -> Result<v1::Volume> {
        let (name, id) = (handle.name.to_string(), handle.id.to_string());
        let request = v1::AttachVolumeRequest { name, id, node };
        present(call!(self, Volumes.attach_volume(request))?.volume)
    }

    pub async fn detach(&self, handle: &Handle, node: String) -> Result<()> {
        let (name, id) = (handle.name.to_string(), handle.id.to_string());
        let request = v1::DetachVolumeRequest { name, id, node, share: false };
        call!(self, Volumes.detach_volume(request)).map(drop)
    }

    pub async fn volumes(
        &self,
        page_size: u32,
        page_token: String,
    ) -> Result<v1::ListVolumesResponse> {
        let request = v1::ListVolumesRequest { page_size, page_token, ..Default::default() };
        call!(self, Volumes.list_volumes(request))
    }

    pub async fn drives(&self) -> Result<Vec<v1::Drive>> {
        let (mut drives, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = v1::ListDrivesRequest {
                page_size: MAX_PAGE_SIZE,
                page_token,
                ..Default::default()
            };
            let page = call!(self, DriveServiceClient.list_drives(request))?;
            drives.extend(page.drives);
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(drives);
            }
        }
    }

    pub async fn nodes(&self) -> Result<Vec<v1::Node>> {
        Ok(call!(self, ClusterServiceClient.get_status(v1::GetStatusRequest {}))?.nodes)
    }
}

/// `None` for a refusal that every controller would give.
fn reason_to_try_another(status: &Status) -> Option<String> {
    // A status that came over the wire has no source; one made here wraps the transport's error.
    let transport = std::iter::successors(status.source(), |&error| error.source()).last();
    let not_now =
        matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled);
    transport.map(ToString::to_string).or_else(|| not_now.then(|| status.message().to_owned()))
}

fn present(volume: Option<v1::Volume>) -> Result<v1::Volume> {
    volume.ok_or_else(|| Status::internal("the controller's answer lacks the volume").into())
}
