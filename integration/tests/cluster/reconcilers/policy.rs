//! Scenes with the BallastPolicy and three controllers, in order.

use std::thread::sleep;
use std::time::Duration;

use ballast_integration::{eventually, eventually_eq};
use serde_json::{Value, json};

use super::site::{Site, assert_has};

const POLICY: &str = "ballastpolicy/default";

/// Several passes of every reconciler.
const QUIET: Duration = Duration::from_secs(8);

fn setting(site: &Site, key: &str) -> Value {
    site.cluster.json("policy show")[key].take()
}

pub fn only_present_settings_are_enforced(site: &Site) {
    let spec = json!({ "mode": "paused", "linkCopyRate": "1GiB/s", "utilizationCap": "70%" });
    site.apply("BallastPolicy", "default", spec);
    site.wait_for(POLICY, "Ready", "InForce");
    assert_eq!(setting(site, "linkCopyBytesPerSecond"), 1 << 30);
    assert_eq!(setting(site, "utilizationCap"), 0.7);
    let table = site.table("bpolicy");
    assert_eq!(table[0], "NAME MODE TIERING STRATEGY STATE AGE");
    assert_has(&table[1], "default paused adaptive default InForce");

    site.cluster.json("policy set --utilization-cap 10% --max-steps 7");
    site.event("default", "Restored", "utilizationCap");
    assert_eq!(
        (setting(site, "utilizationCap"), setting(site, "maxSteps")),
        (json!(0.7), json!(7))
    );
    eventually_eq("the status", || site.get(POLICY)["status"]["inForce"]["maxSteps"].take(), 7);
}

pub fn a_bad_value_changes_nothing(site: &Site) {
    // The reconciler finds the first, and the controller the second.
    for (value, cause) in [("soon", r#"heatWindow: "soon" is not"#), ("1ms", "must be from 0.1")] {
        site.patch(POLICY, json!({ "heatWindow": value, "maxSteps": 9 })).success();
        assert_has(&site.wait_for(POLICY, "Ready", "Invalid"), cause);
        assert_eq!(site.event("default", "Invalid", cause)["type"], "Warning");
        assert_eq!(setting(site, "maxSteps"), 7);
    }
    site.patch(POLICY, json!({ "heatWindow": "4s" })).success();
    site.wait_for(POLICY, "Ready", "InForce");
    assert_eq!(setting(site, "maxSteps"), 9);
}

pub fn only_the_leader_reconciles_and_the_next_goes_on(site: &mut Site) {
    let first = site.cluster.leader();
    for name in ["c1", "c2", "c3"] {
        // On a busy machine the lead may have changed hands already.
        let log = site.cluster.process(name).log();
        let began = log.matches("reconciling custom").count();
        let ended = log.matches("no longer reconciling custom").count();
        assert_eq!(began - 2 * ended, usize::from(name == first), "{name}: {log}");
    }
    let reporter =
        |site: &Site, key| site.event("default", "Applied", key)["reportingInstance"].take();
    site.patch(POLICY, json!({ "paybackHorizon": "20h" })).success();
    assert_eq!(reporter(site, "paybackHorizon"), site.cluster.address(&first));

    site.cluster.kill(&first);
    site.patch(POLICY, json!({ "growthReserve": "20%" })).success();
    let second = reporter(site, "growthReserve");
    assert_eq!(second, site.cluster.address(&site.cluster.leader()));
    assert_eq!(setting(site, "growthReserve"), 0.2);
    site.cluster.start(&first);
    site.cluster.wait_until_online();
}

pub fn nothing_is_written_while_nothing_changes(site: &Site) {
    let path = site.cluster.sandbox.path("n1-0.img");
    site.apply("BallastDrive", "slow", json!({ "node": "n1", "path": path }));
    let id = site.cluster.json("drive show n1/slow")["id"].take();
    let annotation = format!("ballast.io/drive-id={}", id.as_str().unwrap());
    site.kubectl(&format!("annotate bdrive/slow {annotation}")).success();
    site.wait_for("bdrive/slow", "Ready", "Online");

    // The last writes may still be under way, but a reconciler that never rests never passes.
    let requests = || site.requests().into_iter().filter(|it| it["verb"] != "watch");
    eventually("the controllers leaving the API server alone", || {
        let before = requests().count();
        sleep(QUIET);
        let new: Vec<_> = requests().skip(before).map(|mut it| it["requestURI"].take()).collect();
        if new.is_empty() { Ok(()) } else { Err(new) }
    });
}
