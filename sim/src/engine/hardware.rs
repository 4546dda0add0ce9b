//! The drives, the network and the clock.
//!
//! An operation crosses the network if its drive is on another node, waits for the byte budgets
//! if it is a copy, waits in the drive's queue, is served, and crosses back. The queue rule, the
//! throttles and the service times are those that agents run. Equal times keep their order, so a
//! run is repeatable.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use ballast_model::emulation::Emulator;
use ballast_model::io_scheduler::{Discipline, DriveQueue, Priority, Width};
use ballast_model::policy::{Policy, Queueing};
use ballast_model::throttle::{CopyLimits, CopyThrottle, TokenBucket};
use slab::Slab;

use super::placement::Placement;
use crate::Network;

/// On whose behalf a drive works.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Host,
    /// A chunk of a copy. It waits for the budgets, and then for host requests.
    Copy,
    /// A chunk that hosts wait for. It goes first, and is paid for afterwards.
    UrgentCopy,
    /// A slot's label. It goes first, and is free.
    Label,
    /// A cache's own traffic. It yields to hosts, and is free.
    Background,
}

/// Who is told when an operation ends.
#[derive(Debug, Clone, Copy)]
pub(super) enum Caller {
    /// A piece of a host's request, which counts towards a page's heat.
    Piece {
        request: u32,
        page: u32,
        sequential: bool,
    },
    /// Other work that a request waits for.
    Request(u32),
    /// The move of one of this volume's pages.
    Copier(u32),
    Cache,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Operation {
    pub caller: Caller,
    pub class: Class,
    /// The node that asks.
    pub from: u16,
    pub drive: u16,
    pub offset: u64,
    pub bytes: u32,
    pub write: bool,
    /// False if only a checksum or a label crosses the network.
    pub has_payload: bool,
}

/// Something that has ended.
pub(super) enum Ended {
    Operation(Operation),
    /// A pause of this volume's copier.
    Pause(u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// An operation may now have the link budgets of this many of its two nodes behind it.
    RetryLink(u32, u8),
    Arrive(u32),
    RetryBudget(u16),
    Served(u32),
    Reply(u32),
    Pause(u32),
}

struct Drive {
    node: u16,
    emulator: Emulator,
    cost: ballast_model::drive_model::RequestCost,
    queue: DriveQueue<u32>,
    throttle: CopyThrottle,
    unpaid: VecDeque<u32>,
    awaits_budget: bool,
}

struct Node {
    link_budget: TokenBucket,
    sending_until_nanos: u64,
}

pub(super) struct Hardware {
    now_nanos: u64,
    now: Duration,
    /// Each event with its time in nanoseconds and a ticket that breaks ties, earliest first.
    events: BinaryHeap<Reverse<(u64, u64, Event)>>,
    tickets: u64,
    /// Each with the time at which it reached its drive.
    operations: Slab<(Operation, u64)>,
    drives: Vec<Drive>,
    nodes: Vec<Node>,
    network: Network,
}

fn nanos(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1_000_000_000).saturating_add(time.subsec_nanos().into())
}

impl Hardware {
    pub fn new(placement: &Placement, network: Network, policy: &Policy) -> Self {
        let discipline = match policy.queueing {
            Queueing::Hol => Discipline::HostFirst,
            Queueing::Fcfs => Discipline::Fcfs,
        };
        let limits = CopyLimits {
            bytes_per_second: policy.drive_copy_bytes_per_second,
            host_latency_limit: Duration::from_secs_f64(policy.host_latency_limit_seconds),
        };
        let drives = placement.drives.iter().zip(0..).map(|(drive, seed)| Drive {
            node: drive.node,
            emulator: Emulator::new(drive.profile, seed),
            cost: drive.profile.model().read,
            queue: DriveQueue::new(discipline, Width::of(&drive.profile.model())),
            throttle: CopyThrottle::new(limits),
            unpaid: VecDeque::new(),
            awaits_budget: false,
        });
        let nodes = placement.nodes.iter().map(|_| Node {
            link_budget: TokenBucket::new(policy.link_copy_bytes_per_second),
            sending_until_nanos: 0,
        });
        Self {
            now_nanos: 0,
            now: Duration::ZERO,
            events: BinaryHeap::new(),
            tickets: 0,
            operations: Slab::new(),
            drives: drives.collect(),
            nodes: nodes.collect(),
            network,
        }
    }

    pub fn now_nanos(&self) -> u64 {
        self.now_nanos
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn slowed_to(&self, drive: usize) -> Option<u64> {
        self.drives[drive].throttle.clone().slowed_to(self.now)
    }

    pub fn is_saturated(&self, drive: usize) -> bool {
        self.drives[drive].queue.saturated(self.now)
    }

    /// Runs until something ends, or else up to `limit_nanos`.
    pub fn run_until(&mut self, limit_nanos: u64) -> Option<Ended> {
        while self.events.peek().is_some_and(|Reverse((nanos, ..))| *nanos <= limit_nanos) {
            let Reverse((nanos, _, event)) = self.events.pop()?;
            self.set_clock(nanos);
            if let Some(ended) = self.handle(event) {
                return Some(ended);
            }
        }
        self.set_clock(limit_nanos.max(self.now_nanos));
        None
    }

    pub fn pause(&mut self, volume: u32, time: Duration) {
        self.schedule(nanos(time), Event::Pause(volume));
    }

    pub fn submit(&mut self, operation: Operation) {
        let key = self.operations.insert((operation, 0)) as u32;
        if self.is_remote(&operation) { self.send(key, 0) } else { self.arrive(key) }
    }

    fn set_clock(&mut self, nanos: u64) {
        (self.now_nanos, self.now) = (nanos, Duration::from_nanos(nanos));
    }

    fn schedule(&mut self, after_nanos: u64, event: Event) {
        self.tickets += 1;
        let nanos = self.now_nanos.saturating_add(after_nanos);
        self.events.push(Reverse((nanos, self.tickets, event)));
    }

    fn handle(&mut self, event: Event) -> Option<Ended> {
        match event {
            Event::RetryLink(key, paid) => self.send(key, paid),
            Event::Arrive(key) => self.arrive(key),
            Event::RetryBudget(drive) => {
                self.drives[usize::from(drive)].awaits_budget = false;
                self.dispatch(drive);
            }
            Event::Served(key) => return self.served(key),
            Event::Reply(key) => return Some(self.end(key)),
            Event::Pause(volume) => return Some(Ended::Pause(volume)),
        }
        None
    }

    fn is_remote(&self, operation: &Operation) -> bool {
        self.drives[usize::from(operation.drive)].node != operation.from
    }

    fn send(&mut self, key: u32, paid: u8) {
        let (operation, _) = self.operations[key as usize];
        let ends = [operation.from, self.drives[usize::from(operation.drive)].node];
        let payload = if operation.has_payload { operation.bytes.into() } else { 0 };
        for end in paid..2 {
            let budget = &mut self.nodes[usize::from(ends[usize::from(end)])].link_budget;
            if operation.class == Class::UrgentCopy {
                budget.debit(self.now, payload);
            } else if operation.class == Class::Copy
                && let Err(wait) = budget.try_take(self.now, payload)
            {
                return self.schedule(nanos(wait), Event::RetryLink(key, end));
            }
        }
        self.cross(operation.from, if operation.write { payload } else { 0 }, Event::Arrive(key));
    }

    /// Sends a message from a node. Payloads take turns on the sender's link.
    fn cross(&mut self, node: u16, bytes: u64, arrival: Event) {
        let mut after_nanos = nanos(self.network.round_trip) / 2;
        if bytes > 0 {
            let until = &mut self.nodes[usize::from(node)].sending_until_nanos;
            *until =
                self.now_nanos.max(*until) + bytes * 1_000_000_000 / self.network.bytes_per_second;
            after_nanos += *until - self.now_nanos;
        }
        self.schedule(after_nanos, arrival);
    }

    fn arrive(&mut self, key: u32) {
        let (operation, arrived_nanos) = &mut self.operations[key as usize];
        *arrived_nanos = self.now_nanos;
        let (position, drive) = (operation.drive, &mut self.drives[usize::from(operation.drive)]);
        match operation.class {
            Class::Host | Class::Label => drive.queue.push_host(self.now, key),
            Class::UrgentCopy => {
                drive.throttle.debit(self.now, operation.bytes.into());
                drive.queue.push_host(self.now, key);
            }
            Class::Copy => drive.unpaid.push_back(key),
            Class::Background => drive.queue_copy(key, operation.bytes),
        }
        self.dispatch(position);
    }

    fn dispatch(&mut self, position: u16) {
        let at = usize::from(position);
        while !self.drives[at].awaits_budget
            && let Some(&key) = self.drives[at].unpaid.front()
        {
            let (drive, bytes) = (&mut self.drives[at], self.operations[key as usize].0.bytes);
            if let Err(wait) = drive.throttle.try_take(self.now, bytes.into()) {
                drive.awaits_budget = true;
                self.schedule(nanos(wait), Event::RetryBudget(position));
            } else {
                drive.unpaid.pop_front();
                drive.queue_copy(key, bytes);
            }
        }
        while let Some(key) = self.drives[at].queue.pop(self.now) {
            let Operation { offset, bytes, class, .. } = self.operations[key as usize].0;
            let emulator = &mut self.drives[at].emulator;
            let mut done = emulator.serve(self.now, offset, bytes.into());
            // A move flushes each drive as often as it writes a label there.
            if class == Class::Label {
                done = emulator.flush(done);
            }
            self.schedule(nanos(done) - self.now_nanos, Event::Served(key));
        }
    }

    fn served(&mut self, key: u32) -> Option<Ended> {
        let (operation, arrived_nanos) = self.operations[key as usize];
        let drive = &mut self.drives[usize::from(operation.drive)];
        if operation.class == Class::Host {
            drive
                .throttle
                .record_host(self.now, Duration::from_nanos(self.now_nanos - arrived_nanos));
        }
        let yields = matches!(operation.class, Class::Copy | Class::Background);
        drive.queue.finish(self.now, if yields { Priority::Copy } else { Priority::Host });
        let node = drive.node;
        self.dispatch(operation.drive);
        if node == operation.from {
            return Some(self.end(key));
        }
        let payload = if operation.has_payload && !operation.write { operation.bytes } else { 0 };
        self.cross(node, payload.into(), Event::Reply(key));
        None
    }

    fn end(&mut self, key: u32) -> Ended {
        Ended::Operation(self.operations.remove(key as usize).0)
    }
}

impl Drive {
    fn queue_copy(&mut self, key: u32, bytes: u32) {
        let seconds = self.cost.seconds(1.0, bytes.into(), 0.0) / self.cost.parallelism;
        self.queue.push_copy(Duration::from_secs_f64(seconds), key);
    }
}
