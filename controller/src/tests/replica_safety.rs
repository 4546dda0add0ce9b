//! Rare orders of events in which a good replica must not go, and a bad one must not serve.

use ballast_model::membership::Transition;
use ballast_proto::node::{DrivePages, VolumePhase};
use ballast_proto::v1::{JobState, RetireDriveRequest, VolumeHealth};
use tonic::Code;

use super::fake_agent::{Script, drive};
use super::harness::{Running, assert_refused};
use super::rebuilds::building;
use super::recovery::{recover, resume};
use crate::simulation::MemoryStore;
use crate::state::intent::{Excerpt, keys, membership_swap};
use crate::store::Store;

#[tokio::test(start_paused = true)]
async fn a_deletion_that_one_agent_heard_of_stands_in_a_recovery_unless_it_was_taken_back() {
    for is_kept in [false, true] {
        let old = Running::alone().await;
        let (a, b) = old.replicate().await;
        let c = old.join_replicating("c").await;
        let mut b = old.lose(b).await;
        old.delete("db").await.unwrap();
        let c = old.lose(c).await;
        if is_kept {
            b.owned_mut("db").is_kept = true;
            let agent = old.start_agent(b).await;
            old.until_problem("a deleted volume is kept").await;
            agent.report_a_while().await;
            b = agent.stop();
        }
        let scripts = [a.stop(), b, c];
        old.stop().await;
        let cluster = Running::alone().await;
        let _agents = scripts.map(|script| resume(&cluster, script));
        recover(&cluster, &[]).await;
        assert_eq!(cluster.status().await.volumes.len(), usize::from(is_kept));
    }
}

#[tokio::test(start_paused = true)]
async fn a_half_built_replica_cannot_be_forced_after_a_recovery_either() {
    let old = Running::alone().await;
    let (agents, _) = building(&old).await;
    let [a, b, mut c] = agents.map(|agent| agent.stop());
    let half = c.owned_mut("db");
    (half.pages, half.replication.mixed) = (5, true);
    old.stop().await;
    let cluster = Running::alone().await;
    let [a, b, c] = [a, b, c].map(|script| resume(&cluster, script));
    recover(&cluster, &[]).await;
    c.report_a_while().await;
    tokio::join!(cluster.lose(a), cluster.lose(b));
    assert_refused(cluster.force("c", true).await, Code::FailedPrecondition, "mix of old and new");
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_joins_while_there_is_no_leader_ends_its_rebuild() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (agents, job) = building(&old).await;
    let scripts = agents.map(|agent| agent.stop());
    old.stop().await;
    let volume = scripts[0].replica("db").parse().unwrap();
    let before = Excerpt(store.read(&[keys::membership(volume)]).await.unwrap()).membership(volume);
    let before = before.unwrap().unwrap();
    let joined = before.after(Transition::Join(scripts[2].replica("db").parse().unwrap())).unwrap();
    store.swap_unseen(membership_swap(volume, Some(&before), Some(&joined)));

    let cluster = Running::on(&store).await;
    let _agents = scripts.map(|script| resume(&cluster, script));
    cluster.until_layout("ABC").await;
    cluster.job_in(job, JobState::Done).await;
}

#[tokio::test(start_paused = true)]
async fn a_primary_without_leases_is_forced_only_if_it_may_not_drop_its_secondary() {
    let old = Running::alone().await;
    let (a, b) = old.replicate().await;
    a.script().replicating.withholds_service = true;
    old.lose(b).await;
    assert_refused(old.force("a", true).await, Code::FailedPrecondition, "can serve");
    let mut a = a.stop();
    old.stop().await;

    a.owned_mut("db").replication.obstacle = "its swap was refused".into();
    let cluster = Running::alone().await;
    let _a = resume(&cluster, a);
    recover(&cluster, &["b"]).await;
    let volume = cluster.until_detail("force-primary db --node a").await;
    assert!(volume.health_detail.contains("because node b is offline"), "{volume:?}");
    assert_eq!(volume.health(), VolumeHealth::Unavailable);
    assert!(cluster.force("a", true).await.unwrap().forced);
}

#[tokio::test(start_paused = true)]
async fn either_replica_can_be_forced_when_the_primary_finds_both_damaged() {
    for (node, forced) in [("a", "Ab"), ("b", "Ba")] {
        let cluster = Running::alone().await;
        let (a, b) = cluster.replicate().await;
        [&a, &b].iter().for_each(|it| it.script().replicating.joins.clear());
        a.script().replicating.withholds_service = true;
        a.script().owned_mut("db").replication.obstacle = "every replica is damaged".into();
        cluster.until_problem(&format!("force-primary db --node {node}")).await;
        assert!(cluster.force(node, true).await.unwrap().loss.contains("may be damaged"));
        cluster.until_layout(forced).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_is_in_sync_is_not_replaced_in_place() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    cluster.rebuild_after(1.0).await;
    let mut b = cluster.lose(b).await;
    let id = b.replica("db");
    b.drives = vec![drive("new", "hdd", 100.0, 1_000)];
    let _b = cluster.start_agent(b).await;
    cluster.assert_stays("AB", 20).await;
    assert_eq!(cluster.volume("db").await.unwrap().replicas[1].id, id);
}

#[tokio::test(start_paused = true)]
async fn a_replica_with_pages_on_its_siblings_node_is_replaced_before_it_is_removed() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    a.script().replicating.joins.clear();
    let drive_id = a.script().drives[0].id.clone();
    b.script().owned_mut("db").elsewhere = vec![DrivePages { drive_id, pages: 3 }];
    let volume = cluster.until_detail("share a node or a zone").await;
    assert_eq!(volume.health(), VolumeHealth::Degraded);
    let _c = cluster.join_replicating("c").await;
    cluster.until_layout("ABc").await;
    cluster.assert_stays("ABc", 5).await;
    a.script().replicating.joins.push("c".into());
    cluster.until_layout("AC").await;
}

#[tokio::test(start_paused = true)]
async fn a_starved_replica_pauses_no_other_and_stays_until_its_replacement_is_in_sync() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    cluster.rebuild_after(2.0).await;
    a.drop_replica(&cluster, "db", "b").await;
    a.script().replicating.joins.clear();
    a.script().owned_mut("db").pages = 100;
    b.script().drives[0].unbacked_slots = 980;
    cluster.until_layout("Abc").await;
    cluster.assert_stays("Abc", 3).await;
    assert_eq!([&b, &c].map(|it| it.script().replication("db").resync_paused), [true, false]);
    a.script().replicating.joins.push("c".into());
    cluster.until_layout("AC").await;
}

#[tokio::test(start_paused = true)]
async fn an_attachment_is_not_confirmed_by_a_primary_that_does_not_serve() {
    let cluster = Running::alone().await;
    let (a, _b) = cluster.replicate().await;
    a.script().replicating.withholds_service = true;
    a.report_a_while().await;
    assert_refused(cluster.attach("db", "a").await, Code::Unavailable, "has not confirmed");
    a.script().replicating.withholds_service = false;
    cluster.attach("db", "a").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_deleted_volume_does_not_come_back_with_a_replica_that_is_unbuilt_or_mixed() {
    for is_mixed in [false, true] {
        let cluster = Running::alone().await;
        let ([a, b, c], _) = building(&cluster).await;
        a.drop_replica(&cluster, "db", "b").await;
        let keeper = if is_mixed { &b } else { &c };
        let id = keeper.replica("db");
        keeper.script().owned_mut("db").is_kept = true;
        keeper.script().owned_mut("db").replication.mixed = is_mixed;
        cluster.delete("db").await.unwrap();
        // An agent frees a replica that its entry's membership does not list.
        let is_let_go = |script: &Script| {
            let entry = script.entry(&id)?;
            assert!(entry.phase() == VolumePhase::Deleting || entry.revivals == 0);
            let membership = entry.replication?.membership?;
            (!membership.stale.contains(&id) && !membership.in_sync.contains(&id)).then_some(())
        };
        keeper.until("it is off the membership", is_let_go).await;
        keeper.script().owned.get_mut(&id).unwrap().is_kept = false;
        keeper.until("it is purged", |it| it.cluster_map.is_empty().then_some(())).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_in_sync_whose_empty_home_was_retired_outlasts_its_owners_absence() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    b.script().owned_mut("db").pages = 0;
    b.script().drives.clear();
    b.report_a_while().await;
    let request = RetireDriveRequest { name: "b/hdd".into(), confirm: true, ..Default::default() };
    cluster.recovery().retire_drive(request).await.unwrap();
    cluster.lose(b).await;
    cluster.assert_stays("AB", 10).await;
}
