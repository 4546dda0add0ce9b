//! Carries one agent's stream: reports up to the leader, its queue and heartbeats down.

use std::time::Duration;

use ballast_proto::node::attach_request::Kind as Up;
use ballast_proto::node::attach_response::Kind as Down;
use ballast_proto::node::node_service_server::NodeService;
use ballast_proto::node::{AttachRequest, AttachResponse, Heartbeat, Recall};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Api, open};
use crate::access::{Author, Call};
use crate::leader::{Event, Handle, recovery};
use crate::wire::{Account, Hello, Outbound};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// An agent that says nothing for this long is offline.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// Twice what the directory of the largest cluster takes, with homes of a drive or two.
const MAX_ACCOUNT_BYTES: usize = 1 << 30;

type Outgoing = mpsc::Sender<Result<AttachResponse, Status>>;

#[tonic::async_trait]
impl NodeService for Api {
    type AttachStream = ReceiverStream<Result<AttachResponse, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<AttachRequest>>,
    ) -> Answer<Self::AttachStream> {
        let author = request.extensions().get::<Call>().map(|call| call.by.clone());
        let author = author.ok_or_else(|| Status::internal("the caller is unknown"))?;
        let (leader, incoming) = open(request)?;
        let (outgoing, responses) = mpsc::channel(1);
        tokio::spawn(async move {
            let Err(status) = converse(&leader, &author, incoming, &outgoing).await;
            let _ = timeout(SILENCE_LIMIT, outgoing.send(Err(status))).await;
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}

type Ended = Result<std::convert::Infallible, Status>;

async fn converse(
    leader: &Handle,
    author: &Author,
    mut incoming: Streaming<AttachRequest>,
    outgoing: &Outgoing,
) -> Ended {
    let Up::Hello(hello) = receive(&mut incoming).await? else {
        return Err(Status::invalid_argument("a stream must begin with a Hello"));
    };
    let hello: Hello = hello.try_into()?;
    author.check_node(&hello.node)?;
    take_account_if_wanted(leader, &hello, &mut incoming, outgoing).await?;
    let (stream, queue) = leader.ask(|reply| Event::Attached { hello, reply }).await?;
    let pass_up = async {
        loop {
            let event = match receive(&mut incoming).await? {
                Up::Report(report) => Event::Reported { stream, report: report.try_into()? },
                Up::Answer(answer) => {
                    Event::Recovery(recovery::Request::Answered { stream, answer: answer.into() })
                }
                Up::Hello(_) => {
                    return Err(Status::invalid_argument("a stream has only one Hello"));
                }
                Up::Account(_) => return Err(Status::invalid_argument("no Account was asked for")),
            };
            leader.tell(event).await?;
        }
    };
    let ended = tokio::select! {
        ended = pass_up => ended,
        ended = pass_down(leader, queue, outgoing) => ended,
    };
    leader.tell(Event::Detached { stream }).await?;
    ended
}

/// While the store is being rebuilt, a stream carries the agent's account and nothing else.
async fn take_account_if_wanted(
    leader: &Handle,
    hello: &Hello,
    incoming: &mut Streaming<AttachRequest>,
    outgoing: &Outgoing,
) -> Result<(), Status> {
    let caller = hello.clone();
    if !leader.read(move |state| Ok(state.recovery.wants_account(&caller))).await? {
        return Ok(());
    }
    let recall = AttachResponse { epoch: leader.epoch().0, kind: Some(Down::Recall(Recall {})) };
    outgoing.send(Ok(recall)).await.map_err(|_| Status::unavailable("the agent has gone"))?;
    let (mut parts, mut bytes) = (Vec::new(), 0);
    loop {
        let Up::Account(part) = receive(incoming).await? else {
            return Err(Status::invalid_argument("a Recall is answered with an Account"));
        };
        bytes += part.encoded_len() + size_of_val(&part);
        if bytes > MAX_ACCOUNT_BYTES {
            return Err(Status::resource_exhausted("the agent's account is too long"));
        }
        let continued = part.continued;
        parts.push(part);
        if !continued {
            break;
        }
    }
    if let Some(account) = Account::read(hello.clone(), parts)? {
        leader.tell(Event::Recovery(recovery::Request::Accounted(account.into()))).await?;
    }
    Err(Status::unavailable("the controller is rebuilding its state from the agents"))
}

async fn receive(incoming: &mut Streaming<AttachRequest>) -> Result<Up, Status> {
    let silent = |_| Status::unavailable(format!("the agent sent nothing for {SILENCE_LIMIT:?}"));
    loop {
        let message = timeout(SILENCE_LIMIT, incoming.message()).await.map_err(silent)??;
        let message = message.ok_or_else(|| Status::unavailable("the agent ended the stream"))?;
        // A newer agent may send kinds of message that this version does not know.
        if let Some(kind) = message.kind {
            return Ok(kind);
        }
    }
}

async fn pass_down(
    leader: &Handle,
    mut queue: mpsc::Receiver<Outbound>,
    outgoing: &Outgoing,
) -> Ended {
    let closed = || {
        Status::unavailable(
            "the leader stepped down, or dropped this stream because it fell behind or the node \
             attached again",
        )
    };
    loop {
        let messages = match timeout(HEARTBEAT_INTERVAL, queue.recv()).await {
            Ok(outbound) => outbound.ok_or_else(closed)?.into_messages(),
            Err(_) => Box::new(std::iter::once(Down::Heartbeat(Heartbeat {}))),
        };
        for kind in messages {
            let response = AttachResponse { epoch: leader.epoch().0, kind: Some(kind) };
            // What a leader queued before it stepped down must not be sent after.
            if queue.is_closed()
                || !matches!(timeout(SILENCE_LIMIT, outgoing.send(Ok(response))).await, Ok(Ok(())))
            {
                return Err(closed());
            }
        }
    }
}
