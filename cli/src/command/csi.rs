//! `ballast csi`: the three processes of the CSI driver.
//!
//! Like the other daemons, each prints one line of JSON once it listens, and stops cleanly on
//! SIGINT and SIGTERM.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ballast_client::Failover;
use ballast_csi::mapping::{Mappings, mapper};
use ballast_csi::{Endpoint, bridge, controller, node};
use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_nbd::Address;
use serde_json::json;

use super::NO_CONTROLLER;
use crate::address::ServerAddress;
use crate::daemon::begin;
use crate::logging::Log;
use crate::output::print_line;
use crate::period::Period;
use crate::{api, tls, typed_path};

/// A part of the CSI driver.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Create, attach, expand and delete volumes, through --controller
    Controller {
        /// The Unix socket to serve CSI on
        #[arg(long, value_name = "PATH", value_parser = socket_path)]
        endpoint: PathBuf,
        #[command(flatten)]
        log: Log,
    },
    /// Make devices of volumes on this machine, and mount them
    Node(NodeSettings),
    /// Carry the I/O of volumes where the kernel has no nbd driver
    Bridge {
        /// The Unix socket on which the node service reaches it
        #[arg(long, value_name = "PATH", value_parser = socket_path)]
        socket: PathBuf,
        #[command(flatten)]
        agent: Agent,
        #[command(flatten)]
        log: Log,
    },
    /// Stay with the device that `ballast volume map` makes. That command starts it
    #[command(hide = true)]
    Mapper {
        /// The directory of mappings
        state_dir: PathBuf,
        /// The volume
        id: VolumeId,
        #[command(flatten)]
        log: Log,
    },
}

#[derive(Debug, clap::Args)]
pub struct NodeSettings {
    /// The Unix socket to serve CSI on
    #[arg(long, value_name = "PATH", value_parser = socket_path)]
    endpoint: PathBuf,
    /// This node's name, as its agent has it
    #[arg(long, env = "BALLAST_NODE", value_name = "NAME")]
    node: Name,
    #[command(flatten)]
    agent: Agent,
    /// Where staged volumes are recorded. It must outlive the service
    #[arg(long, value_name = "DIR", value_parser = typed_path::parser())]
    state_dir: PathBuf,
    /// The socket of `ballast csi bridge`, which is used if the kernel has no nbd driver
    #[arg(long, value_name = "PATH", value_parser = socket_path)]
    bridge_socket: Option<PathBuf>,
    /// Use the bridge even if the kernel has an nbd driver
    #[arg(long, requires = "bridge_socket")]
    prefer_bridge: bool,
    /// How long the nbd driver waits for an answer before it sends a request again
    #[arg(long, value_name = "TIME", default_value_t = Period(node::Config::REQUEST_TIMEOUT))]
    request_timeout: Period,
    #[command(flatten)]
    log: Log,
}

#[derive(Debug, clap::Args)]
pub struct Agent {
    /// The Unix socket on which this node's agent serves NBD
    #[arg(long, value_name = "PATH", value_parser = socket_path)]
    nbd_socket: PathBuf,
    /// How long I/O waits for an agent that is down before it fails
    #[arg(long, value_name = "TIME", default_value_t = Period(node::Config::RECONNECT_TIMEOUT))]
    reconnect_timeout: Period,
}

fn socket_path(text: &str) -> Result<PathBuf, String> {
    match text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")).unwrap_or(text) {
        path if path.is_empty() || path.contains("://") => {
            Err("give the path of a Unix socket, with or without unix://".to_owned())
        }
        path => typed_path::check_socket(path.as_ref())
            .map(|()| path.into())
            .map_err(|slip| slip.to_string()),
    }
}

impl Command {
    /// Runs the part until it is told to stop.
    pub async fn run(self, controllers: Option<Vec<ServerAddress>>, tls: tls::Flags) -> Result<()> {
        match self {
            Self::Controller { endpoint, log } => {
                let stop = begin(log.log_format)?;
                let tls = tls.load()?;
                let bind = if tls.is_some() { Endpoint::bind_private } else { Endpoint::bind };
                let controllers = controllers.context(NO_CONTROLLER)?;
                let client = api::connect(&controllers, tls.as_ref(), Failover::OnePass)?;
                let listener = bind(&endpoint)?;
                print_line(json!({ "endpoint": endpoint }))?;
                Ok(controller::serve(listener, client, stop).await?)
            }
            Self::Node(settings) => settings.run().await,
            Self::Bridge { socket, agent, log } => {
                let stop = begin(log.log_format)?;
                let listener = Endpoint::bind(&socket)?;
                print_line(json!({ "socket": socket }))?;
                let address = Address::Unix(agent.nbd_socket);
                bridge::serve(listener, address, agent.reconnect_timeout.0, stop).await;
                Ok(())
            }
            Self::Mapper { state_dir, id, log } => {
                // The device must outlive the terminal in which it was mapped.
                rustix::process::setsid().context("cannot leave the command's session")?;
                let stop = begin(log.log_format)?;
                Ok(mapper::run(Mappings::open(&state_dir)?, id, stop).await?)
            }
        }
    }
}

impl NodeSettings {
    async fn run(self) -> Result<()> {
        let stop = begin(self.log.log_format)?;
        let config = node::Config {
            node: self.node,
            nbd_socket: self.agent.nbd_socket,
            state_dir: self.state_dir,
            bridge_socket: self.bridge_socket,
            prefer_bridge: self.prefer_bridge,
            request_timeout: self.request_timeout.0,
            reconnect_timeout: self.agent.reconnect_timeout.0,
        };
        let service =
            node::Service::start(config).await.context("cannot start the node service")?;
        let listener = Endpoint::bind(&self.endpoint)?;
        let devices = if service.uses_bridge() { "bridge" } else { "nbd" };
        print_line(json!({ "endpoint": self.endpoint, "devices": devices }))?;
        Ok(service.serve(listener, stop).await?)
    }
}
