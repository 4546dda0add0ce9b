use std::net::SocketAddr;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Unit;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

async fn started() -> (Monitor, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (Monitor::start(listener, None), address)
}

async fn ask(address: SocketAddr, request: &str) -> (u16, String) {
    ask_with(address, request, "").await
}

async fn ask_with(address: SocketAddr, request: &str, headers: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

#[tokio::test]
async fn a_starting_daemon_is_alive_and_says_why_it_is_not_ready() {
    let (monitor, address) = started().await;
    assert_eq!(ask(address, "GET /healthz").await, (200, "ok\n".into()));
    assert_eq!(ask(address, "GET /readyz").await, (503, "not ready: it is starting\n".into()));
    monitor.set_readiness(|| Err("no leader".into()));
    assert_eq!(ask(address, "GET /readyz").await, (503, "not ready: no leader\n".into()));
    monitor.set_readiness(|| Ok(()));
    assert_eq!(ask(address, "GET /readyz").await.0, 200);
    assert_eq!(ask(address, "GET /other").await.0, 404);
    assert_eq!(ask(address, "POST /metrics").await.0, 405);
}

#[tokio::test]
async fn metrics_are_described_by_the_names_of_their_samples() {
    let (monitor, address) = started().await;
    let copied = Counter::<u64>::default();
    copied.inc_by(7);
    monitor.register(|all| all.register_with_unit("copied", "So far", Unit::Bytes, copied)).await;
    let (status, text) = ask(address, "GET /metrics").await;
    assert_eq!(status, 200);
    let name = "ballast_copied_bytes_total";
    assert!(text.ends_with(&format!("# HELP {name} So far.\n# TYPE {name} counter\n{name} 7\n")));
    assert!(
        text.contains("# TYPE ballast_build_info gauge\nballast_build_info{version="),
        "{text}"
    );
    for name in ["cpu_seconds_total", "resident_memory_bytes", "open_fds", "threads"] {
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("process_{name} ")));
        assert!(value.unwrap().parse::<f64>().unwrap() > 0.0, "{text}");
    }
}

#[tokio::test]
async fn on_loopback_a_name_that_a_web_site_could_own_is_refused() {
    let (_monitor, address) = started().await;
    for (host, status) in [("site.example:9", 403), ("localhost:9", 200), ("127.0.0.1", 200)] {
        for request in ["GET /metrics", "GET /healthz"] {
            let answer = ask_with(address, request, &format!("Host: {host}\r\n")).await;
            assert_eq!(answer.0, status, "{request} at {host}");
        }
    }
}
