//! Carries one agent's stream: reports up to the leader, its queue and heartbeats down.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_proto::node::attach_request::Kind as Up;
use ballast_proto::node::attach_response::Kind as Down;
use ballast_proto::node::{Heartbeat, Recall, node_service_server};
use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::{Grpc, NamedService};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, open};
use crate::leader::{Event, Handle};
use crate::server::access::{Author, Call};
use crate::wire::{Command, Hello, Outbound, StateDump, StreamCodec, Unread};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// An agent that says nothing for this long is offline.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// Twice what the cluster map of the largest cluster takes, with homes of a drive or two.
const MAX_DUMP_BYTES: usize = 1 << 30;
/// How many agents are sent the whole cluster map at once. If all shared the network after a change
/// of leader, each could miss its deadline and start over, for ever.
pub(crate) const MAX_WHOLE_CLUSTER_MAPS: usize = 16;
/// How long an agent waits for its turn at that. It hangs up after 5 s without the cluster map, and
/// needs the rest of that time to get through the leader's queue.
const TURN_WAIT: Duration = Duration::from_secs(1);

type Outgoing = mpsc::Sender<Result<Command, Status>>;

/// Stands in for the generated server, which has no room for a codec of one's own.
#[derive(Clone)]
pub(super) struct NodeService {
    whole_cluster_maps: Arc<Semaphore>,
}

impl Default for NodeService {
    fn default() -> Self {
        Self { whole_cluster_maps: Semaphore::new(MAX_WHOLE_CLUSTER_MAPS).into() }
    }
}

impl NamedService for NodeService {
    const NAME: &'static str = node_service_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for NodeService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let service = self.clone();
        let attach = tower::service_fn(move |it| std::future::ready(service.clone().attach(it)));
        let answer = async move {
            if request.uri().path().rsplit('/').next() != Some("Attach") {
                return Status::unimplemented("there is no such call").into_http();
            }
            Grpc::new(StreamCodec::default()).streaming(attach, request).await
        };
        answer.map(Ok).boxed()
    }
}

impl NodeService {
    fn attach(
        self,
        request: Request<Streaming<Unread>>,
    ) -> Answer<ReceiverStream<Result<Command, Status>>> {
        let author = request.extensions().get::<Call>().map(|call| call.by.clone());
        let author = author.ok_or_else(|| Status::internal("the caller is unknown"))?;
        let (leader, incoming) = open(request)?;
        let (outgoing, responses) = mpsc::channel(1);
        tokio::spawn(async move {
            let Err(status) = self.converse(&leader, &author, incoming, &outgoing).await;
            let _ = timeout(SILENCE_LIMIT, outgoing.send(Err(status))).await;
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }

    async fn take_turn(
        &self,
        leader: &Handle,
        hello: &Hello,
    ) -> Result<SemaphorePermit<'_>, Status> {
        if let Ok(turn) = self.whole_cluster_maps.try_acquire() {
            return Ok(turn);
        }
        // On a task of its own, so that the leader's queue takes none of the agent's time.
        let waiting = Event::Waiting { node: hello.node.clone(), agent: hello.record.agent };
        let leader = leader.clone();
        tokio::spawn(async move { leader.tell(waiting).await });
        match timeout(TURN_WAIT, self.whole_cluster_maps.acquire()).await {
            Ok(Ok(turn)) => Ok(turn),
            _ => Err(Status::resource_exhausted(
                "the leader is sending other agents the cluster map",
            )),
        }
    }

    async fn converse(
        &self,
        leader: &Handle,
        author: &Author,
        mut incoming: Streaming<Unread>,
        outgoing: &Outgoing,
    ) -> Ended {
        let Up::Hello(hello) = receive(&mut incoming).await? else {
            return Err(Status::invalid_argument("a stream must begin with a Hello"));
        };
        let hello: Hello = hello.try_into()?;
        author.check_node(&hello.node)?;
        take_dump_if_wanted(leader, &hello, &mut incoming, outgoing).await?;
        let turn = self.take_turn(leader, &hello).await?;
        let (stream, queue) = leader.ask(|reply| Event::Attached { hello, reply }).await?;
        let pass_up = async {
            loop {
                let message = receive_unread(&mut incoming).await?;
                // Decoding is most of a report's cost. Waiting for room in the queue first keeps the reports
                // of all agents from filling the runtime's queue ahead of other calls.
                let permit = leader.reserve().await?;
                if let Some(report) = message.read_report()? {
                    permit.tell(Event::Reported { stream, report });
                    continue;
                }
                permit.tell(match message.read()? {
                    Some(Up::Answer(answer)) => Event::Answered { stream, answer: answer.into() },
                    Some(Up::Hello(_)) => {
                        return Err(Status::invalid_argument("a stream has only one Hello"));
                    }
                    Some(Up::Account(_)) => {
                        return Err(Status::invalid_argument("no StateDump was asked for"));
                    }
                    Some(Up::Report(_)) | None => continue,
                });
            }
        };
        let ended = tokio::select! {
            biased;
            ended = pass_down(leader, queue, outgoing, turn) => ended,
            ended = pass_up => ended,
        };
        leader.tell(Event::Detached { stream }).await?;
        ended
    }
}

type Ended = Result<Infallible, Status>;

/// While the store is being rebuilt, a stream carries the agent's state dump and nothing else.
async fn take_dump_if_wanted(
    leader: &Handle,
    hello: &Hello,
    incoming: &mut Streaming<Unread>,
    outgoing: &Outgoing,
) -> Result<(), Status> {
    let caller = hello.clone();
    if !leader.read(move |state| Ok(state.wants_dump(&caller))).await? {
        return Ok(());
    }
    let recall = Command::new(Down::Recall(Recall {})).in_epoch(leader.epoch().0);
    outgoing.send(Ok(recall)).await.map_err(|_| Status::unavailable("the agent has gone"))?;
    let (mut parts, mut bytes) = (Vec::new(), 0);
    loop {
        let Up::Account(part) = receive(incoming).await? else {
            return Err(Status::invalid_argument("a Recall is answered with a StateDump"));
        };
        bytes += part.encoded_len() + size_of_val(&part);
        if bytes > MAX_DUMP_BYTES {
            return Err(Status::resource_exhausted("the agent's state dump is too long"));
        }
        let continued = part.continued;
        parts.push(part);
        if !continued {
            break;
        }
    }
    if let Some(dump) = StateDump::read(hello.clone(), parts)? {
        leader.tell(Event::Dumped(dump.into())).await?;
    }
    Err(Status::unavailable("the controller is rebuilding its state from the agents"))
}

async fn receive_unread(incoming: &mut Streaming<Unread>) -> Result<Unread, Status> {
    let silent = |_| Status::unavailable(format!("the agent sent nothing for {SILENCE_LIMIT:?}"));
    let message = timeout(SILENCE_LIMIT, incoming.message()).await.map_err(silent)??;
    message.ok_or_else(|| Status::unavailable("the agent ended the stream"))
}

async fn receive(incoming: &mut Streaming<Unread>) -> Result<Up, Status> {
    loop {
        if let Some(kind) = receive_unread(incoming).await?.read()? {
            return Ok(kind);
        }
    }
}

/// The queue begins with the whole cluster map, and `turn` is given up once that has been sent.
async fn pass_down(
    leader: &Handle,
    mut queue: mpsc::Receiver<Outbound>,
    outgoing: &Outgoing,
    turn: SemaphorePermit<'_>,
) -> Ended {
    let closed = || {
        Status::unavailable(
            "the leader stepped down, or dropped this stream because it fell behind or the node \
             attached again",
        )
    };
    let mut turn = Some(turn);
    loop {
        let commands = match timeout(HEARTBEAT_INTERVAL, queue.recv()).await {
            Ok(outbound) => outbound.ok_or_else(closed)?.into_commands(),
            Err(_) => Box::new(std::iter::once(Command::new(Down::Heartbeat(Heartbeat {})))),
        };
        for command in commands {
            let command = command.in_epoch(leader.epoch().0);
            // What a leader queued before it stepped down must not be sent after.
            if queue.is_closed()
                || !matches!(timeout(SILENCE_LIMIT, outgoing.send(Ok(command))).await, Ok(Ok(())))
            {
                return Err(closed());
            }
        }
        drop(turn.take());
    }
}
