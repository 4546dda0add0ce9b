//! Drives that are added at run time: what is refused, and what repeats and restarts find.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ballast_model::ids::{ClusterId, DriveId};
use ballast_model::units::MIB;
use ballast_proto::node::{self as wire, question};
use ballast_proto::v1;
use ballast_proto::v1::Formatting::{self, IfBlank, Never, Overwrite, Unspecified};
use futures::future::join_all;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill, noise};
use crate::drive::{self, DriveDirs};
use crate::store::{AddedDrive, Change};

const SIZE: u64 = 16 * MIB;

fn request(name: &str, path: &Path, formatting: Formatting) -> question::Kind {
    question::Kind::AddDrive(v1::AddDriveRequest {
        name: format!("n0/{name}"),
        path: path.display().to_string(),
        formatting: formatting.into(),
        size_bytes: SIZE,
        tier: "cold".into(),
        ..Default::default()
    })
}

fn identify(path: &Path) -> Option<DriveId> {
    DriveDirs::default().identify(&[path.to_owned()])[0]
}

fn swap(first: &Path, second: &Path) {
    let aside = first.with_extension("aside");
    for (from, to) in [(first, &*aside), (second, first), (&aside, second)] {
        fs::rename(from, to).unwrap();
    }
}

impl Cluster {
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().canonicalize().unwrap().join(name)
    }

    fn file_of(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(SIZE).unwrap();
        file.write_all_at(bytes, 1024).unwrap();
        self.path(name)
    }

    async fn add(
        &self,
        name: &str,
        path: &Path,
        formatting: Formatting,
    ) -> Result<DriveId, String> {
        Ok(self.ask(0, request(name, path, formatting)).await?.drive_id.parse().unwrap())
    }

    /// Adds a new file, and waits until every node knows it. Returns its place in `drives`.
    async fn add_file(&mut self, name: &str) -> usize {
        let id = self.add(name, &self.path(name), IfBlank).await.unwrap();
        let listed = |entry: &wire::DriveEntry| entry.id == id.to_string();
        until("the drive is listed", || self.script().cluster_map.drives.iter().any(listed)).await;
        self.settle().await;
        self.drives.push(id);
        self.drives.len() - 1
    }

    async fn assert_refused(&self, name: &str, path: &Path, formatting: Formatting, cause: &str) {
        let before = fs::read(path).ok();
        let error = self.add(name, path, formatting).await.unwrap_err();
        assert!(error.contains(cause), "{}: {error}", path.display());
        assert!(fs::read(path).ok() == before, "{} was changed", path.display());
    }

    async fn close(&self, drive: DriveId) -> Result<(), String> {
        let request = wire::CloseDrive { drive_id: drive.to_string() };
        self.ask(0, question::Kind::CloseDrive(request)).await.map(drop)
    }

    async fn erase(&self, drive: DriveId, close: bool) -> Result<(), String> {
        loop {
            let request = wire::EraseDrive { drive_id: drive.to_string(), close };
            match self.ask(0, question::Kind::EraseDrive(request)).await {
                Err(progress) if progress.contains("% is done") => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    async fn retire(&self, drive: DriveId, retired: bool) {
        for entry in &mut self.script().cluster_map.drives {
            if entry.id == drive.to_string() {
                entry.retired = retired;
            }
        }
        self.settle().await;
    }

    /// Each open drive's name and file.
    fn open_drives(&self) -> Vec<String> {
        let show = |drive: &drive::Drive| {
            format!("{} in {}", drive.name(), drive.path().file_name().unwrap().display())
        };
        let mut drives: Vec<_> = self.parts(0).drives.iter().map(show).collect();
        drives.sort();
        drives
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_paths_that_lead_into_the_directories_are_taken() {
    let mut cluster = Cluster::start(&[16]).await;
    let (allowed, sibling) = (cluster.path("drives"), cluster.path("drives-2"));
    fs::create_dir(&allowed).unwrap();
    fs::create_dir(&sibling).unwrap();
    let outside = cluster.file_of("outside", b"precious");
    symlink(&outside, allowed.join("link")).unwrap();
    symlink(&sibling, allowed.join("way-out")).unwrap();
    symlink(cluster.path("unborn"), allowed.join("dangling")).unwrap();
    cluster.assert_refused("a", &cluster.path("n0/agent.commits"), Overwrite, "data dir").await;

    cluster.configs[0].drive_dirs = vec![allowed.clone()];
    cluster.restart(0).await;
    for path in ["../outside", "link", "way-out/new", "../drives-2/new"] {
        cluster.assert_refused("a", &allowed.join(path), Overwrite, "is outside").await;
    }
    cluster.assert_refused("a", &allowed.join("dangling"), Overwrite, "cannot resolve").await;
    cluster.assert_refused("a", Path::new("drives/new"), Overwrite, "not an absolute").await;
    cluster.assert_refused("a", &allowed, Overwrite, "neither a regular file").await;
    symlink(&allowed, cluster.path("way-in")).unwrap();
    cluster.add("a", &cluster.path("way-in/new"), IfBlank).await.unwrap();
    assert!(cluster.parts(0).drives.iter().any(|drive| drive.path().ends_with("way-in/new")));

    cluster.configs[0].drive_dirs.clear();
    cluster.restart(0).await;
    cluster.assert_refused("b", &allowed.join("other"), IfBlank, "without --drive-dir").await;
    assert_eq!(cluster.open_drives(), ["a in new", "d in drive0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_formatted_beyond_what_the_request_allows() {
    let cluster = Cluster::start(&[16]).await;
    let (blank, used) = (cluster.file_of("blank", b""), cluster.file_of("used", b"a file system"));
    for formatting in [Unspecified, Never] {
        cluster.assert_refused("a", &cluster.path("new"), formatting, "does not exist").await;
        cluster.assert_refused("a", &blank, formatting, "not a Ballast drive").await;
        cluster.assert_refused("a", &used, formatting, "not a Ballast drive").await;
    }
    cluster.assert_refused("a", &used, IfBlank, "holds data").await;
    cluster.add("a", &blank, IfBlank).await.unwrap();
    cluster.add("b", &used, Overwrite).await.unwrap();

    let prepared = drive::format(&cluster.path("prepared"), Some(SIZE), false).unwrap();
    assert_eq!(cluster.add("c", &cluster.path("prepared"), Overwrite).await, Ok(prepared));
}

#[tokio::test(flavor = "multi_thread")]
async fn drives_that_are_spoken_for_are_refused_untouched() {
    let mut cluster = Cluster::start(&[16, 16]).await;
    let (own, theirs) = (cluster.path("drive0"), cluster.path("drive1"));
    // A running agent changes its own drive for a while: it discards what its probe has written.
    let mut last = Vec::new();
    while last != fs::read(&theirs).unwrap() {
        last = fs::read(&theirs).unwrap();
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    cluster.assert_refused("a", &theirs, Overwrite, "in use").await;
    fill(&cluster.connect(1, cluster.create_volume(2, &[1]).await).await, 1).await;
    fs::copy(&own, cluster.path("copy")).unwrap();
    cluster.assert_refused("a", &cluster.path("copy"), Never, "is drive n0/d").await;

    cluster.stop(1).await.unwrap();
    for formatting in [Never, Overwrite] {
        cluster.assert_refused("a", &theirs, formatting, "is drive n1/d").await;
    }
    fs::copy(&theirs, cluster.path("wiped")).unwrap();
    let wiped = File::options().write(true).open(cluster.path("wiped")).unwrap();
    wiped.write_all_at(&[0; 8], 0).unwrap();
    cluster.assert_refused("a", &cluster.path("wiped"), Overwrite, "is drive n1/d").await;
    cluster.retire(cluster.drives[1], true).await;
    cluster.assert_refused("a", &theirs, Overwrite, "retired drive that held pages").await;
    cluster.script().cluster_map.drives.retain(|entry| entry.node == "n0");
    cluster.assert_refused("a", &theirs, Overwrite, "holds pages").await;

    let spec = format!("name=x,path={},size=16MiB", cluster.path("alien").display());
    let alien = drive::claim_all(&[spec.parse().unwrap()], None).unwrap().remove(0);
    alien.start(ClusterId::random(), PAGE.try_into().unwrap(), None).await.unwrap().close().await;
    cluster.assert_refused("a", &cluster.path("alien"), Overwrite, "another cluster").await;
    assert_eq!(cluster.open_drives(), ["d in drive0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn repeats_at_once_and_after_a_lost_stream_format_one_drive() {
    let cluster = Cluster::start(&[16]).await;
    let paths = ["one", "one", "two", "three"].map(|name| cluster.path(name));
    let ids = join_all(paths.iter().map(|path| cluster.add("a", path, Overwrite))).await;
    assert!(ids.iter().all(|id| id.is_ok() && *id == ids[0]), "{ids:?}");
    assert_eq!(paths[1..].iter().filter(|path| path.exists()).count(), 1);

    // The emulated disk's probe takes long enough for the stream to end in the middle of it.
    let (path, mut slow) = (cluster.path("slow"), request("b", &cluster.path("slow"), Overwrite));
    if let question::Kind::AddDrive(request) = &mut slow {
        request.emulation = "hdd".into();
    }
    cluster.put(0, slow);
    until("the file exists", || path.exists()).await;
    let (id, hellos) = (identify(&path).unwrap(), cluster.script().hellos);
    cluster.script().epoch -= 1;
    until("the agent has hung up", || cluster.script().hellos > hellos).await;
    cluster.script().epoch += 1;
    until("the drive is open", || cluster.open_drives().contains(&"b in slow".into())).await;
    let is_b = |drive: &wire::DriveReport| drive.id == id.to_string() && drive.emulation == "hdd";
    until("it is reported", || cluster.script().reports["n0"].drives.iter().any(is_b)).await;
    assert_eq!(cluster.add("b", &path, Overwrite).await, Ok(id));
}

/// Each case is what a crash between two steps leaves in the store and on the drive.
#[tokio::test(flavor = "multi_thread")]
async fn a_repeat_after_a_crash_at_any_step_keeps_what_was_formatted() {
    let mut cluster = Cluster::start(&[16]).await;
    let paths = ["untouched", "half", "whole"].map(|name| cluster.file_of(name, b""));
    let mut ids = vec![DriveId::random()];
    ids.extend(paths[1..].iter().map(|path| drive::format(path, None, false).unwrap()));
    File::options().write(true).open(&paths[1]).unwrap().write_all_at(&[0; 4096], 0).unwrap();
    let record = |(name, (&id, path)): (&str, (&DriveId, &PathBuf))| AddedDrive {
        id,
        name: name.parse().unwrap(),
        path: path.clone(),
        tier: None,
        emulation: None,
        formatted: false,
        returning: false,
    };
    let records = ["a", "b", "c"].into_iter().zip(ids.iter().zip(&paths)).map(record).collect();
    cluster.parts(0).store.commit(vec![Change::AddedDrives(records)]).await;
    cluster.kill(0);
    let bystander = cluster.file_of("bystander", b"precious");
    swap(&paths[2], &bystander);
    let before = paths.each_ref().map(|path| fs::read(path).unwrap());
    cluster.restart(0).await;
    assert!(paths.each_ref().map(|path| fs::read(path).unwrap()) == before);

    cluster.add("a", &paths[0], IfBlank).await.unwrap();
    cluster.add("b", &paths[1], IfBlank).await.unwrap();
    assert_eq!(cluster.add("c", &paths[2], Overwrite).await, Ok(ids[2]));
    assert!(fs::read(&paths[2]).unwrap() == before[2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_that_is_killed_while_it_adds_formats_once() {
    let mut cluster = Cluster::start(&[16]).await;
    for (round, delay_ms) in [0, 8, 12, 16, 24, 40].into_iter().enumerate() {
        let name = format!("r{round}");
        let path = cluster.file_of(&name, &noise(1, 100));
        cluster.settle().await;
        cluster.put(0, request(&name, &path, Overwrite));
        tokio::time::sleep(Duration::from_millis(delay_ms)).await;
        cluster.script().questions.clear();
        cluster.restart(0).await;
        let formatted = identify(&path);
        // The killed agent's last thread may still hold the lock.
        let mut id = cluster.add(&name, &path, Overwrite).await;
        while id.as_ref().is_err_and(|error| error.contains("in use")) {
            id = cluster.add(&name, &path, Overwrite).await;
        }
        let id = id.unwrap();
        assert!(formatted.is_none_or(|first| first == id) && identify(&path) == Some(id));
    }
    assert_eq!(cluster.open_drives().len(), 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn drives_are_found_when_their_paths_have_changed_places() {
    let mut cluster = Cluster::start(&[16]).await;
    let (a, b) = (cluster.add_file("a").await, cluster.add_file("b").await);
    let volume = cluster.create_volume(6, &[0, a, b]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.stop(0).await.unwrap();
    swap(&cluster.path("a"), &cluster.path("drive0"));
    fs::create_dir(cluster.path("deeper")).unwrap();
    fs::rename(cluster.path("b"), cluster.path("deeper/elsewhere")).unwrap();
    cluster.restart(0).await;
    assert_eq!(cluster.open_drives(), ["a in drive0", "b in elsewhere", "d in a"]);
    assert_eq!(cluster.parts(0).drives.get(cluster.drives[b]).unwrap().tier().as_str(), "cold");
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_drive_is_never_replaced_and_is_taken_back_when_it_returns() {
    let mut cluster = Cluster::with_timeout(&[16], Duration::from_secs(2)).await;
    let a = cluster.add_file("a").await;
    let volume = cluster.create_volume(2, &[0, a]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.stop(0).await.unwrap();
    let (path, away) = (cluster.path("a"), tempfile::tempdir().unwrap());
    fs::rename(&path, away.path().join("a")).unwrap();
    cluster.restart(0).await;
    let client = cluster.connect(0, volume).await;
    assert_reads(&client, 0, &contents[..PAGE as usize]).await;
    assert!(client.read(PAGE, 1).await.unwrap_err().to_string().contains("without drive n0/a"));
    cluster.assert_refused("a", &path, IfBlank, "n0/a exists already").await;
    cluster.file_of("a", b"another disk");
    cluster.assert_refused("a", &path, Overwrite, "n0/a exists already").await;

    fs::copy(away.path().join("a"), away.path().join("twin")).unwrap();
    fs::rename(away.path(), cluster.path("back")).unwrap();
    cluster.assert_refused("a", &path, Never, "have its UUID").await;
    fs::remove_file(cluster.path("back/twin")).unwrap();
    until("the drive is back", || cluster.open_drives().len() == 2).await;
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_start_waits_for_a_drive_that_the_last_agent_has_yet_to_let_go() {
    let mut cluster = Cluster::start(&[16]).await;
    cluster.add_file("a").await;
    cluster.stop(0).await.unwrap();
    let holder = File::open(cluster.path("a")).unwrap();
    holder.lock().unwrap();
    let let_go = async {
        tokio::time::sleep(Duration::from_secs(3)).await;
        holder.unlock().unwrap();
    };
    tokio::join!(cluster.restart(0), let_go);
    assert_eq!(cluster.open_drives(), ["a in a", "d in drive0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_empty_added_drive_is_closed_and_it_can_return() {
    let mut cluster = Cluster::start(&[16]).await;
    let a = cluster.add_file("a").await;
    let (id, path) = (cluster.drives[a], cluster.path("a"));
    let volume = cluster.create_volume(1, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], a))).await;
    assert!(cluster.close(id).await.unwrap_err().contains("slots in use"));
    assert!(cluster.close(cluster.drives[0]).await.unwrap_err().contains("configuration"));
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 0))).await;
    let drive = cluster.parts(0).drives.get(id).unwrap().clone();
    until("the drive is empty", || drive.free_slots() == drive.total_slots()).await;
    for _ in 0..2 {
        cluster.close(id).await.unwrap();
    }
    cluster.restart(0).await;
    assert_eq!(cluster.open_drives(), ["d in drive0"]);

    cluster.retire(id, true).await;
    assert_eq!(cluster.add("again", &path, Never).await, Ok(id));
    cluster.restart(0).await;
    assert_eq!(cluster.open_drives(), ["again in a", "d in drive0"]);
    let is_returning = || cluster.script().reports["n0"].drives.iter().any(|it| it.returning);
    until("the leader is told", is_returning).await;
    cluster.retire(id, false).await;
    until("the return is over", || !is_returning()).await;
    let store = &cluster.parts(0).store;
    let stored = || store.contents().unwrap().added_drives().unwrap();
    until("the drive has returned", || !stored()[0].returning).await;
    cluster.retire(id, true).await;
    until("the retired drive is forgotten", || stored().is_empty()).await;
    assert_eq!(cluster.open_drives(), ["d in drive0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_without_its_data_directory_gets_its_drives_back_and_then_its_volumes() {
    let mut cluster = Cluster::start(&[16]).await;
    let a = cluster.add_file("a").await;
    let volume = cluster.create_volume(4, &[0, a]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.stop(0).await.unwrap();
    cluster.configs[0].drives.clear();
    cluster.replace(0).await;
    assert!(cluster.open_drives().is_empty());
    let rebuild = async || {
        let answer = cluster.ask(0, question::Kind::Rebuild(Default::default())).await;
        answer.unwrap().rebuild.unwrap()
    };
    assert_eq!(cluster.add("d", &cluster.path("drive0"), Never).await, Ok(cluster.drives[0]));
    assert_eq!(rebuild().await.refused_count, 1);
    let bystander = cluster.file_of("bystander", b"precious");
    assert_eq!(cluster.add("a", &bystander, Overwrite).await, Ok(cluster.drives[a]));
    assert_eq!(identify(&bystander), None);
    assert_eq!(rebuild().await.rebuilt_count, 1);
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_wait_for_a_drive_that_appears_after_the_start() {
    let mut cluster = Cluster::with_timeout(&[16, 16], Duration::from_secs(90)).await;
    let a = cluster.add_file("a").await;
    let volumes =
        [cluster.create_volume(2, &[0, a]).await, cluster.create_volume(2, &[1, a]).await];
    for volume in volumes {
        fill(&cluster.connect(0, volume).await, 1).await;
    }
    cluster.stop(0).await.unwrap();
    let away = tempfile::tempdir().unwrap();
    fs::rename(cluster.path("a"), away.path().join("a")).unwrap();
    cluster.restart(0).await;
    let (cluster, contents) = (&cluster, &noise(1, 2 * PAGE as usize));
    let read =
        |volume| async move { assert_reads(&cluster.connect(0, volume).await, 0, contents).await };
    let appear = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        fs::rename(away.path().join("a"), cluster.path("a")).unwrap();
    };
    tokio::join!(join_all(volumes.map(read)), appear);
}

#[tokio::test(flavor = "multi_thread")]
async fn removing_a_drive_that_had_unflushed_writes_fails_a_flush_only_if_they_were_lost() {
    for (owner, loses_power) in [(0, false), (1, false), (1, true)] {
        let mut cluster = Cluster::start(&[16, 16]).await;
        let a = cluster.add_file("a").await;
        let volume = cluster.create_volume(2, &[owner, a]).await;
        let client = cluster.connect(owner, volume).await;
        client.write(PAGE, b"unflushed").await.unwrap();
        if loses_power {
            cluster.configs[0].boot_id = Some("second".into());
            cluster.restart(0).await;
        }
        cluster.finish(cluster.assign(volume, cluster.move_pages([1], owner))).await;
        let id = cluster.drives[a];
        let drive = cluster.parts(0).drives.get(id).unwrap().clone();
        until("the drive is empty", || drive.free_slots() == drive.total_slots()).await;
        cluster.close(id).await.unwrap();
        cluster.retire(id, true).await;
        assert_eq!(client.flush().await.is_err(), loses_power, "owner {owner}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_under_dev_is_refused() {
    let (mut cluster, memory) =
        (Cluster::start(&[16]).await, tempfile::tempdir_in("/dev/shm").unwrap());
    cluster.configs[0].drive_dirs = vec![memory.path().into()];
    cluster.restart(0).await;
    let (new, old) = (memory.path().join("new"), memory.path().join("old"));
    drive::format(&old, Some(SIZE), false).unwrap();
    cluster.assert_refused("a", &new, IfBlank, "in memory").await;
    cluster.assert_refused("a", &old, Never, "in memory").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_counts_as_erased_only_if_this_agent_has_erased_it() {
    let mut cluster = Cluster::start(&[16]).await;
    let a = cluster.add_file("a").await;
    let (configured, added) = (cluster.drives[0], cluster.drives[a]);
    assert!(cluster.erase(configured, true).await.unwrap_err().contains("configuration"));
    for (drive, close) in [(configured, false), (added, true), (added, true)] {
        cluster.erase(drive, close).await.unwrap();
    }
    assert_eq!(cluster.open_drives(), ["d in drive0"]);
    let b = cluster.add_file("b").await;
    cluster.close(cluster.drives[b]).await.unwrap();
    assert!(cluster.erase(cluster.drives[b], true).await.unwrap_err().contains("not open"));
}
