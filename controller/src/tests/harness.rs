//! A running controller with clients for it.

use std::cell::Cell;

use ballast_model::policy::{Mode, Policy};
use ballast_model::snapshot::Snapshot;
use ballast_model::units::MIB;
use ballast_proto::node;
use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use ballast_proto::v1::drive_service_client::DriveServiceClient;
use ballast_proto::v1::job_service_client::JobServiceClient;
use ballast_proto::v1::plan_service_client::PlanServiceClient;
use ballast_proto::v1::recovery_service_client::RecoveryServiceClient;
use ballast_proto::v1::snapshot_service_client::SnapshotServiceClient;
use ballast_proto::v1::volume_service_client::VolumeServiceClient;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::eventually;
use super::fake_agent::{FakeAgent, Script, hdd};
use crate::simulation::{MemoryStore, SimulatedController};
use crate::{Config, Controller, ControllerError, StoreConfig};

pub const VOLUME_PAGES: u32 = 10;
pub const VOLUME_BYTES: u64 = VOLUME_PAGES as u64 * 4 * MIB;

thread_local! {
    /// The seed of the test's latest simulated controller.
    static SEED: Cell<u64> = const { Cell::new(0) };
}

/// A paused cluster that plans within moments once it is asked to.
pub fn policy() -> Policy {
    Policy {
        mode: Mode::Paused,
        planning_interval_seconds: 0.1,
        heat_window_seconds: 1.0,
        default_replicas: 1,
        ..Policy::default()
    }
}

pub fn config(store: StoreConfig) -> Config {
    Config { policy: Some(policy()), ..Config::new(([127, 0, 0, 1], 0).into(), store) }
}

pub fn embedded(dir: &TempDir) -> Config {
    config(StoreConfig::Embedded { data_dir: dir.path().into() })
}

pub fn volume_request(name: &str, drives: &[&str]) -> v1::CreateVolumeRequest {
    let drives = drives.iter().map(|&drive| drive.into()).collect();
    v1::CreateVolumeRequest {
        name: name.into(),
        size_bytes: VOLUME_BYTES,
        drives,
        ..Default::default()
    }
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Status>, code: Code, words: &str) {
    let status = outcome.unwrap_err();
    assert!(status.code() == code && status.message().contains(words), "{status:?}");
}

/// The reason in the details of a call that must have failed.
#[track_caller]
pub fn reason<T: std::fmt::Debug>(outcome: Result<T, Status>) -> String {
    let info = outcome.unwrap_err().get_details_error_info().unwrap();
    assert_eq!(info.domain, "ballast.io");
    info.reason
}

/// Dropping it is a crash: it does not resign.
pub struct Running {
    pub url: String,
    pub channel: Channel,
    process: Process,
}

enum Process {
    Real(CancellationToken, AbortOnDropHandle<Result<(), ControllerError>>),
    Simulated(Box<SimulatedController>),
}

impl Running {
    pub async fn start(config: Config) -> Self {
        Self::of(Controller::start(config).await.unwrap())
    }

    pub fn of(controller: Controller) -> Self {
        let url = format!("http://{}", controller.address());
        let shutdown = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(controller.run(shutdown.clone())));
        let channel = Endpoint::from_shared(url.clone()).unwrap().connect_lazy();
        Self { url, channel, process: Process::Real(shutdown, task) }
    }

    /// A controller in memory, for a test on the paused clock. It has no `url`.
    pub async fn on(store: &MemoryStore) -> Self {
        SEED.set(SEED.get() + 1);
        let controller =
            SimulatedController::start(store, SEED.get(), Default::default(), policy())
                .await
                .unwrap();
        let channel = controller.channel();
        Self { url: String::new(), channel, process: Process::Simulated(controller.into()) }
    }

    pub async fn alone() -> Self {
        Self::on(&MemoryStore::default()).await
    }

    /// A connection of the caller's own.
    pub fn connect(&self) -> Channel {
        match &self.process {
            Process::Real(..) => Endpoint::from_shared(self.url.clone()).unwrap().connect_lazy(),
            Process::Simulated(controller) => controller.channel(),
        }
    }

    /// A controller with nodes `a` and `b`, each with a drive `hdd`.
    pub async fn with_two_nodes() -> (Self, FakeAgent, FakeAgent) {
        let running = Self::alone().await;
        let (a, b) = (running.join("a", vec![hdd()]).await, running.join("b", vec![hdd()]).await);
        (running, a, b)
    }

    pub async fn stop(self) {
        if let Process::Real(shutdown, task) = self.process {
            shutdown.cancel();
            task.await.unwrap().unwrap();
        }
    }

    pub async fn join(&self, node: &str, drives: Vec<node::DriveReport>) -> FakeAgent {
        let agent = FakeAgent::start(&[self], Script::new(node, drives));
        self.until_online(node, true).await;
        agent
    }

    /// Like [`Self::join`], for an agent that says that it has TLS.
    pub async fn join_with_tls(&self, node: &str, drives: Vec<node::DriveReport>) -> FakeAgent {
        let mut script = Script::new(node, drives);
        script.hello.nbd_tls = true;
        let agent = FakeAgent::start(&[self], script);
        self.until_online(node, true).await;
        agent
    }

    pub async fn until_online(&self, node: &str, online: bool) {
        let is_so = |n: &v1::Node| n.name == node && n.online == online;
        self.until("the node's state changes", |status| status.nodes.iter().any(is_so)).await;
    }

    pub async fn until(
        &self,
        what: &str,
        holds: impl Fn(&v1::GetStatusResponse) -> bool,
    ) -> v1::GetStatusResponse {
        eventually(what, async || self.try_status().await.ok().filter(&holds)).await
    }

    pub async fn until_problem(&self, words: &str) -> v1::GetStatusResponse {
        self.until(words, |status| status.problems.iter().any(|it| it.contains(words))).await
    }

    pub fn cluster(&self) -> ClusterServiceClient<Channel> {
        ClusterServiceClient::new(self.channel.clone())
    }

    pub fn volumes(&self) -> VolumeServiceClient<Channel> {
        VolumeServiceClient::new(self.channel.clone())
    }

    pub fn drives(&self) -> DriveServiceClient<Channel> {
        DriveServiceClient::new(self.channel.clone())
    }

    pub fn plans(&self) -> PlanServiceClient<Channel> {
        PlanServiceClient::new(self.channel.clone())
    }

    pub fn jobs(&self) -> JobServiceClient<Channel> {
        JobServiceClient::new(self.channel.clone())
    }

    pub fn recovery(&self) -> RecoveryServiceClient<Channel> {
        RecoveryServiceClient::new(self.channel.clone())
    }

    pub async fn try_status(&self) -> Result<v1::GetStatusResponse, Status> {
        Ok(self.cluster().get_status(v1::GetStatusRequest {}).await?.into_inner())
    }

    pub async fn status(&self) -> v1::GetStatusResponse {
        self.until("there is a leader", |_| true).await
    }

    pub async fn snapshot(&self) -> Snapshot {
        let mut client = SnapshotServiceClient::new(self.connect());
        let exported = client.export_snapshot(v1::ExportSnapshotRequest::default()).await;
        let (mut parts, mut json) = (exported.unwrap().into_inner(), Vec::new());
        while let Some(part) = parts.message().await.unwrap() {
            json.extend(part.json);
        }
        serde_json::from_slice(&json).unwrap()
    }

    pub async fn update(&self, policy: v1::Policy) -> Result<v1::Policy, Status> {
        let request = v1::UpdatePolicyRequest { policy: Some(policy) };
        Ok(self.cluster().update_policy(request).await?.into_inner().policy.unwrap())
    }

    pub async fn set_mode(&self, mode: v1::Mode) {
        self.update(v1::Policy { mode: Some(mode.into()), ..Default::default() }).await.unwrap();
    }

    pub async fn create(&self, request: v1::CreateVolumeRequest) -> Result<v1::Volume, Status> {
        Ok(self.volumes().create_volume(request).await?.into_inner().volume.unwrap())
    }

    /// Creates a volume with every page written and a steady load, and returns its ID.
    pub async fn fill(&self, name: &str, drive: &str, owner: &FakeAgent, load: f64) -> String {
        let id = self.create(volume_request(name, &[drive])).await.unwrap().id;
        owner.script().owned.entry(id.clone()).and_modify(|owned| {
            (owned.pages, owned.reads_per_second) = (VOLUME_PAGES, load);
        });
        let is_full = |volume: &v1::Volume| volume.id == id && volume.allocated_pages > 0;
        self.until("the pages are reported", |status| status.volumes.iter().any(is_full)).await;
        id
    }

    pub async fn volume(&self, name: &str) -> Result<v1::Volume, Status> {
        let request = v1::GetVolumeRequest { name: name.into(), ..Default::default() };
        Ok(self.volumes().get_volume(request).await?.into_inner().volume.unwrap())
    }

    pub async fn attach(&self, name: &str, node: &str) -> Result<v1::Volume, Status> {
        let request =
            v1::AttachVolumeRequest { name: name.into(), node: node.into(), ..Default::default() };
        Ok(self.volumes().attach_volume(request).await?.into_inner().volume.unwrap())
    }

    pub async fn delete(&self, name: &str) -> Result<(), Status> {
        let request = v1::DeleteVolumeRequest { name: name.into(), ..Default::default() };
        self.volumes().delete_volume(request).await.map(drop)
    }

    pub async fn drain(&self, name: &str) {
        self.drives()
            .drain_drive(v1::DrainDriveRequest { name: name.into(), ..Default::default() })
            .await
            .unwrap();
    }

    pub async fn move_to(&self, name: &str, drive: &str) -> Result<v1::Job, Status> {
        let request = v1::MoveVolumeRequest {
            name: name.into(),
            drives: vec![drive.into()],
            ..Default::default()
        };
        Ok(self.volumes().move_volume(request).await?.into_inner().job.unwrap())
    }

    pub async fn job_until(&self, id: u64, holds: impl Fn(&v1::Job) -> bool) -> v1::Job {
        eventually("the job gets there", async || {
            self.jobs()
                .get_job(v1::GetJobRequest { id })
                .await
                .ok()?
                .into_inner()
                .job
                .filter(&holds)
        })
        .await
    }

    pub async fn job(&self, id: u64) -> v1::Job {
        self.job_until(id, |_| true).await
    }

    pub async fn job_in(&self, id: u64, state: v1::JobState) -> v1::Job {
        self.job_until(id, |job| job.state() == state).await
    }

    pub async fn all_jobs(&self) -> Vec<v1::Job> {
        self.jobs().list_jobs(v1::ListJobsRequest::default()).await.unwrap().into_inner().jobs
    }

    pub async fn plan(&self, id: u64) -> v1::Plan {
        self.plans().get_plan(v1::GetPlanRequest { id }).await.unwrap().into_inner().plan.unwrap()
    }

    pub async fn all_plans(&self) -> Vec<v1::Plan> {
        self.plans().list_plans(v1::ListPlansRequest::default()).await.unwrap().into_inner().plans
    }
}
