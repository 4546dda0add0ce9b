//! What it costs to count the requests of each page, and to report them.
//!
//! One agent is restarted with and without that, in pairs of runs whose order alternates.

use ballast_integration::{Targets, median};

use crate::Options;
use crate::load::LOADS;
use crate::rig::{Rig, Server};

const TARGET: f64 = 0.02;
/// The difference is smaller than that between two runs, so it takes more of them.
const PAIRS_PER_ROUND: u32 = 4;

pub fn weigh(rig: &mut Rig, options: &Options, targets: &mut Targets) {
    let [load, ..] = &LOADS;
    let mut run = |tracks: bool| {
        rig.cluster.stop("n1");
        rig.cluster.start_with("n1", &format!("--track-heat={tracks}"));
        rig.cluster.wait_until_online();
        load.run(rig, Server::Local, options.millis)
    };
    let pair = |number: u32| {
        let tracks_first = number.is_multiple_of(2);
        let (first, second) = (run(tracks_first), run(!tracks_first));
        1.0 - if tracks_first { first / second } else { second / first }
    };
    let mut costs: Vec<f64> = (0..options.rounds * PAIRS_PER_ROUND).map(pair).collect();
    rig.cluster.stop("n1");
    rig.cluster.start("n1");
    rig.cluster.wait_until_online();

    costs.sort_by(f64::total_cmp);
    let [low, high] = [1, 3].map(|quarters| 100.0 * costs[quarters * costs.len() / 4]);
    let (pairs, cost) = (costs.len(), median(costs));
    println!(
        "Tracking heat costs {:.1}% of {} (half of {pairs} pairs: {low:.1}% to {high:.1}%), \
         to be under {:.0}%: {}",
        100.0 * cost,
        load.name,
        100.0 * TARGET,
        targets.judge(cost < TARGET),
    );
}
