//! What it costs to count the requests of each page, and to report them.
//!
//! The cost is far smaller than the difference between one run and the next. So two agents, of which
//! one tracks heat, serve the same load at the same time on the same processor, and are compared by
//! their processor time for each request. No load can lose more than that. They swap roles each round.

use ballast_integration::{Cluster, Targets, median};

use crate::load::{self, LOADS, Load};
use crate::rig::{Rig, VOLUME_BYTES};

const TARGET: f64 = 0.02;
const NODES: [&str; 2] = ["h1", "h2"];
/// It covers two reports.
const RUN_MILLIS: u32 = 2_000;

pub fn weigh(rig: &mut Rig, rounds: u32, targets: &mut Targets) {
    for node in NODES {
        rig.cluster.add_agent(node, &[&format!("name=a,size={}", VOLUME_BYTES + (32 << 20))]);
        rig.cluster.wait_until_online();
        rig.cluster.json(&format!("volume create {node} --size {VOLUME_BYTES} --drive {node}/a"));
        load::fill(&rig.cluster.sandbox, &rig.engine_at(node, node));
    }
    let round = |_| {
        let [[on_1, off_2], [off_1, on_2]] =
            [0, 1].map(|tracker| seconds_per_request(rig, tracker));
        (on_1 / off_2 * on_2 / off_1).sqrt() - 1.0
    };
    let mut costs: Vec<f64> = (0..rounds).map(round).collect();
    for node in NODES {
        rig.cluster.json(&format!("volume delete {node}"));
    }

    costs.sort_by(f64::total_cmp);
    let (least, most, cost) = (costs[0], costs[costs.len() - 1], median(costs));
    println!(
        "Tracking heat adds {:.1}% to an agent's time for {} ({:.1}% to {:.1}%), to be under \
         {:.0}%: {}",
        100.0 * cost,
        LOADS[0].name,
        100.0 * least,
        100.0 * most,
        100.0 * TARGET,
        targets.judge(cost < TARGET),
    );
}

/// For each of the two agents, while the one at `tracker` tracks heat.
fn seconds_per_request(rig: &mut Rig, tracker: usize) -> [f64; 2] {
    let cluster = &mut rig.cluster;
    for node in NODES {
        cluster.stop(node);
        // Time spent polling would count as the requests' own.
        cluster
            .start_with(node, &format!("--poll-limit 0s --track-heat={}", node == NODES[tracker]));
    }
    cluster.wait_until_online();
    let rig = &*rig;
    side_by_side(&LOADS[0], NODES.map(|node| (&rig.cluster, node, rig.engine_at(node, node))))
}

/// Two agents' processor time for each request, while they serve a load at once on one processor.
/// Each is given by its cluster, its node and fio's engine, and must not poll.
pub fn side_by_side(load: &Load, agents: [(&Cluster, &str, String); 2]) -> [f64; 2] {
    for (cluster, node, _) in &agents {
        let line = format!("taskset --all-tasks --pid 1 {}", cluster.process(node).id());
        cluster.sandbox.run(&line).success();
    }
    let measure = |(cluster, node, engine): (&Cluster, &str, String)| {
        let agent = cluster.process(node);
        let before = agent.living_threads_seconds();
        let requests =
            load.count(&cluster.sandbox, &format!("--cpus_allowed=0 {engine}"), RUN_MILLIS);
        (agent.living_threads_seconds() - before) / requests
    };
    std::thread::scope(|scope| {
        let runs = agents.map(|agent| scope.spawn(move || measure(agent)));
        runs.map(|run| run.join().expect("a run of fio"))
    })
}
