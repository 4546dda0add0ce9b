//! Drives that fail, and nodes that are retired.

use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;
use ballast_proto::node::TaskState;
use ballast_proto::v1::FindingKind;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill, noise};
use crate::drive::Fault;
use crate::recovery::check;

/// Longer than any test may take, so that a request that waited for a node would show.
const FOR_EVER: Duration = Duration::from_secs(3_600);

async fn retire(cluster: &Cluster, node: &str) {
    {
        let cluster_map = &mut cluster.script().cluster_map;
        cluster_map.nodes.iter_mut().filter(|it| it.name == node).for_each(|it| it.retired = true);
        cluster_map.drives.iter_mut().filter(|it| it.node == node).for_each(|it| it.retired = true);
    }
    cluster.settle().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_drive_is_read_but_gets_no_page_until_it_is_cleared() {
    let cluster = Cluster::start(&[32, 32]).await;
    let (own, other) =
        (cluster.create_volume(3, &[0]).await, cluster.create_volume(2, &[1, 0]).await);
    let (client, striped) = (cluster.connect(0, own).await, cluster.connect(1, other).await);
    client.write(0, b"kept").await.unwrap();
    cluster.script().down = true;
    cluster.drive(0).inject(Fault::FailWrites);
    for _ in 0..8 {
        assert_eq!(cluster.drive(0).condition().failing, None);
        client.write(4096, &[1; 4096]).await.unwrap_err();
    }
    cluster.drive(0).inject(Fault::None);

    client.write(PAGE, b"elsewhere").await.unwrap();
    fill(&striped, 1).await;
    assert_eq!(cluster.used_slots(), [1, 3]);
    assert_reads(&client, 0, b"kept").await;
    cluster.script().down = false;
    let cause = || cluster.script().reports["n0"].drives[0].failing.clone();
    until("it is reported", || cause().contains("failed to write")).await;
    let copy = cluster.outcome(cluster.assign(other, cluster.move_pages([0], 0))).await;
    assert!(copy.state() == TaskState::Failed && copy.error.contains("is failing"), "{copy:?}");

    cluster.script().cluster_map.drives.iter_mut().for_each(|drive| drive.clearances = 1);
    until("it is cleared", || cause().is_empty()).await;
    client.write(2 * PAGE, b"home").await.unwrap();
    assert_eq!(cluster.used_slots(), [2, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_that_fails_a_flush_passes_the_write_on_and_can_be_left() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let (client, contents) = (cluster.connect(0, volume).await, noise(1, 2 * PAGE as usize));
    client.write(0, &contents[..PAGE as usize]).await.unwrap();
    client.flush().await.unwrap();
    cluster.drive(0).inject(Fault::FailFlushes);
    client.write(PAGE, &contents[PAGE as usize..]).await.unwrap();
    assert!(cluster.drive(0).condition().failing.unwrap().contains("flush"));
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_on_a_retired_node_fail_at_once_until_they_are_trimmed_or_wholly_rewritten() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], FOR_EVER).await;
    let (volume, lost) =
        (cluster.create_volume(10, &[0, 1]).await, cluster.create_volume(1, &[1]).await);
    let (client, len) = (cluster.connect(2, volume).await, PAGE as usize);
    let mut contents = noise(1, 10 * len);
    client.write(0, &contents[..8 * len]).await.unwrap();
    cluster.kill(1);
    let waiting = client.clone();
    let waiting = tokio::spawn(async move { waiting.read(PAGE, 1).await });
    retire(&cluster, "n1").await;
    waiting.await.unwrap().unwrap_err();
    cluster.connect(2, lost).await.read(0, 1).await.unwrap_err();

    // Whether this one fails depends on whether the writes were flushed in the background.
    let _ = client.flush().await;
    client.flush().await.unwrap();
    client.write(PAGE, b"a part").await.unwrap_err();
    client.write(PAGE, &contents[..CHUNK_BYTES as usize]).await.unwrap_err();
    client.read(2 * PAGE - 1, 1).await.unwrap_err();
    client.write(PAGE, &contents[len..2 * len]).await.unwrap();
    client.trim(3 * PAGE, PAGE as u32).await.unwrap();
    client.write_zeroes(5 * PAGE, PAGE as u32).await.unwrap();
    client.write(8 * PAGE, &contents[8 * len..]).await.unwrap();
    for page in [3, 5, 7] {
        contents[page * len..][..len].fill(0);
    }

    cluster.finish(cluster.assign(volume, cluster.move_home(&[2], None))).await;
    let (_, result) = check::maps(&cluster.parts(2).recovery, &[volume]).await;
    let findings: Vec<_> = result.findings.iter().map(|it| (it.kind(), it.page)).collect();
    assert_eq!(findings, [(FindingKind::Lost, Some(7))]);
    client.read(7 * PAGE, 1).await.unwrap_err();
    client.trim(7 * PAGE, PAGE as u32).await.unwrap();
    client.flush().await.unwrap();
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_end_a_retired_nodes_sessions_and_open_no_other() {
    let cluster = Cluster::with_timeout(&[32, 32], Duration::from_secs(4)).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let client = cluster.connect(1, volume).await;
    let contents = fill(&client, 1).await;
    retire(&cluster, "n1").await;
    client.write(0, b"late").await.unwrap_err();
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_page_whose_rewrite_fails_is_still_lost() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    cluster.kill(1);
    retire(&cluster, "n1").await;
    cluster.drive(0).inject(Fault::FailWrites);
    client.write(PAGE, &contents[PAGE as usize..]).await.unwrap_err();
    cluster.drive(0).inject(Fault::None);
    client.read(PAGE, 1).await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_local_drive_fails_requests_and_lands_no_abandoned_write_after_a_later_one() {
    let mut cluster = Cluster::with_timeout(&[32], std::time::Duration::from_secs(3)).await;
    cluster.configs[0].local_grace = std::time::Duration::ZERO;
    cluster.restart(0).await;
    let client = cluster.connect(0, cluster.create_volume(1, &[0]).await).await;
    fill(&client, 1).await;
    client.write(0, b"unflushed").await.unwrap();
    cluster.drive(0).inject(Fault::Stall);
    let (written, read) = tokio::join!(client.write(0, b"old"), client.read(8192, 1));
    assert!(written.is_err() && read.is_err());
    // The abandoned request might have been a flush that goes on to fail.
    let identity = cluster.parts(0).store.contents().unwrap().identity().unwrap().unwrap();
    assert!(matches!(identity.last_run, crate::store::LastRun::LostWrites));
    cluster.drive(0).inject(Fault::None);
    client.write(0, b"new").await.unwrap();
    client.flush().await.unwrap();
    assert_reads(&client, 0, b"new").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_panic_in_a_task_stops_its_agent_and_no_other() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let client = cluster.connect(1, cluster.create_volume(1, &[1]).await).await;
    cluster.runtime(0).spawn(async { panic!("an invariant is broken") });
    let error = cluster.ended(0).await.unwrap_err().to_string();
    assert!(error.contains("an invariant is broken") && error.contains("failing.rs"), "{error}");
    fill(&client, 1).await;
}
