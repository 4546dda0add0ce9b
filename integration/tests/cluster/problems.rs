//! What `status` and Kubernetes say when something is wrong with real daemons.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;
use std::thread;

use ballast_integration::{Cluster, Sandbox, eventually, eventually_succeeds, items, text};
use serde_json::{Value, json};

const DRIVE: &str = "name=d,size=64MiB";

/// Waits for a problem whose summary has these words.
#[track_caller]
fn wait_for(cluster: &Cluster, kind: &str, words: &str) -> Value {
    let find = |status: &Value| {
        let mut problems = items(&status["problemDetails"]).iter();
        problems.find(|it| it["kind"] == kind && text(&it["summary"]).contains(words)).cloned()
    };
    find(&cluster.wait_for("status", |status| find(status).is_some())).expect("the problem")
}

#[test]
fn one_healthy_node_passes_the_check_and_a_dead_one_leads_status_and_top_and_fails_it() {
    let sandbox = Sandbox::default().with_default_replicas();
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 1);
    assert_eq!(cluster.json("status --check"), json!([]));
    cluster.create_full("v", 2, "n1/d");
    assert_eq!(cluster.json("status --check")[0]["kind"], "SingleNode");

    cluster.kill("n1");
    let problem = wait_for(&cluster, "NodeOffline", "node n1 is offline");
    assert_eq!((&problem["severity"], &problem["volumes"]), (&json!("critical"), &json!(["v"])));
    assert!(text(&cluster.json("status")["problems"][0]).contains("`ballast node retire n1`"));
    let run = |cluster: &Cluster, command| {
        cluster.sandbox.run(&format!("ballast {command} --controller {}", cluster.controllers()))
    };
    let status = run(&cluster, "status").success();
    assert!(status.starts_with("CRITICAL  NodeOffline: node n1 is offline\n"), "{status}");
    for part in ["Volumes:  v\n", "Since:    20", "Command:  ballast node retire n1\n"] {
        assert!(status.contains(part), "{status}");
    }
    let top = run(&cluster, "top").success();
    assert_eq!(top.lines().nth(1), Some("CRITICAL  node n1 is offline"), "{top}");

    // A new leader has no problem on its list until it has waited for the node.
    cluster.stop("c1");
    cluster.start("c1");
    let check = run(&cluster, "status --check");
    assert_eq!(check.status.code(), Some(1), "{check:?}");
    assert!(
        check.stdout.contains("or earlier") && check.stderr.contains("has 2 problems"),
        "{check:?}"
    );

    cluster.start("n1");
    eventually_succeeds("the check passing", || cluster.run("status --check"));
}

#[test]
fn an_idle_node_that_its_peers_cannot_call_is_a_problem_with_its_cause_until_that_is_mended() {
    let mut cluster = Cluster::with_nodes(2);
    cluster.create("v", 2, "n2/d");
    let (closed, other) = (cluster.sandbox.free_address(), cluster.address("n1").to_owned());
    for (address, cause) in [(closed.to_string(), "refused"), (other, "its address serves n1")] {
        cluster.stop("n2");
        cluster.start_with("n2", &format!("--advertise {address}"));
        let problem = wait_for(&cluster, "PeerUnreachable", cause);
        assert!(
            text(&problem["summary"]).contains(&format!("at {address} by node n1")),
            "{problem}"
        );
        assert_eq!((&problem["node"], &problem["volumes"]), (&json!("n2"), &json!(["v"])));
    }
    cluster.stop("n2");
    cluster.start("n2");
    eventually_succeeds("the check passing", || cluster.run("status --check"));
}

#[test]
fn a_certificate_is_announced_before_it_ends_and_peers_say_why_they_refuse_it_until_it_is_renewed()
{
    let sandbox = Sandbox::default();
    let certs = |sandbox: &Sandbox, arguments: &str| {
        sandbox.run(&format!("ballast certs --host {} {arguments}", sandbox.host())).success()
    };
    certs(&sandbox, "agent/n1 agent/n2 operator/o");
    certs(&sandbox, "controller/c1 --valid-for 10m");
    let mut process = sandbox.start(
        "c1",
        &format!(
            "ballast controller --data-dir c1 --tls-dir certs/controller/c1 --listen {}:0",
            sandbox.host()
        ),
    );
    let controller = text(&process.announcement()["listen"]).to_owned();
    let _agents = ["n1", "n2"].map(|node| {
        let line = format!(
            "ballast agent --node {node} --data-dir {node} --tls-dir certs/agent/{node} \
             --controller {controller} --listen {host}:0 --nbd-listen {host}:0 \
             --drive {DRIVE},path={node}.img",
            host = sandbox.host()
        );
        sandbox.start(node, &line)
    });
    let wait_until = |what: &str, holds: &dyn Fn(&Value) -> bool| {
        let line =
            format!("ballast --json --tls-dir certs/operator/o --controller {controller} status");
        eventually(what, || {
            let status = sandbox.run(&line).json();
            if holds(&status) { Ok(()) } else { Err(status["problems"].to_string()) }
        });
    };
    let wait_for =
        |words| wait_until(words, &|status| status["problems"].to_string().contains(words));
    let replace = |dir: &str, lifetime: &str| {
        certs(&sandbox, &format!("--out {dir} agent/n2 --valid-for {lifetime}"));
        for file in ["tls.key", "tls.crt"] {
            sandbox.write(
                format!("certs/agent/n2/{file}"),
                sandbox.read(format!("{dir}/agent/n2/{file}")),
            );
        }
    };
    wait_for("the certificate of controller c1 expires at");
    wait_until("both drives", &|status| items(&status["drives"]).len() == 2);

    replace("brief", "8s");
    wait_for("the certificate of node n2 expires at");
    wait_for("the certificate of node n2 expired at");
    wait_for("by node n1 (the server's certificate expired at");
    wait_for("by node n2 (the server refuses our certificate");
    replace("renewed", "365d");
    wait_until("only the controller's problem being left", &|it| items(&it["problems"]).len() == 1);
}

/// Answers one request as an API server that takes Events and has nothing else.
fn serve_events(stream: &TcpStream, events: &mpsc::Sender<Value>) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let path = "POST /apis/events.k8s.io/v1/namespaces/default/events";
    let is_event = head.first().is_some_and(|line| line.starts_with(path));
    if is_event {
        let _ = events.send(serde_json::from_slice(&body)?);
    }
    let (status, mut stream) = (if is_event { "201 Created" } else { "404 Not Found" }, stream);
    write!(
        stream,
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
        body.len()
    )?;
    stream.write_all(&body)
}

#[test]
fn kubernetes_gets_an_event_when_a_problem_begins_and_when_it_ends() {
    let sandbox = Sandbox::default();
    let (server, (sender, events)) = (sandbox.hold_port(), mpsc::channel());
    let url = format!("http://{}", server.local_addr().unwrap());
    thread::spawn(move || {
        server.incoming().flatten().for_each(|it| _ = serve_events(&it, &sender))
    });
    let config = json!({
        "clusters": [{ "name": "mock", "cluster": { "server": url } }],
        "users": [{ "name": "mock", "user": {} }],
        "contexts": [{ "name": "mock", "context": { "cluster": "mock", "user": "mock" } }],
        "current-context": "mock",
    });
    sandbox.write("kubeconfig", config.to_string());
    let sandbox = sandbox.with_variables(&[("KUBECONFIG", "kubeconfig")]);
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1 --kubernetes"], 1);
    let next = || eventually("an Event", || events.try_recv());

    cluster.kill("n1");
    let event = next();
    assert_eq!((text(&event["type"]), text(&event["reason"])), ("Warning", "NodeOffline"));
    assert!(event["regarding"]["kind"] == "Node" && event["regarding"]["name"] == "n1", "{event}");
    assert!(text(&event["note"]).contains("`ballast node retire n1`"), "{event}");
    cluster.start("n1");
    let event = next();
    assert_eq!((text(&event["type"]), text(&event["reason"])), ("Normal", "ProblemEnded"));
}
