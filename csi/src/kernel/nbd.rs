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

use super::netlink::{Attributes, Family};
use crate::error::{Action, Result};
use crate::names::Tag;

mod command {
    pub const CONNECT: u8 = 1;
    pub const DISCONNECT: u8 = 2;
    pub const RECONFIGURE: u8 = 3;
}

mod attribute {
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

fn with_socket(attributes: Attributes, socket: &UnixStream) -> Attributes {
    let fd = Attributes::default().u32(attribute::SOCK_FD, socket.as_raw_fd() as u32);
    attributes.nested(attribute::SOCKETS, Attributes::default().nested(attribute::SOCK_ITEM, fd))
}

/// With the tag, the kernel refuses to change a device that has another.
fn device(index: u32, tag: Tag) -> Attributes {
    let attributes = Attributes::default().u32(attribute::INDEX, index);
    attributes.text(attribute::BACKEND_IDENTIFIER, &tag.to_string())
}

impl Driver {
    pub fn find() -> io::Result<Self> {
        let family = Family::find("nbd")?;
        if family.max_attribute < attribute::BACKEND_IDENTIFIER.into() {
            return Err(io::Error::other("it cannot tag its devices, as that of Linux 5.14 can"));
        }
        Ok(Self(family))
    }

    /// Makes a device, and returns its index.
    pub fn connect(self, tag: Tag, opened: &KernelSocket, timeouts: Timeouts) -> Result<u32> {
        let attributes = Attributes::default()
            .text(attribute::BACKEND_IDENTIFIER, &tag.to_string())
            .u64(attribute::SIZE_BYTES, opened.size_bytes)
            .u64(attribute::BLOCK_SIZE_BYTES, SECTOR_BYTES)
            .u64(attribute::SERVER_FLAGS, opened.flags.into())
            .u64(attribute::TIMEOUT, seconds(timeouts.request))
            .u64(attribute::DEAD_CONN_TIMEOUT, seconds(timeouts.reconnect));
        let reply = self.0.ask(command::CONNECT, with_socket(attributes, &opened.socket));
        let index = reply.and_then(|reply| reply.get(attribute::INDEX));
        index.map(u32::from_ne_bytes).action("make an nbd device")
    }

    /// Offers a new socket, and returns whether the device took it.
    ///
    /// A device that believes its old socket alive drops the new one and reports success. But it
    /// gives a socket that it takes its own send timeout, and that shows.
    pub fn offer(self, index: u32, tag: Tag, socket: &UnixStream) -> Result<bool> {
        let offered = self.0.ask(command::RECONFIGURE, with_socket(device(index, tag), socket));
        let timeout = offered.and_then(|_| socket.write_timeout());
        Ok(timeout.action(format!("reconnect /dev/nbd{index}"))?.is_some())
    }

    pub fn resize(self, index: u32, tag: Tag, size_bytes: u64) -> Result<()> {
        let attributes = device(index, tag).u64(attribute::SIZE_BYTES, size_bytes);
        self.0
            .ask(command::RECONFIGURE, attributes)
            .map(drop)
            .action(format!("grow /dev/nbd{index}"))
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
            let attributes = device(index, tag).u64(attribute::DEAD_CONN_TIMEOUT, 0);
            self.0.ask(command::RECONFIGURE, with_socket(attributes, &socket))?;
            std::thread::sleep(WAKE_UP_DELAY);
            io::Result::Ok(())
        };
        abandon().action(format!("fail the requests of /dev/nbd{index}"))
    }

    pub fn disconnect(self, index: u32) -> Result<()> {
        let attributes = Attributes::default().u32(attribute::INDEX, index);
        let reply = self.0.ask(command::DISCONNECT, attributes);
        reply.map(drop).action(format!("disconnect /dev/nbd{index}"))
    }
}
