//! Reserves, seals and releases slots.
//!
//! Each change marks the slot in memory at once, and then runs to its end on a task of its own,
//! whether or not its caller stays. Its steps are ordered for power loss at any moment:
//!
//! | Change | Steps |
//! |---|---|
//! | reserve with zeros | allocate the space, write a sealed label that calls all of it unwritten, flush |
//! | reserve for a copy | write the filling label |
//! | seal | flush, write the sealed label, flush |
//! | release | wait for requests, clear the label, flush, free |
//!
//! So a sealed label never reaches the medium before the bytes that it calls written, and no new
//! bytes reach it while an old label is there.

use std::future::poll_fn;
use std::sync::Arc;

use ballast_model::ids::SlotIndex;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use tracing::Instrument;

use super::device::Action;
use super::error::DriveError;
use super::format::{LABELS_PER_BLOCK, Label, Slot};
use super::handle::Drive;
use super::queue::{Class, LockKey, Precondition, Request, Shared};
use super::ranges::Geometry;
use super::slots::State;

/// What a new slot starts with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    /// Zeros, under a sealed label.
    Zeros,
    /// The same, for a small write at this offset. Its range is padded under the label's flush, which
    /// saves that write's own flush one of its two steps.
    ZerosForWriteAt(u32),
    /// Whatever was there, under a filling label. The caller writes all of it, and then seals it.
    Copy,
}

impl Drive {
    /// Takes a free slot for `label`. Unless it is for a copy, its label is then durable.
    ///
    /// A slot that can be neither prepared nor given back stays among [`Self::slots_of`].
    pub async fn reserve(&self, label: Label, fill: Fill) -> Result<SlotIndex, DriveError> {
        let shared = self.shared();
        let slot = shared.update(|state, _| {
            shared.check(state, Precondition::DriveOpen)?;
            let first_state = if fill == Fill::Copy { State::Filling } else { State::Allocating };
            let has_room = state.slots.used_slots() < state.backed_slots;
            let slot = has_room.then(|| state.slots.take(label, first_state)).flatten();
            state.changes += usize::from(slot.is_some());
            slot.ok_or_else(|| DriveError::Full { drive: shared.name.clone() })
        })?;
        self.change(slot).spawn(Kind::Reserve(fill)).await.map(|()| slot.index)
    }

    /// Marks a filled slot as whole. Its label and all completed writes are then durable.
    pub async fn seal(&self, slot: Slot) -> Result<(), DriveError> {
        self.shared().update(|state, _| {
            self.shared().check(state, Precondition::SlotOpen(slot)).map(|()| state.changes += 1)
        })?;
        self.change(slot).spawn(Kind::Seal).await
    }

    /// Frees a slot. If the slot does not have this label, nothing happens.
    ///
    /// From this call on, requests for the slot fail as stale, as do copies that still wait for
    /// the budget. Requests that are queued finish first. After an error the slot stays among
    /// [`Self::slots_of`], and can be released again.
    pub fn release(
        &self,
        slot: Slot,
    ) -> impl Future<Output = Result<(), DriveError>> + Send + use<> {
        let shared = self.shared();
        let held = shared.update(|state, wakers| {
            shared.check(state, Precondition::DriveOpen)?;
            let held = state.slots.state(slot).is_some();
            if held {
                state.slots.set_state(slot.index, State::Releasing);
                let stale = shared.stale(slot.index);
                state.dispatcher.refuse_unpaid_copies(Some(slot.index), &stale, wakers);
                state.changes += 1;
            }
            Ok(held)
        });
        let change = held.map(|held| held.then(|| self.change(slot).spawn(Kind::Release)));
        async move {
            match change? {
                Some(change) => change.await,
                None => Ok(()),
            }
        }
    }

    /// The caller has counted the change in the drive's state.
    fn change(&self, slot: Slot) -> Change {
        Change { work: Work(self.shared().clone()), slot }
    }
}

#[derive(Debug, Clone, Copy)]
enum Kind {
    Reserve(Fill),
    Seal,
    Release,
}

/// Work that the drive's state counts, and that closing waits for.
pub(super) struct Work(Arc<Shared>);

impl Work {
    pub fn begin(shared: &Arc<Shared>, precondition: Precondition) -> Result<Self, DriveError> {
        let mut state = shared.state.lock();
        shared.check(&state, precondition)?;
        state.changes += 1;
        Ok(Self(Arc::clone(shared)))
    }

    /// Runs the rest of the work on a task of its own, whether or not the caller stays.
    pub async fn run_to_end<F>(self, rest: impl FnOnce(Arc<Shared>) -> F) -> Result<(), DriveError>
    where
        F: Future<Output = Result<(), DriveError>> + Send + 'static,
    {
        let (shared, rest) = (Arc::clone(&self.0), rest(Arc::clone(&self.0)));
        let task = tokio::spawn(async move {
            let _work = self;
            rest.await
        });
        task.await.unwrap_or_else(|_| Err(shared.closed_error()))
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.0.update(|state, _| state.changes -= 1);
    }
}

struct Change {
    work: Work,
    slot: Slot,
}

impl Change {
    fn shared(&self) -> &Arc<Shared> {
        &self.work.0
    }

    fn spawn(self, kind: Kind) -> impl Future<Output = Result<(), DriveError>> + use<> {
        let shared = self.shared().clone();
        let span =
            tracing::debug_span!("slot", drive = %shared.name, slot = ?self.slot, change = ?kind);
        let task = tokio::spawn(self.run(kind).instrument(span));
        async move { task.await.unwrap_or_else(|_| Err(shared.closed_error())) }
    }

    async fn run(self, kind: Kind) -> Result<(), DriveError> {
        let _lock = self.shared().locks.lock(LockKey::Slot(self.slot.index)).await;
        match kind {
            Kind::Reserve(fill) => {
                let prepared = self.prepare(fill).await;
                if prepared.is_err() {
                    self.give_back().await;
                }
                prepared
            }
            Kind::Seal => self.seal().await,
            Kind::Release => self.release().await,
        }
    }

    async fn prepare(&self, fill: Fill) -> Result<(), DriveError> {
        if fill == Fill::Copy {
            return self.write_label(Class::UrgentCopy).await;
        }
        // A release that took the lock first may have passed the slot on to someone else.
        self.advance(State::Allocating, State::Allocating)?;
        let page_size = self.shared().layout.page_size;
        let (geometry, page_bytes) = (Geometry::of(page_size), page_size.bytes() as u32);
        let defers = self.shared().is_in_memory && fill != Fill::Zeros;
        self.on_slot(Action::Allocate { bytes: page_bytes, defers }, 0).await?;
        self.advance(State::Allocating, State::Sealed)?;
        let padded = match fill {
            Fill::ZerosForWriteAt(at) if at < page_bytes => geometry.touched(&(at..at + 1)),
            _ => 0,
        };
        let pad = async {
            let range = geometry.each(padded).next().filter(|_| !defers);
            let Some((_, range)) = range else { return Ok(()) };
            self.on_slot(Action::Zero { bytes: geometry.range_bytes() }, range.start).await
        };
        let (labelled, zeroed) = tokio::join!(self.write_label(Class::Host), pad);
        labelled.and(zeroed)?;
        self.shared().flush(Precondition::None, Class::Host).await?;
        // The slot's lock keeps it from being freed, and nobody knows its index yet.
        let mut state = self.shared().state.lock();
        state.unallocated.extend(defers.then_some(self.slot.index));
        let zeroed = if state.allocates_zeros { !padded } else { 0 };
        let ranges = &mut state.slots.ranges;
        ranges.set_zeroed(self.slot.index, zeroed);
        ranges.note_written(self.slot.index, padded);
        ranges.vouch_for(self.slot.index, padded);
        drop(state);
        if padded != 0 {
            let (work, index) = (Work::begin(self.shared(), Precondition::None)?, self.slot.index);
            tokio::spawn(async move {
                work.0.settle_padding(index).await;
                drop(work);
            });
        }
        Ok(())
    }

    async fn seal(&self) -> Result<(), DriveError> {
        self.shared().flush(Precondition::None, Class::UrgentCopy).await?;
        self.advance(State::Filling, State::Sealed)?;
        self.write_label(Class::UrgentCopy).await?;
        self.shared().flush(Precondition::None, Class::UrgentCopy).await
    }

    /// If this fails, the slot stays closed and held, for a later release to try again.
    async fn release(&self) -> Result<(), DriveError> {
        let (state, slot) = (&self.shared().state, self.slot);
        if state.lock().slots.state(slot) != Some(State::Releasing) {
            return Ok(());
        }
        poll_fn(|cx| state.lock().dispatcher.poll_unused(slot.index, cx.waker())).await;
        self.write_label(Class::UrgentCopy).await?;
        self.shared().flush(Precondition::None, Class::UrgentCopy).await?;
        self.shared().tidy_journal(vec![slot.index]).await;
        let mut state = state.lock();
        assert_eq!(state.slots.state(slot), Some(State::Releasing), "a released slot was reopened");
        assert!(!state.dispatcher.is_in_use(slot.index), "a request would outlive its slot");
        state.slots.free(slot.index);
        state.unallocated.remove(&slot.index);
        state.discards.note_freed(&self.shared().layout, slot.index);
        Ok(())
    }

    /// Undoes a reservation that failed.
    async fn give_back(&self) {
        {
            let mut state = self.shared().state.lock();
            match state.slots.state(self.slot) {
                None => return,
                // Its label cannot have reached the drive.
                Some(State::Allocating) => {
                    state.discards.note_freed(&self.shared().layout, self.slot.index);
                    return state.slots.free(self.slot.index);
                }
                Some(_) => state.slots.set_state(self.slot.index, State::Releasing),
            }
        }
        if let Err(error) = self.release().await {
            tracing::debug!(%error, "a slot that could not be reserved stays held until released");
        }
    }

    /// Moves the slot to the state `to`, unless it has been released meanwhile.
    fn advance(&self, from: State, to: State) -> Result<(), DriveError> {
        let slots = &mut self.shared().state.lock().slots;
        if !slots.state(self.slot).is_some_and(|state| state == from || state == to) {
            return Err(self.shared().stale(self.slot.index));
        }
        slots.set_state(self.slot.index, to);
        Ok(())
    }

    async fn write_label(&self, class: Class) -> Result<(), DriveError> {
        let block = self.slot.index.0 / LABELS_PER_BLOCK;
        self.shared().state.lock().stale_label_blocks.insert(block);
        self.shared().write_labels_if_stale(block, class).await
    }

    async fn on_slot(&self, action: Action, offset: u32) -> Result<(), DriveError> {
        let offset = self.shared().layout.offset_of(self.slot.index) + u64::from(offset);
        let (slot, buffer) = (Some(self.slot.index), Buffer::default());
        let request = Request { action, class: Class::Host, slot, offset, buffer };
        self.shared().perform(Precondition::None, request).await.map(drop)
    }
}

impl Shared {
    /// Brings a block of labels up to date. Changes that wait for one block share a write.
    /// Must run to its end.
    pub(super) async fn write_labels_if_stale(
        &self,
        block: u32,
        class: Class,
    ) -> Result<(), DriveError> {
        let _lock = self.locks.lock(LockKey::LabelBlock(block)).await;
        let mut buffer = Buffer::for_range(0, MAX_BLOCK_BYTES as u32);
        {
            let mut state = self.state.lock();
            if !state.stale_label_blocks.remove(&block) {
                return Ok(());
            }
            for (bytes, index) in
                buffer.as_chunks_mut().0.iter_mut().zip(block * LABELS_PER_BLOCK..)
            {
                *bytes = state.slots.stored_label(SlotIndex(index));
            }
        }
        let offset = self.layout.label_offset(block * LABELS_PER_BLOCK);
        let request = Request { action: Action::Write, class, slot: None, offset, buffer };
        let written = self.perform(Precondition::None, request).await.map(drop);
        if written.is_err() {
            self.state.lock().stale_label_blocks.insert(block);
        }
        written
    }
}
