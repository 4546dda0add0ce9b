//! A flush fails when writes may be lost, and only then.

use std::time::Duration;

use ballast_nbd::client::Client;

use super::cluster::{Cluster, PAGE, until};
use super::writers::assert_reads;
use crate::drive::{Class, Fault};
use crate::slot::{Read, SlotRange};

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
async fn a_read_shows_that_a_flush_has_failed_although_nobody_waited_for_that_flush() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE, b"x").await.unwrap();
    let range = SlotRange {
        slot: cluster.drive(1).slots_of(volume)[0],
        offset: 0,
        len: 1,
        class: Class::Host,
    };
    let verifier = async |cluster: &Cluster| {
        let slots = &cluster.parts(0).slots;
        slots.call(cluster.drives[1], Read(range), slots.deadline()).await.unwrap().verifier
    };
    let before = verifier(&cluster).await;
    cluster.drive(1).inject(Fault::FailFlushes);
    // Another flush may fail first, and then this write is refused.
    let _ = client.write(PAGE + PAGE / 2, b"y").await;
    until("the agent's own flush has failed", || cluster.drive(1).has_failed_flush()).await;
    let failed = verifier(&cluster).await;
    assert_ne!(failed, before);

    let losses = || cluster.parts(1).store.contents().unwrap().drive_losses(cluster.drives[1]);
    until("the loss is stored", || losses().unwrap() == 1).await;
    cluster.restart(1).await;
    assert!(![before, failed].contains(&verifier(&cluster).await));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_flush_voids_first_writes_although_the_journal_lacks_its_note() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE, b"x").await.unwrap();
    client.flush().await.unwrap();
    // The agent forgets that the rest of the slot holds zeros, and so has first writes to undo.
    cluster.restart(1).await;
    let (drive, path) = (cluster.drive(1), cluster.configs[1].data_dir.join("agent.journal"));
    // The agent flushes first writes by itself, so this repeats until the journal has caught one.
    let mut offsets = (1..16).map(|range| PAGE + range * 65_536);
    let (offset, journal) = loop {
        let offset = offsets.next().unwrap();
        client.write(offset, b"y").await.unwrap();
        drive.inject(Fault::Stall);
        let journal = std::fs::read(&path).unwrap();
        if drive.is_idle() && journal.iter().any(|&byte| byte != 0) {
            break (offset, journal);
        }
        drive.inject(Fault::None);
    };
    drive.inject(Fault::FailFlushes);
    client.flush().await.unwrap_err();
    cluster.kill(1);
    std::fs::write(&path, journal).unwrap();
    cluster.restart(1).await;
    assert_reads(&client, offset, &[0]).await;
    assert_one_flush_fails(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_that_is_granted_again_does_not_vouch_for_its_earlier_writes() {
    for is_running in [true, false] {
        let mut cluster = Cluster::start(&[32, 32]).await;
        let volume = cluster.create_volume(2, &[0, 1]).await;
        let client = cluster.connect(0, volume).await;
        client.write(PAGE, &[1; 65_536]).await.unwrap();
        if !is_running {
            cluster.kill(1);
        }
        for entry in cluster.script().cluster_map.drives.iter_mut().filter(|it| it.node == "n1") {
            entry.grant = 1;
        }
        if !is_running {
            cluster.restart(1).await;
        }
        let drives = &cluster.parts(1).drives;
        until("the drive is back", || drives.iter().any(|it| it.epoch().grant == 1)).await;
        assert_one_flush_fails(&client).await;
    }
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
