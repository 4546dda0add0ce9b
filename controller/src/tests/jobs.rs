use ballast_proto::node::TaskState;
use ballast_proto::v1::{self, DrainState, JobState};
use tonic::Code;

use super::fake_agent::{FakeAgent, drive, hdd};
use super::harness::{Running, VOLUME_BYTES, assert_refused, volume_request};

#[tokio::test(start_paused = true)]
async fn a_move_is_done_only_when_the_target_reports_the_volume() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    assert_eq!((job.kind(), job.crosses_nodes), (v1::JobKind::Move, true));
    assert_eq!((&*job.source_drives[0], &*job.target_drives[0]), ("a/hdd", "b/hdd"));
    assert_eq!(cluster.move_to("db", "b/hdd").await.unwrap().id, job.id);

    let task = a.task().await;
    a.say(&task, TaskState::Running, 4, 6);
    let moved = |job: &v1::Job| job.progress.unwrap().moved_pages;
    let progress = cluster.job_until(job.id, |job| moved(job) == 4).await.progress.unwrap();
    assert_eq!((progress.total_pages, progress.total_bytes), (10, VOLUME_BYTES));

    let owned = a.release(&task);
    cluster.job_until(job.id, |job| moved(job) == 10).await;
    assert_eq!(cluster.job(job.id).await.state(), JobState::Running);
    b.script().owned.insert(id, owned);
    assert_eq!(moved(&cluster.job_in(job.id, JobState::Done).await), 10);
    assert_eq!(cluster.plan(job.plan_id).await.state(), v1::PlanState::Done);
    tokio::join!(a.idle(), b.idle());

    assert_refused(cluster.move_to("db", "b/hdd").await, Code::FailedPrecondition, "already on");
    let cancel = cluster.jobs().cancel_job(v1::CancelJobRequest { id: job.id }).await;
    assert_refused(cancel, Code::FailedPrecondition, "already done");
}

#[tokio::test(start_paused = true)]
async fn a_task_follows_its_volume_to_a_new_owner() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    // An old owner that has lost the volume cannot fail the job for the new one.
    let owned = a.release(&task);
    a.say(&task, TaskState::Failed, 0, 0);
    a.report_a_while().await;
    b.script().owned.insert(id, owned);
    assert_eq!(b.task().await, task);
    a.idle().await;
    b.say(&task, TaskState::Done, 0, 0);
    b.script().outcomes.values_mut().for_each(|report| report.error = "1 on a/ssd".into());
    assert_eq!(cluster.job_in(job.id, JobState::Done).await.detail, "1 on a/ssd");
}

#[tokio::test(start_paused = true)]
async fn progress_goes_on_across_a_restart_of_the_agent() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    let task = a.task().await;
    a.say(&task, TaskState::Running, 4, 6);
    cluster.job_until(job.id, |job| job.progress.unwrap().moved_pages == 4).await;
    let mut script = a.stop();
    cluster.job_until(job.id, |job| job.detail == "waiting for node a").await;

    (script.tasks, script.outcomes) = Default::default();
    let a = FakeAgent::start(&[&cluster], script);
    assert_eq!(a.task().await, task);
    a.say(&task, TaskState::Running, 1, 5);
    cluster.job_until(job.id, |job| job.progress.unwrap().moved_pages == 5).await;
}

#[tokio::test(start_paused = true)]
async fn cancel_returns_while_the_agent_does_not_answer() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let id = cluster.move_to("db", "b/hdd").await.unwrap().id;
    a.task().await;
    a.script().is_mute = true;
    let job =
        cluster.jobs().cancel_job(v1::CancelJobRequest { id }).await.unwrap().into_inner().job;
    assert_eq!(job.unwrap().state(), JobState::Cancelled);
    a.idle().await;
    assert_eq!(cluster.volume("db").await.unwrap().home_drives, ["a/hdd"]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_move_leaves_the_running_one_alone() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let _c = cluster.join("c", vec![drive("tiny", "hdd", 100.0, 2)]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    assert_refused(cluster.move_to("db", "c/tiny").await, Code::FailedPrecondition, "lacks room");
    assert_refused(cluster.move_to("db", "d/hdd").await, Code::NotFound, "no drive d/hdd");
    assert_eq!(cluster.job(job.id).await.state(), JobState::Running);
    assert_eq!(cluster.all_plans().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_move_back_waits_for_the_move_away() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let away = cluster.move_to("db", "b/hdd").await.unwrap();
    let back = cluster.move_to("db", "a/hdd").await.unwrap();
    assert_eq!(
        (back.state(), back.detail),
        (JobState::Queued, format!("waiting for job {}", away.id))
    );
    a.hand_over(&a.task().await, &b);
    let is_back = |task: &&ballast_proto::node::Task| task.job_id == back.id;
    let task = b.until("the next task comes", |s| s.tasks.iter().find(is_back).cloned()).await;
    assert_eq!(b.script().tasks.len(), 1);
    b.hand_over(&task, &a);
    cluster.job_in(back.id, JobState::Done).await;
}

async fn drain_until(cluster: &Running, state: DrainState) -> v1::Drain {
    let is_so = |drain: &v1::Drain| drain.state() == state;
    let status =
        cluster.until("the drain gets there", |s| s.drives[0].drain.iter().any(is_so)).await;
    status.drives[0].drain.clone().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_drain_says_why_it_is_stuck_and_goes_on_until_the_drive_is_empty() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster
        .volumes()
        .pin_volume(v1::PinVolumeRequest { name: "db".into(), ..Default::default() })
        .await
        .unwrap();
    let drain = || async {
        cluster
            .drives()
            .drain_drive(v1::DrainDriveRequest { name: "a/hdd".into(), ..Default::default() })
            .await
            .unwrap()
    };
    drain().await;
    let stuck = drain_until(&cluster, DrainState::Blocked).await;
    assert!(stuck.reason.contains("cannot move db off a/hdd"), "{stuck:?}");
    assert_eq!((stuck.remaining_volumes, stuck.remaining_pages), (1, 10));
    let create = cluster.create(volume_request("new", &["a/hdd"])).await;
    assert_refused(create, Code::FailedPrecondition, "draining");

    let b = cluster.join("b", vec![hdd()]).await;
    let task = a.task().await;
    a.say(&task, TaskState::Failed, 0, 10);
    let failed = cluster.job_in(task.job_id, JobState::Failed).await;
    assert_eq!(failed.kind(), v1::JobKind::Drain);
    assert!(drain_until(&cluster, DrainState::Blocked).await.reason.contains("the target is full"));
    a.idle().await;

    drain().await;
    a.hand_over(&a.task().await, &b);
    drain_until(&cluster, DrainState::Empty).await;
}

#[tokio::test(start_paused = true)]
async fn undoing_a_drain_cancels_its_jobs() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let name = String::from("a/hdd");
    cluster
        .drives()
        .drain_drive(v1::DrainDriveRequest { name: name.clone(), ..Default::default() })
        .await
        .unwrap();
    let task = a.task().await;
    let undone = cluster
        .drives()
        .undrain_drive(v1::UndrainDriveRequest { name, ..Default::default() })
        .await
        .unwrap();
    assert_eq!(undone.into_inner().drive.unwrap().drain, None);
    assert_eq!(cluster.job(task.job_id).await.detail, "a/hdd is no longer draining");
    a.idle().await;
}

#[tokio::test(start_paused = true)]
async fn a_move_whose_owner_has_not_counted_the_pages_yet_shows_the_planned_size() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    a.say(&a.task().await, TaskState::Running, 0, 0);
    a.report_a_while().await;
    assert_eq!(cluster.job(job.id).await.progress.unwrap().total_bytes, VOLUME_BYTES);
}
