//! Copies and first writes that compete for the last free slots.

use ballast_model::ids::ReplicaId;
use ballast_nbd::client::Client;
use ballast_proto::node::TaskState;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill};

impl Cluster {
    /// A volume that is written all over, and leaves `spare` slots of a node's drive free.
    async fn fill_drive(&self, node: usize, spare: u32) -> (ReplicaId, Client, Vec<u8>) {
        let pages = self.drive(node).free_slots() - spare;
        let volume = self.create_volume(pages.into(), &[node]).await;
        let client = self.connect(node, volume).await;
        let contents = fill(&client, node as u64 + u64::from(pages)).await;
        (volume, client, contents)
    }

    fn swap(&self, a: ReplicaId, b: ReplicaId) -> [u64; 2] {
        [
            self.assign(a, self.move_home(&[1], Some(b))),
            self.assign(b, self.move_home(&[0], Some(a))),
        ]
    }

    async fn set_copy_rate(&self, bytes_per_second: u64) {
        self.edit_settings(|it| it.link_copy_bytes_per_second = bytes_per_second).await;
    }

    async fn drain(&self, node: usize) {
        for entry in &mut self.script().cluster_map.drives {
            entry.draining |= entry.id == self.drives[node].to_string();
        }
        self.settle().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_swap_between_full_drives_makes_room_on_a_third() {
    let cluster = Cluster::start(&[16, 16, 16]).await;
    let (a, b) = (cluster.fill_drive(0, 1).await, cluster.fill_drive(1, 1).await);
    cluster.fill_drive(0, 0).await;
    cluster.fill_drive(1, 0).await;
    for job in cluster.swap(a.0, b.0) {
        assert_eq!(cluster.finish(job).await.retries, 0);
    }
    assert_eq!((cluster.owner(a.0), cluster.owner(b.0)), (Some(1), Some(0)));
    let slots = cluster.drive(0).total_slots();
    cluster.until_used_slots(&[slots, slots, 0]).await;
    assert_reads(&a.1, 0, &a.2).await;
    assert_reads(&b.1, 0, &b.2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_swap_in_a_full_pool_says_what_it_waits_for_and_goes_on_after_a_trim() {
    let cluster = Cluster::start(&[16, 16]).await;
    let (a, b) = (cluster.fill_drive(0, 1).await, cluster.fill_drive(1, 1).await);
    let (_, last, _) = cluster.fill_drive(0, 0).await;
    cluster.fill_drive(1, 0).await;
    let jobs = cluster.swap(a.0, b.0);
    let says = |job, words| cluster.task(job).is_some_and(|task| task.error.contains(words));
    until("both halves wait", || says(jobs[0], "room on n1/d") && says(jobs[1], "room on n0/d"))
        .await;
    last.trim(0, PAGE as u32).await.unwrap();
    for job in jobs {
        assert_eq!(cluster.finish(job).await.error, "");
    }
    assert_reads(&a.1, 0, &a.2).await;
    assert_reads(&b.1, 0, &b.2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_whose_target_has_filled_up_overflows_to_a_drive_with_room() {
    let cluster = Cluster::start(&[16, 16, 16]).await;
    let volume = cluster.create_volume(3, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    cluster.fill_drive(1, 2).await;
    // The second task goes to the next owner.
    for _ in 0..2 {
        let report = cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
        assert!(report.error.ends_with("stay elsewhere: 1 on n2/d"), "{report:?}");
    }
    cluster.until_used_slots(&[0, cluster.drive(1).total_slots(), 1]).await;
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_write_waits_for_the_copy_that_holds_the_last_slot() {
    let cluster = Cluster::start(&[16, 16]).await;
    let (moving, ..) = cluster.fill_drive(0, 0).await;
    cluster.fill_drive(1, 1).await;
    let client = cluster.connect(0, cluster.create_volume(2, &[0]).await).await;
    cluster.set_copy_rate(PAGE / 8).await;
    let job = cluster.assign(moving, cluster.move_pages([0], 1));
    until("the copy has the last slot", || cluster.drive(1).free_slots() == 0).await;
    let let_the_copy_end = async {
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        cluster.set_copy_rate(1 << 30).await;
    };
    tokio::join!(client.write(0, &[7; 512]), let_the_copy_end).0.unwrap();
    assert_eq!(cluster.outcome(job).await.state(), TaskState::Done);
    assert_reads(&client, 0, &[7; 512]).await;
    let full = client.write(PAGE, &[7; 512]).await.unwrap_err();
    assert!(full.to_string().contains("full"), "{full}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_draining_home_takes_a_new_page_only_if_no_other_drive_has_room() {
    let cluster = Cluster::start(&[16, 16]).await;
    cluster.fill_drive(1, 2).await;
    let volume = cluster.create_volume(3, &[0]).await;
    cluster.drain(0).await;
    let client = cluster.connect(0, volume).await;
    let contents = fill(&client, 1).await;
    assert_eq!(cluster.used_slots(), [1, cluster.drive(1).total_slots()]);
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn new_pages_go_to_the_target_of_a_drain_from_its_start() {
    let cluster = Cluster::start(&[16, 16, 16]).await;
    let volume = cluster.create_volume(4, &[0]).await;
    let client = cluster.connect(0, volume).await;
    client.write(0, &[1; 512]).await.unwrap();
    cluster.drain(0).await;
    cluster.set_copy_rate(PAGE / 64).await;
    // Without the task, the drive with the lower ID would take them.
    let target = if cluster.drives[1] > cluster.drives[2] { 1 } else { 2 };
    cluster.assign(volume, cluster.move_home(&[target], None));
    until("the copy has begun", || cluster.used_slots()[target] == 1).await;
    for page in 1..4 {
        client.write(page * PAGE, &[2; 512]).await.unwrap();
    }
    assert_eq!(cluster.used_slots()[target], 4);
}
