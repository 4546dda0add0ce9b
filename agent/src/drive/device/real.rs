//! A file or block device, reached by the fastest means that works for it.

use std::io;
use std::sync::Arc;
use std::task::Context;

use ballast_model::units::CHUNK_BYTES;
use rustix::io::Errno;

use super::file::DriveFile;
use super::pool::Pool;
use super::uring::Ring;
use super::{Action, Clock, Command, Completion, Device};

/// From this size on, a copy takes longer than waking a thread, which can use another processor.
const MAX_INLINE_BYTES: usize = 128 << 10;

/// How reads and writes reach the kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    /// One io_uring call for each batch, or threads where io_uring is forbidden.
    Uring,
    /// Blocking calls on a few threads.
    Threads,
    /// Blocking calls on the drive's own task, and on the threads for large transfers. Only for memory.
    Inline,
}

impl Engine {
    pub fn best_for(file: &DriveFile) -> Self {
        if file.is_in_memory() { Self::Inline } else { Self::Uring }
    }
}

/// Zeroing and flushing always go to the threads, since io_uring would use threads for them too.
pub struct RealDevice {
    engine: Engine,
    ring: Option<Ring>,
    pool: Pool,
    done_inline: Vec<Completion>,
    file: Arc<DriveFile>,
    clock: Clock,
}

impl RealDevice {
    pub fn new(file: Arc<DriveFile>, clock: Clock, mut engine: Engine) -> io::Result<Self> {
        let ring = (engine == Engine::Uring).then(|| Ring::new(file.clone())).transpose();
        let ring = ring.unwrap_or_else(|error| {
            tracing::info!(%error, "io_uring is not available; using threads");
            engine = Engine::Threads;
            None
        });
        let pool = Pool::new(file.clone(), clock)?;
        Ok(Self { engine, ring, pool, done_inline: Vec::new(), file, clock })
    }

    #[cfg(test)]
    pub fn has_ring(&self) -> bool {
        self.ring.is_some()
    }
}

impl Device for RealDevice {
    fn block_bytes(&self) -> usize {
        self.file.block_bytes()
    }

    fn allocates_zeros(&self) -> bool {
        self.file.allocates_zeros()
    }

    fn is_in_memory(&self) -> bool {
        self.engine == Engine::Inline
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        let now = self.clock.now();
        for mut command in commands.drain(..) {
            command.began = now;
            match (command.action, &mut self.ring) {
                (Action::Read | Action::Write, Some(ring)) => {
                    if let Err(command) = ring.push(command) {
                        self.pool.push(command);
                    }
                }
                (
                    Action::Read
                    | Action::Write
                    | Action::Flush
                    | Action::Allocate { defers: true, .. },
                    _,
                ) if self.engine == Engine::Inline && command.buffer.len() < MAX_INLINE_BYTES => {
                    let result = perform(&self.file, &mut command);
                    self.done_inline.push(Completion { command, result, ended: now });
                }
                _ => self.pool.push(command),
            }
        }
    }

    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        let first = done.len();
        done.append(&mut self.done_inline);
        if let Some(ring) = &mut self.ring {
            ring.collect(cx, |command, outcome| match outcome {
                Some(result) => done.push(Completion { ended: command.began, command, result }),
                None => self.pool.push(command),
            });
        }
        // One reading of the clock serves the whole batch.
        if done.len() > first {
            let now = self.clock.now();
            done[first..].iter_mut().for_each(|completion| completion.ended = now);
        }
        self.pool.collect(cx, done);
    }
}

/// Carries out a command with blocking calls.
pub(super) fn perform(file: &DriveFile, command: &mut Command) -> Result<(), Errno> {
    let block_bytes = file.block_bytes();
    let offset = command.extent(block_bytes).start;
    match command.action {
        Action::Read => file.read_at(command.buffer.blocks_mut(block_bytes), offset),
        Action::Write => file.write_at(command.buffer.blocks_mut(block_bytes), offset),
        // A file system would leave these blocks marked as unwritten, at a cost to the next write.
        Action::Zero { bytes } if bytes <= CHUNK_BYTES => file.write_zeros(offset, bytes.into()),
        Action::Zero { bytes } => file.zero(offset, bytes.into()),
        Action::Allocate { bytes, defers: true } => file.erase(offset, bytes.into()),
        Action::Allocate { bytes, .. } => file.allocate(offset, bytes.into()),
        Action::Flush => file.flush(),
    }
}
