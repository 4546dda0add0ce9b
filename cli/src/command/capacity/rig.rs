//! A private cluster to measure: a controller and one agent, in this process and on loopback.
//!
//! The agent has worker threads of its own, apart from those that send it load. It has several
//! drives, each with one volume and one connection, so that no single task sets its pace.
//! Everything that the two store is in one temporary directory.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ballast_agent::drive::DriveSpec;
use ballast_agent::{Agent, AgentError};
use ballast_controller::{Controller, ControllerError, StoreConfig};
use ballast_model::policy::{Mode, Policy};
use ballast_model::units::{Bytes, MIB};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::api::{Api, NewVolume};
use crate::view::volume::Locality;

const FREE_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const NODE: &str = "measured";
/// Room on each drive for its labels, and for free slots to probe.
const SPARE_BYTES: u64 = 12 * MIB;
const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Rig {
    directory: TempDir,
    drives: u32,
    volume_bytes: u64,
    controller_address: SocketAddr,
    controller: Daemon<ControllerError>,
    agent: Option<PrivateAgent>,
    /// Whether the volumes exist and all of their pages are allocated.
    filled: bool,
}

/// An agent that serves.
pub struct PrivateAgent {
    runtime: Runtime,
    daemon: Daemon<AgentError>,
    volumes: Vec<ballast_nbd::client::Client>,
}

struct Daemon<E> {
    stop: CancellationToken,
    running: JoinHandle<Result<(), E>>,
}

impl<E: std::error::Error + Send + Sync + 'static> Daemon<E> {
    async fn stop(self) -> Result<()> {
        self.stop.cancel();
        Ok(timeout(STOP_TIMEOUT, self.running).await.context("it did not stop in time")???)
    }
}

impl PrivateAgent {
    /// A connection to each volume.
    pub fn volumes(&self) -> &[ballast_nbd::client::Client] {
        &self.volumes
    }

    /// For how long its workers have not been idle, on average.
    pub fn busy_per_worker(&self) -> Duration {
        let metrics = self.runtime.metrics();
        let busy = (0..metrics.num_workers()).map(|each| metrics.worker_total_busy_duration(each));
        busy.sum::<Duration>() / metrics.num_workers() as u32
    }

    async fn stop(self) -> Result<()> {
        drop(self.volumes);
        let stopped = self.daemon.stop().await;
        self.runtime.shutdown_background();
        stopped.context("the private agent failed")
    }
}

impl Rig {
    /// Makes the directory under `scratch` and starts the controller. [`Self::stop`] must follow.
    pub async fn start(scratch: &Path, drives: u32, volume_bytes: u64) -> Result<Self> {
        let directory = TempDir::with_prefix_in("ballast-capacity-", scratch)?;
        let store = StoreConfig::Embedded { data_dir: directory.path().join("controller") };
        let mut config = ballast_controller::Config::new(FREE_PORT, store);
        config.policy =
            Some(Policy { mode: Mode::Paused, default_replicas: 1, ..Policy::default() });
        let controller = Controller::start(config).await?;
        let (controller_address, stop) = (controller.address(), CancellationToken::new());
        let controller = Daemon { running: tokio::spawn(controller.run(stop.clone())), stop };
        Ok(Self {
            directory,
            drives,
            volume_bytes,
            controller_address,
            controller,
            agent: None,
            filled: false,
        })
    }

    /// Starts the agent anew, with this many workers.
    pub async fn restart_agent(&mut self, workers: u32) -> Result<&PrivateAgent> {
        if let Some(agent) = &mut self.agent {
            // It stays in place until it has ended, in case this call is dropped.
            agent.volumes.clear();
            agent.daemon.stop.cancel();
            wait_until("stop", async || Ok(agent.daemon.running.is_finished())).await?;
        }
        if let Some(ended) = self.agent.take() {
            ended.stop().await?;
        }
        let config = self.agent_config()?;
        let runtime =
            Builder::new_multi_thread().worker_threads(workers as usize).enable_all().build()?;
        let (stop, (listening, address)) =
            (CancellationToken::new(), tokio::sync::oneshot::channel());
        let shutdown = stop.clone();
        let running = runtime.spawn(async move {
            let agent = Agent::start(config).await?;
            let _ = listening.send(agent.nbd_addresses());
            agent.run(shutdown).await
        });
        let daemon = Daemon { stop, running };
        let agent = self.agent.insert(PrivateAgent { runtime, daemon, volumes: Vec::new() });
        let address = address.await.ok().and_then(|mut all| all.pop());
        let address = address.context("the private agent did not start")?;

        if !self.filled {
            create_volumes(self.controller_address, self.drives, self.volume_bytes, agent).await?;
        }
        for number in 0..self.drives {
            let volume =
                ballast_nbd::client::Client::connect(&address, &format!("v{number}")).await?;
            if !self.filled {
                // A first write allocates its page, and a read of a hole reaches no drive.
                let ones = vec![1; MIB as usize];
                for offset in (0..self.volume_bytes).step_by(ones.len()) {
                    volume.write(offset, &ones).await?;
                }
            }
            agent.volumes.push(volume);
        }
        self.filled = true;
        Ok(agent)
    }

    fn agent_config(&self) -> Result<ballast_agent::Config> {
        let data_dir = self.directory.path().join("agent");
        let mut config = ballast_agent::Config::new(NODE.parse()?, data_dir, FREE_PORT);
        config.controllers = vec![self.controller_address.to_string()];
        config.nbd_listen = vec![ballast_nbd::Address::Tcp(FREE_PORT)];
        for number in 0..self.drives {
            let size_bytes = self.volume_bytes + SPARE_BYTES;
            let mut drive: DriveSpec =
                format!("name=d{number},path=-,size={size_bytes}").parse()?;
            // The directory's name may hold characters that the text of a drive cannot.
            drive.path = self.directory.path().join(format!("d{number}.img"));
            config.drives.push(drive);
        }
        Ok(config)
    }

    /// Stops the daemons and removes the directory, the latter even if the former fails.
    pub async fn stop(self) -> Result<()> {
        let agent = match self.agent {
            Some(agent) => agent.stop().await,
            None => Ok(()),
        };
        let controller = self.controller.stop().await.context("the private controller failed");
        let path = self.directory.path().to_owned();
        self.directory.close().with_context(|| format!("cannot remove {}", path.display()))?;
        agent.and(controller)
    }
}

async fn wait_until(what: &str, done: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + START_TIMEOUT;
    while !done().await? {
        ensure!(Instant::now() < deadline, "the private agent did not {what} in time");
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

async fn create_volumes(
    controller: SocketAddr,
    count: u32,
    size_bytes: u64,
    agent: &PrivateAgent,
) -> Result<()> {
    let address = controller.to_string().parse().map_err(anyhow::Error::msg)?;
    let api = Api::new(&[address], None, START_TIMEOUT)?;
    let has_reported = async || {
        ensure!(!agent.daemon.running.is_finished(), "the private agent stopped");
        Ok(api.drives().await?.iter().filter(|drive| drive.online).count() == count as usize)
    };
    wait_until("report its drives", has_reported).await?;
    for number in 0..count {
        let volume = NewVolume {
            name: format!("v{number}").parse()?,
            size: Bytes(size_bytes),
            drives: vec![format!("{NODE}/d{number}").parse()?],
            locality: Locality::Node,
            tiers: Vec::new(),
            allowed: Vec::new(),
            stripes: None,
            near: None,
            pinned: false,
            settings: Default::default(),
        };
        api.create_volume(&volume).await?;
    }
    Ok(())
}
