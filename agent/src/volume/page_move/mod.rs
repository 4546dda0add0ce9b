//! Moves one page while hosts keep using it.
//!
//! 1. **Reserve** a slot on the target.
//! 2. **Copy** chunk by chunk through the low-priority queues. No lock is held meanwhile, so a
//!    throttled copy delays no host. If a host writes to the chunk under way, it is copied again
//!    at host priority with the chunk locked; that host waits for one chunk at most. A write to
//!    a chunk already copied goes to both slots (see [`mirror`]).
//! 3. **Verify**: flush the target and compare each chunk's checksum with that of the bytes
//!    sent, or with the source's if a host has written to it since. Then seal the slot, which
//!    flushes again. From the seal on, every mirrored write is flushed before it is acknowledged,
//!    so the target holds durably whatever a host's flush has covered.
//! 4. **Commit** the page map. Only here does the page change place.
//! 5. **Release** the old slot. Its drive lets queued requests finish and refuses later ones,
//!    which look the page up again.
//!
//! Until step 4 anything may spoil the move: the source stays in charge and the target is
//! released. After a crash, the collector frees whichever slot the map does not name.

mod mirror;

use std::future::Future;
use std::sync::Arc;

use ballast_model::ids::{DriveId, PageIndex};
use ballast_model::units::CHUNK_BYTES;
use tokio_util::sync::CancellationToken;

pub(super) use mirror::PageMove;

use super::allocate::{HOST_PATIENCE, Reservation, release};
use super::{Place, Volume};
use crate::drive::{Class, Fill};
use crate::error::IoError;
use crate::range_lock::RangeGuard;
use crate::safeguard::Safeguard;
use crate::slots::{self, SlotRange, SlotReply, SlotRequest};
use ballast_nbd::buffer::Buffer;

/// Why a page stayed where it was.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum MoveError {
    #[error("the move was cancelled")]
    Cancelled,
    #[error("the volume is no longer on this node")]
    VolumeGone,
    #[error("the page was trimmed")]
    Trimmed,
    #[error("the target returned other bytes than were written to it")]
    WrongBytes,
    #[error("the target's machine restarted during the copy")]
    TargetRestarted,
    #[error("the target kept a host waiting for more than {HOST_PATIENCE:?}")]
    TargetSlow,
    #[error(transparent)]
    Io(#[from] IoError),
}

impl Volume {
    /// Moves a page to `target`. Returns `false` if it is unallocated, lost or already there.
    ///
    /// Stop it with `cancel`, not by dropping it. Only the holder of `task_turn` calls this, and
    /// never twice at once for one page.
    pub async fn move_page(
        &self,
        page: PageIndex,
        target: DriveId,
        cancel: &CancellationToken,
    ) -> Result<bool, MoveError> {
        let can_move = |place: &Place| place.drive != target && !self.node.has_lost(place.drive);
        let Some(source) = self.place_of(page).filter(can_move) else {
            return Ok(false);
        };
        let prepare = async {
            let reservation = self.reserve(page, target, Fill::Copy, self.node.deadline()).await?;
            let copy = Copy::begin(self, page, source, &reservation)?;
            tokio::select! {
                biased;
                result = copy.fill_and_seal() => result?,
                cause = copy.shared.spoiled() => return Err(cause),
            }
            let serving = self.enter().await.ok_or(MoveError::VolumeGone)?;
            copy.shared.begin_commit()?;
            Ok((reservation, copy, serving))
        };
        let prepared = tokio::select! {
            biased;
            () = cancel.cancelled() => Err(MoveError::Cancelled),
            prepared = prepare => prepared,
        };
        let (reservation, copy, serving) = match prepared {
            Ok(prepared) => prepared,
            // The page was trimmed meanwhile, which may show as any of several errors.
            Err(error) if error != MoveError::Cancelled && self.place_of(page) != Some(source) => {
                return Ok(false);
            }
            Err(MoveError::Trimmed) => return Ok(false),
            Err(error) => return Err(error),
        };
        reservation.commit(page).await;
        drop((copy, serving));
        release(&self.node, source.drive, self.slot_of(page, source)).await;
        Ok(true)
    }
}

/// The copier's side of a move. While it exists, host writes to the page consult the move.
struct Copy<'a> {
    volume: &'a Volume,
    shared: Arc<PageMove>,
}

impl Drop for Copy<'_> {
    fn drop(&mut self) {
        // A move that is committing must keep its mirror until the map has changed.
        if self.shared.spoil(MoveError::Cancelled) {
            self.volume.state.lock().moves.retain(|other| !Arc::ptr_eq(other, &self.shared));
        }
    }
}

impl<'a> Copy<'a> {
    fn begin(
        volume: &'a Volume,
        page: PageIndex,
        source: Place,
        target: &Reservation<'_>,
    ) -> Result<Self, MoveError> {
        let shared = Arc::new(PageMove::new(
            page,
            (source.drive, volume.slot_of(page, source)),
            (target.place.drive, volume.slot_of(page, target.place)),
            target.verifier,
            volume.node.page_size.chunks(),
        ));
        let mut state = volume.state.lock();
        if state.map.get(page) != Some(source) {
            return Err(MoveError::Trimmed);
        }
        state.moves.push(Arc::clone(&shared));
        Ok(Self { volume, shared })
    }

    async fn fill_and_seal(&self) -> Result<(), MoveError> {
        let chunks = 0..self.volume.node.page_size.chunks();
        for chunk in chunks.clone() {
            self.copy_chunk(chunk).await?;
        }
        if Safeguard::TargetFlush.stands() {
            self.on_target(SlotRequest::Flush(Class::UrgentCopy)).await?;
        }
        for chunk in chunks {
            self.verify_chunk(chunk).await?;
        }
        self.shared.begin_seal();
        if Safeguard::TargetFlush.stands() {
            self.on_target(SlotRequest::Seal(self.shared.target.1)).await?;
        }
        Ok(())
    }

    async fn copy_chunk(&self, chunk: u32) -> Result<(), MoveError> {
        // The lock outlasts the writes that began before the move could see them.
        let lock = self.lock_chunk(chunk).await;
        self.shared.begin_chunk(chunk);
        drop(lock);
        let data = self.read_source(chunk, Class::Copy).await?;
        if !self.shared.was_written(chunk) {
            let checksum = self.write_target(chunk, data, Class::Copy).await?;
            if self.shared.finish_chunk(chunk, checksum) {
                return Ok(());
            }
        }

        let _lock = self.lock_chunk(chunk).await;
        self.shared.begin_chunk(chunk);
        let data = self.read_source(chunk, Class::UrgentCopy).await?;
        let checksum = briefly(self.write_target(chunk, data, Class::UrgentCopy)).await?;
        self.shared.finish_chunk(chunk, checksum);
        Ok(())
    }

    async fn verify_chunk(&self, chunk: u32) -> Result<(), MoveError> {
        let (_, source) = self.shared.source;
        let (_, target) = self.shared.target;
        let checksum = |slot, class| SlotRequest::Checksum(chunk_of(slot, chunk, class));
        // Read even a chunk that is known to be rewritten: waiting for the budget here keeps the
        // unthrottled reads below from running ahead of it.
        let mut found = self.on_target(checksum(target, Class::Copy)).await?.number;
        let expected = match self.shared.checksum_unless_written(chunk) {
            Some(expected) => expected,
            None => {
                let _lock = self.lock_chunk(chunk).await;
                let (on_source, on_target) = tokio::try_join!(
                    self.on_source(checksum(source, Class::UrgentCopy)),
                    briefly(self.on_target(checksum(target, Class::UrgentCopy))),
                )?;
                found = on_target.number;
                on_source.number
            }
        };
        if found == expected { Ok(()) } else { Err(MoveError::WrongBytes) }
    }

    async fn lock_chunk(&self, chunk: u32) -> RangeGuard<'_> {
        let page_start = u64::from(self.shared.page.0) * self.volume.node.page_size.bytes();
        let offset = page_start + u64::from(chunk * CHUNK_BYTES);
        self.volume.locks.lock(offset, CHUNK_BYTES.into()).await
    }

    async fn read_source(&self, chunk: u32, class: Class) -> Result<Buffer, MoveError> {
        let range = chunk_of(self.shared.source.1, chunk, class);
        Ok(self.on_source(SlotRequest::Read(range)).await?.data)
    }

    /// Returns the checksum of what it wrote.
    async fn write_target(&self, chunk: u32, data: Buffer, class: Class) -> Result<u64, MoveError> {
        let checksum = slots::checksum(&data);
        let range = chunk_of(self.shared.target.1, chunk, class);
        self.on_target(SlotRequest::Write { range, data, fua: false }).await?;
        Ok(checksum)
    }

    async fn on_source(&self, request: SlotRequest) -> Result<SlotReply, MoveError> {
        let node = &self.volume.node;
        Ok(slots::call(node, self.shared.source.0, request, node.deadline()).await?)
    }

    async fn on_target(&self, request: SlotRequest) -> Result<SlotReply, MoveError> {
        let node = &self.volume.node;
        self.shared.on_target(node, request, node.deadline()).await
    }
}

fn chunk_of(slot: crate::drive::Slot, chunk: u32, class: Class) -> SlotRange {
    SlotRange { slot, offset: chunk * CHUNK_BYTES, len: CHUNK_BYTES, class }
}

/// Bounds work on the target for which hosts are locked out.
async fn briefly<T>(work: impl Future<Output = Result<T, MoveError>>) -> Result<T, MoveError> {
    tokio::time::timeout(HOST_PATIENCE, work).await.unwrap_or(Err(MoveError::TargetSlow))
}
