//! The server and the client together, on real sockets.

use std::sync::Arc;
use std::time::Duration;

use ballast_tls::ConnectionLimiter;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::memory::{Memory, PAGE_BYTES, SIZE_BYTES};
use crate::client::{Client, ClientError};
use crate::{Address, Listener};

const MAX_CONNECTIONS: usize = 2;

struct Server {
    address: Address,
    memory: Arc<Memory>,
    shutdown: CancellationToken,
    task: JoinHandle<()>,
}

async fn start(address: &str) -> Server {
    let listener = Listener::bind(&address.parse().unwrap()).await.unwrap();
    let (address, memory, shutdown) = (listener.address(), Memory::new(), CancellationToken::new());
    let mut server = crate::Server::new(Arc::new(memory.clone()), None);
    server.limiter = ConnectionLimiter::new(MAX_CONNECTIONS, MAX_CONNECTIONS);
    let task = tokio::spawn(Arc::new(server).serve(listener, shutdown.clone()));
    Server { address, memory, shutdown, task }
}

async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

/// Changes one region at random, and compares it with a plain array.
async fn exercise(client: Client, region: u64) {
    const REGION_BYTES: usize = 2 << 20;
    let (base, mut rng) = (region * REGION_BYTES as u64, StdRng::seed_from_u64(region));
    let mut expected = vec![0; REGION_BYTES];
    let noise: Vec<u8> = (0..1009).map(|_| rng.random()).collect::<Vec<u8>>().repeat(1100);
    for _ in 0..60 {
        let bits = rng.random_range(0..=20);
        let len = rng.random_range(1..=1_usize << bits);
        let start = rng.random_range(0..=REGION_BYTES - len);
        let (offset, part) = (base + start as u64, &mut expected[start..start + len]);
        match rng.random_range(0..5) {
            0 | 1 => {
                part.copy_from_slice(&noise[rng.random_range(0..1009)..][..len]);
                client.write(offset, part).await.unwrap();
            }
            2 => {
                part.copy_from_slice(&vec![0; len]);
                client.write_zeroes(offset, len as u32).await.unwrap();
            }
            _ => assert!(client.read(offset, len as u32).await.unwrap() == part),
        }
    }
    client.flush().await.unwrap();
    client.trim(base, PAGE_BYTES as u32).await.unwrap();
    expected[..PAGE_BYTES as usize].fill(0);
    assert!(client.read(base, REGION_BYTES as u32).await.unwrap() == expected);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn overlapping_calls_of_any_size_match_a_plain_array_over_tcp_and_unix() {
    let dir = tempfile::tempdir().unwrap();
    for address in ["127.0.0.1:0", dir.path().join("nbd.sock").to_str().unwrap()] {
        let server = start(address).await;
        let client = Client::connect(&server.address, "a").await.unwrap();
        assert_eq!(client.size_bytes(), SIZE_BYTES);
        let tasks = (0..16).map(|region| tokio::spawn(exercise(client.clone(), region)));
        futures::future::try_join_all(tasks).await.unwrap();
    }
}

#[tokio::test]
async fn the_client_reports_causes_and_survives_failed_and_dropped_calls() {
    let server = start("127.0.0.1:0").await;
    let refused = Client::connect(&server.address, "c").await.unwrap_err();
    assert_eq!(refused, ClientError::Refused(r#"there is no volume named "c""#.into()));

    let client = Client::connect(&server.address, "a").await.unwrap();
    let past_the_end = client.write(SIZE_BYTES, b"x").await.unwrap_err();
    assert!(matches!(&past_the_end, ClientError::Request { errno: 28, .. }));
    assert!(past_the_end.to_string().contains("end of the volume"));
    assert_eq!(client.read(0, u32::MAX).await, Err(ClientError::TooLarge(u32::MAX as usize)));

    server.memory.open.send_replace(false);
    tokio::select! {
        _ = client.read(0, 4096) => panic!("the export is held up"),
        () = eventually(async || server.memory.started() == 1) => {}
    }
    server.memory.open.send_replace(true);
    assert_eq!(client.read(0, 3).await.unwrap(), [0; 3]);
}

#[tokio::test]
async fn a_connection_past_the_limit_is_refused_until_another_ends() {
    let server = start("127.0.0.1:0").await;
    let connect = async || Client::connect(&server.address, "a").await;
    let (first, second) = (connect().await.unwrap(), connect().await.unwrap());
    let refusal = ClientError::Refused("the limit of 2 connections is reached".into());
    assert_eq!(connect().await.unwrap_err(), refusal);
    first.flush().await.unwrap();
    drop(second);
    eventually(async || connect().await.is_ok()).await;
}

#[tokio::test]
async fn shutdown_answers_what_is_in_flight_and_removes_the_socket() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("nbd.sock");
    let server = start(path.to_str().unwrap()).await;
    let client = Client::connect(&server.address, "a").await.unwrap();
    server.memory.open.send_replace(false);
    let stop = async {
        eventually(async || server.memory.started() == 1).await;
        server.shutdown.cancel();
        eventually(async || !path.exists()).await;
        assert!(!server.task.is_finished());
        server.memory.open.send_replace(true);
    };
    assert_eq!(tokio::join!(client.write(0, b"last"), stop).0, Ok(()));
    server.task.await.unwrap();
    assert_eq!(client.flush().await, Err(ClientError::Disconnected("the server closed it".into())));
}

#[tokio::test]
async fn a_request_that_fails_during_shutdown_gets_no_reply() {
    let server = start("127.0.0.1:0").await;
    let client = Client::connect(&server.address, "a").await.unwrap();
    *server.memory.fault.lock() = Some((0, crate::ExportError::Io("cut short".into())));
    server.memory.open.send_replace(false);
    let stop = async {
        eventually(async || server.memory.started() == 1).await;
        server.shutdown.cancel();
        server.memory.open.send_replace(true);
    };
    let outcome = tokio::join!(client.write(0, b"last"), stop).0;
    assert_eq!(outcome, Err(ClientError::Disconnected("the server closed it".into())));
}

#[tokio::test]
async fn the_client_tells_allocated_runs_from_holes() {
    let server = start("127.0.0.1:0").await;
    let client = Client::connect(&server.address, "a").await.unwrap();
    client.write(1 << 20, b"x").await.unwrap();
    let extents = client.extents(0, 3 << 20).await.unwrap();
    let runs = extents.iter().map(|extent| (extent.bytes >> 20, extent.allocated));
    assert_eq!(Vec::from_iter(runs), [(1, false), (1, true), (1, false)]);
    assert!(matches!(client.extents(u64::MAX, 1).await, Err(ClientError::Request { .. })));
}

#[tokio::test]
async fn a_socket_for_the_kernel_gets_simple_replies() {
    use std::io::{Read, Write};

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("nbd.sock");
    let _server = start(path.to_str().unwrap()).await;
    let refused = crate::client::open_for_kernel(&path, "c").await;
    assert!(matches!(refused, Err(ClientError::Refused(_))));
    let opened = crate::client::open_for_kernel(&path, "a").await.unwrap();
    assert_eq!((opened.size_bytes, opened.flags), (super::memory::SIZE_BYTES, 0x16d));
    let read = crate::wire::Header { flags: 0, command: 0, cookie: 7, offset: 0, len: 4 };
    let reply = tokio::task::spawn_blocking(move || {
        let (mut socket, mut reply) = (opened.socket, [1; 20]);
        socket.write_all(&read.encode()).unwrap();
        socket.read_exact(&mut reply).map(|()| reply).unwrap()
    });
    assert_eq!(reply.await.unwrap()[..], *b"\x67\x44\x66\x98\0\0\0\0\0\0\0\0\0\0\0\x07\0\0\0\0");
}

#[tokio::test]
async fn what_a_resending_client_leaves_waiting_never_starts_however_short_the_wait() {
    use std::io::{Read, Write};

    use crate::transmission::MAX_PIECES_IN_FLIGHT;

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("nbd.sock");
    let server = start(path.to_str().unwrap()).await;
    server.memory.client_resends.store(true, std::sync::atomic::Ordering::SeqCst);
    server.memory.open.send_replace(false);
    let mut socket = crate::client::open_for_kernel(&path, "a").await.unwrap().socket;
    let read = crate::wire::Header { flags: 0, command: 0, cookie: 7, offset: 0, len: 4 };
    socket.write_all(&read.encode().repeat(MAX_PIECES_IN_FLIGHT + 1)).unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    eventually(async || server.memory.started() == MAX_PIECES_IN_FLIGHT).await;
    server.memory.open.send_replace(true);
    tokio::task::spawn_blocking(move || socket.read_to_end(&mut Vec::new()).unwrap())
        .await
        .unwrap();
    assert_eq!(server.memory.started(), MAX_PIECES_IN_FLIGHT);
}

#[tokio::test]
async fn a_client_that_hangs_up_while_it_waits_for_memory_gives_its_place_back() {
    use std::io::Write;

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("nbd.sock");
    let listener = Listener::bind(&Address::Unix(path.clone())).await.unwrap();
    let memory = Memory::new();
    memory.hangs_from.store(0, std::sync::atomic::Ordering::SeqCst);
    let server = Arc::new(crate::Server::new(Arc::new(memory.clone()), None));
    let counts = server.counts();
    tokio::spawn(server.serve(listener, CancellationToken::new()));
    let read = crate::wire::Header { flags: 0, command: 0, cookie: 7, offset: 0, len: 32 << 20 };
    let send = async |reads| {
        let mut socket = crate::client::open_for_kernel(&path, "a").await.unwrap().socket;
        socket.write_all(&read.encode().repeat(reads)).unwrap();
        socket
    };
    let _holders = futures::future::join_all([2; 4].map(send)).await;
    eventually(async || memory.started() == 4 * 128).await;
    // Until their loans are parked, the waiter could still get room.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let waiter = send(1).await;
    eventually(async || counts.connections() == 5).await;
    drop(waiter);
    eventually(async || counts.connections() == 4).await;
}
