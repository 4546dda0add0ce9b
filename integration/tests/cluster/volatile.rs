//! Drives in memory beside drives on a disk.

#![allow(clippy::unwrap_used)]

use std::os::unix::fs::symlink;
use std::path::Path;

use ballast_integration::{Cluster, LoopDevice, PAGE_BYTES, Sandbox, noise, number};
use serde_json::json;

/// A cluster without nodes, whose files are on a disk wherever `TMPDIR` is.
fn on_a_disk() -> Cluster {
    let sandbox = Sandbox::within(Path::new(env!("CARGO_TARGET_TMPDIR")));
    Cluster::of(sandbox, None, &["--data-dir c1"], 0)
}

#[test]
fn a_durable_volume_reaches_memory_only_by_an_operators_move() {
    let (memory, mut cluster) = (tempfile::tempdir_in("/dev/shm").unwrap(), on_a_disk());
    symlink(memory.path(), cluster.sandbox.path("memory")).unwrap();
    let in_memory = |node| format!("--drive name=ram,path=memory/{node},size=32MiB,tier=ram");
    cluster.add_agent_with("n1", &["name=disk,size=8MiB,tier=ssd"], &in_memory("n1"));
    cluster.add_agent_with("n2", &["name=trial,size=8MiB,emulate=hdd"], &in_memory("n2"));
    cluster.wait_until_online();
    let drives = cluster.list("drive list");
    assert_eq!(
        json!(Vec::from_iter(drives.iter().map(|it| &it["volatile"]))),
        json!([false, true, true, false])
    );
    let seen = cluster.json("snapshot")["drives"].take();
    assert_eq!([&seen[1]["volatile"], &seen[3]["emulated"]], [true, true]);

    cluster.json("policy set --first-write fastest");
    assert_eq!(cluster.json("volume create v --size 16MiB")["home"], json!(["n1/disk"]));
    let slots = number(&drives[0]["totalSlots"]);
    let mut contents = noise("v", 2 * slots as usize * PAGE_BYTES);
    let disk = cluster.open("n1", "v");
    disk.fill(&contents);
    let refusal = disk.write(contents.len(), b"more").unwrap_err();
    assert!(refusal.to_string().contains("no other drive"), "{refusal}");
    cluster.wait_for_slots(&[("n1/disk", slots), ("n2/trial", slots)]);

    cluster.move_volume("v", "n2/ram");
    contents.resize(16 * PAGE_BYTES, 0);
    disk.assert_holds(&contents);
}

#[test]
#[ignore = "needs root"]
fn a_loop_device_is_as_volatile_as_its_file_needs_root() {
    let (memory, mut cluster) = (tempfile::tempdir_in("/dev/shm").unwrap(), on_a_disk());
    let attach = |file: &Path| {
        let device = LoopDevice::new(&cluster.sandbox, file, 16 << 20);
        cluster.sandbox.run(&format!("ballast drive format {}", device.0)).success();
        device
    };
    let [a, b] = [attach(&cluster.sandbox.path("a")), attach(&memory.path().join("b"))];
    let flags = format!("--drive name=a,path={} --drive name=b,path={}", a.0, b.0);
    cluster.add_agent_with("n1", &[], &flags);
    cluster.wait_until_online();
    let drives = cluster.list("drive list");
    assert_eq!([&drives[0]["volatile"], &drives[1]["volatile"]], [false, true]);
    cluster.stop("n1");
}
