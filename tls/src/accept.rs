//! The first and last steps that every listener takes with a connection.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::time::sleep;

/// The first byte of a TLS handshake.
pub const TLS_START: u8 = 0x16;

/// The pause after a failed accept, which would fail again at once if descriptors ran out.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A socket, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Socket for S {}

/// Calls `accept` until it gives a connection, and logs each failure with the `listener`'s name.
pub async fn next_connection<T, F>(listener: &str, accept: impl Fn() -> F) -> T
where
    F: Future<Output = io::Result<T>>,
{
    loop {
        match accept().await {
            Ok(connection) => return connection,
            Err(error) => tracing::warn!(listener, %error, "cannot accept a connection"),
        }
        sleep(RETRY_DELAY).await;
    }
}

/// Waits for a client's first byte, and leaves it to be read.
pub async fn peek_first_byte(stream: &TcpStream) -> io::Result<u8> {
    let mut start = [0];
    match stream.peek(&mut start).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(start[0]),
    }
}

/// Ends the output, and discards input until the client closes. Closing with input unread would
/// reset the connection, and so discard the last answer. The caller sets the timeout.
pub async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
    stream.shutdown().await?;
    copy(stream, &mut sink()).await.map(drop)
}
