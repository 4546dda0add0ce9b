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
//! Until step 4 anything may abort the move: the source stays in charge and the target is
//! released. After a crash, the collector frees whichever slot the map does not name.

mod mirror;

use std::sync::Arc;

use ballast_model::ids::{DriveId, PageIndex};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use tokio_util::sync::CancellationToken;

pub(super) use mirror::PageMove;

use super::Volume;
use super::allocate::{HOST_TIMEOUT, Reservation};
use crate::drive::{Class, Fill};
use crate::page_map::PageLocation;
use crate::safeguard::Safeguard;
use crate::slot::{Checksum, Command, Read, SlotRange, SlotRequest, Write, checksum};
use crate::types::{IoError, RangeGuard};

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
    #[error("the target kept a host waiting for more than {HOST_TIMEOUT:?}")]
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
        let can_move = |location: &PageLocation| {
            location.drive != target && !self.env.drives.has_lost(location.drive)
        };
        let Some(source) = self.location_of(page).filter(can_move) else {
            return Ok(false);
        };
        let prepare = async {
            let reservation =
                self.reserve(page, target, Fill::Copy, self.env.slots.deadline()).await?;
            let copy = Copy::begin(self, page, source, &reservation)?;
            tokio::select! {
                biased;
                result = copy.fill_and_seal() => result?,
                cause = copy.shared.aborted() => return Err(cause),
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
            Err(error)
                if error != MoveError::Cancelled && self.location_of(page) != Some(source) =>
            {
                return Ok(false);
            }
            Err(MoveError::Trimmed) => return Ok(false),
            Err(error) => return Err(error),
        };
        reservation.commit(page).await;
        drop((copy, serving));
        assert_ne!(self.location_of(page), Some(source), "the map never names a released slot");
        self.release_stray(page, source).await;
        Ok(true)
    }
}

/// The copier's side of a move. While it exists, host writes to the page consult the move.
struct Copy<'a> {
    volume: &'a Volume,
    shared: Arc<PageMove>,
    target: PageLocation,
}

impl Drop for Copy<'_> {
    fn drop(&mut self) {
        // A move that is committing must keep its mirror until the map has changed.
        if self.shared.abort(MoveError::Cancelled) {
            self.volume.state.lock().moves.retain(|other| !Arc::ptr_eq(other, &self.shared));
        }
    }
}

impl<'a> Copy<'a> {
    fn begin(
        volume: &'a Volume,
        page: PageIndex,
        source: PageLocation,
        target: &Reservation<'_>,
    ) -> Result<Self, MoveError> {
        let shared = Arc::new(PageMove::new(
            page,
            (source.drive, volume.slot_of(page, source)),
            (target.location.drive, volume.slot_of(page, target.location)),
            target.verifier,
            volume.page_size.chunks(),
        ));
        let mut state = volume.state.lock();
        if state.map.get(page) != Some(source) {
            return Err(MoveError::Trimmed);
        }
        assert!(state.moves.iter().all(|other| other.page != page), "a page has one move at most");
        state.moves.push(Arc::clone(&shared));
        Ok(Self { volume, shared, target: target.location })
    }

    async fn fill_and_seal(&self) -> Result<(), MoveError> {
        let chunks = 0..self.volume.page_size.chunks();
        for chunk in chunks.clone() {
            self.copy_chunk(chunk).await?;
        }
        if Safeguard::TargetFlush.is_enabled() {
            self.on_target(Command::Flush(Class::UrgentCopy)).await?;
        }
        for chunk in chunks {
            self.verify_chunk(chunk).await?;
        }
        // From the seal on, whichever slot the map does not name in the end is a stray.
        self.volume.state.lock().strays.add(self.shared.page, self.target);
        self.volume.expect_strays_on(&self.shared.drives()).await;
        self.shared.begin_seal();
        if Safeguard::TargetFlush.is_enabled() {
            self.on_target(Command::Seal(self.shared.target.1)).await?;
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
        assert!(self.shared.finish_chunk(chunk, checksum), "no host writes to a locked chunk");
        Ok(())
    }

    async fn verify_chunk(&self, chunk: u32) -> Result<(), MoveError> {
        let (_, source) = self.shared.source;
        let (_, target) = self.shared.target;
        let checksum = |slot, class| Checksum(chunk_of(slot, chunk, class));
        // Read even a chunk that is known to be rewritten: waiting for the budget here keeps the
        // unthrottled reads below from running ahead of it.
        let mut found = self.on_target(checksum(target, Class::Copy)).await?;
        let expected = match self.shared.checksum_unless_written(chunk) {
            Some(expected) => expected,
            None => {
                let _lock = self.lock_chunk(chunk).await;
                let (on_source, on_target) = tokio::try_join!(
                    self.on_source(checksum(source, Class::UrgentCopy)),
                    briefly(self.on_target(checksum(target, Class::UrgentCopy))),
                )?;
                found = on_target;
                on_source
            }
        };
        if found == expected { Ok(()) } else { Err(MoveError::WrongBytes) }
    }

    async fn lock_chunk(&self, chunk: u32) -> RangeGuard<'_> {
        let page_start = u64::from(self.shared.page.0) * self.volume.page_size.bytes();
        let offset = page_start + u64::from(chunk * CHUNK_BYTES);
        self.volume.locks.lock(offset, CHUNK_BYTES.into()).await
    }

    async fn read_source(&self, chunk: u32, class: Class) -> Result<Buffer, MoveError> {
        let range = chunk_of(self.shared.source.1, chunk, class);
        Ok(self.on_source(Read(range)).await?.0)
    }

    /// Returns the checksum of what it wrote.
    async fn write_target(&self, chunk: u32, data: Buffer, class: Class) -> Result<u64, MoveError> {
        let checksum = checksum(&data);
        let range = chunk_of(self.shared.target.1, chunk, class);
        self.on_target(Write { range, data, fua: false }).await?;
        Ok(checksum)
    }

    async fn on_source<R: SlotRequest>(&self, request: R) -> Result<R::Output, MoveError> {
        let slots = &self.volume.env.slots;
        Ok(slots.call(self.shared.source.0, request, slots.deadline()).await?.output)
    }

    async fn on_target<R: SlotRequest>(&self, request: R) -> Result<R::Output, MoveError> {
        let slots = &self.volume.env.slots;
        self.shared.on_target(slots, request, slots.deadline()).await
    }
}

fn chunk_of(slot: crate::drive::Slot, chunk: u32, class: Class) -> SlotRange {
    SlotRange { slot, offset: chunk * CHUNK_BYTES, len: CHUNK_BYTES, class }
}

/// Bounds work on the target for which hosts are locked out.
async fn briefly<T>(work: impl Future<Output = Result<T, MoveError>>) -> Result<T, MoveError> {
    tokio::time::timeout(HOST_TIMEOUT, work).await.unwrap_or(Err(MoveError::TargetSlow))
}
