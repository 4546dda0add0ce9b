//! Saves a command's result so that the file is either whole or as it was.
//!
//! Only an empty file or an earlier result of the same kind is replaced, and only if the user may
//! write it and no program has locked it.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::process::{Flock, FlockType, fcntl_getlk};
use tempfile::NamedTempFile;

use crate::{text_file, typed_path};

/// What a command saves.
#[derive(Clone, Copy)]
pub struct Kind {
    /// Completes "it holds something that is not".
    pub name: &'static str,
    /// Whether the file at a path is an earlier result.
    pub is_at: fn(&Path) -> bool,
}

/// Whether the file at `path` is text that begins with `start` and holds `mark`.
pub fn is_marked(path: &Path, start: &str, mark: &str) -> bool {
    const MAX_BYTES: u64 = 64 << 20;
    text_file::read(path, MAX_BYTES)
        .is_ok_and(|text| text.starts_with(start) && text.contains(mark))
}

/// A place at which a file can be saved. Nothing is there until it is.
pub struct NewFile {
    path: PathBuf,
    /// What `path` leads to, through any links.
    target: PathBuf,
    kind: Kind,
}

impl NewFile {
    /// Checks the place, so that a long command fails before its work and not after it.
    pub fn at(path: &Path, kind: Kind) -> Result<Self> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let file = Self { path: path.to_owned(), target, kind };
        typed_path::check(path)
            .and_then(|()| file.replaced())
            .and_then(|_| file.draft())
            .with_context(|| file.failure())?;
        Ok(file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes the file. The place is checked again, since the command's work may have taken long.
    pub fn save(self, text: &str) -> Result<()> {
        let write = || {
            let (replaced, mut draft) = (self.replaced()?, self.draft()?);
            if let Some(old) = &replaced {
                draft.as_file().set_permissions(old.metadata()?.permissions())?;
            }
            draft.write_all(text.as_bytes())?;
            draft.as_file().sync_all()?;
            let saved = match replaced {
                Some(_) => draft.persist(&self.target),
                None => draft.persist_noclobber(&self.target),
            };
            saved.map_err(|failure| failure.error)?;
            anyhow::Ok(())
        };
        write().with_context(|| self.failure())
    }

    /// The file that is at the place, if there is one. It fails unless that may be replaced.
    fn replaced(&self) -> Result<Option<File>> {
        let found = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ensure!(!self.path.is_symlink(), "it is a link that leads nowhere");
                return Ok(None);
            }
            found => found?,
        };
        ensure!(found.is_file(), "it is not a regular file");
        ensure!(
            found.len() == 0 || (self.kind.is_at)(&self.target),
            "it holds something that is not {}; give another path",
            self.kind.name
        );
        // A rename would also replace a file that is read-only, or that is another user's.
        let file = File::options().write(true).open(&self.target)?;
        let record_lock = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock));
        let is_locked = matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock))
            || record_lock.is_ok_and(|lock| lock.is_some());
        ensure!(!is_locked, "another program is using it");
        // A child process that is being started would share the lock, so closing is not enough.
        let _ = file.unlock();
        Ok(Some(file))
    }

    fn draft(&self) -> Result<NamedTempFile> {
        ensure!(self.target.file_name().is_some(), "it is not a file's name");
        let directory = self.target.parent().filter(|parent| *parent != "").unwrap_or(".".as_ref());
        ensure!(directory.is_dir(), "there is no directory {}", directory.display());
        // As for any new file, the umask takes from these.
        let mode = Permissions::from_mode(0o666);
        Ok(tempfile::Builder::new().permissions(mode).tempfile_in(directory)?)
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.path.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTE: Kind = Kind { name: "a note", is_at: |path| is_marked(path, "note", ":") };

    fn save(path: &Path, text: &str) -> Result<(), String> {
        NewFile::at(path, NOTE).and_then(|file| file.save(text)).map_err(|e| format!("{e:#}"))
    }

    #[test]
    fn only_an_earlier_result_that_nobody_uses_is_replaced_and_it_keeps_its_mode() {
        let dir = tempfile::tempdir().unwrap();
        let (path, link) = (dir.path().join("file"), dir.path().join("link"));
        std::os::unix::fs::symlink(&path, &link).unwrap();
        assert!(save(&link, "note: 0").unwrap_err().contains("leads nowhere"));
        save(&path, "note: 1").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        save(&link, "note: 2").unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

        let user = File::open(&path).unwrap();
        user.lock().unwrap();
        assert!(save(&path, "note: 3").unwrap_err().contains("is using it"));
        assert_eq!(fs::read(&path).unwrap(), b"note: 2");
    }

    #[test]
    fn a_file_that_appears_during_the_work_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let reserved = NewFile::at(&path, NOTE).unwrap();
        fs::write(&path, "precious").unwrap();
        assert!(format!("{:#}", reserved.save("note:").unwrap_err()).contains("not a note"));
        assert_eq!(fs::read(&path).unwrap(), b"precious");
    }
}
