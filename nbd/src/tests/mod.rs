//! The server against volumes in memory. Expected bytes are written out here from the protocol
//! document, and not taken from `wire`, so that a wrong constant fails a test.

mod contention;
mod damage;
mod handshake;
mod memory;
mod mutation;
mod raw;
mod sockets;
mod stuck;
mod tls;
mod transmission;
