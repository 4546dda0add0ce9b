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

use super::{Leader, Refusal};
use crate::state::intent::tls;
use crate::state::intent::{Change, ClusterTls};
use crate::wire::Hello;

/// The leader's own files.
pub(super) struct Own {
    credentials: Credentials,
    /// A former CA among these is left over, whereas one that is added during the leadership is meant.
    trusted_all_along: BTreeSet<String>,
}

impl Own {
    pub fn new(credentials: Credentials) -> Self {
        Self { trusted_all_along: credentials.authorities(), credentials }
    }
}

impl Leader {
    pub(super) async fn follow_authorities(&mut self) {
        let Some(Own { credentials: own, trusted_all_along }) = &mut self.tls else { return };
        let (cluster, trusted) = (self.state.intent.cluster(), own.authorities());
        trusted_all_along.retain(|authority| trusted.contains(authority));
        let is_left_over =
            |it: &String| cluster.former_authorities.contains(it) && trusted_all_along.contains(it);
        if let Some(ClusterTls::Authorities(recorded)) = &cluster.tls
            && let next = tls::next_authorities(own, recorded, is_left_over)
            && next != *recorded
            && tls::is_issued_by(own, recorded)
        {
            self.record_authorities(next).await;
        }
    }

    pub(super) async fn confirm_authorities(&mut self, hello: &Hello) {
        let intent = &self.state.intent;
        if let (Some(own), Some(ClusterTls::Unconfirmed)) = (&self.tls, &intent.cluster().tls)
            && hello.cluster == Some(intent.cluster().id)
        {
            self.record_authorities(tls::first_authorities(&own.credentials)).await;
        }
    }

    pub(super) fn require_confirmed_authorities(&self, change: &Change) -> Result<(), Refusal> {
        let cluster = change.cluster.as_ref().unwrap_or(self.state.intent.cluster());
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

    async fn record_authorities(&mut self, next: Vec<String>) {
        let mut cluster = self.state.intent.cluster().clone();
        tls::replace(&mut cluster, Some(ClusterTls::Authorities(next)));
        if self.try_commit(Change { cluster: Some(cluster), ..Change::default() }).await {
            tracing::info!("recorded the cluster's CAs");
        }
    }
}
