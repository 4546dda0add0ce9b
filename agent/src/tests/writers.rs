//! Hosts that know what every byte of a volume should be.

use ballast_nbd::client::Client;
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::cluster::PAGE;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Fills a volume, and returns its contents.
pub async fn fill(client: &Client, seed: u64) -> Vec<u8> {
    let contents = noise(seed, client.size_bytes() as usize);
    for (page, bytes) in contents.chunks(PAGE as usize).enumerate() {
        client.write(page as u64 * PAGE, bytes).await.unwrap();
    }
    contents
}

pub async fn assert_reads(client: &Client, offset: u64, expected: &[u8]) {
    let found = client.read(offset, expected.len() as u32).await.unwrap();
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b).unwrap();
        panic!("byte {} is wrong", offset + first as u64);
    }
}

/// Writers that race over a volume at odd sizes and offsets, and check reads as they go.
/// Their regions meet in the middle of blocks.
pub struct Writers {
    stop: CancellationToken,
    regions: Vec<JoinHandle<(Vec<u8>, u32)>>,
}

impl Writers {
    pub fn start(client: &Client, contents: &[u8]) -> Self {
        let stop = CancellationToken::new();
        let region_bytes = contents.len() / 5 + 777;
        let writer = |(index, region): (usize, &[u8])| {
            let (client, stop, mut region) = (client.clone(), stop.clone(), region.to_vec());
            let base = (index * region_bytes) as u64;
            tokio::spawn(async move {
                let (mut rng, mut writes) = (StdRng::seed_from_u64(base), 0);
                while !stop.is_cancelled() {
                    let len = rng.random_range(1..70_000);
                    let start = rng.random_range(0..region.len() + 4 * len);
                    let start = start.saturating_sub(2 * len).min(region.len() - len);
                    let bytes = &mut region[start..start + len];
                    assert_reads(&client, base + start as u64, bytes).await;
                    rng.fill_bytes(bytes);
                    client.write(base + start as u64, bytes).await.unwrap();
                    writes += 1;
                    if writes % 50 == 0 {
                        client.flush().await.unwrap();
                    }
                }
                (region, writes)
            })
        };
        let regions = contents.chunks(region_bytes).enumerate().map(writer).collect();
        Self { stop, regions }
    }

    /// Returns what the volume should hold.
    pub async fn finish(self) -> Vec<u8> {
        self.stop.cancel();
        let mut contents = Vec::new();
        for region in self.regions {
            let (bytes, writes) = region.await.unwrap();
            assert!(writes > 0);
            contents.extend(bytes);
        }
        contents
    }
}
