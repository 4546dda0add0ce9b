//! Copies of drives, data directories and whole machines that are put back or started elsewhere.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ballast_model::history::REVISIONS_PER_INCARNATION;
use ballast_model::ids::ReplicaId;
use ballast_proto::{node as wire, v1};

use super::cluster::{Cluster, PAGE, until};
use crate::drive::DriveSpec;
use crate::{Agent, AgentError};

async fn cluster(nodes: usize) -> Cluster {
    Cluster::with_timeout(&vec![16; nodes], Duration::from_secs(1)).await
}

async fn write(cluster: &Cluster, volume: ReplicaId, page: u64, byte: u8) {
    let client = cluster.connect(0, volume).await;
    client.write(page * PAGE, &[byte]).await.unwrap();
    client.flush().await.unwrap();
}

async fn read(cluster: &Cluster, volume: ReplicaId, page: u64) -> Option<u8> {
    Some(cluster.connect(0, volume).await.read(page * PAGE, 1).await.ok()?[0])
}

/// The bytes that some files had at one time.
struct Backup(Vec<(PathBuf, Vec<u8>)>);

impl Backup {
    fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self(paths.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect())
    }

    fn of_drive(cluster: &Cluster, node: usize) -> Self {
        Self::of([drive_path(cluster, node).to_owned()])
    }

    fn of_data_directory(cluster: &Cluster, node: usize) -> Self {
        let files = fs::read_dir(&cluster.configs[node].data_dir).unwrap();
        Self::of(files.map(|file| file.unwrap().path()))
    }

    /// Puts new files in place, which the last writes of a killed agent cannot reach.
    fn restore(&self) {
        for (path, bytes) in &self.0 {
            fs::remove_file(path).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }

    fn is_unchanged(&self) -> bool {
        self.0.iter().all(|(path, bytes)| fs::read(path).unwrap() == *bytes)
    }
}

fn drive_path(cluster: &Cluster, node: usize) -> &Path {
    &cluster.configs[node].drives[0].path
}

async fn until_withheld(cluster: &Cluster, node: usize, words: &str) -> wire::WithheldDrive {
    let find = || {
        let script = cluster.script();
        let drives = &script.reports.get(&format!("n{node}"))?.withheld_drives;
        drives.iter().find(|drive| drive.cause.contains(words)).cloned()
    };
    until("the drive is reported as withheld", || find().is_some()).await;
    find().unwrap()
}

/// Why the agent does not start, once a killed one has let go of its files.
async fn refusal(cluster: &Cluster, node: usize) -> String {
    for _ in 0..500 {
        match Agent::start(cluster.configs[node].clone()).await {
            Ok(_) => panic!("the agent starts"),
            Err(error @ (AgentError::OldDataDirectory(_) | AgentError::Dismissed(_))) => {
                return error.to_string();
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
    panic!("the agent's files stay in use")
}

/// Runs an agent that must stop before it serves, and returns why it did.
async fn stop_before_serving(cluster: &Cluster, node: usize) -> String {
    let agent = Agent::start(cluster.configs[node].clone()).await.unwrap();
    let run = agent.run_observed(Default::default(), |_, _| panic!("the agent serves"));
    run.await.unwrap_err().to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_from_before_the_last_flush_is_left_alone_until_it_is_accepted() {
    let mut cluster = cluster(1).await;
    let volume = cluster.create_volume(1, &[0]).await;
    write(&cluster, volume, 0, 1).await;
    let copy = Backup::of_drive(&cluster, 0);
    write(&cluster, volume, 0, 2).await;
    cluster.kill(0);
    copy.restore();
    cluster.script().down = true;
    cluster.restart(0).await;
    assert_eq!(read(&cluster, volume, 0).await, None);

    cluster.script().down = false;
    until_withheld(&cluster, 0, "older copy").await;
    assert!(copy.is_unchanged());
    cluster.script().cluster_map.drives[0].grant = 1;
    until("the drive is used", || !cluster.script().reports["n0"].drives.is_empty()).await;
    assert_eq!(read(&cluster, volume, 0).await, Some(1));
    // This flush reports the loss, if the owner still has the receipt of the last write.
    let _ = cluster.connect(0, volume).await.flush().await;

    // The acceptance was for that one time.
    write(&cluster, volume, 0, 3).await;
    cluster.stop(0).await.unwrap();
    copy.restore();
    cluster.restart(0).await;
    assert_eq!(read(&cluster, volume, 0).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_many_flushes_a_copy_is_found_out_from_the_next_stamp_on() {
    let mut cluster = cluster(1).await;
    let volume = cluster.create_volume(1, &[0]).await;
    for byte in 0..20 {
        write(&cluster, volume, 0, byte).await;
    }
    let step = |cluster: &Cluster| cluster.parts(0).drives.marks()[0].mark.unwrap().step;
    let (copy, copied_at) = (Backup::of_drive(&cluster, 0), step(&cluster));
    // One stamp may have been under way during the copy.
    while step(&cluster) < copied_at + 2 {
        write(&cluster, volume, 0, 99).await;
    }
    cluster.kill(0);
    copy.restore();
    cluster.restart(0).await;
    assert_eq!(read(&cluster, volume, 0).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_that_is_rolled_back_under_its_agent_is_closed_at_the_next_flush() {
    let cluster = cluster(1).await;
    let volume = cluster.create_volume(1, &[0]).await;
    write(&cluster, volume, 0, 1).await;
    let Backup(copy) = Backup::of_drive(&cluster, 0);
    write(&cluster, volume, 0, 2).await;
    let file = fs::File::options().write(true).open(&copy[0].0).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &copy[0].1, 0).unwrap();
    file.sync_all().unwrap();

    let client = cluster.connect(0, volume).await;
    let flushed = async { client.write(512, &[3]).await.and(client.flush().await) };
    flushed.await.unwrap_err();
    until_withheld(&cluster, 0, "older copy").await;
    assert_eq!(read(&cluster, volume, 0).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_nodes_drive_is_not_written_even_when_its_volume_is_deleted() {
    let mut cluster = cluster(2).await;
    let volume = cluster.create_volume(1, &[0]).await;
    write(&cluster, volume, 0, 1).await;
    let path = cluster.dir.path().join("twin");
    fs::copy(drive_path(&cluster, 0), &path).unwrap();
    let twin = Backup::of([path.clone()]);
    let spec: DriveSpec = format!("name=twin,path={}", path.display()).parse().unwrap();
    cluster.configs[1].drives.push(spec);
    cluster.restart(1).await;
    until_withheld(&cluster, 1, "the cluster has it as drive n0/d").await;

    cluster.edit_volume(volume, |entry| entry.set_phase(wire::VolumePhase::Deleting)).await;
    cluster.until_used_slots(&[0, 0]).await;
    cluster.stop(1).await.unwrap();
    assert!(twin.is_unchanged());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_does_not_take_back_a_drive_that_another_has_used_since() {
    let mut cluster = cluster(2).await;
    let volume = cluster.create_volume(1, &[0]).await;
    write(&cluster, volume, 0, 1).await;
    cluster.stop(0).await.unwrap();
    let moved =
        DriveSpec { name: "moved".parse().unwrap(), ..cluster.configs[0].drives[0].clone() };
    cluster.configs[1].drives.push(moved);
    cluster.restart(1).await;
    assert!(until_withheld(&cluster, 1, "n0/d").await.closed);
    for entry in cluster.script().cluster_map.drives.iter_mut().filter(|it| it.node == "n0") {
        (entry.node, entry.name, entry.grant) = ("n1".into(), "moved".into(), 1);
    }
    until("the drive is used", || cluster.script().reports["n1"].drives.len() == 2).await;
    cluster.stop(1).await.unwrap();

    let used = Backup::of_drive(&cluster, 0);
    cluster.script().down = true;
    cluster.restart(0).await;
    assert_eq!(read(&cluster, volume, 0).await, None);
    cluster.stop(0).await.unwrap();
    assert!(used.is_unchanged());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_directory_from_before_a_page_was_written_is_refused_by_the_drives_alone() {
    let mut cluster = cluster(2).await;
    // Its odd pages are on the other node.
    let volume = cluster.create_volume(4, &[0, 1]).await;
    for page in [0, 1] {
        cluster.stop(0).await.unwrap();
        let copy = Backup::of_data_directory(&cluster, 0);
        cluster.restart(0).await;
        write(&cluster, volume, page, 7).await;
        cluster.stop(0).await.unwrap();
        let current = Backup::of_data_directory(&cluster, 0);
        copy.restore();
        assert!(refusal(&cluster, 0).await.contains("ballast recover node n0"));
        current.restore();
        cluster.restart(0).await;
        assert_eq!(read(&cluster, volume, page).await, Some(7));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_on_another_node_is_recorded_on_the_owners_own_drive() {
    let cluster = cluster(2).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    let before = cluster.parts(0).store.history();
    write(&cluster, volume, 1, 7).await;
    let altered = cluster.parts(0).store.maps_altered_at();
    let stamped = || {
        let bytes = fs::read(drive_path(&cluster, 0)).unwrap();
        crate::drive::simulated::stamp(&bytes, cluster.drives[0]).unwrap().store_mark
    };
    until("the drive is stamped", || stamped().step >= altered).await;
    assert!(!before.contains(stamped()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_data_directory_is_refused_by_the_drives_or_by_a_peer() {
    let mut cluster = cluster(2).await;
    cluster.stop(0).await.unwrap();
    let (replaced, old_drive) =
        (cluster.configs[0].data_dir.clone(), Backup::of_drive(&cluster, 0));
    cluster.edit_settings(|settings| settings.revision += 1).await;
    cluster.replace(0).await;
    cluster.stop(0).await.unwrap();
    cluster.script().down = true;
    cluster.configs[0].data_dir = replaced;
    assert!(refusal(&cluster, 0).await.contains("has replaced it"));

    old_drive.restore();
    assert!(stop_before_serving(&cluster, 0).await.contains("another agent as node n0"));
}

/// Puts all of node 0 back to before its volume had page 1, which is on node 1.
async fn restored_machine() -> (Cluster, ReplicaId) {
    let mut cluster = cluster(2).await;
    let volume = cluster.create_volume(2, &[0, 1]).await;
    cluster.stop(0).await.unwrap();
    let copies = [Backup::of_data_directory(&cluster, 0), Backup::of_drive(&cluster, 0)];
    cluster.restart(0).await;
    write(&cluster, volume, 1, 7).await;
    let mark = Some(cluster.parts(0).store.mark().into());
    cluster.stop(0).await.unwrap();
    copies.iter().for_each(Backup::restore);
    cluster.script().cluster_map.nodes.iter_mut().find(|it| it.name == "n0").unwrap().mark = mark;
    cluster.settle().await;
    cluster.script().down = true;
    (cluster, volume)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_machine_hears_from_a_peer_that_it_is_old_and_remembers_it() {
    let (mut cluster, _) = restored_machine().await;
    assert!(stop_before_serving(&cluster, 0).await.contains("node n1 knows of a later state"));
    cluster.kill(1);
    assert!(refusal(&cluster, 0).await.contains("ballast recover node n0"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_machine_that_could_ask_nobody_stops_at_the_first_call_and_frees_nothing() {
    let (mut cluster, volume) = restored_machine().await;
    cluster.stop(1).await.unwrap();
    cluster.restart(0).await;
    cluster.restart(1).await;
    assert!(matches!(cluster.ended(0).await, Err(AgentError::Dismissed(_))));
    assert_eq!(cluster.drive(1).slots_of(volume).len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_gives_up_no_slot_before_a_leader_has_admitted_it() {
    use crate::drive::{Fill, Label};

    let mut cluster = cluster(1).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.script().down = true;
    cluster.restart(0).await;
    let (page, generation) = (ballast_model::ids::PageIndex(0), ballast_model::ids::Generation(1));
    cluster.drive(0).reserve(Label { volume, page, generation }, Fill::Zeros).await.unwrap();
    // Longer than a round of the collector.
    tokio::time::sleep(Duration::from_secs(4)).await;
    assert_eq!(cluster.used_slots(), [1]);
    cluster.script().down = false;
    cluster.until_used_slots(&[0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_greeting_that_a_later_mark_has_overtaken_dismisses_nobody() {
    let cluster = cluster(2).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let (caller, callee) = (cluster.parts(0), cluster.parts(1));
    let greeting = || caller.links.address(&callee.cluster.node).unwrap().1;
    let slow = greeting();
    write(&cluster, volume, 0, 1).await;
    let mark = Some(caller.store.mark().into());
    cluster.script().cluster_map.nodes.iter_mut().find(|it| it.name == "n0").unwrap().mark = mark;
    cluster.settle().await;

    let refusal = callee.links.check_caller(&caller.cluster.node, &slow).unwrap_err();
    caller.links.heed_refusal(&callee.cluster.node, &refusal);
    caller.tasks.take_stop_cause().unwrap();
    callee.links.check_caller(&caller.cluster.node, &greeting()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_that_is_resumed_in_the_same_run_hears_from_a_peer_that_it_is_old() {
    let cluster = cluster(2).await;
    let (caller, callee) = (cluster.parts(0), cluster.parts(1));
    let mut reached_by_the_original = caller.store.mark();
    reached_by_the_original.step += 100;
    callee.cluster.map.write().nodes.get_mut(&caller.cluster.node).unwrap().mark =
        reached_by_the_original;

    caller.links.greet(&callee.cluster.node, crate::peer::Lane::Inquiry).await.unwrap_err();
    assert!(caller.tasks.stopping.is_cancelled());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_added_drive_refuses_an_old_data_directory_before_that_begins_a_run() {
    let mut cluster = cluster(1).await;
    let path = drive_path(&cluster, 0).display().to_string();
    cluster.stop(0).await.unwrap();
    cluster.configs[0].drives.clear();
    cluster.restart(0).await;
    let request = v1::AddDriveRequest { name: "n0/d".into(), path, ..Default::default() };
    cluster.ask(0, wire::question::Kind::AddDrive(request)).await.unwrap();
    cluster.stop(0).await.unwrap();
    let copy = Backup::of_data_directory(&cluster, 0);
    cluster.restart(0).await;
    cluster.stop(0).await.unwrap();
    copy.restore();
    assert!(refusal(&cluster, 0).await.contains("has been used with a later state"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_a_recovery_from_the_drives_left_out_reaches_no_slot_of_the_others() {
    let mut cluster = Cluster::with_timeout(&[16, 16], Duration::from_secs(2)).await;
    let volume = cluster.create_volume(2, &[1, 0]).await;
    let client = cluster.connect(1, volume).await;
    client.write(PAGE, &[1; 512]).await.unwrap();
    cluster.script().cut_off.push("n1".into());
    cluster.edit_settings(|settings| settings.revision += REVISIONS_PER_INCARNATION).await;
    cluster.restart(0).await;
    let refusal = client.read(PAGE, 1).await.unwrap_err().to_string();
    assert!(refusal.contains("n1 was left out"), "{refusal}");
}
