//! The calls that the dashboard makes, all of which change nothing. Each ends within a timeout.

use std::error::Error;
use std::time::Duration;

use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient as Clusters;
use ballast_proto::v1::drive_service_client::DriveServiceClient as Drives;
use ballast_proto::v1::job_service_client::JobServiceClient as Jobs;
use ballast_proto::v1::plan_service_client::PlanServiceClient as Plans;
use ballast_proto::v1::volume_service_client::VolumeServiceClient as Volumes;
use futures::future::BoxFuture;
use serde::Serialize;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::listing::Listing;
use crate::view::{Cluster, Heat, Job, Plan, Sample, Volume};

/// For one call, with the search for a controller before it.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The most items that the API returns at once.
const PAGE_ITEMS: u32 = 1_000;
const MAX_PAGES: usize = 1_000;
/// A status of a large cluster passes gRPC's default of 4 MiB.
const MAX_RESPONSE_BYTES: usize = 64 << 20;

type Connect = Box<dyn Fn() -> BoxFuture<'static, Channel> + Send + Sync>;

/// Why a call gave no result.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", content = "message", rename_all = "camelCase")]
pub enum Failure {
    /// No leader answered.
    Unreachable(String),
    /// The caller may not read the cluster.
    Refused(String),
    /// What was asked for does not exist.
    Missing(String),
    /// Anything else.
    Failed(String),
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        // A status that came over the wire has no source; one made here wraps the transport's error.
        if let Some(cause) = std::iter::successors(status.source(), |&error| error.source()).last()
        {
            return Self::Unreachable(cause.to_string());
        }
        let message = match status.message() {
            "" => status.code().description().to_owned(),
            message => message.to_owned(),
        };
        match status.code() {
            Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled => {
                Self::Unreachable(message)
            }
            Code::PermissionDenied | Code::Unauthenticated => Self::Refused(message),
            Code::NotFound | Code::InvalidArgument => Self::Missing(message),
            _ => Self::Failed(message),
        }
    }
}

/// Makes one call.
macro_rules! call {
    ($api:expr, $service:ident.$method:ident($request:expr)) => {{
        let rpc = async {
            let service = $service::new($api.channel().await);
            let mut service = service.max_decoding_message_size(MAX_RESPONSE_BYTES);
            Ok::<_, Failure>(service.$method($request).await?.into_inner())
        };
        $api.conclude(timeout(CALL_TIMEOUT, rpc).await.ok())?
    }};
}

/// Calls for every page of a list, and gives the items of them all.
macro_rules! every_page {
    ($api:expr, $service:ident.$method:ident($request:expr).$items:ident) => {{
        let (mut request, mut items) = ($request, Vec::new());
        request.page_size = PAGE_ITEMS;
        for pages in 1.. {
            let page = call!($api, $service.$method(request.clone()));
            items.extend(page.$items.into_iter().map(Into::into));
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            } else if pages == MAX_PAGES {
                let what = stringify!($items);
                return Err(Failure::Failed(format!("the {what} fill over {MAX_PAGES} pages")));
            }
        }
        items
    }};
}

/// A cluster, reached through one of its controllers.
pub struct Api {
    connect: Connect,
    channel: Mutex<Option<Channel>>,
}

impl Api {
    pub fn new(connect: Connect) -> Self {
        Self { connect, channel: Mutex::default() }
    }

    async fn channel(&self) -> Channel {
        let mut kept = self.channel.lock().await;
        match &*kept {
            Some(channel) => channel.clone(),
            None => kept.insert((self.connect)().await).clone(),
        }
    }

    /// Has the next call look for another controller, if this one got no answer.
    fn conclude<T>(&self, outcome: Option<Result<T, Failure>>) -> Result<T, Failure> {
        let late =
            || Failure::Unreachable(format!("the call got no answer within {CALL_TIMEOUT:?}"));
        let outcome = outcome.unwrap_or_else(|| Err(late()));
        // Whoever holds the lock is looking already.
        if let (Err(Failure::Unreachable(_)), Ok(mut kept)) = (&outcome, self.channel.try_lock()) {
            *kept = None;
        }
        outcome
    }

    /// The status, with every drive.
    pub async fn cluster(&self) -> Result<Cluster, Failure> {
        let mut status = call!(self, Clusters.get_status(v1::GetStatusRequest::default()));
        let drives = if status.drives.len() < status.drive_count as usize {
            every_page!(self, Drives.list_drives(v1::ListDrivesRequest::default()).drives)
        } else {
            status.drives.drain(..).map(Into::into).collect()
        };
        Ok(Cluster::new(status, drives))
    }

    pub async fn history(&self, span_seconds: u32) -> Result<Vec<Sample>, Failure> {
        let request = v1::GetLoadHistoryRequest { span_seconds };
        let samples = call!(self, Clusters.get_load_history(request)).samples;
        Ok(samples.into_iter().map(Into::into).collect())
    }

    pub async fn volumes(&self) -> Result<Listing<Volume>, Failure> {
        let request = v1::ListVolumesRequest::default();
        Ok(Listing::new(every_page!(self, Volumes.list_volumes(request).volumes)))
    }

    pub async fn volume(&self, name: String) -> Result<Volume, Failure> {
        let request = v1::GetVolumeRequest { name, ..Default::default() };
        present(call!(self, Volumes.get_volume(request)).volume)
    }

    pub async fn heat(&self, name: String, max_ranges: u32) -> Result<Heat, Failure> {
        let request = v1::GetVolumeHeatRequest { name, max_ranges, ..Default::default() };
        Ok(call!(self, Volumes.get_volume_heat(request)).into())
    }

    /// The newest jobs, and any older ones that have not ended. Running ones come first.
    pub async fn jobs(&self) -> Result<Listing<Job>, Failure> {
        let request = v1::ListJobsRequest { page_size: PAGE_ITEMS, ..Default::default() };
        let newest = call!(self, Jobs.list_jobs(request));
        let mut jobs: Vec<Job> = newest.jobs.into_iter().map(Into::into).collect();
        if !newest.next_page_token.is_empty() {
            let states = vec![v1::JobState::Queued.into(), v1::JobState::Running.into()];
            let request = v1::ListJobsRequest { states, ..Default::default() };
            let active: Vec<Job> = every_page!(self, Jobs.list_jobs(request).jobs);
            let oldest = jobs.last().map_or(u64::MAX, |job| job.id);
            jobs.extend(active.into_iter().filter(|job| job.id < oldest));
        }
        jobs.sort_by_key(|job| (job.state != "running", job.state != "queued"));
        Ok(Listing::new(jobs))
    }

    pub async fn plans(&self) -> Result<Listing<Plan>, Failure> {
        let request = v1::ListPlansRequest::default();
        Ok(Listing::new(every_page!(self, Plans.list_plans(request).plans)))
    }

    pub async fn plan(&self, id: u64) -> Result<Plan, Failure> {
        present(call!(self, Plans.get_plan(v1::GetPlanRequest { id })).plan)
    }
}

fn present<Message, View: From<Message>>(message: Option<Message>) -> Result<View, Failure> {
    message.map(View::from).ok_or_else(|| Failure::Failed("the answer is empty".to_owned()))
}
