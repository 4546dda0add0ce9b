//! The commands for replicas, against a controller and several agents.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::process::{Ended, Folder, Running, wait_for};

struct Cluster {
    _controller: Running,
    agents: BTreeMap<&'static str, Running>,
    address: String,
    directory: Folder,
}

impl Cluster {
    /// Each node has one drive `d`, and the zone that follows its name.
    fn start(flags: &str, nodes: &[(&'static str, &str)]) -> Self {
        let directory = Folder::new();
        let mut controller = directory.start(&format!(
            "controller --listen 127.0.0.1:0 --data-dir c --page-size 1MiB --mode paused {flags}"
        ));
        let (address, agents) = (controller.address(), BTreeMap::new());
        let mut cluster = Self { _controller: controller, agents, address, directory };
        nodes.iter().for_each(|(node, zone)| cluster.start_agent(node, zone));
        cluster
    }

    fn start_agent(&mut self, node: &'static str, zone: &str) {
        let mut command = self.directory.command(&format!(
            "agent --node {node} --controller {} --data-dir {node} --listen 127.0.0.1:0 \
             --nbd-listen unix:{node}.sock --drive name=d,path={node}.img,size=64MiB",
            self.address
        ));
        let mut agent = Running::start(command.env("BALLAST_ZONE", zone));
        agent.address();
        self.agents.insert(node, agent);
        self.wait_until("drive list", |drives| {
            let mut drives = drives.as_array().unwrap().iter();
            drives.any(|drive| drive["name"] == format!("{node}/d") && drive["online"] == true)
        });
    }

    fn run(&self, line: &str) -> Ended {
        self.directory.run(&format!("{line} --controller {}", self.address))
    }

    fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json()
    }

    fn wait_until(&self, line: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(line, || Some(self.json(line)).filter(&holds))
    }
}

/// The owner and the state of each replica, with the primary first.
fn replicas(volume: &Value) -> Value {
    let replicas = volume["replicas"].as_array().unwrap().iter();
    replicas.map(|replica| json!([replica["owner"], replica["state"]])).collect()
}

#[test]
fn a_new_volume_has_two_replicas_in_different_zones() {
    let cluster = Cluster::start("", &[("n1", "a"), ("n2", "a"), ("n3", "")]);
    let nodes = cluster.json("status")["nodes"].take();
    assert_eq!((&nodes[0]["zone"], &nodes[2]["zone"]), (&json!("a"), &Value::Null));

    let volume = cluster.json("volume create db --size 16MiB --drive n1/d --wait");
    assert_eq!(replicas(&volume), json!([["n1", "inSync"], ["n3", "inSync"]]));
    assert_eq!((&volume["health"], &volume["dependsOn"]), (&json!("healthy"), &json!([])));
    let first = &volume["replicas"][0];
    assert_eq!((&first["primary"], &first["nodes"]), (&json!(true), &json!(["n1"])));

    for line in ["volume set db --replicas 3", "volume create other --size 16MiB --replicas 3"] {
        cluster.run(line).failed_with("replicas");
    }
    assert_eq!(cluster.json("volume list").as_array().unwrap().len(), 1);
}

#[test]
fn an_unprotected_volume_is_protected_moved_and_reduced_again() {
    let mut cluster = Cluster::start("--default-replicas 1", &[("n1", ""), ("n2", "")]);
    assert_eq!(cluster.json("volume create db --size 16MiB --drive n1/d")["unprotected"], true);
    for line in ["status", "volume list"] {
        let printed = cluster.run(line).succeeded();
        assert!(printed.contains("`ballast volume protect`"), "{printed}");
    }

    assert_eq!(cluster.json("volume protect --wait")["volumes"], json!(["db"]));
    let volume = cluster.json("volume set db --min-replicas 2");
    assert_eq!(replicas(&volume), json!([["n1", "inSync"], ["n2", "inSync"]]));
    assert_eq!((&volume["unprotected"], &volume["minReplicas"]), (&json!(false), &json!(2)));
    assert_eq!(cluster.json("volume protect")["volumeCount"], 0);

    cluster.start_agent("n3", "");
    cluster.json("volume move db --replica n2 --to n3/d --wait");
    let volume = cluster.json("volume set db --wait");
    assert_eq!(replicas(&volume), json!([["n1", "inSync"], ["n3", "inSync"]]));

    let volume = cluster.json("volume set db --replicas 1 --min-replicas 1 --wait");
    assert_eq!(replicas(&volume), json!([["n1", "inSync"]]));
}

#[test]
fn a_stale_replica_becomes_the_primary_only_when_that_is_confirmed() {
    let mut cluster = Cluster::start("", &[("n1", ""), ("n2", "")]);
    cluster.json("volume create db --size 16MiB --drive n1/d --wait");
    cluster.agents.remove("n2");
    let volume = cluster.wait_until("volume show db", |it| it["replicas"][1]["state"] == "stale");
    assert_eq!(volume["health"], "degraded");
    cluster.agents.remove("n1");
    cluster.start_agent("n2", "");
    cluster.wait_until("volume show db", |volume| {
        volume["health"] == "unavailable" && volume["replicas"][1]["online"] == true
    });

    let preview = cluster.run("volume force-primary db --node n2").succeeded();
    assert!(preview.contains("`ballast volume force-primary db --node n2 --confirm`"), "{preview}");
    assert_eq!(cluster.json("volume show db")["owner"], "n1");
    assert_eq!(cluster.json("volume force-primary db --node n2 --confirm")["forced"], true);
    cluster.wait_until("volume show db", |it| it["owner"] == "n2" && it["health"] == "degraded");
}
