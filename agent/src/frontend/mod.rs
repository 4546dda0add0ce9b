//! Answers whoever calls this node: NBD clients at the `gateway`, and other agents at the `service`.

mod connection;
mod deletions;
mod fence;
mod forward;
mod gateway;
mod holds;
mod listen;
mod running;
mod service;
mod session;

pub(crate) use gateway::Gateway;
#[cfg(test)]
pub(crate) use gateway::Handle;
pub(crate) use listen::serve_peers;
pub(crate) use service::Service;
