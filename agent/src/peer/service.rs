//! The gRPC service that peers call.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::name::Name;
use ballast_proto::peer::peer_service_server::{PeerService, PeerServiceServer};
use ballast_proto::peer::{self as wire, Lane};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::{FRAME_BYTES, WINDOW_BYTES, codec, session};
use crate::handover;
use crate::volumes::Volumes;

const PING_INTERVAL: Duration = Duration::from_secs(10);

/// How long a stopping agent waits for peers to close their connections.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves peers until the agent stops.
pub(crate) async fn serve(listener: TcpListener, volumes: Arc<Volumes>) {
    let stopping = volumes.node().stopping.clone();
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .serve_with_incoming_shutdown(
            PeerServiceServer::new(Service { volumes, lanes: Mutex::default() }),
            TcpIncoming::from(listener).with_nodelay(Some(true)),
            stopping.cancelled(),
        );
    let overdue = async {
        stopping.cancelled().await;
        tokio::time::sleep(CLOSE_TIMEOUT).await;
    };
    tokio::select! {
        result = server => if let Err(error) = result {
            tracing::error!(%error, "the peer service failed");
        },
        () = overdue => {}
    }
}

struct Service {
    volumes: Arc<Volumes>,
    lanes: Mutex<HashMap<(Name, Lane), Fence>>,
}

/// Keeps the sessions of one peer's lane from overlapping.
#[derive(Clone, Default)]
struct Fence {
    /// Ends the newest session.
    ended: CancellationToken,
    /// Held by a session until its last request has finished.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Service {
    /// The calling node, if the call is meant for this one.
    fn check(&self, caller: Option<wire::Caller>) -> Result<Name, Status> {
        let node = self.volumes.node();
        let caller = caller.ok_or_else(|| Status::invalid_argument("the caller is not named"))?;
        if node.stopping.is_cancelled() {
            return Err(Status::unavailable("it is stopping"));
        }
        if caller.cluster != codec::id(node.cluster.as_u128()) {
            return Err(Status::failed_precondition("its address serves another cluster"));
        }
        if caller.to_node != node.name.as_str() {
            return Err(Status::failed_precondition(format!("its address serves {}", node.name)));
        }
        caller.from_node.parse().map_err(|error| Status::invalid_argument(format!("{error}")))
    }

    /// Ends the lane's present session, and returns the fence for the next.
    fn supersede(&self, peer: Name, lane: Lane) -> Fence {
        let mut lanes = self.lanes.lock();
        let fence = lanes.entry((peer, lane)).or_default();
        std::mem::replace(&mut fence.ended, self.volumes.node().stopping.child_token()).cancel();
        fence.clone()
    }
}

#[tonic::async_trait]
impl PeerService for Service {
    type ExchangeStream = ReceiverStream<Result<wire::ExchangeResponse, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::ExchangeRequest>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let mut inbound = request.into_inner();
        let greeting = inbound.message().await?.unwrap_or_default();
        let lane = greeting.lane();
        let Fence { ended, turn } = self.supersede(self.check(greeting.caller)?, lane);
        let (outbound, responses) = mpsc::channel(2);
        let volumes = Arc::clone(&self.volumes);
        self.volumes.node().tasks.spawn(async move {
            let _turn = turn.lock().await;
            if !ended.is_cancelled() && outbound.send(Ok(Default::default())).await.is_ok() {
                session::answer_all(&volumes, inbound, outbound, &ended).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }

    async fn adopt(
        &self,
        request: Request<Streaming<wire::AdoptRequest>>,
    ) -> Result<Response<wire::AdoptResponse>, Status> {
        let mut inbound = request.into_inner();
        let first = inbound.message().await?.unwrap_or_default();
        self.check(first.caller)?;
        let header = first.volume.ok_or_else(|| Status::invalid_argument("no volume is named"))?;
        let estate = handover::receive(header, inbound).await?;
        // tonic drops this future when the caller goes away, and adoption must not stop half-way.
        let volumes = Arc::clone(&self.volumes);
        let adoption = self.volumes.node().tasks.spawn(async move { volumes.adopt(estate).await });
        match adoption.await {
            Ok(Ok(())) => Ok(Response::new(wire::AdoptResponse {})),
            Ok(Err(error)) => Err(Status::unavailable(error.to_string())),
            Err(error) => Err(Status::internal(error.to_string())),
        }
    }
}
