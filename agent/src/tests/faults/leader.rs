//! The real controller, which is killed and cut off like the agents, and an operator who uses it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ballast_controller::simulation::{MemoryStore, SimulatedController};
use ballast_model::policy::{Mode, Policy};
use ballast_proto::v1::drive_service_client::DriveServiceClient;
use ballast_proto::v1::job_service_client::JobServiceClient;
use ballast_proto::v1::recovery_service_client::RecoveryServiceClient;
use ballast_proto::v1::volume_service_client::VolumeServiceClient;
use ballast_proto::v1::{self, JobState};
use parking_lot::Mutex;
use rand::RngExt;
use tokio::time::{Instant, sleep};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::machine::Process;
use super::scenario::{Job, Outcome, Round, owner};
use super::world::{NODES, PAGE, VOLUMES, World, page_size};
use crate::types::Admitted;

const POLL: Duration = Duration::from_millis(100);

/// The controller's latest run.
#[derive(Default)]
pub struct Leader {
    run: Mutex<Option<(Arc<Process>, SimulatedController)>>,
    /// How many replicas the operator has asked volume 0 to have, and the least that it needs.
    replicas: Mutex<(usize, usize)>,
}

impl Leader {
    /// The process and a new connection to it, if it runs.
    pub fn connect(&self) -> Option<(Arc<Process>, Channel)> {
        self.run.lock().as_ref().map(|(process, it)| (Arc::clone(process), it.channel()))
    }

    pub fn wanted_replicas(&self) -> usize {
        self.replicas.lock().0
    }

    pub fn kill(&self) {
        let run = self.run.lock().take();
        run.inspect(|(process, _)| process.dead.cancel());
    }
}

/// Starts the controller again whenever it has died. Its store loses nothing.
pub async fn keep_leading(world: Arc<World>) {
    let store = MemoryStore::default();
    loop {
        let (seed, policy) = (world.random.lock().random(), policy());
        let run = SimulatedController::start(&store, seed, page_size(), policy).await.unwrap();
        let process = Process::of_controller(&world);
        let dead = process.dead.clone();
        *world.leader.run.lock() = Some((process, run));
        dead.cancelled().await;
        sleep(world.any_while()).await;
    }
}

/// Only the operator starts jobs, so that the cluster comes to rest for its inspection.
fn policy() -> Policy {
    Policy { mode: Mode::Paused, default_replicas: 1, ..Policy::default() }
}

/// Makes a call of the API until a leader has decided it.
async fn call<R: Clone + fmt::Debug, T>(
    world: &World,
    request: R,
    send: impl AsyncFn(Channel, R) -> Result<Response<T>, Status>,
) -> Result<T, Status> {
    loop {
        if let Some((process, channel)) = world.leader.connect()
            && let Some(outcome) =
                process.dead.run_until_cancelled(send(channel, request.clone())).await
        {
            match outcome {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => {
                    world.log(format_args!("{request:?}: {}", status.message()));
                    if status.code() != Code::Unavailable {
                        return Err(status);
                    }
                }
            }
        }
        sleep(POLL).await;
    }
}

/// Calls a method of a service with a request that has the given fields.
macro_rules! api {
    ($world:expr, $client:ident.$method:ident, $request:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        #[allow(clippy::needless_update)]
        let request = v1::$request { $($field $(: $value)?,)* ..Default::default() };
        call($world, request, async |channel, it| $client::new(channel).$method(it).await).await
    }};
}

fn drive_name(node: usize) -> String {
    format!("n{node}/simulated")
}

async fn list_drives(world: &World) -> Vec<v1::Drive> {
    api!(world, DriveServiceClient.list_drives, ListDrivesRequest {}).unwrap().drives
}

async fn until_drives_are_listed(world: &World) {
    while list_drives(world).await.len() < world.nodes() {
        sleep(POLL).await;
    }
}

/// Creates volume 0, with its first replica on node 0.
pub async fn create_with_replicas(world: &World, replicas: usize, min_replicas: usize) {
    until_drives_are_listed(world).await;
    *world.leader.replicas.lock() = (replicas, min_replicas);
    let created = api! {
        world, VolumeServiceClient.create_volume, CreateVolumeRequest {
            name: "v0".into(),
            size_bytes: world.pages * PAGE,
            drives: vec![drive_name(0)],
            replica_count: replicas as u32,
            min_replicas: min_replicas as u32,
        }
    };
    world.volume_ids.lock()[0] = created.unwrap().volume.unwrap().id.parse().unwrap();
}

/// Moves one of volume 0's replicas, drains a drive, or changes the number of replicas.
pub async fn operate_on_replicas(world: &World, kind: usize, node: usize) {
    let (name, (wanted, least)) = ("v0".to_owned(), *world.leader.replicas.lock());
    let count = match kind {
        0..3 => {
            let drives = vec![drive_name(node)];
            world.failures().lock().has_move = true;
            let _ =
                api!(world, VolumeServiceClient.move_volume, MoveVolumeRequest { name, drives });
            return until_idle(world, Duration::from_secs(20)).await;
        }
        3 => {
            let name = drive_name(node);
            world.failures().lock().has_move = true;
            let _ = api!(world, DriveServiceClient.drain_drive, DrainDriveRequest { name });
            sleep(Duration::from_secs(1)).await;
            return until_idle(world, Duration::from_secs(20)).await;
        }
        4 | 5 if wanted + 1 < world.nodes() => wanted + 1,
        4..7 if wanted > least && !world.failures().lock().has_destroyed => {
            world.note_weakening();
            wanted - 1
        }
        _ => return,
    };
    let replica_count = Some(count as u32);
    if api!(world, VolumeServiceClient.update_volume, UpdateVolumeRequest { name, replica_count })
        .is_ok()
    {
        world.leader.replicas.lock().0 = count;
    }
}

/// What an operator does before a node returns without its drive or its data directory.
pub async fn prepare_return(world: &World, node: usize, lost_drive: bool, lost_store: bool) {
    let name = drive_name(node);
    while lost_drive
        && api!(
            world,
            RecoveryServiceClient.retire_drive,
            RetireDriveRequest { name: name.clone(), confirm: true }
        )
        .is_err()
    {
        sleep(10 * POLL).await;
    }
    let name = format!("n{node}");
    while lost_store
        && !api!(
            world,
            RecoveryServiceClient.recover_node,
            RecoverNodeRequest { name: name.clone() }
        )
        .is_ok_and(|it| it.rebuild.is_none())
    {
        sleep(10 * POLL).await;
    }
}

/// Trusts the failing drives again whose agents have restarted.
pub async fn mend(world: &World) {
    for drive in list_drives(world).await.into_iter().filter(|it| !it.failing.is_empty()) {
        let _ =
            api!(world, RecoveryServiceClient.clear_drive, ClearDriveRequest { name: drive.name });
    }
}

/// Creates volume `n` on node `n`.
pub async fn create_volumes(world: &World) {
    until_drives_are_listed(world).await;
    for volume in 0..VOLUMES {
        let (name, drives) = (format!("v{volume}"), vec![drive_name(volume)]);
        let size_bytes = world.pages * PAGE;
        let created = api! {
            world, VolumeServiceClient.create_volume, CreateVolumeRequest { name, size_bytes, drives }
        };
        world.volume_ids.lock()[volume] = created.unwrap().volume.unwrap().id.parse().unwrap();
    }
}

/// Asks for the nearest thing to a round's job that the API offers, and waits for it to end.
pub async fn operate(world: &World, round: &Round, outcome: &mut Outcome) {
    let moves = match &round.job {
        Job::MoveHome { volume, home } => vec![(*volume, home.clone())],
        Job::Swap => {
            let owner_of = |volume| owner(world, volume).unwrap_or(volume);
            vec![(0, vec![owner_of(1)]), (1, vec![owner_of(0)])]
        }
        Job::MovePages { to, .. } => {
            let name = drive_name((to + 1) % NODES);
            let _ = api!(world, DriveServiceClient.drain_drive, DrainDriveRequest { name });
            // The leader makes a drain's jobs after it has answered.
            sleep(Duration::from_secs(1)).await;
            Vec::new()
        }
    };
    let mut started = Vec::new();
    for (volume, home) in moves {
        let (name, drives) = (format!("v{volume}"), home.iter().copied().map(drive_name).collect());
        let moved =
            api!(world, VolumeServiceClient.move_volume, MoveVolumeRequest { name, drives });
        started.extend(moved.ok().and_then(|it| Some((it.job?.id, volume, home[0]))));
    }
    // A job that waits for a failing drive waits for the operator.
    until_idle(world, round.cancel_after.unwrap_or(Duration::from_secs(40))).await;
    for (id, volume, node) in started {
        let job = api!(world, JobServiceClient.get_job, GetJobRequest { id }).unwrap().job.unwrap();
        world.log(format_args!("job {id} is {:?}: {}", job.state(), job.detail));
        outcome.moved_pages += job.progress.unwrap_or_default().moved_pages;
        if job.state() == JobState::Done {
            outcome.finished_jobs += 1;
            if owner(world, volume).is_some_and(|owner| owner != node) {
                world.violated(format!("job {id} is done, and v{volume} is not with n{node}"));
            }
        }
    }
}

/// Waits until no job is left. After `limit` it cancels them. It ends every drain.
async fn until_idle(world: &World, limit: Duration) {
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline && !active_jobs(world).await.is_empty() {
        sleep(POLL.min(limit)).await;
    }
    for name in (0..world.nodes()).map(drive_name) {
        let undrained = api!(world, DriveServiceClient.undrain_drive, UndrainDriveRequest { name });
        assert!(
            undrained.is_ok() || world.failures.is_some(),
            "only a retired drive stays drained"
        );
    }
    while let Some(job) = active_jobs(world).await.pop() {
        let _ = api!(world, JobServiceClient.cancel_job, CancelJobRequest { id: job.id });
        sleep(POLL).await;
    }
}

async fn active_jobs(world: &World) -> Vec<v1::Job> {
    let states = vec![JobState::Queued.into(), JobState::Running.into()];
    let jobs = api!(world, JobServiceClient.list_jobs, ListJobsRequest { states }).unwrap().jobs;
    jobs.into_iter().filter(|job| job.kind() != v1::JobKind::Rebuild).collect()
}

/// Changes whom a volume serves. Returns whether the leader has promised that the change holds.
pub async fn attach(world: &World, volume: usize, admitted: &Admitted) -> bool {
    let (name, share) = (format!("v{volume}"), *admitted == Admitted::Everyone);
    let detached = api! {
        world, VolumeServiceClient.detach_volume, DetachVolumeRequest { name: name.clone(), share }
    };
    detached.unwrap();
    let Admitted::Only(node) = admitted else { return false };
    let node = node.to_string();
    api!(world, VolumeServiceClient.attach_volume, AttachVolumeRequest { name, node }).unwrap();
    true
}

/// Trusts every failing drive again. Their agents have restarted.
pub async fn clear_drives(world: &World) {
    for name in (0..NODES).map(drive_name) {
        let clear = async || {
            api!(world, RecoveryServiceClient.clear_drive, ClearDriveRequest { name: name.clone() })
        };
        while clear().await.is_err() {
            sleep(POLL).await;
        }
    }
}

/// The leader must know each volume's owner, and its check must find nothing.
pub async fn compare_with_agents(world: &World) {
    let volumes = api!(world, VolumeServiceClient.list_volumes, ListVolumesRequest {}).unwrap();
    let listed = Vec::from_iter(volumes.volumes.iter().map(|it| (it.owner.clone(), it.state())));
    let owners = (0..VOLUMES).filter_map(|volume| owner(world, volume));
    let actual = Vec::from_iter(owners.map(|node| (format!("n{node}"), v1::VolumeState::Online)));
    if listed != actual {
        world.violated(format!("the leader lists {listed:?}, and the agents have {actual:?}"));
    }
    check(world).await;
}

pub async fn check(world: &World) {
    let findings = api!(world, RecoveryServiceClient.check, CheckRequest {}).unwrap().findings;
    if !findings.is_empty() {
        world.violated(format!("the leader's check finds {findings:?}"));
    }
}
