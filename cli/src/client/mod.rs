//! The controllers' public API, as calls that take and return the command line's own types.

mod failover;
mod long_work;

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result};
use ballast_model::name::{DriveName, Name};
use ballast_model::units::Bytes;
use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient as Cluster;
use ballast_proto::v1::drive_service_client::DriveServiceClient as Drives;
use ballast_proto::v1::job_service_client::JobServiceClient as Jobs;
use ballast_proto::v1::plan_service_client::PlanServiceClient as Plans;
use ballast_proto::v1::volume_service_client::VolumeServiceClient as Volumes;
use ballast_tls::{Credentials, Identity};
use tonic::Request;
use tonic::transport::Channel;

use self::failover::Controllers;
use crate::address::ServerAddress;
use crate::view::drive::Drive;
use crate::view::job::{Job, JobState};
use crate::view::plan::{Plan, PlanState, PlanSummary};
use crate::view::policy::{Policy, PolicyChange};
use crate::view::status::Status;
use crate::view::volume::{Locality, Volume};

/// The most items that the API returns at once.
const MAX_PAGE_SIZE: usize = 1000;
/// A status of a large cluster passes gRPC's default of 4 MiB.
const MAX_RESPONSE_BYTES: usize = 64 << 20;
/// Later calls start traces of their own, so that an hour of polling does not swell a plan's.
const MAX_TRACED_CALLS: u32 = 32;

/// Makes one call, at whichever controller answers.
macro_rules! call {
    ($client:expr, $service:ident.$method:ident($request:expr)) => {{
        let request = $request;
        let rpc = async |channel| {
            let mut service = $service::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
            service.$method($client.traced(Clone::clone(&request))).await
        };
        $client.controllers.call(rpc).await?
    }};
}

/// The same, for a call that may have an agent read or erase a whole drive.
macro_rules! long_call {
    ($client:expr, $service:ident.$method:ident($request:expr)) => {{
        let request = $request;
        let rpc =
            async |channel| $service::new(channel).$method($client.traced(request.clone())).await;
        $client.until_done(rpc).await?
    }};
}

// After the macros, which they use.
mod recovery;
mod snapshots;
mod volumes;

pub use self::volumes::VolumeName;

/// A volume to create.
#[derive(Debug, Clone, clap::Args)]
pub struct NewVolume {
    /// The volume's name, which is also its NBD export name
    pub name: Name,
    /// The size that clients see, such as 10GiB. Space is taken only as it is written
    #[arg(long, allow_hyphen_values = true)]
    pub size: Bytes,
    /// Its home. Repeat to stripe over several [default: the controller chooses]
    #[arg(long = "drive", value_name = "NODE/DRIVE", value_delimiter = ',')]
    pub drives: Vec<DriveName>,
    /// Whether its pages may be anywhere, or only on its owner's node
    #[arg(long, default_value = "cluster")]
    pub locality: Locality,
    /// A tier that its pages may be in. Can repeat [default: any]
    #[arg(long = "tier", value_name = "TIER", value_delimiter = ',')]
    pub tiers: Vec<Name>,
    /// Who may open it over NBD with TLS. Can repeat [default: nobody]
    #[arg(long = "allow", value_name = "ROLE/NAME", value_delimiter = ',')]
    pub allowed: Vec<Identity>,
    /// Let the controller stripe it over N drives of one tier
    #[arg(long, value_name = "N", conflicts_with = "drives")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub stripes: Option<u32>,
    /// Let the controller choose among this node's drives, if they have room
    #[arg(long, value_name = "NODE", conflicts_with = "drives")]
    pub near: Option<Name>,
    /// Keep the planner from moving it or its pages
    #[arg(long)]
    pub pinned: bool,
}

/// A drive to add to a running agent.
#[derive(Debug, Clone, clap::Args)]
pub struct NewDrive {
    /// The node, and a name for the drive
    #[arg(value_name = "NODE/DRIVE")]
    pub name: DriveName,
    /// The device or file on that node, under one of its agent's --drive-dir
    #[arg(long)]
    path: String,
    /// What may be formatted. With `overwrite`, whatever the path holds is lost
    #[arg(long, default_value = "never")]
    format: Formatting,
    /// The size of a file that is to be created
    #[arg(long, allow_hyphen_values = true)]
    size: Option<Bytes>,
    /// Its class of drives [default: the agent chooses]
    #[arg(long)]
    tier: Option<Name>,
    /// Slow a file to the speed of such a drive
    #[arg(long, value_parser = ["hdd", "ssd", "nvme"])]
    emulate: Option<String>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Formatting {
    Never,
    IfBlank,
    Overwrite,
}

/// Which jobs to list.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct JobFilter {
    /// Only jobs in this state. Can repeat
    #[arg(long = "state", value_name = "STATE", value_delimiter = ',')]
    pub states: Vec<JobState>,
    /// Only the jobs of this plan
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u64).range(1..))]
    pub plan: Option<u64>,
    /// Only the newest N
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

/// Which plans to list.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct PlanFilter {
    /// Only plans in this state. Can repeat
    #[arg(long = "state", value_name = "STATE", value_delimiter = ',')]
    pub states: Vec<PlanState>,
    /// Only the newest N
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

/// A cluster, reached through any of its controllers.
pub struct Client {
    controllers: Controllers,
    tls: Option<Credentials>,
    calls: Cell<u32>,
}

impl Client {
    /// A client whose every call ends within `timeout`.
    pub fn new(
        addresses: &[ServerAddress],
        tls: Option<Credentials>,
        timeout: Duration,
    ) -> Result<Self> {
        Ok(Self {
            controllers: Controllers::new(addresses, tls.as_ref(), timeout)?,
            tls,
            calls: Cell::new(0),
        })
    }

    /// The certificate that it shows, if the cluster uses TLS.
    pub fn tls(&self) -> Option<&Credentials> {
        self.tls.as_ref()
    }

    /// The same client for long work: a call may take `limit`, if that is longer than before.
    pub fn allowing(mut self, limit: Duration) -> Self {
        self.controllers.timeout = self.controllers.timeout.max(limit);
        self
    }

    /// A request that continues the command's trace.
    fn traced<T>(&self, message: T) -> Request<T> {
        if self.calls.get() >= MAX_TRACED_CALLS {
            return Request::new(message);
        }
        self.calls.set(self.calls.get() + 1);
        ballast_telemetry::context::request(message)
    }

    /// A channel to a controller that answers now.
    pub async fn channel(&self) -> Result<Channel> {
        let probe = async |channel: Channel| {
            Cluster::new(channel.clone()).get_policy(v1::GetPolicyRequest {}).await?;
            Ok(tonic::Response::new(channel))
        };
        self.controllers.call(probe).await
    }

    /// The status with every drive and volume, however many there are.
    pub async fn status(&self) -> Result<Status> {
        let response = call!(self, Cluster.get_status(v1::GetStatusRequest {}));
        let (drive_count, volume_count) = (response.drive_count, response.volume_count);
        let mut status = Status::from(response);
        if status.drives.len() < drive_count as usize {
            status.drives = self.drives().await?;
        }
        if status.volumes.len() < volume_count as usize {
            status.volumes = self.volumes().await?;
        }
        Ok(status)
    }

    pub async fn policy(&self) -> Result<Policy> {
        present(call!(self, Cluster.get_policy(v1::GetPolicyRequest {})).policy)
    }

    pub async fn change_policy(&self, change: PolicyChange) -> Result<Policy> {
        let request = v1::UpdatePolicyRequest { policy: Some(change.into()) };
        present(call!(self, Cluster.update_policy(request)).policy)
    }

    pub async fn volumes(&self) -> Result<Vec<Volume>> {
        all_pages(None, async |page_size, page_token| {
            let request = v1::ListVolumesRequest { page_size, page_token, ..Default::default() };
            let page = call!(self, Volumes.list_volumes(request));
            Ok((page.volumes, page.next_page_token))
        })
        .await
    }

    pub async fn drives(&self) -> Result<Vec<Drive>> {
        all_pages(None, async |page_size, page_token| {
            let request = v1::ListDrivesRequest { page_size, page_token, ..Default::default() };
            let page = call!(self, Drives.list_drives(request));
            Ok((page.drives, page.next_page_token))
        })
        .await
    }

    /// The drive that has this name, if it has this `id` or that is empty.
    pub async fn drive(&self, name: &DriveName, id: &str) -> Result<Drive> {
        let request = v1::GetDriveRequest { name: name.to_string(), id: id.to_owned() };
        present(call!(self, Drives.get_drive(request)).drive)
    }

    /// The name and ID for a call that must not reach a later drive of the name if it is sent again.
    async fn identify_drive(&self, name: &DriveName) -> Result<(String, String)> {
        Ok((name.to_string(), self.drive(name, "").await?.id))
    }

    pub async fn add_drive(&self, drive: &NewDrive) -> Result<Drive> {
        let formatting = match drive.format {
            Formatting::Never => v1::Formatting::Never,
            Formatting::IfBlank => v1::Formatting::IfBlank,
            Formatting::Overwrite => v1::Formatting::Overwrite,
        };
        let request = v1::AddDriveRequest {
            name: drive.name.to_string(),
            path: drive.path.clone(),
            formatting: formatting.into(),
            size_bytes: drive.size.map_or(0, |size| size.0),
            tier: text_or_empty(drive.tier.as_ref()),
            emulation: text_or_empty(drive.emulate.as_ref()),
        };
        present(long_call!(self, Drives.add_drive(request)).drive)
    }

    pub async fn remove_drive(&self, name: &DriveName) -> Result<()> {
        let (name, id) = self.identify_drive(name).await?;
        long_call!(self, Drives.remove_drive(v1::RemoveDriveRequest { name, id }));
        Ok(())
    }

    pub async fn drain_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::DrainDriveRequest { name, id };
        present(call!(self, Drives.drain_drive(request)).drive)
    }

    pub async fn undrain_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::UndrainDriveRequest { name, id };
        present(call!(self, Drives.undrain_drive(request)).drive)
    }

    /// Plans, newest first.
    pub async fn plans(&self, filter: &PlanFilter) -> Result<Vec<PlanSummary>> {
        all_pages(filter.limit, async |page_size, page_token| {
            let states = filter.states.iter().map(|&state| v1::PlanState::from(state).into());
            let request = v1::ListPlansRequest {
                page_size,
                page_token,
                states: states.collect(),
                ..Default::default()
            };
            let page = call!(self, Plans.list_plans(request));
            Ok((page.plans, page.next_page_token))
        })
        .await
    }

    pub async fn plan(&self, id: u64) -> Result<Plan> {
        present(call!(self, Plans.get_plan(v1::GetPlanRequest { id })).plan)
    }

    pub async fn approve_plan(&self, id: u64) -> Result<Plan> {
        present(call!(self, Plans.approve_plan(v1::ApprovePlanRequest { id })).plan)
    }

    pub async fn cancel_plan(&self, id: u64) -> Result<Plan> {
        present(call!(self, Plans.cancel_plan(v1::CancelPlanRequest { id })).plan)
    }

    /// Jobs, newest first.
    pub async fn jobs(&self, filter: &JobFilter) -> Result<Vec<Job>> {
        all_pages(filter.limit, async |page_size, page_token| {
            let states = filter.states.iter().map(|&state| v1::JobState::from(state).into());
            let (states, plan_id) = (states.collect(), filter.plan.unwrap_or(0));
            let request = v1::ListJobsRequest {
                page_size,
                page_token,
                states,
                plan_id,
                ..Default::default()
            };
            let page = call!(self, Jobs.list_jobs(request));
            Ok((page.jobs, page.next_page_token))
        })
        .await
    }

    pub async fn job(&self, id: u64) -> Result<Job> {
        present(call!(self, Jobs.get_job(v1::GetJobRequest { id })).job)
    }

    pub async fn cancel_job(&self, id: u64) -> Result<Job> {
        present(call!(self, Jobs.cancel_job(v1::CancelJobRequest { id })).job)
    }
}

/// Fetches pages until the list ends or has `limit` items.
async fn all_pages<Message, Item: From<Message>>(
    limit: Option<usize>,
    fetch: impl AsyncFn(u32, String) -> Result<(Vec<Message>, String)>,
) -> Result<Vec<Item>> {
    let limit = limit.unwrap_or(usize::MAX);
    let (mut items, mut token) = (Vec::new(), String::new());
    while items.len() < limit {
        let page_size = (limit - items.len()).min(MAX_PAGE_SIZE) as u32;
        let (page, next_token) = fetch(page_size, token).await?;
        items.extend(page.into_iter().map(Item::from));
        if next_token.is_empty() {
            break;
        }
        token = next_token;
    }
    Ok(items)
}

fn present<Message, Item: From<Message>>(message: Option<Message>) -> Result<Item> {
    message.map(Item::from).context("the controller's answer is empty")
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

fn text_or_empty(item: Option<&impl ToString>) -> String {
    item.map(ToString::to_string).unwrap_or_default()
}
