//! The bytes that the demo writes.
//!
//! Every version of every block of every volume has its own, so a block that is stale, misplaced,
//! torn or zeroed differs from the one expected, and no copy of the data need be kept.

use std::hash::{DefaultHasher, Hash, Hasher};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// The size of the load's requests: a database page.
pub const BLOCK_BYTES: usize = 16 * 1024;

/// How many different stretches of noise there are for blocks to hold.
const STRETCHES: usize = 1 << 20;

/// One volume's blocks, in every version.
pub struct Pattern {
    noise: Vec<u8>,
}

impl Pattern {
    /// A pattern that shares nothing with those of other seeds.
    pub fn new(seed: u64) -> Self {
        let mut noise = vec![0; STRETCHES + BLOCK_BYTES];
        SmallRng::seed_from_u64(seed).fill_bytes(&mut noise);
        Self { noise }
    }

    /// What a block holds after `version` overwrites: its number, the version, and noise.
    pub fn block(&self, index: usize, version: u64) -> Vec<u8> {
        let mut hasher = DefaultHasher::new();
        (index, version).hash(&mut hasher);
        let start = hasher.finish() as usize % STRETCHES;
        let mut bytes = self.noise[start..start + BLOCK_BYTES].to_vec();
        bytes[..8].copy_from_slice(&(index as u64).to_le_bytes());
        bytes[8..16].copy_from_slice(&version.to_le_bytes());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_sector_repeats_across_volumes_blocks_and_versions() {
        let (first, second) = (Pattern::new(1), Pattern::new(2));
        let blocks = [first.block(0, 0), first.block(0, 1), first.block(1, 0), second.block(0, 0)];
        let sectors: HashSet<_> = blocks.iter().flat_map(|block| block.chunks(512)).collect();
        assert_eq!(sectors.len(), blocks.len() * BLOCK_BYTES / 512);
        assert_eq!(first.block(0, 1), blocks[1]);
    }
}
