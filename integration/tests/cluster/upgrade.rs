//! A cluster of the last release's binary is upgraded one daemon at a time, under verified writes.

use ballast_integration::{
    Cluster, PAGE_BYTES, Sandbox, Workload, ballast_binary, eventually_succeeds, noise,
    released_binary, text,
};

const PAGES: usize = 8;
const GATEWAY: &str = "n3";

/// Ends a daemon of the release, and starts the binary under test in its place.
fn upgrade(cluster: &mut Cluster, daemon: &str) {
    cluster.stop(daemon);
    cluster.start(daemon);
    eventually_succeeds("a leader", || cluster.run("status"));
    cluster.wait_until_online();
}

fn upgrades_in_order(order: [&str; 3]) {
    let mut sandbox = Sandbox::default().with_default_replicas();
    sandbox.use_binary(released_binary());
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 3);
    let old = cluster.create_full("old", PAGES, "n1/d");
    let old = Workload::start(&cluster, GATEWAY, "old", &old);

    cluster.sandbox.use_binary(ballast_binary());
    for daemon in order {
        upgrade(&mut cluster, daemon);
        old.wait_for_progress();
    }

    // Only the gateway's agent is still old, and it would not know which replica to ask.
    cluster.create("new", PAGES, "n2/d");
    let new = noise("new", PAGES * PAGE_BYTES);
    cluster.open(GATEWAY, "new").fill(&new);
    let new = Workload::start(&cluster, GATEWAY, "new", &new);
    let waiting = cluster.wait_for("volume show new", |volume| {
        volume["healthDetail"].as_str().is_some_and(|cause| cause.contains("upgraded"))
    });
    assert!(text(&waiting["healthDetail"]).contains(GATEWAY), "{waiting}");
    assert!(waiting["replicaCount"] == 2 && waiting["replicas"][1].is_null(), "{waiting}");
    cluster.run("volume create named --size 1MiB --replicas 2").assert_refused("upgraded");

    // An agent's own clients lose their connections when it restarts, so these move first.
    let workloads = [("old", old), ("new", new)].map(|(volume, workload)| {
        (volume, Workload::start(&cluster, "n1", volume, &workload.finish_without_errors()))
    });
    upgrade(&mut cluster, GATEWAY);
    cluster.wait_for_replicas("new", 2);
    assert_eq!(cluster.wait_for_replicas("old", 1), ["n1"]);
    assert_eq!(cluster.json("volume show old")["unprotected"], true);
    assert_eq!(cluster.json("status")["unprotectedVolumeCount"], 1);

    assert_eq!(cluster.json("volume protect --wait")["volumes"], serde_json::json!(["old"]));
    assert_eq!(cluster.wait_for_replicas("old", 2)[0], "n1");
    assert_eq!(cluster.json("status")["unprotectedVolumeCount"], 0);
    let contents = workloads.map(|(volume, workload)| (volume, workload.finish_without_errors()));
    cluster.json("check");

    cluster.destroy("n1");
    for (volume, contents) in contents {
        cluster.open(GATEWAY, volume).assert_holds(&contents);
    }
}

#[test]
#[ignore = "builds the last release"]
fn a_rolling_upgrade_keeps_serving_and_replicas_begin_after_the_last_agent_full_suite() {
    // One test, so that the release is built once.
    upgrades_in_order(["c1", "n1", "n2"]);
    upgrades_in_order(["n2", "n1", "c1"]);
}
