//! State is destroyed and rebuilt, nodes die for good, and every byte is compared.

use std::fs;
use std::os::unix::fs::FileExt;

use ballast_integration::{Cluster, Disk, PAGE_BYTES, eventually, eventually_eq, number};
use serde_json::{Value, json};

pub fn wait_for_problem(cluster: &Cluster, words: &str) {
    cluster.wait_for("status", |status| status["problems"].to_string().contains(words));
}

/// What a command printed before it failed.
fn failure(cluster: &Cluster, command: &str, cause: &str) -> Value {
    let output = cluster.run(command);
    assert!(!output.status.success() && output.stderr.contains(cause), "{output:?}");
    serde_json::from_str(&output.stdout).expect("a result in JSON")
}

pub fn wait_until_offline(cluster: &Cluster, index: usize) {
    cluster.wait_for("status", |status| status["nodes"][index]["state"] == "offline");
}

/// Kills an agent, and starts it without its data directory.
fn replace(cluster: &mut Cluster, node: &str, index: usize) {
    cluster.kill(node);
    fs::remove_dir_all(cluster.sandbox.path(node)).expect("a data directory");
    wait_until_offline(cluster, index);
    cluster.run(&format!("recover node {node} --time-limit 1ms")).assert_refused("gave up waiting");
    cluster.start(node);
    wait_for_problem(cluster, &format!("{node} lacks the page maps"));
}

#[test]
fn a_lost_data_directory_is_rebuilt_from_the_drives() {
    let mut cluster = Cluster::with_nodes(3);
    let moved = cluster.create_full("moved", 8, "n2/d");
    cluster.move_volume("moved", "n1/d,n3/d");
    // A move that stops half-way leaves pages off their home, as promotions do.
    let scattered = cluster.create_full("scattered", 24, "n1/d");
    let job = cluster.start_slow_move("scattered", "n2/d");
    assert_eq!(cluster.json("check")["findings"], json!([]));
    cluster.json(&format!("job cancel {job}"));
    cluster.set_copy_rate("200MiB");
    let client = cluster.open("n3", "scattered");

    replace(&mut cluster, "n1", 0);
    let unchecked = failure(&cluster, "check moved", "could not check everything");
    assert_eq!(unchecked["findings"][0]["kind"], "unchecked");
    cluster.kill("n2");
    let refused = failure(&cluster, "recover node n1", "2 volumes could not be rebuilt");
    assert_eq!(refused["doubts"][0]["subject"], "n2");
    cluster.start("n2");
    assert_eq!(cluster.json("recover node n1")["rebuiltCount"], 2);

    client.assert_holds(&scattered);
    cluster.open("n1", "moved").assert_holds(&moved);
    let check = cluster.json("check");
    assert_eq!((&check["pages"], &check["findings"]), (&json!(32), &json!([])));
    cluster.wait_until_online();
    cluster.move_volume("scattered", "n3/d");
    client.assert_holds(&scattered);
}

fn a_lost_store_is_rebuilt(mut cluster: Cluster) {
    let contents = cluster.create_full("db", 8, "n1/d");
    cluster.move_volume("db", "n2/d,n1/d");
    let (before, client) = (cluster.json("status"), cluster.open("n1", "db"));

    cluster.lose_controllers();
    wait_for_problem(&cluster, "run `ballast recover controller`");
    client.assert_holds(&contents);
    assert_eq!(cluster.json("recover controller")["heardNodes"], json!(["n1", "n2"]));
    cluster.wait_until_online();
    let after = cluster.json("status");
    assert_eq!((&after["clusterId"], &after["mode"]), (&before["clusterId"], &json!("paused")));
    assert!(number(&after["epoch"]) > number(&before["epoch"]));
    cluster.assert_home("db", "n2/d,n1/d");

    cluster.move_volume("db", "n1/d");
    cluster.create_full("new", 2, "n2/d");
    client.assert_holds(&contents);
    assert_eq!(cluster.json("check")["pages"], 10);
}

#[test]
fn a_lost_embedded_store_is_rebuilt_from_the_agents() {
    a_lost_store_is_rebuilt(Cluster::with_nodes(2));
}

#[test]
fn a_lost_etcd_is_rebuilt_from_the_agents() {
    a_lost_store_is_rebuilt(Cluster::on_etcd(2));
}

/// Loses the store and every data directory, and recovers from the drives of `nodes`.
fn recover_from_drives(cluster: &mut Cluster, nodes: &[&str]) -> String {
    for node in ["n1", "n2"] {
        cluster.kill(node);
        fs::remove_dir_all(cluster.sandbox.path(node)).expect("a data directory");
    }
    cluster.lose_controllers();
    for node in nodes {
        cluster.start(node);
        wait_for_problem(cluster, &format!("node {node} belongs to cluster"));
    }
    let confirmation = format!("recover controller --without {}", nodes.join(","));
    cluster.run("recover controller --time-limit 5s").assert_refused(&confirmation);
    assert_eq!(cluster.json(&confirmation)["heardNodes"], json!(nodes));
    cluster.wait_for("status", |status| {
        (0..nodes.len()).all(|index| status["nodes"][index]["state"] == "online")
    });
    for node in nodes {
        cluster.json(&format!("recover node {node}"));
    }
    cluster.json("volume list")[0]["name"].as_str().expect("a volume").to_owned()
}

#[test]
fn the_drives_alone_bring_a_volume_back_even_if_one_is_left_out_at_first() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("db", 6, "n1/d,n2/d");
    cluster.open("n1", "db").flush().unwrap();
    recover_from_drives(&mut cluster, &["n1"]);
    cluster.start("n2");
    wait_for_problem(&cluster, "drive n2/d is not used, because it holds pages");

    let name = recover_from_drives(&mut cluster, &["n1", "n2"]);
    cluster.open("n2", &name).assert_holds(&contents);
    let check = cluster.json("check");
    assert_eq!((&check["pages"], &check["findings"]), (&json!(6), &json!([])));
}

#[test]
fn the_store_and_a_data_directory_can_be_lost_together() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("db", 6, "n1/d,n2/d");
    cluster.open("n1", "db").flush().unwrap();
    cluster.kill("n1");
    fs::remove_dir_all(cluster.sandbox.path("n1")).unwrap();
    cluster.lose_controllers();
    cluster.json("recover controller --without n1");
    cluster.run("recover node n1 --time-limit 1ms").assert_refused("gave up waiting");
    cluster.start("n1");
    assert_eq!(cluster.json("recover node n1")["rebuiltCount"], 1);
    cluster.open("n2", "db").assert_holds(&contents);
}

#[test]
fn a_check_finds_a_label_that_rots_under_a_running_agent() {
    let cluster = Cluster::with_nodes(1);
    cluster.create_full("db", 1, "n1/d");
    // The flush of a first write rewrites the label, which would mend it.
    cluster.open("n1", "db").flush().unwrap();
    let drive = fs::File::options().write(true).open(cluster.sandbox.path("n1-0.img")).unwrap();
    drive.write_all_at(b"rot", 1 << 20).unwrap();
    drive.sync_all().unwrap();
    let finding = &failure(&cluster, "check", "found damage")["findings"][0];
    let place = json!([finding["kind"], finding["volume"], finding["page"], finding["slot"]]);
    assert_eq!(place, json!(["damaged", "db", 0, 0]));
}

#[test]
fn a_dead_node_is_retired_and_what_survived_it_stays_in_use() {
    let mut cluster = Cluster::with_nodes(3);
    let contents = cluster.create_full("striped", 4, "n1/d,n2/d");
    cluster.create_full("lost", 1, "n2/d");
    cluster.run("node retire n2 --confirm").assert_refused("is online");
    cluster.kill("n2");
    wait_until_offline(&cluster, 1);
    let effects = json!([
        { "name": "lost", "effect": "lost", "pages": 1 },
        { "name": "striped", "effect": "partial", "pages": 2 },
    ]);
    assert_eq!(cluster.json("node retire n2")["volumes"], effects);
    assert_eq!(cluster.json("node retire n2 --confirm")["retired"], true);

    wait_for_problem(&cluster, "`ballast volume delete lost`");
    cluster.json("volume delete lost");
    cluster.move_volume("striped", "n3/d");
    let check = failure(&cluster, "check", "found damage");
    let pages: Vec<_> =
        check["findings"].as_array().unwrap().iter().map(|it| &it["page"]).collect();
    assert_eq!(json!(pages), json!([1, 3]));
    let client = cluster.open("n1", "striped");
    client.read(PAGE_BYTES, 1).unwrap_err();
    client.fill(&contents);
    client.assert_holds(&contents);
    assert_eq!(cluster.json("check")["sound"], true);
    cluster.wait_for_slots(&[("n3/d", 4)]);

    cluster.start("n2");
    wait_for_problem(&cluster, "node n2 has been retired");
    let exit = cluster.exit_of("n2");
    assert!(!exit.status.success() && exit.stderr.contains("has been retired"), "{exit:?}");
}

#[test]
fn a_retired_owners_volumes_come_back_with_what_survives_and_it_is_fenced() {
    let mut cluster = Cluster::with_drives(&[&["name=d,size=8MiB"], &["name=d,size=32MiB"]]);
    let mut striped = cluster.create_full("striped", 12, "n1/d,n2/d");
    // The home is full now, so every page of this one goes to n2.
    let intact = cluster.create_full("intact", 4, "n1/d");
    cluster.wait_for_slots(&[("n1/d", 6), ("n2/d", 10)]);
    cluster.json("volume attach intact --node n1");
    cluster.kill("n1");
    wait_until_offline(&cluster, 0);
    let effects = json!([
        { "name": "intact", "effect": "rebuilt", "pages": 0 },
        { "name": "striped", "effect": "partial", "pages": 6 },
    ]);
    assert_eq!(cluster.json("node retire n1 --confirm")["volumes"], effects);
    wait_for_problem(&cluster, "`ballast recover volume striped --accept-missing`");
    cluster.assert_home("intact", "n2/d");
    assert_eq!(cluster.json("volume show intact")["attachedNode"], "n1");
    cluster.json("volume detach intact --share");
    // A detachment is stored at once, and reaches the agents a moment later.
    eventually("n2 serving", || Disk::open(&cluster.nbd_address("n2"), "intact"))
        .assert_holds(&intact);

    let disk = cluster.open("n2", "striped");
    disk.read(0, 1).unwrap_err();
    assert!(disk.read(PAGE_BYTES, PAGE_BYTES).unwrap() == striped[PAGE_BYTES..2 * PAGE_BYTES]);
    assert_eq!(cluster.json("recover volume striped")["lostPages"], 6);
    assert_eq!(cluster.json("recover volume striped --accept-missing")["zeroedPages"], 6);
    striped.chunks_mut(PAGE_BYTES).step_by(2).for_each(|page| page.fill(0));
    disk.assert_holds(&striped);
    eventually_eq("the problems", || cluster.json("status")["problems"].take(), json!([]));
    assert_eq!(cluster.json("check")["sound"], true);

    // With no controller to dismiss it, the old owner still reaches none of the surviving slots.
    cluster.stop("c1");
    cluster.start_with("n1", "--unreachable-timeout 2s");
    if let Ok(old) = Disk::open(&cluster.nbd_address("n1"), "intact") {
        old.write(0, b"late").unwrap_err();
    }
    assert!(cluster.exit_of("n1").stderr.contains("node n1 has been retired"));
    cluster.open("n2", "intact").assert_holds(&intact);
}
