//! A volume that is attached to one node is served by no other.

use ballast_integration::{Cluster, Disk, eventually, eventually_eq};
use ballast_nbd::client::ClientError;

#[track_caller]
fn assert_refused(cluster: &Cluster, node: &str, cause: &str) {
    eventually(&format!("{node} refusing the volume"), || {
        match Disk::open(&cluster.nbd_address(node), "db") {
            Err(ClientError::Refused(why)) if why.contains(cause) => Ok(()),
            other => Err(other),
        }
    });
}

/// No write succeeds, and the connection ends.
#[track_caller]
fn assert_shut_out(disk: &Disk) {
    eventually("the connection closing", || match disk.write(0, b"intruder") {
        Ok(()) => panic!("an excluded node wrote to the volume"),
        Err(ClientError::Disconnected(_)) => Ok(()),
        Err(other) => Err(other),
    });
}

#[test]
fn a_volume_passes_from_node_to_node_and_is_shared_again() {
    let cluster = Cluster::with_nodes(3);
    let mut contents = cluster.create_full("db", 2, "n1/d");
    let [first, second, third] = ["n1", "n2", "n3"].map(|node| cluster.open(node, "db"));
    assert_eq!(cluster.json("volume attach db --node n2")["attachedNode"], "n2");
    assert_shut_out(&first);
    assert_shut_out(&third);
    let outsider = cluster.sandbox.run(&format!("qemu-img info {}", cluster.unix_uri("n3", "db")));
    outsider.assert_refused("the volume is attached to node n2");
    cluster.run("volume attach db --node n3").assert_refused("attached to node n2");

    cluster.move_volume("db", "n3/d");
    assert_refused(&cluster, "n3", "attached to node n2");
    contents[..5].copy_from_slice(b"by n2");
    second.write(0, b"by n2").expect("a write through the attached node");

    cluster.json("volume detach db");
    assert_refused(&cluster, "n2", "attached to no node");
    cluster.json("volume attach db --node n1");
    assert_shut_out(&second);
    cluster.open("n1", "db").assert_holds(&contents);
    cluster.json("volume detach db --share");
    eventually("n3 serving", || Disk::open(&cluster.nbd_address("n3"), "db"))
        .assert_holds(&contents);
}

#[test]
fn a_node_that_slept_through_its_detachment_is_shut_out_without_a_controller() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("db", 2, "n1/d");
    cluster.json("volume attach db --node n2");
    cluster.kill("n2");
    cluster.json("volume detach db");
    cluster.json("volume attach db --node n1");
    cluster.kill("c1");
    cluster.kill("n1");
    cluster.start("n1");
    cluster.start("n2");

    // Its stored cluster map still lets it open the volume.
    assert_shut_out(&cluster.open("n2", "db"));
    assert_refused(&cluster, "n2", "attached to node n1");
    cluster.open("n1", "db").assert_holds(&contents);
}

#[test]
fn an_attachment_and_its_connections_outlast_the_loss_of_the_store() {
    let mut cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("db", 2, "n1/d");
    cluster.json("volume attach db --node n2");
    let disk = cluster.open("n2", "db");
    cluster.lose_controllers();
    cluster.json("recover controller");
    cluster.wait_until_online();
    eventually_eq("its node", || cluster.json("volume show db")["attachedNode"].take(), "n2");
    disk.assert_holds(&contents);
    assert_refused(&cluster, "n1", "attached to node n2");

    cluster.json("volume detach db");
    cluster.json("volume attach db --node n1");
    assert_shut_out(&disk);
    cluster.open("n1", "db").assert_holds(&contents);
}
