//! The endpoints by which a daemon is watched: `/metrics`, `/healthz` and `/readyz`.
//!
//! They answer from before the daemon has started, so that a probe can tell a slow start from a
//! dead process. With TLS, `/metrics` is for viewers and operators and the other two for anyone.
//! Without it they are for every user, since Prometheus has an account of its own, but on loopback
//! they are not for web pages.

mod exposition;
mod process;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use ballast_tls::grpc::Caller;
use ballast_tls::http::{has_own_host, serve};
use ballast_tls::{Credentials, LocalUsers, Role};
use http::StatusCode;
use http::header::{CONTENT_TYPE, HOST};
use parking_lot::Mutex;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

type Readiness = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

/// The running endpoints. Dropping this closes them.
pub struct Monitor {
    watched: Arc<Watched>,
    _serving: DropGuard,
}

struct Watched {
    needs_identity: bool,
    /// A scrape holds it while it renders, so a crowd of them takes one thread.
    registry: Arc<tokio::sync::Mutex<Registry>>,
    readiness: Mutex<Readiness>,
}

impl Monitor {
    /// Serves the process's own metrics, as a daemon that is alive and not ready yet.
    pub fn start(listener: TcpListener, tls: Option<Credentials>) -> Self {
        let mut registry = Registry::default();
        registry.register_collector(Box::new(process::Process::new()));
        let build = Info::new([("version", env!("CARGO_PKG_VERSION"))]);
        registry.register("ballast_build", "The version of Ballast that runs", build);
        let watched = Arc::new(Watched {
            needs_identity: tls.is_some(),
            registry: Arc::new(registry.into()),
            readiness: Mutex::new(Arc::new(|| Err("it is starting".to_owned()))),
        });
        let mut routes = Router::new()
            .route("/metrics", get(metrics))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .with_state(watched.clone());
        let is_exposed =
            listener.local_addr().is_ok_and(|at| !at.ip().to_canonical().is_loopback());
        if tls.is_none() && !is_exposed {
            routes = routes.layer(middleware::from_fn(refuse_foreign_host));
        }
        let stop = CancellationToken::new();
        tokio::spawn(serve(listener, tls, LocalUsers::Any, routes, stop.clone()));
        Self { watched, _serving: stop.drop_guard() }
    }

    /// Lets `register` add metrics, whose names get the prefix `ballast`.
    pub async fn register(&self, register: impl FnOnce(&mut Registry)) {
        register(self.watched.registry.lock().await.sub_registry_with_prefix("ballast"));
    }

    /// From now on `/readyz` asks `readiness`, whose error says why the daemon is not ready.
    pub fn set_readiness(
        &self,
        readiness: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    ) {
        *self.watched.readiness.lock() = Arc::new(readiness);
    }
}

/// A browser always names a host. A load balancer's check may name none.
async fn refuse_foreign_host(request: Request, next: Next) -> Response {
    if request.headers().contains_key(HOST) && !has_own_host(&request) {
        let advice = "on loopback this server answers only at an IP address or at localhost, so \
                      that web sites cannot read it\n";
        return (StatusCode::FORBIDDEN, advice).into_response();
    }
    next.run(request).await
}

async fn ready(State(watched): State<Arc<Watched>>) -> (StatusCode, String) {
    let readiness = Arc::clone(&watched.readiness.lock());
    match readiness() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}\n")),
    }
}

async fn metrics(
    State(watched): State<Arc<Watched>>,
    Extension(caller): Extension<Caller>,
) -> Response {
    let role = caller.identity.map(|identity| identity.role);
    if watched.needs_identity && !matches!(role, Some(Role::Viewer | Role::Operator)) {
        let advice = "metrics need the client certificate of a viewer or an operator\n";
        return (StatusCode::FORBIDDEN, advice).into_response();
    }
    let registry = Arc::clone(&watched.registry).lock_owned().await;
    // Collectors read /proc and take the daemon's locks.
    match tokio::task::spawn_blocking(move || exposition::render(&registry)).await {
        Ok(Ok(text)) => ([(CONTENT_TYPE, exposition::MEDIA_TYPE)], text).into_response(),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, "a metric cannot be read\n").into_response(),
    }
}
