//! The control loop under an operator's eye.

use ballast_integration::{
    Cluster, Requests, Sandbox, SteadyLoad, Workload, eventually, eventually_eq, number,
};

use crate::telemetry::uneven_cluster;

#[test]
fn advise_mode_moves_nothing_until_its_plan_is_approved() {
    let cluster = uneven_cluster(Sandbox::default());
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
        cluster.wait_for("status", |status| status["lastRound"]["time"] != round);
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
    cluster.wait_for("drive show n2/fast", |drive| number(&drive["usedSlots"]) > 0);
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());
}

#[test]
fn the_planner_sees_a_clients_depth_and_its_flushes() {
    let cluster = Cluster::with_drives(&[&["name=d,size=64MiB,emulate=hdd"]]);
    cluster.create_full("v", 8, "n1/d");
    let fio = |flags: &str| {
        let job = format!("--name=load --ioengine=nbd --uri={} --bs=4k", cluster.uri("n1", "v"));
        cluster
            .sandbox
            .start("fio", &format!("fio --thread {job} --time_based --runtime=1h {flags}"))
    };
    let reading = fio("--rw=randread --iodepth=8");
    cluster.wait_for("snapshot", |snapshot| {
        let depth = snapshot["volumes"][0]["clients"]["depth"].as_f64();
        depth.is_some_and(|depth| (6.0..10.0).contains(&depth))
    });
    drop(reading);

    // A sequential write costs an HDD next to nothing, so all of this time is the flushes'.
    let _committing = fio("--rw=write --fsync=1");
    eventually("a drive that flushes keep busy", || {
        let (drive, volume) = (cluster.json("drive show n1/d"), cluster.json("volume show v"));
        let figure = |value: &serde_json::Value| value.as_f64().unwrap_or(0.0);
        let flushing =
            figure(&volume["load"]["flushesPerSecond"]) * figure(&drive["flushMs"]) / 1e3;
        let is_right = figure(&drive["load"]["readsPerSecond"]) < 1.0
            && flushing > 0.3
            && figure(&drive["hostUtilization"]) > 0.9 * flushing
            && figure(&volume["load"]["meanMs"]) > 8.0;
        if is_right { Ok(()) } else { Err((drive, volume)) }
    });
}

#[test]
fn a_volume_that_moved_under_a_clock_that_was_ahead_settles_on_time() {
    let sandbox = Sandbox::default();
    let clock = sandbox.path("clock");
    std::fs::write(&clock, "+1d").unwrap();
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    let sandbox = sandbox.with_variables(&[
        ("LD_PRELOAD", &library),
        ("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap()),
        ("FAKETIME_CACHE_DURATION", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ]);
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 0);
    cluster.add_nodes(&[&["name=hdd,size=64MiB,emulate=hdd", "name=ssd,size=64MiB,emulate=ssd"]]);
    cluster.create_full("v", 4, "n1/ssd");
    cluster.move_volume("v", "n1/hdd");
    let now = || number(&cluster.json("snapshot")["unixSeconds"]);
    let ahead = now();
    std::fs::write(&clock, "+0").unwrap();
    eventually("the clock going back", || Some(now()).filter(|&now| now < ahead).ok_or(ahead));

    let _load = SteadyLoad::start(&cluster, "n1", "v", Requests::small_reads(50.0));
    cluster.json(
        "policy set --mode auto --planning-interval 1s --settle 2s --heat-window 4s --tiering none",
    );
    eventually_eq("its home", || cluster.json("volume show v")["home"][0].take(), "n1/ssd");
}
