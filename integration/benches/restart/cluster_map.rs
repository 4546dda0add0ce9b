//! What a large cluster map costs a real agent: memory, and processor time at rest and per update.
//!
//! The leader is a stand-in that lists the volumes, a hundred of them on this agent.

use std::time::{Duration, Instant};

use ballast_integration::{PAGE_BYTES, Sandbox, Targets};
use ballast_model::ids::{ClusterId, DriveId, ReplicaId};
use ballast_proto::node::node_service_server::{NodeService, NodeServiceServer};
use ballast_proto::node::{self as wire, attach_request, attach_response};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::planting::NODE;

const VOLUMES_PER_NODE: u64 = 100;
const DRIVES_PER_NODE: u64 = 10;
const VOLUMES_PER_PART: usize = 2_000;
const REST: Duration = Duration::from_secs(5);
const UPDATES: u32 = 200;
const TARGET_SHARE_AT_REST: f64 = 0.01;

/// The leader's side of an agent's stream.
struct Stream {
    reports: Streaming<wire::AttachRequest>,
    commands: mpsc::Sender<Result<wire::AttachResponse, Status>>,
    sequence: u64,
}

impl Stream {
    async fn send(&self, kind: attach_response::Kind) {
        let command = wire::AttachResponse { epoch: 1, kind: Some(kind) };
        self.commands.send(Ok(command)).await.expect("an agent that listens");
    }

    async fn next_report(&mut self) -> wire::Report {
        loop {
            let message = self.reports.message().await.expect("a stream").expect("a message");
            if let Some(attach_request::Kind::Report(report)) = message.kind {
                return report;
            }
        }
    }

    /// Sends an update, and waits for the report that confirms it.
    async fn update(&mut self, update: wire::ClusterMapUpdate) -> wire::Report {
        self.sequence += 1;
        let update = wire::ClusterMapUpdate { sequence: self.sequence, ..update };
        self.send(attach_response::Kind::ClusterMap(update)).await;
        loop {
            let report = self.next_report().await;
            if report.cluster_map_sequence == self.sequence {
                return report;
            }
        }
    }
}

/// Hands each stream to the benchmark.
struct Leader(mpsc::Sender<Stream>);

#[tonic::async_trait]
impl NodeService for Leader {
    type AttachStream = ReceiverStream<Result<wire::AttachResponse, Status>>;

    async fn swap_memberships(
        &self,
        _: Request<wire::SwapMembershipsRequest>,
    ) -> Result<Response<wire::SwapMembershipsResponse>, Status> {
        Err(Status::unimplemented("there are no replicas here"))
    }

    async fn attach(
        &self,
        request: Request<Streaming<wire::AttachRequest>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (commands, responses) = mpsc::channel(4);
        let stream = Stream { reports: request.into_inner(), commands, sequence: 0 };
        self.0.send(stream).await.map_err(|_| Status::unavailable("the benchmark is over"))?;
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}

fn settings() -> wire::ClusterMapUpdate {
    let settings = wire::ClusterSettings {
        cluster_id: ClusterId::random().to_string(),
        page_bytes: PAGE_BYTES as u64,
        drive_copy_bytes_per_second: 1 << 30,
        link_copy_bytes_per_second: 1 << 30,
        host_latency_limit_seconds: 1.0,
        profile_period_seconds: 86_400,
        profile_interval_seconds: 3_600,
        revision: 1,
        ..Default::default()
    };
    wire::ClusterMapUpdate { reset: true, settings: Some(settings), ..Default::default() }
}

/// Every drive and volume of the cluster.
fn entries(volumes: u64) -> (Vec<wire::DriveEntry>, Vec<wire::VolumeEntry>) {
    let drives = (0..volumes.div_ceil(VOLUMES_PER_NODE) * DRIVES_PER_NODE).map(|nth| {
        let (node, name) = (format!("n{}", nth / DRIVES_PER_NODE + 1), format!("d{nth}"));
        let (id, tier) = (DriveId::random().to_string(), "ssd".into());
        // This agent has none of the drives that are listed under its name.
        wire::DriveEntry { id, retired: node == NODE, node, name, tier, ..Default::default() }
    });
    let drives = Vec::from_iter(drives);
    let volume = |nth: u64| {
        let home = &drives[(nth / VOLUMES_PER_NODE * DRIVES_PER_NODE) as usize];
        wire::VolumeEntry {
            id: ReplicaId::random().to_string(),
            name: format!("pvc-{}", ReplicaId::random()),
            size_bytes: 1 << 40,
            phase: wire::VolumePhase::Active.into(),
            owner: home.node.clone(),
            owner_epoch: 1,
            home_drive_ids: vec![home.id.clone()],
            ..Default::default()
        }
    };
    let volumes = (0..volumes).map(volume).collect();
    (drives, volumes)
}

pub fn measure(volumes: u64, targets: &mut Targets) {
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    runtime.block_on(lead(volumes, targets));
}

async fn lead(count: u64, targets: &mut Targets) {
    let (sandbox, (attached, mut streams)) = (Sandbox::default(), mpsc::channel(1));
    let incoming = TcpIncoming::bind((sandbox.host(), 0).into()).expect("a port");
    let (address, host) = (incoming.local_addr().expect("an address"), sandbox.host());
    let service = NodeServiceServer::new(Leader(attached));
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming.with_nodelay(Some(true))));
    let flags = format!("--controller http://{address} --data-dir {NODE} --listen {host}:0");
    let line = format!("ballast agent --node {NODE} {flags} --drive name=d,size=64MiB,path=d.img");
    let mut agent = sandbox.start(NODE, &line);
    agent.first_line();
    let mut stream = streams.recv().await.expect("the agent's stream");
    let heartbeats = stream.commands.clone();
    tokio::spawn(async move {
        let kind = Some(attach_response::Kind::Heartbeat(wire::Heartbeat {}));
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let _ =
                heartbeats.send(Ok(wire::AttachResponse { epoch: 1, kind: kind.clone() })).await;
        }
    });

    let (drives, mut volumes) = entries(count);
    stream.update(wire::ClusterMapUpdate { drives, ..settings() }).await;
    let listing =
        |volumes: &[_]| wire::ClusterMapUpdate { volumes: volumes.to_vec(), ..Default::default() };
    let mut own = Vec::from_iter(volumes.iter().filter(|volume| volume.owner == NODE).cloned());
    own.iter_mut().for_each(|volume| volume.set_phase(wire::VolumePhase::Creating));
    stream.update(listing(&own)).await;
    // As a leader sends a whole cluster map: in parts, which the agent applies as one.
    for part in volumes.chunks(VOLUMES_PER_PART) {
        let part = wire::ClusterMapUpdate { continued: true, ..listing(part) };
        stream.send(attach_response::Kind::ClusterMap(part)).await;
    }
    let report = stream.update(listing(&[])).await;
    assert_eq!((report.volumes.len(), report.unmapped_volumes), (own.len(), 0));

    let (began, before) = (Instant::now(), agent.cpu_seconds());
    while began.elapsed() < REST {
        stream.next_report().await;
    }
    let at_rest = (agent.cpu_seconds() - before) / began.elapsed().as_secs_f64();

    let (before, resized) = (agent.cpu_seconds(), volumes.len() - 1);
    for _ in 0..UPDATES {
        volumes[resized].size_bytes += PAGE_BYTES as u64;
        stream.update(listing(&volumes[resized..])).await;
    }
    let update_ms = 1e3 * (agent.cpu_seconds() - before) / f64::from(UPDATES);

    let [now, peak] =
        [agent.memory_bytes(), agent.peak_memory_bytes()].map(|it| crate::mib(it as f64));
    println!("\nA cluster map of {count} volumes, {} of them on this agent", own.len());
    println!("  memory: {now:.1} MiB, and {peak:.1} MiB at its peak");
    println!("  an update and its report: {update_ms:.2} ms of processor time");
    let verdict = targets.judge(at_rest < TARGET_SHARE_AT_REST);
    let [share, target] = [at_rest, TARGET_SHARE_AT_REST].map(|share| 100.0 * share);
    println!("  at rest: {share:.1}% of a core (target: under {target}%): {verdict}");
}
