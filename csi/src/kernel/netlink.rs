//! Generic netlink, as far as one request and its reply.

use std::io::{self, Cursor};

use neli::consts::genl::{CtrlAttr, CtrlCmd};
use neli::consts::nl::{GenlId, NlmF};
use neli::consts::socket::{Msg, NlFamily};
use neli::genl::{Genlmsghdr, GenlmsghdrBuilder, Nlattr, NlattrBuilder};
use neli::nl::{NlPayload, Nlmsghdr, NlmsghdrBuilder};
use neli::socket::NlSocket;
use neli::types::{Buffer, GenlBuffer};
use neli::{FromBytes, Size, ToBytes};

const MAX_REPLY_BYTES: usize = 8192;

/// The version of both families that the driver speaks to.
const VERSION: u8 = 1;

pub type Attribute = Nlattr<u16, Buffer>;
pub type Attributes = GenlBuffer<u16, Buffer>;

pub fn attribute(kind: impl Into<u16>, value: impl Size + ToBytes) -> Attribute {
    let builder = NlattrBuilder::default().nla_type(kind.into().into()).nla_payload(value);
    builder.build().expect("both fields are set, and writing to memory cannot fail")
}

pub fn nested(kind: u16, inner: Attribute) -> Attribute {
    attribute(kind | libc::NLA_F_NESTED as u16, inner)
}

/// A value that the reply must have.
pub fn value<T: FromBytes>(reply: &Attributes, kind: impl Into<u16>) -> io::Result<T> {
    reply.get_attr_handle().get_attr_payload_as(kind.into()).map_err(io::Error::other)
}

/// A part of the kernel that takes requests.
#[derive(Debug, Clone, Copy)]
pub struct Family {
    pub id: u16,
    /// The highest attribute that the family knows. It ignores higher ones.
    pub max_attribute: u32,
}

impl Family {
    pub fn find(name: &str) -> io::Result<Self> {
        let control = Self { id: GenlId::Ctrl.into(), max_attribute: 0 };
        let name = attribute(CtrlAttr::FamilyName, name);
        let reply = control.request(CtrlCmd::Getfamily.into(), vec![name])?;
        let id = value(&reply, CtrlAttr::FamilyId)?;
        Ok(Self { id, max_attribute: value(&reply, CtrlAttr::Maxattr)? })
    }

    /// Each request has a socket of its own, so no reply can be taken for another's.
    pub fn request(self, command: u8, attributes: Vec<Attribute>) -> io::Result<Attributes> {
        let socket = NlSocket::new(NlFamily::Generic)?;
        socket.send(self.encode(command, attributes)?, Msg::empty())?;
        // The kernel has acted by now. It queues any reply, and then the acknowledgement.
        let (mut reply, mut buffer) = (Attributes::new(), vec![0; MAX_REPLY_BYTES]);
        loop {
            let (len, _) = socket.recv(&mut buffer, Msg::DONTWAIT)?;
            let Some(attributes) = decode(&buffer[..len])? else { return Ok(reply) };
            reply = attributes;
        }
    }

    pub fn encode(self, command: u8, attributes: Vec<Attribute>) -> io::Result<Vec<u8>> {
        let body = GenlmsghdrBuilder::default().cmd(command).version(VERSION);
        let body =
            body.attrs(attributes.into_iter().collect()).build().map_err(io::Error::other)?;
        let head = NlmsghdrBuilder::default().nl_type(self.id).nl_flags(NlmF::REQUEST | NlmF::ACK);
        let message =
            head.nl_payload(NlPayload::Payload(body)).build().map_err(io::Error::other)?;
        let mut bytes = Cursor::new(Vec::new());
        message.to_bytes(&mut bytes).map_err(io::Error::other)?;
        Ok(bytes.into_inner())
    }
}

/// The attributes of a reply, or `None` for an acknowledgement.
fn decode(bytes: &[u8]) -> io::Result<Option<Attributes>> {
    let message = Nlmsghdr::<u16, Genlmsghdr<u8, u16>>::from_bytes(&mut Cursor::new(bytes));
    match message.map_err(io::Error::other)?.nl_payload() {
        NlPayload::Payload(body) => Ok(Some(body.attrs().clone())),
        NlPayload::Err(error) => Err(io::Error::from_raw_os_error(-error.error())),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message() -> Vec<u8> {
        let attributes = vec![attribute(1_u16, "ab"), attribute(2_u16, 9_u64), attribute(3_u16, 7)];
        Family { id: 33, max_attribute: 3 }.encode(1, attributes).unwrap()
    }

    #[test]
    fn a_value_is_found_behind_padded_ones_and_a_missing_one_is_an_error() {
        let reply = decode(&message()).unwrap().unwrap();
        assert_eq!([3_u16, 4, 1].map(|kind| value(&reply, kind).ok()), [Some(7_u32), None, None]);
    }

    /// The kernel repeats a request's header when it succeeds, and all of it when it fails.
    #[test]
    fn an_acknowledgement_ends_a_request_and_an_error_keeps_its_number() {
        let answer = |error: i32, request: &[u8]| {
            let (len, kind) = (20 + request.len() as u32, libc::NLMSG_ERROR as u16);
            let head = [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &[0; 10]].concat();
            decode(&[&head[..], &error.to_ne_bytes(), request].concat())
        };
        assert_eq!(answer(0, &message()[..16]).unwrap(), None);
        assert_eq!(answer(-libc::ENOENT, &message()).unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}
