//! Scenes with BallastPlans, in order, on an emulated HDD and an emulated SSD.

use ballast_integration::{Workload, eventually, eventually_eq, eventually_succeeds, number, text};
use serde_json::{Value, json};

use super::site::{Site, assert_has};

const POLICY: &str = "ballastpolicy/default";
const MAX_MIRRORS: usize = 50;

/// Waits for the mirror of a plan in this state.
fn mirror(site: &Site, state: &str) -> Value {
    eventually(&format!("a mirror that is {state}"), || {
        let mut listed = site.get(&format!("ballastplans --field-selector=status.state={state}"));
        listed["items"].get_mut(0).map(Value::take).ok_or_else(|| site.cluster.json("status"))
    })
}

fn resource(mirror: &Value) -> String {
    format!("ballastplan/{}", text(&mirror["metadata"]["name"]))
}

/// Has the planner propose a plan, and then leave it alone.
fn propose(site: &Site) -> Value {
    eventually("a proposal that lasts", || {
        site.patch(POLICY, json!({ "mode": "advise", "planningInterval": "1s" })).success();
        mirror(site, "Proposed");
        site.patch(POLICY, json!({ "planningInterval": "1h" })).success();
        site.wait_for(POLICY, "Ready", "InForce");
        let proposed = site.cluster.list("plan list --state proposed");
        let id = &proposed.first().ok_or("it was superseded")?["id"];
        let shown = mirror(site, "Proposed");
        if shown["spec"]["plan"]["id"] == *id { Ok(shown) } else { Err("its mirror lags") }
    })
}

pub fn a_plan_runs_once_it_is_approved(site: &Site) {
    let cluster = &site.cluster;
    let contents = cluster.create_full("v", 4, "n1/slow");
    let workload = Workload::start(cluster, "n1", "v", &contents);
    site.patch(POLICY, json!({ "settle": "0s" })).success();

    let declined = resource(&propose(site));
    site.patch(&declined, json!({ "cancelled": true })).success();
    assert_has(&site.wait_for(&declined, "Done", "Cancelled"), "declined");
    site.patch(&declined, json!({ "cancelled": false })).assert_refused("cannot be taken back");

    let outdated = resource(&propose(site));
    cluster.json("drive drain n2/fast");
    site.patch(&outdated, json!({ "approved": true })).success();
    assert_has(&site.wait_for(&outdated, "Accepted", "Stale"), "n2/fast");
    site.wait_for(&outdated, "Done", "Superseded");
    cluster.json("drive undrain n2/fast");

    let shown = propose(site);
    let (name, key, status) = (resource(&shown), &shown["spec"]["plan"], &shown["status"]);
    let plan = || cluster.json(&format!("plan show {}", key["id"]));
    assert_eq!(status["summary"], plan()["summary"]);
    assert_eq!(status["steps"][0]["reason"], plan()["steps"][0]["reason"]);
    assert_eq!(status["steps"][0]["to"], "n2/fast");
    let after_ms = plan()["predicted"]["afterMs"].as_f64().unwrap();
    assert_eq!(status["predicted"]["after"], format!("{after_ms:.2} ms"));
    let table = site.table(&format!("{name} -o wide"));
    assert_eq!(table[0], "NAME STATE ORIGIN STEPS SIZE BEFORE PREDICTED MEASURED AGE SUMMARY");
    assert_has(&table[1], &format!("Proposed Planner {}", status["stepCount"]));

    // Approvals of the plans that had this ID in other stores.
    for (field, other) in [("clusterId", "another"), ("createTime", "2026-01-01T00:00:00Z")] {
        let mut spec = json!({ "plan": key, "approved": true });
        spec["plan"][field] = json!(other);
        site.apply("BallastPlan", "restored", spec);
        site.wait_for("bplan/restored", "Accepted", "Stale");
        site.patch("bplan/restored", json!({ "plan": key })).assert_refused("plan cannot change");
        site.delete("bplan/restored");
    }
    site.delete(&name);
    eventually_succeeds("the mirror's return", || site.kubectl(&format!("get {name}")));
    assert_eq!(plan()["state"], "proposed");
    assert_eq!(cluster.list("job list").len(), 0);

    site.patch(&name, json!({ "approved": true })).success();
    site.wait_for(&name, "Accepted", "Approved");
    site.kubectl(&format!("wait --for=condition=Done {name} --timeout=80s")).success();
    site.event(text(&shown["metadata"]["name"]), "Approved", "started");
    let status = eventually("a measurement", || {
        let status = site.get(&name)["status"].take();
        if status["measured"]["after"].is_string() { Ok(status) } else { Err(status) }
    });
    assert_eq!(status["steps"][0]["state"], "Done");
    assert_ne!(cluster.json("drive show n2/fast")["usedSlots"], 0);
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());
}

/// Returns the contents of the volume `w`.
pub fn a_running_plan_is_cancelled(site: &Site) -> Vec<u8> {
    let cluster = &site.cluster;
    site.patch(POLICY, json!({ "mode": "paused" })).success();
    let contents = cluster.create_full("w", 24, "n1/slow");
    cluster.set_copy_rate("128KiB");
    let job = number(&cluster.json("volume move w --to n2/fast")["id"]);
    let shown = mirror(site, "Running");
    assert_eq!(shown["status"]["origin"], "Operator");

    site.patch(&resource(&shown), json!({ "cancelled": true })).success();
    site.wait_for(&resource(&shown), "Accepted", "Stopped");
    let state = || cluster.json(&format!("job show {job}"))["state"].take();
    eventually_eq("the job's state", state, "cancelled");
    cluster.open("n1", "w").assert_holds(&contents);
    contents
}

pub fn mirrors_beyond_the_limit_are_pruned(site: &Site) {
    let restored = (1..=MAX_MIRRORS + 5).map(|id| {
        let plan =
            json!({ "clusterId": "another", "id": id, "createTime": "2026-01-01T00:00:00Z" });
        json!({
            "apiVersion": "ballast.io/v1alpha1",
            "kind": "BallastPlan",
            "metadata": { "name": format!("restored-{id}") },
            "spec": { "plan": plan },
        })
    });
    let list = json!({ "apiVersion": "v1", "kind": "List", "items": Vec::from_iter(restored) });
    site.cluster.sandbox.write("plans.json", list.to_string());
    site.kubectl("create -f plans.json").success();
    eventually_eq("the mirrors", || site.table("bplan --no-headers").len(), MAX_MIRRORS);
}
