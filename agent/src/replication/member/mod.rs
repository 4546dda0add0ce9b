//! One replica on its owner. A task takes it through its roles: it follows a primary (see `follow`),
//! takes over when that primary falls silent, and runs the [`Primary`] while the membership says so.

mod follow;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ballast_model::ids::{ReplicaId, Term, VolumeId};
use ballast_model::membership::{Membership, Transition};
use ballast_proto::node as wire;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::Span;

use super::Replication;
use super::primary::{End, Primary};
use super::request::Fitness;
use super::timing::{LEASE, LEASE_MARGIN, RETRY_PAUSE, STALL, TICKS_UNTIL_TAKEOVER};
use crate::cluster_map::Phase;
use crate::safeguard::Safeguard;
use crate::trace::{self, Purpose};
use crate::types::{ByteRanges, Fence, IoError};
use crate::volume::Volume;

/// How long a primary keeps its role after a secondary has failed to take it as the leader wished.
const PAUSE_AFTER_FAILED_YIELD: Duration = Duration::from_secs(30);

pub(super) const LEAVING: &str = "a node that its replica needs is stopping";

/// After this long, a holder that has said that it is stopping has done so, or has thought better of it.
const TICKS_FOR_A_HOLDER_TO_STOP: u32 = 10;

pub(super) struct Member {
    pub volume: Arc<Volume>,
    pub id: VolumeId,
    pub node: Arc<Replication>,
    state: Mutex<State>,
    holder_leaves_in_ticks: AtomicU32,
    /// Each `Begin` that is being answered holds a clone. Its primary asks for no lease until it has
    /// the answer, so that time is no silence.
    begins: Arc<()>,
    /// Signalled when the membership, the cluster map or a secondary's standing has changed.
    changes: Notify,
}

struct State {
    membership: Arc<Membership>,
    /// The primary that it follows. It follows none until one has begun with it in this run.
    session: Option<Fence>,
    /// On the lease clock, when the last lease that it may have granted runs out.
    granted_until: Duration,
    /// Since a primary was last heard from.
    quiet_ticks: u32,
    /// The last round of settling that it has obeyed, after the term and the run of its primary.
    settled: (Term, u64, u64),
    /// Present from the start of a run as the primary to its end.
    primary: Option<Arc<Primary>>,
    /// Bytes that it failed to read as the primary. The next primary rewrites them.
    unreadable: ByteRanges,
    /// Until when it ignores the leader's wish for another primary.
    keeps_role_until: Option<Instant>,
    /// The span of the failover that makes it the primary.
    failover: Option<Span>,
    /// What it told its primary when that began, and why it was no better.
    fitness: (Fitness, String),
    obstacle: String,
}

impl Member {
    /// `None` if the volume has left, or its membership is unknown.
    pub fn start(node: &Arc<Replication>, volume: &Arc<Volume>) -> Option<Arc<Self>> {
        let listed = node.router.cluster.replication_of(volume.id());
        let listed = listed.map(|it| (it.volume, it.membership.clone()));
        let own = volume.with_replica_record(|record| record.group.clone());
        let (id, membership) = own.into_iter().chain(listed).max_by_key(|(_, it)| it.version)?;
        if volume.is_closed() {
            return None;
        }
        node.hear(id, &membership);
        let state = State {
            membership: membership.into(),
            session: None,
            // An earlier run, or an earlier owner, may have granted one a moment ago.
            granted_until: node.clock.now() + LEASE + LEASE_MARGIN,
            quiet_ticks: 0,
            settled: Default::default(),
            primary: None,
            unreadable: ByteRanges::new(),
            keeps_role_until: None,
            failover: None,
            fitness: (Fitness::Fit, String::new()),
            obstacle: String::new(),
        };
        let (volume, changes) = (Arc::clone(volume), Notify::new());
        let member = Arc::new(Self {
            volume,
            id,
            node: Arc::clone(node),
            state: state.into(),
            holder_leaves_in_ticks: 0.into(),
            begins: Arc::default(),
            changes,
        });
        node.tasks.spawn(Running(Arc::clone(&member)).take_roles());
        Some(member)
    }

    pub fn replica(&self) -> ReplicaId {
        self.volume.id()
    }

    pub fn name(&self) -> String {
        self.node.router.cluster.volume_name(self.replica())
    }

    pub fn membership(&self) -> Arc<Membership> {
        Arc::clone(&self.state.lock().membership)
    }

    pub fn primary(&self) -> Option<Arc<Primary>> {
        self.state.lock().primary.clone()
    }

    pub fn serving_primary(&self) -> Result<Arc<Primary>, IoError> {
        self.primary().filter(|primary| primary.is_serving()).ok_or_else(|| self.not_now())
    }

    /// The error for a request that this replica cannot answer as the primary just now.
    pub fn not_now(&self) -> IoError {
        let (node, state) = (&self.node.router.cluster.node, self.state.lock());
        IoError::NotNow(match state.membership.primary == self.replica() {
            false => format!("the replica on {node} is not the primary"),
            true if state.obstacle.is_empty() => format!("its primary on {node} is not ready"),
            true => format!("its primary on {node} waits, because {}", state.obstacle),
        })
    }

    /// Notes what this replica waits for, or with no text that it waits no longer.
    pub fn note_obstacle(&self, obstacle: impl Into<String>) {
        let obstacle = obstacle.into();
        let before = std::mem::replace(&mut self.state.lock().obstacle, obstacle.clone());
        if before != obstacle && !obstacle.is_empty() {
            tracing::warn!(volume = self.name(), "a replica waits, because {obstacle}");
        }
    }

    pub fn wake(&self) {
        self.changes.notify_waiters();
    }

    /// Returns what `look` finds. It looks again at each change and each tick.
    pub async fn until<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        loop {
            let changed = self.changes.notified();
            if let Some(found) = look() {
                return found;
            }
            changed.await;
        }
    }

    pub fn tick(&self) {
        self.follow_cluster_map();
        self.state.lock().quiet_ticks += u32::from(Arc::strong_count(&self.begins) == 1);
        let _ = self.holder_leaves_in_ticks.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1));
        self.primary().inspect(|primary| primary.tick());
        self.wake();
    }

    pub fn follow_cluster_map(&self) {
        let listed = self.node.router.cluster.replication_of(self.replica());
        if let Some(listed) = listed.filter(|it| it.membership.version > self.membership().version)
        {
            self.learn(listed.membership.clone());
        }
    }

    /// Only a controller makes this replica the primary, because only its word has the attachment.
    pub fn hear_from_peer(&self, membership: Membership) {
        if membership.primary != self.replica() || membership.term == self.membership().term {
            self.learn(membership);
        }
    }

    fn learn(&self, membership: Membership) {
        let primary = {
            let mut state = self.state.lock();
            if membership.version <= state.membership.version {
                return;
            }
            if Safeguard::ReplicaFence.is_enabled() || membership.primary == self.replica() {
                state.session.take_if(|session| session.term < membership.term);
            }
            if membership.term > state.membership.term {
                // The new primary gets as long to begin as any other has to ask for a lease.
                state.quiet_ticks = 0;
            }
            state.membership = Arc::new(membership.clone());
            state.primary.clone()
        };
        self.node.hear(self.id, &membership);
        primary.inspect(|primary| primary.follow_membership());
        self.wake();
        self.node.wants_leases.notify_one();
        self.node.router.cluster.leader.request_report();
    }

    /// Tries once to change the membership from `expected`. Returns the store's, which this replica
    /// has then taken in. After an error the change may still be made.
    pub async fn swap(&self, expected: &Membership, change: Transition) -> Option<Membership> {
        match self.node.swaps.swap(self.id, self.replica(), expected, change).await {
            Ok((membership, attachment)) => {
                if Safeguard::SwapAttachment.is_enabled() {
                    let volumes = &self.node.router.volumes;
                    volumes.hear_of_attachment(self.replica(), &attachment);
                    volumes.follow_attachments(&[self.replica()]).await;
                }
                self.note_obstacle("");
                self.learn(membership.clone());
                if membership.version > expected.version {
                    return Some(membership);
                }
            }
            Err(obstacle) => self.note_obstacle(obstacle),
        }
        sleep(RETRY_PAUSE).await;
        None
    }

    /// Flushes the replica, and says how far it can be relied on, and why no further.
    pub async fn check_fitness(&self) -> (Fitness, String) {
        let cause = match timeout(STALL, self.volume.flush_everything()).await {
            Err(_) => format!("its drives have not flushed in {STALL:?}"),
            Ok(Err(error)) => error.to_string(),
            Ok(Ok(())) if self.volume.has_lost_pages() => "it has pages on a retired drive".into(),
            Ok(Ok(())) if self.volume.with_replica_record(|it| !it.unknown.is_empty()) => {
                "its page map was rebuilt from labels".into()
            }
            Ok(Ok(())) if self.has_lost_writes() => {
                return (Fitness::LostWrites, "it may have lost unflushed writes".into());
            }
            Ok(Ok(())) => return (Fitness::Fit, String::new()),
        };
        (Fitness::Broken, cause)
    }

    /// Whether a flush has found a loss that is still held against the replica.
    pub fn has_lost_writes(&self) -> bool {
        let losses = self.volume.own_losses();
        losses.found > losses.reported && Safeguard::LossCheck.is_enabled()
    }

    /// Whether this node, or one that holds pages of the replica, is stopping.
    pub fn is_leaving(&self) -> bool {
        self.node.is_leaving.load(Relaxed) || self.holder_leaves_in_ticks.load(Relaxed) > 0
    }

    pub fn note_leaving_holder(&self) {
        self.holder_leaves_in_ticks.store(TICKS_FOR_A_HOLDER_TO_STOP, Relaxed);
        self.begin_leaving();
    }

    pub fn begin_leaving(&self) {
        self.primary().inspect(|primary| primary.consider_yielding());
    }

    /// Whether clients of other nodes would pause if this node stopped now, and need not.
    pub fn holds_others_up(&self) -> bool {
        let is_counted_on = {
            let State { membership, quiet_ticks, .. } = &*self.state.lock();
            // It has no session for a moment whenever the primary begins anew.
            let has_live_primary = *quiet_ticks <= 2;
            membership.is_in_sync(self.replica())
                && membership.in_sync().count() > 1
                && (has_live_primary || membership.primary == self.replica())
        };
        is_counted_on && self.is_active()
    }

    fn is_active(&self) -> bool {
        self.node.router.cluster.phase_of(self.replica()) == Some(Phase::Active)
            && !self.volume.is_closed()
    }

    /// The replica to which the leader wants the role passed, unless that has just failed.
    pub fn preferred_primary(&self) -> Option<ReplicaId> {
        let cluster = &self.node.router.cluster;
        let is_paused = self.state.lock().keeps_role_until.is_some_and(|end| Instant::now() < end);
        let preferred = cluster.replication_of(self.replica())?.preferred_primary;
        preferred.filter(|_| !is_paused && cluster.leader.is_connected())
    }

    pub fn note_unreadable(&self, bytes: std::ops::Range<u64>) {
        self.state.lock().unreadable.insert(bytes);
    }

    pub fn report(&self) -> wire::ReplicationReport {
        let (primary, membership) = (self.primary(), self.membership());
        let is_stale = !membership.is_in_sync(self.replica());
        let is_mixed = self.volume.with_replica_record(|record| {
            record.is_mixed || (is_stale && record.fence == Fence::default())
        });
        let obstacle = match &*self.state.lock() {
            State { session: Some(_), fitness: (Fitness::Broken, cause), .. } => cause.clone(),
            State { obstacle, .. } => obstacle.clone(),
        };
        wire::ReplicationReport {
            membership_version: membership.version,
            serving: primary.as_ref().is_some_and(|primary| primary.holds_lease()),
            claimed_nodes: self.volume.claimed_nodes().into_iter().map(Into::into).collect(),
            mixed: is_mixed,
            resyncs: primary.map(|primary| primary.resyncs()).unwrap_or_default(),
            obstacle,
        }
    }

    /// Runs as the primary until that has to end, and passes the role on if that is why.
    async fn lead(self: &Arc<Self>) {
        self.wait_out_leases().await;
        let span = self.state.lock().failover.take().unwrap_or_else(Span::none);
        let primary = Primary::new(Arc::clone(self));
        self.state.lock().primary = Some(Arc::clone(&primary));
        let end = primary.run(span).await;
        self.state.lock().primary = None;
        match end {
            End::Yield { to, stays_in_sync, cause } => {
                let (node, volume) = (&self.node.router.cluster.node, self.name());
                tracing::warn!(volume, "giving up the role of primary, because {cause}");
                let span = tracing::info_span!(parent: None, "resign", %node, volume, cause);
                let outcome =
                    trace::follow(span, Purpose::Other, to.take_over(stays_in_sync)).await;
                outcome.into_iter().for_each(|membership| self.hear_from_peer(membership));
                if self.membership().primary == self.replica() {
                    self.note_obstacle(format!("{cause}, and no other replica has taken over"));
                    let pause_end = Instant::now() + PAUSE_AFTER_FAILED_YIELD;
                    self.state.lock().keeps_role_until = Some(pause_end);
                    sleep(RETRY_PAUSE).await;
                }
            }
            End::Restart => {}
        }
    }

    /// The old primary may answer reads for as long as a lease from this replica lasts.
    async fn wait_out_leases(&self) {
        let led_or_followed = self.volume.with_replica_record(|record| record.fence);
        if led_or_followed == Fence::default() || led_or_followed.term == self.membership().term {
            return;
        }
        while let Some(left) =
            { self.state.lock().granted_until }.checked_sub(self.node.clock.now())
            && !left.is_zero()
            && Safeguard::LeaseWait.is_enabled()
        {
            sleep(left).await;
        }
    }

    /// Whether it is an in-sync secondary whose primary has been silent for `ticks`.
    fn is_deserted_for(&self, ticks: u32) -> bool {
        let State { membership, quiet_ticks, .. } = &*self.state.lock();
        *quiet_ticks >= ticks
            && membership.is_in_sync(self.replica())
            && membership.primary != self.replica()
            && !self.is_leaving()
    }

    /// Asks to become the primary. A replica that has lost writes leaves the others time to be first.
    async fn stand(&self) {
        let (fitness, cause) = self.check_fitness().await;
        let ticks = match fitness {
            Fitness::Fit => TICKS_UNTIL_TAKEOVER,
            Fitness::LostWrites => 2 * TICKS_UNTIL_TAKEOVER,
            Fitness::Broken => {
                self.note_obstacle(format!("its primary is silent, and {cause}"));
                return sleep(LEASE).await;
            }
        };
        if !self.is_deserted_for(ticks) {
            return sleep(RETRY_PAUSE).await;
        }
        let span = self.failover_span(None, "the primary is silent");
        self.take_over(span, false).await;
    }

    /// All tries of one failover share a span.
    fn failover_span(&self, parent: Option<tracing::Id>, cause: &str) -> Span {
        let (node, volume) = (&self.node.router.cluster.node, self.name());
        let new = || tracing::info_span!(parent: parent, "failover", %node, volume, cause);
        self.state.lock().failover.get_or_insert_with(new).clone()
    }

    async fn take_over(&self, span: Span, keeps_primary: bool) {
        let (expected, by) = (self.membership(), self.replica());
        // It may have been dropped or removed while it checked its fitness.
        if !expected.is_in_sync(by) || expected.primary == by {
            return;
        }
        let swap = self.swap(&expected, Transition::TakeOver { by, keeps_primary });
        match trace::follow(span, Purpose::Other, swap).await {
            Some(now) if now.primary == by => {
                self.node.failovers.fetch_add(1, Relaxed);
                tracing::warn!(volume = self.name(), term = %now.term, "took over as the primary");
            }
            _ => {}
        }
    }
}

/// A member's task. When it is dropped, nothing keeps the member alive any more.
struct Running(Arc<Member>);

impl Running {
    async fn take_roles(self) {
        let member = &self.0;
        loop {
            let is_primary = member.until(|| {
                let is_primary = member.membership().primary == member.replica();
                let is_due = is_primary || member.is_deserted_for(TICKS_UNTIL_TAKEOVER);
                (member.volume.is_closed() || is_due && member.is_active()).then_some(is_primary)
            });
            match is_primary.await {
                _ if member.volume.is_closed() => return,
                // A run would end without waiting for anything, so the task would never yield.
                _ if member.node.tasks.stopping.is_cancelled() => return,
                true => member.lead().await,
                false => member.stand().await,
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let (member, primary) = (&self.0, self.0.state.lock().primary.take());
        primary.inspect(|primary| primary.end(End::Restart));
        let mut members = member.node.members.write();
        if members.get(&member.replica()).is_some_and(|listed| Arc::ptr_eq(listed, member)) {
            members.remove(&member.replica());
        }
    }
}
