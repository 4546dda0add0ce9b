//! Data follows a volume's tiers and locality when they are set.

use ballast_proto::node::{self, DrivePages, TaskState, task::Work};
use ballast_proto::v1::{self, JobState};
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, Script, drive, hdd};
use super::harness::{Running, VOLUME_PAGES, assert_refused, volume_request};
use super::recovery::resume;
use crate::simulation::MemoryStore;

impl Running {
    async fn set(&self, request: v1::UpdateVolumeRequest) -> Result<v1::Volume, Status> {
        let request = v1::UpdateVolumeRequest { name: "db".into(), ..request };
        Ok(self.volumes().update_volume(request).await?.into_inner().volume.unwrap())
    }

    pub async fn set_tiers(&self, tiers: &[&str]) -> Result<v1::Volume, Status> {
        let tiers = tiers.iter().map(|&tier| tier.into()).collect();
        let allowed_tiers = Some(v1::AllowedTiers { tiers });
        self.set(v1::UpdateVolumeRequest { allowed_tiers, ..Default::default() }).await
    }

    async fn until_relocated(&self) -> v1::Volume {
        self.db_until("its data has followed", |volume| !volume.relocating).await
    }
}

fn ssd(slots: u32) -> node::DriveReport {
    drive("ssd", "ssd", 1e4, slots)
}

/// Finishes the owner's next task, which must be a move of a home.
async fn finish_move(owner: &FakeAgent, next_owner: &FakeAgent) {
    owner.hand_over(&owner.task().await, next_owner);
    owner.idle().await;
}

#[tokio::test(start_paused = true)]
async fn a_pinned_volume_of_a_paused_cluster_follows_its_tiers_past_a_failure_and_a_new_leader() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let a = old.join("a", vec![hdd(), ssd(100)]).await;
    let b = old.join("b", vec![ssd(1_000)]).await;
    let id = old.fill("db", "a/hdd", &a, 0.0).await;
    let pin = v1::PinVolumeRequest { name: "db".into(), ..Default::default() };
    old.volumes().pin_volume(pin).await.unwrap();
    assert!(old.set_tiers(&["ssd"]).await.unwrap().relocating);
    let task = a.task().await;
    assert_eq!(a.script().cluster_map[&id].allowed_tiers, ["ssd"]);
    a.say(&task, TaskState::Failed, 0, 0);
    old.db_until("the failure shows", |it| it.relocation_detail.contains("target is full")).await;
    old.until_problem("the data of db cannot follow").await;
    a.idle().await;
    let (a, b) = (a.stop(), b.stop());
    old.stop().await;

    let cluster = Running::on(&store).await;
    let (a, _b) = (resume(&cluster, a), resume(&cluster, b));
    finish_move(&a, &a).await;
    assert_eq!(cluster.until_relocated().await.home_drives, ["a/ssd"]);
    assert!(cluster.set_tiers(&[]).await.unwrap().allowed_tiers.is_empty());
    cluster.until_relocated().await;
    assert_eq!(cluster.all_jobs().await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn only_the_pages_that_a_new_locality_forbids_go_home() {
    let cluster = Running::alone().await;
    let (near, far) = (ssd(100), ssd(100));
    let pages = [&near, &far].map(|it| DrivePages { drive_id: it.id.clone(), pages: 2 });
    let a = cluster.join("a", vec![hdd(), near]).await;
    let _b = cluster.join("b", vec![far.clone()]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    a.script().owned_mut("db").elsewhere = pages.into();
    a.report_a_while().await;
    let locality = v1::Locality::Node.into();
    cluster.set(v1::UpdateVolumeRequest { locality, ..Default::default() }).await.unwrap();
    let task = a.task().await;
    assert_eq!(task.work, Some(Work::Vacate(node::Vacate { drive_id: far.id })));
    a.script().owned_mut("db").elsewhere.pop();
    a.say(&task, TaskState::Done, 2, 0);
    let volume = cluster.until_relocated().await;
    assert_eq!((volume.depends_on, cluster.all_jobs().await.len()), (vec!["a".into()], 1));
}

#[tokio::test(start_paused = true)]
async fn a_stripe_over_two_nodes_comes_together_on_one() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.create(volume_request("db", &["a/hdd", "b/hdd"])).await.unwrap();
    let locality = v1::Locality::Node.into();
    cluster.set(v1::UpdateVolumeRequest { locality, ..Default::default() }).await.unwrap();
    finish_move(&a, &a).await;
    assert_eq!(cluster.until_relocated().await.home_drives, ["a/hdd"]);
}

#[tokio::test(start_paused = true)]
async fn tiers_that_a_replica_cannot_follow_are_refused_and_replicas_stay_apart() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    let join = async |node, slots| {
        let mut script = Script::replicating(node);
        script.drives = vec![ssd(slots)];
        cluster.start_agent(script).await
    };
    assert_refused(cluster.set_tiers(&["ssd"]).await, Code::NotFound, "there is no tier ssd");
    let (_c, _small) = (join("c", 100).await, join("d", VOLUME_PAGES - 1).await);
    assert_refused(cluster.set_tiers(&["ssd"]).await, Code::FailedPrecondition, "nowhere to go");
    let unchanged = cluster.volume("db").await.unwrap();
    assert!(unchanged.allowed_tiers.is_empty() && !unchanged.relocating);

    for agent in [&a, &b] {
        agent.script().drives.push(ssd(100));
    }
    a.report_a_while().await;
    cluster.set_tiers(&["ssd"]).await.unwrap();
    tokio::join!(finish_move(&a, &a), finish_move(&b, &b));
    let homes = cluster.until_relocated().await.replicas.into_iter().flat_map(|it| it.home_drives);
    assert_eq!(Vec::from_iter(homes), ["a/ssd", "b/ssd"]);
}

#[tokio::test(start_paused = true)]
async fn setting_the_tiers_back_cancels_the_move_to_the_tier_that_is_now_forbidden() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd(), ssd(100)]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.set_tiers(&["ssd"]).await.unwrap();
    let job = a.task().await.job_id;
    cluster.set_tiers(&["hdd"]).await.unwrap();
    assert_eq!(cluster.job(job).await.state(), JobState::Cancelled);
    assert_eq!(cluster.until_relocated().await.home_drives, ["a/hdd"]);
}
