//! One node at a time, also when the others have not heard of it.

use std::time::Duration;

use ballast_model::ids::ReplicaId;
use ballast_nbd::client::{Client, ClientError};
use ballast_nbd::{Export, Exports, Principal};
use ballast_proto::node as wire;
use tokio::time::{sleep, timeout};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{Writers, assert_reads, fill};

const SHARED: Option<&str> = None;
const NOBODY: Option<&str> = Some("");

impl Cluster {
    async fn exclude(&self, volume: ReplicaId, node: Option<&str>) {
        let edit = |entry: &mut wire::VolumeEntry| {
            let revision = entry.attachment.as_ref().map_or(0, |it| it.revision) + 1;
            let (shared, node) = (node.is_none(), node.unwrap_or_default().to_owned());
            entry.attachment = Some(wire::Attachment { revision, shared, node });
        };
        self.edit_volume(volume, edit).await;
    }

    fn cut_off(&self, node: &str) {
        self.script().cut_off.push(node.into());
    }

    async fn refusal(&self, node: usize, export: impl ToString) -> ClientError {
        self.open(node, &export.to_string()).await.unwrap_err()
    }
}

fn refused(cause: &str) -> ClientError {
    ClientError::Refused(format!("the volume is {cause}"))
}

/// The first write may hear why. Then the connection ends.
async fn assert_shut_out(client: &Client) {
    loop {
        match client.write(0, b"intruder").await.unwrap_err() {
            ClientError::Disconnected(_) => return,
            error => assert!(error.to_string().contains("the volume is"), "{error}"),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_attached_node_serves_and_its_clients_notice_nothing() {
    let cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let (owners, client) = (cluster.connect(0, volume).await, cluster.connect(1, volume).await);
    let others = cluster.connect(2, volume).await;
    let writers = Writers::start(&client, &fill(&client, 1).await);
    cluster.exclude(volume, Some("n1")).await;
    for (node, client) in [(0, &owners), (2, &others)] {
        assert_shut_out(client).await;
        assert_eq!(
            cluster.refusal(node, volume).await,
            refused("attached to node n1 (revision 1)")
        );
        assert!(cluster.parts(node).gateway.names(&Principal::Local).is_empty());
    }
    cluster.finish(cluster.assign(volume, cluster.move_home(&[2], None))).await;
    cluster.until_used_slots(&[0, 0, 2]).await;
    let contents = writers.finish().await;

    cluster.exclude(volume, NOBODY).await;
    assert_shut_out(&client).await;
    let nobody = refused("exclusive, and attached to no node (revision 2)");
    assert_eq!(cluster.refusal(1, volume).await, nobody);
    cluster.exclude(volume, SHARED).await;
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_has_not_heard_is_refused_by_the_owner_and_learns_from_it() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.exclude(volume, Some("n1")).await;
    let stale = cluster.connect(1, volume).await;
    let contents = fill(&stale, 1).await;
    cluster.cut_off("n1");
    cluster.exclude(volume, Some("n0")).await;
    cluster.script().down = true;
    cluster.restart(0).await;
    assert_shut_out(&stale).await;
    assert_eq!(cluster.refusal(1, volume).await, refused("attached to node n0 (revision 2)"));
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stale_node_that_becomes_the_owner_stays_out_and_says_so_in_its_account() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.exclude(volume, Some("n1")).await;
    let stale = cluster.connect(1, volume).await;
    let contents = fill(&stale, 1).await;
    cluster.cut_off("n1");
    cluster.exclude(volume, Some("n0")).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    assert_shut_out(&stale).await;
    cluster.restart(1).await;
    assert_eq!(cluster.refusal(1, volume).await, refused("attached to node n0 (revision 2)"));
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;

    cluster.script().recalled.push("n1".into());
    cluster.script().cut_off.clear();
    until("the account is in", || cluster.script().accounts.iter().any(|it| !it.continued)).await;
    let script = cluster.script();
    let listed = script.accounts.iter().flat_map(|it| &it.cluster_map).flat_map(|it| &it.volumes);
    let attachments = Vec::from_iter(listed.map(|entry| &entry.attachment));
    assert_eq!(attachments, [&script.cluster_map.volumes[0].attachment]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_owner_confirms_only_when_the_excluded_requests_have_ended() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], Duration::from_secs(600)).await;
    let volume = cluster.create_volume(2, &[0, 2]).await;
    let old = cluster.connect(1, volume).await;
    fill(&old, 1).await;
    cluster.stop(2).await.unwrap();
    timeout(Duration::from_millis(100), old.write(PAGE, b"old")).await.unwrap_err();
    // A session's requests start in order, so the write has reached the owner after this.
    old.read(0, 1).await.unwrap();
    cluster.exclude(volume, Some("n0")).await;
    let in_force =
        |cluster: &Cluster| cluster.script().reports["n0"].volumes[0].attachment_revision;
    let new = cluster.connect(0, volume).await;
    for _ in 0..2 {
        new.write(0, b"a healthy page").await.unwrap();
        cluster.script().reports.clear();
        until("the owner reports", || cluster.script().reports.contains_key("n0")).await;
        assert_eq!(in_force(&cluster), 0);
    }
    cluster.restart(2).await;
    until("the attachment is in force", || in_force(&cluster) == 1).await;
    assert_reads(&cluster.connect(0, volume).await, PAGE, b"old").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_next_node_writes_only_after_the_last_ones_requests_have_ended() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], Duration::from_secs(600)).await;
    let volume = cluster.create_volume(2, &[0, 2]).await;
    cluster.exclude(volume, Some("n1")).await;
    let old = cluster.connect(1, volume).await;
    fill(&old, 1).await;
    cluster.stop(2).await.unwrap();
    timeout(Duration::from_millis(100), old.write(PAGE, b"old")).await.unwrap_err();
    old.read(0, 1).await.unwrap();
    cluster.exclude(volume, Some("n0")).await;
    let new = cluster.connect(0, volume).await;
    let write = tokio::spawn(async move { new.write(0, b"new").await });
    sleep(Duration::from_millis(700)).await;
    assert!(!write.is_finished());
    cluster.restart(2).await;
    assert_eq!(write.await.unwrap(), Ok(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_wait_for_an_owner_that_has_yet_to_hear_of_their_node() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.exclude(volume, NOBODY).await;
    cluster.cut_off("n0");
    cluster.exclude(volume, Some("n1")).await;
    let client = cluster.connect(1, volume).await;
    let write = tokio::spawn(async move { client.write(0, b"early").await });
    sleep(Duration::from_millis(300)).await;
    assert!(!write.is_finished());
    cluster.script().cut_off.clear();
    assert_eq!(write.await.unwrap(), Ok(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pinned_name_never_returns_to_a_volume_that_has_been_elsewhere() {
    let cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let pinned = |revision: u64| format!("db@{volume}@{revision}");
    for unknown in
        [pinned(1), format!("{volume}@{}@0", ReplicaId::random()), format!("db@{volume}@")]
    {
        assert!(cluster.refusal(1, unknown).await.to_string().contains("there is no volume"));
    }
    cluster.exclude(volume, Some("n1")).await;
    assert_eq!(cluster.refusal(0, pinned(1)).await, refused("attached to node n1 (revision 1)"));
    let stale = cluster.open(1, &pinned(1)).await.unwrap();
    let contents = fill(&stale, 1).await;

    cluster.cut_off("n1");
    cluster.exclude(volume, Some("n0")).await;
    cluster.exclude(volume, Some("n1")).await;
    assert_shut_out(&stale).await;
    assert!(matches!(cluster.refusal(1, pinned(1)).await, ClientError::Superseded(_)));
    assert_reads(&cluster.open(1, &pinned(3)).await.unwrap(), 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_owner_enforces_an_access_list_that_neither_it_nor_the_gateway_was_sent() {
    let mut cluster = Cluster::start(&[32, 32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let list = |revision, names: &'static [&str]| {
        move |entry: &mut wire::VolumeEntry| {
            entry.access_revision = revision;
            entry.allowed_identities = names.iter().map(|name| format!("client/{name}")).collect();
        }
    };
    let anonymous = cluster.connect(2, volume).await;
    fill(&anonymous, 1).await;
    cluster.edit_volume(volume, list(1, &["gone", "kept"])).await;
    assert_shut_out_by_list(&anonymous).await;
    assert!(cluster.refusal(2, volume).await.to_string().contains("this listener has no TLS"));

    cluster.cut_off("n1");
    cluster.cut_off("n2");
    cluster.edit_volume(volume, list(2, &["kept"])).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    until("n1 is the owner", || cluster.owner(volume) == Some(1)).await;
    cluster.restart(1).await;
    let open = |client: &Principal| cluster.parts(2).gateway.open(&volume.to_string(), client);
    let [gone, kept] =
        ["client/gone", "client/kept"].map(|it| Principal::Certified(it.parse().unwrap()));
    let refusal = open(&gone).unwrap().read(0, 1).await.unwrap_err();
    assert_eq!(refusal.to_string(), "the volume no longer allows the client");
    assert!(open(&gone).is_err());
    for client in [kept, Principal::Local] {
        open(&client).unwrap().read(0, 1).await.unwrap();
    }
}

async fn assert_shut_out_by_list(client: &Client) {
    while !matches!(client.read(0, 1).await.unwrap_err(), ClientError::Disconnected(_)) {}
}
