//! Agents' swaps of memberships, with a leader and without, and on stores from the past.

use std::time::Duration;

use ballast_model::ids::{AgentId, ClusterId};
use ballast_proto::node::{self, swap::Transition};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::etcd_server::EtcdServer;
use super::eventually;
use super::fake_agent::Script;
use super::fake_replicas::{FAIL_OVER, Swapped, layout, send};
use super::harness::{Running, assert_refused, config};
use super::recovery::{recover, resume};
use super::retirement::retire;
use crate::simulation::MemoryStore;
use crate::state::intent::{Excerpt, keys, membership_swap};
use crate::store::{self, Store};

#[track_caller]
fn assert_declined(swapped: Swapped, words: &str) {
    let result = swapped.unwrap();
    assert!(result.refusal.contains(words) && result.membership.is_none(), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn of_two_rival_swaps_one_wins_and_both_learn_the_same_membership() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    [&a, &b].iter().for_each(|it| it.script().replicating.joins.clear());
    let drop = a.script().swap_request("db", Transition::Drop(b.replica("db")));
    let take_over = b.script().swap_request("db", FAIL_OVER);
    let before = drop.swaps[0].expected.clone().unwrap();
    let (x, y) =
        tokio::join!(send(cluster.connect(), drop.clone()), send(cluster.connect(), take_over));
    let after = x.unwrap().membership.unwrap();
    assert_eq!(y.unwrap().membership.unwrap(), after);
    assert_eq!((after.version, after.in_sync.len()), (before.version + 1, 1));
    // A swap that timed out is repeated, and takes effect once.
    assert_eq!(send(cluster.connect(), drop).await.unwrap().membership.unwrap(), after);
    sleep(Duration::from_millis(20)).await;
    assert_eq!(a.script().replication("db").membership.unwrap(), after);
}

#[tokio::test(start_paused = true)]
async fn a_swap_is_refused_to_strangers_to_the_wrong_replica_and_for_a_deleted_volume() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    let request = b.script().swap_request("db", FAIL_OVER);
    let edited = async |edit: &dyn Fn(&mut node::SwapMembershipsRequest)| {
        let mut request = request.clone();
        edit(&mut request);
        send(cluster.connect(), request).await
    };
    let other_cluster = edited(&|it| it.cluster_id = ClusterId::random().to_string()).await;
    assert_refused(other_cluster, Code::FailedPrecondition, "does not hold");
    let replaced = edited(&|it| it.agent_id = AgentId::random().to_string()).await;
    assert_refused(replaced, Code::FailedPrecondition, "another agent");
    assert_refused(
        edited(&|it| it.swaps.push(it.swaps[0].clone())).await,
        Code::InvalidArgument,
        "one for each",
    );
    assert_refused(
        edited(&|it| it.swaps[0].transition = None).await,
        Code::InvalidArgument,
        "no transition",
    );
    let own = b.replica("db");
    assert_declined(
        edited(&|it| it.swaps[0].transition = Some(Transition::Drop(own.clone()))).await,
        "only the primary",
    );

    // Node c may have been handed the replica, though the store does not know yet.
    let agent_id = c.script().hello.agent_id.clone();
    let as_c = |it: &mut node::SwapMembershipsRequest| {
        (it.node, it.agent_id) = ("c".into(), agent_id.clone())
    };
    assert_eq!(edited(&as_c).await.unwrap().membership.unwrap().primary, own);
    cluster.lose(c).await;
    retire(&cluster, "c", true).await.unwrap();
    assert_refused(edited(&as_c).await, Code::FailedPrecondition, "has been retired");

    a.script().withholds_purge = true;
    cluster.delete("db").await.unwrap();
    assert_declined(edited(&|_| ()).await, "has been deleted");
}

#[tokio::test]
async fn a_follower_swaps_while_the_leader_is_dead_and_the_next_leader_publishes_that() {
    let etcd = EtcdServer::start(&[]).await;
    let leader = Running::start(config(etcd.config())).await;
    leader.status().await;
    let (a, b) = leader.replicate().await;
    let store = store::open(&etcd.config(), None).await.unwrap();
    let a = a.stop();
    let mut b = b.stop();
    let probe = a.swap_request("db", Transition::Join(b.replica("db")));
    leader.stop().await;
    // The leader's key stays, as a dead leader's does, and nobody acts on it.
    let blocker = store.campaign("http://dead.invalid:1", &CancellationToken::new()).await.unwrap();
    let follower = Running::start(config(etcd.config())).await;
    assert_declined(send(follower.connect(), probe).await, "already in sync");

    let result =
        eventually("the probation ends", async || b.swap(&follower, "db", FAIL_OVER).await.ok())
            .await;
    assert_eq!(result.membership.unwrap().primary, b.replica("db"));
    blocker.resign().await;
    follower.until_layout("Ba").await;
}

#[tokio::test(start_paused = true)]
async fn an_attachment_is_confirmed_only_by_the_primary_that_the_store_names() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = cluster.replicate().await;
    b.script().replicating.joins.clear();
    b.script().withholds_attachment = true;
    // A failover of which the leader's watch has yet to tell.
    let (volume, by) = (a.replica("db").parse().unwrap(), b.replica("db").parse().unwrap());
    let old = Excerpt(store.read(&[keys::membership(volume)]).await.unwrap()).membership(volume);
    let old = old.unwrap().unwrap();
    let new = old.after(FAIL_OVER.asked_by(by).unwrap()).unwrap();
    store.swap_unseen(membership_swap(volume, Some(&old), Some(&new)));

    let mut attach = std::pin::pin!(cluster.attach("db", "a"));
    tokio::select! {
        outcome = &mut attach => panic!("the old primary's word counted: {outcome:?}"),
        () = sleep(Duration::from_secs(5)) => b.script().withholds_attachment = false,
    }
    assert_eq!(layout(&attach.await.unwrap()), "Ba");
}

#[tokio::test(start_paused = true)]
async fn a_failover_gets_the_attachment_that_the_new_primary_never_heard_of() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    cluster.attach("db", "b").await.unwrap();
    let mut b = cluster.lose(b).await;
    let detach = ballast_proto::v1::DetachVolumeRequest { name: "db".into(), ..Default::default() };
    cluster.volumes().detach_volume(detach).await.unwrap();
    let revision = cluster.attach("db", "a").await.unwrap().attachment_revision;
    let attachment = b.swap(&cluster, "db", FAIL_OVER).await.unwrap().attachment;
    assert_eq!(attachment, Some(node::Attachment { revision, shared: false, node: "a".into() }));
}

/// A controller on a backup in which `b` is in sync, and the agents of `a`, `b` and `c`. Since the
/// backup `a` has dropped `b`, which `b` does not know.
async fn restored() -> (Running, [Script; 3]) {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (a, b) = old.replicate().await;
    let c = old.join_replicating("c").await;
    let b = old.lose(b).await;
    c.report_a_while().await;
    let backup = store.back_up();
    a.drop_replica(&old, "db", "b").await;
    c.report_a_while().await;
    let scripts = [a.stop(), b, c.stop()];
    old.stop().await;
    (Running::on(&backup).await, scripts)
}

#[tokio::test(start_paused = true)]
async fn a_stale_replica_that_is_first_to_call_a_restored_store_does_not_become_the_primary() {
    let (cluster, [a, mut b, c]) = restored().await;
    assert_refused(b.swap(&cluster, "db", FAIL_OVER).await, Code::Unavailable, "just started");
    sleep(Duration::from_secs(3)).await;
    assert_refused(b.swap(&cluster, "db", FAIL_OVER).await, Code::Unavailable, "just started");
    // The primary is away, but any agent that heard of the swap gives the backup away.
    let _c = resume(&cluster, c);
    sleep(Duration::from_secs(20)).await;
    assert_declined(b.swap(&cluster, "db", FAIL_OVER).await, "restored from the past");

    let (_a, b) = (resume(&cluster, a), resume(&cluster, b));
    recover(&cluster, &[]).await;
    cluster.until_online("b", true).await;
    cluster.assert_stays("Ab", 3).await;
    assert_declined(b.stop().swap(&cluster, "db", FAIL_OVER).await, "is stale");
}

#[tokio::test(start_paused = true)]
async fn a_later_mark_or_membership_shows_a_restored_store_in_a_swap_or_a_report() {
    for (hides_mark, attaches) in [(false, false), (true, false), (true, true)] {
        let (cluster, [mut a, mut b, _]) = restored().await;
        sleep(Duration::from_secs(20)).await;
        if hides_mark {
            // The swap was made while there was no leader to move the store's mark on.
            let membership = a.replication("db").membership.unwrap();
            a.replicating.learned.insert(a.replica("db"), membership);
            (a.settings, a.hello.cluster_map_revision) = (b.settings.clone(), b.settings.revision);
            a.hello.highest_epoch = 0;
        }
        if attaches {
            let _a = resume(&cluster, a);
            sleep(Duration::from_secs(1)).await;
        } else {
            let mut request = a.swap_request("db", Transition::Drop(b.replica("db")));
            if !hides_mark {
                request.swaps[0].expected = b.replication("db").membership;
            }
            assert_declined(send(cluster.connect(), request).await, "restored from the past");
        }
        assert_declined(b.swap(&cluster, "db", FAIL_OVER).await, "restored from the past");
        assert_refused(
            cluster.set_replicas(1).await,
            Code::FailedPrecondition,
            "recover controller",
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_rebuilt_without_an_in_sync_replica_swaps_nothing_until_it_reports_or_is_forced() {
    for forces in [false, true] {
        let old = Running::alone().await;
        let (a, b) = old.replicate().await;
        let (a, b) = (a.stop(), b.stop());
        old.stop().await;
        let cluster = Running::alone().await;
        let b = resume(&cluster, b);
        let notes = recover(&cluster, &["a"]).await.notes;
        assert!(notes.iter().any(|it| it.contains("in-sync replica of volume db")), "{notes:?}");
        cluster.until_problem("force-primary db --node b").await;
        let request = b.script().swap_request("db", FAIL_OVER);
        assert_declined(send(cluster.connect(), request).await, "force a primary");
        if forces {
            assert!(cluster.force("b", true).await.unwrap().loss.contains("cannot tell"));
        } else {
            let a = cluster.start_agent(a).await;
            a.report_a_while().await;
            cluster.lose(a).await;
            b.script().replicating.joins.clear();
            b.swap(&cluster, "db", FAIL_OVER).await;
        }
        let volume = cluster.until_layout("Ba").await;
        assert_eq!((volume.replica_count, &volume.replicas[0].name[..]), (2, "db/2"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_rebuilt_store_takes_a_membership_that_only_one_agent_has_and_keeps_removals() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (a, b) = old.replicate().await;
    let c = old.join_replicating("c").await;
    let backup = store.back_up();
    old.set_replicas(3).await.unwrap();
    old.until_layout("ABC").await;
    let b = old.lose(b).await;
    a.drop_replica(&old, "db", "b").await;
    old.set_replicas(2).await.unwrap();
    old.until_layout("AC").await;
    c.report_a_while().await;
    let (a, mut c) = (a.stop(), c.stop());
    c.replicating.joins.clear();
    c.swap(&old, "db", FAIL_OVER).await.unwrap();
    old.stop().await;

    let cluster = Running::on(&backup).await;
    let agents = [a, b, c].map(|script| resume(&cluster, script));
    recover(&cluster, &[]).await;
    let volume = cluster.until_layout("Ca").await;
    assert_eq!((volume.replica_count, &volume.replicas[0].name[..]), (2, "db/3"));
    agents[1].until("its replica is purged", |it| it.owned.is_empty().then_some(())).await;
    agents[2].script().replicating.joins.push("a".into());
    cluster.until_layout("CA").await;
}
