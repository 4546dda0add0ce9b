//! Volumes with replicas: their creation, their settings, and where their replicas may be.

use ballast_proto::node::{self, TaskState, VolumePhase};
use ballast_proto::v1::{self, JobState, VolumeHealth};
use tonic::Code;

use super::fake_agent::{Script, drive, hdd};
use super::fake_replicas::{FAIL_OVER, SWITCH_OVER, layout};
use super::harness::{Running, VOLUME_BYTES, assert_refused, reason, volume_request};
use crate::simulation::MemoryStore;

fn counted(name: &str, replica_count: u32) -> v1::CreateVolumeRequest {
    v1::CreateVolumeRequest { replica_count, ..volume_request(name, &["a/hdd"]) }
}

async fn set_default(cluster: &Running, count: u32) {
    cluster
        .update(v1::Policy { default_replicas: Some(count), ..Default::default() })
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_default_count_is_met_as_nodes_join_and_an_explicit_one_is_refused_until_then() {
    let cluster = Running::alone().await;
    let a = cluster.join_replicating("a").await;
    set_default(&cluster, 2).await;
    assert_refused(
        cluster.create(counted("two", 2)).await,
        Code::FailedPrecondition,
        "no other node",
    );
    assert_refused(cluster.create(counted("four", 4)).await, Code::InvalidArgument, "from 1 to 3");
    let strict = v1::CreateVolumeRequest { min_replicas: 2, ..counted("strict", 1) };
    assert_refused(cluster.create(strict).await, Code::InvalidArgument, "from 1 to the volume's 1");

    let id = cluster.create(counted("db", 0)).await.unwrap().id;
    let alone = cluster.until_detail("no other node is free").await;
    assert_eq!(
        (alone.health(), alone.replica_count, alone.unprotected),
        (VolumeHealth::Degraded, 2, false)
    );
    let advice = ["add a node", "`ballast volume set db --replicas 1`"];
    assert!(advice.iter().all(|it| alone.health_detail.contains(it)), "{alone:?}");
    assert_eq!(a.script().cluster_map[&id].replication, None);
    assert_eq!(cluster.status().await.problems, [""; 0]);

    let _b = cluster.join_replicating("b").await;
    let both = cluster.until_layout("AB").await;
    assert_eq!((both.health(), both.depends_on.len()), (VolumeHealth::Healthy, 0));
    assert_eq!([&both.replicas[0].id, &both.replicas[1].name], [&id, "db/2"]);
    set_default(&cluster, 3).await;
    assert_eq!(cluster.create(counted("db", 0)).await.unwrap().id, id);
    assert_eq!(reason(cluster.create(counted("db", 3)).await), "NAME_TAKEN");
    let new = cluster.create(counted("new", 0)).await.unwrap();
    assert_eq!((layout(&new), new.replica_count), ("AB".into(), 3));
}

#[tokio::test(start_paused = true)]
async fn a_creation_whose_second_replica_never_comes_returns_the_volume_degraded() {
    let cluster = Running::alone().await;
    let (_a, b) = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    b.script().withholds_creation = true;
    let created = cluster.create(counted("db", 2)).await.unwrap();
    assert_eq!((layout(&created), created.health()), ("Ab".into(), VolumeHealth::Degraded));
    cluster.until_layout("A").await;
    b.script().withholds_creation = false;
    assert_eq!(cluster.until_layout("AB").await.replicas[1].name, "db/3");
}

#[tokio::test(start_paused = true)]
async fn replicas_share_no_zone_and_keep_to_their_tiers_stripes_and_durable_drives() {
    let cluster = Running::alone().await;
    let start = async |node, zone: &str, drives| {
        let mut script = Script::replicating(node);
        (script.hello.zone, script.drives) = (zone.into(), drives);
        cluster.start_agent(script).await
    };
    let pair = || vec![hdd(), drive("hdd2", "hdd", 100.0, 1_000)];
    let (_a, _b) = (start("a", "east", pair()).await, start("b", "east", pair()).await);
    assert_eq!(cluster.status().await.nodes[1].zone, "east");
    assert_refused(
        cluster.create(counted("db", 2)).await,
        Code::FailedPrecondition,
        "share no zone",
    );
    let memory = node::DriveReport { volatile: true, ..drive("ram", "ram", 1e5, 1_000) };
    let _c = start("c", "", vec![memory]).await;
    assert_refused(cluster.create(counted("db", 2)).await, Code::FailedPrecondition, "in memory");
    let tiered = v1::CreateVolumeRequest { allowed_tiers: vec!["hdd".into()], ..counted("db", 2) };
    assert_refused(cluster.create(tiered).await, Code::FailedPrecondition, "volume's tiers");

    let _d = start("d", "west", pair()).await;
    let striped =
        v1::CreateVolumeRequest { stripe_count: 2, drives: Vec::new(), ..counted("db", 2) };
    let replicas = cluster.create(striped).await.unwrap().replicas;
    assert!(
        replicas.iter().all(|it| it.home_drives.len() == 2 && it.nodes.len() == 1),
        "{replicas:?}"
    );
    assert!(replicas.iter().any(|it| it.owner == "d") && replicas.len() == 2);
}

#[tokio::test(start_paused = true)]
async fn old_volumes_stay_unprotected_until_asked_and_replicas_wait_for_the_last_upgrade() {
    let cluster = Running::alone().await;
    let (a, b) = (cluster.join_replicating("a").await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let status = cluster.status().await;
    assert_eq!(
        (status.unprotected_volume_count, status.volumes[0].health()),
        (1, VolumeHealth::Healthy)
    );
    assert_eq!(status.volumes[0].depends_on, ["a"]);
    assert_refused(cluster.set_replicas(2).await, Code::FailedPrecondition, "wait for b");

    let protected = cluster.volumes().protect_volumes(v1::ProtectVolumesRequest {}).await.unwrap();
    assert_eq!(
        (&protected.get_ref().names[..], protected.get_ref().replica_count),
        (&["db".into()][..], 2)
    );
    let status = cluster.until_problem("every agent is upgraded, and wait for b").await;
    assert_eq!((status.unprotected_volume_count, status.degraded_volume_count), (0, 1));
    for (health, count) in [(VolumeHealth::Degraded, 1), (VolumeHealth::Healthy, 0)] {
        let request = v1::ListVolumesRequest { healths: vec![health.into()], ..Default::default() };
        assert_eq!(
            cluster.volumes().list_volumes(request).await.unwrap().get_ref().volumes.len(),
            count
        );
    }
    let mut b = cluster.lose(b).await;
    b.hello.format = 2;
    let _b = cluster.start_agent(b).await;
    cluster.until_layout("AB").await;
    assert_eq!(cluster.status().await.problems, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_volume_keeps_its_id_and_settings_across_its_replicas_and_after_its_first_is_gone() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = cluster.replicate().await;
    let id = a.replica("db");
    assert_refused(cluster.set_replicas(3).await, Code::FailedPrecondition, "no other node");
    let resize =
        v1::ResizeVolumeRequest { name: "db".into(), size_bytes: 2 * VOLUME_BYTES, id: id.clone() };
    cluster.volumes().resize_volume(resize).await.unwrap();
    assert!(b.script().cluster_map.values().all(|entry| entry.size_bytes == 2 * VOLUME_BYTES));

    b.swap(&cluster, "db", SWITCH_OVER).await;
    cluster.set_replicas(1).await.unwrap();
    a.until("its replica is purged", |it| (it.cluster_map.len() == 1).then_some(())).await;
    let (a, b) = (a.stop(), b.stop());
    cluster.stop().await;
    let cluster = Running::on(&store).await;
    let (_a, b) = (cluster.start_agent(a).await, cluster.start_agent(b).await);
    let volume = cluster.until_layout("B").await;
    assert!(volume.id == id && volume.uri.ends_with(&id) && volume.unprotected, "{volume:?}");
    assert_eq!(cluster.snapshot().await.volumes[0].name, "db/2");

    cluster.delete("db").await.unwrap();
    assert_eq!(b.script().holds[0].volume_id, id);
    b.until("it is purged", |it| it.cluster_map.is_empty().then_some(())).await;
    b.report_a_while().await;
    let records = crate::store::Store::load(&store).await.unwrap();
    assert!(!records.keys().any(|key| key.starts_with("memberships/")), "{records:?}");
}

#[tokio::test(start_paused = true)]
async fn a_volume_is_unavailable_below_its_minimum() {
    let cluster = Running::alone().await;
    let (a, _b) = cluster.replicate().await;
    let request =
        v1::UpdateVolumeRequest { name: "db".into(), min_replicas: Some(2), ..Default::default() };
    cluster.volumes().update_volume(request).await.unwrap();
    assert_refused(cluster.set_replicas(1).await, Code::InvalidArgument, "and not 2");
    a.drop_replica(&cluster, "db", "b").await;
    assert_eq!(a.script().replication("db").min_replicas, 2);
    let volume = cluster.until_detail("writes need 2 replicas").await;
    a.script().replicating.withholds_service = true;
    a.script().owned_mut("db").replication.obstacle = "too few replicas".into();
    a.report_a_while().await;
    assert_refused(cluster.force("b", true).await, Code::FailedPrecondition, "can serve");
    assert_eq!(cluster.problem_outline().await, ["VolumesUnavailable cluster Critical"]);
    assert_eq!(
        (volume.health(), &volume.depends_on[..]),
        (VolumeHealth::Unavailable, &["a".into()][..])
    );
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_does_not_replicate_is_refused_once_a_volume_has_replicas() {
    let cluster = Running::alone().await;
    let _agents = cluster.replicate().await;
    let old = super::recovery::resume(&cluster, Script::new("old", vec![hdd()]));
    cluster.until_problem("node old is too old").await;
    assert_eq!(old.script().commands, 0);
}

#[tokio::test(start_paused = true)]
async fn a_node_is_listed_with_a_move_and_is_free_only_once_the_owner_no_longer_claims_it() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    let move_replica = async |node: &str, to: &str| {
        let (name, drives, replica_node) = ("db".into(), vec![to.into()], node.into());
        let request = v1::MoveVolumeRequest { name, drives, replica_node, ..Default::default() };
        cluster.volumes().move_volume(request).await.map(|it| it.into_inner().job.unwrap())
    };
    assert_refused(move_replica("b", "a/hdd").await, Code::FailedPrecondition, "uses node a");
    assert_refused(move_replica("c", "c/hdd").await, Code::NotFound, "owns no replica");
    let job = move_replica("b", "c/hdd").await.unwrap();
    let task = b.task().await;
    assert_eq!(job.volumes, ["db/2"]);
    assert_eq!(b.script().replication("db").nodes, ["b", "c"]);
    assert_refused(move_replica("a", "c/hdd").await, Code::FailedPrecondition, "uses node c");

    b.script().owned_mut("db").replication.claimed_nodes = vec!["b".into()];
    b.hand_over(&task, &c);
    cluster.job_in(job.id, JobState::Done).await;
    c.report_a_while().await;
    assert_eq!(c.script().replication("db").nodes, ["c"]);
    cluster.set_replicas(3).await.unwrap();
    cluster.assert_stays("AC", 10).await;
    c.script().owned_mut("db").replication.claimed_nodes.clear();
    cluster.until_layout("ACB").await;

    let snapshot = cluster.snapshot().await;
    let mut listed = Vec::from_iter(snapshot.volumes.iter().map(|volume| {
        let replica = volume.replica.as_ref().unwrap();
        (volume.name.as_str(), replica.primary, replica.nodes.join(","))
    }));
    listed.sort();
    assert_eq!(
        listed,
        [("db", true, "a".into()), ("db/2", false, "c".into()), ("db/3", false, "b".into())]
    );
    assert!(a.script().tasks.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_queued_move_is_cancelled_if_another_replica_has_taken_its_zone_meanwhile() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    let first = cluster.move_to("db", "c/hdd").await.unwrap().id;
    let task = a.task().await;
    // The way back is queued behind the move, and by its turn node b is in the zone of a.
    let back = cluster.move_to("db", "a/hdd").await.unwrap().id;
    let (mut a, mut b) = (cluster.lose(a).await, cluster.lose(b).await);
    (a.hello.zone, b.hello.zone) = ("east".into(), "east".into());
    let (a, _b) = (cluster.start_agent(a).await, cluster.start_agent(b).await);
    let mut owned = a.release(&task);
    owned.replication.claimed_nodes.clear();
    c.script().owned.insert(task.volume_id.clone(), owned);
    c.say(&task, TaskState::Done, 0, 0);
    cluster.job_in(first, JobState::Done).await;
    let ended = cluster.job_in(back, JobState::Cancelled).await;
    assert!(ended.detail.contains("zone east"), "{ended:?}");
}

#[tokio::test(start_paused = true)]
async fn the_primary_follows_the_attachment_and_a_returning_node_does_not_take_it_back() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let preferred = || a.script().replication("db").preferred_primary;
    b.swap(&cluster, "db", FAIL_OVER).await;
    cluster.until_layout("BA").await;
    cluster.assert_stays("BA", 12).await;
    assert_eq!(preferred(), "");

    b.drop_replica(&cluster, "db", "a").await;
    cluster.attach("db", "a").await.unwrap();
    b.script().replicating.joins.push("a".into());
    cluster.until_layout("BA").await;
    cluster.assert_stays("BA", 8).await;
    assert_eq!(preferred(), "");
    cluster.assert_stays("BA", 4).await;
    assert_eq!(preferred(), a.replica("db"));
}

#[tokio::test(start_paused = true)]
async fn a_deleted_volume_that_was_written_comes_back_with_the_replica_that_kept_it() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let (id, kept) = (a.replica("db"), b.replica("db"));
    b.script().owned_mut("db").is_kept = true;
    cluster.delete("db").await.unwrap();
    let status = cluster.until_problem("a deleted volume is kept").await;
    assert_eq!((layout(&status.volumes[0]), &status.volumes[0].id), ("B".into(), &id));
    a.until("the other replica is gone", |it| (it.cluster_map.len() == 1).then_some(())).await;
    assert_eq!(a.script().cluster_map[&kept].phase(), VolumePhase::Active);
}
