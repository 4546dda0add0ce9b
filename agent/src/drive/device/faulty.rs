//! Lets a test make a started drive misbehave.

use std::sync::Arc;
use std::task::{Context, Waker};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::{Action, Command, Completion, Device};

/// What a drive does with the commands that reach its device from now on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Fault {
    /// It works, and carries out what it had held back.
    #[default]
    None,
    /// Writes and zeroings fail and change nothing, those of labels too.
    FailWrites,
    /// Flushes fail.
    FailFlushes,
    /// Writes to slots succeed with their first byte wrong. Labels stay sound.
    CorruptWrites,
    /// Nothing completes, until another fault is set or the drive is closed.
    Stall,
}

/// Sets the fault of a [`FaultyDevice`].
#[derive(Clone, Default)]
pub struct Switch(Arc<Mutex<(Fault, Option<Waker>)>>);

impl Switch {
    pub fn set(&self, fault: Fault) {
        let (_, waker) = std::mem::replace(&mut *self.0.lock(), (fault, None));
        waker.into_iter().for_each(Waker::wake);
    }
}

pub struct FaultyDevice {
    inner: Box<dyn Device>,
    switch: Switch,
    slots_offset: u64,
    held: Vec<Command>,
}

impl FaultyDevice {
    pub fn new(inner: Box<dyn Device>, switch: Switch, slots_offset: u64) -> Self {
        Self { inner, switch, slots_offset, held: Vec::new() }
    }
}

impl Device for FaultyDevice {
    fn block_bytes(&self) -> usize {
        self.inner.block_bytes()
    }

    fn allocates_zeros(&self) -> bool {
        self.inner.allocates_zeros()
    }

    fn is_in_memory(&self) -> bool {
        self.inner.is_in_memory()
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        self.held.append(commands);
    }

    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        let fault = {
            let mut switch = self.switch.0.lock();
            switch.1 = Some(cx.waker().clone());
            switch.0
        };
        if fault != Fault::Stall && !self.held.is_empty() {
            let fails = |command: &mut Command| match command.action {
                Action::Read => false,
                Action::Write | Action::Zero { .. } | Action::Allocate { .. } => {
                    fault == Fault::FailWrites
                }
                Action::Flush => fault == Fault::FailFlushes,
            };
            for command in self.held.extract_if(.., fails) {
                done.push(Completion { ended: command.began, command, result: Err(Errno::IO) });
            }
            for command in &mut self.held {
                let writes_a_slot =
                    command.action == Action::Write && command.offset >= self.slots_offset;
                if fault == Fault::CorruptWrites && writes_a_slot {
                    command.buffer[0] ^= 0xff;
                }
            }
            self.inner.submit(&mut self.held);
        }
        self.inner.collect(cx, done);
    }
}
