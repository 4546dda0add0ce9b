//! A replica's side of its session with a primary.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::PageIndex;
use ballast_model::membership::Membership;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use tokio_util::sync::CancellationToken;

use super::{LEAVING, Member};
use crate::drive::Class;
use crate::replication::request::{Answer, Fitness, RANGES_PER_SURVEY, Request, digest};
use crate::replication::timing::{LEASE, LEASE_MARGIN};
use crate::safeguard::Safeguard;
use crate::store::ReplicaRecord;
use crate::types::{ALL_BYTES, ByteRanges, Fence, IoError, Losses, Via};
use crate::volume::request::Flush;
use crate::volume::{Serving, VolumeRequest};

const GONE: IoError = IoError::NotOwner(None);

impl Member {
    /// Must run to its end, except that a throttled request stops once `ended` is cancelled.
    pub async fn answer(
        &self,
        fence: Fence,
        request: Request,
        ended: &CancellationToken,
    ) -> Result<Answer, IoError> {
        match request {
            Request::Begin { membership, knows_changes } => {
                Box::pin(self.begin(fence, membership, knows_changes)).await
            }
            Request::Checksum { offset, is_throttled } => {
                let class = if is_throttled { Class::Copy } else { Class::UrgentCopy };
                let checksum = Box::pin(self.checksum(fence, offset, class));
                ended.run_until_cancelled(checksum).await.unwrap_or(Err(GONE))
            }
            Request::Yield { stays_in_sync } => Box::pin(self.succeed(fence, stays_in_sync)).await,
            request => {
                // A new primary closes the session and then waits at the gate, so a request that
                // passes both ends before any of the new primary's begins.
                let serving = self.volume.enter().await.ok_or(GONE)?;
                self.check_session(fence)?;
                self.perform(&serving, &request).await
            }
        }
    }

    fn check_session(&self, fence: Fence) -> Result<(), IoError> {
        match self.state.lock().session == Some(fence) || !Safeguard::ReplicaFence.is_enabled() {
            true => Ok(()),
            false => Err(fenced()),
        }
    }

    /// Does what a secondary and the primary's own replica both do. Must run to its end.
    pub async fn perform(
        &self,
        serving: &Serving<'_>,
        request: &Request,
    ) -> Result<Answer, IoError> {
        let volume = &*self.volume;
        match *request {
            Request::Change(ref change) => serving.change(change.to_mutation()).await?,
            Request::Allocate { offset, len } => Box::pin(serving.allocate(offset, len)).await?,
            Request::Flush { losses, is_for_host } => {
                Box::pin(self.flush(losses, is_for_host)).await?;
            }
            Request::Survey { from } => {
                let ranges = volume.allocated_ranges(from, RANGES_PER_SURVEY).into_iter().collect();
                return Ok(Answer { ranges, ..Answer::default() });
            }
            Request::Repair { offset, ref data } => {
                self.node.slots.spend_on_link(data.len() as u32, Class::UrgentCopy).await;
                Box::pin(serving.repair(offset, Buffer::copy_of(offset, data))).await?;
            }
            Request::Agree { ref marks, losses, absolved } => {
                Box::pin(self.agree(marks, losses, absolved)).await?;
            }
            Request::Settle { round, ref membership, ref busy } => {
                let round = volume.with_replica_record(|it| (it.fence.term, it.fence.run, round));
                let is_new = {
                    let settled = &mut self.state.lock().settled;
                    std::mem::replace(settled, round.max(*settled)) < round
                };
                if is_new {
                    Box::pin(self.settle(serving, membership, busy)).await;
                }
            }
            Request::Begin { .. } | Request::Checksum { .. } | Request::Yield { .. } => {
                unreachable!("these do not pass the gate")
            }
        }
        let fitness = if volume.suspects_loss() { Fitness::LostWrites } else { Fitness::Fit };
        Ok(Answer { fitness, ..Answer::default() })
    }

    async fn flush(&self, losses: Losses, is_for_host: bool) -> Result<(), IoError> {
        let volume = &*self.volume;
        if is_for_host {
            let via = Via::of(&self.node.router.cluster.node);
            Flush { reported: 0 }.perform(volume, via).await?;
        } else {
            volume.flush_drives(&[], Class::UrgentCopy).await?;
        }
        // A count that a gateway has seen must not shrink in a failover, or it would hide a loss.
        if volume.with_replica_record(|record| record.losses.or_later(losses) != record.losses) {
            volume.edit_replica_record(0, |it| it.losses = it.losses.or_later(losses)).await;
        }
        Ok(())
    }

    /// The record first says among which replicas the marks clear, so that [`Self::begin`] can tell
    /// a primary that was not one of them.
    async fn settle(&self, serving: &Serving<'_>, membership: &Membership, busy: &ByteRanges) {
        let stored = self.volume.with_replica_record(|it| it.group.as_ref().map(|it| it.1.version));
        if stored < Some(membership.version) {
            let group = Some((self.id, membership.clone()));
            self.volume.edit_replica_record(0, |record| record.group = group).await;
        }
        serving.clear_marks(busy).await;
    }

    async fn agree(
        &self,
        marks: &ByteRanges,
        losses: Losses,
        absolved: u64,
    ) -> Result<(), IoError> {
        if Safeguard::JoinerFlush.is_enabled() {
            self.volume.flush_everything().await?;
        }
        if self.has_lost_writes() && self.volume.own_losses().found > absolved {
            return Err(IoError::Failed("it has lost unflushed writes".into()));
        }
        let agree = |record: &mut ReplicaRecord| {
            record.marks.extend(marks.iter().cloned());
            (record.unknown, record.is_mixed) = (ByteRanges::new(), false);
            record.losses = record.losses.or_later(losses);
        };
        self.volume.edit_replica_record(absolved, agree).await;
        self.state.lock().fitness = (Fitness::Fit, String::new());
        Ok(())
    }

    async fn begin(
        &self,
        fence: Fence,
        membership: Membership,
        knows_changes: bool,
    ) -> Result<Answer, IoError> {
        let (volume, is_stale) = (&*self.volume, !membership.is_in_sync(self.replica()));
        if self.is_leaving() && is_stale {
            return Err(IoError::NotNow(LEAVING.into()));
        }
        self.hear_from_peer(membership);
        let is_latest = || {
            let membership = self.membership();
            let is_latest = fence.term >= membership.term
                && volume.with_replica_record(|record| fence > record.fence);
            (is_latest || !Safeguard::ReplicaFence.is_enabled())
                && membership.primary != self.replica()
        };
        // The answer tells an old primary who has succeeded it.
        let refusal =
            || Answer { membership: Some((*self.membership()).clone()), ..Answer::default() };
        if !is_latest() {
            return Ok(refusal());
        }
        let _under_way = Arc::clone(&self.begins);
        self.open_session(None);
        let frozen = match Safeguard::OlderRequests.is_enabled() {
            true => Some(volume.freeze().await.ok_or(GONE)?),
            false => None,
        };
        if !is_latest() {
            return Ok(refusal());
        }
        let mut unknown = ByteRanges::new();
        let lost_pages = if is_stale { volume.lost_pages() } else { Vec::new() };
        if is_stale {
            unknown = std::mem::take(&mut self.state.lock().unreadable);
            unknown.extend(lost_pages.iter().map(|&page| volume.bytes_of(page)));
        }
        let (group, primary) =
            (Some((self.id, (*self.membership()).clone())), self.membership().primary);
        let follow = |record: &mut ReplicaRecord| {
            // After a store was restored, it may have cleared its marks without this primary. A
            // recovery leaves no such replica in sync, so to one in sync the primary is merely new.
            let is_stranger = |(_, last): &(_, Membership)| !last.replicas.contains_key(&primary);
            let has_forked = is_stale && record.group.as_ref().is_some_and(is_stranger);
            unknown.extend((record.fence == Fence::default() || has_forked).then_some(ALL_BYTES));
            record.unknown.extend(unknown);
            (record.fence, record.group, record.joining) = (fence, group, None);
            record.is_mixed |= is_stale;
        };
        volume.edit_replica_record(0, follow).await;
        self.open_session(Some(fence));
        drop(frozen);

        let (fitness, cause) = match is_stale {
            true => self
                .prepare_for_resync(&lost_pages)
                .await
                .map(|()| (Fitness::Fit, String::new()))?,
            false => self.check_fitness().await,
        };
        self.state.lock().fitness = (fitness, cause.clone());
        let (ranges, losses) = volume.with_replica_record(|record| match knows_changes {
            true => (record.unknown.clone(), record.losses),
            false => (&record.unknown | &record.marks, record.losses),
        });
        let number = Some(volume.own_losses().found);
        Ok(Answer { fitness, cause, ranges, losses, number, ..refusal() })
    }

    /// A session is opened only in the latest term, which may have changed during a commit.
    fn open_session(&self, session: Option<Fence>) {
        let mut state = self.state.lock();
        let term = state.membership.term;
        state.session =
            session.filter(|it| it.term >= term || !Safeguard::ReplicaFence.is_enabled());
        (state.quiet_ticks, state.failover) = (0, None);
        state.obstacle.clear();
    }

    /// Whatever a stale replica has lost so far, the primary is about to compare.
    async fn prepare_for_resync(&self, lost_pages: &[PageIndex]) -> Result<(), IoError> {
        self.volume.give_up_lost(lost_pages).await.ok_or(GONE)?;
        self.volume.flush_everything().await?;
        let Losses { found, reported } = self.volume.own_losses();
        if found > reported {
            self.volume.edit_replica_record(found, |_| {}).await;
        }
        Ok(())
    }

    async fn checksum(&self, fence: Fence, offset: u64, class: Class) -> Result<Answer, IoError> {
        // This pays for the repairs that have run the link into debt.
        self.node.slots.spend_on_link(0, class).await;
        self.check_session(fence)?;
        let number = match self.volume.read_chunk(offset, class).await {
            Ok(chunk) => Some(digest(chunk.as_ref())),
            Err(IoError::NotOwner(_)) => return Err(GONE),
            Err(error) => {
                let bytes = offset..offset + u64::from(CHUNK_BYTES);
                tracing::warn!(volume = self.name(), ?bytes, %error, "a replica cannot read a chunk");
                None
            }
        };
        self.check_session(fence)?;
        Ok(Answer { number, ..Answer::default() })
    }

    /// The primary has stopped serving under this fence, so its lease need not be waited out.
    async fn succeed(&self, fence: Fence, keeps_primary: bool) -> Result<Answer, IoError> {
        if self.is_leaving() {
            return Err(IoError::Failed(LEAVING.into()));
        }
        // The primary is about to become stale, and may be the better one if this is news to it.
        let (fitness, cause) = self.check_fitness().await;
        if fitness == Fitness::Broken || fitness < self.state.lock().fitness.0 {
            return Err(IoError::Failed(cause));
        }
        {
            let mut state = self.state.lock();
            state.session.take_if(|session| *session == fence).ok_or_else(fenced)?;
            state.granted_until = Duration::ZERO;
        }
        let span = self.failover_span(tracing::Span::current().id(), "the primary has resigned");
        self.take_over(span, keeps_primary).await;
        Ok(Answer { membership: Some((*self.membership()).clone()), ..Answer::default() })
    }

    /// Promises not to serve as the primary for a while. Returns why the primary should go on
    /// without this replica, if it should.
    pub fn grant_lease(&self, fence: Fence) -> Result<Option<String>, IoError> {
        {
            let mut state = self.state.lock();
            state.session.filter(|&session| session == fence).ok_or_else(fenced)?;
            state.granted_until = self.node.clock.now() + LEASE + LEASE_MARGIN;
            (state.quiet_ticks, state.failover) = (0, None);
            state.obstacle.clear();
        }
        let causes = [
            (self.is_leaving(), LEAVING),
            (self.volume.suspects_loss(), "it may have lost unflushed writes"),
            (self.volume.has_lost_pages(), "it has pages on a retired drive"),
        ];
        Ok(causes.into_iter().find(|(holds, _)| *holds).map(|(_, cause)| cause.to_owned()))
    }
}

fn fenced() -> IoError {
    IoError::Fenced("the replica has no session with this primary".into())
}
