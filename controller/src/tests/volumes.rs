use ballast_model::units::PageSize;
use ballast_proto::node::VolumePhase;
use ballast_proto::v1;
use tonic::Code;

use super::fake_agent::{FakeAgent, Owned, Script, drive, hdd};
use super::harness::{Running, VOLUME_BYTES, assert_refused, volume_request};

#[tokio::test(start_paused = true)]
async fn create_and_resize_return_once_every_agent_has_confirmed() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let request = v1::CreateVolumeRequest { size_bytes: 1, ..volume_request("db", &["a/hdd"]) };
    let create = async { cluster.create(request).await.unwrap() };
    let volume = held_up_by(&b, create).await;
    assert_eq!(volume.size_bytes, 512);
    // The agent gives no format, like one that is not upgraded yet.
    assert_eq!(volume.uri, format!("nbd://a.invalid:10809/db@{}@0", volume.id));
    assert_eq!((volume.state(), &*volume.owner), (v1::VolumeState::Online, "a"));
    assert_eq!(b.script().cluster_map[&volume.id].phase(), VolumePhase::Active);

    let resize = |size_bytes| v1::ResizeVolumeRequest {
        name: "db".into(),
        size_bytes,
        ..Default::default()
    };
    held_up_by(&b, cluster.volumes().resize_volume(resize(1_000))).await.unwrap();
    assert_eq!(a.script().cluster_map[&volume.id].size_bytes, 1_024);
    let shrink = cluster.volumes().resize_volume(resize(512)).await;
    assert_refused(shrink, Code::InvalidArgument, "cannot shrink");
}

/// Runs a call that must not return before `agent` echoes the cluster map.
async fn held_up_by<T>(agent: &FakeAgent, call: impl Future<Output = T>) -> T {
    agent.script().withholds_echo = true;
    let mut call = std::pin::pin!(call);
    tokio::select! {
        _ = &mut call => panic!("the call did not wait for the agent"),
        () = agent.report_a_while() => agent.script().withholds_echo = false,
    }
    call.await
}

#[tokio::test(start_paused = true)]
async fn a_repeated_create_returns_the_same_volume_and_another_is_refused() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let request = volume_request("db", &["b/hdd", "a/hdd"]);
    let (first, second) = tokio::join!(cluster.create(request.clone()), cluster.create(request));
    let first = first.unwrap();
    assert_eq!(first.id, second.unwrap().id);
    assert_eq!((&*first.owner, first.home_drives), ("b", vec!["b/hdd".into(), "a/hdd".into()]));
    let other = cluster.create(volume_request("db", &["a/hdd"])).await;
    assert_refused(other, Code::AlreadyExists, "db already exists");
}

#[tokio::test(start_paused = true)]
async fn a_bad_create_names_the_cause_and_changes_nothing() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.join("c", vec![hdd(), drive("ssd", "ssd", 1e4, 10)]).await.stop();
    cluster.until_online("c", false).await;
    let sized = |size_bytes| v1::CreateVolumeRequest { size_bytes, ..volume_request("v", &[]) };
    let on_ssd = |drives| v1::CreateVolumeRequest {
        allowed_tiers: vec!["ssd".into()],
        ..volume_request("v", drives)
    };
    let local = v1::CreateVolumeRequest {
        locality: v1::Locality::Node.into(),
        ..volume_request("v", &["a/hdd", "b/hdd"])
    };
    let misspelt = v1::CreateVolumeRequest {
        allowed_tiers: vec!["hdd".into(), "sdd".into()],
        ..volume_request("v", &[])
    };
    let near_nobody =
        v1::CreateVolumeRequest { preferred_node: "aa".into(), ..volume_request("v", &[]) };
    for (request, code, words) in [
        (volume_request("a b", &[]), Code::InvalidArgument, "holds ' '"),
        (sized(0), Code::InvalidArgument, "from 1 B"),
        (sized(PageSize::default().max_volume_bytes() + 1), Code::InvalidArgument, "from 1 B"),
        (sized(u64::MAX), Code::InvalidArgument, "from 1 B"),
        (volume_request("v", &["hdd"]), Code::InvalidArgument, "NODE/DRIVE"),
        (volume_request("v", &["a/ssd"]), Code::NotFound, "no drive a/ssd"),
        (volume_request("v", &["a/hdd", "a/hdd"]), Code::InvalidArgument, "named twice"),
        (volume_request("v", &["c/hdd"]), Code::FailedPrecondition, "c/hdd is offline"),
        (on_ssd(&["a/hdd"]), Code::InvalidArgument, "does not allow"),
        (on_ssd(&[]), Code::FailedPrecondition, "cannot find a home"),
        (local, Code::InvalidArgument, "one node"),
        (misspelt, Code::NotFound, "no tier sdd; the cluster's drives are in hdd, ssd"),
        (near_nobody, Code::NotFound, "no node aa"),
    ] {
        assert_refused(cluster.create(request).await, code, words);
    }
    assert_eq!(cluster.status().await.volume_count, 0);
    assert!(a.script().cluster_map.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_create_that_the_owner_never_confirms_leaves_nothing_behind() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    a.script().withholds_creation = true;
    let outcome = cluster.create(volume_request("db", &["a/hdd"])).await;
    assert_refused(outcome, Code::Unavailable, "node a did not confirm");
    assert_refused(cluster.volume("db").await, Code::NotFound, "no volume db");
    b.until("the entry is gone", |script| script.cluster_map.is_empty().then_some(())).await;
}

#[tokio::test(start_paused = true)]
async fn a_create_just_after_the_start_waits_for_the_first_report() {
    let cluster = Running::alone().await;
    cluster.status().await;
    let late_agent = async {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        FakeAgent::start(&[&cluster], Script::new("a", vec![hdd()]))
    };
    let (volume, _a) = tokio::join!(cluster.create(volume_request("db", &[])), late_agent);
    assert_eq!(volume.unwrap().home_drives, ["a/hdd"]);
}

#[tokio::test(start_paused = true)]
async fn deletion_frees_the_name_cancels_jobs_and_waits_for_every_node() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap();
    a.task().await;
    b.script().withholds_purge = true;
    cluster
        .volumes()
        .delete_volume(v1::DeleteVolumeRequest { name: "db".into(), ..Default::default() })
        .await
        .unwrap();
    assert_eq!(cluster.job(job.id).await.detail, "db was deleted");
    a.idle().await;

    let successor = cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();
    a.report_a_while().await;
    assert_eq!(a.script().cluster_map[&id].phase(), VolumePhase::Deleting);
    b.script().withholds_purge = false;
    a.until("the entry is gone", |script| (!script.cluster_map.contains_key(&id)).then_some(()))
        .await;
    assert_eq!(cluster.volume("db").await.unwrap().id, successor.id);
}

#[tokio::test(start_paused = true)]
async fn the_higher_owner_epoch_is_followed_and_the_lower_ignored() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    let id = cluster.fill("db", "a/hdd", &a, 0.0).await;
    let home = vec![b.script().drives[0].id.clone()];
    let owned = Owned { owner_epoch: 2, home, home_revision: 2, pages: 3, ..Owned::default() };
    b.script().owned.insert(id.clone(), owned);
    a.until("the cluster map follows", |s| (s.cluster_map[&id].owner == "b").then_some(())).await;

    a.script().owned.get_mut(&id).unwrap().home_revision = 9;
    a.report_a_while().await;
    let volume = cluster.volume("db").await.unwrap();
    assert_eq!((&*volume.owner, volume.allocated_pages), ("b", 3));
    assert_eq!((&*volume.home_drives[0], &*volume.allocation[0].drive), ("b/hdd", "b/hdd"));
    assert_eq!(a.script().cluster_map[&id].owner_epoch, 2);
}

#[tokio::test(start_paused = true)]
async fn a_volume_shows_what_of_it_can_be_reached() {
    let cluster = Running::alone().await;
    let mut script = Script::new("a", vec![drive("ssd", "ssd", 1e4, 10)]);
    (script.hello.nbd_address, script.hello.nbd_socket) = (String::new(), "/run/a b.sock".into());
    script.hello.format = 2;
    let a = FakeAgent::start(&[&cluster], script);
    let b = cluster.join("b", vec![hdd()]).await;
    cluster.until_online("a", true).await;
    let volume = cluster.create(volume_request("db", &["a/ssd", "b/hdd"])).await.unwrap();
    assert_eq!(volume.uri, format!("nbd+unix:///db@{}?socket=/run/a%20b.sock", volume.id));
    assert_eq!(volume.size_bytes, VOLUME_BYTES);
    for (agent, state) in [(b, v1::VolumeState::Partial), (a, v1::VolumeState::Offline)] {
        agent.stop();
        cluster
            .until("the volume's state follows", |status| status.volumes[0].state() == state)
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn lists_come_in_pages() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    for name in ["v3", "v1", "v4", "v2"] {
        cluster.create(volume_request(name, &[])).await.unwrap();
    }
    let mut request = v1::ListVolumesRequest { page_size: 2, ..Default::default() };
    for expected in [["v1", "v2"], ["v3", "v4"]] {
        let page = cluster.volumes().list_volumes(request.clone()).await.unwrap().into_inner();
        assert_eq!(page.volumes.iter().map(|v| &v.name).collect::<Vec<_>>(), expected);
        request.page_token = page.next_page_token;
    }
    assert_eq!(request.page_token, "");
    let bad = v1::ListJobsRequest { page_token: "v2".into(), ..Default::default() };
    assert_refused(cluster.jobs().list_jobs(bad).await, Code::InvalidArgument, "page token");
}

#[tokio::test(start_paused = true)]
async fn a_filter_or_a_detachment_that_names_an_unknown_node_is_refused() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    cluster.create(volume_request("db", &[])).await.unwrap();
    let node = || "aa".to_owned();
    for request in [
        v1::ListVolumesRequest { owner: node(), ..Default::default() },
        v1::ListVolumesRequest { attached_node: node(), ..Default::default() },
    ] {
        assert_refused(cluster.volumes().list_volumes(request).await, Code::NotFound, "no node aa");
    }
    let request = v1::DetachVolumeRequest { name: "db".into(), node: node(), ..Default::default() };
    assert_refused(cluster.volumes().detach_volume(request).await, Code::NotFound, "no node aa");
}

#[tokio::test(start_paused = true)]
async fn the_uri_is_that_of_a_node_that_serves_the_volume() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    for name in ["attached", "shared"] {
        assert!(
            cluster.create(volume_request(name, &["a/hdd"])).await.unwrap().uri.contains("//a.")
        );
    }
    let attached = cluster.attach("attached", "b").await.unwrap();
    assert!(attached.owner == "a" && attached.uri.starts_with("nbd://b."), "{attached:?}");
    cluster.lose(a).await;
    assert!(cluster.volume("shared").await.unwrap().uri.starts_with("nbd://b."));
}
