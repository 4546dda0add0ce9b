//! Requests that arrive at random at a steady rate, whether or not earlier ones are answered.
//!
//! These are the Poisson arrivals that the planner's formulas assume.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ballast_nbd::client::{Client, ClientError};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Cluster, noise, runtime};

/// What is asked of a volume.
#[derive(Debug, Clone, Copy)]
pub struct Requests {
    /// The mean rate.
    pub per_second: f64,
    /// The size of each.
    pub bytes: usize,
    /// The fraction that read. The others write.
    pub read_share: f64,
    /// The fraction that begin where the one before ended.
    pub sequential_share: f64,
}

impl Requests {
    /// Random reads of 4 KiB.
    pub fn small_reads(per_second: f64) -> Self {
        Self { per_second, bytes: 4096, read_share: 1.0, sequential_share: 0.0 }
    }
}

/// The requests that have been answered.
#[derive(Debug, Clone, Copy, Default)]
pub struct Answered {
    /// How many.
    pub requests: u64,
    /// The sum of their response times.
    pub response: Duration,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    answered: Mutex<Answered>,
    failure: Mutex<Option<ClientError>>,
}

/// A running load, which stops when dropped. A request that fails then fails the test.
pub struct SteadyLoad {
    shared: Arc<Shared>,
    sender: Option<JoinHandle<()>>,
}

impl SteadyLoad {
    /// Starts on a volume, through `node`.
    pub fn start(cluster: &Cluster, node: &str, volume: &str, requests: Requests) -> Self {
        let runtime = runtime();
        let client = runtime.block_on(Client::connect(&cluster.nbd_address(node), volume));
        let client = client.expect("a connection to the volume");
        let mut random = StdRng::from_seed(noise(volume, 32).try_into().expect("32 bytes"));
        let data = Arc::<[u8]>::from(noise(volume, requests.bytes));
        let shared = Arc::new(Shared::default());
        let load = shared.clone();
        // A thread sleeps more finely than the runtime's timer, which would send in batches.
        let sender = thread::spawn(move || {
            let blocks = client.size_bytes() / requests.bytes as u64;
            let (mut due, mut block) = (Instant::now(), 0);
            while !load.stop.load(SeqCst) {
                due += Duration::from_secs_f64(
                    -(1.0 - random.random::<f64>()).ln() / requests.per_second,
                );
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let follows = random.random_bool(requests.sequential_share);
                block = if follows { (block + 1) % blocks } else { random.random_range(0..blocks) };
                let reads = random.random_bool(requests.read_share);
                let offset = block * requests.bytes as u64;
                runtime.spawn(send(client.clone(), offset, reads, data.clone(), load.clone()));
            }
        });
        Self { shared, sender: Some(sender) }
    }

    /// What has been answered since the last call.
    pub fn take_answered(&self) -> Answered {
        std::mem::take(&mut self.shared.answered.lock().expect("the counts"))
    }
}

async fn send(client: Client, offset: u64, reads: bool, data: Arc<[u8]>, load: Arc<Shared>) {
    let sent = Instant::now();
    let outcome = match reads {
        true => client.read(offset, data.len() as u32).await.map(drop),
        false => client.write(offset, &data).await,
    };
    match outcome {
        Ok(()) => {
            let mut answered = load.answered.lock().expect("the counts");
            answered.requests += 1;
            answered.response += sent.elapsed();
        }
        // Stopping cuts off the requests in flight.
        Err(_) if load.stop.load(SeqCst) => {}
        Err(error) => *load.failure.lock().expect("the failure") = Some(error),
    }
}

impl Drop for SteadyLoad {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        let ended = self.sender.take().map(JoinHandle::join);
        if !thread::panicking() {
            assert!(matches!(ended, Some(Ok(()))), "the load's thread panicked");
            assert_eq!(*self.shared.failure.lock().expect("the failure"), None);
        }
    }
}
