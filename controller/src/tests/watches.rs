//! Watches over gRPC, against what the lists say.

use std::collections::BTreeMap;

use ballast_proto::node::{DrivePages, TaskState};
use ballast_proto::v1::change::Resource;
use ballast_proto::v1::watch_service_client::WatchServiceClient;
use ballast_proto::v1::{self, JobState, ResourceKind, VolumeState};
use tempfile::TempDir;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::TIMEOUT;
use super::election::leader_and_follower;
use super::etcd_server::EtcdServer;
use super::fake_agent::hdd;
use super::harness::{Running, assert_refused, embedded, reason, volume_request};
use super::planning::{add_misplaced_volumes, proposal};
use crate::Controller;
use crate::server::guard::MAX_WATCHES_FOR_ONE;

/// A client that keeps what it is told, by name.
#[derive(Debug)]
struct Watcher {
    stream: Streaming<v1::WatchResponse>,
    known: BTreeMap<String, Resource>,
    last: v1::WatchResponse,
}

impl Watcher {
    async fn start(channel: &Channel, kinds: &[ResourceKind], token: &str) -> Result<Self, Status> {
        let kinds = kinds.iter().map(|&kind| kind.into()).collect();
        let request = v1::WatchRequest { kinds, resume_token: token.into() };
        let stream = WatchServiceClient::new(channel.clone()).watch(request).await?.into_inner();
        let mut watcher = Self { stream, known: BTreeMap::new(), last: Default::default() };
        watcher.receive().await?;
        Ok(watcher)
    }

    async fn receive(&mut self) -> Result<(), Status> {
        self.last = self.stream.message().await?.unwrap();
        for change in &self.last.changes {
            let resource = change.resource.clone().unwrap();
            let name = match &resource {
                Resource::Plan(plan) => format!("plan {}", plan.id),
                Resource::Job(job) => format!("job {}", job.id),
                Resource::Volume(volume) => volume.name.clone(),
                Resource::Drive(drive) => drive.name.clone(),
                Resource::Node(node) => node.name.clone(),
                Resource::Policy(_) => "policy".into(),
            };
            match change.removed {
                true => self.known.remove(&name),
                false => self.known.insert(name, resource),
            };
        }
        Ok(())
    }

    async fn until(&mut self, name: &str, holds: impl Fn(Option<&Resource>) -> bool) {
        let wait = async {
            while !holds(self.known.get(name)) {
                self.receive().await.unwrap();
            }
        };
        assert!(timeout(TIMEOUT, wait).await.is_ok(), "{name} stays {:?}", self.known.get(name));
    }

    async fn until_volume(&mut self, name: &str, state: VolumeState) {
        self.until(name, |it| matches!(it, Some(Resource::Volume(it)) if it.state() == state))
            .await;
    }

    fn names(&self) -> Vec<&str> {
        self.known.keys().map(String::as_str).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn a_watch_has_every_kind_and_follows_a_plan_to_its_end() {
    let cluster = Running::alone().await;
    let (a, b) = add_misplaced_volumes(&cluster).await;
    let mut watcher = Watcher::start(&cluster.channel, &[], "").await.unwrap();
    assert!(watcher.last.start_over && watcher.last.current);
    assert_eq!(watcher.names(), ["a", "a/slow", "b", "b/fast", "busy", "calm", "policy"]);

    // Reports of load are no change.
    a.report_a_while().await;
    cluster.set_mode(v1::Mode::Advise).await;
    watcher.receive().await.unwrap();
    let is_planning =
        |it: &v1::Change| matches!(it.resource, Some(Resource::Policy(_) | Resource::Plan(_)));
    assert_ne!(watcher.last.changes, []);
    assert!(watcher.last.changes.iter().all(is_planning), "{:?}", watcher.last);

    let id = proposal(&cluster).await.id;
    cluster.plans().approve_plan(v1::ApprovePlanRequest { id }).await.unwrap();
    let (there, back) = tokio::join!(a.task(), b.task());
    a.say(&there, TaskState::Running, 4, 6);
    let job = format!("job {}", there.job_id);
    watcher
        .until(
            &job,
            |it| matches!(it, Some(Resource::Job(it)) if it.progress.unwrap().moved_pages == 4),
        )
        .await;
    a.hand_over(&there, &b);
    b.hand_over(&back, &a);
    let done = Resource::Job(cluster.job_in(there.job_id, JobState::Done).await);
    watcher.until(&job, |it| it == Some(&done)).await;
    let is_done = |it: Option<&Resource>| matches!(it, Some(Resource::Plan(it)) if it.state() == v1::PlanState::Done);
    watcher.until(&format!("plan {id}"), is_done).await;
    watcher.until("busy", |it| matches!(it, Some(Resource::Volume(it)) if it.owner == "b" && it.job_ids.is_empty())).await;
    cluster.delete("calm").await.unwrap();
    watcher.until("calm", |it| it.is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn a_volume_follows_its_owner_and_the_drives_of_its_pages() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let mut watcher = Watcher::start(&cluster.channel, &[ResourceKind::Volume], "").await.unwrap();
    assert_eq!(watcher.names(), ["db"]);

    let drive = b.script().drives[0].clone();
    a.script().owned.get_mut(&id).unwrap().elsewhere =
        vec![DrivePages { drive_id: drive.id.clone(), pages: 1 }];
    a.report_a_while().await;
    b.script().drives.clear();
    watcher.until_volume("db", VolumeState::Partial).await;
    b.script().drives.push(drive);
    watcher.until_volume("db", VolumeState::Online).await;

    let owned = std::mem::take(&mut a.script().owned);
    watcher.until_volume("db", VolumeState::Offline).await;
    a.script().owned = owned;
    watcher.until_volume("db", VolumeState::Online).await;
    drop(a);
    watcher.until_volume("db", VolumeState::Offline).await;
}

#[tokio::test]
async fn a_watch_resumes_at_any_controller_and_starts_over_under_a_new_leader() {
    let etcd = EtcdServer::start(&[]).await;
    let (leader, follower) = leader_and_follower(etcd.config(), &etcd).await;
    let _a = follower.join("a", vec![hdd()]).await;
    let create = async |name| follower.create(volume_request(name, &["a/hdd"])).await.unwrap();
    for name in ["kept", "gone"] {
        create(name).await;
    }
    let volumes = [ResourceKind::Volume];
    let token = Watcher::start(&leader.channel, &volumes, "").await.unwrap().last.resume_token;
    follower.delete("gone").await.unwrap();
    create("new").await;

    let mut resumed = Watcher::start(&follower.channel, &volumes, &token).await.unwrap();
    let removals: Vec<_> = resumed.last.changes.iter().map(|change| change.removed).collect();
    assert_eq!(
        (resumed.last.start_over, removals, resumed.names()),
        (false, vec![true, false], vec!["new"])
    );
    assert!(Watcher::start(&follower.channel, &[], &token).await.unwrap().last.start_over);
    assert_refused(
        Watcher::start(&follower.channel, &[], "x").await,
        Code::InvalidArgument,
        "token",
    );

    leader.stop().await;
    let ended = loop {
        if let ended @ Err(_) = resumed.receive().await {
            break ended;
        }
    };
    assert_eq!(reason(ended), "LEADER_LOST");
    follower.until("the follower leads", |status| status.leader == follower.url).await;
    let again =
        Watcher::start(&follower.channel, &volumes, &resumed.last.resume_token).await.unwrap();
    assert_eq!((again.last.start_over, again.names()), (true, vec!["kept", "new"]));
}

#[tokio::test]
async fn watches_have_a_limit_of_their_own_and_take_no_call_its_place() {
    let dir = TempDir::new().unwrap();
    let controller = Controller::start(embedded(&dir)).await.unwrap();
    let channel = |at| controller.local_channel(format!("viewer/{at}").parse().unwrap());
    let channels: Vec<_> = (0..5).map(channel).collect();
    let cluster = Running::of(controller);
    cluster.status().await;
    let mut watchers = Vec::new();
    for channel in channels.iter().flat_map(|it| [it; MAX_WATCHES_FOR_ONE]) {
        watchers.push(Watcher::start(channel, &[], "").await.unwrap());
    }
    assert_eq!(reason(Watcher::start(&channels[0], &[], "").await), "BUSY");

    cluster.set_mode(v1::Mode::Auto).await;
    for watcher in &mut watchers {
        watcher
            .until(
                "policy",
                |it| matches!(it, Some(Resource::Policy(it)) if it.mode() == v1::Mode::Auto),
            )
            .await;
    }
    watchers.clear();
    super::eventually("a permit is free", async || {
        Watcher::start(&channels[0], &[], "").await.ok()
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_watcher_sees_one_volume_whose_health_and_primary_follow_its_replicas() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let mut watcher = Watcher::start(&cluster.channel, &[ResourceKind::Volume], "").await.unwrap();
    let is = |owner: &'static str, health| move |it: Option<&Resource>| matches!(it, Some(Resource::Volume(it)) if it.owner == owner && it.health() == health);
    let b = b.stop();
    watcher.until("db", is("a", v1::VolumeHealth::Degraded)).await;
    let b = cluster.start_agent(b).await;
    watcher.until("db", is("a", v1::VolumeHealth::Healthy)).await;
    drop(a);
    watcher.until("db", is("a", v1::VolumeHealth::Unavailable)).await;
    b.script().replicating.joins.clear();
    b.swap(&cluster, "db", super::fake_replicas::FAIL_OVER).await;
    watcher.until("db", is("b", v1::VolumeHealth::Degraded)).await;
    assert_eq!(watcher.names(), ["db"]);
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_keeps_volumes_by_name_follows_renames() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let mut ids = Vec::new();
    for name in ["one", "two"] {
        ids.push(cluster.create(volume_request(name, &[])).await.unwrap().id);
    }
    let mut watcher = Watcher::start(&cluster.channel, &[ResourceKind::Volume], "").await.unwrap();
    cluster.rename("one", "three", true).await.unwrap();
    cluster.rename("two", "one", true).await.unwrap();
    watcher.until("one", |it| matches!(it, Some(Resource::Volume(it)) if it.id == ids[1])).await;
    assert_eq!(watcher.names(), ["one", "three"]);
}
