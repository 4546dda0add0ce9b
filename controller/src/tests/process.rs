//! What a controller offers the rest of its process, and the services that it answers itself.

use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use tempfile::TempDir;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::etcd_server::EtcdServer;
use super::eventually;
use super::fake_agent::hdd;
use super::harness::{Running, assert_refused, config, embedded, reason};
use crate::Controller;

fn scrape(registry: &Registry) -> String {
    let mut text = String::new();
    encode(&mut text, registry).unwrap();
    text
}

async fn until_scraped(registry: &Registry, lines: &[&str]) {
    for line in lines {
        let has_it = || scrape(registry).lines().any(|it| it.trim_end_matches(".0") == *line);
        eventually(line, async || has_it().then_some(())).await;
    }
}

#[tokio::test]
async fn a_local_call_has_its_role_and_follows_the_leader() {
    let etcd = EtcdServer::start(&[]).await;
    let leader = Running::start(config(etcd.config())).await;
    leader.status().await;
    let follower = Controller::start(config(etcd.config())).await.unwrap();
    let client =
        |who: &str| ClusterServiceClient::new(follower.local_channel(who.parse().unwrap()));
    let (mut viewer, mut operator) = (client("viewer/v"), client("operator/o"));
    let (mut leading, readiness) = (follower.leading(), follower.readiness());
    let mut registry = Registry::default();
    follower.register_metrics(&mut registry);
    assert!(readiness().unwrap_err().contains("election"));

    let follower = Running::of(follower);
    follower.status().await;
    let status = viewer.get_status(v1::GetStatusRequest {}).await.unwrap().into_inner();
    assert_eq!((&status.leader, *leading.borrow(), readiness()), (&leader.url, false, Ok(())));
    let update = v1::UpdatePolicyRequest::default();
    assert_eq!(reason(viewer.update_policy(update.clone()).await), "NOT_ALLOWED");
    operator.update_policy(update).await.unwrap();
    let text = scrape(&registry);
    assert!(text.contains("\nleader 0\n") && !text.contains("volumes"), "{text}");

    leader.stop().await;
    leading.wait_for(|leads| *leads).await.unwrap();
    follower.stop().await;
    assert!(!*leading.borrow() && readiness().is_err());
}

#[tokio::test]
async fn a_controller_that_knows_no_leader_says_itself_that_it_is_not_serving() {
    let etcd = EtcdServer::start(&[]).await;
    let link = etcd.link().await;
    let running = Running::start(config(link.config.clone())).await;
    running.status().await;
    let mut health = HealthClient::new(running.channel.clone());
    let about = |service: &str| HealthCheckRequest { service: service.into() };
    let plans = health.check(about("ballast.v1.PlanService")).await.unwrap().into_inner();
    assert_eq!(plans.status(), ServingStatus::Serving);
    assert_refused(health.check(about("other")).await, Code::NotFound, "no service other");

    let mut changes = health.watch(about("")).await.unwrap().into_inner();
    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    link.requests_pass.send_replace(false);
    assert_eq!(changes.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}

#[tokio::test]
async fn the_metrics_follow_the_cluster() {
    let dir = TempDir::new().unwrap();
    let controller = Controller::start(embedded(&dir)).await.unwrap();
    let mut registry = Registry::default();
    controller.register_metrics(&mut registry);
    let cluster = Running::of(controller);
    let (a, b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "a/hdd", &a, 10.0).await;
    cluster.move_to("db", "b/hdd").await.unwrap();
    cluster.volume("other").await.unwrap_err();
    let moving = [
        "leader 1",
        r#"volumes{state="online"} 1"#,
        r#"jobs{state="running"} 1"#,
        r#"plans_total{origin="operator"} 1"#,
        r#"rpcs_total{method="ballast.v1.VolumeService/GetVolume",code="NOT_FOUND"} 1"#,
    ];
    until_scraped(&registry, &moving).await;

    a.hand_over(&a.task().await, &b);
    let measured = r#"plan_response_seconds{source="measured",when="after"} 0.0"#;
    eventually(measured, async || scrape(&registry).contains(measured).then_some(())).await;
    drop(b);
    let lost = [
        r#"jobs_ended_total{kind="move",state="done"} 1"#,
        r#"jobs{state="running"} 0"#,
        r#"nodes{state="offline"} 1"#,
        r#"volumes{state="offline"} 1"#,
        r#"drive_online{node="b",drive="hdd"} 0"#,
        "problems 2",
        r#"problems_by_kind{kind="NodeOffline",severity="critical"} 1"#,
        r#"problems_by_kind{kind="NodeOffline",severity="warning"} 0"#,
    ];
    until_scraped(&registry, &lost).await;
    let retire = v1::RetireNodeRequest { name: "b".into(), confirm: true, force: false };
    cluster.recovery().retire_node(retire).await.unwrap();
    until_scraped(&registry, &["problems 1", r#"nodes{state="offline"} 0"#]).await;
    assert!(!scrape(&registry).contains(r#"node="b""#));
}

#[tokio::test]
async fn the_metrics_follow_the_replicas() {
    let dir = TempDir::new().unwrap();
    let controller = Controller::start(embedded(&dir)).await.unwrap();
    let mut registry = Registry::default();
    controller.register_metrics(&mut registry);
    let cluster = Running::of(controller);
    let (a, b) = cluster.replicate().await;
    until_scraped(&registry, &[r#"volumes_by_health{health="healthy"} 1"#]).await;
    a.drop_replica(&cluster, "db", "b").await;
    let (replica_id, running, remaining_bytes) = (b.replica("db"), true, 4096);
    let resync =
        ballast_proto::node::Resync { replica_id, running, remaining_bytes, ..Default::default() };
    a.script().owned_mut("db").replication.resyncs.push(resync);
    let rebuilding = [
        r#"volumes_by_health{health="healthy"} 0"#,
        r#"volumes_by_health{health="degraded"} 1"#,
        r#"replicas{state="in_sync"} 1"#,
        r#"replicas{state="rebuilding"} 1"#,
        r#"membership_swaps_total{kind="drop",outcome="made"} 1"#,
        "rebuild_remaining_bytes 4096",
        "volumes_unprotected 0",
    ];
    until_scraped(&registry, &rebuilding).await;
}
