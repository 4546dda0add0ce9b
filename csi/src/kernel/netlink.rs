//! Generic netlink, as far as one request and its reply.

use std::io;

use rustix::net::netlink::{GENERIC, SocketAddrNetlink};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, sendto, socket_with,
};

/// `struct nlmsghdr`, and the `struct genlmsghdr` after it.
const HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;
const ATTRIBUTE_HEADER_BYTES: usize = 4;
const ALIGNMENT_BYTES: usize = 4;
const MAX_REPLY_BYTES: usize = 8192;

/// The version of both families that the driver speaks to.
const VERSION: u8 = 1;

/// Numbered values, as they are on the wire.
#[derive(Debug, Default)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((ATTRIBUTE_HEADER_BYTES + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT_BYTES), 0);
        self
    }

    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.with(kind, &value.to_ne_bytes())
    }

    pub fn u64(self, kind: u16, value: u64) -> Self {
        self.with(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.with(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn nested(self, kind: u16, inner: Self) -> Self {
        self.with(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    /// The first `N` bytes of a value that the reply must have.
    pub fn get<const N: usize>(&self, kind: u16) -> io::Result<[u8; N]> {
        let mut rest = &self.0[..];
        loop {
            let len = usize::from(u16::from_ne_bytes(field(rest, 0)?));
            if u16::from_ne_bytes(field(rest, 2)?) == kind {
                return field(rest.get(..len).unwrap_or_default(), ATTRIBUTE_HEADER_BYTES);
            }
            rest = rest.get(len.max(1).next_multiple_of(ALIGNMENT_BYTES)..).unwrap_or_default();
        }
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> io::Result<[u8; N]> {
    let found = bytes.get(at..).and_then(<[u8]>::first_chunk);
    found.copied().ok_or_else(|| io::Error::other("the kernel's netlink reply lacks a field"))
}

/// A part of the kernel that takes requests.
#[derive(Debug, Clone, Copy)]
pub struct Family {
    id: u16,
    /// The highest attribute that it knows. It ignores higher ones.
    pub max_attribute: u32,
}

impl Family {
    pub fn find(name: &str) -> io::Result<Self> {
        let directory = Self { id: libc::GENL_ID_CTRL as u16, max_attribute: 0 };
        let question = Attributes::default().text(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
        let reply = directory.ask(libc::CTRL_CMD_GETFAMILY as u8, question)?;
        Ok(Self {
            id: u16::from_ne_bytes(reply.get(libc::CTRL_ATTR_FAMILY_ID as u16)?),
            max_attribute: u32::from_ne_bytes(reply.get(libc::CTRL_ATTR_MAXATTR as u16)?),
        })
    }

    /// Each request has a socket of its own, so no reply can be taken for another's.
    pub fn ask(self, command: u8, attributes: Attributes) -> io::Result<Attributes> {
        let len = HEADER_BYTES + GENERIC_HEADER_BYTES + attributes.0.len();
        let mut request = Vec::with_capacity(len);
        request.extend((len as u32).to_ne_bytes());
        request.extend(self.id.to_ne_bytes());
        request.extend(((libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16).to_ne_bytes());
        request.resize(HEADER_BYTES, 0);
        request.extend([command, VERSION, 0, 0]);
        request.extend(attributes.0);

        let (family, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let socket = socket_with(family, SocketType::RAW, flags, Some(GENERIC))?;
        sendto(&socket, &request, SendFlags::empty(), &SocketAddrNetlink::new(0, 0))?;

        // The kernel has acted by now. It queues any reply, and then the acknowledgement.
        let (mut reply, mut buffer) = (Attributes::default(), vec![0; MAX_REPLY_BYTES]);
        loop {
            let (len, _) = recv(&socket, &mut buffer[..], RecvFlags::DONTWAIT)?;
            let message = &buffer[..len];
            if u16::from_ne_bytes(field(message, 4)?) == libc::NLMSG_ERROR as u16 {
                return match i32::from_ne_bytes(field(message, HEADER_BYTES)?) {
                    0 => Ok(reply),
                    error => Err(io::Error::from_raw_os_error(-error)),
                };
            }
            reply.0 = message.get(HEADER_BYTES + GENERIC_HEADER_BYTES..).unwrap_or_default().into();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_found_behind_padded_ones_and_a_missing_one_is_an_error() {
        let attributes = Attributes::default().text(1, "ab").u64(2, 9).u32(3, 7);
        assert_eq!(attributes.get(3).map(u32::from_ne_bytes).unwrap(), 7);
        assert!(attributes.get::<4>(4).is_err());
        assert!(attributes.get::<4>(1).is_err());
    }
}
