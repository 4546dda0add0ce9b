//! One run of a replica as its volume's primary.
//!
//! A run serves only after `start` has fenced the in-sync secondaries. It ends for good when the
//! replica is deposed, leaves the node, or cannot be relied on. Requests that are under way then get
//! no success, and the next run compares whatever they touched.
//!
//! A secondary is *required* while it is in sync or may be, because its joining has been asked for.
//! Requests wait for every secondary that is attached, and `tend` detaches one only once it is not
//! required.

mod io;
mod resync;
mod secondary;
mod settle;
mod start;
mod tend;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ballast_model::ids::{ReplicaId, Term};
use ballast_model::membership::Membership;
use ballast_proto::node as wire;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::Span;

pub(super) use secondary::Secondary;

use super::member::{LEAVING, Member};
use super::timing::{SLOW_TICKS, STALL_TICKS};
use crate::cluster_map::Phase;
use crate::safeguard::Safeguard;
use crate::trace::{self, Purpose};
use crate::types::{ByteRanges, Fence, Losses, RangeLocks};
use crate::volume::Order;

pub(crate) struct Primary {
    pub(super) member: Arc<Member>,
    term: Term,
    run: u64,
    sessions: AtomicU64,
    ended: CancellationToken,
    /// A change holds its bytes until every secondary has answered or been detached.
    locks: RangeLocks,
    /// These five follow `state`, so that a read takes no lock to look at them.
    is_serving: AtomicBool,
    /// On the lease clock, in nanoseconds: when the first lease of a required secondary runs out.
    lease_end: AtomicU64,
    /// No secondary is required.
    is_alone: AtomicBool,
    /// Fewer replicas are in sync than writes need.
    lacks_replicas: AtomicBool,
    /// A required secondary has bytes that are still to be compared.
    has_uncompared: AtomicBool,
    state: Mutex<State>,
}

struct State {
    has_started: bool,
    end: Option<End>,
    /// The secondaries that take clients' changes.
    attached: Arc<[Arc<Secondary>]>,
    /// The replica whose joining has been asked for, and the version that the swap expects.
    joining: Option<(ReplicaId, u64)>,
    order: Order,
    losses: Losses,
    /// The chunks in which any two replicas that have been in sync in this run may differ.
    changed: ByteRanges,
    /// The part of those that a flush of all replicas is about to rule out.
    settling: ByteRanges,
    /// How many more rounds of settling the marks need.
    rounds_due: u32,
    /// The pages whose allocation has not succeeded on every replica yet.
    unallocated: ByteRanges,
    /// The chunks that are being compared without a lock, and whether a client has changed them.
    watched: BTreeMap<(u64, ReplicaId), bool>,
    progress: BTreeMap<ReplicaId, wire::Resync>,
    /// The read that has waited longest for the primary's own replica, and for how many ticks.
    oldest_read: Option<(u64, u32)>,
    /// For how many more ticks it counts that one replica has been slow to answer a request.
    slow_ticks_left: u32,
}

/// What follows a run.
pub(super) enum End {
    /// The replica looks at its membership again, and starts anew if it still is the primary.
    Restart,
    /// It asks a secondary to take over.
    Yield { to: Arc<Secondary>, stays_in_sync: bool, cause: String },
}

impl Primary {
    pub(super) fn new(member: Arc<Member>) -> Arc<Self> {
        let (term, volume) = (member.membership().term, &member.volume);
        let last_run = volume.with_replica_record(|record| record.fence);
        let next_run = if last_run.term == term { last_run.run.saturating_add(1) } else { 0 };
        // A page map that was rebuilt has no record of runs, but its generations have skipped ahead.
        let run = next_run.max(volume.first_generation().0);
        let run_id = [term.0.to_le_bytes(), run.to_le_bytes()].concat();
        let state = State {
            has_started: false,
            end: None,
            attached: Arc::default(),
            joining: volume.with_replica_record(|record| record.joining),
            // The page store's own runs are generations, which never have the highest bit.
            order: Order::new(crate::slot::checksum(&run_id) | 1 << 63),
            losses: Losses::default(),
            changed: ByteRanges::new(),
            settling: ByteRanges::new(),
            rounds_due: 0,
            unallocated: ByteRanges::new(),
            watched: BTreeMap::new(),
            progress: BTreeMap::new(),
            oldest_read: None,
            slow_ticks_left: 0,
        };
        let (sessions, locks, is_serving, lease_end) = Default::default();
        let (is_alone, lacks_replicas, has_uncompared) = Default::default();
        Arc::new(Self {
            ended: member.node.tasks.stopping.child_token(),
            member,
            term,
            run,
            sessions,
            locks,
            is_serving,
            lease_end,
            is_alone,
            lacks_replicas,
            has_uncompared,
            state: state.into(),
        })
    }

    /// The start is traced in `span`.
    pub(super) async fn run(self: &Arc<Self>, span: Span) -> End {
        self.follow_membership();
        let run = async {
            if let Err(end) = trace::follow(span, Purpose::Other, self.start()).await {
                return self.end(end);
            }
            self.state.lock().has_started = true;
            self.follow_membership();
            self.member.note_obstacle("");
            self.member.node.router.cluster.leader.request_report();
            self.member.node.wants_leases.notify_one();
            tokio::join!(self.tend_all(), self.keep_settling(), self.keep_membership_stored());
        };
        self.ended.run_until_cancelled(run).await;
        self.end(End::Restart);
        let mut state = self.state.lock();
        state.attached = Arc::default();
        state.end.replace(End::Restart).unwrap_or(End::Restart)
    }

    /// Ends the run. The first cause counts.
    pub(super) fn end(&self, end: End) {
        let mut state = self.state.lock();
        state.end.get_or_insert(end);
        self.is_serving.store(false, Relaxed);
        self.lease_end.store(0, Relaxed);
        drop(state);
        self.ended.cancel();
    }

    pub(super) fn is_serving(&self) -> bool {
        self.is_serving.load(Relaxed)
    }

    pub(super) fn secondaries(&self) -> Arc<[Arc<Secondary>]> {
        Arc::clone(&self.state.lock().attached)
    }

    fn next_fence(&self) -> Fence {
        Fence { term: self.term, run: self.run, session: self.sessions.fetch_add(1, Relaxed) }
    }

    fn required(&self, state: &State) -> BTreeSet<ReplicaId> {
        let membership = self.member.membership();
        let joining = state.joining.filter(|&(_, version)| membership.version <= version);
        let joining = joining.filter(|_| Safeguard::Joiner.is_enabled()).map(|(id, _)| id);
        membership.in_sync().chain(joining).filter(|&id| id != self.member.replica()).collect()
    }

    fn is_required(&self, replica: ReplicaId) -> bool {
        self.required(&self.state.lock()).contains(&replica)
    }

    /// Works out what requests look at. Call it after any change of what that depends on.
    pub(super) fn follow_membership(&self) {
        let (member, membership) = (&self.member, self.member.membership());
        if membership.term != self.term || membership.primary != member.replica() {
            return self.end(End::Restart);
        }
        let listed = member.node.router.cluster.replication_of(member.replica());
        let state = self.state.lock();
        // A later membership may have come meanwhile, and may only make fewer replicas count.
        let (required, membership) = (self.required(&state), member.membership());
        let is_serving = state.has_started && state.end.is_none() && membership.term == self.term;
        let attached = |id| state.attached.iter().find(|secondary| secondary.id() == id);
        let ends = required.iter().map(|&id| attached(id).map_or(0, |it| it.lease_end()));
        let lease_end =
            ends.min().filter(|_| Safeguard::ReadLease.is_enabled()).unwrap_or(u64::MAX);
        let has_uncompared =
            required.iter().filter_map(|&id| attached(id)).any(|it| !it.pending.lock().is_empty());
        let lacks_replicas =
            listed.is_some_and(|it| membership.in_sync().count() < it.min_replicas);
        self.has_uncompared.store(has_uncompared, Relaxed);
        self.lacks_replicas.store(lacks_replicas, Relaxed);
        self.is_alone.store(required.is_empty(), Relaxed);
        self.is_serving.store(is_serving, Relaxed);
        let lease_end = if is_serving { lease_end } else { 0 };
        let before = self.lease_end.swap(lease_end, Relaxed);
        drop(state);
        if lease_end > before && before <= self.now() {
            member.wake();
            member.node.router.cluster.leader.request_report();
        }
    }

    fn now(&self) -> u64 {
        self.member.node.clock.now().as_nanos() as u64
    }

    pub(super) fn holds_lease(&self) -> bool {
        match self.lease_end.load(Relaxed) {
            u64::MAX => true,
            end => self.now() < end,
        }
    }

    pub(super) fn note_lease(&self, secondary: &Secondary, end: Duration, wants_out: String) {
        let is_news = !wants_out.is_empty();
        secondary.note_lease(end, wants_out);
        self.follow_membership();
        if is_news {
            self.member.wake();
        }
    }

    pub(super) fn tick(&self) {
        let (member, volume) = (&self.member, &self.member.volume);
        if volume.is_closed()
            || member.node.router.cluster.phase_of(volume.id()) != Some(Phase::Active)
        {
            return self.end(End::Restart);
        }
        self.secondaries().iter().for_each(|secondary| secondary.tick());
        self.follow_membership();
        if !self.is_serving() {
            return;
        }
        if self.waits_for_nothing() {
            member.note_obstacle("");
        }
        let oldest = self.locks.oldest_shared();
        let ticks = {
            let State { oldest_read: watched, slow_ticks_left, .. } = &mut *self.state.lock();
            *slow_ticks_left = slow_ticks_left.saturating_sub(1);
            let same = watched.filter(|&(ticket, _)| Some(ticket) == oldest);
            *watched = oldest.map(|ticket| (ticket, same.map_or(0, |(_, ticks)| ticks + 1)));
            watched.map_or(0, |(_, ticks)| ticks)
        };
        if ticks >= STALL_TICKS {
            self.resign("a read of its own replica has stalled");
        } else if volume.has_lost_pages() {
            self.resign("its own replica has pages on a retired drive");
        }
        self.end_if_writes_are_lost();
        self.consider_yielding();
    }

    /// A wait can also end without an answer: a swap turns out to have been made, or trouble passes.
    fn waits_for_nothing(&self) -> bool {
        let (required, membership) = (self.required(&self.state.lock()), self.member.membership());
        self.holds_lease()
            && required.into_iter().all(|id| membership.is_in_sync(id))
            && self.secondaries().iter().all(|secondary| secondary.trouble().is_none())
    }

    /// A primary that is alone serves what it has until a flush has found the loss, as an owner does.
    fn end_if_writes_are_lost(&self) {
        if self.member.volume.suspects_loss()
            && (!self.is_alone.load(Relaxed) || self.member.has_lost_writes())
        {
            self.end(End::Restart);
        }
    }

    /// Passes the role on if the agent is stopping, or the leader prefers another replica.
    pub(super) fn consider_yielding(&self) {
        if self.member.is_leaving() {
            self.resign(LEAVING);
        } else if let Some(preferred) = self.member.preferred_primary()
            && let Some(to) = self.successors().into_iter().find(|it| it.id() == preferred)
            && !self.has_uncompared.load(Relaxed)
            && !self.may_be_stalling()
        {
            let cause = "the leader prefers another replica".to_owned();
            self.end(End::Yield { to, stays_in_sync: true, cause });
        }
    }

    /// The next run would wait for a stalled replica all over again, and clients with it.
    fn may_be_stalling(&self) -> bool {
        let State { oldest_read, slow_ticks_left, .. } = *self.state.lock();
        slow_ticks_left > 0 || oldest_read.is_some_and(|(_, ticks)| ticks >= SLOW_TICKS)
    }

    /// The in-sync secondaries that answer, and show no fault.
    fn successors(&self) -> Vec<Arc<Secondary>> {
        let (membership, now) = (self.member.membership(), self.now());
        let is_fit = |it: &&Arc<Secondary>| {
            membership.is_in_sync(it.id()) && it.lease_end() > now && it.trouble().is_none()
        };
        self.secondaries().iter().filter(|_| self.is_serving()).filter(is_fit).cloned().collect()
    }

    /// Ends the run and lets a secondary go on without this replica, if one can.
    fn resign(&self, cause: impl ToString) -> bool {
        let Some(to) = self.successors().into_iter().next() else { return false };
        self.end(End::Yield { to, stays_in_sync: false, cause: cause.to_string() });
        true
    }

    fn attach(&self, secondary: &Arc<Secondary>) {
        let mut state = self.state.lock();
        state.attached = state.attached.iter().chain([secondary]).cloned().collect();
    }

    /// Stops waiting for a secondary that is not required.
    fn detach(&self, secondary: &Secondary) {
        let mut state = self.state.lock();
        let others = state.attached.iter().filter(|other| other.id() != secondary.id());
        state.attached = others.cloned().collect();
        drop(state);
        secondary.detached.cancel();
        self.follow_membership();
    }

    /// Notes bytes in which the attached secondaries may differ from the primary's own replica.
    fn doubt(&self, bytes: Range<u64>) {
        self.secondaries().iter().for_each(|secondary| secondary.doubt([bytes.clone()]));
        self.follow_membership();
        self.member.wake();
    }

    pub(super) fn resyncs(&self) -> Vec<wire::Resync> {
        let (state, membership) = (self.state.lock(), self.member.membership());
        let report = |(id, progress): (&ReplicaId, &wire::Resync)| {
            let attached = state.attached.iter().find(|secondary| secondary.id() == *id);
            let remaining_bytes = attached.map_or(0, |secondary| secondary.remaining_bytes());
            let is_behind = membership.replicas.contains_key(id) && !membership.is_in_sync(*id);
            (is_behind || remaining_bytes > 0).then(|| wire::Resync {
                replica_id: id.to_string(),
                running: attached.is_some(),
                remaining_bytes,
                ..progress.clone()
            })
        };
        state.progress.iter().filter_map(report).collect()
    }

    /// A controller that has lost its store gets the latest membership back from this record.
    async fn keep_membership_stored(&self) {
        let (member, volume) = (&self.member, &self.member.volume);
        loop {
            let stored = volume.with_replica_record(|it| it.group.as_ref().map(|it| it.1.version));
            let is_new = |it: &Arc<Membership>| stored < Some(it.version);
            let latest = member.until(|| Some(member.membership()).filter(is_new)).await;
            if latest.term != self.term {
                return;
            }
            volume
                .edit_replica_record(0, |it| it.group = Some((member.id, (*latest).clone())))
                .await;
        }
    }
}
