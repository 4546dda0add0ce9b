//! Keeps a thread awake for a moment after it runs out of work, while that has been paying off.
//!
//! Waking a sleeping processor takes longer than a request to a fast drive, above all in a virtual
//! machine, and part of the cost falls on the client that does the waking. So a worker that has
//! lately been woken soon after it fell asleep first looks at the sockets and drives in a loop.
//! It takes no input: it only puts off its sleep, which the runtime then finds that it can skip.
//!
//! An idle agent never polls, at most one thread does, and it gives way to any other that can run.

use std::cell::Cell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{Timespec, epoll};
use tokio::runtime::Builder;

/// Long enough for a client's next request, a flash drive's answer or a neighbour's.
pub const DEFAULT_LIMIT: Duration = Duration::from_micros(200);

/// Timers and other events wait for the thread that polls, so the limit is no longer than this.
pub const MAX_LIMIT: Duration = Duration::from_millis(1);

/// A short wait earns a point and a long one costs two. From this many on, a thread polls.
const MIN_POINTS_TO_POLL: u8 = 4;
const MAX_POINTS: u8 = 12;

/// A thread that gave way for this long shares its processor with one that does not. Asleep, it
/// would have been woken ahead of that one, so it stops polling for many times as long.
const PREEMPTED_AFTER: Duration = Duration::from_millis(1);
const BACKOFF_PER_DELAY: u32 = 32;
const MAX_BACKOFF: Duration = Duration::from_secs(1);

static POLLER: OnceLock<Poller> = OnceLock::new();

thread_local! {
    static RECORD: Cell<Record> = const { Cell::new(Record { points: 0, idle_since: None }) };
}

struct Poller {
    limit: Duration,
    /// Ready while anything that is watched has input.
    inputs: OwnedFd,
    /// A thread outside the runtime has woken a task.
    is_interrupted: AtomicBool,
    /// Held by the thread that polls.
    backoff_until: Mutex<Instant>,
}

/// How one thread's recent waits went.
#[derive(Debug, Clone, Copy)]
struct Record {
    points: u8,
    idle_since: Option<Instant>,
}

impl Record {
    fn after_wait(self, was_short: bool) -> Self {
        let points = match was_short {
            true => MAX_POINTS.min(self.points + 1),
            false => self.points.saturating_sub(2),
        };
        Self { points, idle_since: None }
    }
}

/// Lets a runtime's workers poll, once [`start`] has been called.
pub fn prepare(runtime: &mut Builder) -> &mut Builder {
    runtime.on_thread_park(before_sleep).on_thread_unpark(after_sleep)
}

/// Polls for up to `limit` at a time, for the agents that this process starts from now on. Only the
/// first call counts, and a limit of zero does nothing.
pub fn start(limit: Duration) -> std::io::Result<()> {
    if !limit.is_zero() {
        let poller = Poller::new(limit.min(MAX_LIMIT))?;
        POLLER.get_or_init(|| poller);
    }
    Ok(())
}

/// Ends polling whenever `source` has input, until it is closed.
pub fn watch(source: &impl AsFd) {
    if let Some(Poller { inputs, .. }) = POLLER.get() {
        // If this fails, its input waits for the limit at most.
        let _ = epoll::add(inputs, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN);
    }
}

/// For a thread outside the runtime that has woken a task, which polling would not see.
pub fn interrupt() {
    POLLER.get().inspect(|poller| poller.is_interrupted.store(true, Ordering::Relaxed));
}

/// For a task that waits for room in a socket, which polling would not see.
pub fn await_output() {
    RECORD.set(Record { points: 0, idle_since: None });
}

fn before_sleep() {
    let Some(poller) = POLLER.get() else { return };
    let (record, now) = (RECORD.get(), Instant::now());
    RECORD.set(Record { idle_since: Some(now), ..record });
    if record.points >= MIN_POINTS_TO_POLL {
        poller.poll(now);
    }
}

fn after_sleep() {
    let record = RECORD.get();
    if let Some((poller, since)) = POLLER.get().zip(record.idle_since) {
        RECORD.set(record.after_wait(since.elapsed() < poller.limit));
    }
}

impl Poller {
    fn new(limit: Duration) -> std::io::Result<Self> {
        let inputs = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Self {
            limit,
            inputs,
            is_interrupted: false.into(),
            backoff_until: Instant::now().into(),
        })
    }

    fn poll(&self, began: Instant) {
        let Some(mut backoff_until) = self.backoff_until.try_lock() else { return };
        let mut now = began;
        while now >= *backoff_until && now - began < self.limit && !self.has_input() {
            std::thread::yield_now();
            let before = std::mem::replace(&mut now, Instant::now());
            if now - before >= PREEMPTED_AFTER {
                *backoff_until = now + MAX_BACKOFF.min((now - before) * BACKOFF_PER_DELAY);
            }
        }
    }

    fn has_input(&self) -> bool {
        let mut event = [std::mem::MaybeUninit::uninit()];
        let found = epoll::wait(&self.inputs, &mut event, Some(&Timespec::default()));
        found.map_or(true, |(ready, _)| !ready.is_empty())
            || self.is_interrupted.swap(false, Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;

    fn polls_after(waits: &str) -> bool {
        let new = Record { points: 0, idle_since: None };
        waits.chars().fold(new, |record, wait| record.after_wait(wait == 's')).points
            >= MIN_POINTS_TO_POLL
    }

    #[test]
    fn only_a_run_of_short_waits_starts_polling_and_a_few_long_ones_end_it() {
        assert!(polls_after("ssss") && polls_after(&"sssL".repeat(20)));
        assert!(!polls_after("") && !polls_after(&"sL".repeat(20)));
        assert!(!polls_after(&("s".repeat(100) + "LLLLL")));
    }

    #[test]
    fn input_ends_polling_and_is_left_for_its_reader() {
        let poller = Poller::new(Duration::MAX).unwrap();
        let (mut near, mut far) = UnixStream::pair().unwrap();
        let data = epoll::EventData::new_u64(0);
        epoll::add(&poller.inputs, &near, data, epoll::EventFlags::IN).unwrap();
        assert!(!poller.has_input());
        far.write_all(b"x").unwrap();
        poller.poll(Instant::now());
        assert!(poller.has_input());
        assert_eq!((near.read(&mut [0]).unwrap(), poller.has_input()), (1, false));
    }
}
