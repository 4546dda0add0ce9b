//! Finds the leader, and fences out those that came before it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{ClusterId, Epoch};
use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::node::{self as wire, attach_request, attach_response};
use ballast_tls::grpc;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::sync::{Mutex, MutexGuard, mpsc};
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use crate::error::AgentError;
use crate::peer::Received;
use crate::replication::Arbiter;
use crate::store::{Change, Store};

/// A leader that says nothing for this long is taken to be frozen or cut off.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a starting agent waits for one controller to answer, and for all of them together.
const START_TIMEOUT: Duration = Duration::from_secs(2);
const START_LIMIT: Duration = Duration::from_secs(4);

/// The pause before each try at a controller but the first.
const REDIAL_PAUSE: Duration = Duration::from_millis(200);

/// While no controller answers, one failure in this many is logged as a warning.
const FAILURES_PER_WARNING: u64 = 50;

const QUEUED_REPORTS: usize = 4;

/// A way to one controller: gRPC, or the fault simulation's network.
#[tonic::async_trait]
pub(crate) trait Controller: Arbiter + fmt::Display {
    async fn open_link(
        &self,
        requests: BoxStream<'static, wire::AttachRequest>,
    ) -> Result<Received<wire::AttachResponse>, Status>;
}

pub(crate) struct GrpcController(pub Endpoint, pub grpc::Dialer);

impl fmt::Display for GrpcController {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.uri().fmt(f)
    }
}

#[tonic::async_trait]
impl Controller for GrpcController {
    async fn open_link(
        &self,
        requests: BoxStream<'static, wire::AttachRequest>,
    ) -> Result<Received<wire::AttachResponse>, Status> {
        call_attach(self.connect().await?, requests).await
    }
}

/// Each call has a new connection, because one address may stand for several controllers.
#[tonic::async_trait]
impl Arbiter for GrpcController {
    async fn swap(
        &self,
        request: wire::SwapMembershipsRequest,
    ) -> Result<wire::SwapMembershipsResponse, Status> {
        call_swap(self.connect().await?, request).await
    }
}

impl GrpcController {
    async fn connect(&self) -> Result<Channel, Status> {
        self.1.connect(&self.0).await.map_err(|it| Status::unavailable(innermost_cause(&it)))
    }
}

pub(crate) async fn call_swap(
    channel: Channel,
    request: wire::SwapMembershipsRequest,
) -> Result<wire::SwapMembershipsResponse, Status> {
    Ok(NodeServiceClient::new(channel).swap_memberships(request).await?.into_inner())
}

/// Generic and boxed because the compiler cannot prove the call `Send` for a boxed stream.
pub(crate) fn call_attach(
    channel: Channel,
    requests: impl Stream<Item = wire::AttachRequest> + Send + 'static,
) -> BoxFuture<'static, Result<Received<wire::AttachResponse>, Status>> {
    Box::pin(async move {
        Ok(NodeServiceClient::new(channel).attach(requests).await?.into_inner().boxed())
    })
}

/// Why a stream with a controller ended.
pub(super) enum Detached {
    Lost(String),
    /// The leader was reached, and has no room for the agent just now.
    Busy(String),
    /// Another run of this agent is attached. It has just died, or this one is a copy of it.
    Duplicate(String),
    Refused(AgentError),
}

impl From<Status> for Detached {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::FailedPrecondition => Self::Refused(AgentError::Refused(status.message().into())),
            Code::Aborted => Self::Refused(AgentError::Dismissed(status.message().into())),
            Code::ResourceExhausted => Self::Busy(status.message().into()),
            Code::AlreadyExists => Self::Duplicate(status.message().into()),
            _ => Self::Lost(ballast_telemetry::explain(&status)),
        }
    }
}

// One exists at a time, and only until it is carried out.
#[allow(clippy::large_enum_variant)]
pub(super) enum Command {
    ClusterMap(wire::ClusterMapUpdate),
    Assign(wire::Assignments),
    Ask(wire::Question),
    Recall,
}

/// A stream with the leader, and the whole cluster map with which it began.
pub(crate) struct LeaderLink {
    pub(super) downlink: Downlink,
    pub(super) uplink: Uplink,
    pub cluster_map: wire::ClusterMapUpdate,
}

pub(super) struct Downlink {
    messages: Received<wire::AttachResponse>,
    /// How long to wait for the next message.
    timeout: Duration,
}

#[derive(Clone)]
pub(super) struct Uplink {
    queue: mpsc::Sender<attach_request::Kind>,
    turn: Arc<Mutex<()>>,
}

pub(crate) struct Dialer {
    controllers: Vec<Arc<dyn Controller>>,
    /// The position of the controller to try next.
    next: usize,
    has_tried: bool,
    hello: wire::Hello,
    store: Arc<Store>,
    /// What the drives hold, until the agent has joined a cluster.
    pub survey: Vec<wire::Account>,
}

impl Dialer {
    /// `controllers` is not empty.
    pub fn new(
        controllers: Vec<Arc<dyn Controller>>,
        hello: wire::Hello,
        store: Arc<Store>,
    ) -> Self {
        Self { controllers, next: 0, has_tried: false, hello, store, survey: Vec::new() }
    }

    pub fn set_cluster(&mut self, cluster: ClusterId) {
        self.hello.cluster_id = cluster.to_string();
        self.survey = Vec::new();
    }

    /// Asks each controller once, briefly, whether this agent may serve. `None` if none decides.
    /// While another run of the agent is attached, it waits for the leader to decide between them.
    pub async fn attach_before_serving(&mut self) -> Result<Option<LeaderLink>, AgentError> {
        let (mut began, mut tried, mut has_waited) = (Instant::now(), 0, false);
        while tried < self.controllers.len() && began.elapsed() < START_LIMIT {
            let controller = Arc::clone(&self.controllers[self.next]);
            match self.attach_to(&*controller, START_TIMEOUT).await {
                Ok(link) => return Ok(Some(link)),
                Err(Detached::Refused(dismissal @ AgentError::Dismissed(_))) => {
                    return Err(dismissal);
                }
                Err(Detached::Duplicate(cause)) => {
                    if !std::mem::replace(&mut has_waited, true) {
                        tracing::warn!("not serving yet, because {cause}");
                    }
                    tokio::time::sleep(REDIAL_PAUSE).await;
                    (began, tried) = (Instant::now(), 0);
                }
                Err(Detached::Refused(_) | Detached::Busy(_)) => break,
                Err(Detached::Lost(_)) => {
                    (self.next, tried) = ((self.next + 1) % self.controllers.len(), tried + 1);
                }
            }
        }
        Ok(None)
    }

    /// Tries the controllers in turn until one sends the cluster map or refuses the agent for good.
    pub async fn attach(&mut self) -> Result<LeaderLink, AgentError> {
        let mut failures = 0;
        loop {
            if std::mem::replace(&mut self.has_tried, true) {
                tokio::time::sleep(REDIAL_PAUSE).await;
            }
            let controller = Arc::clone(&self.controllers[self.next]);
            let outcome = self.attach_to(&*controller, SILENCE_TIMEOUT).await;
            // A tour of silent controllers could outlast a busy leader's timeout for this node.
            if !matches!(outcome, Err(Detached::Busy(_))) {
                self.next = (self.next + 1) % self.controllers.len();
            }
            match outcome {
                Ok(link) => return Ok(link),
                Err(Detached::Refused(refusal)) => return Err(refusal),
                Err(Detached::Lost(cause) | Detached::Busy(cause) | Detached::Duplicate(cause))
                    if failures % FAILURES_PER_WARNING == 0 =>
                {
                    tracing::warn!(%controller, %cause, "cannot reach the leader; trying on");
                }
                Err(Detached::Lost(cause) | Detached::Busy(cause) | Detached::Duplicate(cause)) => {
                    tracing::debug!(%controller, %cause, "no leader");
                }
            }
            failures += 1;
        }
    }

    /// `wait` bounds the time until the controller answers, and again until its first message.
    async fn attach_to(
        &mut self,
        controller: &dyn Controller,
        wait: Duration,
    ) -> Result<LeaderLink, Detached> {
        self.hello.history = self.store.history().encode();
        let (reports, queue) = mpsc::channel(QUEUED_REPORTS);
        let requests = stream::iter([attach_request::Kind::Hello(self.hello.clone())])
            .chain(ReceiverStream::new(queue))
            .map(|kind| wire::AttachRequest { kind: Some(kind) });
        let open = controller.open_link(requests.boxed());
        let messages = timeout(wait, open).await.map_err(|_| silent(wait))??;
        let mut downlink = Downlink { messages, timeout: wait };
        let uplink = Uplink { queue: reports, turn: Arc::default() };
        match downlink.next(self).await? {
            Command::ClusterMap(cluster_map) if cluster_map.reset => {
                let epoch = self.hello.highest_epoch;
                tracing::info!(%controller, epoch, "attached");
                Ok(LeaderLink { downlink, uplink, cluster_map })
            }
            Command::Recall => {
                super::account::give(&self.store, &self.survey, &uplink).await?;
                // The controller ends the stream once it has read everything.
                downlink.next(self).await?;
                Err(Detached::Lost("the controller is rebuilding its state".into()))
            }
            _ => Err(Detached::Lost("the controller did not begin with the cluster map".into())),
        }
    }

    /// Refuses an epoch below the highest seen, and stores a higher one before it is obeyed.
    async fn admit(&mut self, epoch: Epoch) -> Result<(), Detached> {
        let highest = Epoch(self.hello.highest_epoch);
        if epoch < highest {
            let cause = format!("the controller's epoch {epoch} is older than epoch {highest}");
            return Err(Detached::Lost(cause));
        }
        if epoch > highest {
            self.store.commit(vec![Change::Epoch(epoch)]).await;
            self.hello.highest_epoch = epoch.0;
        }
        Ok(())
    }
}

fn silent(wait: Duration) -> Detached {
    Detached::Lost(format!("the controller was silent for {wait:?}"))
}

impl Downlink {
    /// The next command, with the parts of a cluster map update joined.
    pub async fn next(&mut self, dialer: &mut Dialer) -> Result<Command, Detached> {
        let mut begun: Option<wire::ClusterMapUpdate> = None;
        loop {
            let wait = std::mem::replace(&mut self.timeout, SILENCE_TIMEOUT);
            let message =
                timeout(wait, self.messages.try_next()).await.map_err(|_| silent(wait))??;
            let message = message.ok_or_else(|| Detached::Lost("the stream ended".into()))?;
            if let Some(attach_response::Kind::Recall(_)) = message.kind {
                return Ok(Command::Recall);
            }
            if let Some(attach_response::Kind::ClusterMap(update)) = &message.kind
                && let Some(settings) = &update.settings
                && !["", &settings.cluster_id].contains(&dialer.hello.cluster_id.as_str())
            {
                // Checked before the epoch, which means nothing in another cluster.
                return Err(Detached::Refused(AgentError::Refused(format!(
                    "this agent belongs to cluster {}, and the controller leads cluster {}",
                    dialer.hello.cluster_id, settings.cluster_id
                ))));
            }
            dialer.admit(Epoch(message.epoch)).await?;
            match message.kind {
                Some(attach_response::Kind::ClusterMap(part)) => {
                    let update = join(begun.take(), part);
                    if !update.continued {
                        if let Some(settings) = &update.settings {
                            dialer.hello.cluster_map_revision = settings.revision;
                            dialer.hello.cluster_map_run = settings.run;
                        }
                        return Ok(Command::ClusterMap(update));
                    }
                    begun = Some(update);
                }
                Some(
                    attach_response::Kind::Assignments(_) | attach_response::Kind::Question(_),
                ) if begun.is_some() => {
                    return Err(Detached::Lost("a cluster map update was left unfinished".into()));
                }
                Some(attach_response::Kind::Assignments(tasks)) => {
                    return Ok(Command::Assign(tasks));
                }
                Some(attach_response::Kind::Question(question)) => {
                    return Ok(Command::Ask(question));
                }
                Some(attach_response::Kind::Heartbeat(_) | attach_response::Kind::Recall(_))
                | None => {}
            }
        }
    }
}

pub(super) fn join(
    begun: Option<wire::ClusterMapUpdate>,
    part: wire::ClusterMapUpdate,
) -> wire::ClusterMapUpdate {
    let Some(mut update) = begun else { return part };
    (update.sequence, update.continued) = (part.sequence, part.continued);
    update.settings = part.settings.or(update.settings);
    update.nodes.extend(part.nodes);
    update.drives.extend(part.drives);
    update.volumes.extend(part.volumes);
    update.removed_nodes.extend(part.removed_nodes);
    update.removed_drive_ids.extend(part.removed_drive_ids);
    update.removed_volume_ids.extend(part.removed_volume_ids);
    update
}

impl Uplink {
    /// Held from the sampling of a report until it is sent, and while an answer is sent. So no
    /// report that follows an answer is older than it.
    pub async fn turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().await
    }

    pub async fn send(&self, report: wire::Report) -> Result<(), Detached> {
        self.tell(attach_request::Kind::Report(report)).await
    }

    pub async fn tell(&self, message: attach_request::Kind) -> Result<(), Detached> {
        let sent = self.queue.send_timeout(message, SILENCE_TIMEOUT).await;
        sent.map_err(|_| Detached::Lost("the controller takes no reports".into()))
    }
}

/// What lies behind a gRPC failure. The layers above it only say "transport error".
fn innermost_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    match error.downcast_ref::<Status>() {
        Some(status) => status.message().to_owned(),
        None => error.to_string(),
    }
}
