//! Volumes whose requests never finish take nothing from the others.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;
use ballast_tls::ConnectionLimiter;
use tokio::time::sleep;

use super::memory::{Memory, SIZE_BYTES};
use super::raw::*;
use crate::Server;
use crate::quota::{LONE_REQUEST_BYTES, POOL_BYTES};

const MIB: u32 = 1 << 20;

/// Requests from this offset on never finish, whichever volume they are for.
const HUNG: u64 = SIZE_BYTES / 2;

const TIME_TO_NOTICE: Duration = Duration::from_secs(2);

const POLICY: u32 = (1 << 31) + 2;

struct Node {
    memory: Arc<Memory>,
    server: Arc<Server<Arc<Memory>>>,
}

impl Node {
    fn new(max_connections: usize) -> Self {
        let memory = Memory::new();
        memory.hangs_from.store(HUNG, SeqCst);
        let mut server = Server::new(Arc::new(memory.clone()), None);
        [server.limiter, server.limiter_for_stuck] =
            [max_connections; 2].map(|max| ConnectionLimiter::new(max, max));
        Self { memory, server: Arc::new(server) }
    }

    async fn try_open(&self, volume: usize) -> (Raw, u32) {
        let mut raw = Raw::greeted_by(&self.server, self.memory.clone(), 3).await;
        let verdict = raw.verdict(GO, &go_data(&format!("volume-{volume}"))).await;
        (raw, verdict)
    }

    async fn open(&self, volume: usize) -> Raw {
        let (raw, verdict) = self.try_open(volume).await;
        assert_eq!(verdict, ACK);
        raw
    }

    /// A connection that has asked for 64 MiB, in reads of `len` that never finish.
    async fn jam(&self, volume: usize, len: u32) -> Raw {
        let mut raw = self.open(volume).await;
        raw.send(&request(0, 0, 1, HUNG, len).repeat((64 * MIB / len) as usize)).await;
        raw
    }

    fn assert_bounded(&self, connections: usize) {
        let pieces = self.memory.started() - self.memory.finished().len();
        assert!(pieces * CHUNK_BYTES as usize <= 2 * POOL_BYTES + connections * LONE_REQUEST_BYTES);
    }

    /// Asserts that a volume gets the largest request served, and then a connection's whole depth.
    async fn assert_full_speed(&self, volume: usize) {
        let mut raw = self.open(volume).await;
        read(&mut raw, 1, 32 * MIB).await;
        read(&mut raw, 64, MIB).await;
        self.memory.open.send_replace(false);
        let before = self.memory.started();
        raw.send(&request(0, 0, 1, 0, MIB).repeat(64)).await;
        settle().await;
        assert_eq!(self.memory.started() - before, 128);
        self.memory.open.send_replace(true);
    }
}

async fn read(raw: &mut Raw, count: usize, len: u32) {
    raw.send(&request(0, 0, 1, 0, len).repeat(count)).await;
    for _ in 0..count {
        assert_eq!(raw.reply().await, Reply::Simple { errno: 0, cookie: 1 });
        raw.take(len as usize).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_keeps_reconnecting_to_a_stuck_volume_slows_no_other() {
    let node = Node::new(1024);
    for _ in 0..40 {
        drop(node.jam(0, 32 * MIB).await);
        sleep(TIME_TO_NOTICE).await;
    }
    node.assert_bounded(0);
    node.assert_full_speed(1).await;
    // The stuck volume's other pages are served too.
    read(&mut node.open(0).await, 2, MIB).await;
}

#[tokio::test(start_paused = true)]
async fn many_volumes_that_get_stuck_at_once_or_in_turn_slow_no_other() {
    for pause in [Duration::ZERO, TIME_TO_NOTICE] {
        let (node, mut clients) = (Node::new(1024), Vec::new());
        for volume in 0..100 {
            clients.push(node.jam(volume, MIB).await);
            sleep(pause).await;
        }
        sleep(TIME_TO_NOTICE).await;
        node.assert_bounded(100);
        node.assert_full_speed(100).await;
    }
}

#[tokio::test(start_paused = true)]
async fn volumes_with_only_some_pages_stuck_slow_no_other() {
    let (node, mut clients) = (Node::new(1024), Vec::new());
    for volume in 0..20 {
        let mut raw = node.open(volume).await;
        let stripe = [request(0, 0, 1, HUNG, MIB), request(0, 0, 1, 0, MIB)].concat();
        raw.send(&stripe.repeat(64)).await;
        clients.push(tokio::spawn(async move {
            tokio::io::copy(&mut raw.pipe, &mut tokio::io::sink()).await
        }));
        sleep(TIME_TO_NOTICE).await;
    }
    node.assert_full_speed(20).await;
}

#[tokio::test(start_paused = true)]
async fn usual_requests_are_served_even_when_the_largest_ones_have_taken_all_memory() {
    let (node, mut clients) = (Node::new(1024), Vec::new());
    for volume in 0..40 {
        clients.push(node.jam(volume, 32 * MIB).await);
        sleep(TIME_TO_NOTICE).await;
    }
    node.assert_bounded(40);
    read(&mut node.open(40).await, 4, LONE_REQUEST_BYTES as u32).await;
}

#[tokio::test(start_paused = true)]
async fn the_connections_that_a_stuck_volume_leaves_behind_take_no_others_place() {
    let node = Node::new(3);
    for _ in 0..1 + 3 {
        drop(node.jam(0, MIB).await);
        sleep(TIME_TO_NOTICE).await;
    }
    assert_eq!(node.try_open(0).await.1, POLICY);
    let _others = [node.open(1).await, node.open(2).await];
}

#[tokio::test(start_paused = true)]
async fn a_volume_that_recovers_leaves_the_pool_as_it_was() {
    let node = Node::new(1024);
    node.memory.open.send_replace(false);
    let mut raw = node.open(0).await;
    raw.send(&request(0, 0, 1, 0, 32 * MIB).repeat(2)).await;
    sleep(TIME_TO_NOTICE).await;
    // Its client takes no reply, so its loan stays.
    node.memory.open.send_replace(true);
    sleep(TIME_TO_NOTICE).await;
    let before = node.memory.started();
    let _new = node.jam(1, MIB).await;
    settle().await;
    assert_eq!(node.memory.started() - before, 128);
}
