//! Drains that begin by themselves, and drives that turn out to be in memory.

use ballast_proto::node::{self, DrivePages};
use ballast_proto::v1::{self, DrainState, JobState, Mode};

use super::fake_agent::{FakeAgent, hdd};
use super::harness::Running;
use crate::simulation::MemoryStore;

async fn clear(cluster: &Running) {
    cluster
        .recovery()
        .clear_drive(v1::ClearDriveRequest { name: "a/hdd".into(), ..Default::default() })
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_failing_drive_is_drained_unless_planning_is_paused_and_waits_for_a_durable_target() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    let _memory = cluster.join("m", vec![node::DriveReport { volatile: true, ..hdd() }]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    a.script().drives[0].failing = "it smokes".into();
    let status = cluster.until_problem("not drained while planning is paused").await;
    assert_eq!(status.drives[0].drain, None);

    cluster.set_mode(Mode::Advise).await;
    cluster.until_problem("its drain is blocked (cannot move db off a/hdd: the target is in").await;
    let b = cluster.join("b", vec![hdd()]).await;
    let first = a.task().await;
    cluster.set_mode(Mode::Paused).await;
    cluster.job_in(first.job_id, JobState::Cancelled).await;
    a.idle().await;

    cluster.set_mode(Mode::Auto).await;
    a.hand_over(&a.task().await, &b);
    let status = cluster.until_problem("`ballast drive retire a/hdd`").await;
    assert_eq!(status.drives[0].drain.as_ref().unwrap().state(), DrainState::Empty);
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_goes_on_with_the_drain_unless_an_operator_has_ended_it() {
    let store = MemoryStore::default();
    let mut cluster = Running::on(&store).await;
    let (mut a, mut b) =
        (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    cluster.set_mode(Mode::Advise).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    a.script().drives[0].failing = "it smokes".into();
    let job = a.task().await.job_id;
    for problem in ["it is being drained", "an operator ended its drain"] {
        cluster.stop().await;
        cluster = Running::on(&store).await;
        [a, b] = [a, b].map(|agent| FakeAgent::start(&[&cluster], agent.stop()));
        a.report_a_while().await;
        cluster.until_problem(problem).await;
        let request = v1::UndrainDriveRequest { name: "a/hdd".into(), ..Default::default() };
        cluster.drives().undrain_drive(request).await.unwrap();
        cluster.job_in(job, JobState::Cancelled).await;
    }
    assert_eq!(cluster.all_jobs().await.len(), 1);

    // A clearance ends the operator's refusal, and the drain that the next failure begins.
    clear(&cluster).await;
    a.script().drives[0].clearances = 1;
    let job = a.task().await.job_id;
    clear(&cluster).await;
    cluster.job_in(job, JobState::Cancelled).await;
    assert_eq!(cluster.status().await.drives[0].drain, None);

    // A drain that an operator has asked for outlasts a clearance.
    a.script().drives[0].clearances = 2;
    cluster.until_problem("it is being drained").await;
    cluster.drain("a/hdd").await;
    clear(&cluster).await;
    assert!(cluster.status().await.drives[0].drain.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_turns_out_to_be_in_memory_is_filled_no_further_and_its_pages_are_named() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.drain("a/hdd").await;
    let job = a.task().await.job_id;
    let there = DrivePages { drive_id: b.script().drives[0].id.clone(), pages: 3 };
    a.script().owned.get_mut(&id).unwrap().elsewhere.push(there);
    b.script().drives[0].volatile = true;
    assert_eq!(cluster.job_in(job, JobState::Cancelled).await.detail, "b/hdd is in memory");
    let status = cluster.until_problem("db has pages on b/hdd, which is in memory").await;
    assert!(!status.drives[0].volatile && status.drives[1].volatile);

    cluster.move_to("db", "b/hdd").await.unwrap();
    assert_eq!(cluster.problem("PagesInMemory").await, None);
}
