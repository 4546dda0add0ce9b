//! What an agent says about itself in each report, checked.

use std::time::{Duration, SystemTime};

use ballast_model::name::Name;
use ballast_proto::node;
use ballast_tls::Validity;
use tonic::Status;

use super::up::{bounded, parse};

const MAX_UNREACHABLE_PEERS: usize = 64;
/// The end of the year 9999, after which no certificate and no API can name a time.
const MAX_UNIX_SECONDS: u64 = 253_402_300_799;

/// An agent of format 1 says none of this.
#[derive(Debug, Default)]
pub(crate) struct Condition {
    pub version: String,
    /// Its wall clock when it made the report.
    pub clock: Option<SystemTime>,
    pub certificate: Option<Validity>,
    pub unreachable_peers: Vec<UnreachablePeer>,
}

#[derive(Debug)]
pub(crate) struct UnreachablePeer {
    pub node: Name,
    pub cause: String,
    /// How long before the report the last failed call began.
    pub age: Duration,
}

fn time(unix_seconds: u64) -> Option<SystemTime> {
    let since_epoch = Duration::from_secs(unix_seconds.min(MAX_UNIX_SECONDS));
    (unix_seconds > 0).then(|| SystemTime::UNIX_EPOCH + since_epoch)
}

impl TryFrom<node::Condition> for Condition {
    type Error = Status;

    fn try_from(condition: node::Condition) -> Result<Self, Status> {
        let peers = condition.unreachable_peers.iter().take(MAX_UNREACHABLE_PEERS).map(|peer| {
            let age = Duration::from_millis(peer.age_millis);
            Ok(UnreachablePeer { node: parse(&peer.node)?, cause: bounded(&peer.cause), age })
        });
        let from = time(condition.certificate_from_unix_seconds).unwrap_or(SystemTime::UNIX_EPOCH);
        let until = time(condition.certificate_until_unix_seconds);
        Ok(Self {
            version: bounded(&condition.version),
            clock: time(condition.clock_unix_seconds),
            certificate: until.map(|until| Validity { from, until }),
            unreachable_peers: peers.collect::<Result<_, Status>>()?,
        })
    }
}
