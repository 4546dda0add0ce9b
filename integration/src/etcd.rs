//! A real etcd of one member.

use std::net::TcpStream;

use crate::{Process, Sandbox, eventually};

/// Returns the process and its client URL.
pub fn start(sandbox: &Sandbox) -> (Process, String) {
    // etcd cannot report a port that it chose.
    let [client, peer] = [sandbox.hold_port(), sandbox.hold_port()]
        .map(|held| held.local_addr().expect("a bound address"));
    let mut process = sandbox.start(
        "etcd",
        &format!(
            "etcd --name only --data-dir etcd --logger zap --log-level warn \
             --listen-client-urls http://{client} --advertise-client-urls http://{client} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
             --initial-cluster only=http://{peer}"
        ),
    );
    eventually("etcd listening", || {
        process.assert_running();
        TcpStream::connect(client)
    });
    (process, format!("http://{client}"))
}
