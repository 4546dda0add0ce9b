//! The traces that real processes export.

use ballast_integration::{
    Cluster, Disk, PAGE_BYTES, Sandbox, Workload, etcd, eventually, items, number,
};
use serde_json::{Value, json};

use super::collector::{Collector, Span};
use super::{let_the_planner_act, uneven_cluster};

#[track_caller]
fn assert_from(cluster: &Cluster, daemon: &str, spans: &[&Span]) {
    for span in spans {
        assert_eq!(span.get("process.pid"), cluster.process(daemon).id().to_string(), "{span:#?}");
    }
}

/// Checks a step's span against the plan as the command line shows it.
#[track_caller]
fn assert_explains(span: &Span, plan: &Value) {
    let step = &plan["steps"][span.get("step.number").parse::<usize>().expect("a number") - 1];
    assert_eq!(span.get("step.reason"), step["reason"]);
    assert_eq!(span.get("step.bytes"), step["bytes"].to_string());
    assert_eq!(span.get("step.drives").lines().count(), items(&step["drives"]).len());
    let (key, owner) = if step["rejected"] == json!([]) {
        ("plan.rejected", plan)
    } else {
        ("step.rejected", step)
    };
    if let Some(best) = items(&owner["rejected"]).first() {
        let line = span.get(key).lines().next().expect("a candidate");
        for part in ["candidate", "reason"] {
            assert!(line.contains(best[part].as_str().expect("text")), "{line}: {best}");
        }
    }
}

#[test]
fn a_proposal_is_traced_with_its_steps_and_the_candidates_that_lost() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let cluster = uneven_cluster(sandbox);
    let _workloads = ["free", "pinned"].map(|name| {
        Workload::start(&cluster, "n1", name, &cluster.create_full(name, 2, "n1/slow"))
    });
    cluster.json("volume pin pinned");
    cluster.json("policy set --mode advise --planning-interval 500ms --heat-window 4s");
    let shown =
        cluster.wait_for("plan show", |it| it["id"].is_number() && it["rejected"] != json!([]));
    let [_, plan, step] =
        collector.lineage(shown["traceId"].as_str().unwrap(), ["round", "plan", "step"]);
    assert_explains(&step, &shown);
    assert!(plan.get("plan.rejected").contains("pinned"), "{plan:#?}");
}

#[test]
fn a_calls_span_follows_the_conventions_for_grpc_and_a_late_call_is_counted_as_an_error() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let sandbox = sandbox.with_variables(&[("BALLAST_METRICS_LISTEN", "127.0.0.1:0")]);
    let cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 1);
    let span_of = |name: &str| {
        eventually(name, || collector.spans().into_iter().find(|it| it.name == name).ok_or("none"))
    };
    let status = |span: &Span| {
        let error = span.attributes.get("error.type").cloned();
        assert_eq!(error.is_some(), !span.failure.is_empty(), "{span:#?}");
        (span.get("rpc.response.status_code").to_owned(), error)
    };

    cluster.run("volume show missing").assert_refused("missing");
    let refused = span_of("ballast.v1.VolumeService/GetVolume");
    assert_eq!(status(&refused), ("NOT_FOUND".into(), None));
    assert_eq!(
        [refused.get("rpc.system.name"), refused.get("rpc.method")],
        ["grpc", &refused.name]
    );
    let address = format!("{}:{}", refused.get("server.address"), refused.get("server.port"));
    assert_eq!(address, cluster.address("c1"));

    cluster.sandbox.curl(&format!("--http2-prior-knowledge -X POST http://{address}/made.Up/Call"));
    let unknown = span_of("grpc");
    assert_eq!(status(&unknown), ("UNIMPLEMENTED".into(), Some("UNIMPLEMENTED".into())));
    assert_eq!(
        [unknown.get("rpc.method"), unknown.get("rpc.method_original")],
        ["_OTHER", "made.Up/Call"]
    );

    // The call waits for two reports, which are a second apart. The bytes are one gRPC message.
    cluster.sandbox.write("request", b"\0\0\0\0\x04\x0a\x02n1");
    let (method, code) = ("ballast.v1.MaintenanceService/CheckStop", "DEADLINE_EXCEEDED");
    let (_, answer) = cluster.sandbox.curl(&format!(
        "--http2-prior-knowledge --include --data-binary @request -H grpc-timeout:100m \
         -H content-type:application/grpc http://{address}/{method}"
    ));
    assert!(answer.contains("grpc-status: 4"), "{answer}");
    assert_eq!(status(&span_of(method)), (code.into(), Some(code.into())));
    let series = format!("ballast_rpcs_total{{method=\"{method}\",code=\"{code}\"}}");
    assert_eq!(cluster.metric("c1", &series), 1);
}

#[test]
fn one_trace_runs_from_the_planning_round_to_the_copy_on_both_nodes() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let cluster = uneven_cluster(sandbox);
    let (shown, workload) = let_the_planner_act(&cluster);
    workload.finish_without_errors();

    let trace = shown["traceId"].as_str().expect("a trace ID");
    let [round, plan, job, task, page, served] =
        collector.lineage(trace, ["round", "plan", "job", "task", "move_page", "serve_copy"]);
    let [_, _, measure] = collector.lineage(trace, ["round", "plan", "measure"]);
    assert_from(&cluster, "c1", &[&round, &plan, &job, &measure]);
    assert_from(&cluster, "n1", &[&task, &page]);
    assert_from(&cluster, "n2", &[&served]);
    assert_eq!(round.get("service.name"), "ballast-controller");
    assert_eq!(
        [served.get("service.name"), served.get("service.instance.id")],
        ["ballast-agent", "n2"]
    );

    assert_eq!(plan.get("plan.id"), shown["id"].to_string());
    assert_eq!(task.get("job.id"), job.get("job.id"));
    for (span, source) in [(&plan, "predicted"), (&measure, "predicted"), (&measure, "measured")] {
        for when in ["before", "after"] {
            let traced: f64 = span.get(&format!("{source}.{when}_ms")).parse().unwrap();
            let stored = shown[source][format!("{when}Ms")].as_f64().unwrap();
            assert!((traced - stored).abs() <= 1e-3, "{source} {when}: {traced} and {stored}");
        }
    }

    assert_eq!(plan.get("plan.summary"), shown["summary"]);
    assert_eq!(measure.get("measured.shared") == "true", shown["sharedWithPlanIds"] != json!([]));
    assert_explains(&job, &shown);

    for daemon in ["c1", "n1"] {
        let log = cluster.process(daemon).log();
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let in_trace: Vec<_> = lines.filter(|line| line["trace_id"] == trace).collect();
        assert!(!in_trace.is_empty(), "{daemon} logs nothing in the trace");
        for line in in_trace {
            let span = eventually("a logged span", || {
                collector.spans().into_iter().find(|span| line["span_id"] == span.id).ok_or(&line)
            });
            assert_from(&cluster, daemon, &[&span]);
        }
    }
    assert!(collector.spans().iter().all(|span| span.name != "host_request"));
}

#[test]
fn a_move_is_one_trace_from_its_command_even_if_the_leader_is_killed() {
    let (collector, sandbox) = Collector::with_sandbox("http/protobuf");
    let (process, url) = etcd::start(&sandbox);
    let mut cluster =
        Cluster::of(sandbox, Some(process), &[format!("--etcd {url}").as_str(); 2], 2);
    cluster.create_full("v", 24, "n1/d");
    // The other controller forwards the command.
    let (first, second) = if cluster.leader() == "c1" { ("c1", "c2") } else { ("c2", "c1") };
    cluster.set_copy_rate("1MiB");
    let line =
        format!("ballast --json --controller {} volume move v --to n2/d", cluster.address(second));
    let started = cluster.sandbox.run(&line).json();
    let shown = cluster.json(&format!("plan show {}", started["planId"]));
    let trace = shown["traceId"].as_str().expect("a trace ID");
    let (command, rpc) = ("ballast volume move", "ballast.v1.VolumeService/MoveVolume");
    let [asked, forwarded, served, _, job] =
        collector.lineage(trace, [command, rpc, rpc, "plan", "job"]);
    assert_eq!(asked.get("service.name"), "ballast-cli");
    assert_from(&cluster, second, &[&forwarded]);
    assert_from(&cluster, first, &[&served, &job]);

    cluster.wait_until_mid_move(number(&started["id"]));
    cluster.kill(first);
    cluster.finish_job(number(&started["id"]));
    for name in ["resume", "job_end"] {
        let [.., span] = collector.lineage(trace, [command, rpc, rpc, "plan", "job", name]);
        assert_from(&cluster, second, &[&span]);
    }
    let [.., handover, adopt] =
        collector.lineage(trace, [command, rpc, rpc, "plan", "job", "task", "handover", "adopt"]);
    assert_from(&cluster, "n1", &[&handover]);
    assert_from(&cluster, "n2", &[&adopt]);
}

#[test]
fn a_failover_is_one_trace_whether_the_primary_dies_or_resigns() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 3);
    cluster.json("volume create v --size 4MiB --replicas 3 --drive n1/d --wait");
    // With three replicas both secondaries may stand, so the trace is that of the one that won.
    let trace_of = |name: &str, node: &str| {
        eventually(&format!("a span {name} of {node}"), || {
            let mut spans = collector.spans().into_iter();
            let found = spans.find(|span| span.name == name && span.get("node") == node);
            found.map(|span| span.trace).ok_or("none")
        })
    };

    cluster.kill("n1");
    let shown = cluster.wait_for("volume show v", |volume| volume["owner"] != "n1");
    let (heir, other) = if shown["owner"] == "n2" { ("n2", "n3") } else { ("n3", "n2") };
    let trace = trace_of("failover", heir);
    let [failover, swap] = collector.lineage(&trace, ["failover", "swap"]);
    let [_, fence] = collector.lineage(&trace, ["failover", "serve_replica"]);
    for (daemon, span) in [(heir, &failover), ("c1", &swap), (other, &fence)] {
        assert_from(&cluster, daemon, &[span]);
    }
    assert_eq!([failover.get("volume"), fence.get("verb")], ["v", "BEGIN"]);

    cluster.open(other, "v").read(0, 4096).unwrap();
    cluster.stop(heir);
    let names = ["resign", "serve_replica", "failover", "swap"];
    let [_, asked, failover, swap] = collector.lineage(&trace_of("resign", heir), names);
    assert_from(&cluster, other, &[&asked, &failover]);
    assert_from(&cluster, "c1", &[&swap]);
}

#[test]
fn host_requests_are_traced_only_where_sampled_and_spans_are_flushed_at_exit() {
    let collector = Collector::start("http/protobuf");
    let cluster = Cluster::with_nodes(1);
    cluster.create_full("v", 1, "n1/d");
    // Each gateway is sent 20 reads, and has no reason to export before it exits.
    let spans_of = |node: &str, variables: &str| {
        let line = format!(
            "env OTEL_BSP_SCHEDULE_DELAY=3600000 OTEL_EXPORTER_OTLP_ENDPOINT={} {variables} \
             ballast agent --node {node} --data-dir {node} --controller {} --listen {}:0 \
             --nbd-listen {}",
            collector.url(),
            cluster.controllers(),
            cluster.sandbox.host(),
            cluster.socket(node)
        );
        let mut agent = cluster.sandbox.start(node, &line);
        agent.first_line();
        let address = cluster.socket(node).parse().unwrap();
        let disk = eventually("the volume", || Disk::open(&address, "v"));
        (0..20).for_each(|_| drop(disk.read(0, 4096).unwrap()));
        agent.terminate().success();
        let spans =
            collector.spans().into_iter().filter(|it| it.get("service.instance.id") == node);
        spans.map(|span| span.name).collect::<Vec<_>>()
    };
    let requests = |names: Vec<String>| names.iter().filter(|name| *name == "host_request").count();
    assert_eq!(requests(spans_of("all", "BALLAST_TRACE_HOST_IO=1")), 20);
    assert_eq!(requests(spans_of("usual", "")), 0);
    assert_eq!(spans_of("off", "BALLAST_TRACE_HOST_IO=1 OTEL_SDK_DISABLED=true"), [""; 0]);
}

#[test]
fn an_unconfigured_cluster_has_no_exporter_and_no_trace_ids() {
    let sandbox = Sandbox::default().with_variables(&[("BALLAST_LOG_FORMAT", "json")]);
    let cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 2);
    cluster.create_full("v", 1, "n1/d");
    cluster.move_volume("v", "n2/d");
    assert_eq!(cluster.json("plan show 1").get("traceId"), Some(&Value::Null));
    for daemon in ["c1", "n1", "n2"] {
        assert!(!cluster.process(daemon).log().contains("trace_id"));
        assert!(!has_exporter(&cluster, daemon));
    }
}

fn has_exporter(cluster: &Cluster, daemon: &str) -> bool {
    let threads = cluster.process(daemon).procfs().tasks().expect("its threads");
    threads.flatten().flat_map(|thread| thread.stat()).any(|stat| stat.comm == "span-export")
}

#[test]
fn io_and_moves_complete_with_a_hung_collector_which_is_logged_once() {
    let hung = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let sandbox = Sandbox::default().with_variables(&[
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", hung.local_addr().unwrap())),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "100"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "4"),
        ("BALLAST_TRACE_HOST_IO", "1"),
        ("BALLAST_METRICS_LISTEN", "127.0.0.1:0"),
    ]);
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 2);
    let contents = cluster.create_full("v", 8, "n1/d");
    let workload = Workload::start(&cluster, "n1", "v", &contents);
    cluster.move_volume("v", "n2/d");
    let address = cluster.first_line("n1")["metricsListen"].as_str().unwrap();
    eventually("several batches failing, and the queue overflowing", || {
        let (_, text) = cluster.sandbox.curl(&format!("http://{address}/metrics"));
        let counts = text.lines().filter(|line| line.starts_with("ballast_trace_spans_total"));
        let is_many = |line: &&str| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap() > 12;
        (counts.filter(is_many).count() == 2).then_some(()).ok_or(text)
    });
    cluster.open("n2", "v").assert_holds(&workload.finish_without_errors());

    assert!(has_exporter(&cluster, "n1"));
    let log = cluster.process("n1").log();
    let complaints = log.lines().filter(|line| line.contains("telemetry"));
    assert_eq!(complaints.count(), 1, "{log}");
    cluster.stop("n1");
}

#[test]
fn a_bad_variable_stops_a_daemon_but_only_warns_a_command_and_a_failure_is_traced() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let bad = "env OTEL_EXPORTER_OTLP_TIMEOUT=10s ballast";
    let cause = "OTEL_EXPORTER_OTLP_TIMEOUT: \"10s\" is not a whole number of milliseconds";
    sandbox
        .run(&format!("{bad} controller --listen 127.0.0.1:0 --data-dir c"))
        .assert_refused(cause);

    let cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 0);
    let output =
        cluster.sandbox.run(&format!("{bad} --controller {} status", cluster.controllers()));
    assert!(output.status.success() && output.stderr.contains(cause), "{output:#?}");

    cluster.run("volume show missing").assert_refused("missing");
    let is_command = |span: &Span| span.name == "ballast volume show";
    let span = eventually("its span", || collector.spans().into_iter().find(is_command).ok_or(()));
    assert!(span.failure.contains("missing"), "{span:#?}");
}

#[test]
fn a_sampled_host_request_is_one_trace_across_gateway_owner_and_holder() {
    let (collector, sandbox) = Collector::with_sandbox("grpc");
    let sandbox = sandbox.with_variables(&[("BALLAST_TRACE_HOST_IO", "1")]);
    let cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 3);
    cluster.create_full("v", 2, "n1/d,n2/d");
    cluster.open("n3", "v").read(PAGE_BYTES, 4096).unwrap();
    let read = eventually("the read's span", || {
        let is_read = |span: &Span| span.name == "host_request" && span.get("op") == "read";
        collector.spans().into_iter().find(is_read).ok_or("none")
    });
    let spans = collector.lineage(&read.trace, ["host_request", "serve_volume", "serve_slot"]);
    for (node, span) in ["n3", "n1", "n2"].into_iter().zip(&spans) {
        assert_from(&cluster, node, &[span]);
    }
}
