//! Serves HTTP/1.1 within fixed limits, in plain text or with TLS.
//!
//! A client certificate is optional, since a health probe has none, so **the routes decide who may
//! do what**: each request has a [`Caller`] among its extensions. A client without an identity
//! keeps its [`HandshakePermit`] and can be evicted, so such clients cannot shut anyone out.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::HOST;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::grpc::Caller;
use crate::{
    ConnectionLimiter, Credentials, HandshakeLimiter, HandshakePermit, Identity, LocalUsers,
    Socket, TLS_START, TlsStream, explain, next_connection, peek_first_byte,
};

/// Connections that are in their handshake or have no identity.
const MAX_UNIDENTIFIED: usize = 256;

/// Connections with an identity, in all and for one.
const MAX_IDENTIFIED: usize = 256;
const MAX_PER_IDENTITY: usize = 64;

/// A request's line and headers. A browser sends the cookies of every other server on its host.
const MAX_HEAD_BYTES: usize = 16 << 10;

/// The time for the TLS handshake, for the next request's head, and for the last response.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Ends the connection of a client that never reads, and checks certificates again.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(300);

/// Whether a request names its server by an IP address or as `localhost`. Any port will do, since
/// tunnels change it.
///
/// A web site can point any name of its own at this machine (DNS rebinding), and then read what the
/// name serves. It cannot own `localhost` or an address.
pub fn has_own_host<B>(request: &Request<B>) -> bool {
    let header = || Authority::try_from(request.headers().get(HOST)?.as_bytes()).ok();
    let Some(authority) = request.uri().authority().cloned().or_else(header) else { return false };
    let host = authority.host();
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(bracketed) => bracketed.parse::<Ipv6Addr>().is_ok(),
        None => host.parse::<Ipv4Addr>().is_ok() || host.eq_ignore_ascii_case("localhost"),
    }
}

/// Serves `routes` until `stop`, which also closes every connection. Without `tls`, only `users`
/// are admitted.
pub async fn serve(
    listener: TcpListener,
    tls: Option<Credentials>,
    users: LocalUsers,
    routes: Router,
    stop: CancellationToken,
) {
    let handshakes = HandshakeLimiter::new(MAX_UNIDENTIFIED);
    let connections = ConnectionLimiter::new(MAX_IDENTIFIED, MAX_PER_IDENTITY);
    let acceptor = Acceptor { tls, users, connections, routes };
    let accept = async {
        loop {
            let (stream, address) = next_connection("HTTP", || listener.accept()).await;
            let hang_up = stop.child_token();
            let permit = handshakes.enter(hang_up.clone()).await;
            let caller = Caller { address, identity: None, hang_up: hang_up.clone() };
            let served = acceptor.clone().serve(stream, caller, permit);
            tokio::spawn(async move {
                match hang_up.run_until_cancelled(served).await {
                    Some(Err(cause)) if cause.kind() == io::ErrorKind::InvalidData => {
                        tracing::warn!(client = %address, %cause, "refused a connection");
                    }
                    Some(Err(error)) => {
                        tracing::debug!(%address, error = &error as &dyn std::error::Error, "a connection failed")
                    }
                    Some(Ok(())) | None => {}
                }
            });
        }
    };
    stop.run_until_cancelled(accept).await;
}

#[derive(Clone)]
struct Acceptor {
    tls: Option<Credentials>,
    users: LocalUsers,
    connections: ConnectionLimiter,
    routes: Router,
}

impl Acceptor {
    async fn serve(
        self,
        mut stream: TcpStream,
        mut caller: Caller,
        permit: HandshakePermit,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        if self.tls.is_none()
            && let Err(refusal) = self.users.admit(&stream).await
        {
            // A health check leaves without a request, which is not worth a warning.
            timeout(CLIENT_TIMEOUT, peek_first_byte(&stream)).await??;
            let why = refusal.to_string();
            let _ = timeout(CLIENT_TIMEOUT, refuse(&mut stream, "403 Forbidden", &why)).await;
            return Err(refusal);
        }
        let Some(tls) = &self.tls else { return answer(stream, caller, self.routes).await };
        let (stream, identity) = timeout(CLIENT_TIMEOUT, handshake(tls, stream)).await??;
        let Some(identity) = identity else { return answer(stream, caller, self.routes).await };
        let admitted = self.connections.take(Some(&identity));
        let _connection = admitted.map_err(|full| explain::refusal(full.to_string()))?;
        drop(permit);
        caller.identity = Some(identity);
        answer(stream, caller, self.routes).await
    }
}

async fn handshake(
    tls: &Credentials,
    mut stream: TcpStream,
) -> io::Result<(TlsStream<TcpStream>, Option<Identity>)> {
    if peek_first_byte(&stream).await? != TLS_START {
        refuse(&mut stream, "400 Bad Request", "this server requires HTTPS").await?;
        return Err(explain::refusal("the client does not speak TLS".into()));
    }
    tls.accept_optional_auth(stream).await
}

/// Answers without reading the request, and waits for the client to leave.
async fn refuse(stream: &mut TcpStream, status: &str, why: &str) -> io::Result<()> {
    let head = "connection: close\r\ncontent-type: text/plain";
    stream.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{why}\n").as_bytes()).await?;
    crate::linger(stream).await
}

async fn answer<S: Socket>(socket: S, caller: Caller, routes: Router) -> io::Result<()> {
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(caller.clone());
        routes.clone().oneshot(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    let mut connection = pin!(connection);
    if let Ok(ended) = timeout(CONNECTION_LIFETIME, &mut connection).await {
        return ended.map_err(io::Error::other);
    }
    connection.as_mut().graceful_shutdown();
    timeout(CLIENT_TIMEOUT, connection).await?.map_err(io::Error::other)
}
