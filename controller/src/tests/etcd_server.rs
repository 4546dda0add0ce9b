//! A real etcd from `PATH`, and a link to it that a test can stall.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use etcd_client::{Client, GetOptions, KeyValue};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::TIMEOUT;
use crate::StoreConfig;

pub const PREFIX: &str = "/ballast";

pub struct EtcdServer {
    process: Child,
    pub address: String,
    data: TempDir,
}

fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

fn config_for(address: &str) -> StoreConfig {
    config_of(&[address])
}

pub fn config_of(addresses: &[&str]) -> StoreConfig {
    let endpoints = addresses.iter().map(|address| format!("http://{address}")).collect();
    StoreConfig::Etcd { endpoints, prefix: PREFIX.into() }
}

impl EtcdServer {
    pub async fn start(flags: &[&str]) -> Self {
        Self::start_members(1, flags).await.remove(0)
    }

    /// The members of one etcd.
    pub async fn start_members(count: usize, flags: &[&str]) -> Vec<Self> {
        Self::launch(|| {
            let peers: Vec<_> = (0..count).map(|_| format!("http://{}", free_address())).collect();
            let all = peers.iter().enumerate().map(|(index, peer)| format!("m{index}={peer}"));
            let all = all.collect::<Vec<_>>().join(",");
            let member = |(index, peer): (usize, &String)| {
                let name = format!("m{index}");
                let own = ["--name", &name, "--initial-advertise-peer-urls", peer];
                let flags = [&own, &["--initial-cluster", &all][..], flags].concat();
                Self::spawn(TempDir::new().unwrap(), peer, &flags)
            };
            peers.iter().enumerate().map(member).collect()
        })
        .await
    }

    /// Another etcd, on a copy of this member's data. It has the same cluster ID.
    pub async fn copy(&self) -> Self {
        let spawn = || {
            let data = TempDir::new().unwrap();
            let mut copy = Command::new("cp");
            copy.arg("-r").arg(self.data.path().join("etcd")).arg(data.path());
            assert!(copy.status().unwrap().success());
            let peer = format!("http://{}", free_address());
            vec![Self::spawn(data, &peer, &["--force-new-cluster"])]
        };
        Self::launch(spawn).await.remove(0)
    }

    async fn launch(spawn: impl Fn() -> Vec<Self>) -> Vec<Self> {
        let deadline = Instant::now() + TIMEOUT;
        let mut servers = spawn();
        loop {
            let ready = futures::future::join_all(servers.iter().map(async |server| {
                let mut client = server.client().await;
                matches!(
                    timeout(Duration::from_secs(2), client.get("ready", None)).await,
                    Ok(Ok(_))
                )
            }));
            if ready.await.into_iter().all(|is_ready| is_ready) {
                return servers;
            }
            assert!(Instant::now() < deadline, "etcd did not start");
            // Another process can take a port between the choice and etcd's start.
            if servers.iter_mut().any(|server| server.process.try_wait().unwrap().is_some()) {
                servers = spawn();
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn spawn(data: TempDir, peer: &str, flags: &[&str]) -> Self {
        let address = free_address();
        let url = format!("http://{address}");
        let process = Command::new("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", peer])
            .args(flags)
            .arg("--data-dir")
            .arg(data.path().join("etcd"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("these tests need etcd on PATH");
        Self { process, address, data }
    }

    pub fn set_frozen(&self, is_frozen: bool) {
        let signal = if is_frozen { "STOP" } else { "CONT" };
        let line = format!("kill -{signal} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    pub async fn leads_etcd(&self) -> bool {
        let status = self.client().await.status().await.unwrap();
        status.leader() == status.header().unwrap().member_id()
    }

    /// The election's keys, in the order of their names.
    pub async fn candidates(&self) -> Vec<KeyValue> {
        let all = Some(GetOptions::new().with_prefix());
        self.client().await.get(format!("{PREFIX}/election/"), all).await.unwrap().take_kvs()
    }

    pub async fn until_candidates(&self, count: usize) {
        let has_them = async || (self.candidates().await.len() == count).then_some(());
        super::eventually("the election has that many keys", has_them).await;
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
        let address = listener.local_addr().unwrap().to_string();
        let link = Link {
            config: config_for(&address),
            address,
            target: watch::Sender::new(self.address.clone()),
            requests_pass: watch::Sender::new(true),
            answers_pass: watch::Sender::new(true),
        };
        let (requests, answers) = (link.requests_pass.subscribe(), link.answers_pass.subscribe());
        let target = link.target.subscribe();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let address = target.borrow().clone();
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
    pub address: String,
    /// The server that new connections lead to.
    pub target: watch::Sender<String>,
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
