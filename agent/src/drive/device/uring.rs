//! Reads and writes through io_uring: one system call for each batch, and none to collect it.
//!
//! The ring owns every buffer that the kernel may touch, until the kernel says that it is done.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::task::{Context, Poll};

use ballast_model::io_scheduler::MAX_DEPTH;
use ballast_nbd::polling;
use io_uring::{IoUring, Probe, opcode, types};
use rustix::io::Errno;
use slab::Slab;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::file::DriveFile;
use super::{Action, Command};

pub struct Ring {
    ring: AsyncFd<IoUring>,
    in_kernel: Slab<Command>,
    file: Arc<DriveFile>,
}

impl Ring {
    /// Fails if the kernel lacks io_uring, or a sandbox forbids any of its calls.
    pub fn new(file: Arc<DriveFile>) -> io::Result<Self> {
        let ring = IoUring::new(MAX_DEPTH as u32)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Read::CODE) || !probe.is_supported(opcode::Write::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.submit()?;
        // SAFETY: an `IoUring` owns its descriptor and keeps it open and unchanged until it is
        // dropped, and this module never replaces the ring inside the `AsyncFd`.
        let ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?;
        polling::watch(&ring);
        Ok(Self { ring, in_kernel: Slab::with_capacity(MAX_DEPTH), file })
    }

    /// Adds a read or a write to the next batch, or gives it back if the ring is full.
    pub fn push(&mut self, command: Command) -> Result<(), Command> {
        if self.in_kernel.len() >= MAX_DEPTH {
            return Err(command);
        }
        let (fd, block_bytes) = (types::Fd(self.file.as_raw_fd()), self.file.block_bytes());
        let offset = command.extent(block_bytes).start;
        let key = self.in_kernel.insert(command);
        let command = &mut self.in_kernel[key];
        let blocks = command.buffer.blocks_mut(block_bytes);
        let (address, len) = (blocks.as_mut_ptr(), blocks.len() as u32);
        let entry = match command.action {
            Action::Write => opcode::Write::new(fd, address, len).offset(offset).build(),
            _ => opcode::Read::new(fd, address, len).offset(offset).build(),
        };
        // SAFETY: the buffer's bytes are on the heap and stay, untouched, in `in_kernel` until
        // their completion arrives, even if this ring is dropped. `file` keeps the descriptor open.
        let pushed = unsafe { self.ring.get_mut().submission().push(&entry.user_data(key as u64)) };
        pushed.map_err(|_| self.in_kernel.remove(key))
    }

    /// Submits the batch, and hands each completed command to `finish`. A command that comes
    /// without a result was cut short or cancelled, and is to be repeated with blocking calls.
    pub fn collect(
        &mut self,
        cx: &mut Context<'_>,
        mut finish: impl FnMut(Command, Option<Result<(), Errno>>),
    ) {
        let ring = self.ring.get_mut();
        if !ring.submission().is_empty() {
            let submitted = ring.submit();
            // The kernel was short of memory or interrupted. What it left is tried again.
            if submitted.is_err() || !ring.submission().is_empty() {
                cx.waker().wake_by_ref();
            }
        }
        loop {
            self.reap(&mut finish);
            if self.in_kernel.is_empty() {
                return;
            }
            match self.ring.poll_read_ready(cx) {
                Poll::Ready(Ok(mut ready)) => ready.clear_ready(),
                // An error means that the runtime is shutting down, and will drop this task.
                Poll::Ready(Err(_)) | Poll::Pending => return,
            }
        }
    }

    fn reap(&mut self, finish: &mut impl FnMut(Command, Option<Result<(), Errno>>)) {
        for entry in self.ring.get_mut().completion() {
            let command = self.in_kernel.remove(entry.user_data() as usize);
            let extent = command.extent(self.file.block_bytes());
            let outcome = match u64::try_from(entry.result()) {
                Ok(bytes) => (bytes == extent.end - extent.start).then_some(Ok(())),
                Err(_) => match Errno::from_raw_os_error(-entry.result()) {
                    // The kernel cancels the requests of a thread that exits.
                    Errno::AGAIN | Errno::INTR | Errno::CANCELED => None,
                    error => Some(Err(error)),
                },
            };
            finish(command, outcome);
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while !self.in_kernel.is_empty() {
            match self.ring.get_ref().submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    // The kernel may still use the buffers, so they must never be freed.
                    std::mem::forget(std::mem::take(&mut self.in_kernel));
                }
                _ => self.reap(&mut |_, _| {}),
            }
        }
    }
}
