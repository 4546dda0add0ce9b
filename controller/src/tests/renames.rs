//! A volume keeps its ID, its replicas and its jobs under another name.

use ballast_proto::v1::{self, JobState};
use tonic::{Code, Status};

use super::fake_agent::hdd;
use super::harness::{Running, assert_refused, reason, volume_request};
use super::recovery::{create, names, recover, resume};
use crate::simulation::MemoryStore;

impl Running {
    pub async fn rename(&self, name: &str, new: &str, force: bool) -> Result<v1::Volume, Status> {
        let (name, new_name) = (name.into(), new.into());
        let request = v1::RenameVolumeRequest { name, new_name, force, ..Default::default() };
        Ok(self.volumes().rename_volume(request).await?.into_inner().volume.unwrap())
    }
}

#[tokio::test(start_paused = true)]
async fn every_replica_takes_the_name_and_a_repeat_spares_a_later_volume() {
    let cluster = Running::alone().await;
    let (_a, b) = cluster.replicate().await;
    let id = cluster.volume("db").await.unwrap().id;
    create(&cluster, "logs", "a/hdd").await;
    assert_eq!(reason(cluster.rename("db", "logs", false).await), "NAME_TAKEN");
    assert_refused(cluster.rename("db", "a b", false).await, Code::InvalidArgument, "holds ' '");
    assert_refused(cluster.rename("dd", "old", false).await, Code::NotFound, "no volume dd");

    let (name, new_name) = ("db".into(), "old".into());
    let request = v1::RenameVolumeRequest { name, id: id.clone(), new_name, force: false };
    let rename = async || cluster.volumes().rename_volume(request.clone()).await.unwrap();
    let renamed = rename().await.into_inner().volume.unwrap();
    assert_eq!([&renamed.id, &renamed.replicas[1].name], [&id, "old/2"]);
    assert_eq!(b.script().cluster_map.values().filter(|it| it.name == "old").count(), 2);

    let later = create(&cluster, "db", "a/hdd").await;
    assert_eq!(rename().await.into_inner().volume.unwrap().id, id);
    assert_eq!(cluster.volume("db").await.unwrap().id, later);
    let get = |name: &str| v1::GetVolumeRequest { name: name.into(), id: id.clone() };
    assert_refused(cluster.volumes().get_volume(get("db")).await, Code::NotFound, "is named old");
    let by_id = cluster.volumes().get_volume(get("")).await.unwrap().into_inner();
    assert_eq!(by_id.volume.unwrap().name, "old");
    cluster.delete("old").await.unwrap();
    assert_refused(cluster.volumes().get_volume(get("")).await, Code::NotFound, &id);
}

#[tokio::test(start_paused = true)]
async fn whatever_could_go_on_using_the_old_name_stops_a_rename_unless_it_is_forced() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    drop(cluster.join("c", Vec::new()).await);
    cluster.until_online("c", false).await;
    create(&cluster, "db", "a/hdd").await;
    let refused = async |words| {
        assert_refused(cluster.rename("db", "new", false).await, Code::FailedPrecondition, words);
    };
    b.script().nodes_with_clients = vec!["b".into()];
    refused("by its bare name through b").await;
    let asked = Vec::from_iter(a.script().holds.iter().map(|it| (it.for_rename, it.release)));
    assert_eq!(asked, [(true, false), (true, true)]);
    cluster.attach("db", "b").await.unwrap();
    refused("by its bare name through b").await;
    b.script().nodes_with_clients.clear();
    b.script().knows_no_holds = true;
    refused("node b is too old").await;
    b.script().knows_no_holds = false;

    let share = v1::DetachVolumeRequest { name: "db".into(), share: true, ..Default::default() };
    cluster.volumes().detach_volume(share).await.unwrap();
    a.script().nodes_with_clients = vec!["c".into()];
    refused("node c is out of touch").await;
    cluster.lose(a).await;
    refused("node a is out of touch").await;
    assert_eq!(cluster.rename("db", "new", true).await.unwrap().name, "new");
}

#[tokio::test(start_paused = true)]
async fn a_job_stays_with_its_volume_and_not_with_a_later_one_of_the_name() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap().id;
    let task = a.task().await;
    cluster.rename("db", "old", false).await.unwrap();
    cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();
    assert_eq!(cluster.snapshot().await.in_flight[0].volume, "old");
    for (volume, count) in [("old", 1), ("db", 0)] {
        let request = v1::ListJobsRequest { volume: volume.into(), ..Default::default() };
        assert_eq!(cluster.jobs().list_jobs(request).await.unwrap().get_ref().jobs.len(), count);
    }
    a.hand_over(&task, &b);
    assert_eq!(cluster.job_in(job, JobState::Done).await.volumes, ["old"]);
}

#[tokio::test(start_paused = true)]
async fn a_rebuilt_store_has_the_latest_names_and_tiers() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (a, b) = (old.join("a", vec![hdd()]).await, old.join("b", vec![hdd()]).await);
    let ids = [create(&old, "db", "a/hdd").await, create(&old, "next", "a/hdd").await];
    let backup = store.back_up();
    let b = old.lose(b).await;
    old.rename("db", "old", false).await.unwrap();
    old.rename("next", "db", false).await.unwrap();
    old.set_tiers(&["hdd"]).await.unwrap();
    a.report_a_while().await;
    let a = a.stop();
    old.stop().await;

    let cluster = Running::on(&backup).await;
    let _a = resume(&cluster, a);
    cluster.until_problem("has a later cluster map").await;
    let _b = resume(&cluster, b);
    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    let status = cluster.status().await;
    assert_eq!(names(&status), ["db", "old"]);
    assert_eq!([&status.volumes[1].id, &status.volumes[0].id], ids.each_ref());
    assert_eq!(status.volumes[0].allowed_tiers, ["hdd"]);
}
