//! A machine that runs an agent, and starts it again whenever it has died.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ballast_model::ids::{ClusterId, DriveId};
use ballast_model::units::MIB;
use ballast_proto::node as wire;
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::SmallRng;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::hardware::{Disk, StoreFile, journal};
use super::medium::Medium;
use super::network::Wire;
use super::replicated::follow_stand_in;
use super::world::{CONTROLLER, NODES, PAGE, VOLUMES, World, drive_id, page_size};
use crate::cluster_map::{ClusterMap, Update};
use crate::control::{self, Controller, Dialer, LeaderLink, Parts};
use crate::drive::simulated::{self, Clock};
use crate::drive::{DriveDirs, Stamp};
use crate::error::AgentError;
use crate::frontend::Service;
use crate::inventory::AddedDrives;
use crate::memory_cache::Cache;
use crate::node::NodeConfig;
use crate::replication::LeaseClock;
use crate::slot::check_store;
use crate::store::{Identity, Store};

pub struct Machine {
    pub drive: Mutex<Medium>,
    /// The database, with the journal, and the page log.
    pub store: [Mutex<Medium>; 2],
    pub block_bytes: usize,
    /// Cancelled to kill the process that runs or is starting.
    dead: Mutex<CancellationToken>,
    running: Mutex<Option<Arc<Running>>>,
    power_lost: AtomicBool,
    fails_in_commit: AtomicBool,
    pub wear: Mutex<Wear>,
}

/// What mishaps have done to a machine.
pub struct Wear {
    pub drive_id: DriveId,
    /// No agent has started the drive yet.
    pub is_drive_new: bool,
    /// No agent has opened the store since the data directory was lost.
    pub is_store_new: bool,
    /// Every command fails.
    pub is_drive_broken: bool,
    /// No command ends before this.
    pub hangs_until: Instant,
    /// The next write takes this much longer.
    pub next_write_lags: Duration,
    pub fails_next_write: bool,
    pub is_down_until: Instant,
    /// The agent starts again only once the real leader has been told what is lost.
    pub awaits_operator: bool,
}

/// One run of an agent.
pub struct Process {
    pub world: Arc<World>,
    pub node: usize,
    pub dead: CancellationToken,
}

/// An agent that serves.
pub struct Running {
    pub process: Arc<Process>,
    pub parts: Arc<Parts>,
    pub service: Arc<Service>,
    /// Each request of a client holds it for reading, so that a planned stop can wait for them.
    pub requests: tokio::sync::RwLock<()>,
}

impl Process {
    pub fn of_controller(world: &Arc<World>) -> Arc<Self> {
        Arc::new(Self { world: Arc::clone(world), node: CONTROLLER, dead: Default::default() })
    }

    pub fn is_alive(&self) -> bool {
        !self.dead.is_cancelled()
    }

    pub fn machine(&self) -> &Machine {
        &self.world.machines[self.node]
    }
}

impl Machine {
    /// The drive has room for every page and little more, so slots are soon reused, and it
    /// starts out full of bytes that no volume may show.
    pub fn new(node: usize, pages: u64, random: &mut SmallRng) -> Self {
        let size_bytes = 2 * MIB + (VOLUMES as u64 * pages + 1 + node as u64 % 2) * PAGE;
        let wear = Wear {
            drive_id: drive_id(node),
            is_drive_new: false,
            is_store_new: false,
            is_drive_broken: false,
            hangs_until: Instant::now(),
            next_write_lags: Duration::ZERO,
            fails_next_write: false,
            is_down_until: Instant::now(),
            awaits_operator: false,
        };
        Self {
            drive: Mutex::new(new_drive(size_bytes)),
            wear: Mutex::new(wear),
            store: Default::default(),
            block_bytes: if random.random() { 512 } else { 4096 },
            dead: Mutex::default(),
            running: Mutex::default(),
            power_lost: AtomicBool::new(false),
            fails_in_commit: AtomicBool::new(false),
        }
    }

    pub fn running(&self) -> Option<Arc<Running>> {
        self.running.lock().clone().filter(|running| running.process.is_alive())
    }

    pub fn drive_id(&self) -> DriveId {
        self.wear.lock().drive_id
    }

    pub fn hangs_until(&self) -> Instant {
        self.wear.lock().hangs_until
    }

    pub fn is_drive_broken(&self) -> bool {
        self.wear.lock().is_drive_broken
    }

    /// Kills the agent, and gives the next one a blank drive.
    pub fn replace_drive(&self) {
        self.kill();
        let (mut drive, mut wear) = (self.drive.lock(), self.wear.lock());
        *drive = new_drive(drive.bytes.len() as u64);
        wear.drive_id = DriveId::from_u128(wear.drive_id.as_u128() + 10);
        (wear.is_drive_new, wear.is_drive_broken, wear.hangs_until) = (true, false, Instant::now());
    }

    /// Kills the agent, and deletes its data directory.
    pub fn lose_store(&self) {
        self.kill();
        self.store.iter().for_each(|file| *file.lock() = Medium::default());
        self.wear.lock().is_store_new = true;
    }

    pub fn kill(&self) {
        self.dead.lock().cancel();
    }

    pub fn cut_power(&self) {
        self.power_lost.store(true, Ordering::Relaxed);
        self.kill();
    }

    /// Returns the setting before.
    pub fn fail_in_next_commit(&self, fail: bool) -> bool {
        self.fails_in_commit.swap(fail, Ordering::Relaxed)
    }

    pub fn scrap(&self) {
        self.kill();
        let running = self.running.lock().take();
        drop(running);
    }
}

fn new_drive(size_bytes: u64) -> Medium {
    Medium::blank(size_bytes as usize, simulated::slots_offset(size_bytes, page_size()) as usize)
}

pub async fn keep_running(world: Arc<World>, node: usize) {
    let (machine, mut boots) = (&world.machines[node], 0);
    loop {
        if machine.power_lost.swap(false, Ordering::Relaxed) {
            boots += 1;
            machine.drive.lock().lose_power(&mut world.random.lock());
            machine.store.iter().for_each(|it| it.lock().lose_power(&mut world.random.lock()));
        }
        let dead = CancellationToken::new();
        *machine.dead.lock() = dead.clone();
        let process = Arc::new(Process { world: Arc::clone(&world), node, dead: dead.clone() });
        if let Some(Some(running)) = dead.run_until_cancelled(start(process, boots)).await {
            world.log(format_args!("n{node} serves"));
            let stopping = running.parts.tasks.stopping.clone();
            let before = machine.running.lock().replace(Arc::new(running));
            drop(before);
            world.stirs.notify_waiters();
            dead.cancelled().await;
            stopping.cancel();
        }
        dead.cancel();
        sleep(world.any_while()).await;
        while let end = { machine.wear.lock().is_down_until }
            && Instant::now() < end
        {
            sleep_until(end).await;
        }
        while machine.wear.lock().awaits_operator {
            sleep(Duration::from_millis(500)).await;
        }
    }
}

/// What `Agent::run` does, on simulated hardware. `None` if that fails.
async fn start(process: Arc<Process>, boot: u32) -> Option<Running> {
    let (world, node) = (&process.world, process.node);
    let committing = Arc::clone(&process);
    let pause = move || {
        let process = Arc::clone(&committing);
        async move {
            sleep(process.world.latency()).await;
            process.world.step();
            if !process.is_alive() {
                std::future::pending().await
            }
        }
    };
    let store = Store::simulated(StoreFile::both(&process), journal(&process), pause);
    let contents = store.as_ref().and_then(|store| {
        let contents = store.contents().ok()?;
        Some((
            contents.identity().ok()?,
            contents.owned_volumes().ok()?,
            contents.drive_marks().ok()?,
            contents.cluster_map().ok()?,
            contents.highest_epoch().ok()?,
        ))
    });
    let (Some(store), Some((last, owned_volumes, marks, stored_map, epoch))) = (store, contents)
    else {
        // A power loss while the file is created leaves it damaged, and an operator moves it aside.
        if process.machine().wear.lock().is_store_new {
            process.machine().lose_store();
        } else if process.is_alive() {
            world.violated(format!("the store of n{node} does not open"));
        }
        return None;
    };
    process.machine().wear.lock().is_store_new = false;
    let id = process.machine().drive_id();
    let has_served = !owned_volumes.is_empty() && !process.machine().wear.lock().is_drive_new;
    let mut identity =
        Identity::for_run(last, &format!("n{node}").parse().unwrap(), boot.to_string());
    let (cluster_map, stamp) =
        (stored_map.or_else(|| fixed_cluster_map(world)), inspect_drive(&process, has_served));
    let history = store.history();
    if let Some(map) = &cluster_map
        && let Err(error) = check_store(&identity, &history, map, stamp.as_ref(), "d".as_ref())
    {
        world.violated(format!("a crash made n{node} look like a copy: {error}"));
    }
    store.begin_run(identity.clone()).await;

    let network = Box::new(Wire(Arc::clone(&process)));
    let (store, cache) = (Arc::new(store), Cache::new(world.cache.0, world.cache.1));
    let hello = wire::Hello {
        peer_address: node.to_string(),
        ..control::hello(&identity, cluster_map.as_ref(), epoch)
    };
    let controllers: Vec<Arc<dyn Controller>> = vec![Arc::new(Wire(Arc::clone(&process)))];
    let mut dialer = Dialer::new(controllers, hello, Arc::clone(&store));
    let admitted = match cluster_map {
        Some(map) if !world.is_led => Ok((map, None)),
        Some(map) => control::rejoin(&mut dialer, map).await,
        None if !world.is_led => Ok((world.stand_in().first_map(world, node).await, None)),
        None => (control::join(&mut dialer, &store, &mut identity).await)
            .map(|(map, link)| (map, Some(link))),
    };
    let refused = |why: &AgentError| world.violated(format!("the leader refuses n{node}: {why}"));
    let (cluster_map, link) = admitted.inspect_err(refused).ok()?;
    let config = NodeConfig {
        configured_drives: 1,
        // Stalls then outlast the deadlines of local requests too.
        local_grace: Duration::ZERO,
        unreachable_timeout: world.unreachable_timeout,
        cache,
        tracks_heat: true,
        tls: None,
        // Its drives are slow, and half of the agents move several pages at once all the same.
        fast_copy_rate: if world.chance(0.5) { 0.0 } else { f64::INFINITY },
        arbiters: vec![Arc::new(Wire(Arc::clone(&process)))],
        lease_clock: LeaseClock::Virtual(Instant::now()),
    };
    let (parts, service) = Parts::build(identity, cluster_map, marks, store, network, config);
    let starting = parts.tasks.stopping.clone().drop_guard();
    if !world.is_led && world.stand_in.is_none() {
        // As if a leader had admitted the agent, and had then gone.
        parts.cluster.leader.set_connected(true);
        parts.cluster.leader.set_connected(false);
    }
    if let Err(objection) = parts.drives.judge(id, stamp.as_ref()) {
        world.violated(format!("after a crash, n{node} withholds its drive: {objection}"));
    }
    let (clock, size_bytes) = (Clock::start(), process.machine().drive.lock().bytes.len() as u64);
    let disk = Box::new(Disk::new(Arc::clone(&process), clock));
    let drive = simulated::start(id, size_bytes, page_size(), clock, disk).await?;
    let losses = parts.store.contents().ok()?.drive_losses(id).ok()?;
    parts.drives.put_into_service(drive, stamp, losses).await;
    process.machine().wear.lock().is_drive_new = false;
    parts.start(owned_volumes).await;
    if world.stand_in.is_some() {
        parts.replication.start();
        parts.gateway.start(false);
        parts.tasks.spawn(follow_stand_in(Arc::clone(&process), Arc::clone(&parts)));
    }
    if world.is_led {
        parts.replication.start();
        parts.gateway.start(link.is_some());
        let following = follow_leader(Arc::clone(&process), Arc::clone(&parts), dialer, link);
        let following = parts.tasks.freezer.hold(following);
        tokio::spawn(process.dead.clone().run_until_cancelled_owned(following));
    }
    starting.disarm();
    Some(Running { service, parts, process, requests: Default::default() })
}

/// No crash or partition may make the leader take the agent for a copy.
async fn follow_leader(
    process: Arc<Process>,
    parts: Arc<Parts>,
    dialer: Dialer,
    link: Option<LeaderLink>,
) {
    let Parts { drives, cluster, store, tasks, .. } = &*parts;
    let (drives, cluster, store) = (drives.clone(), cluster.clone(), store.clone());
    let dirs = DriveDirs::new(Vec::new());
    let added =
        AddedDrives::start(drives, cluster, store, tasks.clone(), dirs, Default::default(), vec![]);
    let why = control::follow_leader(&parts, Arc::new(added.await.unwrap()), dialer, link).await;
    process.world.violated(format!("the leader dismisses n{}: {why}", process.node));
}

/// The drive's stamp. A crash must leave a superblock, and no stamp that a release would overlook.
fn inspect_drive(process: &Process, has_served: bool) -> Option<Stamp> {
    let (node, bytes) = (process.node, &process.machine().drive.lock().bytes);
    let stamp = simulated::stamp(bytes, process.machine().drive_id());
    if has_served && !simulated::has_superblock(bytes) {
        process.world.violated(format!("the drive of n{node} has lost both superblocks"));
    }
    if stamp.is_some() && simulated::formats(bytes).contains(&1) {
        process.world.violated(format!("the drive of n{node} has a stamp in format 1"));
    }
    stamp
}

pub fn settings(revision: u64) -> wire::ClusterSettings {
    wire::ClusterSettings {
        cluster_id: ClusterId::from_u128(1).to_string(),
        page_bytes: PAGE,
        drive_copy_bytes_per_second: 1 << 30,
        link_copy_bytes_per_second: 1 << 30,
        host_latency_limit_seconds: 0.05,
        profile_period_seconds: 86_400,
        profile_interval_seconds: 3_600,
        revision,
        ..Default::default()
    }
}

/// Without a leader, the cluster map stays as it was at first: volume `n` on node `n`.
fn fixed_cluster_map(world: &World) -> Option<ClusterMap> {
    if world.is_led || world.stand_in.is_some() {
        return None;
    }
    let mut update = wire::ClusterMapUpdate { settings: Some(settings(1)), ..Default::default() };
    for node in 0..NODES {
        let name = format!("n{node}");
        update.nodes.push(wire::NodeEntry {
            name: name.clone(),
            peer_address: node.to_string(),
            ..Default::default()
        });
        let id = drive_id(node).to_string();
        update.drives.push(wire::DriveEntry {
            id,
            node: name,
            name: "d".into(),
            ..Default::default()
        });
    }
    for volume in 0..VOLUMES {
        update.volumes.push(wire::VolumeEntry {
            id: world.volume_id(volume).to_string(),
            name: format!("v{volume}"),
            size_bytes: world.pages * PAGE,
            phase: wire::VolumePhase::Active.into(),
            owner: format!("n{volume}"),
            owner_epoch: 1,
            ..Default::default()
        });
    }
    Some(ClusterMap::new(Update::try_from(&update).unwrap()).unwrap())
}
