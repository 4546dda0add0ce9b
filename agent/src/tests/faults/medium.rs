//! Bytes behind a volatile write cache.

use std::collections::VecDeque;

use rand::RngExt;
use rand::rngs::SmallRng;

/// What a medium writes atomically.
const SECTOR_BYTES: usize = 512;

/// A write that no flush has covered.
struct Cached {
    number: u64,
    offset: usize,
    before: Vec<u8>,
}

#[derive(Default)]
pub struct Medium {
    /// What reads see.
    pub bytes: Vec<u8>,
    /// An agent's journal, beside its store. Power loss keeps all of it, which is the worst case.
    pub journal: Vec<u8>,
    cache: VecDeque<Cached>,
    writes: u64,
}

impl Medium {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        let bytes = &mut self.bytes[offset..offset + data.len()];
        self.cache.push_back(Cached { number: self.writes, offset, before: bytes.to_vec() });
        self.writes += 1;
        bytes.copy_from_slice(data);
    }

    /// What a flush that begins now passes to [`Self::flush`] when it ends.
    pub fn mark(&self) -> u64 {
        self.writes
    }

    pub fn flush(&mut self, mark: u64) {
        self.cache.retain(|write| write.number >= mark);
    }

    pub fn resize(&mut self, len: usize) {
        self.cache.retain(|write| write.offset + write.before.len() <= len);
        let mut bytes = vec![0; len];
        let kept = len.min(self.bytes.len());
        bytes[..kept].copy_from_slice(&self.bytes[..kept]);
        self.bytes = bytes;
    }

    /// Each cached write is dropped, kept or torn by itself, so later ones survive earlier ones.
    pub fn lose_power(&mut self, random: &mut SmallRng) {
        let mut undone = Vec::new();
        for Cached { offset, mut before, .. } in self.cache.drain(..).rev() {
            self.bytes[offset..offset + before.len()].swap_with_slice(&mut before);
            undone.push((offset, before));
        }
        for (offset, data) in undone.into_iter().rev() {
            let chance = [0.0, 0.0, 0.5, 1.0][random.random_range(0..4)];
            for (index, sector) in data.chunks(SECTOR_BYTES).enumerate() {
                if random.random_bool(chance) {
                    let start = offset + index * SECTOR_BYTES;
                    self.bytes[start..start + sector.len()].copy_from_slice(sector);
                }
            }
        }
    }
}
