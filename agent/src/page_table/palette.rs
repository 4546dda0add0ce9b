//! Gives short keys to values that many rows share, and forgets a value with its last user.

use std::hash::Hash;

use rustc_hash::FxHashMap;
use slab::Slab;

#[derive(Clone)]
pub(super) struct Palette<T> {
    /// Each value, with how many users it has.
    values: Slab<(T, u64)>,
    keys: FxHashMap<T, u32>,
}

impl<T> Default for Palette<T> {
    fn default() -> Self {
        Self { values: Slab::new(), keys: FxHashMap::default() }
    }
}

impl<T: Copy + Eq + Hash> Palette<T> {
    /// The value's key, which stands for it until each call has had its [`Self::release`].
    pub fn acquire(&mut self, value: T) -> u32 {
        let new_key = || {
            u32::try_from(self.values.insert((value, 0))).expect("fewer values than a table's rows")
        };
        let key = *self.keys.entry(value).or_insert_with(new_key);
        self.values[key as usize].1 += 1;
        key
    }

    pub fn get(&self, key: u32) -> T {
        self.values[key as usize].0
    }

    pub fn release(&mut self, key: u32) {
        let (value, users) = &mut self.values[key as usize];
        *users -= 1;
        if *users == 0 {
            self.keys.remove(value);
            self.values.remove(key as usize);
        }
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        assert_eq!(self.keys.len(), self.values.len());
        self.values.len()
    }
}
