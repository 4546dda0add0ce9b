//! A name is not a volume, and a write that was given up is not a later one.

use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use ballast_integration::{Cluster, noise, text};
use ballast_nbd::client::Client;

#[test]
fn a_volume_in_use_is_deleted_only_by_force_and_its_uri_then_opens_nothing() {
    let cluster = Cluster::with_nodes(2);
    let created = cluster.create("v", 1, "n1/d");
    let [uri, id] = ["uri", "id"].map(|key| created[key].as_str().expect("text"));
    let size = || cluster.sandbox.run(&format!("qemu-img info {uri}"));
    size().success();
    let client = cluster.open("n2", "v");
    cluster.run("volume delete v").assert_refused("through n2");
    client.write(0, b"still here").expect("a write");
    cluster.json(&format!("volume delete v@{id} --force"));

    let later = cluster.create_full("v", 1, "n1/d");
    assert!(client.write(0, b"late").is_err());
    size().assert_refused("there is no volume");
    cluster.run(&format!("volume delete v@{id}")).assert_refused(&format!("and not {id}"));
    cluster.open("n1", "v").assert_holds(&later);
    cluster.json("volume delete v");
}

#[test]
fn a_renamed_volume_keeps_its_uri_and_its_clients_and_a_later_one_gets_neither() {
    let mut cluster = Cluster::with_nodes(1);
    let mut contents = cluster.create_full("v", 1, "n1/d");
    let export = format!("v@{}", text(&cluster.json("volume show v")["id"]));
    let (by_id, by_name) = (cluster.open("n1", &export), cluster.open("n1", "v"));
    cluster.run("volume rename v w").assert_refused("by its bare name through n1");
    drop(by_name);
    cluster.json("volume rename v w");
    let later = noise("later", contents.len());
    cluster.create("v", 1, "n1/d");
    cluster.open("n1", "v").fill(&later);
    by_id.write(0, b"mine").expect("a write");
    contents[..4].copy_from_slice(b"mine");

    cluster.stop("c1");
    cluster.stop("n1");
    cluster.start("n1");
    for (export, contents) in [(&*export, &contents), ("w", &contents), ("v", &later)] {
        cluster.open("n1", export).assert_holds(contents);
    }
}

#[test]
fn a_deletion_that_is_sent_again_spares_a_later_volume() {
    let cluster = Cluster::with_nodes(1);
    cluster.create("v", 1, "n1/d");
    let line = format!("ballast --controller {} volume delete v", cluster.controllers());
    let wait_for_log = |what| cluster.process("c1").wait_for_log(&[what, "DeleteVolume"]);
    // The agent's silence fails the first try, and the command is stopped until the name is reused.
    let agent = cluster.process("n1").id();
    let signal = |name: &str, id: u32| cluster.sandbox.run(&format!("kill -{name} {id}")).success();
    signal("STOP", agent);
    let command = cluster.sandbox.start("delete", &line);
    wait_for_log("a change is asked for");
    let later = command.frozen(|| {
        wait_for_log("a change failed");
        signal("CONT", agent);
        cluster.json("volume delete v");
        cluster.create_full("v", 1, "n1/d")
    });
    command.finish().success();
    cluster.open("n1", "v").assert_holds(&later);
}

#[test]
fn a_lone_returning_agent_keeps_what_it_acknowledges_under_another_name() {
    let mut cluster = Cluster::with_nodes(2);
    let mut contents = cluster.create_full("v", 1, "n1/d");
    cluster.stop("n1");
    cluster.json("volume delete v");
    let later = noise("later", contents.len());
    cluster.create("v", 1, "n2/d");
    cluster.open("n2", "v").fill(&later);
    cluster.stop("c1");
    cluster.stop("n2");
    cluster.start("n1");
    cluster.open("n1", "v").write(0, b"acknowledged").expect("a write");
    contents[..12].copy_from_slice(b"acknowledged");

    cluster.start("c1");
    cluster.start("n2");
    let volumes = cluster.wait_for("volume list", |volumes| volumes[1]["name"].is_string());
    let kept = text(&volumes[1]["name"]);
    assert!(cluster.json("status")["problems"].to_string().contains(&format!("kept as {kept}")));
    cluster.wait_until_online();
    // This returns once every agent has the cluster map.
    cluster.json(&format!("volume resize {kept} --size {}", contents.len()));
    cluster.open("n2", kept).assert_holds(&contents);
    cluster.open("n1", "v").assert_holds(&later);
    cluster.json(&format!("volume delete {kept}"));
    cluster.wait_for_slots(&[("n2/d", 1)]);
}

#[test]
fn a_write_left_in_a_frozen_agents_socket_does_not_follow_a_later_one() {
    let cluster = Cluster::with_nodes(2);
    let mut contents = cluster.create_full("v", 1, "n1/d");
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    let old = runtime.block_on(Client::connect(&cluster.nbd_address("n2"), "v")).expect("a client");
    runtime.block_on(old.write(0, b"one")).expect("a write");
    cluster.process("n2").frozen(|| {
        let write =
            async { tokio::time::timeout(Duration::from_millis(200), old.write(0, b"two")).await };
        runtime.block_on(write).expect_err("no answer");
        drop((old, runtime));
        cluster.open("n1", "v").write(0, b"new").expect("a write");
    });
    sleep(Duration::from_millis(500));
    contents[..3].copy_from_slice(b"new");
    cluster.open("n2", "v").assert_holds(&contents);
}

/// The agent stops reading at its limit, and the client's close is stuck behind the rest.
#[test]
fn a_deep_queue_left_in_a_frozen_agents_socket_does_not_follow_later_writes() {
    const WRITES: u64 = 16_384;
    let cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 8, "n1/d");
    let runtime = tokio::runtime::Runtime::new().expect("a runtime");
    let old = runtime.block_on(Client::connect(&cluster.nbd_address("n2"), "v")).expect("a client");
    runtime.block_on(old.write(0, b"one")).expect("a write");
    cluster.process("n2").frozen(|| {
        let old = Arc::new(old);
        for (at, old) in (0..WRITES).zip(std::iter::repeat(Arc::clone(&old))) {
            runtime.spawn(async move { old.write(at * 512, &[1; 512]).await });
        }
        sleep(Duration::from_secs(1));
        drop((old, runtime));
        cluster.open("n1", "v").fill(&contents);
    });
    sleep(Duration::from_secs(2));
    cluster.open("n2", "v").assert_holds(&contents);
}
