//! Asks the kernel who owns one TCP socket of this network namespace, as `sock_diag(7)` describes.

use std::io::{self, Cursor};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use neli::consts::nl::NlmF;
use neli::consts::socket::{Msg, NlFamily};
use neli::nl::{NlPayload, Nlmsghdr, NlmsghdrBuilder};
use neli::socket::NlSocket;
use neli::types::Buffer;
use neli::{FromBytes as _, ToBytes};
use nix::unistd::Uid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const SOCK_DIAG_BY_FAMILY: u16 = 20;

/// Naming this interface finds both the sockets that are bound to it and those bound to none.
const LOOPBACK_INDEX: u32 = 1;

const TCP_ESTABLISHED: u8 = 1;
const TCP_SYN_RECV: u8 = 3;
const TCP_LISTEN: u8 = 10;

/// `struct inet_diag_req_v2`. Each pair has the local end first, in network order.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Query {
    family: u8,
    protocol: u8,
    no_extensions: u16,
    states: u32,
    ports: [u8; 4],
    addresses: [u8; 32],
    interface: u32,
    cookie: u64,
}

/// `struct inet_diag_msg`.
#[derive(FromBytes)]
#[repr(C)]
struct Diagnosis {
    _family: u8,
    state: u8,
    _timers_addresses_and_queues: [u8; 62],
    uid: u32,
    inode: u32,
}

/// A socket that a process has open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Owner {
    /// The user who created it.
    pub uid: Uid,
    pub inode: u32,
}

impl Diagnosis {
    /// `None` if the socket is closed or not yet accepted. The kernel may show its user as root.
    fn owner(&self) -> Option<Owner> {
        (self.inode != 0).then(|| Owner { uid: Uid::from_raw(self.uid), inode: self.inode })
    }
}

/// The owner of the socket that has connected from `client` to `server`.
pub(super) fn client(client: SocketAddr, server: SocketAddr) -> io::Result<Option<Owner>> {
    Ok(find(client, server)?.filter(|found| found.state != TCP_LISTEN).and_then(|it| it.owner()))
}

/// The owner of the socket at `server` that has accepted `client`, or that will.
pub(super) fn server(server: SocketAddr, client: SocketAddr) -> io::Result<Option<Owner>> {
    // The listener is looked up first. A connection that still waits afterwards is in that
    // listener's queue, because closing a listener resets the connections that wait for it.
    let nobody = match server.ip().to_canonical() {
        IpAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
    };
    let listener = find(server, (nobody, 0).into())?.and_then(|found| found.owner());
    Ok(find(server, client)?.and_then(|found| match found.state {
        TCP_ESTABLISHED | TCP_SYN_RECV => found.owner().or(listener),
        _ => found.owner(),
    }))
}

/// The socket at `local` that is connected to `remote`, or else the one that listens at `local`.
fn find(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<Diagnosis>> {
    let socket = NlSocket::new(NlFamily::SockOrInetDiag)?;
    socket.send(request(local, remote)?, Msg::empty())?;
    // The kernel answers while it takes the request, so this never has to wait.
    let mut bytes = [0; 4096];
    let (len, _) = socket.recv(&mut bytes, Msg::DONTWAIT)?;
    let reply = Nlmsghdr::<u16, Buffer>::from_bytes(&mut Cursor::new(&bytes[..len]));
    match reply.map_err(io::Error::other)?.nl_payload() {
        NlPayload::Payload(found) => match Diagnosis::read_from_prefix(found.as_ref()) {
            Ok((diagnosis, _)) => Ok(Some(diagnosis)),
            Err(_) => Err(io::Error::other("the reply is too short")),
        },
        NlPayload::Err(error) if *error.error() == -libc::ENOENT => Ok(None),
        NlPayload::Err(error) => Err(io::Error::from_raw_os_error(-error.error())),
        _ => Err(io::Error::other("the reply describes no socket")),
    }
}

pub(super) fn request(local: SocketAddr, remote: SocketAddr) -> io::Result<Vec<u8>> {
    // The kernel keeps a socket with a mapped address under the IPv4 address.
    let ips = [local, remote].map(|address| address.ip().to_canonical());
    let mut addresses = [0; 32];
    for (ip, at) in ips.into_iter().zip([0, 16]) {
        match ip {
            IpAddr::V4(ip) => addresses[at..][..4].copy_from_slice(&ip.octets()),
            IpAddr::V6(ip) => addresses[at..][..16].copy_from_slice(&ip.octets()),
        }
    }
    // Any state will do, and the socket's cookie is not known.
    let query = Query {
        family: if ips[0].is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8,
        protocol: libc::IPPROTO_TCP as u8,
        no_extensions: 0,
        states: u32::MAX,
        ports: (u32::from(local.port()) << 16 | u32::from(remote.port())).to_be_bytes(),
        addresses,
        interface: LOOPBACK_INDEX,
        cookie: u64::MAX,
    };
    let head = NlmsghdrBuilder::default().nl_type(SOCK_DIAG_BY_FAMILY).nl_flags(NlmF::REQUEST);
    let payload = NlPayload::Payload(Buffer::from(query.as_bytes()));
    let message = head.nl_payload(payload).build().map_err(io::Error::other)?;
    let mut bytes = Cursor::new(Vec::new());
    message.to_bytes(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes.into_inner())
}
