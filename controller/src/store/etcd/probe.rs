//! Asks one member which etcd it belongs to, and finds out whether it lets strangers in.

use std::time::Duration;

use etcd_client::{GetOptions, ResponseHeader};
use tokio::time::{Instant, timeout};

use super::choice::Holdings;
use super::members::{Member, Members};
use super::{Fault, REQUEST_TIMEOUT, oldest_first, request};

/// How long a member counts as closed to strangers. etcd logs each refusal, so it is not asked in
/// every survey.
const CLOSED_FOR: Duration = Duration::from_secs(60);

/// One moment of an etcd, as one of its members shows it. The read is linearizable.
#[derive(Clone)]
pub(super) struct Reading {
    pub header: ResponseHeader,
    /// The leading key. Its name is a lease's ID, so two copies of an etcd that have each elected
    /// a leader differ in it even at the same revision.
    leader: Option<Vec<u8>>,
}

impl PartialEq for Reading {
    fn eq(&self, other: &Self) -> bool {
        self.header.cluster_id() == other.header.cluster_id()
            && self.header.revision() == other.header.revision()
            && self.leader == other.leader
    }
}

/// Whether two members can belong to one etcd. Each was read twice, and both first readings ended
/// before either second one began.
///
/// Equal cluster IDs do not prove it: etcd derives the ID from its flags, so all etcds with the
/// default flags share one, and a copy of a data directory keeps the ID of the original.
pub(super) fn agree([a1, a2]: &[Reading; 2], [b1, b2]: &[Reading; 2]) -> bool {
    a2.header.cluster_id() == b2.header.cluster_id()
        && a2.header.revision() >= b1.header.revision()
        && b2.header.revision() >= a1.header.revision()
        && (a1 != a2 || b1 != b2 || a2 == b2)
}

impl Members {
    /// Also notes whether the member answers, and how fast.
    pub async fn read(&self, index: usize) -> Result<Reading, Fault> {
        let (began, before) = (Instant::now(), self.view.lock().chosen.clone());
        let mut client = self.all[index].client.kv_client();
        let call =
            client.get(format!("{}/election/", self.prefix), Some(oldest_first().with_limit(1)));
        let reading = request(call).await.and_then(|mut answer| {
            let leader = answer.take_kvs().pop().map(|pair| pair.into_key_value().0);
            let header = answer.take_header();
            let header = header.ok_or_else(|| Fault::Other("its answer has no header".into()))?;
            Ok(Reading { header, leader })
        });
        match &reading {
            Ok(reading) if before.is_ok_and(|chosen| chosen.gave(&reading.header, true)) => {
                let state = &mut self.view.lock().states[index];
                (state.failed, state.delay) = (None, began.elapsed());
            }
            Ok(_) => self.note_failure(index),
            Err(_) => {
                self.note_failure(index);
                // It may come back with other flags.
                *self.all[index].found_closed.lock() = None;
            }
        }
        reading
    }

    pub async fn holdings(&self, index: usize) -> Result<Holdings, Fault> {
        // The cluster's own record sorts just before those of the drives.
        let end = format!("{}/records/drives0", self.prefix);
        let options = GetOptions::new().with_range(end).with_keys_only().with_limit(8);
        let mut client = self.all[index].client.kv_client();
        let start = format!("{}/records/cluster", self.prefix);
        let answer = request(client.get(start, Some(options))).await?;
        let drives = format!("{}/records/drives/", self.prefix);
        Ok(match answer.kvs() {
            [] => Holdings::Nothing,
            [.., last] if last.key().starts_with(drives.as_bytes()) => Holdings::Drives,
            _ => Holdings::VacantCluster,
        })
    }

    /// The URLs at which the member's etcd says that it serves clients. There are none if the
    /// controller's user in etcd may not list the members.
    pub async fn advertised_urls(&self, index: usize) -> Vec<String> {
        let list = request(self.all[index].client.cluster_client().member_list()).await;
        let members = list.iter().flat_map(|list| list.members());
        members.flat_map(|member| member.client_urls()).cloned().collect()
    }

    /// Fails with [`Fault::Refused`] if others than the controllers can write to the member.
    pub async fn require_closed(&self, index: usize, raft_term: u64) -> Result<(), Fault> {
        let Member { address, host, found_closed, .. } = &self.all[index];
        let Some(tls) = &self.tls else { return Ok(()) };
        let Some(cluster) = &tls.closed_to else { return Ok(()) };
        if found_closed
            .lock()
            .is_some_and(|(at, term)| term == raft_term && at.elapsed() < CLOSED_FOR)
        {
            return Ok(());
        }
        let admits = async |shown| {
            let trial = tls.credentials.would_admit(address, host, shown);
            let outcome = timeout(REQUEST_TIMEOUT, trial).await.unwrap_or_else(|it| Err(it.into()));
            outcome.map_err(|error| Fault::Other(format!("cannot tell whom it admits: {error}")))
        };
        let (anyone, holders, urls) =
            tokio::join!(admits(None), admits(Some(cluster)), self.advertised_urls(index));
        let (fault, remedy) = if anyone? {
            (
                "asks for no client certificate, so whoever reaches it".to_owned(),
                "run etcd with --client-cert-auth and --trusted-ca-file",
            )
        } else if holders? || tls.credentials.is_trusted_by(cluster) {
            (
                "accepts certificates of the cluster's own CA, so any viewer or client".to_owned(),
                "give etcd and --etcd-tls-dir a CA of their own",
            )
        } else if let Some(url) = urls.iter().find(|url| url.starts_with("http://")) {
            (
                format!("belongs to an etcd that also serves {url}, so whoever reaches that URL"),
                "let etcd serve clients only at https:// URLs",
            )
        } else {
            *found_closed.lock() = Some((Instant::now(), raft_term));
            return Ok(());
        };
        Err(Fault::Refused(format!(
            "the member at {address} {fault} could rewrite the cluster's records and access \
             lists; {remedy}, or accept the risk with --insecure"
        )))
    }
}
