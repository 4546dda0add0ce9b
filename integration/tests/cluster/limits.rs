//! Daemons under a cap on their memory, with crowds of clients that stall or ask for too much.
//!
//! Each crowd asks for more than twice the cap. A daemon that passes its cap aborts, which the
//! cluster notices.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use ballast_integration::{Cluster, PAGE_BYTES, assert_same, peer_call};
use ballast_proto::peer;
use prost::Message;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

const MIB: u32 = 1 << 20;

/// The big-endian bytes of numbers, one after another.
macro_rules! be {
    ($($number:expr),*) => { [$(&$number.to_be_bytes()[..]),*].concat() };
}

/// Lets a daemon's heap and stacks grow by this much.
fn cap_memory(cluster: &Cluster, daemon: &str, more_mib: u64) {
    let process = cluster.process(daemon);
    let used_kib = process.procfs().status().expect("its status").vmdata.expect("its data size");
    let cap = Some((used_kib << 10) + (more_mib << 20));
    let id = Pid::from_raw(process.id() as i32);
    prlimit(id, Resource::Data, Rlimit { current: cap, maximum: cap }).expect("a cap");
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).expect("more descriptors");
}

fn connect(address: &str, opening: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).expect("a connection");
    stream.set_read_timeout(Some(Duration::from_secs(90))).expect("a timeout");
    stream.write_all(opening).expect("room in the socket");
    stream
}

/// All that a server says before it closes the connection.
#[track_caller]
fn until_closed(mut stream: TcpStream) -> String {
    let mut said = Vec::new();
    if let Err(error) = stream.read_to_end(&mut said) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset, "the connection stays open");
    }
    String::from_utf8_lossy(&said).into_owned()
}

fn nbd_request(command: u16, len: u32) -> Vec<u8> {
    be!(0x2560_9513_u32, 0_u16, command, 1_u64, 0_u64, len)
}

/// A handshake that opens `v`, followed by `requests`.
fn nbd_opening(requests: &[u8]) -> Vec<u8> {
    [&be!(3_u32)[..], b"IHAVEOPT", &be!(1_u32, 1_u32), b"v", requests].concat()
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&be!(payload.len() as u32)[1..], &[kind, flags], &be!(stream), payload].concat()
}

/// HTTP/2 that begins calls whose message has `bytes`, and sends one byte of each.
fn unfinished_calls(path: &str, calls: u32, bytes: u32) -> Vec<u8> {
    let mut opening = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, &[])].concat();
    let headers = [
        (":method", "POST"),
        (":scheme", "http"),
        (":path", path),
        ("content-type", "application/grpc"),
    ];
    let field = |(name, value): (&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    for stream in (0..calls).map(|call| 2 * call + 1) {
        opening.extend(frame(1, 4, stream, &headers.map(field).concat()));
        opening.extend(frame(0, 0, stream, &be!(0_u8, bytes, 0_u8)));
    }
    opening
}

#[test]
fn an_agent_serves_a_healthy_client_among_stuck_and_oversized_ones() {
    let cluster = Cluster::with_nodes(1);
    cluster.create("v", 32, "n1/d");
    let healthy = cluster.open("n1", "v");
    healthy.write(0, b"healthy").expect("a write");
    cap_memory(&cluster, "n1", 768);
    let address = cluster.nbd_address("n1").to_string();
    let opened = |requests: &[u8]| {
        let mut stream = connect(&address, &nbd_opening(requests));
        stream.read_exact(&mut [0; 18 + 10]).expect("an open volume");
        stream
    };

    let deaf: Vec<_> = (0..40).map(|_| opened(&nbd_request(0, 32 * MIB).repeat(4))).collect();
    let mute: Vec<_> = (0..8).map(|_| opened(&nbd_request(1, 32 * MIB))).collect();
    let silent: Vec<_> = (0..300).map(|_| connect(&address, &[])).collect();
    let huge_option = [&be!(3_u32)[..], b"IHAVEOPT", &be!(7_u32, u32::MAX)].concat();
    for _ in 0..20 {
        assert!(until_closed(connect(&address, &huge_option)).contains("at most 65536 bytes"));
        until_closed(opened(&nbd_request(1, u32::MAX)));
        assert_eq!(healthy.read(0, 7).expect("a read"), b"healthy");
    }
    let newcomer = cluster.open("n1", "v");
    let large = vec![7; 8 * PAGE_BYTES];
    newcomer.write(PAGE_BYTES, &large).expect("a write that needs the pool");
    assert_same(PAGE_BYTES, &newcomer.read(PAGE_BYTES, large.len()).expect("a read"), &large);
    assert!(cluster.process("n1").log().contains("the client has stalled"));
    silent.into_iter().for_each(|stream| drop(until_closed(stream)));
    drop((deaf, mute));
}

#[test]
fn an_agent_serves_a_healthy_peer_among_stuck_ones() {
    let cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 1, "n1/d");
    cap_memory(&cluster, "n1", 768);
    let address = cluster.address("n1");
    let id = |text: &serde_json::Value| {
        let hex = text.as_str().expect("an ID").replace('-', "");
        let bits = u128::from_str_radix(&hex, 16).expect("a UUID");
        Some(peer::Id { high: (bits >> 64) as u64, low: bits as u64 })
    };
    let (cluster_id, volume) =
        (id(&cluster.json("status")["clusterId"]), id(&cluster.json("volume show v")["id"]));

    // Each asks for 256 MiB and reads none of it.
    let deaf_peer = |number| {
        let (from_node, to_node) = (format!("deaf{number}"), "n1".to_owned());
        let caller =
            Some(peer::Caller { cluster: cluster_id, from_node, to_node, ..Default::default() });
        let (lane, verb) = (peer::Lane::Clients.into(), peer::VolumeVerb::Read.into());
        let read = peer::VolumeRequest {
            volume,
            verb,
            owner_epoch: 1,
            length: MIB / 2,
            ..Default::default()
        };
        let request = peer::Request {
            id: 1,
            kind: Some(peer::request::Kind::Volume(read)),
            ..Default::default()
        };
        let messages = [
            peer::ExchangeRequest { caller, lane, volume, ..Default::default() },
            peer::ExchangeRequest { requests: vec![request; 512], ..Default::default() },
        ];
        let frames = messages.map(|message| peer_call::frame(&message.encode_to_vec())).concat();
        connect(address, &[peer_call::EXCHANGE, &frames].concat())
    };
    let deaf: Vec<_> = (0..8).map(deaf_peer).collect();
    let begun =
        |bytes| connect(address, &[peer_call::EXCHANGE, &peer_call::header(bytes)].concat());
    let unfinished: Vec<_> = (0..220).flat_map(|_| [begun(MIB / 4), begun(4 * MIB - 1)]).collect();
    let silent: Vec<_> = (0..300).map(|_| connect(address, &[])).collect();

    cluster.open("n2", "v").assert_holds(&contents);
    cluster.process("n1").wait_for_log(&["the client has stalled"]);
    unfinished.into_iter().chain(silent).for_each(|stream| drop(until_closed(stream)));
    drop(deaf);
}

#[test]
fn a_controller_and_no_agent_runs_with_one_pool_of_memory() {
    let cluster = Cluster::with_nodes(1);
    let has_one_pool = |daemon| {
        let variables = cluster.process(daemon).procfs().environ().expect("its environment");
        variables.values().any(|it| it.to_string_lossy().contains("glibc.malloc.arena_max=1"))
    };
    assert_eq!(["c1", "n1"].map(has_one_pool), [true, false]);
}

#[test]
fn a_controller_serves_a_healthy_client_among_stuck_and_oversized_ones() {
    let cluster = Cluster::with_nodes(1);
    cap_memory(&cluster, "c1", 256);
    let address = cluster.address("c1");
    let mut crowd = Vec::new();
    for path in ["/ballast.v1.VolumeService/GetVolume", "/ballast.node.v1.NodeService/Attach"] {
        for bytes in [MIB / 4, 4 * MIB - 1, u32::MAX] {
            let opening = unfinished_calls(path, 20, bytes);
            crowd.extend((0..70).map(|_| connect(address, &opening)));
        }
    }
    let halting: Vec<_> = (0..300).map(|_| connect(address, b"PRI * HTTP/2.0")).collect();

    cluster.create("v", 1, "n1/d");
    halting.into_iter().for_each(|stream| drop(until_closed(stream)));
    assert_eq!(cluster.json("status")["nodes"][0]["online"], true);
    assert!(cluster.process("c1").log().contains("the slowest of too many"));
    drop(crowd);
}
