//! The table beside a plain map.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::sparse::LEAF_INDICES;
use super::*;

const LEAF: u32 = LEAF_INDICES as u32;

/// A table, and a plain map that has had the same changes.
struct Pair {
    table: PageTable<u8>,
    plain: BTreeMap<u32, Row<u8>>,
    random: SmallRng,
}

impl Pair {
    fn new(seed: u64) -> Self {
        let random = SmallRng::seed_from_u64(seed);
        Self { table: PageTable::default(), plain: BTreeMap::new(), random }
    }

    fn any_half(&mut self) -> u32 {
        [0, 1, 16, u32::MAX, self.random.random()][self.random.random_range(0..5)]
    }

    fn set(&mut self, index: u32, is_present: bool) {
        let generation =
            Generation((u64::from(self.any_half()) << 32) | u64::from(self.any_half()));
        let row =
            Row { group: self.random.random_range(0..3), number: self.any_half(), generation };
        let old =
            if is_present { self.plain.insert(index, row) } else { self.plain.remove(&index) };
        assert_eq!(self.table.set(index, is_present.then_some(row)), old, "{index}");
        for near in [index.wrapping_sub(1), index, index.wrapping_add(1), index ^ LEAF] {
            assert_eq!(self.table.get(near), self.plain.get(&near).copied(), "{near}");
        }
    }

    fn compare(&self, first: u32) {
        let Self { table, plain, .. } = self;
        for first in [0, first] {
            assert!(table.iter_from(first).eq(plain.range(first..).map(|(&at, &row)| (at, row))));
        }
        assert!(plain.iter().all(|(&index, &row)| table.get(index) == Some(row)));
        let leading = plain.keys().zip(0..).take_while(|(index, nth)| *index == nth).count();
        assert_eq!((table.len(), table.first_absent()), (plain.len() as u64, leading as u64));
        let shared = plain.values().map(|row| (row.group, row.generation.0 >> 32));
        assert_eq!(table.shared.len(), BTreeSet::from_iter(shared).len());
    }

    fn reload(&mut self) {
        let mut loader = TableLoader::default();
        self.plain.iter().for_each(|(&index, &row)| loader.push(index, row));
        self.table = loader.finish();
    }
}

#[test]
fn a_table_matches_a_plain_map_while_leaves_fill_and_empty() {
    for seed in 0..crate::tests::cases(3) {
        let mut pair = Pair::new(seed);
        // The first leaf, a stretch across two others, and the last. Each becomes a bitmap and a
        // list again.
        let starts = [0, 3 * LEAF - 500, u32::MAX - 2_499];
        for share_present in [0.9, 0.1, 1.0, 0.5, 0.0] {
            for step in 0..12_000 {
                let index = starts[step % 3] + pair.random.random_range(0..2_500);
                let is_present = pair.random.random_bool(share_present);
                pair.set(index, is_present);
                if step % 3_000 == 0 {
                    pair.compare(index);
                }
            }
            if pair.random.random() {
                pair.reload();
            }
        }
        for index in Vec::from_iter(pair.plain.keys().copied()) {
            pair.set(index, false);
        }
        pair.compare(0);
        assert!(pair.table.rows.heap_bytes() < 100);
    }
}

#[test]
fn the_first_absent_index_is_found_past_full_leaves_and_before_missing_ones() {
    let mut pair = Pair::new(3);
    pair.set(5 * LEAF, true);
    for index in 0..2 * LEAF + 70 {
        assert_eq!(pair.table.first_absent(), u64::from(index));
        pair.set(index, true);
    }
    pair.reload();
    for index in [2 * LEAF + 64, 2 * LEAF, 2 * LEAF - 1, LEAF, 64, 63, 0] {
        pair.set(index, false);
        assert_eq!(pair.table.first_absent(), u64::from(index));
    }
    pair.compare(LEAF + 1);
}

#[test]
fn memory_follows_the_rows_at_any_spacing_and_after_removals() {
    let row = Row { group: 0, number: 0, generation: Generation(1) };
    for (spacing, most_bytes) in [(1, 16), (10, 17), (100, 17), (500, 20)] {
        let mut indices = Vec::from_iter((0..40_000).map(|nth| nth * spacing));
        indices.shuffle(&mut SmallRng::seed_from_u64(4));
        let mut table = PageTable::default();
        for (indices, row) in [(&indices[..], Some(row)), (&indices[..20_000], None)] {
            indices.iter().for_each(|&index| _ = table.set(index, row));
            let bytes = table.rows.heap_bytes() as u64;
            assert!(bytes <= most_bytes * table.len(), "{bytes} bytes at a spacing of {spacing}");
        }
    }
}

#[test]
#[should_panic(expected = "out of order")]
fn a_loader_refuses_a_repeated_index() {
    let (mut loader, generation) = (TableLoader::default(), Generation(1));
    (0..2).for_each(|number| loader.push(7, Row { group: 0, number, generation }));
}
