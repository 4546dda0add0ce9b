//! What a primary does before it serves, every time: it fences the in-sync replicas, finds out which
//! of them has lost the least, and unites their marks.

use std::sync::Arc;

use ballast_model::membership::Transition;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::sleep;

use super::{End, Primary, Secondary};
use crate::replication::request::{Answer, Fitness, Request};
use crate::replication::timing::{LEASE, RETRY_PAUSE, STALL};
use crate::store::ReplicaRecord;
use crate::types::{ByteRanges, Fence, IoError, Losses};

impl Primary {
    pub(super) async fn start(self: &Arc<Self>) -> Result<(), End> {
        let (member, volume) = (&self.member, &self.member.volume);
        self.settle_joining().await;
        if volume.with_replica_record(|record| record.is_mixed) {
            member.note_obstacle("the replica is a mix of old and new bytes");
            return std::future::pending().await;
        }
        self.fence_own_replica().await?;

        let required = self.required(&self.state.lock());
        // With nobody to give way to, a drive that does not answer must not hold up the others.
        let (fitness, cause) = match required.is_empty() {
            true => (Fitness::Broken, String::new()),
            false => member.check_fitness().await,
        };
        let meet = |id| {
            let secondary = Secondary::new(self, member.node.router.for_primary(id).into());
            self.attach(&secondary);
            self.meet(secondary, fitness)
        };
        let mut meetings: FuturesUnordered<_> = required.into_iter().map(meet).collect();
        let mut met = Vec::new();
        while let Some((secondary, answer)) = meetings.next().await {
            match answer {
                Some(answer) if answer.fitness > fitness => {
                    return Err(End::Yield { to: secondary, stays_in_sync: false, cause });
                }
                Some(answer) => met.push((secondary, answer)),
                None => self.detach(&secondary),
            }
        }
        if fitness == Fitness::Broken && !met.is_empty() {
            // Any of them may recover, and only an operator can choose between those that do not.
            member.note_obstacle(format!("every in-sync replica is damaged, and here {cause}"));
            sleep(LEASE).await;
            return Err(End::Restart);
        }
        let is_worse = |(_, it): &mut (_, Answer)| it.fitness < fitness;
        for (secondary, answer) in met.extract_if(.., is_worse).collect::<Vec<_>>() {
            while self.is_required(secondary.id()) {
                self.drop_unless_worse(fitness, &secondary, &answer.cause).await;
            }
            self.detach(&secondary);
        }
        self.become_the_truth(&met, fitness).await
    }

    /// Asks once for a drop. The run ends instead if this replica is no longer as fit as it `was`.
    pub(super) async fn drop_unless_worse(&self, was: Fitness, secondary: &Secondary, cause: &str) {
        if self.member.check_fitness().await.0 < was {
            self.end(End::Restart);
            return std::future::pending().await;
        }
        self.try_to_drop(secondary, cause).await;
    }

    /// An earlier run may have asked for a replica to join. Only a later version tells the outcome.
    async fn settle_joining(&self) {
        let Some((joiner, version)) = self.state.lock().joining else { return };
        while let membership = self.member.membership()
            && membership.version <= version
            && self.is_required(joiner)
        {
            self.member.swap(&membership, Transition::Drop(joiner)).await;
        }
    }

    /// Waits until no request of an earlier run or primary is left on this replica.
    async fn fence_own_replica(&self) -> Result<(), End> {
        let (member, volume) = (&self.member, &self.member.volume);
        member.node.router.volumes.follow_attachments(&[volume.id()]).await;
        let mut frozen = volume.freeze().await.ok_or(End::Restart)?;
        frozen.enforce_attachment().await;
        let (fence, membership) = (self.next_fence(), member.membership());
        // A later primary has begun with this replica while the run waited at the gate.
        if membership.term != self.term {
            return Err(End::Restart);
        }
        let reported = volume.own_losses().reported;
        let lead = |record: &mut ReplicaRecord| {
            if record.fence == Fence::default() {
                // Clients were shown this replica's own losses until now.
                record.losses = Losses { found: reported, reported };
            }
            (record.fence, record.group) = (fence, Some((member.id, (*membership).clone())));
        };
        volume.edit_replica_record(0, lead).await;
        Ok(())
    }

    /// Begins with an in-sync secondary. There is no answer if it has been dropped instead.
    ///
    /// A secondary that does not answer may have what this replica lacks. So it gets the time to take
    /// over, and a broken replica never drops it.
    async fn meet(
        &self,
        secondary: Arc<Secondary>,
        own: Fitness,
    ) -> (Arc<Secondary>, Option<Answer>) {
        let begin = async {
            loop {
                match self.begin(&secondary, false).await {
                    Ok(answer) => return Some(answer),
                    Err(error) => {
                        self.member.note_obstacle(format!("a secondary is away: {error}"))
                    }
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let give_up = async {
            sleep(STALL).await;
            if own == Fitness::Broken {
                return std::future::pending().await;
            }
            while self.is_required(secondary.id()) {
                self.drop_unless_worse(own, &secondary, "it does not answer").await;
            }
            None
        };
        let dropped = self.member.until(|| (!self.is_required(secondary.id())).then_some(None));
        let answer = tokio::select! {
            biased;
            answer = dropped => answer,
            answer = begin => answer,
            answer = give_up => answer,
        };
        (secondary, answer)
    }

    /// Has a replica follow this run. One that has been in sync in this run, so that the primary
    /// `knows_changes`, gets no further request unless it is fit.
    pub(super) async fn begin(
        &self,
        secondary: &Secondary,
        knows_changes: bool,
    ) -> Result<Answer, IoError> {
        let (fence, membership) = (self.next_fence(), (*self.member.membership()).clone());
        let answer = secondary.send(fence, &Request::Begin { membership, knows_changes }).await?;
        if answer.number.is_none() {
            return Err(IoError::Fenced("it follows a later primary".into()));
        }
        if !knows_changes || answer.fitness == Fitness::Fit {
            secondary.open_session(fence);
            // It may have marks from before this run, and a restart makes all of its marks recent.
            self.expect_marks();
        }
        Ok(answer)
    }

    /// Makes this replica the one that the others are compared with. If it has lost writes, so have
    /// all that are left in sync, and clients are told.
    async fn become_the_truth(
        &self,
        met: &[(Arc<Secondary>, Answer)],
        fitness: Fitness,
    ) -> Result<(), End> {
        let (member, volume) = (&self.member, &self.member.volume);
        let own = volume.own_losses();
        let has_lost = own.found > own.reported && member.has_lost_writes();
        if has_lost && fitness == Fitness::Fit {
            return Err(End::Restart);
        }
        let (mut marks, mut losses) =
            volume.with_replica_record(|record| (&record.marks | &record.unknown, record.losses));
        let own_marks = marks.clone();
        for (_, answer) in met {
            marks.extend(answer.ranges.iter().cloned());
            losses = losses.or_later(answer.losses);
        }
        losses.found = losses.found.max(member.membership().losses);
        if has_lost {
            tracing::warn!(volume = member.name(), "every in-sync replica may have lost writes");
            losses.found = losses.found.saturating_add(1).max(own.found);
        }

        let absolve = |(secondary, answer): &(Arc<Secondary>, Answer)| {
            let absolved = answer.number.filter(|_| answer.fitness == Fitness::LostWrites);
            let secondary = Arc::clone(secondary);
            async move {
                let Some((fence, absolved)) = secondary.session().zip(absolved) else {
                    return secondary.session().is_some();
                };
                let request = Request::Agree { marks: ByteRanges::new(), losses, absolved };
                matches!(
                    tokio::time::timeout(STALL, secondary.send(fence, &request)).await,
                    Ok(Ok(_))
                )
            }
        };
        // Until its own loss is absolved too, a restart finds this replica the worse one and yields.
        if join_all(met.iter().map(absolve)).await.contains(&false) {
            sleep(RETRY_PAUSE).await;
            return Err(End::Restart);
        }
        let _serving = volume.enter().await.ok_or(End::Restart)?;
        let accept = |record: &mut ReplicaRecord| {
            (record.marks, record.unknown, record.losses) = (own_marks, ByteRanges::new(), losses);
        };
        volume.edit_replica_record(own.found, accept).await;

        met.iter().for_each(|(secondary, _)| secondary.doubt(marks.iter().cloned()));
        let mut state = self.state.lock();
        (state.changed, state.losses) = (marks, losses);
        Ok(())
    }
}
