//! The control loop under an operator's eye.

use ballast_integration::{Cluster, Workload, eventually, eventually_eq, number};

#[test]
fn advise_mode_moves_nothing_until_its_plan_is_approved() {
    let mut cluster = Cluster::with_nodes(0);
    cluster.add_agent("n1", &["name=slow,size=64MiB,tier=hdd,emulate=hdd"]);
    cluster.add_agent("n2", &["name=fast,size=64MiB,tier=ssd,emulate=ssd"]);
    cluster.wait_until_online();
    let contents = cluster.create_full("v", 4, "n1/slow");
    let workload = Workload::start(&cluster, "n1", "v", &contents);
    cluster.json("policy set --mode advise --planning-interval 500ms --heat-window 4s");

    let proposal = || {
        let plans = cluster.list("plan list --state proposed");
        plans.first().map(|plan| number(&plan["id"])).ok_or_else(|| cluster.json("status"))
    };
    eventually("a proposal", proposal);
    for _ in 0..3 {
        let round = cluster.json("status")["lastRound"]["time"].take();
        eventually("another round", || {
            if cluster.json("status")["lastRound"]["time"] != round { Ok(()) } else { Err(&round) }
        });
    }
    assert_eq!(cluster.list("job list").len(), 0);
    assert_eq!(cluster.json("drive show n2/fast")["usedSlots"], 0);

    // A newer proposal may replace the one that was just listed.
    let plan = eventually("an approval", || {
        let id = proposal().map_err(|status| status.to_string())?;
        let output = cluster.run(&format!("plan approve {id}"));
        if output.status.success() { Ok(id) } else { Err(output.stderr) }
    });
    let show = || cluster.json(&format!("plan show {plan}"));
    eventually_eq("the plan's state", || show()["state"].take(), "done");
    let shown = show();
    assert_eq!(shown["origin"], "planner");
    let predicted = |key: &str| shown["predicted"][key].as_f64().unwrap();
    assert!(predicted("afterMs") < predicted("beforeMs"), "{shown}");
    eventually("pages on the fast drive", || {
        let drive = cluster.json("drive show n2/fast");
        if drive["usedSlots"] != 0 { Ok(()) } else { Err(drive) }
    });
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());
}
