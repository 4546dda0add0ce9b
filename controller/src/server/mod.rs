//! One controller process: it serves calls, and alternates between following and leading.

pub(crate) mod access;
mod arbiter;
mod call_record;
mod election;
mod eligibility;
pub(crate) mod forward;
mod gauges;
pub(crate) mod guard;
pub(crate) mod local;

use std::net::SocketAddr;
use std::time::Duration;

use ballast_model::policy::{Mode, Policy, PolicyError};
use ballast_model::units::PageSize;
use ballast_tls::grpc::{self, Limits};
use ballast_tls::{Credentials, CredentialsError, Expected, Identity, LocalUsers, Role};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Uri};

pub(crate) use self::election::Candidate;
use self::guard::Guard;
use crate::state::intent::RecordError;
use crate::state::intent::tls::TlsMismatch;
use crate::store::{self, EtcdTls, StoreConfig, StoreError};

/// How long open connections may delay shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
/// How often the server pings a quiet connection, so that a dead peer's is closed.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// There is room for a stream from every node, each on its own connection.
const LIMITS: Limits =
    Limits { connections: 16_384, connections_for_one: 256, streams: 16, window_bytes: 256 << 10 };

/// How to run a controller.
#[derive(Debug, Clone)]
pub struct Config {
    /// Where to serve gRPC. Port 0 picks a free one.
    pub listen: SocketAddr,
    /// Where the cluster's state lives.
    pub store: StoreConfig,
    /// `HOST:PORT` or the URL at which other controllers reach this one. The default is the
    /// address that it listens on.
    pub advertise: Option<String>,
    /// The mode to set on becoming leader. It is ignored, with a warning, once an operator has
    /// set the mode through the API, so that a failover cannot undo that.
    pub mode: Option<Mode>,
    /// The page size of a new cluster. An existing cluster must already have it.
    pub page_size: Option<PageSize>,
    /// The policy of a new cluster. An existing cluster keeps its own.
    pub policy: Option<Policy>,
    /// A controller's certificate. With it every connection is mutual TLS, and callers have the
    /// roles of their certificates. Without it, whoever is admitted may do anything.
    pub tls: Option<Credentials>,
    /// The users who are admitted without `tls`, and whose controllers are trusted.
    pub local_users: LocalUsers,
    /// The certificate to show etcd, which is then reached only with TLS.
    pub etcd_tls: Option<Credentials>,
    /// With both certificates, use etcd even if it admits clients without a certificate, or with
    /// one from the cluster's CA.
    pub accepts_open_etcd: bool,
    /// Lead even if the cluster is recorded with TLS and this controller has none, or the reverse,
    /// or with other CAs. The cluster then follows this controller. It applies once.
    pub switches_tls: bool,
}

impl Config {
    /// A configuration with every option at its default.
    pub fn new(listen: SocketAddr, store: StoreConfig) -> Self {
        Self {
            listen,
            store,
            advertise: None,
            mode: None,
            page_size: None,
            policy: None,
            tls: None,
            local_users: LocalUsers::OwnGroup,
            etcd_tls: None,
            accepts_open_etcd: false,
            switches_tls: false,
        }
    }
}

/// Why a controller cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum ControllerError {
    /// The listening socket cannot be opened.
    #[error("cannot listen on {address}")]
    Listen {
        /// The address that was asked for.
        address: SocketAddr,
        /// The system's reason.
        source: std::io::Error,
    },
    /// Other controllers could not reach this one at the address.
    #[error("cannot advertise {0:?}; give the HOST:PORT at which other controllers reach this one")]
    Advertise(String),
    /// The cluster exists with another page size.
    #[error("the cluster was created with pages of {stored}, which cannot change to {asked}")]
    PageSize {
        /// The cluster's page size.
        stored: PageSize,
        /// The one in the configuration.
        asked: PageSize,
    },
    /// The configured policy is not valid.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The certificate is not a controller's.
    #[error(transparent)]
    Tls(#[from] CredentialsError),
    /// The cluster's agents and clients would not accept this controller.
    #[error(transparent)]
    Mismatch(#[from] TlsMismatch),
    /// The store cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The store holds something that this version cannot read.
    #[error(transparent)]
    Record(#[from] RecordError),
    /// The gRPC server stopped.
    #[error("the gRPC server failed")]
    Serve(#[source] Box<dyn std::error::Error + Send + Sync>),
}

/// A controller that has opened its socket and its store.
pub struct Controller {
    listener: TcpListener,
    address: SocketAddr,
    guard: Guard,
    candidate: Candidate,
}

impl Controller {
    /// Opens the socket and the store, and checks the configuration against the stored cluster.
    /// Calls are answered once [`Self::run`] is polled.
    pub async fn start(config: Config) -> Result<Self, ControllerError> {
        config.policy.as_ref().map_or(Ok(()), Policy::validate)?;
        config.tls.as_ref().map_or(Ok(()), |tls| tls.require(&Expected::Role(Role::Controller)))?;
        let cannot_listen = |source| ControllerError::Listen { address: config.listen, source };
        let listener = TcpListener::bind(config.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        let url = advertised_url(&config, address)?;
        let closed_to = config.tls.clone().filter(|_| !config.accepts_open_etcd);
        let etcd_tls =
            config.etcd_tls.clone().map(|credentials| EtcdTls { credentials, closed_to });
        let store = store::open(&config.store, etcd_tls).await?;
        let (candidate, guard) = Candidate::new(config, url, store).await?;
        Ok(Self { listener, address, guard, candidate })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A channel to the API from within this process. Its calls are checked, limited, logged and
    /// forwarded like calls by `who`. It must be made within a Tokio runtime.
    pub fn local_channel(&self, who: Identity) -> Channel {
        local::channel(self.guard.clone(), Some(who))
    }

    /// Whether this controller leads. It ends as `false` when the controller stops.
    pub fn leading(&self) -> watch::Receiver<bool> {
        self.candidate.leading.subscribe()
    }

    /// A check that passes while this controller leads or knows the leader, and else says why not.
    pub fn readiness(&self) -> impl Fn() -> Result<(), String> + Send + Sync + 'static + use<> {
        let route = self.candidate.route.subscribe();
        move || forward::readiness(&route)
    }

    /// Adds the controller's metrics. Those of the cluster appear only while it leads.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.candidate.metrics.register(registry);
        registry.register_collector(Box::new(gauges::Gauges(self.candidate.route.subscribe())));
    }

    /// Serves until `shutdown` is cancelled, and then resigns if it leads.
    pub async fn run(self, shutdown: CancellationToken) -> Result<(), ControllerError> {
        let stop = shutdown.child_token();
        let tls = self.candidate.config.tls.clone();
        let serving = grpc::server(LIMITS)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .serve_with_incoming_shutdown(
                self.guard,
                grpc::incoming(self.listener, tls, self.candidate.config.local_users, LIMITS),
                stop.cancelled(),
            );
        let serve = async {
            let _stop_on_exit = stop.drop_guard_ref();
            let mut serving = std::pin::pin!(serving);
            match stop.run_until_cancelled(&mut serving).await {
                Some(outcome) => outcome,
                None => timeout(SHUTDOWN_GRACE, serving).await.unwrap_or(Ok(())),
            }
        };
        let stand = async {
            let _stop_on_exit = stop.drop_guard_ref();
            self.candidate.stand(&stop).await
        };
        let (served, stood) = tokio::join!(serve, stand);
        stood.and(served.map_err(|error| ControllerError::Serve(error.into())))
    }
}

fn advertised_url(config: &Config, bound: SocketAddr) -> Result<String, ControllerError> {
    let Some(given) = &config.advertise else {
        return match config.store {
            StoreConfig::Etcd { .. } if bound.ip().is_unspecified() => {
                Err(ControllerError::Advertise(bound.to_string()))
            }
            _ => Ok(format!("http://{bound}")),
        };
    };
    let url = if given.contains("://") { given.clone() } else { format!("http://{given}") };
    match url.parse::<Uri>() {
        Ok(uri) if uri.scheme_str() == Some("http") && uri.port_u16().is_some() => Ok(url),
        _ => Err(ControllerError::Advertise(given.clone())),
    }
}

#[cfg(test)]
mod tests {
    use super::forward::Route;
    use super::*;

    #[tokio::test]
    async fn a_panic_of_the_leader_ends_the_controller() {
        let dir = tempfile::TempDir::new().unwrap();
        let store = StoreConfig::Embedded { data_dir: dir.path().into() };
        let controller =
            Controller::start(Config::new(([127, 0, 0, 1], 0).into(), store)).await.unwrap();
        let (mut route, leading) = (controller.candidate.route.subscribe(), controller.leading());
        let running = tokio::spawn(controller.run(CancellationToken::new()));
        let route = route.wait_for(|it| matches!(it, Route::Here(..))).await.unwrap().clone();
        let Route::Here(leader, _) = route else { unreachable!() };
        leader.read::<()>(|_| panic!("a bug")).await.unwrap_err();
        assert!(running.await.unwrap_err().is_panic() && !*leading.borrow());
    }
}
