use ballast_proto::node::TaskState;
use ballast_proto::v1::{self, JobState};
use etcd_client::{AlarmAction, AlarmOptions, AlarmType, CompactionOptions};
use tonic::Code;

use super::etcd_server::EtcdServer;
use super::fake_agent::{FakeAgent, Script, hdd};
use super::harness::{Running, assert_refused, config, volume_request};

pub(super) async fn leader_and_follower(
    leader_store: crate::StoreConfig,
    etcd: &EtcdServer,
) -> (Running, Running) {
    let leader = Running::start(config(leader_store)).await;
    leader.status().await;
    let follower = Running::start(config(etcd.config())).await;
    assert_eq!(follower.status().await.leader, leader.url);
    (leader, follower)
}

#[tokio::test]
async fn a_job_completes_once_when_its_leader_dies() {
    let etcd = EtcdServer::start(&[]).await;
    let (leader, follower) = leader_and_follower(etcd.config(), &etcd).await;
    let a = FakeAgent::start(&[&leader, &follower], Script::new("a", vec![hdd()]));
    let b = follower.join("b", vec![hdd()]).await;
    follower.until_online("a", true).await;
    follower.fill("db", "a/hdd", &a, 0.0).await;
    assert_refused(follower.volume("other").await, Code::NotFound, "no volume other");
    let job = follower.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    let epoch = follower.status().await.epoch;

    drop(leader);
    a.hand_over(&task, &b);
    follower.job_in(job.id, JobState::Done).await;
    let status = follower.status().await;
    assert!(status.leader == follower.url && status.epoch > epoch, "{status:?}");
    assert_eq!((&*status.volumes[0].owner, follower.all_jobs().await.len()), ("b", 1));
    tokio::join!(a.idle(), b.idle());
    assert_eq!(b.script().hello.highest_epoch, status.epoch);
}

#[tokio::test]
async fn a_leader_that_shuts_down_resigns() {
    let etcd = EtcdServer::start(&[]).await;
    let (leader, follower) = leader_and_follower(etcd.config(), &etcd).await;
    let _a = follower.join("a", vec![hdd()]).await;
    leader.stop().await;
    assert_eq!(etcd.client().await.leases().await.unwrap().leases().len(), 1);
    follower.until("the follower leads", |status| status.leader == follower.url).await;
    follower.until_online("a", true).await;
}

#[tokio::test]
async fn a_leader_that_is_cut_off_steps_down_and_its_late_write_is_refused() {
    let etcd = EtcdServer::start(&[]).await;
    let link = etcd.link().await;
    let (old, new) = leader_and_follower(link.config.clone(), &etcd).await;
    link.requests_pass.send_replace(false);
    let auto = v1::Policy { mode: Some(v1::Mode::Auto.into()), ..Default::default() };
    assert_refused(old.update(auto).await, Code::Unavailable, "");
    assert_refused(old.try_status().await, Code::Unavailable, "there is no leader");
    new.until("the follower leads", |status| status.leader == new.url).await;

    link.requests_pass.send_replace(true);
    old.until("the old leader follows", |status| status.leader == new.url).await;
    new.stop().await;
    let status = old.until("it leads again", |status| status.leader == old.url).await;
    assert_eq!(status.mode(), v1::Mode::Paused);
}

#[tokio::test]
async fn after_every_lease_is_revoked_a_leader_returns_and_nothing_is_evacuated() {
    let etcd = EtcdServer::start(&[]).await;
    let (first, second) = leader_and_follower(etcd.config(), &etcd).await;
    let (a, _b) = (first.join("a", vec![hdd()]).await, second.join("b", vec![hdd()]).await);
    first.fill("db", "a/hdd", &a, 0.0).await;
    first.set_mode(v1::Mode::Auto).await;
    let epoch = first.status().await.epoch;

    let physical = Some(CompactionOptions::new().with_physical());
    etcd.client().await.compact(etcd.revision().await, physical).await.unwrap();
    etcd.revoke_every_lease().await;
    let is_back = |status: &v1::GetStatusResponse| {
        let has_planned = status.last_round.as_ref().unwrap().time.is_some();
        status.epoch > epoch && has_planned && status.nodes.iter().all(|node| node.online)
    };
    first.until("a leader returns", is_back).await;
    assert_eq!(second.until("both know it", is_back).await.volumes[0].home_drives, ["a/hdd"]);
    assert!(second.all_plans().await.is_empty());
}

#[tokio::test]
async fn nothing_is_written_while_nothing_changes() {
    let etcd = EtcdServer::start(&[]).await;
    let cluster = Running::start(config(etcd.config())).await;
    let (a, _b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "a/hdd", &a, 30.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    cluster.set_mode(v1::Mode::Auto).await;

    let revision = etcd.revision().await;
    a.say(&task, TaskState::Running, 5, 5);
    cluster.job_until(job.id, |job| job.progress.unwrap().moved_pages == 5).await;
    let a = FakeAgent::start(&[&cluster], a.stop());
    a.report_a_while().await;
    assert!(cluster.status().await.last_round.unwrap().time.is_some());
    assert_eq!(etcd.revision().await, revision);
}

#[tokio::test]
async fn a_full_store_is_a_degraded_state_that_ends_by_itself() {
    let etcd = EtcdServer::start(&["--quota-backend-bytes", "2000000"]).await;
    let cluster = Running::start(config(etcd.config())).await;
    let (a, b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    let mut client = etcd.client().await;
    while client.put("filler", vec![0; 200_000], None).await.is_ok() {}
    let alarms = super::eventually("the alarm is raised", async || {
        let response = client.alarm(AlarmAction::Get, AlarmType::None, None).await.unwrap();
        Some(response).filter(|response| !response.alarms().is_empty())
    })
    .await;

    let create = cluster.create(volume_request("new", &["a/hdd"])).await;
    assert_refused(create, Code::ResourceExhausted, "space quota");
    a.hand_over(&task, &b);
    b.report_a_while().await;
    let status = cluster.status().await;
    assert!(status.problems[0].contains("space quota"), "{status:?}");
    assert_eq!((status.volume_count, status.active_job_count), (1, 1));

    client.delete("filler", None).await.unwrap();
    let physical = Some(CompactionOptions::new().with_physical());
    client.compact(etcd.revision().await, physical).await.unwrap();
    client.defragment().await.unwrap();
    let mut member = AlarmOptions::new();
    member.with_member(alarms.alarms()[0].member_id());
    client.alarm(AlarmAction::Deactivate, AlarmType::Nospace, Some(member)).await.unwrap();
    cluster.job_in(job.id, JobState::Done).await;
    assert!(cluster.status().await.problems.is_empty());
}
