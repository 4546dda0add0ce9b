//! Open connections: where they are shown, and the changes that they hold back.

use ballast_proto::{node, v1};
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, Script, hdd};
use super::harness::{Running, assert_refused, reason};
use super::replica_repairs::find_old_copy;
use super::retirement::retire;

impl FakeAgent {
    pub fn connect(&self, volume_id: &str) {
        self.script().connections.push(node::OpenConnection {
            volume_id: volume_id.into(),
            address: "192.0.2.7:40000".into(),
            identity: "client/vm".into(),
            opened_unix_seconds: 1_000,
            ..Default::default()
        });
    }
}

/// Each connection as `VOLUME@NODE`.
fn routes(clients: Option<v1::AffectedClients>) -> Vec<String> {
    clients.unwrap().connections.iter().map(|it| format!("{}@{}", it.volume, it.node)).collect()
}

async fn retire_by_force(cluster: &Running, node: &str) -> Result<v1::Retirement, Status> {
    let request = v1::RetireNodeRequest { name: node.into(), confirm: true, force: true };
    Ok(cluster.recovery().retire_node(request).await?.into_inner().retirement.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_volume_shows_a_bounded_list_of_its_clients_for_as_long_as_their_nodes_report_them() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let db = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let other = cluster.fill("other", "a/hdd", &a, 0.0).await;
    [&other, &db, &other].into_iter().for_each(|volume| a.connect(volume));
    (0..5_000).for_each(|_| b.connect(&db));
    let shown = cluster.db_until("all are reported", |it| it.client_count == 1 + 2_048).await;
    assert_eq!(shown.clients.len(), 100);
    let first = &shown.clients[0];
    assert_eq!(
        [&first.node, &first.address, &first.identity],
        ["a", "192.0.2.7:40000", "client/vm"]
    );
    assert_eq!(first.open_time.unwrap().seconds, 1_000);

    cluster.lose(b).await;
    assert_eq!(cluster.volume("db").await.unwrap().client_count, 1);
    // A report without the list means that it has not changed.
    a.script().withholds_connections = true;
    a.script().connections.clear();
    a.report_a_while().await;
    assert_eq!(cluster.volume("other").await.unwrap().client_count, 2);
    a.script().withholds_connections = false;
    cluster.db_until("none is left", |it| it.clients.is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn retiring_a_node_names_the_connections_through_it_and_cuts_them_off_only_by_force() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let db = cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.drain("b/hdd").await;
    a.connect(&db);
    // No report has these yet.
    (0..3).for_each(|_| b.connect(&db));
    let preview = retire(&cluster, "b", false).await.unwrap();
    assert!(preview.volumes.is_empty());
    assert_eq!(routes(preview.clients), ["db@b"; 3]);
    let words = "3 connections are open: to db through b; disconnect the clients, or add --force";
    assert_refused(retire(&cluster, "b", true).await, Code::FailedPrecondition, words);
    assert_eq!(reason(retire(&cluster, "b", true).await), "VOLUME_IN_USE");
    assert!(b.script().erased.is_empty());

    let done = retire_by_force(&cluster, "b").await.unwrap();
    assert!(done.retired && routes(done.clients).len() == 3);
    assert!(retire(&cluster, "b", true).await.unwrap().retired);
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_does_not_report_its_clients_is_not_taken_to_have_none() {
    let cluster = Running::alone().await;
    let mut script = Script::new("a", Vec::new());
    script.withholds_connections = true;
    let _agents = (cluster.start_agent(script).await, cluster.join("b", vec![hdd()]).await);
    assert_eq!(cluster.node("a").await.usage.unwrap().client_count, None);
    assert!(cluster.check_stop(&["a"], false).await.unwrap().reason.contains("too old"));
    assert_refused(retire(&cluster, "a", true).await, Code::FailedPrecondition, "too old");
    assert!(retire_by_force(&cluster, "a").await.unwrap().retired);
}

#[tokio::test(start_paused = true)]
async fn retiring_a_dead_drive_waits_only_for_the_clients_of_volumes_that_lose_data() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let single = cluster.fill("single", "b/hdd", &b, 0.0).await;
    a.connect(&cluster.volume("db").await.unwrap().id);
    a.connect(&single);
    cluster.lose(b).await;
    let retire = async |confirm| {
        let request =
            v1::RetireDriveRequest { name: "b/hdd".into(), confirm, ..Default::default() };
        cluster.recovery().retire_drive(request).await.map(|it| it.into_inner().retirement.unwrap())
    };
    assert_eq!(routes(retire(false).await.unwrap().clients), ["single@a"]);
    assert_refused(retire(true).await, Code::FailedPrecondition, "to single through a");
    a.script().connections.pop();
    assert!(retire(true).await.unwrap().retired);
}

#[tokio::test(start_paused = true)]
async fn older_data_is_put_under_a_connected_client_only_by_force() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let single = cluster.fill("single", "b/hdd", &b, 0.0).await;
    b.connect(&cluster.volume("db").await.unwrap().id);
    b.connect(&single);
    a.drop_replica(&cluster, "db", "b").await;
    b.script().replicating.joins.clear();
    cluster.lose(a).await;

    assert_eq!(routes(cluster.force("b", false).await.unwrap().clients), ["db@b"]);
    assert_refused(cluster.force("b", true).await, Code::FailedPrecondition, "to db through b");
    let (name, node) = ("db".into(), "b".into());
    let request =
        v1::ForcePrimaryRequest { name, node, confirm: true, force: true, ..Default::default() };
    assert!(cluster.volumes().force_primary(request).await.unwrap().into_inner().forced);
    assert!(cluster.force("b", true).await.unwrap().forced, "a repeat needs no force");

    cluster
        .volumes()
        .delete_volume(v1::DeleteVolumeRequest {
            name: "db".into(),
            force: true,
            ..Default::default()
        })
        .await
        .unwrap();
    find_old_copy(&b).await;
    let accept = async |confirm, force| {
        let request = v1::AcceptDriveRequest { name: "b/hdd".into(), confirm, force };
        cluster.recovery().accept_drive(request).await.map(|it| it.into_inner())
    };
    assert_eq!(routes(accept(false, false).await.unwrap().clients), ["single@b"]);
    assert_refused(accept(true, false).await, Code::FailedPrecondition, "to single through b");
    assert!(accept(true, true).await.unwrap().accepted);
}
