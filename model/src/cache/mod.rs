//! The read cache's decisions: which blocks to hold, and by which rule for each volume.
//!
//! A server sees only what its clients' caches missed, so the block that it has just served may
//! be the least likely to be asked for next (Miyano, Yamaguchi and Asatani). `residents` holds the
//! blocks, `heat` counts their reads, and `watch` and `reuse` choose each volume's [`Rule`].
//!
//! All memory is bounded by the capacity, but for a fixed amount for each volume. The same calls
//! always give the same answers. Keeping the contents true is the caller's job.

mod heat;
mod residents;
mod reuse;
#[cfg(test)]
mod tests;
mod watch;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use rustc_hash::FxHashMap;

use self::heat::Heat;
use self::residents::Residents;
pub use self::reuse::DISTANCE_BUCKETS;
use self::watch::{Sampler, Watch};

/// The unit of caching.
pub const BLOCK_BYTES: u32 = 4_096;
/// The largest cache: 1 TiB.
pub const MAX_BLOCKS: usize = 1 << 28;

/// The blocks that some bytes touch.
pub fn blocks_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / u64::from(BLOCK_BYTES)..bytes.end.div_ceil(BLOCK_BYTES.into())
}

/// How far the dropping of one volume's blocks has come.
#[derive(Debug, Default)]
pub struct Sweep {
    end: Option<usize>,
}

/// What an operator asks of a cache.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum CachePolicy {
    /// [`Rule::Lru`] for every volume.
    Lru,
    /// [`Rule::Pinned`] for every volume.
    Pinned,
    /// For each volume, the rule that suits its reads.
    #[default]
    Auto,
}

/// Text that names no [`CachePolicy`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a cache policy; use lru, pinned or auto")]
pub struct UnknownCachePolicy(String);

impl FromStr for CachePolicy {
    type Err = UnknownCachePolicy;

    fn from_str(text: &str) -> Result<Self, UnknownCachePolicy> {
        let is_named = |policy: &Self| policy.to_string().eq_ignore_ascii_case(text.trim());
        let named = [Self::Lru, Self::Pinned, Self::Auto].into_iter().find(is_named);
        named.ok_or_else(|| UnknownCachePolicy(text.to_owned()))
    }
}

impl fmt::Display for CachePolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lru => "lru",
            Self::Pinned => "pinned",
            Self::Auto => "auto",
        })
    }
}

/// How a volume's blocks get into a full cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// Every block does, in place of the least recently read.
    Lru,
    /// Only in place of a block that is clearly colder.
    Pinned,
    /// By heat too, but in place of blocks that a client's own cache holds, if heat differs at all.
    Exclusive,
}

/// A volume, by a number that the caller chooses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VolumeKey(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    volume: VolumeKey,
    block: u64,
}

impl Key {
    /// Bits that all look random, by the finalizer of SplitMix64.
    fn scrambled(self) -> u64 {
        let mut bits = (self.volume.0.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
            .wrapping_add(self.block);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }
}

/// What to do about a read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The cache holds every block.
    Hit,
    /// Read the drive, and pass the blocks to [`ReadCache::fill`].
    Fill,
    /// Read the drive. The cache does not want the blocks.
    Pass,
}

/// What a cache has seen of one volume.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VolumeFigures {
    /// The reads that the cache answered.
    pub hits: u64,
    /// The others.
    pub misses: u64,
    /// The blocks that it holds.
    pub held_blocks: u64,
    /// The rule in force.
    pub rule: Rule,
    /// Whether the reuse distances show a cache above this one.
    pub behind_client_cache: bool,
    /// Recent samples by reuse distance, which is how many blocks the volume read from one read of
    /// a block to the next. Entry `n` counts distances from 2^n up to 2^(n+1).
    pub reuse_distances: Vec<u64>,
}

/// A whole cache's figures. Its counts include volumes that it has forgotten, so they never fall.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct CacheTotals {
    /// The reads that the cache answered.
    pub hits: u64,
    /// The others.
    pub misses: u64,
    /// The blocks that it holds.
    pub held_blocks: u64,
    /// The blocks that it has room for.
    pub capacity_blocks: u64,
}

/// A bounded set of blocks that volumes share, each with a `V`.
pub struct ReadCache<V> {
    policy: CachePolicy,
    residents: Residents<V>,
    heat: Heat,
    sampler: Sampler,
    watches: FxHashMap<VolumeKey, Watch>,
    hits: u64,
    misses: u64,
}

impl<V> ReadCache<V> {
    /// An empty cache, with room for at least one block and at most [`MAX_BLOCKS`].
    pub fn new(policy: CachePolicy, capacity_blocks: usize) -> Self {
        let capacity = capacity_blocks.clamp(1, MAX_BLOCKS);
        Self {
            policy,
            residents: Residents::new(capacity),
            heat: Heat::new(if policy == CachePolicy::Lru { 1 } else { capacity }),
            sampler: Sampler::new(capacity, policy == CachePolicy::Auto),
            watches: FxHashMap::default(),
            hits: 0,
            misses: 0,
        }
    }

    /// Counts a read, and decides on it.
    pub fn read(&mut self, volume: VolumeKey, blocks: Range<u64>) -> Verdict {
        let watch = self.watches.entry(volume).or_default();
        let rule = watch.applied(watch.rule(self.policy));
        for key in blocks.clone().map(|block| Key { volume, block }) {
            self.heat.count(key);
            self.sampler.observe(key, watch, &self.heat);
        }
        if self.residents.touch(volume, blocks.clone(), rule) {
            watch.hits += 1;
            self.hits += 1;
            return Verdict::Hit;
        }
        watch.misses += 1;
        self.misses += 1;
        match self.residents.admit(volume, blocks, rule, &self.heat) {
            true => Verdict::Fill,
            false => Verdict::Pass,
        }
    }

    /// Takes the blocks of a read whose verdict was [`Verdict::Fill`]. If other reads have taken
    /// its room meanwhile, it is judged again.
    pub fn fill(&mut self, volume: VolumeKey, blocks: Range<u64>, value: impl FnMut(u64) -> V) {
        let rule = self.watches.get(&volume).map_or(Rule::Pinned, |watch| watch.rule(self.policy));
        if self.residents.admit(volume, blocks.clone(), rule, &self.heat) {
            self.residents.insert(volume, blocks, value);
        }
    }

    /// A block's value. This does not count as a read.
    pub fn get(&self, volume: VolumeKey, block: u64) -> Option<&V> {
        self.residents.get(Key { volume, block })
    }

    /// Every block that is held.
    pub fn held(&self) -> impl Iterator<Item = (VolumeKey, u64)> {
        self.residents.keys().map(|key| (key.volume, key.block))
    }

    /// Drops blocks, in time that grows with the lesser of their number and the capacity.
    pub fn invalidate(&mut self, volume: VolumeKey, blocks: Range<u64>) {
        self.sampler.invalidate(volume, blocks.clone());
        self.residents.remove_all(volume, blocks);
    }

    /// Drops some of a volume's blocks, in bounded time, and says whether any may be left. Between
    /// calls the cache may be used in any way, except to add blocks of that volume.
    pub fn sweep(&mut self, volume: VolumeKey, sweep: &mut Sweep) -> bool {
        let end = self.residents.remove_before(volume, sweep.end.unwrap_or(usize::MAX));
        sweep.end = Some(end);
        if end == 0 {
            self.sampler.invalidate(volume, 0..u64::MAX);
        }
        end > 0
    }

    /// Drops a volume's blocks and figures.
    pub fn forget(&mut self, volume: VolumeKey) {
        self.invalidate(volume, 0..u64::MAX);
        self.watches.remove(&volume);
    }

    /// The figures of all volumes together.
    pub fn totals(&self) -> CacheTotals {
        let (held_blocks, capacity_blocks) = self.residents.held_and_capacity();
        CacheTotals { hits: self.hits, misses: self.misses, held_blocks, capacity_blocks }
    }

    /// What the cache has seen of a volume.
    pub fn figures(&self, volume: VolumeKey) -> VolumeFigures {
        let unread = Watch::default();
        let watch = self.watches.get(&volume).unwrap_or(&unread);
        VolumeFigures {
            hits: watch.hits,
            misses: watch.misses,
            held_blocks: self.residents.held_by(volume),
            rule: watch.rule(self.policy),
            behind_client_cache: watch.behind_client_cache,
            reuse_distances: watch.distances.counts(),
        }
    }
}
