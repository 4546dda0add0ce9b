//! Bytes behind a volatile write cache.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;

use rand::RngExt;
use rand::rngs::SmallRng;

/// What a medium writes atomically.
const SECTOR_BYTES: usize = 512;

/// What a blank drive holds in its slots, and no volume may show.
const FOREIGN_BYTE: u8 = 0xee;

thread_local! {
    /// The bytes of blank drives. Filling new memory would cost as much as the rest of a seed.
    static BLANKS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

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
    /// For a drive, where its slots begin, and the bytes that have been written.
    used: Option<(usize, rangemap::RangeSet<usize>)>,
}

fn erase(bytes: &mut [u8], Range { start, end }: Range<usize>, slots_offset: usize) {
    let middle = slots_offset.clamp(start, end);
    bytes[start..middle].copy_from_slice(&vec![0; middle - start]);
    bytes[middle..end].copy_from_slice(&vec![FOREIGN_BYTE; end - middle]);
}

impl Drop for Medium {
    fn drop(&mut self) {
        if let Some((slots_offset, used)) = self.used.take() {
            used.into_iter().for_each(|range| erase(&mut self.bytes, range, slots_offset));
            let _ = BLANKS.try_with(|it| it.borrow_mut().push(std::mem::take(&mut self.bytes)));
        }
    }
}

impl Medium {
    pub fn blank(len: usize, slots_offset: usize) -> Self {
        let kept = BLANKS.with_borrow_mut(|blanks| {
            blanks.iter().position(|it| it.len() == len).map(|at| blanks.swap_remove(at))
        });
        let mut medium = Self::default();
        medium.used = Some((slots_offset, Default::default()));
        medium.bytes = kept.unwrap_or_else(|| {
            let mut bytes = vec![0; len];
            erase(&mut bytes, slots_offset..len, slots_offset);
            bytes
        });
        medium
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        let bytes = &mut self.bytes[offset..offset + data.len()];
        if let Some((_, used)) = self.used.as_mut().filter(|_| !data.is_empty()) {
            used.insert(offset..offset + data.len());
        }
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
