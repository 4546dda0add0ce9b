//! Scenes with BallastDrives, in order. `a` and `b` are on n1, `v` is a volume on `a`, and n2 has
//! the drive `own` from its flags.

use std::fs::{self, File};

use ballast_integration::{
    PAGE_BYTES, assert_same, eventually, eventually_eq, in_checkout, items, noise, text,
};
use serde_json::{Value, json};

use super::site::{DISKS, Site, assert_has};

const DRIVE: &str = "BallastDrive";
const PAGES: usize = 24;
const FILE_BYTES: usize = 32 << 20;

fn path(site: &Site, file: &str) -> String {
    site.cluster.sandbox.path(DISKS).join(file).to_string_lossy().into_owned()
}

/// The spec of a file on n1 that allows the most.
fn spec(site: &Site, file: &str) -> Value {
    let path = path(site, file);
    json!({ "node": "n1", "path": path, "size": "64MiB", "tier": "ssd", "format": "Overwrite" })
}

fn spec_of_b(site: &Site) -> Value {
    json!({ "node": "n1", "path": path(site, "by-id"), "format": "IfBlank" })
}

fn id(site: &Site, drive: &str) -> Value {
    site.cluster.json(&format!("drive show {drive}"))["id"].take()
}

/// Asserts that the cluster has these drives, and that none is draining.
#[track_caller]
fn assert_in_use(site: &Site, names: &[&str]) {
    let drives = site.cluster.list("drive list");
    assert_eq!(drives.iter().map(|it| text(&it["name"])).collect::<Vec<_>>(), names);
    assert!(drives.iter().all(|it| it["drain"].is_null()), "{drives:?}");
}

pub fn files_become_drives_and_flags_are_left_alone(site: &mut Site) -> Vec<u8> {
    site.apply(DRIVE, "a", spec(site, "a.img"));
    assert_has(&site.wait_for("bdrive/a", "Ready", "UnknownNode"), "n1");

    let flags = format!("--drive-dir {}", path(site, ""));
    site.cluster.add_agent_with("n1", &[], &flags);
    site.cluster.add_agent_with("n2", &["name=own,size=16MiB"], &flags);
    // Lasting paths are links.
    File::create(path(site, "b.img")).unwrap().set_len(16 << 20).unwrap();
    std::os::unix::fs::symlink("b.img", path(site, "by-id")).unwrap();
    site.apply(DRIVE, "b", spec_of_b(site));
    site.kubectl("wait --for=condition=Ready ballastdrives --all --timeout=80s").success();

    let shown = site.get("bdrive/a");
    assert_eq!(shown["status"]["id"], id(site, "n1/a"));
    assert_eq!(shown["metadata"]["annotations"]["ballast.io/drive-id"], id(site, "n1/a"));
    assert_eq!(shown["metadata"]["finalizers"], json!(["ballast.io/drain"]));
    let table = site.table("ballast");
    assert_eq!(table[0], "NAME NODE PATH TIER CAPACITY USED STATE AGE");
    assert_has(&table[1], &format!("a n1 {} ssd 62 MiB 0 B Online", path(site, "a.img")));
    assert_eq!(site.event("a", "Online", "n1/a is online")["type"], "Normal");
    assert_has(&site.kubectl("describe bdrive/a").success(), "ballast.io/controller");

    // A resource that has only the name of the agent's own drive gets no power over it.
    site.apply(DRIVE, "own", json!({ "node": "n2", "path": path(site, "elsewhere.img") }));
    site.wait_for("bdrive/own", "Ready", "Taken");
    site.delete("bdrive/own");
    assert_in_use(site, &["n1/a", "n1/b", "n2/own"]);
    site.cluster.create_full("v", PAGES, "n1/a")
}

pub fn a_file_system_is_untouched_without_overwrite(site: &Site) {
    let file = path(site, "ext4.img");
    File::create(&file).unwrap().set_len(FILE_BYTES as u64).unwrap();
    site.cluster.sandbox.run(&format!("mkfs.ext4 -q {file}")).success();
    let before = fs::read(&file).unwrap();

    site.apply(DRIVE, "ext4", json!({ "node": "n1", "path": file }));
    assert_has(&site.wait_for("bdrive/ext4", "Ready", "Refused"), "spec.format is Never");
    assert_eq!(site.event("ext4", "Refused", &file)["type"], "Warning");
    site.patch("bdrive/ext4", json!({ "format": "IfBlank" })).success();
    assert_has(&site.wait_for("bdrive/ext4", "Ready", "Refused"), "spec.format is IfBlank");
    // It never became a drive, so nothing holds its deletion.
    site.delete("bdrive/ext4");
    assert_same(0, &fs::read(&file).unwrap(), &before);

    site.apply(DRIVE, "ext4", json!({ "node": "n1", "path": file, "format": "Overwrite" }));
    site.wait_for("bdrive/ext4", "Ready", "Online");
    let annotations = site.get("bdrive/ext4")["metadata"]["annotations"].take();
    site.delete("bdrive/ext4");

    // The disk has gone back to other use, and a backup of the resource returns without its status.
    fs::write(&file, &before).unwrap();
    let kept = json!({ "ballast.io/drive-id": annotations["ballast.io/drive-id"] });
    let spec = json!({ "node": "n1", "path": file, "format": "Overwrite" });
    site.try_apply(DRIVE, json!({ "name": "ext4", "annotations": kept }), spec).success();
    site.wait_for("bdrive/ext4", "Ready", "Gone");
    site.delete("bdrive/ext4");
    assert_same(0, &fs::read(&file).unwrap(), &before);
}

pub fn a_refused_overwrite_is_not_tried_again(site: &Site) {
    let (file, contents) = (path(site, "busy.img"), noise("busy", FILE_BYTES));
    fs::write(&file, &contents).unwrap();
    let user = File::open(&file).unwrap();
    user.lock().unwrap();
    site.apply(DRIVE, "busy", json!({ "node": "n1", "path": file, "format": "Overwrite" }));
    let in_use = site.wait_for("bdrive/busy", "Ready", "Refused");
    assert_has(&in_use, "Overwrite is tried once");

    // Not even a new spec renews it, and the next refusal is for the data.
    drop(user);
    site.patch("bdrive/busy", json!({ "tier": "hdd" })).success();
    assert_ne!(site.wait_for("bdrive/busy", "Ready", "Refused"), in_use);
    assert_same(0, &fs::read(&file).unwrap(), &contents);

    site.kubectl("annotate bdrive/busy ballast.io/overwrite-tried-").success();
    site.wait_for("bdrive/busy", "Ready", "Online");
    site.delete("bdrive/busy");
}

pub fn twins_do_not_drain_each_other(site: &Site) {
    let mut twin = spec(site, "a.img");
    twin["name"] = json!("a");
    site.apply(DRIVE, "twin", twin);
    assert_has(&site.wait_for("bdrive/twin", "Ready", "Duplicate"), "the BallastDrive a");
    site.delete("bdrive/a");
    site.event("a", "Retained", "the BallastDrive twin names it too");
    site.wait_for("bdrive/twin", "Ready", "Online");

    site.apply(DRIVE, "a", spec(site, "a.img"));
    site.wait_for("bdrive/a", "Ready", "Duplicate");
    site.delete("bdrive/a");
    site.patch("bdrive/twin", json!({ "deletionPolicy": "Retain" })).success();
    site.delete("bdrive/twin");
    assert_in_use(site, &["n1/a", "n1/b", "n2/own"]);
    site.cluster.wait_for_slots(&[("n1/a", PAGES as u64)]);

    site.apply(DRIVE, "a", spec(site, "a.img"));
    site.wait_for("bdrive/a", "Ready", "Online");
}

pub fn a_lost_data_directory_and_swapped_paths_wipe_nothing(site: &mut Site, contents: &[u8]) {
    let drive_id = id(site, "n1/a");
    site.cluster.stop("n1");
    site.wait_for("bdrive/a", "Ready", "NodeOffline");
    fs::remove_dir_all(site.cluster.sandbox.path("n1")).unwrap();
    let (old, new, stranger) = (path(site, "a.img"), path(site, "z.img"), noise("z", FILE_BYTES));
    fs::rename(&old, &new).unwrap();
    fs::write(&old, &stranger).unwrap();

    let line = format!("ballast --controller {} recover node n1", site.cluster.controllers());
    let recovery = site.cluster.sandbox.start("recover", &line);
    // Its first line says that it waits for an agent.
    recovery.wait_for_log(&[]);
    site.cluster.start("n1");
    site.wait_for("bdrive/a", "Ready", "Online");
    site.wait_for("bdrive/b", "Ready", "Online");
    // The first run may have looked before the drives were back.
    recovery.finish();
    site.cluster.json("recover node n1");
    assert_eq!(id(site, "n1/a"), drive_id);
    assert_same(0, &fs::read(&old).unwrap(), &stranger);
    site.cluster.open("n1", "v").assert_holds(contents);

    site.cluster.stop("n1");
    fs::rename(&new, &old).unwrap();
    site.cluster.start("n1");
    site.cluster.wait_until_online();
}

pub fn deleting_the_definitions_drains_nothing(site: &Site, contents: &[u8]) {
    let ids = ["n1/a", "n1/b"].map(|drive| id(site, drive));
    let definitions = in_checkout("deploy/base/crds.yaml");
    site.delete(&format!("-f {}", definitions.display()));
    site.cluster.process("c1").wait_for_log(&["ballastdrives.ballast.io: cannot watch"]);
    assert_in_use(site, &["n1/a", "n1/b", "n2/own"]);
    assert_eq!(site.cluster.list("job list").len(), 0);

    site.kubectl(&format!("apply -f {}", definitions.display())).success();
    site.kubectl("wait --for=condition=Established crd --all").success();
    site.apply(DRIVE, "a", spec(site, "a.img"));
    site.apply(DRIVE, "b", spec_of_b(site));
    for (resource, id) in ["bdrive/a", "bdrive/b"].into_iter().zip(ids) {
        site.wait_for(resource, "Ready", "Online");
        assert_eq!(site.get(resource)["status"]["id"], id);
    }
    site.cluster.open("n1", "v").assert_holds(contents);
}

pub fn a_drain_shows_why_it_waits_and_can_be_called_off(site: &Site) {
    site.patch("bdrive/b", json!({ "drain": true })).success();
    site.wait_for("bdrive/b", "Drained", "Drained");
    site.patch("bdrive/b", json!({ "drain": false })).success();
    eventually_eq("b's state", || site.get("bdrive/b")["status"]["state"].take(), "Online");
    assert_in_use(site, &["n1/a", "n1/b", "n2/own"]);
    site.delete("bdrive/b");

    // What is left has no room for the volume.
    site.kubectl("delete bdrive/a --wait=false").success();
    let why = site.wait_for("bdrive/a", "Drained", "Blocked");
    assert_eq!(site.cluster.json("drive show n1/a")["drain"]["reason"], why);
    assert_eq!(site.event("a", "Blocked", &why)["type"], "Warning");
    site.patch("bdrive/a", json!({ "deletionPolicy": "Retain" })).success();
    site.wait_until_gone("bdrive/a");
    assert_in_use(site, &["n1/a", "n2/own"]);
    site.apply(DRIVE, "a", spec(site, "a.img"));
    site.wait_for("bdrive/a", "Ready", "Online");
}

pub fn a_deletion_moves_the_data_first(site: &Site, contents: &[u8]) {
    let mut roomy = spec(site, "c.img");
    roomy["node"] = json!("n2");
    site.apply(DRIVE, "c", roomy);
    site.wait_for("bdrive/c", "Ready", "Online");

    site.cluster.set_copy_rate(&(PAGE_BYTES / 4).to_string());
    site.kubectl("delete bdrive/a --wait=false").success();
    eventually("a page having left", || {
        let left = site.wait_for("bdrive/a", "Drained", "Draining");
        let is_partial = left.ends_with("MiB of 1 volume to move") && !left.starts_with("24 ");
        if is_partial { Ok(()) } else { Err(left) }
    });
    site.cluster.set_copy_rate("200MiB");
    site.wait_until_gone("bdrive/a");
    assert_in_use(site, &["n2/c", "n2/own"]);
    fs::remove_file(path(site, "a.img")).unwrap();
    site.cluster.wait_for_slots(&[("n2/c", PAGES as u64)]);
    site.cluster.open("n2", "v").assert_holds(contents);
}

pub fn an_offline_node_blocks_until_its_drive_is_retired(site: &mut Site) {
    site.cluster.kill("n2");
    site.kubectl("delete bdrive/c --wait=false").success();
    let why = site.wait_for("bdrive/c", "Drained", "NodeOffline");
    assert_has(&why, "ballast drive retire n2/c");
    site.cluster.json("drive retire n2/c --confirm");
    site.wait_until_gone("bdrive/c");
}

pub fn an_uninstall_is_finished_by_hand_without_a_controller(site: &mut Site) {
    for name in ["x", "y"] {
        site.apply(DRIVE, name, spec(site, name));
        site.wait_for(&format!("bdrive/{name}"), "Ready", "Online");
    }
    site.cluster.stop("c1");
    site.kubectl("delete crd/ballastdrives.ballast.io --wait=false").success();
    let names = site.table("ballastdrives -o name").join(" ");
    let patch = json!({ "metadata": { "finalizers": null } });
    site.kubectl(&format!("patch --type merge -p {patch} {names}")).success();
    site.wait_until_gone("crd/ballastdrives.ballast.io");
    site.cluster.start("c1");
    assert_in_use(site, &["n1/x", "n1/y", "n2/own"]);
}

/// In the other test's cluster, where the resource `slow` holds n1/slow and the volume `w` on it.
pub fn a_deletion_outlasts_the_leader_and_stops_at_the_agents_flags(
    site: &mut Site,
    contents: &[u8],
) {
    site.kubectl("delete bdrive/slow --wait=false").success();
    site.cluster.wait_for("job list --state running", |jobs| !items(jobs).is_empty());
    let leader = site.cluster.leader();
    site.cluster.kill(&leader);
    site.cluster.wait_until_online();
    site.cluster.set_copy_rate("200MiB");
    assert_has(&site.wait_for("bdrive/slow", "Drained", "Refused"), "the agent's configuration");
    assert_eq!(site.cluster.json("drive show n1/slow")["usedSlots"], 0);
    site.cluster.open("n2", "w").assert_holds(contents);

    site.cluster.json("drive retire n1/slow --confirm");
    site.wait_until_gone("bdrive/slow");
}
