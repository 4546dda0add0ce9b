//! Moves a list of one volume's pages, several at once while the drives are fast.
//!
//! A move spends much of its time waiting for flushes and for the other node, so fast drives need
//! several to keep busy. On a disk that seeks, the moves would only get in each other's way, and
//! under a throttle they would gain nothing. So the speed so far decides.

use std::collections::HashSet;

use ballast_model::ids::{DriveId, PageIndex};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::run::{Run, TaskError};
use super::{MAX_PAGE_MOVES, Speed};
use crate::volume::Volume;

impl Run {
    /// Starts the moves in their order. After a failure it starts no more, and lets those that are
    /// under way end, since a move must not be dropped.
    pub async fn move_pages(
        &self,
        volume: &Volume,
        moves: impl IntoIterator<Item = (PageIndex, DriveId)>,
    ) -> Result<(), TaskError> {
        let mut waiting = moves.into_iter().peekable();
        let (mut running, mut moving) = (FuturesUnordered::new(), HashSet::new());
        let (mut width, mut outcome) = (1, Ok(()));
        loop {
            // A page that is listed twice waits for its first move.
            while outcome.is_ok()
                && running.len() < width
                && let Some((page, target)) = waiting.next_if(|&(page, _)| moving.insert(page))
            {
                let (began, speed) =
                    (Instant::now(), if width > 1 { Speed::Fast } else { Speed::Slow });
                running.push(async move {
                    (page, self.move_page(volume, page, target, speed).await, began)
                });
            }
            let at_once = running.len();
            let Some((page, result, began)) = running.next().await else { return outcome };
            moving.remove(&page);
            match result {
                Ok(true) => {
                    let bytes = (at_once as u64 * self.cluster.page_size.bytes()) as f64;
                    let is_fast =
                        bytes / began.elapsed().as_secs_f64() >= self.copier.fast_copy_rate;
                    width = if is_fast { MAX_PAGE_MOVES.min(width + 1) } else { 1 };
                }
                Ok(false) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
    }
}
