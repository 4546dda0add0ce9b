//! The blocks that are held, and which of them makes way under each rule.
//!
//! Every rule keeps the same order of recency, so a volume can change its rule at any read.

use std::collections::VecDeque;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::heat::{Heat, ONE_READ};
use super::{Key, Rule, VolumeKey};

/// The end of the order of recency.
const NONE: u32 = u32::MAX;
/// How many reads that were just served are remembered.
const MAX_SERVED: usize = 16;
/// How many comparisons a read may lose once it has won one.
const MAX_LOSSES: usize = 8;

struct Entry<V> {
    key: Key,
    newer: u32,
    older: u32,
    /// How many blocks came before this one in the read that brought it, and how many after.
    around: (u16, u16),
    value: V,
}

pub(super) struct Residents<V> {
    capacity: usize,
    entries: Vec<Entry<V>>,
    positions: FxHashMap<Key, u32>,
    held: FxHashMap<VolumeKey, u64>,
    newest: u32,
    oldest: u32,
    /// Goes round the entries, to offer each in turn for comparison.
    hand: usize,
    /// The latest hits under [`Rule::Exclusive`], which a client therefore holds now.
    served: VecDeque<Key>,
}

impl<V> Residents<V> {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            entries: Vec::new(),
            positions: FxHashMap::default(),
            held: FxHashMap::default(),
            newest: NONE,
            oldest: NONE,
            hand: 0,
            served: VecDeque::new(),
        }
    }

    pub fn get(&self, key: Key) -> Option<&V> {
        Some(&self.entries[*self.positions.get(&key)? as usize].value)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.entries.iter().map(|entry| entry.key)
    }

    pub fn held_and_capacity(&self) -> (u64, u64) {
        (self.entries.len() as u64, self.capacity as u64)
    }

    pub fn held_by(&self, volume: VolumeKey) -> u64 {
        self.held.get(&volume).copied().unwrap_or(0)
    }

    /// Notes a read, and says whether all its blocks are held.
    pub fn touch(&mut self, volume: VolumeKey, blocks: Range<u64>, rule: Rule) -> bool {
        let mut has_all = true;
        for block in blocks.clone() {
            match self.positions.get(&Key { volume, block }) {
                Some(&at) => {
                    self.unlink(at);
                    self.link_newest(at);
                }
                None => has_all = false,
            }
        }
        if has_all && rule == Rule::Exclusive {
            self.served.truncate(MAX_SERVED - 1);
            self.served.push_front(Key { volume, block: blocks.start });
        }
        has_all
    }

    /// Decides whether a read gets in, and if so makes room for all of it, since part is no use.
    ///
    /// Behind a client's cache a new block is useless until the client has dropped it, so an
    /// exchange between equals loses hits, and heat must differ by more than chance would make it.
    /// A block that was just served has the same wait ahead of it, and needs less of a margin.
    pub fn admit(&mut self, volume: VolumeKey, read: Range<u64>, rule: Rule, heat: &Heat) -> bool {
        if read.end - read.start > self.capacity as u64 {
            return false;
        }
        let keys = read.clone().map(|block| Key { volume, block });
        let missing = keys.filter(|key| !self.positions.contains_key(key));
        let (needed, total_heat) =
            missing.fold((0, 0), |(count, sum), key| (count + 1, sum + heat.of(key) as usize));
        let earlier_heat = ((total_heat / needed.max(1)) as u32).saturating_sub(ONE_READ);
        let is_colder = |key| heat.of(key) * 5 / 4 + ONE_READ / 2 < earlier_heat;
        let is_far_colder = |key| heat.of(key) * 2 + ONE_READ < earlier_heat;
        let is_own = |key| is_part(key, volume, &read);
        let mut losses_left = 0;
        while self.entries.len() + needed > self.capacity {
            if rule == Rule::Lru {
                self.remove(self.entries[self.oldest as usize].key);
                continue;
            }
            self.hand = (self.hand + 1) % self.entries.len();
            let served = self.served.pop_front().filter(|key| self.positions.contains_key(key));
            let victim = (served.filter(|&key| is_colder(key)))
                .or(Some(self.entries[self.hand].key).filter(|&key| is_far_colder(key)));
            match victim.filter(|&key| !is_own(key)) {
                Some(victim) => {
                    self.remove_read(victim, |key| is_own(key) || heat.of(key) > 2 * earlier_heat);
                    losses_left = MAX_LOSSES;
                }
                None if losses_left == 0 => return false,
                None => losses_left -= 1,
            }
        }
        true
    }

    /// Adds the missing blocks of a read that has just been admitted.
    pub fn insert(&mut self, volume: VolumeKey, read: Range<u64>, mut value: impl FnMut(u64) -> V) {
        for block in read.clone() {
            let (key, at) = (Key { volume, block }, self.entries.len() as u32);
            if self.entries.len() == self.capacity || self.positions.contains_key(&key) {
                continue;
            }
            let count = |blocks: u64| u16::try_from(blocks).unwrap_or(u16::MAX);
            let around = (count(block - read.start), count(read.end - 1 - block));
            self.entries.push(Entry { key, newer: NONE, older: NONE, around, value: value(block) });
            self.positions.insert(key, at);
            *self.held.entry(volume).or_default() += 1;
            self.link_newest(at);
        }
    }

    /// Removes a block that is held, and those that came with it unless they `stay`.
    fn remove_read(&mut self, key: Key, stay: impl Fn(Key) -> bool) {
        let (before, after) = self.entries[self.positions[&key] as usize].around;
        for block in key.block - u64::from(before)..=key.block + u64::from(after) {
            let other = Key { block, ..key };
            if other == key || !stay(other) {
                self.remove(other);
            }
        }
    }

    pub fn remove_all(&mut self, volume: VolumeKey, blocks: Range<u64>) {
        if self.held_by(volume) == 0 {
            return;
        }
        if blocks.end - blocks.start <= self.entries.len() as u64 {
            return blocks.for_each(|block| self.remove(Key { volume, block }));
        }
        // Backwards, because a removal moves the last entry.
        for at in (0..self.entries.len()).rev() {
            let key = self.entries[at].key;
            if is_part(key, volume, &blocks) {
                self.remove(key);
            }
        }
    }

    /// Removes a volume's blocks among the entries just before `end`, and returns where to go on.
    /// A removal moves only the last entry, and downwards, so no block escapes a later call.
    pub fn remove_before(&mut self, volume: VolumeKey, end: usize) -> usize {
        const ENTRIES_AT_ONCE: usize = 4_096;
        let end = if self.held_by(volume) == 0 { 0 } else { end.min(self.entries.len()) };
        let start = end.saturating_sub(ENTRIES_AT_ONCE);
        for at in (start..end).rev() {
            let key = self.entries[at].key;
            if key.volume == volume {
                self.remove(key);
            }
        }
        start
    }

    fn remove(&mut self, key: Key) {
        let Some(at) = self.positions.remove(&key) else { return };
        self.unlink(at);
        self.entries.swap_remove(at as usize);
        if let Some(&Entry { key: moved, newer, older, .. }) = self.entries.get(at as usize) {
            self.positions.insert(moved, at);
            self.join(older, at);
            self.join(at, newer);
        }
        match self.held_by(key.volume) {
            1 => self.held.remove(&key.volume),
            held => self.held.insert(key.volume, held - 1),
        };
    }

    fn unlink(&mut self, at: u32) {
        let Entry { newer, older, .. } = self.entries[at as usize];
        self.join(older, newer);
    }

    fn link_newest(&mut self, at: u32) {
        self.join(self.newest, at);
        self.join(at, NONE);
    }

    /// Makes two entries neighbours in the order of recency.
    fn join(&mut self, older: u32, newer: u32) {
        match older {
            NONE => self.oldest = newer,
            _ => self.entries[older as usize].newer = newer,
        }
        match newer {
            NONE => self.newest = older,
            _ => self.entries[newer as usize].older = older,
        }
    }
}

fn is_part(key: Key, volume: VolumeKey, blocks: &Range<u64>) -> bool {
    key.volume == volume && blocks.contains(&key.block)
}
