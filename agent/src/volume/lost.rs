//! Writes to pages whose drive has been retired.
//!
//! Such a page fails every read, so that its loss never passes for zeros. A write to a part of it
//! must fail too, or the rest would. A write of all of it arrives as one request for each chunk,
//! so those wait for each other, and the last to arrive lets go of the lost slot.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};

use ballast_model::ids::PageIndex;
use ballast_model::units::CHUNK_BYTES;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::allocate::HOST_PATIENCE;
use super::{Place, Volume};
use crate::error::IoError;

/// The lost pages for which writes are waiting.
#[derive(Default)]
pub(super) struct Rewrites(HashMap<PageIndex, Weak<Rewrite>>);

#[derive(Default)]
struct Rewrite {
    /// Where the waiting writes begin in the page. `None` once they cover it, and must all go on.
    waiting: Mutex<Option<BTreeSet<u32>>>,
    freed: CancellationToken,
}

impl Rewrites {
    fn of(&mut self, page: PageIndex) -> Arc<Rewrite> {
        self.0.retain(|_, rewrite| rewrite.strong_count() > 0);
        let entry = self.0.entry(page).or_default();
        let new = || Rewrite { waiting: Mutex::new(Some(BTreeSet::new())), ..Rewrite::default() };
        let rewrite = entry.upgrade().unwrap_or_else(|| Arc::new(new()));
        *entry = Arc::downgrade(&rewrite);
        rewrite
    }
}

impl Volume {
    /// Returns once the page no longer has the `lost` place. Must run to its end.
    pub(super) async fn await_rewrite(
        &self,
        page: PageIndex,
        lost: Place,
        within: u32,
        len: u32,
    ) -> Result<(), IoError> {
        let refusal = || {
            let drive = self.node.directory.read().drive_name(lost.drive);
            Err(IoError::Failed(format!(
                "page {page} was lost with drive {drive}; trim it, or write all of it at once"
            )))
        };
        if len != CHUNK_BYTES {
            return refusal();
        }
        let rewrite = self.state.lock().rewrites.of(page);
        let chunks = self.node.page_size.chunks() as usize;
        let covers =
            |waiting: &mut BTreeSet<u32>| waiting.insert(within) && waiting.len() == chunks;
        if rewrite.waiting.lock().take_if(covers).is_some() {
            let _lock = self.lock_page(page).await;
            if self.place_of(page) == Some(lost) {
                self.commit_place(page, None).await;
            }
            rewrite.freed.cancel();
        }
        if timeout(HOST_PATIENCE, rewrite.freed.cancelled()).await.is_err() {
            if rewrite.waiting.lock().as_mut().map(|waiting| waiting.remove(&within)).is_some() {
                return refusal();
            }
            rewrite.freed.cancelled().await;
        }
        Ok(())
    }
}
