//! Who may read the dashboard, as curl finds it.

use ballast_integration::{Cluster, Sandbox, eventually};

use super::serve;

const PATHS: [&str; 3] = ["", "main.js", "data/cluster"];

#[track_caller]
fn assert_answers(sandbox: &Sandbox, arguments: &str, status: u16, part: &str) {
    let answer = sandbox.curl(&format!("--include {arguments}"));
    assert!(answer.0 == status && answer.1.contains(part), "{arguments}: {answer:?}");
}

#[test]
fn with_tls_only_viewers_and_operators_read_the_dashboard() {
    let sandbox = Sandbox::default();
    let host = sandbox.host();
    let everyone = "controller/c1 agent/n1 operator/ann viewer/bob client/vm";
    sandbox.run(&format!("ballast certs --host {host} {everyone}")).success();
    sandbox.run("ballast certs --dir foreign viewer/eve").success();
    let line = format!(
        "ballast controller --data-dir c1 --tls-dir certs/controller/c1 --listen {host}:0 \
         --dashboard-listen {host}:0"
    );
    let mut controller = sandbox.start("c1", &line);
    let ready = controller.announcement();
    let [api, page] = ["listen", "dashboardListen"].map(|key| ready[key].as_str().unwrap());
    let as_anyone = |path: &str| format!("--cacert certs/ca.crt https://{page}/{path}");
    let with = |dir: &str, path: &str| {
        format!("--cert {dir}/tls.crt --key {dir}/tls.key {}", as_anyone(path))
    };
    let has_data = |arguments: &str| {
        eventually("the cluster being shown", || {
            let (_, answer) = sandbox.curl(arguments);
            if answer.contains(r#""nodeCount":0"#) { Ok(()) } else { Err(answer) }
        });
    };

    // This fills the cache, from which the others must get nothing either.
    has_data(&with("certs/viewer/bob", "data/cluster"));
    for path in PATHS {
        for who in ["viewer/bob", "operator/ann"] {
            assert_answers(&sandbox, &with(&format!("certs/{who}"), path), 200, "");
        }
        for who in ["client/vm", "agent/n1", "controller/c1"] {
            let refusal = format!("{who} may not read the dashboard");
            assert_answers(&sandbox, &with(&format!("certs/{who}"), path), 403, &refusal);
        }
        assert_answers(&sandbox, &as_anyone(path), 403, "ballast dashboard --tls-dir");
        assert_answers(&sandbox, &with("foreign/viewer/eve", path), 0, "");
        assert_answers(&sandbox, &format!("http://{page}/{path}"), 400, "HTTPS");
    }
    assert!(controller.log().contains("client/vm may not read the dashboard"));

    let (_local, url) = serve(&sandbox, &format!("--controller {api} --tls-dir certs/viewer/bob"));
    has_data(&format!("{url}data/cluster"));
    let local = format!("ballast dashboard --controller {api} --tls-dir certs");
    sandbox.run(&format!("{local}/client/vm")).assert_refused("client/vm may not call");
    sandbox.run(&format!("{local}/viewer/bob --listen 0.0.0.0:0")).assert_refused("loopback");
}

#[test]
fn without_tls_it_refuses_foreign_hosts_changes_and_bad_queries() {
    let sandbox = Sandbox::default();
    let flags = format!("--data-dir c1 --dashboard-listen {}:0", sandbox.host());
    let cluster = Cluster::of(sandbox, None, &[&flags], 0);
    cluster.json("status");
    let address = cluster.first_line("c1")["dashboardListen"].as_str().unwrap();
    let check = |flags: &str, path: &str, status: u16, part: &str| {
        assert_answers(&cluster.sandbox, &format!("{flags} http://{address}/{path}"), status, part);
    };
    for path in PATHS {
        check("-H Host:localhost:8000", path, 200, "content-security-policy: default-src 'none'");
        check("-H Host:rebound.example", path, 403, "IP address");
        for method in ["POST", "PUT", "DELETE", "OPTIONS"] {
            check(&format!("-X {method}"), path, 405, "read-only");
        }
    }
    check("--path-as-is", "../Cargo.toml", 404, "no such page");
    check("", "data/history?span=1y", 400, "expected one of `1m`");
    check("", "data/volumes?page=-1", 400, "page");
    check("", "data/volume?name=%3Cb%3E", 404, r#""kind":"missing""#);
    check("", &format!("data/volumes?search={}", "a".repeat(40_000)), 431, "");

    let taken =
        format!("ballast dashboard --controller {} --listen {address}", cluster.controllers());
    cluster.sandbox.run(&taken).assert_refused("cannot serve the dashboard");
}
