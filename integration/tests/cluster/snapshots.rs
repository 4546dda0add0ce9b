//! What the planner sees of a live cluster: snapshots, load profiles and node ceilings.

#![allow(clippy::unwrap_used)]

use std::time::SystemTime;

use ballast_integration::{
    Cluster, PAGE_BYTES, Requests, SteadyLoad, eventually, eventually_eq, items, number,
};
use serde_json::{Value, json};

/// 125 requests a second fill it.
const DISK: &str = "name=d,size=64MiB,emulate=hdd";
const WATCHFUL: &str = "policy set --planning-interval 500ms --heat-window 8s --settle 1s";

/// Four volumes on `n1`, beside an idle `n2` that is started with `flags`.
fn crowded(cluster: &mut Cluster, flags: &str) -> Vec<SteadyLoad> {
    cluster.add_agent("n1", &[DISK]);
    cluster.add_agent_with("n2", &[DISK], flags);
    cluster.wait_until_online();
    cluster.json(WATCHFUL);
    let volumes = [("a", 40.0), ("b", 40.0), ("c", 12.0), ("d", 12.0)];
    volumes.iter().for_each(|(name, _)| drop(cluster.create_full(name, 2, "n1/d")));
    let load = |(name, rate)| SteadyLoad::start(cluster, "n1", name, Requests::small_reads(rate));
    volumes.map(load).into()
}

fn moved_to_n2(plan: &Value) -> Vec<&str> {
    let homes = plan["placement"].as_object().unwrap().iter();
    homes.filter(|(_, home)| *home == "n2/d").map(|(name, _)| name.as_str()).collect()
}

#[test]
fn an_exported_snapshot_gives_the_live_plan_and_neither_moves_anything() {
    let mut cluster = Cluster::with_nodes(0);
    let _loads = crowded(&mut cluster, "");
    cluster.json("policy set --max-steps 1 --drive-copy-rate 1MiB");
    // Reports change the load between two calls, so they are compared when none came between.
    let exported = || cluster.json("snapshot");
    let live = eventually("a plan between two equal snapshots", || {
        cluster.json("snapshot --output before.json");
        let live = cluster.json("plan compute");
        let before: Value = serde_json::from_slice(&cluster.sandbox.read("before.json")).unwrap();
        let still = without_heat(before) == without_heat(exported());
        if still && items(&live["steps"]).len() == 1 { Ok(live) } else { Err(live) }
    });
    let offline = cluster.sandbox.run("ballast --json plan compute --snapshot before.json");
    assert_eq!(offline.stderr, "");
    assert_eq!(rounded(&offline.json()), rounded(&live));

    assert_eq!(items(&cluster.json("plan compute --max-steps 0")["steps"]).len(), 0);
    assert_eq!(cluster.json("plan compute --strategy greedy-swap")["strategy"], "greedy-swap");
    assert_eq!((cluster.list("plan list").len(), cluster.list("job list").len()), (0, 0));
    assert_eq!(cluster.json("plan show")["emptyReason"], "Planning is paused.");
}

/// Heat fades with the clock, and says nothing about where whole volumes go.
fn without_heat(mut snapshot: Value) -> Value {
    snapshot["volumes"].as_array_mut().unwrap().iter_mut().for_each(|v| v["pages"] = Value::Null);
    snapshot
}

fn rounded(value: &Value) -> Value {
    match value {
        Value::Number(number) => json!(format!("{:.6}", number.as_f64().unwrap())),
        Value::Array(all) => all.iter().map(rounded).collect(),
        Value::Object(all) => {
            all.iter().map(|(key, value)| (key.clone(), rounded(value))).collect()
        }
        other => other.clone(),
    }
}

#[test]
fn no_plan_takes_a_node_past_the_ceiling_that_its_agent_was_given() {
    const CEILING: f64 = 20.0;
    let mut cluster = Cluster::on_etcd(0);
    let mut table = "workers,size,read_share,iops\n".to_owned();
    for (size, share) in (1..=4).flat_map(|size| [0.0, 0.5, 1.0].map(|share| (size * 4096, share)))
    {
        table += &format!("1,{size},{share},{CEILING}\n");
    }
    cluster.sandbox.write("n2.csv", table);
    cluster.sandbox.run("ballast capacity fit n2.csv --output n2.json").success();
    let _loads = crowded(&mut cluster, "--capacity n2.json");

    cluster.kill(&cluster.leader());
    cluster.wait_until_online();
    let mut snapshot = cluster.wait_for("snapshot", |snapshot| {
        items(&snapshot["volumes"]).iter().all(|it| it["watchedSeconds"].as_f64().unwrap() >= 8.0)
    });
    let ceilings = snapshot["ceilings"].take();
    assert_eq!((items(&ceilings).len(), &ceilings[0]["node"]), (1, &json!("n2")));
    assert!((0.9..=1.0).contains(&(ceilings[0]["readsPerSecond"].as_f64().unwrap() / CEILING)));

    // Without the ceiling, one of the busy volumes would go.
    snapshot["ceilings"] = json!([]);
    cluster.sandbox.write("free.json", snapshot.to_string());
    let free = cluster.json("plan compute --snapshot free.json --ignore-move-cost");
    assert!(moved_to_n2(&free).iter().any(|name| ["a", "b"].contains(name)), "{free}");
    cluster.run("volume move a --to n2/d").assert_refused("ceiling");

    cluster.json("policy set --mode auto");
    let plan = eventually("a plan with its result measured", || {
        let plans = cluster.list("plan list --state done");
        let measured = plans.iter().find(|plan| plan["measured"]["afterMs"].is_number());
        measured.map(|plan| number(&plan["id"])).ok_or_else(|| cluster.json("plan show"))
    });
    let line = format!("ballast --controller {} plan show {plan}", cluster.controllers());
    let text = cluster.sandbox.run(&line).success();
    for part in
        ["Predicted response:", "Measured response:", "Copies 2 MiB", "pays back", "utilization"]
    {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
    cluster.wait_for("plan show", |round| {
        let by_ceiling =
            items(&round["rejected"]).iter().any(|it| it["reasonCode"] == "nodeCeiling");
        by_ceiling && round["emptyReason"].is_string()
    });
    let jobs = cluster.list("job list");
    assert!(!jobs.is_empty(), "the plan that was measured has no job");
    for job in jobs {
        assert!(!items(&job["volumes"]).iter().any(|name| name == "a" || name == "b"), "{job}");
    }
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// The reads per second that the leader expects of the first volume in each interval.
fn profile(cluster: &Cluster) -> Vec<f64> {
    let snapshot = cluster.json("snapshot");
    let load = snapshot["volumes"][0]["load"].as_array().cloned().unwrap_or_default();
    load.iter().map(|interval| interval["reads"].as_f64().unwrap()).collect()
}

#[test]
fn a_new_leader_knows_when_in_the_period_a_volume_was_busy() {
    const INTERVAL: u64 = 4;
    const INTERVALS: usize = 600;
    let mut cluster = Cluster::on_etcd(1);
    let period = INTERVAL * INTERVALS as u64;
    cluster.json(&format!("policy set --profile-period {period}s --profile-interval {INTERVAL}s"));
    cluster.create_full("v", 2, "n1/d");
    // Lets a whole interval pass, and returns its place in the period.
    let next_interval = || {
        let next = unix_seconds() / INTERVAL + 1;
        eventually_eq("the interval having passed", || unix_seconds() / INTERVAL > next, true);
        next as usize % INTERVALS
    };
    let quiet = next_interval();
    let load = SteadyLoad::start(&cluster, "n1", "v", Requests::small_reads(100.0));
    next_interval();
    let busy = next_interval();
    next_interval();
    drop(load);
    let before = profile(&cluster);
    assert!(before[busy] > 50.0 && before[quiet] < before[busy] / 2.0, "{before:?}");

    cluster.kill(&cluster.leader());
    // The owner keeps the profile, also while it is down.
    for restart_agent in [false, true] {
        if restart_agent {
            cluster.stop("n1");
            cluster.start("n1");
        }
        cluster.wait_until_online();
        let after = eventually("a profile", || {
            Some(profile(&cluster)).filter(|all| !all.is_empty()).ok_or("none")
        });
        assert!(after[busy] > 50.0 && after[quiet] < after[busy] / 2.0, "{after:?}");
    }
}

#[test]
fn a_weekly_profile_is_useful_at_once_and_drives_a_move() {
    let mut cluster = Cluster::with_nodes(0);
    cluster.json("policy set --profile-period 7d --profile-interval 1h");
    let _loads = crowded(&mut cluster, "");
    eventually("load in every hour of the week", || {
        let week = profile(&cluster);
        if week.len() == 168 && week.iter().all(|&reads| reads > 20.0) { Ok(()) } else { Err(week) }
    });
    cluster.json("policy set --mode auto");
    cluster.wait_for("volume list", |volumes| items(volumes).iter().any(|it| it["owner"] == "n2"));
}

#[test]
fn a_run_of_requests_counts_as_sequential_only_while_no_other_volume_breaks_it() {
    let cluster = Cluster::with_nodes(2);
    // The owner of both is n1, and page 1 of each is on n2.
    let disks = ["a", "b"].map(|name| {
        cluster.create(name, 2, "n1/d,n2/d");
        cluster.open("n1", name)
    });
    let sequential_share = |page: usize| {
        let snapshot = cluster.json("snapshot");
        let groups = snapshot["volumes"][0]["pages"].as_array().cloned().unwrap_or_default();
        let mut pages = groups.iter().flat_map(|group| items(&group["pages"]));
        let heat = pages.find(|heat| heat["index"] == page).ok_or("no heat")?;
        let rate = |key: &str| heat[key].as_f64().unwrap_or(0.0);
        let reported = rate("reads") > 0.9 * rate("writes");
        reported.then(|| rate("sequential") / (rate("reads") + rate("writes"))).ok_or("no reads")
    };
    for page in [0, 1] {
        let offsets = || (0..200).map(|block| page * PAGE_BYTES + block * 4096);
        offsets().for_each(|offset| disks[0].write(offset, &[1; 4096]).unwrap());
        for offset in offsets() {
            disks[1].write(offset, &[2; 4096]).unwrap();
            disks[0].read(offset, 4096).unwrap();
        }
        let share = eventually("the page's heat", || sequential_share(page));
        assert!((0.4..0.6).contains(&share), "{share} of page {page}");
    }
}
