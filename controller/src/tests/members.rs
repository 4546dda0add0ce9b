//! Members of etcd that hang or belong to another etcd, and election keys that others made.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::etcd_server::{EtcdServer, PREFIX, config_of};
use super::fake_agent::hdd;
use super::harness::{Running, config};
use super::{TIMEOUT, eventually};
use crate::store::{self, Batch, Leadership, Store};
use crate::{Controller, StoreConfig};

fn config_of_all<'a>(servers: impl IntoIterator<Item = &'a EtcdServer>) -> StoreConfig {
    config_of(&servers.into_iter().map(|server| &*server.address).collect::<Vec<_>>())
}

fn campaign(store: &Arc<dyn Store>) -> JoinHandle<Arc<dyn Leadership>> {
    let store = Arc::clone(store);
    tokio::spawn(async move {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            match store.campaign("http://new:1", &CancellationToken::new()).await {
                Ok(leadership) => return leadership,
                Err(error) => assert!(Instant::now() < deadline, "{error}"),
            }
            sleep(Duration::from_millis(100)).await;
        }
    })
}

fn put(key: &str) -> Batch {
    Batch::from([(key.to_owned(), Some("text".to_owned()))])
}

async fn start_error(store: StoreConfig) -> String {
    Controller::start(config(store)).await.err().expect("a refusal").to_string()
}

#[tokio::test]
async fn an_empty_etcd_among_the_members_is_named_and_never_written_to() {
    let (real, foreign) = tokio::join!(EtcdServer::start(&[]), EtcdServer::start(&[]));
    let error = start_error(config_of_all([&real, &foreign])).await;
    assert!(error.contains("different etcds") && error.contains(&foreign.address), "{error}");

    let first = Running::start(config(real.config())).await;
    let agent = first.join("a", vec![hdd()]).await;
    first.fill("db", "a/hdd", &agent, 0.0).await;
    first.stop().await;
    let leader = Running::start(config(config_of_all([&foreign, &real]))).await;
    let status = leader.until("a problem is listed", |status| !status.problems.is_empty()).await;
    assert!(status.problems[0].contains(&foreign.address), "{status:?}");
    let follower = Running::start(config(config_of_all([&real, &foreign]))).await;
    let status = follower.status().await;
    assert_eq!((&status.leader, status.volume_count), (&leader.url, 1));

    // With the real etcd silent, neither a running controller nor a new one turns to the other.
    real.set_frozen(true);
    let error = start_error(config_of_all([&foreign, &real])).await;
    assert!(error.contains("too few members answer"), "{error}");
    real.set_frozen(false);
    assert_eq!(follower.status().await.volume_count, 1);
    assert_eq!(foreign.revision().await, 1);
}

#[tokio::test]
async fn an_older_copy_with_the_same_cluster_id_is_not_used() {
    let real = EtcdServer::start(&[]).await;
    let leadership = campaign(&store::open(&real.config(), None).await.unwrap()).await.unwrap();
    leadership.commit(put("drives/old"), vec![]).await.unwrap();
    let copy = real.copy().await;
    leadership.commit(put("drives/new"), vec![]).await.unwrap();
    let id = async |server: &EtcdServer| {
        server.client().await.status().await.unwrap().header().unwrap().cluster_id()
    };
    assert_eq!(id(&real).await, id(&copy).await);

    let even = store::open(&config_of_all([&copy, &real]), None).await.unwrap();
    let error = even.load().await.unwrap_err().to_string();
    assert!(error.contains("different etcds"), "{error}");

    let link = real.link().await;
    let outvoted = config_of(&[&copy.address, &real.address, &link.address]);
    let outvoted = store::open(&outvoted, None).await.unwrap();
    for _ in 0..20 {
        assert!(outvoted.load().await.unwrap().contains_key("drives/new"));
    }
}

#[tokio::test]
async fn a_term_ends_when_another_etcd_takes_the_address_over() {
    let (old, new) = tokio::join!(EtcdServer::start(&[]), EtcdServer::start(&[]));
    let link = old.link().await;
    let store = store::open(&link.config, None).await.unwrap();
    let leadership = campaign(&store).await.unwrap();
    leadership.commit(put("drives/a"), vec![]).await.unwrap();

    link.target.send_replace(new.address.clone());
    drop(old);
    assert!(leadership.commit(put("drives/b"), vec![]).await.is_err());
    timeout(TIMEOUT, leadership.lost()).await.unwrap();
    assert_eq!(new.revision().await, 1);
    // That is how a lost etcd is replaced under controllers that keep running.
    campaign(&store).await.unwrap().commit(put("drives/c"), vec![]).await.unwrap();
    assert_eq!(store.load().await.unwrap().into_keys().collect::<Vec<_>>(), ["drives/c"]);
}

#[tokio::test]
async fn a_member_that_freezes_and_thaws_costs_one_pause_and_no_term() {
    let servers = EtcdServer::start_members(3, &[]).await;
    let mut followers = Vec::new();
    for server in &servers {
        if !server.leads_etcd().await {
            followers.push(server);
        }
    }
    let (frozen, healthy) = (followers[0], followers[1]);
    let first = campaign(&store::open(&healthy.config(), None).await.unwrap()).await.unwrap();
    // The standby can reach only one member at first, so that member takes its campaign.
    let link = healthy.link().await;
    link.requests_pass.send_replace(false);
    first.commit(put("drives/a"), vec![]).await.unwrap();
    let both = config_of(&[&frozen.address, &link.address]);
    let standby = campaign(&store::open(&both, None).await.unwrap());
    healthy.until_candidates(2).await;
    link.requests_pass.send_replace(true);
    sleep(Duration::from_secs(4)).await;

    frozen.set_frozen(true);
    first.resign().await;
    let leadership = standby.await.unwrap();
    let (until, mut stalls) = (Instant::now() + Duration::from_secs(6), 0);
    while Instant::now() < until {
        let began = Instant::now();
        leadership.commit(put("jobs/1"), vec![]).await.unwrap();
        stalls += u32::from(began.elapsed() > Duration::from_millis(1_900));
        sleep(Duration::from_millis(50)).await;
    }
    assert!(stalls <= 1, "{stalls} writes waited for the frozen member");

    frozen.set_frozen(false);
    eventually("the member is back", async || frozen.client().await.get("any", None).await.ok())
        .await;
    assert!(timeout(Duration::from_secs(2), leadership.lost()).await.is_err());
    leadership.commit(put("jobs/2"), vec![]).await.unwrap();
}

#[tokio::test]
async fn an_election_key_without_a_lease_holds_nobody_up() {
    let etcd = EtcdServer::start(&[]).await;
    for key in ["1a", "2b"] {
        let key = format!("{PREFIX}/election/{key}");
        etcd.client().await.put(key, "http://copied:1", None).await.unwrap();
    }
    let store = store::open(&etcd.config(), None).await.unwrap();
    assert_eq!(store.incumbent().await.unwrap(), None);
    let _term = timeout(TIMEOUT, campaign(&store)).await.unwrap().unwrap();
    assert_eq!(etcd.candidates().await.len(), 1);
}

/// Controllers of format 1 use etcd's Campaign call.
#[tokio::test]
async fn candidates_that_use_etcds_own_campaign_take_turns_with_this_one() {
    let etcd = EtcdServer::start(&[]).await;
    let store = store::open(&etcd.config(), None).await.unwrap();
    let released = async || {
        let mut client = etcd.client().await;
        let lease = client.lease_grant(600, None).await.unwrap().id();
        let name = format!("{PREFIX}/election");
        (lease, tokio::spawn(async move { client.campaign(name, "http://old:1", lease).await }))
    };
    let (lease, first) = released().await;
    first.await.unwrap().unwrap();
    let second = campaign(&store);
    etcd.until_candidates(2).await;
    let (_, third) = released().await;
    etcd.until_candidates(3).await;
    sleep(Duration::from_millis(500)).await;
    assert!(!second.is_finished());

    etcd.client().await.lease_revoke(lease).await.unwrap();
    let leadership = second.await.unwrap();
    let leader = etcd.client().await.leader(format!("{PREFIX}/election")).await.unwrap();
    assert_eq!(leader.kv().unwrap().create_revision().unsigned_abs(), leadership.epoch().0);
    assert_eq!(leadership.successor().await.as_deref(), Some("http://old:1"));
    assert!(!third.is_finished());
    leadership.resign().await;
    timeout(TIMEOUT, third).await.unwrap().unwrap().unwrap();
}
