//! Carries out commands on a drive's bytes, many at a time.
//!
//! Everything above [`Device`] takes its time from a [`Clock`] and knows no file, so a simulated
//! device can stand in for a real one.

mod discard;
mod emulated;
#[cfg(test)]
mod faulty;
mod file;
mod pool;
mod real;
mod sharing;
mod sysfs;
mod uring;

use std::future::poll_fn;
use std::ops::Range;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_nbd::buffer::Buffer;
use rustix::io::Errno;
use tokio::time::Instant;

pub use self::emulated::EmulatedDevice;
#[cfg(test)]
pub use self::faulty::{Fault, FaultyDevice, Switch};
pub use self::file::{DriveFile, Target};
pub use self::real::{Engine, RealDevice};
pub use self::sysfs::{DeviceNumber, backing_file, disk_of};

/// Gives times as durations since a drive started.
#[derive(Debug, Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Duration {
        self.0.elapsed()
    }

    pub fn instant(self, time: Duration) -> Instant {
        self.0 + time
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Fills the buffer, widened to whole blocks.
    Read,
    /// Writes the buffer, widened to whole blocks.
    Write,
    /// Makes whole blocks read as zeros.
    Zero { bytes: u32 },
    /// Sets space aside for whole blocks of a sparse file. They then hold their old bytes or zeros.
    /// With `defers`, which is only for a device in memory, it zeroes them and sets nothing aside.
    Allocate { bytes: u32, defers: bool },
    /// Makes durable whatever has completed.
    Flush,
}

#[derive(Debug)]
pub struct Command {
    /// Tells the commands on one device apart.
    pub key: usize,
    pub action: Action,
    /// The place on the device of the buffer's first byte, before widening.
    pub offset: u64,
    pub buffer: Buffer,
    /// When the command would have reached the device had no wake-up been late. An emulated
    /// device serves it from then, and a real one replaces it with when it did.
    pub began: Duration,
}

impl Command {
    /// The bytes of the device that the command touches.
    pub fn extent(&self, block_bytes: usize) -> Range<u64> {
        let bytes = match self.action {
            Action::Zero { bytes } => bytes.into(),
            _ => self.buffer.len() as u64,
        };
        let mask = block_bytes as u64 - 1;
        self.offset & !mask..(self.offset + bytes + mask) & !mask
    }
}

#[derive(Debug)]
pub struct Completion {
    pub command: Command,
    pub result: Result<(), Errno>,
    pub ended: Duration,
}

/// Something that stores bytes. Commands on it at the same time complete in any order.
pub trait Device: Send {
    /// The power of two to which transfers are widened.
    fn block_bytes(&self) -> usize;

    /// Whether every [`Action::Allocate`] that has succeeded so far has made its blocks read as zeros.
    fn allocates_zeros(&self) -> bool {
        false
    }

    /// Whether it is a file on tmpfs, where setting a slot aside takes longer than a hundred writes.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Takes all of `commands`. They start no later than the next [`Self::collect`].
    fn submit(&mut self, commands: &mut Vec<Command>);

    /// Appends the commands that have completed. If there are none, `cx` is woken when there are.
    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>);
}

impl dyn Device {
    /// Waits until `done` holds a completion.
    pub async fn wait(&mut self, done: &mut Vec<Completion>) {
        poll_fn(|cx| {
            self.collect(cx, done);
            if done.is_empty() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// Carries out one command on an idle device.
    pub async fn perform(
        &mut self,
        action: Action,
        offset: u64,
        buffer: Buffer,
    ) -> Result<Buffer, Errno> {
        self.submit(&mut vec![Command { key: 0, action, offset, buffer, began: Duration::ZERO }]);
        let mut done = Vec::new();
        self.wait(&mut done).await;
        let Completion { command, result, .. } = done.remove(0);
        result.map(|()| command.buffer)
    }
}
