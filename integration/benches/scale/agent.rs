//! A simulated agent. It keeps the real one's protocol, timeouts and times of reporting, on a
//! connection of its own, and carries out its tasks in the world instead of on drives.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::error::Error;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ballast_proto::node::task::Work;
use ballast_proto::node::{self as wire, TaskState, VolumePhase};
use prost::Message;
use prost::bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::client::Grpc;
use tonic::transport::Endpoint;
use tonic::{Request, Streaming};
use tonic_prost::ProstCodec;

use crate::report::Reporter;
use crate::seed::{CLUSTER, NBD_ADDRESS, PEER_ADDRESS};
use crate::world::{Volume, World, position};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const MIN_REPORT_GAP: Duration = Duration::from_millis(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);
const REDIAL_PAUSE: Duration = Duration::from_millis(200);
const QUEUED_REPORTS: usize = 4;
/// 1 GiB a second, at which one round's moves end before the next round.
const COPIED_PAGES_PER_SECOND: f64 = 256.0;

/// What the agents share.
pub struct Fleet {
    world: Mutex<World>,
    pub reports: AtomicU64,
    pub touched_pages: AtomicU64,
    /// Streams that ended after their agent had been sent the cluster map.
    pub lost_streams: AtomicU64,
}

/// An `AttachRequest` whose report is encoded already.
#[derive(Message)]
struct Up {
    #[prost(message, optional, tag = "1")]
    hello: Option<wire::Hello>,
    #[prost(bytes = "vec", optional, tag = "2")]
    report: Option<Vec<u8>>,
}

/// An `AttachResponse` with its cluster map update left encoded.
#[derive(Message)]
struct Command {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    cluster_map: Vec<Bytes>,
    #[prost(message, optional, tag = "3")]
    assignments: Option<wire::Assignments>,
}

/// A `ClusterMapUpdate` without its entries. Decoding the whole cluster map for every agent would
/// take the controller's processors.
#[derive(Message)]
struct Heading {
    #[prost(uint64, tag = "1")]
    sequence: u64,
    #[prost(bool, tag = "3")]
    continued: bool,
}

impl Command {
    fn update<M: Message + Default>(&self) -> Result<Option<M>, prost::DecodeError> {
        let mut update = M::default();
        self.cluster_map.iter().try_for_each(|part| update.merge(&part[..]))?;
        Ok((!self.cluster_map.is_empty()).then_some(update))
    }
}

impl Fleet {
    /// Starts an agent for each node on the current runtime.
    pub fn start(world: World, url: &str) -> Arc<Self> {
        let nodes = world.nodes.len();
        let [reports, touched_pages, lost_streams] = [0; 3].map(AtomicU64::new);
        let fleet = Arc::new(Self { world: world.into(), reports, touched_pages, lost_streams });
        let endpoint = Endpoint::from_shared(url.to_owned()).expect("the controller's URL");
        for node in 0..nodes {
            let (fleet, reporter) = (Arc::clone(&fleet), Reporter::new(node));
            let agent = Agent { fleet, node, reporter, tasks: BTreeMap::new(), epoch: 0 };
            tokio::spawn(agent.run(endpoint.clone()));
        }
        fleet
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().expect("no agent has panicked")
    }
}

struct Agent {
    fleet: Arc<Fleet>,
    node: usize,
    reporter: Reporter,
    /// By job and volume.
    tasks: BTreeMap<(u64, String), Task>,
    epoch: u64,
}

struct Task {
    /// `None` once it is done.
    work: Option<Work>,
    pages: u64,
    began: Instant,
    ends: Instant,
}

type Failure = Box<dyn Error + Send + Sync>;

impl Agent {
    async fn run(mut self, endpoint: Endpoint) {
        loop {
            if let Ok((up, commands, sequence)) = self.attach(&endpoint).await {
                let Err(cause) = self.converse(up, commands, sequence).await;
                if self.fleet.lost_streams.fetch_add(1, Ordering::Relaxed) == 0 {
                    eprintln!("an agent lost its stream: {cause}");
                }
            }
            sleep(REDIAL_PAUSE).await;
        }
    }

    /// Opens a stream and takes the whole cluster map.
    async fn attach(
        &mut self,
        endpoint: &Endpoint,
    ) -> Result<(mpsc::Sender<Up>, Streaming<Command>, u64), Failure> {
        let (up, requests) = mpsc::channel(QUEUED_REPORTS);
        up.try_send(Up { hello: Some(self.hello()), report: None })?;
        let open = async {
            let mut grpc = Grpc::new(endpoint.connect().await?);
            grpc.ready().await?;
            let path = "/ballast.node.v1.NodeService/Attach".parse()?;
            let request = Request::new(ReceiverStream::new(requests));
            let codec = ProstCodec::<Up, Command>::default();
            Ok::<_, Failure>(grpc.streaming(request, path, codec).await?.into_inner())
        };
        let mut commands = timeout(SILENCE_TIMEOUT, open).await??;
        loop {
            let command = timeout(SILENCE_TIMEOUT, commands.message()).await??.ok_or("it ended")?;
            self.epoch = command.epoch;
            if let Some(Heading { sequence, continued: false }) = command.update()? {
                return Ok((up, commands, sequence));
            }
        }
    }

    fn hello(&self) -> wire::Hello {
        let node = &self.fleet.world().nodes[self.node];
        wire::Hello {
            node: node.name.clone(),
            agent_id: node.agent.clone(),
            cluster_id: CLUSTER.to_owned(),
            highest_epoch: self.epoch,
            peer_address: PEER_ADDRESS.to_owned(),
            nbd_address: NBD_ADDRESS.to_owned(),
            cluster_map_revision: 1,
            ..Default::default()
        }
    }

    async fn converse(
        &mut self,
        up: mpsc::Sender<Up>,
        mut commands: Streaming<Command>,
        mut sequence: u64,
    ) -> Result<Infallible, Failure> {
        let report_now = Arc::clone(&self.fleet.world().nodes[self.node].report_now);
        self.reporter.start_over();
        let (mut due, mut reported, mut heard) = (Instant::now(), Instant::now(), Instant::now());
        loop {
            let running = self.tasks.values().filter(|task| task.work.is_some());
            let wake = running.map(|task| task.ends).fold(due, Instant::min);
            tokio::select! {
                biased;
                command = commands.message() => {
                    heard = Instant::now();
                    if self.obey(command?.ok_or("it ended")?, &mut sequence)? {
                        report_now.notify_one();
                    }
                }
                () = report_now.notified() => due = due.min(reported + MIN_REPORT_GAP),
                () = sleep_until(heard + SILENCE_TIMEOUT) => Err("the controller is silent")?,
                () = sleep_until(wake) => {
                    reported = Instant::now();
                    due = reported + REPORT_INTERVAL;
                    let report = Some(self.report(sequence));
                    up.send_timeout(Up { hello: None, report }, SILENCE_TIMEOUT).await?;
                }
            }
        }
    }

    /// Returns whether the command calls for a report at once.
    fn obey(&mut self, command: Command, sequence: &mut u64) -> Result<bool, Failure> {
        let mut world = self.fleet.world();
        if let Some(update) = command.update::<wire::ClusterMapUpdate>()? {
            *sequence = update.sequence;
            for entry in update.volumes {
                if entry.phase() == VolumePhase::Creating
                    && entry.owner == world.nodes[self.node].name
                {
                    let (id, home) = (entry.id, position(&entry.home_drive_ids[0]));
                    world.adopt(Volume {
                        id,
                        home,
                        owner_epoch: 1,
                        home_revision: 1,
                        ..Volume::default()
                    });
                }
            }
            return Ok(!update.unhurried);
        }
        let Some(assignments) = command.assignments else { return Ok(false) };
        let mut before = std::mem::take(&mut self.tasks);
        for wire::Task { job_id, volume_id, work, .. } in assignments.tasks {
            let volume = &world.volumes[position(&volume_id)];
            let pages = match &work {
                Some(Work::MovePages(work)) => work.pages.len() as u64,
                Some(Work::MoveHome(work)) if position(&work.home_drive_ids[0]) == volume.home => 0,
                _ => volume.allocated_pages.into(),
            };
            let (key, began) = ((job_id, volume_id), Instant::now());
            let ends = began + Duration::from_secs_f64(pages as f64 / COPIED_PAGES_PER_SECOND);
            let task = before.remove(&key).unwrap_or(Task { work, pages, began, ends });
            self.tasks.insert(key, task);
        }
        Ok(true)
    }

    /// Ends the tasks whose time has come, and reports.
    fn report(&mut self, cluster_map_sequence: u64) -> Vec<u8> {
        let (mut world, now, mut tasks) = (self.fleet.world(), Instant::now(), Vec::new());
        for ((job_id, volume_id), task) in &mut self.tasks {
            let volume = position(volume_id);
            match task.work.take_if(|_| task.ends <= now) {
                Some(Work::MovePages(work)) => {
                    for wire::PageTarget { page, drive_id } in work.pages {
                        let to = (!drive_id.is_empty()).then(|| position(&drive_id));
                        world.move_page(volume, page, to);
                    }
                }
                Some(Work::MoveHome(work)) => {
                    world.move_home(volume, position(&work.home_drive_ids[0]));
                }
                Some(Work::Vacate(_)) => panic!("no drive is being drained"),
                None => {}
            }
            let copied = (now - task.began).as_secs_f64() * COPIED_PAGES_PER_SECOND;
            let (state, moved_pages) = match task.work {
                Some(_) => (TaskState::Running, task.pages.min(copied as u64)),
                None => (TaskState::Done, task.pages),
            };
            tasks.push(wire::TaskReport {
                job_id: *job_id,
                volume_id: volume_id.clone(),
                state: state.into(),
                moved_pages,
                remaining_pages: task.pages - moved_pages,
                ..Default::default()
            });
        }
        let mut report = self.reporter.report(&mut world);
        report.add(&wire::Report { cluster_map_sequence, tasks, ..Default::default() });
        self.fleet.reports.fetch_add(1, Ordering::Relaxed);
        self.fleet.touched_pages.fetch_add(report.touched_pages as u64, Ordering::Relaxed);
        report.bytes
    }
}
