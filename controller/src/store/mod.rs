//! Where the cluster's records live, and who may write them.
//!
//! A [`Store`] holds text by key and elects one writer at a time. The winner gets a [`Leadership`], the
//! only way to write. Every implementation guarantees that:
//!
//! - a batch of any size is stored whole or not at all;
//! - once a later leadership has begun, an earlier one writes nothing;
//! - each leadership's epoch is higher than every earlier one.
//!
//! The keys under [`MEMBERSHIPS`] are the exception to the one writer. They change by a [`Swap`],
//! which any controller can make, whether or not there is a leader. A batch may hold them only while
//! no swap counts, because it may overwrite one that is made meanwhile.

mod embedded;
mod etcd;
#[cfg(any(test, feature = "simulation"))]
mod memory;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use ballast_model::ids::Epoch;
use ballast_tls::Credentials;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

#[cfg(any(test, feature = "simulation"))]
pub use self::memory::MemoryStore;

/// Which store a controller uses.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StoreConfig {
    /// A file of this controller's own. The cluster has no other controller.
    Embedded {
        /// The directory of the file. It is created if it is missing.
        data_dir: PathBuf,
    },
    /// An etcd cluster, shared by any number of controllers.
    Etcd {
        /// The URLs of its members.
        endpoints: Vec<String>,
        /// What this cluster's keys start with, such as `/ballast`.
        prefix: String,
    },
}

/// How a controller reaches etcd with TLS.
#[derive(Debug, Clone)]
pub(crate) struct EtcdTls {
    /// The certificate to show etcd, and the CAs of etcd's own certificates.
    pub credentials: Credentials,
    /// The controller's certificate in the cluster. If it is set, an etcd is refused that admits
    /// this certificate, or a client that shows none.
    pub closed_to: Option<Credentials>,
}

/// Why the store did not do what was asked.
#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// The store cannot be used now. Nothing was written.
    #[error("cannot use {store}: {cause}")]
    Unavailable {
        /// Which store.
        store: String,
        /// What went wrong.
        cause: String,
    },
    /// The store has no room. Nothing was written.
    #[error(
        "etcd has reached its space quota; compact and defragment it, then run \
         `etcdctl alarm disarm`"
    )]
    Full,
    /// The leadership is over. Nothing was written.
    #[error("this controller is no longer the leader")]
    Fenced,
    /// A membership is no longer the one that the leader has changed. Nothing was written.
    #[error("the replicas of a volume changed meanwhile; try again")]
    Outdated,
    /// The write may or may not have happened, so the leadership must end.
    #[error("the store did not confirm a write, which may have taken effect: {0}")]
    Unconfirmed(String),
}

/// Every record's text, by key.
pub(crate) type Records = BTreeMap<String, String>;

/// New text for each key, or `None` to delete it. Keys hold ASCII letters, digits and `/-_.`.
pub(crate) type Batch = BTreeMap<String, Option<String>>;

/// What the keys that change by a [`Swap`] start with.
pub(crate) const MEMBERSHIPS: &str = "memberships/";

/// The most swaps that a leader makes together with one batch.
pub(crate) const MAX_SWAPS_PER_COMMIT: usize = 32;

/// A change of one key, which is made only if the key holds the `expected` text. `None` is no key.
#[derive(Debug, Clone)]
pub(crate) struct Swap {
    pub key: String,
    pub expected: Option<String>,
    pub new: Option<String>,
}

/// The controller that leads, as the store knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Incumbent {
    pub address: String,
    pub epoch: Epoch,
}

#[tonic::async_trait]
pub(crate) trait Store: Send + Sync {
    /// Reads every record as of one moment.
    async fn load(&self) -> Result<Records, StoreError>;

    /// Reads those of `keys` that exist. Each has every write that ended before the call, and is
    /// read no earlier than the keys before it.
    async fn read(&self, keys: &[String]) -> Result<Records, StoreError>;

    /// Makes those of `swaps` whose keys hold what they expect. Each names another key. After an
    /// error, any of them may have taken effect or may still.
    async fn swap(&self, swaps: Vec<Swap>) -> Result<(), StoreError>;

    /// When another store last took this one's place while the controller ran.
    fn replaced_at(&self) -> Option<Instant> {
        None
    }

    /// Waits until this controller, which others reach at `address`, leads. It withdraws and
    /// returns [`StoreError::Fenced`] if `withdraw` is cancelled first.
    async fn campaign(
        &self,
        address: &str,
        withdraw: &CancellationToken,
    ) -> Result<Arc<dyn Leadership>, StoreError>;

    /// Who leads now.
    async fn incumbent(&self) -> Result<Option<Incumbent>, StoreError>;
}

/// One controller's time as leader.
#[tonic::async_trait]
pub(crate) trait Leadership: Send + Sync {
    fn epoch(&self) -> Epoch;

    /// Stores all of the batch and of `swaps`, or none of them. There are at most
    /// [`MAX_SWAPS_PER_COMMIT`] swaps, and one that fails gives [`StoreError::Outdated`].
    async fn commit(&self, batch: Batch, swaps: Vec<Swap>) -> Result<(), StoreError>;

    /// As [`Store::read`].
    async fn read(&self, keys: &[String]) -> Result<Records, StoreError>;

    /// Waits for [`Store::swap`] to change keys, and reads them. No change since the leadership
    /// began is missed, though two of one key may be seen as one.
    async fn swapped(&self) -> Result<Records, StoreError>;

    /// Returns once another controller may be leading.
    async fn lost(&self);

    /// The address of the controller that would lead next, if one is waiting.
    async fn successor(&self) -> Option<String> {
        None
    }

    /// The faults of the store that need an operator, although the leadership goes on.
    fn problems(&self) -> Vec<String> {
        Vec::new()
    }

    /// Ends the leadership, so that another controller need not wait for it to expire.
    async fn resign(&self);
}

pub(crate) async fn open(
    config: &StoreConfig,
    etcd_tls: Option<EtcdTls>,
) -> Result<Arc<dyn Store>, StoreError> {
    Ok(match config {
        StoreConfig::Embedded { data_dir } => Arc::new(embedded::Embedded::open(data_dir).await?),
        StoreConfig::Etcd { endpoints, prefix } => {
            Arc::new(etcd::Etcd::connect(endpoints, prefix, etcd_tls).await?)
        }
    })
}
