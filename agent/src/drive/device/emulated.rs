//! Makes a device as slow as an emulated profile. The bytes are real.
//!
//! A command goes to the real device at once, and its completion is held until the profile says
//! that it is due. Completions carry the profile's times and not those of the wake-ups, so on a
//! loaded machine the drive catches up rather than slows down. Only a flush, which a real device
//! can take much longer over than any profile, ends when both have finished it.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_model::emulation::Emulator;
use rustc_hash::FxHashMap;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Action, Clock, Command, Completion, Device};

pub struct EmulatedDevice {
    inner: Box<dyn Device>,
    emulator: Emulator,
    clock: Clock,
    /// When each command that is on the real device began and is due.
    timeline: FxHashMap<usize, Range<Duration>>,
    /// When the one flush that can be on the real device is due.
    flush_due: Duration,
    /// Finished by the real device, and not yet handed on.
    held: Vec<Completion>,
    timer: Timer,
}

impl EmulatedDevice {
    pub fn new(inner: Box<dyn Device>, emulator: Emulator, clock: Clock) -> io::Result<Self> {
        let (timeline, flush_due, held) = Default::default();
        Ok(Self { inner, emulator, clock, timeline, flush_due, held, timer: Timer::new()? })
    }
}

impl Device for EmulatedDevice {
    fn block_bytes(&self) -> usize {
        self.inner.block_bytes()
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        for command in commands.iter() {
            let extent = command.extent(self.block_bytes());
            let bytes = match command.action {
                Action::Read | Action::Write => extent.end - extent.start,
                Action::Zero { .. } => 0,
                // The drives that are emulated are not sparse.
                Action::Allocate { .. } => continue,
                Action::Flush => {
                    self.flush_due = self.emulator.flush(command.began);
                    continue;
                }
            };
            let due = self.emulator.serve(command.began, extent.start, bytes);
            self.timeline.insert(command.key, command.began..due);
        }
        self.inner.submit(commands);
    }

    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        let first = self.held.len();
        self.inner.collect(cx, &mut self.held);
        for completion in &mut self.held[first..] {
            if completion.command.action == Action::Flush {
                completion.ended = completion.ended.max(self.flush_due);
            } else if let Some(times) = self.timeline.remove(&completion.command.key) {
                (completion.command.began, completion.ended) = (times.start, times.end);
            }
        }
        self.held.sort_by_key(|completion| completion.ended);
        // Nothing overtakes a command that the real device is late with, for whatever is sent
        // in its wake would leave gaps in the timeline.
        let horizon = self.timeline.values().map(|times| times.end).min().unwrap_or(Duration::MAX);
        loop {
            let now = self.clock.now();
            let due = self.held.partition_point(|completion| completion.ended <= now.min(horizon));
            done.extend(self.held.drain(..due));
            let Some(next) = self.held.first().filter(|next| next.ended <= horizon) else { return };
            if self.timer.poll_until(cx, now, next.ended).is_pending() {
                return;
            }
        }
    }
}

/// A timer finer than tokio's, whose steps of 1 ms are ten requests of an SSD.
struct Timer {
    fd: AsyncFd<OwnedFd>,
    set_for: Option<Duration>,
}

impl Timer {
    fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let fd = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // An expiry is never read, so an agent does not poll while an emulated drive is idle.
        ballast_nbd::polling::watch(&fd);
        // SAFETY: an `OwnedFd` keeps its descriptor open and unchanged until it is dropped.
        let fd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Self { fd, set_for: None })
    }

    /// Ready at `deadline`, which is after `now`, or earlier on account of an older deadline.
    fn poll_until(&mut self, cx: &mut Context<'_>, now: Duration, deadline: Duration) -> Poll<()> {
        if self.set_for.replace(deadline) != Some(deadline) {
            let wait = deadline - now;
            let it_value =
                Timespec { tv_sec: wait.as_secs() as _, tv_nsec: wait.subsec_nanos() as _ };
            let setting = Itimerspec { it_interval: Timespec::default(), it_value };
            // Setting the timer also clears its last expiry, so it never needs reading.
            rustix::time::timerfd_settime(&self.fd, TimerfdTimerFlags::empty(), &setting)
                .expect("the timer is open and the time is in range");
        }
        // An error means that the runtime is shutting down, and will drop this task.
        let Poll::Ready(Ok(mut ready)) = self.fd.poll_read_ready(cx) else { return Poll::Pending };
        ready.clear_ready();
        self.set_for = None;
        Poll::Ready(())
    }
}
