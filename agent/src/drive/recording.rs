//! Keeps a drive's part of the journal in step with its recent ranges.
//!
//! A write to the journal is never flushed, but may still wait for the file system. So it runs on a
//! thread, one at a time for each drive, and the first writes that arrive meanwhile share the next
//! turn. Each update writes what the slot's state is at that moment, so their order does not matter.

use std::io;
use std::sync::Arc;

use ballast_model::ids::SlotIndex;
use rustix::io::Errno;
use tokio::sync::OwnedMutexGuard;

use super::error::DriveError;
use super::handle::Drive;
use super::journal::DriveJournal;
use super::lifecycle::Work;
use super::queue::{LockKey, Precondition, Shared};
use super::slots::Content;
use crate::blocking;
use crate::safeguard::Safeguard;

impl Drive {
    /// Takes up the first writes that an earlier process acknowledged in this boot, and records
    /// later ones. A drive without a journal flushes each first write instead.
    pub(crate) fn use_journal(&self, journal: DriveJournal) {
        let shared = self.shared();
        let entries = shared.journal.get_or_init(|| journal).lock();
        let mut state = shared.state.lock();
        if entries.has_failed_flush() {
            state.dispatcher.inherit_failed_flush();
            return shared.announce_failed_flush();
        }
        // A drive may grow, and so flush, before it has its journal.
        if state.dispatcher.has_failed_flush() {
            drop((state, entries));
            return shared.record_failed_flush();
        }
        let slots = entries.slots();
        for &index in slots.iter().filter(|_| Safeguard::Journal.is_enabled()) {
            if let Content::Sealed(label) = state.slots.content(index) {
                let ranges = entries.ranges(index, label);
                state.slots.ranges.note_written(index, ranges);
                state.slots.ranges.note_recorded(index, ranges);
            }
        }
        drop((state, entries));
        shared.tidy_journal_now(slots);
    }
}

impl Shared {
    /// Returns whether a slot's `ranges` now outlive the process.
    pub(super) async fn record(self: &Arc<Self>, index: SlotIndex, ranges: u64) -> bool {
        let is_recorded = || self.state.lock().slots.ranges.unrecorded(index) & ranges == 0;
        if is_recorded() {
            return true;
        }
        self.state.lock().to_record.push(index);
        let turn = self.journal_turn().await;
        if !is_recorded() {
            let _ = self.in_turn(turn, Self::record_waiting).await;
        }
        is_recorded()
    }

    fn record_waiting(&self) {
        let waiting = std::mem::take(&mut self.state.lock().to_record);
        for index in waiting {
            let is_recorded = self.state.lock().slots.ranges.unrecorded(index) == 0;
            if !is_recorded && let Err(error) = self.update_journal(index, true) {
                tracing::debug!(%error, "cannot record a first write, so it is flushed instead");
            }
        }
    }

    /// Keeps a later process from believing the journal's entries, whose bytes may be lost.
    pub(super) fn record_failed_flush(&self) {
        if let Some(Err(error)) = self.journal.get().map(|it| it.lock().note_failed_flush()) {
            tracing::error!(drive = %self.name, %error, "cannot record the failed flush");
        }
    }

    /// Makes sure that the journal calls no unwritten range of the slot written.
    pub(super) async fn correct_journal(
        self: &Arc<Self>,
        index: SlotIndex,
    ) -> Result<(), DriveError> {
        let correct = move |shared: &Self| shared.update_journal(index, false);
        self.in_turn(self.journal_turn().await, correct).await?.map_err(|cause| DriveError::Io {
            drive: self.name.clone(),
            action: "update its journal in the data directory",
            cause: Errno::from_io_error(&cause).unwrap_or(Errno::IO),
        })
    }

    /// Frees the journal of what the slots' labels say too. An entry that stays does no harm.
    pub(super) async fn tidy_journal(self: &Arc<Self>, slots: Vec<SlotIndex>) {
        if slots.is_empty() {
            return;
        }
        let tidy = move |shared: &Self| shared.tidy_journal_now(slots);
        let _ = self.in_turn(self.journal_turn().await, tidy).await;
    }

    fn tidy_journal_now(&self, slots: Vec<SlotIndex>) {
        for index in slots {
            let _ = self.update_journal(index, false);
        }
    }

    /// `None` if the journal is in memory, and needs no thread.
    async fn journal_turn(&self) -> Option<OwnedMutexGuard<()>> {
        self.journal.get().filter(|journal| journal.may_block())?;
        Some(self.locks.lock(LockKey::Journal).await)
    }

    /// Runs `write` to its end even if the future is dropped. The drive does not close meanwhile.
    async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        turn: Option<OwnedMutexGuard<()>>,
        write: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, DriveError> {
        let Some(turn) = turn else { return Ok(write(self)) };
        let (shared, work) = (Arc::clone(self), Work::begin(self, Precondition::None)?);
        let write = move || {
            let _held = (work, turn);
            let outcome = write(&shared);
            ballast_nbd::polling::interrupt();
            outcome
        };
        Ok(blocking(write).await)
    }

    /// The journal's lock is taken before the drive's, which is not held during the write.
    fn update_journal(&self, index: SlotIndex, may_add: bool) -> io::Result<()> {
        let Some(mut entries) = self.journal.get().map(DriveJournal::lock) else { return Ok(()) };
        let (content, ranges) = {
            let state = self.state.lock();
            if state.dispatcher.has_failed_flush() || !(may_add || entries.has(index)) {
                return Ok(());
            }
            (state.slots.content(index), state.slots.ranges.recent(index))
        };
        match content {
            Content::Sealed(label) if ranges != 0 => entries.set(index, label, ranges)?,
            _ => return entries.remove(index),
        }
        self.state.lock().slots.ranges.note_recorded(index, ranges);
        Ok(())
    }
}
