//! When a replica is replaced, and when it is left alone.

use ballast_proto::node::{self, DrivePages, TaskState};
use ballast_proto::v1::{self, Effect, JobKind, JobState, ReplicaState, VolumeHealth};
use tonic::Code;

use super::eventually;
use super::fake_agent::{FakeAgent, Script, drive};
use super::fake_replicas::{FAIL_OVER, SWITCH_OVER};
use super::harness::{Running, VOLUME_BYTES, VOLUME_PAGES, assert_refused};
use super::retirement::retire;

async fn job_of(cluster: &Running, kind: JobKind) -> v1::Job {
    eventually("there is such a job", async || {
        cluster.all_jobs().await.into_iter().find(|it| it.kind() == kind)
    })
    .await
}

/// Has the primary report that it is half done with a replica.
fn report_resync(primary: &FakeAgent, replica_id: String, error: &str) {
    let half = VOLUME_BYTES / 2;
    primary.script().owned_mut("db").replication.resyncs = vec![node::Resync {
        replica_id,
        running: error.is_empty(),
        compared_bytes: half,
        remaining_bytes: half,
        error: error.into(),
        ..Default::default()
    }];
}

/// Nodes `a`, `b` and `c`, with a third replica of `db` being built on `c`.
pub(super) async fn building(cluster: &Running) -> ([FakeAgent; 3], u64) {
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    a.script().replicating.joins.clear();
    cluster.set_replicas(3).await.unwrap();
    let job = job_of(cluster, JobKind::Rebuild).await.id;
    c.report_a_while().await;
    ([a, b, c], job)
}

#[tokio::test(start_paused = true)]
async fn an_absent_replica_is_replaced_after_the_wait_and_goes_only_once_the_new_one_is_in_sync() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    cluster.rebuild_after(30.0).await;
    cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    a.script().replicating.joins.clear();
    assert_eq!(cluster.until_detail("node b is offline").await.health(), VolumeHealth::Degraded);
    cluster.assert_stays("Ab", 28).await;

    let new = cluster.until_layout("Abc").await.replicas.remove(2);
    report_resync(&a, new.id, "");
    let job = job_of(&cluster, JobKind::Rebuild).await.id;
    let half = cluster.job_until(job, |it| it.progress.unwrap().moved_pages == 5).await;
    assert_eq!((half.state(), half.progress.unwrap().total_pages), (JobState::Running, 10));
    assert_eq!((&half.volumes[0][..], &half.target_drives[0][..]), ("db/3", "c/hdd"));
    let shown = cluster.volume("db").await.unwrap().replicas.remove(2);
    assert_eq!(
        (shown.state(), shown.remaining_bytes),
        (ReplicaState::Rebuilding, VOLUME_BYTES / 2)
    );
    cluster.assert_stays("Abc", 40).await;
    assert!(a.script().tasks.is_empty() && c.script().tasks.is_empty());

    a.script().replicating.joins.push("c".into());
    assert_eq!(cluster.until_layout("AC").await.health(), VolumeHealth::Healthy);
    assert_eq!(cluster.job_in(job, JobState::Done).await.progress.unwrap().moved_pages, 10);
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_reboots_or_is_slow_is_not_rebuilt_but_one_that_cannot_be_filled_is() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let _c = cluster.join_replicating("c").await;
    cluster.rebuild_after(10.0).await;
    let b = cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    cluster.assert_stays("Ab", 7).await;
    let b = cluster.start_agent(b).await;
    report_resync(&a, b.replica("db"), "");
    cluster.assert_stays("Ab", 30).await;
    assert_eq!(cluster.all_jobs().await, []);

    report_resync(&a, b.replica("db"), "node b cannot be reached");
    cluster.until_layout("AC").await;
}

#[tokio::test(start_paused = true)]
async fn a_retired_nodes_replica_is_replaced_at_once_and_the_preview_says_that_nothing_is_lost() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let _c = cluster.join_replicating("c").await;
    cluster.lose(a).await;
    assert_eq!(retire(&cluster, "a", true).await.unwrap().volumes[0].effect(), Effect::Rebuilt);
    // The lost primary is no orphan, and stays until the secondary has taken over.
    cluster.assert_stays("AB", 15).await;
    let heir = b.replica("db");
    assert_eq!(b.script().replication("db").preferred_primary, heir);
    assert_eq!(cluster.problem_outline().await, ["VolumesUnavailable cluster Critical"]);
    b.swap(&cluster, "db", FAIL_OVER).await;
    cluster.until_layout("BC").await;

    b.drop_replica(&cluster, "db", "c").await;
    cluster.lose(b).await;
    assert_eq!(retire(&cluster, "b", false).await.unwrap().volumes[0].effect(), Effect::Lost);
}

#[tokio::test(start_paused = true)]
async fn a_replica_is_replaced_in_place_only_where_no_other_node_is_free() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    cluster.rebuild_after(5.0).await;
    let mut b = cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    cluster.assert_stays("Ab", 20).await;

    b.drives = vec![drive("new", "hdd", 100.0, 1_000)];
    let _b = cluster.start_agent(b).await;
    let is_new = |it: &v1::Volume| it.replicas.iter().any(|it| it.home_drives == ["b/new"]);
    cluster.db_until("it is replaced", is_new).await;
    a.script().replicating.joins.push("b".into());
    cluster.until_layout("AB").await;
}

#[tokio::test(start_paused = true)]
async fn no_rebuild_starts_while_half_of_the_nodes_are_away() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let (_c, d) = (cluster.join_replicating("c").await, cluster.join_replicating("d").await);
    cluster.rebuild_after(1.0).await;
    let (_, d) = tokio::join!(cluster.lose(b), cluster.lose(d));
    a.drop_replica(&cluster, "db", "b").await;
    cluster.until_problem("no rebuild starts while 2 of the 4 nodes are absent").await;
    cluster.assert_stays("Ab", 20).await;
    let _d = cluster.start_agent(d).await;
    cluster.db_until("it is healthy", |it| it.health() == VolumeHealth::Healthy).await;
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_neither_starts_on_a_drive_that_it_would_fill_nor_goes_on_when_room_runs_out() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let mut script = Script::replicating("c");
    script.drives[0].unbacked_slots = 1_000 - VOLUME_PAGES;
    let c = cluster.start_agent(script).await;
    assert_refused(cluster.set_replicas(3).await, Code::FailedPrecondition, "has room for 40 MiB");

    a.script().replicating.joins.clear();
    c.script().drives[0].unbacked_slots = 0;
    c.report_a_while().await;
    cluster.set_replicas(3).await.unwrap();
    let job = job_of(&cluster, JobKind::Rebuild).await.id;
    c.script().drives[0].unbacked_slots = 990;
    assert!(cluster.job_in(job, JobState::Failed).await.detail.contains("too little room"));
    cluster.until_layout("AB").await;

    // A replica that was built is kept, and waits for room.
    a.drop_replica(&cluster, "db", "b").await;
    a.script().owned_mut("db").pages = 100;
    for (unbacked_slots, is_paused) in [(980, true), (0, false)] {
        b.script().drives[0].unbacked_slots = unbacked_slots;
        b.until("the pause follows", |it| {
            (it.replication("db").resync_paused == is_paused).then_some(())
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_rebuild_takes_its_replica_along_and_waits_until_it_is_asked_for_again() {
    let cluster = Running::alone().await;
    let (_agents, id) = building(&cluster).await;
    cluster.jobs().cancel_job(v1::CancelJobRequest { id }).await.unwrap();
    cluster.until_layout("AB").await;
    cluster.assert_stays("AB", 40).await;
    cluster.until_detail("an operator cancelled it").await;
    cluster.set_replicas(3).await.unwrap();
    cluster.until_layout("ABc").await;
}

#[tokio::test(start_paused = true)]
async fn a_half_built_replica_is_never_the_primary() {
    let cluster = Running::alone().await;
    let ([a, b, c], _) = building(&cluster).await;
    tokio::join!(cluster.lose(a), cluster.lose(b));
    let mut script = c.stop();
    let result = script.swap(&cluster, "db", FAIL_OVER).await.unwrap();
    assert_eq!(result.refusal, "the replica is stale");
    let _c = cluster.start_agent(script).await;
    assert_refused(cluster.force("c", true).await, Code::FailedPrecondition, "never built");
    cluster.assert_stays("ABc", 5).await;
}

#[tokio::test(start_paused = true)]
async fn promoted_pages_leave_the_only_free_node_and_the_rebuild_goes_ahead() {
    let cluster = Running::alone().await;
    let (a, b) = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let drive_id = b.script().drives[0].id.clone();
    a.script().owned_mut("db").elsewhere =
        vec![DrivePages { drive_id: drive_id.clone(), pages: 3 }];
    a.report_a_while().await;
    cluster.set_replicas(2).await.unwrap();

    let task = a.task().await;
    assert_eq!(task.work, Some(node::task::Work::Vacate(node::Vacate { drive_id })));
    assert_eq!(a.script().replication("db").nodes, ["a", "b"]);
    cluster.assert_stays("A", 10).await;
    assert!(cluster.snapshot().await.volumes[0].busy);
    a.script().owned_mut("db").elsewhere.clear();
    a.say(&task, TaskState::Done, 3, 0);
    cluster.until_layout("AB").await;
    assert_eq!(a.script().replication("db").nodes, ["a"]);
}

#[tokio::test(start_paused = true)]
async fn a_lower_count_removes_the_stale_replica_and_nothing_while_the_primary_does_not_serve() {
    let cluster = Running::alone().await;
    let ([a, b, _c], _) = building(&cluster).await;
    a.script().replicating.joins.push("c".into());
    cluster.until_layout("ABC").await;
    b.swap(&cluster, "db", SWITCH_OVER).await;
    b.drop_replica(&cluster, "db", "a").await;
    b.script().replicating.withholds_service = true;
    b.report_a_while().await;
    cluster.set_replicas(2).await.unwrap();
    cluster.assert_stays("BaC", 5).await;
    b.script().replicating.withholds_service = false;
    cluster.until_layout("BC").await;
}

#[tokio::test(start_paused = true)]
async fn the_planners_jobs_wait_for_a_rebuild_between_their_nodes() {
    let cluster = Running::alone().await;
    let ([a, _b, _c], _) = building(&cluster).await;
    for name in ["x", "y"] {
        cluster.fill(name, "a/hdd", &a, 45.0).await;
    }
    cluster.set_mode(v1::Mode::Auto).await;
    let job = job_of(&cluster, JobKind::Move).await.id;
    a.report_a_while().await;
    let waiting = cluster.job(job).await;
    assert_eq!(
        (waiting.state(), &waiting.detail[..]),
        (JobState::Queued, "waiting for a rebuild on node a")
    );
    a.script().replicating.joins.push("c".into());
    cluster.job_in(job, JobState::Running).await;
}

#[tokio::test(start_paused = true)]
async fn replicas_that_come_to_share_a_zone_are_degraded_until_one_is_built_elsewhere() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let (mut a, mut b) = (cluster.lose(a).await, cluster.lose(b).await);
    (a.hello.zone, b.hello.zone) = ("east".into(), "east".into());
    a.replicating.joins.clear();
    let (a, _b) = (cluster.start_agent(a).await, cluster.start_agent(b).await);
    assert_eq!(
        cluster.until_detail("share a node or a zone").await.health(),
        VolumeHealth::Degraded
    );
    let _c = cluster.join_replicating("c").await;
    cluster.until_layout("ABc").await;
    cluster.assert_stays("ABc", 5).await;
    a.script().replicating.joins.push("c".into());
    assert_eq!(cluster.until_layout("AC").await.health(), VolumeHealth::Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_is_unlisted_for_a_moment_after_its_nodes_return_is_kept() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let mut b = cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    cluster.assert_stays("Ab", 10).await;
    let (id, owned) = (b.replica("db"), std::mem::take(&mut b.owned));
    b.unmapped_volumes = 1;
    let b = cluster.start_agent(b).await;
    b.report_a_while().await;
    b.script().owned = owned;
    b.report_a_while().await;
    assert_eq!(cluster.volume("db").await.unwrap().replicas[1].id, id);
}

#[tokio::test(start_paused = true)]
async fn a_drain_moves_a_secondary_only_to_a_node_that_no_other_replica_uses() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    cluster.drain("b/hdd").await;
    let is_blocked = |drive: &v1::Drive| {
        drive.drain.as_ref().is_some_and(|it| it.state() == v1::DrainState::Blocked)
    };
    cluster.until("the drain is blocked", |status| status.drives.iter().any(is_blocked)).await;
    assert_eq!(cluster.all_jobs().await, []);
    let c = cluster.join_replicating("c").await;
    b.hand_over(&b.task().await, &c);
    cluster.until_layout("AC").await;
}
