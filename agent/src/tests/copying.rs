//! The copier under live writes, faults and throttles.

use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_proto::node::{self as wire, TaskState, task};
use tokio::time::Instant;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{Writers, assert_reads, fill};
use crate::drive::{CopyLimits, Fault};

fn pages_on(cluster: &Cluster, volume: ReplicaId, node: usize) -> usize {
    cluster.drive(node).slots_of(volume).len()
}

#[tokio::test(flavor = "multi_thread")]
async fn odd_writes_racing_the_copier_all_survive_and_no_client_is_dropped() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(4, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let writers = Writers::start(&client, &fill(&client, 1).await);
    for home in [&[1][..], &[2, 0], &[0], &[2], &[1, 2, 0], &[0], &[1]] {
        cluster.finish(cluster.assign(volume, cluster.move_home(home, None))).await;
        assert_eq!(cluster.owner(volume), Some(home[0]));
        cluster.finish(cluster.assign(volume, cluster.move_pages([3, 0], 2))).await;
        let vacate = wire::Vacate { drive_id: cluster.drives[2].to_string() };
        cluster.finish(cluster.assign(volume, task::Work::Vacate(vacate))).await;
    }
    let contents = writers.finish().await;
    for node in 0..3 {
        cluster.restart(node).await;
    }
    assert_reads(&cluster.connect(2, volume).await, 0, &contents).await;
    cluster.until_used_slots(&[0, 4, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_that_move_together_keep_their_writes_and_each_ends_where_it_was_last_sent() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    cluster.configs[0].fast_copy_rate = 0.0;
    cluster.restart(0).await;
    let volume = cluster.create_volume(12, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let writers = Writers::start(&client, &fill(&client, 1).await);
    let target =
        |page, node: usize| wire::PageTarget { page, drive_id: cluster.drives[node].to_string() };
    let pages = (0..12).flat_map(|page| [target(page, 1), target(page, 2)]).collect();
    let job = cluster.assign(volume, task::Work::MovePages(wire::MovePages { pages }));
    assert_eq!(cluster.finish(job).await.moved_pages, 24);
    cluster.until_used_slots(&[0, 0, 12]).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages(0..12, 1))).await;
    assert_reads(&client, 0, &writers.finish().await).await;
    cluster.until_used_slots(&[0, 12, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nearly_full_drives_swap_their_volumes() {
    let cluster = Cluster::start(&[24, 24]).await;
    let pages = cluster.drive(0).total_slots() - 1;
    let (a, b) = (
        cluster.create_volume(pages.into(), &[0]).await,
        cluster.create_volume(pages.into(), &[1]).await,
    );
    let clients = [cluster.connect(0, a).await, cluster.connect(0, b).await];
    let contents = [fill(&clients[0], 1).await, fill(&clients[1], 2).await];
    let jobs = [
        cluster.assign(a, cluster.move_home(&[1], Some(b))),
        cluster.assign(b, cluster.move_home(&[0], Some(a))),
    ];
    for job in jobs {
        assert_eq!(cluster.finish(job).await.moved_pages, u64::from(pages));
    }
    assert_eq!((cluster.owner(a), cluster.owner(b)), (Some(1), Some(0)));
    assert_eq!(
        (pages_on(&cluster, a, 1), pages_on(&cluster, b, 0)),
        (pages as usize, pages as usize)
    );
    assert_reads(&clients[0], 0, &contents[0]).await;
    assert_reads(&clients[1], 0, &contents[1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_half_of_a_swap_does_not_run_ahead_of_the_other() {
    let cluster = Cluster::start(&[32, 32]).await;
    let (a, b) = (cluster.create_volume(8, &[0]).await, cluster.create_volume(8, &[1]).await);
    fill(&cluster.connect(0, a).await, 1).await;
    fill(&cluster.connect(1, b).await, 2).await;
    let first = cluster.assign(a, cluster.move_home(&[1], Some(b)));
    until("the first half has begun", || pages_on(&cluster, a, 1) >= 2).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(pages_on(&cluster, a, 1) <= 3);
    cluster.finish(cluster.assign(b, cluster.move_home(&[0], Some(a)))).await;
    cluster.finish(first).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_that_returns_wrong_bytes_fails_the_task_and_the_source_stays_in_charge() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let client = cluster.connect(1, volume).await;
    let contents = fill(&client, 1).await;
    cluster.drive(1).inject(Fault::CorruptWrites);
    let report = cluster.outcome(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_eq!((report.state(), report.retries, report.moved_pages), (TaskState::Failed, 6, 0));
    assert!(report.error.contains("n1/d") && report.error.contains("other bytes"), "{report:?}");
    assert_eq!(cluster.owner(volume), Some(0));
    assert_reads(&client, 0, &contents).await;
    cluster.until_used_slots(&[2, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_that_fills_fails_the_task_and_nothing_is_lost() {
    let cluster = Cluster::start(&[40, 20]).await;
    let room = cluster.drive(1).total_slots();
    let volume = cluster.create_volume(u64::from(room) + 2, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    let report = cluster.outcome(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_eq!((report.state(), report.moved_pages), (TaskState::Failed, room.into()));
    assert!(report.error.contains("full"), "{report:?}");
    assert_eq!(cluster.owner(volume), Some(0));
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_that_fails_part_way_resumes_where_it_was() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(8, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    cluster.edit_settings(|settings| settings.link_copy_bytes_per_second = 2 * PAGE).await;
    let job = cluster.assign(volume, cluster.move_home(&[1], None));
    until("some pages have moved", || pages_on(&cluster, volume, 0) <= 6).await;
    cluster.drive(1).inject(Fault::FailWrites);
    until("an attempt has failed", || cluster.task(job).is_some_and(|task| task.retries > 0)).await;
    cluster.drive(1).inject(Fault::None);
    assert_eq!(cluster.finish(job).await.moved_pages, 8);
    assert_reads(&client, 0, &contents).await;
    cluster.until_used_slots(&[0, 8]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_that_stops_answering_holds_up_neither_hosts_nor_a_cancel() {
    let cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let mut contents = fill(&client, 1).await;
    cluster.edit_settings(|settings| settings.link_copy_bytes_per_second = PAGE / 8).await;
    let job = cluster.assign(volume, cluster.move_home(&[1], None));
    let copied = || cluster.script().reports["n1"].drives[0].copy_bytes >= PAGE / 2;
    until("the first chunk is on the target", copied).await;
    cluster.drive(1).inject(Fault::Stall);

    contents[..100].fill(7);
    client.write(0, &contents[..100]).await.unwrap();
    client.flush().await.unwrap();
    let aborted = |task: wire::TaskReport| task.error.contains("kept a host waiting");
    until("the write has aborted the move", || cluster.task(job).is_some_and(aborted)).await;
    cluster.withdraw(job);
    // A volume runs one task at a time, so this one shows that the first has let go.
    cluster.edit_settings(|settings| settings.link_copy_bytes_per_second = 1 << 30).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 2))).await;
    assert_eq!(cluster.owner(volume), Some(0));
    assert_reads(&client, 0, &contents).await;
    cluster.drive(1).inject(Fault::None);
    cluster.until_used_slots(&[0, 0, 1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn many_tasks_share_one_budget_and_a_new_rate_applies_at_once() {
    let cluster = Cluster::start(&[64, 64]).await;
    let mut volumes = Vec::new();
    for seed in 0..6 {
        volumes.push(cluster.create_volume(6, &[0]).await);
        fill(&cluster.connect(0, volumes[seed]).await, seed as u64).await;
    }
    let left_on_source = || cluster.used_slots()[0];
    let set_rates = async |drive, link| {
        cluster
            .edit_settings(|settings| {
                settings.drive_copy_bytes_per_second = drive;
                settings.link_copy_bytes_per_second = link;
            })
            .await
    };
    set_rates(1 << 30, PAGE).await;
    let jobs = volumes.iter().map(|&id| cluster.assign(id, cluster.move_home(&[1], None)));
    let jobs: Vec<u64> = jobs.collect();
    // A slow machine only moves less, so these bounds cannot fail by chance. They allow for the
    // four pages under way and for a budget's burst.
    for (drive, link) in [(1 << 30, PAGE), (PAGE, 1 << 30)] {
        set_rates(drive, link).await;
        let (began, before) = (Instant::now(), left_on_source());
        tokio::time::sleep(Duration::from_secs(2)).await;
        let moved = f64::from(before - left_on_source());
        assert!(moved <= began.elapsed().as_secs_f64() + 6.0, "{moved} pages moved");
    }
    // At one byte a second the tasks would outlast the test, had the change not reached them.
    set_rates(1, 1).await;
    set_rates(1 << 30, 1 << 30).await;
    for job in jobs {
        cluster.finish(job).await;
    }
    cluster.until_used_slots(&[0, 36]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn either_agent_can_die_at_any_point_of_a_move() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(4, &[0]).await;
    let client = cluster.connect(2, volume).await;
    let writers = Writers::start(&client, &fill(&client, 1).await);
    for round in 0..12 {
        let (from, to) = (round % 2, 1 - round % 2);
        let job = cluster.assign(volume, cluster.move_home(&[to], None));
        let left = [3, 1, 0][round / 4];
        until("the move is under way", || pages_on(&cluster, volume, from) <= left).await;
        cluster.restart(if round % 4 < 2 { from } else { to }).await;
        cluster.finish(job).await;
        assert_eq!(cluster.owner(volume), Some(to));
        until("the source is clean", || pages_on(&cluster, volume, from) == 0).await;
    }
    assert_reads(&client, 0, &writers.finish().await).await;
    cluster.until_used_slots(&[4, 0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn promoted_pages_follow_a_node_local_volume_and_stay_for_others() {
    let cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(3, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([1], 2))).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    cluster.until_used_slots(&[0, 2, 1]).await;
    cluster.edit_volume(volume, |entry| entry.node_local = true).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[0], None))).await;
    cluster.until_used_slots(&[3, 0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_stops_although_a_peers_copy_waits_for_its_budget() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(8, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    let host_latency_limit = Duration::from_secs(60);
    cluster.drive(1).set_copy_limits(CopyLimits { bytes_per_second: 0, host_latency_limit });
    cluster.assign(volume, cluster.move_home(&[1], None));
    until("a slot is reserved", || pages_on(&cluster, volume, 1) == 1).await;
    tokio::time::sleep(Duration::from_millis(500)).await;
    tokio::time::timeout(Duration::from_secs(60), cluster.stop(1)).await.unwrap().unwrap();
}
