//! Watches a sample of the blocks, and chooses each volume's rule from it.
//!
//! The sample yields reuse distances. It also runs through two miniature caches without data, one
//! for recency and one for heat, because distances alone do not say which would hit more.

use std::ops::Range;

use super::heat::Heat;
use super::residents::Residents;
use super::reuse::Distances;
use super::{CachePolicy, Key, Rule, VolumeKey};

/// The sample is as much thinner than the load as the miniatures are smaller than the cache.
const MAX_MINIATURE_BLOCKS: usize = 4_096;
/// How many sampled blocks' last reads are remembered. A newcomer overwrites another at random.
const LAST_READS: usize = 1 << 16;
const SAMPLES_PER_CHOICE: u64 = 128;
/// The share of the difference between the miniatures that each choice forgets.
const FADING: f64 = 1.0 / 32.0;
/// Recency takes over when it leads by this share of the reads, and stays while it leads at all.
const LEAD_TO_SWITCH: f64 = 0.01;

/// What is known of one volume.
#[derive(Default)]
pub(super) struct Watch {
    pub hits: u64,
    pub misses: u64,
    pub distances: Distances,
    pub behind_client_cache: bool,
    blocks_read: u64,
    samples: u64,
    /// The recent hits by recency, less those by heat.
    recency_lead: f64,
    prefers_recency: bool,
    is_uneven: bool,
}

impl Watch {
    pub fn rule(&self, policy: CachePolicy) -> Rule {
        match policy {
            CachePolicy::Lru => Rule::Lru,
            CachePolicy::Auto if self.prefers_recency => Rule::Lru,
            CachePolicy::Auto => self.rule_by_heat(),
            CachePolicy::Pinned => Rule::Pinned,
        }
    }

    fn rule_by_heat(&self) -> Rule {
        if self.behind_client_cache { Rule::Exclusive } else { Rule::Pinned }
    }

    /// The rule as it is applied. Among equally hot blocks a difference in heat is chance, and no
    /// exchange gains anything, so [`Rule::Exclusive`] then makes none of its own.
    pub fn applied(&self, rule: Rule) -> Rule {
        if rule == Rule::Exclusive && !self.is_uneven { Rule::Pinned } else { rule }
    }

    fn choose(&mut self) {
        let read_blocks = self.blocks_read / (self.hits + self.misses).max(1);
        self.behind_client_cache = self.distances.has_gap(read_blocks);
        self.is_uneven = self.distances.is_uneven();
        let lead = self.recency_lead * FADING / SAMPLES_PER_CHOICE as f64;
        self.prefers_recency = lead > if self.prefers_recency { 0.0 } else { LEAD_TO_SWITCH };
        self.recency_lead *= 1.0 - FADING;
    }
}

pub(super) struct Sampler {
    /// One block in this many is sampled.
    thinning: u64,
    /// A block's scrambled key, and its volume's count of blocks at its last read.
    last_reads: Vec<(u64, u64)>,
    /// By recency and by heat. Only `auto` has them.
    miniatures: Option<[Residents<()>; 2]>,
}

impl Sampler {
    pub fn new(capacity: usize, compares_rules: bool) -> Self {
        let thinning = capacity.div_ceil(MAX_MINIATURE_BLOCKS);
        Self {
            thinning: thinning as u64,
            last_reads: vec![(0, 0); LAST_READS],
            miniatures: compares_rules
                .then(|| [(); 2].map(|()| Residents::new(capacity / thinning))),
        }
    }

    pub fn observe(&mut self, key: Key, watch: &mut Watch, heat: &Heat) {
        watch.blocks_read += 1;
        let bits = key.scrambled();
        if !bits.is_multiple_of(self.thinning) {
            return;
        }
        let last = &mut self.last_reads[(bits >> 32) as usize % LAST_READS];
        let (last_bits, last_read) = std::mem::replace(last, (bits, watch.blocks_read));
        if last_bits == bits && last_read < watch.blocks_read {
            watch.distances.record(watch.blocks_read - last_read);
        }
        if let Some([by_recency, by_heat]) = &mut self.miniatures {
            watch.recency_lead += f64::from(hits(by_recency, key, Rule::Lru, heat))
                - f64::from(hits(by_heat, key, watch.applied(watch.rule_by_heat()), heat));
        }
        watch.samples += 1;
        if watch.samples.is_multiple_of(SAMPLES_PER_CHOICE) {
            watch.choose();
        }
    }

    pub fn invalidate(&mut self, volume: VolumeKey, blocks: Range<u64>) {
        for miniature in self.miniatures.iter_mut().flatten() {
            miniature.remove_all(volume, blocks.clone());
        }
    }
}

fn hits(miniature: &mut Residents<()>, key: Key, rule: Rule, heat: &Heat) -> bool {
    let (volume, blocks) = (key.volume, key.block..key.block + 1);
    let is_held = miniature.touch(volume, blocks.clone(), rule);
    if !is_held && miniature.admit(volume, blocks.clone(), rule, heat) {
        miniature.insert(volume, blocks, |_| ());
    }
    is_held
}
