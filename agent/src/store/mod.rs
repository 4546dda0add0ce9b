//! The agent's crash-safe store: its identity, the directory, and its volumes' page maps.
//!
//! One thread commits, and changes that arrive while it does share the next commit.
//!
//! Nobody can tell whether a commit that failed took effect, so neither answer is safe to act
//! on. Its callers therefore wait for ever, and the agent stops (see [`Store::failed`]); the
//! next start reads what the store really holds.

mod records;
#[cfg(test)]
mod simulated;
mod tables;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadTransaction, ReadableDatabase};
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use records::{Identity, LastRun, Standing, VolumeRecord, WritesRecord};
pub(crate) use tables::{Change, Contents};

const FILE_NAME: &str = "agent.redb";

/// The page maps are in memory, so the store's own cache only has to speed up commits.
const CACHE_BYTES: usize = 16 << 20;

/// Why the agent's store cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
#[error("the agent's store {path}: {cause}")]
pub struct StoreError {
    path: PathBuf,
    cause: Arc<Cause>,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("another agent is using it")]
    InUse,
    #[error("it has format {0}, and this version reads format {v}; upgrade Ballast", v = tables::FORMAT)]
    Newer(u32),
    #[error("it holds a damaged {0}")]
    Damaged(&'static str),
    #[error("it is closed")]
    Closed,
    #[error(transparent)]
    Database(redb::Error),
}

impl<E: Into<redb::Error>> From<E> for Cause {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            other => Self::Database(other),
        }
    }
}

struct Commit {
    changes: Vec<Change>,
    done: oneshot::Sender<()>,
}

struct File {
    path: PathBuf,
    database: RwLock<Option<Database>>,
    failure: watch::Sender<Option<StoreError>>,
}

pub(crate) struct Store {
    file: Arc<File>,
    commits: Mutex<Option<mpsc::UnboundedSender<Commit>>>,
}

impl Store {
    pub fn exists(data_dir: &Path) -> bool {
        data_dir.join(FILE_NAME).exists()
    }

    /// Opens the store in `data_dir`, creating both if need be. Blocks.
    pub fn open(data_dir: &Path) -> Result<Self, StoreError> {
        let path = data_dir.join(FILE_NAME);
        let error = |cause| StoreError { path: path.clone(), cause: Arc::new(cause) };
        let database = open_database(data_dir, &path).map_err(error)?;
        let (store, mut committer) = Self::new(database, path.clone());
        let commit_all = move || {
            while let Some(first) = committer.queue.blocking_recv()
                && let Some(done) = committer.commit_group(first)
            {
                done.announce();
            }
        };
        let thread = std::thread::Builder::new().name("ballast-store".into());
        thread.spawn(commit_all).map_err(|cause| error(cause.into()))?;
        Ok(store)
    }

    fn new(database: Database, path: PathBuf) -> (Self, Committer) {
        let failure = watch::Sender::new(None);
        let file = Arc::new(File { path, database: RwLock::new(Some(database)), failure });
        let (commits, queue) = mpsc::unbounded_channel();
        let committer = Committer { file: Arc::clone(&file), queue };
        (Self { file, commits: Mutex::new(Some(commits)) }, committer)
    }

    /// Reads from one consistent state of the store. Blocks.
    pub fn contents(&self) -> Result<Contents, StoreError> {
        let begin = |database: &Database| Ok::<ReadTransaction, Cause>(database.begin_read()?);
        Ok(Contents::new(self.file.with_database(begin)?, self.file.path.clone()))
    }

    /// Queues `changes` at once, behind those of earlier calls. The future is ready when all
    /// of them are durable.
    pub fn commit(&self, changes: Vec<Change>) -> impl Future<Output = ()> + use<> {
        let (done, committed) = oneshot::channel();
        if let Some(commits) = &*self.commits.lock() {
            // If the committer has failed, `done` is dropped with the message.
            let _ = commits.send(Commit { changes, done });
        }
        async {
            if committed.await.is_err() {
                std::future::pending().await
            }
        }
    }

    /// Returns when a commit has failed. The agent must then stop.
    pub async fn failed(&self) -> StoreError {
        let mut failure = self.file.failure.subscribe();
        loop {
            if let Some(error) = failure.borrow_and_update().clone() {
                return error;
            }
            // The sender lives as long as `self`.
            let _ = failure.changed().await;
        }
    }

    /// Releases the file. Later commits never return. Blocks.
    pub fn close(&self) {
        self.commits.lock().take();
        self.file.database.write().take();
    }
}

fn open_database(data_dir: &Path, path: &Path) -> Result<Database, Cause> {
    std::fs::create_dir_all(data_dir)?;
    let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
    tables::prepare(&database)?;
    // A new file, or a new directory, is durable only once the directory above it is.
    for directory in std::path::absolute(data_dir)?.ancestors().take(2) {
        std::fs::File::open(directory)?.sync_all()?;
    }
    Ok(database)
}

impl File {
    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, Cause>,
    ) -> Result<T, StoreError> {
        let result = self.database.read().as_ref().ok_or(Cause::Closed).and_then(work);
        result.map_err(|cause| StoreError { path: self.path.clone(), cause: Arc::new(cause) })
    }
}

struct Committer {
    file: Arc<File>,
    /// Bounded by the requests in flight, each of which waits for its commit.
    queue: mpsc::UnboundedReceiver<Commit>,
}

/// Commits that are durable, and whose callers do not know it yet.
struct Durable(Vec<Commit>);

impl Committer {
    /// Commits `first` with whatever has queued up behind it. `None` if the store has failed.
    fn commit_group(&mut self, first: Commit) -> Option<Durable> {
        let rest = std::iter::from_fn(|| self.queue.try_recv().ok());
        let group: Vec<Commit> = std::iter::once(first).chain(rest).collect();
        let changes = group.iter().flat_map(|commit| &commit.changes);
        if let Err(error) = self.file.with_database(|database| tables::commit(database, changes)) {
            self.file.failure.send_replace(Some(error));
            return None;
        }
        Some(Durable(group))
    }
}

impl Durable {
    fn announce(self) {
        for commit in self.0 {
            let _ = commit.done.send(());
        }
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex, VolumeId};

    use super::*;
    use crate::volume::Place;

    fn place(slot: u32) -> Place {
        Place { drive: DriveId::from_u128(9), slot: SlotIndex(slot), generation: Generation(77) }
    }

    #[tokio::test]
    async fn page_maps_survive_reopening_and_stay_apart() {
        let dir = tempfile::tempdir().unwrap();
        let (kept, cleared) = (VolumeId::from_u128(1), VolumeId::from_u128(2));
        let store = Store::open(dir.path()).unwrap();
        store
            .commit(vec![
                Change::Page(kept, PageIndex(u32::MAX), Some(place(1))),
                Change::Page(kept, PageIndex(3), Some(place(2))),
                Change::Page(cleared, PageIndex(0), Some(place(3))),
                Change::Page(kept, PageIndex(3), None),
                Change::ClearPages(cleared),
            ])
            .await;
        store.close();

        let contents = Store::open(dir.path()).unwrap().contents().unwrap();
        let pages = |volume| contents.page_map(volume).unwrap().iter().collect::<Vec<_>>();
        assert_eq!(pages(kept), [(PageIndex(u32::MAX), place(1))]);
        assert_eq!(pages(cleared), []);
    }

    #[test]
    fn a_store_in_use_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let _first = Store::open(dir.path()).unwrap();
        let error = Store::open(dir.path()).err().unwrap().to_string();
        assert!(error.contains("another agent is using it"), "{error}");
    }

    #[test]
    fn a_newer_format_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let database = Database::create(dir.path().join(FILE_NAME)).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction.open_table(tables::META).unwrap().insert("format", &b"2"[..]).unwrap();
        transaction.commit().unwrap();
        drop(database);
        let error = Store::open(dir.path()).err().unwrap().to_string();
        assert!(error.contains("format 2") && error.contains("upgrade"), "{error}");
    }
}
