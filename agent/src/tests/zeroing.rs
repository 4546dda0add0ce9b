//! Trims and write-zeroes requests, and what a rebuild makes of them.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_nbd::{Export, Exports, Principal};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill};
use crate::drive::Fault;
use crate::frontend::Handle;
use crate::recovery::rebuild::{Choices, page_maps};

fn open(cluster: &Cluster, node: usize, volume: ReplicaId) -> Handle {
    cluster.parts(node).gateway.open(&volume.to_string(), &Principal::Local).unwrap()
}

/// Loses the data directory of node 0, brings node 1 back, and rebuilds.
async fn rebuild_with_node_1_back(cluster: &mut Cluster) {
    cluster.replace(0).await;
    cluster.restart(1).await;
    cluster.settle().await;
    let choices = Choices { accept_missing: Vec::new(), keep: Vec::new() };
    let result = page_maps(&cluster.parts(0).recovery, &choices).await;
    assert_eq!(result.rebuilt_count, 1, "{result:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_of_a_page_add_up_through_a_move_and_a_restart() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let mut contents = fill(&cluster.connect(0, volume).await, 1).await;
    let parts = [5_000..300_001, 700_000..PAGE as usize, 0..5_000, 300_001..700_000];
    for (number, part) in parts.into_iter().enumerate() {
        assert_eq!(cluster.used_slots().iter().sum::<u32>(), 2);
        let client = cluster.connect(0, volume).await;
        client.trim(part.start as u64, part.len() as u32).await.unwrap();
        contents[part].fill(0);
        assert_reads(&client, 0, &contents).await;
        match number {
            0 => _ = cluster.finish(cluster.assign(volume, cluster.move_pages([0], 1))).await,
            1 => cluster.restart(1).await,
            _ => {}
        }
    }
    cluster.until_used_slots(&[1, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn zeroing_with_allocation_keeps_the_slots_and_writes_no_data() {
    let cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(8, &[0]).await;
    let client = cluster.connect(0, volume).await;
    fill(&client, 1).await;
    client.trim(0, PAGE as u32).await.unwrap();
    let written = cluster.drive(0).totals().write_bytes;
    open(&cluster, 0, volume).write_zeroes(0, 8 * PAGE as u32, true).await.unwrap();
    assert_eq!((cluster.drive(0).totals().write_bytes, cluster.used_slots()), (written, vec![8]));
    assert_reads(&client, 0, &vec![0; 8 * PAGE as usize]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_allocated_page_without_data_is_freed_only_once_all_of_it_is_trimmed() {
    let mut cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    open(&cluster, 0, volume).write_zeroes(0, PAGE as u32, true).await.unwrap();
    cluster.restart(0).await;
    let client = cluster.connect(0, volume).await;
    for part in [0..4096, 4096..500_000, 500_000..PAGE] {
        assert_eq!(cluster.used_slots(), [1]);
        client.trim(part.start, (part.end - part.start) as u32).await.unwrap();
    }
    cluster.until_used_slots(&[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_of_format_1_gets_plain_writes_and_releases() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(3, &[0]).await;
    let (client, len) = (cluster.connect(0, volume).await, PAGE as usize);
    let mut contents = fill(&client, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages(0..3, 1))).await;
    cluster.parts(1).slots.acts_as_released.store(true, Ordering::Relaxed);
    client.trim(0, PAGE as u32 + 5_000).await.unwrap();
    client.write_zeroes(PAGE + 9_000, 9_000).await.unwrap();
    open(&cluster, 0, volume).write_zeroes(2 * PAGE, PAGE as u32, true).await.unwrap();
    for zeros in [0..len, len + 9_000..len + 18_000, 2 * len..3 * len] {
        contents[zeros].fill(0);
    }
    assert_reads(&client, 0, &contents).await;
    cluster.until_used_slots(&[0, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_was_trimmed_while_its_holder_was_away_is_rebuilt_as_zeros() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(4, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    let mut contents = fill(&client, 1).await;
    client.flush().await.unwrap();
    cluster.kill(1);
    // The second trim finds the empty slot that the first has left.
    for _ in 0..2 {
        client.trim(PAGE, PAGE as u32).await.unwrap();
    }
    contents[PAGE as usize..2 * PAGE as usize].fill(0);
    rebuild_with_node_1_back(&mut cluster).await;
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_slot_that_a_move_left_behind_does_not_undo_a_trim_after_a_restart() {
    let mut cluster = Cluster::with_timeout(&[32, 32], Duration::from_secs(4)).await;
    let volume = cluster.create_volume(1, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 1))).await;
    cluster.drive(1).inject(Fault::FailWrites);
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 0))).await;
    cluster.kill(1);
    cluster.restart(0).await;
    cluster.connect(0, volume).await.trim(0, PAGE as u32).await.unwrap();
    rebuild_with_node_1_back(&mut cluster).await;
    assert_reads(&cluster.connect(0, volume).await, 0, &vec![0; PAGE as usize]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_on_a_drive_that_takes_no_writes_can_be_trimmed_and_is_freed_later() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let client = cluster.connect(0, volume).await;
    fill(&client, 1).await;
    cluster.drive(0).inject(Fault::FailWrites);
    client.trim(0, PAGE as u32).await.unwrap();
    assert_eq!(cluster.used_slots(), [1, 1]);
    assert_reads(&client, 0, &vec![0; PAGE as usize]).await;
    cluster.drive(0).inject(Fault::None);
    let owned = cluster.parts(0).volumes.owned(volume).unwrap();
    until("both slots are free", || {
        owned.sweep_in_background();
        cluster.used_slots() == [0, 0]
    })
    .await;
}
