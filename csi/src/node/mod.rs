//! CSI's node service.
//!
//! It talks to the node's agent and the kernel, and never to a controller. No request of a mounted
//! volume passes through it, so it can restart at any time.

pub(crate) mod devices;
mod format;
mod paths;
mod programs;
mod publishing;
mod reconnector;
mod records;
mod service;
mod staging;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::name::Name;
use ballast_nbd::Address;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use self::devices::Devices;
use self::records::Records;
use crate::agent::Agent;
use crate::calls::{Calls, blocking};
use crate::kernel::nbd::Timeouts;
use crate::spec::node_server::NodeServer;
use crate::{Endpoint, Error};

/// What a node service is started with.
#[derive(Debug, Clone)]
pub struct Config {
    /// The node's name in Ballast.
    pub node: Name,
    /// Its agent's Unix socket.
    pub nbd_socket: PathBuf,
    /// A directory that outlives the service.
    pub state_dir: PathBuf,
    /// The bridge to use if the kernel has no nbd driver.
    pub bridge_socket: Option<PathBuf>,
    /// New devices go through the bridge even if the kernel has an nbd driver.
    pub prefer_bridge: bool,
    /// How long the kernel's nbd driver waits for an answer before it sends a request again.
    pub request_timeout: Duration,
    /// How long it waits for a connection before it fails a request.
    pub reconnect_timeout: Duration,
}

impl Config {
    /// Long enough for an agent to give up on another node, and to say so.
    pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(45);
    /// Long enough to pull an image and start a new agent from it.
    pub const RECONNECT_TIMEOUT: Duration = Duration::from_secs(600);
}

/// A node service that has taken over the devices of the one before it.
pub struct Service(Arc<Node>);

/// This machine's volumes. Its calls block.
struct Node {
    name: Name,
    agent: Agent,
    runtime: tokio::runtime::Handle,
    records: Records,
    devices: Devices,
}

impl Service {
    /// Needs neither the agent nor the bridge to be up.
    pub async fn start(config: Config) -> Result<Self, Error> {
        blocking(move || {
            let records = Records::open(&config.state_dir)?;
            let agent = Agent { address: Address::Unix(config.nbd_socket) };
            let timeouts =
                Timeouts { request: config.request_timeout, reconnect: config.reconnect_timeout };
            let devices =
                Devices::new(agent.clone(), config.bridge_socket, config.prefer_bridge, timeouts)?;
            for record in records.all()? {
                if let Err(error) = record.and_then(|it| devices.resume(it.tag, &it.attachment)) {
                    tracing::error!(%error, "a staged volume will not be reconnected");
                }
            }
            let runtime = tokio::runtime::Handle::current();
            Ok(Self(Arc::new(Node { name: config.node, agent, runtime, records, devices })))
        })
        .await
    }

    /// Whether new devices go through the bridge.
    pub fn uses_bridge(&self) -> bool {
        self.0.devices.uses_bridge()
    }

    /// Serves until `stop`, and until the calls under way have ended. Devices and mounts stay.
    pub async fn serve(self, endpoint: Endpoint, stop: CancellationToken) -> Result<(), Error> {
        let calls = Calls::default();
        let service = service::Service { node: self.0, calls: calls.clone() };
        let served = endpoint.serve(Routes::new(NodeServer::new(service)), stop).await;
        // A call that waits on a device keeps the process from ending, and so the next service from
        // starting. Until then, only this service can reconnect that device or any other.
        calls.finish().await;
        served
    }
}
