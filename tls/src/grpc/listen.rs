//! Accepts connections within a listener's limits, and hands tonic those that are admitted.
//!
//! Each handshake has its own task and a [`HandshakePermit`], so none holds up another.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::Stream;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::Server;

use super::refuse::refuse_first_call;
use super::{Caller, Connection};
use crate::{
    ConnectionLimiter, Credentials, HandshakeLimiter, HandshakePermit, LocalUsers, Protocol,
    Socket, TLS_START, explain, next_connection, peek_first_byte,
};

/// Connections that have not yet finished TLS and begun HTTP/2.
const MAX_HANDSHAKES: usize = 256;

/// How long they have for both.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The headers of one call.
const MAX_HEADER_BYTES: u32 = 8 << 10;

/// The first byte of HTTP/2's preface.
const HTTP2_START: u8 = b'P';

/// What one listener allows.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Connections in all.
    pub connections: usize,
    /// Connections from one identity.
    pub connections_for_one: usize,
    /// Calls at once on one connection.
    pub streams: u32,
    /// The bytes that a connection may send ahead of what its calls have read.
    pub window_bytes: u32,
}

/// A server that keeps each connection within `limits`. Give it [`incoming`].
pub fn server(limits: Limits) -> Server {
    Server::builder()
        .max_concurrent_streams(limits.streams)
        .initial_stream_window_size(limits.window_bytes)
        .initial_connection_window_size(limits.window_bytes)
        .http2_max_header_list_size(MAX_HEADER_BYTES)
}

/// The connections that are admitted. With `tls`, each has shown a certificate with an identity.
/// Without it, each is from one of `users`.
pub fn incoming(
    listener: TcpListener,
    tls: Option<Credentials>,
    users: LocalUsers,
    limits: Limits,
) -> impl Stream<Item = io::Result<Connection>> + Send {
    let (admit, admitted) = mpsc::channel(MAX_HANDSHAKES);
    let connections = ConnectionLimiter::new(limits.connections, limits.connections_for_one);
    let handshakes = HandshakeLimiter::new(MAX_HANDSHAKES);
    let acceptor = Acceptor { tls, users, connections, admit };
    let incoming = Incoming { listener, handshakes, acceptor, admitted, arrived: None };
    futures::stream::unfold(incoming, |mut incoming| async move {
        incoming.next().await.map(|connection| (Ok(connection), incoming))
    })
}

struct Incoming {
    listener: TcpListener,
    handshakes: HandshakeLimiter,
    acceptor: Acceptor,
    admitted: mpsc::Receiver<Connection>,
    /// The connection that waits for a handshake permit. Those behind it wait in the kernel.
    arrived: Option<(TcpStream, SocketAddr)>,
}

impl Incoming {
    async fn next(&mut self) -> Option<Connection> {
        loop {
            let hang_up = CancellationToken::new();
            let accept = next_connection("gRPC", || self.listener.accept());
            tokio::select! {
                biased;
                connection = self.admitted.recv() => return connection,
                permit = self.handshakes.enter(hang_up.clone()), if self.arrived.is_some() => {
                    let (stream, address) = self.arrived.take()?;
                    let caller = Caller { address, identity: None, hang_up };
                    tokio::spawn(self.acceptor.clone().accept(stream, caller, permit));
                }
                arrived = accept, if self.arrived.is_none() => self.arrived = Some(arrived),
            }
        }
    }
}

#[derive(Clone)]
struct Acceptor {
    tls: Option<Credentials>,
    users: LocalUsers,
    connections: ConnectionLimiter,
    admit: mpsc::Sender<Connection>,
}

impl Acceptor {
    async fn accept(self, stream: TcpStream, caller: Caller, _permit: HandshakePermit) {
        let (client, hang_up) = (caller.address, caller.hang_up.clone());
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.handshake(stream, caller));
        let cause = match hang_up.run_until_cancelled(handshake).await {
            Some(Ok(Ok(()))) => return,
            // Health checks connect and leave.
            Some(Ok(Err(error))) if error.kind() != io::ErrorKind::InvalidData => {
                return tracing::debug!(%client, %error, "a connection ended in its handshake");
            }
            Some(Ok(Err(error))) => error.to_string(),
            Some(Err(_)) => format!("its handshake took more than {HANDSHAKE_TIMEOUT:?}"),
            None => "its handshake was the slowest of too many".to_owned(),
        };
        hang_up.cancel();
        tracing::warn!(%client, %cause, "refused a connection");
    }

    async fn handshake(&self, mut stream: TcpStream, mut caller: Caller) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let first_byte = peek_first_byte(&stream).await?;
        if self.tls.is_none()
            && let Err(refusal) = self.users.admit(&stream).await
        {
            refuse_first_call(&mut stream, Status::permission_denied(refusal.to_string())).await;
            return Err(refusal);
        }
        let mut socket: Box<dyn Socket> = match (&self.tls, first_byte) {
            (None, TLS_START) => {
                refuse_first_call(&mut stream, Status::unimplemented("")).await;
                return Err(explain::refusal("the client speaks TLS, and we have none".into()));
            }
            (None, _) => Box::new(stream),
            (Some(_), HTTP2_START) => {
                let advice = "the server requires TLS and a client certificate; give --tls-dir";
                refuse_first_call(&mut stream, Status::unauthenticated(advice)).await;
                return Err(explain::refusal("the client does not speak TLS".into()));
            }
            (Some(tls), _) => {
                let (stream, identity) = tls.accept(stream, Protocol::Grpc).await?;
                caller.identity = Some(identity);
                Box::new(stream)
            }
        };
        match self.connections.take(caller.identity.as_ref()) {
            Ok(permit) => {
                let (connection, opened) = Connection::new(socket, caller, permit);
                // If the server has stopped, the connection is dropped, which ends the wait.
                drop(self.admit.send(connection).await);
                let _ = opened.await;
                Ok(())
            }
            Err(full) => {
                refuse_first_call(&mut socket, Status::unavailable(full.to_string())).await;
                Err(explain::refusal(full.to_string()))
            }
        }
    }
}
