//! Old copies of the store, of data directories and of drives.

use ballast_model::history::{History, Mark};
use ballast_proto::{node, v1};
use tonic::{Code, Status};

use super::fake_agent::{FakeAgent, Script, hdd};
use super::harness::{Running, assert_refused};
use super::recovery::{allow, create, names, recover, resume};
use crate::simulation::MemoryStore;

pub(super) fn history(marks: &[(u64, u64)]) -> Vec<u8> {
    let mut history = History::default();
    marks.iter().for_each(|&(run, step)| history.advance(Mark { run, step }));
    history.encode()
}

/// The same agent, on a data directory with another history and without its drives.
fn copy_of(script: &Script, marks: &[(u64, u64)]) -> Script {
    let mut copy = Script::new(&script.hello.node, Vec::new());
    copy.hello = node::Hello { history: history(marks), ..script.hello.clone() };
    copy
}

async fn change_the_policy_often(cluster: &Running) {
    for rate in 5_000..5_020 {
        let policy = v1::Policy { drive_copy_bytes_per_second: Some(rate), ..Default::default() };
        cluster.update(policy).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn changes_in_a_restored_store_do_not_hide_that_it_is_old() {
    let store = MemoryStore::default();
    let old = Running::on(&store).await;
    let (a, b) = (old.join_with_tls("a", vec![hdd()]).await, old.join("b", vec![hdd()]).await);
    create(&old, "kept", "a/hdd").await;
    allow(&old, &["client/vm1"], &[]).await;
    let b = b.stop();
    old.until_online("b", false).await;
    let backup = store.back_up();
    let new = create(&old, "new", "a/hdd").await;
    allow(&old, &["client/vm2"], &["client/vm1"]).await;
    let a = a.stop();
    old.stop().await;

    // Node b knows no better, and hears of more revisions than node a ever has.
    let cluster = Running::on(&backup).await;
    let _b = resume(&cluster, b);
    cluster.until_online("b", true).await;
    change_the_policy_often(&cluster).await;
    create(&cluster, "new", "b/hdd").await;
    let a = resume(&cluster, a);
    cluster.until_problem("node a has a later cluster map").await;
    assert_eq!(a.script().commands, 0);

    recover(&cluster, &[]).await;
    cluster.until_online("a", true).await;
    cluster.until_online("b", true).await;
    let status = cluster.status().await;
    assert_eq!(names(&status)[..2], ["kept", "new"]);
    assert_eq!((&status.volumes[1].id, status.volumes.len()), (&new, 3));
    assert_eq!(status.volumes[0].allowed_identities, ["client/vm2"]);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_awaits_recovery_neither_checks_clean_nor_looks_empty() {
    let (old, a, _b) = Running::with_two_nodes().await;
    let cluster = Running::alone().await;
    let _a = resume(&cluster, a.stop());
    old.stop().await;
    cluster.until_problem("run `ballast recover controller`").await;
    let mut snapshots =
        v1::snapshot_service_client::SnapshotServiceClient::new(cluster.channel.clone());
    let check = cluster.recovery().check(v1::CheckRequest::default()).await;
    assert_refused(check, Code::FailedPrecondition, "ballast recover controller");
    for outcome in [
        cluster.volumes().list_volumes(v1::ListVolumesRequest::default()).await.map(drop),
        cluster.drives().list_drives(v1::ListDrivesRequest::default()).await.map(drop),
        snapshots.export_snapshot(v1::ExportSnapshotRequest::default()).await.map(drop),
    ] {
        assert_refused(outcome, Code::Unavailable, "ballast recover controller");
    }
}

/// Node `a`, whose run 1 has got to step 20 while it was attached.
async fn node_at_step_20(cluster: &Running) -> FakeAgent {
    let mut script = Script::new("a", vec![hdd()]);
    script.hello.history = history(&[(1, 10)]);
    let a = resume(cluster, script);
    cluster.until_online("a", true).await;
    a.script().mark = Some(node::Mark { run: 1, step: 20 });
    let is_listed = |it: &Script| it.listed.nodes[0].mark == it.mark;
    a.until("the mark is in the cluster map", |script| is_listed(script).then_some(())).await;
    a
}

#[tokio::test(start_paused = true)]
async fn a_restored_machine_is_dismissed_however_far_it_has_counted_since() {
    let store = MemoryStore::default();
    let first = Running::on(&store).await;
    let a = node_at_step_20(&first).await.stop();
    first.stop().await;

    let cluster = Running::on(&store).await;
    for marks in [&[(1, 19), (2, 500)][..], &[]] {
        let refusal = resume(&cluster, copy_of(&a, marks)).refused().await;
        assert_refused(Err::<(), _>(refusal), Code::Aborted, "ballast recover node a");
    }
    cluster.until_problem("node a is an older copy").await;
    let _a = resume(&cluster, copy_of(&a, &[(1, 20), (3, 21)]));
    cluster.until_online("a", true).await;
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_a_running_machine_waits_and_is_then_dismissed() {
    let cluster = Running::alone().await;
    let a = node_at_step_20(&cluster).await;
    let mut copy = copy_of(&a.script(), &[(1, 20), (2, 21)]);
    copy.hello.peer_address = "copy.invalid:1".into();
    let copy = resume(&cluster, copy);
    assert_eq!(copy.refused().await.code(), Code::AlreadyExists);
    let is_dismissed =
        |it: &Script| Some(it.refusal.as_ref()?.code()).filter(|&it| it == Code::Aborted);
    copy.until("it is dismissed", is_dismissed).await;
    // A later run, such as the original's after a power loss, gets a wait of its own.
    let next = copy_of(&a.script(), &[(1, 20), (3, 21)]);
    assert_eq!(resume(&cluster, next).refused().await.code(), Code::AlreadyExists);
    let status = cluster.status().await;
    assert!(status.drives[0].online && status.nodes[0].peer_address.is_empty(), "{status:?}");
    assert!(a.script().refusal.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_an_online_node_lacks_is_a_problem_unless_it_is_withheld() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let is_missing = |status: &v1::GetStatusResponse| {
        status.problems.iter().any(|it| it.contains("drive a/hdd is missing"))
    };
    let drive = a.script().drives.remove(0);
    assert_eq!(cluster.until("it is missing", is_missing).await.problems.len(), 1);
    a.script().drives.insert(0, drive);
    cluster.until("it is back", |status| status.problems.is_empty()).await;

    let node::DriveReport { id, name, .. } = a.script().drives.remove(0);
    a.script().withheld_drives = vec![node::WithheldDrive { id, name, ..Default::default() }];
    assert!(!is_missing(&cluster.until_problem("a/hdd is not used").await));
    a.script().withheld_drives.clear();
    cluster.until("it is missing again", is_missing).await;
    a.stop();
    cluster.until_online("a", false).await;
    assert!(!is_missing(&cluster.until_problem("node a is offline").await));
}

async fn accept(cluster: &Running, confirm: bool) -> Result<v1::AcceptDriveResponse, Status> {
    let request = v1::AcceptDriveRequest { name: "b/found".into(), confirm, force: false };
    Ok(cluster.recovery().accept_drive(request).await?.into_inner())
}

/// Node `b` withholds a drive with `step` and `closed`. Node `a` has stamped it up to step 20.
async fn drive_on_two_nodes(step: u64, closed: bool) -> (Running, FakeAgent, FakeAgent) {
    let (cluster, a, b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let id = a.script().drives[0].id.clone();
    let mark = Some(node::Mark { run: 1, step: 20 });
    a.script().drive_marks = vec![node::DriveMark { drive_id: id.clone(), grant: 0, mark }];
    a.report_a_while().await;
    let (name, history) = ("found".into(), history(&[(1, step)]));
    b.script().withheld_drives =
        vec![node::WithheldDrive { id, name, history, closed, ..Default::default() }];
    cluster.until_problem("b/found is refused").await;
    assert_refused(accept(&cluster, true).await, Code::FailedPrecondition, "which is online");
    (cluster, a, b)
}

async fn until_granted(b: &FakeAgent, step: u64) {
    let find = |it: &Script| it.listed.drives.iter().find(|it| it.name == "found").cloned();
    let entry = b.until("the drive is granted", find).await;
    assert_eq!((&*entry.node, entry.grant, entry.mark.unwrap().step), ("b", 1, step));
}

#[tokio::test(start_paused = true)]
async fn a_drive_that_is_whole_follows_once_its_old_node_cannot_be_writing_to_it() {
    let (_cluster, a, b) = drive_on_two_nodes(20, true).await;
    drop(a);
    until_granted(&b, 20).await;

    let (_cluster, a, b) = drive_on_two_nodes(21, false).await;
    a.script().drives.clear();
    until_granted(&b, 21).await;
}

#[tokio::test(start_paused = true)]
async fn an_old_or_unclosed_drive_displaces_nothing_until_an_operator_accepts_it() {
    for (step, closed, words) in
        [(19, true, "older copy of drive a/hdd"), (20, false, "still be writing")]
    {
        let (cluster, a, b) = drive_on_two_nodes(step, closed).await;
        drop(a);
        cluster.until_problem("`ballast drive accept b/found`").await;
        let preview = accept(&cluster, false).await.unwrap();
        assert!(!preview.accepted && preview.cause.contains(words), "{preview:?}");
        assert_eq!(preview.volumes[0].name, "db");
        assert_eq!(cluster.status().await.volumes[0].home_drives, ["a/hdd"]);
        let retire =
            v1::RetireDriveRequest { name: "a/hdd".into(), confirm: true, ..Default::default() };
        let retired = cluster.recovery().retire_drive(retire).await;
        assert_refused(retired, Code::FailedPrecondition, "ballast drive accept b/found");

        for _ in 0..2 {
            assert!(accept(&cluster, true).await.unwrap().accepted);
        }
        until_granted(&b, step).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_drive_does_not_follow_from_a_node_that_may_have_run_without_a_leader() {
    let store = MemoryStore::default();
    let first = Running::on(&store).await;
    let id = first.join("a", vec![hdd()]).await.stop().drives[0].id.clone();
    first.stop().await;

    let cluster = Running::on(&store).await;
    let b = cluster.join("b", vec![]).await;
    let (name, history) = ("found".into(), history(&[(1, 1)]));
    b.script().withheld_drives =
        vec![node::WithheldDrive { id, name, history, closed: true, ..Default::default() }];
    cluster.until_problem("node a has not reported to this leader").await;
    assert_eq!(cluster.status().await.drives[0].name, "a/hdd");
}
