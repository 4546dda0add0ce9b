//! Asks the kernel who owns one TCP socket of this network namespace, as `sock_diag(7)` describes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use nix::unistd::Uid;
use rustix::net::netlink::{SOCK_DIAG, SocketAddrNetlink};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, sendto, socket_with,
};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// `struct nlmsghdr`, and `struct inet_diag_req_v2` after it.
const HEADER_BYTES: usize = 16;
const REQUEST_BYTES: usize = HEADER_BYTES + 56;
/// Where a reply has these fields of `struct inet_diag_msg`.
const STATE_AT: usize = HEADER_BYTES + 1;
const UID_AT: usize = HEADER_BYTES + 64;
const INODE_AT: usize = HEADER_BYTES + 68;

/// Naming this interface finds both the sockets that are bound to it and those bound to none.
const LOOPBACK_INDEX: u32 = 1;

const TCP_ESTABLISHED: u8 = 1;
const TCP_SYN_RECV: u8 = 3;
const TCP_LISTEN: u8 = 10;

/// A socket that a process has open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Owner {
    /// The user who created it.
    pub uid: Uid,
    pub inode: u32,
}

struct Found {
    state: u8,
    /// `None` if the socket is closed or not yet accepted. The kernel may show its user as root.
    owner: Option<Owner>,
}

/// The owner of the socket that has connected from `client` to `server`.
pub(super) fn client(client: SocketAddr, server: SocketAddr) -> io::Result<Option<Owner>> {
    Ok(find(client, server)?.filter(|found| found.state != TCP_LISTEN).and_then(|it| it.owner))
}

/// The owner of the socket at `server` that has accepted `client`, or that will.
pub(super) fn server(server: SocketAddr, client: SocketAddr) -> io::Result<Option<Owner>> {
    // The listener is looked up first. A connection that still waits afterwards is in that
    // listener's queue, because closing a listener resets the connections that wait for it.
    let nobody = match server.ip().to_canonical() {
        IpAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
    };
    let listener = find(server, (nobody, 0).into())?.and_then(|found| found.owner);
    Ok(find(server, client)?.and_then(|found| match found.state {
        TCP_ESTABLISHED | TCP_SYN_RECV => found.owner.or(listener),
        _ => found.owner,
    }))
}

/// The socket at `local` that is connected to `remote`, or else the one that listens at `local`.
fn find(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<Found>> {
    let (family, kind) = (AddressFamily::NETLINK, SocketType::DGRAM);
    let socket = socket_with(family, kind, SocketFlags::CLOEXEC, Some(SOCK_DIAG))?;
    sendto(&socket, &request(local, remote), SendFlags::empty(), &SocketAddrNetlink::new(0, 0))?;
    // The kernel answers while it takes the request, so this never has to wait.
    let mut reply = [0; 512];
    let (received, _) = recv(&socket, &mut reply, RecvFlags::DONTWAIT)?;
    let word = |at: usize| {
        let bytes = reply[..received].get(at..).and_then(<[u8]>::first_chunk).copied();
        bytes.map(u32::from_ne_bytes).ok_or_else(|| io::Error::other("the reply is too short"))
    };
    if reply[4..6] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() {
        let error = io::Error::from_raw_os_error((word(HEADER_BYTES)? as i32).wrapping_neg());
        return if error.kind() == io::ErrorKind::NotFound { Ok(None) } else { Err(error) };
    }
    let owner = Owner { uid: Uid::from_raw(word(UID_AT)?), inode: word(INODE_AT)? };
    Ok(Some(Found { state: reply[STATE_AT], owner: Some(owner).filter(|it| it.inode != 0) }))
}

fn request(local: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    // The kernel keeps a socket with a mapped address under the IPv4 address.
    let ips = [local, remote].map(|address| address.ip().to_canonical());
    let family = if ips[0].is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let mut bytes = Vec::with_capacity(REQUEST_BYTES);
    bytes.extend((REQUEST_BYTES as u32).to_ne_bytes());
    bytes.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    bytes.extend((libc::NLM_F_REQUEST as u16).to_ne_bytes());
    bytes.resize(HEADER_BYTES, 0);
    bytes.extend([family as u8, libc::IPPROTO_TCP as u8, 0, 0]);
    // Any state will do.
    bytes.extend(u32::MAX.to_ne_bytes());
    bytes.extend([local.port(), remote.port()].map(u16::to_be_bytes).as_flattened());
    for ip in ips {
        match ip {
            IpAddr::V4(ip) => bytes.extend(ip.octets().into_iter().chain([0; 12])),
            IpAddr::V6(ip) => bytes.extend(ip.octets()),
        }
    }
    bytes.extend(LOOPBACK_INDEX.to_ne_bytes());
    // The socket's cookie is not known.
    bytes.extend(u64::MAX.to_ne_bytes());
    bytes
}
