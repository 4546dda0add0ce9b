//! The store of simulated controllers. It keeps the guarantees of the others, in memory.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::Epoch;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{Batch, Incumbent, Leadership, Records, Store, StoreError, Swap};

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
    /// The keys that were swapped since the leader last looked.
    swapped: BTreeSet<String>,
}

impl Contents {
    fn read<'a>(&self, keys: impl IntoIterator<Item = &'a String>) -> Records {
        let found = keys.into_iter().filter_map(|key| self.records.get_key_value(key));
        found.map(|(key, text)| (key.clone(), text.clone())).collect()
    }

    fn allows(&self, swap: &Swap) -> bool {
        self.records.get(&swap.key) == swap.expected.as_ref()
    }

    fn write(&mut self, key: String, text: Option<String>) {
        match text {
            Some(text) => self.records.insert(key, text),
            None => self.records.remove(&key),
        };
    }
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

    /// Makes a swap of which the leader is not told.
    #[cfg(test)]
    pub(crate) fn swap_unseen(&self, swap: Swap) {
        self.contents.send_modify(|contents| contents.write(swap.key, swap.new));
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

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        Ok(self.contents.borrow().read(keys))
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<(), StoreError> {
        sleep(WRITE_TIME / 2).await;
        if self.contents.borrow().is_full {
            return Err(StoreError::Full);
        }
        self.contents.send_modify(|contents| {
            for swap in swaps {
                if contents.allows(&swap) {
                    contents.swapped.insert(swap.key.clone());
                    contents.write(swap.key, swap.new);
                }
            }
        });
        sleep(WRITE_TIME / 2).await;
        Ok(())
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

    async fn commit(&self, batch: Batch, swaps: Vec<Swap>) -> Result<(), StoreError> {
        sleep(WRITE_TIME / 2).await;
        match *self.0.borrow() {
            Contents { epoch, .. } if epoch != self.1 => return Err(StoreError::Fenced),
            Contents { is_full: true, .. } => return Err(StoreError::Full),
            _ => {}
        }
        if !swaps.iter().all(|swap| self.0.borrow().allows(swap)) {
            return Err(StoreError::Outdated);
        }
        let writes = batch.into_iter().chain(swaps.into_iter().map(|swap| (swap.key, swap.new)));
        self.0.send_modify(|contents| writes.for_each(|(key, text)| contents.write(key, text)));
        sleep(WRITE_TIME / 2).await;
        Ok(())
    }

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        Ok(self.0.borrow().read(keys))
    }

    async fn swapped(&self) -> Result<Records, StoreError> {
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ =
            self.0.subscribe().wait_for(|it| it.epoch == self.1 && !it.swapped.is_empty()).await;
        let mut keys = BTreeSet::new();
        self.0.send_modify(|contents| keys = std::mem::take(&mut contents.swapped));
        Ok(self.0.borrow().read(&keys))
    }

    async fn lost(&self) {
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ = self.0.subscribe().wait_for(|it| it.epoch != self.1 || it.leader.is_none()).await;
    }

    async fn resign(&self) {
        self.0.send_if_modified(|it| it.epoch == self.1 && it.leader.take().is_some());
    }
}
