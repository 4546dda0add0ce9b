//! fio verifies what it writes while its volume changes nodes.

use ballast_integration::{Cluster, Process, number};
use serde_json::Value;

/// Runs fio on a region, which it writes and then verifies, in passes, until it is stopped.
///
/// fio 3.33 reports false mismatches, against any server, with `randrw` or `bs_unaligned`. Odd
/// sizes therefore come as multiples of an odd base. It notices a block left from an earlier pass
/// only when the size is fixed and the run is not `time_based`.
pub fn line(uri: &str, shape: &str) -> String {
    format!(
        "fio --thread --output-format=json --name=load --ioengine=nbd --uri={uri} {shape} \
         --rw=randwrite --iodepth=8 --thinktime=40ms --randrepeat=0 --loops=1000000 \
         --verify=crc32c --verify_fatal=1 --verify_state_save=0"
    )
}

fn start_fio(cluster: &Cluster, uri: &str, shape: &str) -> Process {
    cluster.sandbox.start("fio", &line(uri, shape))
}

pub fn stop_and_check(fio: Process) {
    let output = fio.terminate();
    let report = &output.stdout[output.stdout.find('{').expect("a report from fio")..];
    let job = &serde_json::from_str::<Value>(report).expect("fio's JSON")["jobs"][0];
    assert!(job["error"] == 0 && output.stderr.is_empty(), "{}", output.stderr);
    // Every read is a verification, and this is more than one pass over the largest region.
    assert!(number(&job["read"]["io_bytes"]) > 8 << 20, "{}", job["read"]);
}

#[test]
fn fio_verifies_odd_requests_at_the_old_owner_and_a_third_agent_during_moves() {
    let cluster = Cluster::with_nodes(3);
    cluster.create("v", 16, "n1/d");
    let mixed = "--bsrange=513-615600 --offset=1 --size=6000000 --thinktime_blocks=2";
    let odd = "--bs=70001 --offset=6000001 --size=6582911 --thinktime_blocks=8";
    let aligned = "--bs=16k --offset=12m --size=4m --fsync=64 --thinktime_blocks=16";
    let fios = [
        start_fio(&cluster, &cluster.uri("n3", "v"), mixed),
        start_fio(&cluster, &cluster.uri("n1", "v"), odd),
        start_fio(&cluster, &cluster.unix_uri("n3", "v"), aligned),
    ];
    cluster.wait_for_pages("v", 16);

    cluster.set_copy_rate("4MiB");
    cluster.move_volume("v", "n2/d");
    cluster.move_volume("v", "n1/d");
    cluster.wait_for_slots(&[("n1/d", 16)]);
    fios.into_iter().for_each(stop_and_check);
}
