use ballast_proto::node::task::Work;
use ballast_proto::node::{self, TaskState};
use ballast_proto::v1::{self, JobState, Mode, PlanState};
use tonic::Code;

use super::eventually;
use super::fake_agent::{FakeAgent, RESPONSE_SECONDS, drive, hdd};
use super::harness::{Running, assert_refused};
use crate::simulation::MemoryStore;

/// The busy volume is on the slow drive, and neither drive has room for both volumes.
pub(super) async fn add_misplaced_volumes(cluster: &Running) -> (FakeAgent, FakeAgent) {
    let a = cluster.join("a", vec![drive("slow", "hdd", 100.0, 16)]).await;
    let b = cluster.join("b", vec![drive("fast", "hdd", 400.0, 16)]).await;
    cluster.fill("busy", "a/slow", &a, 80.0).await;
    cluster.fill("calm", "b/fast", &b, 10.0).await;
    (a, b)
}

pub(super) async fn proposal(cluster: &Running) -> v1::Plan {
    let is_proposed = |plan: &v1::Plan| plan.state() == PlanState::Proposed;
    eventually("a plan is proposed", async || {
        cluster.all_plans().await.into_iter().find(is_proposed)
    })
    .await
}

fn partner(task: &node::Task) -> &str {
    let Some(Work::MoveHome(work)) = &task.work else { panic!("{task:?}") };
    &work.partner_volume_id
}

#[tokio::test(start_paused = true)]
async fn the_loop_swaps_volumes_and_measures_the_result() {
    let cluster = Running::alone().await;
    let (a, b) = add_misplaced_volumes(&cluster).await;
    a.report_a_while().await;
    assert_eq!(cluster.status().await.last_round.unwrap().empty_reason, "Planning is paused.");
    assert!(cluster.all_plans().await.is_empty());

    cluster.set_mode(Mode::Auto).await;
    let (there, back) = tokio::join!(a.task(), b.task());
    assert_eq!((partner(&there), partner(&back)), (&*back.volume_id, &*there.volume_id));
    a.hand_over(&there, &b);
    a.report_a_while().await;
    let job = cluster.job(there.job_id).await;
    assert_eq!((job.kind(), job.state()), (v1::JobKind::Swap, JobState::Running));
    b.hand_over(&back, &a);

    let plan = eventually("the result is measured", async || {
        Some(cluster.plan(job.plan_id).await)
            .filter(|p| p.measured.unwrap().after_seconds.is_some())
    })
    .await;
    assert_eq!((plan.state(), plan.steps[0].job_state()), (PlanState::Done, JobState::Done));
    assert!((plan.measured.unwrap().after_seconds() - RESPONSE_SECONDS).abs() < 1e-9);
    assert!(plan.predicted.unwrap().after_seconds < plan.predicted.unwrap().before_seconds / 2.0);
    let round = cluster.status().await.last_round.unwrap();
    assert!(round.empty_reason.starts_with("Nothing moves"), "{round:?}");
    assert_eq!(cluster.all_plans().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn plans_that_overlap_say_that_their_measurement_is_shared_and_a_later_one_does_not() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    for name in ["one", "two", "later"] {
        cluster.fill(name, "a/hdd", &a, 10.0).await;
    }
    let finish = async |job: &v1::Job| {
        let find = |it: &super::fake_agent::Script| {
            it.tasks.iter().find(|it| it.job_id == job.id).cloned()
        };
        a.hand_over(&a.until("it is assigned", find).await, &b);
    };
    let shared_with = async |job: &v1::Job| {
        let is_measured = |plan: &v1::Plan| plan.measured.unwrap().after_seconds.is_some();
        let measured = async || Some(cluster.plan(job.plan_id).await).filter(is_measured);
        eventually("the result is measured", measured).await.shared_with_plan_ids
    };
    let one = cluster.move_to("one", "b/hdd").await.unwrap();
    let two = cluster.move_to("two", "b/hdd").await.unwrap();
    finish(&one).await;
    finish(&two).await;
    assert_eq!([shared_with(&one).await, shared_with(&two).await], [[two.plan_id], [one.plan_id]]);

    let later = cluster.move_to("later", "b/hdd").await.unwrap();
    finish(&later).await;
    assert!(shared_with(&later).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn when_half_of_a_swap_fails_the_other_is_withdrawn_and_not_tried_at_once() {
    let cluster = Running::alone().await;
    let (a, b) = add_misplaced_volumes(&cluster).await;
    cluster.set_mode(Mode::Auto).await;
    let (there, _back) = tokio::join!(a.task(), b.task());
    a.say(&there, TaskState::Failed, 1, 9);
    b.idle().await;
    let job = cluster.job(there.job_id).await;
    assert_eq!(job.detail, "node a gave up on busy: the target is full");
    assert_eq!(cluster.plan(job.plan_id).await.state(), PlanState::Failed);
    a.report_a_while().await;
    assert_eq!(cluster.all_jobs().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_operators_move_or_pin_displaces_an_automatic_job() {
    for pin in [false, true] {
        let cluster = Running::alone().await;
        let (a, b) = add_misplaced_volumes(&cluster).await;
        cluster.set_mode(Mode::Auto).await;
        let swap = b.task().await.job_id;
        cluster.set_mode(Mode::Paused).await;
        let _c = cluster.join("c", vec![hdd()]).await;
        if pin {
            cluster
                .volumes()
                .pin_volume(v1::PinVolumeRequest { name: "busy".into(), ..Default::default() })
                .await
                .unwrap();
        } else {
            let job = cluster.move_to("busy", "c/hdd").await.unwrap();
            let only_move = |tasks: &[node::Task]| tasks.iter().map(|t| t.job_id).eq([job.id]);
            a.until("the move replaces the swap", |s| only_move(&s.tasks).then_some(())).await;
        }
        assert_eq!(cluster.job(swap).await.state(), JobState::Cancelled);
        b.idle().await;
    }
}

#[tokio::test(start_paused = true)]
async fn pages_are_promoted_while_another_volume_is_moving() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let ssd = drive("ssd", "ssd", 10_000.0, 4);
    let _c = cluster.join("c", vec![ssd.clone()]).await;
    cluster.fill("archive", "b/hdd", &b, 0.0).await;
    let long = cluster.move_to("archive", "a/hdd").await.unwrap();
    let id = cluster.fill("db", "a/hdd", &a, 50.0).await;
    a.script().owned.get_mut(&id).unwrap().hot_page = Some(7);
    a.report_a_while().await;
    cluster.set_mode(Mode::Auto).await;

    let task = a.task().await;
    let pages = vec![node::PageTarget { page: 7, drive_id: ssd.id }];
    assert_eq!(task.work, Some(Work::MovePages(node::MovePages { pages })));
    a.say(&task, TaskState::Done, 1, 0);
    let job = cluster.job_in(task.job_id, JobState::Done).await;
    assert_eq!((job.kind(), job.crosses_nodes), (v1::JobKind::Promote, true));
    assert_eq!((&*job.source_drives[0], &*job.target_drives[0]), ("a/hdd", "c/ssd"));
    assert_eq!(cluster.job(long.id).await.state(), JobState::Running);
}

#[tokio::test(start_paused = true)]
async fn advice_waits_for_approval_and_does_not_pile_up() {
    let cluster = Running::alone().await;
    let (a, _b) = add_misplaced_volumes(&cluster).await;
    cluster.set_mode(Mode::Advise).await;
    let id = proposal(&cluster).await.id;
    // A volume that grows meanwhile does not void the plan.
    a.script().owned.values_mut().for_each(|owned| owned.pages += 1);
    a.report_a_while().await;
    assert_eq!((cluster.all_plans().await.len(), cluster.all_jobs().await.len()), (1, 0));
    assert_eq!(cluster.status().await.last_round.unwrap().plan_id, id);

    for _ in 0..2 {
        cluster.plans().approve_plan(v1::ApprovePlanRequest { id }).await.unwrap();
    }
    assert_eq!(a.task().await.job_id, cluster.plan(id).await.steps[0].job_id);
    assert_eq!(cluster.all_jobs().await.len(), 1);
    let cancelled = cluster.plans().cancel_plan(v1::CancelPlanRequest { id }).await.unwrap();
    assert_eq!(cancelled.into_inner().plan.unwrap().state(), PlanState::Cancelled);
    a.idle().await;
}

#[tokio::test(start_paused = true)]
async fn a_proposal_is_checked_again_on_approval() {
    let cluster = Running::alone().await;
    let (_a, _b) = add_misplaced_volumes(&cluster).await;
    cluster.set_mode(Mode::Advise).await;
    let id = proposal(&cluster).await.id;
    cluster.set_mode(Mode::Paused).await;
    cluster
        .volumes()
        .pin_volume(v1::PinVolumeRequest { name: "calm".into(), ..Default::default() })
        .await
        .unwrap();
    let approval = cluster.plans().approve_plan(v1::ApprovePlanRequest { id }).await;
    assert_refused(approval, Code::FailedPrecondition, "pinned (calm)");
    assert_eq!(cluster.plan(id).await.state(), PlanState::Superseded);
    assert!(cluster.all_jobs().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_declined_plan_is_not_proposed_again_at_once() {
    let cluster = Running::alone().await;
    let (a, _b) = add_misplaced_volumes(&cluster).await;
    cluster.set_mode(Mode::Advise).await;
    let id = proposal(&cluster).await.id;
    cluster.plans().cancel_plan(v1::CancelPlanRequest { id }).await.unwrap();
    a.report_a_while().await;
    assert_eq!(cluster.all_plans().await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_does_not_plan_until_it_has_heard_from_the_nodes() {
    let store = MemoryStore::default();
    let first = Running::on(&store).await;
    let (a, b) = add_misplaced_volumes(&first).await;
    let c = first.join("c", vec![]).await.stop();
    first.stop().await;

    let second = Running::on(&store).await;
    second.set_mode(v1::Mode::Auto).await;
    let [a, _b] = [a, b].map(|agent| FakeAgent::start(&[&second], agent.stop()));
    a.report_a_while().await;
    let status = second.status().await;
    assert_eq!((status.nodes[2].state(), status.active_job_count), (v1::NodeState::Unknown, 0));
    assert_eq!(status.last_round.unwrap().empty_reason, "Planning waits for a report from node c.");
    let _c = FakeAgent::start(&[&second], c);
    a.task().await;
}

#[tokio::test(start_paused = true)]
async fn a_swap_that_gains_nothing_lowers_the_trust_in_moves_and_not_in_promotions() {
    let cluster = Running::alone().await;
    let (a, b) = add_misplaced_volumes(&cluster).await;
    cluster.set_mode(Mode::Auto).await;
    let (there, back) = tokio::join!(a.task(), b.task());
    cluster
        .update(v1::Policy { heat_window_seconds: Some(600.0), ..Default::default() })
        .await
        .unwrap();
    let round = async || cluster.status().await.last_round.unwrap();
    assert_eq!(round().await.home_trust, 1.0);
    a.hand_over(&there, &b);
    b.hand_over(&back, &a);
    // These agents report the same response whatever is done.
    let after =
        eventually("trust falls", async || Some(round().await).filter(|it| it.home_trust < 0.7))
            .await;
    assert_eq!(after.page_trust, 1.0);
}
