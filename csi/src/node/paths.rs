//! The paths that a caller names, and the mount points that the driver makes there.
//!
//! Nothing is ever removed but an empty directory or an empty file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Action, Error, Result, required};

/// Reads a request's path.
pub fn parse(field: &str, text: &str) -> Result<PathBuf> {
    let path = Path::new(required(field, text)?);
    if path.is_absolute() && path.file_name().is_some() && !text.contains('\0') {
        Ok(path.to_owned())
    } else {
        Err(Error::Invalid(format!(
            "{field} must be an absolute path that ends in a name: {text:?}"
        )))
    }
}

/// The path as the mount table has it. Its last part is not touched, since what is mounted there
/// may not answer.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Ok(path.to_owned());
    };
    match parent.canonicalize() {
        Ok(parent) => Ok(parent.join(name)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(path.to_owned()),
        Err(error) => Err(error).action(format!("resolve {}", path.display())),
    }
}

/// Makes a directory to mount on, unless there is one.
pub fn make_directory(path: &Path) -> Result<()> {
    accept(path, DirBuilder::new().mode(0o750).create(path), fs::Metadata::is_dir)
}

/// Makes a file to mount a device on, unless there is one.
pub fn make_file(path: &Path) -> Result<()> {
    let made = File::options().write(true).create_new(true).mode(0o600).open(path);
    accept(path, made.map(drop), fs::Metadata::is_file)
}

fn accept(path: &Path, made: io::Result<()>, will_do: fn(&fs::Metadata) -> bool) -> Result<()> {
    match made {
        Err(_) if fs::symlink_metadata(path).is_ok_and(|found| will_do(&found)) => Ok(()),
        made => made.action(format!("make the mount point {}", path.display())),
    }
}

/// Removes a mount point that is no longer mounted on. One that holds anything is left.
pub fn remove_if_empty(path: &Path) -> Result<()> {
    let removed = fs::symlink_metadata(path).and_then(|found| match found {
        _ if found.is_dir() => fs::remove_dir(path),
        _ if found.is_file() && found.len() == 0 => fs::remove_file(path),
        _ => Err(ErrorKind::DirectoryNotEmpty.into()),
    });
    match removed.as_ref().map_err(io::Error::kind) {
        Err(ErrorKind::NotFound) => Ok(()),
        Err(ErrorKind::DirectoryNotEmpty) => {
            tracing::warn!(path = %path.display(), "left a mount point that holds something");
            Ok(())
        }
        _ => removed.action(format!("remove {}", path.display())),
    }
}
