//! The state that a drive's callers share, and the one task that drives its device.
//!
//! A caller puts an operation into the dispatcher under the drive's one lock and wakes the task.
//! The task takes the lock once for each batch, and never holds it during I/O.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use ballast_model::ids::SlotIndex;
use ballast_model::learner::{Learned, Learner};
use ballast_model::name::Name;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::io::Errno;
use tokio::time::Sleep;
use tokio_util::sync::CancellationToken;

use super::dispatcher::{Dispatcher, Effects};
use super::locks::Locks;
use super::request::{Class, Request};
use crate::drive::device::{Action, Clock, Completion, Device};
use crate::drive::discard::Discards;
use crate::drive::error::DriveError;
use crate::drive::format::{BACKUP_OFFSET, Layout, PRIMARY_OFFSET, STAMP_OFFSET, Slot};
use crate::drive::journal::DriveJournal;
use crate::drive::ranges::Geometry;
use crate::drive::slots::SlotTable;
use crate::safeguard::Safeguard;
use crate::types::RangeLocks;

/// The task yields after this many batches, since a device in memory never makes it wait.
const BATCHES_PER_POLL: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Open,
    /// Work that has begun goes on, and no more is taken.
    Closing,
    /// The task has ended.
    Closed,
}

pub struct State {
    pub phase: Phase,
    pub slots: SlotTable,
    /// How many slots can be in use before the file system under the drive runs short.
    pub backed_slots: u32,
    /// The slots from this one on were cut off the drive's file, and would read as zeros.
    pub first_lost_slot: Option<u32>,
    /// See [`Device::allocates_zeros`].
    pub allocates_zeros: bool,
    /// The slots in memory whose space has yet to be set aside.
    pub unallocated: BTreeSet<SlotIndex>,
    pub discards: Discards,
    pub dispatcher: Dispatcher,
    pub learned: Learned,
    /// Blocks of the label table that differ from `slots`.
    pub stale_label_blocks: FxHashSet<u32>,
    /// The slots whose first writes wait for the journal's next turn.
    pub to_record: Vec<SlotIndex>,
    /// Work of several steps that is under way, such as a reservation. Closing waits for it.
    pub changes: usize,
    /// Wakes the drive's task, unless that has been done already.
    worker: Option<Waker>,
}

impl State {
    pub fn is_idle(&self) -> bool {
        self.changes == 0 && self.dispatcher.is_idle()
    }

    /// The ranges of a slot that read as zeros. A failed flush may have brought the slot's earlier
    /// bytes back, so it undoes the first writes that no flush had covered.
    pub fn unwritten(&self, slot: SlotIndex) -> u64 {
        let unwritten = self.slots.ranges.marks(slot).unwritten;
        let is_undone = self.dispatcher.has_failed_flush() && Safeguard::RangeLoss.is_enabled();
        if unwritten == 0 || is_undone {
            return unwritten;
        }
        unwritten & !self.slots.ranges.recent(slot)
    }
}

pub struct Shared {
    pub name: Name,
    pub layout: Layout,
    pub clock: Clock,
    /// See [`Device::is_in_memory`].
    pub is_in_memory: bool,
    /// The time on `clock` at which the task last looked for completions.
    pub collected_nanos: AtomicU64,
    pub state: Mutex<State>,
    pub locks: Locks,
    /// Locks the ranges that are being padded, by their place on the device.
    pub first_writes: RangeLocks,
    /// Held while recent ranges are brought into their labels.
    pub last_settled_round: tokio::sync::Mutex<u64>,
    pub journal: OnceLock<DriveJournal>,
    /// Notified of each first write.
    pub range_written: tokio::sync::Notify,
    /// Cancelled once the device has been dropped.
    pub closed: CancellationToken,
    /// Cancelled then too, or as soon as a flush has failed.
    pub closed_or_failed: CancellationToken,
    /// What the dispatcher knows, for those who must not take the lock.
    pub has_failed_flush: AtomicBool,
}

/// What must hold, at the moment of queueing, for a request to be accepted.
#[derive(Debug, Clone, Copy)]
pub enum Precondition {
    /// The drive is open, and the slot is open under this label.
    SlotOpen(Slot),
    /// The same, and these ranges of the slot are written and need nothing recorded.
    Written(Slot, u64),
    DriveOpen,
    /// The drive is open, and the request is a step of its growth.
    Growth,
    /// The request continues work that began while the drive was open.
    None,
}

impl Shared {
    /// Starts the drive's task.
    pub fn spawn(
        name: Name,
        layout: Layout,
        clock: Clock,
        slots: SlotTable,
        learner: Learner,
        device: Box<dyn Device>,
    ) -> Arc<Self> {
        let dispatcher =
            Dispatcher::new(clock.now(), name.clone(), device.block_bytes(), learner.model());
        let state = State {
            phase: Phase::Open,
            slots,
            backed_slots: u32::MAX,
            first_lost_slot: None,
            allocates_zeros: false,
            unallocated: BTreeSet::new(),
            discards: Discards::default(),
            dispatcher,
            learned: learner.learned(),
            stale_label_blocks: FxHashSet::default(),
            to_record: Vec::new(),
            changes: 0,
            worker: None,
        };
        let (state, locks, closed) =
            (Mutex::new(state), Locks::default(), CancellationToken::new());
        let (collected_nanos, first_writes, last_settled_round, journal, range_written) =
            Default::default();
        let shared = Arc::new(Self {
            name,
            layout,
            clock,
            is_in_memory: device.is_in_memory(),
            collected_nanos,
            state,
            locks,
            first_writes,
            last_settled_round,
            journal,
            range_written,
            closed_or_failed: closed.child_token(),
            closed,
            has_failed_flush: AtomicBool::new(false),
        });
        let (completions, effects) = Default::default();
        tokio::spawn(
            Worker { device, learner, completions, effects, shared: CloseOnDrop(shared.clone()) }
                .run(),
        );
        shared
    }

    /// Changes the state, then wakes the drive's task and the wakers that the change collected.
    pub fn update<T>(&self, change: impl FnOnce(&mut State, &mut Vec<Waker>) -> T) -> T {
        let mut wakers = Vec::new();
        let mut state = self.state.lock();
        let (result, worker) = (change(&mut state, &mut wakers), state.worker.take());
        drop(state);
        wakers.into_iter().chain(worker).for_each(Waker::wake);
        result
    }

    pub fn check(&self, state: &State, precondition: Precondition) -> Result<(), DriveError> {
        match (state.phase, precondition) {
            (Phase::Open, Precondition::SlotOpen(slot) | Precondition::Written(slot, _))
                if state.first_lost_slot.is_some_and(|first| slot.index.0 >= first)
                    && state.slots.is_open(slot) =>
            {
                let (drive, action) = (self.name.clone(), "reach a slot that was cut off its file");
                Err(DriveError::Io { drive, action, cause: Errno::IO })
            }
            (Phase::Open, Precondition::SlotOpen(slot)) if !state.slots.is_open(slot) => {
                Err(self.stale(slot.index))
            }
            (Phase::Open, Precondition::Written(slot, ranges)) => {
                let special =
                    state.unwritten(slot.index) | state.slots.ranges.unrecorded(slot.index);
                let is_plain = special & ranges == 0 && state.slots.is_open(slot);
                if is_plain { Ok(()) } else { Err(self.stale(slot.index)) }
            }
            (Phase::Open, _) | (Phase::Closing, Precondition::None) => Ok(()),
            _ => Err(self.closed_error()),
        }
    }

    /// Queues a request when first polled, and waits for it.
    pub fn perform(&self, precondition: Precondition, request: Request) -> Pending<'_> {
        Pending { shared: self, precondition, request: Some(request), bytes: None, key: None }
    }

    pub async fn flush(&self, precondition: Precondition, class: Class) -> Result<(), DriveError> {
        let (action, buffer) = (Action::Flush, Buffer::default());
        self.perform(precondition, Request { action, class, slot: None, offset: 0, buffer })
            .await
            .map(drop)
    }

    /// A caller that has changed the dispatcher still holds the lock, so that whoever sees an
    /// effect of the failure also sees this.
    pub fn announce_failed_flush(&self) {
        self.has_failed_flush.store(true, Ordering::Relaxed);
        self.closed_or_failed.cancel();
    }

    pub fn stale(&self, slot: SlotIndex) -> DriveError {
        DriveError::StaleSlot { drive: self.name.clone(), slot }
    }

    pub fn closed_error(&self) -> DriveError {
        DriveError::Closed { drive: self.name.clone() }
    }
}

/// Whether a request stays within the one slot or record that it may touch, with a buffer that can
/// be widened to whole blocks in place. No request may touch a superblock.
fn is_in_bounds(request: &Request, layout: &Layout, slots: u32) -> bool {
    let Request { action, slot, offset, ref buffer, .. } = *request;
    let (page_bytes, block_bytes) = (layout.page_size.bytes(), MAX_BLOCK_BYTES as u64);
    // The slot that has the offset, or the first slot after the table that has it.
    let next = || Some(SlotIndex(layout.slots_in(offset))).filter(|next| next.0 < slots);
    let allowed = match (action, slot) {
        (Action::Flush, _) => return true,
        (_, Some(slot)) if slot.0 >= slots => return false,
        (Action::Zero { bytes } | Action::Allocate { bytes, .. }, _) => {
            let Some(within) = slot.and_then(|it| offset.checked_sub(layout.offset_of(it))) else {
                return false;
            };
            let range_bytes = Geometry::of(layout.page_size).range_bytes().into();
            return within + u64::from(bytes) <= page_bytes
                && (within | u64::from(bytes)).is_multiple_of(range_bytes);
        }
        (_, Some(slot)) => layout.offset_of(slot)..layout.offset_of(slot) + page_bytes,
        (_, None) if offset == STAMP_OFFSET => offset..offset + block_bytes,
        (_, None) => next().map_or(0..0, |it| layout.label_offset(it.0)..layout.offset_of(it)),
    };
    allowed.start <= offset
        && offset + buffer.len() as u64 <= allowed.end
        && buffer.as_ptr().addr() as u64 % block_bytes == offset % block_bytes
}

/// Whether a step of growth touches only a superblock, or what lies past the drive's last slot.
fn is_in_growth_bounds(request: &Request, layout: &Layout, slots: u32) -> bool {
    match request.offset {
        PRIMARY_OFFSET | BACKUP_OFFSET => request.buffer.len() == MAX_BLOCK_BYTES,
        offset => layout.slots_in(offset) >= slots,
    }
}

/// The future of one operation. Dropping it abandons the operation.
pub struct Pending<'a> {
    shared: &'a Shared,
    precondition: Precondition,
    request: Option<Request>,
    bytes: Option<u32>,
    key: Option<usize>,
}

impl Pending<'_> {
    /// Has the meter count only so many of the request's bytes as the caller's.
    pub fn counted_as(mut self, bytes: u32) -> Self {
        self.bytes = Some(bytes);
        self
    }

    /// The buffer of a request that has failed its precondition.
    pub fn take_refused(&mut self) -> Option<Buffer> {
        self.request.take().map(|request| request.buffer)
    }
}

impl Future for Pending<'_> {
    type Output = Result<Buffer, DriveError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (shared, precondition) = (self.shared, self.precondition);
        if self.request.is_some() {
            let (now, caller) = (shared.clock.now(), cx.waker().clone());
            let key = shared.update(|state, _| {
                shared.check(state, precondition)?;
                let request = self.request.take().expect("it was there a moment ago");
                let is_growth = matches!(precondition, Precondition::Growth);
                let fits = if is_growth { is_in_growth_bounds } else { is_in_bounds };
                let slots = state.slots.total_slots();
                assert!(fits(&request, &shared.layout, slots), "{request:?} is out of bounds");
                let key = state.dispatcher.accept(now, request, caller);
                if let Some(bytes) = self.bytes {
                    state.dispatcher.count_as(key, bytes);
                }
                Ok::<_, DriveError>(key)
            })?;
            self.key = Some(key);
            return Poll::Pending;
        }
        let key = self.key.expect("a finished future is not polled again");
        let mut state = shared.state.lock();
        let outcome = std::task::ready!(state.dispatcher.collect(key, cx.waker()));
        self.key = None;
        // A flush that failed meanwhile has undone the ranges, and a read may hold foreign bytes.
        if let Precondition::Written(slot, ranges) = precondition
            && state.dispatcher.has_failed_flush()
            && state.unwritten(slot.index) & ranges != 0
        {
            state.dispatcher.check_flushes()?;
        }
        Poll::Ready(outcome)
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let now = self.shared.clock.now();
            self.shared.update(|state, wakers| state.dispatcher.abandon(now, key, wakers));
        }
    }
}

struct Worker {
    device: Box<dyn Device>,
    learner: Learner,
    completions: Vec<Completion>,
    effects: Effects,
    /// Declared last, so that the device is dropped before anyone is told that the drive is closed.
    shared: CloseOnDrop,
}

impl Worker {
    async fn run(mut self) {
        let mut budget_timer = pin!(tokio::time::sleep_until(tokio::time::Instant::now()));
        poll_fn(|cx| self.poll(cx, budget_timer.as_mut())).await;
        if let Err(cause) = self.device.perform(Action::Flush, 0, Buffer::default()).await {
            tracing::error!(drive = %self.shared.0.name, %cause, "failed to flush while closing");
            if self.shared.0.journal.get().is_some_and(DriveJournal::void) {
                self.shared.0.announce_failed_flush();
            }
        }
    }

    /// Ready once the drive is closing and has nothing left to do.
    fn poll(&mut self, cx: &mut Context<'_>, mut budget_timer: Pin<&mut Sleep>) -> Poll<()> {
        let Self { device, learner, completions, effects, shared: CloseOnDrop(shared) } = self;
        for _ in 0..BATCHES_PER_POLL {
            device.collect(cx, completions);
            let (now, model) = (shared.clock.now(), learner.correct());
            shared.collected_nanos.store(now.as_nanos() as u64, Ordering::Relaxed);

            let mut state = shared.state.lock();
            if let Some(model) = model {
                state.dispatcher.set_model(now, model);
                state.learned = learner.learned();
            }
            state.allocates_zeros = device.allocates_zeros();
            let had_failed_flush = state.dispatcher.has_failed_flush();
            for completion in completions.drain(..) {
                state.dispatcher.complete(now, completion, learner, effects);
            }
            let flush_failed = state.dispatcher.has_failed_flush() && !had_failed_flush;
            if flush_failed {
                shared.announce_failed_flush();
            }
            state.dispatcher.dispatch(now, effects);
            let finished = state.phase == Phase::Closing && state.is_idle();
            // With commands to submit, the task comes round again without being woken.
            state.worker = effects.commands.is_empty().then(|| cx.waker().clone());
            drop(state);

            if flush_failed {
                shared.record_failed_flush();
            }
            effects.wakers.drain(..).for_each(Waker::wake);
            if finished {
                return Poll::Ready(());
            }
            if !effects.commands.is_empty() {
                device.submit(&mut effects.commands);
                continue;
            }
            let Some(retry_at) = effects.retry_at else { return Poll::Pending };
            budget_timer.as_mut().reset(shared.clock.instant(retry_at));
            std::task::ready!(budget_timer.as_mut().poll(cx));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// Leaves no caller waiting, however the task ends.
struct CloseOnDrop(Arc<Shared>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.update(|state, wakers| {
            state.phase = Phase::Closed;
            state.dispatcher.abort(&self.0.closed_error(), wakers);
        });
        self.0.closed.cancel();
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::MIB;

    use super::*;

    #[test]
    fn a_request_that_strays_from_its_slot_or_record_is_out_of_bounds() {
        let layout = Layout::new(8 * MIB, MIB.try_into().unwrap()).unwrap();
        let fits = |action, slot: Option<u32>, offset| {
            let (slot, buffer) = (slot.map(SlotIndex), Buffer::zeroed(0, 8192));
            is_in_bounds(&Request { action, class: Class::Host, slot, offset, buffer }, &layout, 6)
        };
        let (write, zero) = (Action::Write, Action::Zero { bytes: MIB as u32 });
        assert!(
            fits(write, Some(1), 3 * MIB) && fits(write, None, MIB) && fits(zero, Some(5), 7 * MIB)
        );
        for offset in [2 * MIB, 3 * MIB + 512, 4 * MIB - 4096] {
            assert!(!fits(write, Some(1), offset), "{offset}");
        }
        assert!(!fits(write, Some(6), 8 * MIB));
        assert_eq!([0, STAMP_OFFSET, 2 * MIB].map(|at| fits(write, None, at)), [false; 3]);
        assert_eq!([MIB, 2 * MIB + 4096, 8 * MIB].map(|at| fits(zero, Some(0), at)), [false; 3]);
        assert!(!fits(zero, None, 7 * MIB) && !fits(zero, Some(6), 8 * MIB));
    }
}
