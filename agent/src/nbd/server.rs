//! Accepts connections and sees each through from greeting to close.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{Instrument, Span, debug, field, info_span, warn};

use super::listener::{Stream, Transport};
use super::{Exports, Listener, handshake, transmission, wire};

/// Connections to one listener. Further ones are closed at once.
const MAX_CONNECTIONS: usize = 1024;

/// How long a client has to choose a volume.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a finished connection waits for the client to close its side.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// The pause after a failed accept, which would fail again at once if descriptors ran out.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves `exports` until `shutdown`. Then it stops reading, finishes and answers the requests
/// in flight, and returns.
pub async fn serve<E: Exports>(listener: Listener, exports: Arc<E>, shutdown: CancellationToken) {
    serve_at_most(MAX_CONNECTIONS, listener, exports, shutdown).await;
}

pub(super) async fn serve_at_most<E: Exports>(
    max_connections: usize,
    listener: Listener,
    exports: Arc<E>,
    shutdown: CancellationToken,
) {
    let connections = TaskTracker::new();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((_, client)) if connections.len() >= max_connections => {
                warn!(client, max_connections, "refused an NBD connection: too many are open");
            }
            Ok((stream, client)) => {
                let span = info_span!("nbd", client, volume = field::Empty);
                // Polling a token takes its lock, so each connection has its own.
                let (exports, stop) = (exports.clone(), shutdown.child_token());
                match stream {
                    Stream::Tcp(s) => connections.spawn(attend(s, exports, stop).instrument(span)),
                    Stream::Unix(s) => connections.spawn(attend(s, exports, stop).instrument(span)),
                };
            }
            Err(error) => {
                warn!(address = %listener.address(), %error, "cannot accept an NBD connection");
                sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

/// The whole life of one connection.
pub(super) async fn attend<S, E>(mut stream: S, exports: Arc<E>, shutdown: CancellationToken)
where
    S: Transport,
    E: Exports,
{
    match converse(&mut stream, &*exports, &shutdown).await {
        Ok(()) => debug!("the connection ended"),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            warn!(%error, "closing the connection");
        }
        Err(error) => debug!(%error, "the connection was lost"),
    }
    // Closing with input unread resets the connection, and that discards replies on their way.
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER_TIMEOUT, linger).await;
}

async fn converse<S, E>(stream: &mut S, exports: &E, shutdown: &CancellationToken) -> io::Result<()>
where
    S: Transport,
    E: Exports,
{
    let handshake = timeout(HANDSHAKE_TIMEOUT, handshake::negotiate(stream, exports));
    let Some(outcome) = shutdown.run_until_cancelled(handshake).await else { return Ok(()) };
    let too_slow = |_| wire::violation("the client took too long over the handshake");
    let Some(session) = outcome.map_err(too_slow)?? else { return Ok(()) };
    Span::current().record("volume", &session.name);
    debug!(terms = ?session.terms, "the client opened the volume");
    transmission::transmit(stream, &session.export, session.terms, shutdown).await
}
