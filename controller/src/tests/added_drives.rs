//! Drives that join and leave while their agents run.

use std::time::Duration;

use ballast_proto::node;
use ballast_proto::v1::{self, Formatting};
use tokio::time::timeout;
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, hdd};
use super::harness::{Running, assert_refused, reason, volume_request};
use super::recovery::{recover, resume};

async fn add(cluster: &Running, name: &str, path: &str) -> Result<v1::Drive, Status> {
    let formatting = Formatting::Overwrite.into();
    let request = v1::AddDriveRequest {
        name: name.into(),
        path: path.into(),
        formatting,
        ..Default::default()
    };
    Ok(cluster.drives().add_drive(request).await?.into_inner().drive.unwrap())
}

async fn remove(cluster: &Running, name: &str) -> Result<(), Status> {
    cluster
        .drives()
        .remove_drive(v1::RemoveDriveRequest { name: name.into(), ..Default::default() })
        .await
        .map(drop)
}

async fn with_devices() -> (Running, FakeAgent, FakeAgent) {
    let (cluster, a, b) = Running::with_two_nodes().await;
    a.script().devices = [("/x".into(), hdd()), ("/y".into(), hdd())].into();
    (cluster, a, b)
}

#[tokio::test(start_paused = true)]
async fn a_drive_is_added_once_and_a_known_name_is_never_formatted() {
    let (cluster, a, b) = with_devices().await;
    let drive = add(&cluster, "a/new", "/x").await.unwrap();
    assert!(drive.online);
    assert_eq!(add(&cluster, "a/new", "/y").await.unwrap().id, drive.id);
    a.script().drives.pop();
    cluster.until("it is offline", |status| status.drives.iter().any(|it| !it.online)).await;
    assert_eq!(add(&cluster, "a/new", "/x").await.unwrap().id, drive.id);
    let formattings: Vec<_> = a.script().additions.iter().map(|it| it.formatting()).collect();
    assert_eq!(formattings, [Formatting::Overwrite, Formatting::Never]);

    assert_eq!(reason(add(&cluster, "a/other", "/z").await), "AGENT_REFUSED");
    assert_refused(add(&cluster, "a/other", "").await, Code::InvalidArgument, "path");
    assert_refused(add(&cluster, "z/other", "/x").await, Code::NotFound, "no node z");
    drop(b);
    cluster.until_online("b", false).await;
    assert_refused(add(&cluster, "b/other", "/x").await, Code::Unavailable, "offline");
}

#[tokio::test(start_paused = true)]
async fn only_a_drained_drive_is_removed_and_both_it_and_its_name_can_come_back() {
    let (cluster, a, _b) = with_devices().await;
    let first = add(&cluster, "a/new", "/x").await.unwrap();
    assert_eq!(reason(remove(&cluster, "a/new").await), "DRIVE_NOT_EMPTY");
    cluster.create(volume_request("db", &["a/new"])).await.unwrap();
    cluster.drain("a/new").await;
    assert_eq!(reason(remove(&cluster, "a/new").await), "DRIVE_NOT_EMPTY");
    cluster.delete("db").await.unwrap();
    remove(&cluster, "a/new").await.unwrap();
    assert_eq!((cluster.status().await.drive_count, a.script().drives.len()), (2, 1));
    assert_refused(remove(&cluster, "a/new").await, Code::NotFound, "no drive a/new");

    assert_ne!(add(&cluster, "a/new", "/y").await.unwrap().id, first.id);
    let again = add(&cluster, "a/again", "/x").await.unwrap();
    assert_eq!((again.id, again.drain), (first.id, None));
    cluster.create(volume_request("db", &["a/again"])).await.unwrap();
    assert_eq!(cluster.status().await.problems, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_cluster_map_from_between_does_not_retire_a_drive_that_came_back() {
    let (old, a, b) = with_devices().await;
    add(&old, "a/new", "/x").await.unwrap();
    old.drain("a/new").await;
    remove(&old, "a/new").await.unwrap();
    b.until("it hears", |it| it.listed.drives.iter().any(|it| it.retired).then_some(())).await;
    let b = b.stop();
    add(&old, "a/new", "/x").await.unwrap();
    old.create(volume_request("db", &["a/new"])).await.unwrap();
    let a = a.stop();
    old.stop().await;

    let cluster = Running::alone().await;
    let _agents = (resume(&cluster, a), resume(&cluster, b));
    assert_eq!(recover(&cluster, &[]).await.drive_count, 3);
}

#[tokio::test(start_paused = true)]
async fn a_drive_leaves_the_cluster_only_once_its_agent_has_erased_it() {
    let (cluster, a, _b) = with_devices().await;
    let retire = async |name: &str, confirm| {
        let request = v1::RetireDriveRequest { name: name.into(), confirm, ..Default::default() };
        cluster.recovery().retire_drive(request).await.map(drop)
    };
    let answers = || {
        let answer =
            |in_progress| node::Answer { error: "x".into(), in_progress, ..Default::default() };
        vec![answer(false), answer(true)]
    };
    let ids = [add(&cluster, "a/x", "/x").await, add(&cluster, "a/y", "/y").await];
    assert_eq!(reason(retire("a/y", true).await), "DRIVE_NOT_EMPTY");
    cluster.drain("a/x").await;
    cluster.drain("a/y").await;
    retire("a/y", false).await.unwrap();

    a.script().erase_answers = answers();
    assert_eq!(reason(remove(&cluster, "a/x").await), "IN_PROGRESS");
    assert_eq!(reason(remove(&cluster, "a/x").await), "AGENT_REFUSED");
    a.script().erase_answers = answers();
    assert_eq!(reason(retire("a/y", true).await), "IN_PROGRESS");
    assert_eq!(reason(retire("a/y", true).await), "AGENT_REFUSED");
    assert_eq!((cluster.status().await.drive_count, a.script().erased.len()), (4, 0));
    remove(&cluster, "a/x").await.unwrap();
    retire("a/y", true).await.unwrap();
    assert_eq!(a.script().erased, ids.map(|drive| drive.unwrap().id));
}

#[tokio::test(start_paused = true)]
async fn a_removed_drive_comes_back_on_its_agents_word_that_it_was_added() {
    let (cluster, a, _b) = with_devices().await;
    add(&cluster, "a/new", "/x").await.unwrap();
    let drive = a.script().drives[1].clone();
    cluster.drain("a/new").await;
    remove(&cluster, "a/new").await.unwrap();

    a.script().drives.push(drive);
    let status = cluster.until_problem("a/new has been retired").await;
    assert!(status.drive_count == 2 && !status.problems[0].contains("format"), "{status:?}");
    a.script().drives[1].returning = true;
    a.report_a_while().await;
    let status = cluster.status().await;
    assert_eq!((status.drive_count, status.problems), (3, vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_removal_ends_although_its_caller_hangs_up() {
    let (cluster, a, _b) = with_devices().await;
    add(&cluster, "a/new", "/x").await.unwrap();
    cluster.drain("a/new").await;
    a.script().answer_delay = Duration::from_secs(2);
    timeout(Duration::from_secs(1), remove(&cluster, "a/new")).await.unwrap_err();
    cluster.until("the drive is gone", |status| status.drive_count == 2).await;
}
