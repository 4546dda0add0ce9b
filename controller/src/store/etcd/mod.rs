//! The store on etcd, for any number of controllers.
//!
//! Under the cluster's prefix:
//!
//! | Key | Value |
//! |---|---|
//! | `election/LEASE` | A candidate's address. The oldest key leads, and its revision is the epoch |
//! | `records/KEY#PART` | A record, cut into parts that each fit a request |
//! | `head` | Names the last transaction, so that its writer can tell whether it committed |
//! | `journal/PART`, `journal/sealed` | A batch too large for one transaction |
//! | `memberships/ID` | A record that any controller may swap |
//! | `swapped` | Nothing. Its revision tells the leader when to look for swaps |
//!
//! Nothing here relies on a watch, so a compaction leaves nothing to fall behind.
//!
//! The addresses may not all lead to one etcd. `survey` chooses one, and `members` sends requests
//! only to its members. A load or a leadership stays with the etcd on which it began.

mod choice;
mod election;
mod members;
mod probe;
mod survey;
mod swaps;
mod writer;

use std::collections::BTreeMap;
use std::error::Error as _;
use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use ballast_model::ids::Epoch;
use ballast_telemetry::explain;
use etcd_client::{
    Client, GetOptions, GetResponse, KeyValue, SortOrder, SortTarget, Txn, TxnResponse,
};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use self::members::{Answer, Members, Pin};
use super::{Batch, EtcdTls, Incumbent, Leadership, MEMBERSHIPS, Records, Store, StoreError, Swap};

/// How long one request may take before it is tried again, perhaps on another member.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a request is tried again.
const RETRY_WINDOW: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// By default etcd takes 128 operations in a transaction. This leaves room for the guards.
const MAX_OPERATIONS: usize = 120;
const KEYS_PER_READ: i64 = 1_000;
/// The most that one etcd value holds.
const PART_BYTES: usize = 256 * 1024;

#[derive(Clone)]
pub(super) struct Etcd {
    members: Arc<Members>,
    /// Set in a handle that must get all its answers from one etcd.
    pin: Option<Arc<Pin>>,
    endpoints: Arc<str>,
    prefix: Arc<str>,
}

/// A request that etcd refused or did not answer.
#[derive(Debug, Clone, thiserror::Error)]
enum Fault {
    #[error("it has no space")]
    NoSpace,
    /// The controller will not use this etcd, so trying again is of no use.
    #[error("{0}")]
    Refused(String),
    /// Nothing listens at the member's address.
    #[error("{0}")]
    Down(String),
    #[error("{0}")]
    Other(String),
}

/// Bounds one request in time and sorts its failure.
async fn request<T>(call: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T, Fault> {
    match timeout(REQUEST_TIMEOUT, call).await {
        Ok(outcome) => outcome.map_err(Fault::from),
        Err(_) => Err(Fault::Other(format!("no answer in {REQUEST_TIMEOUT:?}"))),
    }
}

impl From<etcd_client::Error> for Fault {
    fn from(error: etcd_client::Error) -> Self {
        let status = match error {
            etcd_client::Error::GRpcStatus(status) => status,
            // etcd_client's own error hides its source.
            etcd_client::Error::TransportError(error) => return Self::Other(explain(&error)),
            error => return Self::Other(error.to_string()),
        };
        if status.message().contains("database space exceeded") {
            return Self::NoSpace;
        }
        match std::iter::successors(status.source(), |&cause| cause.source()).last() {
            Some(root) => {
                let cause = format!("{}: {root}", status.message());
                match root.downcast_ref().map(io::Error::kind) {
                    Some(io::ErrorKind::ConnectionRefused) => Self::Down(cause),
                    _ => Self::Other(cause),
                }
            }
            None => Self::Other(status.message().to_owned()),
        }
    }
}

/// Sends a request again until it is answered, for up to [`RETRY_WINDOW`].
async fn persist<T, F>(attempt: impl FnMut() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Fault>>,
{
    let deadline = Instant::now() + RETRY_WINDOW;
    attempt
        .retry(ConstantBuilder::new().with_delay(RETRY_PAUSE).without_max_times())
        .when(|fault| {
            matches!(fault, Fault::Down(_) | Fault::Other(_)) && Instant::now() < deadline
        })
        .await
}

fn oldest_first() -> GetOptions {
    GetOptions::new().with_prefix().with_sort(SortTarget::Create, SortOrder::Ascend)
}

impl Etcd {
    pub async fn connect(
        endpoints: &[String],
        prefix: &str,
        tls: Option<EtcdTls>,
    ) -> Result<Self, StoreError> {
        let (list, prefix) = (endpoints.join(","), Arc::<str>::from(prefix.trim_end_matches('/')));
        let members = Members::new(endpoints, Arc::clone(&prefix), tls).await.map_err(|error| {
            StoreError::Unavailable { store: format!("etcd at {list}"), cause: explain(&*error) }
        })?;
        let members = Arc::new(members);
        members.survey().await;
        tokio::spawn(survey::repeat(Arc::downgrade(&members)));
        Ok(Self { members, pin: None, endpoints: list.into(), prefix })
    }

    /// A handle whose requests fail once the etcd that gave its first answer is no longer in use.
    fn pinned(&self) -> Self {
        Self { pin: Some(Arc::default()), ..self.clone() }
    }

    /// Sends one request to the best member.
    async fn ask<T: Answer, F>(&self, call: impl FnOnce(Client) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let member = self.members.best()?;
        self.ask_member(member, call(self.members.all[member].client.clone())).await
    }

    async fn ask_member<T: Answer>(
        &self,
        member: usize,
        call: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, Fault> {
        self.members.ask(member, self.pin.as_deref().unwrap_or(&Pin::new()), call).await
    }

    fn key(&self, rest: impl Display) -> String {
        format!("{}/{rest}", self.prefix)
    }

    fn error(&self, fault: Fault) -> StoreError {
        match fault {
            Fault::NoSpace => StoreError::Full,
            fault => StoreError::Unavailable {
                store: format!("etcd at {}", self.endpoints),
                cause: fault.to_string(),
            },
        }
    }

    async fn get(&self, key: &[u8], options: GetOptions) -> Result<GetResponse, StoreError> {
        let limit_bytes = 2 * KEYS_PER_READ as usize * PART_BYTES;
        let read = |client: Client| {
            let mut client = client.kv_client().max_decoding_message_size(limit_bytes);
            let options = options.clone();
            async move { client.get(key, Some(options)).await }
        };
        persist(|| self.ask(read)).await.map_err(|fault| self.error(fault))
    }

    async fn transact(&self, transaction: Txn) -> Result<TxnResponse, Fault> {
        self.ask(|mut client| async move { client.txn(transaction).await }).await
    }

    /// Reads the keys in a folder, without the folder's name. A `revision` of zero reads the
    /// present, and is replaced with the revision that was read. Only the keys that were
    /// written after the revision `since` are read.
    async fn read_folder(
        &self,
        folder: &str,
        since: i64,
        revision: &mut i64,
    ) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let mut from = self.key(format_args!("{folder}/")).into_bytes();
        let folder_bytes = from.len();
        let mut entries = Vec::new();
        loop {
            let options = GetOptions::new()
                .with_range(self.folder_end(folder))
                .with_limit(KEYS_PER_READ)
                .with_min_mod_revision(if since == 0 { 0 } else { since + 1 })
                .with_revision(*revision);
            let mut page = self.get(&from, options).await?;
            if *revision == 0 {
                *revision = page.header().map_or(0, |header| header.revision());
            }
            for (key, value) in page.take_kvs().into_iter().map(|pair| pair.into_key_value()) {
                entries.push((String::from_utf8_lossy(&key[folder_bytes..]).into_owned(), value));
                from = key;
            }
            if !page.more() {
                return Ok(entries);
            }
            from.push(0);
        }
    }

    /// The first key past a folder: `0` follows `/` in ASCII.
    fn folder_end(&self, folder: &str) -> String {
        self.key(format_args!("{folder}0"))
    }

    /// The election's keys, oldest first.
    async fn candidates(&self) -> Result<Vec<KeyValue>, StoreError> {
        Ok(self.get(self.key("election/").as_bytes(), oldest_first()).await?.take_kvs())
    }

    fn text(&self, key: &str, bytes: Vec<u8>) -> Result<String, StoreError> {
        let not_text = |_| self.error(Fault::Other(format!("the record {key} is not text")));
        String::from_utf8(bytes).map_err(not_text)
    }

    /// The memberships that were written after the revision `since`.
    async fn memberships(&self, since: i64, revision: &mut i64) -> Result<Records, StoreError> {
        let entries = self.read_folder(MEMBERSHIPS.trim_end_matches('/'), since, revision).await?;
        let record =
            |(id, bytes): (String, _)| Ok((format!("{MEMBERSHIPS}{id}"), self.text(&id, bytes)?));
        entries.into_iter().map(record).collect()
    }

    /// The batch that is committed but perhaps not yet copied to the records.
    async fn sealed_journal(&self, revision: &mut i64) -> Result<Option<Batch>, StoreError> {
        let mut parts = self.read_folder("journal", 0, revision).await?;
        if parts.pop().is_none_or(|(key, _)| key != writer::SEAL) {
            return Ok(None);
        }
        let bytes: Vec<u8> = parts.into_iter().flat_map(|(_, part)| part).collect();
        serde_json::from_slice(&bytes)
            .map_err(|error| self.error(Fault::Other(format!("its journal is damaged: {error}"))))
    }
}

#[tonic::async_trait]
impl Store for Etcd {
    async fn load(&self) -> Result<Records, StoreError> {
        let (etcd, mut revision) = (self.pinned(), 0);
        let memberships = etcd.memberships(0, &mut revision).await?.into_iter();
        let mut joined = BTreeMap::from_iter(memberships.map(|(key, it)| (key, it.into_bytes())));
        for (key, part) in etcd.read_folder("records", 0, &mut revision).await? {
            let record = key.split_once('#').map_or(key.as_str(), |(record, _)| record);
            joined.entry(record.to_owned()).or_default().extend(part);
        }
        for (key, text) in etcd.sealed_journal(&mut revision).await?.unwrap_or_default() {
            match text {
                Some(text) => joined.insert(key, text.into_bytes()),
                None => joined.remove(&key),
            };
        }
        joined.into_iter().map(|(key, bytes)| self.text(&key, bytes).map(|it| (key, it))).collect()
    }

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        swaps::read(self, keys).await
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<(), StoreError> {
        swaps::make(self, &swaps).await
    }

    fn replaced_at(&self) -> Option<Instant> {
        self.members.view.lock().chosen.as_ref().ok().map(|chosen| chosen.since)
    }

    async fn campaign(
        &self,
        address: &str,
        withdraw: &CancellationToken,
    ) -> Result<Arc<dyn Leadership>, StoreError> {
        Ok(Arc::new(election::campaign(&self.pinned(), address, withdraw).await?))
    }

    async fn incumbent(&self) -> Result<Option<Incumbent>, StoreError> {
        let oldest = self.candidates().await?.into_iter().find(|pair| pair.lease() != 0);
        Ok(oldest.map(|pair| Incumbent {
            address: String::from_utf8_lossy(pair.value()).into_owned(),
            epoch: Epoch(pair.create_revision().unsigned_abs()),
        }))
    }
}
