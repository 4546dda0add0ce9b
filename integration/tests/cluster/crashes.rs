//! Daemons die by SIGKILL, and no acknowledged write or slot is lost.

use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::{Cluster, PAGE_BYTES, Workload, eventually_succeeds, noise, number};

/// The promise is a bound on time, so this one test does look at the clock.
const TAKEOVER_LIMIT: Duration = Duration::from_secs(10);

#[test]
fn another_controller_takes_over_a_job_when_the_leader_is_killed() {
    let mut cluster = Cluster::on_etcd(2);
    let contents = cluster.create_full("v", 64, "n1/d");
    let workload = Workload::start(&cluster, "n1", "v", &contents);
    let (leader, epoch) = (cluster.leader(), number(&cluster.json("status")["epoch"]));
    for controller in ["c1", "c2", "c3"] {
        let line = format!("ballast --json --controller {} status", cluster.address(controller));
        assert_eq!(cluster.sandbox.run(&line).json()["epoch"], epoch);
    }
    let job = cluster.start_slow_move("v", "n2/d");

    let killed_at = Instant::now();
    cluster.kill(&leader);
    let status = eventually_succeeds("a new leader", || cluster.run("status")).json();
    let takeover = killed_at.elapsed();
    println!("the takeover took {takeover:?}");
    assert!(takeover < TAKEOVER_LIMIT, "the takeover took {takeover:?}");
    assert!(number(&status["epoch"]) > epoch && cluster.leader() != leader, "{status}");

    cluster.wait_until_mid_move(job);
    cluster.start(&leader);
    assert_eq!(cluster.finish_job(job)["movedPages"], 64);
    assert_eq!((cluster.list("job list").len(), cluster.list("plan list").len()), (1, 1));
    cluster.assert_home("v", "n2/d");
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());
    cluster.wait_for_slots(&[("n2/d", 64)]);
}

/// Kills `victim` part-way through a move from n1 to n2, under writes that enter at `entry`.
fn kill_mid_move(victim: &str, entry: &str) {
    let mut cluster = Cluster::with_nodes(3);
    let contents = cluster.create_full("v", 32, "n1/d");
    let workload = Workload::start(&cluster, entry, "v", &contents);
    let job = cluster.start_slow_move("v", "n2/d");

    cluster.kill(victim);
    cluster.wait_until_mid_move(job);
    cluster.start(victim);
    workload.wait_for_progress();
    cluster.wait_until_mid_move(job);
    cluster.finish_job(job);

    cluster.assert_home("v", "n2/d");
    // Only a client of the victim itself loses its connection; the others' requests wait.
    let contents =
        if entry == victim { workload.finish().contents } else { workload.finish_without_errors() };
    cluster.open("n2", "v").assert_holds(&contents);
    cluster.wait_for_slots(&[("n2/d", 32)]);
}

#[test]
fn the_source_agent_is_killed_mid_move_with_its_client() {
    kill_mid_move("n1", "n1");
}

#[test]
fn the_source_agent_is_killed_mid_move_behind_a_third_agent() {
    kill_mid_move("n1", "n3");
}

#[test]
fn the_target_agent_is_killed_mid_move() {
    kill_mid_move("n2", "n1");
}

#[test]
fn kills_spread_over_fast_moves_and_their_handovers_lose_nothing() {
    let mut cluster = Cluster::with_nodes(3);
    let contents = cluster.create_full("v", 6, "n1/d");
    let workload = Workload::start(&cluster, "n3", "v", &contents);
    for round in 0..12 {
        let home = ["n2/d", "n1/d"][round % 2];
        let job = number(&cluster.json(&format!("volume move v --to {home}"))["id"]);
        sleep(Duration::from_millis(3 * (round * round) as u64));
        let victim = ["n1", "n2", "c1"][round % 3];
        cluster.kill(victim);
        cluster.start(victim);
        cluster.finish_job(job);
        cluster.assert_home("v", home);
        cluster.wait_until_online();
    }
    cluster.open("n1", "v").assert_holds(&workload.finish().contents);
    cluster.wait_for_slots(&[("n1/d", 6)]);
}

#[test]
fn io_allocation_and_agent_restarts_need_no_controller() {
    let mut cluster = Cluster::with_nodes(3);
    cluster.create("v", 8, "n1/d,n2/d");
    cluster.kill("c1");
    cluster.run("status").assert_refused(cluster.address("c1"));

    let contents = noise("v", 8 * PAGE_BYTES);
    cluster.open("n3", "v").fill(&contents);
    let workload = Workload::start(&cluster, "n3", "v", &contents);
    for node in ["n1", "n2"] {
        cluster.kill(node);
        cluster.start(node);
        workload.wait_for_progress();
    }
    let contents = workload.finish_without_errors();
    cluster.kill("n3");
    cluster.start("n3");
    cluster.open("n3", "v").assert_holds(&contents);

    cluster.start("c1");
    cluster.wait_for_slots(&[("n1/d", 4), ("n2/d", 4)]);
    cluster.move_volume("v", "n3/d");
    cluster.open("n1", "v").assert_holds(&contents);
}

#[test]
fn the_whole_cluster_stops_cleanly_and_comes_back_with_its_data() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 8, "n1/d,n2/d");
    let _idle_client = cluster.open("n2", "v");
    for daemon in ["c1", "n1", "n2"] {
        cluster.stop(daemon);
    }
    assert!(!std::path::Path::new(&cluster.socket("n1")).exists());
    for daemon in ["n2", "n1", "c1"] {
        cluster.start(daemon);
    }
    cluster.open("n2", "v").assert_holds(&contents);
    cluster.wait_for_slots(&[("n1/d", 4), ("n2/d", 4)]);
}
