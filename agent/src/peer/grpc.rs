//! The real network: the peer service over gRPC, as a client and as a server.
//!
//! A call's first message names both nodes. With TLS, each side holds the other to that name.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_proto::peer as wire;
use ballast_proto::peer::peer_service_client::PeerServiceClient;
use ballast_proto::peer::peer_service_server::{PeerService, PeerServiceServer};
use ballast_tls::grpc::{self, Caller, Dialer, Limits};
use ballast_tls::{Credentials, Expected, Lobby, Role};
use futures::{Stream, StreamExt, stream};
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status, Streaming};

use super::{Messages, Network, Received, Service};
use crate::error::innermost_cause;

/// HTTP/2's default windows would allow only 64 KiB per round trip.
const WINDOW_BYTES: u32 = 16 << 20;

/// Larger HTTP/2 frames mean fewer system calls per chunk.
const FRAME_BYTES: u32 = 1 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);
const SERVER_PING_INTERVAL: Duration = Duration::from_secs(10);

/// How long a stopping agent waits for peers to close their connections.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A peer opens a connection for each volume that its clients use here, and each has one call.
const LIMITS: Limits =
    Limits { connections: 8192, connections_for_one: 2048, streams: 2, window_bytes: WINDOW_BYTES };

/// Calls that have not yet said who they are from, and how long they have to.
const MAX_UNNAMED_CALLS: usize = 32;
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Dials peers, with TLS if it has credentials.
pub(crate) struct Grpc(pub Option<Credentials>);

/// A message that can open a call.
trait Opening: Send + 'static {
    fn caller(&self) -> Option<&wire::Caller>;
}

impl Opening for wire::ExchangeRequest {
    fn caller(&self) -> Option<&wire::Caller> {
        self.caller.as_ref()
    }
}

impl Opening for wire::AdoptRequest {
    fn caller(&self) -> Option<&wire::Caller> {
        self.caller.as_ref()
    }
}

/// Hides a boxed stream's lifetime, with which the compiler cannot show tonic's futures `Send`.
struct Outgoing<T>(Messages<T>);

impl<T> Stream for Outgoing<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(context)
    }
}

/// Connects to the node that the first of `messages` is for.
async fn connect<T: Opening>(
    tls: Option<&Credentials>,
    address: &str,
    mut messages: Messages<T>,
) -> Result<(PeerServiceClient<Channel>, Outgoing<T>), Status> {
    let first = messages.next().await;
    let peer = first.as_ref().and_then(|first| first.caller()?.to_node.parse().ok());
    let peer = peer.ok_or_else(|| Status::cancelled("the call ended before it began"))?;
    let unavailable = |error: tonic::transport::Error| Status::unavailable(innermost_cause(&error));
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(unavailable)?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES);
    let channel =
        Dialer::new(tls, Expected::Node(peer)).connect(&endpoint).await.map_err(unavailable)?;
    Ok((PeerServiceClient::new(channel), Outgoing(stream::iter(first).chain(messages).boxed())))
}

#[tonic::async_trait]
impl Network for Grpc {
    async fn exchange(
        &self,
        address: &str,
        requests: Messages<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        let (mut peer, requests) = connect(self.0.as_ref(), address, requests).await?;
        Ok(peer.exchange(requests).await?.into_inner().boxed())
    }

    async fn adopt(
        &self,
        address: &str,
        estate: Messages<wire::AdoptRequest>,
    ) -> Result<(), Status> {
        let (mut peer, estate) = connect(self.0.as_ref(), address, estate).await?;
        peer.adopt(estate).await.map(drop)
    }
}

/// Keeps out all but agents, whatever the call.
fn only_agents(request: Request<()>) -> Result<Request<()>, Status> {
    match &caller_of(&request)?.identity {
        Some(identity) if identity.role != Role::Agent => {
            Err(refuse(format!("{identity} is not an agent, and may not use the peer service")))
        }
        _ => Ok(request),
    }
}

fn caller_of<T>(request: &Request<T>) -> Result<&Caller, Status> {
    request.extensions().get().ok_or_else(|| Status::internal("the caller is unknown"))
}

fn refuse(cause: String) -> Status {
    tracing::warn!(target: "audit", cause, "refused a peer's call");
    Status::permission_denied(cause)
}

struct Guarded {
    service: Service,
    unnamed: Lobby,
}

impl Guarded {
    /// A call's messages, once the first has named the node of the caller's certificate.
    async fn admit<T: Opening>(
        &self,
        request: Request<Streaming<T>>,
    ) -> Result<Received<T>, Status> {
        let Caller { identity, hang_up, .. } = caller_of(&request)?.clone();
        let mut messages = request.into_inner();
        let first = async {
            let _place = self.unnamed.enter(hang_up.clone()).await;
            messages.message().await
        };
        let first = timeout(FIRST_MESSAGE_TIMEOUT, first).await.map_err(|_| {
            hang_up.cancel();
            Status::unavailable("the call's first message is late")
        })??;
        let claimed = first.as_ref().and_then(|first| Some(first.caller()?.from_node.as_str()));
        if let Some(identity) = identity.filter(|identity| claimed != Some(identity.name.as_str()))
        {
            return Err(refuse(format!("{identity} can speak only for its own node")));
        }
        Ok(stream::iter(first.map(Ok)).chain(messages).boxed())
    }
}

#[tonic::async_trait]
impl PeerService for Guarded {
    type ExchangeStream = Received<wire::ExchangeResponse>;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::ExchangeRequest>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        self.service.open_session(self.admit(request).await?).await.map(Response::new)
    }

    async fn adopt(
        &self,
        request: Request<Streaming<wire::AdoptRequest>>,
    ) -> Result<Response<wire::AdoptResponse>, Status> {
        self.service.take_over(self.admit(request).await?).await?;
        Ok(Response::new(wire::AdoptResponse {}))
    }
}

/// Serves peers until `stopping` is cancelled.
pub(crate) async fn serve(
    listener: TcpListener,
    tls: Option<Credentials>,
    service: Service,
    stopping: CancellationToken,
) {
    let server = grpc::server(LIMITS)
        .max_frame_size(FRAME_BYTES)
        .http2_keepalive_interval(Some(SERVER_PING_INTERVAL))
        .serve_with_incoming_shutdown(
            PeerServiceServer::with_interceptor(
                Guarded { service, unnamed: Lobby::new(MAX_UNNAMED_CALLS) },
                only_agents,
            ),
            grpc::incoming(listener, tls, LIMITS),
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
