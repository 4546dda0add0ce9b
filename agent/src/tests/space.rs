//! What lies behind drives: files that are sparse, enlarged, deleted or unmounted, and file systems
//! that fill up.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ballast_model::units::MIB;
use ballast_proto::node::{DriveReport, VolumePhase};

use super::cluster::{Cluster, PAGE, until};
use super::mount::{Mount, run};
use super::writers::{assert_reads, fill};

fn drive_path(cluster: &Cluster) -> PathBuf {
    cluster.configs[0].drives[0].path.clone()
}

fn reported(cluster: &Cluster) -> DriveReport {
    cluster.script().reports["n0"].drives[0].clone()
}

fn allocated_mib(path: &Path) -> u64 {
    path.metadata().unwrap().blocks() * 512 / MIB
}

fn free_mib(mount: &Mount) -> u64 {
    let system = rustix::fs::statvfs(mount.0.path()).unwrap();
    system.f_bavail * system.f_frsize / MIB
}

/// An ext4 of some 55 MiB.
fn small_file_system() -> Mount {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(64 * MIB).unwrap();
    run("mkfs.ext4", &["-q", "-F", "-b", "4096", "-m", "0"], image.path());
    Mount::new(&["-o", "loop", image.path().to_str().unwrap()])
}

/// Takes every free block, as another program might.
fn fill_up(mount: &Mount) {
    let mut file = File::create(mount.0.path().join("log")).unwrap();
    for _ in 0..3 {
        while file.write_all(&[1; 4096]).is_ok() {}
        rustix::fs::syncfs(&file).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_volumes_space_goes_back_to_the_file_system() {
    let cluster = Cluster::start(&[128]).await;
    let (kept, deleted) =
        (cluster.create_volume(1, &[0]).await, cluster.create_volume(16, &[0]).await);
    fill(&cluster.connect(0, deleted).await, 1).await;
    let client = cluster.connect(0, kept).await;
    let contents = fill(&client, 2).await;
    assert!(allocated_mib(&drive_path(&cluster)) >= 18);
    cluster.edit_volume(deleted, |entry| entry.set_phase(VolumePhase::Deleting)).await;
    until("only labels and a page are left", || allocated_mib(&drive_path(&cluster)) == 2).await;
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_grows_with_its_file_whether_or_not_the_agent_runs() {
    let mut cluster = Cluster::start(&[8]).await;
    let file = File::options().write(true).open(drive_path(&cluster)).unwrap();
    let volume = cluster.create_volume(10, &[0]).await;
    let client = cluster.connect(0, volume).await;
    client.write(0, &vec![1; 6 * PAGE as usize]).await.unwrap();
    client.write(6 * PAGE, b"too much").await.unwrap_err();
    file.set_len(12 * MIB).unwrap();
    until("the room is reported", || reported(&cluster).total_slots == 10).await;
    until("the room is there", || reported(&cluster).unbacked_slots == 0).await;
    let contents = fill(&client, 1).await;

    cluster.stop(0).await.unwrap();
    file.set_len(32 * MIB).unwrap();
    cluster.restart(0).await;
    assert_eq!(cluster.drive(0).total_slots(), 30);
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_whose_file_is_deleted_is_failing_for_good_and_can_be_left() {
    let cluster = Cluster::start(&[16, 16]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let client = cluster.connect(0, volume).await;
    client.write(0, b"kept").await.unwrap();
    fs::remove_file(drive_path(&cluster)).unwrap();
    until("it is reported", || reported(&cluster).failing.contains("has been deleted")).await;
    cluster.script().cluster_map.drives.iter_mut().for_each(|drive| drive.clearances = 1);
    cluster.settle().await;

    client.write(PAGE, b"elsewhere").await.unwrap();
    assert_eq!(cluster.used_slots(), [1, 1]);
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    cluster.until_used_slots(&[0, 2]).await;
    assert_reads(&client, 0, b"kept").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_was_cut_off_its_file_fails_after_a_restart_until_it_is_freed() {
    let mut cluster = Cluster::start(&[8, 8]).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let client = cluster.connect(0, volume).await;
    for page in 0..2 {
        client.write(page * PAGE, b"data").await.unwrap();
    }
    client.flush().await.unwrap();
    let (path, id) = (drive_path(&cluster), cluster.drives[0]);
    let file = File::options().write(true).open(&path).unwrap();
    file.set_len(3 * MIB).unwrap();
    let stamp = || crate::drive::Stamp::peek(&path, id);
    until("the cut is stamped", || stamp().is_some_and(|it| it.first_lost_slot == Some(1))).await;
    cluster.kill(0);
    file.set_len(8 * MIB).unwrap();
    for _ in 0..2 {
        cluster.restart(0).await;
        let client = cluster.connect(0, volume).await;
        assert_reads(&client, 0, b"data").await;
        let error = client.read(PAGE, 4).await.unwrap_err().to_string();
        assert!(error.contains("cut off its file"), "{error}");
        assert!(cluster.drive(0).condition().failing.is_some());
    }
    cluster.connect(0, volume).await.trim(PAGE, PAGE as u32).await.unwrap();
    until("the slot is free", || cluster.used_slots()[0] == 1).await;
    cluster.restart(0).await;
    assert_eq!(cluster.drive(0).condition().failing, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_known_drives_missing_file_is_awaited_and_is_created_only_after_its_retirement() {
    let mut cluster = Cluster::with_timeout(&[16], Duration::from_secs(60)).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    let (path, away) = (drive_path(&cluster), cluster.dir.path().join("away"));
    cluster.stop(0).await.unwrap();
    fs::rename(&path, &away).unwrap();
    cluster.restart(0).await;
    assert!(!path.exists() && cluster.parts(0).drives.iter().count() == 0);
    let client = cluster.connect(0, volume).await;
    let mount = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        fs::rename(&away, &path).unwrap();
    };
    tokio::join!(assert_reads(&client, 0, &contents), mount);

    cluster.stop(0).await.unwrap();
    fs::remove_file(&path).unwrap();
    cluster.script().cluster_map.drives[0].retired = true;
    cluster.restart(0).await;
    assert_ne!(cluster.drive(0).id(), cluster.drives[0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_known_drives_missing_file_is_awaited_by_a_new_data_directory_too() {
    let mut cluster = Cluster::start(&[16]).await;
    let (path, away) = (drive_path(&cluster), cluster.path("away"));
    cluster.stop(0).await.unwrap();
    fs::rename(&path, &away).unwrap();
    cluster.replace(0).await;
    assert!(!path.exists() && cluster.parts(0).drives.iter().count() == 0);
    fs::rename(&away, &path).unwrap();
    until("it is found", || cluster.parts(0).drives.get(cluster.drives[0]).is_some()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_in_memory_is_created_again_only_after_its_machine_has_restarted() {
    let mut cluster = Cluster::start_in("/dev/shm".as_ref(), &[16], Duration::from_secs(30)).await;
    cluster.script().cluster_map.drives[0].volatile = true;
    cluster.settle().await;
    cluster.stop(0).await.unwrap();
    fs::remove_file(drive_path(&cluster)).unwrap();
    for (boot, is_created) in [("first", false), ("second", true)] {
        cluster.configs[0].boot_id = Some(boot.into());
        cluster.restart(0).await;
        assert_eq!(drive_path(&cluster).exists(), is_created);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn needs_root_a_sparse_drive_offers_only_the_room_that_its_file_system_has() {
    let mount = small_file_system();
    let cluster = Cluster::start_in(mount.0.path(), &[1024], Duration::from_secs(30)).await;
    let room = || {
        let drive = reported(&cluster);
        u64::from(drive.total_slots - drive.used_slots - drive.unbacked_slots)
    };
    assert_eq!(reported(&cluster).total_slots, 1022);
    until("the probe's bytes are gone", || allocated_mib(&drive_path(&cluster)) == 1).await;
    let is_honest = || (2..=4).contains(&free_mib(&mount).saturating_sub(room()));
    until("the room is what is free, less the headroom", is_honest).await;

    let (before, other) = (room(), mount.0.path().join("other"));
    fs::write(&other, vec![1; 20 << 20]).unwrap();
    until("the room has shrunk", || room() <= before - 19 && is_honest()).await;
    let (client, pages) = (cluster.connect(0, cluster.create_volume(99, &[0]).await).await, room());
    let mut written = 0;
    while client.write(written * PAGE, &vec![1; PAGE as usize]).await.is_ok() {
        written += 1;
    }
    assert!(written.abs_diff(pages) <= 1 && free_mib(&mount) >= 2, "{written} of {pages} pages");
    fs::remove_file(other).unwrap();
    until("the room is back", || room() >= 19).await;
    client.write(written * PAGE, b"more").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn needs_root_an_agent_on_a_full_file_system_starts_and_frees_a_deleted_volume() {
    let mount = small_file_system();
    let mut cluster = Cluster::start_in(mount.0.path(), &[1024], Duration::from_secs(30)).await;
    let (kept, big) = (cluster.create_volume(2, &[0]).await, cluster.create_volume(16, &[0]).await);
    let contents = fill(&cluster.connect(0, kept).await, 1).await;
    fill(&cluster.connect(0, big).await, 2).await;
    until("the probe's bytes are gone", || allocated_mib(&drive_path(&cluster)) == 19).await;
    fill_up(&mount);

    // The store has to grow for these.
    let names = (0..2000).map(|number| format!("{number:0>200}"));
    let absent =
        |name| ballast_proto::node::NodeEntry { name, retired: true, ..Default::default() };
    cluster.script().cluster_map.nodes.extend(names.map(absent));
    cluster.settle().await;
    cluster.restart(0).await;
    cluster.stop(0).await.unwrap();
    cluster.restart(0).await;
    assert_reads(&cluster.connect(0, kept).await, 0, &contents).await;
    cluster.edit_volume(big, |entry| entry.set_phase(VolumePhase::Deleting)).await;
    until("its space is free", || allocated_mib(&drive_path(&cluster)) == 3).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn needs_root_a_page_takes_first_writes_and_trims_where_the_journal_has_no_room() {
    let mount = small_file_system();
    let mut cluster = Cluster::start_in(mount.0.path(), &[1024], Duration::from_secs(30)).await;
    let volume = cluster.create_volume(3, &[0]).await;
    let client = cluster.connect(0, volume).await;
    for page in 0..2 {
        client.write(page * PAGE, b"small").await.unwrap();
    }
    until("two whole slots are allocated", || allocated_mib(&drive_path(&cluster)) == 3).await;
    cluster.stop(0).await.unwrap();
    // An agent that is upgraded from format 1 has no journal yet.
    let journal = cluster.configs[0].data_dir.join("agent.journal");
    fs::remove_file(&journal).unwrap();
    fill_up(&mount);

    cluster.restart(0).await;
    let client = cluster.connect(0, volume).await;
    client.write(PAGE / 2, b"first").await.unwrap();
    assert_eq!(journal.metadata().unwrap().len(), 0);
    client.write(2 * PAGE, b"no room").await.unwrap_err();
    client.trim(PAGE, PAGE as u32).await.unwrap();
    until("the trimmed page's space is free", || allocated_mib(&drive_path(&cluster)) == 2).await;
    cluster.restart(0).await;
    assert_reads(&cluster.connect(0, volume).await, PAGE / 2, b"first").await;
}
