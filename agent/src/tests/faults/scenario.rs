//! One simulated history: rounds of a job, busy clients and faults, and then a full inspection.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::cache::CachePolicy;
use ballast_model::ids::{JobId, OwnerEpoch, PageIndex};
use ballast_model::units::MIB;
use futures::future::join_all;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::attaching::keep_changing;
use super::client::Client;
use super::leader::{self, keep_leading};
use super::machine::keep_running;
use super::world::{CONTROLLER, ErrorRates, Fault, NODES, VOLUMES, World, drive_id};
use crate::copier::{Task, TaskState, Work};
use crate::drive::Drive;

/// A history that takes longer, on the virtual clock, is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(3600);

const LEADER_POLL: Duration = Duration::from_millis(25);

/// Drives are named by their nodes.
#[derive(Debug, Clone)]
pub enum Job {
    MovePages { volume: usize, pages: Vec<u32>, to: usize },
    MoveHome { volume: usize, home: Vec<usize> },
    Swap,
}

#[derive(Debug)]
pub struct Round {
    pub job: Job,
    /// How many requests each client makes.
    pub requests: usize,
    /// Each with its step, counted from the start of the round.
    pub faults: Vec<(u64, Fault)>,
    pub cancel_after: Option<Duration>,
}

pub struct Scenario {
    pub seed: u64,
    pub error_rates: ErrorRates,
    /// The size of each volume.
    pub pages: u64,
    /// Whether the volumes go from one node's clients to another's meanwhile.
    pub attaches: bool,
    /// Whether the real controller runs the jobs.
    pub is_led: bool,
    /// The size in bytes and the policy of each agent's read cache.
    pub cache: (u64, CachePolicy),
    pub rounds: Vec<Round>,
}

#[derive(Default)]
pub struct Outcome {
    pub violation: Option<String>,
    pub events: Vec<String>,
    pub moved_pages: u64,
    pub finished_jobs: u64,
    pub steps_of_last_job: u64,
    pub faults: u64,
    /// Of the requests to a volume with replicas that had to be answered promptly.
    pub longest_pause: Duration,
}

impl Scenario {
    /// Each seed turns on only some kinds of fault, so that none hides behind the others.
    pub fn random(seed: u64) -> Self {
        let random = &mut SmallRng::seed_from_u64(!seed);
        let mut rate = |high: f64| [0.0, 0.0, high / 5.0, high][random.random_range(0..4)];
        let error_rates =
            ErrorRates { io_error: rate(0.02), stall: rate(0.02), broken_connection: rate(0.06) };
        let (pages, most_faults) = (random.random_range(1..=2), random.random_range(0..=3));
        let round = |_| Round {
            job: random_job(random, pages),
            requests: 6 * pages as usize,
            faults: (0..random.random_range(0..=most_faults))
                .map(|_| (random.random_range(0..140 * pages), random_fault(random)))
                .collect(),
            cancel_after: random
                .random_bool(0.15)
                .then(|| Duration::from_millis(random.random_range(0..100))),
        };
        let rounds = (0..4).map(round).collect();
        // A cache answers reads that would have shown a fault below it, so half the seeds have none.
        let cache_bytes = [0, 0, 3 * 4_096, MIB][random.random_range(0..4)];
        let policies = [CachePolicy::Lru, CachePolicy::Pinned, CachePolicy::Auto];
        let cache = (cache_bytes, policies[random.random_range(0..policies.len())]);
        Self { seed, error_rates, pages, attaches: false, is_led: false, cache, rounds }
    }

    /// The real controller leads, and is killed and cut off too. Half of the seeds attach.
    pub fn with_leader(seed: u64) -> Self {
        let random = &mut SmallRng::seed_from_u64(seed.rotate_left(32));
        let mut scenario = Self { is_led: true, attaches: random.random(), ..Self::random(seed) };
        for round in &mut scenario.rounds {
            let (node, millis) = (random.random_range(0..NODES), random.random_range(0..15_000));
            let fault = match random.random_range(0..6) {
                0 | 1 => Fault::Kill(CONTROLLER),
                2 => Fault::Partition { from: CONTROLLER, to: node, millis },
                3 => Fault::Partition { from: node, to: CONTROLLER, millis },
                _ => continue,
            };
            round.faults.push((random.random_range(0..140 * scenario.pages), fault));
        }
        scenario
    }

    /// Pages move, and each target soon loses power, which chance alone seldom brings together.
    pub fn of_targets_that_lose_power(seed: u64) -> Self {
        let random = &mut SmallRng::seed_from_u64(!seed);
        let round = |number: usize| {
            let to = (number + 1) % NODES;
            // The target's next flush hides a missing one, and first writes make flushes frequent.
            let fault = match random.random_bool(0.75) {
                true => (0, Fault::PowerLossOnArrival(to)),
                false => (random.random_range(30..140), Fault::PowerLoss(to)),
            };
            Round {
                job: Job::MovePages { volume: 0, pages: vec![0], to },
                requests: 8,
                faults: vec![fault],
                cancel_after: None,
            }
        };
        let (rounds, cache) = ((0..6).map(round).collect(), Default::default());
        Self {
            seed,
            error_rates: ErrorRates::NONE,
            pages: 1,
            attaches: false,
            is_led: false,
            cache,
            rounds,
        }
    }

    pub fn run(&self) -> Outcome {
        let world = || World::new(self.seed, self.pages, self.cache, self.is_led);
        run(world, async |world, outcome| self.play(world, outcome).await)
    }

    async fn play(&self, world: &Arc<World>, outcome: &mut Outcome) {
        for node in 0..NODES {
            tokio::spawn(keep_running(Arc::clone(world), node));
        }
        if self.is_led {
            tokio::spawn(keep_leading(Arc::clone(world)));
            leader::create_volumes(world).await;
        } else {
            until_all_serve(world).await;
            for volume in 0..VOLUMES {
                let new = vec![(world.volume_id(volume), OwnerEpoch(1), vec![drive_id(volume)])];
                world.running(volume).unwrap().parts.volumes.create(new).await;
            }
        }
        let mut clients: Vec<Client> = (0..2 * VOLUMES)
            .map(|client| Client::new(Arc::clone(world), client % VOLUMES))
            .collect();
        join_all(clients[..VOLUMES].iter_mut().map(Client::fill)).await;

        *world.error_rates.lock() = self.error_rates;
        for (number, round) in self.rounds.iter().enumerate() {
            world.log(format_args!("{round:?}"));
            let first_step = world.tally.lock().steps;
            *world.faults.lock() =
                round.faults.iter().map(|&(at, fault)| (first_step + at, fault)).collect();
            let job = async {
                match self.is_led {
                    true => leader::operate(world, round, outcome).await,
                    false => lead(world, JobId(number as u64), round, outcome).await,
                }
                outcome.steps_of_last_job = world.tally.lock().steps - first_step;
            };
            let done = CancellationToken::new();
            let work = async {
                let requests = clients.iter_mut().map(|client| client.work(round.requests));
                futures::join!(job, join_all(requests));
                done.cancel();
            };
            let attached = (0..VOLUMES).filter(|_| self.attaches);
            futures::join!(work, join_all(attached.map(|it| keep_changing(world, it, &done))));
            if self.attaches {
                clients.iter_mut().for_each(Client::disconnect);
            }
            join_all(clients[..VOLUMES].iter_mut().map(Client::read_cells)).await;
        }
        outcome.faults = world.tally.lock().faults;
        let error_rates = self.error_rates;
        if outcome.faults == 0
            && !self.attaches
            && error_rates.io_error + error_rates.stall + error_rates.broken_connection == 0.0
            && clients.iter().any(|client| client.errors > 0)
        {
            world.violated("a request failed although nothing went wrong".into());
        }
        inspect(world, &mut clients[..VOLUMES]).await;
        if self.cache.0 > 0 {
            lose_cached_writes(world, &mut clients[..VOLUMES]).await;
        }
    }
}

/// Runs a history on a virtual clock of its own.
pub fn run(
    world: impl FnOnce() -> Arc<World>,
    history: impl AsyncFnOnce(&Arc<World>, &mut Outcome),
) -> Outcome {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let (world, mut outcome) = (world(), Outcome::default());
        let history = world.unless_a_task_panics(history(&world, &mut outcome));
        if timeout(TIME_LIMIT, history).await.is_err() {
            world.violated("the cluster is stuck".into());
        }
        world.scrap();
        let tally = std::mem::take(&mut *world.tally.lock());
        Outcome { violation: tally.violation, events: tally.events, ..outcome }
    })
}

fn random_job(random: &mut SmallRng, pages: u64) -> Job {
    let (volume, mut nodes) = (random.random_range(0..VOLUMES), Vec::from_iter(0..NODES));
    nodes.shuffle(random);
    match random.random_range(0..6) {
        0 | 1 => Job::MovePages { volume, pages: (0..pages as u32).collect(), to: nodes[0] },
        2 => Job::MoveHome { volume, home: nodes[..2].to_vec() },
        3 | 4 => Job::MoveHome { volume, home: vec![nodes[0]] },
        _ => Job::Swap,
    }
}

fn random_fault(random: &mut SmallRng) -> Fault {
    let node = random.random_range(0..NODES);
    match random.random_range(0..7) {
        0 | 1 => Fault::Kill(node),
        2..5 => Fault::PowerLoss(node),
        5 => Fault::PowerLossInCommit(node),
        _ => {
            let to = (node + random.random_range(1..NODES)) % NODES;
            Fault::Partition { from: node, to, millis: random.random_range(0..12_000) }
        }
    }
}

pub async fn until_all_serve(world: &World) {
    while world.agents().count() < world.nodes() {
        sleep(LEADER_POLL).await;
    }
}

/// The node that serves a volume now, if one does.
pub fn owner(world: &World, volume: usize) -> Option<usize> {
    let owns = |&node: &usize| {
        world
            .running(node)
            .is_some_and(|agent| agent.parts.volumes.owned(world.volume_id(volume)).is_some())
    };
    let owners: Vec<usize> = (0..NODES).filter(owns).collect();
    if owners.len() > 1 {
        world.violated(format!("v{volume} is owned by nodes {owners:?} at once"));
    }
    owners.first().copied()
}

async fn until_owned(world: &World, volume: usize) -> usize {
    loop {
        match owner(world, volume) {
            Some(node) => return node,
            None => sleep(LEADER_POLL).await,
        }
    }
}

async fn tasks_of(world: &World, job: &Job) -> Vec<(usize, Work)> {
    match job {
        Job::MovePages { volume, pages, to } => {
            let moves = pages.iter().map(|&page| (PageIndex(page), Some(drive_id(*to))));
            vec![(*volume, Work::MovePages(moves.collect()))]
        }
        Job::MoveHome { volume, home } => {
            let home = home.iter().copied().map(drive_id).collect();
            vec![(*volume, Work::ChangeHome { home, partner: None })]
        }
        Job::Swap => {
            let mut tasks = Vec::new();
            for (volume, partner) in [(0, 1), (1, 0)] {
                let home = vec![drive_id(until_owned(world, partner).await)];
                tasks.push((
                    volume,
                    Work::ChangeHome { home, partner: Some(world.volume_id(partner)) },
                ));
            }
            tasks
        }
    }
}

/// Stands in for the leader, which cannot be told to move given pages or to swap. It keeps each task
/// with its volume's owner until the job has ended.
async fn lead(world: &World, job: JobId, round: &Round, outcome: &mut Outcome) {
    let (mut tasks, began) = (tasks_of(world, &round.job).await, Instant::now());
    let (mut holders, mut failed) = ([None; VOLUMES], false);
    loop {
        let cancelled = round.cancel_after.is_some_and(|after| began.elapsed() >= after);
        if cancelled || failed {
            tasks.clear();
        }
        for (volume, holder) in holders.iter_mut().enumerate() {
            *holder = owner(world, volume).or(*holder);
        }
        let finished = tasks.is_empty();
        for (node, agent) in (0..NODES).filter_map(|node| Some((node, world.running(node)?))) {
            let here = tasks.iter().filter(|(volume, _)| holders[*volume] == Some(node));
            let task = |(volume, work): &(usize, Work)| Task {
                job,
                volume: world.volume_id(*volume),
                work: work.clone(),
                trace_parent: String::new(),
            };
            let copier = &agent.parts.copier;
            let assigned: Vec<Task> = here.map(task).collect();
            for (_, id, progress) in copier.progress() {
                let ended = progress.state != TaskState::Running;
                if assigned.iter().all(|task| task.volume != id) {
                    outcome.moved_pages += progress.moved_pages;
                } else if ended {
                    world.log(format_args!("n{node} reports {progress:?}"));
                    failed |= progress.state == TaskState::Failed;
                    tasks.retain(|(volume, _)| world.volume_id(*volume) != id);
                }
            }
            copier.assign(assigned);
        }
        if finished {
            outcome.finished_jobs += u64::from(!cancelled && !failed);
            return;
        }
        sleep(LEADER_POLL).await;
    }
}

/// With all faults over, everything must be readable, also after a flush and a total power loss,
/// and the drives' labels must be exactly what the page maps name.
pub async fn inspect(world: &World, clients: &mut [Client]) {
    *world.error_rates.lock() = ErrorRates::NONE;
    world.faults.lock().clear();
    for machine in &world.machines {
        machine.fail_in_next_commit(false);
    }
    // Long enough for partitions to heal and for the latest message to arrive.
    sleep(Duration::from_secs(25)).await;
    until_all_serve(world).await;
    // Only a restart mends a drive that has failed a flush.
    for node in 0..NODES {
        if drive_of(world, node).condition().failing.is_some() {
            world.inject(Fault::Kill(node));
        }
    }
    if world.is_led {
        leader::clear_drives(world).await;
    }
    for last_pass in [false, true] {
        until_all_serve(world).await;
        sleep(Duration::from_secs(7)).await;
        inspect_slots(world);
        if world.is_led {
            leader::compare_with_agents(world).await;
        }
        for client in &mut *clients {
            client.flush().await;
            let errors = client.errors;
            client.flush().await;
            if last_pass {
                client.read_everything().await;
            } else {
                client.read_cells().await;
            }
            compare_cache_with_drives(world, client).await;
            if client.errors > errors {
                world.violated("a request failed after all faults were over".into());
            }
        }
        if !last_pass {
            (0..NODES).for_each(|node| world.inject(Fault::PowerLoss(node)));
        }
    }
}

/// Cuts one node's power while the caches hold unflushed writes, which chance seldom does.
async fn lose_cached_writes(world: &World, clients: &mut [Client]) {
    for client in &mut *clients {
        client.write_cells().await;
        client.read_cells().await;
    }
    world.inject(Fault::PowerLoss(world.below(NODES)));
    until_all_serve(world).await;
    for client in clients {
        client.flush().await;
        compare_cache_with_drives(world, client).await;
    }
}

/// The oracle lets a read return a write that power loss took. After a flush, a cache must not.
async fn compare_cache_with_drives(world: &World, client: &mut Client) {
    let agent = owner(world, client.volume).and_then(|node| world.running(node));
    let volume = agent.and_then(|agent| agent.parts.volumes.owned(world.volume_id(client.volume)));
    let Some(cache) = volume.as_ref().and_then(|volume| volume.cache()) else { return };
    let cached = client.read_cells().await;
    cache.clear();
    let stored = client.read_cells().await;
    if cached.contains(&None) || stored.contains(&None) {
        world.violated(format!("v{} cannot be read after all faults are over", client.volume));
    } else if stored != cached {
        world.violated(format!(
            "a read of v{} from the cache differs from its drive",
            client.volume
        ));
    }
}

fn drive_of(world: &World, node: usize) -> Drive {
    world.running(node).unwrap().parts.drives.get(drive_id(node)).unwrap().clone()
}

fn inspect_slots(world: &World) {
    let (mut named, mut labelled, mut used) = (BTreeSet::new(), BTreeSet::new(), 0);
    for volume in 0..VOLUMES {
        let Some(agent) = owner(world, volume).and_then(|node| world.running(node)) else {
            return world.violated(format!("v{volume} has no owner"));
        };
        let contents = agent.parts.store.contents().unwrap();
        for (page, place) in contents.page_map(world.volume_id(volume)).unwrap().iter() {
            named.insert((place.drive, place.slot, volume, page, place.generation));
        }
    }
    for node in 0..NODES {
        let drive = drive_of(world, node);
        used += (drive.total_slots() - drive.free_slots()) as usize;
        for volume in 0..VOLUMES {
            for slot in drive.slots_of(world.volume_id(volume)) {
                labelled.insert((
                    drive.id(),
                    slot.index,
                    volume,
                    slot.label.page,
                    slot.label.generation,
                ));
            }
        }
    }
    // A slot has one label, so if the sets are equal no slot has two users.
    if named != labelled || used != named.len() {
        let differing: Vec<_> = named.symmetric_difference(&labelled).collect();
        world
            .violated(format!("maps and labels differ in {differing:?}, with {used} slots in use"));
    }
}
