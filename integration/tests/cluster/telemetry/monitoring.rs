//! What `deploy/monitoring` ships, against a real Prometheus and a running cluster.

use std::collections::BTreeSet;
use std::fs;

use ballast_integration::{Sandbox, eventually, go_tool, in_checkout, items};
use serde_json::{Value, json};

use super::prometheus::Prometheus;
use super::{let_the_planner_act, uneven_cluster};

fn text(name: &str) -> String {
    fs::read_to_string(in_checkout("deploy/monitoring").join(name)).expect("a shipped file")
}

pub fn shipped(name: &str) -> Value {
    serde_saphyr::from_str(&text(name)).expect("YAML")
}

/// The items of the list `key` in each item of `list`.
fn within<'a>(list: &'a Value, key: &str) -> Vec<&'a Value> {
    items(list).iter().filter_map(|item| item[key].as_array()).flatten().collect()
}

#[test]
fn every_alert_both_fires_and_stays_quiet_under_promtool() {
    let sandbox = Sandbox::default();
    let rules = text("alerts.yaml");
    sandbox.write("rules.yaml", rules.split_once("\nspec:\n").unwrap().1);
    sandbox.write("tests.yaml", text("alerts-test.yaml"));
    sandbox.run("promtool check rules rules.yaml").success();
    sandbox.run("promtool test rules tests.yaml").success();

    let (rules, tests) = (shipped("alerts.yaml"), shipped("alerts-test.yaml"));
    let cases = within(&tests["tests"], "alert_rule_test");
    for rule in within(&rules["spec"]["groups"], "rules") {
        let own = cases.iter().filter(|case| case["alertname"] == rule["alert"]);
        let outcomes: BTreeSet<_> = own.map(|case| case["exp_alerts"] == json!([])).collect();
        assert_eq!(outcomes.len(), 2, "{rule}");
    }
}

#[test]
fn prometheus_has_data_for_every_panel_and_alert_and_promtool_accepts_the_metrics() {
    let cluster = uneven_cluster(
        Sandbox::default().with_variables(&[("BALLAST_METRICS_LISTEN", "127.0.0.1:0")]),
    );
    let sandbox = &cluster.sandbox;
    let targets =
        ["c1", "n1", "n2"].map(|it| cluster.first_line(it)["metricsListen"].as_str().unwrap());
    let prometheus = Prometheus::start(sandbox, &targets, json!({}));
    let (_, _workload) = let_the_planner_act(&cluster);

    let dashboard: Value = serde_json::from_str(&text("dashboard.json")).unwrap();
    let queries = within(&dashboard["panels"], "targets");
    assert!(queries.len() > 20);
    for query in queries {
        let query = query["expr"].as_str().unwrap();
        let query = query.replace("$__rate_interval", "5m").replace("$node", ".*");
        eventually("a panel having data", || prometheus.has_data(&query));
    }
    // An alert that names no real series would stay quiet for ever.
    let rules = shipped("alerts.yaml");
    for rule in within(&rules["spec"]["groups"], "rules") {
        let selectors = rule["expr"].as_str().unwrap().split([' ', '(', ')', '[']);
        let selectors = selectors.filter(|it| it.starts_with("ballast_") || it.starts_with("up{"));
        let outcomes: Result<Vec<()>, _> = selectors.map(|it| prometheus.has_data(it)).collect();
        assert!(!outcomes.unwrap().is_empty(), "{rule}");
    }
    for fact in [
        "ballast_nodes{state='online'} == 2",
        "ballast_drive_used_bytes{node='n2',drive='fast',tier='ssd'} > 0",
        "ballast_drive_copy_bytes_total{node='n2'} >= 2^20",
        "ballast_pages_moved_total > 0",
        "ballast_nbd_connections == 1",
        "sum(ballast_agent_attached) == 2",
        "ballast_plans_total{origin='planner'} > 0",
    ] {
        eventually("a metric being true", || prometheus.has_data(fact));
    }

    let manual = fs::read_to_string(in_checkout("docs/reference/metrics.md")).unwrap();
    for target in targets {
        assert_eq!(sandbox.curl(&format!("http://{target}/readyz")), (200, "ok\n".into()));
        let (_, metrics) = sandbox.curl(&format!("http://{target}/metrics"));
        assert!(metrics.contains("# TYPE ballast_"), "{target} serves no metric: {metrics}");
        sandbox.write("metrics", &metrics);
        sandbox.run_words(&["sh", "-c", "promtool check metrics < metrics"]).success();
        for family in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
            let name = family.split(' ').next().unwrap().trim_start_matches("ballast_");
            assert!(
                manual.contains(&format!("`{name}`")),
                "docs/reference/metrics.md lacks {name}"
            );
        }
    }
}

#[test]
#[ignore = "builds kubectl"]
fn full_suite_the_kustomization_ships_the_monitor_the_rules_and_the_dashboard() {
    let (kubectl, dir) = (go_tool("kubernetes", "kubectl"), in_checkout("deploy/monitoring"));
    let line = format!("{kubectl} --kubeconfig /dev/null kustomize {}", dir.display());
    let built: Vec<Value> =
        serde_saphyr::from_multiple(&Sandbox::default().run(&line).success()).unwrap();
    let object = |kind: &str| built.iter().find(|object| object["kind"] == kind).unwrap();
    assert!(built.iter().all(|object| object["metadata"]["namespace"] == "ballast-system"));
    assert_eq!(object("PodMonitor")["spec"], shipped("pod-monitor.yaml")["spec"]);
    assert_eq!(object("PrometheusRule")["spec"], shipped("alerts.yaml")["spec"]);
    assert_eq!(object("ConfigMap")["data"]["ballast.json"], text("dashboard.json"));
}
