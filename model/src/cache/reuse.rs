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

#[derive(Default)]
pub(super) struct Distances([u32; DISTANCE_BUCKETS]);

impl Distances {
    pub fn record(&mut self, distance: u64) {
        self.0[(distance.max(1).ilog2() as usize).min(DISTANCE_BUCKETS - 1)] += 1;
        if self.0.iter().sum::<u32>() >= MAX_SAMPLES {
            self.0 = self.0.map(|count| count / 2);
        }
    }

    /// Without the empty buckets at the end.
    pub fn counts(&self) -> Vec<u64> {
        let used = self.0.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
        self.0[..used].iter().map(|&count| count.into()).collect()
    }

    /// Whether short distances are missing, for reads of `read_blocks` on average.
    pub fn has_gap(&self, read_blocks: u64) -> bool {
        // No distance is shorter than the read that is repeated.
        let first = read_blocks.max(1).ilog2() as usize + 2;
        (first..DISTANCE_BUCKETS - 1).any(|end| {
            // The buckets before `end` are together half as wide as the one after it.
            let (found, expected) = (self.0[..end].iter().sum::<u32>(), self.0[end + 1] / 2);
            expected >= LEAST_EXPECTED && found * GAP_DEPTH < expected
        })
    }
}
