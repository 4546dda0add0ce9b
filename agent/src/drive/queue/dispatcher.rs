//! Takes operations from callers to the device and back. It does no I/O and reads no clock.
//!
//! An operation lives in a slab until its caller collects it. A copy first waits for the byte
//! budget, then every operation waits in the drive's queue, and then it becomes a command. A write
//! of partial blocks becomes two: it reads its edges first, and keeps its place on the device
//! in between. Flushes pass the queue, and those that wait together share one command.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::mem::take;
use std::ops::Range;
use std::task::{Poll, Waker};
use std::time::Duration;

use ballast_model::drive_model::DriveModel;
use ballast_model::ids::SlotIndex;
use ballast_model::io_scheduler::{Discipline, DriveQueue, Width};
use ballast_model::learner::{Learner, Observation, Work};
use ballast_model::load::Load;
use ballast_model::name::Name;
use ballast_model::throttle::{CopyLimits, CopyThrottle};
use ballast_nbd::buffer::Buffer;
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use slab::Slab;

use super::edges::{fill_edges, partial_blocks};
use super::request::{Class, Request};
use crate::drive::device::{Action, Command, Completion};
use crate::drive::error::DriveError;
use crate::drive::format::TABLE_OFFSET;
use crate::drive::stats::{DriveSample, Health, Meter, Totals};

/// The key of the one flush that can be on the device.
const FLUSH_KEY: usize = usize::MAX;

/// So few copies are paid for ahead of their turn that a new budget applies at once.
const PAID_COPIES: usize = 2;

#[derive(Debug)]
enum Stage {
    AwaitingBudget,
    Queued,
    /// It has left the queue, to wait for an orphaned write.
    HeldBack,
    ReadingEdges,
    OnDevice,
    AwaitingFlush,
    Done(Result<(), DriveError>),
}

#[derive(Debug)]
struct Operation {
    request: Request,
    stage: Stage,
    /// The bytes that the caller asked for, without any padding.
    bytes: u32,
    /// Where the request ends on the device.
    end: u64,
    /// When it entered the queue.
    queued: Duration,
    /// Whether its current command began where the one before it ended.
    sequential: bool,
    /// `None` once the caller has gone away or been woken.
    caller: Option<Waker>,
}

impl Operation {
    /// Whether both concern one slot. Metadata has no slot, and is written in whole blocks.
    fn is_in_way_of(&self, other: &Self) -> bool {
        self.request.slot.is_some() && self.request.slot == other.request.slot
            || self.request.offset < other.end && other.request.offset < self.end
    }
}

/// What the drive's task must do once it has released the lock.
#[derive(Default)]
pub struct Effects {
    pub commands: Vec<Command>,
    pub wakers: Vec<Waker>,
    /// When the budget allows the next copy.
    pub retry_at: Option<Duration>,
}

#[derive(Debug, Default)]
struct Flushes {
    waiting: Vec<usize>,
    on_device: Vec<usize>,
    /// Whether nothing has been written since the last flush began. It starts false, since an
    /// earlier process may have left writes in the device's cache.
    clean: bool,
    failure: Option<DriveError>,
}

pub struct Dispatcher {
    drive: Name,
    block_bytes: usize,
    model: DriveModel,
    operations: Slab<Operation>,
    unfinished: usize,
    awaiting_budget: VecDeque<usize>,
    throttle: CopyThrottle,
    queue: DriveQueue<usize>,
    flushes: Flushes,
    /// How many unfinished operations each slot has, and who waits for there to be none.
    slots_in_use: FxHashMap<SlotIndex, (u32, Vec<Waker>)>,
    /// Writes on the device whose callers have gone away. Nobody orders later writes after them,
    /// so nothing starts on their slots until they are done. A flush need not wait, because it
    /// covers only writes that have completed.
    orphaned_writes: Vec<usize>,
    held_back: Vec<usize>,
    /// Where the last command ends.
    head: u64,
    /// When the device last completed a command, which may be what made room for the next.
    last_ended: Duration,
    /// How many commands have changed a label or a slot.
    pub changes: u64,
    meter: Meter,
    pub health: Health,
}

impl Dispatcher {
    pub fn new(now: Duration, drive: Name, block_bytes: usize, model: DriveModel) -> Self {
        Self {
            drive,
            block_bytes,
            model,
            operations: Slab::new(),
            unfinished: 0,
            awaiting_budget: VecDeque::new(),
            throttle: CopyThrottle::new(CopyLimits::NONE),
            queue: DriveQueue::new(Discipline::HostFirst, Width::of(&model)),
            flushes: Flushes::default(),
            slots_in_use: FxHashMap::default(),
            orphaned_writes: Vec::new(),
            held_back: Vec::new(),
            head: 0,
            last_ended: now,
            changes: 0,
            meter: Meter::new(now),
            health: Health::default(),
        }
    }

    pub fn has_failed_flush(&self) -> bool {
        self.flushes.failure.is_some()
    }

    /// Fails as every flush does once one has.
    pub fn check_flushes(&self) -> Result<(), DriveError> {
        self.flushes.failure.clone().map_or(Ok(()), Err)
    }

    /// Carries on from a process that saw a flush fail. No flush may have begun yet.
    pub fn inherit_failed_flush(&mut self) {
        let (drive, action, cause) = (self.drive.clone(), "flush", Errno::IO);
        self.health.note(Action::Flush, action, cause);
        self.flushes.failure = Some(DriveError::Io { drive, action, cause });
    }

    pub fn model(&self) -> DriveModel {
        self.model
    }

    pub fn set_model(&mut self, now: Duration, model: DriveModel) {
        self.model = model;
        self.queue.set_width(now, Width::of(&model));
    }

    pub fn set_discipline(&mut self, discipline: Discipline) {
        self.queue.set_discipline(discipline);
    }

    pub fn set_copy_limits(&mut self, now: Duration, limits: CopyLimits) {
        self.throttle.set_limits(now, limits);
    }

    pub fn sample(&mut self, now: Duration, foreign: impl FnOnce(Load) -> Load) -> DriveSample {
        let sample = self.meter.sample(now, &self.model, self.queue.saturated(now), foreign);
        DriveSample { slowed_copy_bytes_per_second: self.throttle.slowed_to(now), ..sample }
    }

    pub fn totals(&mut self, now: Duration) -> Totals {
        self.meter.totals(self.queue.saturated(now))
    }

    pub fn is_idle(&self) -> bool {
        self.unfinished == 0
    }

    /// Accepts a request, and returns the key by which to collect or abandon it.
    pub fn accept(&mut self, now: Duration, request: Request, caller: Waker) -> usize {
        let key = self.operations.vacant_key();
        if let Some(slot) = request.slot {
            self.slots_in_use.entry(slot).or_default().0 += 1;
            if request.class == Class::UrgentCopy {
                self.throttle.debit(now, request.buffer.len() as u64);
            }
        }
        let stage = if request.action == Action::Flush {
            self.flushes.waiting.push(key);
            Stage::AwaitingFlush
        } else if request.class == Class::Copy {
            self.awaiting_budget.push_back(key);
            Stage::AwaitingBudget
        } else {
            self.queue.push_host(now, key);
            Stage::Queued
        };
        self.unfinished += 1;
        let (caller, bytes) = (Some(caller), request.buffer.len() as u32);
        self.operations.insert(Operation {
            end: request.end(),
            request,
            stage,
            bytes,
            queued: now,
            sequential: false,
            caller,
        })
    }

    /// Says how much of a padded write is the caller's.
    pub fn count_as(&mut self, key: usize, bytes: u32) {
        self.operations[key].bytes = bytes;
    }

    /// The operation's outcome, after which its key means nothing.
    pub fn collect(&mut self, key: usize, caller: &Waker) -> Poll<Result<Buffer, DriveError>> {
        let operation = &mut self.operations[key];
        let Stage::Done(result) = &operation.stage else {
            operation.caller = Some(caller.clone());
            return Poll::Pending;
        };
        let result = result.clone();
        let buffer = self.operations.remove(key).request.buffer;
        Poll::Ready(result.map(|()| buffer))
    }

    /// Forgets an operation whose caller has gone away. If it has not started, it never will.
    pub fn abandon(&mut self, now: Duration, key: usize, wakers: &mut Vec<Waker>) {
        let operation = &mut self.operations[key];
        operation.caller = None;
        match operation.stage {
            Stage::AwaitingBudget => self.awaiting_budget.retain(|&waiting| waiting != key),
            Stage::Queued => self.queue.withdraw(now, operation.request.class.priority(), &key),
            Stage::HeldBack => self.held_back.retain(|&waiting| waiting != key),
            Stage::ReadingEdges | Stage::OnDevice | Stage::AwaitingFlush => {
                self.orphaned_writes.extend(operation.request.changes_bytes().then_some(key));
                return;
            }
            Stage::Done(_) => return drop(self.operations.remove(key)),
        }
        self.finish(key, Ok(()), wakers);
    }

    pub fn is_in_use(&self, slot: SlotIndex) -> bool {
        self.slots_in_use.contains_key(&slot)
    }

    /// Ready once the slot has no unfinished operations.
    pub fn poll_unused(&mut self, slot: SlotIndex, waker: &Waker) -> Poll<()> {
        let Some((_, waiting)) = self.slots_in_use.get_mut(&slot) else { return Poll::Ready(()) };
        waiting.push(waker.clone());
        Poll::Pending
    }

    /// Fails the copies, of one slot or of all, that wait for the budget, which may never come.
    pub fn refuse_unpaid_copies(
        &mut self,
        slot: Option<SlotIndex>,
        error: &DriveError,
        wakers: &mut Vec<Waker>,
    ) {
        for key in take(&mut self.awaiting_budget) {
            if slot.is_none() || slot == self.operations[key].request.slot {
                self.finish(key, Err(error.clone()), wakers);
            } else {
                self.awaiting_budget.push_back(key);
            }
        }
    }

    /// Fails everything, because the device is gone.
    pub fn abort(&mut self, error: &DriveError, wakers: &mut Vec<Waker>) {
        self.awaiting_budget.clear();
        self.orphaned_writes.clear();
        self.held_back.clear();
        let unfinished =
            self.operations.iter().filter(|(_, each)| !matches!(each.stage, Stage::Done(_)));
        for key in Vec::from_iter(unfinished.map(|(key, _)| key)) {
            self.finish(key, Err(error.clone()), wakers);
        }
    }

    /// Starts whatever may start.
    pub fn dispatch(&mut self, now: Duration, effects: &mut Effects) {
        self.dispatch_flush(now, effects);
        loop {
            effects.retry_at = self.pay_for_copies(now).err().map(|wait| now + wait);
            let Some(key) = self.queue.pop(now) else { return };
            let operation = &self.operations[key];
            if self.orphaned_writes.iter().any(|&it| self.operations[it].is_in_way_of(operation)) {
                self.queue.finish(now, operation.request.class.priority());
                self.operations[key].stage = Stage::HeldBack;
                self.held_back.push(key);
                continue;
            }
            let began = operation.queued.max(self.last_ended);
            let edges = partial_blocks(&operation.request, self.block_bytes as u64);
            effects.commands.push(self.command(key, began, edges));
        }
    }

    /// Takes in a command that the device has finished.
    pub fn complete(
        &mut self,
        now: Duration,
        completion: Completion,
        learner: &mut Learner,
        effects: &mut Effects,
    ) {
        let Completion { command, result, ended } = completion;
        let result = result.map_err(|cause| self.failure(&command, cause));
        if command.key == FLUSH_KEY {
            assert!(!self.flushes.on_device.is_empty(), "two flushes were on the device at once");
            assert!(self.flushes.failure.is_none(), "a later flush would hide a failed one");
            self.flushes.failure = result.clone().err();
            let work = if result.is_ok() { Work::Flush } else { Work::Other };
            let began = command.began;
            learner.observe(Observation { work, bytes: 0, sequential: false, began, ended });
            let waiters = self.flushes.on_device.iter().map(|&key| &self.operations[key]);
            let hosts = waiters.filter(|waiter| waiter.request.class == Class::Host);
            let waits = hosts.map(|host| now.saturating_sub(host.queued));
            self.meter.flush_ended(ended, waits.reduce(Duration::saturating_add));
            for key in take(&mut self.flushes.on_device) {
                self.finish(key, result.clone(), &mut effects.wakers);
            }
            return;
        }
        let extent = command.extent(self.block_bytes);
        let Command { key, action, buffer, began, .. } = command;
        let operation = &mut self.operations[key];
        assert!(matches!(operation.stage, Stage::ReadingEdges | Stage::OnDevice), "{operation:?}");
        let (class, sequential) = (operation.request.class, operation.sequential);
        let bytes = extent.end - extent.start;
        let work = match (action, &result) {
            (Action::Read, Ok(())) => Work::Read,
            (Action::Write, Ok(())) => Work::Write,
            _ => Work::Other,
        };
        learner.observe(Observation { work, bytes: bytes as u32, sequential, began, ended });
        self.meter.command_ended(ended, class == Class::Host, action, bytes, sequential);
        self.last_ended = self.last_ended.max(ended);
        self.flushes.clean &= action == Action::Read;
        self.changes += u64::from(action != Action::Read && extent.start >= TABLE_OFFSET);

        let request = &mut operation.request;
        if !matches!(operation.stage, Stage::ReadingEdges) {
            request.buffer = buffer;
        } else if result.is_ok() {
            fill_edges(request, &buffer, self.block_bytes);
            return effects.commands.push(self.command(key, ended, None));
        }
        let was_orphaned = operation.caller.is_none() && request.changes_bytes();
        if request.slot.is_some() && operation.bytes > 0 && result.is_ok() {
            let bytes = operation.bytes.into();
            if class == Class::Host {
                let response = now.saturating_sub(operation.queued);
                let handling = now.saturating_sub(ended);
                self.meter.host_served(action, bytes, sequential, response, handling);
                self.throttle.record_host(now, response);
            } else {
                self.meter.copy_served(bytes);
            }
        }
        self.queue.finish(now, class.priority());
        self.finish(key, result, &mut effects.wakers);
        if was_orphaned {
            self.orphaned_writes.retain(|&orphan| orphan != key);
            take(&mut self.held_back).into_iter().for_each(|key| self.enqueue(now, key));
        }
    }

    fn dispatch_flush(&mut self, now: Duration, effects: &mut Effects) {
        let flushes = &mut self.flushes;
        if flushes.waiting.is_empty() || !flushes.on_device.is_empty() {
            return;
        }
        let waiting = take(&mut flushes.waiting);
        if flushes.clean || flushes.failure.is_some() {
            let result = flushes.failure.clone().map_or(Ok(()), Err);
            waiting
                .into_iter()
                .for_each(|key| self.finish(key, result.clone(), &mut effects.wakers));
        } else {
            (flushes.on_device, flushes.clean) = (waiting, true);
            let (key, action, buffer) = (FLUSH_KEY, Action::Flush, Buffer::default());
            self.meter.command_began(now, action, 0);
            effects.commands.push(Command { key, action, offset: 0, buffer, began: now });
        }
    }

    /// Moves copies into the queue as the budget allows, or says how long until it does.
    fn pay_for_copies(&mut self, now: Duration) -> Result<(), Duration> {
        while self.queue.waiting_copies() < PAID_COPIES
            && let Some(&key) = self.awaiting_budget.front()
        {
            let operation = &mut self.operations[key];
            self.throttle.try_take(now, operation.request.buffer.len() as u64)?;
            self.awaiting_budget.pop_front();
            operation.queued = now;
            self.enqueue(now, key);
        }
        Ok(())
    }

    /// Queues an operation that has waited for the budget or for an orphaned write.
    fn enqueue(&mut self, now: Duration, key: usize) {
        let Operation { request, stage, .. } = &mut self.operations[key];
        *stage = Stage::Queued;
        if request.class != Class::Copy {
            return self.queue.push_host(now, key);
        }
        let cost = if request.action == Action::Read { self.model.read } else { self.model.write };
        let seconds = cost.seconds(1.0, request.buffer.len() as f64, 0.0) / cost.parallelism;
        self.queue.push_copy(Duration::from_secs_f64(seconds), key);
    }

    /// The command that reads an operation's `edges`, or without them the one that does its work.
    fn command(&mut self, key: usize, began: Duration, edges: Option<Range<u64>>) -> Command {
        let operation = &mut self.operations[key];
        let request = &mut operation.request;
        let (stage, action, offset, buffer) = match edges {
            Some(Range { start, end }) => {
                let buffer = Buffer::for_range(start, (end - start) as u32);
                (Stage::ReadingEdges, Action::Read, start, buffer)
            }
            None => (Stage::OnDevice, request.action, request.offset, take(&mut request.buffer)),
        };
        let command = Command { key, action, offset, buffer, began };
        let extent = command.extent(self.block_bytes);
        operation.stage = stage;
        operation.sequential = std::mem::replace(&mut self.head, extent.end) == extent.start;
        self.meter.command_began(began, action, extent.end - extent.start);
        command
    }

    fn finish(&mut self, key: usize, result: Result<(), DriveError>, wakers: &mut Vec<Waker>) {
        let operation = &mut self.operations[key];
        assert!(!matches!(operation.stage, Stage::Done(_)), "an operation finished twice");
        operation.stage = Stage::Done(result);
        self.unfinished -= 1;
        if let Some(slot) = operation.request.slot
            && let Entry::Occupied(mut in_use) = self.slots_in_use.entry(slot)
        {
            in_use.get_mut().0 -= 1;
            if in_use.get().0 == 0 {
                wakers.append(&mut in_use.remove().1);
            }
        }
        match operation.caller.take() {
            Some(caller) => wakers.push(caller),
            None => drop(self.operations.remove(key)),
        }
    }

    fn failure(&mut self, command: &Command, cause: Errno) -> DriveError {
        let drive = self.drive.clone();
        let action = match (command.action, cause) {
            // A flush that fails has lost writes, whatever the reason.
            (Action::Flush, _) => "flush",
            (_, Errno::NOSPC | Errno::DQUOT) => return DriveError::Full { drive },
            (Action::Read, _) => "read",
            (Action::Write, _) => "write",
            (Action::Zero { .. }, _) => "zero a range",
            (Action::Allocate { .. }, _) => "allocate a slot",
        };
        self.health.note(command.action, action, cause);
        let errors = self.meter.failed();
        // A dying drive fails thousands of commands a second.
        if errors.is_power_of_two() || command.action == Action::Flush {
            tracing::error!(%drive, offset = command.offset, errors, %cause, "failed to {action}");
        }
        DriveError::Io { drive, action, cause }
    }
}
