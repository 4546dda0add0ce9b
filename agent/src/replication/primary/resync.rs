//! Makes a secondary equal to the primary's replica, chunk by chunk, while clients use the volume.
//!
//! The secondary takes every new change meanwhile. Chunks are compared by checksum, through the
//! drives' low-priority queues and with no lock held, so a throttle delays no client. Only the repair
//! of a chunk locks it. If a client has changed the chunk meanwhile, it is compared again under that
//! lock. Pages that neither replica has are not read.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ballast_model::ids::ReplicaId;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use futures::{StreamExt, stream};
use tokio::time::sleep;

use super::{Primary, Secondary};
use crate::drive::{Class, is_zero};
use crate::peer::codec;
use crate::replication::request::{Answer, Change, RANGES_PER_SURVEY, Request, digest};
use crate::replication::timing::{STALL, TICK};
use crate::safeguard::Safeguard;
use crate::types::{ALL_BYTES, ByteRanges, IoError, widen};

const CHUNK: u64 = CHUNK_BYTES as u64;

/// How many chunks of one secondary are compared at once.
const CHUNKS_AT_ONCE: usize = 4;

/// Notes whether a client changes a chunk, for as long as it lives.
struct Watch<'a>(&'a Primary, (u64, ReplicaId));

impl Watch<'_> {
    fn was_changed(&self) -> bool {
        self.0.state.lock().watched[&self.1] && Safeguard::ResyncWatch.is_enabled()
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.state.lock().watched.remove(&self.1);
    }
}

/// Gets a secondary dropped if a repair is given up. The repair could land after a client's write.
struct Unanswered<'a>(Option<&'a Secondary>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.inspect(|secondary| secondary.note_failure("a repair of it was given up"));
    }
}

impl Primary {
    /// Returns once nothing is left to compare. An error is one of the primary's own replica.
    pub(super) async fn resync(&self, secondary: &Arc<Secondary>) -> Result<(), IoError> {
        while !secondary.pending.lock().is_empty() {
            self.skip_holes(secondary).await?;
            let pending = secondary.pending.lock().clone();
            let chunks = pending.into_iter().flat_map(|bytes| bytes.step_by(CHUNK as usize));
            let compare = |offset| self.compare_in_background(secondary, offset);
            // A chunk that cannot be read does not keep the others from being copied.
            let outcomes = stream::iter(chunks).map(compare).buffer_unordered(CHUNKS_AT_ONCE);
            outcomes.fold(Ok(()), |first, outcome| ready(first.and(outcome))).await?;
        }
        self.follow_membership();
        Ok(())
    }

    /// A page that has been a hole on both replicas, at any two moments since the secondary takes
    /// every change, is equal on both.
    async fn skip_holes(&self, secondary: &Secondary) -> Result<(), IoError> {
        let (volume, mut holes) = (&self.member.volume, secondary.pending.lock().clone());
        let mut from = Some(0);
        while let Some(start) = from {
            let runs = self.ask_promptly(secondary, &Request::Survey { from: start }).await?.ranges;
            from = runs.last().filter(|_| runs.len() == RANGES_PER_SURVEY).map(|last| last.end);
            runs.into_iter().for_each(|run| holes.remove(run));
        }
        let own = volume.allocated_ranges(ALL_BYTES.start, usize::MAX);
        if volume.is_closed() {
            return Err(IoError::NotOwner(None));
        }
        // A change that is under way may yet fail on one side alone.
        let busy = self.locks.exclusive_ranges().into_iter().map(|bytes| widen(&bytes, CHUNK));
        own.into_iter().chain(busy).for_each(|run| holes.remove(run));
        let mut pending = secondary.pending.lock();
        holes.into_iter().for_each(|hole| pending.remove(hole));
        drop(pending);
        secondary.note_surveyed();
        Ok(())
    }

    async fn compare_in_background(
        &self,
        secondary: &Secondary,
        offset: u64,
    ) -> Result<(), IoError> {
        let (member, is_stale) = (&self.member, !self.is_required(secondary.id()));
        member.until(|| (!is_stale || !self.is_paused(secondary.id())).then_some(())).await;
        let watch = {
            // The lock outlasts the changes that began before the watch could see them.
            let _lock = self.locks.lock(offset, CHUNK).await;
            if !secondary.pending.lock().contains(&offset) {
                return Ok(());
            }
            self.state.lock().watched.insert((offset, secondary.id()), false);
            Watch(self, (offset, secondary.id()))
        };
        let throttled = Request::Checksum { offset, is_throttled: true };
        let theirs = secondary.ask(&throttled).await.ok_or_else(|| member.not_now())??.number;
        let permits = member.node.chunk_permits(&member.volume);
        let permit = permits.acquire().await;
        let own = self.read_own(offset, Class::Copy).await?;
        let lock = self.locks.lock(offset, CHUNK).await;
        let copied = match watch.was_changed() {
            true => self.compare_locked(secondary, offset).await?,
            false => self.repair(secondary, offset, own, theirs).await?,
        };
        drop((lock, watch, permit));
        if copied {
            // The repair has run the throttles into debt, and these wait until that is paid.
            member.node.slots.spend_on_link(CHUNK_BYTES, Class::Copy).await;
            secondary.ask(&throttled).await;
        }
        Ok(())
    }

    /// The required secondaries that have not been compared in some of these bytes.
    pub(super) fn uncompared_in(&self, bytes: &Range<u64>) -> Vec<Arc<Secondary>> {
        let state = self.state.lock();
        let required = self.required(&state);
        let is_uncompared = |it: &&Arc<Secondary>| {
            required.contains(&it.id()) && !bytes.is_empty() && it.pending.lock().overlaps(bytes)
        };
        state.attached.iter().filter(is_uncompared).cloned().collect()
    }

    /// Makes the required secondaries agree on a chunk now, because a client is about to read it.
    pub(super) async fn compare_for_read(&self, offset: u64) -> Result<(), IoError> {
        let chunk = widen(&(offset..offset + 1), CHUNK);
        let _lock = self.locks.lock(chunk.start, CHUNK).await;
        for secondary in self.uncompared_in(&chunk) {
            match self.compare_locked(&secondary, chunk.start).await {
                Err(_) if secondary.detached.is_cancelled() && !self.ended.is_cancelled() => {}
                outcome => _ = outcome?,
            }
        }
        Ok(())
    }

    /// Returns whether it has copied the chunk.
    async fn compare_locked(&self, secondary: &Secondary, offset: u64) -> Result<bool, IoError> {
        let request = Request::Checksum { offset, is_throttled: false };
        let own = async {
            let stall = async {
                sleep(STALL).await;
                while !self.resign("a read of its own replica has stalled") {
                    sleep(TICK).await;
                }
                Err(self.member.not_now())
            };
            tokio::select! {
                biased;
                own = self.read_own(offset, Class::UrgentCopy) => own,
                stalled = stall => stalled,
            }
        };
        let (own, theirs) = tokio::try_join!(own, self.ask_promptly(secondary, &request))?;
        self.repair(secondary, offset, own, theirs.number).await
    }

    async fn read_own(&self, offset: u64, class: Class) -> Result<Option<Buffer>, IoError> {
        let outcome = self.member.volume.read_chunk(offset, class).await;
        self.judge_own_read(offset, outcome).map_err(|error| match error {
            IoError::Failed(cause) => IoError::Failed(format!("{cause}, at byte {offset}")),
            other => other,
        })
    }

    /// The caller holds the chunk's lock. Returns whether bytes were copied.
    async fn repair(
        &self,
        secondary: &Secondary,
        offset: u64,
        own: Option<Buffer>,
        theirs: Option<u64>,
    ) -> Result<bool, IoError> {
        let zero = |allocate| Request::Change(Change::Zero { offset, len: CHUNK_BYTES, allocate });
        let request = match own {
            _ if theirs == Some(digest(own.as_ref())) => None,
            Some(data) if !is_zero(&data) => {
                Some(Request::Repair { offset, data: codec::payload(data) })
            }
            own => Some(zero(own.is_some())),
        };
        if let Some(request) = &request {
            self.note_changed(offset..offset + CHUNK);
            let mut unanswered = Unanswered(Some(secondary));
            self.ask_promptly(secondary, request).await?;
            unanswered.0 = None;
        }
        secondary.pending.lock().remove(offset..offset + CHUNK);
        let is_copy = matches!(request, Some(Request::Repair { .. }));
        let copied_bytes = if is_copy { CHUNK } else { 0 };
        self.member.node.resync_bytes.fetch_add(copied_bytes, Relaxed);
        if let Some(progress) = self.state.lock().progress.get_mut(&secondary.id()) {
            progress.compared_bytes += CHUNK;
            progress.copied_bytes += copied_bytes;
        }
        Ok(is_copy)
    }

    /// Asks for something that no throttle delays. It fails once the secondary is detached.
    pub(super) async fn ask_promptly(
        &self,
        secondary: &Secondary,
        request: &Request,
    ) -> Result<Answer, IoError> {
        let stall = async {
            sleep(STALL).await;
            loop {
                secondary.note_stall();
                sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            answer = secondary.ask(request) => answer.ok_or_else(|| self.member.not_now())?,
            never = stall => never,
        }
    }

    /// Remembers chunks for a replica that is away now, or will be before the next settling.
    pub(super) fn note_changed(&self, bytes: Range<u64>) {
        let region_bytes = self.member.volume.region_bytes();
        add_chunks(&mut self.state.lock().changed, &bytes, region_bytes);
    }
}

/// Beyond this many runs of chunks, whole regions are remembered, so that memory stays bounded.
const MAX_CHANGED_RUNS: usize = 32_768;

pub(super) fn add_chunks(changed: &mut ByteRanges, bytes: &Range<u64>, region_bytes: u64) {
    let chunks = widen(bytes, CHUNK);
    if chunks.is_empty() || crate::types::covers(changed, &chunks) {
        return;
    }
    changed.insert(chunks);
    if changed.len() > MAX_CHANGED_RUNS {
        *changed = changed.iter().map(|chunks| widen(chunks, region_bytes)).collect();
    }
}
