//! What the page can read, and how often each part is fetched from the API.
//!
//! A longer list is kept for longer. Calls about one volume or plan, whose number does
//! depend on what people look at, share a fixed rate.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::api::{Api, Failure};
use crate::cache::{Cache, Cacheable, Caches, MIN_TTL, Reading};
use crate::listing::{Listing, Row};
use crate::view::{Cluster, Heat, Job, Plan, Sample, Span, Volume};

/// This keeps each list to 2,000 items a second.
const TTL_PER_ITEM: Duration = Duration::from_micros(500);
/// Heat is an average over a long window.
const HEAT_TTL: Duration = Duration::from_secs(3);
/// Each lane makes one call about a volume or a plan in each turn: 40 a second in all.
const LANES: usize = 4;
const TURN: Duration = Duration::from_millis(100);

/// The caches, and the API behind them.
pub struct Feed {
    api: Arc<Api>,
    lanes: Arc<Semaphore>,
    cluster: Cache<Cluster>,
    volumes: Cache<Listing<Volume>>,
    jobs: Cache<Listing<Job>>,
    plans: Cache<Listing<Plan>>,
    history: Caches<Span, Vec<Sample>>,
    volume: Caches<String, Volume>,
    heat: Caches<(String, u32), Heat>,
    plan: Caches<u64, Plan>,
}

impl Feed {
    pub fn new(api: Api) -> Self {
        Self {
            api: Arc::new(api),
            lanes: Arc::new(Semaphore::new(LANES)),
            cluster: Cache::default(),
            volumes: Cache::default(),
            jobs: Cache::default(),
            plans: Cache::default(),
            history: Caches::default(),
            volume: Caches::default(),
            heat: Caches::default(),
            plan: Caches::default(),
        }
    }

    pub async fn cluster(&self) -> Reading<Arc<Cluster>> {
        let api = self.api.clone();
        self.cluster.read(async move { api.cluster().await }).await
    }

    pub async fn volumes(&self) -> Reading<Arc<Listing<Volume>>> {
        let api = self.api.clone();
        self.volumes.read(async move { api.volumes().await }).await
    }

    pub async fn jobs(&self) -> Reading<Arc<Listing<Job>>> {
        let api = self.api.clone();
        self.jobs.read(async move { api.jobs().await }).await
    }

    pub async fn plans(&self) -> Reading<Arc<Listing<Plan>>> {
        let api = self.api.clone();
        self.plans.read(async move { api.plans().await }).await
    }

    pub async fn history(&self, span: Span) -> Reading<Arc<Vec<Sample>>> {
        let api = self.api.clone();
        self.history.read(span, async move { api.history(span.seconds()).await }).await
    }

    pub async fn volume(&self, name: String) -> Reading<Arc<Volume>> {
        let (api, key) = (self.api.clone(), name.clone());
        let fetch = async move { api.volume(name).await };
        self.volume.read(key, in_turn(self.lanes.clone(), fetch)).await
    }

    pub async fn heat(&self, name: String, ranges: u32) -> Reading<Arc<Heat>> {
        let (api, key) = (self.api.clone(), (name.clone(), ranges));
        let fetch = async move { api.heat(name, ranges).await };
        self.heat.read(key, in_turn(self.lanes.clone(), fetch)).await
    }

    pub async fn plan(&self, id: u64) -> Reading<Arc<Plan>> {
        let api = self.api.clone();
        let fetch = async move { api.plan(id).await };
        self.plan.read(id, in_turn(self.lanes.clone(), fetch)).await
    }
}

async fn in_turn<T>(
    lanes: Arc<Semaphore>,
    fetch: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let lane = lanes.acquire_owned().await;
    let turn_ends = Instant::now() + TURN;
    let outcome = fetch.await;
    tokio::spawn(async move {
        sleep_until(turn_ends).await;
        drop(lane);
    });
    outcome
}

fn ttl_for(items: usize) -> Duration {
    MIN_TTL.max(TTL_PER_ITEM.mul_f64(items as f64))
}

impl<T: Row> Cacheable for Listing<T> {
    fn ttl(&self) -> Duration {
        ttl_for(self.rows().len())
    }
}

impl Cacheable for Cluster {
    fn ttl(&self) -> Duration {
        self.drives.ttl()
    }
}

impl Cacheable for Vec<Sample> {}

impl Cacheable for Volume {}

impl Cacheable for Plan {
    fn ttl(&self) -> Duration {
        ttl_for(self.step_count as usize)
    }
}

impl Cacheable for Heat {
    fn ttl(&self) -> Duration {
        HEAT_TTL
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn calls_about_single_things_share_a_rate() {
        let (lanes, start) = (Arc::new(Semaphore::new(LANES)), Instant::now());
        let calls = (0..100).map(|_| in_turn(lanes.clone(), async { Ok(start.elapsed()) }));
        let made = join_all(calls).await.into_iter().map(Result::unwrap);
        assert_eq!(made.filter(|&at| at < Duration::from_secs(1)).count(), 40);
    }
}
