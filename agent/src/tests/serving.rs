//! What clients and the leader can rely on, whatever fails around a volume.

use std::time::Duration;

use ballast_model::ids::{ClusterId, Generation, PageIndex, ReplicaId};
use ballast_proto::node::VolumePhase;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill};
use crate::Agent;
use crate::drive::{Fault, Fill, Label};

#[tokio::test(flavor = "multi_thread")]
async fn pages_on_an_unreachable_node_fail_in_time_and_the_others_keep_working() {
    let mut cluster = Cluster::with_timeout(&[32, 32], Duration::from_secs(3)).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    client.flush().await.unwrap();
    cluster.kill(1);

    let (away, ()) = tokio::join!(client.read(PAGE, 10), async {
        client.write(0, &contents[..10]).await.unwrap();
        client.flush().await.unwrap();
    });
    assert!(away.unwrap_err().to_string().contains("drive n1/d is unavailable"));
    cluster.restart(1).await;
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn io_allocation_and_restarts_need_no_controller() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(4, &[0]).await;
    cluster.script().down = true;
    cluster.restart(0).await;
    cluster.restart(1).await;
    let client = cluster.connect(1, volume).await;
    assert_reads(&client, 0, &fill(&client, 1).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_home_overflows_and_a_full_pool_refuses_only_new_pages() {
    let cluster = Cluster::start(&[20, 20]).await;
    let slots = u64::from(cluster.drive(0).total_slots());
    let volume = cluster.create_volume(3 * slots, &[0]).await;
    cluster.edit_volume(volume, |entry| entry.node_local = true).await;
    let client = cluster.connect(1, volume).await;
    let refused = async |page| {
        let error = client.write(page * PAGE, b"x").await.unwrap_err().to_string();
        assert!(error.contains("error 28") && error.contains("full"), "{error}");
    };
    for page in 0..2 * slots {
        if page == slots {
            refused(page).await;
            cluster.edit_volume(volume, |entry| entry.node_local = false).await;
        }
        client.write(page * PAGE, &page.to_le_bytes()).await.unwrap();
    }
    refused(2 * slots).await;
    client.write(8, b"still works").await.unwrap();
    assert_reads(&client, slots * PAGE, &slots.to_le_bytes()).await;
    client.trim(0, PAGE as u32).await.unwrap();
    client.write(2 * slots * PAGE + 1, b"x").await.unwrap();
    assert_reads(&client, 2 * slots * PAGE, b"\0x\0\0\0\0\0\0\0\0\0\0").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn slots_are_collected_on_the_owners_word_and_never_on_silence() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.kill(0);
    for volume in [volume, ReplicaId::random()] {
        let label = Label { volume, page: PageIndex(1), generation: Generation(1000) };
        cluster.drive(1).reserve(label, Fill::Copy).await.unwrap();
    }
    tokio::time::sleep(Duration::from_secs(6)).await;
    assert_eq!(cluster.drive(1).slots_of(volume).len(), 2);
    cluster.restart(0).await;
    // The slot of the volume that nobody knows stays.
    cluster.until_used_slots(&[1, 2]).await;
    assert_reads(&cluster.connect(1, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_that_lost_its_page_map_serves_errors_and_frees_nothing() {
    let mut cluster = Cluster::with_timeout(&[32], Duration::from_secs(4)).await;
    let volume = cluster.create_volume(2, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.stop(0).await.unwrap();
    std::fs::remove_dir_all(&cluster.configs[0].data_dir).unwrap();
    cluster.restart(0).await;
    cluster.connect(0, volume).await.read(0, 10).await.unwrap_err();
    assert_eq!(cluster.used_slots(), [2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_volume_is_purged_everywhere_also_from_a_node_that_was_away() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(4, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    fill(&client, 1).await;
    cluster.kill(1);
    cluster.edit_volume(volume, |entry| entry.set_phase(VolumePhase::Deleting)).await;
    cluster.restart(1).await;
    let purged =
        |node: &str| cluster.script().reports[node].purged_volume_ids == [volume.to_string()];
    until("both have purged it", || purged("n0") && purged("n1")).await;
    assert_eq!(cluster.used_slots(), [0, 0]);
    client.read(0, 1).await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_epoch_is_refused_also_after_a_restart() {
    let mut cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.kill(0);
    let hellos = {
        let mut script = cluster.script();
        script.epoch -= 1;
        script.cluster_map.volumes[0].set_phase(VolumePhase::Deleting);
        script.hellos
    };
    cluster.restart(0).await;
    until("the agent has hung up on it twice", || cluster.script().hellos > hellos + 2).await;
    assert_eq!(cluster.owner(volume), Some(0));
    cluster.script().epoch += 2;
    until("a newer leader is obeyed", || cluster.owner(volume).is_none()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_stays_with_a_busy_leader_and_leaves_one_that_is_unavailable() {
    let mut cluster = Cluster::start(&[32]).await;
    cluster.kill(0);
    let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    other.set_nonblocking(true).unwrap();
    cluster.configs[0].controllers.push(other.local_addr().unwrap().to_string());
    cluster.script().refusal = Some(Status::resource_exhausted("busy"));
    cluster.restart(0).await;
    until("the agent has tried thrice", || cluster.script().refusals >= 3).await;
    assert!(other.accept().is_err());
    cluster.script().refusal = Some(Status::unavailable("no leader"));
    until("the agent tries the other controller", || other.accept().is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn another_clusters_controller_is_not_obeyed_and_does_not_stop_io() {
    let cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let hellos = {
        let mut script = cluster.script();
        script.cluster_map.settings.as_mut().unwrap().cluster_id = ClusterId::random().to_string();
        script.cluster_map.volumes[0].set_phase(VolumePhase::Deleting);
        script.hellos
    };
    until("the agent has hung up on it twice", || cluster.script().hellos > hellos + 1).await;
    let client = cluster.connect(0, volume).await;
    assert_reads(&client, 0, &fill(&client, 1).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_directory_keeps_its_nodes_name() {
    let mut cluster = Cluster::start(&[32]).await;
    cluster.stop(0).await.unwrap();
    cluster.configs[0].node = "other".parse().unwrap();
    let error = Agent::start(cluster.configs[0].clone()).await.err().unwrap();
    assert_eq!(error.to_string(), "the data directory belongs to node n0, not other");
}

#[tokio::test(flavor = "multi_thread")]
async fn heat_counts_host_requests_only_and_history_follows_the_volume() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(4, &[0]).await;
    let client = cluster.connect(1, volume).await;
    client.write(2 * PAGE, &[1; 4096]).await.unwrap();
    for offset in [0, 2 * PAGE + 8192, 2 * PAGE + 8292, 2 * PAGE] {
        client.read(offset, 100).await.unwrap();
    }
    let totals = || {
        let script = cluster.script();
        assert!(script.pages.iter().all(|list| list.pages == [2]));
        let sum =
            |of: fn(&ballast_proto::node::PageReports) -> u32| script.pages.iter().map(of).sum();
        [sum(|list| list.reads[0]), sum(|list| list.writes[0]), sum(|list| list.sequential[0])]
    };
    until("the requests are reported", || totals() == [3, 1, 1]).await;

    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    until("the new owner has sent the history", || cluster.script().profiles.len() == 2).await;
    let history = cluster.script().profiles[1].intervals.clone();
    let reads: f64 = history.iter().map(|interval| interval.total.unwrap().reads).sum();
    assert_eq!((reads, totals()), (3.0, [3, 1, 1]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reads_reported_response_includes_its_wait_for_a_drive_here_or_on_a_peer() {
    let cluster = Cluster::start(&[32, 32]).await;
    let client = cluster.connect(0, cluster.create_volume(2, &[0, 1]).await).await;
    client.write(0, b"here").await.unwrap();
    client.write(PAGE, b"away").await.unwrap();
    let reported_requests = || -> u32 {
        cluster.script().pages.iter().flat_map(|list| list.reads.iter().chain(&list.writes)).sum()
    };
    until("the writes are reported", || reported_requests() == 2).await;
    for (node, requests) in [(0, 3), (1, 4)] {
        cluster.script().response_seconds = 0.0;
        let (drive, began) = (cluster.drive(node), Instant::now());
        drive.inject(Fault::Stall);
        let (read, ()) = tokio::join!(client.read(node as u64 * PAGE, 4), async {
            until("the read is at the drive", || !drive.is_idle()).await;
            sleep(Duration::from_millis(200)).await;
            drive.inject(Fault::None);
        });
        let at_client = read.map(|_| began.elapsed().as_secs_f64()).unwrap();
        until("the read is reported", || reported_requests() == requests).await;
        let reported = cluster.script().response_seconds;
        assert!((0.2..at_client).contains(&reported), "{reported} s of {at_client} s");
    }
}
