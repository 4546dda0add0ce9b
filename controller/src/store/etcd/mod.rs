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
//!
//! Nothing here relies on a watch, so a compaction leaves nothing to fall behind.

mod election;
mod tls;
mod writer;

use std::collections::BTreeMap;
use std::error::Error as _;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use ballast_model::ids::Epoch;
use ballast_tls::Credentials;
use etcd_client::{
    Client, ConnectOptions, GetOptions, GetResponse, KeyValue, SortOrder, SortTarget,
};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{Batch, Incumbent, Records, Store, StoreError, Term};

/// How long one request may take before it is tried again, perhaps on another member.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a request is tried again.
const RETRY_WINDOW: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// etcd hangs up on clients that ping more often than every 5 s.
const PING_INTERVAL: Duration = Duration::from_secs(6);
const KEYS_PER_READ: i64 = 1_000;
/// The most that one etcd value holds.
const PART_BYTES: usize = 256 * 1024;

#[derive(Clone)]
pub(super) struct Etcd {
    client: Client,
    endpoints: Arc<str>,
    prefix: Arc<str>,
}

/// A request that etcd refused or did not answer.
#[derive(Debug)]
enum Fault {
    NoSpace,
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
        let etcd_client::Error::GRpcStatus(status) = error else {
            return Self::Other(error.to_string());
        };
        if status.message().contains("database space exceeded") {
            return Self::NoSpace;
        }
        match std::iter::successors(status.source(), |&cause| cause.source()).last() {
            Some(root) => Self::Other(format!("{}: {root}", status.message())),
            None => Self::Other(status.message().to_owned()),
        }
    }
}

impl Etcd {
    pub async fn connect(
        endpoints: &[String],
        prefix: &str,
        tls: Option<&Credentials>,
    ) -> Result<Self, StoreError> {
        let options = ConnectOptions::new()
            .with_connect_timeout(REQUEST_TIMEOUT)
            .with_keep_alive(PING_INTERVAL, REQUEST_TIMEOUT)
            .with_keep_alive_while_idle(false)
            // A member that is cut off from the others then fails calls instead of holding them.
            .with_require_leader(true);
        let list = endpoints.join(",");
        let unusable = |cause| StoreError::Unavailable { store: format!("etcd at {list}"), cause };
        let client = match tls.map(|credentials| tls::channel(endpoints, credentials)) {
            Some(Ok(channel)) => Client::from_channel(channel, Some(options)).await,
            Some(Err(error)) => return Err(unusable(error.to_string())),
            None => Client::connect(endpoints, Some(options)).await,
        };
        let client = client.map_err(|error| unusable(error.to_string()))?;
        Ok(Self { client, endpoints: list.into(), prefix: prefix.trim_end_matches('/').into() })
    }

    fn key(&self, rest: impl Display) -> String {
        format!("{}/{rest}", self.prefix)
    }

    fn error(&self, fault: Fault) -> StoreError {
        match fault {
            Fault::NoSpace => StoreError::Full,
            Fault::Other(cause) => {
                StoreError::Unavailable { store: format!("etcd at {}", self.endpoints), cause }
            }
        }
    }

    async fn get(&self, key: &[u8], options: GetOptions) -> Result<GetResponse, StoreError> {
        let limit_bytes = 2 * KEYS_PER_READ as usize * PART_BYTES;
        let attempt = || async {
            let mut client = self.client.kv_client().max_decoding_message_size(limit_bytes);
            request(client.get(key, Some(options.clone()))).await
        };
        let deadline = Instant::now() + RETRY_WINDOW;
        attempt
            .retry(ConstantBuilder::new().with_delay(RETRY_PAUSE).without_max_times())
            .when(|_| Instant::now() < deadline)
            .await
            .map_err(|fault| self.error(fault))
    }

    /// Reads the keys in a folder, without the folder's name. A `revision` of zero reads the
    /// present, and is replaced with the revision that was read.
    async fn read_folder(
        &self,
        folder: &str,
        revision: &mut i64,
    ) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let mut from = self.key(format_args!("{folder}/")).into_bytes();
        let folder_bytes = from.len();
        let mut entries = Vec::new();
        loop {
            let options = GetOptions::new()
                .with_range(self.folder_end(folder))
                .with_limit(KEYS_PER_READ)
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

    /// The key that leads.
    async fn oldest_candidate(&self) -> Result<Option<KeyValue>, StoreError> {
        let oldest = GetOptions::new()
            .with_prefix()
            .with_sort(SortTarget::Create, SortOrder::Ascend)
            .with_limit(1);
        Ok(self.get(self.key("election/").as_bytes(), oldest).await?.take_kvs().pop())
    }

    /// The batch that is committed but perhaps not yet copied to the records.
    async fn sealed_journal(&self, revision: &mut i64) -> Result<Option<Batch>, StoreError> {
        let mut parts = self.read_folder("journal", revision).await?;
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
        let mut revision = 0;
        let mut joined = BTreeMap::<String, Vec<u8>>::new();
        for (key, part) in self.read_folder("records", &mut revision).await? {
            let record = key.split_once('#').map_or(key.as_str(), |(record, _)| record);
            joined.entry(record.to_owned()).or_default().extend(part);
        }
        for (key, text) in self.sealed_journal(&mut revision).await?.unwrap_or_default() {
            match text {
                Some(text) => joined.insert(key, text.into_bytes()),
                None => joined.remove(&key),
            };
        }
        let decode = |(key, bytes)| match String::from_utf8(bytes) {
            Ok(text) => Ok((key, text)),
            Err(_) => Err(self.error(Fault::Other(format!("the record {key} is not text")))),
        };
        joined.into_iter().map(decode).collect()
    }

    async fn campaign(
        &self,
        address: &str,
        withdraw: &CancellationToken,
    ) -> Result<Arc<dyn Term>, StoreError> {
        Ok(Arc::new(election::campaign(self, address, withdraw).await?))
    }

    async fn incumbent(&self) -> Result<Option<Incumbent>, StoreError> {
        Ok(self.oldest_candidate().await?.map(|pair| Incumbent {
            address: String::from_utf8_lossy(pair.value()).into_owned(),
            epoch: Epoch(pair.create_revision().unsigned_abs()),
        }))
    }
}
