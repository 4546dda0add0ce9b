//! The calls that the reconcilers make to Ballast. Each has a deadline, and carries the trace of
//! the span that it is made in.

use std::time::Duration;

use ballast_client::Client;
use ballast_proto::v1;
use tonic::transport::Channel;

use crate::Error;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// A new drive is searched for data, formatted and probed.
const ADD_TIMEOUT: Duration = Duration::from_secs(180);

/// Ballast's public API, as the controller in which the reconcilers run serves it.
#[derive(Clone)]
pub(crate) struct Ballast(Client);

/// Whether the store is known to be the one that the agents follow. A store that was restored from
/// a backup finds that out from the first agent to call, and a change before then can hide it.
pub(crate) fn may_change(status: &v1::GetStatusResponse) -> bool {
    status.nodes.is_empty() || status.nodes.iter().any(|node| node.online)
}

/// The deadline goes in a header, so that the controller also knows when to give up.
fn with_deadline(client: Client, timeout: Duration) -> Client {
    client.with_headers(move || {
        let mut request = ballast_telemetry::context::request(());
        request.set_timeout(timeout);
        request
    })
}

impl Ballast {
    pub fn new(channel: Channel) -> Self {
        Self(with_deadline(Client::direct(channel), CALL_TIMEOUT))
    }

    pub async fn status(&self) -> Result<v1::GetStatusResponse, Error> {
        Ok(self.0.get_status(Default::default()).await?)
    }

    pub async fn policy(&self) -> Result<v1::Policy, Error> {
        Ok(self.0.get_policy(Default::default()).await?.policy.unwrap_or_default())
    }

    pub async fn update_policy(&self, change: v1::Policy) -> Result<v1::Policy, Error> {
        let change = v1::UpdatePolicyRequest { policy: Some(change) };
        Ok(self.0.update_policy(change).await?.policy.unwrap_or_default())
    }

    pub async fn drives(&self) -> Result<Vec<v1::Drive>, Error> {
        Ok(self.0.all_drives(Default::default(), None).await?)
    }

    pub async fn add_drive(&self, drive: v1::AddDriveRequest) -> Result<(), Error> {
        Ok(with_deadline(self.0.clone(), ADD_TIMEOUT).add_drive(drive).await.map(drop)?)
    }

    pub async fn drain_drive(&self, name: String, id: String) -> Result<(), Error> {
        Ok(self.0.drain_drive(v1::DrainDriveRequest { name, id }).await.map(drop)?)
    }

    pub async fn undrain_drive(&self, name: String, id: String) -> Result<(), Error> {
        Ok(self.0.undrain_drive(v1::UndrainDriveRequest { name, id }).await.map(drop)?)
    }

    pub async fn remove_drive(&self, name: String, id: String) -> Result<(), Error> {
        Ok(self.0.remove_drive(v1::RemoveDriveRequest { name, id }).await.map(drop)?)
    }

    /// Every plan that the controller keeps, without its steps.
    pub async fn plans(&self) -> Result<Vec<v1::Plan>, Error> {
        Ok(self.0.all_plans(Default::default(), None).await?)
    }

    /// One plan, with at most this many of its steps.
    pub async fn plan(&self, plan_id: u64, steps: u32) -> Result<v1::Plan, Error> {
        let wanted = v1::ListPlanStepsRequest { plan_id, page_size: steps, ..Default::default() };
        let page = self.0.list_plan_steps(wanted).await?;
        Ok(v1::Plan { steps: page.steps, ..page.plan.unwrap_or_default() })
    }

    pub async fn approve_plan(&self, id: u64) -> Result<(), Error> {
        Ok(self.0.approve_plan(v1::ApprovePlanRequest { id }).await.map(drop)?)
    }

    pub async fn cancel_plan(&self, id: u64) -> Result<(), Error> {
        Ok(self.0.cancel_plan(v1::CancelPlanRequest { id }).await.map(drop)?)
    }
}
