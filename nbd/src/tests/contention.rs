//! Connections that share one server's memory.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::memory::Memory;
use super::raw::*;
use crate::Server;
use crate::quota::{POOL_BYTES, STALL_TIME};

const LARGEST: u32 = 32 << 20;

#[tokio::test(start_paused = true)]
async fn stalled_clients_lose_their_memory_only_when_another_needs_it() {
    let memory = Memory::new();
    let server = Arc::new(Server::new(Arc::new(memory.clone()), None));
    let open = async || {
        let mut raw = Raw::greeted_by(&server, memory.clone(), 3).await;
        assert_eq!(raw.verdict(GO, &go_data("a")).await, ACK);
        raw
    };
    let mut stalled = Vec::new();
    for index in 0..POOL_BYTES / LARGEST as usize {
        let mut raw = open().await;
        // One reads and leaves without taking the reply. The others owe a write's data.
        let read = [request(0, 0, 1, 0, LARGEST), request(2, 0, 0, 0, 0)].concat();
        raw.send(&if index == 0 { read } else { request(1, 0, 1, 0, LARGEST) }).await;
        stalled.push(raw);
    }
    sleep(10 * STALL_TIME).await;
    assert!(stalled.iter().all(|raw| !raw.server.is_finished()));

    let mut healthy = open().await;
    let began = Instant::now();
    healthy.send(&request(0, 0, 1, 0, 4096)).await;
    assert_eq!(healthy.reply().await, Reply::Simple { errno: 0, cookie: 1 });
    healthy.take(4096).await;
    assert_eq!(Instant::now(), began, "a small request waited");

    healthy.send(&request(0, 0, 2, 0, LARGEST)).await;
    assert_eq!(healthy.reply().await, Reply::Simple { errno: 0, cookie: 2 });
    assert!(began.elapsed() < STALL_TIME);
    sleep(STALL_TIME).await;
    assert!(stalled.iter().any(|raw| raw.server.is_finished()));
}

#[tokio::test(start_paused = true)]
async fn a_stopping_server_tells_clients_in_their_handshake_so() {
    let mut raw = Raw::greeted(3).await;
    raw.shutdown.cancel();
    assert_eq!(raw.verdict(GO, &go_data("a")).await, (1 << 31) + 7);
    assert_eq!(raw.verdict(2, &[]).await, ACK);
    raw.expect_close().await;
}
