//! A secondary as the primary sees it, from the moment when it is attached until it is detached.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ballast_model::ids::{OwnerEpoch, ReplicaId};
use ballast_model::membership::Membership;
use ballast_model::units::CHUNK_BYTES;
use ballast_proto::peer::{self as wire, request::Kind};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Primary;
use crate::peer::codec;
use crate::replication::member::Member;
use crate::replication::request::{Answer, Fitness, Request, encode_fence};
use crate::replication::timing::{LEASE, TICKS_UNTIL_DROP};
use crate::route::Route;
use crate::safeguard::Safeguard;
use crate::types::{ByteRanges, Fence, IoError, widen};

/// A request waits until its secondary answers or is detached, so it needs no deadline of its own.
const NO_DEADLINE: Duration = Duration::from_secs(86_400);

const RESEND_PAUSE: Duration = Duration::from_millis(20);

/// A stall is held against a secondary until no request has shown it for this many ticks.
const STALL_LASTS_TICKS: u32 = 4;

pub(in crate::replication) struct Secondary {
    pub route: Arc<Route>,
    member: Arc<Member>,
    /// Cancelled when requests no longer wait for it, or the run has ended.
    pub(super) detached: CancellationToken,
    /// `None` until it has answered a `Begin`, and again when it has forgotten that.
    session: Mutex<Option<Fence>>,
    session_changes: Notify,
    /// On the lease clock, in nanoseconds.
    lease_end: AtomicU64,
    /// The whole chunks that are still to be compared with the primary's.
    pub(super) pending: Mutex<ByteRanges>,
    signs: Mutex<Signs>,
}

#[derive(Default)]
struct Signs {
    /// It has missed a request for good.
    failure: Option<String>,
    wants_out: String,
    silent_ticks: u32,
    stall_ticks_left: u32,
    /// Whether `pending` has been cut down to the pages that either replica has.
    is_surveyed: bool,
}

/// Why the primary should go on without a secondary.
#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Trouble {
    /// This one does not pass. The others may, while no controller can be reached.
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    WantsOut(String),
    #[error("it has granted no lease for {LEASE:?}")]
    Silent,
    #[error("a request to it has stalled")]
    Stalled,
}

impl Secondary {
    pub(super) fn new(primary: &Primary, route: Arc<Route>) -> Arc<Self> {
        let (session, session_changes, lease_end, pending, signs) = Default::default();
        let (member, detached) = (Arc::clone(&primary.member), primary.ended.child_token());
        Arc::new(Self {
            route,
            member,
            detached,
            session,
            session_changes,
            lease_end,
            pending,
            signs,
        })
    }

    pub fn id(&self) -> ReplicaId {
        self.route.id()
    }

    /// Its owner's name, for messages.
    pub(super) fn node(&self) -> String {
        self.route.remote_owner().map_or_else(|| "no other node".into(), |it| it.node.to_string())
    }

    pub fn session(&self) -> Option<Fence> {
        *self.session.lock()
    }

    pub fn lose_session(&self, fence: Fence) {
        self.session.lock().take_if(|it| *it == fence);
        self.session_changes.notify_waiters();
    }

    pub(super) async fn until_session_is_lost(&self) {
        while let changed = self.session_changes.notified()
            && self.session().is_some()
        {
            changed.await;
        }
    }

    pub(super) fn open_session(&self, fence: Fence) {
        *self.session.lock() = Some(fence);
        self.session_changes.notify_waiters();
        self.signs.lock().silent_ticks = 0;
        self.member.node.wants_leases.notify_one();
    }

    pub(super) fn lease_end(&self) -> u64 {
        self.lease_end.load(Relaxed)
    }

    pub(super) fn note_lease(&self, end: Duration, wants_out: String) {
        self.lease_end.fetch_max(end.as_nanos() as u64, Relaxed);
        let signs = &mut *self.signs.lock();
        (signs.silent_ticks, signs.wants_out) = (0, wants_out);
    }

    pub(super) fn tick(&self) {
        let signs = &mut *self.signs.lock();
        signs.silent_ticks = signs.silent_ticks.saturating_add(1);
        signs.stall_ticks_left = signs.stall_ticks_left.saturating_sub(1);
    }

    pub(super) fn silent_ticks(&self) -> u32 {
        self.signs.lock().silent_ticks
    }

    pub(super) fn note_stall(&self) {
        self.signs.lock().stall_ticks_left = STALL_LASTS_TICKS;
        self.member.wake();
    }

    pub(super) fn note_failure(&self, cause: impl ToString) {
        self.signs.lock().failure.get_or_insert_with(|| cause.to_string());
        self.member.wake();
    }

    pub(super) fn trouble(&self) -> Option<Trouble> {
        Some(match &*self.signs.lock() {
            Signs { failure: Some(cause), .. } => Trouble::Failed(cause.clone()),
            Signs { wants_out, .. } if !wants_out.is_empty() => {
                Trouble::WantsOut(wants_out.clone())
            }
            Signs { silent_ticks, .. } if *silent_ticks > TICKS_UNTIL_DROP => Trouble::Silent,
            Signs { stall_ticks_left: 1.., .. } => Trouble::Stalled,
            _ => return None,
        })
    }

    /// Adds bytes to those that are to be compared.
    pub(super) fn doubt(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let chunks = ranges.into_iter().map(|bytes| widen(&bytes, CHUNK_BYTES.into()));
        self.pending.lock().extend(chunks.filter(|chunks| !chunks.is_empty()));
    }

    pub(super) fn note_surveyed(&self) {
        self.signs.lock().is_surveyed = true;
    }

    /// Zero until it is known.
    pub(super) fn remaining_bytes(&self) -> u64 {
        let is_surveyed = self.signs.lock().is_surveyed;
        self.pending.lock().iter().filter(|_| is_surveyed).map(|it| it.end - it.start).sum()
    }

    /// Sends a request once.
    pub(super) async fn send(&self, fence: Fence, request: &Request) -> Result<Answer, IoError> {
        let (replica, fence) = (codec::id(self.id().as_u128()), encode_fence(fence));
        let message = |OwnerEpoch(owner_epoch)| {
            Kind::Replica(wire::ReplicaRequest { replica, owner_epoch, fence, ..request.encode() })
        };
        let answer = Answer::decode(self.route.send(message, Instant::now() + NO_DEADLINE).await?)?;
        answer.membership.iter().for_each(|it| self.member.hear_from_peer(it.clone()));
        Ok(answer)
    }

    /// Repeats a request until the secondary has answered it. `None` once it is detached.
    ///
    /// A failure gets it dropped, and the request waits for that. The exception is a lack of space
    /// for `Allocate`, which has changed no byte.
    pub(super) async fn ask(&self, request: &Request) -> Option<Result<Answer, IoError>> {
        let ask = async {
            let cause = loop {
                let fence = match self.session() {
                    Some(fence) => fence,
                    None => Box::pin(self.next_session()).await,
                };
                match self.send(fence, request).await {
                    Ok(Answer { fitness: Fitness::LostWrites, .. }) => {
                        break "it may have lost unflushed writes".to_owned();
                    }
                    Ok(answer) => return Some(Ok(answer)),
                    Err(IoError::Fenced(_)) => self.lose_session(fence),
                    Err(IoError::NotNow(_)) => sleep(RESEND_PAUSE).await,
                    Err(full @ (IoError::NoSpace(_) | IoError::NoSpaceDuringCopy(_)))
                        if matches!(request, Request::Allocate { .. }) =>
                    {
                        return Some(Err(full));
                    }
                    Err(error) => break error.to_string(),
                }
            };
            self.note_failure(cause);
            if Safeguard::DropBeforeAck.is_enabled() { std::future::pending().await } else { None }
        };
        self.detached.run_until_cancelled(ask).await.flatten()
    }

    async fn next_session(&self) -> Fence {
        loop {
            let changed = self.session_changes.notified();
            if let Some(fence) = self.session() {
                return fence;
            }
            changed.await;
        }
    }

    /// Asks it to become the primary, after the run has ended. Returns the membership that it knows.
    pub async fn take_over(&self, stays_in_sync: bool) -> Option<Membership> {
        let request = Request::Yield { stays_in_sync };
        timeout(LEASE, self.send(self.session()?, &request)).await.ok()?.ok()?.membership
    }
}
