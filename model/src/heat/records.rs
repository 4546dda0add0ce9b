//! One volume's warm and displaced pages. They are most of a leader's memory, so they lie side by
//! side, with little room to spare and an index of four bytes each.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::decay::Tallies;
use crate::ids::PageIndex;

#[derive(Debug, Clone, Copy)]
pub(super) struct Record {
    index: PageIndex,
    pub location: Location,
    pub tallies: Tallies,
    /// How many checks in a row have found it well above its daily rate.
    pub high_checks: u8,
}

impl Record {
    pub fn index(&self) -> PageIndex {
        self.index
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Location {
    Home,
    /// It was away, and is taken to be at home until a report says otherwise.
    Reset,
    /// The page is on the drive at this position in the volume's `away_drives`.
    Away(u32),
    Trimmed,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Records {
    list: Vec<Record>,
    positions: HashTable<u32>,
}

fn hash(index: PageIndex) -> u64 {
    FxBuildHasher.hash_one(index)
}

impl Records {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.list.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.list.iter_mut()
    }

    pub fn get(&self, index: PageIndex) -> Option<&Record> {
        self.position(index).map(|position| &self.list[position])
    }

    pub fn get_mut(&mut self, index: PageIndex) -> Option<&mut Record> {
        self.position(index).map(|position| &mut self.list[position])
    }

    /// A page's record. A new one has no heat, and is at `location`.
    pub fn get_or_add(&mut self, index: PageIndex, location: Location) -> &mut Record {
        let position = self.position(index).unwrap_or_else(|| {
            let position = self.list.len();
            if position == self.list.capacity() {
                self.list.reserve_exact(position / 8 + 2);
            }
            self.list.push(Record { index, location, tallies: Tallies::EMPTY, high_checks: 0 });
            self.note_position(position);
            position
        });
        &mut self.list[position]
    }

    /// Also sorts the records by index, so that listing them has little left to sort.
    pub fn retain(&mut self, keep: impl FnMut(&Record) -> bool) {
        let before = self.list.len();
        self.list.retain(keep);
        let len = self.list.len();
        if len < before || !self.list.is_sorted_by_key(Record::index) {
            self.list.sort_by_key(Record::index);
            self.list.shrink_to(len + len / 8);
            self.positions = HashTable::with_capacity(len);
            (0..len).for_each(|position| self.note_position(position));
        }
    }

    fn position(&self, index: PageIndex) -> Option<usize> {
        let found = self.positions.find(hash(index), |&at| self.list[at as usize].index == index);
        found.map(|&position| position as usize)
    }

    fn note_position(&mut self, position: usize) {
        let hash_at = |&at: &u32| hash(self.list[at as usize].index);
        let position = position as u32;
        self.positions.insert_unique(hash_at(&position), position, hash_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_found_after_growing_and_after_some_are_dropped() {
        let mut records = Records::default();
        for page in (0..1_000).rev() {
            records.get_or_add(PageIndex(page * 7), Location::Away(page));
        }
        assert_eq!(records.get_or_add(PageIndex(21), Location::Home).location, Location::Away(3));
        records.retain(|record| record.index.0 % 2 == 0);
        assert!(records.len() == 500 && records.iter().is_sorted_by_key(Record::index));
        for page in 0..1_000 {
            let location = records.get(PageIndex(page * 7)).map(|record| record.location);
            assert_eq!(location, (page % 2 == 0).then_some(Location::Away(page)));
        }
    }
}
