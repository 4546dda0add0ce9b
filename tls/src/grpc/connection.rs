//! An accepted connection as tonic sees it, and what its calls learn about their caller.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

use crate::{ConnectionPermit, Identity, Socket};

/// HTTP/2's preface and the header of the client's first frame.
const OPENING_BYTES: usize = 24 + 9;

/// The other end of a connection. It is among the extensions of each request.
#[derive(Debug, Clone)]
pub struct Caller {
    /// Where it connected from.
    pub address: SocketAddr,
    /// Who its certificate says it is. `None` when the listener has no TLS, or is an HTTP one and
    /// was shown no certificate.
    pub identity: Option<Identity>,
    /// Cancelling this closes the connection, with every call on it.
    pub hang_up: CancellationToken,
}

/// An admitted connection, which counts against its listener's limits until it is dropped.
pub struct Connection {
    socket: Box<dyn Socket>,
    caller: Caller,
    hung_up: Pin<Box<WaitForCancellationFutureOwned>>,
    /// The bytes of the client's opening that are still to come, and what is dropped once they have.
    opening: Option<(usize, oneshot::Sender<()>)>,
    _permit: ConnectionPermit,
}

impl Connection {
    /// The receiver ends when the client has begun HTTP/2, or has gone.
    pub(super) fn new(
        socket: Box<dyn Socket>,
        caller: Caller,
        permit: ConnectionPermit,
    ) -> (Self, oneshot::Receiver<()>) {
        let (opening, opened) = oneshot::channel();
        let hung_up = Box::pin(caller.hang_up.clone().cancelled_owned());
        let opening = Some((OPENING_BYTES, opening));
        (Self { socket, caller, hung_up, opening, _permit: permit }, opened)
    }

    /// Ends a wait for the socket once the server has hung up.
    fn unless_hung_up<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if poll.is_pending() {
            ready!(self.hung_up.as_mut().poll(cx));
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        poll
    }
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.socket).poll_read(cx, buffer);
        self.opening.take_if(|(left, _)| {
            *left = left.saturating_sub(buffer.filled().len() - before);
            *left == 0
        });
        self.unless_hung_up(cx, poll)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        self.unless_hung_up(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.socket).poll_flush(cx);
        self.unless_hung_up(cx, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.socket).poll_shutdown(cx);
        self.unless_hung_up(cx, poll)
    }
}
