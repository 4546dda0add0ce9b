//! What each slot of a drive holds.
//!
//! A slot is held by a volume, or in quarantine, or free. Free slots have no row, so they take no
//! memory.

use ballast_model::ids::{DriveId, Generation, PageIndex, ReplicaId, SlotIndex};
use rustc_hash::FxHashMap;

use super::format::{Digest, LABEL_BYTES, Label, Marks, Record, Slot};
use super::ranges::{ALL_RANGES, RangeTable};
use crate::page_table::{PageTable, Row, TableLoader};

/// What a slot holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    /// Nothing, or there is no such slot.
    Free,
    /// Its label was damaged when the drive started.
    Damaged,
    /// It is being reserved or filled.
    Unsealed(Label),
    Sealed(Label),
    Releasing(Label),
}

impl Content {
    pub fn label(self) -> Option<Label> {
        match self {
            Self::Free | Self::Damaged => None,
            Self::Unsealed(label) | Self::Sealed(label) | Self::Releasing(label) => Some(label),
        }
    }
}

/// Where a held slot is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum State {
    /// Reserved, but its label stays off the drive until the slot has its space.
    Allocating,
    Filling,
    Sealed,
    /// Closed to requests, and still held until its cleared label is durable.
    Releasing,
}

/// Why a slot is not free.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Use {
    Held(ReplicaId, State),
    /// Its label is damaged, so nobody knows whose data it holds.
    Quarantined,
}

impl Row<Use> {
    const QUARANTINED: Self =
        Self { group: Use::Quarantined, number: 0, generation: Generation(0) };

    fn holding(Label { volume, page, generation }: Label, state: State) -> Self {
        Self { group: Use::Held(volume, state), number: page.0, generation }
    }

    fn held(self) -> Option<(Label, State)> {
        let Use::Held(volume, state) = self.group else { return None };
        Some((Label { volume, page: PageIndex(self.number), generation: self.generation }, state))
    }
}

pub(super) struct SlotTable {
    drive: DriveId,
    slots: u32,
    rows: PageTable<Use>,
    pub ranges: RangeTable,
    holdings: FxHashMap<ReplicaId, Digest>,
    /// Labels are written a block at a time, and damaged ones go back exactly as they were.
    damaged: FxHashMap<SlotIndex, [u8; LABEL_BYTES]>,
    /// How many slots, from the first on, have been erased since a slot was last taken.
    pub erased: u32,
}

/// Builds a [`SlotTable`] from a drive's labels, in order.
pub(super) struct Loader {
    table: SlotTable,
    rows: TableLoader<Use>,
}

impl Loader {
    pub fn new(drive: DriveId) -> Self {
        let table = SlotTable {
            drive,
            slots: 0,
            rows: PageTable::default(),
            ranges: RangeTable::default(),
            holdings: FxHashMap::default(),
            damaged: FxHashMap::default(),
            erased: 0,
        };
        Self { table, rows: TableLoader::default() }
    }

    /// Adds the next slot.
    pub fn push(&mut self, bytes: &[u8; LABEL_BYTES]) {
        let table = &mut self.table;
        let index = SlotIndex(table.slots);
        table.slots += 1;
        let row = match Record::decode(bytes, table.drive, index) {
            Some(Record::Free) => return,
            Some(Record::Filling(label)) => table.hold(label, State::Filling),
            Some(Record::Sealed(label, marks)) => {
                table.ranges.set_marks(index, marks);
                table.hold(label, State::Sealed)
            }
            None => {
                table.damaged.insert(index, *bytes);
                Row::QUARANTINED
            }
        };
        self.rows.push(index.0, row);
    }

    pub fn finish(self) -> SlotTable {
        SlotTable { rows: self.rows.finish(), ..self.table }
    }
}

impl SlotTable {
    pub fn total_slots(&self) -> u32 {
        self.slots
    }

    pub fn used_slots(&self) -> u32 {
        self.rows.len() as u32
    }

    pub fn has_used_from(&self, first: u32) -> bool {
        self.rows.iter_from(first).next().is_some()
    }

    /// Adds free slots at the end.
    pub fn grow_to(&mut self, slots: u32) {
        assert!(slots >= self.slots, "a drive would lose slots");
        self.slots = slots;
    }

    pub fn free_slots(&self) -> u32 {
        self.slots - self.rows.len() as u32
    }

    /// The free slots, in the order in which they will be used.
    pub fn free_list(&self) -> impl Iterator<Item = SlotIndex> {
        let lowest = self.rows.first_absent() as u32;
        (lowest..self.slots).filter(|&index| self.rows.get(index).is_none()).map(SlotIndex)
    }

    pub fn quarantined(&self) -> Vec<SlotIndex> {
        let mut slots = Vec::from_iter(self.damaged.keys().copied());
        slots.sort_unstable();
        slots
    }

    pub fn holdings(&self) -> Vec<(ReplicaId, Digest)> {
        self.holdings.iter().map(|(&volume, &digest)| (volume, digest)).collect()
    }

    pub fn holds(&self, volume: ReplicaId) -> bool {
        self.holdings.contains_key(&volume)
    }

    /// The volume's slots among the `count` that begin at `first`.
    pub fn slots_of(&self, volume: ReplicaId, first: u32, count: u32) -> Vec<Slot> {
        if !self.holds(volume) {
            return Vec::new();
        }
        let rows = self.rows.iter_from(first).take_while(|(index, _)| index - first < count);
        rows.filter_map(|(index, row)| Some(Slot { index: SlotIndex(index), label: row.held()?.0 }))
            .filter(|slot| slot.label.volume == volume)
            .collect()
    }

    /// The slot's state, if it exists and has that label.
    pub fn state(&self, slot: Slot) -> Option<State> {
        let (label, state) = self.held(slot.index)?;
        (label == slot.label).then_some(state)
    }

    pub fn content(&self, index: SlotIndex) -> Content {
        let Some(row) = self.rows.get(index.0) else { return Content::Free };
        match row.held() {
            None => Content::Damaged,
            Some((label, State::Allocating | State::Filling)) => Content::Unsealed(label),
            Some((label, State::Sealed)) => Content::Sealed(label),
            Some((label, State::Releasing)) => Content::Releasing(label),
        }
    }

    /// Whether requests may reach the slot.
    pub fn is_open(&self, slot: Slot) -> bool {
        matches!(self.state(slot), Some(State::Filling | State::Sealed))
    }

    /// Gives the lowest free slot to `label`, so that pages that are written in order lie in order.
    /// All of the slot is unwritten.
    pub fn take(&mut self, label: Label, state: State) -> Option<Slot> {
        let index = self.free_list().next()?;
        self.erased = 0;
        let row = self.hold(label, state);
        let old = self.rows.set(index.0, Some(row));
        assert!(old.is_none(), "slot {index} was taken twice");
        self.ranges.set_marks(index, Marks { unwritten: ALL_RANGES, supersedes: false });
        Some(Slot { index, label })
    }

    /// Moves a held slot on to another state.
    pub fn set_state(&mut self, index: SlotIndex, state: State) {
        if let Some((label, _)) = self.held(index) {
            self.rows.set(index.0, Some(Row::holding(label, state)));
        }
    }

    /// Frees a held slot.
    pub fn free(&mut self, index: SlotIndex) {
        let Some((label, _)) = self.held(index) else { return };
        self.rows.set(index.0, None);
        self.ranges.forget(index);
        let digest = self.holdings.entry(label.volume).or_default();
        assert!(digest.slots > 0, "slot {index} was not counted among its volume's");
        digest.remove(label.generation);
        if digest.slots == 0 {
            self.holdings.remove(&label.volume);
        }
    }

    /// What the drive's label table should now say about a slot, or zeros past the last one.
    pub fn stored_label(&self, index: SlotIndex) -> [u8; LABEL_BYTES] {
        let record = match self.held(index) {
            Some((label, State::Filling)) => Record::Filling(label),
            Some((label, State::Sealed)) => Record::Sealed(label, self.ranges.marks(index)),
            _ => Record::Free,
        };
        self.damaged.get(&index).copied().unwrap_or_else(|| record.encode(self.drive, index))
    }

    fn held(&self, index: SlotIndex) -> Option<(Label, State)> {
        self.rows.get(index.0)?.held()
    }

    /// Counts a label among its volume's, and returns its row.
    fn hold(&mut self, label: Label, state: State) -> Row<Use> {
        self.holdings.entry(label.volume).or_default().add(label.generation);
        Row::holding(label, state)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const DRIVE: DriveId = DriveId::from_u128(9);
    const SLOTS: u32 = 40;
    const DAMAGED: u32 = 7;
    const STATES: [State; 4] = [State::Allocating, State::Filling, State::Sealed, State::Releasing];

    fn load(label_of: impl Fn(u32) -> [u8; LABEL_BYTES]) -> SlotTable {
        let mut loader = Loader::new(DRIVE);
        (0..SLOTS).for_each(|index| loader.push(&label_of(index)));
        loader.finish()
    }

    fn assert_same(table: &SlotTable, plain: &BTreeMap<u32, (Label, State)>) {
        let free = (0..SLOTS).filter(|index| *index != DAMAGED && !plain.contains_key(index));
        assert!(table.free_list().eq(free.clone().map(SlotIndex)));
        assert_eq!(table.free_slots() as usize, free.count());
        assert_eq!(table.content(SlotIndex(DAMAGED)), Content::Damaged);
        let mut holdings = BTreeMap::<_, Digest>::new();
        for (&index, &(label, state)) in plain {
            let slot = Slot { index: SlotIndex(index), label };
            assert_eq!(table.state(slot), Some(state));
            assert_eq!(table.slots_of(label.volume, index, 1), [slot]);
            let generation = Generation(label.generation.0 ^ (1 << 40));
            assert!(!table.is_open(Slot { label: Label { generation, ..label }, ..slot }));
            holdings.entry(label.volume).or_default().add(label.generation);
        }
        for (&volume, digest) in &holdings {
            assert_eq!(table.slots_of(volume, 0, SLOTS).len(), digest.slots as usize);
        }
        assert_eq!(BTreeMap::from_iter(table.holdings()), holdings);
    }

    #[test]
    fn slots_match_a_plain_map_through_changes_and_restarts() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut table = load(|index| [u8::from(index == DAMAGED); LABEL_BYTES]);
        let (mut plain, mut refusals) = (BTreeMap::new(), 0);
        for _ in 0..3_000 {
            let (index, state) = (random.random_range(0..SLOTS), STATES[random.random_range(0..4)]);
            match random.random_range(0..100) {
                0..45 => {
                    let volume = ReplicaId::from_u128(random.random_range(0..12));
                    let (page, generation) =
                        (PageIndex(random.random()), Generation(random.random()));
                    let (label, lowest) =
                        (Label { volume, page, generation }, table.free_list().next());
                    assert_eq!(table.take(label, state).map(|slot| slot.index), lowest);
                    plain.extend(lowest.map(|index| (index.0, (label, state))));
                    refusals += u32::from(lowest.is_none());
                }
                45..60 => {
                    table.set_state(SlotIndex(index), state);
                    plain.entry(index).and_modify(|(_, old)| *old = state);
                }
                60..99 => {
                    table.free(SlotIndex(index));
                    plain.remove(&index);
                }
                _ => {
                    table = load(|index| table.stored_label(SlotIndex(index)));
                    plain.retain(|_, (_, state)| matches!(state, State::Filling | State::Sealed));
                }
            }
            assert_same(&table, &plain);
        }
        assert!(refusals > 0, "the drive was never full");
    }
}
