//! The agent's crash-safe store: its identity, the directory, and its volumes' page maps.
//!
//! One thread commits, and changes that arrive while it does share the next commit.
//!
//! Nobody can tell whether a commit that failed took effect, so neither answer is safe to act
//! on. Its callers therefore wait for ever, and the agent stops (see [`Store::failed`]); the
//! next start reads what the store really holds.

mod records;
mod tables;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadTransaction, ReadableDatabase};
use tokio::sync::{oneshot, watch};

pub(crate) use records::{Identity, Standing, VolumeRecord};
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
    commits: Mutex<Option<mpsc::Sender<Commit>>>,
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
        let file = Arc::new(File {
            path: path.clone(),
            database: RwLock::new(Some(database)),
            failure: watch::Sender::new(None),
        });
        let (commits, queue) = mpsc::channel();
        let committer = Arc::clone(&file);
        std::thread::Builder::new()
            .name("ballast-store".into())
            .spawn(move || committer.commit_all(&queue))
            .map_err(|cause| error(cause.into()))?;
        Ok(Self { file, commits: Mutex::new(Some(commits)) })
    }

    /// Reads from one consistent state of the store. Blocks.
    pub fn contents(&self) -> Result<Contents, StoreError> {
        let begin = |database: &Database| Ok::<ReadTransaction, Cause>(database.begin_read()?);
        Ok(Contents::new(self.file.with_database(begin)?, self.file.path.clone()))
    }

    /// Returns once all of `changes` are durable. Commits take effect in the order of the calls.
    pub async fn commit(&self, changes: Vec<Change>) {
        let (done, committed) = oneshot::channel();
        if let Some(commits) = &*self.commits.lock() {
            // If the committer has failed, `done` is dropped with the message.
            let _ = commits.send(Commit { changes, done });
        } else {
            drop(done);
        }
        if committed.await.is_err() {
            std::future::pending().await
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

    fn commit_all(&self, queue: &mpsc::Receiver<Commit>) {
        while let Ok(first) = queue.recv() {
            let group: Vec<Commit> = std::iter::once(first).chain(queue.try_iter()).collect();
            let changes = group.iter().flat_map(|commit| &commit.changes);
            if let Err(error) = self.with_database(|database| tables::commit(database, changes)) {
                self.failure.send_replace(Some(error));
                return;
            }
            for commit in group {
                let _ = commit.done.send(());
            }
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
