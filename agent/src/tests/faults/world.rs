//! What all parts of a simulation share: chance, the log, the machines and the faults to come.

use std::sync::{Arc, Weak};
use std::time::Duration;

use ballast_model::cache::CachePolicy;
use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::units::{MIB, PageSize};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::attaching::Attachments;
use super::leader::Leader;
use super::machine::{Machine, Running};
use super::oracle::Oracle;
use super::replicated::{Failures, Mishap, StandIn};

pub const NODES: usize = 3;
/// Three replicas need a fourth node to move to.
pub const MOST_NODES: usize = 4;
/// The controller's number, where faults and partitions name a node.
pub const CONTROLLER: usize = MOST_NODES;
pub const VOLUMES: usize = 2;
pub const PAGE: u64 = MIB;

/// Short, so that outages and delays often outlast it.
pub const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(4);

pub fn page_size() -> PageSize {
    PAGE.try_into().unwrap()
}

pub fn drive_id(node: usize) -> DriveId {
    DriveId::from_u128(100 + node as u128)
}

/// How often small things go wrong, as a chance for each drive command or message.
#[derive(Debug, Clone, Copy)]
pub struct ErrorRates {
    pub io_error: f64,
    pub stall: f64,
    pub broken_connection: f64,
}

impl ErrorRates {
    pub const NONE: Self = Self { io_error: 0.0, stall: 0.0, broken_connection: 0.0 };
}

/// A large thing that goes wrong.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Kill(usize),
    PowerLoss(usize),
    /// Power fails in the middle of the node's next commit.
    PowerLossInCommit(usize),
    /// Power fails as soon as the first page of volume 0 is on the node's drive.
    PowerLossOnArrival(usize),
    /// Nothing gets from one node to the other for a while.
    Partition {
        from: usize,
        to: usize,
        millis: u64,
    },
    /// One that only volumes with replicas meet.
    Mishap(Mishap),
}

#[derive(Default)]
pub struct Tally {
    pub events: Vec<String>,
    pub violation: Option<String>,
    pub steps: u64,
    pub faults: u64,
}

pub struct World {
    pub this: Weak<Self>,
    pub began: Instant,
    pub random: Mutex<SmallRng>,
    pub error_rates: Mutex<ErrorRates>,
    pub machines: Vec<Machine>,
    /// Whether the real controller runs. Otherwise the scenario stands in for it.
    pub is_led: bool,
    pub leader: Leader,
    /// The controller of volumes with replicas, unless the real one runs.
    pub stand_in: Option<StandIn>,
    /// Present if the volumes have replicas.
    pub failures: Option<Mutex<Failures>>,
    /// Signalled when replicas change their roles or compare chunks, which is when requests matter.
    pub stirs: Notify,
    pub unreachable_timeout: Duration,
    pub volume_ids: Mutex<[ReplicaId; VOLUMES]>,
    pub oracle: Mutex<Oracle>,
    pub attachments: [Mutex<Attachments>; VOLUMES],
    pub tally: Mutex<Tally>,
    /// Each with the step at which it falls.
    pub faults: Mutex<Vec<(u64, Fault)>>,
    /// Until when messages from one node to another are held up.
    pub blocked_until: Mutex<[[Instant; CONTROLLER + 1]; CONTROLLER + 1]>,
    pub pages: u64,
    /// The size in bytes and the policy of each agent's read cache.
    pub cache: (u64, CachePolicy),
}

impl World {
    pub fn new(seed: u64, pages: u64, cache: (u64, CachePolicy), is_led: bool) -> Arc<Self> {
        Self::of(NODES, seed, pages, cache, is_led).begin()
    }

    pub fn begin(mut self) -> Arc<Self> {
        Arc::new_cyclic(move |this| {
            self.this = this.clone();
            self
        })
    }

    pub fn of(
        nodes: usize,
        seed: u64,
        pages: u64,
        cache: (u64, CachePolicy),
        is_led: bool,
    ) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        Self {
            this: Weak::new(),
            stand_in: None,
            failures: None,
            stirs: Notify::new(),
            unreachable_timeout: UNREACHABLE_TIMEOUT,
            began: Instant::now(),
            machines: (0..nodes).map(|node| Machine::new(node, pages, &mut random)).collect(),
            random: Mutex::new(random),
            error_rates: Mutex::new(ErrorRates::NONE),
            is_led,
            leader: Leader::default(),
            volume_ids: Mutex::new([200, 201].map(ReplicaId::from_u128)),
            oracle: Mutex::default(),
            attachments: Default::default(),
            tally: Mutex::default(),
            faults: Mutex::default(),
            blocked_until: Mutex::new([[Instant::now(); CONTROLLER + 1]; CONTROLLER + 1]),
            pages,
            cache,
        }
    }

    pub fn nodes(&self) -> usize {
        self.machines.len()
    }

    /// The agents that serve.
    pub fn agents(&self) -> impl Iterator<Item = Arc<Running>> {
        self.machines.iter().filter_map(Machine::running)
    }

    pub fn volume_id(&self, volume: usize) -> ReplicaId {
        self.volume_ids.lock()[volume]
    }

    /// Breaks the cycles of references through the world.
    pub fn scrap(&self) {
        self.leader.kill();
        self.machines.iter().for_each(Machine::scrap);
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.random.lock().random_bool(probability)
    }

    pub fn below(&self, end: usize) -> usize {
        self.random.lock().random_range(0..end)
    }

    pub fn millis_below(&self, end: usize) -> Duration {
        Duration::from_millis(self.below(end) as u64)
    }

    /// A time of any order of magnitude, from nothing to past the agents' timeouts.
    pub fn any_while(&self) -> Duration {
        self.millis_below([30, 100, 300, 2_500, 9_000][self.below(5)])
    }

    /// How long a drive command or a message takes.
    pub fn latency(&self) -> Duration {
        let stall = self.error_rates.lock().stall;
        if self.chance(stall) { self.delay() } else { self.millis_below(3) }
    }

    /// How long a stall lasts, or how late a message is.
    pub fn delay(&self) -> Duration {
        let delay = self.any_while();
        self.note_noise(delay);
        delay
    }

    pub fn log(&self, event: std::fmt::Arguments<'_>) {
        self.tally
            .lock()
            .events
            .push(format!("{:>6} ms  {event}", self.began.elapsed().as_millis()));
    }

    pub fn violated(&self, violation: String) {
        self.log(format_args!("VIOLATION: {violation}"));
        self.tally.lock().violation.get_or_insert(violation);
    }

    /// Runs a history, unless a task panics first, which is a violation.
    pub async fn unless_a_task_panics<T>(&self, history: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            Ok(panic) = crate::panics::next_panic() => {
                self.violated(format!("a task {panic}"));
                None
            }
            outcome = history => Some(outcome),
        }
    }

    pub fn running(&self, node: usize) -> Option<Arc<Running>> {
        self.machines[node].running()
    }

    /// Counts something that the outside could observe, and injects the faults that are due.
    pub fn step(&self) {
        let step = {
            let mut tally = self.tally.lock();
            tally.steps += 1;
            tally.steps
        };
        let is_due = |&mut (at, fault): &mut (u64, Fault)| match fault {
            Fault::PowerLossOnArrival(node) => at < step && self.has_first_page(node),
            _ => at < step,
        };
        let due: Vec<_> = self.faults.lock().extract_if(.., is_due).collect();
        due.into_iter().for_each(|(_, fault)| self.inject(fault));
    }

    fn has_first_page(&self, node: usize) -> bool {
        let owned = |owner| self.running(owner)?.parts.volumes.owned(self.volume_id(0));
        let location = (0..NODES).find_map(|owner| owned(owner)?.location_of(PageIndex(0)));
        location.is_some_and(|location| location.drive == drive_id(node))
    }

    pub fn inject(&self, fault: Fault) {
        self.log(format_args!("{fault:?}"));
        self.tally.lock().faults += 1;
        self.note_fault(fault);
        match fault {
            Fault::Kill(CONTROLLER) => self.leader.kill(),
            Fault::Kill(node) => self.machines[node].kill(),
            Fault::PowerLoss(node) | Fault::PowerLossOnArrival(node) => {
                self.note_lost_cache(node);
                self.machines[node].cut_power();
            }
            Fault::PowerLossInCommit(node) => _ = self.machines[node].fail_in_next_commit(true),
            Fault::Partition { from, to, millis } => {
                self.blocked_until.lock()[from][to] =
                    Instant::now() + Duration::from_millis(millis);
                self.stand_in.iter().for_each(StandIn::wake);
            }
            Fault::Mishap(mishap) => mishap.strike(&self.this.upgrade().unwrap()),
        }
    }
}
