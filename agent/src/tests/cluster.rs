//! Agents in this process, each on its own runtime so that it can be killed at any await.
//!
//! The leader never learns of handovers, so every test also shows that agents find a volume's
//! owner by themselves.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::units::MIB;
use ballast_nbd::client::{Client, ClientError};
use ballast_proto::node::{self as wire, question, task};
use parking_lot::MutexGuard;
use prometheus_client::registry::Registry;
use tokio::runtime::Runtime;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::leader::{Leader, Script};
use crate::control::Parts;
use crate::drive::Drive;
use crate::frontend::Service;
use crate::{Agent, AgentError, Config};

pub const PAGE: u64 = MIB;

pub async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

struct Running {
    runtime: Option<Runtime>,
    parts: Arc<Parts>,
    service: Arc<Service>,
    nbd: ballast_nbd::Address,
    metrics: Registry,
    shutdown: CancellationToken,
    run: tokio::task::JoinHandle<Result<(), AgentError>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

pub struct Cluster {
    leader: Leader,
    pub configs: Vec<Config>,
    running: Vec<Option<Running>>,
    /// One for each node.
    pub drives: Vec<DriveId>,
    jobs: AtomicU64,
    pub dir: tempfile::TempDir,
}

fn name(node: usize) -> String {
    format!("n{node}")
}

impl Cluster {
    /// A node for each size, with one drive of that many MiB.
    pub async fn start(drive_mib: &[u64]) -> Self {
        Self::with_timeout(drive_mib, Duration::from_secs(30)).await
    }

    pub async fn with_timeout(drive_mib: &[u64], unreachable_timeout: Duration) -> Self {
        Self::start_in(&std::env::temp_dir(), drive_mib, unreachable_timeout).await
    }

    /// Keeps the drives and the data directories under `parent`.
    pub async fn start_in(parent: &Path, drive_mib: &[u64], unreachable_timeout: Duration) -> Self {
        let dir = tempfile::tempdir_in(parent).unwrap();
        let (leader, controller) = Leader::start(PAGE);
        let config = |(node, mib): (usize, &u64)| {
            let any_port = "127.0.0.1:0".parse().unwrap();
            let path = dir.path().join(format!("drive{node}"));
            Config {
                controllers: vec![controller.to_string()],
                nbd_listen: vec![ballast_nbd::Address::Tcp(any_port)],
                drives: vec![
                    format!("name=d,path={},size={mib}MiB", path.display()).parse().unwrap(),
                ],
                drive_dirs: vec![dir.path().into()],
                unreachable_timeout,
                boot_id: Some("first".into()),
                ..Config::new(name(node).parse().unwrap(), dir.path().join(name(node)), any_port)
            }
        };
        let configs: Vec<Config> = drive_mib.iter().enumerate().map(config).collect();
        let running = configs.iter().map(|_| None).collect();
        let jobs = AtomicU64::new(1);
        let mut cluster = Self { leader, configs, running, drives: Vec::new(), jobs, dir };
        for node in 0..drive_mib.len() {
            cluster.restart(node).await;
            cluster.drives.push(cluster.drive(node).id());
        }
        until("all drives are listed", || {
            cluster.script().cluster_map.drives.len() == drive_mib.len()
        })
        .await;
        cluster.settle().await;
        cluster
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.leader.0.lock()
    }

    /// Waits until every running agent has the leader's cluster map.
    pub async fn settle(&self) {
        until("the cluster map has spread", || {
            let script = self.script();
            let mut running = (0..self.running.len()).filter(|&node| self.running[node].is_some());
            running.all(|node| {
                script.cut_off.contains(&name(node))
                    || script.applied.get(&name(node)) == Some(&script.cluster_map)
            })
        })
        .await;
    }

    /// Drops every task of the agent wherever it stands.
    pub fn kill(&mut self, node: usize) {
        self.running[node] = None;
    }

    pub async fn stop(&mut self, node: usize) -> Result<(), AgentError> {
        self.running[node].as_ref().unwrap().shutdown.cancel();
        self.ended(node).await
    }

    /// Waits for the agent's run to end.
    pub async fn ended(&mut self, node: usize) -> Result<(), AgentError> {
        (&mut self.running[node].take().unwrap().run).await.unwrap()
    }

    /// Kills the agent if it runs, and starts it.
    pub async fn restart(&mut self, node: usize) {
        self.kill(node);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        // A killed agent's threads take a moment to let go of its files.
        let deadline = Instant::now() + Duration::from_secs(30);
        let agent = loop {
            match runtime.spawn(Agent::start(self.configs[node].clone())).await.unwrap() {
                Ok(agent) => break agent,
                Err(error) => assert!(Instant::now() < deadline, "{error}"),
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        };
        self.configs[node].listen = agent.peer_address();
        let (nbd, shutdown) = (agent.nbd_addresses().remove(0), CancellationToken::new());
        let mut metrics = Registry::with_prefix("ballast");
        agent.register_metrics(&mut metrics);
        let (observer, parts) = tokio::sync::oneshot::channel();
        let observe = |parts: &Arc<Parts>, service: &Arc<Service>| {
            drop(observer.send((parts.clone(), service.clone())))
        };
        let run = runtime.spawn(agent.run_observed(shutdown.clone(), observe));
        let (parts, service) = parts.await.unwrap();
        self.running[node] =
            Some(Running { runtime: Some(runtime), parts, service, nbd, metrics, shutdown, run });
    }

    /// Kills the agent if it runs, and starts one with its drives and an empty data directory.
    pub async fn replace(&mut self, node: usize) {
        // The first writes of the last moments would be lost with the journal.
        for drive in self.running[node].iter().flat_map(|agent| agent.parts.drives.iter()) {
            drive.flush().await.unwrap();
        }
        self.configs[node].data_dir.as_mut_os_string().push("-new");
        self.restart(node).await;
        self.settle().await;
    }

    /// Overwrites a slot's label on the device.
    pub fn overwrite_label(&self, node: usize, slot: u32, bytes: [u8; 64]) {
        let path = self.dir.path().join(format!("drive{node}"));
        let file = std::fs::File::options().write(true).open(path).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &bytes, MIB + u64::from(slot) * 64)
            .unwrap();
        file.sync_all().unwrap();
    }

    pub fn parts(&self, node: usize) -> &Arc<Parts> {
        &self.running[node].as_ref().unwrap().parts
    }

    pub fn runtime(&self, node: usize) -> &Runtime {
        self.running[node].as_ref().unwrap().runtime.as_ref().unwrap()
    }

    pub fn service(&self, node: usize) -> &Arc<Service> {
        &self.running[node].as_ref().unwrap().service
    }

    /// The value of one series, as a scrape would find it now.
    pub fn metric(&self, node: usize, series: &str) -> f64 {
        let (mut page, running) = (String::new(), self.running[node].as_ref().unwrap());
        prometheus_client::encoding::text::encode(&mut page, &running.metrics).unwrap();
        let start = format!("ballast_{series} ");
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("{series} is not among\n{page}")).parse().unwrap()
    }

    pub fn drive(&self, node: usize) -> &Drive {
        self.parts(node).drives.iter().next().unwrap()
    }

    pub fn used_slots(&self) -> Vec<u32> {
        let used = |node| self.drive(node).total_slots() - self.drive(node).free_slots();
        (0..self.running.len()).map(used).collect()
    }

    pub async fn until_used_slots(&self, expected: &[u32]) {
        until(&format!("{expected:?} slots are used"), || self.used_slots() == expected).await;
    }

    /// A volume striped over the drives of `nodes`. Its ID is also its name.
    pub async fn create_volume(&self, pages: u64, nodes: &[usize]) -> ReplicaId {
        let id = ReplicaId::random();
        self.script().cluster_map.volumes.push(wire::VolumeEntry {
            id: id.to_string(),
            name: id.to_string(),
            size_bytes: pages * PAGE,
            phase: wire::VolumePhase::Creating.into(),
            owner: name(nodes[0]),
            owner_epoch: 1,
            home_drive_ids: self.drive_ids(nodes),
            ..Default::default()
        });
        let active = |entry: &wire::VolumeEntry| entry.phase() != wire::VolumePhase::Creating;
        until("the volume is active", || self.script().cluster_map.volumes.iter().all(active))
            .await;
        self.settle().await;
        id
    }

    pub async fn edit_volume(&self, id: ReplicaId, edit: impl FnOnce(&mut wire::VolumeEntry)) {
        let id = id.to_string();
        edit(self.script().cluster_map.volumes.iter_mut().find(|entry| entry.id == id).unwrap());
        self.settle().await;
    }

    pub async fn edit_settings(&self, edit: impl FnOnce(&mut wire::ClusterSettings)) {
        edit(self.script().cluster_map.settings.as_mut().unwrap());
        self.settle().await;
    }

    pub async fn connect(&self, node: usize, volume: ReplicaId) -> Client {
        self.open(node, &volume.to_string()).await.unwrap()
    }

    pub async fn open(&self, node: usize, export: &str) -> Result<Client, ClientError> {
        Client::connect(&self.running[node].as_ref().unwrap().nbd, export).await
    }

    pub fn owner(&self, volume: ReplicaId) -> Option<usize> {
        let owns = |running: &Option<Running>| {
            running.as_ref().is_some_and(|running| running.parts.volumes.owned(volume).is_some())
        };
        self.running.iter().position(owns)
    }

    fn drive_ids(&self, nodes: &[usize]) -> Vec<String> {
        nodes.iter().map(|&node| self.drives[node].to_string()).collect()
    }

    pub fn move_home(&self, nodes: &[usize], partner: Option<ReplicaId>) -> task::Work {
        task::Work::MoveHome(wire::MoveHome {
            home_drive_ids: self.drive_ids(nodes),
            partner_volume_id: partner.map(|id| id.to_string()).unwrap_or_default(),
        })
    }

    pub fn move_pages(&self, pages: impl IntoIterator<Item = u32>, to: usize) -> task::Work {
        let target = |page| wire::PageTarget { page, drive_id: self.drives[to].to_string() };
        task::Work::MovePages(wire::MovePages { pages: pages.into_iter().map(target).collect() })
    }

    /// Gives a task to the volume's owner.
    pub fn assign(&self, volume: ReplicaId, work: task::Work) -> u64 {
        let job_id = self.jobs.fetch_add(1, Ordering::Relaxed);
        let task = wire::Task {
            job_id,
            volume_id: volume.to_string(),
            work: Some(work),
            ..Default::default()
        };
        self.script().tasks.entry(name(self.owner(volume).unwrap())).or_default().push(task);
        job_id
    }

    /// Has the leader put a question to a node. Returns the question's number.
    pub fn put(&self, node: usize, kind: question::Kind) -> u64 {
        let id = self.jobs.fetch_add(1, Ordering::Relaxed);
        let question = wire::Question { id, kind: Some(kind), ..Default::default() };
        self.script().questions.entry(name(node)).or_default().push(question);
        id
    }

    pub async fn ask(&self, node: usize, kind: question::Kind) -> Result<wire::Answer, String> {
        let id = self.put(node, kind);
        until("the node has answered", || self.script().answers.contains_key(&id)).await;
        let answer = self.script().answers.remove(&id).unwrap();
        if answer.error.is_empty() { Ok(answer) } else { Err(answer.error) }
    }

    pub fn withdraw(&self, job: u64) {
        self.script().tasks.values_mut().for_each(|tasks| tasks.retain(|task| task.job_id != job));
    }

    pub fn task(&self, job: u64) -> Option<wire::TaskReport> {
        let script = self.script();
        script
            .reports
            .values()
            .flat_map(|report| &report.tasks)
            .find(|task| task.job_id == job)
            .cloned()
    }

    /// Waits for a task to end, and withdraws it.
    pub async fn outcome(&self, job: u64) -> wire::TaskReport {
        let ended = || self.task(job).filter(|task| task.state() != wire::TaskState::Running);
        until("the task has ended", || ended().is_some()).await;
        let report = ended().unwrap();
        self.withdraw(job);
        report
    }

    pub async fn finish(&self, job: u64) -> wire::TaskReport {
        let report = self.outcome(job).await;
        assert_eq!(report.state(), wire::TaskState::Done, "{report:?}");
        report
    }
}
