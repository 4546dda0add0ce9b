//! A volume of two replicas, beside one of a single replica and Ceph RBD with two copies.
//!
//! All files are on one disk, and fio reaches Ballast at the primary's owner.

use std::path::Path;

use ballast_integration::{Sandbox, Targets, median};

use crate::Options;
use crate::ceph::Ceph;
use crate::load::{self, Load, load};
use crate::rig::{self, PAGE_BYTES, VOLUME_BYTES};

/// Each with its target beside Ceph, and then what it must reach of one replica's rate.
const LOADS: [(Load, f64); 3] = [
    (load("4 KiB reads, depth 32", "--rw=randread --bs=4k --iodepth=32", 3.5), 0.9),
    (load("4 KiB writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32", 10.0), 0.4),
    (load("4 KiB writes and flushes", "--rw=randwrite --bs=4k --iodepth=1 --fsync=1", 3.0), 0.4),
];

/// Ceph's client opens its connections during a run, which would count against a short one.
const LONGER_RUNS: u32 = 4;

pub fn compare(dir: &Path, options: &Options, targets: &mut Targets) {
    let ceph = Ceph::start(dir, 2);
    let mut cluster = rig::start_controller(Sandbox::within(dir));
    let drive = format!("name=a,size={}", 2 * VOLUME_BYTES + 64 * PAGE_BYTES);
    let flags = format!("--metrics-listen {}:0", cluster.sandbox.host());
    ["n1", "n2"].iter().for_each(|node| cluster.add_agent_with(node, &[&drive], &flags));
    cluster.wait_until_online();
    let [one, two] = [1, 2].map(|count| {
        let flags = format!("--size {VOLUME_BYTES} --replicas {count} --drive n1/a --wait");
        cluster.json(&format!("volume create v{count} {flags}"));
        (&cluster.sandbox, rig::engine_at(&cluster, "n1", &format!("v{count}"), options.tcp))
    });
    let servers = [(&ceph.sandbox, Ceph::ENGINE.to_owned()), one, two];
    servers.iter().for_each(|(sandbox, engine)| load::fill(sandbox, engine));

    println!(
        "{:<26}{:>9}{:>9}{:>9}   {:<22}two / one",
        "per second", "Ceph", "one", "two", "two / Ceph"
    );
    let millis = LONGER_RUNS * options.millis;
    for (load, of_one) in LOADS.iter().filter(|(load, _)| load.name.contains(&options.loads)) {
        let round =
            |_| servers.each_ref().map(|(sandbox, engine)| load.run(sandbox, engine, millis));
        let rounds: Vec<_> = (0..options.rounds).map(round).collect();
        let [peer, one, two] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
        let [lead, share] =
            [0, 1].map(|at| median(rounds.iter().map(|round| round[2] / round[at])));
        let Load { name, target, .. } = load;
        println!(
            "{name:<26}{peer:>9.0}{one:>9.0}{two:>9.0}   {:<22}{share:.2} of {of_one} {}",
            format!("{lead:.2} of {target:.1} {}", targets.judge(lead >= *target)),
            targets.judge(share >= *of_one),
        );
    }
    // A primary that had gone on alone would have looked faster.
    assert_eq!(cluster.wait_for_replicas("v2", 2), ["n1", "n2"]);
    assert_eq!(cluster.metric("n1", "ballast_agent_replica_drops_total"), 0);
}
