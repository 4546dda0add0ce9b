//! Choices of the policy that agents carry out.

use ballast_integration::{Cluster, PAGE_BYTES, eventually, noise};

#[test]
fn first_writes_go_to_the_fastest_tier_while_it_has_room_and_the_policy_says_so() {
    let (hdd, ssd) = ("name=hdd,size=64MiB,emulate=hdd", "name=ssd,size=8MiB,emulate=ssd");
    let cluster = Cluster::with_drives(&[&[hdd], &[ssd]]);
    let policy =
        cluster.json("policy set --first-write fastest --queueing fcfs --daily-write-budget 1GiB");
    assert_eq!((&policy["firstWrite"], &policy["queueing"]), (&"fastest".into(), &"fcfs".into()));
    assert_eq!(policy["dailyWriteBudgetBytes"], 1 << 30);

    cluster.create("v", 8, "n1/hdd");
    let disk = cluster.open("n1", "v");
    eventually("the choice reaching the owner", || {
        disk.trim(0, PAGE_BYTES).unwrap();
        cluster.wait_for_pages("v", 0);
        disk.write(0, b"x").unwrap();
        cluster.wait_for_pages("v", 1);
        let allocation = cluster.json("volume show v")["allocation"].to_string();
        if allocation.contains("n2/ssd") { Ok(()) } else { Err(allocation) }
    });
    let contents = noise("v", 8 * PAGE_BYTES);
    disk.fill(&contents);
    cluster.wait_for_slots(&[("n1/hdd", 2), ("n2/ssd", 6)]);
    disk.assert_holds(&contents);

    // A move to its own home gathers the volume there, here with copies in the hosts' queue.
    cluster.move_volume("v", "n1/hdd");
    cluster.wait_for_slots(&[("n1/hdd", 8)]);
    disk.assert_holds(&contents);
    cluster.run("volume move v --to n1/hdd").assert_refused("already on");

    cluster.json("policy set --first-write home");
    cluster.create_full("w", 2, "n1/hdd");
    cluster.wait_for_slots(&[("n1/hdd", 10)]);
}
