//! `ballast controller`.

pub mod allocator;
mod reconcilers;

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use ballast_controller::{Config, Controller, StoreConfig};
use ballast_model::policy::Policy;
use ballast_model::units::PageSize;
use ballast_tls::Credentials;
use clap::builder::BoolishValueParser;
use serde_json::json;

use crate::address::{ListenAddress, ServerAddress};
use crate::daemon::monitoring::Monitoring;
use crate::daemon::{
    begin_as, check_exposure, checked_data_dir, create_private_files, dashboard, local_users,
    required,
};
use crate::logging::LogFormat;
use crate::output::print_line;
use crate::tls;
use crate::view::policy::{Mode, parse_replicas};

const DEFAULT_ETCD_PREFIX: &str = "/ballast";

/// The state that `--switch-tls` gives the cluster. Naming it keeps a setting that was left in a
/// file from turning TLS off when the certificates are left out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum TlsState {
    On,
    Off,
}

/// A controller's settings. Those for TLS are global flags, in [`tls::Flags`].
#[derive(Debug, clap::Args)]
pub struct Settings {
    /// A TOML file whose keys are these flags
    #[arg(long, env = "BALLAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// Where to listen for agents and clients; port 0 takes a free port
    #[arg(long, env = "BALLAST_LISTEN", value_name = "HOST:PORT")]
    listen: Option<ListenAddress>,

    /// Where other controllers reach this one, if not at --listen
    #[arg(long, env = "BALLAST_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<ServerAddress>,

    /// Keep the cluster's state in this directory, as its only controller
    #[arg(long, env = "BALLAST_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// Keep the cluster's state in etcd, with any number of controllers
    #[arg(long, env = "BALLAST_ETCD", value_name = "URL,...", value_delimiter = ',')]
    etcd: Option<Vec<ServerAddress>>,

    /// What the cluster's keys in etcd begin with [default: /ballast]
    #[arg(long, env = "BALLAST_ETCD_PREFIX", value_name = "PREFIX")]
    etcd_prefix: Option<String>,

    /// What to do with plans, until `ballast policy set --mode` says otherwise [default: auto]
    #[arg(long, env = "BALLAST_MODE")]
    mode: Option<Mode>,

    /// A new cluster's page size, from 1MiB to 1GiB [default: 4MiB]
    #[arg(long, env = "BALLAST_PAGE_SIZE", value_name = "SIZE")]
    page_size: Option<PageSize>,

    /// A new cluster's first value for `ballast policy set --default-replicas` [default: 2]
    #[arg(long, env = "BALLAST_DEFAULT_REPLICAS", value_name = "N", value_parser = parse_replicas)]
    default_replicas: Option<u32>,

    /// Where to serve the dashboard. With TLS, a browser needs a viewer's or operator's certificate
    #[arg(long, env = "BALLAST_DASHBOARD_LISTEN", value_name = "HOST:PORT")]
    dashboard_listen: Option<ListenAddress>,

    /// Reconcile Ballast's custom resources, in the cluster of this pod or of KUBECONFIG
    #[arg(long, env = "BALLAST_KUBERNETES", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    kubernetes: Option<bool>,

    /// A directory with the tls.crt, tls.key and ca.crt for etcd, which is then reached with TLS
    #[arg(long, env = "BALLAST_ETCD_TLS_DIR", value_name = "DIR")]
    etcd_tls_dir: Option<PathBuf>,

    /// The certificate to show etcd, if not tls.crt in --etcd-tls-dir
    #[arg(long, env = "BALLAST_ETCD_TLS_CERT", value_name = "FILE", hide_env_values = true)]
    etcd_tls_cert: Option<PathBuf>,

    /// Its key, if not tls.key in --etcd-tls-dir
    #[arg(long, env = "BALLAST_ETCD_TLS_KEY", value_name = "FILE", hide_env_values = true)]
    etcd_tls_key: Option<PathBuf>,

    /// The CAs of etcd's certificates, if not ca.crt in --etcd-tls-dir
    #[arg(long, env = "BALLAST_ETCD_TLS_CA", value_name = "FILE")]
    etcd_tls_ca: Option<PathBuf>,

    /// Where to serve /metrics, /healthz and /readyz [default: nowhere]
    #[arg(long, env = "BALLAST_METRICS_LISTEN", value_name = "HOST:PORT")]
    metrics_listen: Option<ListenAddress>,

    /// Turn an existing cluster's TLS off, or on with this controller's CAs in place of any others
    #[arg(long, env = "BALLAST_SWITCH_TLS", value_name = "STATE")]
    switch_tls: Option<TlsState>,

    /// Admit every user and machine without TLS, or with TLS use an etcd that others can write to
    #[arg(long, env = "BALLAST_INSECURE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    insecure: Option<bool>,

    /// How to write the log on standard error [default: text]
    #[arg(long, env = "BALLAST_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Settings {
    /// The address that tells it from other controllers, if that is known before it listens.
    fn instance(&self) -> Option<String> {
        let listen = self.listen.map(|listen| listen.0);
        let listen = listen.filter(|listen| listen.port() != 0 && !listen.ip().is_unspecified());
        self.advertise.clone().or(listen.map(Into::into)).map(|address| address.to_string())
    }

    fn checked(self, tls: tls::Flags) -> Result<Config> {
        let ListenAddress(listen) = required(self.listen, "listen")?;
        let tls = tls.load()?;
        match (self.switch_tls, &tls) {
            (Some(TlsState::On), None) => {
                bail!("--switch-tls on needs certificates; give --tls-dir")
            }
            (Some(TlsState::Off), Some(_)) => {
                bail!("--switch-tls off is given together with certificates; leave out one of them")
            }
            _ => {}
        }
        let may_expose = tls.is_some() || self.insecure == Some(true);
        check_exposure("listen", listen, may_expose)?;
        if let Some(ListenAddress(address)) = self.metrics_listen {
            check_exposure("metrics-listen", address, may_expose)?;
        }
        if let Some(ListenAddress(address)) = self.dashboard_listen {
            check_exposure("dashboard-listen", address, may_expose)?;
        }
        let Self { etcd_tls_dir, etcd_tls_cert, etcd_tls_key, etcd_tls_ca, .. } = self;
        let etcd_files =
            tls::files("etcd-tls", etcd_tls_dir, [etcd_tls_cert, etcd_tls_key, etcd_tls_ca])?;
        for member in self.etcd.iter().flatten() {
            member.check_scheme(etcd_files.is_some(), "--etcd-tls-dir")?;
        }
        // Letting one store win over the other would quietly start a second, empty cluster.
        let store = match (self.data_dir, self.etcd) {
            (Some(_), Some(_)) => bail!(
                "both --data-dir and --etcd are set, by flag, variable or file; \
                 the cluster's state is kept in one of them"
            ),
            (None, None) => bail!(
                "the cluster's state has nowhere to go; give --data-dir DIR for a single \
                 controller, or --etcd URL,... for several"
            ),
            (Some(data_dir), None) => {
                ensure!(self.etcd_prefix.is_none(), "--etcd-prefix means nothing without --etcd");
                ensure!(etcd_files.is_none(), "certificates for etcd mean nothing without --etcd");
                StoreConfig::Embedded { data_dir: checked_data_dir(data_dir)? }
            }
            (None, Some(endpoints)) => StoreConfig::Etcd {
                endpoints: endpoints.iter().map(ServerAddress::url).collect(),
                prefix: self.etcd_prefix.unwrap_or_else(|| DEFAULT_ETCD_PREFIX.to_owned()),
            },
        };

        let mut config = Config::new(listen, store);
        config.advertise = self.advertise.map(|address| address.to_string());
        config.tls = tls;
        config.local_users = local_users(self.insecure);
        config.etcd_tls = etcd_files.map(Credentials::load_for_external).transpose()?;
        config.accepts_open_etcd = self.insecure == Some(true);
        config.switches_tls = self.switch_tls.is_some();
        let has_plain_etcd =
            matches!(config.store, StoreConfig::Etcd { .. }) && config.etcd_tls.is_none();
        ensure!(
            config.tls.is_none() || !has_plain_etcd || config.accepts_open_etcd,
            "the cluster has TLS and its etcd has none, so whoever reaches etcd could rewrite the \
             cluster's records and access lists; run etcd with --client-cert-auth and a CA of its \
             own and give --etcd-tls-dir, or accept the risk with --insecure"
        );
        config.mode = self.mode.map(Into::into);
        config.page_size = self.page_size;
        config.policy = self
            .default_replicas
            .map(|default_replicas| Policy { default_replicas, ..Policy::default() });
        Ok(config)
    }
}

/// Runs a controller until it is told to stop.
pub async fn run(settings: Settings, tls: tls::Flags) -> Result<()> {
    let stop = begin_as(settings.instance(), settings.log_format)?;
    let metrics_listen = settings.metrics_listen;
    let dashboard_listen = settings.dashboard_listen.as_ref().map(|listen| listen.0);
    let reconciles = settings.kubernetes == Some(true);
    let config = settings.checked(tls)?;
    create_private_files();
    let (tls, users) = (config.tls.clone(), config.local_users);
    let monitoring = Monitoring::open(metrics_listen, tls.clone()).await?;
    let Some(started) = stop.run_until_cancelled(Controller::start(config)).await else {
        return Ok(());
    };
    let controller = started.context("cannot start the controller")?;
    let readiness = controller.readiness();
    monitoring.watch(|all| controller.register_metrics(all), readiness, stop.clone()).await;
    let mut line = json!({ "listen": controller.address() });
    monitoring.announce(&mut line);
    if let Some(listen) = dashboard_listen {
        line["dashboardListen"] =
            json!(dashboard::start_in(&controller, listen, tls, users, &stop).await?);
    }
    if reconciles {
        reconcilers::start_in(&controller, &stop).await?;
    }
    print_line(line)?;
    controller.run(stop).await.context("the controller stopped")
}
