//! Deletions under clients, and deletions that a node has not heard of.

use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_nbd::{Exports, Principal};
use ballast_proto::node::{self as wire, VolumePhase, question};
use tokio::time::{Instant, sleep, timeout};

use super::cluster::{Cluster, until};
use super::writers::{assert_reads, fill};

impl Cluster {
    /// Asks `node`, which passes the question on to `others`. Returns the nodes with clients.
    async fn hold(
        &self,
        node: usize,
        id: ReplicaId,
        release: bool,
        others: &[&str],
    ) -> Vec<String> {
        let relay_to = others.iter().map(|&other| other.into()).collect();
        let hold =
            wire::HoldVolume { volume_id: id.to_string(), release, relay_to, for_rename: false };
        self.ask(node, question::Kind::HoldVolume(hold)).await.unwrap().nodes_with_clients
    }

    async fn delete(&self, volume: ReplicaId) {
        self.edit_volume(volume, |entry| entry.set_phase(VolumePhase::Deleting)).await;
    }

    fn is_reported_as_kept(&self, node: &str) -> bool {
        self.script().reports[node].volumes.iter().any(|volume| volume.kept)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_finds_an_idle_client_of_a_cut_off_node_and_keeps_new_ones_waiting() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.script().cut_off.push("n1".into());
    let client = cluster.connect(1, volume).await;
    assert_eq!(cluster.hold(0, volume, false, &["n1", "dead"]).await, ["n1"]);
    cluster.hold(0, volume, true, &["n1"]).await;
    drop(client);

    for is_deleted in [false, true] {
        assert!(cluster.hold(0, volume, false, &["n1"]).await.is_empty());
        let export = volume.to_string();
        let mut opening = Box::pin(cluster.open(0, &export));
        timeout(Duration::from_millis(200), &mut opening).await.unwrap_err();
        match is_deleted {
            true => cluster.delete(volume).await,
            false => _ = cluster.hold(0, volume, true, &["n1"]).await,
        }
        assert_eq!(opening.await.is_err(), is_deleted);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_returning_owner_hears_the_leader_or_else_a_peer_before_it_opens_a_volume() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    for leader_is_down in [false, true] {
        let volume = cluster.create_volume(1, &[0]).await;
        cluster.kill(0);
        cluster.delete(volume).await;
        cluster.script().down = leader_is_down;
        match leader_is_down {
            true => cluster.restart(1).await,
            false => cluster.kill(1),
        }
        cluster.restart(0).await;
        let refusal = cluster.open(0, &volume.to_string()).await.unwrap_err();
        assert!(refusal.to_string().contains("there is no volume"), "{refusal}");
        assert!(cluster.parts(0).gateway.names(&Principal::Local).is_empty());
        cluster.restart(1).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_acknowledged_unawares_is_freed_on_no_node_until_it_is_deleted_again() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let written = cluster.create_volume(2, &[0, 1]).await;
    let only_read = cluster.create_volume(2, &[0, 1]).await;
    let old = fill(&cluster.connect(0, only_read).await, 1).await;
    (0..2).for_each(|node| cluster.kill(node));
    cluster.script().down = true;
    cluster.delete(written).await;
    cluster.delete(only_read).await;
    for node in 0..2 {
        cluster.restart(node).await;
    }
    assert_reads(&cluster.connect(0, only_read).await, 0, &old).await;
    let contents = fill(&cluster.connect(0, written).await, 2).await;

    // The holder of the second page hears first, and the owner has restarted by then.
    cluster.restart(0).await;
    cluster.script().cut_off.push("n0".into());
    cluster.script().down = false;
    cluster.settle().await;
    sleep(Duration::from_millis(300)).await;
    cluster.script().cut_off.clear();
    until("the owner keeps it", || cluster.is_reported_as_kept("n0")).await;
    cluster.until_used_slots(&[1, 1]).await;

    let revive = |entry: &mut wire::VolumeEntry| {
        (entry.name, entry.revivals) = ("kept".into(), 1);
        entry.set_phase(VolumePhase::Active);
    };
    cluster.edit_volume(written, revive).await;
    let client = cluster.open(1, "kept").await.unwrap();
    assert_reads(&client, 0, &contents).await;
    cluster.delete(written).await;
    cluster.until_used_slots(&[0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_from_an_outage_are_not_kept_once_the_leader_has_listed_their_volume() {
    let mut cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let owned = cluster.parts(0).volumes.owned(volume).unwrap();
    cluster.script().down = true;
    until("the leader is lost", || !cluster.parts(0).cluster.leader.is_current(Instant::now()))
        .await;
    fill(&cluster.connect(0, volume).await, 1).await;
    assert!(owned.has_unconfirmed_writes());
    cluster.script().down = false;
    until("the writes are confirmed", || !owned.has_unconfirmed_writes()).await;
    drop(owned);
    cluster.stop(0).await.unwrap();
    cluster.delete(volume).await;
    cluster.restart(0).await;
    cluster.until_used_slots(&[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_for_a_rename_finds_only_clients_by_name_and_nodes_that_are_cut_off() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let obstacles = async |relay_to| {
        let (volume_id, for_rename) = (volume.to_string(), true);
        let hold = wire::HoldVolume { volume_id, release: false, relay_to, for_rename };
        let answer = cluster.ask(0, question::Kind::HoldVolume(hold)).await.unwrap();
        cluster.hold(0, volume, true, &["n1"]).await;
        answer.nodes_with_clients
    };
    let _by_id = cluster.open(0, &format!("any@{volume}")).await.unwrap();
    assert!(obstacles(vec!["dead".into()]).await.is_empty());
    assert_eq!(obstacles(vec!["n1".into()]).await, ["n1"]);
    let _by_name = cluster.connect(0, volume).await;
    assert_eq!(obstacles(Vec::new()).await, ["n0"]);
}
