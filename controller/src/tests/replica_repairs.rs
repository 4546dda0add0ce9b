//! Forced primaries, and replicas whose page maps or drives may be old.

use ballast_proto::node::{self, DrivePages};
use ballast_proto::v1::{self, VolumeHealth};
use tonic::{Code, Status};

use super::eventually;
use super::fake_agent::{FakeAgent, Script};
use super::fake_replicas::{FAIL_OVER, SWITCH_OVER, layout};
use super::harness::{Running, assert_refused, reason};
use super::old_copies::history;
use super::retirement::retire;

async fn recover_node(cluster: &Running, node: &str) -> Result<(), Status> {
    let request = v1::RecoverNodeRequest { name: node.into(), ..Default::default() };
    cluster.recovery().recover_node(request).await.map(drop)
}

/// The agent returns with its drives and an empty data directory.
async fn wipe(cluster: &Running, agent: FakeAgent) -> FakeAgent {
    let old = cluster.lose(agent).await;
    recover_node(cluster, &old.hello.node).await.unwrap();
    let mut new = Script::replicating(&old.hello.node);
    (new.drives, new.unmapped_volumes) = (old.drives, 1);
    cluster.start_agent(new).await
}

/// The agent finds an older copy of its drive, and withholds it.
pub(super) async fn find_old_copy(agent: &FakeAgent) {
    let id = agent.script().drives[0].id.clone();
    let mark = Some(node::Mark { run: 1, step: 20 });
    agent.script().drive_marks = vec![node::DriveMark { drive_id: id.clone(), grant: 0, mark }];
    agent.report_a_while().await;
    let copy = node::WithheldDrive {
        id,
        name: "hdd".into(),
        history: history(&[(1, 10)]),
        ..Default::default()
    };
    agent.script().drives.clear();
    agent.script().withheld_drives = vec![copy];
    agent.report_a_while().await;
}

async fn accept(cluster: &Running, name: &str) -> Result<(), Status> {
    let request = v1::AcceptDriveRequest { name: name.into(), confirm: true, force: false };
    cluster.recovery().accept_drive(request).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_stale_replica_waits_until_an_operator_who_was_told_the_loss_forces_it() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    a.drop_replica(&cluster, "db", "b").await;
    b.script().replicating.joins.clear();
    assert_refused(
        cluster.force("b", true).await,
        Code::FailedPrecondition,
        "node a is in sync and can serve",
    );
    cluster.lose(a).await;
    let status = cluster.until_problem("`ballast volume force-primary db --node b`").await;
    assert_eq!(
        (status.unavailable_volume_count, status.volumes[0].health()),
        (1, VolumeHealth::Unavailable)
    );

    for mixed in [true, false] {
        b.script().owned_mut("db").replication.mixed = mixed;
        b.report_a_while().await;
        if mixed {
            assert_refused(
                cluster.force("b", true).await,
                Code::FailedPrecondition,
                "mix of old and new",
            );
        }
    }
    let preview = cluster.force("b", false).await.unwrap();
    assert!(!preview.forced && preview.loss.contains("Every write since"), "{preview:?}");
    cluster.assert_stays("Ab", 2).await;
    assert!(cluster.force("b", true).await.unwrap().forced);
    b.report_a_while().await;
    let forced = b.script().replication("db").membership.unwrap();
    assert!(forced.primary == b.replica("db") && forced.losses > 0, "{forced:?}");
    assert!(cluster.force("b", true).await.unwrap().forced);
    assert_eq!(b.script().replication("db").membership.unwrap(), forced);
}

#[tokio::test(start_paused = true)]
async fn a_secondary_that_is_in_sync_is_forced_only_if_it_cannot_take_over() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    b.script().replicating.joins.clear();
    cluster.lose(a).await;
    assert_refused(
        cluster.force("b", true).await,
        Code::FailedPrecondition,
        "none needs to be forced",
    );
    b.script().owned_mut("db").replication.obstacle = "it has lost 2 pages".into();
    cluster.until_problem("force-primary db --node b").await;
    assert!(cluster.force("b", true).await.unwrap().loss.contains("it has lost 2 pages"));
    cluster.until_layout("Ba").await;
}

#[tokio::test(start_paused = true)]
async fn a_node_with_an_empty_data_directory_gets_a_new_replica_and_none_from_labels() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let old = a.replica("db");
    b.script().replicating.joins.clear();
    let _a = wipe(&cluster, a).await;
    assert_eq!(reason(recover_node(&cluster, "a").await), "IN_PROGRESS");
    let request = v1::RecoverVolumeRequest { name: "db".into(), ..Default::default() };
    let recovered = cluster.recovery().recover_volume(request).await;
    assert_refused(recovered, Code::FailedPrecondition, "node b is in sync and takes over");

    b.swap(&cluster, "db", FAIL_OVER).await;
    cluster.db_until("it is removed", |it| it.replicas.iter().all(|it| it.id != old)).await;
    b.script().replicating.joins.push("a".into());
    cluster.until_layout("BA").await;
}

#[tokio::test(start_paused = true)]
async fn a_wiped_secondary_is_replaced_with_no_further_command() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    let _b = wipe(&cluster, b).await;
    cluster
        .db_until("it is replaced", |it| layout(it) == "AB" && it.replicas[1].name == "db/3")
        .await;
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_of_a_drive_is_accepted_only_once_its_replica_has_given_way() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let old = a.replica("db");
    find_old_copy(&a).await;
    let script = cluster.lose(b).await;
    assert_refused(
        accept(&cluster, "a/hdd").await,
        Code::FailedPrecondition,
        "but node b is offline",
    );
    let b = cluster.start_agent(script).await;
    assert_eq!(reason(accept(&cluster, "a/hdd").await), "IN_PROGRESS");
    assert_eq!(a.script().listed.drives.iter().map(|it| it.grant).max(), Some(0));

    let own = b.replica("db");
    b.until("it is preferred", |it| (it.replication("db").preferred_primary == own).then_some(()))
        .await;
    b.swap(&cluster, "db", SWITCH_OVER).await;
    eventually("it is accepted", async || accept(&cluster, "a/hdd").await.ok()).await;
    assert!(cluster.volume("db").await.unwrap().replicas.iter().all(|it| it.id != old));
}

#[tokio::test(start_paused = true)]
async fn the_last_replica_in_sync_outlives_the_stale_ones_when_its_old_drive_is_accepted() {
    let cluster = Running::alone().await;
    let (a, _b) = cluster.replicate().await;
    a.drop_replica(&cluster, "db", "b").await;
    find_old_copy(&a).await;
    cluster.assert_stays("Ab", 2).await;
    accept(&cluster, "a/hdd").await.unwrap();
    assert_eq!(layout(&cluster.volume("db").await.unwrap()), "A");
}

#[tokio::test(start_paused = true)]
async fn a_lost_last_replica_is_recovered_over_a_stale_one_only_when_an_operator_says_so() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    let (volume_id, drive_id) = (a.replica("db"), c.script().drives[0].id.clone());
    a.script().owned_mut("db").elsewhere =
        vec![DrivePages { drive_id: drive_id.clone(), pages: 3 }];
    let found = node::FoundPages { volume_id, drive_id, pages: 3, settled_pages: 3 };
    [&b, &c].iter().for_each(|agent| agent.script().labels = vec![found.clone()]);
    a.drop_replica(&cluster, "db", "b").await;
    a.report_a_while().await;
    cluster.lose(a).await;
    retire(&cluster, "a", true).await.unwrap();
    cluster.until_problem("lost its last in-sync replica").await;
    cluster.assert_stays("Ab", 15).await;

    let request =
        v1::RecoverVolumeRequest { name: "db".into(), accept_stale: true, ..Default::default() };
    cluster.recovery().recover_volume(request).await.unwrap();
    assert_eq!(cluster.until_layout("CB").await.replicas[1].name, "db/3");
}

#[tokio::test(start_paused = true)]
async fn lost_pages_are_not_given_up_while_another_replica_has_them() {
    let cluster = Running::alone().await;
    let (a, _b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    let drive_id = cluster.lose(c).await.drives.remove(0).id;
    a.script().owned_mut("db").elsewhere = vec![DrivePages { drive_id, pages: 3 }];
    a.report_a_while().await;
    retire(&cluster, "c", true).await.unwrap();
    assert_eq!(cluster.problem_outline().await, ["VolumesUnavailable cluster Critical"]);
    let request =
        v1::RecoverVolumeRequest { name: "db".into(), accept_missing: true, ..Default::default() };
    let recovered = cluster.recovery().recover_volume(request).await;
    assert_refused(recovered, Code::FailedPrecondition, "node b is in sync");
}

#[tokio::test(start_paused = true)]
async fn a_check_covers_every_replica_of_the_volume() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let (id, second) = (a.replica("db"), b.replica("db"));
    let check = async || {
        let request = v1::CheckRequest { volume: "db".into(), ..Default::default() };
        cluster.recovery().check(request).await.unwrap().into_inner().findings
    };
    assert_eq!(check().await, []);
    assert!(a.script().checked.contains(&second));
    cluster.lose(b).await;
    let findings = check().await;
    assert_eq!((&findings[0].volume[..], &findings[0].volume_id, findings.len()), ("db/2", &id, 1));
}
