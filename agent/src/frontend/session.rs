//! The answering side of one session.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use ballast_model::ids::OwnerEpoch;
use ballast_model::name::Name;
use ballast_nbd::quota::{Quota, Usage};
use ballast_proto::peer::request::Kind;
use ballast_proto::peer::{self as wire};
use futures::{FutureExt, TryStreamExt};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::running::{MAX_IN_FLIGHT, Running};
use super::{Service, deletions};
use crate::peer::{BATCH_BYTES, Received, codec};
use crate::replication::is_from_client;
use crate::trace::{self, Purpose};
use crate::types::{IoError, Revision, Via};

/// How long an inquiry waits at a volume's gate, which stays closed while the volume's requests are
/// stuck. All of a peer's inquiries share one session, so the peer is told to ask again instead.
const INQUIRY_GATE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) type Outbound = mpsc::Sender<Result<wire::ExchangeResponse, Status>>;

/// The first replies, and the data that their requests were counted as.
fn next_batch(replies: &mut VecDeque<(wire::Reply, usize)>) -> (wire::ExchangeResponse, usize) {
    let (mut batch, mut bytes, mut counted_bytes) = (wire::ExchangeResponse::default(), 0, 0);
    while bytes < BATCH_BYTES
        && let Some((reply, counted)) = replies.pop_front()
    {
        bytes += reply.encoded_len();
        counted_bytes += counted;
        batch.replies.push(reply);
    }
    (batch, counted_bytes)
}

impl Service {
    /// Answers requests until the stream ends or `ended` is cancelled. Returns only when every
    /// request that it began has finished.
    pub(super) async fn answer_all(
        &self,
        peer: &Name,
        mut inbound: Received<wire::ExchangeRequest>,
        outbound: Outbound,
        mut quota: Quota,
        ended: &CancellationToken,
    ) {
        let mut received = VecDeque::new();
        let mut running = Running::new();
        let mut replies = VecDeque::new();
        // The data of the requests that are running or unanswered, and of those that were answered.
        let (mut held_bytes, mut moved_bytes) = (0, 0);
        let mut cancelled = std::pin::pin!(ended.cancelled());
        loop {
            let next = received.front().filter(|_| running.len() + replies.len() < MAX_IN_FLIGHT);
            let next_bytes = next.map(codec::data_bytes);
            let waits_for_client = !replies.is_empty();
            let can_shrink = running.can_shrink();
            let room = poll_fn(|cx| {
                quota.settle(cx, Usage { held_bytes, waits_for_client, moved_bytes })?;
                match next_bytes {
                    Some(bytes) if quota.poll_acquire(cx, held_bytes, bytes) => {
                        Poll::Ready(Ok(Some(bytes)))
                    }
                    None if can_shrink && quota.is_idle() => Poll::Ready(Ok(None)),
                    _ => Poll::<io::Result<_>>::Pending,
                }
            });
            // Running requests hold locks, so they are polled even while the peer reads nothing.
            tokio::select! {
                biased;
                room = room => match room {
                    Ok(Some(bytes)) => if let Some(request) = received.pop_front() {
                        let round = quota.start();
                        held_bytes += bytes;
                        running.push(self.answer(peer, request, ended).map(move |reply| (reply, round, bytes)));
                    },
                    Ok(None) => running.shrink(),
                    Err(error) => break tracing::warn!(%error, "ending a peer's session"),
                },
                (reply, round, bytes) = poll_fn(|cx| running.poll_next(cx)) => {
                    quota.finish(round, bytes);
                    replies.push_back((reply, bytes));
                }
                permit = outbound.reserve(), if !replies.is_empty() => match permit {
                    Ok(permit) => {
                        let (batch, bytes) = next_batch(&mut replies);
                        held_bytes -= bytes;
                        moved_bytes += bytes as u64;
                        permit.send(Ok(batch));
                    }
                    Err(_) => break,
                },
                () = &mut cancelled => break,
                batch = inbound.try_next(), if received.is_empty() => match batch {
                    Ok(Some(batch)) => received = batch.requests.into(),
                    Ok(None) | Err(_) => break,
                },
            }
        }
        quota.withdraw();
        held_bytes -= replies.into_iter().map(|(_, bytes)| bytes).sum::<usize>();
        drop((inbound, outbound, received));
        // The last requests may be stuck, and the quota must go on to park their loan.
        while running.len() > 0 {
            let next = poll_fn(|cx| {
                let _ =
                    quota.settle(cx, Usage { held_bytes, waits_for_client: false, moved_bytes });
                running.poll_next(cx)
            });
            let (_, round, bytes) = next.await;
            quota.finish(round, bytes);
            held_bytes -= bytes;
        }
    }

    async fn answer(
        &self,
        peer: &Name,
        request: wire::Request,
        ended: &CancellationToken,
    ) -> wire::Reply {
        let began = Instant::now();
        let result = match request.trace {
            None => self.perform(peer, request.kind, ended).await,
            Some(trace) => {
                let span = trace::for_answer(&self.cluster.node, &trace, request.kind.as_ref());
                let work = self.perform(peer, request.kind, ended);
                let result = Box::pin(trace::follow(span.clone(), Purpose::Other, work)).await;
                result.inspect_err(|_| trace::note_failure(&span))
            }
        };
        let held_nanos = began.elapsed().as_nanos() as u64;
        wire::Reply { id: request.id, held_nanos, ..result.unwrap_or_else(codec::failure) }
    }

    async fn perform(
        &self,
        peer: &Name,
        request: Option<Kind>,
        ended: &CancellationToken,
    ) -> Result<wire::Reply, IoError> {
        match request {
            Some(Kind::Slot(message)) => self.slots.answer(message, ended).await,
            Some(Kind::Volume(message)) => self.answer_for_volume(peer, message).await,
            Some(Kind::Labels(message)) => self.slots.answer_for_labels(message),
            Some(Kind::Claims(message)) => Box::pin(self.volumes.answer_for_claims(message)).await,
            Some(Kind::Hold(message)) => Box::pin(self.gateway.holds.answer_peer(message)).await,
            Some(Kind::Deletions(_)) => Ok(deletions::answer_peer(&self.cluster)),
            Some(Kind::Replica(message)) => {
                Box::pin(self.replication.answer_primary(message, ended)).await
            }
            Some(Kind::Leases(message)) => Ok(self.replication.grant_leases(message)),
            Some(Kind::Membership(message)) => self.replication.answer_for_membership(message),
            None => Err(codec::malformed("is of an unknown kind")),
        }
    }

    async fn answer_for_volume(
        &self,
        peer: &Name,
        mut message: wire::VolumeRequest,
    ) -> Result<wire::Reply, IoError> {
        let id = codec::read_volume(message.volume)?;
        if let Some(volume) = self.volumes.owned(id)
            && volume.owner_epoch() == OwnerEpoch(message.owner_epoch)
        {
            let via = Via {
                gateway: peer,
                pinned: message.pinned_revision.map(Revision),
                client: &std::mem::take(&mut message.client),
                seen: message.seen.map(codec::read_stamp),
                urgent: message.urgent,
            };
            let outcome = if volume.is_replicated() && is_from_client(&message) {
                Box::pin(self.replication.answer_client(&volume, &message, via)).await
            } else if let Some(serving) = match is_from_client(&message) {
                true => volume.enter().await,
                false => {
                    Box::pin(timeout(INQUIRY_GATE_TIMEOUT, volume.enter())).await.ok().flatten()
                }
            } {
                serving.answer_peer(message, via).await
            } else {
                Err(IoError::NotOwner(self.volumes.owner_of(id)))
            };
            match outcome {
                // Stopping cuts this node's own links. The caller should wait for it to return.
                Err(IoError::Failed(_)) if self.tasks.stopping.is_cancelled() => {}
                result => return result,
            }
        }
        Err(IoError::NotOwner(self.volumes.owner_of(id)))
    }
}
