//! The controllers' public API, as calls that take and return the command line's own types.

mod long_work;
mod nodes;
mod recovery;
mod snapshots;
mod volumes;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use ballast_client::{Client, Failover};
use ballast_model::name::{DriveName, Name};
use ballast_model::units::Bytes;
use ballast_proto::v1;
use ballast_tls::{Credentials, Identity};
use tonic::Request;

use self::long_work::until_done;
pub use self::volumes::VolumeName;
use crate::address::ServerAddress;
use crate::view::drive::Drive;
use crate::view::job::{Job, JobState};
use crate::view::plan::{Plan, PlanState, PlanSummary};
use crate::view::policy::{Policy, PolicyChange, parse_replicas};
use crate::view::problem::Problems;
use crate::view::status::Status;
use crate::view::volume::{Locality, Volume};

/// Later calls start traces of their own, so that an hour of polling does not swell a plan's.
const MAX_TRACED_CALLS: u64 = 32;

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
    #[command(flatten)]
    pub settings: VolumeSettings,
}

/// The settings that a volume can be created with, and that can change later.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub struct VolumeSettings {
    /// How many copies to keep, each on nodes of its own. A new volume takes the policy's default
    #[arg(long, value_name = "N", value_parser = parse_replicas)]
    pub replicas: Option<u32>,
    /// Make writes wait while fewer replicas than this are in sync. A new volume takes 1
    #[arg(long, value_name = "N", value_parser = parse_replicas)]
    pub min_replicas: Option<u32>,
}

/// A change of where a volume's data may be.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub struct PlacementChange {
    /// A tier that its pages may be in, in place of the present ones. Can repeat
    #[arg(long = "tier", value_name = "TIER", value_delimiter = ',')]
    pub tiers: Vec<Name>,
    /// Let its pages be in any tier
    #[arg(long, conflicts_with = "tiers")]
    pub any_tier: bool,
    /// Whether its pages may be anywhere, or only on its owner's node
    #[arg(long)]
    pub locality: Option<Locality>,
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

/// What an operator accepts of a change that cannot be undone.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Consent {
    /// Do it. Without this, only say what it would do to volumes and their clients
    #[arg(long)]
    pub confirm: bool,
    /// Do it even if that cuts off connected clients, or takes data from under them
    #[arg(long, requires = "confirm")]
    pub force: bool,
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

/// A client of the controllers that `--controller` names.
pub fn connect(
    addresses: &[ServerAddress],
    tls: Option<&Credentials>,
    failover: Failover,
) -> Result<Client> {
    addresses.iter().try_for_each(|address| address.check_scheme(tls.is_some(), "--tls-dir"))?;
    Ok(Client::connect(&texts(addresses), tls, failover)?)
}

/// A cluster, reached through any of its controllers.
pub struct Api {
    pub client: Client,
    /// The certificate that it shows, if the cluster uses TLS.
    pub tls: Option<Credentials>,
}

impl Api {
    /// Every call ends within `timeout`, and the first ones continue the command's trace.
    pub fn new(
        addresses: &[ServerAddress],
        tls: Option<Credentials>,
        timeout: Duration,
    ) -> Result<Self> {
        let calls = AtomicU64::new(0);
        let new_request = move || match calls.fetch_add(1, Ordering::Relaxed) {
            ..MAX_TRACED_CALLS => ballast_telemetry::context::request(()),
            _ => Request::new(()),
        };
        let client = connect(addresses, tls.as_ref(), Failover::UntilTimeout)?;
        Ok(Self { client: client.with_timeout(timeout).with_headers(new_request), tls })
    }

    /// The same, for long work: a call may take `limit`, if that is longer than before.
    pub fn allowing(self, limit: Duration) -> Self {
        let timeout = self.client.timeout().max(limit);
        Self { client: self.client.with_timeout(timeout), ..self }
    }

    /// The status with every drive and volume, however many there are.
    pub async fn status(&self) -> Result<Status> {
        let response = self.client.get_status(v1::GetStatusRequest {}).await?;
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

    /// The problems, and a node of which the leader knows nothing yet, if there is one.
    pub async fn problems(&self) -> Result<(Problems, Option<String>)> {
        let status = self.client.get_status(v1::GetStatusRequest {}).await?;
        let unheard = status.nodes.iter().find(|node| node.state() == v1::NodeState::Unknown);
        Ok((Problems::from(&status), unheard.map(|node| node.name.clone())))
    }

    pub async fn policy(&self) -> Result<Policy> {
        present(self.client.get_policy(v1::GetPolicyRequest {}).await?.policy)
    }

    pub async fn change_policy(&self, change: PolicyChange) -> Result<Policy> {
        let request = v1::UpdatePolicyRequest { policy: Some(change.into()) };
        present(self.client.update_policy(request).await?.policy)
    }

    pub async fn volumes(&self) -> Result<Vec<Volume>> {
        Ok(self.client.all_volumes(Default::default(), None).await?)
    }

    pub async fn drives(&self) -> Result<Vec<Drive>> {
        Ok(self.client.all_drives(Default::default(), None).await?)
    }

    /// The drive that has this name, if it has this `id` or that is empty.
    pub async fn drive(&self, name: &DriveName, id: &str) -> Result<Drive> {
        let request = v1::GetDriveRequest { name: name.to_string(), id: id.to_owned() };
        present(self.client.get_drive(request).await?.drive)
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
        present(until_done(|| self.client.add_drive(request.clone())).await?.drive)
    }

    pub async fn remove_drive(&self, name: &DriveName) -> Result<()> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::RemoveDriveRequest { name, id };
        until_done(|| self.client.remove_drive(request.clone())).await?;
        Ok(())
    }

    pub async fn drain_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::DrainDriveRequest { name, id };
        present(self.client.drain_drive(request).await?.drive)
    }

    pub async fn undrain_drive(&self, name: &DriveName) -> Result<Drive> {
        let (name, id) = self.identify_drive(name).await?;
        let request = v1::UndrainDriveRequest { name, id };
        present(self.client.undrain_drive(request).await?.drive)
    }

    /// Plans, newest first.
    pub async fn plans(&self, filter: &PlanFilter) -> Result<Vec<PlanSummary>> {
        let states = filter.states.iter().map(|&state| v1::PlanState::from(state).into());
        let request = v1::ListPlansRequest { states: states.collect(), ..Default::default() };
        Ok(self.client.all_plans(request, filter.limit).await?)
    }

    pub async fn plan(&self, id: u64) -> Result<Plan> {
        present(self.client.get_plan(v1::GetPlanRequest { id }).await?.plan)
    }

    pub async fn approve_plan(&self, id: u64) -> Result<Plan> {
        present(self.client.approve_plan(v1::ApprovePlanRequest { id }).await?.plan)
    }

    pub async fn cancel_plan(&self, id: u64) -> Result<Plan> {
        present(self.client.cancel_plan(v1::CancelPlanRequest { id }).await?.plan)
    }

    /// Jobs, newest first.
    pub async fn jobs(&self, filter: &JobFilter) -> Result<Vec<Job>> {
        let states = filter.states.iter().map(|&state| v1::JobState::from(state).into());
        let (states, plan_id) = (states.collect(), filter.plan.unwrap_or(0));
        let request = v1::ListJobsRequest { states, plan_id, ..Default::default() };
        Ok(self.client.all_jobs(request, filter.limit).await?)
    }

    /// Zero if there has been no job.
    pub async fn last_job_id(&self) -> Result<u64> {
        let newest = self.jobs(&JobFilter { limit: Some(1), ..JobFilter::default() }).await?;
        Ok(newest.first().map_or(0, |job| job.id))
    }

    pub async fn job(&self, id: u64) -> Result<Job> {
        present(self.client.get_job(v1::GetJobRequest { id }).await?.job)
    }

    pub async fn cancel_job(&self, id: u64) -> Result<Job> {
        present(self.client.cancel_job(v1::CancelJobRequest { id }).await?.job)
    }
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
