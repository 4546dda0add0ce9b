//! Stores that are lost or restored, and agents that are replaced.

use ballast_model::ids::ClusterId;
use ballast_proto::node::VolumePhase;
use ballast_proto::v1;
use tonic::{Code, Status};

use super::eventually;
use super::fake_agent::{FakeAgent, Script, hdd};
use super::harness::{Running, VOLUME_BYTES, assert_refused, volume_request};
use crate::simulation::MemoryStore;

type Progress = v1::RecoverControllerResponse;

pub(super) async fn recall(cluster: &Running, without: &[&str]) -> Result<Progress, Status> {
    let without = without.iter().map(|&node| node.into()).collect();
    let request = v1::RecoverControllerRequest { without, ..Default::default() };
    Ok(cluster.recovery().recover_controller(request).await?.into_inner())
}

pub(super) async fn recover(cluster: &Running, without: &[&str]) -> Progress {
    let recovered = async || recall(cluster, without).await.ok().filter(|it| it.recovered);
    eventually("the store is rebuilt", recovered).await
}

pub(super) async fn create(cluster: &Running, name: &str, drive: &str) -> String {
    cluster.create(volume_request(name, &[drive])).await.unwrap().id
}

pub(super) async fn allow(cluster: &Running, allow: &[&str], disallow: &[&str]) {
    let texts = |identities: &[&str]| identities.iter().map(|&it| it.into()).collect();
    let request = v1::UpdateVolumeAccessRequest {
        name: "kept".into(),
        allow: texts(allow),
        disallow: texts(disallow),
        ..Default::default()
    };
    cluster.volumes().update_volume_access(request).await.unwrap();
}

pub(super) fn resume(cluster: &Running, mut script: Script) -> FakeAgent {
    (script.commands, script.refusal) = (0, None);
    FakeAgent::start(&[cluster], script)
}

pub(super) fn names(status: &v1::GetStatusResponse) -> Vec<&str> {
    status.volumes.iter().map(|volume| volume.name.as_str()).collect()
}

#[tokio::test(start_paused = true)]
async fn an_empty_store_harms_no_agent_and_is_rebuilt_from_cluster_maps_of_different_ages() {
    let (old, a, b) = Running::with_two_nodes().await;
    let cluster_id = old.status().await.cluster_id;
    let deleted = create(&old, "db", "b/hdd").await;
    let moved = create(&old, "moved", "a/hdd").await;
    let mut b = b.stop();
    old.until_online("b", false).await;
    old.delete("db").await.unwrap();
    let db = create(&old, "db", "a/hdd").await;
    let resize = v1::ResizeVolumeRequest {
        name: "moved".into(),
        size_bytes: 2 * VOLUME_BYTES,
        ..Default::default()
    };
    old.update(v1::Policy { drive_copy_bytes_per_second: Some(7_700), ..Default::default() })
        .await
        .unwrap();
    old.volumes().resize_volume(resize).await.unwrap();
    let mut a = a.stop();
    old.stop().await;
    // A handover that no cluster map has heard of, and an epoch that no new store reaches.
    let mut owned = a.owned.remove(&moved).unwrap();
    (owned.owner_epoch, owned.home_revision, owned.home) = (2, 2, vec![b.drives[0].id.clone()]);
    b.owned.insert(moved, owned);
    b.hello.highest_epoch = 5_000;

    let cluster = Running::alone().await;
    let a = resume(&cluster, a);
    cluster.until_problem("run `ballast recover controller`").await;
    let heard = async || recall(&cluster, &[]).await.ok().filter(|it| it.heard_nodes == ["a"]);
    let progress = eventually("one is heard", heard).await;
    assert_eq!((progress.recovered, progress.awaited_nodes), (false, vec!["b".into()]));
    assert_eq!(a.script().commands, 0);

    b.withholds_purge = true;
    let b = resume(&cluster, b);
    assert!(recover(&cluster, &[]).await.notes[0].contains("pins"));
    let online = |status: &v1::GetStatusResponse| status.drives.iter().all(|drive| drive.online);
    let status = cluster.until("the agents are back", online).await;
    assert_eq!((&status.cluster_id, status.mode()), (&cluster_id, v1::Mode::Paused));
    assert!(status.epoch > 5_000 && status.problems.is_empty(), "{status:?}");
    let [new, moved] = &status.volumes[..] else { panic!("{status:?}") };
    assert_eq!(
        (&new.id, &*moved.home_drives[0], moved.size_bytes),
        (&db, "b/hdd", 2 * VOLUME_BYTES)
    );
    assert_eq!(b.script().cluster_map[&deleted].phase(), VolumePhase::Deleting);
    assert_eq!(b.script().settings.drive_copy_bytes_per_second, 7_700);
    assert_refused(recall(&cluster, &[]).await, Code::FailedPrecondition, "nothing to recover");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_left_out_and_knows_more_is_merged_in_later() {
    let (old, a, b) = Running::with_two_nodes().await;
    let first = create(&old, "db", "a/hdd").await;
    let a = a.stop();
    old.until_online("a", false).await;
    create(&old, "logs", "b/hdd").await;
    let b = b.stop();
    old.stop().await;

    let cluster = Running::alone().await;
    let _a = resume(&cluster, a);
    assert!(recover(&cluster, &["b"]).await.notes[1].contains("Node b was not heard"));
    cluster.until_online("a", true).await;
    let second = create(&cluster, "logs", "a/hdd").await;

    let b = resume(&cluster, b);
    cluster.until_problem("node b has").await;
    assert_eq!(b.script().commands, 0);
    assert!(recover(&cluster, &[]).await.notes[1].contains("Two volumes were named logs"));
    cluster.until_online("b", true).await;
    let volumes = cluster.status().await.volumes;
    assert_eq!((&volumes[0].id, &volumes[1].id), (&first, &second));
    assert_eq!(volumes[2].name, format!("logs.{:.8}", volumes[2].id));
}

#[tokio::test(start_paused = true)]
async fn a_store_from_the_past_is_found_out_even_with_a_high_enough_epoch() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let a = old.join_with_tls("a", vec![hdd()]).await;
    create(&old, "kept", "a/hdd").await;
    old.volumes()
        .pin_volume(v1::PinVolumeRequest { name: "kept".into(), ..Default::default() })
        .await
        .unwrap();
    allow(&old, &["client/vm1"], &[]).await;
    let gone = create(&old, "gone", "a/hdd").await;
    let backup = store.back_up();
    old.delete("gone").await.unwrap();
    create(&old, "new", "a/hdd").await;
    allow(&old, &["client/vm2"], &["client/vm1"]).await;
    a.report_a_while().await;
    a.until("it is purged", |script| (!script.cluster_map.contains_key(&gone)).then_some(())).await;
    let a = a.stop();
    old.stop().await;

    let cluster = Running::on(&backup).await;
    assert!(cluster.status().await.epoch > a.hello.highest_epoch);
    let a = resume(&cluster, a);
    cluster.until_problem("has a later cluster map").await;
    for rate in 5_000..5_010 {
        let policy = v1::Policy { drive_copy_bytes_per_second: Some(rate), ..Default::default() };
        cluster.update(policy).await.unwrap();
    }
    a.script().refusal = None;
    a.refused().await;
    assert_eq!(a.script().commands, 0);
    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    let status = cluster.status().await;
    assert_eq!(names(&status), ["kept", "new"]);
    assert!(status.volumes[0].pinned);
    assert_eq!(status.volumes[0].allowed_identities, ["client/vm2"]);
}

#[tokio::test(start_paused = true)]
async fn a_stranger_cannot_have_its_cluster_recovered_over_a_live_one() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let mut stranger = Script::new("c", vec![]);
    (stranger.hello.cluster_id, stranger.hello.highest_epoch) =
        (ClusterId::random().to_string(), 9);
    let stranger = resume(&cluster, stranger);
    stranger.refused().await;
    assert_refused(recall(&cluster, &[]).await, Code::FailedPrecondition, "nothing to recover");
}

#[tokio::test(start_paused = true)]
async fn a_name_passes_to_one_new_agent_and_only_when_an_operator_says_so() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let old = a.stop();
    cluster.until_online("a", false).await;
    let new = resume(&cluster, Script::new("a", old.drives.clone()));
    assert!(new.refused().await.message().contains("ballast recover node a"));

    let request = v1::RecoverNodeRequest { name: "a".into(), ..Default::default() };
    let mistyped =
        v1::RecoverNodeRequest { accept_missing: vec!["b/hd".into()], ..request.clone() };
    assert_refused(cluster.recovery().recover_node(mistyped).await, Code::NotFound, "b/hd");
    assert_eq!(cluster.recovery().recover_node(request).await.unwrap().into_inner().rebuild, None);
    cluster.until_online("a", true).await;
    for (other, code) in
        [(old, Code::Aborted), (Script::new("a", vec![]), Code::FailedPrecondition)]
    {
        assert_eq!(resume(&cluster, other).refused().await.code(), code);
    }
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_a_backup_has_as_being_created_is_not_abandoned() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let a = old.join("a", vec![hdd()]).await;
    a.script().withholds_creation = true;
    let (id, backup) = tokio::join!(create(&old, "db", "a/hdd"), async {
        a.until("it is listed", |script| script.cluster_map.keys().next().cloned()).await;
        a.script().withholds_creation = false;
        store.back_up()
    });
    let a = a.stop();
    old.stop().await;

    let cluster = Running::on(&backup).await;
    let again = cluster.create(volume_request("db", &["a/hdd"])).await;
    assert_refused(again, Code::Unavailable, "cannot be confirmed or undone yet");
    let _a = resume(&cluster, a);
    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    assert_eq!(cluster.volume("db").await.unwrap().id, id);
}

#[tokio::test(start_paused = true)]
async fn a_store_known_to_be_from_the_past_gives_nothing_up_and_overtakes_no_late_agent() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let a = old.join("a", vec![hdd()]).await;
    create(&old, "kept", "a/hdd").await;
    let backup = store.back_up();
    let b = old.join("b", vec![hdd()]).await;
    create(&old, "new", "a/hdd").await;
    let (a, b) = (a.stop(), b.stop());
    old.stop().await;

    // The store does not know the node that finds it out.
    let cluster = Running::on(&backup).await;
    let _b = resume(&cluster, b);
    cluster.until_problem("has a later cluster map").await;
    let (mut volumes, mut recovery) = (cluster.volumes(), cluster.recovery());
    let retire = v1::RetireNodeRequest { name: "a".into(), confirm: true, force: false };
    let replace = v1::RecoverNodeRequest { name: "a".into(), ..Default::default() };
    let access = v1::UpdateVolumeAccessRequest {
        name: "kept".into(),
        allow: vec!["client/vm1".into()],
        disallow: Vec::new(),
        ..Default::default()
    };
    for outcome in [
        recovery.retire_node(retire).await.map(drop),
        recovery.recover_node(replace).await.map(drop),
        volumes.update_volume_access(access).await.map(drop),
        cluster.create(volume_request("other", &[])).await.map(drop),
    ] {
        assert_refused(outcome, Code::FailedPrecondition, "ballast recover controller");
    }
    for outcome in lookups(&cluster, "kept", "").await {
        assert_refused(outcome, Code::Unavailable, "ballast recover controller");
    }

    for rate in 5_000..5_010 {
        let policy = v1::Policy { drive_copy_bytes_per_second: Some(rate), ..Default::default() };
        cluster.update(policy).await.unwrap();
    }
    let a = resume(&cluster, a);
    a.refused().await;
    assert_eq!(a.script().commands, 0);
    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    assert_eq!(names(&cluster.status().await), ["kept", "new"]);
}

/// The outcome of each call that CSI would take for done if it were NOT_FOUND.
async fn lookups(cluster: &Running, name: &str, id: &str) -> [Result<(), Status>; 4] {
    let (mut volumes, name, id) = (cluster.volumes(), || name.to_owned(), || id.to_owned());
    let resize = v1::ResizeVolumeRequest { name: name(), id: id(), size_bytes: VOLUME_BYTES };
    let detach = v1::DetachVolumeRequest { name: name(), id: id(), ..Default::default() };
    let attach = v1::AttachVolumeRequest { name: name(), id: id(), node: "a".into() };
    [
        volumes.resize_volume(resize).await.map(drop),
        volumes.attach_volume(attach).await.map(drop),
        volumes.detach_volume(detach).await.map(drop),
        volumes
            .delete_volume(v1::DeleteVolumeRequest { name: name(), id: id(), ..Default::default() })
            .await
            .map(drop),
    ]
}

#[tokio::test(start_paused = true)]
async fn a_store_that_awaits_recovery_does_not_deny_that_a_volume_exists() {
    let (old, a, b) = Running::with_two_nodes().await;
    let id = create(&old, "db", "a/hdd").await;
    let (a, b) = (a.stop(), b.stop());
    old.stop().await;

    let cluster = Running::alone().await;
    cluster.status().await;
    for outcome in lookups(&cluster, "db", &id).await {
        assert_refused(outcome, Code::Unavailable, "ballast recover controller");
    }
    assert_refused(cluster.volume("db").await, Code::NotFound, "no volume db");

    let _agents = (resume(&cluster, a), resume(&cluster, b));
    cluster.until_problem("run `ballast recover controller`").await;
    let get = cluster.volume("db").await.map(drop);
    for outcome in lookups(&cluster, "db", "").await.into_iter().chain([get]) {
        assert_refused(outcome, Code::Unavailable, "ballast recover controller");
    }
    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    assert_eq!(lookups(&cluster, "db", &id).await.map(|outcome| outcome.is_ok()), [true; 4]);
    assert_refused(cluster.volume("db").await, Code::NotFound, "no volume db");
}

#[tokio::test(start_paused = true)]
async fn new_agents_do_not_take_an_emptied_store_from_its_cluster() {
    let (old, a, b) = Running::with_two_nodes().await;
    let id = create(&old, "db", "a/hdd").await;
    let (a, b) = (a.stop(), b.stop());
    old.stop().await;

    // One comes before the old agents and has no drives. The other comes after them.
    let cluster = Running::alone().await;
    let early = cluster.join("early", vec![]).await;
    let _agents = (resume(&cluster, a), resume(&cluster, b));
    cluster.until_problem("this controller's store is empty").await;
    let _late = resume(&cluster, Script::new("late", vec![hdd()]));
    cluster.until_problem("node late must wait").await;
    let add =
        v1::AddDriveRequest { name: "early/d".into(), path: "/x".into(), ..Default::default() };
    assert_refused(cluster.drives().add_drive(add).await, Code::Unavailable, "recover");
    cluster.until_online("early", false).await;

    let notes = recover(&cluster, &[]).await.notes;
    assert!(notes[1].starts_with("Node early joined while the store was lost"), "{notes:?}");
    for node in ["a", "b", "late"] {
        cluster.until_online(node, true).await;
    }
    assert_eq!(cluster.volume("db").await.unwrap().id, id);
    cluster.until_problem("stop its agent, remove its data directory").await;
    drop(early);
    cluster.join("early", vec![]).await;
}
