//! A real Jaeger.

use std::collections::BTreeSet;

use ballast_integration::{Sandbox, eventually, go_tool, in_checkout};
use serde_json::Value;

use super::{let_the_planner_act, uneven_cluster};

#[test]
#[ignore = "builds Jaeger"]
fn full_suite_jaeger_returns_one_trace_from_the_controller_and_two_agents() {
    let outside = Sandbox::default();
    let [otlp, query, query_grpc] = outside.free_addresses();
    let line = format!(
        "env OTLP_GRPC={otlp} QUERY_HTTP={query} QUERY_GRPC={query_grpc} {} --config {}",
        go_tool("jaeger", "jaeger"),
        in_checkout("integration/tools/jaeger/config.yaml").display()
    );
    let mut jaeger = outside.start("jaeger", &line);
    jaeger.wait_for_port(otlp);

    let cluster = uneven_cluster(Sandbox::default().with_variables(&[
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{otlp}")),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_BSP_SCHEDULE_DELAY", "200"),
    ]));
    let (plan, _workload) = let_the_planner_act(&cluster);
    let url =
        format!("http://{query}/api/traces/{}", plan["traceId"].as_str().expect("a trace ID"));
    let expected = [
        ("round", "ballast-controller", "c1"),
        ("plan", "ballast-controller", "c1"),
        ("job", "ballast-controller", "c1"),
        ("task", "ballast-agent", "n1"),
        ("move_page", "ballast-agent", "n1"),
        ("serve_copy", "ballast-agent", "n2"),
        ("measure", "ballast-controller", "c1"),
    ]
    .map(|(span, service, daemon)| format!("{span} {service} {}", cluster.process(daemon).id()));
    eventually("the whole trace", || {
        let answer: Value = serde_json::from_str(&outside.curl(&url).1).unwrap_or_default();
        let trace = &answer["data"][0];
        let spans = trace["spans"].as_array().into_iter().flatten();
        let found: BTreeSet<_> = spans.clone().map(|span| describe(trace, span)).collect();
        let is_root = |span: &&Value| span["references"].as_array().is_none_or(Vec::is_empty);
        let is_whole = expected.iter().all(|span| found.contains(span));
        (is_whole && spans.filter(is_root).count() == 1).then_some(()).ok_or(found)
    });
}

/// A span's name, service and PID.
fn describe(trace: &Value, span: &Value) -> String {
    let process = &trace["processes"][span["processID"].as_str().expect("an ID")];
    let pid =
        process["tags"].as_array().expect("tags").iter().find(|tag| tag["key"] == "process.pid");
    let [name, service] =
        [&span["operationName"], &process["serviceName"]].map(|it| it.as_str().expect("a name"));
    format!("{name} {service} {}", pid.expect("a PID")["value"])
}
