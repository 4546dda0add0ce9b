//! Background I/O of odd sizes and offsets that knows what every byte of the volume must be.
//!
//! Several lanes share one connection, each with its own part of the volume. A read that differs
//! from the last acknowledged write fails the test. A request that fails is recorded and repeated
//! on a new connection until it is acknowledged, so no byte is ever in doubt.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ballast_nbd::Address;
use ballast_nbd::client::ClientError;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Cluster, Disk, assert_same, eventually, noise};

/// An odd number, so that lanes meet inside blocks.
const LANES: usize = 5;

/// Lengths go up to this power of two. They cross chunks and pages, and never free a page.
const MAX_LENGTH_BITS: u32 = 19;

/// Copies run only when no host request waits, so lanes leave gaps.
const PAUSE: Duration = Duration::from_millis(10);

/// How many more writes count as progress.
const PROGRESS_WRITES: u64 = 50;

struct Shared {
    address: Address,
    volume: String,
    stop: AtomicBool,
    writes: AtomicU64,
    longest_wait_micros: AtomicU64,
    errors: Mutex<Vec<ClientError>>,
}

/// A running workload.
pub struct Workload {
    shared: Arc<Shared>,
    lanes: Vec<JoinHandle<Vec<u8>>>,
}

/// What a workload did.
pub struct Outcome {
    /// What the volume must now hold.
    pub contents: Vec<u8>,
    /// The requests that failed and were repeated.
    pub errors: Vec<ClientError>,
}

impl Workload {
    /// Starts on a volume that holds `contents`, through `node`, and waits for the first writes.
    pub fn start(cluster: &Cluster, node: &str, volume: &str, contents: &[u8]) -> Self {
        let shared = Arc::new(Shared {
            address: cluster.nbd_address(node),
            volume: volume.to_owned(),
            stop: false.into(),
            writes: 0.into(),
            longest_wait_micros: 0.into(),
            errors: Mutex::default(),
        });
        let (disk, lane_bytes) = (cluster.open(node, volume), contents.len().div_ceil(LANES));
        let lanes = contents.chunks(lane_bytes).enumerate().map(|(index, part)| {
            let lane = Lane { shared: shared.clone(), disk: disk.clone() };
            let expected = part.to_vec();
            thread::spawn(move || lane.run(index * lane_bytes, expected))
        });
        let workload = Self { lanes: lanes.collect(), shared };
        workload.wait_for_progress();
        workload
    }

    /// Waits until more writes have been acknowledged.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        let goal = self.shared.writes.load(SeqCst) + PROGRESS_WRITES;
        eventually("more writes", || {
            assert!(!self.lanes.iter().any(JoinHandle::is_finished), "the workload failed");
            let made = self.shared.writes.load(SeqCst) >= goal;
            if made { Ok(()) } else { Err(self.shared.errors()) }
        });
    }

    /// The longest that a request has waited for its answer since the last call.
    pub fn take_longest_wait(&self) -> Duration {
        Duration::from_micros(self.shared.longest_wait_micros.swap(0, SeqCst))
    }

    /// Stops after some more writes.
    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        self.wait_for_progress();
        self.shared.stop.store(true, SeqCst);
        let parts = self.lanes.drain(..).map(|lane| lane.join().expect("a lane that succeeds"));
        let contents = parts.collect::<Vec<_>>().concat();
        Outcome { contents, errors: self.shared.errors() }
    }

    /// The same, when no request may have failed. Returns what the volume must hold.
    #[track_caller]
    pub fn finish_without_errors(self) -> Vec<u8> {
        let Outcome { contents, errors } = self.finish();
        assert_eq!(errors, []);
        contents
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

impl Shared {
    fn errors(&self) -> Vec<ClientError> {
        self.errors.lock().expect("a list that no panic has touched").clone()
    }
}

struct Lane {
    shared: Arc<Shared>,
    disk: Disk,
}

impl Lane {
    fn run(mut self, base: usize, mut expected: Vec<u8>) -> Vec<u8> {
        let mut rng = StdRng::seed_from_u64(base as u64);
        let source = noise(base, 2 << MAX_LENGTH_BITS);
        while !self.shared.stop.load(SeqCst) {
            let bits = rng.random_range(0..=MAX_LENGTH_BITS);
            let len = rng.random_range(1..=expected.len().min(1 << bits));
            let start = rng.random_range(0..=expected.len() - len);
            let (offset, part) = (base + start, &mut expected[start..start + len]);
            match rng.random_range(0..20) {
                0 => self.insist(Disk::flush),
                1 => {
                    part.fill(0);
                    self.insist(|disk| disk.write_zeroes(offset, len));
                }
                2..8 => assert_same(offset, &self.insist(|disk| disk.read(offset, len)), part),
                _ => {
                    part.copy_from_slice(&source[rng.random_range(0..source.len() - len)..][..len]);
                    self.insist(|disk| disk.write(offset, part));
                    self.shared.writes.fetch_add(1, SeqCst);
                }
            }
            thread::sleep(PAUSE);
        }
        expected
    }

    fn insist<T>(&mut self, request: impl Fn(&Disk) -> Result<T, ClientError>) -> T {
        let began = Instant::now();
        let outcome = request(&self.disk);
        self.shared.longest_wait_micros.fetch_max(began.elapsed().as_micros() as u64, SeqCst);
        outcome.unwrap_or_else(|error| {
            self.shared.errors.lock().expect("a list that no panic has touched").push(error);
            eventually("a failed request succeeding", || {
                self.disk = Disk::open(&self.shared.address, &self.shared.volume)?;
                request(&self.disk)
            })
        })
    }
}
