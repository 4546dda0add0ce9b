//! Replacing a node by the guide's commands, under real clients.

use ballast_integration::{Cluster, Disk, items};
use serde_json::json;

#[test]
fn a_node_is_held_drained_and_retired_and_its_clients_are_cut_off_only_by_force() {
    let drives = ["name=a,size=32MiB", "name=b,size=32MiB"];
    let mut cluster = Cluster::with_drives(&[&drives, &drives[..1], &drives[..1]]);
    let striped = cluster.create_full("striped", 4, "n1/a,n1/b");
    cluster.json("volume create mirrored --size 4MiB --replicas 2 --drive n1/a --wait");
    let text = |line: &str| {
        cluster.sandbox.run(&format!("ballast --controller {} {line}", cluster.controllers()))
    };
    let assert_unsafe = |cause: &str| {
        let output = text("node ok-to-stop n1");
        assert!(output.status.code() == Some(1) && output.stderr.contains(cause), "{output:#?}");
    };
    assert_unsafe("striped would stop serving, because its only");

    assert!(cluster.json("node hold n1 --for 1h")["holdEndTime"].is_string());
    assert!(text("node list").success().contains("online,held"));
    text("node hold n1 --for 31d").assert_refused("30 days");
    assert!(cluster.json("node hold n1 --for 0s")["holdEndTime"].is_null());
    assert_eq!(cluster.json("node drain n3")["draining"], true);
    assert_eq!(cluster.json("node undrain n3")["draining"], false);

    let over_tcp = cluster.open("n1", "striped");
    let local = Disk::open(&cluster.socket("n1").parse().unwrap(), "striped").unwrap();
    let shown = cluster.wait_for("volume show striped", |it| it["clientCount"] == 2);
    let clients = items(&shown["clients"]);
    assert!(clients.iter().all(|client| client["node"] == "n1"), "{shown}");
    assert!(clients.iter().any(|client| client["address"].is_string()), "{shown}");
    assert!(clients.iter().any(|client| client["processId"] == std::process::id()), "{shown}");

    assert_eq!(cluster.json("node drain n1 --wait")["drain"]["state"], "empty");
    local.assert_holds(&striped);
    let listed = cluster.list("node list").remove(0);
    assert_eq!(
        json!([listed["replicaCount"], listed["usedBytes"], listed["clientCount"]]),
        json!([0, 0, 2])
    );
    cluster.wait_for_replicas("mirrored", 2);
    assert_unsafe("2 connections are open: to striped through n1");
    assert_eq!(cluster.json("node ok-to-stop n1 --allow-clients")["safe"], true);

    let preview = text("node retire n1").success();
    let process = format!("process {}", std::process::id());
    assert!(preview.contains(&process) && preview.contains("--force"), "{preview}");
    drop(local);
    text("node retire n1 --confirm").assert_refused("a connection is open to striped through n1");
    over_tcp.assert_holds(&striped);
    assert_eq!(cluster.json("node retire n1 --confirm --force")["clientCount"], 1);
    cluster.exit_of("n1");
    cluster.open("n2", "striped").assert_holds(&striped);
}
