//! The transmission phase: one loop that takes in requests, runs them and sends their replies.
//!
//! - No step of the loop waits for another. Requests in flight hold locks that other connections
//!   need, so they are polled however long the socket is blocked in either direction.
//! - A write starts only when all of its payload has arrived.
//! - Every piece that starts runs to its end, whatever becomes of the client.
//! - At a limit the loop stops reading, which holds the client back and fails nothing. Only a
//!   client that stalls with memory that others are waiting for is dropped.
//! - Once the connection is to be closed, a request that fails gets no reply. A kernel would pass
//!   the error on to its file system, whereas it sends an unanswered request again.
//! - A client that hangs up while it is held back for long has given up on its requests, and may
//!   have sent newer ones on another connection. Those that have not started never do.

use std::future::poll_fn;
use std::io;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::StreamExt;
use futures_buffered::FuturesUnorderedBounded;
use slab::Slab;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::handshake::Terms;
use super::inbox::Inbox;
use super::listener::Transport;
use super::outbox::Outbox;
use super::request::{self, Command, Failure, Outcome, Payload, Request};
use super::wire::{self, Header, MAX_PAYLOAD_BYTES, cmd};
use super::{Counts, Export, ExportError};
use crate::buffer::Buffer;
use crate::polling;
use crate::quota::{Quota, Round, Usage};

/// The pieces of one connection that are running or whose replies wait to be sent.
pub const MAX_PIECES_IN_FLIGHT: usize = 256;

/// The data that those pieces hold. Two of the largest requests can overlap.
pub const MAX_BYTES_IN_FLIGHT: usize = 2 * MAX_PAYLOAD_BYTES as usize;

/// The payload of a refused write is skipped up to this size, so that the client can carry on.
pub const MAX_SKIPPED_PAYLOAD_BYTES: u32 = 2 * MAX_PAYLOAD_BYTES;

/// How long a server that is shutting down waits for a client to take its last replies.
const LAST_REPLIES_TIMEOUT: Duration = Duration::from_secs(5);

/// A client that hangs up sooner than this after it was held back may simply have sent its last
/// requests and a disconnect, all of which are to be served.
const ABANDONED_AFTER: Duration = Duration::from_secs(1);

/// Serves requests until the client leaves or `shutdown` comes, and nothing is in flight.
pub async fn transmit(
    stream: &mut impl Transport,
    export: &impl Export,
    terms: Terms,
    quota: Quota,
    counts: Arc<Counts>,
    shutdown: &CancellationToken,
) -> io::Result<()> {
    let mut connection = Connection {
        is_remote: stream.is_remote(),
        stream,
        export,
        terms,
        shutdown,
        inbox: Inbox::new(),
        intake: Intake::Header,
        held_back_since: None,
        quota,
        launch: |id: PieceId, request, data| async move {
            (id, request::run_piece(export, request, id.index, data).await)
        },
        pieces: FuturesUnorderedBounded::new(MAX_PIECES_IN_FLIGHT),
        running: Slab::new(),
        running_bytes: 0,
        outbox: Outbox::new(terms.structured_replies, counts),
        can_send: true,
        owes_failed_flush: false,
        error: None,
    };
    connection.note_input();
    let mut cancelled = pin!(shutdown.cancelled());
    poll_fn(|cx| {
        if !connection.is_closed() && cancelled.as_mut().poll(cx).is_ready() {
            connection.intake = Intake::Closed;
        }
        connection.poll_requests(cx)
    })
    .await;
    let out_of_time = async {
        shutdown.cancelled().await;
        tokio::time::sleep(LAST_REPLIES_TIMEOUT).await;
    };
    tokio::select! {
        () = poll_fn(|cx| connection.poll_last_replies(cx)) => {}
        () = out_of_time => {
            connection.close(wire::violation("the client does not take its last replies"));
        }
    }
    connection.error.map_or(Ok(()), Err)
}

/// What the connection needs next in order to take in a request.
enum Intake {
    Header,
    /// Room under the limits. A refusal needs it too, or unread errors would pile up.
    Room(Header),
    /// The rest of a write's data. The last buffer holds `filled` bytes.
    Payload {
        request: Request,
        payload: Payload,
        filled: usize,
    },
    /// The rest of a refused write's data. Clients expect no reply before they have sent it.
    Skip {
        header: Header,
        failure: Failure,
        left: usize,
    },
    /// Nothing more is taken in.
    Closed,
}

/// A request whose pieces have started.
struct Running {
    request: Request,
    round: Round,
    pieces_left: usize,
    /// A read's data so far.
    payload: Payload,
    failure: Option<Failure>,
}

#[derive(Clone, Copy)]
struct PieceId {
    /// The request's key among the running ones.
    key: usize,
    index: usize,
}

struct Connection<'a, S, X, L, F> {
    stream: &'a mut S,
    is_remote: bool,
    export: &'a X,
    terms: Terms,
    shutdown: &'a CancellationToken,
    inbox: Inbox,
    intake: Intake,
    /// When the request in `intake` first found no room.
    held_back_since: Option<Instant>,
    quota: Quota,
    /// Makes a piece's future. Through it `F` gets a name, so that futures need no boxes.
    launch: L,
    pieces: FuturesUnorderedBounded<F>,
    running: Slab<Running>,
    running_bytes: usize,
    outbox: Outbox,
    can_send: bool,
    /// The outbox holds the failure of a flush, and the export is yet to hear that it was sent.
    owes_failed_flush: bool,
    /// What ended the connection, unless it ended in good order.
    error: Option<io::Error>,
}

impl<S, X, L, F> Connection<'_, S, X, L, F>
where
    S: Transport,
    X: Export,
    L: Fn(PieceId, Request, Buffer) -> F,
    F: Future<Output = (PieceId, Result<Outcome, ExportError>)>,
{
    /// Ready when no request is running and no more will come.
    fn poll_requests(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let received = self.receive(cx).unwrap_or_else(|error| {
                self.close(error);
                false
            });
            while let Poll::Ready(Some((id, outcome))) = self.pieces.poll_next_unpin(cx) {
                self.finish_piece(id, outcome);
            }
            self.send(cx);
            self.settle(cx);
            match self.intake {
                Intake::Closed if self.pieces.is_empty() => return Poll::Ready(()),
                Intake::Room(header) => match self.try_admit(cx, header) {
                    Ok(true) => {}
                    Ok(false) => {
                        self.read_ahead(cx);
                        return Poll::Pending;
                    }
                    Err(error) => self.close(error),
                },
                _ if received => {}
                _ => return Poll::Pending,
            }
        }
    }

    /// While the intake is held back, reads on for a piece that must know if the client has left.
    fn read_ahead(&mut self, cx: &mut Context<'_>) {
        if let Some(asked) = self.export.read_ahead().filter(|asked| asked.is_wanted())
            && let bytes @ 1.. = self.inbox.read_ahead(cx, self.stream)
        {
            asked.note_read(bytes);
            self.note_input();
        }
    }

    fn note_input(&self) {
        if self.is_remote
            && let Some(read_ahead) = self.export.read_ahead()
        {
            read_ahead.note_remote_input();
        }
    }

    fn poll_last_replies(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.send(cx);
        self.settle(cx);
        if self.outbox.is_idle() { Poll::Ready(()) } else { Poll::Pending }
    }

    fn held_bytes(&self) -> usize {
        let arriving = match &self.intake {
            Intake::Payload { request, .. } => request.payload_bytes(),
            _ => 0,
        };
        arriving + self.running_bytes + self.outbox.bytes()
    }

    fn settle(&mut self, cx: &mut Context<'_>) {
        if self.is_closed() {
            self.quota.withdraw();
        }
        let usage = Usage {
            held_bytes: self.held_bytes(),
            waits_for_client: matches!(self.intake, Intake::Payload { .. })
                || !self.outbox.is_idle(),
            moved_bytes: self.inbox.received_bytes + self.outbox.taken_bytes,
        };
        if let Err(stalled) = self.quota.settle(cx, usage) {
            self.can_send = false;
            self.outbox.clear();
            self.close(stalled);
        }
    }

    fn is_closed(&self) -> bool {
        matches!(self.intake, Intake::Closed)
    }

    fn close(&mut self, error: io::Error) {
        self.intake = Intake::Closed;
        self.error.get_or_insert(error);
    }

    fn send(&mut self, cx: &mut Context<'_>) {
        if self.can_send
            && let Poll::Ready(Err(error)) = self.outbox.poll_send(cx, self.stream)
        {
            self.can_send = false;
            self.close(error);
        }
        if !self.can_send {
            self.outbox.clear();
        } else if !self.outbox.is_idle() {
            polling::await_output();
        } else if self.owes_failed_flush {
            self.owes_failed_flush = false;
            self.export.failed_flush_delivered();
        }
    }

    /// Starts what it can, with one socket read at most so that a long payload holds up nothing.
    /// Returns whether another call may get further.
    fn receive(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        // A request that was let in since the last call may have more of itself in the inbox.
        while self.step(cx)? {}
        if !matches!(self.intake, Intake::Room(_)) {
            let (wanted, filled) = match &mut self.intake {
                Intake::Closed => return Ok(false),
                Intake::Payload { payload, filled, .. } => {
                    (unfilled(payload, *filled), Some(filled))
                }
                _ => (&mut [][..], None),
            };
            let Poll::Ready(direct_bytes) = self.inbox.poll_read(cx, self.stream, wanted)? else {
                return Ok(false);
            };
            if let Some(filled) = filled {
                *filled += direct_bytes;
            }
            self.note_input();
        }
        while self.step(cx)? {}
        Ok(!matches!(self.intake, Intake::Room(_) | Intake::Closed))
    }

    /// Moves the intake on with what the inbox holds. Returns whether it could.
    fn step(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        match &mut self.intake {
            Intake::Header => match self.inbox.take_header()? {
                None => return Ok(false),
                Some(header) if header.command == cmd::DISC => self.intake = Intake::Closed,
                Some(header) => self.intake = Intake::Room(header),
            },
            &mut Intake::Room(header) => return self.try_admit(cx, header),
            Intake::Payload { request, payload, filled } => {
                let wanted = unfilled(payload, *filled);
                let bytes = self.inbox.take(wanted.len());
                wanted[..bytes.len()].copy_from_slice(bytes);
                *filled += bytes.len();
                if bytes.len() < wanted.len() {
                    return Ok(false);
                } else if payload.len() < request.piece_count() {
                    let (offset, len) = request.piece(payload.len());
                    payload.push(Buffer::for_range(offset, len));
                    *filled = 0;
                } else {
                    let (request, payload) = (*request, mem::take(payload));
                    self.start(request, payload);
                    self.intake = Intake::Header;
                }
            }
            Intake::Skip { header, failure, left } => {
                *left -= self.inbox.take(*left).len();
                if *left > 0 {
                    return Ok(false);
                }
                self.outbox.push_failure(header, failure);
                self.intake = Intake::Header;
            }
            Intake::Closed => return Ok(false),
        }
        Ok(true)
    }

    /// Lets the request in hand in, if there is room for it. Returns whether there was.
    fn try_admit(&mut self, cx: &mut Context<'_>, header: Header) -> io::Result<bool> {
        let ((pieces, bytes), held_bytes) = (request::footprint(&header), self.held_bytes());
        let fits = self.pieces.len() + self.outbox.pieces() + pieces <= MAX_PIECES_IN_FLIGHT
            && held_bytes + bytes <= MAX_BYTES_IN_FLIGHT;
        if !fits {
            self.quota.withdraw();
        }
        let has_room = fits && (bytes == 0 || self.quota.poll_acquire(cx, held_bytes, bytes));
        // A dead connection must not keep its place until there is room, which may take minutes.
        let abandoned = |since: Instant| {
            has_room && self.export.client_resends() || since.elapsed() >= ABANDONED_AFTER
        };
        if self.held_back_since.is_some_and(abandoned) && self.stream.has_hung_up() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        if !has_room {
            self.held_back_since.get_or_insert_with(Instant::now);
            return Ok(false);
        }
        self.held_back_since = None;
        self.intake = self.admit(header)?;
        Ok(true)
    }

    /// Starts or refuses a request, and returns what must come next.
    fn admit(&mut self, header: Header) -> io::Result<Intake> {
        match request::check(header, self.terms, self.export.size_bytes()) {
            Ok(request) if request.command == Command::Write => {
                return Ok(Intake::Payload { request, payload: Payload::new(), filled: 0 });
            }
            Ok(request) => self.start(request, Payload::new()),
            Err(failure) if header.command != cmd::WRITE => {
                self.outbox.push_failure(&header, &failure);
            }
            Err(failure) if header.len <= MAX_SKIPPED_PAYLOAD_BYTES => {
                return Ok(Intake::Skip { header, failure, left: header.len as usize });
            }
            Err(failure) => {
                self.outbox.push_failure(&header, &failure);
                return Err(wire::violation(failure.message));
            }
        }
        Ok(Intake::Header)
    }

    fn start(&mut self, request: Request, written: Payload) {
        if request.command == Command::Write {
            let bytes: usize = written.iter().map(|piece| piece.len()).sum();
            assert_eq!(bytes, request.payload_bytes(), "a write starts only with all of its data");
        }
        let pieces_left = request.piece_count();
        let mut payload = Payload::new();
        if request.command == Command::Read {
            payload.resize_with(pieces_left, Buffer::default);
        }
        let round = self.quota.start();
        let running = Running { request, round, pieces_left, payload, failure: None };
        let key = self.running.insert(running);
        self.running_bytes += request.payload_bytes();
        let mut written = written.into_iter();
        for index in 0..pieces_left {
            let data = written.next().unwrap_or_default();
            self.pieces.push((self.launch)(PieceId { key, index }, request, data));
        }
    }

    fn finish_piece(&mut self, id: PieceId, outcome: Result<Outcome, ExportError>) {
        let running = &mut self.running[id.key];
        let mut extents = Vec::new();
        match outcome {
            Ok(Outcome::Done) => {}
            Ok(Outcome::Data(data)) => running.payload[id.index] = data,
            Ok(Outcome::Extents(found)) => extents = found,
            Err(error) => running.failure = running.failure.take().or(Some(error.into())),
        }
        running.pieces_left -= 1;
        if running.pieces_left > 0 {
            return;
        }
        let Running { request, round, payload, failure, .. } = self.running.remove(id.key);
        self.quota.finish(round, request.payload_bytes());
        self.running_bytes -= request.payload_bytes();
        match (failure, request.command) {
            (Some(_), _) if self.shutdown.is_cancelled() => {}
            (Some(failure), command) => {
                if command == Command::Flush && self.can_send && !self.stream.has_hung_up() {
                    self.owes_failed_flush = true;
                }
                self.outbox.push_failure(&request.header, &failure);
            }
            (None, Command::Read) => self.outbox.push_data(&request.header, payload),
            (None, Command::BlockStatus) => self.outbox.push_extents(&request.header, extents),
            (None, _) => self.outbox.push_done(&request.header),
        }
    }
}

/// The part of the last buffer that has yet to arrive.
fn unfilled(payload: &mut Payload, filled: usize) -> &mut [u8] {
    payload.last_mut().map_or(&mut [], |buffer| &mut buffer[filled..])
}
