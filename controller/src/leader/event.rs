//! Everything that can happen to the leader, and the handle through which it happens.

use std::collections::BTreeSet;
use std::sync::Arc;

use ballast_model::ids::{AgentId, DriveId, Epoch, JobId, PlanId, RequestId, Term, VolumeId};
use ballast_model::name::{DriveName, Name};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Locality, Snapshot};
use ballast_proto::node::{Answer, VolumeToRecover, question};
use ballast_tls::Identity;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tracing::Span;

use super::added_drives::Expectation;
use super::agents::StreamId;
use super::maintenance::Order;
use super::recovery::{Acceptance, Accepted, RebuildProgress, RebuildRequest, Retiree, Retirement};
use super::replicas::{Counts, Forcing};
use super::{Changes, State};
use crate::state::intent::RecordError;
use crate::store::StoreError;
use crate::wire::{Hello, Outbound, Report, StateDump};

/// Why the leader did not do what was asked. Unless the store says otherwise, nothing changed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    /// The request is wrong whatever the cluster's state.
    #[error("{0}")]
    Invalid(String),
    /// The same, for one field of the request.
    #[error("{why}")]
    BadField { field: &'static str, why: String },
    #[error("{why}")]
    NotFound { kind: &'static str, name: String, why: String },
    #[error("{why}")]
    Exists { volume: Name, why: String },
    /// The cluster's state rules it out.
    #[error("{0}")]
    Conflict(String),
    /// The same, for a cause that programs tell apart.
    #[error("{1}")]
    Blocked(Obstacle, String),
    /// The call would pass the policy's overcommit limit.
    #[error("{0}")]
    Overcommitted(String),
    /// The agent was retired or replaced, or is a copy, and must stop for good.
    #[error("{0}")]
    Dismissed(String),
    /// Another run of the agent is attached, and this one must not serve yet.
    #[error("{0}")]
    Duplicate(String),
    /// It may well work later.
    #[error("{0}")]
    Unavailable(String),
    /// An agent has begun long work, and a repeat of the call will get the result.
    #[error("{0}")]
    InProgress(String),
    /// Reports are missing that should come within moments.
    #[error("{0}")]
    TooEarly(String),
    #[error("{0}")]
    Internal(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the leader stepped down during the call, which may have taken effect")]
    SteppedDown,
}

impl From<RecordError> for Refusal {
    fn from(error: RecordError) -> Self {
        Self::Internal(error.to_string())
    }
}

impl Refusal {
    pub fn missing(kind: &'static str, name: impl std::fmt::Display) -> Self {
        Self::NotFound { kind, name: name.to_string(), why: format!("there is no {kind} {name}") }
    }

    pub(super) fn deleted_meanwhile(id: VolumeId) -> Self {
        let why = "the volume was deleted meanwhile".to_owned();
        Self::NotFound { kind: "volume", name: id.to_string(), why }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    NoRoom,
    TooFewDrives,
    VolumeAttached,
    VolumeInUse,
    DriveNotEmpty,
    PlanOutdated,
    AgentRefused,
}

pub(crate) type Reply<T> = oneshot::Sender<Result<T, Refusal>>;

/// Whether a call would rather wait for missing reports than be decided without them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnMissingReports {
    Wait,
    Decide,
}

#[derive(Debug, Clone)]
pub(crate) struct NewVolume {
    pub name: Name,
    pub size_bytes: u64,
    pub drives: Vec<DriveName>,
    pub locality: Locality,
    pub allowed_tiers: Vec<Name>,
    pub allowed_identities: Vec<Identity>,
    /// Without `drives`, how many to stripe over, if more than one.
    pub stripes: Option<usize>,
    pub preferred_node: Option<Name>,
    pub pinned: bool,
    pub request: Option<RequestId>,
    pub counts: Counts,
}

/// Changes those of a volume's settings that are present.
#[derive(Debug, Clone)]
pub(crate) struct VolumeEdit {
    pub name: Name,
    pub counts: Counts,
    pub locality: Option<Locality>,
    /// An empty set allows any tier.
    pub allowed_tiers: Option<BTreeSet<Name>>,
}

/// An operator's move of one replica of a volume.
#[derive(Debug, Clone)]
pub(crate) struct Move {
    pub name: Name,
    /// The owner of the replica, if the operator has named it.
    pub replica_node: Option<Name>,
    pub to: Vec<DriveName>,
}

/// Changes some of a policy's settings.
pub(crate) struct PolicyEdit {
    pub sets_mode: bool,
    pub apply: Box<dyn FnOnce(&mut Policy) + Send>,
}

pub(super) type Read = Box<dyn FnOnce(&State) + Send>;
type ChangesReader = Box<dyn FnOnce(&State, Changes) + Send>;

pub(crate) enum Event {
    Waiting { node: Name, agent: AgentId },
    Attached { hello: Hello, reply: Reply<(StreamId, mpsc::Receiver<Outbound>)> },
    Reported { stream: StreamId, report: Report },
    Detached { stream: StreamId },
    TakeChanges(ChangesReader),
    Snapshot { reply: Reply<(Snapshot, Policy)> },
    UpdatePolicy { edit: PolicyEdit, reply: Reply<()> },
    CreateVolume { volume: NewVolume, on_missing: OnMissingReports, reply: Reply<VolumeId> },
    AwaitVolume { id: VolumeId, reply: Reply<()> },
    ResizeVolume { volume: Name, size_bytes: u64, reply: Reply<()> },
    DeleteVolume { volume: Name, reply: Reply<()> },
    AttachVolume { volume: Name, node: Name, reply: Reply<()> },
    DetachVolume { volume: Name, node: Option<Name>, share: bool, reply: Reply<()> },
    PinVolume { name: Name, pinned: bool, reply: Reply<()> },
    UpdateAccess { name: Name, allow: Vec<Identity>, disallow: Vec<Identity>, reply: Reply<()> },
    MoveVolume { request: Move, on_missing: OnMissingReports, reply: Reply<JobId> },
    UpdateVolume { edit: VolumeEdit, on_missing: OnMissingReports, reply: Reply<()> },
    RenameVolume { name: Name, new_name: Name, reply: Reply<VolumeId> },
    ProtectVolumes { reply: Reply<(Vec<Name>, u32)> },
    ForcePrimary { request: Forcing, on_missing: OnMissingReports, reply: Reply<(bool, String)> },
    ConfirmTerm { volume: VolumeId, term: Term, reply: Reply<bool> },
    DrainDrive { name: DriveName, draining: bool, reply: Reply<()> },
    Maintain { node: Name, order: Order, reply: Reply<()> },
    ApprovePlan { id: PlanId, on_missing: OnMissingReports, reply: Reply<()> },
    CancelPlan { id: PlanId, reply: Reply<()> },
    CancelJob { id: JobId, reply: Reply<()> },
    ExpectDrive { name: DriveName, reply: Reply<Expectation> },
    CheckRemoval { name: DriveName, reply: Reply<(DriveId, bool)> },
    RemoveDrive { id: DriveId, reply: Reply<()> },
    ClearDrive { name: DriveName, reply: Reply<()> },
    AcceptDrive { name: DriveName, confirm: bool, reply: Reply<Acceptance> },
    Retire { what: Retiree, confirm: bool, on_missing: OnMissingReports, reply: Reply<Retirement> },
    ExpectAgent { node: Name, reply: Reply<bool> },
    PrepareRecovery { volume: Name, accepted: Accepted, reply: Reply<(Name, VolumeToRecover)> },
    Rebuild { request: RebuildRequest, reply: Reply<RebuildProgress> },
    Dumped(Box<StateDump>),
    Ask { node: Name, question: question::Kind, reply: Reply<Answer> },
    Answered { stream: StreamId, answer: Box<Answer> },
}

/// What must hold at the moment when the leader applies a caller's event or shows it the state.
pub(super) type Precondition = Arc<dyn Fn(&State) -> Result<(), Refusal> + Send + Sync>;

/// An event on its way.
pub(super) struct Queued {
    pub event: Event,
    /// The caller's, within which the leader applies the event.
    pub span: Span,
    /// Held until then.
    pub turn: Option<OwnedSemaphorePermit>,
    /// If it fails, the event is dropped and the caller gets the refusal.
    pub precondition: Option<(Precondition, oneshot::Sender<Refusal>)>,
}

/// Room for one event in the leader's queue.
pub(crate) struct EventPermit<'a>(mpsc::Permit<'a, Queued>);

impl EventPermit<'_> {
    pub fn tell(self, event: Event) {
        self.0.send(Queued { event, span: Span::current(), turn: None, precondition: None });
    }
}

/// Reaches one leadership's leader. Every call fails once that leadership is over.
#[derive(Clone)]
pub(crate) struct Handle {
    events: mpsc::Sender<Queued>,
    reads: mpsc::Sender<Read>,
    turns: Arc<Semaphore>,
    epoch: Epoch,
    /// A hold on a volume has no owner, so a search for clients, which releases it, runs alone.
    pub holds: Arc<tokio::sync::RwLock<()>>,
    pub(super) precondition: Option<Precondition>,
}

impl Handle {
    pub(super) fn new(
        events: mpsc::Sender<Queued>,
        reads: mpsc::Sender<Read>,
        epoch: Epoch,
    ) -> Self {
        let (turns, holds) = (Semaphore::new(1).into(), Arc::default());
        Self { events, reads, turns, epoch, holds, precondition: None }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Permits are given in the order in which they are asked for.
    pub async fn reserve(&self) -> Result<EventPermit<'_>, Refusal> {
        self.events.reserve().await.map(EventPermit).map_err(|_| Refusal::SteppedDown)
    }

    pub async fn tell(&self, event: Event) -> Result<(), Refusal> {
        self.reserve().await?.tell(event);
        Ok(())
    }

    pub async fn ask<T>(&self, event: impl FnOnce(Reply<T>) -> Event) -> Result<T, Refusal> {
        self.ask_holding(None, event).await
    }

    /// For an event that may take a snapshot. Only one such is queued at a time, so that however
    /// many callers there are, every agent is heard between two of them.
    pub async fn ask_in_turn<T>(
        &self,
        event: impl FnOnce(Reply<T>) -> Event,
    ) -> Result<T, Refusal> {
        self.ask_holding(Arc::clone(&self.turns).acquire_owned().await.ok(), event).await
    }

    async fn ask_holding<T>(
        &self,
        turn: Option<OwnedSemaphorePermit>,
        event: impl FnOnce(Reply<T>) -> Event,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        let (refuse, refusal) = oneshot::channel();
        let precondition = self.precondition.clone().map(|check| (check, refuse));
        let queued = Queued { event: event(reply), span: Span::current(), turn, precondition };
        self.events.send(queued).await.map_err(|_| Refusal::SteppedDown)?;
        match answer.await {
            Ok(outcome) => outcome,
            Err(_) => Err(refusal.await.unwrap_or(Refusal::SteppedDown)),
        }
    }

    /// Looks at the state, and at what may have changed in it since the last such look.
    pub async fn take_changes(
        &self,
        look: impl FnOnce(&State, Changes) + Send + 'static,
    ) -> Result<(), Refusal> {
        self.ask(|reply| {
            Event::TakeChanges(Box::new(|state, changes| {
                look(state, changes);
                answer(reply, Ok(()));
            }))
        })
        .await
    }

    /// Looks at the state without waiting for the events that are queued.
    pub async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&State) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, seen) = oneshot::channel();
        let precondition = self.precondition.clone();
        let look: Read = Box::new(|state| {
            let holds = precondition.map_or(Ok(()), |check| check(state));
            answer(reply, holds.and_then(|()| look(state)));
        });
        self.reads.send(look).await.map_err(|_| Refusal::SteppedDown)?;
        seen.await.map_err(|_| Refusal::SteppedDown)?
    }
}

/// Answers a caller, who may have stopped waiting.
pub(super) fn answer<T>(reply: Reply<T>, outcome: Result<T, Refusal>) {
    let _ = reply.send(outcome);
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn a_call_in_turn_is_queued_only_once_the_one_before_has_been_applied() {
        let ((events, mut queue), (reads, _unread)) = (mpsc::channel(8), mpsc::channel(1));
        let leader = Handle::new(events, reads, Epoch(1));
        let call = || leader.ask_in_turn(|reply| Event::Snapshot { reply });
        let (mut first, mut second) = (pin!(call()), pin!(call()));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        assert_eq!(queue.len(), 1);

        // The first is not answered yet, as a creation is not until every agent has confirmed it.
        let Queued { event: _unanswered, turn, .. } = queue.recv().await.unwrap();
        drop(turn);
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        assert_eq!(queue.len(), 1);
    }
}
