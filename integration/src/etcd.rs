//! A real etcd, of one member or of three.

use std::net::SocketAddr;

use crate::{Process, Sandbox, eventually};

/// Returns the process and its client URL.
pub fn start(sandbox: &Sandbox) -> (Process, String) {
    let addresses = sandbox.free_addresses();
    let url = format!("http://{}", addresses[0]);
    (start_at(sandbox, addresses, &url, ""), url)
}

/// Starts one with further flags. Its client `urls` must include one for the address `client`.
pub fn start_at(
    sandbox: &Sandbox,
    [client, peer]: [SocketAddr; 2],
    urls: &str,
    flags: &str,
) -> Process {
    let line = format!(
        "etcd --name only --data-dir etcd --logger zap --log-level warn {flags} \
         --listen-client-urls {urls} --advertise-client-urls {urls} \
         --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
         --initial-cluster only=http://{peer}"
    );
    let mut process = sandbox.start("etcd", &line);
    process.wait_for_port(client);
    process
}

/// Three members, with etcd's own timings.
#[derive(Debug)]
pub struct Members(Vec<(Process, String)>);

impl Members {
    /// Returns once they have a leader.
    pub fn start(sandbox: &Sandbox) -> Self {
        let urls = [1, 2, 3].map(|number| {
            let [client, peer] = sandbox.free_addresses().map(|it| format!("http://{it}"));
            (format!("e{number}"), client, peer)
        });
        let all = urls.each_ref().map(|(name, _, peer)| format!("{name}={peer}")).join(",");
        let start = |(name, client, peer): (String, String, String)| {
            let line = format!(
                "etcd --name {name} --data-dir {name} --logger zap --log-level error --pre-vote \
                 --listen-client-urls {client} --advertise-client-urls {client} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
                 --initial-cluster {all}"
            );
            (sandbox.start(&name, &line), client)
        };
        let members = Self(urls.map(start).into());
        members.leader(sandbox);
        members
    }

    /// The flag with which a controller uses them.
    pub fn flag(&self) -> String {
        format!("--etcd {}", Vec::from_iter(self.0.iter().map(|(_, url)| url.as_str())).join(","))
    }

    /// Waits for a member that leads.
    #[track_caller]
    pub fn leader(&self, sandbox: &Sandbox) -> &Process {
        let leads = |url| {
            let (_, page) = sandbox.curl(&format!("--max-time 5 {url}/metrics"));
            page.lines().any(|line| line == "etcd_server_is_leader 1")
        };
        eventually("a leader of etcd", || {
            self.0.iter().find(|(_, url)| leads(url)).map(|(process, _)| process).ok_or("none")
        })
    }
}
