//! Saturates an agent with random requests through NBD, and counts its answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use ballast_model::capacity::Configuration;
use ballast_nbd::client::{Client, ClientError};
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::rig::PrivateAgent;

/// The requests that each connection keeps in flight, unless they would carry too much.
const DEPTH: u64 = 32;
const MAX_BYTES_IN_FLIGHT: u64 = 4 << 20;

/// What a saturated agent did.
pub struct Reading {
    pub requests_per_second: f64,
    /// The fraction of the time for which its workers were not idle.
    pub busy: f64,
}

#[derive(Default)]
struct Shared {
    answered: AtomicU64,
    ended: AtomicBool,
}

/// Counts for `time`, after a quarter as long to fill the queues.
pub async fn saturate(agent: &PrivateAgent, at: Configuration, time: Duration) -> Result<Reading> {
    let mut data = vec![0; at.request_bytes as usize];
    SmallRng::seed_from_u64(0).fill_bytes(&mut data);
    let (data, shared) = (Arc::<[u8]>::from(data), Arc::new(Shared::default()));
    let mut senders = JoinSet::new();
    for volume in agent.volumes() {
        for _ in 0..(MAX_BYTES_IN_FLIGHT / at.request_bytes).clamp(2, DEPTH) {
            let random = SmallRng::seed_from_u64(senders.len() as u64);
            senders.spawn(send(
                volume.clone(),
                at.read_share,
                data.clone(),
                shared.clone(),
                random,
            ));
        }
    }
    let look =
        || (Instant::now(), shared.answered.load(Ordering::Relaxed), agent.busy_per_worker());
    sleep(time / 4).await;
    let (began, answered_before, busy_before) = look();
    sleep(time).await;
    // A rate of zero would say only that the machine stalled.
    while look().1 == answered_before && senders.try_join_next().transpose()?.transpose()?.is_none()
    {
        sleep(time).await;
    }
    let (ended, answered, busy) = look();
    shared.ended.store(true, Ordering::Relaxed);
    while let Some(outcome) = senders.join_next().await {
        outcome??;
    }
    Ok(Reading {
        requests_per_second: (answered - answered_before) as f64 / (ended - began).as_secs_f64(),
        busy: busy.saturating_sub(busy_before).div_duration_f64(ended - began),
    })
}

async fn send(
    volume: Client,
    read_share: f64,
    data: Arc<[u8]>,
    shared: Arc<Shared>,
    mut random: SmallRng,
) -> Result<(), ClientError> {
    let bytes = data.len() as u64;
    while !shared.ended.load(Ordering::Relaxed) {
        let offset = bytes * random.random_range(0..volume.size_bytes() / bytes);
        if random.random_bool(read_share) {
            volume.read(offset, bytes as u32).await?;
        } else {
            volume.write(offset, &data).await?;
        }
        shared.answered.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}
