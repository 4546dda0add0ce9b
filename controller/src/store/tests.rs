use std::time::Duration;

use etcd_client::GetOptions;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use super::*;
use crate::tests::etcd_server::{EtcdServer, PREFIX};
use crate::tests::{TIMEOUT, eventually};

async fn lead(store: &Arc<dyn Store>) -> Arc<dyn Leadership> {
    store.campaign("http://a:1", &CancellationToken::new()).await.unwrap()
}

fn put(key: &str, text: &str) -> Batch {
    Batch::from([(key.to_owned(), Some(text.to_owned()))])
}

fn records(batch: &Batch) -> Records {
    batch.iter().filter_map(|(key, text)| Some((key.clone(), text.clone()?))).collect()
}

/// Past both of etcd's limits, with a record that alone is past the limit on size.
fn huge_batch(fill: &str) -> Batch {
    let mut batch = put("plans/1", &fill.repeat(2_000_000));
    batch.extend((0..1_100).map(|job| (format!("jobs/{job}"), Some(format!("{fill}{job}")))));
    batch
}

/// Runs each behaviour against both stores.
macro_rules! on_both_stores {
    ($($behaviour:ident),+ $(,)?) => {$(
        mod $behaviour {
            use super::*;

            #[tokio::test]
            async fn embedded() {
                let dir = TempDir::new().unwrap();
                $behaviour(StoreConfig::Embedded { data_dir: dir.path().join("new") }).await;
            }

            #[tokio::test]
            async fn etcd() {
                let server = EtcdServer::start(&[]).await;
                $behaviour(server.config()).await;
            }
        }
    )+};
}

on_both_stores!(
    records_outlive_their_writer_and_epochs_grow,
    a_replaced_leader_writes_nothing,
    a_batch_past_etcds_limits_is_stored_whole,
    swaps_need_no_leader_and_each_stands_alone,
    a_leaders_swap_is_fenced_and_atomic_with_its_batch,
);

async fn records_outlive_their_writer_and_epochs_grow(config: StoreConfig) {
    let store = open(&config, None).await.unwrap();
    assert_eq!(store.incumbent().await.unwrap(), None);
    let leadership = lead(&store).await;
    let first = leadership.epoch();
    let incumbent = Incumbent { address: "http://a:1".into(), epoch: first };
    assert_eq!(store.incumbent().await.unwrap(), Some(incumbent));
    for key in ["jobs/1", "jobs/10", "jobs/2"] {
        leadership.commit(put(key, "old"), vec![]).await.unwrap();
    }
    let mut batch = put("jobs/2", "né");
    batch.insert("jobs/1".into(), None);
    leadership.commit(batch, vec![]).await.unwrap();
    leadership.resign().await;
    drop((leadership, store));

    let store = open(&config, None).await.unwrap();
    assert!(lead(&store).await.epoch() > first);
    let expected = [("jobs/10".into(), "old".into()), ("jobs/2".into(), "né".into())];
    assert_eq!(store.load().await.unwrap(), Records::from(expected));
}

async fn a_replaced_leader_writes_nothing(config: StoreConfig) {
    let store = open(&config, None).await.unwrap();
    let old = lead(&store).await;
    old.resign().await;
    let new = lead(&store).await;
    timeout(TIMEOUT, old.lost()).await.unwrap();
    assert!(matches!(old.commit(put("a", "old"), vec![]).await, Err(StoreError::Fenced)));
    assert!(matches!(old.commit(huge_batch("o"), vec![]).await, Err(StoreError::Fenced)));
    new.commit(put("b", "new"), vec![]).await.unwrap();
    assert_eq!(store.load().await.unwrap(), records(&put("b", "new")));
}

async fn a_batch_past_etcds_limits_is_stored_whole(config: StoreConfig) {
    let store = open(&config, None).await.unwrap();
    let leadership = lead(&store).await;
    let mut batch = huge_batch("x");
    leadership.commit(batch.clone(), vec![]).await.unwrap();
    assert!(store.load().await.unwrap() == records(&batch));

    leadership.commit(put("plans/1", "short"), vec![]).await.unwrap();
    batch.extend(put("plans/1", "short"));
    assert!(store.load().await.unwrap() == records(&batch));
}

fn swap(number: usize, expected: Option<&str>, new: Option<&str>) -> Swap {
    let (expected, new) = (expected.map(Into::into), new.map(Into::into));
    Swap { key: format!("{MEMBERSHIPS}{number}"), expected, new }
}

fn memberships(texts: impl IntoIterator<Item = (usize, &'static str)>) -> Records {
    texts.into_iter().map(|(number, text)| (swap(number, None, None).key, text.into())).collect()
}

async fn swaps_need_no_leader_and_each_stands_alone(config: StoreConfig) {
    let store = open(&config, None).await.unwrap();
    store.swap((0..128).map(|number| swap(number, None, Some("a"))).collect()).await.unwrap();
    let mut expected = memberships((0..128).map(|number| (number, "a")));
    let keys = Vec::from_iter(expected.keys().cloned().chain(["cluster".into()]));
    assert_eq!(store.read(&keys).await.unwrap(), expected);

    let leadership = lead(&store).await;
    let swaps = vec![
        swap(0, Some("x"), Some("b")),
        swap(1, Some("a"), Some("b")),
        swap(2, None, Some("b")),
    ];
    store.swap(swaps).await.unwrap();
    expected.extend(memberships([(1, "b")]));
    assert_eq!(store.load().await.unwrap(), expected);
    let seen = timeout(TIMEOUT, leadership.swapped()).await.unwrap().unwrap();
    assert_eq!(seen[&keys[1]], "b");
    assert!(timeout(Duration::from_millis(300), leadership.swapped()).await.is_err());
}

async fn a_leaders_swap_is_fenced_and_atomic_with_its_batch(config: StoreConfig) {
    let store = open(&config, None).await.unwrap();
    let leadership = lead(&store).await;
    let mut expected = Records::new();
    for (number, batch) in [put("a", "1"), huge_batch("x")].into_iter().enumerate() {
        let outdated =
            leadership.commit(batch.clone(), vec![swap(number, Some("x"), Some("y"))]).await;
        assert!(matches!(outdated, Err(StoreError::Outdated)), "{outdated:?}");
        assert!(store.load().await.unwrap() == expected);
        leadership.commit(batch.clone(), vec![swap(number, None, Some("x"))]).await.unwrap();
        expected.extend(records(&batch).into_iter().chain(memberships([(number, "x")])));
        assert!(store.load().await.unwrap() == expected);
    }
    // A rebuild of the store writes any number of memberships, and they can be swapped afterwards.
    let all = memberships((0..300).map(|number| (number, "z")));
    leadership
        .commit(all.clone().into_iter().map(|(key, it)| (key, Some(it))).collect(), vec![])
        .await
        .unwrap();
    leadership.commit(Batch::new(), vec![swap(299, Some("z"), None)]).await.unwrap();
    expected.extend(all.into_iter().filter(|(key, _)| !key.ends_with("/299")));

    leadership.resign().await;
    let _next = lead(&store).await;
    let fenced = leadership.commit(Batch::new(), vec![swap(0, Some("z"), None)]).await;
    assert!(matches!(fenced, Err(StoreError::Fenced)), "{fenced:?}");
    assert!(store.load().await.unwrap() == expected);
}

#[tokio::test]
async fn a_swap_is_made_although_etcds_leader_hangs() {
    let servers = EtcdServer::start_members(3, &[]).await;
    let addresses = Vec::from_iter(servers.iter().map(|server| server.address.as_str()));
    let store = open(&crate::tests::etcd_server::config_of(&addresses), None).await.unwrap();
    for server in &servers {
        if server.leads_etcd().await {
            server.set_frozen(true);
            break;
        }
    }
    let make = async || store.swap(vec![swap(0, None, Some("a"))]).await.ok();
    eventually("the others elect a leader", make).await;
    assert_eq!(store.read(&[swap(0, None, None).key]).await.unwrap(), memberships([(0, "a")]));
}

#[tokio::test]
async fn the_embedded_store_keeps_blocks_past_its_end_as_it_grows() {
    use std::os::unix::fs::MetadataExt;
    let dir = TempDir::new().unwrap();
    let store = open(&StoreConfig::Embedded { data_dir: dir.path().into() }, None).await.unwrap();
    lead(&store).await.commit(huge_batch("x"), vec![]).await.unwrap();
    let file = dir.path().join("controller.redb").metadata().unwrap();
    assert!(file.blocks() * 512 >= file.len() + (8 << 20), "{file:?}");
}

#[tokio::test]
async fn a_data_directory_serves_one_controller() {
    let dir = TempDir::new().unwrap();
    let config = StoreConfig::Embedded { data_dir: dir.path().into() };
    let _first = open(&config, None).await.unwrap();
    let error = open(&config, None).await.err().unwrap().to_string();
    assert!(error.contains("another controller is using it"), "{error}");
}

#[tokio::test]
async fn a_leader_that_dies_within_a_large_batch_leaves_all_or_nothing() {
    let server = EtcdServer::start(&[]).await;
    let store = open(&server.config(), None).await.unwrap();
    let mut client = server.client().await;
    for (fill, dies_after, survives) in [("a", "000001", false), ("b", "sealed", true)] {
        let leadership = lead(&store).await;
        let mut watch = client.watch(format!("{PREFIX}/journal/{dies_after}"), None).await.unwrap();
        let written = async {
            let is_put = |event: &etcd_client::Event| event.kv().unwrap().version() > 0;
            while !watch.message().await.unwrap().unwrap().events().iter().any(is_put) {}
        };
        tokio::select! {
            _ = leadership.commit(huge_batch(fill), vec![]) => panic!("the batch was not interrupted"),
            () = written => leadership.resign().await,
        }
        let mut expected = if survives { records(&huge_batch(fill)) } else { Records::new() };
        assert!(store.load().await.unwrap() == expected);
        assert_eq!(
            store.read(&["jobs/999".into()]).await.unwrap().get("jobs/999"),
            expected.get("jobs/999")
        );

        let next = lead(&store).await;
        next.commit(Batch::from([("jobs/7".into(), None)]), vec![]).await.unwrap();
        expected.remove("jobs/7");
        assert!(store.load().await.unwrap() == expected);
        next.resign().await;
    }
}

#[tokio::test]
async fn a_write_whose_answer_is_late_takes_effect_once() {
    let server = EtcdServer::start(&[]).await;
    let link = server.link().await;
    let store = open(&link.config, None).await.unwrap();
    let leadership = lead(&store).await;
    let before = server.revision().await;

    link.answers_pass.send_replace(false);
    let release = async {
        sleep(Duration::from_millis(2_500)).await;
        link.answers_pass.send_replace(true);
    };
    let (outcome, ()) = tokio::join!(leadership.commit(put("a", "1"), vec![]), release);
    outcome.unwrap();
    assert_eq!(server.revision().await, before + 1);
    leadership.commit(put("a", "2"), vec![]).await.unwrap();
}

#[tokio::test]
async fn a_write_that_is_never_answered_is_not_called_a_failure() {
    let server = EtcdServer::start(&[]).await;
    let link = server.link().await;
    let leadership = lead(&open(&link.config, None).await.unwrap()).await;
    link.answers_pass.send_replace(false);
    assert!(matches!(
        leadership.commit(put("a", "1"), vec![]).await,
        Err(StoreError::Unconfirmed(_))
    ));
    timeout(TIMEOUT, leadership.lost()).await.unwrap();
    let stored = open(&server.config(), None).await.unwrap().load().await.unwrap();
    assert_eq!(stored, records(&put("a", "1")));
}

#[tokio::test]
async fn a_standby_whose_lease_expired_does_not_lead() {
    let server = EtcdServer::start(&[]).await;
    let store = open(&server.config(), None).await.unwrap();
    let leader = lead(&store).await;
    let standby = tokio::spawn({
        let store = store.clone();
        async move { store.campaign("http://b:1", &CancellationToken::new()).await.err() }
    });
    let lease = eventually("the standby campaigns", async || {
        let all = Some(GetOptions::new().with_prefix());
        let keys = server.client().await.get(format!("{PREFIX}/election/"), all).await.unwrap();
        keys.kvs().iter().find(|key| key.value() == b"http://b:1").map(|key| key.lease())
    })
    .await;
    server.client().await.lease_revoke(lease).await.unwrap();
    leader.resign().await;
    assert!(standby.await.unwrap().is_some());
    assert_eq!(store.incumbent().await.unwrap(), None);
}

#[tokio::test]
async fn a_standby_that_falls_behind_a_compaction_still_takes_over_and_reads_everything() {
    let server = EtcdServer::start(&[]).await;
    let leader = lead(&open(&server.config(), None).await.unwrap()).await;
    let link = server.link().await;
    let behind = open(&link.config, None).await.unwrap();
    let standby = tokio::spawn({
        let store = behind.clone();
        async move {
            loop {
                if let Ok(leadership) =
                    store.campaign("http://b:1", &CancellationToken::new()).await
                {
                    return leadership;
                }
            }
        }
    });
    eventually("the standby campaigns", async || {
        let all = Some(GetOptions::new().with_prefix());
        let keys = server.client().await.get(format!("{PREFIX}/election/"), all).await.unwrap();
        (keys.count() == 2).then_some(())
    })
    .await;
    link.answers_pass.send_replace(false);
    leader.commit(put("jobs/1", "missed"), vec![]).await.unwrap();
    leader.resign().await;
    server.client().await.compact(server.revision().await, None).await.unwrap();
    link.answers_pass.send_replace(true);

    let leadership = timeout(TIMEOUT, standby).await.unwrap().unwrap();
    assert_eq!(behind.load().await.unwrap(), records(&put("jobs/1", "missed")));
    leadership.commit(put("jobs/2", "new"), vec![]).await.unwrap();
}

#[tokio::test]
async fn at_the_quota_exactly_the_acknowledged_writes_are_stored() {
    let server = EtcdServer::start(&["--quota-backend-bytes", "1000000"]).await;
    let store = open(&server.config(), None).await.unwrap();
    let leadership = lead(&store).await;
    let mut acknowledged = Records::new();
    for number in 0.. {
        let batch = put(&format!("plans/{number}"), &"x".repeat(100_000));
        match leadership.commit(batch.clone(), vec![]).await {
            Ok(()) => acknowledged.extend(records(&batch)),
            Err(StoreError::Full) => break,
            Err(error) => panic!("{error}"),
        }
    }
    assert!(!acknowledged.is_empty());
    assert!(store.load().await.unwrap() == acknowledged);
}

#[tokio::test]
async fn a_leader_whose_lease_is_revoked_is_refused_and_told() {
    let server = EtcdServer::start(&[]).await;
    let leadership = lead(&open(&server.config(), None).await.unwrap()).await;
    server.revoke_every_lease().await;
    assert!(matches!(leadership.commit(put("a", "1"), vec![]).await, Err(StoreError::Fenced)));
    timeout(TIMEOUT, leadership.lost()).await.unwrap();
}
