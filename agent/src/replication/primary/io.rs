//! Clients' requests on the primary.
//!
//! A request holds the gate of the primary's replica until every secondary has answered, so an
//! attachment or a handover that has drained the gate has no request left on any replica.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use tokio::time::{Instant, sleep, timeout};

use super::resync::add_chunks;
use super::{End, Primary, Secondary};
use crate::replication::request::{Change, Request};
use crate::replication::timing::{SLOW_TICKS, STALL_TICKS, TICK};
use crate::safeguard::Safeguard;
use crate::tasks::Tasks;
use crate::types::{ChangeStamp, IoError, Losses, Via, widen};
use crate::volume::request::{Extents, Mutated, Read};
use crate::volume::{Serving, VolumeRequest};

/// How long a request waits here for a lease. Its gateway then sends it again.
const LEASE_WAIT: Duration = Duration::from_secs(1);

/// Hands work to a task of its own if it is dropped before the work has ended.
struct Unfinished<'a, T: Send + 'static>(Option<BoxFuture<'static, T>>, &'a Tasks);

impl<T: Send + 'static> Drop for Unfinished<'_, T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take() {
            self.1.spawn_to_end(work);
        }
    }
}

impl Primary {
    pub(in crate::replication) async fn read(
        &self,
        offset: u64,
        len: u32,
        via: Via<'_>,
    ) -> Result<Buffer, IoError> {
        let (volume, bytes) = (&*self.member.volume, offset..offset.saturating_add(len.into()));
        volume.check_range(offset, len)?;
        let read = async {
            let _serving = self.enter(via).await?;
            loop {
                let lock = match Safeguard::ReadLock.is_enabled() {
                    true => Some(self.locks.share(offset, len.into()).await),
                    false => None,
                };
                if self.has_uncompared.load(Relaxed)
                    && Safeguard::ReadRepair.is_enabled()
                    && !self.uncompared_in(&bytes).is_empty()
                {
                    drop(lock);
                    Box::pin(self.compare_for_read(offset)).await?;
                    continue;
                }
                let outcome = Read { offset, len }.perform(volume, via).await;
                return self.judge_own_read(offset, outcome);
            }
        };
        let data = self.unless_ended(read).await?;
        self.require_lease().await.map(|()| data)
    }

    /// Bytes that have not been compared count as allocated, since a secondary may have some there.
    pub(in crate::replication) async fn extents(
        &self,
        offset: u64,
        len: u32,
        via: Via<'_>,
    ) -> Result<(Vec<Extent>, Option<ChangeStamp>), IoError> {
        let volume = &*self.member.volume;
        volume.check_range(offset, len)?;
        let look = async {
            let _serving = self.enter(via).await?;
            let _lock = self.locks.share(offset, len.into()).await;
            if !self.uncompared_in(&(offset..offset + u64::from(len))).is_empty() {
                return Ok(vec![Extent { bytes: len, allocated: true }]);
            }
            Ok(Extents { offset, len }.perform(volume, via).await?.0)
        };
        let extents = self.unless_ended(look).await?;
        self.require_lease().await?;
        Ok((extents, Some(self.state.lock().order.latest())))
    }

    pub(in crate::replication) async fn change(
        self: &Arc<Self>,
        change: Change,
        via: Via<'_>,
    ) -> Result<Mutated, IoError> {
        let (offset, len) = change.range();
        self.member.volume.check_range(offset, len)?;
        // This keeps changes from piling up behind a secondary that cannot be dropped.
        self.require_lease().await?;
        self.require_replicas()?;
        let (this, gateway) = (Arc::clone(self), via.gateway.clone());
        let (client, Via { pinned, seen, urgent, .. }) = (Bytes::copy_from_slice(via.client), via);
        let work = async move {
            let via = Via { gateway: &gateway, client: &client, pinned, seen, urgent };
            this.change_everywhere(change, via).await
        };
        let before = self.run_to_end(work).await?;
        self.require_replicas().map(|()| before)
    }

    async fn change_everywhere(&self, change: Change, via: Via<'_>) -> Result<Mutated, IoError> {
        let (volume, (offset, len)) = (&self.member.volume, change.range());
        let bytes = offset..offset + u64::from(len);
        let serving = self.enter(via).await?;
        let _lock = self.locks.lock(offset, len.into()).await;
        let pages = widen(&bytes, self.member.node.router.cluster.page_size.bytes());
        // This comes before the look at `unallocated`, which a first write enters before it allocates.
        let is_allocated = !change.needs_space() || volume.is_allocated(offset, len);
        let (before, secondaries, must_allocate) = {
            let state = &mut *self.state.lock();
            if state.end.is_some() {
                return Err(IoError::NotNow("its primary is changing".into()));
            }
            let before = Mutated { losses: state.losses, stamp: state.order.latest_if_shared() };
            state.order.admit(via, offset, len.into())?;
            if bytes.is_empty() {
                return Ok(before);
            }
            add_chunks(&mut state.changed, &bytes, volume.region_bytes());
            let chunks = widen(&bytes, CHUNK_BYTES.into());
            let watched = state.watched.iter_mut().filter(|((at, _), _)| chunks.contains(at));
            watched.for_each(|(_, was_changed)| *was_changed = true);
            let must_allocate = change.needs_space()
                && !state.attached.is_empty()
                && (!is_allocated || state.unallocated.overlaps(&pages));
            state.unallocated.extend(must_allocate.then(|| pages.clone()));
            (before, Arc::clone(&state.attached), must_allocate)
        };
        if must_allocate {
            Box::pin(self.ask_all(&serving, &Request::Allocate { offset, len }, &secondaries))
                .await?;
            self.state.lock().unallocated.remove(pages);
        }
        let outcome = self.ask_all(&serving, &Request::Change(change), &secondaries).await;
        outcome.inspect_err(|_| self.doubt(bytes)).map(|()| before)
    }

    /// The gateway has failed a client's flush for each of the first `reported` losses.
    pub(in crate::replication) async fn flush(
        self: &Arc<Self>,
        reported: u64,
        via: Via<'_>,
    ) -> Result<Losses, IoError> {
        self.require_lease().await?;
        self.unless_ended(self.enter(via).map(|serving| serving.map(drop))).await?;
        let (losses, secondaries) = {
            let state = &mut *self.state.lock();
            state.losses.reported = reported.clamp(state.losses.reported, state.losses.found);
            (state.losses, Arc::clone(&state.attached))
        };
        self.ask_past_attachment(Request::Flush { losses, is_for_host: true }, secondaries).await?;
        self.require_replicas().map(|()| losses)
    }

    /// Has every replica do what no attachment applies to.
    pub(super) async fn ask_past_attachment(
        self: &Arc<Self>,
        request: Request,
        secondaries: Arc<[Arc<Secondary>]>,
    ) -> Result<(), IoError> {
        let this = Arc::clone(self);
        let work = async move {
            let serving = this.member.volume.enter().await.filter(|_| !this.ended.is_cancelled());
            let serving = serving.ok_or_else(|| this.member.not_now())?;
            this.ask_all(&serving, &request, &secondaries).await
        };
        self.run_to_end(work).await
    }

    async fn enter(&self, via: Via<'_>) -> Result<Serving<'_>, IoError> {
        let serving = self.member.volume.enter().await.filter(|_| self.is_serving());
        let serving = serving.ok_or_else(|| self.member.not_now())?;
        match serving.objection(via) {
            Some(attachment) => Err(IoError::Excluded(Box::new(attachment))),
            None => Ok(serving),
        }
    }

    async fn unless_ended<T>(
        &self,
        work: impl Future<Output = Result<T, IoError>>,
    ) -> Result<T, IoError> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.ended.cancelled() => Err(self.member.not_now()),
        }
    }

    /// When the run ends, the caller goes on to the next primary. The work goes on without it,
    /// because the page store's changes must not be dropped half-way.
    async fn run_to_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, IoError>> + Send + 'static,
    ) -> Result<T, IoError> {
        let mut work = Unfinished(Some(work.boxed()), &self.member.node.tasks);
        let finish = async {
            let outcome = work.0.as_mut().expect("it is taken only when it ends").await;
            work.0 = None;
            outcome
        };
        self.unless_ended(finish).await
    }

    async fn require_lease(&self) -> Result<(), IoError> {
        if self.holds_lease() {
            return Ok(());
        }
        let wait = self.member.until(|| (self.holds_lease() || !self.is_serving()).then_some(()));
        let _ = Box::pin(timeout(LEASE_WAIT, wait)).await;
        if self.holds_lease() { Ok(()) } else { Err(self.member.not_now()) }
    }

    fn require_replicas(&self) -> Result<(), IoError> {
        match self.lacks_replicas.load(Relaxed) {
            true => Err(IoError::NotNow("fewer replicas are in sync than --min-replicas".into())),
            false => Ok(()),
        }
    }

    /// A replica that cannot read, or has lost writes, gives way to one that can.
    pub(super) fn judge_own_read<T>(
        &self,
        offset: u64,
        outcome: Result<T, IoError>,
    ) -> Result<T, IoError> {
        match outcome {
            Err(IoError::NotOwner(_)) => self.end(End::Restart),
            Err(ref error) if self.resign(error) => {
                self.member.note_unreadable(widen(&(offset..offset + 1), CHUNK_BYTES.into()));
            }
            _ => self.end_if_writes_are_lost(),
        }
        if self.is_serving() { outcome } else { Err(self.member.not_now()) }
    }

    /// Has the primary's replica and `secondaries` do the same, at once. It succeeds only if every
    /// replica that is still required has done it.
    async fn ask_all(
        &self,
        serving: &Serving<'_>,
        request: &Request,
        secondaries: &[Arc<Secondary>],
    ) -> Result<(), IoError> {
        // Bit 0 stands for the primary's replica, and the next ones for `secondaries`.
        let answered = AtomicU32::new(0);
        let note = |bit: usize| _ = answered.fetch_or(1 << bit, Relaxed);
        let ask = async |(at, secondary): (usize, &Arc<Secondary>)| {
            let outcome = match secondary.ask(request).await {
                // A replica that is being rebuilt must not fail a client's write.
                Some(Err(full)) if !self.is_required(secondary.id()) => {
                    secondary.note_failure(full);
                    secondary.detached.cancelled().await;
                    None
                }
                outcome => outcome,
            };
            note(at + 1);
            outcome.and_then(Result::err)
        };
        let theirs = join_all(secondaries.iter().enumerate().map(ask));
        let own = self.member.perform(serving, request).inspect(|_| note(0));
        let own = own.map(|outcome| (outcome, Instant::now()));
        let (full, (own, own_end)) = tokio::select! {
            biased;
            both = futures::future::join(theirs, own) => both,
            never = self.watch_for_stalls(&answered, secondaries), if !secondaries.is_empty() => match never {},
        };
        if !matches!(request, Request::Flush { is_for_host: false, .. } | Request::Settle { .. }) {
            self.member.volume.count_wait(own_end.elapsed());
        }
        match &own {
            Err(IoError::NoSpace(_) | IoError::NoSpaceDuringCopy(_))
                if matches!(request, Request::Allocate { .. }) => {}
            Err(error) => _ = self.resign(error),
            Ok(_) => self.end_if_writes_are_lost(),
        }
        if self.ended.is_cancelled() {
            return Err(self.member.not_now());
        }
        own.and(full.into_iter().flatten().next().map_or(Ok(()), Err))
    }

    /// A stall counts from the first answer, so a load that slows every replica drops none.
    async fn watch_for_stalls(
        &self,
        answered: &AtomicU32,
        secondaries: &[Arc<Secondary>],
    ) -> Infallible {
        let mut ticks = 0;
        loop {
            sleep(TICK).await;
            let answered = answered.load(Relaxed);
            ticks += u32::from(answered != 0);
            if ticks >= SLOW_TICKS {
                self.state.lock().slow_ticks_left = SLOW_TICKS + 1;
            }
            if ticks < STALL_TICKS {
                continue;
            }
            if answered & 1 == 0 {
                self.resign("a request to its own replica has stalled");
            }
            let late = secondaries.iter().enumerate().filter(|(at, _)| answered & (2 << at) == 0);
            late.for_each(|(_, secondary)| secondary.note_stall());
        }
    }
}
