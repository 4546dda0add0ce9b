//! A volume in its owner's read cache.

use ballast_model::cache::BLOCK_BYTES;
use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use crate::output::{count, percent, table};

api_enum! {
    /// How a volume's blocks get into a full cache.
    CachePolicy: Lru, Pinned, Exclusive
}

/// What the cache has done since the volume came to its owner.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Cache {
    policy: CachePolicy,
    behind_client_cache: bool,
    hits: u64,
    misses: u64,
    hit_ratio: Option<f64>,
    held_bytes: u64,
    reuse_distances: Vec<Bucket>,
}

/// The samples from a distance up to twice that.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Bucket {
    from_bytes: u64,
    samples: u64,
}

impl From<v1::VolumeCache> for Cache {
    fn from(cache: v1::VolumeCache) -> Self {
        let starts = std::iter::successors(Some(u64::from(BLOCK_BYTES)), |it| it.checked_mul(2));
        let buckets = starts.zip(&cache.reuse_distances);
        let buckets = buckets.map(|(from_bytes, &samples)| Bucket { from_bytes, samples });
        Self {
            policy: cache.policy().into(),
            behind_client_cache: cache.behind_client_cache,
            hits: cache.hits,
            misses: cache.misses,
            hit_ratio: cache.hit_ratio,
            held_bytes: cache.held_bytes,
            reuse_distances: buckets.collect(),
        }
    }
}

impl Cache {
    pub fn summary(&self) -> String {
        let reads = count(self.hits.saturating_add(self.misses), "read");
        let hits = self.hit_ratio.map(|ratio| format!(", {} hits in {reads}", percent(ratio)));
        let client = if self.behind_client_cache { ", behind a client's cache" } else { "" };
        let held = Bytes(self.held_bytes);
        format!("{}, {held} held{}{client}", self.policy, hits.unwrap_or_default())
    }

    /// `None` if no block has been read twice.
    pub fn histogram(&self) -> Option<String> {
        let total: f64 = self.reuse_distances.iter().map(|bucket| bucket.samples as f64).sum();
        let rows = self.reuse_distances.iter().skip_while(|bucket| bucket.samples == 0).map(|it| {
            vec![format!("from {}", Bytes(it.from_bytes)), percent(it.samples as f64 / total)]
        });
        (total > 0.0).then(|| table(&["REUSE DISTANCE", "SHARE"], rows))
    }
}
