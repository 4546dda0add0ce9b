//! A controller with TLS keeps its records only in an etcd that others cannot write to.

use std::net::SocketAddr;

use ballast_integration::{Process, Sandbox, etcd, text};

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
        let both = ["etcd-ca/ca.crt", "certs/ca.crt"].map(|it| sandbox.read(it)).concat();
        sandbox.write("both.crt", both);
        let [client, peer] = sandbox.free_addresses();
        Self { client, peer, sandbox }
    }

    /// `more_urls` follows the URL at which the controller calls.
    fn etcd(&self, flags: &str, more_urls: &str) -> Process {
        let urls = format!("https://{}{more_urls}", self.client);
        let dir = "etcd-ca/controller/etcd";
        let flags = format!("{flags} --cert-file {dir}/tls.crt --key-file {dir}/tls.key");
        etcd::start_at(&self.sandbox, [self.client, self.peer], &urls, &flags)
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
        let address = text(&process.announcement()["listen"]).to_owned();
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
    let plain_url = format!(",http://{}", site.sandbox.free_address());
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
    controller.wait_for_log(&["not leading", "asks for no client"]);
    etcd.kill();
    let _etcd = site.etcd(CLOSED, "");
    site.sandbox.run(&status).success();
}

#[test]
fn an_open_member_of_another_etcd_is_passed_over() {
    let mut site = Site::new();
    let (_real, real_address) = (site.etcd(CLOSED, ""), site.client);
    site.lead("").0.terminate().success();
    [site.client, site.peer] = site.sandbox.free_addresses();
    let _reinstalled = site.etcd("--data-dir other", "");
    let (controller, _) = site.lead(&format!("--etcd {real_address}"));
    assert!(controller.log().contains("belongs to another etcd"), "{}", controller.log());
}
