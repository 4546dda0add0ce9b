//! The hosts' side of a page move: what a write must do while its page is being copied.
//!
//! An acknowledged write is on the target, or will be copied there, or has aborted the move.

use ballast_model::ids::{DriveId, PageIndex};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::MoveError;
use crate::drive::{Class, Slot};
use crate::safeguard::Safeguard;
use crate::slot::{Command, SlotRange, SlotRequest, Slots, Write};
use crate::types::{IoError, WriteVerifier};
use crate::volume::allocate::HOST_TIMEOUT;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Phase {
    /// The seal's flush is still to come, and will cover mirrored writes.
    Copying,
    Sealing,
    /// After a crash either slot may be in charge, so a write needs both.
    Committing,
    Committed,
    Aborted(MoveError),
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    /// The checksum of what was copied, once the chunk has been.
    copied: Option<u64>,
    /// A host has written to the chunk since its copy began.
    written: bool,
}

pub(in crate::volume) struct PageMove {
    pub page: PageIndex,
    pub(super) source: (DriveId, Slot),
    pub(super) target: (DriveId, Slot),
    target_verifier: WriteVerifier,
    chunks: Mutex<Vec<Chunk>>,
    phase: watch::Sender<Phase>,
}

impl PageMove {
    pub(super) fn new(
        page: PageIndex,
        source: (DriveId, Slot),
        target: (DriveId, Slot),
        target_verifier: WriteVerifier,
        chunks: u32,
    ) -> Self {
        let chunks = Mutex::new(vec![Chunk::default(); chunks as usize]);
        Self {
            page,
            source,
            target,
            target_verifier,
            chunks,
            phase: watch::Sender::new(Phase::Copying),
        }
    }

    pub fn drives(&self) -> [DriveId; 2] {
        [self.source.0, self.target.0]
    }

    /// Notes a write that holds its range lock, and says whether it must go to both slots.
    pub fn note_write(&self, page: PageIndex, offset: u32) -> bool {
        if page != self.page {
            return false;
        }
        let chunk = &mut self.chunks.lock()[(offset / CHUNK_BYTES) as usize];
        chunk.written = true;
        chunk.copied.is_some() && !matches!(*self.phase.borrow(), Phase::Aborted(_))
    }

    /// Writes to both slots. Returns the source's write verifier if the write still needs a flush there.
    pub async fn write_both(
        &self,
        slots: &Slots,
        range: SlotRange,
        data: Buffer,
        fua: bool,
        deadline: Instant,
    ) -> Result<Option<WriteVerifier>, IoError> {
        let copy = Buffer::copy_of(range.offset.into(), &data);
        let (on_source, on_target) = tokio::join!(
            slots.call(self.source.0, Write { range, data, fua }, deadline),
            self.mirror(slots, SlotRange { slot: self.target.1, ..range }, copy, deadline),
        );
        on_target?;
        match on_source {
            Ok(reply) => Ok(Some(reply.verifier)),
            // The old slot has been released, and the write is durable on the new one.
            Err(_) if *self.phase.borrow() == Phase::Committed => Ok(None),
            Err(error) => {
                // The slots may now differ in this range.
                self.abort(error.clone().into());
                Err(error)
            }
        }
    }

    /// Succeeds if the target has the write or the move is aborted.
    async fn mirror(
        &self,
        slots: &Slots,
        range: SlotRange,
        data: Buffer,
        deadline: Instant,
    ) -> Result<(), IoError> {
        let mut write = std::pin::pin!(async {
            self.on_target(slots, Write { range, data, fua: false }, deadline).await?;
            if *self.phase.borrow() != Phase::Copying && Safeguard::MirrorFlush.is_enabled() {
                self.on_target(slots, Command::Flush(Class::UrgentCopy), deadline).await?;
            }
            Ok(())
        });
        let result = match timeout(HOST_TIMEOUT, &mut write).await {
            Ok(result) => result,
            // It does not matter when, or whether, a write lands on a slot that is given up.
            Err(_) if self.abort(MoveError::TargetSlow) => return Ok(()),
            Err(_) => write.await,
        };
        match result {
            Err(error) if !self.abort(MoveError::clone(&error)) => {
                Err(IoError::Failed(error.to_string()))
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn on_target<R: SlotRequest>(
        &self,
        slots: &Slots,
        request: R,
        deadline: Instant,
    ) -> Result<R::Output, MoveError> {
        let reply = slots.call(self.target.0, request, deadline).await?;
        if reply.verifier == self.target_verifier {
            Ok(reply.output)
        } else {
            Err(MoveError::TargetRestarted)
        }
    }

    /// Makes sure that the move never commits. Returns `false` if it is too late.
    pub(super) fn abort(&self, cause: MoveError) -> bool {
        let mut aborted = true;
        self.phase.send_modify(|phase| match phase {
            Phase::Copying | Phase::Sealing => *phase = Phase::Aborted(cause),
            Phase::Committing | Phase::Committed => aborted = false,
            Phase::Aborted(_) => {}
        });
        aborted
    }

    /// For a trim: returns once the move can no longer change the page's place.
    pub async fn stop_or_outlast(&self) {
        if !self.abort(MoveError::Trimmed) {
            let _ = self.phase.subscribe().wait_for(|phase| *phase == Phase::Committed).await;
        }
    }

    /// Ends the move if it is of `page`, whose entry in the map has just changed: by this move,
    /// if it was committing, and else by a trim.
    pub fn end_if_for(&self, page: PageIndex) -> bool {
        if page == self.page && !self.abort(MoveError::Trimmed) {
            self.phase.send_replace(Phase::Committed);
        }
        page == self.page
    }

    /// Returns when the move has been aborted.
    pub(super) async fn aborted(&self) -> MoveError {
        let mut phase = self.phase.subscribe();
        loop {
            if let Phase::Aborted(cause) = &*phase.borrow_and_update() {
                return cause.clone();
            }
            // The sender lives as long as `self`.
            let _ = phase.changed().await;
        }
    }

    /// The caller holds the chunk's lock.
    pub(super) fn begin_chunk(&self, chunk: u32) {
        self.chunks.lock()[chunk as usize].written = false;
    }

    pub(super) fn was_written(&self, chunk: u32) -> bool {
        self.chunks.lock()[chunk as usize].written
    }

    /// Marks the chunk as copied and returns `true`, unless a host wrote to it meanwhile.
    pub(super) fn finish_chunk(&self, chunk: u32, checksum: u64) -> bool {
        let chunk = &mut self.chunks.lock()[chunk as usize];
        chunk.copied = Some(checksum).filter(|_| !chunk.written);
        !chunk.written
    }

    pub(super) fn checksum_unless_written(&self, chunk: u32) -> Option<u64> {
        let chunk = self.chunks.lock()[chunk as usize];
        chunk.copied.filter(|_| !chunk.written)
    }

    pub(super) fn begin_seal(&self) {
        let is_whole = self.chunks.lock().iter().all(|chunk| chunk.copied.is_some());
        assert!(is_whole, "a slot is sealed only once every chunk is on it");
        self.phase.send_modify(|phase| {
            if *phase == Phase::Copying {
                *phase = Phase::Sealing;
            }
        });
    }

    /// The point of no return, unless the move is aborted.
    pub(super) fn begin_commit(&self) -> Result<(), MoveError> {
        let mut result = Ok(());
        self.phase.send_modify(|phase| match phase {
            Phase::Aborted(cause) => result = Err(cause.clone()),
            Phase::Sealing => *phase = Phase::Committing,
            other => unreachable!("a move commits once, after its seal, and not while {other:?}"),
        });
        result
    }
}
