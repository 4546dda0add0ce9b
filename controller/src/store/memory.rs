//! The store of simulated controllers. It keeps the guarantees of the others, in memory.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::Epoch;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{Batch, Incumbent, Leadership, Records, Store, StoreError};

/// A write takes effect halfway through, so a crash can come on either side of that moment.
const WRITE_TIME: Duration = Duration::from_millis(2);

/// A store that outlives its controllers. Clones share its contents.
#[derive(Clone)]
pub struct MemoryStore {
    contents: watch::Sender<Contents>,
    created: Instant,
}

#[derive(Clone, Default)]
struct Contents {
    records: Records,
    epoch: u64,
    /// The leader's address.
    leader: Option<String>,
    is_full: bool,
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self { contents: watch::Sender::default(), created: Instant::now() }
    }
}

impl MemoryStore {
    /// A separate store with the present contents, as a restored backup would have them.
    pub fn back_up(&self) -> Self {
        Self { contents: watch::Sender::new(self.contents.borrow().clone()), ..*self }
    }

    /// A full store refuses every write, as etcd does at its quota.
    pub fn set_full(&self, is_full: bool) {
        self.contents.send_modify(|contents| contents.is_full = is_full);
    }

    pub(crate) fn created(&self) -> Instant {
        self.created
    }
}

#[tonic::async_trait]
impl Store for MemoryStore {
    async fn load(&self) -> Result<Records, StoreError> {
        Ok(self.contents.borrow().records.clone())
    }

    async fn peek(&self, key: &str) -> Result<Option<String>, StoreError> {
        Ok(self.contents.borrow().records.get(key).cloned())
    }

    async fn campaign(
        &self,
        address: &str,
        _withdraw: &CancellationToken,
    ) -> Result<Arc<dyn Leadership>, StoreError> {
        self.contents
            .send_modify(|it| (it.epoch, it.leader) = (it.epoch + 1, Some(address.into())));
        Ok(Arc::new(MemoryLeadership(self.contents.clone(), self.contents.borrow().epoch)))
    }

    async fn incumbent(&self) -> Result<Option<Incumbent>, StoreError> {
        let Contents { leader, epoch, .. } = &*self.contents.borrow();
        Ok(leader.clone().map(|address| Incumbent { address, epoch: Epoch(*epoch) }))
    }
}

struct MemoryLeadership(watch::Sender<Contents>, u64);

#[tonic::async_trait]
impl Leadership for MemoryLeadership {
    fn epoch(&self) -> Epoch {
        Epoch(self.1)
    }

    async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        sleep(WRITE_TIME / 2).await;
        match *self.0.borrow() {
            Contents { epoch, .. } if epoch != self.1 => return Err(StoreError::Fenced),
            Contents { is_full: true, .. } => return Err(StoreError::Full),
            _ => {}
        }
        self.0.send_modify(|Contents { records, .. }| {
            records.retain(|key, _| !batch.contains_key(key));
            records.extend(batch.into_iter().filter_map(|(key, text)| Some((key, text?))));
        });
        sleep(WRITE_TIME / 2).await;
        Ok(())
    }

    async fn lost(&self) {
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ = self.0.subscribe().wait_for(|it| it.epoch != self.1 || it.leader.is_none()).await;
    }

    async fn resign(&self) {
        self.0.send_if_modified(|it| it.epoch == self.1 && it.leader.take().is_some());
    }
}
