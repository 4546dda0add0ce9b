//! Which controllers may lead a cluster, by their certificates.
//!
//! The cluster's record says whether it uses TLS, and with which CAs. A controller that differs
//! would lock every agent and operator out, and would let in callers that the cluster never knew.
//! Only `--switch-tls` changes the record, except that it follows a [rotation of the
//! CAs](crate::leader).

use std::collections::BTreeSet;

use ballast_tls::Credentials;

use super::{ClusterRecord, ClusterTls, Intent};
use crate::Config;

/// How a controller's certificates differ from those of its cluster.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TlsMismatch {
    /// The cluster uses TLS, and the controller does not.
    #[error(
        "the cluster uses TLS, and this controller has no certificate; give --tls-dir, or turn \
         TLS off for the whole cluster with --switch-tls off"
    )]
    Missing,
    /// The controller uses TLS, and the cluster does not.
    #[error(
        "the cluster does not use TLS, and this controller has a certificate; leave out \
         --tls-dir, or turn TLS on for the whole cluster with --switch-tls on"
    )]
    Unwanted,
    /// The controller's certificate is from another CA.
    #[error(
        "this controller's certificate is not from a CA of the cluster; give it one that is, or \
         replace the cluster's CAs by this controller's with --switch-tls on"
    )]
    OtherAuthority,
}

/// What the cluster uses. Where that is not recorded, its agents have said whether they use TLS.
pub(crate) fn of(intent: &Intent) -> Option<ClusterTls> {
    intent.cluster().tls.clone().or_else(|| {
        let nodes = intent.nodes().values().filter(|node| !node.retired);
        let has_tls = nodes.map(|node| node.nbd_tls).max()?;
        Some(if has_tls { ClusterTls::Unconfirmed } else { ClusterTls::Off })
    })
}

/// A certificate that is out of date is not a mismatch, since a rotation mends it.
pub(crate) fn check(cluster: &ClusterTls, own: Option<&Credentials>) -> Result<(), TlsMismatch> {
    match (cluster, own) {
        (ClusterTls::Off, None) | (ClusterTls::Unconfirmed, Some(_)) => Ok(()),
        (ClusterTls::Off, Some(_)) => Err(TlsMismatch::Unwanted),
        (_, None) => Err(TlsMismatch::Missing),
        (ClusterTls::Authorities(all), Some(own)) => {
            let fits = is_issued_by(own, all) || own.check_own().is_err();
            fits.then_some(()).ok_or(TlsMismatch::OtherAuthority)
        }
    }
}

/// What a controller that has passed [`check`] records when it begins to lead.
pub(crate) fn to_record(stored: Option<&Intent>, config: &Config) -> Option<ClusterTls> {
    let own = config.tls.as_ref().map(|tls| ClusterTls::Authorities(first_authorities(tls)));
    match stored {
        // A cluster of format 1 without nodes may use TLS, so leading it without TLS proves nothing.
        Some(intent) if !config.switches_tls => of(intent).or(own),
        _ => Some(own.unwrap_or(ClusterTls::Off)),
    }
}

/// Records `next`, and remembers the CAs that it leaves out.
pub(crate) fn replace(cluster: &mut ClusterRecord, next: Option<ClusterTls>) {
    if let Some(ClusterTls::Authorities(old)) = std::mem::replace(&mut cluster.tls, next) {
        cluster.former_authorities.extend(old);
    }
    if let Some(ClusterTls::Authorities(present)) = &cluster.tls {
        cluster.former_authorities.retain(|authority| !present.contains(authority));
    }
}

pub(crate) fn is_issued_by(own: &Credentials, authorities: &[String]) -> bool {
    own.is_issued_by(&authorities.iter().cloned().collect())
}

/// Whether the certificate is from the CA that was recorded last, so that no rotation has missed it.
pub(crate) fn is_from_newest(own: &Credentials, recorded: &[String]) -> bool {
    recorded.last().is_some_and(|newest| is_issued_by(own, std::slice::from_ref(newest)))
}

/// The CAs of a controller whose cluster has recorded none. Its own counts as the newest.
pub(crate) fn first_authorities(own: &Credentials) -> Vec<String> {
    let mut all = Vec::from_iter(own.authorities());
    all.sort_by_key(|authority| is_issued_by(own, std::slice::from_ref(authority)));
    all
}

/// The `recorded` CAs with those that a leader has added to its `present` ones. Only a leader with a
/// certificate from the newest CA takes any away, since one that a rotation has missed would shut the
/// others out.
pub(crate) fn next_authorities(
    own: &Credentials,
    mut present: BTreeSet<String>,
    recorded: &[String],
    is_left_over: impl Fn(&String) -> bool,
) -> Vec<String> {
    let mut next = recorded.to_vec();
    if next.iter().any(|it| !present.contains(it)) && is_from_newest(own, recorded) {
        next.retain(|authority| present.contains(authority));
    }
    present.retain(|authority| !next.contains(authority) && !is_left_over(authority));
    next.extend(present);
    next
}
