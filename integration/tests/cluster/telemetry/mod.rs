//! Traces, metrics and health endpoints, as a collector, Prometheus and a probe see them.

mod collector;
mod endpoints;
mod jaeger;
mod monitoring;
mod prometheus;
mod spans;

use ballast_integration::{Cluster, Sandbox, Workload, eventually, number};
use serde_json::Value;

/// One controller, a slow drive on `n1` and a fast one on `n2`.
pub fn uneven_cluster(sandbox: Sandbox) -> Cluster {
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 0);
    cluster.add_agent("n1", &["name=slow,size=64MiB,tier=hdd,emulate=hdd"]);
    cluster.add_agent("n2", &["name=fast,size=64MiB,tier=ssd,emulate=ssd"]);
    cluster.wait_until_online();
    cluster
}

/// Loads the slow drive until the planner has relieved it and measured the effect. Returns that
/// plan, and the load, which goes on.
fn let_the_planner_act(cluster: &Cluster) -> (Value, Workload) {
    let contents = cluster.create_full("v", 4, "n1/slow");
    let workload = Workload::start(cluster, "n1", "v", &contents);
    cluster.json("policy set --mode auto --planning-interval 500ms --heat-window 4s");
    let plan = eventually("a measured plan", || {
        let plans = cluster.list("plan list --state done");
        let first = plans.iter().map(|plan| number(&plan["id"])).min();
        let plan = cluster.json(&format!("plan show {}", first.ok_or(Value::Null)?));
        if plan["measured"]["afterMs"].is_number() { Ok(plan) } else { Err(plan) }
    });
    (plan, workload)
}
