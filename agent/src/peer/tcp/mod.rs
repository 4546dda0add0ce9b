//! The real network: one TCP connection, with or without TLS, for each call to a peer.
//!
//! The messages are protobuf, in frames of our own (see [`frames`]). HTTP/2 would pass each
//! request through several more tasks and buffers, and a connection needs none of its multiplexing.
//!
//! A call's first message names both nodes. With TLS, each side holds the other to that name.

mod dial;
pub(crate) mod frames;
#[cfg(test)]
mod tests;

use ballast_proto::peer as wire;
pub(crate) use dial::Tcp;

/// What a caller sends first: the protocol's version, and which call this is.
pub(crate) type Preface = [u8; 16];

/// The messages that the caller sends in one kind of call.
pub(crate) trait Call: frames::Framed {
    const PREFACE: &Preface;

    fn caller(&self) -> Option<&wire::Caller>;
}

impl Call for wire::ExchangeRequest {
    const PREFACE: &Preface = b"ballast1exchange";

    fn caller(&self) -> Option<&wire::Caller> {
        self.caller.as_ref()
    }
}

impl Call for wire::AdoptRequest {
    const PREFACE: &Preface = b"ballast1handover";

    fn caller(&self) -> Option<&wire::Caller> {
        self.caller.as_ref()
    }
}
