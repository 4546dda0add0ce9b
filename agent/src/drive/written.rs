//! Reads, writes and zeroings that concern unwritten ranges, and the flushes that follow them.
//!
//! | Change | Steps |
//! |---|---|
//! | first write | lock the range, write all of it padded with zeros, record it in the journal |
//! | flush after first writes | flush, write the labels, flush |
//! | zeroing | make the ranges unwritten, correct the journal, write the label |
//!
//! So a label calls a range written only when no earlier bytes can return, and whatever was
//! acknowledged outlives the process. [`super::ranges`] has the states of a range.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::SlotIndex;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use futures::FutureExt;
use futures::future::join_all;

use super::device::Action;
use super::error::DriveError;
use super::format::{LABELS_PER_BLOCK, Marks, Slot};
use super::handle::Drive;
use super::lifecycle::Work;
use super::queue::{Class, Precondition, Shared};
use super::ranges::{ALL_RANGES, Geometry};
use super::slots::State;
use crate::safeguard::Safeguard;

/// First writes are flushed once they have paused for this long, or after so many such periods.
const PAUSE: Duration = Duration::from_millis(100);
const MAX_PERIODS: usize = 10;

impl Drive {
    /// Flushes first writes soon after they are made, until the drive is closed. So a node that loses
    /// its data directory loses few of them, and no flush of a host has many labels to write.
    pub(crate) async fn flush_first_writes(&self) {
        let shared = self.shared();
        while shared.closed.run_until_cancelled(shared.range_written.notified()).await.is_some() {
            for _ in 0..MAX_PERIODS {
                tokio::time::sleep(PAUSE).await;
                if shared.range_written.notified().now_or_never().is_none() {
                    break;
                }
            }
            if shared.state.lock().slots.ranges.has_recent() {
                // What fails here fails the next flush of a host too.
                let _ = self.flush().await;
            }
        }
    }

    /// Makes `bytes` of a sealed slot read as zeros. Like a write, that needs a flush.
    ///
    /// With `discard`, the parts of a range add up to all of it. The slot is *emptied* when it loses
    /// its last data. A slot that had none may have been allocated on purpose, so it is emptied only
    /// once trims have reached each of its ranges. An emptied slot is durably unwritten, and its
    /// label supersedes the page's earlier ones. Returns whether that is the case. The caller
    /// ensures that no write to the slot is under way.
    pub async fn zero(
        &self,
        slot: Slot,
        bytes: Range<u32>,
        discard: bool,
    ) -> Result<bool, DriveError> {
        let (shared, geometry) = (self.shared(), self.geometry());
        if u64::from(bytes.end) > shared.layout.page_size.bytes() {
            let (drive, offset, len) = (self.name().clone(), bytes.start, bytes.len());
            return Err(DriveError::BadRange { drive, offset, len });
        }
        if !discard {
            self.allocate_if_deferred(slot.index).await?;
        }
        let mut cleared = geometry.covered(&bytes) | self.unwritten(slot)?;
        for (range, whole) in geometry.each(geometry.touched(&bytes) & !cleared) {
            let part = within(&bytes, &whole);
            if discard
                && self.holds_zeros(slot, whole.start..part.start).await
                && self.holds_zeros(slot, part.end..whole.end).await
            {
                cleared |= range;
                continue;
            }
            for piece in chunks(part) {
                let zeros = Buffer::zeroed(piece.start.into(), piece.len() as u32);
                self.write(slot, piece.start, zeros, Class::Host).await?;
            }
        }
        let work = Work::begin(shared, Precondition::SlotOpen(slot))?;
        let emptied = self.clear(slot, cleared & geometry.touched(&bytes), discard)?;
        let store = move |shared: Arc<Shared>| async move {
            shared.correct_journal(slot.index).await?;
            // An earlier zeroing of the same bytes may have failed to write the label.
            shared.write_labels_if_stale(slot.index.0 / LABELS_PER_BLOCK, Class::Host).await?;
            if emptied {
                shared.flush(Precondition::None, Class::Host).await?;
            }
            Ok(())
        };
        work.run_to_end(store).await.map(|()| emptied)
    }

    fn clear(&self, slot: Slot, ranges: u64, discard: bool) -> Result<bool, DriveError> {
        let mut state = self.shared().state.lock();
        if state.slots.state(slot) != Some(State::Sealed) {
            return Err(self.shared().stale(slot.index));
        }
        // After a failed flush, a range may look unwritten only because its bytes were lost.
        state.dispatcher.check_flushes()?;
        let before = state.slots.ranges.marks(slot.index);
        let had_data = state.unwritten(slot.index) != ALL_RANGES;
        state.slots.ranges.clear(slot.index, ranges);
        if !discard {
            state.slots.ranges.forget_trims(slot.index);
        }
        // Only a question names no range of an empty slot. It is not asked of an allocated page.
        let trimmed = if had_data || ranges == 0 { ALL_RANGES } else { ranges };
        let emptied = discard
            && state.unwritten(slot.index) == ALL_RANGES
            && state.slots.ranges.note_trimmed(slot.index, trimmed);
        if emptied {
            let marks = Marks { unwritten: ALL_RANGES, supersedes: true };
            state.slots.ranges.set_marks(slot.index, marks);
        }
        if state.slots.ranges.marks(slot.index) != before {
            state.stale_label_blocks.insert(slot.index.0 / LABELS_PER_BLOCK);
        }
        Ok(emptied)
    }

    /// Bytes that cannot be read count as data.
    async fn holds_zeros(&self, slot: Slot, bytes: Range<u32>) -> bool {
        for piece in chunks(bytes) {
            let data = self.read(slot, piece.start, piece.len() as u32, Class::Host).await;
            if !data.is_ok_and(|data| is_zero(&data)) {
                return false;
            }
        }
        true
    }

    /// A read of ranges that may be unwritten.
    pub(super) async fn read_masked(
        &self,
        slot: Slot,
        offset: u32,
        buffer: Buffer,
        class: Class,
    ) -> Result<Buffer, DriveError> {
        let (geometry, bytes) = (self.geometry(), offset..offset + buffer.len() as u32);
        let mut unwritten = self.unwritten(slot)?;
        let open = Precondition::SlotOpen(slot);
        let mut data = self.transfer(open, Action::Read, slot, offset, buffer, class).await?;
        if self.has_failed_flush() {
            unwritten |= self.unwritten(slot)?;
        }
        for (_, range) in geometry.each(unwritten & geometry.touched(&bytes)) {
            data[relative(within(&range, &bytes), offset)].fill(0);
        }
        Ok(data)
    }

    /// A write to ranges that may be unwritten, or missing from the journal.
    pub(super) async fn write_first(
        &self,
        slot: Slot,
        offset: u32,
        data: Buffer,
        class: Class,
    ) -> Result<(), DriveError> {
        let (shared, geometry) = (self.shared(), self.geometry());
        if self.note_if_filling(slot, offset, &data) {
            let open = Precondition::SlotOpen(slot);
            return self.transfer(open, Action::Write, slot, offset, data, class).await.map(drop);
        }
        let bytes = offset..offset + data.len() as u32;
        let (touched, whole) = (geometry.touched(&bytes), geometry.widen(&bytes, ALL_RANGES));
        let start = shared.layout.offset_of(slot.index) + u64::from(whole.start);
        let lock = shared.first_writes.lock(start, whole.len() as u64).await;
        let (new, zeroed) = {
            let mut state = shared.state.lock();
            shared.check(&state, Precondition::SlotOpen(slot))?;
            let new = state.unwritten(slot.index) & touched;
            (new, state.slots.ranges.take_zeroed(slot.index, new))
        };
        // If an earlier write has done the padding, the writes that waited for it run together.
        let lock = (new != 0).then_some(lock);
        // A write over the start of a range is likely to be continued. Padding then spares the file
        // system from recording each later block as written.
        let continued = geometry.covered(&(bytes.start..whole.end));
        self.write_padded(slot, bytes, new & (!zeroed | continued), data, class).await?;
        {
            let mut state = shared.state.lock();
            if state.slots.state(slot) != Some(State::Sealed) {
                // It is being released, so nobody will read it.
                return Ok(());
            }
            shared.check(&state, Precondition::None)?;
            state.dispatcher.check_flushes()?;
            state.slots.ranges.note_written(slot.index, new);
            let durable = if Safeguard::RangeFlush.is_enabled() { zeroed } else { new };
            state.slots.ranges.vouch_for(slot.index, durable);
        }
        drop(lock);
        shared.range_written.notify_one();
        if shared.record(slot.index, touched).await {
            return Ok(());
        }
        let work = Work::begin(shared, Precondition::None)?;
        let settle = move |shared: Arc<Shared>| async move {
            shared.tidy_journal(shared.settle(class).await?).await;
            Ok(())
        };
        work.run_to_end(settle).await
    }

    /// Writes `data` at `bytes`, and zeros in the rest of the `new` ranges.
    async fn write_padded(
        &self,
        slot: Slot,
        bytes: Range<u32>,
        new: u64,
        mut data: Buffer,
        class: Class,
    ) -> Result<(), DriveError> {
        let (open, mut padded) = (Precondition::SlotOpen(slot), self.geometry().widen(&bytes, new));
        if padded.len() > CHUNK_BYTES as usize {
            let zero = Action::Zero { bytes: padded.len() as u32 };
            self.transfer(open, zero, slot, padded.start, Buffer::default(), class).await?;
            padded = bytes.clone();
        } else if padded != bytes {
            let mut whole = Buffer::zeroed(padded.start.into(), padded.len() as u32);
            whole[relative(bytes.clone(), padded.start)].copy_from_slice(&data);
            data = whole;
        }
        let write = self.transfer(open, Action::Write, slot, padded.start, data, class);
        write.counted_as(bytes.len() as u32).await.map(drop)
    }

    /// A copy writes every byte of its slot, so it needs no padding. The ranges that get nothing but
    /// zeros stay unwritten, as they may have been in the source.
    fn note_if_filling(&self, slot: Slot, offset: u32, data: &[u8]) -> bool {
        let (state, geometry) = (&self.shared().state, self.geometry());
        if state.lock().slots.state(slot) != Some(State::Filling) {
            return false;
        }
        let bytes = offset..offset + data.len() as u32;
        let with_data = geometry
            .each(geometry.touched(&bytes))
            .filter(|(_, range)| !is_zero(&data[relative(within(range, &bytes), offset)]))
            .fold(0, |ranges, (range, _)| ranges | range);
        let slots = &mut state.lock().slots;
        let is_filling = slots.state(slot) == Some(State::Filling);
        if is_filling {
            slots.ranges.vouch_for(slot.index, with_data);
        }
        is_filling
    }

    /// Flushes a drive that has recent ranges.
    pub(super) async fn flush_with_labels(&self, class: Class) -> Result<(), DriveError> {
        let flush = move |shared: Arc<Shared>| async move {
            let settled = shared.settle(class).await?;
            tokio::join!(shared.flush(Precondition::None, class), shared.tidy_journal(settled)).0
        };
        Work::begin(self.shared(), Precondition::DriveOpen)?.run_to_end(flush).await
    }

    fn unwritten(&self, slot: Slot) -> Result<u64, DriveError> {
        let state = self.shared().state.lock();
        self.shared().check(&state, Precondition::SlotOpen(slot))?;
        Ok(state.unwritten(slot.index))
    }

    pub(super) fn geometry(&self) -> Geometry {
        Geometry::of(self.shared().layout.page_size)
    }
}

impl Shared {
    /// Brings the ranges that are recent now into their labels, which then need a flush. Callers
    /// that wait together share a round. Returns the slots whose journal entries may have become
    /// needless. Must run to its end.
    async fn settle(&self, class: Class) -> Result<Vec<SlotIndex>, DriveError> {
        let rounds_before = self.state.lock().slots.ranges.rounds();
        let mut last_settled = self.last_settled_round.lock().await;
        if *last_settled > rounds_before {
            return Ok(Vec::new());
        }
        let must_flush = self.state.lock().slots.ranges.begin_round();
        if must_flush {
            self.flush(Precondition::None, class).await?;
        }
        let slots = self.finish_round(class).await?;
        *last_settled = self.state.lock().slots.ranges.rounds();
        Ok(slots)
    }

    /// Brings a new slot's padded range into its label, while the owner commits the slot. The write
    /// that follows then needs no journal, and its flush no label. Must run to its end.
    pub(super) async fn settle_padding(self: &Arc<Self>, index: SlotIndex) {
        let turn = self.last_settled_round.lock().await;
        {
            let ranges = &mut self.state.lock().slots.ranges;
            if ranges.recent(index) & !ranges.marks(index).unwritten == 0 {
                return;
            }
            ranges.begin_partial_round();
        }
        // What fails here stays recent, for the next flush.
        let settled = self.finish_round(Class::Host).await.unwrap_or_default();
        drop(turn);
        self.tidy_journal(settled).await;
    }

    async fn finish_round(&self, class: Class) -> Result<Vec<SlotIndex>, DriveError> {
        let (slots, mut blocks) = {
            let mut state = self.state.lock();
            let slots = state.slots.ranges.vouch_for_round();
            let blocks = Vec::from_iter(slots.iter().map(|slot| slot.0 / LABELS_PER_BLOCK));
            state.stale_label_blocks.extend(&blocks);
            (slots, blocks)
        };
        blocks.sort_unstable();
        blocks.dedup();
        let writes = blocks.into_iter().map(|block| self.write_labels_if_stale(block, class));
        join_all(writes).await.into_iter().collect::<Result<(), _>>()?;
        self.state.lock().slots.ranges.end_round();
        Ok(slots)
    }
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; MAX_BLOCK_BYTES] = [0; _];
    bytes.chunks(ZEROS.len()).all(|block| *block == ZEROS[..block.len()])
}

fn within(bytes: &Range<u32>, bounds: &Range<u32>) -> Range<u32> {
    bytes.start.max(bounds.start)..bytes.end.min(bounds.end)
}

/// Where `bytes` are in a buffer that begins at `start`.
fn relative(bytes: Range<u32>, start: u32) -> Range<usize> {
    (bytes.start - start) as usize..(bytes.end - start) as usize
}

fn chunks(bytes: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    (bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES))
        .map(move |chunk| within(&bytes, &(chunk * CHUNK_BYTES..(chunk + 1) * CHUNK_BYTES)))
        .filter(|piece| !piece.is_empty())
}
