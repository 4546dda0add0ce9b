//! Looks after each of the other replicas: drops it when it fails, and brings it back into sync.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_model::membership::Transition;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};

use super::secondary::Trouble;
use super::{End, Primary, Secondary};
use crate::cluster_map::Phase;
use crate::replication::request::{Answer, Fitness, Request};
use crate::replication::timing::{LEASE, RETRY_PAUSE, TICK, TICKS_UNTIL_DROP_IF_CUT_OFF};
use crate::route::Route;
use crate::types::{Admitted, IoError};

/// A replica that is dropped again within this time waits twice as long before it comes back.
const PROBATION: Duration = Duration::from_secs(600);

/// The first and the longest such pause, after a failure and after a stall. Each stall holds clients
/// up, so a slow replica stays out for longer.
const PAUSES_AFTER_FAILURE: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_secs(15));
const PAUSES_AFTER_STALL: (Duration, Duration) = (Duration::from_secs(5), PROBATION);

/// How long a stale replica may take to begin. It flushes its drives for that.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(60);

impl Primary {
    /// Never returns.
    pub(super) async fn tend_all(&self) {
        let (mut tended, mut work) =
            (BTreeSet::from([self.member.replica()]), FuturesUnordered::new());
        loop {
            // A secondary that was removed during the start is attached, and no longer listed.
            let untended = || {
                let (membership, attached) = (self.member.membership(), self.secondaries());
                let listed = membership.replicas.keys().copied();
                listed.chain(attached.iter().map(|it| it.id())).find(|id| !tended.contains(id))
            };
            tokio::select! {
                biased;
                id = self.member.until(untended) => {
                    tended.insert(id);
                    work.push(self.tend(id));
                }
                Some(()) = work.next() => {}
            }
        }
    }

    /// Returns once the replica has been removed.
    async fn tend(&self, id: ReplicaId) {
        let mut attached = self.secondaries().iter().find(|it| it.id() == id).cloned();
        let new_route = || Arc::new(self.member.node.router.for_primary(id));
        let route = attached.as_ref().map_or_else(new_route, |it| Arc::clone(&it.route));
        let (mut has_been_in_sync, mut setbacks) = (attached.is_some(), 0);
        self.state.lock().progress.entry(id).or_default();
        loop {
            let secondary = match attached.take() {
                Some(secondary) => secondary,
                None => match self.bring_back(&route, has_been_in_sync).await {
                    Some(secondary) => secondary,
                    None => break,
                },
            };
            let began = Instant::now();
            let trouble = tokio::select! {
                biased;
                trouble = self.until_dispensable(&secondary) => trouble,
                never = self.keep_session(&secondary) => match never {},
                never = self.keep_equal(&secondary, &mut has_been_in_sync) => match never {},
            };
            self.detach(&secondary);
            self.note_setback(id, &trouble);
            setbacks = if began.elapsed() < PROBATION { setbacks + 1 } else { 1 };
            let (first, longest) = match trouble {
                Trouble::Stalled => PAUSES_AFTER_STALL,
                _ => PAUSES_AFTER_FAILURE,
            };
            sleep(first.saturating_mul(1 << (setbacks - 1).min(16)).min(longest)).await;
        }
        self.state.lock().progress.remove(&id);
    }

    fn note_setback(&self, id: ReplicaId, cause: impl ToString) {
        let mut state = self.state.lock();
        let progress = state.progress.entry(id).or_default();
        (progress.retries, progress.error) =
            (progress.retries.saturating_add(1), cause.to_string());
    }

    /// Attaches a stale replica as soon as it answers. `None` once it has been removed.
    async fn bring_back(&self, route: &Arc<Route>, knows_changes: bool) -> Option<Arc<Secondary>> {
        let (member, id) = (&self.member, route.id());
        let is_listed = || member.membership().replicas.contains_key(&id);
        let is_ready = || member.node.router.cluster.phase_of(id) == Some(Phase::Active);
        loop {
            let is_due =
                || !is_listed() || (is_ready() && !self.is_paused(id) && !member.is_leaving());
            member.until(|| is_due().then_some(())).await;
            let secondary = is_listed().then(|| Secondary::new(self, Arc::clone(route)))?;
            if self.is_required(id) {
                self.drop_unless_worse(Fitness::Fit, &secondary, "it has no session").await;
                continue;
            }
            match self.begin_with_stale(&secondary, knows_changes).await {
                Ok(answer) => {
                    secondary.doubt(answer.ranges);
                    self.attach(&secondary);
                    // Every change that it misses is in `changed` by now.
                    let mut state = self.state.lock();
                    secondary.doubt(state.changed.union(&state.settling));
                    let progress = state.progress.entry(id).or_default();
                    (progress.compared_bytes, progress.error) = (0, String::new());
                    return Some(secondary);
                }
                Err(error) => self.note_setback(id, error),
            }
            sleep(TICK).await;
        }
    }

    /// From its `Begin` on, a stale replica can no longer be forced. So it is left as it is unless
    /// this replica is fit to be copied.
    async fn begin_with_stale(
        &self,
        secondary: &Secondary,
        knows_changes: bool,
    ) -> Result<Answer, IoError> {
        let (member, failed) = (&self.member, |why: &str| IoError::Failed(why.to_owned()));
        secondary.route.refresh(None);
        let owner = secondary.route.remote_owner().ok_or_else(|| failed("it has no owner"))?;
        // The check flushes, which is not worth doing again and again for a node that is away.
        if member.node.ask(&owner.node, member.id, None).await.is_none() {
            return Err(failed(&format!("node {} does not answer", owner.node)));
        }
        if let (Fitness::Broken | Fitness::LostWrites, cause) = member.check_fitness().await {
            self.end_if_writes_are_lost();
            return Err(failed(&format!("the primary's own replica fails: {cause}")));
        }
        let begin = timeout(BEGIN_TIMEOUT, self.begin(secondary, knows_changes)).await;
        begin.unwrap_or_else(|_| Err(failed("it has not finished its older requests")))
    }

    pub(super) fn is_paused(&self, replica: ReplicaId) -> bool {
        let listed = self.member.node.router.cluster.replication_of(replica);
        listed.is_some_and(|it| it.resync_paused)
    }

    /// Returns once the secondary is in trouble and no longer required, or has been dropped.
    async fn until_dispensable(&self, secondary: &Secondary) -> Trouble {
        let (id, mut was_in_sync, mut last) = (secondary.id(), false, None);
        loop {
            let look = || {
                let membership = self.member.membership();
                let is_dropped = was_in_sync && !membership.is_in_sync(id);
                was_in_sync |= membership.is_in_sync(id);
                let is_gone = is_dropped || !membership.replicas.contains_key(&id);
                let gone = || last.clone().unwrap_or(Trouble::Failed("it was taken out".into()));
                secondary.trouble().or_else(|| is_gone.then(gone))
            };
            let trouble = self.member.until(look).await;
            if matches!(trouble, Trouble::Silent) && self.should_let_take_over(secondary).await {
                sleep(TICK).await;
                continue;
            }
            // A primary whose own drive has failed unnoticed must not drop the last good replica.
            if self.is_required(id)
                && let (Fitness::Broken | Fitness::LostWrites, cause) =
                    self.member.check_fitness().await
            {
                self.member.note_obstacle(format!("a secondary is in trouble, and {cause}"));
                self.resign(cause);
                self.end_if_writes_are_lost();
                if let Trouble::Failed(_) = trouble {
                    // The next run finds out which of the two is better.
                    self.end(End::Restart);
                }
                sleep(TICK).await;
                continue;
            }
            if self.is_required(id) && secondary.trouble().is_some() {
                self.try_to_drop(secondary, &trouble.to_string()).await;
            }
            if !self.is_required(id) {
                return trouble;
            }
            last = Some(trouble);
        }
    }

    /// A node that has lost its peers may still reach a controller. If it dropped the secondary, the
    /// clients of every other node would wait for as long as that lasts.
    async fn should_let_take_over(&self, silent: &Secondary) -> bool {
        let (member, node) = (&self.member, &self.member.node);
        let attached_here = Admitted::Only(node.router.cluster.node.clone());
        silent.silent_ticks() < TICKS_UNTIL_DROP_IF_CUT_OFF
            && self.is_required(silent.id())
            && member.volume.attachment().admitted != attached_here
            && node.is_cut_off(member.id, &silent.node()).await
    }

    /// Asks once for a secondary to be recorded as stale.
    pub(super) async fn try_to_drop(&self, secondary: &Secondary, cause: &str) {
        let (member, id) = (&self.member, secondary.id());
        let (membership, volume, owner) = (member.membership(), member.name(), secondary.node());
        if membership.term != self.term {
            return std::future::pending().await;
        }
        let now = member.swap(&membership, Transition::Drop(id)).await;
        if now.is_some_and(|now| now.term == self.term && !now.is_in_sync(id)) {
            member.node.drops.fetch_add(1, Relaxed);
            tracing::warn!(volume, owner, "going on without a replica, because {cause}");
        }
    }

    /// Begins anew with an in-sync secondary that has restarted or changed its owner.
    ///
    /// It begins again and again with one that has lost writes, until that one is dropped. Otherwise
    /// it would take over from a primary that has the writes and only lacks a controller.
    async fn keep_session(&self, secondary: &Secondary) -> Infallible {
        loop {
            secondary.until_session_is_lost().await;
            if !self.member.membership().is_in_sync(secondary.id()) {
                break;
            }
            match self.begin(secondary, true).await {
                Ok(answer) if answer.fitness == Fitness::Fit => {}
                Ok(answer) => {
                    secondary.note_failure(answer.cause);
                    sleep(LEASE).await;
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        secondary.note_failure("it has restarted");
        std::future::pending().await
    }

    /// Compares what may differ, and has the secondary join if it is stale.
    async fn keep_equal(
        &self,
        secondary: &Arc<Secondary>,
        has_been_in_sync: &mut bool,
    ) -> Infallible {
        let (id, mut is_in_sync) = (secondary.id(), self.is_required(secondary.id()));
        // A change that began before the secondary was attached may still be under way.
        if !is_in_sync {
            self.outlast_changes().await;
        }
        loop {
            let outcome = match self.resync(secondary).await {
                Ok(()) if !is_in_sync => self.join(secondary).await.map(|it| is_in_sync = it),
                Ok(()) => {
                    *has_been_in_sync = true;
                    let has_work = || (!secondary.pending.lock().is_empty()).then_some(());
                    self.member.until(has_work).await;
                    Ok(())
                }
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                self.note_setback(id, format!("the primary's own replica fails: {error}"));
                sleep(TICK).await;
            }
        }
    }

    async fn outlast_changes(&self) {
        for bytes in self.locks.exclusive_ranges() {
            self.locks.share(bytes.start, bytes.end - bytes.start).await;
        }
    }

    /// Returns whether the secondary has joined.
    async fn join(&self, secondary: &Secondary) -> Result<bool, IoError> {
        let (member, volume, id) = (&self.member, &self.member.volume, secondary.id());
        let (fitness, cause) = member.check_fitness().await;
        if fitness != Fitness::Fit {
            self.end_if_writes_are_lost();
            return Err(IoError::Failed(cause));
        }
        // Another replica that is away differs from the joiner wherever it differs from the primary.
        let (marks, losses) =
            (volume.with_replica_record(|it| it.marks.clone()), self.state.lock().losses);
        let request = Request::Agree { marks, losses, absolved: 0 };
        self.ask_promptly(secondary, &request).await?;
        loop {
            let membership = member.membership();
            if membership.is_in_sync(id) {
                tracing::info!(
                    volume = member.name(),
                    owner = secondary.node(),
                    "a replica is in sync"
                );
                return Ok(true);
            }
            // A joiner that has been removed would be required for ever, since no swap can name it.
            let is_listed = membership.replicas.contains_key(&id);
            if membership.term != self.term || !is_listed || secondary.trouble().is_some() {
                sleep(TICK).await;
                return Ok(false);
            }
            let joining = Some((id, membership.version));
            // Two joiners take turns, because the record holds one.
            let is_free = |it: Option<(ReplicaId, u64)>| {
                it.is_none_or(|(other, version)| other == id || version < membership.version)
            };
            if !is_free(self.state.lock().joining) {
                sleep(RETRY_PAUSE).await;
                continue;
            }
            self.state.lock().joining = joining;
            self.follow_membership();
            if volume.with_replica_record(|record| record.joining != joining) {
                // Under the gate, so that the replica's next owner requires the joiner too.
                let _serving = volume.enter().await.ok_or(IoError::NotOwner(None))?;
                let group = Some((member.id, (*membership).clone()));
                volume.edit_replica_record(0, |it| (it.joining, it.group) = (joining, group)).await;
            }
            member.swap(&membership, Transition::Join(id)).await;
        }
    }
}
