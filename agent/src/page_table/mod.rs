//! The table behind both page maps and slot tables: 12 to 14 bytes for each row that is present,
//! and nothing for one that is absent.
//!
//! A page map's row says where a page is, and a slot table's says which page a slot holds. Either
//! is a group, a number and a generation. Few groups occur, and each run of an owner counts its
//! generations up from one base. So rows share their group and their generation's high half, and
//! keep only a key to the pair. Every value comes back exactly; rows that share nothing only cost
//! more.

mod palette;
mod sparse;
#[cfg(test)]
mod tests;

use std::hash::Hash;

use ballast_model::ids::Generation;

use self::palette::Palette;
use self::sparse::Appender;
pub(crate) use self::sparse::Sparse;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Row<G> {
    pub group: G,
    pub number: u32,
    pub generation: Generation,
}

#[derive(Clone, Copy)]
struct Packed {
    key: u32,
    number: u32,
    generation_low: u32,
}

/// Each group with the high half of a generation.
type Shared<G> = Palette<(G, u32)>;

impl Packed {
    fn of<G: Copy + Eq + Hash>(row: Row<G>, shared: &mut Shared<G>) -> Self {
        let key = shared.acquire((row.group, (row.generation.0 >> 32) as u32));
        Self { key, number: row.number, generation_low: row.generation.0 as u32 }
    }

    fn row<G: Copy + Eq + Hash>(self, shared: &Shared<G>) -> Row<G> {
        let (group, high) = shared.get(self.key);
        let generation = Generation((u64::from(high) << 32) | u64::from(self.generation_low));
        Row { group, number: self.number, generation }
    }
}

/// A map from `u32` to rows.
#[derive(Clone)]
pub(crate) struct PageTable<G> {
    rows: Sparse<Packed>,
    shared: Shared<G>,
}

impl<G> Default for PageTable<G> {
    fn default() -> Self {
        Self { rows: Sparse::default(), shared: Palette::default() }
    }
}

impl<G: Copy + Eq + Hash> PageTable<G> {
    pub fn len(&self) -> u64 {
        self.rows.len()
    }

    pub fn get(&self, index: u32) -> Option<Row<G>> {
        Some(self.rows.get(index)?.row(&self.shared))
    }

    /// Adds, replaces or removes a row, and returns the one that was there.
    pub fn set(&mut self, index: u32, row: Option<Row<G>>) -> Option<Row<G>> {
        let old = match row {
            Some(row) => self.rows.insert(index, Packed::of(row, &mut self.shared)),
            None => self.rows.remove(index),
        }?;
        let row = old.row(&self.shared);
        self.shared.release(old.key);
        Some(row)
    }

    /// The rows from `first` on, in order.
    pub fn iter_from(&self, first: u32) -> impl Iterator<Item = (u32, Row<G>)> {
        self.rows.iter_from(first).map(|(index, packed)| (index, packed.row(&self.shared)))
    }

    /// The lowest index that has no row.
    pub fn first_absent(&self) -> u64 {
        self.rows.first_absent()
    }
}

/// Builds a table from rows in ascending order, faster than `set` and with no room to spare.
pub(crate) struct TableLoader<G> {
    rows: Appender<Packed>,
    shared: Shared<G>,
}

impl<G> Default for TableLoader<G> {
    fn default() -> Self {
        Self { rows: Appender::default(), shared: Palette::default() }
    }
}

impl<G: Copy + Eq + Hash> TableLoader<G> {
    /// Panics unless `index` is above all earlier ones.
    pub fn push(&mut self, index: u32, row: Row<G>) {
        self.rows.push(index, Packed::of(row, &mut self.shared));
    }

    pub fn finish(self) -> PageTable<G> {
        PageTable { rows: self.rows.finish(), shared: self.shared }
    }
}
