//! Writes to pages whose drive has been retired.
//!
//! Such a page fails every read, so that its loss never passes for zeros. A write to a part of it
//! must fail too, or the rest would. A write of all of it arrives as one request for each chunk,
//! so those wait for each other, and the last to arrive writes them all to a new slot. The map
//! names the lost slot until that one is durable, so after an error or a crash the page still fails.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock, Weak};

use ballast_model::ids::PageIndex;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Volume;
use super::allocate::HOST_TIMEOUT;
use crate::drive::{Class, Fill};
use crate::page_map::PageLocation;
use crate::slot::{SlotRange, Write};
use crate::types::IoError;

/// Chunks by where they begin in their page.
type Chunks = BTreeMap<u32, Buffer>;

/// The lost pages for which writes are waiting.
#[derive(Default)]
pub(super) struct Rewrites(HashMap<PageIndex, Weak<Rewrite>>);

#[derive(Default)]
struct Rewrite {
    /// The waiting writes. `None` once they cover the page, and must all await the outcome.
    waiting: Mutex<Option<Chunks>>,
    failure: OnceLock<IoError>,
    ended: CancellationToken,
}

impl Rewrites {
    fn of(&mut self, page: PageIndex) -> Arc<Rewrite> {
        self.0.retain(|_, rewrite| rewrite.strong_count() > 0);
        let entry = self.0.entry(page).or_default();
        let new = || Rewrite { waiting: Mutex::new(Some(Chunks::new())), ..Rewrite::default() };
        let rewrite = entry.upgrade().unwrap_or_else(|| Arc::new(new()));
        *entry = Arc::downgrade(&rewrite);
        rewrite
    }
}

impl Volume {
    /// The pages whose drive has been retired.
    pub fn lost_pages(&self) -> Vec<PageIndex> {
        let drives = self.allocation().into_iter().map(|(drive, _)| drive);
        let lost: Vec<_> = drives.filter(|&drive| self.env.drives.has_lost(drive)).collect();
        self.pages_where(|_, drive| lost.contains(&drive))
    }

    /// Makes those of these pages that are still lost read as zeros, and counts them. `None` if the
    /// volume is no longer served here. Must run to its end.
    pub async fn give_up_lost(&self, pages: &[PageIndex]) -> Option<u64> {
        let _serving = self.enter().await?;
        let give_up = |&page| async move {
            let _lock = self.lock_page(page).await;
            let is_lost = self
                .location_of(page)
                .is_some_and(|location| self.env.drives.has_lost(location.drive));
            if is_lost {
                self.commit_location(page, None).await;
            }
            u64::from(is_lost)
        };
        let work: Vec<_> = pages.iter().map(give_up).collect();
        Some(join_all(work).await.into_iter().sum())
    }

    /// Returns once the page no longer has the `lost` place. Must run to its end.
    pub(super) async fn await_rewrite(
        &self,
        page: PageIndex,
        lost: PageLocation,
        within: u32,
        data: &[u8],
    ) -> Result<(), IoError> {
        let refusal = || {
            let drive = self.env.cluster.drive_name(lost.drive);
            Err(IoError::Failed(format!(
                "page {page} was lost with drive {drive}; trim it, or write all of it at once"
            )))
        };
        if data.len() != CHUNK_BYTES as usize {
            return refusal();
        }
        let rewrite = self.state.lock().rewrites.of(page);
        let chunks = self.page_size.chunks() as usize;
        let chunk = Buffer::copy_of(within.into(), data);
        let covers = |waiting: &mut Chunks| {
            waiting.insert(within, chunk);
            waiting.len() == chunks
        };
        let whole = rewrite.waiting.lock().take_if(covers);
        if let Some(whole) = whole {
            if let Err(error) = self.replace_lost(page, lost, whole).await {
                rewrite.failure.get_or_init(|| error);
            }
            rewrite.ended.cancel();
        }
        if timeout(HOST_TIMEOUT, rewrite.ended.cancelled()).await.is_err() {
            if rewrite.waiting.lock().as_mut().map(|waiting| waiting.remove(&within)).is_some() {
                return refusal();
            }
            rewrite.ended.cancelled().await;
        }
        rewrite.failure.get().cloned().map_or(Ok(()), Err)
    }

    async fn replace_lost(
        &self,
        page: PageIndex,
        lost: PageLocation,
        whole: Chunks,
    ) -> Result<(), IoError> {
        let _lock = self.lock_page(page).await;
        if self.location_of(page) != Some(lost) {
            return Ok(());
        }
        let deadline = self.env.slots.deadline();
        let reservation = self.reserve_new(page, Fill::Zeros, deadline).await?;
        let (drive, slot) = (reservation.location.drive, self.slot_of(page, reservation.location));
        // If a write fails, the slot is left with some of the page's bytes.
        self.state.lock().strays.add(page, reservation.location);
        self.expect_strays_on(&[drive]).await;
        let write = |(offset, data)| {
            let range = SlotRange { slot, offset, len: CHUNK_BYTES, class: Class::Host };
            self.env.slots.call(drive, Write { range, data, fua: true }, deadline)
        };
        let writes: Vec<_> = whole.into_iter().map(write).collect();
        for written in join_all(writes).await {
            written?;
        }
        reservation.commit(page).await;
        Ok(())
    }
}
