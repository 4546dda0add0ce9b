//! The server against volumes in memory. Expected bytes are written out here from the protocol
//! document, and not taken from `wire`, so that a wrong constant fails a test.

mod handshake;
mod memory;
mod raw;
mod sockets;
mod transmission;
