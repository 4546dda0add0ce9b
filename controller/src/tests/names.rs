//! A name is not a volume: IDs in calls, deletions under clients, and access lists.

use std::time::Duration;

use ballast_model::ids::{DriveId, RequestId};
use ballast_proto::v1;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::fake_agent::hdd;
use super::harness::{Running, VOLUME_BYTES, assert_refused, reason, volume_request};
use super::recovery::resume;

/// Makes a call whose other fields have their defaults.
macro_rules! call {
    ($service:expr, $method:ident, $request:ident { $($fields:tt)* }) => {{
        #[allow(clippy::needless_update)]
        let request = v1::$request { $($fields)*, ..Default::default() };
        $service.$method(request).await.map(drop)
    }};
}

#[tokio::test(start_paused = true)]
async fn no_call_with_an_id_reaches_a_later_volume() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let request_id = RequestId::random().to_string();
    let create = v1::CreateVolumeRequest { request_id, ..volume_request("db", &["a/hdd"]) };
    let old = cluster.create(create.clone()).await.unwrap().id;
    assert_eq!(cluster.create(create.clone()).await.unwrap().id, old);
    cluster.move_to("db", "b/hdd").await.unwrap();
    cluster.delete("db").await.unwrap();
    let (name, id) = (|| "db".to_owned(), || old.clone());
    let by_id = v1::CreateVolumeRequest { id: id(), ..volume_request("db", &["a/hdd"]) };
    assert_refused(cluster.create(by_id.clone()).await, Code::NotFound, "no volume db");
    let later = cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();

    assert_eq!(reason(cluster.create(create).await), "NAME_TAKEN");
    let (mut it, size_bytes, drives) = (cluster.volumes(), 2 * VOLUME_BYTES, vec!["b/hdd".into()]);
    for outcome in [
        cluster.create(by_id).await.map(drop),
        call!(it, get_volume, GetVolumeRequest { name: name(), id: id() }),
        call!(it, get_volume_heat, GetVolumeHeatRequest { name: name(), id: id() }),
        call!(it, resize_volume, ResizeVolumeRequest { name: name(), id: id(), size_bytes }),
        call!(it, pin_volume, PinVolumeRequest { name: name(), id: id() }),
        call!(it, unpin_volume, UnpinVolumeRequest { name: name(), id: id() }),
        call!(it, update_volume_access, UpdateVolumeAccessRequest { name: name(), id: id() }),
        call!(it, move_volume, MoveVolumeRequest { name: name(), id: id(), drives }),
        call!(it, attach_volume, AttachVolumeRequest { name: name(), id: id(), node: "a".into() }),
        call!(it, detach_volume, DetachVolumeRequest { name: name(), id: id() }),
        call!(it, delete_volume, DeleteVolumeRequest { name: name(), id: id() }),
        call!(it, delete_volume, DeleteVolumeRequest { name: name(), id: id(), force: true }),
        call!(cluster.recovery(), check, CheckRequest { volume: name(), volume_id: id() }),
    ] {
        assert_refused(outcome, Code::NotFound, &format!("and not {old}"));
    }
    let now = cluster.volume("db").await.unwrap();
    assert_eq!(v1::Volume { load: None, ..now }, v1::Volume { load: None, ..later.clone() });

    for (volume_id, count) in [(id(), 1), (later.id, 0)] {
        let jobs = v1::ListJobsRequest { volume_id: volume_id.clone(), ..Default::default() };
        let plans = v1::ListPlansRequest { volume_id, ..Default::default() };
        assert_eq!(cluster.jobs().list_jobs(jobs).await.unwrap().get_ref().jobs.len(), count);
        assert_eq!(cluster.plans().list_plans(plans).await.unwrap().get_ref().plans.len(), count);
    }
}

#[tokio::test(start_paused = true)]
async fn no_call_with_an_id_reaches_another_drive() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let (name, id) = (|| "a/hdd".to_owned(), || DriveId::from_u128(1).to_string());
    let (mut drives, mut recovery) = (cluster.drives(), cluster.recovery());
    for outcome in [
        call!(drives, get_drive, GetDriveRequest { name: name(), id: id() }),
        call!(drives, drain_drive, DrainDriveRequest { name: name(), id: id() }),
        call!(drives, undrain_drive, UndrainDriveRequest { name: name(), id: id() }),
        call!(drives, remove_drive, RemoveDriveRequest { name: name(), id: id() }),
        call!(recovery, clear_drive, ClearDriveRequest { name: name(), id: id() }),
        call!(
            recovery,
            retire_drive,
            RetireDriveRequest { name: name(), id: id(), confirm: true, force: false }
        ),
    ] {
        assert_refused(outcome, Code::NotFound, "the drive a/hdd has the ID");
    }
    assert_eq!(cluster.status().await.drives[0].drain, None);
}

#[tokio::test(start_paused = true)]
async fn a_deletion_asks_every_node_for_clients_unless_it_is_forced() {
    let (cluster, a, b) = Running::with_two_nodes().await;
    drop(cluster.join("c", Vec::new()).await);
    cluster.until_online("c", false).await;
    cluster.create(volume_request("db", &["b/hdd"])).await.unwrap();
    a.script().nodes_with_clients = vec!["a".into()];
    assert_refused(cluster.delete("db").await, Code::FailedPrecondition, "through a;");
    let holds = b.until("the hold is released", |it| it.holds.first_chunk().cloned()).await;
    let asked = holds.map(|hold| (hold.release, hold.relay_to));
    assert_eq!(asked, [(false, vec!["c".to_owned()]), (true, vec!["c".to_owned()])]);
    assert_eq!(reason(cluster.delete("db").await), "VOLUME_IN_USE");
    call!(cluster.volumes(), delete_volume, DeleteVolumeRequest { name: "db".into(), force: true })
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_its_owner_keeps_comes_back_under_another_name() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let id = cluster.create(volume_request("db", &["a/hdd"])).await.unwrap().id;
    let mut script = a.stop();
    cluster.until_online("a", false).await;
    cluster.delete("db").await.unwrap();
    let later = cluster.create(volume_request("db", &["b/hdd"])).await.unwrap().id;
    script.owned.get_mut(&id).unwrap().is_kept = true;
    let a = resume(&cluster, script);

    let name = format!("db.{id:.8}");
    let status = cluster.until("it is back", |status| status.volumes.len() == 2).await;
    assert!(status.problems.iter().any(|it| it.contains(&format!("kept as {name}"))));
    assert_eq!(cluster.volume(&name).await.unwrap().id, id);
    assert_eq!(cluster.volume("db").await.unwrap().id, later);
    a.script().owned.get_mut(&id).unwrap().is_kept = false;
    a.report_a_while().await;
    cluster.delete(&name).await.unwrap();
    a.until("it is gone", |it| (!it.cluster_map.contains_key(&id)).then_some(())).await;
    assert!(cluster.status().await.problems.is_empty());
}

async fn update_access(cluster: &Running, allow: &[&str], disallow: &[&str]) -> Result<(), Status> {
    let texts = |list: &[&str]| list.iter().map(|&text| text.into()).collect();
    let (name, allow, disallow) = ("db".into(), texts(allow), texts(disallow));
    call!(
        cluster.volumes(),
        update_volume_access,
        UpdateVolumeAccessRequest { name, allow, disallow }
    )
}

#[tokio::test(start_paused = true)]
async fn nobody_is_allowed_without_tls() {
    let (cluster, _a, _b) = Running::with_two_nodes().await;
    let plain = volume_request("db", &[]);
    let allowed_identities = vec!["client/vm".into()];
    let listed = cluster.create(v1::CreateVolumeRequest { allowed_identities, ..plain.clone() });
    assert_refused(listed.await, Code::FailedPrecondition, "no agent has TLS");
    cluster.create(plain).await.unwrap();
    let allowed = update_access(&cluster, &["client/vm"], &[]).await;
    assert_refused(allowed, Code::FailedPrecondition, "no agent has TLS");
    update_access(&cluster, &[], &["client/vm"]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_removal_returns_only_once_the_owner_enforces_it() {
    let cluster = Running::alone().await;
    let a = cluster.join_with_tls("a", vec![hdd()]).await;
    cluster.create(volume_request("db", &[])).await.unwrap();
    a.script().withholds_attachment = true;
    update_access(&cluster, &["client/vm"], &[]).await.unwrap();
    let mut removal = Box::pin(update_access(&cluster, &[], &["client/vm"]));
    timeout(Duration::from_millis(700), &mut removal).await.unwrap_err();
    a.script().withholds_attachment = false;
    removal.await.unwrap();
}
