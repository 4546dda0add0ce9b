//! A leader that does what the test says, and remembers what agents report.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::ClusterId;
use ballast_proto::node::node_service_server::{NodeService, NodeServiceServer};
use ballast_proto::node::{self as wire, attach_request, attach_response};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

#[derive(Default)]
pub struct Script {
    pub epoch: u64,
    /// Ends every stream and accepts no other.
    pub down: bool,
    /// The same for these nodes only.
    pub cut_off: Vec<String>,
    /// The answer to every Hello.
    pub refusal: Option<Status>,
    pub refusals: u32,
    pub cluster_map: wire::ClusterMapUpdate,
    pub tasks: BTreeMap<String, Vec<wire::Task>>,
    /// Each node's latest report.
    pub reports: BTreeMap<String, wire::Report>,
    /// The cluster map that each node has confirmed.
    pub applied: BTreeMap<String, wire::ClusterMapUpdate>,
    pub pages: Vec<wire::PageReports>,
    pub profiles: Vec<wire::LoadProfile>,
    /// Summed over all volumes and reports.
    pub response_seconds: f64,
    pub hellos: u32,
    /// Each is sent once, after the cluster map.
    pub questions: BTreeMap<String, Vec<wire::Question>>,
    /// These nodes are asked for their accounts instead of being led.
    pub recalled: Vec<String>,
    pub accounts: Vec<wire::Account>,
    pub answers: BTreeMap<u64, wire::Answer>,
}

#[derive(Clone)]
pub struct Leader(pub Arc<Mutex<Script>>);

impl Leader {
    pub fn start(page_bytes: u64) -> (Self, SocketAddr) {
        let settings = wire::ClusterSettings {
            cluster_id: ClusterId::random().to_string(),
            page_bytes,
            drive_copy_bytes_per_second: 1 << 40,
            link_copy_bytes_per_second: 1 << 40,
            host_latency_limit_seconds: 60.0,
            profile_period_seconds: 86_400,
            profile_interval_seconds: 3_600,
            revision: 1,
            ..Default::default()
        };
        let cluster_map =
            wire::ClusterMapUpdate { reset: true, settings: Some(settings), ..Default::default() };
        let leader =
            Self(Arc::new(Mutex::new(Script { epoch: 5, cluster_map, ..Script::default() })));
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = incoming.local_addr().unwrap();
        let service = NodeServiceServer::new(leader.clone());
        tokio::spawn(
            Server::builder().serve_with_incoming(service, incoming.with_nodelay(Some(true))),
        );
        (leader, address)
    }

    async fn converse(
        self,
        node: String,
        mut inbound: Streaming<wire::AttachRequest>,
        outbound: mpsc::Sender<Result<wire::AttachResponse, Status>>,
    ) {
        let (mut sent, mut sequence, mut assigned) = (None, 0, None);
        let mut tick = tokio::time::interval(Duration::from_millis(10));
        loop {
            tokio::select! {
                message = inbound.message() => {
                    let report = match message.ok().flatten().and_then(|message| message.kind) {
                        Some(attach_request::Kind::Report(report)) => report,
                        Some(attach_request::Kind::Answer(answer)) => {
                            self.0.lock().answers.insert(answer.id, answer);
                            continue;
                        }
                        Some(attach_request::Kind::Account(account)) => {
                            self.0.lock().accounts.push(account);
                            continue;
                        }
                        _ => return,
                    };
                    let confirmed = sent.clone().filter(|_| report.cluster_map_sequence == sequence);
                    self.0.lock().note(&node, report, confirmed);
                }
                _ = tick.tick() => {
                    let mut script = self.0.lock();
                    if script.down || script.cut_off.contains(&node) {
                        return;
                    }
                    let tasks = script.tasks.get(&node).cloned().unwrap_or_default();
                    let kind = if script.recalled.extract_if(.., |it| *it == node).count() > 0 {
                        (sent, assigned) = (Some(script.cluster_map.clone()), Some(tasks));
                        attach_response::Kind::Recall(wire::Recall {})
                    } else if sent.as_ref() != Some(&script.cluster_map) {
                        (sent, sequence) = (Some(script.cluster_map.clone()), sequence + 1);
                        let update = wire::ClusterMapUpdate { sequence, ..script.cluster_map.clone() };
                        attach_response::Kind::ClusterMap(update)
                    } else if assigned.as_ref() != Some(&tasks) {
                        assigned = Some(tasks.clone());
                        attach_response::Kind::Assignments(wire::Assignments { tasks })
                    } else if let Some(next) = script.questions.get_mut(&node).and_then(Vec::pop) {
                        attach_response::Kind::Question(next)
                    } else {
                        attach_response::Kind::Heartbeat(wire::Heartbeat {})
                    };
                    let message = wire::AttachResponse { epoch: script.epoch, kind: Some(kind) };
                    if outbound.try_send(Ok(message)).is_err() {
                        return;
                    }
                }
            }
        }
    }
}

impl Script {
    fn note(
        &mut self,
        node: &str,
        report: wire::Report,
        confirmed: Option<wire::ClusterMapUpdate>,
    ) {
        for drive in &report.drives {
            if self.cluster_map.drives.iter().all(|known| known.id != drive.id) {
                self.cluster_map.drives.push(wire::DriveEntry {
                    id: drive.id.clone(),
                    node: node.into(),
                    name: drive.name.clone(),
                    tier: drive.tier.clone(),
                    ..Default::default()
                });
            }
        }
        for volume in &report.volumes {
            let entry = self.cluster_map.volumes.iter_mut().find(|entry| entry.id == volume.id);
            if let Some(entry) = entry.filter(|entry| entry.phase() == wire::VolumePhase::Creating)
            {
                entry.set_phase(wire::VolumePhase::Active);
            }
            self.profiles.extend(volume.profile.clone());
            self.response_seconds += volume.response_seconds;
        }
        self.pages.extend(report.pages.clone());
        self.applied.extend(confirmed.map(|cluster_map| (node.to_owned(), cluster_map)));
        self.reports.insert(node.into(), report);
    }
}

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
        let mut inbound = request.into_inner();
        let Some(attach_request::Kind::Hello(hello)) =
            inbound.message().await?.and_then(|m| m.kind)
        else {
            return Err(Status::invalid_argument("no hello"));
        };
        let mut script = self.0.lock();
        if script.down || script.cut_off.contains(&hello.node) {
            return Err(Status::unavailable("down"));
        }
        if let Some(refusal) = script.refusal.clone() {
            script.refusals += 1;
            return Err(refusal);
        }
        if script.cluster_map.nodes.iter().any(|known| known.name == hello.node && known.retired) {
            return Err(Status::failed_precondition("retired"));
        }
        script.hellos += 1;
        let entry = wire::NodeEntry {
            name: hello.node.clone(),
            peer_address: hello.peer_address,
            agent_id: hello.agent_id,
            ..Default::default()
        };
        if !script.cluster_map.nodes.contains(&entry) {
            script.cluster_map.nodes.retain(|known| known.name != entry.name);
            script.cluster_map.nodes.push(entry);
        }
        let (outbound, responses) = mpsc::channel(10_000);
        tokio::spawn(self.clone().converse(hello.node, inbound, outbound));
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}
