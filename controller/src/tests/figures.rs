//! The figures that the API shows: what is unknown or old says so, and load is where it goes.

use std::time::Duration;

use ballast_proto::{node, v1};
use tokio::time::sleep;

use super::fake_agent::{FakeAgent, drive, hdd};
use super::harness::{Running, VOLUME_PAGES};
use crate::simulation::MemoryStore;

/// The reads of each of the last five seconds, where they are known.
async fn recent_reads(cluster: &Running) -> Vec<Option<f64>> {
    let request = v1::GetLoadHistoryRequest { span_seconds: 5 };
    let samples = cluster.cluster().get_load_history(request).await.unwrap().into_inner().samples;
    samples.iter().map(|it| it.load.map(|load| load.reads_per_second.round())).collect()
}

#[tokio::test(start_paused = true)]
async fn without_its_agent_a_volume_has_old_figures_and_under_a_new_leader_unknown_ones() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let agent = cluster.join("a", vec![hdd()]).await;
    cluster.fill("db", "a/hdd", &agent, 0.0).await;
    sleep(Duration::from_secs(10)).await;
    let live = cluster.volume("db").await.unwrap();
    assert_eq!((live.allocation_unknown, live.allocation_age_seconds), (false, None));
    assert_eq!(recent_reads(&cluster).await, [Some(0.0); 5]);
    assert!(cluster.status().await.load.is_some());

    let script = agent.stop();
    sleep(Duration::from_secs(60)).await;
    let old = cluster.volume("db").await.unwrap();
    assert_eq!((old.allocated_pages, old.allocation_unknown), (VOLUME_PAGES.into(), false));
    assert_eq!(old.allocation_age_seconds.map(f64::round), Some(60.0));
    assert_eq!((old.load, old.allocation[0].requests_per_second), (None, None));
    assert_eq!(recent_reads(&cluster).await, [None; 5]);
    assert_eq!(cluster.status().await.load, None);

    drop(cluster);
    let cluster = Running::on(&store).await;
    let unknown = cluster.status().await.volumes.remove(0);
    assert_eq!((unknown.allocation_unknown, unknown.allocation_age_seconds), (true, None));

    let _agent = FakeAgent::start(&[&cluster], script);
    let back = cluster.until("it is reported", |it| !it.volumes[0].allocation_unknown).await;
    assert_eq!(back.volumes[0].allocated_pages, u64::from(VOLUME_PAGES));
}

#[tokio::test(start_paused = true)]
async fn a_volumes_load_on_each_drive_follows_its_hot_page() {
    let (cluster, flash) = (Running::alone().await, drive("ssd", "ssd", 1e4, 100));
    let agent = cluster.join("a", vec![hdd(), flash.clone()]).await;
    let id = cluster.fill("db", "a/hdd", &agent, 60.0).await;
    let rates = async || {
        sleep(Duration::from_secs(30)).await;
        let allocation = cluster.volume("db").await.unwrap().allocation;
        Vec::from_iter(allocation.iter().map(|on| on.requests_per_second.unwrap().round()))
    };
    agent.script().owned.get_mut(&id).unwrap().hot_page = Some(9);
    assert_eq!(rates().await, [60.0]);

    agent.script().owned.entry(id).and_modify(|owned| {
        owned.elsewhere = vec![node::DrivePages { drive_id: flash.id.clone(), pages: 1 }];
        owned.hot_drive = Some(flash.id);
    });
    assert_eq!(rates().await, [0.0, 60.0]);
}
