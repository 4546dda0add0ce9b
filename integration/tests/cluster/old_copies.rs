//! Backups and clones are put in place, and the operator does what Ballast says.

use ballast_integration::{Cluster, PAGE_BYTES, noise};
use serde_json::json;

use crate::recovery::{wait_for_problem, wait_until_offline};

/// Copies each file or directory of the sandbox to its name with `.old` after it.
fn back_up(cluster: &Cluster, names: &[&str]) {
    for name in names {
        cluster.sandbox.run(&format!("cp -a --sparse=always {name} {name}.old")).success();
    }
}

fn restore(cluster: &Cluster, names: &[&str]) {
    for name in names {
        cluster.sandbox.run(&format!("rm -r {name}")).success();
        cluster.sandbox.run(&format!("mv {name}.old {name}")).success();
    }
}

#[test]
fn a_restored_machine_serves_nothing_until_its_drive_is_accepted_and_its_maps_are_rebuilt() {
    let mut cluster = Cluster::with_nodes(2);
    cluster.create("db", 2, "n1/d,n2/d");
    let (before, after) = (noise("before", PAGE_BYTES), noise("after", 2 * PAGE_BYTES));
    cluster.open("n1", "db").fill(&before);
    cluster.stop("n1");
    back_up(&cluster, &["n1", "n1-0.img"]);
    cluster.start("n1");
    cluster.open("n1", "db").fill(&after);
    cluster.wait_for_pages("db", 2);
    cluster.stop("n1");
    restore(&cluster, &["n1", "n1-0.img"]);

    cluster.start("n1");
    let exit = cluster.exit_of("n1");
    assert!(!exit.status.success() && exit.stderr.contains("ballast recover node n1"), "{exit:?}");
    wait_for_problem(&cluster, "node n1 is an older copy");

    cluster.sandbox.run("rm -r n1").success();
    cluster.run("recover node n1 --time-limit 1ms").assert_refused("gave up waiting");
    cluster.start("n1");
    wait_for_problem(&cluster, "ballast drive accept n1/d");
    assert!(!cluster.run("recover node n1").status.success());
    let preview = cluster.json("drive accept n1/d");
    assert_eq!((&preview["accepted"], &preview["volumes"]), (&json!(false), &json!(["db"])));
    assert_eq!(cluster.json("drive accept n1/d --confirm")["accepted"], true);
    cluster.wait_until_online();
    assert_eq!(cluster.json("recover node n1")["rebuiltCount"], 1);
    // Only the page on the restored drive has gone back in time.
    cluster.open("n2", "db").assert_holds(&[&before, &after[PAGE_BYTES..]].concat());
}

#[test]
fn a_clone_of_a_drive_displaces_nothing_and_the_drive_itself_can_move() {
    let mut cluster = Cluster::with_nodes(2);
    cluster.create_full("db", 2, "n1/d,n2/d");
    back_up(&cluster, &["n2-0.img"]);
    let contents = noise("later", 2 * PAGE_BYTES);
    cluster.open("n1", "db").fill(&contents);
    cluster.add_agent_with("n3", &[], "");
    cluster.stop("n3");
    cluster.start_with("n3", "--drive name=d,path=n2-0.img.old");
    wait_for_problem(&cluster, "n3/d is refused");
    cluster.stop("n2");
    wait_until_offline(&cluster, 1);
    wait_for_problem(&cluster, "older copy of drive n2/d");
    cluster.assert_home("db", "n1/d,n2/d");

    cluster.stop("n3");
    cluster.start_with("n3", "--drive name=d,path=n2-0.img");
    cluster.open("n1", "db").assert_holds(&contents);
    cluster.assert_home("db", "n1/d,n3/d");
}

#[test]
fn a_restored_store_that_was_changed_is_still_found_out() {
    let mut cluster = Cluster::with_nodes(1);
    cluster.stop("c1");
    back_up(&cluster, &["c1"]);
    cluster.start("c1");
    cluster.wait_until_online();
    let contents = cluster.create_full("new", 1, "n1/d");
    cluster.stop("n1");
    cluster.stop("c1");
    restore(&cluster, &["c1"]);
    cluster.start("c1");
    (1..=12).for_each(|mib| cluster.set_copy_rate(&format!("{mib}MiB")));

    cluster.start("n1");
    wait_for_problem(&cluster, "run `ballast recover controller`");
    cluster.json("recover controller");
    cluster.wait_until_online();
    assert_eq!(cluster.json("volume show new")["owner"], "n1");
    cluster.open("n1", "new").assert_holds(&contents);
}
