//! A controller with TLS keeps its records only in an etcd that others cannot write to.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use ballast_integration::{Process, Sandbox, eventually};
use serde_json::Value;

/// The flags of an etcd that admits only the controllers.
const CLOSED: &str = "--client-cert-auth --trusted-ca-file etcd-ca/ca.crt";

struct Site {
    client: SocketAddr,
    peer: SocketAddr,
    sandbox: Sandbox,
}

impl Site {
    fn new() -> Self {
        let sandbox = Sandbox::default();
        let host = sandbox.host();
        sandbox.run("ballast certs controller/c viewer/v").success();
        let line = format!("ballast certs --dir etcd-ca --host {host} controller/etcd client/c");
        sandbox.run(&line).success();
        let read = |path| fs::read(sandbox.path(path)).expect("a CA");
        let both = [read("etcd-ca/ca.crt"), read("certs/ca.crt")].concat();
        fs::write(sandbox.path("both.crt"), both).expect("a bundle");
        let [client, peer] = [sandbox.hold_port(), sandbox.hold_port()]
            .map(|held| held.local_addr().expect("a bound address"));
        Self { client, peer, sandbox }
    }

    /// `more_urls` follows the URL at which the controller calls.
    fn etcd(&self, flags: &str, more_urls: &str) -> Process {
        let Self { client, peer, .. } = self;
        let line = format!(
            "etcd --name only --data-dir etcd --logger zap --log-level warn {flags} \
             --listen-client-urls https://{client}{more_urls} \
             --advertise-client-urls https://{client}{more_urls} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
             --initial-cluster only=http://{peer} --cert-file etcd-ca/controller/etcd/tls.crt \
             --key-file etcd-ca/controller/etcd/tls.key"
        );
        let process = self.sandbox.start("etcd", &line);
        eventually("etcd listening", || TcpStream::connect(client));
        process
    }

    fn controller_line(&self) -> String {
        format!(
            "ballast controller --tls-dir certs/controller/c --listen {}:0 --etcd {} \
             --etcd-tls-dir etcd-ca/client/c",
            self.sandbox.host(),
            self.client
        )
    }

    /// Starts a controller that must come to lead. Returns the command that shows its status.
    fn lead(&self, flags: &str) -> (Process, String) {
        let mut process = self.sandbox.start("c", &format!("{} {flags}", self.controller_line()));
        let ready: Value = serde_json::from_str(&process.first_line()).expect("a line of JSON");
        let address = ready["listen"].as_str().expect("an address");
        let status = format!("ballast status --tls-dir certs/viewer/v --controller {address}");
        self.sandbox.run(&status).success();
        (process, status)
    }
}

#[test]
fn an_etcd_that_others_can_write_to_needs_insecure() {
    let site = Site::new();
    let plain = site.controller_line().replace("--etcd-tls-dir etcd-ca/client/c", "");
    site.sandbox.run(&plain).assert_refused("its etcd has none");
    let plain_url = format!(",http://{}", site.sandbox.hold_port().local_addr().expect("a port"));
    for (flags, more_urls, cause) in [
        ("", "", "asks for no client certificate"),
        ("--client-cert-auth --trusted-ca-file both.crt", "", "the cluster's own CA"),
        (CLOSED, &plain_url, "also serves http://"),
    ] {
        let _etcd = site.etcd(flags, more_urls);
        site.sandbox.run(&site.controller_line()).assert_refused(cause);
        site.lead("--insecure").0.terminate().success();
    }
}

#[test]
fn a_running_controller_leaves_an_etcd_that_is_opened_and_returns_when_it_is_closed() {
    let site = Site::new();
    let etcd = site.etcd(CLOSED, "");
    let (controller, status) = site.lead("");
    etcd.kill();
    let etcd = site.etcd("", "");
    eventually("the controller refusing etcd", || {
        let log = controller.log();
        let refuses =
            |line: &str| line.contains("not leading") && line.contains("asks for no client");
        log.lines().any(refuses).then_some(()).ok_or(log)
    });
    etcd.kill();
    let _etcd = site.etcd(CLOSED, "");
    site.sandbox.run(&status).success();
}

#[test]
fn an_open_member_of_another_etcd_is_passed_over() {
    let mut site = Site::new();
    let (_real, real_address) = (site.etcd(CLOSED, ""), site.client);
    site.lead("").0.terminate().success();
    [site.client, site.peer] = [site.sandbox.hold_port(), site.sandbox.hold_port()]
        .map(|held| held.local_addr().expect("a bound address"));
    let _reinstalled = site.etcd("--data-dir other", "");
    let (controller, _) = site.lead(&format!("--etcd {real_address}"));
    assert!(controller.log().contains("belongs to another etcd"), "{}", controller.log());
}
