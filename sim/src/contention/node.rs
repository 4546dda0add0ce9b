//! A discrete-event simulation of one saturated node. The same seed gives the same rate.
//!
//! A request waits for a processor, which alternates between work and accesses to metadata, and
//! stays occupied while an access waits. The request then leaves the processor, and its data
//! crosses the paths one burst at a time. Each access and each burst goes to a random path, which
//! serves both kinds in order of arrival. A client sends its next request as soon as one ends.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::num::{NonZeroU32, NonZeroU64};

use ballast_model::capacity::{CapacityError, Configuration, Measurement, Uncontended};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// The clients start together, so this many requests for each client go uncounted.
const WARM_UP_ROUNDS: u64 = 3;

/// What a read, or a write, asks of a node.
#[derive(Debug, Clone, Copy)]
pub struct RequestCosts {
    /// The mean processor time, apart from accesses. An exponentially distributed part of it
    /// precedes each access.
    pub work_nanos: u64,
    /// The number of accesses to metadata.
    pub accesses: u32,
    /// The number of times that the data crosses a path.
    pub crossings: u32,
}

/// A node's hardware and software. A [`Configuration`] gives its numbers of processors and paths.
#[derive(Debug, Clone, Copy)]
pub struct Node {
    /// The costs of a read.
    pub read: RequestCosts,
    /// The costs of a write.
    pub write: RequestCosts,
    /// How long an access to metadata holds a path.
    pub access_nanos: u64,
    /// The bandwidth of one path.
    pub path_bytes_per_second: NonZeroU64,
    /// The most data that crosses a path before the path serves its next arrival.
    pub burst_bytes: NonZeroU64,
    /// The closed loop's requests in flight, for each processor.
    pub clients_per_processor: NonZeroU32,
}

impl Node {
    /// A storage array like Shimozono and Yamamoto's. They publish no costs, so these are round
    /// numbers, and docs/benchmarks/capacity.md gives the reason for each.
    pub const ARRAY: Self = Self {
        read: RequestCosts { work_nanos: 90_000, accesses: 10, crossings: 2 },
        write: RequestCosts { work_nanos: 150_000, accesses: 25, crossings: 4 },
        access_nanos: 1_000,
        path_bytes_per_second: NonZeroU64::new(1_000_000_000).unwrap(),
        burst_bytes: NonZeroU64::new(4 << 10).unwrap(),
        clients_per_processor: NonZeroU32::new(16).unwrap(),
    };

    /// What a read and a write cost when they wait for nothing. The paper knows as much of its array.
    pub fn uncontended(&self) -> [Uncontended; 2] {
        [self.read, self.write].map(|RequestCosts { work_nanos, accesses, crossings }| {
            let nanos = work_nanos + u64::from(accesses) * self.access_nanos;
            let bandwidth = self.path_bytes_per_second.get() as f64;
            Uncontended {
                processor_seconds: nanos as f64 / 1e9,
                path_seconds_per_byte: f64::from(crossings) / bandwidth,
            }
        })
    }

    /// The rate at which the saturated node serves `requests` requests, after a warm-up.
    pub fn measure(
        &self,
        configuration: Configuration,
        requests: u64,
        seed: u64,
    ) -> Result<Measurement, CapacityError> {
        configuration.validate()?;
        let mut run = Run::start(self, configuration, seed);
        run.serve(WARM_UP_ROUNDS * run.requests.len() as u64);
        let start = run.now;
        run.serve(requests);
        let requests_per_second = requests as f64 * 1e9 / (run.now - start) as f64;
        let measurement = Measurement { configuration, requests_per_second };
        measurement.validate().map(|()| measurement)
    }

    /// Measures each configuration, with a seed of its own that is drawn from `seed`.
    pub fn measure_all(
        &self,
        configurations: &[Configuration],
        requests: u64,
        seed: u64,
    ) -> Result<Vec<Measurement>, CapacityError> {
        let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
        configurations.iter().map(|&at| self.measure(at, requests, seeds.random())).collect()
    }
}

/// What remains of a client's request.
#[derive(Clone, Copy, Default)]
struct Request {
    on_processor: bool,
    /// The mean of each stretch of work.
    stretch_nanos: f64,
    accesses: u32,
    /// The bytes of all of its crossings.
    bytes: u64,
}

struct Run<'a> {
    node: &'a Node,
    configuration: Configuration,
    rng: Xoshiro256PlusPlus,
    now: u64,
    /// One for each client.
    requests: Vec<Request>,
    /// When each client that is not waiting for a processor takes its next step.
    events: BinaryHeap<Reverse<(u64, usize)>>,
    idle_processors: u32,
    /// The clients that wait for a processor.
    waiting: VecDeque<usize>,
    /// When each path will have served everything that has arrived at it.
    path_free_at: Vec<u64>,
}

impl<'a> Run<'a> {
    fn start(node: &'a Node, configuration: Configuration, seed: u64) -> Self {
        let clients = configuration.processors as usize * node.clients_per_processor.get() as usize;
        let mut run = Self {
            node,
            configuration,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            now: 0,
            requests: vec![Request::default(); clients],
            events: BinaryHeap::new(),
            idle_processors: configuration.processors,
            waiting: (0..clients).collect(),
            path_free_at: vec![0; configuration.data_paths as usize],
        };
        run.dispatch();
        run
    }

    /// Runs until `requests` more requests have ended.
    fn serve(&mut self, mut requests: u64) {
        while requests > 0
            && let Some(Reverse((now, client))) = self.events.pop()
        {
            self.now = now;
            let Request { on_processor, accesses, bytes, .. } = self.requests[client];
            if accesses > 0 {
                self.access_metadata(client);
            } else if on_processor {
                self.requests[client].on_processor = false;
                self.idle_processors += 1;
                self.events.push(Reverse((now, client)));
                self.dispatch();
            } else if bytes > 0 {
                self.send_burst(client);
            } else {
                requests -= 1;
                self.waiting.push_back(client);
                self.dispatch();
            }
        }
    }

    /// Gives idle processors to the clients that have waited longest.
    fn dispatch(&mut self) {
        while self.idle_processors > 0
            && let Some(client) = self.waiting.pop_front()
        {
            self.idle_processors -= 1;
            let reads = self.rng.random_bool(self.configuration.read_share);
            let costs = if reads { self.node.read } else { self.node.write };
            self.requests[client] = Request {
                on_processor: true,
                stretch_nanos: costs.work_nanos as f64 / f64::from(costs.accesses.max(1)),
                accesses: costs.accesses,
                bytes: u64::from(costs.crossings) * self.configuration.request_bytes,
            };
            let worked = self.now + self.stretch_of_work(client);
            self.events.push(Reverse((worked, client)));
        }
    }

    fn access_metadata(&mut self, client: usize) {
        let mut next = self.join_a_path(self.node.access_nanos);
        self.requests[client].accesses -= 1;
        if self.requests[client].accesses > 0 {
            next += self.stretch_of_work(client);
        }
        self.events.push(Reverse((next, client)));
    }

    fn send_burst(&mut self, client: usize) {
        let bytes = self.requests[client].bytes.min(self.node.burst_bytes.get());
        self.requests[client].bytes -= bytes;
        let nanos = bytes as f64 * 1e9 / self.node.path_bytes_per_second.get() as f64;
        let crossed = self.join_a_path(nanos.round() as u64);
        self.events.push(Reverse((crossed, client)));
    }

    fn stretch_of_work(&mut self, client: usize) -> u64 {
        let exponential = -(1.0 - self.rng.random::<f64>()).ln();
        (self.requests[client].stretch_nanos * exponential).round() as u64
    }

    /// Queues for `nanos` of a random path, and gives the time at which that service ends.
    fn join_a_path(&mut self, nanos: u64) -> u64 {
        let path = self.rng.random_range(0..self.path_free_at.len());
        let free_at = &mut self.path_free_at[path];
        *free_at = self.now.max(*free_at) + nanos;
        *free_at
    }
}
