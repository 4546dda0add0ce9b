//! Volumes with replicas lose nodes under verified writes. The daemons have their default settings.
//!
//! Clients enter at a node without drives, which no test takes away.

use std::thread::{scope, sleep};
use std::time::Duration;

use ballast_integration::{
    Cluster, Sandbox, Workload, assert_same, etcd, eventually_eq, eventually_succeeds, noise,
};
use ballast_model::units::CHUNK_BYTES;

const GATEWAY: &str = "gateway";
const VOLUME_BYTES: usize = 16 << 20;
const CHUNK: usize = CHUNK_BYTES as usize;

fn sandbox() -> Sandbox {
    Sandbox::default().with_default_replicas()
}

/// Adds the gateway, and nodes with one drive each and these further flags.
fn add_nodes(cluster: &mut Cluster, nodes: usize, flags: &str) {
    let flags = format!("--metrics-listen {}:0 {flags}", cluster.sandbox.host());
    for number in 1..=nodes {
        cluster.add_agent_with(&format!("n{number}"), &["name=d,size=256MiB"], &flags);
    }
    cluster.add_agent(GATEWAY, &[]);
    cluster.wait_until_online();
}

fn start(nodes: usize, flags: &str) -> Cluster {
    let mut cluster = Cluster::of_controllers(sandbox(), None, ["--data-dir c1".to_owned()]);
    add_nodes(&mut cluster, nodes, flags);
    cluster
}

/// Creates the volume `v`, and fills it with the bytes that it returns.
fn create(cluster: &Cluster, flags: &str) -> Vec<u8> {
    cluster.json(&format!("volume create v --size {VOLUME_BYTES} {flags} --wait"));
    let contents = noise("v", VOLUME_BYTES);
    cluster.open(GATEWAY, "v").fill(&contents);
    contents
}

/// The owners of the primary and of the secondary, once both are in sync.
fn pair(cluster: &Cluster) -> [String; 2] {
    cluster.wait_for_replicas("v", 2).try_into().expect("two owners")
}

fn wait_for_primary(cluster: &Cluster, node: &str) {
    cluster.wait_for("volume show v", |volume| volume["owner"] == node);
}

/// Waits until each replica has all of its pages, and no other drive has any.
fn wait_for_slots(cluster: &Cluster, owners: &[String]) {
    let pages = VOLUME_BYTES as u64 / cluster.json("status")["pageBytes"].as_u64().expect("a size");
    let mut drives = Vec::from_iter(owners.iter().map(|node| format!("{node}/d")));
    drives.sort();
    cluster.wait_for_slots(&Vec::from_iter(drives.iter().map(|drive| (drive.as_str(), pages))));
}

#[test]
fn a_new_volume_has_two_replicas_and_is_rebuilt_after_the_loss_of_either_node() {
    let mut cluster = start(3, "");
    let contents = create(&cluster, "");
    let workload = Workload::start(&cluster, GATEWAY, "v", &contents);

    // The second loss leaves only the replica that the first had rebuilt. Its new partner is the
    // first loser, which has come back empty.
    for role in [1, 0] {
        let owners = pair(&cluster);
        let (victim, survivor) = (&owners[role], &owners[1 - role]);
        cluster.destroy(victim);
        workload.wait_for_progress();
        cluster.wait_for("volume show v", |it| {
            it["health"] == "degraded" && it["owner"] == **survivor
        });

        eventually_succeeds("its retirement", || {
            cluster.run(&format!("node retire {victim} --confirm"))
        });
        let [primary, rebuilt] = pair(&cluster);
        assert!(primary == *survivor && rebuilt != *victim, "{primary} and {rebuilt}");
        cluster.start(victim);
        cluster.wait_until_online();
    }

    let contents = workload.finish_without_errors();
    cluster.open(GATEWAY, "v").assert_holds(&contents);
    let jobs = cluster.wait_for("job list", |jobs| jobs[0]["state"] == "done");
    let ends = jobs.as_array().unwrap().iter().map(|job| [&job["kind"], &job["state"]]);
    assert_eq!(Vec::from_iter(ends), [["rebuild", "done"]; 2]);
    wait_for_slots(&cluster, &pair(&cluster));
    cluster.json("check");
}

#[test]
fn a_node_that_returns_gets_only_the_chunks_that_changed() {
    let mut cluster = start(2, "");
    let mut contents = create(&cluster, "");
    let disk = cluster.open(GATEWAY, "v");

    // First the secondary is away, and then the primary, whose successor cannot know what it missed.
    for role in [1, 0] {
        let owners = pair(&cluster);
        let (victim, survivor) = (&owners[role], &owners[1 - role]);
        let copied =
            |cluster: &Cluster| cluster.metric(survivor, "ballast_agent_resync_bytes_total");
        let before = copied(&cluster);
        cluster.kill(victim);
        for offset in [100, 9 * CHUNK + 5000, VOLUME_BYTES - 4096] {
            let change = noise((role, offset), 4096);
            disk.write(offset, &change).unwrap();
            contents[offset..][..change.len()].copy_from_slice(&change);
        }
        cluster.wait_for("volume show v", |it| it["replicas"][1]["state"] == "stale");
        cluster.start(victim);
        pair(&cluster);
        assert_eq!(copied(&cluster) - before, 3 * CHUNK as u64);
        disk.assert_holds(&contents);
    }

    cluster.stop(&pair(&cluster)[0]);
    disk.assert_holds(&contents);
    assert!(cluster.list("job list").is_empty());
}

#[test]
fn a_planned_stop_of_either_replica_hands_over_first_and_fails_no_request() {
    let mut cluster = start(2, "");
    let contents = create(&cluster, "");
    let workload = Workload::start(&cluster, GATEWAY, "v", &contents);
    for role in [0, 0, 1] {
        let owners = pair(&cluster);
        cluster.stop(&owners[role]);
        // Without a controller no membership changes, so the agent must have left before it ended.
        cluster.process("c1").frozen(|| workload.wait_for_progress());
        wait_for_primary(&cluster, &owners[1 - role]);
        cluster.start(&owners[role]);
    }
    pair(&cluster);
    cluster.open(GATEWAY, "v").assert_holds(&workload.finish_without_errors());
}

#[test]
fn a_frozen_primary_that_wakes_with_a_warm_cache_serves_nothing_stale() {
    let cluster = start(2, "--cache-size 64MiB --cache-policy lru");
    let old = create(&cluster, "");
    let [primary, secondary] = pair(&cluster);
    let local = cluster.open(&primary, "v");
    let offsets = [0, 3 * CHUNK, 20 * CHUNK];
    let count_hits = || {
        let before = cluster.metric(&primary, "ballast_cache_hits_total");
        offsets
            .iter()
            .for_each(|&at| assert_same(at, &local.read(at, 4096).unwrap(), &old[at..][..4096]));
        cluster.metric(&primary, "ballast_cache_hits_total") - before
    };
    eventually_eq("the reads that the cache answers", count_hits, offsets.len() as u64);

    let new = noise("new", VOLUME_BYTES);
    scope(|scope| {
        let reads = cluster.process(&primary).frozen(|| {
            cluster.open(GATEWAY, "v").fill(&new);
            let local = &local;
            let reads = offsets.map(|at| scope.spawn(move || (at, local.read(at, 4096))));
            // The reads are then in the agent's socket, and race whatever tells it of its successor.
            sleep(Duration::from_millis(300));
            reads
        });
        for (at, found) in reads.map(|read| read.join().unwrap()) {
            assert_same(at, &found.unwrap(), &new[at..][..4096]);
        }
    });

    local.assert_holds(&new);
    assert_eq!(pair(&cluster), [secondary, primary]);
}

#[test]
fn clients_go_on_when_one_node_takes_the_primary_the_leader_and_the_leader_of_etcd() {
    let sandbox = sandbox();
    let etcd = etcd::Members::start(&sandbox);
    let mut cluster = Cluster::of_controllers(sandbox, None, vec![etcd.flag(); 3]);
    add_nodes(&mut cluster, 2, "");
    let contents = create(&cluster, "");
    let workload = Workload::start(&cluster, GATEWAY, "v", &contents);
    let [primary, secondary] = pair(&cluster);

    // A machine that dies closes no connection, and neither does a frozen process.
    let (member, leader) = (etcd.leader(&cluster.sandbox), cluster.process(&cluster.leader()));
    member.frozen(|| {
        leader.frozen(|| {
            cluster.process(&primary).frozen(|| {
                workload.wait_for_progress();
                println!("clients paused for {:?}", workload.take_longest_wait());
            })
        })
    });

    eventually_eq("the replicas", || pair(&cluster), [secondary, primary]);
    cluster.open(GATEWAY, "v").assert_holds(&workload.finish_without_errors());
}

#[test]
fn replicas_go_from_one_to_three_and_back_under_load() {
    let mut cluster = start(3, "");
    let contents = create(&cluster, "--replicas 1 --drive n1/d");
    let workload = Workload::start(&cluster, GATEWAY, "v", &contents);
    cluster.run("volume set v --replicas 4").assert_refused("from 1 to 3");

    cluster.json("volume set v --replicas 3 --wait");
    wait_for_slots(&cluster, &cluster.wait_for_replicas("v", 3));
    // The primary is the one that stays, so this leaves a replica that was built under load.
    cluster.stop("n1");
    cluster.start("n1");
    cluster.wait_for_replicas("v", 3);
    cluster.json("volume set v --replicas 1 --wait");
    let owners = cluster.wait_for_replicas("v", 1);
    assert_ne!(owners, ["n1"]);

    wait_for_slots(&cluster, &owners);
    cluster.open("n1", "v").assert_holds(&workload.finish_without_errors());
    assert_eq!(cluster.json("volume show v")["unprotected"], true);
    cluster.json("check");
}
