//! qemu-img, nbdinfo and nbdcopy.

use ballast_integration::{Cluster, PAGE_BYTES, assert_same, noise, number};

/// Writes an image of 16 pages with data in pages 0 to 2, 9 and 15, and returns its bytes.
fn write_sparse_image(cluster: &Cluster) -> Vec<u8> {
    let mut image = vec![0; 16 * PAGE_BYTES];
    for (at, len) in [(0, 2 * PAGE_BYTES + 777), (9 * PAGE_BYTES + 13, 5000), (image.len() - 1, 1)]
    {
        image[at..at + len].copy_from_slice(&noise(at, len));
    }
    image[16 * PAGE_BYTES - 1] |= 1;
    cluster.sandbox.write("image.raw", &image);
    image
}

/// The runs of pages that have space, as nbdinfo sees them.
fn mapped_pages(cluster: &Cluster, uri: &str) -> Vec<(u64, u64)> {
    let map = cluster.sandbox.run(&format!("nbdinfo --map --json {uri}")).json();
    let extents = map.as_array().expect("a list of extents");
    assert!(extents.iter().all(|extent| extent["type"] == 0 || extent["type"] == 3), "{map}");
    let page = |bytes: u64| {
        assert_eq!(bytes % PAGE_BYTES as u64, 0, "{map}");
        bytes / PAGE_BYTES as u64
    };
    let data = extents.iter().filter(|extent| extent["type"] == 0);
    data.map(|extent| (page(number(&extent["offset"])), page(number(&extent["length"])))).collect()
}

#[test]
fn qemu_img_converts_and_compares_an_image_across_a_move() {
    let cluster = Cluster::with_nodes(2);
    let run = |line: String| cluster.sandbox.run(&line);
    write_sparse_image(&cluster);
    run("qemu-img convert -f raw -O qcow2 image.raw image.qcow2".into()).success();
    // The image's holes must replace what the volume held.
    cluster.create_full("v", 16, "n1/d");
    let (owner, other) = (cluster.uri("n1", "v"), cluster.unix_uri("n2", "v"));

    run(format!("qemu-img convert -n -f qcow2 -O raw image.qcow2 {other}")).success();
    run(format!("qemu-img compare -f raw -F raw image.raw {owner}")).success();
    cluster.move_volume("v", "n2/d");
    run(format!("qemu-img convert -f raw -O qcow2 {owner} back.qcow2")).success();
    run("qemu-img compare image.qcow2 back.qcow2".into()).success();

    cluster.open("n2", "v").write(5 * PAGE_BYTES, b"x").unwrap();
    let changed = run(format!("qemu-img compare -f raw -F raw image.raw {owner}"));
    assert!(changed.stdout.contains("mismatch at offset 5242880"), "{changed:?}");
}

#[test]
fn nbdinfo_lists_every_volume_with_its_flags_at_every_agent() {
    let cluster = Cluster::with_nodes(2);
    let created = cluster.create("a", 3, "n1/d");
    cluster.create("b", 5, "n2/d");
    for uri in [cluster.uri("n1", ""), cluster.unix_uri("n2", "")] {
        let info = cluster.sandbox.run(&format!("nbdinfo --list --json {uri}")).json();
        assert_eq!(info["protocol"], "newstyle-fixed");
        let mut exports = info["exports"].as_array().unwrap().clone();
        exports.sort_by_key(|export| export["export-name"].to_string());
        assert_eq!(exports.len(), 2);
        for (export, (name, pages)) in exports.iter().zip([("a", 3), ("b", 5)]) {
            assert_eq!(export["export-name"], name);
            assert_eq!(export["export-size"], pages * PAGE_BYTES);
            assert_eq!(export["contexts"][0], "base:allocation");
            assert_eq!(export["is_read_only"], false);
            assert_eq!(export["block_size_minimum"], 1);
            assert_eq!(export["block_size_maximum"], 32 << 20);
            for ability in ["df", "flush", "fua", "multi_conn", "trim", "zero"] {
                assert_eq!(export[format!("can_{ability}")], true, "{ability}");
            }
        }
    }
    let printed_uri = created["uri"].as_str().unwrap();
    assert_eq!(cluster.sandbox.run(&format!("nbdinfo --size {printed_uri}")).json(), 3 << 20);
    let unknown = cluster.sandbox.run(&format!("nbdinfo --size {}", cluster.uri("n1", "c")));
    unknown.assert_refused("No such file or directory");
}

#[test]
fn nbdcopy_keeps_an_image_sparse_over_tcp_and_unix_sockets() {
    let cluster = Cluster::with_nodes(2);
    let image = write_sparse_image(&cluster);
    for (volume, writer, reader) in [
        ("a", cluster.uri("n1", "a"), cluster.unix_uri("n2", "a")),
        ("b", cluster.unix_uri("n2", "b"), cluster.uri("n1", "b")),
    ] {
        cluster.create(volume, 16, "n1/d");
        let nbdcopy = "nbdcopy --connections=4 --threads=4 --flush";
        cluster.sandbox.run(&format!("{nbdcopy} image.raw {writer}")).success();
        assert_eq!(mapped_pages(&cluster, &reader), [(0, 3), (9, 1), (15, 1)]);
        cluster.sandbox.run(&format!("{nbdcopy} {reader} {volume}.raw")).success();
        assert_same(0, &cluster.sandbox.read(format!("{volume}.raw")), &image);
    }
    cluster.wait_for_slots(&[("n1/d", 10)]);
}

#[test]
fn trim_frees_whole_pages_and_zeroes_the_rest() {
    let cluster = Cluster::with_nodes(2);
    let mut contents = cluster.create_full("v", 8, "n1/d");
    let disk = cluster.open("n2", "v");
    disk.trim(PAGE_BYTES + 1, 4 * PAGE_BYTES).unwrap();

    contents[PAGE_BYTES + 1..][..4 * PAGE_BYTES].fill(0);
    disk.assert_holds(&contents);
    assert_eq!(mapped_pages(&cluster, &cluster.uri("n2", "v")), [(0, 2), (5, 3)]);
    cluster.wait_for_pages("v", 5);
    cluster.wait_for_slots(&[("n1/d", 5)]);
}

#[test]
fn the_largest_request_works_at_an_odd_offset_through_another_agent() {
    let cluster = Cluster::with_nodes(2);
    cluster.create("v", 34, "n1/d");
    let (disk, data) = (cluster.open("n2", "v"), noise("largest", 32 << 20));
    disk.write(4099, &data).unwrap();
    assert_same(4099, &disk.read(4099, data.len()).unwrap(), &data);
    let whole = [vec![0; 4099], data, vec![0; 2 * PAGE_BYTES - 4099]].concat();
    cluster.open("n1", "v").assert_holds(&whole);
}
