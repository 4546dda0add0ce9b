//! What `deploy/monitoring` ships, against a real Prometheus and a running cluster.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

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

/// The least that `$__rate_interval` can be, with the 15 s that Grafana assumes for scrapes.
const RATE_INTERVAL: Duration = Duration::from_secs(60);

/// Prometheus's configuration, as the guide gives it.
fn documented_config() -> Value {
    let guide = fs::read_to_string(in_checkout("docs/operating/monitoring.md")).expect("the guide");
    let block = guide.split("```yaml\n").nth(1).and_then(|rest| rest.split_once("```"));
    serde_saphyr::from_str(block.expect("a block of YAML").0).expect("YAML")
}

/// Every query of the dashboard's panels, as Grafana would send it for its shortest range.
fn panel_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&text("dashboard.json")).expect("JSON");
    let queries = within(&dashboard["panels"], "targets");
    assert!(queries.len() > 20);
    let window = format!("{}s", RATE_INTERVAL.as_secs());
    let fill = |expr: &str| expr.replace("$__rate_interval", &window).replace("$node", ".*");
    queries.iter().map(|query| fill(query["expr"].as_str().expect("a query"))).collect()
}

#[test]
fn both_scrape_configurations_put_four_samples_into_grafanas_rate_interval() {
    let (config, monitor) = (documented_config(), shipped("pod-monitor.yaml"));
    for interval in [
        &config["scrape_configs"][0]["scrape_interval"],
        &monitor["spec"]["podMetricsEndpoints"][0]["interval"],
    ] {
        let seconds = interval.as_str().and_then(|it| it.strip_suffix('s')?.parse::<u64>().ok());
        assert!(4 * seconds.expect("an interval in seconds") <= RATE_INTERVAL.as_secs());
    }
}

#[test]
#[ignore = "waits for scrapes that are 15 s apart"]
fn full_suite_every_panel_has_data_at_the_documented_scrape_interval() {
    let cluster = uneven_cluster(
        Sandbox::default().with_variables(&[("BALLAST_METRICS_LISTEN", "127.0.0.1:0")]),
    );
    let targets = ["c1", "n1", "n2"].map(|it| &cluster.first_line(it)["metricsListen"]);
    // This cluster has no TLS, which `endpoints` covers.
    let mut config = documented_config();
    let job = &mut config["scrape_configs"][0];
    (job["scheme"], job["tls_config"]) = (json!("http"), json!({}));
    job["static_configs"][0]["targets"] = json!(targets);
    cluster.sandbox.write("rules.yaml", text("alerts.yaml").split_once("\nspec:\n").unwrap().1);
    let prometheus = Prometheus::with_config(&cluster.sandbox, &config, targets.len());
    let (_, _workload) = let_the_planner_act(&cluster);

    // Rates from two samples that happen to share a window would soon be gone again.
    eventually("a full window of samples", || {
        prometheus.has_data(&format!("min(count_over_time(up[{}s])) >= 3", RATE_INTERVAL.as_secs()))
    });
    for query in panel_queries() {
        eventually("a panel having data", || prometheus.has_data(&query));
    }
    prometheus.has_data("count(count by (node) (ballast_drive_capacity_bytes)) == 2").unwrap();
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

    for query in panel_queries() {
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
    cluster.json("node hold n2 --for 1h");
    for fact in [
        "ballast_nodes{state='online'} == 2",
        "ballast_drive_used_bytes{node='n2',drive='fast',tier='ssd'} > 0",
        "ballast_drive_copy_bytes_total{node='n2'} >= 2^20",
        "ballast_pages_moved_total > 0",
        "ballast_nodes_in_maintenance{kind='held'} == 1",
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
