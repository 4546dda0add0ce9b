//! Volumes whose owner is retired, as the leader brings them back.

use ballast_proto::node::{DrivePages, FoundPages, StrandedVolume};
use ballast_proto::v1::{self, Effect};
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, hdd};
use super::harness::{Running, assert_refused, volume_request};
use crate::simulation::MemoryStore;

/// Creates a volume on `a`, which reports `pages` of it on the drive of `holder` and none of its
/// own. A search finds `found` there.
async fn spread(cluster: &Running, a: &FakeAgent, holder: &FakeAgent, pages: u32, found: u64) {
    let volume_id = cluster.create(volume_request("db", &["a/hdd"])).await.unwrap().id;
    let drive_id = holder.script().drives[0].id.clone();
    let there = DrivePages { drive_id: drive_id.clone(), pages };
    a.script().owned.get_mut(&volume_id).unwrap().elsewhere.push(there);
    holder.script().labels =
        vec![FoundPages { volume_id, drive_id, pages: found, settled_pages: found }];
    a.report_a_while().await;
}

async fn retire_a(cluster: &Running, a: FakeAgent) -> v1::Retirement {
    drop(a);
    cluster.until_online("a", false).await;
    let request = v1::RetireNodeRequest { name: "a".into(), confirm: true, force: false };
    cluster.recovery().retire_node(request).await.unwrap().into_inner().retirement.unwrap()
}

async fn until_served_by_b(cluster: &Running, b: &FakeAgent) {
    b.until("it owns the volume", |it| (!it.owned.is_empty()).then_some(())).await;
    let status = cluster.until("no problem is left", |status| status.problems.is_empty()).await;
    assert_eq!((&*status.volumes[0].owner, &*status.volumes[0].home_drives[0]), ("b", "b/hdd"));
}

async fn recover(cluster: &Running, missing: bool, stale: bool) -> Result<(), Status> {
    let request = v1::RecoverVolumeRequest {
        name: "db".into(),
        accept_missing: missing,
        accept_stale: stale,
        ..Default::default()
    };
    cluster.recovery().recover_volume(request).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_volume_comes_back_where_its_pages_are_once_every_node_has_heard_of_the_retirement() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let c = cluster.join("c", vec![hdd()]).await;
    spread(&cluster, &a, &b, 4, 4).await;
    let mut c = c.stop();
    cluster.until_online("c", false).await;
    assert_eq!(retire_a(&cluster, a).await.volumes[0].effect(), Effect::Rebuilt);
    let problems = cluster.until_problem("node c may hold pages").await.problems;
    assert!(!problems.concat().contains("delete"), "{problems:?}");
    assert_refused(recover(&cluster, true, true).await, Code::FailedPrecondition, "node c");

    (c.withholds_echo, c.labels) = (true, b.script().labels.clone());
    let c = FakeAgent::start(&[&cluster], c);
    c.report_a_while().await;
    assert_eq!(cluster.volume("db").await.unwrap().owner, "a");
    c.script().withholds_echo = false;
    until_served_by_b(&cluster, &b).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_has_the_same_node_finish_the_rebuild() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    spread(&cluster, &a, &b, 4, 4).await;
    b.script().refuses_rebuilds = true;
    retire_a(&cluster, a).await;
    assert_eq!(
        cluster
            .until_problem("is to rebuild its page map, but node b refuses")
            .await
            .problems
            .len(),
        1
    );
    cluster.stop().await;

    let cluster = Running::on(&store).await;
    let mut script = b.stop();
    (script.refuses_rebuilds, script.labels) = (false, Vec::new());
    until_served_by_b(&cluster, &FakeAgent::start(&[&cluster], script)).await;
}

#[tokio::test(start_paused = true)]
async fn slots_that_the_owner_had_given_up_are_not_served_until_an_operator_accepts_them() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    spread(&cluster, &a, &b, 3, 4).await;
    retire_a(&cluster, a).await;
    cluster.until_problem("`ballast recover volume db --accept-stale`").await;
    assert_refused(recover(&cluster, true, false).await, Code::FailedPrecondition, "are older");
    recover(&cluster, false, true).await.unwrap();
    until_served_by_b(&cluster, &b).await;
}

#[tokio::test(start_paused = true)]
async fn a_volume_without_a_surviving_page_comes_back_only_when_an_operator_asks() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    assert_eq!(retire_a(&cluster, a).await.volumes[0].effect(), Effect::Lost);
    cluster.until_problem("no other node has a page of it").await;
    assert_refused(recover(&cluster, false, true).await, Code::FailedPrecondition, "was lost");
    recover(&cluster, true, false).await.unwrap();
    until_served_by_b(&cluster, &b).await;
}

#[tokio::test(start_paused = true)]
async fn a_handover_that_only_its_sender_knows_of_strands_no_volume() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "b/hdd", &b, 0.0).await;
    let drive_id = b.script().drives[0].id.clone();
    b.script().labels =
        vec![FoundPages { volume_id: id.clone(), drive_id, pages: 1, settled_pages: 1 }];
    b.script().owned.clear();
    retire_a(&cluster, a).await;
    b.script().stranded = vec![StrandedVolume { id, owner: "a".into(), owner_epoch: 2 }];
    until_served_by_b(&cluster, &b).await;
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_never_heard_the_owner_serves_no_page_until_an_operator_accepts_it() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    spread(&cluster, &a, &b, 3, 4).await;
    retire_a(&cluster, a).await;
    cluster.until_problem("are older").await;
    cluster.stop().await;

    let cluster = Running::on(&store).await;
    let b = FakeAgent::start(&[&cluster], b.stop());
    cluster.until_problem("cannot be checked").await;
    assert_eq!(cluster.volume("db").await.unwrap().owner, "a");
    recover(&cluster, false, true).await.unwrap();
    until_served_by_b(&cluster, &b).await;
}

#[tokio::test(start_paused = true)]
async fn a_durable_volume_does_not_come_back_in_memory() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    let in_memory = ballast_proto::node::DriveReport { volatile: true, ..hdd() };
    let _b = cluster.join("b", vec![in_memory]).await;
    cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();
    a.report_a_while().await;
    retire_a(&cluster, a).await;
    cluster.until_problem("are in memory").await;
    assert_eq!(cluster.volume("db").await.unwrap().owner, "a");
}
