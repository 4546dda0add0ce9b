//! A node's drive and the files of its data directory, as one process sees them.
//!
//! A killed process's tasks run on, but nothing that they do gets out.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use ballast_model::units::CHUNK_BYTES;
use redb::{BackendError, StorageBackend};
use rustix::io::Errno;
use tokio::time::{Instant, Sleep, sleep_until};

use super::machine::Process;
use super::world::Fault;
use crate::drive::Journal;
use crate::drive::simulated::{Action, Clock, Command, Completion, Device};

/// Flushes fail less often than other commands, since a drive never recovers from it.
const FLUSH_ERROR_SHARE: f64 = 0.1;

struct Started {
    due: Instant,
    command: Command,
    /// The medium's mark when the command began.
    mark: u64,
    written: bool,
}

pub struct Disk {
    process: Arc<Process>,
    clock: Clock,
    started: Vec<Started>,
    timer: Pin<Box<Sleep>>,
}

impl Disk {
    pub fn new(process: Arc<Process>, clock: Clock) -> Self {
        Self { process, clock, started: Vec::new(), timer: Box::pin(sleep_until(Instant::now())) }
    }

    fn carry_out(&self, started: &mut Started) {
        let (block, command) = (self.block_bytes(), &mut started.command);
        let extent = command.extent(block);
        let (start, end) = (extent.start as usize, extent.end as usize);
        let mut medium = self.process.machine().drive.lock();
        match command.action {
            Action::Read => {
                command.buffer.blocks_mut(block).copy_from_slice(&medium.bytes[start..end])
            }
            Action::Flush => medium.flush(started.mark),
            Action::Allocate { bytes, .. } if self.allocates_zeros() => {
                medium.write(start, &vec![0; bytes as usize])
            }
            Action::Allocate { .. } => {}
            _ if started.written => {}
            Action::Write => medium.write(start, command.buffer.blocks_mut(block)),
            Action::Zero { .. } => medium.write(start, &vec![0; end - start]),
        }
        started.written = true;
    }

    /// A failed flush loses writes as a power loss does. An agent that is still starting exits
    /// without a record of the failure, so that case is left out.
    fn lose_cache(&self) {
        let (world, machine) = (&self.process.world, self.process.machine());
        world.note_lost_cache(self.process.node);
        if machine.running().is_some() {
            machine.drive.lock().lose_power(&mut world.random.lock());
        }
    }
}

impl Device for Disk {
    fn block_bytes(&self) -> usize {
        self.process.machine().block_bytes
    }

    /// Some drives are like files, and the others like block devices.
    fn allocates_zeros(&self) -> bool {
        self.process.node != 0 && self.block_bytes() == 512
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        let world = &self.process.world;
        for command in commands.drain(..).filter(|_| self.process.is_alive()) {
            let mark = self.process.machine().drive.lock().mark();
            let writes = matches!(command.action, Action::Write | Action::Zero { .. });
            let due = (Instant::now() + world.latency()).max(self.process.machine().hangs_until());
            let lag = || std::mem::take(&mut self.process.machine().wear.lock().next_write_lags);
            let due = if writes { due + lag() } else { due };
            let mut started = Started { due, command, mark, written: false };
            if started.command.buffer.len() == CHUNK_BYTES as usize {
                world.stirs.notify_waiters();
            }
            // Such a write lands although it fails, or its process dies before it completes.
            if writes && world.chance(0.3) {
                self.carry_out(&mut started);
            }
            self.started.push(started);
        }
    }

    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        let world = Arc::clone(&self.process.world);
        while self.process.is_alive()
            && let Some(next) = (0..self.started.len()).min_by_key(|&at| self.started[at].due)
        {
            if self.started[next].due > Instant::now() {
                self.timer.as_mut().reset(self.started[next].due);
                if self.timer.as_mut().poll(cx) == Poll::Pending {
                    return;
                }
            }
            let mut started = self.started.remove(next);
            let share =
                if started.command.action == Action::Flush { FLUSH_ERROR_SHARE } else { 1.0 };
            let io_error = world.error_rates.lock().io_error * share;
            let io_error = io_error.min(1.0);
            let is_broken = self.process.machine().is_drive_broken()
                || started.command.action == Action::Write
                    && std::mem::take(&mut self.process.machine().wear.lock().fails_next_write);
            let result = if world.chance(io_error) || is_broken { Err(Errno::IO) } else { Ok(()) };
            if result.is_err() {
                world.note_error(self.process.node);
            }
            match result {
                Ok(()) => self.carry_out(&mut started),
                Err(_) => world.log(format_args!(
                    "n{}: {:?} fails",
                    self.process.node, started.command.action
                )),
            }
            let flush_failed = result.is_err() && started.command.action == Action::Flush;
            world.step();
            if self.process.is_alive() {
                if flush_failed {
                    self.lose_cache();
                }
                done.push(Completion { command: started.command, result, ended: self.clock.now() });
            }
        }
    }
}

/// The journal of a starting process. Its file system is now and then too full for it to grow.
pub fn journal(process: &Arc<Process>) -> Journal {
    let (contents, process) =
        (process.machine().store[0].lock().journal.clone(), Arc::downgrade(process));
    Journal::new(&contents, move |bytes, offset| {
        let process = process.upgrade().filter(|process| process.is_alive());
        let process = process.ok_or_else(|| io::Error::other("the process is dead"))?;
        let io_error = process.world.error_rates.lock().io_error;
        let is_full = offset > 0 && process.world.chance((10.0 * io_error).min(1.0));
        let (file, end) =
            (&mut process.machine().store[0].lock().journal, offset as usize + bytes.len());
        if end > file.len() && is_full {
            return Err(Errno::NOSPC.into());
        }
        file.resize(end.max(file.len()), 0);
        file[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    })
}

pub struct StoreFile(Arc<Process>, usize);

impl StoreFile {
    /// The database and the page log.
    pub fn both(process: &Arc<Process>) -> [Self; 2] {
        [0, 1].map(|file| Self(Arc::clone(process), file))
    }

    fn medium(&self) -> Result<parking_lot::MutexGuard<'_, super::medium::Medium>, BackendError> {
        match self.0.is_alive() {
            true => Ok(self.0.machine().store[self.1].lock()),
            false => Err(io::Error::other("the process is dead").into()),
        }
    }
}

impl StorageBackend for StoreFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.medium()?.bytes.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.medium()?.bytes[offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.medium()?.resize(len as usize);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.0.is_alive() && self.0.machine().fail_in_next_commit(false) {
            self.0.world.inject(Fault::PowerLoss(self.0.node));
        }
        let mut medium = self.medium()?;
        let mark = medium.mark();
        medium.flush(mark);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.medium()?.write(offset as usize, data);
        Ok(())
    }
}

impl std::fmt::Debug for StoreFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the store of n{}", self.0.node)
    }
}
