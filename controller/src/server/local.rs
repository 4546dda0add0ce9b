//! Calls from within the controller's own process.
//!
//! They speak HTTP/2 over a pipe in memory to the same guard as any other call, so roles, limits,
//! the audit log and forwarding all apply, with no socket or certificate.

use std::convert::Infallible;

use ballast_tls::Identity;
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::DuplexStream;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::Request;
use tonic::transport::{Channel, Endpoint, Uri};

use super::access::Peer;
use super::guard::Guard;

const PIPE_BYTES: usize = 64 << 10;

pub(crate) fn channel(guard: Guard, who: Option<Identity>) -> Channel {
    let connect = move |_: Uri| {
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        serve(guard.clone(), who.clone(), far);
        std::future::ready(Ok::<_, Infallible>(TokioIo::new(near)))
    };
    Endpoint::from_static("http://localhost")
        .connect_with_connector_lazy(tower::service_fn(connect))
}

fn serve(guard: Guard, who: Option<Identity>, pipe: DuplexStream) {
    let hang_up = CancellationToken::new();
    let peer = Peer { address: None, identity: who, hang_up: hang_up.clone() };
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        guard.clone().call(request.map(Body::new))
    });
    let connection =
        http2::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(pipe), service);
    let connection = connection.boxed();
    tokio::spawn(async move {
        if let Some(Err(error)) = hang_up.run_until_cancelled(connection).await {
            tracing::debug!(
                error = ballast_telemetry::explain(&error),
                "a connection within the process ended"
            );
        }
    });
}
