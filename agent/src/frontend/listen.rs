//! The callee's end of a connection: who is let in, and within which limits.

use std::sync::Arc;
use std::time::Duration;

use ballast_nbd::polling;
use ballast_proto::peer as wire;
use ballast_tls::{
    ConnectionLimiter, ConnectionPermit, Credentials, HandshakeLimiter, HandshakePermit, Identity,
    LocalUsers, Protocol, Role, Socket, TLS_START, next_connection, peek_first_byte,
};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, stream};
use rustix::net::sockopt::set_tcp_user_timeout;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;

use super::Service;
use crate::peer::Received;
use crate::peer::tcp::frames::{self, Framed, Reader};
use crate::peer::tcp::{Call, Preface};

/// A peer opens a connection for each volume that its clients use here, one for each replica here
/// of which it has the primary, and two for each drive here that it uses.
const MAX_CONNECTIONS: usize = 32_768;
const MAX_CONNECTIONS_FOR_ONE: usize = 8192;

/// Connections whose first message has not come, how long they have for it, and its size. A
/// handover's holds a load profile, of up to 70 KiB.
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FIRST_MESSAGE_BYTES: usize = 256 << 10;

/// A caller always reads, so one that takes nothing for this long is frozen or gone.
const SEND_TIMEOUT_MILLIS: u32 = 30_000;

/// How long a connection stays open after its last frame. Closing with input unread resets it,
/// which would discard frames on their way.
const LINGER: Duration = Duration::from_secs(1);

/// Serves peers until `stopping` is cancelled.
pub(crate) async fn serve_peers(
    listener: TcpListener,
    tls: Option<Credentials>,
    users: LocalUsers,
    service: Arc<Service>,
    stopping: CancellationToken,
) {
    let limiter = ConnectionLimiter::new(MAX_CONNECTIONS, MAX_CONNECTIONS_FOR_ONE);
    let acceptor = Arc::new(Acceptor { tls, users, limiter, service });
    let (handshakes, connections) = (HandshakeLimiter::new(MAX_HANDSHAKES), TaskTracker::new());
    let hang_up = CancellationToken::new();
    let _hang_up_at_the_end = hang_up.drop_guard_ref();
    let accept_all = async {
        loop {
            let (stream, client) = next_connection("peers", || listener.accept()).await;
            let evicted = hang_up.child_token();
            let handshake = Handshake {
                permit: Some(handshakes.enter(evicted.clone()).await),
                deadline: Instant::now() + HANDSHAKE_TIMEOUT,
            };
            let (acceptor, stopping) = (Arc::clone(&acceptor), stopping.clone());
            connections.spawn(async move {
                let cause =
                    match evicted.run_until_cancelled(acceptor.serve(stream, handshake)).await {
                        Some(Err(cause)) => cause,
                        None if !stopping.is_cancelled() => {
                            "its handshake was the slowest of too many".into()
                        }
                        Some(Ok(())) | None => return,
                    };
                tracing::warn!(%client, cause, "refused a connection");
            });
        }
    };
    stopping.run_until_cancelled(accept_all).await;
    drop(listener);
    connections.close();
    let _ = timeout(LINGER, connections.wait()).await;
}

struct Acceptor {
    tls: Option<Credentials>,
    users: LocalUsers,
    limiter: ConnectionLimiter,
    service: Arc<Service>,
}

/// A connection that has yet to say who it is from.
struct Handshake {
    permit: Option<HandshakePermit>,
    deadline: Instant,
}

impl Handshake {
    async fn in_time<T>(&self, step: impl Future<Output = T>) -> Result<T, String> {
        tokio::select! {
            outcome = step => Ok(outcome),
            () = sleep_until(self.deadline) => {
                Err(format!("its handshake took more than {HANDSHAKE_TIMEOUT:?}"))
            }
        }
    }
}

impl Acceptor {
    /// The whole life of a connection. An error says why it was not let in.
    async fn serve(&self, stream: TcpStream, handshake: Handshake) -> Result<(), String> {
        let Some((socket, identity, preface)) =
            handshake.in_time(self.shake_hands(stream)).await??
        else {
            return Ok(());
        };
        let service = &self.service;
        match &preface {
            wire::ExchangeRequest::PREFACE => {
                let open = |inbound| service.open_session(inbound).boxed();
                self.answer(socket, identity, handshake, open).await
            }
            wire::AdoptRequest::PREFACE => {
                let confirm = |()| stream::iter([Ok(wire::AdoptResponse {})]).boxed();
                let adopt = |inbound| service.take_over(inbound).map_ok(confirm).boxed();
                self.answer(socket, identity, handshake, adopt).await
            }
            [TLS_START, ..] if self.tls.is_none() => {
                turn_away(
                    socket,
                    Status::unimplemented("the caller speaks TLS, and the callee has none"),
                )
                .await
            }
            _ => {
                turn_away(
                    socket,
                    Status::unimplemented("the caller does not speak this version's protocol"),
                )
                .await
            }
        }
    }

    /// `None` for a client that leaves without a word, as health checks do.
    async fn shake_hands(
        &self,
        stream: TcpStream,
    ) -> Result<Option<(Box<dyn Socket>, Option<Identity>, Preface)>, String> {
        let (Ok(()), Ok(start)) = (stream.set_nodelay(true), peek_first_byte(&stream).await) else {
            return Ok(None);
        };
        set_tcp_user_timeout(&stream, SEND_TIMEOUT_MILLIS).map_err(|error| error.to_string())?;
        polling::watch(&stream);
        let (mut socket, identity): (Box<dyn Socket>, _) = match &self.tls {
            None => match self.users.admit(&stream).await {
                Ok(()) => (Box::new(stream), None),
                Err(refusal) => {
                    let refusal = Status::permission_denied(refusal.to_string());
                    return turn_away(Box::new(stream), refusal).await.map(|()| None);
                }
            },
            Some(_) if start != TLS_START => {
                let advice = "the callee requires TLS and a certificate; give --tls-dir";
                return turn_away(Box::new(stream), Status::unauthenticated(advice))
                    .await
                    .map(|()| None);
            }
            Some(tls) => {
                let accepted = tls.accept(stream, Protocol::Peer).await;
                let (stream, identity) = accepted.map_err(|error| error.to_string())?;
                (Box::new(stream), Some(identity))
            }
        };
        let mut preface = Preface::default();
        Ok(socket.read_exact(&mut preface).await.ok().map(|_| (socket, identity, preface)))
    }

    /// Lets `respond` have the call, if its first message names the node of the certificate.
    async fn answer<'a, C: Call, R: Framed>(
        &self,
        socket: Box<dyn Socket>,
        identity: Option<Identity>,
        mut handshake: Handshake,
        respond: impl FnOnce(Received<C>) -> BoxFuture<'a, Result<Received<R>, Status>>,
    ) -> Result<(), String> {
        let (reader, mut writer) = tokio::io::split(socket);
        let mut reader = Reader::new(reader);
        let (first, _permit) = match handshake.in_time(self.admit(&mut reader, identity)).await? {
            Ok(admitted) => admitted,
            Err(refusal) => return turn_away(reader.into_socket().unsplit(writer), refusal).await,
        };
        handshake.permit = None;
        let inbound = stream::iter([Ok(first)]).chain(reader.into_stream()).boxed();
        // Heartbeats go out while the service is still deciding.
        let responses = respond(inbound).try_flatten_stream();
        if frames::send(&mut writer, responses).await.is_ok() {
            let _ = tokio::join!(timeout(LINGER, writer.shutdown()), sleep(LINGER));
        }
        Ok(())
    }

    async fn admit<C: Call>(
        &self,
        reader: &mut Reader<ReadHalf<Box<dyn Socket>>, C>,
        identity: Option<Identity>,
    ) -> Result<(C, ConnectionPermit), Status> {
        if let Some(identity) = identity.as_ref().filter(|identity| identity.role != Role::Agent) {
            return Err(refuse(format!("{identity} is not an agent, and may not call a peer")));
        }
        let first = reader.next(MAX_FIRST_MESSAGE_BYTES).await?.unwrap_or_default();
        let claimed = first.caller().map(|caller| caller.from_node.as_str());
        if let Some(identity) = identity.as_ref().filter(|it| claimed != Some(it.name.as_str())) {
            return Err(refuse(format!("{identity} can speak only for its own node")));
        }
        let permit = self.limiter.take(identity.as_ref());
        Ok((first, permit.map_err(|full| Status::unavailable(full.to_string()))?))
    }
}

fn refuse(cause: String) -> Status {
    tracing::warn!(target: "audit", cause, "refused a peer's call");
    Status::permission_denied(cause)
}

async fn turn_away(mut socket: Box<dyn Socket>, refusal: Status) -> Result<(), String> {
    let farewell = async {
        frames::end(&mut socket, &refusal).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, farewell).await;
    Err(refusal.message().to_owned())
}
