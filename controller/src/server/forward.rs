//! Sends each call to the leader, wherever that is.
//!
//! This works on HTTP requests, below any one RPC, so a new RPC or stream is forwarded without
//! further code. A call is forwarded at most once, and is never sent twice.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ballast_proto::v1::ErrorReason;
use ballast_tls::grpc::Dialer;
use ballast_tls::{Credentials, Expected, LocalUsers, Role};
use futures::FutureExt;
use futures::future::{BoxFuture, poll_fn};
use http_body::Frame;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, HeaderValue, Request, Response};
use tonic::codegen::{Bytes, Service};
use tonic::service::Routes;
use tonic::transport::{Channel, Endpoint};

use crate::api::WatchCache;
use crate::api::error;
use crate::leader::Handle;
use crate::store::Incumbent;

/// How long a call waits for a leader. It outlasts a dead leader's lease.
const LEADER_WAIT: Duration = Duration::from_secs(7);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// Marks a call that a follower has passed on.
pub(crate) const FORWARDED: &str = "ballast-forwarded";
const SHUTTING_DOWN: &str = "the controller is shutting down";

/// Where calls go.
#[derive(Clone)]
pub(crate) enum Route {
    /// There is no leader, for this reason.
    Nobody(String),
    Here(Handle, Arc<WatchCache>),
    Remote(Incumbent),
}

/// A controller is ready when it leads or knows the leader. Otherwise this says why not.
pub(crate) fn readiness(route: &watch::Receiver<Route>) -> Result<(), String> {
    if route.has_changed().is_err() {
        return Err(SHUTTING_DOWN.to_owned());
    }
    match &*route.borrow() {
        Route::Nobody(reason) => Err(format!("there is no leader: {reason}")),
        Route::Here(..) | Route::Remote(_) => Ok(()),
    }
}

#[derive(Clone)]
pub(crate) struct Forwarder {
    local: Routes,
    route: watch::Receiver<Route>,
    dialer: Dialer,
}

impl Forwarder {
    /// The services in `local` find the leader's [`Handle`] and [`WatchCache`] in each request's extensions.
    pub fn new(
        local: Routes,
        route: watch::Receiver<Route>,
        tls: Option<&Credentials>,
        users: LocalUsers,
    ) -> Self {
        let dialer = Dialer::new(tls, Expected::Role(Role::Controller)).trusting(users);
        Self { local, route, dialer }
    }

    pub async fn answer(mut self, mut request: Request<Body>) -> Result<Response<Body>, Status> {
        let deadline = Instant::now() + LEADER_WAIT;
        loop {
            let route = self.route.borrow_and_update().clone();
            let obstacle = match route {
                Route::Here(handle, cache) => {
                    request.extensions_mut().insert(cache);
                    request.extensions_mut().insert(handle);
                    let Ok(()) =
                        poll_fn(|cx| Service::<Request<Body>>::poll_ready(&mut self.local, cx))
                            .await;
                    let Ok(response) = self.local.call(request).await;
                    return Ok(response);
                }
                Route::Remote(_) if request.headers().contains_key(FORWARDED) => {
                    "the controllers disagree about who leads".to_owned()
                }
                Route::Remote(leader) => match connect(&self.dialer, &leader.address).await {
                    Ok(_) if self.route.has_changed().unwrap_or(false) => continue,
                    Ok(channel) => return self.relay(channel, request).await,
                    Err(cause) => {
                        format!("the last one, {}, does not answer: {cause}", leader.address)
                    }
                },
                Route::Nobody(reason) => reason,
            };
            if Instant::now() >= deadline {
                return Err(error::unavailable(
                    ErrorReason::NoLeader,
                    format!("there is no leader: {obstacle}"),
                ));
            }
            let retry_at = deadline.min(Instant::now() + RECONNECT_PAUSE);
            if let Ok(Err(_)) = timeout_at(retry_at, self.route.changed()).await {
                return Err(error::unavailable(ErrorReason::NoLeader, SHUTTING_DOWN));
            }
        }
    }

    async fn relay(
        &self,
        mut channel: Channel,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Status> {
        request.headers_mut().insert(FORWARDED, HeaderValue::from_static("1"));
        let call = async {
            poll_fn(|cx| channel.poll_ready(cx)).await?;
            channel.call(request.map(|body| self.until_rerouted(body))).await
        };
        tokio::select! {
            response = call => match response {
                Ok(response) => Ok(response.map(|body| self.until_rerouted(body))),
                Err(_) => Err(leader_lost()),
            },
            () = self.rerouted() => Err(leader_lost()),
        }
    }

    fn rerouted(&self) -> BoxFuture<'static, ()> {
        let mut route = self.route.clone();
        async move { drop(route.changed().await) }.boxed()
    }

    fn until_rerouted(&self, body: Body) -> Body {
        Body::new(Relayed { body, rerouted: self.rerouted() })
    }
}

/// Each call gets its own connection. A dead leader is then found before the call is sent, while
/// it can still wait for the next one, and agents' streams do not share a flow-control window.
pub(crate) async fn connect(dialer: &Dialer, url: &str) -> Result<Channel, String> {
    let cause = |error: tonic::transport::Error| {
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        causes.last().map(ToString::to_string).unwrap_or_default()
    };
    let endpoint = Endpoint::from_shared(url.to_owned()).map_err(cause)?;
    let connected = timeout(CONNECT_TIMEOUT, dialer.connect(&endpoint)).await;
    connected.map_err(|_| format!("no connection in {CONNECT_TIMEOUT:?}"))?.map_err(cause)
}

fn leader_lost() -> Status {
    let why = "the leader was lost during the call, which may have taken effect";
    error::unavailable(ErrorReason::LeaderLost, why)
}

/// A body that ends with UNAVAILABLE when its source breaks or the route changes. Without this, a
/// stream to a frozen leader would stay open for as long as the leader stays frozen.
struct Relayed {
    body: Body,
    rerouted: BoxFuture<'static, ()>,
}

impl http_body::Body for Relayed {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.rerouted.poll_unpin(cx).is_pending() {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Err(_)) => {}
                frame => return Poll::Ready(frame),
            }
        }
        *self = Self { body: Body::empty(), rerouted: std::future::pending().boxed() };
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(
            leader_lost().add_header(&mut trailers).map(|()| Frame::trailers(trailers)),
        ))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
