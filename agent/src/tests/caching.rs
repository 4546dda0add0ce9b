//! Whole agents with a read cache.

use ballast_model::cache::{CachePolicy, VolumeFigures};
use ballast_model::ids::ReplicaId;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill};

async fn start(cache_bytes: u64) -> Cluster {
    let mut cluster = Cluster::start(&[32, 32]).await;
    for node in 0..2 {
        cluster.configs[node].cache_bytes = cache_bytes;
        cluster.configs[node].cache_policy = CachePolicy::Lru;
        cluster.restart(node).await;
    }
    cluster.settle().await;
    cluster
}

fn figures(cluster: &Cluster, volume: ReplicaId) -> VolumeFigures {
    let owner = cluster.parts(cluster.owner(volume).unwrap());
    owner.volumes.owned(volume).unwrap().cache().unwrap().figures()
}

#[tokio::test(flavor = "multi_thread")]
async fn cached_reads_follow_writes_zeroing_trims_and_growth() {
    let cluster = start(8 * PAGE).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(1, volume).await;
    let mut contents = fill(&client, 1).await;
    assert_reads(&client, 0, &contents).await;
    let misses = figures(&cluster, volume).misses;
    assert_reads(&client, 4_001, &contents[4_001..900_000]).await;
    assert_eq!(figures(&cluster, volume).misses, misses);

    client.write(4_090, &[7; 10]).await.unwrap();
    contents[4_090..4_100].fill(7);
    client.write_zeroes(600_000, 5_000).await.unwrap();
    contents[600_000..605_000].fill(0);
    client.trim(PAGE, PAGE as u32).await.unwrap();
    contents[PAGE as usize..].fill(0);
    client.write(PAGE, &[9]).await.unwrap();
    contents[PAGE as usize] = 9;
    assert_reads(&client, PAGE + 5_000, &[0; 100]).await;
    assert_reads(&client, 4_000, &contents[4_000..4_200]).await;

    cluster.edit_volume(volume, |entry| entry.size_bytes += PAGE).await;
    contents.resize(3 * PAGE as usize, 0);
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_that_comes_back_finds_none_of_its_old_blocks() {
    let cluster = start(8 * PAGE).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let client = cluster.connect(0, volume).await;
    let mut contents = fill(&client, 1).await;
    for (seed, node) in [(2, 1), (3, 0)] {
        assert_reads(&client, 0, &contents).await;
        cluster.finish(cluster.assign(volume, cluster.move_home(&[node], None))).await;
        until("the volume has arrived", || cluster.owner(volume) == Some(node)).await;
        assert_eq!(figures(&cluster, volume).held_blocks, 0);
        assert_reads(&client, 0, &contents).await;
        contents = fill(&client, seed).await;
    }
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_count_hits_and_misses_and_keep_them_when_the_volume_leaves() {
    let cluster = start(8 * PAGE).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let client = cluster.connect(0, volume).await;
    fill(&client, 1).await;
    for _ in 0..3 {
        client.read(0, 8_192).await.unwrap();
    }
    let names = ["hits_total", "misses_total", "held_bytes", "capacity_bytes"];
    let metrics = || names.map(|name| cluster.metric(0, &format!("cache_{name}")) as u64);
    assert_eq!(metrics(), [2, 1, 8_192, 8 * PAGE]);

    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    until("the volume has arrived", || cluster.owner(volume) == Some(1)).await;
    assert_eq!(metrics(), [2, 1, 0, 8 * PAGE]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flush_after_a_holder_lost_power_empties_the_cache() {
    let mut cluster = start(PAGE).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    assert_reads(&client, 0, &fill(&client, 1).await).await;
    assert_eq!(figures(&cluster, volume).held_blocks, PAGE / 4_096);

    cluster.configs[1].boot_id = Some("second".into());
    cluster.restart(1).await;
    client.write(PAGE, &[2]).await.unwrap();
    // It fails unless a flush in the background came before the restart.
    let _ = client.flush().await;
    assert_eq!(figures(&cluster, volume).held_blocks, 0);
}
