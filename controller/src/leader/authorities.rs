//! Keeps the cluster's record of its CAs up to date.
//!
//! The record follows the leader's `ca.crt` for as long as the leader's certificate is from a CA
//! that is already recorded. So a rotation needs no further step, and files that were put in place
//! by mistake change nothing.
//!
//! A cluster of format 1 has no such record. Its leader changes nothing until an agent of the
//! cluster has connected, which shows that the two trust each other's CAs.

use std::collections::BTreeSet;

use ballast_tls::Credentials;

use super::Refusal;

use crate::state::intent::{Change, ClusterRecord, ClusterTls, tls};
use crate::wire::Hello;

/// The leader's own files.
pub(super) struct Authorities {
    credentials: Credentials,
    /// A former CA among these is left over, whereas one that is added during the leadership is meant.
    trusted_all_along: BTreeSet<String>,
}

impl Authorities {
    pub fn new(credentials: Credentials) -> Self {
        Self { trusted_all_along: credentials.authorities(), credentials }
    }

    /// The change that brings the record up to date with the leader's files, if one is due.
    pub fn follow(&mut self, cluster: &ClusterRecord) -> Option<Change> {
        let (own, trusted) = (&self.credentials, self.credentials.authorities());
        self.trusted_all_along.retain(|authority| trusted.contains(authority));
        let Some(ClusterTls::Authorities(recorded)) = &cluster.tls else { return None };
        let is_left_over = |it: &String| {
            cluster.former_authorities.contains(it) && self.trusted_all_along.contains(it)
        };
        let next = tls::next_authorities(own, trusted, recorded, is_left_over);
        (next != *recorded && tls::is_issued_by(own, recorded)).then(|| record(cluster, next))
    }

    /// The first record of a cluster of format 1, if `hello` is from one of its agents.
    pub fn confirm(&self, cluster: &ClusterRecord, hello: &Hello) -> Option<Change> {
        (cluster.tls == Some(ClusterTls::Unconfirmed) && hello.cluster == Some(cluster.id))
            .then(|| record(cluster, tls::first_authorities(&self.credentials)))
    }
}

fn record(cluster: &ClusterRecord, next: Vec<String>) -> Change {
    let mut cluster = cluster.clone();
    tls::replace(&mut cluster, Some(ClusterTls::Authorities(next)));
    Change::of_cluster(cluster)
}

pub fn require_confirmed(cluster: &ClusterRecord) -> Result<(), Refusal> {
    if cluster.tls == Some(ClusterTls::Unconfirmed) {
        return Err(Refusal::Unavailable(
            "no agent has connected since the upgrade, so this controller cannot tell whether \
                 its CA is the cluster's; start an agent, or restart this controller with \
                 --switch-tls on"
                .into(),
        ));
    }
    Ok(())
}
