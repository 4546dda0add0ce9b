//! Moves, cancels and drains that an operator asks for, under live writes.

use ballast_integration::{Cluster, Workload, eventually, eventually_eq, number};

#[test]
fn a_volume_tours_the_nodes_without_its_client_noticing() {
    let cluster = Cluster::with_nodes(3);
    let contents = cluster.create_full("v", 12, "n1/d");
    let workload = Workload::start(&cluster, "n1", "v", &contents);
    for home in ["n2/d", "n3/d", "n1/d", "n3/d,n2/d", "n2/d"] {
        cluster.move_volume("v", home);
        workload.wait_for_progress();
    }
    let contents = workload.finish_without_errors();
    for node in ["n1", "n2", "n3"] {
        cluster.open(node, "v").assert_holds(&contents);
    }
    cluster.wait_for_slots(&[("n2/d", 12)]);
}

#[test]
fn pages_first_written_during_a_move_arrive_too_and_the_old_node_can_go() {
    let mut cluster = Cluster::with_nodes(2);
    let mut contents = cluster.create_full("v", 24, "n1/d");
    cluster.json("volume resize v --size 48MiB");
    contents.resize(48 << 20, 0);
    let job = cluster.start_slow_move("v", "n2/d");
    let workload = Workload::start(&cluster, "n2", "v", &contents);
    cluster.wait_until_mid_move(job);
    cluster.finish_job(job);
    let contents = workload.finish_without_errors();

    eventually_eq("n1's slots", || cluster.json("drive show n1/d")["usedSlots"].take(), 0);
    cluster.stop("n1");
    cluster.open("n2", "v").assert_holds(&contents);
}

#[test]
fn a_cancelled_move_leaves_the_source_in_charge_and_can_be_asked_for_again() {
    let cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 32, "n1/d");
    let workload = Workload::start(&cluster, "n2", "v", &contents);
    let job = cluster.start_slow_move("v", "n2/d");
    assert_eq!(cluster.json(&format!("job cancel {job}"))["state"], "cancelled");

    // Pages that moved stay, the one on its way gives its slot back, and no more follow.
    let used = || cluster.list("drive list").iter().map(|it| number(&it["usedSlots"])).collect();
    let settled: Vec<u64> = eventually("the copy stopping", || {
        let before: Vec<u64> = used();
        std::thread::sleep(std::time::Duration::from_secs(3));
        if before == used() { Ok(before) } else { Err(before) }
    });
    assert!(settled[0] > 0 && settled[1] > 0 && settled[0] + settled[1] == 32, "{settled:?}");
    cluster.assert_home("v", "n1/d");
    workload.wait_for_progress();

    cluster.set_copy_rate("200MiB");
    cluster.move_volume("v", "n2/d");
    cluster.open("n1", "v").assert_holds(&workload.finish_without_errors());
    cluster.wait_for_slots(&[("n2/d", 32)]);
}

#[test]
fn a_move_can_be_cancelled_while_its_target_is_down() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 32, "n1/d");
    let job = cluster.start_slow_move("v", "n2/d");
    cluster.kill("n2");
    assert_eq!(cluster.json(&format!("job cancel {job}"))["state"], "cancelled");
    cluster.assert_home("v", "n1/d");

    cluster.start("n2");
    cluster.wait_until_online();
    cluster.open("n1", "v").assert_holds(&contents);
    cluster.set_copy_rate("200MiB");
    // With the pages that had moved back at home, any slot left on n2 would be a leak.
    cluster.json("drive drain n2/d --wait");
    cluster.wait_for_slots(&[("n1/d", 32)]);
    cluster.open("n1", "v").assert_holds(&contents);
}

#[test]
fn a_drained_drive_holds_nothing_and_takes_nothing_new() {
    let mut cluster = Cluster::with_nodes(3);
    let whole = cluster.create_full("whole", 8, "n1/d");
    let striped = cluster.create_full("striped", 8, "n2/d,n1/d");
    cluster.create("empty", 8, "n1/d");
    let workload = Workload::start(&cluster, "n3", "whole", &whole);

    let drive = cluster.json("drive drain n1/d --wait");
    assert_eq!((&drive["drain"]["state"], &drive["usedSlots"]), (&"empty".into(), &0.into()));
    cluster.run("volume create new --size 1MiB --drive n1/d").assert_refused("drain");
    cluster.json("volume create new --size 1MiB");
    let volumes = cluster.list("volume list");
    assert_eq!(volumes.len(), 4);
    for volume in volumes {
        assert!(volume["owner"] != "n1" && !volume["home"].to_string().contains("n1/"), "{volume}");
    }

    cluster.stop("n1");
    cluster.open("n2", "whole").assert_holds(&workload.finish_without_errors());
    cluster.open("n3", "striped").assert_holds(&striped);
    cluster.open("n3", "empty").write(0, b"first").unwrap();
}
