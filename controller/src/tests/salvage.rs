//! Clusters of which only the drives are left.

use std::time::Duration;

use ballast_model::ids::{ClusterId, ReplicaId};
use ballast_model::units::MIB;
use ballast_proto::{node, v1};
use tokio::time::sleep;
use tonic::Code;

use super::eventually;
use super::fake_agent::{Script, hdd};
use super::harness::Running;
use super::old_copies::history;
use super::recovery::{create, names, recall, recover, resume};

/// An agent on an empty data directory. Each of `volumes` is an ID, its pages and its last page.
fn bare(
    node: &str,
    cluster: &str,
    drive: node::DriveReport,
    volumes: &[(&str, u32, u32)],
) -> Script {
    let volume = |&(id, pages, last_page): &(&str, _, _)| node::SurveyedVolume {
        id: id.into(),
        pages,
        last_page,
    };
    let surveyed = node::SurveyedDrive {
        id: drive.id.clone(),
        name: drive.name.clone(),
        cluster_id: cluster.into(),
        page_bytes: 4 * MIB,
        volumes: volumes.iter().map(volume).collect(),
        ..Default::default()
    };
    let mut script = Script::new(node, vec![drive]);
    script.hello.format = 2;
    (script.hello.cluster_id, script.surveyed_drives) = (cluster.into(), vec![surveyed]);
    script
}

async fn until_warned(cluster: &Running, nodes: &[&str]) {
    let advice = format!("--without {}`", nodes.join(","));
    let warned = async || {
        recall(cluster, &[]).await.ok()?.notes.into_iter().find(|note| note.contains(&advice))
    };
    eventually("the operator is warned", warned).await;
}

/// Reads the warning, and confirms as it says.
async fn salvage(cluster: &Running, nodes: &[&str]) -> v1::RecoverControllerResponse {
    until_warned(cluster, nodes).await;
    recover(cluster, nodes).await
}

#[tokio::test(start_paused = true)]
async fn a_confirmed_recovery_waits_for_each_node_that_was_confirmed() {
    let (id, cluster) = (ClusterId::random().to_string(), Running::alone().await);
    let [_a, b] = ["a", "b"].map(|node| resume(&cluster, bare(node, &id, hdd(), &[])));
    until_warned(&cluster, &["a", "b"]).await;
    let b = b.stop();
    sleep(Duration::from_secs(60)).await;
    for _ in 0..30 {
        assert!(!recall(&cluster, &["a", "b"]).await.unwrap().recovered);
        sleep(Duration::from_secs(1)).await;
    }
    let _b = resume(&cluster, b);
    assert_eq!(recover(&cluster, &["a", "b"]).await.heard_nodes, ["a", "b"]);
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_restarts_during_the_recovery_is_surveyed_again() {
    let (id, volume) = (ClusterId::random().to_string(), ReplicaId::random().to_string());
    let cluster = Running::alone().await;
    let first = resume(&cluster, bare("a", &id, hdd(), &[]));
    until_warned(&cluster, &["a"]).await;

    let mut second = bare("a", &id, hdd(), &[(&volume, 1, 0)]);
    second.hello = node::Hello { history: history(&[(2, 1)]), ..first.stop().hello };
    let _second = resume(&cluster, second);
    recover(&cluster, &["a"]).await;
    assert_eq!(cluster.status().await.volumes[0].id, volume);
}

#[tokio::test(start_paused = true)]
async fn the_labels_of_all_nodes_give_each_volume_its_size_and_home() {
    let (id, volume) = (ClusterId::random().to_string(), ReplicaId::random().to_string());
    let cluster = Running::alone().await;
    let a = resume(&cluster, bare("a", &id, hdd(), &[(&volume, 2, 99)]));
    let _b = resume(&cluster, bare("b", &id, hdd(), &[(&volume, 5, 7)]));
    cluster.until_problem("run `ballast recover controller`").await;
    assert_eq!(a.refused().await.code(), Code::Unavailable);

    let progress = salvage(&cluster, &["a", "b"]).await;
    assert!(progress.heard_nodes == ["a", "b"] && progress.notes[0].contains("drives alone"));
    cluster.until_online("a", true).await;
    let status = cluster.status().await;
    let [found] = &status.volumes[..] else { panic!("{status:?}") };
    assert_eq!((&status.cluster_id, &found.id), (&id, &volume));
    assert_eq!((found.size_bytes, &*found.home_drives[0]), (400 * MIB, "b/hdd"));
}

#[tokio::test(start_paused = true)]
async fn two_copies_of_a_drive_stop_the_recovery() {
    let (id, drive, cluster) = (ClusterId::random().to_string(), hdd(), Running::alone().await);
    let _agents = ["a", "b"].map(|node| resume(&cluster, bare(node, &id, drive.clone(), &[])));
    let refusal = eventually("it is refused", async || recall(&cluster, &[]).await.err()).await;
    assert!(refusal.message().contains("have the same ID"), "{refusal}");
}

/// Node a has lost its data directory, and node b has not.
async fn after_the_loss_of_the_store() -> (Script, Script) {
    let (old, a, b) = Running::with_two_nodes().await;
    let volume = create(&old, "db", "a/hdd").await;
    let (mut a, b) = (a.stop(), b.stop());
    (bare("a", &a.hello.cluster_id, a.drives.remove(0), &[(&volume, 1, 0)]), b)
}

#[tokio::test(start_paused = true)]
async fn one_cluster_map_counts_for_more_than_the_drives() {
    let (a, b) = after_the_loss_of_the_store().await;
    let cluster = Running::alone().await;
    let _agents = (resume(&cluster, a), resume(&cluster, b));
    recover(&cluster, &["a"]).await;
    assert_eq!(names(&cluster.until("it is back", |it| !it.volumes.is_empty()).await), ["db"]);
}

#[tokio::test(start_paused = true)]
async fn the_names_are_not_given_up_while_the_last_data_directory_is_away() {
    let (a, b) = after_the_loss_of_the_store().await;
    let cluster = Running::alone().await;
    let _a = resume(&cluster, a);
    let refused = async || {
        let outcome = recall(&cluster, &["a"]).await;
        assert!(!outcome.as_ref().is_ok_and(|it| it.recovered));
        outcome.err().filter(|it| it.message().contains("volumes' names"))
    };
    for _ in 0..2 {
        eventually("skipping the lost node is refused", refused).await;
    }
    for _ in 0..30 {
        let progress = recall(&cluster, &[]).await.unwrap();
        assert!(!progress.recovered && progress.notes[0].contains("for good"), "{progress:?}");
        sleep(Duration::from_secs(1)).await;
    }

    let _b = resume(&cluster, b);
    let awaits_a = async || recall(&cluster, &[]).await.ok().filter(|it| it.awaited_nodes == ["a"]);
    eventually("the cluster map is heard", awaits_a).await;
    recover(&cluster, &["a"]).await;
    assert_eq!(names(&cluster.until("it is back", |it| !it.volumes.is_empty()).await), ["db"]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_left_out_gets_no_command_even_after_another_loss_of_the_store() {
    let (a, b) = after_the_loss_of_the_store().await;
    let first = Running::alone().await;
    let a = resume(&first, a);
    salvage(&first, &["a"]).await;
    first.until_online("a", true).await;
    let b = resume(&first, b);
    first.until_problem("node b was left out").await;
    create(&first, "new", "a/hdd").await;

    let second = Running::alone().await;
    let (_a, b) = (resume(&second, a.stop()), resume(&second, b.stop()));
    assert_eq!(recover(&second, &[]).await.heard_nodes, ["a"]);
    second.until_problem("node b was left out").await;
    assert_eq!(b.script().commands, 0);
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_cannot_withhold_a_drive_stays_out_after_the_recovery() {
    let (id, cluster) = (ClusterId::random().to_string(), Running::alone().await);
    let _a = resume(&cluster, bare("a", &id, hdd(), &[]));
    salvage(&cluster, &["a"]).await;
    cluster.until_online("a", true).await;

    let mut released = Script::new("b", vec![hdd()]);
    (released.hello.cluster_id, released.hello.format) = (id, 0);
    let b = resume(&cluster, released);
    cluster.until_problem("node b is too old").await;
    assert_eq!(b.script().commands, 0);
}

#[tokio::test(start_paused = true)]
async fn a_store_from_before_the_recovery_is_not_merged_with_what_came_after() {
    let (old, a, b) = Running::with_two_nodes().await;
    let (mut a, _) = (a.stop(), b.stop());
    let new = Running::alone().await;
    let a = resume(&new, bare("a", &a.hello.cluster_id, a.drives.remove(0), &[]));
    salvage(&new, &["a"]).await;
    new.until_online("a", true).await;

    let _a = resume(&old, a.stop());
    let refused = async || {
        let outcome = recall(&old, &["b"]).await;
        assert!(!outcome.as_ref().is_ok_and(|it| it.recovered));
        outcome.err().filter(|it| it.message().contains("store is from before"))
    };
    eventually("it is refused", refused).await;
}

#[tokio::test(start_paused = true)]
async fn two_recoveries_from_different_drives_are_never_merged() {
    let (id, volume) = (ClusterId::random().to_string(), ReplicaId::random().to_string());
    let recover_from = async |node| {
        let cluster = Running::alone().await;
        let agent = resume(&cluster, bare(node, &id, hdd(), &[(&volume, 1, 0)]));
        salvage(&cluster, &[node]).await;
        cluster.until_online(node, true).await;
        agent.stop()
    };
    let (a, b) = (recover_from("a").await, recover_from("b").await);
    let cluster = Running::alone().await;
    let _agents = (resume(&cluster, a), resume(&cluster, b));
    let refusal = eventually("it is refused", async || recall(&cluster, &[]).await.err()).await;
    assert!(refusal.message().contains("another recovery of this cluster"), "{refusal}");
}
