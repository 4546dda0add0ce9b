//! A volume of one replica, beside the same under an earlier binary.
//!
//! Rates differ more from one run to the next than the loss that is allowed, so they are only shown.
//! The agents' processor time for each request is judged, and is measured as in [`crate::heat`].

use std::path::Path;

use ballast_integration::{Cluster, Sandbox, Targets, ballast_binary, median};

use crate::load::{self, LOADS};
use crate::rig::{self, PAGE_BYTES, VOLUME_BYTES};
use crate::{Options, heat};

const TARGET: f64 = 0.03;

pub fn compare(baseline: &Path, dir: &Path, options: &Options, targets: &mut Targets) {
    let engine = |cluster: &Cluster| rig::engine_at(cluster, "n1", "v", options.tcp);
    let mut clusters = [baseline, Path::new(ballast_binary())].map(|binary| {
        let mut sandbox = Sandbox::within(dir);
        sandbox.use_binary(binary);
        let mut cluster = rig::start_controller(sandbox);
        cluster.add_nodes(&[&[&format!("name=a,size={}", VOLUME_BYTES + 8 * PAGE_BYTES)]]);
        cluster.json(&format!("volume create v --size {VOLUME_BYTES} --drive n1/a"));
        load::fill(&cluster.sandbox, &engine(&cluster));
        cluster
    });
    let loads = Vec::from_iter(LOADS.iter().filter(|load| load.name.contains(&options.loads)));
    let rates = Vec::from_iter(loads.iter().map(|load| {
        let run = |cluster: &Cluster| load.run(&cluster.sandbox, &engine(cluster), options.millis);
        Vec::from_iter((0..options.rounds).map(|_| clusters.each_ref().map(run)))
    }));

    for cluster in &mut clusters {
        cluster.stop("n1");
        cluster.start_with("n1", "--poll-limit 0s");
        cluster.wait_until_online();
    }
    println!(
        "{:<26}{:>9}{:>9}{:>9}   added processor time",
        "per second", "baseline", "Ballast", "ratio"
    );
    for (load, rounds) in loads.into_iter().zip(rates) {
        let [old, new] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at])));
        let ratio = median(rounds.iter().map(|[old, new]| new / old));
        let cost = median((0..options.rounds).map(|_| {
            let agents = clusters.each_ref().map(|cluster| (cluster, "n1", engine(cluster)));
            let [old, new] = heat::side_by_side(load, agents);
            new / old - 1.0
        }));
        println!(
            "{:<26}{old:>9.0}{new:>9.0}{ratio:>9.2}   {:.1}%, to be under {:.0}%: {}",
            load.name,
            100.0 * cost,
            100.0 * TARGET,
            targets.judge(cost < TARGET),
        );
    }
}
