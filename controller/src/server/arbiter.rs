//! Swaps memberships for agents. Every controller does that straight in the store, so a failover
//! waits for no election.
//!
//! The answer is what the store holds afterwards. It has the attachment and the access list as they
//! were no earlier than the membership, so a new primary enforces whatever was confirmed to an
//! operator under the old one.
//!
//! A store from a backup may list a stale replica as in sync. An agent that knows more than the
//! store gives that away, and the store is then marked, so that no controller swaps. But the stale
//! replica knows no more than the backup, and may be the first to call. So a controller that has
//! just started, or turned to another etcd, swaps nothing until the other agents have had time to
//! attach.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::history::incarnation;
use ballast_model::membership::{Membership, Transition};
use ballast_proto::node::{self, node_service_server};
use ballast_telemetry::context;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};
use tracing::Span;
use tracing::field::Empty;

use super::access::Call;
use crate::leader::Refusal;
use crate::metrics::{Metrics, SwapOutcome, swap_kind};
use crate::state::intent::{Excerpt, Phase, ReplicaRecord, keys, membership_swap, outrun_swap};
use crate::store::Store;
use crate::wire::{AskedSwap, SwapRequest};

/// Time for the lease of a leader in a backup to expire, and for the agents to attach to the next.
const PROBATION: Duration = Duration::from_secs(12);

const FROM_THE_PAST: &str = "the controller's store was restored from the past, so no replica \
                             changes its role; run `ballast recover controller`";

pub(crate) struct Arbiter {
    store: Arc<dyn Store>,
    metrics: Arc<Metrics>,
    started: Instant,
    /// When this controller, as the leader, last found that no agent knows more than the store.
    vouched_at: Mutex<Option<Instant>>,
}

/// What becomes of one swap.
enum Verdict {
    Make(Membership),
    /// The store has another membership, which is the answer.
    Outdated,
    Refuse(String),
    /// The agent knows a later membership than the store.
    Outrun,
}

impl Arbiter {
    pub fn new(store: Arc<dyn Store>, metrics: Arc<Metrics>) -> Self {
        Self { store, metrics, started: Instant::now(), vouched_at: Mutex::new(None) }
    }

    /// Ends the probation early.
    pub fn vouch(&self) {
        *self.vouched_at.lock() = Some(Instant::now());
    }

    fn is_on_probation(&self) -> bool {
        let since = self.store.replaced_at().map_or(self.started, |at| at.max(self.started));
        since.elapsed() < PROBATION && self.vouched_at.lock().is_none_or(|at| at < since)
    }

    async fn read(&self, request: &SwapRequest) -> Result<Excerpt, Refusal> {
        let memberships = request.swaps.iter().map(|swap| keys::membership(swap.volume));
        let replicas = request.swaps.iter().map(|swap| keys::replica(swap.by));
        let others = [keys::cluster(), keys::node(&request.node), keys::outrun()];
        let keys = Vec::from_iter(memberships.chain(replicas).chain(others));
        Ok(Excerpt(self.store.read(&keys).await?))
    }

    async fn answer(&self, request: &SwapRequest) -> Result<Vec<node::SwapResult>, Refusal> {
        let refuse =
            |refusal: &str| node::SwapResult { refusal: refusal.into(), ..Default::default() };
        let mut stored = self.read(request).await?;
        let verdicts = request.swaps.iter().map(|swap| judge(&stored, swap));
        let verdicts: Vec<_> = verdicts.collect::<Result<_, _>>()?;
        let is_outrun = check_caller(&stored, request)?
            || verdicts.iter().any(|verdict| matches!(verdict, Verdict::Outrun));
        if is_outrun && !stored.is_outrun() {
            tracing::error!(node = %request.node, "an agent knows more than the store");
            self.store.swap(vec![outrun_swap(true)]).await?;
        }
        if is_outrun || stored.is_outrun() {
            return Ok(vec![refuse(FROM_THE_PAST); verdicts.len()]);
        }

        let mut swaps = Vec::new();
        for (swap, verdict) in request.swaps.iter().zip(&verdicts) {
            if let Verdict::Make(next) = verdict {
                swaps.push(membership_swap(swap.volume, Some(&swap.expected), Some(next)));
            }
        }
        if !swaps.is_empty() {
            if self.is_on_probation() {
                return Err(Refusal::Unavailable(
                    "this controller has just started, and waits for the agents to show whether \
                     its store is from the past"
                        .into(),
                ));
            }
            self.store.swap(swaps).await?;
            stored = self.read(request).await?;
            // A rebuild of the store has begun, and may overwrite the swaps.
            if stored.is_outrun() {
                return Err(Refusal::Unavailable(FROM_THE_PAST.into()));
            }
        }
        let result = |(swap, verdict): (&AskedSwap, &Verdict)| {
            Ok(match (verdict, find(&stored, swap)?) {
                (Verdict::Refuse(why), _) => refuse(why),
                (_, Err(why)) => refuse(why),
                (_, Ok((membership, replica))) => node::SwapResult {
                    refusal: String::new(),
                    membership: Some((&membership).into()),
                    attachment: replica.attachment.as_ref().map(Into::into),
                    allowed_identities: (replica.allowed_identities.iter())
                        .map(ToString::to_string)
                        .collect(),
                    access_revision: replica.access_revision,
                },
            })
        };
        request.swaps.iter().zip(&verdicts).map(result).collect()
    }

    fn count(&self, swap: &AskedSwap, result: &node::SwapResult, span: &Span) {
        let next = swap.expected.after(swap.transition).ok();
        let outcome = match &result.membership {
            None => SwapOutcome::Refused,
            Some(now) if next.is_some_and(|next| *now == (&next).into()) => SwapOutcome::Made,
            Some(_) => SwapOutcome::Lost,
        };
        self.metrics.count_swap(swap.transition, outcome);
        span.record("swap.outcome", outcome.word());
        let AskedSwap { volume, transition, .. } = swap;
        let (outcome, refusal) = (outcome.word(), result.refusal.as_str());
        match refusal {
            "" => tracing::info!(parent: span, %volume, ?transition, outcome, "a swap was decided"),
            // An agent repeats a refused swap for as long as it needs it.
            _ => tracing::debug!(parent: span, %volume, ?transition, refusal, "a swap was refused"),
        }
    }
}

/// Refuses an agent that is not its node's. Returns whether it shows the store to be from the past.
fn check_caller(stored: &Excerpt, request: &SwapRequest) -> Result<bool, Refusal> {
    let SwapRequest { node, store_mark: mark, .. } = request;
    let Some(cluster) = stored.cluster()?.filter(|cluster| cluster.id == request.cluster) else {
        return Err(Refusal::Conflict(format!(
            "node {node} belongs to cluster {}, which this controller's store does not hold",
            request.cluster
        )));
    };
    let (known, revision) = (stored.node(node)?, cluster.cluster_map_revision);
    let is_known = known.as_ref().is_some_and(|known| known.agent == request.agent);
    let has_left = is_known && known.as_ref().is_some_and(|known| known.retired);
    let is_ahead = mark.step > revision;
    let has_parted = mark.run != 0 && !cluster.history.contains(*mark);
    let why = if has_left {
        "has been retired"
    } else if incarnation(mark.step) < incarnation(revision) {
        "was left out when the cluster was recovered from its drives"
    } else if known.is_some_and(|it| it.unheard_past_revision.is_some()) && !stored.is_outrun() {
        "was away when the store was rebuilt, and must attach first"
    } else if is_ahead || has_parted {
        return Ok(true);
    } else if !is_known {
        "belongs to another agent, or to none"
    } else {
        return Ok(false);
    };
    Err(Refusal::Conflict(format!("node {node} {why}")))
}

/// The volume's membership and the asking replica's record, or why there are none.
fn find(
    stored: &Excerpt,
    swap: &AskedSwap,
) -> Result<Result<(Membership, ReplicaRecord), &'static str>, Refusal> {
    let replica = stored.replica(swap.by)?.filter(|it| it.volume(swap.by) == swap.volume);
    Ok(match stored.membership(swap.volume)?.zip(replica) {
        None => Err("the store has no such replica of the volume"),
        // One that was only removed from its volume learns that from the membership.
        Some((membership, replica))
            if replica.phase == Phase::Deleting && membership.replicas.contains_key(&swap.by) =>
        {
            Err("the volume has been deleted")
        }
        Some(found) => Ok(found),
    })
}

/// The stored owner of the asking replica does not count, because a handover may have changed it.
fn judge(stored: &Excerpt, swap: &AskedSwap) -> Result<Verdict, Refusal> {
    let is_behind =
        |it: Membership| it.version < swap.expected.version || it.term < swap.expected.term;
    if stored.membership(swap.volume)?.is_some_and(is_behind) {
        return Ok(Verdict::Outrun);
    }
    let (membership, replica) = match find(stored, swap)? {
        Ok(found) => found,
        Err(why) => return Ok(Verdict::Refuse(why.into())),
    };
    Ok(if replica.is_unconfirmed() {
        Verdict::Refuse(format!(
            "the store was rebuilt without a node that may know a later state of volume {}; bring \
             that node back, or force a primary",
            replica.name
        ))
    } else if membership != swap.expected {
        Verdict::Outdated
    } else if membership.author_of(swap.transition) != Some(swap.by) {
        Verdict::Refuse("only the primary drops a replica, or brings one into sync".into())
    } else {
        membership
            .after(swap.transition)
            .map_or_else(|why| Verdict::Refuse(why.to_string()), Verdict::Make)
    })
}

/// A swap's span is part of the failover's trace, or else of the call's.
fn open_span(swap: &AskedSwap) -> Span {
    let (Transition::Drop(replica)
    | Transition::Join(replica)
    | Transition::TakeOver { by: replica, .. }
    | Transition::Add(replica)
    | Transition::Remove(replica)
    | Transition::Force(replica)) = swap.transition;
    let span = tracing::info_span!(
        "swap",
        volume.id = %swap.volume,
        replica.id = %replica,
        swap.kind = swap_kind(swap.transition),
        swap.outcome = Empty,
        otel.status_code = Empty,
    );
    if !swap.trace_parent.is_empty() {
        context::set_parent(&span, &swap.trace_parent);
    }
    span
}

#[tonic::async_trait]
impl node_service_server::NodeService for Arbiter {
    type AttachStream = futures::stream::Empty<Result<node::AttachResponse, Status>>;

    async fn attach(
        &self,
        _: Request<Streaming<node::AttachRequest>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        Err(Status::internal("the guard passes this call to the leader"))
    }

    async fn swap_memberships(
        &self,
        request: Request<node::SwapMembershipsRequest>,
    ) -> Result<Response<node::SwapMembershipsResponse>, Status> {
        let (_, extensions, request) = request.into_parts();
        let call: &Call =
            extensions.get().ok_or_else(|| Status::internal("the caller is unknown"))?;
        let request = SwapRequest::try_from(request)?;
        call.by.check_node(&request.node)?;
        let spans = Vec::from_iter(request.swaps.iter().map(open_span));
        let results = self.answer(&request).await.inspect_err(|_| {
            spans.iter().for_each(|span| _ = span.record("otel.status_code", "error"));
        })?;
        for ((swap, result), span) in request.swaps.iter().zip(&results).zip(&spans) {
            self.count(swap, result, span);
        }
        Ok(Response::new(node::SwapMembershipsResponse { results }))
    }
}
