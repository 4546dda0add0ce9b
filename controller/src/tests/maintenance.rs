//! Draining and holding nodes, and whether they can stop.

use ballast_proto::node::DrivePages;
use ballast_proto::v1::maintenance_service_client::MaintenanceServiceClient;
use ballast_proto::v1::{self, DrainState, JobState};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::eventually;
use super::fake_agent::{drive, hdd};
use super::harness::{Running, VOLUME_BYTES, assert_refused, volume_request};
use super::retirement::retire;
use crate::simulation::MemoryStore;

impl Running {
    fn maintenance(&self) -> MaintenanceServiceClient<Channel> {
        MaintenanceServiceClient::new(self.channel.clone())
    }

    pub async fn node(&self, name: &str) -> v1::Node {
        let request = v1::GetNodeRequest { name: name.into() };
        self.maintenance().get_node(request).await.unwrap().into_inner().node.unwrap()
    }

    async fn drain_node(&self, name: &str) {
        self.maintenance().drain_node(v1::DrainNodeRequest { name: name.into() }).await.unwrap();
    }

    async fn until_drain(&self, name: &str, state: DrainState) -> v1::Drain {
        let drain = async || self.node(name).await.usage?.drain.filter(|it| it.state() == state);
        eventually(state.as_str_name(), drain).await
    }

    async fn hold(&self, name: &str, seconds: f64) -> Result<v1::Node, Status> {
        let request = v1::HoldNodeRequest { name: name.into(), seconds };
        Ok(self.maintenance().hold_node(request).await?.into_inner().node.unwrap())
    }

    pub async fn check_stop(
        &self,
        names: &[&str],
        allow_clients: bool,
    ) -> Result<v1::CheckStopResponse, Status> {
        let names = names.iter().map(|&name| name.into()).collect();
        let request = v1::CheckStopRequest { names, allow_clients };
        Ok(self.maintenance().check_stop(request).await?.into_inner())
    }

    /// Fails unless stopping the nodes is refused with these words.
    async fn assert_unsafe(&self, names: &[&str], words: &str) {
        let check = self.check_stop(names, false).await.unwrap();
        assert!(!check.safe && check.reason.contains(words), "{check:?}");
    }

    async fn draining_drives(&self) -> Vec<String> {
        let drives = self.status().await.drives.into_iter();
        drives.filter(|it| it.drain.is_some()).map(|it| it.name).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn the_list_gives_what_each_node_holds_and_no_figure_that_is_unknown() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    a.connect(&cluster.volume("db").await.unwrap().id);
    a.report_a_while().await;
    cluster.lose(b).await;
    let listed = cluster.cluster().list_nodes(v1::ListNodesRequest::default()).await.unwrap();
    let figures = listed.into_inner().nodes.into_iter().map(|node| {
        let it = node.usage.unwrap();
        (it.drive_count, it.used_bytes, it.replica_count, it.primary_count, it.client_count)
    });
    assert_eq!(
        Vec::from_iter(figures),
        [(1, Some(VOLUME_BYTES), 1, 1, Some(1)), (1, None, 1, 0, None)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_drained_node_gives_up_its_volumes_to_other_nodes_and_can_be_retired() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd(), drive("spare", "hdd", 100.0, 1_000)]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.drain_node("a").await;
    let blocked = cluster.until_drain("a", DrainState::Blocked).await;
    assert!(blocked.reason.starts_with("a/hdd: "), "{blocked:?}");
    assert_eq!((blocked.remaining_volumes, blocked.remaining_bytes), (1, VOLUME_BYTES));
    let created = cluster.create(volume_request("new", &["a/spare"])).await;
    assert_refused(created, Code::FailedPrecondition, "draining");

    let b = cluster.join("b", vec![hdd()]).await;
    a.hand_over(&a.task().await, &b);
    assert_eq!(cluster.until_drain("a", DrainState::Empty).await.remaining_volumes, 0);
    assert!(cluster.check_stop(&["a"], false).await.unwrap().safe);
    assert!(retire(&cluster, "a", true).await.unwrap().retired);
    assert_refused(cluster.hold("a", 1.0).await, Code::FailedPrecondition, "has been retired");

    // The name's next agent does not inherit the drain.
    drop(a);
    let _new = cluster.join("a", vec![hdd()]).await;
    assert!(!cluster.node("a").await.draining && cluster.draining_drives().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_nodes_drain_outlasts_restarts_covers_new_drives_and_ends_without_those_of_single_drives()
{
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let drives = ["before", "during", "plain"].map(|name| drive(name, "hdd", 100.0, 1_000));
    let (a, b) = (cluster.join("a", drives.into()).await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "b/hdd", &b, 0.0).await;
    let filling = cluster.move_to("db", "a/plain").await.unwrap().id;
    cluster.drain("a/before").await;
    cluster.drain_node("a").await;
    cluster.drain_node("a").await;
    assert_eq!(cluster.job_in(filling, JobState::Cancelled).await.detail, "node a is draining");
    cluster.drain("a/during").await;
    let undrain = v1::UndrainDriveRequest { name: "a/plain".into(), ..Default::default() };
    let refused = cluster.drives().undrain_drive(undrain).await;
    assert_refused(refused, Code::FailedPrecondition, "`ballast node undrain a`");

    let mut script = a.stop();
    drop(cluster);
    let cluster = Running::on(&store).await;
    script.drives.push(drive("new", "hdd", 100.0, 1_000));
    let _a = cluster.start_agent(script).await;
    assert_eq!(cluster.draining_drives().await, ["a/before", "a/during", "a/new", "a/plain"]);
    cluster.maintenance().undrain_node(v1::UndrainNodeRequest { name: "a".into() }).await.unwrap();
    assert_eq!(cluster.draining_drives().await, ["a/before", "a/during"]);
    assert_eq!(cluster.node("a").await.usage.unwrap().drain, None);
}

#[tokio::test(start_paused = true)]
async fn a_held_nodes_replica_is_replaced_only_when_the_hold_ends_whoever_leads() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = cluster.replicate().await;
    let c = cluster.join_replicating("c").await;
    cluster.rebuild_after(2.0).await;
    let end = cluster.hold("b", 24.0).await.unwrap().hold_end_time;
    cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    cluster.assert_stays("Ab", 4).await;
    cluster.until_detail("no rebuild starts while node b is held").await;

    let scripts = [a.stop(), c.stop()];
    drop(cluster);
    let cluster = Running::on(&store).await;
    let _agents = scripts.map(|script| super::recovery::resume(&cluster, script));
    cluster.until_online("a", true).await;
    cluster.assert_stays("Ab", 15).await;
    assert!(end.is_some() && cluster.node("b").await.hold_end_time == end);
    cluster.until_layout("AC").await;
    assert_eq!(cluster.node("b").await.hold_end_time, None);
}

#[tokio::test(start_paused = true)]
async fn a_hold_is_checked_can_be_ended_and_excuses_no_other_node() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    for seconds in [-1.0, f64::NAN, 31.0 * 86_400.0] {
        assert_refused(cluster.hold("b", seconds).await, Code::InvalidArgument, "30 days");
    }
    assert_refused(cluster.hold("z", 1.0).await, Code::NotFound, "no node z");
    assert!(cluster.hold("b", 3_600.0).await.unwrap().hold_end_time.is_some());
    assert_eq!(cluster.hold("b", 0.0).await.unwrap().hold_end_time, None);

    // The replica of b has pages on the held node d, and stays away whatever d does.
    let (_c, d) = (cluster.join_replicating("c").await, cluster.join_replicating("d").await);
    let there = DrivePages { drive_id: d.script().drives[0].id.clone(), pages: 1 };
    b.script().owned_mut("db").elsewhere.push(there);
    b.report_a_while().await;
    cluster.hold("d", 3_600.0).await.unwrap();
    cluster.rebuild_after(2.0).await;
    cluster.lose(b).await;
    a.drop_replica(&cluster, "db", "b").await;
    cluster.until_layout("AC").await;
}

#[tokio::test(start_paused = true)]
async fn a_node_is_safe_to_stop_only_while_other_replicas_can_serve_its_volumes() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    for node in ["a", "b"] {
        let check = cluster.check_stop(&[node], false).await.unwrap();
        assert!(check.safe && check.degraded_volume_count == 1, "{check:?}");
    }
    cluster.assert_unsafe(&["a", "b"], "each of its replicas needs one of the nodes").await;
    assert_refused(cluster.check_stop(&["z"], false).await, Code::NotFound, "no node z");
    assert_refused(cluster.check_stop(&[], false).await, Code::InvalidArgument, "at least one");

    b.script().owned_mut("db").replication.obstacle = "it has lost 2 pages".into();
    cluster.assert_unsafe(&["a"], "it has lost 2 pages").await;
    b.script().owned_mut("db").replication.obstacle.clear();

    let set_least = async |min_replicas| {
        let request =
            v1::UpdateVolumeRequest { name: "db".into(), min_replicas, ..Default::default() };
        cluster.volumes().update_volume(request).await.unwrap();
    };
    set_least(Some(2)).await;
    cluster.assert_unsafe(&["b"], "its writes need 2 replicas, and 1 would be left").await;
    set_least(Some(1)).await;

    a.drop_replica(&cluster, "db", "b").await;
    cluster.assert_unsafe(&["a"], "the one on node b is not ready").await;
    assert!(cluster.check_stop(&["b"], false).await.unwrap().safe);
}

#[tokio::test(start_paused = true)]
async fn a_node_is_not_safe_to_stop_with_clients_or_with_pages_of_an_unprotected_volume() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let db = cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.assert_unsafe(&["a"], "its only replica needs node a").await;
    b.connect(&db);
    cluster.assert_unsafe(&["b"], "a connection is open to db through b").await;
    let allowed = cluster.check_stop(&["b"], true).await.unwrap();
    assert!(allowed.safe && allowed.clients.unwrap().count == 1);

    let there = DrivePages { drive_id: b.script().drives[0].id.clone(), pages: 1 };
    a.script().owned_mut("db").elsewhere.push(there);
    let check = cluster.check_stop(&["b"], true).await.unwrap();
    assert_eq!((check.safe, &*check.volumes[0].reason), (false, "its only replica needs node b"));
}
