//! Starts an agent's parts in order, and stops them in reverse.

mod config;
mod metrics;
mod parts;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ballast_nbd::LOG_CONTEXT;
use ballast_proto::node as wire;
use ballast_tls::{Expected, Role, grpc};
use futures::future::try_join_all;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::Endpoint;

pub use config::Config;
pub(crate) use parts::NodeConfig;

use self::metrics::{Metrics, Stage};
use crate::blocking;
use crate::cluster_map::ClusterMap;
use crate::control::{self, Controller, Dialer, GrpcController, Parts};
use crate::drive::{ClaimedDrive, DriveDirs};
use crate::error::AgentError;
use crate::frontend::{Service, serve_peers};
use crate::inventory::{AddedDrives, ConfiguredDrives, stamps_of_added};
use crate::memory_cache::Cache;
use crate::panics::next_panic;
use crate::peer::tcp::Tcp;
use crate::replication::{Arbiter, LeaseClock};
use crate::slot::check_store;
use crate::store::{AddedDrive, Change, Identity, Store};

/// How long a stopping agent waits for other nodes to flush its volumes' writes. They may be
/// stopping too, and then flush by themselves.
const LAST_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a stopping agent lets its clients' requests wait for other nodes. Those that are then
/// given up get no reply, so a client that reconnects sends them again.
const LAST_REQUESTS_TIMEOUT: Duration = Duration::from_secs(10);

/// An agent that holds its addresses, drives and data directory, and is ready to run.
pub struct Agent {
    config: Config,
    controllers: Vec<Endpoint>,
    peer_listener: TcpListener,
    peer_address: SocketAddr,
    nbd_listeners: Vec<ballast_nbd::Listener>,
    store: Arc<Store>,
    identity: Identity,
    /// `None` until the agent has joined a cluster.
    cluster_map: Option<ClusterMap>,
    drives: ConfiguredDrives,
    added_drives: Vec<AddedDrive>,
    drive_dirs: DriveDirs,
    metrics: Arc<Metrics>,
}

impl Agent {
    /// Checks the set-up and claims what it names. Nothing is created unless all of it is usable.
    pub async fn start(config: Config) -> Result<Self, AgentError> {
        let controllers = config.check()?;
        let cannot_listen = |error| AgentError::Listen(config.listen, error);
        let peer_listener = TcpListener::bind(config.listen).await.map_err(cannot_listen)?;
        let peer_address = peer_listener.local_addr().map_err(cannot_listen)?;
        let nbd_listeners =
            try_join_all(config.nbd_listen.iter().map(ballast_nbd::Listener::bind)).await?;
        blocking(move || {
            let old = Store::exists(&config.data_dir).then(|| Store::open(&config.data_dir));
            let old = old.transpose()?;
            let (last, cluster_map, added_drives) =
                match old.as_ref().map(Store::contents).transpose()? {
                    Some(stored) => {
                        (stored.identity()?, stored.cluster_map()?, stored.added_drives()?)
                    }
                    None => (None, None, Vec::new()),
                };
            if let Some(last) = last.as_ref().filter(|last| last.node != config.node) {
                return Err(AgentError::OtherNode {
                    stored: last.node.clone(),
                    given: config.node,
                });
            }
            if let Some(why) = last.as_ref().and_then(|last| last.dismissed.clone()) {
                return Err(AgentError::Dismissed(why));
            }
            let drive_dirs = DriveDirs::new(config.drive_dirs.clone());
            let drives = ConfiguredDrives::claim(
                &config.drives,
                &added_drives,
                &drive_dirs,
                &config.node,
                cluster_map.as_ref(),
                last.as_ref().is_some_and(|last| last.boot != config.boot_id()),
            )?;
            let store = Arc::new(old.map_or_else(|| Store::open(&config.data_dir), Ok)?);
            let identity = Identity::for_run(last, &config.node, config.boot_id());
            // This comes before the run begins. An old copy that began runs would in time forget
            // where it had stopped, and a controller that knows no better would record them.
            if let Some(cluster_map) = &cluster_map {
                let configured =
                    drives.claimed.iter().map(|it| (it.path().into(), it.stamp().cloned()));
                let history = store.history();
                for (path, stamp) in configured.chain(stamps_of_added(&added_drives, &drive_dirs)) {
                    check_store(&identity, &history, cluster_map, stamp.as_ref(), &path)?;
                }
            }
            Ok(Self {
                metrics: Metrics::new(config.node.clone()),
                config,
                controllers,
                peer_listener,
                peer_address,
                nbd_listeners,
                store,
                identity,
                cluster_map,
                drives,
                added_drives,
                drive_dirs,
            })
        })
        .await
    }

    /// Where other agents connect.
    pub fn peer_address(&self) -> SocketAddr {
        self.peer_address
    }

    /// Where clients connect.
    pub fn nbd_addresses(&self) -> Vec<ballast_nbd::Address> {
        self.nbd_listeners.iter().map(ballast_nbd::Listener::address).collect()
    }

    /// Says why the agent is not ready, whenever it is not. It is ready while it serves clients,
    /// once it has reached a leader in this run. Serving itself needs no leader.
    pub fn readiness(&self) -> impl Fn() -> Result<(), String> + Send + Sync + use<> {
        let metrics = Arc::clone(&self.metrics);
        move || metrics.readiness()
    }

    /// Adds the metrics of the agent and its drives.
    pub fn register_metrics(&self, registry: &mut Registry) {
        registry.register_collector(Box::new(Arc::clone(&self.metrics)));
    }

    /// Serves until `shutdown` is cancelled, then answers what is in flight and flushes.
    ///
    /// A new agent serves once it has reached a controller. Later runs need none.
    pub async fn run(self, shutdown: CancellationToken) -> Result<(), AgentError> {
        self.run_observed(shutdown, |_, _| {}).await
    }

    /// Like [`Self::run`], and shows `observe` the agent's parts once they serve.
    #[tracing::instrument(target = LOG_CONTEXT, name = "agent", skip_all, fields(node = %self.config.node))]
    pub(crate) async fn run_observed(
        self,
        shutdown: CancellationToken,
        observe: impl FnOnce(&Arc<Parts>, &Arc<Service>),
    ) -> Result<(), AgentError> {
        let (store, panic) = (Arc::clone(&self.store), next_panic());
        let run = async {
            let result = Box::pin(self.join_and_serve(shutdown, observe)).await;
            // The next start may find nobody to tell it again.
            if let Err(AgentError::Dismissed(why)) = &result
                && let Some(identity) = store.contents()?.identity()?
            {
                let identity = Identity { dismissed: Some(why.clone()), ..identity };
                store.commit(vec![Change::Identity(identity)]).await;
            }
            result
        };
        let result = tokio::select! {
            biased;
            Ok(panic) = panic => Err(AgentError::Panicked(panic)),
            result = run => result,
            error = store.failed() => Err(error.into()),
        };
        blocking(move || store.close()).await;
        result
    }

    async fn join_and_serve(
        mut self,
        shutdown: CancellationToken,
        observe: impl FnOnce(&Arc<Parts>, &Arc<Service>),
    ) -> Result<(), AgentError> {
        let run = self.metrics.run();
        self.store.begin_run(self.identity.clone()).await;
        let grpc = grpc::Dialer::new(self.config.tls.as_ref(), Expected::Role(Role::Controller));
        let grpc = grpc.trusting(self.config.local_users);
        let over_grpc =
            |endpoint| -> Arc<dyn Controller> { Arc::new(GrpcController(endpoint, grpc.clone())) };
        let controllers: Vec<_> = self.controllers.iter().cloned().map(over_grpc).collect();
        let arbiters = controllers.iter().map(|it| Arc::clone(it) as Arc<dyn Arbiter>).collect();
        let mut dialer = Dialer::new(controllers, self.hello()?, Arc::clone(&self.store));
        let (cluster_map, attached) = match self.cluster_map.take() {
            Some(cluster_map) => {
                let rejoining = control::rejoin(&mut dialer, cluster_map);
                let Some(rejoined) = shutdown.run_until_cancelled(rejoining).await else {
                    return Ok(());
                };
                rejoined?
            }
            None => {
                run.enter(Stage::Joining);
                let drives = std::mem::take(&mut self.drives);
                let (survey, drives) =
                    blocking(move || (control::survey(&drives.claimed), drives)).await;
                (dialer.survey, self.drives) = (survey?, drives);
                let joining = control::join(&mut dialer, &self.store, &mut self.identity);
                let Some(joined) = shutdown.run_until_cancelled(joining).await else {
                    return Ok(());
                };
                run.enter(Stage::Starting);
                joined.map(|(cluster_map, attached)| (cluster_map, Some(attached)))?
            }
        };
        let (parts, service) = self.build_parts(cluster_map, arbiters)?;
        let Parts { tasks, drives, .. } = &*parts;
        // Also stops the tasks when this future is dropped, after a failed commit or a panic.
        let _stopping = tasks.stopping.clone().drop_guard();
        // The page maps load while the drives read their labels.
        let store = Arc::clone(&self.store);
        let owned_volumes = blocking(move || store.contents()?.owned_volumes());
        let added = AddedDrives::start(
            drives.clone(),
            parts.cluster.clone(),
            parts.store.clone(),
            tasks.clone(),
            self.drive_dirs,
            self.drives,
            self.added_drives,
        );
        let (owned_volumes, added) = tokio::join!(owned_volumes, added);
        let (owned_volumes, added) = (owned_volumes?, added?);
        tasks.take_stop_cause()?;
        parts.start(owned_volumes).await;
        control::save_what_was_learned(&parts).await;

        // Peers that start at the same moment must be able to ask each other.
        service.is_in_doubt.store(attached.is_none(), Ordering::Relaxed);
        let (tls, users) = (self.config.tls.clone(), self.config.local_users);
        let stopping = tasks.stopping.clone();
        tasks.spawn_to_end(serve_peers(self.peer_listener, tls, users, service.clone(), stopping));
        if attached.is_none() {
            parts.links.greet_all().await;
            tasks.take_stop_cause()?;
            service.is_in_doubt.store(false, Ordering::Relaxed);
        }

        let links = Arc::clone(&parts.links);
        tasks.spawn(async move { links.probe_peers().await });
        parts.replication.start();
        parts.gateway.start(attached.is_some());
        let (clients, stop_clients) = (TaskTracker::new(), tasks.stopping.child_token());
        let server = ballast_nbd::Server::new(Arc::clone(&parts.gateway), self.config.tls.clone());
        let server = Arc::new(server.admitting(users));
        for listener in self.nbd_listeners {
            clients.spawn(Arc::clone(&server).serve(listener, stop_clients.clone()));
        }
        run.enter(Stage::Serving(parts.clone(), server.counts()));
        observe(&parts, &service);
        tracing::info!(drives = drives.iter().count(), "serving");

        let following = control::follow_leader(&parts, Arc::new(added), dialer, attached);
        clients.close();
        let last_requests = async {
            shutdown.cancelled().await;
            run.enter(Stage::Stopping);
            // Clients first: their last requests may need peers, and the leader must hear of them.
            stop_clients.cancel();
            let _ = tokio::time::timeout(LAST_REQUESTS_TIMEOUT, clients.wait()).await;
            parts.replication.leave().await;
            let _ = tokio::time::timeout(LAST_FLUSH_TIMEOUT, parts.volumes.flush_all(true)).await;
            drives.report_last_marks().await;
        };
        tokio::select! {
            dismissal = following => tasks.stop_with(dismissal),
            () = tasks.stopping.cancelled() => {}
            () = last_requests => {}
        }
        // No orderly stop: nothing more may be written or freed by these page maps.
        tasks.take_stop_cause()?;

        tasks.stopping.cancel();
        clients.wait().await;
        tasks.wait().await;
        control::save_what_was_learned(&parts).await;
        let last_run = drives.close_all().await;
        self.store.commit(vec![Change::Identity(Identity { last_run, ..self.identity })]).await;
        Ok(())
    }

    fn hello(&self) -> Result<wire::Hello, AgentError> {
        let advertise = self.config.advertise.clone();
        let peer_address = advertise.unwrap_or_else(|| self.peer_address.to_string());
        let epoch = self.store.contents()?.highest_epoch()?;
        let mut hello = control::hello(&self.identity, self.cluster_map.as_ref(), epoch);
        hello.zone = self.config.zone.as_ref().map(ToString::to_string).unwrap_or_default();
        hello.nbd_tls = self.config.tls.is_some();
        if self.cluster_map.is_none()
            && let Some(cluster) = self.drives.claimed.iter().find_map(ClaimedDrive::cluster)
        {
            hello.cluster_id = cluster.to_string();
        }
        if let Some(model) = &self.config.capacity {
            // An agent's processors are its worker threads, and they all share one data path.
            let workers = tokio::runtime::Handle::current().metrics().num_workers() as u32;
            hello.ceiling = Some(model.ceiling(&hello.node, workers, 1).into());
        }
        // In reverse, so that the first listener of each kind is the one that stays.
        for address in self.nbd_addresses().into_iter().rev() {
            match address {
                ballast_nbd::Address::Tcp(address) if address.ip().is_unspecified() => {
                    let host = peer_address.rsplit_once(':').map_or("", |(host, _)| host);
                    hello.nbd_address = format!("{host}:{}", address.port());
                }
                ballast_nbd::Address::Tcp(address) => hello.nbd_address = address.to_string(),
                ballast_nbd::Address::Unix(path) => {
                    hello.nbd_socket =
                        std::path::absolute(&path).unwrap_or(path).display().to_string();
                }
            }
        }
        Ok(wire::Hello { peer_address, ..hello })
    }

    fn build_parts(
        &self,
        cluster_map: ClusterMap,
        arbiters: Vec<Arc<dyn Arbiter>>,
    ) -> Result<(Arc<Parts>, Arc<Service>), AgentError> {
        let marks = self.store.contents()?.drive_marks()?;
        let (identity, store) = (self.identity.clone(), Arc::clone(&self.store));
        let network = Box::new(Tcp(self.config.tls.clone(), self.config.local_users));
        let config = NodeConfig {
            configured_drives: self.config.drives.len(),
            unreachable_timeout: self.config.unreachable_timeout,
            local_grace: self.config.local_grace,
            cache: Cache::new(self.config.cache_bytes, self.config.cache_policy),
            tracks_heat: self.config.tracks_heat,
            fast_copy_rate: self.config.fast_copy_rate,
            arbiters,
            lease_clock: LeaseClock::Boot,
            tls: self.config.tls.clone(),
        };
        Ok(Parts::build(identity, cluster_map, marks, store, network, config))
    }
}
