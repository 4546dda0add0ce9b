//! A real etcd from `PATH`, and a link to it that a test can stall.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use etcd_client::Client;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::PATIENCE;
use crate::StoreConfig;

pub const PREFIX: &str = "/ballast";

pub struct EtcdServer {
    process: Child,
    address: String,
    _data: TempDir,
}

fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

fn config_for(address: &str) -> StoreConfig {
    StoreConfig::Etcd { endpoints: vec![format!("http://{address}")], prefix: PREFIX.into() }
}

impl EtcdServer {
    pub async fn start(flags: &[&str]) -> Self {
        let deadline = Instant::now() + PATIENCE;
        let mut server = Self::spawn(flags);
        loop {
            let mut client = server.client().await;
            if let Ok(Ok(_)) = timeout(Duration::from_secs(2), client.get("ready", None)).await {
                return server;
            }
            assert!(Instant::now() < deadline, "etcd did not start");
            // Another process can take a port between the choice and etcd's start.
            if server.process.try_wait().unwrap().is_some() {
                server = Self::spawn(flags);
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn spawn(flags: &[&str]) -> Self {
        let (address, data) = (free_address(), TempDir::new().unwrap());
        let (url, peer) = (format!("http://{address}"), format!("http://{}", free_address()));
        let process = Command::new("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}")])
            .args(flags)
            .arg("--data-dir")
            .arg(data.path().join("etcd"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("these tests need etcd on PATH");
        Self { process, address, _data: data }
    }

    pub fn config(&self) -> StoreConfig {
        config_for(&self.address)
    }

    pub async fn client(&self) -> Client {
        Client::connect([&self.address], None).await.unwrap()
    }

    /// Grows with every write, and not with a lease's renewal.
    pub async fn revision(&self) -> i64 {
        self.client().await.get("any", None).await.unwrap().header().unwrap().revision()
    }

    pub async fn revoke_every_lease(&self) {
        let mut client = self.client().await;
        for lease in client.leases().await.unwrap().leases() {
            client.lease_revoke(lease.id()).await.unwrap();
        }
    }

    /// A way to this server that can be stalled.
    pub async fn link(&self) -> Link {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Link {
            config: config_for(&listener.local_addr().unwrap().to_string()),
            requests_pass: watch::Sender::new(true),
            answers_pass: watch::Sender::new(true),
        };
        let (requests, answers) = (link.requests_pass.subscribe(), link.answers_pass.subscribe());
        let address = self.address.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&address).await else { continue };
                let (near, far) = (near.into_split(), far.into_split());
                tokio::spawn(carry(near.0, far.1, requests.clone()));
                tokio::spawn(carry(far.0, near.1, answers.clone()));
            }
        });
        link
    }
}

impl Drop for EtcdServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Link {
    pub config: StoreConfig,
    pub requests_pass: watch::Sender<bool>,
    pub answers_pass: watch::Sender<bool>,
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, mut pass: watch::Receiver<bool>) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if pass.wait_for(|&pass| pass).await.is_err() {
            return;
        }
        if to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
    }
}
