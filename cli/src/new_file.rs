//! Saves a command's result so that the file is either whole or as it was.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// A place at which a file can be saved. Nothing is there until it is.
pub struct NewFile {
    path: PathBuf,
    /// What `path` leads to, through any links.
    target: PathBuf,
}

impl NewFile {
    /// Checks the place, so that a long command fails before its work and not after it.
    pub fn at(path: &Path) -> Result<Self> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let file = Self { path: path.to_owned(), target };
        file.draft().with_context(|| file.failure())?;
        Ok(file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes the file, in place of any that is there.
    pub fn save(self, text: &str) -> Result<()> {
        let write = || {
            let mut draft = self.draft()?;
            draft.write_all(text.as_bytes())?;
            draft.as_file().sync_all()?;
            draft.persist(&self.target).map_err(|failure| failure.error)?;
            anyhow::Ok(())
        };
        write().with_context(|| self.failure())
    }

    fn draft(&self) -> Result<NamedTempFile> {
        let replaceable = fs::metadata(&self.path).map_or(true, |found| found.is_file());
        ensure!(replaceable, "it is not a regular file");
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
