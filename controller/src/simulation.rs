//! The real controller with no sockets, threads or real time, for tests on tokio's paused clock.
//!
//! On a current-thread runtime, the same seed and the same calls give the same IDs, plans and
//! messages. Only the store and what the leader takes from its machine are simulated.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::policy::Policy;
use ballast_model::units::PageSize;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;

use crate::server::Candidate;
use crate::server::guard::Guard;
use crate::server::local;
pub use crate::store::MemoryStore;
use crate::{Config, ControllerError, StoreConfig};

/// The simulated wall clock when a store is created.
const FIRST_MOMENT: Duration = Duration::from_secs(1_800_000_000);

tokio::task_local! {
    /// Set on the task of a simulated leader.
    pub(crate) static HOST: Host;
}

pub(crate) struct Host {
    began: Instant,
    random: RefCell<StdRng>,
}

impl Host {
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + FIRST_MOMENT + self.began.elapsed()
    }

    pub fn random(&self) -> u128 {
        self.random.borrow_mut().random()
    }
}

/// A running controller. Dropping it is a crash.
pub struct SimulatedController {
    guard: Guard,
    _running: AbortOnDropHandle<()>,
}

impl SimulatedController {
    /// Starts a controller, which leads at once. Drop the store's last controller first, or the two
    /// take the lead from each other. Each start needs a seed of its own, because IDs come from it.
    ///
    /// `page_size` and `policy` are those of a new cluster.
    pub async fn start(
        store: &MemoryStore,
        seed: u64,
        page_size: PageSize,
        policy: Policy,
    ) -> Result<Self, ControllerError> {
        // Neither the address nor this store is opened.
        let unused = StoreConfig::Embedded { data_dir: "".into() };
        let mut config = Config::new(([127, 0, 0, 1], 0).into(), unused);
        (config.page_size, config.policy) = (Some(page_size), Some(policy));
        let url = "http://simulation.invalid:1".to_owned();
        let (candidate, guard) = Candidate::new(config, url, Arc::new(store.clone())).await?;
        let host = Host { began: store.created(), random: StdRng::seed_from_u64(seed).into() };
        let running = tokio::spawn(HOST.scope(host, async {
            if let Err(error) = candidate.stand(&CancellationToken::new()).await {
                panic!(
                    "the simulated controller has stopped: {}",
                    ballast_telemetry::explain(&error)
                );
            }
        }));
        Ok(Self { guard, _running: AbortOnDropHandle::new(running) })
    }

    /// A new connection in memory, for the generated client of the node service or of any service
    /// of `ballast.v1`. Once the controller is dropped, its calls fail with `UNAVAILABLE`.
    pub fn channel(&self) -> Channel {
        local::channel(self.guard.clone(), None)
    }
}
