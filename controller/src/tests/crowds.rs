//! What keeps a leader responsive when its store is slow or its agents are many.

use ballast_model::ids::ReplicaId;
use ballast_proto::node::attach_request::Kind as Up;
use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::{node, v1};
use futures::StreamExt;
use tokio_util::sync::CancellationToken;
use tonic::transport::Endpoint;

use super::etcd_server::EtcdServer;
use super::eventually;
use super::fake_agent::{FakeAgent, Script};
use super::harness::{Running, config, embedded};
use super::records::stored_cluster;
use crate::api::MAX_WHOLE_CLUSTER_MAPS;
use crate::state::intent::{Change, ReplicaRecord};
use crate::store;

#[tokio::test]
async fn reads_go_on_while_a_write_is_unanswered_and_do_not_show_it() {
    let etcd = EtcdServer::start(&[]).await;
    let link = etcd.link().await;
    let cluster = Running::start(config(link.config.clone())).await;
    cluster.status().await;
    let before = etcd.revision().await;
    link.answers_pass.send_replace(false);
    let meanwhile = async {
        eventually("etcd has the write", async || (etcd.revision().await > before).then_some(()))
            .await;
        assert_eq!(cluster.try_status().await.unwrap().mode(), v1::Mode::Paused);
        link.answers_pass.send_replace(true);
    };
    tokio::join!(cluster.set_mode(v1::Mode::Advise), meanwhile);
    assert_eq!(cluster.status().await.mode(), v1::Mode::Advise);
}

#[tokio::test]
async fn only_a_few_agents_are_sent_the_whole_cluster_map_at_once() {
    let (dir, intent) = stored_cluster().await;
    let volume = intent.replicas().values().next().unwrap();
    let named = |n| ReplicaRecord { name: format!("{n:0200}").parse().unwrap(), ..volume.clone() };
    let volumes = (1..2_000).map(|n| (ReplicaId::from_u128(n), Some(named(n)))).collect();
    {
        let store = store::open(&embedded(&dir).store, None).await.unwrap();
        let leadership = store.campaign("", &CancellationToken::new()).await.unwrap();
        leadership
            .commit(Change { replicas: volumes, ..Change::default() }.encode().unwrap(), vec![])
            .await
            .unwrap();
    }
    let cluster = Running::start(embedded(&dir)).await;

    let mut returning = Script::new("late", vec![]);
    returning.hello = cluster.join("late", vec![]).await.stop().hello;
    cluster.until_online("late", false).await;

    let mut stalled = Vec::new();
    for number in 0..MAX_WHOLE_CLUSTER_MAPS {
        let endpoint = Endpoint::from_shared(cluster.url.clone()).unwrap();
        let channel = endpoint.initial_stream_window_size(1_024).connect().await.unwrap();
        let kind = Some(Up::Hello(Script::new(&format!("stalled{number}"), vec![]).hello));
        let hello = futures::stream::iter([node::AttachRequest { kind }]);
        let requests = hello.chain(futures::stream::pending());
        let mut stream = NodeServiceClient::new(channel).attach(requests).await.unwrap();
        stream.get_mut().message().await.unwrap().unwrap();
        stalled.push(stream);
    }
    let late = FakeAgent::start(&[&cluster], returning);
    let refusal = late.refused().await;
    assert!(refusal.message().contains("sending other agents the cluster map"));
    assert_eq!(refusal.code(), tonic::Code::ResourceExhausted);
    assert_eq!(late.script().commands, 0);
    let is_awaited =
        |node: &v1::Node| node.name == "late" && node.state() == v1::NodeState::Unknown;
    cluster.until("the node counts as alive", |status| status.nodes.iter().any(is_awaited)).await;
    assert_eq!(late.script().commands, 0);

    // One agent reads on, and so gives up its turn.
    let mut resumed = stalled.pop().unwrap().into_inner();
    let _reading = tokio::spawn(async move { while let Ok(Some(_)) = resumed.message().await {} });
    late.until("the cluster map arrives", |script| {
        (script.cluster_map.len() == 2_000).then_some(())
    })
    .await;
}
