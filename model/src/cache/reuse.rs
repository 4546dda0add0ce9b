//! A volume's reuse distances, and the mark that a client's cache leaves on them.
//!
//! However skewed a load is, each short distance is at least as likely as each longer one. A cache
//! above answers the short ones itself, and so leaves a gap at the start of the histogram.

/// The last bucket also takes all longer distances.
pub const DISTANCE_BUCKETS: usize = 32;
/// At this many samples every count is halved, so that the histogram follows the load.
const MAX_SAMPLES: u32 = 8_192;
/// Fewer samples than this could be missing from a gap by chance.
const LEAST_EXPECTED: u32 = 16;
/// A gap has less than one in this many of the samples that it would have without a cache.
const GAP_DEPTH: u32 = 4;
/// Equally popular blocks give distances whose variance is at most their squared mean. The rest is
/// a margin for chance.
const UNEVEN_VARIANCE: f64 = 1.25;

#[derive(Default)]
pub(super) struct Distances {
    buckets: [u32; DISTANCE_BUCKETS],
    /// The sums of the distances to the powers 0, 1 and 2.
    moments: [f64; 3],
}

impl Distances {
    pub fn record(&mut self, distance: u64) {
        self.buckets[(distance.max(1).ilog2() as usize).min(DISTANCE_BUCKETS - 1)] += 1;
        for (sum, power) in self.moments.iter_mut().zip(0..) {
            *sum += (distance as f64).powi(power);
        }
        if self.buckets.iter().sum::<u32>() >= MAX_SAMPLES {
            self.buckets = self.buckets.map(|count| count / 2);
            self.moments = self.moments.map(|sum| sum / 2.0);
        }
    }

    /// Without the empty buckets at the end.
    pub fn counts(&self) -> Vec<u64> {
        let used = self.buckets.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
        self.buckets[..used].iter().map(|&count| count.into()).collect()
    }

    /// Whether the distances vary so much that some blocks must be hotter than others.
    pub fn is_uneven(&self) -> bool {
        let [count, sum, squares] = self.moments;
        squares * count > (1.0 + UNEVEN_VARIANCE) * sum * sum
    }

    /// Whether short distances are missing, for reads of `read_blocks` on average.
    pub fn has_gap(&self, read_blocks: u64) -> bool {
        // No distance is shorter than the read that is repeated.
        let first = read_blocks.max(1).ilog2() as usize + 2;
        (first..DISTANCE_BUCKETS - 1).any(|end| {
            // The buckets before `end` are together half as wide as the one after it.
            let (found, expected) =
                (self.buckets[..end].iter().sum::<u32>(), self.buckets[end + 1] / 2);
            expected >= LEAST_EXPECTED && found * GAP_DEPTH < expected
        })
    }
}
