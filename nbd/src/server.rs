//! Accepts connections and sees each through from greeting to close.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use ballast_tls::{
    Credentials, Identity, Lobby, LocalUsers, Place, Protocol, Seats, next_connection,
};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tracing::{Instrument, Span, debug, field, info, info_span, warn};

use super::handshake::{self, ClientFlags, Guest};
use super::listener::{Stream, Transport};
use super::{Exports, Listener, Principal, refuse, starttls, transmission, wire};
use crate::LOG_CONTEXT;
use crate::allowance::Pool;

/// Connections that have a volume open, in all and from one identity.
const MAX_CONNECTIONS: usize = 1024;
const MAX_CONNECTIONS_FOR_ONE: usize = 256;

/// Connections to one listener that have not chosen a volume yet.
const MAX_HANDSHAKES: usize = 256;

/// How long a client has to start TLS and choose a volume.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a server that is stopping tells clients in their handshake so.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a finished connection waits for the client to close its side.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves volumes on any number of listeners, which share its limits.
pub struct Server<E> {
    exports: Arc<E>,
    tls: Option<Credentials>,
    users: LocalUsers,
    pub(super) seats: Seats,
    pool: Pool,
    counts: Arc<Counts>,
}

/// What a server counts for its metrics.
#[derive(Debug, Default)]
pub struct Counts {
    connections: AtomicUsize,
    errors: AtomicU64,
}

impl Counts {
    /// Those that have a volume open.
    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    /// Requests that were answered with an error.
    pub fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    pub(super) fn note_error(&self) {
        self.errors.fetch_add(1, Ordering::Relaxed);
    }
}

/// What ends one connection early.
pub(super) struct Visit {
    /// Polling a token takes its lock, so each connection has its own.
    stop: CancellationToken,
    turned_out: CancellationToken,
    deadline: Instant,
    /// Held until a volume is open or the connection has closed.
    place: Option<Place>,
}

impl<E: Exports> Server<E> {
    /// With `tls`, a client over TCP must start TLS, and opens only the volumes that allow it.
    /// A client of a Unix socket opens any. Without `tls`, one over TCP opens those without a list.
    pub fn new(exports: Arc<E>, tls: Option<Credentials>) -> Self {
        let seats = Seats::new(MAX_CONNECTIONS, MAX_CONNECTIONS_FOR_ONE);
        let users = LocalUsers::OwnGroup;
        Self { exports, tls, users, seats, pool: Pool::default(), counts: Arc::default() }
    }

    /// Chooses who may connect over TCP without TLS, in place of [`LocalUsers::OwnGroup`].
    pub fn admitting(self, users: LocalUsers) -> Self {
        Self { users, ..self }
    }

    /// The counters of connections, which stay current while the server runs.
    pub fn counts(&self) -> Arc<Counts> {
        Arc::clone(&self.counts)
    }

    /// Serves until `shutdown`. Then it stops reading, finishes and answers the requests in
    /// flight, and returns.
    pub async fn serve(self: Arc<Self>, listener: Listener, shutdown: CancellationToken) {
        let (connections, lobby) = (TaskTracker::new(), Lobby::new(MAX_HANDSHAKES));
        let name = format!("NBD at {}", listener.address());
        let accept_all = async {
            loop {
                let (stream, client) = next_connection(&name, || listener.accept()).await;
                let visit = Visit::begin(&lobby, &shutdown).await;
                let span = info_span!(target: LOG_CONTEXT, "nbd", client, identity = field::Empty, volume = field::Empty);
                let server = Arc::clone(&self);
                match (stream, self.tls.clone()) {
                    (Stream::Tcp(stream), Some(tls)) => {
                        connections.spawn(server.attend_tls(stream, tls, visit).instrument(span))
                    }
                    (Stream::Tcp(s), None) => {
                        connections.spawn(server.attend_tcp(s, visit).instrument(span))
                    }
                    (Stream::Unix(s), _) => {
                        connections.spawn(server.attend(s, visit).instrument(span))
                    }
                };
            }
        };
        shutdown.run_until_cancelled(accept_all).await;
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    /// The whole life of a TCP connection without TLS, which any local user can make.
    async fn attend_tcp(self: Arc<Self>, mut stream: TcpStream, visit: Visit) {
        match visit.in_time(refuse::unless_admitted(&mut stream, self.users)).await {
            Ok(()) => self.attend(stream, visit).await,
            refused => {
                log(refused);
                visit.close(stream).await;
            }
        }
    }

    /// The whole life of a connection without TLS.
    pub(super) async fn attend(self: Arc<Self>, mut stream: impl Transport, mut visit: Visit) {
        let outcome = async {
            let flags = visit.in_time(handshake::greet(&mut stream)).await?;
            self.converse(&mut stream, flags, None, &mut visit).await
        };
        log(outcome.await);
        visit.close(stream).await;
    }

    /// The whole life of a connection that must start TLS.
    async fn attend_tls(self: Arc<Self>, mut plain: TcpStream, tls: Credentials, mut visit: Visit) {
        let flags = match visit.in_time(starttls::insist(&mut plain)).await {
            Ok(Some(flags)) => flags,
            outcome => {
                log(outcome.map(drop));
                return visit.close(plain).await;
            }
        };
        match visit.in_time(tls.accept(plain, Protocol::Nbd)).await {
            Ok((mut stream, client)) => {
                Span::current().record("identity", field::display(&client));
                log(self.converse(&mut stream, flags, Some(&client), &mut visit).await);
                visit.close(stream).await;
            }
            Err(error) => log(Err(error)),
        }
    }

    async fn converse(
        &self,
        stream: &mut impl Transport,
        flags: ClientFlags,
        client: Option<&Identity>,
        visit: &mut Visit,
    ) -> io::Result<()> {
        let principal = &client.cloned().map_or_else(|| stream.stranger(), Principal::Certified);
        let guest = Guest { flags, client: principal, seats: &self.seats, stop: &visit.stop };
        let handshake = handshake::negotiate(stream, &*self.exports, guest);
        let Some((session, _seat)) = visit.in_time(handshake).await? else { return Ok(()) };
        visit.place = None;
        Span::current().record("volume", &session.name);
        debug!(terms = ?session.terms, "the client opened the volume");

        if let Some(client) = client {
            info!(target: "audit", by = %client, volume = session.name, "a volume was opened");
        }
        // A task of its own keeps the watch off the path of requests.
        let barred = self.exports.until_barred(&session.export, principal);
        let stop = visit.stop.clone();
        let watch = async move {
            let cause = barred.await;
            stop.cancel();
            warn!("closing the connection: {cause}");
        };
        let _watch = AbortOnDropHandle::new(tokio::spawn(watch.in_current_span()));
        let allowance = self.pool.allowance(client);
        let (export, counts) = (&session.export, self.counts());
        self.counts.connections.fetch_add(1, Ordering::Relaxed);
        let outcome =
            transmission::transmit(stream, export, session.terms, allowance, counts, &visit.stop)
                .await;
        self.counts.connections.fetch_sub(1, Ordering::Relaxed);
        outcome
    }
}

impl Visit {
    pub(super) async fn begin(lobby: &Lobby, shutdown: &CancellationToken) -> Self {
        let turned_out = CancellationToken::new();
        let place = Some(lobby.enter(turned_out.clone()).await);
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        Self { stop: shutdown.child_token(), turned_out, deadline, place }
    }

    /// Runs a step of the handshake.
    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let farewell = async {
            self.stop.cancelled().await;
            sleep(FAREWELL_TIMEOUT).await;
        };
        tokio::select! {
            biased;
            () = self.turned_out.cancelled() => {
                Err(wire::violation("the client's handshake was the slowest of too many"))
            }
            () = sleep_until(self.deadline) => {
                Err(wire::violation("the client took too long over the handshake"))
            }
            () = farewell => Err(io::ErrorKind::ConnectionAborted.into()),
            outcome = step => outcome,
        }
    }

    async fn close(self, mut stream: impl Transport) {
        // Closing with input unread resets the connection, and that discards replies on their way.
        let linger = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        self.turned_out.run_until_cancelled(timeout(LINGER_TIMEOUT, linger)).await;
    }
}

fn log(outcome: io::Result<()>) {
    match outcome {
        Ok(()) => debug!("the connection ended"),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            warn!(%error, "closing the connection");
        }
        Err(error) => debug!(%error, "the connection was lost"),
    }
}
