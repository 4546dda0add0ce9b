//! Starts a cluster whose volume has replicas, waits for its health, and inspects it at the end.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::cache::CachePolicy;
use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::units::CHUNK_BYTES;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::super::client::Client;
use super::super::leader;
use super::super::machine::{Running, keep_running};
use super::super::oracle::Oracle;
use super::super::scenario::{self, Outcome};
use super::super::world::{ErrorRates, Fault, PAGE, World};
use super::{Failures, StandIn};
use crate::drive::Class;
use crate::volume::Volume;

const POLL: Duration = Duration::from_millis(250);

/// A replica that has stalled again and again stays out for up to ten minutes.
const TIME_TO_HEAL: Duration = Duration::from_secs(700);

/// Three rounds of settling, or of the search for strays, and some slack.
const TIME_TO_SETTLE: Duration = Duration::from_secs(45);

#[derive(Debug, Clone, Copy)]
pub struct Cluster {
    pub seed: u64,
    pub nodes: usize,
    /// Of volume 0. They start on the first nodes, and the primary on node 0.
    pub replicas: usize,
    pub min_replicas: usize,
    pub pages: u64,
    pub cache: (u64, CachePolicy),
    pub unreachable_timeout: Duration,
    pub has_late_maps: bool,
    pub is_led: bool,
}

impl Cluster {
    /// With a node to spare, and an agent's default timeout.
    pub fn of(replicas: usize, seed: u64) -> Self {
        Self {
            seed,
            nodes: (replicas + 1).max(3),
            replicas,
            min_replicas: 1,
            pages: 1,
            cache: Default::default(),
            unreachable_timeout: Duration::from_secs(30),
            has_late_maps: false,
            is_led: false,
        }
    }

    /// Plays a history from a healthy, empty volume on, and inspects what it leaves.
    pub fn run(self, history: impl AsyncFnOnce(&Arc<World>)) -> Outcome {
        let world = || {
            let world = World {
                stand_in: (!self.is_led).then(|| StandIn::new(self.nodes, self.has_late_maps)),
                failures: Some(Mutex::new(Failures::new(self.min_replicas))),
                oracle: Mutex::new(Oracle::for_replicas()),
                unreachable_timeout: self.unreachable_timeout,
                ..World::of(self.nodes, self.seed, self.pages, self.cache, self.is_led)
            };
            world.begin()
        };
        scenario::run(world, async |world, outcome| {
            let _log = super::logging::follow_agents(world);
            let play = async {
                self.start(world).await;
                history(world).await;
                inspect(world).await;
            };
            // What follows the first violation would only hide it.
            let violation = async {
                while world.tally.lock().violation.is_none() {
                    sleep(Duration::from_secs(5)).await;
                }
            };
            tokio::select! {
                biased;
                () = play => {}
                () = violation => {}
            }
            outcome.faults = world.tally.lock().faults;
            outcome.longest_pause = world.failures().lock().longest_pause;
        })
    }

    async fn start(self, world: &Arc<World>) {
        (0..self.nodes).for_each(|node| drop(tokio::spawn(keep_running(Arc::clone(world), node))));
        if self.is_led {
            tokio::spawn(leader::keep_leading(Arc::clone(world)));
            leader::create_with_replicas(world, self.replicas, self.min_replicas).await;
        } else {
            world.stand_in().create(world, 0, self.replicas, self.min_replicas);
            tokio::spawn(StandIn::keep_tending(Arc::clone(world)));
        }
        heal(world, &mut []).await;
    }
}

/// These concern volume 0.
impl World {
    pub fn failures(&self) -> &Mutex<Failures> {
        self.failures.as_ref().unwrap()
    }

    /// The latest that the stand-in or any agent knows.
    pub fn membership(&self) -> Membership {
        let (first, id) = (self.volume_id(0), VolumeId::created_with(self.volume_id(0)));
        let latest = match &self.stand_in {
            Some(stand_in) => stand_in.look(0, |record| record.membership.clone()),
            None => (self.agents().filter_map(|it| it.parts.replication.membership_of(id)))
                .max_by_key(|membership| membership.version),
        };
        latest.unwrap_or_else(|| Membership::of(first))
    }

    pub fn find(&self, replica: ReplicaId) -> Option<(Arc<Running>, Arc<Volume>)> {
        self.agents()
            .find_map(|agent| Some((Arc::clone(&agent), agent.parts.volumes.owned(replica)?)))
    }

    /// The replicas whose owners run.
    pub fn replicas(&self) -> Vec<(Arc<Running>, Arc<Volume>)> {
        self.membership().replicas.keys().filter_map(|&id| self.find(id)).collect()
    }

    /// The volume's membership if it is healthy, or else why it is not.
    pub fn health(&self) -> Result<Membership, String> {
        let (membership, replicas) = (self.membership(), self.replicas());
        let wanted = match &self.stand_in {
            Some(stand_in) => stand_in.look(0, |record| record.wanted),
            None => self.leader.wanted_replicas(),
        };
        let is_behind = |agent: Arc<Running>| {
            let revision = agent.parts.cluster.map.read().settings.revision;
            !agent.parts.cluster.leader.is_connected()
                || self.stand_in.as_ref().is_some_and(|it| it.revision() != revision)
        };
        if !self.failures().lock().are_over() || self.agents().count() < self.nodes() {
            return Err("a fault lasts".into());
        } else if self.agents().any(is_behind) {
            return Err("an agent lacks the latest cluster map".into());
        } else if [membership.in_sync().count(), membership.replicas.len(), replicas.len()]
            != [wanted; 3]
        {
            return Err(format!(
                "{} of {wanted} replicas are served, in {membership:?}",
                replicas.len()
            ));
        }
        for (agent, replica) in replicas {
            let report = agent.parts.replication.report(&replica);
            let is_well = report.as_ref().map_or(wanted == 1, |it| {
                it.membership_version == membership.version
                    && it.serving == (replica.id() == membership.primary)
                    && (it.resyncs.is_empty() && it.obstacle.is_empty() && !it.mixed)
            });
            let is_homeless = agent.parts.drives.has_lost(replica.home()[0]);
            if !is_well || is_homeless || replica.has_lost_pages() || replica.suspects_loss() {
                return Err(format!("n{} is not well: {report:?}", agent.process.node));
            }
        }
        Ok(membership)
    }
}

/// Ends the faults, and waits until the volume has become healthy by itself. Only a restart mends a
/// drive that has failed a flush.
pub async fn until_healthy(world: &World) -> Membership {
    *world.error_rates.lock() = ErrorRates::NONE;
    world.faults.lock().clear();
    world.machines.iter().for_each(|machine| _ = machine.fail_in_next_commit(false));
    let end = world.failures().lock().end;
    sleep_until(end).await;
    let deadline = Instant::now() + TIME_TO_HEAL;
    loop {
        for agent in world.agents() {
            if agent.parts.drives.iter().any(|drive| drive.condition().failing.is_some()) {
                world.inject(Fault::Kill(agent.process.node));
            }
        }
        if world.is_led {
            leader::mend(world).await;
        }
        match world.health() {
            Ok(membership) => return membership,
            Err(why) if Instant::now() >= deadline => {
                world.violated(format!("the volume does not heal: {why}"));
                return std::future::pending().await;
            }
            Err(_) => sleep(POLL).await,
        }
    }
}

/// Waits for health, and has every client hear of any loss. The volume's promises then start anew.
pub async fn heal(world: &Arc<World>, clients: &mut [Client]) {
    for _ in 0..20 {
        let membership = until_healthy(world).await;
        let mut own = Client::new(Arc::clone(world), 0);
        let mut is_flushed = true;
        for client in clients.iter_mut().chain([&mut own]) {
            is_flushed &= client.flush().await || (client.flush().await && client.flush().await);
        }
        // A replica may have been about to give up on another.
        sleep(Duration::from_secs(1)).await;
        if is_flushed && world.health().as_ref() == Ok(&membership) {
            return world.note_health(membership.replicas.len());
        }
    }
    world.violated("the volume does not stay healthy, or cannot be flushed".into());
}

/// The volume must heal, its replicas must be equal, their marks must clear, and no slot may leak.
async fn inspect(world: &Arc<World>) {
    heal(world, &mut []).await;
    let mut client = Client::new(Arc::clone(world), 0);
    compare_replicas(world).await;
    client.read_everything().await;
    if client.errors > 0 {
        world.violated("a request failed after all faults were over".into());
    }
    let deadline = Instant::now() + TIME_TO_SETTLE;
    while let Err(why) = check_marks(world).and_then(|()| check_slots(world)) {
        if Instant::now() >= deadline {
            return world.violated(why);
        }
        sleep(4 * POLL).await;
    }
    if world.is_led {
        leader::check(world).await;
    }
}

async fn compare_replicas(world: &World) {
    for offset in (0..world.pages * PAGE).step_by(CHUNK_BYTES as usize) {
        let mut first = None;
        for (agent, replica) in world.replicas() {
            let Ok(chunk) = replica.read_chunk(offset, Class::UrgentCopy).await else {
                return world.violated(format!("n{} cannot read its replica", agent.process.node));
            };
            let chunk =
                chunk.unwrap_or_else(|| ballast_nbd::buffer::Buffer::copy_of(offset, &ZEROS));
            match &first {
                None => first = Some(chunk),
                Some(first) if **first == *chunk => {}
                Some(_) => return world.violated(format!("the replicas differ at {offset}")),
            }
        }
    }
}

static ZEROS: [u8; CHUNK_BYTES as usize] = [0; _];

fn check_marks(world: &World) -> Result<(), String> {
    for (agent, replica) in world.replicas() {
        let marks = replica.with_replica_record(|record| &record.marks | &record.unknown);
        if !marks.is_empty() && replica.is_replicated() {
            return Err(format!("n{} keeps the marks {marks:?}", agent.process.node));
        }
    }
    Ok(())
}

/// The labels must be exactly what the page maps name, and a volume's replicas must share no node.
fn check_slots(world: &World) -> Result<(), String> {
    let (mut named, mut labelled, mut used) = (BTreeSet::new(), BTreeSet::new(), 0);
    let mut users = BTreeSet::new();
    for (agent, replica) in world.replicas() {
        let home = agent.process.machine().drive_id();
        let drives =
            BTreeSet::from_iter(replica.allocation().into_iter().map(|it| it.0).chain([home]));
        if !drives.into_iter().all(|drive| users.insert(drive)) {
            return Err("two replicas share a node".into());
        }
    }
    let members = world.membership().replicas;
    for agent in world.agents() {
        for replica in agent.parts.volumes.all_owned() {
            let id = replica.id();
            if agent.parts.cluster.replication_of(id).is_some()
                && !members.contains_key(&id)
                && agent.parts.cluster.volume_name(id) == "v0"
            {
                return Err(format!("n{} keeps {id}, which was removed", agent.process.node));
            }
            let map = replica.map();
            named.extend(map.iter().map(|(page, at)| (at.drive, at.slot, id, page, at.generation)));
        }
        for drive in agent.parts.drives.iter() {
            used += (drive.total_slots() - drive.free_slots()) as usize;
            for slot in drive.holdings().into_iter().flat_map(|(id, _)| drive.slots_of(id)) {
                let label = slot.label;
                labelled.insert((
                    drive.id(),
                    slot.index,
                    label.volume,
                    label.page,
                    label.generation,
                ));
            }
        }
    }
    match named == labelled && used == named.len() {
        true => Ok(()),
        false => {
            let differing = Vec::from_iter(named.symmetric_difference(&labelled));
            Err(format!("maps and labels differ in {differing:?}, with {used} slots in use"))
        }
    }
}
