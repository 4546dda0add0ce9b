//! A flush fails when writes may be lost, and only then.

use std::time::Duration;

use ballast_nbd::client::Client;

use super::cluster::{Cluster, PAGE};
use super::writers::assert_reads;
use crate::drive::Fault;

async fn assert_one_flush_fails(client: &Client) {
    let error = client.flush().await.unwrap_err().to_string();
    assert!(error.contains("error 5") && error.contains("may be lost"), "{error}");
    client.flush().await.unwrap();
}

async fn cut_power(cluster: &mut Cluster, node: usize) {
    cluster.configs[node].boot_id = Some("second".into());
    cluster.restart(node).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_gateway_with_writes_at_stake_hears_that_a_holder_lost_power() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let clients = [cluster.connect(0, volume).await, cluster.connect(2, volume).await];
    for client in &clients {
        client.write(PAGE, b"unflushed").await.unwrap();
    }
    cut_power(&mut cluster, 1).await;
    for client in &clients {
        assert_one_flush_fails(client).await;
    }
    cluster.connect(1, volume).await.flush().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_reconnects_hears_that_the_owner_lost_power() {
    for gateway in [0, 1] {
        let mut cluster = Cluster::start(&[32, 32]).await;
        let volume = cluster.create_volume(1, &[0]).await;
        cluster.connect(gateway, volume).await.write(0, b"x").await.unwrap();
        cut_power(&mut cluster, 0).await;
        assert_one_flush_fails(&cluster.connect(gateway, volume).await).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_whose_client_gave_up_does_not_use_up_the_report_of_a_loss() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let impatient = cluster.connect(0, volume).await;
    impatient.write(PAGE, b"x").await.unwrap();
    cluster.kill(1);
    tokio::time::timeout(Duration::from_millis(500), impatient.flush()).await.unwrap_err();
    drop(impatient);
    cut_power(&mut cluster, 1).await;
    let client = cluster.connect(0, volume).await;
    client.read(PAGE, 1).await.unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_one_flush_fails(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loss_that_no_client_has_heard_of_outlives_a_restart_and_a_handover() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    cluster.connect(0, volume).await.write(PAGE, b"x").await.unwrap();
    cut_power(&mut cluster, 1).await;
    cluster.parts(0).volumes.flush_all(false).await;
    cluster.stop(0).await.unwrap();
    cluster.restart(0).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_one_flush_fails(&cluster.connect(0, volume).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drives_failed_flush_is_not_forgotten_when_its_agent_restarts() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE, b"x").await.unwrap();
    cluster.drive(1).inject(Fault::FailFlushes);
    cluster.parts(0).volumes.flush_all(false).await;
    cluster.restart(1).await;
    assert_one_flush_fails(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_orderly_stop_vouches_for_no_drive_that_it_could_not_flush() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE, b"unflushed").await.unwrap();
    cluster.kill(1);
    let (drive, aside) = (cluster.path("drive1"), cluster.path("aside"));
    std::fs::rename(&drive, &aside).unwrap();
    cluster.restart(1).await;
    cluster.stop(1).await.unwrap();
    std::fs::rename(&aside, &drive).unwrap();
    cut_power(&mut cluster, 1).await;
    assert_one_flush_fails(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_can_leave_a_drive_that_fails_flushes() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let client = cluster.connect(0, volume).await;
    client.write(0, b"x").await.unwrap();
    cluster.drive(0).inject(Fault::FailFlushes);
    client.flush().await.unwrap_err();
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_one_flush_fails(&client).await;
    assert_reads(&client, 0, b"x").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_succeeds_after_a_crashed_process_or_a_clean_reboot() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE, b"first").await.unwrap();
    cluster.restart(1).await;
    client.flush().await.unwrap();

    client.write(PAGE, b"other").await.unwrap();
    cluster.stop(1).await.unwrap();
    cut_power(&mut cluster, 1).await;
    client.flush().await.unwrap();
    assert_reads(&client, PAGE, b"other").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_absent_node_without_unflushed_writes_fails_no_flush_after_the_owner_restarts() {
    let mut cluster = Cluster::with_timeout(&[32, 32], Duration::from_secs(5)).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    cluster.connect(0, volume).await.write(PAGE, b"x").await.unwrap();
    for _ in 0..2 {
        cluster.parts(0).volumes.flush_all(false).await;
    }
    cluster.kill(1);
    cut_power(&mut cluster, 0).await;
    cluster.connect(0, volume).await.flush().await.unwrap();
}
