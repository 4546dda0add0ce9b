//! The calls that the reconcilers make to Ballast. Each has a deadline, and carries the trace of
//! the span that it is made in.

use std::time::Duration;

use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use ballast_proto::v1::drive_service_client::DriveServiceClient;
use ballast_proto::v1::plan_service_client::PlanServiceClient;
use tonic::Request;
use tonic::transport::Channel;

use crate::Error;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// A new drive is searched for data, formatted and probed.
const ADD_TIMEOUT: Duration = Duration::from_secs(180);
/// Enough for a status of a thousand drives and volumes with the longest names.
const MAX_ANSWER_BYTES: usize = 64 << 20;
const PAGE_ITEMS: u32 = 1_000;

/// A client of the public API.
#[derive(Debug, Clone)]
pub(crate) struct Ballast(pub Channel);

/// Whether the store is known to be the one that the agents follow. A store that was restored from
/// a backup finds that out from the first agent to call, and a change before then can hide it.
pub(crate) fn may_change(status: &v1::GetStatusResponse) -> bool {
    status.nodes.is_empty() || status.nodes.iter().any(|node| node.online)
}

fn request<T>(message: T) -> Request<T> {
    let mut request = ballast_telemetry::context::request(message);
    request.set_timeout(CALL_TIMEOUT);
    request
}

impl Ballast {
    fn cluster_service(&self) -> ClusterServiceClient<Channel> {
        ClusterServiceClient::new(self.0.clone()).max_decoding_message_size(MAX_ANSWER_BYTES)
    }

    fn drive_service(&self) -> DriveServiceClient<Channel> {
        DriveServiceClient::new(self.0.clone()).max_decoding_message_size(MAX_ANSWER_BYTES)
    }

    fn plan_service(&self) -> PlanServiceClient<Channel> {
        PlanServiceClient::new(self.0.clone()).max_decoding_message_size(MAX_ANSWER_BYTES)
    }

    pub async fn status(&self) -> Result<v1::GetStatusResponse, Error> {
        Ok(self.cluster_service().get_status(request(Default::default())).await?.into_inner())
    }

    pub async fn policy(&self) -> Result<v1::Policy, Error> {
        let answer = self.cluster_service().get_policy(request(Default::default())).await?;
        Ok(answer.into_inner().policy.unwrap_or_default())
    }

    pub async fn update_policy(&self, change: v1::Policy) -> Result<v1::Policy, Error> {
        let change = v1::UpdatePolicyRequest { policy: Some(change) };
        let answer = self.cluster_service().update_policy(request(change)).await?;
        Ok(answer.into_inner().policy.unwrap_or_default())
    }

    pub async fn drives(&self) -> Result<Vec<v1::Drive>, Error> {
        let mut drives = Vec::new();
        let mut wanted = v1::ListDrivesRequest { page_size: PAGE_ITEMS, ..Default::default() };
        loop {
            let page =
                self.drive_service().list_drives(request(wanted.clone())).await?.into_inner();
            drives.extend(page.drives);
            if page.next_page_token.is_empty() {
                return Ok(drives);
            }
            wanted.page_token = page.next_page_token;
        }
    }

    pub async fn add_drive(&self, drive: v1::AddDriveRequest) -> Result<(), Error> {
        let mut request = request(drive);
        request.set_timeout(ADD_TIMEOUT);
        self.drive_service().add_drive(request).await?;
        Ok(())
    }

    pub async fn drain_drive(&self, name: String, id: String) -> Result<(), Error> {
        self.drive_service().drain_drive(request(v1::DrainDriveRequest { name, id })).await?;
        Ok(())
    }

    pub async fn undrain_drive(&self, name: String, id: String) -> Result<(), Error> {
        self.drive_service().undrain_drive(request(v1::UndrainDriveRequest { name, id })).await?;
        Ok(())
    }

    pub async fn remove_drive(&self, name: String, id: String) -> Result<(), Error> {
        self.drive_service().remove_drive(request(v1::RemoveDriveRequest { name, id })).await?;
        Ok(())
    }

    /// Every plan that the controller keeps, without its steps.
    pub async fn plans(&self) -> Result<Vec<v1::Plan>, Error> {
        let mut plans = Vec::new();
        let mut wanted = v1::ListPlansRequest { page_size: PAGE_ITEMS, ..Default::default() };
        loop {
            let page = self.plan_service().list_plans(request(wanted.clone())).await?.into_inner();
            plans.extend(page.plans);
            if page.next_page_token.is_empty() {
                return Ok(plans);
            }
            wanted.page_token = page.next_page_token;
        }
    }

    /// One plan, with at most this many of its steps.
    pub async fn plan(&self, plan_id: u64, steps: u32) -> Result<v1::Plan, Error> {
        let wanted = v1::ListPlanStepsRequest { plan_id, page_size: steps, ..Default::default() };
        let page = self.plan_service().list_plan_steps(request(wanted)).await?.into_inner();
        Ok(v1::Plan { steps: page.steps, ..page.plan.unwrap_or_default() })
    }

    pub async fn approve_plan(&self, id: u64) -> Result<(), Error> {
        self.plan_service().approve_plan(request(v1::ApprovePlanRequest { id })).await?;
        Ok(())
    }

    pub async fn cancel_plan(&self, id: u64) -> Result<(), Error> {
        self.plan_service().cancel_plan(request(v1::CancelPlanRequest { id })).await?;
        Ok(())
    }
}
