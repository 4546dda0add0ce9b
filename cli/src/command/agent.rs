//! `ballast agent`.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ballast_agent::drive::DriveSpec;
use ballast_agent::{Agent, Config};
use ballast_model::cache::CachePolicy;
use ballast_model::name::Name;
use ballast_model::units::Bytes;
use ballast_nbd::polling;
use clap::builder::BoolishValueParser;
use serde_json::json;

use crate::address::{ListenAddress, ServerAddress};
use crate::daemon::monitoring::Monitoring;
use crate::daemon::{
    begin_as, check_exposure, checked_data_dir, create_private_files, local_users, required,
    usual_workers,
};
use crate::logging::LogFormat;
use crate::model_file;
use crate::output::print_line;
use crate::period::Period;
use crate::{tls, typed_path};

/// A zone's name. An empty one is no zone, which is what Kubernetes passes for a missing label.
#[derive(Debug, Clone)]
struct Zone(Option<Name>);

impl FromStr for Zone {
    type Err = <Name as FromStr>::Err;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Some(text).filter(|text| !text.is_empty()).map(str::parse).transpose().map(Self)
    }
}

/// An agent's settings. Those for TLS are global flags, in [`tls::Flags`].
#[derive(Debug, clap::Args)]
pub struct Settings {
    /// A TOML file whose keys are these flags
    #[arg(long, env = "BALLAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// This node's name in the cluster
    #[arg(long, env = "BALLAST_NODE", value_name = "NAME")]
    node: Option<Name>,

    /// What this node can fail together with, such as its rack. A volume has one replica at most in a zone
    #[arg(long, env = "BALLAST_ZONE", value_name = "NAME")]
    zone: Option<Zone>,

    /// Where to keep the page maps
    #[arg(long, env = "BALLAST_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// Where to listen for other agents; port 0 takes a free port
    #[arg(long, env = "BALLAST_LISTEN", value_name = "HOST:PORT")]
    listen: Option<ListenAddress>,

    /// Where other agents reach this one, if not at --listen
    #[arg(long, env = "BALLAST_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<ServerAddress>,

    /// Where to serve NBD: HOST:PORT or the path of a Unix socket. Can repeat
    #[arg(long, env = "BALLAST_NBD_LISTEN", value_name = "ADDRESS", value_delimiter = ',')]
    nbd_listen: Option<Vec<ballast_nbd::Address>>,

    /// A drive: name=N,path=P[,size=S][,tier=T][,emulate=hdd|ssd|nvme][,speed=X]. Can repeat
    #[arg(long, env = "BALLAST_DRIVE", value_name = "SPEC", value_delimiter = ';')]
    drive: Option<Vec<DriveSpec>>,

    /// A directory whose devices and files `ballast drive add` may take. Can repeat [default: none]
    #[arg(long, env = "BALLAST_DRIVE_DIR", value_name = "DIR", value_delimiter = ',')]
    drive_dir: Option<Vec<PathBuf>>,

    /// How long a request waits for an unreachable node before it fails [default: 30s]
    #[arg(long, env = "BALLAST_UNREACHABLE_TIMEOUT", value_name = "TIME")]
    unreachable_timeout: Option<Period>,

    /// A model from `ballast capacity fit`. The planner then keeps this node under its ceiling
    #[arg(long, env = "BALLAST_CAPACITY", value_name = "FILE")]
    capacity: Option<PathBuf>,

    /// How much RAM caches reads of this node's volumes; 0 turns the cache off [default: 0]
    #[arg(long, env = "BALLAST_CACHE_SIZE", value_name = "SIZE")]
    cache_size: Option<Bytes>,

    /// What the read cache keeps: lru, pinned or auto [default: auto]
    #[arg(long, env = "BALLAST_CACHE_POLICY", value_name = "POLICY")]
    cache_policy: Option<CachePolicy>,

    /// How long a busy agent looks for more work before it sleeps, from 0s to 1ms [default: 200us]
    #[arg(long, env = "BALLAST_POLL_LIMIT", value_name = "TIME")]
    poll_limit: Option<Period>,

    /// Count the requests of each page. Without that, this node's volumes look idle [default: true]
    #[arg(long, env = "BALLAST_TRACK_HEAT", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    track_heat: Option<bool>,

    /// Where to serve /metrics, /healthz and /readyz [default: nowhere]
    #[arg(long, env = "BALLAST_METRICS_LISTEN", value_name = "HOST:PORT")]
    metrics_listen: Option<ListenAddress>,

    /// Admit every user and machine without TLS, although nothing is then encrypted or authenticated
    #[arg(long, env = "BALLAST_INSECURE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    insecure: Option<bool>,

    /// How to write the log on standard error [default: text]
    #[arg(long, env = "BALLAST_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Settings {
    fn checked(self, controllers: Option<Vec<ServerAddress>>, tls: tls::Flags) -> Result<Config> {
        let node = required(self.node, "node")?;
        let controllers = required(controllers, "controller")?;
        let data_dir = checked_data_dir(required(self.data_dir, "data-dir")?)?;
        let ListenAddress(listen) = required(self.listen, "listen")?;
        let nbd_listen = self.nbd_listen.unwrap_or_default();
        let tls = tls.load()?;
        let may_expose = tls.is_some() || self.insecure == Some(true);
        for controller in &controllers {
            controller.check_scheme(tls.is_some(), "--tls-dir")?;
        }
        check_exposure("listen", listen, may_expose)?;
        if let Some(ListenAddress(address)) = self.metrics_listen {
            check_exposure("metrics-listen", address, may_expose)?;
        }
        for address in &nbd_listen {
            match address {
                ballast_nbd::Address::Tcp(address) => {
                    check_exposure("nbd-listen", *address, may_expose)?
                }
                ballast_nbd::Address::Unix(path) => {
                    typed_path::check_socket(path).context("cannot use --nbd-listen")?;
                }
            }
        }
        for drive in self.drive.iter().flatten() {
            typed_path::check(&drive.path).context("cannot use --drive")?;
        }
        for dir in self.drive_dir.iter().flatten() {
            ensure!(!dir.as_os_str().is_empty(), "--drive-dir is empty");
            typed_path::check(dir).context("cannot use --drive-dir")?;
        }

        let mut config = Config::new(node, data_dir, listen);
        config.controllers = controllers.iter().map(ServerAddress::url).collect();
        config.advertise = self.advertise.map(|address| address.to_string());
        config.zone = self.zone.and_then(|Zone(name)| name);
        config.tls = tls;
        config.local_users = local_users(self.insecure);
        config.nbd_listen = nbd_listen;
        config.drives = self.drive.unwrap_or_default();
        config.drive_dirs = self.drive_dir.unwrap_or_default();
        config.capacity = self.capacity.as_deref().map(model_file::load).transpose()?;
        config.cache_bytes = self.cache_size.map_or(config.cache_bytes, |size| size.0);
        config.cache_policy = self.cache_policy.unwrap_or_default();
        config.tracks_heat = self.track_heat.unwrap_or(config.tracks_heat);
        if let Some(Period(timeout)) = self.unreachable_timeout {
            config.unreachable_timeout = timeout;
        }
        Ok(config)
    }
}

/// Leaves one processor to the agent's clients and the kernel. A worker that had to share it would
/// mostly take tasks away from the processor whose cache holds their data.
pub fn prepare(runtime: &mut tokio::runtime::Builder) {
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        runtime.worker_threads(usual_workers());
    }
    polling::prepare(runtime);
}

/// Runs an agent until it is told to stop.
pub async fn run(
    settings: Settings,
    controllers: Option<Vec<ServerAddress>>,
    tls: tls::Flags,
) -> Result<()> {
    let stop = begin_as(settings.node.as_ref().map(Name::to_string), settings.log_format)?;
    let metrics_listen = settings.metrics_listen;
    let poll_limit = settings.poll_limit.unwrap_or(Period(polling::DEFAULT_LIMIT));
    let most = Period(polling::MAX_LIMIT);
    ensure!(poll_limit.0 <= most.0, "--poll-limit is {poll_limit}, and can be {most} at most");
    let config = settings.checked(controllers, tls)?;
    create_private_files();
    polling::start(poll_limit.0).context("cannot start the agent")?;
    let monitoring = Monitoring::open(metrics_listen, config.tls.clone()).await?;
    let agent = Agent::start(config).await.context("cannot start the agent")?;
    monitoring.watch(|all| agent.register_metrics(all), agent.readiness(), stop.clone()).await;
    let nbd: Vec<_> = agent.nbd_addresses().iter().map(ToString::to_string).collect();
    let mut line = json!({ "listen": agent.peer_address(), "nbdListen": nbd });
    monitoring.announce(&mut line);
    print_line(line)?;
    agent.run(stop).await.context("the agent stopped")
}
