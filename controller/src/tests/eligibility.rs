//! Controllers that the cluster could not call, or would not trust.

use std::fs;
use std::time::Duration;

use ballast_proto::node::attach_request::Kind;
use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::{node, v1};
use ballast_tls::grpc::Dialer;
use ballast_tls::{Authority, Credentials, Expected, Role, Validity};
use futures::{StreamExt, stream};
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Code;
use tonic::transport::Endpoint;

use super::etcd_server::EtcdServer;
use super::fake_agent::{Script, hdd};
use super::harness::{Running, assert_refused, config, embedded};
use super::{TIMEOUT, eventually};
use crate::state::intent::{Change, ClusterRecord, ClusterTls, Intent, NodeRecord};
use crate::{Config, Controller, ControllerError, StoreConfig, TlsMismatch, store};

const HOUR: Duration = Duration::from_secs(3600);

/// A holder's files, which a test can replace.
struct Holder(TempDir, Credentials);

impl Holder {
    fn new(ca: &Authority, who: &str, lifetime: Duration) -> Self {
        let dir = TempDir::new().unwrap();
        let issued = ca.issue(&who.parse().unwrap(), &[], Validity::lasting(lifetime)).unwrap();
        let credentials = Credentials::load(issued.write(dir.path()).unwrap()).unwrap();
        Self(dir, credentials)
    }

    fn controller(ca: &Authority) -> Self {
        Self::new(ca, "controller/c", HOUR)
    }

    /// Gives it a new certificate from `ca`, and these CAs to trust.
    fn replace(&self, ca: &Authority, trusted: &[&Authority]) {
        let issued = ca.issue(self.1.identity().unwrap(), &[], Validity::lasting(HOUR)).unwrap();
        let bundle: Vec<u8> = trusted.iter().flat_map(|ca| ca.bundle()).copied().collect();
        for (name, bytes) in issued.contents() {
            let bytes = if name == "ca.crt" { &bundle } else { bytes };
            fs::write(self.0.path().join(name), bytes).unwrap();
        }
    }

    fn on(&self, store: &StoreConfig) -> Config {
        Config { tls: Some(self.1.clone()), ..config(store.clone()) }
    }
}

/// A controller, and whether it leads.
struct Watched(Running, watch::Receiver<bool>);

impl Watched {
    async fn start(config: Config) -> Self {
        let controller = Controller::start(config).await.unwrap();
        let leading = controller.leading();
        Self(Running::of(controller), leading)
    }

    async fn leader(config: Config) -> Self {
        let mut watched = Self::start(config).await;
        watched.until_leading(true).await;
        watched
    }

    async fn until_leading(&mut self, leads: bool) {
        timeout(TIMEOUT, self.1.wait_for(|now| *now == leads)).await.unwrap().unwrap();
    }

    /// Makes the harness's calls in the name of `who`.
    fn call_as(&mut self, who: &Holder) {
        let endpoint = Endpoint::from_shared(self.0.url.clone()).unwrap();
        let dialer = Dialer::new(Some(&who.1), Expected::Role(Role::Controller));
        self.0.channel = dialer.connect_lazy(&endpoint);
    }
}

async fn mismatch(config: Config) -> TlsMismatch {
    match Controller::start(config).await.err() {
        Some(ControllerError::Mismatch(mismatch)) => mismatch,
        other => panic!("{other:?}"),
    }
}

async fn until_recorded(store: &StoreConfig, holder: &Holder, count: usize) {
    let store = store::open(store, None).await.unwrap();
    eventually("the CAs are recorded", async || {
        let (recorded, present) =
            (ClusterRecord::peek(&*store).await?.tls?, holder.1.authorities());
        let ClusterTls::Authorities(recorded) = recorded else { return None };
        (present.len() == count && present == recorded.into_iter().collect()).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_cluster_keeps_its_tls_and_its_ca_until_it_is_switched() {
    let dir = TempDir::new().unwrap();
    let store = embedded(&dir).store;
    let [ours, other] = [(); 2].map(|()| Holder::controller(&Authority::generate().unwrap()));
    let lead = async |config| Watched::leader(config).await.0.stop().await;
    let switched = |config| Config { switches_tls: true, ..config };

    lead(ours.on(&store)).await;
    assert_eq!(mismatch(embedded(&dir)).await, TlsMismatch::Missing);
    assert_eq!(mismatch(other.on(&store)).await, TlsMismatch::OtherAuthority);
    lead(switched(other.on(&store))).await;
    assert_eq!(mismatch(ours.on(&store)).await, TlsMismatch::OtherAuthority);
    lead(switched(embedded(&dir))).await;
    assert_eq!(mismatch(other.on(&store)).await, TlsMismatch::Unwanted);
    lead(embedded(&dir)).await;
    lead(switched(ours.on(&store))).await;
    lead(ours.on(&store)).await;
}

#[tokio::test]
async fn a_plain_controller_that_started_before_the_cluster_existed_stands_aside() {
    let etcd = EtcdServer::start(&[]).await;
    let plain = Controller::start(config(etcd.config())).await.unwrap();
    let holder = Holder::controller(&Authority::generate().unwrap());
    Watched::leader(holder.on(&etcd.config())).await.0.stop().await;

    let (leading, readiness) = (plain.leading(), plain.readiness());
    let _plain = Running::of(plain);
    let says_why = async || readiness().err().filter(|why| why.contains("the cluster uses TLS"));
    eventually("it stands aside", says_why).await;
    assert!(!leading.has_changed().unwrap());
    Watched::leader(holder.on(&etcd.config())).await;
}

#[tokio::test]
async fn a_leader_whose_certificate_expires_stands_aside_until_it_is_renewed() {
    let (etcd, ca) = (EtcdServer::start(&[]).await, Authority::generate().unwrap());
    let (brief, good) =
        (Holder::new(&ca, "controller/c", Duration::from_secs(5)), Holder::controller(&ca));
    let mut first = Watched::leader(brief.on(&etcd.config())).await;
    let second = Watched::leader(good.on(&etcd.config())).await;
    second.0.stop().await;
    sleep(Duration::from_millis(1_500)).await;
    assert!(etcd.candidates().await.is_empty());
    brief.replace(&ca, &[&ca]);
    first.until_leading(true).await;
}

#[tokio::test]
async fn the_recorded_cas_follow_a_rotation_and_not_a_slip() {
    let etcd = EtcdServer::start(&[]).await;
    let [old, new, wrong] = [(); 3].map(|()| Authority::generate().unwrap());
    let (first, second) = (Holder::controller(&old), Holder::controller(&old));
    let mut leader = Watched::leader(first.on(&etcd.config())).await;
    let mut standby = Watched::start(second.on(&etcd.config())).await;
    first.replace(&old, &[&old, &new]);
    until_recorded(&etcd.config(), &first, 2).await;
    second.replace(&new, &[&new]);
    first.replace(&new, &[&new]);
    until_recorded(&etcd.config(), &first, 1).await;
    assert!(*leader.1.borrow());
    let stale = Holder::controller(&old);
    assert_eq!(mismatch(stale.on(&etcd.config())).await, TlsMismatch::OtherAuthority);

    first.replace(&wrong, &[&wrong]);
    leader.until_leading(false).await;
    standby.until_leading(true).await;
    until_recorded(&etcd.config(), &second, 1).await;
    assert_eq!(etcd.candidates().await.len(), 1);
}

#[tokio::test]
async fn a_leader_that_a_rotation_left_behind_gives_way() {
    let etcd = EtcdServer::start(&[]).await;
    let [old, new] = [(); 2].map(|()| Authority::generate().unwrap());
    let (missed, renewed) = (Holder::controller(&old), Holder::controller(&new));
    let _first = Watched::leader(missed.on(&etcd.config())).await;
    missed.replace(&old, &[&old, &new]);
    until_recorded(&etcd.config(), &missed, 2).await;
    let second = Watched::leader(renewed.on(&etcd.config())).await;
    until_recorded(&etcd.config(), &renewed, 1).await;
    etcd.until_candidates(1).await;
    assert!(*second.1.borrow());
}

#[tokio::test]
async fn a_standby_that_a_rotation_missed_neither_takes_the_lead_nor_shuts_the_others_out() {
    let etcd = EtcdServer::start(&[]).await;
    let [old, new] = [(); 2].map(|()| Authority::generate().unwrap());
    let (renewed, missed) = (Holder::controller(&old), Holder::controller(&old));
    let first = Watched::leader(renewed.on(&etcd.config())).await;
    let mut second = Watched::start(missed.on(&etcd.config())).await;
    renewed.replace(&old, &[&old, &new]);
    until_recorded(&etcd.config(), &renewed, 2).await;
    renewed.replace(&new, &[&old, &new]);
    // Longer than the five tries after which a leader gives way.
    assert!(timeout(Duration::from_secs(8), second.1.wait_for(|leads| *leads)).await.is_err());

    first.0.stop().await;
    second.until_leading(true).await;
    Watched::leader(renewed.on(&etcd.config())).await;
    until_recorded(&etcd.config(), &renewed, 2).await;
}

#[tokio::test]
async fn a_leader_that_still_trusts_a_former_ca_does_not_bring_it_back() {
    let dir = TempDir::new().unwrap();
    let store = embedded(&dir).store;
    let [old, new, third] = [(); 3].map(|()| Authority::generate().unwrap());
    let holder = Holder::controller(&old);
    for (issuer, trusted) in
        [(&old, &[&old][..]), (&old, &[&old, &new]), (&new, &[&new]), (&new, &[&old, &new, &third])]
    {
        holder.replace(issuer, trusted);
        let is_read = async || (holder.1.authorities().len() == trusted.len()).then_some(());
        eventually("the files are read", is_read).await;
        let leader = Watched::leader(holder.on(&store)).await;
        sleep(Duration::from_millis(1_500)).await;
        leader.0.stop().await;
    }
    let stale = Holder::controller(&old);
    assert_eq!(mismatch(stale.on(&store)).await, TlsMismatch::OtherAuthority);

    let holder = Holder::controller(&third);
    let leader = Watched::leader(holder.on(&store)).await;
    holder.replace(&third, &[&third, &old]);
    sleep(Duration::from_secs(4)).await;
    leader.0.stop().await;
    Watched::leader(stale.on(&store)).await;
}

#[tokio::test]
async fn a_leader_at_a_dead_address_gives_way_but_still_leads_when_alone() {
    let etcd = EtcdServer::start(&[]).await;
    // The socket keeps its port and refuses connections, because it does not listen.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let advertise = Some(dead.local_addr().unwrap().to_string());
    let mut first = Watched::leader(Config { advertise, ..config(etcd.config()) }).await;
    let second = Watched::leader(config(etcd.config())).await;
    sleep(Duration::from_millis(1_500)).await;
    assert_eq!(etcd.candidates().await.len(), 1);
    second.0.stop().await;
    first.until_leading(true).await;
}

/// Stores a cluster with one node as format 1 did, and returns the greeting of that node's agent.
async fn store_released_cluster(store: &StoreConfig, has_tls: bool) -> node::Hello {
    let cluster = Running::start(config(store.clone())).await;
    let Script { hello, .. } = cluster.join("a", vec![hdd()]).await.stop();
    cluster.stop().await;
    let store = store::open(store, None).await.unwrap();
    let intent = Intent::decode(store.load().await.unwrap()).unwrap().unwrap();
    let nodes = intent.nodes().clone().into_iter();
    let change = Change {
        cluster: Some(ClusterRecord { tls: None, ..intent.cluster().clone() }),
        nodes: nodes.map(|(name, node)| (name, NodeRecord { nbd_tls: has_tls, ..node })).collect(),
        ..Change::default()
    };
    let leadership = store.campaign("", &CancellationToken::new()).await.unwrap();
    leadership.commit(change.encode().unwrap(), vec![]).await.unwrap();
    leadership.resign().await;
    node::Hello { nbd_tls: has_tls, ..hello }
}

#[tokio::test]
async fn a_released_cluster_without_tls_refuses_a_controller_with_it() {
    let dir = TempDir::new().unwrap();
    store_released_cluster(&embedded(&dir).store, false).await;
    let holder = Holder::controller(&Authority::generate().unwrap());
    assert_eq!(mismatch(holder.on(&embedded(&dir).store)).await, TlsMismatch::Unwanted);
    Watched::leader(embedded(&dir)).await;
}

#[tokio::test]
async fn a_released_cluster_with_tls_takes_the_ca_that_its_agents_accept() {
    let etcd = EtcdServer::start(&[]).await;
    let hello = store_released_cluster(&etcd.config(), true).await;
    assert_eq!(mismatch(config(etcd.config())).await, TlsMismatch::Missing);

    let [ca, other_ca] = [(); 2].map(|()| Authority::generate().unwrap());
    let (ours, other) = (Holder::controller(&ca), Holder::controller(&other_ca));
    let mut stranger = Watched::leader(other.on(&etcd.config())).await;
    stranger.call_as(&Holder::new(&other_ca, "operator/o", HOUR));
    let auto = v1::Policy { mode: Some(v1::Mode::Auto.into()), ..Default::default() };
    assert_refused(stranger.0.update(auto).await, Code::Unavailable, "no agent has connected");

    let mut leader = Watched::leader(ours.on(&etcd.config())).await;
    leader.call_as(&Holder::new(&ca, "agent/a", HOUR));
    let hello = node::AttachRequest { kind: Some(Kind::Hello(hello)) };
    let mut agent = NodeServiceClient::new(leader.0.channel.clone());
    let _stream = agent.attach(stream::iter([hello]).chain(stream::pending())).await.unwrap();
    until_recorded(&etcd.config(), &ours, 1).await;
    etcd.until_candidates(1).await;
    assert!(*leader.1.borrow());
    assert_eq!(mismatch(other.on(&etcd.config())).await, TlsMismatch::OtherAuthority);
}
