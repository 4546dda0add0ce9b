//! Closes the files that hold volumes' bytes and names to other users. Everything here blocks.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use nix::unistd::{Uid, geteuid};

use super::accounts;

const OTHERS: u32 = 0o007;
const GROUP: u32 = 0o070;
const GROUP_WRITES: u32 = 0o020;
const STICKY: u32 = 0o1000;

/// What becomes of a group's right to write a file. A group that can only read always loses that,
/// because the usual umask grants it without anyone's decision.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GroupAccess {
    /// The group keeps it. A daemon that runs as another user may open the file through it.
    Kept,
    /// The group keeps it only if the file is another user's, so that this process may depend on it.
    IfNeeded,
}

/// Takes other users' access to an open file away. It fails if they would keep any.
pub fn make_private(file: &File, group: GroupAccess) -> io::Result<()> {
    let metadata = file.metadata()?;
    let mode = metadata.mode() & 0o7777;
    let group_stays = mode & GROUP_WRITES != 0
        && (group == GroupAccess::Kept || metadata.uid() != geteuid().as_raw());
    let unwanted = if group_stays { OTHERS } else { OTHERS | GROUP };
    if mode & unwanted == 0 {
        return Ok(());
    }
    let changed = file.set_permissions(Permissions::from_mode(mode & !unwanted));
    // Some file systems take the call and keep the mode.
    if file.metadata()?.mode() & unwanted == 0 {
        return Ok(());
    }
    let cause = changed.map_or_else(|error| error.to_string(), |()| "it has no effect".to_owned());
    Err(io::Error::other(format!(
        "its mode {mode:04o} lets other users in, and changing that failed ({cause}); give it the \
         mode {:04o}",
        mode & !unwanted
    )))
}

/// Refuses a file whose owner is not trusted by this daemon, since an owner can always open it.
pub fn refuse_foreign_owner(file: &File) -> io::Result<()> {
    refuse_untrusted(file.metadata()?.uid())
}

fn refuse_untrusted(owner: u32) -> io::Result<()> {
    let owner = Uid::from_raw(owner);
    if accounts::is_trusted(owner, None) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "it belongs to the user {}, who could read and change it; run the daemon as that user, or \
         give it to the user {} with chown",
        accounts::user_name(owner),
        accounts::own_user_name()
    )))
}

/// Creates a daemon's data directory if it is missing, and closes the `files` in it to other users.
///
/// The directory itself is closed unless it holds other things too, as `/tmp` or a home does.
pub fn private_data_dir(dir: &Path, files: &[&str]) -> io::Result<()> {
    dir.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    for name in files {
        // Opening a pipe would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(dir.join(name));
        let closed = file.and_then(|file| {
            refuse_foreign_owner(&file)?;
            // An untrusted user's link may lead to any of the daemon's own files.
            refuse_untrusted(dir.join(name).symlink_metadata()?.uid())?;
            make_private(&file, GroupAccess::IfNeeded)
        });
        match closed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            closed => {
                closed.map_err(|error| io::Error::new(error.kind(), format!("{name}: {error}")))?
            }
        }
    }
    let is_own = |entry: fs::DirEntry| {
        files.iter().chain(&["lost+found"]).any(|name| entry.file_name() == *name)
    };
    let metadata = dir.metadata()?;
    if metadata.uid() == geteuid().as_raw()
        && metadata.mode() & STICKY == 0
        && fs::read_dir(dir)?.flatten().all(is_own)
    {
        make_private(&File::open(dir)?, GroupAccess::IfNeeded)?;
    }
    Ok(())
}
