//! One fault stays one fault: what waits for a dead node or a hung drive holds up nothing else.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::client::Client;
use ballast_proto::node::VolumePhase;
use ballast_proto::peer::request::Kind;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill};
use crate::drive::{Drive, Fault};
use crate::peer::{Lane, codec};
use crate::types::IoError;
use crate::volume::VolumeRequest;
use crate::volume::request::Tally;

/// As in the Kubernetes manifests.
const TEN_MINUTES: Duration = Duration::from_secs(600);

async fn soon<T>(work: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(60), work).await.expect("it was held up")
}

/// Two nodes, of which the second has two drives. Its second one is the cluster's third.
async fn with_two_drives(unreachable_timeout: Duration) -> Cluster {
    let mut cluster = Cluster::with_timeout(&[32, 32], unreachable_timeout).await;
    let path = cluster.dir.path().join("second");
    let spec = format!("name=e,path={},size=32MiB", path.display());
    cluster.configs[1].drives.push(spec.parse().unwrap());
    cluster.stop(1).await.unwrap();
    cluster.restart(1).await;
    until("the drive is listed", || cluster.script().cluster_map.drives.len() == 3).await;
    let second =
        cluster.parts(1).drives.iter().map(Drive::id).find(|id| !cluster.drives.contains(id));
    cluster.drives.extend(second);
    cluster.settle().await;
    cluster
}

/// Drive 1 or 2 of such a cluster.
fn drive(cluster: &Cluster, number: usize) -> &Drive {
    cluster.parts(1).drives.get(cluster.drives[number]).unwrap()
}

/// A client of a volume that the first node owns, and whose page `n` is on drive `n`.
async fn striped(cluster: &Cluster) -> (Client, Vec<u8>) {
    let client = cluster.connect(0, cluster.create_volume(3, &[0, 1, 2]).await).await;
    let contents = fill(&client, 1).await;
    client.flush().await.unwrap();
    (client, contents)
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_wait_for_a_dead_node_leave_memory_for_a_healthy_volume() {
    let mut cluster = Cluster::with_timeout(&[32, 80], TEN_MINUTES).await;
    let lost = cluster.create_volume(64, &[1]).await;
    let healthy = cluster.connect(0, cluster.create_volume(8, &[0]).await).await;
    let (contents, data) = (fill(&healthy, 1).await, vec![1; PAGE as usize]);
    cluster.kill(1);
    let mut connected = Vec::new();
    for stays in [false, true].repeat(5) {
        let client = cluster.connect(0, lost).await;
        let writes = join_all((0..64).map(|page| client.write(page * PAGE, &data)));
        timeout(Duration::from_millis(500), writes).await.unwrap_err();
        connected.extend(stays.then_some(client));
    }
    soon(assert_reads(&healthy, 0, &contents[..PAGE as usize])).await;
    soon(assert_reads(&healthy, 0, &contents)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peers_stuck_volumes_leave_its_others_more_than_one_request_at_a_time() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32, 32], TEN_MINUTES).await;
    let mut clients = Vec::new();
    for holder in [1, 1, 1, 3] {
        clients.push(cluster.connect(2, cluster.create_volume(2, &[0, holder]).await).await);
        fill(clients.last().unwrap(), 1).await;
    }
    let healthy = clients.pop().unwrap();
    cluster.kill(1);
    for client in clients {
        tokio::spawn(
            async move { join_all((0..64).map(|_| client.read(PAGE, PAGE as u32))).await },
        );
    }
    sleep(Duration::from_secs(2)).await;
    // One read overtakes another only if the owner runs both.
    let overtakes = async || {
        healthy.read(0, 2 * PAGE as u32).await.unwrap();
        cluster.drive(3).inject(Fault::Stall);
        let both = async {
            tokio::select! {
                biased;
                _ = healthy.read(PAGE, CHUNK_BYTES) => panic!("its drive is stalled"),
                read = healthy.read(0, CHUNK_BYTES) => read.unwrap(),
            }
        };
        let outcome = timeout(Duration::from_secs(1), both).await;
        cluster.drive(3).inject(Fault::None);
        outcome.is_ok()
    };
    soon(async { while !overtakes().await {} }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_drive_cuts_no_peer_off_from_its_nodes_other_drives() {
    let cluster = with_two_drives(Duration::from_secs(8)).await;
    let (client, contents) = striped(&cluster).await;
    drive(&cluster, 1).inject(Fault::Stall);
    client.write(PAGE, b"old").await.unwrap_err();
    let other_drive = async {
        assert_reads(&client, 2 * PAGE, &contents[2 * PAGE as usize..]).await;
        client.write(2 * PAGE, b"other").await.unwrap();
        drive(&cluster, 1).inject(Fault::None);
    };
    // The hung drive's next session waits meanwhile.
    tokio::join!(client.write(PAGE, b"new"), other_drive).0.unwrap();
    assert_reads(&client, PAGE, b"new").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_drives_of_a_released_holder_share_a_session_until_it_is_upgraded() {
    let mut cluster = with_two_drives(TEN_MINUTES).await;
    cluster.parts(1).slots.acts_as_released.store(true, Ordering::Relaxed);
    let (client, contents) = striped(&cluster).await;
    // With a session for each drive, the second would end the first, and then wait for its request.
    drive(&cluster, 1).inject(Fault::Stall);
    let (waiting, other) = (client.clone(), &contents[2 * PAGE as usize..]);
    let waiting = tokio::spawn(async move { waiting.read(PAGE, 1).await });
    until("the read is at the drive", || !drive(&cluster, 1).is_idle()).await;
    soon(assert_reads(&client, 2 * PAGE, other)).await;
    drive(&cluster, 1).inject(Fault::None);
    waiting.await.unwrap().unwrap();

    cluster.stop(1).await.unwrap();
    cluster.restart(1).await;
    assert_reads(&client, 0, &contents).await;
    // These are more requests than one session runs at once.
    drive(&cluster, 1).inject(Fault::Stall);
    let volume = cluster.parts(0).volumes.all_owned()[0].id();
    for _ in 0..3 {
        let client = cluster.connect(0, volume).await;
        tokio::spawn(async move { join_all((0..200).map(|_| client.read(PAGE, 1))).await });
    }
    sleep(Duration::from_secs(1)).await;
    soon(assert_reads(&client, 2 * PAGE, &other[..4096])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_whose_gate_stays_closed_keeps_no_inquiry_in_its_peers_session() {
    let cluster = Cluster::with_timeout(&[32, 32], TEN_MINUTES).await;
    let id = cluster.create_volume(1, &[0]).await;
    let volume = cluster.parts(0).volumes.owned(id).unwrap();
    let _frozen = volume.freeze().await.unwrap();
    let mut tally = Tally(cluster.drives[1]).encode();
    (tally.volume, tally.owner_epoch) = (codec::id(id.as_u128()), 1);
    let (owner, deadline) = ("n0".parse().unwrap(), Instant::now() + TEN_MINUTES);
    let reply = cluster.parts(1).links.call(&owner, Lane::Inquiry, Kind::Volume(tally), deadline);
    let outcome = codec::check_failure(soon(reply).await.unwrap());
    assert!(matches!(outcome, Err(IoError::NotOwner(Some(_)))), "{outcome:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_drive_does_not_stop_the_freeing_of_slots_on_another() {
    let cluster = with_two_drives(TEN_MINUTES).await;
    let mut volumes: Vec<ReplicaId> = Vec::new();
    for _ in 0..2 {
        volumes.push(cluster.create_volume(2, &[1, 2]).await);
        fill(&cluster.connect(1, *volumes.last().unwrap()).await, 1).await;
    }
    drive(&cluster, 1).inject(Fault::Stall);
    for id in volumes {
        assert!(drive(&cluster, 2).holds(id));
        cluster.edit_volume(id, |entry| entry.set_phase(VolumePhase::Deleting)).await;
        until("the other drive is freed", || !drive(&cluster, 2).holds(id)).await;
    }
}
