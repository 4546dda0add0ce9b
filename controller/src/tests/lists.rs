//! What calls show and refuse: filters, pages, history, heat, what-if and the details of errors.

use ballast_proto::v1::snapshot_service_client::SnapshotServiceClient;
use ballast_proto::v1::supposition::Kind;
use ballast_proto::v1::{self, JobKind, PlanOrigin};
use tonic::Code;
use tonic_types::StatusExt;

use super::eventually;
use super::fake_agent::{RESPONSE_SECONDS, drive, hdd};
use super::harness::{Running, VOLUME_PAGES, reason, volume_request};
use super::planning::add_misplaced_volumes;

/// Takes the list one item at a time.
async fn volumes(cluster: &Running, filter: impl Fn(&mut v1::ListVolumesRequest)) -> Vec<String> {
    let mut request = v1::ListVolumesRequest { page_size: 1, ..Default::default() };
    filter(&mut request);
    let mut names = Vec::new();
    loop {
        let page = cluster.volumes().list_volumes(request.clone()).await.unwrap().into_inner();
        names.extend(page.volumes.into_iter().map(|volume| volume.name));
        if page.next_page_token.is_empty() {
            return names;
        }
        request.page_token = page.next_page_token;
    }
}

async fn drives(cluster: &Running, filter: impl Fn(&mut v1::ListDrivesRequest)) -> Vec<String> {
    let mut request = v1::ListDrivesRequest::default();
    filter(&mut request);
    let page = cluster.drives().list_drives(request).await.unwrap().into_inner();
    page.drives.into_iter().map(|drive| drive.name).collect()
}

#[tokio::test(start_paused = true)]
async fn volumes_drives_and_nodes_are_filtered_across_pages() {
    let cluster = Running::alone().await;
    let _a = cluster.join("a", vec![hdd(), drive("ssd", "ssd", 5e3, 99)]).await;
    let b = cluster.join("b", vec![hdd()]).await;
    for (name, home) in [("c", "a/hdd"), ("db1", "b/hdd"), ("db2", "a/hdd"), ("e", "b/hdd")] {
        cluster.create(volume_request(name, &[home])).await.unwrap();
    }
    cluster.attach("e", "a").await.unwrap();
    cluster.drain("a/ssd").await;
    drop(b);
    cluster.until_online("b", false).await;

    assert_eq!(volumes(&cluster, |it| it.name_prefix = "db".into()).await, ["db1", "db2"]);
    assert_eq!(volumes(&cluster, |it| it.owner = "a".into()).await, ["c", "db2"]);
    assert_eq!(volumes(&cluster, |it| it.drive = "b/hdd".into()).await, ["db1", "e"]);
    assert_eq!(volumes(&cluster, |it| it.attached_node = "a".into()).await, ["e"]);
    assert_eq!(
        volumes(&cluster, |it| it.push_states(v1::VolumeState::Offline)).await,
        ["db1", "e"]
    );
    assert_eq!(drives(&cluster, |it| it.node = "a".into()).await, ["a/hdd", "a/ssd"]);
    assert_eq!(drives(&cluster, |it| it.tier = "hdd".into()).await, ["a/hdd", "b/hdd"]);
    assert_eq!(drives(&cluster, |it| it.online = Some(false)).await, ["b/hdd"]);
    assert_eq!(drives(&cluster, |it| it.draining = Some(true)).await, ["a/ssd"]);

    let nodes = async |page_token, states| {
        let request = v1::ListNodesRequest { page_size: 1, page_token, states };
        let mut page = cluster.cluster().list_nodes(request).await.unwrap().into_inner();
        (page.nodes.remove(0).name, page.next_page_token)
    };
    let ((first, token), last) =
        (nodes(String::new(), vec![]).await, ("b".to_owned(), String::new()));
    assert_eq!((&*first, nodes(token, vec![]).await), ("a", last.clone()));
    assert_eq!(nodes(String::new(), vec![v1::NodeState::Offline.into()]).await, last);
}

#[tokio::test(start_paused = true)]
async fn plans_and_jobs_are_filtered_and_steps_come_in_pages() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    for name in ["u", "v", "w"] {
        cluster.fill(name, "a/hdd", &a, 0.0).await;
    }
    let _c = cluster.join("c", vec![hdd()]).await;
    cluster.fill("moved", "b/hdd", &b, 0.0).await;
    let moved = cluster.move_to("moved", "c/hdd").await.unwrap();
    cluster.drain("a/hdd").await;
    let drain =
        cluster.plan(cluster.job_in(moved.id + 3, v1::JobState::Running).await.plan_id).await;

    let plans = async |origins: Vec<i32>, volume: &str| {
        let request = v1::ListPlansRequest { origins, volume: volume.into(), ..Default::default() };
        let plans = cluster.plans().list_plans(request).await.unwrap().into_inner().plans;
        plans.iter().map(|plan| plan.id).collect::<Vec<_>>()
    };
    assert_eq!(plans(vec![PlanOrigin::Operator.into()], "").await, [moved.plan_id]);
    assert_eq!(plans(vec![], "v").await, [drain.id]);
    let jobs = async |kinds: Vec<i32>, volume: &str| {
        let request = v1::ListJobsRequest { kinds, volume: volume.into(), ..Default::default() };
        cluster.jobs().list_jobs(request).await.unwrap().into_inner().jobs.len()
    };
    assert_eq!((jobs(vec![JobKind::Drain.into()], "").await, jobs(vec![], "w").await), (3, 1));

    let steps = async |page_token| {
        let request = v1::ListPlanStepsRequest { plan_id: drain.id, page_size: 2, page_token };
        cluster.plans().list_plan_steps(request).await.unwrap().into_inner()
    };
    let first = steps(String::new()).await;
    let second = steps(first.next_page_token).await;
    assert_eq!((first.steps.len(), &*second.next_page_token), (2, ""));
    assert_eq!(first.plan, Some(v1::Plan { steps: vec![], ..drain.clone() }));
    assert_eq!([first.steps, second.steps].concat(), drain.steps);
}

#[tokio::test(start_paused = true)]
async fn a_volume_is_striped_pinned_and_placed_as_asked_and_the_request_can_be_repeated() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let request = |stripe_count, preferred_node: &str| v1::CreateVolumeRequest {
        stripe_count,
        preferred_node: preferred_node.into(),
        pinned: true,
        ..volume_request("db", &[])
    };
    assert_eq!(reason(cluster.create(request(3, "")).await), "TOO_FEW_DRIVES");
    let volume = cluster.create(request(2, "b")).await.unwrap();
    assert!(volume.pinned && volume.home_drives == ["b/hdd", "a/hdd"], "{volume:?}");
    assert_eq!(cluster.create(request(2, "elsewhere")).await.unwrap().id, volume.id);
    assert_eq!(reason(cluster.create(request(1, "b")).await), "NAME_TAKEN");
}

#[tokio::test(start_paused = true)]
async fn a_failure_has_details_for_programs() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![drive("tiny", "hdd", 100.0, VOLUME_PAGES)]).await;
    cluster.fill("db", "a/tiny", &a, 0.0).await;
    let full = cluster.create(volume_request("more", &[])).await;
    assert_eq!(full.as_ref().unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(reason(full), "NO_ROOM");

    let missing = cluster.volume("other").await.unwrap_err().get_details_resource_info().unwrap();
    assert_eq!((&*missing.resource_type, &*missing.resource_name), ("volume", "other"));
    // However much of a request the message would repeat, it must fit the client's header limit.
    let bad = cluster.create(volume_request("new", &[&"é".repeat(50_000)])).await.unwrap_err();
    assert_eq!(bad.get_details_bad_request().unwrap().field_violations[0].field, "drives");
    assert_eq!(reason(cluster.volume(&"v".repeat(300_000)).await), "INVALID_REQUEST");

    drop(a);
    cluster.until_online("a", false).await;
    let add = v1::AddDriveRequest { name: "a/new".into(), path: "/x".into(), ..Default::default() };
    let away = cluster.drives().add_drive(add).await.unwrap_err();
    assert!(away.get_details_retry_info().unwrap().retry_delay.is_some());
}

#[tokio::test(start_paused = true)]
async fn reported_load_shows_in_the_history_and_in_the_heat_of_its_page() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 50.0).await;
    a.script().owned.get_mut(&id).unwrap().hot_page = Some(9);
    let heat = eventually("the page is hot", async || {
        let request =
            v1::GetVolumeHeatRequest { name: "db".into(), max_ranges: 3, ..Default::default() };
        let ranges = cluster.volumes().get_volume_heat(request).await.unwrap().into_inner().ranges;
        Some(ranges).filter(|ranges| ranges.iter().any(|range| range.requests_per_second > 0.0))
    });
    let shape = |it: &v1::PageRange| (it.first_page, it.page_count, it.requests_per_second > 0.0);
    let ranges: Vec<_> = heat.await.iter().map(shape).collect();
    assert_eq!(ranges, [(0, 4, false), (4, 4, false), (8, 2, true)]);

    let response = eventually("a sample has load", async || {
        let history =
            cluster.cluster().get_load_history(v1::GetLoadHistoryRequest::default()).await;
        history.unwrap().into_inner().samples.last()?.load?.mean_response_seconds
    });
    assert!((response.await - RESPONSE_SECONDS).abs() < 1e-9);
}

#[tokio::test(start_paused = true)]
async fn what_if_answers_for_the_live_cluster_and_changes_nothing() {
    let cluster = Running::alone().await;
    let (a, _b) = add_misplaced_volumes(&cluster).await;
    a.report_a_while().await;
    let ask = async |kind| {
        let options = Some(v1::ComputePlanRequest { ignore_move_cost: true, ..Default::default() });
        let request = v1::WhatIfRequest { suppositions: vec![v1::Supposition { kind }], options };
        let answer = SnapshotServiceClient::new(cluster.channel.clone()).what_if(request).await;
        answer.map(tonic::Response::into_inner)
    };
    let more = v1::LoadScaling { volume: "busy".into(), factor: 2.0 };
    let busier = ask(Some(Kind::ScaleLoad(more))).await.unwrap();
    assert!(busier.changed_seconds > busier.present_seconds, "{busier:?}");
    assert!(busier.planned_seconds < busier.present_seconds, "{busier:?}");
    let smaller = ask(Some(Kind::LoseNode("a".into()))).await.unwrap();
    assert_eq!(smaller.unplaced_volumes, ["busy"]);

    assert_eq!(reason(ask(Some(Kind::LoseDrive("a/none".into()))).await), "NO_SUCH_RESOURCE");
    let vague = ask(None).await.unwrap_err().get_details_bad_request().unwrap();
    assert_eq!(vague.field_violations[0].field, "suppositions[0]");
    assert!(cluster.all_plans().await.is_empty());
}
