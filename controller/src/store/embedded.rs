//! The store of a lone controller: one redb file, whose lock keeps a second controller out.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ballast_model::ids::Epoch;
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};
use rustix::fs::FallocateFlags;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Batch, Incumbent, Leadership, Records, Store, StoreError, Swap};

const FILE_NAME: &str = "controller.redb";
const SPARE_BYTES: u64 = 8 << 20;
const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");
/// One row: the epoch of the latest leadership.
const EPOCH: TableDefinition<(), u64> = TableDefinition::new("epoch");

#[derive(Clone)]
pub(super) struct Embedded(Arc<Shared>);

struct Shared {
    path: PathBuf,
    /// `None` after a failure, because redb refuses all work from then until it is reopened.
    database: Mutex<Option<Database>>,
    incumbent: watch::Sender<Option<Incumbent>>,
    /// The keys that may have been swapped since the leader last looked.
    swapped: watch::Sender<BTreeSet<String>>,
}

impl Embedded {
    pub async fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let store = Self(Arc::new(Shared {
            path: data_dir.join(FILE_NAME),
            database: Mutex::new(None),
            incumbent: watch::Sender::new(None),
            swapped: watch::Sender::default(),
        }));
        ballast_tls::private_data_dir(data_dir, &[FILE_NAME])
            .map_err(|error| store.unavailable(error))?;
        let create_tables = |database: &Database| {
            let transaction = begin_write(database)?;
            transaction.open_table(RECORDS)?;
            Ok(transaction.commit()?)
        };
        store.with_database(create_tables).await.map_err(|cause| store.unavailable(cause))?;
        Ok(store)
    }

    async fn with_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, String> {
        let shared = self.0.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            let mut slot = shared.database.lock();
            let database = slot.take().map_or_else(|| open_verified(&shared.path), Ok)?;
            let value = work(&database)?;
            *slot = Some(database);
            // Where the file system is full or cannot allocate ahead, the store goes on with what it has.
            let _ = keep_spare_room(&shared.path);
            Ok(value)
        });
        match outcome.await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(redb::Error::DatabaseAlreadyOpen)) => {
                Err("another controller is using it".to_owned())
            }
            Ok(Err(redb::Error::Corrupted(what))) => Err(format!(
                "it is damaged ({what}); move it aside, and see `ballast recover controller`"
            )),
            Ok(Err(error)) => Err(error.to_string()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn unavailable(&self, cause: impl Display) -> StoreError {
        StoreError::Unavailable {
            store: self.0.path.display().to_string(),
            cause: cause.to_string(),
        }
    }
}

/// Keeps blocks allocated in the file's holes and past its end. Leading, swapping and deleting a
/// volume each need a commit, so a store on a full file system would keep that space from being freed.
fn keep_spare_room(path: &Path) -> std::io::Result<()> {
    let metadata = std::fs::metadata(path)?;
    let wanted_bytes = metadata.len() + SPARE_BYTES;
    if metadata.blocks() * 512 < wanted_bytes {
        let file = std::fs::File::options().write(true).open(path)?;
        rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, wanted_bytes)?;
    }
    Ok(())
}

/// redb checks its checksums only when asked, and may panic on what it reads before that.
fn open_verified(path: &Path) -> Result<Database, redb::Error> {
    // After a failed flush Linux keeps the unwritten pages in its cache, marked as clean. A commit
    // that is only there would pass every checksum, and be gone at the next boot.
    if let Ok(file) = std::fs::File::open(path) {
        let _ = file.sync_data();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)
            .map_err(std::io::Error::from)?;
    }
    let open = || {
        let mut database = Database::create(path)?;
        database.check_integrity()?;
        Ok(database)
    };
    let unreadable = |_| redb::Error::Corrupted("its structure cannot be read".into());
    std::panic::catch_unwind(open).map_err(unreadable)?
}

/// After a commit in one phase, redb would take damage for a crash and go back to the one before.
fn begin_write(database: &Database) -> Result<WriteTransaction, redb::Error> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

fn write(table: &mut Table<&str, &str>, key: &str, text: Option<&str>) -> Result<(), redb::Error> {
    match text {
        Some(text) => table.insert(key, text)?,
        None => table.remove(key)?,
    };
    Ok(())
}

/// Returns whether the swap was made.
fn try_swap(table: &mut Table<&str, &str>, swap: &Swap) -> Result<bool, redb::Error> {
    let is_expected =
        table.get(swap.key.as_str())?.as_ref().map(|text| text.value()) == swap.expected.as_deref();
    if is_expected {
        write(table, &swap.key, swap.new.as_deref())?;
    }
    Ok(is_expected)
}

#[tonic::async_trait]
impl Store for Embedded {
    async fn load(&self) -> Result<Records, StoreError> {
        let read = |database: &Database| {
            let mut records = Records::new();
            for row in database.begin_read()?.open_table(RECORDS)?.iter()? {
                let (key, text) = row?;
                records.insert(key.value().to_owned(), text.value().to_owned());
            }
            Ok(records)
        };
        self.with_database(read).await.map_err(|cause| self.unavailable(cause))
    }

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        let keys = keys.to_vec();
        let read = move |database: &Database| {
            let (table, mut records) =
                (database.begin_read()?.open_table(RECORDS)?, Records::new());
            for key in keys {
                if let Some(text) = table.get(key.as_str())? {
                    records.insert(key, text.value().to_owned());
                }
            }
            Ok(records)
        };
        self.with_database(read).await.map_err(|cause| self.unavailable(cause))
    }

    async fn swap(&self, swaps: Vec<Swap>) -> Result<(), StoreError> {
        let swapped = self.0.swapped.clone();
        let swap = move |database: &Database| {
            // The leader's read waits for this work to end, even if the caller does not.
            swapped.send_modify(|keys| keys.extend(swaps.iter().map(|swap| swap.key.clone())));
            let transaction = begin_write(database)?;
            let mut table = transaction.open_table(RECORDS)?;
            for swap in &swaps {
                try_swap(&mut table, swap)?;
            }
            drop(table);
            Ok(transaction.commit()?)
        };
        self.with_database(swap).await.map_err(StoreError::Unconfirmed)
    }

    async fn campaign(
        &self,
        address: &str,
        _withdraw: &CancellationToken,
    ) -> Result<Arc<dyn Leadership>, StoreError> {
        let advance = |database: &Database| {
            let transaction = begin_write(database)?;
            let mut table = transaction.open_table(EPOCH)?;
            let epoch = table.get(())?.map_or(0, |row| row.value()) + 1;
            table.insert((), epoch)?;
            drop(table);
            transaction.commit()?;
            Ok(Epoch(epoch))
        };
        let epoch = self.with_database(advance).await.map_err(|cause| self.unavailable(cause))?;
        self.0.incumbent.send_replace(Some(Incumbent { address: address.to_owned(), epoch }));
        Ok(Arc::new(EmbeddedLeadership { store: self.clone(), epoch }))
    }

    async fn incumbent(&self) -> Result<Option<Incumbent>, StoreError> {
        Ok(self.0.incumbent.borrow().clone())
    }
}

struct EmbeddedLeadership {
    store: Embedded,
    epoch: Epoch,
}

impl EmbeddedLeadership {
    fn is(&self, incumbent: &Option<Incumbent>) -> bool {
        incumbent.as_ref().is_some_and(|incumbent| incumbent.epoch == self.epoch)
    }
}

#[tonic::async_trait]
impl Leadership for EmbeddedLeadership {
    fn epoch(&self) -> Epoch {
        self.epoch
    }

    async fn commit(&self, batch: Batch, swaps: Vec<Swap>) -> Result<(), StoreError> {
        let epoch = self.epoch;
        let commit = move |database: &Database| {
            let transaction = begin_write(database)?;
            if transaction.open_table(EPOCH)?.get(())?.map(|row| row.value()) != Some(epoch.0) {
                return Ok(Err(StoreError::Fenced));
            }
            let mut table = transaction.open_table(RECORDS)?;
            for swap in &swaps {
                if !try_swap(&mut table, swap)? {
                    return Ok(Err(StoreError::Outdated));
                }
            }
            for (key, text) in &batch {
                write(&mut table, key, text.as_deref())?;
            }
            drop(table);
            transaction.commit()?;
            Ok(Ok(()))
        };
        self.store.with_database(commit).await.map_err(StoreError::Unconfirmed)?
    }

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        self.store.read(keys).await
    }

    async fn swapped(&self) -> Result<Records, StoreError> {
        let swapped = &self.store.0.swapped;
        // The sender lives as long as this leadership, so the wait cannot fail.
        let _ = swapped.subscribe().wait_for(|keys| !keys.is_empty()).await;
        let keys = Vec::from_iter(swapped.send_replace(BTreeSet::new()));
        let read = self.store.read(&keys).await;
        read.inspect_err(|_| swapped.send_modify(|unread| unread.extend(keys)))
    }

    async fn lost(&self) {
        // The sender lives as long as this leadership, so the wait cannot fail.
        let _ = self.store.0.incumbent.subscribe().wait_for(|now| !self.is(now)).await;
    }

    async fn resign(&self) {
        self.store.0.incumbent.send_if_modified(|now| self.is(now) && now.take().is_some());
        // An abandoned commit may still hold the file, which the next controller must open.
        let _ = self.store.with_database(|_| Ok(())).await;
    }
}
