//! Accepts connections and sees each through from greeting to close.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use ballast_tls::{
    ConnectionLimiter, Credentials, HandshakeLimiter, HandshakePermit, Identity, LocalUsers,
    Protocol, linger, next_connection,
};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tracing::{Instrument, Span, debug, field, info, info_span, warn};

use super::handshake::{self, ClientFlags, Greeted};
use super::listener::{Stream, Transport};
use super::{Exports, Listener, Principal, refuse, starttls, transmission, wire};
use crate::LOG_CONTEXT;
use crate::quota::Pool;

/// Connections that have a volume open, in all and from one identity. As many again may have been
/// made to volumes that were stuck.
const MAX_CONNECTIONS: usize = 1024;
const MAX_CONNECTIONS_FOR_ONE: usize = 256;

/// Connections to one listener that have not chosen a volume yet.
const MAX_HANDSHAKES: usize = 256;

/// How long a client has to start TLS and choose a volume, or to ask about the next listed volume.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a server that is stopping tells clients in their handshake so.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// How long a finished connection waits for the client to close its side.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves volumes on any number of listeners, which share its limits.
pub struct Server<E> {
    exports: Arc<E>,
    tls: Option<Credentials>,
    users: LocalUsers,
    pub(super) limiter: ConnectionLimiter,
    /// A client whose requests are stuck reconnects again and again, and each connection that it
    /// leaves lasts as long as those requests. These must not take other volumes' places.
    pub(super) limiter_for_stuck: ConnectionLimiter,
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

/// An accepted connection's handshake deadline and permit, and the signals that end it early.
pub(super) struct Accepted {
    /// Polling a token takes its lock, so each connection has its own.
    stop: CancellationToken,
    evicted: CancellationToken,
    deadline: Mutex<Instant>,
    /// Held until a volume is open or the connection has closed.
    permit: Option<HandshakePermit>,
}

impl<E: Exports> Server<E> {
    /// With `tls`, a client over TCP must start TLS, and opens only the volumes that allow it.
    /// A client of a Unix socket opens any. Without `tls`, one over TCP opens those without a list.
    pub fn new(exports: Arc<E>, tls: Option<Credentials>) -> Self {
        let [limiter, limiter_for_stuck] =
            [(); 2].map(|()| ConnectionLimiter::new(MAX_CONNECTIONS, MAX_CONNECTIONS_FOR_ONE));
        let (users, (pool, counts)) = (LocalUsers::OwnGroup, Default::default());
        Self { exports, tls, users, limiter, limiter_for_stuck, pool, counts }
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
        let (connections, handshakes) = (TaskTracker::new(), HandshakeLimiter::new(MAX_HANDSHAKES));
        let name = format!("NBD at {}", listener.address());
        let accept_all = async {
            loop {
                let (stream, client) = next_connection(&name, || listener.accept()).await;
                let conn = Accepted::begin(&handshakes, &shutdown).await;
                let span = info_span!(target: LOG_CONTEXT, "nbd", client, identity = field::Empty, volume = field::Empty);
                let server = Arc::clone(&self);
                let serve = async move {
                    match (stream, server.tls.clone()) {
                        (Stream::Tcp(tcp), Some(tls)) => server.serve_tls(tcp, tls, conn).await,
                        (Stream::Tcp(tcp), None) => server.serve_tcp(tcp, conn).await,
                        (Stream::Unix(unix), _) => server.serve_plain(unix, conn).await,
                    }
                };
                connections.spawn(serve.instrument(span));
            }
        };
        shutdown.run_until_cancelled(accept_all).await;
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    /// The whole life of a TCP connection without TLS, which any local user can make.
    async fn serve_tcp(self: Arc<Self>, mut stream: TcpStream, conn: Accepted) {
        match conn.in_time(refuse::unless_admitted(&mut stream, self.users)).await {
            Ok(()) => self.serve_plain(stream, conn).await,
            refused => {
                log(refused);
                conn.close(stream).await;
            }
        }
    }

    /// The whole life of a connection without TLS.
    pub(super) async fn serve_plain(
        self: Arc<Self>,
        mut stream: impl Transport,
        mut conn: Accepted,
    ) {
        let outcome = async {
            let flags = conn.in_time(handshake::greet(&mut stream)).await?;
            self.run_session(&mut stream, flags, None, &mut conn).await
        };
        log(outcome.await);
        conn.close(stream).await;
    }

    /// The whole life of a connection that must start TLS.
    async fn serve_tls(&self, mut plain: TcpStream, tls: Credentials, mut conn: Accepted) {
        let flags = match conn.in_time(starttls::require(&mut plain)).await {
            Ok(Some(flags)) => flags,
            outcome => {
                log(outcome.map(drop));
                return conn.close(plain).await;
            }
        };
        match conn.in_time(tls.accept(plain, Protocol::Nbd)).await {
            Ok((mut stream, client)) => {
                Span::current().record("identity", field::display(&client));
                log(self.run_session(&mut stream, flags, Some(&client), &mut conn).await);
                conn.close(stream).await;
            }
            Err(error) => log(Err(error)),
        }
    }

    async fn run_session(
        &self,
        stream: &mut impl Transport,
        flags: ClientFlags,
        client: Option<&Identity>,
        conn: &mut Accepted,
    ) -> io::Result<()> {
        let principal =
            &client.cloned().map_or_else(|| stream.plain_principal(), Principal::Certified);
        let take_permit = |volume: &str| match self.pool.is_stuck(volume) {
            true => self.limiter_for_stuck.take(client),
            false => self.limiter.take(client),
        };
        let renew_deadline = || *conn.deadline.lock() = Instant::now() + HANDSHAKE_TIMEOUT;
        let peer = Greeted {
            flags,
            client: principal,
            take_permit: &take_permit,
            renew_deadline: &renew_deadline,
            stop: &conn.stop,
        };
        let handshake = handshake::negotiate(stream, &*self.exports, peer);
        let Some((session, _permit)) = conn.in_time(handshake).await? else { return Ok(()) };
        conn.permit = None;
        Span::current().record("volume", &session.name);
        debug!(terms = ?session.terms, "the client opened the volume");

        if let Some(client) = client {
            info!(target: "audit", by = %client, volume = session.name, "a volume was opened");
        }
        // A task of its own keeps the watch off the path of requests.
        let revoked = self.exports.until_revoked(&session.export, principal);
        let stop = conn.stop.clone();
        let watch = async move {
            let cause = revoked.await;
            stop.cancel();
            warn!("closing the connection: {cause}");
        };
        let _watch = AbortOnDropHandle::new(tokio::spawn(watch.in_current_span()));
        let quota = self.pool.quota_for(&session.name, client);
        let (export, counts) = (&session.export, self.counts());
        self.counts.connections.fetch_add(1, Ordering::Relaxed);
        let outcome =
            transmission::transmit(stream, export, session.terms, quota, counts, &conn.stop).await;
        self.counts.connections.fetch_sub(1, Ordering::Relaxed);
        outcome
    }
}

impl Accepted {
    pub(super) async fn begin(handshakes: &HandshakeLimiter, shutdown: &CancellationToken) -> Self {
        let evicted = CancellationToken::new();
        let permit = Some(handshakes.enter(evicted.clone()).await);
        let deadline = Mutex::new(Instant::now() + HANDSHAKE_TIMEOUT);
        Self { stop: shutdown.child_token(), evicted, deadline, permit }
    }

    /// Runs a step of the handshake.
    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let grace_over = async {
            self.stop.cancelled().await;
            sleep(SHUTDOWN_GRACE).await;
        };
        let deadline = || *self.deadline.lock();
        let time_is_up = async {
            while Instant::now() < deadline() {
                sleep_until(deadline()).await;
            }
        };
        tokio::select! {
            biased;
            () = self.evicted.cancelled() => {
                Err(wire::violation("the client's handshake was the slowest of too many"))
            }
            () = time_is_up => {
                Err(wire::violation("the client took too long over the handshake"))
            }
            () = grace_over => Err(io::ErrorKind::ConnectionAborted.into()),
            outcome = step => outcome,
        }
    }

    async fn close(self, mut stream: impl Transport) {
        self.evicted.run_until_cancelled(timeout(LINGER_TIMEOUT, linger(&mut stream))).await;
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
