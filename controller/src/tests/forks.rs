//! A restored store removes a replica that took over after the backup, and is found out later.

use ballast_proto::node::{DrivePages, swap::Transition};
use tonic::Code;

use super::eventually;
use super::fake_agent::{FakeAgent, Script};
use super::fake_replicas::{FAIL_OVER, SWITCH_OVER, send};
use super::harness::{Running, assert_refused};
use super::recovery::{recall, recover, resume};
use super::retirement::retire;
use crate::simulation::MemoryStore;

/// Nodes `a` and `c` go down, a backup is made, and `missed` happens to `b`. Under the restored store,
/// `a` replaces the replica of `b`. Returns that controller, and the agents of `a` and `c`.
async fn forked<T>(
    missed: impl AsyncFnOnce(&Running, FakeAgent) -> T,
) -> (Running, [FakeAgent; 2], T) {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (a, b) = old.replicate().await;
    let c = old.join_replicating("c").await;
    old.rebuild_after(5.0).await;
    let (a, c) = tokio::join!(old.lose(a), old.lose(c));
    let backup = store.back_up();
    b.script().replicating.joins.clear();
    let outcome = missed(&old, b).await;
    old.stop().await;

    let cluster = Running::on(&backup).await;
    let (a, c) = (cluster.start_agent(a).await, cluster.start_agent(c).await);
    a.script().replicating.joins.clear();
    cluster.until_layout("ABc").await;
    a.drop_replica(&cluster, "db", "b").await;
    a.script().replicating.joins.push("c".into());
    cluster.until_layout("AC").await;
    a.report_a_while().await;
    (cluster, [a, c], outcome)
}

async fn take_over(old: &Running, b: FakeAgent) -> Script {
    b.swap(old, "db", FAIL_OVER).await;
    b.stop()
}

/// Returns `b`, and a new node `d` that has heard of the takeover.
async fn take_over_in_sight(old: &Running, b: FakeAgent) -> [Script; 2] {
    let d = old.join_replicating("d").await;
    let b = take_over(old, b).await;
    d.report_a_while().await;
    [b, d.stop()]
}

/// Only the answer to its swap tells `b`, so its cluster map is that of the backup.
async fn take_over_unseen(old: &Running, b: FakeAgent) -> Script {
    let mut b = b.stop();
    b.swap(old, "db", FAIL_OVER).await.unwrap();
    // An owner that knows a later term than its cluster map does not free its replica.
    b.withholds_purge = true;
    b
}

async fn expose(cluster: &Running, script: Script) -> FakeAgent {
    let agent = resume(cluster, script);
    cluster.until_problem("recover controller").await;
    agent
}

async fn assert_needs_consent(cluster: &Running, without: &[&str], cause: &str) {
    let refusal = eventually("it is refused", async || recall(cluster, without).await.err()).await;
    for words in ["removed the latest primary", cause, "--without b"] {
        assert!(refusal.message().contains(words), "{refusal:?}");
    }
}

async fn assert_recovers(cluster: &Running, without: &[&str], note: &str) {
    let notes = recover(cluster, without).await.notes;
    assert!(notes.iter().any(|it| it.contains(note)), "{notes:?}");
}

/// The volume stays as the restored store had it, under a term that passes the takeover's.
async fn assert_gives_up(cluster: &Running, without: &[&str], a: &FakeAgent) {
    assert_recovers(cluster, without, "on node b, is given up").await;
    a.until("the term is new", |it| it.replication("db").membership.filter(|it| it.term > 2)).await;
    cluster.assert_stays("AC", 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_removed_primary_comes_back_with_its_volume_and_is_the_only_replica_in_sync() {
    for transition in [FAIL_OVER, SWITCH_OVER] {
        let (cluster, [_a, c], b) = forked(async |old: &Running, b: FakeAgent| {
            b.swap(old, "db", transition.clone()).await;
            b.stop()
        })
        .await;
        let kept = b.replica("db");
        let b = expose(&cluster, b).await;
        assert_recovers(&cluster, &[], "went different ways").await;
        assert_eq!(cluster.until_layout("Ba").await.replicas[0].id, kept);
        c.until("its replica is purged", |it| it.owned.is_empty().then_some(())).await;
        assert!(b.script().owned.contains_key(&kept));
    }
}

#[tokio::test(start_paused = true)]
async fn a_higher_term_under_a_lower_version_shows_a_restored_store_in_a_report_or_a_swap() {
    for swaps in [false, true] {
        let (cluster, [a, _c], mut b) = forked(take_over_unseen).await;
        if swaps {
            let result = b.swap(&cluster, "db", Transition::Join(a.replica("db"))).await.unwrap();
            assert!(result.refusal.contains("restored from the past"), "{result:?}");
        }
        let _b = expose(&cluster, b).await;
        assert_recovers(&cluster, &[], "went different ways").await;
        cluster.until_layout("Ba").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_removed_primary_that_is_gone_is_given_up_only_without_its_node() {
    for node_returns in [false, true] {
        let (cluster, [a, _c], [mut b, d]) = forked(take_over_in_sight).await;
        b.owned.clear();
        let _agents = (expose(&cluster, d).await, node_returns.then(|| resume(&cluster, b)));
        assert_needs_consent(&cluster, &[], "node b does not report").await;
        assert_gives_up(&cluster, &["b"], &a).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_removed_primary_whose_node_was_retired_does_not_displace_its_replacement() {
    let (cluster, [a, _c], [b, d]) = forked(take_over_in_sight).await;
    retire(&cluster, "b", true).await.unwrap();
    let is_dropped = |it: &Script| (!it.cluster_map.contains_key(&b.replica("db"))).then_some(());
    a.until("its record is dropped", is_dropped).await;
    let _d = expose(&cluster, d).await;
    assert_gives_up(&cluster, &["b"], &a).await;
}

#[tokio::test(start_paused = true)]
async fn a_removed_primary_does_not_come_back_once_another_node_has_freed_its_pages() {
    let (cluster, [a, c], mut b) = forked(take_over_unseen).await;
    let drive_id = c.script().drives[0].id.clone();
    b.owned_mut("db").elsewhere = vec![DrivePages { drive_id, pages: 3 }];
    let _b = expose(&cluster, b).await;
    assert_needs_consent(&cluster, &[], "node c has freed").await;
    assert_gives_up(&cluster, &["b"], &a).await;
    assert_refused(recall(&cluster, &[]).await, Code::FailedPrecondition, "nothing to recover");
}

#[tokio::test(start_paused = true)]
async fn a_removed_primary_comes_back_once_the_node_with_its_pages_shows_that_it_has_kept_them() {
    let (cluster, _agents, [mut b, d]) = forked(take_over_in_sight).await;
    let drive_id = d.drives[0].id.clone();
    b.owned_mut("db").elsewhere = vec![DrivePages { drive_id, pages: 3 }];
    let _b = expose(&cluster, b).await;
    assert_needs_consent(&cluster, &["d"], "node d, which may have freed").await;
    let _d = resume(&cluster, d);
    recover(&cluster, &[]).await;
    cluster.until_layout("Ba").await;
}

#[tokio::test(start_paused = true)]
async fn a_removed_secondary_does_not_come_back_beside_a_primary_that_went_on_without_it() {
    let (cluster, _agents, b) = forked(async |old: &Running, b: FakeAgent| {
        let first = b.script().replication("db").membership.unwrap().primary;
        b.swap(old, "db", SWITCH_OVER).await;
        // Node a has taken the role back, and has not heard the answer.
        let mut request = b.script().swap_request("db", SWITCH_OVER);
        request.swaps[0].replica_id = first;
        assert_eq!(send(old.connect(), request).await.unwrap().membership.unwrap().term, 3);
        b.report_a_while().await;
        b.stop()
    })
    .await;
    let removed = b.replica("db");
    let b = expose(&cluster, b).await;
    recover(&cluster, &[]).await;
    b.until("it is purged", |it| (!it.owned.contains_key(&removed)).then_some(())).await;
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_a_recovery_took_back_does_not_count_in_the_next() {
    let (cluster, [_a, c], b) = forked(take_over).await;
    let (c, b) = (c.stop(), expose(&cluster, b).await);
    recover(&cluster, &["c"]).await;
    cluster.until_online("b", true).await;
    cluster.lose(b).await;
    let _c = expose(&cluster, c).await;
    recover(&cluster, &["b"]).await;
    cluster.until_layout("Ba").await;
}
