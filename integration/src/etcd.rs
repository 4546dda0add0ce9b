//! A real etcd of one member.

use std::net::SocketAddr;

use crate::{Process, Sandbox};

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
