//! The real network: the peer service over gRPC, as a client and as a server.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_proto::peer as wire;
use ballast_proto::peer::peer_service_client::PeerServiceClient;
use ballast_proto::peer::peer_service_server::{PeerService, PeerServiceServer};
use futures::{Stream, StreamExt};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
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

pub(crate) struct Grpc;

/// Hides a boxed stream's lifetime, with which the compiler cannot show tonic's futures `Send`.
struct Outgoing<T>(Messages<T>);

impl<T> Stream for Outgoing<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(context)
    }
}

async fn connect(address: &str) -> Result<PeerServiceClient<Channel>, Status> {
    let unavailable = |error: tonic::transport::Error| Status::unavailable(innermost_cause(&error));
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(unavailable)?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES);
    endpoint.connect().await.map(PeerServiceClient::new).map_err(unavailable)
}

#[tonic::async_trait]
impl Network for Grpc {
    async fn exchange(
        &self,
        address: &str,
        requests: Messages<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        Ok(connect(address).await?.exchange(Outgoing(requests)).await?.into_inner().boxed())
    }

    async fn adopt(
        &self,
        address: &str,
        estate: Messages<wire::AdoptRequest>,
    ) -> Result<(), Status> {
        connect(address).await?.adopt(Outgoing(estate)).await.map(drop)
    }
}

#[tonic::async_trait]
impl PeerService for Service {
    type ExchangeStream = Received<wire::ExchangeResponse>;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::ExchangeRequest>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        self.open_session(request.into_inner().boxed()).await.map(Response::new)
    }

    async fn adopt(
        &self,
        request: Request<Streaming<wire::AdoptRequest>>,
    ) -> Result<Response<wire::AdoptResponse>, Status> {
        self.take_over(request.into_inner().boxed()).await?;
        Ok(Response::new(wire::AdoptResponse {}))
    }
}

/// Serves peers until `stopping` is cancelled.
pub(crate) async fn serve(listener: TcpListener, service: Service, stopping: CancellationToken) {
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .http2_keepalive_interval(Some(SERVER_PING_INTERVAL))
        .serve_with_incoming_shutdown(
            PeerServiceServer::new(service),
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
