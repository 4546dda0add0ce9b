//! The answering side of one session.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use ballast_model::ids::OwnerEpoch;
use ballast_model::name::Name;
use ballast_nbd::quota::{Quota, Usage};
use ballast_proto::peer as wire;
use ballast_proto::peer::request::Kind;
use futures::{FutureExt, StreamExt, TryStreamExt};
use futures_buffered::FuturesUnorderedBounded;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Service, deletions};
use crate::peer::{BATCH_BYTES, Received, codec};
use crate::trace::{self, Purpose};
use crate::types::{IoError, Revision, Via};

/// The most requests of a session that are running or whose replies wait to be sent.
const MAX_IN_FLIGHT: usize = 512;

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
        let mut running = FuturesUnorderedBounded::new(MAX_IN_FLIGHT);
        let mut replies = VecDeque::new();
        // The data of the requests that are running or unanswered, and of those that were answered.
        let (mut held_bytes, mut moved_bytes) = (0, 0);
        let mut cancelled = std::pin::pin!(ended.cancelled());
        loop {
            let next = received.front().filter(|_| running.len() + replies.len() < MAX_IN_FLIGHT);
            let next_bytes = next.map(codec::data_bytes);
            let waits_for_client = !replies.is_empty();
            let room = poll_fn(|cx| {
                quota.settle(cx, Usage { held_bytes, waits_for_client, moved_bytes })?;
                match next_bytes {
                    Some(bytes) if quota.poll_acquire(cx, held_bytes, bytes) => {
                        Poll::Ready(Ok(bytes))
                    }
                    _ => Poll::<io::Result<_>>::Pending,
                }
            });
            // Running requests hold locks, so they are polled even while the peer reads nothing.
            tokio::select! {
                biased;
                room = room => match (room, received.pop_front()) {
                    (Ok(bytes), Some(request)) => {
                        held_bytes += bytes;
                        running.push(self.answer(peer, request, ended).map(move |reply| (reply, bytes)));
                    }
                    (room, _) => break tracing::warn!(error = ?room.err(), "ending a peer's session"),
                },
                Some(reply) = running.next(), if !running.is_empty() => replies.push_back(reply),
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
        drop((inbound, outbound, received, replies));
        while running.next().await.is_some() {}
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
            Some(Kind::Replica(_) | Kind::Leases(_) | Kind::Membership(_)) | None => {
                Err(codec::malformed("is of an unknown kind"))
            }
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
            && let Some(serving) = volume.enter().await
        {
            let via = Via {
                gateway: peer,
                pinned: message.pinned_revision.map(Revision),
                client: &std::mem::take(&mut message.client),
                seen: message.seen.map(codec::read_stamp),
                urgent: message.urgent,
            };
            match serving.answer_peer(message, via).await {
                // Stopping cuts this node's own links. The caller should wait for it to return.
                Err(IoError::Failed(_)) if self.tasks.stopping.is_cancelled() => {}
                result => return result,
            }
        }
        Err(IoError::NotOwner(self.volumes.owner_of(id)))
    }
}
