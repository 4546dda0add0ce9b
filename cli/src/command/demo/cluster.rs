//! The demo's controller and agents, which run in this process and talk over gRPC on loopback.
//!
//! Everything that they store is in one temporary directory, which goes when they have stopped.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use ballast_agent::Agent;
use ballast_controller::{Controller, StoreConfig};
use ballast_tls::LocalUsers;
use tempfile::TempDir;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::scenario::{self, DRIVES, PAGE_BYTES};
use crate::daemon::dashboard;

const FREE_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const MEMORY_DIRECTORY: &str = "/dev/shm";
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const KILL_POLL: Duration = Duration::from_millis(1);

/// The daemons that have been started, and their directory.
pub struct Cluster {
    directory: TempDir,
    agents: Daemons,
    controller: Daemons,
}

/// Where the controller listens.
pub struct Addresses {
    pub controller: SocketAddr,
    pub dashboard: SocketAddr,
}

/// An agent that has been started.
pub struct Node {
    pub name: &'static str,
    pub nbd: ballast_nbd::Address,
    /// It holds the agent's state and its drives.
    directory: PathBuf,
    run: AbortHandle,
}

impl Node {
    /// Cuts the agent off wherever it is, so that it hands nothing over, and deletes its files.
    pub async fn destroy(self) -> Result<()> {
        self.run.abort();
        while !self.run.is_finished() {
            sleep(KILL_POLL).await;
        }
        std::fs::remove_dir_all(&self.directory)
            .with_context(|| format!("cannot remove {}", self.directory.display()))
    }
}

#[derive(Default)]
struct Daemons {
    running: JoinSet<Result<()>>,
    stop: CancellationToken,
}

impl Cluster {
    /// Makes the directory.
    pub fn new() -> Result<Self> {
        let directory = TempDir::with_prefix_in("ballast-demo-", parent_directory())
            .context("cannot make a directory for the drives; set TMPDIR to another place")?;
        Ok(Self { directory, agents: Daemons::default(), controller: Daemons::default() })
    }

    /// Where the drives and the daemons' state are.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Starts the controller.
    pub async fn start(&mut self) -> Result<Addresses> {
        let store = StoreConfig::Embedded { data_dir: self.directory().join("controller") };
        let mut config = ballast_controller::Config::new(FREE_PORT, store);
        config.page_size = Some(PAGE_BYTES.try_into()?);
        config.policy = Some(scenario::policy());
        let controller = Controller::start(config).await.context("cannot start the controller")?;
        let stop = self.controller.stop.clone();
        let dashboard =
            dashboard::start_in(&controller, FREE_PORT, None, LocalUsers::OwnGroup, &stop).await?;
        let addresses = Addresses { controller: controller.address(), dashboard };
        self.controller
            .running
            .spawn(async { controller.run(stop).await.context("the controller") });
        Ok(addresses)
    }

    /// Starts an agent for each name.
    pub async fn add_nodes(
        &mut self,
        names: &[&'static str],
        controller: SocketAddr,
    ) -> Result<Vec<Node>> {
        let mut nodes = Vec::new();
        for &name in names {
            let (directory, failed) =
                (self.directory().join(name), || format!("cannot start {name}"));
            std::fs::create_dir(&directory).with_context(failed)?;
            let config = agent_config(name, &directory, controller)?;
            let agent = Agent::start(config).await.with_context(failed)?;
            let nbd = agent.nbd_addresses().pop().with_context(failed)?;
            let stop = self.agents.stop.clone();
            let run = self.agents.running.spawn(async move { agent.run(stop).await.context(name) });
            nodes.push(Node { name, nbd, directory, run });
        }
        Ok(nodes)
    }

    /// Waits for a daemon to end unasked, and returns why.
    pub async fn failure(&mut self) -> anyhow::Error {
        let ended = tokio::select! {
            Some(ended) = self.agents.next_end() => ended,
            Some(ended) = self.controller.next_end() => ended,
            else => std::future::pending().await,
        };
        ended.err().unwrap_or(anyhow!("a daemon stopped"))
    }

    /// Stops the daemons and removes the directory, the latter even if the former fails.
    pub async fn stop(self) -> Result<()> {
        // Agents go first, or they would warn that their controller is gone.
        let stopped = self.agents.stop().await.and(self.controller.stop().await);
        let path = self.directory.path().to_owned();
        self.directory.close().with_context(|| format!("cannot remove {}", path.display()))?;
        stopped
    }
}

fn agent_config(
    node: &str,
    directory: &Path,
    controller: SocketAddr,
) -> Result<ballast_agent::Config> {
    let data_dir = directory.join("state");
    let mut config = ballast_agent::Config::new(node.parse()?, data_dir, FREE_PORT);
    config.controllers = vec![controller.to_string()];
    config.nbd_listen = vec![ballast_nbd::Address::Tcp(FREE_PORT)];
    for scenario::Drive { name, speed, size_bytes, .. } in DRIVES.iter().filter(|d| d.node == node)
    {
        let text = format!("name={name},path=-,size={size_bytes},emulate={name},speed={speed}");
        let mut drive: ballast_agent::drive::DriveSpec = text.parse()?;
        // TMPDIR may hold characters that the text of a drive cannot.
        drive.path = directory.join(format!("{name}.img"));
        config.drives.push(drive);
    }
    Ok(config)
}

/// An emulated drive is never faster than the file behind it, so the files go in memory unless
/// `TMPDIR` says otherwise or there is too little, as in a container.
fn parent_directory() -> PathBuf {
    let wanted_bytes = 2 * DRIVES.iter().map(|drive| drive.size_bytes).sum::<u64>();
    let has_room = rustix::fs::statvfs(MEMORY_DIRECTORY)
        .is_ok_and(|space| space.f_bavail.saturating_mul(space.f_frsize) >= wanted_bytes);
    let is_writable = rustix::fs::access(MEMORY_DIRECTORY, rustix::fs::Access::WRITE_OK).is_ok();
    if std::env::var_os("TMPDIR").is_none() && has_room && is_writable {
        MEMORY_DIRECTORY.into()
    } else {
        std::env::temp_dir()
    }
}

impl Daemons {
    /// How the next daemon ends, apart from those that are destroyed.
    async fn next_end(&mut self) -> Option<Result<()>> {
        loop {
            match self.running.join_next().await? {
                Err(error) if error.is_cancelled() => {}
                ended => return Some(ended.unwrap_or_else(|panic| Err(panic.into()))),
            }
        }
    }

    async fn stop(mut self) -> Result<()> {
        self.stop.cancel();
        let all = async {
            let mut outcome = Ok(());
            while let Some(ended) = self.next_end().await {
                outcome = outcome.and(ended);
            }
            outcome
        };
        timeout(STOP_TIMEOUT, all).await.context("a daemon did not stop in time")?
    }
}
