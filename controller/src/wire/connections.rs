//! The open connections that an agent reports, checked and bounded.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use ballast_model::ids::VolumeId;
use ballast_proto::node;
use ballast_tls::Identity;
use tonic::Status;

use super::up::parse;

/// No agent admits more.
const MAX_CONNECTIONS_PER_NODE: usize = 2_048;

/// One NBD connection through a node.
#[derive(Debug)]
pub(crate) struct Connection {
    pub volume: VolumeId,
    pub address: Option<SocketAddr>,
    pub process_id: u32,
    pub identity: Option<Identity>,
    pub opened: SystemTime,
}

/// Only a bad volume ID is an error, because the rest is just shown.
pub(super) fn checked(reported: node::OpenConnections) -> Result<Vec<Connection>, Status> {
    let connection = |it: node::OpenConnection| {
        let seconds = it.opened_unix_seconds.min(u32::MAX.into());
        Ok(Connection {
            volume: parse(&it.volume_id)?,
            address: it.address.parse().ok(),
            process_id: it.process_id,
            identity: it.identity.parse().ok(),
            opened: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
        })
    };
    reported.connections.into_iter().take(MAX_CONNECTIONS_PER_NODE).map(connection).collect()
}
