//! The directories from which drives may be added, and the search for a drive by its UUID.
//!
//! A search only reads first blocks, takes no lock, and never waits long for a device.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ballast_model::ids::DriveId;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use crate::drive::device::{DriveFile, Target};
use crate::drive::error::{AddError, During};
use crate::drive::format::{MIN_DRIVE_BYTES, Superblock};

/// A search looks at no more entries than this, those nearest the top first.
const MAX_ENTRIES: usize = 65_536;

const PEEKS_AT_ONCE: usize = 64;

/// Long enough for a disk to spin up.
const PEEK_TIMEOUT: Duration = Duration::from_secs(20);

/// The directories that an agent's `--drive-dir` names.
#[derive(Debug, Clone, Default)]
pub struct DriveDirs {
    given: Vec<PathBuf>,
    /// Paths whose read has not returned. Each holds a thread, so none is read twice at once.
    being_read: Arc<Mutex<HashSet<PathBuf>>>,
}

impl DriveDirs {
    pub fn new(given: Vec<PathBuf>) -> Self {
        Self { given, being_read: Arc::default() }
    }

    /// Resolved at each use, since a directory may be mounted after the agent has started.
    fn resolved(&self) -> impl Iterator<Item = PathBuf> {
        self.given.iter().filter_map(|directory| fs::canonicalize(directory).ok())
    }

    /// Where `path` leads, if that is in one of the directories. It need not exist. Blocks.
    pub fn admit(&self, path: &Path) -> Result<PathBuf, AddError> {
        if self.given.is_empty() {
            return Err(AddError::NoDirectories);
        }
        if !path.is_absolute() {
            return Err(AddError::Relative { path: path.to_owned() });
        }
        let real = match (fs::canonicalize(path), path.parent().zip(path.file_name())) {
            (Err(error), Some((directory, name)))
                if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() =>
            {
                fs::canonicalize(directory).during("find the directory of", path)?.join(name)
            }
            (real, _) => real.during("resolve", path)?,
        };
        if self.resolved().any(|directory| real.starts_with(directory)) {
            return Ok(real);
        }
        let allowed = Vec::from_iter(self.given.iter().map(|path| path.display().to_string()));
        Err(AddError::Outside { path: real, allowed: allowed.join(", ") })
    }

    /// Where each drive is: at the path beside it, or else at the only other that has it. Blocks.
    pub fn find(&self, wanted: &[(DriveId, PathBuf)]) -> Vec<Result<PathBuf, AddError>> {
        let likely = Vec::from_iter(wanted.iter().map(|(_, path)| path.clone()));
        let at_likely = self.identify(&likely);
        let mut elsewhere = Vec::new();
        if wanted.iter().zip(&at_likely).any(|((id, _), found)| *found != Some(*id)) {
            let mut paths = self.candidates();
            paths.extend(likely);
            let ids = self.identify(&paths);
            elsewhere.extend(ids.into_iter().zip(paths).filter_map(|(id, at)| Some((id?, at))));
        }
        let place = |((id, likely), found): (&(DriveId, PathBuf), Option<DriveId>)| {
            if found == Some(*id) {
                return Ok(likely.clone());
            }
            let mut paths = elsewhere.iter().filter(|(found, _)| found == id).map(|(_, at)| at);
            let first = paths.next().ok_or_else(|| AddError::Absent { path: likely.clone() })?;
            match paths.find(|other| Target::of(other).ok() != Target::of(first).ok()) {
                Some(second) => {
                    Err(AddError::Twice { first: first.clone(), second: second.clone() })
                }
                None => Ok(first.clone()),
            }
        };
        wanted.iter().zip(at_likely).map(place).collect()
    }

    /// The drive at each path, if there is one and it answers. Blocks.
    pub fn identify(&self, paths: &[PathBuf]) -> Vec<Option<DriveId>> {
        let mut ids = vec![None; paths.len()];
        for (paths, ids) in paths.chunks(PEEKS_AT_ONCE).zip(ids.chunks_mut(PEEKS_AT_ONCE)) {
            let (answers, answered) = mpsc::channel();
            let unread = |(_, path): &(usize, &PathBuf)| !self.being_read.lock().contains(*path);
            for (index, path) in Vec::from_iter(paths.iter().enumerate().filter(unread)) {
                let (answers, path) = (answers.clone(), path.clone());
                let being_read = Arc::clone(&self.being_read);
                let read = move || {
                    being_read.lock().insert(path.clone());
                    let id = peek(&path);
                    being_read.lock().remove(&path);
                    let _ = answers.send((index, id));
                };
                if let Err(error) = std::thread::Builder::new().spawn(read) {
                    tracing::warn!(%error, "cannot look for a drive");
                }
            }
            drop(answers);
            let deadline = Instant::now() + PEEK_TIMEOUT;
            while let Ok((index, id)) =
                answered.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            {
                ids[index] = id;
            }
        }
        ids
    }

    /// Symbolic links are not followed: the search finds a link's target under its own name.
    fn candidates(&self) -> Vec<PathBuf> {
        let (mut directories, mut paths) = (VecDeque::from_iter(self.resolved()), Vec::new());
        let mut entries_left = MAX_ENTRIES;
        while let Some(directory) = directories.pop_front() {
            for entry in fs::read_dir(directory).into_iter().flatten().flatten().take(entries_left)
            {
                entries_left -= 1;
                let Ok(metadata) = entry.metadata() else { continue };
                if metadata.is_dir() {
                    directories.push_back(entry.path());
                } else if metadata.file_type().is_block_device()
                    || metadata.len() >= MIN_DRIVE_BYTES
                {
                    paths.push(entry.path());
                }
            }
        }
        paths.sort_unstable();
        paths
    }
}

fn peek(path: &Path) -> Option<DriveId> {
    match Target::of(path).ok()? {
        Target::Device(device) if device.may_be_a_volume() => return None,
        Target::Missing(_) => return None,
        _ => {}
    }
    // Without NONBLOCK, opening an optical drive closes its tray.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    Some(Superblock::load(&DriveFile::new(file, path).ok()?).ok()?.id)
}
