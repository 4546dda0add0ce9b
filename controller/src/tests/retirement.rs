//! Failing drives, and the retirement of nodes and drives.

use ballast_proto::node::{self, DrivePages};
use ballast_proto::v1::{self, Effect, JobState};
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, Script, drive, hdd};
use super::harness::{Running, assert_refused, volume_request};

pub(super) async fn retire(
    cluster: &Running,
    node: &str,
    confirm: bool,
) -> Result<v1::Retirement, Status> {
    let request = v1::RetireNodeRequest { name: node.into(), confirm, force: false };
    Ok(cluster.recovery().retire_node(request).await?.into_inner().retirement.unwrap())
}

#[tokio::test(start_paused = true)]
async fn retiring_a_dead_node_lists_its_effects_and_then_nothing_waits_for_it() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let c = cluster.join("c", vec![hdd()]).await;
    cluster.fill("lost", "b/hdd", &b, 0.0).await;
    cluster.fill("moving", "a/hdd", &a, 0.0).await;
    let deleted = cluster.fill("deleted", "a/hdd", &a, 0.0).await;
    let striped = cluster.create(volume_request("striped", &["a/hdd", "b/hdd"])).await.unwrap().id;
    let there = DrivePages { drive_id: b.script().drives[0].id.clone(), pages: 3 };
    a.script().owned.get_mut(&striped).unwrap().elsewhere.push(there);
    let job = cluster.move_to("moving", "b/hdd").await.unwrap().id;
    a.report_a_while().await;
    assert_refused(retire(&cluster, "b", true).await, Code::FailedPrecondition, "is online");

    let b = b.stop();
    cluster.until_online("b", false).await;
    let delete = v1::DeleteVolumeRequest { name: "deleted".into(), ..Default::default() };
    cluster.volumes().delete_volume(delete).await.unwrap();
    let listed = retire(&cluster, "b", false).await.unwrap();
    let effects: Vec<_> =
        listed.volumes.iter().map(|it| (&*it.name, it.effect(), it.pages)).collect();
    assert_eq!(effects, [("lost", Effect::Lost, Some(10)), ("striped", Effect::Partial, Some(3))]);
    a.report_a_while().await;
    assert!(!listed.retired && a.script().cluster_map.contains_key(&deleted));
    assert_eq!(cluster.job(job).await.state(), JobState::Running);

    assert!(retire(&cluster, "b", true).await.unwrap().retired);
    assert_eq!(cluster.job_in(job, JobState::Failed).await.detail, "b/hdd was retired");
    a.until("the deletion ends", |it| (!it.cluster_map.contains_key(&deleted)).then_some(())).await;
    let is_searched = |status: &v1::GetStatusResponse| status.problems[0].contains("no other node");
    let status = cluster.until("no page of it is found", is_searched).await;
    assert_eq!((status.nodes.len(), status.drives.len(), status.drive_count), (2, 2, 2));
    assert!(status.problems[0].contains("lost was lost") && status.problems[1].contains("lost 3"));
    assert_refused(cluster.move_to("lost", "c/hdd").await, Code::FailedPrecondition, "was lost");

    let job = cluster.move_to("striped", "c/hdd").await.unwrap().id;
    let task =
        a.until("it is assigned", |it| it.tasks.iter().find(|t| t.job_id == job).cloned()).await;
    a.hand_over(&task, &c);
    cluster.job_in(job, JobState::Done).await;

    let refusal = FakeAgent::start(&[&cluster], b).refused().await;
    assert!(refusal.message().contains("has been retired"), "{refusal}");
    assert_eq!(refusal.code(), Code::Aborted);
    let successor = FakeAgent::start(&[&cluster], Script::new("b", vec![hdd()]));
    assert!(successor.refused().await.message().contains("still owns lost volumes"));
    cluster
        .volumes()
        .delete_volume(v1::DeleteVolumeRequest { name: "lost".into(), ..Default::default() })
        .await
        .unwrap();
    cluster.until_online("b", true).await;
    cluster.create(volume_request("again", &["b/hdd"])).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_online_drive_or_node_is_retired_only_once_it_is_drained() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd(), drive("ssd", "ssd", 1e4, 100)]).await;
    let request =
        v1::RetireDriveRequest { name: "a/ssd".into(), confirm: true, ..Default::default() };
    let early = cluster.recovery().retire_drive(request.clone()).await;
    assert_refused(early, Code::FailedPrecondition, "ballast drive drain a/ssd");
    cluster.drain("a/ssd").await;
    cluster.recovery().retire_drive(request).await.unwrap();
    let status = cluster.until("it is noticed", |status| !status.problems.is_empty()).await;
    assert!(status.drives.len() == 1 && status.problems[0].contains("a/ssd has been retired"));

    cluster.drain("a/hdd").await;
    assert_eq!(retire(&cluster, "a", true).await.unwrap().volumes, []);
    a.until("it is refused", |it| it.refusal.clone().filter(|it| it.message().contains("retired")))
        .await;
    assert_eq!(cluster.status().await.nodes, []);
}

#[tokio::test(start_paused = true)]
async fn a_failing_drive_gets_nothing_even_after_its_agent_forgets_until_it_is_cleared() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap().id;
    a.task().await;
    b.script().drives[0].failing = "it smokes".into();
    b.script().drives[0].failed_flush = true;
    assert_eq!(cluster.job_in(job, JobState::Failed).await.detail, "b/hdd is failing: it smokes");
    let clear = async || {
        cluster
            .recovery()
            .clear_drive(v1::ClearDriveRequest { name: "b/hdd".into(), ..Default::default() })
            .await
    };
    assert_refused(clear().await, Code::FailedPrecondition, "restart the agent");

    b.script().drives[0].failing.clear();
    b.script().drives[0].failed_flush = false;
    b.report_a_while().await;
    let status = cluster.status().await;
    assert!(status.drives[1].failing == "it smokes" && status.problems[0].contains("it smokes"));
    assert_refused(cluster.move_to("db", "b/hdd").await, Code::FailedPrecondition, "failing");
    let named = cluster.create(volume_request("new", &["b/hdd"])).await;
    assert_refused(named, Code::FailedPrecondition, "failing");
    assert_eq!(cluster.create(volume_request("new", &[])).await.unwrap().home_drives, ["a/hdd"]);

    // This agent goes on reporting from before the clearance.
    b.script().drives[0].failing = "it smokes".into();
    clear().await.unwrap();
    b.report_a_while().await;
    cluster.move_to("db", "b/hdd").await.unwrap();
    b.script().drives[0].clearances = 1;
    cluster.until("it fails again", |status| !status.drives[1].failing.is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_cannot_move_holds_up_no_other_in_a_drain() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    let b = cluster.join("b", vec![drive("tape", "tape", 100.0, 1_000)]).await;
    let stuck = v1::CreateVolumeRequest {
        allowed_tiers: vec!["hdd".into()],
        ..volume_request("stuck", &["a/hdd"])
    };
    cluster.create(stuck).await.unwrap();
    let free = cluster.fill("free", "a/hdd", &a, 0.0).await;
    cluster.drain("a/hdd").await;
    let task = a.task().await;
    assert_eq!(task.volume_id, free);
    a.hand_over(&task, &b);
    let names_it = |drain: &v1::Drain| drain.reason.contains("cannot move stuck");
    cluster
        .until("the rest is blocked", |status| status.drives[0].drain.iter().any(names_it))
        .await;
}

#[tokio::test(start_paused = true)]
async fn an_offline_drive_is_not_taken_for_empty_on_an_absent_owners_old_report() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let c = cluster.join("c", vec![hdd()]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    drop((a, b));
    cluster.until_online("a", false).await;
    cluster.until_online("b", false).await;
    cluster.drain("b/hdd").await;
    let request =
        v1::RetireDriveRequest { name: "b/hdd".into(), confirm: true, ..Default::default() };
    cluster.recovery().retire_drive(request).await.unwrap();
    let retired = |it: &Script| it.listed.drives.iter().find(|drive| drive.retired).cloned();
    assert!(c.until("it is retired", retired).await.lost_pages);
}

#[tokio::test(start_paused = true)]
async fn a_dead_nodes_volumes_come_back_with_a_drive_that_was_put_into_another_node() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let volume_id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let moved = node::DriveReport { name: "moved".into(), ..a.stop().drives.remove(0) };
    cluster.until_online("a", false).await;
    let (id, name) = (moved.id.clone(), moved.name.clone());
    let closed = node::WithheldDrive { id: id.clone(), name, closed: true, ..Default::default() };
    b.script().withheld_drives = vec![closed];
    b.until("it is granted", |it| it.listed.drives.iter().find(|it| it.grant > 0).map(drop)).await;
    b.script().withheld_drives.clear();
    b.script().drives.push(moved);
    let found = node::FoundPages { volume_id, drive_id: id, pages: 10, settled_pages: 10 };
    b.script().labels = vec![found];

    let problem = &cluster.until_problem("db on b/moved").await.problems[0];
    assert!(problem.contains("recover node a") && problem.contains("node retire a"), "{problem}");
    assert_eq!(retire(&cluster, "a", true).await.unwrap().volumes[0].effect(), Effect::Rebuilt);
    let status = cluster.until("it is back", |status| status.problems.is_empty()).await;
    assert_eq!(status.volumes[0].home_drives, ["b/moved"]);
}
