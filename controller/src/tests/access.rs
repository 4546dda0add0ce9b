//! Roles, over real TLS, at a leader and through a follower.

use std::path::Path;
use std::time::Duration;

use ballast_model::ids::AgentId;
use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::{node, v1};
use ballast_tls::grpc::Dialer;
use ballast_tls::{Authority, Credentials, Expected, Role, Validity};
use futures::{StreamExt, stream};
use tempfile::TempDir;
use tonic::body::Body;
use tonic::codegen::http::Request;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tower::ServiceExt;

use super::etcd_server::EtcdServer;
use super::eventually;
use super::fake_agent::hdd;
use super::harness::{Running, assert_refused, config, embedded, volume_request};
use crate::server::access::{Kind, ON_BEHALF_OF};
use crate::{Config, Controller};

const GET_STATUS: &str = "/ballast.v1.ClusterService/GetStatus";
const DELETE_VOLUME: &str = "/ballast.v1.VolumeService/DeleteVolume";

struct Ca(Authority, TempDir);

impl Ca {
    fn new() -> Self {
        Self(Authority::generate().unwrap(), TempDir::new().unwrap())
    }

    fn credentials(&self, who: &str) -> Credentials {
        let validity = Validity::lasting(Duration::from_secs(3600));
        let issued = self.0.issue(&who.parse().unwrap(), &[], validity).unwrap();
        let dir = TempDir::new_in(&self.1).unwrap().keep();
        Credentials::load(issued.write(&dir).unwrap()).unwrap()
    }

    fn channel(&self, who: &str, controller: &Running) -> Channel {
        Dialer::new(Some(&self.credentials(who)), Expected::Role(Role::Controller))
            .connect_lazy(&Endpoint::from_shared(controller.url.clone()).unwrap())
    }

    /// Returns once there is a leader.
    async fn start(&self, who: &str, mut config: Config) -> Running {
        config.tls = Some(self.credentials(who));
        let running = Running::start(config).await;
        let viewer = self.channel("viewer/v", &running);
        let leads = async || code(&viewer, GET_STATUS, None).await != Code::Unavailable;
        eventually("there is a leader", async || leads().await.then_some(())).await;
        running
    }
}

/// The path of every call in the protocol's definitions, but for the agents' own service.
fn defined_calls(dir: &Path) -> Vec<String> {
    let mut calls = Vec::new();
    for path in dir.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            calls.extend(defined_calls(&path));
            continue;
        }
        let (text, mut package, mut service) = (std::fs::read_to_string(path).unwrap(), "", "");
        for line in text.lines() {
            match line.trim().split([' ', ';', '(']).collect::<Vec<_>>()[..] {
                ["package", name, ..] => package = name,
                ["service", name, ..] => service = name,
                ["rpc", name, ..] if service != "PeerService" => {
                    calls.push(format!("/{package}.{service}/{name}"));
                }
                _ => {}
            }
        }
    }
    calls
}

/// How a call without a message begins. A role is checked before the message is missed.
async fn code(channel: &Channel, path: &str, on_behalf_of: Option<&str>) -> Code {
    let mut request = Request::put(path).header("content-type", "application/grpc");
    if let Some(claim) = on_behalf_of {
        request = request.header(ON_BEHALF_OF, claim);
    }
    let response = channel.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    Status::from_header_map(response.headers()).map_or(Code::Ok, |status| status.code())
}

#[tokio::test]
async fn every_call_is_open_to_its_roles_alone() {
    let (ca, etcd) = (Ca::new(), EtcdServer::start(&[]).await);
    let leader = ca.start("controller/c1", config(etcd.config())).await;
    let follower = ca.start("controller/c2", config(etcd.config())).await;
    let mut calls = defined_calls(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../proto/ballast"));
    assert!(calls.len() > 20, "{calls:?}");
    for call in &calls {
        assert!(Kind::of(call).is_some(), "add {call} to CALLS in access.rs");
    }
    calls.push("/grpc.health.v1.Health/Check".into());
    calls.push("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo".into());
    let unlisted = "/ballast.v1.VolumeService/GetSomethingNew";
    calls.push(unlisted.into());

    // Judged from the name, so that a change listed as a read fails here.
    let only_reads = |call: &str| {
        ["/Check", "/Get", "/List", "/Export", "/Compute", "/WhatIf", "/Watch", "/grpc."]
            .iter()
            .any(|verb| call.contains(verb))
    };
    for controller in [&leader, &follower] {
        for &role in Role::ALL {
            let channel = ca.channel(&format!("{role}/someone"), controller);
            for call in &calls {
                let may = match role {
                    _ if call == unlisted => false,
                    _ if call.contains(".NodeService/") => role == Role::Agent,
                    Role::Viewer => only_reads(call),
                    _ => role == Role::Operator,
                };
                let code = code(&channel, call, None).await;
                assert_eq!(code != Code::PermissionDenied, may, "{role} at {call}: {code:?}");
            }
        }
    }
}

#[tokio::test]
async fn only_a_controller_can_call_on_behalf_of_another() {
    let (ca, dir) = (Ca::new(), TempDir::new().unwrap());
    let running = ca.start("controller/c1", embedded(&dir)).await;
    for (who, claim, may) in [
        ("controller/c2", "operator/ann", true),
        ("controller/c2", "viewer/bob", false),
        ("viewer/bob", "operator/ann", false),
        ("agent/n1", "operator/ann", false),
        ("operator/eve", "operator/ann", false),
    ] {
        let code = code(&ca.channel(who, &running), DELETE_VOLUME, Some(claim)).await;
        assert_eq!(code != Code::PermissionDenied, may, "{who} as {claim}: {code:?}");
    }
}

#[tokio::test]
async fn an_agent_attaches_only_as_its_own_node() {
    let (ca, etcd) = (Ca::new(), EtcdServer::start(&[]).await);
    let leader = ca.start("controller/c1", config(etcd.config())).await;
    let follower = ca.start("controller/c2", config(etcd.config())).await;
    let agent_id = AgentId::random().to_string();
    let attach = async |controller, node: &str| {
        let hello =
            node::Hello { node: node.into(), agent_id: agent_id.clone(), ..Default::default() };
        let hello = node::AttachRequest { kind: Some(node::attach_request::Kind::Hello(hello)) };
        let mut client = NodeServiceClient::new(ca.channel("agent/n1", controller));
        let stream = client.attach(stream::iter([hello]).chain(stream::pending())).await?;
        stream.into_inner().message().await
    };
    for controller in [&leader, &follower] {
        let refused = attach(controller, "n2").await;
        assert_refused(refused, Code::PermissionDenied, "agent/n1 cannot speak for node n2");
        assert!(attach(controller, "n1").await.unwrap().is_some());
    }
}

#[tokio::test]
async fn a_missing_or_misplaced_certificate_is_named() {
    let (ca, dir) = (Ca::new(), TempDir::new().unwrap());
    let mut wrong = embedded(&dir);
    wrong.tls = Some(ca.credentials("agent/n1"));
    let error = Controller::start(wrong).await.err().unwrap().to_string();
    assert!(error.contains("is for agent/n1, and not for the role controller"), "{error}");
    let running = ca.start("controller/c1", embedded(&dir)).await;
    assert_refused(running.try_status().await, Code::Unauthenticated, "requires TLS");
}

#[tokio::test]
async fn a_request_past_the_limit_is_refused() {
    let dir = TempDir::new().unwrap();
    let running = Running::start(embedded(&dir)).await;
    let refused = running.volume(&"v".repeat(300_000)).await;
    assert_refused(refused, Code::InvalidArgument, "at most 262144 bytes");
    running.status().await;
}

#[tokio::test]
async fn who_may_open_a_volume_is_edited_and_outlives_a_restart() {
    let dir = TempDir::new().unwrap();
    let running = Running::start(embedded(&dir)).await;
    let _agent = running.join_with_tls("a", vec![hdd()]).await;
    let texts = |list: &[&str]| list.iter().map(|&text| text.to_owned()).collect::<Vec<_>>();
    let mut request = volume_request("db", &["a/hdd"]);
    request.allowed_identities = texts(&["client/old"]);
    running.create(request.clone()).await.unwrap();
    let update = async |allow: Vec<String>, disallow: &[&str]| {
        let (name, disallow) = ("db".into(), texts(disallow));
        running
            .volumes()
            .update_volume_access(v1::UpdateVolumeAccessRequest {
                name,
                allow,
                disallow,
                ..Default::default()
            })
            .await
    };
    update(texts(&["viewer/b", "client/a"]), &["client/old", "client/never"]).await.unwrap();
    assert_refused(update(texts(&["a"]), &[]).await, Code::InvalidArgument, "ROLE/NAME");
    assert_refused(
        update(texts(&["client/a"]), &["client/a"]).await,
        Code::InvalidArgument,
        "both",
    );
    let many = (0..63).map(|number| format!("client/{number}")).collect();
    assert_refused(update(many, &[]).await, Code::FailedPrecondition, "at most 64");
    // A repeated creation must not let back in someone who has been removed since.
    assert_eq!(running.create(request).await.unwrap().allowed_identities, ["client/a", "viewer/b"]);

    running.stop().await;
    let status = Running::start(embedded(&dir)).await.status().await;
    assert_eq!(status.volumes[0].allowed_identities, ["client/a", "viewer/b"]);
}
