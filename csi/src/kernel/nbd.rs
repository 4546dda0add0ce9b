//! The kernel's nbd driver, by the requests of `linux/nbd-netlink.h`.
//!
//! A device has one socket. When that dies, new requests wait for another, and those that were
//! unanswered are sent again when they time out. The kernel never makes a socket itself.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ballast_nbd::client::KernelSocket;

use super::netlink::{self, Attribute, Family, attribute, nested};
use crate::error::{Action, Result};
use crate::names::Tag;

mod command {
    pub const CONNECT: u8 = 1;
    pub const DISCONNECT: u8 = 2;
    pub const RECONFIGURE: u8 = 3;
}

mod attr {
    pub const INDEX: u16 = 1;
    pub const SIZE_BYTES: u16 = 2;
    pub const BLOCK_SIZE_BYTES: u16 = 3;
    pub const TIMEOUT: u16 = 4;
    pub const SERVER_FLAGS: u16 = 5;
    pub const SOCKETS: u16 = 7;
    pub const DEAD_CONN_TIMEOUT: u16 = 8;
    pub const BACKEND_IDENTIFIER: u16 = 10;
    /// Within `SOCKETS`, and within that.
    pub const SOCK_ITEM: u16 = 1;
    pub const SOCK_FD: u16 = 1;
}

/// The unit that drives write whole, and that every volume's size is a multiple of.
const SECTOR_BYTES: u64 = 512;

/// How long waiting requests have to wake and find that their new socket is of no use.
const WAKE_UP_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub struct Timeouts {
    /// After this, an unanswered request is sent again.
    pub request: Duration,
    /// After this, a request that has no socket fails.
    pub reconnect: Duration,
}

#[derive(Debug, Clone, Copy)]
pub struct Driver(Family);

/// The kernel counts whole seconds, and with none would never send a request again.
fn seconds(time: Duration) -> u64 {
    time.as_secs().max(1)
}

fn sockets(socket: &impl AsRawFd) -> Attribute {
    nested(attr::SOCKETS, nested(attr::SOCK_ITEM, attribute(attr::SOCK_FD, socket.as_raw_fd())))
}

fn new_device(tag: Tag, size_bytes: u64, flags: u16, timeouts: Timeouts) -> Vec<Attribute> {
    vec![
        attribute(attr::BACKEND_IDENTIFIER, tag.to_string()),
        attribute(attr::SIZE_BYTES, size_bytes),
        attribute(attr::BLOCK_SIZE_BYTES, SECTOR_BYTES),
        attribute(attr::SERVER_FLAGS, u64::from(flags)),
        attribute(attr::TIMEOUT, seconds(timeouts.request)),
        attribute(attr::DEAD_CONN_TIMEOUT, seconds(timeouts.reconnect)),
    ]
}

/// With the tag, the kernel refuses to change a device that has another.
fn change(index: u32, tag: Tag, changes: &[Attribute]) -> Vec<Attribute> {
    let tag = attribute(attr::BACKEND_IDENTIFIER, tag.to_string());
    [&[attribute(attr::INDEX, index), tag], changes].concat()
}

impl Driver {
    pub fn find() -> io::Result<Self> {
        let family = Family::find("nbd")?;
        if family.max_attribute < attr::BACKEND_IDENTIFIER.into() {
            return Err(io::Error::other("it cannot tag its devices, as that of Linux 5.14 can"));
        }
        Ok(Self(family))
    }

    /// Makes a device, and returns its index.
    pub fn connect(self, tag: Tag, opened: &KernelSocket, timeouts: Timeouts) -> Result<u32> {
        let mut attributes = new_device(tag, opened.size_bytes, opened.flags, timeouts);
        attributes.push(sockets(&opened.socket));
        let reply = self.0.request(command::CONNECT, attributes);
        reply.and_then(|reply| netlink::value(&reply, attr::INDEX)).action("make an nbd device")
    }

    /// Offers a new socket, and returns whether the device took it.
    ///
    /// A device that believes its old socket alive drops the new one and reports success. But it
    /// gives a socket that it takes its own send timeout, and that shows.
    pub fn offer(self, index: u32, tag: Tag, socket: &UnixStream) -> Result<bool> {
        let offered = self.0.request(command::RECONFIGURE, change(index, tag, &[sockets(socket)]));
        let timeout = offered.and_then(|_| socket.write_timeout());
        Ok(timeout.action(format!("reconnect /dev/nbd{index}"))?.is_some())
    }

    pub fn resize(self, index: u32, tag: Tag, size_bytes: u64) -> Result<()> {
        let attributes = change(index, tag, &[attribute(attr::SIZE_BYTES, size_bytes)]);
        let reply = self.0.request(command::RECONFIGURE, attributes);
        reply.map(drop).action(format!("grow /dev/nbd{index}"))
    }

    /// Makes requests fail from now on, rather than wait for a socket.
    ///
    /// Disconnecting would do that too, but would free the index for another volume while a pod
    /// still has the device's file. Only a new socket wakes the requests that wait already, so
    /// they get one on which nothing can be sent.
    pub fn abandon(self, index: u32, tag: Tag) -> Result<()> {
        let abandon = || {
            let (socket, peer) = UnixStream::pair()?;
            peer.shutdown(Shutdown::Read)?;
            let changes = [attribute(attr::DEAD_CONN_TIMEOUT, 0_u64), sockets(&socket)];
            self.0.request(command::RECONFIGURE, change(index, tag, &changes))?;
            std::thread::sleep(WAKE_UP_DELAY);
            io::Result::Ok(())
        };
        abandon().action(format!("fail the requests of /dev/nbd{index}"))
    }

    pub fn disconnect(self, index: u32) -> Result<()> {
        let reply = self.0.request(command::DISCONNECT, vec![attribute(attr::INDEX, index)]);
        reply.map(drop).action(format!("disconnect /dev/nbd{index}"))
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    /// Only a kernel with the nbd module can check these bytes, so they are pinned here.
    #[test]
    fn requests_have_the_bytes_that_the_kernel_expects() {
        let tag: Tag = serde_json::from_str(r#""0c7d3b1e-51f7-4a52-8a7e-5f0e9b6d4c21""#).unwrap();
        let tag_bytes = b"\x31\0\x0a\0ballast-0c7d3b1e-51f7-4a52-8a7e-5f0e9b6d4c21\0\0\0\0";
        let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
        let expected = |head, tail| {
            let socket = words(&[0x8007_0010, 0x8001_000c, 0x1_0008, 9]);
            [words(head), tag_bytes.to_vec(), words(tail), socket].concat()
        };
        let family = Family { id: 0x21, max_attribute: 10 };

        let [request, reconnect] = [45, 600].map(Duration::from_secs);
        let mut connect = new_device(tag, 1 << 33, 0x16d, Timeouts { request, reconnect });
        connect.push(sockets(&9));
        let sizes = [0x2_000c, 0, 2, 0x3_000c, 512, 0, 0x5_000c, 0x16d, 0];
        let tail = [&sizes[..], &[0x4_000c, 45, 0, 0x8_000c, 600, 0]].concat();
        let bytes = family.encode(command::CONNECT, connect).unwrap();
        assert_eq!(bytes, expected(&[0x94, 0x5_0021, 0, 0, 0x101], &tail));

        let bytes = family.encode(command::RECONFIGURE, change(7, tag, &[sockets(&9)])).unwrap();
        assert_eq!(bytes, expected(&[0x60, 0x5_0021, 0, 0, 0x103, 0x1_0008, 7], &[]));
    }
}
