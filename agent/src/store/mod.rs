//! The agent's crash-safe store: its identity, the cluster map, and its volumes' page maps.
//!
//! One thread commits, and changes that arrive while it does share the next commit. A commit goes to
//! the database, or to the `page_log` if it only changes pages.
//!
//! Nobody can tell whether a commit that failed took effect, so neither answer is safe to act
//! on. Its callers therefore wait for ever, and the agent stops (see [`Store::failed`]); the
//! next start reads what the device really holds.

mod commit_counter;
mod migration;
mod page_log;
mod read_ahead;
mod records;
#[cfg(test)]
mod simulated;
mod spare_room;
mod tables;
#[cfg(test)]
mod tests;

use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ballast_model::history::{History, Mark};
use ballast_model::ids::ReplicaId;
use ballast_model::load::LoadProfile;
use parking_lot::{Mutex, RwLock};
use redb::backends::FileBackend;
use redb::{Database, StorageBackend};
use tokio::sync::{mpsc, oneshot, watch};

use commit_counter::CommitCounter;
use page_log::PageLog;
use read_ahead::while_reading_ahead;
pub(crate) use records::{
    AddedDrive, DriveMark, Identity, LastRun, OwnershipState, ReplicaRecord, VolumeRecord,
    WritesRecord,
};
use spare_room::SpareRoom;
pub(crate) use tables::{Change, Contents, FORMAT};

use crate::drive::{Journal, is_volatile};
use crate::page_map::PageMap;

const FILE_NAME: &str = "agent.redb";
const JOURNAL_NAME: &str = "agent.journal";
const ALL_NAMES: [&str; 4] =
    [FILE_NAME, page_log::FILE_NAME, commit_counter::FILE_NAME, JOURNAL_NAME];

/// The page maps are in memory, and the kernel caches the file, so the store's own cache only has
/// to hold the tops of its trees and one commit's changes.
const CACHE_BYTES: usize = 1 << 20;

/// Everything that an owner knows of a volume: what is loaded at a start and passed on in a
/// handover.
pub(crate) struct OwnedVolume {
    pub id: ReplicaId,
    pub record: VolumeRecord,
    pub map: PageMap,
    pub profile: Option<LoadProfile>,
    pub writes: WritesRecord,
}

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
    #[error("it is damaged ({0}); move it aside, and rebuild it with `ballast recover node`")]
    Damaged(String),
    #[error("its file system is full; free 16 MiB there, and start the agent again")]
    Full,
    #[error("it is closed")]
    Closed,
    #[error(transparent)]
    Database(redb::Error),
}

impl<E: Into<redb::Error>> From<E> for Cause {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            redb::Error::Corrupted(what) => Self::Damaged(what),
            redb::Error::UpgradeRequired(_) => {
                Self::Damaged("its header names an old format".into())
            }
            redb::Error::Io(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                Self::Full
            }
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
    /// It is written only while `database` is open, whose lock keeps other agents out.
    log: PageLog,
    failure: watch::Sender<Option<StoreError>>,
    /// Its steps are counts of commits. It ends at the last durable commit that moved the mark.
    history: Mutex<History>,
    /// The last commit of this run that altered a page map.
    maps_altered: watch::Sender<u64>,
    spare_room: Option<SpareRoom>,
}

/// What a store has committed when it is opened.
struct Opened {
    database: Database,
    log: PageLog,
    history: History,
    commits: u64,
}

impl Opened {
    fn new(database: Database, log: impl StorageBackend) -> Result<Self, Cause> {
        let (stored, mut history) = tables::prepare(&database)?;
        let run = history.head().run;
        let log = PageLog::open(log, run, stored)?;
        let commits = stored + log.logged().len() as u64;
        history.advance(Mark { run, step: commits });
        Ok(Self { database, log, history, commits })
    }
}

pub(crate) struct Store {
    /// It shares the data directory, and is no part of any commit.
    pub journal: Journal,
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
        let (opened, counter) = open_database(data_dir, &path).map_err(error)?;
        let spare_room = SpareRoom::of(&path).map_err(|cause| error(cause.into()))?;
        let journal = open_journal(data_dir).map_err(|cause| error(cause.into()))?;
        let (store, mut committer) = Self::new(opened, journal, path.clone(), Some(spare_room));
        let runtime = tokio::runtime::Handle::try_current().ok();
        let commit_all = move || {
            // A panic of this thread then stops the agent, as a task's does.
            let _runtime = runtime.as_ref().map(|runtime| runtime.enter());

            while let Some(first) = committer.queue.blocking_recv()
                && let Some(done) = committer.commit_group(first)
            {
                counter.note(done.count);
                done.announce();
                ballast_nbd::polling::interrupt();
                committer.file.renew_spare_room();
            }
        };
        let thread = std::thread::Builder::new().name("ballast-store".into());
        thread.spawn(commit_all).map_err(|cause| error(cause.into()))?;
        Ok(store)
    }

    fn new(
        Opened { database, log, history, commits: count }: Opened,
        journal: Journal,
        path: PathBuf,
        spare_room: Option<SpareRoom>,
    ) -> (Self, Committer) {
        let (database, failure) = (RwLock::new(Some(database)), watch::Sender::new(None));
        let (history, maps_altered) = (Mutex::new(history), watch::Sender::new(0));
        let file =
            Arc::new(File { path, database, log, failure, history, maps_altered, spare_room });
        let (commits, queue) = mpsc::unbounded_channel();
        let committer = Committer { file: Arc::clone(&file), queue, count };
        (Self { journal, file, commits: Mutex::new(Some(commits)) }, committer)
    }

    /// Whether `path`, which has no symbolic links, is one of the store's files.
    pub fn has_file(&self, path: &Path) -> bool {
        let own = |name| std::fs::canonicalize(self.file.path.with_file_name(name));
        ALL_NAMES.into_iter().flat_map(own).any(|own| own == path)
    }

    /// Reads from one consistent state of the store. Blocks.
    pub fn contents(&self) -> Result<Contents, StoreError> {
        let File { log, path, .. } = &*self.file;
        self.file.with_database(|database| Contents::new(log.logged(), database, path))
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

    /// Stores `identity`, and starts a new run of the history. It comes before any other commit.
    pub async fn begin_run(&self, identity: Identity) {
        let mut history = self.history();
        history.advance(Mark { run: rand::random_range(1..=u64::MAX), ..history.head() });
        self.commit(vec![Change::Identity(identity), Change::History(history)]).await;
    }

    /// It has only durable commits, so a sound store contains every mark that it has ever shown.
    pub fn history(&self) -> History {
        self.file.history.lock().clone()
    }

    /// The head of [`Self::history`].
    pub fn mark(&self) -> Mark {
        self.file.history.lock().head()
    }

    /// The step of the history at which this run last altered a page map.
    pub fn maps_altered_at(&self) -> u64 {
        *self.file.maps_altered.borrow()
    }

    /// Returns once [`Self::maps_altered_at`] is past what `step` returns.
    pub async fn maps_altered_after(&self, step: impl Fn() -> u64) {
        // The sender lives as long as `self`.
        let _ = self.file.maps_altered.subscribe().wait_for(|&altered| altered > step()).await;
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
        // Closing may shorten the file, which frees every block past its end.
        self.file.renew_spare_room();
    }
}

fn open_database(data_dir: &Path, path: &Path) -> Result<(Opened, CommitCounter), Cause> {
    ballast_tls::private_data_dir(data_dir, &ALL_NAMES)?;
    let counter = CommitCounter::open(data_dir)?;
    match path.try_exists()? {
        true => forget_cached_pages(path)?,
        false => counter.forget()?,
    }
    // Unless it is asked, redb checks its checksums only after a crash.
    let open_and_verify = || {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        while_reading_ahead(path, || builder.create(path))
    };
    let unreadable = |_| Cause::Damaged("its structure cannot be read".into());
    let database = std::panic::catch_unwind(open_and_verify).map_err(unreadable)??;
    let log_path = data_dir.join(page_log::FILE_NAME);
    let log = FileBackend::new(open_private(&log_path)?);
    forget_cached_pages(&log_path)?;
    let opened = Opened::new(database, log)?;
    let (commits, counted) = (opened.commits, counter.commits());
    if commits < counted {
        return Err(Cause::Damaged(format!("it holds {commits} of its {counted} commits")));
    }
    // A new file, or a new directory, is durable only once the directory above it is.
    for directory in std::path::absolute(data_dir)?.ancestors().take(2) {
        std::fs::File::open(directory)?.sync_all()?;
    }
    Ok((opened, counter))
}

fn open_private(path: &Path) -> std::io::Result<std::fs::File> {
    let mut options = std::fs::File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn open_journal(data_dir: &Path) -> std::io::Result<Journal> {
    let (mut file, mut contents) = (open_private(&data_dir.join(JOURNAL_NAME))?, Vec::new());
    file.read_to_end(&mut contents)?;
    let journal = Journal::new(&contents, move |bytes, offset| file.write_all_at(bytes, offset));
    Ok(journal.blocking(!is_volatile(data_dir)))
}

/// After a failed flush Linux keeps the unwritten pages in its cache, marked as clean. A commit that
/// is only there would pass every checksum, and be gone at the next boot.
fn forget_cached_pages(path: &Path) -> std::io::Result<()> {
    let file = std::fs::File::open(path)?;
    // Only clean pages can be dropped. Those that fail to be written now become clean too.
    let _ = file.sync_data();
    Ok(rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?)
}

impl File {
    fn renew_spare_room(&self) {
        self.spare_room.iter().for_each(SpareRoom::renew);
    }

    /// Takes in the changes that the commit numbered `step` has made durable.
    fn note_durable<'a>(&self, changes: impl Iterator<Item = &'a Change>, step: u64) {
        let (mut history, mut altered) = (self.history.lock(), false);
        for change in changes.filter(|change| change.moves_mark()) {
            if let Change::History(begun) = change {
                *history = begun.clone();
            }
            let run = history.head().run;
            history.advance(Mark { run, step });
            altered |= change.alters_maps();
        }
        drop(history);
        if altered {
            self.maps_altered.send_replace(step);
        }
    }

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
    /// How many commits the store has made.
    count: u64,
}

/// Commits that are durable, and whose callers do not know it yet.
struct Durable {
    group: Vec<Commit>,
    /// How many commits the store has now made.
    count: u64,
}

impl Committer {
    /// Commits `first` with whatever has queued up behind it. `None` if the store has failed.
    fn commit_group(&mut self, first: Commit) -> Option<Durable> {
        let rest = std::iter::from_fn(|| self.queue.try_recv().ok());
        let group: Vec<Commit> = std::iter::once(first).chain(rest).collect();
        let changes = group.iter().flat_map(|commit| &commit.changes);
        let (log, count) = (&self.file.log, self.count + 1);
        let run = self.file.history.lock().head().run;
        let commit = |database: &Database| {
            if !log.append(run, count, changes.clone()) {
                tables::commit(database, &log.logged(), count, changes.clone())?;
                log.clear();
            }
            Ok(())
        };
        match self.file.with_database(commit) {
            Ok(()) => {
                self.count = count;
                self.file.note_durable(changes, count);
                Some(Durable { group, count })
            }
            Err(error) => {
                self.file.failure.send_replace(Some(error));
                None
            }
        }
    }
}

impl Durable {
    fn announce(self) {
        for commit in self.group {
            let _ = commit.done.send(());
        }
    }
}
