//! `ballast trace`: what it reports, where a replay writes, and when it writes nothing.

use ballast_integration::{Cluster, PAGE_BYTES, Sandbox, noise};
use ballast_nbd::client::Client;
use serde_json::json;

/// Two seconds of two devices, of which the first spans three pages and the second two.
const MIXED: &str = "7,W,4096,8192,5000000\n3,W,1048576,512,5500000\n7,R,2097152,512,7000000\n";
const ONLY_READS: &str = "0,R,0,4096,0\n0,R,2097152,4096,1000\n";

fn cluster_with(traces: &[(&str, &str)]) -> Cluster {
    let cluster = Cluster::with_nodes(1);
    for (name, text) in traces {
        cluster.sandbox.write(name, text);
    }
    cluster
}

#[test]
fn stats_need_no_cluster_and_show_what_was_skipped() {
    let sandbox = Sandbox::default();
    sandbox.write("t", format!("{MIXED}7,R,40"));
    let output = sandbox.run("ballast trace stats t --json");
    assert!(output.stderr.contains("cut short by the end of the file) at t, line 4"), "{output:?}");
    let stats = output.json();
    let keys = ["format", "requests", "reads", "bytes", "volumes", "durationSeconds", "skipped"];
    assert_eq!(json!(keys.map(|key| &stats[key])), json!(["alibaba", 3, 1, 9216, 2, 2.0, 1]));
    sandbox.run("ballast trace stats t --format msr").assert_refused("t, line 1: expected");
}

#[test]
fn a_replay_keeps_time_and_lays_volumes_side_by_side() {
    let cluster = cluster_with(&[("t", MIXED)]);
    cluster.create("v", 5, "n1/d");
    let result = cluster.json("trace replay t --volume v --speed 4");
    assert_eq!((&result["requests"], &result["bytes"]), (&json!(3), &json!(9216)));
    let figure = |key: &str| result[key].as_f64().unwrap();
    assert!(figure("durationSeconds") >= 0.5, "{result}");
    assert!(0.0 < figure("meanMs") && figure("meanMs") <= figure("p99Ms"), "{result}");

    let contents = cluster.open("n1", "v").read(0, 5 * PAGE_BYTES).unwrap();
    let sectors = contents.chunks(512).enumerate();
    let written: Vec<_> = sectors.filter(|(_, data)| *data != [0; 512]).map(|(at, _)| at).collect();
    assert_eq!(written, (8..24).chain([4 * PAGE_BYTES / 512]).collect::<Vec<_>>());
    // The third is only read.
    cluster.wait_for_pages("v", 3);
}

#[test]
fn a_trace_that_is_damaged_or_too_large_writes_nothing() {
    let cluster = cluster_with(&[("t", MIXED), ("damaged", "7,W,0,512,5\n7,W,x,512,6\n")]);
    cluster.create("v", 4, "n1/d");
    for (arguments, cause) in [
        ("t --volume v", "(4194816 bytes), and v has 4 MiB"),
        ("damaged --volume v", "damaged, line 2: the offset"),
        ("t --volume w", "there is no volume w"),
        ("t --volume v --speed 0", "--speed"),
    ] {
        cluster.run(&format!("trace replay {arguments}")).assert_refused(cause);
    }
    cluster.open("n1", "v").assert_holds(&vec![0; 4 * PAGE_BYTES]);
}

#[test]
fn data_is_overwritten_only_by_force() {
    let cluster = cluster_with(&[("t", MIXED), ("reads", ONLY_READS)]);
    cluster.create("v", 5, "n1/d");
    let disk = cluster.open("n1", "v");
    let mut expected = noise("data", 16384);
    disk.write(0, &expected).unwrap();
    expected.resize(5 * PAGE_BYTES, 0);
    // At once, before the controller can have heard of the page, and again after it has.
    cluster.run("trace replay t --volume v").assert_refused("--force");
    cluster.wait_for_pages("v", 1);
    cluster.run("trace replay t --volume v").assert_refused("--force");

    assert_eq!(cluster.json("trace replay reads --volume v")["requests"], 2);
    assert_eq!(cluster.json("trace replay reads --volume v --force")["requests"], 2);
    cluster.wait_for_pages("v", 2);
    disk.assert_holds(&expected);

    cluster.json("trace replay t --volume v --speed 100 --force");
    assert!(disk.read(4096, 8192).unwrap() != expected[4096..12288]);
}

#[test]
fn a_burst_is_measured_with_its_wait_at_the_drive() {
    let burst: String =
        (0..60).map(|index| format!("0,R,{},4096,0\n", index % 7 * 600_064)).collect();
    let mut cluster = cluster_with(&[("t", &burst)]);
    cluster.add_agent("slow", &["name=d,size=64MiB,emulate=hdd"]);
    cluster.wait_until_online();
    cluster.create("v", 4, "slow/d");
    // One read takes the emulated disk under 20 ms, and on average 30 come before it.
    let result = cluster.json("trace replay t --volume v");
    assert!(result["meanMs"].as_f64().unwrap() > 60.0, "{result}");
}

#[test]
fn an_empty_volume_that_a_node_has_attached_is_not_replayed_onto() {
    let cluster = Cluster::with_nodes(1);
    cluster.sandbox.write("t.spc", "0,0,4096,w,0.0\n");
    cluster.create("db", 2, "n1/d");
    cluster.json("volume attach db --node n1");
    cluster.run("trace replay t.spc --volume db").assert_refused("is attached to node n1");
}

#[test]
fn an_empty_volume_that_a_client_has_open_is_not_replayed_onto() {
    let cluster = cluster_with(&[("t", MIXED)]);
    cluster.create("db", 8, "n1/d");
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    let client =
        runtime.block_on(Client::connect(&cluster.nbd_address("n1"), "db")).expect("a client");
    cluster
        .run("trace replay t --volume db")
        .assert_refused("db has a client connected through n1");
    drop((client, runtime));
    cluster.json("trace replay t --volume db");
}
