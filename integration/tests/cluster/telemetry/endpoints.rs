//! Who may use `--metrics-listen`, and what its probes say.

use ballast_integration::{Cluster, Sandbox, eventually, eventually_eq};
use serde_json::{Value, json};

use super::monitoring::shipped;
use super::prometheus::Prometheus;

#[test]
fn with_tls_anyone_may_probe_and_only_viewers_and_operators_may_scrape() {
    let sandbox = Sandbox::default();
    sandbox.run("ballast certs controller/c1 viewer/v operator/o client/c agent/n1").success();
    let line = "ballast controller --tls-dir certs/controller/c1 --data-dir c1 \
                --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
    let mut controller = sandbox.start("c1", line);
    let first = controller.announcement();
    let address = first["metricsListen"].as_str().unwrap();
    let status = |who: &str, path: &str| {
        let own = format!("--cert certs/{who}/tls.crt --key certs/{who}/tls.key");
        let own = if who.is_empty() { "" } else { &own };
        sandbox.curl(&format!("--cacert certs/ca.crt {own} https://{address}/{path}")).0
    };
    eventually_eq("readiness", || status("", "readyz"), 200);
    assert_eq!(status("", "healthz"), 200);
    let scrapes =
        ["viewer/v", "operator/o", "client/c", "agent/n1", ""].map(|who| status(who, "metrics"));
    assert_eq!(scrapes, [200, 200, 403, 403, 403]);
    assert_eq!(sandbox.curl(&format!("http://{address}/metrics")).0, 400);

    // The Secret has the files of a viewer's directory.
    let endpoint = &shipped("pod-monitor.yaml")["spec"]["podMetricsEndpoints"][0];
    let file = |secret: &Value| format!("certs/viewer/v/{}", secret["key"].as_str().unwrap());
    let tls = &endpoint["tlsConfig"];
    let tls_config = json!({
        "server_name": tls["serverName"],
        "ca_file": file(&tls["ca"]["secret"]),
        "cert_file": file(&tls["cert"]["secret"]),
        "key_file": file(&tls["keySecret"]),
    });
    let job = json!({ "scheme": endpoint["scheme"], "tls_config": tls_config });
    Prometheus::start(&sandbox, &[address], job).has_data("ballast_leader == 1").unwrap();
}

#[test]
fn an_exposed_or_taken_metrics_address_is_refused_before_anything_is_created() {
    let sandbox = Sandbox::default();
    let held = sandbox.hold_port();
    let taken = held.local_addr().unwrap().to_string();
    for daemon in ["controller".to_owned(), format!("agent --node n1 --controller {taken}")] {
        for (address, cause) in [("0.0.0.0:0", "is beyond loopback"), (&taken, "already in use")] {
            let line = format!("ballast {daemon} --listen 127.0.0.1:0 --data-dir d");
            let output = sandbox.run(&format!("{line} --metrics-listen {address}"));
            output.assert_refused(&format!("--metrics-listen {address}"));
            output.assert_refused(cause);
        }
    }
    assert!(!sandbox.path("d").exists());
}

#[test]
fn an_agent_is_alive_while_it_opens_its_drives_and_stays_ready_once_it_has_had_a_leader() {
    let sandbox = Sandbox::default().with_variables(&[("BALLAST_METRICS_LISTEN", "127.0.0.1:0")]);
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 1);
    let address = cluster.sandbox.free_address();
    let line = format!(
        "ballast agent --node slow --data-dir slow --controller {} --listen 127.0.0.1:0 \
         --metrics-listen {address} --drive name=d,path=slow.img,size=1GiB,emulate=hdd,speed=0.01",
        cluster.controllers()
    );
    let slow = cluster.sandbox.start("slow", &line);
    let probe = |path: &str| cluster.sandbox.curl(&format!("http://{address}/{path}"));
    eventually("the drives being opened", || {
        let (status, cause) = probe("readyz");
        (status == 503 && cause.contains("opening its drives")).then_some(()).ok_or(cause)
    });
    assert_eq!((probe("healthz").0, probe("readyz").0), (200, 503));
    slow.kill();

    let ask = |cluster: &Cluster, path: &str| {
        let address = cluster.first_line("n1")["metricsListen"].as_str().unwrap();
        cluster.sandbox.curl(&format!("http://{address}/{path}"))
    };
    cluster.stop("c1");
    let is_detached = || ask(&cluster, "metrics").1.contains("\nballast_agent_attached 0\n");
    eventually_eq("the agent being detached", is_detached, true);
    assert_eq!(ask(&cluster, "readyz").0, 200);

    cluster.stop("n1");
    cluster.start("n1");
    let lacks_leader = || ask(&cluster, "readyz").1.contains("has not reached a leader");
    eventually_eq("the agent waiting for a leader", lacks_leader, true);
    cluster.start("c1");
    eventually_eq("readiness", || ask(&cluster, "readyz").0, 200);
}
