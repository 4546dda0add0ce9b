//! A history that a seed draws: rounds of a job, faults and busy clients.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::cache::CachePolicy;
use ballast_model::ids::{JobId, PageIndex, ReplicaId};
use ballast_model::units::MIB;
use futures::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::super::attaching::keep_changing;
use super::super::client::Client;
use super::super::leader;
use super::super::scenario::Outcome;
use super::super::world::{CONTROLLER, ErrorRates, Fault, UNREACHABLE_TIMEOUT, World};
use super::cluster::{Cluster, heal, until_healthy};
use super::mishap::Kind;
use crate::copier::{Task, TaskState, Work};

const CLIENTS: usize = 3;

/// How many requests each client makes at the start of a round, and how many bursts follow.
const FIRST_REQUESTS: usize = 5;
const BURSTS: usize = 4;

/// A job that takes longer is cancelled.
const JOB_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Scenario {
    pub cluster: Cluster,
    error_rates: ErrorRates,
    rounds: usize,
    /// In one round.
    most_faults: usize,
    attaches: bool,
}

impl Scenario {
    /// Half of the seeds have only large faults, so that the promises about a single one apply.
    pub fn random(seed: u64) -> Self {
        let random = &mut SmallRng::seed_from_u64(!seed);
        let is_noisy = random.random_bool(0.4);
        let mut rate = |high: f64| match is_noisy {
            true => [0.0, high / 5.0, high][random.random_range(0..3)],
            false => 0.0,
        };
        let error_rates =
            ErrorRates { io_error: rate(0.02), stall: rate(0.01), broken_connection: rate(0.03) };
        let mut cluster = Cluster::of([2, 2, 3][random.random_range(0..3)], seed);
        cluster.min_replicas += usize::from(random.random_bool(0.15));
        cluster.pages += u64::from(random.random_bool(0.25));
        cluster.has_late_maps = random.random_bool(0.3);
        if is_noisy && random.random() {
            cluster.unreachable_timeout = UNREACHABLE_TIMEOUT;
        }
        let policies = [CachePolicy::Lru, CachePolicy::Pinned, CachePolicy::Auto];
        let cache_bytes = [0, 0, 3 * 4_096, MIB][random.random_range(0..4)];
        cluster.cache = (cache_bytes, policies[random.random_range(0..policies.len())]);
        let most_faults = [1, 1, 2, 4][random.random_range(0..4)];
        let rounds = 1 + usize::from(random.random_bool(0.3));
        Self { cluster, error_rates, rounds, most_faults, attaches: random.random_bool(0.1) }
    }

    pub fn with_leader(seed: u64) -> Self {
        let scenario = Self::random(seed);
        Self { cluster: Cluster { is_led: true, ..scenario.cluster }, ..scenario }
    }

    pub fn run(&self) -> Outcome {
        self.cluster.run(async |world| {
            world.log(format_args!("{:?} {:?}", self.cluster, self.error_rates));
            let mut clients =
                Vec::from_iter((0..CLIENTS).map(|_| Client::new(Arc::clone(world), 0)));
            if world.chance(0.7) {
                clients[0].write_cells().await;
            }
            for number in 0..self.rounds {
                let heals = number + 1 == self.rounds || self.most_faults == 1 || world.chance(0.5);
                self.play_round(world, JobId(number as u64), &mut clients, heals).await;
                clients[0].read_cells().await;
                if heals && number + 1 < self.rounds {
                    heal(world, &mut clients).await;
                }
            }
        })
    }

    async fn play_round(
        &self,
        world: &Arc<World>,
        job: JobId,
        clients: &mut [Client],
        heals: bool,
    ) {
        *world.error_rates.lock() = self.error_rates;
        let (is_dealt, is_over) = (CancellationToken::new(), CancellationToken::new());
        let is_worked = CancellationToken::new();
        let faults = async {
            self.deal_faults(world).await;
            is_dealt.cancel();
        };
        let attachments = async {
            if self.attaches {
                keep_changing(world, 0, &is_worked).await;
            }
        };
        let work = async {
            let first = join_all(clients.iter_mut().map(|it| it.work(FIRST_REQUESTS)));
            let first = async {
                // A client of a volume that is attached to nobody would wait for ever.
                first.await;
                is_worked.cancel();
            };
            futures::join!(first, attachments);
            if self.attaches {
                clients.iter_mut().for_each(Client::disconnect);
            }
            join_all(clients.iter_mut().map(|it| work_when_stirred(world, it, &is_over))).await;
        };
        let end = async {
            futures::join!(run_random_job(world, job), is_dealt.cancelled(), is_worked.cancelled());
            if heals {
                until_healthy(world).await;
            } else {
                sleep(world.any_while()).await;
            }
            is_over.cancel();
        };
        futures::join!(faults, work, end);
    }

    /// The first fault falls among the first requests, and later ones while the replicas recover.
    async fn deal_faults(&self, world: &World) {
        for number in 0..=world.below(self.most_faults) {
            for _ in 0..world.below(6) * number.min(1) {
                let _ = timeout(Duration::from_secs(6), world.stirs.notified()).await;
            }
            sleep(world.millis_below(if number == 0 { 80 } else { 12 })).await;
            if number > 0 && world.chance(0.1) {
                (0..world.nodes()).for_each(|node| world.inject(Fault::PowerLoss(node)));
            } else {
                world.inject(random_fault(world));
            }
        }
    }
}

async fn work_when_stirred(world: &World, client: &mut Client, is_over: &CancellationToken) {
    for _ in 0..BURSTS {
        for _ in 0..=world.below(3) {
            if is_over.run_until_cancelled(world.stirs.notified()).await.is_none() {
                return;
            }
        }
        client.work(1 + world.below(2)).await;
    }
}

fn random_fault(world: &World) -> Fault {
    let (membership, nodes) = (world.membership(), world.nodes());
    let primary = world.find(membership.primary).map(|(agent, _)| agent.process.node);
    let node = primary.filter(|_| world.chance(0.3)).unwrap_or_else(|| world.below(nodes));
    let other = (node + 1 + world.below(nodes - 1)) % nodes;
    let millis = world.below([300, 4_000, 8_000, 16_000][world.below(4)]) as u64;
    let kind = match world.below(32) {
        0 | 1 => return Fault::Kill(node),
        2..5 => return Fault::PowerLoss(node),
        5 => return Fault::PowerLossInCommit(node),
        6 | 7 => return Fault::Partition { from: node, to: other, millis },
        8 => return Fault::Partition { from: node, to: CONTROLLER, millis },
        9 => return Fault::Partition { from: CONTROLLER, to: node, millis },
        10 | 11 => Kind::Crash,
        12 | 13 => Kind::Blackout,
        14..17 => Kind::Stop,
        17 | 18 => Kind::Freeze,
        19 => Kind::Isolation,
        20 => Kind::CutFromPeers,
        21 | 22 => Kind::CutFrom(other),
        23 if world.is_led => return Fault::Kill(CONTROLLER),
        23 => Kind::Deafness,
        24 => Kind::ControllerOutage,
        25 | 26 => return Kind::HungDrive.on(node, 2 * millis),
        _ if !world.failures().lock().can_spare(node) => return Fault::PowerLoss(node),
        27 | 28 => Kind::DeadDrive,
        29 | 30 => Kind::Destruction,
        _ => Kind::LostStore,
    };
    kind.on(node, millis)
}

async fn run_random_job(world: &World, job: JobId) {
    sleep(world.millis_below(40)).await;
    let (members, kind) =
        (Vec::from_iter(world.membership().replicas.into_keys()), world.below(10));
    let (id, node) = (members[world.below(members.len())], world.below(world.nodes()));
    let Some(stand_in) = &world.stand_in else {
        return leader::operate_on_replicas(world, kind, node).await;
    };
    let (count, free) = stand_in.look(0, |record| {
        let is_whole = record.living().count() == record.wanted;
        (
            record.wanted,
            (0..world.nodes()).filter(|&it| is_whole && record.is_free(it)).collect::<Vec<_>>(),
        )
    });
    let free = (!free.is_empty()).then(|| free[node % free.len()]);
    match (kind, free) {
        (0 | 1, Some(node)) => move_replica(world, job, id, node, false).await,
        (2 | 3, Some(node)) => move_replica(world, job, id, node, true).await,
        (4 | 5, _) => stand_in.edit(0, |record| record.preferred_primary = Some(id)),
        (6, Some(_)) if count < 3 && count + 1 < world.nodes() || count == 1 => {
            stand_in.edit(0, |record| record.wanted += 1)
        }
        (6 | 7, _) => stand_in.edit(0, |record| {
            if record.wanted > record.min_replicas && record.living().count() == record.wanted {
                (record.wanted, record.unwanted) = (record.wanted - 1, Some(id));
            }
        }),
        _ => {}
    }
}

/// Moves a replica's pages to a free node, and with them its home if it `changes_home`.
pub async fn move_replica(
    world: &World,
    job: JobId,
    id: ReplicaId,
    node: usize,
    changes_home: bool,
) {
    let (stand_in, drive) = (world.stand_in(), world.machines[node].drive_id());
    let work = match changes_home {
        true => Work::ChangeHome { home: vec![drive], partner: None },
        false => Work::MovePages(vec![(PageIndex(0), Some(drive))]),
    };
    world.log(format_args!("{id} is to do {work:?}"));
    world.failures().lock().has_move = true;
    stand_in.edit(0, |record| {
        let replica = record.replicas.get_mut(&id).unwrap();
        replica.has_job = true;
        replica.give(world, node);
    });
    let task = Task { job, volume: id, work, trace_parent: String::new() };
    let (deadline, mut holder) = (Instant::now() + JOB_TIMEOUT, None);
    while Instant::now() < deadline {
        sleep(world.millis_below(200)).await;
        // A former owner reports the end of its task.
        holder = world.find(id).map(|(agent, _)| agent.process.node).or(holder);
        let Some(agent) = holder.and_then(|node| world.running(node)) else { continue };
        let name = format!("n{node}");
        let listed = agent.parts.cluster.replication_of(id);
        if listed.is_some_and(|it| it.nodes.iter().any(|node| node.as_str() == name)) {
            agent.parts.copier.assign(vec![task.clone()]);
        }
        if let Some((.., progress)) = agent.parts.copier.progress().pop()
            && progress.state != TaskState::Running
        {
            world.log(format_args!("n{} reports {progress:?}", agent.process.node));
            break;
        }
    }
    world.agents().for_each(|agent| agent.parts.copier.assign(Vec::new()));
    stand_in.edit(0, |record| record.replicas.get_mut(&id).unwrap().has_job = false);
}
