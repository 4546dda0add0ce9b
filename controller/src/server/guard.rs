//! What every call passes first: a check of its author's role, and the limits on calls. It also
//! keeps a `call_record` of each call, and completes the details of a failure.
//!
//! A call holds one of a fixed number of places from its first byte to its last, and each place
//! holds one bounded message at a time. An agent's stream gives its place back after the Hello,
//! since a node has only one stream. A watch gives it back too, and holds a permit of its own kind.
//! Swaps have places of their own, which calls that wait for a leader cannot fill.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ballast_proto::v1::ErrorReason;
use ballast_tls::grpc::Caller;
use ballast_tls::{ConnectionLimiter, HandshakeLimiter};
use futures::FutureExt;
use futures::future::{BoxFuture, poll_fn};
use http_body::{Body as _, Frame};
use tokio::time::timeout;
use tonic::body::Body;
use tonic::codegen::http::request::Parts;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{Bytes, Service};
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::access::{Call, Kind, Peer};
use super::call_record::CallRecord;
use super::forward::Forwarder;
use crate::api::error;
use crate::metrics::Metrics;

/// Health and reflection, which are about this controller and are never forwarded.
pub(super) const STANDARD_PREFIX: &str = "/grpc.";
const MAX_WATCHES: usize = 1_024;
pub(crate) const MAX_WATCHES_FOR_ONE: usize = 64;
const MAX_CALLS: usize = 256;
/// How long a call waits for a place.
const PLACE_TIMEOUT: Duration = Duration::from_secs(5);
/// A request or a Hello. The largest valid one names 256 drives in half of this.
const MAX_REQUEST_BYTES: usize = 256 << 10;
/// How long the client has to send it.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// gRPC's flag and length before each message.
const PREFIX_BYTES: usize = 5;
/// HTTP/2 takes a frame of any size at once, so only small ones show whether the client reads.
const MAX_FRAME_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(crate) struct Guard {
    next: Forwarder,
    /// The services that every controller answers itself.
    own: Routes,
    calls: HandshakeLimiter,
    swaps: HandshakeLimiter,
    watches: ConnectionLimiter,
    metrics: Arc<Metrics>,
}

impl Guard {
    pub fn new(next: Forwarder, own: Routes, metrics: Arc<Metrics>) -> Self {
        let watches = ConnectionLimiter::new(MAX_WATCHES, MAX_WATCHES_FOR_ONE);
        let [calls, swaps] = [MAX_CALLS; 2].map(HandshakeLimiter::new);
        Self { next, own, calls, swaps, watches, metrics }
    }

    /// The call's time starts here, a moment before tonic starts a timer of its own. That one would
    /// answer CANCELLED, where gRPC asks for DEADLINE_EXCEEDED.
    fn serve(self, request: Request<Body>) -> impl Future<Output = Response<Body>> {
        let (mut head, body) = request.into_parts();
        let mut record = CallRecord::open(&mut head, self.metrics.clone());
        async move {
            let answer = record.within_deadline(self.answer(head, body)).await;
            let mut response = answer.unwrap_or_else(Status::into_http);
            record.note_answer(error::complete(response.headers_mut()));
            response
        }
    }

    async fn answer(self, mut head: Parts, body: Body) -> Result<Response<Body>, Status> {
        let peer = head.extensions.remove::<Caller>().map(Peer::from);
        let peer = peer.or_else(|| head.extensions.remove());
        let peer = peer.ok_or_else(|| Status::internal("the caller is unknown"))?;
        let call = Call::admit(&peer, head.uri.path(), &mut head.headers).inspect_err(|why| {
            let (address, cause) = (peer.address.map(tracing::field::display), why.message());
            tracing::warn!(target: "audit", address, cause, "refused a call");
        })?;
        head.extensions.insert(call.clone());

        let busy = |limit: String| {
            error::unavailable(ErrorReason::Busy, format!("the limit of {limit} is reached"))
        };
        let permit = (call.kind == Some(Kind::Watch)).then(|| {
            let limit =
                || format!("{MAX_WATCHES} watches, or {MAX_WATCHES_FOR_ONE} for one caller,");
            self.watches.take(call.by.identity.as_ref()).map_err(|_| busy(limit()))
        });
        let permit = permit.transpose()?;
        let places = if call.kind == Some(Kind::Swap) { &self.swaps } else { &self.calls };
        let place = timeout(PLACE_TIMEOUT, places.enter(peer.hang_up)).await;
        let mut place = place.map_err(|_| busy(format!("{MAX_CALLS} calls")))?;
        let is_stream = matches!(call.name(), "Attach" | "ServerReflectionInfo");
        let late = |_| Status::deadline_exceeded(format!("no request in {REQUEST_TIMEOUT:?}"));
        let body = timeout(REQUEST_TIMEOUT, receive(body, is_stream)).await.map_err(late)??;
        let request = Request::from_parts(head, body);
        if let Some(permit) = permit {
            drop(place);
            return Ok(self.pass_on(request).await.map(|body| Paced::holding(body, permit)));
        } else if is_stream {
            drop(place);
            return Ok(self.pass_on(request).await);
        }

        place.work();
        let response = self.pass_on(request).await;
        place.wait_for_client();
        if call.kind == Some(Kind::Change) {
            log_outcome(&call, &response);
        }
        Ok(response.map(|body| Paced::holding(body, place)))
    }

    async fn pass_on(self, request: Request<Body>) -> Response<Body> {
        let path = request.uri().path();
        if path.starts_with(STANDARD_PREFIX) || Kind::of(path) == Some(Kind::Swap) {
            let Ok(response) = self.own.oneshot(request).await;
            return response;
        }
        self.next.answer(request).await.unwrap_or_else(Status::into_http)
    }
}

/// A call that fails has its status in its headers.
fn log_outcome(Call { by, path, .. }: &Call, response: &Response<Body>) {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() != Code::Ok => {
            tracing::info!(target: "audit", %by, call = path, cause = status.message(), "a change failed");
        }
        _ => tracing::info!(target: "audit", %by, call = path, "a change was made"),
    }
}

/// Waits for all of a request, or for the first message of a stream.
async fn receive(mut body: Body, is_stream: bool) -> Result<Body, Status> {
    let mut received = Vec::new();
    while let Some(frame) = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await {
        received.extend_from_slice(&frame?.into_data().unwrap_or_default());
        let Some(&[_, length @ ..]) = received.first_chunk::<PREFIX_BYTES>() else { continue };
        let bytes = u32::from_be_bytes(length) as usize;
        if bytes > MAX_REQUEST_BYTES {
            return Err(Status::invalid_argument(format!(
                "a request has at most {MAX_REQUEST_BYTES} bytes, and this one has {bytes}"
            )));
        } else if is_stream && received.len() >= PREFIX_BYTES + bytes {
            return Ok(Body::new(Paced { next: received.into(), rest: body, _held: None }));
        } else if received.len() > PREFIX_BYTES + bytes {
            return Err(Status::invalid_argument("the call takes one message"));
        }
    }
    Ok(Body::new(Paced { next: received.into(), rest: Body::empty(), _held: None }))
}

impl Service<Request<Body>> for Guard {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.clone().serve(request).map(Ok).boxed()
    }
}

/// Some bytes and then a body, in small frames, with the permit that they take up until sent.
struct Paced {
    next: Bytes,
    rest: Body,
    _held: Option<Box<dyn Send>>,
}

impl Paced {
    fn holding(rest: Body, held: impl Send + 'static) -> Body {
        Body::new(Self { next: Bytes::new(), rest, _held: Some(Box::new(held)) })
    }
}

impl http_body::Body for Paced {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.next.is_empty() {
            match ready!(Pin::new(&mut self.rest).poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => self.next = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let bytes = self.next.len().min(MAX_FRAME_BYTES);
        Poll::Ready(Some(Ok(Frame::data(self.next.split_to(bytes)))))
    }

    fn is_end_stream(&self) -> bool {
        self.next.is_empty() && self.rest.is_end_stream()
    }
}
