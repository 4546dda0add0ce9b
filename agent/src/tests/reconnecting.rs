//! Requests that wait for a node harm neither later writes nor other volumes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ballast_model::ids::{Generation, PageIndex};
use ballast_nbd::client::ClientError;
use ballast_proto::peer as wire;
use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{Writers, assert_reads, fill};
use crate::drive::{Fault, Fill, Label};
use crate::peer::codec;
use crate::slot::{Reserve, SlotRequest as _};

const BRIEFLY: Duration = Duration::from_millis(50);

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_connections_waiting_writes_do_not_overwrite_newer_ones() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let old = cluster.connect(1, volume).await;
    fill(&old, 1).await;
    cluster.kill(0);
    let offsets = (0..20).map(|block| block * 4096);
    for offset in offsets.clone() {
        timeout(BRIEFLY / 5, old.write(offset, b"old")).await.unwrap_err();
    }
    drop(old);
    sleep(Duration::from_secs(1)).await;
    let new = cluster.connect(1, volume).await;
    cluster.restart(0).await;
    for written in join_all(offsets.clone().map(|offset| new.write(offset, b"new"))).await {
        written.unwrap();
    }
    sleep(Duration::from_secs(1)).await;
    for offset in offsets {
        assert_reads(&new, offset, b"new").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_connections_backlog_is_never_started() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let old = cluster.connect(0, volume).await;
    fill(&old, 1).await;
    old.flush().await.unwrap();
    cluster.kill(1);
    for _ in 0..4 {
        timeout(BRIEFLY, join_all((0..64).map(|_| old.read(PAGE, 10)))).await.unwrap_err();
    }
    timeout(Duration::from_secs(2), old.write(0, b"old")).await.unwrap_err();
    drop(old);
    let new = cluster.connect(0, volume).await;
    new.write(0, b"new").await.unwrap();
    cluster.restart(1).await;
    new.read(PAGE, 10).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    assert_reads(&new, 0, b"new").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn stopping_an_owner_only_pauses_the_clients_of_other_agents() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(4, &[0, 1]).await;
    let client = cluster.connect(2, volume).await;
    let writers = Writers::start(&client, &fill(&client, 1).await);
    for _ in 0..6 {
        sleep(Duration::from_millis(400)).await;
        cluster.stop(0).await.unwrap();
        cluster.restart(0).await;
    }
    assert_reads(&client, 0, &writers.finish().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_wait_for_a_dead_node_hold_up_no_other_volume() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], Duration::from_secs(600)).await;
    let stuck = cluster.create_volume(2, &[0, 1]).await;
    let healthy = cluster.connect(2, cluster.create_volume(1, &[0]).await).await;
    fill(&cluster.connect(2, stuck).await, 1).await;
    let contents = fill(&healthy, 2).await;
    cluster.kill(1);
    for _ in 0..5 {
        let client = cluster.connect(2, stuck).await;
        tokio::spawn(async move { join_all((0..128).map(|_| client.read(PAGE, 10))).await });
    }
    sleep(Duration::from_secs(1)).await;
    timeout(Duration::from_secs(60), assert_reads(&healthy, 0, &contents)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stopping_agent_gives_waiting_requests_up_without_a_reply() {
    let mut cluster = Cluster::with_timeout(&[32, 32], Duration::from_secs(600)).await;
    let client = cluster.connect(0, cluster.create_volume(2, &[0, 1]).await).await;
    fill(&client, 1).await;
    cluster.stop(1).await.unwrap();
    let stop = async {
        client.read(0, 1).await.unwrap();
        cluster.stop(0).await.unwrap();
    };
    let (written, ()) = futures::join!(client.write(PAGE, b"waits"), stop);
    assert!(matches!(written, Err(ClientError::Disconnected(_))), "{written:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_hung_drive_only_a_peers_newest_session_waits() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let service = cluster.service(0);
    let open = async |requests| {
        let (_, caller) = cluster.parts(1).links.address(&"n0".parse().unwrap()).unwrap();
        let lane = wire::Lane::Host.into();
        let greeting = wire::ExchangeRequest { caller: Some(caller), lane, ..Default::default() };
        let messages = [greeting, wire::ExchangeRequest { requests, ..Default::default() }];
        let inbound = stream::iter(messages.map(Ok)).chain(stream::pending());
        service.open_session(inbound.boxed()).await.unwrap()
    };

    let drive = cluster.drive(0);
    drive.inject(Fault::Stall);
    // A flush would end at once if a stamp had just flushed the drive.
    let label = Label { volume, page: PageIndex(0), generation: Generation(1) };
    let mut message = Reserve(label, Fill::Copy).encode();
    message.drive = codec::id(drive.id().as_u128());
    let kind = Some(wire::request::Kind::Slot(message));
    let _stuck = open(vec![wire::Request { id: 1, kind, trace: None }]).await;
    until("the request is at the drive", || !drive.is_idle()).await;
    let (mut given_up, mut newest) = (open(Vec::new()).await, open(Vec::new()).await);
    assert!(timeout(Duration::from_secs(60), given_up.next()).await.unwrap().is_none());
    timeout(BRIEFLY, newest.next()).await.unwrap_err();
    drive.inject(Fault::None);
    newest.next().await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_of_three_agents_that_fight_over_one_block_are_all_served() {
    let cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let finished = AtomicUsize::new(0);
    let fight = async |node| {
        let client = cluster.connect(node, volume).await;
        for count in 1.. {
            client.write(0, &[node as u8; 4096]).await.unwrap();
            if finished.fetch_add((count == 50).into(), Ordering::Relaxed) == 3 {
                break;
            }
        }
    };
    join_all([0, 1, 2].map(fight)).await;
}
