//! The calls that the dashboard makes, all of which change nothing. Each ends within a timeout.

use std::time::Duration;

use ballast_client::{Client, Error, MAX_PAGE_SIZE};
use ballast_proto::v1;
use serde::Serialize;
use tonic::Code;

use crate::listing::Listing;
use crate::view::{Cluster, Heat, Job, Plan, Sample, Volume};

/// For one call, with the search for a controller before it.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PAGES: usize = 1_000;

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

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error.code() {
            _ if error.is_unserved() => Self::Unreachable(message),
            Code::PermissionDenied | Code::Unauthenticated => Self::Refused(message),
            Code::NotFound | Code::InvalidArgument => Self::Missing(message),
            _ => Self::Failed(message),
        }
    }
}

/// A cluster, in the page's own types.
pub struct Api(Client);

impl Api {
    pub fn new(client: Client) -> Self {
        Self(client.with_timeout(CALL_TIMEOUT).with_max_pages(MAX_PAGES))
    }

    /// The status, with every drive.
    pub async fn cluster(&self) -> Result<Cluster, Failure> {
        let mut status = self.0.get_status(v1::GetStatusRequest::default()).await?;
        let drives = if status.drives.len() < status.drive_count as usize {
            self.0.all_drives(v1::ListDrivesRequest::default(), None).await?
        } else {
            status.drives.drain(..).map(Into::into).collect()
        };
        Ok(Cluster::new(status, drives))
    }

    pub async fn history(&self, span_seconds: u32) -> Result<Vec<Sample>, Failure> {
        let request = v1::GetLoadHistoryRequest { span_seconds };
        let samples = self.0.get_load_history(request).await?.samples;
        Ok(samples.into_iter().map(Into::into).collect())
    }

    pub async fn volumes(&self) -> Result<Listing<Volume>, Failure> {
        let request = v1::ListVolumesRequest::default();
        Ok(Listing::new(self.0.all_volumes(request, None).await?))
    }

    pub async fn volume(&self, name: String) -> Result<Volume, Failure> {
        let request = v1::GetVolumeRequest { name, ..Default::default() };
        present(self.0.get_volume(request).await?.volume)
    }

    pub async fn heat(&self, name: String, max_ranges: u32) -> Result<Heat, Failure> {
        let request = v1::GetVolumeHeatRequest { name, max_ranges, ..Default::default() };
        Ok(self.0.get_volume_heat(request).await?.into())
    }

    /// The newest jobs, and any older ones that have not ended. Running ones come first.
    pub async fn jobs(&self) -> Result<Listing<Job>, Failure> {
        let request = v1::ListJobsRequest { page_size: MAX_PAGE_SIZE, ..Default::default() };
        let newest = self.0.list_jobs(request).await?;
        let mut jobs: Vec<Job> = newest.jobs.into_iter().map(Into::into).collect();
        if !newest.next_page_token.is_empty() {
            let states = vec![v1::JobState::Queued.into(), v1::JobState::Running.into()];
            let request = v1::ListJobsRequest { states, ..Default::default() };
            let active: Vec<Job> = self.0.all_jobs(request, None).await?;
            let oldest = jobs.last().map_or(u64::MAX, |job| job.id);
            jobs.extend(active.into_iter().filter(|job| job.id < oldest));
        }
        jobs.sort_by_key(|job| (job.state != "running", job.state != "queued"));
        Ok(Listing::new(jobs))
    }

    pub async fn plans(&self) -> Result<Listing<Plan>, Failure> {
        let request = v1::ListPlansRequest::default();
        Ok(Listing::new(self.0.all_plans(request, None).await?))
    }

    pub async fn plan(&self, id: u64) -> Result<Plan, Failure> {
        present(self.0.get_plan(v1::GetPlanRequest { id }).await?.plan)
    }
}

fn present<Message, View: From<Message>>(message: Option<Message>) -> Result<View, Failure> {
    message.map(View::from).ok_or_else(|| Failure::Failed("the answer is empty".to_owned()))
}
