//! What every call passes first: a check of its author's role, and the limits on calls.
//!
//! A call holds one of a fixed number of places from its first byte to its last, and each place
//! holds one bounded message at a time. An agent's stream gives its place back after the Hello,
//! since a node has only one stream.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ballast_tls::grpc::Caller;
use ballast_tls::{Lobby, Place};
use futures::FutureExt;
use futures::future::{BoxFuture, poll_fn};
use http_body::{Body as _, Frame};
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{Bytes, Service};

use crate::access::{Call, Kind};
use crate::forward::Forwarder;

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
    calls: Lobby,
}

impl Guard {
    pub fn new(next: Forwarder) -> Self {
        Self { next, calls: Lobby::new(MAX_CALLS) }
    }

    async fn answer(self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let (mut head, body) = request.into_parts();
        let caller: Caller =
            head.extensions.remove().ok_or_else(|| Status::internal("the caller is unknown"))?;
        let call = Call::admit(&caller, head.uri.path(), &mut head.headers).inspect_err(|why| {
            let (address, cause) = (caller.address, why.message());
            tracing::warn!(target: "audit", %address, cause, "refused a call");
        })?;
        head.extensions.insert(call.clone());

        let busy = |_| Status::unavailable(format!("the limit of {MAX_CALLS} calls is reached"));
        let place = timeout(PLACE_TIMEOUT, self.calls.enter(caller.hang_up)).await;
        let mut place = place.map_err(busy)?;
        let is_stream = call.kind == Some(Kind::Attach);
        let late = |_| Status::deadline_exceeded(format!("no request in {REQUEST_TIMEOUT:?}"));
        let body = timeout(REQUEST_TIMEOUT, receive(body, is_stream)).await.map_err(late)??;
        let request = Request::from_parts(head, body);
        if is_stream {
            drop(place);
            return self.next.answer(request).await;
        }

        place.work();
        let response = self.next.answer(request).await.unwrap_or_else(Status::into_http);
        place.wait_for_client();
        if call.kind == Some(Kind::Change) {
            log_outcome(&call, &response);
        }
        Ok(response.map(|rest| Body::new(Paced { next: Bytes::new(), rest, _place: Some(place) })))
    }
}

/// A call that fails has its status in its headers.
fn log_outcome(Call { by, path, .. }: &Call, response: &Response<Body>) {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() != tonic::Code::Ok => {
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
            return Ok(Body::new(Paced { next: received.into(), rest: body, _place: None }));
        } else if received.len() > PREFIX_BYTES + bytes {
            return Err(Status::invalid_argument("the call takes one message"));
        }
    }
    Ok(Body::new(Paced { next: received.into(), rest: Body::empty(), _place: None }))
}

impl Service<Request<Body>> for Guard {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.clone()
            .answer(request)
            .map(|outcome| Ok(outcome.unwrap_or_else(Status::into_http)))
            .boxed()
    }
}

/// Some bytes and then a body, in small frames, with the place that they take up until sent.
struct Paced {
    next: Bytes,
    rest: Body,
    _place: Option<Place>,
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
