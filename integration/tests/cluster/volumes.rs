//! A volume's life: thin space, stripes, growth, deletion, and a pool that runs out.

use ballast_integration::{Cluster, Disk, PAGE_BYTES, Workload, eventually, noise, number};
use ballast_nbd::client::ClientError;

const ENOSPC: u32 = 28;

#[test]
fn a_striped_volume_spreads_its_pages_over_drives_and_nodes() {
    let mut cluster = Cluster::with_nodes(1);
    cluster.add_agent("n2", &["name=a,size=64MiB", "name=b,size=64MiB"]);
    cluster.wait_until_online();
    let contents = cluster.create_full("v", 12, "n2/a,n1/d,n2/b");
    cluster.assert_home("v", "n2/a,n1/d,n2/b");
    cluster.wait_for_slots(&[("n1/d", 4), ("n2/a", 4), ("n2/b", 4)]);

    let workload = Workload::start(&cluster, "n1", "v", &contents);
    cluster.move_volume("v", "n2/b,n2/a");
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());
    cluster.wait_for_slots(&[("n2/a", 6), ("n2/b", 6)]);
}

#[test]
fn a_resized_volume_keeps_its_data_and_grows_with_zeros_at_every_agent() {
    let cluster = Cluster::with_nodes(2);
    cluster.json("volume create v --size 1536KiB --drive n1/d");
    let (old_client, mut contents) = (cluster.open("n2", "v"), noise("v", 1536 << 10));
    old_client.fill(&contents);
    let past_the_end = old_client.write(contents.len(), b"x");
    assert!(matches!(past_the_end, Err(ClientError::Request { errno: ENOSPC, .. })));

    assert_eq!(cluster.json("volume resize v --size 5MiB")["sizeBytes"], 5 << 20);
    contents.resize(5 << 20, 0);
    cluster.open("n2", "v").assert_holds(&contents);
    old_client.write((5 << 20) - 3, b"end").unwrap();
    contents[(5 << 20) - 3..].copy_from_slice(b"end");
    cluster.open("n1", "v").assert_holds(&contents);
}

#[test]
fn delete_frees_slots_on_every_node_even_mid_move_or_while_one_is_down() {
    let mut cluster = Cluster::with_nodes(3);
    let kept = cluster.create_full("kept", 2, "n2/d");
    cluster.create_full("striped", 6, "n1/d,n2/d,n3/d");
    cluster.create_full("moving", 32, "n1/d");
    let job = cluster.start_slow_move("moving", "n2/d");
    let client = cluster.open("n2", "striped");

    cluster.json("volume delete moving");
    assert_eq!(cluster.json(&format!("job show {job}"))["state"], "cancelled");
    cluster.kill("n3");
    cluster.json("volume delete striped --force");
    cluster.start("n3");

    cluster.wait_for_slots(&[("n2/d", 2)]);
    assert!(client.write(0, b"late").is_err());
    for node in ["n1", "n2", "n3"] {
        let opened = Disk::open(&cluster.nbd_address(node), "striped");
        assert!(matches!(opened, Err(ClientError::Refused(_))), "{node}: {opened:?}");
    }
    cluster.open("n1", "kept").assert_holds(&kept);
}

/// A cluster whose one small drive is filled by the volume `v`. Returns the bytes that fit.
fn full_pool() -> (Cluster, Vec<u8>) {
    let cluster = Cluster::with_drives(&[&["name=d,size=16MiB"]]);
    let slots = number(&cluster.json("drive show n1/d")["totalSlots"]);
    cluster.create("v", 32, "n1/d");
    let contents = noise("v", slots as usize * PAGE_BYTES);
    cluster.open("n1", "v").fill(&contents);
    cluster.wait_for_slots(&[("n1/d", slots)]);
    (cluster, contents)
}

#[test]
fn a_full_pool_refuses_new_pages_while_allocated_ones_work() {
    let (cluster, contents) = full_pool();
    let (disk, new_page) = (cluster.open("n1", "v"), 31 * PAGE_BYTES);
    let refused = disk.write(new_page, b"no room").unwrap_err();
    assert!(matches!(refused, ClientError::Request { errno: ENOSPC, .. }), "{refused}");

    let mut contents = Workload::start(&cluster, "n1", "v", &contents).finish_without_errors();
    contents.resize(32 * PAGE_BYTES, 0);
    disk.assert_holds(&contents);

    disk.trim(0, PAGE_BYTES).unwrap();
    eventually("room for a page", || disk.write(new_page, b"room"));
    contents[..PAGE_BYTES].fill(0);
    contents[new_page..new_page + 4].copy_from_slice(b"room");
    disk.assert_holds(&contents);
}

#[test]
fn a_new_volume_in_reused_slots_shows_nothing_of_the_old_one() {
    let (cluster, old) = full_pool();
    cluster.json("volume delete v");
    cluster.wait_for_slots(&[]);
    cluster.create("v", old.len() / PAGE_BYTES, "n1/d");
    let (disk, mut contents) = (cluster.open("n1", "v"), vec![0; old.len()]);
    for offset in (12_345..contents.len()).step_by(PAGE_BYTES) {
        disk.write(offset, b"x").unwrap();
        contents[offset] = b'x';
    }
    disk.assert_holds(&contents);
}

#[test]
fn a_volume_shows_its_cache_and_hits_are_no_load_on_it() {
    let mut cluster = Cluster::with_nodes(0);
    cluster.add_agent_with("n1", &["name=d,size=64MiB"], "--cache-size 1MiB --cache-policy lru");
    cluster.wait_until_online();
    let contents = cluster.create_full("v", 1, "n1/d");
    let disk = cluster.open("n1", "v");
    let read = || assert_eq!(disk.read(0, 8_192).unwrap(), contents[..8_192]);
    (0..1_000).for_each(|_| read());
    let shown = cluster.wait_for("volume show v", |shown| shown["cache"]["hits"] == 999);
    let cache = &shown["cache"];
    assert!(cache["policy"] == "lru" && cache["hitRatio"] == 0.999 && cache["heldBytes"] == 8_192);
    assert_eq!(
        cache["reuseDistances"][1],
        serde_json::json!({"fromBytes": 8_192, "samples": 1_998})
    );
    assert!(shown["load"]["readsPerSecond"].as_f64().unwrap() < 10.0, "{shown}");
    let line = format!("ballast --controller {} volume show v", cluster.controllers());
    let text = cluster.sandbox.run(&line).success();
    assert!(
        text.contains("lru, 8 KiB held, 100% hits in 1000 reads") && text.contains("from 8 KiB")
    );
}

#[test]
fn data_follows_new_tiers_under_load_and_a_repeated_create_says_that_the_volume_exists() {
    let cluster =
        Cluster::with_drives(&[&["name=d,size=64MiB,tier=hdd"], &["name=d,size=64MiB,tier=ssd"]]);
    let say = |line: &str| {
        let controllers = cluster.controllers();
        cluster.sandbox.run(&format!("ballast --controller {controllers} volume {line}")).success()
    };
    let contents = cluster.create_full("v", 4, "n1/d");
    assert!(say("create v --size 4MiB --drive n1/d").starts_with("v already exists"));
    assert_eq!(cluster.create("v", 4, "n1/d")["created"], false);
    assert_eq!(cluster.create("w", 4, "n1/d")["created"], true);

    cluster.json("volume attach v --node n1");
    let workload = Workload::start(&cluster, "n1", "v", &contents);
    cluster.run("volume set v --tier sdd").assert_refused("there is no tier sdd");
    let moved = cluster.json("volume set v --tier ssd --locality node --wait");
    assert!(moved["home"][0] == "n2/d" && moved["relocating"] == false, "{moved}");
    let contents = workload.finish_without_errors();
    cluster.wait_for_slots(&[("n2/d", 4)]);

    // The volume's owner is now n2, and only n1 serves it.
    let shown = say("show v");
    let field = |label| shown.lines().find_map(|it| it.strip_prefix(label)).unwrap().trim();
    assert_eq!(moved["id"], field("ID:"));
    cluster.sandbox.run(&format!("qemu-img convert -f raw {} v.raw", field("URI:"))).success();
    assert!(cluster.sandbox.read("v.raw") == contents);
    assert!(say("set v --any-tier").starts_with("v may be in any tier, on its owner's node."));
}
