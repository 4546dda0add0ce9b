//! Which ranges of each slot have been written. It does no I/O.
//!
//! A slot has 64 ranges, and a set of them is a `u64`. An *unwritten* range reads as zeros, whatever
//! the device holds there. A range passes through these states:
//!
//! | State | Reads see the device | The label may say "written" | Kept by |
//! |---|---|---|---|
//! | Unwritten | No | No | The label |
//! | Recent, and not flushed | Yes, unless a flush has failed | No | The journal |
//! | Recent, and flushed | Yes | Yes | The journal |
//! | Written | Yes | Yes | The label |
//!
//! An unwritten range is also *zeroed* while the device is known to hold durable zeros there. Its
//! first write needs no padding, and no flush before the label calls it written. That knowledge is
//! only in memory.
//!
//! Labels are encoded from [`RangeTable::marks`] alone. So a label that is written for the sake of
//! a neighbour never vouches for bytes that power loss could take back.

use std::ops::Range;

use ballast_model::ids::SlotIndex;
use ballast_model::units::PageSize;
use rustc_hash::FxHashMap;

use super::format::Marks;
use crate::page_table::Sparse;

pub const RANGES_PER_SLOT: u64 = u64::BITS as u64;

/// Every range of a slot.
pub const ALL_RANGES: u64 = u64::MAX;

/// Relates the bytes of a slot to its ranges.
#[derive(Debug, Clone, Copy)]
pub struct Geometry {
    shift: u32,
}

impl Geometry {
    pub fn of(page_size: PageSize) -> Self {
        Self { shift: (page_size.bytes() / RANGES_PER_SLOT).trailing_zeros() }
    }

    pub fn range_bytes(self) -> u32 {
        1 << self.shift
    }

    /// The ranges that hold any of `bytes`.
    pub fn touched(self, bytes: &Range<u32>) -> u64 {
        if bytes.is_empty() {
            return 0;
        }
        span(bytes.start >> self.shift, ((bytes.end - 1) >> self.shift) + 1)
    }

    /// The ranges that lie wholly within `bytes`.
    pub fn covered(self, bytes: &Range<u32>) -> u64 {
        span(bytes.start.div_ceil(self.range_bytes()), bytes.end >> self.shift)
    }

    /// Each of `ranges` as a set of one, with its bytes.
    pub fn each(self, ranges: u64) -> impl Iterator<Item = (u64, Range<u32>)> {
        let numbers = ranges.trailing_zeros()..u64::BITS - ranges.leading_zeros();
        numbers
            .map(move |number| (1 << number, number << self.shift..(number + 1) << self.shift))
            .filter(move |(range, _)| ranges & range != 0)
    }

    /// `bytes`, with each end that lies in one of `ranges` moved out to the edge of that range.
    pub fn widen(self, bytes: &Range<u32>, ranges: u64) -> Range<u32> {
        let touched = self.each(ranges & self.touched(bytes));
        touched.fold(bytes.clone(), |all, (_, it)| all.start.min(it.start)..all.end.max(it.end))
    }
}

fn span(first: u32, end: u32) -> u64 {
    if first < end { (ALL_RANGES >> (u64::BITS - (end - first))) << first } else { 0 }
}

/// The ranges of one slot that have been written since its label last was.
#[derive(Debug, Default)]
struct Recent {
    ranges: u64,
    /// Those that the journal lacks. No write to them may be acknowledged yet.
    unrecorded: u64,
    /// Those that the current round is bringing into the label.
    settling: u64,
}

/// The ranges of a drive's slots. A slot that is wholly written takes no memory.
#[derive(Default)]
pub struct RangeTable {
    marks: Sparse<Marks>,
    recent: FxHashMap<SlotIndex, Recent>,
    zeroed: Sparse<u64>,
    /// The ranges that trims have reached in slots that had no data left to lose.
    trimmed: FxHashMap<SlotIndex, u64>,
    rounds: u64,
}

impl RangeTable {
    /// What the slot's label may say now.
    pub fn marks(&self, slot: SlotIndex) -> Marks {
        self.marks.get(slot.0).unwrap_or_default()
    }

    pub fn set_marks(&mut self, slot: SlotIndex, marks: Marks) {
        if marks == Marks::default() {
            self.marks.remove(slot.0);
        } else {
            self.marks.insert(slot.0, marks);
        }
    }

    pub fn forget(&mut self, slot: SlotIndex) {
        self.marks.remove(slot.0);
        self.recent.remove(&slot);
        self.zeroed.remove(slot.0);
        self.trimmed.remove(&slot);
    }

    pub fn set_zeroed(&mut self, slot: SlotIndex, ranges: u64) {
        match ranges {
            0 => self.zeroed.remove(slot.0),
            _ => self.zeroed.insert(slot.0, ranges),
        };
    }

    /// For `ranges` that are about to be written. Returns those that were zeroed until now.
    pub fn take_zeroed(&mut self, slot: SlotIndex, ranges: u64) -> u64 {
        let zeroed = self.zeroed.get(slot.0).unwrap_or(0);
        self.set_zeroed(slot, zeroed & !ranges);
        zeroed & ranges
    }

    /// Adds to the ranges that trims have reached, and returns whether that is now all of them.
    pub fn note_trimmed(&mut self, slot: SlotIndex, ranges: u64) -> bool {
        let trimmed = self.trimmed.entry(slot).or_default();
        *trimmed |= ranges;
        *trimmed == ALL_RANGES
    }

    /// A host has asked that the slot keep its space.
    pub fn forget_trims(&mut self, slot: SlotIndex) {
        self.trimmed.remove(&slot);
    }

    pub fn recent(&self, slot: SlotIndex) -> u64 {
        self.recent.get(&slot).map_or(0, |recent| recent.ranges)
    }

    pub fn has_recent(&self) -> bool {
        !self.recent.is_empty()
    }

    pub fn unrecorded(&self, slot: SlotIndex) -> u64 {
        self.recent.get(&slot).map_or(0, |recent| recent.unrecorded)
    }

    /// Lets the label call `ranges` written. The caller knows that their bytes are durable, or
    /// will be before the label is.
    pub fn vouch_for(&mut self, slot: SlotIndex, ranges: u64) {
        let marks = self.marks(slot);
        self.set_marks(slot, Marks { unwritten: marks.unwritten & !ranges, ..marks });
    }

    /// The device has taken every byte of `ranges`.
    pub fn note_written(&mut self, slot: SlotIndex, ranges: u64) {
        if ranges != 0 {
            let recent = self.recent.entry(slot).or_default();
            recent.ranges |= ranges;
            recent.unrecorded |= ranges;
        }
    }

    pub fn note_recorded(&mut self, slot: SlotIndex, ranges: u64) {
        if let Some(recent) = self.recent.get_mut(&slot) {
            recent.unrecorded &= !ranges;
        }
    }

    /// Makes `ranges` unwritten.
    pub fn clear(&mut self, slot: SlotIndex, ranges: u64) {
        let marks = self.marks(slot);
        self.set_marks(slot, Marks { unwritten: marks.unwritten | ranges, ..marks });
        if self.recent.get_mut(&slot).is_some_and(|recent| !recent.remove(ranges)) {
            self.recent.remove(&slot);
        }
    }

    /// How many rounds have begun. A round brings the ranges that are recent at its start into
    /// their labels, and one runs at a time.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// Returns whether the drive must be flushed before [`Self::vouch_for_round`].
    pub fn begin_round(&mut self) -> bool {
        self.rounds += 1;
        self.recent.values_mut().for_each(|recent| recent.settling = recent.ranges);
        self.recent.iter().any(|(&slot, recent)| recent.ranges & self.marks(slot).unwritten != 0)
    }

    /// Begins a round that needs no flush, because it takes only what labels may call written
    /// already. It does not count among [`Self::rounds`].
    pub fn begin_partial_round(&mut self) {
        for (slot, recent) in &mut self.recent {
            recent.settling = recent.ranges & !self.marks.get(slot.0).unwrap_or_default().unwritten;
        }
    }

    /// Returns the slots whose labels must be written before [`Self::end_round`].
    pub fn vouch_for_round(&mut self) -> Vec<SlotIndex> {
        let settling = self.recent.iter().map(|(&slot, recent)| (slot, recent.settling));
        let settling: Vec<_> = settling.filter(|&(_, ranges)| ranges != 0).collect();
        settling.iter().for_each(|&(slot, ranges)| self.vouch_for(slot, ranges));
        settling.into_iter().map(|(slot, _)| slot).collect()
    }

    pub fn end_round(&mut self) {
        self.recent.retain(|_, recent| recent.remove(recent.settling));
    }
}

impl Recent {
    /// Returns whether any range is left.
    fn remove(&mut self, ranges: u64) -> bool {
        self.ranges &= !ranges;
        self.unrecorded &= !ranges;
        self.settling &= !ranges;
        self.ranges != 0
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::GIB;

    use super::*;

    #[test]
    fn bytes_map_to_ranges_at_every_page_size() {
        for page_size in [PageSize::default(), GIB.try_into().unwrap()] {
            let geometry = Geometry::of(page_size);
            let (one, page) = (geometry.range_bytes(), 0..page_size.bytes() as u32);
            assert_eq!([geometry.touched(&page), geometry.covered(&page)], [ALL_RANGES; 2]);
            let bytes = one - 1..3 * one + 1;
            assert_eq!([geometry.touched(&bytes), geometry.covered(&bytes)], [0b1111, 0b0110]);
            assert_eq!([geometry.touched(&(5..5)), geometry.covered(&(5..6))], [0, 0]);
            assert_eq!(geometry.widen(&bytes, 0b1_0111), 0..bytes.end);
            assert_eq!(geometry.widen(&bytes, 0b1000), bytes.start..4 * one);
            assert!(geometry.each(1 << 63).eq([(1 << 63, page.end - one..page.end)]));
            assert_eq!(geometry.each(0).count(), 0);
        }
    }

    #[test]
    fn a_round_vouches_only_for_what_was_written_before_its_flush() {
        let (mut table, slot) = (RangeTable::default(), SlotIndex(3));
        table.clear(slot, ALL_RANGES);
        table.note_written(slot, 0b011);
        assert!(table.begin_round());
        // During the flush, one range is written, and another is zeroed and written again.
        table.note_written(slot, 0b100);
        table.clear(slot, 0b010);
        table.note_written(slot, 0b010);
        assert_eq!(table.vouch_for_round(), [slot]);
        table.end_round();
        assert_eq!((table.marks(slot).unwritten, table.recent(slot)), (!0b001, 0b110));
    }
}
