//! The demo's load: Poisson arrivals at a constant rate, on skewed volumes and pages.
//!
//! It is open-loop. A request is due when the schedule says, however slow the ones before it are,
//! and its response counts from then. A cluster that stalls cannot hide by being asked less.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::checked_volume::{CheckedVolume, PAGE_BLOCKS, VOLUME_PAGES};
use super::scenario::{self, PAGE_SKEW, VOLUMES, WRITE_SHARE};

/// Past this, requests are sent late, and their lateness counts as response time.
const MAX_IN_FLIGHT: usize = 1024;

/// One request of the load.
#[derive(Debug, Clone, Copy)]
struct Request {
    /// The time after the load's start at which it is due.
    due: Duration,
    volume: usize,
    block: usize,
    is_write: bool,
}

/// A request that has been answered.
pub struct Answer {
    /// The time after the load's start at which it was due.
    pub due: Duration,
    /// How much later it was sent.
    pub late: Duration,
    /// How much later it was answered.
    pub response: Duration,
}

/// The endless sequence of requests.
fn requests(mut random: SmallRng) -> Result<impl Iterator<Item = Request>> {
    let volumes = WeightedIndex::new(VOLUMES.iter().map(|volume| volume.requests_per_second))?;
    let mut pages = Vec::new();
    for _ in VOLUMES {
        let mut heat: Vec<_> = (1..=VOLUME_PAGES).map(|n| (n as f64).powf(-PAGE_SKEW)).collect();
        heat.shuffle(&mut random);
        pages.push(WeightedIndex::new(heat)?);
    }
    let mut due = Duration::ZERO;
    Ok(std::iter::repeat_with(move || {
        let gap_seconds = -(1.0 - random.random::<f64>()).ln() / scenario::requests_per_second();
        due += Duration::from_secs_f64(gap_seconds.abs());
        let volume = random.sample(&volumes);
        let block =
            random.sample(&pages[volume]) * PAGE_BLOCKS + random.random_range(0..PAGE_BLOCKS);
        Request { due, volume, block, is_write: random.random_bool(WRITE_SHARE) }
    }))
}

/// Offers the load from `start`, for as long as it `goes_on` at a request's due time. Returns when
/// every request has been answered and recorded. `volumes` are in the order of [`VOLUMES`].
pub async fn offer(
    volumes: &[Arc<CheckedVolume>],
    start: Instant,
    goes_on: impl Fn(Duration) -> bool + Send + 'static,
    record: impl Fn(Answer) + Clone + Send + 'static,
) -> Result<()> {
    let requests = requests(rand::make_rng())?.take_while(move |request| goes_on(request.due));
    let (sender, mut arrivals) = mpsc::channel(MAX_IN_FLIGHT);
    // Tokio's timers tick by the millisecond, which is several times an SSD's response.
    let pace = move || {
        for request in requests {
            std::thread::sleep(request.due.saturating_sub(start.elapsed()));
            if sender.blocking_send(request).is_err() {
                return;
            }
        }
    };
    std::thread::Builder::new().name("load".into()).spawn(pace).context("cannot start the load")?;

    let mut in_flight = JoinSet::new();
    while let Some(Request { due, volume, block, is_write }) = arrivals.recv().await {
        if in_flight.len() >= MAX_IN_FLIGHT {
            in_flight.join_next().await.transpose()?;
        }
        let (volume, record) = (volumes[volume].clone(), record.clone());
        in_flight.spawn(async move {
            let late = start.elapsed().saturating_sub(due);
            if is_write {
                volume.write(block).await
            } else {
                volume.read(block, 1).await
            }
            record(Answer { due, late, response: start.elapsed().saturating_sub(due) });
        });
    }
    while in_flight.join_next().await.transpose()?.is_some() {}
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn arrivals_are_poisson_at_the_stated_rates() {
        let seconds = 200.0;
        let all = requests(SmallRng::seed_from_u64(1)).unwrap();
        let all: Vec<_> = all.take_while(|request| request.due.as_secs_f64() < seconds).collect();
        for (index, volume) in VOLUMES.iter().enumerate() {
            let count = all.iter().filter(|request| request.volume == index).count() as f64;
            let expected = volume.requests_per_second * seconds;
            assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{}: {count}", volume.name);
        }
        // Of exponential gaps, 1/e are longer than the mean.
        let mean_gap = Duration::from_secs_f64(1.0 / scenario::requests_per_second());
        let long = all.windows(2).filter(|pair| pair[1].due - pair[0].due > mean_gap).count();
        assert!((long as f64 / all.len() as f64 - (-1f64).exp()).abs() < 0.02);
    }
}
