//! Volumes that one node at a time may serve.

use ballast_model::ids::ReplicaId;
use ballast_proto::{node, v1};
use tonic::Code;

use super::fake_agent::{FakeAgent, hdd};
use super::harness::{Running, assert_refused, reason, volume_request};
use super::recovery::{recover, resume};
use crate::simulation::MemoryStore;

async fn detach(cluster: &Running, node: &str, share: bool) -> v1::Volume {
    let request = v1::DetachVolumeRequest {
        name: "db".into(),
        node: node.into(),
        share,
        ..Default::default()
    };
    cluster.volumes().detach_volume(request).await.unwrap().into_inner().volume.unwrap()
}

fn attachment(agent: &FakeAgent, id: &str) -> Option<node::Attachment> {
    agent.script().cluster_map[id].attachment.clone()
}

/// Fails if `call` returns while the agent goes on reporting.
async fn assert_waits<T: std::fmt::Debug>(call: impl Future<Output = T>, agent: &FakeAgent) {
    tokio::select! {
        outcome = call => panic!("it did not wait: {outcome:?}"),
        () = agent.report_a_while() => {}
    }
}

#[tokio::test(start_paused = true)]
async fn a_volume_is_attached_to_one_node_until_it_is_detached() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.create(volume_request("db", &["a/hdd"])).await.unwrap().id;
    assert!(!detach(&cluster, "", false).await.exclusive);
    assert_refused(cluster.attach("db", "z").await, Code::NotFound, "no node z");

    let revision = cluster.attach("db", "b").await.unwrap().attachment_revision;
    let expected = Some(node::Attachment { revision, shared: false, node: "b".into() });
    assert_eq!((attachment(&a, &id), attachment(&b, &id)), (expected.clone(), expected));
    assert_eq!(cluster.attach("db", "b").await.unwrap().attachment_revision, revision);
    assert_eq!(reason(cluster.attach("db", "a").await), "VOLUME_ATTACHED");
    assert_refused(cluster.delete("db").await, Code::FailedPrecondition, "attached to node b");
    assert_eq!(detach(&cluster, "a", true).await.attached_node, "b");

    // A node that has stopped answering does not hold its volume.
    b.script().is_mute = true;
    let detached = detach(&cluster, "b", false).await;
    assert!(detached.exclusive && detached.attached_node.is_empty(), "{detached:?}");
    assert!(cluster.attach("db", "a").await.unwrap().attachment_revision > revision);
    b.script().is_mute = false;
    assert!(!detach(&cluster, "", true).await.exclusive);
    assert!(attachment(&b, &id).unwrap().shared);

    let earlier = v1::DeleteVolumeRequest {
        name: "db".into(),
        id: ReplicaId::random().to_string(),
        ..Default::default()
    };
    assert_refused(cluster.volumes().delete_volume(earlier).await, Code::NotFound, "has the ID");
    cluster
        .volumes()
        .delete_volume(v1::DeleteVolumeRequest { name: "db".into(), id, ..Default::default() })
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn attaching_waits_for_the_node_and_for_whoever_really_owns_the_volume() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let c = cluster.join("c", vec![hdd()]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    for silent in [&a, &c] {
        detach(&cluster, "", false).await;
        silent.script().withholds_echo = true;
        assert_waits(cluster.attach("db", "c"), &a).await;
        assert_waits(cluster.attach("db", "c"), &a).await;
        silent.script().withholds_echo = false;
        cluster.attach("db", "c").await.unwrap();
    }

    a.script().withholds_attachment = true;
    detach(&cluster, "", false).await;
    assert_waits(cluster.attach("db", "c"), &a).await;
    a.script().withholds_attachment = false;
    cluster.attach("db", "c").await.unwrap();

    // The recorded owner confirms, but has passed the volume to a node that has not.
    cluster.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    let owned = a.release(&task);
    b.script().withholds_echo = true;
    detach(&cluster, "", false).await;
    let mut attach = std::pin::pin!(cluster.attach("db", "c"));
    assert_waits(&mut attach, &a).await;
    b.script().owned.insert(task.volume_id, owned);
    assert_waits(&mut attach, &b).await;
    b.script().withholds_echo = false;
    assert_eq!(attach.await.unwrap().owner, "b");
}

#[tokio::test(start_paused = true)]
async fn an_attachment_outlives_its_leader_and_its_store() {
    let store = MemoryStore::default();
    let first = Running::on(&store).await;
    let (a, b) = (first.join("a", vec![hdd()]).await, first.join("b", vec![hdd()]).await);
    first.create(volume_request("db", &["a/hdd"])).await.unwrap();
    first.attach("db", "b").await.unwrap();
    // This node is left believing that it has the volume.
    let b = b.stop();
    detach(&first, "b", false).await;
    let attachment = |volume: v1::Volume| (volume.attached_node, volume.attachment_revision);
    let attached = attachment(first.attach("db", "a").await.unwrap());
    let a = a.stop();
    first.stop().await;
    let second = Running::on(&store).await;
    assert_eq!(attachment(second.volume("db").await.unwrap()), attached);

    let rebuilt = Running::alone().await;
    let _agents = (resume(&rebuilt, a), resume(&rebuilt, b));
    recover(&rebuilt, &[]).await;
    rebuilt.until_online("a", true).await;
    assert_eq!(attachment(rebuilt.attach("db", "a").await.unwrap()), attached);
    assert_eq!(reason(rebuilt.attach("db", "b").await), "VOLUME_ATTACHED");
}
