//! What each slot of a drive holds, in 16 bytes of memory per slot.
//!
//! Every slot is in exactly one place: on the free list, in a volume's holding, or in quarantine.

use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex, VolumeId};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::inspect::Content;
use super::label::{Digest, LABEL_BYTES, Label, Record, Slot};

/// Ends the free list.
const NO_SLOT: u32 = u32::MAX;

/// Where a slot is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Free,
    /// Its label is damaged, so nobody knows whose data it holds.
    Quarantined,
    /// Reserved, but its label stays off the drive until its zeros are durable.
    Zeroing,
    Filling,
    Sealed,
    /// Closed to requests, and still held until its cleared label is durable.
    Releasing,
}

impl State {
    const BITS: u32 = 3;
    const ALL: [Self; 6] = [
        Self::Free,
        Self::Quarantined,
        Self::Zeroing,
        Self::Filling,
        Self::Sealed,
        Self::Releasing,
    ];
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    generation: Generation,
    /// The page, or in a free slot the next free slot.
    page_or_next: u32,
    /// The key of the volume's holding, above [`State::BITS`] bits of state.
    tag: u32,
}

const _: () = assert!(size_of::<Entry>() == 16);
const _: () = assert!(super::superblock::MAX_SLOTS <= u32::MAX >> State::BITS);

impl Entry {
    fn unheld(state: State, next: u32) -> Self {
        Self { generation: Generation(0), page_or_next: next, tag: state as u32 }
    }

    fn state(self) -> State {
        State::ALL[(self.tag % (1 << State::BITS)) as usize]
    }

    fn holding(self) -> Option<usize> {
        let held = !matches!(self.state(), State::Free | State::Quarantined);
        held.then_some((self.tag >> State::BITS) as usize)
    }
}

#[derive(Debug)]
pub(super) struct SlotTable {
    drive: DriveId,
    entries: Vec<Entry>,
    holdings: Slab<(VolumeId, Digest)>,
    holding_of: FxHashMap<VolumeId, usize>,
    first_free: u32,
    free_slots: u32,
    /// Labels are written a block at a time, and damaged ones go back exactly as they were.
    damaged: FxHashMap<SlotIndex, [u8; LABEL_BYTES]>,
}

/// Builds a [`SlotTable`] from a drive's labels, in order.
pub(super) struct Loader {
    table: SlotTable,
    last_free: Option<usize>,
}

impl Loader {
    pub fn new(drive: DriveId, slots: u32) -> Self {
        let table = SlotTable {
            drive,
            entries: Vec::with_capacity(slots as usize),
            holdings: Slab::new(),
            holding_of: FxHashMap::default(),
            first_free: NO_SLOT,
            free_slots: 0,
            damaged: FxHashMap::default(),
        };
        Self { table, last_free: None }
    }

    /// Adds the next slot.
    pub fn push(&mut self, bytes: &[u8; LABEL_BYTES]) {
        let table = &mut self.table;
        let index = SlotIndex(table.entries.len() as u32);
        let entry = match Record::decode(bytes, table.drive, index) {
            Some(Record::Filling(label)) => table.hold(label, State::Filling),
            Some(Record::Sealed(label)) => table.hold(label, State::Sealed),
            // The list ascends, so pages that are written in order lie in order.
            Some(Record::Free) => {
                match self.last_free.replace(index.0 as usize) {
                    Some(last) => table.entries[last].page_or_next = index.0,
                    None => table.first_free = index.0,
                }
                table.free_slots += 1;
                Entry::unheld(State::Free, NO_SLOT)
            }
            None => {
                table.damaged.insert(index, *bytes);
                Entry::unheld(State::Quarantined, NO_SLOT)
            }
        };
        table.entries.push(entry);
    }

    pub fn finish(self) -> SlotTable {
        self.table
    }
}

impl SlotTable {
    pub fn free_slots(&self) -> u32 {
        self.free_slots
    }

    /// The free slots, in the order in which they will be used.
    pub fn free_list(&self) -> impl Iterator<Item = SlotIndex> {
        let listed = |index: u32| (index != NO_SLOT).then_some(SlotIndex(index));
        std::iter::successors(listed(self.first_free), move |index| {
            listed(self.entries[index.0 as usize].page_or_next)
        })
    }

    pub fn quarantined(&self) -> Vec<SlotIndex> {
        let mut slots = Vec::from_iter(self.damaged.keys().copied());
        slots.sort_unstable();
        slots
    }

    pub fn holdings(&self) -> Vec<(VolumeId, Digest)> {
        self.holdings.iter().map(|(_, holding)| *holding).collect()
    }

    /// The volume's slots among the `count` that begin at `first`.
    pub fn slots_of(&self, volume: VolumeId, first: u32, count: u32) -> Vec<Slot> {
        let Some(&holding) = self.holding_of.get(&volume) else { return Vec::new() };
        let entries = self.entries[first as usize..].iter().zip(first..first + count);
        entries
            .filter(|(entry, _)| entry.holding() == Some(holding))
            .filter_map(|(&entry, index)| {
                Some(Slot { index: SlotIndex(index), label: self.label(entry)? })
            })
            .collect()
    }

    /// The slot's state, if it exists and has that label.
    pub fn state(&self, slot: Slot) -> Option<State> {
        let entry = *self.entries.get(slot.index.0 as usize)?;
        (self.label(entry)? == slot.label).then(|| entry.state())
    }

    pub fn content(&self, index: SlotIndex) -> Content {
        let Some(&entry) = self.entries.get(index.0 as usize) else { return Content::Free };
        match (entry.state(), self.label(entry)) {
            (State::Quarantined, _) => Content::Damaged,
            (_, None) => Content::Free,
            (State::Sealed, Some(label)) => Content::Sealed(label),
            (State::Releasing, Some(label)) => Content::Releasing(label),
            (_, Some(label)) => Content::Unsealed(label),
        }
    }

    /// Whether requests may reach the slot.
    pub fn is_open(&self, slot: Slot) -> bool {
        matches!(self.state(slot), Some(State::Filling | State::Sealed))
    }

    /// Gives a free slot to `label`.
    pub fn take(&mut self, label: Label, state: State) -> Option<Slot> {
        let index = self.free_list().next()?;
        let entry = self.hold(label, state);
        self.first_free =
            std::mem::replace(&mut self.entries[index.0 as usize], entry).page_or_next;
        self.free_slots -= 1;
        Some(Slot { index, label })
    }

    /// Moves a held slot on to another held state.
    pub fn set_state(&mut self, index: SlotIndex, state: State) {
        let entry = &mut self.entries[index.0 as usize];
        entry.tag = (entry.tag >> State::BITS << State::BITS) | state as u32;
    }

    /// Puts a held slot on the free list.
    pub fn free(&mut self, index: SlotIndex) {
        let entry = &mut self.entries[index.0 as usize];
        let Some(holding) = entry.holding() else { return };
        let (volume, digest) = &mut self.holdings[holding];
        digest.remove(entry.generation);
        if digest.slots == 0 {
            self.holding_of.remove(volume);
            self.holdings.remove(holding);
        }
        *entry = Entry::unheld(State::Free, self.first_free);
        self.first_free = index.0;
        self.free_slots += 1;
    }

    /// What the drive's label table should now say about a slot, or zeros past the last one.
    pub fn stored_label(&self, index: SlotIndex) -> [u8; LABEL_BYTES] {
        let entry = self.entries.get(index.0 as usize);
        let record = match entry.and_then(|&entry| Some((entry.state(), self.label(entry)?))) {
            Some((State::Filling, label)) => Record::Filling(label),
            Some((State::Sealed, label)) => Record::Sealed(label),
            _ => Record::Free,
        };
        self.damaged.get(&index).copied().unwrap_or_else(|| record.encode(self.drive, index))
    }

    fn label(&self, entry: Entry) -> Option<Label> {
        let (volume, _) = self.holdings[entry.holding()?];
        Some(Label { volume, page: PageIndex(entry.page_or_next), generation: entry.generation })
    }

    fn hold(&mut self, label: Label, state: State) -> Entry {
        let new_holding = || self.holdings.insert((label.volume, Digest::default()));
        let holding = *self.holding_of.entry(label.volume).or_insert_with(new_holding);
        self.holdings[holding].1.add(label.generation);
        let tag = ((holding as u32) << State::BITS) | state as u32;
        Entry { generation: label.generation, page_or_next: label.page.0, tag }
    }
}
