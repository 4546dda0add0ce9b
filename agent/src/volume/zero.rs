//! Trims and write-zeroes requests. Both make bytes read as zeros by changing a slot's label, and
//! free a page once nothing else is left in it.
//!
//! A page leaves the map only when no sealed label stands for its old bytes any more, because a
//! rebuild would believe such a label. So its slot is emptied first, and stays the page's place for
//! as long as the page has [strays](super::strays). If the slot cannot be emptied, an empty slot on
//! another drive takes its place, and supersedes it.

use std::ops::Range;
use std::pin::pin;

use ballast_model::ids::PageIndex;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::Volume;
use super::allocate::HOST_TIMEOUT;
use super::io::{PagePiece, pieces};
use crate::drive::Fill;
use crate::memory_cache::Writing;
use crate::page_map::PageLocation;
use crate::safeguard::Safeguard;
use crate::slot::{Reply, Zero};
use crate::types::{IoError, RangeGuard, Receipt, Via};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Zeroing {
    /// It leaves part of a page as it is if the page is lost, or its holder is of format 1.
    Trim,
    Sparse,
    /// The bytes have space afterwards.
    Allocated,
}

/// What became of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    /// The bytes read as zeros.
    Zeroed,
    /// All of the slot does, durably.
    Emptied,
    /// Nothing, because its holder is of format 1.
    Unchanged,
}

impl Volume {
    pub(super) async fn zero(
        &self,
        offset: u64,
        len: u32,
        kind: Zeroing,
        via: Via<'_>,
    ) -> Result<(), IoError> {
        // A hole stays as it is, and must not be filled by an earlier write either.
        let long = self.state.lock().order.begin_long(via, offset, len.into())?;
        let pages = self.page_pieces(offset, len).map(|piece| self.zero_in_page(piece, kind, via));
        let outcomes = join_all(pages).await;
        self.state.lock().order.end_long(&long);
        outcomes.into_iter().collect()
    }

    async fn zero_in_page(
        &self,
        piece: PagePiece,
        kind: Zeroing,
        via: Via<'_>,
    ) -> Result<(), IoError> {
        let (page, allocate) = (piece.page, kind == Zeroing::Allocated);
        // The boxes keep the futures of holes small.
        match self.location_of(page) {
            None => {}
            Some(location)
                if piece.whole && (!allocate || self.env.drives.has_lost(location.drive)) =>
            {
                Box::pin(self.free(piece, via)).await?;
            }
            Some(_) => Box::pin(self.zero_in_place(piece, kind, via)).await?,
        }
        if allocate {
            self.state.lock().strays.emptied.remove(&page);
            Box::pin(self.allocate(page, Fill::Zeros, self.env.slots.deadline())).await?;
        }
        Ok(())
    }

    async fn zero_in_place(
        &self,
        piece: PagePiece,
        kind: Zeroing,
        via: Via<'_>,
    ) -> Result<(), IoError> {
        if self.must_record_unconfirmed(Instant::now()) {
            self.record_unconfirmed().await;
        }
        // The holder looks at the bytes around the piece, so no write may be under way there.
        let (page, lock) = (piece.page, self.lock_page(piece.page).await);
        self.state.lock().order.admit(via, piece.offset, piece.len.into())?;
        let Some((location, is_moving)) = self.place_of(page) else { return Ok(()) };
        if !is_moving && !self.env.drives.has_lost(location.drive) {
            let (within, writing) = (self.page_size.locate(piece.offset).1, self.uncache(&piece));
            let (bytes, discard) = (within..within + piece.len, kind != Zeroing::Allocated);
            let outcome = self.zero_slot(page, location, bytes, discard).await?;
            writing.into_iter().for_each(Writing::succeeded);
            match outcome {
                Outcome::Zeroed => return Ok(()),
                Outcome::Emptied => {
                    self.free_unless_strays(page, lock).await;
                    return Ok(());
                }
                Outcome::Unchanged => {}
            }
        }
        drop(lock);
        // Plain writes reach both slots of a move, and any holder.
        if kind != Zeroing::Trim || is_moving {
            for (offset, len) in pieces(piece.offset, piece.len, CHUNK_BYTES.into()) {
                self.write(offset, &mut Buffer::zeroed(offset, len), false, via).await?;
            }
        }
        Ok(())
    }

    /// Makes a whole page read as zeros, durably, and takes its slot away if it can.
    async fn free(&self, piece: PagePiece, via: Via<'_>) -> Result<(), IoError> {
        let (page, lock) = (piece.page, self.lock_page(piece.page).await);
        self.state.lock().order.admit(via, piece.offset, piece.len.into())?;
        let moving = self.state.lock().moves.iter().find(|moving| moving.page == page).cloned();
        if let Some(page_move) = moving {
            page_move.stop_or_outlast().await;
        }
        let Some(location) = self.location_of(page) else { return Ok(()) };
        if !Safeguard::EmptySlot.is_enabled() {
            self.unmap(page, lock).await;
            return Ok(());
        }
        let writing = self.uncache(&piece);
        let outcome = self.empty(page, location).await?;
        writing.into_iter().for_each(Writing::succeeded);
        match outcome {
            Outcome::Emptied => self.free_unless_strays(page, lock).await,
            Outcome::Zeroed | Outcome::Unchanged => self.unmap(page, lock).await,
        }
        Ok(())
    }

    /// Empties a page's slot, or replaces it by an empty one. [`Outcome::Unchanged`] means that the
    /// page must leave the map as it is.
    async fn empty(&self, page: PageIndex, location: PageLocation) -> Result<Outcome, IoError> {
        let whole = 0..self.page_size.bytes() as u32;
        let mut emptying = pin!(self.zero_slot(page, location, whole.clone(), true));
        let answer = match self.env.drives.get(location.drive) {
            Some(_) => Some(emptying.as_mut().await),
            None => timeout(HOST_TIMEOUT, emptying.as_mut()).await.ok(),
        };
        if let Some(Ok(outcome)) = answer {
            return Ok(outcome);
        }
        let has_no_label = matches!(answer, Some(Err(IoError::StaleSlot(_))))
            || self.env.drives.has_lost(location.drive);
        if has_no_label && self.release_strays_of(page).await {
            return Ok(Outcome::Unchanged);
        }
        let Some(reservation) = self.reserve_elsewhere(page, location.drive).await else {
            // The slot stays in use, so the request may not be dropped: it could land after a write.
            return match answer {
                Some(failure) => failure,
                None => emptying.await,
            };
        };
        if answer.is_none() {
            self.state.lock().strays.note_silent(location.drive);
        }
        let replacement = reservation.location;
        self.expect_strays_on(&[location.drive]).await;
        reservation.commit(page).await;
        // Only now may its label supersede the old one, which until the commit could take more writes.
        self.zero_slot(page, replacement, whole, true).await?;
        Ok(Outcome::Emptied)
    }

    /// Frees a page that was emptied while it had strays, if it is still empty. Returns whether its
    /// holder answered. Must run to its end.
    pub(super) async fn free_if_empty(&self, page: PageIndex) -> bool {
        let Some(_serving) = self.enter().await else { return false };
        let lock = self.lock_page(page).await;
        let place =
            self.place_of(page).filter(|_| self.state.lock().strays.emptied.contains(&page));
        let Some((location, false)) = place else { return true };
        // A trim of no bytes empties nothing, and is answered with whether the slot is empty.
        let question = Zero { slot: self.slot_of(page, location), bytes: 0..0, discard: true };
        let answer = self.env.slots.zero(location.drive, question, self.env.slots.deadline());
        match timeout(HOST_TIMEOUT, answer).await {
            Ok(Ok(Some(Reply { output: true, .. }))) => self.free_unless_strays(page, lock).await,
            Ok(_) => _ = self.state.lock().strays.emptied.remove(&page),
            Err(_) => return false,
        }
        true
    }

    async fn free_unless_strays(&self, page: PageIndex, lock: RangeGuard<'_>) {
        if self.release_strays_of(page).await {
            self.unmap(page, lock).await;
        } else {
            self.state.lock().strays.emptied.insert(page);
        }
    }

    async fn unmap(&self, page: PageIndex, lock: RangeGuard<'_>) {
        if let Some(location) = self.location_of(page) {
            self.commit_location(page, None).await;
            drop(lock);
            self.release(location.drive, self.slot_of(page, location)).await;
        }
    }

    async fn zero_slot(
        &self,
        page: PageIndex,
        location: PageLocation,
        bytes: Range<u32>,
        discard: bool,
    ) -> Result<Outcome, IoError> {
        let (drive, slot) = (location.drive, self.slot_of(page, location));
        let request = Zero { slot, bytes, discard };
        match self.env.slots.zero(drive, request, self.env.slots.deadline()).await? {
            None => Ok(Outcome::Unchanged),
            Some(Reply { output: true, .. }) => Ok(Outcome::Emptied),
            Some(Reply { verifier, .. }) => {
                let is_recorded = self.state.lock().writes.add(Receipt { drive, verifier });
                if !is_recorded {
                    self.store_writes().await;
                }
                Ok(Outcome::Zeroed)
            }
        }
    }

    /// A page's slot, and whether the page is being moved.
    fn place_of(&self, page: PageIndex) -> Option<(PageLocation, bool)> {
        let state = self.state.lock();
        Some((state.map.get(page)?, state.moves.iter().any(|moving| moving.page == page)))
    }

    fn uncache(&self, piece: &PagePiece) -> Option<Writing<'_>> {
        let cache = self.cache.as_ref().filter(|_| Safeguard::CacheLocation.is_enabled());
        cache.map(|cache| cache.begin_write(piece.offset, piece.len))
    }
}
