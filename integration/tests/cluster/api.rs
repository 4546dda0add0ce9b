//! The public API, used by outside clients.

// Clippy knows only `#[test]` functions as tests, and not those that they call.
#![allow(clippy::unwrap_used)]

use std::process::Command;

use ballast_integration::{Cluster, Sandbox, eventually, go_tool, in_checkout};
use serde_json::Value;

/// The flags of `scripts/go-tool`, so that what the tools have compiled is not compiled again.
const GOFLAGS: &str = "'-gcflags=all=-N -l -dwarf=false' '-ldflags=-s -w' -trimpath";

/// Runs a step of a build, which can take longer than the sandbox lets a program run.
fn build(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

fn follower(cluster: &Cluster) -> &str {
    cluster.address(if cluster.leader() == "c1" { "c2" } else { "c1" })
}

/// A cluster whose plan 1 has moved `v`.
fn with_a_plan() -> Cluster {
    let cluster = Cluster::on_etcd(2);
    cluster.create_full("v", 2, "n1/d");
    cluster.move_volume("v", "n2/d");
    cluster
}

#[test]
#[ignore = "builds grpcurl"]
fn full_suite_grpcurl_lists_the_services_and_fetches_a_plan_through_a_follower() {
    let (grpcurl, cluster) = (go_tool("grpcurl", "grpcurl"), with_a_plan());
    let follower = follower(&cluster);
    let run = |data: &str, what: &str| {
        cluster.sandbox.run(&format!("{grpcurl} -plaintext {data} {follower} {what}"))
    };
    let services = run("", "list").success();
    for service in ["Cluster", "Drive", "Job", "Plan", "Recovery", "Snapshot", "Volume", "Watch"] {
        assert!(services.contains(&format!("ballast.v1.{service}Service\n")), "{services}");
    }
    assert!(services.contains("ballast.v1.MaintenanceService\n"), "{services}");
    assert!(!services.contains("NodeService"), "{services}");
    let described = run("", "describe ballast.v1.PlanService").success();
    assert!(described.contains("// Returns one plan in full."), "{described}");

    let get = |id| run(&format!(r#"-d {{"id":{id}}}"#), "ballast.v1.PlanService/GetPlan");
    let plan: Value = serde_json::from_str(&get(1).success()).unwrap();
    assert_eq!(plan["plan"]["state"], "PLAN_STATE_DONE");
    assert_eq!(plan["plan"]["steps"][0]["targetDrives"][0], "n2/d");
    let missing = get(2);
    assert!(missing.stderr.contains(r#""reason": "NO_SUCH_RESOURCE""#), "{}", missing.stderr);
    let ssd = r#"{"addDrive":{"name":"n1/new","capacityBytes":1000000000000,"profile":"ssd"}}"#;
    let data = format!(r#"-d {{"suppositions":[{ssd},{{"loseNode":"n2"}}]}}"#);
    let answer: Value =
        serde_json::from_str(&run(&data, "ballast.v1.SnapshotService/WhatIf").success()).unwrap();
    assert_eq!(answer["affectedVolumes"][0], "v");
    assert!(answer["plan"]["placement"]["v"].as_str().unwrap().starts_with("n1/"), "{answer}");
    assert!(run("", "grpc.health.v1.Health/Check").success().contains(r#""SERVING""#));
}

#[test]
#[ignore = "builds gRPC for Go"]
fn full_suite_the_go_example_follows_plans_across_a_change_of_leader() {
    let (source, program) = (in_checkout("examples/go"), in_checkout("target/example-go"));
    let flags = [("GOFLAGS", GOFLAGS), ("CGO_ENABLED", "0")];
    build(Command::new(source.join("generate")).envs(flags));
    build(Command::new("go").current_dir(source).args(["build", "-o"]).arg(&program).envs(flags));

    let mut cluster = with_a_plan();
    let (program, follower) = (program.to_str().unwrap(), follower(&cluster).to_owned());
    // Through the shell, so that what it prints can be read while it runs.
    let script = r#"exec "$0" -controller "$1" >plans"#;
    let _example = cluster.sandbox.start_words("follow", &["sh", "-c", script, program, &follower]);
    let path = cluster.sandbox.path("plans");
    let wait_for = |words: &str, times: usize| {
        eventually(words, || {
            let text = std::fs::read_to_string(&path).unwrap_or_default();
            if text.matches(words).count() == times { Ok(()) } else { Err(text) }
        });
    };
    wait_for("plan 1 is PLAN_STATE_DONE", 1);
    cluster.kill(&cluster.leader());
    wait_for("all plans follow", 2);
    cluster.wait_until_online();
    cluster.move_volume("v", "n1/d");
    wait_for("plan 2 is PLAN_STATE_DONE", 1);
}

#[test]
fn the_python_example_lists_drives_and_asks_what_if_with_a_viewers_certificate() {
    let (source, venv) = (in_checkout("examples/python"), in_checkout("target/example-python"));
    if !venv.join("bin/pip").exists() {
        build(Command::new("python3").args(["-m", "venv"]).arg(&venv));
    }
    let requirements = source.join("requirements.txt");
    build(Command::new(venv.join("bin/pip")).args(["install", "--requirement"]).arg(requirements));
    let sandbox = Sandbox::default();
    let path = format!("{}:{}", venv.join("bin").display(), std::env::var("PATH").unwrap());
    build(Command::new(source.join("generate")).arg(sandbox.path("stubs")).env("PATH", path));

    let host = sandbox.host();
    sandbox.run(&format!("ballast certs --host {host} controller/c agent/n viewer/v")).success();
    let daemon = |name: &str, line: &str| {
        sandbox.start(name, &format!("ballast {line} --listen {host}:0 --data-dir {name}"))
    };
    let mut controller = daemon("c", "controller --tls-dir certs/controller/c");
    let ready = controller.announcement();
    let address = ready["listen"].as_str().unwrap();
    let agent = format!(
        "agent --tls-dir certs/agent/n --node n --controller {address} --nbd-listen {host}:0 \
         --drive name=d,size=64MiB,path=d.img"
    );
    let _agent = daemon("n", &agent);

    let (python, example) = (venv.join("bin/python"), source.join("advise.py"));
    let (python, example) = (python.to_str().unwrap(), example.to_str().unwrap());
    let advise = |ssd| {
        let words = ["env", "PYTHONPATH=stubs", python, example, address, ssd];
        sandbox.run_words(&[&words[..], &["--tls-dir", "certs/viewer/v"]].concat())
    };
    let advice = eventually("the drive is listed", || {
        let output = advise("n/ssd");
        if output.stdout.starts_with("n/d: 0 of ") { Ok(output) } else { Err(output.stderr) }
    });
    let advice = advice.success();
    assert!(
        advice.ends_with("with n/ssd: 0.00 ms\nNothing moves, because there is no load.\n"),
        "{advice}"
    );
    let refused = advise("n/d");
    assert!(!refused.status.success());
    assert!(refused.stderr.contains(r#"INVALID_REQUEST: the drive "n/d" exists"#), "{refused:?}");
}
