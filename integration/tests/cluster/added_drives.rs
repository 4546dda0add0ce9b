//! Drives that are added to a running agent through the command line.

use std::fs;

use ballast_integration::{
    Cluster, LoopDevice, Output, Sandbox, eventually_eq, eventually_succeeds,
};
use serde_json::Value;

/// One node that has no drive, and may be given those under `drives`.
fn without_drives() -> Cluster {
    let mut cluster = Cluster::with_nodes(0);
    fs::create_dir(cluster.sandbox.path("drives")).expect("a directory");
    cluster.add_agent_with("n1", &[], "--drive-dir drives");
    cluster.wait_until_online();
    cluster
}

fn add(cluster: &Cluster, name: &str, file: &str, flags: &str) -> Output {
    let path = cluster.sandbox.path("drives").join(file);
    cluster.run(&format!("drive add n1/{name} --path {} {flags}", path.display()))
}

fn create(cluster: &Cluster, name: &str) -> Value {
    add(cluster, name, name, "--format if-blank --size 16MiB").json()
}

fn swap(sandbox: &Sandbox, first: &str, second: &str) {
    for (from, to) in [(first, "aside"), (second, first), ("aside", second)] {
        let [from, to] = [from, to].map(|name| sandbox.path("drives").join(name));
        fs::rename(from, to).expect("a rename");
    }
}

#[test]
fn drives_are_added_found_again_drained_and_removed() {
    let mut cluster = without_drives();
    add(&cluster, "a", "a", "--size 16MiB").assert_refused("does not exist");
    add(&cluster, "a", "../a", "--format if-blank --size 16MiB").assert_refused("is outside");
    let a = create(&cluster, "a");
    let b = add(&cluster, "b", "b", "--format if-blank --size 16MiB --tier fast --emulate nvme");
    let b = b.json();
    assert_eq!((&b["online"], &b["tier"]), (&true.into(), &"fast".into()), "{b}");
    let contents = cluster.create_full("db", 4, "n1/a,n1/b");
    assert_eq!(add(&cluster, "a", "a", "--format overwrite").json()["id"], a["id"]);
    add(&cluster, "c", "a", "--format overwrite").assert_refused("in use");

    cluster.kill("n1");
    swap(&cluster.sandbox, "a", "b");
    cluster.start("n1");
    cluster.open("n1", "db").assert_holds(&contents);
    cluster.wait_for_slots(&[("n1/a", 2), ("n1/b", 2)]);

    cluster.run("drive remove n1/b").assert_refused("drain");
    cluster.json("drive drain n1/b");
    eventually_succeeds("the drive's removal", || cluster.run("drive remove n1/b"));
    cluster.stop("n1");
    cluster.start("n1");
    cluster.wait_for_slots(&[("n1/a", 4)]);
    assert_eq!(cluster.list("drive list").len(), 1);
    assert_eq!(add(&cluster, "again", "a", "").json()["id"], b["id"]);
    cluster.move_volume("db", "n1/again");
    cluster.open("n1", "db").assert_holds(&contents);
}

#[test]
fn a_node_that_lost_its_data_directory_gets_its_drives_and_volumes_back() {
    let mut cluster = without_drives();
    let ids = ["a", "b"].map(|name| create(&cluster, name)["id"].take());
    let contents = cluster.create_full("db", 4, "n1/a,n1/b");
    cluster.open("n1", "db").flush().expect("a flush");
    cluster.kill("n1");
    fs::remove_dir_all(cluster.sandbox.path("n1")).expect("a data directory");
    swap(&cluster.sandbox, "a", "b");
    let state = |cluster: &Cluster| cluster.json("status")["nodes"][0]["state"].take();
    eventually_eq("the node", || state(&cluster), "offline");
    cluster.run("recover node n1 --time-limit 200ms").assert_refused("gave up waiting");
    cluster.start("n1");
    eventually_eq("the node", || state(&cluster), "online");

    let early = cluster.run("recover node n1");
    assert!(!early.status.success() && early.stdout.contains("without drive n1/a"), "{early:?}");
    assert_eq!(["a", "b"].map(|name| add(&cluster, name, name, "").json()["id"].take()), ids);
    assert_eq!(cluster.json("recover node n1")["rebuiltCount"], 1);
    cluster.open("n1", "db").assert_holds(&contents);
    assert_eq!(cluster.json("check")["sound"], true);
}

/// A loop device over a file of the sandbox. Its node is under `drives`, so that the agent is
/// given none of the machine's own devices.
fn loop_device(sandbox: &Sandbox, name: &str) -> LoopDevice {
    let device = LoopDevice::new(sandbox, &sandbox.path(format!("{name}.img")), 32 << 20);
    sandbox.run(&format!("cp --archive {} drives/{name}", device.0)).success();
    device
}

#[test]
#[ignore = "needs root"]
fn needs_root_block_devices_are_formatted_only_as_asked_and_found_under_other_names() {
    let mut cluster = without_drives();
    let _devices = ["sdb", "sdc"].map(|name| loop_device(&cluster.sandbox, name));
    cluster.sandbox.run("mkfs.ext4 -q drives/sdc").success();
    fs::create_dir(cluster.sandbox.path("mnt")).expect("a mount point");
    // The mount is in a namespace of one child, and goes away with it.
    let script = "mount -o ro drives/sdc mnt && echo mounted && exec sleep 1d";
    let mut mount =
        cluster.sandbox.start_words("mount", &["unshare", "--mount", "sh", "-c", script]);
    assert_eq!(mount.first_line(), "mounted");
    let image = || cluster.sandbox.read("sdc.img");
    let before = image();
    add(&cluster, "c", "sdc", "--format overwrite").assert_refused("in use");
    add(&cluster, "c", "../sdc.img", "--format overwrite").assert_refused("is outside");
    mount.kill();
    add(&cluster, "c", "sdc", "--format if-blank").assert_refused("holds data");
    assert!(image() == before, "a refused device was changed");

    add(&cluster, "b", "sdb", "--format if-blank").success();
    add(&cluster, "c", "sdc", "--format overwrite").success();
    let contents = cluster.create_full("db", 4, "n1/b,n1/c");
    cluster.stop("n1");
    swap(&cluster.sandbox, "sdb", "sdc");
    cluster.start("n1");
    cluster.open("n1", "db").assert_holds(&contents);
}

#[test]
fn no_volumes_bytes_are_left_on_a_drive_that_is_removed_or_retired() {
    let mut cluster = without_drives();
    cluster.add_agent("n2", &["name=d,size=16MiB"]);
    cluster.wait_until_online();
    create(&cluster, "a");
    create(&cluster, "b");
    let contents = cluster.create_full("db", 2, "n1/b,n2/d");
    let holds_volume = |file: &str| {
        let bytes = cluster.sandbox.read(file);
        bytes.chunks(4096).any(|block| contents.chunks(1 << 20).any(|page| page.starts_with(block)))
    };
    assert!(holds_volume("drives/b") && holds_volume("n2-0.img"));
    cluster.move_volume("db", "n1/a");
    for (drive, leave, file) in [
        ("n1/b", "drive remove n1/b", "drives/b"),
        ("n2/d", "node retire n2 --confirm", "n2-0.img"),
    ] {
        cluster.json(&format!("drive drain {drive} --wait"));
        cluster.json(leave);
        assert!(!holds_volume(file), "{file}");
    }
    cluster.exit_of("n2");
    cluster.open("n1", "db").assert_holds(&contents);
}

#[test]
fn no_command_writes_its_output_over_a_drive() {
    let cluster = Cluster::with_nodes(1);
    let trace = String::from_iter((1..50).map(|i| format!("0,{},4096,r,{i}.0\n", i * 8)));
    cluster.sandbox.write("trace.spc", trace);
    fs::create_dir(cluster.sandbox.path("man")).expect("a directory");
    std::os::unix::fs::symlink("../n1-0.img", cluster.sandbox.path("man/ballast.1"))
        .expect("a link");
    cluster.run("man man").assert_refused("something that is not");
    for (command, file) in
        [("snapshot --output", "s.json"), ("simulate trace.spc --policy none --report", "r.html")]
    {
        for other in ["n1-0.img", "n1/agent.redb", "trace.spc"] {
            cluster.run(&format!("{command} {other}")).assert_refused("something that is not");
        }
        for _ in 0..2 {
            cluster.run(&format!("{command} {file}")).success();
        }
    }
}
